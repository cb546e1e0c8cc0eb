"""Forecasts, simulations and measures of risk, as methods of the results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, ShapeError, describe
from cmlstats._limits import MOST_FORECASTS, MOST_PATHS, MOST_SIMULATED, check_count, check_product
from cmlstats._types import Array, NewData, Seed
from cmlstats.data._frames import as_frame
from cmlstats.data._new_rows import are_named, as_table, design_matrix, in_time_order
from cmlstats.data._source import MAIN, Source
from cmlstats.models.volatility._future import (
    Future,
    check_chance,
    check_tail,
    tail_of,
    warn_of_noise,
)
from cmlstats.models.volatility._regressors import refuse_foresight, rows_ahead
from cmlstats.models.volatility._series import labels_of, period_of
from cmlstats.models.volatility._volatility import Volatility

_PATHS = 100_000
_RISKS = ("value_at_risk", "expected_shortfall")


class Forecasting(Volatility):
    @property
    def _estimated_by(self) -> Any:
        """The fit that the parameters come from."""
        return self

    @property
    def _formulas(self) -> Source | None:
        """What reads a table of regressors."""
        return self.model._source

    def _origins(self, start: Any, end: Any) -> Array | None:
        if start is None and end is None:
            return None
        self._require_data()
        rows = self.model._fitted_rows()
        first = 0 if start is None else period_of(rows, start, "start")
        last = len(rows.kept) - 1 if end is None else period_of(rows, end, "end", last=True)
        if last < first:
            raise InputError(describe("end", "must not come before start", end))
        return np.arange(first, last + 1)

    def _ahead_index(self, horizon: int, origins: Array | None = None) -> pd.Index:
        horizons = pd.RangeIndex(1, horizon + 1, name="horizon")
        if origins is None:
            return horizons
        labels = labels_of(self.model._fitted_rows())[origins].to_flat_index()
        return pd.MultiIndex.from_product([labels, horizons], names=["origin", "horizon"])

    def _future(
        self, horizon: int, exog: Any, variance: Any, origins: Array | None = None
    ) -> Future:
        pieces, model, source = self._pieces, self.model, self._formulas
        known = pieces.mean.regressors
        origins = np.array([len(known) - 1]) if origins is None else origins
        width = max(known.shape[1], len(pieces.variance.regressors), 1)
        check_product("horizon times origins times regressors", horizon, len(origins), width)
        beyond = max(int(origins[-1]) + horizon + 1 - len(known), 0)
        if not beyond and (exog is not None or variance is not None):
            raise InputError("These forecasts end within the sample, whose regressors are known.")
        if within := min(horizon, len(known) - 1 - int(origins[0])):
            refuse_foresight(model, source, within)
        if source is not None and source.formulas and exog is not None:
            frame = as_frame(as_table(in_time_order(exog), source.frame.columns), "exog")
            has_regressors = bool(source.designs[MAIN].formula.regressors)
            exog = rows_ahead(source, MAIN, frame) if has_regressors else None
            if variance is None and model._variance_names and "variance" in source.designs:
                variance = rows_ahead(source, "variance", frame)
            elif not has_regressors:
                raise InputError("This model has no regressors to take from exog=.")
        fit, names = self._estimated_by._pieces, model.exog_names[: known.shape[1]]
        tables = (
            _extended("exog", exog, known, fit.mean.regressors, names, beyond),
            _extended(
                "variance",
                variance,
                pieces.variance.regressors.T,
                fit.variance.regressors.T,
                model._variance_names,
                beyond,
            ),
        )
        return Future.of(pieces, self._values, origins, horizon, tables)

    def forecast(
        self,
        horizon: int = 1,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = _PATHS,
        rng: Seed = None,
        start: Any = None,
        end: Any = None,
        steps: int | None = None,
    ) -> pd.DataFrame:
        """Forecast the mean and the variance from the end of the sample, or from many origins.

        Parameters
        ----------
        horizon : int
            How many periods ahead.
        exog, variance : array_like, optional
            The regressors of the mean and of the variance, a row for each period ahead.
            For a model from formulas, `exog` is one table with the columns of both.
        paths, rng
            For what must be simulated beyond one period: the variance under a power other
            than 2, and the part of the response that comes from `in_mean`.
        start, end : date or int, optional
            The first and the last origin, which is the last row that a forecast has seen. An
            integer is always a position in the data, counted from 0, and never a label. Either
            one alone runs to that end of the sample.
        steps : int, optional
            statsmodels' name for `horizon`.

        Returns
        -------
        DataFrame
            By horizon: `mean`; `variance`, of the response about that mean;
            `residual_variance`, the expected sigma^2; and `volatility`, its square root.
            The two variances differ only with `ar`, `ma` or `in_mean`. With `start` or `end`,
            the index is (origin, horizon).

        Notes
        -----
        A trend or a lag among the regressors must be a column of the data, and not a term such as
        ``x.shift()``. There is a warning if simulation leaves a variance with a standard error
        above 5%.

        Under t or skewed t errors, EGARCH's expected variance two or more periods ahead is
        infinite, and with `in_mean` the response's variance can be too. Those forecasts cap each
        standardised error at its quantiles 0.00001 and 0.99999; a daily error that large comes
        about once in four centuries. Simulations and the measures of risk use no cap.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.forecast(3)["volatility"].round(4).tolist()
        [0.3834, 0.3895, 0.3953]
        """
        if steps is not None and horizon not in (1, steps):
            raise InputError("steps is another name for horizon: give one of them.")
        name, horizon = ("horizon", horizon) if steps is None else ("steps", steps)
        horizon = check_count(name, horizon, 1, MOST_FORECASTS)
        origins = self._origins(start, end)
        future = self._future(horizon, exog, variance, origins)
        found = future.moments(
            check_count("paths", paths, 1, MOST_PATHS), np.random.default_rng(rng)
        )
        warn_of_noise(found.noise)
        columns = {name: getattr(found, name).ravel() for name in found._fields[:3]}
        columns["volatility"] = np.sqrt(columns["residual_variance"])
        return pd.DataFrame(columns, self._ahead_index(horizon, origins))

    def simulate(
        self,
        horizon: int,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = 1,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw continuations of the series. The arguments are those of :meth:`forecast`.

        Returns
        -------
        DataFrame
            A row a period ahead. ``["response"]`` and ``["volatility"]`` each select a
            table with a column a path.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.simulate(10, paths=500, rng=0)["response"].shape
        (10, 500)
        """
        horizon = check_count("horizon", horizon, 1, MOST_SIMULATED)
        future = self._future(horizon, exog, variance)
        draws = future.draws(check_count("paths", paths, 1, MOST_PATHS), np.random.default_rng(rng))
        columns = pd.MultiIndex.from_product(
            [["response", "volatility"], range(paths)], names=[None, "path"]
        )
        return pd.DataFrame(
            np.vstack(future.simulate(draws)).T, self._ahead_index(horizon), columns
        )

    def value_at_risk(
        self,
        alpha: float = 0.05,
        horizon: int | None = None,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = _PATHS,
        rng: Seed = None,
        start: Any = None,
        end: Any = None,
    ) -> Any:
        """The loss that is exceeded with probability `alpha`; a loss is minus the response.

        Parameters
        ----------
        alpha : float
        horizon : int, optional
            Without it, the one-period value for each fitted row, given its past. With it,
            the value for the sum of the next 1, 2, ... `horizon` responses: exact for one
            period and simulated beyond.
        exog, variance, paths, rng, start, end
            As in :meth:`forecast`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.value_at_risk(0.01, horizon=1).round(3).tolist()
        [0.898]
        """
        return self._risk("value_at_risk", alpha, horizon, exog, variance, paths, rng, start, end)

    def expected_shortfall(
        self,
        alpha: float = 0.05,
        horizon: int | None = None,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = _PATHS,
        rng: Seed = None,
        start: Any = None,
        end: Any = None,
    ) -> Any:
        """The mean loss on the occasions when it exceeds the value at risk.

        The arguments are those of :meth:`value_at_risk`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"]).fit()
        >>> res.expected_shortfall(0.01, horizon=1).round(3).tolist()
        [1.028]
        """
        return self._risk(
            "expected_shortfall", alpha, horizon, exog, variance, paths, rng, start, end
        )

    def _risk(
        self,
        name: str,
        alpha: float,
        horizon: int | None,
        exog: Any,
        variance: Any,
        paths: int,
        rng: Seed,
        start: Any,
        end: Any,
    ) -> Any:
        pieces, alpha, kind = self._pieces, check_chance(alpha), _RISKS.index(name)
        if horizon is None:
            if any(given is not None for given in (exog, variance, start, end)):
                raise InputError(
                    "exog, variance, start and end are for the periods ahead: give a horizon."
                )
            tail = tail_of(pieces.distribution, alpha, pieces.split(self._values)[2])[kind]
            return -self.fittedvalues - tail * np.asarray(self.conditional_volatility)
        horizon = check_count("horizon", horizon, 1, MOST_FORECASTS)
        origins = self._origins(start, end)
        future = self._future(horizon, exog, variance, origins)
        check_tail(alpha, horizon, check_count("paths", paths, 1, MOST_PATHS))
        values = future.risks([alpha], paths, np.random.default_rng(rng))[kind]
        return pd.Series(values.ravel(), self._ahead_index(horizon, origins), name=name)


def _extended(
    argument: str, given: Any, known: Array, fitted: Array, names: list[str], horizon: int
) -> Array:
    """The `known` rows and `horizon` more. Columns that were always constant need not be given."""
    if not horizon:
        return known
    if given is None:
        if (varies := (known != known[0]).any(axis=0) | (fitted != known[0]).any(axis=0)).any():
            varying = ", ".join(np.array(names)[varies])
            raise InputError(
                f"The periods ahead need values of {varying}: give {argument}=, with {horizon} "
                "row(s). For a model from formulas, exog= takes the columns of both equations."
            )
        return np.tile(known[0], (len(known) + horizon, 1))
    matrix = design_matrix(in_time_order(given), names, argument, are_named(names))
    if matrix.shape != (horizon, len(names)):
        rule = f"must have {horizon} row(s), one a period ahead, and {len(names)} column(s)"
        raise ShapeError(describe(argument, rule, np.shape(given)))
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise DataError(f"{names[column]!r} is missing or infinite {row + 1} period(s) ahead.")
    return np.vstack([known, matrix])
