"""The conditional logit, and what all models of choice share: long data and their checks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, describe, reject_unknown, suggestion
from cmlstats._limits import MOST_LEVELS, check_product, check_size
from cmlstats._types import Array, Data, NewData
from cmlstats.data._frames import as_design, as_numbers, constant_columns, one_column
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import aligned, is_labelled
from cmlstats.data._source import MAIN, sharing_a_label
from cmlstats.inference._separation import SeparationMargins, listed_margins
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model._terms import Terms
from cmlstats.model.engine._equations import Equation, Scalar, laid_out
from cmlstats.model.engine._groups import GroupedRegression
from cmlstats.model.engine._identification import SAMPLE, column_sizes, refuse_collinear
from cmlstats.model.engine._regression import Regression
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import newton_steps
from cmlstats.models.choice._effects import ChoiceEffects
from cmlstats.models.choice._likelihood import ChoiceLikelihood, ChoiceRule
from cmlstats.models.choice._predictor import ChoicePredictor
from cmlstats.models.choice._results import ChoiceResults
from cmlstats.models.choice._sets import (
    CASE_DESIGN,
    first_rows,
    plain,
    refuse_repeats,
    varies_within,
)
from cmlstats.problem._problem import Problem, product


class ChoiceModel(GroupedRegression):
    """A constructor calls this one, and then `_complete` with its rule and further parameters."""

    results_class = ChoiceResults
    _margins = ChoiceEffects
    _row_arguments: ClassVar[tuple[str, ...]] = ("case", "alternative")
    _formula_arguments = (CASE_DESIGN,)
    _dropped_together = "case"
    _predictions = ("prob",)
    _options = ("case", "alternative", "of")
    _group_noun = "case"
    _lambdas: Sequence[str] = ()  # the names of the nests' parameters
    endog: Array
    _distribution: ChoiceRule
    _likelihood: ChoiceLikelihood

    def __init__(
        self, endog: Any, exog: Any, base: Hashable | None, kwds: dict[str, Any], **labels: Any
    ) -> None:
        reject_unknown(type(self).__name__, kwds, ("freq_weights", "weights", "missing"))
        given = labels[CASE_DESIGN] = as_design(labels[CASE_DESIGN], CASE_DESIGN)
        for name in self._row_arguments:
            if isinstance(labels[name], str) or (labels[name] is None and name != "panel"):
                rule = f"must give each row's {name}, or name a column in from_formula"
                raise InputError(describe(name, rule, labels[name]))
        endog = one_column(as_numbers(endog, "endog"), "endog")
        if exog is None:
            exog = (
                pd.DataFrame(index=endog.index) if is_labelled(endog) else np.zeros((len(endog), 0))
            )
        self._lost_cases = 0
        super().__init__(endog, exog, hasconst=False, **labels, **kwds)
        self._case_columns, z = ["Intercept"], np.ones((len(self.endog), 1))
        if given is not None:
            self._case_columns, z = self._further_design(CASE_DESIGN, given)
        case, group = self._cases_and_groups()
        option, found = self._numbered(self.alternative, "alternative")
        self.alternatives = [plain(label) for label in found]
        refuse_repeats(case, option, self.case_labels, found)
        self._refuse_other_responses(case)
        columns = {
            "endog": self.endog,
            "situation": case,
            "option": option,
            "first": first_rows(case),
        }
        self._rows = RowData(
            {MAIN: self.exog, CASE_DESIGN: z},
            {**columns, "group": group},
            product(self.freq_weights, self.weights),
        )
        self._with_coefficients = self._all_but(base)
        self._refuse_idle_columns()
        owners = [self.alternatives[k] for k in self._with_coefficients]
        self._add_parameters([f"{each}[{name}]" for each in owners for name in self._case_columns])

    def _complete(self, rule: ChoiceRule, scalars: Sequence[Scalar] = ()) -> None:
        constant = bool(constant_columns(self._rows.designs[CASE_DESIGN]))
        by_case = Equation(CASE_DESIGN, self._case_columns, constant=constant)
        main = Equation(MAIN, self._regressor_names(), constant=False)
        self._add_parameters([each.name for each in scalars])
        equations: list[Equation | Scalar] = [
            main,
            *[by_case] * len(self._with_coefficients),
            *scalars,
        ]
        self._assemble(equations, rule, self._rows.designs, **self._rows.columns)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | slice | None = None,
        drop_cols: list[str] | None = None,
        *args: Any,
        case_formula: Any = "~ 1",
        **kwargs: Any,
    ) -> Any:
        """Build the model from a formula and a table with a row for each case and alternative.

        The formula's own constant is left out, since it would be the same in every alternative.
        A missing value drops its whole case.

        Examples
        --------
        >>> import cmlstats as cml
        >>> trips = cml.datasets.travel_mode()
        >>> keys = dict(case="trip", alternative="mode", case_formula="~ income", base="car")
        >>> cml.ConditionalLogit.from_formula("chosen ~ cost", trips, **keys).exog_names[:3]
        ['cost', 'air[Intercept]', 'air[income]']
        """
        kwargs[CASE_DESIGN] = "~ 1" if case_formula is None else case_formula
        return super().from_formula(formula, data, subset, drop_cols, *args, **kwargs)

    @classmethod
    def _from_tables(cls, tables: dict[str, Any]) -> dict[str, Any]:
        return {**tables, MAIN: tables[MAIN].drop(columns="Intercept", errors="ignore")}

    def _paired_rows(
        self, endog: Any, exog: Any, given: dict[str, Any], missing: str
    ) -> tuple[Any, Any, dict[str, Any]]:
        found = super()._paired_rows(endog, exog, given, missing)
        if not len(self._dropped):
            return found
        cases = aligned(given["case"], self._index, "case")
        lost, self._lost_cases = sharing_a_label(cases, self._dropped, "case")
        return super()._paired_rows(endog + np.where(lost, np.nan, 0.0), exog, given, missing)

    def _cases_and_groups(self) -> tuple[Array, Array]:
        """Each row's case, and its term of the likelihood. It sets `case_labels`."""
        case, self.case_labels = self._number_groups(self.case, "case"), self.group_labels
        return case, case

    def _refuse_other_responses(self, case: Array) -> None:
        y, name = self.endog, f"The response {self.endog_names!r}"
        if (wrong := (y != 0) & (y != 1)).any():
            rule = "must be 1 or True in the chosen row of each case, and 0 or False in the others"
            raise DataError(describe(name, rule, float(y[wrong.argmax()])))
        counts = np.bincount(case, y).astype(int)
        if len(wrong := np.flatnonzero(counts != 1)):
            count = counts[wrong[0]]
            others = f" So do {len(wrong) - 1} more cases." if len(wrong) > 1 else ""
            raise DataError(
                f"The case {plain(self.case_labels[wrong[0]])!r} has "
                f"{f'{count} choices' if count else 'no choice'}, which breaks the rule that "
                f"{self.endog_names!r} is 1 in exactly one row of each.{others}"
            )
        if len(counts) == len(y):
            raise DataError(
                "Every case has one row, so there is no choice. The data must be long, with a row "
                "for each case and alternative."
            )

    def _number_of(self, alternative: Any, argument: str) -> int:
        if np.ndim(alternative) or alternative not in self.alternatives:
            hint = suggestion(alternative, map(str, self.alternatives))
            raise InputError(f"{argument} names {alternative!r}, which is no alternative. {hint}")
        return self.alternatives.index(alternative)

    def _all_but(self, base: Any) -> Array:
        """The alternatives that have coefficients for the case's variables."""
        number, width = (
            0 if base is None else self._number_of(base, "base"),
            len(self._case_columns),
        )
        self.base, count = self.alternatives[number], len(self.alternatives)
        if not width:
            return np.zeros(0, dtype=int)
        check_size("The number of alternatives with a case_formula", count, MOST_LEVELS)
        check_product("Rows times the coefficients of case_formula", len(self.endog), count * width)
        return np.delete(np.arange(count), number)

    def _within_cases(self, rows: RowData, key: str) -> Array:
        """A design in some of the model's rows, less that in the first row of their cases."""
        return rows.designs[key] - self._rows.designs[key][rows.first]

    def _refuse_idle_columns(self) -> None:
        rows = self._rows if self._rows.weights is None else self._rows.take(self._rows.counts > 0)
        x, z = (
            self._within_cases(rows.take(slice(SAMPLE)), MAIN),
            self._within_cases(rows, CASE_DESIGN),
        )
        x = x if x.any(axis=0).all() else self._within_cases(rows, MAIN)
        if not x.shape[1] + z.shape[1]:
            raise InputError("The model has no regressors and no constants.")
        for j in np.flatnonzero(~x.any(axis=0)):
            raise DataError(
                f"{self._regressor_names()[j]!r} never varies within a case, so it cannot affect "
                "a choice. Put it in case_formula, to give it a coefficient for each alternative."
                if rows.designs[MAIN][:, j].any()
                else f"{self._regressor_names()[j]!r} is zero in every row. Leave it out with "
                "from_formula's drop_cols."
            )
        for row, j in np.argwhere(z)[:1]:
            raise DataError(
                f"{self._case_columns[j]!r} is in case_formula, but varies within the case "
                f"{plain(self.case_labels[rows.situation[row]])!r}. Put it in the main formula; "
                "times C(alternative), it gets a coefficient for each alternative."
            )
        chosen = np.bincount(rows.option, rows.endog, len(self.alternatives))
        for k in np.flatnonzero(chosen == 0) if constant_columns(rows.designs[CASE_DESIGN]) else ():
            raise DataError(
                f"Nobody chose the alternative {self.alternatives[k]!r}, so the constants have no "
                "estimate. Drop its rows, or do without constants: case_formula='~ 0'."
            )

    def _likelihood_of(self, rows: RowData) -> ChoiceLikelihood:
        return ChoiceLikelihood(self._distribution, rows)

    def _weighted(self, likelihood: ChoiceLikelihood) -> Any:
        weights = product(*self._term_weights())
        return likelihood if weights is None else likelihood.weighted(weights)

    def _start(self, rows: RowData) -> Array:
        """The coefficients of the conditional logit, nearly; on large data, those of a sample."""
        rule, blocks = ChoiceRule(self._with_coefficients), self._likelihood.blocks
        zeros = np.zeros(blocks[0].x.shape[-1])
        for some in (blocks[:: 1 + len(rows) // (2 * SAMPLE)], blocks):
            evaluate = partial(self._weighted(ChoiceLikelihood(rule, rows, some)).evaluate, order=2)
            start, arrived = newton_steps(evaluate, zeros, rows.counts.mean())
            if arrived or len(some) == len(blocks):
                break
        return start

    def _without_regressors(self) -> Regression:
        """The conditional logit with its constants alone."""
        null = object.__new__(ConditionalLogit)
        null.__dict__.update(vars(super()._without_regressors()))
        equations = [each for each in self._equations if isinstance(each, Equation)]
        if len(equations) < len(self._equations):
            null._distribution = ChoiceRule(self._with_coefficients)
        null._equations, null._indices = tuple(equations), laid_out(equations, null._rows)
        null._likelihood = null._likelihood_of(null._rows)
        return null

    def _identifying(self, rows: RowData) -> list[tuple[Array, int]]:
        x = self._within_cases(rows, MAIN)
        found = [(x, 0), (rows.designs[CASE_DESIGN], x.shape[1])]
        return [each for each in found if each[0].shape[1]]

    def _refuse_undetermined(self, problem: Problem) -> None:
        refuse_collinear(self._likelihood.differences(), 0, problem, weighted=False)

    def _separation(self) -> IndexSeparation:
        return _ChoiceSeparation(self)

    @property
    def _not_linear(self) -> Array:
        """The coefficients in whose parameters the utility is not linear."""
        return np.zeros(0, dtype=int)

    def _count_observations(self, problem: Problem) -> float:
        return self._frequency_of(self.endog == 1)

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> ChoicePredictor:
        return ChoicePredictor(self, params, steps, keywords, self._distribution)

    def _design_columns(self) -> dict[str, list[str]]:
        return {MAIN: self._regressor_names(), CASE_DESIGN: self._case_columns}

    def _terms(self) -> Terms:
        return _ChoiceTerms(self)

    def _outcomes(self, count: int) -> list[str]:
        return list(map(str, self.alternatives))

    def _case_weights(self, weights: Any, case: Array, argument: str) -> None:
        if weights is not None and varies_within(weights, case).any():
            raise DataError(f"{argument} must be the same in all the rows of a case.")

    def _facts(self) -> list[tuple[str, str]]:
        return [("No. Alternatives:", str(len(self.alternatives)))]

    @property
    def n_dropped_cases(self) -> int:
        """How many cases were left out because a value was missing in one of their rows."""
        return self._lost_cases if self._source is None else self._source.lost_groups

    def _notes(self) -> list[str]:
        notes = [f"The base alternative is {self.base}."] if self._case_columns else []
        if count := self.n_dropped_cases:
            were = "case was" if count == 1 else "cases were"
            notes.append(f"{count} {were} dropped for missing values.")
        return notes


class _ChoiceTerms(Terms):
    def positions(self) -> dict[str, list[int]]:
        """A term of `case_formula` has coefficients in all the alternatives but the base."""
        model, found = self._model, super().positions()
        firsts = [index.positions.start for index in model._indices if index.design == CASE_DESIGN]
        design = model._designs().get(CASE_DESIGN)
        for term, columns in () if design is None else design.terms.items():
            places = [model._case_columns.index(column) for column in columns]
            if len(firsts) > 1:  # one equation is listed already
                found[f"case[{term}]"] = [first + k for first in firsts for k in places]
        return found


class _ChoiceSeparation(IndexSeparation):
    """The likelihood rises with the lead of each chosen alternative over each other one."""

    def sizes(self, params: Array) -> Array:
        found, sizes = column_sizes(self.model._likelihood.differences()), np.zeros(len(params))
        sizes[: len(found)] = found
        sizes[self.model._not_linear] = 0.0
        return sizes

    def margins(self) -> SeparationMargins:
        leads = -self.model._likelihood.differences()
        return listed_margins(np.pad(leads, ((0, 0), (0, self.model.nparams - leads.shape[1]))))


class ConditionalLogit(ChoiceModel):
    """McFadden's logit for a choice among alternatives that have attributes.

    The data are long, with a row for each case and alternative, in any order. The alternatives on
    offer may differ by case. A case is one observation, so weights, sandwich covariances and
    resampling all go by cases.

    Parameters
    ----------
    endog : array_like
        1 or True in the chosen row of each case.
    exog : array_like, optional
        The attributes, without a constant. Each has one coefficient.
    case, alternative : array_like
        Each row's labels; in `from_formula`, also column names.
    case_formula : array_like, optional
        Variables of the case, each with a coefficient for every alternative but the base, such as
        ``air[income]``. In `from_formula` it is a formula. The default, ``"~ 1"``, gives the
        alternatives constants, and ``"~ 0"`` none.
    base : label, optional
        By default the first alternative in sorted order.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`. A weight must be the same throughout its case,
        and a missing value drops the whole case.

    Attributes
    ----------
    alternatives : list

    Examples
    --------
    >>> import cmlstats as cml
    >>> trips = cml.datasets.travel_mode()
    >>> res = cml.ConditionalLogit.from_formula(
    ...     "chosen ~ cost + wait", trips, case="trip", alternative="mode", base="car"
    ... ).fit()
    >>> round(float(res.params["wait"]), 3)
    -0.097
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        case: ArrayLike | None = None,
        alternative: ArrayLike | None = None,
        case_formula: NewData | None = None,
        base: Hashable | None = None,
        **kwds: Any,
    ) -> None:
        labels = {"case": case, "alternative": alternative, CASE_DESIGN: case_formula}
        super().__init__(endog, exog, base, kwds, **labels)
        self._complete(ChoiceRule(self._with_coefficients))

    def _title(self) -> str:
        return "Conditional logit"
