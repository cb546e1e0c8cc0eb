"""The result of a backtest: forecasts by date, tests of the value at risk, and losses."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._notes import as_warning
from cmlstats._types import Array, Axes
from cmlstats.inference.testing._violations import christoffersen, kupiec
from cmlstats.results.tables import _volatility_plots
from cmlstats.results.tables._numbers import column, significant
from cmlstats.results.tables._summary import chi_squared_table, facts_table
from cmlstats.results.tables._tables import Reported, Summary, Table

_TESTS = {"Kupiec coverage": 1, "Christoffersen independence": 1, "Christoffersen joint": 2}
_FEW = 5  # expected violations, below which chi-square is a poor guide


class BacktestSettings(NamedTuple):
    title: str
    response: str
    window: int | None
    refit_every: int
    horizon: int
    alphas: list[float]
    cautions: list[str]


class Backtest(Reported):
    """What :meth:`ARCHResults.backtest` returns.

    With several values of `alpha`, each name that depends on it ends in that value, as in
    ``"value_at_risk[0.01]"``.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each period forecast. `origin` is the last period that the forecast saw, and
        `actual` what happened. The forecasts are `mean`, `variance`, `volatility`,
        `value_at_risk` and `expected_shortfall`; the last two are positive losses. `violation`
        says whether the loss exceeded the value at risk. With e = actual - mean, `qlike` is
        log(variance) + e^2 / variance, and `squared_error` is (e^2 - variance)^2.
    tests : DataFrame
        Kupiec's test of the number of violations, and Christoffersen's of their independence
        and of both together: `statistic`, `df` and `pvalue`.
    losses : Series
        The means of `qlike` and `squared_error`, and `squared_error_of_mean`, the mean of e^2.
        Lower is better, among models backtested on the same periods.
    params : DataFrame
        Each fit's estimates, by the last period that it saw; NaN if it did not converge.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"]).fit()
    >>> test = res.backtest(window=1000, refit_every=100, alpha=0.01)
    >>> round(float(test.tests.loc["Kupiec coverage", "pvalue"]), 2)
    0.02
    """

    def __init__(
        self, settings: BacktestSettings, table: pd.DataFrame, risks: Array, params: pd.DataFrame
    ) -> None:
        self._settings, self.params, self.forecasts = settings._asdict(), params, table
        known, rows = table["variance"].notna().to_numpy(), {}
        table["volatility"] = np.sqrt(table["variance"])
        for (alpha, mark), limit, loss in zip(self._levels(), *risks, strict=True):
            table[f"value_at_risk{mark}"], table[f"expected_shortfall{mark}"] = limit, loss
            table[f"violation{mark}"] = hits = -table["actual"].to_numpy() > limit
            first, second = kupiec(1 * hits[known], alpha), christoffersen(1 * hits[known])
            for (name, df), value in zip(
                _TESTS.items(), (first, second, first + second), strict=True
            ):
                rows[name + mark] = (value, df, special.chdtrc(df, value))
        square = (table["actual"] - table["mean"]) ** 2
        table["qlike"] = np.log(table["variance"]) + square / table["variance"]
        table["squared_error"] = (square - table["variance"]) ** 2
        columns = ["statistic", "df", "pvalue"]
        self.tests = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("test")
        self.losses = table[["qlike", "squared_error"]].assign(squared_error_of_mean=square).mean()

    def _levels(self) -> list[tuple[float, str]]:
        """Each alpha, with what it adds to a name."""
        alphas = self._settings["alphas"]
        return [(alpha, f"[{alpha:g}]" * (len(alphas) > 1)) for alpha in alphas]

    def _violations(self, table: pd.DataFrame) -> Table:
        rows = []
        for alpha, mark in self._levels():
            hit = table[table[f"violation{mark}"]]
            counts = [f"{alpha:g}", f"{alpha * len(table):.1f}", str(len(hit))]
            losses = (hit[f"expected_shortfall{mark}"].mean(), -hit["actual"].mean())
            rows.append([*counts, *column(losses)])
        header = ["alpha", "expected", "observed", "shortfall forecast", "mean loss"]
        return Table(rows, header, "Violations of the Value at Risk")

    def summary(self) -> Summary:
        """How the forecasts were made, their losses, and the tests of the value at risk."""
        settings, table = (
            BacktestSettings(**self._settings),
            self.forecasts.dropna(subset="variance"),
        )
        first, last = (str(table.index[k]).removesuffix(" 00:00:00") for k in (0, -1))
        left = [
            ("Dep. Variable:", settings.response),
            ("Forecasts:", str(len(table))),
            ("First:", first),
            ("Last:", last),
            ("Horizon:", str(settings.horizon)),
        ]
        right = [
            (
                "Window:",
                "expanding" if settings.window is None else f"rolling, {settings.window} rows",
            ),
            ("Fits:", str(len(self.params))),
            ("QLIKE:", significant(self.losses["qlike"])),
            ("Squared error, variance:", significant(self.losses["squared_error"])),
            ("Squared error, mean:", significant(self.losses["squared_error_of_mean"])),
        ]
        notes = [
            "A violation is a loss beyond the value at risk. The shortfall forecast and the mean "
            "loss are averages over the violations, and should be alike.",
            "A small p-value says that the violations are too many or too few (coverage), that "
            "they come in runs (independence), or either (joint).",
        ]
        if min(settings.alphas) * len(table) < _FEW:
            notes.append("So few violations are expected that the p-values are only a rough guide.")
        if self.tests["statistic"].isna().any():
            notes.append("Independence cannot be tested without a period that follows a violation.")
        if failed := int(self.params.isna().any(axis=1).sum()):
            notes.append(f"WARNING: {failed} fits did not converge, and earlier ones stood in.")
        notes += [as_warning(caution) for caution in settings.cautions]
        facts = facts_table(left, right, f"Backtest of {settings.title}")
        return Summary([facts, self._violations(table), chi_squared_table(self.tests)], notes)

    def plot(self, ax: Axes | None = None) -> Any:
        """Draw what happened against the value at risk, and return the figure."""
        return _volatility_plots.backtest(
            self.forecasts, self._levels(), self._settings["response"], ax
        )
