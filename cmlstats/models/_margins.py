"""Marginal effects in the normal regressions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmlstats._errors import InputError, suggestion
from cmlstats._types import Array
from cmlstats.problem._problem import product


@dataclass(frozen=True)
class Sample:
    """The rows at which effects are taken, with each column of either equation held once."""

    names: list[str]
    table: Array
    in_mean: list[int]
    in_scale: list[int]
    varying: list[str]
    limits: tuple[Any, Any]
    weights: Array | None

    @classmethod
    def of(cls, model: Any) -> Sample:
        names = [str(name) for name in model.exog_names[: model.exog.shape[1]]]
        table, in_scale = model.exog, []
        for j, name in enumerate(model._scale_names):
            same = np.flatnonzero((table == model.scale[:, [j]]).all(axis=0))
            if not len(same):
                names, table = [*names, name], np.column_stack([table, model.scale[:, j]])
            in_scale.append(int(same[0]) if len(same) else len(names) - 1)
        varying = [n for n, values in zip(names, table.T, strict=True) if np.ptp(values) > 0]
        weights = product(model.freq_weights, model.weights)
        in_mean = list(range(model.exog.shape[1]))
        return cls(names, table, in_mean, in_scale, varying, (model.left, model.right), weights)

    def discrete_columns(self, dummy: bool, count: bool) -> dict[str, str]:
        kinds = {}
        for name in self.varying if dummy or count else ():
            values = self.table[:, self.names.index(name)]
            if np.isin(values, (0, 1)).all():
                kinds.update({name: "dummy"} if dummy else {})
            elif count and not (values % 1).any():
                kinds[name] = "count"
        return kinds


def representative(sample: Sample, at: str, held: Mapping[Any, float]) -> Sample:
    """The sample itself, or one row that stands for it, with some columns held."""
    if at != "overall":

        def middle(values: Any) -> Any:
            if not np.ndim(values):
                return values
            if at == "median":
                return _median(values, sample.weights)
            return np.average(values, weights=sample.weights)

        row = [
            0.0 if at == "zero" and name in sample.varying else middle(values)
            for name, values in zip(sample.names, sample.table.T, strict=True)
        ]
        if any(np.isinf(limit).any() and np.isfinite(limit).any() for limit in sample.limits):
            raise InputError("Only some rows have a limit, so no row is typical: use at='overall'.")
        limits = (middle(sample.limits[0]), middle(sample.limits[1]))
        sample = replace(sample, table=np.array([row]), limits=limits, weights=None)
    table = sample.table.copy() if held else sample.table
    for key, value in held.items():
        if key not in sample.names and key not in range(len(sample.names)):
            raise InputError(f"atexog names no column {key!r}. {suggestion(key, sample.names)}")
        table[:, sample.names.index(key) if isinstance(key, str) else key] = value
    return replace(sample, table=table)


def _median(values: Array, weights: Array | None) -> float:
    """The median that repeating each row by its weight would give."""
    if weights is None:
        return float(np.median(values))
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    ends = [np.searchsorted(reached, reached[-1] / 2, side) for side in ("left", "right")]
    return float(values[order][ends].mean())


def effects(
    model: Any, params: Array, sample: Sample, which: str, method: str, discrete: Mapping[str, str]
) -> Array:
    """The average effect of each varying column."""

    def predict(table: Array) -> tuple[Array, Array, Array]:
        z = table[:, sample.in_scale] if sample.in_scale else None
        return model._expectation(params, which, table[:, : len(sample.in_mean)], z, *sample.limits)

    on_mean, on_scale = np.zeros((2, len(sample.names)))
    on_mean[sample.in_mean] = params[: len(sample.in_mean)]
    on_scale[sample.in_scale] = params[len(sample.in_mean) + 1 :]
    value, by_mean, by_log_sigma = predict(sample.table)
    found = []
    for name in sample.varying:
        j = sample.names.index(name)
        values = sample.table[:, j]
        if name in discrete:
            ends = (0.0, 1.0) if discrete[name] == "dummy" else (values - 1, values + 1)
            changed, levels = sample.table.copy(), []
            for end in ends:
                changed[:, j] = end
                levels.append(predict(changed)[0])
            low, high = np.log(levels) if method == "eydx" else levels
            effect = (high - low) / (ends[1] - ends[0])
        else:
            effect = by_mean * on_mean[j] + by_log_sigma * on_scale[j]
            effect = effect / value if method.startswith("ey") else effect
            effect = effect * values if method.endswith("ex") else effect
        found.append(np.average(effect, weights=sample.weights))
    return np.array(found)
