"""Probit, logit and Poisson regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, describe, reject_unknown
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_numbers, one_column, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._equations import Equation
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._regression import ROW_KEYWORDS, Regression, constant_if_none
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import least_squares, level, newton_steps
from cmlstats.models.distributions._bernoulli import FRACTION, LOGIT, PROBIT, Bernoulli
from cmlstats.models.distributions._count_densities import poisson
from cmlstats.models.distributions._families import (
    NOT_A_COUNT,
    CountDistribution,
    counts_to_predict,
    is_whole,
)
from cmlstats.problem.derivatives._jet import Jet, exp
from cmlstats.results._predictor import InverseLink


class DiscreteRegression(Regression):
    """One index, to which each of `_row_arguments` is added, and a concave likelihood."""

    endog: Array

    def __init__(self, endog: Any, exog: Any, kwds: dict[str, Any]) -> None:
        reject_unknown(type(self).__name__, kwds, (*self._row_arguments, *ROW_KEYWORDS))
        endog = one_column(as_numbers(endog, "endog"), "endog")
        super().__init__(endog, constant_if_none(exog, endog), **kwds)
        refuse_non_finite(self.data.orig_endog, "endog")
        shifts: dict[str, Any] = dict.fromkeys(self._row_arguments, 0.0)
        for name in shifts:
            if (values := self._further_column(name)) is not None:
                refuse_non_finite(np.atleast_1d(values), name)
                shifts[name] = self._new_column(name, values)
        equation = Equation(MAIN, self._regressor_names(), self._row_arguments)
        distribution = self._read_response()
        self._assemble([equation], distribution, {MAIN: self.exog}, endog=self.endog, **shifts)

    def _read_response(self) -> Distribution:
        """Check the response, and give its distribution."""
        raise NotImplementedError

    def _require(self, allowed: Array, rule: str) -> None:
        if not allowed.all():
            value = float(self.endog[allowed.argmin()])
            raise DataError(describe(f"The response {self.endog_names!r}", rule, value))

    def _rough_start(self, rows: RowData) -> Array:
        raise NotImplementedError

    def _start(self, rows: RowData) -> Array:
        """Plain Newton steps cost less than the solver's, and are safe on a concave likelihood."""
        likelihood = self._likelihood_of(rows)
        likelihood = likelihood if rows.weights is None else likelihood.weighted(rows.weights)
        evaluate = partial(likelihood.evaluate, order=2)
        rough = self._rough_start(rows)
        point, arrived = newton_steps(evaluate, rough, rows.counts.mean())
        return point if arrived else rough

    def _fitted(self, params: Array) -> Array:
        """x'b without the offsets, as in statsmodels' discrete models."""
        return self._rows.designs[MAIN] @ params


class BinaryRegression(DiscreteRegression):
    _row_arguments = ("offset",)
    _predictions, _probabilities = ("mean", "linear", "var"), ("mean",)
    _errors: ClassVar[Bernoulli]

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        offset: ArrayLike | None = None,
        **kwds: Any,
    ) -> None:
        super().__init__(endog, exog, {"offset": offset, **kwds})

    def _read_response(self) -> Bernoulli:
        y = self.endog
        if ((y == 0) | (y == 1)).all():
            return self._errors
        self._require((y >= 0) & (y <= 1), "must lie between 0 and 1")
        self._quasi = None if is_whole(y) else FRACTION
        return replace(self._errors, fractions=True)

    def _rough_start(self, rows: RowData) -> Array:
        """As near to even chances as the offset allows."""
        design = rows.designs[MAIN]
        return -level(design, rows.offset) if np.any(rows.offset) else np.zeros(design.shape[1])

    def _is_allowed(self, params: Array) -> bool:
        return True  # any index gives a chance, so a pass over the rows can be saved

    def _separation(self) -> IndexSeparation:
        return IndexSeparation(self, {MAIN: 1.0 * (self.endog == 1) - (self.endog == 0)})

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        if which == "linear":
            return ix[0]
        mean = self._errors.mean(ix[0])
        return mean if which == "mean" else mean * (1.0 - mean)

    def _mean_link(self) -> InverseLink:
        return self._errors.mean


class Probit(BinaryRegression):
    """Regression for a response of 0 or 1, with P(y = 1) = Phi(x'b).

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None. A response
        between 0 and 1 makes it a quasi-likelihood, whose standard errors are robust by default.
    offset : array_like, optional
        Added to x'b; in `from_formula`, also a column name.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Probit.from_formula("inlf ~ educ", cml.datasets.mroz())
    >>> float(model.fit(constraints="educ <= 0.1").params["educ"])
    0.1
    """

    _errors = PROBIT


class Logit(BinaryRegression):
    """Regression for a response of 0 or 1, whose log odds are x'b.

    Parameters
    ----------
    endog, exog, offset, freq_weights, weights, missing
        As in :class:`Probit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> round(cml.Logit.from_formula("inlf ~ educ", cml.datasets.mroz()).fit().llr, 2)
    27.05
    """

    _errors = LOGIT


class Poisson(DiscreteRegression):
    """Regression for a count, whose mean is exp(x'b) times any exposure.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None. A response
        that is not whole makes it a quasi-likelihood, whose standard errors are robust by default.
    offset, exposure : array_like, optional
        Added to x'b, the exposure as its logarithm; in `from_formula`, also column names.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.Poisson([0, 1, 2, 5]).fit().params.round(4)
    array([0.6931])
    """

    _row_arguments = ("offset", "exposure")
    _predictions, _options = ("mean", "linear", "var", "prob"), ("y_values",)
    _distribution: CountDistribution

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        **kwds: Any,
    ) -> None:
        super().__init__(endog, exog, {"offset": offset, "exposure": exposure, **kwds})

    def _read_response(self) -> CountDistribution:
        self._require(self.endog >= 0, "must not be negative")
        self._quasi = None if is_whole(self.endog) else NOT_A_COUNT
        return CountDistribution(poisson, "poisson", 2.0, quasi=self._quasi)

    def _rough_start(self, rows: RowData) -> Array:
        """A step of iteratively reweighted least squares."""
        guess = (rows.endog + max(rows.total(rows.endog) / rows.counts.sum(), 0.01)) / 2
        target = np.log(guess) - rows.offset - rows.exposure
        return least_squares(rows.designs[MAIN], target, rows.counts * guess)

    def _separation(self) -> IndexSeparation:
        return IndexSeparation(self, {MAIN: -1.0 * (self.endog == 0)})

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        which, given = self._which(keywords.get("which")), keywords.get("y_values")
        if which == "prob" and given is None and not self._store.is_whole:
            raise InputError("With a Dask DataFrame, which='prob' needs the counts in y_values=.")
        counts = counts_to_predict(which, given, self._store.sample(self).endog)
        return super()._predictor(params, steps, {**keywords, "y_values": counts})

    def _predicted(
        self, which: str, ix: list[Jet], rows: RowData, **options: Any
    ) -> Jet | list[Jet]:
        if which == "prob":
            return self._distribution.chances(ix, options["y_values"])
        return ix[0] if which == "linear" else exp(ix[0])

    def _mean_link(self) -> InverseLink:
        return exp
