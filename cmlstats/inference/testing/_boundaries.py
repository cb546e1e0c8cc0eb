"""Constraints restated by their boundaries, so that nothing depends on how a set was written.

A row's value and gradient belong to its formula: `b**3 >= 0` has no slope where it binds, and
`b**2 <= 1` is two bounds. Its boundary, and the tangents to that, belong to the set.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import refit
from cmlstats.inference.testing._cones import in_blocks
from cmlstats.problem._linalg import (
    equilibrating_scale,
    follows,
    independent_rows,
    irredundant,
    row_norms,
    without_room,
)
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._rows import Constraint, violations
from cmlstats.problem.constraints._set import ConstraintSet

# Lengths are in the parameters' own scales.
_ROOT, _FLAT, _BESIDE = 1e-12, 1e-6, 0.1  # on the boundary; on a plane; clear of the boundary
_DEGENERATE = 1e-3  # a gradient on the boundary, against one beside it
_RADII = np.repeat([1.0, 4.0, 16.0, 64.0], 6)  # of the points at which a row is compared to planes
_INWARDS = 4.0 ** np.arange(-10, 16)
_MOST_STEPS, _MOST_PROJECTIONS = 100, 20


class _Plane(NamedTuple):
    point: Array
    normal: Array  # of length 1, and pointing inwards

    def slack(self, points: Array) -> Array:
        return (points - self.point) @ self.normal


class _Boundary:
    """Where a nonlinear row is zero, in scaled coordinates around `params`."""

    def __init__(self, row: Constraint, params: Array, scale: Array) -> None:
        self.row, self.params, self.scale = row, params, scale
        self._alone = ConstraintSet([replace(row, equality=False)], len(params))
        with np.errstate(all="ignore"):
            self.nearest = self._nearest()

    def _value(self, point: Array) -> float:
        return self._alone.values(self.params + self.scale * point)[0]

    def _gradient(self, point: Array) -> Array:
        return self._alone.jacobian(self.params + self.scale * point, self.scale)[0] * self.scale

    def _tangent(self, point: Array) -> _Plane | None:
        """At a root near the point. Newton's steps are stretched, since it may be multiple."""
        value, normal = self._value(point), None
        for _ in range(_MOST_STEPS):
            gradient = self._gradient(point)
            if not 0 < (slope := np.linalg.norm(gradient)) < np.inf or not np.isfinite(value):
                break
            normal = gradient / slope if normal is None else normal
            step = -value / slope * gradient / slope
            while np.linalg.norm(step) > _ROOT and not abs(self._value(point + step)) < abs(value):
                step = step / 2
            while abs(self._value(point + 2 * step)) < abs(self._value(point + step)):
                step = 2 * step
            point, value = point + step, self._value(point + step)
            if np.linalg.norm(step) <= _ROOT:
                break
        if normal is None or not abs(value) <= _FLAT * abs(self._rise(point, normal)):
            return None
        on, beside = self._gradient(point), self._gradient(point + _BESIDE * normal)
        gradient = beside if np.linalg.norm(on) < _DEGENERATE * np.linalg.norm(beside) else on
        slope = np.linalg.norm(gradient)
        return _Plane(point, gradient / slope) if 0 < slope < np.inf else None

    def _rise(self, point: Array, normal: Array) -> float:
        inner, outer = (abs(self._value(point + k * normal)) for k in (_BESIDE, -_BESIDE))
        return np.fmax(inner, outer)

    def _nearest(self) -> _Plane | None:
        """The tangent nearest to `params`; None if no boundary was found."""
        nudge = _BESIDE * np.cos(1.7 * np.arange(len(self.params)))  # off any stationary point
        plane = self._tangent(nudge) or self._tangent(-nudge)
        for _ in range(_MOST_PROJECTIONS if plane else 0):
            assert plane is not None
            foot = plane.normal * (plane.normal @ plane.point)
            if np.linalg.norm(foot - plane.point) <= _FLAT**1.5:
                break
            if (closer := self._tangent(foot)) is None:
                break
            plane = closer
        if plane is None or self.row.equality:
            return plane
        return None if self._value(plane.point - _BESIDE * plane.normal) >= 0 else plane

    def _opposite(self) -> list[_Plane]:
        """Where the way inwards leaves the set again. A pole only ends the formula's domain."""
        assert self.nearest is not None
        point, normal = self.nearest

        def value(length: float) -> float:
            return self._value(point + length * normal)

        inside = 0.0
        for length in _INWARDS:
            if not value(length) >= 0:
                if np.isnan(value(length)):
                    break
                end = optimize.bisect(value, inside, length, xtol=_ROOT) if inside else 0.0
                is_root = abs(value(end)) <= abs(value(length))
                return [_Plane(point + end * normal, -normal)] if is_root else []
            inside = length
        return []

    def sides(self) -> list[_Plane]:
        """The nearest tangent and, if the set is bounded across it, a plane at the far side."""
        if self.nearest is None:
            return []
        with np.errstate(all="ignore"):
            return [self.nearest] if self.row.equality else [self.nearest, *self._opposite()]

    def is_flat(self, planes: list[_Plane]) -> bool:
        """Whether the planes describe the same set, wherever the formula is defined."""
        points = np.random.default_rng(0).standard_normal((len(_RADII), len(self.params)))
        points *= _RADII[:, None]
        with np.errstate(all="ignore"):
            for plane in planes:
                for foot in points - plane.slack(points)[:, None] * plane.normal:
                    if abs(self._value(foot)) * _BESIDE > _FLAT * self._rise(foot, plane.normal):
                        return False
            values = np.array([self._value(point) for point in points])
        inside = np.all([plane.slack(points) >= 0 for plane in planes], axis=0)
        wrong = (not self.row.equality) & np.where(inside, values < 0, values > 0)
        return bool(planes and np.isfinite(values).any() and not wrong.any())

    def as_row(self, plane: _Plane) -> Constraint:
        coefficients = plane.normal / self.scale
        coefficients[np.abs(plane.normal) < _FLAT**1.5] = 0.0
        coefficients /= np.abs(coefficients).max()
        offset = -coefficients @ (self.params + self.scale * plane.point)
        if abs(offset) < _FLAT**1.5 * np.abs(coefficients) @ self.scale:
            offset = 0.0
        return replace(self.row, function=None, coefficients=coefficients, offset=float(offset))


def _is_formula(row: Constraint) -> bool:
    """Whether the row is a nonlinear one in the user's own spelling."""
    ready_made = row.own or row.defines is not None or isinstance(row.function, Eigenvalues)
    return row.function is not None and not ready_made


def tangents(constraints: ConstraintSet, at: LocalApproximation) -> ConstraintSet:
    """Each curved row as its tangent at the nearest point of its boundary."""
    rows = list(constraints)
    for k, row in enumerate(rows):
        if _is_formula(row):
            boundary = _Boundary(row, at.solution.params, at.own_scale)
            rows[k] = row if boundary.nearest is None else boundary.as_row(boundary.nearest)
    return ConstraintSet(rows, constraints.size)


def simplified(
    constraints: ConstraintSet, fit: LocalApproximation, by_equalities: bool = True
) -> ConstraintSet:
    """The same set in its plainest rows: linear ones where its boundary is flat, equalities
    where the user's inequalities leave no room, and none that the user's others imply.

    Without `by_equalities` no equality is relied on, since a test may yet let go of it.
    """
    rows = [part for row in constraints for part in _straightened(row, fit)]
    users = [row for row in rows if _is_plain(row) and (by_equalities or not row.equality)]
    plain = ConstraintSet(users, constraints.size)
    if len(plain) > 1 and not plain.equality.all():
        forced = without_room(_unit_free(tangents(plain, fit)), plain.equality)
        ties = {row: replace(row, equality=True) for row in plain.select(forced)}
        plain = ConstraintSet([ties.get(row, row) for row in plain], plain.size)
        dropped = set(plain.select(~_needed(plain, fit)))
        rows = [ties.get(row, row) for row in rows if row not in dropped]
    return constraints if tuple(rows) == constraints.rows else ConstraintSet(rows, constraints.size)


def simplified_fit(fit: LocalApproximation, by_equalities: bool = True) -> LocalApproximation:
    """The fit under its `simplified` constraints; itself if those are the same."""
    constraints = simplified(fit.problem.constraints, fit, by_equalities)
    return fit if constraints is fit.problem.constraints else refit(fit, constraints)


def simplified_for_limits(fit: LocalApproximation) -> LocalApproximation:
    """The same, with matrices `in_blocks`. Two fits that are compared need theirs whole."""
    stated = fit.problem.constraints
    constraints = simplified(in_blocks(stated, fit.solution.params, fit.scale), fit)
    return fit if constraints is stated else refit(fit, constraints)


def _straightened(row: Constraint, fit: LocalApproximation) -> list[Constraint]:
    if not _is_formula(row):
        return [row]
    boundary = _Boundary(row, fit.solution.params, fit.own_scale)
    planes = boundary.sides()
    return [*map(boundary.as_row, planes)] if boundary.is_flat(planes) else [row]


def _is_plain(row: Constraint) -> bool:
    return _is_formula(row) or (row.function is None and not row.own)


def _unit_free(constraints: ConstraintSet) -> Array:
    """Linear rows with their offsets as a last column."""
    rows = np.column_stack([constraints.matrix, constraints.offsets])
    rows = rows * equilibrating_scale(rows)
    return rows / row_norms(rows)[:, None]


def _needed(constraints: ConstraintSet, fit: LocalApproximation) -> Array:
    """All but the inequalities that the others imply: by Farkas' lemma, if they are linear."""
    rows, linear, equality = _unit_free(constraints), constraints.linear, constraints.equality
    keep, candidates = np.ones(len(rows), dtype=bool), np.flatnonzero(~equality)[::-1]
    if len(independent_rows(rows[linear, :-1])) < linear.sum():
        ties, straight = rows[linear & equality], linear & ~equality
        given = np.vstack([np.eye(rows.shape[1])[-1], ties, -ties])
        keep = ~straight | irredundant(
            straight, lambda k, others: follows(rows[k], np.vstack([rows[others], given]))
        )
    if linear.all():
        return keep
    for k in sorted(candidates[keep[candidates]], key=lambda k: linear[k]):  # curved ones first
        keep[k] = False
        others = constraints.select(keep)
        is_settled = not len(others) or (linear[k] and others.linear.all())
        with np.errstate(all="ignore"):
            keep[k] = is_settled or _can_fail(constraints.rows[k], others, fit)
    return keep


def _can_fail(row: Constraint, others: ConstraintSet, fit: LocalApproximation) -> bool:
    """Whether the row can be broken where the others hold. In any doubt, it can."""
    params, scale = fit.solution.params, fit.own_scale
    both = ConstraintSet([*others, row], others.size)
    plane = _Boundary(row, params, scale).nearest
    if plane is None:
        return True
    start = plane.point - _BESIDE * plane.normal
    norms = row_norms(both.jacobian(params + scale * start, scale) * scale)

    def values(point: Array) -> Array:
        return both.values(params + scale * point) / norms

    def slopes(point: Array) -> Array:
        return both.jacobian(params + scale * point, scale) * scale / norms[:, None]

    def part(kind: str, which: Array) -> dict[str, Any]:
        return {"type": kind, "fun": lambda x: values(x)[which], "jac": lambda x: slopes(x)[which]}

    if not violations(values(start), both.equality)[:-1].any():
        return True
    # The row is pushed down as far as the others allow, and no further than shows it broken.
    floor = {"type": "ineq", "fun": lambda x: values(x)[-1] + 1, "jac": lambda x: slopes(x)[-1]}
    parts = [floor, part("ineq", np.flatnonzero(~others.equality))]
    parts.append(part("eq", np.flatnonzero(others.equality)))
    for point in (start, np.zeros(len(params)), -start):
        lowest = optimize.minimize(
            lambda x: values(x)[-1],
            point,
            jac=lambda x: slopes(x)[-1],
            method="SLSQP",
            constraints=parts,
            tol=_FLAT**1.5,
        )
        if not (lowest.success and lowest.fun >= -_FLAT):
            return True
    return False
