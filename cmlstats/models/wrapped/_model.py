"""What every adapter shares: the user's rows, names and formula."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.base._frames import (
    aligned,
    as_frame,
    as_pandas,
    column,
    design_matrix,
    take,
)
from cmlstats.base._model import ConstrainedLikelihoodModel
from cmlstats.models.wrapped._results import WrappedResults
from cmlstats.models.wrapped._snapshot import FittedDesign, formula_of


def refusal(model: Any, reason: str) -> InputError:
    return InputError(f"This {type(model).__name__} cannot be constrained: {reason}")


@contextmanager
def as_advice_on_building() -> Iterator[None]:
    """`constrain` has no missing=; the user's own constructor has."""
    try:
        yield
    except DataError as error:
        advice = str(error).replace("Pass missing=", "Build the model with missing=")
        raise DataError(advice) from None


class WrappedModel(ConstrainedLikelihoodModel):
    """A likelihood read from `original`, the private copy of a statsmodels model.

    That copy is what is stored, so nothing may change it.
    """

    results_class: ClassVar[type[WrappedResults]] = WrappedResults
    endog: Any
    _design: FittedDesign | None = None

    def __init__(self, original: Any, spec: Any) -> None:
        self._original, data = original, original.data
        endog, exog = self._arrays()
        index = data.row_labels
        if index is not None and len(index) >= len(endog):
            # A model that differences or lags its data loses its first rows.
            index = index[len(index) - len(endog) :]
            endog = (pd.Series if np.ndim(endog) == 1 else pd.DataFrame)(endog, index)
            if exog is not None:
                exog = pd.DataFrame(exog, index, self._column_names(exog), copy=False)
        with as_advice_on_building():
            super().__init__(endog, exog, freq_weights=self._frequencies())
        self._columns = [] if self.exog is None else self._column_names(self.exog)
        self.data.ynames = data.ynames
        self._name_parameters(list(data.xnames or []))
        dropped = np.asarray(getattr(data, "missing_row_idx", []), dtype=int)
        self.data.missing_row_idx = dropped.tolist()
        self._n_given = len(original.endog) + len(dropped)
        self._kept = np.delete(np.arange(self._n_given), dropped)
        if formula := formula_of(original):
            self.formula = self.data.formula = formula
            self.data.frame = data.frame
            self._design = FittedDesign(original, spec, self._kept)
            self._design.check_columns()
        self._set_up()

    def _arrays(self) -> tuple[Any, Any]:
        """The response and the regressors."""
        return self._original.endog, self._original.exog

    def _column_names(self, exog: Array) -> list[str]:
        given, count = self._original.data.orig_exog, np.reshape(exog, (len(exog), -1)).shape[1]
        names = getattr(given, "columns", self._original.data.xnames)
        return [str(name) for name in names[:count]]

    def _frequencies(self) -> Array | None:
        return None

    def _set_up(self) -> None:
        """Build the likelihood."""
        raise NotImplementedError

    def _name_parameters(self, names: Sequence[Any]) -> None:
        self.data.xnames, self.nparams = [str(name) for name in names], len(names)

    def _notes(self) -> list[str]:
        """What a reader of the summary must know about this model."""
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        from cmlstats.models.wrapped._constrain import constrain

        return constrain, (self._original,), {"exog_names": self.exog_names}

    def _row_values(self, values: Any, argument: str) -> Any:
        values, labels, kept = as_pandas(values), self._original.data.row_labels, self._kept
        if isinstance(values, str):
            values = column(getattr(self.data, "frame", None), values, argument)
        size = len(values) if np.ndim(values) else None
        if isinstance(values, pd.Series | pd.DataFrame) and labels is not None:
            # Position settles repeated labels, where the labels show the order to be the same.
            same = size == self._n_given and values.index[kept].equals(labels)
            return values.iloc[kept] if same else aligned(values, labels, argument)
        if size not in (self._n_given, len(kept)):
            rule = f"must have {' or '.join(map(str, sorted({len(kept), self._n_given})))} rows"
            raise ShapeError(describe(argument, rule, np.shape(values)))
        return take(values, kept) if size == self._n_given else values

    def _new_rows(self, exog: Any, transform: bool) -> tuple[Any, Any, Any]:
        """New data as a design matrix, with their index and the table they came in."""
        if exog is None:
            return None, self.data.row_labels, getattr(self.data, "frame", None)
        exog, table = as_pandas(exog), None
        by_formula = transform and self._design is not None
        if isinstance(exog, pd.Series) and (by_formula or len(self._columns) > 1):
            is_column = by_formula and exog.name in self.data.frame.columns
            exog = exog.to_frame() if is_column else exog.to_frame().T.infer_objects()
        if by_formula or isinstance(exog, pd.DataFrame | dict):
            exog = table = as_frame(exog, "exog")
        if self._design is not None and by_formula:
            exog = self._design.apply(exog)
        return design_matrix(exog, self._columns, "exog", self._labelled), _index_of(exog), table


def _index_of(values: Any) -> Any:
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None
