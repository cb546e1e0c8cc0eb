"""The chi-bar-square distribution and its weights.

The exact weights come from the orthant probabilities of every subset at once. For a subset S,
P_M(S) is the positive-orthant probability of N(0, inv(M_SS)). Along M(t) = I + t (M - I),
Plackett's identity gives dP(S)/dt from the subsets two smaller, so the probabilities are integrated
size by size on Chebyshev nodes.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy import optimize, special

from cmlstats._errors import InputError, ShapeError, choose, describe
from cmlstats._limits import MOST_EXACT_INEQUALITIES, MOST_REPLICATES, check_count, check_product
from cmlstats._types import Array, Seed
from cmlstats.problem._linalg import diagonal_scale, row_norms
from cmlstats.problem._parameters import as_finite

_NODE_COUNTS = (32, 48, 72, 128, 256)
_CELLS = 100_000  # subsets x pairs x nodes at a time, to stay in the cache

MOST_EXACT = 15
DRAWS = 100_000
_WORK = 1e8  # draws times a cone's entries; a test of a large cone takes fewer draws
_BATCH = 2000
_MOST_PRUNED = 300  # rows; with more, looking for redundant ones costs more than it saves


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


class Weights(NamedTuple):
    """Weights for 0 to rank(V) degrees of freedom. `draws` is 0 if they are exact."""

    values: Array
    draws: int = 0

    @property
    def std_errors(self) -> Array:
        return np.sqrt(self.values * (1 - self.values) / (self.draws or np.inf))


def root_of(cov: Array) -> Array:
    """L with L L' = cov and as many columns as its rank."""
    scale = diagonal_scale(cov)
    values, vectors = np.linalg.eigh(cov * scale * scale[:, None])
    kept = values > 1e-12 * values.max(initial=0.0)
    root = vectors[:, kept] * np.sqrt(values[kept]) / scale[:, None]
    return root * (cov.diagonal() > 0)[:, None]


def cone_weights(
    root: Array, method: str = "auto", draws: int | None = None, rng: Any = 0
) -> Weights:
    """Weights of the cone `root @ z >= 0`, for standard normal z."""
    root = _without_redundant_rows(root)
    count, rank = root.shape
    if not count:
        return Weights(np.eye(rank + 1)[-1])
    if method != "simulate" and count == rank and (count <= MOST_EXACT or method == "exact"):
        weights, error = exact_weights(root @ root.T)
        if error < 1e-5:
            return Weights(weights)
    if method == "exact":
        raise InputError("cov is singular or nearly so: its weights can only be simulated.")
    draws = draws or int(np.clip(_WORK / root.size, DRAWS / 5, DRAWS))
    generator, polar = np.random.default_rng(rng), False
    if count == rank and np.linalg.cond(root) < 1e6:
        # The polar cone has the same weights in reverse, and is faster if fewer of its rows bind.
        polar = _rows_binding(root, 20, np.random.default_rng(0)).mean() > rank / 2
    binding = _rows_binding(np.linalg.inv(root).T if polar else root, draws, generator)
    faces = binding if polar else np.maximum(rank - binding, 0)
    return Weights(np.bincount(faces, minlength=rank + 1) / draws, draws)


def _rows_binding(root: Array, draws: int, generator: np.random.Generator) -> Array:
    """How many rows hold back the projection of each draw: those with a positive multiplier."""
    transposed, limit = np.ascontiguousarray((root / row_norms(root)[:, None]).T), 30 * len(root)
    counts = []
    for first in range(0, draws, _BATCH):
        points = generator.standard_normal((min(_BATCH, draws - first), root.shape[1]))
        held = np.array([optimize.nnls(transposed, point, maxiter=limit)[0] for point in points])
        counts.append(np.count_nonzero(held > 1e-10, axis=1))
    return np.concatenate(counts)


def tails(degrees: Any, statistic: Any, df: float) -> Array:
    """The chance that chi-square, or with finite `df` its degrees times F, exceeds a statistic."""
    if np.isinf(df):
        return special.chdtrc(degrees, statistic)
    return special.fdtrc(degrees, df, statistic / degrees)


def _without_redundant_rows(root: Array) -> Array:
    """Unit rows, less those that the others imply, as a repeated constraint is."""
    root = root[root.any(axis=1)]
    root = root / row_norms(root)[:, None]
    for row in range(len(root) - 1, -1, -1) if len(root) <= _MOST_PRUNED else ():
        if len(root) > max(root.shape[1], 1):
            others = np.delete(root, row, axis=0)
            root = others if optimize.nnls(others.T, root[row])[1] < 1e-7 else root
    return root


def chibar_weights(
    cov: ArrayLike,
    *,
    method: str = "auto",
    draws: int = DRAWS,
    rng: Seed = 0,
    return_std_err: bool = False,
) -> Any:
    """Weights of the chi-bar-square distribution for the cone X >= 0, with X ~ N(0, cov).

    Weight k is the chance that the projection of X on the cone, in the metric of the
    inverse covariance, lies on a face of k dimensions.

    Parameters
    ----------
    cov : array_like
        The covariance of the q constrained quantities. It may be singular.
    method : {"auto", "exact", "simulate"}
        ``"auto"`` is exact up to 15 inequalities, and simulates beyond that and for cones
        with more faces than dimensions. Exact time and memory double with each inequality.
    draws : int
        The size of a simulation.
    rng : int or numpy.random.Generator
        Its seed.
    return_std_err : bool
        Also return the simulation's standard errors, which are zero for exact weights.

    Returns
    -------
    ndarray
        q + 1 weights, indexed by degrees of freedom.

    Examples
    --------
    >>> import numpy as np
    >>> import cmlstats as cml
    >>> cml.chibar_weights(np.eye(2))
    array([0.25, 0.5 , 0.25])
    """
    matrix = np.atleast_2d(as_finite(cov, "cov"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ShapeError(describe("cov", "must be a square matrix", matrix.shape))
    scale = diagonal_scale(matrix)
    scaled = matrix * scale * scale[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-6 or np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise InputError(describe("cov", "must be symmetric and positive semi-definite", cov))
    method = choose("method", method, ("auto", "exact", "simulate"))
    if method == "exact" and len(matrix) > MOST_EXACT_INEQUALITIES:
        rule = f"takes at most {MOST_EXACT_INEQUALITIES} inequalities"
        raise InputError(describe("method='exact'", rule, len(matrix)))
    draws = check_count("draws", draws, 1, MOST_REPLICATES)
    found = cone_weights(root_of((matrix + matrix.T) / 2), method, draws, rng)
    padding = (0, len(matrix) + 1 - len(found.values))
    weights = np.pad(found.values, padding)
    return (weights, np.pad(found.std_errors, padding)) if return_std_err else weights


class ChiBarSquared:
    """A mixture of chi-squared distributions, with a point mass at zero for 0 degrees.

    Parameters
    ----------
    weights : array_like
        By degrees of freedom from 0, as :func:`chibar_weights` gives them.
    df : float, optional
        The degrees of freedom of an estimated variance. It makes this the F-bar distribution,
        whose part with k degrees is k times F(k, `df`).

    Examples
    --------
    >>> import cmlstats as cml
    >>> one_sided = cml.ChiBarSquared([0.5, 0.5])
    >>> round(float(one_sided.ppf(0.95)), 4), round(float(one_sided.sf(2.7055)), 4)
    (2.7055, 0.05)
    """

    df = np.inf

    def __init__(self, weights: ArrayLike, df: float = np.inf) -> None:
        if isinstance(df, str) or not df > 0:
            raise InputError(describe("df", "must be positive", df))
        self.df = float(df)
        values = as_finite(weights, "weights")
        if values.ndim != 1 or (values < 0).any() or abs(values.sum() - 1) > 1e-6:
            raise InputError(describe("weights", "must be non-negative and sum to 1", weights))
        self.weights: Array = values / values.sum()
        self._degrees = np.arange(1, len(values))

    def sf(self, x: ArrayLike) -> Any:
        """P(T >= x), the p-value. It counts the mass at zero, so it is 1 there."""
        at = np.asarray(x, dtype=float)
        above = tails(self._degrees, np.maximum(at, 0.0)[..., None], self.df) @ self.weights[1:]
        return np.where(at <= 0, 1.0, above)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """P(T <= x)."""
        at = np.asarray(x, dtype=float)
        degrees, positive = self._degrees, np.maximum(at, 0.0)[..., None]
        if np.isinf(self.df):
            below = special.chdtr(degrees, positive)
        else:
            below = special.fdtr(degrees, self.df, positive / degrees)
        return np.where(at < 0, 0.0, self.weights[0] + below @ self.weights[1:])[()]

    def ppf(self, q: ArrayLike) -> Any:
        """The least x with `cdf(x) >= q`."""

        def quantile(level: float) -> float:
            if not 0 <= level <= 1:
                return np.nan
            if level <= self.weights[0]:
                return 0.0
            if level == 1:
                return np.inf
            top = special.chdtri(len(self.weights), 1 - level) + 1
            while self.sf(top) > 1 - level:
                top *= 2
            if level < 0.5:
                return optimize.brentq(lambda x: self.cdf(x) - level, 0.0, top, xtol=1e-300)
            return optimize.brentq(lambda x: self.sf(x) - (1 - level), 0.0, top, xtol=1e-14)

        return np.vectorize(quantile, otypes=[float])(q)[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Any:
        """Random draws; `rng` is a seed or a Generator."""
        if size is not None:
            check_product(
                "size", *(check_count("size", side, 0) for side in np.ravel(size).tolist())
            )
        generator = np.random.default_rng(rng)
        drawn = generator.gamma(generator.choice(len(self.weights), size, p=self.weights) / 2, 2.0)
        return drawn if np.isinf(self.df) else drawn * self.df / generator.chisquare(self.df, size)

    def mean(self) -> float:
        """The expected value."""
        mean = float(self._degrees @ self.weights[1:])
        return mean / (1 - 2 / self.df) if self.df > 2 else np.inf if mean else 0.0

    def __repr__(self) -> str:
        df = "" if np.isinf(self.df) else f", df={self.df:g}"
        return f"ChiBarSquared({self.weights.round(6).tolist()}{df})"
