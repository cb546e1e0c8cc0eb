"""Find a formula's terms whose value in one row depends on the other rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._design import Design
from cmlstats.data._frames import is_missing, same_values, telling_rows
from cmlstats.data._new_rows import design_matrix

_SINGLE = 1e-5  # statsmodels may have evaluated a term in single precision
_TRIAL_ROWS = 100  # on which a formula must give what it gave among all the rows


def terms_across_rows(
    design: Design, names: Sequence[str], frame: pd.DataFrame, fitted: Array, keep_labels: bool
) -> str:
    """Those of the `fitted` columns that change when rows come alone or in other company."""
    some = np.unique(np.linspace(0, len(frame) - 1, _TRIAL_ROWS).astype(int))[::-1]
    rounding = _SINGLE / 10 * np.nan_to_num(np.abs(fitted[some])).max(axis=0, initial=0.0)
    read = {n for name in design.unusual_factors() for n in design.formula.regressors[name].names}
    alone = np.union1d(some[:1], telling_rows(frame.loc[:, frame.columns.isin(read)]))
    for trial in (some, *alone[:, None]):
        rows = frame.iloc[trial] if keep_labels else frame.iloc[trial].reset_index(drop=True)
        again = design_matrix(design.apply(rows), names, "exog")
        near = np.abs(again - fitted[trial]) <= rounding + _SINGLE * np.abs(fitted[trial])
        same = near | (again == fitted[trial])
        same[np.isnan(fitted[trial]).any(axis=1)] = True  # a gap that the model tolerates
        if (differs := ~same.all(axis=0)).any():
            return suspects(design, names, differs, frame)
    return ""


def refuse_across_rows(
    design: Design, seen: pd.DataFrame, new: pd.DataFrame, allow_lags: bool = False
) -> None:
    """New rows must give each term the meaning that it had in the rows that the fit has `seen`.

    With `allow_lags` they are a series of their own, whose first rows may lack a value.
    """
    if not (factors := design.unusual_factors()) or not len(new):
        return
    new = design.new_columns(new)
    vectors = {name: v.array for name, v in design.variables(seen).items() if name in new}
    seen = pd.DataFrame(vectors, seen.index, copy=False)
    for name in factors:
        old, found = (design.known_values(frame, name) for frame in (seen, new))
        read = [n for n in new if n in design.formula.regressors[name].names] or list(new)
        if not (
            _repeats_the_fit(seen[read], new[read], old, found)
            or _same_in_company(design, name, [seen, new], old, found, allow_lags)
        ):
            raise DataError(
                f"{design.shown([name])[0]} looks across rows, so in these new rows it would not "
                "mean what it did in the fit. Make it a column of the data, or use center() or "
                "standardize(), which remember what they learnt."
            )


def _repeats_the_fit(
    seen: pd.DataFrame, new: pd.DataFrame, old: pd.DataFrame, found: pd.DataFrame
) -> bool:
    """Whether one frame begins with the other's rows, which have the same values in both."""
    size = min(len(seen), len(new))
    if len(new) < len(seen) and not new.index.equals(seen.index[:size]):
        return False
    return _same(seen.iloc[:size], new.iloc[:size]) and _same(old.iloc[:size], found.iloc[:size])


def _same_in_company(
    design: Design,
    name: str,
    frames: list[pd.DataFrame],
    old: pd.DataFrame,
    found: pd.DataFrame,
    allow_lags: bool,
) -> bool:
    """Whether the fit's rows and the new ones keep their values when they are put together."""
    counted = ~is_missing(found) if allow_lags else slice(None)
    for renumbered in (False, True):  # the code may read the labels, or need distinct ones
        with suppress(InputError):
            both = design.known_values(pd.concat(frames, ignore_index=renumbered), name)
            before, after = both.iloc[: len(old)], both.iloc[len(old) :]
            return _same(before, old) and _same(after[counted], found[counted])
    return False


def _same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    if first.shape != second.shape:  # without any value, a basis may lack its columns
        return bool(is_missing(first).all() and is_missing(second).all())
    return all(same_values(first.iloc[:, j], second.iloc[:, j]) for j in range(first.shape[1]))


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
