"""The profile at the points of a grid, for tables and plots."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._profiler import ProfilePoint, Profiler
from cmlstats.inference.limits._target import Target


class Grid(NamedTuple):
    center: float | None
    width: float | None
    increment: float | None
    num_points: int | None

    def values(self, estimate: float, std_err: float) -> Array:
        for name, value in (("width", self.width), ("increment", self.increment)):
            if value is not None and not 0 < value < np.inf:
                raise InputError(describe(name, "must be positive", value))
        reach, count = (self.width or 3.0) * std_err, self.num_points or 21
        if self.increment is not None and self.num_points is None:
            count = 2 * int(reach / self.increment + 1e-9) + 1
        if count > 10_000:
            raise InputError(describe("The grid", "may have at most 10,000 points", count))
        spacing = self.increment or 2 * reach / (count - 1)
        centre = estimate if self.center is None else self.center
        return centre + spacing * (np.arange(count) - (count - 1) / 2)


class GridProfile(NamedTuple):
    table: Array  # value, delta, tau, llf
    params: Array
    estimate: float
    std_err: float
    higher: ProfilePoint | None


def profile_on_grid(
    local: LocalApproximation,
    model: LocalModel,
    tick: Callable[[int], None] | None,
    job: tuple[Target, Grid],
) -> GridProfile | None:
    """The profile at a grid's feasible points; None for a target that the equalities set."""
    profiler = Profiler(local, job[0], model, tick)
    if profiler.pinned:
        return None
    estimate, std_err = profiler.estimate, profiler.std_err
    grid = job[1].values(estimate, std_err)
    grid = np.unique(np.clip(grid, profiler.end(-1, grid[0]), profiler.end(1, grid[-1])))
    outwards = sorted(grid, key=lambda phi: abs(phi - estimate))
    found = {phi: profiler.points[0] if phi == estimate else profiler.at(phi) for phi in outwards}
    points = [found[phi] for phi in grid]
    deviance = np.array([point.deviance if point.converged else np.nan for point in points])
    params, value = np.array([p.params for p in points]), np.array([p.value for p in points])
    tau = np.sign(grid - estimate) * np.sqrt(np.maximum(deviance, 0.0))
    table = np.column_stack([grid, (grid - estimate) / std_err, tau, value])
    table[~np.isfinite(deviance), 2:] = params[~np.isfinite(deviance)] = np.nan
    return GridProfile(table, params, estimate, std_err, profiler.higher)
