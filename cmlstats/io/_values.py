"""Python values as JSON and plain arrays.

JSON's own types stand for themselves. Any other value is an object whose key "$" names its type,
and whose key "of" lists its parts. What is not plain data is only numbered, as "code".
"""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignMatrix
from scipy import optimize, sparse

from cmlstats._notes import Note
from cmlstats._types import Array
from cmlstats.data._frames import as_pandas
from cmlstats.io import _tables
from cmlstats.problem._parameters import Parameters
from cmlstats.problem.constraints._helpers import NamedConstraint
from cmlstats.solver._options import SolverOptions, Switch

BY_FIELDS = {kind.__name__: kind for kind in (NamedConstraint, SolverOptions, Switch)}
_ELEMENTS = (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval)


class NeedsCode(Exception):
    """A value cannot be read without running something that the file supplies."""


def fields_of(item: Any) -> dict[str, Any]:
    found = {field.name: getattr(item, field.name) for field in fields(item)}
    if isinstance(item, SolverOptions):  # a monitor belongs to the run that it watched
        return {name: found[name] for name in item._changed() if name != "monitor"}
    return found


class Encoder:
    """`replacements` are stored in place of the objects with those ids."""

    def __init__(self, replacements: Mapping[int, Any]) -> None:
        self.arrays: list[Array] = []
        self.code: list[Any] = []
        self._replacements = replacements

    def __call__(self, value: Any) -> Any:
        value = as_pandas(self._replacements.get(id(value), value))
        if value is None or type(value) in (bool, int, str):
            return value
        if isinstance(value, float) and np.isfinite(value):
            return float(value)
        if type(value) is list:
            return [self(item) for item in value]
        if type(value) is dict and all(type(key) is str and key != "$" for key in value):
            return {key: self(item) for key, item in value.items()}
        if type(value) in (np.ndarray, DesignMatrix) and not value.dtype.hasobject:
            self.arrays.append(np.asarray(value))
            return {"$": "array", "of": [len(self.arrays) - 1]}
        if (parts := _parts(value)) is None:
            self.code.append(value)
            parts = "code", len(self.code) - 1
        return {"$": parts[0], "of": [self(part) for part in parts[1:]]}


def _parts(value: Any) -> tuple[Any, ...] | None:
    """A name in `_BUILDERS`, and that function's arguments; None if the value is not plain."""
    kind = type(value)
    if isinstance(value, float):
        return "float", str(value)
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if kind in (tuple, set, frozenset):
        return kind.__name__, list(value)
    if kind is dict:
        return "dict", [list(pair) for pair in value.items()]
    if kind in (range, slice):
        return kind.__name__, value.start, value.stop, value.step
    if kind is np.ndarray:
        return "objects", list(value.ravel()), list(value.shape)
    if value is np or value is pd.NA or value is pd.NaT:
        return "constant", "numpy" if value is np else str(value)
    if isinstance(value, _ELEMENTS):
        return "element", pd.Index([value])
    if kind in (datetime.date, datetime.datetime, datetime.time):
        return kind.__name__, value.isoformat()
    if kind is datetime.timedelta:
        return "timedelta", value.days, value.seconds, value.microseconds
    if kind is Note:
        return "Note", value.finding, value.advice
    if kind is decimal.Decimal:
        return "decimal", str(value)
    if kind in BY_FIELDS.values():
        return "fields", kind.__name__, fields_of(value)
    if kind is Parameters:
        return "Parameters", value.__getstate__()
    if kind is optimize.Bounds:
        return "Bounds", value.lb, value.ub
    if kind is optimize.LinearConstraint:
        matrix = value.A.toarray() if sparse.issparse(value.A) else value.A
        return "LinearConstraint", matrix, value.lb, value.ub
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "extension", pd.Series(value)
    table = _tables.plain(value)
    return None if table is None else ("pandas", *table)


def _objects(items: Sequence[Any], shape: Sequence[int]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _parameters(state: dict[str, Any]) -> Parameters:
    blocks = Parameters()
    blocks.__setstate__(state)
    return blocks


_BUILDERS: dict[str, Callable[..., Any]] = {
    **{kind.__name__: kind for kind in (float, tuple, set, frozenset, dict, range, slice)},
    **{
        kind.__name__: kind.fromisoformat
        for kind in (datetime.date, datetime.datetime, datetime.time)
    },
    "scalar": lambda array: array[()],
    "objects": _objects,
    "constant": {"numpy": np, "<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "element": lambda index: index[0],
    "timedelta": datetime.timedelta,
    "Note": Note,
    "decimal": decimal.Decimal,
    "fields": lambda name, values: BY_FIELDS[name](**values),
    "Parameters": _parameters,
    "Bounds": optimize.Bounds,
    "LinearConstraint": optimize.LinearConstraint,
    "extension": lambda series: series.array,
    "pandas": _tables.rebuilt,
}


def decoded(
    value: Any, arrays: Sequence[Array], code: Callable[[], Sequence[Any]] | None = None
) -> Any:
    """Undo an `Encoder`. `code` gives the objects that are not plain, if they may be loaded."""
    if isinstance(value, list):
        return [decoded(item, arrays, code) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: decoded(item, arrays, code) for key, item in value.items()}
    kind, parts = value["$"], decoded(value["of"], arrays, code)
    if kind == "array":
        return arrays[parts[0]]
    if kind != "code":
        return _BUILDERS[kind](*parts)
    if code is None:
        raise NeedsCode
    return code()[parts[0]]
