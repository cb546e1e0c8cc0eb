"""Exact chi-bar-square weights, from the orthant probabilities of every subset at once.

For a subset S, P_M(S) is the positive-orthant probability of N(0, inv(M_SS)). Along
M(t) = I + t (M - I), Plackett's identity gives dP(S)/dt from the subsets two smaller, so
the probabilities are integrated size by size on Chebyshev nodes.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from cmlstats._types import Array
from cmlstats.problem._linalg import diagonal_scale

_NODE_COUNTS = (32, 48, 72, 128, 256)
_CELLS = 100_000  # subsets x pairs x nodes at a time, to stay in the cache


@cache
def _quadrature(count: int) -> tuple[Array, Array]:
    """Nodes in (0, 1), and the matrix that integrates from 0 to each node and, last, to 1."""
    nodes = chebyshev.chebpts1(count)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), lbnd=-1)
    return (nodes + 1) / 2, (chebyshev.chebvander(np.append(nodes, 1.0), count) @ series).T / 2


def _orthant_probabilities(matrix: Array, count: int) -> Array:
    """P_M(S) for every subset, indexed by its bit mask."""
    size, scale = len(matrix), diagonal_scale(matrix)
    matrix = matrix * scale * scale[:, None]
    nodes, integrate = _quadrature(count)
    # The integrand steepens towards t = 1, the more so the smaller the least eigenvalue.
    least = min(float(np.linalg.eigvalsh(matrix)[0]), 0.5)
    rest = (least**nodes - least) / (1 - least)  # 1 - t, without cancellation
    speed = -np.log(least) * least**nodes / (1 - least) / (2 * np.pi)
    masks = np.arange(2**size)
    bits = (masks[:, None] >> np.arange(size)) & 1
    sizes = bits.sum(axis=1)
    probabilities = np.repeat(0.5 ** sizes[:, None], count + 1, axis=1)
    for level in range(2, size + 1):
        i, j = np.triu_indices(level, 1)
        subsets = masks[sizes == level]
        for chunk in np.array_split(subsets, 1 + len(subsets) * len(i) * count // _CELLS):
            members = np.nonzero(bits[chunk])[1].reshape(len(chunk), level)
            values, vectors = np.linalg.eigh(matrix[members[:, :, None], members[:, None, :]])
            inverse = 1 / (rest + (1 - rest) * values[:, :, None])
            inverse_rate = (1 - values[:, :, None]) * inverse**2
            squares, products = vectors**2, vectors[:, i] * vectors[:, j]
            variance, covariance = squares @ inverse, products @ inverse
            growth = squares @ inverse_rate / (2 * variance)
            rate = products @ inverse_rate - covariance * (growth[:, i] + growth[:, j])
            rate /= np.sqrt(np.maximum(variance[:, i] * variance[:, j] - covariance**2, 1e-300))
            smaller = chunk[:, None] - (1 << members[:, i]) - (1 << members[:, j])
            slope = np.einsum("spn,spn->sn", rate, probabilities[smaller, :count])
            probabilities[chunk] += (slope * speed) @ integrate
    return probabilities[:, -1]


def exact_weights(cov: Array) -> tuple[Array, float]:
    """Weights for a positive definite covariance, and a measure of their error.

    Even and odd weights each sum to one half; nodes are added until they do.
    """
    scale = diagonal_scale(cov)
    correlation = cov * scale * scale[:, None]
    precision = np.linalg.inv(correlation)
    sizes = ((np.arange(2 ** len(cov))[:, None] >> np.arange(len(cov))) & 1).sum(axis=1)
    found = []
    for count in _NODE_COUNTS:
        inside = _orthant_probabilities((precision + precision.T) / 2, count)
        weights = np.bincount(sizes, inside * _orthant_probabilities(correlation, count)[::-1])
        found.append((max(abs(weights[::2].sum() - 0.5), abs(weights[1::2].sum() - 0.5)), weights))
        if found[-1][0] < 1e-10 or (len(found) > 1 and 1e-7 > found[-1][0] > found[-2][0] / 4):
            break
    error, weights = min(found, key=lambda pair: pair[0])
    weights = np.maximum(weights, 0.0)
    return weights / weights.sum(), float(error)
