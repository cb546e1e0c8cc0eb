"""The mixed logit."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import (
    DataError,
    InputError,
    choose,
    describe,
    suggestion,
    switched_on,
)
from cmlstats._limits import MOST_DRAWS, MOST_TASTES, check_count, check_length
from cmlstats._types import Array, NewData
from cmlstats.data._row_data import RowData
from cmlstats.inference.covariance._delta import Steps
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model.engine._results import ExpectedTest
from cmlstats.models.choice._draws import fewest_draws
from cmlstats.models.choice._importance import NARROW, ImportanceRule, by_laplace
from cmlstats.models.choice._model import ChoiceModel
from cmlstats.models.choice._pilot import FEW, piloted
from cmlstats.models.choice._predictor import ChoicePredictor
from cmlstats.models.choice._results import MixedLogitResults
from cmlstats.models.choice._sets import CASE_DESIGN, plain, utility_design, varies_within
from cmlstats.models.choice._simulation import MixedLikelihood, MixedRule
from cmlstats.models.choice._tastes import Tastes
from cmlstats.models.distributions._random_covariance import RandomCovariance
from cmlstats.problem._problem import product
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results.tables._summary import listing
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status

_SIGNS = {"normal": 0.0, "lognormal": 1.0, "-lognormal": -1.0}
_FIRST_VARIANCE = 0.3  # of the utility, from each taste
_WEAK = 0.1  # the start of a lognormal taste's effect on utility, if the logit's has the wrong sign
_FAR = 50.0  # a fall in the logarithm of a coefficient that leaves nothing of it
_CERTAIN = 50.0  # a standard deviation of the utility that leaves the logit's own error no part


class MixedLogit(ChoiceModel):
    """A logit whose coefficients vary among people, by simulated maximum likelihood.

    The parameters are the coefficients' means and then their covariances, ``cov[cost,cost]`` and
    so on. For a lognormal coefficient, both are those of the logarithm of its size.

    Parameters
    ----------
    endog, exog, case, alternative, case_formula, base
        As in :class:`ConditionalLogit`.
    random : list or dict
        The coefficients that are normal; or ``{name: "normal", "lognormal" or "-lognormal"}``.
    panel : array_like, optional
        Each row's person, whose tastes hold for all their cases; in `from_formula`, also a column
        name. Weights, sandwich covariances and resampling then go by persons.
    correlated : bool
        Whether the tastes have covariances.
    draws, max_draws : int, optional
        A fit takes four times as many draws, up to `max_draws`, until more would move no estimate
        by a twentieth of its standard error. `draws` is where it starts, and is rounded up to a
        power of two.
    rng : int
        The seed that scrambles the draws.
    freq_weights, weights, missing
        As in :class:`ConditionalLogit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.MixedLogit.from_formula(
    ...     "chosen ~ cost + wait", cml.datasets.travel_mode(), case="trip", alternative="mode",
    ...     random=["wait"],
    ... ).fit()
    >>> round(float(res.params["cov[wait,wait]"]) ** 0.5, 2)
    0.12
    """

    results_class = MixedLogitResults
    _row_arguments = ("case", "alternative", "panel")
    _distribution: MixedRule

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        case: ArrayLike | None = None,
        alternative: ArrayLike | None = None,
        random: Sequence[str] | Mapping[str, str] | None = None,
        panel: ArrayLike | None = None,
        correlated: bool = False,
        case_formula: NewData | None = None,
        base: Hashable | None = None,
        draws: int | None = None,
        max_draws: int = 2**17,
        rng: int = 0,
        **kwds: Any,
    ) -> None:
        labels = {"case": case, "alternative": alternative, CASE_DESIGN: case_formula}
        super().__init__(endog, exog, base, kwds, panel=panel, **labels)
        self.random, names = self._checked(random), list(self.exog_names)
        columns = np.array([names.index(name) for name in self.random])
        signs = np.array([_SIGNS[kind] for kind in self.random.values()])
        wanted = 1 if draws is None else check_count("draws", draws, 1, MOST_DRAWS)
        seed = check_count("rng", rng, 0)
        self.max_draws = check_count("max_draws", max_draws, 1, MOST_DRAWS)
        self._spreads = self._spreads_within_cases(columns)
        scales = np.where(signs == 0, self._spreads, 1.0)
        self._random = RandomCovariance(
            list(self.random), len(names), not switched_on(correlated), np.diag(scales**2)
        )
        tastes = Tastes(self._random, columns, signs, np.diag(1 / scales))
        self._pilot: Array | None = None
        rule = _with_draws(MixedRule(self._with_coefficients, tastes, 1, seed), wanted)
        self._complete(rule, self._random.scalars)
        if (suited := self._suited(rule)) is not rule:
            self._distribution = _with_draws(suited, wanted)
            self._likelihood = self._likelihood_of(self._rows)

    def _suited(self, rule: MixedRule) -> MixedRule:
        """The rule with its draws laid out by a rough fit, where that is worth its cost."""
        tastes, weights = rule.tastes, product(*self._term_weights())
        needs_pilot = not self._random.diagonal or len(tastes.columns) > FEW
        if self.panel is None and not needs_pilot:
            return rule
        start = self._default_start()
        if self.panel is not None:
            counts = np.ones(self._likelihood.n_terms) if weights is None else weights
            with np.errstate(all="ignore"):
                rough, narrowing = by_laplace(self._rows, rule, counts, start)
            if narrowing > NARROW:
                rule = ImportanceRule(rule.with_coefficients, tastes, rule.draws, rule.seed, rough)
                tastes, self._pilot = piloted(rule, self._rows, weights, rough)
                return replace(rule, tastes=tastes, anchor=self._pilot)
        if not needs_pilot:
            return rule
        tastes, self._pilot = piloted(rule, self._rows, weights, start)
        return replace(rule, tastes=tastes)

    def _cases_and_groups(self) -> tuple[Array, Array]:
        if self.panel is None:
            return super()._cases_and_groups()
        case, self.case_labels = self._numbered(self.case, "case")
        self._group_noun = "person"
        person = self._number_groups(self.panel, "panel")
        for row in np.flatnonzero(varies_within(person, case))[:1]:
            raise DataError(
                f"The case {plain(self.case_labels[case[row]])!r} belongs to more than one person "
                "of the panel. Each choice needs a case label of its own."
            )
        return case, person

    def _checked(self, random: Any) -> dict[str, str]:
        """In the order of the coefficients, so that the names of covariances do not vary."""
        random = [random] if isinstance(random, str) else random
        if not isinstance(random, Collection) or not len(random):
            raise InputError(describe("random", "must name at least one coefficient", random))
        check_length("random", random, MOST_TASTES)
        for name in (name for name in random if name not in self.exog_names):
            hint = suggestion(name, self.exog_names)
            raise InputError(f"random names {name!r}, which is no coefficient. {hint}")
        kinds = random if isinstance(random, Mapping) else dict.fromkeys(random, "normal")
        names = (name for name in self.exog_names if name in kinds)
        return {name: choose(f"random[{name!r}]", kinds[name], _SIGNS) for name in names}

    def _spreads_within_cases(self, columns: Array) -> Array:
        rows, sizes = self._rows, np.bincount(self._rows.situation)
        x = utility_design(rows, self._with_coefficients)[:, columns]
        means = np.column_stack([np.bincount(rows.situation, each) / sizes for each in x.T])
        spreads = np.sqrt(np.average((x - means[rows.situation]) ** 2, 0, rows.counts))
        return np.where(spreads > 0, spreads, 1.0)

    def own_constraints(self) -> Any:
        """The covariance of the tastes is positive semi-definite."""
        return [*super().own_constraints(), *self._random.constraints()]

    def _likelihood_of(self, rows: RowData) -> MixedLikelihood:
        likelihood = MixedLikelihood(self._distribution, rows)
        likelihood.most_draws = self.max_draws
        return likelihood

    def _working_likelihood(self, constraints: ConstraintSet) -> None:
        """Another basis would mix fixed coefficients with random ones."""

    def _start(self, rows: RowData) -> Array:
        if self._pilot is not None:
            return self._pilot.copy()
        start, tastes = super()._start(rows), self._distribution.tastes
        sizes = np.maximum(start[tastes.columns] * tastes.signs, _WEAK / self._spreads)
        start[tastes.logged] = np.log(sizes[tastes.signs != 0])
        return np.append(start, self._random.packed(_FIRST_VARIANCE * tastes.axes @ tastes.axes.T))

    @property
    def _not_linear(self) -> Array:
        return self._distribution.tastes.logged

    def _vanishing(self, params: Array) -> list[int]:
        """The lognormal coefficients that are zero for nearly all, or add nothing to the fit."""
        if len(wild := self._distribution.tastes.wild(params)):
            return wild.tolist()
        likelihood, logged = self._weighted(self._likelihood), self._not_linear
        points = [params, *(params - _FAR * np.eye(len(params))[logged])]
        with np.errstate(all="ignore"):
            here, *values = (likelihood.evaluate(point).value for point in points)
        return [j for j, v in zip(logged, values, strict=True) if v > here - ROUNDING * abs(here)]

    def _checked_solution(self, local: LocalApproximation) -> Solution:
        """On the way to zero, a lognormal coefficient crosses ground that seems level."""
        solution = super()._checked_solution(local)
        if not (solution.converged and len(self._not_linear)):
            return solution
        is_held = solution.jacobian[solution.active].any(axis=0)
        is_held |= np.isfinite(local.problem.constraints.lower)
        runs_off = not is_held[self._vanishing(solution.params)].all()
        return solution.failed(Status.NO_MAXIMUM) if runs_off else solution

    def _cause(self, params: Array) -> str | None:
        for j in self._vanishing(params):
            return (
                f"The lognormal coefficient of {self.exog_names[j]} tends to zero, as it does if "
                "the data want the other sign. Try 'lognormal', '-lognormal' or 'normal'."
            )
        variances = self._random.matrix(params).diagonal() * self._random.frame.diagonal() ** 2
        if variances.max() > _CERTAIN**2:
            return "The random tastes alone explain the choices: make fewer of them random."
        return None

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> ChoicePredictor:
        own = self._distribution
        rule = MixedRule(own.with_coefficients, own.tastes, own.draws, own.seed)
        rule = rule.finer() if rule.draws < 2**12 else rule
        return ChoicePredictor(self, params, steps, keywords, rule)

    def _expected_test(self) -> ExpectedTest:
        return ExpectedTest("fixed tastes", [f"cov[{name},{name}] >= 0" for name in self.random])

    def _facts(self) -> list[tuple[str, str]]:
        persons = [] if self.panel is None else [("No. Persons:", f"{self._count_groups():.10g}")]
        return [*super()._facts(), *persons]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if logged := [name for name, kind in self.random.items() if kind != "normal"]:
            notes.append(
                f"Lognormal: {listing(logged)}. The table describes the logarithm of the size of "
                "such a coefficient."
            )
        return notes

    def _title(self) -> str:
        return "Mixed logit"


def _with_draws(rule: MixedRule, wanted: int) -> MixedRule:
    draws = max(wanted, fewest_draws(len(rule.tastes.columns), rule.tastes.strong))
    return replace(rule, draws=1 << (draws - 1).bit_length())
