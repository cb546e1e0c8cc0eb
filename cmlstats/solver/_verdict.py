"""Judge the point at which a climb ended, and find the way on if there is one."""

from __future__ import annotations

from cmlstats.problem._noise import TOLERABLE
from cmlstats.problem._point import Point
from cmlstats.solver._certificate import certify
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._probe import Finding, on_a_ray, probe
from cmlstats.solver._ripples import found_ripples
from cmlstats.solver._sqp import SQP, Breakdown
from cmlstats.solver._status import Status

STUCK = (Status.LINE_SEARCH_FAILED, Status.SINGULAR_HESSIAN)
_ALMOST = 0.05  # a stuck climb within this many standard errors may be on level ground


def judge(sqp: SQP, failure: Status) -> tuple[Outcome, Point | None]:
    """The outcome at the climb's point, and a point to go on from if the check found one."""
    objective, point = sqp.objective, sqp.point
    if objective.noise_level and objective.measure_noise(point):  # it changes from place to place
        return Outcome(point, failure, None, sqp.curvature.name), point
    try:
        certificate = certify(sqp)
    except Breakdown as breakdown:
        return Outcome(point, breakdown.status, None, sqp.curvature.name), None
    status = Status.CONVERGED if certificate.kkt.satisfied else failure
    finding = Finding()
    may_stray = not (sqp.run.options.feasible and len(point.nonlinear))
    if status is Status.CONVERGED and may_stray and found_ripples(objective, point, certificate):
        finding = Finding(point, Status.NOT_OPTIMAL)
    elif objective.noise_level > TOLERABLE * objective.unit and status in (
        *STUCK,
        Status.CONVERGED,
    ):
        finding = Finding(failure=Status.TOO_NOISY)
    elif status is Status.CONVERGED and certificate.doubtful.size:
        finding = probe(sqp, certificate)
    elif status in STUCK and not (point.survey and point.survey.kinks):
        finding = on_a_ray(sqp, certificate)
        if finding == Finding() and certificate.kkt.stationarity < _ALMOST:
            finding = Finding(probe(sqp, certificate).higher)
    if finding.failure is not None:
        status = finding.failure
        certificate = certificate._replace(kkt=certificate.kkt._replace(satisfied=False))
    suspect = sqp.rough or bool(certificate.doubtful.size)
    outcome = Outcome(
        point, status, certificate, sqp.curvature.name, suspect, objective.noise_level
    )
    return outcome, finding.higher
