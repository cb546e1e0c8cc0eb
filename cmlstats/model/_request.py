"""From what the user asked of a fit to the problem that it states."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, ShapeError, StartError, describe
from cmlstats._limits import MOST_PARAMETERS, check_length, check_size
from cmlstats._types import Array
from cmlstats.inference.testing._cones import unfolded
from cmlstats.model._likelihood import ModelWithLikelihood
from cmlstats.problem._likelihood import FunctionLikelihood, ValuesOnly
from cmlstats.problem._parameters import Parameters, as_finite
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.constraints._specification import ConstraintReader
from cmlstats.problem.derivatives._autodiff import with_jax
from cmlstats.results._record import Request
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._start import candidates


def start_vector(model: ModelWithLikelihood, given: Any, use_default: bool = True) -> Array:
    """Start values for all parameters, naming any that the model has not named."""
    if isinstance(given, Parameters):
        given = dict(zip(given.names, given.values, strict=True))
    if model.parameters is not None:
        model.data.xnames = model.parameters.names
    listed = model.exog_names or []
    if (
        listed
        and model._likelihood is None
        and listed[-1] in listed[model.exog.shape[1] if model.exog is not None else 0 : -1]
    ):
        # statsmodels teaches subclasses to append their names in `fit`, so on every call.
        model.data.xnames = list(dict.fromkeys(listed))
    names = [str(name) for name in model.exog_names or []]
    check_size("The number of parameters", len(names), MOST_PARAMETERS)
    if isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(len(given))):
        given = given.to_numpy()
    if given is None or hasattr(given, "items"):
        default = _default_start(model) if use_default else np.full(len(names), 0.1)
        if default is None:
            raise InputError("The number of parameters is unknown: give start_params as an array.")
        start, names = np.array(default, dtype=float), [str(n) for n in model.exog_names]
        if given is not None:
            reader = ConstraintReader(names, start, model.parameters)
            for position, value in reader.assignments(given, "start_params").items():
                start[position] = value
        return start
    check_length("start_params", given, MOST_PARAMETERS)
    start = np.atleast_1d(np.squeeze(as_finite(given, "start_params")))
    may_add = model._likelihood is None and model.parameters is None
    if start.ndim > 1 or len(start) < len(names) or (len(start) > len(names) and not may_add):
        rule = f"must have one value for each of the {len(names)} parameters"
        raise ShapeError(describe("start_params", rule, start.shape))
    model._set_extra_params_names([f"par{k}" for k in range(len(start) - len(names))])
    return start


def _default_start(model: ModelWithLikelihood) -> Array | None:
    has_none = type(model)._default_start is ModelWithLikelihood._default_start
    if has_none and getattr(model, "start_params", None) is not None:
        return start_vector(model, model.start_params, use_default=False)
    return model._store.sample(model)._default_start()


def build_problem(model: ModelWithLikelihood, request: Request) -> Problem:
    """The problem that a request states. Its likelihood has been tried at a feasible start."""
    names, start = [str(name) for name in model.exog_names], request.start
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise InputError(f"Two parameters are called {twice!r}; rename that column.")
    sample = model._store.sample(model)
    likelihood, items = sample._build_likelihood(), request.constraints
    if request.derivatives == "jax":
        likelihood, items = with_jax(likelihood, items, start)
    terms = model._terms()
    reader = ConstraintReader(names, start, model.parameters, terms.find)
    rows = [
        *reader.constraints(items),
        *reader.bounds(request.bounds),
        *reader.fixed(request.fixed),
        *reader.definitions(request.define),
        *terms.constraints(),
        *(replace(row, own=True) for row in reader.constraints(model.own_constraints())),
    ]
    reader.check_room(len(rows))
    constraints = _with_vanished_variances(ConstraintSet(rows, len(names)))
    working = model._working_likelihood(constraints)
    if working is not None:
        likelihood = working(sample)
    for _ in range(request.refinements):
        likelihood = likelihood.refined()
    if isinstance(likelihood, FunctionLikelihood):
        _inspect(likelihood, constraints, start, request.options)
        likelihood = likelihood.limited(1) if request.drop_hessian else likelihood
    if request.derivatives == "numeric":
        likelihood = ValuesOnly(likelihood)
    peaks = model._store.sample(model)._peaks()
    problem = Problem(likelihood, constraints, tuple(names), peaks=peaks)
    problem = model._store.problem(model, problem, request, working)
    return problem if working is None else problem.rebased(working.basis)


def _with_vanished_variances(constraints: ConstraintSet) -> ConstraintSet:
    """A variance that is held at 0 in a model's own matrix takes its covariances with it.

    They are made equalities, since the matrix's constraint would have no inside to search.
    """
    own = np.array([row.own and row.function is not None for row in constraints], dtype=bool)
    ties = constraints.select(constraints.linear & constraints.equality)
    if not (own.any() and len(ties)):
        return constraints
    origin, scale = np.zeros(constraints.size), np.ones(constraints.size)
    implied = unfolded(constraints.select(own), ties.matrix, ties.offsets, origin, scale).ties
    label = "a variance of 0 has covariances of 0"
    stated = (np.abs(implied.matrix)[:, None] == np.abs(ties.matrix)).all(axis=2).any(axis=1)
    zeros = (replace(row, label=label, own=True, implied=True) for row in implied.select(~stated))
    return constraints.extended(zeros)


def _inspect(
    likelihood: FunctionLikelihood, constraints: ConstraintSet, start: Array, options: SolverOptions
) -> None:
    """Call the user's likelihood where it is allowed, until it shows its shape."""
    failure = None
    with np.errstate(all="ignore"):
        for z in candidates(constraints, start):
            params = constraints.space.params(z)
            if options.reject is not None and options.reject(params.copy()):
                continue
            try:
                values = likelihood.inspect(params)
            except InputError:
                raise
            except (ArithmeticError, ValueError) as error:
                failure = failure or error
                continue
            if values.ndim or np.isfinite(values):
                return
    if failure is not None:
        raise StartError(
            f"The log-likelihood cannot be evaluated at the {len(start)} start values: it raised "
            f"{type(failure).__name__}: {failure}"
        ) from failure
