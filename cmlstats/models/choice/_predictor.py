"""Each row's probability of being chosen, which depends on the other rows of its case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._new_rows import NewRows
from cmlstats.data._row_data import RowData
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._groups import GroupedRows
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.models.choice._likelihood import ChoiceRule
from cmlstats.models.choice._sets import CASE_DESIGN, plain, refuse_repeats

_AT_A_TIME = 2**18  # rows times parameters, where each case has its own


class ChoicePredictor(IndexPredictor):
    """Its rows have two more columns: `number`, and `whole`, the rows that those numbers are in.

    So a few of them can still find the rest of their cases. `alternatives` labels their `option`.
    """

    def __init__(
        self,
        model: Any,
        params: Array,
        steps: Steps | None,
        keywords: Mapping[str, Any],
        rule: ChoiceRule,
    ) -> None:
        super().__init__(model, params, steps, keywords)
        self.rule = rule

    @property
    def acting(self) -> set[str]:
        return set(self._own_rows.designs)

    def rows_for(self, new: NewRows) -> RowData:
        rows, alternatives = super().rows_for(new), list(self.model.alternatives)
        if new.matrix is None:
            for argument in ("case", "alternative"):
                if self.keywords.get(argument) is not None:
                    raise InputError(f"{argument}= labels new rows, and none are given.")
            case, option = rows.situation, rows.option
        else:
            case, cases = self.numbered(new, "case", self.keywords.get("case"))
            option, labels = self.numbered(new, "alternative", self.keywords.get("alternative"))
            refuse_repeats(case, option, cases, labels)
            alternatives += self._unseen(labels)
            option = pd.Index(alternatives, dtype=object).get_indexer(labels)[option]
        columns = {"group": case, "situation": case, "option": option, "alternatives": alternatives}
        designs = {CASE_DESIGN: np.zeros((len(rows), 0)), **rows.designs}
        rows = RowData(designs, columns, rows.weights)
        return rows.changed(number=np.arange(len(rows)), whole=rows)

    @property
    def _has_no_case_design(self) -> bool:
        return not self._own_rows.designs[CASE_DESIGN].shape[1]

    def numbered(self, new: NewRows, argument: str, given: Any) -> tuple[Array, list[Any]]:
        """The number of each new row's label, and the labels."""
        if given is None:
            given = self.model._named_column(argument, new, argument)
        if given is None:
            raise InputError(f"Give {argument}= for the new rows.")
        numbers, labels = pd.factorize(np.asarray(new.rows.pair(given, argument)))
        if (numbers < 0).any():
            raise DataError(f"{argument} is missing in row {numbers.argmin()} of the new rows.")
        return numbers, list(map(plain, labels))

    def _unseen(self, labels: list[Any]) -> list[Any]:
        known = set(self.model.alternatives)
        found = [label for label in labels if label not in known]
        if found and (self.model._lambdas or not self._has_no_case_design):
            lack = "nest" if self._has_no_case_design else "coefficients for case_formula"
            raise DataError(f"The alternative {found[0]!r} is not in the fit, so it has no {lack}.")
        return found

    def _chances(self, rows: RowData, params: Array) -> Array:
        """`params` may have a row for each row."""
        found = np.empty(len(rows))
        with np.errstate(all="ignore"):
            for sets in self.rule.sets(rows):
                chances = self.rule.chances(sets, sets.own(params))
                found[sets.rows[sets.offered]] = chances[sets.offered]
        return found

    def values(self, rows: RowData) -> Array:
        return self._chances(rows, self.params)

    def linearised(self, rows: RowData) -> tuple[Array, Array]:
        values, gradients = np.empty(len(rows)), np.empty((len(rows), len(self.params)))
        with np.errstate(all="ignore"):
            for sets in self.rule.sets(rows):
                own, found = sets.rows[sets.offered], self.rule.linearised(sets, self.params)
                values[own], gradients[own] = (each[sets.offered] for each in found)
        return values, gradients

    def elsewhere(self, rows: RowData, points: Array) -> Array:
        whole, found = rows.whole, []
        cases = GroupedRows(whole.changed(number=np.arange(len(whole))))
        step = max(_AT_A_TIME // (points.shape[1] * cases.sizes.max()), 1)
        for first in range(0, len(rows), step):
            some = slice(first, first + step)
            copies = cases.of(rows.situation[some])
            copies = copies.changed(situation=copies.group)
            chances = self._chances(copies, points[some][copies.group])
            found.append(chances[copies.number == rows.number[some][copies.group]])
        return np.concatenate(found)


def by_alternative(rows: RowData, values: Array, weights: Array) -> Array:
    """The weighted sums of the rows' values. A row of zero weight may hold anything."""
    counted = weights != 0
    columns = values.reshape(len(values), -1)[counted].T * weights[counted]
    sums = [np.bincount(rows.option[counted], each, len(rows.alternatives)) for each in columns]
    return np.column_stack(sums)


def weight_of_cases(rows: RowData, weights: Array) -> float:
    return float(weights @ (1 / np.bincount(rows.situation)[rows.situation]))
