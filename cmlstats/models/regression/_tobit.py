"""Censored normal regression."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, warn
from cmlstats._types import Array, NewData
from cmlstats.base.data._source import MAIN
from cmlstats.models.regression._censoring import onto_limit_after_rounding
from cmlstats.models.regression._linear import UNSTATED, NormalRegression


class Tobit(NormalRegression):
    """Censored normal regression: a response at or beyond a limit is known only to be so.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None.
    left, right : float, array_like or None
        The limits, constant or by row; in `from_formula`, also a column name. None, or an
        infinite value, means no limit. If neither is given, `left` is 0.
    scale, freq_weights, weights, missing
        As in :class:`Linear`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Tobit.from_formula(
    ...     "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6",
    ...     cml.datasets.mroz(), left=0,
    ... ).fit()
    >>> round(res.llf, 4)
    -3819.0946
    """

    _observed_mean = "censored"

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        left: ArrayLike | None = UNSTATED,
        right: ArrayLike | None = None,
        **kwds: Any,
    ) -> None:
        self._assumed_zero = left is UNSTATED and right is None
        if left is UNSTATED:
            left = 0.0 if right is None else None
        super().__init__(endog, exog, left, right, kwds)

    def _undo_rounding(self) -> None:
        super()._undo_rounding()
        for limit, side in ((self.left, "left"), (self.right, "right")):
            self.endog = onto_limit_after_rounding(self.endog, limit, side, self.endog_names)

    def _pulls(self) -> dict[str, Array]:
        return {MAIN: (self.endog >= self.right).view(np.int8) - (self.endog <= self.left)}

    def _counts(self) -> list[Any]:
        """Observations censored on the left, and on the right."""
        return list(self._store.reduce(self, _count_censored))

    def _facts(self) -> list[tuple[str, str]]:
        left, right = self._counts()
        return [("Right-censored:", f"{right:.10g}"), ("Left-censored:", f"{left:.10g}")]

    def _check_response(self) -> None:
        if not self._store.is_whole:
            return
        name, count = repr(self.endog_names), sum(_count_censored(self))
        if self._assumed_zero and (self.endog < 0).any():
            raise DataError(
                f"The response {name} has negative values, and no limit was given. State left= "
                "or right=; with left=0, those values count as censored at 0."
            )
        if count == (len(self.endog) if self.freq_weights is None else self.freq_weights.sum()):
            raise DataError(
                f"Every value of {name} is censored, so the scale cannot be estimated. Check "
                "left and right; for a binary response, use a probit."
            )
        if not count and (np.isfinite(self.left).any() or np.isfinite(self.right).any()):
            warn(f"No value of {name} is censored, so this is the linear model.", UserWarning)


def _count_censored(model: Tobit) -> list[Any]:
    sides, frequencies = (model.endog <= model.left, model.endog >= model.right), model.freq_weights
    return [np.count_nonzero(s) if frequencies is None else frequencies @ s for s in sides]
