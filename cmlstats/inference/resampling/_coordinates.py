"""Coordinates on the set that the equalities leave, where a posterior has a density."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._linalg import independent_rows, row_norms


class Coordinates:
    """The parameters numbered in `free` are the coordinates; the equalities give the others.

    Attributes
    ----------
    tangent : ndarray
        The derivatives of all parameters in the free ones, at the estimates.
    """

    def __init__(self, local: LocalApproximation) -> None:
        self._constraints = constraints = local.problem.constraints
        self._estimates, self._scale, space = local.solution.params, local.scale, constraints.space
        curved = np.flatnonzero(constraints.equality & ~constraints.linear)
        scaled = local.reduced_rows(local.solution.jacobian[curved])
        kept = independent_rows(scaled, 1e-8) if len(curved) else []
        self._rows, self._solved = curved[kept], np.zeros(0, dtype=int)
        if kept:
            defined = np.isin(space.free, [r.defines for r in constraints if r.defines is not None])
            scaled = scaled[kept] / row_norms(scaled[kept])[:, None] * np.where(defined, 1e8, 1.0)
            self._solved = linalg.qr(scaled, mode="r", pivoting=True)[1][: len(kept)]
        self._kept = np.delete(np.arange(space.size), self._solved)
        self.free, self.tangent = space.free[self._kept], space.basis[:, self._kept]
        if kept:
            rows = space.reduce(local.solution.jacobian[self._rows])
            following = np.linalg.solve(rows[:, self._solved], rows[:, self._kept])
            self.tangent = self.tangent - space.basis[:, self._solved] @ following

    @property
    def curved(self) -> bool:
        return bool(len(self._rows))

    def lift(self, points: Array) -> Array:
        """All the parameters at each point; NaN where some constraint cannot hold."""
        constraints, space = self._constraints, self._constraints.space
        z = np.empty((len(points), space.size))
        moves = points - self._estimates[self.free]
        z[:] = self._estimates[space.free] + moves @ self.tangent[space.free].T
        z[:, self._kept] = points
        if self.curved:
            z = np.array([self._onto_equalities(each) for each in z])
        params = space.origin + z @ space.basis.T
        inside = (z @ space.rows.T + space.offsets >= 0).all(axis=1) & np.isfinite(z).all(axis=1)
        curved = ~constraints.linear & ~constraints.equality
        for i in np.flatnonzero(inside) if curved.any() else ():
            inside[i] = (self._values(params[i])[curved] >= 0).all()
        return np.where(inside[:, None], params, np.nan)

    def _values(self, params: Array) -> Array:
        try:
            return self._constraints.values(params)
        except (ArithmeticError, ValueError):
            return np.full(len(self._constraints), np.nan)

    def _onto_equalities(self, z: Array) -> Array:
        """Newton's method in the parameters that follow from the others."""
        space, solved = self._constraints.space, self._solved
        scale = self._scale[space.free[solved]]
        for _ in range(30):
            params = space.origin + space.basis @ z
            gaps = self._values(params)[self._rows]
            if not np.isfinite(gaps).all():
                break
            rows = space.reduce(self._constraints.jacobian(params, self._scale)[self._rows])
            try:
                step = np.linalg.solve(rows[:, solved], gaps)
            except np.linalg.LinAlgError:
                break
            z[solved] -= step
            if (np.abs(step) <= 1e-7 * scale + 1e-13 * np.abs(z[solved])).all():
                return z
        return np.full(len(z), np.nan)
