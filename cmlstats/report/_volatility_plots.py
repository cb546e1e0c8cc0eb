"""Plots of a fitted variance equation."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cmlstats.report._figures import literal, single


def volatility(sigma: pd.Series, residuals: pd.Series, name: str, ax: Any = None) -> Any:
    """Conditional volatility through time, over the absolute residuals."""
    figure, ax = single(ax)
    index = sigma.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind not in "Miuf" and index.inferred_type != "date":
        index = pd.RangeIndex(len(index))  # text labels would each get a tick
    ax.plot(index, residuals.abs().to_numpy(), color="0.78", linewidth=0.5, label="|residual|")
    ax.plot(index, sigma.to_numpy(), linewidth=1.1, label="conditional volatility")
    ax.set(title=f"Volatility of {literal(name)}", ylabel="standard deviation")
    ax.set_xlabel(literal(index.name or ("row" if index.dtype.kind in "iu" else "")))
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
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
