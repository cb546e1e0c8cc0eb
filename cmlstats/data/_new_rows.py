"""New rows for a prediction, however they are given."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.data._design import Design
from cmlstats.data._frames import as_frame, as_numbers, as_pandas
from cmlstats.data._rows import Rows, is_labelled


@dataclass(frozen=True)
class NewRows:
    """`matrix` is None for the fitted rows. `index` labels the predictions."""

    matrix: Any
    rows: Rows
    index: pd.Index | None
    by_formula: bool = False


def as_table(values: Any, wanted: Collection[Any]) -> Any:
    """A frame of whatever has named columns. A Series is one row if it has `wanted` labels."""
    if isinstance(values, pd.Series):
        by_name = any(isinstance(label, str) and label in values.index for label in wanted)
        is_row = by_name or (values.name not in wanted and len(wanted) != 1)
        return values.to_frame().T.infer_objects() if is_row else values.to_frame()
    return as_frame(values, "exog") if isinstance(values, Mapping) else as_pandas(values)


def are_named(names: Sequence[str]) -> bool:
    """Whether the user named these columns, and did not leave them to be numbered."""
    return not all(re.fullmatch(r"[xz]\d+|const", name) for name in names)


def in_time_order(values: Any) -> Any:
    """Regressors for the periods ahead, sorted if their labels are dates."""
    dated = is_labelled(values) and isinstance(values.index, pd.DatetimeIndex | pd.PeriodIndex)
    return values.sort_index(kind="stable") if dated else values


def design_matrix(values: Any, names: Sequence[str], argument: str, named: bool = False) -> Array:
    """Regressors in the model's order: by name if they have names, else by position.

    If the model's columns are `named`, other names are an error and not a matter of position.
    """
    one_column = isinstance(values, pd.Series) and len(names) == 1 and names[0] not in values.index
    values = values if one_column else as_table(values, names)
    if isinstance(values, pd.DataFrame) and names:
        given = [str(name) for name in values.columns]
        absent = [name for name in names if name not in given]
        if not absent:
            values = values.set_axis(given, axis=1)[list(names)]
        elif named and any(isinstance(name, str) for name in values.columns):
            raise DataError(
                f"{argument} has no column {absent[0]!r}; the model's are {list(names)}."
            )
    matrix = np.asarray(as_numbers(values, argument))
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if len(names) == 1 else matrix.reshape(1, -1)
    if names and matrix.shape[1:] != (len(names),):
        raise ShapeError(describe(argument, f"must have {len(names)} columns", matrix.shape))
    return matrix


def read_new_rows(exog: Any, design: Design | None, names: Sequence[str], named: bool) -> NewRows:
    """Put `exog` through the formula, if there is one, and into the model's column order."""
    if design is not None:
        codes = design.formula.regressors.values()
        wanted = [name for name in design.learnt.text if any(name in c.names for c in codes)]
        table = as_frame(as_table(exog, wanted), "exog")
        matrix = design_matrix(design.apply(table), names, "exog", named)
    else:
        table, matrix = as_table(exog, names), design_matrix(exog, names, "exog", named)
    frame = table if isinstance(table, pd.DataFrame) else None
    index = None if frame is None else frame.index
    # pandas numbers the rows of a dict, or of one row with no name, but the user did not.
    parts = exog.values() if isinstance(exog, Mapping) else [exog]
    unnamed = isinstance(exog, pd.Series) and exog.name is None and len(matrix) == 1
    has_labels = any(map(is_labelled, parts)) and not unnamed
    rows = Rows(np.arange(len(matrix)), len(matrix), index if has_labels else None, frame)
    return NewRows(matrix, rows, index, design is not None)


def other_regressors(values: Any, rows: Rows, names: Sequence[str], argument: str) -> Array:
    """Those of a second equation, for the same rows. One row may stand for all."""
    by_name = isinstance(values, pd.Series) and names[0] in values.index
    if isinstance(values, Mapping):
        parts = {name: rows.pair_or_spread(part, argument) for name, part in values.items()}
        values = {name: np.broadcast_to(part, len(rows.kept)) for name, part in parts.items()}
    elif not (by_name or (np.ndim(values) == 1 and len(names) > 1)):
        values = rows.pair_or_spread(values, argument)  # unless it is one row
    matrix = design_matrix(values, names, argument, are_named(names))
    if len(matrix) not in (1, len(rows.kept)):
        raise ShapeError(describe(argument, f"must have {len(rows.kept)} rows", matrix.shape))
    return np.broadcast_to(matrix, (len(rows.kept), matrix.shape[1]))
