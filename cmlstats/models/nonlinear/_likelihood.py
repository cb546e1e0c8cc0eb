"""The normal likelihood of a nonlinear regression, from an expression's exact derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._row_information import RowInformation, least_squares_information
from cmlstats.problem.constraints._expression import Expression
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, Jet


def jacobian_of(jet: Jet, n_rows: int, size: int) -> Array:
    jacobian = np.zeros((n_rows, size))
    for j, column in jet.first.items():
        jacobian[:, j] = column
    return jacobian


class NonlinearLikelihood(Likelihood):
    """y = f(b; columns) + sigma e, in the parameters (b, sigma)."""

    order = 2
    has_scores = True
    prefers_scoring = True
    linear_mean = False
    has_row_information = True

    def __init__(
        self, y: Array, mean: Expression, columns: Mapping[str, Array], n_coefficients: int
    ) -> None:
        self.n_coefficients = n_coefficients
        self.y, self.mean, self.columns, self.n_terms = y, mean, columns, len(y)

    @property
    def count(self) -> float:
        return len(self.y) if self.weights is None else float(self.weights.sum())

    def residuals(self, params: Array) -> Array:
        return self.y - self.mean.jet(params, 0, self.columns).value

    def sigma(self, params: Array, squares: float) -> float:
        """The scale at which the likelihood is taken, given the sum of squares."""
        return params[-1] if params[-1] > 0 else np.float64(np.nan)

    def terms(self, params: Array) -> Array:
        squares = self.residuals(params) ** 2
        sigma = self.sigma(params, self.total(np.where(np.isfinite(squares), squares, 0.0)))
        return -0.5 * squares / sigma**2 - np.log(sigma) - LOG_ROOT_2PI

    def scores(self, params: Array) -> Array:
        jet = self.mean.jet(params, 1, self.columns)
        residuals = self.y - jet.value
        sigma = self.sigma(params, self.total(residuals**2))
        scores = jacobian_of(jet, len(self.y), len(params)) * (residuals / sigma**2)[:, None]
        scores[:, -1] = ((residuals / sigma) ** 2 - 1) / sigma
        return scores

    def _gauss_newton(self, jacobian: Array) -> Array:
        if self.weights is None:
            return jacobian.T @ jacobian
        used = self.weights != 0
        return (jacobian[used].T * self.weights[used]) @ jacobian[used]

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        jet = self.mean.jet(params, order, self.columns)
        residuals = self.y - jet.value
        squares = self.total(residuals**2)
        sigma, count = self.sigma(params, squares), self.count
        value = float(-0.5 * squares / sigma**2 - count * (np.log(sigma) + LOG_ROOT_2PI))
        if not order:
            return Evaluation(value)
        jacobian = jacobian_of(jet, len(self.y), len(params))
        gradient = self.total(jacobian * residuals[:, None]) / sigma**2
        hessian = None
        if order > 1:
            bends = {pair: self.total(residuals * entry) for pair, entry in jet.second.items()}
            hessian = Jet(0.0, second=bends).hessian(len(params)) - self._gauss_newton(jacobian)
            hessian /= sigma**2
            hessian[-1] = hessian[:, -1] = -2 * gradient / sigma
            hessian[-1, -1] = (count - 3 * squares / sigma**2) / sigma**2
        gradient[-1] = (squares / sigma**2 - count) / sigma
        return Evaluation(value, gradient, hessian)

    def information(self, params: Array) -> Array:
        jet = self.mean.jet(params, 1, self.columns)
        information = self._gauss_newton(jacobian_of(jet, len(self.y), len(params)))
        information[-1, -1] = 2 * self.count
        return information / self.sigma(params, self.total((self.y - jet.value) ** 2)) ** 2

    def row_information(self, params: Array) -> RowInformation:
        jacobian = jacobian_of(self.mean.jet(params, 1, self.columns), len(self.y), len(params) - 1)
        return least_squares_information(np.where(np.isfinite(jacobian), jacobian, 0.0), params[-1])

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        rows = slice(None) if rows is None else rows
        mean = (self.y - self.residuals(params))[rows]
        columns = {name: values[rows] for name, values in self.columns.items()}
        return NonlinearLikelihood(
            rng.normal(mean, params[-1]), self.mean, columns, len(params) - 1
        )


class Concentrated(NonlinearLikelihood):
    """The same with sigma at its best value throughout; its place in the vector is idle."""

    def sigma(self, params: Array, squares: float) -> float:
        return np.sqrt(squares / self.count)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        value, gradient, hessian = super().evaluate(params, order)
        if hessian is not None:
            hessian = hessian - np.outer(hessian[-1], hessian[-1]) / hessian[-1, -1]
        return Evaluation(value, gradient, hessian)
