"""A rough profile in the parameter that gives a likelihood its several peaks.

With that parameter held the likelihood is all but concave. So a Newton step from the neighbouring
level tells the profile's height and slope, for about one evaluation each.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InfeasibleError
from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import Space
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import reject_rule
from cmlstats.solver.sqp._subproblem import Linearisation, Subproblem, linearise

_SAMPLE = 2000  # terms, on which the profile of larger data is drawn
_MOST_STEPS, _SHARES = 6, (1.0, 0.3, 0.05)  # at one level
_TRUSTED = 0.5  # a gain in log-likelihood that the quadratic model foretells well enough
_OF_THE_FALL = 0.3  # a gain that cannot matter, against the distance below the maximum
_DOUBT, _DOUBT_IN_SAMPLE = 0.1, 10.0  # by how much a peak may be higher than it looks
_DEEP, _DEEP_BY_TERM = 3.0, 0.02  # a fall from which no profile was seen to recover
_BESIDE = 0.55  # of the grid's spacing: a level this near the maximum tells nothing new
_BETWEEN = np.linspace(0, 1, 21)


@dataclass(eq=False)
class Scan:
    """The levels, in rising order, of one parameter or of its ratio to another."""

    grid: Sequence[float]
    position: int
    over: int | None = None
    further: Sequence[float] = ()  # higher levels, tried while the profile rises
    is_shallow: bool = True  # whether a deep fall shows that there is no higher peak beyond

    def is_at_the_edge(self, params: Array) -> bool:
        """The last of the further levels stands for infinity, where there is no maximum."""
        return bool(self.further) and not self.level(params) < 0.9 * self.further[-1]

    def unit(self, params: Array) -> float:
        return 1.0 if self.over is None else params[self.over]

    def level(self, params: Array) -> float:
        return params[self.position] / self.unit(params)

    def moved(self, params: Array, level: float) -> Array:
        """A point at that level. A model may adapt the other parameters too."""
        params = params.copy()
        params[self.position] = level * self.unit(params)
        return params

    def normal(self, params: Array) -> Array:
        """The row, or rows, that are zero along the moves that keep the level."""
        row = np.zeros(len(params))
        row[self.position] = 1.0
        if self.over is not None:
            row[self.over] = -params[self.position] / params[self.over]
        return row


class Rung(NamedTuple):
    """A point of the profile, with the gradient that is left there, in the free coordinates."""

    z: Array
    value: float
    gradient: Array
    level: float


class ScannedPeaks(Peaks):
    patience = most_patience = 20  # a start on the profile is near its peak, if there is one

    def __init__(self, *scans: Scan) -> None:
        self.scans = scans

    def may_replace_a_maximum(self, higher: Solution) -> bool:
        """A limit that the likelihood only tends to, as at a perfect fit, is no estimate."""
        return higher.converged and not self._is_at_an_edge(higher.params)

    def _is_at_an_edge(self, params: Array) -> bool:
        return any(scan.is_at_the_edge(params) for scan in self.scans)

    def starts(self, problem: Problem, best: Solution, options: SolverOptions) -> Iterator[Array]:
        """The other peaks of each profile that may be higher, the highest first."""
        if (working := problem.working) is not None and working.basis is not None:
            best = replace(best, params=working.basis.working(best.params))
            yield from map(working.as_stated, self.starts(working, best, options))
            return
        part, space = _sample(problem), problem.constraints.space
        if not space.size or not np.isfinite(best.params).all():
            return
        objective, found = Objective(part, reject=reject_rule(part, options)), []
        for scan in self.scans:
            z = best.params[space.free]
            top: Rung | None = Rung(z, best.value, 0 * z, scan.level(best.params))
            if part is not problem:
                top = _maximised(objective, scan, z, -np.inf)
            if top is not None:
                for side in (1, -1):
                    found += _other_peaks(list(_profile(objective, scan, top, side)), part, problem)
        for _, z in sorted(found, key=lambda peak: -peak[0]):
            if not self._is_at_an_edge(params := space.params(z)):
                yield params


def _sample(problem: Problem) -> Problem:
    if problem.totals is not None:
        problem = problem.totals.pilot.constrained(problem.constraints)
    count = problem.likelihood.n_terms or 0
    if count <= 2 * _SAMPLE or not problem.likelihood.has_cheap_subsets:
        return problem
    counted = np.arange(count) if problem.weights is None else np.flatnonzero(problem.weights)
    rows = np.sort(np.random.default_rng(0).permutation(counted)[:_SAMPLE])
    weights = None if problem.weights is None else problem.weights[rows]
    likelihood = problem.likelihood.subset(rows)
    return Problem(likelihood, problem.constraints, problem.names, None, weights)


def _profile(objective: Objective, scan: Scan, top: Rung, side: int) -> Iterator[Rung]:
    """From the maximum outwards, as far as the constraints let it go."""
    space, last, drift = objective.space, top, 0 * top.z
    grid, rises = (*scan.grid, *scan.further), False
    place = np.interp(top.level, grid, np.arange(len(grid)))
    deep = (_DEEP + _DEEP_BY_TERM * (objective.problem.nobs or 0)) * objective.unit
    yield top
    for k in range(len(grid))[::side]:
        beside = _BESIDE if 0 < k < len(scan.grid) - 1 else 0.0  # an end may be a peak itself
        if not side * (k - place) > beside or (k >= len(scan.grid) and not rises):
            continue
        plain = _placed(space, scan, last.z, grid[k])
        if plain is None or not side * (scan.level(space.params(plain)) - last.level) > 1e-9:
            return
        guess = None if last is top else _placed(space, scan, plain + drift, grid[k])
        rung = None if guess is None else _maximised(objective, scan, guess, top.value)
        rung = rung or _maximised(objective, scan, plain, top.value)
        if rung is None:
            continue
        yield rung
        rises = rung.value > last.value or rung.gradient @ (rung.z - last.z) > 0
        ahead = rung.value + rung.gradient @ (rung.z - last.z)  # about that of the next level
        if scan.is_shallow and not rises and ahead < top.value - deep:
            return
        last, drift = rung, rung.z - plain


def _placed(space: Space, scan: Scan, z: Array, level: float) -> Array | None:
    """The feasible point that is nearest to the level, unless the move has left the domain."""
    params = scan.moved(space.params(z), level)
    with suppress(InfeasibleError):
        return space.project(params) if np.isfinite(params).all() else None
    return None


def _maximised(objective: Objective, scan: Scan, z: Array, top: float) -> Rung | None:
    """Newton's steps within the level of `z`, of which the last is not tried."""
    space, point = objective.space, objective.at(z, 2)
    for _ in range(_MOST_STEPS):
        if point.value == -np.inf:
            return None
        gradient, hessian = objective.gradient(point), objective.hessian(point)
        if (move := _newton_step(objective, scan, point, gradient, hessian)) is None:
            return None
        gain = gradient @ move + move @ hessian @ move / 2
        ahead = space.settle(point.z + move, point.z)
        trusted = max(_TRUSTED * objective.unit, _OF_THE_FALL * (top - point.value))
        if ahead is not None and abs(gain) < trusted:
            level = scan.level(point.params)
            return Rung(ahead, point.value + gain, gradient + hessian @ move, level)
        trials = (objective.at(point.z + share * move, 2) for share in _SHARES)
        least = point.value + 2 * min(gain, 0.0)  # a step onto a curved constraint may lose
        if (higher := next((trial for trial in trials if trial.value > least), None)) is None:
            break
        point = higher
    return Rung(point.z, point.value, 0 * point.z, scan.level(point.params))


def _newton_step(
    objective: Objective, scan: Scan, point: Point, gradient: Array, hessian: Array
) -> Array | None:
    rows = linearise(objective, point)
    normal = objective.space.reduce(np.atleast_2d(scan.normal(point.params)))
    if not all(np.isfinite(part).all() for part in (gradient, hessian, normal, rows.rows)):
        return None
    held = Linearisation(
        np.append(rows.values, np.zeros(len(normal))),
        np.vstack([rows.rows, normal]),
        np.append(rows.equality, np.ones(len(normal), dtype=bool)),
        rows.n_linear,
    )
    step = Subproblem(point, gradient, -hessian, held, held.equality, objective.unit).solve()
    return None if step is None else step.move


def _other_peaks(rungs: list[Rung], part: Problem, whole: Problem) -> list[tuple[float, Array]]:
    """Heights and places, by cubic interpolation. The first rung is the known maximum."""
    if len(rungs) < 2:
        return []
    heights, t = [rungs[0].value], _BETWEEN[1:]
    for a, b in zip(rungs, rungs[1:], strict=False):
        rise, move = b.value - a.value, b.z - a.z
        bends = a.gradient @ move - rise, b.gradient @ move - rise
        heights += [*(a.value + t * rise + t * (1 - t) * ((1 - t) * bends[0] - t * bends[1]))]
    curve = (np.array(heights) - heights[0]) / part.unit
    rises = np.diff(curve) > 0
    tops = 1 + np.flatnonzero(rises & ~np.append(rises[1:], False))
    doubt = _DOUBT if part is whole else _DOUBT_IN_SAMPLE
    rises_to_next = rungs[1].value > rungs[0].value
    # A rise with no fall before it is the known maximum's own, unless it reaches the next level.
    is_own = (np.cumsum(~rises)[tops - 1] == 0) & (part is not whole or not rises_to_next)
    found = []
    for k in tops[~is_own & (curve[tops] > -doubt)]:
        before, share = divmod(k - 1, len(t))
        a, b = rungs[before : before + 2]
        found.append((curve[k], a.z + t[share] * (b.z - a.z)))
    return found
