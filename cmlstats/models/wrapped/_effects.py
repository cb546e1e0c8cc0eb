"""Marginal effects in the wrapped regressions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlstats._errors import InputError, choose, describe
from cmlstats._types import Array
from cmlstats.models._margins import Sample, representative


class Effects:
    """The average effect of each varying column, as a function of the parameters."""

    def __init__(
        self, model: Any, at: str, method: str, held: Any, dummy: bool, count: bool, which: Any
    ) -> None:
        self.model, self.which = model, model._which(which)
        self.at = choose("at", at, ("overall", "mean", "median", "zero"))
        self.method = choose("method", method, ("dydx", "eyex", "dyex", "eydx"))
        if (dummy or count) and self.method.endswith("ex"):
            raise InputError(describe("method", "must be dydx or eydx with dummy or count", method))
        if held is not None and not isinstance(held, Mapping):
            raise InputError(describe("atexog", "must map column names to values", held))
        whole = self._sample()
        self.discrete = whole.discrete_columns(dummy, count)
        self.sample = representative(whole, self.at, held or {})

    def _sample(self) -> Sample:
        """A column that is in both designs is held once, so that it acts through both."""
        model = self.model
        table, names = model._designs["exog"], list(model._columns)
        in_mean, in_other = list(range(len(names))), []
        others = [design for key, design in model._designs.items() if key != "exog"]
        for name, values in zip(model._other_columns, others[0].T if others else (), strict=True):
            same = np.flatnonzero((table == values[:, None]).all(axis=0))
            in_other.append(int(same[0]) if len(same) else len(names))
            if not len(same):
                names.append(f"{name} (2)" if name in names else name)
                table = np.column_stack([table, values])
        acting = len(in_mean) if self.which in model._needs_only_exog else len(names)
        varying = [names[j] for j in range(acting) if np.ptp(table[:, j]) > 0]
        # The offset varies by row as limits do, and is averaged with the rows in the same way.
        by_row = (model._offset, 0.0)
        return Sample(names, table, in_mean, in_other, varying, by_row, model.freq_weights)

    def _at(self, params: Array, table: Array, order: int) -> tuple[Any, Any, bool]:
        model, sample = self.model, self.sample
        designs = {key: table[:, self._columns(key)] for key in model._designs}
        equations = model._equations(designs, sample.limits[0])
        return equations, *model._jets(params, self.which, equations, order)

    def _columns(self, key: str) -> list[int]:
        return self.sample.in_mean if key == "exog" else self.sample.in_scale

    def names(self, params: Array) -> list[str]:
        _, jets, several = self._at(params, self.sample.table, 0)
        if not several:
            return self.sample.varying
        outcomes = self.model._outcomes(len(jets))
        return [f"{outcome}: {name}" for outcome in outcomes for name in self.sample.varying]

    def __call__(self, params: Array) -> Array:
        sample = self.sample
        equations, jets, _ = self._at(params, sample.table, 1)
        coefficients = np.zeros((len(sample.names), len(equations)))
        for k, (key, equation) in enumerate(zip(self.model._layout, equations, strict=True)):
            if key:
                np.add.at(coefficients[:, k], self._columns(key), params[equation.columns])
        found = np.empty((len(jets), len(sample.varying)))
        for k, name in enumerate(sample.varying):
            j = sample.names.index(name)
            if name in self.discrete:
                effect = self._change(params, j, self.discrete[name] == "dummy")
            else:
                shape = jets[0].value.shape
                effect = np.array([np.broadcast_to(coefficients[j] @ y.first, shape) for y in jets])
                if self.method.startswith("ey"):
                    effect /= [y.value for y in jets]
                if self.method.endswith("ex"):
                    effect *= sample.table[:, j]
            found[:, k] = np.average(effect, axis=1, weights=sample.weights)
        return found.ravel()

    def _change(self, params: Array, j: int, is_dummy: bool) -> Array:
        """From 0 to 1, or half of that from one less to one more."""
        table, levels = self.sample.table.copy(), []
        for end in (0.0, 1.0) if is_dummy else (table[:, j] - 1, table[:, j] + 1):
            table[:, j] = end
            levels.append([jet.value for jet in self._at(params, table, 0)[1]])
        low, high = np.log(levels) if self.method == "eydx" else np.array(levels)
        return (high - low) / (1 if is_dummy else 2)
