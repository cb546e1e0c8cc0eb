"""Constraints that keep a GLM's mean in its range, under a link that would let it leave."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem.constraints._rows import Constraint

MOST_ROWS = 500  # for each end of the range; every constraint adds a row and a column to tables
_BEYOND = 1e-3  # a move of the index that shows whether the mean leaves its range


def range_constraints(
    link: Any, top: float, y: Array, design: Array, offset: Any, counted: Array, size: int
) -> Iterator[Constraint]:
    """For a mean between 0 and `top`, on the rows whose response is at one of those ends.

    The likelihood of any other row falls without limit there, and so keeps its own distance.
    """
    for end, words in ((0.0, ">= 0"), (top, f"<= {top:g}")):
        at_end = np.flatnonzero(counted & (y == end))
        edge = _edge(link, end, top) if len(at_end) else None
        if edge is None:
            continue
        index, inwards = edge
        rows = np.column_stack([design, np.broadcast_to(offset, len(y))])
        at_end = at_end[_outermost(rows[at_end])]
        if len(at_end) > MOST_ROWS:  # those that a straight line puts nearest to this end
            fitted = rows[at_end] @ np.linalg.lstsq(rows[counted], y[counted], rcond=None)[0]
            at_end = np.sort(at_end[np.argsort(-fitted if end else fitted)[:MOST_ROWS]])
        for row in at_end[design[at_end].any(axis=1)]:
            yield Constraint(
                f"mean of row {row} {words}",
                equality=False,
                offset=inwards * (rows[row, -1] - index),
                coefficients=np.pad(inwards * design[row], (0, size - design.shape[1])),
                implied=True,
            )


def _edge(link: Any, end: float, top: float) -> tuple[float, float] | None:
    """The index at which the mean leaves the range by this end, and the way back in."""
    with np.errstate(all="ignore"):
        index = float(np.round(link(np.array([end]))[0], 12))
        below, above = link.inverse(index + np.array([-_BEYOND, _BEYOND]))
    inside = [bool(0 <= mean <= top) for mean in (below, above)]
    if not np.isfinite(index) or inside[0] == inside[1]:
        return None
    return index, 1.0 if inside[1] else -1.0


def _outermost(rows: Array) -> Array:
    """The positions of distinct rows that do not lie between two others along one column."""
    kept = np.unique(rows, axis=0, return_index=True)[1]
    for j in range(rows.shape[1]):
        others = np.delete(rows[kept], j, axis=1)
        order = np.lexsort((rows[kept, j], *others.T))
        changes = (np.diff(others[order], axis=0) != 0).any(axis=1)
        kept = kept[order][np.append(True, changes) | np.append(changes, True)]
    return np.sort(kept)
