"""Pieces of the normal log-likelihood, with derivatives in the mean and in log sigma."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Partials(NamedTuple):
    """A function of the mean m and of s = log sigma, and its derivatives."""

    value: Any
    m: Any
    s: Any
    mm: Any
    ms: Any
    ss: Any


def log_density(y: Array, mean: Array, sigma: Any) -> Partials:
    z = (y - mean) / sigma
    value = -0.5 * z * z - np.log(sigma) - LOG_ROOT_2PI
    return Partials(value, z / sigma, z * z - 1, z * 0 - sigma**-2.0, -2 * z / sigma, -2 * z * z)


def log_probability(low: Any, high: Any, mean: Array, sigma: Any) -> Partials:
    """The log of P(low < Y < high), accurate far into either tail. The ends may be infinite."""
    a, b = np.broadcast_arrays((low - mean) / sigma, (high - mean) / sigma)
    mirror = a > -b
    inner, outer = (
        special.log_ndtr(np.where(mirror, -a, b)),
        special.log_ndtr(np.where(mirror, -b, a)),
    )
    value = inner + np.log(-np.expm1(outer - inner))
    at_a, at_b = (np.exp(-0.5 * end * end - LOG_ROOT_2PI - value) for end in (a, b))
    a, b = np.where(np.isinf(a), 0.0, a), np.where(np.isinf(b), 0.0, b)
    first, second = at_a - at_b, a * at_a - b * at_b
    third = (a * a - 1) * at_a - (b * b - 1) * at_b
    fourth = a * (a * a - 1) * at_a - b * (b * b - 1) * at_b
    return Partials(
        value,
        first / sigma,
        second,
        (second - first**2) / sigma**2,
        (third - first * second) / sigma,
        fourth - second**2,
    )


def censored_information(low: Any, high: Any, mean: Array, sigma: Any) -> tuple[Any, Any, Any]:
    """Expected information in (m, m), (m, s) and (s, s), for a response censored at the ends."""
    a, b = (low - mean) / sigma, (high - mean) / sigma
    inside = special.ndtr(b) - special.ndtr(a)
    mm, ms, ss = inside, 0.0, 2 * inside
    for end, sign in ((a, 1.0), (-b, -1.0)):  # the upper end mirrors the lower
        open_end, z = np.isinf(end), np.where(np.isinf(end), 0.0, end)
        log_height = np.where(open_end, -np.inf, -0.5 * z * z - LOG_ROOT_2PI)
        height, mills = np.exp(log_height), np.exp(log_height - special.log_ndtr(z))
        mm = mm + height * (z + mills)
        ms = ms + sign * height * (z * (z + mills) + 1)
        ss = ss + height * z * (z * (z + mills) + 1)
    return mm / sigma**2, ms / sigma, ss


def truncated_information(low: Any, high: Any, mean: Array, sigma: Any) -> tuple[Any, Any, Any]:
    """The same, for a response that is sampled only between the ends."""
    sampled = log_probability(low, high, mean, sigma)
    return sigma**-2.0 + sampled.mm, 2 * sampled.m + sampled.ms, 2 + 2 * sampled.s + sampled.ss


def expectation(which: str, low: Any, high: Any, mean: Array, sigma: Any) -> tuple[Any, Any, Any]:
    """A prediction with its derivatives in the mean and in log sigma.

    `which` is "latent", "censored", "conditional" or "probability".
    """
    if which == "latent":
        return mean, np.ones_like(mean), np.zeros_like(mean)
    log_p = log_probability(low, high, mean, sigma)
    probability, variance = np.exp(log_p.value), sigma**2
    if which == "probability":
        return probability, probability * log_p.m, probability * log_p.s
    inside = mean + variance * log_p.m
    if which == "conditional":
        return inside, 1 + variance * log_p.mm, variance * (2 * log_p.m + log_p.ms)
    below = np.where(np.isinf(low), 0.0, low) * special.ndtr((low - mean) / sigma)
    above = np.where(np.isinf(high), 0.0, high) * special.ndtr((mean - high) / sigma)
    return below + above + probability * inside, probability, probability * variance * log_p.m
