"""The mean equation: regressors and lags of the response."""

from __future__ import annotations

from functools import cached_property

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
    """

    def __init__(self, series: Array, regressors: Array, lags: tuple[int, ...]) -> None:
        self.series, self.regressors, self.lags = series, regressors, lags
        self.depth = max(lags, default=0)
        self.y = series[self.depth :]
        self.design = np.vstack([regressors.T, *(series[self.depth - i : -i] for i in lags)])
        self.size = len(self.design)

    def head(self, count: int, unit: float = 1.0) -> Mean:
        """The first periods, with the response measured in `unit`s."""
        return Mean(self.series[: self.depth + count] / unit, self.regressors[:count], self.lags)

    def residuals(self, params: Array) -> Array:
        fitted = np.dot(params, self.design)
        return np.subtract(self.y, fitted, out=fitted)

    @cached_property
    def least_squares(self) -> Array:
        params, products = np.zeros(self.size), self.design @ self.design.T
        for _ in range(2 if self.size > 1 else self.size):  # the second pass mends rounding
            params = params + solve_symmetric(products, self.design @ self.residuals(params))
        return params

    @cached_property
    def scale(self) -> float:
        """The root mean square of the least-squares residuals."""
        residuals = self.residuals(self.least_squares)
        return float(np.sqrt(residuals @ residuals / len(residuals)))

    def polynomial(self, params: Array) -> Array:
        """The lag polynomial 1 - sum of ar[i] L^i."""
        polynomial = np.zeros(self.depth + 1)
        polynomial[0], polynomial[list(self.lags)] = 1.0, -params[self.regressors.shape[1] :]
        return polynomial

    def continued(self, params: Array, regressors: Array, errors: Array) -> Array:
        """The response after the sample, given its errors; time runs along the last axis."""
        from scipy.signal import lfilter, lfiltic

        inputs, polynomial = (
            regressors @ params[: regressors.shape[1]] + errors,
            self.polynomial(params),
        )
        if not self.depth:
            return inputs
        state = lfiltic([1.0], polynomial, self.series[: -self.depth - 1 : -1])
        state = np.broadcast_to(state, (*inputs.shape[:-1], self.depth))
        return lfilter([1.0], polynomial, inputs, zi=state)[0]
