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
from scipy import linalg

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.results.margins._setting import Setting
from cmlstats.results.margins._variables import Variable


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
        designs = {key: each[self._values.index(value)] for key, each in self._designs.items()}
        found: Any = {key: each.full() for key, each in designs.items()} if full else designs
        return self._setting.rows.changed(found)

    def _separates(self, variable: Variable) -> bool:
        """Whether each column is a function of the level times one of the other variables."""
        setting, model = self._setting, self._setting.model
        if len(self._values) <= 3 or setting.shares is not None:  # nothing would be saved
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
        setting, values, found = self._setting, self._values, {}
        count, size = len(values), len(setting.frame)
        at_base = setting.changed({self._name: values[0]}).rows.designs
        in_turn = setting.changed(
            {self._name: [values[i % count] for i in range(size)]}
        ).rows.designs
        for key, columns in variable.columns.items():
            needs = setting.variables.needs[key]
            partners = {name for j in columns for name in needs[j]}
            vectors = at_base[key][:, [{*names} <= partners for names in needs]]
            if not np.isfinite(vectors).all():
                return None
            basis = _independent(np.column_stack([np.ones(size), vectors[:, vectors.any(axis=0)]]))
            if basis.shape[1] * count > size:
                return None
            probes = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
            trial = setting.frame.iloc[np.tile(probes, count)].reset_index(drop=True)
            trial[self._name] = [value for value in values for _ in probes]
            coded = setting.variables.design(setting.model, key, trial)[:, columns]
            loadings = np.linalg.solve(basis[probes][None], coded.reshape(count, len(probes), -1))
            expected = in_turn[key][:, columns]
            rounding = ROUNDING * np.abs(expected).max(axis=0)
            for k in range(count):  # a coding of the user's own may hide a vector at the base
                if not (
                    np.abs(basis[k::count] @ loadings[k] - expected[k::count]) <= rounding
                ).all():
                    return None
            moved = np.isin(np.arange(len(needs)), columns)
            rest = np.asfortranarray(at_base[key][:, ~moved])
            found[key] = [_LevelDesign(rest, moved, basis, each) for each in loadings]
        return found


def _independent(vectors: Array) -> Array:
    """Some of the columns, scaled alike, that span all of them."""
    vectors = vectors / np.abs(vectors).max(axis=0)
    triangle, order = linalg.qr(vectors, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return vectors[:, order[: np.count_nonzero(sizes > ROUNDING * sizes[0])]]
