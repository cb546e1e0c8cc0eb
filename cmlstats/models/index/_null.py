"""The null model: a constant in place of each design, with the same offsets, limits and weights."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._errors import StartError
from cmlstats._types import Array
from cmlstats.base.data._frames import constant_columns
from cmlstats.base.data._row_data import RowData
from cmlstats.base.data._source import MAIN
from cmlstats.models.index._equations import Equation, laid_out
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status


def _null_rows(model: Any) -> RowData:
    rows, equations = model._row_data(), (e for e in model._equations if isinstance(e, Equation))
    return rows.changed({e.design: np.ones((len(rows), int(e.constant))) for e in equations})


def _null_likelihood(model: Any) -> Likelihood:
    return model._likelihood_of(_null_rows(model))


def null_solution(model: Any) -> tuple[float, Array]:
    """Its log-likelihood, or NaN if no maximum is found, and its estimates."""
    sample = model._store.sample(model)
    rows = _null_rows(sample)
    with np.errstate(all="ignore"):
        start, likelihood = sample._start(rows), sample._likelihood_of(rows)
    bounds = model._scalar_bounds(laid_out(model._equations, rows), len(start))
    names = tuple(map(str, range(len(start))))
    problem = Problem(likelihood, ConstraintSet(bounds, len(start)), names)
    problem = model._store.problem(model, problem, None, _null_likelihood)
    if not len(start):
        with np.errstate(all="ignore"):
            return problem.weighted.evaluate(start).value, start
    try:
        found = solve(problem, start)
    except StartError:  # a constant index may lie outside the domain, given the offset
        return np.nan, start
    # A second equation that runs away, as one for extra zeros may, leaves the likelihood a limit.
    limited = found.status is Status.NO_MAXIMUM and {*sample._pulls()} - {MAIN}
    return found.value if found.converged or limited else np.nan, found.params


def as_point_of(model: Any, null: Array) -> Array | None:
    """The null's estimates among the model's parameters; None if it lacks a constant."""
    sample, point = model._store.sample(model), np.zeros(model.nparams)
    smaller = laid_out(model._equations, _null_rows(sample))
    for full, small in zip(model._indices, smaller, strict=True):
        design = full.matrix(sample._rows)
        for value in null[small.positions]:
            if not (constant := constant_columns(design)):
                return None
            point[full.positions.start + constant[0]] = value / design[0, constant[0]]
    return point
