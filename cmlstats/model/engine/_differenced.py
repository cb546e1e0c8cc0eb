"""Derivatives of a plain function of the indices, by differences in all rows at once.

Each row has its own steps, sized by its curvature, so the indices may be in any units.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._linalg import EPS
from cmlstats.problem.derivatives._jet import Jet

Function = Callable[[Sequence[Array]], Array]

FIRST_STEP = 1e-4  # of an index's size, before anything is known
_HEIGHT = 3e-8  # the second difference to aim for: about the root of rounding
_LEEWAY = 100.0  # the factor by which it may miss that
_MOST_TRIES, _MOST_STRETCH = 8, 100.0


class _Line(NamedTuple):
    """The changes over two steps: forwards and back, or beside an edge, once and twice inwards."""

    step: Array
    near: Array
    other: Array
    central: Array

    @property
    def height(self) -> Array:
        return np.where(self.central, self.near + self.other, self.other - 2 * self.near)

    @property
    def slope(self) -> Array:
        return (self.near - self.height / 2) / self.step


def differenced(
    function: Function, ix: Sequence[Jet], steps: Sequence[float], stretch: float = 1.0
) -> Jet:
    """`steps` are first guesses. With `stretch`, those that are found are lengthened."""
    point, order = [x.value for x in ix], ix[0].order
    value = function(point)
    found = Jet(value, order=order)
    if not order or not np.isfinite(value).any():
        return found

    def change(moves: dict[int, Array]) -> Array:
        return function([x + moves[k] if k in moves else x for k, x in enumerate(point)]) - value

    lines = {}
    for k, guess in enumerate(steps):
        line = _sized(lambda step, k=k: change({k: step}), point[k], value, guess)  # type: ignore[misc]
        if stretch != 1:
            line = _line(lambda step, k=k: change({k: step}), point[k], value, line.step * stretch)  # type: ignore[misc]
        if np.any(line.near) or np.any(line.other):
            lines[k], found.first[k] = line, line.slope
    for (j, a), (k, b) in itertools.combinations_with_replacement(lines.items(), 2):
        if order > 1 and j == k:
            found.second[j, j] = a.height / a.step**2
        elif order > 1:
            cross = change({j: a.step, k: b.step}) - a.near - b.near
            back = change({j: -a.step, k: -b.step}) - a.other - b.other
            both = a.central & b.central & np.isfinite(back)
            cross = np.where(np.isfinite(cross), cross, back)
            found.second[j, k] = np.where(both, (cross + back) / 2, cross) / (a.step * b.step)
    return found


def suitable_steps(function: Function, point: Sequence[Array]) -> list[float]:
    """Guesses that will seldom need a second try near this point."""
    value, steps = function(point), []
    for k, x in enumerate(point):

        def change(step: Array, k: int = k, x: Array = x) -> Array:
            return function([*point[:k], x + step, *point[k + 1 :]]) - value

        line = _sized(change, x, value, FIRST_STEP * (float(np.abs(x).mean()) or 1.0), 4.0)
        steps.append(float(np.median(np.abs(line.step))))
    return steps


def _line(change: Callable[[Array], Array], x: Array, value: Array, step: Array) -> _Line:
    step = (x + step) - x
    ahead, behind = change(step), change(-step)
    central = np.isfinite(ahead) == np.isfinite(behind)
    if (central | ~np.isfinite(value)).all():
        return _Line(step, ahead, behind, central)
    turned = ~central & np.isfinite(behind)
    step, ahead = np.where(turned, -step, step), np.where(turned, behind, ahead)
    return _Line(step, ahead, np.where(central, behind, change(2 * step * ~central)), central)


def _sized(
    change: Callable[[Array], Array], x: Array, value: Array, guess: float, leeway: float = _LEEWAY
) -> _Line:
    """Rows that bend too much get shorter steps. All grow together, as one may be straight."""
    known, shortest = np.isfinite(value), 1e3 * EPS * np.abs(x)
    size = np.abs(value) + _typical(np.abs(value[known]))
    step, grown = np.maximum(guess, shortest), False
    for attempt in range(_MOST_TRIES):
        line = _line(change, x, value, step)
        excess = np.where(known, np.abs(line.height) / (_HEIGHT * size), 0.0)
        excess = np.where(np.isfinite(excess), excess, _MOST_STRETCH**2)
        rise = np.abs(line.near) / (np.sqrt(_HEIGHT) * size)
        usual = max(_typical(excess[known]), _typical(np.nan_to_num(rise[known])) ** 2)
        if usual < 1 / leeway and (grown or not attempt) and (usual or attempt < 2):
            step, grown = step * min(_MOST_STRETCH, max(usual, EPS) ** -0.5), True
        elif (
            long := (excess > leeway * (_LEEWAY if leeway < _LEEWAY else 1)) & (step > shortest)
        ).any():
            step, grown = np.maximum(step / np.where(long, np.sqrt(excess), 1.0), shortest), False
        else:
            break
    return line


def _typical(values: Array) -> Any:
    return max(float(values.mean()), 1e-300) if values.any() else 0.0
