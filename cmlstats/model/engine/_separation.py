"""How the data could separate a regression's outcomes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._source import MAIN
from cmlstats.inference._separation import (
    Separation,
    SeparationMargins,
    diverging_parameters,
    listed_margins,
)
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model.engine._equations import Scalar, gradients_by_row
from cmlstats.model.engine._identification import column_sizes


class IndexSeparation(Separation):
    """By design, `signs` is 1 or -1 for rows whose term rises for ever as the index goes that way.

    Where a term rises with a difference of indices, a subclass gives `sizes` and `margins`.
    """

    def __init__(self, model: Any, signs: Mapping[str, Array] | None = None) -> None:
        self.model, self.signs = model, signs or {}

    def sizes(self, params: Array) -> Array:
        """About the most by which each parameter that could separate the data moves an index."""
        model = self.model
        sizes = np.zeros(model.nparams)
        for index in model._indices:
            if index.design in self.signs:
                sizes[index.positions] = column_sizes(model._rows.designs[index.design])
        for each, index in zip(model._equations, model._indices, strict=True):
            if MAIN in self.signs and isinstance(each, Scalar) and each.name == "sigma":
                sizes /= params[index.positions.start] or 1.0  # the index has the response's units
        return sizes

    def margins(self) -> SeparationMargins:
        model = self.model
        gradients, counted = [], model._row_data().counts > 0
        for k, index in enumerate(model._indices):
            if index.design in self.signs:
                rows = gradients_by_row(model._indices, model._rows, {k: 1.0}, model.nparams)
                signs = self.signs[index.design]
                gradients += [rows[counted & (signs >= 0)], -rows[counted & (signs <= 0)]]
        return listed_margins(np.vstack(gradients))

    def diverging(self, local: LocalApproximation, certain: bool) -> list[int]:
        """A constant is named only if no other parameter runs off."""
        model, sizes = self.model, self.sizes(local.solution.params)
        found = diverging_parameters(local.problem, local.solution, sizes, self.margins, certain)
        if not found:
            return []
        varies = np.ones(model.nparams, dtype=bool)
        for index in model._indices:
            varies[index.positions] = np.ptp(index.matrix(model._rows), axis=0) != 0
        return [j for j in found if varies[j]] or found
