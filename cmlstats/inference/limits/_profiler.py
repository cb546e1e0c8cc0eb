"""The profile of a likelihood in one function of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference._diagnosis import scattered_starts
from cmlstats.inference._targets import Target
from cmlstats.inference.covariance._local import LocalApproximation, expansion
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.covariance._unrestricted import (
    FILLED_IN,
    refit_options,
    unrestricted,
    value_at,
)
from cmlstats.inference.limits._linear import LinearTargets
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._range import evident_end, is_straight, range_end
from cmlstats.inference.testing._cones import unfolded
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status

_RAY_STEPS = (4.0, 8.0, 16.0)  # standard errors at which to look for another branch
_NOISE_FACTOR = 15.0  # twice the difference of two noisy values, at five standard deviations
_RISE, _NOISY_RISE = 1e-5, 1e-3  # in F; noise may be far greater elsewhere than where measured
_SCATTERED, _TRIAL = 4, 60  # starts in search of another branch, and the iterations of each
_SHORT_OF_CURVE = 1e-5  # of `resolution`; nearer a curved end, multipliers are too large to find
_TOO_FAR_BELOW = 100.0  # F at a start from which a refit is not worth trying
Start = tuple[Array, Array | None]  # a point, and the information near it


class ProfilePoint(NamedTuple):
    """If the refit did not converge, `deviance` is only an upper bound on F."""

    phi: float
    deviance: float  # F: inf where no start could be evaluated, NaN if no feasible point was found
    slope: float  # of F, NaN if unknown
    params: Array
    value: float
    converged: bool = True
    fit: LocalApproximation | None = None


class Profiler:
    """Refits with the target held at one value after another, each from the nearest so far.

    Attributes
    ----------
    std_err : float
        The target's standard error with the inequalities ignored; a rough scale if the
        data do not determine it.
    resolution : float
        The least width of a feature of the profile. A ratio's can be far below `std_err`.
    higher : ProfilePoint or None
        A point above the fit's maximum, if one was met.
    raised : list of str
        The last error that the user's likelihood raised, if any.
    """

    def __init__(
        self,
        local: LocalApproximation,
        target: Target,
        model: LocalModel,
        tick: Callable[[int], None] | None = None,
    ) -> None:
        solution = local.solution
        self.estimate, gradient = target.at(solution.params)
        if not (np.isfinite(self.estimate) and np.isfinite(gradient).all()):
            raise InputError(f"{target.row.label!r} is not finite or smooth at the estimates.")
        self.local, self.target, self.model = local.about(gradient[None]), target, model
        self.df = float(np.ravel(model.degrees_of_freedom(gradient[None]))[0])
        self.options, self._tick = refit_options(local.options), tick
        self.raised: list[str] = []
        self._noise = solution.noise
        self.problem = local.problem.catching_errors(self.raised)
        linear, space = target.linear, local.problem.constraints.space
        moved = np.abs(space.reduce(gradient)) > 1e-11 * (np.abs(gradient) @ np.abs(space.basis))
        self.pinned = not moved.any() and (linear or bool(gradient.any()) or not space.size)
        error = model.covariance.std_errors(gradient[None])[0]
        rough = float(np.linalg.norm(gradient * local.scale))
        rough = rough if linear else max(rough * (not error > 0), self._swing())
        # A target that is stationary here, as a * b is at zero, has no standard error.
        self.regular = bool(error > (0 if linear else 1e-3 * rough))
        self.std_err = float(error) if self.regular else rough or 1.0
        self.resolution = self.std_err
        if target.quotient is not None:
            parts = (
                part.jet(solution.params, 1).gradient(len(gradient)) for part in target.quotient
            )
            above, below = (float(np.linalg.norm(slopes * local.scale)) for slopes in parts)
            self.resolution = (
                min(self.resolution, above / below) if above and below else self.resolution
            )
        self.points = [ProfilePoint(self.estimate, 0.0, np.nan, solution.params, solution.value)]
        self.higher: ProfilePoint | None = None
        self.wasted = 0  # iterations of refits that failed
        self.troubled = False  # whether a refit has failed
        self._ends: dict[int, tuple[float, float]] = {}

    @property
    def deviance_noise(self) -> float:
        """What noise may add to F, or take from it, near the last refit."""
        return _NOISE_FACTOR * self._noise / self.problem.unit

    def is_above_the_fit(self, point: ProfilePoint) -> bool:
        return point.deviance < -(_NOISY_RISE if self._noise else _RISE) - self.deviance_noise

    def _swing(self) -> float:
        """How much the target changes over moves of about one standard error."""
        params, basis = self.local.solution.params, self.local.problem.constraints.space.basis
        axes = basis * self.local.solution.scale * np.sqrt(self.local.problem.unit)
        moves = [*axes.T, axes.sum(axis=1)]
        changes = np.abs([self.target.at(params + move)[0] - self.estimate for move in moves])
        return float(np.median(changes[changes > 0])) if (changes > 0).any() else 0.0

    def _variance_ratio(self, params: Array, phi: float) -> float:
        """The robust variance over the one that the likelihood implies, on the way to a point."""
        model, ratio = self.model, 1.0
        row = self.target.normal(params, phi)[None] if model.is_sandwich else None
        if row is not None and not model.saddle and model.metric.std_errors(row)[0] > 0:
            linear = LinearTargets(model, row, self.df)
            shift = np.clip(row @ (params - model.params), *linear.ends[0])
            ratio = linear.null_fit(np.zeros(1, dtype=int), shift).ratio[0]
        return float(ratio if ratio > 1e-100 else 1.0) * self.problem.unit

    def deviance(self, value: float, params: Array, phi: float) -> tuple[float, float]:
        """F at a point with this log-likelihood, and the rate at which a fall adds to it."""
        fall = self.local.solution.value - value
        if self.local.exact:  # the F statistic, from the ratio of the sums of squares
            count, growth = self.problem.nobs or 1, np.expm1(2 * fall / (self.problem.nobs or 1))
            return count * growth / self.model.inflation, 2 * (1 + growth) / self.model.inflation
        rate = 2 / self._variance_ratio(params, phi)
        return rate * fall, rate

    def fall(self, deviance: float, side: int) -> float:
        """The inverse of `deviance`, for a linear target and the constraints that bind now."""
        if self.local.exact:
            count = self.problem.nobs or 1
            return float(count * np.log1p(deviance * self.model.inflation / count) / 2)
        params = self.local.solution.params
        direction = self.model.metric.matrix @ self.target.at(params)[1]
        return (
            deviance
            * self._variance_ratio(params + side * 1e-3 * direction / self.std_err, self.estimate)
            / 2
        )

    def end(self, side: int, phi: float) -> float:
        """The end of the feasible range; infinity if it is known only to lie beyond `phi`."""
        is_new = side not in self._ends and not self._straight
        if is_new and (end := evident_end(self.target, self.local, side)) is not None:
            end = 0.0 if abs(end) < 1e-7 * self.std_err else end  # a change of basis has rounded it
            self._ends[side] = end, np.inf
        needed = max(side * (phi - self.estimate), 0.0) + self.resolution / 4
        end, horizon = self._ends.get(side, (side * np.inf, 0.0))
        if np.isinf(end) and horizon < needed:
            horizon = np.inf if self._straight else 1.5 * needed
            if self._straight or not self._is_feasible(self.estimate + side * horizon):
                end = range_end(self.target, self.local, side, 2 * needed + 4 * self.std_err)
                end = self.estimate if side * (end - self.estimate) < 1e-9 * self.std_err else end
                end = 0.0 if abs(end) < 1e-13 * self.std_err else end
            self._ends[side] = end, horizon
        return end

    def _is_feasible(self, phi: float) -> bool:
        """True only if a few projections find a point with this value."""
        start, constraints = self.nearest(phi).params, self.problem.constraints
        if self.model.saddle:
            return False
        held = constraints.extended([self.target.equal_to(phi, constraints.size)])
        point = self.model.feasible(start, held)
        if point is None or self.target.has_pole(start, point):
            return False
        return abs(self.target.at(point)[0] - phi) < 1e-6 * self.resolution

    @property
    def _straight(self) -> bool:
        return is_straight(self.target, self.problem.constraints)

    def at(self, phi: float) -> ProfilePoint:
        if (known := self.nearest(phi)).phi == phi and known.fit is not None:
            return known
        best = None
        for point in chain(self._refits(phi, self._starts(phi)), self._refits_inside(phi)):
            best = point if best is None or _is_better(point, best) else best
            if best.converged:
                best = self._on_own_branch(best)
                # The edge of a target's domain may be a lower branch, which no refit would leave.
                self.points += [] if self._is_on_the_edge(best) else [best]
                break
            self.troubled = True
        assert best is not None
        return best

    def _is_on_the_edge(self, point: ProfilePoint) -> bool:
        count = len(self.target.domain)
        return bool(count and point.fit and point.fit.solution.active[-1 - count : -1].any())

    def nearest(self, phi: float) -> ProfilePoint:
        return min(self.points, key=lambda point: abs(point.phi - phi))

    def _is_steep(self, point: ProfilePoint) -> bool:
        return point.deviance > 10 + (3 * (point.phi - self.estimate) / self.std_err) ** 2

    def _on_own_branch(self, point: ProfilePoint) -> ProfilePoint:
        """A long step can land on a lower branch, which later refits would then keep to."""
        if not self._is_steep(point):
            return point
        gentle = [p for p in self.points if not self._is_steep(p)]
        nearest = min(gentle, key=lambda p: abs(p.phi - point.phi))
        again = next(self._refits(point.phi, [(nearest.params, None)]))
        if not (again.converged and again.deviance < point.deviance - 1e-3 - self.deviance_noise):
            return point
        self.points[:] = gentle
        return again

    def _inside(self, phi: float, depth: float = 1e-7) -> float:
        """The same value, or just inside it if it is an end of the range."""
        sides = [side for side, (end, _) in self._ends.items() if phi == end]
        return phi - sum(sides) * depth * self.resolution

    def _refits_inside(self, phi: float) -> Iterator[ProfilePoint]:
        """On a bound a formula may give NaN although it has a finite limit, as 0 log 0 does."""
        held, (start, metric) = self._inside(phi), next(self._starts(self._inside(phi)))
        if (
            held != phi
            and self._straight
            and self.deviance(value_at(self.local, start), start, phi)[0] < _TOO_FAR_BELOW
        ):
            yield from self._refits(phi, [(start, metric)], held)

    def _at_an_apex(self, phi: float) -> ConstraintSet | None:
        """If this value makes a variance in a matrix vanish, the constraints that follow."""
        if self._straight or not self.target.linear or self._inside(phi) == phi:
            return None
        constraints, params = self.problem.constraints, self.local.solution.params
        value, gradient = self.target.at(params)
        gap, scale = np.array([value - phi]), self.local.scale
        rest, _, ties = unfolded(constraints, gradient[None], gap, params, scale)
        return rest.extended(ties) if len(ties) else None

    def _refits(
        self, phi: float, starts: Iterable[Start], held: float | None = None, maxiter: int = 300
    ) -> Iterator[ProfilePoint]:
        constraints = self._at_an_apex(phi) if held is None else None
        is_apex = constraints is not None
        if held is None:  # at a curved end the feasible set is a point, which has no multipliers
            held = phi if self._straight or is_apex else self._inside(phi, _SHORT_OF_CURVE)
        if constraints is None:
            row = self.target.equal_to(held, self.problem.constraints.size)
            constraints = self.problem.constraints.extended([*self.target.domain, row])
        problem = self.problem.constrained(constraints)
        for start, metric in starts:
            if self._tick is not None:
                self._tick(0)
            try:
                found = solve(problem, start, options=self.options, metric=metric, maxiter=maxiter)
            except (ArithmeticError, ValueError):  # among them, no start or no feasible point
                yield ProfilePoint(phi, np.inf, np.nan, start, -np.inf, False)
                continue
            # A supremum that a nuisance parameter only approaches is still the profile's value.
            levelled = found.status is Status.NO_MAXIMUM and found.kkt.stationarity < 1e-4
            settled = found.converged or levelled or found.kinks is not None
            self.wasted += 0 if settled else found.n_iter + 1
            # Errors in cell probabilities cancel at the maximum, and grow away from it.
            self._noise = max(self.local.solution.noise, found.noise * found.converged)
            deviance, rate = self.deviance(found.value, found.params, phi)
            slope = rate * found.multipliers[-1] * self.target.denominator(found.params)
            slope = np.nan if is_apex else slope
            if settled and held != phi:  # F reaches a curved end as a square root does
                deviance += 2 * np.nan_to_num(slope) * (phi - held)
            if not (settled or found.kkt.feasibility < 1e-6 or problem.constraints.linear.all()):
                deviance = np.nan
            fit = LocalApproximation(problem, found, self.local.kind, self.options)
            point = ProfilePoint(phi, deviance, slope, found.params, found.value, settled, fit)
            if self.is_above_the_fit(point):
                stated = point._replace(params=problem.as_stated(point.params))
                self.higher = max(stated, self.higher or stated, key=lambda p: p.value)
            yield point

    def _starts(self, phi: float) -> Iterator[Start]:
        on_this_side = (
            p for p in self.points if (p.phi - self.estimate) * (phi - self.estimate) >= 0
        )
        nearest, *others = sorted(on_this_side, key=lambda point: abs(point.phi - phi))
        gradient = self.target.at(nearest.params)[1]
        direction = np.nan_to_num(self.model.metric.matrix @ np.nan_to_num(gradient))
        direction = (
            direction / (gradient @ direction) if gradient @ direction > 0 else 0 * direction
        )
        if others and others[0].phi != nearest.phi:
            direction = (others[0].params - nearest.params) / (others[0].phi - nearest.phi)
        # A quotient's parameters are far from linear in it; the refit's projection does better.
        share = self.target.quotient is None
        predicted = nearest.params + share * (phi - nearest.phi) * direction
        # A start on a bound may be where the likelihood ends, so one stops halfway to it.
        lower, upper = self.problem.constraints.lower, self.problem.constraints.upper
        inside = np.clip(predicted, lower, upper)
        yield (
            np.where(inside == predicted, inside, (inside + nearest.params) / 2),
            self.local.solution.information,
        )
        if nearest.fit is not None and nearest.fit.solution.complete:
            yield nearest.params, nearest.fit.solution.information
        yield nearest.params, None
        if nearest is not self.points[0]:
            yield self.points[0].params, None

    def other_branch(self, point: ProfilePoint, thorough: bool) -> ProfilePoint | None:
        """A higher maximum at the same value of the target, which the profile then follows.

        Refits start wherever the likelihood rises again along a ray from the point and, if
        `thorough`, from the fit's own start and from scattered ones.
        """
        starts = self._rises(point)
        if thorough:
            first = self.local.solution.history[0].params
            scattered = scattered_starts(self.local, first, _SCATTERED, 1.0, 0)
            starts += [first, self.points[0].params, *scattered]
        found = self._refits(point.phi, ((start, None) for start in starts), maxiter=_TRIAL)
        best = min((p for p in found if p.converged), key=lambda p: p.deviance, default=point)
        if not best.deviance < point.deviance - 1e-3 - self.deviance_noise:
            return None
        self.points[1:] = [best]
        return best

    def _rises(self, point: ProfilePoint) -> list[Array]:
        cov, normal = self.model.metric.matrix, self.target.normal(point.params, point.phi)
        direction = cov @ normal
        given = cov - np.outer(direction, direction) / (normal @ direction)
        moving = np.flatnonzero(given.diagonal() > 1e-10 * cov.diagonal())
        axes, rises = given[moving] / np.sqrt(given.diagonal()[moving, None]), []
        for axis in (*axes, *-axes):
            before = point.value
            for step in _RAY_STEPS:
                params = point.params + step * axis
                if not self.problem.constraints.space.contains(
                    params[self.problem.constraints.space.free]
                ):
                    break
                value = value_at(self.local, params)
                if value > before + (1e-3 + self.deviance_noise) * self.problem.unit > -np.inf:
                    rises.append((value, params))
                before = value
        return [params for _, params in sorted(rises, key=lambda pair: -pair[0])[:2]]

    def lost_at(self, point: ProfilePoint) -> list[int]:
        """Parameters that the model knows to lose their meaning here, and not at the fit."""
        lost = self.problem.likelihood.unidentified
        free = np.asarray(self.problem.constraints.space.basis.any(axis=1))
        return [j for j in lost(point.params) if free[j] and j not in lost(self.model.params)]

    def normal_limit(self, point: ProfilePoint) -> NormalLimit | None:
        """The local model at a point, on the scale of F.

        Distances are taken there, since the errors at the estimates mislead under separation.
        Only a sandwich's shape is carried over from the estimates.
        """
        moved = replace(self.local.solution, params=point.params, value=point.value)
        fit = point.fit or self.local.at(self.problem, moved)
        at = self.local.at(self.problem, expansion(self.problem, fit).solution)
        at = at if at.exact else at.with_kind(CovarianceKind())
        free = unrestricted(at, expected=True)
        if not (np.isfinite(free.bread.matrix).all() and np.isfinite(free.step).all()):
            return None
        limit = NormalLimit.of_likelihood(at, free)
        # A sandwich's shape says nothing of a curvature that was filled in.
        return self._scaled(limit, point, free.information not in FILLED_IN)

    def _scaled(self, limit: NormalLimit, point: ProfilePoint, shaped: bool = True) -> NormalLimit:
        if not self.model.is_sandwich or self.model.saddle:
            return limit
        ratio = self._variance_ratio(point.params, point.phi) / self.problem.unit
        scaled = replace(limit, root=limit.root * np.sqrt(ratio))
        carried = self.model.normal_limit.covariance_beside(limit)
        return scaled.with_covariance(carried) if shaped else scaled


def _is_better(point: ProfilePoint, other: ProfilePoint) -> bool:
    """A maximum is better than a failure, unless that had already got higher."""
    if not np.isfinite(other.deviance):
        return point.deviance != np.inf
    return point.deviance < other.deviance + (1e-4 if point.converged else 0.0)
