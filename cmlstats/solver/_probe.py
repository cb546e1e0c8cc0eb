"""Look along a direction of doubtful curvature: is this a top, a saddle, or a slope to nowhere?"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._constraints import bound
from cmlstats.problem._objective import Point
from cmlstats.solver._certificate import Certificate
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._run import Run
from cmlstats.solver._sqp import FEASIBLE, SQP, Strategy
from cmlstats.solver._status import Status

_MOST_DIRECTIONS = 4
_INWARDS = (0.01, 0.1, 0.5, 0.9, 0.999)
_OUTWARDS = (0.01, 0.1, 1.0, 10.0)
_INNER_OPTIONS = SolverOptions(tol=1e-5, random_tries=0)


class _Side(Enum):
    FALLS = auto()
    LEVEL = auto()
    UNKNOWN = auto()


class Finding(NamedTuple):
    higher: Point | None = None
    failure: Status | None = None


def probe(sqp: SQP, certificate: Certificate) -> Finding:
    """Move the parameter that leads each doubtful direction, and re-maximise over the rest.

    A rise shows a saddle. Level ground outwards with a fall inwards shows an asymptote.
    Level ground under upward curvature is a plateau. Otherwise the point is on a ridge or a
    flat top, and is a maximum.
    """
    z, typical = sqp.point.z, certificate.subproblem.typical
    failure = Status.NO_MAXIMUM if on_a_ray(sqp, certificate) else None
    for direction in certificate.doubtful.T[:_MOST_DIRECTIONS]:
        leader = int(np.abs(direction / typical).argmax())
        outwards = direction / direction[leader] * np.copysign(typical[leader], z[leader])
        # A parameter that has come a long way out is walked all the way back.
        growth = abs(z[leader]) / max(abs(sqp.origin.z[leader]), 1.0)
        way_back = tuple(1 - 10.0**-k for k in range(5, min(int(np.log10(growth + 1)), 14) + 2, 2))
        sides = []
        for move, shares in ((-outwards, _INWARDS + way_back), (outwards, _OUTWARDS)):
            side = _walk(sqp, move, shares, leader, typical)
            if isinstance(side, Point):
                return Finding(side, Status.NOT_OPTIMAL)
            sides.append(side)
        inner, outer = sides
        if (inner, outer) == (_Side.FALLS, _Side.LEVEL) or (
            growth > 1e3 and inner is not _Side.LEVEL and outer is not _Side.FALLS
        ):
            failure = Status.NO_MAXIMUM
        elif certificate.kkt.curvature < -1e-2 and _Side.FALLS not in sides:
            failure = failure or Status.SINGULAR_HESSIAN
    return Finding(failure=failure)


def on_a_ray(sqp: SQP, certificate: Certificate) -> bool:
    """Whether a straight line that falls behind the point stays level far ahead of it.

    Under separation several parameters run off together, and holding one stops none.
    """
    objective, top, typical = sqp.objective, sqp.point, certificate.subproblem.typical
    drop = 1e-5 * objective.unit + 1e4 * objective.noise(top)

    def value(move: Array) -> float:
        z = top.z + move
        if not objective.space.contains(z):
            return np.nan
        point = objective.at(z)
        changed = np.abs(point.nonlinear - top.nonlinear) > 0
        blocked = changed & ((point.nonlinear < 0) | objective.nonlinear_equality)
        return np.nan if blocked.any() or point.value == -np.inf else point.value

    for direction in (top.z, top.z - sqp.origin.z, certificate.step.move):
        ray = direction / np.abs(direction / typical).max()
        if np.isfinite(ray).all() and all(
            value(k * ray) >= top.value - drop / 100 for k in (1, 10)
        ):
            return any(value(-k * ray) < top.value - drop for k in (0.5, 0.9, 1.0))
    return False


def _walk(
    sqp: SQP, move: Array, shares: tuple[float, ...], leader: int, typical: Array
) -> Point | _Side:
    objective, top = sqp.objective, sqp.point
    rise = 1e-7 * objective.unit + 100 * objective.noise(top)
    z, covered = top.z, 0.0
    for share in shares:
        goal = z + (share - covered) * move
        near = objective.space.nearest(goal, typical)
        if near is None or abs(near[leader] - z[leader]) < 1e-3 * abs(goal[leader] - z[leader]):
            return _Side.UNKNOWN
        reached = _best_with_one_held(sqp, near, leader)
        if reached is None:
            return _Side.UNKNOWN
        point, settled = reached
        if point.value > top.value + rise:
            return objective.at(point.params[objective.space.free])
        if point.value < top.value - 100 * rise:
            return _Side.FALLS if settled else _Side.UNKNOWN
        z, covered = point.params[objective.space.free], share
    return _Side.LEVEL


def _best_with_one_held(sqp: SQP, z: Array, leader: int) -> tuple[Point, bool] | None:
    """The best feasible point found with one coordinate held, and whether the climb settled."""
    outer = sqp.objective
    params, position = outer.space.params(z), int(outer.space.free[leader])
    held = bound("probe", position, "==", params[position], len(params))
    with outer.under(outer.constraints.extended([held])) as objective:
        start = objective.at(params[objective.space.free])
        if start.value == -np.inf:
            return None
        inner = SQP(objective, Run(_INNER_OPTIONS), Strategy("newton", maxiter=40), start)
        status = inner.climb()
    if inner.proposal is None or inner.proposal[0].violation() > FEASIBLE:
        return None
    return inner.point, status is None
