"""The constraints that give a formula's term a shape."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cmlstats._errors import ConstraintError
from cmlstats._types import Array
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.constraints._rows import Constraint

DIRECTIONS = {"increasing": 1.0, "decreasing": -1.0}
CURVATURES = {"convex": 1.0, "concave": -1.0}


class Term(NamedTuple):
    """A factor or a spline, as the heights of a broken line that has the same shape.

    Attributes
    ----------
    positions : ndarray
        Of the line's corners.
    heights : dict
        For each level of the factors that the term is crossed with, a row for each corner, which
        gives its height from the parameters.
    """

    name: str
    shape: tuple[str, ...]
    positions: Array
    heights: Mapping[str, Array]

    def constraints(self) -> list[Constraint]:
        title = f"{self.name}: {' '.join(self.shape)}"
        return [
            Constraint(f"{title}{level} #{k}", False, 0.0, row / size, term=title)
            for level, heights in self.heights.items()
            for k, row in enumerate(self._rows(heights), 1)
            if (size := np.abs(row).max()) > 0
        ]

    def _rows(self, heights: Array) -> Array:
        direction, curvature = (
            sum(signs.get(word, 0.0) for word in self.shape) for signs in (DIRECTIONS, CURVATURES)
        )
        slopes = np.diff(heights, axis=0) / np.diff(self.positions)[:, None]
        if not curvature:
            return direction * slopes
        # The slopes are in order, so a direction needs only the least favourable one.
        end = direction * slopes[[0 if direction == curvature else -1]]
        rows = np.vstack([curvature * np.diff(slopes, axis=0), end])
        return rows * (np.abs(rows) > ROUNDING * np.abs(rows).max(axis=1, keepdims=True))


def with_reference(stem: str, names: list[str]) -> list[str | float]:
    """For columns whose formula is unknown: their names, after a 0 for the one that was omitted."""
    if re.match(r"(bs|cr|cc|te|poly)\(|C\(.*,", stem):
        raise ConstraintError(
            f"This model lacks the formula of {stem}, so it is not known which column that omits. "
            "List the names in order, with 0 in the place of the reference."
        )
    names = [name for name in names if "]:" not in name] or names
    omits = stem.startswith("spline(") or names[0].startswith(f"{stem}[T.")
    return [*[0.0] * omits, *names]
