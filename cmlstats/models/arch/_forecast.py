"""The periods after the sample: expected and simulated paths."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.models.arch._likelihood import ARCHLikelihood


class Future:
    """The model run on from the end of its sample.

    `regressors` and `variance_regressors` have a row for each period ahead.
    """

    def __init__(
        self,
        likelihood: ARCHLikelihood,
        params: Array,
        regressors: Array,
        variance_regressors: Array,
    ) -> None:
        self._likelihood, self._regressors = likelihood, regressors
        self._in_mean, _, self._shape = likelihood.split(params)
        self._past = likelihood.recursion(params)
        c = self._past.c
        self._levels, self._power = c.omega + variance_regressors @ c.slopes, c.power

    def _run(self, shocks: Callable[[Any], tuple[Any, Any]]) -> Iterator[Any]:
        """Each period's sigma^power. `shocks` turns it into |e|^power and its negative part."""
        past, c = self._past, self._past.c
        kinds = ((c.alpha, past.news[0]), (c.gamma, past.news[-1]), (c.beta, past.s))
        recent = [deque(series[::-1][: len(weights)], len(weights)) for weights, series in kinds]
        for period, s in enumerate(self._levels, 1):
            for (weights, _), values in zip(kinds, recent, strict=True):
                s = s + sum(w * value for w, value in zip(weights, values, strict=True) if w)
            if np.any(s <= 0):
                raise InputError(
                    f"The variance is not positive {period} period(s) ahead: a coefficient or a "
                    "regressor in its equation is negative."
                )
            for values, new in zip(recent, (*shocks(s), s), strict=True):
                values.appendleft(new)
            yield s

    def mean(self) -> Array:
        return self.response(np.zeros(len(self._levels)))

    def response(self, errors: Array) -> Array:
        return self._likelihood.mean.continued(self._in_mean, self._regressors, errors)

    def simulate(self, paths: int, rng: np.random.Generator) -> Iterator[tuple[Any, Array]]:
        """Each period's sigma and error, on every path."""
        u = np.zeros(paths)

        def shocks(s: Any) -> tuple[Array, Array]:
            u[:] = self._likelihood.distribution.draw(rng, (paths,), self._shape)
            size = s * np.abs(u) ** self._power
            return size, size * (u < 0)

        for s in self._run(shocks):
            sigma = np.broadcast_to(s ** (1 / self._power), paths)
            yield sigma, sigma * u

    def error_variance(self, paths: int, rng: np.random.Generator) -> Array:
        """The expected sigma^2. Only a power of 2 has a formula beyond one period."""
        if self._power != 2:
            return np.array([np.mean(sigma**2) for sigma, _ in self.simulate(paths, rng)])
        negative = self._likelihood.distribution.moments(2, self._shape)[1]
        return np.array(list(self._run(lambda s: (s, negative * s))))

    def response_variance(self, error_variance: Array) -> Array:
        """The variance of the forecast's error, in which earlier errors echo through the lags."""
        from scipy.signal import lfilter

        mean, count = self._likelihood.mean, len(error_variance)
        if not mean.depth:
            return error_variance
        echoes = lfilter([1.0], mean.polynomial(self._in_mean), np.eye(1, count)[0])
        return np.convolve(echoes**2, error_variance)[:count]
