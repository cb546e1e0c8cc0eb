"""Degrees of freedom for a model's own covariance, where that rests on estimated variances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import diagonal_scale

_FEWEST = 1.0


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """It stands in a `LocalModel` where a sandwich's `SmallSample` would.

    Attributes
    ----------
    covariance : ndarray
        That of the estimates.
    changes : ndarray
        Along the first axis, its independent errors, each of one standard deviation. The last
        concerns only the variances' own limits.
    """

    covariance: Array
    changes: Array
    common_df = None
    note = (
        "Limits and p-values allow for the number of groups, with a bias-reduced variance and "
        "Satterthwaite's degrees of freedom."
    )

    def plain(self) -> dict[str, Any]:
        return dict(vars(self))

    def of_coefficients(self) -> Satterthwaite:
        """With the variances left to their large-sample distribution."""
        return Satterthwaite(self.covariance, self.changes[:-1])

    def df(self, rows: Array) -> Array:
        """Of each target, given its gradient; NaN if it has no variance."""
        variances = ((rows @ self.covariance) * rows).sum(axis=1)
        errors = sum(((rows @ change) * rows).sum(axis=1) ** 2 for change in self.changes)
        with np.errstate(all="ignore"):
            return np.maximum(2 * variances**2 / errors, _FEWEST)

    def hotelling(self, rows: Array, rank: int) -> tuple[float, float]:
        """No factor on the covariance, and F's second degrees of freedom (Fai and Cornelius).

        They give F the mean of the squared t statistics of independent combinations of the rows.
        """
        spread = rows @ self.covariance @ rows.T
        scale = diagonal_scale(spread)
        axes = np.linalg.eigh(spread * scale * scale[:, None])[1][:, ::-1][:, :rank]
        each = self.df(axes.T @ (rows * scale[:, None]))
        with np.errstate(all="ignore"):
            return 1.0, float(2 + 1 / np.mean(1 / (each - 2)) if each.min() > 2 else each.min())
