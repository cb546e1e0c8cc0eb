"""The one-sided score test of ARCH effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmlstats._notes import Note
from cmlstats._types import Array
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.problem.constraints._functions import UserFunction
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.results.tables._tests import ChiBarTest


class Studentised(ARCHLikelihood):
    """A likelihood whose information is scaled to the errors' tails, lest they pass for ARCH."""

    def __init__(self, plain: ARCHLikelihood, params: Array, weights: Array | None) -> None:
        super().__init__(plain.mean, plain.variance, plain.distribution)
        path, shape = self.recursion(params), self.split(params)[2]
        z = path.e / np.sqrt(path.s)
        spread = np.average((1 + z * self.distribution.slopes(z, shape).z) ** 2, weights=weights)
        self._factor = spread / self.distribution.information(shape)[1, 1]

    def information(self, params: Array) -> Array:
        return self._factor * super().information(params)


def effects_test(results: ConstrainedLikelihoodResults, lags: int) -> ChiBarTest:
    """Fit the same mean and errors with a constant variance, and test `lags` alphas there."""
    model, alphas = results.model._plain(lags), [f"alpha[{i + 1}]" for i in range(lags)]
    rows = _carried_over(results, model.exog_names)
    null = model.fit(constraints=rows, fixed=dict.fromkeys(alphas, 0.0), cov_type="none")
    kind = CovarianceKind() if results.cov_type == "none" else results._kind
    problem, solution = null._maximum().problem, null._solution
    if kind.name == "nonrobust":
        likelihood = Studentised(model._likelihood, solution.params, problem.weights)
        problem = replace(problem, likelihood=likelihood)
    null = type(null)(model, null._request, problem, solution, kind, False)
    test = null.chibarsq([f"{alpha} >= 0" for alpha in alphas], test="score")
    if kind.name == "nonrobust":
        test._outcome.notes.append("It uses expected information, scaled to the residuals' tails.")
    test._outcome.notes.append(
        Note(
            "This tests the series, after a fit of its mean with no ARCH terms. It does not test "
            "the residuals of the fitted model.",
            "Use test_residuals() for those.",
        )
    )
    return test


def _carried_over(results: ConstrainedLikelihoodResults, names: list[str]) -> list[Constraint]:
    """The user's constraints on the mean and the distribution, restated for other `names`."""
    likelihood, solution = results.model._likelihood, results._solution
    k, m = likelihood.mean.size - (likelihood.mean.premium is not None), likelihood.first_shape
    old = np.r_[:k, m : len(solution.params)]
    new = np.r_[:k, len(names) - len(old) + k : len(names)]

    def moved(values: Array, source: Array, target: Array, around: Array) -> Array:
        around = around.copy()
        around[target] = values[source]
        return around

    rows, blank = [], np.zeros(len(names))
    for row, gradient in zip(results._local.problem.constraints, solution.jacobian, strict=True):
        if row.own or gradient[k:m].any():
            continue
        if row.function is None:
            changes: Any = {"coefficients": moved(gradient, old, new, blank)}
        else:

            def values(params: Array, function: Any = row.function) -> Array:
                return function.values(moved(params, new, old, solution.params))

            start = moved(solution.params, old, new, blank)
            changes = {"function": UserFunction(row.label, values, None, None, start)}
        rows.append(replace(row, defines=None, **changes))
    return rows
