"""The designs with a factor set to each of its levels, without building each of them in full.

At any one level, a factor's columns are combinations of a few vectors: a constant, and whatever it
interacts with. The formula is therefore applied to all the rows once, to find those vectors, and
to a few rows at each level, to find the combinations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.results.margins._setting import Setting
from cmlstats.results.margins._variables import Variable

_MOST_PROBES = 4  # times the rows, which limits the memory


@dataclass(frozen=True)
class _LevelDesign:
    """A matrix that has `basis @ loadings` in the `moved` columns, and `rest` in the others."""

    rest: Array
    moved: Array  # a mask
    basis: Array
    loadings: Array
    __array_ufunc__ = None  # so that an array leaves `array @ design` to this class

    def __len__(self) -> int:
        return len(self.rest)

    def __matmul__(self, params: Array) -> Array:
        return self.rest @ params[~self.moved] + self.basis @ (self.loadings @ params[self.moved])

    def __rmatmul__(self, by_row: Array) -> Array:
        total = np.empty(len(self.moved))
        total[~self.moved] = by_row @ self.rest
        total[self.moved] = by_row @ self.basis @ self.loadings
        return total

    def full(self) -> Array:
        matrix = np.empty((len(self), len(self.moved)), order="F")
        matrix[:, ~self.moved], matrix[:, self.moved] = self.rest, self.basis @ self.loadings
        return matrix


class Levels:
    """Gives the rows of a setting with the variable at one of these `values` in all of them."""

    def __init__(self, setting: Setting, variable: Variable, values: Sequence[Any]) -> None:
        self._setting, self._name, self._values = setting, variable.name, list(values)
        self._designs = self._combinations(variable) if self._separates(variable) else None

    def rows(self, value: Any, full: bool) -> RowData:
        """Unless they are `full`, the designs can only be multiplied by vectors."""
        if self._designs is None:
            return self._setting.changed({self._name: value}).rows
        designs: dict[str, Any] = {}
        for key, by_level in self._designs.items():
            design, shares = by_level[self._values.index(value)], self._setting.shares
            if shares is None:
                designs[key] = design.full() if full else design
            else:
                designs[key] = (shares[key] * design.full()).sum(axis=0, keepdims=True)
        return self._setting.rows.changed(designs)

    def _separates(self, variable: Variable) -> bool:
        """Whether each column is a function of the level times one of the other variables."""
        setting, model = self._setting, self._setting.model
        if not 3 < len(self._values) <= len(setting.frame):  # nothing would be saved
            return False
        if self._name in model._named_columns().values() or any(
            key in setting.variables.sources for key in variable.columns
        ):
            return False
        codes = (
            c for k in variable.columns for c in model._designs()[k].formula.regressors.values()
        )
        read = ({*code.names} & {*setting.frame} for code in codes if self._name in code.names)
        return all(names == {self._name} for names in read)

    def _combinations(self, variable: Variable) -> dict[str, list[_LevelDesign]] | None:
        found = {}
        for key, columns in variable.columns.items():
            found[key] = self._by_level(key, columns)
            if not found[key]:
                return None
        return found

    def _built(self, key: str, rows: Array, levels: Array) -> Array:
        """The design of these rows, with the variable at the values that have these numbers."""
        setting = self._setting
        frame = setting.frame.iloc[rows].reset_index(drop=True)
        frame[self._name] = pd.Series(self._values).array[levels]
        return setting.variables.design(setting.model, key, frame)

    def _by_level(self, key: str, columns: Array) -> list[_LevelDesign]:
        """Empty if a few vectors do not give the columns."""
        rows, count = np.arange(len(self._setting.frame)), len(self._values)
        at_base, needs = self._built(key, rows, 0 * rows), self._setting.variables.needs[key]
        partners = {name for j in columns for name in needs[j]}
        vectors = at_base[:, [{*names} <= partners for names in needs]]
        if not np.isfinite(vectors).all():
            return []
        basis = _independent(np.column_stack([np.ones(len(rows)), vectors[:, vectors.any(axis=0)]]))
        if (rank := basis.shape[1]) * count > _MOST_PROBES * len(rows):
            return []
        probes = linalg.qr(basis.T, mode="r", pivoting=True)[1][:rank]
        coded = self._built(key, np.tile(probes, count), np.arange(count).repeat(rank))[:, columns]
        loadings = np.linalg.solve(basis[probes][None], coded.reshape(count, rank, -1))
        # A vector may vanish at the base level, as x does in `dose:x` at a dose of zero.
        expected = self._built(key, rows, rows % count)[:, columns]
        found = np.empty_like(expected)
        for k, each in enumerate(loadings):
            found[k::count] = basis[k::count] @ each
        if not (np.abs(found - expected) <= ROUNDING * np.abs(coded).max(axis=0)).all():
            return []
        moved = np.isin(np.arange(len(needs)), columns)
        rest = np.asfortranarray(at_base[:, ~moved])
        return [_LevelDesign(rest, moved, basis, each) for each in loadings]


def _independent(vectors: Array) -> Array:
    """Some of the columns, scaled alike, that span all of them."""
    vectors = vectors / np.abs(vectors).max(axis=0)
    triangle, order = linalg.qr(vectors, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return vectors[:, order[: np.count_nonzero(sizes > ROUNDING * sizes[0])]]
