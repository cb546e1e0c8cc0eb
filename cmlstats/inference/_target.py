"""A function of the parameters whose limits are wanted, and the range that it can take."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference._covariance import Local
from cmlstats.problem._constraints import Constraint, ConstraintSet, from_expression
from cmlstats.problem._expression import Expression, Product, Sum
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.solver._solve import solve


@dataclass(frozen=True)
class Target:
    """`row` is the equality "target = 0". A `quotient` has its numerator and denominator."""

    row: Constraint
    quotient: tuple[Expression, Expression] | None = None

    @classmethod
    def of(cls, label: str, expression: Expression, size: int) -> Target:
        return cls(from_expression(label, expression, True, size), _as_quotient(expression))

    @property
    def linear(self) -> bool:
        return self.row.coefficients is not None

    def equal_to(self, value: float, size: int) -> Constraint:
        """A quotient is multiplied out, so that a refit can pass where its denominator is 0."""
        if self.quotient is None:
            return replace(self.row, offset=self.row.offset - value)
        gap = Sum(((1.0, self.quotient[0]), (-value, self.quotient[1])))
        return from_expression(self.row.label, gap, True, size)

    def normal(self, params: Array, value: float) -> Array:
        """A gradient of the surface on which the target has this value."""
        if self.quotient is None:
            return self.at(params)[1]
        return Target(self.equal_to(value, len(params))).at(params)[1]

    def denominator(self, params: Array) -> float:
        return 1.0 if self.quotient is None else float(self.quotient[1].jet(params).value)

    def has_pole(self, first: Array, second: Array) -> bool:
        """Whether the target passes through infinity on the straight way between two points."""
        if self.linear:
            return False
        if self.quotient is not None:
            return self.denominator(first) * self.denominator(second) < 0
        alone = ConstraintSet([self.row], len(first))
        low, high = alone.values(first)[0], alone.values(second)[0]
        middle = value = (low + high) / 2
        for _ in range(30):  # bisection ends at the middle value, or else at the pole
            value = alone.values(point := (first + second) / 2)[0]
            first, second = (
                (point, second) if (value < middle) == (low < middle) else (first, point)
            )
        return not abs(value - middle) <= abs(high - low)

    def at(self, params: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        if self.row.coefficients is not None:
            return float(self.row.coefficients @ params + self.row.offset), self.row.coefficients
        alone = ConstraintSet([self.row], len(params))
        with np.errstate(all="ignore"):
            return float(alone.values(params)[0]), alone.jacobian(params)[0]


def _as_quotient(expression: Expression) -> tuple[Expression, Expression] | None:
    if isinstance(expression, Product):
        below = [(False, f) for divides, f in expression.factors if divides and f.degree()]
        above = [(divides, f) for divides, f in expression.factors if not (divides and f.degree())]
        return (Product(tuple(above)), Product(tuple(below))) if below else None
    if isinstance(expression, Sum):
        parts = [_as_quotient(term) for _, term in expression.terms]
        found = [part for part in parts if part is not None]
        if len(found) == 1:  # with more, a common denominator could add solutions
            terms = (
                (factor, Product(((False, term), (False, found[0][1]))) if not part else part[0])
                for (factor, term), part in zip(expression.terms, parts, strict=True)
            )
            return Sum(tuple(terms)), found[0][1]
    return None


def range_end(target: Target, local: Local, side: int, horizon: float) -> float:
    """The end on one side (-1 or 1). One more than `horizon` from the estimate may be missed."""
    constraints, open_end = local.problem.constraints, side * np.inf
    if not constraints.linear.all() or target.row.coefficients is None:
        return _curved_end(target, local, side, horizon)
    space, params = constraints.space, local.solution.params
    slope = space.reduce(target.row.coefficients)
    touching = space.rows[:, slope != 0].any(axis=1)
    if not touching.any():
        return open_end
    if (np.count_nonzero(space.rows[touching], axis=1) == 1).all() and not space.has_equalities:
        corner = np.where(side * slope > 0, space.upper, space.lower)[slope != 0]
        return float(slope[slope != 0] @ corner + target.row.offset)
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
    return 0.0 if abs(here + move) < 1e-13 * abs(move) else here + move


class _Reach(Likelihood):
    """Pulls a target towards a goal, with a faint pull home that makes the answer unique."""

    order = 2

    def __init__(
        self, target: Target, goal: float, width: float, home: Array, scale: Array
    ) -> None:
        self._gap = ConstraintSet([Target(target.row).equal_to(goal, len(home))], len(home))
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


def _curved_end(target: Target, local: Local, side: int, horizon: float) -> float:
    constraints, params = local.problem.constraints, local.solution.params
    goal = target.at(params)[0] + side * horizon
    reach = _Reach(target, goal, horizon / 10, params, local.scale * np.sqrt(local.problem.unit))
    try:
        found = solve(
            Problem(reach, constraints, local.problem.names), params, "newton", maxiter=100
        )
    except InputError:
        return side * np.inf
    value = target.at(found.params)[0]
    if side * (goal - value) < 1e-3 * horizon or not found.converged:
        return side * np.inf
    # Short of the goal, the end is real if a constraint stops the target or it turns back.
    pulls = np.abs(found.multipliers) * np.linalg.norm(found.jacobian * local.scale, axis=1)
    slope = np.linalg.norm(target.at(found.params)[1] * local.scale) * np.sqrt(local.problem.unit)
    if not ((pulls > 1e-6) & found.active).any() and not slope < 1e-3 * horizon:
        return side * np.inf
    return 0.0 if abs(value) < 1e-9 * horizon else value
