"""Read values as dates, only so as to see which way they run."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._types import Array

DATE_TYPES = ("datetime64", "datetime", "date", "period")
_SAMPLE = 150  # rows of text from the start, and as many from all over
_HOUR, _DAY = 3600, 86400


class Order(NamedTuple):
    runs_forwards: bool
    runs_backwards: bool
    repeats: bool
    fault: str  # the first step back, in words


def order_of(values: pd.Index) -> Order | None:
    """None unless they are dates."""
    if values.dtype.kind in "fb" or isinstance(values, pd.RangeIndex):
        return None
    values = values.dropna()
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if len(values) > 2 * _SAMPLE and values.dtype.kind != "M":
        spread = np.linspace(0, len(values) - 1, _SAMPLE).astype(int)
        values = values[np.union1d(np.arange(_SAMPLE), spread)]
    if len(values) < 3 or (seconds := _seconds(values)) is None:
        return None
    known = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[known])
    if len(known) < 0.9 * len(values) or np.count_nonzero(steps) < 2:
        return None
    back, forth = steps < -_HOUR, steps > 0  # an hour comes twice when summer time ends
    if str(values[known[0]])[:4].isdigit():
        backwards = bool((steps < 0).any() and not forth.any())
        forwards = not (back.any() or backwards)
    else:  # 01/02/03 may be misread, so only the direction of most steps is trusted
        backwards = bool((steps < 0).sum() > 2 * forth.sum())
        forwards = bool(forth.sum() >= back.sum() and not backwards)
    earlier, later = (_shown(values[known[back.argmax() + k]]) for k in (0, 1))
    return Order(forwards, backwards, not steps.all(), f"{later} follows {earlier}")


def _shown(date: Any) -> str:
    return str(date).removesuffix(" 00:00:00")


def _seconds(values: pd.Index) -> Array | None:
    """Times on a scale that keeps their order; NaN for what is no date."""
    if values.dtype.kind in "iu":  # 19900131, 199001, or 1990 if the name says so
        is_year = str(values.name).lower() in ("year", "yr", "date")
        scales = (10_000, 100, 1) if is_year else (10_000, 100)
        are_dates = any(1800 * k <= values.min() and values.max() < 2100 * k for k in scales)
        return np.asarray(values, dtype=float) * _DAY if are_dates else None
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    elif values.inferred_type not in DATE_TYPES:
        values = values.astype(str)
        text = values[len(values) // 2]
        if len(text) < 6 or not any(map(str.isdigit, text)):  # names are slow to fail as dates
            return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(values, errors="coerce", utc=True, format="mixed")
    return np.array((dates - dates.min()).total_seconds(), dtype=float)


def names_series(level: pd.Index) -> bool:
    """Whether a level of an index tells series apart, as tickers do and times of day do not."""
    names = level.unique()
    if len(names) < 2 or not all(isinstance(name, str) for name in names):
        return False
    is_time = names[0].lower() in ("am", "pm", "open", "close") or ":" in names[0][1:3]
    return not is_time and order_of(level) is None
