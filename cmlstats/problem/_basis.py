"""A problem in working parameters w, with ``params = basis @ w``.

A Hessian squares the condition number of a design, so for the powers of a calendar year it keeps
no digit. Such a likelihood is written in a better basis, and all the linear algebra is done there.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import orthogonalising
from cmlstats.problem.constraints._expression import Columns, Expression
from cmlstats.problem.constraints._functions import (
    Box,
    Eigenvalues,
    ExpressionFunction,
    VectorFunction,
)
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.derivatives._jet import Jet

_PARALLEL = 1e-13  # an angle between rows that is only rounding


class Basis:
    """Up to the order of the parameters, `matrix` is triangular with a diagonal of ones."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @cached_property
    def inverse(self) -> Array:
        """By substitution: pivoting on the huge entries would lose the small ones."""
        above, inverse = self.matrix - np.eye(len(self.matrix)), np.eye(len(self.matrix))
        for _ in range(np.count_nonzero(above.any(axis=0))):
            inverse = np.eye(len(above)) - above @ inverse
        return inverse

    def params(self, working: Array) -> Array:
        return working @ self.matrix.T

    def working(self, params: Array) -> Array:
        return params @ self.inverse.T

    def original(self, working: Array, value: float) -> tuple[Array, float]:
        return self.params(working), value

    def curvature(self, working: Array) -> Array:
        """A Hessian or an information in the parameters, from the working one."""
        return self.inverse.T @ working @ self.inverse

    def expression(self, expression: Expression) -> Expression:
        return _Substituted(expression, self)

    def _function(self, function: VectorFunction) -> VectorFunction:
        if isinstance(function, ExpressionFunction):
            return ExpressionFunction(self.expression(function.expression))
        if isinstance(function, Eigenvalues):
            entries = [list(map(self.expression, row)) for row in function.entries]
            return Eigenvalues(entries, function.frame)
        return _Composed(function, self)

    def rows(self, rows: Iterable[Constraint]) -> list[Constraint]:
        """The same constraints, on the working parameters."""
        functions: dict[VectorFunction, VectorFunction] = {}

        def restated(row: Constraint) -> Constraint:
            if row.function is None:
                return replace(row, coefficients=row.coefficients @ self.matrix, working=True)
            if row.function not in functions:
                functions[row.function] = self._function(row.function)
            return replace(row, function=functions[row.function], working=True, defines=None)

        return [row if row.working else restated(row) for row in rows]

    def constraints(self, constraints: ConstraintSet) -> ConstraintSet:
        return ConstraintSet(self.rows(constraints), constraints.size)


@dataclass(frozen=True)
class _Substituted(Expression):
    expression: Expression
    basis: Basis

    def jet(self, params: Array, order: int = 0, columns: Columns | None = None) -> Jet:
        stated = self.basis.params(params)
        found = self.expression.jet(stated, order, columns)
        if not order:
            return found
        slopes = ({int(k): row[k] for k in np.flatnonzero(row)} for row in self.basis.matrix)
        return found.of([Jet(*each, order=order) for each in zip(stated, slopes, strict=True)])

    def degree(self) -> int:
        return self.expression.degree()


class _Composed(VectorFunction):
    def __init__(self, function: VectorFunction, basis: Basis) -> None:
        self._function, self._basis = function, basis
        self.size, self.exact_jacobian = function.size, function.exact_jacobian

    def values(self, params: Array) -> Array:
        return self._function.values(self._basis.params(params))

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        if not self.exact_jacobian:
            return super().jacobian(params, typical, box)
        matrix, far = self._basis.matrix, np.full(len(params), np.inf)
        where = matrix @ params, np.abs(matrix) @ typical, (-far, far)
        return self._function.jacobian(*where) @ matrix


class Rebased(Likelihood):
    """The likelihood of the parameters, from that of the working ones."""

    def __init__(self, working: Likelihood, basis: Basis) -> None:
        self.working, self.basis = working, basis
        self.order, self.n_terms, self.weights = working.order, working.n_terms, working.weights
        self.has_scores, self.trusted = working.has_scores, working.trusted
        self.n_coefficients, self.linear_mean = working.n_coefficients, working.linear_mean
        self.robust_information = working.robust_information
        self.has_row_information = working.has_row_information

    @property
    def by_row(self) -> bool:
        return self.working.by_row

    def terms(self, params: Array) -> Array:
        return self.working.terms(self.basis.working(params))

    def scores(self, params: Array) -> Array:
        return self.working.scores(self.basis.working(params)) @ self.basis.inverse

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        value, gradient, hessian = self.working.evaluate(self.basis.working(params), order)
        gradient = None if gradient is None else gradient @ self.basis.inverse
        hessian = None if hessian is None else self.basis.curvature(hessian)
        return Evaluation(value, gradient, hessian)

    def information(self, params: Array) -> Array | None:
        found = self.working.information(self.basis.working(params))
        return None if found is None else self.basis.curvature(found)

    def require_rows(self) -> None:
        self.working.require_rows()

    def refined(self) -> Likelihood | None:
        return (finer := self.working.refined()) and Rebased(finer, self.basis)

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        return Rebased(self.working.simulated(self.basis.working(params), rng, rows), self.basis)

    def catching_errors(self, raised: list[str]) -> Likelihood:
        return Rebased(self.working.catching_errors(raised), self.basis)

    def weighted(self, weights: Array) -> Likelihood:
        return Rebased(self.working.weighted(weights), self.basis)

    def subset(self, rows: Any) -> Likelihood:
        return Rebased(self.working.subset(rows), self.basis)


def separating(rows: Array) -> Array:
    """Combinations of equalities that state the same, in rows that are far from parallel.

    In working parameters, every coefficient of a polynomial is mostly its highest one.
    """
    return orthogonalising(rows.T, _PARALLEL).T


def separated(rows: list[Constraint], scale: Array) -> list[Constraint]:
    """The same constraints, with `separating` applied to the linear equalities."""
    stated = ConstraintSet(rows, len(scale))
    ties = np.flatnonzero(stated.linear & stated.equality)
    mixing, rows = separating(stated.matrix[ties] * scale), list(rows)
    for k, mix in zip(ties, mixing, strict=True):
        coefficients, offset = mix @ stated.matrix[ties], float(mix @ stated.offsets[ties])
        if np.count_nonzero(mix) > 1:
            rows[k] = replace(rows[k], coefficients=coefficients, offset=offset)
    return rows
