"""The families of GLMs, counts and choices: draws and information, on top of a density."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from cmlstats._errors import InputError, describe
from cmlstats._limits import MOST_VALUES, check_length, check_product
from cmlstats._types import Array
from cmlstats.data._row_data import RowData, rows_of
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.models.distributions._links import Link
from cmlstats.problem._likelihood import no_simulation
from cmlstats.problem.derivatives._jet import Jet, Pairs, added, exp, where

NOT_A_COUNT = "The response is not a count"
_TAIL = 1e-9  # the chance of the counts that a sum over them leaves out
_FIRST_COUNTS = 8  # summed at once, before the rows that need no more are left out
_MOST_TERMS = 3_000_000  # rows times counts; with more, the observed information is as good


def is_whole(values: Array) -> bool:
    if (values == np.rint(values)).all():
        return True
    return bool((np.abs(values - np.round(values)) <= 1e-6 * np.maximum(np.abs(values), 1)).all())


def counts_to_predict(which: str, y_values: Any, observed: Array) -> Array | None:
    """Those whose chances are asked for: by default, all up to the largest observed."""
    if which != "prob":
        if y_values is not None:
            raise InputError("y_values has no effect without which='prob'.")
        return None
    y_values = range(math.ceil(observed.max()) + 1) if y_values is None else y_values
    check_length("y_values (by default, all counts up to the largest)", y_values, MOST_VALUES)
    counts = np.ravel(y_values)
    if not len(counts) or not is_whole(counts) or (counts < 0).any():
        raise InputError(describe("y_values", "must be counts", y_values))
    return counts


@dataclass(frozen=True)
class Family(Distribution):
    """`density` takes the indices and then the `columns` of the rows."""

    density: Callable[..., Jet]
    _: KW_ONLY
    quasi: str | None = None  # why the response cannot have this distribution
    trusted: bool = True
    columns: ClassVar[tuple[str, ...]] = ("endog",)

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        return self.density(ix, *(rows[name] for name in self.columns))

    def why_no_draws(self, rows: RowData) -> str | None:
        return self.quasi and f"it is a quasi-likelihood. {self.quasi}."

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        return rows.changed(**{self.columns[0]: self.response(ix, rows, rng)})

    def response(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class BinomialDistribution(Family):
    """The response is the share of successes; the precision is the weight times the trials."""

    link: Link
    columns = ("endog", "var_weights", "trials")
    robust_information = True

    def response(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> Array:
        trials = np.asarray(rows.precision)
        if not is_whole(trials):
            raise no_simulation("its weights are not whole numbers of trials.")
        trials = np.round(trials).astype(int)
        return rng.binomial(trials, self.link.mean(ix[0]).value) / np.maximum(trials, 1)

    def information(self, ix: list[Jet], rows: RowData) -> Pairs:
        up, down = self.link.log_mean(ix[0]), self.link.log_rest(ix[0])
        return {(0, 0): -up.first[0] * down.first[0] * rows.precision}


@dataclass(frozen=True)
class PowerDistribution(Family):
    """A variance of scale / weight times mean^power, or mean + alpha mean^2 over the weight."""

    link: Link
    power: float
    alpha: float | None = None
    columns = ("endog", "precision")
    robust_information = True

    def variance(self, mean: Jet) -> Jet:
        if self.alpha is not None:
            return mean * (mean * self.alpha + 1.0)
        return mean**self.power if self.power else mean * 0.0 + 1.0

    def response(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> Array:
        mean, power = self.link.mean(ix[0]).value, self.power
        weight = np.where(rows.precision > 0, rows.precision, 1.0)
        if power == 1:
            return _mixed_poisson(mean * weight, (self.alpha or 0.0) / weight, rng) / weight
        scale = ix[1].value / weight
        if power == 0:
            return rng.normal(mean, np.sqrt(scale))
        if power == 2:
            return rng.gamma(1 / scale, mean * scale)
        if power == 3:
            return rng.wald(mean, 1 / scale)
        events = rng.poisson(mean ** (2 - power) / (2 - power) / scale)
        size = scale * (power - 1) * mean ** (power - 1)
        return rng.gamma(events * (2 - power) / (power - 1), size)

    def information(self, ix: list[Jet], rows: RowData) -> Pairs | None:
        mean, weight = self.link.mean(ix[0]), rows.precision
        found = mean.first[0] ** 2 * weight / self.variance(Jet(mean.value)).value
        if self.power == 1:
            return {(0, 0): found}
        if 1 < self.power < 2:  # the Tweedie scale's has no closed form
            return None
        scale = ix[1].value
        shape = weight / scale
        by_log_scale = shape * (shape * special.zeta(2, shape) - 1) if self.power == 2 else 0.5
        return {(0, 0): found / scale, (1, 1): by_log_scale / scale**2}


@dataclass(frozen=True)
class BetaDistribution(Family):
    link: Link
    precision_link: Link

    def _shapes(self, ix: list[Jet]) -> tuple[Jet, Jet]:
        precision, link = self.precision_link.mean(ix[1]), self.link
        return exp(link.log_mean(ix[0])) * precision, exp(link.log_rest(ix[0])) * precision

    def response(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> Array:
        a, b = self._shapes(ix)
        return np.clip(rng.beta(a.value, b.value), np.finfo(float).tiny, np.nextafter(1.0, 0.0))

    def information(self, ix: list[Jet], rows: RowData) -> Pairs:
        a, b = self._shapes(ix)
        parts = ((a, 1.0), (b, 1.0), (a + b, -1.0))
        return added(*(x.outer(sign * special.zeta(2, x.value)) for x, sign in parts))


class MultinomialDistribution(Family):
    """Its observed information does not depend on the response, and so is the expected one."""

    columns = ("chosen",)

    def response(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> Array:
        utilities = np.column_stack([np.zeros(len(rows)), *(x.value for x in ix)])
        return rng.multinomial(1, special.softmax(utilities, axis=1)).astype(float)


@dataclass(frozen=True)
class CountDistribution(Family):
    """`density` is the whole model's; with extra zeros, `inflation` is the first index's link."""

    kind: str
    power: float
    inflation: Link | None = None

    def response(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> Array:
        main = ix[self.inflation is not None :]
        mean = np.exp(main[0].value)
        if self.kind == "generalized":
            return self._by_inversion(ix, rng.random(len(mean)))
        spread = main[1].value * mean ** (self.power - 2) if len(main) > 1 else 0.0
        counts = _mixed_poisson(mean, 1.0 if self.kind == "geometric" else spread, rng)
        if self.inflation is None:
            return counts
        return counts * (rng.random(len(mean)) >= self.inflation.mean(ix[0]).value)

    def chances(self, ix: list[Jet], counts: Any) -> list[Jet]:
        size, found = len(ix[0].value), []
        check_product("y_values times rows", len(counts), size)
        for count in counts:
            chance = exp(self.density(ix, np.full(size, float(count))))
            if self.kind == "generalized":  # with alpha < 0, large counts cannot occur
                beyond = np.isnan(chance.value) & ~np.isnan(sum(x.value for x in ix))
                chance = where(beyond, Jet(0.0), chance)
            found.append(chance)
        return found

    def _by_inversion(self, ix: list[Jet], left: Array) -> Array:
        counts, rows = np.zeros(len(left)), np.arange(len(left))
        while len(rows):
            logs = self.density([Jet(rows_of(x.value, rows)) for x in ix], counts[rows]).value
            left[rows] -= np.exp(logs)
            counts[rows[np.isnan(logs)]] -= 1  # with alpha < 0, large counts cannot occur
            spent = (logs < np.log(_TAIL)) & (left[rows] < 1e-3)  # and the rest may not sum to 1
            rows = rows[(left[rows] > 0) & ~spent]
            counts[rows] += 1
        return counts

    def has_information(self, rows: RowData) -> bool:
        closed = self.kind == "poisson" and self.inflation is None
        return closed or len(rows) * (_FIRST_COUNTS + 4 * rows.endog.mean()) <= _MOST_TERMS

    def information(self, ix: list[Jet], rows: RowData) -> Pairs | None:
        """The scores' outer product, summed over the counts that each row could have."""
        if self.kind == "poisson" and self.inflation is None:
            return {(0, 0): np.exp(ix[0].value)}
        found: Pairs = defaultdict(lambda: np.zeros(len(rows)))
        left, open_rows, first, spent = np.ones(len(rows)), np.arange(len(rows)), 0, 0
        while len(open_rows):
            counts = np.arange(first, first := first + max(_FIRST_COUNTS, first // 2), dtype=float)
            if (spent := spent + len(open_rows) * len(counts)) > _MOST_TERMS:
                return None
            each = np.repeat(open_rows, len(counts))
            repeated = [x.with_value(rows_of(x.value, each)) for x in ix]
            logs = self.density(repeated, np.tile(counts, len(open_rows)))
            chances = np.exp(logs.value)
            for pair, products in logs.outer(chances).items():
                found[pair][open_rows] += np.nansum(products.reshape(len(open_rows), -1), axis=1)
            left[open_rows] -= chances.reshape(len(open_rows), -1).sum(axis=1)
            open_rows = open_rows[left[open_rows] > _TAIL]
        return dict(found)


def _mixed_poisson(mean: Array, spread: Array | float, rng: np.random.Generator) -> Array:
    """Counts with a variance of mean + spread mean^2."""
    mixed = np.asarray(spread) > 1e-12
    shape = 1 / np.where(mixed, spread, 1.0) + np.zeros(len(mean))
    return rng.poisson(np.where(mixed, rng.gamma(shape) / shape, 1.0) * mean).astype(float)
