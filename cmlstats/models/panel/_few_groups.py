"""The coefficients' covariance when there are few groups from which to estimate S.

Maximum likelihood makes S too small, since it overlooks that the coefficients were fitted too. One
scoring step of the restricted likelihood measures that, and its information gives Satterthwaite's
degrees of freedom. In a balanced normal model the limits are then the exact ones. The other
families are treated as normal, with each row weighted by its precision.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._satterthwaite import Satterthwaite
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.models.panel._exact import Whitened, over_groups, variance_information
from cmlstats.models.panel._quadrature import AnyFamily
from cmlstats.problem._linalg import diagonal_scale, split_space

_LEAST = 0.02  # the share of the information on a variance that the coefficients are taken to leave


def for_few_groups(model: LocalModel, likelihood: AnyFamily) -> LocalModel:
    """`likelihood` is weighted, and in the parameters of the local model."""
    count, size = likelihood.random.positions.start, len(model.params)
    covariance = model.covariance.matrix
    with np.errstate(all="ignore"):
        expected, bias, changes = _of_coefficients(model, likelihood)
    corrected, errors = covariance.copy(), np.zeros((len(changes) + 1, size, size))
    corrected[:count, :count] += bias
    errors[:-1, :count, :count] = changes
    # For a profile in S, t does about what Bartlett's factor would.
    entries, groups = likelihood.random.positions, likelihood.counts().sum()
    errors[-1, entries, entries] = covariance[entries, entries] * np.sqrt(2 / (groups - 1))
    metric = model.metric._replace(matrix=corrected)
    measured = covariance.copy()  # the changes are those of the expected information's inverse
    measured[:count], measured[:, :count], measured[:count, :count] = 0.0, 0.0, expected
    correction = Satterthwaite(measured, errors)
    return replace(model, metric=metric, covariance=metric, correction=correction)


def _inverse_root(information: Array, moves: Array, scale: Array) -> Array:
    """A root of the inverse, within the span of these moves."""
    moves = split_space(moves.T / scale, 1e-8)[0] * scale[:, None]
    values, vectors = np.linalg.eigh(moves.T @ information @ moves)
    kept = values > 1e-12 * values.max(initial=0.0)
    return moves @ vectors[:, kept] / np.sqrt(values[kept])


def _of_coefficients(model: LocalModel, likelihood: AnyFamily) -> tuple[Array, Array, Array]:
    """Their covariance if S were known, what that lacks, and its independent errors."""
    normal, point = likelihood.as_normal(model.params)
    slopes, counts, entries = normal.slopes, normal.counts(), normal.random.positions
    (_, covariance, sigma), count = normal.parts(normal.with_variance(point)), entries.start
    white, within = Whitened.of(normal.reduced, covariance, sigma), normal.root[:, :-1] / sigma
    white = white._replace(inverse=white.inverse * sigma, between=white.between[..., :-1])

    # From here on, the coefficients are in coordinates where their information is the identity.
    tangent, scale = model.metric.tangent, model.metric.scale
    information = over_groups(white.between * counts, white.between) + within.T @ within
    root = _inverse_root(information, tangent[:count], scale[:count])
    x, within = white.between @ root, within @ root
    pulled, solved = white.r.swapaxes(1, 2) @ x, white.inverse.swapaxes(1, 2) @ x
    products = np.tensordot(pulled * counts, pulled, (0, 0))
    by_sigma = 2 * (over_groups(solved * counts, solved) + within.T @ within)
    gains = np.concatenate([np.tensordot(slopes, products, ((1, 2), (0, 2))), by_sigma[None]])

    again = white.inverse @ solved
    overlap = np.empty((len(gains),) * 2)
    squares = white.r.swapaxes(1, 2) @ white.r
    overlap[:-1, :-1] = likelihood.paired(squares * counts, pulled @ pulled.swapaxes(1, 2))
    mixed = np.tensordot(white.r.swapaxes(1, 2) @ again * counts, pulled, ((0, 2), (0, 2)))
    overlap[-1, :-1] = overlap[:-1, -1] = 2 * np.tensordot(slopes, mixed, 2)
    overlap[-1, -1] = 4 * (np.vdot(again * counts, again) + np.vdot(within, within))
    full = variance_information(likelihood, white, 1.0)
    restricted = full - overlap + np.tensordot(gains, gains, ((1, 2), (1, 2))) / 2

    # The parameter of sigma is here its ratio to the estimate.
    moves = np.zeros((len(gains), tangent.shape[1]))
    moves[:-1], moves[-1] = tangent[entries], tangent[-1] / sigma * (not normal.holds_sigma)
    free = _inverse_root(full, moves, diagonal_scale(full))
    shares, axes = np.linalg.eigh(free.T @ restricted @ free)
    errors = free @ axes / np.sqrt(np.maximum(shares, _LEAST))
    changes = np.tensordot(errors.T, gains, 1)
    step = errors @ np.einsum("kjj->k", changes) / 2
    if not normal.by_root:  # where a singular S holds the fit back, a part of the step is lost
        ahead = model.params.copy()
        ahead[entries] += model.step[entries] + step[:-1]
        step[:-1] = (likelihood.random.nearest(ahead) - model.params)[entries]
    values, vectors = np.linalg.eigh(np.tensordot(step, gains, 1))
    bias = root @ vectors * np.sqrt(np.maximum(values, 0.0))
    # The error in S adds to the coefficients' own (Kackar and Harville), and biases the estimate
    # of their covariance by as much again. The observed information allows for only one of these.
    added = -np.einsum("kij,kjl->il", changes, changes)
    for by_matrix, by_ratio in zip(np.tensordot(errors[:-1].T, slopes, 1), errors[-1], strict=True):
        moved = white.r @ by_matrix @ pulled + 2 * by_ratio * again
        added += over_groups(moved * counts, moved) + 4 * by_ratio**2 * within.T @ within
    return root @ root.T, bias @ bias.T + root @ added @ root.T, root @ changes @ root.T
