"""The KKT check, which alone decides whether a fit converged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS, row_norms, split_space
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.solver._solution import KKT
from cmlstats.solver._sqp import FEASIBLE, SQP
from cmlstats.solver._subproblem import Step, Subproblem, linearise

_FIRM = 1e-6  # a multiplier below this, in standard errors, may be an error of differencing


class Certificate(NamedTuple):
    """The verdict on first-order conditions, and the directions that need a closer look."""

    kkt: KKT
    subproblem: Subproblem
    step: Step
    active: Array
    doubtful: Array  # columns: curvature is negative, nil, or changes from step to step
    flat: Array  # those of them that keep every active constraint


def certify(sqp: SQP, doubts: Array | None = None) -> Certificate:
    """Measure the KKT conditions at the climb's point, with the true Hessian.

    `doubts` are the directions without reliable curvature, if those are known already.
    """
    objective, point = sqp.objective, sqp.point
    ready = point.precise and sqp.curvature.name == "newton" and not len(point.nonlinear)
    if ready and sqp.proposal and not sqp.proposal[0].modified and not sqp.run.options.trust_radius:
        subproblem, step = sqp.proposal
    else:
        objective.hessian(point, precise=True)
        subproblem, step = sqp.propose(newton=True)
    values, _, equality, _ = subproblem.linearisation
    root_unit, norms = np.sqrt(objective.unit), row_norms(subproblem.rows)
    sizes = np.abs(subproblem.linearisation.rows) @ subproblem.typical
    near = values <= np.minimum(1e-7 * root_unit * norms, 1e-7 * sizes)
    active = equality | (step.multipliers != 0) | near
    firm = equality | (step.multipliers * norms > max(_FIRM, 4 * objective.resolution) * root_unit)

    lowest, doubtful = _doubtful_directions(sqp, subproblem, step, firm, doubts)
    if point.held is not None and (doubtful.size or not firm[point.held].all()):
        point.forget_derivatives()  # the face is not the one that was differenced along
        return certify(sqp, doubts)
    flat = doubtful
    if doubtful.size and (active != firm).any():
        lowest, flat = _doubtful_directions(sqp, subproblem, step, active, doubts)
    distance = np.inf if step.elastic else subproblem.distance(step)
    if doubtful.size and np.isfinite(distance):
        distance = min(distance, _distance_if_stiff(subproblem, doubtful))
    violation = subproblem.violation()
    tolerance = max(sqp.run.options.tol, sqp.local)
    smooth = point.survey is None or not point.survey.kinks
    satisfied = (
        smooth
        and violation <= 10 * FEASIBLE
        and (distance <= tolerance or _lost_in_rounding(objective, point, subproblem, distance))
    )
    complementarity = float(np.abs(step.multipliers) @ np.abs(values) / objective.unit)
    kkt = KKT(distance, violation, complementarity, lowest, bool(satisfied))
    return Certificate(kkt, subproblem, step, active, doubtful, flat)


def _doubtful_directions(
    sqp: SQP, subproblem: Subproblem, step: Step, binding: Array, known: Array | None
) -> tuple[float, Array]:
    """The least curvature along the binding rows, and where curvature cannot be relied on.

    At a regular maximum the last steps shrink quadratically and the Hessian has settled.
    On a ridge, or on the way to an asymptote, it changes by a large factor with each step.
    """
    objective, scale = sqp.objective, subproblem.scale
    along = scale[:, None] * split_space(subproblem.rows[binding], 1e-8)[1]
    values, vectors = np.linalg.eigh(along.T @ subproblem.matrix @ along)
    lowest, along = float(values.min(initial=np.inf)), along @ vectors
    if known is not None:
        return lowest, known
    resolved = values > (1e-13 if objective.likelihood.order == 2 else 1e-11) * len(values)
    recent = sqp.pace.distances[-2:] if sqp.curvature.name == "newton" else []
    quadratic = len(recent) == 2 and recent[1] < 0.02 * recent[0]
    settled = np.abs(step.move / subproblem.typical).max(initial=0.0) < (
        1e-4 if quadratic else 1e-6
    )
    if (lowest > 1e-5 and settled) or not resolved.any():
        return lowest, along[:, ~resolved]
    z = objective.space.settle(sqp.point.z + step.move, sqp.point.z)
    ahead = None if z is None or (z == sqp.point.z).all() else objective.at(z, 2)
    if ahead is None or ahead.value == -np.inf:
        return lowest, along[:, ~resolved]
    matrix = -objective.hessian(ahead, precise=True)
    if len(ahead.nonlinear):
        linearisation, working = linearise(objective, ahead), step.multipliers != 0
        there = Subproblem(
            ahead,
            objective.gradient(ahead),
            subproblem.matrix,
            linearisation,
            working,
            objective.unit,
        )
        multipliers = (there.solve() or step).multipliers[linearisation.n_linear :]
        matrix = matrix - objective.constraint_curvature(ahead, multipliers)
    whitened = along[:, resolved] / np.sqrt(values[resolved])
    relative = whitened.T @ matrix @ whitened
    if not np.isfinite(relative).all():
        return lowest, along
    ratios, vectors = np.linalg.eigh(relative)
    unsettled = whitened @ vectors[:, np.abs(ratios - 1) > (0.5 if objective.is_noisy else 0.2)]
    # Curvature that is erratic but enormous, as where two eigenvalues meet, is no cause for doubt.
    spread = np.abs(unsettled / subproblem.typical[:, None]).max(axis=0) * objective.unit**0.5
    return lowest, np.column_stack([along[:, ~resolved], unsettled[:, spread > 1e-2]])


def _distance_if_stiff(subproblem: Subproblem, doubtful: Array) -> float:
    """The step's length when flat directions, where it is noise over noise, get curvature."""
    basis = linalg.orth(doubtful / subproblem.scale[:, None])
    step = subproblem.stiffened(1e-4 * basis @ basis.T).solve()
    return np.inf if step is None else subproblem.distance(step)


def _lost_in_rounding(
    objective: Objective, point: Point, subproblem: Subproblem, distance: float
) -> bool:
    """Whether the gain that remains is below the likelihood's measured rounding noise."""
    if distance > 0.05:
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
