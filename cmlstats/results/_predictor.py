"""One kind of prediction at the estimates, with its derivatives in the parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.data._new_rows import NewRows
from cmlstats.data._row_data import RowData
from cmlstats.inference.covariance._delta import Steps
from cmlstats.problem.derivatives._jet import Jet

if TYPE_CHECKING:
    from typing_extensions import Self

InverseLink = Callable[[Jet], Jet]
# By design: the numbers of the columns that a variable moves, and their derivatives in it.
Moves = Mapping[str, tuple[Array, Array]]


NO_PREDICTIONS = (
    "This model makes no predictions. A subclass can, by defining predict(self, params, exog=None)."
)


def require_predictions(model: Any) -> None:
    if getattr(type(model).predict, "is_absent", False):
        raise InputError(NO_PREDICTIONS)


class Predictor:
    """Works through the model's own `predict`, which it differences.

    A "total" is a sum over rows, times `factor`, of the prediction or its logarithm. It has a
    row for each outcome, which holds the value and then its gradient.
    """

    is_probability = False
    reads_designs = True  # and does not only multiply them by vectors

    def __init__(
        self, model: Any, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> None:
        require_predictions(model)
        self.model, self.params, self.keywords = model, params, dict(keywords)
        self.steps, self.which = steps, str(keywords.get("which", "prediction"))

    @property
    def acting(self) -> Collection[str]:
        """The designs on which the prediction depends."""
        return ("exog",)

    def outcomes(self, count: int) -> list[str]:
        return [str(k) for k in range(count)]

    def through_link(self) -> tuple[Predictor, InverseLink] | None:
        """If the prediction is a monotone function of one index: that index, and the function."""
        return None

    def rows_for(self, new: NewRows) -> RowData:
        return self.model._row_data() if new.matrix is None else RowData({"exog": new.matrix}, {})

    def require_own_rows(self) -> None:
        """Margins change all the rows at once, which is wrong if one's prediction reads another.

        So some rows get others' regressors, and the predictions of the rest must stay.
        """
        rows = self.model._store.sample(self.model)._row_data()
        exog = rows.designs["exog"].copy()  # for its own, `predict` would get None
        values = self.values(rows.changed({"exog": exog}))
        if values.shape[:1] != (len(rows),) or not exog.size:
            return
        rng = np.random.default_rng(0)
        half, others = rng.random(len(rows)) < 0.5, exog[rng.permutation(len(rows))]
        for kept in (half, ~half):
            with np.errstate(all="ignore"):
                found = self.values(rows.changed({"exog": np.where(kept[:, None], exog, others)}))
            size = np.nanmax(np.abs(values), initial=0.0)
            if not np.allclose(found[kept], values[kept], 1e-7, 1e-10 * size, equal_nan=True):
                raise InputError(
                    "Margins need each prediction from its own row alone, but this model's predict "
                    "changes with the other rows of exog. Take the effect with estimate(), as a "
                    "function of the parameters. For choices, ConditionalLogit has margins."
                )

    def at(self, params: Array) -> Self:
        """The same prediction at other parameters."""
        moved = copy.copy(self)
        moved.params = params
        return moved

    def _function(self, rows: RowData, params: Array) -> Array:
        exog: Any = rows.designs["exog"]
        exog = None if exog is self.model.exog or not exog.shape[1] else exog
        return np.asarray(self.model.predict(params, exog, **self.keywords), dtype=float)

    def values(self, rows: RowData) -> Array:
        """The predictions, with a column for each outcome if there are several."""
        return self._function(rows, self.params)

    def linearised(self, rows: RowData) -> tuple[Array, Array]:
        """The predictions and their gradients."""
        assert self.steps is not None
        values = self.values(rows)
        jacobian = self.steps.jacobian(lambda p: self._function(rows, p).ravel(), self.params)
        return values, jacobian.reshape(*values.shape, -1)

    def elsewhere(self, rows: RowData, points: Array) -> Array:
        """The predictions if each row had parameters of its own; NaN if they need other rows."""
        if self.model._independent_rows:
            singles = (self._function(rows.take([k]), p) for k, p in enumerate(points))
            with suppress(ValueError, IndexError):
                return np.array([value for (value,) in singles])
        return np.full(len(points), np.nan)

    def total(self, rows: RowData, factor: Array, log: bool) -> Array:
        values, jacobian = self.linearised(rows)
        if values.shape[:1] != (len(rows),):
            raise InputError(
                f"predict gave values of shape {values.shape} for {len(rows)} row(s) of exog, and "
                "margins need one prediction for each row."
            )
        values = values.reshape(len(rows), -1, 1)
        jacobian = jacobian.reshape(*values.shape[:2], -1)
        if log:
            values, jacobian = np.log(values), jacobian / values
        return np.tensordot(factor, np.concatenate([values, jacobian], axis=2), 1)

    def total_slope(
        self, rows: RowData, moves: Moves, steps: Array, factor: Array, log: bool
    ) -> Array:
        """The same for its derivative in a variable, for which `steps` are short ones."""
        totals = []
        for sign in (1.0, -1.0):
            designs = {name: rows.designs[name].copy() for name in moves}
            for name, (columns, slopes) in moves.items():
                designs[name][:, columns] += sign * steps[:, None] * slopes
            totals.append(self.total(rows.changed(designs), factor / (2 * steps), log))
        return totals[0] - totals[1]
