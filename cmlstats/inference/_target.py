"""A function of the parameters whose limits are wanted, and the range that it can take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, linprog
from scipy.special import ndtr, ndtri

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference._covariance import Local
from cmlstats.problem._constraints import Constraint, ConstraintSet
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.solver._solve import solve


@dataclass(frozen=True)
class Target:
    """`row` is the equality "target = 0"."""

    row: Constraint

    def equal_to(self, value: float) -> Constraint:
        return replace(self.row, offset=self.row.offset - value)

    def at(self, params: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        if self.row.coefficients is not None:
            return float(self.row.coefficients @ params + self.row.offset), self.row.coefficients
        alone = ConstraintSet([self.row], len(params))
        with np.errstate(all="ignore"):
            return float(alone.values(params)[0]), alone.jacobian(params)[0]


class End(NamedTuple):
    """One end of a target's feasible range; `sharp` if an inequality makes it."""

    value: float
    sharp: bool = False


def range_end(target: Target, local: Local, side: int, horizon: float) -> End:
    """The end on one side (-1 or 1). One more than `horizon` from the estimate may be missed."""
    constraints, open_end = local.problem.constraints, End(side * np.inf)
    if not constraints.linear.all() or target.row.coefficients is None:
        return _curved_end(target, local, side, horizon)
    space, params = constraints.space, local.solution.params
    slope = space.reduce(target.row.coefficients)
    touching = space.rows[:, slope != 0].any(axis=1)
    if not touching.any():
        return open_end
    if (np.count_nonzero(space.rows[touching], axis=1) == 1).all() and not space.has_equalities:
        corner = np.where(side * slope > 0, space.upper, space.lower)[slope != 0]
        return End(float(slope[slope != 0] @ corner + target.row.offset), True)
    scale = local.solution.scale
    rows, norms = space.rows * scale, row_norms(space.rows * scale)
    slack = np.maximum(space.slack(params[space.free]), 0.0)
    cost = -side * slope * scale
    program = linprog(
        cost / np.abs(cost).max(), -rows / norms[:, None], slack / norms, bounds=(None, None)
    )
    if not program.success:
        return open_end
    here, move = target.at(params)[0], float(slope @ (scale * program.x))
    return End(0.0 if abs(here + move) < 1e-13 * abs(move) else here + move, True)


class _Reach(Likelihood):
    """Pulls a target towards a goal, with a faint pull home that makes the answer unique."""

    order = 2

    def __init__(
        self, target: Target, goal: float, width: float, home: Array, scale: Array
    ) -> None:
        self._gap = ConstraintSet([target.equal_to(goal)], len(home))
        self._width, self._home, self._stiffness = width, home, 1e-10 / scale**2

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        gap, move = self._gap.values(params) / self._width, params - self._home
        slope = self._gap.jacobian(params)[0] / self._width
        bend = self._gap.curvature(params, gap / self._width)
        return Evaluation(
            float(-(gap[0] ** 2 + self._stiffness @ move**2) / 2),
            -gap[0] * slope - self._stiffness * move,
            -np.outer(slope, slope) - bend - np.diag(self._stiffness),
        )


def _curved_end(target: Target, local: Local, side: int, horizon: float) -> End:
    constraints, params = local.problem.constraints, local.solution.params
    goal = target.at(params)[0] + side * horizon
    reach = _Reach(target, goal, horizon / 10, params, local.scale * np.sqrt(local.problem.unit))
    try:
        found = solve(
            Problem(reach, constraints, local.problem.names), params, "newton", maxiter=100
        )
    except InputError:
        return End(side * np.inf)
    value = target.at(found.params)[0]
    if side * (goal - value) < 1e-3 * horizon or not found.converged:
        return End(side * np.inf)
    pulls = np.abs(found.multipliers) * np.linalg.norm(found.jacobian * local.scale, axis=1)
    stopped = (pulls > 1e-6) & found.active
    value = 0.0 if abs(value) < 1e-9 * horizon else value
    return End(value, bool((stopped & ~constraints.equality).any()))


def critical_root(alpha: float, distances: tuple[float, float]) -> float:
    """The root of Feldman and Cousins' critical value, at these distances from the ends."""
    plain = float(ndtri(1 - alpha / 2))
    if min(distances) >= plain:
        return plain

    def excess(root: float) -> float:
        tails = (
            ndtr(-root) if root <= d else ndtr(-(root**2 + d**2) / (2 * d)) if d > 0 else 0.0
            for d in distances
        )
        return float(sum(tails) - alpha)

    return float(brentq(excess, 0.0, plain + 1e-9, xtol=1e-13)) if excess(0.0) > 0 else 0.0
