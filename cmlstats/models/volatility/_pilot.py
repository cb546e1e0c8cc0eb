"""Better start values, from a few cheap scoring steps on a simpler likelihood.

Far from the maximum the Hessian is a poor guide, and each one is costly. The pilot leaves out the
moving average and the premium, and holds the presample and the power. Only the solver's run from
its end decides the estimates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._filters import Filter
from cmlstats.models.volatility._likelihood import ARCHLikelihood, NormalGARCH
from cmlstats.models.volatility._recursion import Recursion
from cmlstats.models.volatility._variance import BY_ERROR, BY_LEVEL, anchors
from cmlstats.problem._linalg import diagonal_scale, solve_qp, solve_symmetric
from cmlstats.problem._problem import Problem

_APPROACH = 0.85  # of the way to omega = 0 or to a persistence of 1: the most that a step may go
_RIDGE = 1e-6  # scaled; without ARCH effects, omega and beta have one information between them
_SHORTEST = 0.03  # of a step
_SAME_MAXIMUM = 0.4  # standard errors
_MOVING_AVERAGES = np.tanh(np.linspace(-2.5, 2.5, 21))
_OTHER_PEAK = 1.0  # in log-likelihood, below the highest
_ROUGH_PATH = 0.03  # a last sweep of this size leaves an error of about its square


class Stage(NamedTuple):
    """A point of the pilot. The derivatives cover the parameters that it moves."""

    params: Array
    value: float
    gradient: Array
    information: Array


class Pilot:
    def __init__(self, likelihood: ARCHLikelihood, problem: Problem, params: Array) -> None:
        mean, variance, constraints = likelihood.mean, likelihood.variance, problem.constraints
        k, m, self._distribution = mean.size, likelihood.first_shape, likelihood.distribution
        if k > len(mean.design):
            mean = replace(mean, ma=(), premium=None)
        weighted = likelihood.under(problem.weights)
        self._own = weighted.scoring if isinstance(weighted, NormalGARCH) else None
        if self._own is None and (variance.power is None or variance.presample is None):
            held = anchors(likelihood.presample_variance(params), mean)
            variance = replace(variance, power=variance.power or params[m - 1], **held)
        self._mean, self._variance, self._weights = mean, variance, problem.weights
        self._blocks = slice(mean.size), slice(k, k + variance.size), slice(m, len(params))
        self._moved = [j for block in self._blocks for j in range(len(params))[block]]
        self._unit, self._constraints = problem.unit, constraints
        self._levels: Array | None = None  # the latest, from which to find the next
        self._rows = constraints.matrix[:, self._moved]
        edges = [row.own and bool(row.offset or row.label == "omega >= 0") for row in constraints]
        self._reach = np.where(edges, _APPROACH, 1.0)

    def at(self, params: Array, insist: bool = False) -> Stage:
        if self._own is not None:  # that model's own steps cost less, and leave nothing out
            value, gradient, hessian = self._own(params)
            assert gradient is not None and hessian is not None
            return Stage(params, value if value > -np.inf else -np.inf, gradient, -hessian)
        in_mean, in_variance, shape = (params[block] for block in self._blocks)
        mean, variance, distribution, weights = (
            self._mean,
            self._variance,
            self._distribution,
            self._weights,
        )
        path = Recursion(mean, in_mean, variance, in_variance, 1, self._levels, _ROUGH_PATH, insist)
        log_sigma, inverse = path.log_sigma, path.inverse_sigma
        z, k, size = path.e * inverse, mean.size, len(self._moved)
        f = distribution.slopes(z, shape)
        terms = f.value - log_sigma.value
        value = float(terms.sum() if weights is None else weights @ terms)
        gradient, information = np.zeros(size), np.zeros((size, size))
        if not np.isfinite(value):
            return Stage(params, -np.inf, gradient, information)
        self._levels, m = path.s, size - len(shape)
        by_mean, by_scale = mean.design * inverse, np.zeros((m, len(z)))
        path.fill_direct_slopes(by_scale[k:])
        # Under strong asymmetry the variance tells more of the mean than the errors do.
        for lag, factor in path.lags(path.news, BY_ERROR).items() if k else ():
            by_scale[:k, lag:] -= mean.design[:, :-lag] * factor[:-lag]
        by_scale = path.memory(path.news).forward(by_scale) * log_sigma.first[BY_LEVEL]
        scores = np.array([-f.z, -1 - z * f.z, *(f.s if len(shape) else ())])
        one = scores @ scores.T / len(z) if len(shape) else distribution.information(shape)
        for j, (block, rows) in enumerate(((slice(k), by_mean), (slice(m), by_scale))):
            weighted = rows if weights is None else rows * weights
            gradient[block] += weighted @ scores[j]
            information[block, block] += one[j, j] * (weighted @ rows.T)
        if len(shape):
            count = np.ones(len(z)) if weights is None else weights
            gradient[m:], information[m:, m:] = scores[2:] @ count, one[2:, 2:] * count.sum()
            information[m:, :m] = one[2:, 1:2] * (by_scale @ count)
            information[:m, m:] = information[m:, :m].T
        return Stage(params, value, gradient, information)

    def distance(self, stage: Stage, params: Array) -> float:
        """From the stage to other parameters, in standard errors."""
        gap = (params - stage.params)[self._moved]
        return float(np.sqrt(gap @ stage.information @ gap / self._unit))

    def _step(self, stage: Stage) -> Array | None:
        constraints, information = self._constraints, stage.information
        slack = np.maximum(constraints.matrix @ stage.params + constraints.offsets, 0) * self._reach
        step = solve_symmetric(information, stage.gradient)
        if not constraints.equality.any() and (slack + self._rows @ step).min(initial=0.0) >= 0:
            return step
        used, scale = self._rows.any(axis=1), diagonal_scale(information)
        scaled = information * scale * scale[:, None] + _RIDGE * np.eye(len(scale))
        rows, equality = self._rows[used] * scale, constraints.equality[used]
        found = solve_qp(scaled, stage.gradient * scale, rows, slack[used] * ~equality, equality)
        return None if found is None else found[0] * scale

    def _along(self, stage: Stage, step: Array) -> Array:
        params, nu = stage.params.copy(), self._blocks[2].start
        params[self._moved] += step
        if nu < len(params) and params[nu] < stage.params[nu]:  # the density is smoother in 1 / nu
            params[nu] = stage.params[nu] / (2 - params[nu] / stage.params[nu])
        return params

    def iterate(self, params: Array, close: float, most: int, known: Sequence[Stage] = ()) -> Stage:
        """Iterate from a feasible point, until a step is shorter than `close` standard errors.

        That last step changes only the `params`. A run that nears one `known` gives it instead.
        """
        stage = self.at(params, insist=True)
        for _ in range(most):
            if stage.value == -np.inf or (step := self._step(stage)) is None:
                break
            params, share = self._along(stage, step), 1.0
            for other in known:
                if self.distance(other, params) < _SAME_MAXIMUM:
                    return other
            if self.distance(stage, params) < close:
                return stage._replace(params=params)
            while not (found := self.at(params)).value > stage.value:
                if (share := share / 3) < _SHORTEST:
                    return stage
                params = self._along(stage, share * step)
            stage, gain = found, (found.value - stage.value) / self._unit
            if gain < close**2 / 2:
                break
        return stage

    def with_moving_average(self, params: Array, lag: int) -> list[Array]:
        """The likely peaks along the first moving-average coefficient, the highest first.

        With AR terms there are often two, on either side of zero. The variances are held, so each
        point is a weighted regression.
        """
        in_mean, in_variance, shape = (params[block] for block in self._blocks)
        path, k = Recursion(self._mean, in_mean, self._variance, in_variance), self._mean.size
        sizes = np.maximum(np.abs(path.e * path.inverse_sigma), 0.5)  # the GED's peak has no weight
        influence = (
            -self._distribution.slopes(np.copysign(sizes, path.e), shape).z
            * np.sign(path.e)
            / sizes
        )
        weights = (
            np.abs(influence)
            * path.inverse_sigma**2
            * (1.0 if self._weights is None else self._weights)
        )
        found, squares, table = [], [], np.vstack([self._mean.design, path.e])
        for value in _MOVING_AVERAGES:
            filtered = Filter({lag: -value}, len(weights)).forward(table.copy())
            products = (filtered * weights) @ filtered.T
            change = solve_symmetric(products[:k, :k], products[k, :k])
            found.append(np.concatenate([in_mean + change, [value], params[k + 1 :]]))
            squares.append(products[k, k] - change @ products[k, :k])
        falls = np.array([np.inf, *(np.array(squares) - min(squares)) / 2 / self._unit, np.inf])
        peaks = np.flatnonzero((falls[1:-1] <= falls[:-2]) & (falls[1:-1] < falls[2:]))
        ranked = peaks[np.argsort(falls[1:-1][peaks])]
        return [found[j] for j in ranked if falls[1 + j] < _OTHER_PEAK] or [params]
