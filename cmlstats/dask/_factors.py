"""A formula's factors, evaluated one by one on a partition before any matrix is built."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, ShapeError
from cmlstats._types import Array
from cmlstats.data._engines import engine_called
from cmlstats.data._factors import Factors
from cmlstats.data._formula import Code, code_of
from cmlstats.data._frames import telling_rows

TAG = re.compile(r"__cml\d+_")  # marks a call whose state is learnt from all partitions
_ACROSS_ROWS = frozenset(
    ("shift", "diff", "cumsum", "cumprod", "cummax", "cummin", "rolling", "expanding", "ewm")
    + ("pct_change", "bfill", "ffill", "interpolate", "groupby", "rank", "duplicated")
    + ("value_counts", "iloc", "loc", "index")
)


@contextmanager
def without_tags() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        error.args = (TAG.sub("", str(error)),)
        raise


def column_of(code: str) -> Any:
    """The label, if the code is only a column or ``C`` of one."""
    return code_of(code).column


class PartitionFactors:
    """Evaluates each factor alone, and refuses one that needs other rows than its own."""

    def __init__(self, namespace: Mapping[str, Any], engine: str) -> None:
        self._namespace, self._engine = namespace, engine_called(engine)

    def _on(self, code: Code, frame: pd.DataFrame) -> Factors:
        return Factors(frame, code.names, self._namespace, self._engine)

    def raw(self, code: str, frame: pd.DataFrame) -> Any:
        with without_tags():
            return self._on(code_of(code), frame).raw(code_of(code))[0].data

    def _value(self, code: Code, factors: Factors) -> Any:
        try:
            with without_tags():
                return factors.value(code, longer=False)[0]
        except ShapeError:
            raise across_rows(
                code.text, "does not give one value for each row of a partition"
            ) from None

    def values(self, code: str, frame: pd.DataFrame) -> tuple[Array, bool]:
        """A row for each of the frame's, and whether the factor is categorical."""
        value = self._value(code_of(code), self._on(code_of(code), frame))
        data = value.data
        array = np.column_stack(list(data.values())) if isinstance(data, dict) else np.asarray(data)
        coded = isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
        return array, value.declared or coded or array.dtype.kind not in "iuf"

    def unknown(self, text: str, frame: pd.DataFrame) -> Array:
        """The rows in which the factor is missing. As in memory, gaps may defeat it altogether."""
        code = code_of(text)
        factors = self._on(code, frame)
        try:
            return factors.unknown(code, self._value(code, factors))
        except DataError:
            if (complete := factors.complete(code.names)).all():
                raise
            return ~complete

    def refuse_across_rows(self, codes: Iterable[str], frame: pd.DataFrame, mix: bool) -> None:
        """Each row must get the same value in other company, in another order, and alone.

        With `mix`, the company includes rows that share all but one of its values, which
        shows means within groups even where no group occurs twice.
        """
        for code in codes:
            if _ACROSS_ROWS & code_of(code).methods:
                raise across_rows(code)
            if column_of(code) in frame.columns or not len(frame):
                continue
            whole = self.values(code, frame)[0]
            used = frame[[n for n in frame.columns if n in code_of(code).names] or frame.columns]
            order = np.arange(len(used))[::-1]
            alone = np.union1d(telling_rows(used), telling_rows(pd.DataFrame(whole)))
            for rows in (order[::2], order[1::2], *alone[:, None]):
                if len(rows) and not self._agrees(code, used.iloc[rows], whole[rows], False):
                    raise across_rows(code)
            for name in used.columns if mix else ():
                other = used.copy()
                other[name] = used[name].iloc[np.roll(order[::-1], 1)].array
                if not self._agrees(code, pd.concat([used, other]), whole, True):
                    raise across_rows(code)

    def _agrees(self, code: str, frame: pd.DataFrame, expected: Array, if_error: bool) -> bool:
        columns = {
            name: c.cat.remove_unused_categories() if c.dtype == "category" else c
            for name, c in frame.reset_index(drop=True).items()
        }
        try:
            found = self.values(code, pd.DataFrame(columns))[0][: len(expected)]
        except InputError:
            return if_error
        if found.shape != expected.shape:
            return False
        if found.dtype.kind in "iuf" and expected.dtype.kind in "iuf":
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
            return np.allclose(found, expected, rtol=1e-11, atol=1e-14 * size, equal_nan=True)
        return bool(((found == expected) | (pd.isna(found) & pd.isna(expected))).all())


def across_rows(code: str, fault: str = "depends on other rows than its own") -> DataError:
    return DataError(
        f"{TAG.sub('', code)} {fault}, and a Dask DataFrame is read a partition at a time. "
        "Compute it with Dask as a column of the frame. Of the transforms that learn from the "
        "data, center, standardize, scale, bs, spline and C work; others need their knots, bounds "
        "or other state as arguments."
    )
