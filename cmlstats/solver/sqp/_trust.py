"""How far the quadratic model is trusted, and Marquardt's damping to keep a step within that."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.solver.sqp._line_search import Path
from cmlstats.solver.sqp._subproblem import RADIUS_TOLERANCE, Step, Subproblem, length

_FLAT_REACH = 10.0  # times its own size: the longest standard error that steps are measured by
_BLIND_RADIUS = 2.0  # a first step on a convexified Hessian, against the parameters' sizes
# The usual trust-region rule (Nocedal and Wright, algorithm 4.1), by the share of a promise kept.
_POOR, _GOOD = 0.25, 0.6
_SHRINK, _GROW = 0.5, 2.5
_PAST_THE_CUT, _LEAST_SHARE = 1.5, 0.05  # after a line search cut the step: how much to try next


class Trust:
    """`relative` measures steps against the parameters' own sizes, and not by curvature."""

    def __init__(self, relative: bool, first_radius: float) -> None:
        self._relative, self._first_radius = relative, first_radius
        self._reach: Array | None = None  # a move as long as the model is trusted for

    def forget(self) -> None:
        self._reach = None

    @property
    def restrains(self) -> bool:
        return self._reach is not None

    def _metric(self, model: Subproblem) -> Array:
        if self._relative:
            return model.typical
        if model.linearisation.n_linear < len(model.linearisation.values):
            return (
                model.scale
            )  # curved constraints hold the parameters that the likelihood does not
        return np.minimum(model.scale, _FLAT_REACH / np.sqrt(model.unit) * model.typical)

    def restrained(self, model: Subproblem, step: Step, prices: Array | None) -> Step:
        if self._reach is not None:
            metric = self._metric(model)
            radius = length(self._reach, metric)
        else:
            metric = model.typical
            radius = min(self._first_radius, _BLIND_RADIUS if model.modified else np.inf)
        if not length(step.move, metric) > RADIUS_TOLERANCE * radius > 0:
            return step
        return model.damped(step, radius, metric, prices)

    def learn(self, model: Subproblem, path: Path, step: Step, taken: float | None) -> None:
        """Trust the model farther after a step that kept its promise, less after one cut short."""
        if taken is None:
            self._reach = None
            return
        promised, metric = path.slope - step.curvature / 2, self._metric(model)
        if taken < 1:
            self._reach = max(_PAST_THE_CUT * taken, _LEAST_SHARE) * step.move
        elif path(taken) < _POOR * promised - path.noise:
            self._reach = _SHRINK * step.move
        elif step.damping or self._reach is not None:
            reach = (_GROW if path(taken) > _GOOD * promised else 1.0) * taken * step.move
            if self._reach is None or length(reach, metric) > length(self._reach, metric):
                self._reach = reach


def short_of_the_boundary(model: Subproblem, step: Step) -> Step:
    """Go half way to a constraint: on it, a weight of zero can switch part of the model off."""
    values, _, _, first = model.linearisation
    if not ((step.multipliers[:first] > 0) & (values[:first] > 0)).any():
        return step
    return step._replace(move=step.move / 2, curvature=step.curvature / 4)
