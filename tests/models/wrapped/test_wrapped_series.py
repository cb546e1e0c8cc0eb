"""State space and Markov switching models."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal
from test_wrapped import fingerprint, quietly

import cmlstats as cml

RNG = np.random.default_rng(5)
DATES = pd.period_range("1990Q1", periods=120, freq="Q")
NOISE = RNG.normal(size=(4, 120))
X = pd.DataFrame({"x": NOISE[1]}, DATES)
ARMA = pd.Series(signal.lfilter([1, 0.4], [1, -0.6], NOISE[0]), DATES, name="y") + 0.5 * X.x
WALK = pd.Series(NOISE[2].cumsum() + NOISE[3], DATES, name="y") + 0.5 * X.x
REGIMES = pd.Series(NOISE[0] + 3 * (np.arange(120) // 15 % 2), DATES, name="y")

MODELS = {
    "arma": lambda: sm.tsa.SARIMAX(ARMA, X, order=(1, 0, 1), trend="c"),
    "seasonal": lambda: sm.tsa.SARIMAX(WALK, order=(3, 1, 0), seasonal_order=(0, 0, 1, 4)),
    "differenced": lambda: sm.tsa.SARIMAX(WALK, order=(0, 1, 1), simple_differencing=True),
    "arima": lambda: sm.tsa.ARIMA(ARMA.where(X.x < 1.5), order=(2, 0, 0)),
    "level": lambda: sm.tsa.UnobservedComponents(WALK, "local level", exog=X),
    "markov": lambda: sm.tsa.MarkovRegression(REGIMES, 2),
}


@functools.cache
def fitted(name):
    return cml.constrain(MODELS[name]()).fit()


@pytest.mark.parametrize("name", MODELS)
def test_no_constraints_gives_statsmodels_estimates_and_errors(name):
    ours, model = fitted(name), MODELS[name]()
    tight = {"gtol": 1e-8} if name == "markov" else {"pgtol": 1e-9, "factr": 10, "maxiter": 200}
    options = {"method_kwargs": tight} if name == "arima" else {"disp": 0, **tight}
    theirs = quietly(model.fit, cov_type="approx", **options)
    assert ours.converged and not ours.model._independent_rows
    assert list(ours.params.index) == model.param_names
    assert_allclose(ours.params, theirs.params, rtol=2e-4, atol=2e-5)
    assert_allclose(ours.bse, theirs.bse, rtol=2e-4)  # its Hessian is divided by nobs - burn
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic], 1e-8)
    for ours_type, their_type in (("opg", "opg"), ("qml", "robust_approx")):
        if name != "markov":
            expected = model.smooth(ours.params, cov_type=their_type).bse
            assert_allclose(ours.get_robustcov_results(ours_type).bse, expected, rtol=2e-4)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-3)
    assert ours.resid.index.equals(theirs.resid.index)


@pytest.mark.parametrize("name", ["arma", "level", "markov"])
def test_fitted_models_are_untouched_and_results_are_stored(name):
    model = MODELS[name]()
    quietly(model.fit, disp=0, maxiter=2)
    before = fingerprint(model)
    ours = cml.constrain(model).fit(fitted(name).params)
    loaded = pickle.loads(pickle.dumps(ours))
    assert fingerprint(model) == before
    assert loaded.summary().as_text() == ours.summary().as_text()
    pd.testing.assert_series_equal(loaded.predict(), ours.predict())
    groups = pd.Series(DATES.year, DATES)
    assert_allclose(
        *(r.get_robustcov_results("cluster", groups=groups).bse for r in (loaded, ours))
    )


def test_equalities_give_fit_constrained_and_bounds_drop_a_term():
    wrapped = fitted("arma").model
    theirs = MODELS["arma"]().fit_constrained({"x": 0.3}, disp=0, cov_type="approx", factr=10)
    ours = wrapped.fit(constraints="x == 0.3")
    assert_allclose(ours.params, theirs.params, rtol=1e-3, atol=1e-4)
    assert_allclose(ours.bse.drop("x"), theirs.bse.drop("x"), rtol=1e-3)
    bound = wrapped.fit(constraints="ma.L1 <= 0")
    dropped = cml.constrain(sm.tsa.SARIMAX(ARMA, X, order=(1, 0, 0), trend="c")).fit()
    assert_allclose(bound.params.drop("ma.L1"), dropped.params, rtol=1e-5)
    assert_allclose(bound.bse.drop("ma.L1"), dropped.bse, rtol=1e-5)
    future = np.ones((2, 1))
    assert_allclose(bound.forecast(2, exog=future), dropped.forecast(2, exog=future), rtol=1e-5)
    assert bound.get_forecast(2, exog=future).conf_int().index[0] == DATES[-1] + 1


def test_a_variance_on_its_bound_gives_the_model_without_it():
    ours = cml.constrain(sm.tsa.UnobservedComponents(WALK, "local linear trend")).fit()
    dropped = cml.constrain(sm.tsa.UnobservedComponents(WALK, "lldtrend")).fit()
    assert ours.converged and ours.params["sigma2.trend"] == 0
    assert_allclose(ours.params[:2], dropped.params, rtol=1e-5)
    assert_allclose(ours.bse[:2], dropped.bse, rtol=1e-4)


def test_outside_the_domain_there_is_no_likelihood():
    model = sm.tsa.SARIMAX(WALK, order=(1, 0, 0))
    wrapped = cml.constrain(model)
    best = wrapped.fit([1.5, -1.0])
    assert np.isfinite(model.loglike(np.array([1.5, 1.0])))
    for point in ([1.5, 1.0], [1.0, 1.0], [0.5, -1.0], [0.5, 0.0]):
        assert np.isnan(wrapped.loglike(point))
    assert best.converged and abs(best.params["ar.L1"]) < 1
    assert_allclose(best.llf, model.fit(disp=0).llf, rtol=1e-7)
    with pytest.raises(cml.InfeasibleError):
        wrapped.fit(constraints="ar.L1 >= 1.1")


@pytest.mark.parametrize("lags", [1, 2, 3, 5, [1, 4], [2, 6]])
@pytest.mark.parametrize("side", ["ar", "ma"])
def test_own_constraints_are_exactly_the_unit_circle(lags, side):
    order = (lags, 0, 0) if side == "ar" else (0, 0, lags)
    rows = cml.constrain(sm.tsa.SARIMAX(ARMA, order=order)).own_constraints()
    lags = list(range(1, lags + 1)) if isinstance(lags, int) else lags
    rng, seen = np.random.default_rng(0), set()
    for coefficients in rng.uniform(-1.5, 1.5, (200, len(lags))) / len(lags) ** 0.3:
        point, polynomial = np.append(coefficients, 1.0), np.eye(max(lags) + 1)[0]
        polynomial[lags] = -coefficients if side == "ar" else coefficients
        slacks = [
            r.coefficients @ point + r.offset
            if r.function is None
            else r.function.values(point)[r.index]
            for r in rows
        ]
        stable = np.abs(np.roots(polynomial)).max() < 1
        assert (min(slacks) > 0) == stable
        seen.add(stable)
    assert len(seen) == 2


def test_overdifferencing_ends_on_the_invertibility_bound():
    ours = cml.constrain(sm.tsa.SARIMAX(NOISE[1], order=(0, 1, 1))).fit()
    assert ours.converged and ours.params[0] == pytest.approx(-1, abs=1e-4)
    assert "ma.L1 >= -1" in ours.summary().tables[2].as_text()


def test_units_do_not_matter():
    small = cml.constrain(sm.tsa.SARIMAX(ARMA * 1e-4, X, order=(1, 0, 1), trend="c")).fit()
    assert small.converged
    assert_allclose(small.tvalues, fitted("arma").tvalues, rtol=1e-4)


def test_cycles_keep_their_bounds():
    model = sm.tsa.UnobservedComponents(
        ARMA, irregular=True, level=True, cycle=True, damped_cycle=True, stochastic_cycle=True
    )
    labels = [row.label for row in cml.constrain(model).own_constraints()]
    assert {"sigma2.cycle >= 0", "damping.cycle <= 1"} <= set(labels)
    assert sum(label.startswith("frequency.cycle") for label in labels) == 2


def test_transition_probabilities_stay_probabilities():
    wrapped = fitted("markov").model
    outside = fitted("markov").params.copy()
    outside["p[0->0]"] = 1.01
    assert np.isnan(wrapped.loglike(outside))
    assert_allclose(wrapped.fit(outside).llf, fitted("markov").llf)
    even = wrapped.fit(constraints="p[0->0] + p[1->0] == 1")
    assert even.converged and even.llf < fitted("markov").llf
    three = cml.constrain(sm.tsa.MarkovRegression(REGIMES, 3, switching_variance=True))
    labels = {row.label for row in three.own_constraints()}
    assert {"p[2->0] + p[2->1] <= 1", "p[1->1] >= 0", "sigma2[2] >= 0"} <= labels


def test_a_used_likelihood_still_follows_its_parameters_once_pickled():
    likelihood, point = fitted("arma").model._likelihood, 0.9 * fitted("arma").params.to_numpy()
    copied = pickle.loads(pickle.dumps(likelihood))
    assert_allclose(copied.scores(point), likelihood.scores(point))
    assert_allclose(copied.terms(point), MODELS["arma"]().loglikeobs(point))


def test_logs_converge_despite_the_diffuse_start():
    prices = np.log(sm.datasets.macrodata.load().data["cpi"].to_numpy())
    model = sm.tsa.SARIMAX(prices, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4))
    ours = cml.constrain(model).fit()
    assert ours.converged and ours.llf > quietly(model.fit, disp=0).llf - 1e-4
    assert_allclose(ours.llf, model.loglike(ours.params), atol=1e-3)  # its own rounding


def test_a_covariance_is_statsmodels_own_of_that_name_or_is_refused():
    flow = sm.datasets.nile.load().data["volume"].to_numpy() / 100
    model = sm.tsa.SARIMAX(flow, order=(1, 0, 1), trend="c", tolerance=0, loglikelihood_burn=0)
    res = cml.constrain(model).fit(cov_type="approx")
    for name in ("approx", "opg", "robust_approx"):
        expected = model.smooth(res.params, cov_type=name).bse
        assert_allclose(res.get_robustcov_results(name).bse, expected, rtol=1e-3)
    for name in ("oim", "OIM", "robust", "robust_oim"):
        with pytest.raises(cml.InputError, match=f"Harvey's.*received '{name}'"):
            res.model.fit(cov_type=name)
