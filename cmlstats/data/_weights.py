"""Checks on the weights."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._errors import DataError, WeightsError, describe, warn
from cmlstats._types import Array
from cmlstats.data._frames import as_numbers


def checked_weights(values: Any, argument: str, n_rows: int | None) -> Array | None:
    """Weights as floats: one a row, finite, non-negative and not all zero."""
    if values is None:
        return None
    if isinstance(values, str):
        raise WeightsError(describe(argument, "can name a column only with a formula", values))
    try:
        weights = np.asarray(as_numbers(values, argument))
    except DataError as error:
        raise WeightsError(f"{argument} are not usable. {error}") from None
    weights = weights[:, 0] if weights.shape[1:] == (1,) else weights
    if weights.ndim != 1 or n_rows not in (None, len(weights)):
        rule = f"must have one value for each of the {n_rows} observations"
        raise WeightsError(describe(argument, rule, weights.shape))
    named = argument if getattr(values, "name", None) is None else f"{argument} ({values.name!r})"
    for bad, rule in ((~np.isfinite(weights), "finite"), (weights < 0, "non-negative")):
        if bad.any():
            row = int(bad.argmax())
            raise WeightsError(f"{named} must be {rule}; received {weights[row]} in row {row}.")
    if not weights.any():
        raise WeightsError(f"{named} must not all be zero.")
    if argument == "freq_weights" and (weights % 1).any():
        warn(
            "freq_weights count repeated rows, but some are not whole numbers. If they are "
            "sampling weights, pass them as weights=, or the standard errors will be wrong."
        )
    return weights
