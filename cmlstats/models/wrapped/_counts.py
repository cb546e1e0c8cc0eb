"""Poisson, negative binomial and generalised Poisson models, with or without extra zeros."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats._types import Array
from cmlstats.models.index._model import Designs, IndexModel, level
from cmlstats.models.wrapped import _count_densities as densities
from cmlstats.models.wrapped._glm import mean_start
from cmlstats.models.wrapped._jet import Jet, exp
from cmlstats.models.wrapped._laws import CountLaw, is_whole
from cmlstats.models.wrapped._links import read_link


class Counts(IndexModel):
    """The coefficients, then `alpha` where the variance has one."""

    _predictions: tuple[str, ...] = ("mean", "linear", "var", "prob")
    _shifts = ("offset", "exposure")
    _fitted_is_linear = True

    def _read(self, original: Any) -> None:
        self._require(self.endog >= 0, "must not be negative")
        self._quasi = None if is_whole(self.endog) else "The response is not a count"
        names = {kind.__name__ for kind in type(original).__mro__}
        self._kind, self._power = getattr(original, "loglike_method", "poisson"), 2.0
        if "GeneralizedPoisson" in names:
            self._kind, self._power = "generalized", original.parameterization + 1
        elif "NegativeBinomialP" in names:
            self._kind, self._power = "nb", original.parameterization
        elif self._kind in ("nb1", "nb2"):
            self._kind, self._power = "nb", int(self._kind[-1])
        kinds: dict[str, Callable[..., Jet]] = {
            "poisson": densities.poisson,
            "geometric": densities.geometric,
            "nb": partial(densities.negative_binomial, self._power),
            "generalized": partial(densities.generalized_poisson, self._power),
        }
        self._density = self._counts = kinds[self._kind]
        self._law = CountLaw(self._density, self._kind, self._power)
        self._layout = ("exog", "") if self._kind in ("nb", "generalized") else ("exog",)
        self._last_is_positive = self._kind == "nb"

    def _start(self, designs: Designs) -> Array:
        return self._start_on(designs["exog"], np.ones(len(self.endog)))

    def _start_on(self, design: Array, rows: Array) -> Array:
        """Steps of Poisson IRLS on the weighted rows, and alpha from the excess variance."""
        y, link = self.endog, read_link("log")
        guess = (y + max(y.mean(), 0.01)) / 2
        coefficients = mean_start(link, design, guess, self._offset, rows / guess)
        if self._layout[-1]:
            return coefficients
        mean = np.exp(design @ coefficients + self._offset)
        ratio = np.clip(np.average((y - mean) ** 2 / mean, weights=rows), 1.05, 100.0)
        excess = ratio - 1 if self._kind == "nb" else np.sqrt(ratio) - 1
        return np.append(coefficients, excess / np.mean(mean ** (self._power - 1)))

    def _pulls(self) -> dict[str, Array]:
        # With a steeper variance, a larger mean can make a zero likelier.
        return {"exog": -1.0 * (self.endog == 0)} if self._power <= 2 else {}

    def _variance(self, indices: list[Jet]) -> Jet:
        mean = exp(indices[0])
        if len(indices) == 1:
            return mean if self._kind == "poisson" else mean * (mean + 1.0)
        factor = indices[1] * exp(indices[0] * (self._power - 1)) + 1.0
        return mean * factor if self._kind == "nb" else mean * factor * factor

    def _chances(self, indices: list[Jet], y_values: Any) -> list[Jet]:
        counts = np.arange(self.endog.max() + 1) if y_values is None else np.ravel(y_values)
        if not len(counts) or not is_whole(counts) or (counts < 0).any():
            raise InputError(describe("y_values", "must be counts", y_values))
        size, found = len(indices[0].value), []
        for count in counts:
            chance = exp(self._density(indices, np.full(size, float(count))))
            if self._kind == "generalized":  # with alpha < 0, large counts cannot occur
                beyond = np.isnan(chance.value) & ~np.isnan(sum(x.value for x in indices))
                chance = Jet(*(np.where(beyond, 0.0, part) for part in chance.parts))
            found.append(chance)
        return found

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet | list[Jet]:
        if which == "prob":
            return self._chances(indices, options.get("y_values"))
        if which == "var":
            return self._variance(indices)
        return indices[0] if which == "linear" else exp(indices[0])


class ZeroInflated(Counts):
    """The inflation's coefficients, then the count model's parameters."""

    _predictions = (*Counts._predictions, "mean-main", "prob-main", "mean-nonzero", "prob-zero")
    _needs_only_exog = ("linear", "mean-main")
    _probabilities = ("prob", "prob-main", "prob-zero")

    def _column_names(self, exog: Array) -> list[str]:
        first = self._original.k_inflate
        return [str(name) for name in self._original.data.xnames[first : first + exog.shape[1]]]

    def _read(self, original: Any) -> None:
        super()._read(original.model_main)
        self._link = read_link(original.inflation)
        self._designs["exog_infl"] = self._by_row("exog_infl")
        names = self.exog_names[: original.k_inflate]
        self._other_columns = [name.removeprefix("inflate_") for name in names]
        self._layout = ("exog_infl", *self._layout)
        self._density = partial(densities.zero_inflated, self._link, self._counts)
        self._law = CountLaw(self._density, self._kind, self._power, self._link)

    def dropped_values(self, restricted: Any) -> dict[str, float]:
        """The extra zeros vanish as a constant in their equation goes to minus infinity."""
        design = self._designs["exog_infl"]
        constant = (design == design[0]).all(axis=0) & (design[0] != 0)
        return {self.exog_names[j]: -np.inf * design[0, j] for j in np.flatnonzero(constant)}

    def _pulls(self) -> dict[str, Array]:
        return {**super()._pulls(), "exog_infl": np.where(self.endog == 0, 1.0, -1.0)}

    def _start(self, designs: Designs) -> Array:
        """Take half of the zeros to be extra."""
        zero = self.endog == 0
        share = self._link.of(np.clip([zero.mean() / 2], 0.01, 0.5))[0]
        counts = self._start_on(designs["exog"], np.where(zero, 0.5, 1.0))
        return np.append(level(designs["exog_infl"], share), counts)

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet | list[Jet]:
        if which == "prob":
            return self._chances(indices, options.get("y_values"))
        if which in self._needs_only_exog:
            return indices[1] if which == "linear" else exp(indices[1])
        main, mean = exp(self._link.log_rest(indices[0])), exp(indices[1])
        if which in ("mean", "prob-main"):
            return main * mean if which == "mean" else main
        if which == "var":
            return main * (self._variance(indices[1:]) + mean * mean * (1.0 - main))
        zero = self._chances(indices, 0)[0]
        return zero if which == "prob-zero" else main * mean / (1.0 - zero)
