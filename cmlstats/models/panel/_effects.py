"""The design of the random effects: its checks, and a better basis for it."""

from __future__ import annotations

import numpy as np

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._frames import constant_columns
from cmlstats.problem._linalg import orthogonalising, row_norms
from cmlstats.results.tables._summary import listing

# Least singular values of the unit columns. The entries of S lose digits as their squares do.
_WEAK, _COLLINEAR = 0.05, 3e-6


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
