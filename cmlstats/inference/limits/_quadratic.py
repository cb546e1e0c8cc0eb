"""The likelihood's quadratic model at the estimates, whose profile gives inverse-Wald limits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._profiler import ProfilePoint, Profiler
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import DEFAULT_OPTIONS
from cmlstats.solver._solve import solve


class Quadratic(Likelihood):
    order = 2

    def __init__(self, centre: Array, gradient: Array, information: Array) -> None:
        self._centre, self._gradient, self._information = centre, gradient, information

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        move = params - self._centre
        change = self._information @ move
        value = float((self._gradient - change / 2) @ move)
        return Evaluation(value, self._gradient - change, -self._information)


def quadratic_fit(
    model: LocalModel, constraints: ConstraintSet, local: LocalApproximation | None
) -> LocalApproximation:
    """The fit of the local model itself, under the constraints as they really are."""
    if model.saddle:
        raise InputError(
            "Without its inequalities the likelihood is not concave at the estimates, so it has "
            "no Wald statistic to invert. Use profile_limits()."
        )
    tangent, flat, scale = model.metric.tangent, model.metric.flat, model.metric.scale
    coordinates = np.linalg.pinv(tangent / scale[:, None]) / scale
    if flat.size:  # no curvature is claimed along a flat direction
        unknown = np.linalg.qr(coordinates @ flat, mode="complete")[0]
        coordinates = unknown[:, flat.shape[1] :].T @ coordinates
    values, vectors = np.linalg.eigh(coordinates @ model.metric.matrix @ coordinates.T)
    root = coordinates.T @ vectors / np.sqrt(np.maximum(values, 1e-10 * values.max(initial=0)))
    likelihood = Quadratic(model.params, root @ (model.step @ root), root @ root.T)
    curved = (constraints.equality & ~constraints.linear).any()
    if curved and local is not None and local.kind.name == "nonrobust" and not model.substitute:
        # A curved equality leads off its tangent, where only the Hessian knows the likelihood.
        gradient, hessian = map(np.nan_to_num, (local.solution.gradient, local.solution.hessian))
        likelihood = Quadratic(model.params, gradient / model.inflation, -hessian / model.inflation)
    problem = Problem(likelihood, constraints, tuple(map(str, range(constraints.size))))
    return LocalApproximation(
        problem, solve(problem, model.params), CovarianceKind(), DEFAULT_OPTIONS, model.df
    )


class QuadraticProfiler(Profiler):
    """Where all that binds is linear, a point of the profile is one projection."""

    @cached_property
    def _limit(self) -> NormalLimit | None:
        """The local model, if it is the same at every point."""
        constraints = self.problem.constraints
        if self.model.metric.flat.size or (constraints.equality & ~constraints.linear).any():
            return None
        return self.model.normal_limit

    @cached_property
    def _straight_rows(self) -> Polyhedron:
        assert self._limit is not None
        constraints = self.problem.constraints
        return self._limit.polyhedron(constraints).select(
            constraints.linear & ~constraints.equality
        )

    def at(self, phi: float) -> ProfilePoint:
        limit, constraints = self._limit, self.problem.constraints
        row = self.target.equal_to(phi, constraints.size)
        if limit is None or row.coefficients is None:
            return super().at(phi)
        params = self._without_inequalities(row.coefficients, phi) if self.target.linear else None
        if params is None:
            plane = limit.polyhedron(ConstraintSet([row], constraints.size))
            nearest = (self._straight_rows & plane).project() if plane.varies.all() else None
            if nearest is None:
                return super().at(phi)
            params = limit.params + limit.step + limit.root @ nearest
        if not (constraints.values(params)[~constraints.linear] >= 0).all():
            return super().at(phi)
        value = self.problem.likelihood.evaluate(params).value
        point = ProfilePoint(phi, self.deviance(value, params, phi)[0], np.nan, params, value)
        self.points.append(point)
        return point

    def _without_inequalities(self, gradient: Array, phi: float) -> Array | None:
        """The point in closed form, if no inequality binds at it or at the estimates."""
        constraints, solution = self.problem.constraints, self.local.solution
        if solution.active[~constraints.equality].any() or not self.regular or self.pinned:
            return None
        direction = self.model.metric.matrix @ gradient
        params = solution.params + (phi - self.estimate) * direction / (gradient @ direction)
        return params if (constraints.values(params)[~constraints.equality] > 0).all() else None

    def normal_limit(self, point: ProfilePoint) -> NormalLimit | None:
        return (
            super().normal_limit(point) if self._limit is None else self._scaled(self._limit, point)
        )
