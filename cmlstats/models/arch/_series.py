"""Checks that rows form one unbroken series, in order of time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, warn
from cmlstats._types import Array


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


def refuse_disorder(index: pd.Index | None) -> None:
    """Raise if an index of dates does not run strictly forwards, or skips a month or more."""
    if index is None or index.inferred_type not in ("datetime64", "datetime", "date", "period"):
        return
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
