"""Linear constraints on which the likelihood is not defined, though it has a limit there.

`n * log(p)` with n = 0 is NaN at p = 0. Such a row is moved inwards by a distance too short to
matter, and from then on binds like any other.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import FEASIBLE
from cmlstats.problem.constraints._set import magnitudes

_FIRST_OFFSET = 1e-2  # of the way from the edge; each further try is a tenth as far
_NEAR_ENOUGH = 1e-10  # against the row's terms, and in log-likelihood left to gain
_LEAST_SLACK = 1e3 * EPS  # a smaller slack, against the row's terms, cannot be kept up
_SETTLING = 0.6  # differences shrink tenfold under a slope and threefold under a root, never a log
_SPIKE = 0.3  # gained over the last tenfold approach; one observation under a spike gives 1.15
_LARGEST_LOSS = 1e-2  # the log-likelihood to give up where noise hides the rest of the way
_FARTHEST = 1e-4  # an offset, against the row's terms, that can still be called the edge
_LEAVES = 1e-3  # of the slack asked for; less means that other rows block the way in
_MUCH_NEARER = 30.0  # under noise, two approaches may end a factor of ten apart by chance


def rises_without_limit(objective: Objective, point: Point, origin: Point) -> bool:
    """Whether the point is next to an edge under a spike, which differences cannot resolve."""
    space = objective.space
    slack, typical = space.slack(point.z) + space.boundary_offsets, magnitudes(origin.z)
    close = slack <= 2 * space.boundary_offsets + FEASIBLE * (np.abs(space.rows) @ typical)
    if not (close & (slack > 0)).any():
        return False
    terms = np.abs(space.rows) @ np.abs(point.z)
    is_bound = np.count_nonzero(space.rows, axis=1) == 1
    for row in np.flatnonzero(close & (slack > 0) & (is_bound | (space.boundary_offsets > 0))):
        if (inwards := _inwards(space.rows, int(row), np.flatnonzero(close), typical)) is None:
            continue
        farther, nearer = (point.z + k * slack[row] * inwards for k in (9, -0.9))
        # An endless fall is only rounding across another edge.
        if space.contains(farther) and -np.inf < _gain(objective, point, farther) < -_SPIKE:
            at_the_end = slack[row] <= 2 * space.boundary_offsets[row] + _LEAST_SLACK * terms[row]
            if at_the_end or (space.contains(nearer) and _gain(objective, point, nearer) > _SPIKE):
                return True
    return False


def _gain(objective: Objective, point: Point, z: Array) -> float:
    return (objective.at(z).value - point.value) / objective.unit


def _moving(rows: Array, changes: Array, typical: Array) -> Array:
    """The shortest move that changes the rows' slacks by these amounts, as nearly as any can."""
    return typical * np.linalg.lstsq(rows * typical, changes, rcond=None)[0]


def _inwards(rows: Array, row: int, together: Array, typical: Array) -> Array | None:
    """A move that gives this row a slack of 1, and changes the others as little as may be."""
    move = _moving(rows[together], 1.0 * (together == row), typical)
    return move / (rows[row] @ move) if rows[row] @ move > _LEAVES else None


class Edges:
    """Watches which rows a run's steps end on when the likelihood is not finite there."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._hits: Counter[int] = Counter()

    def met(self, origin: Point, move: Array, typical: Array, last_chance: bool = False) -> bool:
        """Note a step that left the domain; true if some row has been moved inwards."""
        space = self.objective.space
        sizes = np.abs(space.rows) @ np.maximum(typical, np.abs(move)) + np.abs(space.offsets)
        landed = np.flatnonzero(space.slack(origin.z + move) <= FEASIBLE * sizes)
        self._hits.update(landed.tolist())
        moved = False
        for row in landed[space.boundary_offsets[landed] == 0]:
            # Overshooting a variance once is usual, and such a row is not worth asking often.
            hits = self._hits[row]
            if last_chance or (hits > 1 and hits & (hits - 1) == 0):
                base = origin.z + (1 - _FIRST_OFFSET) * move
                if boundary_offset := self._boundary_offset(row, landed, base, typical):
                    self.objective.offset_boundary(row, boundary_offset)
                    moved = True
        return moved

    def come_nearer(self, point: Point, typical: Array) -> bool:
        """At the maximum, examine again the edges whose approach was cut short."""
        objective, space = self.objective, self.objective.space
        if not space.boundary_offsets.any():
            return False
        sizes = np.abs(space.rows) @ np.minimum(typical, 1.0) + np.abs(space.offsets)
        touching, moved = np.flatnonzero(space.slack(point.z) <= FEASIBLE * sizes), False
        for row in touching[space.boundary_offsets[touching] > FEASIBLE * sizes[touching]]:
            objective.offset_boundary(row, 0.0)
            found, old = (
                self._boundary_offset(row, touching, point.z, typical),
                space.boundary_offsets[row],
            )
            nearer = 0 < found < old / _MUCH_NEARER
            objective.offset_boundary(row, found if nearer else old)
            moved |= bool(nearer)
        return moved

    def _clearance(self, row: int, base: Array, typical: Array) -> Array:
        """A tiny move off the other rows that `base` is on, where rounding decides what is NaN."""
        space = self.objective.space
        slack = space.slack(base)
        wanted = _LEAST_SLACK * (np.abs(space.rows) @ typical + np.abs(space.offsets))
        lifted = (slack < wanted) & (space.boundary_offsets == 0) & (np.arange(len(slack)) != row)
        if not lifted.any():
            return np.zeros(len(base))
        together = np.append(np.flatnonzero(slack < wanted), row)
        return _moving(space.rows[together], (wanted * lifted)[together], typical)

    def _boundary_offset(self, row: int, landed: Array, base: Array, typical: Array) -> float:
        """The slack at which the likelihood has reached its limit; 0 if none, or no need."""
        objective, space = self.objective, self.objective.space
        normal, slack = space.rows[row], space.slack(base)[row]
        if (inwards := _inwards(space.rows, row, landed, typical)) is None:
            return 0.0
        base = base + self._clearance(row, base, typical)
        edge = space.settle(base - slack * inwards, base)
        if edge is None:
            return 0.0
        terms = np.abs(normal) @ np.abs(edge) + abs(space.offsets[row])
        size = max(
            np.abs(normal) @ np.minimum(typical, 1.0), terms
        )  # a diverging parameter is no measure

        def value(slack: float) -> float:
            z = space.nearest(edge + slack * inwards, typical)
            return -np.inf if z is None else objective.at(z).value

        if value(-4 * EPS * terms) > -np.inf:  # as far out as rounding carries a step
            return 0.0
        slack = np.clip(slack, _FIRST_OFFSET * size / 10, _FIRST_OFFSET * size)
        latest, gap = value(slack), np.inf
        while np.isfinite(latest) and slack / 10 > _LEAST_SLACK * terms:
            nearer = value(slack / 10)
            level = _NEAR_ENOUGH * objective.unit + 100 * EPS * abs(latest)
            level += 5 * objective.noise_level
            if not abs(nearer - latest) < _SETTLING * gap + level:
                break
            slack, latest, gap = slack / 10, nearer, abs(nearer - latest)
            if gap < level and slack < _NEAR_ENOUGH * size:
                break
        return slack if gap < _LARGEST_LOSS * objective.unit and slack < _FARTHEST * size else 0.0
