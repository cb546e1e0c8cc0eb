"""Check the point at which a run ended, and find the way on if there is one."""

from __future__ import annotations

import numpy as np

from cmlstats.problem.derivatives._noise import TOLERABLE
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._status import Status
from cmlstats.solver.sqp._edges import rises_without_limit
from cmlstats.solver.sqp._iteration import FEASIBLE, SQP, Breakdown
from cmlstats.solver.verdict._certificate import Certificate, certify
from cmlstats.solver.verdict._probe import Finding, on_a_ray, probe, released_on_ridges
from cmlstats.solver.verdict._ripples import look_along_axes, past_spurious_curvature

STUCK = (Status.LINE_SEARCH_FAILED, Status.SINGULAR_HESSIAN)
_VANISHED = 1e-10  # of its start: a scale so small makes rounding itself enormous
_WIDER = 1e4  # times such a scale, where one observation under a spike is 9 lower
_WORST_ERROR = 0.2  # of a second difference; averaging brings it within bounds
_ALMOST = 0.05  # a stuck run within this many standard errors may be in a flat region


def check_convergence(sqp: SQP, failure: Status) -> tuple[Outcome, Finding]:
    """The outcome at the run's point, and what a closer look found."""
    objective, point, method = sqp.objective, sqp.point, sqp.curvature.name
    if rises_without_limit(objective, point, sqp.origin):
        return Outcome(point, Status.NO_MAXIMUM, None, method), Finding()
    if objective.noise_level and objective.measure_noise(point):  # it changes from place to place
        return Outcome(point, failure, None, method), Finding(point)
    try:
        certificate = certify(sqp)
    except Breakdown as breakdown:
        return Outcome(point, breakdown.status, None, method), Finding()
    if sqp.edges.come_nearer(point, certificate.subproblem.typical):
        return Outcome(point, failure, None, method), Finding(point)
    status = Status.CONVERGED if certificate.kkt.satisfied else failure
    finding = Finding()
    if status is Status.CONVERGED or status in STUCK:
        finding = _closer_look(sqp, certificate)
    if status is Status.CONVERGED and finding.failure is None:
        certificate = released_on_ridges(sqp, certificate)
    suspect = sqp.nonconcave or bool(certificate.unreliable.size)
    outcome = Outcome(point, status, certificate, method, suspect, objective.noise_level)
    return outcome if finding.failure is None else outcome.failed(finding.failure), finding


def _closer_look(sqp: SQP, certificate: Certificate) -> Finding:
    objective, point, kkt = sqp.objective, sqp.point, certificate.kkt
    may_stray = not (sqp.tracker.options.feasible and len(point.nonlinear))
    if (
        kkt.satisfied
        and may_stray
        and (onward := past_spurious_curvature(objective, point, certificate))
    ):
        return Finding(onward, Status.NOT_OPTIMAL)
    if objective.noise_level > TOLERABLE * objective.unit or _is_too_noisy_for_diff_step(sqp):
        return Finding(failure=Status.NO_MAXIMUM if _is_spike(sqp) else Status.TOO_NOISY)
    if not (kkt.satisfied or point.kinks) and kkt.feasibility <= 10 * FEASIBLE:
        look_along_axes(objective, point, certificate)
    if point.kinks:
        return Finding(failure=Status.SINGULAR_HESSIAN if kkt.satisfied else None)
    almost = kkt.stationarity < _ALMOST and kkt.feasibility <= 10 * FEASIBLE
    if certificate.unreliable.size and (kkt.satisfied or almost):
        return probe(sqp, certificate)
    return Finding() if kkt.satisfied else on_a_ray(sqp, certificate)


def _is_spike(sqp: SQP) -> bool:
    """Whether the noise is only the rounding under a spike, whose scale has all but vanished."""
    objective, point = sqp.objective, sqp.point
    vanished = (np.abs(point.z) < _VANISHED * np.abs(sqp.origin.z)) & (point.z != 0)
    if not vanished.any() or objective.noise_level > objective.unit:
        return bool(vanished.any())
    wider = np.where(vanished, _WIDER * point.z, point.z)
    if not objective.space.contains(wider):
        return False
    return bool(point.value - objective.at(wider).value > objective.unit + objective.noise(point))


def _is_too_noisy_for_diff_step(sqp: SQP) -> bool:
    objective, differences = sqp.objective, sqp.point.differences
    if objective.chooses_steps or differences is None or not objective.noise_level:
        return False
    return differences.error > _WORST_ERROR
