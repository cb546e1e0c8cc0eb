"""Solve a problem: choose the method, climb, certify, and try another way if that fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._space import magnitudes
from cmlstats.problem.derivatives._differences import Mapper
from cmlstats.solver._climb import climb_and_check, offer_detours
from cmlstats.solver._methods import OTHER_METHODS, cautious, strategies
from cmlstats.solver._options import DEFAULT_OPTIONS, SolverOptions
from cmlstats.solver._outcome import Outcome, as_solution
from cmlstats.solver._run import Iteration, Run
from cmlstats.solver._solution import Solution
from cmlstats.solver._start import feasible_point, first_point
from cmlstats.solver._status import Status
from cmlstats.solver._substitution import search_without_definitions
from cmlstats.solver.sqp._iteration import SQP, Strategy
from cmlstats.solver.verdict._judge import judge

_TRIAL = 12  # Newton steps in which a second climb must make up a tenth of what it lacks
_LEVEL = 1e-6  # in log-likelihood: two climbs that end this close have found the same height
_SAME_BASIN, _SAME_SIZE = 2.0, 0.1  # near the first maximum: in standard errors, and relatively
_ACROSS = 1e-3  # against a row's terms: how far `feasible` lets a difference step break it
_LONGEST_SECOND_CLIMB = 1000  # iterations, as for any climb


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
    second_opinion: bool = True,
    patience: int | None = None,
) -> Solution:
    """Maximise the problem's likelihood from `start`, which need not be feasible.

    `metric` is the information near a warm start; an infeasible start is projected in it.
    `after` is an earlier stage of the same fit, whose history and limits carry on.
    `on_call` hears of each call of the likelihood. A caller that looks for other maxima itself
    needs no `second_opinion`, and may give its `patience`, the limit where there is no `maxiter`.
    Raises InfeasibleError or StartError; any other failure is the solution's status.
    """
    run = Run(options, patience if maxiter is None else maxiter, callback, log)
    run.original = problem.original
    with np.errstate(all="ignore"):
        reject = partial(_strays, problem, options.reject) if options.feasible else options.reject
        objective = Objective(problem, options.diff_method, options.diff_step, mapper, reject)
        objective.on_call = on_call
        if after is not None:
            run.resume(after, objective)
            if after.converged or method == "auto":
                method = "newton"
        try:
            if any(row.defines is not None for row in problem.constraints):
                start = search_without_definitions(objective, run, start, method, _search)
                if method in OTHER_METHODS and not options.polish:
                    point = first_point(objective, start, None, 0, options)
                    outcome = _judged_only(objective, run, point, Status.NOT_OPTIMAL, method)
                    return as_solution(objective, run, outcome)
                method = "newton"
            outcome = _search(objective, run, start, method, metric, second_opinion)
        except KeyboardInterrupt:
            if run.latest is None:
                raise
            point = Point(np.zeros(0), run.history[-1].params, run.latest.value, np.zeros(0))
            stopped = Outcome(point, Status.STOPPED, None, run.history[-1].method)
            raise Interrupted(as_solution(objective, run, stopped)) from None
        return as_solution(objective, run, outcome)


def _strays(problem: Problem, reject: Callable[[Array], Any] | None, params: Array) -> bool:
    """Along flat ground a difference step grows, and would cross a nonlinear inequality by far."""
    if reject is not None and reject(params):
        return True
    rows = problem.constraints
    values = np.where(rows.linear | rows.equality, 0.0, rows.values(params))
    if not (values < 0).any():
        return False
    return bool((values < -_ACROSS * np.abs(rows.jacobian(params)) @ magnitudes(params)).any())


def solve_reparametrised(
    stand_in: Problem, search: Callable[..., Solution], solve: Callable[..., Solution]
) -> Solution:
    """Run `search(solve)` on an easier form of the problem, and finish on the problem itself."""

    def finished(found: Solution) -> Solution:
        assert stand_in.original is not None
        return solve(stand_in.original(found.params, found.value)[0], after=found)

    try:
        found = search(partial(solve, problem=stand_in))
    except Interrupted as interruption:
        raise Interrupted(finished(interruption.solution)) from None
    return finished(found)


def _search(
    objective: Objective,
    run: Run,
    start: Array,
    method: str,
    metric: Array | None = None,
    second_opinion: bool = True,
) -> Outcome:
    origin = first_point(objective, start, metric, 2 if method == "auto" else 0, run.options)
    best = None
    for outcome in _attempts(objective, run, origin, method):
        again = best is not None and _repeats(outcome, best, objective)
        if best is None or _beats(outcome, best, objective):
            best = outcome
        # Noise that shows everywhere, or kinks at the top, would stop another climb as well.
        noisy = best.status is Status.TOO_NOISY and not objective.record.rare
        settled = best.status is Status.CONVERGED or best.kinks is not None or noisy or again
        if settled or run.limit(objective) is not None:
            break
    assert best is not None
    if method == "auto" and best.status is Status.CONVERGED and best.suspect and second_opinion:
        best = _second_opinion(objective, run, origin, best)
    resumed = run.latest is None and np.array_equal(run.history[-1].params, best.point.params)
    if best.point is not run.latest and not resumed:  # the history ends at the estimates
        run.note(objective, best.point, best.method)
    return best


def _second_opinion(objective: Objective, run: Run, origin: Point, first: Outcome) -> Outcome:
    """Climb again in short steps, since long ones over rough ground can land in a lower basin.

    The climb is dropped as soon as it comes within two standard errors of the first maximum,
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

    quiet = run.aside(merged, _LONGEST_SECOND_CLIMB)
    if quiet.limit(objective) is not None:
        return first
    sqp = SQP(objective, quiet, cautious(objective), origin)
    quiet.record(objective, origin, sqp.curvature.name)
    offer_detours(sqp)
    if sqp.climb() is Status.STOPPED or sqp.point.value <= first.point.value:
        return first
    second = climb_and_check(sqp)
    strict = not first.certificate.doubtful.size  # a clear maximum yields only to another
    if (strict and second.status is not Status.CONVERGED) or not _beats(
        second, first, objective, ties=False
    ):
        return first
    run.adopt(quiet, second.point)
    return second


def _judged_only(
    objective: Objective, run: Run, point: Point, failure: Status, method: str
) -> Outcome:
    sqp = SQP(objective, run, Strategy("newton"), point)
    return judge(sqp, failure)[0]._replace(method=method)


def _attempts(objective: Objective, run: Run, origin: Point, method: str) -> Iterator[Outcome]:
    if method in OTHER_METHODS:
        if not run.history:
            run.record(objective, origin, method)
        point, status = OTHER_METHODS[method](objective, run, origin, method)
        if run.options.polish and run.limit(objective) is None:
            sqp = SQP(objective, run, Strategy("newton"), point)
            yield climb_and_check(sqp)._replace(method=method)
        else:
            yield _judged_only(objective, run, point, status or Status.NOT_OPTIMAL, method)
        return
    restored = False
    for strategy in strategies(method, objective, run.maxiter):
        if not run.history:
            run.record(objective, origin, strategy.method)
        outcome = climb_and_check(SQP(objective, run, strategy, origin))
        yield outcome
        objective.record.forget()
        origin.gauged = 0.0
        if not outcome.feasible and len(origin.nonlinear) and not restored:
            restored = True
            found = objective.at(feasible_point(objective.constraints, [origin.z, outcome.point.z]))
            if found.value > -np.inf:
                origin = found
                yield climb_and_check(SQP(objective, run, strategy, origin))


def _repeats(new: Outcome, old: Outcome, objective: Objective) -> bool:
    """Whether a different way up has ended in the same failure, at the same height.

    A runaway does not count, since a third way may yet avoid it.
    """
    margin = _LEVEL * objective.unit + objective.noise(old.point, 100)
    level = abs(new.point.value - old.point.value) < margin
    stuck = new.status is old.status and new.status is not Status.NO_MAXIMUM
    return (
        (level or new.status is Status.MAX_ITERATIONS) and stuck and new.feasible and old.feasible
    )


def _beats(new: Outcome, old: Outcome, objective: Objective, ties: bool = True) -> bool:
    """Higher wins; with `ties`, so does a verdict that is level with a mere failure."""
    if new.feasible != old.feasible:
        return new.feasible
    margin = _LEVEL * objective.unit + objective.noise(old.point, 100)
    telling = (Status.CONVERGED, Status.NO_MAXIMUM)
    if ties and new.status in telling and old.status is not Status.NO_MAXIMUM:
        margin = -margin
    return new.point.value > old.point.value + margin
