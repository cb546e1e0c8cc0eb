"""The mean equation: regressors and lags of the response."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import solve_symmetric


class Mean:
    """y[t] = x[t]'b + sum of ar[i] y[t - i] + e[t].

    `series` is the response, led by the values that serve only as lags; `regressors` has a
    row for each of the others.

    Attributes
    ----------
    design : ndarray
        A row a parameter and a column a period.
    least_squares : ndarray
    scale : float
        The root mean square of the least-squares residuals.
    """

    def __init__(self, series: Array, regressors: Array, lags: tuple[int, ...]) -> None:
        self.series, self.regressors, self.lags = series, regressors, lags
        self.depth = max(lags, default=0)
        self.y = series[self.depth :]
        self.design = np.vstack([regressors.T, *(series[self.depth - i : -i] for i in lags)])
        self.size, count = len(self.design), len(self.y)
        self._products = self.design @ self.design.T / count
        self.least_squares, residuals = np.zeros(self.size), self.y
        for _ in range(min(self.size, 2)):  # a second pass mends rounding among several columns
            self.least_squares += solve_symmetric(self._products, self.design @ residuals / count)
            residuals = self.residuals(self.least_squares)
        self._leftover = self.design @ residuals / count
        self.scale = float(np.sqrt(residuals @ residuals / count))

    def residuals(self, params: Array) -> Array:
        fitted = np.dot(params, self.design)
        return np.subtract(self.y, fitted, out=fitted)

    def mean_square(self, params: Array) -> tuple[float, Array, Array]:
        """The mean squared residual, its gradient and its Hessian, with no pass over the data."""
        away = params - self.least_squares
        slope = self._products @ away - self._leftover
        return self.scale**2 + away @ (slope - self._leftover), 2 * slope, 2 * self._products

    def polynomial(self, params: Array) -> Array:
        """The lag polynomial 1 - sum of ar[i] L^i."""
        polynomial = np.zeros(self.depth + 1)
        polynomial[0], polynomial[list(self.lags)] = 1.0, -params[self.regressors.shape[1] :]
        return polynomial

    def continued(self, params: Array, regressors: Array, errors: Array) -> Array:
        """The response after the sample, given its errors; time runs along the last axis."""
        return self._following(self.series, params, regressors, errors)

    def driven_by(self, params: Array, errors: Array) -> Mean:
        """The equation of the series that these errors would give, from the same first lags."""
        lead = self.series[: self.depth]
        series = np.append(lead, self._following(lead, params, self.regressors, errors))
        return Mean(series, self.regressors, self.lags)

    def _following(self, past: Array, params: Array, regressors: Array, errors: Array) -> Array:
        from scipy.signal import lfilter, lfiltic

        inputs, polynomial = (
            regressors @ params[: regressors.shape[1]] + errors,
            self.polynomial(params),
        )
        if not self.depth:
            return inputs
        state = lfiltic([1.0], polynomial, past[: -self.depth - 1 : -1])
        state = np.broadcast_to(state, (*inputs.shape[:-1], self.depth))
        return lfilter([1.0], polynomial, inputs, zi=state)[0]
