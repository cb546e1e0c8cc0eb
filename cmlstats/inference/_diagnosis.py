"""What the data can and cannot determine, and whether there are other maxima."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import InfeasibleError, StartError
from cmlstats._limits import check_product
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem._parallel import process_map
from cmlstats.problem._problem import Problem
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status

_NEARLY_COLLINEAR = 1e-6  # least eigenvalue of the scaled information: a condition index of 1000
_BRIEF = 100  # iterations, in which a sound likelihood reaches its maximum


def condition_numbers(local: LocalApproximation) -> Array:
    """Of the leading blocks of the scaled information in the free parameters."""
    information = local.problem.constraints.space.reduce_matrix(local.solution.information)
    if not np.isfinite(information).all():
        return np.full(len(information), np.nan)
    scale = diagonal_scale(information)
    scaled = information * scale * scale[:, None]
    with np.errstate(all="ignore"):
        return np.array([np.linalg.cond(scaled[:k, :k]) for k in range(1, len(scaled) + 1)])


def nearly_collinear(local: LocalApproximation) -> Array:
    """Parameters that owe most of their variance to a direction of very weak curvature."""
    tangent = local.tangent(local.solution.active)
    values, vectors = np.linalg.eigh(
        tangent.T @ np.nan_to_num(local.solution.information) @ tangent
    )
    shares = (tangent @ vectors) ** 2 / np.maximum(values, 1e-16)
    weak = shares[:, values < _NEARLY_COLLINEAR].sum(axis=1)
    return (weak > 0.5 * shares.sum(axis=1)) & (weak > 1e3 * local.scale**2)


class _Negated(Likelihood):
    def __init__(self, inner: Likelihood) -> None:
        self._inner, self.order, self.n_terms = inner, inner.order, inner.n_terms
        self.weights, self.shares_work = inner.weights, inner.shares_work
        self.trusted = inner.trusted

    def terms(self, params: Array) -> Array:
        return -self._inner.terms(params)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        value, *derivatives = self._inner.evaluate(params, order)
        return Evaluation(-value, *(None if each is None else -each for each in derivatives))


def maximum_of_negative(local: LocalApproximation) -> Solution | None:
    """A proper maximum of minus the function, where the function itself has none inside.

    A log-likelihood has no such least value: some parameter can always make the data less likely.
    """
    problem, solution = local.problem, local.solution
    if problem.totals is not None or (problem.weighted.trusted and problem.weighted.order):
        return None
    space = problem.constraints.space
    if solution.converged:
        curvature = space.reduce_matrix(solution.hessian).diagonal()
        if not (solution.active & ~problem.constraints.equality).any() or not (curvature > 0).any():
            return None
    negated = Problem(_Negated(problem.weighted), problem.constraints, problem.names)
    options = SolverOptions(reject=local.options.reject)
    try:
        found = solve(negated, solution.history[0].params, options=options, maxiter=_BRIEF)
    except (StartError, InfeasibleError):
        return None
    inequalities = ~problem.constraints.equality
    binding, before = (int((each.active & inequalities).sum()) for each in (found, solution))
    free = binding < space.size / 2 and (binding < before or not solution.converged)
    return found if found.converged and free and not found.flat.size else None


def scattered_starts(
    local: LocalApproximation, first: Array, count: int, spread: float, rng: Any
) -> Array:
    """Uniform between two bounds; otherwise normal around the start and the estimates in turn."""
    generator, constraints = np.random.default_rng(rng), local.problem.constraints
    params, shape = local.solution.params, (count, len(first))
    check_product("n_starts times parameters", *shape)
    width = spread * np.max([np.abs(params), np.abs(first), 3 * local.scale], axis=0)
    centres = np.where(np.arange(count)[:, None] % 2, params, first)
    starts = centres + width * generator.standard_normal(shape)
    low, high = constraints.lower, constraints.upper
    with np.errstate(invalid="ignore"):
        starts = np.where(starts < low, 2 * low - starts, starts)  # not onto the bound itself
        starts = np.where(starts > high, 2 * high - starts, starts)
        return np.where(
            np.isfinite(high - low), low + (high - low) * generator.random(shape), starts
        )


def _run(problem: Problem, method: str, options: SolverOptions, start: Array) -> Solution | Status:
    try:
        found = solve(problem, start, method, options)
    except StartError:
        return Status.BAD_START
    except InfeasibleError:
        return Status.INFEASIBLE
    return found if found.converged else found.status


def distinct_maxima(
    local: LocalApproximation, starts: Array, method: str, options: SolverOptions, n_jobs: int
) -> tuple[list[list[Solution]], list[Status]]:
    """Groups of runs that ended at one maximum, highest first, and how the others failed."""
    own = local.solution if local.solution.converged else local.solution.status
    runs = [own, *process_map(partial(_run, local.problem, method, options), starts, n_jobs)]
    groups: list[list[Solution]] = []
    for run in runs:
        if isinstance(run, Solution):
            same = (group for group in groups if _same(group[0], run, local.problem))
            if (group := next(same, None)) is None:
                groups.append([run])
            else:
                group.append(run)
    groups.sort(key=lambda group: -group[0].value)
    return groups, [run for run in runs if isinstance(run, Status)]


def _same(first: Solution, second: Solution, problem: Problem) -> bool:
    """Level with each other, and close by the curvature: points on one ridge count as one."""
    noise = first.noise + second.noise
    if abs(first.value - second.value) > 1e-6 * problem.unit + 1e-11 * abs(first.value) + 5 * noise:
        return False
    if first.flat.size and second.flat.size:
        return True
    gap = (first.params - second.params)[problem.constraints.space.free] / first.scale
    information = problem.constraints.space.reduce_matrix(first.information)
    along = abs(gap * first.scale @ information @ (gap * first.scale))
    return bool(max(along, 1e-6 * (gap @ gap)) < 1e-4 * problem.unit + 5 * noise)
