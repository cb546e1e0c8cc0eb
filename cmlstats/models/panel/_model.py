"""Regression with a random intercept for each group."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, choose, describe, reject_unknown
from cmlstats._limits import MOST_NODES, check_count
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_numbers, one_column, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Equation, Scalar, laid_out
from cmlstats.model.engine._groups import GroupedRegression
from cmlstats.model.engine._likelihood import IndexLikelihood
from cmlstats.model.engine._regression import ROW_KEYWORDS, constant_if_none
from cmlstats.model.engine._results import ExpectedTest
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import level, newton_steps
from cmlstats.models.panel._families import FAMILIES, GivenGroup
from cmlstats.models.panel._quadrature import GroupLikelihood
from cmlstats.models.panel._results import RandomEffectsResults
from cmlstats.models.regression._binary import require_binary
from cmlstats.models.regression._censoring import onto_limits, warn_of_no_censoring
from cmlstats.models.regression._tobit import refuse_negative
from cmlstats.models.regression._tobit_likelihood import tobit_start
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem.derivatives._jet import Jet
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._scan import Scan, ScannedPeaks

_FIRST_SIGMA = 0.8  # on the scale of a probit
_FIRST_NODES = 16
_SPREADS = (0.0, 0.25, 0.6, 1.4, 3.5)  # the values of sigma_u that are scanned
_RATIOS, _HUGE_RATIOS = (0.0, 0.35, 1.0, 3.0, 10.0, 40.0), (2e2, 1e3, 1e4, 1e6, 1e9)  # to sigma
_ALL_BETWEEN = 8.0  # sigma_u, against the rows' own error, that leaves those no part


class RandomEffects(GroupedRegression):
    """A regression whose index is x'b + u, with one normal intercept u for each group.

    The likelihood has one term for each group, so weights, sandwich covariances and resampling all
    go by groups. The rows may be in any order, and the groups of any sizes.

    Parameters
    ----------
    endog, exog : array_like
    groups : array_like
        Each row's group; in `from_formula`, also a column name.
    family : {"normal", "probit", "logit", "tobit", "poisson"}
        The parameters are the coefficients, `sigma_u`, and for a normal or a tobit, `sigma`.
    left, right : float or array_like, optional
        A tobit's limits, as in :class:`Tobit`.
    offset, exposure : array_like, optional
        Added to the index; a Poisson model's exposure as its logarithm.
    nodes : int, optional
        Those of the adaptive quadrature to begin with, 16 by default. A fit doubles them until
        twice as many give the same log-likelihood at the estimates. The normal family needs none.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`. A weight must be the same throughout its group.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.RandomEffects.from_formula(
    ...     "resp ~ age + smoke", cml.datasets.wheeze(), groups="id", family="probit"
    ... ).fit()
    >>> round(float(res.params["sigma_u"]), 4)
    1.2201
    """

    results_class = RandomEffectsResults
    _row_arguments = ("groups", "left", "right", "offset", "exposure")
    _predictions = ("mean", "conditional", "linear")
    _not_by_partitions = "a group's rows may lie in several partitions"
    _powers = {"sigma_u": 2}
    endog: Array
    _distribution: GivenGroup

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        groups: ArrayLike | None = None,
        *,
        family: Literal["normal", "probit", "logit", "tobit", "poisson"] = "normal",
        nodes: int | None = None,
        **kwds: Any,
    ) -> None:
        self.family = choose("family", family, FAMILIES)
        own = {"tobit": ("left", "right"), "poisson": ("exposure",)}.get(self.family, ())
        reject_unknown(
            f"RandomEffects with family={family!r}", kwds, ("offset", *own, *ROW_KEYWORDS)
        )
        if groups is None or isinstance(groups, str):
            rule = "must give each row's group, or name a column in from_formula"
            raise InputError(describe("groups", rule, groups))
        if nodes is not None and self.family == "normal":
            raise InputError("The normal family is integrated exactly, so it takes no nodes=.")
        nodes = _FIRST_NODES if nodes is None else nodes
        self.nodes = 3 if self.family == "normal" else check_count("nodes", nodes, 4, MOST_NODES)
        endog = one_column(as_numbers(endog, "endog"), "endog")
        if self.family == "tobit" and kwds.get("left") is None and kwds.get("right") is None:
            refuse_negative(endog, getattr(endog, "name", "y"))
            kwds["left"] = 0.0
        super().__init__(endog, constant_if_none(exog, endog), groups=groups, **kwds)
        refuse_non_finite(self.data.orig_endog, "endog")
        defaults = {"offset": 0.0, "left": -np.inf, "right": np.inf}
        columns = {name: self._further_column(name, value) for name, value in defaults.items()}
        shifts = ["offset", "exposure"] if self.family == "poisson" else ["offset"]
        columns["exposure"] = self._new_column("exposure", self._further_column("exposure", 1.0))
        refuse_non_finite(np.atleast_1d(columns["offset"] + columns["exposure"]), "offset")
        distribution, group = FAMILIES[self.family], self._numbered_groups()
        if self.family == "tobit":
            self.endog = onto_limits(
                self.endog, columns["left"], columns["right"], self.endog_names
            )
        self._check_response(group, columns["left"], columns["right"])
        scalars = [Scalar(name, 0.0) for name in ("sigma_u", "sigma")[: 1 + distribution.has_sigma]]
        equations: list[Equation | Scalar] = [
            Equation(MAIN, self._regressor_names(), shifts),
            *scalars,
        ]
        self._add_parameters([each.name for each in scalars])
        self._cox_snell = self.family == "normal"
        self._probabilities = ("mean", "conditional") if self.family in ("probit", "logit") else ()
        self._assemble(
            equations, distribution, {MAIN: self.exog}, endog=self.endog, group=group, **columns
        )

    def _numbered_groups(self) -> Array:
        numbers = self._number_groups(self.groups, "groups")
        if len(self.group_labels) in (1, len(numbers)):
            problem = "There is only one group" if numbers.max() == 0 else "Every group has one row"
            raise DataError(f"{problem}, so a group's effect cannot be told from the rest.")
        return numbers

    def _check_response(self, group: Array, left: Any, right: Any) -> None:
        y, name = self.endog, f"The response {self.endog_names!r}"
        if self.family in ("probit", "logit"):
            require_binary(y, name, True)
        if self.family == "poisson" and (wrong := (y < 0) | (y % 1 != 0)).any():
            raise DataError(describe(name, "must be a count", float(y[wrong.argmax()])))
        if not np.all(left < right) or ((y <= left) | (y >= right)).all():
            raise DataError(f"{name} is censored in every row: check left and right.")
        if self.family == "tobit" and ((y > left) & (y < right)).all():
            warn_of_no_censoring(self.endog_names)
        if (y == y[self._firsts][group]).all():
            raise DataError(f"{name} does not vary within any group, so it has no random effects.")

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        return GroupLikelihood(
            self._distribution, laid_out(self._equations, rows), rows, self.nodes
        )

    def _start(self, rows: RowData) -> Array:
        """The pooled fit, with a part of its error given to the groups."""
        x, shift = rows.designs[MAIN], rows.offset + rows.exposure
        if self._distribution.has_sigma:
            y, left, right = (each - shift for each in (rows.endog, rows.left, rows.right))
            start = tobit_start(rows.changed(endog=y, left=left, right=right))
            coefficients, sigma = start[:-1], start[-1]
            residuals = y - x @ coefficients
            alike = np.sum(np.bincount(rows.group, residuals) ** 2) - residuals @ residuals
            pairs = np.sum(np.bincount(rows.group) ** 2) - len(rows)
            share = np.clip(alike / pairs / residuals.var(), 0.05, 0.95)
            return np.append(coefficients, sigma * np.sqrt([share, 1 - share]))
        pooled = IndexLikelihood(self._distribution, laid_out(self._equations, rows)[:1], rows)
        counts = self.family == "poisson"
        first = level(x, counts * np.log(max(rows.endog.mean(), 0.01)) - np.mean(shift))
        coefficients = newton_steps(partial(pooled.evaluate, order=2), first, 1.0)[0]
        if counts:
            return np.append(coefficients, _FIRST_SIGMA / 2)
        sigma = _FIRST_SIGMA * np.sqrt(self._distribution.variance)
        return np.append(coefficients * np.hypot(1, _FIRST_SIGMA), sigma)

    def _separation(self) -> IndexSeparation:
        y, rows = self.endog, self._rows
        if self._distribution.has_sigma:
            signs = 1.0 * (y >= rows.right) - (y <= rows.left)
        else:
            signs = -1.0 * (y == 0) if self.family == "poisson" else 2 * y - 1
        return IndexSeparation(self, {MAIN: signs})

    def _correlation(self, params: Array) -> float:
        _, sigma_u, *further = (index.value(self._rows, params) for index in self._indices)
        if self.family == "poisson":
            between = np.average(self.endog, weights=self._row_data().weights) * np.expm1(
                sigma_u**2
            )
            return float(between / (1 + between))
        return float(
            sigma_u**2
            / (sigma_u**2 + (further[0] ** 2 if further else self._distribution.variance))
        )

    def _peaks(self) -> Peaks:
        """The variation within groups and that between them may each have a peak of its own."""
        sigma_u, *sigma = (index.positions.start for index in self._indices[1:])
        if sigma:
            return ScannedPeaks(Scan(_RATIOS, sigma_u, sigma[0], _HUGE_RATIOS, is_shallow=False))
        return ScannedPeaks(Scan(_SPREADS, sigma_u, is_shallow=self.family != "poisson"))

    def _cause(self, params: Array) -> str | None:
        if self._correlation(params) < 1 - _ALL_BETWEEN**-2:
            return None
        return "The regressors and groups predict the response all but perfectly: drop a regressor."

    def _expected_test(self) -> ExpectedTest:
        return ExpectedTest("no group effect", ["sigma_u >= 0"])

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        limits = {"left": "left", "right": "right"} if self.family == "tobit" else {}
        return {**super()._arguments_of_rows, **limits}

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        if which == "linear" or self.family == "normal":
            return ix[0]
        return self._distribution.mean(ix[0], ix[1] if which == "mean" else Jet(0.0), ix[2:], rows)

    def _title(self) -> str:
        return f"Random-effects {self.family}"
