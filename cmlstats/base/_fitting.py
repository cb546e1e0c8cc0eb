"""The steps of `fit`: start values, the problem, the solve, and the checks afterwards."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmlstats._errors import (
    InputError,
    ShapeError,
    StartError,
    WeightsError,
    choose,
    describe,
    reject_unknown,
    warn,
)
from cmlstats._types import Array
from cmlstats.base._covariance_request import requested_covariance
from cmlstats.base.data._copies import owned
from cmlstats.problem._likelihood import FunctionLikelihood, ValuesOnly
from cmlstats.problem._parallel import threaded_map
from cmlstats.problem._parameters import Parameters, as_finite
from cmlstats.problem._problem import Problem
from cmlstats.problem._progress import call_counter
from cmlstats.problem.constraints._rows import ConstraintSet
from cmlstats.problem.constraints._specification import ConstraintReader, flatten
from cmlstats.problem.derivatives._autodiff import with_jax
from cmlstats.solver._methods import check_method
from cmlstats.solver._options import SolverOptions, as_options, check_count
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import Interrupted, solve
from cmlstats.solver._start import candidates
from cmlstats.solver._status import Status
from cmlstats.solver._verify import wrong_order

if TYPE_CHECKING:
    from cmlstats.base._model import ConstrainedLikelihoodModel
    from cmlstats.base.results._results import ConstrainedLikelihoodResults

_FIT_KEYWORDS = (
    *("start_params", "method", "maxiter", "constraints", "bounds", "fixed", "define", "cov_type"),
    *("cov_kwds", "use_t", "options", "derivatives", "n_jobs", "disp", "callback"),
    *("progress", "maxfun", "tol", "skip_hessian", "full_output", "retall"),
)


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit.

    Attributes
    ----------
    results : ConstrainedLikelihoodResults
        The last finished iteration, without standard errors. Pass its ``params`` as
        ``start_params`` to go on.
    """

    def __init__(self, results: ConstrainedLikelihoodResults) -> None:
        super().__init__(f"Stopped after {results.n_iter} iterations; see this error's .results")
        self.results = results


@dataclass(frozen=True)
class Request:
    """What the user asked of a fit, as written. With the model, it rebuilds the problem."""

    constraints: Any = None
    bounds: Any = None
    fixed: Any = None
    define: Any = None
    method: str = "auto"
    options: Any = None
    derivatives: str = "auto"
    start: Any = None
    drop_hessian: bool = False  # the user's Hessian proved wrong


def start_vector(model: ConstrainedLikelihoodModel, given: Any, use_default: bool = True) -> Array:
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
    if isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(len(given))):
        given = given.to_numpy()
    if given is None or hasattr(given, "items"):
        default = model._default_start() if use_default else np.full(len(names), 0.1)
        if default is None:
            raise InputError("The number of parameters is unknown: give start_params as an array.")
        start, names = np.array(default, dtype=float), [str(n) for n in model.exog_names]
        if given is not None:
            reader = ConstraintReader(names, start, model.parameters)
            for position, value in reader.assignments(given, "start_params").items():
                start[position] = value
        return start
    start = np.atleast_1d(np.squeeze(as_finite(given, "start_params")))
    may_add = model._likelihood is None and model.parameters is None
    if start.ndim > 1 or len(start) < len(names) or (len(start) > len(names) and not may_add):
        rule = f"must have one value for each of the {len(names)} parameters"
        raise ShapeError(describe("start_params", rule, start.shape))
    model._set_extra_params_names([f"par{k}" for k in range(len(start) - len(names))])
    return start


def build_problem(model: ConstrainedLikelihoodModel, request: Request) -> Problem:
    """The problem that a request states. Its likelihood has been tried at a feasible start."""
    names, start = [str(name) for name in model.exog_names], request.start
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise InputError(f"Two parameters are called {twice!r}; rename that column.")
    likelihood, items = model._build_likelihood(), request.constraints
    if request.derivatives == "jax":
        likelihood, items = with_jax(likelihood, items, start)
    reader = ConstraintReader(names, start, model.parameters)
    rows = [
        *reader.constraints(items),
        *reader.bounds(request.bounds),
        *reader.fixed(request.fixed),
        *reader.definitions(request.define),
        *(replace(row, own=True) for row in reader.constraints(model.own_constraints())),
    ]
    constraints = ConstraintSet(rows, len(names))
    if isinstance(likelihood, FunctionLikelihood):
        _inspect(likelihood, constraints, start, request.options)
        likelihood = likelihood.limited(1) if request.drop_hessian else likelihood
    if request.derivatives == "numeric":
        likelihood = ValuesOnly(likelihood)
    if hasattr(model, "_whole_problem"):  # so far this is a sample of a Dask DataFrame
        return model._whole_problem(Problem(likelihood, constraints, tuple(names)), request)
    for argument in ("freq_weights", "weights"):
        weights = getattr(model, argument)
        if weights is not None and len(weights) != likelihood.n_terms:
            returned = likelihood.n_terms or "only a total"
            raise WeightsError(
                f"{argument} has {len(weights)} values, so the likelihood must give that many "
                f"terms, one an observation; it gives {returned}."
            )
    return Problem(likelihood, constraints, tuple(names), model.freq_weights, model.weights)


def rebuilt(
    model: ConstrainedLikelihoodModel, request: Request, solution: Solution, labels: list[str]
) -> Problem:
    """The problem of stored results, which must still give their value."""
    problem = build_problem(model, request)
    rows = problem.constraints
    if rows.labels != labels:  # release 0.1 did not keep a GLM's mean in range
        problem = problem.constrained(rows.select([not (r.own and r.implied) for r in rows]))
    with np.errstate(all="ignore"):
        value = problem.weighted.evaluate(solution.params).value
    same = np.isclose(value, solution.value, atol=1e-8 + 10 * solution.noise)
    if problem.constraints.labels != labels or not same:
        raise InputError(
            f"The model no longer gives the stored log-likelihood ({value} against "
            f"{solution.value}): its code or data have changed since the fit. Fit it again."
        )
    return problem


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


def _checked(request: Request, legacy: Mapping[str, Any]) -> Request:
    for name in set(legacy) & {"groups", "maxlags", "kernel"}:
        raise InputError(f"fit has no keyword {name!r}: write cov_kwds={{{name!r}: ...}}.")
    reject_unknown("fit", legacy, _FIT_KEYWORDS)
    options = as_options(request.options)
    for old, new in (("maxfun", "max_evaluations"), ("tol", "tol")):
        if legacy.get(old) is not None:
            options = replace(options, **{new: legacy[old]})
    return replace(
        request,
        constraints=owned(flatten(request.constraints)),
        bounds=owned(request.bounds),
        fixed=owned(request.fixed),
        define=owned(request.define),
        method=check_method(request.method, options),
        options=options,
        derivatives=choose("derivatives", request.derivatives, ("auto", "numeric", "jax")),
    )


def fit(
    model: ConstrainedLikelihoodModel,
    request: Request,
    start_params: Any,
    maxiter: int | None,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool,
    n_jobs: int,
    disp: bool,
    callback: Callable[[Array], Any] | None,
    progress: bool,
    legacy: Mapping[str, Any],
) -> ConstrainedLikelihoodResults:
    request = replace(_checked(request, legacy), start=start_vector(model, start_params))
    options, size = request.options, len(request.start)
    if np.shape(options.diff_step) not in ((), (size,)):
        raise ShapeError(describe("diff_step", f"must be one number or {size}", options.diff_step))
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 0)
    if legacy.get("skip_hessian"):
        if str(cov_type).lower() not in ("nonrobust", "none") or cov_kwds:
            warn(
                f"skip_hessian=True leaves out the standard errors, so cov_type={cov_type!r}"
                f"{' with cov_kwds' * bool(cov_kwds)} has no effect. Drop one or the other.",
                UserWarning,
            )
        cov_type, cov_kwds = "none", None
    problem = build_problem(model, request)
    kind = requested_covariance(model, problem, cov_type, cov_kwds)
    model._check_problem(problem)
    with threaded_map(n_jobs) as mapper, call_counter(progress and not disp) as on_call:

        def once(
            start: Array,
            metric: Array | None = None,
            problem: Problem = problem,
            after: Solution | None = None,
        ) -> Solution:
            settings: Any = {"maxiter": maxiter, "callback": callback, "log": bool(disp)}
            settings.update(metric=metric, mapper=mapper, after=after, on_call=on_call)
            return solve(problem, start, request.method, options, **settings)

        try:
            if start_params is None or model._searches_from_any_start:
                solution = model._search(problem, request.start, once)
            else:
                solution = once(request.start)
            wrong = _wrong_order(problem, solution, options)
            if wrong == 2:
                warn(
                    "The analytic Hessian disagrees with the likelihood, so a numeric one is "
                    "used in its place. check_derivatives shows the wrong entries."
                )
                request = replace(request, drop_hessian=True)
                problem = build_problem(model, request)
                solution = once(solution.params, problem=problem)
                wrong = _wrong_order(problem, solution, options)
        except Interrupted as interruption:
            kind = requested_covariance(model, problem, "none", None)
            stopped = model.results_class(
                model, request, problem, interruption.solution, kind, use_t
            )
            raise FitInterrupted(stopped) from None
    if wrong is not None:
        verdict = solution.kkt._replace(satisfied=False)
        solution = replace(solution, status=Status.WRONG_GRADIENT, kkt=verdict)
    results = model.results_class(model, request, problem, solution, kind, use_t)
    if disp:
        print(results.message)
    results._warn()
    return results


def _wrong_order(problem: Problem, solution: Solution, options: SolverOptions) -> int | None:
    stopped = solution.status in (Status.STOPPED, Status.MAX_TIME, Status.MAX_EVALUATIONS)
    if problem.weighted.trusted or not problem.weighted.order or stopped:
        return None
    return wrong_order(problem, solution, options)
