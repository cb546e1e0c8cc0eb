"""One factor of a formula, evaluated on the user's rows under their own index."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, ShapeError, suggestion
from cmlstats._types import Array
from cmlstats.data._engines import Engine, Value
from cmlstats.data._formula import Code
from cmlstats.data._frames import (
    as_pandas,
    column,
    is_missing,
    normalised,
    plain_column,
    take,
)
from cmlstats.data._levels import refuse_numbers_as_text
from cmlstats.data._overflow import without_overflow
from cmlstats.data._rows import aligned, is_labelled, is_numbered

_UNKNOWN_NAME = re.compile(r"name '([^']+)' is not defined|no data named '?([^']+?)'? found")


class UnknownName(DataError):
    """A formula uses a name that is neither a column nor a variable."""

    name = ""


def used_columns(names: Iterable[Any], frame: pd.DataFrame) -> dict[Any, pd.Series]:
    """The columns among the names, in plain types. Python spells names in one Unicode form."""
    spelled = {normalised(label): label for label in frame.columns}
    labels = {name: name if name in frame.columns else spelled.get(name) for name in names}
    return {
        name: plain_column(column(frame, label, "formula"))
        for name, label in labels.items()
        if label is not None
    }


class Factors:
    """Evaluates the user's own formula code on a frame, in the scope that the engine gives it."""

    def __init__(
        self,
        frame: pd.DataFrame,
        names: Iterable[Any],
        namespace: Mapping[str, Any],
        engine: Engine,
    ) -> None:
        self.frame, self._engine = frame, engine
        self._names, self._namespace = list(names), namespace
        held = [value for value in namespace.values() if isinstance(value, str)]  # as in Q(name)
        self.columns = used_columns([*self._names, *held], frame)

    def on(self, rows: Array) -> Factors:
        """The same for some of the rows, whose columns may then be whole numbers or booleans."""
        namespace = {
            name: take(value, rows) if self._has_rows(value) else value
            for name, value in self._namespace.items()
        }
        return Factors(self.frame.iloc[rows], self.columns, namespace, self._engine)

    def _has_rows(self, value: Any) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.index.equals(self.frame.index)
        return isinstance(value, np.ndarray) and value.shape[:1] == (len(self.frame),)

    def vectors(self) -> dict[Any, pd.Series]:
        """The columns, and those of the named variables that have one value for each row."""
        outside: dict[Any, Any] = {
            name: self._namespace.get(name) for name in self._names if name not in self.columns
        }
        by_row = {name: v for name, v in outside.items() if self._has_rows(v) and np.ndim(v) == 1}
        return {**self.columns, **{name: plain_column(pd.Series(v)) for name, v in by_row.items()}}

    def complete(self, names: Iterable[Any]) -> Array:
        """Which rows have a value in each of the named columns and variables."""
        outside = {name: v for name, v in self._namespace.items() if self._has_rows(v)}
        known = {n: v for n, v in {**outside, **self.columns}.items() if np.ndim(v) == 1}
        gaps = [is_missing(known[name]) for name in names if name in known]
        return ~np.any([np.zeros(len(self.frame), dtype=bool), *gaps], axis=0)

    def raw(self, code: Code, state: Any = None) -> tuple[Value, Any]:
        """What the code gives, and what its transforms have learnt."""
        shown = {name: _shown(series) for name, series in self.columns.items()}
        try:
            with np.errstate(all="ignore"):
                return without_overflow(self._engine, code, shown, self._namespace, state)
        except InputError:
            raise
        except Exception as error:  # the user's code may raise anything
            if isinstance(error.__cause__, InputError):  # patsy wraps even ours
                raise error.__cause__ from None
            raise self._explained(error, code) from error

    def _explained(self, error: Exception, code: Code) -> DataError:
        if match := _UNKNOWN_NAME.search(str(error)):
            name = match[1] or match[2]
            unknown = UnknownName(not_a_column(name, self.frame.columns))
            unknown.name = name
            return unknown
        for name in code.names:
            if name in self.columns and not code.methods & {"dt", "str"}:
                refuse_numbers_as_text(self.columns[name])
        return DataError(f"The formula's {code.text} cannot be evaluated: {error}")

    def value(self, code: Code, state: Any = None, longer: bool = True) -> tuple[Value, Any]:
        """The same, with one row for each of the frame's.

        If it may be `longer`, a labelled result may hold other rows too, as outside a subset.
        """
        found, state = self.raw(code, state)
        data = found.data
        if isinstance(data, dict):
            parts = {key: part for key, part in data.items() if not str(key).startswith("__")}
            data = {key: self._by_row(part, code, longer) for key, part in parts.items()}
        else:
            data = self._by_row(data, code, longer)
        return found._replace(data=data), state

    def _by_row(self, data: Any, code: Code, longer: bool) -> Any:
        index, data = self.frame.index, as_pandas(data)
        if not isinstance(data, pd.Series | pd.DataFrame):
            is_array = isinstance(data, np.ndarray) or not np.ndim(data) or np.ndim(data) > 1
            data = np.asarray(data) if is_array else pd.Series(data).array
            data = np.full(len(index), data) if not data.ndim else data
        elif not (data.index.equals(index) or self._is_by_position(data, code)):
            self._refuse_strangers(code)
            if longer or len(data) == len(index):
                data = aligned(data, index, f"the formula's {code.text}")
        if len(data) != len(index):
            raise ShapeError(
                f"The formula's {code.text} has {len(data)} rows, and the data have {len(index)}. "
                "Make each variable that it uses a column of the data."
            )
        if isinstance(data, np.ndarray) and (data.ndim > 1 or data.dtype.kind in "biuf"):
            return data
        if isinstance(data, pd.DataFrame):
            return data.reset_index(drop=True)
        return plain_column(pd.Series(data).reset_index(drop=True))

    def _outside(self, code: Code) -> dict[str, pd.Index]:
        found: dict[str, Any] = {
            name: self._namespace.get(name) for name in code.names if name not in self.columns
        }
        return {name: value.index for name, value in found.items() if is_labelled(value)}

    def _refuse_strangers(self, code: Code) -> None:
        for name, labels in self._outside(code).items():
            if not self.frame.index.isin(labels).any():
                raise ShapeError(
                    f"The formula's {name} has none of the data's labels, so its rows cannot be "
                    "paired. Give it the same index, or make it an array to pair them by position."
                )

    def _is_by_position(self, data: Any, code: Code) -> bool:
        """Whether pandas numbered these rows for want of labels, as in ``pd.Series(array)``."""
        index = self.frame.index
        if len(data) != len(index) or not is_numbered(data.index):
            return False
        if self._outside(code):
            return not index.isin(data.index).any()
        if not index.isin(data.index).all():
            return True
        # The numbers could be the frame's own labels, sorted. If so, they change with those.
        moved = Factors(self.frame.set_axis(index + 1), self.columns, self._namespace, self._engine)
        return is_numbered(getattr(moved.raw(code)[0].data, "index", index))

    def unknown(self, code: Code, value: Value) -> Array:
        """The rows in which the factor is missing, or compares something that is."""
        parts = value.data.values() if isinstance(value.data, dict) else [value.data]
        gaps = [is_missing(part) for part in parts]
        for operand in code.compared():
            try:
                data = self.value(operand)[0].data
            except InputError:  # it has no value for each row, as in a comprehension
                continue
            missing = is_missing(data)
            gaps.append(~self.complete(operand.names) if missing.all() else missing)
        return np.any(gaps, axis=0)

    def holds_whole_numbers(self, code: Code) -> bool:
        """Whether the columns that the code reads are floats only because they have gaps."""
        names = [name for name in code.names if name in self.columns]
        floats = [name for name in names if self.columns[name].dtype.kind == "f"]
        given = (self.frame[self.columns[name].name] for name in floats)
        kinds = {pd.api.types.infer_dtype(series) for series in given}
        return kinds == {"integer"}


def _shown(series: pd.Series) -> pd.Series:
    """Booleans with gaps must not be objects, for which ``~`` gives -1 and -2."""
    if series.dtype == object and pd.api.types.infer_dtype(series) == "boolean":
        return series.astype("boolean")
    return series


def not_a_column(name: str, columns: Iterable[Any]) -> str:
    hint = suggestion(name, list(columns))
    if isinstance(getattr(np, name, None), np.ufunc):
        hint = f"Did you mean 'np.{name}'?"
    return f"The formula uses {name!r}, which is not a column. {hint}"
