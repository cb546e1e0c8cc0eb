"""Exact, compiled, 64-bit derivatives of functions written in jax.numpy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from cmlstats._errors import InputError, import_extra
from cmlstats._types import Array
from cmlstats.problem._likelihood import Evaluation, FunctionLikelihood, Likelihood


def _jax() -> Any:
    """JAX, if the user has switched on 64 bits. Doing that for them corrupts JAX's caches."""
    jax = import_extra("jax", "jax")
    if not jax.config.jax_enable_x64:
        raise InputError(
            "derivatives='jax' needs 64-bit numbers, and JAX is set to 32. Call "
            "jax.config.update('jax_enable_x64', True) at the start of your program, before any "
            "JAX array is made, or set the environment variable JAX_ENABLE_X64=1."
        )
    return jax


class _Compiled:
    """A function of arrays, derived from `source` and compiled when first called."""

    def __init__(self, derive: Callable[..., Any], source: Callable[..., Any]) -> None:
        self._derive, self._source = derive, source
        self._compiled: Any = None

    def __call__(self, *arrays: Any) -> Any:
        jax = _jax()
        if self._compiled is None:
            self._compiled = jax.jit(self._derive(jax, self._source))
        return jax.tree.map(np.asarray, self._compiled(*arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (), {"_derive": self._derive, "_source": self._source}


def _in_worker() -> _Compiled:
    """A worker process does not inherit the user's setting, and needs it before any data arrive."""
    import_extra("jax", "jax").config.update("jax_enable_x64", True)
    return _Compiled(_values, np.asarray)


def _values(jax: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda params: jax.numpy.ravel(jax.numpy.asarray(function(params)))


def _jacobian(jax: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jacfwd(_values(jax, function))


def _total(jax: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda params, weights: jax.numpy.sum(weights * _values(jax, function)(params))


def _first_order(jax: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(_total(jax, function))


def _hessian(jax: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.hessian(_total(jax, function))


def _has_short_floats(jax: Any, program: Any) -> bool:
    """Whether any step, here or inside a jit, scan or branch, reads floats of under 64 bits."""
    for step in program.eqns:
        kinds = (getattr(each.aval, "dtype", float) for each in step.invars if each.aval.shape)
        if any(kind in (np.float16, np.float32, jax.numpy.bfloat16) for kind in kinds):
            return True
        inner = (getattr(each, "jaxpr", each) for each in jax.tree.leaves(dict(step.params)))
        if any(_has_short_floats(jax, each) for each in inner if hasattr(each, "eqns")):
            return True
    return False


def _traced_size(function: Callable[..., Any], start: Array, what: str) -> int:
    """The length of the function's value, found by tracing: nothing is computed."""
    jax = _jax()
    try:
        program = jax.make_jaxpr(_values(jax, function))(start)
    except (TypeError, IndexError) as error:
        raise InputError(
            f"derivatives='jax' needs {what} to be written in jax.numpy, without Python "
            f"branches on the parameters. Tracing it raised {type(error).__name__}."
        ) from error
    if _has_short_floats(jax, program.jaxpr):
        raise InputError(
            f"derivatives='jax' works in 64 bits, but {what} uses 32-bit arrays. Make the data "
            "float64, from their source: JAX rounds the arrays that it makes before 64 bits are on."
        )
    return int(program.out_avals[0].size)


class JaxLikelihood(Likelihood):
    order = 2
    has_scores = True
    shares_work = False

    def __init__(self, function: Callable[..., Any], start: Array) -> None:
        size = _traced_size(function, start, "the likelihood")
        self.n_terms = size if size > 1 else None
        self._values, self._scores = _Compiled(_values, function), _Compiled(_jacobian, function)
        self._first, self._second = _Compiled(_first_order, function), _Compiled(_hessian, function)

    def terms(self, params: Array) -> Array:
        return self._values(params)

    def scores(self, params: Array) -> Array:
        return self._scores(params)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        derivatives = [self.derivative(params, k) for k in range(1, order + 1)]
        return Evaluation(float(self.total(self.terms(params))), *derivatives)

    def derivative(self, params: Array, order: int) -> Array:
        weights = 1.0 if self.weights is None else self.weights
        found = self._first(params, weights)[1] if order == 1 else self._second(params, weights)
        return np.array(found)


def with_jax(
    likelihood: Likelihood, items: list[Any], start: Array
) -> tuple[Likelihood, list[Any]]:
    """The user's likelihood, and each constraint function that has no Jacobian, under JAX."""
    derived = [_constraint_with_jax(item, start) for item in items]
    if isinstance(likelihood, FunctionLikelihood):
        return JaxLikelihood(likelihood.function, start), derived
    if all(new is old for new, old in zip(derived, items, strict=True)):
        raise InputError(
            "derivatives='jax' has nothing to differentiate: this model and these constraints "
            "bring their own derivatives."
        )
    return likelihood, derived


def _constraint_with_jax(item: Any, start: Array) -> Any:
    if isinstance(item, NonlinearConstraint) and not callable(item.jac):
        function, lower, upper = item.fun, item.lb, item.ub
    elif (
        isinstance(item, Mapping) and item.get("jac") is None and item.get("type") in ("eq", "ineq")
    ):
        lower, upper = 0.0, 0.0 if item["type"] == "eq" else np.inf

        def function(params: Any) -> Any:
            return item["fun"](params, *item.get("args", ()))
    else:
        return item
    _traced_size(function, start, "each constraint function that has no Jacobian")
    values, jacobian, hessian = (_Compiled(d, function) for d in (_values, _jacobian, _hessian))
    return NonlinearConstraint(values, lower, upper, jac=jacobian, hess=hessian)
