"""The fast likelihood of censored regression with a constant scale.

In Olsen's parameters t = (b - centre, 1) / sigma every row's index is linear, a't, and the
likelihood is concave. Uncensored rows then enter only through the sum of a a'.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.data._row_data import RowData, rows_of
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Index
from cmlstats.model.engine._identification import sample_rows
from cmlstats.model.engine._likelihood import BLOCK, IndexLikelihood
from cmlstats.model.engine._starts import newton_steps
from cmlstats.models.distributions._normal_distributions import Censored
from cmlstats.problem._likelihood import Evaluation
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem._row_information import RowInformation, least_squares_information
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, mills_ratio


class TobitLikelihood(IndexLikelihood):
    """`centre` is any rough fit of b; measuring from it keeps sums of squares from cancelling."""

    def __init__(self, rows: RowData, centre: Array) -> None:
        size = len(centre)
        indices = Index(MAIN, slice(0, size)), Index(None, slice(size, size + 1))
        super().__init__(Censored(), indices, rows)
        mark_if_linear(self)
        y, x, left, right = rows.endog, rows.designs[MAIN], rows.left, rows.right
        self._x, self.centre = x, centre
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
            blocks = (_indices(self._x, self._gaps, rows) for rows in parts)
            self._products = np.sum([block @ block.T for block in blocks], axis=0)
            return
        if not self._seen:
            self._seen.append(_indices(self._x, self._gaps, self._seen_rows))
        self._products = self._seen[0] @ (self._seen[0] * seen).T

    def weighted(self, weights: Array) -> TobitLikelihood:
        clone = copy.copy(self)
        clone._sum_up(weights)
        return clone

    def on(self, rows: RowData) -> TobitLikelihood:
        return (
            self
            if rows is self.rows and self.weights is None
            else TobitLikelihood(rows, self.centre)
        )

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
                mills = mills_ratio(index, log_cdf)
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

    def row_information(self, params: Array) -> RowInformation:
        if self.n_coefficients is None:
            return super().row_information(params)
        return least_squares_information(self._x, params[-1])

    def olsen_start(self, sigma: float) -> Array:
        """Close to the unconstrained maximum, by Newton steps where the likelihood is concave."""
        olsen = np.append(np.zeros(len(self.centre)), 1 / sigma)
        unit = 1.0 if self.weights is None else self.weights.mean()
        olsen, _ = newton_steps(lambda point: self._concave(point, 2), olsen, unit)
        return np.append(self.centre + olsen[:-1] / olsen[-1], 1 / olsen[-1])


def mark_if_linear(likelihood: IndexLikelihood) -> None:
    """Without limits it is the normal linear model, which has exact tests."""
    rows = likelihood.rows
    if not (np.ndim(rows.left) or np.ndim(rows.right)) and rows.left == -rows.right == -np.inf:
        likelihood.n_coefficients, likelihood.robust_information = rows.designs[MAIN].shape[1], True


def rough_fit(rows: RowData) -> tuple[Array, float]:
    """Coefficients and scale by least squares, from a sample if the data are large."""
    rows = rows.take(sample_rows(len(rows)))
    y, x = np.clip(rows.endog, rows.left, rows.right), rows.designs[MAIN]
    weights = rows.weights if rows.counts.any() else None
    weighted = x.T if weights is None else x.T * weights
    products = weighted @ x
    coefficients = solve_symmetric(products, weighted @ y)
    coefficients += solve_symmetric(products, weighted @ (y - x @ coefficients))
    sigma = np.sqrt(np.average((y - x @ coefficients) ** 2, weights=weights))
    return coefficients, float(max(sigma, 1e-14 * np.abs(y).max())) or 1.0


def tobit_start(rows: RowData) -> Array:
    """Nearly the unconstrained estimates with a constant scale."""
    rows = rows.take(sample_rows(len(rows)))
    coefficients, sigma = rough_fit(rows)
    likelihood = TobitLikelihood(rows, coefficients)
    likelihood = likelihood if rows.weights is None else likelihood.weighted(rows.weights)
    with np.errstate(all="ignore"):
        start = likelihood.olsen_start(sigma)
    return start if np.isfinite(start).all() and start[-1] > 0 else np.append(coefficients, sigma)


def _indices(x: Array, gaps: Array, rows: Array) -> Array:
    """The vectors a = (-x, gap) of some rows, one a column, built without a full-size copy."""
    block = np.empty((x.shape[1] + 1, len(rows)))
    for first in range(0, len(rows), 2048):
        some = rows[first : first + 2048]
        part = x.take(some, axis=0).T if x.flags.c_contiguous else x[some].T
        np.negative(part, out=block[:-1, first : first + 2048])
    block[-1] = gaps[rows]
    return block
