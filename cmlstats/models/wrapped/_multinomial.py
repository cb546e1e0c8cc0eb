"""Multinomial choice."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference._separation import SeparationMargins, listed_margins
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import level
from cmlstats.models.distributions._families import MultinomialDistribution
from cmlstats.models.wrapped._model import refusal
from cmlstats.models.wrapped._regression import WrappedRegression
from cmlstats.problem.derivatives._jet import Jet, exp


def multinomial(indices: list[Jet], chosen: Array) -> Jet:
    """`chosen` has a column an outcome; the first outcome's index is 0."""
    logs = special.log_softmax([np.zeros(len(chosen)), *(x.value for x in indices)], axis=0)
    order, chances, totals = indices[0].order, np.exp(logs[1:]), chosen.sum(axis=1)
    found = Jet((chosen.T * logs).sum(axis=0), order=order)
    # 1 - p from its logarithm keeps its digits where an outcome is all but certain.
    rests = -np.expm1(logs[1:])
    for j in range(len(indices) if order else 0):
        found.first[j] = chosen[:, j + 1] * rests[j] - (totals - chosen[:, j + 1]) * chances[j]
        for k in range(j, len(indices) if order > 1 else 0):
            found.second[j, k] = totals * chances[j] * (-rests[j] if j == k else chances[k])
    return found


class Multinomial(WrappedRegression):
    """The coefficients of the second outcome, then the third's, and so on."""

    _probabilities = ("mean",)
    _shifts = ()
    _fitted_is_linear = True

    def _read(self, original: Any) -> None:
        chosen = np.asarray(original.wendog, dtype=float)
        if chosen.shape[1] < 2:
            raise refusal(original, "its response has only one outcome.")
        # The names that statsmodels' own t_test and wald_test take.
        self._name_parameters([f"y{outcome}_{name}" for outcome, name in original.data.cov_names])
        equations = [self._main()] * (chosen.shape[1] - 1)
        self._build(equations, MultinomialDistribution(multinomial), chosen=chosen)

    def _start(self, rows: RowData) -> Array:
        counts = rows.chosen.sum(axis=0) + 0.5
        return np.outer(np.log(counts[1:] / counts[0]), level(rows.designs[MAIN], 1.0)).ravel()

    def _separation(self) -> IndexSeparation:
        return _ChoiceSeparation(self)

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> list[Jet]:
        if which == "linear":
            return [ix[0] * 0.0, *ix]
        shape = (len(ix[0].value), len(ix) + 1)
        return [exp(multinomial(ix, np.broadcast_to(e, shape))) for e in np.eye(shape[1])]

    def _outcomes(self, count: int) -> list[str]:
        labels = [self._original._ynames_map[k] for k in range(count)]
        return [f"{label:g}" if isinstance(label, float) else str(label) for label in labels]

    def _observed(self) -> Array:
        return self._rows.chosen


class _ChoiceSeparation(IndexSeparation):
    def sizes(self, params: Array) -> Array:
        return np.tile(np.abs(self.model.exog).max(axis=0), len(self.model._equations))

    def margins(self) -> SeparationMargins:
        """The index of each chosen outcome, less that of every other."""
        rows, chosen = np.nonzero(self.model._rows.chosen)
        outcomes = np.eye(len(self.model._equations) + 1)[:, 1:]
        contrasts = outcomes[chosen, None] - outcomes
        gradients = contrasts[..., None] * self.model.exog[rows, None, None]
        return listed_margins(gradients.reshape(-1, self.model.nparams))
