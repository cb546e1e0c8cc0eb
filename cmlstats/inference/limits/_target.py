"""A function of the parameters whose limits are wanted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmlstats._types import Array
from cmlstats.problem.constraints._expression import Expression, Number, Power, Product, Sum
from cmlstats.problem.constraints._rows import Constraint, from_expression
from cmlstats.problem.constraints._set import ConstraintSet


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
    if isinstance(expression, Product | Power):
        listed = expression.factors if isinstance(expression, Product) else [(False, expression)]
        factors = [_with_positive_power(*factor) for factor in listed]
        below = [(False, f) for divides, f in factors if divides and f.degree()]
        above = [(divides, f) for divides, f in factors if not (divides and f.degree())]
        if below:
            return Product(((False, Number(1.0)), *above)), Product(tuple(below))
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


def _with_positive_power(divides: bool, factor: Expression) -> tuple[bool, Expression]:
    if isinstance(factor, Power) and not factor.exponent.degree():
        power = float(factor.exponent.jet(np.zeros(0)).value)
        if power < 0:
            return not divides, factor.base if power == -1 else Power(factor.base, Number(-power))
    return divides, factor
