"""Where each of many functions first turns positive."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cmlstats._types import Array

_TOLERANCE = 1e-10
_MOST_STEPS = 200
_GROWTH = 4.0


def first_roots(
    function: Callable[[Array, Array], Array], at_zero: Array, guess: Array, end: Array
) -> Array:
    """Each function's root between 0, where it is negative, and its `end`; that end if none.

    `function(which, x)` evaluates those with the given numbers. The steps are secant ones, inside
    a bracket once there is one. The arguments and the values must be of about unit size.
    """
    roots, which = end.copy(), np.flatnonzero(end > _TOLERANCE)
    x, end, before = np.minimum(guess, end)[which], end[which], at_zero[which]
    low, high = np.zeros(len(which)), np.full(len(which), np.inf)
    previous, older = low, np.full(len(which), np.inf)
    for _ in range(_MOST_STEPS):
        if not len(which):
            break
        value = function(which, x)
        below = value < 0
        low, high = np.where(below, x, low), np.where(below, high, x)
        secant = x - value * (x - previous) / (value - before)
        # The secant's error is about the product of the last two.
        settled = np.abs((secant - x) * before) < _TOLERANCE
        settled &= (low <= secant) & (secant <= np.minimum(high, end)) & (np.abs(value) < 1e-4)
        roots[which] = np.where(settled, secant, x)
        going = ~(settled | (high - low < _TOLERANCE * (1 + low)) | (low >= end))
        going &= ~(np.abs(value) < _TOLERANCE)
        stalled = ~(np.abs(value) < 0.5 * older)
        inside = (low < secant) & (secant < high)
        farther = np.minimum(np.where(inside, secant, np.inf), np.minimum(_GROWTH * low, end))
        within = np.where(inside & ~stalled, secant, (low + high) / 2)
        previous, x = x, np.where(np.isinf(high), farther, within)
        older, before = np.abs(before), value
        if not going.all():
            which, x, end, low, high, previous, before, older = (
                each[going] for each in (which, x, end, low, high, previous, before, older)
            )
    return roots
