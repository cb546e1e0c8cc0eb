"""Where to place each group's nodes: adaptive Gauss-Hermite rules, about the posterior mode.

Where a wide posterior in one dimension ends at a cliff, which no polynomial follows, the trapezoid
rule takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.model.engine._groups import Block

_MOST_STEPS, _SETTLED = 50, 1e-7  # of the search for the modes; a step, in posterior deviations
_WIDE, _STRIDE = 1.0, 0.4  # a posterior deviation, and a trapezoid's step, against a row's error
_DROP, _HALVINGS = 25.0, 7  # of the log posterior, at the ends of that rule; and to find them
_MOST_POINTS = 2000  # of that rule
_LEAST_SHARE, _SHARE = 0.22, 1.50  # of `nodes` that an axis gets, and more for such a deviation
_ROUND = 6.0  # the least radius to which a product rule's corners are cut
_MOST_SHARE = 30.0  # of a product rule, in the product of its axes' shares


class Integrand(NamedTuple):
    """Each row's index is `linear + loads @ v`, with one standard normal v for each group."""

    block: Block
    linear: Array
    loads: Array
    derivatives: Callable[[Array, int], list[Array]]  # as in `GivenGroup`, of the index and order
    error: float  # the change in the index over which a row's density bends
    longest_step: float

    def at(self, v: Array) -> Array:
        """The index by row and node, from v by group, axis and node."""
        index = self.linear[:, None] + self.loads[:, :1] * v[self.block.members, 0]
        for a in range(1, v.shape[1]):
            index += self.loads[:, a, None] * v[self.block.members, a]
        return index

    def log_height(self, v: Array, densities: Array | None = None) -> Array:
        """By group and node, without the normal's constant."""
        densities = self.derivatives(self.at(v), 0)[0] if densities is None else densities
        return self.block.summed(densities, 0) - np.einsum("gak,gak->gk", v, v) / 2


class Rule(NamedTuple):
    """A group's nodes are `centres + axes @ points`."""

    centres: Array
    axes: Array  # triangular
    points: Array
    log_weights: Array

    def of(self, groups: slice) -> tuple[Array, Array]:
        """Their nodes, and the logs of the weights."""
        axes = self.axes[groups]
        volumes = np.log(np.einsum("gaa->ga", axes)).sum(axis=1, keepdims=True)
        return self.centres[groups] + axes @ self.points, self.log_weights + volumes


@lru_cache(maxsize=64)
def _hermite(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """A product rule's points, and the logs of weights for integrating a plain function."""
    nodes, weights = zip(*map(special.roots_hermitenorm, counts), strict=True)
    points = np.reshape(np.meshgrid(*nodes), (len(counts), -1))
    products = np.prod(np.meshgrid(*weights), axis=0).ravel()
    radii = np.maximum(points.max(axis=1, keepdims=True), _ROUND)
    kept = (products > 0) & (((points / radii) ** 2).sum(axis=0) <= 1 + 1e-9)
    return points[:, kept], np.log(products[kept]) + (points[:, kept] ** 2).sum(axis=0) / 2


def modes_of(integrand: Integrand) -> tuple[Array, Array]:
    """Of each group's posterior, with a triangular root of its covariance by the curvature."""
    block, loads = integrand.block, integrand.loads
    rank, products = loads.shape[1], loads[:, :, None] * loads[:, None]
    v = np.zeros((len(block.firsts), rank, 1))
    for turn in range(_MOST_STEPS):
        _, slope, bend = integrand.derivatives(integrand.at(v), 2)
        precision = np.eye(rank) - block.summed(bend[..., None] * products, 0)
        gradient = block.summed(slope * loads, 0)[..., None] - v
        step = gradient / precision if rank == 1 else np.linalg.solve(precision, gradient)
        if not ((step * gradient).sum(axis=1) > _SETTLED**2).any():
            v = v + step
            break
        moves = np.abs(np.einsum("ia,ia->i", loads, step[block.members, :, 0]))
        excess = np.maximum.reduceat(moves, block.firsts) * (1 + turn / 10) / integrand.longest_step
        v = v + step / np.maximum(excess, 1.0)[:, None, None]
    if rank == 1:
        return v, precision**-0.5
    return v, np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)


def adapted(integrand: Integrand, nodes: int, by_width: bool) -> Rule:
    """With `by_width`, an axis gets more or fewer than `nodes` as it moves the index far or not."""
    (modes, axes), block = modes_of(integrand), integrand.block
    moves = np.einsum("ia,iab->ib", integrand.loads, axes[block.members]) / integrand.error
    moves = np.abs(np.nan_to_num(moves, posinf=0.0, neginf=0.0))
    if moves.shape[1] == 1 and moves.max() > _WIDE:
        return _trapezoid(integrand, modes, axes)
    if not by_width:
        return Rule(modes, axes, *_hermite((nodes,)))
    # The accuracy was seen to follow the geometric mean of the largest move and the typical one.
    typical = np.sqrt(block.summed(moves**2, 0) / np.bincount(block.members)[:, None])
    shares = _LEAST_SHARE + _SHARE * np.sqrt(moves.max(axis=0) * typical.max(axis=0))
    shares /= max(shares.prod() / _MOST_SHARE, 1.0) ** (1 / len(shares))
    return Rule(modes, axes, *_hermite(tuple(np.ceil(nodes * shares).astype(int).tolist())))


def _trapezoid(integrand: Integrand, modes: Array, spread: Array) -> Rule:
    """The posterior is log-concave, and falls at least as fast as the prior."""
    loads = np.maximum.reduceat(np.abs(integrand.loads), integrand.block.firsts)
    ratio = loads[..., None] / integrand.error
    floor, sides = integrand.log_height(modes) - _DROP, np.array([-1.0, 1.0])
    near, far = np.tile(np.minimum(spread, 1 / ratio), 2), np.sqrt(2 * _DROP)
    for _ in range(_HALVINGS):
        middle = np.sqrt(near * far)
        inside = (integrand.log_height(modes + sides * middle) > floor)[:, None]
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    width = far.sum(axis=2, keepdims=True)
    needed = (width / np.minimum(_STRIDE / ratio, 0.6 * spread)).max()
    shares = np.linspace(0, 1, int(np.fmin(needed, _MOST_POINTS)) + 2)
    return Rule(modes - far[..., :1], width, shares[None], np.full(len(shares), np.log(shares[1])))
