"""A likelihood whose rows depend on the parameters through a few linear indices."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models._regression_likelihood import BLOCK, rows_of
from cmlstats.models.wrapped._jet import Jet
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation


class Equation(NamedTuple):
    """The index `design @ params[columns] + offset`."""

    design: Array
    columns: slice
    offset: Any = 0.0


def indices_at(equations: Sequence[Equation], params: Array, order: int) -> list[Jet]:
    return Jet.variables([e.design @ params[e.columns] + e.offset for e in equations], order)


def gradients_by_row(equations: Sequence[Equation], jet: Jet, size: int) -> Array:
    """Carry derivatives in the indices over to the parameters."""
    rows = np.zeros((len(jet.value), size))
    for equation, slope in zip(equations, jet.first, strict=True):
        rows[:, equation.columns] += equation.design * slope[:, None]
    return rows


class Law:
    """The response's distribution, given the indices and the likelihood's data."""

    def draw(self, indices: list[Jet], data: Sequence[Array], rng: np.random.Generator) -> Array:
        """A new response, to take the place of the first of the data."""
        raise NotImplementedError

    def information(self, indices: list[Jet], data: Sequence[Array]) -> Array | None:
        """Each row's expected information in the indices, as M x M x N, if it is known."""
        return None


class IndexLikelihood(Likelihood):
    """Terms `density(indices, *data)`, where each array of `data` has a value a row."""

    order = 2
    has_scores = True
    robust_information = False
    law = Law()
    quasi: str | None = None  # why the response cannot have this distribution

    def __init__(
        self, density: Callable[..., Jet], equations: Sequence[Equation], data: Sequence[Array]
    ) -> None:
        self.density, self.equations, self.data = density, equations, data
        self.n_terms = len(data[0])

    def subset(self, rows: Any) -> IndexLikelihood:
        part = copy.copy(self)
        part.equations = [
            Equation(e.design[rows], e.columns, rows_of(e.offset, rows)) for e in self.equations
        ]
        part.data = [values[rows] for values in self.data]
        part.weights, part.n_terms = rows_of(self.weights, rows), len(part.data[0])
        return part

    def _blocks(self, params: Array, order: int) -> Iterator[tuple[IndexLikelihood, Jet]]:
        size = len(self.data[0])
        for first in range(0, size, BLOCK):
            block = self if size <= BLOCK else self.subset(slice(first, first + BLOCK))
            yield block, self.density(indices_at(block.equations, params, order), *block.data)

    def terms(self, params: Array) -> Array:
        return np.concatenate([jet.value for _, jet in self._blocks(params, 0)])

    def scores(self, params: Array) -> Array:
        blocks = self._blocks(params, 1)
        return np.vstack([gradients_by_row(b.equations, jet, len(params)) for b, jet in blocks])

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        value, gradient, hessian = 0.0, np.zeros(len(params)), np.zeros((len(params),) * 2)
        for block, jet in self._blocks(params, order):
            if block.weights is not None:
                jet = Jet(*(np.where(block.weights != 0, block.weights * p, 0) for p in jet.parts))
            value += float(jet.value.sum())
            for row, slope in zip(block.equations, jet.first, strict=True) if order else ():
                gradient[row.columns] += slope @ row.design
            if order > 1:
                hessian += block._by_parameters(jet.second, len(params))
        return Evaluation(value, gradient if order else None, hessian if order > 1 else None)

    def _by_parameters(self, second: Array, size: int) -> Array:
        """Sum the rows' second derivatives in the indices, carried over to the parameters."""
        total = np.zeros((size, size))
        for j, row in enumerate(self.equations):
            for k, column in enumerate(self.equations[: j + 1]):
                products = (row.design.T * second[j, k]) @ column.design
                total[row.columns, column.columns] += products
                if k < j:
                    total[column.columns, row.columns] += products.T
        return total

    def information(self, params: Array) -> Array | None:
        by_row = self.law.information(indices_at(self.equations, params, 1), self.data)
        if by_row is None:
            return None
        if self.weights is not None:
            by_row = np.where(self.weights != 0, self.weights * by_row, 0.0)
        return self._by_parameters(by_row, len(params))

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        if self.quasi:
            raise no_simulation(f"it is a quasi-likelihood. {self.quasi}.")
        drawn = self.subset(slice(None) if rows is None else rows)
        response = self.law.draw(indices_at(drawn.equations, params, 0), drawn.data, rng)
        drawn.data = [response, *drawn.data[1:]]
        return drawn
