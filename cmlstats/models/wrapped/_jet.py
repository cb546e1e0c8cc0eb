"""Values by row that carry their derivatives with respect to a few linear indices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array


class Jet:
    """N values, with M x N first and M x M x N second derivatives, or None where not wanted.

    A derivative that is the same in every row may have 1 in place of N.
    """

    __array_ufunc__ = None  # so that array * jet is the jet's business

    def __init__(self, value: Any, first: Any = None, second: Any = None) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variables(cls, indices: Sequence[Array], order: int) -> list[Jet]:
        """The indices themselves, ready to be differentiated `order` times."""
        size = len(indices)
        second = np.zeros((size, size, 1)) if order > 1 else None
        return [
            cls(index, unit[:, None] if order else None, second)
            for index, unit in zip(indices, np.eye(size), strict=True)
        ]

    @property
    def parts(self) -> list[Any]:
        return [part for part in (self.value, self.first, self.second) if part is not None]

    def through(self, value: Any, slope: Any, bend: Any) -> Jet:
        """A function of this, given with its first two derivatives."""
        if self.first is None:
            return Jet(value)
        if self.second is None:
            return Jet(value, slope * self.first)
        outer = self.first * self.first[:, None]
        return Jet(value, slope * self.first, slope * self.second + bend * outer)

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return Jet(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(*(part * other for part in self.parts))
        product = Jet(self.value * other.value)
        if self.first is not None:
            product.first = self.first * other.value + self.value * other.first
        if self.second is not None:
            cross = self.first * other.first[:, None]
            product.second = self.second * other.value + self.value * other.second
            product.second = product.second + cross + cross.swapaxes(0, 1)
        return product

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Any) -> Jet:
        return self + -other

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def __pow__(self, power: float) -> Jet:
        x, value = self.value, self.value**power
        return self.through(
            value, power * x ** (power - 1), power * (power - 1) * x ** (power - 2.0)
        )

    def __truediv__(self, other: Any) -> Jet:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Jet:
        return self**-1.0 * other


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.through(value, value, value)


def log(x: Jet) -> Jet:
    slope = 1 / x.value
    return x.through(np.log(x.value), slope, -slope * slope)


def log1p(x: Jet) -> Jet:
    slope = 1 / (1 + x.value)
    return x.through(np.log1p(x.value), slope, -slope * slope)


def log_expit(x: Jet) -> Jet:
    rest = special.expit(-x.value)
    return x.through(special.log_expit(x.value), rest, -rest * special.expit(x.value))


def log_ndtr(x: Jet) -> Jet:
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-x.value / np.sqrt(2))
    return x.through(special.log_ndtr(x.value), ratio, -ratio * (ratio + x.value))


def log_gamma(x: Jet) -> Jet:
    """NaN unless x is positive."""
    value = np.where(x.value > 0, x.value, np.nan)
    if len(value) > 1 and (value == value[0]).all():  # a shape that every row shares
        value = value[:1]
    slope = None if x.first is None else special.digamma(value)
    bend = None if x.second is None else special.zeta(2, value)
    return x.through(np.broadcast_to(special.gammaln(value), x.value.shape), slope, bend)


def where(condition: Array, yes: Jet, no: Jet) -> Jet:
    return Jet(*(np.where(condition, a, b) for a, b in zip(yes.parts, no.parts, strict=True)))


def log_add_exp(a: Jet, b: Jet) -> Jet:
    first_is_larger = a.value > b.value
    larger, smaller = where(first_is_larger, a, b), where(first_is_larger, b, a)
    return larger - log_expit(larger - smaller)


def inside(domain: Any, x: Jet) -> Jet:
    """`x`, with a value of NaN in the rows that are outside the domain."""
    return Jet(np.where(domain, x.value, np.nan), x.first, x.second)
