"""With many parameters held by constraints, difference the Hessian only along their face.

The check of a maximum and the standard errors need no more. The rest waits until it is read.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.problem._linalg import DEPENDENT, cholesky, row_norms, split_space
from cmlstats.problem._objective import MANY_PARAMETERS, Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.derivatives._gradient_differences import CENTRAL_STEP
from cmlstats.problem.derivatives._stencil import feasible_stencil
from cmlstats.solver.sqp._subproblem import Step, Subproblem

_HELD = 1e-5  # a multiplier, in standard errors, that the last steps will not undo
_WELL_POSED = 1e-2  # the least Cholesky pivot at which one round of differences is accurate


def difference_along_face(
    objective: Objective, point: Point, model: Subproblem, step: Step
) -> None:
    """Give the point a Hessian that is true along the face, and the secant estimate across it."""
    space = objective.space
    if objective.likelihood.order != 1 or not objective.has_exact_gradient:
        return
    if space.size <= MANY_PARAMETERS or len(point.nonlinear) or not objective.chooses_steps:
        return
    held = step.multipliers * row_norms(model.rows) > _HELD * np.sqrt(objective.unit)
    face = model.scale[:, None] * split_space(model.rows[held], DEPENDENT)[1]
    face[np.abs(face) < ROUNDING * model.scale[:, None]] = 0.0  # a bound holds exactly
    if objective.is_noisy or 2 * face.shape[1] >= space.size:
        return
    steps, two_sided = CENTRAL_STEP * np.sqrt(objective.unit) * face, np.zeros(0, dtype=bool)
    if face.size:
        steps, two_sided, _ = feasible_stencil(space.without(held), point.z, steps, 2.0)
    if steps.shape != face.shape:
        return
    true = -objective.gradient_differencer(point).changes(steps, two_sided, True).T
    guessed = model.matrix @ steps
    along = (steps.T @ true + true.T @ steps) / 2
    factor = cholesky(along / CENTRAL_STEP**2 / objective.unit)
    if factor is None or factor.diagonal().min(initial=1.0) < _WELL_POSED:
        return
    # The block form of the BFGS update, which keeps the matrix positive definite.
    matrix = model.matrix - guessed @ np.linalg.solve(steps.T @ guessed, guessed.T)
    matrix += true @ np.linalg.solve(along, true.T)
    point.hessian, point.precise, point.held = -matrix, True, held


def whole_hessian(objective: Objective, point: Point) -> Callable[[], Array]:
    """What differences the whole Hessian later, for all parameters."""
    later = objective.detached()

    @cache  # copies of a solution share the one computation
    def compute() -> Array:
        with np.errstate(all="ignore"):
            again = later.at(point.z)
            if not abs(again.value - point.value) <= later.noise(point, 1e4):
                raise InputError(
                    f"The likelihood no longer gives the fit's value ({again.value} against "
                    f"{point.value}): its code or data have changed since the fit. Fit it again."
                )
            return later.space.embed_matrix(later.hessian(again, precise=True))

    return compute
