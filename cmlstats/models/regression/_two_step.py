"""Heckman's (1979) two-step estimator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference._separation import diverging_parameters, listed_margins
from cmlstats.model.engine._identification import column_sizes
from cmlstats.model.engine._starts import least_squares
from cmlstats.models.regression._binary import probit_likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.derivatives._jet import mills_ratio
from cmlstats.results.tables._two_step import TwoStep
from cmlstats.solver._solve import solve


class SecondStep(NamedTuple):
    coefficients: Array  # the last is the inverse Mills ratio's
    plain: Array  # without that ratio
    sigma: float
    rho: float
    ratio: Array  # this and the next in the selected rows
    shrinkage: Array  # of the error's variance, for rho = 1


def second_step(rows: RowData, probit: Array) -> SecondStep:
    seen = rows.take(rows.selected == 1)
    index, x, weights = seen.designs["selection"] @ probit, seen.designs[MAIN], seen.counts
    ratio = mills_ratio(index, special.log_ndtr(index))
    design, shrinkage = np.column_stack([x, ratio]), ratio * (ratio + index)
    coefficients = least_squares(design, seen.endog, weights)
    squares = (seen.endog - design @ coefficients) ** 2
    explained = coefficients[-1] ** 2 * shrinkage if np.ptp(ratio) > 1e-8 else 0.0
    sigma = float(np.sqrt(np.average(squares + explained, weights=weights))) or 1.0
    plain = least_squares(x, seen.endog, weights)
    return SecondStep(coefficients, plain, sigma, coefficients[-1] / sigma, ratio, shrinkage)


def two_step(rows: RowData, names: Sequence[str], response: str) -> TwoStep:
    z, size = rows.designs["selection"], rows.designs["selection"].shape[1]
    likelihood = probit_likelihood(rows.selected, z, None)
    problem = Problem(likelihood, ConstraintSet([], size), tuple(names[-size:]), rows.weights)
    probit = solve(problem, np.zeros(size))
    gaps = partial(listed_margins, z * (2 * rows.selected - 1)[:, None])
    if not probit.converged or diverging_parameters(problem, probit, column_sizes(z), gaps):
        raise DataError(
            "The probit of selection has no maximum: a regressor predicts it perfectly."
        )
    found, seen = second_step(rows, probit.params), rows.take(rows.selected == 1)
    if not np.ptp(found.ratio) > 1e-8:
        raise DataError("The inverse Mills ratio is constant: the selection needs a regressor.")
    x, first = np.column_stack([seen.designs[MAIN], found.ratio]), np.linalg.inv(-probit.hessian)
    weighted, rho = x.T * seen.counts, float(np.clip(found.rho, -1, 1))
    bread = np.linalg.inv(weighted @ x)
    # How the second step moves with the first, whose errors it inherits.
    carried = (
        found.coefficients[-1] * bread @ (weighted * found.shrinkage) @ seen.designs["selection"]
    )
    own = found.sigma**2 * bread @ (weighted * (1 - rho**2 * found.shrinkage)) @ x @ bread
    cov = np.block(
        [[own + carried @ first @ carried.T, carried @ first], [first @ carried.T, first]]
    )
    params = np.append(found.coefficients, probit.params)
    return TwoStep(params, cov, names, found.sigma, found.rho, response, rows.counts.sum())
