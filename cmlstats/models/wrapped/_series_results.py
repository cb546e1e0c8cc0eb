"""Predictions and forecasts of the wrapped time series models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import pandas as pd

from cmlstats._errors import InputError, reject_unknown
from cmlstats._limits import MOST_FORECASTS, check_product, check_size
from cmlstats.data._new_rows import are_named, design_matrix, in_time_order
from cmlstats.results._results import ConstrainedLikelihoodResults

# What a state space model's predictions read. statsmodels would ignore any other keyword.
_KEYWORDS = (
    *("exog", "dynamic", "information_set", "signal_only", "index", "extend_model"),
    *("extend_kwargs", "obs_intercept", "design", "obs_cov", "state_intercept", "transition"),
    *("selection", "state_cov"),
)


class SeriesResults(ConstrainedLikelihoodResults):
    """Results of a wrapped state space or Markov switching model.

    Predictions take statsmodels' arguments. As there, their intervals treat the estimates
    as known.
    """

    @cached_property
    def smoothed(self) -> Any:
        """statsmodels' own results at these estimates, for states, diagnostics and plots.

        They hold no covariance of the parameters.
        """
        self._require_data()
        return self.model._at(self._solution.params)

    def _method(self, name: str, keywords: Mapping[str, Any]) -> Any:
        if hasattr(self.smoothed, "get_forecast"):
            periods = ("steps",) if "forecast" in name else ("start", "end")
            reject_unknown(name, keywords, (*periods, *_KEYWORDS))
        elif name != "predict":
            raise InputError(f"{self._record.title} has no {name} in statsmodels; use predict.")
        return partial(self._with_regressors_by_name, getattr(self.smoothed, name))

    def _check_steps(self, name: str, end: Any, first: int = 0) -> None:
        """`end` is a date, or counts periods of which `first` are in the sample."""
        self._require_data()
        original = self.model._original
        if isinstance(end, Integral):
            steps = int(end) - first
        else:
            steps = _periods_to(original.data.dates, original.data.freq, end)
        check_size(f"The number of periods ahead that {name} asks for", steps, MOST_FORECASTS)
        states = getattr(original, "k_states", 1)  # the filter keeps their covariance in each
        check_product("Periods ahead times states times states", steps, states, states)

    def _check_periods(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> None:
        self._require_data()
        given = {**keywords, **dict(zip(("start", "end"), args, strict=False))}
        for name in ("start", "end"):
            self._check_steps(name, given.get(name), len(self.model.endog) - 1)

    def _with_regressors_by_name(self, method: Any, *args: Any, **kwargs: Any) -> Any:
        """statsmodels would take the columns of `exog` by position."""
        exog, fitted = kwargs.get("exog"), self.model._original.data.orig_exog
        if hasattr(exog, "keys") and hasattr(fitted, "columns"):
            names = [str(name) for name in fitted.columns]
            # ARIMA puts its trend before the user's regressors, and adds it again to a forecast's.
            arima = getattr(self.model._original, "_spec_arima", None)
            names = names[0 if arima is None else arima.k_trend :]
            kwargs["exog"] = design_matrix(in_time_order(exog), names, "exog", are_named(names))
        return method(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Predictions in and beyond the sample."""
        self._check_periods(args, kwargs)
        return self._method("predict", kwargs)(*args, **kwargs)

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """Predictions with their intervals."""
        self._check_periods(args, kwargs)
        return self._method("get_prediction", kwargs)(*args, **kwargs)

    def forecast(self, steps: Any = 1, **kwargs: Any) -> Any:
        """Forecasts beyond the sample.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import cmlstats as cml
        >>> flow = sm.datasets.nile.load().data["volume"].to_numpy()
        >>> res = cml.constrain(sm.tsa.UnobservedComponents(flow, "local level")).fit()
        >>> res.forecast(2).round()
        array([799., 799.])
        """
        self._check_steps("steps", steps)
        return self._method("forecast", kwargs)(steps, **kwargs)

    def get_forecast(self, steps: Any = 1, **kwargs: Any) -> Any:
        """Forecasts with their intervals."""
        self._check_steps("steps", steps)
        return self._method("get_forecast", kwargs)(steps, **kwargs)

    @property
    def fittedvalues(self) -> Any:
        """The predictions in the sample."""
        return self.smoothed.fittedvalues

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self.smoothed.resid


def _periods_to(dates: Any, frequency: Any, end: Any) -> int:
    """About how many periods a date lies beyond the sample; 0 for what statsmodels must judge."""
    if dates is None or frequency is None or end is None:
        return 0
    try:
        dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        end = end.to_timestamp() if isinstance(end, pd.Period) else pd.Timestamp(end)
        first, last, asked = (date.timestamp() for date in (dates[0], dates[-1], end))
        return int((asked - last) / (last - first) * (len(dates) - 1))
    except (TypeError, ValueError):
        return 0
