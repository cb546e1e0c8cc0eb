"""What the models with a probit equation share."""

from __future__ import annotations

from functools import partial

import numpy as np

from cmlstats._errors import DataError, describe
from cmlstats._notes import Note
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._equations import Index
from cmlstats.model.engine._likelihood import IndexLikelihood
from cmlstats.model.engine._starts import newton_steps
from cmlstats.models.distributions._bernoulli import PROBIT
from cmlstats.problem._likelihood import Likelihood
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._scan import Scan, ScannedPeaks

_NEARLY_ONE = 0.99
_CORRELATIONS = (-0.99, -0.94, -0.78, -0.45, 0.0, 0.45, 0.78, 0.94, 0.99)


def probit_likelihood(y: Array, design: Array, weights: Array | None) -> Likelihood:
    rows = RowData({"x": design}, {"endog": y})
    likelihood = IndexLikelihood(PROBIT, [Index("x", slice(0, design.shape[1]))], rows)
    return likelihood if weights is None else likelihood.weighted(weights)


def probit_start(y: Array, design: Array, weights: Array | None) -> Array:
    evaluate = partial(probit_likelihood(y, design, weights).evaluate, order=2)
    unit = 1.0 if weights is None else weights.mean()
    return newton_steps(evaluate, np.zeros(design.shape[1]), unit)[0]


def require_binary(values: Array, name: str, whole: bool) -> None:
    """Of the `whole` data, both outcomes are required too."""
    if not (valid := (values == 0) | (values == 1)).all():
        raise DataError(
            describe(name, "must be 0 or 1 in every row", float(values[valid.argmin()]))
        )
    if whole and (values == values[0]).all():
        raise DataError(f"{name} is {values[0]:g} in every row, so it has no probit.")


def correlation_peaks(rho: Index) -> Peaks:
    return ScannedPeaks(Scan(_CORRELATIONS, rho.positions.start))


def on_correlation(rho: float) -> str | None:
    if abs(rho) < _NEARLY_ONE:
        return None
    return Note(
        f"The likelihood rises as rho goes to {np.sign(rho):g}, where the two errors are one and "
        "it is not smooth. That is common in small samples.",
        "Bound rho, as in bounds={'rho': (-0.95, 0.95)}, or add a regressor to only one of the "
        "equations.",
    )
