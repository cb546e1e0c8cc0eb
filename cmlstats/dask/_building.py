"""The model of a Dask DataFrame.

It is an instance of the class that the user named. The constructor runs on a sample, which settles
names and start values; then its rows are replaced by stand-ins, so that nothing can mistake the
sample for the data, and it gets a store that knows where the rows are.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import DataError, describe
from cmlstats.dask._absent import Absent
from cmlstats.dask._blocks import Block, Builder, PartitionSummary
from cmlstats.dask._design import DesignSpec
from cmlstats.dask._store import PartitionedStore, partitions_of
from cmlstats.data._engines import current_engine
from cmlstats.data._formula import names_in
from cmlstats.data._frames import column, normalised
from cmlstats.data._source import MAIN
from cmlstats.model._store import FormulaCall
from cmlstats.problem.partitioned._partitions import is_dask


def on_partitions(call: FormulaCall) -> Any:
    kind, frame, kwargs = call.kind, call.data, dict(call.kwargs)
    if kind._not_by_partitions or not kind._independent_rows:
        reason = kind._not_by_partitions or "each of its terms depends on earlier rows"
        raise DataError(
            f"{kind.__name__} cannot use a Dask DataFrame: {reason}, so its likelihood is not a "
            "sum over partitions. Call .compute() first."
        )
    if not hasattr(frame, "npartitions") or frame.ndim != 2 or not hasattr(frame, "columns"):
        raise DataError(describe("data", "must be a DataFrame", type(frame)))
    frame, named = _with_row_arguments(kind, frame, call.subset, kwargs)
    words = {normalised(word) for word in names_in(call.formulas.values())}
    used = [*(name for name in frame.columns if normalised(name) in words), *named.values()]
    partitions = partitions_of(frame, used or frame.columns[:1])
    settings = (call.namespace, current_engine(), named, call.missing, list(frame.columns))
    recipe = DesignSpec.learnt(partitions, call.formulas, *settings, kind._tolerated_gaps)
    builder = Builder(kind, call.args, kwargs, call.prepare)
    blocks = partitions.map(partial(Block.of, recipe, ()))
    summary = blocks.reduce(
        partial(PartitionSummary.of, builder), partial(PartitionSummary.merged, builder)
    )
    if summary is None:
        raise DataError("No row is left to fit after the subset and missing values.")
    for name, value in kwargs.items():
        if hasattr(value, "shape") and np.shape(value)[:1] == (summary.totals["rows"],):
            raise _not_a_column(name)
    model = _without_rows(builder.whole(summary.sample), summary)
    model._attach(recipe.source(recipe.anchor))
    model.formula = model.data.formula = call.formulas[MAIN]
    model.data.frame, model.data.missing_row_idx = frame, []
    blocks = blocks.kept_if_small(summary.totals["bytes"])
    PartitionedStore(frame, used, recipe, builder, blocks, summary).take_over(model)
    return model


def _without_rows(model: Any, summary: PartitionSummary) -> Any:
    size, totals = len(summary.sample), summary.totals
    _ = model.endog_names, model.exog_names  # they are read off the rows on first use
    for holder in (model, model.data):
        for name, value in list(vars(holder).items()):
            if hasattr(value, "shape") and np.shape(value)[:1] == (size,):
                checksum = totals["response"] if name == "endog" else None
                vars(holder)[name] = Absent(name, (totals["rows"], *value.shape[1:]), checksum)
    model.data._cache["row_labels"] = None
    model.df_resid += totals["rows"] - size
    return model


def _with_row_arguments(
    kind: Any, frame: Any, subset: Any, kwargs: dict[str, Any]
) -> tuple[Any, dict[str, str]]:
    """Move the row-wise arguments out of `kwargs`: each is, or becomes, a column."""
    named = {}
    for name, value in list(kwargs.items()):
        if is_dask(value) and hasattr(value, "to_frame"):
            named[name] = f"({name})"
            frame = frame.assign(**{named[name]: kwargs.pop(name)})
        elif kind._takes_rows(name) and isinstance(value, str):
            named[name] = column(frame._meta, kwargs.pop(name), name).name
        elif is_dask(value) or (kind._takes_rows(name) and np.ndim(value)):
            raise _not_a_column(name)
    if subset is None:
        return frame, named
    if not (is_dask(subset) and hasattr(subset, "to_frame") and subset.dtype.kind == "b"):
        raise DataError("With a Dask DataFrame, subset must be a boolean Dask Series from it.")
    return frame[subset.fillna(False)], named


def _not_a_column(name: str) -> DataError:
    return DataError(
        f"{name} has a value for each row, so with a Dask DataFrame it must be one of the frame's "
        "columns: an array in memory cannot be paired with the partitions."
    )
