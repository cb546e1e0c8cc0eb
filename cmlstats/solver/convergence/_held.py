"""Verify a maximum that is flat or on a kink, by holding those directions as equalities.

A point on kinks is a maximum if it is one along them, and the likelihood falls on both sides.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._kink_finder import bend_over, crossing, normal_of, room_both_ways, sized
from cmlstats.problem._linalg import DEPENDENT, cholesky, split_space
from cmlstats.problem._objective import SUSPECT_MISFIT, Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import FEASIBLE
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.derivatives._noise import TOLERABLE
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._status import Status
from cmlstats.solver.convergence._check import STUCK, check_convergence
from cmlstats.solver.convergence._kkt import Certificate, certify, is_sound_alone
from cmlstats.solver.convergence._probe import UPWARD
from cmlstats.solver.sqp._iteration import SQP, Breakdown, Strategy

_INNER_RUN, _MOST_RESTARTS = Strategy("newton", maxiter=50), 5  # it starts close to the maximum
_NUDGE = 0.01  # of a parameter's size: a move that costs a flat one next to nothing

_ROUNDS_EACH = 4  # kinks to take up or let go, for each parameter
_ASIDE = 0.02  # the bend over a step that clears the kink by more than a Hessian's differences
_MINOR = (0.25, 1.1)  # the fall one standard error away, 0.5 if smooth, at which errors still hold
_WORTH_A_RUN = 1e-6  # in log-likelihood
_SEEN = 1e-9  # the least gain that counts, as for any local step
_BESIDE = 1e-4  # a maximum no higher than this above a kink is within a difference step of it
_ALONG, _LEFT = 0.3, 0.1  # standard errors along a kink, and the share of that fall that is real


class Held(NamedTuple):
    """Where a run under more equalities ended."""

    point: Point  # in the whole problem's coordinates
    inner: Outcome
    certificate: Certificate
    basis: Array  # the moves that the inner coordinates stand for

    def derivatives(self, exits: Array, bends: Array) -> tuple[Array, Array]:
        """The inner gradient and Hessian, with no slope and these bends along the `exits`."""
        inner, dual = self.certificate.point, np.linalg.inv(np.column_stack([self.basis, exits]))
        assert inner.gradient is not None and inner.hessian is not None
        along, across = dual[: self.basis.shape[1]], dual[self.basis.shape[1] :]
        return inner.gradient @ along, along.T @ inner.hessian @ along - (across.T * bends) @ across


def maximise_holding(sqp: SQP, normals: Array, levels: Array, point: Point) -> Held | None:
    """Maximise from the point, subject also to `normals @ z = levels`."""
    outer = sqp.objective
    pairs = zip(levels, outer.space.embed(normals), strict=True)
    with outer.holding(
        [Constraint("held", True, -level, row) for level, row in pairs]
    ) as objective:
        basis, z = objective.space.basis[outer.space.free], point.params[objective.space.free]
        if basis.shape[1] + len(normals) != len(basis) or not objective.space.contains(z):
            return None
        start = objective.at(z)
        if start.value == -np.inf:
            return None
        inner = SQP(objective, sqp.tracker, _INNER_RUN, start)
        for _ in range(_MOST_RESTARTS):
            outcome, finding = check_convergence(inner, inner.iterate() or Status.SINGULAR_HESSIAN)
            if finding.higher is None:
                break
            inner.move_to(finding.higher)
    if finding.higher is not None or outcome.certificate is None:
        return None
    reached = outer.at(outcome.point.params[outer.space.free])
    return Held(reached, outcome, outcome.certificate, basis)


def checked(sqp: SQP, held: Held, gradient: Array, hessian: Array, unreliable: Array) -> Outcome:
    """The usual check on these derivatives, with `unreliable` among the flat directions."""
    point = held.point
    point.gradient, point.hessian, point.precise = gradient, hessian, True
    point.full_gradient = point.full_hessian = None
    sqp.move_to(point)
    try:
        certificate = certify(
            sqp, np.column_stack([held.basis @ held.certificate.flat, unreliable])
        )
    except Breakdown as breakdown:
        return Outcome(point, breakdown.status, None, "newton")
    status = Status.CONVERGED if certificate.kkt.satisfied else Status.SINGULAR_HESSIAN
    return Outcome(point, status, certificate, "newton", True, sqp.objective.noise_level)


def on_flat_maximum(sqp: SQP, outcome: Outcome, leaders: tuple[int, ...]) -> Outcome:
    """Verify the rest without a parameter in which the maximum is flat.

    Its differences show only the ends of the flat part, and spoil all the errors.
    """
    assert outcome.certificate is not None
    model, flat = outcome.certificate.subproblem, outcome.certificate.flat
    if outcome.status is Status.CONVERGED and (np.count_nonzero(flat, axis=0) == 1).all():
        return outcome
    pushes = _NUDGE * np.diag(model.typical)[list(leaders)]
    pushes *= np.minimum([[room_both_ways(sqp.objective, sqp.point.z, p)] for p in pushes], 1.0)
    bends = np.array([bend_over(sqp.objective, sqp.point, push) for push in pushes])
    broad = [j for j, bend in zip(leaders, bends, strict=True) if bend < model.unit]
    if not broad:  # it is well determined by itself, and so is part of a ridge
        return outcome
    level = broad[np.argmax((model.scale / np.maximum(np.abs(sqp.point.z), 1.0))[broad])]
    if outcome.certificate.kkt.curvature > UPWARD and is_sound_alone(sqp, model, level):
        return outcome
    axis = np.eye(len(model.scale))[:, [level]]
    held = maximise_holding(sqp, axis.T, sqp.point.z[[level]], sqp.point)
    if held is None or held.inner.status is not Status.CONVERGED or held.certificate.flat.size:
        return outcome
    found = checked(sqp, held, *held.derivatives(axis, model.scale[[level]] ** -2), axis)
    return found if found.status is Status.CONVERGED else outcome


class _Kink(NamedTuple):
    normal: Array
    level: float  # normal @ z on the kink
    bend: float  # the fall, on both sides together, at which it shows clearly
    curved: bool


class _Jump(NamedTuple):
    size: float


def along_kinks(sqp: SQP, stuck: Outcome) -> tuple[Outcome, Point | None] | None:
    """The outcome, and any point to go on from; None if there is no kink here."""
    if stuck.certificate is None:
        return None
    objective, typical = sqp.objective, stuck.certificate.subproblem.typical
    found, point = _first_crossed(objective, sqp.point, _suspects(stuck), typical)
    if isinstance(found, _Jump):
        small = found.size < TOLERABLE * objective.unit
        return (stuck, point) if small and objective.allow_for_jumps(point, found.size) else None
    if found is None:
        return None
    kinks = [found]
    for _ in range(_ROUNDS_EACH * (objective.space.size + 1)):
        normals, levels = np.array([k.normal for k in kinks]), np.array([k.level for k in kinks])
        held = maximise_holding(sqp, normals, levels, point)
        if held is None or sqp.tracker.limit(objective) is not None:
            break
        point = held.point
        if held.inner.status in STUCK:
            directions = [held.basis @ direction for direction in _suspects(held.inner)]
            found, point = _first_crossed(objective, point, directions, typical)
            if not isinstance(found, _Kink):
                break
            kinks.append(found)
            continue
        exits = _exits(objective, kinks, held, typical)
        if exits is None or held.inner.status is not Status.CONVERGED:
            break
        gains = [_beyond(objective, point, step) for step in exits.T]
        best = max(range(len(kinks)), key=lambda k: gains[k].value)
        if gains[best] is point:
            if len(kinks) > 1 and (polled := _polled(objective, point, exits)) is not point:
                return stuck._replace(status=Status.KINK), polled
            if _bends_away(objective, held, exits):
                break
            return _certified(sqp, kinks, held, exits), None
        objective.record.beside_kink |= gains[best].value < point.value + _BESIDE * objective.unit
        point = gains[best]
        del kinks[best]
        if not kinks:
            return stuck._replace(status=Status.KINK), point
    higher = point.value > sqp.point.value + _WORTH_A_RUN * objective.unit
    return stuck._replace(status=Status.KINK), point if higher else None


def _suspects(stuck: Outcome) -> list[Array]:
    """Directions that may cross a kink: those the differences flagged, then the failed step."""
    assert stuck.certificate is not None
    model = stuck.certificate.subproblem
    face = split_space(model.rows[stuck.certificate.active], DEPENDENT)[1]
    moves = [*stuck.point.kinks[:2], stuck.certificate.step.move]
    # One parameter alone comes first, since a slanting line may cross two kinks at once.
    lead = np.abs(moves[0] / model.scale).argmax()
    moves.insert(0, moves[0] * (np.arange(len(moves[0])) == lead))
    return [model.scale * (face @ (face.T @ (move / model.scale))) for move in moves]


def _first_crossed(
    objective: Objective, point: Point, directions: list[Array], typical: Array
) -> tuple[_Kink | _Jump | None, Point]:
    """What lies across the first of these directions that crosses anything, and a point on it."""
    for direction in directions:
        found = crossing(objective, point, direction)
        if found is None:
            continue
        if found.z is None:
            return _Jump(found.bend / 2), point
        if (normal := normal_of(objective, found, typical)) is not None:
            kink = _Kink(normal, float(normal @ found.z), found.bend, found.curved)
            return kink, objective.at(found.z)
    return None, point


def _binding_rows(objective: Objective, held: Held) -> Array:
    """The gradients of the constraints that bind along the kinks, in the outer coordinates."""
    space, point = objective.space, held.point
    slack, sizes = space.slack(point.z), np.abs(space.rows) @ np.abs(point.z)
    rows = space.rows[slack <= FEASIBLE * (sizes + np.abs(space.offsets))]
    if not len(point.nonlinear):
        return rows
    curved = objective.nonlinear_rows[held.certificate.active[-len(point.nonlinear) :]]
    return np.vstack([rows, space.reduce(objective.full_jacobian(point)[curved])])


def _exits(objective: Objective, kinks: list[_Kink], held: Held, typical: Array) -> Array | None:
    """As columns, a short step off each kink that keeps the others and the binding constraints."""
    face = typical[:, None] * split_space(_binding_rows(objective, held) * typical, DEPENDENT)[1]
    normals = np.array([kink.normal / kink.bend for kink in kinks])
    exits = face @ np.linalg.pinv(normals @ face)
    return exits if np.allclose(normals @ exits, np.eye(len(kinks)), atol=1e-6) else None


def _beyond(objective: Objective, point: Point, step: Array) -> Point:
    """The highest point on either side, in doubling strides; the point itself if both fall."""
    best, least = point, objective.noise(point, 100) + _SEEN * objective.unit
    for move in (step, -step):
        while objective.space.contains(point.z + move):
            farther = objective.at(point.z + move)
            if not farther.value > best.value + least:
                break
            best, move = farther, 2 * move
    return best


def _bends_away(objective: Objective, held: Held, exits: Array) -> bool:
    """Whether the fall along the held planes comes only from a kink that curves off them.

    Such a fall would make any point of a rising, curved edge look like its maximum.
    """
    maximum, model = held.point, held.certificate.subproblem
    if len(maximum.nonlinear):
        return False
    face = split_space(model.rows[held.certificate.active], DEPENDENT)[1]
    for move in (held.basis * model.scale @ face).T * _ALONG * np.sqrt(objective.unit):
        if not objective.space.contains(maximum.z + move):
            continue
        best = aside = objective.at(maximum.z + move)
        for step in [*exits.T] * 3:  # each round of doubling leaves at most a third
            best = _beyond(objective, best, step)
        fall = maximum.value - aside.value
        if (
            _WORTH_A_RUN * objective.unit < fall < np.inf
            and maximum.value - best.value < _LEFT * fall
        ):
            return True
    return False


def _polled(objective: Objective, point: Point, exits: Array) -> Point:
    """The best along each parameter alone: a safeguard, should two kinks have passed for one."""
    if len(point.nonlinear):
        return point
    steps = np.diag(np.abs(exits).max(axis=1))
    found = [_beyond(objective, point, step) for step in steps if step.any()]
    return max(found, key=lambda each: each.value)


def _certified(sqp: SQP, kinks: list[_Kink], held: Held, exits: Array) -> Outcome:
    """Give the point the derivatives that can be had, and put those through the usual check."""
    objective, point = sqp.objective, held.point
    normals, bends = np.array([kink.normal for kink in kinks]), np.zeros(len(kinks))
    for k, step in enumerate(exits.T.copy()):
        room = room_both_ways(objective, point.z, step) / len(kinks) / 2
        measure = partial(bend_over, objective, point, step)
        exits[:, k] *= sized(measure, _ASIDE * objective.unit, room) or 1.0
        bends[k] = max(bend_over(objective, point, exits[:, k]), kinks[k].bend)
    gradient, hessian = held.derivatives(exits, bends)
    curved = [kink.curved for kink in kinks]
    smooth = _of_smooth_pieces(objective, point, exits.sum(axis=1)) if all(curved) else None
    # Unless they are minor, the other errors hold the kinks as they would hold constraints.
    unreliable = normals.T / np.maximum(np.abs(hessian.diagonal()), 1e-300)[:, None]
    if smooth is not None and _are_minor(objective, held, -smooth, normals):
        hessian, unreliable = smooth, unreliable[:, :0]
    outcome = checked(sqp, held, gradient, hessian, unreliable)
    if outcome.status is not Status.CONVERGED:
        return outcome.failed(Status.KINK)
    outcome = outcome._replace(suspect=False, kinks=normals)
    # Kinks with nothing but straight pieces between them are no isolated fault in a smooth surface.
    isolated = all(curved) or held.basis.shape[1] > held.certificate.flat.shape[1]
    return outcome if isolated else outcome.failed(Status.KINK)


def _of_smooth_pieces(objective: Objective, point: Point, aside: Array) -> Array | None:
    """The mean of the Hessians a little to either side."""
    found = []
    for side in (aside, -aside):
        for share in (1.0, 0.5, 1.5):  # the differences may fall across another kink
            with objective.holding([]) as fresh:
                near = fresh.at(point.z + share * side)
                if near.value == -np.inf:
                    continue
                hessian = fresh.hessian(near, precise=True)
            fits = near.differences is None or near.differences.misfit < SUSPECT_MISFIT
            if fits and np.isfinite(hessian).all():
                found.append(hessian)
                break
    return np.mean(found, axis=0) if len(found) == 2 else None


def _are_minor(objective: Objective, held: Held, information: Array, normals: Array) -> bool:
    """Whether this curvature still describes the likelihood one standard error across each kink."""
    scale = np.maximum(np.abs(information.diagonal()), 1e-300) ** -0.5
    face = scale[:, None] * split_space(_binding_rows(objective, held) * scale, DEPENDENT)[1]
    reduced = face.T @ information @ face
    if cholesky(reduced) is None:
        return False
    for normal in normals:
        move = face @ np.linalg.solve(reduced, face.T @ normal)
        move *= np.sqrt(objective.unit / (normal @ move))
        share = min(1.0, room_both_ways(objective, held.point.z, move) / 2)
        fall = bend_over(objective, held.point, move, share) / 2 / share**2 / objective.unit
        if not _MINOR[0] < fall < _MINOR[1]:
            return False
    return True
