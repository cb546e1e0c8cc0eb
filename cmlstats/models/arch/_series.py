"""Checks that rows form one unbroken series, in order of time."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, warn
from cmlstats._types import Array

_WANDERING = 0.9  # a first autocorrelation that no series of returns has
_DATE_AS_TEXT = re.compile(
    r"(?:(?:1[89]|20)\d{6}"  # 19900131
    r"|\d{4}[-/ ]?[mq]\d\d?|\d{4}[-/]\d\d"  # 1990m1, 1990Q1, 1990-01
    r"|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"  # 1990-01-31, 31/1/90
    r"|(?:\d\d?[- ]?)?[a-z]{3,9}\.?[- ]?(?:\d\d?,? )?(?:\d\d|\d{4}))"  # 31jan1990, Jan 31, 1990
    r"(?:[ T]\d.*)?",
    re.IGNORECASE,
)


def _label(index: pd.Index, row: int) -> str:
    return str(index[row]).removesuffix(" 00:00:00")


def place(index: pd.Index | None, row: int) -> str:
    """A row by its position, and by its label if that says more."""
    if index is None or str(index[row]) == str(row):
        return f"row {row}"
    return f"{_label(index, row)} (row {row})"


def refuse_gaps(
    kept: Array, count: int, index: pd.Index | None, missing_in: Callable[[int], list[str]]
) -> None:
    """Raise unless the rows kept, of `count`, are consecutive; warn if the last are missing."""
    n_skipped = kept[-1] - kept[0] + 1 - len(kept)
    if (jumps := np.flatnonzero(np.diff(kept) != 1)).size:
        row = int(kept[jumps[0]]) + 1
        names = " and ".join(map(repr, missing_in(row)))
        cause = f"{names} has no value" if names else "the subset or the formula leaves a row out"
        others = f", the first of {n_skipped} such rows" if n_skipped > 1 else ""
        raise DataError(
            f"The series has a gap: {cause} at {place(index, row)}{others}. Each variance depends "
            "on the rows before it, so fill the gap, or fit one unbroken stretch. If the rows "
            "on either side are consecutive periods, as around a holiday, remove it from the data."
        )
    if kept[-1] + 1 < count and (culprits := missing_in(int(kept[-1]) + 1)):
        warn(
            f"The series ends at {place(index, int(kept[-1]))}, since {culprits[0]!r} is missing "
            "after it. Forecasts start from there.",
            UserWarning,
        )


def _dates(values: pd.Index) -> list[pd.Index]:
    """The values as dates, in each way that they can be read; none if they are not dates."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if values.inferred_type in ("datetime64", "datetime", "date", "period"):
        return [values]
    known = values.dropna()
    if not len(known) or values.inferred_type not in ("string", "integer"):
        return []
    if not all(_DATE_AS_TEXT.fullmatch(str(known[k]).strip()) for k in (0, len(known) // 2, -1)):
        return []
    text, readings = values.astype(str).str.strip().where(values.notna()), []
    text = text.str.replace(r"^(\d{4})\s*[mM](\d\d?)$", r"\1-\2", regex=True)  # Stata's months
    for day_first in (False, True):
        with warnings.catch_warnings(), suppress(ValueError, OverflowError):
            warnings.simplefilter("ignore")
            readings.append(pd.to_datetime(text, dayfirst=day_first, utc=True).tz_localize(None))
    return sorted(readings, key=lambda dates: not dates.is_monotonic_increasing)


def check_index(index: pd.Index | None) -> None:
    """Raise if the dates in an index, or in a level of it, do not run forwards."""
    if index is None or isinstance(index, pd.RangeIndex):
        return
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    dated = [readings[0] for readings in map(_dates, levels) if readings]
    if not dated or (
        len(levels) > 1 and any(d.is_monotonic_increasing and d.is_unique for d in dated)
    ):
        return
    # A day may be split by a level that counts, such as the hour, but not by a name.
    split = index.is_unique and index.is_monotonic_increasing and len(levels) > 1
    if not (split and all(level.inferred_type != "string" or _dates(level) for level in levels)):
        _refuse_disorder(dated[0])


def check_date_columns(frame: pd.DataFrame) -> None:
    """Where the index has no dates, a column may show the order. It may also date other things."""
    index = frame.index
    if any(_dates(index.get_level_values(k)) for k in range(index.nlevels)):
        return
    columns = (
        frame.iloc[:, j].dropna()
        for j in range(frame.shape[1])
        if frame.dtypes.iloc[j].kind not in "fb"
    )
    dated = {
        c.name: found[0] for c in columns if (found := _dates(pd.Index(c))) and c.nunique() > 1
    }
    if not dated or any(dates.is_monotonic_increasing for dates in dated.values()):
        return
    name, dates = next(iter(dated.items()))
    row = int(np.argmax(dates[1:] < dates[:-1]))
    message = (
        f"The dates in column {name!r} are not in order: {_label(dates, row + 1)} follows "
        f"{_label(dates, row)}. The model takes its rows as one series, so sort them, oldest first."
    )
    if dates.is_monotonic_decreasing:
        raise DataError(message)
    warn(message, UserWarning)


def warn_of_prices(residuals: Array, name: Any) -> None:
    """Residuals that wander are levels, whose variance an ARCH model does not describe."""
    if (correlation := residuals[1:] @ residuals[:-1] / (residuals @ residuals)) > _WANDERING:
        warn(
            f"{name!r} looks like prices or other levels: each residual has a correlation of "
            f"{correlation:.2f} with the last. Model returns, such as 100 * np.log(price).diff(), "
            "or give the mean a lag with ar=.",
            UserWarning,
        )


def _refuse_disorder(index: pd.Index) -> None:
    """Raise if dates do not run strictly forwards, or skip a month or more."""
    if index.hasnans:
        row = int(index.isna().argmax())
        where = f"after {_label(index, row - 1)}" if row else "in its first row"
        raise DataError(f"The date index has no date {where}.")
    faults = np.flatnonzero(index[1:] <= index[:-1])
    problem, remedy = "is not in order", "Sort the data, oldest first, with sort_index()."
    if len(faults) and index[faults[0]] == index[faults[0] + 1]:
        problem, remedy = "repeats a date", "Keep one row a period."
    elif not len(faults) and isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "MQYA":
        faults = np.flatnonzero(np.diff(index.asi8) != 1)
        problem, remedy = "has a gap", "Fill it, or fit one unbroken stretch."
    if len(faults):
        earlier, later = _label(index, faults[0]), _label(index, faults[0] + 1)
        raise DataError(f"The date index {problem}: {later} follows {earlier}. {remedy}")
