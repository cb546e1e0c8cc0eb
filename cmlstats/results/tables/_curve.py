"""A prediction along one variable, with its band."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from cmlstats._errors import warn
from cmlstats._types import Array, Axes
from cmlstats.inference._infer import Inferred
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.results.tables._derived import prediction_summary
from cmlstats.results.tables._figures import literal, single
from cmlstats.results.tables._inferred import checked_limits, method_notes
from cmlstats.results.tables._tables import Reported, Summary

Band = Literal["simultaneous", "pointwise"]
_MOST_IN_RUG = 1000


class Curve(Reported):
    """A prediction, or its slope, along one variable, as `curve` returns it.

    Examples
    --------
    >>> import cmlstats as cml
    >>> formula = "inlf ~ spline(educ, shape='increasing', df=3)"
    >>> res = cml.Logit.from_formula(formula, cml.datasets.mroz()).fit()
    >>> res.curve("educ", at=[8, 12, 16]).summary_frame().round(2)
          estimate  lower  upper
    educ
    8         0.41   0.30   0.53
    12        0.55   0.50   0.60
    16        0.73   0.64   0.81
    """

    def __init__(
        self,
        outcomes: dict[str, Inferred],
        grid: pd.Index,
        band: Band,
        seed: int,
        label: str,
        rug: Array | None,
        notes: Sequence[str],
    ) -> None:
        """`rug` has the variable's values in the data; None if it is a factor."""
        self._outcomes, self._grid, self._band, self._seed = outcomes, grid, band, seed
        self._label, self._rug, self._notes = label, rug, list(notes)
        self._limits: dict[float, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no data, so the band that needs them is found first."""
        self.summary_frame()
        return {**vars(self), "_rug": None if self._rug is None else self._rug[:0].copy()}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`estimate`, `lower` and `upper`, a row for each point of each outcome."""
        found = self._outcomes.values()
        if alpha not in self._limits:
            self._limits[alpha] = np.vstack([self._edges(each, alpha) for each in found])
        values = np.concatenate([each.targets.values for each in found])
        index = self._grid
        if len(found) > 1:
            names = ["outcome", index.name]
            index = pd.MultiIndex.from_product([list(self._outcomes), index], names=names)
        table = np.column_stack([values, self._limits[alpha]])
        width = np.nan_to_num(table[:, [2]] - table[:, [1]], posinf=0.0)
        table[np.abs(table) < ROUNDING * width] = 0.0  # the slope of a flat stretch
        return pd.DataFrame(table, index, ["estimate", "lower", "upper"])

    def _edges(self, found: Inferred, alpha: float) -> Array:
        if self._band == "pointwise":
            return checked_limits(found, alpha)
        edges = found.band(alpha, self._seed)
        if found.fit.higher:
            found.fit.higher.warn_once()
        elif np.isnan(edges).any():
            warn(
                "The band is missing where the curve has no standard error; see the fit's summary."
            )
        return edges

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a printed table, with standard errors."""
        return self._summary(alpha, False)

    def _report(self) -> Summary:
        return self._summary(0.05, True)

    def _summary(self, alpha: float, shortened: bool) -> Summary:
        table, first = self.summary_frame(alpha), next(iter(self._outcomes.values()))
        table.insert(1, "se", np.concatenate([each.errors for each in self._outcomes.values()]))
        table = table.rename(index=lambda x: f"{x:.6g}" if isinstance(x, float) else x)
        notes = [
            "The band holds the whole curve at once."
            if self._band == "simultaneous"
            else "Each pair of limits holds for its own point only.",
            *self._notes,
            *method_notes(first, "The limits"),
        ]
        title = f"{self._label} along {self._grid.name}"
        return prediction_summary(table, alpha, notes, shortened, title)

    def plot(self, alpha: float = 0.05, ax: Axes | None = None) -> Any:
        """Plot the curve and its band, with a rug of the data's values; return the figure.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ spline(age, df=4)", cml.datasets.mroz()).fit()
        >>> res.curve("age").plot().axes[0].get_xlabel()
        'age'
        """
        (figure, ax), table = single(ax), self.summary_frame(alpha).to_numpy()
        for name, rows in zip(self._outcomes, np.split(table, len(self._outcomes)), strict=True):
            value, low, high = rows.T
            if self._rug is None:
                x, lengths = list(map(literal, self._grid)), (value - low, high - value)
                ax.errorbar(x, value, lengths, fmt="o", label=literal(name))
            else:
                (line,) = ax.plot(self._grid, value, label=literal(name))
                ax.fill_between(self._grid, low, high, color=line.get_color(), alpha=0.2, lw=0)
        if self._rug is not None:
            rug = np.unique(self._rug[(self._rug >= self._grid[0]) & (self._rug <= self._grid[-1])])
            rug = rug[:: 1 + len(rug) // _MOST_IN_RUG]
            ax.vlines(rug, 0, 0.03, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())
        ax.set(xlabel=literal(self._grid.name), ylabel=literal(self._label))
        if len(self._outcomes) > 1:
            ax.legend()
        return figure
