"""A profile limit without refits, where the likelihood has exact derivatives and is regular."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from cmlstats.inference.limits._profiler import ProfilePoint, Profiler
from cmlstats.problem._linalg import cholesky
from cmlstats.problem._objective import Objective

_TOLERANCE = 1e-8  # of the last step's squared length, in standard errors


def along_the_face(profiler: Profiler, side: int, critical: float) -> ProfilePoint | None:
    """Newton's method for the point where the root of F is `critical` (Venzon and Moolgavkar).

    It takes one evaluation a step. It holds the fit's active constraints, and gives up unless
    everything stays regular.
    """
    problem, solution = profiler.problem, profiler.local.solution
    slopes, constraints = profiler.target.row.coefficients, problem.constraints
    if problem.weighted.order < 2 or slopes is None or not constraints.linear.all():
        return None
    space, objective = constraints.space, Objective(problem, reject=profiler.options.reject)
    basis, slopes = profiler.local.face, space.reduce(slopes)
    if not np.abs(slopes @ basis).max(initial=0.0) > 1e-8 * np.abs(slopes) @ solution.scale:
        return None
    z, phi, value = solution.params[space.free], profiler.estimate, solution.value
    gradient, hessian = space.reduce(solution.gradient), space.reduce_matrix(solution.hessian)
    fall = profiler.fall(critical**2, side)
    for _ in range(10):
        factor = cholesky(basis.T @ -hessian @ basis)
        if factor is None:
            return None
        both = np.column_stack([gradient, slopes])
        newton, along = (basis @ lapack.dpotrs(factor, basis.T @ both)[0]).T
        room = 2 * (value - solution.value + fall) + gradient @ newton
        if not room > 0:
            return None
        multiplier = side * np.sqrt(room / (slopes @ along))
        move = newton + multiplier * along
        z, phi = z + move, phi + float(slopes @ move)
        if not space.contains(z):
            return None
        if -(move @ hessian @ move) * critical**2 / fall < _TOLERANCE:
            residual = (gradient + hessian @ move + multiplier * slopes) * solution.scale
            rows = space.rows[solution.active[space.row_index]] * solution.scale
            released = len(rows) and (np.linalg.lstsq(rows.T, -residual, rcond=None)[0] < 0).any()
            if released or side * (phi - profiler.estimate) <= 0:
                return None
            params, value = space.params(z), solution.value - fall
            return ProfilePoint(
                phi, profiler.deviance(value, params, phi)[0], np.nan, params, value
            )
        point = objective.at(z, 2)
        if not -np.inf < point.value < solution.value:
            return None
        value, gradient, hessian = point.value, objective.gradient(point), objective.hessian(point)
    return None
