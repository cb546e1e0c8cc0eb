"""A band that holds all the points of a curve at once.

Take the parameters that meet the constraints and whose statistic is at most c squared, where c is
the quantile of the largest |t| along the curve. The band is the range of the curve over them.
"""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.limits._nonlinear import LocalLimits
from cmlstats.inference.testing._chibar import root_of
from cmlstats.inference.testing._conditional import deviate, standard_draws, tail

_DRAWS = 20_000  # which give c to about half a percent
_AT_A_TIME = 2_000_000  # t statistics
_LEVEL = 1e-9  # of a standard error, a change along the curve that counts as none


def band(found: LocalLimits, alpha: float, seed: int) -> Array:
    """The lower and the upper edge, for targets that are a curve's points in their order."""
    values, errors = found.targets.values, found.errors
    edges = np.where(np.isnan(errors), np.nan, values)[:, None].repeat(2, axis=1)
    if not len(which := np.flatnonzero(errors > 0)):
        return edges
    critical, sides = _critical_values(found, which, alpha, seed), (-1.0, 1.0)
    shifts = np.concatenate([found.reach(which, critical, side) for side in sides])
    points = found.points(np.tile(which, 2), shifts)
    # Each extreme point of the linearised curve gives the real curve there and at its neighbours.
    near = np.clip(np.arange(len(which)) + [[-1], [0], [1]], 0, len(which) - 1)
    asked = which[np.tile(near, 2)].ravel()
    real = found.values_at(asked, np.tile(points, (3, 1))).reshape(3, 2, -1)
    for column, side in enumerate(sides):
        before, own, after = side * real[:, column]
        rounding, edge = _LEVEL * errors[which], np.maximum(own, side * values[which])
        edge = _carried(edge, own, after, rounding)
        edge = _carried(*(each[::-1] for each in (edge, own, before, rounding)))[::-1]
        edges[which, column] = side * edge
    edges[which] = found.rounded(which, edges[which])
    return edges


def _critical_values(found: LocalLimits, which: Array, alpha: float, seed: int) -> Array:
    """Points with fewer degrees of freedom get the value that has the same tail."""
    df = np.broadcast_to(found.df_of(which), which.shape)
    gradients = found.targets.gradients[which] / found.errors[which, None]
    root = gradients @ root_of(found.model.covariance.matrix)
    if root.shape[1] > len(which):
        root = root_of(root @ root.T)
    draws = standard_draws(_DRAWS, root.shape[1], df.max(), np.random.default_rng(seed))
    parts = np.array_split(draws, 1 + _DRAWS * len(which) // _AT_A_TIME)
    largest = np.concatenate([np.abs(root @ part.T).max(axis=0) for part in parts])
    chance = min(tail(np.quantile(largest, 1 - alpha), df.max()), alpha / 2)
    return deviate(np.full(len(which), chance), df)


def _carried(edge: Array, own: Array, following: Array, rounding: Array) -> Array:
    """An edge cannot fall where its own curve does not, so a monotone curve has monotone edges."""
    edge, rises = edge.copy(), following - own
    for k in range(len(edge) - 1):
        if abs(rises[k]) > rounding[k]:
            edge[k + 1] = max(edge[k + 1], following[k])
        if rises[k] >= -rounding[k]:
            edge[k + 1] = max(edge[k + 1], edge[k])
    return edge
