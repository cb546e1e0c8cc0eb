"""Check the user's derivatives against the likelihood they claim to describe."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import Likelihood, ValuesOnly
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem
from cmlstats.problem._stencil import feasible_stencil
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution


def wrong_order(problem: Problem, solution: Solution, options: SolverOptions) -> int | None:
    """The order of the analytic derivative (1 or 2) that is wrong at the solution, if any.

    A wrong gradient has a root all the same, and a wrong Hessian still leads there, so
    convergence proves neither. One direction is checked; if that looks off, all are.
    """
    space = problem.constraints.space
    gradient, hessian = space.reduce(solution.gradient), space.reduce_matrix(solution.hessian)
    if not space.size or not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    values: Likelihood = ValuesOnly(problem.likelihood)
    objective = Objective(replace(problem, likelihood=values), reject=options.reject)
    z = solution.params[space.free]
    with np.errstate(all="ignore"):
        if _agree_along_one_line(objective, z, solution.value, gradient, hessian):
            return None
        point = objective.at(z)
        true_hessian = objective.hessian(point, precise=True)
        true_gradient = objective.gradient(point)
    typical = np.maximum(np.abs(z), 1.0)
    size = np.maximum(np.abs(hessian.diagonal()), np.abs(true_hessian.diagonal()))
    floor = np.maximum(np.abs(true_gradient) / typical, problem.unit / typical**2 * (size == 0))
    scale = np.maximum(size, floor) ** -0.5
    allowed = 1e-3 * (np.sqrt(problem.unit) + np.abs(true_gradient * scale))
    if (np.abs(gradient - true_gradient) * scale > allowed).any():
        return 1
    if solution.converged and not solution.flat.size:
        error = np.abs(hessian - true_hessian) * scale * scale[:, None]
        return problem.weighted.order if (error > 2e-3).any() else None
    return None


def _agree_along_one_line(
    objective: Objective, z: Array, value: float, gradient: Array, hessian: Array
) -> bool:
    lengths = 3e-3 * np.sqrt(objective.unit) * diagonal_scale(hessian)
    lengths = np.minimum(lengths, np.where(hessian.diagonal() == 0, 1e-4, np.inf))
    steps = feasible_stencil(objective.space, z, np.diag(lengths), 2.0).steps
    shares = 1 + np.cos(np.arange(steps.shape[1]) * 2.4) / 2  # unequal, so errors do not cancel
    step = steps @ shares / shares.sum()
    near, far = (objective.at(z + k * step).value - value for k in (1, 2))
    slope, curvature = 2 * near - far / 2, far - 2 * near
    height = np.abs(hessian.diagonal()) @ step**2
    noise = 1e-14 * max(abs(value), objective.unit)
    return bool(
        abs(slope - gradient @ step)
        <= 1e-5 * (np.sqrt(height * objective.unit) + abs(slope)) + noise
        and abs(curvature - step @ hessian @ step) <= 2e-3 * height + noise
    )
