"""Predictions, marginal effects and measures of fit for the normal regressions."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import InputError, choose, describe
from cmlstats._types import Array
from cmlstats.base.data._new_rows import NewRows
from cmlstats.base.results._results import ConstrainedLikelihoodResults
from cmlstats.inference.covariance._delta import delta_jacobian
from cmlstats.models._margins import Sample, effects, representative
from cmlstats.problem.constraints._rows import violations
from cmlstats.report._derived import MarginalEffects, Prediction
from cmlstats.report._summary import fixed


def _effects(model: Any, params: Array, covariance: Any, how: Any, sample: Sample) -> list[Array]:
    """The average effects in the sample, and their derivatives in the parameters."""

    def function(point: Array) -> Array:
        return effects(model, point, sample, *how)

    return [function(params), delta_jacobian(function, params, covariance)]


class RegressionResults(ConstrainedLikelihoodResults):
    """Results of :class:`Linear`, :class:`Tobit` and :class:`Truncated`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Tobit.from_formula("hours ~ educ + kidslt6", cml.datasets.mroz()).fit()
    >>> res.prsquared > 0
    True
    """

    def _setting(self, new: NewRows, which: str, scale: Any, left: Any, right: Any) -> Any:
        """The regressors and limits of the rows. A formula finds its own in the new data."""
        model, source, given = self.model, self.model._source, {"left": left, "right": right}
        if source is not None and new.by_formula:
            if scale is None and "scale" in source.designs and model.scale is not None:
                scale = source.designs["scale"].apply(new.rows.frame)
            given = {k: source.named_columns.get(k) if v is None else v for k, v in given.items()}
        return model._setting(new, which, scale, **given)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        which: str = "mean",
        *,
        scale: Any = None,
        left: Any = None,
        right: Any = None,
    ) -> Any:
        """Predict for new data or the fitted rows; see :meth:`Tobit.predict` for `which`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ educ + kidslt6", cml.datasets.mroz()).fit()
        >>> res.predict({"educ": 12, "kidslt6": 0}, which="probability").round(2).tolist()
        [0.64]
        """
        new = self._new_rows(exog, transform)
        setting = self._setting(new, which, scale, left, right)
        values = self.model._expectation(self._solution.params, which, *setting)[0]
        return values if new.index is None else pd.Series(values, index=new.index)

    def get_prediction(  # type: ignore[override]  # `which` is second, as in statsmodels
        self,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        *,
        scale: Any = None,
        left: Any = None,
        right: Any = None,
    ) -> Prediction:
        """Predictions with delta-method standard errors and confidence limits.

        Parameters
        ----------
        exog, which, transform, scale, left, right
            As in :meth:`predict`.
        row_labels : array_like, optional
            In place of the data's index.
        average : bool
            Give the average prediction, weighted by `agg_weights` or, for the fitted rows,
            by the model's weights.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ educ + kidslt6", cml.datasets.mroz()).fit()
        >>> list(res.get_prediction({"educ": 12, "kidslt6": 0}).summary_frame())
        ['predicted', 'se', 'ci_lower', 'ci_upper']
        """
        given = {"which": which, "scale": scale, "left": left, "right": right}
        return super().get_prediction(
            exog,
            transform,
            row_labels=row_labels,
            average=average,
            agg_weights=agg_weights,
            **given,
        )

    def _linearised(self, new: NewRows, keywords: dict[str, Any]) -> tuple[Array, Array, bool]:
        params, which = self._solution.params, keywords["which"]
        setting = self._setting(new, **keywords)
        values, by_mean, by_log_sigma = self.model._expectation(params, which, *setting)
        x, z = setting[:2]
        columns = [x * by_mean[:, None], by_log_sigma / params[x.shape[1]]]
        jacobian = np.column_stack(columns if z is None else [*columns, z * by_log_sigma[:, None]])
        return values, jacobian, which.lower().startswith("prob")

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        which: str = "mean",
    ) -> MarginalEffects:
        """Marginal effects of the design's columns, with delta-method standard errors.

        As in statsmodels, each column counts as a variable of its own, so ``exper`` and
        ``expersq`` get an effect each. A column that is in the scale too acts through both.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effects over the (weighted) sample, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities or semi-elasticities.
        atexog : dict, optional
            Values at which to hold some columns, by name or position.
        dummy, count : bool
            For 0/1 columns, the change from 0 to 1; for whole numbers, half the change from
            one less to one more.
        which : str
            The prediction that is affected: see :meth:`Tobit.predict`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula(
        ...     "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6",
        ...     cml.datasets.mroz(),
        ... ).fit()
        >>> round(float(res.get_margeff().summary_frame().loc["educ", "dy/dx"]), 2)
        47.47
        """
        self._require_data()
        at = choose("at", at, ("overall", "mean", "median", "zero"))
        method = choose("method", method, ("dydx", "eyex", "dyex", "eydx"))
        if (dummy or count) and method.endswith("ex"):
            raise InputError(
                describe("method", "must be dydx or eydx for discrete changes", method)
            )
        sample = Sample.of(self._in_memory)
        how = (which, method, sample.discrete_columns(dummy, count))
        function = partial(_effects, self._predictor, self._solution.params, self._covariance, how)
        values, jacobian = self._averaged(function, sample, at, atexog or {})
        facts = [("Effect on:", which), ("At:", at)]
        cov = self._covariance.of(jacobian)
        return MarginalEffects(self, values, cov, sample.varying, method, facts)

    @property
    def _in_memory(self) -> Any:
        """The model, or that of a sample if the rows are in a Dask DataFrame."""
        return getattr(self.model, "_sample", self.model)

    @property
    def _predictor(self) -> Any:
        """What has the model's `_expectation`."""
        return self.model

    def _averaged(
        self, function: Callable[[Sample], list[Array]], sample: Sample, at: str, held: Any
    ) -> list[Array]:
        """A function that averages over a sample, taken at the rows that `at` asks for."""
        return function(representative(sample, at, held))

    @property
    def fittedvalues(self) -> Any:
        """The mean of the response as it is observed."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response, held within its limits, less `fittedvalues`."""
        fitted, model = self.fittedvalues, self.model
        return np.clip(model.endog, model.left, model.right) - fitted

    def _null_fit(self) -> dict[str, Any]:
        def compute() -> dict[str, Any]:
            self._require_data()
            model, constraints = self.model, self._local.problem.constraints
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                null = model._null_model().fit(cov_type="none")
            # The usual test needs the null model to lie well inside the constraints.
            point, k = np.zeros(len(self._names)), model.exog.shape[1]
            point[k], nested = np.asarray(null.params)[1], model.data.const_idx is not None
            if nested:
                j = model.data.const_idx
                point[j] = np.asarray(null.params)[0] / self._in_memory.exog[0, j]
            with np.errstate(all="ignore"):
                values = constraints.values(point)
            users = ~np.array(self._facts["own"])
            nested &= constraints.equality[users].all() and model.weights is None
            nested &= bool((violations(values, constraints.equality) < 1e-10).all())
            return {"llf": null.llf if null.converged else np.nan, "regular": bool(nested)}

        return self._known("null", compute)

    @property
    def llnull(self) -> float:
        """The log-likelihood with only an intercept and sigma, free of your constraints."""
        return self._null_fit()["llf"]

    @property
    def _is_linear(self) -> bool:
        if not self._has_likelihood and "linear" not in self._facts:  # saved by release 0.1
            return self._title() == "Linear"
        return self._known("linear", lambda: self.model._observed_mean == "latent")

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, 1 - llf / llnull. For `Linear` it is Cox and Snell's,
        which is free of the units and, with a constant scale, the ordinary R-squared."""
        if self._is_linear:
            return float(-np.expm1(-self.llr / self._unit / self.nobs))
        return 1 - self.llf / self.llnull

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over the null model."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`; NaN under inequalities or sampling weights."""
        df = self.df_modelwc - 2
        return float(special.chdtrc(df, self.llr)) if df and self._null_fit()["regular"] else np.nan

    def _model_facts(self) -> list[tuple[str, str]]:
        facts = [("LL-Null:", fixed(self.llnull))]
        if self._is_linear:
            name = "R-squared:" if self._in_memory.scale is None else "Pseudo R-squ. (CS):"
            facts.append((name, fixed(self.prsquared, 4)))
        elif max(self.llf, self.llnull) < 0:  # a density above 1 makes the ratio meaningless
            facts.append(("Pseudo R-squ.:", fixed(self.prsquared, 4)))
        if hasattr(self.model, "_counts"):
            left, right = self.model._counts()
            facts += [("Right-censored:", f"{right:.10g}"), ("Left-censored:", f"{left:.10g}")]
        return facts
