"""A set of constraints, and the region that its linear rows allow, in free coordinates."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import linalg

from cmlstats._errors import InfeasibleError
from cmlstats._types import Array
from cmlstats.problem._linalg import (
    EPS,
    cholesky,
    diagonal_scale,
    equilibrating_scale,
    independent_rows,
    solve_qp,
)
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.constraints._rows import ConstraintRows


class Space:
    """`params = origin + basis @ z`, with `z = params[free]` and `rows @ z + offsets >= 0`.

    Linear equalities are solved for some parameters, so the search, and every finite
    difference, stays on them. `row_index` maps `rows` back to the constraint set.
    """

    def __init__(self, constraints: ConstraintRows) -> None:
        self.constraints = constraints
        size = constraints.size
        self.free, self.origin, self.basis = np.arange(size), np.zeros(size), np.eye(size)
        self.solved, self.solving_rows = np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        equalities = constraints.linear & constraints.equality
        self.has_equalities = bool(equalities.any())
        if self.has_equalities:
            self._eliminate(np.flatnonzero(equalities))
        self.size = len(self.free)
        self._moving = np.flatnonzero(self.basis.any(axis=1))

        rows, offsets = constraints.matrix, constraints.offsets
        rounding = np.abs(offsets)
        if self.has_equalities:
            rounding = rounding + np.abs(rows) @ np.abs(self.origin)
            rows, offsets = rows @ self.basis, offsets + rows @ self.origin
            rows[np.abs(rows) <= 1e-11 * (np.abs(constraints.matrix) @ np.abs(self.basis))] = 0.0
        varies = rows.any(axis=1) & ~constraints.equality
        gap = np.where(constraints.equality, np.abs(offsets), -offsets)
        self._contradictory = bool((constraints.linear & ~varies & (gap > 1e-10 * rounding)).any())
        self.row_index = np.flatnonzero(varies)
        self.rows, self.offsets = rows[varies], offsets[varies]
        self.lower, self.upper = constraints.lower[self.free], constraints.upper[self.free]
        self._stated = self.offsets, self.lower, self.upper
        self.boundary_offsets = np.zeros(
            len(self.rows)
        )  # by how much each row has been moved inwards
        bounded = constraints.bounded[self.row_index]
        self._only_bounds = not self.has_equalities and bool((bounded >= 0).all())

    def _eliminate(self, equalities: Array) -> None:
        constraints = self.constraints
        # Fixed values come first, so that they hold exactly.
        equalities = equalities[np.argsort(constraints.bounded[equalities] < 0, kind="stable")]
        matrix = constraints.matrix[equalities]
        if len(equalities) == 1 and matrix.any():
            kept, solved = [0], np.abs(matrix[0]).argmax(keepdims=True)
        else:
            scaled = matrix * equilibrating_scale(matrix)
            kept = independent_rows(scaled)
            if not kept:
                return
            solved = linalg.qr(scaled[kept], mode="r", pivoting=True)[1][: len(kept)]
        self.solving_rows, self.solved = equalities[kept], solved
        self.free = np.delete(self.free, solved)
        matrix, offsets = matrix[kept], constraints.offsets[self.solving_rows]
        units = np.abs(matrix[:, solved]).max(axis=1, keepdims=True)
        inverse = np.linalg.inv(matrix[:, solved] / units) / units.T
        known = np.column_stack([matrix[:, self.free], offsets])
        solution = -inverse @ known
        solution[np.abs(solution) <= 1e-14 * (np.abs(inverse) @ np.abs(known))] = 0.0
        self.basis = self.basis[:, self.free]
        self.basis[solved], self.origin[solved] = solution[:, :-1], solution[:, -1]
        for row in self.solving_rows[constraints.bounded[self.solving_rows] >= 0]:
            self.basis[constraints.bounded[row]] = 0.0
            self.origin[constraints.bounded[row]] = constraints.limit(row)

    def tightened(self, row: int, boundary_offset: float) -> Space:
        """This space with one inequality moved inwards, by this much from where it was stated."""
        (offsets, lower, upper), other = self._stated, copy.copy(self)
        other.boundary_offsets = np.where(
            np.arange(len(self.rows)) == row, boundary_offset, self.boundary_offsets
        )
        other.offsets = offsets - other.boundary_offsets
        other.lower, other.upper = lower.copy(), upper.copy()
        for i in np.flatnonzero(other.boundary_offsets):
            if np.count_nonzero(self.rows[i]) == 1:
                j = int(np.abs(self.rows[i]).argmax())
                limit = -other.offsets[i] / self.rows[i, j]
                if self.rows[i, j] > 0:
                    other.lower[j] = max(other.lower[j], limit)
                else:
                    other.upper[j] = min(other.upper[j], limit)
        return other

    def without(self, rows: Array) -> Space:
        """This space for moves that keep the marked inequalities, and so need not mind them."""
        other = copy.copy(self)
        other.rows, other.offsets = self.rows[~rows], self.offsets[~rows]
        return other

    def params(self, z: Array) -> Array:
        """The full vector; rounding never carries it past a bound."""
        params = self.origin + self.basis @ z if self.has_equalities else z
        return np.minimum(np.maximum(params, self.constraints.lower), self.constraints.upper)

    def reduce(self, derivative: Array) -> Array:
        """Derivatives along the last axis, with respect to the free coordinates."""
        if not self.has_equalities:
            return derivative
        return derivative[..., self._moving] @ self.basis[self._moving]

    def reduce_matrix(self, hessian: Array) -> Array:
        return self.reduce(self.reduce(hessian).T) if self.has_equalities else hessian

    def embed(self, derivative: Array) -> Array:
        """A full-length derivative that agrees with this one within the equalities."""
        if not self.has_equalities:
            return derivative
        full = np.zeros((*derivative.shape[:-1], self.constraints.size))
        full[..., self.free] = derivative
        return full

    def embed_matrix(self, hessian: Array) -> Array:
        return self.embed(self.embed(hessian).T) if self.has_equalities else hessian

    def slack(self, z: Array) -> Array:
        return self.rows @ z + self.offsets

    def contains(self, z: Array) -> bool:
        """Whether every linear inequality holds, to rounding."""
        slack = self.slack(z)
        if slack.min(initial=0.0) >= 0:
            return True
        rounding = 32 * EPS * (np.abs(self.rows) @ np.abs(z) + np.abs(self.offsets))
        return bool((slack >= -rounding).all())

    def room(self, z: Array, directions: Array, allowance: Array | float = 0.0) -> Array:
        """How many times each direction (a column, or one vector) fits before a constraint.

        `allowance` is how much of each row's change along a direction may be its rounding.
        """
        rates = self.rows @ directions
        leaving = rates < -ROUNDING * (np.abs(self.rows) @ np.abs(directions)) - allowance
        ratios = np.maximum(self.slack(z), 0.0) / np.where(leaving, -rates, 1.0).T
        return np.where(leaving.T, ratios, np.inf).min(axis=-1, initial=np.inf)

    def nearest(
        self, z: Array, scale: Array, metric: Array | None = None, margin: float = 0.0
    ) -> Array | None:
        """The closest point with slacks of `margin` scaled units, or None if there is none."""
        if metric is None and not margin and self._only_bounds:
            clipped = np.minimum(np.maximum(z, self.lower), self.upper)
            return clipped if (self.lower <= self.upper).all() else None
        if not margin and self.contains(z):
            return z
        rows = self.rows * scale
        wanted = margin * np.sqrt((rows * rows).sum(axis=1))
        hessian = np.eye(self.size) if metric is None else metric * scale * scale[:, None]
        inequality = np.zeros(len(rows), dtype=bool)
        for _ in range(4):  # later rounds remove what the first left by rounding
            found = solve_qp(hessian, np.zeros(self.size), rows, self.slack(z) - wanted, inequality)
            if found is None:
                break
            z = np.minimum(np.maximum(z + scale * found[0], self.lower), self.upper)
            if self.contains(z):
                return z
        close = self.slack(z) - wanted >= -1e-13 * (np.abs(self.rows) @ (np.abs(z) + scale))
        return z if close.all() else None

    def settle(self, z: Array, origin: Array) -> Array | None:
        """Undo the rounding in a step from `origin` that was meant to end inside the region."""
        if not np.isfinite(z).all():
            return None
        rounding = ROUNDING * np.abs(z - origin) + 4 * EPS * np.abs(origin)
        z = np.where(z - self.lower <= rounding, self.lower, z)
        z = np.where(self.upper - z <= rounding, self.upper, z)
        if self._only_bounds or self.contains(z):
            return z
        return self.nearest(z, magnitudes(np.maximum(np.abs(z), np.abs(origin))))

    def project(self, params: Array, metric: Array | None = None) -> Array:
        """Free coordinates of a feasible point near `params`, in `metric` if one is given.

        Raises InfeasibleError, naming the constraints in conflict, if there is none.
        """
        z = self._try_project(params, metric)
        if z is None:
            self._raise_conflict(params)
        return z

    def _try_project(self, params: Array, metric: Array | None = None) -> Array | None:
        if self._contradictory:
            return None
        z = params[self.free]
        if metric is not None and cholesky(metric) is None:
            metric = None
        if self.has_equalities and self.size:
            gap = params - self.origin - self.basis @ z
            if (np.abs(gap) > ROUNDING * np.abs(params)).any():
                root = np.diag(1 / magnitudes(params)) if metric is None else cholesky(metric)
                assert root is not None
                design = root @ self.basis
                norms = np.linalg.norm(design, axis=0)
                z = z + np.linalg.lstsq(design / norms, root @ gap, rcond=None)[0] / norms
        if self.contains(z):
            return z
        if metric is not None:
            reduced = self.reduce_matrix(metric)
            if (found := self.nearest(z, diagonal_scale(reduced), reduced)) is not None:
                return found
        found = self.nearest(z, magnitudes(z))
        return self.nearest(z, equilibrating_scale(self.rows)) if found is None else found

    def _raise_conflict(self, params: Array) -> NoReturn:
        """Drop every constraint that the contradiction survives without, and name the rest."""
        keep = self.constraints.linear.copy()
        for row in np.flatnonzero(keep)[::-1]:
            keep[row] = False
            keep[row] = Space(self.constraints.select(keep))._try_project(params) is not None
        raise conflict_error(self.constraints, keep, "These constraints contradict each other")


def conflict_error(constraints: ConstraintRows, members: Array, lead: str) -> InfeasibleError:
    """The error that names the constraints in conflict."""
    rows = constraints.select(members).rows
    listed = "; ".join(row.label + (" (the model's own)" if row.own else "") for row in rows)
    return InfeasibleError(f"{lead}: {listed}. Drop or relax one.", [row.label for row in rows])


def magnitudes(values: Array) -> Array:
    """Absolute values as a first guess at scale, with 1 for a zero."""
    return np.where(values != 0, np.abs(values), 1.0)


class ConstraintSet(ConstraintRows):
    @cached_property
    def space(self) -> Space:
        """Free coordinates within the linear equalities, kept for reuse by every refit."""
        return Space(self)
