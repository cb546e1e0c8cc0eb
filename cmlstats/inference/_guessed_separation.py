"""Separation in a user's own likelihood: guessed from the data, and confirmed on it.

The data suggest a direction in which the coefficients could run off. Whether the model has a
maximum all the same, as under a log link, only the likelihood can tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._separation import is_curved, listed_gaps, moved_by, separating_direction
from cmlstats.inference.covariance._local import Local
from cmlstats.problem._objective import Objective

_FAR = (3.0, 30.0)  # how far to push the index that moves most
_BEHIND = 30.0 ** np.arange(9)  # and to pull it back, since it may have run a long way


class _Layout(NamedTuple):
    """A guess at how the first parameters enter the model."""

    pushed: Array  # gradients of indices with which the likelihood rises for ever
    level: Array  # and of those that must stay
    columns: Array  # each parameter's regressor


def guessed_runaways(local: Local, y: Array, x: Array | None, screened: bool) -> list[int]:
    """Coefficients that, combined, predict some extreme outcomes and disturb no other row.

    Extreme means a zero in a response that is never negative, or any binary or multinomial outcome.
    `screened` is as in `runaways`.
    """
    constraints = local.problem.constraints
    if x is None or np.ndim(y) != 1 or y.dtype.kind not in "biuf" or x.shape[1] > constraints.size:
        return []
    if (weights := local.problem.weights) is not None and len(weights) == len(y):
        y, x = y[weights > 0], x[weights > 0]
    for pushed, level, columns in _layouts(y, x, constraints.size):
        rest = (0, constraints.size - len(columns))
        sizes = np.pad(np.abs(x).max(axis=0)[columns], rest)
        if screened and is_curved(local.solution, sizes):
            continue
        gradients = np.pad(np.vstack([pushed, level, -level]), ((0, 0), rest))
        for sign in (1.0, -1.0):  # some models subtract the index
            gaps = listed_gaps(sign * gradients)
            found = separating_direction(constraints, local.solution, sizes, gaps)
            if found is not None and _never_falls(local, found / np.abs(gradients @ found).max()):
                used = moved_by(found, sizes)
                return [j for j in used if np.ptp(x[:, columns[j]]) > 0] or used
    return []


def _layouts(y: Array, x: Array, size: int) -> Iterator[_Layout]:
    columns = np.arange(x.shape[1])
    outcomes, chosen = np.unique(y, return_inverse=True)
    others = len(outcomes) - 1
    if others > 1 and size == others * len(columns):
        identity = np.eye(others + 1)
        for coding in (identity[:, 1:], identity[:, :-1]):  # by reference outcome
            gaps = (coding[chosen, None] - coding)[..., None] * x[:, None, None]
            none = np.zeros((0, size))
            yield _Layout(gaps.reshape(-1, size), none, np.tile(columns, others))
            yield _Layout(gaps.swapaxes(2, 3).reshape(-1, size), none, columns.repeat(others))
    if ((y >= 0) & (y <= 1)).all():
        signs = 1.0 * (y == 1) - (y == 0)
    else:
        signs = -1.0 * (y == 0) * bool((y >= 0).all())
    if signs.any():
        yield _Layout((x * signs[:, None])[signs != 0], x[signs == 0], columns)
    if (signs > 0).any() and (signs < 0).any():  # under a log link only the zeros can be reached
        yield _Layout(-x[signs < 0], x[signs >= 0], columns)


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
            # In large units a true top is level too for a long way, but then it is so both ways.
            falls = next((stretch for stretch in _BEHIND if value(-stretch) < floor), None)
            return falls is not None and value(_FAR[0] * falls) >= floor
        # A plainly written log(1 - p) is not finite once p rounds to 1, so look behind instead.
        overflowed = ((ahead >= floor) | (ahead == -np.inf)).all()
        return bool(overflowed and abs(value(-1.0) - solution.value) < 1e-4 * objective.unit)
