"""Directions for finite differences that never leave the linear constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS, independent_rows, row_norms, solve_qp, split_space
from cmlstats.problem.constraints._set import Space

_GOLDEN_ANGLE = 2.4
_KEPT = 1e-10  # a change in a row, against that of a step across it, that is rounding
_UNEVEN = 10.0  # the most by which one axis may outweigh another in a constraint, on a second try


class Stencil(NamedTuple):
    """Steps, as columns, and whether each may also be taken backwards."""

    steps: Array
    two_sided: Array
    reusable: bool  # the steps are a sound basis to start from at the next point


def feasible_stencil(space: Space, z: Array, basis: Array, reach: float) -> Stencil:
    """Steps of about the size of the columns of `basis`, each feasible `reach` times over.

    Next to constraints, the steps are those along all of them (two-sided) and one that
    leaves each (one-sided). A direction with no room either way is left out.
    """
    found = _stencil(space, z, basis, reach)
    if found.steps.shape[1] == basis.shape[1] or basis.shape[1] < space.size:
        return found
    # One far longer step makes the constraints look parallel, and rounding then blocks a way out.
    sizes = np.abs(basis).max(axis=1)
    for row in np.abs(space.rows[space.slack(z) < reach * row_norms(space.rows @ basis)]):
        used = row > 0
        sizes[used] = np.minimum(sizes[used], _UNEVEN * (row * sizes)[used].min() / row[used])
    even = _stencil(space, z, np.diag(sizes), reach)
    return even._replace(reusable=False) if even.steps.shape[1] > found.steps.shape[1] else found


def _stencil(space: Space, z: Array, basis: Array, reach: float) -> Stencil:
    rows = space.rows @ basis
    near = space.slack(z) < reach * row_norms(rows)
    if not near.any():
        return Stencil(basis, np.ones(basis.shape[1], dtype=bool), True)
    # The steps keep a row only to the rounding of their largest entry, which z may well hide.
    hidden = 4 * EPS * (np.abs(space.rows) @ np.abs(z) + np.abs(space.offsets))
    allowance = np.minimum(_KEPT * row_norms(rows), hidden)[:, None]
    rows = rows[near] / row_norms(rows[near])[:, None]
    rows = rows[np.argsort(space.slack(z)[near] / row_norms(space.rows[near] @ basis))]
    leading = rows[independent_rows(rows, 1e-7)]
    leaving = np.linalg.pinv(leading)
    leaving /= np.linalg.norm(leaving, axis=0)
    degenerate = bool((rows @ leaving < -1e-9).any())
    if degenerate:
        leaving = _tilt_inwards(rows, leaving)
    steps = basis @ np.column_stack([leaving, split_space(leading, 1e-9)[1]])
    # A step along a bound must not move that parameter at all, not even by rounding.
    steps[np.abs(steps) < 1e-11 * np.abs(basis).max(axis=1, keepdims=True)] = 0.0
    two_sided = np.arange(steps.shape[1]) >= len(leading)
    forward, backward = space.room(z, steps, allowance), space.room(z, -steps, allowance)
    two_sided &= backward > 1e-4 * reach
    flip = ~two_sided & (backward > forward) & (forward < reach)
    steps = np.where(flip, -steps, steps)
    room = np.where(two_sided, np.minimum(forward, backward), np.where(flip, backward, forward))
    usable = room > 1e-7 * reach
    steps = steps * np.minimum(1.0, room / reach)
    return Stencil(steps[:, usable], two_sided[usable], bool(usable.all()) and not degenerate)


def uneven_shares(count: int) -> Array:
    """Numbers between 1/2 and 3/2 in no pattern, so that errors in a mix of steps do not cancel."""
    return 1 + np.cos(np.arange(count) * _GOLDEN_ANGLE) / 2


def has_no_interior(space: Space, z: Array, scale: Array) -> bool:
    """Whether inequalities together force an equality, across which nothing can be differenced."""
    return feasible_stencil(space, z, np.diag(1e-6 * scale), 1.0).steps.shape[1] < space.size


def _tilt_inwards(rows: Array, directions: Array) -> Array:
    """At a vertex with more constraints than dimensions, add enough of an interior direction."""
    count, size = rows.shape
    # Maximising the sum of min(rows @ u, 1) enters every constraint that can be entered.
    program = linprog(
        np.concatenate([np.zeros(size), -np.ones(count)]),
        A_ub=np.column_stack([-rows, np.eye(count)]),
        b_ub=np.zeros(count),
        bounds=[(-1e4, 1e4)] * size + [(0, 1)] * count,
    )
    if not program.success or (rows @ program.x[:size]).max() < 0.5:
        return directions
    # The program's own solution may be very long, and would leave the steps nearly parallel.
    depths = np.clip(rows @ program.x[:size], 0.0, 1.0).round(6)
    shortest = solve_qp(np.eye(size), np.zeros(size), rows, -depths, np.zeros(count, dtype=bool))
    inward = program.x[:size] if shortest is None else shortest[0]
    rates = rows @ inward
    entered = rates > 1e-3
    needed = np.maximum(-(rows[entered] @ directions) / rates[entered, None], 0.0).max(axis=0)
    tilted = directions + 1.5 * needed * inward[:, None]
    return tilted / np.linalg.norm(tilted, axis=0)


def dual_basis(steps: Array) -> Array:
    """D with D @ steps = I: derivatives along the steps, times D, are the gradient."""
    scale = row_norms(steps)[:, None]
    lengths = row_norms((steps / scale).T)
    if not np.isfinite(steps / scale / lengths).all():  # as where a parameter has overflowed
        return np.full(steps.T.shape, np.nan)
    return np.linalg.pinv(steps / scale / lengths, 1e-14) / scale.T / lengths[:, None]
