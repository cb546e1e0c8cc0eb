"""The fast likelihood of censored regression with a constant scale.

In Olsen's parameters t = (b - centre, 1) / sigma every row's index is linear, a't, and the
likelihood is concave. Uncensored rows then enter only through the sum of a a'.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.models._regression_likelihood import BLOCK, RegressionLikelihood, rows_of
from cmlstats.models.regression._normal import LOG_ROOT_2PI
from cmlstats.problem._likelihood import Evaluation
from cmlstats.problem._linalg import solve_symmetric


class TobitLikelihood(RegressionLikelihood):
    """`centre` is any rough fit of b; measuring from it keeps sums of squares from cancelling."""

    def __init__(self, y: Array, x: Array, left: Any, right: Any, centre: Array) -> None:
        super().__init__(y, x, None, left, right)
        self.centre = centre
        above = y >= right
        censored = (y <= left) | above
        self._seen_rows, self._censored_rows = np.flatnonzero(~censored), np.flatnonzero(censored)
        self._gaps = np.clip(y, left, right) - x @ centre
        self._seen: list[Array] = []  # filled, and shared, once the rows are reweighted
        self._censored = _indices(x, self._gaps, self._censored_rows)
        if above.any():
            self._censored *= np.where(above[self._censored_rows], -1.0, 1.0)
        self._sum_up(None)

    def _sum_up(self, weights: Array | None) -> None:
        self.weights = weights
        seen = rows_of(weights, self._seen_rows)
        self._censored_weights = rows_of(weights, self._censored_rows)
        self._count = len(self._seen_rows) if seen is None else seen.sum()
        if seen is None:  # only the sums are needed, so no second copy of the rows is made
            parts = np.array_split(self._seen_rows, 1 + len(self._seen_rows) // BLOCK)
            blocks = (_indices(self.x, self._gaps, rows) for rows in parts)
            self._products = np.sum([block @ block.T for block in blocks], axis=0)
            return
        if not self._seen:
            self._seen.append(_indices(self.x, self._gaps, self._seen_rows))
        self._products = self._seen[0] @ (self._seen[0] * seen).T

    def weighted(self, weights: Array) -> TobitLikelihood:
        clone = copy.copy(self)
        clone._sum_up(weights)
        return clone

    def simulated(
        self, params: Array, rng: np.random.Generator, rows: Any = None
    ) -> TobitLikelihood:
        drawn = super().simulated(params, rng, rows)
        return TobitLikelihood(drawn.y, drawn.x, drawn.left, drawn.right, params[:-1])

    def _concave(self, olsen: Array, order: int) -> tuple[float, Array, Array]:
        """Value, gradient and Hessian in Olsen's parameters, as far as `order` needs."""
        gradient, hessian = -self._products @ olsen, -self._products
        value = 0.5 * (gradient @ olsen) + self._count * (np.log(olsen[-1]) - LOG_ROOT_2PI)
        gradient[-1] += self._count / olsen[-1]
        hessian[-1, -1] -= self._count / olsen[-1] ** 2
        for first in range(0, self._censored.shape[1], BLOCK):
            block = self._censored[:, first : first + BLOCK]
            weights = rows_of(self._censored_weights, slice(first, first + BLOCK))
            index = olsen @ block
            log_cdf = special.log_ndtr(index)
            value += log_cdf.sum() if weights is None else weights @ log_cdf
            if order:
                mills = np.exp(-0.5 * index * index - LOG_ROOT_2PI - log_cdf)
                if (far := index < -30).any():  # the exponent above has cancelled there
                    mills[far] = np.sqrt(2 / np.pi) / special.erfcx(index[far] / -np.sqrt(2))
                slopes = mills if weights is None else weights * mills
                gradient += block @ slopes
                if order > 1:
                    root = block * np.sqrt(slopes * np.maximum(mills + index, 0.0))
                    hessian -= root @ root.T
        return float(value), gradient, hessian

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        sigma = params[-1]
        if not sigma > 0:
            return Evaluation(-np.inf)
        olsen = np.append(params[:-1] - self.centre, 1.0) / sigma
        value, gradient, hessian = self._concave(olsen, order)
        if not order:
            return Evaluation(value)
        chain = np.eye(len(olsen))  # sigma times the Jacobian of Olsen's parameters
        chain[:, -1] = -olsen
        slope = gradient @ chain
        if order == 1:
            return Evaluation(value, slope / sigma)
        hessian = chain.T @ hessian @ chain
        hessian[-1] -= slope
        hessian[:, -1] -= slope
        return Evaluation(value, slope / sigma, hessian / sigma**2)

    def olsen_start(self, sigma: float) -> Array:
        """Close to the unconstrained maximum, by Newton steps where the likelihood is concave."""
        olsen = np.append(np.zeros(len(self.centre)), 1 / sigma)
        value, gradient, hessian = self._concave(olsen, 2)
        unit = 1.0 if self.weights is None else self.weights.mean()
        for _ in range(8):
            step = solve_symmetric(-hessian, gradient)
            if step @ gradient < 1e-3 * unit:
                olsen = olsen + step
                break
            for share in (1.0, 0.3, 0.1, 0.01):
                found = self._concave(olsen + share * step, 2)
                if found[0] > value:
                    olsen, (value, gradient, hessian) = olsen + share * step, found
                    break
        return np.append(self.centre + olsen[:-1] / olsen[-1], 1 / olsen[-1])


def _indices(x: Array, gaps: Array, rows: Array) -> Array:
    """The vectors a = (-x, gap) of some rows, one a column, built without a full-size copy."""
    block = np.empty((x.shape[1] + 1, len(rows)))
    for first in range(0, len(rows), 2048):
        some = rows[first : first + 2048]
        part = x.take(some, axis=0).T if x.flags.c_contiguous else x[some].T
        np.negative(part, out=block[:-1, first : first + 2048])
    block[-1] = gaps[rows]
    return block
