"""The results of the normal regressions, whose methods name their keywords."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from cmlstats._types import NewData
from cmlstats.model.engine._results import IndexResults
from cmlstats.results.margins._requests import ColumnsAt, Effect, column_effects
from cmlstats.results.tables._derived import MarginalEffects

Predicted = Literal["mean", "latent", "censored", "conditional", "probability", "linear", "prob"]


class RegressionResults(IndexResults):
    """Results of :class:`Linear`, :class:`Tobit` and :class:`Truncated`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Tobit.from_formula("hours ~ educ + kidslt6", cml.datasets.mroz()).fit()
    >>> res.prsquared > 0
    True
    """

    def predict(  # type: ignore[override]
        self,
        exog: NewData | None = None,
        transform: bool = True,
        which: Predicted = "mean",
        *,
        scale: NewData | None = None,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
    ) -> Any:
        """Predict for new data or the fitted rows; see :meth:`Tobit.predict` for `which`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ educ + kidslt6", cml.datasets.mroz()).fit()
        >>> res.predict({"educ": 12, "kidslt6": 0}, which="probability").round(2).tolist()
        [0.64]
        """
        chosen = {} if which == "mean" else {"which": which}
        return super().predict(exog, transform, scale=scale, left=left, right=right, **chosen)

    def get_margeff(
        self,
        at: ColumnsAt = "overall",
        method: Effect = "dydx",
        atexog: Mapping[str | int, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        which: str | None = "mean",
    ) -> MarginalEffects:
        """Marginal effects of the designs' columns: see :meth:`IndexResults.get_margeff`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula(
        ...     "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6",
        ...     cml.datasets.mroz(),
        ... ).fit()
        >>> round(float(res.get_margeff().summary_frame().loc["educ", "dy/dx"]), 2)
        47.47
        """
        return column_effects(self, at, method, atexog, dummy, count, which, True)
