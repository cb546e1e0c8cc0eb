"""Censored normal regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, describe
from cmlstats._types import Array, NewData
from cmlstats.data._source import MAIN
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.models.regression._censoring import onto_limits, warn_of_no_censoring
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
    censored : array_like, optional
        In place of limits, a mark for each row: 1 if the true value is at least the one recorded,
        as for a spell that has not ended; -1 if it is at most that; and 0 if it is exact.
    scale, freq_weights, weights, missing
        As in :class:`Linear`.

    Notes
    -----
    If no limit is given, a negative response is an error. Every row may be censored only if some
    are on each side and the limits vary by row; otherwise the data cannot determine ``sigma``. With
    `censored`, there are no `fittedvalues` or `resid`, and no simulation, since any row may be
    censored in a new sample and so needs a limit.

    Rounding can move a value off its limit, as single precision stores 2.1 as 2.0999999. A pile of
    values within single precision of a limit is put back on it, even after a transform such as
    ``np.log``. A pile that is a little farther off is left alone, with a warning.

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
    _row_arguments = ("left", "right", "censored")
    censored: Any = None

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        left: ArrayLike | None = UNSTATED,
        right: ArrayLike | None = None,
        *,
        censored: ArrayLike | None = None,
        scale: NewData | None = None,
        **kwds: Any,
    ) -> None:
        if censored is not None:
            if not (left is UNSTATED or left is None) or right is not None:
                raise InputError(
                    "censored= takes the place of left= and right=: give one or the other."
                )
            left, kwds["censored"] = None, censored
        self._assumed_zero = left is UNSTATED and right is None
        if left is UNSTATED:
            left = 0.0 if right is None else None
        super().__init__(endog, exog, left, right, scale, kwds)

    def _limits(self) -> tuple[Any, Any]:
        if self.censored is None:
            return super()._limits()
        marks = self._further_column("censored") + np.zeros(len(self.endog))
        if (wrong := ~np.isin(marks, (-1, 0, 1))).any():
            rule = "must be 1 (on the right), -1 (on the left) or 0 in every row"
            raise DataError(describe("censored", rule, float(marks[wrong.argmax()])))
        return np.where(marks < 0, self.endog, -np.inf), np.where(marks > 0, self.endog, np.inf)

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        which = self._which(keywords.get("which"))
        if self.censored is not None and self._kind_of(which) != "latent":
            limits = {
                side: keywords[side] for side in ("left", "right") if keywords.get(side) is not None
            }
            if not limits:
                raise InputError(
                    f"The prediction {which!r} needs a limit, and censored= gives none for the "
                    "rows that are exact. Give right= or left=, or ask for which='latent'."
                )
            keywords = {**keywords, "left": -np.inf, "right": np.inf, **limits}
        return super()._predictor(params, steps, keywords)

    def _undo_rounding(self) -> None:
        if self.censored is None:
            self.endog = onto_limits(self.endog, self.left, self.right, self.endog_names)

    def _separation(self) -> IndexSeparation:
        signs = (self.endog >= self.right).view(np.int8) - (self.endog <= self.left)
        return IndexSeparation(self, {MAIN: signs})

    def _counts(self) -> list[Any]:
        """Observations censored on the left, and on the right."""
        return list(self._store.reduce(self, _count_censored))

    def _facts(self) -> list[tuple[str, str]]:
        left, right = self._counts()
        return [("Right-censored:", f"{right:.10g}"), ("Left-censored:", f"{left:.10g}")]

    def _check_response(self) -> None:
        if not self._store.is_whole:
            return
        name, counts = repr(self.endog_names), _count_censored(self)
        if self._assumed_zero:
            refuse_negative(self.endog, self.endog_names)
        if sum(counts) == self._frequency_of(np.isfinite(self.endog)):
            held = np.clip(self.endog, self.left, self.right)
            if 0 in counts or not any(np.ptp(held[side]) for side in _sides(self)):
                raise DataError(
                    f"Every value of {name} is censored, on one side or at fixed limits, so the "
                    "scale cannot be estimated. Check the limits; for a binary response, use a "
                    "probit."
                )
        if not any(counts) and (
            self.censored is not None
            or np.isfinite(self.left).any()
            or np.isfinite(self.right).any()
        ):
            warn_of_no_censoring(self.endog_names)


def _sides(model: Tobit) -> tuple[Array, Array]:
    return model.endog <= model.left, model.endog >= model.right


def refuse_negative(endog: Any, name: Any) -> None:
    if np.any(endog < 0):
        raise DataError(
            f"The response {name!r} has negative values, and no limit was given. State left= "
            "or right=; with left=0, those values count as censored at 0."
        )


def _count_censored(model: Tobit) -> list[Any]:
    return list(map(model._frequency_of, _sides(model)))
