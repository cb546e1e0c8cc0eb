"""The errors and the levels of variance that parameters imply, and their exact derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
    earlier,
)
from cmlstats.models.volatility._mean import Mean
from cmlstats.models.volatility._variance import BY_ERROR, BY_LEVEL, BY_POWER, Stepper, Variance
from cmlstats.problem.derivatives._jet import Jet, Pairs

_MOST_SWEEPS, _FEW_SWEEPS = 25, 8
SETTLED = 3e-8  # a relative change in the variances, after which the next would be rounding
_GROWN = 10.0  # times the sum of changes that neither fade nor grow
_LONGEST_SWEEP = 2.0  # in log variance

_IN_ERROR = (BY_ERROR, BY_ERROR)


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


class Tangents:
    """The derivatives of a path's errors and levels, a row for each of the first parameters.

    A jet's variables from the power on are themselves parameters, the last of the `size`.

    Attributes
    ----------
    slopes : (ndarray, ndarray)
        Those of the errors and of the levels.
    left_out : ndarray
        The curvature in each error that `hessian` has left out.
    """

    def __init__(self, path: Recursion, size: int) -> None:
        mean, variance, c = path.mean, path.variance, path.c
        self._path, self._size, k = path, size, mean.size
        self._first_shape = m = k + variance.size
        power = [m - 1] if variance.power is None else []
        self._inner = [*range(k), *power]  # they move the presample
        errors = mean.direct_slopes(path.e, path.premium.value, k if mean.premium is None else m)
        levels = np.zeros((m, len(path.e)))
        levels[self._inner, : variance.depth] = path.before_slopes[0][:, None] * path.entry
        path.fill_direct_slopes(levels[k:])
        if variance.power is None:
            for coefficients, news in zip((c.alpha, c.gamma), path.news, strict=False):
                add_lags(levels[-1], coefficients, news.first[BY_POWER])
            if mean.premium is not None:
                errors[-1] = -path.in_mean[-1] * path.premium.first[BY_POWER]
        self.left_out: Any = 0.0
        self._feedback = path.feedback(path.news, path.premium)
        self.slopes = self._feedback.forward(errors, levels)

    def _position(self, variable: int) -> int:
        return self._first_shape - 1 + variable - BY_POWER

    def by_period(self, first: Mapping[int, Any]) -> Array:
        """The derivatives of a jet with these slopes, a row a parameter."""
        found = np.zeros((self._size, len(self._path.e)))
        for variable, slope in first.items():
            if variable < BY_POWER:
                found[: len(self.slopes[variable])] += self.slopes[variable] * slope
            else:
                found[self._position(variable)] += slope
        return found

    def gradient(self, first: Mapping[int, Any], weights: Array | None = None) -> Array:
        """Their sum over the periods."""
        found = np.zeros(self._size)
        for variable, slope in first.items():
            slope = slope if weights is None else slope * weights
            if variable < BY_POWER:
                found[: len(self.slopes[variable])] += self.slopes[variable] @ slope
            else:
                found[self._position(variable)] += slope.sum()
        return found

    def hessian(self, terms: Jet, kinks: bool = True) -> Array:
        """That of the terms' sum. Without `kinks`, the news is taken to be straight in e.

        One filter run backwards gives the weight of each period's equations in the sum. The
        Hessian is then that of the terms and the equations together, along the tangents.
        """
        path, half = self._path, np.zeros((self._size,) * 2)  # it is added to its transpose
        mean, c, inner, second = path.mean, path.c, self._inner, dict(terms.second)
        on_errors, on_levels = self._feedback.backward(terms.first[BY_ERROR], terms.first[BY_LEVEL])
        before_first, before_second = path.before_slopes
        for j, lag, share, source in path.lagged():
            j += mean.size
            half[j] += self.gradient(source.first, earlier(on_levels, lag))
            if path.variance.presample is None or path.variance.power is None:
                half[j, inner] += share * on_levels[:lag].sum() * before_first
        if before_second.any():
            weight = path.entry @ on_levels[: len(path.entry)]
            half[np.ix_(inner, inner)] += weight / 2 * before_second
        for coefficients, news in zip((c.alpha, c.gamma), path.news, strict=False):
            ahead = np.zeros(len(on_levels))
            add_lags(ahead[::-1], coefficients, on_levels[::-1])
            bends = {p: v for p, v in news.second.items() if kinks or p != _IN_ERROR}
            _add_scaled(second, bends, ahead)
            if not kinks and _IN_ERROR in news.second:
                self.left_out += ahead * news.second[_IN_ERROR]
        if on_errors is not None:
            mean.add_curvature(half, self.slopes[BY_ERROR], on_errors)
        if mean.premium is not None:
            half[mean.size - 1] -= self.gradient(path.premium.first, on_errors)
            _add_scaled(second, path.premium.second, -path.in_mean[-1] * on_errors)
        for (a, b), bend in second.items():
            self._add_product(half, a, b, bend)
        return half + half.T

    def _add_product(self, half: Array, a: int, b: int, bend: Array) -> None:
        share = 0.5 if a == b else 1.0
        if b >= BY_POWER:
            half[self._position(b)] += share * self.gradient({a: bend})
        else:
            left, right = self.slopes[a], self.slopes[b]
            half[: len(left), : len(right)] += share * ((left * bend) @ right.T)


def _add_scaled(total: Pairs, more: Pairs, weights: Array) -> None:
    for pair, bend in more.items():
        total[pair] = total[pair] + bend * weights if pair in total else bend * weights
