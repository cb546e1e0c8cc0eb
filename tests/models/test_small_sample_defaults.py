"""What a fit does with no option set in a small sample, and what it says it cannot measure."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cmlstats as cml

DATA = Path(__file__).parents[1] / "data"
CARS = pd.read_csv(DATA / "mtcars.csv")
FAMILIES = sm.families


def by(groups, cov_type="cluster"):
    return {"cov_type": cov_type, "cov_kwds": {"groups": groups}}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 3)), columns=list("xze"))
    data["firm"], data["year"] = np.divmod(np.arange(240), 12)
    data["site"], data["y"] = data.firm % 6, 0.5 * data.x + data.e
    data["w"] = (data.firm < 14) * rng.integers(0, 4, 240)
    return data.assign(b=1 * (data.y > 0), t=data.y.clip(0), n=rng.poisson(np.exp(data.x / 2)))


@pytest.mark.parametrize(
    "original",
    [
        smf.ols("mpg ~ wt + hp", CARS),
        smf.wls("mpg ~ wt + hp", CARS, weights=CARS.qsec),
        smf.glm("mpg ~ wt + hp", CARS),
        smf.glm("mpg ~ wt + hp", CARS, family=FAMILIES.Gaussian(FAMILIES.links.Log())),
    ],
)
def test_least_squares_has_the_figures_of_statsmodels(original):
    res = cml.constrain(original).fit()
    right = original.fit(use_t=True, **{"tol": 1e-13} if isinstance(original, sm.GLM) else {})
    assert res.use_t and res.df_resid == right.df_resid
    assert_allclose(res.scale, right.scale, rtol=1e-6)
    for name in ("bse", "pvalues"):
        assert_allclose(getattr(res, name)[:3], getattr(right, name), rtol=1e-5)
    assert_allclose(res.normalized_cov_params.iloc[:3, :3], right.normalized_cov_params, rtol=1e-5)
    assert_allclose(res.cov_params(scale=2).iloc[:3, :3], right.cov_params(scale=2), rtol=1e-5)


def test_nonlinear_least_squares_has_the_figures_of_nls():
    right = json.loads((DATA / "small_samples.json").read_text())["nls"]
    res = cml.NonlinearLS.from_formula("mpg ~ a + b / wt^c", CARS, {"a": 4, "b": 45, "c": 1}).fit()
    found = np.column_stack([res.params, res.bse, res.tvalues, res.pvalues])[:3]
    assert_allclose(found, right["table"], rtol=1e-4)
    assert_allclose(res.scale, right["scale"])


@pytest.mark.parametrize("family", [FAMILIES.Gamma, FAMILIES.InverseGaussian, FAMILIES.Poisson])
def test_scale_is_the_dispersion(family):
    original = smf.glm("carb ~ wt", CARS, family=family(FAMILIES.links.Log()), var_weights=CARS.wt)
    res = cml.constrain(original).fit()
    res.remove_data()
    assert_allclose(res.scale, original.fit(tol=1e-13).scale, rtol=1e-6)


def test_anova_lm_compares_linear_fits():
    formulas = "mpg ~ wt", "mpg ~ wt + am"
    found = sm.stats.anova_lm(*(cml.Linear.from_formula(f, CARS).fit() for f in formulas))
    assert_allclose(found, sm.stats.anova_lm(*(smf.ols(f, CARS).fit() for f in formulas)), 1e-6)


@pytest.mark.parametrize("hasconst", [True, False])
@pytest.mark.parametrize("columns", [["wt", "hp"], ["const", "wt"]])
def test_hasconst_has_the_last_word(hasconst, columns):
    x = sm.add_constant(CARS)[columns]
    original = sm.OLS(CARS.mpg, x, hasconst=hasconst)
    right = original.fit()
    for model in (cml.constrain(original), cml.Linear(CARS.mpg, x, hasconst=hasconst)):
        res = model.fit()
        assert_allclose([res.df_model, res.rsquared_adj], [right.df_model, right.rsquared_adj])


def test_use_t_follows_the_covariance_unless_it_was_chosen(data):
    model = cml.Logit.from_formula("b ~ x", data)
    plain = pickle.loads(pickle.dumps(model.fit()))
    robust = plain.get_robustcov_results("HC1")
    assert (plain.use_t, robust.use_t) == (False, True)
    assert not robust.get_robustcov_results("nonrobust").use_t
    assert not plain.get_robustcov_results("HAC", maxlags=2).use_t
    assert not model.fit(use_t=False).get_robustcov_results("HC1").use_t
    assert plain.get_robustcov_results("HC1", use_t=True).get_robustcov_results("opg").use_t
    assert cml.Tobit.from_formula("t ~ x", data, weights="w").fit().use_t


@pytest.mark.parametrize(
    ("kind", "response"),
    [(cml.Linear, "y"), (cml.Probit, "b"), (cml.Tobit, "t"), (cml.Poisson, "n")],
)
@pytest.mark.parametrize(
    "keywords", [by("site"), by("site", "CR2"), {**by("site"), "use_t": False}]
)
def test_a_dummy_for_each_cluster_is_unmeasured(data, kind, response, keywords):
    with pytest.warns(cml.InferenceWarning, match="single cluster"):
        res = kind.from_formula(f"{response} ~ C(site) + x", data).fit(**keywords)
    assert res.bse.isna().tolist()[:7] == [True] * 6 + [False]
    contrast = np.eye(len(res.params))[[1]] - np.eye(len(res.params))[[2]]
    assert np.isnan(res.cov_params(contrast)).all()
    res.remove_data()
    assert "C(site)[T.1]" in res._covariance_notes()[0]


def test_only_what_rests_on_one_cluster_is_unmeasured(data):
    few = cml.Linear.from_formula("y ~ x + z + C(year)", data).fit(**by("site"))
    assert np.isfinite(few.bse).all() and not few._covariance_notes()
    with pytest.warns(cml.InferenceWarning, match="cannot measure treated, so"):
        model = cml.Linear.from_formula(
            "y ~ C(year) + treated", data.assign(treated=1 * (data.site == 0))
        )
        res = model.fit(**by("site"))
    assert res.bse.isna().sum() == 1


@pytest.mark.parametrize("cov_type", ["qml", "HC1", "HC2", "HC3"])
def test_a_row_of_leverage_one_is_unmeasured(data, cov_type):
    data["own"] = 1.0 * (data.index == 3)
    with pytest.warns(cml.InferenceWarning, match="leverage one"):
        res = cml.Linear.from_formula("y ~ x + own", data).fit(cov_type=cov_type)
    assert res.bse.isna().tolist() == [False, False, True, False]
    assert np.isnan(res._local.small_sample.df(np.eye(4))).tolist() == [False, False, True, False]


def test_an_own_likelihood_knows_what_it_cannot_measure(data):
    y, site = data.y.to_numpy(), data.site.to_numpy()
    with pytest.warns(cml.InferenceWarning, match="single cluster"):
        res = cml.maximize(lambda m: -np.log(np.cosh(y - m[site])), np.zeros(6), **by(site))
    assert np.isnan(res.bse).all()


def test_a_negative_variance_is_explained(data):
    with pytest.warns(cml.InferenceWarning) as caught:
        res = cml.Linear.from_formula("y ~ x + C(year)", data).fit(**by(["firm", "year"]))
    assert any("is negative" in str(each.message) for each in caught)
    assert res.bse.notna().tolist() == [False] * 12 + [True] * 2


@pytest.mark.parametrize("keywords", [{"cov_type": "qml"}, {"cov_type": "HC3"}, by("firm")])
def test_a_sandwich_under_separation_is_unmeasured(data, keywords):
    data["sure"] = 1.0 * ((data.b == 1) & (data.z > 1))
    with pytest.warns(ConvergenceWarning), pytest.warns(cml.InferenceWarning, match="separation"):
        res = cml.Logit.from_formula("b ~ x + sure", data).fit(**keywords)
    assert res.bse.isna().tolist() == [False, False, True]
    assert "separation" in res._covariance_notes()[0]


@pytest.mark.parametrize(
    "keywords",
    [{}, {"cov_type": "HC1"}, by("firm"), by(["firm", "year"]), by("firm", "CR2")]
    + [{"cov_type": "HAC", "cov_kwds": {"maxlags": 2}, "use_t": True}],
)
@pytest.mark.parametrize(("kind", "formula"), [(cml.Linear, "y ~ x"), (cml.Tobit, "t ~ x")])
def test_a_row_of_weight_zero_is_absent(data, kind, formula, keywords):
    kept, dropped = (
        kind.from_formula(formula, rows, weights="w").fit(**keywords)
        for rows in (data, data[data.w > 0])
    )
    for name in ("nobs", "df_resid", "df_resid_inference", "bse", "aic", "bic", "scale", "llr"):
        assert_allclose(getattr(kept, name), getattr(dropped, name), rtol=1e-6, err_msg=name)
    assert_allclose(*(res._local.small_sample.df(np.eye(3)) for res in (kept, dropped)), rtol=1e-6)


def test_it_is_absent_from_panels_glms_and_resampling(data):
    data["whole"], data["y"] = 1.0 * (data.firm < 14), data.y + np.cos(data.firm)
    panel = cml.RandomEffects.from_formula(
        "y ~ x", data, groups="firm", family="normal", weights="whole"
    ).fit()
    assert (panel.nobs, panel.df_resid_inference) == (168, 13)
    glm = smf.glm("n ~ x", data, family=FAMILIES.Poisson(), var_weights=data.whole)
    assert cml.constrain(glm).fit().nobs == 168
    res = cml.Linear.from_formula("y ~ x", data, weights="whole").fit(**by("firm"))
    assert res._scheme("pairs", None).n_units == 14


def test_dask_agrees(data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    found, right = (
        cml.Linear.from_formula("y ~ x", rows, weights="w").fit(**by("firm"))
        for rows in (frame, data[data.w > 0])
    )
    for name in ("nobs", "n_groups", "bse", "aic", "scale"):
        assert_allclose(getattr(found, name), getattr(right, name), rtol=1e-6, err_msg=name)
    small = found._local.small_sample
    assert small.common_df == 13
    assert_allclose(small.score_variance, right._local.score_variance, rtol=1e-6)
    with pytest.warns(cml.InferenceWarning, match="single cluster"):
        res = cml.Linear.from_formula("y ~ C(site) + x", frame).fit(**by("site"))
    assert res.bse.isna().tolist() == [True] * 6 + [False] * 2
    with pytest.warns(cml.InferenceWarning, match="single cluster"):
        res = cml.Linear.from_formula("y ~ C(site) + C(year)", frame).fit(**by("site"))
    assert res.bse.isna().tolist() == [True] * 6 + [False] * 12


@pytest.mark.parametrize("keywords", [{"cov_type": "HC1"}, by("firm")], ids=["rows", "groups"])
@pytest.mark.parametrize("partitioned", [False, True])
def test_a_constant_response_in_a_group_spoils_only_its_own_mean(data, keywords, partitioned):
    """The scores vanish in some directions here too, but no variance is missed."""
    data["offered"] = data.year % 2
    data["took"], rows = data.b * data.offered, data
    if partitioned:
        rows = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    theirs = by(data.firm) if "cov_kwds" in keywords else keywords
    share = cml.Linear.from_formula("b ~ 1", rows).fit(**keywords)
    assert_allclose(share.bse[:1], smf.ols("b ~ 1", data).fit(**theirs).bse)
    with pytest.warns(cml.InferenceWarning, match="cannot measure Intercept, so"):
        res = cml.Linear.from_formula("took ~ offered", rows).fit(**keywords)
    right = smf.ols("took ~ offered", data).fit(**theirs)
    assert_allclose(res.bse[:2], [np.nan, right.bse["offered"]])


@pytest.mark.parametrize("keywords", [{"cov_type": "qml"}, by("site")], ids=["rows", "groups"])
def test_a_binding_bound_does_not_hide_what_is_unmeasured(data, keywords):
    model = cml.Linear.from_formula("y ~ x + own", data.assign(own=1 * (data.index == 3)))
    res = model.fit(constraints="own <= -5", **keywords)
    local = res._local
    bread = local.bread(local.problem.constraints.equality, local.expected_information)
    released = local.sandwich(bread, local.small_sample.score_variance)
    assert released.unmeasured(np.eye(4)).tolist() == [False, False, True, False]
    assert "cannot measure own, so" in res._covariance_notes(released)[0]


def test_a_known_sigma_needs_no_t(data):
    res = cml.Linear.from_formula("y ~ 1", data[:4]).fit(fixed={"sigma": 1})
    assert_allclose(res.pvalues["Intercept"], 2 * stats.norm.sf(2 * abs(data.y[:4].mean())))
