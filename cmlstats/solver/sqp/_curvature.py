"""Estimates of minus the Hessian of the Lagrangean, one for each SQP method."""

from __future__ import annotations

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.problem._linalg import cholesky, diagonal_scale
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._set import magnitudes
from cmlstats.solver.sqp._subproblem import convexify

_ZERO = 1e-8  # a start this small is rounding residue, and says nothing of scale
_RIDGE = 1e-10  # added to a scaled matrix, so that its Cholesky factor exists
_NO_CURVATURE = 1e-8  # of the expected curvature; an update from less would be singular
_POWELL = 0.2  # the least share of the expected curvature that an update may show (Powell, 1978)
_RENEWAL = 8  # secant updates, after which a Hessian is stale
_DALL_LIMITS = (0.25, 4.0)  # the most by which one update may scale a direction


class Curvature:
    """Newton's method: the Hessian itself, exact or differenced."""

    name = "newton"
    learns_constraints = False  # whether `estimate` already holds the constraints' curvature

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def estimate(self, point: Point) -> Array:
        return -self.objective.hessian(point)

    def learn(self, old: Point, new: Point, multipliers: Array) -> None:
        """Take note of a step."""

    def restart(self, matrix: Array | None = None) -> bool:
        """Forget what was learnt, or adopt `matrix`; false if that changes nothing."""
        return False


class OuterProduct(Curvature):
    """BHHH: the sum of the outer products of the observations' scores."""

    name = "bhhh"

    def __init__(self, objective: Objective) -> None:
        if objective.likelihood.n_terms is None:
            raise InputError(
                "method='bhhh' needs the likelihood by observation, and this one gives a total."
            )
        super().__init__(objective)

    def estimate(self, point: Point) -> Array:
        return self.objective.outer_product(point)


class Scoring(Curvature):
    """Fisher scoring: the model's expected information (Gauss-Newton for least squares)."""

    name = "scoring"

    def estimate(self, point: Point) -> Array:
        information = self.objective.information(point)
        if information is None:
            raise InputError("method='scoring' needs a model that knows its expected information.")
        return information


class BFGS(Curvature):
    """A secant estimate, kept as its Cholesky factor so that it stays positive definite."""

    name = "bfgs"
    learns_constraints = True

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.factor: Array | None = None
        self._updates, self._guessed = 0, False

    def estimate(self, point: Point) -> Array:
        if self.factor is None:
            self._adopt(self._first_guess(point))
            self._guessed = True
        assert self.factor is not None
        return self.factor.T @ self.factor

    def _first_guess(self, point: Point) -> Array:
        objective = self.objective
        if objective.has_many_terms:
            guess = objective.outer_product(point)
            if np.isfinite(guess).all():
                return guess
        typical = magnitudes(np.where(np.abs(point.z) > _ZERO, point.z, 0.0))
        reach = np.linalg.norm(objective.gradient(point) * typical) or objective.unit
        return np.diag(reach / typical**2)

    def _adopt(self, matrix: Array) -> None:
        scale = diagonal_scale(matrix)
        convex = convexify(matrix * scale * scale[:, None], np.zeros((0, len(scale))))
        factor = cholesky(convex + _RIDGE * np.eye(len(scale)))
        self.factor = (np.eye(len(scale)) if factor is None else factor) / scale
        self._updates, self._guessed = 0, False

    def restart(self, matrix: Array | None = None) -> bool:
        if matrix is not None:
            self._adopt(matrix)
            return True
        learnt, self.factor = self._updates > 0, None
        return learnt

    def learn(self, old: Point, new: Point, multipliers: Array) -> None:
        objective, move = self.objective, new.z - old.z
        change = objective.gradient(old) - objective.gradient(new)
        if multipliers.any():
            jacobians = objective.full_jacobian(old) - objective.full_jacobian(new)
            change += objective.space.reduce(multipliers @ jacobians[objective.nonlinear_rows])
        if self.factor is None or not np.isfinite(change).all():
            return
        image = self.factor @ move
        if not image @ image > 0:
            return
        if self._guessed and move @ change > 0:  # the first step shows the guess's overall size
            resize = np.sqrt(move @ change / (image @ image))
            self.factor, image = self.factor * resize, image * resize
        self._guessed = False
        stacked = self.updated(self.factor, move, change, image)
        if stacked is not None:
            self.factor = np.asarray(np.linalg.qr(stacked, mode="r"))
            self._updates += 1

    def updated(self, factor: Array, move: Array, change: Array, image: Array) -> Array | None:
        """Any F whose F'F is the updated matrix; None skips the update."""
        if move @ change <= _NO_CURVATURE * (image @ image):
            return None
        unit = image / np.linalg.norm(image)
        return factor + np.outer(unit, change / np.sqrt(move @ change) - factor.T @ unit)


class DampedBFGS(BFGS):
    """Powell's damping: where curvature is too weak, blend it with the estimate's own."""

    name = "damped-bfgs"

    def updated(self, factor: Array, move: Array, change: Array, image: Array) -> Array | None:
        expected, seen = image @ image, move @ change
        if seen < _POWELL * expected:
            share = (1 - _POWELL) * expected / (expected - seen)
            change = share * change + (1 - share) * (factor.T @ image)
        return super().updated(factor, move, change, image)


class LazyNewton(DampedBFGS):
    """Newton's method for a Hessian that costs many gradients: it is renewed only now and then."""

    name = "lazy-newton"

    def estimate(self, point: Point) -> Array:
        if self.factor is None or self._updates >= _RENEWAL:
            matrix = -self.objective.hessian(point)
            if not np.isfinite(matrix).all():
                return matrix
            self._adopt(matrix)
        return super().estimate(point)


class DFP(BFGS):
    name = "dfp"

    def updated(self, factor: Array, move: Array, change: Array, image: Array) -> Array | None:
        seen = move @ change
        if seen <= _NO_CURVATURE * (image @ image):
            return None
        return np.vstack([factor - np.outer(image, change) / seen, change / np.sqrt(seen)])


class Davidon(BFGS):
    """Davidon's rank-one variance algorithm, with the limits that DALL puts on each change."""

    name = "davidon"

    def updated(self, factor: Array, move: Array, change: Array, image: Array) -> Array | None:
        whitened = np.linalg.solve(factor.T, change)
        miss = image - whitened
        size, overlap = miss @ miss, miss @ whitened
        if size <= _NO_CURVATURE**3 * (image @ image):
            return None
        stretch = (
            float(np.clip(abs(1 + size / overlap), *_DALL_LIMITS)) if overlap else _DALL_LIMITS[1]
        )
        return factor + (stretch**-0.5 - 1) / size * np.outer(miss, miss @ factor)


CURVATURES: dict[str, type[Curvature]] = {
    kind.name: kind
    for kind in (Curvature, OuterProduct, Scoring, BFGS, DampedBFGS, LazyNewton, DFP, Davidon)
}
