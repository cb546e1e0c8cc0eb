"""Places where statsmodels' own methods would give a constrained fit a wrong answer."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from test_wrapped import DATA, MODELS, correlated, families, links, pair, quietly, their_fit

import cmlstats as cml
from cmlstats.inference._separation import diverging_parameters

X = sm.add_constant(DATA[["x", "z"]])


def test_least_squares_has_terms_with_the_jacobian():
    for name, cov in (("wls", np.diag(1 / DATA.w)), ("gls", correlated(DATA))):
        ours = pair(name)[0]
        law = stats.multivariate_normal(X.to_numpy() @ ours.params[:3], ours.params.sigma**2 * cov)
        assert_allclose(ours.model.loglikeobs(ours.params).sum(), law.logpdf(DATA.y))
    assert not ours.model._independent_rows and pair("gls diagonal")[0].model._independent_rows
    linear = cml.Linear.from_formula("y ~ x + z", DATA).fit()
    assert_allclose(pair("ols")[0].hessian, linear.hessian, atol=1e-8)


def test_glm_scale_is_a_parameter(mroz):
    # R 4: glm(hours ~ educ + kidslt6, Gamma("log")), then MASS 7.3 gamma.shape.
    model = smf.glm(
        "hours ~ educ + kidslt6", mroz[mroz.hours > 0], family=families.Gamma(links.Log())
    )
    ours, theirs = cml.constrain(model).fit(), their_fit(model)
    assert_allclose(
        ours.params, [7.3844781615, -0.0140264853, -0.2944196584, 1 / 1.822966579], 1e-6
    )
    assert_allclose(ours.bse["scale"], 0.1150309705 / 1.822966579**2, rtol=1e-6)
    assert ours.llf > theirs.llf + 1
    pearson = ours.model.fit(fixed={"scale": theirs.scale})
    assert_allclose([pearson.llf, *pearson.bse[:3]], [theirs.llf, *theirs.bse], rtol=1e-7)


def test_glm_means_stay_in_range():
    model = quietly(smf.glm, "p ~ x + z", DATA, family=families.Gamma())
    ours = cml.constrain(model).fit()
    assert ours.converged and ours.fittedvalues.min() > 0 > quietly(model.fit).mu.min()


def test_a_shared_binomial_family_does_not_lend_its_trials():
    family = families.Binomial()
    first = smf.glm("b ~ x + z", DATA, family=family)
    smf.glm("hits + misses ~ x", DATA, family=family)
    assert_allclose(cml.constrain(first).fit().llf, pair("logit")[0].llf)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("scale", [2e-3, 0.05, 5.0])
def test_tweedie_density_is_a_poisson_mixture_of_gammas(power, scale):
    y, mean = np.array([0.0, 1.9, 2.0, 2.3]), 2.0
    model = cml.constrain(sm.GLM(y, np.ones(4), family=families.Tweedie(var_power=power)))
    rate, events = mean ** (2 - power) / (scale * (2 - power)), np.arange(1, 20000)[:, None]
    size = scale * (power - 1) * mean ** (power - 1)
    parts = stats.gamma.logpdf(y[1:], events * (2 - power) / (power - 1), scale=size)
    expected = [-rate, *special.logsumexp(parts + stats.poisson.logpmf(events, rate), axis=0)]
    assert_allclose(model.loglikeobs([np.log(mean), scale]), expected, rtol=1e-9, atol=1e-9)


def test_binary_tails_are_neither_clipped_nor_infinite():
    y, x = np.array([1, 0]), np.array([[-1.0], [1.0]])
    assert_allclose(cml.constrain(sm.Logit(y, x)).loglike([800.0]), -1600)
    probit = cml.constrain(sm.Probit(y, x))
    assert_allclose(probit.loglike([40.0]), 2 * stats.norm.logcdf(-40))
    assert_allclose(probit.score([40.0]), -2 * (40 + 1 / 40 - 2 / 40**3), rtol=1e-7)
    cloglog = cml.constrain(sm.GLM(y, x, family=families.Binomial(links.CLogLog())))
    assert_allclose(cloglog.loglikeobs([50.0]), [-50, -np.exp(50)])


def test_multinomial_names_and_order_are_those_of_its_tests():
    ours, theirs = pair("mnlogit")
    assert list(ours.params.index[:4]) == ["y1_Intercept", "y1_x", "y1_z", "y2_Intercept"]
    assert_allclose(
        ours.model.loglikeobs(ours.params), theirs.model.loglikeobs(ours.params.values).sum(1)
    )
    assert_allclose(ours.t_test("y2_x = y3_z").tvalue, theirs.t_test("y2_x = y3_z").tvalue[0], 1e-5)
    assert ours.df_model == theirs.df_model


def test_negative_binomial_alpha_is_never_its_log():
    ours = pair("nb2")[0]
    fresh = MODELS["nb2"]("x + z", DATA)
    for model in (fresh, pair("nb2")[1].model, pickle.loads(pickle.dumps(pair("nb2")[1].model))):
        assert_allclose(cml.constrain(model).loglike(ours.params), ours.llf)
    assert fresh._transparams


@pytest.mark.parametrize("alpha", [0, 1e-14, 1e-7, 1e-3, 0.049, 0.051, 3.0])
def test_negative_binomial_is_exact_down_to_zero(alpha):
    y, mean = np.array([0, 1, 2, 7, 60]), 4.0
    model = cml.constrain(sm.NegativeBinomial(y, np.ones(5)))
    rising = [np.log1p(alpha * np.arange(k)).sum() for k in y]
    tail = np.log1p(alpha * mean) / alpha if alpha else mean
    expected = rising + y * np.log(mean / (1 + alpha * mean)) - tail - special.gammaln(y + 1)
    point = [np.log(mean), alpha]
    assert_allclose(model.loglikeobs(point), expected, rtol=1e-13)
    if alpha < 1e-13:  # the series in alpha, in closed form
        assert_allclose(model.score_obs(point)[:, 1], ((y - mean) ** 2 - y) / 2, rtol=1e-10)
        bend = -y * (y - 1) * (2 * y - 1) / 6 + y * mean**2 - 2 / 3 * mean**3
        assert_allclose(model.hessian(point)[1, 1], bend.sum(), rtol=1e-10)


@pytest.mark.parametrize("kind", [sm.NegativeBinomial, sm.NegativeBinomialP])
def test_underdispersed_counts_end_at_poisson(kind):
    ours = cml.constrain(kind(DATA.hits, X)).fit()
    poisson = sm.Poisson(DATA.hits, X).fit(disp=0)
    assert ours.converged and ours.params["alpha"] == 0 and ours.lagrangeans.active["alpha >= 0"]
    assert_allclose([ours.llf, *ours.bse[:3]], [poisson.llf, *poisson.bse], rtol=1e-7)


def test_generalized_poisson_alpha_may_be_zero_or_negative():
    model = sm.GeneralizedPoisson(DATA.hits, X)
    ours = cml.constrain(model).fit()
    assert ours.params["alpha"] < 0
    assert_allclose(ours.params, their_fit(model).params, rtol=1e-5)
    assert np.isfinite(ours.predict(which="prob", y_values=np.arange(40)).to_numpy()).all()
    poisson = sm.Poisson(DATA.hits, X).fit(disp=0)
    assert_allclose(ours.model.fit(constraints="alpha >= 0").llf, poisson.llf)


@pytest.mark.parametrize("name", ["zip", "nbp"])
def test_hessians_have_their_cross_blocks(name):
    ours, theirs = pair(name)
    differenced = approx_hess(ours.params.to_numpy(), theirs.model.loglike)
    assert_allclose(ours.hessian, differenced, rtol=1e-4, atol=1e-3)


def test_cutpoints_and_precision_stay_on_statsmodels_scale():
    ordered, beta = pair("oprobit")[0], pair("beta")[0]
    assert "log of the step" in ordered.summary().as_text()
    assert "log link" in beta.summary().as_text()
    even = ordered.model.fit(constraints="mid/high == high/top")
    cuts = pair("oprobit")[1].model.transform_threshold_params(even.params.to_numpy())[1:-1]
    assert_allclose(np.diff(cuts, 2), 0, atol=1e-12)
    known = beta.model.fit(constraints=["exp(precision-const) == 6", "precision-w == 0"])
    assert_allclose(known.predict(which="precision"), 6)


def test_ordered_tails_are_exact_and_regressors_optional():
    model = cml.constrain(OrderedModel(np.arange(3), np.array([[1.0], [-1.0], [-2.0]])))
    expected = stats.norm.logsf([50.0, 50.0, 101.0])
    assert_allclose(model.loglikeobs([50.0, 0.0, 0.0]), expected, rtol=1e-12)
    bare = cml.constrain(OrderedModel(DATA.k, None)).fit()
    assert_allclose(bare.predict().iloc[0], np.bincount(DATA.k) / len(DATA))


# R's survival 3.5: coxph(Surv(exper + 1, kidslt6 == 0) ~ educ + nwifeinc + strata(kidsge6 > 0)
# + cluster(age)): coefficients, plain and robust errors, null and fitted log-likelihoods.
COXPH = {
    "efron": [-6.845462576e-2, 1.852544958e-2, 1.900425086e-2, 3.545048414e-3]
    + [1.295839582e-2, 3.310739087e-3, -2958.991416, -2944.241030],
    "breslow": [-6.602712169e-2, 1.775213205e-2, 1.897927927e-2, 3.551835483e-3]
    + [1.237997801e-2, 3.197522791e-3, -2988.982717, -2975.361824],
}


def cox(mroz, ties):
    d = mroz.assign(time=mroz.exper + 1, event=1 * (mroz.kidslt6 == 0), s=1 * (mroz.kidsge6 > 0))
    return cml.constrain(smf.phreg("time ~ educ + nwifeinc", d, "event", strata="s", ties=ties))


@pytest.mark.parametrize("ties", COXPH)
def test_cox_score_residuals_give_the_robust_errors_of_r(mroz, ties):
    ours = cox(mroz, ties).fit()
    robust = ours.get_robustcov_results("cluster", groups="age", use_correction=False)
    assert_allclose(
        [*ours.params, *ours.bse, *robust.bse, ours.llnull, ours.llf], COXPH[ties], 1e-6
    )


def test_cox_weights_enter_the_risk_sets(mroz):
    model = cox(mroz, "efron")
    model.weights = mroz.age.to_numpy() / 40  # as coxph's weights=
    ours = model.fit()
    errors = np.sqrt(np.diag(np.linalg.inv(-ours.hessian)))
    expected = [-7.184447311e-2, 2.005047195e-2, 1.781961280e-2, 3.337536922e-3, -3301.447884]
    assert_allclose([*ours.params, *errors, ours.llf], expected, rtol=1e-6)


def test_cox_rows_never_at_risk_have_a_score_of_zero():
    d = DATA.assign(time=DATA.time + DATA.event, event=DATA.event * (DATA.s > 0))
    model = smf.phreg("time ~ x + z", d, "event", strata="s")
    ours = cml.constrain(model).fit(cov_type="qml")
    assert np.isnan(model.score_residuals(ours.params.to_numpy())).any()
    assert (ours.score_obsv[d.s == 0] == 0).all() and np.isfinite(ours.bse).all()


def separated(kind):
    d = DATA.assign(flag=1 * (DATA.g < 3))[:60]
    quiet = d.flag == 0
    d = d.assign(cut=1 * (d.x > 0.2), quasi=d.b * quiet, none=d.c * quiet, low=d.k * quiet)
    d = d.assign(steps=np.digitize(d.x, [-0.5, 0.5]), safe=d.event * quiet, never=0)
    cloglog = families.Binomial(links.CLogLog())
    return {
        "complete": lambda: smf.logit("cut ~ x + z", d),
        "complete probit": lambda: smf.probit("cut ~ x + z", d),
        "quasi": lambda: smf.logit("quasi ~ x + flag", d),
        "quasi probit": lambda: smf.probit("quasi ~ x + flag", d),
        "cloglog": lambda: smf.glm("I(1 - quasi) ~ x + flag", d, family=cloglog),
        "constant": lambda: smf.logit("never ~ x", d),
        "poisson": lambda: smf.poisson("none ~ x + flag", d),
        "nb": lambda: smf.negativebinomial("none ~ x + flag", d),
        "mnlogit": lambda: smf.mnlogit("low ~ x + flag", d),
        "ordered": lambda: OrderedModel.from_formula("steps ~ x + z", d),
        "cox": lambda: smf.phreg("time ~ x + flag", d, "safe"),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    [
        "complete",
        "complete probit",
        "quasi",
        "quasi probit",
        "cloglog",
        "constant",
        "poisson",
        "nb",
        "mnlogit",
        "ordered",
        "cox",
    ],
)
def test_separation_is_never_converged(kind):
    model = cml.constrain(separated(kind))
    with pytest.warns(ConvergenceWarning):
        ours = model.fit(method="newton")
    assert ours.status is cml.Status.NO_MAXIMUM and not ours.kkt.satisfied
    # Whatever the solver made of it, the proof stands alone; and bounds leave a maximum.
    for bounds, expected in ((None, True), ((-500, 500), False)):
        problem = quietly(model.fit, maxiter=0, bounds=bounds)._local.problem
        solution = replace(ours._solution, jacobian=problem.constraints.matrix)
        stated = model._separation()
        found = diverging_parameters(
            problem, solution, stated.sizes(solution.params), stated.margins
        )
        assert bool(found) is expected


@pytest.mark.parametrize("name", ["logit", "poisson", "zip", "mnlogit", "oprobit", "breslow"])
def test_nearly_collinear_data_are_not_taken_for_separated(name):
    assert cml.constrain(MODELS[name]("x + I(x + z / 1000)", DATA)).fit().converged


def test_an_unused_level_is_named():
    d = DATA.assign(rank=DATA["rank"].cat.add_categories("none"))
    with pytest.raises(cml.DataError, match="level 'none'"):
        cml.constrain(OrderedModel(d["rank"], d[["x"]])).fit()


def test_a_bound_cures_separation():
    ours = cml.constrain(separated("quasi")).fit(constraints="flag >= -5")
    assert ours.converged and ours.params["flag"] == -5


@pytest.mark.parametrize("name", ["ols", "gamma", "logit", "mnlogit", "zip", "oprobit", "efron"])
def test_collinear_columns_are_named(name):
    model = cml.constrain(quietly(MODELS[name], "x + z + I(x - z)", DATA))
    with pytest.raises(cml.DataError, match=r"x', '\w*z'.*I\(x - z\)' are collinear"):
        model.fit()
    held = {n: 0 for n in model.exog_names if n.endswith("I(x - z)")}
    assert_allclose(model.fit(fixed=held).llf, pair(name)[0].llf)


def test_a_cox_regressor_must_vary_within_strata():
    with pytest.raises(cml.DataError, match="baseline hazard absorbs.*'s'"):
        cml.constrain(smf.phreg("time ~ x + s", DATA, "event", strata="s")).fit()


def test_groups_follow_the_rows_that_were_kept():
    d = DATA.assign(x=DATA.x.where(DATA.index % 14 > 0), t=DATA.t.where(DATA.index % 22 > 0))
    kept = d.dropna()

    def errors(model, groups):
        return cml.constrain(model).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    expected = errors(smf.poisson("c ~ x", kept, exposure=kept.t), kept.g.to_numpy())
    by_formula = smf.poisson("c ~ x", d, exposure=d.t)
    by_arrays = sm.Poisson(d.c, sm.add_constant(d.x), exposure=d.t, missing="drop")
    for groups in (d.g, d.g.to_numpy(), list(d.g), d.g[::-1], kept.g, kept.g.to_numpy()):
        assert_allclose(errors(by_formula, groups), expected)
        assert_allclose(errors(by_arrays, groups), expected)
    assert_allclose(errors(by_formula, "g"), expected)
    repeated = d.set_axis(d.s)
    assert_allclose(errors(smf.poisson("c ~ x", repeated, exposure=repeated.t), "g"), expected)
    subset = smf.poisson("c ~ x", d, subset=d.t.notna(), exposure=d.t.dropna())
    assert_allclose(errors(subset, "g"), expected)
    assert_allclose(errors(subset, d.g), expected)
    with pytest.raises(cml.ShapeError, match=f"{len(kept)} or 240 rows"):
        errors(by_formula, np.arange(7))
    with pytest.raises(cml.DataError, match="only with a formula"):
        errors(by_arrays, "g")


@pytest.mark.parametrize("build, response", [(smf.logit, "share"), (smf.poisson, "p")])
def test_a_response_outside_the_support_gets_the_sandwich(build, response):
    model = build(f"{response} ~ x + z", DATA)
    with pytest.warns(cml.InferenceWarning, match="quasi-likelihood"):
        plain = cml.constrain(model).fit(cov_type="nonrobust")
    assert "so this is a quasi" in plain.summary().as_text() and np.isnan(plain.llr_pvalue)
    robust, theirs = cml.constrain(model).fit(), model.fit(disp=0, cov_type="HC0")
    assert_allclose(pd.concat([robust.params, robust.bse]), [*theirs.params, *theirs.bse], 1e-6)


def test_shares_with_their_trials_as_weights_are_a_likelihood():
    model = sm.GLM(DATA.hits / 6, X, family=families.Binomial(), var_weights=np.full(len(X), 6))
    assert_allclose(cml.constrain(model).fit().bse, model.fit().bse, rtol=1e-6)
