"""Poisson, negative binomial and generalised Poisson models, with or without extra zeros."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._frames import constant_columns
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._equations import Equation, Scalar
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import level
from cmlstats.models.distributions import _count_densities as densities
from cmlstats.models.distributions._families import (
    NOT_A_COUNT,
    CountDistribution,
    counts_to_predict,
    is_whole,
)
from cmlstats.models.distributions._links import read_link
from cmlstats.models.wrapped._glm import mean_start
from cmlstats.models.wrapped._regression import WrappedRegression
from cmlstats.problem.derivatives._jet import Jet, exp
from cmlstats.results._predictor import InverseLink


class Counts(WrappedRegression):
    """The coefficients, then `alpha` where the variance has one."""

    _predictions: tuple[str, ...] = ("mean", "linear", "var", "prob")
    _shifts, _options = ("offset", "exposure"), ("y_values",)
    _fitted_is_linear = True
    _distribution: CountDistribution

    def _read(self, original: Any) -> None:
        equations, density = self._counts_of(original)
        self._build(
            equations, CountDistribution(density, self._kind, self._power, quasi=self._quasi)
        )

    def _counts_of(self, original: Any) -> tuple[list[Equation | Scalar], Callable[..., Jet]]:
        self._require(self.endog >= 0, "must not be negative")
        self._quasi = None if is_whole(self.endog) else NOT_A_COUNT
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
        equations: list[Equation | Scalar] = [self._main()]
        if self._kind in ("nb", "generalized"):
            equations.append(Scalar(self.exog_names[-1], 0.0 if self._kind == "nb" else None))
        return equations, kinds[self._kind]

    def _start(self, rows: RowData) -> Array:
        return self._start_on(rows, np.ones(len(rows)))

    def _start_on(self, rows: RowData, shares: Array) -> Array:
        """A step of Poisson IRLS on a share of each row, and alpha from the excess variance."""
        y, design, offset = rows.endog, rows.designs[MAIN], self._offset(rows)
        guess = (y + max(y.mean(), 0.01)) / 2
        coefficients = mean_start(read_link("log"), design, guess, offset, shares / guess)
        if not isinstance(self._equations[-1], Scalar):
            return coefficients
        mean = np.exp(design @ coefficients + offset)
        ratio = np.clip(np.average((y - mean) ** 2 / mean, weights=shares), 1.05, 100.0)
        excess = ratio - 1 if self._kind == "nb" else np.sqrt(ratio) - 1
        return np.append(coefficients, excess / np.mean(mean ** (self._power - 1)))

    def _separation(self) -> IndexSeparation:
        # With a steeper variance, a larger mean can make a zero likelier.
        return IndexSeparation(self, {MAIN: -1.0 * (self.endog == 0)} if self._power <= 2 else {})

    def _variance(self, indices: list[Jet]) -> Jet:
        mean = exp(indices[0])
        if len(indices) == 1:
            return mean if self._kind == "poisson" else mean * (mean + 1.0)
        factor = indices[1] * exp(indices[0] * (self._power - 1)) + 1.0
        return mean * factor if self._kind == "nb" else mean * factor * factor

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        which = self._which(keywords.get("which"))
        counts = counts_to_predict(which, keywords.get("y_values"), self.endog)
        return super()._predictor(params, steps, {**keywords, "y_values": counts})

    def _predicted(
        self, which: str, ix: list[Jet], rows: RowData, **options: Any
    ) -> Jet | list[Jet]:
        if which == "prob":
            return self._distribution.chances(ix, options["y_values"])
        if which == "var":
            return self._variance(ix)
        return ix[0] if which == "linear" else exp(ix[0])

    def _mean_link(self) -> InverseLink | None:
        return exp


class ZeroInflated(Counts):
    """The inflation's coefficients, then the count model's parameters."""

    _predictions = (*Counts._predictions, "mean-main", "prob-main", "mean-nonzero", "prob-zero")
    _probabilities = ("prob", "prob-main", "prob-zero")
    _is_mixture = True

    def _column_names(self, exog: Array) -> list[str]:
        first = self._original.k_inflate
        return [str(name) for name in self._original.data.xnames[first : first + exog.shape[1]]]

    def _read(self, original: Any) -> None:
        equations, counts = self._counts_of(original.model_main)
        link = self._link = read_link(original.inflation)
        names = [name.removeprefix("inflate_") for name in self.exog_names[: original.k_inflate]]
        density = partial(densities.zero_inflated, link, counts)
        distribution = CountDistribution(density, self._kind, self._power, link, quasi=self._quasi)
        self._build([Equation("exog_infl", names), *equations], distribution)

    def dropped_values(self, restricted: Any) -> dict[str, float]:
        """The extra zeros vanish as a constant in their equation goes to minus infinity."""
        design = self._rows.designs["exog_infl"]
        return {self.exog_names[j]: -np.inf * design[0, j] for j in constant_columns(design)}

    def _separation(self) -> IndexSeparation:
        return IndexSeparation(
            self, {**super()._separation().signs, "exog_infl": np.where(self.endog == 0, 1.0, -1.0)}
        )

    def _start(self, rows: RowData) -> Array:
        """Take half of the zeros to be extra."""
        zero = rows.endog == 0
        share = self._link.of(np.clip([zero.mean() / 2], 0.01, 0.5))[0]
        counts = self._start_on(rows, np.where(zero, 0.5, 1.0))
        return np.append(level(rows.designs["exog_infl"], share), counts)

    def _predicted(
        self, which: str, ix: list[Jet], rows: RowData, **options: Any
    ) -> Jet | list[Jet]:
        if which == "prob":
            return self._distribution.chances(ix, options["y_values"])
        if which in ("linear", "mean-main"):
            return ix[1] if which == "linear" else exp(ix[1])
        main, mean = exp(self._link.log_rest(ix[0])), exp(ix[1])
        if which in ("mean", "prob-main"):
            return main * mean if which == "mean" else main
        if which == "var":
            return main * (self._variance(ix[1:]) + mean * mean * (1.0 - main))
        zero = self._distribution.chances(ix, [0])[0]
        return zero if which == "prob-zero" else main * mean / (1.0 - zero)

    def _mean_link(self) -> None:
        return None
