"""What the default table says near a bound, and the linear model's degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import HOURS, close, quadratic, reloaded

import cmlstats as cml

WAGES = "lwage ~ educ + exper + kidslt6 + kidsge6"


def words(summary):
    return " ".join(str(summary).split())


def test_the_default_table_allows_for_the_bound(mroz):
    res = cml.Tobit.from_formula(HOURS, mroz).fit(constraints="kidsge6 >= 0")
    upper = res.inverse_wald_limits().loc["kidsge6", "upper"]
    assert f"kidsge6 0.0000 0.0000 1.000 0.0000 {upper:.4f} pinned" in words(res.summary())
    assert "p-values allow for the inequalities" in words(res.summary())
    assert "allow for" not in words(res.summary(limits="wald"))
    close(res.summary2().tables[1].iloc[:, 4:], res.inverse_wald_limits().iloc[:, :2])
    free = res.model.fit()
    assert str(free.summary()) == str(free.summary(limits="wald"))


@pytest.mark.parametrize("limits", ["auto", "profile"])
def test_p_values_agree_with_the_limits(limits):
    res = quadratic([1.7, 1.0, 2.5], constraints=["a >= 0", "a <= b", "c >= 1"])
    table = res.tidy(limits=limits)
    close(table.loc["a", "pvalue"], stats.norm.sf(1.7), 1e-5)
    for name in "ab":
        p = table.loc[name, "pvalue"]
        below, above = (res.inverse_wald_limits(p * k).loc[name, "lower"] for k in (0.99, 1.01))
        assert below <= 0 < above
    assert np.isnan(table.loc["c", "pvalue"]) and "rule out zero for c" in words(res.summary())


def test_results_without_their_data_keep_the_right_table(mroz):
    model = cml.Linear.from_formula(WAGES, mroz)
    for constraints, alpha in (("kidslt6 >= kidsge6", 0.1), ("kidslt6 * educ >= 0", 0.05)):
        res = model.fit(constraints=constraints, cov_type="HC1")
        slim = reloaded(res, remove_data=True)
        assert str(slim.summary(alpha=alpha)) == str(res.summary(alpha=alpha))
    close(slim.conf_int(0.2), res.conf_int(0.2), 0.05)


def linear_models(data):
    lags = np.abs(np.subtract.outer(*[np.arange(len(data))] * 2))
    ols, wls = smf.ols(WAGES, data), smf.wls(WAGES, data, weights=data.age)
    gls = smf.gls(WAGES, data, sigma=0.4**lags)
    yield cml.Linear.from_formula(WAGES, data), ols
    yield cml.constrain(smf.glm(WAGES, data, family=sm.families.Gaussian())), ols
    yield from ((cml.constrain(peer), peer) for peer in (ols, wls, gls))


def test_linear_models_count_as_statsmodels_does(mroz):
    data = mroz.dropna(subset="lwage").head(30)
    for model, peer in linear_models(data):
        for keywords in (
            {},
            {"cov_type": "HC1"},
            {"cov_type": "cluster", "cov_kwds": {"groups": data.educ.astype(int)}},
        ):
            ours, theirs = model.fit(use_t=True, **keywords), peer.fit(use_t=True, **keywords)
            assert ours.df_resid == theirs.df_resid == 25
            textbook = ours.tidy(limits="wald")["pvalue"]
            close([ours.bse[:5], textbook[:5]], [theirs.bse, theirs.pvalues], 1e-5)
        for res in (model.fit(), model.fit(use_t=True)):
            hypothesis = "educ = 0, exper = 0.1"
            close(res.f_test(hypothesis).pvalue, peer.fit().f_test(hypothesis).pvalue, 1e-5)


def test_equalities_give_back_their_degrees_of_freedom(mroz):
    data = mroz.dropna(subset="lwage").head(30)
    res = cml.Linear.from_formula(WAGES, data).fit(constraints="kidslt6 == kidsge6", use_t=True)
    peer = smf.ols("lwage ~ educ + exper + I(kidslt6 + kidsge6)", data).fit()
    close([res.df_resid, *res.bse[:4]], [26, *peer.bse])
    assert res.model.fit(fixed={"sigma": 1}).df_resid == 25


@pytest.mark.parametrize("unit", [1, 100, 0.01])
def test_r_squared_is_free_of_units(unit, mroz):
    data = mroz.assign(lwage=unit * mroz.lwage)
    res = cml.Linear.from_formula(WAGES, data).fit()
    close(res.prsquared, smf.ols(WAGES, mroz).fit().rsquared)
    weighted = cml.Linear.from_formula(WAGES, data, weights="age").fit()
    close(weighted.prsquared, smf.wls(WAGES, mroz, weights=mroz.age).fit().rsquared)
    assert f"R-squared: {res.prsquared:.4f}" in words(res.summary())


def one_event():
    y = np.arange(100) < 1
    return cml.maximize(lambda p: stats.bernoulli.logpmf(y, p[0]), [0.1], bounds=(0, 1))


def separated():
    data = pd.DataFrame({"x": [0] * 20 + [1] * 10, "y": [0] * 14 + [1] * 16})
    return cml.constrain(smf.logit("y ~ x", data)).fit(constraints="x <= 20")


def garch_on_white_noise():
    return cml.ARCH(np.random.default_rng(0).standard_normal(300), garch=1).fit()


def false_bound_under_a_sandwich():
    x, z, e = np.random.default_rng(0).normal(size=(3, 400))
    data = pd.DataFrame({"x": x, "z": z, "y": -x + e * np.abs(x + z)})
    return cml.Linear.from_formula("y ~ x + z", data).fit(constraints="x >= 0", cov_type="HC1")


def test_a_false_bound_under_a_sandwich_leaves_the_limits_near_the_profile_ones():
    res = false_bound_under_a_sandwich()
    found, profiled = res.tidy(limits="auto"), res.profile_limits()
    for side in ("lower", "upper"):
        close(found[side], profiled[side], 0.02)


@pytest.mark.parametrize("fit", [one_event, separated, garch_on_white_noise])
def test_far_from_quadratic_the_summary_profiles(fit):
    res = fit()
    table = res.tidy(limits="auto")
    close(table[["lower", "upper"]][-1:], res.profile_limits()[["lower", "upper"]][-1:])
    text = " ".join(str(res.summary()).split())
    assert "profile likelihood" in text and "far from quadratic" in text
    res.remove_data()
    close(res.tidy(limits="auto")["upper"], table["upper"])
