"""Catch noise that is smooth over a difference step, and so passes for curvature."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._differences import quiet_height
from cmlstats.problem._kink_finder import bend_over
from cmlstats.problem._linalg import split_space
from cmlstats.problem._noise import WIDE
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.solver._certificate import Certificate

_SPAN, _LEAST_SPAN = 0.3, 0.02  # standard errors, over which a likelihood is nearly quadratic
_AGREE, _GROSS = 0.04, 2.5  # curvatures within this share of each other, or beyond this factor


def found_ripples(objective: Objective, point: Point, certificate: Certificate) -> bool:
    """Compare each principal curvature with that over a longer span; true if noise is to blame."""
    if objective.likelihood.order or not objective.may_be_noisy:
        return False
    assert point.hessian is not None
    model = certificate.subproblem
    along = model.scale[:, None] * split_space(model.rows[certificate.active], 1e-8)[1]
    values, vectors = np.linalg.eigh(along.T @ -point.hessian @ along)
    for axis in (along @ vectors / np.sqrt(np.abs(values) / objective.unit)).T[values > 0][::-1]:
        within_size = 1 / np.abs(axis / np.maximum(np.abs(point.z), 1.0)).max()
        ahead, behind = objective.space.room(point.z, np.column_stack([axis, -axis]))
        span = min(_SPAN, within_size, (ahead + behind) / 4)
        if span < _LEAST_SPAN:
            continue
        shift = max(1.1 * span - behind, 0.0) - max(1.1 * span - ahead, 0.0)  # off a constraint
        centre = objective.at(point.z + shift * axis) if shift else point
        ratio = bend_over(objective, centre, span * axis) / span**2 / objective.unit
        if not np.isfinite(ratio) or abs(ratio - 1) < _AGREE + _blur(objective, point, span):
            continue
        suspect = not 1 / _GROSS < ratio < _GROSS or _varies(objective, centre, axis, span)
        if suspect and objective.measure_noise(point, WIDE, axis):
            return True
    return False


def _blur(objective: Objective, point: Point, span: float) -> float:
    """What the noise already known can do to a curvature taken over this span."""
    return 2 * objective.noise(point) / objective.unit / span**2


def _varies(objective: Objective, point: Point, axis: Array, span: float) -> bool:
    """Whether short steps show other curvatures close by. Between kinks they do not."""
    short = np.sqrt(quiet_height(max(abs(point.value) / objective.unit, 1.0), 1.0))
    misses = 0
    for share in (0.23, 0.41, 0.67):
        sides = [objective.at(point.z + k * share * span * axis) for k in (1, -1)]
        ratio = sum(bend_over(objective, side, short * axis) for side in sides) / 2 / short**2
        misses += abs(ratio / objective.unit - 1) > _AGREE + _blur(objective, point, short)
    return misses > 1
