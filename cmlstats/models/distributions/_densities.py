"""Each row's log-density in the GLM families and the beta regression.

A density takes the list of indices, then the response and whatever else varies by row.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.models.distributions._count_densities import negative_binomial, poisson
from cmlstats.models.distributions._links import Link
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, Jet, exp, inside, log, log_gamma

_SERIES_TERMS = np.arange(130.0)[:, None]


def log_binomial(log_hit: Jet, log_miss: Jet, y: Array, trials: Any) -> Jet:
    """From the logs of one trial's two chances. `y` is the share of successes."""
    hits, misses = y * trials, (1 - y) * trials
    ways = special.gammaln(trials + 1) - special.gammaln(hits + 1) - special.gammaln(misses + 1)
    return log_hit * hits + log_miss * misses + ways


def binomial(link: Link, indices: list[Jet], y: Array, weight: Array, trials: Array) -> Jet:
    return log_binomial(link.log_mean(indices[0]), link.log_rest(indices[0]), y, trials) * weight


def weighted_poisson(link: Link, indices: list[Jet], y: Array, weight: Array) -> Jet:
    return poisson([link.log_mean(indices[0])], y) * weight


def known_dispersion(alpha: float, link: Link, indices: list[Jet], y: Array, weight: Array) -> Jet:
    """The negative binomial with `alpha` given."""
    log_mean = link.log_mean(indices[0])
    return negative_binomial(2, [log_mean, log_mean * 0.0 + alpha], y) * weight


def gaussian(link: Link, indices: list[Jet], y: Array, weight: Array) -> Jet:
    precision, error = weight / indices[1], y - link.mean(indices[0])
    return (log(precision) - error * error * precision) * 0.5 - LOG_ROOT_2PI


def gamma(link: Link, indices: list[Jet], y: Array, weight: Array) -> Jet:
    shape, log_ratio = weight / indices[1], np.log(y) - link.log_mean(indices[0])
    return shape * (log(shape) + log_ratio - exp(log_ratio)) - log_gamma(shape) - np.log(y)


def inverse_gaussian(link: Link, indices: list[Jet], y: Array, weight: Array) -> Jet:
    precision, error = weight / indices[1], exp(np.log(y) - link.log_mean(indices[0])) - 1.0
    return (log(precision) - error * error * precision / y) * 0.5 - 1.5 * np.log(y) - LOG_ROOT_2PI


def tweedie(power: float, link: Link, indices: list[Jet], y: Array, weight: Array) -> Jet:
    """A Poisson number of gamma variables, summed: for 1 < power < 2."""
    log_mean, log_scale = link.log_mean(indices[0]), log(indices[1] / (weight + np.zeros(len(y))))
    kernel = exp(log_mean * (1 - power)) * (y / (1 - power))
    kernel = kernel - exp(log_mean * (2 - power)) / (2 - power)
    positive = (y > 0) & np.isfinite(log_scale.value)
    series = np.zeros((3, len(y)))
    series[:, positive] = _tweedie_series(power, y[positive], log_scale.value[positive])
    return kernel * exp(-log_scale) + log_scale.through(*series)


def _tweedie_series(power: float, y: Array, log_scale: Array) -> tuple[Array, Array, Array]:
    """The log of the sum over the number of events, and its derivatives in the log scale."""
    shape, rate = (2 - power) / (power - 1), 1 / (power - 1)
    log_z = shape * np.log(y / (power - 1)) - np.log(2 - power) - rate * log_scale
    peak = y ** (2 - power) / (2 - power) * np.exp(-log_scale)
    # The terms form a smooth bell, so a wide one is summed exactly from every few of them.
    stride = np.maximum(np.floor(np.sqrt(peak / rate) / 3), 1.0)
    events = np.maximum(np.round(peak) - 55 * stride, 1.0) + stride * _SERIES_TERMS
    logs = events * log_z - special.gammaln(events + 1) - special.gammaln(events * shape)
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    mean = (shares * events).sum(axis=0) / total
    variance = (shares * (events - mean) ** 2).sum(axis=0) / total
    return top + np.log(total * stride / y), -rate * mean, rate**2 * variance


def beta(link: Link, precision_link: Link, indices: list[Jet], y: Array) -> Jet:
    precision = precision_link.mean(indices[1])
    a, b = (exp(side(indices[0])) * precision for side in (link.log_mean, link.log_rest))
    kernel = (a - 1.0) * np.log(y) + (b - 1.0) * np.log1p(-y)
    return inside(precision.value > 0, kernel + log_gamma(precision) - log_gamma(a) - log_gamma(b))
