"""The log of the bivariate normal distribution function, accurate in the tails and at rho = 1.

All rests on Plackett's identity: its derivative in the correlation is the density.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.models.distributions._normal import log_probability
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, Jet

# Gauss-Legendre rules that give 15 decimals up to these correlations (Genz, 2004).
_RULES = [(limit, special.roots_legendre(n)) for limit, n in ((0.3, 6), (0.75, 12), (0.925, 20))]
_SMALL = 1e-5  # below it, an absolute error of 1e-16 begins to show
_DROPS = np.array([0.02, 0.2, 1, 2.5, 5, 9, 14, 21, 30, 42])  # of the log integrand, between panels
_PANEL = special.roots_legendre(12)
_REACH, _HALVINGS = 60.0, 44  # in atanh(rho)
_LEAST_VARIANCE = 1e-60  # so that the derivatives at rho = 1 are zeros, and not NaN


def log_bivariate_ndtr(h: Array, k: Array, rho: Any) -> Array:
    """log P(X < h, Y < k) for standard normals."""
    h, k, rho = np.broadcast_arrays(h, k, rho)
    size = float(np.abs(rho).max(initial=0.0))
    if not size <= 1:
        return np.full(h.shape, np.nan)
    if size == 1:
        found = np.where(rho > 0, special.log_ndtr(np.minimum(h, k)), _log_opposed(h, k))
        if (inside := np.abs(rho) < 1).any():
            found[inside] = log_bivariate_ndtr(h[inside], k[inside], rho[inside])
        return found
    rule = next((rule for limit, rule in _RULES if size < limit), None)
    chance = _by_owen(h, k, rho) if rule is None else _from_independence(h, k, rho, rule)
    found, small = np.log(np.maximum(chance, _SMALL)), chance < _SMALL
    if small.any():
        found[small] = _from_opposition(h[small], k[small], rho[small])
    return found


def _from_independence(h: Array, k: Array, rho: Array, rule: Any) -> Array:
    sign, sizes = np.sign(rho), np.abs(rho)
    angle = np.arcsin(
        sizes if sizes.size and np.ptp(sizes) else sizes.max(initial=0.0)
    )  # in a fit it is one number
    product, squares, total = sign * h * k, (h * h + k * k) / 2, np.zeros(h.shape)
    for node, weight in zip(*rule, strict=True):
        sine = np.sin(angle * (node + 1) / 2)
        total += weight * np.exp((sine * product - squares) / (1 - sine * sine))
    return special.ndtr(h) * special.ndtr(k) + sign * total * angle / (4 * np.pi)


def _by_owen(h: Array, k: Array, rho: Array) -> Array:
    h, k = (np.where(np.abs(each) < 1e-100, 1e-100, each) for each in (h, k))
    spread = np.sqrt((1 - rho) * (1 + rho))
    wedges = sum(special.owens_t(a, (b - rho * a) / (a * spread)) for a, b in ((h, k), (k, h)))
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges


def _log_opposed(h: Array, k: Array) -> Array:
    """At rho = -1."""
    overlap = h + k > 0
    between = log_probability(np.where(overlap, -k, 0.0), np.where(overlap, h, 1.0), 0 * h, 1.0)
    return np.where(overlap, between.value, -np.inf)


def _from_opposition(h: Array, k: Array, rho: Array) -> Array:
    """Integrate the density up from rho = -1, so that nothing cancels.

    In t = atanh(r) its logarithm is concave, and panels end where that has fallen by set amounts.
    """
    a, b, end = ((h + k) ** 2 / 8)[:, None], ((h - k) ** 2 / 8)[:, None], np.arctanh(rho)[:, None]

    def height(t: Array) -> Array:
        grown = np.exp(2 * t)
        return t - np.log1p(grown) - a / grown - b * grown

    def slope(t: Array) -> Array:
        return 2 * a * np.exp(-2 * t) - 2 * b * np.exp(2 * t) - np.tanh(t)

    top = _bisected(slope, np.full_like(end, -_REACH), end)
    peak, total = height(top), 0.0
    for far in (top - _REACH, end):
        ends = _bisected(lambda t: height(t) - peak + _DROPS, top + 0 * _DROPS, far + 0 * _DROPS)
        starts = np.hstack([top, ends[:, :-1]])
        for node, weight in zip(*_PANEL, strict=True):
            values = np.exp(height(starts + (ends - starts) * (node + 1) / 2) - peak)
            total += weight / 2 * (np.abs(ends - starts) * values).sum(axis=1)
    return np.logaddexp(_log_opposed(h, k), np.log(total / np.pi) + (peak - a - b)[:, 0])


def _bisected(function: Any, positive: Array, other: Array) -> Array:
    """The root between them, or `other` if there is none."""
    for _ in range(_HALVINGS):
        middle = (positive + other) / 2
        above = function(middle) > 0
        positive, other = np.where(above, middle, positive), np.where(above, other, middle)
    return other


def log_joint(first: Jet, second: Jet, correlation: Jet) -> Jet:
    """The same function of jets."""
    h, k, rho = first.value, second.value, correlation.value
    value = log_bivariate_ndtr(h, k, rho)
    if not first.order:
        return Jet(value)
    variance = np.maximum((1 - rho) * (1 + rho), _LEAST_VARIANCE)
    spread, past_h, past_k = np.sqrt(variance), k - rho * h, h - rho * k
    log_h, log_k = (-0.5 * x * x - LOG_ROOT_2PI - value for x in (h, k))
    by_h = np.exp(log_h + special.log_ndtr(past_h / spread))
    by_k = np.exp(log_k + special.log_ndtr(past_k / spread))
    by_rho = np.exp(log_h - 0.5 * past_h**2 / variance - LOG_ROOT_2PI) / spread
    found = Jet(value, {0: by_h, 1: by_k, 2: by_rho})
    if first.order > 1:
        found.second = {
            (0, 0): -by_h * (h + by_h) - rho * by_rho,
            (1, 1): -by_k * (k + by_k) - rho * by_rho,
            (0, 1): by_rho - by_h * by_k,
            (0, 2): -by_rho * (past_k / variance + by_h),
            (1, 2): -by_rho * (past_h / variance + by_k),
            (2, 2): by_rho * ((rho + past_h * past_k / variance) / variance - by_rho),
        }
    return found.of([first, second, correlation])
