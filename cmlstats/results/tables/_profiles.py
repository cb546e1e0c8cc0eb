"""Profile tables, and Bates and Watts' plots of them."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import InputError, check_alpha, suggestion
from cmlstats.results.tables._figures import grid, literal, panels
from cmlstats.results.tables._tables import Reported, Summary, frame_table


class Profile(Reported):
    """What `profile` returns. Index it by name for one table.

    Attributes
    ----------
    tables : dict of DataFrame
        For each profiled parameter, a row a point: its `value`; `delta`, its distance from
        the estimate in standard errors; `tau`, the signed root of the likelihood-ratio
        statistic; and `llf`. They are NaN where a refit failed.
    traces : dict of DataFrame
        All the parameters' estimates at those points.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda p: -p["a"] ** 2 / 2, {"a": 1.0})
    >>> res.profile(width=2, num_points=3)["a"]["tau"].round(6).abs().tolist()
    [2.0, 0.0, 2.0]
    """

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        traces: Mapping[str, pd.DataFrame],
        estimates: Mapping[str, tuple[float, float]],
    ) -> None:
        self.tables, self.traces, self._estimates = dict(tables), dict(traces), dict(estimates)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            raise KeyError(f"{name!r} was not profiled. {suggestion(name, self.tables)}")
        return self.tables[name]

    def summary(self) -> Summary:
        """The tables, printed."""
        tables = [
            frame_table(table.round({"delta": 4, "tau": 4}), f"Profile of {name}")
            for name, table in self.tables.items()
        ]
        return Summary(tables, ["Where tau is close to delta, Wald limits are adequate."])

    def plot(self, alpha: float = 0.05) -> Any:
        """Plot tau against delta, with the parameter's own scale above, and return the figure.

        The dashed diagonal is what Wald limits assume. The dotted lines mark the two-sided
        critical value for `alpha`.
        """
        critical = special.ndtri(1 - check_alpha(alpha) / 2)
        figure, axes = panels(len(self.tables))
        for ax, (name, table) in zip(axes, self.tables.items(), strict=True):
            estimate, error = self._estimates[name]
            ax.plot(table["delta"], table["delta"], "--", color="0.5", linewidth=1)
            ax.plot(table["delta"], table["tau"], marker=".", markersize=4)
            for level in (-critical, critical):
                ax.axhline(level, linestyle=":", color="0.5", linewidth=1)
            ax.set(xlabel="standard errors from the estimate", ylabel="profile t")
            top = ax.secondary_xaxis(
                "top",
                functions=(
                    lambda d, m=estimate, s=error: m + s * d,
                    lambda v, m=estimate, s=error: (v - m) / s,
                ),
            )
            top.set_xlabel(literal(name))
            top.locator_params(axis="x", nbins=4)
        return figure

    def plot_traces(self) -> Any:
        """Plot the two likelihood traces of each pair of parameters, and return the figure.

        The solid trace follows the horizontal parameter, the dashed one the vertical. They
        cross at the estimates: squarely if those are uncorrelated, and they nearly coincide
        if one parameter can stand in for the other.
        """
        names = [name for name, trace in self.traces.items() if name in trace]
        if len(names) < 2:
            raise InputError("Likelihood traces need at least two profiled parameters.")
        count = len(names) - 1
        figure, axes = grid(count, count, (4.8, 3.8) if count == 1 else (2.5, 2.1))
        for ax in axes[np.triu_indices(count, 1)]:
            ax.remove()
        for (column, across), (row, up) in combinations(enumerate(names), 2):
            ax = axes[row - 1, column]
            for name, style in ((across, "-"), (up, "--")):
                trace = self.traces[name]
                ax.plot(trace[across], trace[up], style, label=f"profile of {literal(name)}")
            ax.plot(self._estimates[across][0], self._estimates[up][0], "k.")
            ax.set_xlabel(literal(across) if row == count else "")
            ax.set_ylabel(literal(up) if column == 0 else "")
            ax.locator_params(nbins=4)
        if count == 1:
            axes[0, 0].legend(frameon=False)
        return figure
