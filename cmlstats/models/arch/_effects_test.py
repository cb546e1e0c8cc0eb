"""The one-sided score test of ARCH effects."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._sandwich import CovarianceKind
from cmlstats.problem._constraints import Constraint
from cmlstats.problem._functions import UserFunction

if TYPE_CHECKING:
    from cmlstats.models.arch._results import ARCHResults


def effects_test(results: ARCHResults, lags: int) -> Any:
    """Fit the same mean and errors with a constant variance, and test `lags` alphas there."""
    null = results.model._plain(lags)
    alphas = [f"alpha[{lag}]" for lag in range(1, lags + 1)]
    fitted = null.fit(
        constraints=_carried_over(results, null.exog_names),
        fixed=dict.fromkeys(alphas, 0.0),
        cov_type="none",
    )
    kind = results._kind if results.cov_type != "none" else CovarianceKind("nonrobust")
    fitted = fitted._variant(fitted._solution, kind, False)
    return fitted.chibarsq([f"{alpha} >= 0" for alpha in alphas], test="score")


def _carried_over(results: ARCHResults, names: list[str]) -> list[Constraint]:
    """The user's constraints on the mean and the distribution, restated for other `names`."""
    likelihood, solution = results.model._likelihood, results._solution
    k, m = likelihood.mean.size, likelihood.first_shape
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
