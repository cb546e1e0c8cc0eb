"""The probit and the logit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmlstats.data._row_data import RowData
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.models.distributions._densities import log_binomial
from cmlstats.problem.derivatives._jet import Jet, Pairs, exp, log_expit, log_ndtr

FRACTION = "The response is a fraction and not a count of successes"


@dataclass(frozen=True)
class Bernoulli(Distribution):
    """The response is 1 where the index exceeds an error that is symmetric about zero."""

    log_cdf: Callable[[Jet], Jet]  # of that error
    fractions: bool = False  # whether the response may lie between 0 and 1
    robust_information = True

    def mean(self, index: Jet) -> Jet:
        return exp(self.log_cdf(index))

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        if self.fractions:
            return log_binomial(self.log_cdf(ix[0]), self.log_cdf(-ix[0]), rows.endog, 1.0)
        return self.log_cdf(ix[0] * (2 * rows.endog - 1))

    def information(self, ix: list[Jet], rows: RowData) -> Pairs:
        return {(0, 0): -self.log_cdf(ix[0]).first[0] * self.log_cdf(-ix[0]).first[0]}

    def why_no_draws(self, rows: RowData) -> str | None:
        return f"it is a quasi-likelihood. {FRACTION}." if self.fractions else None

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(endog=1.0 * rng.binomial(1, self.mean(ix[0]).value))


PROBIT, LOGIT = Bernoulli(log_ndtr), Bernoulli(log_expit)
