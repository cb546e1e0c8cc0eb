"""Inverse links, with logarithms that stay exact where statsmodels clips or overflows."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats.problem.derivatives._jet import Jet, exp, log, log1p, log_expit, log_ndtr


class Link:
    """Any of statsmodels' links, through its own methods."""

    symmetric = False  # 1 - mean(x) is mean(-x)

    def __init__(self, link: Any) -> None:
        self.of = link
        self.trusted = type(link).__module__.startswith("statsmodels.")

    def mean(self, index: Jet) -> Jet:
        link, x = self.of, index.value
        slope = link.inverse_deriv(x) if index.order else 0.0
        bend = link.inverse_deriv2(x) if index.order > 1 else 0.0
        return index.through(link.inverse(x), slope, bend)

    def log_mean(self, index: Jet) -> Jet:
        return log(self.mean(index))

    def log_rest(self, index: Jet) -> Jet:
        """The log of 1 - mean."""
        return self.log_mean(-index) if self.symmetric else log1p(-self.mean(index))


class Log(Link):
    def mean(self, index: Jet) -> Jet:
        return exp(self.log_mean(index))

    def log_mean(self, index: Jet) -> Jet:
        return index


class Logit(Log):
    symmetric = True

    def log_mean(self, index: Jet) -> Jet:
        return log_expit(index)


class Probit(Log):
    symmetric = True

    def log_mean(self, index: Jet) -> Jet:
        return log_ndtr(index)


class CLogLog(Log):
    def log_mean(self, index: Jet) -> Jet:
        x = np.minimum(index.value, 700.0)
        hazard = np.exp(x)
        slope = 1 / special.exprel(hazard)
        small = x + np.log(special.exprel(-hazard))
        value = np.where(x < 0, small, np.log1p(-np.exp(-hazard)))
        return index.through(value, slope, slope * (1 - hazard - slope))

    def log_rest(self, index: Jet) -> Jet:
        return -exp(index.with_value(np.minimum(index.value, 600.0)))


class LogLog(CLogLog):
    def log_mean(self, index: Jet) -> Jet:
        return super().log_rest(-index)

    def log_rest(self, index: Jet) -> Jet:
        return super().log_mean(-index)


_EXACT = {kind.__name__.lower(): kind for kind in (Log, Logit, Probit, CLogLog, LogLog)}


def read_link(link: Any) -> Link:
    """Our form of a statsmodels link, or of the one with that name."""
    if isinstance(link, str):
        from statsmodels.genmod.families import links

        link = getattr(links, link.capitalize())()
    general = Link(link)
    return _EXACT.get(type(link).__name__.lower(), Link)(link) if general.trusted else general
