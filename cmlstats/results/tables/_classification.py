"""Counts of observed against predicted outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.results.tables._numbers import common_format
from cmlstats.results.tables._tables import Summary, Table


class Classification(np.ndarray):
    """statsmodels' array, which prints with labels. Whatever is made from it is a plain array."""

    _outcomes: Sequence[str] = ()

    @classmethod
    def of(cls, counts: Array, outcomes: Sequence[str]) -> Classification:
        table = counts.view(cls)
        table._outcomes = list(outcomes)
        return table

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Classification.of, (np.array(self), self._outcomes)

    def summary(self) -> Summary:
        """The counts as a printed table."""
        counts = np.asarray(self)
        text = common_format(counts) if (counts % 1).any() else "{:.0f}".format
        rows = [
            [f"observed {name}", *map(text, row)]
            for name, row in zip(self._outcomes, counts, strict=True)
        ]
        header = ["", *(f"predicted {name}" for name in self._outcomes)]
        note = f"Correctly classified: {counts.trace() / counts.sum():.1%}."
        return Summary([Table(rows, header, "Observed and Predicted Outcomes")], [note])

    def __repr__(self) -> str:
        return self.summary().as_text() if self._outcomes else repr(np.asarray(self))

    def __str__(self) -> str:
        return repr(self) if self._outcomes else str(np.asarray(self))

    def _repr_html_(self) -> str | None:
        return self.summary().as_html() if self._outcomes else None
