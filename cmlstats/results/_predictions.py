"""Predictions and marginal effects, as methods of the results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array, NewData, Seed
from cmlstats.data._frames import as_numbers
from cmlstats.data._new_rows import NewRows
from cmlstats.data._row_data import RowData
from cmlstats.inference._targets import Evaluator, Targets
from cmlstats.problem._problem import product
from cmlstats.problem.derivatives._jet import Jet, exp, log_ndtr
from cmlstats.results._inference import Inference
from cmlstats.results._predictor import Predictor, require_predictions
from cmlstats.results.margins._requests import At, Effect, curve_along, variable_effects
from cmlstats.results.tables._curve import Band, Curve
from cmlstats.results.tables._derived import Prediction
from cmlstats.results.tables._margins import Margins

_CERTAIN = 40.0  # the probit of a probability that is 1, to rounding


class Predictions(Inference):
    def _new_rows(self, exog: Any, transform: bool) -> NewRows:
        self._require_data()
        if isinstance(transform, str):
            rule = "must be True or False (to choose a prediction, write which=)"
            raise InputError(describe("transform", rule, transform))
        return self.model._new_rows(exog, transform)

    def predict(
        self, exog: NewData | None = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """The model's prediction at the estimates, for new data or the fitted rows.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.predict({"educ": [12, 16]}).round(3).tolist()
        [1.119, 1.553]
        """
        new = self._new_rows(exog, transform)
        require_predictions(self.model)
        values = self.model.predict(self._solution.params, new.matrix, *args, **kwargs)
        return values if exog is not None and new.index is None else self._by_row(values, new.index)

    def get_prediction(
        self,
        exog: NewData | None = None,
        transform: bool = True,
        *,
        row_labels: ArrayLike | None = None,
        average: bool = False,
        agg_weights: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Prediction:
        """Predictions with delta-method standard errors, and limits that allow for the constraints.

        Parameters
        ----------
        exog, transform, **kwargs
            As in :meth:`predict`. A prediction for several outcomes is laid out flat, with
            the outcomes of each row together.
        row_labels : array_like, optional
            In place of the data's index.
        average : bool
            Average over the rows, weighted by `agg_weights`. The default is the model's weights
            for the fitted rows, and for new ones the columns that it named as weights.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
        >>> res.get_prediction({"educ": [12]}).conf_int().round(2)
        array([[0.52, 0.59]])
        """
        if agg_weights is not None and not average:
            raise InputError("agg_weights has no effect without average=True.")
        new = self._new_rows(exog, transform)
        predictor = self.model._predictor(self._solution.params, self._steps, kwargs)
        predictor, link = (None if average else predictor.through_link()) or (predictor, None)
        rows = predictor.rows_for(new)
        index, (values, jacobian) = new.index, predictor.linearised(rows)
        at = partial(_each_elsewhere, predictor, rows, values[0].size if len(values) else 1)
        if average:
            weights = averaging_weights(self.model, new, agg_weights)
            if weights is not None and weights.shape != values.shape[:1]:
                rule = f"must have {len(values)} values"
                raise ShapeError(describe("agg_weights", rule, weights.shape))
            values, jacobian = (np.average(a, 0, weights)[None] for a in (values, jacobian))
            index, at = None, partial(_average_elsewhere, predictor, rows, weights)
        index = index if row_labels is None else row_labels
        if values.ndim == 2:
            labels = range(len(values)) if index is None else list(pd.Index(index))
            index = pd.MultiIndex.from_product([labels, range(values.shape[1])])
            index = index.set_names("outcome", level=1)
        gradients = jacobian.reshape(values.size, len(self._names))
        targets = Targets(values.ravel(), gradients, at=at, from_data=True)
        if predictor.is_probability:
            return self._probabilities(targets, index)
        return Prediction(self._infer(targets), link, index, self._cautions())

    def _probabilities(self, targets: Targets, index: Any) -> Prediction:
        return Prediction(self._infer(_as_probits(targets)), _probit_link, index, self._cautions())

    def margins(
        self,
        variables: str | Sequence[str] | None = None,
        which: str | None = None,
        at: At = "overall",
        values: Mapping[str, Any] | None = None,
        method: Effect | Literal["level"] = "dydx",
        *,
        weights: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Margins:
        """The effect of each variable of the data on a prediction, with delta-method errors.

        A variable acts through every term and every equation that it enters: powers, logs,
        interactions and splines. A factor's levels are compared with its base level. In a model
        built from arrays, each column is a variable.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data. By default, all that the prediction depends on.
        which : str, optional
            The kind of prediction, as in :meth:`predict`.
        at : {"overall", "mean", "median"}
            Average the effects over the rows; or take them where each number is at its mean or
            median, and each factor's levels are at their shares of the sample.
        values : dict, optional
            ``{variable: value}`` holds a variable at that value. With lists of values, the
            effects are given for every combination.
        method : {"dydx", "eyex", "dyex", "eydx", "level"}
            Slopes, elasticities or semi-elasticities. ``"level"`` gives the average prediction
            itself.
        weights : array_like or str, optional
            For the average over rows, in place of the model's own weights.
        **kwargs
            Other keywords of :meth:`predict`.

        Returns
        -------
        Margins
            With ``summary``, ``summary_frame`` and ``plot``.

        Notes
        -----
        With ``at="overall"`` the average uses the model's weights. An offset or an exposure is held
        at its value in the data, unless its column is also a regressor. A number that enters only
        through a step, as in ``C(age > 40)``, is shown as a factor. If it also enters smoothly you
        get its slope, which leaves out the jump, and the table says so.

        statsmodels keeps no formula for ``exog_infl`` or ``exog_precision``. A plain column is
        followed into them, and a transformed one is refused if the prediction depends on it.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula(
        ...     "hours ~ nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6",
        ...     cml.datasets.mroz(),
        ... ).fit()
        >>> round(float(res.margins().summary_frame().loc["exper", "dy/dx"]), 1)
        48.8
        """
        keywords = kwargs if which is None else {**kwargs, "which": which}
        return variable_effects(self, variables, at, values, method, weights, keywords)

    def curve(
        self,
        variable: str,
        at: ArrayLike | None = None,
        which: str | None = None,
        derivative: int = 0,
        band: Band = "simultaneous",
        *,
        values: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        **kwargs: Any,
    ) -> Curve:
        """The prediction along one variable, averaged over the other data as in :meth:`margins`.

        Parameters
        ----------
        variable : str
            A column of the data. It need not have a shape.
        at : array_like, optional
            Its values. By default there are 50 across its range, or else a factor's levels.
        which : str, optional
            The kind of prediction, as in :meth:`predict`.
        derivative : {0, 1}
            The prediction itself, or its slope.
        band : {"simultaneous", "pointwise"}
            A band that holds the curve at all those values at once, or limits for each alone.
        values : dict, optional
            ``{variable: value}`` holds another variable at that value, as for one group's curve.
        rng : int or numpy.random.Generator
            The seed of the simulation that gives the band's critical value.
        **kwargs
            Other keywords of :meth:`predict`.

        Returns
        -------
        Curve
            With ``summary``, ``summary_frame`` and ``plot``.

        Notes
        -----
        The edges of an increasing curve's simultaneous band increase too. Pointwise limits are
        those of :meth:`margins`. Where the curve is flat they can be uneven, and even wider than
        the band.

        Examples
        --------
        >>> import cmlstats as cml
        >>> formula = "hours ~ educ + spline(age, shape='decreasing')"
        >>> res = cml.Tobit.from_formula(formula, cml.datasets.mroz()).fit()
        >>> res.curve("age").summary_frame()["upper"].is_monotonic_decreasing
        True
        """
        keywords = kwargs if which is None else {**kwargs, "which": which}
        seed = int(np.random.default_rng(rng).integers(2**63))
        return curve_along(self, variable, at, derivative, band, values, seed, keywords)


def averaging_weights(model: Any, new: NewRows, given: Any) -> Array | None:
    def paired(values: Any) -> Array | None:
        name = "agg_weights"
        return None if values is None else np.asarray(as_numbers(new.rows.pair(values, name), name))

    if given is not None:
        return paired(given)
    if new.matrix is None:
        return product(model.freq_weights, model.weights)
    named = (model._named_column(kind, new, "agg_weights") for kind in ("freq_weights", "weights"))
    return product(*map(paired, named))


def _each_elsewhere(
    predictor: Predictor, rows: RowData, n_outcomes: int, which: Array, points: Array
) -> Array:
    values = predictor.elsewhere(rows.take(which // n_outcomes), points).reshape(len(which), -1)
    return values[np.arange(len(which)), which % values.shape[1]]


def _average_elsewhere(
    predictor: Predictor, rows: RowData, weights: Array | None, which: Array, points: Array
) -> Array:
    averages = (np.average(predictor.at(point).values(rows), 0, weights) for point in points)
    return np.array([np.ravel(each)[k] for k, each in zip(which, averages, strict=True)])


def _as_probits(targets: Targets) -> Targets:
    """Limits for a probability are made on this scale, so that they stay between 0 and 1."""
    values = special.ndtri(np.clip(targets.values, 0.0, 1.0))
    slopes = np.where(np.isinf(values), np.inf, np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi))
    at = None if targets.at is None else partial(_probits, targets.at)
    gradients = targets.gradients / slopes[:, None]
    return replace(targets, values=np.clip(values, -_CERTAIN, _CERTAIN), gradients=gradients, at=at)


def _probits(at: Evaluator, which: Array, points: Array) -> Array:
    return special.ndtri(at(which, points))


def _probit_link(index: Jet) -> Jet:
    return exp(log_ndtr(index))
