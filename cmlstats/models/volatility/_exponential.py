"""EGARCH: a process for the logarithm of the variance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._distributions import Distribution
from cmlstats.models.volatility._filters import Filter, add_lags, by_lag
from cmlstats.models.volatility._variance import BY_ERROR, BY_LEVEL, Coefficients, Layout, Variance
from cmlstats.problem.constraints._functions import Box, VectorFunction
from cmlstats.problem.constraints._lag_polynomial import LagPolynomial
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._specification import linear_text
from cmlstats.problem.derivatives._jet import Jet

CENTRE = math.sqrt(2 / math.pi)  # E|u| for normal errors; any other centre only moves omega
_PULL = 0.4  # about CENTRE / 2: by how much a higher level lowers the next one, for each alpha


class LogVariance(Variance):
    """s is log sigma^2, a is |u| - sqrt(2 / pi), and g is u, the standardised error."""

    shares = (0.0, 0.0)
    feeds_back = True

    def title(self) -> str:
        return f"EGARCH{self.orders()}" if self.asym else f"EGARCH({self.arch},0,{self.garch})"

    def log_sigma(self, s: Any, power: float, order: int = 0) -> Jet:
        return Jet(s / 2, {BY_LEVEL: 0.5} if order else None, None, order)

    def news(self, e: Any, s: Any, power: float, order: int = 0) -> list[Jet]:
        inverse, root = np.exp(s * -0.5), (e * e + self.rounding**2) ** 0.5
        size = _over_sigma(root, inverse, order)
        if order:
            size.first[BY_ERROR] = e / root * inverse
        size.value, found = size.value - CENTRE, [size]
        if self.asym:
            found.append(_over_sigma(e, inverse, order))
        if order > 1:
            size.second[BY_ERROR, BY_ERROR] = self.rounding**2 * inverse / (root * root * root)
            for jet in found:
                jet.second[BY_ERROR, BY_LEVEL] = jet.first[BY_ERROR] * -0.5
                jet.second[BY_LEVEL, BY_LEVEL] = jet.first[BY_LEVEL] * -0.5
        return found

    def sharpness(self, power: float) -> float:
        return 1.0 if self.arch else 2.0

    def as_level(self, value: float, first: Array, second: Array) -> tuple[float, Array, Array]:
        first = first / value
        return np.log(value), first, second / value - first * first[:, None]

    def expected_news(self, distribution: Distribution, power: float, shape: Any) -> Array:
        return np.array([[distribution.moments(1.0, shape)[0] - CENTRE, 0.0], [0.0, 0.0]])

    def expected_sigma(
        self, level: Array, exponent: float, c: Coefficients, distribution: Distribution, shape: Any
    ) -> Array | None:
        """Each later shock multiplies sigma by a factor of its own, and they are independent."""
        if not exponent:
            return level
        horizon, half = level.shape[-1], exponent / 2
        pulses = np.zeros((2, horizon))
        for row, coefficients in zip(pulses, (c.alpha, c.gamma), strict=True):
            add_lags(row, coefficients, np.eye(1, horizon)[0])
        by_size, by_sign = half * Filter(by_lag((c.beta, 1.0)), horizon).forward(pulses)
        logs = (
            distribution.log_mean_exp(by_size, by_sign, shape)
            - by_size * distribution.moments(1.0, shape)[0]
        )
        return np.exp(half * level + np.cumsum(logs - logs[0]))

    def driven_by(self, u: Array, c: Coefficients, inputs: Array) -> Array:
        add_lags(inputs, c.alpha, np.abs(u) - CENTRE)
        add_lags(inputs, c.gamma, u)
        return Filter(by_lag((c.beta, 1.0)), len(u)).forward(inputs)

    def start(self, shocks: float, memory: float, scale: float, power: float) -> tuple[float, ...]:
        beta = shocks + memory if self.garch else 0.0
        return (1 - beta) * np.log(scale**2), min(2 * shocks, 0.5) if self.arch else 0.0, beta

    def rescaled(self, params: Array, factor: float) -> Array:
        params = params.copy()
        params[0] += (1 - params[self.blocks[2]].sum()) * np.log(factor**2)
        return params

    def stationarity(self, layout: Layout) -> list[Constraint]:
        first = layout.mean.size + self.blocks[2].start
        lags = {first + j: j + 1 for j in range(self.garch)}
        return LagPolynomial(layout.names, lags, "beta.", 1.0).constraints()

    def invertibility(self, layout: Layout) -> list[Constraint]:
        """An error in the level must fade on average, or the likelihood is chaotic."""
        if not self.garch:
            return []
        (names, mean, _), k, rows = layout, layout.mean.size, []
        row, pairs = np.zeros(len(names)), np.zeros((len(names),) * 2)
        row[k:][self.blocks[0]], row[k:][self.blocks[2]] = -_PULL, 1.0
        if self.arch:
            rows.append(Constraint(f"{linear_text(row, names)} <= 1", False, 1.0, -row))
        if mean.premium is not None and self.asym:  # the level also moves u through the mean
            slope = mean.premium.of(Jet.variable(np.log(mean.scale), 0, 1)).first[0]
            pairs[k - 1, k:][self.blocks[1]] = -slope / mean.scale / 2
            # A moving average divides that part by 1 + sum(ma) in the long run: multiply through.
            moving = np.zeros(len(names))
            moving[len(mean.design) : k - 1] = 1.0
            pairs += row * moving[:, None]
            function = _Quadratic(row - moving, pairs + pairs.T)
            rows.append(Constraint("feedback <= 1", False, 1.0, None, function, sign=-1.0))
        return rows


class _Quadratic(VectorFunction):
    size = 1
    exact_jacobian = True

    def __init__(self, slopes: Array, bends: Array) -> None:
        self._slopes, self._bends = slopes, bends

    def values(self, params: Array) -> Array:
        return np.array([(self._slopes + self._bends @ params / 2) @ params])

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        return (self._slopes + self._bends @ params)[None]

    def hessian(self, params: Array, weights: Array, typical: Array, box: Box) -> Array:
        return weights[0] * self._bends


def _over_sigma(numerator: Any, inverse: Any, order: int) -> Jet:
    value = numerator * inverse
    return Jet(value, {BY_ERROR: inverse, BY_LEVEL: value * -0.5} if order else None, None, order)
