"""Values that carry their exact first and second derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from cmlstats._types import Array

Pairs = dict[tuple[int, int], Any]  # the upper triangle of a symmetric matrix, without its zeros
LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_FAR_TAIL = -30.0  # beyond it, the logs of the normal density and tail cancel


class Jet:
    """A number, or one for each row, with those derivatives up to `order` that are not zero."""

    __array_ufunc__ = None  # so that array * jet is the jet's business
    __slots__ = ("first", "order", "second", "value")

    def __init__(
        self,
        value: Any,
        first: dict[int, Any] | None = None,
        second: Pairs | None = None,
        order: int = 0,
    ) -> None:
        self.value, self.first, self.second, self.order = value, first or {}, second or {}, order

    @classmethod
    def variable(cls, value: Any, number: int, order: int) -> Jet:
        return cls(value, {number: 1.0} if order else None, None, order)

    def of(self, inputs: Sequence[Jet]) -> Jet:
        """The chain rule: this jet's variables are the `inputs`, which have their own."""
        found = Jet(self.value, order=max(each.order for each in inputs))
        for k, slope in self.first.items():
            for i, entry in inputs[k].first.items():
                _add(found.first, i, _times(slope, entry))
            for pair, entry in inputs[k].second.items():
                _add(found.second, pair, _times(slope, entry))
        for (k, m), bend in self.second.items() if found.order > 1 else ():
            for i, u in inputs[k].first.items():
                for j, v in inputs[m].first.items():
                    if k != m or i <= j:
                        entry = _times(_times(bend, u), v)
                        twice = k != m and i == j
                        _add(found.second, (min(i, j), max(i, j)), 2 * entry if twice else entry)
        return found

    def through(self, value: Any, slope: Any, bend: Any) -> Jet:
        """A function of this, given with its first two derivatives."""
        return Jet(value, {0: slope}, {(0, 0): bend}).of([self])

    def with_value(self, value: Any) -> Jet:
        return Jet(value, self.first, self.second, self.order)

    def gradient(self, size: int) -> Array:
        """The dense gradient of a scalar jet."""
        dense = np.zeros(size)
        dense[list(self.first)] = list(self.first.values())
        return dense

    def hessian(self, size: int) -> Array:
        """The dense Hessian of a scalar jet."""
        dense = np.zeros((size, size))
        for (i, j), entry in self.second.items():
            dense[i, j] = dense[j, i] = entry
        return dense

    def outer(self, factor: Any = 1.0) -> Pairs:
        """The gradient's outer product with itself, times `factor`."""
        scaled = {i: _times(factor, entry) for i, entry in self.first.items()}
        return {(i, j): u * v for i, u in scaled.items() for j, v in self.first.items() if i <= j}

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return self.with_value(self.value + other)
        return Jet(self.value + other.value, {0: 1.0, 1: 1.0}).of([self, other])

    def __sub__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return self.with_value(self.value - other)
        return Jet(self.value - other.value, {0: 1.0, 1: -1.0}).of([self, other])

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(_times(self.value, other), {0: other}).of([self])
        slopes = {0: other.value, 1: self.value}
        return Jet(self.value * other.value, slopes, {(0, 1): 1.0}).of([self, other])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def __pow__(self, power: Any) -> Jet:
        def term(coefficient: Any, drop: int) -> Any:  # zero times 0 ** -1 must not be NaN
            return coefficient * self.value ** np.where(coefficient == 0, 0.0, power - drop)

        if not self.order:
            return Jet(self.value**power)
        bend = term(power * (power - 1), 2) if self.order > 1 else 0.0
        return self.through(self.value**power, term(power, 1), bend)

    def __truediv__(self, other: Any) -> Jet:
        divisor = other.value if isinstance(other, Jet) else other
        return (self * (1.0 / other)).with_value(self.value / divisor)

    def __rtruediv__(self, other: Any) -> Jet:
        value = other / self.value
        if not self.order:
            return Jet(value)
        slope = -value / self.value
        return self.through(value, slope, -2 * slope / self.value)


def _times(a: Any, b: Any) -> Any:
    if type(b) is float and b == 1.0:
        return a
    return b if type(a) is float and a == 1.0 else a * b


def _add(entries: dict[Any, Any], key: Any, entry: Any) -> None:
    entries[key] = entries[key] + entry if key in entries else entry


def added(*parts: Pairs) -> Pairs:
    total: Pairs = {}
    for part in parts:
        for pair, entry in part.items():
            _add(total, pair, entry)
    return total


def carried(information: Pairs, inputs: Sequence[Jet]) -> Pairs:
    """Information in the `inputs`, as information in their own variables."""
    return Jet(0.0, None, information).of([Jet(0.0, x.first, None, 2) for x in inputs]).second


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.through(value, value, value)


def log(x: Jet) -> Jet:
    slope = 1 / x.value if x.order else 0.0
    return x.through(np.log(x.value), slope, -slope * slope)


def log1p(x: Jet) -> Jet:
    slope = 1 / (1 + x.value) if x.order else 0.0
    return x.through(np.log1p(x.value), slope, -slope * slope)


def log_expit(x: Jet) -> Jet:
    odds, below = np.exp(-np.abs(x.value)), np.minimum(x.value, 0.0)  # of the rarer outcome
    value = below - np.log1p(odds)
    if not x.order:
        return Jet(value)
    likelier = 1 / (1 + odds)
    slope = np.maximum(odds, x.value < 0) * likelier  # far quicker than np.where
    return x.through(value, slope, -odds * likelier * likelier)


def log_pdf(x: Jet) -> Jet:
    """The log of the standard normal density."""
    return x.through(-0.5 * x.value * x.value - LOG_ROOT_2PI, -x.value, -1.0)


def mills_ratio(z: Any, log_cdf: Any) -> Any:
    """The normal density over the distribution function, whose logarithm is given."""
    ratio = np.exp(-0.5 * z * z - LOG_ROOT_2PI - log_cdf)
    if np.any(z < _FAR_TAIL):
        return np.where(z < _FAR_TAIL, np.sqrt(2 / np.pi) / special.erfcx(z / -np.sqrt(2)), ratio)
    return ratio


def log_ndtr(x: Jet) -> Jet:
    value = special.log_ndtr(x.value)
    if not x.order:
        return Jet(value)
    ratio = mills_ratio(x.value, value)
    return x.through(value, ratio, -ratio * (ratio + x.value))


def log_gamma(x: Jet) -> Jet:
    """NaN unless x is positive."""
    value = np.where(x.value > 0, x.value, np.nan)
    if value.size > 1 and (value == value[0]).all():  # a shape that every row shares
        value = value[0]
    slope = special.digamma(value) if x.order else 0.0
    return x.through(special.gammaln(value), slope, special.zeta(2, value) if x.order > 1 else 0.0)


def where(condition: Any, yes: Jet, no: Jet) -> Jet:
    def chosen(a: dict[Any, Any], b: dict[Any, Any]) -> dict[Any, Any]:
        return {key: np.where(condition, a.get(key, 0.0), b.get(key, 0.0)) for key in {**a, **b}}

    derivatives = chosen(yes.first, no.first), chosen(yes.second, no.second)
    return Jet(np.where(condition, yes.value, no.value), *derivatives, max(yes.order, no.order))


def log_add_exp(a: Jet, b: Jet) -> Jet:
    first_is_larger = a.value > b.value
    larger, smaller = where(first_is_larger, a, b), where(first_is_larger, b, a)
    return larger - log_expit(larger - smaller)


def inside(domain: Any, x: Jet) -> Jet:
    """`x`, with a value of NaN in the rows that are outside the domain."""
    return x.with_value(np.where(domain, x.value, np.nan))


def series(coefficients: Array, x: Jet) -> Jet:
    """A polynomial, from its constant term up."""
    derived = (polynomial.polyder(coefficients, order) for order in range(3))
    return x.through(*(polynomial.polyval(x.value, each) for each in derived))
