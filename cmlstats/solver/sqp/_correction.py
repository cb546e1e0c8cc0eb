"""The second-order correction for curved constraints, against the Maratos effect."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import solve_qp
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver.sqp._subproblem import Step, Subproblem, length

_ROUNDS, _ROUNDS_INSIDE = 4, 8  # each gains about a digit
_FIRST_MARGIN = 0.05  # of the usual aim inside, before any bend is known


def correction(
    objective: Objective, point: Point, subproblem: Subproblem, step: Step, inside: bool
) -> Array | None:
    """What to add to the step to bring it back onto them, or a little `inside` them.

    It costs no likelihood evaluation, so it is made before the first trial.
    """
    space = objective.space
    values, rows, equality, first = subproblem.linearisation
    scale, target = subproblem.scale, values + rows @ step.move
    held = equality | (step.multipliers != 0)
    wanted = np.where(held, target, np.minimum(target, 0.0))
    wanted[:first] = 0.0
    margin = 0.0
    best, least, bend = None, np.inf, np.zeros(len(scale))
    for _ in range(_ROUNDS_INSIDE if inside else _ROUNDS):
        z = point.z + step.move + bend
        reached = np.concatenate([space.slack(z), objective.nonlinear_values(space.params(z))])
        gaps = reached - wanted
        gaps[:first] = np.maximum(gaps[:first], 0.0) * ~held[:first]
        miss = length(violations(gaps, held)[first:], subproblem.nonlinear_norms())
        if not miss < least:
            break
        best, least = bend, miss
        if inside:  # aim a little inside, so that the trial is allowed
            margin = 2 * violations(gaps, held) * ~equality * (bend.any() or _FIRST_MARGIN)
        found = solve_qp(
            np.eye(len(scale)), np.zeros(len(scale)), subproblem.rows, gaps - margin, held
        )
        if not miss or found is None:
            break
        bend = bend + scale * found[0]
        if length(bend, scale) > length(step.move, scale):
            break
    return best if best is not None and best.any() else None
