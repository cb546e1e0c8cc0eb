"""The base of the adapters that stand on the regression engine."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._errors import DataError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.data._frames import as_numbers, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import Rows
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Equation, Scalar
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.model.engine._regression import Regression
from cmlstats.models.wrapped._model import WrappedModel, as_advice_on_building, refusal
from cmlstats.models.wrapped._offsets import read_shift, sources


class WrappedRegression(WrappedModel, Regression):
    """An adapter writes `_read`, which ends with a call of `_build`."""

    _shifts: Sequence[str] = ("offset",)  # the arguments that add to the index of exog
    _fitted_is_linear = False  # as in statsmodels' discrete models

    def _set_up(self) -> None:
        if self.endog.ndim != 1:
            raise refusal(self._original, "its response has several columns.")
        with as_advice_on_building():
            refuse_non_finite(self.data.orig_endog, "endog")
        self.endog = np.asarray(self.endog, dtype=float)
        self._read(self._original)

    def _read(self, original: Any) -> None:
        raise NotImplementedError

    def _main(self, constant: bool = True) -> Equation:
        return Equation(MAIN, self._columns, self._shifts, constant)

    def _build(
        self, equations: Sequence[Equation | Scalar], distribution: Distribution, **columns: Any
    ) -> None:
        designs = {MAIN: np.zeros((len(self.endog), 0)) if self.exog is None else self.exog}
        for each in equations:
            if isinstance(each, Equation) and each.design != MAIN:
                designs[each.design] = self._by_row(each.design)
        # statsmodels keeps the log of the exposure.
        shifts = {name: self._by_row(name, 0.0) for name in self._shifts}
        self._assemble(
            equations, distribution, designs, **{"endog": self.endog, **shifts, **columns}
        )

    def _offset(self, rows: RowData) -> Any:
        return sum((rows[name] for name in self._shifts), 0.0)

    @cached_property
    def _shift_sources(self) -> dict[str, dict[Any, bool]]:
        """For each offset or exposure that the model has, the data's columns that give it."""
        frame, shifts = getattr(self.data, "frame", None), self._rows.columns
        keys = [key for key in self._shifts if np.any(shifts[key])]
        if frame is None or len(frame) != self._n_given:
            return {key: {} for key in keys}
        return {key: sources(shifts[key], frame.iloc[self._kept]) for key in keys}

    def _offset_not_given(self, key: str, rows: Rows) -> Any:
        known = self._shift_sources
        return read_shift(key, known[key], rows.frame) if key in known else 0.0

    def _data_to_store(self, clusters: Sequence[str]) -> dict[int, Any]:
        shifts = [name for known in self._shift_sources.values() for name in known]
        return super()._data_to_store([*clusters, *shifts])

    def _by_row(self, name: str, default: Any = None) -> Any:
        """One of the original's arrays, checked."""
        values = getattr(self._original, name, None)
        if values is None:
            return default
        values = np.asarray(as_numbers(values, name))
        if not values.ndim:
            values = np.full(len(self.endog), values)
        if len(values) != len(self.endog):
            raise ShapeError(describe(name, f"must have {len(self.endog)} rows", values.shape))
        with as_advice_on_building():
            refuse_non_finite(values, "The log of exposure" if name == "exposure" else name)
        return values.reshape(len(values), -1) if name.startswith("exog") else values.ravel()

    def _require(self, allowed: Array, rule: str) -> None:
        """Refuse a response that the model cannot have produced."""
        if not allowed.all():
            value = self.endog[allowed.argmin()]
            raise DataError(describe(f"The response {self.endog_names!r}", rule, float(value)))

    def _fitted(self, params: Array) -> Array:
        if not self._fitted_is_linear:
            return super()._fitted(params)
        design = self._rows.designs[MAIN]
        found = [design @ params[i.positions] for i in self._indices if i.design == MAIN]
        return found[0] if len(found) == 1 else np.column_stack(found)
