"""The result of testing a volatility model's residuals."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cmlstats._types import Array
from cmlstats.results.tables import _volatility_plots
from cmlstats.results.tables._summary import chi_squared_table
from cmlstats.results.tables._tables import Reported, Summary


class ResidualTests(Reported):
    """What :meth:`ARCHResults.test_residuals` returns.

    Attributes
    ----------
    table : DataFrame
        A row a test, with its chi-square `statistic`, `df` and `pvalue`.
    autocorrelations : DataFrame
        Those of the standardised `residuals` and of their `squares`, by lag.

    Examples
    --------
    >>> import cmlstats as cml
    >>> tests = cml.GARCH(cml.datasets.dem_gbp()["returns"]).fit().test_residuals()
    >>> bool(tests.table.loc["Normality", "pvalue"] < 0.001)
    True
    """

    def __init__(
        self,
        table: pd.DataFrame,
        residuals: pd.Series,
        autocorrelations: pd.DataFrame,
        quantiles: Array,
        title: str,
        errors: str,
    ) -> None:
        self.table, self.autocorrelations = table, autocorrelations
        self._residuals, self._quantiles = residuals, quantiles
        self._title, self._errors = title, errors

    def summary(self) -> Summary:
        """The tests, and what each one looks for."""
        lags = len(self.autocorrelations)
        notes = [
            f"Model: {self._title}. A small p-value speaks against it.",
            f"The first three tests use {lags} lags. Autocorrelation in the residuals calls for "
            "another mean equation, and in their squares for another variance equation.",
            "The bias tests ask whether the last error's sign, or its size when negative or "
            "positive, still predicts the variance.",
        ]
        if not self.table["df"].iloc[0]:
            notes.append("The first test needs more lags than the mean has AR and MA terms.")
        if "Error distribution" in self.table.index:
            notes.append(
                f"The model assumes {self._errors} errors, so it does not need normality. The last "
                "test is Jarque and Bera's after mapping that distribution to the normal."
            )
        return Summary(
            [chi_squared_table(self.table, "Tests of the Standardised Residuals")], notes
        )

    def plot(self) -> Any:
        """Draw the residuals, their quantiles and their autocorrelations, and return the figure."""
        return _volatility_plots.diagnostics(
            self._residuals, self._quantiles, self.autocorrelations, self._errors
        )
