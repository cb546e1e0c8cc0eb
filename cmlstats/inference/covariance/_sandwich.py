"""The kinds of covariance, their sums of score products, and what those cannot measure.

A sandwich cannot measure the variance of the estimates in every direction. The scores sum to zero.
So where only one row or one cluster bears on a direction, its score vanishes, and the sandwich
leaves out variance that is really there. So it does under separation. Scores also vanish where many
rows are fitted exactly, or the clusters are fewer than the parameters. That spoils only the targets
to which it leaves no variance at all.

`UnmeasuredMoves` are in coordinates in which the model's own covariance is the identity.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from statsmodels.stats import sandwich_covariance

from cmlstats._errors import InputError, choose, describe, reject_unknown
from cmlstats._limits import LONGEST_LAG, check_count, check_product
from cmlstats._types import Array
from cmlstats.problem._row_information import cluster_sums

_KEYWORDS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "opg": (),
    "qml": (),
    "HC0": (),
    "HC1": (),
    "HC2": (),
    "HC3": (),
    "CR2": ("groups",),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction", "df_correction"),
    "none": (),
}
_KERNELS = {
    "bartlett": sandwich_covariance.weights_bartlett,
    "uniform": sandwich_covariance.weights_uniform,
}

SHARE = 0.01  # of a target's model-based variance, that may lie in directions that are missed
WHOLE = 1 - 1e-6  # a share that is one but for rounding
_SUSPECT = 1e-6  # a variance of the score, against the information or the largest such variance
_VANISHED = 1e-10  # the same, from the rows' own scores, which lose fewer digits
_SEPARATED = 1e-2  # the same, where the likelihood has no maximum
_STEP = 0.1  # standard errors away from the estimates, where scores no longer vanish


@dataclass(frozen=True, eq=False)
class CovarianceKind:
    """A `cov_type` with its keywords resolved to plain values."""

    name: str = "nonrobust"
    groups: Array | None = None  # integer codes, a column for each way of clustering
    lag_weights: Array | None = None
    use_correction: bool = False
    df_correction: bool = False
    columns: tuple[str, ...] = ()  # of the data, if the groups were given by name
    n_clusters: int | None = None  # counted already, where the rows are not in memory
    clusters: Any = None  # what sums the scores within them there; it is never stored
    corrects_limits: bool = True  # false in fits that were saved before `use_t` did so

    @property
    def robust(self) -> bool:
        return self.name not in ("nonrobust", "opg", "none")

    @property
    def clustered(self) -> bool:
        return self.name in ("cluster", "CR2")

    @property
    def uses_leverage(self) -> bool:
        """Whether the standard errors themselves do."""
        return self.name in ("HC2", "HC3", "CR2")

    def n_groups(self, freq_weights: Array | None) -> int:
        """The number of clusters; the smaller number if there are two ways."""
        assert self.groups is not None
        return self.n_clusters or min(_count(codes, freq_weights) for codes in self.groups.T)


def covariance_kind(cov_type: str, keywords: Mapping[str, Any]) -> CovarianceKind:
    """Validate `cov_type` and `cov_kwds`; the groups must already be integer codes."""
    name = choose("cov_type", cov_type, _KEYWORDS)
    reject_unknown(f"cov_kwds for cov_type={name!r}", keywords, _KEYWORDS[name])
    if _KEYWORDS[name] and keywords.get(needed := _KEYWORDS[name][0]) is None:
        raise InputError(f"cov_type={name!r} needs cov_kwds={{{needed!r}: ...}}.")
    lag_weights = None
    if name == "HAC":
        kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
        kernel = kernel if callable(kernel) else _KERNELS[choose("kernel", kernel, _KERNELS)]
        lag_weights = np.asarray(
            kernel(check_count("maxlags", keywords["maxlags"], 0, LONGEST_LAG)), float
        )
    correction = keywords.get("use_correction", name in ("cluster", "HC1"))
    df_correction = keywords.get("df_correction", name in ("cluster", "CR2"))
    if name == "HAC" and df_correction:
        raise InputError(describe("df_correction", "applies only to clusters", df_correction))
    return CovarianceKind(
        name, keywords.get("groups"), lag_weights, bool(correction), bool(df_correction)
    )


def weighted_scores(scores: Array, freq_weights: Array | None, weights: Array | None) -> Array:
    """The scores times the sampling weights. An absent row's may be anything, and become 0."""
    if freq_weights is not None and not freq_weights.all():
        scores = np.where(freq_weights[:, None] > 0, scores, 0.0)
    return scores if weights is None else scores * weights[:, None]


def score_products(
    kind: CovarianceKind, scores: Array, freq_weights: Array | None, weights: Array | None
) -> Array:
    """B: the variance of the total score, from unweighted scores by observation.

    A frequency repeats a row, so it enters once; a sampling weight enters squared.
    """
    scores = weighted_scores(scores, freq_weights, weights)
    if kind.groups is not None:
        summed = scores if freq_weights is None else scores * freq_weights[:, None]
        ways = [(1.0, codes) for codes in kind.groups.T]
        if len(ways) == 2:
            ways.append((-1.0, np.unique(kind.groups, axis=0, return_inverse=True)[1].ravel()))
        total = np.zeros((scores.shape[1],) * 2)
        for sign, codes in ways:
            count = _count(codes, freq_weights)
            factor = count / (count - 1) if kind.use_correction else 1.0
            total += sign * factor * sandwich_covariance.S_crosssection(summed, codes)
        return total
    if kind.lag_weights is not None:
        if freq_weights is not None:
            if (freq_weights % 1).any():
                raise InputError("cov_type='HAC' needs freq_weights that are whole numbers.")
            check_product(
                "For HAC, the sum of freq_weights times parameters",
                int(freq_weights.sum()),
                scores.shape[1],
            )
            scores = np.repeat(scores, freq_weights.astype(int), axis=0)
        lags = min(len(kind.lag_weights), len(scores)) - 1
        return sandwich_covariance.S_hac_simple(scores, lags, lambda _: kind.lag_weights)
    return scores.T @ (scores if freq_weights is None else scores * freq_weights[:, None])


def small_sample_factor(kind: CovarianceKind, nobs: float, n_free: int) -> float:
    """What statsmodels multiplies B by for the parameters used up."""
    if not kind.use_correction:
        return 1.0
    return (nobs - (kind.groups is not None)) / (nobs - n_free) if nobs > n_free else np.nan


def _count(codes: Array, freq_weights: Array | None) -> int:
    count = int(np.count_nonzero(np.bincount(codes, freq_weights)))
    if count < 2:
        raise InputError(describe("groups", "must form at least two clusters", count))
    return count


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
