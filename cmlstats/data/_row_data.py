"""The numbers that a regression reads from its rows, whether fitted, new or supposed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array


def rows_of(values: Any, rows: Any) -> Any:
    """Some rows of an array; a constant or None stands for all rows."""
    return values[rows] if isinstance(values, np.ndarray) and values.ndim else values


class NotGiven(NamedTuple):
    """In place of a column that new rows lack. Only a prediction that reads it is refused."""

    error: InputError


class RowData:
    """Design matrices, other columns, and weights. A column is also an attribute.

    A column may be one number, which then holds for every row.
    """

    def __init__(
        self, designs: Mapping[str, Array], columns: Mapping[str, Any], weights: Array | None = None
    ) -> None:
        self.designs, self.columns, self.weights = dict(designs), dict(columns), weights

    def __getitem__(self, name: str) -> Any:
        if isinstance(values := self.columns[name], NotGiven):
            raise values.error
        return values

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(name)
        return self[name]

    def __len__(self) -> int:
        return len(next(iter(self.designs.values())))

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    @property
    def counts(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def total(self, values: Array) -> float:
        """The weighted sum. A row of zero weight may hold anything."""
        return float(self.counts @ np.where(self.counts > 0, values, 0.0))

    def take(self, rows: Any) -> RowData:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return RowData(
            {name: design[rows] for name, design in self.designs.items()},
            {name: rows_of(values, rows) for name, values in self.columns.items()},
            rows_of(self.weights, rows),
        )

    def changed(self, designs: Mapping[str, Array] | None = None, /, **columns: Any) -> RowData:
        return RowData(
            {**self.designs, **(designs or {})}, {**self.columns, **columns}, self.weights
        )

    def weighted(self, weights: Array | None) -> RowData:
        return self if weights is self.weights else RowData(self.designs, self.columns, weights)
