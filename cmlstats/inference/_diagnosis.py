"""Measures of what the data can and cannot determine."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import linprog

from cmlstats._types import Array
from cmlstats.inference._covariance import Local
from cmlstats.problem._constraints import ConstraintSet
from cmlstats.problem._linalg import diagonal_scale, row_norms

_NEARLY_COLLINEAR = 1e-6  # least eigenvalue of the scaled information: a condition index of 1000


def condition_numbers(local: Local) -> Array:
    """Of the leading blocks of the scaled information in the free parameters."""
    information = local.problem.constraints.space.reduce_matrix(local.solution.information)
    if not np.isfinite(information).all():
        return np.full(len(information), np.nan)
    scale = diagonal_scale(information)
    scaled = information * scale * scale[:, None]
    with np.errstate(all="ignore"):
        return np.array([np.linalg.cond(scaled[:k, :k]) for k in range(1, len(scaled) + 1)])


def nearly_collinear(local: Local) -> Array:
    """Parameters that owe most of their variance to a direction of very weak curvature."""
    tangent = local.tangent(local.solution.active)
    values, vectors = np.linalg.eigh(
        tangent.T @ np.nan_to_num(local.solution.information) @ tangent
    )
    shares = (tangent @ vectors) ** 2 / np.maximum(values, 1e-16)
    weak = shares[:, values < _NEARLY_COLLINEAR].sum(axis=1)
    return (weak > 0.5 * shares.sum(axis=1)) & (weak > 1e3 * local.scale**2)


def separating_columns(
    y: Array, x: Array | None, constraints: ConstraintSet, left: Any = None, right: Any = None
) -> list[int]:
    """Regressors that, combined, predict some extreme outcomes and disturb no other row.

    Extreme means censored, a 0 or 1 of a binary response, or a zero count. The combination
    is a direction in which the coefficients can run off without breaking a constraint.
    """
    if x is None or np.ndim(y) != 1 or y.dtype.kind not in "biuf" or x.shape[1] > constraints.size:
        return []
    if left is not None and right is not None:
        signs = 1.0 * (y >= right) - (y <= left)
    elif np.isin(y, (0, 1)).all():
        signs = 2.0 * y - 1
    else:
        signs = -1.0 * (y == 0) * bool((y >= 0).all() and not (y % 1).any())
    if not signs.any():
        return []
    scale, size = row_norms(x.T) / np.sqrt(len(x)), x.shape[1]
    pushed, level = (x * signs[:, None] / scale)[signs != 0], (x / scale)[signs == 0]
    own = constraints.linear & ~constraints.matrix[:, size:].any(axis=1)
    limits = constraints.matrix[:, :size] / scale
    limits = limits / row_norms(limits)[:, None]
    rising = np.vstack([pushed, limits[own & ~constraints.equality]])
    still = np.vstack([level, limits[own & constraints.equality]])
    # The least sum of absolute coefficients involves the fewest columns.
    program = linprog(
        np.ones(2 * size),
        A_ub=-np.vstack([np.hstack([rising, -rising]), np.append(pushed.sum(0), -pushed.sum(0))]),
        b_ub=np.append(np.zeros(len(rising)), -float(len(x))),
        A_eq=np.hstack([still, -still]),
        b_eq=np.zeros(len(still)),
    )
    if not program.success:
        return []
    direction = np.abs(program.x[:size] - program.x[size:])
    used = np.flatnonzero(direction > 1e-6 * direction.max())
    return [int(j) for j in used if np.ptp(x[:, j]) > 0] or [int(j) for j in used]
