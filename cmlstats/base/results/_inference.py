"""Limits and p-values, for the parameters and for whatever is derived from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import check_alpha, warn
from cmlstats._types import Array
from cmlstats.base.results import _advice
from cmlstats.base.results._estimates import Estimates
from cmlstats.base.results._stargazer import asked_by_stargazer

CORRECTED = {"inverse-wald": "inverse-Wald", "profile": "profile-likelihood"}  # kinds of limits
_CLOSE = 2.0  # standard errors from a constraint, within which Wald inference is unsafe


class Inference(Estimates):
    _has_warned_of_wald = False
    _table: Callable[[float, str], tuple[pd.DataFrame, str, list[str]]]  # from `Reports`

    @property
    def pvalues(self) -> Any:
        """Two-sided Wald p-values. They ignore inequalities; those in `summary` do not."""
        values = self._two_sided(np.asarray(self.tvalues))
        if asked_by_stargazer():  # it gives NaN three stars, and None none
            safe = self._table(0.05, "auto")[0]["pvalue"].to_numpy()
            return pd.Series(np.where(np.isnan(values + safe), np.array(None), safe), self._index())
        return self._vector(values)

    def _two_sided(self, statistics: Array) -> Array:
        if self.use_t:
            return 2 * special.stdtr(self.df_resid_inference, -np.abs(statistics))
        return 2 * special.ndtr(-np.abs(statistics))

    def _critical(self, alpha: float) -> float:
        level = 1 - check_alpha(alpha) / 2
        return (
            special.stdtrit(self.df_resid_inference, level) if self.use_t else special.ndtri(level)
        )

    def _wald_limits(self, alpha: float) -> Array:
        half = self._critical(alpha) * np.asarray(self.bse)
        return self._solution.params[:, None] + half[:, None] * [-1.0, 1.0]

    def _near_boundary(self) -> tuple[list[str], list[str]]:
        """Labels of the inequalities that bind, and of those within two standard errors."""
        solution, facts = self._solution, self._facts
        with np.errstate(all="ignore"):
            errors = self._covariance.std_errors(solution.jacobian) * facts.get("powers", 1)
            close = solution.slack < _CLOSE * errors
        labels, active = np.array(facts["labels"], dtype=object), solution.active
        inequality = self._inequalities & self._listed & ~np.array(facts["absorbed"], dtype=bool)
        return list(labels[inequality & active]), list(labels[inequality & close & ~active])

    def _why_wald_is_unsafe(self) -> str:
        """In words; empty if it is safe."""
        powers = dict(zip(self._facts["labels"], self._facts.get("powers", ()), strict=False))
        return _advice.on_boundary(*self._near_boundary(), powers)

    def _cautions(self, limits: str = "wald") -> list[str]:
        """Warnings that hold for any table of this fit with that kind of limits."""
        notes = [] if self.converged else [f"WARNING: the fit did not converge. {self.message}"]
        why = self._why_wald_is_unsafe()
        if limits != "wald":
            shown = f"The limits and p-values are {CORRECTED[limits]} ones, which allow for"
            notes.append(f"{why} {shown} that." if why else f"{shown} the constraints.")
        elif why:
            notes.append(f"{why} Use profile_limits() and chibarsq().")
        return notes

    def _test_notes(self, own_covariance: bool = False) -> list[str]:
        """What stands under a Wald test."""
        kind = "as given" if own_covariance else self.cov_type
        return [f"Covariance type: {kind}.", *self._cautions()]

    def _warn_of_wald(self) -> None:
        if (
            not self._has_warned_of_wald
            and self.cov_type != "none"
            and (why := self._why_wald_is_unsafe())
        ):
            self._has_warned_of_wald = True
            warn(
                f"{why} These figures ignore that. Use summary(), profile_limits() or chibarsq(), "
                "which allow for it."
            )
