"""One run to its end: SQP, the check, and whatever the check shows to be needed."""

from __future__ import annotations

from cmlstats.problem._point import Point
from cmlstats.problem.derivatives._noise import WIDE
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._status import Status
from cmlstats.solver.sqp._iteration import SQP
from cmlstats.solver.sqp._low_rank import LowRank
from cmlstats.solver.sqp._valley import Valley
from cmlstats.solver.verdict._held import on_flat_maximum
from cmlstats.solver.verdict._judge import STUCK, check_convergence
from cmlstats.solver.verdict._kinks import along_kinks
from cmlstats.solver.verdict._probe import Finding

_MOST_RESTARTS = 20  # from points that the check uncovers; more mean that the rise has no end


def offer_recovery_steps(sqp: SQP) -> None:
    """Unless the user has said how far, or where, a step may go."""
    options = sqp.tracker.options
    if options.trust_radius is None and not options.feasible and options.line_search != "unit":
        sqp.recovery_steps = [LowRank(sqp.objective), Valley()]


def run_and_check(sqp: SQP) -> Outcome:
    """Iterate until the KKT check agrees, going on from any higher point that it uncovers."""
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
