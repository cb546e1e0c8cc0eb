"""Functions of the parameters whose limits and p-values are wanted, singly and together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._basis import Basis
from cmlstats.problem.constraints._expression import Expression, Number, Power, Product, Sum
from cmlstats.problem.constraints._functions import UserFunction
from cmlstats.problem.constraints._rows import Constraint, from_expression
from cmlstats.problem.constraints._set import ConstraintSet

Evaluator = Callable[[Array, Array], Array]  # numbers of targets and a point for each, to values


@dataclass(frozen=True)
class Target:
    """`row` is the equality "target = 0". A `quotient` has its numerator and denominator.

    `ends` are those of its range, if they are known. A refit that holds it also keeps the rows of
    `domain`, outside which it is not smooth.
    """

    row: Constraint
    quotient: tuple[Expression, Expression] | None = None
    ends: tuple[float, float] | None = None
    domain: Sequence[Constraint] = ()

    @classmethod
    def of(cls, label: str, expression: Expression, size: int) -> Target:
        return cls(from_expression(label, expression, True, size), _as_quotient(expression))

    @property
    def linear(self) -> bool:
        return self.row.coefficients is not None

    def in_basis(self, basis: Basis) -> Target:
        parts = self.quotient
        quotient = parts and (basis.expression(parts[0]), basis.expression(parts[1]))
        return Target(basis.rows([self.row])[0], quotient, self.ends, basis.rows(self.domain))

    def equal_to(self, value: float, size: int) -> Constraint:
        """A quotient is multiplied out, so that a refit can pass where its denominator is 0."""
        if self.quotient is None:
            return replace(self.row, offset=self.row.offset - value)
        gap = Sum(((1.0, self.quotient[0]), (-value, self.quotient[1])))
        return replace(from_expression(self.row.label, gap, True, size), working=self.row.working)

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


@dataclass(frozen=True, eq=False)
class Targets:
    """Their values and gradients at the estimates, and the value that each p-value tests.

    Attributes
    ----------
    at : callable or None
        Their values elsewhere; None if they are linear.
    formulas : list of Target, or None
        The same functions in a form that a refit can hold fixed.
    from_data : bool
        Whether they are predictions or their effects, which are too dear to profile unasked.
    working : bool
        Whether they have been restated on the working parameters of a basis.
    """

    values: Array
    gradients: Array
    labels: Sequence[str] = ()
    nulls: Array | float = 0.0
    at: Evaluator | None = None
    formulas: Sequence[Target] | None = None
    from_data: bool = False
    working: bool = False

    @classmethod
    def of(cls, formulas: Sequence[Target], params: Array, nulls: Array | float = 0.0) -> Targets:
        found = [each.at(params) for each in formulas]
        values, gradients = (np.array(part, dtype=float) for part in zip(*found, strict=True))
        # A binding b >= a leaves b - a a rounding error, perhaps of the forbidden sign.
        sizes = np.nan_to_num(np.abs(gradients), posinf=0.0) @ np.abs(params)
        values[np.abs(values) < 4 * np.finfo(float).eps * sizes] = 0.0
        at = None if all(each.linear for each in formulas) else partial(_values, formulas)
        return cls(values, gradients, [each.row.label for each in formulas], nulls, at, formulas)

    def __len__(self) -> int:
        return len(self.values)

    def in_basis(self, basis: Basis | None) -> Targets:
        """The same functions, of the working parameters."""
        if basis is None or self.working:
            return self
        return replace(
            self,
            gradients=self.gradients @ basis.matrix,
            at=self.at and partial(_at_working, self.at, basis),
            formulas=self.formulas and [each.in_basis(basis) for each in self.formulas],
            working=True,
        )

    def label(self, k: int) -> str:
        return self.labels[k] if len(self.labels) else f"row {k}"

    def formula(self, k: int, params: Array) -> Target:
        if self.formulas is not None:
            return self.formulas[k]
        label, gradient = self.label(k), self.gradients[k]
        if self.at is None:
            offset = self.values[k] - gradient @ params
            return Target(Constraint(label, True, offset, gradient, working=self.working))
        function = UserFunction(label, partial(_value, self.at, k), None, None, params)
        return Target(Constraint(label, True, function=function, working=self.working))


def _values(formulas: Sequence[Target], which: Array, points: Array) -> Array:
    pairs = zip(which, points, strict=True)
    return np.array([ConstraintSet([formulas[k].row], len(p)).values(p)[0] for k, p in pairs])


def _at_working(at: Evaluator, basis: Basis, which: Array, points: Array) -> Array:
    return at(which, basis.params(points))


def _value(at: Evaluator, k: int, params: Array) -> Array:
    return at(np.array([k]), params[None])
