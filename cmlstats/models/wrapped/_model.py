"""What every adapter shares: the user's rows, names and formula."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.data._design import Design
from cmlstats.data._rows import Rows
from cmlstats.data._shaped import refuse_lost_shapes
from cmlstats.data._source import MAIN
from cmlstats.io._code import stored_names
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.models.wrapped._formula import check_columns, design_of
from cmlstats.models.wrapped._snapshot import formula_of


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

    endog: Any
    _design: Design | None = None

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
        hasconst = bool(data.k_constant) if "hasconst" in original._init_keys else None
        with as_advice_on_building():
            super().__init__(endog, exog, freq_weights=self._frequencies(), hasconst=hasconst)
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
            self._design = design_of(original, spec, self._kept)
            check_columns(self._design, original, self._kept)
            refuse_lost_shapes(self._design)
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

    def __reduce__(self) -> tuple[Any, ...]:
        return stored_names()["constrain"], (self._original,), {"exog_names": self.exog_names}

    def _title(self) -> str:
        return type(self._original).__name__

    def _designs(self) -> Mapping[str, Design]:
        return {} if self._design is None else {MAIN: self._design}

    def _regressor_names(self) -> list[str]:
        return self._columns

    def _fitted_rows(self) -> Rows:
        frame = getattr(self.data, "frame", None)
        return Rows(self._kept, self._n_given, self._original.data.row_labels, frame)
