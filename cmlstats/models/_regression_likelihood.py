"""The likelihood of normal regression with censoring, truncation and a varying scale."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.models.regression._normal import (
    Partials,
    censored_information,
    log_density,
    log_probability,
    truncated_information,
)
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation

BLOCK = 16384  # rows at a time, so that temporaries stay in the cache


def rows_of(values: Any, rows: Any) -> Any:
    """Some rows of an array; a constant or None stands for all rows."""
    return values[rows] if np.ndim(values) else values


class RegressionLikelihood(Likelihood):
    """y = x'b + sigma exp(z'g) e, seen only between `left` and `right`.

    The parameters are b, sigma, g. Values at or beyond a limit are censored there, unless
    `truncated` says that such rows were never sampled.
    """

    order = 2
    has_scores = True

    def __init__(
        self,
        y: Array,
        x: Array,
        z: Array | None = None,
        left: Any = -np.inf,
        right: Any = np.inf,
        truncated: bool = False,
    ) -> None:
        self.y, self.x, self.z, self.left, self.right = y, x, z, left, right
        self.truncated, self.n_terms = truncated, len(y)
        if not (np.ndim(left) or np.ndim(right)) and left == -right == -np.inf:
            self.n_coefficients = x.shape[1]
        self.robust_information = self.n_coefficients is not None

    def subset(self, rows: Any) -> RegressionLikelihood:
        y, x, z, left, right = (
            rows_of(a, rows) for a in (self.y, self.x, self.z, self.left, self.right)
        )
        part = RegressionLikelihood(y, x, z, left, right, self.truncated)
        part.weights = rows_of(self.weights, rows)
        return part

    def _blocks(self) -> list[RegressionLikelihood]:
        return [self.subset(slice(a, a + BLOCK)) for a in range(0, len(self.y), BLOCK)]

    def _mean_and_sigma(self, params: Array) -> tuple[Array, Any]:
        k = self.x.shape[1]
        mean, sigma = self.x @ params[:k], params[k] if params[k] > 0 else np.float64(np.nan)
        return mean, sigma if self.z is None else sigma * np.exp(self.z @ params[k + 1 :])

    def _partials(self, params: Array) -> Partials:
        mean, sigma = self._mean_and_sigma(params)
        found = log_density(self.y, mean, sigma)
        if self.truncated:
            sampled = log_probability(self.left, self.right, mean, sigma)
            return Partials(*(a - b for a, b in zip(found, sampled, strict=True)))
        for rows, low, high in (
            (self.y <= self.left, -np.inf, self.left),
            (self.y >= self.right, self.right, np.inf),
        ):
            if rows.any():
                tail = log_probability(*(rows_of(a, rows) for a in (low, high, mean, sigma)))
                for whole, part in zip(found, tail, strict=True):
                    whole[rows] = part
        return found

    def _log_scale_design(self, params: Array) -> Array:
        """Derivatives of each row's log sigma in (sigma, g)."""
        first = np.full((len(self.y), 1), 1 / params[self.x.shape[1]])
        return first if self.z is None else np.column_stack([first, self.z])

    def terms(self, params: Array) -> Array:
        return np.concatenate([block._partials(params).value for block in self._blocks()])

    def scores(self, params: Array) -> Array:
        scores, k = np.empty((len(self.y), len(params))), self.x.shape[1]
        for number, block in enumerate(self._blocks()):
            partials, rows = block._partials(params), scores[number * BLOCK : (number + 1) * BLOCK]
            rows[:, :k] = block.x * partials.m[:, None]
            rows[:, k:] = block._log_scale_design(params) * partials.s[:, None]
        return scores

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        parts = [block._evaluate(params, order) for block in self._blocks()]
        totals: list[Any] = [sum(same) for same in zip(*parts, strict=True)]
        return Evaluation(*totals)

    def _evaluate(self, params: Array, order: int) -> list[Any]:
        p = self._partials(params)
        if self.weights is not None:
            p = Partials(*(np.where(self.weights != 0, self.weights * a, 0.0) for a in p))
        found, x, z, k = [p.value.sum()], self.x, self._log_scale_design(params), self.x.shape[1]
        if order > 0:
            found.append(np.concatenate([p.m @ x, p.s @ z]))
        if order > 1:
            hessian = _by_parameters(x, z, p.mm, p.ms, p.ss)
            hessian[k, k] -= p.s.sum() / params[k] ** 2
            found.append(hessian)
        return found

    def _limits_are_outcomes(self) -> bool:
        """Whether only the censored rows have a limit, so that the others' limits are unknown."""
        sides = ((self.left, self.y <= self.left), (self.right, self.y >= self.right))
        return not self.truncated and any(
            np.ndim(limit) and censored.any() and (censored == np.isfinite(limit)).all()
            for limit, censored in sides
        )

    def information(self, params: Array) -> Array | None:
        if self._limits_are_outcomes():
            return None
        by_row = truncated_information if self.truncated else censored_information
        total = np.zeros((len(params),) * 2)
        for block in self._blocks():
            parts = by_row(block.left, block.right, *block._mean_and_sigma(params))
            weights = 1.0 if block.weights is None else block.weights
            design = block._log_scale_design(params)
            total += _by_parameters(block.x, design, *(weights * part for part in parts))
        return total

    def simulated(
        self, params: Array, rng: np.random.Generator, rows: Any = None
    ) -> RegressionLikelihood:
        if self._limits_are_outcomes():
            raise no_simulation("only its censored rows have a limit; every row needs its own.")
        drawn = self.subset(slice(None) if rows is None else rows)
        mean, sigma = drawn._mean_and_sigma(params)
        if self.truncated:
            from scipy.stats import truncnorm

            ends = ((limit - mean) / sigma for limit in (drawn.left, drawn.right))
            errors = truncnorm.ppf(rng.random(len(mean)), *ends)
        else:
            errors = rng.standard_normal(len(mean))
        drawn.y = np.clip(mean + sigma * errors, drawn.left, drawn.right)
        return drawn


def _by_parameters(x: Array, z: Array, mm: Array, ms: Array, ss: Array) -> Array:
    """Sum the rows' second derivatives in the mean and log sigma, whose designs are x and z."""
    cross = x.T @ (z * ms[:, None])
    return np.block([[(x.T * mm) @ x, cross], [cross.T, (z.T * ss) @ z]])
