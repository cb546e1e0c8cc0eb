"""Normal errors with censoring or truncation: y = x'b + sigma exp(z'g) e."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.models.distributions import _normal
from cmlstats.problem.derivatives._jet import Jet, Pairs, carried, inside, log


def mean_and_log_sigma(ix: list[Jet]) -> list[Jet]:
    """From the indices x'b, sigma and, where the scale varies, z'g."""
    log_sigma = log(inside(ix[1].value > 0, ix[1]))
    return [ix[0], log_sigma + ix[2] if len(ix) > 2 else log_sigma]


def mean_and_sigma(ix: list[Jet]) -> tuple[Array, Any]:
    sigma = ix[1].value if ix[1].value > 0 else np.float64(np.nan)
    return ix[0].value, sigma * np.exp(ix[2].value) if len(ix) > 2 else sigma


class Censored(Distribution):
    """A response at or beyond a limit is known only to be so."""

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        y, left, right = rows.endog, rows.left, rows.right
        side = 1.0 * (y >= right) - (y <= left)
        return _normal.log_censored(np.clip(y, left, right), side, *mean_and_log_sigma(ix))

    def why_no_draws(self, rows: RowData) -> str | None:
        sides = ((rows.left, rows.endog <= rows.left), (rows.right, rows.endog >= rows.right))
        for limit, censored in sides:
            if np.ndim(limit) and censored.any() and (censored == np.isfinite(limit)).all():
                return "only its censored rows have a limit; every row needs its own."
        return None

    def has_information(self, rows: RowData) -> bool:
        return not self.why_no_draws(rows)

    def information(self, ix: list[Jet], rows: RowData) -> Pairs:
        found = _normal.censored_information(rows.left, rows.right, *mean_and_sigma(ix))
        return carried(found, mean_and_log_sigma(ix))

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        mean, sigma = mean_and_sigma(ix)
        latent = mean + sigma * rng.standard_normal(len(mean))
        return rows.changed(endog=np.clip(latent, rows.left, rows.right))


class Truncation(Distribution):
    """Rows beyond the limits were never sampled."""

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        sampled = _normal.log_probability(rows.left, rows.right, *mean_and_sigma(ix))
        found = _normal.log_density(rows.endog, *mean_and_sigma(ix)) - sampled
        return found.of(mean_and_log_sigma(ix))

    def information(self, ix: list[Jet], rows: RowData) -> Pairs:
        found = _normal.truncated_information(rows.left, rows.right, *mean_and_sigma(ix))
        return carried(found, mean_and_log_sigma(ix))

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        from scipy.stats import truncnorm

        mean, sigma = mean_and_sigma(ix)
        ends = ((limit - mean) / sigma for limit in (rows.left, rows.right))
        drawn = mean + sigma * truncnorm.ppf(rng.random(len(mean)), *ends)
        return rows.changed(endog=np.clip(drawn, rows.left, rows.right))
