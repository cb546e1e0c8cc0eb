"""Fits from scattered starts, and the distinct maxima among them."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import InfeasibleError, StartError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._parallel import process_map
from cmlstats.problem._problem import Problem
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status


def scattered_starts(
    local: LocalApproximation, first: Array, count: int, spread: float, rng: Any
) -> Array:
    """Uniform between two bounds; otherwise normal around the start and the estimates in turn."""
    generator, constraints = np.random.default_rng(rng), local.problem.constraints
    params, shape = local.solution.params, (count, len(first))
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
