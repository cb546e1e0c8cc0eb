"""What ARCH results offer, and what the model refuses."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cmlstats as cml


@pytest.fixture
def data():
    frame = cml.datasets.dem_gbp()
    frame.index = pd.bdate_range("1984-01-03", periods=len(frame), name="date")
    return frame.assign(monday=(frame.index.day_name() == "Monday") * 1.0)


@pytest.fixture
def garch(data):
    return cml.ARCH(data["returns"], garch=1).fit()


@pytest.fixture
def rich(data):
    arguments = {"ar": 1, "garch": 1, "asym": 1, "variance": "~ monday"}
    return cml.ARCH.from_formula("returns ~ monday", data, **arguments).fit()


def test_series_are_on_the_datas_index(data, rich):
    for series in (rich.conditional_volatility, rich.std_resid, rich.value_at_risk()):
        assert series.index.equals(data.index[1:])
    rebuilt = rich.fittedvalues + rich.std_resid * rich.conditional_volatility
    assert_allclose(rebuilt, data["returns"][1:], atol=1e-14)
    plain = cml.ARCH(data["returns"].to_numpy(), ar=1).fit()
    assert isinstance(plain.std_resid, np.ndarray) and plain.std_resid.shape == (1973,)


def test_formula_and_arrays_give_one_model(data, rich):
    exog = data.assign(Intercept=1.0)[["Intercept", "monday"]]
    res = cml.ARCH(data["returns"], exog, 1, 1, 1, 1, variance=data["monday"]).fit()
    pd.testing.assert_series_equal(res.params, rich.params)
    ahead = res.forecast(2, [[1, 1], [1, 0]], variance=[1, 0])
    pd.testing.assert_frame_equal(ahead, rich.forecast(2, {"monday": [1, 0]}))


def test_a_zero_mean(data):
    res = cml.ARCH.from_formula("returns ~ 0", data, garch=1, power="estimate").fit()
    held = cml.ARCH(data["returns"], garch=1, power="estimate").fit(fixed={"Intercept": 0})
    assert_allclose(res.params, held.params[1:], rtol=1e-5)
    assert (res.forecast(2, paths=1000, rng=0)["mean"] == 0).all()


def test_garch_forecasts_decay_at_the_persistence(garch):
    _, omega, alpha, beta = garch.params
    first = omega + alpha * garch.resid.iloc[-1] ** 2
    first += beta * garch.conditional_volatility.iloc[-1] ** 2
    level = omega / (1 - alpha - beta)
    expected = level + (first - level) * (alpha + beta) ** np.arange(30)
    assert_allclose(garch.forecast(30)["variance"], expected)
    assert_allclose(garch.persistence**garch.half_life, 0.5)


def test_half_life_with_several_lags_is_the_forecasts_rate(data):
    res = cml.ARCH(data["returns"], arch=3).fit()
    gaps = res.forecast(41)["variance"] - res.params["omega"] / (1 - res.persistence)
    assert_allclose((gaps[41] / gaps[40]) ** res.half_life, 0.5, rtol=1e-4)


def test_the_next_period_is_what_the_longer_series_would_fit(data, rich):
    arguments = {"ar": 1, "garch": 1, "asym": 1, "variance": "~ monday"}
    shorter = cml.ARCH.from_formula("returns ~ monday", data[:-1], **arguments)
    ahead = shorter.fit(fixed=rich.params.to_dict()).forecast(1, data[-1:]).loc[1]
    assert_allclose(ahead["mean"], rich.fittedvalues.iloc[-1])
    assert_allclose(ahead["volatility"], rich.conditional_volatility.iloc[-1])


def test_simulations_agree_with_forecasts_and_value_at_risk(data):
    model = cml.ARCH(data["returns"], ar=2, garch=1, asym=1, dist="skewt")
    values = [0.1, 0.6, -0.3, 0.05, 0.05, 0.2, 0.7, 12, -0.4]
    res = model.fit(fixed=dict(zip(model.exog_names, values, strict=True)))
    paths, ahead = res.simulate(5, paths=100_000, rng=0), res.forecast(5)
    assert_allclose(paths["response"].mean(axis=1), ahead["mean"], atol=0.008)
    assert_allclose(paths["response"].var(axis=1), ahead["variance"], rtol=0.025)
    assert_allclose((paths["volatility"] ** 2).mean(axis=1), ahead["residual_variance"], rtol=0.007)
    breached = paths["response"].cumsum().lt(-res.value_at_risk(0.05, 5, rng=1), axis=0)
    assert_allclose(breached.mean(axis=1), 0.05, atol=0.003)
    assert res.simulate(3, rng=2).equals(res.simulate(3, rng=2))


def test_value_at_risk_in_the_sample(garch):
    expected = -stats.norm.ppf(0.01, garch.params["Intercept"], garch.conditional_volatility)
    assert_allclose(garch.value_at_risk(0.01), expected)


def test_news_impact_and_plots(rich):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    bad, none, good = rich.news_impact([-2, 0, 2])
    assert_allclose([good - none, bad - good], 4 * rich.params[["alpha[1]", "gamma[1]"]])
    drawn = rich.plot_volatility().axes[0].lines[1]
    assert_allclose(drawn.get_ydata(), rich.conditional_volatility)
    assert_allclose(rich.plot_news_impact().axes[0].lines[1].get_ydata(), rich.news_impact())
    pyplot.close("all")


def lagged_squares(y, ar, lags):
    """Least-squares residuals, their regressors, and their lagged squares."""
    x = np.column_stack([np.ones(len(y) - ar), *(y[ar - i : -i] for i in range(1, ar + 1))])
    e = y[ar:] - x @ np.linalg.lstsq(x, y[ar:], rcond=None)[0]
    padded = np.append(np.full(lags, np.mean(e**2)), e**2)
    return e, x, np.column_stack([padded[lags - i : -i] for i in range(1, lags + 1)])


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_arch_effects_is_engles_regression_with_non_negative_slopes(data, seed):
    y = data["returns"].to_numpy()
    y = y if seed is None else np.random.default_rng(seed).standard_t(6, 400)
    e, _, squares = lagged_squares(y, 4, 3)
    target = e**2 - np.mean(e**2)
    unexplained = optimize.nnls(squares - squares.mean(axis=0), target)[1] ** 2
    test = cml.ARCH(y, ar=4, arch=0).fit().test_arch(3)
    assert_allclose(test.statistic, len(e) * (1 - unexplained / (target @ target)), atol=1e-6)


def test_the_robust_ar4_arch3_test_follows_silvapulle_and_silvapulle(data):
    y = data["returns"].to_numpy()
    e, x, squares = lagged_squares(y, 4, 3)
    model = cml.ARCH(y, ar=4, arch=3)
    null = np.r_[np.linalg.lstsq(x, y[4:], rcond=None)[0], np.mean(e**2), 0, 0, 0]
    # The expected information is block-diagonal, and the variance's block is z'z / 2h^2.
    z = np.column_stack([np.ones(len(e)), squares])
    influence = (model.score_obs(null)[:, -4:] @ np.linalg.inv(z.T @ z))[:, -3:]
    root = np.linalg.cholesky(np.linalg.inv(influence.T @ influence)).T
    u = root @ influence.sum(axis=0)
    test = model.fit(cov_type="qml").test_arch()
    assert_allclose(test.statistic, u @ u - optimize.nnls(root, u)[1] ** 2, rtol=1e-6)
    assert len(test.weights) == 4 and test.pvalue < 1e-6


def test_arch_effects_keep_constraints_on_the_mean_only(data):
    expected = cml.ARCH.from_formula("returns ~ 0", data).fit().test_arch().statistic
    model = cml.ARCH(data["returns"], garch=1)
    for on_mean in ("Intercept == 0", "exp(Intercept) == 1"):
        res = model.fit(constraints=[on_mean, "alpha[1] + beta[1] == 1"])
        assert_allclose(res.test_arch().statistic, expected, rtol=1e-7)


def test_testing_alpha_beside_beta_warns(garch):
    with pytest.warns(cml.InferenceWarning, match=r"do not determine.*beta\[1\]|binds"):
        test = garch.chibarsq("alpha[1] >= 0", nrep=0)
    assert "do not determine" in str(test.summary())


def test_results_survive_storage(rich):
    text, file = str(rich.summary()), io.BytesIO()
    rich.save(file)
    for copy in (pickle.loads(pickle.dumps(rich)), cml.load(io.BytesIO(file.getvalue()))):
        assert copy.forecast(2, {"monday": [0, 1]}).equals(rich.forecast(2, {"monday": [0, 1]}))
        assert copy.std_resid.equals(rich.std_resid)
        copy.remove_data()
        assert str(copy.summary()) == text and copy.half_life == rich.half_life
        for needs_data in (copy.forecast, copy.test_arch, copy.value_at_risk, copy.news_impact):
            with pytest.raises(cml.InputError, match="data were removed"):
                needs_data()


def both_ways(frame):
    yield lambda: cml.ARCH(frame["returns"], ar=1, variance=frame["monday"], weights=frame["w"])
    yield lambda: cml.ARCH.from_formula(
        "returns ~ 1", frame, ar=1, variance="~ monday", weights="w"
    )


@pytest.mark.parametrize("column", ["returns", "monday", "w"])
def test_a_gap_is_an_error_that_names_the_place(data, column):
    data = data.assign(w=1.0)
    data.loc["1984-02-01", column] = np.nan
    for build in both_ways(data):
        with pytest.raises(cml.DataError, match=rf"gap: '{column}' .* 1984-02-01 \(row 21\)"):
            build()


def test_other_gaps(data):
    with pytest.raises(cml.DataError, match="'endog' has no value at row 2"):
        cml.ARCH([1.0, 2.0, np.nan, 0.5, 3.0, 1.0])
    with pytest.raises(cml.DataError, match="subset .* 1984-01-09"):
        cml.ARCH.from_formula("returns ~ 1", data, subset=data["monday"] == 0)
    months = data["returns"][:40].set_axis(pd.period_range("2001-01", periods=40, freq="M"))
    with pytest.raises(cml.DataError, match="has a gap: 2001-05 follows 2001-03"):
        cml.ARCH(months.drop(months.index[3]))


def test_dates_must_run_forwards(data):
    data = data.assign(w=1.0)
    for rows, message in (
        (np.r_[:5, 6, 5, 7:99], r"not in order: 1984-01-10 follows 1984-01-11"),
        (np.r_[:5, 4:99], "repeats a date: 1984-01-09"),
        (np.r_[99:0:-1], "not in order"),
    ):
        for build in both_ways(data.iloc[rows]):
            with pytest.raises(cml.DataError, match=message):
                build()


def test_a_missing_date(data):
    undated = data["returns"].set_axis(data.index.where(data.index != "1984-01-05"))
    with pytest.raises(cml.DataError, match="no date after 1984-01-04"):
        cml.ARCH(undated)


def test_missing_ends_are_left_out(data, garch):
    prices = pd.DataFrame({"price": np.append(0.0, data["returns"].cumsum())})
    for model in (
        cml.ARCH(prices["price"].diff(), garch=1),
        cml.ARCH.from_formula("price.diff() ~ 1", prices, garch=1),
    ):
        assert_allclose(model.fit().params, garch.params, rtol=1e-8)
    data.iloc[-2:, 0] = np.nan
    for build in both_ways(data.assign(w=1.0)):
        with pytest.warns(UserWarning, match=r"ends at .* \(row 1971\)"):
            assert len(build().endog) == 1971
    with pytest.raises(cml.DataError, match="missing in row 1972"):
        cml.ARCH(data["returns"], missing="raise")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arch": -1}, "arch must be a whole number"),
        ({"ar": [1, 1]}, "repeat a lag"),
        ({"ar": 99}, "too few"),
        ({"arch": 0, "garch": 1}, "nothing moves sigma"),
        ({"arch": 0, "power": "estimate"}, "power cannot be estimated"),
        ({"power": 0}, "positive number"),
        ({"presample": "first"}, "'backcast'"),
        ({"dist": "skew"}, "Did you mean 'skewt'"),
        ({"stationary": "no"}, "True or False"),
        ({"garhc": 1}, "Did you mean 'garch'"),
        ({"variance": "~ x"}, "only in from_formula"),
        ({"variance": np.arange(100.0) - 1}, "negative values"),
        ({"variance": np.arange(99.0), "ar": 1}, "100 rows"),
        ({"variance": np.full(100, 2.0)}, "constant"),
        ({"variance": np.column_stack([np.arange(100) % 2, 1 - np.arange(100) % 2])}, "collinear"),
        ({"weights": np.ones(7)}, "100"),
        ({"exog": np.ones((100, 2))}, "collinear"),
        ({"endog": np.ones(100)}, "no variance to model"),
        ({"endog": np.ones((100, 2))}, "one column"),
        ({"endog": [1.0, np.inf, 2.0, 0.0]}, "infinite"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(cml.InputError, match=message):
        cml.ARCH(**{"endog": data["returns"].to_numpy()[:100], **arguments}).fit()


def test_bad_requests_of_results(garch, rich):
    for request, message in (
        (lambda: rich.forecast(2), "need values of monday"),
        (lambda: rich.forecast(2, {"monday": [1]}), "must have 2 row"),
        (lambda: rich.forecast(2, {"monday": [1, np.nan]}), "missing or infinite 2 period"),
        (lambda: rich.forecast(1, {"monday": [-99]}), "not positive 1 period"),
        (lambda: garch.forecast(0), "horizon"),
        (lambda: garch.forecast(1, variance=[1]), "0 column"),
        (lambda: garch.predict([[1.0]]), "forecast"),
        (lambda: garch.value_at_risk(0.001, 2, paths=100), "paths"),
    ):
        with pytest.raises(cml.InputError, match=message):
            request()
