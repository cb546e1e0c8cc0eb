"""Generalised linear models, and Logit, Probit and BetaModel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import WeightsError
from cmlstats._types import Array
from cmlstats.models.index._model import Designs, IndexModel, least_squares, level
from cmlstats.models.wrapped import _densities
from cmlstats.models.wrapped._jet import Jet, exp
from cmlstats.models.wrapped._laws import BetaLaw, BinomialLaw, PowerLaw, is_whole
from cmlstats.models.wrapped._links import Link, Log, read_link
from cmlstats.models.wrapped._model import refusal
from cmlstats.models.wrapped._ranges import range_constraints
from cmlstats.problem._likelihood import Likelihood

_POWERS = {"Gaussian": 0, "Poisson": 1, "Gamma": 2, "InverseGaussian": 3}
_WITH_SCALE = {0: _densities.gaussian, 2: _densities.gamma, 3: _densities.inverse_gaussian}


def mean_start(link: Link, design: Array, guess: Array, offset: Any, weights: Array) -> Array:
    """Coefficients whose means are near `guess`, whose precisions are `weights`."""
    weights = weights / link.of.deriv(guess) ** 2
    target = link.of(guess) - offset
    usable = np.isfinite(weights) & np.isfinite(target)
    return least_squares(design, np.where(usable, target, 0.0), np.where(usable, weights, 0.0))


class Generalised(IndexModel):
    """The coefficients, then `scale` in the families that have one."""

    _predictions = ("mean", "linear", "var_unscaled")
    _power: float | None = None  # of the mean in the variance, if that is its form

    def _frequencies(self) -> Array | None:
        given = getattr(self._original, "freq_weights", None)
        return None if given is None or np.all(given == 1) else given

    def _read(self, original: Any) -> None:
        family, name = original.family, type(original.family).__name__
        if not type(family).__module__.startswith("statsmodels."):
            raise refusal(original, f"the likelihood of the family {name} is not known.")
        self._link = read_link(family.link)
        self._trusted = self._link.trusted
        self._shifts = ("offset", "exposure") if type(self._link) is Log else ("offset",)
        if getattr(original, "exposure", None) is not None:
            self._shifts = ("offset", "exposure")
        self._precisions = self._by_row("var_weights")
        if (self._precisions < 0).any():
            raise WeightsError("var_weights must not be negative.")
        self._data = (self.endog, self._precisions)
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

    def _read_binomial(self, trials: Array) -> None:
        y, weights, link = self.endog, self._precisions, self._link
        self._require((y >= 0) & (y <= 1), "must lie between 0 and 1")
        self._probabilities = ("mean",)
        self._precisions, self._law = weights * trials, BinomialLaw(link)
        single = (trials == 1).all() and (weights == 1).all()
        if link.symmetric and single and np.isin(y, (0, 1)).all():
            self._density = partial(_densities.bernoulli, link)
        else:
            self._density, self._data = partial(_densities.binomial, link), (y, weights, trials)
        if not (is_whole(y * trials) or is_whole(y * trials * weights)):
            self._quasi = "The response is a fraction and not a count of successes"

    def _read_counts(self, alpha: float | None) -> None:
        self._require(self.endog >= 0, "must not be negative")
        self._power, self._law = 1, PowerLaw(self._link, 1, alpha)
        known = _densities.poisson if alpha is None else partial(_densities.known_dispersion, alpha)
        self._density = partial(known, self._link)
        if not (is_whole(self.endog) or is_whole(self.endog * self._precisions)):
            self._quasi = "The response is not a count"

    def _read_continuous(self, power: float) -> None:
        original, y = self._original, self.endog
        if getattr(original.family, "eql", False):
            raise refusal(original, "with eql=True it is a quasi-likelihood. Use eql=False.")
        if power in _WITH_SCALE:
            self._require((y > 0) | (power == 0), "must be positive")
            self._density = partial(_WITH_SCALE[int(power)], self._link)
        elif 1 < power < 2:
            self._require(y >= 0, "must not be negative")
            self._density = partial(_densities.tweedie, power, self._link)
        else:
            raise refusal(
                original,
                f"a Tweedie family of power {power} is only a quasi-likelihood here. The power "
                "must be 0, 2, 3 or between 1 and 2; for 1, use Poisson with cov_type='qml'.",
            )
        if not self._precisions.all():
            raise WeightsError("var_weights must be positive where the scale is estimated.")
        self._power, self._layout, self._law = power, ("exog", ""), PowerLaw(self._link, power)
        self._last_is_positive = self._cox_snell = True
        self._name_parameters([*self._columns, "scale"])

    def own_constraints(self) -> Any:
        """That a scale is not negative, and that the link keeps the mean in its range."""
        if self._power == 0:
            return self._floor(self.nparams)
        counted = self._precisions * (1.0 if self.freq_weights is None else self.freq_weights) > 0
        data = (self.endog, self._designs["exog"], self._offset, counted)
        top = 1.0 if self._power is None else np.inf
        ranges = range_constraints(self._link.of, top, *data, self.nparams)
        return [*self._floor(self.nparams), *ranges]

    def _pulls(self) -> dict[str, Array]:
        from statsmodels.genmod.families import links

        # These links reach a mean of 0, and all but the log one of 1, only at infinity.
        link, pulls = self._link.of, np.zeros(len(self.endog))
        if self._power != 0 and isinstance(link, links.Log | links.Logit):
            pulls -= self.endog == 0
        if self._power is None and isinstance(link, links.Logit):
            pulls += self.endog == 1
        weights = self._precisions * (1.0 if self.freq_weights is None else self.freq_weights)
        return {"exog": np.where(weights > 0, pulls, np.nan)} if pulls.any() else {}

    def _likelihood_of(self, designs: Designs) -> Likelihood:
        likelihood = super()._likelihood_of(designs)
        likelihood.robust_information = True
        if self._power == 0 and type(self._link.of).__name__.lower() == "identity":
            likelihood.n_coefficients = designs["exog"].shape[1]
        return likelihood

    def _variance(self, mean: Jet) -> Jet:
        law = self._law
        return law.variance(mean) if isinstance(law, PowerLaw) else mean * (1.0 - mean)

    def _start(self, designs: Designs) -> Array:
        """The better of a step of IRLS and a constant mean, which is surer to be in range."""
        y, design, link = self.endog, designs["exog"], self._link
        counts = np.ones(len(y)) if self.freq_weights is None else self.freq_weights
        weights = counts * self._precisions
        centre = np.average(y, weights=weights)
        if self._power is None:
            centre = np.clip(centre, 0.01, 0.99)
        elif self._power or type(link) is Log:
            centre = centre if centre > 0 else 0.01
        guess = (y + centre) / 2
        precisions = weights / self._variance(Jet(guess)).value
        flat = float(link.of(np.array([centre]))[0])
        starts = [
            mean_start(link, design, guess, self._offset, precisions),
            level(design, flat - np.mean(self._offset)),
            level(design, flat - np.max(self._offset)),
            level(design, flat - np.min(self._offset)),
        ][: 4 if np.ndim(self._offset) else 2]
        if self._last_is_positive:
            for k, start in enumerate(starts):
                mean = link.mean(Jet(design @ start + self._offset))
                pearson = weights @ ((y - mean.value) ** 2 / self._variance(mean).value)
                starts[k] = np.append(start, pearson / counts.sum() if pearson > 0 else 1.0)
        likelihood = self._likelihood_of(designs).weighted(counts)
        values = np.array([likelihood.evaluate(start).value for start in starts])
        return np.nan_to_num(starts[int(np.where(np.isnan(values), -np.inf, values).argmax())])

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet:
        if which == "linear":
            return indices[0]
        mean = self._link.mean(indices[0])
        return mean if which == "mean" else self._variance(mean)


class Binary(Generalised):
    """Logit and Probit."""

    _predictions = ("mean", "linear", "var")
    _fitted_is_linear = True

    def _read(self, original: Any) -> None:
        names = [kind.__name__ for kind in type(original).__mro__]
        self._link = read_link("probit" if "Probit" in names else "logit")
        self._precisions = np.ones(len(self.endog))
        self._data = (self.endog, self._precisions)
        self._read_binomial(self._precisions)


class Beta(IndexModel):
    """The mean's coefficients, then the precision's, each on the scale of its link."""

    _layout = ("exog", "exog_precision")
    _predictions = ("mean", "linear", "precision", "linear-precision", "var")
    _needs_only_exog = ("mean", "linear")
    _probabilities = ("mean",)
    _shifts = ()
    _cox_snell = True

    def _read(self, original: Any) -> None:
        self._require((self.endog > 0) & (self.endog < 1), "must lie strictly between 0 and 1")
        self._designs["exog_precision"] = self._by_row("exog_precision")
        names = self.exog_names[len(self._columns) :]
        self._other_columns = [name.removeprefix("precision-") for name in names]
        self._links = read_link(original.link), read_link(original.link_precision)
        self._trusted = all(link.trusted for link in self._links)
        self._density, self._law = partial(_densities.beta, *self._links), BetaLaw(*self._links)

    def _start(self, designs: Designs) -> Array:
        y, (link, precision_link) = self.endog, self._links
        guess = 0.8 * y + 0.2 * y.mean()
        coefficients = mean_start(link, designs["exog"], guess, 0.0, np.ones(len(y)))
        mean = link.mean(Jet(designs["exog"] @ coefficients)).value
        if not ((mean > 0) & (mean < 1)).all():
            mean = np.full(len(y), y.mean())
            coefficients = level(designs["exog"], link.of(mean)[0])
        precision = np.clip(np.mean(mean * (1 - mean)) / np.mean((y - mean) ** 2) - 1, 0.1, 1e12)
        index = precision_link.of(np.array([precision]))[0]
        return np.append(coefficients, level(designs["exog_precision"], index))

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet:
        link, precision_link = self._links
        if which.startswith("linear"):
            return indices[which != "linear"]
        if which == "mean":
            return link.mean(indices[0])
        precision = precision_link.mean(indices[1])
        if which == "precision":
            return precision
        return exp(link.log_mean(indices[0]) + link.log_rest(indices[0])) / (precision + 1.0)

    def _notes(self) -> list[str]:
        name = type(self._original.link_precision).__name__.lower()
        return [f"The precision's coefficients are on the scale of its {name} link."]
