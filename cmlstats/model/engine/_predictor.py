"""Predictions from a regression's indices, with exact derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._errors import DataError, InputError, reject_unknown
from cmlstats._types import Array
from cmlstats.data._frames import as_numbers
from cmlstats.data._new_rows import NewRows, design_matrix
from cmlstats.data._row_data import NotGiven, RowData
from cmlstats.data._source import MAIN
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._equations import gradients_by_row, jets_at, total_gradient
from cmlstats.problem.derivatives._jet import Jet
from cmlstats.results._predictor import InverseLink, Moves, Predictor


class IndexPredictor(Predictor):
    _latest: tuple[RowData, list[Jet]] | None = None  # every slope in a table needs the same jets

    def __init__(
        self, model: Any, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> None:
        reject_unknown("predict", keywords, ["which", *model._arguments_of_rows, *model._options])
        super().__init__(model, params, steps, keywords)
        self.which, self._indices = model._which(keywords.get("which")), model._indices
        self.is_probability = self.which in model._probabilities
        # A prediction that reads the designs itself, as algebra does, has its slopes differenced.
        self.reads_designs = not any(index.design for index in self._indices)

    @cached_property
    def _own_rows(self) -> RowData:
        return self.model._store.sample(self.model)._row_data()

    @cached_property
    def acting(self) -> set[str]:
        if self.reads_designs:
            return set(self._own_rows.designs)
        jets, _ = self._jets(self._own_rows.take(slice(0, 1)), 1)
        return {self._indices[k].design for jet in jets for k in jet.first} - {None}

    def require_own_rows(self) -> None:
        """An index is made of its own row."""

    def outcomes(self, count: int) -> list[str]:
        return self.model._outcomes(count)

    def through_link(self) -> tuple[Predictor, InverseLink] | None:
        if self.which != "mean" or (link := self.model._mean_link()) is None:
            return None
        return self.model._predictor(
            self.params, self.steps, {**self.keywords, "which": "linear"}
        ), link

    def rows_for(self, new: NewRows) -> RowData:
        """The model's own rows or new ones, with whatever the keywords give in their place."""
        designs = {} if new.matrix is None else {MAIN: new.matrix}
        columns = {}
        for argument, key in self.model._arguments_of_rows.items():
            if key in self._own_rows.designs:
                designs[key] = self._design(new, argument, key)
            else:
                columns[key] = self._column(new, argument, key)
        if new.matrix is None:
            return self._own_rows.changed(designs, **columns)
        return RowData(designs, columns)

    def _design(self, new: NewRows, argument: str, key: str) -> Array:
        model, own, given = self.model, self._own_rows.designs[key], self.keywords.get(argument)
        if given is not None:
            return model._new_design(key, given, new.rows, argument)
        if new.matrix is None:
            return own
        if new.by_formula and key in model._designs():
            table = model._designs()[key].apply(new.rows.frame)
            if key in self.acting:
                model._refuse_across_rows(model._designs()[key], new.rows.frame)
            return design_matrix(table, model._design_columns()[key], argument)
        if key in self.acting and (own != own[0]).any():
            raise InputError(_varies(argument))
        return np.broadcast_to(own[:1], (len(new.matrix), own.shape[1]))

    def _column(self, new: NewRows, argument: str, key: str) -> Any:
        own, given = self._own_rows.columns[key], self.keywords.get(argument)
        if given is None and new.matrix is not None:
            try:
                given = self.model._named_column(key, new, argument)
            except DataError as error:
                return NotGiven(error)
        if given is not None:
            values = np.asarray(as_numbers(new.rows.pair_or_spread(given, argument), argument))
            return self.model._new_column(key, values.ravel() if values.ndim else values)
        if new.matrix is None or not np.ndim(own):
            return own
        if self.model._source is None and any(key in index.offsets for index in self._indices):
            return self.model._offset_not_given(key, new.rows)
        return NotGiven(InputError(_varies(argument)))

    def _jets(self, rows: RowData, order: int, log: bool = False) -> tuple[list[Jet], bool]:
        """A prediction for each outcome, and whether the outcomes are several."""
        options = {name: self.keywords.get(name) for name in self.model._options}
        with np.errstate(all="ignore"):
            ix = jets_at(self._indices, rows, self.params, order)
            found = self.model._predicted(self.which, ix, rows, **options)
            jets = found if isinstance(found, list) else [found]
            jets = [jet.with_value(jet.value + np.zeros(len(rows))) for jet in jets]
            if log:
                jets = [y.through(np.log(y.value), 1 / y.value, -(y.value**-2)) for y in jets]
        return jets, isinstance(found, list)

    def values(self, rows: RowData) -> Array:
        jets, several = self._jets(rows, 0)
        return np.column_stack([jet.value for jet in jets]) if several else jets[0].value

    def elsewhere(self, rows: RowData, points: Array) -> Array:
        if self.model._takes_scalars_by_row:
            return self.at(points).values(rows)
        return np.array([self.at(p).values(rows.take([k]))[0] for k, p in enumerate(points)])

    def linearised(self, rows: RowData) -> tuple[Array, Array]:
        jets, several = self._jets(rows, 1)
        values = [jet.value for jet in jets]
        slopes = [gradients_by_row(self._indices, rows, y.first, len(self.params)) for y in jets]
        return (np.stack(values, 1), np.stack(slopes, 1)) if several else (values[0], slopes[0])

    def _summed(self, rows: RowData, jet: Jet) -> Array:
        gradient = total_gradient(self._indices, rows, jet.first, len(self.params))
        return np.append(np.sum(jet.value), gradient)

    def total(self, rows: RowData, factor: Array, log: bool) -> Array:
        jets = self._jets(rows, 1, log)[0]
        return np.array([self._summed(rows, jet * factor) for jet in jets])

    def total_slope(
        self, rows: RowData, moves: Moves, steps: Array, factor: Array, log: bool
    ) -> Array:
        if self.reads_designs:
            return super().total_slope(rows, moves, steps, factor, log)
        if self._latest is None or self._latest[0] is not rows:
            self._latest = rows, self._jets(rows, 2, log)[0]
        jets = self._latest[1]
        totals = np.zeros((len(jets), 1 + len(self.params)))
        for k, index in enumerate(self._indices):
            if index.design not in moves:
                continue
            columns, slopes = moves[index.design]
            positions = index.positions.start + columns
            speed = factor * (slopes @ self.params[positions])
            for total, jet in zip(totals, jets, strict=True):
                if k in jet.first:
                    bends = {i + j - k: bend for (i, j), bend in jet.second.items() if k in (i, j)}
                    total += self._summed(rows, Jet(jet.first[k], bends, order=1) * speed)
                    total[1 + positions] += (factor * jet.first[k]) @ slopes
        return totals


def _varies(argument: str) -> str:
    return f"{argument} varies by row in this model: give {argument}= for the new rows."
