"""Numbers as text: alone, or in one format for all that stand together."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_DECIMALS = 4
_WIDEST = 11  # characters; any more, and scientific notation is shorter
_NEGLIGIBLE = 0.01  # of its standard error: below that, an estimate's own digits say nothing
_ROUNDING = 1e-14


def common_format(values: ArrayLike, errors: ArrayLike | None = None) -> Callable[[float], str]:
    """Fixed decimals if they can show two digits of each value, else scientific; blank for NaN.

    `errors` has a standard error for each row of `values`.
    """
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0)
    if errors is not None:
        spread = np.asarray(errors, dtype=float)[:, None]
        sizes = np.where(sizes > 0, np.fmax(sizes, _NEGLIGIBLE * spread), 0.0)
        sizes[(spread == 0) & (sizes < _ROUNDING * largest)] = 0.0  # pinned at zero
    smallest = sizes[np.isfinite(sizes) & (sizes > 0)].min(initial=np.inf)
    needed = max(1 - int(np.floor(np.log10(min(smallest, 10.0)))), 0)
    room = _WIDEST - len(f"-{largest:.0f}.")
    spec = f".{max(needed, min(_DECIMALS, room))}f" if needed <= room else ".3e"
    return lambda value: _written(value, spec)


def column(values: ArrayLike) -> list[str]:
    return list(map(common_format(values), np.asarray(values, dtype=float)))


def fixed(value: float, decimals: int = 3) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.3e}"


def significant(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.6g}"


def _written(value: float, spec: str) -> str:
    if np.isnan(value):
        return ""
    text = format(value, spec)
    return text if float(text) else text.lstrip("-")
