"""The KKT check, without which no fit has converged."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS, row_norms
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.solver._solution import KKT
from cmlstats.solver.sqp._iteration import FEASIBLE, SQP
from cmlstats.solver.sqp._subproblem import Step, Subproblem
from cmlstats.solver.verdict._doubts import unreliable_directions

_WITHIN_REACH = 1e-2  # of a row's terms: the most slack that a last step may take up
_TOUCHING = 1e-7  # a slack, in standard errors and against the row's terms, that counts as none
_STIFFNESS = 1e-4  # scaled curvature lent to flat directions: a hundred times the usual error
_FARTHEST_IN_ROUNDING = 0.05  # standard errors; a longer step is never put down to rounding
_FIRM = 1e-6  # a multiplier below this, in standard errors, may be an error of differencing


class Certificate(NamedTuple):
    """The check of first-order conditions, and the directions that need a closer look."""

    kkt: KKT
    subproblem: Subproblem
    step: Step
    active: Array
    firm: Array  # the active rows that push back
    unreliable: Array  # columns: curvature is negative, nil, or changes from step to step
    flat: Array  # those of them that keep every active constraint
    point: Point  # as it was checked, since a later run may drop its derivatives


def certify(sqp: SQP, known: Array | None = None) -> Certificate:
    """Measure the KKT conditions at the run's point, with the true Hessian.

    `known` are the directions without reliable curvature, if those are known already.
    """
    objective, point = sqp.objective, sqp.point
    ready = point.precise and sqp.curvature.name == "newton" and not len(point.nonlinear)
    if (
        ready
        and sqp.proposal
        and not sqp.proposal[0].modified
        and not sqp.tracker.options.trust_radius
    ):
        subproblem, step = sqp.proposal
    else:
        objective.hessian(point, precise=True)
        subproblem, step = sqp.propose(newton=True)
    values, _, equality, _ = subproblem.linearisation
    root_unit, norms = np.sqrt(objective.unit), row_norms(subproblem.rows)
    sizes = np.abs(subproblem.linearisation.rows) @ subproblem.typical
    near = values <= _TOUCHING * np.minimum(root_unit * norms, sizes)
    # Where the likelihood is flat the step may run into a constraint that is nowhere near.
    active = equality | near | ((step.multipliers != 0) & (values <= _WITHIN_REACH * sizes))
    firm = equality | active & (
        step.multipliers * norms > max(_FIRM, 4 * objective.resolution) * root_unit
    )

    lowest, unreliable = unreliable_directions(sqp, subproblem, step, firm, known)
    if point.held is not None and (unreliable.size or not firm[point.held].all()):
        point.forget_derivatives()  # the face is not the one that was differenced along
        return certify(sqp, known)
    flat = unreliable
    if unreliable.size and (active != firm).any():
        lowest, flat = unreliable_directions(sqp, subproblem, step, active, known)
    distance = np.inf if step.elastic else subproblem.distance(step)
    if unreliable.size and np.isfinite(distance):
        distance = min(distance, _distance_if_stiff(subproblem, unreliable))
    violation = subproblem.violation()
    tolerance = max(sqp.tracker.options.tol, sqp.local)
    satisfied = (
        not point.kinks
        and violation <= 10 * FEASIBLE
        and (distance <= tolerance or _lost_in_rounding(objective, point, subproblem, distance))
    )
    complementarity = float(np.abs(step.multipliers) @ np.abs(values) / objective.unit)
    kkt = KKT(distance, violation, complementarity, lowest, bool(satisfied))
    return Certificate(kkt, subproblem, step, active, firm, unreliable, flat, copy.copy(point))


def _distance_if_stiff(subproblem: Subproblem, unreliable: Array) -> float:
    """The step's length when flat directions, where it is noise over noise, get curvature."""
    basis = linalg.orth(unreliable / subproblem.scale[:, None])
    step = subproblem.stiffened(_STIFFNESS * basis @ basis.T).solve()
    return np.inf if step is None else subproblem.distance(step)


def _lost_in_rounding(
    objective: Objective, point: Point, subproblem: Subproblem, distance: float
) -> bool:
    """Whether the gain that remains is below the likelihood's measured rounding noise."""
    if distance > _FARTHEST_IN_ROUNDING or objective.noise_level:
        return False
    changes = []
    for k in range(1, 5):
        nudge = 4 * EPS * point.z * np.cos(k * np.arange(1, len(point.z) + 1))
        z = objective.space.settle(point.z + nudge, point.z)
        if z is not None:
            changes.append(
                objective.at(z).value - point.value - subproblem.gradient @ (z - point.z)
            )
    noise = max((abs(change) for change in changes if np.isfinite(change)), default=0.0)
    return bool(distance**2 * objective.unit / 2 <= 2 * noise)
