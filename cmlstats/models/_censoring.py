"""Censored values that rounding has moved off their limit."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._errors import warn
from cmlstats._types import Array

_SINGLE = 1e-6  # single precision's error, after a few operations
_DECIMALS = (1e-5, 1e-4, 1e-3, 1e-2, 3e-2)  # what a printed number may be off, in spreads


def onto_limit(y: Array, limit: Any) -> Array:
    """Put back on a limit the values that single precision rounded off it.

    Stata stores 2.1 as 2.0999999, which would not count as censored at 2.1.
    """
    with np.errstate(over="ignore"):
        rounded = np.asarray(limit, dtype=np.float32)
        if not np.ndim(limit) and float(rounded) == limit:
            return y
        single = y.astype(np.float32)
    was_single = (y == single) | ((limit == rounded) & (limit != np.round(limit, 4)))
    near = (single == rounded) & was_single & (y != limit) & np.isfinite(rounded)
    return np.where(near, limit, y) if near.any() else y


def onto_limit_after_rounding(y: Array, limit: Any, side: str, name: Any) -> Array:
    """The same where a transform or a text file hides the rounding.

    It shows as a pile of values just inside the limit. A pile within single precision of the
    limit is put on it; one further off may be real, and gets a warning.
    """
    if not np.isfinite(limit).any():
        return y
    gaps = y - limit if side == "left" else limit - y
    if not np.ndim(limit) and gaps.min() <= 0:  # rounding would have moved all of them
        return y
    spread, inside = y.std(), (gaps > 0) & ((limit != 0) | (not np.ndim(limit)))
    reach = np.minimum(_SINGLE * np.maximum(np.abs(limit), spread), 1e-4 * spread)
    pile = inside & (gaps <= reach)
    beyond = np.count_nonzero(inside & ~pile & (gaps <= 100 * reach))
    if pile.sum() > np.ndim(limit) + beyond / 5:
        return np.where(pile, limit, y)
    ordered = gaps[inside & (gaps <= 4 * _DECIMALS[-1] * spread)]
    for reach in spread * np.array(_DECIMALS):
        count = np.count_nonzero(ordered <= reach)
        beyond = np.count_nonzero(ordered <= 4 * reach) - count
        if count >= 3 + beyond + 2 * np.sqrt(count):  # an even spread would give a third of beyond
            warn(
                f"{count} values of {name!r} lie within {ordered[ordered <= reach].max():.2g} of "
                f"the {side} limit, and count as uncensored. If rounding moved them off it, round "
                "the limit as the data were rounded.",
                UserWarning,
            )
            break
    return y
