"""Quasi-random draws of standard normal tastes, with weights. Everybody shares them.

Each draw comes with every change of its signs. The simulated likelihood is then even in each
standard deviation, and so smooth in the variance, also at zero. Among many tastes that leaves few
distinct draws, so the first `strong` ones, whose variances are far from zero, change sign together.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product

import numpy as np
from scipy import special

from cmlstats._types import Array

_WIDER = 1.4  # the draws' extra spread, shared among the tastes: some people's lie far in the tails
_RIDGE, _STEPS = 1e-6, 20  # of the search for the weights


def fewest_draws(order: int, strong: int = 1) -> int:
    """Enough to fit the fourth moments of so many tastes, on which their information rests."""
    size = 16 if order == 1 else 32 if order <= 4 else 64
    return 2 ** (order - strong + 1) * size * min(strong, 2) ** 2


@lru_cache(maxsize=16)
def normal_draws(order: int, count: int, seed: int, strong: int = 1) -> tuple[Array, Array]:
    """A column for each of `count` draws, which is a power of two; and their weights."""
    from scipy.stats import qmc  # which is slow to import

    signs = np.array(list(product((1.0, -1.0), repeat=order - strong + 1)))
    signs = signs[:, np.maximum(np.arange(order) - strong + 1, 0)]
    size, spread = count // len(signs), 1 + _WIDER / order
    points = qmc.Sobol(order, seed=np.random.default_rng([seed, count])).random(size)
    points = (np.floor(points * size) + 0.5) / size  # each taste alone gets the midpoint rule
    positive = np.r_[0, strong:order]
    points[:, positive] = (1 + points[:, positive]) / 2
    z = spread * special.ndtri(points)
    weights = _calibrated(z * z, (z * z).sum(axis=1) * (spread**-2 - 1) / 2)
    moments = (z.T * weights) @ z * (signs.T @ signs) / len(signs)
    z = z @ np.linalg.inv(np.linalg.cholesky(moments)).T
    draws = (z[:, None] * signs).reshape(count, order)
    return np.ascontiguousarray(draws.T), np.repeat(weights / len(signs), len(signs))


def mirrored(draws: Array, weights: Array, taste: int) -> tuple[Array, Array]:
    """Twice as many, with both signs of one taste."""
    images = draws * np.where(np.arange(len(draws)) == taste, -1.0, 1.0)[:, None]
    return np.hstack([draws, images]), np.tile(weights / 2, 2)


def _calibrated(squares: Array, log_weights: Array) -> Array:
    """The nearest weights, by entropy, that give the normal's second and fourth moments."""
    a, b = np.triu_indices(squares.shape[1])
    gaps = np.hstack([squares - 1, squares[:, a] * squares[:, b] - np.where(a == b, 3, 1)])
    tilt = np.zeros(gaps.shape[1])

    def height(tilt: Array) -> float:
        return float(special.logsumexp(log_weights + gaps @ tilt) + _RIDGE * tilt @ tilt / 2)

    for _ in range(_STEPS):
        weights = special.softmax(log_weights + gaps @ tilt)
        mean = weights @ gaps
        spread = (gaps.T * weights) @ gaps - np.outer(mean, mean) + _RIDGE * np.eye(len(tilt))
        step = np.linalg.solve(spread, mean + _RIDGE * tilt)
        tilt = min((tilt - share * step for share in (1.0, 0.3, 0.05)), key=height)
    return special.softmax(log_weights + gaps @ tilt)
