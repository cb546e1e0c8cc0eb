"""GARCH(1,1) with normal errors: the most used model, in two passes with few temporaries."""

from __future__ import annotations

import math

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._distributions import Distribution, Normal
from cmlstats.models.volatility._filters import Filter
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._mean import Mean
from cmlstats.models.volatility._variance import Variance
from cmlstats.problem._likelihood import Evaluation

_LOG_2PI = math.log(2 * math.pi)
BLOCK = 8192  # periods at a time, so that temporaries stay in the cache


def likelihood_of(mean: Mean, variance: Variance, distribution: Distribution) -> ARCHLikelihood:
    """The fastest likelihood for these pieces."""
    plain = (variance.arch, variance.garch, variance.size, variance.power) == (1, 1, 3, 2)
    plain = plain and not (variance.feeds_back or mean.ma or mean.premium)
    kind = NormalGARCH if plain and isinstance(distribution, Normal) else ARCHLikelihood
    return kind(mean, variance, distribution)


class NormalGARCH(ARCHLikelihood):
    """The same numbers as the general likelihood, with each filter's state carried by blocks."""

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        return self._passes(params, order)

    def scoring(self, params: Array) -> Evaluation:
        """The value and the gradient, with the expected Hessian. It needs no backward pass."""
        return self._passes(params, 1, expected=True)

    def _passes(self, params: Array, order: int, expected: bool = False) -> Evaluation:
        y, design, k = self.mean.y, self.mean.design, self.mean.size
        (omega, alpha, beta), size = params[k:].tolist(), k + 3
        before, before_slopes, before_bend = self.variance.before(self.mean, params[:k], 2.0)
        entry = omega + (alpha + beta) * before  # of a block, into its first period
        slopes_entry = [*((alpha + beta) * before_slopes).tolist(), 1.0, before, before]
        value, gradient = 0.0, np.zeros(size)
        half = np.zeros((size, size))  # of the Hessian: it is added to its transpose
        # One allocation for all that the backward pass needs: fresh pages cost more than sums.
        store, kept = np.empty((size + k + 1) * len(y) if order else 0), []
        memory = Filter({1: beta}, min(len(y), BLOCK))
        for first in range(0, len(y), BLOCK):
            rows = slice(first, first + BLOCK)
            x, weights = design[:, rows], None if self.weights is None else self.weights[rows]
            e = y[rows] - np.dot(params[:k], x)
            square, h = e * e, np.empty(len(e))
            h[0], h[1:] = entry, omega + alpha * square[:-1]
            h = memory.forward(h)
            entry, inverse = omega + alpha * square[-1] + beta * h[-1], 1 / h
            ratio = square * inverse
            if weights is None:
                value -= (float(np.log(h).sum()) + float(square @ inverse) + len(e) * _LOG_2PI) / 2
            else:
                value -= weights @ (np.log(h) + ratio + _LOG_2PI) / 2
            if not order:
                continue
            part = store[(size + k + 1) * first :][: (size + k + 1) * len(e)].reshape(-1, len(e))
            slopes, ex, by_h = part[:size], part[size:-1], part[-1]
            np.multiply(x, e, out=ex)
            np.multiply(ex[:, :-1], -2 * alpha, out=slopes[:k, 1:])
            slopes[k], slopes[k + 1, 1:], slopes[k + 2, 1:] = 1.0, square[:-1], h[:-1]
            slopes[:, 0] = slopes_entry
            memory.forward(slopes)
            if rows.stop < len(y):
                slopes_entry = beta * slopes[:, -1] + [
                    *-2 * alpha * ex[:, -1],
                    1,
                    square[-1],
                    h[-1],
                ]
            precision = inverse if weights is None else weights * inverse
            excess = 0.5 * ratio - 0.5
            gradient += slopes @ np.multiply(excess, precision, out=by_h)
            gradient[:k] += ex @ precision
            if expected:
                half -= (slopes * (0.25 * inverse * precision)) @ slopes.T
                half[:k, :k] -= (x * precision) @ x.T / 2
            elif order > 1:
                inverse = inverse * precision
                half += (slopes * ((-0.25 - excess) * inverse)) @ slopes.T
                half[:k] -= (ex * inverse) @ slopes.T
                kept.append((part, x, precision))
        if order < 2:
            return Evaluation(
                float(value), gradient if order else None, 2 * half if expected else None
            )
        later = 0.0  # the weight on the input of the period after a block
        for part, x, precision in reversed(kept):
            part[-1, -1] += beta * later
            on_inputs, carried = memory.backward(part[-1]), np.empty(len(precision))
            carried[:-1], carried[-1], later = on_inputs[1:], later, on_inputs[0]
            sums = part[:-1] @ carried
            half[k + 2] += sums[:size]
            half[k + 1, :k] -= 2 * sums[size:]
            half[:k, :k] += (x * (alpha * carried - 0.5 * precision)) @ x.T
        if self.variance.presample is None:
            half[k + 1 :, :k] += later * before_slopes
            half[:k, :k] += later / 2 * (alpha + beta) * before_bend
        return Evaluation(float(value), gradient, half + half.T)
