"""Refit as the data arrive, and forecast each period from the earlier ones alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, describe, warn
from cmlstats._limits import MOST_FORECASTS, MOST_PATHS, check_count
from cmlstats._types import Array, Seed
from cmlstats.data._row_data import rows_of
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import refit_options
from cmlstats.models.volatility import _starts
from cmlstats.models.volatility._future import Future, check_chance, check_tail, warn_of_noise
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._regressors import refuse_collinear_regressors, refuse_foresight
from cmlstats.models.volatility._series import labels_of, period_of, place
from cmlstats.models.volatility._starts import with_own_scale
from cmlstats.models.volatility._variance import anchors
from cmlstats.models.volatility._volatility import UNSTABLE
from cmlstats.problem._parallel import Payload, active_workers, one_blas_thread, process_map
from cmlstats.problem._problem import Problem
from cmlstats.problem._progress import progress_bar
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results.tables._backtest import Backtest, BacktestSettings
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solve import solve

_CHAIN = 25  # fits that each start from the last; fixed, so that the workers' number is no matter
_ROWS_EACH = 5  # the fewest rows in a window, for each parameter


class Window(NamedTuple):
    first: int
    stop: int


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits the problem to windows of its rows."""

    problem: Problem
    presample: float | str
    options: SolverOptions

    def likelihood(self, window: Window) -> ARCHLikelihood:
        """Nothing in it comes from a row outside the window."""
        assert isinstance(self.problem.likelihood, ARCHLikelihood)
        part = self.problem.likelihood.on_rows(*window)
        variance = replace(part.variance, **anchors(self.presample, part.mean))
        return type(part)(part.mean, variance, part.distribution)

    def __call__(self, windows: Sequence[Window]) -> list[Array | None]:
        """The estimates for each window; None where there is no verified maximum."""
        found: list[Array | None] = [None]
        with one_blas_thread(), np.errstate(all="ignore"):
            for window in windows:
                warm = None if found[-1] is None else self._fitted(window, found[-1])
                found.append(self._fitted(window, None) if warm is None else warm)
        return found[1:]

    def _constraints(self, likelihood: ARCHLikelihood) -> ConstraintSet:
        """The fit's, with the window's own scale in any that depends on it."""
        rows = self.problem.constraints
        renewed = with_own_scale(rows, likelihood, self.problem.names)
        return (
            rows
            if all(a is b for a, b in zip(rows, renewed, strict=True))
            else ConstraintSet(renewed, rows.size)
        )

    def _problem(self, window: Window) -> tuple[ARCHLikelihood, Problem]:
        likelihood, whole, rows = self.likelihood(window), self.problem, slice(*window)
        weights = (rows_of(whole.freq_weights, rows), rows_of(whole.sampling_weights, rows))
        return likelihood, Problem(likelihood, self._constraints(likelihood), whole.names, *weights)

    def collinearity(self, window: Window) -> str:
        """Why the window cannot tell its regressors apart; empty if it can."""
        try:
            refuse_collinear_regressors(*self._problem(window))
        except DataError as error:
            return str(error)
        return ""

    def _fitted(self, window: Window, start: Array | None) -> Array | None:
        likelihood, problem = self._problem(window)

        def once(start: Array, problem: Problem = problem, **settings: Any) -> Any:
            return solve(problem, start, options=self.options, **settings)

        try:
            first = _starts.first_start(likelihood) if start is None else start
            solution = _starts.search(likelihood, problem, first, once, warm=start is not None)
        except InputError:  # the start is outside this window's domain
            return None
        return solution.params if solution.converged else None


def _from_payload(payload: Payload, windows: Sequence[Window]) -> list[Array | None]:
    return payload.open()(windows)


def _run(
    refits: Refits, windows: list[Window], n_jobs: int | None, progress: bool
) -> list[Array | None]:
    chains = [windows[k : k + _CHAIN] for k in range(0, len(windows), _CHAIN)]
    work = refits if active_workers(n_jobs) == 1 else partial(_from_payload, Payload(refits))
    found: list[Array | None] = []
    with progress_bar(len(windows), "fit", progress) as bar:
        for estimates in process_map(work, chains, n_jobs):
            found += estimates
            bar.update(len(estimates))
    return found


def _first_period(model: Any, start: Any, window: int | None, horizon: int) -> int:
    count, depth = len(model.endog), model._likelihood.mean.depth
    least = max(_ROWS_EACH * model.nparams, model._likelihood.variance.depth + 1, *model.ma) + depth
    if window is not None and not least <= window <= count + depth - horizon:
        rule = f"must be from {least} to {count + depth - horizon} rows for this model and series"
        raise InputError(describe("window", rule, window))
    first = count // 2 if window is None else window - depth
    first = first if start is None else period_of(model._fitted_rows(), start, "start")
    if first + depth < (window or least):
        rule = f"must leave at least {window or least} earlier rows for the first fit"
        raise InputError(describe("start", rule, first + depth if start is None else start))
    if first + horizon > count:
        raise InputError(
            describe("horizon", f"must be at most the {count - first} rows left", horizon)
        )
    return first


def backtest(
    model: Any,
    local: LocalApproximation,
    start: Any,
    window: int | None,
    refit_every: int,
    horizon: int,
    alpha: float | Sequence[float],
    paths: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Backtest:
    whole: ARCHLikelihood = model._likelihood
    if isinstance(window, str):
        rule = "must be a number of rows for a rolling window, or None for an expanding one"
        raise InputError(describe("window", rule, window))
    window = None if window is None else check_count("window", window)
    every, horizon = (
        check_count("refit_every", refit_every),
        check_count("horizon", horizon, 1, MOST_FORECASTS),
    )
    alphas = list(dict.fromkeys(map(check_chance, np.ravel(alpha).tolist())))
    if not alphas:
        raise InputError(describe("alpha", "must hold at least one chance", alpha))
    for each in alphas:
        check_tail(each, horizon, check_count("paths", paths, 1, MOST_PATHS))
    first, y = _first_period(model, start, window, horizon), whole.mean.y
    refuse_foresight(model, model._source, horizon)
    origins = np.arange(first - 1, len(y) - horizon, horizon)
    groups = [origins[k : k + every] for k in range(0, len(origins), every)]
    windows = [
        Window(0 if window is None else stop + whole.mean.depth - window, stop)
        for stop in (int(group[0]) + 1 for group in groups)
    ]
    problem = replace(local.problem, likelihood=whole)
    refits = Refits(problem, model.presample, refit_options(local.options))
    estimates = _run(refits, windows, n_jobs, progress)

    generator, latest, parts = np.random.default_rng(rng), None, []
    for group, span, params in zip(groups, windows, estimates, strict=True):
        latest = latest if params is None else (span, params)
        if latest is None:
            parts.append(np.full((4 + 2 * len(alphas), len(group)), np.nan))
        else:
            parts.append(
                _forecasts(refits, whole, *latest, group, horizon, alphas, paths, generator)
            )
    if failed := sum(params is None for params in estimates):
        if failed == len(estimates):
            raise InputError("No window's fit converged. Try a longer window, or a simpler model.")
        warn(
            f"{failed} of the {len(estimates)} fits did not converge. Their forecasts use the "
            "latest fit that did, if there was one; see the backtest's params.",
            UserWarning,
        )
    labels, values = labels_of(model._fitted_rows()), np.hstack(parts)
    actual = y[origins[:, None] + np.arange(1, horizon + 1)].sum(axis=1)
    table = pd.DataFrame(
        {"origin": labels[origins], "actual": actual, "mean": values[0], "variance": values[1]},
        labels[origins + horizon],
    )
    params = pd.DataFrame(
        [np.full(model.nparams, np.nan) if row is None else row for row in estimates],
        labels[[span.stop - 1 for span in windows]].to_flat_index().rename("origin"),
        model.exog_names,
    )
    cautions = []
    warn_of_noise(np.nan_to_num(values[3]).max())
    if (unstable := np.flatnonzero(values[2] == 1)).size:
        cautions.append(
            f"Do not trust {len(unstable)} of the forecasts, the first of them made at "
            f"{place(labels, int(origins[unstable[0]]))}, or the losses and tests. {UNSTABLE}"
        )
    has_regressors = whole.mean.regressors.shape[1] > 1 or len(whole.variance.regressors)
    faults = {
        span: text for span in windows if has_regressors and (text := refits.collinearity(span))
    }
    for span, text in list(faults.items())[:1]:
        cautions.append(
            f"In {len(faults)} of the {len(windows)} windows, the first of them ending at "
            f"{place(labels, span.stop - 1)}, a coefficient cannot be estimated and is arbitrary. "
            f"{text}"
        )
    for caution in cautions:
        warn(caution)
    settings = BacktestSettings(
        model._title(), str(model.endog_names), window, every, horizon, alphas, cautions
    )
    return Backtest(settings, table, values[4:].reshape(2, len(alphas), -1), params)


def _forecasts(
    refits: Refits,
    whole: ARCHLikelihood,
    window: Window,
    params: Array,
    origins: Array,
    horizon: int,
    alphas: list[float],
    paths: int,
    rng: np.random.Generator,
) -> Array:
    """Rows of the mean, the variance, 1 if unstable, the noise, and each measure of risk."""
    fitted, first = refits.likelihood(window), window.first
    kept = anchors(fitted.presample_variance(params), fitted.mean)
    seen = whole.on_rows(first, int(origins[-1]) + 1, **kept)
    tables = (whole.mean.regressors[first:], whole.variance.regressors.T[first:])
    future = Future.of(seen, params, origins - first, horizon, tables)
    with np.errstate(all="ignore"):
        moments, risks = future.moments(paths, rng, summed=True), future.risks(alphas, paths, rng)
    unstable = np.zeros(len(origins))
    if not seen.forgets(params):
        unstable = np.maximum.accumulate(seen.recursion(params).unstable())[origins - first]
    checks = (unstable, np.full(len(origins), moments.noise))
    return np.vstack([moments.mean[:, -1], moments.variance[:, -1], *checks, *risks[..., -1]])
