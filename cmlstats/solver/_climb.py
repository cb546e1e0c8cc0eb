"""One climb to its end: SQP, the check, and whatever the check shows to be needed."""

from __future__ import annotations

from cmlstats.problem._point import Point
from cmlstats.problem.derivatives._noise import WIDE
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._status import Status
from cmlstats.solver.sqp._iteration import SQP
from cmlstats.solver.sqp._low_rank import LowRank
from cmlstats.solver.sqp._valley import Valley
from cmlstats.solver.verdict._held import on_level_top
from cmlstats.solver.verdict._judge import STUCK, judge
from cmlstats.solver.verdict._kinks import along_kinks
from cmlstats.solver.verdict._probe import Finding

_MOST_RESTARTS = 20  # from points that the check uncovers; more mean that the rise has no end


def offer_detours(sqp: SQP) -> None:
    """Unless the user has said how far, or where, a step may go."""
    options = sqp.run.options
    if options.trust_radius is None and not options.feasible and options.line_search != "unit":
        sqp.detours = [LowRank(sqp.objective), Valley()]


def climb_and_check(sqp: SQP) -> Outcome:
    """Climb until the KKT check agrees, going on from any higher point that it uncovers."""
    objective, retried, finding = sqp.objective, False, Finding()
    offer_detours(sqp)
    for _ in range(_MOST_RESTARTS):
        walled = finding.at_wall
        status = None if walled else sqp.climb()
        outcome, finding = judge(sqp, status or Status.SINGULAR_HESSIAN)
        limit, onward = sqp.run.limit(objective), finding.higher
        if finding.tops and limit is None:
            outcome = on_level_top(sqp, outcome, finding.tops)
        if onward is None and limit is None and outcome.status in STUCK:
            if walled:
                continue
            certificate, newton = outcome.certificate, sqp.curvature.name == "newton"
            # If the method's own Hessian misled it, hand it the true one and go on.
            if certificate is not None and not newton and status is None and not retried:
                retried = True
                if sqp.curvature.restart(certificate.subproblem.matrix):
                    continue
            outcome, onward = _over_rough_ground(sqp, outcome)
            if onward is None and outcome.status in STUCK and not newton:
                return outcome._replace(status=status or Status.NOT_OPTIMAL)
        if limit is not None and outcome.status is not Status.CONVERGED:
            return outcome._replace(status=limit)
        if onward is None:
            return outcome
        if status is Status.MAX_ITERATIONS and onward is not sqp.point:
            return outcome._replace(status=status)
        if onward is not sqp.point:
            sqp.run.record(objective, onward, sqp.curvature.name)
        sqp.move_to(onward)
        sqp.curvature.restart()
    moved_on = onward is not outcome.point and not finding.at_wall
    rising = moved_on and outcome.status is Status.NOT_OPTIMAL
    return outcome._replace(status=Status.NO_MAXIMUM) if rising else outcome


def _over_rough_ground(sqp: SQP, stuck: Outcome) -> tuple[Outcome, Point | None]:
    """See whether noise or a kink is what stopped the climb, and go on if so."""
    objective = sqp.objective
    if not stuck.feasible or objective.likelihood.differences_itself:
        return stuck, None
    if objective.measure_noise(sqp.point):
        return stuck, sqp.point
    if (found := along_kinks(sqp, stuck)) is not None:
        return found
    return stuck, sqp.point if objective.measure_noise(sqp.point, WIDE) else None
