"""Each row's log-probability in the count models. The first index is the log of the mean."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.models.distributions._links import Link
from cmlstats.problem.derivatives._jet import (
    Jet,
    exp,
    inside,
    log,
    log1p,
    log_add_exp,
    log_gamma,
    series,
    where,
)

_SMALL = 0.05
_LOG_FACTORIALS = special.gammaln(np.arange(1.0, 2049.0))
_LOG1P_RATIO = (-1.0) ** np.arange(15) / np.arange(1, 16)
_STIRLING = np.array([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])


def log_factorial(y: Array) -> Array:
    """From a table where the counts are small, since each gamma function is slow."""
    whole = y.astype(np.intp)
    if whole.max(initial=0) < len(_LOG_FACTORIALS) and (whole == y).all():
        return _LOG_FACTORIALS[whole]
    return special.gammaln(y + 1)


def poisson(indices: list[Jet], y: Array) -> Jet:
    return indices[0] * y - exp(indices[0]) - log_factorial(y)


def negative_binomial(power: float, indices: list[Jet], y: Array) -> Jet:
    """Variance mean + alpha mean^power. Exact, with its derivatives, down to alpha = 0."""
    log_mean, alpha = indices
    mean = exp(log_mean)
    spread = alpha if power == 2 else alpha * exp(log_mean * (power - 2))
    excess = spread * mean
    kernel = (log_mean - log1p(excess)) * y - mean * _log1p_ratio(excess)
    return inside(alpha.value >= 0, kernel + _log_rising(spread, y) - log_factorial(y))


def geometric(indices: list[Jet], y: Array) -> Jet:
    return indices[0] * y - log1p(exp(indices[0])) * (y + 1)


def generalized_poisson(power: float, indices: list[Jet], y: Array) -> Jet:
    """Variance mean (1 + alpha mean^(power - 1))^2; alpha may be negative."""
    log_mean, alpha = indices
    spread = alpha if power == 1 else alpha * exp(log_mean * (power - 1))
    shifted = exp(log_mean) + spread * y
    kernel = log_mean + log(shifted) * (y - 1) - log1p(spread) * y - shifted / (spread + 1.0)
    return kernel - log_factorial(y)


def zero_inflated(link: Link, counts: Callable[..., Jet], indices: list[Jet], y: Array) -> Jet:
    """Here the inflation's index comes first, as its parameters do."""
    counted = link.log_rest(indices[0]) + counts(indices[1:], y)
    return where(y == 0, log_add_exp(link.log_mean(indices[0]), counted), counted)


def _by_size(x: Jet, small: Callable[[], Jet], large: Callable[[], Jet]) -> Jet:
    near_zero = x.value < _SMALL
    if np.all(near_zero):
        return small()
    return where(near_zero, small(), large()) if np.any(near_zero) else large()


def _log1p_ratio(x: Jet) -> Jet:
    """log(1 + x) / x."""
    return _by_size(x, lambda: series(_LOG1P_RATIO, x), lambda: log1p(x) / x)


def _log_rising(a: Jet, y: Array) -> Jet:
    """The sum of log(1 + j a) over j < y. Its gamma functions cancel where `a` is small."""

    def by_stirling() -> Jet:
        reach = a * y
        leading = (_log1p_ratio(reach) - 1.0) * y + log1p(reach) * (y - 0.5)
        return leading + series(_STIRLING, a / (reach + 1.0)) - series(_STIRLING, a)

    def by_gamma() -> Jet:
        size = 1.0 / a
        return log_gamma(size + y) - log_gamma(size) + log(a) * y

    return _by_size(a, by_stirling, by_gamma)
