"""The likelihood of an ARCH model with exact derivatives, and a faster one for GARCH(1,1).

A term is log f(z) - log sigma, with z = e / sigma. The density gives its derivatives in a period's
error and level, and the tangents carry them to the parameters.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._distributions import ROUGH, Distribution, Normal
from cmlstats.models.volatility._filters import Filter
from cmlstats.models.volatility._mean import Mean
from cmlstats.models.volatility._recursion import Recursion, Tangents
from cmlstats.models.volatility._variance import BY_ERROR, BY_SHAPE, Variance
from cmlstats.problem._likelihood import Evaluation, Likelihood, refuse_repeats
from cmlstats.problem.derivatives._jet import Jet

_NEAR_KINK = 200  # widths of the rounding, beyond which its curvature is lost among the rest

_LOG_2PI = math.log(2 * math.pi)
BLOCK = 8192  # periods at a time, so that temporaries stay in the cache


class ARCHLikelihood(Likelihood):
    """The parameters are the mean's, the variance's and the distribution's, in that order."""

    order = 2
    has_scores = True
    _latest: list[Array] | None = None  # the levels last found, in a copy that serves one solve

    def __init__(self, mean: Mean, variance: Variance, distribution: Distribution) -> None:
        self.mean, self.variance, self.distribution = mean, variance, distribution
        self.n_terms = len(mean.y)
        self.first_shape = mean.size + variance.size
        self.has_curved_ridge = bool(variance.garch)  # along which omega, alpha and beta trade off

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        k, m = self.mean.size, self.first_shape
        return params[:k], params[k:m], params[m:]

    def recursion(self, params: Array, order: int = 0) -> Recursion:
        in_mean, in_variance, _ = self.split(params)
        guess = self._latest[0] if self._latest else None
        with np.errstate(all="ignore"):
            path = Recursion(self.mean, in_mean, self.variance, in_variance, order, guess)
        if self._latest is None:
            return path
        if not path.unstable().any():
            self._latest[:] = [path.s]
        elif self._latest:  # a run must not cross into chaos, where it would never end
            path.s = np.full(len(path.s), np.nan)
        return path

    def under(self, weights: Array | None) -> ARCHLikelihood:
        return self if weights is None else cast(ARCHLikelihood, self.weighted(weights))

    def for_one_solve(self) -> Likelihood:
        if not (self.variance.feeds_back or self.mean.premium):
            return self
        clone = copy.copy(self)
        clone._latest = []
        return clone

    def on_rows(self, first: int, stop: int, **changes: Any) -> ARCHLikelihood:
        """The unweighted likelihood of some periods, with these changes to the variance."""
        mean, variance = self.mean, self.variance
        series, regressors = mean.series[first : stop + mean.depth], mean.regressors[first:stop]
        return type(self)(
            replace(mean, series=series, regressors=regressors),
            replace(variance, regressors=variance.regressors[:, first:stop], **changes),
            self.distribution,
        )

    def presample_variance(self, params: Array) -> float:
        """The variance from which the recursion starts, as a number."""
        in_mean, in_variance, _ = self.split(params)
        power = self.variance.split(in_variance).power
        level = self.variance.before(self.mean, in_mean, power, 0)[0]
        return float(np.exp(2 * self.variance.log_sigma(level, power).value))

    def by_lag(self, params: Array) -> Array:
        """The autoregressive coefficients of the expected level."""
        _, in_variance, shape = self.split(params)
        c = self.variance.split(in_variance)
        factors = self.variance.expected_news(self.distribution, c.power, shape)[:, 1]
        return self.variance.by_lag(c, factors)

    def _terms(self, path: Recursion, shape: Array, sharp_peak: bool = False) -> Jet:
        distribution, inverse, order = self.distribution, path.inverse_sigma, path.order
        z = path.e * inverse
        if not order:
            return Jet(distribution.log_density(z, shape) - path.log_sigma.value)
        f = distribution.slopes(z, shape)
        first = {0: f.z * inverse, 1: -1 - z * f.z}  # in e, in log sigma, and in the shapes
        first.update(enumerate(f.s if len(shape) else (), 2))
        second = {}
        if order > 1:
            bend, peak = (
                f.z + z * f.zz,
                -distribution.information(shape)[0, 0] if sharp_peak else f.zz,
            )
            second = {(0, 0): peak * inverse * inverse, (0, 1): -bend * inverse, (1, 1): z * bend}
            for i in range(len(shape)):
                second.update({(0, 2 + i): f.zs[i] * inverse, (1, 2 + i): -z * f.zs[i]})
                second.update({(2 + j, 2 + i): f.ss[j, i] for j in range(i + 1)})
        shapes = [Jet.variable(value, BY_SHAPE + i, order) for i, value in enumerate(shape)]
        inputs = [Jet.variable(path.e, BY_ERROR, order), path.log_sigma, *shapes]
        return Jet(f.value - path.log_sigma.value, first, second).of(inputs)

    def terms(self, params: Array) -> Array:
        return self._terms(self.recursion(params), params[self.first_shape :]).value

    def scores(self, params: Array) -> Array:
        path = self.recursion(params, 1)
        terms = self._terms(path, params[self.first_shape :])
        return Tangents(path, len(params)).by_period(terms.first).T

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        return self._evaluate(params, order)

    def unidentified(self, params: Array) -> list[int]:
        """Also the last AR and MA lags where both vanish: any common factor then fits as well."""
        mean = self.mean
        last = [len(mean.design) - 1, len(mean.design) + len(mean.ma) - 1]
        cancel = mean.lags and mean.ma and not params[last].any()
        return [*(last if cancel else ()), *self.idle(params)]

    def idle(self, params: Array) -> list[int]:
        """The betas, a free power and the premium, where nothing moves the variance."""
        variance, k = self.variance, self.mean.size
        c = variance.split(self.split(params)[1])
        if np.abs([*c.alpha, *c.gamma]).sum() > 1e-10 or c.slopes.any():
            return []
        betas = range(k + variance.blocks[2].start, k + variance.blocks[2].stop)
        premium = [k - 1] if self.mean.premium is not None else []
        power = [self.first_shape - 1] if variance.power is None else []
        return [*premium, *betas, *power]

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        """The series starts from the sample's first lags and presample variance."""
        refuse_repeats(rows)
        u = self.distribution.draw(rng, (len(self.mean.y),), params[self.first_shape :])
        with np.errstate(all="ignore"):
            series = self.recursion(params).driven_by(u)
        return type(self)(replace(self.mean, series=series), self.variance, self.distribution)

    def is_rough(self, params: Array) -> tuple[bool, bool]:
        """Whether the news, and whether the density, is too sharp at zero for a Hessian."""
        in_mean, in_variance, shape = self.split(params)
        variance, moves = self.variance, self.mean.size > 0
        sharpness = variance.sharpness(variance.power or in_variance[-1])
        sharp_news = moves and variance.depth > 0 and sharpness < ROUGH
        if sharp_news and sharpness == 1 and self.mean.premium is None:  # straight but for the kink
            sharp_news = np.abs(self.mean.residuals(in_mean)).min() < _NEAR_KINK * variance.rounding
        return bool(sharp_news), moves and self.distribution.is_rough(shape)

    def steady_hessian(self, params: Array) -> Array:
        """The Hessian, with the curvature at any sharp kink replaced by its expectation.

        Otherwise one residual near zero would make the mean's standard errors nearly zero.
        """
        return np.asarray(self._evaluate(params, 2, *self.is_rough(params)).hessian)

    def forgets(self, params: Array) -> bool:
        """Whether small changes in the variance stay small through the whole sample."""
        if not (self.variance.feeds_back or self.mean.premium):
            return True
        return not self.recursion(params).unstable().any()

    def nears_chaos(self, params: Array) -> bool:
        """Whether a run that ended here was stopped by the edge of the stable region."""
        nonlinear = self.variance.feeds_back or self.mean.premium is not None
        return nonlinear and bool(self.recursion(params).unstable(margin=2.0).any())

    def has_kinks(self) -> bool:
        """Whether the news is straight in e on either side of zero, and the mean moves e."""
        variance = self.variance
        straight = variance.power is not None and variance.sharpness(variance.power) == 1
        return straight and self.mean.size > 0 and variance.depth > 0

    def kinks(self, params: Array, count: int) -> tuple[Array, Array, Array, Array]:
        """The errors nearest zero, their slopes, the weight of each |e|, and the rest's Hessian."""
        path, shape = self.recursion(params, 2), params[self.first_shape :]
        terms, tangents = self._terms(path, shape), Tangents(path, len(params))
        hessian = tangents.hessian(terms if self.weights is None else terms * self.weights, False)
        near = np.argpartition(np.abs(path.e) * path.inverse_sigma, min(count, len(path.e) - 1))
        near, rounding = near[:count], self.variance.rounding
        e, slopes = path.e[near], np.zeros((len(params), len(near)))
        slopes[: len(tangents.slopes[BY_ERROR])] = tangents.slopes[BY_ERROR][:, near]
        return (
            e,
            slopes,
            tangents.left_out[near] * np.hypot(e, rounding) ** 3 / rounding**2,
            hessian,
        )

    def _evaluate(
        self, params: Array, order: int, sharp_news: bool = False, sharp_peak: bool = False
    ) -> Evaluation:
        path, size, weights = self.recursion(params, order), len(params), self.weights
        terms = self._terms(path, params[self.first_shape :], sharp_peak)
        terms = terms if weights is None else terms * weights
        value = float(terms.value.sum())
        if not (order and np.isfinite(value)):
            return Evaluation(value, *(np.full((size,) * n, np.nan) for n in range(1, order + 1)))
        tangents = Tangents(path, size)
        hessian = tangents.hessian(terms, kinks=not sharp_news) if order > 1 else None
        return Evaluation(value, tangents.gradient(terms.first), hessian)

    def information(self, params: Array) -> Array:
        """The sum of each period's expected information, given its past."""
        path, m = self.recursion(params, 1), self.first_shape
        tangents, one = Tangents(path, len(params)), self.distribution.information(params[m:])
        slopes = [{BY_ERROR: path.inverse_sigma}, path.log_sigma.first]
        slopes += [{BY_SHAPE + i: 1.0} for i in range(len(params) - m)]
        chain = np.array([tangents.by_period(first) for first in slopes])
        weighted = np.tensordot(one, chain, 1) * (1.0 if self.weights is None else self.weights)
        total = (weighted @ chain.transpose(0, 2, 1)).sum(axis=0)
        return (total + total.T) / 2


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
