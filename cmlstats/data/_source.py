"""From formulas and a frame to tables, with every row-wise argument kept in step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.data._design import Design, Learnt
from cmlstats.data._engines import current_engine
from cmlstats.data._formula import Code, Formula, parsed
from cmlstats.data._frames import is_missing, take
from cmlstats.data._rows import Rows, is_labelled, subset_rows
from cmlstats.data._shapes import SHAPE_TERMS

MAIN = "exog"


def response_key(key: str) -> str:
    """That of the table of a formula's left side."""
    return "endog" if key == MAIN else f"response of {key}"


class ToleratedGaps(NamedTuple):
    """For a model that can use rows in which the main formula's response is missing."""

    in_regressors: bool  # they may be missing too
    usable: Callable[[Mapping[str, Any]], Array]  # which rows of the tables, that have NaN, to keep

    def codes(self, formulas: Mapping[str, Formula]) -> list[Code]:
        """The factors that may be missing, since no other formula reads them."""
        main = formulas[MAIN]
        needed = [c for k, f in formulas.items() for c in f.factors.values() if k != MAIN]
        needed += [] if self.in_regressors else main.regressors.values()
        return [code for code in main.factors.values() if code not in needed]


def variables(names: Iterable[Any], scope: Mapping[str, Any], columns: Any) -> dict[str, Any]:
    """Those of the caller's variables that formulas with these names use."""
    scope = {"np": np, **{name: scope[name] for name in names if name in scope}}
    imported = {name for name, term in SHAPE_TERMS.items() if scope.get(name) is term}
    return {n: scope[n] for n in names if n in scope and n not in columns and n not in imported}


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
        A copy of the user's data. That of a loaded fit has only the columns that it uses.
    rows : ndarray
        Positions in it of the rows that the model uses.
    learnt_from : ndarray
        Positions of the rows that the formulas saw.
    lost_groups : int
        How many groups of rows were dropped whole, for a missing value in one.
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
        learnt: Mapping[str, Mapping[str, Any]] | None = None,  # format 1 has none
        lost_groups: int = 0,
    ) -> None:
        self.lost_groups = lost_groups
        self.formulas, self.frame, self.namespace = dict(formulas), frame, dict(namespace)
        self.engine, self.rows, self.learnt_from = engine, rows, learnt_from
        self.named_columns, self._learnt = dict(named_columns), learnt or {}

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        plain = ("formulas", "frame", "engine", "rows", "learnt_from", "named_columns")
        return {
            **{name: getattr(self, name) for name in plain},
            **({"lost_groups": self.lost_groups} if self.lost_groups else {}),
            "namespace": {
                name: _ByName(value.__name__) if isinstance(value, ModuleType) else value
                for name, value in self.namespace.items()
            },
            "learnt": {key: vars(design.learnt) for key, design in self.designs.items()},
        }

    def cut_down(self, frame: pd.DataFrame) -> dict[int, Any]:
        """What to store for each of its parts, by id, given the columns of the frame to keep.

        That leaves out the rows outside the subset, and the unread columns of other frames.
        """
        found = {
            id(self.frame): _some_rows(frame, self.learnt_from),
            id(self.rows): np.searchsorted(self.learnt_from, self.rows),
            id(self.learnt_from): np.arange(len(self.learnt_from)),
        }
        codes = [c for design in self.designs.values() for c in design.formula.factors.values()]
        for name, table in self.namespace.items():
            if isinstance(table, pd.DataFrame):
                labels = [label for code in codes for label in code.labels_read_from(name)]
                if all(label in table.columns for label in labels):
                    found[id(table)] = table.loc[:, table.columns.isin(labels)]
        return found

    @property
    def seen(self) -> pd.DataFrame:
        """The rows that the formulas saw."""
        return _some_rows(self.frame, self.learnt_from)

    @cached_property
    def designs(self) -> dict[str, Design]:
        """A loaded model's are read again, since the engines' specs do not pickle."""
        designs, seen = {}, self.seen
        used = np.isin(self.learnt_from, self.rows)
        for key, text in self.formulas.items():
            learnt = Learnt(**self._learnt.get(key, {}))
            design = designs[key] = Design(parsed(text, self.engine), self.namespace, learnt)
            design.learn(seen, used)
        return designs


def _some_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    return frame if len(rows) == len(frame) else frame.iloc[rows]


def read(
    formulas: Mapping[str, str],
    frame: pd.DataFrame,
    subset: Any,
    extras: Mapping[str, Any],
    namespace: Mapping[str, Any],
    missing: str,
    tolerated: ToleratedGaps | None = None,
    together: str | None = None,
) -> tuple[Source, dict[str, pd.DataFrame], dict[str, Any]]:
    """The source, the formulas' tables and the `extras`, for the rows that all of them have.

    The tables are each formula's regressors, by its key, and its response, if it has one. Rows
    that have the same label in the extra `together` are kept or dropped as one.
    """
    selected = subset_rows(frame, subset)
    if not len(selected):
        raise DataError("No row is left to fit: the data, or their subset, are empty.")
    seen, named = (
        _some_rows(frame, selected),
        {k: v for k, v in extras.items() if isinstance(v, str)},
    )
    extras = {k: Rows.of(frame, selected).pair(value, k) for k, value in extras.items()}
    if not frame.index.is_unique:  # the labels alone cannot pair a variable with the subset
        namespace = {
            name: _some_rows(v, selected) if is_labelled(v) and v.index.equals(frame.index) else v
            for name, v in namespace.items()
        }
    source = Source(formulas, frame, namespace, current_engine(), selected, selected, named)
    designs = source.designs = {key: Design(parsed(t), namespace) for key, t in formulas.items()}
    gaps = {repr(named.get(name, name)): is_missing(value) for name, value in extras.items()}
    usable = ~np.any([np.zeros(len(seen), dtype=bool), *gaps.values()], axis=0)
    optional = tolerated.codes({k: d.formula for k, d in designs.items()}) if tolerated else []
    for design in designs.values():
        factors, codes = design.factors_on(seen), design.formula.factors.values()
        names = (name for code in codes if code not in optional for name in code.names)
        gaps.update({repr(name): ~factors.complete([name]) for name in names})
    complete = ~np.any([~usable, *gaps.values()], axis=0)
    kept, tables = tables_of(designs, seen, usable, complete, tolerated)
    if together in extras and 0 < len(kept) < len(seen) and missing == "drop":
        dropped = np.delete(np.arange(len(seen)), kept)
        lost, source.lost_groups = sharing_a_label(extras[together], dropped, together)
        # Afresh, since a level may have occurred only in those rows.
        designs.update({key: Design(each.formula, namespace) for key, each in designs.items()})
        kept, tables = tables_of(designs, seen, ~lost, ~lost, tolerated)
    _refuse_gaps(len(kept), len(seen), gaps, missing, together if source.lost_groups else "row")
    source.rows = selected[kept]
    labels = Rows.of(frame, source.rows).labels
    for table in tables.values():
        table.index = labels
    return source, tables, {name: take(value, kept) for name, value in extras.items()}


def sharing_a_label(labels: Any, rows: Array, argument: str) -> tuple[Array, int]:
    """Which rows have the label of any of these, and how many labels that is."""
    if (unknown := is_missing(labels)).any():
        raise DataError(
            f"{argument} is missing in row {unknown.argmax()}, so it is not known which rows to "
            "drop with it."
        )
    codes = pd.factorize(np.asarray(labels))[0]
    return np.isin(codes, codes[rows]), len(np.unique(codes[rows]))


def tables_of(
    designs: Mapping[str, Design],
    frame: pd.DataFrame,
    usable: Array,
    complete: Array,
    tolerated: ToleratedGaps | None = None,
) -> tuple[Array, dict[str, pd.DataFrame]]:
    """The `usable` rows that every design has, and the tables for them."""
    readings = {}
    for key, design in designs.items():
        factors, lenient = design.factors_on(frame), tolerated if key == MAIN else None
        names = [name for code in design.formula.regressors.values() for name in code.names]
        own = complete & factors.complete(names) if lenient else complete
        reading = readings[key] = design.read(factors, own)
        if lenient is None or not lenient.in_regressors:
            usable = usable & (reading.has_regressors if lenient else reading.present)
    kept, tables = np.flatnonzero(usable), {}
    for key, design in designs.items() if len(kept) else ():
        known = np.flatnonzero(readings[key].has_regressors[kept])
        if design.formula.left:
            tables[response_key(key)] = design.response(readings[key], kept)
        tables[key] = design.matrix(readings[key], kept[known]) if len(known) else pd.DataFrame()
        if len(known) < len(kept):
            tables[key] = tables[key].set_axis(known).reindex(range(len(kept)))
    if tolerated is None or not tables or (wanted := tolerated.usable(tables)).all():
        return kept, tables
    return kept[wanted], {
        key: table[wanted].reset_index(drop=True) for key, table in tables.items()
    }


def _refuse_gaps(
    n_kept: int, n_seen: int, gaps: Mapping[str, Array], missing: str, unit: str | None
) -> None:
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    if not n_kept and counts:
        worst = max(counts, key=counts.__getitem__)
        raise DataError(f"No {unit} is complete: {worst} is missing in {counts[worst]} rows.")
    if not n_kept:
        raise DataError("No row is left to fit after the subset and missing values.")
    if missing != "drop" and n_kept < n_seen:
        culprits = ", ".join(counts) or "the formula"
        raise DataError(f"There are missing values in {culprits}. Pass missing='drop'.")
