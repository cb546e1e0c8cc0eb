"""Each row's information, kept as a small factor in the indices that the row depends on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmlstats._types import Array
from cmlstats.problem.derivatives._jet import Pairs


class RowInformation(NamedTuple):
    """Row i has the information D' L L' D. D holds the gradients of its indices, and L is lower
    triangular."""

    designs: Sequence[Array]  # for each index: its gradient by row, in the parameters it has
    positions: Sequence[slice]  # those parameters
    factor: dict[tuple[int, int], Array]  # the entries of L that are not zero, by row
    jacobian: Array | None = None  # of the parameters that the indices are linear in, if others

    @classmethod
    def of_scores(cls, scores: Array) -> RowInformation:
        """The outer product of each row's score."""
        return cls([scores], [slice(0, scores.shape[1])], {(0, 0): np.ones(len(scores))})

    def take(self, rows: Any) -> RowInformation:
        def taken(design: Array) -> Array:
            quick = isinstance(rows, np.ndarray) and design.flags.c_contiguous
            return design.take(rows, axis=0) if quick else design[rows]

        return self._replace(
            designs=[taken(design) for design in self.designs],
            factor={pair: entry[rows] for pair, entry in self.factor.items()},
        )

    def weighted(self, weights: Array | None) -> RowInformation:
        if weights is None:
            return self
        root = np.sqrt(weights)
        return self._replace(factor={pair: entry * root for pair, entry in self.factor.items()})

    def _entries(self) -> dict[tuple[int, int], Array]:
        """Those of L L', on both sides of the diagonal."""
        found: dict[tuple[int, int], Array] = {}
        for (j, column), left in self.factor.items():
            for k in range(column, j + 1):
                if (right := self.factor.get((k, column))) is not None:
                    found[j, k] = found[k, j] = found.get((j, k), 0.0) + left * right
        return found

    def total(self, size: int) -> Array:
        """The sum over the rows."""
        found = np.zeros((size, size))
        for (j, k), entry in self._entries().items():
            if j >= k:
                block = self.designs[j].T @ (self.designs[k] * entry[:, None])
                found[self.positions[j], self.positions[k]] += block
                if j > k:
                    found[self.positions[k], self.positions[j]] += block.T
        return found if self.jacobian is None else self.jacobian.T @ found @ self.jacobian

    def traces(self, matrix: Array) -> Array:
        """The trace of each row's information times a symmetric matrix."""
        matrix = matrix if self.jacobian is None else self.jacobian @ matrix @ self.jacobian.T
        found = np.zeros(len(self.designs[0]))
        for (j, k), entry in self._entries().items():
            if j <= k:
                left = self.designs[j] @ matrix[self.positions[j], self.positions[k]]
                found += (1 if j == k else 2) * entry * np.einsum("ij,ij->i", left, self.designs[k])
        return found

    def slopes(self, moves: Array) -> Array:
        """L L' D times each row's own row of `moves`, with the axes: index, row."""
        moves = moves if self.jacobian is None else moves @ self.jacobian.T
        parts = zip(self.designs, self.positions, strict=True)
        shifts = [np.einsum("ij,ij->i", design, moves[:, place]) for design, place in parts]
        found = np.zeros((len(shifts), len(moves)))
        for (j, k), entry in self._entries().items():
            found[j] += entry * shifts[k]
        return found

    def gradients(self, slopes: Array, size: int, codes: Array | None = None) -> Array:
        """D' times each row's slopes, summed within the clusters if there are any."""
        found = np.zeros((slopes.shape[1] if codes is None else codes.max() + 1, size))
        for design, place, slope in zip(self.designs, self.positions, slopes, strict=True):
            if codes is None:
                found[:, place] += design * slope[:, None]
            else:
                found[:, place] += cluster_sums(design, codes, slope)
        return found if self.jacobian is None else found @ self.jacobian

    def roots(self, basis: Array) -> Array:
        """L' D times the basis, with the axes: index, column of the basis, row."""
        basis = basis if self.jacobian is None else self.jacobian @ basis
        found = np.zeros((len(self.designs), basis.shape[1], len(self.designs[0])))
        for (j, column), entry in self.factor.items():
            found[column] += basis[self.positions[j]].T @ (self.designs[j].T * entry)
        return found


def cluster_sums(rows: Array, codes: Array, weights: Array | None = None) -> Array:
    weights = np.ones(len(codes)) if weights is None else weights
    shape = codes.max() + 1, len(codes)
    summing = sparse.csc_matrix((weights, codes, np.arange(len(codes) + 1)), shape)
    if rows.flags.c_contiguous or not rows.size:
        return summing @ rows
    return np.column_stack([summing @ column for column in rows.T])  # or SciPy would copy them all


def least_squares_information(gradients: Array, sigma: float) -> RowInformation:
    """In the coefficients and then sigma, given the gradients of the mean."""
    count, size = gradients.shape
    factor = lower_factor({(0, 0): sigma**-2.0, (1, 1): 2 * sigma**-2.0}, 2, count)
    positions = [slice(0, size), slice(size, size + 1)]
    return RowInformation([gradients, np.ones((count, 1))], positions, factor)


def lower_factor(information: Pairs, size: int, n_rows: int) -> dict[tuple[int, int], Array]:
    """The Cholesky factor of every row's matrix, given by its upper triangle.

    One row's observed information may be indefinite. Its diagonal is then kept where it is
    positive, and the other entries are cut to what that allows. What is not finite counts as 0.
    """

    def given(j: int, k: int) -> Any:
        entry = information.get((j, k), 0.0)
        return np.where(np.isfinite(entry), entry, 0.0)

    factor: dict[tuple[int, int], Any] = {}
    left = [np.maximum(given(j, j), 0.0) for j in range(size)]
    for j in range(size):
        factor[j, j] = pivot = np.sqrt(left[j])
        for k in range(j + 1, size):
            shared = [m for m in range(j) if (j, m) in factor and (k, m) in factor]
            entry = given(j, k) - sum(factor[j, m] * factor[k, m] for m in shared)
            if np.any(entry):
                most = np.sqrt(left[k])
                factor[k, j] = np.clip(entry / np.where(pivot > 0, pivot, np.inf), -most, most)
                left[k] = np.maximum(left[k] - factor[k, j] ** 2, 0.0)
    return {pair: np.broadcast_to(entry, n_rows) for pair, entry in factor.items()}
