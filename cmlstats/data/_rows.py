"""Pair row-wise arguments with a model's rows: by label if they have labels, else by position."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.data._frames import as_pandas, column, plain_column, take


def is_labelled(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def is_numbered(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, as pandas gives where there are none."""
    return index.equals(pd.RangeIndex(len(index)))


def aligned(values: Any, index: pd.Index | None, argument: str) -> Any:
    """Put labelled values in the order of `index`; unlabelled ones are taken by position."""
    if not is_labelled(values):
        values = as_pandas(values)  # a Polars object has no labels, whatever its twin has
        fits = is_labelled(values) and index is not None and len(values) == len(index)
        return values.set_axis(index) if fits else values
    if index is None or values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.loc[index]
    raise ShapeError(
        f"The index of {argument} does not match the data's, so its rows cannot be paired. "
        "Give it the same index, or pass a plain array to pair rows by position."
    )


@dataclass(frozen=True)
class Rows:
    """The rows that a model or a prediction uses, among the `n_given` that the user gave.

    Attributes
    ----------
    kept : ndarray
        Their positions.
    labels : Index or None
        Their labels, if they have any.
    frame : DataFrame or None
        All that the user gave, in which arguments may name columns.
    """

    kept: Array
    n_given: int
    labels: pd.Index | None = None
    frame: pd.DataFrame | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, kept: Array) -> Rows:
        labels = frame.index if len(kept) == len(frame) else frame.index[kept]
        return cls(kept, len(frame), labels, frame)

    def pair(self, values: Any, argument: str) -> Any:
        """A value for each row, from a column name, labelled values or an array.

        An array may have the rows that were given, or only those that are kept.
        """
        if isinstance(values, str):
            return plain_column(self._kept_of(column(self.frame, values, argument)))
        by_label, values = is_labelled(values) and self.labels is not None, as_pandas(values)
        size = len(values) if np.ndim(values) else None
        # Position settles repeated labels, where the labels show the order to be the same.
        if by_label and not (
            size == self.n_given and self._kept_of(values.index).equals(self.labels)
        ):
            values = aligned(values, self.labels, argument)
        elif size == self.n_given:
            values = self._kept_of(values)
        elif size != len(self.kept):
            sizes = " or ".join(map(str, sorted({len(self.kept), self.n_given})))
            raise ShapeError(describe(argument, f"must have {sizes} rows", np.shape(values)))
        if not is_labelled(values):
            return np.asarray(values)
        values = values if self.labels is None else values.set_axis(self.labels)
        return plain_column(values) if isinstance(values, pd.Series) else values

    def pair_or_spread(self, values: Any, argument: str) -> Any:
        """The same, but one unlabelled value may stand for every row."""
        single = not isinstance(values, str) and np.shape(values)[:1] in ((), (1,))
        if single and not (is_labelled(values) and self.labels is not None):
            return as_pandas(values)
        return self.pair(values, argument)

    def _kept_of(self, values: Any) -> Any:
        if len(self.kept) == self.n_given:
            return values
        return values[self.kept] if isinstance(values, pd.Index) else take(values, self.kept)


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """Positions selected by a boolean mask or by index labels."""
    everything = np.arange(len(frame))
    if subset is None:
        return everything
    if isinstance(subset, slice):
        return pd.Series(everything, frame.index).loc[subset].to_numpy()
    listed = as_pandas(subset)
    if isinstance(listed, list | pd.MultiIndex):
        listed = list(listed)
    elif not isinstance(listed, pd.Series | pd.Index):
        listed = np.ravel(listed)
    listed = pd.Series(listed)
    kind = pd.api.types.infer_dtype(listed.dropna())
    if kind == "boolean":
        given = subset if isinstance(subset, pd.Series) else listed.to_numpy()
        mask = pd.Series(Rows.of(frame, everything).pair(given, "subset"))
        return np.flatnonzero(mask.astype("boolean").to_numpy(dtype=bool, na_value=False))
    numeric = kind in ("integer", "floating", "mixed-integer-float", "categorical")
    if numeric and len(listed) > 2 and listed.dropna().isin([0, 1]).all():
        raise DataError(
            "subset holds only 0 and 1, which could be a mask or labels from the index. For the "
            "rows where it is 1, write subset=(values == 1)."
        )
    index = frame.index
    if index.nlevels > 1 and not all(isinstance(label, tuple) for label in listed):
        index = index.get_level_values(0)
    if not listed.isin(index).all() or listed.duplicated().any() and index.is_unique:
        rule = "must be a boolean mask, or distinct labels from the data's index"
        raise DataError(describe("subset", rule, subset))
    return np.flatnonzero(index.isin(list(listed)))
