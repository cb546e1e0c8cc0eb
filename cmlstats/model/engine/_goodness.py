"""Sums of squares of the linear model, and the classification table of a discrete one."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats._types import Array
from cmlstats.model._likelihood import residual_variance
from cmlstats.results._results import ConstrainedLikelihoodResults


def _sums(params: Array, centre: float, model: Any) -> list[Any]:
    """Weighted sums over the rows: of squared errors, and for the spread about `centre`."""
    y, residuals, constant = model._for_squares(params)
    weights, gaps = model._row_data().counts, y - centre * constant
    return [weights @ each for each in (residuals**2, gaps**2, gaps * constant, constant**2)]


class Goodness(ConstrainedLikelihoodResults):
    @property
    def _is_least_squares(self) -> bool:
        model = self.model
        return hasattr(model, "_for_squares") and model._store.sample(model)._is_ready()

    _stored: ClassVar[tuple[str, ...]] = (*ConstrainedLikelihoodResults._stored, "_sums_of_squares")

    @cached_property
    def _sums_of_squares(self) -> list[float] | None:
        """The residual and the total one; None unless this is least squares, with its data."""
        if not (self._has_likelihood and self._is_least_squares):
            return None
        model, params = self.model, self._solution.params
        # Sums about a value near the mean keep their digits.
        centre = float(np.mean(model._store.sample(model).endog)) * self.k_constant
        ssr, total, cross, count = model._store.reduce(model, partial(_sums, params, centre))
        return [float(ssr), float(total - self.k_constant * cross**2 / count)]

    def _squares(self, asked: str) -> list[float]:
        """Other models raise an AttributeError, since tables of fits probe with `hasattr`."""
        if self._sums_of_squares is None:
            raise AttributeError(
                f"{self._record.title} is not least squares, so it has no {asked}. Its pseudo "
                "R-squared is prsquared."
            )
        return self._sums_of_squares

    def _dispersion(self) -> float:
        if self._sums_of_squares is None:
            return super()._dispersion()
        return residual_variance(self.ssr, self.df_resid)

    @property
    def ssr(self) -> float:
        """The (weighted) sum of squared residuals of a linear model."""
        return self._squares("ssr")[0]

    @property
    def rsquared(self) -> float:
        """A linear model's R-squared; as in statsmodels, it is uncentred without a constant.

        Constraints can make it negative.

        Examples
        --------
        >>> import cmlstats as cml
        >>> round(cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit().rsquared, 4)
        0.1179
        """
        ssr, total = self._squares("rsquared")
        return 1 - ssr / total if total else np.nan

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients that equalities leave free."""
        self._squares("rsquared_adj")
        total = self.nobs - self.k_constant
        left = total - self.df_model
        return 1 - (1 - self.rsquared) * total / left if left > 0 else np.nan

    def pred_table(self, threshold: float | None = None) -> Array:
        """Count the observations by their outcome (rows) and their predicted outcome (columns).

        Parameters
        ----------
        threshold : float, optional
            With two outcomes, the chance above which 1 is predicted; 0.5 by default. With more,
            the likeliest is predicted.

        Returns
        -------
        ndarray
            The counts follow the model's weights.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Logit.from_formula("inlf ~ educ", cml.datasets.mroz()).fit()
        >>> res.pred_table().sum(axis=1).tolist()
        [325.0, 428.0]
        """
        self._require_data()
        model, refusal = self.model, f"pred_table needs a discrete choice, and {self._record.title}"
        if model._which(None) not in model._probabilities:
            raise InputError(f"{refusal} does not predict the chances of outcomes.")
        chances, observed = np.asarray(self.predict()), np.asarray(model._observed())
        if not np.isin(observed, (0, 1)).all():
            raise InputError(f"{refusal} has fractions for its response.")
        if chances.ndim == 1:
            chances, observed = (np.column_stack([1 - a, a]) for a in (chances, observed))
        count = chances.shape[1]
        if threshold is not None and not (count == 2 and 0 <= threshold <= 1):
            rule = "must lie between 0 and 1, and is for two outcomes"
            raise InputError(describe("threshold", rule, threshold))
        predicted = chances.argmax(axis=1) if threshold is None else 1 * (chances[:, 1] > threshold)
        return (observed.T * model._row_data().counts) @ np.eye(count)[predicted]
