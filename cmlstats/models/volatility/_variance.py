"""The form that all variance equations share, and what a process must add to it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._distributions import KINK_WIDTH, Distribution, Shape
from cmlstats.models.volatility._mean import Mean
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.derivatives._jet import Jet

POWER = Shape("power", 2.0, 0.25, 4.0)
_BACKCAST_PERIODS, _BACKCAST_DECAY = 75, 0.94  # as in the arch package
BY_ERROR, BY_LEVEL, BY_POWER, BY_SHAPE = range(4)  # the variables of a period's jets


class Coefficients(NamedTuple):
    omega: float
    alpha: Array
    gamma: Array
    beta: Array
    slopes: Array
    power: float


class Layout(NamedTuple):
    """The names of all the model's parameters, and its parts on either side of the variance."""

    names: Sequence[str]
    mean: Mean
    distribution: Distribution


@dataclass(frozen=True, eq=False)
class Variance:
    """s[t] = omega + sum alpha[i] a[t-i] + sum gamma[i] g[t-i] + sum beta[j] s[t-j] + z[t]'c.

    A process is a subclass. It says how the level s stands to sigma, and how the two kinds of
    news, a and g, follow from a period's error and level. The parameters are omega, alpha,
    gamma, beta, c and, if `power` is None, the power.

    Attributes
    ----------
    regressors : ndarray
        z, a row a regressor.
    presample : (ndarray, ndarray) or None
        Sizes and weights: sigma^power before the sample is ``weights @ sizes**power``. None
        stands for the root mean square of the residuals, which moves with the mean.
    rounding : float
        |e| is taken as sqrt(e^2 + rounding^2). A maximum may lie on the kink of |e|, where no
        derivative could vouch for it.
    """

    arch: int
    asym: int
    garch: int
    power: float | None
    regressors: Array
    presample: tuple[Array, Array] | None
    rounding: float

    shares: ClassVar[tuple[float, float]]  # each kind of news before the sample, against s
    feeds_back: ClassVar[bool]  # whether the news depends on the level

    # What a process states.

    def title(self) -> str:
        raise NotImplementedError

    def log_sigma(self, s: Any, power: float, order: int = 0) -> Jet:
        raise NotImplementedError

    def news(self, e: Any, s: Any, power: float, order: int = 0) -> list[Jet]:
        """a and, if there are gammas, g. With `order` 0 it also serves one period alone."""
        raise NotImplementedError

    def sharpness(self, power: float) -> float:
        """The exponent of |e| in the news."""
        raise NotImplementedError

    def as_level(self, value: float, first: Array, second: Array) -> tuple[float, Array, Array]:
        """s and its derivatives, from those of sigma^power."""
        raise NotImplementedError

    def expected_news(self, distribution: Distribution, power: float, shape: Any) -> Array:
        """A row for each kind of news: its expectation is a constant plus a factor times s."""
        raise NotImplementedError

    def expected_sigma(
        self, level: Array, exponent: float, c: Coefficients, distribution: Distribution, shape: Any
    ) -> Array | None:
        """E sigma^exponent by period ahead, from E s; None if there is no formula.

        An exponent of 0 stands for log sigma^2.
        """
        raise NotImplementedError

    def driven_by(self, u: Array, c: Coefficients, inputs: Array) -> Array:
        """The levels that these standardised errors give; `inputs` holds all else."""
        raise NotImplementedError

    def start(self, shocks: float, memory: float, scale: float, power: float) -> tuple[float, ...]:
        """omega, the total of the alphas, and that of the betas, for a GARCH of this shape."""
        raise NotImplementedError

    def rescaled(self, params: Array, factor: float) -> Array:
        """The parameters for errors that are `factor` times as large."""
        raise NotImplementedError

    def positivity(self, layout: Layout) -> list[Constraint]:
        return []

    def stationarity(self, layout: Layout) -> list[Constraint]:
        raise NotImplementedError

    def invertibility(self, layout: Layout) -> list[Constraint]:
        return []

    # What follows from it.

    @cached_property
    def blocks(self) -> list[slice]:
        """Where alpha, gamma, beta and c stand among the parameters."""
        gamma = 1 + self.arch
        beta = gamma + self.asym
        c = beta + self.garch
        return [
            slice(1, gamma),
            slice(gamma, beta),
            slice(beta, c),
            slice(c, c + len(self.regressors)),
        ]

    @cached_property
    def size(self) -> int:
        return self.blocks[-1].stop + (self.power is None)

    @cached_property
    def depth(self) -> int:
        return max(self.arch, self.asym, self.garch)

    def orders(self) -> str:
        """As in a title: the gammas are counted only if they are not as many as the alphas."""
        gammas = [self.asym] if self.asym not in (0, self.arch) else []
        betas = [self.garch] if self.garch or gammas else []
        return f"({','.join(map(str, [self.arch, *gammas, *betas]))})"

    def names(self, regressor_names: list[str]) -> list[str]:
        orders = {"alpha": self.arch, "gamma": self.asym, "beta": self.garch}
        lagged = [f"{name}[{i + 1}]" for name, order in orders.items() for i in range(order)]
        slopes = [f"variance[{name}]" for name in regressor_names]
        power = [POWER.name] if self.power is None else []
        return ["omega", *lagged, *slopes, *power]

    def split(self, params: Array) -> Coefficients:
        alpha, gamma, beta, slopes = (params[block] for block in self.blocks)
        return Coefficients(params[0], alpha, gamma, beta, slopes, self.power or params[-1])

    def before(
        self, mean: Mean, params: Array, power: float, order: int = 2
    ) -> tuple[float, Array, Array]:
        """The presample level, with its derivatives in the mean's `params` and a free power."""
        return self.as_level(*self._presample_power(mean, params, power, order))

    def _presample_power(
        self, mean: Mean, params: Array, power: float, order: int
    ) -> tuple[float, Array, Array]:
        k, size = mean.size, mean.size + (self.power is None)
        if self.presample is None and self.power == 2:
            return mean.mean_square(params, order)
        first, second = np.zeros(size), np.zeros((size, size))
        if self.presample is not None:
            sizes, weights = self.presample
            parts = weights * sizes**power
            if size > k:
                logs = np.log(np.where(sizes > 0, sizes, 1.0))
                first[k], second[k, k] = parts @ logs, parts @ logs**2
            return parts.sum(), first, second
        square, slope, bend = mean.mean_square(params, order)
        value, drift = square ** (power / 2), slope / square / 2  # drift: of log(rms)
        first[:k], second[:k, :k] = power * drift, power * (bend / square / 2)
        second[:k, :k] -= 2 * power * drift * drift[:, None]
        if size > k:
            first[k], second[k, :k], second[:k, k] = np.log(square) / 2, drift, drift
        return value, value * first, value * (second + first * first[:, None])

    def by_lag(self, c: Coefficients, factors: Iterable[float]) -> Array:
        """How much of s comes back after each lag, if each kind of news is its factor times s."""
        carried = [0.0] * self.depth
        for values, factor in zip((c.alpha, c.gamma, c.beta), (*factors, 1.0), strict=True):
            for lag, value in enumerate(values.tolist()):
                carried[lag] += value and value * factor  # a moment may be infinite
        return np.array(carried)


def anchors(presample: float | str, mean: Mean) -> dict[str, Any]:
    """The `presample` and `rounding` of a variance equation for this mean's residuals."""
    found: dict[str, Any] = {"rounding": mean.scale * (KINK_WIDTH if mean.size else 1e-30)}
    if presample == "mean":
        return {**found, "presample": None}
    if presample == "backcast":
        sizes = np.abs(mean.residuals(mean.least_squares)[:_BACKCAST_PERIODS])
        weights = _BACKCAST_DECAY ** np.arange(len(sizes))
        return {**found, "presample": (sizes, weights / weights.sum())}
    return {**found, "presample": (np.sqrt([presample]), np.ones(1))}


class Stepper:
    """A variance equation run one period at a time, on numbers or on arrays of paths.

    `recent` holds the latest values of a, g and s, the newest first.
    """

    def __init__(self, c: Coefficients, recent: Sequence[Sequence[Any]]) -> None:
        self._weights = [part.tolist() for part in (c.alpha, c.gamma, c.beta)]
        self._recent = [
            deque(values[: len(weights)], len(weights))
            for weights, values in zip(self._weights, recent, strict=True)
        ]

    def level(self, s: Any) -> Any:
        """The next s, from the part of it that does not depend on the past."""
        for weights, values in zip(self._weights, self._recent, strict=True):
            for weight, value in zip(weights, values, strict=True):
                if weight:
                    s = s + weight * value
        return s

    def advance(self, news: Sequence[Any], s: Any) -> None:
        for values, new in zip(self._recent, (news[0], news[-1], s), strict=True):
            values.appendleft(new)
