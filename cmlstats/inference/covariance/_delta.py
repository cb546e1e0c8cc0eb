"""Derivatives of functions of the estimates, for the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance


def delta_jacobian(
    function: Callable[[Array], Array], params: Array, covariance: Covariance
) -> Array:
    """Central differences in steps of a thousandth of each parameter's own scale.

    A pinned parameter is never moved: it adds no variance, and may sit on a bound.
    """
    jacobian = np.zeros((len(function(params)), len(params)))
    for j in np.flatnonzero(~covariance.pinned(np.eye(len(params)))):
        step = np.zeros(len(params))
        step[j] = (params[j] + max(1e-3 * covariance.scale[j], 1e-12 * abs(params[j]))) - params[j]
        jacobian[:, j] = (function(params + step) - function(params - step)) / (2 * step[j])
    return jacobian
