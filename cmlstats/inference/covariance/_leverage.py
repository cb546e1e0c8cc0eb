"""Scores corrected for leverage, and the degrees of freedom of their sandwich.

A unit is a row or a cluster. In coordinates in which the information is the identity, let A be a
unit's part of it. Multiplying the unit's residuals by (I - H)^-p is then multiplying its score by
(I - A)^-p, and A has no more rows than there are parameters.

The degrees of freedom come from the first two moments of a target's variance estimate (after
Satterthwaite). That estimate is the sum of the squares of the units' contributions. We take
them to be jointly normal, with the information as the scores' variance. If W is their covariance,
the estimate has the mean tr W and the variance 2 tr W^2. Off its diagonal W has low rank, so it is
never formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS, diagonal_scale
from cmlstats.problem._row_information import RowInformation

_MOMENT_NUMBERS = 2_000_000  # in a temporary array
# Multiplications for the covariances between units, for one target and for a joint test. The
# units that are left out contribute least, and move the degrees of freedom by about their leverage.
_WORK, _JOINT_WORK = 4e7, 1e10
_MOST_EXPANDED = 40  # parameters, up to which tr W^2 is worth writing out as a polynomial
_CANCELLING = 1e3  # an inflation of a unit's variance, beyond which that polynomial loses digits

_NUMBERS = 200_000  # in a temporary array, so that it stays in the cache
_FEWEST_ROWS = 2048  # at a time, however many parameters there are
# Beyond both of these, the degrees of freedom come from a sample of the units of low leverage.
_COMPONENTS, _UNITS_A_PARAMETER = 24_000, 200
_PRECISION = 1e-8  # of the series for (I - A)^-p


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
        step = max(_MOMENT_NUMBERS // max(size**2 if expand else len(self.roots), 1), 1)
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
        for units in np.array_split(np.arange(count), 1 + count * size**2 // _MOMENT_NUMBERS):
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


class Adjusted(NamedTuple):
    """The corrected variance of the score, and what its degrees of freedom need."""

    score_variance: Array
    basis: Array  # columns: moves that keep the equalities, orthonormal in the information
    unmeasured: Array  # in those coordinates: the moves that only one unit bears on
    moments: Satterthwaite


class Units:
    """The rows' information, within clusters or row by row.

    A row of frequency f is f units, unless it is in a cluster. A sampling weight multiplies a
    row's information.
    """

    def __init__(
        self,
        rows: RowInformation,
        size: int,
        codes: Array | None,
        frequencies: Array | None,
        weights: Array | None,
    ) -> None:
        self.size, self.codes = size, codes
        self.mean_weight = 1.0 if weights is None else weights.mean()
        self.rows, self.n_rows = rows.weighted(weights), len(rows.designs[0])
        self._repeats = frequencies
        if codes is None:
            self.counts = np.ones(self.n_rows) if frequencies is None else frequencies
            self.sizes = np.ones(self.n_rows, dtype=int)
        else:
            self.rows, self._repeats = self.rows.weighted(frequencies), None
            self.sizes = np.bincount(codes)
            self.counts = np.ones(len(self.sizes))

    def _blocks(self) -> Iterator[tuple[slice, RowInformation]]:
        step = max(_NUMBERS // self.size, _FEWEST_ROWS)
        for first in range(0, self.n_rows, step):
            yield (block := slice(first, first + step)), self.rows.take(block)

    def total(self) -> Array:
        """The information of all the rows."""
        found = np.zeros((self.size,) * 2)
        for block, rows in self._blocks():
            repeats = None if self._repeats is None else self._repeats[block]
            found += rows.weighted(repeats).total(self.size)
        return found

    def leverages(self, bread: Array) -> Array:
        found = np.concatenate([rows.traces(bread) for _, rows in self._blocks()])
        return found if self.codes is None else np.bincount(self.codes, found)

    def times(self, moves: Array) -> Array:
        """Each unit's information times its own row of `moves`."""
        slopes = [
            rows.slopes(
                moves[block] if self.codes is None else moves.take(self.codes[block], axis=0)
            )
            for block, rows in self._blocks()
        ]
        return self.rows.gradients(np.hstack(slopes), self.size, self.codes)

    def spectra(self, units: Array, basis: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of units, each with orthogonal rows X such that A = X'X."""
        members, firsts = units, np.arange(len(units))
        if self.codes is not None:
            places = np.full(len(self.sizes), -1)
            places[units] = firsts
            members = np.flatnonzero((places >= 0)[self.codes])
            keys = places[self.codes[members]].astype(np.min_scalar_type(len(units)))
            members = members[np.argsort(keys, kind="stable")]
            firsts = np.cumsum(self.sizes[units]) - self.sizes[units]
        sizes = self.sizes[units]
        step = max(_NUMBERS // (self.size * len(self.rows.designs)), _FEWEST_ROWS)
        classes = np.ceil(3 * np.log2(sizes))  # units of like size are padded to the same
        for each in np.unique(classes):
            alike = np.flatnonzero(classes == each)
            count = max(step // sizes[alike].max(), 1)
            for batch in np.split(alike, range(count, len(alike), count)):
                offsets = np.arange(sizes[batch].max())
                present = offsets < sizes[batch, None]
                rows = members[firsts[batch, None] + offsets * present]
                yield units[batch], self._spectrum(rows, present, basis, step)

    def _roots(self, rows: Array, present: Array, basis: Array) -> Array:
        """Roots of the information, by unit."""
        roots = self.rows.take(rows.ravel()).weighted(1.0 * present.ravel()).roots(basis)
        count, size, _ = roots.shape
        roots = roots.reshape(count, size, *rows.shape).transpose(2, 1, 0, 3)
        return roots.reshape(len(rows), size, -1).swapaxes(1, 2)

    def _spectrum(self, rows: Array, present: Array, basis: Array, step: int) -> Array:
        size = basis.shape[1]
        if rows.shape[1] * len(self.rows.designs) < size:
            roots = self._roots(rows, present, basis)
            return _nonzero_eigen(roots @ roots.swapaxes(1, 2))[1].swapaxes(1, 2) @ roots
        information = np.zeros((len(rows), size, size))
        for first in range(0, rows.shape[1], step):
            part = slice(first, first + step)
            roots = self._roots(rows[:, part], present[:, part], basis)
            information += roots.swapaxes(1, 2) @ roots
        values, vectors = _nonzero_eigen(information)
        return (vectors * np.sqrt(values)[:, None]).swapaxes(1, 2)


def adjusted(units: Units, scores: Array, tangent: Array, power: float) -> Adjusted:
    """Correct the units' weighted `scores`, with leverages among the moves in `tangent`.

    The power is 1/2 for HC2 and CR2, and 1 for HC3. A component of leverage one is left out.
    """
    basis, rounding = _orthonormal(tangent, units.total())
    bread, gradient = basis @ basis.T, units.counts @ scores
    if gradient @ bread @ gradient > _PRECISION**2 * units.mean_weight:  # an inequality binds
        scores = scores - units.times(np.broadcast_to(bread @ gradient, scores.shape))
    leverages = units.leverages(bread)
    counts = _sampled_counts(units, leverages, basis.shape[1])
    moves = _by_series(units, scores, bread, power, leverages[counts == 0].max(initial=0.0))
    nothing, unmeasured = np.zeros(0), [np.zeros((0, basis.shape[1]))]
    parts = [[unmeasured[0], nothing, nothing, nothing.astype(int), nothing]]
    for batch, roots in units.spectra(np.flatnonzero(counts), basis):
        values = np.einsum("gij,gij->gi", roots, roots)
        whole = values > 1 - rounding
        excess = np.where(whole, -1.0, np.expm1(-power * np.log1p(-np.where(whole, 0.0, values))))
        components = np.einsum("gij,gj->gi", roots, scores[batch] @ basis)
        components *= excess / np.where(values > 0, values, 1.0) ** 2
        moves[batch] = np.einsum("gi,gij->gj", components, roots) @ basis.T
        unmeasured.append(roots[whole])
        used = (values > 0) & ~whole
        arrays = roots, 1 + excess, values
        parts.append([*(each[used] for each in arrays), used.sum(axis=1), counts[batch]])
    scores = scores + units.times(moves)
    scores *= np.sqrt(units.counts)[:, None]
    moments = Satterthwaite(*map(np.concatenate, zip(*parts, strict=True)))
    return Adjusted(scores.T @ scores, basis, np.vstack(unmeasured).T, moments)


def _orthonormal(tangent: Array, information: Array) -> tuple[Array, float]:
    """A basis of the moves that have information, and the rounding error of a leverage."""
    reduced = tangent.T @ information @ tangent
    if not np.isfinite(reduced).all():  # as in a perfect fit
        return tangent[:, :0], 0.0
    scale = diagonal_scale(reduced)
    values, vectors = np.linalg.eigh(reduced * scale * scale[:, None])
    sound = values > 1e-14 * len(values) * values.max(initial=0.0)
    condition = values.max(initial=0.0) / values[sound].min(initial=1.0)
    basis = (tangent * scale) @ vectors[:, sound] / np.sqrt(values[sound])
    return basis, float(np.clip(30 * EPS * condition, 1e-10, 1e-2))


def _nonzero_eigen(matrices: Array) -> tuple[Array, Array]:
    """Values and vectors, both zero for the null space, as many as the highest rank needs."""
    values, vectors = np.linalg.eigh(matrices)
    nonzero = values > np.maximum(1e-13 * values[:, -1:], 1e-30)
    wanted = nonzero.any(axis=0)
    return (values * nonzero)[:, wanted], (vectors * nonzero[:, None])[:, :, wanted]


def _sampled_counts(units: Units, leverages: Array, size: int) -> Array:
    """How many units each stands for in the degrees of freedom; 0 if it is left out.

    Units are kept in proportion to their leverage, so none above 1/200 is left out. A target that
    rests on the others has hundreds of degrees of freedom, whose exact number matters little.
    """
    counts = units.counts * (leverages > 0)
    components = max(min(size, units.sizes.mean() * len(units.rows.designs)), 1)
    wanted = max(_COMPONENTS / components, _UNITS_A_PARAMETER * size)
    if np.count_nonzero(counts) <= wanted:
        return counts
    chances = np.minimum(np.maximum(counts, 1) * leverages * wanted / size, 1.0)
    kept = np.random.default_rng(0).random(len(counts)) < chances
    return counts / np.where(kept, chances, np.inf)


def _by_series(units: Units, scores: Array, bread: Array, power: float, most: float) -> Array:
    """Moves m with s + A m = (I - A)^-power s, right for the units of leverage up to `most`."""
    term = scores @ (power * bread)
    moves, order = term, 2
    while most**order > _PRECISION:
        term = units.times(term) @ (bread * (power + order - 1) / order)
        moves, order = moves + term, order + 1
    return moves
