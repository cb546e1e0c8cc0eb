"""Linear recursions through time, whose coefficients may vary. Time is the last axis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cmlstats._types import Array

# For each lag, a number or a value for each period: what that period passes on to the later one.
Lags = Mapping[int, Any]


def by_lag(*terms: tuple[Array, Any]) -> dict[int, Any]:
    """The sum of terms, each of coefficients for the lags 1, 2, ... and a factor or None."""
    found: dict[int, Any] = {}
    for coefficients, factor in terms:
        for lag, value in enumerate(coefficients.tolist() if factor is not None else (), 1):
            found[lag] = found[lag] + value * factor if lag in found else value * factor
    return found


def add_lags(total: Array, coefficients: Array, series: Array) -> None:
    for lag, coefficient in enumerate(coefficients.tolist(), 1):
        total[..., lag:] += coefficient * series[..., :-lag]


def earlier(values: Array, lag: int) -> Array:
    """The values moved `lag` periods back, so that each period holds its future's."""
    moved = np.zeros(len(values))
    moved[:-lag] = values[lag:]
    return moved


class Filter:
    """x[t] = input[t] + sum of lags[i][t - i] x[t - i], as one banded triangular system.

    Both directions overwrite their argument, which may have fewer periods than `count`.
    """

    def __init__(self, lags: Lags, count: int) -> None:
        depth = max(lags, default=0)
        self._band = np.zeros((depth + 1, count), order="F") if depth else None
        for lag, values in lags.items():
            assert self._band is not None
            self._band[depth - lag, lag:] = -(
                values[:-lag] if isinstance(values, np.ndarray) else values
            )

    def _solve(self, inputs: Array, transposed: str) -> Array:
        if self._band is None or not inputs.size:
            return inputs
        if not inputs.flags.c_contiguous:
            inputs[...] = self._solve(np.ascontiguousarray(inputs), transposed)
            return inputs
        columns = inputs.reshape(-1, inputs.shape[-1]).T  # LAPACK's order, so it needs no copy
        found = lapack.dtbtrs(self._band[:, : len(columns)], columns, "U", transposed, "U", True)[0]
        if found is not columns:
            columns[...] = found
        return inputs

    def forward(self, inputs: Array) -> Array:
        return self._solve(inputs, "T")

    def backward(self, weights: Array) -> Array:
        """The weights on the inputs that equal these weights on x."""
        return self._solve(weights, "N")


class Feedback:
    """How changes in the errors and the levels carry on, where only errors move levels.

    A pair of names stands for the lags by which the first named acts on the second.
    """

    def __init__(self, error_error: Lags, error_level: Lags, levels: Filter, count: int) -> None:
        self._errors, self._levels = Filter(error_error, count), levels
        self._across, self._has_memory = error_level, bool(error_error)

    def forward(self, errors: Array, levels: Array) -> tuple[Array, Array]:
        """A row a cause. The errors may have fewer rows, which are then the first."""
        errors = self._errors.forward(errors)
        for lag, factor in self._across.items() if len(errors) else ():
            levels[: len(errors), lag:] += errors[:, :-lag] * factor[:-lag]
        return errors, self._levels.forward(levels)

    def backward(self, on_errors: Array, on_levels: Array) -> tuple[Array | None, Array]:
        """The weights on the inputs; None for the errors' if their equation is linear."""
        on_levels = self._levels.backward(on_levels.copy())
        if not self._has_memory:
            return None, on_levels
        on_errors = on_errors.copy()
        for lag, factor in self._across.items():
            on_errors[:-lag] += factor[:-lag] * on_levels[lag:]
        return self._errors.backward(on_errors), on_levels


class MutualFeedback:
    """The same where a level also moves its own period's error. The two take turns in one path."""

    def __init__(
        self, error_error: Lags, error_level: Lags, level_level: Lags, level_error: Any, count: int
    ) -> None:
        lags: dict[int, Array] = {}
        parts = [(1, 0, level_error), *((2 * i, 0, v) for i, v in level_level.items())]
        parts += [(2 * i, 1, v) for i, v in error_error.items()]
        parts += [(2 * i - 1, 1, v) for i, v in error_level.items()]
        for lag, source, values in parts:
            if lag not in lags:
                lags[lag] = np.zeros(2 * count)
            lags[lag][source::2] = values
        self._filter = Filter(lags, 2 * count)

    def forward(self, errors: Array, levels: Array) -> tuple[Array, Array]:
        return _parted(self._filter.forward(_in_turns(errors, levels)))

    def backward(self, on_errors: Array, on_levels: Array) -> tuple[Array | None, Array]:
        errors, levels = _parted(self._filter.backward(_in_turns(on_errors[None], on_levels[None])))
        return errors[0], levels[0]


def _in_turns(errors: Array, levels: Array) -> Array:
    both = np.zeros((len(levels), 2 * levels.shape[1]))
    both[:, ::2], both[: len(errors), 1::2] = levels, errors
    return both


def _parted(both: Array) -> tuple[Array, Array]:
    return both[:, 1::2].copy(), both[:, ::2].copy()
