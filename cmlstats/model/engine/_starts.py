"""Pieces of start values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import solve_symmetric

_MOST_STEPS, _SHARES = 8, (1.0, 0.3, 0.1, 0.01)
_NEAR = 1e-3  # twice the log-likelihood that a last step would still gain


def least_squares(design: Array, target: Array, weights: Any = 1.0) -> Array:
    weighted = design.T * weights
    return solve_symmetric(weighted @ design, weighted @ target)


def level(design: Array, value: Array | float) -> Array:
    """The coefficients that bring an index closest to a constant, or to a value for each row."""
    return least_squares(design, np.full(len(design), value))


def newton_steps(
    evaluate: Callable[[Array], Sequence[Any]], start: Array, unit: float
) -> tuple[Array, bool]:
    """A few plain steps on a value, gradient and Hessian; and whether they reached the top."""
    point, (value, gradient, hessian) = start, evaluate(start)
    for _ in range(_MOST_STEPS):
        if not np.isfinite(hessian).all():
            break
        step = solve_symmetric(-hessian, gradient)
        if 0 <= step @ gradient < _NEAR * unit:
            return point + step, True
        for share in _SHARES:
            if (found := evaluate(point + share * step))[0] > value:
                point, (value, gradient, hessian) = point + share * step, found
                break
        else:
            break
    return point, False
