"""The kinds of covariance, and the sum of score products that each needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.stats import sandwich_covariance

from cmlstats._errors import InputError, choose, describe, reject_unknown
from cmlstats._types import Array
from cmlstats.solver._options import check_count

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


@dataclass(frozen=True, eq=False)
class CovarianceKind:
    """A `cov_type` with its keywords resolved to plain values."""

    name: str = "nonrobust"
    groups: Array | None = None  # integer codes, a column for each way of clustering
    lag_weights: Array | None = None
    use_correction: bool = False
    df_correction: bool = False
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
        lag_weights = np.asarray(kernel(check_count("maxlags", keywords["maxlags"], 0)), float)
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
