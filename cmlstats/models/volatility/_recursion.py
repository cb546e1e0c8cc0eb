"""The errors and the levels of variance that given parameters imply, for every period."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._filters import (
    Feedback,
    Filter,
    Lags,
    MutualFeedback,
    add_lags,
    by_lag,
)
from cmlstats.models.volatility._mean import Mean
from cmlstats.models.volatility._variance import BY_ERROR, BY_LEVEL, Stepper, Variance
from cmlstats.problem.derivatives._jet import Jet

_MOST_SWEEPS, _FEW_SWEEPS = 25, 8
SETTLED = 3e-8  # a relative change in the variances, after which the next would be rounding
_GROWN = 10.0  # times the sum of changes that neither fade nor grow
_LONGEST_SWEEP = 2.0  # in log variance


class Recursion:
    """The mean and the variance equations run through the sample.

    Where they are not linear, the levels are improved from a `guess` until they have `settled`.
    Near chaos that is slow, so they are soon left as NaN unless the caller will `insist`.

    Attributes
    ----------
    e, s : ndarray
        The errors, and the levels of the variance equation.
    news : list of Jet
        With derivatives up to `order`, as are `log_sigma` and `premium`.
    before : float
        The level before the sample, with `before_slopes`, its gradient and Hessian.
    """

    def __init__(
        self,
        mean: Mean,
        in_mean: Array,
        variance: Variance,
        params: Array,
        order: int = 0,
        guess: Array | None = None,
        settled: float = SETTLED,
        insist: bool = True,
    ) -> None:
        self.mean, self.in_mean, self.variance, self.order = mean, in_mean, variance, order
        self.c = c = variance.split(params)
        self.before, *self.before_slopes = variance.before(mean, in_mean, c.power, order)
        self.e = mean.residuals(in_mean)
        self._latest_sweep: Callable[[Array], Array] | None = None
        linear = not variance.feeds_back and mean.premium is None
        if guess is not None and not linear:
            self.s = guess
        elif variance.feeds_back:
            self.s = np.log(mean.rough_variance)
        else:
            self.news = variance.news(self.e, None, c.power, order * linear)
            self.s = self._steady_memory.forward(self._inputs(self.news))
        if not linear:
            if not self._sweep(settled, _MOST_SWEEPS if insist else _FEW_SWEEPS):
                if insist:
                    self._step_through()
                else:
                    self.s = np.full(len(self.e), np.nan)
            self.news = variance.news(self.e, self.s, c.power, order)

    @cached_property
    def log_sigma(self) -> Jet:
        return self.variance.log_sigma(self.s, self.c.power, self.order)

    @cached_property
    def premium(self) -> Jet:
        return Jet(0.0) if self.mean.premium is None else self.mean.premium.of(self.log_sigma)

    @cached_property
    def inverse_sigma(self) -> Array:
        if self.variance.power == 2 and not self.variance.feeds_back:
            return 1 / np.sqrt(self.s)
        return np.exp(-self.log_sigma.value)

    @cached_property
    def entry(self) -> Array:
        """The presample level's coefficient in each of the first periods."""
        return self.variance.by_lag(self.c, self.variance.shares)[::-1].cumsum()[::-1]

    @cached_property
    def _base(self) -> Array:
        """The part of each level that no period of the sample affects."""
        base = np.full(len(self.e), self.c.omega)
        if len(self.c.slopes):
            base += np.dot(self.c.slopes, self.variance.regressors)
        base[: self.variance.depth] += self.entry * self.before
        return base

    def _inputs(self, news: list[Jet]) -> Array:
        inputs = self._base.copy()
        for coefficients, kind in zip((self.c.alpha, self.c.gamma), news, strict=False):
            add_lags(inputs, coefficients, kind.value)
        return inputs

    def lagged(self) -> list[tuple[int, int, float, Jet]]:
        """For each alpha, gamma and beta: its position, lag, presample share, and series."""
        sources = (self.news[0], self.news[-1], Jet(self.s, {BY_LEVEL: 1.0}))
        shares = (*self.variance.shares, 1.0)
        return [
            (j, j - block.start + 1, share, source)
            for block, share, source in zip(self.variance.blocks, shares, sources, strict=False)
            for j in range(block.start, block.stop)
        ]

    def fill_direct_slopes(self, rows: Array) -> None:
        """Each level's derivatives in omega and the coefficients, with its past held."""
        rows[0], rows[self.variance.blocks[3]] = 1.0, self.variance.regressors
        for j, lag, share, source in self.lagged():
            rows[j, :lag], rows[j, lag:] = share * self.before, source.value[:-lag]

    def lags(self, news: list[Jet], variable: int, *more: tuple[Array, Any]) -> Lags:
        """How a period's error, or its level, moves later levels through the news."""
        kinds = zip((self.c.alpha, self.c.gamma), news, strict=False)
        return by_lag(*more, *((values, kind.first.get(variable)) for values, kind in kinds))

    @cached_property
    def _steady_memory(self) -> Filter:
        return Filter(by_lag((self.c.beta, 1.0)), len(self.e))

    def memory(self, news: list[Jet]) -> Filter:
        """How a change of level carries on, the errors held."""
        if not self.variance.feeds_back:
            return self._steady_memory
        return Filter(self.lags(news, BY_LEVEL, (self.c.beta, 1.0)), len(self.e))

    def feedback(self, news: list[Jet], premium: Jet) -> Feedback | MutualFeedback:
        """Both equations made linear."""
        undoing, across = self.mean.undoing(self.in_mean), self.lags(news, BY_ERROR)
        if self.mean.premium is None:
            return Feedback(undoing, across, self.memory(news), len(self.e))
        effect = -self.in_mean[-1] * premium.first[BY_LEVEL]
        memory = self.lags(news, BY_LEVEL, (self.c.beta, 1.0))
        return MutualFeedback(undoing, across, memory, effect, len(self.e))

    def _linearised(self) -> tuple[list[Jet], Callable[[Array], Array]]:
        """The news at these levels, and what turns a gap in their equation into their change."""
        premium, count = self._follow_levels(1), len(self.s)
        news = self.variance.news(self.e, self.s, self.c.power, 1)
        if self.mean.premium is None:
            return news, self.memory(news).forward
        if self.mean.ma:
            both, no_errors = self.feedback(news, premium), np.zeros((0, count))
            return news, lambda gap: both.forward(no_errors, gap[None])[1][0]
        effect = -self.in_mean[-1] * premium.first[BY_LEVEL]  # of a level on its own period's error
        through = [
            (values, kind.first[BY_ERROR] * effect + kind.first.get(BY_LEVEL, 0.0))
            for values, kind in zip((self.c.alpha, self.c.gamma), news, strict=False)
        ]
        return news, Filter(by_lag((self.c.beta, 1.0), *through), count).forward

    def _follow_levels(self, order: int) -> Jet:
        """Make the errors agree with the levels, and give the premium."""
        if self.mean.premium is None:
            return Jet(0.0)
        premium = self.mean.premium.of(self.variance.log_sigma(self.s, self.c.power, order))
        self.e = self.mean.residuals(self.in_mean, premium.value)
        return premium

    def _sweep(self, settled: float, most: int) -> bool:
        """Solve for the whole path by Newton's method; false if it does not settle."""
        variance, c = self.variance, self.c
        for _ in range(most):
            news, closing = self._linearised()
            gap = self._inputs(news) - self.s
            add_lags(gap, c.beta, self.s)
            change = closing(gap)
            unit = 1.0 if variance.feeds_back else self.s
            size = np.abs(change / unit).max()
            if not size < np.inf:
                return False
            if size > 0.5:  # a level that is a power of sigma must stay positive
                least = -_LONGEST_SWEEP if variance.feeds_back else -0.9
                change = np.clip(change, least * unit, _LONGEST_SWEEP * unit)
            self.s = self.s + change
            if size < settled:
                self._follow_levels(0)
                self._latest_sweep = closing
                return True
        return False

    def _step_through(self) -> None:
        """Solve one period at a time. From one that is not finite, the rest are NaN."""
        mean, variance, power = self.mean, self.variance, self.c.power
        own, premium = mean.split(self.in_mean), mean.premium
        stepper = Stepper(self.c, [[0.0] * variance.depth] * 3)
        errors, levels = np.full((2, len(self.e)), np.nan)
        surprises = mean.y - np.dot(own.linear, mean.design)
        for t, (base, e) in enumerate(zip(self._base, surprises, strict=True)):
            s = stepper.level(base)
            if premium is not None:
                e -= own.premium * premium.of(variance.log_sigma(s, power)).value
            for lag, value in own.ma.items():
                e -= value * errors[t - lag] if t >= lag else 0.0
            if not abs(e) + abs(s) < np.inf:
                break
            errors[t], levels[t] = e, s
            stepper.advance([kind.value for kind in variance.news(e, s, power)], s)
        self.e, self.s = errors, levels

    def unstable(self, margin: float = 1.0) -> Array:
        """The periods in which earlier changes of level have grown, and not faded."""
        count = len(self.s)
        with np.errstate(all="ignore"):
            total = (self._latest_sweep or self._linearised()[1])(np.ones(count))
        return ~(np.abs(total) < _GROWN / margin * np.arange(10, 10 + count))

    def driven_by(self, u: Array) -> Array:
        """The series that these standardised errors would give, from the same presample."""
        s = self.variance.driven_by(u, self.c, self._base.copy())
        log_sigma = self.variance.log_sigma(s, self.c.power)
        if not np.isfinite(log_sigma.value).all():
            raise FloatingPointError("The simulated variance is not positive.")
        premium = 0.0 if self.mean.premium is None else self.mean.premium.of(log_sigma).value
        return self.mean.driven_by(self.in_mean, np.exp(log_sigma.value) * u, premium)
