"""Check the user's derivatives against the likelihood they claim to describe."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import ValuesOnly
from cmlstats.problem._linalg import EPS
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem
from cmlstats.problem.derivatives._stencil import feasible_stencil, uneven_shares
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status

_WRONG = 2e-3  # against the curvature: above the error of differences, below a slip in algebra
_SLOPES_AGREE = 1e-5  # the same along one line, where a wrong entry is diluted by the others
_LINE = 3e-3  # that line's length in standard errors
_NOISE_FACTOR = (
    3.0  # times the root of the noise: what differences of noisy values cannot tell apart
)


class DerivativePair(NamedTuple):
    """One analytic derivative beside its numeric counterpart, in free coordinates."""

    what: str
    analytic: Array
    numeric: Array
    error: Array  # in units of the curvature
    limit: float = _WRONG

    @property
    def wrong(self) -> Array:
        return self.error > self.limit


def _by_values(problem: Problem, options: SolverOptions) -> Objective:
    values = replace(problem, likelihood=ValuesOnly(problem.likelihood))
    return Objective(values, reject=options.reject)


def compare_derivatives(
    problem: Problem, params: Array, options: SolverOptions, noise: float = 0.0
) -> list[DerivativePair]:
    """The gradient, and the Hessian if there is one, against differences of the values."""
    space, likelihood, objective = (
        problem.constraints.space,
        problem.weighted,
        _by_values(problem, options),
    )
    analytic = Objective(problem, reject=options.reject)
    objective.record.keep(noise)
    with np.errstate(all="ignore"):
        point = objective.at(params[space.free])
        hessian, gradient = objective.hessian(point, precise=True), objective.gradient(point)
        analytic.record.keep(objective.noise_level)
        limit = _WRONG + _NOISE_FACTOR * (objective.noise_level / problem.unit) ** 0.5
        typical = np.maximum(np.abs(point.z), 1.0)
        floor = (1e-2 * np.abs(gradient) + 1e-4 * problem.unit / typical) / typical
        scale = np.maximum(np.abs(hessian.diagonal()), floor) ** -0.5
        given = space.reduce(analytic.exact(params, 1))
        error = np.abs(given - gradient) / (np.sqrt(problem.unit) / scale + np.abs(gradient))
        found = [DerivativePair("gradient", given, gradient, error, limit)]
        if likelihood.order == 2:
            given = space.reduce_matrix(analytic.exact(params, 2))
            error = np.abs(given - hessian) / np.maximum(
                1 / np.outer(scale, scale), np.abs(hessian)
            )
            found.append(DerivativePair("hessian", given, hessian, error, 2 * limit - _WRONG))
        elif likelihood.order == 1 and not (found[0].wrong | np.isnan(given)).any():
            # At a maximum any multiple of the gradient is zero; its slope tells them apart.
            slopes = analytic.hessian(analytic.at(point.z), precise=True).diagonal()
            error = np.abs(slopes - hessian.diagonal()) * scale**2 / 5
            found.append(
                DerivativePair("slope of gradient", slopes, hessian.diagonal(), error, limit)
            )
    return found


def wrong_order(problem: Problem, solution: Solution, options: SolverOptions) -> int | None:
    """The order of the analytic derivative (1 or 2) that is wrong at the solution, if any.

    A wrong gradient has a root all the same, and a wrong Hessian still leads there, so
    convergence proves neither. One direction is checked; if that looks off, all are.
    """
    space = problem.constraints.space
    gradient = space.reduce(solution.gradient)
    hessian = space.reduce_matrix(solution.face_hessian)
    if not space.size or not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    if solution.kinks is not None or solution.status in (Status.KINK, Status.TOO_NOISY):
        return None  # differences of the values show nothing here
    with np.errstate(all="ignore"):
        if _agree_along_one_line(problem, options, solution, gradient, hessian):
            return None
    found = compare_derivatives(problem, solution.params, options, solution.noise)
    wrong = [comparison.what for comparison in found if comparison.wrong.any()]
    if wrong and wrong[0] == "hessian":
        return 2
    if "gradient" in wrong or (wrong and solution.converged and not solution.flat.size):
        return 1
    return None


def _agree_along_one_line(
    problem: Problem, options: SolverOptions, solution: Solution, gradient: Array, hessian: Array
) -> bool:
    objective = _by_values(problem, options)
    z, value = solution.params[objective.space.free], solution.value
    lengths = np.minimum(
        _LINE * np.sqrt(objective.unit) * solution.scale, _LINE / 3 * np.maximum(np.abs(z), 1.0)
    )
    steps = feasible_stencil(objective.space, z, np.diag(lengths), 2.0).steps
    shares = uneven_shares(steps.shape[1])
    step = steps @ shares / shares.sum()
    near, far = (objective.at(z + k * step).value - value for k in (1, 2))
    slope, curvature = 2 * near - far / 2, far - 2 * near
    claimed = step @ hessian @ step
    if solution.is_deferred:
        analytic = Objective(problem, reject=options.reject)
        claimed = (analytic.gradient(analytic.unevaluated(z + 2 * step)) - gradient) @ step / 2
    height = np.abs(step) @ np.abs(hessian) @ np.abs(step) / len(step) + 1e-2 * abs(slope)
    rounding = 50 * EPS * max(abs(value), objective.unit)
    return bool(
        abs(slope - gradient @ step)
        <= _SLOPES_AGREE * (np.sqrt(height * objective.unit) + abs(slope)) + rounding
        and abs(curvature - claimed) <= _WRONG * height + rounding
    )
