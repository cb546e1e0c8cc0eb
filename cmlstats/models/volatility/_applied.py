"""A fit's parameters run over other data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, warn
from cmlstats._notes import as_warning
from cmlstats._types import Array, NewData
from cmlstats.data._formula import names_in
from cmlstats.data._frames import as_frame, as_pandas
from cmlstats.data._new_rows import are_named, design_matrix
from cmlstats.data._rows import is_labelled
from cmlstats.data._source import MAIN, Source
from cmlstats.models.volatility._forecasting import Forecasting
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._series import check_date_columns, labels_of, place
from cmlstats.models.volatility._volatility import UNSTABLE
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._summary import facts_table
from cmlstats.results.tables._tables import Reported, Summary, frame_table


class Applying(Forecasting):
    def apply(
        self,
        new_data: NewData,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        presample: float | str | None = None,
    ) -> AppliedARCH:
        """Run these parameters over other or longer data, without fitting again.

        Parameters
        ----------
        new_data : array_like or DataFrame
            The series. For a model from formulas, a table with the columns that they use.
        exog, variance : array_like, optional
            The regressors of a model from arrays, a row for each of the series'.
        presample : {"mean", "backcast"} or float, optional
            By default the recursion starts from the variance that the fit started from, so no
            row's volatility depends on later rows. ``"mean"`` takes it from the new data.

        Returns
        -------
        AppliedARCH
            With the volatilities, forecasts, measures of risk and residual tests of a fit.

        Examples
        --------
        >>> import cmlstats as cml
        >>> returns = cml.datasets.dem_gbp()["returns"]
        >>> longer = cml.GARCH(returns[:1500]).fit().apply(returns)
        >>> longer.forecast(start=1499)["volatility"].head(2).round(3).tolist()
        [0.446, 0.473]
        """
        self._require_data()
        fit, source = self._estimated_by, self._formulas
        if source is not None and source.formulas:
            new_data, exog, variance = _by_formulas(fit.model, source, new_data, exog, variance)
        if not fit.model._is_ready():
            raise InputError("apply needs ARCH's own likelihood, which this class replaces.")
        known, names = fit._pieces.mean.regressors, fit.model.exog_names
        endog = as_pandas(new_data)
        if exog is None and (known == known[0]).all():
            exog = np.tile(known[0], (*np.shape(endog)[:1], 1))
        exog = _columns("exog", exog, names[: known.shape[1]], endog)
        variance = _columns("variance", variance, fit.model._variance_names, endog)
        presample = fit._pieces.presample_variance(self._values) if presample is None else presample
        if np.ndim(endog) and len(endog) <= (least := fit._pieces.mean.depth + len(names)):
            raise DataError(
                f"new_data must have more than {least} rows. The volatility depends on the past, "
                "so give the earlier rows together with the new ones."
            )
        model = fit.model._on_data(endog, exog, variance, presample)
        if model.nparams != len(names):
            raise DataError("A regressor of the variance is 1 in every new row. Give more rows.")
        model.data.xnames, rounding = list(names), fit._pieces.variance.rounding
        model._likelihood = model._likelihood.on_rows(0, len(model.endog), rounding=rounding)
        return AppliedARCH(fit, model)


class AppliedARCH(Applying, Reported):
    """What :meth:`ARCHResults.apply` returns: a fit's parameters on other data.

    Tests and limits for the parameters belong to the fit, since these rows did not estimate them.

    Attributes
    ----------
    params : Series or ndarray
        The fit's estimates.
    bse : Series or ndarray
        The fit's standard errors.
    llf : float
        The log-likelihood of the new rows, with no weights.
    nobs : int
        Their number, less any that serve only as lags.
    model : ARCH
        The model on the new rows.

    Examples
    --------
    >>> import cmlstats as cml
    >>> returns = cml.datasets.dem_gbp()["returns"]
    >>> cml.GARCH(returns[:1500]).fit().apply(returns[1500:]).nobs
    474
    """

    def __init__(self, fit: Any, model: Any) -> None:
        self._fit, self.model, self.nobs = fit, model, len(model.endog)
        self.params, self.bse = fit.params.copy(), fit.bse.copy()
        terms, labels = model.loglikeobs(self._values), labels_of(model._fitted_rows())
        if not np.isfinite(terms).all():
            where = place(labels, int(np.isfinite(terms).argmin()))
            raise DataError(
                f"At these parameters the variance is not a positive number at {where}."
            )
        self.llf, self._cautions = float(terms.sum()), []
        if not self._pieces.forgets(self._values):
            where = place(labels, int(self._pieces.recursion(self._values).unstable().argmax()))
            self._cautions.append(f"Do not trust the volatility from {where} on. {UNSTABLE}")
            warn(self._cautions[0])

    @property
    def _estimated_by(self) -> Any:
        return self._fit

    @property
    def _formulas(self) -> Source | None:
        return self._fit._formulas

    @property
    def _pieces(self) -> ARCHLikelihood:
        return self.model._likelihood

    @property
    def _values(self) -> Array:
        return self._fit._values

    def _is_estimated(self) -> Array:
        return np.zeros(len(self._values), dtype=bool)

    def _require_data(self) -> None:
        self._fit._require_data()

    def _fitted(self, which: str) -> Any:
        values, labels = self.model.predict(self._values, which=which), self.model.data.row_labels
        return values if labels is None else pd.Series(values, labels)

    def summary(self) -> Summary:
        """The parameters, and the log-likelihood of the new rows."""
        left = [
            ("Dep. Variable:", str(self.model.endog_names)),
            ("No. Observations:", str(self.nobs)),
            ("Log-Likelihood:", fixed(self.llf)),
        ]
        table = pd.DataFrame({"coef": np.asarray(self.params)}, self.model.exog_names)
        facts = facts_table(left, self._volatility_facts(), f"{self.model._title()}, Applied")
        note = f"The parameters were not estimated here, but by a fit to {self._fit.nobs:g} rows."
        return Summary(
            [facts, frame_table(table)], [note, *(as_warning(c) for c in self._cautions)]
        )


def _by_formulas(
    model: Any, source: Source, data: Any, exog: Any, variance: Any
) -> tuple[Any, ...]:
    """The response and the regressors, through the transforms that the fit learnt."""
    if exog is not None or (variance is not None and "variance" in source.designs):
        raise InputError("This model is from formulas, so new_data holds its regressors too.")
    data, name = as_pandas(data), model.endog_names
    if isinstance(data, pd.Series):
        data = data.to_frame(
            data.name if data.name in names_in(source.formulas.values(), source.engine) else name
        )
    elif isinstance(data, np.ndarray | list) and np.ndim(data) == 1:
        data = pd.DataFrame({name: data})
    frame, main = as_frame(data, "new_data"), source.designs[MAIN]
    check_date_columns(frame)
    if "variance" in source.designs and model._variance_names:
        variance = source.designs["variance"].apply(frame)
    elif variance is None and "variance" in source.named_columns:
        variance = frame.get([source.named_columns["variance"]])
    for design in source.designs.values():
        model._refuse_across_rows(design, frame, allow_lags=True)
    return main.apply(frame, response=True).iloc[:, -1], main.apply(frame), variance


def _columns(argument: str, given: Any, names: list[str], endog: Any) -> Any:
    """Regressors in the model's order, with their labels if they have any."""
    if not names:
        if given is not None and np.size(given):
            raise InputError(f"This model has no regressors to take from {argument}=.")
        return None if argument == "variance" else np.zeros((len(endog), 0))
    if given is None:
        raise InputError(f"The new rows need values of {', '.join(names)}: give {argument}=.")
    matrix = design_matrix(given, names, argument, are_named(names))
    return pd.DataFrame(matrix, given.index, names) if is_labelled(given) else matrix
