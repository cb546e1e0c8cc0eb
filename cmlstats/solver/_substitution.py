"""Take parameters that are defined by others out of the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._objective import Objective
from cmlstats.problem.constraints._functions import Box, VectorFunction
from cmlstats.problem.constraints._rows import Constraint, bound
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._tracker import Tracker


class _Definitions:
    """The map that fills in defined parameters, in order, from the others."""

    def __init__(self, constraints: ConstraintSet) -> None:
        self.rows = [row for row in constraints if row.defines is not None]
        self._each = [ConstraintSet([row], constraints.size) for row in self.rows]

    def fill(self, params: Array) -> Array:
        params = params.copy()
        for row, alone in zip(self.rows, self._each, strict=True):
            params[row.defines] = 0.0
            params[row.defines] = -alone.values(params)[0]
        return params

    def jacobian(self, filled: Array) -> Array:
        jacobian = np.eye(len(filled))
        for row, alone in zip(self.rows, self._each, strict=True):
            jacobian[row.defines] = 0.0
            jacobian[row.defines] = -alone.jacobian(filled)[0] @ jacobian
        return jacobian


class _FilledConstraints(VectorFunction):
    exact_jacobian = True

    def __init__(self, constraints: ConstraintSet, definitions: _Definitions) -> None:
        self.size, self._constraints, self._definitions = len(constraints), constraints, definitions

    def values(self, params: Array) -> Array:
        return self._constraints.values(self._definitions.fill(params))

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        filled = self._definitions.fill(params)
        return self._constraints.jacobian(filled) @ self._definitions.jacobian(filled)


class _FilledLikelihood(Likelihood):
    def __init__(self, inner: Likelihood, definitions: _Definitions) -> None:
        self._inner, self._definitions = inner, definitions
        self.order, self.n_terms, self.has_scores = (
            min(inner.order, 1),
            inner.n_terms,
            inner.has_scores,
        )
        self.weights, self.shares_work = inner.weights, inner.shares_work

    def terms(self, params: Array) -> Array:
        return self._inner.terms(self._definitions.fill(params))

    def scores(self, params: Array) -> Array:
        filled = self._definitions.fill(params)
        return self._inner.scores(filled) @ self._definitions.jacobian(filled)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        filled = self._definitions.fill(params)
        value, gradient, _ = self._inner.evaluate(filled, order)
        if gradient is None:
            return Evaluation(value)
        return Evaluation(value, gradient @ self._definitions.jacobian(filled))

    def information(self, params: Array) -> Array | None:
        filled = self._definitions.fill(params)
        found, jacobian = self._inner.information(filled), self._definitions.jacobian(filled)
        return None if found is None else jacobian.T @ found @ jacobian

    def subset(self, rows: Any) -> Likelihood:
        return _FilledLikelihood(self._inner.subset(rows), self._definitions)

    def weighted(self, weights: Array) -> Likelihood:
        return _FilledLikelihood(self._inner.weighted(weights), self._definitions)


def search_without_definitions(
    objective: Objective, tracker: Tracker, start: Array, method: str, search: Callable[..., Any]
) -> Array:
    """Search over the other parameters, and return the full vector reached.

    The caller then checks that point against the whole problem, where each definition is
    an equality; that gives defined parameters their standard errors.
    """
    problem, constraints = objective.problem, objective.constraints
    definitions = _Definitions(constraints)
    defined = [row.defines for row in definitions.rows if row.defines is not None]
    others = constraints.select([row.defines is None for row in constraints])
    touched = ~others.linear | others.matrix[:, defined].any(axis=1)
    function = _FilledConstraints(others.select(touched), definitions)
    rows = [
        *others.select(~touched),
        *(
            Constraint(row.label, row.equality, function=function, index=k, own=row.own)
            for k, row in enumerate(others.select(touched))
        ),
        *(bound(problem.names[j], j, "==", 0.0, len(start)) for j in defined),
    ]
    reduced = replace(
        problem,
        likelihood=_FilledLikelihood(problem.likelihood, definitions),
        constraints=ConstraintSet(rows, len(start)),
    )
    start = np.where(np.isin(np.arange(len(start)), defined), 0.0, start)
    tracker.report_as = definitions.fill
    try:
        with objective.of(reduced, definitions.fill) as inner:
            return definitions.fill(search(inner, tracker, start, method).point.params)
    finally:
        tracker.report_as = None
