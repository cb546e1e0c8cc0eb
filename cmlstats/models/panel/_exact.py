"""The normal family, whose integral is known.

Write a group's design for the effects as Z = QR. Then Q'(y - Xb) is normal with the covariance
V = sigma^2 I + R S R', and the rest of the residual is free of the effects. So once the rows are
reduced, a group costs the same whatever its size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._groups import GroupedRows
from cmlstats.models.panel._likelihood import EFFECTS, GroupLikelihood, Posterior
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI

_SHRINKS = 1e-2  # the least share of sigma's square that a step of scoring leaves
_DEPENDENT = 1e-12  # what is left of a column in a group, against its length there


class Reduced(NamedTuple):
    """Where Z lacks full rank in a group, as it does in a small one, rows of zeros fill in."""

    r: Array  # by group
    between: Array  # Q' times the columns, by group
    within: Array  # what Q leaves of the columns, by row

    @classmethod
    def of(cls, grouped: GroupedRows, z: Array, columns: Array) -> Reduced:
        """By the modified Gram-Schmidt process, in all groups at once."""
        order, firsts, sizes = z.shape[1], grouped.firsts[:-1], grouped.sizes
        left = np.vstack([z.T, columns.T])
        found = np.zeros((len(sizes), order, len(left)))
        lengths = np.sqrt(np.add.reduceat(left[:order] ** 2, firsts, axis=1))
        for a in range(order):
            norms = np.sqrt(np.add.reduceat(left[a] ** 2, firsts))
            unit = left[a] / np.repeat(
                np.where(norms > _DEPENDENT * lengths[a], norms, np.inf), sizes
            )
            shares = np.add.reduceat(left[a:] * unit, firsts, axis=1)
            left[a:] -= np.repeat(shares, sizes, axis=1) * unit
            found[:, a, a:] = shares.T
        return cls(found[..., :order].copy(), found[..., order:].copy(), left[order:].T)

    def root(self, grouped: GroupedRows, weights: Array | None) -> Array:
        """A triangle with the weighted cross-products of `within`."""
        scale = 1.0 if weights is None else np.sqrt(weights)[grouped.rows.group, None]
        return np.asarray(np.linalg.qr(self.within * scale, mode="r"))


class Whitened(NamedTuple):
    """By group, with L the Cholesky factor of V."""

    inverse: Array  # of L
    r: Array  # this and the last, after `inverse`
    between: Array
    log_root: Array  # of the determinant of V

    @classmethod
    def of(cls, reduced: Reduced, covariance: Array, sigma: float) -> Whitened:
        """NaN in a group whose V is not positive definite."""
        r, order = reduced.r, len(covariance)
        v = (r.reshape(-1, order) @ covariance).reshape(r.shape) @ _t(r) + sigma**2 * np.eye(order)
        # Elimination in all groups at once is far quicker than a call of LAPACK for each.
        both = np.concatenate([v, np.broadcast_to(np.eye(order), v.shape)], axis=2)
        both = both.transpose(1, 2, 0).copy()
        for a in range(order):
            both[a] /= np.sqrt(both[a, a])
            both[a + 1 :] -= both[a, a + 1 : order, None] * both[a]
        inverse = both[:, order:].transpose(2, 0, 1).copy()
        log_root = np.log(np.einsum("aag->ga", both[:, :order])).sum(axis=1)
        return cls(inverse, inverse @ r, inverse @ reduced.between, log_root)


def _t(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def over_groups(first: Array, second: Array) -> Array:
    """The sum of first' second over the groups."""
    count = len(first) * first.shape[1]
    return first.reshape(count, first.shape[2]).T @ second.reshape(count, second.shape[2])


def variance_information(likelihood: GroupLikelihood, white: Whitened, sigma: float) -> Array:
    """The expected information in S and sigma."""
    counts, slopes, products = likelihood.counts(), likelihood.slopes, _t(white.r) @ white.r
    twice, precision = _t(white.inverse) @ white.r, _t(white.inverse) @ white.inverse
    spare = likelihood.total(likelihood.grouped.sizes - likelihood.random.order)
    found = np.empty((len(slopes) + 1,) * 2)
    found[:-1, :-1] = likelihood.paired(products * counts, products) / 2
    found[-1, :-1] = sigma * np.einsum("kab,ab->k", slopes, over_groups(twice * counts, twice))
    found[:-1, -1] = found[-1, :-1]
    found[-1, -1] = 2 * sigma**2 * np.vdot(precision * counts, precision) + 2 * spare / sigma**2
    return found


class NormalLikelihood(GroupLikelihood):
    """The columns that are reduced are X, and y less its offset."""

    holds_sigma = False  # whether `scoring_step` leaves it as it is

    def _read(self, rows: RowData) -> None:
        super()._read(rows)
        rows = self.grouped.rows
        columns = np.column_stack([rows.designs[MAIN], rows.endog - rows.offset])
        self.reduced = Reduced.of(self.grouped, rows.designs[EFFECTS], columns)
        self.root = self.reduced.root(self.grouped, None)
        self._spare = self.grouped.sizes - self.random.order  # rows, beyond those of Q'y

    def weighted(self, weights: Array) -> Likelihood:
        other = super().weighted(weights)
        assert isinstance(other, NormalLikelihood)
        other.root = self.reduced.root(self.grouped, weights)
        return other

    def _at(self, params: Array) -> tuple[Whitened, Array, float]:
        """Also the combination of the columns that is the residual, and sigma."""
        coefficients, covariance, sigma = self.parts(params)
        return Whitened.of(self.reduced, covariance, sigma), np.append(-coefficients, 1.0), sigma

    def _between_terms(self, white: Whitened, errors: Array, sigma: float) -> Array:
        constants = self._spare * np.log(sigma) + self.grouped.sizes * LOG_ROOT_2PI
        return -white.log_root - np.einsum("ga,ga->g", errors, errors) / 2 - constants

    def _by_group(self, values: Array) -> Array:
        return np.add.reduceat(values, self.grouped.firsts[:-1], axis=0)

    def _terms(self, params: Array) -> Array:
        white, mix, sigma = self._at(params)
        squares = self._by_group((self.reduced.within @ mix / sigma) ** 2)
        return self._between_terms(white, white.between @ mix, sigma) - squares / 2

    def _between_scores(self, white: Whitened, errors: Array, sigma: float) -> Array:
        pull = np.einsum("gab,ga->gb", white.r, errors)
        by_matrix = (pull[:, :, None] * pull[:, None] - _t(white.r) @ white.r) / 2
        solved = np.einsum("gab,ga->gb", white.inverse, errors)
        by_variance = (solved**2).sum(axis=1) - (white.inverse**2).sum(axis=(1, 2))
        return np.column_stack(
            [
                np.einsum("gaj,ga->gj", white.between[..., :-1], errors),
                by_matrix.reshape(len(pull), -1) @ self.slopes.reshape(len(self.slopes), -1).T,
                sigma * by_variance - self._spare / sigma,
            ]
        )

    def _scores(self, params: Array) -> Array:
        white, mix, sigma = self._at(params)
        scores = self._between_scores(white, white.between @ mix, sigma)
        within = self.reduced.within
        products = self._by_group(within * (within @ mix)[:, None]) / sigma**2
        scores[:, : len(mix) - 1] += products[:, :-1]
        scores[:, -1] += products @ mix / sigma
        return scores

    def _evaluate(self, params: Array, order: int) -> Evaluation:
        white, mix, sigma = self._at(params)
        errors, rest = white.between @ mix, self.root @ mix / sigma
        value = float(self.total(self._between_terms(white, errors, sigma)) - rest @ rest / 2)
        if not order:
            return Evaluation(value)
        gradient, count = self.total(self._between_scores(white, errors, sigma)), len(mix) - 1
        gradient[:count] += rest @ self.root[:, :-1] / sigma
        gradient[-1] += rest @ rest / sigma
        if order == 1:
            return Evaluation(value, gradient)
        # With M the derivatives of the whitened residual, the Hessian is -M'M and a trace.
        pull = np.einsum("gab,ga->gb", white.r, errors)
        solved = np.einsum("gab,ga->gb", white.inverse, errors)
        by_entry = white.r @ np.tensordot(pull, self.slopes.T, 1)
        by_sigma = 2 * sigma * white.inverse @ solved[..., None]
        moves = np.concatenate([white.between[..., :-1], by_entry, by_sigma], axis=2)
        moves = moves if self.weights is None else moves * np.sqrt(self.weights)[:, None, None]
        moves = moves.reshape(-1, len(params))
        within = np.zeros((len(rest), len(params)))
        within[:, :count], within[:, -1] = self.root[:, :-1] / sigma, 2 * rest / sigma
        hessian = -moves.T @ moves - within.T @ within
        hessian[count:, count:] += variance_information(self, white, sigma)
        hessian[-1, -1] += gradient[-1] / sigma
        return Evaluation(value, gradient, hessian)

    def information(self, params: Array) -> Array | None:
        """None for a standard deviation, in which it is singular at zero."""
        if self.by_root:
            return None
        (white, mix, sigma), found = self._at(params), np.zeros((len(params),) * 2)
        x, within, count = white.between[..., :-1], self.root[:, :-1] / sigma, len(mix) - 1
        found[:count, :count] = over_groups(x * self.counts(), x) + within.T @ within
        found[count:, count:] = variance_information(self, white, sigma)
        return found

    def scoring_step(self, params: Array) -> tuple[float, Array, Array, Array]:
        """The value and the point with b at its best, the next point, and the information.

        The step is in S and the square of sigma, where balanced data need only one.
        """
        (white, mix, sigma), counts = self._at(params), self.counts()
        count, information = len(mix) - 1, np.zeros((len(params),) * 2)
        products = over_groups(white.between * counts, white.between)
        products += self.root.T @ self.root / sigma**2
        information[:count, :count] = products[:-1, :-1]
        mix[:-1] -= solve_symmetric(products[:-1, :-1], products[:-1] @ mix)
        errors, rest = white.between @ mix, self.root @ mix / sigma
        value = float(self.total(self._between_terms(white, errors, sigma)) - rest @ rest / 2)
        gradient = self.total(self._between_scores(white, errors, sigma))[count:]
        gradient[-1] += rest @ rest / sigma
        inner = information[count:, count:] = variance_information(self, white, sigma)
        point = np.concatenate([-mix[:-1], params[count:]])
        if self.holds_sigma:
            inner[-1, :-1] = inner[:-1, -1] = gradient[-1] = 0.0
            inner[-1, -1] = 1.0
        ahead = np.concatenate([-mix[:-1], params[count:] + solve_symmetric(inner, gradient)])
        # The information in S is about the Kronecker square of this metric.
        metric = np.linalg.cholesky(over_groups(white.r * counts, white.r)).T
        values, vectors = np.linalg.eigh(metric @ self.parts(ahead)[1] @ metric.T)
        if values[0] < 0:
            axes = np.linalg.solve(metric, vectors)
            ahead[count:-1] = self.packed((axes * np.maximum(values, 0.0)) @ axes.T)
            spent = inner[-1, :-1] @ (ahead - point)[count:-1]
            ahead[-1] = sigma + (gradient[-1] - spent) / inner[-1, -1]
        ahead[-1] = sigma * np.sqrt(max(2 * ahead[-1] / sigma - 1, _SHRINKS))
        return value, point, ahead, information

    def as_normal(self, params: Array) -> tuple[NormalLikelihood, Array]:
        """Itself. The other families have one that stands in for them."""
        return self, params

    def _posterior(self, params: Array) -> Posterior:
        coefficients, _, sigma = self.parts(params)
        factor = self._factor(params)
        loads = self.reduced.r @ factor / sigma
        errors = self.reduced.between @ np.append(-coefficients, 1.0) / sigma
        spread = factor @ np.linalg.inv(np.eye(factor.shape[1]) + _t(loads) @ loads)
        return Posterior(np.einsum("gab,gcb,gc->ga", spread, loads, errors), spread @ factor.T)
