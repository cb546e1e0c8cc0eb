"""The distribution of a statistic given all that bears only on nuisance parameters.

Under the null the tested functions' estimates are normal about zero, and independent of the
rest of the estimate. With that rest held fixed, the statistic is a known function of a standard
normal t, whatever the nuisance parameters are and however near their bounds (Ketz, 2018).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from cmlstats._limits import check_product
from cmlstats._types import Array
from cmlstats.inference.testing._polyhedra import Polyhedron

ZERO = 1e-9  # a statistic this small is the point mass at zero
_GRID = 2 * np.sinh(np.linspace(-6, 6, 129))  # fine where t has mass, and wide for Student's t


def tail(t: Array | float, df: Array | float) -> Any:
    """The chance of exceeding t, by the normal or, with finite `df`, by Student's t."""
    return special.ndtr(-t) if np.all(np.isinf(df)) else special.stdtr(df, -t)


def deviate(chance: Array | float, df: Array | float) -> Any:
    """The inverse of `tail`."""
    return -(special.ndtri(chance) if np.all(np.isinf(df)) else special.stdtrit(df, chance))


def standard_draws(count: int, size: int, df: float, rng: np.random.Generator) -> Array:
    """Standard normal rows, or Student's with one estimate of scale a row."""
    check_product("draws times constraints", count, size)
    draws = rng.standard_normal((count, size))
    return draws if np.isinf(df) else draws / np.sqrt(rng.chisquare(df, (count, 1)) / df)


class Given(NamedTuple):
    """The estimate is ``centre + loadings @ t``; the data have the t that makes it the origin."""

    centre: Array
    loadings: Array

    @classmethod
    def of(cls, tested: Polyhedron, noise: Array | None) -> Given:
        """`tested` holds the equalities that are true under the null."""
        span, nearest = tested.span, np.asarray(tested.project())
        if noise is None:
            return cls(nearest, span)
        left, singular, right = np.linalg.svd(span.T @ noise, full_matrices=False)
        loadings = noise @ right.T
        return cls(loadings @ (nearest @ span @ left / singular), loadings)

    def at(self, t: Array) -> Array:
        return self.centre + t @ self.loadings.T


def line_pvalue(
    null: Polyhedron, alternative: Polyhedron, given: Given, level: float, df: float
) -> float:
    """With one tested function: the chance that the difference of distances reaches `level`."""
    level -= 100 * ZERO

    def excess(t: float) -> float:
        point = given.at(np.array([t]))
        return null.distance(point) - alternative.distance(point) - level

    points = given.at(_GRID[:, None])
    beyond = null.distances(points) - alternative.distances(points) >= level
    turns = [_crossing(excess, *_GRID[k : k + 2]) for k in np.flatnonzero(np.diff(beyond))]
    edges = np.array([-np.inf, *turns, np.inf])
    low, high = edges[:-1], edges[1:]
    # Each piece is measured from its own tail, so that a tiny p-value keeps its digits.
    chances = np.where(low > 0, tail(low, df) - tail(high, df), tail(-high, df) - tail(-low, df))
    return float(chances[int(not beyond[0]) :: 2].sum())


def _crossing(function: Callable[[float], float], low: float, high: float) -> float:
    try:
        return float(optimize.brentq(function, low, high, xtol=1e-10))
    except ValueError:  # it is on a point of the grid, to rounding
        return min(low, high, key=lambda t: abs(function(t)))


def convex_pvalue(alternative: Polyhedron, given: Given, level: float, df: float) -> float:
    """The same, fast, where t moves the estimate straight across the null's hyperplane.

    The distance to the null is then t^2 and a constant, which the caller has taken off
    `level`. What is left is convex in t, so Newton's method finds its two roots.
    """
    along, level, total = given.loadings[:, 0], level - 100 * ZERO, 0.0
    for side in (-1.0, 1.0):
        t, outside = side * max(np.sqrt(abs(level)), 1.0), False
        for _ in range(60):
            point = given.centre + t * along
            nearest = alternative.project(point)
            if nearest is None:
                return np.nan
            move = nearest - point
            excess, slope = t * t - float(move @ move) - level, 2 * float(t + move @ along)
            if excess < 0 and side * t >= _GRID[-1]:
                t = side * np.inf
                break
            if side * slope > 1e-11 * (1 + abs(t)):
                t, outside = side * min(side * (t - excess / slope), _GRID[-1]), True
                if abs(excess / slope) < 1e-6:  # the error is now about its square
                    break
            elif excess >= 0 and (outside or side * slope > -1e-11 * (1 + abs(t))):
                return 1.0  # past the minimum, or on a floor, and still above the level
            else:
                t += side * (1 + 3 * abs(t))
        total += float(tail(side * t, df))
    return min(total, 1.0)
