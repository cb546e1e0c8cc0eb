"""Forecasts and risk across the family, from one origin or many, and on other data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from test_arch_family import PREMIUMS
from test_arch_likelihood import SHAPES, fixed_fit, some_params

import cmlstats as cml
from cmlstats.models.volatility._distributions import DISTRIBUTIONS

DATES = pd.bdate_range("1984-01-03", periods=1974, name="date")
DATA = cml.datasets.dem_gbp().set_axis(DATES)
DATA = DATA.assign(monday=1.0 * (DATES.day_of_week == 0), x=np.cos(np.arange(1974)))
RETURNS = DATA["returns"]


@pytest.mark.parametrize("dist", SHAPES)
def test_egarch_forecasts_match_the_arch_packages(dist):
    arch = pytest.importorskip("arch")
    y, params = RETURNS.to_numpy()[:400], [0.0, 0.2, -0.1, 0.2, 0.1, -0.1, 0.9, *SHAPES[dist]]
    ours = fixed_fit(cml.EGARCH(y, ar=1, arch=2, dist=dist), params).forecast(5)
    peer = arch.arch_model(y, mean="AR", lags=1, vol="EGARCH", p=2, o=1, dist=dist, rescale=False)
    peer.distribution = type(peer.distribution)(seed=0)
    ahead = peer.fix(params).forecast(horizon=5, method="simulation", simulations=50_000)
    assert_allclose(ours["variance"].iloc[0], ahead.variance.iloc[-1, 0], rtol=1e-8)
    assert_allclose(ours["variance"], ahead.variance.iloc[-1], rtol=0.01)


def test_normal_egarch_has_nelsons_closed_form():
    res = cml.EGARCH(RETURNS).fit()
    (_, omega, alpha, gamma, beta), ahead = res.params, res.forecast(2)["variance"]
    factor = sum(np.exp(k**2 / 2) * stats.norm.cdf(k) for k in (alpha + gamma, alpha - gamma))
    assert_allclose(
        ahead[2], np.exp(omega - alpha * np.sqrt(2 / np.pi)) * ahead[1] ** beta * factor
    )


def test_forecasts_from_every_origin_match_the_arch_packages():
    arch = pytest.importorskip("arch")
    model = cml.GARCH(RETURNS, p=2, o=1, ar=2, presample="backcast")
    params = some_params(model)
    peer = arch.arch_model(RETURNS, mean="AR", lags=2, p=2, o=1, rescale=False).fix(params)
    ours, ahead = (
        fixed_fit(model, params).forecast(4, start=1900),
        peer.forecast(horizon=4, start=1900),
    )
    for column in ("mean", "variance", "residual_variance"):
        table = ours[column].unstack()
        assert table.index.equals(DATES[1900:])
        assert_allclose(table, getattr(ahead, column), rtol=1e-8)


@pytest.mark.parametrize("form", [None, *PREMIUMS])
@pytest.mark.parametrize("kind", [cml.GARCH, cml.EGARCH])
def test_forecasts_and_risks_match_a_simulation_written_out(kind, form):
    exponential, kappa, rng = kind is cml.EGARCH, 0.3 * bool(form), np.random.default_rng(0)
    variance = [-0.15, 0.35, -0.15, 0.9] if exponential else [0.02, 0.1, 0.2, 0.75]
    model = kind(RETURNS[:300], ar=1, ma=1, in_mean=form, **({} if exponential else {"o": 1}))
    res = fixed_fit(model, [0.05, 0.5, 0.3, *[kappa] * bool(form), *variance])
    omega, alpha, gamma, beta = variance
    y, e, sigma = (v.iloc[-1] for v in (RETURNS[:300], res.resid, res.conditional_volatility))
    drawn = []
    for _ in range(5):
        if exponential:
            news = alpha * (abs(e / sigma) - np.sqrt(2 / np.pi)) + gamma * e / sigma
            sigma = np.exp((omega + news + beta * np.log(sigma**2)) / 2)
        else:
            sigma = np.sqrt(omega + (alpha + gamma * (e < 0)) * e**2 + beta * sigma**2)
        known = 0.05 + 0.5 * y + 0.3 * e + kappa * PREMIUMS[form or "variance"](sigma)
        e = sigma * rng.standard_normal(100_000)  # the same draws as ours
        y = known + e
        drawn.append((y, np.broadcast_to(sigma**2, e.shape)))
    ys, squares = np.array(drawn).transpose(1, 0, 2)
    ahead, sums = res.forecast(5, rng=0), ys.cumsum(axis=0)
    assert_allclose(ahead["mean"], ys.mean(axis=1), atol=0.015)
    assert_allclose(ahead["variance"], ys.var(axis=1), rtol=0.03)
    assert_allclose(ahead["residual_variance"], squares.mean(axis=1), rtol=0.01)
    edges = np.quantile(sums, 0.05, axis=1)
    tails = np.mean(sums, axis=1, where=sums <= edges[:, None])
    for ours, drawn in ((res.value_at_risk, edges), (res.expected_shortfall, tails)):
        assert_allclose(ours(0.05, 5, rng=0).iloc[1:], -drawn[1:], atol=1e-8)
        assert_allclose(ours(0.05, 1).iloc[0], -drawn[0], atol=0.01)  # this one is exact
    assert_allclose(res.simulate(5, paths=100_000, rng=0)["response"], ys, atol=1e-6)


@pytest.mark.parametrize("level", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("dist", SHAPES)
def test_tail_means_and_chances_agree_with_the_quantiles(dist, level):
    distribution, shape = DISTRIBUTIONS[dist], SHAPES[dist]
    mean = integrate.quad(lambda p: distribution.quantile(p, shape), 0, level)[0] / level
    assert_allclose(distribution.tail_mean(level, shape), mean, rtol=1e-6)
    assert_allclose(distribution.cdf(np.array(distribution.quantile(level, shape)), shape), level)


def test_egarchs_news_impact_is_its_equation_at_the_mean_level():
    res = cml.EGARCH(RETURNS).fit()
    (_, omega, alpha, gamma, beta), level = res.params, np.log(res.conditional_volatility**2).mean()
    u = np.array([-1.0, 0.0, 1.0]) / np.exp(level / 2)
    expected = np.exp(omega + alpha * (abs(u) - np.sqrt(2 / np.pi)) + gamma * u + beta * level)
    assert_allclose(res.news_impact([-1, 0, 1]), expected)
    assert res.persistence == beta


FITS = [
    (cml.GARCH, {"ar": 2, "ma": 1, "o": 1, "dist": "skewt", "presample": "backcast"}),
    (cml.GARCH, {"in_mean": "volatility", "power": 1}),
    (cml.EGARCH, {"ma": 1, "in_mean": "log-variance"}),
]


@pytest.mark.parametrize(("kind", "settings"), FITS)
def test_a_fit_applied_to_longer_data_keeps_its_past(kind, settings):
    formula = {"formula": "returns ~ center(x)", "variance": "~ monday", **settings}
    res = kind.from_formula(data=DATA[:1200], **formula).fit()
    longer, fitted = res.apply(DATA), res.conditional_volatility
    assert_allclose(res.apply(DATA[:1200]).llf, res.llf, rtol=1e-11)
    assert_allclose(longer.conditional_volatility[fitted.index], fitted, rtol=1e-8)
    same = {"horizon": 3, "paths": 500, "rng": 0}
    many = longer.forecast(start=DATES[1195], end=DATES[1205], **same)
    assert_allclose(many.loc[DATES[1199]], res.forecast(exog=DATA[1200:1203], **same), rtol=1e-7)
    shorter = res.apply(DATA[:1205]).expected_shortfall(0.1, exog=DATA[1205:1208], **same)
    assert_allclose(longer.expected_shortfall(0.1, start=1204, end=1204, **same), shorter, 1e-7)
    next_day = longer.forecast(end=-2)
    assert_allclose(next_day["volatility"], longer.conditional_volatility[1:], rtol=1e-8)
    assert_allclose(next_day["mean"], longer.fittedvalues[1:], atol=1e-8)
    assert_allclose(longer.value_at_risk(0.05, 1, end=-2), longer.value_at_risk(0.05)[1:], 1e-8)


def test_apply_takes_arrays_series_and_another_presample():
    exog = DATA[["x"]].assign(const=1.0)
    res = cml.GARCH(RETURNS[:900], exog[:900], variance=DATA["monday"][:900]).fit()
    applied = res.apply(
        RETURNS[900:], exog[900:][["const", "x"]], variance=DATA["monday"][900:], presample="mean"
    )
    direct = cml.GARCH(RETURNS[900:], exog[900:], variance=DATA["monday"][900:])
    assert_allclose(applied.llf, direct.loglike(res.params))
    assert applied.std_resid.index.equals(DATES[900:]) and "not estimated here" in str(applied)
    assert pickle.loads(pickle.dumps(applied)).forecast(end=5).equals(applied.forecast(end=5))
    plain = cml.GARCH.from_formula("returns ~ 1", DATA[:900]).fit()
    values = [plain.apply(new).llf for new in (DATA, RETURNS, RETURNS.to_numpy(), list(RETURNS))]
    assert_allclose(values, values[0])
    with pytest.raises(cml.InputError, match="need values of x, const"):
        res.apply(RETURNS)


def test_apply_reads_a_transformed_response_and_refuses_gaps():
    prices = pd.DataFrame({"price": np.exp(RETURNS.cumsum() / 100)})
    res = cml.GARCH.from_formula("I(100 * np.log(price).diff()) ~ 1", prices[:900]).fit()
    assert_allclose(res.apply(prices).resid, RETURNS[1:] - res.params["Intercept"], atol=1e-9)
    with pytest.raises(cml.DataError, match="gap"):
        res.apply(prices.where(np.arange(1974)[:, None] != 1000))
    with pytest.raises(cml.DataError, match="not in order"):
        res.apply(prices[::-1])


def test_origins_are_named_by_date_or_by_position():
    res = cml.GARCH(RETURNS, ar=1).fit()
    year = res.forecast(start="1990", end="1990").index.get_level_values("origin")
    assert year.equals(DATES[DATES.year == 1990])
    assert res.forecast(2, start=-3).equals(res.forecast(steps=2, start=DATES[-3]))
    assert cml.GARCH(RETURNS.to_numpy(), ar=1).fit().forecast(start=0).index[0] == (1, 1)
    for bad in ({"start": "2020"}, {"start": 5000}, {"start": 9, "end": 3}, {"end": "x"}):
        with pytest.raises(cml.InputError, match="start|end"):
            res.forecast(**bad)


def test_a_number_is_a_position_and_other_labels_must_be_exact():
    numbered = cml.GARCH(RETURNS.set_axis(range(100, 2074))).fit()
    assert numbered.forecast(start=1973).index[0] == (2073, 1)
    text = cml.GARCH(RETURNS.set_axis(DATES.strftime("%Y-%m-%d"))).fit()
    assert len(text.forecast(end="1984-01-05")) == 3
    for res, end in ((numbered, 2000), (text, "1990")):
        with pytest.raises(cml.InputError, match="position among the 1974 rows"):
            res.forecast(end=end)


def test_a_noisy_simulated_variance_warns():
    model = cml.GARCH(RETURNS[:300], in_mean="variance", dist="t")
    res = fixed_fit(model, [0.0, 0.3, 0.02, 0.2, 0.79, 4.5])
    with pytest.warns(cml.InferenceWarning, match="a few extreme paths"):
        res.forecast(30, paths=2000, rng=0)


def test_apply_asks_for_the_earlier_rows():
    with pytest.raises(cml.DataError, match="give the earlier rows"):
        cml.GARCH(RETURNS, ar=1).fit().apply(RETURNS[-3:])
