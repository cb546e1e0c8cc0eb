"""Find regressors that predict some outcomes perfectly, and confirm it on the likelihood.

The data suggest a direction in which the coefficients could run off. Whether the model has a
maximum all the same, as under a log link, only the likelihood can tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Local
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._objective import Objective
from cmlstats.problem.constraints._rows import ConstraintSet

_FAR = (3.0, 30.0)  # how far to push the index that moves most


class _Layout(NamedTuple):
    """A guess at how the first parameters enter the model."""

    pushed: Array  # gradients of indices with which the likelihood rises for ever
    level: Array  # and of those that must stay
    columns: Array  # each parameter's regressor


def separating_parameters(
    local: Local, y: Array, x: Array | None, left: Any = None, right: Any = None
) -> list[int]:
    """Coefficients that, combined, predict some extreme outcomes and disturb no other row.

    Extreme means censored, a zero count, or any outcome of a binary or multinomial response.
    """
    constraints = local.problem.constraints
    if x is None or np.ndim(y) != 1 or y.dtype.kind not in "biuf" or x.shape[1] > constraints.size:
        return []
    if (weights := local.problem.weights) is not None and len(weights) == len(y):
        y, x = y[weights > 0], x[weights > 0]
        left, right = (v[weights > 0] if np.ndim(v) else v for v in (left, right))
    for pushed, level, columns in _layouts(y, x, constraints.size, left, right):
        for sign in (1.0, -1.0):  # some models subtract the index
            direction = _direction(sign * pushed, level, constraints)
            if direction is not None and _never_falls(local, direction):
                moves = np.abs(direction[: len(columns)]) * np.abs(x).max(axis=0)[columns]
                used = np.flatnonzero(moves > 1e-6 * moves.max())
                return [int(j) for j in used if np.ptp(x[:, columns[j]]) > 0] or used.tolist()
    return []


def _layouts(y: Array, x: Array, size: int, left: Any, right: Any) -> Iterator[_Layout]:
    columns = np.arange(x.shape[1])
    outcomes, chosen = np.unique(y, return_inverse=True)
    others = len(outcomes) - 1
    if others > 1 and size == others * len(columns):
        for coding in (
            np.eye(others + 1)[:, 1:],
            np.eye(others + 1)[:, :-1],
        ):  # by reference outcome
            margins = (coding[chosen, None] - coding)[..., None] * x[:, None, None]
            none = np.zeros((0, size))
            yield _Layout(margins.reshape(-1, size), none, np.tile(columns, others))
            yield _Layout(margins.swapaxes(2, 3).reshape(-1, size), none, columns.repeat(others))
    if left is not None and right is not None:
        signs = 1.0 * (y >= right) - (y <= left)
    elif ((y >= 0) & (y <= 1)).all():
        signs = 1.0 * (y == 1) - (y == 0)
    else:
        signs = -1.0 * (y == 0) * bool((y >= 0).all())
    if signs.any():
        yield _Layout((x * signs[:, None])[signs != 0], x[signs == 0], columns)
    if (signs > 0).any() and (signs < 0).any():  # under a log link only the zeros can be reached
        yield _Layout(-x[signs < 0], x[signs >= 0], columns)


def _direction(pushed: Array, level: Array, constraints: ConstraintSet) -> Array | None:
    """A move that breaks no constraint, lowers no pushed index, and raises the largest by 1."""
    size = pushed.shape[1]
    scale = row_norms(np.vstack([pushed, level]).T) / np.sqrt(len(pushed) + len(level))
    pushed, limits = pushed / scale, constraints.matrix[:, :size] / scale
    limits = limits / row_norms(limits)[:, None]
    rising = np.vstack([pushed, limits[constraints.linear & ~constraints.equality]])
    still = np.vstack([level / scale, limits[constraints.linear & constraints.equality]])
    # The least sum of absolute coefficients involves the fewest columns.
    program = linprog(
        np.ones(2 * size),
        A_ub=-np.vstack([np.hstack([rising, -rising]), np.append(pushed.sum(0), -pushed.sum(0))]),
        b_ub=np.append(np.zeros(len(rising)), -float(len(pushed))),
        A_eq=np.hstack([still, -still]),
        b_eq=np.zeros(len(still)),
    )
    if not program.success:
        return None
    direction = program.x[:size] - program.x[size:]
    return np.pad(direction / scale / (pushed @ direction).max(), (0, constraints.size - size))


def _never_falls(local: Local, direction: Array) -> bool:
    """From the estimates on, while it does fall somewhere behind them."""
    objective, solution = Objective(local.problem, reject=local.options.reject), local.solution
    space, floor = objective.space, solution.value - 1e-6 * objective.unit - 5 * solution.noise

    def value(stretch: float) -> float:
        z = (solution.params + stretch * direction)[space.free]
        inside = space.nearest(z, np.maximum(np.abs(z), 1.0))
        return np.nan if inside is None else objective.at(inside).value

    with np.errstate(all="ignore"):
        ahead = np.array([value(stretch) for stretch in _FAR])
        if (ahead >= floor).all():
            return True
        # A plainly written log(1 - p) is not finite once p rounds to 1, so look behind instead.
        overflowed = ((ahead >= floor) | (ahead == -np.inf)).all()
        return bool(overflowed and abs(value(-1.0) - solution.value) < 1e-4 * objective.unit)
