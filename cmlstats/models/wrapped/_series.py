"""Models of time series that statsmodels evaluates by a filter."""

from __future__ import annotations

import copy
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._errors import InputError, StartError, describe
from cmlstats._types import Array
from cmlstats.model.engine._identification import refuse_collinear, refuse_too_few_rows
from cmlstats.models.wrapped import _series_draws
from cmlstats.models.wrapped._model import WrappedModel, refusal
from cmlstats.models.wrapped._series_results import SeriesResults
from cmlstats.models.wrapped._snapshot import filter_caches
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._lag_polynomial import LagPolynomial
from cmlstats.problem.constraints._rows import Constraint, bound
from cmlstats.solver._peaks import Peaks, reordered
from cmlstats.solver._solution import Solution

# A filter writes the parameters into its model, so threads must take turns.
_FILTER = threading.RLock()


class FilterLikelihood(Likelihood):
    """The terms of a model's `loglikeobs`, after the first `burn`."""

    shares_work = False

    def __init__(self, model: Any, burn: int, allowed: Sequence[Callable[[Array], bool]]) -> None:
        self._model, self._burn, self._allowed = model, burn, allowed
        self._seen = ~np.isnan(np.ravel(model.endog)[burn:])
        self.n_terms = len(self._seen)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with _FILTER:
            for cache in filter_caches(self._model):
                cache.clear()

    def _filter(self, params: Array, **options: Any) -> Array:
        with _FILTER:
            return np.array(self._model.loglikeobs(params, **options)[self._burn :])

    def terms(self, params: Array) -> Array:
        if all(allows(params) for allows in self._allowed):
            terms = self._filter(params).real
            if terms[self._seen].all():  # the filter gives 0 for a variance that is not positive
                return terms
        return np.full(len(self._seen), np.nan)

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        with _FILTER:
            drawn = copy.deepcopy(self)
            model = drawn._model
            series = _series_draws.draw(model, params, rng).reshape(model.endog.shape)
            model.endog = np.where(np.isnan(model.endog), np.nan, series)
            if hasattr(model, "ssm"):
                model.ssm.bind(np.ascontiguousarray(model.endog))
            for cache in filter_caches(model):
                cache.clear()
        return drawn


class KalmanLikelihood(FilterLikelihood):
    """With scores by the complex step.

    The stationary start leaks rounding into the imaginary part, so the steps cannot be tiny:
    they follow each parameter, down to the size in `typical`.
    """

    order = 1
    has_scores = True
    typical: Array
    last_lags: list[list[int]]  # of an autoregression and its moving average

    def unidentified(self, params: Array) -> list[int]:
        """Where both last lags vanish, any factor common to the two polynomials fits as well."""
        return [j for pair in self.last_lags if not params[pair].any() for j in pair]

    def scores(self, params: Array) -> Array:
        if not all(allows(params) for allows in self._allowed):
            return np.full((len(self._seen), len(params)), np.nan)
        steps = 1e-7 * np.maximum(np.abs(params), self.typical)
        moved = [self._filter(params + 1j * step, complex_step=True) for step in np.diag(steps)]
        return np.column_stack(moved).imag / steps

    def derivative(self, params: Array, order: int) -> Array:
        return self.total(self.scores(params))


class Series(WrappedModel):
    """A model with statsmodels' parameters, whose domain is stated as its own constraints."""

    results_class = SeriesResults
    _independent_rows = False
    _burn = 0
    _domain: list[Constraint]

    def _arrays(self) -> tuple[Any, Any]:
        return np.ravel(self._original.endog), None

    def _bound(self, j: int, operator: str, value: float) -> Constraint:
        return bound(self.exog_names[j], j, operator, value, self.nparams)

    def own_constraints(self) -> Any:
        """The model's domain, which statsmodels keeps to by transforming the parameters."""
        return list(self._domain)

    def _covariance_name(self, cov_type: str) -> str:
        names = {"approx": "nonrobust", "robust_approx": "qml"}
        return names.get(str(cov_type).casefold(), cov_type)

    def _working_copy(self) -> Any:
        return copy.deepcopy(self._original)

    @cached_property
    def _starts(self) -> list[Array]:
        """Where statsmodels' own search ends, and where it begins."""
        model = self._working_copy()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            starts = [np.asarray(model.start_params, dtype=float)]
            try:
                quiet = {} if type(model).__name__ == "ARIMA" else {"disp": False}
                starts.insert(0, np.asarray(model.fit(return_params=True, **quiet), dtype=float))
            except (ArithmeticError, ValueError, RuntimeError):
                pass
        return [start for start in starts if np.isfinite(start).all()] or [np.ones(self.nparams)]

    def _default_start(self) -> Array:
        return self._starts[0].copy()

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        """These likelihoods have local maxima, so both starts are tried."""
        found, failure = [], None
        for each in self._starts:
            try:
                found.append(solve(each))
            except StartError as error:
                failure = error
        if not found:
            assert failure is not None
            raise failure
        best = max(found, key=lambda s: (s.converged, round(s.value - found[0].value, 5)))
        return Peaks().highest(problem, best, reordered(problem, start, best), solve)

    def _row_values(self, values: Any, argument: str) -> Any:
        values = np.asarray(super()._row_values(values, argument))
        return values[self._burn :]

    def _at(self, params: Any) -> Any:
        """The results of statsmodels' smoother."""
        return self._working_copy().smooth(self._vector(params), cov_type="none")

    def predict(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """The prediction of statsmodels' results at the given parameters."""
        return self._at(params).predict(*args, **kwargs)


class StateSpace(Series):
    """SARIMAX, ARIMA and UnobservedComponents."""

    def _set_up(self) -> None:
        original, model = self._original, self._working_copy()
        if original.ssm.filter_concentrated:
            raise refusal(
                original,
                "with the scale concentrated out, its terms are not each observation's "
                "likelihood. Build it with concentrate_scale=False.",
            )
        if original._has_fixed_params:
            raise refusal(original, "it is inside fix_params. Pass fixed= to fit instead.")
        self._name_parameters(model.param_names)
        names, self._burn = self.exog_names, int(model.loglikelihood_burn)
        # The switch to a steady state depends on the data's units, and makes the value jump.
        model.ssm.tolerance = 0.0
        self._slopes = self._regression(model)
        # A regressor may have any name, so it must not be taken for one of these.
        own = ["" if j in self._slopes else name for j, name in enumerate(names)]
        variances = [j for j, name in enumerate(own) if name.startswith(("sigma2", "var."))]
        self._domain = [self._bound(j, ">=", 0.0) for j in variances]
        limits = {
            "frequency.cycle": getattr(model, "cycle_frequency_bound", None),
            "damping.cycle": (0.0, 1.0),
        }
        for j, name in enumerate(own):
            for operator, value in zip((">=", "<="), limits.get(name) or (), strict=False):
                self._domain.append(self._bound(j, operator, value))
        stationary = getattr(model, "enforce_stationarity", True)
        invertible = getattr(model, "enforce_invertibility", False)
        ar = [_polynomial(own, stem, 1.0) for stem in ("ar.", "ar.S.") if stationary]
        ma = [_polynomial(own, stem, -1.0) for stem in ("ma.", "ma.S.") if invertible]
        self._domain += [row for each in (*ar, *ma) for row in each.constraints()]
        allowed: list[Callable[[Array], bool]] = [each.is_stable for each in ar]
        allowed.append(_Within(self._domain[: len(variances)]))
        seen = self.endog[~np.isnan(self.endog)]
        if len(seen) < 3 or not np.ptp(seen):
            raise refusal(original, "its response is constant, or has under three values.")
        spread = min(np.diff(seen, order).std() or np.inf for order in range(3))
        self._likelihood = KalmanLikelihood(_steadier(model, spread), self._burn, allowed)
        self._likelihood.typical = self._typical(own, spread)
        lags = [[_polynomial(own, f"{p}.{s}", 1.0).last for p in ("ar", "ma")] for s in ("", "S.")]
        self._likelihood.last_lags = [[*a, *b] for a, b in lags if a and b]

    def _covariance_name(self, cov_type: str) -> str:
        if str(cov_type).casefold() in ("oim", "robust", "robust_oim"):
            rule = (
                "must not name Harvey's approximation to the information, which statsmodels "
                "computes for this model and cmlstats does not. Use 'approx' for the observed "
                "information, 'robust_approx' for its sandwich, or 'opg'"
            )
            raise InputError(describe("cov_type", rule, cov_type))
        return super()._covariance_name(cov_type)

    def _typical(self, names: Sequence[str], spread: float) -> Array:
        """A size for each parameter in the data's units. Regressors are named ""."""
        exog = self._original.exog
        reach = np.zeros(0) if exog is None else np.abs(exog).max(axis=0)
        reach = np.where(reach > 0, reach, 1.0)
        # Without lags there is no rounding to rise above, and a variance may be minute.
        share = 1e-2 if any(name.startswith(("ar.", "ma.")) for name in names) else 1e-10
        sizes = np.full(len(names), 100 * spread)  # the likelihood is quadratic in a trend
        for j, name in enumerate(names):
            if name.startswith(("sigma2", "var.")):
                sizes[j] = share * spread**2
            elif name.startswith(("ar.", "ma.")) or name.endswith(".cycle"):
                sizes[j] = 1.0
        sizes[list(self._slopes)] /= reach[: len(self._slopes)]
        if getattr(self._original, "time_varying_regression", False):
            first = next(j for j, name in enumerate(names) if name.startswith("var."))
            sizes[first : first + len(reach)] /= reach**2
        return sizes

    def _regression(self, model: Any) -> range:
        """The positions of the regressors' coefficients."""
        if model.exog is None or not model.mle_regression:
            return range(0)
        count = model.exog.shape[1]
        first = model._k_trend if hasattr(model, "_k_trend") else self.nparams - count
        return range(first, first + count)

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        if self._slopes:
            refuse_collinear(self._original.exog, self._slopes.start, problem)

    def _notes(self) -> list[str]:
        note = f"The first {self._burn} observation(s) only start the filter, and are not counted."
        return [note] if self._burn else []


def _steadier(model: Any, spread: float) -> Any:
    """The model with an exact diffuse start, if that changes its value only by rounding.

    statsmodels starts from a variance of a million. Beside data that vary by hundredths, such as
    logs, that leaves too few digits for a maximum to be verified.
    """
    exact = copy.deepcopy(model)
    start = exact.ssm.initialization
    blocks = [start, *getattr(start, "blocks", {}).values()]
    vague = [b for b in blocks if getattr(b, "initialization_type", "") == "approximate_diffuse"]
    if not vague:
        return model
    rounding = 1e-13 * max(block.approximate_diffuse_variance for block in vague) / spread**2
    for block in vague:
        block.set(None, "diffuse")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            point = model.start_params
            change = exact.loglike(point) - model.loglike(point)
        except ValueError:
            return model
    return exact if abs(change) < max(rounding, 1e-6) else model


class Switching(Series):
    """MarkovRegression."""

    def _set_up(self) -> None:
        model = self._working_copy()
        self._name_parameters(model.param_names)
        positions = np.arange(self.nparams)
        self._domain = []
        if not model.tvtp:
            chances = positions[model.parameters["regime_transition"]].reshape(-1, model.k_regimes)
            self._domain += [self._bound(j, ">=", 0.0) for j in chances.ravel()]
            for leaving in chances.T:
                label = " + ".join(self.exog_names[j] for j in leaving) + " <= 1"
                self._domain.append(
                    Constraint(label, False, 1.0, -1.0 * np.isin(positions, leaving))
                )
        variances = np.unique(positions[model.parameters["variance"]])
        self._domain += [self._bound(j, ">=", 0.0) for j in variances]
        if np.isnan(self.endog).any():
            raise refusal(self._original, "its response has missing values.")
        self._likelihood = FilterLikelihood(model, 0, [_Within(self._domain)])


class _Within:
    """Whether some linear inequalities hold, but for rounding."""

    def __init__(self, rows: Sequence[Constraint]) -> None:
        self._rows = rows

    def __call__(self, params: Array) -> bool:
        return all(row.coefficients @ params + row.offset * (1 + 1e-14) >= 0 for row in self._rows)


def _polynomial(names: list[str], stem: str, sign: float) -> LagPolynomial:
    """That of the parameters which statsmodels calls `stem`L<lag>."""
    matches = (re.fullmatch(re.escape(stem) + r"L(\d+)", name) for name in names)
    lags = {j: int(match[1]) for j, match in enumerate(matches) if match}
    return LagPolynomial(names, lags, stem, sign)
