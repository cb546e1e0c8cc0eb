"""Solve a problem: choose the method, run it, check the result, and try another if it fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import violations
from cmlstats.problem.constraints._set import magnitudes
from cmlstats.problem.derivatives._differences import Mapper
from cmlstats.problem.derivatives._noise import WIDE
from cmlstats.solver._methods import OTHER_METHODS, cautious, strategies
from cmlstats.solver._options import DEFAULT_OPTIONS, SolverOptions
from cmlstats.solver._outcome import Outcome, as_solution
from cmlstats.solver._solution import Solution
from cmlstats.solver._start import feasible_point, first_point
from cmlstats.solver._status import Status
from cmlstats.solver._substitution import search_without_definitions
from cmlstats.solver._tracker import Iteration, Tracker
from cmlstats.solver._working import restated, working_options
from cmlstats.solver.convergence._check import STUCK, check_convergence
from cmlstats.solver.convergence._held import along_kinks, on_flat_maximum
from cmlstats.solver.convergence._probe import Finding
from cmlstats.solver.sqp._iteration import SQP, Strategy
from cmlstats.solver.sqp._recovery import LowRank, Valley

_MOST_RESTARTS = 20  # from points that the check uncovers; more mean that the rise has no end

_TRIAL = 12  # Newton steps in which a second run must make up a tenth of what it lacks
_LEVEL = 1e-6  # in log-likelihood: two runs that end this close have found the same height
_SAME_BASIN, _SAME_SIZE = 2.0, 0.1  # near the first maximum: in standard errors, and relatively
_ACROSS = 1e-3  # against a row's terms: how far `feasible` lets a difference step break it
_LONGEST_SECOND_RUN = 1000  # iterations, as for any run


def offer_recovery_steps(sqp: SQP) -> None:
    """Unless the user has said how far, or where, a step may go."""
    options = sqp.tracker.options
    if options.trust_radius is None and not options.feasible and options.line_search != "unit":
        sqp.recovery_steps = [LowRank(sqp.objective), Valley()]


def run_and_check(sqp: SQP) -> Outcome:
    """Iterate until the KKT check agrees. A factorisation that fails ends this run alone."""
    try:
        return _run_and_check(sqp)
    except LinAlgError:
        return Outcome(sqp.point, Status.HESSIAN_FAILED, None, sqp.curvature.name)


def _run_and_check(sqp: SQP) -> Outcome:
    """Go on from any higher point that the check uncovers."""
    objective, retried, finding = sqp.objective, False, Finding()
    offer_recovery_steps(sqp)
    for _ in range(_MOST_RESTARTS):
        at_constraint = finding.at_constraint
        status = None if at_constraint else sqp.iterate()
        outcome, finding = check_convergence(sqp, status or Status.SINGULAR_HESSIAN)
        limit, onward = sqp.tracker.limit(objective), finding.higher
        if finding.flat_maxima and limit is None:
            outcome = on_flat_maximum(sqp, outcome, finding.flat_maxima)
        if onward is None and limit is None and outcome.status in STUCK:
            if at_constraint:
                continue
            certificate, newton = outcome.certificate, sqp.curvature.name == "newton"
            # If the method's own Hessian misled it, hand it the true one and go on.
            if certificate is not None and not newton and status is None and not retried:
                retried = True
                if sqp.curvature.restart(certificate.subproblem.matrix):
                    continue
            outcome, onward = _past_noise_or_kinks(sqp, outcome)
            if onward is None and outcome.status in STUCK and not newton:
                return outcome._replace(status=status or Status.NOT_OPTIMAL)
        if limit is not None and outcome.status is not Status.CONVERGED:
            return outcome._replace(status=limit)
        if onward is None:
            return outcome
        if status is Status.MAX_ITERATIONS and onward is not sqp.point:
            return outcome._replace(status=status)
        if onward is not sqp.point:
            sqp.tracker.record(objective, onward, sqp.curvature.name)
        sqp.move_to(onward)
        sqp.curvature.restart()
    moved_on = onward is not outcome.point and not finding.at_constraint
    rising = moved_on and outcome.status is Status.NOT_OPTIMAL
    return outcome._replace(status=Status.NO_MAXIMUM) if rising else outcome


def _past_noise_or_kinks(sqp: SQP, stuck: Outcome) -> tuple[Outcome, Point | None]:
    """See whether noise or a kink is what stopped the run, and go on if so."""
    objective = sqp.objective
    if not stuck.feasible or objective.likelihood.differences_itself:
        return stuck, None
    if objective.measure_noise(sqp.point):
        return stuck, sqp.point
    if (found := along_kinks(sqp, stuck)) is not None:
        return found
    return stuck, sqp.point if objective.measure_noise(sqp.point, WIDE) else None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the solution so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution


def solve(
    problem: Problem,
    start: Array,
    method: str = "auto",
    options: SolverOptions = DEFAULT_OPTIONS,
    *,
    maxiter: int | None = None,
    metric: Array | None = None,
    callback: Callable[[Array], Any] | None = None,
    log: bool = False,
    mapper: Mapper = map,
    after: Solution | None = None,
    on_call: Callable[[], None] | None = None,
    second_run: bool = True,
    patience: int | None = None,
) -> Solution:
    """Maximise the problem's likelihood from `start`, which need not be feasible.

    `metric` is the information near a warm start; an infeasible start is projected in it.
    `after` is an earlier stage of the same fit, whose history and limits carry on.
    `on_call` hears of each call of the likelihood. A caller that looks for other maxima itself
    needs no `second_run`, and may give its `patience`, the limit where there is no `maxiter`.
    Raises InfeasibleError or StartError; any other failure is the solution's status.
    """
    if (working := problem.working) is not None:
        basis = working.basis
        assert basis is not None
        if after is not None:
            steps = [step._replace(params=basis.working(step.params)) for step in after.history]
            after = replace(after, history=steps)
        try:
            found = solve(
                replace(working, original=basis.original),
                basis.working(start),
                method,
                working_options(options, basis),
                maxiter=maxiter,
                metric=_working_metric(working, basis.working(start)),
                callback=callback,
                log=log,
                mapper=mapper,
                after=after,
                on_call=on_call,
                second_run=second_run,
                patience=patience,
            )
        except Interrupted as interruption:
            raise Interrupted(restated(interruption.solution, basis, problem)) from None
        return restated(found, basis, problem)
    tracker = Tracker(options, patience if maxiter is None else maxiter, callback, log)
    tracker.original = problem.original
    with np.errstate(all="ignore"):
        reject = reject_rule(problem, options)
        objective = Objective(problem, options.diff_method, options.diff_step, mapper, reject)
        objective.on_call = on_call
        if after is not None:
            tracker.resume(after, objective)
            if after.converged or method == "auto":
                method = "newton"
        try:
            if any(row.defines is not None for row in problem.constraints):
                start = search_without_definitions(objective, tracker, start, method, _search)
                if method in OTHER_METHODS and not options.polish:
                    point = first_point(objective, start, None, 0, options)
                    outcome = _checked_only(objective, tracker, point, Status.NOT_OPTIMAL, method)
                    return as_solution(objective, tracker, outcome)
                method = "newton"
            outcome = _search(objective, tracker, start, method, metric, second_run)
        except KeyboardInterrupt:
            if tracker.latest is None:
                raise
            point = Point(
                np.zeros(0), tracker.history[-1].params, tracker.latest.value, np.zeros(0)
            )
            stopped = Outcome(point, Status.STOPPED, None, tracker.history[-1].method)
            raise Interrupted(as_solution(objective, tracker, stopped)) from None
        return as_solution(objective, tracker, outcome)


def _working_metric(problem: Problem, start: Array) -> Array | None:
    """The information in which to project a start. One in the user's basis has lost its digits."""
    rows, likelihood = problem.constraints, problem.weighted
    gaps = violations(rows.matrix @ start + rows.offsets, rows.equality)[rows.linear]
    if likelihood.order < 2 or not gaps.any():
        return None
    with np.errstate(all="ignore"):
        hessian = likelihood.evaluate(start, 2).hessian
    return -hessian if hessian is not None and np.isfinite(hessian).all() else None


def reject_rule(problem: Problem, options: SolverOptions) -> Callable[[Array], Any] | None:
    """Where the likelihood must not be called."""
    if options.feasible:
        return partial(_is_far_infeasible, problem, options.reject)
    return options.reject


def _is_far_infeasible(
    problem: Problem, reject: Callable[[Array], Any] | None, params: Array
) -> bool:
    """In a flat direction a difference step grows, and may go far beyond a curved constraint."""
    if reject is not None and reject(params):
        return True
    rows = problem.constraints
    values = np.where(rows.linear | rows.equality, 0.0, rows.values(params))
    if not (values < 0).any():
        return False
    return bool((values < -_ACROSS * np.abs(rows.jacobian(params)) @ magnitudes(params)).any())


def solve_reparametrised(
    reparametrised: Problem, search: Callable[..., Solution], solve: Callable[..., Solution]
) -> Solution:
    """Run `search(solve)` on an easier form of the problem, and finish on the problem itself."""

    def finished(found: Solution) -> Solution:
        assert reparametrised.original is not None
        return solve(reparametrised.original(found.params, found.value)[0], after=found)

    try:
        found = search(partial(solve, problem=reparametrised))
    except Interrupted as interruption:
        raise Interrupted(finished(interruption.solution)) from None
    return finished(found)


def _search(
    objective: Objective,
    tracker: Tracker,
    start: Array,
    method: str,
    metric: Array | None = None,
    second_run: bool = True,
) -> Outcome:
    origin = first_point(objective, start, metric, 2 if method == "auto" else 0, tracker.options)
    best = None
    for outcome in _attempts(objective, tracker, origin, method):
        again = best is not None and _repeats(outcome, best, objective)
        if best is None or _beats(outcome, best, objective):
            best = outcome
        # Noise that shows everywhere, or kinks at the maximum, would stop another run as well.
        noisy = best.status is Status.TOO_NOISY and not objective.record.rare
        settled = best.status is Status.CONVERGED or best.kinks is not None or noisy or again
        if settled or tracker.limit(objective) is not None:
            break
    assert best is not None
    if method == "auto" and best.status is Status.CONVERGED and best.suspect and second_run:
        with suppress(LinAlgError):  # the first maximum stands
            best = _best_of_two_runs(objective, tracker, origin, best)
    resumed = tracker.latest is None and np.array_equal(
        tracker.history[-1].params, best.point.params
    )
    if best.point is not tracker.latest and not resumed:  # the history ends at the estimates
        tracker.note(objective, best.point, best.method)
    return best


def _best_of_two_runs(
    objective: Objective, tracker: Tracker, origin: Point, first: Outcome
) -> Outcome:
    """Run again in short steps, since long ones through a nonconcave region can end lower.

    The run is dropped as soon as it comes within two standard errors of the first maximum,
    or Newton's steps gain too slowly ever to overtake it.
    """
    assert first.certificate is not None
    model, free = first.certificate.subproblem, objective.space.free
    heights: list[float] = []

    def merged(iteration: Iteration) -> bool:
        if iteration.method == "newton" and not iteration.violation:
            heights.append(iteration.llf)
        if len(heights) > _TRIAL:
            gained, missing = heights[-1] - heights[-_TRIAL], first.point.value - heights[-1]
            if gained < missing / 10:
                return True
        gap = (iteration.params[free] - first.point.z) / model.scale
        close = gap @ model.hessian @ gap < _SAME_BASIN**2 * objective.unit
        return bool(
            close and np.abs(gap * model.scale / model.typical).max(initial=0.0) < _SAME_SIZE
        )

    quiet = tracker.aside(merged, _LONGEST_SECOND_RUN)
    if quiet.limit(objective) is not None:
        return first
    sqp = SQP(objective, quiet, cautious(objective), origin)
    quiet.record(objective, origin, sqp.curvature.name)
    offer_recovery_steps(sqp)
    if sqp.iterate() is Status.STOPPED or sqp.point.value <= first.point.value:
        return first
    second = run_and_check(sqp)
    strict = not first.certificate.unreliable.size  # a clear maximum yields only to another
    if (strict and second.status is not Status.CONVERGED) or not _beats(
        second, first, objective, ties=False
    ):
        return first
    tracker.adopt(quiet, second.point)
    return second


def _checked_only(
    objective: Objective, tracker: Tracker, point: Point, failure: Status, method: str
) -> Outcome:
    sqp = SQP(objective, tracker, Strategy("newton"), point)
    return check_convergence(sqp, failure)[0]._replace(method=method)


def _attempts(
    objective: Objective, tracker: Tracker, origin: Point, method: str
) -> Iterator[Outcome]:
    if method in OTHER_METHODS:
        if not tracker.history:
            tracker.record(objective, origin, method)
        point, status = OTHER_METHODS[method](objective, tracker, origin, method)
        if tracker.options.polish and tracker.limit(objective) is None:
            sqp = SQP(objective, tracker, Strategy("newton"), point)
            yield run_and_check(sqp)._replace(method=method)
        else:
            yield _checked_only(objective, tracker, point, status or Status.NOT_OPTIMAL, method)
        return
    restored = False
    for strategy in strategies(method, objective, tracker.maxiter):
        if not tracker.history:
            tracker.record(objective, origin, strategy.method)
        outcome = run_and_check(SQP(objective, tracker, strategy, origin))
        yield outcome
        objective.record.forget()
        origin.noise_span = 0.0
        if not outcome.feasible and len(origin.nonlinear) and not restored:
            restored = True
            found = objective.at(feasible_point(objective.constraints, [origin.z, outcome.point.z]))
            if found.value > -np.inf:
                origin = found
                yield run_and_check(SQP(objective, tracker, strategy, origin))


def _repeats(new: Outcome, old: Outcome, objective: Objective) -> bool:
    """Whether a different way up has ended in the same failure, at the same height.

    Divergence does not count, since a third way may yet avoid it.
    """
    margin = _LEVEL * objective.unit + objective.noise(old.point, 100)
    level = abs(new.point.value - old.point.value) < margin
    stuck = new.status is old.status and new.status is not Status.NO_MAXIMUM
    return (
        (level or new.status is Status.MAX_ITERATIONS) and stuck and new.feasible and old.feasible
    )


def _beats(new: Outcome, old: Outcome, objective: Objective, ties: bool = True) -> bool:
    """Higher wins; with `ties`, so does a converged run that is level with a mere failure."""
    if new.feasible != old.feasible:
        return new.feasible
    margin = _LEVEL * objective.unit + objective.noise(old.point, 100)
    telling = (Status.CONVERGED, Status.NO_MAXIMUM)
    if ties and new.status in telling and old.status is not Status.NO_MAXIMUM:
        margin = -margin
    return new.point.value > old.point.value + margin
