"""What can stand in for an information matrix that is not positive definite."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Local
from cmlstats.problem._linalg import row_norms, split_space

_TOUCHING = 1e-6  # a slack, in standard errors
_BEND = 1e-3  # of a multiplier's square; it moves a limit on that inequality by 0.1%
_GROUPED = 10.0  # an outer product this many times the Hessian is not of single observations


def _touching(local: Local) -> Array:
    """The inequalities with no slack. An expansion has them too, although none is active there."""
    solution = local.solution
    errors = np.linalg.norm(solution.jacobian * local.scale, axis=1)
    return (solution.slack <= _TOUCHING * errors) & ~local.problem.constraints.equality


def adjusted(local: Local, information: Array) -> Array | None:
    """The same information along the inequalities that hold the fit back, and concave across them.

    A likelihood may run straight into a bound, as for an empty cell, or curve upwards there. What
    it would do beyond the bound should not change what the data say of the other parameters.
    """
    tangent, scale = local.tangent(local.problem.constraints.equality), local.scale
    rows = local.solution.jacobian[_touching(local)] @ tangent
    if not (rows.size and np.isfinite(rows).all()):
        return None
    rows = rows / row_norms(rows)[:, None]
    slopes = np.nan_to_num(local.solution.gradient) @ tangent
    pushes = np.maximum(np.linalg.lstsq(rows.T, -slopes, rcond=None)[0], 0.0)
    if not (pushes > 0).any():
        return None
    across, along = split_space(rows[pushes > 0], 1e-8)
    reduced = tangent.T @ np.nan_to_num(information) @ tangent
    mixed, face = along.T @ reduced @ across, along.T @ reduced @ along
    left = across.T @ reduced @ across - mixed.T @ np.linalg.pinv(face, hermitian=True) @ mixed
    values, vectors = np.linalg.eigh(left)
    axes = across @ vectors
    least = _BEND * ((pushes[:, None] * rows @ axes) ** 2).sum(axis=0) / local.problem.unit
    lifted = axes.T @ np.linalg.pinv(tangent / scale[:, None]) / scale
    return information + (lifted.T * (np.maximum(np.abs(values), least) - values)) @ lifted


def outer_product(local: Local) -> Array | None:
    """None if the terms are groups, such as ``n * log(p)``: it would count each group n times."""
    if not local.problem.likelihood.by_row:
        return None
    face = local.tangent(local.problem.constraints.equality | _touching(local))
    products = local.outer_product()
    claimed, seen = (
        np.abs((face.T @ np.nan_to_num(each) @ face).diagonal()).sum()
        for each in (products, local.solution.hessian)
    )
    return None if claimed > _GROUPED * seen > 0 else products
