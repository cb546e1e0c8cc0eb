"""Regression with a random intercept, and random slopes, for each group."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, choose, describe, reject_unknown
from cmlstats._limits import MOST_EFFECTS, MOST_NODES, MOST_PARAMETERS, check_count, check_size
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_numbers, one_column, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference.covariance._delta import Steps
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model._likelihood import WorkingLikelihood
from cmlstats.model.engine._equations import Equation, Scalar, jets_at, laid_out
from cmlstats.model.engine._groups import GroupedRegression
from cmlstats.model.engine._likelihood import IndexLikelihood
from cmlstats.model.engine._regression import ROW_KEYWORDS, constant_if_none
from cmlstats.model.engine._results import ExpectedTest
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import least_squares, level, newton_steps
from cmlstats.models.distributions._random_covariance import RandomCovariance
from cmlstats.models.panel._effects import (
    centring,
    checked_effects,
    moments_of,
    refuse_unseen_variances,
)
from cmlstats.models.panel._exact import NormalLikelihood
from cmlstats.models.panel._families import FAMILIES, GivenGroup
from cmlstats.models.panel._likelihood import EFFECTS, GroupLikelihood, effects_design
from cmlstats.models.panel._peaks import EffectsPeaks, improved
from cmlstats.models.panel._predictor import EffectsPredictor
from cmlstats.models.panel._quadrature import QuadratureLikelihood
from cmlstats.models.panel._results import RandomEffectsResults
from cmlstats.models.regression._binary import require_binary
from cmlstats.models.regression._censoring import onto_limits, warn_of_no_censoring
from cmlstats.models.regression._tobit import refuse_negative
from cmlstats.models.regression._tobit_likelihood import tobit_start
from cmlstats.problem._basis import Basis
from cmlstats.problem._problem import Problem
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.derivatives._jet import Jet
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._scan import Scan, ScannedPeaks
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status

_FIRST_SIGMA = 0.8  # on the scale of a probit
_FIRST_NODES = 32  # with slopes, half as many along each axis
_MANY_GROUPS = 100  # with an intercept alone, the correction then changes coverage by half a point
_SPREADS = (0.0, 0.25, 0.6, 1.4, 3.5)  # the values of sigma_u that are scanned
_RATIOS, _HUGE_RATIOS = (0.0, 0.35, 1.0, 3.0, 10.0, 40.0), (2e2, 1e3, 1e4, 1e6, 1e9)  # to sigma
_ALL_BETWEEN = 8.0  # sigma_u, against the rows' own error, that leaves those no part


class RandomEffects(GroupedRegression):
    """A regression whose index is x'b + z'u, with normal effects u for each group.

    The likelihood has one term for each group, so weights, sandwich covariances and resampling all
    go by groups. The rows may be in any order, and the groups of any sizes.

    Parameters
    ----------
    endog, exog : array_like
    groups : array_like
        Each row's group; in `from_formula`, also a column name.
    family : {"normal", "probit", "logit", "tobit", "poisson"}
        The parameters are the coefficients, those of the effects, and for a normal or a tobit,
        `sigma`.
    exog_re : array_like, optional
        The variables z; in `from_formula`, give ``re_formula="~ x"``. By default z is an intercept
        alone, whose standard deviation is `sigma_u`. Otherwise the parameters are the entries of
        the effects' covariance, such as ``cov[Intercept,x]``, which is kept positive
        semi-definite. The normal family takes any number of effects, and the others up to three.
    left, right : float or array_like, optional
        A tobit's limits, as in :class:`Tobit`.
    offset, exposure : array_like, optional
        Added to the index; a Poisson model's exposure as its logarithm.
    nodes : int, optional
        Those of the adaptive quadrature to begin with, 32 by default. A fit doubles them until
        twice as many give the same log-likelihood at the estimates. With slopes the default is 16,
        an effect that varies little gets fewer, one that varies much gets more, and they grow by
        half at a time. The normal family needs none.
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
    >>> model = cml.RandomEffects.from_formula(
    ...     "oats ~ nitrogen", cml.datasets.oats(), groups="block", re_formula="~ nitrogen"
    ... )
    >>> model.fit().random_covariance.round(1)
               Intercept  nitrogen
    Intercept      171.7      44.9
    nitrogen        44.9      11.7
    """

    results_class = RandomEffectsResults
    _row_arguments = ("groups", "exog_re", "left", "right", "offset", "exposure")
    _formula_arguments = (EFFECTS,)
    _predictions = ("mean", "conditional", "linear", "group")
    _options = ("groups",)
    _has_own_df = True
    _not_by_partitions = "a group's rows may lie in several partitions"
    _powers = {"sigma_u": 2}
    endog: Array
    _distribution: GivenGroup
    _likelihood: GroupLikelihood

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        groups: ArrayLike | None = None,
        *,
        family: Literal["normal", "probit", "logit", "tobit", "poisson"] = "normal",
        exog_re: NewData | None = None,
        nodes: int | None = None,
        **kwds: Any,
    ) -> None:
        self.family = choose("family", family, FAMILIES)
        own = {"tobit": ("left", "right"), "poisson": ("exposure",)}.get(self.family, ())
        if kwds.pop(EFFECTS, None) is not None or isinstance(exog_re, str):
            raise InputError(
                "A formula for the effects is from_formula's re_formula; else give exog_re."
            )
        reject_unknown(
            f"RandomEffects with family={family!r}", kwds, ("offset", *own, *ROW_KEYWORDS)
        )
        if groups is None or isinstance(groups, str):
            rule = "must give each row's group, or name a column in from_formula"
            raise InputError(describe("groups", rule, groups))
        if nodes is not None and self.family == "normal":
            raise InputError("The normal family is integrated exactly, so it takes no nodes=.")
        nodes = nodes if nodes is None else check_count("nodes", nodes, 4, MOST_NODES)
        endog = one_column(as_numbers(endog, "endog"), "endog")
        if self.family == "tobit" and kwds.get("left") is None and kwds.get("right") is None:
            refuse_negative(endog, getattr(endog, "name", "y"))
            kwds["left"] = 0.0
        if exog_re is not None:
            kwds["exog_re"] = exog_re = as_numbers(exog_re, "exog_re")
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
        designs = {MAIN: self.exog, **self._read_effects(exog_re)}
        self.nodes = nodes or _FIRST_NODES // (1 + self._has_slopes)
        self._random = self._covariance_of(RowData(designs, {}))
        scalars = self._random.scalars if self._has_slopes else [Scalar("sigma_u", 0.0)]
        scalars += [Scalar("sigma", 0.0)] * distribution.has_sigma
        equations: list[Equation | Scalar] = [
            Equation(MAIN, self._regressor_names(), shifts),
            *scalars,
        ]
        self._add_parameters([each.name for each in scalars])
        self._cox_snell = self.family == "normal"
        self._probabilities = ("mean", "conditional", "group") * (
            self.family in ("probit", "logit")
        )
        self._assemble(equations, distribution, designs, endog=self.endog, group=group, **columns)

    @classmethod
    def _from_tables(cls, tables: dict[str, Any]) -> dict[str, Any]:
        return {"exog_re" if key == EFFECTS else key: table for key, table in tables.items()}

    def _read_effects(self, given: Any) -> dict[str, Array]:
        """Their design, unless it is an intercept alone."""
        self._effects, self._has_slopes = ["Intercept"], False
        if given is None:
            return {}
        names, design = self._further_design("exog_re", given)
        self._has_slopes = design.shape[1] != 1 or bool((design != 1).any())
        if self.family != "normal" and len(names) > MOST_EFFECTS:
            raise InputError(
                f"With family={self.family!r}, a group can have at most {MOST_EFFECTS} effects, "
                f"since the quadrature's cost multiplies with each; received {len(names)}."
            )
        check_size("The number of covariances", len(names) * (len(names) + 1) // 2, MOST_PARAMETERS)
        self._effects = checked_effects(names, design) if self._has_slopes else self._effects
        return {EFFECTS: design}

    def _covariance_of(self, rows: RowData) -> RandomCovariance:
        first = rows.designs[MAIN].shape[1]
        return RandomCovariance(self._effects, first, moments=moments_of(effects_design(rows)))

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

    def _likelihood_of(self, rows: RowData) -> GroupLikelihood:
        given = self._distribution, self._covariance_of(rows), rows, not self._has_slopes
        if self.family == "normal":
            return NormalLikelihood(*given)
        return QuadratureLikelihood(*given, self.nodes)

    def _scalar_bounds(self, size: int) -> list[Constraint]:
        return [*self._covariance_of(self._rows).constraints(), *super()._scalar_bounds(size)]

    def _working_likelihood(self, constraints: ConstraintSet) -> WorkingLikelihood | None:
        """The information in S is as badly conditioned as the fourth powers of the variables."""
        found, random = super()._working_likelihood(constraints), self._random
        turn = centring(effects_design(self._rows))
        if turn is None or not self._is_ready() or self._written("simulate"):
            return found
        matrix = np.eye(self.nparams) if found is None else found.basis.matrix.copy()
        matrix[random.positions, random.positions] = random.packed(turn @ random.slopes @ turn.T).T
        return WorkingLikelihood(Basis(matrix))

    def _in_basis(self, basis: Array) -> RowData:
        rows, design = super()._in_basis(basis), effects_design(self._rows)
        return (
            rows if (turn := centring(design)) is None else rows.changed({EFFECTS: design @ turn})
        )

    def _refuse_undetermined(self, problem: Problem) -> None:
        super()._refuse_undetermined(problem)
        if self._has_slopes:
            is_scaled = self.family not in ("logit", "poisson")
            refuse_unseen_variances(self._likelihood, problem, is_scaled)

    def _start(self, rows: RowData) -> Array:
        """With slopes, the variance of an intercept alone is spread over the effects."""
        if not self._has_slopes:
            return self._start_of_intercept(rows)
        is_own = rows.designs[MAIN] is self._rows.designs[MAIN] is self.exog
        likelihood: Any = self._likelihood if is_own else self._likelihood_of(rows)
        if rows.weights is not None:
            likelihood = likelihood.weighted(rows.weights[self._firsts])
        if self.family == "normal":
            x, y = rows.designs[MAIN], rows.endog - rows.offset
            coefficients = least_squares(x, y)
            further = np.full(2, np.sqrt(np.mean((y - x @ coefficients) ** 2) / 2) or 1.0)
        else:
            coefficients, further = np.split(
                self._start_of_intercept(rows), [rows.designs[MAIN].shape[1]]
            )
        order = likelihood.random.order
        spread = likelihood.packed(np.eye(order) * further[0] ** 2 / order)
        return improved(likelihood, np.concatenate([coefficients, spread, further[1:]]))

    def _start_of_intercept(self, rows: RowData) -> Array:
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

    def _added_variance(self, ix: list[Jet], design: Array) -> Jet:
        """z'Sz, which the effects add to each row's index."""
        if not self._has_slopes:
            return ix[1] * ix[1]
        factors = np.einsum("ia,kab,ib->ki", design, self._random.slopes, design)
        return sum((entry * each for entry, each in zip(ix[1:], factors, strict=False)), Jet(0.0))

    def _correlation(self, params: Array) -> float:
        """With slopes, at the mean of the rows' variances."""
        rows, ix = self._row_data(), jets_at(self._indices, self._rows, params, 0)
        variances = self._added_variance(ix, effects_design(rows)).value + np.zeros(len(rows))
        between, within = np.average(variances, weights=rows.weights), self._distribution.variance
        if self.family == "poisson":
            between = np.average(self.endog, weights=rows.weights) * np.expm1(between)
        return float(between / (between + within * self._dispersion(params, np.nan)))

    def _peaks(self) -> Peaks:
        """The variation within groups and that between them may each have a peak of its own."""
        if self._has_slopes:
            return EffectsPeaks()
        sigma_u, *sigma = (index.positions.start for index in self._indices[1:])
        if sigma:
            return ScannedPeaks(Scan(_RATIOS, sigma_u, sigma[0], _HUGE_RATIOS, is_shallow=False))
        return ScannedPeaks(Scan(_SPREADS, sigma_u, is_shallow=self.family != "poisson"))

    def _prefers_t(self) -> bool:
        return self._has_slopes or self._count_groups() < _MANY_GROUPS

    def _checked_solution(self, local: LocalApproximation) -> Solution:
        """If the effects fit every row, the search ends where sigma is only rounding."""
        solution, least = super()._checked_solution(local), ROUNDING * np.abs(self.endog).max()
        is_exact = self._distribution.has_sigma and solution.params[-1] < least
        return solution.failed(Status.NO_MAXIMUM) if solution.converged and is_exact else solution

    def _cause(self, params: Array) -> str | None:
        if self._correlation(params) < 1 - _ALL_BETWEEN**-2:
            return None
        return "The regressors and groups predict the response all but perfectly: drop a regressor."

    def _expected_test(self) -> ExpectedTest | None:
        return None if self._has_slopes else ExpectedTest("no group effect", ["sigma_u >= 0"])

    def _design_columns(self) -> dict[str, list[str]]:
        effects = {EFFECTS: self._effects} if EFFECTS in self._rows.designs else {}
        return {**super()._design_columns(), **effects}

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        limits = {"left": "left", "right": "right"} if self.family == "tobit" else {}
        effects = {"exog_re": EFFECTS} if EFFECTS in self._rows.designs else {}
        return {**super()._arguments_of_rows, **limits, **effects}

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> EffectsPredictor:
        return EffectsPredictor(self, params, steps, keywords)

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        """A known group's effects come as a part of the offset."""
        if which == "linear" or self.family == "normal":
            return ix[0]
        variance = self._added_variance(ix, effects_design(rows)) if which == "mean" else Jet(0.0)
        return self._distribution.mean(ix[0], variance, ix[-1:], rows)

    def _title(self) -> str:
        return f"Random-effects {self.family}"
