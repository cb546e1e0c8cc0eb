"""Tests and limits that respect inequality constraints, as methods of the results."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import InputError, choose, describe, warn
from cmlstats.base._resampling import Resampling
from cmlstats.inference._chibar import DRAWS
from cmlstats.inference._covariance import Local
from cmlstats.inference._limits import both_limits
from cmlstats.inference._nested import nested_test
from cmlstats.inference._one_sided import Hypothesis, goric_penalty, one_sided_test
from cmlstats.inference._profiler import Grid, ProfilePoint, profile_on_grid, quadratic_fit
from cmlstats.inference._sandwich import CovarianceKind
from cmlstats.inference._target import Target
from cmlstats.inference._unrestricted import OBSERVED, unrestricted
from cmlstats.problem._constraints import ConstraintSet, from_expression
from cmlstats.problem._expression import Expression, Parameter
from cmlstats.problem._parallel import process_map
from cmlstats.report._profiles import Profile
from cmlstats.report._summary import listing
from cmlstats.report._tests import ChiBarTest, hypotheses_in_words
from cmlstats.solver._options import check_count


class BoundaryInference(Resampling):
    def _maximum(self) -> Local:
        """The fit, for inference that assumes it is a maximum."""
        if not self.converged:
            raise InputError(f"This needs a fit that converged. {self.message}")
        return self._local

    def chibarsq(
        self,
        hypothesis: Any = None,
        test: str = "lr",
        null: str = "equality",
        *,
        draws: int = DRAWS,
        rng: Any = 0,
    ) -> ChiBarTest:
        """Test inequality constraints, with the chi-bar-square distribution.

        It works from the constrained, the unconstrained or the null fit, and refits what it
        needs. A constraint of the fit that the hypothesis restates is taken over by the
        test; the others are maintained.

        Parameters
        ----------
        hypothesis : constraints, optional
            In any form that `fit` takes; by default, your inequalities in this fit.
        test : {"lr", "wald", "score"}
            The last two follow the fit's `cov_type`, and so can be robust.
        null : {"equality", "inequality"}
            ``"equality"`` tests that all hold with equality, against the inequalities; any
            equalities in the hypothesis hold under both. ``"inequality"`` tests that the
            whole hypothesis holds, against no restriction. So does either null if the
            hypothesis has only equalities.
        draws, rng
            For weights that must be simulated: see :func:`chibar_weights`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Tobit.from_formula("hours ~ educ + age + kidslt6", cml.datasets.mroz())
        >>> model.fit(constraints=["educ >= 0", "kidslt6 <= 0"]).chibarsq().pvalue < 0.001
        True
        """
        test = choose("test", test, ("lr", "wald", "score"))
        null = choose("null", null, ("equality", "inequality"))
        local = self._local
        if hypothesis is None:
            rows = [row for row in local.problem.constraints if not (row.own or row.equality)]
        else:
            rows = self._reader.constraints(hypothesis)
        if not rows:
            raise InputError("There is nothing to test: give a hypothesis, such as 'b >= 0'.")
        tested = ConstraintSet(rows, len(self._names))
        against_free = null == "inequality" or bool(tested.equality.all())
        stated = Hypothesis(local, tested)
        verdict = one_sided_test(stated, test, against_free, check_count("draws", draws), rng)
        for caution in verdict.cautions:
            warn(caution)
        rows = [row for row in rows if not row.implied]
        labels = [[row.label for row in rows if row.equality == kind] for kind in (False, True)]
        maintained = [row.label for row in stated.maintained if not (row.own or row.implied)]
        cov_type = "nonrobust" if test == "lr" or self.cov_type == "none" else self.cov_type
        words = hypotheses_in_words(labels[0], labels[1], against_free)
        return ChiBarTest(verdict, test, words, maintained, cov_type)

    def compare_lr_test(self, restricted: BoundaryInference) -> tuple[float, float, int]:
        """The likelihood-ratio test against a nested fit, with the right null distribution.

        That is chi-bar-square if `restricted` holds one of this fit's inequalities at
        equality (by a constraint, or by lacking the parameter), or adds inequalities.

        Returns
        -------
        statistic, pvalue, df_diff
            A named tuple; the last is the difference in free parameters.

        Examples
        --------
        >>> import cmlstats as cml
        >>> def loglike(x):
        ...     return -(x[0] - 2) ** 2 / 2
        >>> bounded = cml.maximize(loglike, [1.0], constraints="par0 >= 0")
        >>> null = cml.maximize(loglike, [1.0], fixed={"par0": 0})
        >>> round(bounded.compare_lr_test(null).pvalue, 4)
        0.0228
        """
        if not isinstance(restricted, BoundaryInference):
            raise InputError(describe("restricted", "must be cmlstats results", type(restricted)))
        return nested_test(self._local, restricted._local)

    @property
    def goric(self) -> float:
        """The order-restricted information criterion: AIC with credit for your inequalities."""
        unit = self._known("unit", lambda: self._local.problem.unit)
        if getattr(self.model, "weights", None) is not None:
            warn(
                "GORIC treats the sampling weights, scaled to mean 1, as if they were frequencies."
            )
        return -2 * self.llf / unit + 2 * self._goric_penalty()

    def _goric_penalty(self) -> float:
        return self._known(
            "goric", lambda: goric_penalty(self._maximum().with_kind(CovarianceKind()))
        )

    def _targets(self, params: Any) -> dict[str, Target]:
        listed = self._names if params is None else [params] if np.isscalar(params) else params
        targets = {}
        found: dict[str, Expression]
        for item in listed:
            if not isinstance(item, str) or any(
                name == item or name.startswith(f"{item}[") for name in self._names
            ):
                found = {
                    self._names[j]: Parameter(j) for j in self._reader.positions(item, "params")
                }
            else:
                found = {item: self._reader.parser.expression(item)}
            for label, expression in found.items():
                targets[label] = Target(from_expression(label, expression, True, len(self._names)))
        return targets

    def _limits(
        self, local: Local, alpha: float, params: Any, boundary: bool, n_jobs: int
    ) -> pd.DataFrame:
        targets = self._targets(params)
        level = float(2 * special.ndtr(-self._critical(alpha)))  # honours use_t
        task = partial(both_limits, local, unrestricted(local), level, bool(boundary))
        found = dict(zip(targets, process_map(task, targets.values(), n_jobs), strict=True))
        rows = [(low.value, high.value, low.status, high.status) for low, high, _ in found.values()]
        frame = pd.DataFrame(
            rows, list(targets), ["lower", "upper", "lower_status", "upper_status"]
        )
        if higher := self._higher_maximum([point for _, _, point in found.values()]):
            frame.attrs["higher_maximum"] = higher
        elif failed := list(frame.index[frame[["lower", "upper"]].isna().any(axis=1)]):
            warn(f"A limit could not be found for {listing(failed)}: a refit failed.")
        return frame

    def _higher_maximum(self, points: list[ProfilePoint | None]) -> dict[str, float] | None:
        best = max(filter(None, points), key=lambda point: point.value, default=None)
        if best is None:
            return None
        params = dict(zip(self._names, map(float, best.params), strict=True))
        warn(
            f"Profiling found a higher maximum, with log-likelihood {best.value:.6f} against "
            f"{self.llf:.6f}, so these results are not valid. Refit with start_params={params}."
        )
        return params

    def profile_limits(
        self, alpha: float = 0.05, params: Any = None, boundary: bool = True, *, n_jobs: int = 1
    ) -> pd.DataFrame:
        """Confidence limits from the profile likelihood, inside the constraints.

        Under a robust `cov_type`, the likelihood ratio is scaled by the model-based over the
        robust variance.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        params : str or list of str, optional
            Parameters or expressions of them, such as ``"educ / exper"``. All by default.
        boundary : bool
            Lower the critical value near an end of the feasible range (Feldman and Cousins),
            so that the limits cover neither too much nor too little there.
        n_jobs : int
            Processes to share the parameters among.

        Returns
        -------
        DataFrame
            `lower` and `upper`, with `lower_status` and `upper_status`: ``"root"``,
            ``"bound"``, ``"unbounded"`` or ``"failed"``. If a higher maximum is met, a warning
            says so and ``attrs["higher_maximum"]`` holds its parameters.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda p: -(p["a"] - 1) ** 2 / 2, {"a": 1.0}, constraints="a >= 0")
        >>> res.profile_limits().round(2)
           lower  upper lower_status upper_status
        a    0.0   2.96        bound         root
        """
        return self._limits(self._maximum(), alpha, params, boundary, n_jobs)

    def inverse_wald_limits(
        self, alpha: float = 0.05, params: Any = None, boundary: bool = True
    ) -> pd.DataFrame:
        """Like :meth:`profile_limits`, for the likelihood's quadratic model: no refit is needed.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda p: -(p["a"] + 1) ** 2 / 2, {"a": 1.0}, constraints="a >= 0")
        >>> res.inverse_wald_limits().round(2)
           lower  upper lower_status upper_status
        a    0.0    1.1        bound         root
        """
        local = self._maximum()
        free = unrestricted(local)
        if free.information != OBSERVED:
            warn(
                "The observed information is not positive definite once the inequalities are "
                f"let go, so {free.information} information is used. Prefer profile_limits()."
            )
        return self._limits(quadratic_fit(local, free), alpha, params, boundary, 1)

    def profile(
        self,
        params: Any = None,
        *,
        center: float | Mapping[str, float] | None = None,
        width: float | Mapping[str, float] | None = None,
        increment: float | Mapping[str, float] | None = None,
        num_points: int | None = None,
        n_jobs: int = 1,
    ) -> Profile:
        """Profile-t tables and likelihood traces, for plotting (Bates and Watts).

        Parameters
        ----------
        params : str or list of str, optional
            Parameters or expressions; by default all that the equalities leave free.
        center : float or dict, optional
            The middle of the grid; the estimate by default.
        width : float or dict, optional
            How far it reaches each way, in standard errors; 3 by default.
        increment : float or dict, optional
            Its spacing, in the parameter's own units.
        num_points : int, optional
            21 by default. Any two of the last three settle the third. Points beyond the
            feasible range give way to its end.
        n_jobs : int
            Processes to share the parameters among.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.profile("sigma", num_points=5)["sigma"]["tau"].round(2).tolist()
        [-3.28, -1.57, 0.0, 1.44, 2.77]
        """
        if width is not None and increment is not None and num_points is not None:
            raise InputError("Give at most two of width, increment and num_points.")
        local, targets = self._maximum(), self._targets(params)
        count = None if num_points is None else check_count("num_points", num_points, 2)
        settings = {"center": center, "width": width, "increment": increment}
        for name, value in settings.items():
            for key in set(value) - set(targets) if isinstance(value, Mapping) else ():
                raise InputError(f"{name} names {key!r}, which is not being profiled.")

        def pick(value: Any, label: str) -> Any:
            return value.get(label) if isinstance(value, Mapping) else value

        grids = [Grid(pick(center, t), pick(width, t), pick(increment, t), count) for t in targets]
        task = partial(profile_on_grid, local, unrestricted(local))
        jobs = zip(targets.values(), grids, strict=True)
        tables, traces, estimates, higher = {}, {}, {}, []
        for label, found in zip(targets, process_map(task, jobs, n_jobs), strict=True):
            if found is None and params is not None:
                raise InputError(f"{label!r} is set by the equalities, so it has no profile.")
            if found is not None:
                tables[label] = pd.DataFrame(found.table, columns=["value", "delta", "tau", "llf"])
                traces[label] = pd.DataFrame(found.params, columns=self._names)
                estimates[label] = found.estimate, found.std_err
                higher.append(found.higher)
        if not tables:
            raise InputError("The equalities set every parameter, so there is nothing to profile.")
        self._higher_maximum(higher)
        return Profile(tables, traces, estimates)


def goric_table(fits: Mapping[str, BoundaryInference]) -> pd.DataFrame:
    """Rank competing sets of constraints by the order-restricted information criterion.

    Parameters
    ----------
    fits : dict
        Results by name, all for the same data. Include the unconstrained fit, so that a
        poor theory cannot win for want of a rival.

    Returns
    -------
    DataFrame
        Best first: `llf`, `penalty`, `goric`, its `delta` from the best, and the `weight`
        of the evidence for each.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz())
    >>> theories = {"schooling": "educ >= exper", "experience": "educ <= exper", "none": None}
    >>> list(cml.goric_table({k: model.fit(constraints=c) for k, c in theories.items()}).index)
    ['schooling', 'none', 'experience']
    """
    if (
        not isinstance(fits, Mapping)
        or not all(isinstance(f, BoundaryInference) for f in fits.values())
        or not fits
    ):
        raise InputError(describe("fits", "must map names to cmlstats results", fits))
    first = next(iter(fits.values()))
    for name, fit in fits.items():
        known = fit.endog is not None and first.endog is not None
        if f"{fit.nobs}" != f"{first.nobs}" or (
            known and not np.array_equal(fit.endog, first.endog)
        ):
            raise InputError(f"The fit {name!r} is for other data than the first.")
    columns = [(fit.llf, fit._goric_penalty(), fit.goric) for fit in fits.values()]
    table = pd.DataFrame(columns, list(fits), ["llf", "penalty", "goric"]).sort_values("goric")
    table["delta"] = table["goric"] - table["goric"].min()
    table["weight"] = special.softmax(-table["delta"].to_numpy() / 2)
    return table
