"""Check the point at which a run ended, and find the way on if it is no maximum."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._kink_finder import bend_over, crossing
from cmlstats.problem._linalg import DEPENDENT, split_space
from cmlstats.problem._objective import MANY_PARAMETERS, Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import FEASIBLE
from cmlstats.problem.derivatives._differences import quiet_height
from cmlstats.problem.derivatives._noise import TOLERABLE, WIDE
from cmlstats.problem.derivatives._stencil import uneven_shares
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._status import Status
from cmlstats.solver.convergence._kkt import Certificate, certify
from cmlstats.solver.convergence._probe import Finding, on_a_ray, probe, released_on_ridges
from cmlstats.solver.sqp._edges import rises_without_limit
from cmlstats.solver.sqp._iteration import SQP, Breakdown

_SPAN, _LEAST_SPAN = 0.3, 0.02  # standard errors, over which a likelihood is nearly quadratic
_AGREE, _GROSS = 0.04, 2.5  # curvatures within this share of each other, or beyond this factor
_FIRST_LOOK = 1e-4  # of a parameter's size, to be resized
_NEARBY = (0.23, 0.41, 0.67)  # of the span, uneven so that no periodic error is in step with all
_CONTRADICTS = 0.3  # of the promised change in a gradient
_FAR, _SHALLOW = 2.0, 0.15  # standard errors, and a share of the promised fall that no maximum has

STUCK = (Status.LINE_SEARCH_FAILED, Status.SINGULAR_HESSIAN)
_VANISHED = 1e-10  # of its start: a scale so small makes rounding itself enormous
_WIDER = 1e4  # times such a scale, where one observation under a spike is 9 lower
_WORST_ERROR = 0.2  # of a second difference; averaging brings it within bounds
_ALMOST = 0.05  # a stuck run within this many standard errors may be in a flat region


def past_spurious_curvature(
    objective: Objective, point: Point, certificate: Certificate
) -> Point | None:
    """Compare each principal curvature with that over longer spans.

    Returns a point to go on from: a higher one, or this one if noise has come to light. A
    kink that is to blame is noted on the point.
    """
    if objective.likelihood.order == 2 or not objective.may_be_noisy:
        return None
    assert point.hessian is not None
    model = certificate.subproblem
    along = model.scale[:, None] * split_space(model.rows[certificate.active], DEPENDENT)[1]
    values, vectors = np.linalg.eigh(along.T @ -point.hessian @ along)
    axes = (along @ vectors / np.sqrt(np.abs(values) / objective.unit))[:, values > 0]
    if objective.has_exact_gradient:
        axes = _contradicted(objective, point, axes)
    for axis in axes.T[::-1]:
        within_size = 1 / np.abs(axis / np.maximum(np.abs(point.z), 1.0)).max()
        ahead, behind = objective.space.room(point.z, np.column_stack([axis, -axis]))
        if min(ahead, behind, within_size / 10) > _FAR and not len(point.nonlinear):
            sides = [objective.at(point.z + k * _FAR * axis) for k in (1, -1)]
            falls = [(point.value - side.value) / objective.unit for side in sides]
            if sum(falls) < _SHALLOW * _FAR**2 and objective.measure_noise(point, WIDE, axis):
                return point
            if min(falls) < -_SHALLOW / 100 - objective.noise(point) / objective.unit:
                return sides[int(np.argmin(falls))]
        span = min(_SPAN, within_size, (ahead + behind) / 4)
        shift = max(1.1 * span - behind, 0.0) - max(1.1 * span - ahead, 0.0)  # off a constraint
        if span > _LEAST_SPAN and _is_suspect(objective, point, axis, span, shift):
            if point.kinks:
                return None
            if objective.measure_noise(point, WIDE, axis):
                return point
    return None


def look_along_axes(objective: Objective, point: Point, certificate: Certificate) -> None:
    """Note a kink that one parameter alone crosses. That costs less than one refit of a probe."""
    if len(point.z) > MANY_PARAMETERS or not objective.may_be_noisy:
        return
    for axis in np.diag(certificate.subproblem.typical * _FIRST_LOOK):
        if (found := crossing(objective, point, axis)) and found.z is not None:
            point.found_kinks.append(found.step)
            return


def _is_suspect(objective: Objective, point: Point, axis: Array, span: float, shift: float) -> bool:
    centre = objective.at(point.z + shift * axis) if shift else point
    ratio = bend_over(objective, centre, span * axis) / span**2 / objective.unit
    if not np.isfinite(ratio) or abs(ratio - 1) < _AGREE + _curvature_noise(objective, point, span):
        return False
    if ratio < 1 / _GROSS and (found := crossing(objective, point, axis)) and found.z is not None:
        point.found_kinks.append(found.step)
    return not 1 / _GROSS < ratio < _GROSS or _varies(objective, centre, axis, span)


def _contradicted(objective: Objective, point: Point, axes: Array) -> Array:
    """The direction, if any, in which one more gradient is far from what the Hessian promises."""
    if not axes.size:
        return axes
    shares = _SPAN / 10 * uneven_shares(axes.shape[1]) / np.sqrt(axes.shape[1])
    shares *= min(1.0, 0.1 / np.abs(axes @ shares / np.maximum(np.abs(point.z), 1.0)).max())
    shares *= min(1.0, objective.space.room(point.z, axes @ shares) / 2)
    there = objective.space.reduce(
        objective.exact(objective.space.params(point.z + axes @ shares), 1)
    )
    misses = (there - objective.gradient(point)) @ axes / objective.unit + shares
    if not np.linalg.norm(misses) > _CONTRADICTS * shares.min() > 0:
        return axes[:, :0]
    return (axes @ misses / np.linalg.norm(misses))[:, None]


def _curvature_noise(objective: Objective, point: Point, span: float) -> float:
    """What the noise already known can do to a curvature taken over this span."""
    return 2 * objective.noise(point) / objective.unit / span**2


def _varies(objective: Objective, point: Point, axis: Array, span: float) -> bool:
    """Whether short steps show other curvatures close by. Between kinks they do not."""
    short = np.sqrt(quiet_height(max(abs(point.value) / objective.unit, 1.0), 1.0))
    misses = 0
    for share in _NEARBY:
        sides = [objective.at(point.z + k * share * span * axis) for k in (1, -1)]
        ratio = sum(bend_over(objective, side, short * axis) for side in sides) / 2 / short**2
        misses += abs(ratio / objective.unit - 1) > _AGREE + _curvature_noise(
            objective, point, short
        )
    return misses > 1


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
