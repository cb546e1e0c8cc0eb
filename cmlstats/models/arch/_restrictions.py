"""The constraints that an ARCH model declares for itself."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cmlstats._types import Array
from cmlstats.models.arch._likelihood import ARCHLikelihood
from cmlstats.models.arch._variance import POWER
from cmlstats.problem._constraints import Constraint, bound
from cmlstats.problem._functions import UserFunction
from cmlstats.problem._specification import linear_text


def ranges(likelihood: ARCHLikelihood, names: Sequence[str]) -> list[Constraint]:
    """Bounds on an estimated power and on the distribution's shapes, which come last."""
    shapes = [*[POWER] * (likelihood.variance.power is None), *likelihood.distribution.shapes]
    return [
        bound(shape.name, j, operator, limit, len(names))
        for j, shape in enumerate(shapes, len(names) - len(shapes))
        for operator, limit in ((">=", shape.lower), ("<=", shape.upper))
    ]


def positivity(likelihood: ARCHLikelihood, names: Sequence[str]) -> list[Constraint]:
    """No term of the variance equation may be negative."""
    k, size, variance = likelihood.mean.size, len(names), likelihood.variance
    gammas, rows = variance.blocks[1], []
    for j in range(variance.blocks[-1].stop):
        if gammas.start <= j < min(gammas.stop, gammas.start + variance.arch):
            pair = np.zeros(size)
            pair[[k + j - variance.arch, k + j]] = 1.0
            rows.append(Constraint(f"{linear_text(pair, names)} >= 0", False, 0.0, pair))
        else:
            rows.append(bound(names[k + j], k + j, ">=", 0.0, size))
    return rows


def stationarity(likelihood: ARCHLikelihood, names: Sequence[str]) -> list[Constraint]:
    """Persistence is at most 1. That is linear unless the errors' moments are estimated."""
    variance, distribution, k = likelihood.variance, likelihood.distribution, likelihood.mean.size
    if not variance.depth:
        return []
    moments = lru_cache(maxsize=64)(distribution.moments)  # most differences leave them alone
    shape = tuple(shape.start for shape in distribution.shapes)
    quadratic = variance.power == 2 and (distribution.symmetric or not variance.asym)
    if quadratic or (variance.power and not shape):
        row = np.zeros(len(names))
        factors = (*moments(variance.power, shape), 1.0)
        for block, factor in zip(variance.blocks, factors, strict=False):
            row[k:][block] = factor
        return [Constraint(f"{linear_text(row, names)} <= 1", False, 1.0, -row)]

    def persistence(params: Array) -> float:
        _, in_variance, shape = likelihood.split(params)
        c = variance.split(in_variance)
        return variance.by_lag(c, moments(c.power, tuple(shape))).sum()

    somewhere = np.concatenate([np.ones(likelihood.first_shape), shape])
    function = UserFunction("persistence", persistence, None, None, somewhere)
    return [Constraint("persistence <= 1", False, 1.0, None, function, sign=-1.0)]
