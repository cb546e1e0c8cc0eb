"""The null model: a constant in place of each design, with the same offsets, limits and weights."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any, cast

import numpy as np

from cmlstats._errors import StartError
from cmlstats._types import Array
from cmlstats.data._frames import constant_columns
from cmlstats.data._source import MAIN
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import DEFAULT_OPTIONS
from cmlstats.solver._peaks import Peaks, highest_peak, mirrored, reordered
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
    """Try again from the null model, if a mixture's fit is below it or may have wrong labels.

    An inequality may admit the null only with its classes swapped, so each swap of two constants
    is a candidate, and the likeliest is tried.
    """
    rows = problem.constraints
    found = Peaks().highest(problem, found, reordered(problem, start, found), solve)
    if found.status in STOPPED or not model._is_ready():
        return found
    llf, null = null_solution(model)
    if (point := as_point_of(model, null)) is None or not np.isfinite(llf):
        return found
    labels = np.array([not (row.own or row.equality) for row in rows], dtype=bool)
    is_broken = (rows.matrix @ np.array([start, point]).T).min(axis=1) + rows.offsets < 0
    has_classes = len(null) > 2  # two, and a share
    if not (llf > found.value or (has_classes and (labels & (is_broken | found.active)).any())):
        return found

    def swapped(pair: tuple[int, int]) -> Array:
        constants = null.copy()
        constants[[*pair]] = null[[*pair[::-1]]]
        return mirrored(rows, cast(Array, as_point_of(model, constants)))

    points = [*map(swapped, [(0, 0), *combinations(range(len(null)), 2)])]
    with np.errstate(all="ignore"):
        objective = Objective(problem)
        best = max(points, key=lambda each: objective.at(rows.space.project(each)).value)
    return Peaks().highest(problem, found, [best], solve)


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
