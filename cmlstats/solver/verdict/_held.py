"""Maximise with the troublesome directions held, and then check the whole problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._kink_finder import bend_over, room_both_ways
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.solver._outcome import Outcome
from cmlstats.solver._status import Status
from cmlstats.solver.sqp._iteration import SQP, Breakdown, Strategy
from cmlstats.solver.verdict._certificate import Certificate, certify
from cmlstats.solver.verdict._doubts import is_sound_alone
from cmlstats.solver.verdict._judge import check_convergence
from cmlstats.solver.verdict._probe import UPWARD

_INNER_RUN, _MOST_RESTARTS = Strategy("newton", maxiter=50), 5  # it starts close to the maximum
_NUDGE = 0.01  # of a parameter's size: a move that costs a flat one next to nothing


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
    """The usual check, on these derivatives, with `unreliable` added to the inner flat directions."""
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

    Differences in such a parameter show only the ends of the flat part, and spoil all the errors.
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
