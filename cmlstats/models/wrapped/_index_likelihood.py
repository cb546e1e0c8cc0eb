"""A likelihood whose rows depend on the parameters through a few linear indices."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models._regression_likelihood import BLOCK, rows_of
from cmlstats.models.wrapped._jet import Jet
from cmlstats.problem._likelihood import Evaluation, Likelihood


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


class IndexLikelihood(Likelihood):
    """Terms `density(indices, *data)`, where each array of `data` has a value a row."""

    order = 2
    has_scores = True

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
            for j, row in enumerate(block.equations if order else ()):
                gradient[row.columns] += jet.first[j] @ row.design
                for k, column in enumerate(block.equations[: j + 1] if order > 1 else ()):
                    products = (row.design.T * jet.second[j, k]) @ column.design
                    hessian[row.columns, column.columns] += products
                    if k < j:
                        hessian[column.columns, row.columns] += products.T
        return Evaluation(value, gradient if order else None, hessian if order > 1 else None)
