"""Sets of linear constraints, and Euclidean projection on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import row_norms, solve_qp

TIGHT = 1e-6  # standard errors: a slack, or a singular value of unit rows, that counts as zero
_ROOM = 1e-4  # a row that cannot have this much slack is forced to bind
_MOST_PIVOTED = 30  # rows; with more, one program at a time is faster than batches of systems
_BATCH_CELLS = 1_000_000
_PIVOTS = 12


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
            kept = singular > TIGHT
            span, level = right[kept].T, -(values @ left[:, kept]) / singular[kept]
            misses = np.abs(ties @ span @ level + values)
            offsets, rows = offsets + rows @ span @ level, rows - rows @ span @ span.T
        norms = np.linalg.norm(rows, axis=1)
        free = norms > TIGHT
        worst = max(misses.max(initial=0.0), -offsets[~free].min(initial=0.0))
        consistent = bool(worst <= TIGHT * (1 + np.abs(values).max(initial=0.0)))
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
            parts = np.array_split(left, 1 + len(left) * len(rows) ** 2 // _BATCH_CELLS)
            pivoted = np.concatenate([_by_pivoting(rows @ rows.T, values[each]) for each in parts])
            found[left] += np.nan_to_num(pivoted)
            left = left[np.isnan(pivoted)]
        while len(left):
            first, left = left[0], left[1:]
            move = _shortest_move(rows, values[first])
            found[first] += np.inf if move is None else move @ move
            if move is not None:  # many other points have their nearest on the same face
                lengths = _onto_face(
                    rows, np.abs(values[first] + rows @ move) <= TIGHT, values[left]
                )
                found[left] += np.nan_to_num(lengths)
                left = left[np.isnan(lengths)]
        return found

    def forced(self) -> Array:
        """The rows that hold with equality all over the set, which must not be empty."""
        slack = self.slack(np.asarray(self.project()))
        unsure = (slack <= _ROOM) & self.varies & ~self.equality
        constant = np.linalg.norm(self.rows - self.rows @ self.span @ self.span.T, axis=1) <= TIGHT
        forced = self.equality | (unsure & constant & (slack <= TIGHT * (1 + np.abs(self.offsets))))
        unsure &= ~constant

        def leaves_room(rows: Array) -> bool:
            return replace(self, offsets=self.offsets - _ROOM * rows).project() is not None

        if unsure.any() and not leaves_room(unsure):
            for row in np.flatnonzero(unsure):
                forced[row] = not leaves_room(np.arange(len(self)) == row)
        return forced & self.varies


def _onto_face(rows: Array, face: Array, values: Array) -> Array:
    """Squared distances to the face where these rows bind; NaN where it is not the nearest."""
    pulls = -values[:, face] @ np.linalg.pinv(rows[face] @ rows[face].T, 1e-10, hermitian=True)
    moves = pulls @ rows[face]
    slack = values + moves @ rows.T
    nearest = (pulls >= 0).all(axis=1) & (slack >= -1e-10).all(axis=1)
    nearest &= (slack[:, face] <= 1e-10).all(axis=1)
    return np.where(nearest, (moves * moves).sum(axis=1), np.nan)


def _shortest_move(rows: Array, values: Array) -> Array | None:
    """The shortest d with values + rows @ d >= 0."""
    size = rows.shape[1]
    if values.min(initial=0.0) >= 0:
        return np.zeros(size)
    inequality = np.zeros(len(rows), dtype=bool)
    # Rounding can empty a set that is a single face, as at the end of a parameter's range.
    for allowance in (0.0, 0.1 * TIGHT):
        found = solve_qp(np.eye(size), np.zeros(size), rows, values + allowance, inequality)
        if found is not None:
            return found[0]
    return None


def _by_pivoting(gram: Array, values: Array) -> Array:
    """Squared lengths of the shortest moves, by block principal pivoting; NaN where it cycles."""
    found, left = np.full(len(values), np.nan), np.arange(len(values))
    active, identity = values < 0, np.eye(len(gram))
    for _ in range(_PIVOTS):
        systems = np.where(active[:, :, None] & active[:, None], gram + 1e-12 * identity, identity)
        pulls = np.linalg.solve(systems, (-values * active)[..., None])[..., 0]
        slack = values + pulls @ gram
        wrong = np.where(active, pulls, slack) < -1e-9
        done = ~wrong.any(axis=1)
        sound = done & (np.abs(slack * active) < 1e-7).all(axis=1)  # dependent rows may conflict
        found[left[sound]] = -(pulls * values)[sound].sum(axis=1)
        left, values, active = left[~done], values[~done], (active ^ wrong)[~done]
        if not len(left):
            break
    return found
