"""The cut-off for a variance in a model's own semi-definite matrix.

As the variance falls to 0 it squeezes its k covariances to 0 too, and the likelihood ratio passes
from chi-square(1) to an equal mixture of chi-square(k) and chi-square(k + 1). A conditional cut-off
would be valid, but would ignore all the evidence that lies in those covariances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._targets import Target
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.testing._chibar import tails
from cmlstats.inference.testing._conditional import deviate, tail
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._set import ConstraintSet

_ROOM = 1.5  # standard errors that the covariances may move, where the mixture has half its weight
_REGULAR = 2.0  # standard errors from a singular matrix, at which it has none


class Variance(NamedTuple):
    matrix: Eigenvalues
    axes: Array  # orthonormal in the matrix's frame, with the variance's own first
    n_covariances: int  # those that are free
    model: LocalModel

    @classmethod
    def of(cls, target: Target, constraints: ConstraintSet, model: LocalModel) -> Variance | None:
        """None if the target is anything else."""
        if (gradient := target.row.coefficients) is None:
            return None
        for row in constraints:
            if row.own and not row.index and isinstance(matrix := row.function, Eigenvalues):
                gradients = matrix.gradients(model.params)
                for a in np.flatnonzero(matrix.entries_like(gradient).diagonal()):
                    own = np.linalg.inv(matrix.frame)[:, [a]]
                    count = int((~model.metric.pinned(np.delete(gradients[a], a, 0))).sum())
                    return cls(matrix, np.linalg.qr(own, mode="complete")[0], count, model)
        return None

    def corrected(self, root: float, params: Array, df: float) -> float:
        """The t statistic on `df` whose two tails are the p-value of a point on the profile."""
        matrix, errors = self.matrix.matrix(params), self.model.metric.std_errors
        variances = np.maximum((self.axes.T @ matrix @ self.axes).diagonal(), 0.0)
        spreads = errors(self.matrix.slopes(params, self.axes)[:, 0, 1:].T)
        rooms = np.nan_to_num(np.sqrt(variances[0] * variances[1:]) / spreads)
        values, vectors = np.linalg.eigh(matrix)
        slack = np.nan_to_num(
            values[0] / errors(self.matrix.slopes(params, vectors)[None, :, 0, 0])
        )
        weight = np.mean(1 / (1 + (rooms / _ROOM) ** 2)) * np.clip(1 - slack[0] / _REGULAR, 0, 1)
        mixture = tails(
            np.maximum(self.n_covariances + np.arange(2), 1e-9), root**2, self.model.df
        ).mean()
        chance = weight * mixture + (1 - weight) * 2 * tail(root, df)
        return float(deviate(chance / 2, df)) if chance > 1e-300 else root
