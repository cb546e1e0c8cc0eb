"""Random coefficients, their draws, and the way from derivatives in those to the parameters.

A draw is m + Cz, or for a lognormal taste its exponential, with CC' = S. The score is the exact
one of the simulated likelihood. The Hessian in S is E[f''''] / 4, which Stein's identity takes from
second derivatives; for independent tastes that is exact too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.choice._draws import mirrored
from cmlstats.models.choice._likelihood import SAFE
from cmlstats.models.distributions._random_covariance import RandomCovariance

FLOOR = 1e-7  # a variance of utility below which derivatives in it would lose their digits
_WILD = 25.0  # a lognormal's variance, at which the few most extreme draws make all its effect


@dataclass(frozen=True, eq=False)
class Tastes:
    """Which coefficients are random, and how.

    Attributes
    ----------
    columns : ndarray
        Their positions.
    signs : ndarray
        For each, 0 if it is normal, or else the sign of the lognormal.
    axes : ndarray
        C is these columns times a Cholesky factor, which is smooth in S wherever only its last
        pivots vanish. So they should be near the principal axes of the estimate, longest first.
    strong : int
        How many of the first axes have their draws mirrored only together.
    """

    covariance: RandomCovariance
    columns: Array
    signs: Array
    axes: Array
    strong: int = 1

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.axes)

    def whitened(self, matrix: Array) -> Array:
        """A covariance of the tastes, along the axes."""
        return self._inverse @ matrix @ self._inverse.T

    def root(self, params: Array) -> Array:
        """C, for one vector of parameters or for each of several."""
        covariance, matrix = self.covariance, self.covariance.matrix(params)
        is_known = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
        values, vectors = np.linalg.eigh(self.whitened(np.where(is_known, matrix, 0.0)))
        least = FLOOR if covariance.diagonal else np.maximum(FLOOR, 1e-13 * values[..., -1:])
        matrix = (vectors * np.maximum(values, least)[..., None, :]) @ vectors.swapaxes(-1, -2)
        return np.where(is_known, self.axes @ np.linalg.cholesky(matrix), np.nan)

    def coefficients(self, params: Array, root: Array, z: Array) -> Array:
        """All those of the utility, with a column for each draw."""
        found = np.repeat(params[..., : self.covariance.positions.start, None], z.shape[-1], -1)
        found[..., self.columns, :] += root @ z
        for column, sign in zip(self.columns, self.signs, strict=True):
            if sign:
                found[..., column, :] = sign * np.exp(np.minimum(found[..., column, :], SAFE / 3))
        return found

    def wild(self, params: Array) -> Array:
        """The positions of the lognormal coefficients that no number of draws can follow."""
        return self.columns[(self.signs != 0) & (self.covariance.matrix(params).diagonal() > _WILD)]

    @cached_property
    def logged(self) -> Array:
        return self.columns[self.signs != 0]


@dataclass(eq=False)
class Drawn:
    """The draws at some parameters, and the way back from derivatives in the coefficients.

    Those come by coefficient and by `factors`, which are 1 and then z.

    Attributes
    ----------
    slopes : ndarray
        The derivatives of the draws' covariance, of which `root` is C.
    divisor : tuple or None
        A quadratic to subtract from the log-likelihood: its slope at the means, and its curvature.
    """

    tastes: Tastes
    means: Array
    root: Array
    slopes: Array
    z: Array
    log_weights: Array
    divisor: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, tastes: Tastes, params: Array, z: Array, weights: Array) -> Drawn:
        root, covariance = tastes.root(params), tastes.covariance
        vanished = np.linalg.solve(tastes.axes, root).diagonal() ** 2 < 2 * FLOOR
        # A constraint may hold even a strong taste at zero. If all are, the draws' moments suffice.
        if tastes.strong > 1 and not vanished.all():
            for taste in np.flatnonzero(vanished[: tastes.strong]).tolist():
                z, weights = mirrored(z, weights, taste)
        means = params[: covariance.positions.start].copy()
        return cls(tastes, means, root, covariance.slopes, z, np.log(weights))

    def piece(self, draws: slice) -> Piece:
        z, logged = self.z[:, draws], self.tastes.logged
        coefficients = self.tastes.coefficients(self.means, self.root, z)
        slopes = np.ones_like(coefficients)
        slopes[logged] = coefficients[logged]
        piece = Piece(
            coefficients, slopes, np.vstack([np.ones(z.shape[1]), z]), self.log_weights[draws]
        )
        if self.divisor is None:
            return piece
        (slope, curvature), own, moves = self.divisor, self.tastes.columns, self.root @ z
        tilts = curvature[:, own] @ moves - slope[:, None]
        logs = ((tilts[own] - slope[own, None]) * moves).sum(axis=0) / 2
        return piece._replace(log_weights=piece.log_weights + logs, tilts=tilts, bend=curvature)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def whitened(self) -> Array:
        """The `slopes`, in units of z."""
        return self._inverse @ self.slopes @ self._inverse.T

    def by_covariance(self, first: Array) -> Array:
        """The derivative of the likelihood in the whole covariance."""
        lower = _lower_half(self.root.T @ first[self.tastes.columns, 1:])
        return self._inverse.T @ (lower + lower.T) @ self._inverse / 2

    @cached_property
    def chain(self) -> Array:
        """The derivatives of m and C, by coefficient, factor and parameter."""
        columns, count, order = self.tastes.columns, len(self.means), len(self.root)
        chain = np.zeros((count, order + 1, count + len(self.slopes)))
        chain[:, 0, :count] = np.eye(count)
        chain[columns, 1:, count:] = (self.root @ _lower_half(self.whitened)).transpose(1, 2, 0)
        return chain

    def second_derivatives(self, first: Array, second: Array) -> Array:
        """Of the likelihood itself. `second` has two axes of coefficients, then two of factors."""
        columns, root, own = self.tastes.columns, self.root, self.tastes.covariance.positions
        found = np.tensordot(self.chain, second, ((0, 1), (0, 2)))
        found = np.tensordot(found, self.chain, 2)
        bends = np.tensordot(root, second[np.ix_(columns, columns)][..., 1:, 1:], (0, 0))
        bends, slopes = np.tensordot(root, bends, (0, 1)), root.T @ first[columns, 1:]
        # Of the ways to share four indices between z and f, this one vanishes with each pivot.
        a, b, c, d = np.sort(np.indices(bends.shape), axis=0)
        fourth = bends[b, d, a, c] - (a == c) * slopes[d, a]
        flat = self.whitened.reshape(len(self.whitened), -1)
        found[own, own] = flat @ fourth.reshape(flat.shape[1], -1) @ flat.T / 4
        return found


def _lower_half(matrices: Array) -> Array:
    """The triangle with half the diagonal, by which a Cholesky factor follows its matrix."""
    order = matrices.shape[-1]
    return matrices * (np.tri(order) - np.eye(order) / 2)


class Piece(NamedTuple):
    """Some of the draws, each along the last axis."""

    coefficients: Array
    slopes: Array  # of each coefficient in its mean
    factors: Array
    log_weights: Array
    tilts: Any = None  # with a divisor, the derivatives of `log_weights` in the means
    bend: Any = None  # and the second ones
