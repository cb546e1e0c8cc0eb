"""The design of the random effects: its checks, and a better basis for it."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._frames import constant_columns
from cmlstats.models.panel._likelihood import EFFECTS, GroupLikelihood
from cmlstats.problem._linalg import orthogonalising, row_norms
from cmlstats.problem._problem import Problem
from cmlstats.results.tables._summary import listing

# Least singular values of the unit columns. The entries of S lose digits as their squares do.
_WEAK, _COLLINEAR = 0.05, 3e-6
_UNSEEN = 1e-11  # an eigenvalue of the information in S that is only rounding


def moments_of(design: Array) -> Array:
    return design.T @ design / len(design)


def _weakest(design: Array) -> tuple[float, Array]:
    """The shortest combination of the unit columns: its length, and its weights."""
    unit = design / row_norms(design.T)
    values, vectors = np.linalg.eigh(unit.T @ unit)
    return float(np.sqrt(max(values[0], 0.0))), vectors[:, 0]


def checked_effects(names: list[str], design: Array) -> list[str]:
    """Their names, in which a plain array's constant is the intercept."""
    if not names:
        raise InputError("There must be at least one random effect. For an intercept, use '~ 1'.")
    for j in constant_columns(design)[:1]:
        names = [*names[:j], "Intercept" if names[j] == f"z{j + 1}" else names[j], *names[j + 1 :]]
    for j in np.flatnonzero(~design.any(axis=0)).tolist():
        raise DataError(f"The variable of the random effect {names[j]!r} is zero in every row.")
    length, weights = _weakest(design)
    if length < _COLLINEAR:
        involved = listing([repr(names[j]) for j in np.flatnonzero(np.abs(weights) > 1e-4)], 10)
        raise DataError(
            f"The variables of the random effects {involved} are collinear, or all but so. Drop "
            "one, or centre any that is far from zero."
        )
    return names


def centring(design: Array) -> Array | None:
    """The combinations of the columns that are orthogonal; None if they are nearly so already."""
    if design.shape[1] == 1 or _weakest(design)[0] > _WEAK:
        return None
    return orthogonalising(np.asarray(np.linalg.qr(design, mode="r")), 0.0)


def refuse_unseen_variances(likelihood: GroupLikelihood, problem: Problem, is_scaled: bool) -> None:
    """Raise if S can change, within the equalities, and leave every group's ZSZ' as it is.

    If the rows' own error `is_scaled` by sigma or with the coefficients, adding to it counts too.
    """
    random, grouped, constraints = likelihood.random, likelihood.grouped, problem.constraints
    if (constraints.equality & ~constraints.linear).any():
        return
    z = grouped.rows.designs[EFFECTS]
    counted = np.ones(len(grouped)) * (problem.weights is None or problem.weights > 0)
    products = np.stack([np.add.reduceat(z * each[:, None], grouped.firsts[:-1]) for each in z.T])
    products = products.swapaxes(0, 1) * counted[:, None, None]
    # In the frame, where the effects' variables are orthonormal.
    flat = random.slopes.reshape(len(random.slopes), -1)
    gram = np.empty((len(flat) + 1,) * 2)
    gram[:-1, :-1] = likelihood.paired(products, products, random.slopes)
    gram[-1, :-1] = gram[:-1, -1] = flat @ products.sum(axis=0).ravel()
    gram[-1, -1] = counted @ grouped.sizes
    gram = gram if is_scaled else gram[:-1, :-1]
    values, vectors = np.linalg.eigh(gram)
    if not (null := vectors[:, values < _UNSEEN * values[-1]]).size:
        return
    moves = np.zeros((constraints.size, null.shape[1]))
    moves[random.positions] = likelihood.packed(
        np.tensordot(null[: len(flat)].T, random.slopes, 1)
    ).T
    sizes = np.ones(constraints.size)
    sizes[random.positions] = random.packed(np.outer(*[row_norms(random.frame)] * 2))
    if likelihood.distribution.has_sigma:
        moves[-1] = null[-1]
    moves = linalg.orth(moves * sizes[:, None])
    ties = constraints.matrix[constraints.equality] / sizes
    # Not `split_space`, which would scale up an equality that these moves leave alone.
    _, seen, axes = np.linalg.svd(ties / row_norms(ties)[:, None] @ moves)
    free = moves @ axes[(seen > 1e-7).sum() :].T
    if free.size:
        names = [problem.names[j] for j in np.flatnonzero(np.abs(free).max(axis=1) > 1e-4)]
        raise DataError(
            f"The data cannot determine {listing(names, 10)} separately, since the effects' "
            "variables take too few values within the groups. Drop an effect from re_formula, or "
            "fix one of these parameters."
        )
