"""Safeguards that keep a test valid where the local model is a poor approximation."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import IMPLAUSIBLE, Unrestricted, value_at
from cmlstats.inference.testing._chibar import tails
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._tolerances import ACTIVE, NEAR
from cmlstats.problem.constraints._set import ConstraintSet

_AGREES, _DISAGREES = 1.15, 1.35  # ratios of the real statistic to the local model's, either way
_FAR_OUTSIDE = (2.5, 4.0)  # normal deviates outside the constraints, over which conditioning fades
_CUTOFF_RANGE, _HEAVY_TAILS = 2.0, 10.0  # in standard errors, and its growth under Student's t
_SPARE = 2e-4  # the share of a test's level that is spent on `pvalue_cap`
_FALL_FACTOR, _FALL_MARGIN = 4.0, 9.0  # of the fall to an edge, over the quadratic model's


def unreachable_constraints(
    local: LocalApproximation, free: Unrestricted, reach: float = NEAR
) -> Array:
    """Which nearby inequalities can never bind, since the likelihood falls steeply at their edge.

    Such are a variance's bound of zero, and a probability's once an event has been seen.
    """
    constraints, solution = local.problem.constraints, local.solution
    found = np.zeros(len(constraints), dtype=bool)
    if solution.active.all() or np.isnan(free.bread.matrix).any():
        return found
    limit = NormalLimit.of_likelihood(local, free)
    rows, here = limit.polyhedron(constraints), limit.coordinates(solution.params)
    for row in np.flatnonzero(limit.near(rows, reach=reach) & ~solution.active):
        edge = rows.binding(np.arange(len(rows)) == row).project(here)
        if edge is None:
            continue
        move = limit.root @ (edge - here)
        share = _share_inside(constraints, solution.params, move)
        edge = here + share * (edge - here)
        fall = 2 * (solution.value - value_at(local, solution.params + share * move))
        expected = max(edge @ edge - here @ here, 0.0)
        found[row] = not fall / local.problem.unit <= _FALL_FACTOR * expected + _FALL_MARGIN
    return found


def _share_inside(constraints: ConstraintSet, params: Array, move: Array) -> float:
    """How much of a move keeps the curved inequalities. It stops just short of the edge,
    where a formula may give 0 / 0 although its limit is finite."""
    curved = ~constraints.linear & ~constraints.equality
    low, high = 0.0, 1 - 1e-9

    def holds(share: float) -> bool:
        with np.errstate(all="ignore"):
            return bool((constraints.values(params + share * move)[curved] >= -1e-12).all())

    if not curved.any() or holds(high):
        return high
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def is_far_outside(allowed: Polyhedron, noise: Array | None) -> bool:
    """Whether the local model's centre lies implausibly far outside the `allowed` set.

    It does after no events in many trials, where the score's mean is not zero, and under a
    constraint that is false. There is then no sense in conditioning on it.
    """
    if noise is not None:
        allowed = Polyhedron.of(allowed.rows @ noise, allowed.offsets, allowed.equality)
    nearest = allowed.project()
    if nearest is None:
        return True
    count = min(int(((allowed.slack(nearest) <= ACTIVE) & allowed.varies).sum()), len(nearest))
    chances = special.chdtrc(np.arange(max(count - 1, 1), count + 1), nearest @ nearest)
    return bool(count and chances.sum() / 2 < IMPLAUSIBLE)


def approximation_weight(real: float, modelled: float) -> float:
    """From 1 where the local model's statistic is like the real one, to 0 where it is not."""
    if not min(real, modelled) > 0:
        return 0.0
    return float(np.interp(max(real / modelled, modelled / real), [_AGREES, _DISAGREES], [1, 0]))


def closeness(slack: Array) -> Array:
    """From 1 for a row that binds to 0 for one with a slack of a standard error."""
    return np.clip(1 - slack, 0.0, 1.0)


def plausibility(allowed: Polyhedron, noise: Array | None, df: float) -> float:
    """From 1 down to 0 as the local model's centre moves far outside, as in `is_far_outside`."""
    nearest = allowed.project()
    if nearest is None:
        return 0.0
    if not (squared := nearest @ nearest) > 0:
        return 1.0
    errors = 1.0 if noise is None else row_norms(allowed.rows @ noise)
    if noise is not None:
        squared *= squared / max(float(np.sum((nearest @ noise) ** 2)), 1e-100)
    count = closeness(allowed.slack(nearest) / errors) @ allowed.varies
    count = np.clip(count, 1.0, max(allowed.binding(allowed.varies).span.shape[1], 1))
    # No cone with so many faces gives a greater chance (Kodde and Palm, 1986).
    chance = tails(np.array([max(count - 1, 1e-9), count]), squared, df).mean()
    return float(np.interp(-special.ndtri(chance), _FAR_OUTSIDE, [1.0, 0.0]))


def cutoff_range(plausible: float, count: Array | float, df: Array | float) -> tuple[Any, Any]:
    """How far below and above the usual critical value a conditional one may lie, in roots.

    Conditioning ignores evidence that lies in the nuisance parameters. The statistic is at most
    chi-square with a degree more for each of the `count` rows that bind under the null (Cox and
    Shi, 2023), so one far beyond that is rejected anyway.
    """
    most = plausible * _CUTOFF_RANGE * (1 + _HEAVY_TAILS / df)
    return most, most * (1 + np.sqrt(count) / _CUTOFF_RANGE)


def guarded(corrected: float, plain: float, approximation_weight: float) -> float:
    """A p-value may always be raised, but it is lowered only as far as the model is believed."""
    return max(corrected, approximation_weight * corrected + (1 - approximation_weight) * plain)


def pvalue_cap(
    binding: Polyhedron, hidden: int, noise: Array | None, real: float, df: float
) -> float:
    """The most that a conditional p-value may be, given the rows that bind at the null's fit.

    Conditioning ignores evidence that lies in the nuisance parameters, as when the null leaves
    them little room. The statistic is at most chi-square on the rank of those rows (Cox and
    Shi, 2023), with `hidden` more for curved ones, so one far beyond that is rejected anyway.
    """
    span = binding.binding(binding.varies).span
    spread = 1.0 if noise is None else np.linalg.norm(span.T @ noise, 2) ** 2
    return float(tails(span.shape[1] + hidden, real / spread, df) / _SPARE)
