"""OLS, WLS and GLS, as the normal linear model of the whitened data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import WeightsError
from cmlstats._types import Array
from cmlstats.models.index._model import Designs, IndexModel
from cmlstats.models.regression._linear import Linear
from cmlstats.models.wrapped._jet import Jet
from cmlstats.models.wrapped._model import refusal
from cmlstats.problem._likelihood import Evaluation, Likelihood, refuse_repeats
from cmlstats.problem._problem import Problem
from cmlstats.solver._solution import Solution


class Whitened(Likelihood):
    """The likelihood of transformed data, plus each row's share of the log Jacobian."""

    order = 2
    has_scores = True

    def __init__(self, inner: Likelihood, log_jacobian: Array) -> None:
        self._inner, self._log_jacobian = inner, log_jacobian
        self.n_terms, self.weights = inner.n_terms, inner.weights
        self.n_coefficients = inner.n_coefficients
        self._constant = float(self.total(log_jacobian))

    def weighted(self, weights: Array) -> Likelihood:
        return Whitened(self._inner.weighted(weights), self._log_jacobian)

    def information(self, params: Array) -> Array | None:
        return self._inner.information(params)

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


class LeastSquares(IndexModel):
    """The coefficients, then `sigma`: the standard deviation of a whitened error."""

    _layout = ("exog", "")
    _shifts = ()
    _last_is_positive = _cox_snell = True

    def _read(self, original: Any) -> None:
        if getattr(original, "offset", None) is not None:
            raise refusal(
                original,
                "statsmodels uses its offset in loglike but not in fit. Subtract it from the "
                "response.",
            )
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
        self._linear = self._whitened(original.wexog)

    def _whitened(self, design: Array) -> Linear:
        return Linear(pd.Series(np.ravel(self._original.wendog), name=self.endog_names), design)

    def _linear_for(self, designs: Designs) -> Linear:
        if designs is self._designs:
            return self._linear
        return self._whitened(self._original.whiten(designs["exog"]))

    def _likelihood_of(self, designs: Designs) -> Likelihood:
        return Whitened(self._linear_for(designs)._build_likelihood(), self._log_jacobian)

    def _start(self, designs: Designs) -> Array:
        return self._linear_for(designs)._default_start()

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        return self._linear._search(problem, start, solve)

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet:
        return indices[0]
