"""Separation in a user's own likelihood: guessed from the data, and confirmed on it.

The data suggest a direction in which the coefficients could run off. Whether the model has a
maximum all the same, as under a log link, only the likelihood can tell.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._separation import (
    Separation,
    is_curved,
    listed_margins,
    moved_by,
    separating_direction,
)
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._objective import Objective

_FAR = (3.0, 30.0)  # how far to push the index that moves most
_BEHIND = 30.0 ** np.arange(9)  # and to pull it back, since it may have run a long way
_FAINT = 1e4  # times the pull that shows a fall: a push that shows even a faint penalty

# A guess at how the first parameters enter the model: each one's regressor, and a function for
# the gradients of the indices that must not fall. An index that must stay is there both ways.
_Layout = tuple[Array, Callable[[], Array]]


class GuessedSeparation(Separation):
    """Coefficients that, combined, predict some extreme outcomes and disturb no other row.

    Extreme means a zero in a response that is never negative, or any binary or multinomial outcome.
    """

    def __init__(self, y: Any, x: Any) -> None:
        self.y, self.x = y, x

    def diverging(self, local: LocalApproximation, certain: bool) -> list[int]:
        """For a `certain` answer, a likelihood that is curved, or fails far out, gives none."""
        constraints, y, x = local.problem.constraints, np.asarray(self.y), np.asarray(self.x)
        paired = (
            y.ndim == 1 and x.ndim == 2 and len(x) == len(y)
        )  # a subclass may have replaced them
        if not paired or {y.dtype.kind, x.dtype.kind} - {*"biuf"} or x.shape[1] > constraints.size:
            return []
        if (weights := local.problem.weights) is not None and len(weights) == len(y):
            y, x = y[weights > 0], x[weights > 0]
        x = x.astype(float, copy=False)
        for columns, rising in _layouts(y, x, constraints.size):
            rest = (0, constraints.size - len(columns))
            sizes = np.pad(np.abs(x).max(axis=0)[columns], rest)
            if not np.isfinite(sizes).all() or (certain and is_curved(local.solution, sizes)):
                continue
            gradients = np.pad(rising(), ((0, 0), rest))
            for sign in (1.0, -1.0):  # some models subtract the index
                gaps = listed_margins(sign * gradients)
                found = separating_direction(constraints, local.solution, sizes, gaps)
                if found is None:
                    continue
                with suppress(
                    Exception
                ):  # the user's code is asked far from where it was meant to be
                    if _never_falls(local, found / np.abs(gradients @ found).max(), certain):
                        used = moved_by(found, sizes)
                        return [j for j in used if np.ptp(x[:, columns[j]]) > 0] or used
        return []


def _layouts(y: Array, x: Array, size: int) -> Iterator[_Layout]:
    columns = np.arange(x.shape[1])
    outcomes, chosen = np.unique(y, return_inverse=True)
    others = len(outcomes) - 1

    def against_the_others(coding: Array, by_regressor: bool) -> Array:
        gaps = (coding[chosen, None] - coding)[..., None] * x[:, None, None]
        return (gaps.swapaxes(2, 3) if by_regressor else gaps).reshape(-1, size)

    def pushed(signs: Array) -> Array:
        return np.vstack([x[signs >= 0], -x[signs <= 0]])

    if others > 1 and size == others * len(columns):
        identity = np.eye(others + 1)
        for coding in (identity[:, 1:], identity[:, :-1]):  # by reference outcome
            yield np.tile(columns, others), partial(against_the_others, coding, False)
            yield columns.repeat(others), partial(against_the_others, coding, True)
    if ((y >= 0) & (y <= 1)).all():
        signs = 1.0 * (y == 1) - (y == 0)
    else:
        signs = -1.0 * (y == 0) * bool((y >= 0).all())
    if signs.any():
        yield columns, partial(pushed, signs)
    if (signs > 0).any() and (signs < 0).any():  # under a log link only the zeros can be reached
        yield columns, partial(pushed, np.minimum(signs, 0.0))


def _never_falls(local: LocalApproximation, direction: Array, certain: bool) -> bool:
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
            if falls is None or not value(_FAR[0] * falls) >= floor:
                return False
            return not (certain and -np.inf < value(_FAINT * falls) < floor)
        # A plainly written log(1 - p) is not finite once p rounds to 1, so look behind instead.
        overflowed = not certain and ((ahead >= floor) | (ahead == -np.inf)).all()
        return bool(overflowed and abs(value(-1.0) - solution.value) < 1e-4 * objective.unit)
