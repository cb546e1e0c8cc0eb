"""Regressors in forecasts and backtests: none may leak the future, or be silently ignored."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmlstats as cml

RETURNS = cml.datasets.dem_gbp()["returns"][:700]
DATA = pd.DataFrame({"y": RETURNS, "crisis": (np.arange(700) // 100 == 4) * 1.0})
DATA = DATA.assign(
    late=DATA.y.shift(), size=DATA.y.shift().abs(), price=np.exp(DATA.y.cumsum() / 100)
)


@pytest.mark.parametrize(
    ("formula", "variance", "safe"),
    [
        ("y ~ y.shift(1)", None, 1),
        ("y ~ late", None, 1),
        ("y ~ 1", "~ size", 1),
        ("y ~ y.shift(2).rolling(3).mean()", None, 2),
        ("I(100 * np.log(price).diff()) ~ np.log(price).diff(5).shift()", None, 1),
    ],
)
def test_regressors_that_hold_the_response_do_not_reach_past_the_origin(formula, variance, safe):
    res = cml.GARCH.from_formula(formula, DATA, variance=variance).fit()
    assert len(res.backtest(600, refit_every=99, horizon=safe).forecasts) == 100 // safe
    for ask in (
        lambda: res.backtest(600, horizon=safe + 1),
        lambda: res.forecast(safe + 1, start=600, end=610),
        lambda: res.apply(DATA[100:]).value_at_risk(0.05, safe + 1, start=300, end=301),
    ):
        with pytest.raises(cml.InputError, match="see its own future"):
            ask()


def test_a_regressor_counts_though_it_is_constant_in_the_applied_rows():
    res = cml.GARCH.from_formula("I(y + 2 * crisis) ~ crisis", DATA).fit()
    calm = res.apply(DATA[500:])
    assert calm.forecast(1, {"crisis": [1.0]})["mean"][1] == pytest.approx(res.params[:2].sum())
    with pytest.raises(cml.InputError, match="need values of crisis"):
        calm.forecast(1)


def test_a_forecast_does_not_restart_a_trend():
    for term in ("np.arange(len(y))", "crisis.diff()", "I(crisis - crisis.mean())"):
        with pytest.raises(cml.InputError, match="cannot continue"):
            cml.GARCH.from_formula(f"y ~ {term}", DATA).fit().forecast(1, DATA[-1:])
    res = cml.GARCH.from_formula("y ~ I(crisis.index / 700)", DATA).fit()
    ahead = pd.DataFrame({"crisis": [0.0]}, [700])
    assert res.forecast(1, ahead)["mean"][1] == pytest.approx(res.params[:2].sum())


def test_a_window_that_cannot_estimate_a_coefficient_is_reported():
    res = cml.GARCH.from_formula("y ~ crisis", DATA).fit()
    with pytest.warns(cml.InferenceWarning, match="In 1 of the 2 windows.*zero in every row"):
        assert "arbitrary" in str(res.backtest(350, refit_every=200))


def test_ljung_box_counts_only_what_these_rows_estimated():
    model = cml.GARCH(RETURNS[:400], ar=3)
    fits = model.fit(), model.fit(fixed={"ar[2]": 0}), model.fit().apply(RETURNS[400:])
    for fit, df in zip(fits, (2, 3, 5), strict=True):
        row = fit.test_residuals(5).table.loc["Ljung-Box, residuals"]
        assert row["df"] == df and row["pvalue"] == pytest.approx(stats.chi2.sf(row.iloc[0], df))


def test_another_column_can_be_applied_and_a_level_is_not_taken_for_a_chance():
    res = cml.GARCH.from_formula("y ~ 1", DATA).fit()
    assert res.apply(DATA["late"][1:]).llf == pytest.approx(res.apply(DATA["y"][:-1]).llf)
    with pytest.warns(UserWarning, match="write alpha=0.01"):
        res.value_at_risk(0.99)
