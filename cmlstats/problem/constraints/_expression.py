"""Expression trees with exact first and second derivatives.

Values may be scalars (constraints) or arrays over observations (regression functions).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.problem.derivatives._jet import Jet


def _normal_density(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


# Each entry: the function, then its first and second derivative from (argument, value).
FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]] = {
    "exp": (np.exp, lambda x, f: f, lambda x, f: f),
    "expm1": (np.expm1, lambda x, f: np.exp(x), lambda x, f: np.exp(x)),
    "log": (np.log, lambda x, f: 1 / x, lambda x, f: -1 / x**2),
    "log1p": (np.log1p, lambda x, f: 1 / (1 + x), lambda x, f: -1 / (1 + x) ** 2),
    "log10": (np.log10, lambda x, f: 1 / (x * np.log(10)), lambda x, f: -1 / (x**2 * np.log(10))),
    "sqrt": (np.sqrt, lambda x, f: 0.5 / f, lambda x, f: -0.25 / (f * x)),
    "abs": (np.abs, lambda x, f: np.copysign(1.0, x), lambda x, f: 0.0),
    "sin": (np.sin, lambda x, f: np.cos(x), lambda x, f: -f),
    "cos": (np.cos, lambda x, f: -np.sin(x), lambda x, f: -f),
    "tan": (np.tan, lambda x, f: 1 + f * f, lambda x, f: 2 * f * (1 + f * f)),
    "arctan": (np.arctan, lambda x, f: 1 / (1 + x * x), lambda x, f: -2 * x / (1 + x * x) ** 2),
    "sinh": (np.sinh, lambda x, f: np.cosh(x), lambda x, f: f),
    "cosh": (np.cosh, lambda x, f: np.sinh(x), lambda x, f: f),
    "tanh": (np.tanh, lambda x, f: 1 - f * f, lambda x, f: -2 * f * (1 - f * f)),
    "logistic": (special.expit, lambda x, f: f * (1 - f), lambda x, f: f * (1 - f) * (1 - 2 * f)),
    "normcdf": (
        special.ndtr,
        lambda x, f: _normal_density(x),
        lambda x, f: -x * _normal_density(x),
    ),
}
FUNCTION_ALIASES = {"ln": "log", "atan": "arctan", "expit": "logistic"}


Columns = Mapping[str, Array]


class Expression:
    """A function of the parameter vector and, in a regression, of data columns."""

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        """The value with derivatives up to `order`."""
        raise NotImplementedError

    def degree(self) -> int:
        """0 if free of parameters, 1 if affine in them, 2 or more otherwise."""
        raise NotImplementedError


@dataclass(frozen=True)
class Number(Expression):
    value: float

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        return Jet(np.float64(self.value))

    def degree(self) -> int:
        return 0


@dataclass(frozen=True)
class Column(Expression):
    name: str

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        assert columns is not None
        return Jet(columns[self.name])

    def degree(self) -> int:
        return 0


@dataclass(frozen=True)
class Parameter(Expression):
    index: int

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        return Jet.variable(params[self.index], self.index, order)

    def degree(self) -> int:
        return 1


@dataclass(frozen=True)
class Sum(Expression):
    """Signed terms, held flat so that a long sum is not a deep tree."""

    terms: tuple[tuple[float, Expression], ...]

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        parts = [term.jet(params, order, columns) for _, term in self.terms]
        signs = [sign for sign, _ in self.terms]
        value = sum(sign * part.value for sign, part in zip(signs, parts, strict=True))
        return Jet(value, dict(enumerate(signs))).of(parts) if order else Jet(value)

    def degree(self) -> int:
        return max(term.degree() for _, term in self.terms)


@dataclass(frozen=True)
class Product(Expression):
    """Factors, each flagged true if it divides."""

    factors: tuple[tuple[bool, Expression], ...]

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        left = self.factors[0][1].jet(params, order, columns)
        for divides, factor in self.factors[1:]:
            right = factor.jet(params, order, columns)
            left = left / right if divides else left * right
        return left

    def degree(self) -> int:
        return min(2, sum((2 if divides else 1) * f.degree() for divides, f in self.factors))


@dataclass(frozen=True)
class Power(Expression):
    base: Expression
    exponent: Expression

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        base = self.base.jet(params, order, columns)
        exponent = self.exponent.jet(params, order, columns)
        if not exponent.first:
            return base**exponent.value
        found = Jet.variable(base.value, 0, base.order) ** exponent.value
        # 0 ** b is flat in b: its logarithm must not turn the derivative into NaN.
        log_base = np.log(np.where(base.value == 0, 1.0, base.value))
        found.first[1] = found.value * log_base
        if order > 1:
            found.second[1, 1] = found.value * log_base**2
            found.second[0, 1] = base.value ** (exponent.value - 1) * (
                1 + exponent.value * log_base
            )
        return found.of([base, exponent])

    def degree(self) -> int:
        return 2 if self.base.degree() or self.exponent.degree() else 0


@dataclass(frozen=True)
class Call(Expression):
    function: str
    argument: Expression

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        inner = self.argument.jet(params, order, columns)
        function, slope, curvature = FUNCTIONS[self.function]
        value = function(inner.value)
        if not inner.first:
            return Jet(value)
        bend = curvature(inner.value, value) if order > 1 else 0.0
        return inner.through(value, slope(inner.value, value), bend)

    def degree(self) -> int:
        return 2 if self.argument.degree() else 0


def difference(left: Expression, right: Expression) -> Expression:
    """`left - right`."""
    return Sum(((1.0, left), (-1.0, right)))
