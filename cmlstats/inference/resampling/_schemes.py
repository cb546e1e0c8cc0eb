"""The random frequencies of each replicate.

Draws files depend on these streams, so the frequencies that a seed gives must never change.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from cmlstats._errors import InputError, describe
from cmlstats._types import Array

_MOST_SUMMED = 256  # powers of exponentials that are drawn one by one for a row


def seed_from(rng: Any) -> int:
    """The number from which every stream of a run derives."""
    rule = "must be a whole number, at least 0, or a NumPy Generator"
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**63, dtype=np.int64))
    try:
        whole = isinstance(rng, Integral)
        bits = np.random.PCG64(int(rng)) if whole else np.random.default_rng(rng).bit_generator
    except (TypeError, ValueError):
        raise InputError(describe("rng", rule, rng)) from None
    return int(bits.random_raw())


def _bits(seed: int, number: int) -> np.random.PCG64:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(number,)))


def stream(seed: int, number: int) -> np.random.RandomState:
    """One replicate's own stream. NumPy keeps RandomState's draws fixed, but not Generator's."""
    return np.random.RandomState(_bits(seed, number))


def generator(seed: int, number: int) -> np.random.Generator:
    """The same for a model's simulation, whose author expects a Generator."""
    return np.random.Generator(_bits(seed, number))


@dataclass(frozen=True, eq=False)
class Scheme:
    """How the units, rows or clusters, are reweighted. A row of frequency f is f units."""

    method: str  # "poisson", "pairs" or "dirichlet"; "parametric" draws responses, and no weights
    n_terms: int
    frequencies: Array | None = None
    groups: Array | None = None
    m: int | None = None
    exponent: float | None = None

    @cached_property
    def _counts(self) -> Array:
        """How many units each row, or each cluster, stands for."""
        if self.groups is not None:
            return (np.bincount(self.groups, self.frequencies) > 0).astype(float)
        return np.ones(self.n_terms) if self.frequencies is None else self.frequencies

    @cached_property
    def _single(self) -> bool:
        return bool((self._counts == 1).all())

    @cached_property
    def n_units(self) -> float:
        return float(self._counts.sum())

    @property
    def share(self) -> float:
        """The size of a replicate against that of the sample."""
        return 1.0 if self.m is None else self.m / self.n_units

    def in_blocks(self, lag_weights: Array) -> Scheme:
        """Resample runs of consecutive rows, as wide as a HAC kernel.

        Two rows j apart share a block of length b with the chance 1 - j / b, which is Bartlett's
        weight, so the variance over the replicates is close to Newey and West's.
        """
        length = min(round(2 * lag_weights.sum() - lag_weights[0]), self.n_terms // 2)
        return replace(self, groups=np.arange(self.n_terms) // length) if length > 1 else self

    def draw(self, seed: int, number: int) -> Array:
        """The frequency of every row in one replicate."""
        drawn = self._of_units(stream(seed, number)).astype(float)
        if self.groups is None:
            return drawn
        return drawn[self.groups] * (1.0 if self.frequencies is None else self.frequencies)

    def _of_units(self, random: np.random.RandomState) -> Array:
        counts, size = self._counts, len(self._counts)
        if self.method == "poisson":
            return random.poisson(self.share if self._single else self.share * counts, size)
        if self.method == "pairs":
            total = self.m or round(self.n_units)
            if self._single:
                return np.bincount(random.randint(size, size=total, dtype=np.int64), minlength=size)
            drawn, present = np.zeros(size), counts > 0
            drawn[present] = random.multinomial(total, counts[present] / self.n_units)
            return drawn
        sums = self._power_sums(random)
        return sums * (self.n_units / sums.sum())

    def _power_sums(self, random: np.random.RandomState) -> Array:
        """For each count f, the sum of f powers of standard exponentials."""
        counts, power = self._counts, self.exponent
        assert power is not None
        if self._single:
            return random.standard_exponential(len(counts)) ** power
        if power == 1:
            return random.standard_gamma(counts)
        whole = np.where(counts <= _MOST_SUMMED, counts, 0).astype(int)
        owners = np.repeat(np.arange(len(counts)), whole)
        sums = np.bincount(owners, random.standard_exponential(len(owners)) ** power, len(counts))
        # Long sums, and fractions of a row, are gammas of the same mean and variance.
        mean = special.gamma(1 + power)
        scale = special.gamma(1 + 2 * power) / mean - mean
        return sums + scale * random.standard_gamma((counts - whole) * mean / scale)
