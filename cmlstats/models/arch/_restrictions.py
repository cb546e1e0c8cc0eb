"""The constraints that an ARCH model declares for itself."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cmlstats._types import Array
from cmlstats.models.arch._distributions import Distribution
from cmlstats.models.arch._likelihood import ARCHLikelihood
from cmlstats.models.arch._variance import POWER
from cmlstats.problem.constraints._functions import Box, VectorFunction
from cmlstats.problem.constraints._rows import Constraint, bound
from cmlstats.problem.constraints._specification import linear_text


def ranges(likelihood: ARCHLikelihood, names: Sequence[str]) -> list[Constraint]:
    """Bounds on an estimated power and on the distribution's shapes, which come last."""
    shapes = [*[POWER] * (likelihood.variance.power is None), *likelihood.distribution.shapes]
    return [
        bound(shape.name, j, operator, limit, len(names))
        for j, shape in enumerate(shapes, len(names) - len(shapes))
        for operator, limit in ((">=", shape.lower), ("<=", shape.upper))
    ]


def positivity(likelihood: ARCHLikelihood, names: Sequence[str]) -> list[Constraint]:
    """No term of the variance equation may be negative."""
    k, size, variance = likelihood.mean.size, len(names), likelihood.variance
    gammas, rows = variance.blocks[1], []
    for j in range(variance.blocks[-1].stop):
        if gammas.start <= j < min(gammas.stop, gammas.start + variance.arch):
            pair = np.zeros(size)
            pair[[k + j - variance.arch, k + j]] = 1.0
            rows.append(Constraint(f"{linear_text(pair, names)} >= 0", False, 0.0, pair))
        else:
            rows.append(bound(names[k + j], k + j, ">=", 0.0, size))
    return rows


def stationarity(likelihood: ARCHLikelihood, names: Sequence[str]) -> list[Constraint]:
    """Persistence is at most 1. That is linear unless the errors' moments are estimated."""
    variance, distribution, k = likelihood.variance, likelihood.distribution, likelihood.mean.size
    if not variance.depth:
        return []
    shape = tuple(shape.start for shape in distribution.shapes)
    quadratic = variance.power == 2 and (distribution.symmetric or not variance.asym)
    if quadratic or (variance.power and not shape):
        row = np.zeros(len(names))
        factors = (*distribution.moments(variance.power or 2, shape), 1.0)
        for block, factor in zip(variance.blocks, factors, strict=False):
            row[k:][block] = factor
        return [Constraint(f"{linear_text(row, names)} <= 1", False, 1.0, -row)]
    return [Constraint("persistence <= 1", False, 1.0, None, Persistence(likelihood), sign=-1.0)]


class Persistence(VectorFunction):
    """E|z|^d sum(alpha) + E|z|^d (z < 0) sum(gamma) + sum(beta).

    It is linear in the coefficients, so only the two moments are differenced.
    """

    size = 1
    exact_jacobian = True

    def __init__(self, likelihood: ARCHLikelihood) -> None:
        variance, k, m = likelihood.variance, likelihood.mean.size, likelihood.first_shape
        self._likelihood, size = likelihood, m + len(likelihood.distribution.shapes)
        self._first = m - (variance.power is None)  # the moments depend on the rest
        self._sums = np.zeros((3, size))
        for row, block in zip(self._sums, variance.blocks, strict=False):
            row[k:][block] = 1.0

    def _factors(self, rest: Array) -> Array:
        power = self._likelihood.variance.power
        arguments = (power, *rest) if power else tuple(rest)
        return np.array([*_moments(self._likelihood.distribution, *arguments), 1.0])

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
