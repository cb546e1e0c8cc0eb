"""The p-value of a point on a profile, allowing for every inequality."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.inference.limits._profiler import ProfilePoint, Profiler
from cmlstats.inference.testing._conditional import (
    ZERO,
    Given,
    convex_pvalue,
    deviate,
    line_pvalue,
    standard_draws,
    tail,
)
from cmlstats.inference.testing._guards import ceiling, credence, guarded, is_remote
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._polyhedra import TIGHT, Polyhedron
from cmlstats.problem._linalg import split_space

Boundary = bool | Literal["simulated"]
_MARGIN = 1.5  # on a row's reach, which is judged by the covariance at the estimates
_FARTHEST = 5.0  # standard errors out to which a p-value is corrected
_DRAWS = 4000


class Cutoffs:
    """`walls` marks the inequalities that can never bind, and so are left out."""

    def __init__(self, profiler: Profiler, walls: Array, alpha: float, boundary: Boundary) -> None:
        self.profiler, self.df, self.boundary = profiler, profiler.local.df, boundary
        self.critical = deviate(alpha / 2, self.df)
        self._n_draws = int(min(max(_DRAWS, 100 / alpha), 25 * _DRAWS))
        constraints = profiler.local.problem.constraints
        self._rows = constraints.select(~constraints.equality & ~walls & bool(boundary))

    def excess(self, point: ProfilePoint) -> float:
        """How far the point is beyond rejection, on the scale of the root of F."""
        root = float(np.sqrt(np.maximum(point.deviance, 0.0)))
        if point.deviance < np.inf and (pvalue := self._corrected(point)) is not None:
            root = deviate(pvalue / 2, self.df) if pvalue > 1e-300 else root
        return root - self.critical

    def pvalue(self, point: ProfilePoint) -> float:
        corrected = self._corrected(point) if point.deviance < np.inf else None
        return self._plain(point) if corrected is None else corrected

    def _plain(self, point: ProfilePoint) -> float:
        return float(2 * tail(np.sqrt(np.maximum(point.deviance, 0.0)), self.df))

    def in_reach(self, params: Array, phi: float, root: float) -> bool:
        """Whether an inequality could matter at this point of the profile, where F is root^2."""
        if not len(self._rows):
            return False
        free, gradient = self.profiler.free, self.profiler.target.normal(params, phi)
        with np.errstate(all="ignore"):
            rows, slack = self._rows.jacobian(params, free.bread.scale), self._rows.values(params)
            errors = free.covariance.std_errors(np.vstack([gradient, rows]))
            reach = np.zeros(len(rows))
            for each in (free.covariance, free.bread):
                pull = each.matrix @ gradient
                reach = np.maximum(reach, np.abs(rows @ pull) / (gradient @ pull) * errors[0])
        unrelated = reach <= 1e-7 * errors[1:]
        if self.boundary == "simulated" and not unrelated.all():  # it moves every parameter
            return not (slack >= _FARTHEST * errors[1:]).all()
        needed = _MARGIN * min(max(root, self.critical), _FARTHEST) * reach
        return not (unrelated | (slack >= needed) | (errors[1:] == 0)).all()

    def _corrected(self, point: ProfilePoint) -> float | None:
        """None where chi-square is right, or nothing better can be had."""
        profiler, real = self.profiler, point.deviance
        if not real > ZERO or not self.in_reach(point.params, point.phi, np.sqrt(real)):
            return None
        limit = profiler.normal_limit(point)
        if limit is None:
            return None
        normal = profiler.target.normal(point.params, point.phi)[None]
        plane = limit.linear(normal, np.zeros(1), np.ones(1, dtype=bool), point.params)
        if not plane.varies.any():
            return None
        if limit.noise is not None:  # F has been scaled so that the target has a variance of 1
            spread = np.linalg.norm(plane.rows @ limit.noise)
            limit = replace(limit, noise=limit.noise / spread)
        allowed, here = limit.polyhedron(self._rows, point.params), limit.coordinates(point.params)
        nearest = allowed.distance()
        if self.boundary == "simulated":
            found = self._simulated(limit, allowed, plane, here, real)
        else:
            real += self._bend(limit, nearest)
            found = self._conditional(limit, allowed, plane, here, real)
        if np.isnan(found) or np.isinf(nearest):
            return None
        plain, remote = self._plain(point), is_remote(allowed, limit.noise)
        if remote and found > plain and self.boundary != "simulated":
            found = np.fmin(found, self._simulated(limit, allowed, plane, here, point.deviance))
        if found >= plain:
            binds = allowed.slack(here) <= 100 * TIGHT
            hidden = 2 * int((binds & allowed.varies & ~self._rows.linear).any())
            most = ceiling(
                allowed.select(binds) & plane, hidden, limit.noise, point.deviance, self.df
            )
            return max(min(found, most), plain)
        return plain if remote else guarded(found, plain, credence(real, here @ here - nearest))

    def _bend(self, limit: NormalLimit, nearest: float) -> float:
        """What F would gain if curved inequalities ran straight on from the profile's point."""
        if self._rows.linear.all():
            return 0.0
        true = limit.polyhedron(self._rows, self.profiler.local.solution.params).distance()
        return true - nearest if np.isfinite(true) else 0.0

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
        rest = standard_draws(count, self.profiler.free.bread.tangent.shape[1], np.inf, rng)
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
        # Rounding can flip an eigenvector, which would change the draws.
        axes = limit.root @ noise / limit.bread.scale[:, None]
        noise = noise * np.where(np.sqrt(np.arange(len(axes)) + np.pi) @ axes < 0, -1.0, 1.0)
        along, (t, rest) = (plane.rows @ noise)[0], self._draws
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
