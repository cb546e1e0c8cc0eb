"""What an ARCH model with known parameters says about the rows that it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._limits import MOST_LAGS, MOST_VALUES, check_count, check_length
from cmlstats._types import Array, Axes
from cmlstats.data._frames import as_numbers
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._residual_tests import residual_tests
from cmlstats.results.tables import _volatility_plots
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._residual_tests import ResidualTests

INTEGRATED = 1 - 1e-9  # persistence that a binding constraint has made 1
UNSTABLE = (
    "The variance's recursion is not invertible: small changes grow, so the volatility can "
    "collapse or explode. In EGARCH a negative alpha does this, so try constraints='alpha[1] >= 0'."
)


class Volatility:
    """Shared by a fit and by its parameters applied to other data."""

    model: Any
    _require_data: Callable[[], None]

    @property
    def _pieces(self) -> ARCHLikelihood:
        raise NotImplementedError

    @property
    def _values(self) -> Array:
        """The parameters."""
        raise NotImplementedError

    def _is_estimated(self) -> Array:
        """Which parameters these rows determined."""
        raise NotImplementedError

    def _fitted(self, which: str) -> Any:
        raise NotImplementedError

    @property
    def fittedvalues(self) -> Any:
        """Each row's mean, given its past."""
        return self._fitted("mean")

    @property
    def resid(self) -> Any:
        """The response less its conditional mean."""
        return -self.fittedvalues + self.model.endog

    @property
    def conditional_volatility(self) -> Any:
        """Each row's standard deviation, given its past."""
        return self._fitted("volatility")

    @property
    def std_resid(self) -> Any:
        """The residuals over their conditional volatility."""
        return self.resid / np.asarray(self.conditional_volatility)

    def _by_lag(self) -> Array:
        return self._pieces.by_lag(self._values)

    @property
    def persistence(self) -> float:
        """The share of a shock to the variance equation that carries on.

        It is alpha + beta in GARCH, and beta in EGARCH.
        """
        return float(self._by_lag().sum())

    @property
    def half_life(self) -> float:
        """The periods in which a shock's effect on the variance equation halves, at its slowest."""
        if not self.persistence < INTEGRATED:
            return np.inf
        rate = np.abs(np.roots([1.0, *-self._by_lag()])).max(initial=0.0)
        return float(np.log(0.5) / np.log(rate)) if 0 < rate < 1 else np.inf if rate else 0.0

    def news_impact(self, shocks: ArrayLike | None = None) -> pd.Series:
        """The next period's variance after each of `shocks`, values of the latest residual.

        Everything else in the variance equation is at its sample mean. By default the
        shocks run over four standard deviations either way.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1, asym=1).fit()
        >>> bad, good = res.news_impact([-1, 1])
        >>> bad > good
        True
        """
        path = self._pieces.recursion(self._values)
        if shocks is None:
            shocks = np.linspace(-4, 4, 201) * path.e.std()
        check_length("shocks", shocks, MOST_VALUES)
        shocks, c, usual = np.ravel(as_numbers(shocks, "shocks")), path.c, path.s.mean()
        s = c.omega + c.slopes @ path.variance.regressors.mean(axis=1) + c.beta.sum() * usual
        latest = replace(path.variance, rounding=1e-30 * path.mean.scale).news(
            shocks, usual, c.power
        )
        for coefficients, new, old in zip((c.alpha, c.gamma), latest, path.news, strict=False):
            s = s + coefficients[:1].sum() * new.value + coefficients[1:].sum() * old.value.mean()
        with np.errstate(all="ignore"):
            variance = np.exp(2 * path.variance.log_sigma(s, c.power).value)
        return pd.Series(variance, pd.Index(shocks, name="shock"), name="variance")

    def plot_volatility(self, ax: Axes | None = None) -> Any:
        """Draw the conditional volatility over the residuals' sizes, and return the figure.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.plot_volatility().axes[0].get_title()
        'Volatility of returns'
        """
        sigma, residuals = pd.Series(self.conditional_volatility), pd.Series(self.resid)
        return _volatility_plots.volatility(sigma, residuals, self.model.endog_names, ax)

    def plot_news_impact(self, shocks: ArrayLike | None = None, ax: Axes | None = None) -> Any:
        """Draw :meth:`news_impact`, and return the figure.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1, asym=1).fit()
        >>> res.plot_news_impact().axes[0].get_title()
        'News impact on returns'
        """
        return _volatility_plots.news_impact(self.news_impact(shocks), self.model.endog_names, ax)

    def test_residuals(self, lags: int = 10) -> ResidualTests:
        """Test whether the standardised residuals look independent, as the model says they are.

        The tests are Ljung and Box's on the residuals and on their squares, Engle's for
        remaining ARCH, Engle and Ng's for sign bias, and Jarque and Bera's for normality. A
        small p-value speaks against the model. They take no account of weights.

        Parameters
        ----------
        lags : int
            How many autocorrelations the first three look at.

        Returns
        -------
        ResidualTests
            It prints as a table, and has `table` and `plot()`.

        Notes
        -----
        Each AR or MA coefficient that these rows estimated takes one degree of freedom from the
        first test. If the model's errors are not normal, a last row tests their distribution. No
        test allows for the variance equation having been fitted, so those on the squares, and above
        all that last one, tend to reject too rarely.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"]).fit()
        >>> res.test_residuals().table.loc["Remaining ARCH"].round(2).to_dict()
        {'statistic': 8.68, 'df': 10.0, 'pvalue': 0.56}
        """
        pieces, z = self._pieces, pd.Series(self.std_resid)
        first, count = pieces.mean.regressors.shape[1], len(pieces.mean.lags) + len(pieces.mean.ma)
        fitted = int(self._is_estimated()[first : first + count].sum())
        lags = check_count("lags", lags, 1, MOST_LAGS)
        return residual_tests(pieces, self._values, z, lags, fitted, self.model._title())

    def plot_diagnostics(self, lags: int = 10) -> Any:
        """Draw the standardised residuals, their quantiles and their autocorrelations.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"]).fit()
        >>> len(res.plot_diagnostics().axes)
        4
        """
        return self.test_residuals(lags).plot()

    def _volatility_facts(self) -> list[tuple[str, str]]:
        return [
            ("Errors:", self._pieces.distribution.title),
            ("Persistence:", fixed(self.persistence)),
            ("Half-life:", f"{self.half_life:.4g}"),
        ]
