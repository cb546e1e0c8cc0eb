"""The KKT check, and the directions in which the curvature cannot be relied on."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cmlstats._types import Array
from cmlstats.problem._kink_finder import bend_over, room_both_ways
from cmlstats.problem._linalg import DEPENDENT, EPS, row_norms, split_space
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import ACTIVE, FEASIBLE
from cmlstats.solver._solution import KKT
from cmlstats.solver.sqp._iteration import SQP
from cmlstats.solver.sqp._subproblem import Step, Subproblem, linearise

# Scaled curvatures: the rounding in an exact and a differenced Hessian, and one beyond suspicion.
_EXACT_NIL, _DIFFERENCED_NIL, _CLEAR = 1e-13, 1e-11, 1e-5
_QUADRATIC = 0.02  # of the step before: a last step this short shows Newton's own rate
_SETTLED, _SETTLED_IF_QUADRATIC = 1e-6, 1e-4  # a step, against the parameters' sizes
_DRIFT, _NOISY_DRIFT = 0.2, 0.5  # how much a sound curvature may change in one more step
_MOST_NOISE = 0.05  # the largest part in a flat direction that may be put down to noise
_TIGHT = 1e-2  # an error this small against the parameter's size is reliable enough
_UNMOVED = 1e-2  # in its standard errors, while the flat parameter moves by its own size
_CARRIED = 0.3  # the same, for a parameter that the flat direction takes along
_FAINT = 1e-3  # a part in a direction, by standard errors, that the covariance might overlook

_WITHIN_REACH = 1e-2  # of a row's terms: the most slack that a last step may take up
# A slack that is none, in standard errors and against the row's terms. It is stricter than
# `ACTIVE`, since inference measures the same slack again, by other standard errors.
_NO_SLACK = ACTIVE / 10
_STIFFNESS = 1e-4  # scaled curvature lent to flat directions: a hundred times the usual error
_FARTHEST_IN_ROUNDING = 0.05  # standard errors; a longer step is never put down to rounding
_FIRM = 1e-6  # a multiplier below this, in standard errors, may be an error of differencing


def unreliable_directions(
    sqp: SQP, model: Subproblem, step: Step, binding: Array, known: Array | None
) -> tuple[float, Array]:
    """The least curvature along the binding rows, and where curvature cannot be relied on.

    At a regular maximum the last steps shrink quadratically and the Hessian has settled.
    On a ridge, or on the way to an asymptote, it changes by a large factor with each step.
    """
    along = model.scale[:, None] * split_space(model.rows[binding], DEPENDENT)[1]
    values, vectors = np.linalg.eigh(along.T @ model.matrix @ along)
    lowest = float(values.min(initial=np.inf))
    if known is not None:
        return lowest, known
    unreliable = _unsettled(sqp, model, step, values, along @ vectors)
    if sqp.objective.is_noisy and unreliable.size:  # noise gives every parameter a small part
        parts = np.abs(unreliable / model.scale[:, None])
        allowance = min(5 * np.sqrt(sqp.objective.noise_level / model.unit), _MOST_NOISE)
        unreliable[
            (parts < allowance * parts.max(axis=0)) & (_moves(model, unreliable) < _CARRIED)
        ] = 0.0
    for k, direction in enumerate(unreliable.T):
        unreliable[:, k] = _without_unmoved(sqp, model, direction)
    return lowest, unreliable


def with_those_carried(model: Subproblem, flat: Array) -> Array:
    """Add the parameters that a flat direction carries far, though others move farther still.

    An error for one of them would hold the rest of a narrow ridge fixed, and be far too small.
    """
    parts = np.abs(flat / model.scale[:, None])
    faint = parts < _FAINT * parts.max(axis=0, initial=0.0)
    carried = (faint & (_moves(model, flat) > _CARRIED)).any(axis=1) & faint.all(axis=1)
    return np.column_stack([flat, np.diag(model.scale)[:, carried]])


def _moves(model: Subproblem, directions: Array) -> Array:
    """Each parameter's move in its standard errors, as the leading one moves by its own size."""
    lengths = np.abs(directions / model.typical[:, None]).max(axis=0, initial=0.0)
    return np.abs(directions) / lengths / model.scale[:, None] / np.sqrt(model.unit)


def _unsettled(sqp: SQP, model: Subproblem, step: Step, values: Array, axes: Array) -> Array:
    objective = sqp.objective
    nil = _EXACT_NIL if objective.likelihood.order == 2 else _DIFFERENCED_NIL
    resolved = values > nil * len(values)
    recent = sqp.progress.distances[-2:] if sqp.curvature.name == "newton" else []
    quadratic = len(recent) == 2 and recent[1] < _QUADRATIC * recent[0]
    length = np.abs(step.move / model.typical).max(initial=0.0)
    settled = length < (_SETTLED_IF_QUADRATIC if quadratic else _SETTLED)
    if (settled and (values > _CLEAR).all()) or not resolved.any():
        return axes[:, ~resolved]
    matrix = _one_step_on(sqp, model, step)
    if matrix is None:
        return axes[:, ~resolved]
    whitened = axes[:, resolved] / np.sqrt(values[resolved])
    relative = whitened.T @ matrix @ whitened
    if not np.isfinite(relative).all():
        return axes
    ratios, vectors = np.linalg.eigh(relative)
    drifts = np.abs(ratios - 1) > (_NOISY_DRIFT if objective.is_noisy else _DRIFT)
    unsettled = whitened @ vectors[:, drifts]
    # Curvature that is erratic but enormous, as where two eigenvalues meet, does no harm.
    spread = np.abs(unsettled / model.typical[:, None]).max(axis=0) * objective.unit**0.5
    return np.column_stack([axes[:, ~resolved], unsettled[:, spread > _TIGHT]])


def _one_step_on(sqp: SQP, model: Subproblem, step: Step) -> Array | None:
    """Minus the Lagrangean's Hessian at the end of the step, if that is another point."""
    objective = sqp.objective
    z = objective.space.settle(sqp.point.z + step.move, sqp.point.z)
    ahead = None if z is None or (z == sqp.point.z).all() else objective.at(z, 2)
    if ahead is None or ahead.value == -np.inf:
        return None
    matrix = -objective.hessian(ahead, precise=True)
    if not len(ahead.nonlinear):
        return matrix
    linearisation, working = linearise(objective, ahead), step.multipliers != 0
    gradient = objective.gradient(ahead)
    there = Subproblem(ahead, gradient, model.matrix, linearisation, working, objective.unit)
    multipliers = (there.solve() or step).multipliers[linearisation.n_linear :]
    return matrix - objective.constraint_curvature(ahead, multipliers)


def _without_unmoved(sqp: SQP, model: Subproblem, direction: Array) -> Array:
    """Where one parameter is flat by itself, drop the others that only its errors bring in."""
    leader = int(np.abs(direction / model.typical).argmax())
    axis = np.arange(len(direction)) == leader
    unmoved = (_moves(model, direction[:, None])[:, 0] < _UNMOVED) & ~axis
    if not direction[unmoved].any() or is_sound_alone(sqp, model, leader):
        return direction
    return np.where(unmoved, 0.0, direction)


def is_sound_alone(sqp: SQP, model: Subproblem, j: int) -> bool:
    """Whether the likelihood falls as its curvature promises when only this coordinate moves."""
    objective, point = sqp.objective, sqp.point
    if objective.likelihood.differences_itself:  # two more passes over the data
        return True
    move = model.scale * np.sqrt(objective.unit) * (np.arange(len(point.z)) == j)
    move *= min(1.0, room_both_ways(objective, point.z, move))
    promised = move @ model.matrix @ move
    return bool(promised > 0 and 0.5 < bend_over(objective, point, move) / promised < 2)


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

    `known` are the unreliable directions, if those have been found already.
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
    touching = values <= _NO_SLACK * np.minimum(root_unit * norms, sizes)
    # Where the likelihood is flat the step may run into a constraint that is nowhere near.
    active = equality | touching | ((step.multipliers != 0) & (values <= _WITHIN_REACH * sizes))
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
