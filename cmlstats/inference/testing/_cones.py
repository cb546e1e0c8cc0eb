"""Hypotheses as sets of constraints: which rows are the same, and what cone they make."""

from __future__ import annotations

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.testing._chibar import root_of
from cmlstats.problem._linalg import row_norms, split_space
from cmlstats.problem.constraints._set import ConstraintSet


def signatures(constraints: ConstraintSet, local: LocalApproximation) -> Array:
    """A unit vector for each row, equal up to sign for rows with the same boundary.

    It holds the row's value and gradient at the estimates and at a point nearby.
    """
    params, scale, box = local.solution.params, local.scale, local.problem.constraints
    nearby = params + 0.01 * scale * np.cos(1.7 * np.arange(len(params)))
    parts = []
    for point in (params, np.clip(nearby, box.lower, box.upper)):
        with np.errstate(all="ignore"):
            parts += [
                constraints.values(point)[:, None],
                constraints.jacobian(point, scale) * scale,
            ]
    stacked = np.nan_to_num(np.hstack(parts), posinf=0.0, neginf=0.0)
    return stacked / row_norms(stacked)[:, None]


def restated(rows: Array, others: Array) -> Array:
    """Which signatures in `rows` are also in `others`."""
    signed = np.vstack([others, -others])
    return np.array([(np.abs(signed - row).max(axis=1) < 1e-7).any() for row in rows], dtype=bool)


def implied(rows: Array, equalities: Array) -> Array:
    """Which signatures in `rows` are combinations of the `equalities`."""
    return np.linalg.norm(rows @ split_space(equalities, 1e-8)[1], axis=1) < 1e-7


def covariance_root(covariance: Covariance, rows: Array) -> Array:
    """A root of the covariance of a hypothesis' rows."""
    matrix = covariance.of(rows)
    if not np.isfinite(matrix).all():
        raise InputError(
            "The hypothesis involves parameters that the data do not determine, so it cannot "
            "be tested. See diagnose()."
        )
    return root_of(matrix)


def within(root: Array, equality: Array) -> Array:
    """The inequalities' root given the equalities, with as many columns as its rank."""
    if not equality.any():
        return root
    rest = root[~equality] @ split_space(root[equality], 1e-8)[1]
    rest[np.linalg.norm(rest, axis=1) <= 1e-8 * np.linalg.norm(root[~equality], axis=1)] = 0.0
    return root_of(rest @ rest.T)
