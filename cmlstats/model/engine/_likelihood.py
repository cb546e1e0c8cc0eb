"""A likelihood whose rows depend on the parameters through a few linear indices."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._equations import (
    Index,
    gradients_by_row,
    jets_at,
    total_gradient,
    total_hessian,
)
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation
from cmlstats.problem._row_information import RowInformation, lower_factor
from cmlstats.problem.derivatives._jet import Jet, Pairs

BLOCK = 16384  # rows at a time, so that temporaries stay in the cache


class Distribution:
    """The response's distribution, given the indices `ix`. It holds no rows of its own."""

    trusted = True  # false if a part of its derivatives is the user's
    robust_information = False  # as in `Likelihood`

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        raise NotImplementedError

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        """The rows with a new response."""
        raise NotImplementedError

    def why_no_draws(self, rows: RowData) -> str | None:
        return "it has no draws." if type(self).draw is Distribution.draw else None

    def information(self, ix: list[Jet], rows: RowData) -> Pairs | None:
        """Each row's expected information in the indices, if it is known."""
        return None

    def has_information(self, rows: RowData) -> bool:
        """Whether it is worth asking for, on all these rows."""
        return type(self).information is not Distribution.information


class IndexLikelihood(Likelihood):
    order = 2
    has_scores = True
    has_row_information = True
    has_cheap_subsets = True

    def __init__(self, distribution: Distribution, indices: Sequence[Index], rows: RowData) -> None:
        self.distribution, self.indices, self.rows, self.n_terms = (
            distribution,
            indices,
            rows,
            len(rows),
        )
        self.trusted, self.robust_information = (
            distribution.trusted,
            distribution.robust_information,
        )

    def on(self, rows: RowData) -> IndexLikelihood:
        """The same distribution on other rows, unweighted."""
        other = copy.copy(self)
        other.rows, other.n_terms, other.weights = rows, len(rows), None
        return other

    def subset(self, rows: Any) -> Likelihood:
        part = self.on(self.rows.take(rows))
        return part if self.weights is None else part.weighted(self.weights[rows])

    def _blocks(self, params: Array, order: int) -> Iterator[tuple[list[Jet], RowData]]:
        whole = self.rows.weighted(self.weights)
        for first in range(0, len(whole), BLOCK):
            rows = whole if len(whole) <= BLOCK else whole.take(slice(first, first + BLOCK))
            yield jets_at(self.indices, rows, params, order), rows

    def terms(self, params: Array) -> Array:
        return np.concatenate(
            [self.distribution.log_density(*b).value for b in self._blocks(params, 0)]
        )

    def scores(self, params: Array) -> Array:
        scores = np.empty((len(self.rows), len(params)))
        for number, (ix, rows) in enumerate(self._blocks(params, 1)):
            slopes = self.distribution.log_density(ix, rows).first
            found = gradients_by_row(self.indices, rows, slopes, len(params))
            scores[number * BLOCK : (number + 1) * BLOCK] = found
        return scores

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        size = len(params)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for ix, rows in self._blocks(params, order):
            jet = _weighted(self.distribution.log_density(ix, rows), rows.weights)
            value += float(jet.value.sum())
            gradient += total_gradient(self.indices, rows, jet.first, size)
            hessian += total_hessian(self.indices, rows, jet.second, size)
        return Evaluation(value, gradient if order else None, hessian if order > 1 else None)

    def information(self, params: Array) -> Array | None:
        if not self.distribution.has_information(self.rows):
            return None
        total = np.zeros((len(params),) * 2)
        for ix, rows in self._blocks(params, 1):
            if (by_row := self.distribution.information(ix, rows)) is None:
                return None
            weighted = _weighted(Jet(0.0, None, by_row), rows.weights).second
            total += total_hessian(self.indices, rows, weighted, len(params))
        return total

    def row_information(self, params: Array) -> RowInformation:
        size, expected = len(self.rows), self.distribution.has_information(self.rows)
        factor: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(size))
        for number, (ix, rows) in enumerate(self._blocks(params, 1)):
            by_row = self.distribution.information(ix, rows) if expected else None
            if by_row is None:
                bends = self.distribution.log_density(
                    jets_at(self.indices, rows, params, 2), rows
                ).second
                by_row = {pair: -bend for pair, bend in bends.items()}
            for pair, entry in lower_factor(by_row, len(ix), len(rows)).items():
                factor[pair][number * BLOCK : (number + 1) * BLOCK] = entry
        designs = [index.matrix(self.rows) for index in self.indices]
        return RowInformation(designs, [index.positions for index in self.indices], dict(factor))

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        if reason := self.distribution.why_no_draws(self.rows):
            raise no_simulation(reason)
        kept = self.rows if rows is None else self.rows.take(rows)
        return self.on(self.distribution.draw(jets_at(self.indices, kept, params, 0), kept, rng))


def _weighted(jet: Jet, weights: Array | None) -> Jet:
    """A row of zero weight may hold anything."""
    if weights is None:
        return jet
    idle = None if weights.all() else weights == 0

    def scaled(part: Any) -> Array:
        return part * weights if idle is None else np.where(idle, 0.0, part * weights)

    first = {k: scaled(slope) for k, slope in jet.first.items()}
    return Jet(scaled(jet.value), first, {pair: scaled(bend) for pair, bend in jet.second.items()})
