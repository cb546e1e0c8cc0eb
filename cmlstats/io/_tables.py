"""pandas objects as arrays and strings, which any version of pandas can rebuild."""

from __future__ import annotations

import datetime
import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

# Aliases up to pandas 2.1, and what they are called since. Periods kept M, Q and Y.
_UNITS = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns", "BH": "bh", "CBH": "cbh"}
_OF_PERIODS = {**_UNITS, "A": "Y"}
_OF_DATES = {
    **_UNITS,
    **{old: f"{old}E" for old in ("M", "BM", "SM", "CBM", "Q", "BQ", "Y", "BY")},
    **{"A": "YE", "BA": "BYE", "AS": "YS", "BAS": "BYS"},
}
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)")  # as dateutil prints one
_ALIAS = re.compile(r"(?<![A-Za-z-])[A-Za-z]+")  # not an anchor, such as -DEC


def plain(item: Any) -> tuple[Any, ...] | None:
    """None for anything that is not a table, a column or an index."""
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
        timed = isinstance(item, pd.DatetimeIndex | pd.TimedeltaIndex)
        return "index", _plain_values(item), item.name, item.freq if timed else None
    if isinstance(item, offsets.BaseOffset) and getattr(offsets, type(item).__name__, 0) is type(
        item
    ):
        settings = dict(item.kwds)
        if (calendar := settings.pop("calendar", None)) is not None:  # it does not pickle
            settings["holidays"] = calendar.holidays
            if (np.busdaycalendar(settings["weekmask"]).weekmask != calendar.weekmask).any():
                settings["weekmask"] = calendar.weekmask.tolist()
        return "offset", type(item).__name__, item.n, item.normalize, settings
    return None


def rebuilt(kind: str, *parts: Any) -> Any:
    if kind == "frame":
        columns = {j: _values(*column) for j, column in enumerate(parts[0])}
        return pd.DataFrame(columns, index=parts[1]).set_axis(parts[2], axis=1)
    if kind == "series":
        return pd.Series(_values(*parts[0]), index=parts[1], name=parts[2])
    if kind == "levels":
        return pd.MultiIndex.from_arrays(parts[0])
    if kind == "range":
        return pd.RangeIndex(*parts[:3], name=parts[3])
    if kind == "offset":
        name, n, normalize, settings = parts
        listed = {k: list(v) if k == "holidays" else v for k, v in settings.items()}
        if not issubclass(offset := getattr(offsets, name), offsets.BaseOffset):
            raise ValueError(f"{name} is not a frequency")
        return offset(n, normalize, **listed)
    index = pd.Index(_values(*parts[0]), name=parts[1], tupleize_cols=False)
    return index if parts[2] is None else _with_frequency(index, parts[2])


def _with_frequency(index: pd.Index, frequency: Any) -> pd.Index:
    """Format 1 has only an alias, which says nothing of holidays. The dates matter more."""
    with suppress(ValueError, TypeError):
        if isinstance(frequency, str):
            frequency = _by_either_alias(to_offset, frequency, _OF_DATES)
        return type(index)(index, freq=frequency)
    with suppress(ValueError, TypeError, IndexError):  # pandas can miscount a composite offset
        if (regular := pd.date_range(index[0], index[-1], freq=frequency)).equals(index):
            return regular.as_unit(index.unit).rename(index.name)
    return index


def _by_either_alias(read: Any, text: str, renamed: dict[str, str]) -> Any:
    """As it is written, or else as newer or older versions of pandas write it."""
    older = {new: old for old, new in reversed(renamed.items())}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for table in (renamed, older):
            with suppress(ValueError, TypeError):
                return read(_respelt(text, table))
        return read(text)


def _respelt(text: str, table: dict[str, str]) -> str:
    return _ALIAS.sub(lambda alias: table.get(alias[0], alias[0]), text)


def _plain_zone(zone: Any) -> Any:
    """Its name if it has one; a fixed offset in seconds; or else the object itself."""
    if file := _ZONE_FILE.fullmatch(repr(zone)):
        return f"dateutil/{file[1]}"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return f"dateutil/{name}" if type(zone).__module__.startswith("dateutil") else name
    offset = zone.utcoffset(None)
    return zone if offset is None else offset.total_seconds()


def _zone(stored: Any) -> Any:
    if isinstance(stored, float):
        return datetime.timezone(datetime.timedelta(seconds=stored))
    if not isinstance(stored, str):
        return stored
    # Format 1 holds a zone as it prints.
    if file := _ZONE_FILE.fullmatch(stored):
        return file[1]
    if fixed := re.fullmatch(r"(pytz.FixedOffset|tzoffset)\(.*?(-?\d+)\)", stored):
        return _zone(float(fixed[2]) * (1 if fixed[1] == "tzoffset" else 60))
    return "UTC" if stored in ("tzutc()", "tzlocal()") else stored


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
        return "zoned", np.asarray(pd.DatetimeIndex(values).tz_convert(None)), _plain_zone(dtype.tz)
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
        dtype = _by_either_alias(pd.api.types.pandas_dtype, parts[1], _OF_PERIODS)
        return pd.arrays.PeriodArray(parts[0], dtype=dtype)
    if kind == "zoned":
        return pd.DatetimeIndex(parts[0]).tz_localize("UTC").tz_convert(_zone(parts[1])).array
    if kind == "nullable":
        nullable = {"b": "boolean", "i": "Int64", "u": "UInt64", "f": "Float64"}
        return pd.array(parts[0], nullable[parts[1]]) if parts[1] in nullable else parts[0]
    return parts[0]
