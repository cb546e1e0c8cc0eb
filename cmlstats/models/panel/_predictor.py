"""Predictions for the population, which may read the effects' design, and for known groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._new_rows import NewRows
from cmlstats.data._row_data import RowData
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.models.panel._likelihood import EFFECTS, effects_design


class EffectsPredictor(IndexPredictor):
    def __init__(
        self, model: Any, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> None:
        super().__init__(model, params, steps, keywords)
        is_averaged = self.which == "mean" and model.family != "normal"
        self.reads_designs = EFFECTS in model._rows.designs and (
            is_averaged or self.which == "group"
        )
        if self.which == "group" and steps is not None:
            raise InputError(
                "which='group' is only for predict(): limits would leave out the error in the "
                "group's own effects, which random_effects gives."
            )
        if self.which != "group" and keywords.get("groups") is not None:
            raise InputError("groups= has no effect without which='group'.")

    def _design(self, new: NewRows, argument: str, key: str) -> Array:
        if self.reads_designs or new.matrix is None:
            return super()._design(new, argument, key)
        return np.zeros((len(new.matrix), self.model._random.order))  # new rows need not have it

    def rows_for(self, new: NewRows) -> RowData:
        rows = super().rows_for(new)
        if self.which != "group":
            return rows
        effects = self.model._likelihood.posterior(self.params).means[self._groups(new)]
        return rows.changed(offset=rows.offset + (effects_design(rows) * effects).sum(axis=1))

    def _groups(self, new: NewRows) -> Array:
        """The number of each row's group."""
        if (given := self.keywords.get("groups")) is None:
            if new.matrix is None:
                return self.model._group_of_row
            given = self.model._named_column("groups", new, "groups")
        if given is None:
            raise InputError("which='group' needs each new row's group: give groups=.")
        count = len(self.model.exog if new.matrix is None else new.matrix)
        labels = np.broadcast_to(np.ravel(new.rows.pair_or_spread(given, "groups")), count)
        numbers = pd.Index(self.model.group_labels).get_indexer(labels)
        if (numbers < 0).any():
            raise DataError(
                f"The fit has no group {labels[numbers.argmin()]}. For a new group, use "
                "which='mean'."
            )
        return numbers
