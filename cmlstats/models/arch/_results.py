"""What a fitted ARCH model says about volatility, now and ahead."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, ShapeError, check_alpha, describe
from cmlstats._types import Array, Axes, NewData, Seed
from cmlstats.base.data._frames import as_frame, as_numbers
from cmlstats.base.data._new_rows import are_named, as_table, design_matrix, in_time_order
from cmlstats.base.data._row_data import rows_of
from cmlstats.base.results._results import ConstrainedLikelihoodResults
from cmlstats.inference.covariance._local import Local
from cmlstats.inference.covariance._unrestricted import refit
from cmlstats.models.arch._effects_test import effects_test
from cmlstats.models.arch._forecast import Future
from cmlstats.models.arch._likelihood import ARCHLikelihood
from cmlstats.models.arch._mean import Mean
from cmlstats.report import _volatility_plots
from cmlstats.report._summary import fixed, listing
from cmlstats.report._tests import ChiBarTest
from cmlstats.solver._options import check_count
from cmlstats.solver._solution import Solution

_PATHS = 100_000
_INTEGRATED = 1 - 1e-9  # persistence that a binding constraint has made 1


class ARCHResults(ConstrainedLikelihoodResults):
    """Results of :class:`ARCH`. Forecasts treat the estimates as known.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
    >>> round(res.persistence, 4), round(res.half_life, 1)
    (0.9591, 16.6)
    """

    def __init__(
        self, model: Any, request: Any, problem: Any, solution: Solution, *rest: Any
    ) -> None:
        likelihood = model._likelihood
        steadied = model._is_ready() and any(likelihood.is_rough(solution.params))
        if steadied:
            if problem.weights is not None:
                likelihood = likelihood.weighted(problem.weights)
            with np.errstate(all="ignore"):
                hessian = likelihood.steady_hessian(solution.params)
            information = solution.information + solution.hessian - hessian
            solution = replace(solution, hessian=hessian, information=information)
        super().__init__(model, request, problem, solution, *rest)
        self._facts["steadied"] = steadied

    @property
    def _pieces(self) -> ARCHLikelihood:
        self._require_data()
        return self.model._likelihood

    @property
    def fittedvalues(self) -> Any:
        """Each row's mean, given its past."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less its conditional mean."""
        return -self.predict() + self.model.endog

    @property
    def conditional_volatility(self) -> Any:
        """Each row's standard deviation, given its past."""
        return self.predict(which="volatility")

    @property
    def std_resid(self) -> Any:
        """The residuals over their conditional volatility."""
        return self.resid / np.asarray(self.conditional_volatility)

    def _by_lag(self) -> Array:
        return self._known("by_lag", lambda: self._pieces.by_lag(self._solution.params))

    @property
    def persistence(self) -> float:
        """The sum of the lag coefficients in the expected sigma^power; alpha + beta in GARCH."""
        return float(self._by_lag().sum())

    @property
    def half_life(self) -> float:
        """The periods in which a shock's effect on sigma^power halves, at its slowest rate."""
        if not self.persistence < _INTEGRATED:
            return np.inf
        rate = np.abs(np.roots([1.0, *-self._by_lag()])).max(initial=0.0)
        return float(np.log(0.5) / np.log(rate)) if 0 < rate < 1 else np.inf if rate else 0.0

    def _future(self, horizon: int, exog: Any, variance: Any) -> Future:
        pieces, model, source = self._pieces, self.model, getattr(self.model, "_source", None)
        horizon, known = check_count("horizon", horizon), pieces.mean.regressors
        names = model.exog_names[: known.shape[1]]
        in_mean = None if (known == known[0]).all() else exog
        if source is not None and exog is not None:
            frame = as_frame(as_table(in_time_order(exog), source.frame.columns), "exog")
            exog = source.designs["exog"].apply(frame) if in_mean is not None else None
            if variance is None and model._variance_names and "variance" in source.designs:
                variance = source.designs["variance"].apply(frame)
            elif in_mean is None:
                raise InputError("This model has no regressors to take from exog=.")
        return Future(
            pieces,
            self._solution.params,
            _ahead("exog", exog, known, names, horizon),
            _ahead(
                "variance", variance, pieces.variance.regressors.T, model._variance_names, horizon
            ),
        )

    def forecast(
        self,
        horizon: int = 1,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = _PATHS,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Forecast the mean and the variance from the end of the sample.

        Parameters
        ----------
        horizon : int
            How many periods ahead.
        exog, variance : array_like, optional
            The regressors of the mean and of the variance, a row for each period ahead.
            For a model from formulas, `exog` is one table with the columns of both.
        paths, rng
            For a power other than 2, whose variance beyond one period is simulated.

        Returns
        -------
        DataFrame
            By horizon: `mean`; `variance`, of the response about that mean;
            `residual_variance`, the expected sigma^2; and `volatility`, its square root.
            The two variances differ only with AR terms.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.forecast(3)["volatility"].round(4).tolist()
        [0.3834, 0.3895, 0.3953]
        """
        future = self._future(horizon, exog, variance)
        errors = future.error_variance(check_count("paths", paths), np.random.default_rng(rng))
        columns = {
            "mean": future.mean(),
            "variance": future.response_variance(errors),
            "residual_variance": errors,
            "volatility": np.sqrt(errors),
        }
        return pd.DataFrame(columns, _horizons(horizon))

    def simulate(
        self,
        horizon: int,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = 1,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw continuations of the series. The arguments are those of :meth:`forecast`.

        Returns
        -------
        DataFrame
            A row a period ahead. ``["response"]`` and ``["volatility"]`` each select a
            table with a column a path.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.simulate(10, paths=500, rng=0)["response"].shape
        (10, 500)
        """
        future = self._future(horizon, exog, variance)
        drawn = future.simulate(check_count("paths", paths), np.random.default_rng(rng))
        sigma, errors = map(np.array, zip(*drawn, strict=True))
        columns = pd.MultiIndex.from_product(
            [["response", "volatility"], range(paths)], names=[None, "path"]
        )
        table = np.hstack([future.response(errors.T).T, sigma])
        return pd.DataFrame(table, _horizons(horizon), columns)

    def value_at_risk(
        self,
        alpha: float = 0.05,
        horizon: int | None = None,
        exog: NewData | None = None,
        *,
        variance: NewData | None = None,
        paths: int = _PATHS,
        rng: Seed = None,
    ) -> Any:
        """The loss that is exceeded with probability `alpha`; a loss is minus the response.

        Parameters
        ----------
        alpha : float
        horizon : int, optional
            Without it, the one-period value for each fitted row, given its past. With it,
            the value for the sum of the next 1, 2, ... `horizon` responses: exact for one
            period and simulated beyond.
        exog, variance, paths, rng
            As in :meth:`forecast`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.value_at_risk(0.01, horizon=1).round(3).tolist()
        [0.898]
        """
        pieces, alpha = self._pieces, check_alpha(alpha)
        quantile = pieces.distribution.quantile(alpha, pieces.split(self._solution.params)[2])
        if horizon is None:
            if exog is not None or variance is not None:
                raise InputError("exog and variance are for the periods ahead: give a horizon.")
            return -self.fittedvalues - quantile * np.asarray(self.conditional_volatility)
        if horizon != 1 and check_count("paths", paths) * min(alpha, 1 - alpha) < 10:
            raise InputError(describe("paths", f"must put ten or more beyond alpha={alpha}", paths))
        future = self._future(horizon, exog, variance)
        drawn = future.simulate(check_count("paths", paths), np.random.default_rng(rng))
        sigma, errors = zip(*drawn, strict=True)
        values = np.quantile(future.response(np.array(errors).T).cumsum(axis=1), alpha, axis=0)
        values[0] = future.mean()[0] + quantile * sigma[0][0]
        return pd.Series(-values, _horizons(horizon), name="value_at_risk")

    def news_impact(self, shocks: ArrayLike | None = None) -> pd.Series:
        """The next period's variance after each of `shocks`, values of the latest residual.

        Everything else in the variance equation is at its sample mean. By default the
        shocks run over four standard deviations either way.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1, asym=1).fit()
        >>> bad, good = res.news_impact([-1, 1])
        >>> bad > good
        True
        """
        path = self._pieces.recursion(self._solution.params)
        if shocks is None:
            shocks = np.linspace(-4, 4, 201) * path.e.std()
        shocks, c = np.ravel(as_numbers(shocks, "shocks")), path.c
        size = np.abs(shocks) ** c.power
        s = (
            c.omega
            + c.slopes @ path.variance.regressors.mean(axis=1)
            + c.beta.sum() * path.s.mean()
        )
        s = s + c.alpha[:1].sum() * size + c.alpha[1:].sum() * path.news[0].mean()
        s = s + c.gamma[:1].sum() * size * (shocks < 0) + c.gamma[1:].sum() * path.news[-1].mean()
        variance = np.where(s > 0, s, np.nan) ** (2 / c.power)
        return pd.Series(variance, pd.Index(shocks, name="shock"), name="variance")

    def plot_volatility(self, ax: Axes | None = None) -> Any:
        """Draw the conditional volatility over the residuals' sizes, and return the figure.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
        >>> res.plot_volatility().axes[0].get_title()
        'Volatility of returns'
        """
        sigma, residuals = pd.Series(self.conditional_volatility), pd.Series(self.resid)
        return _volatility_plots.volatility(sigma, residuals, self.model.endog_names, ax)

    def plot_news_impact(self, shocks: ArrayLike | None = None, ax: Axes | None = None) -> Any:
        """Draw :meth:`news_impact`, and return the figure.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1, asym=1).fit()
        >>> res.plot_news_impact().axes[0].get_title()
        'News impact on returns'
        """
        return _volatility_plots.news_impact(self.news_impact(shocks), self.model.endog_names, ax)

    def test_arch(self, lags: int | None = None) -> ChiBarTest:
        """Test for ARCH effects: all alphas are zero, against some being positive.

        This is the one-sided score test, at a fit with the same mean, errors, weights and
        `cov_type` and no recursion in the variance. Constraints on only the mean and the
        distribution are kept. The alternative is ARCH(`lags`), since beta and the power mean
        nothing without alphas; one lag tests against GARCH(1,1) too.

        With ``cov_type="nonrobust"`` it uses the expected information, scaled to the
        residuals' own tails, as in Koenker's form of Engle's two-sided test.

        Parameters
        ----------
        lags : int, optional
            By default the model's `arch`, or 1 if that is 0.

        Returns
        -------
        ChiBarTest

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], ar=4, arch=3).fit(cov_type="qml")
        >>> bool(res.test_arch().pvalue < 0.001)
        True
        """
        self._require_data()
        lags = max(self.model.arch, 1) if lags is None else check_count("lags", lags)
        return effects_test(self, lags)

    def _comparable(self, restricted: Any) -> Local:
        """Refit a model with fewer lags on this one's rows, and from the same presample."""
        fit, ours = restricted._for_inference, self._local.problem.likelihood
        theirs = fit.problem.likelihood
        if not (isinstance(ours, ARCHLikelihood) and isinstance(theirs, ARCHLikelihood)):
            return fit
        lost = ours.mean.depth - theirs.mean.depth
        backcast = self.model.presample == restricted.model.presample == "backcast"
        if (
            lost < 0
            or not (lost or backcast)
            or not np.array_equal(ours.mean.series, theirs.mean.series)
        ):
            return fit
        mean = Mean(theirs.mean.series[lost:], theirs.mean.regressors[lost:], theirs.mean.lags)
        variance = replace(theirs.variance, regressors=theirs.variance.regressors[:, lost:])
        if backcast:
            variance = replace(variance, presample=ours.variance.presample)
        weights = {
            name: rows_of(getattr(fit.problem, name), slice(lost, None))
            for name in ("freq_weights", "sampling_weights")
        }
        problem = replace(
            fit.problem, likelihood=type(theirs)(mean, variance, theirs.distribution), **weights
        )
        return refit(fit.at(problem, fit.solution), problem.constraints)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Errors:", self._pieces.distribution.title),
            ("Persistence:", fixed(self.persistence)),
            ("Half-life:", f"{self.half_life:.4g}"),
        ]

    def _model_notes(self) -> list[str]:
        pieces, notes = self._pieces, []
        if idle := [self._names[j] for j in pieces.unidentified(self._solution.params)]:
            notes.append(
                f"Shocks have no effect on the variance, so the estimates of {listing(idle)}, "
                "the persistence and the half-life describe only a drift from the presample."
            )
        if not self.persistence < _INTEGRATED:
            notes.append("Persistence is 1 or more: variance forecasts have no long-run level.")
        if self._facts["steadied"] and self.cov_type not in ("none", "opg"):
            notes.append(
                "The likelihood has sharp kinks in the mean's parameters, so standard errors "
                "use the expected curvature there."
            )
        return notes


def _horizons(horizon: int) -> pd.Index:
    return pd.RangeIndex(1, horizon + 1, name="horizon")


def _ahead(argument: str, given: Any, known: Array, names: list[str], horizon: int) -> Array:
    """Regressors for the periods ahead. Constant ones need not be given."""
    if given is None:
        if (known != known[0]).any():
            varying = ", ".join(np.array(names)[(known != known[0]).any(axis=0)])
            raise InputError(
                f"The periods ahead need values of {varying}: give {argument}=, with {horizon} "
                "row(s). For a model from formulas, exog= takes the columns of both equations."
            )
        return np.tile(known[0], (horizon, 1))
    matrix = design_matrix(in_time_order(given), names, argument, are_named(names))
    if matrix.shape != (horizon, len(names)):
        rule = f"must have {horizon} row(s), one a period ahead, and {len(names)} column(s)"
        raise ShapeError(describe(argument, rule, np.shape(given)))
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise DataError(f"{names[column]!r} is missing or infinite {row + 1} period(s) ahead.")
    return matrix
