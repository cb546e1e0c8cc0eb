"""Derivatives of functions of the estimates, for the delta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array


class Steps(NamedTuple):
    """How functions of the parameters are differenced: within the bounds, on each one's scale."""

    lengths: Array  # 0 for a parameter that the equalities set, since it adds no variance
    lower: Array
    upper: Array

    def jacobian(self, function: Callable[[Array], Array], params: Array) -> Array:
        values = function(params)
        jacobian = np.zeros((len(values), len(params)))
        for j in np.flatnonzero(self.lengths):
            below, above = params[j] - self.lower[j], self.upper[j] - params[j]
            length = min(max(self.lengths[j], 1e-12 * abs(params[j])), max(below, above) / 2)
            step = np.zeros(len(params))
            step[j] = (params[j] + np.copysign(length, 1 if above > below else -1)) - params[j]
            ahead = function(params + step)
            if min(below, above) > length:
                jacobian[:, j] = (ahead - function(params - step)) / (2 * step[j])
            elif step[j]:
                jacobian[:, j] = (4 * ahead - 3 * values - function(params + 2 * step)) / (
                    2 * step[j]
                )
        return jacobian
