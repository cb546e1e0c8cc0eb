"""Generalised linear models, and Logit, Probit and BetaModel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import WeightsError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model._likelihood import residual_variance
from cmlstats.model.engine._equations import Equation, Scalar
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import least_squares, level
from cmlstats.models.distributions import _densities
from cmlstats.models.distributions._bernoulli import FRACTION, Bernoulli
from cmlstats.models.distributions._families import (
    NOT_A_COUNT,
    BetaDistribution,
    BinomialDistribution,
    PowerDistribution,
    is_whole,
)
from cmlstats.models.distributions._links import Link, Log, read_link
from cmlstats.models.wrapped._model import refusal
from cmlstats.models.wrapped._ranges import range_constraints
from cmlstats.models.wrapped._regression import WrappedRegression
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem.derivatives._jet import Jet, exp
from cmlstats.results._predictor import InverseLink

_POWERS = {"Gaussian": 0, "Poisson": 1, "Gamma": 2, "InverseGaussian": 3}
_WITH_SCALE = {0: _densities.gaussian, 2: _densities.gamma, 3: _densities.inverse_gaussian}


def mean_start(link: Link, design: Array, guess: Array, offset: Any, weights: Array) -> Array:
    """Coefficients whose means are near `guess`, whose precisions are `weights`."""
    weights = weights / link.of.deriv(guess) ** 2
    target = link.of(guess) - offset
    usable = np.isfinite(weights) & np.isfinite(target)
    return least_squares(design, np.where(usable, target, 0.0), np.where(usable, weights, 0.0))


class Generalised(WrappedRegression):
    """The coefficients, then `scale` in the families that have one."""

    _predictions = ("mean", "linear", "var_unscaled")
    _precisions: Any
    _power: float | None = None  # of the mean in the variance, if that is its form

    def _frequencies(self) -> Array | None:
        given = getattr(self._original, "freq_weights", None)
        if given is not None:
            given = given * (np.asarray(self._original.var_weights) != 0)
        return None if given is None or np.all(given == 1) else given

    def _read(self, original: Any) -> None:
        family, name = original.family, type(original.family).__name__
        if not type(family).__module__.startswith("statsmodels."):
            raise refusal(original, f"the likelihood of the family {name} is not known.")
        self._link = read_link(family.link)
        self._shifts = ("offset", "exposure") if type(self._link) is Log else ("offset",)
        if getattr(original, "exposure", None) is not None:
            self._shifts = ("offset", "exposure")
        self._precisions = self._by_row("var_weights")
        if (self._precisions < 0).any():
            raise WeightsError("var_weights must not be negative.")
        if name == "Binomial":
            self._read_binomial(self._by_row("n_trials"))
        elif name in ("Poisson", "NegativeBinomial"):
            self._read_counts(getattr(family, "alpha", None))
        else:
            self._read_continuous(family.var_power if name == "Tweedie" else _POWERS[name])
        probe = np.array([0.2, 0.5, 0.7])
        if not np.allclose(family.variance(probe), self._variance(Jet(probe)).value):
            raise refusal(
                original, "its variance function is not its family's, so it has no likelihood."
            )

    def _read_binomial(self, trials: Any) -> None:
        y, weights, link = self.endog, self._precisions, self._link
        self._require((y >= 0) & (y <= 1), "must lie between 0 and 1")
        self._probabilities = ("mean",)
        self._precisions = weights * trials
        distribution: Distribution
        if link.symmetric and np.all((trials == 1) & (weights == 1) & ((y == 0) | (y == 1))):
            distribution = Bernoulli(link.log_mean)
        else:
            self._quasi = (
                None if is_whole(y * trials) or is_whole(y * trials * weights) else FRACTION
            )
            density = partial(_densities.binomial, link)
            distribution = BinomialDistribution(
                density, link, quasi=self._quasi, trusted=link.trusted
            )
        columns = {"var_weights": weights, "trials": trials, "precision": self._precisions}
        self._build([self._main()], distribution, **columns)

    def _with_power(self, power: float, density: Any, alpha: float | None = None) -> None:
        self._power, link = power, self._link
        settings: Any = {"quasi": self._quasi, "trusted": link.trusted}
        distribution = PowerDistribution(partial(density, link), link, power, alpha, **settings)
        scale = [] if power == 1 else [Scalar("scale", 0.0)]
        self._build([self._main(), *scale], distribution, precision=self._precisions)

    def _read_counts(self, alpha: float | None) -> None:
        self._require(self.endog >= 0, "must not be negative")
        if not (is_whole(self.endog) or is_whole(self.endog * self._precisions)):
            self._quasi = NOT_A_COUNT
        known = (
            _densities.weighted_poisson
            if alpha is None
            else partial(_densities.known_dispersion, alpha)
        )
        self._with_power(1, known, alpha)

    def _read_continuous(self, power: float) -> None:
        original, y = self._original, self.endog
        if getattr(original.family, "eql", False):
            raise refusal(original, "with eql=True it is a quasi-likelihood. Use eql=False.")
        if power in _WITH_SCALE:
            self._require((y > 0) | (power == 0), "must be positive")
            density: Any = _WITH_SCALE[int(power)]
        elif 1 < power < 2:
            self._require(y >= 0, "must not be negative")
            density = partial(_densities.tweedie, power)
        else:
            raise refusal(
                original,
                f"a Tweedie family of power {power} is only a quasi-likelihood here. The power "
                "must be 0, 2, 3 or between 1 and 2; for 1, use Poisson with cov_type='qml'.",
            )
        if not self._precisions.all():
            raise WeightsError("var_weights must be positive where the scale is estimated.")
        self._cox_snell = True
        self._name_parameters([*self._columns, "scale"])
        self._with_power(power, density)

    def own_constraints(self) -> Any:
        """That a scale is not negative, and that the link keeps the mean in its range."""
        if self._power == 0:
            return super().own_constraints()
        rows, top = self._row_data(), 1.0 if self._power is None else np.inf
        data = (
            self.endog,
            rows.designs[MAIN],
            self._offset(rows),
            rows.precision * rows.counts > 0,
        )
        ranges = range_constraints(self._link.of, top, *data, self.nparams)
        return [*super().own_constraints(), *ranges]

    def _separation(self) -> IndexSeparation:
        from statsmodels.genmod.families import links

        # These links reach a mean of 0, and all but the log one of 1, only at infinity.
        link, signs = self._link.of, np.zeros(len(self.endog))
        if self._power != 0 and isinstance(link, links.Log | links.Logit):
            signs -= self.endog == 0
        if self._power is None and isinstance(link, links.Logit):
            signs += self.endog == 1
        return IndexSeparation(
            self, {MAIN: np.where(self._precisions > 0, signs, np.nan)} if signs.any() else {}
        )

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        likelihood = super()._likelihood_of(rows)
        if self._power == 0:
            likelihood.n_coefficients = rows.designs[MAIN].shape[1]
            likelihood.linear_mean = type(self._link.of).__name__.lower() == "identity"
        return likelihood

    def _dispersion(self, params: Array, df_resid: float) -> float:
        """Pearson's, in the families that have a scale."""
        if len(self._equations) == 1:
            return 1.0
        rows, mean = self._row_data(), self._fitted(params)
        squares = rows.precision * (rows.endog - mean) ** 2 / self._variance(Jet(mean)).value
        # Outside least squares, the scale itself has used up a degree of freedom.
        return residual_variance(rows.total(squares), df_resid + (self._power != 0))

    def _variance(self, mean: Jet) -> Jet:
        distribution = self._distribution
        return (
            distribution.variance(mean)
            if isinstance(distribution, PowerDistribution)
            else mean * (1.0 - mean)
        )

    def _start(self, rows: RowData) -> Array:
        """The better of a step of IRLS and a constant mean, which is surer to be in range."""
        y, design, link, offset = rows.endog, rows.designs[MAIN], self._link, self._offset(rows)
        counts, weights = rows.counts, rows.counts * rows.precision
        centre = np.average(y, weights=weights)
        if self._power is None:
            centre = np.clip(centre, 0.01, 0.99)
        elif self._power or type(link) is Log:
            centre = centre if centre > 0 else 0.01
        guess = (y + centre) / 2
        precisions = weights / self._variance(Jet(guess)).value
        flat = float(link.of(np.array([centre]))[0])
        starts = [
            mean_start(link, design, guess, offset, precisions),
            level(design, flat - np.mean(offset)),
            level(design, flat - np.max(offset)),
            level(design, flat - np.min(offset)),
        ][: 4 if np.ndim(offset) else 2]
        if len(self._equations) > 1:
            for k, start in enumerate(starts):
                mean = link.mean(Jet(design @ start + offset))
                pearson = weights @ ((y - mean.value) ** 2 / self._variance(mean).value)
                starts[k] = np.append(start, pearson / counts.sum() if pearson > 0 else 1.0)
        likelihood = self._likelihood_of(rows)
        likelihood = likelihood if rows.weights is None else likelihood.weighted(counts)
        values = np.array([likelihood.evaluate(start).value for start in starts])
        return np.nan_to_num(starts[int(np.where(np.isnan(values), -np.inf, values).argmax())])

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        if which == "linear":
            return ix[0]
        mean = self._link.mean(ix[0])
        return mean if which == "mean" else self._variance(mean)

    def _mean_link(self) -> InverseLink:
        return self._link.mean


class Binary(Generalised):
    """Logit and Probit."""

    _predictions = ("mean", "linear", "var")
    _fitted_is_linear = True

    def _read(self, original: Any) -> None:
        names = [kind.__name__ for kind in type(original).__mro__]
        self._link = read_link("probit" if "Probit" in names else "logit")
        self._precisions = 1.0
        self._read_binomial(1.0)


class Beta(WrappedRegression):
    """The mean's coefficients, then the precision's, each on the scale of its link."""

    _predictions = ("mean", "linear", "precision", "linear-precision", "var")
    _probabilities = ("mean",)
    _shifts = ()
    _cox_snell = True

    def _read(self, original: Any) -> None:
        self._require((self.endog > 0) & (self.endog < 1), "must lie strictly between 0 and 1")
        names = [name.removeprefix("precision-") for name in self.exog_names[len(self._columns) :]]
        links = self._links = read_link(original.link), read_link(original.link_precision)
        distribution = BetaDistribution(
            partial(_densities.beta, *links), *links, trusted=all(k.trusted for k in links)
        )
        self._build([self._main(), Equation("exog_precision", names)], distribution)

    def _start(self, rows: RowData) -> Array:
        y, designs, (link, precision_link) = rows.endog, rows.designs, self._links
        guess = 0.8 * y + 0.2 * y.mean()
        coefficients = mean_start(link, designs["exog"], guess, 0.0, np.ones(len(y)))
        mean = link.mean(Jet(designs["exog"] @ coefficients)).value
        if not ((mean > 0) & (mean < 1)).all():
            mean = np.full(len(y), y.mean())
            coefficients = level(designs["exog"], link.of(mean)[0])
        precision = np.clip(np.mean(mean * (1 - mean)) / np.mean((y - mean) ** 2) - 1, 0.1, 1e12)
        index = precision_link.of(np.array([precision]))[0]
        return np.append(coefficients, level(designs["exog_precision"], index))

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        link, precision_link = self._links
        if which.startswith("linear"):
            return ix[which != "linear"]
        if which == "mean":
            return link.mean(ix[0])
        precision = precision_link.mean(ix[1])
        if which == "precision":
            return precision
        return exp(link.log_mean(ix[0]) + link.log_rest(ix[0])) / (precision + 1.0)

    def _mean_link(self) -> InverseLink:
        return self._links[0].mean

    def _notes(self) -> list[str]:
        name = type(self._original.link_precision).__name__.lower()
        return [f"The precision's coefficients are on the scale of its {name} link."]
