"""Tell from a run's last iterations that it has arrived, or is getting nowhere."""

from __future__ import annotations

from bisect import bisect
from itertools import pairwise

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._point import Point

_IDLE_NEWTON, _IDLE_OTHER = 2, 10  # steps that may fail to shorten once the gains are rounding
WINDOW = 6  # iterations in which a sound method halves the distance, or quarters its gains
_STALLS = ((8, 1e-7), (40, 1e-4))  # iterations, and a gain over them that would change no test
_HELD_UP = 1e-2  # in log-likelihood; a kink that allows more is being passed
_SHORTER, _MUCH_SHORTER = 0.8, 0.2  # a step against earlier ones: progress, and Newton's own rate
_MANY_HESSIANS, _SMALL_GAIN = 100, 1.5  # calls that gain less are following a ridge without an end
_NEARLY_THERE = 5e-3  # standard errors, from where the last steps are worth taking


class StallDetector:
    """The points, and the steps proposed there in standard errors, since the method began."""

    def __init__(self) -> None:
        self.distances: list[float] = []
        self.path: list[Array] = []
        self._values: list[float] = []
        self._idle = self._kinked = 0

    def note(self, point: Point, distance: float, local: float) -> None:
        slowed = self.distances and local > distance > _SHORTER * min(self.distances)
        self._idle = self._idle + 1 if slowed else 0
        self._kinked = self._kinked + 1 if point.kinks else 0
        self.distances.append(distance)
        self.path.append(point.z)
        self._values.append(point.value)

    def is_idle(self, newton: bool) -> bool:
        return self._idle > (_IDLE_NEWTON if newton else _IDLE_OTHER)

    @property
    def is_slow(self) -> bool:
        """Whether the maximum is coming no nearer, by the steps proposed or by the gains made."""
        if len(self._values) <= WINDOW:
            return False
        earlier, later = np.diff(self._values[-WINDOW - 1 :: WINDOW // 2])
        recent = self.distances[-WINDOW - 1 :]
        return bool(later > earlier / 4 > 0 and max(recent[-3:]) > min(recent[:3]) / 2)

    @property
    def is_linear(self) -> bool:
        """Whether each step is a steady share of the last, as on the way to a flat maximum."""
        recent = self.distances[-3:]
        return len(recent) == 3 and all(_MUCH_SHORTER * a < b < a for a, b in pairwise(recent))

    def stalls(self, unit: float, noise: float) -> bool:
        """Whether Newton's method sits on a kink, or neither gains nor closes in."""
        if self._kinked > 1 and self._values[-1] - self._values[-2] < _HELD_UP * unit:
            return True
        return any(
            len(self._values) > count
            and np.ptp(self._values[-count - 1 :]) < gain * unit + noise
            and not self.distances[-1] < min(self.distances[:-count]) / 10
            for count, gain in _STALLS
        )


class EvaluationBudget:
    """What a run without derivatives gains for its calls, restarts included."""

    def __init__(self, size: int) -> None:
        self._window = _MANY_HESSIANS * size * (size + 3)
        self._calls: list[int] = []
        self._values: list[float] = []

    def is_spent(self, calls: int, value: float, distance: float, unit: float) -> bool:
        self._calls.append(calls)
        self._values.append(value)
        earlier = bisect(self._calls, calls - self._window) - 1
        small_gain = earlier >= 0 and value - self._values[earlier] < _SMALL_GAIN * unit
        return small_gain and distance > _NEARLY_THERE
