"""Normal errors of several equations, with the entries of their covariance as parameters."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import jets_at
from cmlstats.model.engine._likelihood import Distribution, IndexLikelihood
from cmlstats.models.regression._system import TANGLED
from cmlstats.problem._likelihood import Likelihood, no_simulation
from cmlstats.problem._linalg import cholesky
from cmlstats.problem.constraints._expression import Expression
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI, Jet, Pairs, carried


def entries(size: int) -> list[tuple[int, int]]:
    """Those of a covariance matrix that are parameters, in their order."""
    return list(itertools.combinations_with_replacement(range(size), 2))


def as_matrix(values: Any, size: int) -> Array:
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = values
    return matrix + np.triu(matrix, 1).T


@dataclass(frozen=True)
class Correlated(Distribution):
    """The last indices are the covariance. Without `functions`, the first are the means."""

    size: int
    functions: tuple[Expression, ...] = ()  # of the first indices, and of the main design's columns
    variables: tuple[str, ...] = ()
    # In a recursive system: each design and column that is a response, with its number.
    links: tuple[tuple[str, int, int], ...] = ()
    tangled: bool = False  # whether a regressor is otherwise made of a response
    robust_information = True  # it rests on the errors' first two moments alone

    def has_information(self, rows: RowData) -> bool:
        """Its formula takes the regressors to be independent of the errors."""
        return not (self.links or self.tangled)

    def why_no_draws(self, rows: RowData) -> str | None:
        return TANGLED if self.tangled else None

    def means(self, ix: list[Jet], rows: RowData) -> list[Jet]:
        if not self.functions:
            return ix[: self.size]
        columns = dict(zip(self.variables, rows.designs[MAIN].T, strict=True))
        params, zeros = np.array([x.value for x in ix]), np.zeros(len(rows))
        return [function.jet(params, ix[0].order, columns) + zeros for function in self.functions]

    def _covariance(self, ix: list[Jet]) -> tuple[list[Jet], Array | None]:
        """Its entries, and its Cholesky factor if it has one."""
        found = ix[-len(entries(self.size)) :]
        return found, cholesky(as_matrix([x.value for x in found], self.size))

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        means, (cov, root) = self.means(ix, rows), self._covariance(ix)
        if root is None:
            return Jet(np.full(len(rows), np.nan))
        precision = _inverse(root)
        errors = rows.endog.T - [mean.value for mean in means]
        a = precision @ errors
        constant = np.log(root.diagonal()).sum() + self.size * LOG_ROOT_2PI
        found = Jet(-0.5 * (a * errors).sum(axis=0) - constant)
        if ix[0].order:
            found.first = dict(enumerate(a))
            for number, (j, k), half in self._numbered():
                found.first[number] = half * (a[j] * a[k] - precision[j, k])
        if ix[0].order > 1:
            found.second = self._bends(precision, a)
        return found.of([*means, *cov])

    def _numbered(self) -> list[tuple[int, tuple[int, int], float]]:
        """Each entry's number among the variables; one on the diagonal counts half."""
        numbered = enumerate(entries(self.size), self.size)
        return [(number, (j, k), 0.5 if j == k else 1.0) for number, (j, k) in numbered]

    def _bends(self, p: Array, a: Array) -> Pairs:
        found = {pair: -entry for pair, entry in self._fisher(p).items() if pair[1] < self.size}
        for j, (number, (k, m), half) in itertools.product(range(self.size), self._numbered()):
            found[j, number] = -half * (p[j, k] * a[m] + p[j, m] * a[k])
        aa = a * a[:, None]
        for (one, (j, k), c), (other, (m, n), d) in self._couples():
            seen = aa[j, m] * p[k, n] + aa[j, n] * p[k, m] + aa[k, m] * p[j, n] + aa[k, n] * p[j, m]
            found[one, other] = c * d * (p[j, m] * p[k, n] + p[j, n] * p[k, m] - seen)
        return found

    def _couples(self) -> Any:
        return itertools.combinations_with_replacement(self._numbered(), 2)

    def _fisher(self, p: Array) -> Pairs:
        found = {(j, k): p[j, k] for j, k in entries(self.size)}
        for (one, (j, k), c), (other, (m, n), d) in self._couples():
            found[one, other] = c * d * (p[j, m] * p[k, n] + p[j, n] * p[k, m])
        return found

    def information(self, ix: list[Jet], rows: RowData) -> Pairs | None:
        cov, root = self._covariance(ix)
        return (
            None
            if root is None
            else carried(self._fisher(_inverse(root)), [*self.means(ix, rows), *cov])
        )

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        if (root := self._covariance(ix)[1]) is None:
            raise no_simulation("the errors' covariance is not positive definite.")
        errors = rng.standard_normal((len(rows), self.size)) @ root
        return rows.changed(endog=np.column_stack([m.value for m in self.means(ix, rows)]) + errors)


class RecursiveLikelihood(IndexLikelihood):
    distribution: Correlated

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        """Each new response takes the old one's place among the regressors."""

        def means(data: RowData) -> Array:
            found = self.distribution.means(jets_at(self.indices, data, params, 0), data)
            return np.column_stack([mean.value for mean in found])

        drawn: Any = super().simulated(params, rng, rows)
        data = drawn.rows
        errors = data.endog - means(data)
        for _ in range(self.distribution.size - 1):  # the longest chain of equations
            designs = {key: data.designs[key].copy() for key, _, _ in self.distribution.links}
            for key, column, response in self.distribution.links:
                designs[key][:, column] = data.endog[:, response]
            data = data.changed(designs)
            data = data.changed(endog=means(data) + errors)
        return self.on(data)


def _inverse(root: Array) -> Array:
    inverse = np.linalg.inv(root)
    return inverse @ inverse.T
