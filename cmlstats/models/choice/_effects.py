"""Effects on each alternative's probability, of a change in one alternative or in a whole case."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.models.choice._predictor import by_alternative, weight_of_cases
from cmlstats.models.choice._sets import varies_within
from cmlstats.results._predictor import Predictor
from cmlstats.results.margins._effects import Change, Effects
from cmlstats.results.margins._setting import Setting, weighted_median
from cmlstats.results.margins._variables import Variables


def _is_attribute(model: Any, variables: Variables, name: Any) -> bool:
    """Whether it differs among the alternatives of a case."""
    codes = pd.factorize(variables.frame_of(model)[name])[0]
    return bool(varies_within(codes, model._rows.situation).any())


class ChoiceEffects(Effects):
    """The outcomes are the alternatives. The keyword `of` names the one whose attributes change.

    Changes in a probability are averaged over all the cases, so that they are those of the shares.
    Changes in its log are averaged over the cases that offer both alternatives.
    """

    @classmethod
    def listed(
        cls,
        model: Any,
        variables: Variables,
        changes: Sequence[Change],
        keywords: Mapping[str, Any],
    ) -> list[Change]:
        found, of = [], keywords.get("of")
        owners = range(len(model.alternatives)) if of is None else [model._number_of(of, "of")]
        for change in changes:
            if change.variable is None or not _is_attribute(model, variables, change.variable):
                found.append(change)
            elif change.variable != model._named_columns().get("alternative"):
                labels = {k: f"{change.label} of {model.alternatives[k]}" for k in owners}
                found += [change._replace(label=label, within=k) for k, label in labels.items()]
        if changes and not found:
            raise InputError("The label of an alternative cannot change, so it has no effect.")
        return found

    def averaged(self, model: Any, at: str) -> Array:
        model._case_weights(self.weights, model._rows.situation, "weights")
        setting = self._sample(model)
        return self._table(setting if at == "overall" else self._typical(setting, at))

    def _typical(self, setting: Setting, at: str) -> Setting:
        """One case that offers everything, with each alternative's typical attributes."""
        rows, model, variables = setting.rows, setting.model, setting.variables
        options, firsts = np.unique(rows.option, return_index=True)
        frame = setting.frame.iloc[firsts].reset_index(drop=True)
        by_case = rows.counts / np.bincount(rows.situation)[rows.situation]
        for name, variable in variables.by_name.items():
            if name == model._named_columns().get("alternative"):
                continue
            if variable.levels or np.isnan(variable.low):
                if name not in self.held[0]:
                    raise InputError(
                        f"{name!r} is not a number, so no case is typical: hold it with values=, "
                        "or use at='overall'."
                    )
                continue
            x, typical = setting.values(name), _TYPICAL[at]
            if _is_attribute(model, variables, name):
                frame[name] = [
                    typical(x[rows.option == k], rows.counts[rows.option == k]) for k in options
                ]
            else:
                frame[name] = typical(x, by_case)
        designs = {key: variables.design(model, key, frame) for key in rows.designs}
        one = np.zeros(len(options), dtype=int)
        columns = {"group": one, "situation": one, "option": options}
        return replace(
            setting,
            frame=frame,
            rows=RowData(designs, {**columns, "alternatives": rows.alternatives}),
        )

    def _moved(self, setting: Setting, name: Any, within: int | None) -> Array:
        """The rows in which a variable changes."""
        model, of = setting.model, self.keywords.get("of")
        if within is None and _is_attribute(model, self.variables, name):
            if of is None:
                raise InputError(
                    f"{name!r} differs among the alternatives: say whose it is with of=."
                )
            within = model._number_of(of, "of")
        return np.ones(len(setting.rows), bool) if within is None else setting.rows.option == within

    def _each_held(self, setting: Setting) -> Iterator[Setting]:
        moved = {name: self._moved(setting, name, None) for name in self.held[0]}
        for values in self.held:
            yield setting.changed({n: _with(setting, n, v, moved[n]) for n, v in values.items()})

    def _column(self, predictor: Predictor, setting: Setting) -> Iterator[Array]:
        return (self._total(predictor, setting, change) for change in self.changes)

    def _value(self, predictor: Predictor, setting: Setting) -> Array:
        return self._total(predictor, setting, self.changes[0])[:, 0]

    def _by_row(self, predictor: Predictor, rows: RowData, log: bool) -> Array:
        """Each row's probability or its log; and the gradient, unless only values are wanted."""
        if self.points is None:
            values, gradients = predictor.linearised(rows)
        else:
            values, gradients = predictor.values(rows), np.zeros((len(rows), 0))
        if log:
            values, gradients = np.log(values), gradients / values[:, None]
        return np.column_stack([values, gradients])

    def _total(self, predictor: Predictor, setting: Setting, change: Change) -> Array:
        rows, name, log = setting.rows, change.variable, self.method.startswith("ey")
        if name is None:
            total = by_alternative(rows, self._by_row(predictor, rows, False), rows.counts)
            return total / weight_of_cases(rows, rows.counts)
        moved, variable = self._moved(setting, name, change.within), setting.variables.by_name[name]
        if change.ends is None:
            steps = setting.steps(variable)
            sizes = (setting.values(name) if self.method.endswith("ex") else 1.0) / (2 * steps)
            ends = [_stepped(setting, name, sign * steps * moved) for sign in (-1.0, 1.0)]
        else:
            low, high = (setting.values(name) + e if change.relative else e for e in change.ends)
            sizes = np.ones(len(rows)) / (high - low if change.relative else 1.0)
            ends = [
                setting.changed({name: _with(setting, name, e, moved)}).rows for e in (low, high)
            ]
        factor, counted = np.zeros((2, rows.situation.max() + 1))
        factor[rows.situation[moved]], counted[rows.situation[moved]] = sizes[moved], 1.0
        weights = rows.counts * counted[rows.situation]
        below, above = (self._by_row(predictor, end, log) for end in ends)
        total = by_alternative(rows, above - below, weights * factor[rows.situation])
        if change.ends is None and variable.only_jumps:
            return total * np.nan
        if log:
            return total / by_alternative(rows, np.ones(len(rows)), weights)
        return total / weight_of_cases(rows, rows.counts)


_TYPICAL = {
    "mean": lambda x, weights: np.average(x, weights=weights),
    "median": weighted_median,
    "zero": lambda x, weights: 0.0,
}


def _with(setting: Setting, name: Any, value: Any, moved: Array) -> Any:
    """The variable, with this value in the `moved` rows."""
    values = setting.frame[name]
    is_number = not setting.variables.by_name[name].levels
    return (values.astype(float) if is_number else values).mask(moved, value).array


def _stepped(setting: Setting, name: Any, steps: Array) -> RowData:
    """The rows after a short step along the slopes of their columns."""
    designs = {}
    for key, (columns, slopes) in setting.moves(setting.variables.by_name[name]).items():
        designs[key] = setting.rows.designs[key].copy()
        designs[key][:, columns] += np.where(steps[:, None] != 0, steps[:, None] * slopes, 0.0)
    return setting.rows.changed(designs)
