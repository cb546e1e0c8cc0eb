"""Error distributions with mean 0 and variance 1, and the derivatives of their log densities."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cmlstats._types import Array

KINK_WIDTH = 1e-6  # the width, in standard deviations, over which a kink at zero is rounded
RARE = 1e-5  # the chance of an error that comes once in four centuries of trading days
ROUGH = 1.5  # below this exponent, the curvature of |z|^exponent has infinite variance


class Shape(NamedTuple):
    """A parameter with a range outside which the model is not used."""

    name: str
    start: float
    lower: float
    upper: float


class Slopes(NamedTuple):
    """A log density, and its derivatives in z and in the shapes s, along the first axes."""

    value: Array
    z: Array
    zz: Any
    s: Any = None
    zs: Any = None
    ss: Any = None


class Distribution:
    """What every distribution gives. `shape` holds the values of its `shapes`."""

    title = ""
    shapes: tuple[Shape, ...] = ()
    symmetric = True
    heavy = False  # whether the tails fall so slowly that E exp(|z|) is infinite

    def log_density(self, z: Array, shape: Any) -> Array:
        raise NotImplementedError

    def slopes(self, z: Array, shape: Any) -> Slopes:
        raise NotImplementedError

    def cdf(self, z: Array, shape: Any) -> Array:
        raise NotImplementedError

    def quantile(self, probability: Any, shape: Any) -> Array:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shape: Any) -> Array:
        raise NotImplementedError

    def _absolute_moment(self, power: float, shape: Any) -> float:
        raise NotImplementedError

    def moments(self, power: float, shape: Any) -> tuple[float, float]:
        """E|z|^power, and the part of it that comes from z < 0."""
        whole = 1.0 if power == 2 else self._absolute_moment(power, shape)
        return whole, whole / 2

    def mode(self, shape: Any) -> float:
        return 0.0

    def is_rough(self, shape: Any) -> bool:
        """Whether the peak is so sharp that the few residuals nearest it rule the Hessian."""
        return False

    def tail_mean(self, probability: float, shape: Any) -> float:
        """The mean of z below that quantile. The tail away from the peak is integrated."""
        edge, (offsets, widths) = float(self.quantile(probability, shape)), _half_line()
        side = -1.0 if edge < self.mode(shape) else 1.0
        z = edge + side * offsets
        with np.errstate(over="ignore"):
            mass = np.exp(np.log(widths) + self.log_density(z, shape))
        return float(-side * (z @ mass) / probability)

    def usual_range(self, shape: Any) -> tuple[float, float]:
        """The limits at which errors are held where their exponential is averaged."""
        if not self.heavy:
            return -np.inf, np.inf
        return float(self.quantile(RARE, shape)), float(self.quantile(1 - RARE, shape))

    def log_mean_exp(self, by_size: Array, by_sign: Array, shape: Any) -> Array:
        """log E exp(a |z| + b z) for each pair (a, b), with z held in its usual range."""
        z, mass = self._nodes(0.0, shape)
        z = np.clip(z, *self.usual_range(shape))
        # In blocks, since a long horizon times the nodes would take gigabytes.
        blocks = np.array_split(np.column_stack([by_size, by_sign]), len(by_size) // 256 + 1)
        return np.concatenate([special.logsumexp(ab @ [np.abs(z), z], 1, mass) for ab in blocks])

    def _nodes(self, centre: float, shape: Any) -> tuple[Array, Array]:
        """Points and their probabilities, for averaging a function with a kink at `centre`."""
        offsets, widths = _half_line()
        z = centre + np.concatenate([-offsets, offsets])
        with np.errstate(over="ignore"):
            mass = np.tile(widths, 2) * np.exp(self.log_density(z, shape))
        return z[mass > 1e-40], mass[mass > 1e-40]

    def information(self, shape: Any) -> Array:
        """One observation's expected information for the error, log sigma and the shapes."""
        z, mass = self._nodes(self.mode(shape), shape)
        found = self.slopes(z, shape)
        scores = np.vstack([found.z, -1 - z * found.z, *(found.s if self.shapes else ())])
        return (scores * mass) @ scores.T


class Normal(Distribution):
    title = "normal"

    def log_density(self, z: Array, shape: Any) -> Array:
        return -0.5 * (z * z + math.log(2 * math.pi))

    def slopes(self, z: Array, shape: Any) -> Slopes:
        return Slopes(self.log_density(z, shape), -z, -1.0)

    def cdf(self, z: Array, shape: Any) -> Array:
        return special.ndtr(z)

    def quantile(self, probability: Any, shape: Any) -> Array:
        return special.ndtri(probability)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shape: Any) -> Array:
        return rng.standard_normal(size)

    def _absolute_moment(self, power: float, shape: Any) -> float:
        return 2 ** (power / 2) * special.gamma((power + 1) / 2) / math.sqrt(math.pi)

    def information(self, shape: Any) -> Array:
        return np.diag([1.0, 2.0])


class StudentT(Distribution):
    title = "Student t"
    heavy = True
    shapes = (Shape("nu", 8.0, 2.05, 500.0),)

    def log_density(self, z: Array, shape: Any) -> Array:
        nu = shape[0]
        return _t_peak(nu)[0] - (nu + 1) / 2 * np.log1p(z * z / (nu - 2))

    def slopes(self, z: Array, shape: Any) -> Slopes:
        nu, square = shape[0], z * z
        peak, first, second = _t_peak(nu)
        inverse, ratio = 1 / (nu - 2 + square), square * (1 / (nu - 2))
        logs, half, squared = np.log1p(ratio), (nu + 1) / 2, inverse * inverse
        share = ratio * inverse  # minus the slope in nu of the logarithm
        return Slopes(
            peak - half * logs,
            -(nu + 1) * z * inverse,
            (nu + 1) * (square - (nu - 2)) * squared,
            (first - 0.5 * logs + half * share)[None],
            (z * (3 - square) * squared)[None],
            (second + share * (1 - half / (nu - 2) - half * inverse))[None, None],
        )

    def cdf(self, z: Array, shape: Any) -> Array:
        return special.stdtr(shape[0], z / np.sqrt(1 - 2 / shape[0]))

    def quantile(self, probability: Any, shape: Any) -> Array:
        return special.stdtrit(shape[0], probability) * np.sqrt(1 - 2 / shape[0])

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shape: Any) -> Array:
        return rng.standard_t(shape[0], size) * np.sqrt(1 - 2 / shape[0])

    def _absolute_moment(self, power: float, shape: Any) -> float:
        nu = shape[0]
        if power >= nu:
            return np.inf
        ratio = special.gamma((power + 1) / 2) / special.poch((nu - power) / 2, power / 2)
        return (nu - 2) ** (power / 2) * ratio / math.sqrt(math.pi)


_T = StudentT()


class SkewedT(Distribution):
    """Hansen's (1994): b z + a is a t stretched by 1 - skew below zero and 1 + skew above."""

    title = "skewed t"
    shapes = (*StudentT.shapes, Shape("skew", 0.0, -0.99, 0.99))
    symmetric = False
    heavy = True

    def _unskewed(self, z: Array, shape: Any) -> tuple[Array, Array]:
        a, b = _shift_and_spread(*shape)
        side = np.where(b[0] * z + a[0] < 0, -1.0, 1.0)
        return (b[0] * z + a[0]) / (1 + side * shape[1]), side

    def log_density(self, z: Array, shape: Any) -> Array:
        spread = _shift_and_spread(*shape)[1][0]
        return np.log(spread) + _T.log_density(self._unskewed(z, shape)[0], shape)

    def slopes(self, z: Array, shape: Any) -> Slopes:
        (_, a1, a2), (b, b1, b2) = _shift_and_spread(*shape)
        u, side = self._unskewed(z, shape)
        t, stretch = _T.slopes(u, shape), 1 + side * shape[1]
        tilt = side / stretch
        u_z = b / stretch
        u_s = (b1[:, None] * z + a1[:, None]) / stretch
        u_s[1] -= tilt * u
        u_zs = b1[:, None] / stretch
        u_zs[1] -= tilt * u_z
        u_ss = (b2[..., None] * z + a2[..., None]) / stretch
        u_ss[1] -= tilt * u_s
        u_ss[:, 1] -= tilt * u_s
        s = t.z * u_s + (b1 / b)[:, None]
        s[0] += t.s[0]
        zs = t.zz * u_z * u_s + t.z * u_zs
        zs[0] += t.zs[0] * u_z
        ss = t.zz * u_s * u_s[:, None] + t.z * u_ss + (b2 / b - np.outer(b1, b1) / b**2)[..., None]
        ss[0] += t.zs[0] * u_s
        ss[:, 0] += t.zs[0] * u_s
        ss[0, 0] += t.ss[0, 0]
        return Slopes(t.value + np.log(b), t.z * u_z, t.zz * u_z**2, s, zs, ss)

    def mode(self, shape: Any) -> float:
        a, b = _shift_and_spread(*shape)
        return -a[0] / b[0]

    def cdf(self, z: Array, shape: Any) -> Array:
        u, side = self._unskewed(z, shape)
        return (1 + side * shape[1]) * _T.cdf(u, shape) - (side > 0) * shape[1]

    def quantile(self, probability: Any, shape: Any) -> Array:
        a, b = _shift_and_spread(*shape)
        above_mode = probability - (1 - shape[1]) / 2
        stretch = 1 + np.sign(above_mode) * shape[1]
        return (stretch * _T.quantile(0.5 + above_mode / stretch, shape) - a[0]) / b[0]

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shape: Any) -> Array:
        a, b = _shift_and_spread(*shape)
        side = np.where(rng.random(size) < (1 - shape[1]) / 2, -1.0, 1.0)
        return ((side + shape[1]) * np.abs(_T.draw(rng, size, shape)) - a[0]) / b[0]

    def moments(self, power: float, shape: Any) -> tuple[float, float]:
        nu, skew = shape
        if power >= nu:
            return np.inf, np.inf
        if power == 2:
            shorter = self._square_below(nu, -abs(skew))
            return 1.0, shorter if skew <= 0 else 1 - shorter
        below = self._moment_below(power, nu, skew)
        return below + self._moment_below(power, nu, -skew), below

    @staticmethod
    def _square_below(nu: float, skew: float) -> float:
        """From the partial moments of a t, for a skew of at most 0: then z < 0 is in one piece."""
        (a, *_), (b, *_) = _shift_and_spread(nu, skew)
        edge = a / (1 - skew)
        mass = _T.cdf(edge, (nu,))
        first = -(nu - 2 + edge**2) / (nu - 1) * np.exp(_T.log_density(edge, (nu,)))
        second = mass + edge * first * (nu - 1) / (nu - 2)
        return float((1 - skew) ** 3 / b**2 * (second - 2 * edge * first + edge**2 * mass))

    def _moment_below(self, power: float, nu: float, skew: float) -> float:
        """By quadrature, in two pieces because the curvature jumps at the mode."""
        offsets, widths = _half_line()
        reach = max(-self.mode((nu, skew)), 1e-100)
        size = np.concatenate([reach + offsets, reach / (1 + offsets)])
        logs = np.log(widths)
        logs = np.concatenate([logs, logs + np.log(reach) - 2 * np.log1p(offsets)])
        logs += power * np.log(size) + self.log_density(-size, (nu, skew))
        return float(np.exp(logs).sum())


class GeneralisedError(Distribution):
    """A density proportional to exp(-|k z|^nu): normal at nu = 2, Laplace at nu = 1."""

    title = "GED"
    shapes = (Shape("nu", 1.5, 1.01, 50.0),)

    @staticmethod
    def _log_k(nu: float) -> float:
        return (special.gammaln(3 / nu) - special.gammaln(1 / nu)) / 2

    def log_density(self, z: Array, shape: Any) -> Array:
        nu, log_k = shape[0], self._log_k(shape[0])
        peak = np.log(nu / 2) + log_k - special.gammaln(1 / nu)
        return peak - (np.exp(2 * log_k) * (z * z + KINK_WIDTH**2)) ** (nu / 2)

    def slopes(self, z: Array, shape: Any) -> Slopes:
        nu, log_k, square = shape[0], self._log_k(shape[0]), z * z + KINK_WIDTH**2
        points = np.array([1.0, 3.0])
        digamma, trigamma = special.digamma(points / nu), special.zeta(2, points / nu)
        first = -points * digamma / nu**2  # of log Gamma(1 / nu) and log Gamma(3 / nu)
        second = points**2 * trigamma / nu**4 - 2 * first / nu
        k1, k2 = (first[1] - first[0]) / 2, (second[1] - second[0]) / 2
        log_size = log_k + np.log(square) / 2
        drop, growth, ratio = np.exp(nu * log_size), log_size + nu * k1, z / square
        return Slopes(
            np.log(nu / 2) + log_k - special.gammaln(1 / nu) - drop,
            -nu * drop * ratio,
            -nu * drop * (1 / square + (nu - 2) * ratio**2),
            (1 / nu + k1 - first[0] - drop * growth)[None],
            (-drop * ratio * (1 + nu * growth))[None],
            (k2 - 1 / nu**2 - second[0] - drop * (growth**2 + 2 * k1 + nu * k2))[None, None],
        )

    def is_rough(self, shape: Any) -> bool:
        return bool(shape[0] < ROUGH)

    def cdf(self, z: Array, shape: Any) -> Array:
        nu = shape[0]
        tail = special.gammaincc(1 / nu, (np.abs(z) * np.exp(self._log_k(nu))) ** nu) / 2
        return np.where(z < 0, tail, 1 - tail)

    def quantile(self, probability: Any, shape: Any) -> Array:
        nu = shape[0]
        drop = special.gammainccinv(1 / nu, 2 * np.minimum(probability, 1 - probability))
        return np.sign(probability - 0.5) * drop ** (1 / nu) * np.exp(-self._log_k(nu))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shape: Any) -> Array:
        nu = shape[0]
        reach = rng.standard_gamma(1 + 1 / nu, size) ** (1 / nu) * np.exp(-self._log_k(nu))
        return reach * rng.uniform(-1, 1, size)

    def _absolute_moment(self, power: float, shape: Any) -> float:
        nu = shape[0]
        return special.poch(1 / nu, power / nu) * np.exp(-power * self._log_k(nu))


DISTRIBUTIONS = {"normal": Normal(), "t": _T, "skewt": SkewedT(), "ged": GeneralisedError()}


@lru_cache(maxsize=8)
def _t_peak(nu: float) -> tuple[float, float, float]:
    """The log density of the standardised t at zero, with two derivatives in nu."""
    x = np.float64(nu) / 2
    if x > 30:  # the difference of two log gammas would lose digits that a line search needs
        ratio = np.log(x) / 2 - np.polyval([-17 / 14336, 1 / 640, -1 / 192, 1 / 8], x**-2) / x
    else:
        ratio = np.log(special.gamma(x + 0.5) / special.gamma(x))
    return (
        ratio - np.log(2 * np.pi * (x - 1)) / 2,
        (special.digamma(x + 0.5) - special.digamma(x)) / 2 - 1 / (4 * (x - 1)),
        (special.zeta(2, x + 0.5) - special.zeta(2, x)) / 4 + 1 / (8 * (x - 1) ** 2),
    )


@lru_cache(maxsize=8)
def _shift_and_spread(nu: float, skew: float) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Hansen's a and b, each with its gradient and Hessian in (nu, skew)."""
    nu, skew = np.float64(nu), np.float64(skew if abs(skew) < 1 else np.nan)
    peak, first, second = _t_peak(nu)
    m = 4 * np.exp(peak) * (nu - 2) / (nu - 1)
    first, second = first + 1 / (nu - 2) - 1 / (nu - 1), second - (nu - 2) ** -2 + (nu - 1) ** -2
    a, a1 = skew * m, m * np.array([skew * first, 1.0])
    a2 = m * np.array([[skew * (second + first**2), first], [first, 0.0]])
    b = np.sqrt(1 + 3 * skew**2 - a**2)
    b1 = (np.array([0.0, 3 * skew]) - a * a1) / b
    b2 = (np.diag([0.0, 3.0]) - np.outer(a1, a1) - a * a2 - np.outer(b1, b1)) / b
    return (a, a1, a2), (b, b1, b2)


@lru_cache(maxsize=1)
def _half_line() -> tuple[Array, Array]:
    """Double-exponential nodes and weights on (0, inf), reaching far enough for a t's tails."""
    step = 1 / 128
    t = np.arange(-3.8, 6.05, step)
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, step * np.pi / 2 * np.cosh(t) * nodes
