"""Confidence limits from bootstrap draws, corrected near an inequality.

Near an inequality the percentiles of the draws are not valid. The quasi-estimate, which is one
Newton step beyond the constraints, stays normal at a bound. Its covariance over the replicates
takes the place of a sandwich in the conditional limits.

NaN marks a draw that says nothing of a parameter.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.inference._infer import Fit, Inferred
from cmlstats.inference._targets import Targets
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._nonlinear import USUAL, for_powers
from cmlstats.inference.resampling._replicates import Refit, Sample
from cmlstats.inference.resampling._schemes import Scheme
from cmlstats.problem._objective import Objective

_WINDOW = 0.5  # standard errors within reach, over which percentiles give way
_COLLAPSED = 1e-2  # of the model's variance across a binding inequality


def acceleration(influence: Array, scheme: Scheme) -> Array:
    """Efron's constant for each parameter: a sixth of the skewness of the units' influence.

    The influence is Omega times the score, which needs no refits as the jackknife does.
    """
    counts = np.ones(len(influence)) if scheme.frequencies is None else scheme.frequencies
    if scheme.groups is not None:
        sums = [np.bincount(scheme.groups, counts * column) for column in influence.T]
        influence, counts = np.column_stack(sums), np.ones(len(sums[0]))
    squares = influence * influence
    variance = counts @ squares
    return counts @ (squares * influence) / (6 * np.where(variance > 0, variance, 1.0) ** 1.5)


def percentile_limits(draws: Array, alpha: float) -> Array:
    return np.array([_quantiles(column, [alpha / 2, 1 - alpha / 2]) for column in draws.T])


def bca_levels(
    draws: Array, estimates: Array, accelerations: Array, pinned: Array, alpha: float
) -> Array:
    """The two shares of the draws that lie below the bias-corrected and accelerated limits.

    Draws pile up on a pinned estimate, which says nothing of bias: its levels stay plain.
    """
    below = (draws < estimates).sum(axis=0) + (draws == estimates).sum(axis=0) / 2
    with np.errstate(all="ignore"):
        bias = np.where(pinned, 0.0, special.ndtri(below / np.isfinite(draws).sum(axis=0)))[:, None]
        shifted = bias + special.ndtri([alpha / 2, 1 - alpha / 2])
        stretch = 1 - np.where(pinned, 0.0, accelerations)[:, None] * shifted
        levels = special.ndtr(bias + shifted / stretch)
    return np.where(np.isfinite(bias) & (stretch > 0), levels, np.nan)


def limits_at(draws: Array, levels: Array) -> Array:
    return np.array([_quantiles(*pair) for pair in zip(draws.T, levels, strict=True)])


def symmetric_limits(draws: Array, estimates: Array, alpha: float) -> Array:
    """The estimates, give or take the distance from them that holds 1 - alpha of the draws."""
    half = np.array([_quantiles(column, [1 - alpha]) for column in np.abs(draws - estimates).T])
    return estimates[:, None] + half * [-1.0, 1.0]


def _quantiles(values: Array, levels: Array | list[float]) -> Array:
    values, known = values[np.isfinite(values)], np.isfinite(levels)
    found = np.full(len(levels), np.nan)
    if len(values) > 1:
        found[known] = np.quantile(values, np.asarray(levels)[known])
    return found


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
    targets = targets.in_basis(fit.basis)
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
    draws = np.where(np.isnan(sample.params), refit.estimates, sample.params)
    scale = refit.scale
    if (basis := local.problem.basis) is not None:
        draws, scale = basis.working(draws), local.scale * np.sqrt(local.problem.unit)
    for k in np.flatnonzero(sample.binding):
        problem = refit.resampled(int(sample.numbers[k]))
        objective = Objective(
            problem.working or problem, steps=options.diff_step, reject=options.reject
        )
        objective.seed(scale[space.free], local.solution.noise)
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
