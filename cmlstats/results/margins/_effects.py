"""Average slopes and changes of a prediction, with their gradients in the parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.inference.covariance._delta import Steps
from cmlstats.results._predictor import Predictor
from cmlstats.results.margins._levels import Levels
from cmlstats.results.margins._setting import Setting, typical_setting, weighted_sums
from cmlstats.results.margins._variables import Variables


class Change(NamedTuple):
    """A row of the table: a slope; with `ends`, a discrete change; with no variable, a level."""

    label: str
    variable: Any = None
    ends: tuple[Any, Any] | None = None
    relative: bool = False  # the ends are added to each row's value, and the change is per unit
    within: int | None = None  # in a choice, the alternative whose attribute changes


@dataclass(frozen=True)
class Effects:
    """All that a worker needs, besides the model of its rows."""

    variables: Variables
    params: Array
    steps: Steps
    keywords: Mapping[str, Any]
    changes: Sequence[Change]
    held: Sequence[Mapping[Any, Any]]  # the table is repeated for each
    method: str
    weights: Array | None = None
    points: Sequence[Array] | None = None  # for each of `held`, parameters in place of `params`

    @classmethod
    def listed(
        cls,
        model: Any,
        variables: Variables,
        changes: Sequence[Change],
        keywords: Mapping[str, Any],
    ) -> list[Change]:
        """The table's rows for these changes."""
        return list(changes)

    def averaged(self, model: Any, at: str) -> Array:
        """By setting, change and outcome: the effect, and then its gradient.

        With `points` it is only the one change's effect, by point and outcome.
        """
        store, with_frame = model._store, self.variables.by_formula
        if at == "overall":
            weight, totals = store.reduce(model, self._totals, with_frame=with_frame)
            return totals / weight
        if at == "median" and not store.in_memory:
            raise InputError("at='median' needs the data in memory; use 'overall' or 'mean'.")
        if store.in_memory:
            like = self._sample(model)
            sums = weighted_sums(like)
        else:
            like = Setting(model, self.variables, pd.DataFrame(), self._rows(store.sample(model)))
            sums = store.reduce(model, self._sums, with_frame=with_frame)
        return self._table(typical_setting(like, sums, at))

    def elsewhere(self, model: Any, at: str, places: Array, which: Array, points: Array) -> Array:
        """Some effects, each at its own point. `places` has their outcome, change and setting."""
        (outcomes, changes, held), found = places[which].T, np.empty(len(which))
        steps = self.steps._replace(lengths=np.zeros(len(self.params)))
        for change in np.unique(changes):
            own = np.flatnonzero(changes == change)
            own = own[np.argsort(held[own], kind="stable")]
            numbers, starts = np.unique(held[own], return_index=True)
            one = replace(
                self, changes=[self.changes[change]], held=[self.held[k] for k in numbers]
            )
            one = replace(one, steps=steps, points=np.split(points[own], starts[1:]))
            found[own] = one.averaged(model, at)[np.arange(len(own)), outcomes[own]]
        return found

    def predictor(self, model: Any) -> Predictor:
        return model._predictor(self.params, self.steps, self.keywords)

    def _rows(self, model: Any) -> RowData:
        rows = self.predictor(model).rows_for(model._new_rows(None, False))
        return rows if self.weights is None else rows.weighted(self.weights)

    def _sample(self, model: Any) -> Setting:
        """The rows in which the prediction is defined, whatever other equations lack there."""
        rows, frame = self._rows(model), self.variables.frame_of(model)
        acting = self.predictor(model).acting
        known = (np.isfinite(x.sum(axis=1)) for key, x in rows.designs.items() if key in acting)
        if not (counted := np.all([rows.counts > 0, *known], axis=0)).all():
            frame, rows = frame[counted].reset_index(drop=True), rows.take(counted)
        by_name, fills = {}, {}
        for name, variable in self.variables.by_name.items():
            columns = {key: each for key, each in variable.columns.items() if key in acting}
            by_name[name] = replace(variable, columns=columns)
            if variable.columns and not columns:  # it has no effect, so any value will do
                fills[name] = next(iter(variable.levels.values()), variable.low)
        return Setting(model, replace(self.variables, by_name=by_name), frame.fillna(fills), rows)

    def _sums(self, model: Any) -> list[Any] | None:
        return weighted_sums(setting) if len((setting := self._sample(model)).rows) else None

    def _totals(self, model: Any) -> list[Any] | None:
        setting = self._sample(model)
        return [setting.rows.counts.sum(), self._table(setting)] if len(setting.rows) else None

    def _table(self, setting: Setting) -> Array:
        predictor = self.predictor(setting.model)
        with np.errstate(all="ignore"):
            settings = self._each_held(setting)
            if self.points is not None:
                pairs = zip(settings, self.points, strict=True)
                return np.array(
                    [self._value(predictor.at(p), s) for s, some in pairs for p in some]
                )
            return np.array([list(self._column(predictor, each)) for each in settings])

    def _each_held(self, setting: Setting) -> Iterator[Setting]:
        return setting.each_changed(self.held)

    def _column(self, predictor: Predictor, setting: Setting) -> Iterator[Array]:
        """The changes of one factor share the work of setting it to its levels."""
        factor, log = setting.rows.counts, self.method.startswith("ey")
        for name, group in itertools.groupby(self.changes, lambda change: change.variable):
            changes = list(group)
            if name is None or not (variable := setting.variables.by_name[name]).levels:
                yield from (self._total(predictor, setting, change) for change in changes)
                continue
            pairs = [change.ends for change in changes if change.ends is not None]
            values = list(dict.fromkeys(itertools.chain(*pairs)))
            levels, full = Levels(setting, variable, values), predictor.reads_designs
            totals = {v: predictor.total(levels.rows(v, full), factor, log) for v in values}
            yield from (totals[high] - totals[low] for low, high in pairs)

    def _value(self, predictor: Predictor, setting: Setting) -> Array:
        (change,), rows = self.changes, setting.rows
        if change.variable is None:
            return rows.counts @ predictor.values(rows).reshape(len(rows), -1)
        return self._total(predictor, setting, change)[:, 0]

    def _total(self, predictor: Predictor, setting: Setting, change: Change) -> Array:
        name, factor, log = change.variable, setting.rows.counts, self.method.startswith("ey")
        if name is None:
            return predictor.total(setting.rows, factor, False)
        if change.ends is not None:
            low, high = (setting.values(name) + e if change.relative else e for e in change.ends)
            factor = factor / (high - low) if change.relative else factor
            low, high = (setting.changed({name: end}).rows for end in (low, high))
            return predictor.total(high, factor, log) - predictor.total(low, factor, log)
        variable, x = setting.variables.by_name[name], setting.values(name)
        factor, steps = (
            factor * x if self.method.endswith("ex") else factor,
            setting.steps(variable),
        )
        total = predictor.total_slope(setting.rows, setting.moves(variable), steps, factor, log)
        if self.variables.by_formula and name in setting.model._named_columns().values():
            for sign in (1.0, -1.0):  # it is also a limit, or a column that the density reads
                moved = setting.changed({name: x + sign * steps}).rows.changed(setting.rows.designs)
                total = total + predictor.total(moved, sign * factor / (2 * steps), log)
        return total * np.nan if variable.only_jumps else total
