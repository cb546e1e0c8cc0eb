"""The rows at which effects are taken, and what becomes of them when a variable is changed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.data._row_data import NotGiven, RowData
from cmlstats.results._predictor import Moves
from cmlstats.results.margins._variables import Variable, Variables

_CELLS = 2_000_000  # of designs that are built at a time
_STEP = 1e-4  # of a value's size, which leaves a smooth term's slope eight digits
_NEAR_ZERO = 1e-5  # of `small`: the least size of a positive variable, whose log may be taken
_JUMP = 1e-2  # of a column's span: no smooth term moves so far in one step
_BROKEN, _UNSETTLED = 0.4, 0.15  # two slopes differ by 1/2 across a jump, and by 0.29 under a root
_STEEP = 10.0  # times the column's slope over the variable's whole range


@dataclass(frozen=True)
class Setting:
    """The sample's rows, or one that stands for them.

    For that one, `frame` has a row for each combination of levels, and `shares` says by design
    how much each of those counts in each column.
    """

    model: Any
    variables: Variables
    frame: pd.DataFrame
    rows: RowData
    shares: dict[str, Array] | None = None

    def values(self, name: Any) -> Array:
        return self.frame[name].to_numpy(float)[: len(self.rows)]

    def changed(
        self, values: Mapping[Any, Any], designs: dict[str, Array] | None = None
    ) -> Setting:
        """`designs` are those that the values give, if they are known already."""
        frame, named = self.frame.copy(deep=False), self.model._named_columns()
        for name, value in values.items():
            frame[name] = value[0] if np.ndim(value) and len(self.rows) == 1 else value
        keys = {key for name in values for key in self.variables.by_name[name].columns}
        columns = {
            argument: self.model._new_column(argument, np.asarray(values[name], dtype=float))
            for argument, name in (named.items() if self.variables.by_formula else ())
            if name in values and argument in self.rows.columns
        }
        if designs is None:
            designs = {key: self._design(key, frame) for key in keys}
        return replace(self, frame=frame, rows=self.rows.changed(designs, **columns))

    def each_changed(self, held: Sequence[Mapping[Any, Any]]) -> Iterator[Setting]:
        """For many values of the same variables. A formula costs little more for many rows."""
        if len(held) == 1 or self.shares is not None:
            yield from map(self.changed, held)
            return
        names, needs = {*held[0]}, self.variables.needs
        moved = {key: [bool(names & {*each}) for each in needs[key]] for key in self.rows.designs}
        keys = {key for name in names for key in self.variables.by_name[name].columns}
        read = {
            name
            for key in keys
            for each in itertools.compress(needs[key], moved[key])
            for name in each
        }
        size = 1 if read <= names else len(self.frame)  # without interactions, all rows are alike
        count = max(_CELLS // (size * sum(map(len, needs.values()))), 1)
        for some in (held[first : first + count] for first in range(0, len(held), count)):
            frame = self.frame.iloc[np.tile(np.arange(size), len(some))].reset_index(drop=True)
            for name in names:
                frame[name] = pd.Series([each[name] for each in some]).repeat(size).array
            coded = {key: np.split(self._design(key, frame), len(some)) for key in keys}
            for k, values in enumerate(some):
                designs = {
                    key: np.where(moved[key], coded[key][k], self.rows.designs[key]) for key in keys
                }
                yield self.changed(values, designs)

    def _design(self, key: str, frame: pd.DataFrame) -> Array:
        design = self.variables.design(self.model, key, frame)
        return design if self.shares is None else (self.shares[key] * design).sum(0, keepdims=True)

    def steps(self, variable: Variable) -> Array:
        least = variable.small * (_NEAR_ZERO if variable.low > 0 else 1.0)
        size = np.maximum(np.abs(self.values(variable.name)), least)
        return _STEP * np.minimum(size, variable.high - variable.low or np.inf)

    def moves(self, variable: Variable) -> Moves:
        """The slopes of the columns, from values within the data's range, where a spline ends."""
        if variable.name not in self._moves:
            self._moves.clear()
            self._moves[variable.name] = self._slopes_of_columns(variable)
        return self._moves[variable.name]

    @cached_property
    def _moves(self) -> dict[Any, Moves]:
        """The latest, since limits ask for them at many parameters."""
        return {}

    def _slopes_of_columns(self, variable: Variable) -> Moves:
        x, step = self.values(variable.name), self.steps(variable)
        at_low = (x - step < variable.low) & (x >= variable.low)
        at_high = (x + step > variable.high) & (x <= variable.high) & ~at_low
        ends = x + np.where(at_low, 2 * step, -step), x + np.where(at_high, -2 * step, step)
        moved = [self.changed({variable.name: end}).rows.designs for end in ends]
        a, b = ((end - x)[:, None] for end in ends)
        found = {}
        for key, columns in variable.columns.items():
            changes = [each[key][:, columns] - self.rows.designs[key][:, columns] for each in moved]
            span = self.variables.spans[key][columns]
            found[key] = columns, _slopes(a, b, changes, span, variable.high - variable.low)
        return found


def _slopes(a: Array, b: Array, changes: list[Array], span: Array, width: float) -> Array:
    """From the changes over two steps, leaving out a jump; NaN where the slope is infinite."""
    first, second = changes[0] / a, changes[1] / b
    slopes, larger = (b * first - a * second) / (b - a), np.maximum(np.abs(first), np.abs(second))
    gap, one_sided = np.abs(first - second), a * b > 0
    if not (gap > _UNSETTLED * larger).any():
        return slopes
    jumps = (gap > _BROKEN * larger) & (np.maximum(*np.abs(changes)) > _JUMP * span)
    gentler = np.where(np.abs(first) < np.abs(second), first, second)
    beside = np.where(one_sided, (changes[1] - changes[0]) / (b - a), gentler)
    infinite = one_sided & (gap > _UNSETTLED * larger) & (larger * width > _STEEP * span)
    return np.where(jumps, beside, np.where(infinite, np.nan, slopes))


def weighted_sums(setting: Setting) -> list[Any]:
    """Of 1, of each variable or its levels' indicators, and of each other column of the rows."""
    weights, sums = setting.rows.counts, []
    for name, variable in setting.variables.by_name.items():
        if variable.levels:
            numbers = {key: number for number, key in enumerate(variable.levels)}
            found = [numbers[key] for key in variable.keys_in(setting.model, setting.frame)]
            sums.append(np.bincount(np.array(found, dtype=int), weights, len(numbers)))
        elif np.isnan(variable.low):
            raise InputError(f"{name!r} is a date, so no row is typical: use at='overall'.")
        else:
            sums.append(weights @ setting.values(name))
    for values in _by_row(setting.rows).values():
        finite = np.isfinite(values)
        sums.append(np.array([weights @ values, weights @ finite, weights @ ~finite]))
    return [weights.sum(), *sums]


def _by_row(rows: RowData) -> dict[str, Array]:
    return {name: values for name, values in rows.columns.items() if np.ndim(values) == 1}


def typical_setting(like: Setting, sums: list[Any], at: str) -> Setting:
    """Numbers at their means, medians or zero, and each factor's levels at their shares."""
    variables, means = like.variables.by_name, [each / sums[0] for each in sums[1:]]
    typical, columns = dict(zip(variables, means, strict=False)), dict(like.rows.columns)
    for (name, values), found in zip(
        _by_row(like.rows).items(), means[len(variables) :], strict=True
    ):
        columns[name] = weighted_median(values, like.rows.counts) if at == "median" else found[0]
        if found[1] and found[2]:
            reason = "Only some rows have a limit, so no row is typical: use at='overall'."
            columns[name] = NotGiven(InputError(reason))
    for name in (name for name, variable in variables.items() if variable.high > variable.low):
        if at != "mean":
            typical[name] = (
                weighted_median(like.values(name), like.rows.counts) if at == "median" else 0.0
            )
    frame, shares = _combinations(like.variables, typical)
    setting = Setting(like.model, like.variables, frame, like.rows, shares)
    designs = {key: setting._design(key, frame) for key in like.rows.designs}
    return replace(setting, rows=RowData(designs, columns))


def _combinations(
    variables: Variables, typical: Mapping[Any, Any]
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Only factors that share a column are crossed. As in Stata, their shares are multiplied."""
    levels = {name: list(v.levels.values()) for name, v in variables.by_name.items() if v.levels}
    plain = {name: levels[name][0] if name in levels else typical[name] for name in typical}
    crossed = {
        key: [tuple(name for name in names if name in levels) for names in needs]
        for key, needs in variables.needs.items()
    }
    records, groups, weights = [], [], []
    for factors in dict.fromkeys([(), *itertools.chain(*crossed.values())]):
        for numbers in itertools.product(*(range(len(levels[name])) for name in factors)):
            chosen = list(zip(factors, numbers, strict=True))
            records.append({**plain, **{name: levels[name][k] for name, k in chosen}})
            weights.append(np.prod([typical[name][k] for name, k in chosen]))
            groups.append(factors)
    shares = {
        key: np.array(weights)[:, None] * [[group == own for own in each] for group in groups]
        for key, each in crossed.items()
    }
    return pd.DataFrame(records, pd.RangeIndex(len(records))), shares


def weighted_median(values: Array, weights: Array) -> float:
    """The median that repeating each row by its weight would give."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    ends = [np.searchsorted(reached, reached[-1] / 2, side) for side in ("left", "right")]
    return float(values[order][ends].mean())
