"""The step: its quadratic program, its second-order correction, and plain Newton steps.

A plain step is Newton's with no constraint in its way, and saves the quadratic program and the line
search. Most steps of a refit are of this kind, and the general ones would lead to the same point.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cmlstats._types import Array
from cmlstats.problem._linalg import DEPENDENT, cholesky, row_norms, solve_qp, split_space
from cmlstats.problem._objective import MANY_PARAMETERS, Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver._options import SolverOptions

_LEAST_CURVATURE = 1e-10  # scaled; it keeps a convexified matrix invertible
_FIRM_CURVATURE = 1e-4  # scaled; less is not coupled to other directions, and is the least across
_STEEP = 1e4  # without curvature, the most log-likelihood that a parameter's size may span
_LEAST_PIVOT = 3e-7  # of a scaled Cholesky factor, whose square is then rounding
_UPWARD = -1e-3  # scaled curvature that shows the likelihood not to be concave
_SHARED, _FELT = 1e-3, 1e-4  # least influence: against a coupled parameter's, and as curvature
_SLACK_CURVATURE = 1e-2  # against an elastic slack's price
_ABSURD = 1e3  # a move, against the parameters' sizes, that no constraint should need
_WIDEST = 10.0  # a standard error, against the parameter's size
_DAMPING_TRIES = 25  # enough to bracket the radius, and to bisect its logarithm
_LEAST_FIRST, _LEAST_GROWTH, _MOST_GROWTH = 0.1, 4.0, 1e3  # of the damping, until a step is short
_RETREAT = 30  # the factor by which it falls if the first step was too short
_UNMOVED = 1.01  # a step that more damping shortens by less is held by the constraints
_FORCED = 10  # a step's curvature against its slope, where constraints alone drive it
_IDLE_ROW = 1e-3  # the size given to a row that nothing moves, which may hold to rounding
RADIUS_TOLERANCE = 1.25  # the factor by which a damped step may miss its radius

_WELL_CURVED = 1e-10  # the least squared Cholesky pivot, against its diagonal entry
_AS_PROMISED = (0.3, 0.6)  # the gain against the slope, which is a half on a quadratic

_ROUNDS, _ROUNDS_INSIDE = 4, 8  # each gains about a digit
_FIRST_MARGIN = 0.05  # of the usual aim inside, before any bend is known


class Linearisation(NamedTuple):
    """The linear inequalities, then the nonlinear rows, in free coordinates."""

    values: Array
    rows: Array
    equality: Array
    n_linear: int

    def touching(self, z: Array) -> Array:
        """Rows that hold with equality, or do not hold."""
        return self.equality | (self.values <= ROUNDING * (np.abs(self.rows) @ np.abs(z)))


def linearise(objective: Objective, point: Point) -> Linearisation:
    space, nonlinear = objective.space, objective.nonlinear_rows
    slack = np.maximum(space.slack(point.z), 0.0)
    equality = np.zeros(len(slack) + len(nonlinear), dtype=bool)
    if not len(nonlinear):
        return Linearisation(slack, space.rows, equality, len(slack))
    equality[len(slack) :] = objective.nonlinear_equality
    rows = np.vstack([space.rows, space.reduce(objective.full_jacobian(point)[nonlinear])])
    return Linearisation(np.concatenate([slack, point.nonlinear]), rows, equality, len(slack))


class Step(NamedTuple):
    move: Array
    multipliers: Array
    curvature: float  # move' H move, damping included
    damping: float = 0.0
    elastic: bool = False


def convexify(hessian: Array, working: Array) -> Array:
    """A positive definite matrix that keeps positive curvature along the working rows."""
    across, along = split_space(working, DEPENDENT)
    values, vectors = np.linalg.eigh(along.T @ hessian @ along)
    along, kept = along @ vectors, values > _FIRM_CURVATURE
    values = np.maximum(np.abs(values), _LEAST_CURVATURE)
    coupling = (across.T @ hessian @ along) * kept
    explained = (coupling / values) @ coupling.T
    rest, vectors = np.linalg.eigh(across.T @ hessian @ across - explained)
    block = explained + (vectors * np.maximum(np.abs(rest), _FIRM_CURVATURE)) @ vectors.T
    mixed = across @ coupling @ along.T
    return (along * values) @ along.T + mixed + mixed.T + across @ block @ across.T


class Subproblem:
    """Maximise g'd - d'Wd/2 within the linearised constraints, for a convexified W.

    Attributes
    ----------
    scale : ndarray
        Each coordinate's scale by curvature; the program is solved in these units.
    typical : ndarray
        Each coordinate's own size, or its scale where it is near zero.
    modified : bool
        Whether W had to be convexified.
    indefinite : bool
        Whether it curves the wrong way along the equalities.
    """

    def __init__(
        self,
        point: Point,
        gradient: Array,
        matrix: Array,
        linearisation: Linearisation,
        working: Array,
        unit: float,
        trust_radius: float | None = None,
    ) -> None:
        self.gradient, self.matrix, self.linearisation = gradient, matrix, linearisation
        self.unit, self._trust_radius = unit, trust_radius
        diagonal = np.maximum(np.abs(matrix.diagonal()), 1e-300)
        self.scale = diagonal**-0.5
        by_slope = _STEEP * np.maximum(np.abs(point.z), unit / np.maximum(np.abs(gradient), 1e-100))
        reach = np.where(matrix.diagonal() == 0, by_slope, self.scale * unit**0.5)
        self.typical = np.maximum(np.abs(point.z), np.minimum(reach, 1.0))
        self.hessian = matrix * self.scale * self.scale[:, None]
        self._factor = cholesky(self.hessian)
        self.modified = (
            self._factor is None or self._factor.diagonal().min(initial=1.0) < _LEAST_PIVOT
        )
        if self.modified:
            self._factor = None
            self.scale = self._scale_without_curvature(diagonal)
        self.rows = linearisation.rows * self.scale
        self.indefinite = False
        if self.modified:
            scaled = matrix * self.scale * self.scale[:, None]
            self.hessian = convexify(scaled, self.rows[working])
            along = split_space(self.rows[linearisation.equality], DEPENDENT)[1]
            self.indefinite = (
                np.linalg.eigvalsh(along.T @ scaled @ along).min(initial=0.0) < _UPWARD
            )
        self._gradient = gradient * self.scale
        self._likely = working if len(gradient) > MANY_PARAMETERS else None  # else it saves nothing

    def _scale_without_curvature(self, diagonal: Array) -> Array:
        typical = self.typical
        influence = (np.abs(self.matrix) @ typical + np.abs(self.gradient)) * typical
        influence[influence == 0] = influence.max() or self.unit
        # A parameter that the likelihood hardly feels still matters to its constraints.
        rows = self.linearisation.rows
        coupled = rows[np.count_nonzero(rows, axis=1) > 1].any(axis=0)
        influence = np.maximum(influence, _SHARED * influence.max() * coupled)
        influence = np.maximum(influence, 1e-100 * self.unit)  # far from underflow
        return np.maximum(diagonal, _FELT * influence / typical**2) ** -0.5

    def solve(
        self,
        damping: float = 0.0,
        metric: Array | None = None,
        values: Array | None = None,
        penalties: Array | None = None,
    ) -> Step | None:
        """The step, or None if the linearised constraints contradict each other.

        `damping` times `(move / metric) ** 2` is added to the curvature. With `penalties`,
        nonlinear rows may be broken at that price (elastic mode).
        """
        values = self.linearisation.values if values is None else values
        equality, rows, hessian = self.linearisation.equality, self.rows, self.hessian
        if damping:
            weights = 1.0 if metric is None else (self.scale / metric) ** 2
            hessian = hessian + np.diag(damping * weights * np.ones(len(hessian)))
        count = len(values)
        if not len(hessian):  # nothing is free
            holds = not violations(values, equality).any()
            return Step(np.zeros(0), np.zeros(count), 0.0) if holds else None
        if self._trust_radius is not None:
            box = np.diag(self.scale)
            rows = np.vstack([rows, box, -box])
            values = np.append(values, np.full(2 * len(box), self._trust_radius))
            equality = np.append(equality, np.zeros(2 * len(box), dtype=bool))
        found = None
        if penalties is None and not equality.any():
            factor = cholesky(hessian) if damping or self._factor is None else self._factor
            if factor is not None:
                move = lapack.dpotrs(factor, self._gradient)[0]
                if (values + rows @ move).min(initial=0.0) >= 0:
                    found = move, np.zeros(count)
        if found is None:
            rescale = hessian.diagonal() ** -0.5
            program = (
                hessian * rescale * rescale[:, None],
                self._gradient * rescale,
                rows * rescale,
                values,
                equality,
            )
            if penalties is None:
                found = solve_qp(*program, self._likely if len(values) == count else None)
            else:
                found = self._elastic(*program, penalties)
            found = found and (found[0] * rescale, found[1])
        if found is None:
            return None
        move, multipliers = found[0], found[1][:count]
        curvature = float(move @ hessian @ move)
        return Step(move * self.scale, multipliers, curvature, damping, penalties is not None)

    def _elastic(
        self,
        hessian: Array,
        gradient: Array,
        rows: Array,
        values: Array,
        equality: Array,
        penalties: Array,
    ) -> tuple[Array, Array] | None:
        """Give each violated row a slack between 0 and its violation, priced by its penalty."""
        soft = self.linearisation.n_linear + np.arange(len(penalties))
        gaps = violations(values[soft], equality[soft])
        soft, gaps, prices = soft[gaps > 0], gaps[gaps > 0], penalties[gaps > 0]
        size, extra = len(gradient), len(soft)
        # A slack is the share of its violation that remains; its slight curvature keeps
        # the program strictly convex, and its unit makes that curvature 1.
        units = (_SLACK_CURVATURE * prices * gaps) ** -0.5
        wide = np.zeros((len(rows) + 2 * extra, size + extra))
        wide[: len(rows), :size] = rows
        wide[soft, size + np.arange(extra)] = -values[soft] * units
        wide[len(rows) :, size:] = np.vstack([np.diag(units), -np.diag(units)])
        padded = np.eye(size + extra)
        padded[:size, :size] = hessian
        found = solve_qp(
            padded,
            np.concatenate([gradient, -prices * gaps * units]),
            wide,
            np.concatenate([values, np.zeros(extra), np.ones(extra)]),
            np.concatenate([equality, np.zeros(2 * extra, dtype=bool)]),
        )
        return found and (found[0][:size], found[1])

    def damped(
        self, step: Step, radius: float, metric: Array, penalties: Array | None = None
    ) -> Step:
        """Marquardt's step of about length `radius` in `metric`, or as near as constraints let."""
        low, high = (0.0, 1 / length(step.move, metric)), None
        # Both guesses are lower bounds on the damping needed when W is a multiple of the metric.
        damping = step.curvature * low[1] ** 2 * max(1 / (low[1] * radius) - 1, _LEAST_FIRST)
        for _ in range(_DAMPING_TRIES):
            trial = self.solve(damping, metric, penalties=penalties)
            if trial is None:
                break
            inverse = 1 / max(length(trial.move, metric), 1e-300)
            if 1 / RADIUS_TOLERANCE < inverse * radius < RADIUS_TOLERANCE:
                return trial
            if inverse * radius > 1:
                step, high = trial, (damping, inverse)
            elif high is None and low[0] and inverse < _UNMOVED * low[1] and self._is_forced(trial):
                return step
            else:
                step, low = trial if high is None else step, (damping, inverse)
            if high is None:
                damping *= min(max(_LEAST_GROWTH, 2 / (inverse * radius)), _MOST_GROWTH)
            else:
                damping = np.sqrt(low[0] * high[0]) if low[0] else high[0] / _RETREAT
        return step

    def is_consistent(self) -> bool:
        """Whether the linearised constraints can all be met, without an absurdly long move."""
        values, rows, equality, _ = self.linearisation
        size, reach = len(self.scale), _ABSURD * max(1.0, self.violation())
        if self._trust_radius is not None or not size:
            return False
        least = solve_qp(np.eye(size), np.zeros(size), rows * self.typical, values, equality)
        return least is not None and bool(np.abs(least[0]).max() < reach)

    def stiffened(self, extra: Array) -> Subproblem:
        """This program with more curvature, given in scaled units."""
        other = copy.copy(self)
        other.hessian, other._factor = self.hessian + extra, None
        return other

    def _is_forced(self, step: Step) -> bool:
        """Whether the step is only what the violated constraints demand."""
        return bool(step.curvature > _FORCED * abs(self.gradient @ step.move))

    def distance(self, step: Step) -> float:
        """The step's length in standard errors, with what it gains by reaching constraints."""
        gain = step.curvature + np.abs(step.multipliers) @ np.abs(self.linearisation.values)
        return float(np.sqrt(gain / self.unit))

    def violation(self) -> float:
        """The worst violation of a nonlinear row, relative to the size of its terms."""
        values, rows, equality, first = self.linearisation
        if first == len(values):
            return 0.0
        sizes = np.abs(rows[first:]) @ self.typical
        sizes = np.where(sizes > 0, sizes, _IDLE_ROW)
        return float((violations(values[first:], equality[first:]) / sizes).max())

    def bounded_errors(self) -> Array:
        """Standard errors from the diagonal, as units for methods that have none of their own."""
        return np.minimum(self.scale * self.unit**0.5, _WIDEST * self.typical)

    def nonlinear_norms(self) -> Array:
        return row_norms(self.rows[self.linearisation.n_linear :])


def length(move: Array, metric: Array) -> float:
    scaled = move / metric
    return np.float64(np.sqrt(scaled @ scaled))  # so that dividing by zero stays quiet


def estimate_multipliers(
    gradient: Array, linearisation: Linearisation, working: Array, scale: Array
) -> Array:
    """Least-squares multipliers of the nonlinear rows, which no Hessian can distort."""
    multipliers = np.zeros(len(working))
    if working[linearisation.n_linear :].any():
        rows = linearisation.rows[working] * scale
        norms = row_norms(rows)
        fitted = np.linalg.lstsq(rows.T / norms, -gradient * scale, rcond=DEPENDENT)[0]
        multipliers[working] = fitted / norms
    multipliers = np.where(linearisation.equality, multipliers, np.maximum(multipliers, 0.0))
    return multipliers[linearisation.n_linear :]


def allows_plain_steps(objective: Objective, options: SolverOptions) -> bool:
    likelihood = objective.likelihood
    exact = likelihood.order == 2 and likelihood.trusted and not len(objective.nonlinear_rows)
    usual = options.line_search == "stepbt" and options.trust_radius is None
    return exact and usual and options.switch is None and options.monitor is None


def plain_step(
    objective: Objective, point: Point, shortest: float, longest: float, unseen: float
) -> tuple[Point | None, float] | None:
    """The next point and its distance in standard errors; None if the step is not plain.

    The point is None if the likelihood there is not as promised, give or take `unseen`.
    """
    matrix, gradient = -objective.hessian(point), objective.gradient(point)
    if not len(gradient):
        return None
    factor, move, failed = lapack.dposv(matrix, gradient)
    if failed or not min((factor.diagonal() ** 2 / matrix.diagonal()).tolist()) > _WELL_CURVED:
        return None
    slope, z = float(gradient @ move), point.z + move
    if not shortest**2 < slope / objective.unit < longest**2:
        return None
    if not min(objective.space.slack(z).tolist(), default=1.0) > 0:
        return None
    new = objective.at(z, 2)
    low, high = (share * slope for share in _AS_PROMISED)
    kept = low - unseen < new.value - point.value < high + unseen
    return new if kept else None, math.sqrt(slope / objective.unit)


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
