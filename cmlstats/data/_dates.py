"""Recognise dates in any of their usual forms, only so as to see which way they run."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._types import Array

DATE_TYPES = ("datetime64", "datetime", "date", "period")
_DATE = re.compile(
    r"(?:(?:1[89]|20)\d\d[01]\d(?:[0-3]\d)?"  # 199001, 19900131
    r"|\d{4}[-/: ]?[mq]\d\d?|q\d[-/ ]?\d{4}|\d{4}[-/]\d\d"  # 1990m1, Q1 1990, 1990-01
    r"|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"  # 1990-01-31, 31/1/90
    r"|(?:\d\d?[- ]?)?[a-z]{3,9}\.?[- ]?(?:\d\d?,? )?(?:\d\d|\d{4}))"  # 31jan1990, Jan-90
    r"(?:[ T]\d.*)?",
    re.IGNORECASE,
)
_REWRITTEN = {
    r"^(\d{4})[-/: ]?m?(\d\d?)$": r"\1-\2",
    r"^q(\d)[-/ ]?(\d{4})$": r"\2q\1",
    r"^(\d{4})[-/: ]q(\d)$": r"\1q\2",
    r"^([a-z]{3,9})[- ]?(\d\d)$": r"01 \1 \2",
}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*|[ap]m|open|close", re.IGNORECASE)
_SAMPLE = 150  # rows of text from the start, and as many from all over
_HOUR, _CENTURY = 3600, 36525 * 86400


class Order(NamedTuple):
    runs_forwards: bool
    runs_backwards: bool
    repeats: bool
    fault: str  # the first step back, in words


def order_of(values: pd.Index) -> Order | None:
    """None unless they are dates. Ambiguous text is read in the way that has the most order."""
    if values.dtype.kind in "fb" or isinstance(values, pd.RangeIndex):
        return None
    values = values.dropna()
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if len(values) > 2 * _SAMPLE and values.dtype.kind != "M":
        spread = np.linspace(0, len(values) - 1, _SAMPLE).astype(int)
        values = values[np.union1d(np.arange(_SAMPLE), spread)]
    best: tuple[float, Order] | None = None
    for seconds in _readings(values):
        known = np.flatnonzero(~np.isnan(seconds))
        steps = np.diff(seconds[known])
        back, forth = steps < -_HOUR, steps > 0  # an hour comes twice when summer time ends
        if len(known) < 0.9 * len(values) or np.count_nonzero(steps) < 2:
            continue
        earlier, later = (_shown(values[known[back.argmax() + k]]) for k in (0, 1))
        backwards = bool((steps < 0).any() and not forth.any())
        order = Order(
            not (back.any() or backwards), backwards, not steps.all(), f"{later} follows {earlier}"
        )
        disorder = min(back.sum(), forth.sum()) + len(values) - len(known)
        best = min(best or (disorder, order), (disorder, order), key=lambda pair: pair[0])
        if not disorder:
            break
    return None if best is None else best[1]


def _shown(date: Any) -> str:
    return str(date).removesuffix(" 00:00:00")


def _readings(values: pd.Index) -> Iterator[Array]:
    if values.inferred_type in DATE_TYPES or values.dtype.kind == "M":
        yield _seconds(values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values)
        return
    may_be_years = values.dtype.kind in "iu" and str(values.name).lower() in ("year", "yr", "date")
    if may_be_years and len(values) and 1000 < values.min() <= values.max() < 3000:
        yield np.asarray(values, dtype=float) * 365 * 86400
    text = values.astype(str).str.strip().str.lower()
    if not len(text) or np.mean([bool(_DATE.fullmatch(each)) for each in text]) < 0.9:
        return
    for pattern, replacement in _REWRITTEN.items():
        text = text.str.replace(pattern, replacement, regex=True)
    for settings in ({}, {"dayfirst": True}, {"yearfirst": True}):
        with suppress(ValueError, OverflowError):
            seconds = _seconds(text.str.upper(), format="mixed", **settings)
            if not text.str.contains(r"\d{4}").any():  # two digits leave the century open
                known = ~np.isnan(seconds)
                seconds[known] = np.unwrap(seconds[known], period=_CENTURY)
            yield seconds


def _seconds(values: pd.Index, **settings: Any) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(values, errors="coerce", utc=True, **settings)
    return np.array((dates - dates.min()).total_seconds(), dtype=float)


def names_series(level: pd.Index) -> bool:
    """Whether a level of an index tells series apart, as tickers do and times of day do not."""
    names = level.unique()
    is_text = len(names) > 1 and all(isinstance(name, str) for name in names)
    return is_text and not (_TIME_OF_DAY.fullmatch(names[0]) or _DATE.fullmatch(names[0]))
