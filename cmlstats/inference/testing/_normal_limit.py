"""The local model of a fit: a normal vector, to be projected on the linearised constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.covariance._unrestricted import Unrestricted
from cmlstats.inference.testing._chibar import root_of
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.problem._linalg import diagonal_scale, row_norms, split_space
from cmlstats.problem._tolerances import NEAR
from cmlstats.problem.constraints._set import ConstraintSet


@dataclass(frozen=True, eq=False)
class NormalLimit:
    """Coordinates u, with parameters ``params + step + root @ u``, in which a statistic is a
    squared distance. The origin is the maximum of the quadratic model without inequalities.

    Attributes
    ----------
    noise : ndarray or None
        The root of that maximum's covariance in these coordinates; None for the identity.
    """

    params: Array
    step: Array
    root: Array
    bread: Covariance
    noise: Array | None = None

    @classmethod
    def of_likelihood(cls, local: LocalApproximation, free: Unrestricted) -> NormalLimit:
        """In the metric of the likelihood ratio, which a sandwich does not change."""
        matrix = free.covariance.matrix if local.exact else free.bread.matrix * local.problem.unit
        limit = cls(local.solution.params, free.step, root_of(matrix), free.bread)
        return limit.with_covariance(free.covariance.matrix) if local.kind.robust else limit

    @classmethod
    def of_covariance(cls, local: LocalApproximation, free: Unrestricted) -> NormalLimit:
        """In the metric of the Wald and score statistics."""
        limit = cls(local.solution.params, free.step, root_of(free.bread.matrix), free.bread)
        if free.covariance is free.bread:
            return limit
        noise = limit.with_covariance(free.covariance.matrix).noise
        return replace(limit, root=limit.root @ noise)

    def with_covariance(self, matrix: Array) -> NormalLimit:
        values, vectors = np.linalg.eigh(self._inverse @ matrix @ self._inverse.T)
        # With few clusters a sandwich is singular.
        floor = 1e-10 * values.max(initial=0.0)
        return replace(self, noise=vectors * np.sqrt(np.maximum(values, floor)))

    def covariance_beside(self, other: NormalLimit) -> Array:
        """The covariance that is to another model's metric as this one's is to its own."""
        there = self._inverse @ other.root
        values, vectors = np.linalg.eigh(there @ there.T)
        root = self.root @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        root = root if self.noise is None else root @ self.noise
        return root @ root.T

    @cached_property
    def _inverse(self) -> Array:
        scale = diagonal_scale(self.root @ self.root.T)
        return np.linalg.pinv(self.root * scale[:, None]) * scale

    def coordinates(self, params: Array) -> Array:
        return self._inverse @ (params - self.params - self.step)

    def linear(self, rows: Array, values: Array, equality: Array, at: Array) -> Polyhedron:
        """Rows with these gradients and values at `at`.

        One that the equalities hold constant, or that a flat direction can satisfy at no cost,
        becomes a row of zeros.
        """
        usable = np.isfinite(rows).all(axis=1) & np.isfinite(values)
        rows, values = np.where(usable[:, None], rows, 0.0), np.where(usable, values, 0.0)
        idle = self.bread.pinned(rows) | self.bread.unidentified(rows)
        offsets = values + rows @ (self.params - at + self.step)
        return Polyhedron.of(rows @ self.root * ~idle[:, None], offsets, equality)

    def polyhedron(self, constraints: ConstraintSet, at: Array | None = None) -> Polyhedron:
        """The constraints, linearised here or at `at`."""
        at = self.params if at is None else at
        with np.errstate(all="ignore"):
            rows, values = constraints.jacobian(at, self.bread.scale), constraints.values(at)
        return self.linear(rows, values, constraints.equality, at)

    def holding(self, equalities: ConstraintSet) -> NormalLimit:
        """The model given more equalities."""
        ties = self.polyhedron(equalities)
        nearest = ties.project()
        if nearest is None or not ties.span.size:
            return self
        rest = split_space(ties.span.T)[1]
        root, scale = self.root @ rest, self.bread.scale
        tangent = np.linalg.qr(root / scale[:, None])[0] * scale[:, None]
        return NormalLimit(
            self.params,
            self.step + self.root @ nearest,
            root,
            self.bread._replace(tangent=tangent),
            None if self.noise is None else rest.T @ self.noise,
        )

    def on_the_face(self, free: Unrestricted, tested: Array) -> NormalLimit:
        """With what cannot help binding as equalities, unless they would settle a `tested` row."""
        if free.face is None:
            return self
        whole, along = tested @ self.root, tested @ free.face.projection @ self.root
        norms = row_norms(whole)[:, None]
        before, after = (np.linalg.matrix_rank(each / norms, 1e-4) for each in (whole, along))
        return self.holding(free.face.ties) if before == after else self

    def near(self, rows: Polyhedron, params: Array | None = None, reach: float = NEAR) -> Array:
        """Which inequalities are within so many standard errors, here or at `params`."""
        slack = rows.slack(self.coordinates(self.params if params is None else params))
        errors = 1.0 if self.noise is None else np.linalg.norm(rows.rows @ self.noise, axis=1)
        return (slack < reach * errors) & rows.varies & ~rows.equality
