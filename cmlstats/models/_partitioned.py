"""The normal regressions on a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.base._model import _is_library_class
from cmlstats.base._partitioned_results import PartitionedResults
from cmlstats.models._margins import Sample, representative
from cmlstats.models.index._identification import refuse_collinear, refuse_too_few_rows
from cmlstats.partitioned._blocks import Block, Builder, Part
from cmlstats.partitioned._store import PartitionedModel
from cmlstats.problem._problem import Problem, product


class _RegressionPart(Part):
    def _check_response(self: Any) -> None:
        """A block may be all censored, or constant; only truncation binds every row."""
        if self._observed_mean == "conditional":
            try:
                super()._check_response()  # type: ignore[misc]
            except DataError as error:
                raise DataError(f"In one partition: {error}") from None

    def _read_scale(self: Any, given: Any) -> list[str]:
        """Drop the intercept by its name, since in one block a dummy may be all ones too."""
        if given is None:
            return []
        self._scale_columns = np.flatnonzero(given.columns != "Intercept")
        self.scale = given.to_numpy()[:, self._scale_columns] if len(self._scale_columns) else None
        return list(given.columns[self._scale_columns])

    def _totals(self: Any) -> dict[str, Any]:
        return {"censored": np.array(self._counts())} if hasattr(self, "_counts") else {}

    def _telling_rows(self: Any) -> list[int]:
        censored = (self.endog <= self.left) | (self.endog >= self.right)
        counted = True if self.freq_weights is None else self.freq_weights > 0
        rows = [(censored & counted).argmax(), (~censored & counted).argmax()]
        for z in () if self.scale is None else self.scale.T:  # is it also a column of the mean?
            rows += list((self.exog != z[:, None]).argmax(axis=0))
        return rows


class _Predictor:
    """Takes a model's `_expectation` to the workers, in one row and the call that builds it."""

    def __init__(self, builder: Builder, row: Block) -> None:
        self._builder, self._row = builder, row

    def _expectation(self, *args: Any) -> Any:
        return self._builder.part(self._row)._expectation(*args)


class _RegressionResults(PartitionedResults):
    @property
    def _predictor(self) -> _Predictor:
        model: Any = self.model
        return _Predictor(model._current_builder(), model._rows.census.sample.take([0]))

    def _averaged(
        self, function: Callable[[Sample], list[Array]], sample: Sample, at: str, held: Any
    ) -> list[Array]:
        model: Any = self.model
        if at == "median":
            raise InputError("at='median' needs the data in memory; use 'overall' or 'mean'.")
        empty = replace(sample, table=sample.table[:0], limits=(None, None), weights=None)
        rows = partial(_rows_like, empty, model._current_builder())
        samples = model._rows.blocks.map(rows)
        if at == "overall":
            representative(sample, at, held)  # a wrong name is found before the pass
            weight, *sums = samples.reduce(partial(_weighted, function, held))
            return [each / weight for each in sums]
        weight, row, left, right = samples.reduce(partial(_weighted, _means, {}))
        middle = replace(empty, table=row[None] / weight, limits=(left / weight, right / weight))
        return function(representative(middle, at, held))


def _rows_like(sample: Sample, builder: Builder, block: Block) -> Sample | None:
    """A block's rows, in the columns that the whole data's marginal effects use."""
    model = builder.part(block)
    weights = product(model.freq_weights, model.weights)
    if weights is not None and not weights.any():
        return None
    table = np.empty((len(block), len(sample.names)))
    table[:, sample.in_mean] = model.exog
    if sample.in_scale:
        table[:, sample.in_scale] = model.scale
    return replace(sample, table=table, limits=(model.left, model.right), weights=weights)


def _means(sample: Sample) -> list[Array]:
    limits = [np.average(a, weights=sample.weights) if np.ndim(a) else a for a in sample.limits]
    return [np.average(sample.table, axis=0, weights=sample.weights), *limits]


def _weighted(function: Callable[[Sample], list[Array]], held: Any, sample: Sample) -> list[Any]:
    weight = len(sample.table) if sample.weights is None else sample.weights.sum()
    return [weight, *(weight * each for each in function(representative(sample, "overall", held)))]


class PartitionedRegression(PartitionedModel):
    _part = _RegressionPart
    _results = _RegressionResults
    _scale_names: list[str]

    @classmethod
    def _assembled(cls, builder: Builder, rows: Any) -> Any:
        model = super()._assembled(builder, rows)
        if "censored" in rows.census.totals:
            model._counts = model._as_built["_counts"] = rows.census.totals["censored"].tolist
        return model

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        builder = self._current_builder()
        firsts = (0, self.exog.shape[1])
        try:
            for design, first in zip(_designs(self._sample), firsts, strict=False):
                refuse_collinear(design, first, problem)
        except DataError:  # the sample's columns may be collinear where the data's are not
            roots = self._rows.blocks.reduce(partial(_roots, builder), _merged_roots)
            for root, first in zip(roots, firsts, strict=False):
                try:
                    refuse_collinear(root, first, problem)
                except DataError as error:
                    raise error from None

    def _null_model(self) -> Any:
        sample = self._sample
        kind = next(c for c in self._builder.kind.__mro__ if _is_library_class(c))
        limits = {
            side: getattr(sample, side)
            for side in ("left", "right")
            if sample._observed_mean != "latent" and not np.ndim(getattr(sample, side))
        }
        prepare = partial(_only_intercept, self._builder.prepare)
        builder = Builder(kind, self._part, (), limits, prepare)
        return PartitionedRegression._assembled(builder, self._rows)


def _only_intercept(prepare: Any, rows: dict[str, Any]) -> dict[str, Any]:
    kept = ("endog", "left", "right", "freq_weights", "weights")
    rows = {name: value for name, value in prepare(rows).items() if name in kept}
    return {**rows, "exog": pd.DataFrame({"Intercept": 1.0}, index=rows["endog"].index)}


def _designs(model: Any) -> list[Array]:
    """The columns of the mean and of the scale, in the rows that have weight."""
    weights = product(model.freq_weights, model.weights)
    designs = [model.exog]
    if model.scale is not None:
        designs.append(np.column_stack([np.ones(len(model.scale)), model.scale]))
    return designs if weights is None else [design[weights > 0] for design in designs]


def _roots(builder: Builder, block: Block) -> list[Array]:
    """Triangular matrices with the same cross-products as the block's designs."""
    return _merged_roots([_designs(builder.part(block))])


def _merged_roots(parts: list[list[Array]]) -> list[Array]:
    stacks = (np.vstack(same) for same in zip(*parts, strict=True))
    return [np.asarray(np.linalg.qr(s, mode="r")) if s.size else s[:0] for s in stacks]
