"""Make an approximate likelihood finer, until that no longer matters at the estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmlstats._errors import warn
from cmlstats._types import Array
from cmlstats.problem._problem import Problem
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import STOPPED, Status

_MOST = 4
_SETTLED, _SHARE = 1e-7, 1e-9  # a change in the log-likelihood, and its share of that, that is none
_HARMFUL = 1e-2
_SMALL, _LARGE = 0.05, 0.1  # errors of simulation, in standard errors
_PAUSE_AFTER = (
    7  # iterations: a coarse likelihood disagrees with its derivatives, and the search is slow
)


def iteration_limit(problem: Problem, after: Solution | None, maxiter: int | None) -> int | None:
    """The iteration at which a search pauses, to see whether its likelihood is fine enough."""
    if problem.likelihood.refined() is None:
        return maxiter
    end = _PAUSE_AFTER + (0 if after is None else after.n_iter)
    return end if maxiter is None else min(end, maxiter)


def refinement_gain(problem: Problem, params: Array) -> float | None:
    if (finer := problem.likelihood.refined()) is None:
        return None
    with np.errstate(all="ignore"):
        values = [
            p.weighted.evaluate(params).value for p in (replace(problem, likelihood=finer), problem)
        ]
    return (values[0] - values[1]) / problem.unit


def _accuracy(problem: Problem, solution: Solution) -> tuple[bool, str]:
    """Whether the likelihood is fine enough there; and a warning, if it is far from that."""
    with np.errstate(all="ignore"):
        error = problem.weighted.simulation_error(solution.params)
    if error is not None:
        error /= problem.unit**0.5
        doubt = (
            f"More draws would move the estimates by up to {error:.1g} standard errors. Build the "
            "model with more draws= and max_draws=."
        )
        return not error > _SMALL, doubt * (error > _LARGE)
    gain = abs(refinement_gain(problem, solution.params) or 0.0)
    doubt = f"Even the finest quadrature leaves the log-likelihood uncertain by about {gain:.1g}."
    settled = gain <= _SETTLED + _SHARE * abs(solution.value / problem.unit)
    return settled, doubt * (not gain < _HARMFUL)


def refined_to_settle(
    problem: Problem, solution: Solution, solve: Callable[..., Solution], maxiter: int | None
) -> tuple[Problem, Solution, int]:
    """The last problem, its solution, and the number of refinements."""
    count, final = 0, problem.likelihood.refined() is None
    while True:
        settled, doubt = _accuracy(problem, solution)
        paused = solution.status is Status.MAX_ITERATIONS and solution.n_iter != maxiter
        enough = settled or count == _MOST or problem.likelihood.refined() is None
        if solution.status in STOPPED or (enough and (final or not paused)):
            break
        if not enough:
            finer = problem.likelihood.refined() or problem.likelihood
            problem, count = replace(problem, likelihood=finer), count + 1
        final = enough
        solution = solve(solution.params, problem=problem, after=solution, final=final)
    if doubt and solution.converged:
        warn(doubt)
    return problem, solution, count
