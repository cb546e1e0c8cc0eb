"""The ends of the range that the constraints leave to a function of the parameters."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference._targets import Target
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve

_SMALL_PENALTY = 1e-10  # a penalty on moves, per squared standard error
_MOST_STRIDES = 10


def is_straight(target: Target, constraints: ConstraintSet) -> bool:
    """Whether holding the target at any value leaves only linear constraints."""
    ratio = target.quotient is not None and all(part.degree() < 2 for part in target.quotient)
    return (target.linear or ratio) and bool(constraints.linear.all())


def evident_end(target: Target, local: LocalApproximation, side: int) -> float | None:
    """An end that needs no search, beside matrices that must be semi-definite; or else None."""
    if target.ends is not None:
        return target.ends[side > 0]
    constraints, params, gradient = (
        local.problem.constraints,
        local.solution.params,
        target.row.coefficients,
    )
    cones = {row.function for row in constraints if row.function is not None}
    if gradient is None or len(cones) != 1 or not isinstance(cone := cones.pop(), Eigenvalues):
        return None
    slopes = cone.slopes(params, np.eye(cone.order)).reshape(len(params), -1)
    inside = np.asarray(slopes.any(axis=1))
    linked = constraints.matrix[:, inside].any(axis=1)
    if not cone.is_affine or constraints.matrix[np.ix_(linked, ~inside)].any():
        return None
    if not gradient[inside].any():
        straight = local.problem.constrained(constraints.select(constraints.linear))
        return range_end(target, local.at(straight, local.solution), side, np.inf)
    shifted = (
        constraints.offsets[linked | ~constraints.linear].any() or cone.matrix(0 * params).any()
    )
    if shifted or gradient[~inside].any():
        return None
    # The feasible matrices make a cone, so an end is zero or infinite.
    if side * gradient @ params > 0:
        return side * np.inf
    is_it = cone.entries_like(gradient)
    if side < 0 and is_it.diagonal().any():
        return target.row.offset
    is_whole = np.linalg.matrix_rank(slopes) == cone.order * (cone.order + 1) // 2
    return side * np.inf if is_it.any() and is_whole and not linked.any() else None


def range_end(target: Target, local: LocalApproximation, side: int, horizon: float) -> float:
    """The end on one side (-1 or 1) of the piece that holds the estimate.

    Unless all `is_straight`, one more than `horizon` from the estimate may be missed.
    """
    constraints, open_end = local.problem.constraints, side * np.inf
    if not is_straight(target, constraints):
        return _curved_end(target, local, side, horizon)
    space, params = constraints.space, local.solution.params
    here, gradient = target.at(params)
    slope = space.reduce(gradient)
    touching = space.rows[:, slope != 0].any(axis=1)
    if target.linear and not touching.any():
        return open_end
    only_bounds = (np.count_nonzero(space.rows[touching], axis=1) == 1).all()
    if target.linear and only_bounds and not space.has_equalities:
        ends = np.where(side * slope > 0, space.upper, space.lower)[slope != 0]
        return float(slope[slope != 0] @ ends + target.row.offset)
    scale = local.solution.scale
    rows, slack = space.rows * scale, np.maximum(space.slack(params[space.free]), 0.0)
    if target.quotient is not None:
        # In moves over the denominator's growth, a ratio is linear (Charnes and Cooper).
        below = target.quotient[1].jet(params, 1)
        growth = space.reduce(below.gradient(len(params))) * scale / below.value
        rows, slack = np.vstack([rows - slack[:, None] * growth, -growth]), np.append(slack, 1.0)
    cost, norms = -side * slope * scale, row_norms(rows)
    if not cost.any():
        return here
    program = linprog(
        cost / np.abs(cost).max(), -rows / norms[:, None], slack / norms, bounds=(None, None)
    )
    if not program.success:
        return open_end
    move = float(slope @ (scale * program.x))
    return 0.0 if abs(here + move) < 1e-13 * abs(move) else here + move


class _DistanceToGoal(Likelihood):
    """Highest with the target at a goal. A small penalty on moves makes the answer unique."""

    order = 2

    def __init__(
        self, target: Target, goal: float, width: float, origin: Array, stiffness: Array
    ) -> None:
        self._gap = ConstraintSet([Target(target.row).equal_to(goal, len(origin))], len(origin))
        self._width, self._origin, self._stiffness = width, origin, stiffness

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        gap, move = self._gap.values(params) / self._width, params - self._origin
        slope = self._gap.jacobian(params)[0] / self._width
        bend = self._gap.curvature(params, gap / self._width)
        return Evaluation(
            float(-(gap[0] ** 2 + self._stiffness @ move**2) / 2),
            -gap[0] * slope - self._stiffness * move,
            -np.outer(slope, slope) - bend - np.diag(self._stiffness),
        )


def _stride(
    target: Target,
    local: LocalApproximation,
    origin: Array,
    goal: float,
    width: float,
    penalty: float,
) -> Solution | None:
    """The nearest that the target gets to the goal, unless the way there is lost."""
    problem = local.problem
    reach = _DistanceToGoal(target, goal, width, origin, penalty / (local.scale**2 * problem.unit))
    try:
        found = solve(
            Problem(reach, problem.constraints, problem.names), origin, "newton", maxiter=60
        )
    except InputError:
        return None
    return found if found.converged and not target.has_pole(origin, found.params) else None


def _curved_end(target: Target, local: LocalApproximation, side: int, horizon: float) -> float:
    """One long stride will do, unless it crosses a pole or does not settle.

    Short ones then follow each other, with a larger penalty, until the target stands still.
    """
    origin, width, unit = local.solution.params, horizon / 10, np.sqrt(local.problem.unit)
    value, gradient = target.at(origin)
    goal = value + side * horizon
    found = _stride(target, local, origin, goal, width, _SMALL_PENALTY)
    if found is not None:
        value, gradient = target.at(found.params)
        # Short of the goal, the end is real if a constraint stops the target or it turns back.
        scaled_multipliers = np.abs(found.multipliers) * np.linalg.norm(
            found.jacobian * local.scale, axis=1
        )
        turned = np.linalg.norm(gradient * local.scale) * unit < 1e-3 * horizon
        stopped = turned or ((scaled_multipliers > 1e-6) & found.active).any()
        short = side * (goal - value) > 1e-3 * horizon
        return _rounded(value, horizon) if stopped and short else side * np.inf
    penalty = 4 * float(np.linalg.norm(gradient * local.scale) * unit / width) ** 2
    for _ in range(_MOST_STRIDES):
        found = _stride(target, local, origin, goal, width, penalty)
        if found is None:
            penalty *= 8
            continue
        before, value = value, target.at(found.params)[0]
        if side * (goal - value) < 0.1 * horizon:
            break
        if abs(value - before) < 1e-10 * horizon and found.active.any():
            return _rounded(value, horizon)
        origin, penalty = found.params, penalty / 4
    return side * np.inf


def _rounded(end: float, horizon: float) -> float:
    return 0.0 if abs(end) < 1e-9 * horizon else end
