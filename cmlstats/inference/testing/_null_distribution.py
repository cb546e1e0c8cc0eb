"""The p-value of a difference of distances to two nested sets, in the normal limit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final, Literal, NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.testing._chibar import ChiBarSquared, Weights, cone_weights, root_of, tails
from cmlstats.inference.testing._conditional import ZERO, Given, line_pvalue, standard_draws
from cmlstats.inference.testing._cones import within
from cmlstats.inference.testing._polyhedra import ZERO_LENGTH, Polyhedron
from cmlstats.inference.testing._safeguards import (
    approximation_weight,
    guarded,
    is_far_outside,
    pvalue_cap,
)
from cmlstats.problem._linalg import split_space
from cmlstats.problem._tolerances import ACTIVE

MAY_BIND = 4.0  # estimated slack in standard errors, within which a row may bind at the truth
_DRAW_MARGIN = 4.0  # by how much a normal draw may be longer than the root of its dimension
PROJECTIONS = 20_000  # draws of a p-value that has no closed form
UNAVAILABLE: Final = "not available"  # in place of the name of a distribution
_WORK = 2e7  # draws times squared size
_VERTEX_TRIES = 32


class Calibration(NamedTuple):
    """`weights` are those of the chi-bar-square distribution that `basis` starts from."""

    pvalue: float
    std_err: float
    weights: Weights
    shift: int  # degrees of freedom that the equalities add
    basis: Literal["weights", "sandwich", "conditional", "simulation", "not available"]


@dataclass(frozen=True, eq=False)
class Nesting:
    """The alternative's inequalities, and what the null adds, around an estimate at the origin.

    `noise` is the root of the estimate's covariance, or None for the identity.
    """

    alternative: Polyhedron
    extra: Polyhedron
    noise: Array | None
    df: float

    @cached_property
    def null(self) -> Polyhedron:
        null = self.alternative & self.extra
        if null.project() is None:
            raise InputError("The parts of the hypothesis contradict each other, or the fit's.")
        return null

    @cached_property
    def statistic(self) -> float:
        return self.null.distance() - self.alternative.distance()

    @cached_property
    def _is_extra(self) -> Array:
        return np.arange(len(self.null)) >= len(self.alternative)

    @cached_property
    def _forced(self) -> Array:
        return self.null.forced()

    @cached_property
    def _added(self) -> Array:
        """The null's own inequalities, which may or may not bind at the truth."""
        return self._is_extra & ~self._forced & self.null.varies

    @property
    def is_empty(self) -> bool:
        """Whether the null is no narrower than the alternative."""
        return not self._vertices[0].any()

    @cached_property
    def _slack(self) -> Array:
        """At the null's estimate, in standard errors."""
        errors = 1.0 if self.noise is None else np.linalg.norm(self.null.rows @ self.noise, axis=1)
        return self.null.slack(np.asarray(self.null.project())) / np.maximum(errors, 1e-300)

    def _face(self, order: Array) -> Array:
        """The forced rows, and as many of these as can bind with them."""
        face = self._forced | np.isin(np.arange(len(self.null)), order)
        if self.null.binding(face).project() is not None:
            return face
        face = self._forced.copy()
        for row in order:
            face[row] = True
            face[row] = self.null.binding(face).project() is not None
        return face

    @cached_property
    def _nearest_first(self) -> Array:
        return np.flatnonzero(self._added)[np.argsort(self._slack[self._added], kind="stable")]

    @cached_property
    def near_face(self) -> Array:
        """The rows that bind at the least favourable truth which the data leave plausible."""
        return self._face(self._nearest_first[self._slack[self._nearest_first] < MAY_BIND])

    @cached_property
    def _vertices(self) -> list[Array]:
        """A test rejects most often at a vertex of the null. A range or a simplex has several."""
        first, rng = self._face(self._nearest_first), np.random.default_rng(0)
        if first[self._added].all():
            return [first]
        others = (self._face(rng.permutation(self._nearest_first)) for _ in range(_VERTEX_TRIES))
        return list({face.tobytes(): face for face in (first, *others)}.values())

    def calibrate(self, statistic: float, draws: int | None, rng: Any) -> Calibration:
        """The p-value at the least favourable truth, given the nuisance parameters' estimates."""
        generator = np.random.default_rng(rng)
        found = [self._at_apex(face, statistic, draws, generator) for face in self._vertices]
        worst = max(found, key=lambda each: each.pvalue)
        face, nuisance = self.near_face, ~self._vertices[0] | self._ignored(self.near_face)
        if statistic <= ZERO or not face.any():
            return worst
        given = Given.of(self.null.binding(face).select(face), self.noise)
        nuisance = self._in_reach(given, nuisance & self.null.varies)
        if not nuisance.any() or is_far_outside(self.alternative, self.noise):
            return worst
        alone = len(found) == 1 and (face == self._vertices[0]).all()
        plain = worst if alone else self._at_apex(face, statistic, draws, generator)
        near = self._given(given, face, nuisance, plain, statistic, draws, generator)
        return near if alone or near.pvalue > worst.pvalue else worst

    def by_active_rank(self, statistic: float) -> Calibration:
        """Cox and Shi's test: chi-square on the rank of the rows that bind at the projection."""
        active = self.null.equality | ((self._slack <= ACTIVE) & self.null.varies)
        linked = active & self._is_extra
        for _ in range(min(self.null.rows.shape)):  # a row counts if it bears on the tested ones
            span = split_space(self.null.rows[linked], ZERO_LENGTH)[0]
            overlap = np.linalg.norm(self.null.rows @ span, axis=1)
            linked = linked | (active & (overlap > ZERO_LENGTH))
        rank = self.null.binding(linked).select(linked).span.shape[1]
        weights = np.eye(rank + 1)[-1]
        pvalue = float(ChiBarSquared(weights, self.df).sf(statistic))
        return Calibration(pvalue, 0.0, Weights(weights), rank, "weights")

    def _ignored(self, face: Array) -> Array:
        """With inequalities on both sides there are weights only without the alternative's."""
        return face & ~self._is_extra & bool((face & self._added).any())

    def _cones(self, face: Array) -> tuple[Polyhedron, Polyhedron]:
        """The null and the alternative as they look from the face, with no other row."""
        null = self.null.binding(self._forced).select(face)
        return null, self.null.select(face & ~self._is_extra & ~self._ignored(face))

    def _at_apex(
        self, face: Array, statistic: float, draws: int | None, rng: np.random.Generator
    ) -> Calibration:
        null, alternative = (replace(p, offsets=0 * p.offsets) for p in self._cones(face))
        span = null.binding(np.ones(len(null), dtype=bool)).span
        reverse = not null.equality.all()
        if reverse:
            cone = within(null.rows @ span, null.equality)
        else:
            cone = alternative.rows @ span
            cone = _narrowed(cone)
        shift = span.shape[1] - cone.shape[1]
        weights = cone_weights(cone, draws=draws if self.noise is None else 1000, rng=rng)
        values = np.pad(weights.values[::-1] if reverse else weights.values, (shift, 0))
        weights = Weights(values, weights.draws)
        if statistic <= ZERO:
            return Calibration(1.0, 0.0, weights, shift, "weights")
        if self.noise is None:
            chances = np.append(0.0, tails(np.arange(1, len(values)), statistic, self.df))
            pvalue = float(values @ chances)
            variance = max(values @ chances**2 - pvalue**2, 0.0) / (weights.draws or np.inf)
            return Calibration(pvalue, float(np.sqrt(variance)), weights, shift, "weights")
        # On cones T grows with the square of a draw's length, so only directions are simulated.
        size = span.shape[1]
        directions = standard_draws(
            1 if size == 1 else (draws or _projections(size)) // 2 + 1, size, np.inf, rng
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        spread = span @ root_of(span.T @ self.noise @ self.noise.T @ span)
        points = np.vstack([directions, -directions]) @ spread.T
        growth = np.maximum(null.distances(points) - alternative.distances(points), 1e-100)
        chances = tails(size, statistic / growth, self.df).reshape(2, -1).mean(axis=0)
        error = chances.std() / np.sqrt(len(chances))
        return Calibration(float(chances.mean()), float(error), weights, shift, "sandwich")

    def _in_reach(self, given: Given, candidates: Array) -> Array:
        """The rows, among those that are not tested, that could change the statistic."""
        rows, loadings = self.null.rows, given.loadings
        span = np.linalg.qr(
            loadings if self.noise is None else np.hstack([loadings, self._tested])
        )[0]
        radius = (np.sqrt(loadings.shape[1]) + _DRAW_MARGIN) * np.linalg.norm(loadings, 2)
        radius *= 1.0 if np.isinf(self.df) else 1 + 20 / self.df
        slack, slack_change = (
            self.null.slack(given.centre),
            radius * np.linalg.norm(rows @ span, axis=1),
        )
        outside = np.sqrt(self.null.select(candidates).distance(given.centre))
        if not (
            candidates & (slack < slack_change + outside) & (slack_change > radius * ZERO_LENGTH)
        ).any():
            return np.zeros(len(rows), dtype=bool)
        return candidates & (slack < radius + outside)

    @property
    def _tested(self) -> Array:
        return self.null.binding(self.near_face).select(self.near_face).span

    def _given(
        self,
        given: Given,
        face: Array,
        nuisance: Array,
        plain: Calibration,
        statistic: float,
        draws: int | None,
        rng: np.random.Generator,
    ) -> Calibration:
        """The p-value with the nuisance rows. A simulation measures only what they change."""
        null = self.null.binding(self._forced).select(face | nuisance)
        alternative = self.null.select((face | nuisance) & ~self._is_extra)
        if given.loadings.shape[1] == 1:
            pvalue, error = line_pvalue(null, alternative, given, statistic, self.df), 0.0
        else:
            count = draws or _projections(len(null))
            points = given.at(standard_draws(count, given.loadings.shape[1], self.df, rng))
            hits, plain_hits = (
                inner.distances(points) - outer.distances(points) >= statistic - 100 * ZERO
                for inner, outer in ((null, alternative), self._cones(face))
            )
            change = hits.mean() - plain_hits.mean()
            ratio = (hits.sum() + 0.5) / (plain_hits.sum() + 0.5)
            pvalue = min(plain.pvalue + change, 1.0) if change > 0 else plain.pvalue * ratio
            error = float(np.hypot(plain.std_err, np.sqrt(np.mean(hits != plain_hits) / count)))
        belief = approximation_weight(statistic, self.statistic)
        binding = self.null.select(face | (self._slack <= ACTIVE))
        most = max(pvalue_cap(binding, 0, self.noise, statistic, self.df), plain.pvalue)
        pvalue = min(guarded(pvalue, plain.pvalue, belief), most)
        if abs(pvalue - plain.pvalue) <= 1e-5 * plain.pvalue:
            return plain
        return plain._replace(pvalue=float(pvalue), std_err=error, basis="conditional")


def _narrowed(cone: Array) -> Array:
    """The same rows with as many columns as their rank."""
    left, singular, _ = np.linalg.svd(cone, full_matrices=False)
    return (left * singular)[:, singular > ZERO_LENGTH]


def _projections(size: int) -> int:
    """Fewer where each costs much."""
    return int(np.clip(_WORK / size**2, PROJECTIONS / 4, PROJECTIONS))
