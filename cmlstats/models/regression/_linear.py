"""The normal linear model, and what its censored and truncated forms share with it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import (
    DataError,
    InputError,
    ShapeError,
    describe,
    reject_unknown,
)
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_design, as_numbers, refuse_non_finite
from cmlstats.data._row_data import RowData, rows_of
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._equations import laid_out
from cmlstats.model.engine._identification import (
    refuse_constant,
    too_few_rows,
)
from cmlstats.model.engine._likelihood import Distribution, IndexLikelihood
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._regression import ROW_KEYWORDS, constant_if_none
from cmlstats.models.distributions._normal import expectation
from cmlstats.models.distributions._normal_distributions import Censored, mean_and_log_sigma
from cmlstats.models.regression._censoring import onto_limit
from cmlstats.models.regression._results import Predicted, RegressionResults
from cmlstats.models.regression._scale import WithScale, scale_size
from cmlstats.models.regression._tobit_likelihood import (
    TobitLikelihood,
    mark_if_linear,
    rough_fit,
    tobit_start,
)
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.derivatives._jet import Jet

_PREDICTIONS = {
    **{name: name for name in ("mean", "latent", "censored", "conditional", "probability")},
    **{"linear": "latent", "prob": "probability"},
}


class _Unstated:
    """The default of `left`, which None cannot be: that means no limit."""

    def __repr__(self) -> str:
        return "<0, unless right is given>"


UNSTATED: Any = _Unstated()


class NormalRegression(WithScale):
    """What `Linear`, `Tobit` and `Truncated` share."""

    results_class = RegressionResults
    _predictions, _probabilities = tuple(_PREDICTIONS), ("probability", "prob")
    _errors: ClassVar[Distribution] = Censored()
    _row_arguments: ClassVar[tuple[str, ...]] = ("left", "right")
    _observed_mean: ClassVar[str] = "latent"  # the prediction that is the mean of the response
    endog: Array
    left: Any
    right: Any
    _count_slopes = ConstrainedLikelihoodModel._count_slopes  # the scale's are left out too

    def __init__(
        self, endog: Any, exog: Any, left: Any, right: Any, scale: Any, kwds: dict[str, Any]
    ) -> None:
        known = type(self)._row_arguments if self._observed_mean != "latent" else ()
        reject_unknown(type(self).__name__, kwds, ("scale", *ROW_KEYWORDS, *known))
        endog, scale = as_numbers(endog, "endog"), as_design(scale, "scale")
        exog = constant_if_none(exog, endog)
        left, right = (
            as_numbers(limit, "A limit") if isinstance(limit, pd.Series) else limit
            for limit in (left, right)
        )
        super().__init__(endog, exog, left=left, right=right, scale=scale, **kwds)
        if self.endog.ndim != 1:
            raise ShapeError(describe("endog", "must be one column", self.endog.shape))
        refuse_non_finite(self.data.orig_endog, "endog")
        self.left, self.right = self._limits()
        if not np.all(self.left < self.right):
            row = int(np.argmin(self.left < self.right))
            limits = (rows_of(self.left, row), rows_of(self.right, row))
            raise DataError(describe("left", f"must be below right (row {row})", limits))
        self._undo_rounding()
        equations, designs = self._scaled_equations(scale, "sigma")
        self._check_response()
        columns = {"endog": self.endog, "left": self.left, "right": self.right}
        self._assemble(equations, self._errors, designs, **columns)

    def _limits(self) -> tuple[Any, Any]:
        return self._further_column("left", -np.inf), self._further_column("right", np.inf)

    def _undo_rounding(self) -> None:
        for limit in (self.left, self.right):
            self.endog = onto_limit(self.endog, limit)

    def _check_response(self) -> None:
        """Refuse a response that the model cannot have produced."""

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        if isinstance(self._distribution, Censored) and not scale_size(rows):
            return TobitLikelihood(rows, rough_fit(rows)[0])
        likelihood = IndexLikelihood(self._distribution, laid_out(self._equations, rows), rows)
        mark_if_linear(likelihood)
        return likelihood

    def _start(self, rows: RowData) -> Array:
        censored = isinstance(self._distribution, Censored)
        start = tobit_start(rows) if censored else np.append(*rough_fit(rows))
        return np.append(start, np.zeros(scale_size(rows)))

    def _default_start(self) -> Array:
        if isinstance(self._likelihood, TobitLikelihood):  # its start is a sample's maximum already
            return self._start(self._row_data())
        return super()._default_start()

    def _check_problem(self, problem: Problem) -> None:
        if not too_few_rows(problem):
            refuse_constant(self._store.sample(self).endog, self.endog_names, problem)
        super()._check_problem(problem)

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        names = ("left", "right") if self.scale is None else ("left", "right", "scale")
        return {name: name for name in names}

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        given = {name: value for name, value in keywords.items() if value is not None}
        which = self._which(given.get("which"))
        if self._observed_mean == "latent" == self._kind_of(which) and {"left", "right"} & {*given}:
            raise InputError(f"left and right do not affect a linear model's {which!r}.")
        if "scale" in given and self.scale is None:
            raise InputError("This model has a constant scale, so it takes no scale=.")
        return super()._predictor(params, steps, given)

    def _kind_of(self, which: str) -> str:
        return self._observed_mean if which == "mean" else _PREDICTIONS[which]

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        if (kind := self._kind_of(which)) == "latent":
            return ix[0]
        return expectation(kind, rows.left, rows.right, *mean_and_log_sigma(ix))

    def _observed(self) -> Array:
        return np.clip(self.endog, self.left, self.right)

    def predict(  # type: ignore[override]
        self,
        params: ArrayLike,
        exog: NewData | None = None,
        which: Predicted = "mean",
        scale: NewData | None = None,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
    ) -> Array:
        """Predict at the given parameters.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
            A design matrix; the model's own by default.
        which : str
            ``"mean"``, that of the response as it is observed; ``"latent"``, x'b;
            ``"censored"``, the mean with values beyond the limits set to them;
            ``"conditional"``, the mean between the limits; ``"probability"``, the chance of
            falling between them.
        scale, left, right : array_like, optional
            For the new rows, where the model's vary by row.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Tobit([0.0, 1.0, 2.0], left=0)
        >>> model.predict([0.0, 1.0], which="probability")
        array([0.5, 0.5, 0.5])
        """
        return super().predict(params, exog, which=which, scale=scale, left=left, right=right)


class Linear(NormalRegression):
    """The normal linear model, y = x'b + sigma e.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None.
    scale : array_like, optional
        Regressors z that make the standard deviation sigma exp(z'g); in `from_formula`, a
        formula such as ``"~ age"``. Their coefficients are called ``scale[age]``.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Notes
    -----
    With ``use_t=False`` the standard errors are the maximum likelihood ones, smaller by the root of
    (n - k) / n, and `f_test` is still exact. As in R, k counts the free coefficients and not
    ``sigma``.

    `prsquared` is the ordinary R-squared, measured about the mean even without an intercept. With
    `scale` it is Cox and Snell's. `scale` includes no intercept, since ``sigma`` plays that part.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz())
    >>> model.fit(constraints="educ == 5 * exper").params.round(4).tolist()
    [-0.3247, 0.0992, 0.0198, 0.6679]
    """

    _cox_snell = True  # it is free of the units and, with a constant scale, the usual R-squared

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        scale: NewData | None = None,
        **kwds: Any,
    ) -> None:
        super().__init__(endog, exog, None, None, scale, kwds)

    def _for_squares(self, params: Array) -> tuple[Array, Array, Array]:
        """The response, the residuals and a constant, on the scale on which squares are summed."""
        return self.endog, self.endog - self._fitted(params), np.ones(len(self.endog))
