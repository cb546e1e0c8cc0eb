"""Constraints on any estimator, from its estimates and their covariance."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, ShapeError, describe, suggestion
from cmlstats._limits import MOST_PARAMETERS, check_length
from cmlstats._types import Array, Values
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem._parameters import as_finite
from cmlstats.problem._problem import Problem
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._summary import listing

# Both are on the scale of correlations, and allow for another package's rounding.
_ASYMMETRY, _SINGULAR = 1e-6, 1e-12
_SHAPED = re.compile(r"\b(spline|ordered)\(.*['\"](increasing|decreasing|convex|concave)")


class Distance(Likelihood):
    """Minus half the squared distance from the estimates, in the metric of their covariance."""

    order = 2

    def __init__(self, estimates: Array, whitening: Array, df: float) -> None:
        self._estimates, self._whitening, self.stated_df = estimates, whitening, df
        self._precision = whitening.T @ whitening

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        gap = self._whitening @ (params - self._estimates)
        return Evaluation(-float(gap @ gap) / 2, -gap @ self._whitening, -self._precision)

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        raise no_simulation("it holds another fit's estimates, and none of its data.")


class MinimumDistanceResults(ConstrainedLikelihoodResults):
    """The results of :class:`MinimumDistance`. `nobs`, `aic`, `bic` and `hqic` are NaN.

    `llf` is minus half the squared distance, and `goric` is the criterion known as GORICA.
    """

    def _title_of(self, cov_type: str) -> str:
        return "as given" if cov_type == "nonrobust" else cov_type

    def _criterion(self, price: float) -> float:
        return np.nan

    def _header(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        left = [("Model:", self._record.title), ("Converged:", str(self.converged))]
        right = [("Squared Distance:", fixed(-2 * self.llf))]
        right.append(("Free Parameters:", str(self.df_modelwc)))
        if yname:
            left.insert(0, ("Dep. Variable:", yname))
        if self.use_t:
            right.append(("Df for t:", f"{self.df_resid_inference:.10g}"))
        return left, right


class MinimumDistance(ConstrainedLikelihoodModel):
    """The parameters that meet the constraints and are nearest to another fit's estimates.

    With estimates b and their covariance V, the log-likelihood is -(p - b)' inv(V) (p - b) / 2.
    Limits and tests assume that b is about normal, as the other fit's own limits do.

    Parameters
    ----------
    params : Series, dict or array_like
        The estimates, found without the constraints.
    cov : DataFrame or array_like
        Their covariance, which must not be singular. Labels are matched by name, and a DataFrame
        may cover more parameters than `params`.
    df : float, optional
        The degrees of freedom for t and F. Without them the normal distribution is used.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.MinimumDistance({"a": -1.0, "b": 2.0}, [[1.0, 0.5], [0.5, 1.0]])
    >>> model.fit(constraints="a >= 0").params.round(6).to_dict()
    {'a': 0.0, 'b': 2.5}
    """

    results_class = MinimumDistanceResults
    _has_own_rows = False

    def __init__(self, params: Values, cov: ArrayLike, df: float | None = None) -> None:
        check_length("params", params, MOST_PARAMETERS)
        if not (df is None or (isinstance(df, Real) and not isinstance(df, bool) and df > 0)):
            raise InputError(describe("df", "must be a positive number, or None", df))
        params = pd.Series(params) if isinstance(params, Mapping) else params
        estimates = np.atleast_1d(as_finite(params, "params"))
        if estimates.ndim > 1 or not estimates.size:
            raise ShapeError(describe("params", "must be a vector", estimates.shape))
        labels = _labels(getattr(params, "axes", ()), "params")
        labels = labels or _labels(getattr(cov, "axes", ())[::-1], "cov")
        names = labels or [f"par{k}" for k in range(len(estimates))]
        for name in filter(_SHAPED.search, names):
            raise InputError(
                f"{name} has a shape that the other fit did not impose. Leave it out of the "
                "formula and pass increasing() or decreasing() of the term, or use constrain."
            )
        whitening = _whitening(_matched(cov, names, len(estimates)), names)
        super().__init__(whitening @ estimates)  # so fits compare only if both b and V are alike
        self._likelihood = Distance(estimates, whitening, np.inf if df is None else float(df))
        self._estimates, self._has_names, self.df = estimates, bool(labels), df
        self.data.xnames, self.data.ynames, self.nparams = names, "estimates", len(names)

    @classmethod
    def from_results(
        cls, fit: Any, params: Sequence[str] | None = None, df: float | None = None
    ) -> MinimumDistance:
        """Take the estimates, their names and covariance, and the degrees of freedom from a fit.

        Parameters
        ----------
        fit : results of statsmodels, linearmodels or pyfixest
            Choose robust or clustered errors when you make that fit.
        params : list of str, optional
            Keep only these parameters.
        df : float, optional
            In place of the fit's degrees of freedom; ``np.inf`` gives the normal distribution.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> median = smf.quantreg("lwage ~ educ + age", cml.datasets.mroz()).fit()
        >>> res = cml.MinimumDistance.from_results(median).fit(constraints="age <= 0")
        >>> float(res.params["age"])
        0.0
        """
        estimates, cov, own_df = _contents(fit)
        if np.ndim(estimates) != 1:
            raise ShapeError(
                "This fit's estimates are a table. Flatten them in the order of their covariance, "
                "and call MinimumDistance(params, cov)."
            )
        names = _labels(getattr(estimates, "axes", ()), "fit") or fit.model.data.param_names
        if len(names) != len(estimates):
            names = [f"par{k}" for k in range(len(estimates))]
        estimates = pd.Series(np.asarray(estimates), names)
        cov = pd.DataFrame(_matched(cov, names, len(names), finite=False), names, names)
        kept = names if params is None else [params] if isinstance(params, str) else list(params)
        _require(kept, names, "The fit")
        return cls(estimates[kept], cov.loc[kept, kept], own_df if df is None else df)

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> Any:
        """Not available: fit the formula with another package, and use `from_results`."""
        raise InputError("MinimumDistance takes no formula. Pass a finished fit to from_results.")

    @property
    def _labelled(self) -> bool:
        return self._has_names

    def _default_start(self) -> Array:
        return self._estimates.copy()

    def _count_observations(self, problem: Problem) -> float:
        return np.nan


def _contents(fit: Any) -> tuple[Any, Any, float | None]:
    """Neither linearmodels' panel results nor pyfixest have public names for all of these."""
    try:
        if hasattr(fit, "cov_params"):
            df = vars(getattr(fit, "_results", fit)).get("df_resid_inference")
            return fit.params, fit.cov_params(), (df or fit.df_resid) if fit.use_t else None
        if hasattr(fit, "cov"):
            return fit.params, fit.cov, fit.df_resid if fit._debiased else None
        is_normal = fit._method.startswith(("fepois", "feglm"))
        return fit.coef(), fit._vcov, None if is_normal else fit._df_t
    except (AttributeError, NotImplementedError, ValueError) as error:
        raise InputError(
            "fit must be one fit of statsmodels, linearmodels or pyfixest, with a covariance; "
            f"received {type(fit).__name__} ({error}). Or call MinimumDistance(params, cov)."
        ) from error


def _labels(axes: Sequence[pd.Index], argument: str) -> list[str]:
    """Those of the first axis; none if it only counts."""
    if not axes or axes[0].equals(pd.RangeIndex(len(axes[0]))):
        return []
    labels = pd.Index([str(label) for label in axes[0]])
    if labels.has_duplicates:
        raise InputError(f"{argument} has the label {labels[labels.duplicated()][0]!r} twice.")
    return list(labels)


def _require(wanted: Sequence[str], known: Sequence[str], owner: str) -> None:
    if absent := [name for name in wanted if name not in known]:
        raise InputError(f"{owner} has no parameter {absent[0]!r}. {suggestion(absent[0], known)}")


def _matched(cov: Any, names: list[str], size: int, finite: bool = True) -> Array:
    """The covariance in the order of `names`. One labelled axis speaks for both."""
    if isinstance(cov, pd.DataFrame) and len(cov) == cov.shape[1]:
        rows, columns = (_labels([axis], "cov") for axis in cov.axes)
        if rows or columns:
            rows, columns = rows or columns, columns or rows
            _require(names, [name for name in rows if name in columns], "cov")
            cov = cov.set_axis(rows).set_axis(columns, axis=1).loc[names, names]
    matrix = np.atleast_2d(as_finite(cov, "cov") if finite else np.asarray(cov, dtype=float))
    if matrix.shape != (size, size) or len(names) != size:
        raise ShapeError(describe("cov", f"must be {size} by {size}", matrix.shape))
    return matrix


def _whitening(cov: Array, names: list[str]) -> Array:
    """The matrix W for which W'W is the inverse of the covariance."""
    scale = diagonal_scale(cov)
    correlations = cov * scale * scale[:, None]
    if (gaps := np.abs(correlations - correlations.T)).max() > _ASYMMETRY:
        first, second = (names[k] for k in np.unravel_index(gaps.argmax(), gaps.shape))
        raise InputError(f"cov must be symmetric, but is not for {first!r} and {second!r}.")
    values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
    if (lacking := values < _SINGULAR * max(values[-1], 1.0)).any():
        shares = np.linalg.norm(vectors[:, lacking], axis=1)
        involved = listing([names[k] for k in np.flatnonzero(shares > 0.01 * shares.max())])
        if values[0] < -_ASYMMETRY:
            raise InputError(
                f"cov is not positive semi-definite: a combination of {involved} has a negative "
                "variance. Keep only the parameters that you need."
            )
        # Such a direction may be known exactly, or not be measured at all. V cannot say which.
        raise InputError(
            f"cov is singular: a combination of {involved} has no variance. That happens with "
            "too few clusters, an intercept beside absorbed effects, a fit that was already "
            "constrained, or regressors that are all but collinear, as a year and its square are. "
            "Keep only the parameters that you need, with from_results(fit, params=[...])."
        )
    return (vectors / np.sqrt(values)) @ vectors.T * scale
