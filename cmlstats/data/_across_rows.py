"""Find a formula's terms whose value in one row depends on the other rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.data._design import Design
from cmlstats.data._new_rows import design_matrix

_SINGLE = 1e-5  # statsmodels may have evaluated a term in single precision
_TRIAL_ROWS = 100  # on which a formula must give what it gave among all the rows


def terms_across_rows(
    design: Design, names: Sequence[str], frame: pd.DataFrame, fitted: Array, keep_labels: bool
) -> str:
    """Those of the `fitted` columns that change when rows come alone or in other company."""
    some = np.unique(np.linspace(0, len(frame) - 1, _TRIAL_ROWS).astype(int))[::-1]
    rounding = _SINGLE / 10 * np.nan_to_num(np.abs(fitted[some])).max(axis=0, initial=0.0)
    for trial in (some, some[:1], some[-1:]):
        rows = frame.iloc[trial] if keep_labels else frame.iloc[trial].reset_index(drop=True)
        again = design_matrix(design.apply(rows), names, "exog")
        near = np.abs(again - fitted[trial]) <= rounding + _SINGLE * np.abs(fitted[trial])
        same = near | (again == fitted[trial])
        same[np.isnan(fitted[trial]).any(axis=1)] = True  # a gap that the model tolerates
        if (differs := ~same.all(axis=0)).any():
            return suspects(design, names, differs, frame)
    return ""


def lags_in(design: Design, row: pd.DataFrame) -> list[str]:
    """The factors that have no value when a row comes alone, as lags and differences have none.

    Looking across rows is not enough: ``x - x.mean()`` does, and is still made of its own row's x.
    """

    def has_value(name: str) -> bool:
        try:
            return bool(np.any(pd.notna(design.factor_values(row, name))))
        except InputError:
            return False

    return [name for name in design.formula.regressors if not has_value(name)]


def suspects(design: Design, names: Sequence[str], differs: Array, frame: pd.DataFrame) -> str:
    """A missing term makes its whole row missing, so plain columns are not to blame."""
    plain = {"Intercept", *map(str, frame.columns)}
    found = [name for name, flag in zip(names, differs, strict=True) if flag and name not in plain]
    return " or ".join(found[:3]) or design.formula.text
