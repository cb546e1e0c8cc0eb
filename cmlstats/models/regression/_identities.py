"""Identities among a system's equations, which leave its errors a singular covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.model.engine._identification import COLLINEAR
from cmlstats.problem._linalg import row_norms
from cmlstats.results.tables._summary import listing

# The least eigenvalue of the residuals' correlations. The information has about its square.
_SINGULAR = 1e-6
_EXACT, _ROUNDING = 1e-6, 1e-13  # residuals that are none: against a response's spread, and size
_ROUNDED = 0.02  # by how much printed shares may miss a sum of one


def refuse_shares(endog: Array, names: Sequence[str]) -> None:
    for whole in (1.0, 100.0):
        shares = np.flatnonzero(((endog >= 0) & (endog <= whole)).all(axis=0))
        total = endog[:, shares].sum(axis=1)
        steady = len(shares) > 1 and total.std() < endog[:, shares].std(axis=0).min() / 2
        if steady and (np.abs(total - whole) < _ROUNDED * whole).all():
            raise DataError(
                f"The shares {listing([names[j] for j in shares.tolist()], 12)} add up to "
                f"{whole:g} in every row, so their errors have a singular covariance. Drop one "
                "equation: the estimates do not depend on which, and its coefficients follow from "
                "the others'."
            )


def refuse_identity(residuals: Array, endog: Array, names: Sequence[str]) -> None:
    involved = [names[j] for j in _dependent(residuals, endog)]
    if len(involved) == 1:
        raise DataError(
            f"The regressors fit {involved[0]} exactly, or to its rounding, so the errors' "
            "covariance is singular. Drop that equation: it is an identity."
        )
    if involved:
        raise DataError(
            f"The residuals of {listing(involved, 12)} are linearly dependent, exactly or to their "
            "rounding, so their covariance is singular. Drop an equation that the others imply, or "
            "use more rows."
        )


def refuse_linear_identity(
    designs: Sequence[Array], endog: Array, names: Sequence[str], recursive: bool
) -> None:
    """An identity may run through the regressors of all the equations that take part in it."""
    alone = [_unexplained(x, y) for x, y in zip(designs, endog.T, strict=True)]
    refuse_identity(np.column_stack(alone), endog, names)
    pooled = np.hstack(designs)
    if recursive or len(pooled) <= pooled.shape[1] + 2 * len(designs):
        return
    if some := _dependent(_unexplained(pooled, endog), endog):
        residuals = _unexplained(np.hstack([designs[j] for j in some]), endog[:, some])
        refuse_identity(residuals, endog[:, some], [names[j] for j in some])


def _unexplained(design: Array, endog: Array) -> Array:
    design = design / row_norms(design.T)
    return endog - design @ np.linalg.lstsq(design, endog, rcond=COLLINEAR)[0]


def _dependent(residuals: Array, endog: Array) -> list[int]:
    """The equations in one combination of the residuals that vanishes, if there is any."""
    if not np.isfinite(residuals).all():
        return []
    sizes = np.linalg.norm(residuals, axis=0)
    spreads = np.linalg.norm(endog - endog.mean(axis=0), axis=0)
    exact = sizes <= _EXACT * spreads + _ROUNDING * np.linalg.norm(endog, axis=0)
    if exact.any():
        return [int(exact.argmax())]
    values, vectors = np.linalg.eigh((residuals / sizes).T @ (residuals / sizes))
    if values[0] >= _SINGULAR:
        return []
    return np.flatnonzero(np.abs(vectors[:, 0]) > max(np.sqrt(abs(values[0])), 1e-6)).tolist()
