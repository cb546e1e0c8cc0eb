"""Bounds in a pandas object, whose labels say which parameter and which end each number is for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import ConstraintError, describe
from cmlstats._types import Array
from cmlstats.problem._parameters import has_names

_ENDS = (("lo", "lb", "min"), ("up", "ub", "max", "hi"))  # how the labels of each end begin


def plain_bounds(bounds: Any, names: Sequence[str]) -> Any:
    """A dict if the labels are those of parameters, and otherwise (low, high) pairs."""
    if isinstance(bounds, list | tuple) and len(bounds) == 2 and all(map(has_names, bounds)):
        bounds = pd.DataFrame(dict(enumerate(bounds)))  # the lower ones, and the upper ones
    if isinstance(bounds, pd.Series) and has_names(bounds):
        is_pair = _are_ends(bounds.index) and not bounds.index.isin(names).any()
        return _pairs(bounds.to_frame().T) if is_pair else dict(bounds.items())
    if not isinstance(bounds, pd.DataFrame):
        return bounds
    by_column = bounds.columns.isin(names).any() or _are_ends(bounds.index)
    table = bounds.T if by_column and not bounds.index.isin(names).all() else bounds
    if table.index.equals(pd.RangeIndex(len(table))):
        return _pairs(table)
    if table.index.has_duplicates:
        raise ConstraintError(describe("bounds", "must not repeat a label", list(table.index)))
    return dict(zip(table.index, _pairs(table), strict=True))


def _end_called(label: Any) -> int:
    """0 for a name of the lower end, 1 for one of the upper end, and otherwise -1."""
    word = str(label).casefold()
    return next((k for k, beginnings in enumerate(_ENDS) if word.startswith(beginnings)), -1)


def _are_ends(labels: pd.Index) -> bool:
    return sorted(map(_end_called, labels)) == [0, 1]


def _pairs(table: pd.DataFrame) -> Array:
    """pandas stores None as NaN, so that is an open end."""
    if (ends := list(map(_end_called, table.columns))) in ([0], [1], [1, 0]):
        table = table.set_axis(ends, axis=1).reindex(columns=[0, 1])
    return np.array(table.astype(object).where(table.notna(), None))
