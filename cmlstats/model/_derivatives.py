"""Numeric derivatives of users' functions, and a check of analytic ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import InputError
from cmlstats._types import Array, Bounds, Differences, Values
from cmlstats.data._bounds import plain_bounds
from cmlstats.model._maximize import FunctionModel
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model._request import Request, build_problem, start_vector
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._problem import Problem
from cmlstats.results.tables._derivative_check import DerivativeCheck
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._start import first_point
from cmlstats.solver._verify import compare_derivatives


def _problem_at(
    function: Any, params: Any, args: Any, bounds: Any, options: SolverOptions, **given: Any
) -> tuple[Problem, Array]:
    if isinstance(function, ConstrainedLikelihoodModel):
        if any(given.values()) or args:
            raise InputError("A model brings its own derivatives and data: give only params.")
        model, start = function, start_vector(function, params)
    else:
        functions = {"loglike": function, "grad": None, "hess": None, "batch_grad": None, **given}
        model = FunctionModel(
            functions, params, args if isinstance(args, tuple) else (args,), None, None, None
        )
        start = model.start_params
    bounds = plain_bounds(bounds, model.exog_names)
    problem = build_problem(model, Request(bounds=bounds, options=options, start=start))
    constraints = problem.constraints
    if constraints.space.has_equalities or not constraints.space.contains(start):
        raise InputError("params must lie within the bounds, and the bounds must leave room.")
    return problem, start


def _point(problem: Problem, start: Array, options: SolverOptions) -> tuple[Objective, Point]:
    objective = Objective(problem, options.diff_method, options.diff_step)
    point = first_point(objective, start, None, 0, options)
    if (point.params != start).any():
        raise InputError("The function is not finite at params.")
    return objective, point


def numeric_gradient(
    function: Callable[..., Any],
    params: Values,
    *,
    args: tuple = (),
    bounds: Bounds | None = None,
    method: Differences = "central",
    step: ArrayLike | None = None,
) -> Array:
    """The gradient by finite differences, in steps that follow each parameter's own scale.

    Parameters
    ----------
    function : callable
        As for :func:`maximize`. If it gives a value for each observation, so does the result.
    params : array_like, dict or Parameters
    args : tuple
    bounds : optional
        As in `fit`; the function is never called outside them.
    method : {"central", "forward", "backward"}
    step : float or array_like, optional
        One relative step, or an absolute one for each parameter.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.numeric_gradient(lambda x: x[0] ** 2 * x[1], [1.0, 3.0]).round(6)
    array([6., 1.])
    """
    options = SolverOptions(diff_method=method, diff_step=step)
    with np.errstate(all="ignore"):
        objective, point = _point(*_problem_at(function, params, args, bounds, options), options)
        return (
            objective.scores(point) if objective.likelihood.n_terms else objective.gradient(point)
        )


def numeric_hessian(
    function: Callable[..., Any],
    params: Values,
    *,
    grad: Callable[..., Any] | None = None,
    args: tuple = (),
    bounds: Bounds | None = None,
    step: ArrayLike | None = None,
) -> Array:
    """The Hessian of a function's total, by differences of `grad` or else of its values.

    The other arguments are as in :func:`numeric_gradient`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.numeric_hessian(lambda x: (x[0] * x[1]) ** 2, [1.0, 3.0]).round(5)
    array([[18., 12.],
           [12.,  2.]])
    """
    options = SolverOptions(diff_step=step)
    with np.errstate(all="ignore"):
        problem, start = _problem_at(function, params, args, bounds, options, grad=grad)
        objective, point = _point(problem, start, options)
        return objective.hessian(point, precise=True)


def check_derivatives(
    loglike: Callable[..., Any] | ConstrainedLikelihoodModel,
    params: Values,
    *,
    grad: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    args: tuple = (),
    bounds: Bounds | None = None,
) -> DerivativeCheck:
    """Compare analytic derivatives with numeric ones, entry by entry.

    Parameters
    ----------
    loglike : callable or ConstrainedLikelihoodModel
        A function as for :func:`maximize`, or a model with its own `score` or `hessian`.
    params : array_like, dict or Parameters
        Where to compare. Choose a point away from the maximum, where any multiple of the
        gradient is zero.
    grad, hess, args
        As for :func:`maximize`.
    bounds : optional
        As in `fit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> def loglike(p):
    ...     return -p["a"] ** 2 - p["b"] ** 2
    >>> def mistaken(p):
    ...     return {"a": -2 * p["a"], "b": -p["b"]}
    >>> cml.check_derivatives(loglike, {"a": 1.0, "b": 2.0}, grad=mistaken).wrong
    ['gradient[b]']
    """
    options = SolverOptions()
    with np.errstate(all="ignore"):
        problem, start = _problem_at(loglike, params, args, bounds, options, grad=grad, hess=hess)
        _point(problem, start, options)
    if not problem.weighted.order:
        raise InputError("There is no analytic derivative to check: give grad or hess.")
    return DerivativeCheck(compare_derivatives(problem, start, options), problem.names)
