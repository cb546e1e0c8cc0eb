"""Bootstrap limits near an inequality, where the percentiles of the draws are not valid.

The quasi-estimate, which is one Newton step beyond the constraints, stays normal at a bound. Its
covariance over the replicates takes the place of a sandwich in the conditional limits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._infer import Fit, Inferred
from cmlstats.inference._targets import Targets
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._nonlinear import USUAL
from cmlstats.inference.limits._nonquadratic import for_powers
from cmlstats.inference.resampling._replicates import Refit, Sample
from cmlstats.problem._objective import Objective

_WINDOW = 0.5  # standard errors within reach, over which percentiles give way
_COLLAPSED = 1e-2  # of the model's variance across a binding inequality


class Conditional(NamedTuple):
    """The parameters' conditional limits, and the share that those have in each one's."""

    inferred: Inferred
    shares: Array

    def blended(self, usual: Array, limits: Array) -> Array:
        shares = self.shares[:, None]
        return np.where(
            shares == 0, usual, np.where(shares == 1, limits, usual + shares * (limits - usual))
        )


def conditional(fit: Fit, targets: Targets, refit: Refit, sample: Sample) -> Conditional | None:
    """None if no inequality is in reach."""
    model, local, scheme = fit.model, fit.local, refit.scheme
    assert model is not None and local is not None
    if not len(model.rows):
        return None
    if not model.saddle:
        power, matrix = for_powers(model), _covariance(model, local, refit, sample)
        matrix += power * (model.covariance.matrix - matrix)  # there is no score to resample
        df = model.df if scheme.method == "parametric" else scheme.n_units - 1
        model = model.scaled(1 / model.inflation, df).with_covariance(matrix)
    shares = np.maximum(_shares(model, targets.gradients), for_powers(model))
    if not shares.any():
        return None
    plain = LocalApproximation(local.problem, local.solution, CovarianceKind(), local.options)
    fit = fit if model.saddle else replace(fit, model=model, local=plain)
    return Conditional(Inferred(fit, targets), shares)


def _shares(model: LocalModel, gradients: Array) -> Array:
    if model.saddle:
        return np.ones(len(gradients))
    with np.errstate(all="ignore"):
        within = (
            2 * USUAL * model.slack_change(gradients, model.rows, 1.0, model.unreachable)
            - model.slack
        ) / model.errors
    return np.clip(np.nan_to_num(within).max(axis=1) / _WINDOW, 0.0, 1.0)


def _covariance(
    model: LocalModel, local: LocalApproximation, refit: Refit, sample: Sample
) -> Array:
    space, share, options = local.problem.constraints.space, refit.scheme.share, refit.options
    bread = model.metric.matrix / (model.inflation * local.problem.unit * share)
    draws = np.where(np.isnan(sample.params), model.params, sample.params)
    for k in np.flatnonzero(sample.binding):
        problem = refit.resampled(int(sample.numbers[k]))
        objective = Objective(problem, steps=options.diff_step, reject=options.reject)
        objective.seed(refit.scale[space.free], local.solution.noise)
        with np.errstate(all="ignore"):
            gradient = objective.gradient(objective.at(draws[k, space.free], 1))
        draws[k] += bread @ np.nan_to_num(space.embed(gradient), posinf=0.0, neginf=0.0)
    matrix = share * np.atleast_2d(np.cov(draws, rowvar=False))
    # An outcome that was never seen is never resampled either.
    for row in local.solution.jacobian[local.solution.active]:
        direction = model.metric.matrix @ row
        if (
            row @ matrix @ row < _COLLAPSED * (row @ direction)
            and not model.metric.pinned(row[None])[0]
        ):
            matrix += np.outer(direction, direction) / (row @ direction)
    return matrix
