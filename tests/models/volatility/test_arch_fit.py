"""Fitting ARCH models: benchmarks, units, hard series, constraints and weights."""

import json

import numpy as np
import pytest
from garch_speed import market
from numpy.testing import assert_allclose
from support import DATA

import cmlstats as cml

REFERENCE = json.loads((DATA / "arch_reference.json").read_text())
DATA = cml.datasets.dem_gbp()
RETURNS = DATA["returns"]


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-4, 5))
def test_the_dem_gbp_benchmark_in_any_units(unit):
    known, units = REFERENCE["garch_dem_gbp"], np.array([unit, unit**2, 1, 1])
    res = cml.ARCH.from_formula("returns ~ 1", DATA * unit, arch=1, garch=1).fit()
    assert list(res.params.index) == list(known["params"])
    assert_allclose(res.params / units, list(known["params"].values()), rtol=1e-5)
    assert_allclose(res.llf + res.nobs * np.log(unit), known["llf"], rtol=1e-7)
    for cov_type, key in (("nonrobust", "bse"), ("opg", "bse_opg"), ("qml", "bse_qml")):
        errors = res.get_robustcov_results(cov_type).bse
        assert_allclose(errors / units, list(known[key].values()), rtol=1e-5)


@pytest.mark.parametrize("dist", ["t", "ged"])
def test_other_errors_match_fgarch(dist):
    res = cml.ARCH(RETURNS, garch=1, dist=dist, stationary=False).fit()
    assert_allclose(res.params, REFERENCE[dist]["params"], rtol=1e-5)
    assert_allclose(res.llf, REFERENCE[dist]["llf"], rtol=1e-8)


@pytest.mark.parametrize(
    ("first", "form"),
    [
        *((first, {}) for first in range(0, 1474, 350)),
        (0, {"asym": 1, "power": 1, "ar": 1}),
        (0, {"power": "estimate"}),
    ],
)
def test_units_do_not_matter_in_short_windows(first, form):
    window = RETURNS[first : first + 500]
    plain, *others = (cml.ARCH(window * u, garch=1, **form).fit() for u in (1, 1e-4, 1e4))
    free = plain.params.index.drop(["Intercept", "omega"])
    for other in others:
        assert_allclose(other.params[free], plain.params[free], rtol=1e-5, atol=1e-7)
        assert_allclose(other.bse[free], plain.bse[free], rtol=1e-4, atol=1e-7)


def test_an_estimated_power_keeps_constraints_and_history_in_the_datas_units():
    model = cml.ARCH(RETURNS / 100, garch=1, power="estimate", presample="backcast")
    res = model.fit(constraints="beta[1] <= 0.9")
    assert len(res.history) == res.n_iter + 1 < 15
    assert_allclose(res.history["llf"], [model.loglike(params) for params in res.path.to_numpy()])
    held = model.fit(fixed={"omega": res.params["omega"]})
    assert_allclose(held.params, res.params, rtol=1e-5)


def garch_series(n, omega, alpha, beta, rng):
    y, variance = rng.standard_normal(n), 1.0
    for t in range(n):
        y[t] *= np.sqrt(variance)
        variance = omega + alpha * y[t] ** 2 + beta * variance
    return y


def hard_series(kind, rng):
    if kind == "short":
        return garch_series(60, 0.1, 0.15, 0.75, rng)
    if kind == "integrated":
        return garch_series(500, 0.005, 0.1, 0.899, rng)
    if kind == "white":
        return rng.standard_normal(300)
    y = garch_series(300, 0.05, 0.1, 0.85, rng)
    y[rng.choice(300, 3)] = [-25, 9, 14]
    return y


HARD_FORMS = [
    {"garch": 1, "dist": "normal"},
    {"garch": 1, "asym": 1, "dist": "t"},
    {"arch": 3, "dist": "skewt"},
    {"arch": 2, "garch": 2, "dist": "normal"},
    {"arch": 1, "dist": "ged"},
    {"garch": 1, "asym": 1, "power": 1, "dist": "normal"},
]


@pytest.mark.filterwarnings("ignore:The information matrix is singular")
@pytest.mark.parametrize("kind", ["short", "integrated", "outliers", "white"])
@pytest.mark.parametrize("number", range(len(HARD_FORMS)))
def test_hard_series_converge_no_lower_than_the_arch_package(kind, number):
    arch = pytest.importorskip("arch")
    y = hard_series(kind, np.random.default_rng(number))
    model = cml.ARCH(y, presample=y.var(), **HARD_FORMS[number])
    # The peer's rule for stationarity is this one whatever the power, where ours is weaker.
    same = "alpha[1] + 0.5 * gamma[1] + beta[1] <= 1" if model.power == 1 else None
    res = model.fit(constraints=same)
    orders = {"p": model.arch, "o": model.asym, "q": model.garch, "power": model.power}
    peer = arch.arch_model(y, dist=model.dist, rescale=False, **orders)
    peer = peer.fit(disp="off", backcast=y.var(), show_warning=False)
    assert res.converged
    assert res.llf >= peer.loglikelihood - 1e-5


def test_further_starts_escape_a_poor_maximum():
    gains = []
    for seed in (0, 5, 11):
        model = cml.ARCH(hard_series("outliers", np.random.default_rng(seed)), garch=1)
        gains.append(model.fit().llf - model.fit(model._default_start()).llf)
    assert min(gains) > -1e-9 and max(gains) > 0.5


def test_a_binding_sign_constraint_alone_brings_no_further_starts():
    seen = []
    res = cml.ARCH(RETURNS, arch=2, garch=1).fit(callback=seen.append)
    assert res.params["alpha[2]"] == 0 and len(seen) == res.n_iter < 8


def test_a_loosely_known_beta_brings_a_search_for_the_other_maximum():
    arch = pytest.importorskip("arch")
    y = market("wti")[6000:7000]
    peer = arch.arch_model(y).fit(disp="off", backcast=y.var())
    assert cml.GARCH(y, presample=y.var()).fit().llf > peer.loglikelihood - 1e-6


def test_an_ordinary_series_is_solved_once():
    seen = []
    res = cml.ARCH(RETURNS, garch=1).fit(callback=seen.append)
    assert len(seen) == res.n_iter < 8


def test_a_monitor_that_stops_the_fit_stops_the_search():
    seen = []
    with pytest.warns(match="did not converge"):
        options = {"monitor": lambda iteration: True}
        cml.ARCH(RETURNS[:60], garch=1).fit(callback=seen.append, options=options, cov_type="none")
    assert len(seen) == 1


def test_the_models_constraints_show_and_can_be_switched_off():
    res = cml.ARCH(RETURNS, garch=1, asym=1, dist="t").fit()
    assert list(res.lagrangeans.index) == [
        *("omega >= 0", "alpha[1] >= 0", "alpha[1] + gamma[1] >= 0", "beta[1] >= 0"),
        *("alpha[1] + 0.5*gamma[1] + beta[1] <= 1", "nu >= 2.05", "nu <= 500"),
    ]
    assert res.lagrangeans["multiplier"].iloc[4] > 0 and res.half_life == np.inf
    assert cml.ARCH(RETURNS, garch=1, dist="t", stationary=False).fit().persistence > 1
    assert cml.ARCH(RETURNS, arch=2, garch=1).fit().params["alpha[2]"] == 0
    assert cml.ARCH(RETURNS, arch=2, garch=1, positive=False).fit().params["alpha[2]"] < 0


def test_nonlinear_stationarity_binds_at_a_persistence_of_one():
    res = cml.ARCH(RETURNS, garch=1, asym=1, dist="skewt").fit()
    assert res.lagrangeans.loc["persistence <= 1", "multiplier"] > 0
    assert_allclose(res.persistence, 1, rtol=1e-9)


def test_igarch_equals_the_model_with_beta_substituted_out():
    model = cml.ARCH(RETURNS, garch=1)
    res = model.fit(constraints="alpha[1] + beta[1] == 1")
    direct = cml.maximize(lambda p: model.loglike([*p, 1 - p[2]]), [0.0, 0.01, 0.1])
    assert_allclose(res.params[:3], direct.params, rtol=1e-5)
    assert_allclose(res.bse[:3], direct.bse, rtol=1e-4)
    assert_allclose(np.diff(res.forecast(4)["variance"]), res.params["omega"])


def test_a_constant_variance_is_least_squares():
    lagged = DATA.assign(one=RETURNS.shift(1), three=RETURNS.shift(3))
    linear = cml.Linear.from_formula("returns ~ one + three", lagged).fit()
    res = cml.ARCH(RETURNS, ar=[1, 3], arch=0).fit()
    assert list(res.params.index) == ["Intercept", "ar[1]", "ar[3]", "omega"]
    assert_allclose(res.params[:3], linear.params[:3])
    assert_allclose([res.llf, res.nobs, res.df_model], [linear.llf, linear.nobs, linear.df_model])


@pytest.mark.parametrize("form", [{"dist": "ged"}, {"power": 1, "asym": 1}])
def test_a_maximum_on_a_kink_keeps_an_honest_standard_error(form):
    y = RETURNS[:600].copy()
    y[::6] = 0.0  # days without a trade put many kinks at one place
    for seed in range(2):
        res = cml.ARCH(y * np.random.default_rng(seed).choice([-1, 1], 600), garch=1, **form).fit()
        assert abs(res.params["Intercept"]) < 1e-6 or "power" in form
        outer = res.get_robustcov_results("opg")
        assert 0.6 < res.bse["Intercept"] / outer.bse["Intercept"] < 1.6


def test_weights_weight_the_terms_and_leave_the_recursion_whole():
    counts = np.random.default_rng(0).poisson(1, len(RETURNS))
    plain = cml.ARCH(RETURNS, ar=2, garch=1)
    res = cml.ARCH(RETURNS, ar=2, garch=1, freq_weights=counts).fit()
    assert res.nobs == counts[2:].sum()
    assert_allclose(res.llf, counts[2:] @ plain.loglikeobs(res.params))
    assert_allclose(counts[2:] @ plain.score_obs(res.params), 0, atol=1e-3)
    assert_allclose(res.conditional_volatility, plain.predict(res.params, which="volatility"))


def test_the_bootstrap_of_terms_agrees_with_the_sandwich():
    res = cml.ARCH(RETURNS, ar=1, arch=1).fit(cov_type="qml")
    assert_allclose(res.bootstrap(100, rng=0).bse, res.bse, rtol=0.25)


def test_groups_line_up_with_the_terms():
    data = DATA.assign(month=np.arange(len(DATA)) // 21, change=RETURNS.cumsum().diff())
    models = (cml.ARCH(data["change"], ar=2), cml.ARCH.from_formula("change ~ 1", data, ar=2))
    month = data["month"]
    for model in models:
        res = model.fit()
        sums = np.add.reduceat(res.score_obsv, np.append(0, np.arange(18, res.nobs, 21)))
        bread, n, count = np.asarray(res.cov_params()), res.nobs, len(sums)
        expected = bread @ sums.T @ sums @ bread * count / (count - 1) * (n - 1) / (n - 5)
        for groups in (month, month.to_numpy(), month[::-1], month.to_numpy()[3:]):
            clustered = res.get_robustcov_results("cluster", groups=groups)
            assert_allclose(clustered.cov_params(), expected, rtol=1e-8)
    assert_allclose(res.get_robustcov_results("cluster", groups="month").cov_params(), expected)


def test_scoring_reaches_the_same_maximum():
    res = cml.ARCH(RETURNS, garch=1).fit(method="scoring")
    assert_allclose(res.llf, REFERENCE["garch_dem_gbp"]["llf"], rtol=1e-7)
