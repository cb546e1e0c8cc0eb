"""The penalties of information criteria, with credit for inequalities (Kuiper and others, 2011)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError, warn
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import refit, unrestricted, value_at
from cmlstats.inference.testing._boundaries import simplified_fit, tangents
from cmlstats.inference.testing._chibar import cone_weights, root_of
from cmlstats.inference.testing._conditional import standard_draws
from cmlstats.inference.testing._cones import covariance_root
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._null_distribution import PROJECTIONS
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.problem._linalg import without_room
from cmlstats.problem._tolerances import ACTIVE


class Penalty(NamedTuple):
    """A distribution of the number of parameters that stay free."""

    sizes: Array
    chances: Array

    def value(self, nobs: float | None = None) -> float:
        """With `nobs`, each size is corrected for a small sample, as in AICc."""
        sizes, chances = self.sizes[self.chances > 0], self.chances[self.chances > 0]
        if nobs is None:
            return float(chances @ sizes)
        if not nobs > sizes.max() + 1:
            raise InputError(
                f"The small-sample form needs more than {sizes.max() + 1:g} observations, and the "
                f"fit has {'no known number' if np.isnan(nobs) else nobs}."
            )
        return float(chances @ (nobs * sizes / (nobs - sizes - 1)))


def effective_parameters(fit: LocalApproximation) -> float:
    """The trace of A^-1 B, which under sampling weights takes the place of their number."""
    bread = unrestricted(fit).bread.matrix
    return float(np.sum(bread * fit.score_variance) / fit.problem.unit)


class Theory:
    """A fit's inequalities, as a cone in the local model."""

    def __init__(self, fit: LocalApproximation, design_based: bool) -> None:
        fit = simplified_fit(fit)
        self.fit, self.design_based = fit, design_based
        constraints = fit.problem.constraints
        self._users = np.array([not (row.own or row.equality) for row in constraints], dtype=bool)
        self.cone, self._noise = np.zeros((0, fit.n_free)), None
        if not self._users.any():
            return
        free = unrestricted(fit, None if design_based else True)
        covariance_root(free.bread, fit.solution.jacobian[self._users])  # it must be identified
        limit = NormalLimit.of_likelihood(fit, free)
        rows = limit.polyhedron(constraints)
        self._users &= rows.varies & ~self._vacuous(rows)
        theirs = constraints.select(self._users)
        rows = limit.polyhedron(tangents(theirs, fit))
        self.cone, self._noise = _with_an_apex(rows, theirs.bounded >= 0).rows, limit.noise

    def _vacuous(self, rows: Polyhedron) -> Array:
        """Rows that the model's own imply, and bounds at which the likelihood ends anyway."""
        constraints, solution = self.fit.problem.constraints, self.fit.solution
        own = rows.select(np.array([row.own and not row.equality for row in constraints], bool))
        found = np.zeros(len(rows), dtype=bool)
        for k in np.flatnonzero(self._users):
            beyond = Polyhedron(
                -rows.rows[[k]], -rows.offsets[[k]] - 10 * ACTIVE, np.zeros(1, bool)
            )
            found[k] = len(own) and (own & beyond).project() is None
            if not found[k] and constraints.bounded[k] >= 0 and not solution.active[k]:
                edge = solution.params.copy()
                edge[constraints.bounded[k]] = constraints.limit(k)
                alone = (constraints.values(edge)[~constraints.equality] >= 0).all()
                found[k] = alone and value_at(self.fit, edge) == -np.inf
        return found

    def _weights(self) -> Array:
        """By the number of dimensions that the inequalities take away."""
        return cone_weights(root_of(self.cone @ self.cone.T)).values[::-1]

    def _draws(self) -> Array:
        assert self._noise is not None
        draws = standard_draws(
            PROJECTIONS // 2, self._noise.shape[1], np.inf, np.random.default_rng(0)
        )
        return np.vstack([draws, -draws]) @ self._noise.T

    def _design_trace(self, span: Array) -> float:
        return float(np.sum((span.T @ self._noise) ** 2))

    def _pointed(self) -> Polyhedron:
        count = len(self.cone)
        return Polyhedron(self.cone, np.zeros(count), np.zeros(count, dtype=bool))

    def penalty(self) -> Penalty:
        if self.design_based:
            credit = 0.0
            if len(self.cone):  # the share of the cone's span that projection takes away
                cone, draws = self._pointed(), self._draws()
                span = cone.binding(~cone.equality).span
                share = cone.distances(draws).sum() / np.sum((draws @ span) ** 2)
                credit = share * self._design_trace(span)
            return Penalty(np.array([effective_parameters(self.fit) - credit]), np.ones(1))
        weights = self._weights() if len(self.cone) else np.ones(1)
        return Penalty(self.fit.n_free - np.arange(len(weights)), weights)

    def complement(self) -> tuple[float, Penalty]:
        """The maximum and the penalty of "some inequality fails" (Vanbrabant and others, 2020)."""
        if not len(self.cone):
            raise InputError(
                "This theory has no inequalities that earn credit, so its complement is the "
                "unconstrained model. Put that fit in the table instead."
            )
        constraints, cone = self.fit.problem.constraints, self._pointed()
        base, theirs = constraints.select(~self._users), constraints.select(self._users)
        best = _converged(refit(self.fit, base))
        if (theirs.values(best.solution.params) >= 0).all():
            faces = (
                base.extended([replace(row, equality=True)]) for row in theirs if not row.implied
            )
            fits = (_converged(refit(self.fit, face)) for face in faces)
            best = max(fits, key=lambda each: each.solution.value)
        span = cone.binding(~cone.equality).span
        if self.design_based:
            inside = np.mean((cone.slack(self._draws()) >= 0).all(axis=1))
            size, lost = effective_parameters(self.fit), self._design_trace(span)
        else:
            inside, size, lost = self._weights()[0], self.fit.n_free, span.shape[1]
        return best.solution.value, Penalty(
            np.array([size - lost, size]), np.array([inside, 1 - inside])
        )


def _converged(fit: LocalApproximation) -> LocalApproximation:
    if not fit.solution.converged:
        reason = fit.solution.status.explanation
        raise InputError(f"A fit of the theory's complement did not converge. {reason}")
    return fit


def _with_an_apex(rows: Polyhedron, bounds: Array) -> Polyhedron:
    """The rows, less those that keep them from all binding at once."""

    def share_an_apex(some: Polyhedron) -> bool:
        return some.binding(~some.equality).project() is not None

    if share_an_apex(rows):
        return rows
    warn(
        "GORIC is defined for inequalities that can all bind at once. Ranges, and sets such "
        "as a simplex, get no credit here: they count as they do in AIC."
    )
    paired = (rows.rows @ rows.rows.T).min(axis=1) <= -1 + 1e-9
    confined = bounds & without_room(rows.rows, rows.equality)  # its other end may be implied
    alone = rows.select(~(paired | confined))
    return alone if share_an_apex(alone) else alone.select(alone.equality)
