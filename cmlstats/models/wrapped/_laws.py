"""What the wrapped regressions' distributions give beyond a density: draws and information."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cmlstats._types import Array
from cmlstats.models.index._likelihood import Law
from cmlstats.models.wrapped._jet import Jet, exp
from cmlstats.models.wrapped._links import Link
from cmlstats.problem._likelihood import no_simulation

_TAIL = 1e-9  # the chance of the counts that a sum over them leaves out
_MOST_TERMS = 3_000_000  # rows times counts; with more, the observed information is as good


def is_whole(values: Array) -> bool:
    return bool((np.abs(values - np.round(values)) <= 1e-6 * np.maximum(np.abs(values), 1)).all())


def _outer(jet: Jet) -> Array:
    return jet.first * jet.first[:, None]


@dataclass(frozen=True)
class BinomialLaw(Law):
    """The data are the share of successes, a weight and, unless it is 1, the number of trials."""

    link: Link

    def draw(self, indices: list[Jet], data: Sequence[Array], rng: np.random.Generator) -> Array:
        trials = np.prod(data[1:], axis=0)
        if not is_whole(trials):
            raise no_simulation("its weights are not whole numbers of trials.")
        trials = np.round(trials).astype(int)
        return rng.binomial(trials, self.link.mean(indices[0]).value) / np.maximum(trials, 1)

    def information(self, indices: list[Jet], data: Sequence[Array]) -> Array:
        up, down = self.link.log_mean(indices[0]), self.link.log_rest(indices[0])
        return (-up.first * down.first * np.prod(data[1:], axis=0))[None]


@dataclass(frozen=True)
class PowerLaw(Law):
    """A variance of scale / weight times mean^power, or mean + alpha mean^2 over the weight."""

    link: Link
    power: float
    alpha: float | None = None

    def variance(self, mean: Jet) -> Jet:
        if self.alpha is not None:
            return mean * (mean * self.alpha + 1.0)
        return mean**self.power if self.power else mean * 0.0 + 1.0

    def draw(self, indices: list[Jet], data: Sequence[Array], rng: np.random.Generator) -> Array:
        mean, power = self.link.mean(indices[0]).value, self.power
        weight = np.where(data[1] > 0, data[1], 1.0)
        if power == 1:
            return _mixed_poisson(mean * weight, (self.alpha or 0.0) / weight, rng) / weight
        scale = indices[1].value / weight
        if power == 0:
            return rng.normal(mean, np.sqrt(scale))
        if power == 2:
            return rng.gamma(1 / scale, mean * scale)
        if power == 3:
            return rng.wald(mean, 1 / scale)
        events = rng.poisson(mean ** (2 - power) / (2 - power) / scale)
        size = scale * (power - 1) * mean ** (power - 1)
        return rng.gamma(events * (2 - power) / (power - 1), size)

    def information(self, indices: list[Jet], data: Sequence[Array]) -> Array | None:
        mean, weight = self.link.mean(indices[0]), data[1]
        found = _outer(mean) * weight / self.variance(Jet(mean.value)).value
        if self.power == 1:
            return found
        if 1 < self.power < 2:  # the Tweedie scale's has no closed form
            return None
        scale = indices[1].value
        found, shape = found / scale, weight / scale
        by_log_scale = shape * (shape * special.zeta(2, shape) - 1) if self.power == 2 else 0.5
        found[1, 1] = by_log_scale / scale**2
        return found


@dataclass(frozen=True)
class BetaLaw(Law):
    link: Link
    precision_link: Link

    def _shapes(self, indices: list[Jet]) -> tuple[Jet, Jet]:
        precision, link = self.precision_link.mean(indices[1]), self.link
        return exp(link.log_mean(indices[0])) * precision, exp(
            link.log_rest(indices[0])
        ) * precision

    def draw(self, indices: list[Jet], data: Sequence[Array], rng: np.random.Generator) -> Array:
        a, b = self._shapes(indices)
        return np.clip(rng.beta(a.value, b.value), np.finfo(float).tiny, np.nextafter(1.0, 0.0))

    def information(self, indices: list[Jet], data: Sequence[Array]) -> Array:
        a, b = self._shapes(indices)
        first, second, both = (_outer(x) * special.zeta(2, x.value) for x in (a, b, a + b))
        return first + second - both


class MultinomialLaw(Law):
    """Its observed information does not depend on the response, and so is the expected one."""

    def draw(self, indices: list[Jet], data: Sequence[Array], rng: np.random.Generator) -> Array:
        utilities = np.column_stack([np.zeros(len(data[0])), *(x.value for x in indices)])
        return rng.multinomial(1, special.softmax(utilities, axis=1)).astype(float)


@dataclass(frozen=True)
class CountLaw(Law):
    """`density` is the whole model's; with extra zeros, `inflation` is the first index's link."""

    density: Callable[..., Jet]
    kind: str
    power: float
    inflation: Link | None = None

    def draw(self, indices: list[Jet], data: Sequence[Array], rng: np.random.Generator) -> Array:
        main = indices[self.inflation is not None :]
        mean = np.exp(main[0].value)
        if self.kind == "generalized":
            return self._by_inversion(indices, rng.random(len(mean)))
        spread = main[1].value * mean ** (self.power - 2) if len(main) > 1 else 0.0
        counts = _mixed_poisson(mean, 1.0 if self.kind == "geometric" else spread, rng)
        if self.inflation is None:
            return counts
        return counts * (rng.random(len(mean)) >= self.inflation.mean(indices[0]).value)

    def _by_inversion(self, indices: list[Jet], left: Array) -> Array:
        counts, rows = np.zeros(len(left)), np.arange(len(left))
        while len(rows):
            logs = self.density([Jet(x.value[rows]) for x in indices], counts[rows]).value
            left[rows] -= np.exp(logs)
            counts[rows[np.isnan(logs)]] -= 1  # with alpha < 0, large counts cannot occur
            spent = (logs < np.log(_TAIL)) & (left[rows] < 1e-3)  # and the rest may not sum to 1
            rows = rows[(left[rows] > 0) & ~spent]
            counts[rows] += 1
        return counts

    def information(self, indices: list[Jet], data: Sequence[Array]) -> Array | None:
        """The scores' outer product, summed over the counts that each row could have."""
        if self.kind == "poisson" and self.inflation is None:
            return np.exp(indices[0].value)[None, None]
        size = len(data[0])
        found, left = np.zeros((len(indices), len(indices), size)), np.ones(size)
        rows, first, spent = np.arange(size), 0, 0
        while len(rows):
            counts = np.arange(first, first := first + max(8, first // 2), dtype=float)
            if (spent := spent + len(rows) * len(counts)) > _MOST_TERMS:
                return None
            repeated = Jet.variables([np.repeat(x.value[rows], len(counts)) for x in indices], 1)
            logs = self.density(repeated, np.tile(counts, len(rows)))
            chances = np.exp(logs.value).reshape(len(rows), -1)
            products = _outer(logs).reshape(*found.shape[:2], len(rows), -1) * chances
            found[..., rows] += np.nansum(products, axis=-1)
            left[rows] -= chances.sum(axis=1)
            rows = rows[left[rows] > _TAIL]
        return found


def _mixed_poisson(mean: Array, spread: Array | float, rng: np.random.Generator) -> Array:
    """Counts with a variance of mean + spread mean^2."""
    mixed = np.asarray(spread) > 1e-12
    shape = 1 / np.where(mixed, spread, 1.0) + np.zeros(len(mean))
    return rng.poisson(np.where(mixed, rng.gamma(shape) / shape, 1.0) * mean).astype(float)
