"""Truncated normal regression."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from cmlstats._errors import DataError
from cmlstats._types import NewData
from cmlstats.models.distributions._normal_distributions import Truncation
from cmlstats.models.regression._linear import UNSTATED, NormalRegression


class Truncated(NormalRegression):
    """Truncated normal regression: rows beyond the limits never entered the sample.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None.
    left, right : float, array_like or None
        As in :class:`Tobit`. A response at or beyond a limit is an error.
    scale, freq_weights, weights, missing
        As in :class:`Linear`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> workers = cml.datasets.mroz().query("hours > 0")
    >>> cml.Truncated.from_formula("hours ~ educ + kidslt6", workers, left=0).fit().converged
    True
    """

    _observed_mean, _errors = "conditional", Truncation()

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        left: ArrayLike | None = UNSTATED,
        right: ArrayLike | None = None,
        *,
        scale: NewData | None = None,
        **kwds: Any,
    ) -> None:
        if left is UNSTATED:
            left = 0.0 if right is None else None
        super().__init__(endog, exog, left, right, scale, kwds)

    def _check_response(self) -> None:
        outside = (self.endog <= self.left) | (self.endog >= self.right)
        if outside.any():
            where = "" if self._store.is_whole else " of one partition"
            raise DataError(
                f"The response {self.endog_names!r} is at or beyond a truncation limit in "
                f"{outside.sum()} row(s){where}, first "
                f"{self.endog[outside][0]}. Leave those rows out with "
                "subset=, or use Tobit if they are censored."
            )
