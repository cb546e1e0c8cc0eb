"""Quadratic forms in a covariance that may be singular."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance
from cmlstats.problem._linalg import diagonal_scale, row_norms, split_space


class QuadraticForm(NamedTuple):
    statistic: float
    rank: int
    contradicted: bool = False  # the gaps are not zero where their variance is


def quadratic_form(gaps: Array, cov: Array) -> QuadraticForm:
    """g' C^- g and the rank of C, judged on correlations so that units do not matter."""
    if not (np.isfinite(cov).all() and np.isfinite(gaps).all()) or (cov.diagonal() < 0).any():
        return QuadraticForm(np.nan, len(gaps))
    scale = diagonal_scale(cov) * (cov.diagonal() > 0)
    values, vectors = np.linalg.eigh(cov * scale * scale[:, None])
    kept, rotated = values > 1e-13 * len(values), vectors.T @ (gaps * scale)
    contradicted = bool(
        (np.abs(rotated[~kept]) > 1e-5 * (1 + np.abs(rotated).max(initial=0))).any()
    )
    if contradicted or not kept.any():
        return QuadraticForm(np.nan, int(kept.sum()), contradicted)
    return QuadraticForm(float(rotated[kept] ** 2 @ (1 / values[kept])), int(kept.sum()))


def joint_form(covariance: Covariance, rows: Array, gaps: Array, params: Array) -> QuadraticForm:
    """Wald's statistic for the part of a hypothesis that the constraints leave open."""
    norms = row_norms(rows * covariance.scale)
    rows, gaps = rows / norms[:, None], gaps / norms
    left, singular, _ = np.linalg.svd(rows @ covariance.tangent)
    rank = int((singular > 1e-8).sum())
    open_, settled = left[:, :rank].T, split_space(left[:, :rank].T)[1].T
    rounding = 1e-8 * (1 + np.abs(settled) @ np.abs(rows) @ np.abs(params))
    if (np.abs(settled @ gaps) > rounding).any():
        return QuadraticForm(np.nan, rank, True)
    form = quadratic_form(open_ @ gaps, covariance.of(open_ @ rows))
    return form if form.rank == rank else QuadraticForm(np.nan, rank)
