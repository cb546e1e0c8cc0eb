"""The null model: a constant in place of each design, with the same offsets, limits and weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cmlstats._errors import StartError
from cmlstats._types import Array
from cmlstats.data._frames import constant_columns
from cmlstats.data._source import MAIN
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import DEFAULT_OPTIONS
from cmlstats.solver._peaks import Peaks, highest_peak, mirrored
from cmlstats.solver._refinement import iteration_limit, refined_to_settle
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import STOPPED, Status


def _null_likelihood(model: Any) -> Likelihood:
    null = model._without_regressors()
    return null._likelihood_of(null._row_data())


def null_solution(model: Any) -> tuple[float, Array]:
    """Its log-likelihood, or NaN if no maximum is found, and its estimates."""
    sample = model._store.sample(model)
    null = sample._without_regressors()
    with np.errstate(all="ignore"):
        rows = null._row_data()
        start, likelihood = null._start(rows), null._likelihood_of(rows)
    bounds = null._scalar_bounds(len(start))
    names = tuple(map(str, range(len(start))))
    problem = Problem(likelihood, ConstraintSet(bounds, len(start)), names, peaks=null._peaks())
    problem = model._store.problem(model, problem, None, _null_likelihood)
    if not len(start):
        with np.errstate(all="ignore"):
            return problem.weighted.evaluate(start).value, start
    try:
        problem, found, _ = refined_to_settle(problem, _leg(start, problem), _leg, None)
    except StartError:  # a constant index may lie outside the domain, given the offset
        return np.nan, start
    if (higher := highest_peak(problem, found, DEFAULT_OPTIONS)).converged:
        found = higher
    # A second equation that runs away, as one for extra zeros may, leaves the likelihood a limit.
    limited = found.status is Status.NO_MAXIMUM and {*sample._separation().signs} - {MAIN}
    return found.value if found.converged or limited else np.nan, found.params


def not_below_the_null(
    model: Any, problem: Problem, start: Array, found: Solution, solve: Callable[..., Solution]
) -> Solution:
    """Try again where a fit, as a mixture's may, has ended below the null model."""
    found = Peaks().highest(problem, found, mirrored(problem, start, found.active), solve)
    if found.status in STOPPED or problem.likelihood.n_terms != len(model._rows):
        return found
    llf, null = null_solution(model)
    if not llf > found.value or (point := as_point_of(model, null)) is None:
        return found
    return Peaks().highest(problem, found, [*mirrored(problem, point), point], solve)


def _leg(
    start: Array, problem: Problem, after: Solution | None = None, final: bool = False
) -> Solution:
    most = None if final else iteration_limit(problem, after, None)
    return solve(problem, start, maxiter=most, after=after)


def as_point_of(model: Any, null: Array) -> Array | None:
    """The null's estimates among the model's parameters; None if it lacks a constant."""
    sample, point = model._store.sample(model), np.zeros(model.nparams)
    smaller = sample._without_regressors()
    if smaller._distribution is not sample._distribution:  # it has other parameters
        return None
    for full, small in zip(model._indices, smaller._indices, strict=True):
        design = full.matrix(sample._rows)
        for value in null[small.positions]:
            if not (constant := constant_columns(design)):
                return None
            point[full.positions.start + constant[0]] = value / design[0, constant[0]]
    return point
