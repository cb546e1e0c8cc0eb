"""The stored form of results, which every later release must open.

Format 1 is a pickle of ``cmlstats._restore(payload)``. The payload is a dict of plain
values and NumPy arrays: the numbers of the fit, and under "live" the model and the request
as a second pickle. That one names our classes by their public names and holds pandas
objects as plain columns, so it depends on neither our layout nor the pandas version. If it
cannot be loaded (the user's class is gone), the numbers still open.
"""

from __future__ import annotations

import io
import pickle
import sys
import warnings
from dataclasses import fields
from types import CodeType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from cmlstats._errors import InputError, warn
from cmlstats._version import __version__
from cmlstats.base._estimates import Estimates
from cmlstats.base._fitting import Request
from cmlstats.inference._covariance import Covariance
from cmlstats.inference._sandwich import CovarianceKind
from cmlstats.problem._helpers import NamedConstraint
from cmlstats.solver._options import SolverOptions, Switch
from cmlstats.solver._solution import KKT, Record, Solution
from cmlstats.solver._status import Status

FORMAT = 1
# Facts that release 0.1 could get wrong. With the model at hand they are worked out afresh.
_CORRECTED_SINCE = ("multipliers", "goric", "model_facts")

# Our classes and functions, by the name they are stored under. The package fills this in.
STORED_NAMES: dict[str, Any] = {}
_BY_FIELDS = {kind.__name__: kind for kind in (NamedConstraint, SolverOptions, Switch, Request)}


def _fields(item: Any) -> dict[str, Any]:
    return {field.name: getattr(item, field.name) for field in fields(item)}


def _plain_values(values: Any) -> tuple[Any, ...]:
    """A column or an index as arrays and strings."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = np.asarray(pd.Categorical(values).codes)
        return "categorical", codes, dtype.categories, bool(dtype.ordered)
    if isinstance(dtype, pd.IntervalDtype):
        intervals = pd.IntervalIndex(values)
        return "interval", intervals.left, intervals.right, intervals.closed
    if isinstance(dtype, pd.PeriodDtype):
        return "period", np.asarray(pd.PeriodIndex(values).asi8), str(dtype)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", np.asarray(pd.DatetimeIndex(values).tz_convert(None)), str(dtype.tz)
    if isinstance(dtype, np.dtype):
        return "array", np.asarray(values)
    objects = np.array(values.astype(object))
    objects[np.asarray(pd.isna(values))] = None
    return "nullable", objects, dtype.kind


def _values(kind: str, *parts: Any) -> Any:
    if kind == "categorical":
        return pd.Categorical.from_codes(*parts)
    if kind == "interval":
        return pd.IntervalIndex.from_arrays(*parts).array
    if kind == "period":
        return pd.arrays.PeriodArray(parts[0], dtype=pd.api.types.pandas_dtype(parts[1]))
    if kind == "zoned":
        return pd.DatetimeIndex(parts[0]).tz_localize("UTC").tz_convert(parts[1]).array
    if kind == "nullable":
        nullable = {"b": "boolean", "i": "Int64", "u": "UInt64", "f": "Float64"}
        return pd.array(parts[0], nullable[parts[1]]) if parts[1] in nullable else parts[0]
    return parts[0]


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.holds_code = False  # compiled code runs only in the Python that made it
        self._names = {id(item): name for name, item in STORED_NAMES.items()}

    def persistent_id(self, item: Any) -> tuple[Any, ...] | None:
        self.holds_code |= isinstance(item, CodeType)
        if id(item) in self._names:
            return "name", self._names[id(item)]
        if type(item) in _BY_FIELDS.values():
            state = _fields(item)
            if isinstance(item, SolverOptions):  # a monitor belongs to the run that it watched
                state = {name: state[name] for name in item._changed() if name != "monitor"}
            return "fields", type(item).__name__, state
        if isinstance(item, pd.DataFrame):
            columns = [_plain_values(item.iloc[:, j]) for j in range(item.shape[1])]
            return "frame", columns, item.index, item.columns
        if isinstance(item, pd.Series):
            return "series", _plain_values(item), item.index, item.name
        if isinstance(item, pd.MultiIndex):
            return "levels", [item.get_level_values(k) for k in range(item.nlevels)]
        if isinstance(item, pd.RangeIndex):
            return "range", item.start, item.stop, item.step, item.name
        if isinstance(item, pd.Index):
            frequency = item.freqstr if isinstance(item, pd.DatetimeIndex) else None
            return "index", _plain_values(item), item.name, frequency
        return None


class _Reader(pickle.Unpickler):
    def persistent_load(self, stored: Any) -> Any:
        kind, *parts = stored
        if kind == "name":
            return STORED_NAMES[parts[0]]
        if kind == "fields":
            return _BY_FIELDS[parts[0]](**parts[1])
        if kind == "frame":
            columns = {j: _values(*column) for j, column in enumerate(parts[0])}
            return pd.DataFrame(columns, index=parts[1]).set_axis(parts[2], axis=1)
        if kind == "series":
            return pd.Series(_values(*parts[0]), index=parts[1], name=parts[2])
        if kind == "levels":
            return pd.MultiIndex.from_arrays(parts[0])
        if kind == "range":
            return pd.RangeIndex(*parts[:3], name=parts[3])
        index = pd.Index(_values(*parts[0]), name=parts[1], tupleize_cols=False)
        return pd.DatetimeIndex(index, freq=parts[2]) if parts[2] else index


def _dumps(item: Any) -> tuple[bytes, bool]:
    buffer = io.BytesIO()
    writer = _Writer(buffer)
    writer.dump(item)
    return buffer.getvalue(), writer.holds_code


def payload(results: Estimates, with_data: bool = True) -> dict[str, Any]:
    """The results as plain values."""
    model, live, holds_code = results.model, None, False
    if with_data and results._request is not None and model.endog is not None:
        try:
            live, holds_code = _dumps((model, results._request))
        except Exception as error:  # whatever the user's objects raise, the numbers are kept
            warn(
                f"The model cannot be stored ({error}), so only the fit's numbers are.", UserWarning
            )
    solution = results._solution
    plain = _fields(solution)
    roughness = {name: plain.pop(name) for name in ("noise", "kinks")}
    stored_classes = {id(item): name for name, item in STORED_NAMES.items()}
    return {
        "format": FORMAT,
        "release": __version__,
        "python": tuple(sys.version_info[:2]) if holds_code else None,
        "class": next(
            stored_classes[id(c)] for c in type(results).__mro__ if id(c) in stored_classes
        ),
        "facts": results._facts,
        "solution": {
            **plain,
            "status": int(solution.status),
            "kkt": solution.kkt._asdict(),
            "history": [record._asdict() for record in solution.history],
        },
        "roughness": roughness,  # optional, so that format 1 stays as it was
        "kind": _fields(results._kind),
        "covariance": results._covariance._asdict(),
        "use_t": results.use_t,
        "response": model.endog_names,
        "k_constant": model.k_constant,
        "parameters": _dumps(model.parameters)[0],
        "live": live,
    }


def _restore(stored: dict[str, Any]) -> Any:
    """Results from a payload of any format so far."""
    if stored["format"] > FORMAT:
        raise InputError(
            f"These results were saved by cmlstats {stored['release']} in format "
            f"{stored['format']}; this release reads formats up to {FORMAT}. Upgrade cmlstats."
        )
    model, request = _live_part(stored)
    results_class = STORED_NAMES[stored["class"]]
    if request is not None and issubclass(model.results_class, results_class):
        results_class = model.results_class
    results = object.__new__(results_class)
    results._facts, results._covariance = dict(stored["facts"]), Covariance(**stored["covariance"])
    if request is not None and stored["release"].startswith("0.1."):
        for name in _CORRECTED_SINCE:
            results._facts.pop(name, None)
    plain = {**stored["solution"], **stored.get("roughness", {})}
    typed = {
        "status": Status(plain["status"]),
        "kkt": KKT(**plain["kkt"]),
        "history": [Record(**record) for record in plain["history"]],
    }
    kind = CovarianceKind(**stored["kind"])
    results._set_up(model, request, Solution(**{**plain, **typed}), kind, stored["use_t"])
    return results


# A pickle names this function by its module, and that name must outlast our layout.
_restore.__module__ = "cmlstats"


def _live_part(stored: dict[str, Any]) -> tuple[Any, Request | None]:
    if stored["live"] is not None:
        try:
            if stored["python"] not in (None, sys.version_info[:2]):
                raise InputError("its functions were compiled by another version of Python")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the constructor warned when it first ran
                return _Reader(io.BytesIO(stored["live"])).load()
        except Exception as error:
            warn(
                f"The results' model could not be loaded ({error}). Estimates, Wald tests and "
                "the summary work; whatever needs the likelihood does not.",
                UserWarning,
            )
    return detached_model(stored), None


def detached_model(stored: dict[str, Any]) -> SimpleNamespace:
    """What is left of a model without its data: its names."""
    names = list(stored["facts"]["names"])
    return SimpleNamespace(
        endog=None,
        exog=None,
        endog_names=stored["response"],
        exog_names=names,
        k_constant=stored["k_constant"],
        parameters=_Reader(io.BytesIO(stored["parameters"])).load(),
        data=SimpleNamespace(param_names=names, cov_names=names, xnames=names),
    )
