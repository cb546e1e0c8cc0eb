"""Backtests, and tests of the residuals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from garch_speed import market
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import diagnostic
from test_arch_forecasts import DATA, DATES, RETURNS

import cmlstats as cml
from cmlstats.inference.testing._violations import christoffersen, kupiec
from cmlstats.models.volatility._backtest import Refits


@pytest.mark.parametrize("window", [None, 900])
@pytest.mark.parametrize(
    ("kind", "settings", "constraints"),
    [
        (cml.GARCH, {"ar": 2, "dist": "t", "presample": "backcast"}, "nu >= 6"),
        (cml.EGARCH, {"ma": 1, "in_mean": "volatility"}, None),
    ],
)
def test_each_row_is_what_a_fit_to_its_past_forecasts(kind, settings, constraints, window):
    def fit(rows):
        model = kind.from_formula("returns ~ x", rows, variance="~ monday", **settings)
        return model.fit(constraints=constraints)

    test = fit(DATA).backtest(DATES[1900], window=window, refit_every=30, alpha=0.01)
    assert test.forecasts.index.equals(DATES[1900:]) and len(test.params) == 3
    first = 0 if window is None else 1930 - window
    res, row = fit(DATA[first:1930]), test.forecasts.loc[DATES[1935]]
    assert_allclose(test.params.loc[DATES[1929]], res.params, rtol=1e-5, atol=1e-7)
    seen, ahead = res.apply(DATA[first:1935]), DATA[1935:1936]
    expected = [
        *seen.forecast(1, ahead).loc[1, ["mean", "variance"]],
        *(risk(0.01, 1, ahead)[1] for risk in (seen.value_at_risk, seen.expected_shortfall)),
    ]
    names = ["mean", "variance", "value_at_risk", "expected_shortfall"]
    assert_allclose(row[names].astype(float), expected, rtol=1e-5, atol=1e-7)
    assert (row["origin"], row["actual"]) == (DATES[1934], RETURNS.iloc[1935])


@pytest.mark.parametrize(
    "plan", [{"refit_every": 7}, {"window": 600, "horizon": 3, "refit_every": 4}]
)
@pytest.mark.parametrize(
    ("kind", "settings"),
    [(cml.GARCH, {"ar": 1}), (cml.EGARCH, {"in_mean": "variance", "presample": "backcast"})],
)
def test_no_forecast_sees_its_own_future(kind, settings, plan):
    y = RETURNS[:800]
    changed = y.where(y.index < DATES[760], 0.5 - 3 * y)
    first, second = (
        kind(series, **settings).fit().backtest(730, paths=400, rng=0, **plan).forecasts
        for series in (y, changed)
    )
    names = ["mean", "variance", "value_at_risk", "expected_shortfall"]
    before = first["origin"] < DATES[760]
    assert before.sum() > 10 and not np.isclose(first[names], second[names])[~before, 1].any()
    assert_allclose(first.loc[before, names], second.loc[before, names], rtol=1e-12, atol=1e-14)


def test_workers_change_nothing(threads_for_processes):
    res = cml.GARCH(RETURNS[:700]).fit()
    one, two = (res.backtest(-60, window=600, n_jobs=n) for n in (1, 2))
    assert one.forecasts.equals(two.forecasts) and one.params.equals(two.params)


def test_longer_horizons_forecast_sums_that_do_not_overlap():
    res = cml.GARCH(RETURNS, ar=1).fit()
    table = res.backtest(1950, horizon=10, rng=0).forecasts
    assert table.index.equals(DATES[[1959, 1969]])
    assert_allclose(table["actual"], [RETURNS[1950:1960].sum(), RETURNS[1960:1970].sum()])
    sums = cml.GARCH(RETURNS[:1950], ar=1).fit().simulate(10, paths=40_000, rng=1)["response"].sum()
    expected = [sums.var(), -sums.quantile(0.05)]
    assert_allclose(table.iloc[0][["variance", "value_at_risk"]].astype(float), expected, 0.04)


def test_kupiecs_and_christoffersens_statistics():
    hits = (np.random.default_rng(0).random(500) < 0.08).astype(int)
    hits[100:104] = 1
    heights = [stats.binom.logpmf(hits.sum(), 500, chance) for chance in (hits.mean(), 0.05)]
    assert_allclose(kupiec(hits, 0.05), 2 * (heights[0] - heights[1]))
    pairs = pd.crosstab(hits[:-1], hits[1:])
    assert_allclose(christoffersen(hits), stats.chi2_contingency(pairs, False, "log-likelihood")[0])
    none = np.zeros(100, dtype=int)
    assert np.isnan(christoffersen(none)) and np.isclose(kupiec(none, 0.01), -200 * np.log(0.99))


def test_the_report_of_a_backtest():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    test = cml.GARCH(RETURNS).fit().backtest(window=1000, refit_every=500, alpha=[0.01, 0.05])
    table, square = test.forecasts, (test.forecasts["actual"] - test.forecasts["mean"]) ** 2
    hits = table["actual"] < -table["value_at_risk[0.05]"]
    assert hits.equals(table["violation[0.05]"])
    joint = kupiec(1 * hits.to_numpy(), 0.05) + christoffersen(1 * hits.to_numpy())
    assert_allclose(test.tests.loc["Christoffersen joint[0.05]"], [joint, 2, np.exp(-joint / 2)])
    qlike = -2 * stats.norm.logpdf(table["actual"], table["mean"], table["volatility"]).mean()
    expected = [
        qlike - np.log(2 * np.pi),
        np.mean((square - table["variance"]) ** 2),
        square.mean(),
    ]
    assert_allclose(test.losses, expected)
    assert "rolling, 1000 rows" in str(pickle.loads(pickle.dumps(test)))
    assert len(test.plot().axes[0].lines[-1].get_xdata()) == table["violation[0.01]"].sum()
    pyplot.close("all")


def test_a_failed_fit_is_reported_and_the_last_stands_in(monkeypatch):
    res, fitted = cml.GARCH(RETURNS[:600]).fit(), Refits._fitted
    sparse = res.backtest(590, refit_every=10)
    monkeypatch.setattr(
        Refits, "_fitted", lambda self, w, start: None if w.stop == 595 else fitted(self, w, start)
    )
    with pytest.warns(UserWarning, match="1 of the 2 fits did not converge"):
        test = res.backtest(590, refit_every=5)
    assert_allclose(test.forecasts["variance"], sparse.forecasts["variance"])
    assert test.params.iloc[1].isna().all() and "did not converge" in str(test)


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"window": 5}, "window must be from 20 to 1973"),
        ({"window": "rolling"}, "number of rows"),
        ({"start": 100, "window": 500}, "at least 500 earlier rows"),
        ({"start": "2030"}, "start must be"),
        ({"start": -2, "horizon": 5}, "2 rows left"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"refit_every": 0}, "refit_every"),
        ({"horizon": 2, "paths": 50}, "ten or more"),
    ],
)
def test_a_bad_plan_is_explained(plan, words):
    with pytest.raises(cml.InputError, match=words):
        cml.GARCH(RETURNS).fit().backtest(**plan)


@pytest.mark.filterwarnings("ignore:acorr_lm:FutureWarning")
def test_the_residual_tests_match_statsmodels():
    res = cml.GARCH(RETURNS, ar=1, ma=1, dist="t").fit()
    z, e, table = res.std_resid.to_numpy(), res.resid.to_numpy()[:-1], res.test_residuals(8).table
    signs = np.column_stack([np.ones(len(e)), e < 0, np.minimum(e, 0), np.maximum(e, 0)])
    bias, nu = sm.OLS(z[1:] ** 2, signs).fit(), res.params["nu"]
    scores = stats.norm.ppf(stats.t.cdf(z / np.sqrt(1 - 2 / nu), nu))
    expected = [
        diagnostic.acorr_ljungbox(z, [8], model_df=2).iloc[0],
        diagnostic.acorr_ljungbox(z**2, [8]).iloc[0],
        diagnostic.het_arch(z, 8)[:2],
        *((t**2, 2 * stats.norm.sf(abs(t))) for t in bias.tvalues[1:]),
        (len(e) * bias.rsquared, stats.chi2.sf(len(e) * bias.rsquared, 3)),
        *(stats.jarque_bera(values)[:2] for values in (z, scores)),
    ]
    assert_allclose(table[["statistic", "pvalue"]], [list(row) for row in expected], rtol=1e-7)


def test_the_residual_tests_find_what_a_model_leaves_out():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = cml.ARCH(RETURNS, arch=1, ar=2).fit()
    assert res.test_residuals().table.loc["Remaining ARCH", "pvalue"] < 1e-6
    assert "needs more lags" in " ".join(res.test_residuals(2).summary().notes)
    assert len(res.apply(RETURNS[:500]).plot_diagnostics().axes) == 4
    pyplot.close("all")
    with pytest.raises(cml.InputError, match="below half"):
        res.test_residuals(1000)


def test_a_volatility_that_collapses_out_of_sample_is_reported():
    pytest.importorskip("arch")
    y = market("sp500")[1600:2153]  # a calm stretch, and then July 2007
    res = cml.EGARCH(y[:500]).fit()
    assert "Alpha is negative" in " ".join(res.summary(limits="wald").notes)
    with pytest.warns(cml.InferenceWarning, match="Do not trust the volatility from row 5"):
        res.apply(y)
    with pytest.warns(cml.InferenceWarning, match="Do not trust .* of the forecasts"):
        assert "WARNING" in str(cml.EGARCH(y).fit().backtest(window=500, refit_every=100))
    held = cml.EGARCH(y).fit(constraints="alpha[1] >= 0").backtest(window=500, refit_every=100)
    assert held.forecasts["volatility"].min() > 0.3
