"""The information with the inequalities let go, and what stands in if that is not definite.

A likelihood may run straight into a bound, as for an empty cell, or curve upwards there. What it
would do beyond the bound should not change what the data say of the other parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from functools import cached_property

import numpy as np
from scipy import optimize

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.problem._linalg import row_norms, split_space
from cmlstats.problem.constraints._rows import Constraint

OBSERVED, EXPECTED = "observed", "expected"
_FROM_SCORES, _BENT = FILLED_IN = "partly outer-product", "adjusted observed"
_UPWARDS = 1e-3  # a curvature over one standard error that is no rounding error
_VAGUE = 1e3  # a variance, in the parameter's own scale
_TOUCHING = 1e-6  # a slack, in standard errors
_SLOPE = 1e-2  # a rise over one standard error that is no rounding error
_BEND = 1e-3  # of a multiplier's square; it moves a limit on that inequality by 0.1%


class Information:
    """The first source that is positive definite: its name, its `matrix` and its inverse.

    `expected` is the share of expected information in the first choice.
    """

    def __init__(
        self, local: LocalApproximation, expected: float, tested: Container[Constraint]
    ) -> None:
        solution, constraints = local.solution, local.problem.constraints
        curved = np.where(constraints.equality & ~constraints.linear, solution.multipliers, 0.0)
        observed = -solution.hessian - constraints.curvature(solution.params, curved, local.scale)
        self._local, self._tested, self._observed = local, tested, observed
        robust = (local.source or local).kind.robust  # which takes the terms for observations
        sources: dict[str, Callable[[], Array | None]] = {
            OBSERVED: lambda: observed,
            EXPECTED: lambda: self._mixed(expected or 1.0),
            _FROM_SCORES: lambda: self._plus(self.across.from_scores(observed)),
            _BENT: lambda: self._plus(self.across.bend(observed)),
            "outer-product": lambda: local.outer_product() if robust else _outer_product(local),
        }
        tried = []
        for source in sorted(sources, key=lambda name: not (expected and name == EXPECTED)):
            if (matrix := sources[source]()) is None:
                continue
            bread = local.bread(constraints.equality, matrix)
            if self.is_sound(bread) or source not in FILLED_IN:
                tried.append((source, matrix, bread))
            if self.is_sound(bread) and not (source == OBSERVED and self._is_rounding(bread)):
                break
        (self.source, self.matrix, self.bread), self.substitute = tried[-1], len(tried) > 1

    @cached_property
    def across(self) -> Across:
        rows = self._local.problem.constraints
        others = np.array([not (row.equality or row in self._tested) for row in rows], dtype=bool)
        return Across(self._local, others, self._observed)

    def _mixed(self, share: float) -> Array | None:
        expected = self._local.expected_information
        if expected is None or share == 1:
            return expected
        return share * expected + (1 - share) * self._observed

    def _plus(self, addition: Array | None) -> Array | None:
        return None if addition is None else self._observed + addition

    def is_sound(self, bread: Covariance) -> bool:
        solid = bread.flat.shape[1] <= self._local.solution.flat.shape[1]
        return solid and bool(np.isfinite(bread.matrix).all())

    def _is_rounding(self, bread: Covariance) -> bool:
        """A straight likelihood's differences may well come out concave."""
        vague = (bread.matrix.diagonal() > _VAGUE * self._local.scale**2).any()
        return bool(vague and self.across.bend(self._observed) is not None)

    @property
    def saddle(self) -> bool:
        if self.source != OBSERVED or self.is_sound(self.bread):
            return False
        flat = self.bread.flat
        return bool(((flat.T @ _finite(self.matrix) @ flat).diagonal() < -_UPWARDS).any())


def _finite(values: Array) -> Array:
    """A fixed parameter's derivatives may be anything."""
    return np.where(np.isfinite(values), values, 0.0)


def _outer_product(local: LocalApproximation) -> Array | None:
    """Only the user's own fit can judge it: elsewhere the Hessian may be near an inflection."""
    return local.outer_product() if (local.source or local).has_single_observations else None


def _needed(normals: Array) -> Array:
    """The rows that the others do not imply, as the other shares' bounds imply `share <= 1`."""
    needed = np.asarray(normals.any(axis=1))
    for k in np.flatnonzero(needed):
        needed[k] = False
        needed[k] = not needed.any() or optimize.nnls(normals[needed].T, normals[k])[1] > 1e-8
    return needed


class Across:
    """The directions across those of the `rows` that hold a fit back.

    `from_scores` and `bend` return what to add to an information matrix, or None if they do not
    apply. Either leaves it the same along those rows.
    """

    def __init__(self, local: LocalApproximation, rows: Array, observed: Array) -> None:
        solution, self._local = local.solution, local
        # An expansion has no active inequalities and no multipliers, so both are found here.
        errors = np.linalg.norm(solution.jacobian * local.scale, axis=1)
        touching = rows & (solution.slack <= _TOUCHING * errors) & np.isfinite(errors)
        self.rows = touching
        if not touching.any():
            return
        self._tangent = local.tangent(local.problem.constraints.equality)
        normals = solution.jacobian[touching] @ self._tangent
        normals = normals / row_norms(normals)[:, None]
        self._across, self._along = split_space(normals, 1e-8)
        if self._across.shape[1] < len(normals):
            needed = _needed(normals)
            touching[np.flatnonzero(touching)], normals = needed, normals[needed]
        slopes = _finite(solution.gradient) @ self._moves(observed)
        pushes = np.linalg.lstsq((normals @ self._across).T, -slopes, rcond=None)[0]
        holds = pushes > _SLOPE * np.sqrt(local.problem.unit)
        self.rows[np.flatnonzero(touching)] = holds
        self._forces = normals[holds] * pushes[holds, None]
        self._across, self._along = split_space(self._forces, 1e-8)

    def _moves(self, information: Array) -> Array:
        """Columns that step across the rows, while the other directions adapt."""
        across, along = self._tangent @ self._across, self._tangent @ self._along
        cross_terms = along.T @ _finite(information)
        return (
            across
            - along @ np.linalg.pinv(cross_terms @ along, hermitian=True) @ cross_terms @ across
        )

    def _curvature(self, information: Array) -> Array:
        moves = self._moves(information)
        return moves.T @ _finite(information) @ moves

    def _in_parameters(self, curvature: Array) -> Array:
        scale = self._local.scale
        rows = self._across.T @ np.linalg.pinv(self._tangent / scale[:, None]) / scale
        return rows.T @ curvature @ rows

    def from_scores(self, information: Array) -> Array | None:
        """For the curvature of the outer product, where the likelihood curves upwards."""
        if not self.rows.any():
            return None
        ours, pushes = self._curvature(information), self._forces @ self._across
        least = _BEND * pushes.T @ pushes / self._local.problem.unit
        if (np.linalg.eigvalsh(ours + least) > 0).all():
            return None
        if (products := _outer_product(self._local)) is None:
            return None
        # The score statistic of n rows is at most n, unless the outer product is singular.
        theirs, count = self._curvature(products), self._local.problem.nobs or 1
        if not (np.linalg.eigvalsh(theirs - least / count) > 0).all():
            return None
        return self._in_parameters(theirs - ours)

    def bend(self, information: Array) -> Array | None:
        """For a likelihood that is all but straight wherever it is not concave."""
        if not self.rows.any():
            return None
        values, vectors = np.linalg.eigh(self._curvature(information))
        pushes = self._forces @ self._across @ vectors
        least = _BEND * (pushes**2).sum(axis=0) / self._local.problem.unit
        if not (values < least).any():
            return None
        return self._in_parameters(vectors * np.maximum(least - values, 0.0) @ vectors.T)
