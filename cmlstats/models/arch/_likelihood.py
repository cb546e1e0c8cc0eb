"""The likelihood of an ARCH model, with exact derivatives.

A term is log f(z) - L, with z = e / sigma and L = log sigma. The density gives its
derivatives in (e, L, shapes), and the recursion those of L in the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.base.data._row_data import rows_of
from cmlstats.models.arch._distributions import ROUGH, Distribution
from cmlstats.models.arch._mean import Mean
from cmlstats.models.arch._variance import Recursion, Variance
from cmlstats.problem._likelihood import Evaluation, Likelihood, refuse_repeats

BLOCK = 8192  # periods at a time, so that temporaries stay in the cache


class Periods(NamedTuple):
    """Some periods' standardised residuals; with derivatives, a row a parameter."""

    rows: slice
    z: Array
    log_sigma: Array
    by_mean: Any = None  # of e, over sigma
    by_scale: Any = None  # of L


class ARCHLikelihood(Likelihood):
    """The parameters are the mean's, the variance's and the distribution's, in that order."""

    order = 2
    has_scores = True

    def __init__(self, mean: Mean, variance: Variance, distribution: Distribution) -> None:
        self.mean, self.variance, self.distribution = mean, variance, distribution
        self.n_terms = len(mean.y)
        self.first_shape = mean.size + variance.size

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        k, m = self.mean.size, self.first_shape
        return params[:k], params[k:m], params[m:]

    def recursion(self, params: Array) -> Recursion:
        in_mean, in_variance, _ = self.split(params)
        return Recursion(self.mean, in_mean, self.variance, in_variance)

    def by_lag(self, params: Array) -> Array:
        """The autoregressive coefficients of the expected sigma^power."""
        _, in_variance, shape = self.split(params)
        c = self.variance.split(in_variance)
        return self.variance.by_lag(c, self.distribution.moments(c.power, shape))

    def _periods(self, path: Recursion, slopes: bool) -> Iterator[Periods]:
        power = path.c.power
        for first in range(0, len(path.s), BLOCK):
            rows = slice(first, first + BLOCK)
            s = path.s[rows]
            log_sigma = np.log(s)
            log_sigma *= 1 / power
            inverse = 1 / np.sqrt(s) if power == 2 else np.exp(-log_sigma)
            z = path.e[rows] * inverse
            if not slopes:
                yield Periods(rows, z, log_sigma)
                continue
            by_scale = path.slopes[:, rows] * (1 / power / s)
            if self.variance.power is None:
                by_scale[-1] -= log_sigma / power
            yield Periods(rows, z, log_sigma, self.mean.design[:, rows] * -inverse, by_scale)

    def terms(self, params: Array) -> Array:
        shape, density = params[self.first_shape :], self.distribution.log_density
        blocks = self._periods(self.recursion(params), False)
        return np.concatenate([density(p.z, shape) - p.log_sigma for p in blocks])

    def scores(self, params: Array) -> Array:
        k, m = self.mean.size, self.first_shape
        scores = np.empty((len(params), len(self.mean.y)))
        for p in self._periods(self.recursion(params), True):
            f = self.distribution.slopes(p.z, params[m:])
            scores[:m, p.rows] = p.by_scale * (-1 - p.z * f.z)
            scores[:k, p.rows] += p.by_mean * f.z
            if m < len(params):
                scores[m:, p.rows] = f.s
        return scores.T

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        return self._evaluate(params, order)

    def unidentified(self, params: Array) -> list[int]:
        """The betas and a free power, where neither shocks nor regressors move the variance."""
        variance, k = self.variance, self.mean.size
        c = variance.split(self.split(params)[1])
        if np.abs([*c.alpha, *c.gamma]).sum() > 1e-10 or c.slopes.any():
            return []
        betas = range(k + variance.blocks[2].start, k + variance.blocks[2].stop)
        return [*betas, *[self.first_shape - 1] * (variance.power is None)]

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        """The series starts from the sample's first lags and presample variance."""
        refuse_repeats(rows)
        in_mean, _, shape = self.split(params)
        errors = self.recursion(params).driven_by(
            self.distribution.draw(rng, (len(self.mean.y),), shape)
        )
        return type(self)(self.mean.driven_by(in_mean, errors), self.variance, self.distribution)

    def is_rough(self, params: Array) -> tuple[bool, bool]:
        """Whether the news, and whether the density, is too sharp at zero for a Hessian."""
        _, in_variance, shape = self.split(params)
        moves = self.mean.size > 0
        sharp_news = self.variance.split(in_variance).power < ROUGH and self.variance.depth > 0
        return moves and sharp_news, moves and self.distribution.is_rough(shape)

    def steady_hessian(self, params: Array) -> Array:
        """The Hessian, with the curvature at any sharp kink replaced by its expectation.

        Otherwise one residual near zero would make the mean's standard errors nearly zero.
        """
        return np.asarray(self._evaluate(params, 2, *self.is_rough(params)).hessian)

    def _evaluate(
        self, params: Array, order: int, sharp_news: bool = False, sharp_peak: bool = False
    ) -> Evaluation:
        path, size = self.recursion(params), len(params)
        k, m, power = self.mean.size, self.first_shape, path.c.power
        shape = params[m:]
        if not path.s.min() > 0:
            return Evaluation(np.nan, *(np.full((size,) * n, np.nan) for n in range(1, order + 1)))
        value, gradient = 0.0, np.zeros(size)
        hessian, half = np.zeros((2, size, size))  # `half` is added with its transpose
        by_s = np.empty(len(path.s) if order > 1 else 0)
        for p in self._periods(path, order > 0):
            z, weights = p.z, rows_of(self.weights, p.rows)
            terms = self.distribution.log_density(z, shape) - p.log_sigma
            value += _times(weights, terms).sum()
            if not order:
                continue
            f = self.distribution.slopes(z, shape)
            l_e, l_l = _times(weights, f.z), _times(weights, -1 - z * f.z)
            gradient[:m] += p.by_scale @ l_l
            gradient[:k] += p.by_mean @ l_e
            if len(shape):
                gradient[m:] += _times(weights, f.s).sum(axis=-1)
            if order < 2:
                continue
            l_ee = _times(weights, f.zz)
            bend = l_e + z * l_ee
            if sharp_peak:
                l_ee = _times(weights, -self.distribution.information(shape)[0, 0])
            hessian[:k, :k] += (p.by_mean * l_ee) @ p.by_mean.T
            hessian[:m, :m] += (p.by_scale * (z * bend - power * l_l)) @ p.by_scale.T
            half[:k, :m] -= (p.by_mean * bend) @ p.by_scale.T
            np.divide(l_l, power * path.s[p.rows], out=by_s[p.rows])
            if self.variance.power is None:
                half[m - 1, :m] -= p.by_scale @ (l_l * (p.log_sigma + 1 / power))
                hessian[m - 1, m - 1] -= l_l @ p.log_sigma**2 / power
            if len(shape):
                l_es = _times(weights, f.zs)
                half[m:, :k] += l_es @ p.by_mean.T
                half[m:, :m] -= (l_es * z) @ p.by_scale.T
                hessian[m:, m:] += _times(weights, f.ss).sum(axis=-1)
        if order < 2:
            return Evaluation(float(value), gradient if order else None)
        hessian[:m, :m] += path.curvature(by_s, kinks=not sharp_news)
        half += hessian / 2
        return Evaluation(float(value), gradient, half + half.T)

    def information(self, params: Array) -> Array:
        """The sum of each period's expected information, given its past."""
        k, m, size = self.mean.size, self.first_shape, len(params)
        one, total = self.distribution.information(params[m:]), np.zeros((size, size))
        for p in self._periods(self.recursion(params), True):
            chain = np.zeros((len(one), size, len(p.z)))
            chain[0, :k], chain[1, :m] = p.by_mean, p.by_scale
            chain[2:, m:] = np.eye(size - m)[..., None]
            weighted = _times(rows_of(self.weights, p.rows), np.tensordot(one, chain, 1))
            total += (weighted @ chain.transpose(0, 2, 1)).sum(axis=0)
        return (total + total.T) / 2


def _times(weights: Array | None, values: Any) -> Any:
    return values if weights is None else weights * values
