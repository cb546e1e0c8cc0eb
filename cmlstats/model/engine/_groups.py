"""Rows that come in groups, each of which is one term of the likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.data._frames import take
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._identification import refuse_collinear_designs
from cmlstats.model.engine._regression import Regression
from cmlstats.problem._problem import Problem


class Block(NamedTuple):
    """Some consecutive groups, with their rows."""

    groups: slice
    rows: RowData
    firsts: Array  # the first row of each group
    members: Array  # the group of each row

    def summed(self, values: Any, axis: int = -1) -> Array:
        """Within each group, along the axis of the rows. The last may be broadcast."""
        if axis == -1:
            values = np.broadcast_to(values, (*np.shape(values)[:-1], len(self.members)))
        return np.add.reduceat(values, self.firsts, axis=axis)


class GroupedRows:
    """The rows in the order of their column `group`, which numbers the groups from 0."""

    def __init__(self, rows: RowData) -> None:
        is_sorted = (np.diff(rows.group) >= 0).all()
        self.rows = rows if is_sorted else rows.take(np.argsort(rows.group, kind="stable"))
        self.sizes = np.bincount(rows.group)
        self.firsts = np.append(0, np.cumsum(self.sizes))  # and the end of the last

    def __len__(self) -> int:
        return len(self.sizes)

    def blocks(self, size: int) -> Iterator[Block]:
        """Whole groups, with about so many rows at a time."""
        marks = np.arange(0, len(self.rows), max(size, 1))
        starts = np.unique(np.searchsorted(self.firsts, marks, "right") - 1)
        for first, stop in zip(starts, [*starts[1:], len(self)], strict=True):
            firsts = self.firsts[first : stop + 1]
            rows = self.rows.take(slice(firsts[0], firsts[-1]))
            yield Block(slice(first, stop), rows, firsts[:-1] - firsts[0], rows.group - first)

    def of(self, groups: Any) -> RowData:
        """The rows of these groups, or of all for None. A group that is named twice makes two."""
        if groups is None:
            return self.rows
        sizes, firsts = self.sizes[groups], self.firsts[:-1][groups]
        rows = np.arange(sizes.sum()) + np.repeat(firsts - np.cumsum(sizes) + sizes, sizes)
        return self.rows.take(rows).changed(group=np.repeat(np.arange(len(sizes)), sizes))


class GroupedRegression(Regression):
    """Its weights, clusters and resampling go by groups.

    A constructor calls `_number_groups`, and gives the numbers to `_assemble` as `group`.

    Attributes
    ----------
    _group_noun : str
        What messages call a group.
    """

    _group_noun = "group"
    _not_by_partitions = "the rows of one term of its likelihood may lie in several partitions"

    def _numbered(self, labels: Any, argument: str) -> tuple[Array, Any]:
        """Each row's number among the distinct labels, and those, in order if they have one."""
        if np.shape(labels) != self.endog.shape[:1]:
            rule = f"must be one column of {len(self.endog)} labels"
            raise ShapeError(describe(argument, rule, np.shape(labels)))
        try:
            numbers, distinct = pd.factorize(labels, sort=True)
        except TypeError:  # labels of several types have no order
            numbers, distinct = pd.factorize(labels)
        if (numbers < 0).any():
            row = numbers.argmin()
            raise DataError(f"{argument} is missing in row {row}. Pass missing='drop'.")
        return numbers, distinct

    def _number_groups(self, labels: Any, argument: str) -> Array:
        """Each row's group. It sets `group_labels`, and checks the weights."""
        self._group_of_row, self.group_labels = self._numbered(labels, argument)
        self._firsts = np.unique(self._group_of_row, return_index=True)[1]
        self._term_weights()
        return self._group_of_row

    def _by_group(self, values: Any, argument: str) -> Any:
        """One value for each group, from one for each row."""
        table, group, noun = pd.DataFrame(values), self._group_of_row, self._group_noun
        codes = np.column_stack([pd.factorize(table.iloc[:, j])[0] for j in range(table.shape[1])])
        if (differs := (codes != codes[self._firsts][group]).any(axis=1)).any():
            raise DataError(
                f"{argument} must be the same throughout each {noun}, since a {noun} is one term "
                f"of the likelihood. It varies in the {noun} "
                f"{self.group_labels[group[differs.argmax()]]}."
            )
        return take(values, self._firsts)

    def _term_weights(self) -> list[Array | None]:
        given = {"freq_weights": self.freq_weights, "weights": self.weights}
        return [v if v is None else self._by_group(v, name) for name, v in given.items()]

    def _row_values(self, values: Any, argument: str) -> Any:
        return self._by_group(super()._row_values(values, argument), argument)

    def _count_observations(self, problem: Problem) -> float:
        """The rows. A model whose observations are its groups returns `_count_groups`."""
        return self._frequency_of(np.ones(len(self.endog), dtype=bool))

    def _count_groups(self) -> float:
        first = np.zeros(len(self.endog), dtype=bool)
        first[self._firsts] = True
        return self._frequency_of(first)

    def _default_start(self) -> Array:
        """From all the rows, since a sample of them would break up the groups."""
        with np.errstate(all="ignore"):
            return self._start(self._row_data())

    def _information_near(self, problem: Problem, start: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(-problem.weighted.derivative(start, 2))

    def _refuse_undetermined(self, problem: Problem) -> None:
        refuse_collinear_designs(self, problem)

    def _why_no_errors(self, problem: Problem) -> str | None:
        """Its terms are groups, which may be fewer than the parameters."""
        return None

    def _facts(self) -> list[tuple[str, str]]:
        return [(f"No. {self._group_noun.title()}s:", f"{self._count_groups():.10g}")]
