"""Formulas learnt from a whole Dask DataFrame, so that every partition gets the same columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from cmlstats._errors import DataError, suggestion
from cmlstats._types import Array
from cmlstats.base._design import Design, UnknownName, columns_for, names_in, uses_incomplete_rows
from cmlstats.base._formula import MAIN
from cmlstats.base._frames import column, is_missing, plain_column, refuse_numbers_as_text
from cmlstats.base._partitioned_factors import TAG, Factors, column_of, factor_codes, telling_rows
from cmlstats.base._partitioned_transforms import (
    Call,
    Moments,
    calls_in,
    exact_quantiles,
    frozen,
    tagged,
)
from cmlstats.problem._partitions import Partitions

_MOST_LEVELS = 5000


class TaggedDesign(Design):
    """A design whose columns are named as if its formula had no tags."""

    def __init__(self, *args: Any) -> None:
        try:
            super().__init__(*args)
        except DataError as error:
            error.args = (TAG.sub("", str(error)),)
            raise
        self.matrix = _untagged(self.matrix)
        self.response = None if self.response is None else _untagged(self.response)

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        try:
            return _untagged(super().apply(frame))
        except DataError as error:
            error.args = (TAG.sub("", str(error)),)
            raise


def _untagged(table: pd.DataFrame) -> pd.DataFrame:
    table.columns = [TAG.sub("", name) for name in table.columns]
    return table


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to turn a partition into its rows of the design.

    `anchor` holds a few rows that between them have every level of every factor. They are
    put before each partition while the engine runs, and taken off afterwards.
    """

    formulas: dict[str, str]  # tagged
    namespace: dict[str, Any]
    engine: str
    named_columns: dict[str, str]
    missing: str
    codes: list[str]
    calls: list[Call]
    anchor: pd.DataFrame = field(default_factory=pd.DataFrame)
    copied: dict[str, list[str]] | None = None  # each table's columns, if none needs the engine

    @classmethod
    def learnt(
        cls,
        partitions: Partitions,
        formulas: Mapping[str, str],
        namespace: Mapping[str, Any],
        engine: str,
        named_columns: Mapping[str, str],
        missing: str,
        all_columns: Sequence[Any],
    ) -> Recipe:
        texts = tagged(formulas, namespace)
        codes = list(dict.fromkeys(c for t in texts.values() for c in factor_codes(t, engine)))
        settings = (dict(namespace), engine, dict(named_columns), missing)
        recipe = cls(texts, *settings, codes, calls_in(codes))
        try:
            while ready := recipe._ready_calls():
                recipe = recipe._with_states(partitions, ready)
            anchor = _some(partitions.reduce(recipe._survey, recipe._merged_anchors))
        except UnknownName as error:
            raise DataError(f"{error} {suggestion(error.name, all_columns)}") from None
        for text in formulas.values():
            columns_for(text, anchor)  # it refuses numbers that were read as text
        recipe = replace(recipe, anchor=anchor)
        return replace(recipe, copied=recipe._copied_columns())

    def _copied_columns(self) -> dict[str, list[str]] | None:
        """A formula that only lists numeric columns is quicker without its engine."""
        numeric = {name for name, values in self.anchor.items() if values.dtype.kind in "if"}
        if "Intercept" in self.anchor or not {column_of(code) for code in self.codes} <= numeric:
            return None
        found = {key: list(table.columns) for key, table in self._evaluated(self.anchor).items()}
        plain = all(set(names) <= numeric | {"Intercept"} for names in found.values())
        return found if plain else None

    @property
    def _factors(self) -> Factors:
        return Factors(self.namespace, self.engine)

    @property
    def _stateless(self) -> list[str]:
        """The code that can be evaluated before anything is learnt."""
        codes = [*self.codes, *(call.argument for call in self.calls)]
        return [code for code in dict.fromkeys(codes) if not TAG.search(code)]

    def _columns(self, partition: pd.DataFrame) -> pd.DataFrame:
        return columns_for(" + ".join(self.formulas.values()), partition, check_text=False)

    def _usable(self, partition: pd.DataFrame, frame: pd.DataFrame) -> Array:
        """Positions of the rows in which no factor and no row-wise argument is missing."""
        factors, incomplete = self._factors, np.zeros(len(frame), dtype=bool)
        gaps = {n: is_missing(column(partition, n, a)) for a, n in self.named_columns.items()}
        for code in self._stateless if len(frame) else ():
            name = column_of(code)
            values = frame[name] if name in frame else factors.values(code, frame)[0]
            gaps[name or code] = is_missing(values)
        if not uses_incomplete_rows(self.formulas.values()):
            gaps.update({name: is_missing(frame[name]) for name in frame})
        for name, gap in gaps.items():
            if self.missing != "drop" and gap.any():
                raise DataError(f"There are missing values in {name!r}. Pass missing='drop'.")
            incomplete |= gap
        return np.flatnonzero(~incomplete)

    def _kept(self, partition: pd.DataFrame) -> pd.DataFrame | None:
        return self._complete(partition, self._columns(partition))[1] if len(partition) else None

    def _complete(self, partition: pd.DataFrame, frame: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
        """The usable rows, typed anew: without its gaps, a column may be integer or boolean."""
        rows = self._usable(partition, frame)
        return rows, frame if len(rows) == len(frame) else self._columns(partition.iloc[rows])

    def _ready_calls(self) -> list[Call]:
        known = set(self.namespace)
        return [call for call in self.calls if call.name not in known and call.needs <= known]

    def _with_states(self, partitions: Partitions, calls: list[Call]) -> Recipe:
        frames, states = partitions.map(self._kept), {}
        found = _some(frames.reduce(partial(self._moments, calls), partial(_merged_moments, calls)))
        for call, moments in zip(calls, found, strict=True):
            values = frames.map(partial(self._argument, call))
            quantiles = partial(exact_quantiles, values, moments)
            states[call.name] = frozen(call, moments, self.engine, quantiles)
        return replace(self, namespace={**self.namespace, **states})

    def _moments(self, calls: list[Call], frame: pd.DataFrame) -> list[Moments] | None:
        if not len(frame):
            return None
        factors = Factors({**self.namespace, **{c.name: Moments.of for c in calls}}, self.engine)
        return [factors.raw(call.code, frame) for call in calls]

    def _argument(self, call: Call, frame: pd.DataFrame) -> Array | None:
        return self._factors.values(call.argument, frame)[0] if len(frame) else None

    def _survey(self, partition: pd.DataFrame) -> pd.DataFrame | None:
        frame = self._columns(partition)
        if not len(frame):
            return None
        self._factors.refuse_across_rows(self._stateless, frame, mix=False)
        frame = self._complete(partition, frame)[1]
        stateful = [code for code in self.codes if TAG.search(code)]
        self._factors.refuse_across_rows(stateful, frame, mix=False)
        return self._anchor_of(frame)

    def _merged_anchors(self, anchors: list[pd.DataFrame]) -> pd.DataFrame:
        frame = stacked(anchors)
        self._factors.refuse_across_rows([*self._stateless, *self.codes], frame, mix=True)
        return self._anchor_of(frame)

    def _anchor_of(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not len(frame):
            return frame  # its column types still count
        rows, factors = [telling_rows(frame), np.arange(min(len(frame), 8))], self._factors
        for code in self.codes:
            values, categorical = factors.values(code, frame)
            if categorical:
                rows.append(np.flatnonzero(~pd.DataFrame(values).duplicated()))
                if len(rows[-1]) > _MOST_LEVELS:
                    name = column_of(code) or TAG.sub("", code)
                    refuse_numbers_as_text(pd.Series(values.ravel(), name=name, dtype=object))
                    raise DataError(
                        f"{name} has over {_MOST_LEVELS} levels, each of which would be a column "
                        "of the design."
                    )
        return frame.iloc[np.unique(np.concatenate(rows))].reset_index(drop=True)

    def designs(self, frame: pd.DataFrame) -> dict[str, Design]:
        found: dict[str, Design] = {}
        for key, text in self.formulas.items():
            found[key] = TaggedDesign(text, frame, self.namespace, self.engine)
        return found

    def _evaluated(self, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        designs = self.designs(frame)
        response: Any = designs[MAIN].response
        return {"endog": response, **{key: design.matrix for key, design in designs.items()}}

    def tables(self, partition: pd.DataFrame) -> tuple[Array, dict[str, pd.DataFrame]] | None:
        """Positions of the partition's usable rows, and their response and matrices."""
        (rows, frame), skip = self._complete(partition, self._columns(partition)), len(self.anchor)
        if not len(rows):
            return None
        if self.copied is not None:
            index = partition.index[rows]
            return rows, {key: _copy(frame, names, index) for key, names in self.copied.items()}
        frame = stacked([self.anchor, frame])
        for name in frame.columns:  # the engines read categories far faster than text
            uses = [code for code in self.codes if name in names_in(code)]
            plain = all(column_of(code) == name for code in uses)
            if plain and pd.api.types.infer_dtype(self.anchor[name]) == "string":
                frame[name] = frame[name].astype("category")
        tables, present = self._evaluated(frame), np.arange(len(frame)) >= skip
        for table in tables.values():
            present &= np.isin(np.arange(len(frame)), table.index)
        if self.missing != "drop" and present.sum() < len(rows):
            raise DataError("There are missing values in the formula. Pass missing='drop'.")
        index = partition.index[rows := rows[present[skip:]]]
        tables = {key: table[present[table.index]].set_axis(index) for key, table in tables.items()}
        return (rows, tables) if len(rows) else None


def _copy(frame: pd.DataFrame, names: list[str], index: pd.Index) -> pd.DataFrame:
    matrix = np.empty((len(frame), len(names)), order="F")
    for j, name in enumerate(names):
        matrix[:, j] = 1.0 if name == "Intercept" else frame[name].to_numpy()
    return pd.DataFrame(matrix, index, names, copy=False)


def _some(found: Any) -> Any:
    if found is None or not len(found):
        raise DataError("No row is left to fit after the subset and missing values.")
    return found


def _merged_moments(calls: list[Call], parts: list[list[Moments]]) -> list[Moments]:
    return [Moments.merged(call, [part[k] for part in parts]) for k, call in enumerate(calls)]


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One above the other, in the column types that the computed Dask DataFrame would have."""
    columns = {name: _joined([frame[name] for frame in frames]) for name in frames[0].columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(sum(map(len, frames))))


def _joined(parts: list[pd.Series]) -> pd.Series:
    if all(part.dtype == "category" for part in parts):
        levelled = [part for part in parts if len(part.cat.categories)] or parts[:1]
        try:
            dtype = union_categoricals([part.iloc[:0] for part in levelled]).dtype
        except TypeError as error:
            raise DataError(
                f"The partitions' categories of {parts[0].name!r} do not fit together: {error}."
            ) from None
        recoded = [part.cat.set_categories(dtype.categories, dtype.ordered) for part in parts]
        return pd.concat(recoded, ignore_index=True)
    arrays = [part.to_numpy() for part in parts]
    if len({array.dtype.kind for array in arrays} | {"i", "f"}) == 2:
        return pd.Series(np.concatenate(arrays))
    if len({array.dtype for array in arrays}) == 1:
        return pd.Series(np.concatenate(arrays), dtype=arrays[0].dtype)
    values = np.concatenate([part.astype(object) for part in parts])
    return plain_column(pd.Series(values, dtype=object))
