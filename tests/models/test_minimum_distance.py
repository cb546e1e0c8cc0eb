import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cmlstats as cml
from cmlstats import MinimumDistance, ordered, spline  # noqa: F401

WAGES = "lwage ~ educ + exper + expersq + age + kidslt6"
B = pd.Series({"a": -1.0, "b": 2.0, "c": 0.5})
V = pd.DataFrame([[1.0, 0.5, 0.1], [0.5, 4.0, -1.0], [0.1, -1.0, 2.0]], B.index, B.index)


@pytest.fixture(scope="module")
def workers():
    return cml.datasets.mroz().dropna(subset="lwage")


def assert_same_fit(fit, names, errors, pvalues, limits):
    """Without constraints every figure is the other package's own."""
    res = MinimumDistance.from_results(fit).fit()
    assert list(res.params.index) == list(names)
    assert_allclose(res.bse, errors, rtol=1e-6)
    assert_allclose(res.pvalues, pvalues, rtol=1e-5, atol=1e-14)
    assert_allclose(res.conf_int(), limits, rtol=1e-6)
    first = res.params.index[0]
    bound = res.params[first] + res.bse[first]
    held = res.model.fit(bounds={first: (bound, None)})
    cov = res.cov_params()
    assert_allclose(held.params, res.params + cov[first] / res.bse[first], rtol=1e-6)
    assert_allclose(held.llf, -0.5, rtol=1e-6)


def test_equalities_give_restricted_least_squares(workers):
    ols = smf.ols(WAGES, workers).fit()
    model = MinimumDistance.from_results(ols)
    res = model.fit(constraints="age = 0, educ = 2 * exper")
    short = smf.ols("lwage ~ I(2 * educ + exper) + expersq + kidslt6", workers).fit()
    kept = ["Intercept", "exper", "expersq", "kidslt6"]
    assert_allclose(res.params[kept], short.params, rtol=1e-9)
    assert_allclose(res.bse[kept], short.bse * np.sqrt(ols.scale / short.scale), rtol=1e-8)
    assert_allclose(model.fit().compare_lr_test(res).pvalue, ols.compare_f_test(short)[1])


def test_inequalities_give_the_linear_models_estimates_limits_and_tests(workers):
    ols, theory = smf.ols(WAGES, workers).fit(), "age >= 0, educ <= 0.1"
    res = MinimumDistance.from_results(ols).fit(constraints=theory)
    box = [-np.inf, -np.inf, -np.inf, -np.inf, 0, -np.inf], [np.inf, 0.1, *[np.inf] * 4]
    bounded = optimize.lsq_linear(ols.model.exog, ols.model.endog, box, method="bvls")
    assert_allclose(res.params, bounded.x, atol=1e-10)
    linear = cml.Linear.from_formula(WAGES, workers).fit(constraints=theory)
    assert_allclose(res.conf_int(), linear.conf_int()[:-1], atol=1e-8)
    assert_allclose(res.pvalues, linear.pvalues[:-1], atol=1e-8)
    assert_allclose(res.chibarsq(theory).pvalue, linear.chibarsq(theory).pvalue)


STATSMODELS = {
    "clusters": lambda d: smf.ols(WAGES, d).fit("pinv", "cluster", {"groups": d.age}, use_t=True),
    "HC1": lambda d: smf.ols(WAGES, d).fit(cov_type="HC1"),
    "unwrapped": lambda d: smf.ols(WAGES, d).fit().get_robustcov_results("cluster", groups=d.age),
    "arrays": lambda d: sm.OLS(d.lwage.to_numpy(), d[["educ", "age"]].to_numpy()).fit(),
    "GEE": lambda d: smf.gee("city ~ educ", "age", d, family=sm.families.Binomial()).fit(),
    "median": lambda d: smf.quantreg(WAGES, d).fit(),
    "robust": lambda d: smf.rlm(WAGES, d).fit(),
    "Cox": lambda d: smf.phreg("wage ~ educ + age", d).fit(),
}


@pytest.mark.parametrize("kind", STATSMODELS)
def test_a_fit_of_statsmodels(kind, workers):
    fit = STATSMODELS[kind](workers)
    assert_same_fit(fit, fit.model.exog_names, fit.bse, fit.pvalues, fit.conf_int())


@pytest.mark.parametrize("debiased", [False, True])
def test_a_fit_of_linearmodels(debiased, workers):
    linearmodels = pytest.importorskip("linearmodels")
    instrumented = "lwage ~ 1 + exper + [educ ~ motheduc + fatheduc]"
    panel = workers.assign(row=np.arange(len(workers))).set_index(["age", "row"])
    for model in (
        linearmodels.IV2SLS.from_formula(instrumented, workers),
        linearmodels.PanelOLS.from_formula("lwage ~ educ + exper + EntityEffects", panel),
        linearmodels.SUR.from_formula({"w": "lwage ~ 1 + educ", "h": "hours ~ 1 + age"}, workers),
    ):
        fit = model.fit(debiased=debiased)
        assert_same_fit(fit, fit.params.index, fit.std_errors, fit.pvalues, fit.conf_int())


def test_a_fit_of_pyfixest(workers):
    pyfixest = pytest.importorskip("pyfixest")
    for fit in (
        pyfixest.feols("lwage ~ educ + exper | age", workers, vcov={"CRV1": "age"}),
        pyfixest.feols("lwage ~ exper | educ ~ motheduc", workers, vcov="hetero"),
        pyfixest.fepois("kidsge6 ~ educ + exper | city", workers),
    ):
        assert_same_fit(fit, fit.coef().index, fit.se(), fit.pvalue(), fit.confint())
    with pytest.raises(cml.InputError, match="must be one fit"):
        MinimumDistance.from_results(pyfixest.feols("lwage + hours ~ educ", workers))


def test_a_badly_conditioned_covariance_keeps_the_digits_that_it_has(workers):
    ols = smf.ols("lwage ~ year + I(year**2)", workers.assign(year=2020 - workers["age"])).fit()
    condition = np.linalg.cond(ols.cov_params() / np.outer(ols.bse, ols.bse))
    assert 1e10 < condition < 1e12
    res = MinimumDistance.from_results(ols).fit()
    assert_allclose(res.conf_int(), ols.conf_int(), rtol=condition * np.finfo(float).eps)


def test_labels_are_matched_by_name():
    expected = MinimumDistance(B, V.to_numpy()).fit(constraints="a >= 0").tidy()
    for params, cov in [
        (B, V.loc[["c", "a", "b"], ["b", "c", "a"]]),
        (B.to_dict(), V.loc[["c", "a", "b"], ["c", "a", "b"]].reset_index(drop=True)),
        (B.to_numpy(), V),
    ]:
        found = MinimumDistance(params, cov).fit(constraints="a >= 0").tidy()
        pd.testing.assert_frame_equal(found, expected)
    assert_allclose(MinimumDistance(B[["c", "b"]], V).fit().bse, np.sqrt([2.0, 4.0]))


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, 3)
    plain, scaled = (
        MinimumDistance(B * u, V * np.outer(u, u), df=7).fit(constraints="a >= 0, c <= 0")
        for u in (np.ones(3), units)
    )
    assert_allclose(scaled.conf_int() / units[:, None], plain.conf_int(), atol=1e-6)
    assert_allclose(scaled.goric, plain.goric)


def test_one_sign_has_its_closed_forms():
    model = MinimumDistance({"a": 1.5}, [[1.0]], df=9)
    assert_allclose(model.fit().chibarsq("a >= 0").pvalue, stats.t(9).sf(1.5))
    assert_allclose(model.fit(use_t=False).chibarsq("a >= 0").pvalue, stats.norm.sf(1.5))
    against = model.fit(constraints="a <= 0")
    assert_allclose(against.lagrangeans["multiplier"], 1.5)
    assert_allclose(against.goric, 1.5**2 + 2 * 0.5)


@pytest.mark.parametrize(
    "params, cov, df, message",
    [
        (B, V + np.triu(np.ones((3, 3)), 2), None, "symmetric, but is not for 'a' and 'c'"),
        (B[:2], [[1, 2], [2, 1]], None, "not positive semi-definite"),
        (B[:2], [[1, 0], [0, -1e-20]], None, "combination of b has a negative"),
        (B, [[1, 0, 1], [0, 1, 0], [1, 0, 1]], None, "singular: a combination of a, c has"),
        (B, np.diag([1.0, 0.0, 1.0]), None, "singular: a combination of b has"),
        (B, V.rename(index={"a": "z"}), None, "cov has no parameter 'a'"),
        (B.set_axis(["a", "a", "b"]), V, None, "the label 'a' twice"),
        (B, np.sqrt(np.diag(V)), None, "must be 3 by 3"),
        ([1.0, 2.0], V, None, "must be 2 by 2"),
        (B, V * np.nan, None, "must be finite"),
        (B, V, 0, "df must be a positive number"),
    ],
)
def test_bad_input_is_refused(params, cov, df, message):
    with pytest.raises(cml.InputError, match=message):
        MinimumDistance(params, cov, df)


def test_a_part_of_a_singular_fit_can_be_kept(workers):
    fit = smf.ols("lwage ~ educ + exper + C(age)", workers).fit(
        cov_type="cluster", cov_kwds={"groups": workers["age"]}
    )
    with pytest.raises(cml.InputError, match="too few clusters"):
        MinimumDistance.from_results(fit)
    res = MinimumDistance.from_results(fit, ["exper", "educ"], df=30).fit()
    assert_allclose(res.pvalues, 2 * stats.t(30).sf(abs(fit.tvalues[["exper", "educ"]])))


def test_it_prints_nothing_that_it_does_not_know_and_is_saved_as_plain_data():
    res = MinimumDistance(B, V, df=12).fit(constraints="a >= 0")
    text = res.summary().as_text()
    assert not any(word in text for word in ("AIC", "BIC", "R-squared", "Observations"))
    assert np.isnan([res.aic, res.bic, res.nobs]).all()
    res.save(file := io.BytesIO())
    loaded = cml.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == text
    assert_allclose(loaded.model.fit().params, B)


def test_fits_with_other_covariances_are_not_ranked_together():
    with pytest.raises(cml.InputError, match="other data"):
        cml.goric_table({k: MinimumDistance(B, V * k).fit() for k in (1, 2)})


def test_constrain_points_to_it(workers):
    median = smf.quantreg(WAGES, workers)
    for refused in (median, median.fit(), "lwage ~ educ"):
        with pytest.raises(cml.InputError, match="MinimumDistance.from_results"):
            cml.constrain(refused)


@pytest.mark.parametrize("term", ["C(kidslt6)", "ordered(kidslt6)", "spline(age, df=4)"])
def test_an_order_includes_the_reference_that_a_term_omits(term):
    fit, order = smf.ols(f"hours ~ educ + {term}", cml.datasets.mroz()).fit(), cml.increasing(term)
    expected = cml.constrain(fit.model).fit(constraints=order).params[:-1]
    assert_allclose(
        MinimumDistance.from_results(fit).fit(constraints=order).params, expected, 1e-6, 1e-6
    )


def test_what_only_the_formula_could_tell_is_refused():
    women, term = cml.datasets.mroz(), "C(kidslt6, Treatment(1))"
    with pytest.raises(cml.InputError, match="did not impose"):
        MinimumDistance.from_results(smf.ols("hours ~ spline(age, 'convex')", women).fit())
    model = MinimumDistance.from_results(smf.ols(f"hours ~ {term}", women).fit())
    with pytest.raises(cml.ConstraintError, match="with 0 in the place of the reference"):
        model.fit(constraints=cml.increasing(term))
