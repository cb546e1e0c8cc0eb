"""Users' tables as they really are, turned into columns that a formula reads correctly."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cmlstats._errors import DataError, ShapeError, describe, suggestion
from cmlstats._types import Array
from cmlstats.problem._partitions import is_dask

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+−(]?[$€£¥]?\s*(?:\d[\d.,'’ \u00a0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?[%$€£)]?\s*"
)
_UNIT, _NO_UNIT = re.compile(r"(?<=\d) [^\W\d]{1,8}$"), re.compile(r"$^")
_MISSING_AS_TEXT = re.compile(r"\s*(?:\.[a-z]?|\.\.+|[-–—?]|#?n/?a|nan|null|none|)\s*", re.I)


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas DataFrame from one, a Polars frame, a dict of columns or a record array."""
    if isinstance(data, pd.DataFrame):
        return data
    for value in data.values() if isinstance(data, Mapping) else [data]:
        _refuse_dask(value)
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: as_pandas(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if scalars else None)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise DataError(describe(argument, "must be a DataFrame or a dict of columns", type(data)))


def as_pandas(values: Any) -> Any:
    """Polars objects as their pandas twins (without needing pyarrow); others unchanged."""
    _refuse_dask(values)
    if not type(values).__module__.startswith("polars"):
        return values
    if hasattr(values, "columns"):
        return as_frame(values)
    if str(values.dtype).startswith("Enum"):
        levels = list(values.dtype.categories)
        return pd.Series(pd.Categorical(values.to_list(), levels), name=values.name)
    return pd.Series(values.to_numpy(), name=values.name)


def _refuse_dask(values: Any) -> None:
    if is_dask(values):
        raise DataError(
            "A Dask collection would have to be loaded whole here; call .compute() on it if it "
            "fits in memory. It can stay in partitions only as the data of from_formula, for "
            "Tobit, Truncated, Linear and subclasses whose terms each use one row. A recursive "
            "model such as ARCH needs its rows in order, and NonlinearLS needs all its residuals "
            "at once to find start values."
        )


def column(frame: pd.DataFrame | None, name: str, argument: str) -> pd.Series:
    """The one column of that name."""
    if frame is None:
        raise DataError(describe(argument, "can name a column only with a formula", name))
    if name not in frame.columns:
        raise DataError(f"{argument} names no column {name!r}. {suggestion(name, frame.columns)}")
    if isinstance(found := frame[name], pd.DataFrame):
        raise DataError(f"The data have {found.shape[1]} columns called {name!r}.")
    return found


def plain_column(series: pd.Series) -> pd.Series:
    """Float64, int64, bool, categorical or object, with NaN for every kind of missing value.

    Narrow types would overflow or round inside a formula such as ``I(x ** 2)``.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.remove_categories("") if "" in list(dtype.categories) else series
    if dtype == np.float64 or (isinstance(dtype, np.dtype) and dtype.kind in "mM"):
        return series
    missing = series.isna().to_numpy()
    kind = getattr(dtype, "kind", "O")
    if kind not in "biuf":  # Stata's missing text is an empty string
        missing = missing | series.isin([""]).to_numpy(dtype=bool)
        inferred = types.infer_dtype(series.astype(object)[~missing])
        kinds = {"boolean": "b", "integer": "i", "empty": "f"}
        kind = "f" if inferred in ("floating", "mixed-integer-float", "decimal") else None
        kind = kind or kinds.get(inferred, "O")
    if kind in "biu" and not missing.any():
        return series.astype(bool if kind == "b" else np.int64)
    values = np.where(missing, np.nan, series.astype(object)) if kind in "bO" else None
    if values is None:
        values = np.full(len(series), np.nan)
        values[~missing] = series[~missing].to_numpy(dtype=float)
    return pd.Series(values, index=series.index, name=series.name, dtype=values.dtype)


def refuse_numbers_as_text(series: pd.Series) -> None:
    """Stop a column of numbers that was read as text from becoming a set of dummies."""
    if series.dtype.kind in "mM":
        raise DataError(
            f"Column {series.name!r} holds dates or durations, and would become one dummy a value. "
            f"Make a number of it, such as {series.name}.dt.year, or write C({series.name})."
        )
    if series.dtype != object and not isinstance(series.dtype, pd.CategoricalDtype):
        return
    levels = list(series.dropna().unique()[:2000])
    text = [level for level in levels if isinstance(level, str)]
    if not text or (series.dtype != object and len(levels) <= 20):
        return
    unit = _UNIT if len(levels) > 20 else _NO_UNIT  # "5 kg" may be one of a few doses
    words = [t for t in text if not _NUMBER_AS_TEXT.fullmatch(unit.sub("", t))]
    blanks = [t for t in words if _MISSING_AS_TEXT.fullmatch(t)]
    numbers = len(levels) - len(words)
    if numbers and numbers >= 4 * (len(words) - len(blanks)):
        odd = [t for t in text if "," in t] + words + text
        raise DataError(
            f"Column {series.name!r} holds numbers as text, such as {odd[0]!r}, and would become "
            f"one dummy a value. Convert it (read_csv takes decimal=, thousands= and na_values=), "
            f"or write C({series.name}) if it really is categorical."
        )


def as_numbers(values: Any, argument: str) -> Any:
    """Floats, with NaN for missing; pandas objects keep their labels."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame):
        if (values.dtypes == np.float64).all():
            return values
        columns = [as_numbers(values.iloc[:, j], argument) for j in range(values.shape[1])]
        return pd.concat(columns, axis=1).set_axis(values.columns, axis=1)
    if isinstance(values, pd.Series):
        name = argument if values.name is None else f"Column {values.name!r}"
        series = values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values
        series = plain_column(series)
        if series.dtype.kind in "mM":
            raise DataError(f"{name} must hold numbers, but holds dates or durations.")
        if series.dtype == object and types.infer_dtype(series) != "boolean":
            odd = [v for v in series.dropna().unique() if not isinstance(v, int | float)]
            odd.sort(key=lambda value: str(value).replace(".", "", 1).isdigit())
            raise DataError(f"{name} must hold numbers, but holds text such as {odd[0]!r}.")
        return series.astype(float)
    if isinstance(values, Mapping):
        return as_numbers(as_frame(values, argument), argument)
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind == "c":
        raise DataError(f"{argument} must hold real numbers, but holds complex ones.")
    flat = as_numbers(pd.Series(array.ravel(), dtype=object), argument)
    return flat.to_numpy().reshape(array.shape)


def refuse_non_finite(values: Any, argument: str, index: pd.Index | None = None) -> None:
    """Name the first column that holds NaN or an infinity."""
    array = np.asarray(values)
    if array.dtype.kind != "f" or np.isfinite(np.add.reduce(array, axis=None)):
        return
    table = array.reshape(len(array), -1)
    for j in np.flatnonzero(~np.isfinite(table).all(axis=0))[:1]:
        bad = np.flatnonzero(~np.isfinite(table[:, j]))
        name = values.columns[j] if hasattr(values, "columns") else getattr(values, "name", None)
        where = f"Column {j} of {argument}" if table.shape[1] > 1 else argument
        where = where if name is None else f"Column {name!r}"
        index = getattr(values, "index", index)
        row = bad[0] if index is None else index[bad[0]]
        if np.isnan(table[bad[0], j]):
            problem, remedy = "missing", "Pass missing='drop' to leave such rows out."
        else:
            problem, remedy = "infinite", "Recode or drop such rows."
        raise DataError(f"{where} is {problem} in {len(bad)} row(s), first at {row}. {remedy}")


def aligned(values: Any, index: pd.Index | None, argument: str) -> Any:
    """Put labelled values in the order of `index`; unlabelled ones are taken by position."""
    values = as_pandas(values)
    if index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.loc[index]
    raise ShapeError(
        f"The index of {argument} does not match the data's, so its rows cannot be paired. "
        "Give it the same index, or pass a plain array to pair rows by position."
    )


def design_matrix(values: Any, names: Sequence[str], argument: str, named: bool = False) -> Array:
    """New regressors in the model's order: by name if they have names, else by position.

    If the model's columns are `named`, other names are an error and not a matter of position.
    """
    if isinstance(values, pd.DataFrame) and names:
        given = [str(name) for name in values.columns]
        absent = [name for name in names if name not in given]
        if not absent:
            values = values.set_axis(given, axis=1)[list(names)]
        elif named and any(isinstance(name, str) for name in values.columns):
            raise DataError(
                f"{argument} has no column {absent[0]!r}; the model's are {list(names)}."
            )
    matrix = np.asarray(as_numbers(values, argument))
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if len(names) == 1 else matrix.reshape(1, -1)
    if names and matrix.shape[1:] != (len(names),):
        raise ShapeError(describe(argument, f"must have {len(names)} columns", matrix.shape))
    return matrix


def take(values: Any, rows: Array) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else np.asarray(values)[rows]


def is_missing(values: Any) -> Array:
    """Which rows have a missing value."""
    missing: Any = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else missing.reshape(len(missing), -1).any(axis=1)


def normalised(name: Any) -> Any:
    """A name as Python's own parser would spell it."""
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name
