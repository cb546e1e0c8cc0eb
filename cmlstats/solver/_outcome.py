"""Where a run ended, and that as a solution for all parameters and constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import FEASIBLE, ROUNDING
from cmlstats.problem.constraints._set import magnitudes
from cmlstats.problem.derivatives._stencil import has_no_interior
from cmlstats.solver._multipliers import with_equality_multipliers
from cmlstats.solver._solution import KKT, Solution
from cmlstats.solver._status import Status
from cmlstats.solver._tracker import Tracker
from cmlstats.solver.convergence._kkt import Certificate, with_those_carried
from cmlstats.solver.sqp._face import whole_hessian

_NEARLY_FEASIBLE = 1e3 * FEASIBLE  # close enough for two outcomes to be compared by height


class Outcome(NamedTuple):
    point: Point
    status: Status
    certificate: Certificate | None
    method: str
    suspect: bool = False  # the way here was not concave, so there may be other maxima
    noise: float = 0.0
    kinks: Array | None = None  # their normals, as rows, in free coordinates

    def failed(self, status: Status) -> Outcome:
        """This outcome with its claim to convergence withdrawn."""
        certificate = self.certificate
        if certificate is not None:
            certificate = certificate._replace(kkt=certificate.kkt._replace(satisfied=False))
        return self._replace(status=status, certificate=certificate)

    @property
    def feasible(self) -> bool:
        if self.certificate is None:
            return not len(self.point.nonlinear)
        return self.certificate.kkt.feasibility <= _NEARLY_FEASIBLE


def as_solution(objective: Objective, tracker: Tracker, outcome: Outcome) -> Solution:
    """Carry the outcome from free coordinates back to all parameters and constraints."""
    point, certificate, space = outcome.point, outcome.certificate, objective.space
    constraints, size = objective.constraints, len(point.params)
    unknown = np.full((size, size), np.nan)
    slack = constraints.values(point.params)
    first = tracker.history[0].params if tracker.history else point.params
    sizes = np.abs(constraints.matrix) @ np.maximum(np.abs(point.params), np.abs(first))
    touching = ROUNDING * sizes
    touching[space.row_index] += 2 * space.boundary_offsets
    known: dict[str, Any] = dict(  # noqa: C408
        params=point.params,
        value=point.value,
        status=outcome.status,
        kkt=KKT(),
        gradient=unknown[0],
        face_hessian=unknown,
        face_information=unknown,
        slack=slack,
        jacobian=objective.full_jacobian(point),
        multipliers=np.full(len(slack), np.nan),
        active=constraints.equality | (slack <= touching),
        flat=np.zeros((size, 0)),
        scale=magnitudes(point.params[space.free]),
        complete=True,
        n_iter=tracker.n_iter,
        n_values=objective.n_values,
        n_gradients=objective.n_gradients,
        method=outcome.method,
        history=list(map(tracker.shown, tracker.history)),
        noise=outcome.noise,
        kinks=None if outcome.kinks is None else space.embed(outcome.kinks),
    )
    if certificate is None:
        return Solution(**known)
    point = certificate.point
    assert point.gradient is not None and point.hessian is not None
    rows = np.concatenate([space.row_index, objective.nonlinear_rows])
    multipliers, active = np.zeros(len(slack)), known["active"]
    multipliers[rows] = certificate.step.multipliers
    if outcome.status is Status.CONVERGED:
        active[rows] = certificate.active
    multipliers[~active] = 0.0
    params = point.params.copy()
    reachable = active & (constraints.bounded >= 0)
    reachable[space.row_index[space.boundary_offsets > 0]] = False
    model = certificate.subproblem
    for row in reachable.nonzero()[0]:  # 1e-17 is the bound itself
        # On a bound of zero a parameter has no size of its own, so its standard error stands in.
        extent = np.maximum(model.typical, np.minimum(model.scale, np.abs(point.z).max(initial=0)))
        j, limit = constraints.bounded[row], constraints.limit(row)
        if abs(params[j] - limit) <= ROUNDING * np.abs(space.basis[j]) @ extent:
            params[j], slack[row] = limit, 0.0
    # Differences of so much noise, or across a kink, measure no curvature.
    unmeasured = outcome.status in (Status.TOO_NOISY, Status.KINK) and outcome.kinks is None
    flat = np.diag(certificate.subproblem.scale) if unmeasured else certificate.flat
    if flat.size:
        flat = with_those_carried(certificate.subproblem, flat)
    exact_gradient = _finite(point.full_gradient)
    exact_hessian = _finite(point.full_hessian)
    hessian = space.embed_matrix(point.hessian) if exact_hessian is None else exact_hessian
    information = -hessian
    if len(point.nonlinear):
        curvature = constraints.curvature(point.params, multipliers, objective.params_scale())
        information = information - curvature
    known.update(
        params=params,
        kkt=certificate.kkt,
        gradient=space.embed(point.gradient) if exact_gradient is None else exact_gradient,
        face_hessian=hessian,
        face_information=information,
        multipliers=multipliers,
        active=active,
        scale=certificate.subproblem.scale,
        flat=space.basis @ flat,
        complete=not space.has_equalities or not (exact_gradient is None or exact_hessian is None),
    )
    solution = Solution(**known)
    if (
        exact_hessian is None
        and active.sum() > 1
        and has_no_interior(space, point.z, solution.scale)
    ):
        blind = active & constraints.linear & (exact_gradient is None)
        solution = replace(
            solution, complete=False, multipliers=np.where(blind, np.nan, multipliers)
        )
    solution = with_equality_multipliers(constraints, solution, exact_gradient)
    if point.held is not None:
        solution = replace(solution, whole_hessian=whole_hessian(objective, point))
    return solution


def _finite(array: Array | None) -> Array | None:
    return array if array is not None and np.isfinite(array).all() else None
