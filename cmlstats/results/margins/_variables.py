"""The variables behind a model's designs, and which columns each of them moves."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.data._across_rows import terms_across_rows
from cmlstats.data._design import Design
from cmlstats.data._formula import Code
from cmlstats.data._frames import plain_column
from cmlstats.data._new_rows import design_matrix
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN

_MOST_STEPS = 20  # values of a stepped term that are still worth showing as levels


@dataclass(frozen=True)
class Variable:
    """A number, which has slopes, or a factor, which has `levels`.

    Attributes
    ----------
    columns : dict
        By design, the numbers of the columns that depend on it.
    low, high, small : float
        A number's range, and a size that counts as near zero for it.
    levels : dict
        For each level's key, a value of the variable that has it; the base level first.
    steps : dict
        The factors that are categorical or flat in it, each with its design and its name there.
        A level's key is their values or, without them, the variable's own.
    only_jumps : bool
        Whether it is a number that acts through nothing else, and so has no slope.
    """

    name: Any
    columns: dict[str, Array]
    low: float = np.nan
    high: float = np.nan
    small: float = np.nan
    levels: dict[tuple[Any, ...], Any] = field(default_factory=dict)
    steps: dict[str, tuple[str, str]] = field(default_factory=dict)
    only_jumps: bool = False
    in_order: tuple[Any, ...] = ()  # the values in `levels`, sorted

    def keys_in(self, model: Any, frame: pd.DataFrame) -> list[tuple[Any, ...]]:
        parts = [
            model._designs()[key].factor_values(frame, name) for key, name in self.steps.values()
        ]
        return list(zip(*(part.tolist() for part in parts or [frame[self.name]]), strict=True))

    def label(self, key: tuple[Any, ...], mark: str = "T.") -> str:
        stem = ":".join(self.steps) or self.name
        return f"{stem}[{mark}{','.join(map(str, key))}]"


@dataclass(frozen=True)
class Variables:
    """It is settled once, so that every partition of the data is read alike.

    Attributes
    ----------
    sources : dict
        For each design that has no formula, what each column is: a variable, or the number of
        the same column in the main design.
    own : dict
        The variables that are nothing but such a column, with its design and number.
    needs : dict
        For each column of each design, the variables that it depends on.
    """

    by_formula: bool
    sources: dict[str, list[str | int]]
    own: dict[str, tuple[str, int]]
    needs: dict[str, list[list[Any]]]
    spans: dict[str, Array]  # of each design's columns
    by_name: dict[Any, Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any, by_formula: bool) -> Variables:
        """Without `by_formula`, each distinct column of the designs is a variable."""
        sample = model._store.sample(model)
        rows, formulas = sample._row_data(), model._designs() if by_formula else {}
        frame = _formula_frame(model) if formulas else pd.DataFrame()
        if formulas and model._store.in_memory:
            _refuse_across_rows(model, frame, rows)
        spans = {k: np.fmax.reduce(d) - np.fmin.reduce(d) for k, d in rows.designs.items()}
        found = cls(bool(formulas), {}, {}, {}, spans)
        for key in sorted(rows.designs, key=lambda key: key != MAIN):
            if key in formulas:
                found.needs[key] = formulas[key].variables_of(model._design_columns()[key], frame)
            else:
                found._trace(key, _column_names(model, key, bool(formulas)), rows, frame)
        for name, values in frame.items():
            found.by_name[name] = found._variable(name, values, model, frame)
        for name, (key, j) in found.own.items():
            found.by_name[name] = _number(name, found._columns(name), rows.designs[key][:, j])
        return found

    def _trace(self, key: str, names: list[str], rows: RowData, frame: pd.DataFrame) -> None:
        """A column that repeats another design's, or a variable, moves with it."""
        known: dict[str | int, Any] = {}
        if key != MAIN:
            known = {n: frame[n] for n in frame.select_dtypes("number") if len(frame) == len(rows)}
            known.update(enumerate(rows.designs[MAIN].T))
            known.update({n: rows.designs[k][:, j] for n, (k, j) in self.own.items() if k != MAIN})
        self.sources[key], self.needs[key] = [], []
        for j, (name, values) in enumerate(zip(names, rows.designs[key].T, strict=True)):
            source = next((each for each in known if (known[each] == values).all()), None)
            if source is None:
                source = f"{name} (2)" if name in self.own or name in frame else str(name)
                self.own[source] = key, j
            self.sources[key].append(source)
            self.needs[key].append(self.needs[MAIN][source] if type(source) is int else [source])

    def _columns(self, name: Any) -> dict[str, Array]:
        found = {k: np.flatnonzero([name in each for each in v]) for k, v in self.needs.items()}
        return {key: columns for key, columns in found.items() if len(columns)}

    def _variable(self, name: Any, values: pd.Series, model: Any, frame: pd.DataFrame) -> Variable:
        variable, uses = Variable(name, self._columns(name)), []
        is_number = values.dtype.kind in "iuf"
        for key, design in model._designs().items():
            for factor, code in design.formula.regressors.items():
                if name in code.names:
                    coded = factor in design.learnt.levels
                    flat = not coded and is_number and _is_flat(design, factor, frame, name)
                    uses.append(_Use(design.shown([factor])[0], key, factor, code, coded, flat))
        steps = {use.shown: (use.design, use.factor) for use in uses if use.coded or use.flat}
        only_jumps = bool(uses) and all(use.coded or use.flat for use in uses)
        alone = only_jumps and all({*use.code.names} & {*frame} == {name} for use in uses)
        is_level = any(use.coded and use.code.column == name for use in uses)
        if is_level or alone or values.dtype.kind not in "iufmM":
            if not model._store.in_memory and any(use.flat for use in uses):
                raise InputError(f"On a Dask DataFrame, margins need C() around {[*steps][0]}.")
            factor = replace(variable, steps=steps if alone and not is_level else {})
            distinct = frame.dropna(subset=[name]).drop_duplicates([name]).sort_values(name)
            pairs = list(zip(factor.keys_in(model, distinct), distinct[name], strict=True))
            levels = dict.fromkeys(key for key, _ in pairs) | dict(pairs[::-1])
            if len(levels) <= _MOST_STEPS or not any(use.flat for use in uses):
                factor = replace(factor, levels=levels, in_order=tuple(levels.values()))
                return _with_base_first(factor, model, frame)
        if not is_number:  # a date has neither slopes nor levels
            return variable
        number = _number(name, variable.columns, values.to_numpy(float))
        return replace(number, steps=steps, only_jumps=only_jumps)

    def untraced(self, model: Any, designs: Collection[str]) -> list[str]:
        """Columns of these designs that no formula made. Raise if one may hide a variable."""
        found = {name: at for name, at in self.own.items() if at[0] in designs}
        found = {n: at for n, at in found.items() if self.by_formula and self.spans[at[0]][at[1]]}
        frame = self.frame_of(model) if found and model._store.in_memory else pd.DataFrame()
        factors = [v.name for v in self.by_name.values() if 0 < len(v.levels) < len(frame) / 2]
        for name, (key, _) in found.items():
            within = (frame.groupby(each, observed=True)[name].nunique() for each in factors)
            if not name.isidentifier() or any(counts.max() == 1 for counts in within):
                raise InputError(
                    f"The column {name!r} of {key} seems to be made from the data's variables, but "
                    "the model has no formula for it, so margins cannot follow a variable there. "
                    "Use get_margeff() for the effects of columns."
                )
        return list(found)

    def frame_of(self, model: Any) -> pd.DataFrame:
        """The variables in the rows of a model in memory."""
        rows = model._row_data()
        columns = dict(_formula_frame(model).items()) if self.by_formula else {}
        columns.update({name: rows.designs[key][:, j] for name, (key, j) in self.own.items()})
        return pd.DataFrame(columns, pd.RangeIndex(len(rows)), copy=False)

    def design(self, model: Any, key: str, frame: pd.DataFrame) -> Array:
        if key not in self.sources:
            return _from_formula(model, key, frame)
        shared = any(type(source) is int for source in self.sources[key])
        main = self.design(model, MAIN, frame) if shared else np.zeros((0, 0))
        design = np.empty((len(frame), len(self.sources[key])), order="F")
        for j, source in enumerate(self.sources[key]):
            design[:, j] = main[:, source] if type(source) is int else frame[source]
        return design


class _Use(NamedTuple):
    """A factor of a formula that reads the variable."""

    shown: str
    design: str
    factor: str
    code: Code
    coded: bool  # as categorical
    flat: bool  # a number that only jumps, as np.where(x > 0, 1, 0) does


def _is_flat(design: Design, factor: str, frame: pd.DataFrame, name: Any) -> bool:
    if design.formula.regressors[factor].column == name:
        return False
    frame, found = frame.dropna(subset=[name]).copy(deep=False), []
    x = frame[name].to_numpy(float)
    for step in (0.0, 1e-7, -1e-7):
        frame[name] = x + step * np.maximum(np.abs(x), 1e-3 * np.ptp(x))
        try:
            found.append(np.asarray(design.factor_values(frame, factor)))
        except InputError:  # as a spline does beyond its ends
            return False
    same = (found[0] == found[1]) | (found[0] == found[2]) | pd.isna(found[0])
    return found[0].ndim == 1 and bool(same.all()) and len(pd.unique(found[0])) > 1


def _number(name: Any, columns: dict[str, Array], values: Array) -> Variable:
    sizes, low, high = np.abs(values[values != 0]), np.nanmin(values), np.nanmax(values)
    small = min(np.nanquantile(sizes, 0.1) if len(sizes) else 1.0, max(1.0, 1e-6 * (high - low)))
    return Variable(name, columns, float(low), float(high), float(small))


def _formula_frame(model: Any) -> pd.DataFrame:
    rows, columns = model._fitted_rows(), {}
    for design in model._designs().values():
        columns.update(design.variables(rows.frame))
    for argument, name in model._named_columns().items():
        if argument in model._store.sample(model)._row_data().columns and name in rows.frame:
            columns.setdefault(name, plain_column(rows.frame[name]))
    kept = {name: values.iloc[rows.kept].array for name, values in columns.items()}
    return pd.DataFrame(kept, pd.RangeIndex(len(rows.kept)), copy=False)


def _column_names(model: Any, key: str, by_formula: bool) -> list[str]:
    """Beside a formula, a column that is one of the data's goes by the data's name for it."""
    names = model._design_columns()[key]
    if not (by_formula and model._store.in_memory):
        return names
    rows, design = model._fitted_rows(), model._row_data().designs[key]
    data = rows.frame.select_dtypes(["number", "bool"]).iloc[rows.kept]
    return [
        next((str(own) for own, each in data.items() if each.eq(values).all()), name)
        if np.ptp(values)
        else name
        for name, values in zip(names, design.T, strict=True)
    ]


def _from_formula(model: Any, key: str, frame: pd.DataFrame) -> Array:
    return design_matrix(model._designs()[key].apply(frame), model._design_columns()[key], key)


def _with_base_first(variable: Variable, model: Any, frame: pd.DataFrame) -> Variable:
    """The base is the level whose columns are all zero, if the coding has one."""
    keys, trial = (
        list(variable.levels),
        frame.iloc[[0] * len(variable.levels)].reset_index(drop=True),
    )
    trial[variable.name] = list(variable.levels.values())
    for key in (key for key in variable.columns if key in model._designs()):
        coded = _from_formula(model, key, trial)[:, variable.columns[key]]
        base = keys[int(coded.any(axis=1).argmin())]
        return replace(variable, levels={base: variable.levels[base], **variable.levels})
    return variable


def _refuse_across_rows(model: Any, frame: pd.DataFrame, rows: RowData) -> None:
    """A row's terms must be the same alone and in other company, or it has no effect of its own."""
    for key, design in model._designs().items():
        if key not in rows.designs:
            continue
        names = model._design_columns()[key]
        try:
            across = terms_across_rows(design, names, frame, rows.designs[key], keep_labels=False)
        except InputError as error:
            raise InputError(f"Margins need each term from its own row alone. {error}") from None
        if across:
            raise InputError(
                f"Margins cannot follow {across}, which looks across rows or at their labels. "
                "Make it a column of the data, or use center() or standardize()."
            )
