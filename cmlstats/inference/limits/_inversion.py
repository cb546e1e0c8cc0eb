"""Confidence limits by inverting a profile, and the profile on a grid for tables and plots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

from cmlstats._errors import InputError, describe
from cmlstats._limits import MOST_POINTS, check_size
from cmlstats._types import Array
from cmlstats.inference._targets import Target
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.limits._cutoffs import Blend, Boundary, Cutoffs
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._profiler import ProfilePoint, Profiler
from cmlstats.inference.limits._quadratic import Quadratic, QuadraticProfiler
from cmlstats.inference.testing._conditional import tail
from cmlstats.problem._linalg import cholesky
from cmlstats.problem._objective import Objective

_LAST_STEP = 1e-8  # of the last step's squared length, in standard errors

_TOLERANCE = 1e-8  # in the signed root of F, so in standard errors
_SIMULATED_TOLERANCE = 1e-4  # a simulated cut-off is no better, and is not smooth
_MOST_REFITS, _MOST_FAILURES, _MOST_BRANCHES = 250, 12, 4
_PATIENCE, _LEAST_COST = 60, 15  # iterations of failed refits for each of the fit's, and its least
_FAR, _LEVEL = 20.0, 0.1  # standard errors; and a rise, against what is left to the cut-off
_GROWTH = 4.0  # of the distance covered, in one step
_NONQUADRATIC = 1.5  # a limit this many times nearer or farther than Wald's is far from quadratic


def along_the_face(profiler: Profiler, side: int, critical: float) -> ProfilePoint | None:
    """Newton's method for the point where the root of F is `critical` (Venzon and Moolgavkar).

    It takes one evaluation a step. It holds the fit's active constraints, and gives up unless
    everything stays regular.
    """
    problem, solution = profiler.problem, profiler.local.solution
    slopes, constraints = profiler.target.row.coefficients, problem.constraints
    if problem.weighted.order < 2 or slopes is None or not constraints.linear.all():
        return None
    space, objective = constraints.space, Objective(problem, reject=profiler.options.reject)
    basis, slopes = profiler.local.face, space.reduce(slopes)
    if not np.abs(slopes @ basis).max(initial=0.0) > 1e-8 * np.abs(slopes) @ solution.scale:
        return None
    z, phi, value = solution.params[space.free], profiler.estimate, solution.value
    gradient, hessian = space.reduce(solution.gradient), space.reduce_matrix(solution.hessian)
    fall = profiler.fall(critical**2, side)
    for _ in range(10):
        factor = cholesky(basis.T @ -hessian @ basis)
        if factor is None:
            return None
        both = np.column_stack([gradient, slopes])
        newton, along = (basis @ lapack.dpotrs(factor, basis.T @ both)[0]).T
        room = 2 * (value - solution.value + fall) + gradient @ newton
        if not room > 0:
            return None
        multiplier = side * np.sqrt(room / (slopes @ along))
        move = newton + multiplier * along
        z, phi = z + move, phi + float(slopes @ move)
        if not space.contains(z):
            return None
        if -(move @ hessian @ move) * critical**2 / fall < _LAST_STEP:
            residual = (gradient + hessian @ move + multiplier * slopes) * solution.scale
            rows = space.rows[solution.active[space.row_index]] * solution.scale
            released = len(rows) and (np.linalg.lstsq(rows.T, -residual, rcond=None)[0] < 0).any()
            if released or side * (phi - profiler.estimate) <= 0:
                return None
            params, value = space.params(z), solution.value - fall
            return ProfilePoint(
                phi, profiler.deviance(value, params, phi)[0], np.nan, params, value
            )
        point = objective.at(z, 2)
        if not -np.inf < point.value < solution.value:
            return None
        value, gradient, hessian = point.value, objective.gradient(point), objective.hessian(point)
    return None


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
            points = 2 * float(np.floor(float(reach) / self.increment + 1e-9)) + 1
            check_size("The number of points that increment gives", points, MOST_POINTS)
            count = int(points)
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
    return GridProfile(table, local.problem.as_stated(params), estimate, std_err, profiler.higher)


class Limit(NamedTuple):
    value: float
    status: Literal["root", "bound", "unbounded", "edge", "failed"]


class Trial(NamedTuple):
    point: ProfilePoint
    excess: float  # negative where the test accepts; NaN if that is not known

    @property
    def phi(self) -> float:
        return self.point.phi


class Limits(NamedTuple):
    lower: Limit
    upper: Limit
    pvalue: float  # of the null, if there is one and it is in the feasible range
    pieces: list[tuple[float, float]]  # other stretches that the test accepts
    higher: ProfilePoint | None
    raised: list[str]
    statistic: float  # F at the null
    lost: list[int]  # parameters that the data do not determine under the null


class Job(NamedTuple):
    target: Target
    null: float | None = None
    blend: Blend | None = None
    is_scale: bool = False  # as in `Cutoffs`


_FAILED = Limit(np.nan, "failed")


@dataclass(frozen=True)
class Inverter:
    """Gives the limits of any target, in whichever process it is asked."""

    local: LocalApproximation
    model: LocalModel
    unreachable: Array
    alpha: float
    boundary: Boundary
    tick: Callable[[int], None] | None = None

    def __call__(self, job: Job) -> Limits:
        kind = (
            QuadraticProfiler if isinstance(self.local.problem.likelihood, Quadratic) else Profiler
        )
        profiler = kind(self.local, job.target, self.model, self.tick)
        inversion = Inversion(
            Cutoffs(profiler, self.unreachable, self.alpha, self.boundary, job.blend, job.is_scale)
        )
        with np.errstate(all="ignore"):
            ends = {side: inversion.limit(side) for side in (-1, 1)}
            pieces = inversion.other_pieces(ends)
            pvalue, point = (np.nan, None) if job.null is None else inversion.test(job.null, ends)
        found = (ends[-1], ends[1], pvalue, pieces, profiler.higher, profiler.raised)
        if point is None:
            return Limits(*found, 0.0 if pvalue == 1 else np.nan, [])
        return Limits(*found, point.deviance, profiler.lost_at(point))


class Inversion:
    """Finds where the test starts to reject, on either side of the estimate."""

    def __init__(self, cutoffs: Cutoffs) -> None:
        self.cutoffs, self.profiler = cutoffs, cutoffs.profiler
        self._tolerance = _SIMULATED_TOLERANCE if cutoffs.boundary == "simulated" else _TOLERANCE
        self._accepted: list[Trial] = []
        self._roots: dict[int, Trial] = {}

    def limit(self, side: int) -> Limit:
        profiler, critical = self.profiler, self.cutoffs.critical
        end = profiler.estimate if profiler.pinned else profiler.end(side, profiler.estimate)
        if side * (end - profiler.estimate) <= 1e-12 * profiler.std_err:
            return Limit(end, "bound")
        inside = Trial(profiler.points[0], -critical)
        phi = profiler.estimate + side * critical * profiler.std_err
        direct = (
            None
            if isinstance(profiler, QuadraticProfiler)
            else along_the_face(profiler, side, critical)
        )
        if direct is not None and abs(self.cutoffs.excess(direct)) < _TOLERANCE:
            found, self._roots[side] = Limit(direct.phi, "root"), Trial(direct, 0.0)
        else:
            found = self._search(side, inside, phi if direct is None else direct.phi)
        for _ in range(_MOST_BRANCHES):
            other = self._other_branch(self._roots[side]) if found.status == "root" else None
            if other is None:
                break
            inside = Trial(other, self.cutoffs.excess(other))
            if profiler.is_above_the_fit(other):
                return _FAILED
            if not inside.excess < 0:
                break
            found = self._search(side, inside, other.phi + side * profiler.std_err / 2)
        return found

    def _other_branch(self, root: Trial) -> ProfilePoint | None:
        """Ready models are left alone while their refits go well; one's own may be anything."""
        profiler, critical = self.profiler, self.cutoffs.critical
        likelihood = profiler.problem.likelihood
        unreliable = profiler.troubled or likelihood.prefers_scoring or not likelihood.trusted
        if not unreliable or likelihood.differences_itself or isinstance(likelihood, Quadratic):
            return None
        stretch = abs(root.phi - profiler.estimate) / (critical * profiler.std_err)
        cramped = self.cutoffs.in_reach(root.point.params, root.phi, critical)
        nonquadratic = stretch > _NONQUADRATIC or (stretch < 1 / _NONQUADRATIC and not cramped)
        return profiler.other_branch(root.point, profiler.troubled or nonquadratic)

    def _try(self, phi: float) -> Trial:
        point = self.profiler.at(phi)
        if point.converged:
            trial = Trial(point, self.cutoffs.excess(point))
        else:  # a feasible point that is high enough settles the matter, converged or not
            excess = np.sqrt(np.maximum(point.deviance, 0.0)) - self.cutoffs.critical
            trial = Trial(point, excess if excess < -0.5 else np.nan)
        if trial.excess < 0:
            self._accepted.append(trial)
        return trial

    def _search(self, side: int, inside: Trial, phi: float, outside: Trial | None = None) -> Limit:
        """Newton or secant steps from an accepted point, inside a bracket once there is one.

        A refit that fails halves the step, so that the next starts nearer to its answer.
        """
        profiler, origin = self.profiler, inside.phi
        previous, reach, failures = inside, np.inf, 0
        allowed = profiler.wasted + _PATIENCE * max(profiler.local.solution.n_iter, _LEAST_COST)
        for _ in range(_MOST_REFITS):
            end = (
                profiler.end(side, phi)
                if origin == profiler.estimate
                else self._end(side, phi, origin)
            )
            phi = inside.phi + side * reach if side * (phi - inside.phi) > reach else phi
            trial = self._try(end if side * (phi - end) >= 0 else phi)
            if trial.excess < 0:
                trial = self._connected(inside, trial)
            if profiler.is_above_the_fit(trial.point):
                return _FAILED
            if not trial.point.converged:
                if outside is None and self._has_levelled(side, end):
                    return Limit(end, "unbounded" if np.isinf(end) else "bound")
                if profiler.wasted > allowed:
                    return _FAILED
            if np.isnan(trial.excess):
                reach, failures = abs(trial.phi - inside.phi) / 2, failures + 1
                failures -= trial.point.deviance == np.inf  # these cost next to nothing
                if failures > _MOST_FAILURES or reach < self._resolution(trial.phi):
                    return self._at_an_edge(side, inside, trial, end)
                continue
            # A tenth of `deviance_noise` is about the noise in the root of F.
            if abs(trial.excess) < self._tolerance + profiler.deviance_noise / 10:
                self._roots[side] = trial
                return Limit(trial.phi, "root")
            if trial.excess > 0:
                outside = trial
            elif trial.phi == end:
                return Limit(end, "bound")
            elif outside is None and self._levels_off(inside, trial):
                return Limit(side * np.inf, "unbounded")
            else:
                inside, reach = trial, 2 * reach
            if outside is not None and abs(outside.phi - inside.phi) < self._resolution(phi):
                # F jumps here, unless that refit had strayed to a lower maximum.
                profiler.points[:] = [p for p in profiler.points if p is not outside.point]
                if not (again := self._try(outside.phi)).excess < 0:
                    self._roots[side] = inside
                    return Limit(inside.phi, "root")
                trial, inside, outside = again, again, None
            phi, previous = self._next(side, origin, trial, previous, inside, outside), trial
        return _FAILED

    def _end(self, side: int, phi: float, origin: float) -> float:
        """For a search that began away from the estimate, perhaps beyond the end of its range."""
        end = self.profiler.end(side, phi)
        return end if side * (end - origin) > 0 else side * np.inf

    def _resolution(self, phi: float) -> float:
        span = min(self.profiler.resolution, abs(phi - self.profiler.estimate))
        return 1e-8 * span + 1e-13 * abs(phi) + 1e-300

    def _connected(self, inside: Trial, trial: Trial) -> Trial:
        """An accepted trial, or else a rejected one that the step to it passed over.

        That can happen where a ratio goes through infinity, or F rose far less than expected.
        """
        profiler, near, far = self.profiler, inside, trial
        while profiler.target.has_pole(near.point.params, far.point.params):
            if abs(far.phi - near.phi) < max(1e-3 * profiler.resolution, self._resolution(far.phi)):
                return trial
            middle = self._try((near.phi + far.phi) / 2)
            if not middle.excess < 0:
                return middle
            crossed = profiler.target.has_pole(near.point.params, middle.point.params)
            near, far = (near, middle) if crossed else (middle, far)
        step = abs(trial.phi - inside.phi) / profiler.std_err
        rise = np.sqrt(max(trial.point.deviance, 0.0)) - np.sqrt(max(inside.point.deviance, 0.0))
        if 1 < step < 100 and rise < step / 2 and not isinstance(profiler, QuadraticProfiler):
            middle = self._try((inside.phi + trial.phi) / 2)
            return middle if middle.excess > 0 else trial
        return trial

    def _at_an_edge(self, side: int, inside: Trial, failed: Trial, end: float) -> Limit:
        """No refit succeeds beyond `inside`, however near."""
        if abs(end - inside.phi) < 4 * self._resolution(inside.phi):
            return Limit(end, "bound")
        return Limit(inside.phi, "edge") if failed.point.deviance == np.inf else _FAILED

    def _levels_off(self, before: Trial, trial: Trial) -> bool:
        profiler, stride = self.profiler, abs(trial.phi - before.phi)
        far = abs(trial.phi - profiler.estimate) / max(profiler.std_err, abs(profiler.estimate))
        distant = far > 1e3 and stride > abs(before.phi - profiler.estimate)
        # The target may diverge while the parameters stand still, as log(b) does when b nears 0.
        move = np.abs(trial.point.params - before.point.params) / profiler.local.scale
        still = stride > profiler.std_err and move.max() < 1e-6 * np.sqrt(profiler.problem.unit)
        level = trial.excess - before.excess < -1e-3 * trial.excess
        return far > 1e9 or (level and (distant or still))

    def _has_levelled(self, side: int, end: float) -> bool:
        """Whether F had all but stopped rising before the refits gave out, as by overflow."""
        profiler = self.profiler
        trials = [t for t in self._accepted if side * (t.phi - profiler.estimate) > 0]
        # Progress is the distance covered or, towards a finite end, the inverse of that left.
        origin, power = (profiler.estimate, 1) if np.isinf(end) else (end, -1)
        gone = (np.abs([t.phi - origin for t in trials]) / profiler.std_err) ** power
        excess = np.array([t.excess for t in trials])
        if not gone.max(initial=0.0) > _FAR:
            return False
        last, before = excess[gone.argmax()], excess[gone < gone.max() / 2].max(initial=-np.inf)
        return bool(last - before < -_LEVEL * last)

    def _next(
        self,
        side: int,
        origin: float,
        trial: Trial,
        previous: Trial,
        inside: Trial,
        outside: Trial | None,
    ) -> float:
        point, step = trial.point, np.float64(trial.phi - previous.phi)
        secant = (trial.excess - previous.excess) / step
        roots = np.sqrt(np.maximum([point.deviance, previous.point.deviance], 0.0))
        # F's slope is known; that of the cut-off, which is the rest of the excess, is not.
        rate = point.slope / (2 * roots[0]) + secant - (roots[0] - roots[1]) / step
        rate = rate if 0 < side * rate < np.inf else secant
        guess = trial.phi - trial.excess / rate if side * rate > 0 else side * np.inf
        if outside is None:
            covered = max(side * (inside.phi - origin), self.profiler.std_err / _GROWTH)
            return float(origin + side * min(side * (guess - origin), _GROWTH * covered))
        stalled = abs(trial.excess) > 0.7 * abs(previous.excess)
        within = side * inside.phi < side * guess < side * outside.phi
        return float(guess if within and not stalled else (inside.phi + outside.phi) / 2)

    def other_pieces(self, ends: dict[int, Limit]) -> list[tuple[float, float]]:
        """Accepted stretches beyond a rejected one. A ratio that runs to infinity on one side
        comes back from it on the other."""
        profiler, pieces, roots = self.profiler, [], dict(self._roots)
        for side in (-1, 1):
            if ends[side].status != "root":
                continue
            if ends[-side].status == "unbounded" and profiler.target.quotient is not None:
                farthest = max(abs(trial.phi - profiler.estimate) for trial in self._accepted)
                mirrored = self._try(profiler.estimate + side * farthest)
                reached = profiler.target.at(mirrored.point.params)[0]
                if mirrored.excess < 0 and not np.isclose(reached, mirrored.phi, rtol=1e-3):
                    self._accepted.pop()  # it stands at 0 / 0
            margin = 1e-3 * min(profiler.resolution, abs(ends[side].value - profiler.estimate))
            beyond = [t for t in self._accepted if side * (t.phi - ends[side].value) > margin]
            if beyond:
                start = min(beyond, key=lambda trial: side * trial.phi)
                inner = self._search(-side, start, (start.phi + roots[side].phi) / 2, roots[side])
                if side * (inner.value - ends[side].value) > margin or np.isnan(inner.value):
                    outer = self._search(side, start, 2 * start.phi - profiler.estimate)
                    pieces.append((inner.value, outer.value)[::side])
        return [(low, high) for low, high in pieces]

    def test(self, phi: float, ends: dict[int, Limit]) -> tuple[float, ProfilePoint | None]:
        """The p-value of this value, and the refit if one was needed."""
        profiler = self.profiler
        side = 1 if phi > profiler.estimate else -1
        if profiler.pinned:
            return np.nan, None
        if abs(phi - profiler.estimate) <= 1e-9 * profiler.resolution:
            return 1.0, None
        if side * (phi - profiler.end(side, phi)) > 0:
            return np.nan, None
        point = profiler.at(phi)
        if point.converged:
            return float(2 * tail(self.cutoffs.deviate(point), self.cutoffs.df)), point
        impossible = point.deviance == np.inf and side * (phi - ends[side].value) > 0
        return 0.0 if impossible else np.nan, None
