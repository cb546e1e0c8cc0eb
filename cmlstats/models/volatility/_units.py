"""The same problem with residuals of size 1, for models whose search would depend on the units.

Omega's unit is the data's raised to the power. If that is estimated, the two form a narrow, curved
ridge. A logarithm of the variance does the like to omega and the betas, or to the intercept. And
where there are several peaks, the same search in all units finds the same one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._mean import Mean
from cmlstats.models.volatility._variance import Layout
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet

_ASIDE = 1e-7  # from the start, whose zeros would hide a product's dependence on a parameter


class RescaledProblem(NamedTuple):
    likelihood: ARCHLikelihood
    problem: Problem
    start: Array


def with_own_scale(
    rows: ConstraintSet, likelihood: ARCHLikelihood, names: Sequence[str]
) -> list[Constraint]:
    """The rows, with this likelihood's scale in any of the model's own that depends on it."""
    layout = Layout(names, likelihood.mean, likelihood.distribution)
    scaled = {row.label: row for row in likelihood.variance.invertibility(layout) if row.function}
    return [replace(scaled[r.label], own=True) if r.own and r.label in scaled else r for r in rows]


def _mean_in_other_units(mean: Mean, unit: float) -> Array | None:
    """The matrix that turns the parameters for the series over `unit` into the series' own."""
    count, first = mean.regressors.shape[1], mean.regressors[0]
    matrix = np.diag(np.where(np.arange(mean.size) < count, unit, 1.0))
    if mean.premium is not None:
        matrix[-1, -1] = unit ** (1 - mean.premium.exponent)
    if mean.premium is not None and not mean.premium.exponent:
        constant = np.flatnonzero((mean.regressors == first).all(axis=0) & (first != 0))
        if not len(constant):  # then the model itself depends on the units
            return None
        matrix[constant[0], -1] = -unit * np.log(unit**2) / first[constant[0]]
    return matrix


def in_unit_scale(
    likelihood: ARCHLikelihood, problem: Problem, start: Array
) -> RescaledProblem | None:
    """None where it is not needed, or where the user's constraints do not carry over."""
    mean, variance, unit = likelihood.mean, likelihood.variance, likelihood.mean.scale
    delicate = variance.feeds_back and (variance.depth > 1 or bool(mean.ma))
    needed = delicate or mean.premium is not None or variance.power is None
    if not needed or problem.likelihood is not likelihood:
        return None
    if (matrix := _mean_in_other_units(mean, unit)) is None:
        return None
    k, rows = mean.size, problem.constraints
    slopes: Any = [] if variance.feeds_back else variance.blocks[3]
    users = [not row.own for row in rows]
    if any(users):
        used = rows.jacobian(start + _ASIDE * np.cos(np.arange(len(start)))) != 0
        in_units = (matrix != np.eye(k)).any(axis=1)
        curved = np.array(
            [not row.own and (row.function or row.defines is not None) for row in rows], dtype=bool
        )
        if (
            used[users][:, k + np.r_[0, slopes].astype(int)].any()
            or used[curved, :k][:, in_units].any()
        ):
            return None

    def converted(params: Array, in_mean: Array, factor: float) -> Array:
        _, in_variance, shape = likelihood.split(params)
        return np.concatenate([in_mean, variance.rescaled(in_variance, factor), shape])

    def carried(row: Constraint) -> Constraint:
        if row.coefficients is None or not row.coefficients[:k].any():
            return row
        return replace(
            row, coefficients=np.append(row.coefficients[:k] @ matrix, row.coefficients[k:])
        )

    presample = variance.presample and (variance.presample[0] / unit, variance.presample[1])
    standard = ARCHLikelihood(
        replace(mean, series=mean.series / unit),
        replace(variance, presample=presample, rounding=variance.rounding / unit),
        likelihood.distribution,
    )
    shift = -np.log(unit) * (len(mean.y) if problem.weights is None else problem.weights.sum())
    rescaled = replace(
        problem,
        likelihood=standard,
        constraints=ConstraintSet(
            map(carried, with_own_scale(rows, standard, problem.names)), len(start)
        ),
        original=lambda params, value: (
            converted(params, matrix @ params[:k], unit),
            value + shift,
        ),
    )
    return RescaledProblem(
        standard, rescaled, converted(start, np.linalg.solve(matrix, start[:k]), 1 / unit)
    )
