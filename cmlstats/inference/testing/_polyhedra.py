"""Sets of linear constraints, and Euclidean projection on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import independent_rows, irredundant, row_norms, solve_qp
from cmlstats.problem._tolerances import ACTIVE

ZERO_LENGTH = 1e-6  # a singular value of unit rows, or a part of one of them, that counts as zero
_ROOM = 1e-4  # a row that cannot have this much slack is forced to bind
_MOST_PIVOTED = 30  # rows; with more, one program at a time is faster than batches of systems
_BATCH_CELLS = 1_000_000
_PIVOTS = 12
_PARALLEL = 1e-13  # the squared sine of an angle that counts as zero


class _Reduced(NamedTuple):
    """The equalities as `span' u = level`, and unit inequalities within them."""

    span: Array
    level: Array
    rows: Array
    offsets: Array
    consistent: bool


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The points u with ``rows @ u + offsets >= 0``, or ``= 0`` where `equality`.

    Rows have length 1, so that a slack is a distance. A row of zeros restricts nothing.
    """

    rows: Array
    offsets: Array
    equality: Array

    @classmethod
    def of(cls, rows: Array, offsets: Array, equality: Array) -> Polyhedron:
        norms = row_norms(rows)
        offsets = np.where(rows.any(axis=1), offsets / norms, 0.0)
        return cls(rows / norms[:, None], offsets, equality)

    def __len__(self) -> int:
        return len(self.rows)

    def __and__(self, other: Polyhedron) -> Polyhedron:
        parts = ("rows", "offsets", "equality")
        return Polyhedron(*(np.concatenate([getattr(self, p), getattr(other, p)]) for p in parts))

    def select(self, keep: Array) -> Polyhedron:
        return Polyhedron(self.rows[keep], self.offsets[keep], self.equality[keep])

    def binding(self, rows: Array) -> Polyhedron:
        """The face on which these rows, too, hold with equality."""
        return replace(self, equality=self.equality | rows)

    @property
    def varies(self) -> Array:
        return np.asarray(self.rows.any(axis=1))

    def slack(self, point: Array) -> Array:
        return point @ self.rows.T + self.offsets

    @cached_property
    def _reduced(self) -> _Reduced:
        ties, values = self.rows[self.equality], self.offsets[self.equality]
        rows, offsets = self.rows[~self.equality], self.offsets[~self.equality]
        span, level, misses = np.zeros((self.rows.shape[1], 0)), np.zeros(0), np.zeros(0)
        if ties.size:
            left, singular, right = np.linalg.svd(ties, full_matrices=False)
            kept = singular > ZERO_LENGTH
            span, level = right[kept].T, -(values @ left[:, kept]) / singular[kept]
            misses = np.abs(ties @ span @ level + values)
            offsets, rows = offsets + rows @ span @ level, rows - rows @ span @ span.T
        norms = np.linalg.norm(rows, axis=1)
        free = norms > ZERO_LENGTH
        worst = max(misses.max(initial=0.0), -offsets[~free].min(initial=0.0))
        consistent = bool(worst <= ACTIVE * (1 + np.abs(values).max(initial=0.0)))
        return _Reduced(
            span, level, rows[free] / norms[free, None], offsets[free] / norms[free], consistent
        )

    @property
    def span(self) -> Array:
        """Orthonormal columns that span the equalities' rows."""
        return self._reduced.span

    def project(self, point: Array | None = None) -> Array | None:
        """The nearest point to `point`, by default to the origin; None if the set is empty."""
        span, level, rows, offsets, consistent = self._reduced
        point = np.zeros(self.rows.shape[1]) if point is None else point
        move = _shortest_move(rows, rows @ point + offsets) if consistent else None
        return None if move is None else point + span @ (level - point @ span) + move

    def distance(self, point: Array | None = None) -> float:
        """The squared distance from `point`, by default from the origin."""
        nearest = self.project(point)
        if nearest is None:
            return np.inf
        move = nearest if point is None else nearest - point
        return float(move @ move)

    def distances(self, points: Array) -> Array:
        """The squared distance from each of many points."""
        span, level, rows, offsets, consistent = self._reduced
        found = ((points @ span - level) ** 2).sum(axis=1) + (0.0 if consistent else np.inf)
        values = points @ rows.T + offsets
        left = np.flatnonzero((values < 0).any(axis=1))
        if len(left) > 1 and len(rows) <= min(_MOST_PIVOTED, 2 * rows.shape[1]):
            multipliers = _by_pivoting(rows @ rows.T, values[left], values[left] < 0)
            pivoted = -(multipliers * values[left]).sum(axis=1)
            found[left] += np.nan_to_num(pivoted)
            left = left[np.isnan(pivoted)]
        while len(left):
            first, left = left[0], left[1:]
            move = _shortest_move(rows, values[first])
            found[first] += np.inf if move is None else move @ move
            if move is not None:  # many other points have their nearest on the same face
                lengths = _onto_face(
                    rows, np.abs(values[first] + rows @ move) <= ACTIVE, values[left]
                )
                found[left] += np.nan_to_num(lengths)
                left = left[np.isnan(lengths)]
        return found

    def multipliers(
        self, values: Array, across: Array | None = None, likely: Array | None = None
    ) -> Array:
        """For many points with these slacks, the multipliers of the shortest move into the set.

        The set has only inequalities. A point may be held to a hyperplane of its own, whose unit
        normal has the inner products `across` with the rows. NaN where there is no such move.
        `likely` marks the rows that probably bind.
        """
        if len(self) <= 1:
            room = 1.0 if across is None else 1 - across**2
            multipliers = np.maximum(-values, 0.0) / np.maximum(room, _PARALLEL)
            return np.where(room > _PARALLEL, multipliers, np.where(values < -1e-9, np.nan, 0.0))
        multipliers = np.zeros(values.shape)
        left = np.flatnonzero((values < 0).any(axis=1))
        if len(self) <= 2 * self.rows.shape[1]:
            start = values[left] < 0 if likely is None else likely[left]
            held = None if across is None else across[left]
            multipliers[left] = _by_pivoting(self.gram, values[left], start, held)
            left = left[np.isnan(multipliers[left, 0])]
        for k in left:
            rows = self.rows
            if across is not None:
                inside = self._inverse @ across[k]
                normal = np.append(inside, np.sqrt(max(1 - inside @ inside, 0.0)))
                rows = np.pad(rows, ((0, 0), (0, 1))) - np.outer(across[k], normal)
            movable = (rows * rows).sum(axis=1) > _PARALLEL
            found = _nearest(rows[movable], values[k, movable])
            multipliers[k] = np.nan
            if found is not None and (values[k, ~movable] >= -1e-9).all():
                multipliers[k, movable], multipliers[k, ~movable] = found[1], 0.0
        return multipliers

    @cached_property
    def gram(self) -> Array:
        return self.rows @ self.rows.T

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.rows)

    def needed(self) -> Array:
        """Inequalities that describe the same set, none of which follows from the others."""
        needed = self.varies.copy()
        if len(self) < 2 or len(independent_rows(self.rows[needed], ZERO_LENGTH)) == needed.sum():
            return needed

        def is_implied(k: int, others: Array) -> bool:
            rows = np.vstack([self.rows[others], -self.rows[k]])
            beyond = np.append(self.offsets[others], -self.offsets[k] - 10 * ACTIVE)
            return _nearest(rows, beyond) is None

        return irredundant(needed, is_implied)

    def forced(self) -> Array:
        """The rows that hold with equality all over the set, which must not be empty."""
        slack = self.slack(np.asarray(self.project()))
        unsure = (slack <= _ROOM) & self.varies & ~self.equality
        constant = (
            np.linalg.norm(self.rows - self.rows @ self.span @ self.span.T, axis=1) <= ZERO_LENGTH
        )
        forced = self.equality | (
            unsure & constant & (slack <= ACTIVE * (1 + np.abs(self.offsets)))
        )
        unsure &= ~constant

        def leaves_room(rows: Array) -> bool:
            return replace(self, offsets=self.offsets - _ROOM * rows).project() is not None

        if unsure.any() and not leaves_room(unsure):
            for row in np.flatnonzero(unsure):
                forced[row] = not leaves_room(np.arange(len(self)) == row)
        return forced & self.varies


def _onto_face(rows: Array, face: Array, values: Array) -> Array:
    """Squared distances to the face where these rows bind; NaN where it is not the nearest."""
    multipliers = -values[:, face] @ np.linalg.pinv(
        rows[face] @ rows[face].T, 1e-10, hermitian=True
    )
    moves = multipliers @ rows[face]
    slack = values + moves @ rows.T
    nearest = (multipliers >= 0).all(axis=1) & (slack >= -1e-10).all(axis=1)
    nearest &= (slack[:, face] <= 1e-10).all(axis=1)
    return np.where(nearest, (moves * moves).sum(axis=1), np.nan)


def _shortest_move(rows: Array, values: Array) -> Array | None:
    """The shortest d with values + rows @ d >= 0."""
    found = _nearest(rows, values)
    return None if found is None else found[0]


def _nearest(rows: Array, values: Array) -> tuple[Array, Array] | None:
    """The same move, and the rows' multipliers."""
    size = rows.shape[1]
    if values.min(initial=0.0) >= 0:
        return np.zeros(size), np.zeros(len(rows))
    inequality = np.zeros(len(rows), dtype=bool)
    # Rounding can empty a set that is a single face, as at the end of a parameter's range.
    for allowance in (0.0, 0.1 * ACTIVE):
        found = solve_qp(np.eye(size), np.zeros(size), rows, values + allowance, inequality)
        if found is not None:
            return found
    return None


def _by_pivoting(gram: Array, values: Array, active: Array, across: Array | None = None) -> Array:
    """The multipliers of the shortest moves, by block principal pivoting; NaN where it cycles."""
    found, size = np.full(values.shape, np.nan), max(_BATCH_CELLS // max(gram.size, 1), 1)
    across = np.zeros(values.shape) if across is None else across
    for first in range(0, len(values), size):
        left = np.arange(first, min(first + size, len(values)))
        held = active[left]
        for _ in range(_PIVOTS):
            tilt, start = across[left], values[left]
            multipliers = _on_faces(gram, tilt * held, start, held)
            slack = (
                start + multipliers @ gram - tilt * (tilt * multipliers).sum(axis=1, keepdims=True)
            )
            wrong = np.where(held, multipliers, slack) < -1e-9
            done = ~wrong.any(axis=1)
            # Dependent rows may conflict.
            sound = done & (np.abs(slack * held) < 1e-7).all(axis=1)
            found[left[sound]] = multipliers[sound]
            left, held = left[~done], (held ^ wrong)[~done]
            if not len(left):
                break
    return found


def _on_faces(gram: Array, tilt: Array, values: Array, held: Array) -> Array:
    """The multipliers that bring each point's `held` rows to zero."""
    used, multipliers = np.flatnonzero(held.any(axis=0)), np.zeros(values.shape)
    held, tilt, diagonal = held[:, used], tilt[:, used], np.arange(len(used))
    systems = gram[np.ix_(used, used)] * (held[:, :, None] & held[:, None])
    systems -= tilt[:, :, None] * tilt[:, None]
    systems[:, diagonal, diagonal] += np.where(held, 1e-13, 1.0)
    multipliers[:, used] = np.linalg.solve(systems, (-values[:, used] * held)[..., None])[..., 0]
    return multipliers
