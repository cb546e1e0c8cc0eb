"""Checks that rows form one unbroken series, in order of time."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, describe, warn
from cmlstats._types import Array
from cmlstats.data._dates import DATE_TYPES, names_series, order_of
from cmlstats.data._rows import Rows

_WANDERING = 0.9  # a first autocorrelation that no series of returns has
_SORT = "The model takes its rows as one series, so sort them, oldest first."


def _label(index: pd.Index, row: int) -> str:
    return str(index[row]).removesuffix(" 00:00:00")


def place(index: pd.Index | None, row: int) -> str:
    """A row by its position, and by its label if that says more."""
    if index is None or str(index[row]) == str(row):
        return f"row {row}"
    return f"{_label(index, row)} (row {row})"


def labels_of(rows: Rows) -> pd.Index:
    """The periods' labels, or else their positions in the data."""
    return pd.Index(rows.kept) if rows.labels is None else rows.labels


def period_of(rows: Rows, given: Any, argument: str, last: bool = False) -> int:
    """The fitted period that a position in the data, or a label, stands for.

    A date such as "2008" covers many rows. It stands for the first, or for the `last`.
    """
    labels, count = labels_of(rows), len(rows.kept)
    if isinstance(given, Integral) and not isinstance(given, bool):
        found = int(given) + rows.n_given * (int(given) < 0) - int(rows.kept[0])
        if -rows.kept[0] <= found < 0 and not last:  # among the rows that serve only as lags
            found = 0
    else:
        dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
        try:
            span = labels.slice_locs(given, given) if dated or given in labels else (-1, -1)
        except (KeyError, TypeError, ValueError):
            span = (-1, -1)
        found = int(span[1] - 1 if last else span[0])
    if not 0 <= found < count:
        rule = f"must be a position among the {rows.n_given} rows"
        if labels.dtype.kind not in "iu":
            rule += f", or a label from {_label(labels, 0)} to {_label(labels, -1)}"
        raise InputError(describe(argument, rule, given))
    return found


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


def check_index(index: pd.Index | None) -> None:
    """Dates in an index, or in a level of it, must run forwards."""
    if index is None or isinstance(index, pd.RangeIndex):
        return
    if index.inferred_type in DATE_TYPES:
        _refuse_disorder(index)
        return
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    orders = [order for order in map(order_of, levels) if order is not None]
    if orders and not any(order.runs_forwards for order in orders):
        message = f"The date index is not in order: {orders[0].fault}. {_SORT}"
        if orders[0].runs_backwards:
            raise DataError(message)
        warn(message, UserWarning)
    elif len(orders) == 1 and orders[0].repeats and any(map(names_series, levels)):
        warn("The date index repeats dates, so it seems to hold several series.", UserWarning)


def check_date_columns(frame: pd.DataFrame) -> None:
    """Where the index has no dates, a column may show the order. It may also date other things."""
    index = frame.index
    if any(order_of(index.get_level_values(k)) for k in range(index.nlevels)):
        return
    columns = (pd.Index(frame.iloc[:, j]) for j in range(frame.shape[1]))
    orders = {column.name: order for column in columns if (order := order_of(column))}
    if orders and not any(order.runs_forwards for order in orders.values()):
        name, order = next(iter(orders.items()))
        warn(f"The dates in column {name!r} are not in order: {order.fault}. {_SORT}", UserWarning)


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
