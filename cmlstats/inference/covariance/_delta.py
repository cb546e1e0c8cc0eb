"""Derivatives of functions of the estimates, for the delta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._basis import Basis


class Steps(NamedTuple):
    """How functions of the parameters are differenced: within the bounds, on each one's scale."""

    lengths: Array  # 0 for a parameter that the equalities set, since it adds no variance
    lower: Array
    upper: Array
    basis: Basis | None = None  # if the three are those of working parameters

    def jacobian(self, function: Callable[[Array], Array], params: Array) -> Array:
        if (basis := self.basis) is not None:
            steps, start = self._replace(basis=None), basis.working(params)
            found = steps.jacobian(lambda w: function(params + basis.params(w - start)), start)
            return found @ basis.inverse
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
