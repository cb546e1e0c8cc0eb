"""What a regression's indices are made of, and the way from them back to the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.problem.derivatives._jet import Jet, Pairs


@dataclass(frozen=True)
class Equation:
    """An index that is linear in the columns of a design."""

    design: str
    columns: Sequence[str]
    offsets: Sequence[str] = ()  # columns of the rows that are added to it
    constant: bool = True  # false where another parameter plays that part, or none can


@dataclass(frozen=True)
class Scalar:
    """An index that is one parameter."""

    name: str
    lower: float | None = None
    upper: float | None = None


class Index(NamedTuple):
    """An equation or a scalar, at its place among the parameters."""

    design: str | None
    positions: slice
    offsets: Sequence[str] = ()

    def value(self, rows: RowData, params: Array) -> Any:
        """`params` may have a row for each row."""
        if self.design is None:
            return params.T[self.positions.start]
        design, own = rows.designs[self.design], params[..., self.positions]
        value = design @ own if own.ndim == 1 else np.einsum("ij,ij->i", design, own)
        for name in self.offsets:
            value += rows[name]
        return value

    def matrix(self, rows: RowData) -> Array:
        return np.ones((len(rows), 1)) if self.design is None else rows.designs[self.design]

    def summed(self, rows: RowData, by_row: Any) -> Any:
        """The design's rows, each times its number, added up."""
        by_row = by_row if np.shape(by_row) == rows.shape else np.full(len(rows), by_row)
        return by_row.sum() if self.design is None else by_row @ rows.designs[self.design]


def laid_out(equations: Sequence[Equation | Scalar], rows: RowData) -> list[Index]:
    """The parameters follow each other in the order of the equations."""
    indices, first = [], 0
    for each in equations:
        if isinstance(each, Scalar):
            indices.append(Index(None, slice(first, first := first + 1)))
        else:
            positions = slice(first, first := first + rows.designs[each.design].shape[1])
            indices.append(Index(each.design, positions, each.offsets))
    return indices


def jets_at(indices: Sequence[Index], rows: RowData, params: Array, order: int) -> list[Jet]:
    return [Jet.variable(index.value(rows, params), k, order) for k, index in enumerate(indices)]


def gradients_by_row(
    indices: Sequence[Index], rows: RowData, slopes: dict[int, Any], size: int
) -> Array:
    found = np.zeros((len(rows), size))
    for k, slope in slopes.items():
        found[:, indices[k].positions] += indices[k].matrix(rows) * np.reshape(slope, (-1, 1))
    return found


def total_gradient(
    indices: Sequence[Index], rows: RowData, slopes: dict[int, Any], size: int
) -> Array:
    found = np.zeros(size)
    for k, slope in slopes.items():
        found[indices[k].positions] += indices[k].summed(rows, slope)
    return found


def total_hessian(indices: Sequence[Index], rows: RowData, bends: Pairs, size: int) -> Array:
    found = np.zeros((size, size))
    for (j, k), bend in bends.items():
        left, right = indices[j], indices[k]
        if right.design is None:
            block = np.reshape(left.summed(rows, bend), (-1, 1))
        elif left.design is None:
            block = right.summed(rows, bend)[None]
        else:
            block = (rows.designs[left.design].T * bend) @ rows.designs[right.design]
        found[left.positions, right.positions] += block
        if j != k:
            found[right.positions, left.positions] += block.T
    return found
