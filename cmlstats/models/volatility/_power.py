"""ARCH, GARCH, GJR and power ARCH: processes for a power of sigma."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._distributions import Distribution
from cmlstats.models.volatility._filters import Filter, by_lag
from cmlstats.models.volatility._variance import (
    BY_ERROR,
    BY_LEVEL,
    BY_POWER,
    Coefficients,
    Layout,
    Variance,
)
from cmlstats.problem.constraints._functions import Box, VectorFunction
from cmlstats.problem.constraints._rows import Constraint, bound
from cmlstats.problem.constraints._specification import linear_text
from cmlstats.problem.derivatives._jet import Jet


class PowerVariance(Variance):
    """s is sigma^d, a is |e|^d, and g is that where e < 0."""

    shares = (1.0, 0.5)
    feeds_back = False

    def title(self) -> str:
        if not self.depth:
            return "Heteroskedastic variance" if len(self.regressors) else "Constant variance"
        name = "GARCH" if self.garch else "ARCH"
        if self.power == 2:
            return f"{'GJR-' if self.asym else ''}{name}{self.orders()}"
        if self.power == 1:
            return f"{'T' if self.asym else 'AV'}{name}{self.orders()}"
        power = "" if self.power is None else f" with power {self.power:g}"
        return f"{'A' if self.asym else ''}PARCH{self.orders()}{power}"

    def log_sigma(self, s: Any, power: float, order: int = 0) -> Jet:
        found = Jet(np.log(s) * (1 / power), order=order)
        if order:
            slope = found.first[BY_LEVEL] = (1 / power) / s
            found.second[BY_LEVEL, BY_LEVEL] = slope * slope * -power
        if order and self.power is None:
            found.first[BY_POWER] = found.value / -power
            found.second[BY_LEVEL, BY_POWER] = slope / -power
            found.second[BY_POWER, BY_POWER] = found.value * (2 / power**2)
        return found

    def news(self, e: Any, s: Any, power: float, order: int = 0) -> list[Jet]:
        if self.power == 2:
            size = Jet(e * e)
            if order:
                size = Jet(size.value, {BY_ERROR: 2 * e}, {(BY_ERROR, BY_ERROR): 2.0}, order)
            return [size, size * ((e < 0) * 1.0)] if self.asym else [size]
        square = e * e + self.rounding**2
        size = Jet(square ** (power / 2), order=order)
        if order:
            ratio, scaled = e / square, power * size.value
            size.first[BY_ERROR] = scaled * ratio
            size.second[BY_ERROR, BY_ERROR] = scaled * (1 / square + (power - 2) * ratio**2)
        if order and self.power is None:
            log_size = np.log(square) / 2
            by_power = size.first[BY_POWER] = size.value * log_size
            size.second[BY_ERROR, BY_POWER] = ratio * (size.value + power * by_power)
            size.second[BY_POWER, BY_POWER] = by_power * log_size
        if not self.asym:
            return [size]
        root = square**0.5
        negative = (1 - e / root) / 2
        if not order:
            return [size, Jet(size.value * negative)]
        turn = -(self.rounding**2) / 2 / (square * root)
        slopes = {BY_ERROR: turn}, {(BY_ERROR, BY_ERROR): -3 * ratio * turn}
        return [size, size * Jet(negative, *slopes, order)]

    def sharpness(self, power: float) -> float:
        return power

    def as_level(self, value: float, first: Array, second: Array) -> tuple[float, Array, Array]:
        return value, first, second

    def expected_news(self, distribution: Distribution, power: float, shape: Any) -> Array:
        return np.column_stack([np.zeros(2), _moments(distribution, power, *shape)])

    def expected_sigma(
        self, level: Array, exponent: float, c: Coefficients, distribution: Distribution, shape: Any
    ) -> Array | None:
        return level if exponent == c.power else None

    def driven_by(self, u: Array, c: Coefficients, inputs: Array) -> Array:
        size = np.abs(u) ** c.power  # given u, s is linear in its own past
        carried = by_lag((c.alpha, size), (c.gamma, size * (u < 0)), (c.beta, 1.0))
        return Filter(carried, len(u)).forward(inputs)

    def start(self, shocks: float, memory: float, scale: float, power: float) -> tuple[float, ...]:
        # Where an outlier calls for a large alpha, omega must still carry the ordinary periods.
        return max(1 - shocks - memory, 0.6 * shocks**2) * scale**power, shocks, memory

    def rescaled(self, params: Array, factor: float) -> Array:
        params = params.copy()
        params[np.r_[0, self.blocks[3]]] *= factor ** (self.power or params[-1])
        return params

    def positivity(self, layout: Layout) -> list[Constraint]:
        """No term of the equation may be negative."""
        names, k, gammas, rows = layout.names, layout.mean.size, self.blocks[1], []
        for j in range(self.blocks[-1].stop):
            if gammas.start <= j < min(gammas.stop, gammas.start + self.arch):
                pair = np.zeros(len(names))
                pair[[k + j - self.arch, k + j]] = 1.0
                rows.append(Constraint(f"{linear_text(pair, names)} >= 0", False, 0.0, pair))
            else:
                rows.append(bound(names[k + j], k + j, ">=", 0.0, len(names)))
        return rows

    def stationarity(self, layout: Layout) -> list[Constraint]:
        """Persistence is at most 1. That is linear unless the errors' moments are estimated."""
        names, k, distribution = layout.names, layout.mean.size, layout.distribution
        if not self.depth:
            return []
        shape = tuple(shape.start for shape in distribution.shapes)
        quadratic = self.power == 2 and (distribution.symmetric or not self.asym)
        if not (quadratic or (self.power and not shape)):
            function = Persistence(self, layout)
            return [Constraint("persistence <= 1", False, 1.0, None, function, sign=-1.0)]
        row = np.zeros(len(names))
        factors = (*_moments(distribution, self.power or 2, *shape), 1.0)
        for block, factor in zip(self.blocks, factors, strict=False):
            row[k:][block] = factor
        return [Constraint(f"{linear_text(row, names)} <= 1", False, 1.0, -row)]


class Persistence(VectorFunction):
    """E|z|^d sum(alpha) + E|z|^d (z < 0) sum(gamma) + sum(beta).

    It is linear in the coefficients, so only the two moments are differenced.
    """

    size = 1
    exact_jacobian = True

    def __init__(self, variance: Variance, layout: Layout) -> None:
        names, k = layout.names, layout.mean.size
        self._distribution, self._power = layout.distribution, variance.power
        self._first = k + variance.blocks[-1].stop  # the moments depend on the rest
        self._sums = np.zeros((3, len(names)))
        for row, block in zip(self._sums, variance.blocks, strict=False):
            row[k:][block] = 1.0

    def _factors(self, rest: Array) -> Array:
        arguments = (self._power, *rest) if self._power else tuple(rest)
        return np.array([*_moments(self._distribution, *arguments), 1.0])

    def _slopes(self, rest: Array) -> Array:
        steps = 1e-5 * np.diag(np.maximum(np.abs(rest), 1.0))
        return np.array(
            [(self._factors(rest + h) - self._factors(rest - h)) / (2 * h.max()) for h in steps]
        )

    def values(self, params: Array) -> Array:
        return np.array([self._factors(params[self._first :]) @ self._sums @ params])

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        rest = params[self._first :]
        gradient = self._factors(rest) @ self._sums
        gradient[self._first :] = self._slopes(rest) @ self._sums @ params
        return gradient[None]

    def hessian(self, params: Array, weights: Array, typical: Array, box: Box) -> Array:
        rest, half = params[self._first :], np.zeros((len(params),) * 2)
        slopes = self._slopes(rest)
        half[self._first :] = slopes @ self._sums
        for j, h in enumerate(1e-4 * np.diag(np.maximum(np.abs(rest), 1.0)), self._first):
            bend = (self._slopes(rest + h) - self._slopes(rest - h)) / (2 * h.max())
            half[j, self._first :] = bend @ self._sums @ params / 2
        return weights[0] * (half + half.T)


@lru_cache(maxsize=256)
def _moments(distribution: Distribution, power: float, *shape: float) -> tuple[float, float]:
    return distribution.moments(power, shape)
