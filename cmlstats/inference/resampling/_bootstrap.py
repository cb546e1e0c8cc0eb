"""Confidence limits from bootstrap draws. NaN marks a draw that says nothing of a parameter."""

from __future__ import annotations

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.inference.resampling._schemes import Scheme


def acceleration(influence: Array, scheme: Scheme) -> Array:
    """Efron's constant for each parameter: a sixth of the skewness of the units' influence.

    The influence is Omega times the score, which needs no refits as the jackknife does.
    """
    counts = np.ones(len(influence)) if scheme.frequencies is None else scheme.frequencies
    if scheme.groups is not None:
        sums = [np.bincount(scheme.groups, counts * column) for column in influence.T]
        influence, counts = np.column_stack(sums), np.ones(len(sums[0]))
    squares = influence * influence
    variance = counts @ squares
    return counts @ (squares * influence) / (6 * np.where(variance > 0, variance, 1.0) ** 1.5)


def percentile_limits(draws: Array, alpha: float) -> Array:
    return np.array([_quantiles(column, [alpha / 2, 1 - alpha / 2]) for column in draws.T])


def bca_levels(
    draws: Array, estimates: Array, accelerations: Array, pinned: Array, alpha: float
) -> Array:
    """The two shares of the draws that lie below the bias-corrected and accelerated limits.

    Draws pile up on a pinned estimate, which says nothing of bias: its levels stay plain.
    """
    below = (draws < estimates).sum(axis=0) + (draws == estimates).sum(axis=0) / 2
    with np.errstate(all="ignore"):
        bias = np.where(pinned, 0.0, special.ndtri(below / np.isfinite(draws).sum(axis=0)))[:, None]
        shifted = bias + special.ndtri([alpha / 2, 1 - alpha / 2])
        stretch = 1 - np.where(pinned, 0.0, accelerations)[:, None] * shifted
        levels = special.ndtr(bias + shifted / stretch)
    return np.where(np.isfinite(bias) & (stretch > 0), levels, np.nan)


def limits_at(draws: Array, levels: Array) -> Array:
    return np.array([_quantiles(*pair) for pair in zip(draws.T, levels, strict=True)])


def symmetric_limits(draws: Array, estimates: Array, alpha: float) -> Array:
    """The estimates, give or take the distance from them that holds 1 - alpha of the draws."""
    half = np.array([_quantiles(column, [1 - alpha]) for column in np.abs(draws - estimates).T])
    return estimates[:, None] + half * [-1.0, 1.0]


def _quantiles(values: Array, levels: Array | list[float]) -> Array:
    values, known = values[np.isfinite(values)], np.isfinite(levels)
    found = np.full(len(levels), np.nan)
    if len(values) > 1:
        found[known] = np.quantile(values, np.asarray(levels)[known])
    return found
