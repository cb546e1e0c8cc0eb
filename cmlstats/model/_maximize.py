"""Maximise a plain function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, ShapeError, describe, warn
from cmlstats._limits import MOST_PARAMETERS, check_count, check_length
from cmlstats._types import Array, Values
from cmlstats.data._weights import checked_weights
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.problem._likelihood import FunctionLikelihood, Likelihood
from cmlstats.problem._parameters import Parameters, as_finite
from cmlstats.problem._problem import Problem
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.solver._options import as_options


class _Bound:
    """The user's function with its extra arguments, called with the flat vector."""

    def __init__(
        self, function: Callable[..., Any], blocks: Parameters | None, args: tuple
    ) -> None:
        self._function, self._blocks, self._args = function, blocks, args

    def __call__(self, params: Any, *rows: Array) -> Any:
        if self._blocks is None:
            return self._function(params, *rows, *self._args)
        library = np if isinstance(params, np.ndarray) else params.__array_namespace__()
        returned = self._function(self._blocks._unpack(params, library), *rows, *self._args)
        if isinstance(returned, Mapping):
            return self._blocks._pack_derivative(returned)
        return returned


class FunctionModel(ConstrainedLikelihoodModel):
    """The model behind `maximize`. Stored results call this constructor."""

    _has_own_rows = False

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any] | None],
        start: Any,
        args: tuple,
        nobs: int | None,
        freq_weights: Any,
        weights: Any,
    ) -> None:
        args = tuple(args)
        super().__init__(np.zeros(1))
        self.freq_weights = checked_weights(freq_weights, "freq_weights", None)
        self.weights = checked_weights(weights, "weights", None)
        self._nobs = None if nobs is None else check_count("nobs", nobs)
        self._has_names = isinstance(start, Parameters | Mapping | pd.Series)
        if isinstance(start, Parameters | Mapping):
            self.parameters = start if isinstance(start, Parameters) else Parameters(start)
            names, self.start_params = self.parameters.names, self.parameters.values
        else:
            check_length("start", start, MOST_PARAMETERS)
            self.start_params = np.atleast_1d(as_finite(start, "start"))
            if self.start_params.ndim > 1:
                raise ShapeError(describe("start", "must be a vector", self.start_params.shape))
            numbered = [f"par{k}" for k in range(len(self.start_params))]
            named = self._has_names and not isinstance(start.index, pd.RangeIndex)
            names = [str(name) for name in start.index] if named else numbered
        if not names:
            raise InputError(describe("start", "must hold at least one free parameter", start))
        for name, function in functions.items():
            if not callable(function) and (function is not None or name == "loglike"):
                raise InputError(describe(name, "must be callable", function))
        self._functions: dict[str, Any] = {
            name: function and _Bound(function, self.parameters, args)
            for name, function in functions.items()
        }
        self.data.xnames, self.nparams = names, len(names)
        title = getattr(functions["loglike"], "__name__", "")
        self.data.ynames = title if title.isidentifier() else "function"

    @property
    def _labelled(self) -> bool:
        return self._has_names

    def _count_observations(self, problem: Problem) -> float:
        return problem.nobs or self._nobs or np.nan

    def _title(self) -> str:
        return "maximize"

    def loglikeobs(self, params: Any) -> Any:
        return self._functions["loglike"](self._vector(params))

    def loglike(self, params: Any) -> Any:
        return (
            super().loglike(params) if np.ndim(self.loglikeobs(params)) else self.loglikeobs(params)
        )

    def _build_likelihood(self) -> Likelihood:
        functions = self._functions
        likelihood = FunctionLikelihood(functions["loglike"], functions["grad"], functions["hess"])
        likelihood.batch_gradient = functions["batch_grad"]
        return likelihood

    def _check_problem(self, problem: Problem) -> None:
        count = problem.likelihood.n_terms
        if None not in (count, self._nobs) and self._nobs not in (count, problem.nobs):
            rule = f"must equal the {count} values that the likelihood returns"
            raise ShapeError(describe("nobs", rule, self._nobs))

    def _row_values(self, values: Any, argument: str) -> Any:
        if not np.ndim(values):
            raise ShapeError(describe(argument, "must have a value for each observation", values))
        return values


def maximize(
    loglike: Callable[..., Any],
    start: Values | Parameters,
    *,
    grad: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    args: tuple = (),
    nobs: int | None = None,
    freq_weights: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    batch_grad: Callable[..., Any] | None = None,
    **fit_keywords: Any,
) -> ConstrainedLikelihoodResults:
    """Maximise a log-likelihood given as a function.

    Parameters
    ----------
    loglike : callable
        ``loglike(params, *args)``, returning the total or one value an observation.
        Weights, sandwich covariances and resampling need the second.
    start : array_like, Series, dict or Parameters
        The function gets an ndarray for the first two and a dict of values for the others.
        An array's elements are called ``par0``, ``par1``, and so on.
    grad : callable, optional
        The gradient, or one row of it an observation; with named blocks, it may be a dict.
        NaN entries, and blocks left out, are differenced.
    hess : callable, optional
        The Hessian of the total. Weighted fits cannot use totals, and difference instead.
    args : tuple
        Extra arguments for these functions.
    nobs : int, optional
        The number of observations behind a total, for BIC and t distributions.
    freq_weights, weights : array_like, optional
        Frequencies and sampling weights.
    batch_grad : callable, optional
        ``batch_grad(params, rows, *args)``: the gradient summed over the given rows, so
        that ``"sga"`` and ``"adam"`` need not evaluate the others.
    **fit_keywords
        As for :meth:`ConstrainedLikelihoodModel.fit`. Constraint functions always get the
        flat vector.

    Returns
    -------
    ConstrainedLikelihoodResults

    Notes
    -----
    Outside its domain the function may return NaN, an infinity or a complex number, or raise
    ``ValueError`` or ``ArithmeticError``. It need not be defined exactly on a bound or a linear
    constraint, as ``n * log(p)`` is not at zero. The estimate then lies a tiny distance inside, and
    the constraint is reported as active.

    It is called beyond the constraints by the tests that need a fit without them: `chibarsq` with
    ``test="wald"``, with ``null="any-fails"``, or with the likelihood ratio and
    ``null="inequality"``, and `goric_table` with ``complement=True``. See also `probe_equalities`
    in :class:`SolverOptions`.

    At a slight kink, standard errors come from the curvature on either side. `n_jobs` computes
    differences in threads, which helps when each call spends milliseconds in NumPy; the function
    must then be safe to call from several at once. One fit may run inside another's likelihood.

    Examples
    --------
    >>> import numpy as np
    >>> import cmlstats as cml
    >>> waits = np.array([0.5, 1.0, 1.5, 5.0])
    >>> def exponential(p):
    ...     return np.log(p["rate"]) - p["rate"] * waits
    >>> res = cml.maximize(exponential, {"rate": 1.0}, constraints="rate >= 0.8")
    >>> round(float(res.lagrangeans["multiplier"].iloc[0]), 6)
    3.0
    """
    if "start_params" in fit_keywords:
        raise InputError("maximize takes its start values as `start`, not as start_params.")
    if batch_grad is not None and str(fit_keywords.get("method")).lower() not in ("sga", "adam"):
        raise InputError("batch_grad is used only by method='sga' and method='adam'.")
    if batch_grad is not None:
        weighted = not (freq_weights is None and weights is None)
        if weighted or as_options(fit_keywords.get("options")).batch_size is None:
            warn("batch_grad is used only with the option batch_size, and no weights.", UserWarning)
    functions = {"loglike": loglike, "grad": grad, "hess": hess, "batch_grad": batch_grad}
    args = args if isinstance(args, tuple) else (args,)
    return FunctionModel(functions, start, args, nobs, freq_weights, weights).fit(**fit_keywords)
