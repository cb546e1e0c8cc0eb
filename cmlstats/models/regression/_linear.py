"""Linear, censored and truncated normal regression."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cmlstats._errors import (
    DataError,
    InputError,
    ShapeError,
    choose,
    describe,
    reject_unknown,
    warn,
)
from cmlstats._types import Array
from cmlstats.base._model import ConstrainedLikelihoodModel
from cmlstats.base.data._frames import as_numbers, refuse_non_finite
from cmlstats.base.data._new_rows import NewRows, are_named, other_regressors
from cmlstats.base.data._rows import Rows
from cmlstats.models._partitioned import PartitionedRegression
from cmlstats.models._regression_likelihood import RegressionLikelihood, rows_of
from cmlstats.models.index._identification import (
    refuse_collinear,
    refuse_constant,
    refuse_too_few_rows,
    sample_rows,
)
from cmlstats.models.regression._censoring import onto_limit, onto_limit_after_rounding
from cmlstats.models.regression._normal import expectation
from cmlstats.models.regression._results import RegressionResults
from cmlstats.models.regression._tobit_likelihood import TobitLikelihood
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem._problem import Problem, product
from cmlstats.problem.constraints._rows import bound
from cmlstats.solver._solution import Solution

_KEYWORDS = ("scale", "freq_weights", "weights", "missing", "hasconst")
_PREDICTIONS = {
    **{name: name for name in ("mean", "latent", "censored", "conditional", "probability")},
    **{"linear": "latent", "prob": "probability"},
}
_UNSTATED: Any = "zero unless right is given"


class NormalRegression(ConstrainedLikelihoodModel):
    """What `Linear`, `Tobit` and `Truncated` share."""

    results_class = RegressionResults
    _partitioned = PartitionedRegression
    _row_arguments = ("left", "right")
    _formula_arguments = ("scale",)
    _observed_mean: ClassVar[str] = "latent"  # the prediction that is the mean of the response
    endog: Array
    left: Any
    right: Any
    scale: Any

    def __init__(self, endog: Any, exog: Any, left: Any, right: Any, kwds: dict[str, Any]) -> None:
        limits = () if type(self)._observed_mean == "latent" else ("left", "right")
        reject_unknown(type(self).__name__, kwds, (*_KEYWORDS, *limits))
        endog = as_numbers(endog, "endog")
        if exog is None:
            exog = np.ones(len(endog))
            exog = (
                pd.Series(exog, endog.index, name="Intercept") if hasattr(endog, "index") else exog
            )
        scale = kwds.pop("scale", None)
        if isinstance(scale, str):
            raise InputError(describe("scale", "can be a formula only in from_formula", scale))
        scale = None if scale is None else as_numbers(scale, "scale")
        left, right = (
            as_numbers(limit, "A limit") if isinstance(limit, pd.Series) else limit
            for limit in (left, right)
        )
        super().__init__(endog, exog, left=left, right=right, scale=scale, **kwds)
        if self.endog.ndim != 1:
            raise ShapeError(describe("endog", "must be one column", self.endog.shape))
        refuse_non_finite(self.data.orig_endog, "endog")
        self.left, self.right = self._limit(self.left, "left"), self._limit(self.right, "right")
        if not np.all(self.left < self.right):
            row = int(np.argmin(self.left < self.right))
            limits = (rows_of(self.left, row), rows_of(self.right, row))
            raise DataError(describe("left", f"must be below right (row {row})", limits))
        self._undo_rounding()
        self._scale_names = self._read_scale(scale)
        self._set_extra_params_names(["sigma"])
        self._set_extra_params_names([f"scale[{name}]" for name in self._scale_names])
        if self.nparams == self.exog.shape[1] + len(self._scale_names):
            raise InputError("A regressor is called 'sigma', as the scale is; rename that column.")
        self._check_response()
        self._likelihood = self._likelihood_of(slice(None))

    def _undo_rounding(self) -> None:
        for limit in (self.left, self.right):
            self.endog = onto_limit(self.endog, limit)

    def _limit(self, limit: Any, side: str) -> Any:
        if limit is None:
            return -np.inf if side == "left" else np.inf
        if isinstance(limit, str):
            raise DataError(describe(side, "can name a column only with a formula", limit))
        values = np.squeeze(np.asarray(as_numbers(limit, side)))
        if values.shape not in ((), self.endog.shape):
            rule = f"must be one number, or one for each of the {len(self.endog)} rows"
            raise ShapeError(describe(side, rule, values.shape))
        if np.isnan(values).any():
            raise DataError(
                f"{side} is missing in row {np.isnan(values).argmax()}. Use an infinite limit "
                "for a row that has none, or missing='drop' to leave the row out."
            )
        return values if values.ndim else float(values)

    def _read_scale(self, given: Any) -> list[str]:
        """Name the scale's regressors, dropping an intercept: sigma plays that part."""
        if given is None:
            return []
        if np.shape(self.scale)[:1] != self.endog.shape:
            raise ShapeError(describe("scale", f"must have {len(self.endog)} rows", given))
        table = pd.DataFrame(given)
        names = [name if isinstance(name, str) else f"z{j + 1}" for j, name in enumerate(table)]
        matrix = np.asarray(self.scale).reshape(len(self.endog), -1)
        refuse_non_finite(pd.DataFrame(matrix, columns=names), "scale")
        self._scale_columns = np.flatnonzero(~(matrix == 1).all(axis=0))
        self.scale = matrix[:, self._scale_columns] if len(self._scale_columns) else None
        return [names[j] for j in self._scale_columns]

    def _check_response(self) -> None:
        """Refuse a response that the model cannot have produced."""

    @cached_property
    def _least_squares(self) -> tuple[Array, float]:
        """Rough coefficients and scale, from a sample if the data are large."""
        rows = sample_rows(len(self.endog))
        y = np.clip(self.endog[rows], rows_of(self.left, rows), rows_of(self.right, rows))
        x, weights = self.exog[rows], rows_of(product(self.freq_weights, self.weights), rows)
        weights = None if weights is None or not weights.any() else weights
        weighted = x.T if weights is None else x.T * weights
        products = weighted @ x
        coefficients = solve_symmetric(products, weighted @ y)
        coefficients += solve_symmetric(products, weighted @ (y - x @ coefficients))
        sigma = np.sqrt(np.average((y - x @ coefficients) ** 2, weights=weights))
        return coefficients, float(max(sigma, 1e-14 * np.abs(y).max())) or 1.0

    def _likelihood_of(self, rows: Any, constant_scale: bool = False) -> RegressionLikelihood:
        y, x, left, right = (
            rows_of(a, rows) for a in (self.endog, self.exog, self.left, self.right)
        )
        if self.scale is None or constant_scale:
            return TobitLikelihood(y, x, left, right, self._least_squares[0])
        return RegressionLikelihood(y, x, self.scale[rows], left, right)

    def own_constraints(self) -> Any:
        """The model's one constraint, ``sigma >= 0``."""
        return bound("sigma", self.exog.shape[1], ">=", 0.0, self.nparams)

    def _default_start(self) -> Array:
        return np.concatenate([self._pilot[0], np.zeros(len(self._scale_names))])

    @cached_property
    def _pilot(self) -> tuple[Array, Array | None]:
        """Nearly the unconstrained estimates with a constant scale, and their information."""
        rows, likelihood = sample_rows(len(self.endog)), self._likelihood
        if not isinstance(rows, slice) or not isinstance(likelihood, TobitLikelihood):
            likelihood = self._likelihood_of(rows, constant_scale=True)
        fallback = np.append(*self._least_squares)
        if not isinstance(likelihood, TobitLikelihood):
            return fallback, None
        weights = rows_of(product(self.freq_weights, self.weights), rows)
        likelihood = likelihood if weights is None else likelihood.weighted(weights)
        with np.errstate(all="ignore"):
            start = likelihood.olsen_start(fallback[-1])
            hessian = likelihood.evaluate(start, 2).hessian
        if hessian is None or not np.isfinite(hessian).all():
            return fallback, None
        return start, -hessian

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        return solve(start, self._pilot[1] if self.scale is None else None)

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        refuse_constant(self.endog, self.endog_names, problem)
        refuse_collinear(self.exog, 0, problem)
        if self.scale is not None:
            design = np.column_stack([np.ones(len(self.scale)), self.scale])
            refuse_collinear(design, self.exog.shape[1], problem)

    def _null_model(self) -> NormalRegression:
        """The same limits and weights, with only an intercept and a constant scale."""
        kind = next(c for c in type(self).__mro__ if c in (Linear, Tobit, Truncated))
        limits = {} if kind is Linear else {"left": self.left, "right": self.right}
        return kind(self.endog, freq_weights=self.freq_weights, weights=self.weights, **limits)

    def _expectation(
        self, params: Array, which: str, x: Array, z: Array | None, left: Any, right: Any
    ) -> tuple[Array, Array, Array]:
        """A prediction, with its derivatives in the latent mean and in log sigma."""
        which = _PREDICTIONS[choose("which", which, _PREDICTIONS)]
        k = self.exog.shape[1]
        sigma = params[k] * (1.0 if z is None else np.exp(z @ params[k + 1 :]))
        with np.errstate(all="ignore"):
            name = self._observed_mean if which == "mean" else which
            return expectation(name, left, right, x @ params[:k], sigma)

    def _setting(
        self, new: NewRows, which: str, scale: Any, left: Any, right: Any
    ) -> tuple[Any, ...]:
        """Regressors and limits for a prediction; those not given are the model's own."""
        given = {"scale": scale, "left": left, "right": right}
        if (
            self._observed_mean == "latent"
            and which in ("mean", "latent", "linear")
            and not (left is right is None)
        ):
            raise InputError(f"left and right do not affect a linear model's {which!r}.")
        if scale is not None and self.scale is None:
            raise InputError("This model has a constant scale, so it takes no scale=.")
        for name, value in given.items():
            if value is None and new.matrix is not None and np.ndim(getattr(self, name)):
                raise InputError(
                    f"{name} varies by row in this model: give {name}= for the new rows."
                )
            if value is None:
                given[name] = getattr(self, name)
            elif name == "scale":
                given[name] = self._new_scale(value, new.rows)
            else:
                given[name] = np.asarray(as_numbers(new.rows.pair_or_spread(value, name), name))
        return (self.exog if new.matrix is None else new.matrix, *given.values())

    def _new_scale(self, values: Any, rows: Rows) -> Array:
        """The scale's regressors, which may come with the intercept that the fit dropped."""
        names, columns = self._scale_names, self._scale_columns
        if not (are_named(names) and hasattr(values, "keys")):
            table = np.ndim(values) == 2 or len(rows.kept) == 1
            if table and np.shape(values)[-1:] > (max(len(names), columns[-1]),):
                values = np.take(values, columns, axis=np.ndim(values) - 1)
        return other_regressors(values, rows, names, "scale")

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        scale: Any = None,
        left: Any = None,
        right: Any = None,
    ) -> Array:
        """Predict at the given parameters.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
            A design matrix; the model's own by default.
        which : str
            ``"mean"``, that of the response as it is observed; ``"latent"``, x'b;
            ``"censored"``, the mean with values beyond the limits set to them;
            ``"conditional"``, the mean between the limits; ``"probability"``, the chance of
            falling between them.
        scale, left, right : array_like, optional
            For the new rows, where the model's vary by row.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Tobit([0.0, 1.0, 2.0], left=0)
        >>> model.predict([0.0, 1.0], which="probability")
        array([0.5, 0.5, 0.5])
        """
        setting = self._setting(self._new_rows(exog, False), which, scale, left, right)
        return self._expectation(self._vector(params), which, *setting)[0]


class Linear(NormalRegression):
    """The normal linear model, y = x'b + sigma e.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None.
    scale : array_like, optional
        Regressors z that make the standard deviation sigma exp(z'g); in `from_formula`, a
        formula such as ``"~ age"``. Their coefficients are called ``scale[age]``.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz())
    >>> model.fit(constraints="educ == 5 * exper").params.round(4).tolist()
    [-0.3247, 0.0992, 0.0198, 0.6679]
    """

    def __init__(self, endog: Any, exog: Any = None, **kwds: Any) -> None:
        super().__init__(endog, exog, None, None, kwds)


class Tobit(NormalRegression):
    """Censored normal regression: a response at or beyond a limit is known only to be so.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None.
    left, right : float, array_like or None
        The limits, constant or by row; in `from_formula`, also a column name. None, or an
        infinite value, means no limit. If neither is given, `left` is 0.
    scale, freq_weights, weights, missing
        As in :class:`Linear`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Tobit.from_formula(
    ...     "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6",
    ...     cml.datasets.mroz(), left=0,
    ... ).fit()
    >>> round(res.llf, 4)
    -3819.0946
    """

    _observed_mean = "censored"

    def __init__(
        self, endog: Any, exog: Any = None, left: Any = _UNSTATED, right: Any = None, **kwds: Any
    ) -> None:
        self._assumed_zero = left is _UNSTATED and right is None
        if left is _UNSTATED:
            left = 0.0 if right is None else None
        super().__init__(endog, exog, left, right, kwds)

    def _undo_rounding(self) -> None:
        super()._undo_rounding()
        for limit, side in ((self.left, "left"), (self.right, "right")):
            self.endog = onto_limit_after_rounding(self.endog, limit, side, self.endog_names)

    def _counts(self) -> list[Any]:
        """Observations censored on the left, and on the right."""
        sides = (self.endog <= self.left, self.endog >= self.right)
        frequencies = self.freq_weights
        return [np.count_nonzero(s) if frequencies is None else frequencies @ s for s in sides]

    def _check_response(self) -> None:
        name, count = repr(self.endog_names), sum(self._counts())
        if self._assumed_zero and (self.endog < 0).any():
            raise DataError(
                f"The response {name} has negative values, and no limit was given. State left= "
                "or right=; with left=0, those values count as censored at 0."
            )
        if count == (len(self.endog) if self.freq_weights is None else self.freq_weights.sum()):
            raise DataError(
                f"Every value of {name} is censored, so the scale cannot be estimated. Check "
                "left and right; for a binary response, use a probit."
            )
        if not count and (np.isfinite(self.left).any() or np.isfinite(self.right).any()):
            warn(f"No value of {name} is censored, so this is the linear model.", UserWarning)


class Truncated(NormalRegression):
    """Truncated normal regression: rows beyond the limits never entered the sample.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. No intercept is added, unless `exog` is None.
    left, right : float, array_like or None
        As in :class:`Tobit`. A response at or beyond a limit is an error.
    scale, freq_weights, weights, missing
        As in :class:`Linear`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> workers = cml.datasets.mroz().query("hours > 0")
    >>> cml.Truncated.from_formula("hours ~ educ + kidslt6", workers, left=0).fit().converged
    True
    """

    _observed_mean = "conditional"

    def __init__(
        self, endog: Any, exog: Any = None, left: Any = _UNSTATED, right: Any = None, **kwds: Any
    ) -> None:
        if left is _UNSTATED:
            left = 0.0 if right is None else None
        super().__init__(endog, exog, left, right, kwds)

    def _check_response(self) -> None:
        outside = (self.endog <= self.left) | (self.endog >= self.right)
        if outside.any():
            raise DataError(
                f"The response {self.endog_names!r} is at or beyond a truncation limit in "
                f"{outside.sum()} row(s), first {self.endog[outside][0]}. Leave those rows out "
                "with subset=, or use Tobit if they are censored."
            )

    def _likelihood_of(self, rows: Any, constant_scale: bool = False) -> RegressionLikelihood:
        arrays = (self.endog, self.exog, self.scale, self.left, self.right)
        y, x, z, left, right = (rows_of(a, rows) for a in arrays)
        return RegressionLikelihood(y, x, z, left, right, truncated=True)
