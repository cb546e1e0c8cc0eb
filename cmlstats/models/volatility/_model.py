"""The ARCH model: its arguments, read into a mean, a variance and a distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, ShapeError, choose, describe, reject_unknown
from cmlstats._limits import LONGEST_LAG, MOST_LAGS, check_count, check_length
from cmlstats._types import Array, Missing, NewData
from cmlstats.data._frames import (
    as_numbers,
    refuse_non_finite,
)
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._identification import refuse_too_few_rows
from cmlstats.models.volatility import _series, _starts
from cmlstats.models.volatility._distributions import DISTRIBUTIONS
from cmlstats.models.volatility._likelihood import ARCHLikelihood, likelihood_of
from cmlstats.models.volatility._mean import EXPONENTS, Mean, Premium
from cmlstats.models.volatility._power import PowerVariance
from cmlstats.models.volatility._regressors import refuse_collinear_regressors
from cmlstats.models.volatility._results import ARCHResults
from cmlstats.models.volatility._series_model import SeriesModel
from cmlstats.models.volatility._variance import POWER, Layout, Variance, anchors
from cmlstats.models.volatility._volatility import UNSTABLE
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._lag_polynomial import LagPolynomial
from cmlstats.problem.constraints._rows import bound
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._solution import Solution

_KEYWORDS = (
    *("ar", "ma", "in_mean", "arch", "garch", "asym", "power", "dist", "variance", "presample"),
    *("positive", "stationary", "invertible", "freq_weights", "weights", "missing", "hasconst"),
)
InMean = Literal["variance", "volatility", "log-variance"]
Errors = Literal["normal", "t", "skewt", "ged"]


class ARCH(SeriesModel):
    """A regression whose error variance depends on past errors: ARCH, GARCH, GJR, power ARCH.

    With d the `power`, and u independent errors of mean 0 and variance 1::

        y[t] = x[t]'b + sum ar[i] y[t-i] + sum ma[j] e[t-j] + in_mean f(sigma[t]) + e[t]
        e[t] = sigma[t] u[t]
        sigma[t]^d = omega + sum alpha[i] |e[t-i]|^d + sum gamma[i] |e[t-i]|^d (e[t-i] < 0)
                     + sum beta[j] sigma[t-j]^d + z[t]'c

    Parameters
    ----------
    endog, exog : array_like
        The series, oldest first, and the mean's regressors. No intercept is added, unless
        `exog` is None.
    ar : int or list of int
        How many lags of the response enter the mean, or which. They use up the first rows.
    arch, garch, asym : int
        The number of alphas, betas and gammas.
    power : float or "estimate"
    dist : {"normal", "t", "skewt", "ged"}
        The last three add the parameter ``nu``, and the skewed t also ``skew``.
    ma : int or list of int
        How many lags of the error enter the mean, or which. Errors before the sample are zero.
    in_mean : {"variance", "volatility", "log-variance"}, optional
        The function f of sigma that enters the mean, as a premium for risk.
    variance : array_like, optional
        The regressors z; in `from_formula`, a formula such as ``"~ monday"``. Their
        coefficients are called ``variance[monday]``.
    presample : {"mean", "backcast"} or float
        The variance and squared error before the first row: the mean squared residual, an
        exponentially weighted mean over the first least-squares residuals, or a number.
    positive, stationary : bool
        Whether to require that no term of the variance is negative, and that its
        persistence is at most 1. With `ma`, `stationary` covers the AR terms too.
    invertible : bool
        Whether to require that the errors can be recovered from the series' past.
    freq_weights, weights : array_like, optional
        They weight the likelihood's terms; the recursion still runs through every row.
    missing : {"drop", "raise"}
        What to do with incomplete rows at either end. One inside the series is an error.

    Notes
    -----
    **Before the first row.** ``presample="mean"`` takes the mean squared residual at the current
    parameters, as gretl and R's fGarch do. With `in_mean`, those residuals hold the premium's
    variance at its least-squares estimate. ``"backcast"`` is the arch package's default: the mean
    of ``|e|^d`` over the first 75 least-squares residuals, with the weights 0.94^t. Half of the
    presample's ``|e|^d`` counts as negative. With ``in_mean="log-variance"``, keep the intercept,
    or the fit depends on the units of the returns.

    **Constraints.** `positive` covers ``omega``, each ``alpha[i]``, ``alpha[i] + gamma[i]``,
    ``beta[j]`` and the variance's coefficients, whose regressors must then not be negative. Without
    it, the variance need only be positive in the fitted rows. The persistence is
    ``E|u|^d sum alpha + E[|u|^d (u < 0)] sum gamma + sum beta``. The arch package takes the second
    expectation as one half even for skewed errors, so the two differ when that constraint binds.
    Even with ``invertible=False``, the search does not cross into a region where small changes grow
    through the sample. ``nu`` lies in [2.05, 500] for both t distributions and in [1.01, 50] for
    the GED, ``skew`` in [-0.99, 0.99], and an estimated ``power`` in [0.25, 4].

    **Rows.** Missing values at the start are dropped, and so are those at the end, with a warning.
    A hole in `subset`, unsorted or repeated dates, and a skipped month, quarter or year in a
    ``PeriodIndex`` are errors. Other gaps, such as weekends, are allowed. Dates written as text or
    as numbers such as 199001 are guessed at, in the index and in a formula's frame. An index of
    those with the newest first is an error, and other disorder brings a warning. So does a series
    that looks like prices, whose residuals have an autocorrelation above 0.9. Give weights,
    `variance` and cluster labels for all rows, including those that serve only as lags. With
    `freq_weights` the model cannot be simulated.

    **The search.** About eight more starts are tried if the likelihood ratio against a constant
    variance is below 20, if the first run fails, or if a nonlinear constraint of yours binds. Cheap
    steps from other starts are tried if that ratio is below 60, if beta is loosely determined, if
    one residual holds over 5% of the sum of squares, or if there are several betas. A moving
    average is scanned along its first coefficient. `history` describes the best run, and `maxiter`
    applies to each.

    **Kinks.** The GED, EGARCH and a power other than 2 put ``|e|`` into the likelihood. Its kink is
    rounded over a millionth of a standard deviation, so that convergence can be verified. In EGARCH
    or with a power of 1, the fit also looks beyond the nearest kinks. In EGARCH, or when ``nu`` or
    the power is below 1.5, the residuals nearest zero can dominate the Hessian, so standard errors
    use the expected curvature for those terms.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.ARCH.from_formula("returns ~ 1", cml.datasets.dem_gbp(), garch=1).fit()
    >>> res.params.round(4).to_dict()
    {'Intercept': -0.0062, 'omega': 0.0108, 'alpha[1]': 0.1531, 'beta[1]': 0.806}
    """

    _searches_its_peaks = True
    results_class = ARCHResults
    _formula_arguments = ("variance",)
    _process: ClassVar[type[Variance]] = PowerVariance
    _lacks: ClassVar[tuple[str, ...]] = ()  # keywords that mean nothing for that process
    _likelihood: ARCHLikelihood
    endog: Array
    variance: Any

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        ar: int | Sequence[int] = 0,
        arch: int = 1,
        garch: int = 0,
        asym: int = 0,
        power: float | str = 2,
        dist: Errors = "normal",
        *,
        ma: int | Sequence[int] = 0,
        in_mean: InMean | None = None,
        variance: NewData | None = None,
        presample: float | str = "mean",
        positive: bool = True,
        stationary: bool = True,
        invertible: bool = True,
        missing: Missing = "drop",
        **kwds: Any,
    ) -> None:
        reject_unknown(type(self).__name__, kwds, [k for k in _KEYWORDS if k not in self._lacks])
        self.ar, self.ma = _lags("ar", ar), _lags("ma", ma)
        self.in_mean = None if in_mean is None else choose("in_mean", in_mean, EXPONENTS)
        self.arch, self.garch, self.asym = (
            check_count(*pair, 0, MOST_LAGS)
            for pair in (("arch", arch), ("garch", garch), ("asym", asym))
        )
        self.power = _number_or("power", power, ("estimate",))
        self.presample = _number_or("presample", presample, ("mean", "backcast"))
        self.dist = choose("dist", dist, DISTRIBUTIONS)
        self.positive, self.stationary, self.invertible = (
            _flag(*pair)
            for pair in (
                ("positive", positive),
                ("stationary", stationary),
                ("invertible", invertible),
            )
        )
        if isinstance(variance, str):
            raise InputError(
                describe("variance", "can be a formula only in from_formula", variance)
            )
        self._lags_only = max(self.ar, default=0)
        self._longest_lag = max(self.arch, self.garch, self.asym, *self.ma, 1)
        endog = as_numbers(endog, "endog")
        if np.shape(endog)[1:] not in ((), (1,)):
            raise ShapeError(describe("endog", "must be one column", np.shape(endog)))
        self._own_intercept = exog is None
        exog = np.ones((*endog.shape[:1], 1)) if exog is None else exog
        variance = None if variance is None else as_numbers(variance, "variance")
        super().__init__(endog, exog, missing=missing, variance=variance, **kwds)
        self.endog = self.endog.reshape(-1)
        self._assemble(variance)

    def _assemble(self, variance: Any) -> None:
        regressors = np.zeros((len(self.endog), 0)) if self.exog is None else self.exog
        premium = None if self.in_mean is None else Premium(EXPONENTS[self.in_mean])
        mean = Mean(self._series, regressors, self.ar, self.ma, premium)
        if not mean.scale > 1e-13 * np.abs(self.endog).max():
            raise DataError(
                f"The response {self.endog_names!r} is constant, or the mean equation fits it "
                "exactly, so there is no variance to model."
            )
        _series.warn_of_prices(mean.residuals(mean.least_squares), self.endog_names)
        self._variance_names = self._read_variance(variance)
        if not self.arch + self.asym + len(self._variance_names):
            if self.garch:
                raise InputError("garch needs arch, asym or variance too: nothing moves sigma.")
            if self.power == "estimate":
                raise InputError("power cannot be estimated when the variance is constant.")
            if self.in_mean:
                raise InputError("in_mean needs arch, asym or variance too: nothing moves sigma.")
        equation = self._process(
            self.arch,
            self.asym,
            self.garch,
            None if isinstance(self.power, str) else self.power,
            np.zeros((0, len(self.endog))) if self.variance is None else self.variance.T,
            **anchors(self.presample, mean),
        )
        distribution = DISTRIBUTIONS[self.dist]
        self._likelihood = likelihood_of(mean, equation, distribution)
        names = ["Intercept"] if self._own_intercept else list(self.exog_names or [])
        extras = equation.names(self._variance_names) + [s.name for s in distribution.shapes]
        self.data.xnames = [*names, *mean.names(), *extras]
        self.k_extra, self.nparams = len(extras), len(self.data.xnames)
        self.df_model = float(mean.size - self.k_constant)
        self.df_resid = float(len(self.endog) - self.nparams)

    def _read_variance(self, given: Any) -> list[str]:
        """Name the variance's regressors, dropping an intercept: omega plays that part."""
        if given is None:
            return []
        table = pd.DataFrame(np.reshape(self.variance, (len(self.endog), -1)), self.data.row_labels)
        labels = pd.DataFrame(given[:0]).columns
        table.columns = [c if isinstance(c, str) else f"z{j + 1}" for j, c in enumerate(labels)]
        refuse_non_finite(table, "variance")
        table = table.loc[:, ~(table == 1).all().to_numpy()]
        for name in table.columns[(table < 0).any().to_numpy()] if self.positive else ():
            raise DataError(
                f"The variance regressor {name!r} has negative values, so no sign of its "
                "coefficient keeps the variance positive. Shift or square it, or pass "
                "positive=False."
            )
        self.variance = table.to_numpy() if table.shape[1] else None
        return list(table.columns)

    def _column_parameters(self) -> dict[str, dict[str, int]]:
        names = self.exog_names
        return {"variance": {z: names.index(f"variance[{z}]") for z in self._variance_names}}

    def own_constraints(self) -> Any:
        """Positivity, stationarity and invertibility unless switched off, and shapes' ranges."""
        names, mean, variance = self.exog_names, self._likelihood.mean, self._likelihood.variance
        layout, rows = Layout(names, mean, self._likelihood.distribution), []
        if mean.ma and self.stationary:
            lags = dict(enumerate(mean.lags, mean.regressors.shape[1]))
            rows += LagPolynomial(names, lags, "ar.", 1.0).constraints()
        if mean.ma and self.invertible:
            lags = dict(enumerate(mean.ma, len(mean.design)))
            rows += LagPolynomial(names, lags, "ma.", -1.0).constraints()
        rows += variance.positivity(layout) if self.positive else ()
        rows += variance.stationarity(layout) if self.stationary else ()
        rows += variance.invertibility(layout) if self.invertible else ()
        shapes = [POWER] if variance.power is None else []
        shapes += layout.distribution.shapes
        return rows + [
            bound(shape.name, j, operator, limit, len(names))
            for j, shape in enumerate(shapes, len(names) - len(shapes))
            for operator, limit in ((">=", shape.lower), ("<=", shape.upper))
        ]

    def _title(self) -> str:
        mean, variance = self._likelihood.mean, self._likelihood.variance
        name, comma, orders = variance.title().partition("(")
        in_mean = "" if mean.premium is None else "-M"
        process = f"{name}{in_mean}{comma}{orders}"
        own = not type(self).__module__.startswith("cmlstats.")
        title = f"{mean.title()}-{process}".lstrip("-") + f", {self._likelihood.distribution.title}"
        return f"{type(self).__name__}: {title}" if own else title

    def dropped_values(self, restricted: ConstrainedLikelihoodModel) -> dict[str, float]:
        """The normal is the GED at nu = 2, and the t at infinity; a power is the other model's."""
        values = {"nu": 2.0 if self.dist == "ged" else np.inf}
        if not isinstance(power := getattr(restricted, "power", 2.0), str):
            values["power"] = float(power)
        return {name: value for name, value in values.items() if name in self.exog_names}

    def _default_start(self) -> Array:
        return _starts.first_start(self._likelihood)

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        return _starts.search(self._likelihood, problem, start, solve)

    def _peaks(self) -> Peaks:
        return _starts.VariancePeaks(self._likelihood)

    def _cause(self, params: Array) -> str | None:
        return UNSTABLE if self._likelihood.nears_chaos(params) else None

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        refuse_collinear_regressors(self._likelihood, problem)

    def _on_data(self, endog: Any, exog: Any, variance: Any, presample: float | str) -> ARCH:
        """The same equations for other rows."""
        names = ("ar", "arch", "garch", "asym", "power", "positive", "dist", "ma", "in_mean")
        settings = {name: getattr(self, name) for name in names if name not in self._lacks}
        kind: Any = next(c for c in type(self).__mro__ if "_process" in vars(c))
        return kind(endog, exog, variance=variance, presample=presample, **settings)

    def _plain(self, arch: int) -> ARCH:
        """The same rows, mean, weights and errors, with only alphas in the recursion."""

        def padded(values: Any) -> Any:  # for the rows that serve only as lags
            if values is None:
                return None
            return np.concatenate([values[[0] * (len(self._series) - len(values))], values])

        regressors = self._likelihood.mean.regressors
        names = self.exog_names[: regressors.shape[1]]
        variance = padded(self.variance)
        return ARCH(
            self._series,
            pd.DataFrame(padded(regressors), columns=names),
            self.ar,
            arch,
            dist=self.dist,
            ma=self.ma,
            invertible=self.invertible,
            variance=None
            if variance is None
            else pd.DataFrame(variance, None, self._variance_names),
            presample=self.presample,
            positive=self.positive,
            stationary=False,
            freq_weights=padded(self.freq_weights),
            weights=padded(self.weights),
        )

    def predict(
        self,
        params: ArrayLike,
        exog: NewData | None = None,
        which: Literal["mean", "variance", "volatility"] = "mean",
    ) -> Array:
        """Each fitted row's ``"mean"``, ``"variance"`` or ``"volatility"``, given its past.

        For the periods after the sample, see :meth:`ARCHResults.forecast`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.ARCH([2.0, 0.0, 1.0], presample=1).predict([0, 1, 0.5], which="variance")
        array([1.5, 3. , 1. ])
        """
        if exog is not None:
            raise InputError("An ARCH model predicts only its own rows; use forecast(exog=...).")
        which = choose("which", which, ("mean", "variance", "volatility"))
        path = self._likelihood.recursion(self._vector(params))
        if which == "mean":
            return self.endog - path.e
        with np.errstate(all="ignore"):
            return path.inverse_sigma ** (-2 if which == "variance" else -1)


def _lags(argument: str, given: Any) -> tuple[int, ...]:
    check_length(argument, given, MOST_LAGS)
    if isinstance(given, int) or not np.ndim(given):
        return tuple(range(1, check_count(argument, given, 0, MOST_LAGS) + 1))
    lags = sorted(check_count(f"Each lag in {argument}", lag, 1, LONGEST_LAG) for lag in given)
    if len(set(lags)) < len(lags):
        raise InputError(describe(argument, "must not repeat a lag", given))
    return tuple(lags)


def _flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(describe(argument, "must be True or False", value))
    return bool(value)


def _number_or(argument: str, value: Any, words: tuple[str, ...]) -> float | str:
    if isinstance(value, str) and value.lower() in words:
        return value.lower()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        rule = f"must be {', '.join(map(repr, words))} or a positive number"
        raise InputError(describe(argument, rule, value))
    return float(value)
