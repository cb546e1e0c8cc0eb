"""Plots of a fitted variance equation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._types import Array
from cmlstats.results.tables._figures import grid, literal, single


def _time_axis(ax: Any, index: pd.Index) -> pd.Index:
    """Label the axis, and give the values to draw along it."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind not in "Miuf" and index.inferred_type != "date":
        index = pd.RangeIndex(len(index))  # text labels would each get a tick
    if index.dtype.kind not in "iuf":
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel(literal(index.name or ("row" if index.dtype.kind in "iu" else "")))
    ax.margins(x=0)
    return index


def volatility(sigma: pd.Series, residuals: pd.Series, name: str, ax: Any = None) -> Any:
    """Conditional volatility through time, over the absolute residuals."""
    figure, ax = single(ax)
    index = _time_axis(ax, sigma.index)
    ax.plot(index, residuals.abs().to_numpy(), color="0.78", linewidth=0.5, label="|residual|")
    ax.plot(index, sigma.to_numpy(), linewidth=1.1, label="conditional volatility")
    ax.set(title=f"Volatility of {literal(name)}", ylabel="standard deviation")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left")
    return figure


def news_impact(curve: pd.Series, name: str, ax: Any = None) -> Any:
    """The next period's variance against the latest shock."""
    figure, ax = single(ax)
    curve = curve.sort_index()
    ax.axvline(0, color="0.78", linewidth=0.8)
    ax.plot(curve.index, curve.to_numpy())
    ax.set(title=f"News impact on {literal(name)}", xlabel="latest residual")
    ax.set_ylabel("next period's variance")
    return figure


def diagnostics(z: pd.Series, quantiles: Array, correlations: pd.DataFrame, errors: str) -> Any:
    """Standardised residuals through time, against their law, and against their own past."""
    figure, ((through_time, quantile_plot), lagged) = grid(2, 2, (4.2, 2.9))
    through_time.plot(_time_axis(through_time, z.index), z.to_numpy(), linewidth=0.5)
    through_time.set_title("Standardised residuals")
    quantile_plot.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    quantile_plot.plot(quantiles, np.sort(z.to_numpy()), ".", markersize=3)
    quantile_plot.set(title="Quantiles", xlabel=f"{errors} distribution", ylabel="residuals")
    band = 1.96 / np.sqrt(len(z))
    for ax, (name, values) in zip(lagged, correlations.items(), strict=True):
        ax.axhspan(-band, band, color="0.9")
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.bar(values.index, values.to_numpy(), width=0.4)
        ax.set(title=f"Autocorrelation of the {name}", xlabel="lag")
        ax.xaxis.get_major_locator().set_params(integer=True)
    return figure


def backtest(table: pd.DataFrame, levels: list[tuple[float, str]], name: str, ax: Any) -> Any:
    """What happened, over minus each value at risk, with the violations marked."""
    figure, ax = single(ax)
    index, actual = _time_axis(ax, table.index), table["actual"].to_numpy()
    ax.plot(index, actual, color="0.7", linewidth=0.5, label="actual")
    for alpha, mark in sorted(levels, reverse=True):
        limit, hit = (table[column + mark].to_numpy() for column in ("value_at_risk", "violation"))
        label = f"{100 * alpha:g}% value at risk"
        (line,) = ax.plot(index, -limit, linewidth=1.0, label=label)
        label = f"{hit.sum()} violations"
        style = {"color": line.get_color(), "markeredgecolor": "black", "markeredgewidth": 0.6}
        ax.plot(index[hit], actual[hit], "o", markersize=5, zorder=3, label=label, **style)
    ax.set(title=f"Backtest of the value at risk of {literal(name)}", ylabel=literal(name))
    ax.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")
    return figure
