"""Long data as blocks of choice sets, in which a sum over alternatives is one along an axis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN

CASE_DESIGN = "case_formula"


class ChoiceSets(NamedTuple):
    """The cases of some groups. The arrays' first two axes are the alternative and the case.

    The chosen alternative comes first, where there is one.
    """

    groups: Array
    members: Array  # each case's place in `groups`
    summing: Any  # a matrix that adds up each group's cases; None if each has one
    rows: Array  # a smaller set is padded with its first row
    offered: Array  # false in that padding
    options: Array  # the numbers of the alternatives
    x: Array  # the regressors, less those of the first alternative; each is contiguous
    quadratic: Any = None  # that stands in for the log-likelihood of a block of one person

    def summed(self, by_case: Array) -> Array:
        if self.summing is None:
            return by_case
        found = self.summing @ by_case.reshape(len(by_case), -1)
        return found.reshape(len(found), *by_case.shape[1:])

    def own(self, params: Array) -> Array:
        """Parameters that are given for each row, by case; or the same ones for all."""
        return params if params.ndim == 1 else params[self.rows[0]]

    def utilities(self, coefficients: Array) -> Array:
        """Minus infinity in the padding. The coefficients may have a row for each case."""
        if coefficients.ndim == 1:
            found = (flat(self.x) @ coefficients).reshape(self.rows.shape)
        else:
            found = np.einsum("jck,ck->jc", self.x, coefficients)
        found[~self.offered] = -np.inf
        return found


def flat(values: Array) -> Array:
    """With one axis for alternatives and cases."""
    return values.reshape(len(values) * values.shape[1], values.shape[2])


def utility_design(rows: RowData, with_coefficients: Array) -> Array:
    """The regressors; then the case's variables, once for each of these alternatives."""
    x, z = rows.designs[MAIN], rows.designs[CASE_DESIGN]
    design = np.zeros((len(x), x.shape[1] + len(with_coefficients) * z.shape[1]), order="F")
    design[:, : x.shape[1]] = x
    for k, option in enumerate(with_coefficients if z.shape[1] else ()):
        first = x.shape[1] + k * z.shape[1]
        design[:, first : first + z.shape[1]] = z * (rows.option == option)[:, None]
    return design


def choice_sets(rows: RowData, design: Array, size: int) -> Iterator[ChoiceSets]:
    """Whole groups with sets of like sizes, about `size` rows at a time.

    The rows' columns `group`, `situation` and `option` number the groups, cases and alternatives.
    """
    case, sizes = rows.situation, np.bincount(rows.situation)
    others = rows.endog == 0 if "endog" in rows.columns else 0
    order = np.argsort(2 * case + others, kind="stable")
    starts, cases = np.cumsum(sizes) - sizes, np.flatnonzero(sizes)
    group = rows.group[order[starts[cases]]]
    widths = np.zeros(group.max(initial=0) + 1, dtype=int)
    np.maximum.at(widths, group, sizes[cases])
    by_width = np.lexsort((group, widths[group]))
    cases, group = cases[by_width], group[by_width]
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    width = widths[group]
    marks = (np.cumsum(width) - width) // size + np.ceil(np.log2(width))
    cuts = firsts[np.diff(marks[firsts], prepend=-1) > 0]
    for first, stop in zip(cuts, [*cuts[1:], len(cases)], strict=False):
        some, places = cases[first:stop], np.arange(width[stop - 1])[:, None]
        offered = places < sizes[some]
        numbers = order[starts[some] + places * offered]
        is_new = np.diff(group[first:stop], prepend=-1) != 0
        members, summing = np.cumsum(is_new) - 1, None
        if not is_new.all():
            summing = sparse.csr_matrix((np.ones(len(some)), (members, np.arange(len(some)))))
        x = design.T.take(numbers, axis=1)
        x, groups = (x - x[:, :1]).transpose(1, 2, 0), group[first:stop][is_new]
        yield ChoiceSets(groups, members, summing, numbers, offered, rows.option[numbers], x)


def first_rows(case: Array) -> Array:
    """For each row, the first of its case."""
    firsts = np.zeros(case.max(initial=0) + 1, dtype=int)
    firsts[case[::-1]] = np.arange(len(case))[::-1]
    return firsts[case]


def varies_within(values: Any, case: Array) -> Array:
    """Which values differ from that in the first row of their case."""
    values = np.asarray(values)
    return values != values[first_rows(case)]


def plain(label: Any) -> Any:
    """A label as a message should show it."""
    return label.item() if isinstance(label, np.generic) else label


def refuse_repeats(case: Array, option: Array, cases: Any, alternatives: Any) -> None:
    pairs = np.sort(case * len(alternatives) + option, kind="stable")
    if len(twice := pairs[1:][np.diff(pairs) == 0]):
        number, repeated = divmod(twice[0], len(alternatives))
        raise DataError(
            f"The case {plain(cases[number])!r} has the alternative "
            f"{plain(alternatives[repeated])!r} more than once. Each choice needs a case label of "
            "its own, also where one person makes several."
        )
