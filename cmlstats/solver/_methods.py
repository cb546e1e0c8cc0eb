"""The methods by name, and what `"auto"` tries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmlstats._errors import InputError, choose
from cmlstats.problem._objective import MANY_PARAMETERS, Objective
from cmlstats.problem._point import Point
from cmlstats.solver._options import DEFAULT_OPTIONS, SQP_METHODS, SolverOptions
from cmlstats.solver._other_methods import SCIPY_METHODS, gradient_ascent, outer_loop
from cmlstats.solver._status import Status
from cmlstats.solver._tracker import Tracker
from cmlstats.solver.sqp._iteration import FEW_PARAMETERS, Strategy

OtherMethod = Callable[[Objective, Tracker, Point, str], tuple[Point, Status | None]]

OTHER_METHODS: dict[str, OtherMethod] = {
    **dict.fromkeys(SCIPY_METHODS, outer_loop),
    **dict.fromkeys(("sga", "adam"), gradient_ascent),
}
METHODS = ("auto", *SQP_METHODS, "penalty-bfgs", *OTHER_METHODS)
_ALIASES = {"nr": "newton", "nelder-mead": "nm", "l-bfgs-b": "lbfgs", "newton-cg": "ncg"}

_STOCHASTIC = ("learning_rate", "batch_size", "clip", "patience")
_READ_ONLY_BY = {
    **dict.fromkeys(_STOCHASTIC, ("sga", "adam")),
    "momentum": ("sga",),
    "polish": tuple(OTHER_METHODS),
    "adam_decay": ("adam",),
    **dict.fromkeys(("outer", "scipy_options"), tuple(SCIPY_METHODS)),
}
_READ_BY_SQP = ("line_search", "marquardt", "switch", "random_tries", "random_radius")
# A first step's length against the parameters' sizes. Any from 0.1 to 0.5 does about as well from
# random starts; the last resorts take the short end, so as to differ from the cautious run.
_CAUTIOUS_RADIUS, _SHORTEST_RADIUS = 0.3, 0.1
_HANDOVER = 0.5  # standard errors from the maximum, where Newton's steps converge quadratically
_LATE_HANDOVER = 1e-7  # so close that one Hessian serves to the end
_LAZY_FROM = 100  # parameters, from which even an exact Hessian costs many gradients


def check_method(method: str, options: SolverOptions) -> str:
    """The method's name, after refusing any option that it would not read."""
    method = choose("method", _ALIASES.get(str(method).lower(), method), METHODS)
    for name in () if options is DEFAULT_OPTIONS else options._changed():
        readers = _READ_ONLY_BY.get(name, METHODS)
        if name in (*_READ_BY_SQP, "trust_radius", "feasible"):
            readers = tuple(other for other in METHODS if other not in OTHER_METHODS)
        if method not in readers:
            raise InputError(
                f"The option {name!r} has no effect with method={method!r}; "
                f"it belongs to {', '.join(map(repr, readers))}."
            )
    return method


def strategies(method: str, objective: Objective, maxiter: int | None) -> list[Strategy]:
    """The strategies, in order. Later ones are tried only if the earlier fail."""
    if method == "auto":
        first, other = _by_derivatives(objective)
        found = [_ending_in_newton(first, objective), cautious(objective)]
        found += [_ending_in_newton(way, objective, _SHORTEST_RADIUS) for way in (first, other)]
    elif method == "penalty-bfgs":
        found = [Strategy("damped-bfgs", quadratic_penalty=True)]
    else:
        found = [Strategy(method)]
    return [replace(w, maxiter=maxiter) if maxiter and maxiter > w.maxiter else w for w in found]


def cautious(objective: Objective) -> Strategy:
    """The first choice of method, in steps that are short against the parameters' own sizes."""
    return _ending_in_newton(_by_derivatives(objective)[0], objective, _CAUTIOUS_RADIUS)


def _ending_in_newton(method: str, objective: Objective, first_radius: float = np.inf) -> Strategy:
    # With many parameters a differenced Hessian costs more than all the secant steps together.
    late = method in ("damped-bfgs", "lazy-newton") and objective.space.size > MANY_PARAMETERS
    return Strategy(
        method,
        then=None if method == "newton" else "newton",
        handover=_LATE_HANDOVER if late else _HANDOVER,
        relative=first_radius < np.inf,
        first_radius=first_radius,
    )


def _by_derivatives(objective: Objective) -> tuple[str, str]:
    """The method that the derivatives at hand make cheapest, and a different one."""
    likelihood, size = objective.likelihood, objective.space.size
    has_rows = objective.has_many_terms
    cheap = "bhhh" if has_rows else "damped-bfgs"
    if likelihood.prefers_scoring:
        return "scoring", "newton"
    if likelihood.differences_itself:  # a Hessian costs no more passes than a gradient
        return "newton", cheap
    if likelihood.order == 2 and size >= _LAZY_FROM and not len(objective.nonlinear_rows):
        return "lazy-newton", "newton"
    if likelihood.order == 2 or (likelihood.order == 1 and size <= MANY_PARAMETERS):
        return "newton", cheap
    if likelihood.order == 1:
        return "damped-bfgs", "newton"
    return ("newton", cheap) if size <= FEW_PARAMETERS and not has_rows else (cheap, "newton")
