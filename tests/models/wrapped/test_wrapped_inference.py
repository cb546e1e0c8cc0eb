"""Inference at the boundary on wrapped fits, and the worked example."""

import runpy

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from support import ROOT
from test_wrapped import DATA, pair, their_fit
from test_wrapped_series import MODELS, fitted

import cmlstats as cml

CRITICAL = stats.chi2.ppf(0.95, 1)
X = sm.add_constant(DATA[["x", "z"]])


@pytest.mark.parametrize("name", ["gls", "tweedie", "probit", "zip", "oprobit", "beta", "efron"])
def test_limits_and_one_sided_tests(name):
    ours, theirs = pair(name)
    ours = ours.get_robustcov_results("nonrobust", use_t=False)
    for end in ours.profile_limits(params="x")[["lower", "upper"]].iloc[0]:
        assert_allclose(2 * (ours.llf - ours.model.fit(fixed={"x": end}).llf), CRITICAL, rtol=1e-4)
    wald = ours.inverse_wald_limits(params="x")[["lower", "upper"]]
    assert_allclose(wald, ours.conf_int().loc[["x"]], rtol=1e-4)
    test = ours.chibarsq("z >= 0")
    if name != "tweedie":  # statsmodels' value is at Pearson's scale
        assert_allclose(test.statistic, 2 * (theirs.llf - pair(name, "x")[1].llf), rtol=1e-6)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    assert_allclose(ours.chibarsq("z >= 0", "wald").statistic, ours.tvalues["z"] ** 2, rtol=1e-6)


def test_overdispersion_is_tested_on_its_boundary():
    rare = (DATA.c + DATA.hits) // 2 + DATA.b * DATA.s
    model = sm.NegativeBinomial(rare, X[["const"]])
    poisson = sm.Poisson(rare, X[["const"]]).fit(disp=0)
    ours = cml.constrain(model).fit()
    test = ours.chibarsq("alpha >= 0")
    assert_allclose(test.statistic, 2 * (their_fit(model).llf - poisson.llf), rtol=1e-6)
    assert_allclose(test.weights, [0.5, 0.5])
    assert 0 < ours.chibarsq("alpha >= 0", "score").pvalue < 0.5
    at_bound = cml.constrain(sm.NegativeBinomial(DATA.hits, X)).fit()
    lower, upper = at_bound.profile_limits(params="alpha")[["lower", "upper"]].iloc[0]
    assert lower == 0 < upper < 0.1


def test_limits_in_a_state_space_model():
    ours = fitted("differenced")
    for end in ours.profile_limits(params="ma.L1", boundary=False)[["lower", "upper"]].iloc[0]:
        held = MODELS["differenced"]()
        spreads = ours.params["sigma2"] * np.linspace(0.98, 1.1, 41)
        best = max(held.loglike(np.array([end, spread])) for spread in spreads)
        assert_allclose(2 * (ours.llf - best), CRITICAL, rtol=1e-3)
    assert ours.chibarsq("ma.L1 <= 0").pvalue < 0.05


@pytest.mark.parametrize("name", ["wls", "binomial", "efron"])
def test_the_bootstrap_agrees_with_the_sandwich(name):
    ours = pair(name)[0]
    # With 100 draws a standard error is good to about 7 percent.
    assert_allclose(
        ours.bootstrap(100, rng=0).bse, ours.get_robustcov_results("qml").bse, rtol=0.25
    )


def test_the_example_says_what_its_numbers_show():
    found = runpy.run_path(str(ROOT / "examples" / "further" / "dose_response.py"))
    effects = found["monotone"].params[found["doses"]].to_numpy()
    assert effects[0] == 0 and np.ptp(effects[1:]) < 1e-12
    assert found["works"].statistic < found["any_shape"][0]
    assert found["works"].pvalue < found["any_shape"][1] < 0.05
    assert round(found["rising"].pvalue, 2) == 0.33
    assert found["limits"].iloc[0].round(2).tolist() == [0, 0.67]
