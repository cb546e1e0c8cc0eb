"""Prove that a likelihood has no maximum, where the solver only sees level ground.

Each gap is a linear function of the parameters with which the likelihood rises. If some
direction that the constraints allow lowers no gap and widens one, the data are separated.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import violations
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._solution import Solution

MOST_ROWS, _MOST_ROUNDS = 100, 200  # gaps added to the linear program at a time, and how often
_CURVED = 1e-2  # information for a unit move of the index; under separation it is all but zero
_LOWERED, _NOTHING = 1e-9, 1e-6  # a fall of one gap that is more than rounding; a move that is none
_FAR = 1e3  # how far along a direction the nonlinear constraints must still hold


class SeparationMargins(NamedTuple):
    total: Array  # a combination of all the gaps' gradients, with positive weights
    narrowest: Callable[[Array], Array]  # the gradients of those that a direction lowers most
    logged: slice = slice(0)  # gaps are linear in the exponentials of these parameters


class Separation:
    """How a model's outcomes could be predicted perfectly: what its `_separation` returns."""

    signs: Mapping[str, Array] = {}  # by design, the way in which each row pushes its index

    def diverging(self, local: LocalApproximation, certain: bool) -> list[int]:
        """The parameters that run off. `certain` is for overruling the solver."""
        raise NotImplementedError


def listed_margins(gradients: Array, logged: slice = slice(0)) -> SeparationMargins:
    def narrowest(direction: Array) -> Array:
        return gradients[np.argsort(gradients @ direction)[:MOST_ROWS]]

    return SeparationMargins(gradients.sum(axis=0), narrowest, logged)


def diverging_parameters(
    problem: Problem,
    solution: Solution,
    sizes: Array,
    gaps: Callable[[], SeparationMargins],
    screened: bool = True,
) -> list[int]:
    """The parameters that run off along such a direction; none if the data are not separated.

    `sizes` is the most by which each parameter can move an index: 0 if it is to be held. If
    `screened`, a likelihood that is clearly curved in all of those is taken to have its maximum.
    """
    if not (sizes > 0).any() or (screened and is_curved(solution, sizes)):
        return []
    direction = separating_direction(problem.constraints, solution, sizes, gaps())
    return [] if direction is None else moved_by(direction, sizes)


def is_curved(solution: Solution, sizes: Array) -> bool:
    moving = sizes > 0
    information = -solution.hessian[np.ix_(moving, moving)] / sizes[moving] / sizes[moving, None]
    return bool((np.linalg.eigvalsh(np.nan_to_num(information)) > _CURVED).all())


def moved_by(direction: Array, sizes: Array) -> list[int]:
    return np.flatnonzero(np.abs(direction) * sizes > _NOTHING).tolist()


def separating_direction(
    constraints: ConstraintSet, solution: Solution, sizes: Array, gaps: SeparationMargins
) -> Array | None:
    """One of length 1 in the sum of absolute moves of the index, which involves few parameters."""
    from scipy.optimize import linprog

    scale = np.where(sizes > 0, 1 / np.where(sizes > 0, sizes, 1.0), 0.0)
    scale[solution.jacobian[~constraints.linear].any(axis=0)] = 0.0
    scale[gaps.logged] *= ~constraints.matrix[:, gaps.logged].any(axis=0)
    rows = np.vstack([constraints.matrix, -constraints.matrix[constraints.equality]]) * scale
    rows, total = rows / row_norms(rows)[:, None], gaps.total * scale
    for _ in range(_MOST_ROUNDS):
        best = linprog(
            np.append(-total, total),
            np.vstack([np.hstack([-rows, rows]), np.ones(2 * len(scale))]),
            np.append(np.zeros(len(rows)), 1.0),
            options={"primal_feasibility_tolerance": _LOWERED / 10},
        )
        if not best.success or -best.fun < _NOTHING:
            return None
        move = np.subtract(*np.split(best.x, 2))
        narrowest = gaps.narrowest(move * scale) * scale
        if not (lowered := narrowest @ move < -_LOWERED).any():
            with np.errstate(all="ignore"):
                far = constraints.values(solution.params + _FAR * move * scale)
            broken = violations(far, constraints.equality)[~constraints.linear]
            return move * scale if (broken < _NOTHING).all() else None
        rows = np.vstack([rows, narrowest[lowered]])
    return None
