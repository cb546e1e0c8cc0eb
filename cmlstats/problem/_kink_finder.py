"""Find a kink, as of `abs` or `max`, from values alone: where it is, and which way it faces."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.derivatives._stencil import dual_basis, feasible_stencil

_BEND = 2e-5  # the second difference to look at: above the Hessian's, and too low for two kinks
_SHARE = 0.1  # of it that a change of slope, or a jump, must explain
_NEGLIGIBLE = 2e-3  # a normal's entries below this share are errors of differencing
_SIDE = np.array([1.0, 2.0, 3.0])


class Crossing(NamedTuple):
    """What a line through a point crosses. A jump has no `z`."""

    z: Array | None
    step: Array  # along the line, long enough to clear the kink
    bend: float  # the second difference over that step, or the size of the jump
    curved: bool  # whether the pieces on either side are


def sized(measure: Callable[[float], float], wanted: float, longest: float) -> float | None:
    """A stretch at which a measure that grows like its first or second power is about `wanted`."""
    stretch = min(1.0, longest)
    for _ in range(12):
        found = measure(stretch)
        ratio = abs(found) / wanted if np.isfinite(found) else 100.0
        if 0.4 < ratio < 2.5 or (ratio < 1 and stretch == longest):
            return stretch
        stretch = min(stretch / np.clip(ratio, 1e-4, 1e4) ** 0.7, longest)
    return None


def bend_over(objective: Objective, point: Point, step: Array, stretch: float = 1.0) -> float:
    """Minus the second difference."""
    return 2 * point.value - sum(
        objective.at(point.z + k * step).value for k in (stretch, -stretch)
    )


def room_both_ways(objective: Objective, z: Array, step: Array) -> float:
    return float(objective.space.room(z, np.column_stack([step, -step])).min())


def crossing(objective: Objective, point: Point, direction: Array) -> Crossing | None:
    """Fit a parabola on each side of the point, and see how the two meet."""
    room = room_both_ways(objective, point.z, direction) / 4
    wanted = max(_BEND * objective.unit, 1e3 * objective.noise(point))
    if not (room > 0 and direction.any()):
        return None
    stretch = sized(partial(bend_over, objective, point, direction), wanted, room)
    # A jump's second difference does not shrink with the step, and a kink's does.
    step = (min(1.0, room) if stretch is None else stretch) * direction
    ahead, behind = (
        np.array([objective.at(point.z + k * step).value - point.value for k in side])
        for side in (_SIDE, -_SIDE)
    )
    if not np.isfinite(ahead + behind).all():
        return None
    right, left = np.polyfit(_SIDE, ahead, 2), np.polyfit(-_SIDE, behind, 2)
    bend, turn, gap = abs(ahead[0] + behind[0]), left[1] - right[1], right[2] - left[2]
    least = max(_SHARE * bend, 20 * objective.noise(point))
    curved = min(abs(right[0]), abs(left[0])) > objective.noise(point, 10)
    if stretch is not None and turn > least and abs(gap) < turn:
        return Crossing(point.z + gap / turn * step, step, turn, curved)
    if abs(gap) > max(least, 10 * abs(turn)):
        return Crossing(None, step, abs(gap), curved)
    return None


def normal_of(objective: Objective, found: Crossing, typical: Array) -> Array | None:
    """The change of the gradient across a kink, from steps too short to cross it themselves."""
    assert found.z is not None
    z, centre = found.z, objective.at(found.z)
    stencil = feasible_stencil(objective.space, z, np.diag(1e-6 * typical), 2.0)

    def shortened(step: Array, two_sided: bool) -> Array:
        def change(k: float) -> float:
            signs = (1, -1) if two_sided else (1,)
            return max(abs(objective.at(z + s * k * step).value - centre.value) for s in signs)

        room = room_both_ways(objective, z, step) if two_sided else objective.space.room(z, step)
        return step * (sized(change, found.bend / 30, min(float(room) / 4, 1e3)) or 1e-3)

    steps = np.column_stack(list(map(shortened, stencil.steps.T, stencil.two_sided)))

    def slopes(k: int) -> Array:
        base = z + k * found.step
        return np.array([objective.at(base + step).value for step in steps.T]) - (
            objective.at(base).value
        )

    # Each side's slopes are carried back to the kink, which takes the smooth curvature out.
    turns = 2 * (slopes(-1) - slopes(1)) - (slopes(-2) - slopes(2))
    if not (np.isfinite(turns).all() and turns.any()):
        return None
    normal = turns @ dual_basis(steps)
    weights = np.abs(normal) * np.abs(steps).max(axis=1)
    lost = weights < _NEGLIGIBLE * weights.max() + 5 * objective.noise(centre)
    normal = np.where(lost, 0.0, normal)
    return normal if 0.5 < normal @ found.step / found.bend < 2 else None
