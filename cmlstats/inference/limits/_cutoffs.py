"""The p-value of a point on a profile, allowing for every inequality."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.inference.limits._profiler import ProfilePoint, Profiler
from cmlstats.inference.limits._tangents import tangents
from cmlstats.inference.limits._variances import Variance
from cmlstats.inference.testing._conditional import (
    ZERO,
    Given,
    convex_pvalue,
    deviate,
    line_pvalue,
    standard_draws,
    tail,
)
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.inference.testing._safeguards import (
    approximation_weight,
    closeness,
    cutoff_range,
    plausibility,
)
from cmlstats.problem._linalg import row_norms, split_space
from cmlstats.problem._tolerances import NEAR
from cmlstats.problem.constraints._functions import Eigenvalues

Boundary = bool | Literal["simulated"]
_MARGIN = 1.5  # on a row's reach, which is judged by the covariance at the estimates
_LARGEST_ROOT = 5.0  # of the statistic, up to which a p-value is corrected
_RELATED = 0.2  # the correlation with the inequalities from which a target's cut-off is free
_SIMULATED_AS_BINDING = 2.0  # standard errors of slack, within which a row is also tried as binding
_DRAWS = 4000


class Blend(NamedTuple):
    """Another test's deviate at each value of the target, and the share that it gets."""

    deviate: Callable[[float], float]
    share: float


class Cutoffs:
    """`unreachable` marks the inequalities that can never bind, and so are left out.

    If the target `is_scale`, such as a variance, no quadratic follows its likelihood far. Yet its
    score is regular at its bound, so the test there is one-sided all the same.
    """

    def __init__(
        self,
        profiler: Profiler,
        unreachable: Array,
        alpha: float,
        boundary: Boundary,
        blend: Blend | None = None,
        is_scale: bool = False,
    ) -> None:
        self._is_scale = is_scale
        self.profiler, self.df, self.boundary, self.blend = profiler, profiler.df, boundary, blend
        self.critical = float(deviate(alpha / 2, self.df))
        self._n_draws = int(min(max(_DRAWS, 100 / alpha), 25 * _DRAWS))
        constraints = profiler.local.problem.constraints
        # A matrix has several rows, and that of its least eigenvalue speaks for them all.
        ends = {row.function for row in constraints.select(unreachable) if not row.index}
        self._variance = (
            Variance.of(profiler.target, constraints, profiler.model) if boundary is True else None
        )
        ends |= {self._variance.matrix} if self._variance else set()
        unreachable = unreachable.copy()
        for k, row in enumerate(constraints):
            if isinstance(row.function, Eigenvalues):
                unreachable[k] = row.function in ends
        self._rows = constraints.select(~constraints.equality & ~unreachable & bool(boundary))
        self._latest: tuple[Array, tuple[Array, Array, Array]] | None = None

    def excess(self, point: ProfilePoint) -> float:
        """How far the point is beyond rejection, on the scale of the root of F."""
        return self.deviate(point) - self.critical

    def deviate(self, point: ProfilePoint) -> float:
        """The t statistic whose two tails are the point's p-value."""
        found = float(np.sqrt(np.maximum(point.deviance, 0.0)))
        if ZERO < point.deviance < np.inf and self.in_reach(point.params, point.phi, found):
            found = self._corrected(point, found)
        if self._variance is not None and ZERO < point.deviance < np.inf:
            mixed = self._variance.corrected(found, point.params, self.df)
            # With few groups t is the more cautious, and a variance's estimate tends to be too low.
            found = mixed if point.phi < self.profiler.estimate else min(mixed, found)
        if self.blend is None or not np.isfinite(other := self.blend.deviate(point.phi)):
            return found
        return found + self.blend.share * (other - found) if found < np.inf else found

    def _tangents(self, params: Array) -> tuple[Array, Array]:
        if self._latest is None or self._latest[0] is not params:
            self._latest = params, tangents(self._rows, params, self.profiler.model.metric)
        return self._latest[1][:2]

    def in_reach(self, params: Array, phi: float, root: float) -> bool:
        """Whether an inequality could matter at this point of the profile, where F is root^2."""
        if not len(self._rows):
            return False
        model, (rows, slack) = self.profiler.model, self._tangents(params)
        gradient = self.profiler.target.normal(params, phi)[None]
        with np.errstate(all="ignore"):
            errors, reach = model.covariance.std_errors(rows), model.slack_change(gradient, rows)[0]
        if np.isnan(model.covariance.std_errors(gradient)[0]):
            reach = reach * np.nan
        unrelated = reach <= 1e-7 * errors
        if self.boundary == "simulated" and not unrelated.all():  # it moves every parameter
            return not (slack >= NEAR * errors).all()
        needed = _MARGIN * min(max(root, self.critical), _LARGEST_ROOT) * reach
        return not (unrelated | (slack >= needed) | (errors == 0)).all()

    def _relevance(self, point: ProfilePoint) -> float:
        """How far the estimates bear out a correction: 0 for a target that is orthogonal there.

        Away from them the observed information relates everything, through the score.
        """
        model = self.profiler.model
        if model.saddle:
            return 1.0
        gradient = self.profiler.target.normal(point.params, point.phi)[None]
        rows = self._tangents(point.params)[0]
        correlations = model.slack_change(gradient, rows)[0] / model.covariance.std_errors(rows)
        known = np.isfinite(model.covariance.std_errors(np.vstack([gradient, rows]))).all()
        related = min(np.sqrt(np.nansum(correlations**2)) / _RELATED, 1.0) if known else 1.0
        return float(related * model.inequalities.plausibility)

    def _corrected(self, point: ProfilePoint, root: float) -> float:
        """`root` itself where nothing better can be had."""
        profiler, real, relevance = self.profiler, point.deviance, self._relevance(point)
        if relevance < 1e-3 or (limit := profiler.normal_limit(point)) is None:
            return root
        normal = profiler.target.normal(point.params, point.phi)[None]
        plane = limit.linear(normal, np.zeros(1), np.ones(1, dtype=bool), point.params)
        allowed, here = self._allowed(limit, point.params), limit.coordinates(point.params)
        if not plane.varies.any() or np.isinf(nearest := allowed.distance()):
            return root
        relevance = min(relevance, plausibility(allowed, limit.noise, self.df))
        errors = 1.0 if limit.noise is None else row_norms(allowed.rows @ limit.noise)
        slack = allowed.slack(here) / errors
        if self.boundary == "simulated":
            tight = replace(
                allowed, offsets=allowed.offsets - errors * slack * (slack < _SIMULATED_AS_BINDING)
            )
            both = [self._simulated(limit, each, plane, here, real) for each in (allowed, tight)]
            found = np.fmin(deviate(max(both) / 2, self.df), root)
            return float(root + relevance * (found - root))
        real += self._bend(limit, nearest)
        chance = self._conditional(limit, allowed, plane, here, real)
        if not chance > 1e-300:
            return root
        found = deviate(chance / 2, self.df)
        if found > root:  # a cut-off may always be raised, but lowered only if the model holds
            safe = min(found, self._beside_its_bound(allowed, plane, slack, root))
            found = safe + approximation_weight(real, here @ here - nearest) * (found - safe)
        count = min(closeness(slack).sum(), allowed.binding(allowed.varies).span.shape[1])
        below, above = cutoff_range(relevance, count, self.df)
        return float(np.clip(found, root - above, root + below))

    def _beside_its_bound(
        self, allowed: Polyhedron, plane: Polyhedron, slack: Array, root: float
    ) -> float:
        """Feldman and Cousins' deviate for a scale's own bound, taken as farther than it seems."""
        cosines = allowed.rows @ plane.rows[0] / row_norms(allowed.rows) / row_norms(plane.rows)
        distance = _MARGIN * max(slack[np.abs(cosines) > 1 - 1e-9].min(initial=np.inf), 1e-9)
        if not (self._is_scale and self._variance is None and distance < root):
            return root
        beyond = tail((root**2 + distance**2) / (2 * distance), self.df)
        return float(deviate((tail(root, self.df) + beyond) / 2, self.df))

    def _allowed(self, limit: NormalLimit, params: Array) -> Polyhedron:
        rows, slack = self._tangents(params)
        allowed = limit.linear(rows, slack, np.zeros(len(rows), dtype=bool), params)
        return allowed.select(allowed.needed())

    def _bend(self, limit: NormalLimit, nearest: float) -> float:
        """What F would gain if curved inequalities ran straight on from the profile's point."""
        if self._rows.linear.all():
            return 0.0
        params = self.profiler.local.solution.params
        rows, slack = self._at_the_estimates
        true = limit.linear(rows, slack, np.zeros(len(rows), dtype=bool), params).distance()
        return true - nearest if np.isfinite(true) else 0.0

    @cached_property
    def _at_the_estimates(self) -> tuple[Array, Array]:
        return self._tangents(self.profiler.local.solution.params)

    def _conditional(
        self, limit: NormalLimit, allowed: Polyhedron, plane: Polyhedron, here: Array, real: float
    ) -> float:
        """The profile's own point gives the distance to the null, even where that is curved."""
        given = Given.of(plane, limit.noise)
        if limit.noise is None:
            across = here @ here - plane.offsets[0] ** 2
            return convex_pvalue(allowed, given, real - across, self.df)
        null = allowed & plane
        hidden = here @ here - null.distance()
        if not np.isfinite(hidden):
            return np.nan
        return line_pvalue(null, allowed, given, real - hidden, self.df)

    @cached_property
    def _draws(self) -> tuple[Array, Array]:
        """The same for every point: evenly spread quantiles for the target, and the rest."""
        count, rng = self._n_draws, np.random.default_rng(0)
        rest = standard_draws(count, self.profiler.model.metric.tangent.shape[1], np.inf, rng)
        shares = (np.arange(count) + 0.5) / count
        if np.isinf(self.df):
            return special.ndtri(shares), rest
        t = special.stdtrit(self.df, shares)
        return t, rest * np.sqrt((self.df + t**2) / rng.chisquare(self.df + 1, count))[:, None]

    def _simulated(
        self, limit: NormalLimit, allowed: Polyhedron, plane: Polyhedron, here: Array, real: float
    ) -> float:
        """Take the profile's point for the truth, and simulate the whole estimate."""
        noise = np.eye(len(here)) if limit.noise is None else limit.noise
        spread = np.linalg.norm(plane.rows @ noise)
        # Rounding can flip an eigenvector, which would change the draws.
        axes = limit.root @ noise / limit.bread.scale[:, None]
        noise = noise * np.where(np.sqrt(np.arange(len(axes)) + np.pi) @ axes < 0, -1.0, 1.0)
        along, (t, rest) = (plane.rows @ noise)[0] / spread, self._draws
        across = split_space(along[None])[1]
        # Projected, and not rotated, so that the draws move smoothly from point to point.
        rest = rest[:, : len(along)] @ across @ across.T
        points = here + (t[:, None] * along + rest) @ noise.T
        allowed = allowed.select(limit.near(allowed, limit.params + limit.step + limit.root @ here))
        drawn = np.sort((allowed & plane).distances(points) - allowed.distances(points))
        if not np.isfinite(drawn).all():
            return np.nan
        chances = (np.arange(len(drawn))[::-1] + 0.5) / len(drawn)
        return float(np.interp(real, drawn, chances) * np.exp(-max(real - drawn[-1], 0.0) / 2))
