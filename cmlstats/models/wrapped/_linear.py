"""OLS, WLS and GLS, as the normal linear model of the whitened data."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._errors import WeightsError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Scalar
from cmlstats.models.distributions._normal_distributions import Censored
from cmlstats.models.regression._tobit_likelihood import TobitLikelihood, rough_fit, tobit_start
from cmlstats.models.wrapped._regression import WrappedRegression
from cmlstats.problem._likelihood import Evaluation, Likelihood, refuse_repeats
from cmlstats.problem._row_information import RowInformation
from cmlstats.problem.derivatives._jet import Jet


class Whitened(Likelihood):
    """The likelihood of transformed data, plus each row's share of the log Jacobian."""

    order = 2
    has_scores = True
    has_row_information = True

    def __init__(self, inner: Likelihood, log_jacobian: Array) -> None:
        self._inner, self._log_jacobian = inner, log_jacobian
        self.n_terms, self.weights = inner.n_terms, inner.weights
        self.n_coefficients = inner.n_coefficients
        self._constant = float(self.total(log_jacobian))

    def weighted(self, weights: Array) -> Likelihood:
        return Whitened(self._inner.weighted(weights), self._log_jacobian)

    def subset(self, rows: Any) -> Likelihood:
        return Whitened(self._inner.subset(rows), self._log_jacobian[rows])

    def information(self, params: Array) -> Array | None:
        return self._inner.information(params)

    def row_information(self, params: Array) -> RowInformation | None:
        return self._inner.row_information(params)

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        refuse_repeats(rows)
        return Whitened(self._inner.simulated(params, rng), self._log_jacobian)

    def terms(self, params: Array) -> Array:
        return self._inner.terms(params) + self._log_jacobian

    def scores(self, params: Array) -> Array:
        return self._inner.scores(params)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        found = self._inner.evaluate(params, order)
        return found._replace(value=found.value + self._constant)


class LeastSquares(WrappedRegression):
    """The coefficients, then `sigma`: the standard deviation of a whitened error."""

    _shifts = ()
    _cox_snell = True

    def _read(self, original: Any) -> None:
        if hasattr(original, "cholsigmainv"):
            root = np.asarray(1.0 if original.sigma is None else original.cholsigmainv)
            self._independent_rows = root.ndim < 2 or np.count_nonzero(root) == len(root)
            root = np.abs(root.diagonal() if root.ndim == 2 else root)  # it is triangular
        else:
            root = np.sqrt(np.maximum(original.weights, 0.0))
        if not (np.isfinite(root) & (root > 0)).all():
            raise WeightsError(
                "Weights must be positive and finite, since each is the inverse of a variance. "
                "Leave out the rows that should not count."
            )
        self._log_jacobian = np.log(root) + np.zeros(len(self.endog))
        self._name_parameters([*self._columns, "sigma"])
        self._build([self._main(), Scalar("sigma", 0.0)], Censored())

    def _whitened(self, rows: RowData) -> RowData:
        original, design = self._original, rows.designs[MAIN]
        design = original.wexog if design is self.exog else original.whiten(design)
        columns = {
            "endog": np.ravel(original.wendog).astype(float),
            "left": -np.inf,
            "right": np.inf,
        }
        return RowData({MAIN: np.asarray(design, dtype=float)}, columns)

    def _for_squares(self, params: Array) -> tuple[Array, ...]:
        columns = (self.endog, self.endog - self._fitted(params), np.ones(len(self.endog)))
        return tuple(np.ravel(self._original.whiten(column)) for column in columns)

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        rows = self._whitened(rows)
        return Whitened(TobitLikelihood(rows, rough_fit(rows)[0]), self._log_jacobian)

    def _start(self, rows: RowData) -> Array:
        return tobit_start(self._whitened(rows))

    def _default_start(self) -> Array:
        return self._start(self._rows)

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        return ix[0]
