"""Confidence limits by inverting the profile of a likelihood, or of its quadratic model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cmlstats.inference._covariance import Local
from cmlstats.inference._profiler import ProfilePoint, Profiler
from cmlstats.inference._target import Target, critical_root
from cmlstats.inference._unrestricted import Unrestricted
from cmlstats.problem._linalg import cholesky
from cmlstats.problem._objective import Objective

_TOLERANCE = 1e-8  # in the signed root of F, so in standard errors


class Limit(NamedTuple):
    value: float
    status: str  # "root", "bound", "unbounded" or "failed"


_FAILED = Limit(np.nan, "failed")


class Inversion:
    """Finds where the root of F reaches the critical value, on either side of the estimate."""

    def __init__(self, profiler: Profiler, alpha: float, boundary: bool) -> None:
        self.profiler, self.alpha, self.boundary = profiler, alpha, boundary

    def critical(self, phi: float) -> float:
        distances = [np.inf, np.inf]
        for k, side in enumerate((-1, 1) if self.boundary and self.profiler.regular else ()):
            if (end := self.profiler.end(side, phi)).sharp:
                distances[k] = max(side * (end.value - phi), 0.0) / self.profiler.std_err
        return critical_root(self.alpha, (distances[0], distances[1]))

    def limit(self, side: int) -> Limit:
        profiler = self.profiler
        if profiler.pinned or profiler.end(side, profiler.estimate).value == profiler.estimate:
            return Limit(profiler.estimate, "bound")
        with np.errstate(all="ignore"):
            direct = self._along_the_face(side)
            return self._by_refits(side) if direct is None else Limit(direct, "root")

    def _along_the_face(self, side: int) -> float | None:
        """Newton's method for the limit itself (Venzon and Moolgavkar): one evaluation a step.

        It holds the fit's active constraints, and gives up unless everything stays regular.
        """
        profiler = self.profiler
        problem, solution = profiler.local.problem, profiler.local.solution
        slopes, constraints = profiler.target.row.coefficients, problem.constraints
        if problem.weighted.order < 2 or slopes is None or not constraints.linear.all():
            return None
        space, objective = constraints.space, Objective(problem, reject=profiler.options.reject)
        binding = solution.active[space.row_index]
        basis = profiler.local.face
        slopes = space.reduce(slopes)
        if not np.abs(slopes @ basis).max(initial=0.0) > 1e-8 * np.abs(slopes) @ solution.scale:
            return None
        z, phi, value = solution.params[space.free], profiler.estimate, solution.value
        gradient, hessian = space.reduce(solution.gradient), space.reduce_matrix(solution.hessian)
        for _ in range(10):
            factor = cholesky(basis.T @ -hessian @ basis)
            if factor is None:
                return None
            both = np.column_stack([gradient, slopes])
            climb, along = (basis @ lapack.dpotrs(factor, basis.T @ both)[0]).T
            floor = solution.value - self.critical(phi) ** 2 / profiler.factor
            room = 2 * (value - floor) + gradient @ climb
            if not room > 0:
                return None
            pull = side * np.sqrt(room / (slopes @ along))
            move = climb + pull * along
            z, phi = z + move, phi + float(slopes @ move)
            if not space.contains(z):
                return None
            if -(move @ hessian @ move) * profiler.factor < _TOLERANCE and (
                abs(self.critical(phi) ** 2 / profiler.factor + floor - solution.value)
                < _TOLERANCE / profiler.factor
            ):
                push = (gradient + hessian @ move + pull * slopes) * solution.scale
                rows = space.rows[binding] * solution.scale
                released = len(rows) and (np.linalg.lstsq(rows.T, -push, rcond=None)[0] < 0).any()
                return None if released or side * (phi - profiler.estimate) <= 0 else phi
            point = objective.at(z, 2)
            if not -np.inf < point.value < solution.value:
                return None
            value, gradient, hessian = (
                point.value,
                objective.gradient(point),
                objective.hessian(point),
            )
        return None

    def _excess(self, point: ProfilePoint) -> float:
        return float(np.sqrt(np.maximum(point.deviance, 0.0)) - self.critical(point.phi))

    def _by_refits(self, side: int) -> Limit:
        """Newton or secant steps on the root of F, kept inside a bracket once there is one."""
        profiler = self.profiler
        origin, width = profiler.estimate, profiler.std_err
        inside = previous = profiler.points[0]
        outside: ProfilePoint | None = None
        phi, failures = origin + side * self.critical(origin) * width, 0
        for _ in range(120):
            end = profiler.end(side, phi).value
            phi = end if side * (phi - end) >= 0 else phi
            point = profiler.at(phi)
            excess = self._excess(point)
            if point.deviance < -1e-5:
                return _FAILED
            if abs(excess) < _TOLERANCE:
                return Limit(phi, "root")
            if excess < 0:
                if phi == end:
                    return Limit(end, "bound")
                if outside is None and self._levels_off(inside, point):
                    return Limit(side * np.inf, "unbounded")
                inside = point
                if outside is not None and np.isnan(outside.deviance):
                    outside = None  # from this nearer start, the refit may succeed
            else:
                outside, failures = point, failures + int(np.isnan(excess))
                if failures > 8:
                    return _FAILED
            if outside is not None and abs(outside.phi - inside.phi) < 1e-10 * width + 1e-14 * abs(
                phi
            ):
                return self._at_a_jump(inside, outside, end)
            phi, previous = self._next(side, point, previous, inside, outside), point
        return _FAILED

    def _levels_off(self, before: ProfilePoint, point: ProfilePoint) -> bool:
        profiler = self.profiler
        far = abs(point.phi - profiler.estimate) / max(profiler.std_err, abs(profiler.estimate))
        gain = self._excess(point) - self._excess(before)
        return far > 1e9 or (far > 1e3 and gain < -1e-3 * self._excess(point))

    def _at_a_jump(self, inside: ProfilePoint, outside: ProfilePoint, end: float) -> Limit:
        """The bracket has closed without F meeting the critical value to full precision."""
        if outside.deviance == np.inf or outside.phi == end:
            return Limit(end if outside.phi == end else inside.phi, "bound")
        near = max(abs(self._excess(inside)), abs(self._excess(outside))) < 1e-2
        return Limit(inside.phi, "root") if near else _FAILED

    def _next(
        self,
        side: int,
        point: ProfilePoint,
        previous: ProfilePoint,
        inside: ProfilePoint,
        outside: ProfilePoint | None,
    ) -> float:
        excess, nudge = self._excess(point), 1e-6 * self.profiler.std_err
        rate = point.slope / (2 * np.sqrt(np.float64(point.deviance)))
        rate -= (self.critical(point.phi) - self.critical(point.phi - side * nudge)) / (
            side * nudge
        )
        if not side * rate > 0:
            rate = (excess - self._excess(previous)) / np.float64(point.phi - previous.phi)
        guess = point.phi - excess / rate if side * rate > 0 else side * np.inf
        if outside is None:
            origin = self.profiler.estimate
            return origin + side * min(side * (guess - origin), 4 * side * (inside.phi - origin))
        stalled = abs(excess) > 0.7 * abs(self._excess(previous))
        within = side * inside.phi < side * guess < side * outside.phi
        return guess if within and not stalled else (inside.phi + outside.phi) / 2


def both_limits(
    local: Local, free: Unrestricted, alpha: float, boundary: bool, target: Target
) -> tuple[Limit, Limit, ProfilePoint | None]:
    """The lower and upper limit, and any point found above the maximum."""
    inversion = Inversion(Profiler(local, target, free), alpha, boundary)
    return inversion.limit(-1), inversion.limit(1), inversion.profiler.higher
