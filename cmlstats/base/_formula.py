"""From formulas and a frame to arrays, with every row-wise argument kept in step."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, ShapeError, describe, suggestion
from cmlstats._types import Array
from cmlstats.base._design import (
    LOOKS_ACROSS_ROWS,
    Design,
    UnknownName,
    columns_for,
    current_engine,
    names_in,
    uses_incomplete_rows,
)
from cmlstats.base._frames import aligned, as_pandas, column, is_missing, plain_column, take

MAIN = "exog"


def caller_namespace(eval_env: Any, formulas: Collection[str]) -> dict[str, Any]:
    """The variables that the formulas name, from the first caller outside `from_formula`.

    `eval_env` is statsmodels': a frame depth (1 is that caller), -1 for none, or a namespace.
    """
    if eval_env is None or isinstance(eval_env, int):
        scope: Any = {}
        if eval_env != -1:
            frame = sys._getframe(1)
            while frame.f_back and (
                frame.f_code.co_name == "from_formula"
                or frame.f_globals.get("__name__", "").startswith("cmlstats.base.")
            ):
                frame = frame.f_back
            for _ in range((eval_env or 1) - 1):
                frame = frame.f_back or frame
            scope = {**frame.f_globals, **frame.f_locals}
    else:
        scope = getattr(eval_env, "namespace", eval_env)
    names = [name for text in formulas if isinstance(text, str) for name in names_in(text)]
    namespace = {name: scope[name] for name in names if name in scope}
    return {"np": np, **namespace} if "np" in names else namespace


class _ByName:
    """A module, which neither copies nor pickles, as the call that imports it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module, (self._name,)


class Source:
    """Where a model's rows came from, and how its formulas apply to new ones.

    Attributes
    ----------
    frame : DataFrame
        The user's data, whole.
    rows : ndarray
        Positions in it of the rows that the model uses.
    learnt_from : ndarray
        Positions of the rows on which the formulas were evaluated.
    """

    def __init__(
        self,
        formulas: Mapping[str, str],
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        engine: str,
        rows: Array,
        learnt_from: Array,
        named_columns: Mapping[str, str],
    ) -> None:
        self.formulas, self.frame, self.namespace = dict(formulas), frame, dict(namespace)
        self.engine, self.rows, self.learnt_from = engine, rows, learnt_from
        self.named_columns = dict(named_columns)
        self._designs: dict[str, Design] | None = None

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        namespace = {
            name: _ByName(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in self.namespace.items()
        }
        state = {name: value for name, value in vars(self).items() if name != "_designs"}
        return {**state, "namespace": namespace}

    @property
    def designs(self) -> dict[str, Design]:
        if self._designs is None:
            whole = len(self.learnt_from) == len(self.frame)
            frame = self.frame if whole else self.frame.iloc[self.learnt_from]
            try:
                self._designs = {
                    key: Design(text, columns_for(text, frame), self.namespace, self.engine)
                    for key, text in self.formulas.items()
                }
            except UnknownName as error:
                hint = suggestion(error.name, self.frame.columns)
                if isinstance(getattr(np, error.name, None), np.ufunc):
                    hint = f"Did you mean 'np.{error.name}'?"
                raise DataError(f"{error} {hint}") from None
        return self._designs

    def evaluated(self) -> Array:
        """Positions of the rows for which every formula gave values."""
        present = np.ones(len(self.learnt_from), dtype=bool)
        for design in self.designs.values():
            present &= np.isin(np.arange(len(present)), design.matrix.index)
        return self.learnt_from[present]

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A design's rows that the model uses, under the data's own index."""
        if len(table) != len(self.rows):
            table = table[np.isin(self.learnt_from[table.index], self.rows)]
        return table.set_axis(self.frame.index[self.rows])


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """Positions selected by a boolean mask or by index labels."""
    if subset is None:
        return np.arange(len(frame))
    subset = as_pandas(subset)
    if isinstance(subset, slice):
        return pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()
    listed = subset if isinstance(subset, pd.Series) else pd.Series(np.ravel(subset))
    if pd.api.types.infer_dtype(listed.dropna()) == "boolean":
        mask = aligned(subset, frame.index, "subset") if listed is subset else listed
        if len(mask) != len(frame):
            raise ShapeError(describe("subset", f"as a mask needs {len(frame)} rows", len(mask)))
        return np.flatnonzero(mask.astype("boolean").to_numpy(dtype=bool, na_value=False))
    if not listed.isin(frame.index).all() or listed.duplicated().any() and frame.index.is_unique:
        rule = "must be a boolean mask, or distinct labels from the data's index"
        raise DataError(describe("subset", rule, subset))
    return np.flatnonzero(frame.index.isin(listed))


def by_row(value: Any, name: str, frame: pd.DataFrame, selected: Array) -> Any:
    """A row-wise argument for the selected rows, from a column name, a Series or an array."""
    value = column(frame, value, name) if isinstance(value, str) else as_pandas(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        if not value.index.equals(frame.index):
            value = aligned(value, frame.index[selected], name)
        else:
            value = value.iloc[selected]
        return plain_column(value) if isinstance(value, pd.Series) else value
    if len(value) not in (len(frame), len(selected)):
        raise ShapeError(describe(name, f"must have the data's {len(frame)} rows", len(value)))
    return take(value, selected) if len(value) == len(frame) else np.asarray(value)


def evaluate(
    formulas: Mapping[str, str],
    frame: pd.DataFrame,
    subset: Any,
    extras: Mapping[str, Any],
    namespace: Mapping[str, Any],
    missing: str,
) -> tuple[Source, dict[str, Any]]:
    """Evaluate the formulas and drop incomplete rows from them and from the `extras`."""
    selected = subset_rows(frame, subset)
    if not len(selected):
        raise DataError("No row is left to fit: the data, or their subset, are empty.")
    named = {name: value for name, value in extras.items() if isinstance(value, str)}
    extras = {name: by_row(value, name, frame, selected) for name, value in extras.items()}
    gaps = {f"{named.get(name, name)!r}": is_missing(value) for name, value in extras.items()}
    usable = selected[~np.any([np.zeros(len(selected), dtype=bool), *gaps.values()], axis=0)]
    for text in formulas.values():
        for name in names_in(str(text)):
            if name in frame.columns:
                gaps[repr(name)] = is_missing(plain_column(column(frame, name, "formula")))[
                    selected
                ]
    complete = selected[~np.any([np.zeros(len(selected), dtype=bool), *gaps.values()], axis=0)]
    usable = usable if uses_incomplete_rows(formulas.values()) else complete
    namespace = {name: value for name, value in namespace.items() if name not in frame.columns}

    def attempt(rows: Array) -> Source:
        source = Source(formulas, frame, namespace, current_engine(), rows, rows, named)
        source.rows = np.intersect1d(source.evaluated(), usable, assume_unique=True)
        return source

    if not len(complete) and not uses_incomplete_rows(formulas.values()):
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise DataError(f"No row is complete: {worst} is missing in {gaps[worst].sum()} rows.")
    source = _on_fewest_rows(attempt, selected, complete, formulas)
    if not len(source.rows):
        raise DataError("No row is left to fit after the subset and missing values.")
    if missing != "drop" and len(source.rows) < len(selected):
        culprits = ", ".join(name for name, gap in gaps.items() if gap.any()) or "the formula"
        raise DataError(f"There are missing values in {culprits}. Pass missing='drop'.")
    kept = np.flatnonzero(np.isin(selected, source.rows, assume_unique=True))
    return source, {name: take(value, kept) for name, value in extras.items()}


def _on_fewest_rows(
    attempt: Any, selected: Array, complete: Array, formulas: Mapping[str, str]
) -> Source:
    """Evaluate on only the rows that are kept, unless the formula needs the others.

    Then a level seen only in dropped rows makes no dummy, and center() sees no NaN. A lag,
    or a function that fills missing values, needs every row.
    """
    try:
        first = attempt(selected)
    except DataError:
        if len(complete) in (0, len(selected)):
            raise
        return attempt(complete)
    rows = first.rows if len(first.rows) else complete
    if len(rows) in (0, len(selected)) or any(map(LOOKS_ACROSS_ROWS.search, formulas.values())):
        return first
    try:
        second = attempt(rows)
    except DataError:
        return first
    return second if len(second.rows) == len(rows) or not len(first.rows) else first
