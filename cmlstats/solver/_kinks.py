"""Finish a climb that is stuck on a kink, by holding the kink as a linear equality.

The point is a maximum if it is one along the kinks, and the likelihood falls on both sides of each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._constraints import Constraint
from cmlstats.problem._kink_finder import bend_over, crossing, normal_of, room_both_ways, sized
from cmlstats.problem._linalg import cholesky, split_space
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.solver._certificate import certify
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._sqp import SQP, Breakdown, Strategy
from cmlstats.solver._status import Status
from cmlstats.solver._verdict import STUCK, judge

_ROUNDS_EACH = 4  # kinks to take up or let go, for each parameter
_ASIDE = 0.02  # the bend over a step that clears the kink by more than a Hessian's differences
_MINOR = (0.25, 1.1)  # the fall one standard error away, 0.5 if smooth, at which errors still hold


class _Kink(NamedTuple):
    normal: Array
    level: float  # normal @ z on the kink
    bend: float  # the fall, on both sides together, at which it shows clearly
    curved: bool


def along_kinks(sqp: SQP, stuck: Outcome) -> tuple[Outcome, Point | None] | None:
    """The outcome, and any point to go on from; None if there is no kink here."""
    objective, kinks = sqp.objective, list[_Kink]()
    if stuck.certificate is None:
        return None
    typical, point = stuck.certificate.subproblem.typical, sqp.point
    directions = _suspects(stuck)
    for _ in range(_ROUNDS_EACH * (objective.space.size + 1)):
        for direction in directions:
            found = crossing(objective, point, direction)
            if found is not None and found.z is None and not kinks:
                return (stuck, point) if objective.allow_for_jumps(point, found.bend / 2) else None
            normal = found and found.z is not None and normal_of(objective, found, typical)
            if isinstance(normal, np.ndarray) and found is not None and found.z is not None:
                kinks.append(_Kink(normal, float(normal @ found.z), found.bend, found.curved))
                point = objective.at(found.z)
                break
        else:
            if not kinks:
                return None
            if directions:
                break
        inner, basis = _held(sqp, kinks, point)
        if inner is None or inner.certificate is None:
            break
        point = objective.at(inner.point.params[objective.space.free])
        if inner.status is not Status.CONVERGED:
            directions = [basis @ direction for direction in _suspects(inner)]
            if inner.status not in STUCK or sqp.run.limit(objective) is not None:
                break
            continue
        exits = _exits(objective, kinks, point, inner, typical)
        if exits is None:
            break
        gains = [_beyond(objective, point, step) for step in exits.T]
        best = max(range(len(kinks)), key=lambda k: gains[k].value)
        if gains[best] is point:
            return _certified(sqp, kinks, point, inner, basis, exits), None
        point, directions = gains[best], []
        del kinks[best]
        if not kinks:
            return stuck._replace(status=Status.KINK), point
    if point.value > sqp.point.value + 1e-6 * objective.unit:
        return stuck._replace(status=Status.KINK), point
    return stuck._replace(status=Status.KINK), None


def _suspects(stuck: Outcome) -> list[Array]:
    """Directions that may cross a kink: those the differences flagged, then the failed step."""
    assert stuck.certificate is not None
    model, survey = stuck.certificate.subproblem, stuck.point.survey
    face = split_space(model.rows[stuck.certificate.active], 1e-8)[1]
    flagged = [] if survey is None else survey.kinks[:2]
    moves = [*flagged, stuck.certificate.step.move]
    return [model.scale * (face @ (face.T @ (move / model.scale))) for move in moves]


def _held(sqp: SQP, kinks: list[_Kink], point: Point) -> tuple[Outcome | None, Array]:
    """Where a climb along the kinks ends, and the moves that its coordinates stand for."""
    outer = sqp.objective
    rows = [Constraint("kink", True, -k.level, outer.space.embed(k.normal)) for k in kinks]
    with outer.holding(rows) as objective:
        basis = objective.space.basis[outer.space.free]
        z = point.params[objective.space.free]
        start = objective.at(z) if objective.space.contains(z) else None
        if start is None or start.value == -np.inf or basis.shape[1] + len(kinks) > len(basis):
            return None, basis
        inner = SQP(objective, sqp.run, Strategy("newton", maxiter=50), start)
        for _ in range(5):
            outcome, onward = judge(inner, inner.climb() or Status.SINGULAR_HESSIAN)
            if onward is None:
                return outcome, basis
            inner.move_to(onward)
    return None, basis


def _binding_rows(objective: Objective, point: Point, inner: Outcome) -> Array:
    """The gradients of the constraints that bind along the kinks, in the outer coordinates."""
    space = objective.space
    slack, sizes = space.slack(point.z), np.abs(space.rows) @ np.abs(point.z)
    rows = space.rows[slack <= 1e-10 * (sizes + np.abs(space.offsets))]
    if not len(point.nonlinear):
        return rows
    assert inner.certificate is not None
    curved = objective.nonlinear_rows[inner.certificate.active[-len(point.nonlinear) :]]
    return np.vstack([rows, space.reduce(objective.full_jacobian(point)[curved])])


def _exits(
    objective: Objective, kinks: list[_Kink], point: Point, inner: Outcome, typical: Array
) -> Array | None:
    """As columns, a short step off each kink that keeps the others and the binding constraints."""
    face = typical[:, None] * split_space(_binding_rows(objective, point, inner) * typical, 1e-8)[1]
    normals = np.array([kink.normal / kink.bend for kink in kinks])
    exits = face @ np.linalg.pinv(normals @ face)
    return exits if np.allclose(normals @ exits, np.eye(len(kinks)), atol=1e-6) else None


def _beyond(objective: Objective, point: Point, step: Array) -> Point:
    """The highest point on either side, in doubling strides; the point itself if both fall."""
    best, least = point, objective.noise(point, 100) + 1e-9 * objective.unit
    for move in (step, -step):
        while objective.space.contains(point.z + move):
            farther = objective.at(point.z + move)
            if not farther.value > best.value + least:
                break
            best, move = farther, 2 * move
    return best


def _certified(
    sqp: SQP, kinks: list[_Kink], point: Point, inner: Outcome, basis: Array, exits: Array
) -> Outcome:
    """Give the point the derivatives that can be had, and put those through the usual check."""
    objective, normals = sqp.objective, np.array([kink.normal for kink in kinks])
    assert inner.certificate is not None
    assert inner.point.gradient is not None and inner.point.hessian is not None
    bends = []
    for k, step in enumerate(exits.T.copy()):
        room = room_both_ways(objective, point.z, step) / len(kinks) / 2
        measure = lambda stretch, step=step: bend_over(objective, point, stretch * step)  # noqa: E731
        exits[:, k] *= sized(measure, _ASIDE * objective.unit, room) or 1.0
        bends.append(max(bend_over(objective, point, exits[:, k]), kinks[k].bend))
    dual = np.linalg.inv(np.column_stack([basis, exits]))
    along, across = dual[: basis.shape[1]], dual[basis.shape[1] :]
    hessian = _of_smooth_pieces(objective, point, exits.sum(axis=1), kinks)
    rows = _binding_rows(objective, point, inner)
    minor = hessian is not None and _are_minor(objective, point, -hessian, normals, rows)
    if hessian is None or not minor:
        hessian = along.T @ inner.point.hessian @ along - (across.T * bends) @ across
    point.gradient, point.hessian, point.precise = inner.point.gradient @ along, hessian, True
    point.full_gradient = point.full_hessian = None
    doubts = basis @ inner.certificate.flat
    if not minor:  # the other errors then hold the kinks, as they would hold constraints
        doubts = np.column_stack([doubts, normals.T / np.abs(hessian.diagonal())[:, None]])
    sqp.move_to(point)
    try:
        certificate = certify(sqp, np.nan_to_num(doubts, posinf=0.0, neginf=0.0))
    except Breakdown as breakdown:
        return Outcome(point, breakdown.status, None, "newton")
    # Kinks with nothing but straight pieces between them are no isolated fault in a smooth surface.
    isolated = any(k.curved for k in kinks) or basis.shape[1] > inner.certificate.flat.shape[1]
    verdict = certificate.kkt._replace(satisfied=certificate.kkt.satisfied and isolated)
    status = Status.CONVERGED if verdict.satisfied else Status.KINK
    certificate = certificate._replace(kkt=verdict)
    return Outcome(point, status, certificate, "newton", False, objective.noise_level, normals)


def _of_smooth_pieces(
    objective: Objective, point: Point, aside: Array, kinks: list[_Kink]
) -> Array | None:
    """The mean of the Hessians a little to either side."""
    if not all(kink.curved for kink in kinks):
        return None
    found = []
    for side in (aside, -aside):
        for share in (1.0, 0.5, 1.5):  # the differences may fall across another kink
            with objective.holding([]) as fresh:
                near = fresh.at(point.z + share * side)
                if near.value == -np.inf:
                    continue
                hessian = fresh.hessian(near, precise=True)
            if np.isfinite(hessian).all() and (near.survey is None or near.survey.misfit < 0.02):
                found.append(hessian)
                break
    return np.mean(found, axis=0) if len(found) == 2 else None


def _are_minor(
    objective: Objective, point: Point, information: Array, normals: Array, binding: Array
) -> bool:
    """Whether this curvature still describes the likelihood one standard error across each kink."""
    scale = np.maximum(np.abs(information.diagonal()), 1e-300) ** -0.5
    face = scale[:, None] * split_space(binding * scale, 1e-8)[1]
    reduced = face.T @ information @ face
    if cholesky(reduced) is None:
        return False
    for normal in normals:
        move = face @ np.linalg.solve(reduced, face.T @ normal)
        move *= np.sqrt(objective.unit / (normal @ move))
        share = min(1.0, room_both_ways(objective, point.z, move) / 2)
        fall = bend_over(objective, point, share * move) / 2 / share**2 / objective.unit
        if not _MINOR[0] < fall < _MINOR[1]:
            return False
    return True
