"""Prove that a likelihood has no maximum, where the solver only sees level ground.

Each margin is a linear function of the parameters with which the likelihood rises. If some
direction that the constraints allow lowers no margin and widens one, the data are separated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver._solution import Solution

MOST_ROWS = 100  # added to the linear program at a time


class Margins(NamedTuple):
    total: Array  # a combination of all the margins' gradients, with positive weights
    narrowest: Callable[[Array], Array]  # the gradients of those that a direction lowers most
    logged: slice = slice(0)  # margins are linear in the exponentials of these parameters


def listed(gradients: Array, logged: slice = slice(0)) -> Margins:
    def narrowest(direction: Array) -> Array:
        return gradients[np.argsort(gradients @ direction)[:MOST_ROWS]]

    return Margins(gradients.sum(axis=0), narrowest, logged)


def is_separated(
    problem: Problem, solution: Solution, sizes: Array, margins: Callable[[], Margins]
) -> bool:
    return bool(runaways(problem, solution, sizes, margins))


def runaways(
    problem: Problem, solution: Solution, sizes: Array, margins: Callable[[], Margins]
) -> list[int]:
    """The parameters that run off along such a direction; none if the data are not separated.

    `sizes` is the most by which each parameter can move an index: 0 if it is to be held.
    """
    moving = sizes > 0
    information = -solution.hessian[np.ix_(moving, moving)] / sizes[moving] / sizes[moving, None]
    if not moving.any() or np.linalg.eigvalsh(np.nan_to_num(information))[0] > 1e-2:
        return []
    from scipy.optimize import linprog

    found, constraints = margins(), problem.constraints
    scale = np.where(moving, 1 / np.where(moving, sizes, 1.0), 0.0)
    scale[solution.jacobian[~constraints.linear].any(axis=0)] = 0.0
    scale[found.logged] *= ~constraints.matrix[:, found.logged].any(axis=0)
    rows = np.vstack([constraints.matrix, -constraints.matrix[constraints.equality]]) * scale
    rows = np.vstack([rows / row_norms(rows)[:, None], np.zeros(len(scale))])
    total, tight = found.total * scale, {"primal_feasibility_tolerance": 1e-10}
    for _ in range(200):
        best = linprog(-total, -rows, np.zeros(len(rows)), bounds=(-1, 1), options=tight)
        if not best.success or -best.fun < 1e-6:
            return []
        narrowest = found.narrowest(best.x * scale) * scale
        lowered = narrowest @ best.x < -1e-9
        if not lowered.any():
            with np.errstate(all="ignore"):
                far = constraints.values(solution.params + 1e3 * best.x * scale)
            allowed = (violations(far, constraints.equality)[~constraints.linear] < 1e-6).all()
            return np.flatnonzero(allowed & (np.abs(best.x) * scale > 1e-6 * scale)).tolist()
        rows = np.vstack([rows, narrowest[lowered]])
    return []
