"""The distributions of a stochastic frontier's error: normal noise v, plus an inefficiency u >= 0.

Given their sum, u is a normal variable cut off at zero, under each of the distributions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.problem.derivatives._jet import (
    Jet,
    exp,
    inside,
    log,
    log_ndtr,
    log_pdf,
    mills_ratio,
    series,
    where,
)

_UNCUT = 9.0  # standard deviations above zero, from where nothing of a normal is cut off
_FAR = 15.0  # from here on, the series below gives t times Mills's ratio to rounding
_MILLS_SERIES = np.cumprod(np.append(1.0, -np.arange(1.0, 24.0, 2.0)))


class Pieces(NamedTuple):
    error: Any  # v + u, if the response is at hand
    sigma_u: Jet
    sigma_v: Jet
    mu: Jet


@dataclass(frozen=True)
class HalfNormal(Distribution):
    """The indices are x'b, sigma_u, z'g if the scale varies, sigma_v, and any more."""

    sign: float  # 1 where inefficiency raises the response, as it does a cost
    scaled: bool

    def pieces(self, ix: list[Jet], rows: RowData | None = None) -> Pieces:
        sigma_u, (sigma_v, *more) = ix[1], ix[2 + self.scaled :]
        mu = more[0] if more else Jet(0.0)
        if self.scaled:
            sigma_u, mu = sigma_u * exp(ix[2]), mu * exp(ix[2])
        error = None if rows is None else (rows.endog - ix[0]) * self.sign
        return Pieces(error, sigma_u, inside(sigma_v.value > 0, sigma_v), mu)

    def centre(self, p: Pieces) -> Jet:
        """The mean of u before it is cut off, over sigma_u."""
        return Jet(0.0)

    def posterior(self, p: Pieces) -> tuple[Jet, Jet]:
        """The same given the error, and its standard deviation."""
        sigma = (p.sigma_u * p.sigma_u + p.sigma_v * p.sigma_v) ** 0.5
        z = (self.centre(p) * p.sigma_v + p.error * p.sigma_u / p.sigma_v) / sigma
        return z, p.sigma_u * p.sigma_v / sigma

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        p = self.pieces(ix, rows)
        sigma = (p.sigma_u * p.sigma_u + p.sigma_v * p.sigma_v) ** 0.5
        kernel = log_pdf((p.error - p.mu) / sigma) - log(sigma)
        z, centre = self.posterior(p)[0], self.centre(p)
        if np.all(np.minimum(z.value, centre.value) > _UNCUT):  # slopes may be 0 times infinity
            return kernel
        return kernel + log_ndtr(z) - log_ndtr(centre)

    def mean(self, p: Pieces) -> Jet:
        return cut_mean(self.centre(p), p.sigma_u)

    def moments(self, centre: float) -> tuple[float, float]:
        """The mean and the standard deviation of u over sigma_u, for this `centre`."""
        ratio = mills_ratio(centre, special.log_ndtr(centre))
        return centre + ratio, np.sqrt(1 - ratio * (centre + ratio))

    def quantiles(self, p: Pieces, chances: Array) -> Array:
        centre = self.centre(p).value
        cut = special.ndtri_exp(np.log(chances) + special.log_ndtr(centre))
        return p.sigma_u.value * (centre - cut)

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        p = self.pieces(ix)
        u = self.quantiles(p, 1 - rng.random(len(rows)))
        return rows.changed(endog=rng.normal(ix[0].value + self.sign * u, p.sigma_v.value))


class TruncatedNormal(HalfNormal):
    def centre(self, p: Pieces) -> Jet:
        return p.mu / p.sigma_u


class Exponential(HalfNormal):
    """sigma_u is the mean of u."""

    def posterior(self, p: Pieces) -> tuple[Jet, Jet]:
        return p.error / p.sigma_v - p.sigma_v / p.sigma_u, p.sigma_v

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        """Where sigma_u is small the usual form cancels, and a series in it takes over."""
        p = self.pieces(ix, rows)
        e, ratio = p.error / p.sigma_v, p.sigma_u / p.sigma_v
        rest = 1 - e * ratio
        far = (rest.value > _FAR * ratio.value) & (ratio.value >= 0)
        direct = near_zero = Jet(0.0)
        if not np.all(far):
            t = 1 / ratio
            direct = t * (t * 0.5 - e) + log_ndtr(e - t) - log(p.sigma_u)
        if np.any(far):
            w = ratio / rest
            near_zero = log_pdf(e) + log(series(_MILLS_SERIES, w * w) / rest / p.sigma_v)
        return where(far, near_zero, direct)

    def mean(self, p: Pieces) -> Jet:
        return p.sigma_u

    def moments(self, centre: float) -> tuple[float, float]:
        return 1.0, 1.0

    def quantiles(self, p: Pieces, chances: Array) -> Array:
        return -p.sigma_u.value * np.log(chances)


def cut_mean(z: Jet, spread: Jet) -> Jet:
    """E[u], where u / spread is normal about z and cut off at zero."""
    return spread * (z + exp(log_pdf(z) - log_ndtr(z)))


def cut_efficiency(z: Jet, spread: Jet) -> Jet:
    """E[exp(-u)], as Battese and Coelli (1988) define efficiency."""
    return exp(spread * (spread * 0.5 - z) + log_ndtr(z - spread) - log_ndtr(z))
