"""The methods by name, and what `"auto"` tries."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from cmlstats._errors import InputError, choose
from cmlstats.problem._objective import Objective, Point
from cmlstats.solver._options import SQP_METHODS, SolverOptions
from cmlstats.solver._outer import SCIPY_METHODS, outer_loop
from cmlstats.solver._run import Run
from cmlstats.solver._sqp import Strategy
from cmlstats.solver._status import Status
from cmlstats.solver._stochastic import gradient_ascent

Climber = Callable[[Objective, Run, Point, str], tuple[Point, Status | None]]

OTHER_METHODS: dict[str, Climber] = {
    **dict.fromkeys(SCIPY_METHODS, outer_loop),
    **dict.fromkeys(("sga", "adam"), gradient_ascent),
}
METHODS = ("auto", *SQP_METHODS, "penalty-bfgs", *OTHER_METHODS)
_ALIASES = {"nr": "newton", "nelder-mead": "nm", "l-bfgs-b": "lbfgs", "newton-cg": "ncg"}

_STOCHASTIC = ("learning_rate", "batch_size", "clip", "patience")
_READ_ONLY_BY = {
    **dict.fromkeys(_STOCHASTIC, ("sga", "adam")),
    "momentum": ("sga",),
    "adam_decay": ("adam",),
    **dict.fromkeys(("outer", "scipy_options"), tuple(SCIPY_METHODS)),
}
_READ_BY_SQP = ("line_search", "marquardt", "switch", "random_tries", "random_radius")
_FEW_PARAMETERS = 30


def check_method(method: str, options: SolverOptions) -> str:
    """The method's name, after refusing any option that it would not read."""
    method = choose("method", _ALIASES.get(str(method).lower(), method), METHODS)
    for name in options._changed():
        readers = _READ_ONLY_BY.get(name, METHODS)
        if name in (*_READ_BY_SQP, "trust_radius", "feasible"):
            readers = tuple(other for other in METHODS if other not in OTHER_METHODS)
        if method not in readers:
            raise InputError(
                f"The option {name!r} has no effect with method={method!r}; "
                f"it belongs to {', '.join(map(repr, readers))}."
            )
    return method


def strategies(
    method: str, objective: Objective, origin: Point, maxiter: int | None
) -> Iterator[Strategy]:
    """The ways to climb, in order. Later ones are tried only if the earlier fail."""
    if method == "auto":
        found = _automatic(objective, origin)
    elif method == "penalty-bfgs":
        found = iter([Strategy("damped-bfgs", quadratic_penalty=True)])
    else:
        found = iter([Strategy(method)])
    for strategy in found:
        yield replace(strategy, maxiter=max(strategy.maxiter, maxiter or 0))


def _automatic(objective: Objective, origin: Point) -> Iterator[Strategy]:
    likelihood, size = objective.likelihood, objective.space.size
    has_rows = (likelihood.n_terms or 0) > size
    cheap = "bhhh" if has_rows else "damped-bfgs"
    if likelihood.prefers_scoring:
        cheap = first = "scoring"
    elif likelihood.order == 2:
        first = "newton"
    elif likelihood.order == 1:
        first = "newton" if size <= _FEW_PARAMETERS else "damped-bfgs"
    else:
        first = "bhhh" if has_rows else "newton" if size <= 6 else "damped-bfgs"

    def strategy(method: str, **settings: float) -> Strategy:
        return Strategy(method, None if method == "newton" else "newton", **settings)

    yield strategy(first)
    yield strategy(first, relative=True, first_radius=0.1)
    yield strategy(cheap if first == "newton" else "newton", relative=True, first_radius=0.1)
