"""A normal intercept for each group, integrated out by adaptive Gauss-Hermite quadrature.

The derivatives are posterior moments of those given the intercept, taken on the same nodes.
Where a wide posterior ends at a cliff, which no polynomial follows, the trapezoid rule takes over.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._equations import Index, jets_at, total_hessian
from cmlstats.model.engine._groups import Block, GroupedRows
from cmlstats.models.panel._families import GivenGroup
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, Jet, Pairs

_CELLS = 100_000  # rows times nodes at a time
_MOST_STEPS, _SETTLED = 50, 1e-7  # of the search for the modes; a step, in posterior deviations
_LONGEST = 3.0  # a step of the index, beyond which a count's exponential would overshoot
_WIDE, _STRIDE = 1.0, 0.4  # a posterior deviation, and a trapezoid's step, against a row's error
_DROP, _HALVINGS = 25.0, 7  # of the log posterior, at the ends of that rule; and to find them
_MOST_NODES = 2000


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes, and the logs of weights for integrating a plain function."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes[weights > 0, None], (np.log(weights[weights > 0]) + nodes[weights > 0] ** 2 / 2)[
        :, None
    ]


class _Derivatives(NamedTuple):
    terms: Array
    scores: Array  # by parameter and group, as are the last two
    gaps: Array  # of the nodes' scores from those, times the roots of their chances
    bends: Pairs  # the posterior mean of each row's
    drift: Array  # of the standardised intercept with each parameter
    cross: Array  # the second derivative in those two


class GroupLikelihood(Likelihood):
    """One term for each group. The indices are x'b, sigma_u, and any further ones."""

    order = 2
    has_scores = True
    robust_information = False

    def __init__(
        self, distribution: GivenGroup, indices: Sequence[Index], rows: RowData, nodes: int
    ) -> None:
        """`rows.group` numbers the groups from 0. A rule of 3 `nodes` is taken to be exact."""
        self.distribution, self.indices, self.nodes = distribution, indices, nodes
        self.grouped = GroupedRows(rows)
        self.n_terms = len(self.grouped)

    def refined(self) -> GroupLikelihood | None:
        if self.nodes == 3:
            return None
        finer = copy.copy(self)
        finer.nodes = 2 * self.nodes
        return finer

    def _blocks(self) -> Iterator[Block]:
        return self.grouped.blocks(_CELLS // self.nodes)

    def _modes(self, block: Block, values: list[Any]) -> tuple[Array, Array]:
        """The mode of each group's standardised intercept, and its deviation by the curvature."""
        mean, sigma, *further = values
        z = np.zeros(len(block.firsts))
        for turn in range(_MOST_STEPS):
            index = Jet.variable(mean + sigma * z[block.members], 0, 2)
            found = self.distribution.log_density([index, *map(Jet, further)], block.rows)
            precision = 1 - sigma**2 * block.summed(found.second[0, 0])
            step = (sigma * block.summed(found.first[0]) - z) / precision
            reach = (
                np.inf if self.nodes == 3 or not sigma else _LONGEST / (1 + turn / 10) / abs(sigma)
            )
            z = z + np.clip(step, -reach, reach)
            if not (step * step * precision > _SETTLED**2).any():
                break
        return z, precision**-0.5

    def _nodes(self, block: Block, values: list[Any]) -> tuple[Array, Array]:
        """By node and group: the standardised intercept, and the log of its weight."""
        (mean, sigma, *further), (mode, spread) = values, self._modes(block, values)
        ratio = abs(sigma) / (further[0] if further else np.sqrt(self.distribution.variance))
        if self.nodes == 3 or not _WIDE < ratio * spread.max() < np.inf:
            nodes, log_weights = _rule(self.nodes)
            return mode + spread * nodes, log_weights + np.log(spread)

        def height(z: Array) -> Array:
            ix = map(Jet, [mean + sigma * z[:, block.members], *further])
            return block.summed(self.distribution.log_density([*ix], block.rows).value) - z * z / 2

        # The posterior is log-concave, and falls at least as fast as the prior.
        floor, sides = height(mode[None]) - _DROP, np.array([[-1.0], [1.0]])
        near, far = np.tile(np.minimum(spread, 1 / ratio), (2, 1)), np.sqrt(2 * _DROP)
        for _ in range(_HALVINGS):
            middle = np.sqrt(near * far)
            inside = height(mode + sides * middle) > floor
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        width = far.sum(axis=0)
        needed = (width / np.minimum(_STRIDE / ratio, 0.6 * spread)).max()
        shares = np.linspace(0, 1, int(np.fmin(needed, _MOST_NODES)) + 2)[:, None]
        return mode - far[0] + width * shares, np.log(width * shares[1])

    def _integrated(
        self, block: Block, params: Array, order: int
    ) -> tuple[Array, Array, Array, Jet]:
        """Each group's term; and at each node, z, its posterior chance, and the rows' densities."""
        ix = jets_at(self.indices, block.rows, params, order)
        z, log_weights = self._nodes(block, [x.value for x in ix])
        found = self.distribution.log_density(
            [ix[0] + ix[1] * z[:, block.members], *ix[2:]], block.rows
        )
        logs = block.summed(found.value) - z * z / 2 + log_weights
        top = logs.max(axis=0)
        chances = np.exp(logs - top)
        total = chances.sum(axis=0)
        return top + np.log(total) - LOG_ROOT_2PI, z, chances / total, found

    def _derivatives(self, block: Block, params: Array) -> _Derivatives:
        """Each intercept is made to move with its posterior as the parameters do.

        The integral is the same. But where a group's level is all but known, the mean of the
        Hessian and the variance of the score would otherwise be huge, and cancel.
        """
        terms, z, chances, jet = self._integrated(block, params, 2)
        sigma, mass = params[self.indices[1].positions.start], chances[:, block.members]

        def mean(values: Any) -> Array:  # a node without weight may hold anything
            return np.where(mass > 0, mass * values, 0.0).sum(axis=0)

        bends = {pair: mean(bend) for pair, bend in jet.second.items()}
        scores, cross = np.zeros((len(params), *z.shape)), np.zeros((len(params), len(terms)))
        for k, slope in jet.first.items():
            index = self.indices[k]
            bend = sigma * bends.get((0, k), 0.0) + (mean(jet.first[0]) if k == 1 else 0.0)
            for j, column in enumerate(index.matrix(block.rows).T, index.positions.start):
                scores[j], cross[j] = block.summed(slope * column), block.summed(bend * column)
        drift = cross / (1 - sigma**2 * block.summed(bends[0, 0]))
        scores += drift[:, None] * (sigma * block.summed(jet.first[0]) - z)
        scores = np.where(chances > 0, scores, 0.0)
        means = (scores * chances).sum(axis=1)
        gaps = (scores - means[:, None]) * np.sqrt(chances)
        return _Derivatives(terms, means, gaps, bends, drift, cross)

    def terms(self, params: Array) -> Array:
        return np.concatenate([self._integrated(block, params, 0)[0] for block in self._blocks()])

    def scores(self, params: Array) -> Array:
        return np.hstack([self._derivatives(block, params).scores for block in self._blocks()]).T

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        if not order:
            return super().evaluate(params)
        size = len(params)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self._blocks():
            terms, scores, gaps, bends, drift, cross = self._derivatives(block, params)
            weights = np.ones(len(terms)) if self.weights is None else self.weights[block.groups]
            value, gradient = value + float(weights @ terms), gradient + scores @ weights
            gaps = (gaps * np.sqrt(weights)).reshape(size, -1)
            bends = {pair: bend * weights[block.members] for pair, bend in bends.items()}
            hessian += total_hessian(self.indices, block.rows, bends, size)
            hessian += (drift * weights) @ cross.T + gaps @ gaps.T
        return Evaluation(float(value), gradient, (hessian + hessian.T) / 2 if order > 1 else None)

    def intercepts(self, params: Array) -> Array:
        """The posterior mean and standard deviation of each group's, as two columns."""
        found = []
        for block in self._blocks():
            _, z, chances, _ = self._integrated(block, params, 0)
            mean = (chances * z).sum(axis=0)
            found.append([mean, np.sqrt((chances * (z - mean) ** 2).sum(axis=0))])
        return np.hstack(found).T * params[self.indices[1].positions]

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        data = self.grouped.of(rows)
        if reason := self.distribution.why_no_draws(data):
            raise no_simulation(reason)
        mean, sigma, *further = jets_at(self.indices, data, params, 0)
        effects = sigma.value * rng.standard_normal(data.group[-1] + 1)
        drawn = self.distribution.draw([mean + effects[data.group], *further], data, rng)
        return GroupLikelihood(self.distribution, self.indices, drawn, self.nodes)
