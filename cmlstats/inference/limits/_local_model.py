"""All that limits need of a fit, short of the likelihood itself."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.covariance._satterthwaite import Satterthwaite
from cmlstats.inference.covariance._small_sample import SmallSample
from cmlstats.inference.covariance._unrestricted import unrestricted
from cmlstats.inference.limits._tangents import tangents
from cmlstats.inference.testing._chibar import root_of
from cmlstats.inference.testing._conditional import tail
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.inference.testing._safeguards import plausibility, unreachable_constraints
from cmlstats.problem.constraints._functions import ExpressionFunction
from cmlstats.problem.constraints._set import ConstraintSet

_NEGLIGIBLE = 1e-9  # the chance of getting half way to a boundary that is left out
_NEAR_UNDER_T = 25.0  # standard errors, which t with very few degrees of freedom can span
_MANY = 10  # rows for each parameter, beyond which their own covariance is too large to factor
_MOST_PROJECTIONS, _ANCHORED, _MET = 40, 12, 1e-9


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Those that could matter, as a set in coordinates where the statistic is a squared distance.

    The origin is the maximum without them.
    """

    rows: Array  # in the parameters, scaled as in `allowed`
    allowed: Polyhedron
    spread: Array  # the covariance of the rows' estimates
    df: float
    unreachable: Array

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.spread.diagonal(), 1e-100))

    @cached_property
    def multipliers(self) -> Array:
        """The multipliers at the estimates."""
        return np.nan_to_num(self.allowed.multipliers(self.allowed.offsets[None])[0])

    @cached_property
    def plausibility(self) -> float:
        noise = np.linalg.pinv(self.allowed.rows) @ root_of(self.spread)
        return plausibility(self.allowed, noise, self.df)


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Without the inequalities, the estimates would be `params + step`, and normal.

    Attributes
    ----------
    metric : Covariance
        The inverse of the information. In this metric, `params` is the feasible point nearest to
        ``params + step``.
    covariance : Covariance
        That of ``params + step``. It is `metric` itself unless it is a sandwich.
    rows, slack : ndarray
        The inequalities, as their `tangents`.
    powers : ndarray
        For each row, the power of its slack that the data measure. It is 2 for the bound of a
        standard deviation whose score vanishes at zero.
    curved : ndarray
        Which rows stand for a curved inequality.
    saddle : bool
        Whether the likelihood curves upwards beyond the inequalities, so that all this is void.
    substitute : str
        What stood in for an information that is not positive definite.
    inflation : float
        The factor in the covariance that makes t and F exact.
    unreachable : ndarray
        Which rows can never bind, as a variance's bound cannot. A sandwich's correlations with
        them would only carry its noise into other parameters' limits.
    correction : SmallSample, Satterthwaite or None
        What gives each target its own degrees of freedom, in place of `df`.
    """

    params: Array
    step: Array
    metric: Covariance
    covariance: Covariance
    rows: Array
    slack: Array
    powers: Array
    curved: Array
    df: float = np.inf
    saddle: bool = False
    substitute: str = ""
    inflation: float = 1.0
    unreachable: Array | bool = False
    correction: SmallSample | Satterthwaite | None = None

    @classmethod
    def of(cls, local: LocalApproximation, known: Covariance, powers: Array) -> LocalModel:
        """`known` is the fit's own covariance, and `powers` has an entry for each constraint."""
        solution, constraints = local.solution, local.problem.constraints
        step, saddle, substitute = np.zeros(len(solution.params)), False, ""
        metric, covariance, inflation = known, known, local.unbiasing if local.exact else 1.0
        binds, unreachable = (
            solution.active[~constraints.equality].any(),
            np.zeros(len(powers), bool),
        )
        if local.kind.robust or binds:
            free = unrestricted(local, split=False).for_wald(local)
            metric = covariance = free.covariance
            if local.kind.robust:
                metric = free.bread._replace(matrix=free.bread.matrix * local.problem.unit)
            step = free.step if binds else step
            substitute, inflation = free.information if free.substitute else "", free.inflation
            saddle = free.saddle or not np.isfinite(covariance.matrix).all()
            if local.kind.robust and not (saddle or constraints.equality.all()):
                unreachable = unreachable_constraints(local, free, _NEAR_UNDER_T)
        rows, slack, sources = tangents(constraints, solution.params, metric)
        return cls(
            solution.params,
            step,
            metric,
            covariance,
            rows,
            slack,
            powers[sources],
            ~constraints.linear[sources],
            local.df,
            saddle,
            substitute,
            inflation,
            unreachable[sources],
            local.small_sample,
        )

    def plain(self) -> dict[str, Any]:
        """As arrays and numbers, for storage."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        covariance = self.covariance._asdict() if self.is_sandwich else None
        correction = None if self.correction is None else self.correction.plain()
        parts |= {"metric": self.metric._asdict(), "covariance": covariance}
        return {**parts, "correction": correction}

    @classmethod
    def from_plain(cls, parts: dict[str, Any]) -> LocalModel:
        metric = Covariance(**parts["metric"])
        covariance = metric if parts["covariance"] is None else Covariance(**parts["covariance"])
        kind = Satterthwaite if "changes" in (parts["correction"] or ()) else SmallSample
        correction = parts["correction"] and kind(**parts["correction"])
        return cls(
            **{**parts, "metric": metric, "covariance": covariance, "correction": correction}
        )

    def scaled(self, factor: float, df: float) -> LocalModel:
        """With every variance times `factor`, and other degrees of freedom."""
        metric = covariance = self.metric._replace(matrix=self.metric.matrix * factor)
        if self.is_sandwich:
            covariance = self.covariance._replace(matrix=self.covariance.matrix * factor)
        inflation = self.inflation * factor
        return replace(
            self, metric=metric, covariance=covariance, df=df, inflation=inflation, correction=None
        )

    @property
    def is_sandwich(self) -> bool:
        return self.covariance is not self.metric

    def with_covariance(self, matrix: Array) -> LocalModel:
        return replace(self, covariance=self.metric._replace(matrix=matrix))

    def degrees_of_freedom(self, gradients: Array) -> Array | float:
        """Those of each target's t distribution."""
        if self.correction is None:
            return self.df
        if self.correction.common_df is not None:
            return self.correction.common_df
        found = self.correction.df(np.nan_to_num(gradients))
        return np.where(np.isnan(found), self.df, found)  # such a target has no error either

    @cached_property
    def errors(self) -> Array:
        """Of the rows; NaN for one that restricts nothing, or that costs nothing to satisfy."""
        errors = self.metric.std_errors(self.rows)
        if self.is_sandwich:
            errors = np.where(errors > 0, np.fmax(self.covariance.std_errors(self.rows), 0), np.nan)
            return np.maximum(errors, 1e-100)
        return np.where(errors > 0, errors, np.nan)

    def slack_change(
        self, gradients: Array, rows: Array, margin: float = 2.0, unreachable: Array | bool = False
    ) -> Array:
        """How far each row moves, at most, when each target moves by its standard error.

        Under a sandwich a fit moves along another line than the data do, which gets the `margin`.
        """
        spread = gradients @ self.covariance.matrix
        errors = np.sqrt(np.einsum("ij,ij->i", spread, gradients))[:, None]
        found = np.abs(spread @ rows.T) / errors
        if self.is_sandwich:
            directions = gradients @ self.metric.matrix
            lengths = np.einsum("ij,ij->i", directions, gradients)[:, None]
            found = np.maximum(
                found * ~np.asarray(unreachable),
                margin * np.abs(directions @ rows.T) * errors / lengths,
            )
        return found

    @cached_property
    def inequalities(self) -> Inequalities:
        sizes = self.metric.std_errors(self.rows)
        distances = self.slack / np.maximum(self.errors, sizes)
        near = tail(distances / 2, self.df) > _NEGLIGIBLE
        rows = self.rows[near] / sizes[near, None]
        offsets = np.maximum(self.slack[near], 0.0) / sizes[near] + rows @ self.step
        if len(rows) > _MANY * rows.shape[1]:
            root = rows @ root_of(self.metric.matrix)
        else:
            root = root_of(rows @ self.metric.matrix @ rows.T)
        allowed = Polyhedron(root, offsets, np.zeros(len(rows), dtype=bool))
        needed = allowed.needed()
        rows, df = rows[needed], self.df
        unreachable = np.broadcast_to(self.unreachable, near.shape)[near][needed]
        return Inequalities(
            rows, allowed.select(needed), rows @ self.covariance.matrix @ rows.T, df, unreachable
        )

    @cached_property
    def normal_limit(self) -> NormalLimit:
        limit = NormalLimit(self.params, self.step, root_of(self.metric.matrix), self.metric)
        return limit.with_covariance(self.covariance.matrix) if self.is_sandwich else limit

    def polyhedron(self, limit: NormalLimit) -> Polyhedron:
        """The `inequalities` that can bind, in the coordinates of a normal limit."""
        near = self.inequalities
        slack = near.allowed.offsets - near.rows @ self.step
        rows = limit.linear(near.rows, slack, near.allowed.equality, self.params)
        return rows.select(~near.unreachable)

    def feasible(self, point: Array, constraints: ConstraintSet) -> Array | None:
        """A point near this one that meets the constraints, by Newton's method; None if lost."""
        limit = self.normal_limit
        start = limit.coordinates(point)
        # Only the nearest point is the same for all formulas of one set. A matrix has just one.
        anchored = _ANCHORED * any(
            isinstance(row.function, ExpressionFunction) for row in constraints
        )
        for count in range(_MOST_PROJECTIONS):
            with np.errstate(all="ignore"):
                values = constraints.values(point)
            if not np.isfinite(values).all():
                return None
            if not (0 < count < anchored or constraints.equality.any()) and (values >= 0).all():
                return point
            here = limit.coordinates(point)
            nearest = limit.polyhedron(constraints, point).project(
                start if count < anchored else here
            )
            if nearest is None:
                return None
            point = point + limit.root @ (nearest - here)
            if np.linalg.norm(nearest - here) < _MET:
                return point
        return None
