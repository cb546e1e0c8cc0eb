"""Limits and p-values, for the parameters and for whatever is derived from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, choose, muted, warn
from cmlstats._notes import joined
from cmlstats._types import Array
from cmlstats.inference._infer import METHODS, Fit, Inferred, Method, Search, Settled
from cmlstats.inference._targets import Target, Targets
from cmlstats.inference.covariance._delta import Steps
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.testing._boundaries import simplified_for_limits
from cmlstats.problem._basis import Basis
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results._estimates import Estimates
from cmlstats.results._quantities import Quantities, named_targets
from cmlstats.results._record import ConstraintTable
from cmlstats.results.tables._inferred import (
    checked_limits,
    checked_pvalues,
    table_cautions,
    tidy_table,
)

_CLOSE = 2.0  # standard errors, within which a constraint is worth a mention
_STEP = 1e-3  # of a parameter's own scale
_NREP = 199  # for a p-value in a table


class Inference(Estimates):
    chibarsq: Callable[..., Any]  # from the sibling for tests

    @cached_property
    def _fit(self) -> Fit:
        params, df = self._solution.params, self.df_resid_inference if self.use_t else np.inf
        matrix = self._covariance.basis
        basis, covariance = (
            None if matrix is None else Basis(matrix),
            self._covariance._replace(basis=None),
        )
        params = params if basis is None else basis.working(params)
        plain = Fit(
            params, covariance, df, converged=self.converged, basis=basis, higher=self._higher
        )
        if not self._has_likelihood:
            stored = self._plain_local_model
            model = None if stored is None else LocalModel.from_plain(stored)
            constraints = self._stored_constraints()
            if basis is not None and constraints is not None:
                constraints = basis.constraints(constraints)
            return replace(plain, model=model, constraints=constraints)
        if not np.isfinite(self._covariance.matrix).all():
            return plain
        return self._with_likelihood(plain)

    def _local_model(self, local: LocalApproximation) -> LocalModel:
        is_same = local.problem in (self._local.problem, self._local.problem.working)
        powers = (self._constraints if is_same else ConstraintTable.of(self.model, local)).powers
        with np.errstate(all="ignore"):
            known = self._covariance if local is self._local else local.covariance()
            return LocalModel.of(local, known, powers)

    def _with_likelihood(self, fit: Fit) -> Fit:
        local = self._for_inference.working
        model = self._local_model(local)
        is_odd = self.converged and (model.curved.any() or local.hides_an_equality)
        if is_odd and (plain := simplified_for_limits(local)) is not local:
            local, model = plain, self._local_model(plain)
        in_memory = self.model._store.in_memory
        parts = (model, local.problem.constraints, local, in_memory, self.converged)
        simulate = self._simulated if in_memory else None
        params = fit.params if fit.basis is None else local.solution.params
        return Fit(params, fit.covariance, fit.df, *parts, simulate, fit.basis, self._higher)

    def _stored_constraints(self) -> ConstraintSet | None:
        """Linear constraints can be read back from the solution."""
        table, solution = self._constraints, self._solution
        if any("nonlinear" in kind or "defin" in kind for kind in table.kinds):
            return None
        offsets = solution.slack - solution.jacobian @ solution.params
        rows = zip(
            table.labels, ~self._constraints.inequality, offsets, solution.jacobian, strict=True
        )
        return ConstraintSet((Constraint(*row) for row in rows), len(self._names))

    def _simulated(self, target: Target, null: float) -> float:
        try:
            with muted():
                row = target.equal_to(null, len(self._names))
                return float(self.chibarsq([row], nrep=_NREP).pvalue)
        except InputError:
            return np.nan

    @cached_property
    def _steps(self) -> Steps:
        fit, size = self._fit, len(self._names)
        held = fit.covariance if fit.model is None else fit.model.metric
        lengths = _STEP * held.scale * ~held.pinned(np.eye(size))
        bounds = fit.constraints or ConstraintSet([], size)
        return Steps(lengths, bounds.lower, bounds.upper, fit.basis)

    def _infer(
        self,
        targets: Targets,
        limits: Method = "auto",
        search: Search = Search(),  # noqa: B008
        fit: Fit | None = None,
    ) -> Inferred:
        """Every limit and p-value of a single quantity comes from here."""
        method, fit = choose("limits", limits, METHODS), fit or self._fit
        if method in ("profile", "inverse-wald"):
            if not self.converged:
                raise InputError(f"This needs a fit that converged. {self.message}")
            if self._record.why_no_errors:
                raise InputError(self._record.why_no_errors)
            if method == "profile":
                self._require_data()
            if fit.model is None and self._has_likelihood:
                fit = self._with_likelihood(fit)
        settled = None if self._has_likelihood or method != "auto" else self._settled(targets)
        return Inferred(fit, targets, method, search, settled)

    def _settled(self, targets: Targets) -> Settled | None:
        """Without the data, a parameter that was profiled has only the figures that it had."""
        if self._profiled is None:
            return None
        profiled, limits, pvalues = self._profiled
        used, which = targets.gradients != 0, np.abs(targets.gradients).argmax(axis=1)
        is_plain = (used.sum(axis=1) == 1) & (targets.values == self._solution.params[which])
        is_plain &= targets.at is None
        limits = np.where(is_plain[:, None], limits[which], np.nan)
        pvalues = np.where(is_plain & (targets.nulls == 0), pvalues[which], np.nan)
        return Settled(used[:, profiled].any(axis=1), limits, pvalues)

    @cached_property
    def _plain_local_model(self) -> dict[str, Any] | None:
        model = self._fit.model if self._has_likelihood else None
        return None if model is None else model.plain()

    @cached_property
    def _profiled(self) -> list[Array] | None:
        """The parameters' `Settled` figures, if any of them needed the likelihood."""
        if not self._has_likelihood or self._fit.model is None:
            return None
        found = self._of_params()
        return list(found.settled()) if found.is_profiled.any() else None

    @cached_property
    def _by_method(self) -> dict[str, Inferred]:
        return {}

    def _of_params(self, limits: Method = "auto", which: list[int] | None = None) -> Inferred:
        """For the parameters in these positions, by default all."""
        params, identity = self._solution.params, np.eye(len(self._names))
        if which is not None:
            labels = [self._names[j] for j in which]
            return self._infer(Targets(params[which], identity[which], labels), limits)
        method = choose("limits", limits, METHODS)
        if method not in self._by_method:
            self._by_method[method] = self._infer(Targets(params, identity, self._names), method)
        return self._by_method[method]

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values for zero. They allow for inequalities, as `conf_int` does."""
        return self._vector(checked_pvalues(self._of_params()))

    def conf_int(self, alpha: float = 0.05, *, limits: Method = "auto") -> Any:
        """Confidence limits that hold their level on and near a constraint.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        limits : {"auto", "wald", "inverse-wald", "profile"}
            By default the limits allow for the inequalities, and are the textbook ones where none
            is near. ``"wald"`` is always the estimate give or take so many standard errors.
            ``"profile"`` always follows the likelihood, and ``"inverse-wald"`` its quadratic model.

        Notes
        -----
        The default turns to the profile with rare events, for a standard deviation near zero, and
        under separation, and the summary then says so. Predictions, marginal effects and fits on
        Dask are profiled only on request, since each refit there is costly. A p-value is NaN if the
        constraints rule out zero.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda x: -(x[0] + 1) ** 2 / 2, [1.0], constraints="par0 >= 0")
        >>> res.conf_int().round(2)
        array([[0. , 1.1]])
        """
        found = checked_limits(self._of_params(limits), alpha)
        return pd.DataFrame(found, index=self._index()) if self._record.labelled else found

    def tidy(self, alpha: float = 0.05, limits: Method = "auto") -> pd.DataFrame:
        """The summary's table of estimates, a row a parameter.

        Parameters
        ----------
        alpha, limits
            As in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            `estimate`, `std_err`, `statistic`, `pvalue`, `lower`, `upper` and `pinned`; and `df`,
            the degrees of freedom of the limits, which are infinite for the normal distribution.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> round(float(res.tidy().loc["educ", "estimate"]), 4)
        0.1086
        """
        return _tidy(self._of_params(limits), alpha, self._index("term"))

    def estimate(
        self, quantities: Quantities, alpha: float = 0.05, limits: Method = "auto"
    ) -> pd.DataFrame:
        """The table of :meth:`tidy` for functions of the parameters, such as an elasticity.

        Parameters
        ----------
        quantities : dict, str or list of str
            ``{name: quantity}``, or strings that are their own names. A string is written as one
            side of a constraint is. A function gets the parameters as `params` holds them, or as
            a dict if the start had named blocks. It returns a number, an array or a Series.
        alpha, limits
            As in :meth:`conf_int`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Linear.from_formula("lwage ~ exper + I(exper ** 2)", cml.datasets.mroz())
        >>> table = model.fit().estimate({"peak": "-exper / (2 * I(exper ** 2))"})
        >>> table[["estimate", "std_err"]].round(1)
              estimate  std_err
        term
        peak      23.4      3.7
        """
        found = self._infer(self._targets(quantities, "quantities"), limits)
        return _tidy(found, alpha, pd.Index(found.targets.labels, name="term"))

    def _targets(self, quantities: Any, argument: str) -> Targets:
        return named_targets(quantities, argument, self._reader, self._steps, self._as_given)

    def _as_given(self, params: Array) -> Any:
        """Parameters in the form that the user's own functions get."""
        blocks = self.model.parameters
        return self._vector(params.copy()) if blocks is None else blocks.unpack(params)

    def _near_boundary(self) -> tuple[list[str], list[str]]:
        """Labels of the inequalities that bind, and of those within two standard errors."""
        solution, table = self._solution, self._constraints
        with np.errstate(all="ignore"):
            errors = self._covariance.std_errors(solution.jacobian) * table.powers
            close = solution.slack < _CLOSE * errors
        labels, active = np.array(table.labels, dtype=object), solution.active
        inequality = self._constraints.inequality & self._constraints.listed & ~table.absorbed
        return list(labels[inequality & active]), list(labels[inequality & close & ~active])

    def _cautions(self) -> list[str]:
        """Warnings that hold for any table of this fit."""
        return (
            [] if self.converged else [joined("WARNING: the fit did not converge.", self.message)]
        )

    def _test_notes(self, own_covariance: bool = False) -> list[str]:
        """What stands under a Wald test."""
        kind = "as given" if own_covariance else self.cov_type
        return [f"Covariance type: {kind}.", *self._cautions()]


def _tidy(found: Inferred, alpha: float, index: pd.Index) -> pd.DataFrame:
    table = tidy_table(found, alpha, index)
    for caution in table_cautions(found, alpha):
        warn(caution)
    return table
