"""Normal effects for each group, integrated out by adaptive quadrature.

The derivatives are posterior moments, taken on the same nodes. One in S is half of two in a shift
of the effects, so it is finite where S is singular, and the Hessian needs four of each density.

Each shift is shared between the rows and the prior, as the posterior would share it. The integral
is the same. But where a group's effects are all but known, the mean of the Hessian and the variance
of the score would otherwise be huge, and cancel.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._groups import Block, GroupedRows
from cmlstats.models.distributions._random_covariance import RandomCovariance
from cmlstats.models.panel._exact import NormalLikelihood
from cmlstats.models.panel._families import FAMILIES, GivenGroup
from cmlstats.models.panel._likelihood import EFFECTS, GroupLikelihood, Posterior
from cmlstats.models.panel._nodes import Integrand, adapted, modes_of
from cmlstats.problem._likelihood import Evaluation
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI

_FLAT = 1e-10  # the least curvature of a row's log density, against its error
_ROWS, _CELLS = 6000, 30_000  # rows that share a rule; and rows times nodes at a time


class _Integral(NamedTuple):
    """Over the effects of a block's groups. The last axis of the rest is that of the nodes."""

    block: Block
    terms: Array
    effects: Array
    chances: Array  # in the posterior
    derivatives: list[Array]  # of each row's log density in its index, from the first

    def summed(self, by_node: Array, columns: Array) -> Array:
        """Each column times the rows' values, added up within the groups."""
        (count, width), groups = columns.shape, len(self.terms)
        places = self.block.members[:, None] * width + np.arange(width)
        parts = columns.ravel(), places.ravel(), width * np.arange(count + 1)
        matrix = sparse.csc_array(parts, shape=(groups * width, count))
        return (matrix @ by_node).reshape(groups, width, -1)


class _Shifts(NamedTuple):
    """Of the index along each column of X and then of Z, with the log integrand's derivatives."""

    of_rows: Array
    first: Array  # by group, shift and node
    prior: Array  # the prior's part of the second, by group and two shifts
    second: Array  # by group, two shifts along Z, and node


class QuadratureLikelihood(GroupLikelihood):
    def __init__(
        self,
        distribution: GivenGroup,
        random: RandomCovariance,
        rows: RowData,
        by_root: bool,
        nodes: int,
    ) -> None:
        super().__init__(distribution, random, rows, by_root)
        self.nodes = nodes

    def refined(self) -> QuadratureLikelihood:
        finer = copy.copy(self)
        finer.nodes = 2 * self.nodes if self.random.order == 1 else 3 * self.nodes // 2
        return finer

    def _integrand(self, block: Block, params: Array, factor: Array) -> Integrand:
        (coefficients, _, sigma), given, rows = self.parts(params), self.distribution, block.rows
        return Integrand(
            block,
            self._linear(rows, coefficients),
            rows.designs[EFFECTS] @ factor,
            lambda index, order: given.derivatives(index, sigma, rows, order),
            sigma * np.sqrt(given.variance),
            given.longest_step,
        )

    def _integrals(self, params: Array, order: int) -> Iterator[_Integral]:
        """With so many derivatives of the densities."""
        factor = self._factor(params)
        for whole in self.grouped.blocks(_ROWS):
            rule = adapted(self._integrand(whole, params, factor), self.nodes, not self.by_root)
            parts = GroupedRows(whole.rows.changed(group=whole.members))
            for block in parts.blocks(_CELLS // len(rule.log_weights)):
                integrand = self._integrand(block, params, factor)
                v, log_weights = rule.of(block.groups)
                densities, *derivatives = integrand.derivatives(integrand.at(v), order)
                logs = integrand.log_height(v, densities) + log_weights
                top = logs.max(axis=1, keepdims=True)
                chances = np.exp(logs - top)
                total = chances.sum(axis=1, keepdims=True)
                terms = (top + np.log(total))[:, 0] - v.shape[1] * LOG_ROOT_2PI
                if not chances.all():  # a node without weight may hold anything
                    idle = (chances == 0)[block.members]
                    derivatives = [np.where(idle, 0.0, each) for each in derivatives]
                first = whole.groups.start + block.groups.start
                block = block._replace(groups=slice(first, first + len(terms)))
                yield _Integral(block, terms, factor @ v, chances / total, derivatives)

    def _shifts(self, found: _Integral, covariance: Array) -> _Shifts:
        block, order, (slopes, bends, *_) = found.block, self.random.order, found.derivatives
        z = block.rows.designs[EFFECTS]
        columns = np.column_stack([block.rows.designs[MAIN], z])
        precisions = -np.einsum("ik,ik->i", bends, found.chances[block.members])
        cross = block.summed((z * precisions[:, None])[:, :, None] * columns[:, None], 0)
        damping = np.eye(order) + cross[..., -order:] @ covariance
        pulls = cross / damping if order == 1 else np.linalg.solve(damping, cross)
        drift, pulls = covariance @ pulls, pulls.swapaxes(1, 2)
        of_rows = columns - np.einsum("ia,iaj->ij", z, drift[block.members])
        first, prior = found.summed(slopes, of_rows) + pulls @ found.effects, -pulls @ drift
        along = of_rows[:, -order:]
        second = found.summed(bends, (along[:, :, None] * along[:, None]).reshape(len(z), -1))
        second = second.reshape(len(first), order, order, -1) + prior[:, -order:, -order:, None]
        return _Shifts(of_rows, first, prior, second)

    def _node_scores(self, found: _Integral, shifts: _Shifts, sigma: float) -> Array:
        """By group, parameter and node."""
        order, (slopes, bends, *_) = self.random.order, found.derivatives
        along = shifts.first[:, -order:]
        by_matrix = (shifts.second + along[:, :, None] * along[:, None]) / 2
        by_entry = self.slopes.reshape(-1, order**2) @ by_matrix.reshape(len(along), order**2, -1)
        parts = [shifts.first[:, :-order], by_entry]
        if self.distribution.has_sigma:  # its square adds to the index's variance, as S does
            parts.append(sigma * found.block.summed(bends + slopes * slopes, 0)[:, None])
        return np.concatenate(parts, axis=1)

    def _mean_hessian(
        self, found: _Integral, shifts: _Shifts, sigma: float, weights: Array
    ) -> Array:
        """All of the Hessian but the posterior variance of the nodes' scores."""
        order, entries, members = self.random.order, self.random.positions, found.block.members
        x, z = shifts.of_rows[:, :-order], shifts.of_rows[:, -order:]
        mass, along = found.chances * weights[:, None], shifts.first[:, -order:]
        by_row = np.concatenate([mass[:, None], along * mass[:, None]], axis=1)[members]
        turned = np.tensordot(z, self.slopes.T, 1)  # dS z, by row, effect and entry
        squares = np.einsum("iak,ia->ik", turned, z) / 2

        def moments(values: Array) -> tuple[Array, Array]:
            """Each row's mean, and that of its product with the derivative along dS z."""
            both = np.einsum("iak,ik->ia", by_row, values)
            return both[:, :1], np.einsum("iak,ia->ik", turned, both[:, 1:])

        first, second, third, fourth = found.derivatives
        (bend, bend_along), (skew, skew_along) = moments(second), moments(third)
        size, count = entries.stop + self.distribution.has_sigma, entries.start
        upper, prior = np.zeros((size, size)), shifts.prior[:, :count]
        upper[:count, :count] = (
            (x * bend).T @ x + np.tensordot(weights, prior[..., :count], 1)
        ) / 2
        pulled = np.einsum("gja,gb->jab", prior[..., count:], np.einsum("gak,gk->ga", along, mass))
        upper[:count, entries] = x.T @ (bend_along + squares * skew)
        upper[:count, entries] += np.tensordot(pulled, self.slopes, ((1, 2), (1, 2)))
        peak = np.einsum("ik,ik->i", by_row[:, 0], fourth)[:, None]
        inner = (shifts.second / 2 + along[:, :, None] * along[:, None]) * mass[:, None, None]
        upper[entries, entries] = squares.T @ (squares * peak / 2 + skew_along)
        upper[entries, entries] += (
            self.paired(np.moveaxis(shifts.second, 3, 1), np.moveaxis(inner, 3, 1)) / 2
        )
        if self.distribution.has_sigma:
            slope = sigma * (third + 2 * first * second)  # of the score of sigma, in the index
            curve = sigma * (fourth + 2 * (second * second + first * third))
            mean, mean_along = moments(slope)
            upper[:count, -1] = mean[:, 0] @ x
            upper[entries, -1] = (mean_along + squares * moments(curve)[0]).sum(axis=0)
            own = second + first * first + sigma * (curve + 2 * first * slope)
            upper[-1, -1] = np.vdot(by_row[:, 0], own) / 2
        return upper + upper.T

    def _terms(self, params: Array) -> Array:
        if (inside := self.random.nearest(params)) is not params:
            return self._terms(inside) + self._scores(inside) @ (params - inside)
        return np.concatenate([found.terms for found in self._integrals(params, 0)])

    def _scores(self, params: Array) -> Array:
        params = self.random.nearest(params)
        (_, covariance, sigma), scores = self.parts(params), []
        for found in self._integrals(params, 2):
            by_node = self._node_scores(found, self._shifts(found, covariance), sigma)
            scores.append(np.einsum("gjk,gk->gj", by_node, found.chances))
        return np.vstack(scores)

    def _evaluate(self, params: Array, order: int) -> Evaluation:
        try:
            return self.random.continued(self._inside, params, order)
        except np.linalg.LinAlgError:  # a density has overflowed
            size = len(params)
            return Evaluation(
                np.nan, *[np.full(size, np.nan), np.full((size, size), np.nan)][:order]
            )

    def _inside(self, params: Array, order: int) -> Evaluation:
        if not order:
            terms = [found.terms for found in self._integrals(params, 0)]
            return Evaluation(float(self.total(np.concatenate(terms))))
        (_, covariance, sigma), size = self.parts(params), len(params)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for found in self._integrals(params, 2 * order):
            groups, shifts = found.block.groups, self._shifts(found, covariance)
            weights = np.ones(len(found.terms)) if self.weights is None else self.weights[groups]
            by_node = self._node_scores(found, shifts, sigma)
            scores = np.einsum("gjk,gk->gj", by_node, found.chances)
            value, gradient = value + float(weights @ found.terms), gradient + weights @ scores
            if order > 1:
                roots = np.sqrt(found.chances * weights[:, None])[:, None]
                gaps = ((by_node - scores[..., None]) * roots).swapaxes(0, 1).reshape(size, -1)
                hessian += self._mean_hessian(found, shifts, sigma, weights) + gaps @ gaps.T
        return Evaluation(value, gradient, hessian if order > 1 else None)

    def as_normal(self, params: Array) -> tuple[NormalLikelihood, Array]:
        """The normal model of each row's quadratic at the modes, and its parameters, with S itself.

        The rows are scaled so that its sigma is 1.
        """
        params, (block,) = self.with_variance(params), self.grouped.blocks(len(self.grouped.rows))
        integrand, rows = self._integrand(block, params, self._factor(params)), block.rows
        index = integrand.at(modes_of(integrand)[0])
        _, slope, bend = integrand.derivatives(index, 2)
        roots = np.sqrt(np.fmax(-bend, _FLAT / integrand.error**2))
        response = (index * roots + slope / roots)[:, 0] - roots[:, 0] * (
            rows.offset + rows.exposure
        )
        designs = {MAIN: rows.designs[MAIN] * roots}
        designs[EFFECTS] = rows.designs[EFFECTS] @ self.random.frame.T * roots
        rows = rows.changed(designs, endog=response, offset=0.0)
        normal: Any = NormalLikelihood(FAMILIES["normal"], self.random, rows, False)
        normal.holds_sigma = True
        normal = normal if self.weights is None else normal.weighted(self.weights)
        return normal, np.append(params[: self.random.positions.stop], 1.0)

    def _posterior(self, params: Array) -> Posterior:
        means, covariances = [], []
        for found in self._integrals(params, 0):
            means.append(np.einsum("gak,gk->ga", found.effects, found.chances))
            gaps = found.effects - means[-1][..., None]
            covariances.append((gaps * found.chances[:, None]) @ gaps.swapaxes(1, 2))
        return Posterior(np.concatenate(means), np.concatenate(covariances))


AnyFamily = NormalLikelihood | QuadratureLikelihood
