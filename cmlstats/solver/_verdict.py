"""Judge the point at which a climb ended, and find the way on if there is one."""

from __future__ import annotations

import numpy as np

from cmlstats.problem._linalg import split_space
from cmlstats.problem._noise import TOLERABLE, WIDE
from cmlstats.problem._objective import Point
from cmlstats.solver._certificate import Certificate, certify
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._probe import Finding, on_a_ray, probe
from cmlstats.solver._sqp import SQP, Breakdown
from cmlstats.solver._status import Status

STUCK = (Status.LINE_SEARCH_FAILED, Status.SINGULAR_HESSIAN)
_ALMOST = 0.05  # a stuck climb within this many standard errors may be on level ground
_SHALLOW = 0.25  # of the promised fall, one standard error away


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
    if status is Status.CONVERGED and _is_a_ripple(sqp, certificate):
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


def _is_a_ripple(sqp: SQP, certificate: Certificate) -> bool:
    """Whether the curvature belongs to noise that is smooth over short steps.

    One standard error away, the likelihood has then not fallen as it should.
    """
    objective, point, model = sqp.objective, sqp.point, certificate.subproblem
    if objective.likelihood.order or not objective.may_be_noisy:
        return False
    along = model.scale[:, None] * split_space(model.rows[certificate.active], 1e-8)[1]
    values, vectors = np.linalg.eigh(along.T @ model.matrix @ along)
    for move in (along @ vectors / np.sqrt(np.abs(values) / objective.unit)).T[values > 0]:
        if np.abs(move / np.maximum(np.abs(point.z), 1.0)).max() > 1e-2:  # too broad for a ripple
            continue
        falls = []
        for z in (point.z + move, point.z - move):
            if objective.space.contains(z) and (not falls or falls[0] < _SHALLOW / 2):
                falls.append((point.value - objective.at(z).value) / objective.unit)
        if falls and np.mean(falls) < _SHALLOW / 2:
            return objective.measure_noise(point, WIDE)
    return False
