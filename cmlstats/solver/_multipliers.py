"""Multipliers of the linear equalities, which the search eliminates and so never sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.derivatives._stencil import has_no_interior
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution


def with_equality_multipliers(
    constraints: ConstraintSet, solution: Solution, gradient: Array | None
) -> Solution:
    """Solve the stationarity condition for them; NaN without the full gradient.

    An equality that repeats earlier ones gets 0.
    """
    space = constraints.space
    if not space.has_equalities:
        return solution
    multipliers = np.where(constraints.linear & constraints.equality, 0.0, solution.multipliers)
    if gradient is None:
        multipliers[constraints.linear & constraints.equality] = np.nan
    else:
        left = (gradient + multipliers @ solution.jacobian)[space.solved]
        square = constraints.matrix[np.ix_(space.solving_rows, space.solved)]
        multipliers[space.solving_rows] = -np.linalg.solve(square.T, left)
    return replace(solution, multipliers=multipliers)


def parameter_scale(constraints: ConstraintSet, solution: Solution) -> Array:
    """Each parameter's scale by curvature; its size, if the equalities fix it."""
    scale = np.abs(constraints.space.basis) @ solution.scale
    return np.where(scale > 0, scale, np.maximum(np.abs(solution.params), 1.0))


def completed(problem: Problem, solution: Solution, options: SolverOptions) -> Solution:
    """The solution with derivatives across the linear equalities too.

    This differences the likelihood a step off those equalities (never off an inequality
    that they leave room for). If it cannot be evaluated there, nothing changes.
    """
    if solution.complete or not options.probe_equalities:
        return solution
    constraints = problem.constraints
    released = constraints.select(constraints.linear & ~constraints.equality)
    objective = Objective(
        problem.constrained(released), steps=options.diff_step, reject=options.reject
    )
    scale = parameter_scale(constraints, solution)
    if has_no_interior(released.space, solution.params, scale):
        return solution
    objective.seed(scale * np.sqrt(problem.unit), solution.noise)
    try:
        with np.errstate(all="ignore"):
            point = objective.at(solution.params)
            hessian = objective.hessian(point, precise=True)
            gradient = objective.gradient(point)
    except Exception:  # the user's code was promised the equalities, and may insist on them
        return solution
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return solution
    curvature = solution.information + solution.hessian
    solution = solution.with_curvature(
        hessian, curvature - hessian, gradient=gradient, complete=True
    )
    return with_equality_multipliers(constraints, solution, gradient)
