"""Figures to draw on. Matplotlib is imported only when one is wanted."""

from __future__ import annotations

import math
from typing import Any

from cmlstats._errors import import_extra


def grid(rows: int, columns: int, size: tuple[float, float] = (3.2, 2.6)) -> tuple[Any, Any]:
    """A figure and its 2-D array of axes, each of about `size` inches."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figsize = (size[0] * columns, size[1] * rows)
    return pyplot.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained")


def panels(count: int) -> tuple[Any, list[Any]]:
    """A figure with `count` axes, at most three to a row."""
    columns = 2 if count == 4 else min(count, 3)
    size = (5.0, 3.6) if count == 1 else (3.2, 2.6)
    figure, axes = grid(math.ceil(count / columns), columns, size)
    for unused in axes.ravel()[count:]:
        unused.remove()
    return figure, list(axes.ravel()[:count])


def single(ax: Any = None) -> tuple[Any, Any]:
    """The user's axes with their figure, or new ones."""
    if ax is not None:
        return ax.figure, ax
    figure, axes = grid(1, 1, (6.4, 3.8))
    return figure, axes[0, 0]


def literal(name: Any) -> str:
    """A name as a label, safe from matplotlib's mathematics."""
    return str(name).replace("$", r"\$")
