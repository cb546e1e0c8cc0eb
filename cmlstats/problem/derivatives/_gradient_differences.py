"""The Hessian from differences of an exact gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem.constraints._set import Space, magnitudes
from cmlstats.problem.derivatives._differences import FIRST_NODES, Mapper, node_weights
from cmlstats.problem.derivatives._stencil import dual_basis, feasible_stencil

CENTRAL_STEP, FORWARD_STEP = 1e-4, 1e-6  # in standard errors; each balances its error and rounding
_SHORTEST = 1e-11  # against the parameter's size, so that rounding leaves five digits of the step
_WEAK = 1e-4  # a scaled eigenvalue below this has lost four digits to the others' rounding


@dataclass(frozen=True)
class GradientDifferencer:
    """Differences of `gradient` around `z`, where it is `centre`, inside a space."""

    gradient: Callable[[Array], Array]
    space: Space
    z: Array
    centre: Array
    unit: float
    mapper: Mapper = map

    def changes(self, steps: Array, two_sided: Array, central: bool) -> Array:
        """The Hessian times each step, as rows: of second order if `central`."""

        def row(j: int) -> Array:
            step, both = steps[:, j], bool(two_sided[j])
            choices = [FIRST_NODES[both]] if central else []
            for nodes in [*choices, (1,), *([(-1,)] if both else [])]:
                found = np.array([self.gradient(self.z + k * step) - self.centre for k in nodes])
                if np.isfinite(found).all():
                    break
            return node_weights(nodes)[0] @ found if len(nodes) > 1 else found[0] / nodes[0]

        return np.array(list(self.mapper(row, range(steps.shape[1])))).reshape(-1, len(self.z))

    def along(self, basis: Array, central: bool) -> Array:
        """The Hessian, from steps of about the size of the columns of `basis`."""
        stencil = feasible_stencil(self.space, self.z, basis, 2.0)
        moves = (self.z[:, None] + stencil.steps) - self.z[:, None]
        dual, changes = dual_basis(moves), self.changes(moves, stencil.two_sided, central)
        along = changes @ moves
        hessian = dual.T @ ((along + along.T) / 2) @ dual
        # Rounding from the other axes would pass for a curvature, and give an absurd scale.
        straight = ~changes.any(axis=0)
        hessian[straight], hessian[:, straight] = 0.0, 0.0
        return hessian

    def hessian(self, known: Array | None, fraction: float, central: bool, precise: bool) -> Array:
        """The Hessian from steps of `fraction` standard errors, first taken to be `known`."""
        size = np.abs(self.z)
        cap = 100 * np.maximum(size, 1.0)  # a flat direction has no standard error to go by
        scale = magnitudes(self.z * (size > 1e-9)) if known is None else known
        if known is None:  # a parameter's size may be many standard errors
            scale = scale * min(1.0, 100 * CENTRAL_STEP / fraction)
        slack = 2 if fraction > 100 * CENTRAL_STEP else 30 if precise else 1e3
        for _ in range(4):
            scale = np.minimum(np.where(scale > 0, scale, np.maximum(size, 1.0)), cap)
            steps = np.maximum(fraction * scale, _SHORTEST * size)
            hessian = self.along(np.diag(steps), central)
            diagonal = np.abs(hessian.diagonal()) / self.unit
            measured = np.where(diagonal > 0, diagonal**-0.5, np.maximum(size, 1.0))
            ratio = np.maximum(np.minimum(measured, cap), 1e-5 * size) / scale
            if ((ratio > 1 / slack) & (ratio < slack)).all():
                break
            scale, cap = (
                scale * ratio,
                np.where(measured > cap, 1e3, 1.0) * cap,
            )
        if not (precise and np.isfinite(hessian).all() and hessian.diagonal().all()):
            return hessian
        scale = diagonal_scale(hessian)
        values, vectors = np.linalg.eigh(-hessian * scale * scale[:, None])
        if np.abs(values).min() >= max(_WEAK, fraction):
            return hessian
        # Weak directions drown in the rounding of strong ones unless stepped alone.
        length = (steps / scale).min() * max(CENTRAL_STEP / fraction, 1.0)
        axes = length * scale[:, None] * vectors / np.maximum(np.abs(values), 1e-10) ** 0.25
        sharper = self.along(axes, True)
        return sharper if np.isfinite(sharper).all() else hessian
