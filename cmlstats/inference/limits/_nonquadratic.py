"""How far each target's limits must come from its profile, and not from the local model.

Each share grows steadily from 0 to 1, so that limits stay continuous in the data.
"""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import value_at
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._nonlinear import LEVEL, USUAL, LocalLimits

_POLE = (0.8, 1.6)  # the error of a linearised target at its limit, over the limit's distance
_CURVED = (0.25, 0.5)  # the same for the error of the linearised constraints
_INFLUENCE = (0.03, 0.2)  # standard errors by which the inequalities move a limit
_RATIO = (1.75, 2.75)  # of the likelihood's real fall to the modelled one, either way
_RELATED = (0.2, 0.4)  # a correlation with that parameter
_LOST = (3.3, 3.9)  # standard errors to a null
_POWER = (2.0, 2.5)  # standard errors to a bound, in the power that the data measure


def _rising(values: Array, window: tuple[float, float]) -> Array:
    return np.interp(np.nan_to_num(values, nan=np.inf), window, [0.0, 1.0])


def for_geometry(found: LocalLimits) -> Array:
    """For a target that nears a pole, as a ratio does, and for sharply curved constraints."""
    targets, shares = found.targets, np.zeros(len(found.targets))
    curved = np.zeros(len(targets), dtype=bool)
    curved[found.affected] = found.model.curved.any()
    nonlinear = np.array([not each.linear for each in targets.formulas or ()] or False)
    shares[nonlinear & (found.errors == 0)] = 1.0  # it may only be stationary here
    which = np.flatnonzero((curved | nonlinear) & (found.errors > 0))
    for shifts in found.shifts(LEVEL)[which].T if len(which) else ():
        points, width = found.points(which, shifts), USUAL * found.errors[which]
        linear = np.einsum("ij,ij->i", points - found.model.params, targets.gradients[which])
        share = _rising(np.abs(linear - shifts) / width, _CURVED)
        if targets.at is not None:
            real = targets.at(which, points) - targets.values[which]
            error = np.where(real * linear < -1e-6 * width**2, np.inf, np.abs(real - linear))
            share = np.maximum(share, _rising(error / width, _POLE))
        shares[which] = np.maximum(shares[which], share)
    return shares


def for_powers(model: LocalModel) -> float:
    """Near the bound of a parameter whose score vanishes there, no quadratic will do."""
    if not (flat := model.powers > 1).any():
        return 0.0
    distances = np.nan_to_num(model.slack[flat] / model.errors[flat]) / model.powers[flat]
    return float(1 - _rising(distances, _POWER).min())


def for_flat_scores(found: LocalLimits) -> Array:
    """The same for each target, as far as it moves with such a parameter."""
    model, share = found.model, for_powers(found.model)
    if not share:
        return np.zeros(len(found.targets))
    rows, gradients = model.rows[model.powers > 1], found.targets.gradients
    spreads = np.outer(model.metric.std_errors(gradients), model.metric.std_errors(rows))
    correlations = np.abs(gradients @ model.metric.matrix @ rows.T) / spreads
    return share * _rising(correlations.max(axis=1), _RELATED)


def for_likelihood(found: LocalLimits, local: LocalApproximation, wanted: Array) -> Array:
    """Where the inequalities matter, by the likelihood's own value at each limit."""
    model, shares = found.model, np.zeros(len(found.targets))
    if not len(which := found.affected[wanted[found.affected]]):
        return shares
    if len(local.problem.likelihood.unidentified(model.params)):  # as beta is, with no ARCH effect
        return shares + 1
    shares[which] = _for_lost_parameters(found, local, which)
    shifts, errors = found.shifts(LEVEL)[which], found.errors[which, None]
    free = found.targets.gradients[which] @ model.step
    moved = np.abs(shifts - free[:, None] - found.wald_shifts(LEVEL)[which]) / errors
    influence = _rising(moved.max(axis=1), _INFLUENCE)
    which, shifts, influence = (each[influence > 0] for each in (which, shifts, influence))
    highest, unit = local.solution.value, local.problem.unit
    for column in shifts.T if len(which) else ():
        # Just short, since on a bound a formula may give 0 / 0 although its limit is finite.
        moves = (found.points(which, column) - model.params) * (1 - 1e-9)
        real = [2 * (highest - value_at(local, model.params + move)) / unit for move in moves]
        ratios = (np.maximum(real, 0.0) + 0.5) / (found.statistics(which, column) + 0.5)
        share = influence * _rising(np.maximum(ratios, 1 / ratios), _RATIO)
        shares[which] = np.maximum(shares[which], share)
    return shares


def _for_lost_parameters(found: LocalLimits, local: LocalApproximation, which: Array) -> Array:
    """Where a null that is near would leave some parameter without meaning."""
    gaps = (found.targets.nulls - found.targets.values)[which]
    points, lost = found.points(which, gaps), local.problem.likelihood.unidentified
    loses = np.array([np.isfinite(point).all() and len(lost(point)) > 0 for point in points])
    return loses * (1 - _rising(np.abs(gaps) / found.errors[which], _LOST))
