"""The steps of `fit`: start values, the problem, the solve, and the checks afterwards."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from cmlstats._errors import (
    InputError,
    ShapeError,
    choose,
    describe,
    reject_unknown,
    switched_on,
    warn,
)
from cmlstats._limits import check_count
from cmlstats._types import Array
from cmlstats.data._bounds import plain_bounds
from cmlstats.data._copies import copy_input
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model._likelihood import ModelWithLikelihood
from cmlstats.model._request import build_problem, start_vector
from cmlstats.problem._parallel import threaded_map
from cmlstats.problem._problem import Problem
from cmlstats.problem._progress import call_counter
from cmlstats.problem.constraints._specification import flatten
from cmlstats.results._covariance_request import requested_covariance
from cmlstats.results._record import Request
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.solver._methods import OTHER_METHODS, check_method
from cmlstats.solver._options import SolverOptions, as_options
from cmlstats.solver._peaks import highest_peak
from cmlstats.solver._refinement import iteration_limit, refined_to_settle
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import Interrupted, solve
from cmlstats.solver._status import STOPPED, Status
from cmlstats.solver._verify import wrong_order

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


def _checked(request: Request, legacy: Mapping[str, Any]) -> Request:
    options = as_options(request.options)
    for old, new in (("maxfun", "max_evaluations"), ("tol", "tol")):
        if legacy.get(old) is not None:
            options = replace(options, **{new: legacy[old]})
    constraints, method = (
        copy_input(flatten(request.constraints)),
        check_method(request.method, options),
    )
    if any(isinstance(c, NonlinearConstraint) and np.any(c.keep_feasible) for c in constraints):
        if method in OTHER_METHODS:
            warn(f"keep_feasible has no effect with method={method!r}.", UserWarning)
        else:
            options = replace(options, feasible=True)
    return replace(
        request,
        constraints=constraints,
        bounds=copy_input(request.bounds),
        fixed=copy_input(request.fixed),
        define=copy_input(request.define),
        method=method,
        options=options,
        derivatives=choose("derivatives", request.derivatives, ("auto", "numeric", "jax")),
    )


def fit(
    model: ModelWithLikelihood,
    results_class: type[ConstrainedLikelihoodResults],
    request: Request,
    start_params: Any,
    maxiter: int | None,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    n_jobs: int,
    disp: bool | str,
    callback: Callable[[Array], Any] | None,
    progress: bool,
    legacy: Mapping[str, Any],
) -> ConstrainedLikelihoodResults:
    reject_unknown("fit", legacy, _FIT_KEYWORDS)
    disp = switched_on(disp) and disp
    use_t = None if use_t is None else switched_on(use_t)
    log = bool(disp) and str(disp).casefold() != "final"
    request = replace(_checked(request, legacy), start=start_vector(model, start_params))
    request = replace(request, bounds=plain_bounds(request.bounds, model.exog_names))
    options, size = request.options, len(request.start)
    if np.shape(options.diff_step) not in ((), (size,)):
        raise ShapeError(describe("diff_step", f"must be one number or {size}", options.diff_step))
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 0)
    if legacy.get("skip_hessian"):
        if str(cov_type or "none").lower() not in ("nonrobust", "none") or cov_kwds:
            setting = "cov_kwds" if cov_kwds else f"cov_type={cov_type!r}"
            raise InputError(
                f"skip_hessian=True leaves out the standard errors, so {setting} has no effect. "
                "Drop one or the other."
            )
        cov_type, cov_kwds = "none", None
    cov_type = model._default_covariance() if cov_type is None else cov_type
    problem = build_problem(model, request)
    kind = requested_covariance(model, problem, cov_type, cov_kwds)
    model._check_problem(problem)
    with threaded_map(n_jobs) as mapper, call_counter(progress and not log) as on_call:

        def once(
            start: Array,
            metric: Array | None = None,
            problem: Problem = problem,
            after: Solution | None = None,
            final: bool = False,
            **settings: Any,
        ) -> Solution:
            most = maxiter if final else iteration_limit(problem, after, maxiter)
            settings.update(maxiter=most, callback=callback, log=log)
            settings.update(metric=metric, mapper=mapper, after=after, on_call=on_call)
            return solve(problem, start, request.method, options, **settings)

        try:
            if start_params is None or model._searches_from_any_start:
                solution = model._store.search(model, problem, request.start, once)
            else:
                solution = once(request.start)
            problem, solution, count = refined_to_settle(problem, solution, once, maxiter)
            if (
                start_params is None
                and not model._searches_its_peaks
                and solution.n_iter != maxiter
            ):
                run = partial(once, problem=problem, final=True)
                if (higher := highest_peak(problem, solution, options, run)) is not solution:
                    finer, higher, more = refined_to_settle(problem, higher, once, maxiter)
                    if not more or higher.value > solution.value:  # or it was a coarse rule's error
                        problem, solution, count = finer, higher, count + more
            request = replace(request, refinements=count)
            if not problem.weighted.has_sound_derivatives(solution.params, solution.converged):
                request = replace(request, derivatives="numeric")
                problem = build_problem(model, request)
                if solution.status not in STOPPED:
                    solution = once(solution.params, problem=problem, final=True)
            wrong = _wrong_order(problem, solution, options)
            if wrong == 2:
                warn(
                    "The analytic Hessian disagrees with the likelihood, so a numeric one is "
                    "used in its place. check_derivatives shows the wrong entries."
                )
                request = replace(request, drop_hessian=True)
                problem = build_problem(model, request)
                solution = once(solution.params, problem=problem, final=True)
                wrong = _wrong_order(problem, solution, options)
        except Interrupted as interruption:
            kind = requested_covariance(model, problem, "none", None)
            stopped = results_class(model, request, problem, interruption.solution, kind, use_t)
            raise FitInterrupted(stopped) from None
    if wrong is not None:
        solution = solution.failed(Status.WRONG_GRADIENT)
    solution = model._checked_solution(LocalApproximation(problem, solution, kind, options))
    results = results_class(model, request, problem, solution, kind, use_t)
    if disp:
        print(results.message)
    results._warn()
    return results


def _wrong_order(problem: Problem, solution: Solution, options: SolverOptions) -> int | None:
    if problem.weighted.trusted or not problem.weighted.order or solution.status in STOPPED:
        return None
    return wrong_order(problem, solution, options)
