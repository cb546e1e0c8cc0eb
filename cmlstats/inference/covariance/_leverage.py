"""Scores corrected for leverage (Bell and McCaffrey, 2002; Pustejovsky and Tipton, 2018).

A unit is a row or a cluster. In coordinates in which the information is the identity, let A be a
unit's part of it. Multiplying the unit's residuals by (I - H)^-p is then multiplying its score by
(I - A)^-p, and A has no more rows than there are parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._satterthwaite import Satterthwaite
from cmlstats.problem._linalg import EPS, diagonal_scale
from cmlstats.problem._row_information import RowInformation

_NUMBERS = 200_000  # in a temporary array, so that it stays in the cache
_FEWEST_ROWS = 2048  # at a time, however many parameters there are
# Beyond both of these, the degrees of freedom come from a sample of the units of low leverage.
_COMPONENTS, _UNITS_A_PARAMETER = 24_000, 200
_PRECISION = 1e-8  # of the series for (I - A)^-p


class Adjusted(NamedTuple):
    """The corrected variance of the score, and what its degrees of freedom need."""

    score_variance: Array
    basis: Array  # columns: moves that keep the equalities, orthonormal in the information
    unmeasured: Array  # in those coordinates: the moves that only one unit bears on
    moments: Satterthwaite


class Units:
    """The rows' information, within clusters or row by row.

    A row of frequency f is f units, unless it is in a cluster. Sampling weights are taken to say
    nothing about a row's variance.
    """

    def __init__(
        self,
        rows: RowInformation,
        size: int,
        codes: Array | None,
        frequencies: Array | None,
        weights: Array | None,
    ) -> None:
        self.size, self.codes, self.weights = size, codes, weights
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

    def total(self, weights: Array | None = None) -> Array:
        """The information of all the rows, each times a further weight."""
        found = np.zeros((self.size,) * 2)
        for block, rows in self._blocks():
            for each in (self._repeats, weights):
                rows = rows if each is None else rows.weighted(each[block])
            found += rows.total(self.size)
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

    def spectra(self, units: Array, basis: Array) -> Iterator[tuple[Array, Array, Array | None]]:
        """Batches of units, with orthogonal rows X such that A = X'X, and a matrix S such that
        the variance of the score is X'SX. S is None for the identity."""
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
                yield units[batch], *self._spectrum(rows, present, basis, step)

    def _roots(self, rows: Array, present: Array, basis: Array) -> tuple[Array, Array | None]:
        """Roots of the information by unit, and the sampling weight of each of their rows."""
        roots = self.rows.take(rows.ravel()).weighted(1.0 * present.ravel()).roots(basis)
        count, size, _ = roots.shape
        roots = roots.reshape(count, size, *rows.shape).transpose(2, 1, 0, 3)
        roots = roots.reshape(len(rows), size, -1).swapaxes(1, 2)
        return roots, None if self.weights is None else np.tile(self.weights[rows], count)

    def _spectrum(
        self, rows: Array, present: Array, basis: Array, step: int
    ) -> tuple[Array, Array | None]:
        size = basis.shape[1]
        if rows.shape[1] * len(self.rows.designs) < size:
            roots, weights = self._roots(rows, present, basis)
            values, vectors = _nonzero_eigen(roots @ roots.swapaxes(1, 2))
            turn = vectors.swapaxes(1, 2)
            return turn @ roots, None if weights is None else (turn * weights[:, None]) @ vectors
        information, variance = np.zeros((2, len(rows), size, size))
        for first in range(0, rows.shape[1], step):
            part = slice(first, first + step)
            roots, weights = self._roots(rows[:, part], present[:, part], basis)
            information += roots.swapaxes(1, 2) @ roots
            if weights is not None:
                variance += (roots.swapaxes(1, 2) * weights[:, None]) @ roots
        values, vectors = _nonzero_eigen(information)
        lengths = np.sqrt(values)[:, None]
        roots = (vectors * lengths).swapaxes(1, 2)
        if self.weights is None:
            return roots, None
        inverse = vectors / np.where(lengths > 0, lengths, np.inf)
        return roots, inverse.swapaxes(1, 2) @ variance @ inverse


def adjusted(units: Units, scores: Array, tangent: Array, power: float) -> Adjusted:
    """Correct the units' weighted `scores`, with leverages among the moves in `tangent`.

    The power is 1/2 for HC2 and CR2, and 1 for HC3. A component of leverage one is left out.
    """
    basis, rounding = _orthonormal(tangent, units.total())
    bread, gradient = basis @ basis.T, units.counts @ scores
    unit = 1.0 if units.weights is None else units.weights.mean()
    if gradient @ bread @ gradient > _PRECISION**2 * unit:  # as where an inequality binds
        scores = scores - units.times(np.broadcast_to(bread @ gradient, scores.shape))
    leverages = units.leverages(bread)
    counts = _sampled_counts(units, leverages, basis.shape[1])
    moves = _by_series(units, scores, bread, power, leverages[counts == 0].max(initial=0.0))
    variance = None if units.weights is None else basis.T @ units.total(units.weights) @ basis
    parts, unmeasured, inflation = [], [np.zeros((0, basis.shape[1]))], 1.0
    for batch, roots, working in units.spectra(np.flatnonzero(counts), basis):
        values = np.einsum("gij,gij->gi", roots, roots)
        whole = values > 1 - rounding
        excess = np.where(whole, -1.0, np.expm1(-power * np.log1p(-np.where(whole, 0.0, values))))
        pulls = np.einsum("gij,gj->gi", roots, scores[batch] @ basis)
        pulls *= excess / np.where(values > 0, values, 1.0) ** 2
        moves[batch] = np.einsum("gi,gij->gj", pulls, roots) @ basis.T
        unmeasured.append(roots[whole])
        inflation = max(inflation, (1 + excess.max(initial=0.0)) ** 2)
        used = (values > 0) & ~whole
        arrays = _components(roots, 1 + excess, values, working, variance)
        parts.append([*(each[used] for each in arrays), used.sum(axis=1), counts[batch]])
    scores = scores + units.times(moves)
    scores *= np.sqrt(units.counts)[:, None]
    moments = _moments(parts, basis.shape[1], inflation)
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


def _components(
    roots: Array, factors: Array, values: Array, working: Array | None, variance: Array | None
) -> list[Array]:
    """The arrays of `Satterthwaite`, by unit. `variance` is that of the total score."""
    loadings = roots * factors[:, :, None]
    if working is None or variance is None:
        return [loadings, loadings * (1 - values)[:, :, None], roots]
    other = working @ roots - roots @ variance / 2
    shared = roots @ other.swapaxes(1, 2)
    covariances = (working - shared - shared.swapaxes(1, 2)) @ loadings
    return [loadings, covariances, np.concatenate([roots, other], axis=2)]


def _moments(parts: list[list[Array]], size: int, inflation: float) -> Satterthwaite:
    parts = parts or [[*np.zeros((3, 0, size)), np.zeros(0, dtype=int), np.zeros(0)]]
    loadings, covariances, left, sizes, counts = map(np.concatenate, zip(*parts, strict=True))
    right = left if left.shape[1] == size else np.roll(left, size, axis=1)
    starts = np.append(0, np.cumsum(sizes))
    return Satterthwaite(loadings, covariances, left, right, starts, counts, inflation)
