"""Measure the noise in a likelihood's values, which sets how far any difference can be trusted.

As in Moré and Wild (2011), "Estimating computational noise", noise is what is left of values
along a short line once polynomials stop explaining more. Our points are unevenly spaced, so
that rounded values cannot fall into step with them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmlstats._types import Array
from cmlstats.problem.constraints._set import Space
from cmlstats.problem.derivatives._stencil import feasible_stencil, uneven_shares

# All of these are in units of log-likelihood.
NOTICEABLE = 1e-8  # less than this changes no digit that a summary prints
TOLERABLE = 3e-3  # steps that rise above more are too long to measure curvature at a point
NARROW, WIDE = 1e-3, 0.3  # the change along a line: too short to hold many kinks; about one error

_SHORTEST, _LONGEST = 1e-6, 0.3  # a line's length, against the parameters' sizes
_FINEST = 1e-8  # of the shortest line, which leaves the parameters two digits to differ in
_SCREEN = np.array([0.0, 0.27, 0.59, 1.0])
# A table keeps away from the point itself, which may be on a kink or at the foot of a root.
_TABLE = 0.3 + 0.07 * (np.arange(10) + uneven_shares(10) / 2)
_PLATEAU = 3.0  # two more terms cut a smooth function's residual by more than this
_STEEP = 1e-8  # of the change along a line, what rounding the points themselves may add
_MOST_TABLES = 6  # enough to lengthen a line a thousandfold
_ALIKE = 5.0  # two tables of the same noise differ by less than this

_BROAD = 3.0  # a change in log-likelihood beyond which an oscillation is a maximum in its own right
SAME_LEVEL = 3.0  # measurements of the same noise differ by less than this factor


def residual(nodes: Array, values: Array, degree: int) -> float:
    """The standard deviation of values about a polynomial."""
    powers = np.vander((nodes - nodes.mean()) / np.ptp(nodes), degree + 1)
    changes = values - values[0]
    left = changes - powers @ np.linalg.lstsq(powers, changes, rcond=None)[0]
    return float(np.sqrt(left @ left / (len(nodes) - degree - 1)))


class NoiseEstimator:
    """Lines from `z`, inside the space, on which to measure the noise of `function`.

    Noise below `floor` counts as none.
    """

    def __init__(
        self,
        function: Callable[[Array], float],
        space: Space,
        z: Array,
        value: float,
        sizes: Array,
        floor: float,
        unit: float,
    ) -> None:
        self._function, self._space, self._z = function, space, z
        self._value, self._sizes, self._floor, self._unit = value, sizes, floor, unit
        steps, two_sided, _ = feasible_stencil(space, z, np.diag(_SHORTEST * sizes), 2.0)
        shares = uneven_shares(len(two_sided))
        backwards = np.where(two_sided, -shares, shares[::-1])
        self._lines = [steps @ each / 1.5 / np.sqrt(len(each) or 1) for each in (shares, backwards)]

    def _along(self, move: Array, nodes: Array) -> Array:
        return np.array([self._function(self._z + node * move) for node in nodes])

    def _room(self, line: Array) -> float:
        return min(float(self._space.room(self._z, line)) / 1.1, _LONGEST / _SHORTEST)

    def is_quiet(self) -> bool:
        """A first look, for three evaluations."""
        line = self._lines[0] * min(1.0, self._room(self._lines[0]))
        if not line.any():
            return True
        values = np.append(self._value, self._along(line, _SCREEN[1:]))
        if not np.isfinite(values).all():
            return True
        floor = self._floor + _STEEP * np.ptp(values)
        return bool(np.ptp(values) > 0 and residual(_SCREEN, values, 2) < floor)

    def measure(self, change: float, axis: Array | None = None) -> float | None:
        """The noise's standard deviation, on lines along which the value moves by `change`.

        What shows on one side alone is a kink or a jump, and no noise. `axis` is a direction to
        look in. None means that the lines showed nothing: they were level, or left the domain.
        """
        lines = self._lines
        if axis is not None:
            line = axis * _SHORTEST / np.abs(axis / self._sizes).max()
            lines = [line, -line]
        first = self._on_line(lines[0], change)
        second = self._on_line(lines[1], change) if first != 0 else 0.0
        if first is None or second is None:
            return second if first is None else first
        low, high = sorted((first, second))
        return low if high > _ALIKE * low else float(np.hypot(low, high) / np.sqrt(2))

    def _length(self, line: Array, change: float) -> float:
        """How far to go along the line for the value to move by about `change`."""
        room = self._room(line)
        length = min(1.0, room)

        def moved(length: float) -> float:
            return abs(self._function(self._z + length * line) - self._value)

        while 5 * length < room and moved(5 * length) < change:
            length *= 5
        if 1 < length < room / 2.2 and moved(2.2 * length) < change:
            length *= 2.2
        while _FINEST < length <= 1 and moved(length) > max(100 * change, self._unit):
            length /= 10  # standard errors this small are rare, or the noise is enormous
        return length

    def _on_line(self, line: Array, change: float) -> float | None:
        length, room, retried = self._length(line, change), self._room(line), False
        if room < 1e-3:  # the point is on a constraint that bars this side
            return None
        for _ in range(_MOST_TABLES):
            values = self._along(length * line, _TABLE)
            if not np.isfinite(values).all():
                return None
            distinct = np.unique(values)
            if len(distinct) <= len(values) / 2 and length < room:
                length = min(4 * length, room)  # rounded values: cross more of their steps
                continue
            cubic, quintic = (residual(_TABLE, values, degree) for degree in (3, 5))
            if len(distinct) == 1:
                return None
            if cubic <= self._floor + _STEEP * np.ptp(values):
                break
            if cubic < _PLATEAU * quintic:
                return cubic
            if retried:
                break
            length, retried = 0.6 * length, True  # one table of noise in 200 looks smooth
        return 0.0


@dataclass
class NoiseRecord:
    """`level` is the noise's standard deviation in the total: 0 if it is only rounding."""

    unit: float
    screened: bool
    level: float = 0.0
    rare: float = 0.0  # found only by long lines or as a jump, and so kept as the least level
    suspicions: int = 0
    beside_kink: bool = False  # differences must be shorter, so as not to fall across it

    @property
    def is_noticeable(self) -> bool:
        return self.level > NOTICEABLE * self.unit

    def should_measure_again(self) -> bool:
        """Long steps in a flat direction look like noise too, so measure ever more rarely."""
        self.suspicions += 1
        return self.suspicions & (self.suspicions - 1) == 0

    def measure(self, estimator: NoiseEstimator, change: float, axis: Array | None) -> None:
        old, new = self.level, estimator.measure(change * self.unit, axis)
        if not new and axis is not None:  # on a slope, a line may end within one oscillation
            new = estimator.measure(_BROAD * self.unit, axis)
        if new is None:
            return
        if change > NARROW:
            self.keep(new)
            return
        if self.is_noticeable and new < old / 2:  # too low a figure is the dangerous mistake
            new = max(new, estimator.measure(max(2 * change * self.unit, 30 * old)) or 0.0)
        if old / SAME_LEVEL < new < old * SAME_LEVEL:
            new = float(np.hypot(old, new) / np.sqrt(2))
        self.level = max(new, self.rare)

    def take_over(self, other: NoiseRecord) -> None:
        """Start from what is known of the same likelihood under other constraints."""
        self.screened, self.level, self.rare = True, other.level, other.rare
        self.beside_kink = other.beside_kink

    def keep(self, level: float) -> None:
        self.rare, self.level = max(self.rare, level), max(self.level, level)

    def forget(self) -> None:
        """Before a run from elsewhere, since the noise was measured in one place."""
        if self.level:
            self.rare, self.level, self.screened = 0.0, 0.0, False
