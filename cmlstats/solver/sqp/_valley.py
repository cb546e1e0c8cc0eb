"""Follow a narrow curved valley in long strides, where straight steps gain little.

Each stride extrapolates the path so far, holds the parameter that moves most, and returns
to the floor in the others.
"""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._point import Point
from cmlstats.solver.sqp._iteration import SQP, Strategy
from cmlstats.solver.sqp._pace import WINDOW
from cmlstats.solver.verdict._probe import best_with_one_held

_MOST_STRIDES = 40
_LEAST_GAIN = 1e-8  # a valley that offers less has levelled off
_MOST_LOG_CHANGE = (
    5.0  # the most by which a stride changes a logarithm, lest a diverging parameter overflow
)
_ALIGNED = 0.9  # the cosine between moves that keep to one direction
_MOST_GROWTH, _ARRIVED = 4.0, 0.3  # the next stride, and the way left, against the last stride
_MOST_LOSS = 10.0  # the log-likelihood that a stride may lose, and few steps regain
_MOST_LOOKS, _SHORTER = 6, 1.7  # each at a shorter stride, down to a fourteenth of the first
# A stride lands near the floor, so a few steps reach it.
_WAY_BACK, _CHEAP_WAY_BACK = Strategy("newton", maxiter=5), Strategy("bhhh", maxiter=10)
_FLOOR = 1e-2  # standard errors: how close to the floor is close enough


class Valley:
    """A recovery step for when Newton's steps keep to one direction and make little progress."""

    arrives = False

    def __init__(self) -> None:
        self._rest = self._waited = 0

    def __call__(self, sqp: SQP) -> Point | None:
        self._waited += 1
        if len(sqp.point.nonlinear) or self._waited < self._rest or not sqp.progress.is_slow:
            return None
        reached = _follow(sqp, sqp.progress.path[-WINDOW - 1 :: WINDOW // 2])
        if reached is None:  # a vain try cost as much as several steps
            self._rest, self._waited = 2 * self._rest + WINDOW, 0
        return reached


def _follow(sqp: SQP, path: list[Array]) -> Point | None:
    assert sqp.proposal is not None
    objective, model = sqp.objective, sqp.proposal[0]
    before, after = np.diff(path, axis=0) / model.typical
    leader = int(np.abs(after * model.typical / model.scale).argmax())
    if not before @ after > _ALIGNED * np.linalg.norm(before) * np.linalg.norm(after) > 0:
        return None
    if not before[leader] * after[leader] > 0:
        return None
    rows = objective.has_many_terms and not objective.likelihood.order
    floor = min(_FLOOR, sqp.progress.distances[-1] / 3)
    cheap = rows and floor == _FLOOR
    back = _CHEAP_WAY_BACK if cheap else _WAY_BACK
    best, values = sqp.point, [sqp.point.value]
    for _ in range(_MOST_STRIDES):
        maximum = (
            _distance_to_maximum(np.array(path[-3:])[:, leader], values[-3:])
            if len(values) > 3
            else np.inf
        )
        guess = _longest_step(sqp, path[-3:], leader, min(maximum, _MOST_GROWTH), best.value)
        if guess is None or sqp.tracker.limit(objective) is not None:
            break
        reached = best_with_one_held(sqp, guess.z, leader, model.typical, back, floor)
        least = _LEAST_GAIN * objective.unit + objective.noise(best, 100)
        if reached is None or not reached[0].value > best.value + least:
            break
        best = objective.at(reached[0].params[objective.space.free])
        path, values = [*path, best.z], [*values, best.value]
        if maximum < _ARRIVED:
            break
    return None if best is sqp.point else best


def _distance_to_maximum(places: Array, values: list[float]) -> float:
    """How far ahead, in lengths of the last stride, the floor's parabola is highest."""
    bend, slope, _ = np.linalg.solve(np.vander(_times(places), 3), values)
    return -slope / (2 * bend) if bend < 0 else np.inf


def _times(places: Array) -> Array:
    return (places - places[-1]) / (places[-1] - places[-2])


def _longest_step(
    sqp: SQP, path: list[Array], leader: int, growth: float, level: float
) -> Point | None:
    """The longest stride that lands near the floor; each look costs only three evaluations."""
    assert sqp.proposal is not None
    objective, typical = sqp.objective, sqp.proposal[0].typical
    for _ in range(_MOST_LOOKS):
        guesses = [objective.space.nearest(z, typical) for z in _ahead(path, leader, growth)]
        points = [objective.at(z) for z in guesses if z is not None]
        best = max(points, key=lambda point: point.value, default=None)
        if best is not None and best.value > level - _MOST_LOSS * objective.unit:
            return best if best.z[leader] != path[-1][leader] else None
        growth /= _SHORTER
    return None


def _ahead(path: list[Array], leader: int, growth: float) -> list[Array]:
    """A parabola through three points, in the parameters and in their logarithms.

    Logarithms suit parameters that grow by factors, as scales do. The leader is tried both ways.
    """
    points, guesses = np.array(path), []
    signed = (points * points[-1] > 0).all(axis=0)
    for logged in (signed & False, signed & (np.arange(len(signed)) != leader), signed):
        seen = np.where(logged, np.log(np.abs(points)), points)
        times = _times(seen[:, leader])
        if np.isfinite(times).all() and times[0] < -1:
            guess = np.vander([growth], 3)[0] @ np.linalg.solve(np.vander(times, 3), seen)
            if (
                np.isfinite(guess).all()
                and (np.abs(guess - seen[-1])[logged] < _MOST_LOG_CHANGE).all()
            ):
                guesses.append(np.where(logged, np.sign(points[-1]) * np.exp(guess), guess))
    return guesses
