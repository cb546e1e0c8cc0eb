"""What a fitted ARCH model says about volatility, now and ahead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats._limits import MOST_LAGS, check_count
from cmlstats._types import Array, Seed
from cmlstats.data._row_data import rows_of
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import refit
from cmlstats.models.volatility._applied import Applying
from cmlstats.models.volatility._backtest import backtest
from cmlstats.models.volatility._distributions import RARE
from cmlstats.models.volatility._effects_test import effects_test
from cmlstats.models.volatility._kinks import with_steady_curvature
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._volatility import INTEGRATED, UNSTABLE
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.results.tables._backtest import Backtest
from cmlstats.results.tables._summary import listing
from cmlstats.results.tables._tests import ChiBarTest
from cmlstats.solver._solution import Solution


class ARCHResults(Applying, ConstrainedLikelihoodResults):
    """Results of :class:`ARCH`, :class:`GARCH` and :class:`EGARCH`.

    Forecasts treat the estimates as known.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1).fit()
    >>> round(res.persistence, 4), round(res.half_life, 1)
    (0.9591, 16.6)
    """

    _stored = (*ConstrainedLikelihoodResults._stored, "_steadied", "_lag_weights")

    def __init__(
        self, model: Any, request: Any, problem: Any, solution: Solution, *rest: Any
    ) -> None:
        likelihood = model._likelihood
        steadied = model._is_ready() and any(likelihood.is_rough(solution.params))
        if steadied:
            solution, steadied = with_steady_curvature(likelihood.under(problem.weights), solution)
        super().__init__(model, request, problem, solution, *rest)
        self._steadied = bool(steadied)

    def _is_estimated(self) -> Array:
        return ~self._pinned

    @property
    def _pieces(self) -> ARCHLikelihood:
        self._require_data()
        return self.model._likelihood

    @property
    def _values(self) -> Array:
        return self._solution.params

    def _fitted(self, which: str) -> Any:
        return self.predict() if which == "mean" else self.predict(which=which)

    @cached_property
    def _lag_weights(self) -> Array:
        return super()._by_lag()

    def _by_lag(self) -> Array:
        return self._lag_weights

    def glance(self) -> pd.DataFrame:
        """The fit in one row. `model` is the class, and `specification` the summary's name for it.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"], ar=1).fit()
        >>> res.glance().loc[0, "specification"]
        'AR(1)-GARCH(1,1), normal'
        """
        kind = self._record.model_class
        return super().glance().assign(model=kind, specification=self._record.title)

    def backtest(
        self,
        start: Any = None,
        *,
        window: int | None = None,
        refit_every: int = 1,
        horizon: int = 1,
        alpha: float | Sequence[float] = 0.05,
        paths: int = 20_000,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Backtest:
        """Forecast each later period from the earlier ones alone, and compare with what happened.

        The model is fitted again as the data arrive, under this fit's constraints. These
        estimates are not used, since they have seen the whole sample. A period's regressors are
        taken as known in advance.

        Parameters
        ----------
        start : date or int, optional
            The first period to forecast, by label or by position in the data. By default it
            follows the first `window`, or else the first half of the sample.
        window : int, optional
            Fit to this many of the latest rows. By default each fit uses all earlier rows.
        refit_every : int
            The number of forecasts made with each fit. The variance still follows every new row.
        horizon : int
            Forecast the sum of this many periods. The sums do not overlap, so that the tests
            remain valid, and each is dated by its last period.
        alpha : float or list of float
            The chance with which the value at risk should be exceeded.
        paths, rng
            For what must be simulated when `horizon` is above 1.
        n_jobs : int, optional
            Processes for the fits; -1 uses every core. The results do not depend on it.
        progress : bool
            Show a bar once the run has taken three seconds.

        Returns
        -------
        Backtest
            It prints as a table, and has `forecasts`, `tests`, `losses`, `params` and `plot()`.

        Notes
        -----
        Each fit starts from the one before it. If one does not converge, the last good fit stands
        in, with a warning. For lags of the response use `ar`: a regressor that is seen to hold
        recent responses is an error.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"]).fit()
        >>> test = res.backtest(window=1000, refit_every=100, alpha=0.01)
        >>> len(test.forecasts), int(test.forecasts["violation"].sum())
        (974, 18)
        """
        self._require_data()
        if not self.model._is_ready():
            raise InputError("A backtest needs ARCH's own likelihood, which this class replaces.")
        plan = (start, window, refit_every, horizon, alpha, paths)
        return backtest(self.model, self._local, *plan, rng, n_jobs, progress)

    def test_arch(self, lags: int | None = None) -> ChiBarTest:
        """Test the series for ARCH effects: all alphas are zero, against some being positive.

        It does not test this fit's residuals; :meth:`test_residuals` does.

        This is the one-sided score test, at a fit with the same mean, errors, weights and
        `cov_type` and no recursion in the variance, and so no `in_mean`. Constraints on only the
        mean and the distribution are kept. The alternative is ARCH(`lags`), since beta and the
        power mean nothing without alphas; one lag tests against GARCH(1,1) too.

        With ``cov_type="nonrobust"`` it uses the expected information, scaled to the
        residuals' own tails, as in Koenker's form of Engle's two-sided test.

        Parameters
        ----------
        lags : int, optional
            By default the model's `arch`, or 1 if that is 0.

        Returns
        -------
        ChiBarTest

        Notes
        -----
        The default form assumes that the errors are independent under the null, but not that they
        are normal. Any other `cov_type` gives the sandwich form of :meth:`chibarsq`, which assumes
        less but tends to reject less often than its level.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.ARCH(cml.datasets.dem_gbp()["returns"], ar=4, arch=3).fit(cov_type="qml")
        >>> bool(res.test_arch().pvalue < 0.001)
        True
        """
        self._require_data()
        lags = max(self.model.arch, 1) if lags is None else check_count("lags", lags, 1, MOST_LAGS)
        return effects_test(self, lags)

    def _comparable(self, restricted: Any) -> LocalApproximation:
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
        changes = {"presample": ours.variance.presample} if backcast else {}
        likelihood = theirs.on_rows(lost, len(theirs.mean.y), **changes)
        weights = {
            name: rows_of(getattr(fit.problem, name), slice(lost, None))
            for name in ("freq_weights", "sampling_weights")
        }
        problem = replace(fit.problem, likelihood=likelihood, **weights)
        return refit(fit.at(problem, fit.solution), problem.constraints)

    def _model_facts(self) -> list[tuple[str, str]]:
        return self._volatility_facts()

    def _model_notes(self) -> list[str]:
        pieces, notes = self._pieces, []
        if idle := [self._names[j] for j in pieces.idle(self._values)]:
            notes.append(
                f"Shocks have no effect on the variance, so the estimates of {listing(idle)}, "
                "the persistence and the half-life describe only a drift from the presample."
            )
        if not self.persistence < INTEGRATED:
            notes.append("Persistence is 1 or more: variance forecasts have no long-run level.")
        if self._steadied and self.cov_type not in ("none", "opg"):
            notes.append(
                "The likelihood has sharp kinks in the mean's parameters, so standard errors "
                "use the expected curvature there."
            )
        alphas = pieces.variance.split(pieces.split(self._values)[1]).alpha
        if not pieces.forgets(self._values):
            notes.append(f"WARNING: do not trust these estimates. {UNSTABLE}")
        elif pieces.variance.feeds_back and alphas.sum() < 0:
            notes.append(
                "Alpha is negative, so a large shock can lower the variance. On new data the "
                "volatility may then collapse; for forecasts, try constraints='alpha[1] >= 0'."
            )
        if pieces.distribution.heavy and (pieces.variance.feeds_back or pieces.mean.premium):
            notes.append(
                "Under these errors the variance beyond the next period may be infinite, so its "
                f"forecasts cap the errors at their quantiles {RARE:g} and {1 - RARE:g}."
            )
        return notes
