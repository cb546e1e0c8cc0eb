"""The column that an offset or exposure came from, whose name statsmodels does not keep."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, warn
from cmlstats._types import Array
from cmlstats.data._frames import as_numbers, column


def sources(shift: Array, frame: pd.DataFrame) -> dict[Any, bool]:
    """The columns that equal a varying `shift`, each with whether it is their log that does."""
    found, slack = {}, 1e-6 * np.ptp(shift)
    for name, series in frame.select_dtypes(["number", "bool"], "timedelta").items():
        values = series.to_numpy(float, na_value=np.nan)
        with np.errstate(all="ignore"):
            for logged, each in ((False, values), (True, np.log(values))):
                if (np.abs(each - shift) < slack).all():
                    found[name] = logged
    return found


def read_shift(argument: str, known: dict[Any, bool], frame: pd.DataFrame | None) -> Any:
    """What new rows add to the index, if they are given no `argument`."""
    found = {}
    for name, logged in known.items():
        if frame is not None and name in frame.columns:
            values = np.asarray(as_numbers(column(frame, name, "exog"), str(name)))
            if logged and (values <= 0).any():
                raise DataError(f"{name!r} must be positive, since it gives the {argument}.")
            found[name] = np.log(values) if logged else values
    if not found:
        neutral = int(argument == "exposure")
        or_column = f", or the column {next(iter(known))!r}" if known else ""
        warn(
            f"The model has an {argument} and the new rows have none, so it is taken to be "
            f"{neutral}, as in statsmodels. Give {argument}={or_column}; {argument}={neutral} "
            "confirms this choice.",
            UserWarning,
        )
        return 0.0
    first, *others = found.values()
    if not all(np.allclose(first, other, equal_nan=True) for other in others):
        raise DataError(
            f"The {argument} could be any of the columns {list(found)}, which agree in the fitted "
            f"rows but not in the new ones. Give {argument}=."
        )
    return first
