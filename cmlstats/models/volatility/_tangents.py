"""Exact derivatives of anything that is a sum of functions of each period's error and level."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._filters import add_lags, earlier
from cmlstats.models.volatility._recursion import Recursion
from cmlstats.models.volatility._variance import BY_ERROR, BY_LEVEL, BY_POWER
from cmlstats.problem.derivatives._jet import Jet, Pairs

_IN_ERROR = (BY_ERROR, BY_ERROR)


class Tangents:
    """The derivatives of a path's errors and levels, a row for each of the first parameters.

    A jet's variables from the power on are themselves parameters, the last of the `size`.

    Attributes
    ----------
    slopes : (ndarray, ndarray)
        Those of the errors and of the levels.
    left_out : ndarray
        The curvature in each error that `hessian` has left out.
    """

    def __init__(self, path: Recursion, size: int) -> None:
        mean, variance, c = path.mean, path.variance, path.c
        self._path, self._size, k = path, size, mean.size
        self._first_shape = m = k + variance.size
        power = [m - 1] if variance.power is None else []
        self._inner = [*range(k), *power]  # they move the presample
        errors = mean.direct_slopes(path.e, path.premium.value, k if mean.premium is None else m)
        levels = np.zeros((m, len(path.e)))
        levels[self._inner, : variance.depth] = path.before_slopes[0][:, None] * path.entry
        path.fill_direct_slopes(levels[k:])
        if variance.power is None:
            for coefficients, news in zip((c.alpha, c.gamma), path.news, strict=False):
                add_lags(levels[-1], coefficients, news.first[BY_POWER])
            if mean.premium is not None:
                errors[-1] = -path.in_mean[-1] * path.premium.first[BY_POWER]
        self.left_out: Any = 0.0
        self._feedback = path.feedback(path.news, path.premium)
        self.slopes = self._feedback.forward(errors, levels)

    def _position(self, variable: int) -> int:
        return self._first_shape - 1 + variable - BY_POWER

    def by_period(self, first: Mapping[int, Any]) -> Array:
        """The derivatives of a jet with these slopes, a row a parameter."""
        found = np.zeros((self._size, len(self._path.e)))
        for variable, slope in first.items():
            if variable < BY_POWER:
                found[: len(self.slopes[variable])] += self.slopes[variable] * slope
            else:
                found[self._position(variable)] += slope
        return found

    def gradient(self, first: Mapping[int, Any], weights: Array | None = None) -> Array:
        """Their sum over the periods."""
        found = np.zeros(self._size)
        for variable, slope in first.items():
            slope = slope if weights is None else slope * weights
            if variable < BY_POWER:
                found[: len(self.slopes[variable])] += self.slopes[variable] @ slope
            else:
                found[self._position(variable)] += slope.sum()
        return found

    def hessian(self, terms: Jet, kinks: bool = True) -> Array:
        """That of the terms' sum. Without `kinks`, the news is taken to be straight in e.

        One filter run backwards gives the weight of each period's equations in the sum. The
        Hessian is then that of the terms and the equations together, along the tangents.
        """
        path, half = self._path, np.zeros((self._size,) * 2)  # it is added to its transpose
        mean, c, inner, second = path.mean, path.c, self._inner, dict(terms.second)
        on_errors, on_levels = self._feedback.backward(terms.first[BY_ERROR], terms.first[BY_LEVEL])
        before_first, before_second = path.before_slopes
        for j, lag, share, source in path.lagged():
            j += mean.size
            half[j] += self.gradient(source.first, earlier(on_levels, lag))
            if path.variance.presample is None or path.variance.power is None:
                half[j, inner] += share * on_levels[:lag].sum() * before_first
        if before_second.any():
            weight = path.entry @ on_levels[: len(path.entry)]
            half[np.ix_(inner, inner)] += weight / 2 * before_second
        for coefficients, news in zip((c.alpha, c.gamma), path.news, strict=False):
            ahead = np.zeros(len(on_levels))
            add_lags(ahead[::-1], coefficients, on_levels[::-1])
            bends = {p: v for p, v in news.second.items() if kinks or p != _IN_ERROR}
            _add_scaled(second, bends, ahead)
            if not kinks and _IN_ERROR in news.second:
                self.left_out += ahead * news.second[_IN_ERROR]
        if on_errors is not None:
            mean.add_curvature(half, self.slopes[BY_ERROR], on_errors)
        if mean.premium is not None:
            half[mean.size - 1] -= self.gradient(path.premium.first, on_errors)
            _add_scaled(second, path.premium.second, -path.in_mean[-1] * on_errors)
        for (a, b), bend in second.items():
            self._add_product(half, a, b, bend)
        return half + half.T

    def _add_product(self, half: Array, a: int, b: int, bend: Array) -> None:
        share = 0.5 if a == b else 1.0
        if b >= BY_POWER:
            half[self._position(b)] += share * self.gradient({a: bend})
        else:
            left, right = self.slopes[a], self.slopes[b]
            half[: len(left), : len(right)] += share * ((left * bend) @ right.T)


def _add_scaled(total: Pairs, more: Pairs, weights: Array) -> None:
    for pair, bend in more.items():
        total[pair] = total[pair] + bend * weights if pair in total else bend * weights
