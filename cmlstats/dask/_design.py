"""Formulas learnt from a whole Dask DataFrame, so that every partition gets the same columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from cmlstats._errors import DataError, muted
from cmlstats._limits import MOST_LEVELS
from cmlstats._types import Array
from cmlstats.dask._factors import (
    TAG,
    PartitionFactors,
    column_of,
    without_tags,
)
from cmlstats.dask._transforms import (
    Call,
    Moments,
    calls_in,
    exact_quantiles,
    frozen,
    tagged,
)
from cmlstats.data._design import Design
from cmlstats.data._factors import UnknownName, not_a_column, used_columns
from cmlstats.data._formula import code_of, names_in, parsed
from cmlstats.data._frames import column, is_missing, plain_column, telling_rows
from cmlstats.data._levels import refuse_numbers_as_text
from cmlstats.data._source import Source, ToleratedGaps, tables_of
from cmlstats.problem.partitioned._partitions import Partitions


class TaggedDesign(Design):
    """A design whose columns are named as if its formula had no tags."""

    @staticmethod
    def as_typed(text: str) -> str:
        return TAG.sub("", text)

    def apply(self, frame: pd.DataFrame, response: bool = False) -> pd.DataFrame:
        with without_tags():
            return super().apply(frame, response)


@dataclass(frozen=True)
class DesignSpec:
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
    tolerated: ToleratedGaps | None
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
        tolerated: ToleratedGaps | None,
    ) -> DesignSpec:
        texts = tagged(formulas, namespace)
        with without_tags():
            factors = [
                code for text in texts.values() for code in parsed(text, engine).factors.values()
            ]
        codes = list(dict.fromkeys(code.text for code in factors))
        settings = (dict(namespace), engine, dict(named_columns), missing)
        recipe = cls(texts, *settings, codes, calls_in(codes), tolerated)
        try:
            while ready := recipe._ready_calls():
                recipe = recipe._with_states(partitions, ready)
            anchor = _some(partitions.reduce(recipe._survey, recipe._merged_anchors))
        except UnknownName as error:
            raise DataError(not_a_column(error.name, all_columns)) from None
        recipe = replace(recipe, anchor=anchor)
        return replace(recipe, copied=recipe._copied_columns())

    def _copied_columns(self) -> dict[str, list[str]] | None:
        """A formula that only lists numeric columns is quicker without its engine."""
        numeric = {name for name, values in self.anchor.items() if values.dtype.kind in "if"}
        if (
            self.tolerated
            or "Intercept" in self.anchor
            or not {column_of(code) for code in self.codes} <= numeric
        ):
            return None
        found = {key: list(table.columns) for key, table in self.read(self.anchor)[2].items()}
        plain = all(set(names) <= numeric | {"Intercept"} for names in found.values())
        return found if plain else None

    @property
    def _factors(self) -> PartitionFactors:
        return PartitionFactors(self.namespace, self.engine)

    @property
    def _stateless(self) -> list[str]:
        """The code that can be evaluated before anything is learnt."""
        codes = [*self.codes, *(call.argument for call in self.calls)]
        return [code for code in dict.fromkeys(codes) if not TAG.search(code)]

    @property
    def _optional(self) -> list[str]:
        """The code that may be missing in a row that is used."""
        formulas = {key: parsed(text, self.engine) for key, text in self.formulas.items()}
        return [code.text for code in self.tolerated.codes(formulas)] if self.tolerated else []

    def _columns(self, partition: pd.DataFrame) -> pd.DataFrame:
        names = names_in(self.formulas.values(), self.engine)
        columns = used_columns(names, partition.reset_index(drop=True))
        return pd.DataFrame(columns, index=pd.RangeIndex(len(partition)), copy=False)

    def _usable(self, partition: pd.DataFrame, frame: pd.DataFrame) -> Array:
        """Positions of the rows in which no factor and no row-wise argument is missing."""
        factors, incomplete = self._factors, np.zeros(len(frame), dtype=bool)
        gaps = {n: is_missing(column(partition, n, a)) for a, n in self.named_columns.items()}
        for code in (code for code in self._stateless if len(frame) and code not in self._optional):
            name = column_of(code)
            if name in frame:
                gaps[name] = is_missing(frame[name])
            else:
                culprits = [n for n in code_of(code).names if n in frame and frame[n].hasnans]
                name = culprits[0] if culprits else code
                gaps[name] = gaps.get(name, False) | factors.unknown(code, frame)
        for name, gap in gaps.items():
            if self.missing != "drop" and gap.any():
                raise DataError(f"There are missing values in {name!r}. Pass missing='drop'.")
            incomplete |= gap
        return np.flatnonzero(~incomplete)

    def _whole_and_kept(self, partition: pd.DataFrame) -> list[pd.DataFrame] | None:
        frame = self._columns(partition)
        return [frame, self._complete(partition, frame)[1]] if len(partition) else None

    def _complete(self, partition: pd.DataFrame, frame: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
        """The usable rows, typed anew: without its gaps, a column may be integer or boolean."""
        rows = self._usable(partition, frame)
        return rows, frame if len(rows) == len(frame) else self._columns(partition.iloc[rows])

    def _ready_calls(self) -> list[Call]:
        known = set(self.namespace)
        return [call for call in self.calls if call.name not in known and call.needs <= known]

    def _with_states(self, partitions: Partitions, calls: list[Call]) -> DesignSpec:
        """As in memory, a call learns from all rows, or from the kept ones if gaps defeat it."""
        frames, states = partitions.map(self._whole_and_kept), {}
        found = _some(frames.reduce(partial(self._moments, calls), partial(_merged_moments, calls)))
        for call, (whole, kept) in zip(calls, found, strict=True):
            has_gaps = whole is None or call.skips_gaps or np.isnan(whole.mean).any()
            moments = _some(kept if has_gaps else whole)
            values = frames.map(partial(self._argument, call, int(has_gaps)))
            quantiles = partial(exact_quantiles, values, moments)
            states[call.name] = frozen(call, moments, self.engine, quantiles)
        return replace(self, namespace={**self.namespace, **states})

    def _moments(self, calls: list[Call], frames: list[pd.DataFrame]) -> list[list[Moments | None]]:
        measures = {
            call.name: Moments.of_known if call.skips_gaps else Moments.of for call in calls
        }
        factors = PartitionFactors({**self.namespace, **measures}, self.engine)
        return [[factors.raw(c.code, f) if len(f) else None for f in frames] for c in calls]

    def _argument(self, call: Call, which: int, frames: list[pd.DataFrame]) -> Array | None:
        if not len(frames[which]):
            return None
        values = self._factors.values(call.argument, frames[which])[0]
        values = values[~pd.isna(values)] if call.skips_gaps else values
        return values if len(values) else None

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
        if self.tolerated:  # a level must be shown by a complete row, if any has it
            frame = frame.iloc[np.argsort(frame.isna().sum(axis=1).to_numpy(), kind="stable")]
        rows, factors = [telling_rows(frame), np.arange(min(len(frame), 8))], self._factors
        for code in self.codes:
            values, categorical = factors.values(code, frame)
            if categorical:
                rows.append(np.flatnonzero(~pd.DataFrame(values).duplicated()))
                if len(rows[-1]) > MOST_LEVELS:
                    name = column_of(code) or TAG.sub("", code)
                    refuse_numbers_as_text(pd.Series(values.ravel(), name=name, dtype=object))
                    raise DataError(
                        f"{name} has over {MOST_LEVELS} levels, each of which would be a column "
                        "of the design."
                    )
        return frame.iloc[np.unique(np.concatenate(rows))].reset_index(drop=True)

    def read(self, frame: pd.DataFrame) -> tuple[dict[str, Design], Array, dict[str, pd.DataFrame]]:
        """The designs, the rows that all of them have, and their tables for those."""
        designs: dict[str, Design] = {
            key: TaggedDesign(parsed(text, self.engine), self.namespace, sample=True)
            for key, text in self.formulas.items()
        }
        everything = np.ones(len(frame), dtype=bool)
        with without_tags():
            return designs, *tables_of(designs, frame, everything, everything, self.tolerated)

    def source(self, frame: pd.DataFrame) -> Source:
        """That of a model of all these rows."""
        rows = np.arange(len(frame))
        settings = (self.namespace, self.engine, rows, rows, self.named_columns)
        source = Source(self.formulas, frame, *settings)
        source.designs = self.read(self.anchor)[0]
        return source

    def tables(self, partition: pd.DataFrame) -> tuple[Array, dict[str, pd.DataFrame]] | None:
        """Positions of the partition's usable rows, and their response and matrices."""
        (rows, frame), skip = self._complete(partition, self._columns(partition)), len(self.anchor)
        if not len(rows):
            return None
        if self.copied is not None:
            index = partition.index[rows]
            return rows, {key: _copy(frame, names, index) for key, names in self.copied.items()}
        with muted():  # the anchor has the same levels, and has warned of them
            _, kept, tables = self.read(stacked([self.anchor, frame]))
        present = kept >= skip
        if self.missing != "drop" and present.sum() < len(rows):
            raise DataError("There are missing values in the formula. Pass missing='drop'.")
        index = partition.index[rows := rows[kept[present] - skip]]
        tables = {key: table[present].set_axis(index) for key, table in tables.items()}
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


def _merged_moments(calls: list[Call], parts: list[list[Any]]) -> list[list[Moments | None]]:
    def merged(k: int, which: int) -> Moments | None:
        found = [part[k][which] for part in parts if part[k][which] is not None]
        return Moments.merged(calls[k], found) if found else None

    return [[merged(k, 0), merged(k, 1)] for k in range(len(calls))]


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
