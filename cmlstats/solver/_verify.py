"""Check the user's derivatives against the likelihood they claim to describe."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import ValuesOnly
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem
from cmlstats.problem._stencil import feasible_stencil
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution


class Comparison(NamedTuple):
    """One analytic derivative beside its numeric twin, in free coordinates."""

    what: str
    analytic: Array
    numeric: Array
    error: Array  # in units of the curvature

    @property
    def wrong(self) -> Array:
        return self.error > 2e-3


def _by_values(problem: Problem, options: SolverOptions) -> Objective:
    values = replace(problem, likelihood=ValuesOnly(problem.likelihood))
    return Objective(values, reject=options.reject)


def compare_derivatives(
    problem: Problem, params: Array, options: SolverOptions
) -> list[Comparison]:
    """The gradient, and the Hessian if there is one, against differences of the values."""
    space, likelihood, objective = (
        problem.constraints.space,
        problem.weighted,
        _by_values(problem, options),
    )
    analytic = Objective(problem, reject=options.reject)
    with np.errstate(all="ignore"):
        point = objective.at(params[space.free])
        hessian, gradient = objective.hessian(point, precise=True), objective.gradient(point)
        typical = np.maximum(np.abs(point.z), 1.0)
        floor = (1e-2 * np.abs(gradient) + 1e-4 * problem.unit / typical) / typical
        scale = np.maximum(np.abs(hessian.diagonal()), floor) ** -0.5
        given = space.reduce(analytic.exact(params, 1))
        error = np.abs(given - gradient) / (np.sqrt(problem.unit) / scale + np.abs(gradient))
        found = [Comparison("gradient", given, gradient, error)]
        if likelihood.order == 2:
            given = space.reduce_matrix(analytic.exact(params, 2))
            error = np.abs(given - hessian) / np.maximum(
                1 / np.outer(scale, scale), np.abs(hessian)
            )
            found.append(Comparison("hessian", given, hessian, error))
        elif likelihood.order == 1 and not (found[0].wrong | np.isnan(given)).any():
            # At a maximum any multiple of the gradient is zero; its slope tells them apart.
            slopes = analytic.hessian(analytic.at(point.z), precise=True).diagonal()
            error = np.abs(slopes - hessian.diagonal()) * scale**2 / 5
            found.append(Comparison("slope of gradient", slopes, hessian.diagonal(), error))
    return found


def wrong_order(problem: Problem, solution: Solution, options: SolverOptions) -> int | None:
    """The order of the analytic derivative (1 or 2) that is wrong at the solution, if any.

    A wrong gradient has a root all the same, and a wrong Hessian still leads there, so
    convergence proves neither. One direction is checked; if that looks off, all are.
    """
    space = problem.constraints.space
    gradient, hessian = space.reduce(solution.gradient), space.reduce_matrix(solution.hessian)
    if not space.size or not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    with np.errstate(all="ignore"):
        if _agree_along_one_line(_by_values(problem, options), solution, gradient, hessian):
            return None
    wrong = [
        c.what for c in compare_derivatives(problem, solution.params, options) if c.wrong.any()
    ]
    if wrong and wrong[0] == "hessian":
        return 2
    return (
        1
        if "gradient" in wrong or (wrong and solution.converged and not solution.flat.size)
        else None
    )


def _agree_along_one_line(
    objective: Objective, solution: Solution, gradient: Array, hessian: Array
) -> bool:
    z, value = solution.params[objective.space.free], solution.value
    lengths = np.minimum(
        3e-3 * np.sqrt(objective.unit) * solution.scale, 1e-3 * np.maximum(np.abs(z), 1.0)
    )
    steps = feasible_stencil(objective.space, z, np.diag(lengths), 2.0).steps
    shares = 1 + np.cos(np.arange(steps.shape[1]) * 2.4) / 2  # unequal, so errors do not cancel
    step = steps @ shares / shares.sum()
    near, far = (objective.at(z + k * step).value - value for k in (1, 2))
    slope, curvature = 2 * near - far / 2, far - 2 * near
    height = np.abs(step) @ np.abs(hessian) @ np.abs(step) / len(step) + 1e-2 * abs(slope)
    noise = 1e-14 * max(abs(value), objective.unit)
    return bool(
        abs(slope - gradient @ step)
        <= 1e-5 * (np.sqrt(height * objective.unit) + abs(slope)) + noise
        and abs(curvature - step @ hessian @ step) <= 2e-3 * height + noise
    )
