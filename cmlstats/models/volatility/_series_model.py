"""A model whose rows must be one unbroken series, of which the first serve only as lags."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, ShapeError, choose, describe
from cmlstats.data._formula import names_in
from cmlstats.data._frames import is_missing, refuse_non_finite, take
from cmlstats.data._rows import aligned
from cmlstats.data._source import Source
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.models.volatility import _series

_MISSING = ("drop", "raise", "none")


class SeriesModel(ConstrainedLikelihoodModel):
    _independent_rows = False
    _lags_only: int  # rows
    _longest_lag: int  # among the fitted rows

    def _paired_rows(
        self, endog: Any, exog: Any, given: dict[str, Any], missing: str
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Refuse gaps, and set aside the first rows, which serve only as lags."""
        whole = {"endog": endog, "exog": exog, **given}
        endog, exog, given = super()._paired_rows(
            endog,
            exog,
            given,
            "drop" if choose("missing", missing, _MISSING) == "drop" else "raise",
        )
        first = 0
        if len(self._dropped):
            kept = np.delete(np.arange(self._n_given), self._dropped)
            first = int(kept[0])
            _series.refuse_gaps(kept, self._n_given, self._index, self._missing_in(whole))
        _series.check_index(getattr(endog, "index", getattr(exog, "index", None)))
        refuse_non_finite(endog, "endog")
        self._series, depth, count = np.ravel(endog), self._lags_only, len(endog)
        if count <= depth + self._longest_lag:
            raise DataError(f"The series has {count} row(s), too few for the model's lags.")
        if depth:
            self._dropped = np.union1d(self._dropped, first + np.arange(depth))

        def fitted(values: Any) -> Any:
            cut = depth and np.shape(values)[:1] == (count,)
            return take(values, np.arange(depth, count)) if cut else values

        for name, value in given.items():
            if value is not None and np.ndim(value) and len(value) != count:
                rule = f"must have the series' {self._n_given} rows"
                raise ShapeError(describe(name, rule, len(value)))
        exog = fitted(exog) if np.size(exog) else None
        return fitted(endog), exog, {name: fitted(value) for name, value in given.items()}

    def _missing_in(self, arguments: dict[str, Any]) -> Callable[[int], list[str]]:
        def names(row: int) -> list[str]:
            found = []
            for argument, values in arguments.items():
                if np.shape(values)[:1] == (self._n_given,):
                    table = pd.DataFrame(aligned(values, self._index, argument))
                    absent = table.columns[table.iloc[row].isna().to_numpy()]
                    found += [name if isinstance(name, str) else argument for name in absent]
            return list(dict.fromkeys(found))

        return names

    def _attach(self, source: Source) -> None:
        """A formula drops incomplete rows before the constructor sees them, so look here."""
        frame = source.frame
        used = names_in(source.formulas.values(), source.engine)
        used = [
            name for name in dict.fromkeys([*used, *source.named_columns.values()]) if name in frame
        ]
        _series.refuse_gaps(
            source.rows,
            len(frame),
            frame.index,
            lambda row: [name for name in used if is_missing(frame[name].iloc[[row]])[0]],
        )
        _series.check_date_columns(frame.iloc[source.rows])
        source.rows = source.rows[-len(self.endog) :]
        super()._attach(source)
