"""The profile of a likelihood in one function of the parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InfeasibleError, InputError, StartError, describe
from cmlstats._types import Array
from cmlstats.inference._covariance import Local
from cmlstats.inference._sandwich import CovarianceKind
from cmlstats.inference._target import End, Target, range_end
from cmlstats.inference._unrestricted import OBSERVED, Unrestricted, refit_options
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status


class ProfilePoint(NamedTuple):
    phi: float
    deviance: float  # F: inf outside the domain, NaN if the refit failed
    slope: float  # of F, NaN if unknown
    params: Array
    value: float


class Profiler:
    """Refits with the target held at one value after another, each from the nearest so far.

    Attributes
    ----------
    std_err : float
        The target's standard error with the inequalities ignored; a rough scale if the
        data do not determine it.
    factor : float
        What turns a fall in the log-likelihood into F.
    higher : ProfilePoint or None
        A point above the fit's maximum, if one was met.
    """

    def __init__(self, local: Local, target: Target, free: Unrestricted) -> None:
        self.local, self.target, self.free = local, target, free
        self.options = refit_options(local.options)
        solution = local.solution
        self.estimate, gradient = target.at(solution.params)
        if not (np.isfinite(self.estimate) and np.isfinite(gradient).all()):
            raise InputError(f"{target.row.label!r} is not finite or smooth at the estimates.")
        linear = target.row.coefficients is not None
        rows, space = gradient[None], local.problem.constraints.space
        moved = np.abs(space.reduce(gradient)) > 1e-11 * (np.abs(gradient) @ np.abs(space.basis))
        self.pinned = not moved.any() and (linear or bool(gradient.any()) or not space.size)
        plain = free.bread.std_errors(rows)[0]
        robust = free.covariance.std_errors(rows)[0] if local.kind.robust else plain
        rough = float(np.linalg.norm(gradient * local.scale))
        rough = rough if linear else max(rough * (not robust > 0), self._swing())
        # A target that is stationary here, as a * b is at zero, has no standard error.
        self.regular = bool(robust > (0 if linear else 1e-3 * rough))
        self.factor = 2 * (plain / robust) ** 2 if self.regular else 2 / local.problem.unit
        self.std_err = float(robust) if self.regular else rough or 1.0
        self.points = [ProfilePoint(self.estimate, 0.0, np.nan, solution.params, solution.value)]
        self.higher: ProfilePoint | None = None
        self._ends: dict[int, tuple[End, float]] = {}

    def _swing(self) -> float:
        """How much the target changes over moves of about one standard error."""
        params, basis = self.local.solution.params, self.local.problem.constraints.space.basis
        axes = basis * self.local.solution.scale * np.sqrt(self.local.problem.unit)
        moves = [*axes.T, axes.sum(axis=1)]
        changes = np.abs([self.target.at(params + move)[0] - self.estimate for move in moves])
        return float(np.median(changes[changes > 0])) if (changes > 0).any() else 0.0

    def end(self, side: int, phi: float) -> End:
        """The end of the feasible range, looked for well beyond `phi`."""
        needed = max(side * (phi - self.estimate), 0.0) + 6 * self.std_err
        end, horizon = self._ends.get(side, (End(side * np.inf), 0.0))
        if np.isinf(end.value) and horizon < needed:
            end = range_end(self.target, self.local, side, 2 * needed)
            if side * (end.value - self.estimate) < 1e-9 * self.std_err:
                end = End(self.estimate, end.sharp)
            self._ends[side] = end, 2 * needed
        return end

    def at(self, phi: float) -> ProfilePoint:
        problem, held = self.local.problem, phi
        if not problem.constraints.linear.all() or self.target.row.coefficients is None:
            # At a curved end the feasible set shrinks to a point, which has no multipliers.
            for side, (end, _) in self._ends.items():
                held -= side * 1e-7 * self.std_err * (phi == end.value)
        problem = problem.constrained(problem.constraints.extended([self.target.equal_to(held)]))
        point = ProfilePoint(phi, np.inf, np.nan, self.local.solution.params, -np.inf)
        for start, metric in self._starts(phi):
            try:
                found = solve(problem, start, options=self.options, metric=metric, maxiter=300)
            except (StartError, InfeasibleError):
                continue
            # A supremum that a nuisance parameter only approaches is still the profile's value.
            levelled = found.status is Status.NO_MAXIMUM and found.kkt.stationarity < 1e-4
            deviance = self.factor * (self.local.solution.value - found.value)
            slope = self.factor * found.multipliers[-1]
            point = ProfilePoint(phi, deviance, slope, found.params, found.value)
            if deviance < -1e-5 and found.kkt.feasibility < 1e-6:
                self.higher = max(point, self.higher or point, key=lambda p: p.value)
            if found.converged or levelled:
                self.points.append(point)
                return point
            point = point._replace(deviance=np.nan)
        return point

    def _starts(self, phi: float) -> list[tuple[Array, Array | None]]:
        nearest, *others = sorted(self.points, key=lambda point: abs(point.phi - phi))
        gradient = self.target.at(nearest.params)[1]
        direction = np.nan_to_num(self.free.bread.matrix @ gradient)
        direction = (
            direction / (gradient @ direction) if gradient @ direction > 0 else 0 * direction
        )
        if others and others[0].phi != nearest.phi:
            direction = (others[0].params - nearest.params) / (others[0].phi - nearest.phi)
        predicted = nearest.params + (phi - nearest.phi) * direction
        return [(predicted, self.local.solution.information), (nearest.params, None)]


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
    local: Local, free: Unrestricted, job: tuple[Target, Grid]
) -> GridProfile | None:
    """The profile at a grid's feasible points; None for a target that the equalities set."""
    profiler = Profiler(local, job[0], free)
    if profiler.pinned:
        return None
    estimate, std_err = profiler.estimate, profiler.std_err
    grid = job[1].values(estimate, std_err)
    grid = np.unique(
        np.clip(grid, profiler.end(-1, grid[0]).value, profiler.end(1, grid[-1]).value)
    )
    outwards = sorted(grid, key=lambda phi: abs(phi - estimate))
    found = {phi: profiler.points[0] if phi == estimate else profiler.at(phi) for phi in outwards}
    deviance, _, params, value = map(np.array, zip(*(found[phi][1:] for phi in grid), strict=True))
    tau = np.sign(grid - estimate) * np.sqrt(np.maximum(deviance, 0.0))
    table = np.column_stack([grid, (grid - estimate) / std_err, tau, value])
    table[~np.isfinite(deviance), 2:] = params[~np.isfinite(deviance)] = np.nan
    return GridProfile(table, params, estimate, std_err, profiler.higher)


class Quadratic(Likelihood):
    order = 2

    def __init__(self, centre: Array, gradient: Array, information: Array) -> None:
        self._centre, self._gradient, self._information = centre, gradient, information

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        move = params - self._centre
        pull = self._information @ move
        value = float((self._gradient - pull / 2) @ move)
        return Evaluation(value, self._gradient - pull, -self._information)


def quadratic_fit(local: Local, free: Unrestricted) -> Local:
    """The fit of the likelihood's quadratic model, under the same constraints."""
    solution, scale = local.solution, local.scale
    if np.isnan(free.covariance.matrix).any() or (
        free.information == OBSERVED and free.bread.flat.shape[1] > solution.flat.shape[1]
    ):
        raise InputError(
            "Without its inequalities the likelihood is not concave at the estimates, so it has "
            "no Wald statistic to invert. Use profile_limits()."
        )
    if free.covariance is free.bread and free.information == OBSERVED:
        gradient, information = np.nan_to_num(solution.gradient), -np.nan_to_num(solution.hessian)
    else:
        tangent, flat = free.bread.tangent, free.bread.flat
        coordinates = np.linalg.pinv(tangent / scale[:, None]) / scale
        if flat.size:  # no curvature is claimed along a flat direction
            unknown = np.linalg.qr(coordinates @ flat, mode="complete")[0]
            coordinates = unknown[:, flat.shape[1] :].T @ coordinates
        values, vectors = np.linalg.eigh(coordinates @ free.covariance.matrix @ coordinates.T)
        root = coordinates.T @ vectors / np.sqrt(np.maximum(values, 1e-10 * values.max(initial=0)))
        information = root @ root.T
        gradient = information @ free.step
    model = Quadratic(solution.params, gradient, information)
    problem = Problem(model, local.problem.constraints, local.problem.names)
    options = replace(refit_options(local.options), reject=None)
    return Local(problem, solve(problem, solution.params), CovarianceKind(), options)
