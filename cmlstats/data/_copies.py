"""Private copies of users' arguments, so that editing theirs afterwards changes nothing."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from cmlstats._limits import check_nesting
from cmlstats.problem._parameters import Parameters

_ARRAYS_INSIDE = (
    Parameters,
    optimize.Bounds,
    optimize.LinearConstraint,
    pd.api.extensions.ExtensionArray,
)
_SCALARS = (str, int, float, np.generic)


def _pandas_copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


def _is_frozen(array: Any) -> bool:
    """Whether neither the array nor any that it is a view of can be written to."""
    while isinstance(array, np.ndarray):
        if array.flags.writeable:
            return False
        array = array.base
    return True


def copy_input(value: Any, depth: int = 0) -> Any:
    """A copy of data and of plain containers; functions and other objects are shared.

    pandas puts off its copy until the user writes, if it can. A read-only array needs none. An
    empty list or dict holds no data, and is shared so that a likelihood can keep a log in it.
    """
    check_nesting("Lists and dicts", depth)
    twin: Any
    if isinstance(value, list | dict) and not value:
        return value
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=not _pandas_copies_on_write())
    if isinstance(value, np.ndarray):
        if _is_frozen(value):
            return value
        twin = value.copy(order="K")
        if hasattr(value, "design_info"):  # patsy keeps the columns' names there
            twin.design_info = value.design_info
        return twin
    if type(value) in (list, tuple, set):
        return type(value)(
            v if isinstance(v, _SCALARS) else copy_input(v, depth + 1) for v in value
        )
    if isinstance(value, dict):
        twin = copy.copy(value)
        for key, item in value.items():
            twin[key] = copy_input(item, depth + 1)
        return twin
    if isinstance(value, optimize.NonlinearConstraint):
        twin = copy.copy(value)
        vars(twin).update(copy_input(vars(value), depth + 1))
        return twin
    if isinstance(value, _ARRAYS_INSIDE) or sparse.issparse(value):
        return copy.deepcopy(value)
    return value
