"""The variance equation, whose recursion and derivatives are all linear filters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.arch._distributions import Shape
from cmlstats.models.arch._mean import Mean

POWER = Shape("power", 2.0, 0.25, 4.0)
SHARES = (1.0, 0.5)  # of the presample value, for all shocks and for the negative ones


class Coefficients(NamedTuple):
    omega: float
    alpha: Array
    gamma: Array
    beta: Array
    slopes: Array
    power: float


@dataclass(frozen=True, eq=False)
class Variance:
    """s[t] = omega + sum (alpha[i] + gamma[i] (e < 0)) |e[t-i]|^d + sum beta[j] s[t-j] + z[t]'c.

    s is sigma^d. The parameters are omega, alpha, gamma, beta, c and, if `power` is None, d.

    Attributes
    ----------
    regressors : ndarray
        z, a row a regressor.
    presample : (ndarray, ndarray) or None
        Sizes and weights: s and |e|^d before the sample are ``weights @ sizes**d``. None
        stands for the root mean square of the residuals, which moves with the mean.
    rounding : float
        For d other than 2, |e| is sqrt(e^2 + rounding^2). A maximum may lie on the kink
        of |e|, where no derivative could vouch for it.
    """

    arch: int
    asym: int
    garch: int
    power: float | None
    regressors: Array
    presample: tuple[Array, Array] | None
    rounding: float

    @cached_property
    def blocks(self) -> list[slice]:
        """Where alpha, gamma, beta and c stand among the parameters."""
        ends = np.cumsum([1, self.arch, self.asym, self.garch, len(self.regressors)]).tolist()
        return [slice(*ends[k : k + 2]) for k in range(4)]

    @cached_property
    def size(self) -> int:
        return self.blocks[-1].stop + (self.power is None)

    @property
    def depth(self) -> int:
        return max(self.arch, self.asym, self.garch)

    def names(self, regressor_names: list[str]) -> list[str]:
        orders = {"alpha": self.arch, "gamma": self.asym, "beta": self.garch}
        lagged = [f"{name}[{i + 1}]" for name, order in orders.items() for i in range(order)]
        slopes = [f"variance[{name}]" for name in regressor_names]
        return ["omega", *lagged, *slopes, *[POWER.name] * (self.power is None)]

    def split(self, params: Array) -> Coefficients:
        alpha, gamma, beta, slopes = (params[block] for block in self.blocks)
        return Coefficients(params[0], alpha, gamma, beta, slopes, self.power or params[-1])

    def before(self, mean: Mean, params: Array, power: float) -> tuple[float, Array, Array]:
        """The presample value, with its derivatives in the mean's `params` and a free power."""
        k, size = mean.size, mean.size + (self.power is None)
        first, second = np.zeros(size), np.zeros((size, size))
        if self.presample is not None:
            sizes, weights = self.presample
            parts = weights * sizes**power
            if size > k:
                logs = np.log(np.where(sizes > 0, sizes, 1.0))
                first[k], second[k, k] = parts @ logs, parts @ logs**2
            return parts.sum(), first, second
        square, slope, bend = mean.mean_square(params)
        if self.power == 2:
            return square, slope, bend
        value, drift = square ** (power / 2), slope / square / 2  # drift: of log(rms)
        first[:k], second[:k, :k] = power * drift, power * (bend / square / 2)
        second[:k, :k] -= 2 * power * drift * drift[:, None]
        if size > k:
            first[k], second[k, :k], second[:k, k] = np.log(square) / 2, drift, drift
        return value, value * first, value * (second + first * first[:, None])

    def by_lag(self, c: Coefficients, moments: tuple[float, float]) -> Array:
        """How much of s comes back after each lag, if |e|^d is `moments` times s."""
        carried = np.zeros(self.depth)
        for values, factor in zip((c.alpha, c.gamma, c.beta), (*moments, 1.0), strict=True):
            carried[: len(values)] += np.where(values != 0, factor, 0.0) * values
        return carried


class Recursion:
    """The variance equation run over the mean's residuals, `e`.

    Derivatives are in the mean's parameters followed by the variance's.
    """

    def __init__(self, mean: Mean, in_mean: Array, variance: Variance, params: Array) -> None:
        self.variance, self.design = variance, mean.design
        self.e = e = mean.residuals(in_mean)
        self.c = c = variance.split(params)
        self._feedback = np.concatenate([[1.0], -c.beta])
        self._families = [c.alpha, c.gamma][: 1 + bool(variance.asym)]
        if variance.power == 2:
            self._square = size = e * e
            self._negative: Any = e < 0 if variance.asym else None
        else:
            self._square = e * e + variance.rounding**2
            size = self._square ** (c.power / 2)
            self._negative = (1 - e / np.sqrt(self._square)) / 2 if variance.asym else None
        self.news = [size, size * self._negative] if variance.asym else [size]
        self.before, *self._before_slopes = variance.before(mean, in_mean, c.power)
        inputs = np.full(len(e), c.omega)
        if len(c.slopes):
            inputs += np.dot(c.slopes, variance.regressors)
        for coefficients, news, share in zip(self._families, self.news, SHARES, strict=False):
            _add_lags(inputs, coefficients, news, share * self.before)
        for j, beta in enumerate(c.beta, 1):
            inputs[:j] += beta * self.before
        self.s = self._filter(inputs)

    def driven_by(self, u: Array) -> Array:
        """The errors that these standardised ones would give, from the same presample.

        Given them, s is linear in its own past, so the whole path is one banded solve.
        """
        from scipy.linalg import lapack

        c, size = self.c, np.abs(u) ** self.c.power
        band = np.zeros((self.variance.depth + 1, len(u)))
        for coefficients, news in ((c.alpha, size), (c.gamma, size * (u < 0)), (c.beta, 1.0)):
            band[1 : 1 + len(coefficients)] -= coefficients[:, None] * news
        inputs = c.omega + c.slopes @ self.variance.regressors
        inputs[: self.variance.depth] += self._entry * self.before
        s = lapack.dtbtrs(band, inputs[:, None], uplo="L", diag="U")[0][:, 0]
        if not (s > 0).all():
            raise FloatingPointError("The simulated variance is not positive.")
        return s ** (1 / c.power) * u

    def _filter(self, inputs: Array) -> Array:
        from scipy.signal import lfilter

        return lfilter([1.0], self._feedback, inputs) if self.variance.garch else inputs

    @cached_property
    def _inner(self) -> list[int]:
        """The parameters that act through the shocks: the mean's, and an estimated power."""
        k = len(self.design)
        return [*range(k), *[k + self.variance.size - 1] * (self.variance.power is None)]

    @cached_property
    def _news_by_error(self) -> list[tuple[Array, Any]]:
        """The first and second derivatives of each kind of news in its own residual."""
        e, square, size, negative = self.e, self._square, self.news[0], self._negative
        if self.variance.power == 2:
            found: list[tuple[Array, Any]] = [(2 * e, 2.0)]
            return found if negative is None else [*found, (found[0][0] * negative, 2.0 * negative)]
        power, ratio = self.c.power, e / square
        first, second = power * size * ratio, power * size * (1 / square + (power - 2) * ratio**2)
        if negative is None:
            return [(first, second)]
        turn = -(self.variance.rounding**2) / 2 * square**-1.5
        bent = second * negative + (2 * first - 3 * size * ratio) * turn
        return [(first, second), (first * negative + size * turn, bent)]

    @cached_property
    def _log_size(self) -> Array:
        return np.log(self._square) / 2

    @cached_property
    def _news_slopes(self) -> list[Array]:
        """For each kind of news, its derivatives in the inner parameters."""
        slopes = []
        for news, (first, _) in zip(self.news, self._news_by_error, strict=True):
            rows = self.design * first
            np.negative(rows, out=rows)
            slopes.append(rows if self.variance.power else np.vstack([rows, news * self._log_size]))
        return slopes

    @cached_property
    def _entry(self) -> Array:
        """The presample value's coefficient in each of the first periods."""
        return self.variance.by_lag(self.c, SHARES)[::-1].cumsum()[::-1][: len(self.e)]

    def _lagged(self) -> list[tuple[int, int, int]]:
        """For each alpha, gamma and beta: its position, its kind (0, 1 or 2) and its lag."""
        return [
            (len(self.design) + j, kind, j - block.start + 1)
            for kind, block in enumerate(self.variance.blocks[:3])
            for j in range(block.start, block.stop)
        ]

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of s, a row a parameter."""
        k, variance = len(self.design), self.variance
        inputs = np.zeros((k + variance.size, len(self.e)))
        inputs[k] = 1.0
        inputs[k:][variance.blocks[3]] = variance.regressors
        for j, kind, lag in self._lagged():
            inputs[j, :lag] = self.before * (*SHARES, 1.0)[kind]
            inputs[j, lag:] = (self.s if kind == 2 else self.news[kind])[:-lag]
        for i, j in enumerate(self._inner):
            inputs[j, : variance.depth] = self._entry * self._before_slopes[0][i]
            for coefficients, slopes in zip(self._families, self._news_slopes, strict=True):
                _add_lags(inputs[j], coefficients, slopes[i], 0.0)
        return self._filter(inputs)

    def curvature(self, weights: Array, kinks: bool = True) -> Array:
        """The sum over periods of `weights` times the Hessian of s.

        One filter run backwards carries the weights to the recursion's inputs. Without
        `kinks`, the curvature of |e|^d in e is left out.
        """
        carried = np.ascontiguousarray(self._filter(weights[::-1])[::-1])
        k, inner, (first, second) = len(self.design), self._inner, self._before_slopes
        half = np.zeros((len(self.slopes),) * 2)
        for j, kind, lag in self._lagged():
            half[j, inner] = (*SHARES, 1.0)[kind] * carried[:lag].sum() * first
            if kind == 2:
                half[j] += self.slopes[:, :-lag] @ carried[lag:]
            else:
                half[j, inner] += self._news_slopes[kind][:, :-lag] @ carried[lag:]
        within = self._entry @ carried[: self.variance.depth] * second
        for kind, coefficients in enumerate(self._families):
            ahead = np.zeros(len(carried))
            _add_lags(ahead[::-1], coefficients, carried[::-1], 0.0)
            if self.variance.power is None:
                news, by_error = self.news[kind], self._news_by_error[kind][0]
                mixed = by_error * self._log_size + news * self.e / self._square
                half[inner[-1], :k] -= self.design @ (ahead * mixed)
                within[k, k] += ahead @ (news * self._log_size**2)
            if kinks:
                ahead *= self._news_by_error[kind][1]
                within[:k, :k] += (self.design * ahead) @ self.design.T
        hessian = half + half.T
        hessian[np.ix_(inner, inner)] += within
        return hessian


def _add_lags(total: Array, coefficients: Array, series: Array, before: float) -> None:
    for lag, coefficient in enumerate(coefficients, 1):
        total[lag:] += coefficient * series[:-lag]
        if before:
            total[:lag] += coefficient * before
