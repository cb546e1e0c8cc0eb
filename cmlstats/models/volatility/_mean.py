"""The mean equation: regressors, lags of the response and of the errors, and a risk premium."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._filters import Filter, earlier
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem.derivatives._jet import Jet

EXPONENTS = {"variance": 2.0, "volatility": 1.0, "log-variance": 0.0}
_SMOOTHING, _FLOOR = 0.92, 0.05  # of a rough variance: its decay, and its least share of the mean


class Premium(NamedTuple):
    """sigma^exponent, or log sigma^2 for an exponent of 0."""

    exponent: float

    def of(self, log_sigma: Jet) -> Jet:
        if not (exponent := self.exponent):
            return log_sigma * 2.0
        value = np.exp(exponent * log_sigma.value)
        if not log_sigma.order:
            return Jet(value)
        slope = exponent * value
        return log_sigma.through(value, slope, exponent * slope)


class MeanCoefficients(NamedTuple):
    linear: Array  # of the regressors, then of the response's lags
    ar: dict[int, float]  # by lag
    ma: dict[int, float]
    premium: float


@dataclass(frozen=True, eq=False)
class Mean:
    """y[t] = x[t]'b + sum ar[i] y[t-i] + sum ma[j] e[t-j] + in_mean premium[t] + e[t].

    `series` is the response, led by the values that serve only as lags; `regressors` has a
    row for each of the others. Errors before the sample are zero.
    """

    series: Array
    regressors: Array
    lags: tuple[int, ...]
    ma: tuple[int, ...] = ()
    premium: Premium | None = None

    @cached_property
    def depth(self) -> int:
        return max(self.lags, default=0)

    @cached_property
    def y(self) -> Array:
        return self.series[self.depth :]

    @cached_property
    def design(self) -> Array:
        """The regressors and the response's lags: a row a parameter and a column a period."""
        lagged = (self.series[None, self.depth - i : -i] for i in self.lags)
        return np.ascontiguousarray(np.concatenate([self.regressors.T, *lagged]))

    @cached_property
    def size(self) -> int:
        return len(self.design) + len(self.ma) + (self.premium is not None)

    @cached_property
    def _least_squares(self) -> tuple[Array, Array, Array, float]:
        """The coefficients, the design's moments with itself and the residuals, and their size."""
        design, count = self.design, len(self.y)
        products, found, residuals = design @ design.T / count, np.zeros(len(design)), self.y
        if len(design) == 1 and products[0, 0] > 0:
            found = design @ residuals / count / products[0]
            residuals = self.y - np.dot(found, design)
        for _ in range(2 * (len(design) > 1)):  # a second pass mends rounding among several columns
            found += solve_symmetric(products, design @ residuals / count)
            residuals = self.y - np.dot(found, design)
        scale = float(np.sqrt(residuals @ residuals / count))
        return found, products, design @ residuals / count, scale

    @cached_property
    def least_squares(self) -> Array:
        """With no moving average and no premium."""
        return np.concatenate([self._least_squares[0], np.zeros(self.size - len(self.design))])

    @property
    def scale(self) -> float:
        """The root mean square of the least-squares residuals."""
        return self._least_squares[3]

    @cached_property
    def rough_variance(self) -> Array:
        """A moving average of the squared residuals, from which to solve a nonlinear recursion."""
        inputs = np.full(len(self.y), self.scale**2)
        inputs[1:] = (1 - _SMOOTHING) * self.residuals(self.least_squares)[:-1] ** 2
        return Filter({1: _SMOOTHING}, len(inputs)).forward(inputs) + _FLOOR * self.scale**2

    @cached_property
    def _steady_premium(self) -> float:
        return 0.0 if self.premium is None else self.premium.of(Jet(np.log(self.scale))).value

    def names(self) -> list[str]:
        """Of the parameters after the regressors'."""
        lagged = [*(f"ar[{i}]" for i in self.lags), *(f"ma[{j}]" for j in self.ma)]
        return lagged if self.premium is None else [*lagged, "in_mean"]

    def title(self) -> str:
        def order(lags: tuple[int, ...]) -> str:
            return str(len(lags) if max(lags) == len(lags) else list(lags)).replace(" ", "")

        parts = {name: order(lags) for name, lags in (("AR", self.lags), ("MA", self.ma)) if lags}
        return f"{''.join(parts)}({','.join(parts.values())})" if parts else ""

    def split(self, params: Array) -> MeanCoefficients:
        k, values = len(self.design), params.tolist()
        ar = dict(zip(self.lags, values[k - len(self.lags) :], strict=False))
        ma = dict(zip(self.ma, values[k:], strict=False))
        return MeanCoefficients(params[:k], ar, ma, 0.0 if self.premium is None else values[-1])

    def undoing(self, params: Array) -> dict[int, float]:
        """The lags by which the errors follow from their own past."""
        return {lag: -params[j] for j, lag in enumerate(self.ma, len(self.design))}

    def residuals(self, params: Array, premium: Any = None) -> Array:
        """Unless each period's premium is given, it is that at the sample's variance."""
        fitted = np.dot(params[: len(self.design)], self.design)
        if self.premium is not None:
            fitted += params[-1] * (self._steady_premium if premium is None else premium)
        inputs = np.subtract(self.y, fitted, out=fitted)
        return Filter(self.undoing(params), len(inputs)).forward(inputs) if self.ma else inputs

    def direct_slopes(self, e: Array, premium: Any, count: int) -> Array:
        """Each error's derivatives, its past and its premium held, in `count` rows."""
        rows = np.zeros((count, len(e)))
        np.negative(self.design, out=rows[: len(self.design)])
        for j, lag in enumerate(self.ma, len(self.design)):
            rows[j, lag:] = -e[:-lag]
        if self.premium is not None:
            rows[self.size - 1] = -premium
        return rows

    def add_curvature(self, half: Array, slopes: Array, on_errors: Array) -> None:
        """Add what comes from each moving-average coefficient times an error that moves."""
        for j, lag in enumerate(self.ma, len(self.design)):
            half[j, : len(slopes)] -= slopes @ earlier(on_errors, lag)

    def mean_square(self, params: Array, order: int = 2) -> tuple[float, Array, Array]:
        """The mean squared residual, its gradient and its Hessian; only the first for order 0."""
        if self.size == len(self.design):  # this needs no pass over the data
            best, products, leftover, scale = self._least_squares
            away = params - best
            slope = products @ away - leftover
            return scale**2 + away @ (slope - leftover), 2 * slope, 2 * products
        e, half = self.residuals(params), np.zeros((self.size, self.size))
        if not order:
            return e @ e / len(e), half[0], half
        undo = Filter(self.undoing(params), len(e))
        slopes = undo.forward(self.direct_slopes(e, self._steady_premium, self.size))
        self.add_curvature(half, slopes, undo.backward(e.copy()))
        bend = slopes @ slopes.T + half + half.T
        return e @ e / len(e), slopes @ e * (2 / len(e)), bend * (2 / len(e))

    def continued(self, params: Array, origins: Array, regressors: Array, e: Array) -> Array:
        """The response after each origin, with no further errors or premiums.

        An origin is the last period seen, whose errors are among `e`. `regressors` has an axis
        for the origins, one for the periods ahead, and one for the columns.
        """
        c, horizon = self.split(params), regressors.shape[1]
        inputs = regressors @ c.linear[: regressors.shape[2]]
        padding = max(self.ma, default=0)
        errors = np.concatenate([np.zeros(padding), e])
        for lags, past, first in ((c.ar, self.series, self.depth), (c.ma, errors, padding)):
            for lag, value in lags.items():
                rows = first + 1 - lag + origins[:, None] + np.arange(min(lag, horizon))
                inputs[:, :lag] += value * past[rows]
        return Filter(c.ar, horizon).forward(inputs)

    def echo(self, params: Array, errors: Array, premium: Any = 0.0) -> Array:
        """What later errors and premiums add to the response; time runs along the last axis."""
        c = self.split(params)
        inputs = np.ascontiguousarray(errors + c.premium * premium)
        for lag, value in c.ma.items():
            inputs[..., lag:] += value * errors[..., :-lag]
        return Filter(c.ar, inputs.shape[-1]).forward(inputs)

    def driven_by(self, params: Array, errors: Array, premium: Any) -> Array:
        """The series that these errors would give, from the same first lags."""
        quiet = self.continued(params, np.array([-1]), self.regressors[None], np.zeros(0))[0]
        return np.append(self.series[: self.depth], quiet + self.echo(params, errors, premium))
