"""Pieces of the normal log-likelihood, with derivatives in the mean and in log sigma."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.data._row_data import rows_of
from cmlstats.problem.derivatives._jet import (
    LOG_ROOT_2PI,
    Jet,
    Pairs,
    added,
    exp,
    log_ndtr,
    log_pdf,
    where,
)


def _in_mean_and_log_sigma(value: Any, m: Any, s: Any, mm: Any, ms: Any, ss: Any) -> Jet:
    return Jet(value, {0: m, 1: s}, {(0, 0): mm, (0, 1): ms, (1, 1): ss}, 2)


def log_density(y: Array, mean: Array, sigma: Any) -> Jet:
    z = (y - mean) / sigma
    value, slope, square = -0.5 * z * z - np.log(sigma) - LOG_ROOT_2PI, z / sigma, z * z
    bend = np.full(len(z), -(sigma**-2.0))
    return _in_mean_and_log_sigma(value, slope, square - 1, bend, -2 * slope, -2 * square)


def log_probability(low: Any, high: Any, mean: Array, sigma: Any) -> Jet:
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
    return _in_mean_and_log_sigma(
        value,
        first / sigma,
        second,
        (second - first**2) / sigma**2,
        (third - first * second) / sigma,
        fourth - second**2,
    )


def censored_information(low: Any, high: Any, mean: Array, sigma: Any) -> Pairs:
    """Expected information in the mean and log sigma, for a response censored at the ends."""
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
    return {(0, 0): mm / sigma**2, (0, 1): ms / sigma, (1, 1): ss}


def truncated_information(low: Any, high: Any, mean: Array, sigma: Any) -> Pairs:
    """The same, for a response that is sampled only between the ends."""
    sampled = log_probability(low, high, mean, sigma)
    whole = {(0, 0): sigma**-2.0, (0, 1): 2 * sampled.first[0], (1, 1): 2 + 2 * sampled.first[1]}
    return added(whole, sampled.second)


def expectation(which: str, low: Any, high: Any, mean: Jet, log_sigma: Jet) -> Jet:
    """The "probability" between the ends, the "conditional" mean there, or the "censored" one."""
    sigma = exp(log_sigma)
    log_p = log_probability(low, high, mean.value, sigma.value).of([mean, log_sigma])
    if which == "probability":
        return exp(log_p)
    inside, beyond = mean, Jet(0.0)
    for limit, sign in ((low, 1.0), (high, -1.0)):
        if not np.all(is_open := np.isinf(limit)):
            limit = np.where(is_open, 0.0, limit)
            end = (limit - mean) / sigma * sign
            inside = inside + where(is_open, Jet(0.0), exp(log_pdf(end) - log_p) * sigma * sign)
            beyond = beyond + exp(log_ndtr(end)) * limit if which == "censored" else beyond
    return inside if which == "conditional" else beyond + exp(log_p) * inside


def log_censored(y: Array, side: Array, mean: Jet, log_sigma: Jet) -> Jet:
    """The log density where `side` is 0; where it is 1 or -1, the log chance above or below `y`.

    The mean may have a further axis, as for the nodes of a quadrature.
    """
    order, precision, exact = max(mean.order, log_sigma.order), np.exp(-log_sigma.value), side == 0
    z = (mean.value - y) * precision
    value = -0.5 * z * z - (log_sigma.value + LOG_ROOT_2PI)
    slope = -z if order else np.empty(0)  # derivatives in z
    bend = np.full(z.shape if order > 1 else 0, -1.0)
    if not exact.all():
        signs = np.broadcast_to(side, z.shape).ravel()
        censored = np.flatnonzero(signs != 0)
        tail = log_ndtr(Jet.variable(z.take(censored), 0, order) * signs[censored])
        parts = (tail.value, *tail.first.values(), *tail.second.values())
        for whole, part in zip((value, slope, bend), parts, strict=False):
            whole.put(censored, part)
    found = Jet(value, {0: slope * precision} if order else None)
    if order > 1:
        found.second[0, 0] = bend * precision**2
    if log_sigma.first:
        found.first[1] = -slope * z - exact
        if order > 1:
            cross = bend * z + slope
            found.second.update({(0, 1): cross * -precision, (1, 1): cross * z})
    return found.of([mean, log_sigma])


def log_between(low: Array, high: Array, mean: Array, sigma: Any) -> Jet:
    """The log density where the ends are equal, and elsewhere the log chance between them."""
    found, wide = log_density(low, mean, sigma), low != high
    if wide.any():
        tail = log_probability(*(rows_of(each, wide) for each in (low, high, mean, sigma)))
        found.value[wide] = tail.value
        for k, slope in tail.first.items():
            found.first[k][wide] = slope
        for pair, bend in tail.second.items():
            found.second[pair][wide] = bend
    return found
