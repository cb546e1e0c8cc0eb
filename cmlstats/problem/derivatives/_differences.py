"""Derivatives from function values, with steps sized by the function's own curvature."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS
from cmlstats.problem.constraints._set import Space, magnitudes
from cmlstats.problem.derivatives._noise import NoiseRecord
from cmlstats.problem.derivatives._stencil import (
    Stencil,
    dual_basis,
    feasible_stencil,
    uneven_shares,
)

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_REACH = 6.0  # three times the sum of two steps is the farthest point visited
_CENTRAL_REACH = 4.1  # or twice that sum, with a margin, if every step is two-sided
_SQUEEZE = 4.0  # the most by which a noisy step is shortened so as to stay two-sided
FIRST_NODES = {True: (1, -1), False: (1, 2)}
_EXTRA_NODES = {True: (2, -2), False: (3, 4)}
_CROSS_NODES = {True: (1, -1), False: (1, 2, 3)}
_LONG_CROSS_NODES = {True: (1, -1, 2, -2), False: (0.75, 1.5, 2.25, 3)}  # for steps above noise
_STEP_TOLERANCE, _NOISY_STEP_TOLERANCE = (
    4.0,
    1.4,
)  # the factor by which a step may miss its ideal length
_KINKED = 0.05  # on a kink, five points show a sixth more curvature than three
_WANTED_ERROR, _MOST_REPEATS = 0.02, 16  # of a noisy second difference; errors get half of it
_FIRST_STEP = 1e-4  # of a parameter's size, before anything is known
_LEAST_STEP = 1e-13  # of a value; a shorter step is mostly rounding
_SEEDED_STEP = 1e-3  # of a standard error, which gives about the usual second difference
_MOST_STRETCH = 1e3  # the factor by which one try may resize a step
_SHARP = 0.05  # the least eigenvalue, on the steps' own axes, that costs little accuracy
_BESIDE_KINK = 1e-2  # of the usual second difference, which leaves it four digits


@cache
def node_weights(nodes: tuple[float, ...]) -> Array:
    """Rows that turn changes at the nodes into the first and second derivative."""
    powers = np.array(nodes, dtype=float)[:, None] ** np.arange(1, len(nodes) + 1)
    return np.linalg.inv(powers)[:2] * [[1.0], [2.0]]


def _curvature_weights(two_sided: bool) -> Array:
    """What multiplies each value, the centre's too, in a line's second derivative."""
    weights = node_weights(FIRST_NODES[two_sided] + _EXTRA_NODES[two_sided])[1]
    return np.append(weights, -weights.sum())


def quiet_height(size: float, unit: float) -> float:
    """The second difference for values of this size whose only noise is rounding."""
    return max(4 * np.sqrt(EPS * size * unit), 1e-9 * size)


def height_above(noise: float, unit: float) -> float:
    """The second difference whose errors from noise and from the step's length are alike."""
    return max(6 * np.sqrt(noise * unit), 50 * noise)


class _Retreat(NamedTuple):
    misfit: float  # between curvatures from more points and fewer, at which a step is too long
    factor: float
    most: int


_RETREAT = _Retreat(0.3, 3.0, 4)  # a kink misfits by less, and must be seen
_NOISY_RETREAT = _Retreat(0.04, 1.5, 2)  # any shorter, and averaging could not make up for it


class _Levels(NamedTuple):
    rounding: float
    height: float  # the second difference to aim for
    rise: float  # the first difference not to exceed


class _Line(NamedTuple):
    step: Array
    two_sided: bool
    changes: Array  # of the total, at the first nodes
    term_slopes: Array | None
    cramped: float = 1.0  # how much longer the step should be, had constraints left it room


@dataclass
class FirstDifferences:
    """First differences at one point, kept so that a Hessian can build on them."""

    z: Array
    centre: Array
    lines: list[_Line]
    dual: Array
    gradient: Array
    # The Hessian fills in the rest.
    kinks: list[Array] = field(default_factory=list)  # steps whose curvature grows as they shrink
    misfit: float = 0.0  # of the values to a polynomial, against the second differences
    error: float = 0.0  # the largest relative error that noise gives a second difference

    @property
    def scores(self) -> Array:
        slopes: list[Any] = [line.term_slopes for line in self.lines]
        return np.reshape(slopes, (len(slopes), len(self.centre))).T @ self.dual


class Differencer:
    """Differences of `total(function(z))` inside a space.

    The steps carry over from point to point. Each is resized until its second difference
    stands a set height above the noise, and after each Hessian they are turned to its
    principal axes, so weakly determined directions are as accurate as the others.

    Parameters
    ----------
    function : callable
        Gives the observations' terms, or an array of one total.
    total : callable
        The weighted sum of terms.
    record : NoiseRecord
        The noise of the total, and the size of a unit of log-likelihood.
    steps : float or ndarray, optional
        The user's steps, relative if a number and absolute if an array; never resized.
    rotate : bool
        False keeps the steps on the axes, so that some can be skipped.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        total: Callable[[Array], Any],
        space: Space,
        record: NoiseRecord,
        steps: float | Array | None = None,
        mapper: Mapper = map,
        rotate: bool = True,
    ) -> None:
        self._function, self._total, self.space = function, total, space
        self._record, self._unit = record, record.unit
        self._user_steps, self._map, self._rotate = steps, mapper, rotate and steps is None
        self._basis: Array | None = None
        self._longest: Array | None = None

    @property
    def noise(self) -> float:
        return self._record.level

    def forget_steps(self) -> None:
        self._basis = self._longest = None

    def _levels(self, centre: Array) -> _Levels:
        size = max(float(self._total(np.abs(centre))), self._unit)
        quiet = quiet_height(size, self._unit) * (_BESIDE_KINK if self._record.beside_kink else 1.0)
        height = max(quiet, height_above(self.noise, self._unit))
        return _Levels(EPS * size, height, 4 * np.sqrt(height * size))

    def _start_basis(self, z: Array) -> Array:
        if self._user_steps is not None:
            relative = np.ndim(self._user_steps) == 0
            return np.diag(self._user_steps * magnitudes(z) if relative else self._user_steps)
        if self._basis is not None:
            return self._basis
        # A guess, to be resized; a value that is only rounding residue says nothing of scale.
        return np.diag(_FIRST_STEP * magnitudes(z * (np.abs(z) > 1e-9)))

    def seed(self, scale: Array) -> None:
        """Start from steps that suit these standard errors."""
        self._basis = np.diag(
            max(_SEEDED_STEP, height_above(self.noise / self._unit, 1.0) ** 0.5) * scale
        )

    def first_differences(
        self, z: Array, centre: Array, keep_terms: bool = False, only: Array | None = None
    ) -> FirstDifferences:
        """Second-order first differences; `only` marks the axes that are needed."""
        for _ in range(3):
            differences, sound = self._try_first_differences(z, centre, keep_terms, only)
            if sound:
                break
        return differences

    def _try_first_differences(
        self, z: Array, centre: Array, keep_terms: bool, only: Array | None
    ) -> tuple[FirstDifferences, bool]:
        """One try. Steps mixed from badly sized axes are nearly parallel, and so unsound."""
        basis = self._start_basis(z)
        stencil, reach = self._stencil(z, basis)
        on_axes = stencil.steps is basis and not self._rotate
        chosen = np.flatnonzero(only) if only is not None and on_axes else None
        chosen = np.arange(stencil.steps.shape[1]) if chosen is None else chosen
        levels = self._levels(centre)

        def measure(j: int) -> _Line:
            step, two_sided = stencil.steps[:, j], bool(stencil.two_sided[j])
            return self._sized_line(z, centre, step, two_sided, levels, keep_terms, reach)

        lines = list(self._map(measure, chosen))
        steps = np.array([line.step for line in lines]).reshape(len(lines), len(z)).T
        slopes = np.array([node_weights(FIRST_NODES[ln.two_sided])[0] @ ln.changes for ln in lines])
        dual = dual_basis(steps)
        sound = True
        if stencil.steps is not basis and self._user_steps is None and lines:
            stretch = np.abs(steps).sum(axis=0) / np.abs(stencil.steps).sum(axis=0)
            mixed = (np.count_nonzero(steps, axis=0) > 1).any()
            sound = not (mixed and stretch.max() > 1e3 * stretch.min())
        cramps = np.array([line.cramped for line in lines])
        if self._record.is_noticeable and len(lines) == len(z) and (cramps > 2 * _SQUEEZE).any():
            self._basis, sound = steps * cramps, False  # the longer steps will go to one side
        elif not sound:
            sizes = np.abs(steps).max(axis=1)
            sizes = np.where(sizes > 0, sizes, np.abs(basis).max(axis=1))
            lost = sizes < _LEAST_STEP * np.abs(z)  # mixed with others, it would never grow again
            self._basis = np.diag(np.where(lost, _FIRST_STEP * np.abs(z), sizes))
        elif stencil.reusable and (self._rotate or on_axes) and np.isfinite(slopes).all():
            self._basis = basis.copy()
            self._basis[:, chosen] = steps
        return FirstDifferences(z, centre, lines, dual, slopes @ dual), sound

    def _stencil(self, z: Array, basis: Array) -> tuple[Stencil, float]:
        """The steps, and how many times each must fit before a constraint."""
        if not self._record.is_noticeable or self._user_steps is not None:
            return feasible_stencil(self.space, z, basis, _REACH), _REACH
        # Long steps to one side are far less accurate than shorter ones to both.
        short = basis / _SQUEEZE
        stencil = feasible_stencil(self.space, z, short, _REACH)
        steps = basis if stencil.steps is short else stencil.steps * _SQUEEZE
        return stencil._replace(steps=steps), _CENTRAL_REACH if stencil.two_sided.all() else _REACH

    def _sized_line(
        self,
        z: Array,
        centre: Array,
        step: Array,
        two_sided: bool,
        levels: _Levels,
        keep_terms: bool,
        reach: float = _REACH,
    ) -> _Line:
        _, height, rise = levels
        tolerance = _NOISY_STEP_TOLERANCE if self._record.is_noticeable else _STEP_TOLERANCE
        shortest, longest = self._stretch_limits(z, step, two_sided, reach)
        stretch, too_short, too_long, line = min(max(1.0, shortest), longest), 0.0, np.inf, None
        for attempt in range(16):
            move, nodes = (z + stretch * step) - z, FIRST_NODES[two_sided]
            terms = np.array([self._function(z + node * move) - centre for node in nodes])
            changes = np.asarray(self._total(terms.T))
            finite = np.isfinite(changes)
            if finite.all() or line is None or not np.isfinite(line.changes).all():
                term_slopes = node_weights(nodes)[0] @ terms if keep_terms else None
                line = _Line(move, two_sided, changes, term_slopes)
            if finite.all():
                slope, curvature = np.abs(node_weights(nodes) @ changes)
                excess = max(np.sqrt(curvature / height), slope / rise, 1 / _MOST_STRETCH)
                if self._user_steps is not None or 1 / tolerance < excess < tolerance:
                    break
            elif two_sided and finite.any() and attempt >= 4 and not too_short:
                # The edge of the domain is right here: work from the side that exists.
                side = step if finite[0] else -step
                return self._sized_line(z, centre, side, False, levels, keep_terms)
            else:
                excess = 10.0
            too_short, too_long = (too_short, stretch) if excess > 1 else (stretch, too_long)
            wanted = min(max(stretch / min(excess, _MOST_STRETCH), shortest), longest)
            if wanted == stretch and two_sided and line is not None and excess < 1:
                line = line._replace(cramped=1 / excess)
            if wanted == stretch or too_long < 0.75 * tolerance * too_short:
                break
            stretch = wanted if too_short < wanted < too_long else np.sqrt(too_short * too_long)
        assert line is not None
        return line

    def _stretch_limits(
        self, z: Array, step: Array, two_sided: bool, reach: float
    ) -> tuple[float, float]:
        room = self.space.room(z, np.column_stack([step, -step] if two_sided else [step])).min()
        cap = 1e10 * np.maximum(np.abs(z), 1.0) if self._longest is None else self._longest
        longest = min(room / reach, 1 / (np.abs(step) / cap).max())
        shortest = _LEAST_STEP / (np.abs(step) / np.maximum(np.abs(z), 1e-150)).max()
        return min(shortest, room / reach), max(longest, min(shortest, room / reach))

    def one_sided(self, z: Array, centre: Array, side: float) -> Array:
        """First-order slopes of the terms, at half the cost: forwards (+1) or backwards (-1)."""
        if self._basis is None and self._user_steps is None:
            self.first_differences(z, centre)
        rounding, height, _ = self._levels(centre)
        shrink = 2 * np.sqrt((rounding + self.noise) / height) if self._user_steps is None else 1.0
        stencil = feasible_stencil(self.space, z, shrink * self._start_basis(z), 1.0)
        steps = (z[:, None] + stencil.steps * np.where(stencil.two_sided, side, 1.0)) - z[:, None]
        changes = list(self._map(lambda step: self._function(z + step) - centre, steps.T))
        return np.reshape(changes, (len(changes), len(centre))).T @ dual_basis(steps)

    def hessian(self, differences: FirstDifferences) -> tuple[Array, Array]:
        """A fourth-order gradient and the Hessian, from K(K + 1) more evaluations."""
        lines, levels = differences.lines, self._levels(differences.centre)

        def changes(step: Array, nodes: tuple[float, ...]) -> Array:
            moved = (self._function(differences.z + node * step) for node in nodes)
            return np.array([self._total(terms - differences.centre) for terms in moved])

        def refine(line: _Line) -> tuple[_Line, float, float, float]:
            """Shorten a step that went beyond a flat region, or too far for a skewed maximum."""
            first, extra = FIRST_NODES[line.two_sided], _EXTRA_NODES[line.two_sided]
            retreat = _NOISY_RETREAT if self._record.is_noticeable else _RETREAT
            for tries in range(retreat.most if self._user_steps is None else 0, -1, -1):
                rough = node_weights(first) @ line.changes
                both = np.append(line.changes, changes(line.step, extra))
                fine = node_weights(first + extra) @ both
                fewer = rough if line.two_sided else node_weights((1, 2, 3)) @ both[:3]
                allowance = 1e3 * levels.rounding + (3 if line.two_sided else 20) * self.noise
                if not (
                    tries and abs(fine[1] - fewer[1]) > retreat.misfit * abs(rough[1]) + allowance
                ):
                    break
                step = (differences.z + line.step / retreat.factor) - differences.z
                line = _Line(step, line.two_sided, changes(step, first), None)
            slope, curvature = fine if np.isfinite(fine).all() else rough
            return line, slope, curvature, rough[1]

        refined_lines = list(self._map(refine, lines))
        slopes, fine, rough = np.array([each[1:] for each in refined_lines]).reshape(-1, 3).T
        if any(each[0] is not line for each, line in zip(refined_lines, lines, strict=True)):
            lines = differences.lines = [each[0] for each in refined_lines]
            differences.dual = dual_basis(np.column_stack([line.step for line in lines]))

        def cross(pair: tuple[int, int]) -> tuple[float, float]:
            i, j = pair
            central = lines[i].two_sided and lines[j].two_sided
            nodes = (_LONG_CROSS_NODES if self._record.is_noticeable else _CROSS_NODES)[central]
            own = rough if len(nodes) == 2 else fine
            for shrink in (1.0, 0.5, 0.25):  # the sum of two steps may lie outside the domain
                step = shrink * (lines[i].step + lines[j].step)
                if self.noise and shrink == 1 and self.space.room(differences.z, step) < max(nodes):
                    continue
                found = changes(step, nodes)
                if np.isfinite(found).all():
                    break
            slope, joint = node_weights(nodes) @ found / [shrink, shrink**2]
            return (joint - own[i] - own[j]) / 2, abs(slope - slopes[i] - slopes[j])

        along, misfit = np.diag(fine), np.abs(fine - rough).max(initial=0.0)
        pairs = list(combinations(range(len(lines)), 2))
        for (i, j), (entry, miss) in zip(pairs, self._map(cross, pairs), strict=True):
            along[i, j] = along[j, i] = entry
            misfit = max(misfit, miss)
        along[np.abs(along) < 8 * levels.rounding] = 0.0
        lost = np.abs(fine) < 8 * self.noise
        along[lost], along[:, lost] = 0.0, 0.0
        hessian = differences.dual.T @ along @ differences.dual
        differences.misfit = misfit / levels.height
        for line, refined, plain in zip(lines, fine, rough, strict=True):
            # Along a flat direction the step is so long that rounding could look the same.
            stiff = np.abs(hessian.diagonal()) @ line.step**2 < 1e3 * levels.height
            grows = abs(refined) - abs(plain) > _KINKED * abs(plain) + 5 * self.noise
            shows = abs(plain) > 0.03 * levels.height and refined * plain > 0
            if stiff and grows and shows and line.two_sided:
                differences.kinks.append(line.step)
            if self.noise and (abs(refined) > 8 * self.noise or self._user_steps is not None):
                gain = np.linalg.norm(_curvature_weights(line.two_sided))
                differences.error = max(
                    differences.error, float(gain * self.noise / max(abs(refined), self.noise))
                )
        if self._rotate and len(lines) == len(differences.z) > 0 and np.isfinite(along).all():
            self._turn_to_axes(differences.z, hessian, levels.height)
        return slopes @ differences.dual, (hessian + hessian.T) / 2

    def averaged(
        self, differences: FirstDifferences, gradient: Array, hessian: Array
    ) -> tuple[Array, Array]:
        """These derivatives, averaged with those at points close by to reduce the noise."""
        count = int(np.clip(np.ceil((differences.error / _WANTED_ERROR) ** 2), 1, _MOST_REPEATS))
        steps = np.column_stack([line.step for line in differences.lines])
        gradients, hessians = [gradient], [hessian]
        for k in range(1, count):
            move = steps @ np.roll(uneven_shares(steps.shape[1]), k) * 0.01 * k / steps.shape[1]
            move *= min(1.0, self.space.room(differences.z, move) / 2)
            centre = self._function(differences.z + move)
            if np.isfinite(self._total(centre)):
                slope, curvature = self.hessian(
                    self.first_differences(differences.z + move, centre)
                )
                if np.isfinite(curvature).all():
                    gradients.append(slope - curvature @ move)
                    hessians.append(curvature)
        return np.mean(gradients, axis=0), np.mean(hessians, axis=0)

    def _turn_to_axes(self, z: Array, hessian: Array, height: float) -> None:
        diagonal = np.abs(hessian.diagonal())
        ideal = np.sqrt(height / diagonal)
        # Any scaling gives conjugate axes. This one keeps a flat parameter's long step to itself.
        modest = np.sqrt(height / self._unit) * np.maximum(np.abs(z), 1.0)
        axis_steps = np.clip(modest, 1e-4 * ideal, ideal)
        scaled = hessian * axis_steps * axis_steps[:, None] / height
        if not np.isfinite(scaled).all():  # no curvature along an axis, or an overflow
            self.forget_steps()
            return
        values, vectors = np.linalg.eigh(scaled)
        self._longest = 1e6 * ideal
        self._basis = axis_steps[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-11))

    def is_sharp(self, differences: FirstDifferences, hessian: Array) -> bool:
        """Whether the steps were close enough to the principal axes for full accuracy."""
        if not self._rotate or not differences.lines:
            return True
        steps = np.column_stack([line.step for line in differences.lines])
        along = steps.T @ hessian @ steps
        scale = np.sqrt(np.abs(along.diagonal()))
        if not (scale.all() and np.isfinite(along).all()):
            return True
        return bool(np.abs(np.linalg.eigvalsh(along / scale / scale[:, None])).min() > _SHARP)
