"""Look along an unreliable direction, to tell a maximum from a saddle or an asymptote."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from cmlstats._types import Array
from cmlstats.problem._linalg import DEPENDENT, row_norms
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import FEASIBLE, ROUNDING
from cmlstats.problem.constraints._rows import bound
from cmlstats.problem.derivatives._stencil import uneven_shares
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._status import Status
from cmlstats.solver._tracker import Tracker
from cmlstats.solver.convergence._kkt import Certificate, unreliable_directions
from cmlstats.solver.sqp._iteration import SQP, Strategy
from cmlstats.solver.sqp._subproblem import Subproblem

_MOST_DIRECTIONS = 4  # that are walked, beside those in which the run has come a long way
_MIXED_STRIDES = (0.1, -0.1, 1.0, -1.0)  # along several unreliable directions at once
# Strides, in the leader's own size: to a thousandth of it, and out to eleven times it.
_INWARDS = (0.01, 0.09, 0.4, 0.4, 0.099)
_OUTWARDS = (0.01, 0.09, 0.9, 9.0)
_BACK, _TO_THE_CONSTRAINT = -1.0, np.inf  # marks for a stride to a hundredth, and for the last one
_REFIT, _REFIT_TOL = Strategy("newton", maxiter=40), 1e-4  # this leaves 5e-9 to gain
_RISE = 1e-7  # in log-likelihood; a fall must be a hundred times this, as refits stop short
_SLIGHT = 1e-4  # a rise after which Newton's method would still be in a flat region
_DIVERGING = (
    1e3  # a parameter that has grown this much, and is not seen to have a maximum, has none
)
_LOST = 1e10  # so far out, refits can no longer follow the ridge, and seem to fall
UPWARD = -1e-2  # scaled curvature that is too negative for rounding
_INVOLVED = 0.1  # of the leader's move, each against its own size
_LEAVES = 1e-3  # the least cosine of a direction with the normal of a row that it leaves
_BEHIND = (0.5, 0.9, 1.0)  # of the way back to zero
_SPENT = (Status.MAX_TIME, Status.MAX_EVALUATIONS)
_STOPPED_SHORT = 1e-3  # of a stride, if a constraint lets no more be made


class _Side(Enum):
    RISES = auto()
    FALLS = auto()
    LEVEL = auto()
    LEVEL_TO_A_CONSTRAINT = auto()  # as far as a linear constraint
    BLOCKED = auto()  # by one, at once
    UNKNOWN = auto()


_NOT_LEVEL = (_Side.FALLS, _Side.UNKNOWN)


class Finding(NamedTuple):
    higher: Point | None = None  # or as high, and on a constraint
    failure: Status | None = None
    at_constraint: bool = False  # it is the best there, and a run would only drift off again
    flat_maxima: tuple[int, ...] = ()  # leaders with a fall, or a constraint, on both sides


def probe(sqp: SQP, certificate: Certificate) -> Finding:
    """Move the parameter that leads each unreliable direction, and re-maximise over the rest.

    A rise shows a saddle. A flat likelihood outwards with a fall inwards shows an asymptote, unless
    a constraint ends the flat region: the maximum is then there. A flat region under upward
    curvature is a plateau. Otherwise the point is a maximum, though flat or on a ridge.
    """
    z, typical = sqp.point.z, certificate.subproblem.typical
    ray, flat_maxima = on_a_ray(sqp, certificate), []
    if ray.higher is not None:
        return ray
    failure = ray.failure
    growths = np.abs(z) / np.maximum(np.abs(sqp.origin.z), 1.0)
    travelled = np.abs(z - sqp.origin.z) > np.maximum(np.abs(sqp.origin.z), 1.0)
    sides = set()
    for number, direction in enumerate(certificate.unreliable.T):
        leader = int(np.abs(direction / typical).argmax())
        if number >= _MOST_DIRECTIONS and not travelled[leader]:
            continue
        involved = np.abs(direction / typical) > _INVOLVED * abs(direction / typical)[leader]
        if growths[involved].max() > _DIVERGING:
            leader = int((growths * involved).argmax())
        outwards = direction / direction[leader] * np.copysign(typical[leader], z[leader])
        growth = growths[leader]
        ends = {}
        for sign, strides in ((-1, _inwards(growth)), (1, _OUTWARDS)):
            side, end = ends[sign] = _walk(sqp, sign * outwards, strides, leader, typical)
            if side is _Side.RISES:
                return Finding(end, Status.NOT_OPTIMAL)
        if (limit := sqp.tracker.limit(sqp.objective)) in _SPENT:
            return Finding(failure=limit)
        inner, outer = ends[-1][0], ends[1][0]
        sides |= {inner, outer}
        if {inner, outer} == {_Side.FALLS, _Side.LEVEL_TO_A_CONSTRAINT}:
            return Finding(ends[-1][1] or ends[1][1], Status.NOT_OPTIMAL, at_constraint=True)
        unending = outer in (_Side.LEVEL, _Side.UNKNOWN)
        lost = outer is not _Side.BLOCKED and growth > _LOST
        diverged = (lost or (growth > _DIVERGING and unending)) and inner in _NOT_LEVEL
        if (inner, outer) == (_Side.FALLS, _Side.LEVEL) or diverged:
            failure = Status.NO_MAXIMUM
        elif certificate.kkt.curvature < UPWARD and _Side.FALLS not in (inner, outer):
            failure = failure or Status.SINGULAR_HESSIAN
        elif {inner, outer} <= {_Side.FALLS, _Side.BLOCKED}:
            flat_maxima.append(leader)
    if failure is None and (higher := _between_directions(sqp, certificate)) is not None:
        return Finding(higher, Status.NOT_OPTIMAL)
    nothing_curves = certificate.unreliable.shape[1] == len(sqp.point.params)
    has_risen = sqp.point.value > sqp.origin.value + _margins(sqp)[0]
    if nothing_curves and not (has_risen or _Side.FALLS in sides or certificate.active.any()):
        failure = failure or Status.SINGULAR_HESSIAN  # a plateau, as where a density underflows
    return Finding(failure=failure, flat_maxima=() if failure else tuple(flat_maxima))


def _inwards(growth: float) -> tuple[float, ...]:
    """A parameter that has come a long way out is walked all the way back."""
    return _INWARDS + (_BACK,) * int(np.log10(growth + 1) / 2)


def released_on_ridges(sqp: SQP, certificate: Certificate) -> Certificate:
    """Count as inactive the inequalities that a ridge merely ends at: they determine nothing.

    A multiplier of zero does not show that, since the likelihood may fall at a higher order.
    """
    model, unreliable = certificate.subproblem, certificate.unreliable
    loose = np.flatnonzero(certificate.active & ~certificate.firm)
    if not (len(loose) and unreliable.size):
        return certificate
    rows = model.rows[loose] / row_norms(model.rows[loose])[:, None]
    basis = linalg.orth(unreliable / model.scale[:, None])
    active = certificate.active.copy()
    for row, normal in zip(loose, rows, strict=True):
        # The unreliable direction that leaves this row fastest, and breaks none of the others.
        held = optimize.nnls((rows @ basis).T, -normal @ basis)[0]
        direction = basis @ basis.T @ (normal + held @ rows)
        if normal @ direction > _LEAVES**2:
            direction[np.abs(direction) < DEPENDENT] = 0.0
            leader = int((normal * direction).argmax())
            active[row] = not _is_level(sqp, model, direction * model.scale, leader)
    if (active == certificate.active).all():
        return certificate
    lowest, flat = unreliable_directions(sqp, model, certificate.step, active, None)
    return certificate._replace(
        kkt=certificate.kkt._replace(curvature=lowest), active=active, flat=flat
    )


def _is_level(sqp: SQP, model: Subproblem, direction: Array, leader: int) -> bool:
    """Whether the likelihood is flat that way, as far as the next linear constraint."""
    z = sqp.point.z
    if direction[leader] * z[leader] < 0:
        size = abs(z[leader])
        strides, length = _inwards(size / max(abs(sqp.origin.z[leader]), 1.0)), 1.0
    else:  # at zero a parameter has no size of its own, so its standard error stands in
        error = min(model.scale[leader] * np.sqrt(model.unit), np.abs(z).max())
        size, strides, length = max(model.typical[leader], error), _OUTWARDS, sum(_OUTWARDS)
    move = direction / abs(direction[leader]) * size
    move *= min(1.0, float(sqp.objective.space.room(z, move)) / length)
    side = _walk(sqp, move, strides, leader, model.typical)[0] if move.any() else _Side.BLOCKED
    return side in (_Side.LEVEL, _Side.LEVEL_TO_A_CONSTRAINT)


def _between_directions(sqp: SQP, certificate: Certificate) -> Point | None:
    """A rise that needs several moves at once, as the product of three zeros does."""
    directions, typical = certificate.unreliable, certificate.subproblem.typical
    if (count := directions.shape[1]) < 2:
        return None
    moves = directions / np.abs(directions / typical[:, None]).max(axis=0) * uneven_shares(count)
    level = sqp.point.value + _margins(sqp)[1]
    for move in (moves.sum(axis=1), moves.sum(axis=1) - 2 * moves[:, 0]):
        for stride in _MIXED_STRIDES:
            z = sqp.objective.space.nearest(sqp.point.z + stride * move, typical)
            if z is not None and (point := _visit(sqp, z)) is not None and point.value > level:
                return point
    return None


def _visit(sqp: SQP, z: Array) -> Point | None:
    """The point, unless going there breaks a constraint or leaves the likelihood's domain."""
    objective = sqp.objective
    if not objective.space.contains(z):
        return None
    nonlinear = objective.unevaluated(z).nonlinear
    changed = np.abs(nonlinear - sqp.point.nonlinear) > 0
    if (changed & ((nonlinear < 0) | objective.nonlinear_equality)).any():
        return None
    return point if (point := objective.at(z)).value > -np.inf else None


def _is_forbidden(sqp: SQP, z: Array) -> bool:
    """Whether the option `feasible` keeps the likelihood from being asked there."""
    objective = sqp.objective
    if not sqp.tracker.options.feasible:
        return False
    return bool((objective.unevaluated(z).nonlinear[~objective.nonlinear_equality] < 0).any())


def _margins(sqp: SQP) -> tuple[float, float]:
    """The least rise and the least fall that count."""
    objective, maximum = sqp.objective, sqp.point
    return (
        _RISE * objective.unit + objective.noise(maximum, 100),
        100 * _RISE * objective.unit + objective.noise(maximum, 1e4) + 5 * objective.noise_level,
    )


def on_a_ray(sqp: SQP, certificate: Certificate) -> Finding:
    """Look for a straight line that falls behind the point and stays level far ahead of it.

    Under separation several parameters run off together, and holding one stops none.
    """
    objective, maximum, typical = sqp.objective, sqp.point, certificate.subproblem.typical
    rise, fall = _margins(sqp)

    def value(move: Array) -> float:
        return np.nan if (point := _visit(sqp, maximum.z + move)) is None else point.value

    for direction in (maximum.z, maximum.z - sqp.origin.z, certificate.step.move):
        ray = direction / np.abs(direction / typical).max()
        if np.isfinite(ray).all() and all(value(k * ray) >= maximum.value - rise for k in (1, 10)):
            if not any(value(-k * ray) < maximum.value - fall for k in _BEHIND):
                break
            boundary = objective.space.settle(
                maximum.z + objective.space.room(maximum.z, ray) * ray, maximum.z
            )
            end = None if boundary is None else _visit(sqp, boundary)
            if end is not None and end.value >= maximum.value - rise:
                return Finding(end, Status.NOT_OPTIMAL)
            return Finding(failure=Status.NO_MAXIMUM)
    return Finding()


def _walk(
    sqp: SQP, move: Array, strides: tuple[float, ...], leader: int, typical: Array
) -> tuple[_Side, Point | None]:
    """What the likelihood does that way, and the point at which it rises or meets a constraint."""
    objective, maximum = sqp.objective, sqp.point
    space, (rise, fall) = objective.space, _margins(sqp)
    z, value = maximum.z, maximum.value
    for stride in (*strides, _TO_THE_CONSTRAINT):
        last = stride == _TO_THE_CONSTRAINT
        if stride == _BACK:
            stride = 0.99 * abs(z[leader] / move[leader])
        elif last:
            stride = _room_for_leader(sqp, z, move, leader)
            if stride == np.inf or (strides is not _OUTWARDS and stride > 1):
                return _Side.LEVEL, None
        goal = z + stride * move
        near = space.nearest(goal, typical)
        if near is None or _is_forbidden(sqp, near) or sqp.tracker.limit(objective) in _SPENT:
            return _Side.UNKNOWN, None
        blocked = abs(near[leader] - z[leader]) <= _STOPPED_SHORT * abs(goal[leader] - z[leader])
        if blocked and (z is not maximum.z or not _is_on_new_constraint(sqp, near)):
            break
        reached = best_with_one_held(sqp, near, leader, typical, _REFIT, _REFIT_TOL)
        if reached is None:
            # Far out in a flat region a plainly written likelihood overflows.
            endless = strides is _OUTWARDS and _room_for_leader(sqp, z, move, leader) == np.inf
            overflows = endless and z is not maximum.z and objective.at(near).value == -np.inf
            return _Side.LEVEL if last or overflows else _Side.UNKNOWN, None
        point, settled = reached
        z, value = point.params[space.free], point.value
        if value > maximum.value + rise:
            return _Side.RISES, _onwards(sqp, z, value, leader, typical)
        if value < maximum.value - fall:
            side = _Side.FALLS if settled else _Side.UNKNOWN
            return _Side.LEVEL if last else side, None
    if value < maximum.value - rise:
        return _Side.FALLS, None
    if z is maximum.z:
        return _Side.BLOCKED, None
    if not _is_on_new_constraint(sqp, z):
        return _Side.UNKNOWN, None
    reached = best_with_one_held(sqp, z, leader, typical, _REFIT, sqp.tracker.options.tol)
    return _Side.LEVEL_TO_A_CONSTRAINT, objective.at(
        reached[0].params[space.free] if reached else z
    )


def _onwards(sqp: SQP, z: Array, value: float, leader: int, typical: Array) -> Point:
    """Triple a move that gained next to nothing, for as long as that gains more."""
    objective, maximum = sqp.objective, sqp.point
    for _ in range(6 if value < maximum.value + _SLIGHT * objective.unit else 0):
        goal = objective.space.nearest(maximum.z + 3 * (z - maximum.z), typical)
        if goal is None:
            break
        reached = best_with_one_held(sqp, goal, leader, typical, _REFIT, _REFIT_TOL)
        if reached is None or not reached[0].value > value + _margins(sqp)[0]:
            break
        z, value = reached[0].params[objective.space.free], reached[0].value
    return objective.at(z)


def _is_on_new_constraint(sqp: SQP, z: Array) -> bool:
    """Whether `z` is on a linear constraint that the run's point is not on."""
    space, here = sqp.objective.space, sqp.point.z
    rounding = ROUNDING * (np.abs(space.rows) @ np.maximum(np.abs(z), np.abs(here)))
    return bool(((space.slack(z) <= rounding) & (space.slack(here) > rounding)).any())


def _room_for_leader(sqp: SQP, z: Array, move: Array, leader: int) -> float:
    """How many moves fit before a linear constraint on the leading parameter."""
    space = sqp.objective.space
    rates = space.rows @ move
    ahead = (space.rows[:, leader] * move[leader] < 0) & (rates < 0)
    return float((np.maximum(space.slack(z), 0.0)[ahead] / -rates[ahead]).min(initial=np.inf))


def best_with_one_held(
    sqp: SQP, z: Array, leader: int, typical: Array, strategy: Strategy, tol: float
) -> tuple[Point, bool] | None:
    """The best feasible point found with one coordinate held, and whether the run settled."""
    outer = sqp.objective
    for last_chance in (False, True):
        if _is_forbidden(sqp, z):
            break
        params, position = outer.space.params(z), int(outer.space.free[leader])
        held = bound("probe", position, "==", params[position], len(params))
        with outer.holding([held]) as objective:
            start = objective.at(params[objective.space.free])
            if start.value > -np.inf:
                tracker = Tracker(
                    SolverOptions(tol=tol, random_tries=0, feasible=sqp.tracker.options.feasible)
                )
                inner = SQP(objective, tracker, strategy, start)
                status = inner.iterate()
                if inner.proposal is None or inner.proposal[0].violation() > FEASIBLE:
                    return None
                return inner.point, status is None
        if last_chance or not sqp.edges.met(sqp.point, z - sqp.point.z, typical, True):
            break
        inside = outer.space.nearest(z, typical)
        z = z if inside is None else inside
    return None
