"""Kernel densities of draws, which stop at a bound and show the draws on it apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.results.tables._figures import literal, panels


def density_figure(
    names: Sequence[str], draws: Array, estimates: Array, limits: Array, bounds: Array, band: str
) -> Any:
    """A panel for each column of `draws`; `band` names the shaded interval."""
    figure, axes = panels(len(names))
    legend: dict[str, Any] = {}
    for j, ax in enumerate(axes):
        _panel(ax, draws[np.isfinite(draws[:, j]), j], limits[j], bounds[j], band)
        ax.axvline(estimates[j], color="black", linestyle="--", linewidth=1, label="ML estimate")
        ax.set_xlabel(literal(names[j]))
        ax.set_yticks([])
        ax.set_ylim(bottom=0)
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["left", "right", "top"]].set_visible(False)
        handles, labels = ax.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _panel(ax: Any, values: Array, limits: Array, bounds: Array, band: str) -> None:
    for bound, side in zip(bounds, (1, -1), strict=True):
        if (values == bound).any():
            share = (values == bound).mean()
            text = f"{share:.0%}" if 0.01 <= share <= 0.99 or share == 1 else f"{share:.1%}"
            style = {"color": "C3", "linewidth": 4, "solid_capstyle": "butt", "zorder": 3}
            ax.axvline(bound, ymax=share, label="share on the bound", **style)
            ax.set_title(f"{text} on the bound", loc="left" if side > 0 else "right", size="small")
    inner = values[(values > bounds[0]) & (values < bounds[1])]
    if len(inner) < 2 or np.ptp(inner) == 0:
        return
    grid, heights = kernel_density(inner, *bounds)
    heights *= len(inner) / len(values)
    ax.plot(grid, heights, color="C0")
    if np.isfinite(limits).all():
        low, high = np.clip(limits, grid[0], grid[-1])
        covered = np.linspace(low, high, 200)
        shade = np.interp(covered, grid, heights)
        ax.fill_between(covered, shade, color="C0", alpha=0.25, linewidth=0, label=band)


def kernel_density(values: Array, lower: float, upper: float) -> tuple[Array, Array]:
    """A grid and the density on it. What would spill over a bound is reflected back."""
    from scipy.stats import gaussian_kde

    low, first, third, high = np.quantile(values, [0.001, 0.25, 0.75, 0.999])
    spread = (
        min(values.std(), (third - first) / 1.34) or values.std()
    )  # outliers must not allowance it
    width = 1.06 * spread * len(values) ** -0.2
    grid = np.linspace(max(low - 2 * width, lower), min(high + 2 * width, upper), 256)
    kernel = gaussian_kde(values, width / values.std(ddof=1))
    mirrors = [2 * bound - grid for bound in (lower, upper) if np.isfinite(bound)]
    return grid, np.sum([kernel(points) for points in (grid, *mirrors)], axis=0)
