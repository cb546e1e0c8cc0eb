"""The response's distribution given its group's effects, and its mean over all groups."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.models.distributions._bernoulli import LOGIT, PROBIT
from cmlstats.models.distributions._count_densities import log_factorial
from cmlstats.models.distributions._normal import expectation
from cmlstats.models.distributions._normal_distributions import Censored
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, Jet, exp, log, log_expit, log_ndtr

_REACH, _STRIDE = 8.5, 0.5  # the trapezoid rule is exact to rounding on so smooth a function


class GivenGroup(Distribution):
    has_sigma = False
    variance = 1.0  # of the latent error, where that is not a parameter
    longest_step = np.inf  # of the index, beyond which Newton's method would overshoot

    def derivatives(self, index: Array, sigma: float, rows: RowData, order: int) -> list[Array]:
        """The log density and its first 0, 2 or 4 derivatives in the index.

        That has a row for each row, and a column for each node.
        """
        raise NotImplementedError

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        found = self.derivatives(ix[0].value[:, None], 1.0, rows, 2)
        return ix[0].through(*(each[:, 0] for each in found))

    def mean(self, index: Jet, variance: Jet, further: list[Jet], rows: RowData) -> Jet:
        """Over a normal term with this variance that is added to the index."""
        raise NotImplementedError


def _log_cdf(index: Array, factor: Any, order: int, logistic: bool = False) -> list[Array]:
    """Of `index * factor`, with its derivatives in the index."""
    t = index * factor
    found = (log_expit if logistic else log_ndtr)(Jet.variable(t, 0, order))
    if not order:
        return [found.value]
    slope, bend, square = found.first[0], found.second[0, 0], factor * factor
    lower = [found.value, slope * factor, bend * square]
    if order == 2:
        return lower
    if logistic:
        third, fourth = bend * (2 * slope - 1), bend * (1 + 6 * bend)
    else:
        third = -bend * (rate := 2 * slope + t) - slope
        fourth = -third * rate - 2 * bend * (bend + 1)
    return [*lower, third * (square * factor), fourth * (square * square)]


class CensoredNormal(GivenGroup):
    has_sigma = True
    log_density, why_no_draws, draw = Censored.log_density, Censored.why_no_draws, Censored.draw

    def derivatives(self, index: Array, sigma: float, rows: RowData, order: int) -> list[Array]:
        side = 1.0 * (rows.endog >= rows.right) - (rows.endog <= rows.left)
        gap, censored = index - np.clip(rows.endog, rows.left, rows.right)[:, None], side != 0
        slope = gap / -(sigma * sigma)
        found = [gap * slope / 2 - (np.log(sigma) + LOG_ROOT_2PI)]
        if order:
            found += [
                slope,
                *(np.full(gap.shape, c) for c in (-(sigma**-2.0), 0.0, 0.0)[: order - 1]),
            ]
        tails = _log_cdf(gap[censored], side[censored, None] / sigma, order)
        for whole, part in zip(found, tails, strict=True):
            whole[censored] = part
        return found

    def mean(self, index: Jet, variance: Jet, further: list[Jet], rows: RowData) -> Jet:
        if np.all(np.isinf(rows.left) & np.isinf(rows.right)):
            return index
        log_sigma = log(variance + further[0] * further[0]) * 0.5
        return expectation("censored", rows.left, rows.right, index, log_sigma)


class ProbitGiven(GivenGroup):
    def derivatives(self, index: Array, sigma: float, rows: RowData, order: int) -> list[Array]:
        return _log_cdf(index, 2 * rows.endog[:, None] - 1, order)

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * (rng.normal(ix[0].value) > 0))

    def mean(self, index: Jet, variance: Jet, further: list[Jet], rows: RowData) -> Jet:
        return PROBIT.mean(index * (variance + 1.0) ** -0.5)


class LogitGiven(GivenGroup):
    variance, longest_step = np.pi**2 / 3, 3.0

    def derivatives(self, index: Array, sigma: float, rows: RowData, order: int) -> list[Array]:
        return _log_cdf(index, 2 * rows.endog[:, None] - 1, order, logistic=True)

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * (rng.logistic(ix[0].value) > 0))

    def mean(self, index: Jet, variance: Jet, further: list[Jet], rows: RowData) -> Jet:
        """A derivative in the variance is half of two in the index, also at a variance of 0."""
        spread = np.sqrt(np.maximum(variance.value, 0.0))
        if not (variance.first or spread.any()):
            return LOGIT.mean(index)
        stride = _STRIDE / np.clip(np.fmax.reduce(spread, axis=None, initial=0.0), 1.0, 50.0)
        sums: list[Any] = [0.0] * 5
        for z in stride * np.arange(-(_REACH // stride), _REACH // stride + 1):
            weight = stride * np.exp(-z * z / 2 - LOG_ROOT_2PI)
            p, rest = (special.expit(sign * (index.value + spread * z)) for sign in (1, -1))
            slope, bend = p * rest, p * rest * (rest - p)
            parts = p, slope, bend, slope * (1 - 6 * slope), bend * (1 - 12 * slope)
            sums = [total + weight * part for total, part in zip(sums, parts, strict=True)]
        second = {(0, 0): sums[2], (0, 1): sums[3] / 2, (1, 1): sums[4] / 4}
        return Jet(sums[0], {0: sums[1], 1: sums[2] / 2}, second).of([index, variance])


class PoissonGiven(GivenGroup):
    longest_step = 3.0

    def derivatives(self, index: Array, sigma: float, rows: RowData, order: int) -> list[Array]:
        """In the gap from log y: for large counts, the usual terms are huge and cancel."""
        y = rows.endog[:, None]
        size = np.maximum(y, 1.0)
        gap = index - np.log(size)
        excess = size * np.expm1(gap)
        value = y * gap - excess + (y * np.log(size) - size - log_factorial(y))
        return [value, y - size - excess, *[-size - excess] * (order - 1)] if order else [value]

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * rng.poisson(np.exp(ix[0].value)))

    def mean(self, index: Jet, variance: Jet, further: list[Jet], rows: RowData) -> Jet:
        return exp(index + variance * 0.5)


FAMILIES: dict[str, GivenGroup] = {
    "normal": CensoredNormal(),
    "probit": ProbitGiven(),
    "logit": LogitGiven(),
    "tobit": CensoredNormal(),
    "poisson": PoissonGiven(),
}
