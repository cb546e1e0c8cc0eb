"""Random slopes, against lme4, closed forms and plain integration."""

import io
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_slopes_designs import TRUTHS, model_of
from random_slopes_designs import sample as drawn
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import cmlstats as cml

DATA = Path(__file__).parents[2] / "data"
REFERENCE = json.loads((DATA / "random_slopes.json").read_text(encoding="utf-8"))
FAMILIES = ["normal", "tobit", "probit", "logit", "poisson"]
SLEEP = cml.datasets.sleep_study().set_axis(["g", "x", "y"], axis=1)
OATS = cml.datasets.oats().set_axis(["g", "variety", "x", "y"], axis=1)


def model(data, formula="y ~ x", effects="~ x", **keywords):
    return cml.RandomEffects.from_formula(formula, data, groups="g", re_formula=effects, **keywords)


@cache
def fitted(name):
    if name == "contraception":
        data = pd.read_csv(DATA / "contraception.csv").rename(columns={"district": "g"})
        return model(data, "y ~ age10 + urb", "~ urb", family="logit").fit()
    if name == "fatalities":
        data = pd.read_csv(DATA / "fatalities.csv")
        data = data.assign(g=data.state, y=data.nfatal1517, x=(data.year - 1985) / 3)
        return model(data, "y ~ beertax + x", family="poisson", exposure="pop1517").fit()
    return model(SLEEP if name == "sleep" else OATS).fit()


def sample(family, n_groups=8, seed=0):
    """Groups of one to six rows, in no order."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(n_groups), 1 + np.arange(n_groups) % 6))
    (x, w, e), (a, b) = rng.normal(size=(3, len(g))), rng.normal(size=(2, n_groups))[:, g]
    index = 0.2 + a + (0.5 + 0.6 * b) * x
    counts = rng.poisson(np.exp(index))
    y = {"normal": index + e, "tobit": np.maximum(index + e, 0), "poisson": counts}
    return pd.DataFrame({"y": y.get(family, 1 * (index + e > 0)), "x": x, "w": w, "g": g})


@pytest.mark.parametrize("name", ["sleep", "oats", "contraception", "fatalities"])
def test_the_reference_fits(name):
    res, expected = fitted(name), REFERENCE[name]
    matrix, count = res.random_covariance.to_numpy(), res.model.exog.shape[1]
    spreads = np.sqrt(matrix.diagonal())
    found = [*res.params[:count], *spreads, matrix[0, 1] / spreads.prod(), *res.params[count + 3 :]]
    assert res.converged
    assert_allclose(res.llf, expected["loglik"], 0, 1e-5)
    assert_allclose(found, expected["estimates"], 2e-5)
    assert_allclose(res.bse[:count], expected["std_errors"][:count], 1e-4)


@pytest.mark.parametrize("name", ["oats", "fatalities"])
def test_a_singular_fit_has_every_limit(name):
    res = fitted(name)
    assert "singular, of rank 1 out of 2" in " ".join(res.summary().as_text().split())
    for table in (res.tidy(), res.random_spread()):
        assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
        assert table["estimate"].between(table["lower"], table["upper"]).all()
    assert res.random_spread()["lower"].tolist()[1:] == [0, -1]


def test_the_limits_of_the_spread_are_the_profile_of_lme4():
    res, expected = model(SLEEP).fit(), REFERENCE["sleep"]["profile_limits"]
    expected = np.transpose([expected["lower"], expected["upper"]])
    plain = res.profile_limits("cov[x,x]", boundary=False)[["lower", "upper"]]
    assert_allclose(np.sqrt(plain.iloc[0]), expected[2], 1e-4)
    assert_allclose(res.random_spread(limits="profile").iloc[2, 1:], expected[1], 1e-4)
    assert res.random_spread().iloc[1, 2] > expected[2, 1]  # the default allows for 18 groups


def test_a_correlation_is_not_caught_where_a_variance_vanishes():
    fit = model_of(drawn(TRUTHS["small"], "normal", 30, [1, 30, 108]))
    res = fit.fit()
    lower = res.random_spread()["lower"].iloc[2]
    held = f"cov[Intercept,x] = {lower} * sqrt(cov[Intercept,Intercept] * cov[x,x])"
    there = fit.fit(res.params, constraints=[held, "cov[x,x] >= 0.03"])
    assert_allclose(2 * (res.llf - there.llf), stats.t.isf(0.025, 29) ** 2, 1e-5)


def test_a_search_that_starts_on_the_apex_leaves_it():
    res = model_of(drawn(TRUTHS["zero"], "normal", 10, [0, 10, 344])).fit()
    assert res.converged and res.params["cov[x,x]"] > 1e-4


def test_the_limits_of_a_variance_agree_with_its_test_among_three_effects():
    res = model(OATS, "y ~ x + variety", "~ variety").fit()
    name = "cov[variety[T.Marvellous],variety[T.Marvellous]]"
    assert_allclose(res.llf, REFERENCE["lmerTest"]["loglik_by_variety"], 0, 1e-6)
    test = res.variance_test("variety[T.Marvellous]")
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, [2, 3]).mean(), 1e-6)
    assert_allclose(res.estimate(name)[["pvalue", "lower"]].iloc[0], [test.pvalue, 0], 1e-5)


@pytest.mark.parametrize("name", ["sleep", "oats"])
def test_every_way_to_the_slopes_test_has_the_mixture(name):
    res, data = fitted(name), SLEEP if name == "sleep" else OATS
    statistic = 2 * (REFERENCE[name]["loglik"] - REFERENCE[name]["loglik_of_intercept"])
    null = model(data).fit(fixed={"cov[x,x]": 0})
    tests = [res.variance_test("x"), null.variance_test("x"), res.compare_lr_test(null)]
    for test in [*tests, res.compare_lr_test(model(data, effects="~ 1").fit())]:
        assert_allclose(test.statistic, statistic, 1e-6)
        assert_allclose(test.pvalue, stats.chi2.sf(statistic, [1, 2]).mean(), 1e-3)
    assert null.df_modelwc == 4 and null.params["cov[Intercept,x]"] == 0


def test_independent_effects_have_the_mixture_with_zero():
    res = model(SLEEP).fit(constraints="cov[Intercept,x] = 0")
    test = res.variance_test("x")
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2, 1e-6)
    assert res.random_spread().iloc[2].tolist() == [0, 0, 0]
    assert_allclose(fitted("sleep").compare_lr_test(res).pvalue, 0.8004, 1e-3)


def test_balanced_groups_give_the_exact_limits_of_their_own_slopes():
    slopes = [np.polyfit(rows.x, rows.y, 1)[0] for _, rows in SLEEP.groupby("g")]
    exact = stats.t.interval(0.95, 17, np.mean(slopes), stats.sem(slopes))
    assert_allclose(fitted("sleep").estimate("x")[["lower", "upper"]].iloc[0], exact, 1e-7)
    assert_allclose(fitted("sleep").f_test("Intercept = 250, x = 10").df_denom, 17)


@pytest.mark.parametrize(("name", "tolerance"), [("balanced", 1e-3), ("unbalanced", 0.05)])
def test_the_errors_and_degrees_of_freedom_are_near_those_of_lmertest(name, tolerance):
    data = SLEEP if name == "balanced" else SLEEP[SLEEP.x <= 3 + SLEEP.g % 7]
    table = (
        model(data, "y ~ x * I(g % 2)").fit().estimate(["Intercept", "x", "I(g % 2)", "x:I(g % 2)"])
    )
    errors = (table["upper"] - table["lower"]) / 2 / stats.t.isf(0.025, table["df"])
    assert_allclose(errors, REFERENCE["lmerTest"][name][0], tolerance)
    assert_allclose(table["df"], REFERENCE["lmerTest"][name][1], tolerance)


def test_an_intercept_alone_keeps_its_names_and_its_errors():
    plain, stated = model(SLEEP, effects=None).fit(), model(SLEEP, effects="~ 1").fit()
    assert list(stated.params.index) == ["Intercept", "x", "sigma_u", "sigma"]
    assert_allclose(stated.tidy().astype(float), plain.tidy().astype(float))
    assert list(plain.random_effects) == ["mean", "std"]
    assert_allclose(plain.random_covariance, plain.params["sigma_u"] ** 2)
    assert_allclose(plain.random_spread(), plain.tidy().loc[["sigma_u"]].iloc[:, [0, 4, 5]])
    assert_allclose(plain.bse, model(SLEEP, effects=None).fit(use_t=False).bse)
    assert not model(drawn(TRUTHS["zero"], "normal", 100, 0), effects=None).fit().use_t


def test_a_few_balanced_groups_with_an_intercept_have_the_limits_of_their_means():
    means, res = SLEEP.groupby("g").y.mean(), model(SLEEP, "y ~ center(x)", None).fit()
    assert_allclose(res.conf_int().iloc[0], stats.ttest_1samp(means, 0).confidence_interval(), 1e-6)
    assert_allclose(res.tidy()["df"].iloc[:2], [17, 161])


def test_the_degrees_of_freedom_follow_the_groups_when_the_mean_lacks_the_slope():
    assert_allclose(model(SLEEP, "y ~ 1").fit().estimate("Intercept")["df"], 17)  # as in lmerTest


@pytest.mark.parametrize("family", ["normal", "tobit", "probit"])
@pytest.mark.parametrize("origin", [0, 2000])
def test_two_waves_cannot_tell_the_covariance_from_the_rows_own_error(family, origin):
    data = SLEEP[SLEEP.x.isin([0, 9])].eval(f"x = x + {origin}")
    data = data.assign(y=data.y > 280 if family == "probit" else (data.y - 230).clip(lower=0))
    with pytest.raises(cml.DataError, match=r"cannot determine cov\[Intercept,Intercept\]"):
        model(data, family=family).fit()


def test_a_constraint_that_tells_them_apart_gives_the_paired_t_test():
    data = SLEEP[SLEEP.x.isin([0, 9])]
    changes = data.groupby("g").y.diff().dropna() / 9
    found = model(data).fit(fixed={"sigma": 5}).estimate("x")[["lower", "upper"]]
    assert_allclose(found.iloc[0], stats.ttest_1samp(changes, 0).confidence_interval(), 1e-6)


def test_a_dummy_of_the_group_has_two_variances_and_no_covariance():
    data = SLEEP.eval("odd = g % 2")
    with pytest.raises(cml.DataError, match="cannot determine"):
        model(data, effects="~ odd").fit()
    assert model(data, effects="~ odd").fit(constraints="cov[odd,odd] = 900").converged


def test_a_curve_follows_the_levels_of_an_ordered_variable_that_is_a_slope_too():
    res = model(SLEEP.query("x < 4"), "y ~ ordered(x, shape='increasing')").fit()
    assert res.curve("x").summary_frame().index.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("covariance", [(0.8, 0.2, 0.3), (0.8, -0.4, 0.2)])
def test_the_likelihood_is_the_plain_integral(family, covariance):
    data, grid = sample(family), np.linspace(-7, 7, 71)
    (a, b, c), (u, v) = covariance, (each.ravel() for each in np.meshgrid(grid, grid))
    slopes = 0.4 + b / a**0.5 * u + max(c - b * b / a, 0) ** 0.5 * v
    index, y = 0.1 + a**0.5 * u + slopes * data[["x"]].to_numpy(), data[["y"]].to_numpy()
    normal = stats.norm.logpdf(y, index, 1.2)
    rows = {
        "normal": normal,
        "tobit": np.where(y > 0, normal, special.log_ndtr(-index / 1.2)),
        "probit": special.log_ndtr((2 * y - 1) * index),
        "logit": special.log_expit((2 * y - 1) * index),
        "poisson": y * index - np.exp(index) - special.gammaln(np.abs(y) + 1),
    }[family]
    logs = pd.DataFrame(rows).groupby(data.g).sum().to_numpy() - (u * u + v * v) / 2
    params = [0.1, 0.4, *covariance, *[1.2] * (family in ("normal", "tobit"))]
    expected = special.logsumexp(logs, axis=1) + np.log(0.2**2 / 2 / np.pi)
    assert_allclose(model(data, family=family).loglikeobs(params), expected, 0, 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("effects", "spread"),
    [("~ 1", [0.7]), ("~ 0 + x", [0.4]), ("~ x + w", [0.5, 0.1, 0.1, 0.2, -0.05, 0.1])],
)
def test_the_derivatives(family, effects, spread):
    data = sample(family, 6)
    fit = model(data, effects=effects, family=family, freq_weights=1 + data.g % 3)
    params = np.array([0.1, 0.4, *spread, *[1.2] * (family in ("normal", "tobit"))])
    scores = approx_fprime(params, fit.loglikeobs, 1e-5, centered=True)
    assert_allclose(fit.score_obs(params), scores, 1e-5, 1e-5)
    assert_allclose(fit.score(params), (1 + np.arange(6) % 3) @ scores, 1e-5, 1e-5)
    hessian = approx_fprime(params, fit.score, 1e-5, centered=True)
    assert_allclose(fit.hessian(params), hessian, 1e-5, 1e-4)


def test_the_score_at_a_singular_covariance_is_the_limit_from_inside():
    fit, params = model(sample("logit"), family="logit"), np.array([0.1, 0.4, 0.8, -0.4, 0.2])
    inside = params + [0, 0, 0, 0, 1e-7]
    assert_allclose(fit.score(params), fit.score(inside), 1e-5, 1e-6)
    assert_allclose(fit.hessian(params), fit.hessian(inside), 1e-4, 1e-5)


def test_a_tobit_without_censoring_is_the_normal_family_in_any_units():
    data = SLEEP.assign(y=SLEEP.y * 1e4)
    with pytest.warns(UserWarning, match="censor"):
        tobit = model(data, family="tobit").fit()
    assert_allclose(tobit.params, model(data).fit().params, 1e-6)
    assert_allclose(tobit.random_effects, 1e4 * fitted("sleep").random_effects, 1e-6)


@pytest.mark.parametrize(("origin", "unit"), [(2000, 1), (0, 1e6), (0, 1e-6)])
def test_the_origin_and_the_units_of_a_slope_do_not_matter(origin, unit):
    res, expected = model(OATS.assign(x=OATS.x * unit + origin)).fit(), fitted("oats")
    assert_allclose(res.llf, expected.llf, 0, 1e-7)
    found = res.estimate(["x", "cov[x,x]"])[["lower", "upper"]].mul([unit, unit**2], axis=0)
    assert_allclose(found, expected.conf_int().loc[["x", "cov[x,x]"]], 1e-4)


def test_years_in_another_family():
    data = sample("poisson", 20)
    plain, years = (model(data.assign(x=data.x + k), family="poisson").fit() for k in (0, 2000))
    assert_allclose(years.llf, plain.llf, 0, 1e-6)
    assert_allclose(years.predict(), plain.predict(), 1e-5)
    assert_allclose(years.margins().bse, plain.margins().bse, 1e-3)


def test_the_higher_of_two_peaks_is_found():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(12), 4)
    x, w, e = rng.normal(size=(3, 48))
    w = 0.25 * w + 2 * rng.normal(size=12)[g]
    level = pd.Series(w).groupby(g).transform("mean")
    fit = model(pd.DataFrame({"y": 3 * (w - level) + 0.3 * e, "x": x, "w": w, "g": g}), "y ~ x + w")
    ends = [fit.fit([0, 0, b, v, 0, 0.01, s]).llf for b, v, s in ((0, 0.01, 0.7), (3, 30, 0.3))]
    assert abs(ends[0] - ends[1]) > 0.5
    assert_allclose(fit.fit().llf, max(ends), 0, 1e-6)


def test_slopes_that_fit_every_row_have_no_maximum():
    with pytest.warns(Warning, match="all but perfectly"):
        assert not model(SLEEP.assign(y=SLEEP.g % 5 + SLEEP.x * (SLEEP.g % 3))).fit().converged


def test_each_groups_effects_and_predictions():
    res = fitted("sleep")
    assert_allclose(res.random_effects.loc[308], REFERENCE["lmerTest"]["first_subject"], 1e-5)
    own = res.params[:2] + res.random_effects.loc[309, "mean"]
    assert_allclose(res.predict({"x": [4], "g": [309]}, which="group"), own @ [1, 4])
    assert_allclose(res.predict({"x": [4]}, which="group", groups=309), own @ [1, 4])
    assert_allclose(res.predict(which="group")[14], own @ [1, 4])
    with pytest.raises(cml.DataError, match="no group 1"):
        res.predict({"x": [4], "g": [1]}, which="group")
    with pytest.raises(cml.InputError, match="only for predict"):
        res.get_prediction(which="group")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert [ax.get_xlabel() for ax in res.plot_random_effects().axes] == ["Intercept", "x"]
    pyplot.close("all")


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_the_populations_mean_and_its_margins(family):
    data = sample(family, 30)
    res = model(data, family=family).fit()
    (z, weights), sigma = special.roots_hermitenorm(400), res.params.get("sigma", 1.0)

    def mean(params, x):
        spread = np.sqrt(params[2] + 2 * params[3] * x + params[4] * x * x)
        t, s = (params[0] + params[1] * x)[:, None] + spread[:, None] * z, [*params, sigma][5]
        tobit = t * special.ndtr(t / s) + s * stats.norm.pdf(t / s)
        means = {"probit": special.ndtr(t), "logit": special.expit(t), "poisson": np.exp(t)}
        return means.get(family, tobit) @ weights / weights.sum()

    def effect(params):
        return np.mean(mean(params, x + 1e-4) - mean(params, x - 1e-4)) / 2e-4

    x, params, margins = data.x.to_numpy(), res.params.to_numpy(), res.margins()
    assert_allclose(res.predict(), mean(params, x), 1e-4)
    gradient = approx_fprime(params, effect, 1e-4, centered=True).ravel()
    assert_allclose(margins.params, effect(params), 1e-4)
    assert_allclose(margins.bse, np.sqrt(gradient @ res.cov_params() @ gradient), 1e-3)


def test_weights_repeat_whole_groups():
    counts = 1 + SLEEP.g % 2
    repeated = pd.concat([SLEEP, SLEEP[counts == 2].assign(g=lambda d: -d.g)])
    one, other = model(SLEEP, freq_weights=counts).fit(), model(repeated).fit()
    names = ["x", "cov[x,x]"]
    assert_allclose(one.estimate(names).astype(float), other.estimate(names).astype(float), 1e-6)


def test_the_sandwich_goes_by_clusters_of_groups():
    res = model(SLEEP.assign(c=SLEEP.g // 2)).fit(cov_type="cluster", cov_kwds={"groups": "c"})
    scores = pd.DataFrame(res.model.score_obs(res.params)).groupby(np.unique(SLEEP.g) // 2).sum()
    bread = np.linalg.inv(res.model.hessian(res.params))
    ratios = res.bse / np.sqrt(((scores @ bread) ** 2).sum().to_numpy())
    assert np.ptp(ratios) < 1e-8 and 1 < ratios.iloc[0] < 1.3


def test_simulated_samples_have_the_fitted_covariance():
    res = fitted("sleep")
    rows, params = np.tile(np.arange(18), 200), res.params.to_numpy()
    scores = res.model._likelihood.simulated(params, np.random.default_rng(0), rows).scores(params)
    assert np.abs(scores.mean(axis=0) / stats.sem(scores)).max() < 3


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_has_the_same_summary(remove_data):
    res = fitted("oats")
    res.save(file := io.BytesIO(), remove_data)
    loaded = cml.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == res.summary().as_text()
    assert_allclose(loaded.random_covariance, res.random_covariance)
    assert "corr[Intercept,x]" in loaded.summary2().tables[2].index


def test_arrays_and_missing_values():
    data = SLEEP.assign(z=SLEEP.x.where(SLEEP.index % 7 > 0))
    res, rows = model(data, effects="~ z").fit(), data.dropna()
    x = np.column_stack([np.ones(len(rows)), rows.x])
    plain = cml.RandomEffects(rows.y.to_numpy(), x, rows.g.to_numpy(), exog_re=x).fit()
    assert res.nobs == len(rows)
    assert_allclose(res.params, plain.params, 1e-6)
    assert_allclose(res.predict({"x": [2]}), plain.predict([[1, 2]]), 1e-6)


@pytest.mark.parametrize(
    ("effects", "family", "message"),
    [
        ("~ x + w + x:w", "logit", "at most 3 effects"),
        ("~ x + I(2 * x)", "normal", "collinear"),
        ("~ I(0 * x)", "normal", "zero in every row"),
        ("~ 0", "normal", "at least one"),
        ("y ~ x", "normal", "no left side"),
    ],
)
def test_refusals(effects, family, message):
    with pytest.raises(cml.InputError, match=message):
        model(sample(family), effects=effects, family=family)
