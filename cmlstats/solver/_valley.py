"""Follow a narrow curved valley in long strides, where straight steps can only creep.

Each stride extrapolates the path so far, holds the parameter that moves most, and climbs back
to the floor in the others.
"""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._objective import Point
from cmlstats.solver._probe import best_with_one_held
from cmlstats.solver._sqp import SQP

_MOST_STRIDES, _MOST_MISSES = 30, 2
_CLIMB_BACK = 6  # Newton steps; a stride that needs more was too long
_FLOOR = 1e-2  # standard errors: how close to the floor is close enough


class Valley:
    """A detour for Newton steps that keep to one direction and come no closer to the top."""

    arrives = False

    def __init__(self) -> None:
        self._rest = self._waited = 0

    def __call__(self, sqp: SQP) -> Point | None:
        self._waited += 1
        if len(sqp.point.nonlinear) or self._waited < self._rest or not sqp.pace.creeps:
            return None
        reached = _follow(sqp, sqp.pace.path[-7::3])
        if reached is None:  # a vain try cost as much as several steps
            self._rest, self._waited = 2 * self._rest + 6, 0
        return reached


def _follow(sqp: SQP, path: list[Array]) -> Point | None:
    assert sqp.proposal is not None
    objective, typical = sqp.objective, sqp.proposal[0].typical
    before, after = np.diff(path, axis=0) / typical
    leader = int(np.abs(after).argmax())
    if not before @ after > 0.9 * np.linalg.norm(before) * np.linalg.norm(after) > 0:
        return None
    if not before[leader] * after[leader] > 0:
        return None
    best, growth, misses = sqp.point, 2.0, 0
    for _ in range(_MOST_STRIDES):
        if misses > _MOST_MISSES or sqp.run.limit(objective) is not None:
            break
        guesses = [objective.space.nearest(z, typical) for z in _ahead(path[-3:], leader, growth)]
        points = [objective.at(z) for z in guesses if z is not None]
        z = max(points, key=lambda point: point.value, default=best).z
        reached = None
        if (z[leader] - best.z[leader]) * after[leader] > 0:
            reached = best_with_one_held(sqp, z, leader, typical, _FLOOR, _CLIMB_BACK)
        if reached is None or not reached[0].value > best.value + objective.noise(best, 100):
            growth, misses = growth / 4, misses + 1
            continue
        best = objective.at(reached[0].params[objective.space.free])
        path, growth = [*path, best.z], 2.0 if reached[1] else 1.0
    return None if best is sqp.point else best


def _ahead(path: list[Array], leader: int, growth: float) -> list[Array]:
    """A parabola through three points, in the parameters and in their logarithms.

    The second suits parameters that grow by factors, as scales and rates do.
    """
    points, guesses = np.array(path), []
    for logged in (np.zeros(len(path[0]), dtype=bool), (points * points[-1] > 0).all(axis=0)):
        seen = np.where(logged, np.log(np.abs(points)), points)
        times = (seen[:, leader] - seen[-1, leader]) / (seen[-1, leader] - seen[-2, leader])
        if np.isfinite(times).all() and times[0] < -1:
            guess = np.vander([growth], 3)[0] @ np.linalg.solve(np.vander(times, 3), seen)
            guesses.append(np.where(logged, np.sign(points[-1]) * np.exp(guess), guess))
    return [guess for guess in guesses if np.isfinite(guess).all()]
