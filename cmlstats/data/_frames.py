"""Users' tables as they really are, turned into columns that a formula reads correctly."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cmlstats._errors import DataError, InputError, ShapeError, describe, suggestion
from cmlstats._types import Array
from cmlstats.problem.partitioned._partitions import is_dask

_PLAIN = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool))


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
            "the regressions and subclasses whose terms each use one row. A recursive "
            "model such as ARCH needs its rows in order, and NonlinearLS needs all its residuals "
            "at once to find start values."
        )


def column(frame: pd.DataFrame | None, name: Any, argument: str) -> pd.Series:
    """The one column of that name."""
    if frame is None:
        raise DataError(describe(argument, "can name a column only with a formula", name))
    if name not in frame.columns:
        verb = "has" if argument == "exog" else "names"
        raise DataError(f"{argument} {verb} no column {name!r}. {suggestion(name, frame.columns)}")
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
    if dtype in _PLAIN or dtype.kind in "mM":
        return series
    missing = series.isna().to_numpy()
    kind = getattr(dtype, "kind", "O")
    if kind not in "biuf":  # Stata's missing text is an empty string
        missing = missing | series.isin([""]).to_numpy(dtype=bool)
        inferred = types.infer_dtype(series.astype(object)[~missing])
        kinds = {"boolean": "b", "integer": "i", "empty": "f"}
        kind = "f" if inferred in ("floating", "mixed-integer-float", "decimal") else None
        kind = kind or kinds.get(inferred, "O")
    if kind in "biu" and not missing.any() and _fits_int64(series):
        return series.astype(bool if kind == "b" else np.int64)
    values = np.where(missing, np.nan, series.astype(object)) if kind in "bO" else None
    if values is None:
        values = np.full(len(series), np.nan)
        values[~missing] = series[~missing].to_numpy(dtype=float)
    return pd.Series(values, index=series.index, name=series.name, dtype=values.dtype)


def _fits_int64(series: pd.Series) -> bool:
    if series.dtype.kind in "bi" or not len(series):
        return True
    return int(series.min()) >= -(2**63) and int(series.max()) < 2**63


def holds_text(series: pd.Series) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return any(isinstance(level, str) for level in series.cat.categories)
    return series.dtype.kind == "O" and any(isinstance(v, str) for v in series.dropna().unique())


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


def take(values: Any, rows: Array) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else np.asarray(values)[rows]


def is_missing(values: Any) -> Array:
    """Which rows have a missing value."""
    missing: Any = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else missing.reshape(len(missing), -1).any(axis=1)


def same_values(first: Any, second: Any) -> bool:
    """Whether two vectors or tables, or dicts or tuples of them, agree but for rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        keys = (key for key in first if not str(key).startswith("__"))
        return first.keys() == second.keys() and all(same_values(first[k], second[k]) for k in keys)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(same_values, first, second))
    a, b = np.atleast_1d(np.asarray(first), np.asarray(second))
    if a.shape != b.shape or (pd.isna(a) != pd.isna(b)).any():
        return False
    a, b = a[~pd.isna(a)], b[~pd.isna(b)]
    if a.dtype.kind not in "iuf" and b.dtype.kind not in "iuf":
        return bool((a == b).all())
    try:
        a, b = a.astype(float), b.astype(float)
    except (TypeError, ValueError, OverflowError):
        return False
    return np.allclose(a, b, 1e-9, 1e-12 * np.abs(a[np.isfinite(a)]).max(initial=0.0))


def telling_rows(table: pd.DataFrame) -> Array:
    """The first row, and for each column the rows of its extremes and of its first gap."""
    rows = [0]
    for _, series in table.items():
        gaps = is_missing(series)
        rows.append(int(gaps.argmax()))
        if series.dtype.kind in "biufmM" and not gaps.all():
            rows += [int(series.argmin()), int(series.argmax())]
    return np.unique(rows)


def normalised(name: Any) -> Any:
    """A name as Python's own parser would spell it."""
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def constant_columns(design: Array) -> list[int]:
    """Those that hold the same number, other than zero, in every row."""
    head = design[:64]
    likely = np.flatnonzero((head == head[0]).all(axis=0) & (head[0] != 0))
    return [int(j) for j in likely if (design[:, j] == design[0, j]).all()]


def name_plain_columns(data: Any) -> None:
    """Give an array's columns statsmodels' names, without the variances that it finds them by."""
    exog = data.orig_exog
    if type(exog) is not np.ndarray or exog.ndim != 2 or data._cache.get("xnames") is not None:
        return
    level = np.flatnonzero((exog[:64] == exog[0]).all(axis=0))
    if len(level) <= 1 and all((exog[:, j] == 1).all() for j in level):
        names = [f"x{k + 1}" for k in range(exog.shape[1] - len(level))]
        data.xnames = [*names[: level[0]], "const", *names[level[0] :]] if len(level) else names


def one_column(values: Any, argument: str) -> Any:
    """A vector, with any labels that it has."""
    if np.shape(values)[1:] not in ((), (1,)) or not np.ndim(values):
        raise ShapeError(describe(argument, "must be one column", np.shape(values)))
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, 0]
    return values if np.ndim(values) == 1 else values[:, 0]


def as_design(values: Any, argument: str) -> Any:
    """The regressors of a further equation, if there are any."""
    if isinstance(values, str):
        raise InputError(describe(argument, "can be a formula only in from_formula", values))
    return None if values is None else as_numbers(values, argument)
