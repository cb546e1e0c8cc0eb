"""Recovery steps, for two places where Newton's steps make little progress.

`LowRank` reaches a maximum at which a `positive_definite` matrix has lost two ranks or more.
Eigenvalues are not smooth where they meet, so the run goes on with more unknowns: a triangular L,
under the equalities M = LL'. That problem is smooth, and calls the likelihood no more often.

`Valley` follows a narrow curved valley in long strides. Each extrapolates the path so far, holds
the parameter that moves most, and maximises over the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._problem import Problem
from cmlstats.problem._tolerances import FEASIBLE
from cmlstats.problem.constraints._functions import Box, Eigenvalues, VectorFunction
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver.convergence._probe import best_with_one_held
from cmlstats.solver.sqp._iteration import SQP, Strategy
from cmlstats.solver.sqp._stalls import WINDOW

_PATIENCE, _MOST_TRIES = 2, 3  # Newton steps into such an apex before a try, and tries a run
_MOST_STEPS = 60  # of a try, which starts near the maximum
_LEAST_ROOT = 0.05  # in standard errors: at zero an entry of L would sit on a saddle
_VANISHED = 1e-7  # an eigenvalue below this share of the matrix's size is zero
_SPACING = 1e-12  # of that size: far above rounding, and far below any gain

_MOST_STRIDES = 40
_LEAST_GAIN = 1e-8  # a valley that offers less has levelled off
_MOST_LOG_CHANGE = (
    5.0  # the most by which a stride changes a logarithm, lest a diverging parameter overflow
)
_ALIGNED = 0.9  # the cosine between moves that keep to one direction
_MOST_GROWTH, _ARRIVED = 4.0, 0.3  # the next stride, and the way left, against the last stride
_MOST_LOSS = 10.0  # the log-likelihood that a stride may lose, and few steps regain
_MOST_LOOKS, _SHORTER = 6, 1.7  # each at a shorter stride, down to a fourteenth of the first
# A stride lands near the floor, so a few steps reach it.
_WAY_BACK, _CHEAP_WAY_BACK = Strategy("newton", maxiter=5), Strategy("bhhh", maxiter=10)
_FLOOR = 1e-2  # standard errors: how close to the floor is close enough


class _Block(NamedTuple):
    function: Eigenvalues
    minimum: float
    frame: Array  # eigenvectors at the start, largest first, which makes L well determined
    entries: slice  # where L lies among the unknowns

    def gap(self, params: Array) -> Array:
        return self.function.matrix(params) - self.minimum * np.eye(len(self.frame))

    def root(self, unknowns: Array) -> Array:
        root = np.zeros_like(self.frame)
        root[np.tril_indices(len(root))] = unknowns[self.entries]
        return root


class _Padded(Likelihood):
    """The objective, in units of log-likelihood, as a function of the longer vector."""

    order, shares_work = 2, False

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point = objective, point

    def at(self, unknowns: Array) -> Point:
        z = unknowns[: len(self._point.z)]
        if (z != self._point.z).any():
            self._point = self._objective.at(z.copy())
        return self._point

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        derivatives = [self.derivative(params, k) for k in range(1, order + 1)]
        return Evaluation(self.at(params).value / self._objective.unit, *derivatives)

    def derivative(self, params: Array, order: int) -> Array:
        objective, point = self._objective, self.at(params)
        found = objective.gradient(point) if order == 1 else objective.hessian(point)
        return np.pad(found / objective.unit, (0, len(params) - len(point.z)))


class _Factored(VectorFunction):
    """The lower triangle of each M - LL', and then the other nonlinear constraints."""

    exact_jacobian = True

    def __init__(self, objective: Objective, blocks: list[_Block], others: ConstraintSet) -> None:
        self._space, self._blocks, self._others = objective.space, blocks, others
        self.size = blocks[-1].entries.stop - objective.space.size + len(others)

    def values(self, params: Array) -> Array:
        full, found = self._space.params(params[: self._space.size]), []
        for block in self._blocks:
            root = block.root(params)
            miss = block.frame.T @ block.gap(full) @ block.frame - root @ root.T
            found.append(miss[np.tril_indices(len(root))])
        return np.concatenate([*found, self._others.values(full)])

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        space, jacobian = self._space, np.zeros((self.size, len(params)))
        full = space.params(params[: space.size])
        for block in self._blocks:
            root, (i, j) = block.root(params), np.tril_indices(len(block.frame))
            rows = slice(block.entries.start - space.size, block.entries.stop - space.size)
            slopes = block.function.slopes(full, block.frame)[:, i, j].T
            jacobian[rows, : space.size] = space.reduce(slopes)
            own = (i[:, None] == i) * root[j][:, j] + (j[:, None] == i) * root[i][:, j]
            jacobian[rows, block.entries] = -own
        others = space.reduce(self._others.jacobian(full))
        jacobian[self.size - len(others) :, : space.size] = others
        return jacobian


class LowRank:
    """A recovery step for a run whose steps keep pressing where two eigenvalues meet."""

    arrives = True

    def __init__(self, objective: Objective) -> None:
        rows = [objective.constraints.rows[k] for k in objective.nonlinear_rows]
        self._minima = {
            row.function: -row.offset
            for row in rows
            if isinstance(row.function, Eigenvalues) and row.implied and not row.equality
        }
        self._at_apex = np.array(
            [row.function in self._minima and row.index > 0 for row in rows], dtype=bool
        )
        self._presses = 0

    def __call__(self, sqp: SQP) -> Point | None:
        assert sqp.proposal is not None
        model, step = sqp.proposal
        if not step.multipliers[model.linearisation.n_linear :][self._at_apex].any():
            return None
        # A run that stands on the apex may find no step at all, so it cannot wait.
        is_there = (np.abs(sqp.point.nonlinear[self._at_apex]) == 0).any()
        self._presses += _PATIENCE - self._presses % _PATIENCE if is_there else 1
        if self._presses % _PATIENCE or self._presses > _PATIENCE * _MOST_TRIES:
            return None
        return self._through_factors(sqp, model.scale * np.sqrt(model.unit))

    def _through_factors(self, sqp: SQP, scale: Array) -> Point | None:
        objective, point, space = sqp.objective, sqp.point, sqp.objective.space
        blocks, start, sizes = [], point.z, []
        for function, minimum in self._minima.items():
            values, frame = np.linalg.eigh(function.matrix(point.params))
            slopes = space.reduce(function.slopes(point.params, frame).diagonal(0, 1, 2).T)
            errors = np.linalg.norm(slopes * scale, axis=1)
            roots = np.sqrt(np.maximum(values - minimum, _LEAST_ROOT**2 * errors))[::-1]
            entries = np.diag(roots)[np.tril_indices(len(roots))]
            where = slice(len(start), len(start) + len(entries))
            blocks.append(_Block(function, minimum, frame[:, ::-1], where))
            start = np.append(start, entries)
            sizes.append(max(np.abs(values).max(), errors.min()))
        padded = _Padded(objective, point)
        lifted = Objective(Problem(padded, _constraints(objective, blocks, len(start)), ()))
        lifted.seed(np.ones(len(start)), objective.noise_level / objective.unit)
        quiet = sqp.tracker.aside(None, _MOST_STEPS)
        inner = SQP(lifted, quiet, Strategy("newton"), lifted.at(start))
        inner.iterate()
        if inner.proposal is None:
            return None
        model, step = inner.proposal
        if model.violation() > FEASIBLE or model.distance(step) > inner.local:
            return None
        multipliers = step.multipliers[len(space.rows) :]
        z = _aligned(objective, inner.point.z[: space.size], blocks, multipliers, sizes, scale)
        reached = objective.at(z)
        return reached if reached.value > -np.inf else None


def _constraints(objective: Objective, blocks: list[_Block], size: int) -> ConstraintSet:
    space, factored = objective.space, [block.function for block in blocks]
    others = objective.constraints.select(
        [row.function not in (None, *factored) for row in objective.constraints]
    )
    function = _Factored(objective, blocks, others)
    equality = [True] * (size - space.size) + others.equality.tolist()
    linear = np.pad(space.rows, ((0, 0), (0, size - space.size)))
    rows = [Constraint("", False, *row) for row in zip(space.offsets, linear, strict=True)]
    rows += [Constraint("", flag, function=function, index=k) for k, flag in enumerate(equality)]
    return ConstraintSet(rows, size)


def _aligned(
    objective: Objective,
    z: Array,
    blocks: list[_Block],
    multipliers: Array,
    sizes: list[float],
    scale: Array,
) -> Array:
    """Part the zero eigenvalues slightly, along the axes of their matrix of multipliers.

    Each then has a multiplier of its own, as the KKT check needs.
    """
    space = objective.space
    params = space.params(z)
    rows = [space.rows[space.slack(z) <= FEASIBLE * (np.abs(space.rows) @ scale)]]
    wanted = [np.zeros(len(rows[0]))]
    for block, size in zip(blocks, sizes, strict=True):
        dual = block.root(np.append(z, multipliers))
        values, vectors = np.linalg.eigh(block.gap(params))
        null = vectors[:, values < _VANISHED * size]
        turned = block.frame.T @ null
        axes = null @ np.linalg.eigh(-turned.T @ (dual + dual.T) @ turned)[1]
        i, j = np.tril_indices(axes.shape[1])
        rows.append(space.reduce(block.function.slopes(params, axes)[:, i, j].T))
        wanted.append(_SPACING * size * i * (i == j) - (axes.T @ block.gap(params) @ axes)[i, j])
    move = np.linalg.lstsq(np.vstack(rows) * scale, np.concatenate(wanted), rcond=None)[0]
    inside = space.settle(z + scale * move, z)
    return z if inside is None else inside


class Valley:
    """A recovery step for when Newton's steps keep to one direction and make little progress."""

    arrives = False

    def __init__(self) -> None:
        self._rest = self._waited = 0

    def __call__(self, sqp: SQP) -> Point | None:
        self._waited += 1
        if len(sqp.point.nonlinear) or self._waited < self._rest or not sqp.progress.is_slow:
            return None
        reached = _follow(sqp, sqp.progress.path[-WINDOW - 1 :: WINDOW // 2])
        if reached is None:  # a vain try cost as much as several steps
            self._rest, self._waited = 2 * self._rest + WINDOW, 0
        return reached


def _follow(sqp: SQP, path: list[Array]) -> Point | None:
    assert sqp.proposal is not None
    objective, model = sqp.objective, sqp.proposal[0]
    before, after = np.diff(path, axis=0) / model.typical
    leader = int(np.abs(after * model.typical / model.scale).argmax())
    if not before @ after > _ALIGNED * np.linalg.norm(before) * np.linalg.norm(after) > 0:
        return None
    if not before[leader] * after[leader] > 0:
        return None
    rows = objective.has_many_terms and not objective.likelihood.order
    floor = min(_FLOOR, sqp.progress.distances[-1] / 3)
    cheap = rows and floor == _FLOOR
    back = _CHEAP_WAY_BACK if cheap else _WAY_BACK
    best, values = sqp.point, [sqp.point.value]
    for _ in range(_MOST_STRIDES):
        maximum = (
            _distance_to_maximum(np.array(path[-3:])[:, leader], values[-3:])
            if len(values) > 3
            else np.inf
        )
        guess = _longest_step(sqp, path[-3:], leader, min(maximum, _MOST_GROWTH), best.value)
        if guess is None or sqp.tracker.limit(objective) is not None:
            break
        reached = best_with_one_held(sqp, guess.z, leader, model.typical, back, floor)
        least = _LEAST_GAIN * objective.unit + objective.noise(best, 100)
        if reached is None or not reached[0].value > best.value + least:
            break
        best = objective.at(reached[0].params[objective.space.free])
        path, values = [*path, best.z], [*values, best.value]
        if maximum < _ARRIVED:
            break
    return None if best is sqp.point else best


def _distance_to_maximum(places: Array, values: list[float]) -> float:
    """How far ahead, in lengths of the last stride, the floor's parabola is highest."""
    bend, slope, _ = np.linalg.solve(np.vander(_times(places), 3), values)
    return -slope / (2 * bend) if bend < 0 else np.inf


def _times(places: Array) -> Array:
    return (places - places[-1]) / (places[-1] - places[-2])


def _longest_step(
    sqp: SQP, path: list[Array], leader: int, growth: float, level: float
) -> Point | None:
    """The longest stride that lands near the floor; each look costs only three evaluations."""
    assert sqp.proposal is not None
    objective, typical = sqp.objective, sqp.proposal[0].typical
    for _ in range(_MOST_LOOKS):
        guesses = [objective.space.nearest(z, typical) for z in _ahead(path, leader, growth)]
        points = [objective.at(z) for z in guesses if z is not None]
        best = max(points, key=lambda point: point.value, default=None)
        if best is not None and best.value > level - _MOST_LOSS * objective.unit:
            return best if best.z[leader] != path[-1][leader] else None
        growth /= _SHORTER
    return None


def _ahead(path: list[Array], leader: int, growth: float) -> list[Array]:
    """A parabola through three points, in the parameters and in their logarithms.

    Logarithms suit parameters that grow by factors, as scales do. The leader is tried both ways.
    """
    points, guesses = np.array(path), []
    signed = (points * points[-1] > 0).all(axis=0)
    for logged in (signed & False, signed & (np.arange(len(signed)) != leader), signed):
        seen = np.where(logged, np.log(np.abs(points)), points)
        times = _times(seen[:, leader])
        if np.isfinite(times).all() and times[0] < -1:
            guess = np.vander([growth], 3)[0] @ np.linalg.solve(np.vander(times, 3), seen)
            if (
                np.isfinite(guess).all()
                and (np.abs(guess - seen[-1])[logged] < _MOST_LOG_CHANGE).all()
            ):
                guesses.append(np.where(logged, np.sign(points[-1]) * np.exp(guess), guess))
    return guesses
