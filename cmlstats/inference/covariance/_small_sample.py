"""The variance and the degrees of freedom from which a sandwich's limits and p-values come."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._leverage import Adjusted, Units, adjusted
from cmlstats.inference.covariance._sandwich import (
    SHARE,
    CovarianceKind,
    score_products,
    weighted_scores,
)
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.problem._row_information import RowInformation, cluster_sums

_SCALED = "sandwich, corrected for the size of the sample,"
_FEWEST = 0.1  # degrees of freedom, below which F's quantiles overflow


@dataclass(frozen=True, eq=False)
class SmallSample:
    """A sandwich's correction for small samples.

    Attributes
    ----------
    score_variance : ndarray
        The corrected B, for any bread that holds the equalities.
    variance : str
        What the variance that it gives is called.
    common_df : float or None
        The degrees of freedom, if every target has the same.
    leverage : Adjusted or None
        Otherwise, what gives each target its own.
    parameters_df : ndarray or None
        Or, in a fit without its data, each parameter's. A target then gets the least among
        those of its parameters.
    """

    score_variance: Array
    variance: str
    common_df: float | None = None
    leverage: Adjusted | None = None
    parameters_df: Array | None = None

    def plain(self) -> dict[str, Any]:
        """The fields, for storage. The leverages are left out, since they would reveal the rows."""
        if self.leverage is None:
            return dict(vars(self))
        each = self.df(np.eye(len(self.score_variance)))
        return {**vars(self), "leverage": None, "parameters_df": each}

    @property
    def note(self) -> str:
        """One sentence on where the limits come from."""
        df = "Satterthwaite's" if self.common_df is None else f"{round(self.common_df, 1):.10g}"
        return f"Limits and p-values come from the {self.variance} with {df} degrees of freedom."

    def df(self, rows: Array) -> Array:
        """The degrees of freedom of each target, given its gradient.

        They are NaN where leverage shows it to be unmeasured, or where it has no variance.
        """
        if self.common_df is not None:
            return np.full(len(rows), self.common_df)
        if self.parameters_df is not None:
            return np.fmin.reduce(np.where(rows != 0, self.parameters_df, np.nan), axis=1)
        assert self.leverage is not None
        targets, usable = self._targets(rows)
        found = np.full(len(rows), np.nan)
        found[usable] = self.leverage.moments.df(targets[usable])
        return found

    def joint_df(self, rows: Array) -> float:
        """Hotelling's eta: for q independent rows, (eta - q + 1) / (eta q) times the Wald
        statistic is about F(q, eta - q + 1). NaN if one of the rows is unmeasured."""
        if self.common_df is not None:
            return self.common_df
        if self.parameters_df is not None:
            return float(self.df(np.abs(rows).sum(axis=0, keepdims=True))[0])
        assert self.leverage is not None
        targets, usable = self._targets(rows)
        if (targets.any(axis=1) & ~usable).any() or not usable.any():
            return np.nan
        return self.leverage.moments.joint_df(targets[usable])

    def hotelling(self, rows: Array, rank: int) -> tuple[float, float]:
        """The factor on the covariance, and F's second degrees of freedom, for a joint test.

        Both are NaN where there are too few clusters or rows for so many restrictions.
        """
        df = (eta := self.joint_df(rows)) - rank + 1
        return (eta / df, df) if df > _FEWEST else (np.nan, np.nan)

    def _targets(self, rows: Array) -> tuple[Array, Array]:
        """The gradients as unit vectors in the information's metric, and which are measured."""
        assert self.leverage is not None
        basis = self.leverage.basis
        targets = rows @ basis
        lengths = np.linalg.norm(targets, axis=1)
        targets[lengths <= 1e-12 * np.linalg.norm(np.abs(rows) @ np.abs(basis), axis=1)] = 0.0
        targets /= row_norms(targets)[:, None]
        measured = ((targets @ self.leverage.unmeasured) ** 2).sum(axis=1) <= SHARE
        return targets, measured & np.isfinite(lengths) & targets.any(axis=1)


def by_leverage(
    problem: Problem, kind: CovarianceKind, scores: Array, rows: RowInformation, tangent: Array
) -> SmallSample:
    """For independent rows or one way of clustering, given each row's information."""
    codes = None if kind.groups is None else kind.groups[:, 0]
    frequencies, weights = problem.freq_weights, problem.sampling_weights
    units = Units(rows, scores.shape[1], codes, frequencies, weights)
    scores = weighted_scores(scores, frequencies, weights)
    scores = scores if codes is None else cluster_sums(scores, codes, frequencies)
    found = adjusted(units, scores, tangent, 1.0 if kind.name == "HC3" else 0.5)
    name = f"bias-reduced variance ({'HC2' if codes is None else 'CR2'})"
    name = "HC3 variance" if kind.name == "HC3" else name
    return SmallSample(found.score_variance, name, leverage=found)


def by_shares(problem: Problem, kind: CovarianceKind, scores: Array, n_counted: int) -> SmallSample:
    """The same as if all rows had the same information, so that leverage is a share of weight.

    Equal clusters get the usual G / (G - 1) and G - 1 degrees of freedom.
    """
    frequencies, weights = problem.freq_weights, problem.sampling_weights
    count, size = problem.nobs or 1, len(scores)
    scores = scores - problem.weighted.total(scores) / (count * problem.unit)
    scores = weighted_scores(scores, frequencies, weights)
    factor = _for_parameters(count, n_counted)
    alike = RowInformation.of_scores(np.ones((size, 1)))

    def corrected(codes: Array | None) -> tuple[Array, float]:
        units = Units(alike, 1, codes, frequencies, weights)
        sums = scores if codes is None else cluster_sums(scores, codes, frequencies)
        shares = units.leverages(1 / units.total())
        products = (sums.T * (units.counts / np.where(shares < 1, 1 - shares, np.inf))) @ sums
        # The rows' own leverages are unknown, so err on the safe side: square the weights.
        units = Units(alike, 1, codes, frequencies, None if weights is None else weights**2)
        moments = adjusted(units, np.zeros((len(sums), 1)), np.eye(1), 0.5).moments
        return products * factor, float(moments.df(np.eye(1))[0])

    if kind.lag_weights is not None:
        # Such an estimate is like one from count / sum(w^2) independent blocks.
        window = np.append(kind.lag_weights, kind.lag_weights[1:])
        products = score_products(kind, scores, frequencies, None) * factor
        products /= max(1 - window.sum() / count, 1 / count)
        df = max(min(count / (window @ window), corrected(None)[1]), 1.0)
    elif kind.groups is None:
        products, df = corrected(None)
    else:
        ways = [corrected(codes) for codes in kind.groups.T]
        products, df = np.sum([each for each, _ in ways], axis=0), min(df for _, df in ways)
        if len(ways) == 2:
            cells = np.unique(kind.groups, axis=0, return_inverse=True)[1].ravel()
            products = products - corrected(cells)[0]
    return SmallSample(products, _SCALED, df)


def by_counts(
    problem: Problem, kind: CovarianceKind, products: Array, gradient: Array, n_counted: int
) -> SmallSample:
    """From the uncorrected sum of the scores' products, where the rows are not in memory."""
    nobs = problem.nobs or np.nan
    count = kind.n_clusters or nobs
    products = products - np.outer(gradient, gradient) / count
    products *= _for_parameters(nobs, n_counted) * count / (count - 1)
    return SmallSample(products, _SCALED, count - 1.0)


def _for_parameters(nobs: float, n_counted: int) -> float:
    """The factor for the parameters beyond the one that centring the scores allows for."""
    return (nobs - 1) / (nobs - n_counted) if nobs > n_counted else 1.0
