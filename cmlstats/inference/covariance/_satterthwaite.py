"""Degrees of freedom for a sandwich, from the first two moments of a variance estimate.

A unit is a row or a cluster. A target's variance estimate is the sum of the squares of the units'
contributions. We take them to be jointly normal, with the information as the scores' variance. If
W is their covariance, the estimate has the mean tr W and the variance 2 tr W^2. Off its diagonal W
has low rank, so it is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cmlstats._types import Array

_NUMBERS = 2_000_000  # in a temporary array
# Multiplications for the covariances between units, for one target and for a joint test. The
# units that are left out contribute least, and move the degrees of freedom by about their leverage.
_WORK, _JOINT_WORK = 4e7, 1e10
_MOST_EXPANDED = 40  # parameters, up to which tr W^2 is worth writing out as a polynomial
_CANCELLING = 1e3  # an inflation of a unit's variance, beyond which that polynomial loses digits


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """The units' residuals have a few components each, which are the rows of the arrays.

    Targets are given in coordinates in which the information is the identity.
    """

    roots: Array  # two units' components have the covariance -roots @ roots.T
    factors: Array  # by which the correction multiplies each component
    leverages: Array
    sizes: Array  # the number of components of each unit
    counts: Array  # how many units each stands for

    def df(self, targets: Array) -> Array:
        """For each target; NaN if its estimate is always zero."""
        size, safe = targets.shape[1], self.factors.max(initial=1.0) ** 2 < _CANCELLING
        expand = size <= _MOST_EXPANDED and len(targets) > size**2 and safe
        step = max(_NUMBERS // max(size**2 if expand else len(self.roots), 1), 1)
        squares = np.zeros(len(targets))
        for first in range(0, len(targets), step):
            some = targets[first : first + step]
            squares[first : first + step] = self._expanded(some) if expand else self._direct(some)
        means = ((targets @ self._mean) * targets).sum(axis=1)
        return np.maximum(means**2 / np.where(squares > 0, squares, np.nan), 1.0)

    def joint_df(self, targets: Array) -> float:
        """Those of the Wishart distribution with the total variance of the standardised estimate.

        Targets that depend on the others are left out.
        """
        _, singular, axes = np.linalg.svd(targets, full_matrices=False)
        axes = axes[singular > 1e-8 * singular.max(initial=0.0)]
        values, vectors = np.linalg.eigh(axes @ self._mean @ axes.T)
        if not (len(values) and values[0] > 1e-12 * values[-1]):
            return np.nan
        targets, count = (vectors / np.sqrt(values)).T @ axes, len(values)
        loadings, covariances = self._loadings(targets)
        traces = self._by_unit((loadings * covariances).sum(axis=1))
        total = self.counts @ traces**2
        for column in loadings.T:
            total += self.counts @ ((self._summing(column) @ covariances) ** 2).sum(axis=1)
        width = count * self.roots.shape[1]
        units = _largest(traces * self.counts, _JOINT_WORK / width**2)
        if len(units) > 1:
            total += self._between_jointly(loadings, units)
        return float(count * (count + 1) / total)

    @cached_property
    def _mean(self) -> Array:
        """The expected value of the estimated covariance."""
        weights = np.repeat(self.counts, self.sizes) * self.factors**2 * (1 - self.leverages)
        return (self.roots.T * weights) @ self.roots

    @cached_property
    def _starts(self) -> Array:
        return np.append(0, np.cumsum(self.sizes))

    def _loadings(self, targets: Array) -> tuple[Array, Array]:
        """Each component's weight in a target's contribution, and its covariance with that."""
        loadings = self.roots @ targets.T * self.factors[:, None]
        return loadings, loadings * (1 - self.leverages)[:, None]

    def _by_unit(self, values: Array) -> Array:
        return self._summing(np.ones(len(values))) @ values

    def _summing(self, weights: Array, units: Array | None = None) -> sparse.csr_matrix:
        """The matrix that sums weighted components within the units."""
        shape = len(self.counts), len(weights)
        matrix = sparse.csr_matrix((weights, np.arange(len(weights)), self._starts), shape)
        return matrix if units is None or len(units) == len(self.counts) else matrix[units]

    def _shared(self, loadings: Array, units: Array) -> Array:
        """The factor of W between these units, with the axes: unit, target, column."""
        return np.stack([self._summing(each, units) @ self.roots for each in loadings.T], axis=1)

    def _direct(self, targets: Array) -> Array:
        """tr W^2 for each target."""
        loadings, covariances = self._loadings(targets)
        own = self._by_unit(loadings * covariances)
        squares = self.counts @ own**2
        for number, column in enumerate(loadings.T):
            units = _largest(own[:, number] * self.counts, _WORK / targets.shape[1] ** 2)
            shared, counts = self._shared(column[:, None], units)[:, 0], self.counts[units]
            products, alone = (shared.T * counts) @ shared, (shared**2).sum(axis=1)
            squares[number] += max(np.sum(products**2) - counts @ alone**2, 0)
        return squares

    def _expanded(self, targets: Array) -> Array:
        """The same, at a cost that does not grow with the number of units."""
        pairs = (targets[:, :, None] * targets[:, None]).reshape(len(targets), -1)
        return ((pairs @ self._polynomial) * pairs).sum(axis=1)

    @cached_property
    def _polynomial(self) -> Array:
        """tr W^2 as a quadratic form in the products of a target's coordinates."""
        size, count = self.roots.shape[1], len(self.counts)
        loadings, covariances = self._loadings(np.eye(size))
        form, products = np.zeros((2, size**2, size**2))
        for units in np.array_split(np.arange(count), 1 + count * size**2 // _NUMBERS):
            shared, counts = self._shared(loadings, units), self.counts[units]
            own = np.hstack([self._summing(each, units) @ covariances for each in loadings.T])
            alone = (shared @ shared.swapaxes(1, 2)).reshape(own.shape)
            form += ((own + alone).T * counts) @ (own - alone)
            products += (shared.reshape(own.shape).T * counts) @ shared.reshape(own.shape)
        blocks = products.reshape((size,) * 4)
        straight, crossed = (blocks.transpose(0, 2, *last) for last in ((1, 3), (3, 1)))
        return form + straight.reshape(size**2, -1) @ crossed.reshape(size**2, -1).T

    def _between_jointly(self, loadings: Array, units: Array) -> float:
        """What pairs of different units add to the total variance."""
        shared, counts = self._shared(loadings, units), self.counts[units]
        _, count, width = shared.shape
        alone = shared @ shared.swapaxes(1, 2)
        total = -counts @ ((alone**2).sum(axis=(1, 2)) + np.trace(alone, axis1=1, axis2=2) ** 2)
        for s in range(count):
            products = (shared[:, s].T * counts) @ shared.reshape(len(units), -1)
            products = products.reshape(width, count, width)
            total += np.sum(products * (products.transpose(2, 1, 0) + products))
        return max(float(total), 0.0)


def _largest(values: Array, most: float) -> Array:
    """The positions of at most so many of the largest values."""
    if len(values) <= most:
        return np.arange(len(values))
    return np.argpartition(-values, int(most))[: int(most)]
