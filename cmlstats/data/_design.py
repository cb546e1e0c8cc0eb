"""A formula with what it learnt from the data, so that it can be applied to new rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._engines import Value
from cmlstats.data._factors import Factors, UnknownName, not_a_column
from cmlstats.data._formula import Code, Formula
from cmlstats.data._frames import holds_text, plain_column, take
from cmlstats.data._levels import check_column, check_factor
from cmlstats.data._ordinary import is_ordinary
from cmlstats.data._overflow import widened
from cmlstats.data._shapes import SHAPE_TERMS, Basis


@dataclass
class Learnt:
    """What a formula has learnt. Saved results hold these fields, so a new one needs a default."""

    states: dict[str, Any] = field(default_factory=dict)  # of each factor's transforms
    levels: dict[str, Any] = field(default_factory=dict)  # of each categorical factor
    terms: dict[str, list[str]] = field(default_factory=dict)  # each term's columns
    text: dict[Any, bool] = field(default_factory=dict)  # whether each column held text
    categories: dict[Any, Any] = field(default_factory=dict)  # of columns, with whether ordered

    def note_columns(self, columns: Mapping[Any, pd.Series]) -> None:
        self.text = {name: holds_text(c) for name, c in columns.items() if c.notna().any()}
        self.categories = {
            name: (c.cat.categories, bool(c.cat.ordered))
            for name, c in columns.items()
            if isinstance(c.dtype, pd.CategoricalDtype)
        }

    def as_fitted(self, name: Any, series: pd.Series) -> pd.Series:
        """A new column in the type that it had, on which an order or a code may depend."""
        known = series.dropna()
        if len(known) and holds_text(known) != self.text.get(name, holds_text(known)):
            was = "text" if self.text[name] else "numbers"
            raise DataError(
                f"Column {name!r} held {was} in the fit, and now holds {known.iloc[0]!r}."
            )
        if name in self.categories and known.isin(self.categories[name][0]).all():
            return series.astype(object).astype(pd.CategoricalDtype(*self.categories[name]))
        is_coded = isinstance(series.dtype, pd.CategoricalDtype)
        return plain_column(series.astype(object)) if is_coded else series


class _Evaluated(NamedTuple):
    value: Value
    rows: Array | None  # those that the value has, if not all
    whole: bool  # whether its floats would be integers but for gaps


class Reading(NamedTuple):
    """A formula's factors on a frame, and the rows in which all of them are known."""

    factors: dict[str, _Evaluated]
    present: Array
    has_regressors: Array  # the same for the right-hand side alone


class Design:
    """Learns from the first rows that it reads, unless it is given what it has `learnt`.

    A `sample` is a few rows chosen to show every level, so their number says nothing. If it
    `shortens`, the names of a shape term's columns leave out its options.

    Attributes
    ----------
    spec
        The engine's description of the right-hand side, once a matrix has been built.
    """

    def __init__(
        self,
        formula: Formula,
        namespace: Mapping[str, Any],
        learnt: Learnt | None = None,
        sample: bool = False,
        shortens: bool = True,
    ) -> None:
        self.formula, self.namespace, self._sample = formula, namespace, sample
        self.learnt, self.spec = learnt or Learnt(), None
        self.broken_lines: dict[str, Any] = {}
        self._example: dict[str, Value] = {}  # each factor in one row
        self._short = {
            name: f"{code.call}({code.argument})"
            for name, code in formula.regressors.items()
            if shortens and self.is_shape_term(name)
        }

    def shape_calls(self, code: Code) -> list[str]:
        """The functions in it that are `spline` or `ordered`, and not the user's of that name."""
        return [
            name
            for name in code.functions
            if (name in SHAPE_TERMS and name not in self.namespace)
            or isinstance(self.namespace.get(name), Basis)
        ]

    def is_shape_term(self, factor: str) -> bool:
        code = self.formula.factors[factor]
        return code.call in self.shape_calls(code)

    @property
    def names(self) -> list[Any]:
        """Of all that the formula may read, with the columns that variables name, as in Q(name)."""
        held = (value for value in self.namespace.values() if isinstance(value, str))
        return [*self.formula.names, *held]

    def factors_on(self, frame: pd.DataFrame) -> Factors:
        return Factors(frame, self.formula.names, self.namespace, self.formula.engine)

    def read(self, factors: Factors, complete: Array | None, response: bool = True) -> Reading:
        """Evaluate each factor on all the rows, or on the `complete` ones if gaps defeat it.

        For new rows `complete` is None: there each factor needs only its own columns.
        """
        self.formula.refuse_slips(factors.columns)
        found, (present, has_regressors) = {}, np.ones((2, len(factors.frame)), dtype=bool)
        for name, code in (self.formula.factors if response else self.formula.regressors).items():
            found[name], known = self._read_factor(name, code, factors, complete)
            present &= known
            if name in self.formula.regressors or found[name].rows is not None:
                has_regressors &= known
        if not self.learnt.terms:
            self.learnt.note_columns(factors.columns)
        return Reading(found, present, has_regressors)

    def _read_factor(
        self, name: str, code: Code, factors: Factors, complete: Array | None
    ) -> tuple[_Evaluated, Array]:
        def attempt(on: Factors) -> tuple[_Evaluated, Array, Any]:
            value, state = on.value(code, self.learnt.states.get(name), complete is not None)
            known = ~on.unknown(code, value)
            return _Evaluated(value, None, on.holds_whole_numbers(code)), known, state

        failure = None
        is_new = name in self._short and name not in self.learnt.states
        if is_new and complete is not None and complete.any() and not complete.all():
            fitted = factors.on(np.flatnonzero(complete))  # knots need data on both sides
            self.learnt.states[name] = attempt(fitted)[2]
        try:
            evaluated, known, state = attempt(factors)
        except UnknownName:
            raise
        except DataError as error:
            failure = error
        if failure or not known.any():
            rows = np.flatnonzero(factors.complete(code.names) if complete is None else complete)
            if 0 < len(rows) < len(factors.frame):
                evaluated, among, state = attempt(factors.on(rows))
                evaluated, known = evaluated._replace(rows=rows), np.zeros(len(factors.frame), bool)
                known[rows] = among
            elif failure:
                raise failure
        self.learnt.states[name] = state
        return evaluated, known

    def learn(self, frame: pd.DataFrame, used: Array) -> None:
        """Make the `spec` from the `used` rows, and learn whatever is not known already."""
        reading = self.read(self.factors_on(frame), used, response=False)
        rows = np.flatnonzero(used & reading.present)
        self.matrix(reading, rows[:1] if self.learnt.terms else rows)

    def learn_example(self, frame: pd.DataFrame) -> None:
        """For a design that was given what it has learnt, and has read no rows yet."""
        if not self._example:
            self.learn(frame, np.ones(len(frame), dtype=bool))

    def response(self, reading: Reading, rows: Array) -> pd.DataFrame:
        """The left-hand side for some of the rows that are present, numbered from 0."""
        values = {}
        for name, code in self.formula.responses.items():
            value = _as_floats(_cut(reading.factors[name], rows))
            check_column(value.data, code, value.declared)
            values[name] = value.wrap(value.data, None)
        return self._built(self.formula.left, values, len(rows))[0]

    def matrix(self, reading: Reading, rows: Array) -> pd.DataFrame:
        """The same for the right-hand side. The first rows settle each factor's levels."""
        learnt, values = self.learnt, {}
        for name, code in self.formula.regressors.items():
            value, levels = _cut(reading.factors[name], rows), learnt.levels.get(name)
            if learnt.terms:
                _refuse_other_values(value.data, code, levels)
                value = value if levels is not None else _as_floats(value)
            else:
                meant = value.declared or name in self._short
                check_factor(value.data, code, meant, np.inf if self._sample else len(rows))
            # formulaic would multiply the factors of an interaction as integers.
            data = (
                value.data if value.declared or levels is not None else widened(float, value.data)
            )
            values[name] = value.wrap(_as_categories(data), levels)
            if name not in self._example:
                self._example[name] = _cut(reading.factors[name], rows[:1])
        matrix, spec = self._built(self.formula.right, values, len(rows))
        self.spec = spec if self.spec is None else self.spec
        if not learnt.terms:
            _, learnt.levels, learnt.terms = self.formula.engine.described(spec)
        return matrix

    def width_of(self, factor: str) -> int:
        data = self._example[factor].data
        return len(data) if isinstance(data, dict) else int(np.size(data))

    def matrix_with(self, given: Mapping[str, Array]) -> pd.DataFrame:
        """The right-hand side where some factors have these values, and the others have any."""
        size, values = len(next(iter(given.values()))), {}
        for name, example in self._example.items():
            value, levels = _taken(example, np.zeros(size, int)), self.learnt.levels.get(name)
            data = (value if levels is not None else _as_floats(value)).data
            if name in given and isinstance(data, dict):
                data = dict(zip(data, given[name].T, strict=True))
            elif name in given:
                data = given[name] if levels is None else pd.Series(given[name], dtype=object)
            values[name] = value.wrap(data, levels)
        return self._built(self.formula.right, values, size)[0][self.columns]

    def _built(self, terms: Any, values: dict[str, Any], size: int) -> tuple[pd.DataFrame, Any]:
        try:
            with np.errstate(all="ignore"):
                engine = self.formula.engine
                matrix, spec = engine.build(terms, values, size, self.namespace, self.learnt.states)
        except InputError:
            raise
        except Exception as error:  # a contrast is the user's code too
            message = f"The formula {self.formula.text!r} cannot be evaluated: {error}"
            raise DataError(message) from error
        matrix.columns = self.shown(matrix.columns)
        return matrix, spec

    @staticmethod
    def as_typed(text: str) -> str:
        return text

    def shown(self, names: Iterable[str]) -> list[str]:
        """The engine's names of columns or terms, as the user sees them."""
        names = list(names)
        for long, short in self._short.items():
            names = [name.replace(long, short) for name in names]
        return list(map(self.as_typed, names))

    @property
    def terms(self) -> dict[str, list[str]]:
        """The columns of each term on the right-hand side."""
        terms = self.learnt.terms
        return dict(zip(self.shown(terms), map(self.shown, terms.values()), strict=True))

    @property
    def columns(self) -> list[str]:
        return [column for term in self.terms.values() for column in term]

    def variables(self, frame: pd.DataFrame) -> dict[Any, pd.Series]:
        """The columns, and the caller's own vectors, that the right-hand side reads."""
        names = [name for code in self.formula.regressors.values() for name in code.names]
        return Factors(frame, names, self.namespace, self.formula.engine).vectors()

    def variables_of(self, columns: Sequence[str], known: Collection[Any]) -> list[list[Any]]:
        """For each of these columns, the `known` variables that it is made of."""
        found: dict[str, list[Any]] = {}
        for term in self.formula.right:
            factors = list(self.formula.engine.codes([term]))
            names = [name for each in factors for name in self.formula.regressors[each].names]
            names += [v for name in names if isinstance(v := self.namespace.get(name), str)]
            made = self.learnt.terms.get(":".join(factors), ())
            found.update(
                dict.fromkeys(self.shown(made), [n for n in dict.fromkeys(names) if n in known])
            )
        own = columns if set(columns) <= set(self.columns) else self.columns  # if they were renamed
        return [found.get(column, []) for column in own]

    def factor_values(self, frame: pd.DataFrame, name: str) -> Any:
        code, state = self.formula.regressors[name], self.learnt.states.get(name)
        return self.factors_on(frame).value(code, state, longer=False)[0].data

    def known_values(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        """A factor's values in each of the frame's rows, with NaN where it has none."""
        code = self.formula.regressors[name]
        evaluated, known = self._read_factor(name, code, self.factors_on(frame), None)
        data = _cut(evaluated, rows := np.flatnonzero(known)).data
        return pd.DataFrame(data).set_axis(rows).reindex(range(len(frame)))

    def new_columns(self, frame: pd.DataFrame, response: bool = False) -> pd.DataFrame:
        """Those that the formula reads, in the types that they had in the fit."""
        codes = self.formula.factors if response else self.formula.regressors
        names = [name for code in codes.values() for name in code.names]
        held = Factors(frame, names, self.namespace, self.formula.engine).columns
        columns = {name: self.learnt.as_fitted(name, c).array for name, c in held.items()}
        if absent := [n for n in names if n not in held and n in self.learnt.text]:
            raise DataError(not_a_column(absent[0], frame.columns))
        return pd.DataFrame(columns, frame.index, copy=False)

    def unusual_factors(self) -> list[str]:
        """The regressors whose code alone does not show that each row is made of itself."""
        own = {name for name, value in self.namespace.items() if callable(value)}
        return [
            name
            for name, code in self.formula.regressors.items()
            if own & code.functions or not is_ordinary(code, self.learnt.text, self.namespace)
        ]

    def apply(self, frame: pd.DataFrame, response: bool = False) -> pd.DataFrame:
        """The right-hand side for new rows, or the left; NaN where a value is missing."""
        reading = self.read(self.factors_on(self.new_columns(frame, response)), None, response)
        rows = np.flatnonzero(reading.present)
        if not len(rows):
            return pd.DataFrame(np.nan, frame.index, ["response"] if response else self.columns)
        matrix = (self.response if response else self.matrix)(reading, rows).set_axis(rows)
        return matrix.reindex(range(len(frame))).set_axis(frame.index)


def _cut(evaluated: _Evaluated, rows: Array) -> Value:
    """Without its gaps, a factor gets the type and the levels that its other rows have."""
    value = evaluated.value
    rows = rows if evaluated.rows is None else np.searchsorted(evaluated.rows, rows)

    def cut(data: Any) -> Any:
        data = data if len(data) == len(rows) else take(data, rows)
        return data.reset_index(drop=True) if hasattr(data, "iloc") else data

    if isinstance(value.data, dict):
        return value._replace(data={key: cut(part) for key, part in value.data.items()})
    data = cut(value.data)
    if isinstance(data, pd.Series):
        data = plain_column(data)
        if value.declared and evaluated.whole and data.dtype.kind == "f" and not (data % 1).any():
            data = data.astype(np.int64)
        if isinstance(data.dtype, pd.CategoricalDtype):
            data = data.cat.remove_unused_categories()
    return value._replace(data=data)


def _taken(value: Value, rows: Array) -> Value:
    return _cut(_Evaluated(value, None, False), rows) if len(rows) > 1 else value


def _as_floats(value: Value) -> Value:
    """Booleans, where numbers are wanted and patsy would make dummies."""
    is_boolean = getattr(value.data, "dtype", None) == np.dtype(bool)
    return (
        value._replace(data=value.data.astype(float))
        if is_boolean and not value.declared
        else value
    )


def _as_categories(data: Any) -> Any:
    """The engines read categories far faster than text, and patsy reads no date with a zone."""
    if not isinstance(data, pd.Series):
        return data
    if data.dtype.kind in "mM" and not isinstance(data.dtype, np.dtype):
        return data.astype(object)
    return data.astype("category") if pd.api.types.infer_dtype(data) == "string" else data


def _refuse_other_values(data: Any, code: Code, levels: Any) -> None:
    if levels is None or np.ndim(data) != 1:
        return
    for level in (level for level in pd.unique(data) if level not in set(levels)):
        level = level.item() if isinstance(level, np.generic) else level
        shown = ", ".join(map(repr, levels[:8])) + (", ..." if len(levels) > 8 else "")
        raise DataError(
            f"{code.column or code.text!r} has the level {level!r}, which no fitted row has. "
            f"The fit's levels are {shown}."
        )
