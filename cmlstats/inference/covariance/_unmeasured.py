"""The directions in which a sandwich cannot measure the variance of the estimates.

The scores sum to zero. So where only one row or one cluster bears on a direction, its score
vanishes, and the sandwich reports certainty. Under separation the scores vanish too.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._leverage import cluster_sums

SHARE = 0.01  # of a target's model-based variance, that may lie in such directions
_SUSPECT = 1e-6  # a variance of the score, against the information or the largest such variance
_VANISHED = 1e-10  # the same, from the rows' own scores, which lose fewer digits
_SEPARATED = 1e-2  # the same, where the likelihood has no maximum


def suspects(variance: Array, separated: bool) -> Array:
    """Orthonormal directions in which a score's variance, in units of information, is all but 0."""
    values, vectors = np.linalg.eigh(variance)
    least = _SEPARATED if separated else _SUSPECT * values.max(initial=1.0)
    return vectors[:, np.abs(values) < least]


def confirmed(
    directions: Array, scores: Callable[[], Array], codes: Array | None, separated: bool
) -> Array:
    """Those of the suspects in which the rows' scores vanish, outside one cluster at most.

    The others are there only because the clusters are fewer than the parameters.
    """
    if not directions.size:
        return directions
    rows = scores()
    along = rows @ directions
    values, vectors = np.linalg.eigh(along.T @ along)
    short = min(np.sum(rows.sum(axis=0) ** 2), _SUSPECT)  # of the maximum
    least = _VANISHED * max(np.einsum("ij,ij->", rows, rows) / rows.shape[1], 1e-4) + 2 * short
    vanished = values < (_SEPARATED if separated else least)
    found = [vectors[:, vanished]]
    if codes is not None and not vanished.all():
        axes = vectors[:, ~vanished] / np.sqrt(values[~vanished])
        along = along @ axes
        shares = cluster_sums(np.einsum("ij,ij->i", along, along), codes)
        for cluster in np.flatnonzero(shares > 1 - _SUSPECT):
            own = along[codes == cluster]
            if len(own) > own.shape[1]:
                own = np.linalg.cholesky(own.T @ own + _VANISHED * np.eye(own.shape[1])).T
            values, turn = np.linalg.eigh(own @ own.T)
            found.append(axes @ own.T @ turn[:, values > 1 - _SUSPECT])
    return directions @ np.hstack(found)


def orthonormal_span(directions: Array) -> Array:
    if not directions.size:
        return directions
    lengths = np.linalg.norm(directions, axis=0)
    axes, singular, _ = np.linalg.svd(directions / lengths, full_matrices=False)
    return axes[:, singular > 1e-4]
