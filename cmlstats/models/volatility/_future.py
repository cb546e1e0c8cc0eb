"""The periods after one or many origins: expected and simulated paths."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError, check_alpha, describe, warn
from cmlstats._limits import check_product
from cmlstats._types import Array
from cmlstats.models.volatility._distributions import Distribution
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._recursion import Recursion
from cmlstats.models.volatility._variance import Stepper
from cmlstats.problem.derivatives._jet import Jet

_NOISY = 0.05


class Moments(NamedTuple):
    """Each array has a row an origin and a column a period ahead."""

    mean: Array
    variance: Array  # of the response, or of its sum so far
    residual_variance: Array
    noise: float  # the largest relative standard error that simulation gives a variance


@dataclass(frozen=True, eq=False)
class Future:
    """The model run on from each of `origins`, the last periods seen.

    `regressors` and `variance_regressors` have an axis for the origins, one for the periods
    ahead, and one for the columns. Every origin's simulated paths use the same random numbers.
    """

    past: Recursion
    distribution: Distribution
    shape: Array
    origins: Array
    regressors: Array
    variance_regressors: Array

    @classmethod
    def of(
        cls,
        likelihood: ARCHLikelihood,
        params: Array,
        origins: Array,
        horizon: int,
        tables: Sequence[Array],
    ) -> Future:
        """`tables` are the two equations' regressors, from the first period to the last ahead."""
        ahead = origins[:, None] + np.arange(1, horizon + 1)
        past, shape = likelihood.recursion(params), likelihood.split(params)[2]
        return cls(past, likelihood.distribution, shape, origins, *(t[ahead] for t in tables))

    @property
    def horizon(self) -> int:
        return self.regressors.shape[1]

    def _each(self) -> Iterator[Future]:
        for k in range(len(self.origins)):
            names = ("origins", "regressors", "variance_regressors")
            yield replace(self, **{name: getattr(self, name)[k : k + 1] for name in names})

    def _levels(self, news: Callable[[Any], Sequence[Any]]) -> Iterator[Array]:
        """Each period's level, where `news` gives the news that a level leads to."""
        past, variance = self.past, self.past.variance
        rows = self.origins - np.arange(variance.depth)[:, None]
        series = (past.news[0].value, past.news[-1].value, past.s)
        stepper = Stepper(
            past.c,
            [
                list(np.where(rows >= 0, values[np.maximum(rows, 0)], share * past.before))
                for values, share in zip(series, (*variance.shares, 1.0), strict=True)
            ],
        )
        for period, base in enumerate((past.c.omega + self.variance_regressors @ past.c.slopes).T):
            s = stepper.level(base)
            if not variance.feeds_back and np.any(s <= 0):
                raise InputError(
                    f"The variance is not positive {period + 1} period(s) ahead: a coefficient or "
                    "a regressor in its equation is negative."
                )
            yield s
            stepper.advance(news(s), s)

    def _log_sigma(self, s: Array) -> Array:
        return self.past.variance.log_sigma(s, self.past.c.power).value

    def _premium(self, log_sigma: Array) -> Any:
        premium = self.past.mean.premium
        return 0.0 if premium is None else premium.of(Jet(log_sigma)).value

    @cached_property
    def _undisturbed(self) -> Array:
        past = self.past
        return past.mean.continued(past.in_mean, self.origins, self.regressors, past.e)

    def _echo(self, errors: Array, premium: Any = 0.0) -> Array:
        return self.past.mean.echo(self.past.in_mean, errors, premium)

    def draws(self, paths: int, rng: np.random.Generator) -> Array:
        """Standardised errors, a row a period."""
        check_product("horizon times paths", self.horizon, paths)
        found = np.empty((self.horizon, paths))
        for row in found:
            row[:] = self.distribution.draw(rng, (paths,), self.shape)
        return found

    def _log_sigmas(self, draws: Array) -> Array:
        """On the paths from one origin: a row a path."""
        variance, power, remaining = self.past.variance, self.past.c.power, iter(draws)

        def news(s: Array) -> list[Array]:
            errors = np.exp(self._log_sigma(s)) * next(remaining)
            return [kind.value for kind in variance.news(errors, s, power)]

        found = np.empty(draws.shape)
        for row, s in zip(found, self._levels(news), strict=False):
            row[:] = self._log_sigma(s)
        return found.T

    def simulate(self, draws: Array) -> tuple[Array, Array]:
        """The response and sigma on the paths from one origin: a row a path."""
        log_sigma = self._log_sigmas(draws)
        sigma = np.exp(log_sigma)
        return self._undisturbed + self._echo(sigma * draws.T, self._premium(log_sigma)), sigma

    @cached_property
    def _expected_levels(self) -> Array:
        past = self.past
        terms = past.variance.expected_news(self.distribution, past.c.power, self.shape)
        return np.array(list(self._levels(lambda s: [a + b * s for a, b in terms]))).T

    def _expected(self, exponent: float) -> Array | None:
        """E sigma^exponent, or E log sigma^2 for an exponent of 0, where a formula gives it."""
        past, levels = self.past, self._expected_levels
        if self.horizon == 1:
            logs = self._log_sigma(levels)
            return np.exp(exponent * logs) if exponent else 2 * logs
        return past.variance.expected_sigma(levels, exponent, past.c, self.distribution, self.shape)

    def moments(self, paths: int, rng: np.random.Generator, summed: bool = False) -> Moments:
        """By formula as far as there is one. With `summed`, of the sum of the responses so far."""
        premium, zeros = self.past.mean.premium, np.zeros((len(self.origins), self.horizon))
        errors, extra, scatter = self._expected(2.0), zeros, zeros
        premiums = zeros if premium is None else self._expected(premium.exponent)
        if errors is None or (premium is not None and self.horizon > 1):
            draws = self.draws(paths, rng)
            parts = (one._simulated_moments(draws, summed) for one in self._each())
            drawn_errors, drawn_premiums, extra, scatter = map(np.array, zip(*parts, strict=True))
            errors = drawn_errors if errors is None else errors
            premiums = drawn_premiums if premiums is None else premiums
        mean, pulse = self._undisturbed + self._echo(zeros, premiums), np.eye(1, self.horizon)
        echoes = self._echo(pulse)[0]
        if summed:
            mean, echoes = mean.cumsum(axis=1), echoes.cumsum()
        variance = extra + [np.convolve(echoes**2, row)[: self.horizon] for row in errors]
        return Moments(mean, variance, errors, float(np.max(scatter / variance) / np.sqrt(paths)))

    def _simulated_moments(self, draws: Array, summed: bool) -> Iterable[Any]:
        """E sigma^2, the mean premium, what that adds to the variance, and the paths' spread."""
        if self.past.variance.feeds_back or self.past.mean.premium:
            draws = np.clip(draws, *self.distribution.usual_range(self.shape))
        log_sigma = self._log_sigmas(draws)
        sigma, mean_premium = np.exp(log_sigma), np.zeros(self.horizon)
        if self.past.mean.premium is None:
            return np.mean(sigma**2, axis=0), mean_premium, mean_premium, np.std(sigma**2, axis=0)
        premium = self._premium(log_sigma)
        mean_premium = premium.mean(axis=0)
        parts = [self._echo(0 * sigma, premium - mean_premium), self._echo(sigma * draws.T)]
        own, others = (part.cumsum(axis=1) if summed else part for part in parts)
        extra = own * (own + 2 * others)
        return np.mean(sigma**2, axis=0), mean_premium, extra.mean(axis=0), extra.std(axis=0)

    def risks(self, alphas: Sequence[float], paths: int, rng: np.random.Generator) -> Array:
        """The value at risk and the expected shortfall of the sum so far, along the first axis.

        The other axes are the alphas, the origins and the periods. The first period is exact.
        """
        found = np.empty((2, len(alphas), len(self.origins), self.horizon))
        if self.horizon > 1:
            draws = self.draws(paths, rng)
            for k, one in enumerate(self._each()):
                sums = one.simulate(draws)[0].cumsum(axis=1)
                found[0, :, k] = edges = np.quantile(sums, alphas, axis=0)
                found[1, :, k] = [np.mean(sums, axis=0, where=sums <= edge) for edge in edges]
        log_sigma = self._log_sigma(next(self._levels(list)))[:, None]
        mean = self._undisturbed[:, :1] + self._echo(0 * log_sigma, self._premium(log_sigma))
        tails = np.array([tail_of(self.distribution, alpha, self.shape) for alpha in alphas]).T
        found[..., :1] = mean + tails[..., None, None] * np.exp(log_sigma)
        return -found


def tail_of(distribution: Distribution, alpha: float, shape: Array) -> tuple[float, float]:
    """The quantile of a standardised error, and the mean of those below it."""
    return float(distribution.quantile(alpha, shape)), distribution.tail_mean(alpha, shape)


def check_chance(alpha: Any) -> float:
    if (alpha := check_alpha(alpha)) > 0.5:
        warn(
            f"alpha={alpha:g} is the chance that the loss is larger. For the {100 * alpha:g}% "
            f"value at risk, write alpha={1 - alpha:.10g}.",
            UserWarning,
        )
    return alpha


def check_tail(alpha: float, horizon: int, paths: int) -> None:
    check_product("horizon times paths", horizon, paths)
    if horizon != 1 and paths * min(alpha, 1 - alpha) < 10:
        raise InputError(describe("paths", f"must put ten or more beyond alpha={alpha}", paths))


def warn_of_noise(noise: float) -> None:
    if noise > _NOISY:
        warn(
            f"Simulation gives some forecasts of the variance a standard error of {noise:.0%}, "
            "because a few extreme paths dominate. Raise paths=, or use a shorter horizon."
        )
