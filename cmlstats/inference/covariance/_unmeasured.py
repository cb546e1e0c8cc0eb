"""The directions in which a sandwich cannot measure the variance of the estimates.

The scores sum to zero. So where only one row or one cluster bears on a direction, its score
vanishes, and the sandwich leaves out variance that is really there. So it does under separation.
Scores also vanish where many rows are fitted exactly, or the clusters are fewer than the
parameters. That spoils only the targets to which it leaves no variance at all.

Everything here is in coordinates in which the model's own covariance is the identity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._row_information import cluster_sums

SHARE = 0.01  # of a target's model-based variance, that may lie in directions that are missed
WHOLE = 1 - 1e-6  # a share that is one but for rounding
_SUSPECT = 1e-6  # a variance of the score, against the information or the largest such variance
_VANISHED = 1e-10  # the same, from the rows' own scores, which lose fewer digits
_SEPARATED = 1e-2  # the same, where the likelihood has no maximum
_STEP = 0.1  # standard errors away from the estimates, where scores no longer vanish


class UnmeasuredMoves(NamedTuple):
    """Orthonormal columns."""

    missed: Array  # one unit alone bears on these, or the likelihood has no maximum along them
    empty: Array  # the total score has no variance in these, for whatever reason


def suspects(variance: Array, least: float | None = None) -> Array:
    """Orthonormal directions in which a score's variance is all but 0."""
    values, vectors = np.linalg.eigh(variance)
    return vectors[:, np.abs(values) < (least or _SUSPECT * values.max(initial=1.0))]


def may_have_gaps(variance: Array, gradient: Array) -> bool:
    """Against a binding inequality, the score of a single unit need not vanish."""
    return bool(suspects(variance).size or gradient @ gradient > _SUSPECT)


def gaps_in_rows(
    scores_at: Callable[[Array], Array],
    size: int,
    ways: Sequence[Array | None],
    frequencies: Array | None,
    separated: bool,
) -> UnmeasuredMoves:
    """From the rows' scores after a move, and their codes in each way of clustering."""
    rows = scores_at(np.zeros(size))
    counts = np.ones(len(rows)) if frequencies is None else frequencies
    variance = (rows.T * counts) @ rows
    typical = max(variance.trace() / size, 1e-4)
    sums = [cluster_sums(rows, codes, counts) for codes in ways if codes is not None]
    short = min(np.sum((counts @ rows) ** 2), _SUSPECT * typical)  # of the maximum
    total = np.sum([each.T @ each for each in sums], axis=0) if sums else variance
    empty = suspects(total, _VANISHED * typical + 2 * short)
    missed = [suspects(variance, _SEPARATED)] if separated else []
    if not separated and (silent := suspects(variance, _SUSPECT * typical)).size:
        moved = scores_at(_STEP * np.sqrt(typical) * _mixture(silent))
        rows = np.where(np.isfinite(moved), moved, rows)
    missed += _of_single_units(rows, ways, counts, typical)
    return UnmeasuredMoves(_orthonormal_span(np.hstack(missed)), empty)


def gaps_in_few_clusters(
    variance: Array, clusters_at: Callable[[Array], list[Array]]
) -> UnmeasuredMoves:
    """From rows with the products of each cluster's scores, where their sums tell too little."""
    empty = suspects(variance)
    clusters = clusters_at(_STEP * _mixture(empty))
    codes = np.repeat(np.arange(len(clusters)), [len(rows) for rows in clusters])
    (missed,) = _of_single_units(np.vstack(clusters), [codes], np.ones(len(codes)), 1.0)
    return UnmeasuredMoves(_orthonormal_span(missed), empty)


def gaps_in_sums(
    variance: Array, variance_at: Callable[[Array], Array], n_clusters: int | None, separated: bool
) -> UnmeasuredMoves:
    """From the variance of the total score alone, and the same after a move."""
    empty = suspects(variance, _SEPARATED if separated else None)
    # Only a lower rank than the number of clusters explains is evidence.
    if empty.shape[1] <= max(len(variance) - ((n_clusters or np.inf) - 1), 0):
        return UnmeasuredMoves(empty[:, :0], empty)
    if not separated:
        # A move gives a lone unit's score its whole length, and each of m units 1/m of it.
        move = _STEP * _mixture(empty)
        if np.trace(empty.T @ variance_at(move) @ empty) < 0.75 * move @ move / empty.shape[1]:
            return UnmeasuredMoves(empty[:, :0], empty)
    return UnmeasuredMoves(empty, empty)


def _mixture(directions: Array) -> Array:
    """A move along all of them, with weights that no design is likely to cancel."""
    return directions @ (1 + np.cos(np.arange(directions.shape[1])) / 4)


def _of_single_units(
    rows: Array, ways: Sequence[Array | None], counts: Array, typical: float
) -> list[Array]:
    """For each way of clustering, the directions in which only one unit has scores."""
    values, vectors = np.linalg.eigh((rows.T * counts) @ rows)
    sound = values > _VANISHED * typical
    axes = vectors[:, sound] / np.sqrt(values[sound])
    return [axes @ _of_one_unit(rows @ axes, codes, counts) for codes in ways]


def _of_one_unit(rows: Array, codes: Array | None, counts: Array) -> Array:
    """The same for one way, given that the variance of the scores is I."""
    shares = np.einsum("ij,ij->i", rows, rows)
    if codes is None:
        return rows[(shares > WHOLE) & (counts > 0)].T
    found = [rows[:0].T]
    for cluster in np.flatnonzero(np.bincount(codes, shares * counts) > WHOLE):
        members = codes == cluster
        own = rows[members] * np.sqrt(counts[members])[:, None]
        if len(own) > own.shape[1]:
            own = np.linalg.cholesky(own.T @ own + _VANISHED * np.eye(own.shape[1])).T
        values, turn = np.linalg.eigh(own @ own.T)
        found.append(own.T @ turn[:, values > WHOLE])
    return np.hstack(found)


def _orthonormal_span(directions: Array) -> Array:
    if not directions.size:
        return directions
    lengths = np.linalg.norm(directions, axis=0)
    axes, singular, _ = np.linalg.svd(directions / lengths, full_matrices=False)
    return axes[:, singular > 1e-4]
