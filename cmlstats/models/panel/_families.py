"""The response's distribution given its group's intercept, and its mean over all groups."""

from __future__ import annotations

import numpy as np

from cmlstats.data._row_data import RowData
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.models.distributions._bernoulli import LOGIT, PROBIT
from cmlstats.models.distributions._count_densities import log_factorial, poisson
from cmlstats.models.distributions._normal import expectation
from cmlstats.models.distributions._normal_distributions import Censored
from cmlstats.problem.derivatives._jet import (
    LOG_ROOT_2PI,
    Jet,
    exp,
    log,
)

_LARGE_COUNT = 1e3
_REACH, _STRIDE = 8.5, 0.5  # the trapezoid rule is exact to rounding on so smooth a function


class GivenGroup(Distribution):
    """Its densities take an index of any shape, since there is one for each node."""

    has_sigma = False
    variance = 1.0  # of the latent error, where that is not a parameter

    def mean(self, index: Jet, sigma_u: Jet, further: list[Jet], rows: RowData) -> Jet:
        raise NotImplementedError


class CensoredNormal(GivenGroup):
    has_sigma = True
    log_density, why_no_draws, draw = Censored.log_density, Censored.why_no_draws, Censored.draw

    def mean(self, index: Jet, sigma_u: Jet, further: list[Jet], rows: RowData) -> Jet:
        if np.all(np.isinf(rows.left) & np.isinf(rows.right)):
            return index
        log_sigma = log(sigma_u * sigma_u + further[0] * further[0]) * 0.5
        return expectation("censored", rows.left, rows.right, index, log_sigma)


class ProbitGiven(GivenGroup):
    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        return PROBIT.log_density(ix, rows)

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * (rng.normal(ix[0].value) > 0))

    def mean(self, index: Jet, sigma_u: Jet, further: list[Jet], rows: RowData) -> Jet:
        return PROBIT.mean(index * (sigma_u * sigma_u + 1.0) ** -0.5)


class LogitGiven(GivenGroup):
    variance = np.pi**2 / 3

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        return LOGIT.log_density(ix, rows)

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * (rng.logistic(ix[0].value) > 0))

    def mean(self, index: Jet, sigma_u: Jet, further: list[Jet], rows: RowData) -> Jet:
        stride = _STRIDE / min(max(float(sigma_u.value), 1.0), 50.0)
        total = Jet(0.0)
        for z in stride * np.arange(-(_REACH // stride), _REACH // stride + 1):
            weight = stride * np.exp(-z * z / 2 - LOG_ROOT_2PI)
            total = total + LOGIT.mean(index + sigma_u * z) * weight
        return total


class PoissonGiven(GivenGroup):
    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        """In the gap from log y: for large counts, the usual terms are huge and cancel."""
        y, index = rows.endog, ix[0]
        if y.max(initial=0.0) < _LARGE_COUNT:
            return poisson(ix, y)
        size = np.maximum(y, 1.0)
        gap = index.value - np.log(size)
        excess = size * np.expm1(gap)
        value = y * gap - excess + (y * np.log(size) - size - log_factorial(y))
        return index.through(value, y - size - excess, -size * np.exp(gap))

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * rng.poisson(np.exp(ix[0].value)))

    def mean(self, index: Jet, sigma_u: Jet, further: list[Jet], rows: RowData) -> Jet:
        return exp(index + sigma_u * sigma_u * 0.5)


FAMILIES: dict[str, GivenGroup] = {
    "normal": CensoredNormal(),
    "probit": ProbitGiven(),
    "logit": LogitGiven(),
    "tobit": CensoredNormal(),
    "poisson": PoissonGiven(),
}
