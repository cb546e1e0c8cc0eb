"""What the exact likelihood and the quadrature share.

The parameters are b, the entries of S, and any sigma. An intercept alone has its standard deviation
in place of S, which is the chain rule on the same derivatives.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._groups import GroupedRows
from cmlstats.models.distributions._random_covariance import RandomCovariance
from cmlstats.models.panel._families import GivenGroup
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation
from cmlstats.problem.derivatives._jet import Jet

EFFECTS = "re_formula"  # the design of the effects, among the rows'


def effects_design(rows: RowData) -> Array:
    """Rows without one have an intercept alone."""
    return rows.designs[EFFECTS] if EFFECTS in rows.designs else np.ones((len(rows), 1))


class Posterior(NamedTuple):
    """Of each group's effects, given its rows."""

    means: Array
    covariances: Array


class GroupLikelihood(Likelihood):
    """One term for each group.

    A subclass writes the private methods, whose parameters hold S itself. Its rows have the
    effects' design in the `frame` of the covariance, where its columns are orthonormal.
    """

    order = 2
    has_scores = True
    robust_information = False

    def __init__(
        self, distribution: GivenGroup, random: RandomCovariance, rows: RowData, by_root: bool
    ) -> None:
        """`by_root` says that the parameter is the root of the one variance."""
        self.distribution, self.random, self.by_root = distribution, random, by_root
        self._to_effects = np.linalg.inv(random.frame).T
        self.slopes = random.frame.T @ random.slopes @ random.frame
        self._read(rows.changed({EFFECTS: effects_design(rows) @ self._to_effects}))

    def _read(self, rows: RowData) -> None:
        self.grouped = GroupedRows(rows)
        self.n_terms = len(self.grouped)

    def parts(self, params: Array) -> tuple[Array, Array, float]:
        """b, S in the frame, and sigma: 1 if there is none, and NaN unless it is positive."""
        sigma = params[-1] if self.distribution.has_sigma else 1.0
        covariance = np.einsum("k,kab->ab", params[self.random.positions], self.slopes)
        return params[: self.random.positions.start], covariance, sigma if sigma > 0 else np.nan

    def packed(self, covariance: Array) -> Array:
        """The entries of S, from S in the frame."""
        return self.random.packed(self._to_effects @ covariance @ self._to_effects.T)

    def counts(self) -> Array:
        """The weights, shaped to multiply a matrix for each group."""
        return (np.ones(len(self.grouped)) if self.weights is None else self.weights)[:, None, None]

    def _linear(self, rows: RowData, coefficients: Array) -> Array:
        return rows.designs[MAIN] @ coefficients + (rows.offset + rows.exposure)

    def paired(self, first: Array, second: Array, slopes: Array | None = None) -> Array:
        """The sum of tr(dS first dS second) for each two entries of S, from stacks of matrices."""
        order = self.random.order
        sums = first.reshape(-1, order**2).T @ second.reshape(-1, order**2)
        sums = sums.reshape((order,) * 4).transpose(2, 0, 1, 3).reshape(order**2, -1)
        flat = (self.slopes if slopes is None else slopes).reshape(-1, order**2)
        return flat @ sums @ flat.T

    def with_variance(self, params: Array) -> Array:
        if not self.by_root:
            return params
        squared = params.copy()
        squared[self.random.positions] **= 2
        return squared

    def in_variance(self) -> GroupLikelihood:
        """The likelihood of the parameters that `with_variance` gives."""
        other = copy.copy(self)
        other.by_root = False
        return other

    def _rates(self, params: Array) -> Array:
        """The derivative of `with_variance`, which is diagonal."""
        rates = np.ones(len(params))
        if self.by_root:
            rates[self.random.positions] = 2 * params[self.random.positions]
        return rates

    def _terms(self, params: Array) -> Array:
        raise NotImplementedError

    def _scores(self, params: Array) -> Array:
        raise NotImplementedError

    def _evaluate(self, params: Array, order: int) -> Evaluation:
        raise NotImplementedError

    def _posterior(self, params: Array) -> Posterior:
        raise NotImplementedError

    def terms(self, params: Array) -> Array:
        return self._terms(self.with_variance(params))

    def scores(self, params: Array) -> Array:
        return self._scores(self.with_variance(params)) * self._rates(params)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        found = self._evaluate(self.with_variance(params), order)
        if not self.by_root or found.gradient is None:
            return found
        rates, hessian, k = self._rates(params), found.hessian, self.random.positions.start
        if hessian is not None:
            hessian = hessian * rates * rates[:, None]
            hessian[k, k] += 2 * found.gradient[k]
        return Evaluation(found.value, found.gradient * rates, hessian)

    def posterior(self, params: Array) -> Posterior:
        means, covariances = self._posterior(self.with_variance(params))
        back = self._to_effects
        return Posterior(means @ back.T, back @ covariances @ back.T)

    def _factor(self, params: Array) -> Array:
        """Of S in the frame, with a column for each eigenvalue that is not 0, the largest first."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.parts(params)[1]))
        kept = values > 1e-14 * max(values[-1], 0.0)
        kept[-1] = True
        return (vectors * np.sqrt(np.maximum(values, 0.0)))[:, kept][:, ::-1]

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        data, params = self.grouped.of(rows), self.with_variance(params)
        if reason := self.distribution.why_no_draws(data):
            raise no_simulation(reason)
        coefficients, _, sigma = self.parts(params)
        factor = self.random.frame.T @ self.random.factor(params)
        effects = rng.standard_normal((data.group[-1] + 1, len(factor))) @ factor.T
        index = self._linear(data, coefficients)
        index += np.einsum("ia,ia->i", data.designs[EFFECTS], effects[data.group])
        other = copy.copy(self)
        other.weights = None
        other._read(self.distribution.draw([Jet(index), Jet(np.float64(sigma))], data, rng))
        return other
