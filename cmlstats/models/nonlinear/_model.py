"""Nonlinear least squares from an algebraic formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, reject_unknown
from cmlstats._types import Array, Data, NewData
from cmlstats.data._copies import copy_input
from cmlstats.data._frames import as_frame, as_numbers, column, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import Rows, subset_rows
from cmlstats.data._source import Source
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model._data import WEIGHTS
from cmlstats.model._likelihood import residual_variance
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._identification import refuse_constant, refuse_too_few_rows
from cmlstats.models.nonlinear._algebra import read_equation, start_values
from cmlstats.models.nonlinear._likelihood import Concentrated, NonlinearLikelihood, jacobian_of
from cmlstats.problem._problem import Problem, product
from cmlstats.problem.constraints._parser import Parser
from cmlstats.problem.constraints._rows import bound
from cmlstats.problem.derivatives._jet import LOG_ROOT_2PI
from cmlstats.results._predictor import Predictor
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve_reparametrised


class NonlinearResults(ConstrainedLikelihoodResults):
    """Results of :class:`NonlinearLS`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.NonlinearLS.from_formula(
    ...     "demand ~ b0 * (1 - exp(-b * time))", cml.datasets.bod(), start={"b0": 20, "b": 0.5}
    ... ).fit()
    >>> round(res.ssr, 2)
    25.99
    """

    @property
    def fittedvalues(self) -> Any:
        """The regression function at the fitted rows."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        fitted = self.fittedvalues
        return self.model.endog - fitted

    @property
    def ssr(self) -> float:
        """The (weighted) sum of squared residuals."""
        return float(self._local.problem.weighted.total(np.asarray(self.resid) ** 2))


class NonlinearLS(ConstrainedLikelihoodModel):
    """Nonlinear regression with normal errors, y = f(b, x) + sigma e.

    Standard errors are those of R's ``nls``: from the gradient of the function and the residual
    variance, with t distributions. With ``use_t=False`` they are maximum likelihood ones, from the
    observed information.

    Parameters
    ----------
    endog : array_like
    exog : DataFrame or array_like
        The columns that `mean` names. Those of an array are called ``x1``, ``x2``, ...
    mean : str
        The function, in the language of constraints: it is parsed, never run as Python, and
        its derivatives are exact.
    start : dict
        The function's parameters, with their start values.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.NonlinearLS.from_formula(
    ...     "demand ~ b0 * (1 - exp(-b * time))", cml.datasets.bod(), start={"b0": 20, "b": 0.5}
    ... ).fit()
    >>> res.params.round(4).to_dict()
    {'b0': 19.1426, 'b': 0.5311, 'sigma': 2.0813}
    """

    results_class = NonlinearResults
    _searches_from_any_start = True
    _likelihood: NonlinearLikelihood

    def __init__(
        self, endog: ArrayLike, exog: NewData, mean: str, start: Mapping[str, float], **kwds: Any
    ) -> None:
        reject_unknown("NonlinearLS", kwds, ("freq_weights", "weights", "missing"))
        self._start = start_values(start)
        if isinstance(exog, Mapping) or hasattr(exog, "columns"):
            frame = as_frame(exog, "exog")
            known = [n for n in frame.columns if isinstance(n, str) and n not in self._start]
            used = Parser(list(self._start), known).names_in(mean)
            exog = frame[[name for name in known if name in used]] if known else frame
        table = as_numbers(exog, "exog")
        super().__init__(as_numbers(endog, "endog"), table, hasconst=False, **kwds)
        refuse_non_finite(self.data.orig_endog, "endog")
        names = pd.DataFrame(table).columns
        self._columns = [n if isinstance(n, str) else f"x{j + 1}" for j, n in enumerate(names)]
        parser = Parser(list(self._start), self._columns)
        function = parser.expression(mean)
        for name in set(self._start) - set(parser.names_in(mean)):
            raise InputError(f"start gives {name!r}, which the function {mean!r} does not use.")
        self.data.xnames, self.k_extra = [*self._start, "sigma"], 1
        self.nparams = len(self._start) + 1
        columns = dict(zip(self._columns, np.ascontiguousarray(self.exog.T), strict=True))
        self._likelihood = NonlinearLikelihood(self.endog, function, columns, len(self._start))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data,
        start: Mapping[str, float],
        subset: ArrayLike | slice | None = None,
        **kwargs: Any,
    ) -> NonlinearLS:
        """Build the model from ``"response ~ function"``; both sides are algebra.

        Names in `start` are parameters and the others are columns. Incomplete rows are
        dropped, and weights may be column names.

        Examples
        --------
        >>> import cmlstats as cml
        >>> bod = cml.datasets.bod()
        >>> model = cml.NonlinearLS.from_formula("log(demand) ~ a * time^b", bod, {"a": 2, "b": 0})
        >>> model.fit().converged
        True
        """
        frame = copy_input(as_frame(data))
        equation = read_equation(formula, list(start_values(start)), frame)
        rows, sides = subset_rows(frame, subset), (equation.response_columns, equation.mean_columns)
        observed, exog = (_columns(frame, side).iloc[rows] for side in sides)
        values = equation.observed({name: observed[name].to_numpy() for name in observed})
        if (np.isnan(values) & observed.notna().all(axis=1)).any():
            raise DataError(f"The response {equation.name!r} is undefined in some complete rows.")
        named = {n: kwargs[n] for n in WEIGHTS if isinstance(kwargs.get(n), str)}
        for name in WEIGHTS:
            if kwargs.get(name) is not None:
                kwargs[name] = Rows.of(frame, rows).pair(kwargs[name], name)
        endog = pd.Series(values, exog.index, name=equation.name)
        model = cls(endog, exog, equation.mean, start, **{"missing": "drop", **kwargs})
        rows = np.delete(rows, model._dropped)
        model._attach(Source({}, frame, {}, "patsy", rows, rows, named))  # for clusters by name
        return model

    def _regressor_names(self) -> list[str]:
        return self._columns

    def own_constraints(self) -> Any:
        """The model's one constraint, ``sigma >= 0``."""
        return bound("sigma", self.nparams - 1, ">=", 0.0, self.nparams)

    def predict(self, params: ArrayLike, exog: NewData | None = None) -> Array:
        """The regression function, for the model's rows or a matrix with the same columns."""
        matrix = self.exog if exog is None else np.asarray(exog, dtype=float)
        columns = dict(zip(self._columns, matrix.T, strict=True))
        return self._likelihood.mean.jet(self._vector(params), 0, columns).value + np.zeros(
            len(matrix)
        )

    def _default_start(self) -> Array:
        start = np.array([*self._start.values(), 1.0])
        weights = product(self.freq_weights, self.weights)
        with np.errstate(all="ignore"):
            sigma = np.sqrt(np.average(self._likelihood.residuals(start) ** 2, weights=weights))
        return np.append(start[:-1], sigma if 0 < sigma < np.inf else 1.0)

    def _dispersion(self, params: Array, df_resid: float) -> float:
        squares = self._likelihood.residuals(params) ** 2
        return residual_variance(self._row_data().total(squares), df_resid)

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        refuse_constant(self.endog, self.endog_names, problem)

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        """Concentrate sigma out of the search, unless the user constrains it."""
        constraints, last = problem.constraints, self.nparams - 1
        with np.errstate(all="ignore"):
            uses_sigma = constraints.jacobian(start)[:, last] != 0
        if problem.likelihood is not self._likelihood or uses_sigma.sum() > 1:
            return solve(start)
        likelihood = Concentrated(self.endog, self._likelihood.mean, self._likelihood.columns, last)
        held = constraints.extended([bound("sigma", last, "==", 1.0, self.nparams)])
        count = len(self.endog) if problem.weights is None else problem.weights.sum()

        def with_sigma(params: Array, value: float) -> tuple[Array, float]:
            return np.append(params[:-1], np.exp(-value / count - 0.5 - LOG_ROOT_2PI)), value

        reduced = replace(problem, likelihood=likelihood, constraints=held, original=with_sigma)
        return solve_reparametrised(reduced, lambda solve: solve(np.append(start[:-1], 1.0)), solve)

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> Predictor:
        reject_unknown("predict", keywords, ())
        return _ExactPredictor(self, params, steps, keywords)


class _ExactPredictor(Predictor):
    def linearised(self, rows: RowData) -> tuple[Array, Array]:
        columns = dict(zip(self.model._columns, rows.designs["exog"].T, strict=True))
        jet, size = self.model._likelihood.mean.jet(self.params, 1, columns), len(rows)
        return jet.value + np.zeros(size), jacobian_of(jet, size, len(self.params))


def _columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    found = {
        name: as_numbers(column(frame, name, "The formula"), name).to_numpy() for name in names
    }
    return pd.DataFrame(found, index=frame.index)
