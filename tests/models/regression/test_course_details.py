"""What is particular to each model of a course: closed forms, boundaries and refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, special, stats
from support import close, quietly

import cmlstats as cml
from cmlstats.models.regression._bivariate_normal import log_bivariate_ndtr

COST = "c ~ q + qq + pk + pl"


def by_integration(h, k, rho):
    """log P(X < h, Y < k), by integrating over X on a fine grid that crowds near h and the edge."""
    spread, edge = np.sqrt(1 - rho**2), min(k / rho, h)
    reach = np.geomspace(1e-9, 60, 30000)
    x = np.unique(np.concatenate([[h], h - reach, edge - reach, np.minimum(edge + reach, h)]))
    logs = stats.norm.logpdf(x) + special.log_ndtr((k - rho * x) / spread)
    return logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), x))


@pytest.mark.parametrize("rho", [-0.9999, -0.95, -0.4, 0.2, 0.8, 0.97, 0.999999])
def test_the_bivariate_normal_in_the_tails_and_near_perfect_correlation(rho):
    h, k = np.array([[0.3, -0.2], [-3, 2], [-6, -5], [-12, 1], [4, 5], [-20, -18], [-1, -1]]).T
    expected = [by_integration(*point, rho) for point in zip(h, k, strict=True)]
    close(log_bivariate_ndtr(h, k, rho), expected, 1e-8, 2e-6)
    close(np.exp(log_bivariate_ndtr(h * 0, k * 0, rho)), 0.25 + np.arcsin(rho) / (2 * np.pi), 1e-11)


def test_the_probabilities_of_a_bivariate_probit_fit_together():
    formulas = ["anydrg ~ age", "cardhldr ~ income"]
    res = cml.BivariateProbit.from_formula(formulas, cml.datasets.credit_cards()).fit()
    joint, marginal = res.predict(which="joint"), res.predict(which="marginal")
    close(joint.sum(axis=1), 1.0, 1e-12)
    close(joint.p11 + joint.p10, marginal.anydrg, 1e-10)
    close(res.predict(which="first|second"), joint.p11 / marginal.cardhldr, 1e-10)


def test_wrong_skew_gives_least_squares_on_the_bound():
    firms = cml.datasets.electricity()
    res, plain = cml.Frontier.from_formula(COST, firms).fit(), smf.ols(COST, firms).fit()
    assert res.converged and res.params["sigma_u"] == 0
    close(res.llf, plain.llf, 1e-10)
    close(res.efficiency, 1.0)
    assert res.specification_test().pvalue >= 0.5


def test_no_inefficiency_is_tested_by_half_a_chi_square():
    firms = cml.datasets.electricity()
    res = cml.Frontier.from_formula(COST, firms, kind="cost").fit()
    statistic = 2 * (res.llf - smf.ols(COST, firms).fit().llf)
    close(res.specification_test().pvalue, stats.chi2.sf(statistic, 1) / 2, 1e-5)


@pytest.mark.parametrize("dist", ["half-normal", "exponential", "truncated-normal"])
def test_frontier_density_and_efficiency_by_integration(dist):
    model = cml.Frontier.from_formula(COST, cml.datasets.electricity(), kind="cost", dist=dist)
    with quietly():
        res = model.fit(constraints="mu = 0.1" if dist == "truncated-normal" else None)
    sigma_u, sigma_v = res.params[["sigma_u", "sigma_v"]]
    law = {
        "half-normal": stats.halfnorm(0, sigma_u),
        "exponential": stats.expon(0, sigma_u),
        "truncated-normal": stats.truncnorm(-0.1 / sigma_u, np.inf, 0.1, sigma_u),
    }[dist]
    u, residuals = np.linspace(0, 2, 4001), model.endog - np.asarray(res.predict(which="frontier"))
    joint = law.pdf(u) * stats.norm.pdf(residuals[:, None] - u, 0, sigma_v)
    density, mean, efficiency = (integrate.simpson(joint * f, x=u) for f in (1, u, np.exp(-u)))
    close(res.llf, np.log(density).sum(), 1e-7)
    close(res.inefficiency, mean / density)
    close(res.efficiency, efficiency / density)


def test_a_panel_tobit_by_integration():
    rng = np.random.default_rng(3)
    groups, x = rng.integers(30, size=150), rng.normal(size=150)
    y = np.maximum(x + rng.normal(size=30)[groups] + rng.normal(size=150), 0)
    res = cml.RandomEffects(y, x[:, None], groups, family="tobit").fit()
    slope, sigma_u, sigma = res.params
    u = np.linspace(-10, 10, 4001)
    z = (y[:, None] - slope * x[:, None] - u) / sigma
    logs = np.where(y[:, None] > 0, stats.norm.logpdf(z) - np.log(sigma), special.log_ndtr(z))
    joint = np.exp(pd.DataFrame(logs).groupby(groups).sum()) * stats.norm.pdf(u, 0, sigma_u)
    close(res.llf, np.log(integrate.trapezoid(joint, u)).sum(), 0, 1e-6)
    close(res.icc, sigma_u**2 / (sigma_u**2 + sigma**2))
    close(res.random_effects["mean"], joint @ u / joint.sum(axis=1), 0, 1e-5)


def test_groups_that_are_too_alike_put_the_variance_at_zero():
    y = np.random.default_rng(0).normal(size=(40, 4))
    y = (y - 0.8 * y.mean(axis=1, keepdims=True)).ravel()
    res = cml.RandomEffects(pd.Series(y), groups=np.repeat(np.arange(40), 4)).fit()
    assert res.converged and res.params["sigma_u"] == 0
    close(res.params["sigma"], y.std())


def test_too_few_nodes_are_increased():
    keywords = {"groups": "id", "family": "probit", "nodes": 4}
    res = cml.RandomEffects.from_formula("resp ~ age + smoke", cml.datasets.wheeze(), **keywords)
    close(res.fit().llf, -797.97151249375, 0, 1e-5)  # lme4


def test_exact_values_and_open_ends_make_a_tobit(mroz):
    data = mroz.assign(lo=mroz.hours.where(mroz.hours > 0), hi=mroz.hours)
    expected = cml.Tobit.from_formula("hours ~ educ", data).fit()
    for each in data, data.fillna({"lo": -np.inf}):
        close(cml.Interval.from_formula("lo + hi ~ educ", each).fit().params, expected.params)


def test_a_tobit_with_every_row_censored_at_varying_limits():
    rng = np.random.default_rng(0)
    x, noise, c = rng.normal(size=400), rng.normal(size=400), rng.normal(1, 1.5, 400)
    below = 1 + 0.5 * x + noise < c
    ends = {"lo": np.where(below, c, -np.inf), "hi": np.where(below, np.inf, c)}
    data = pd.DataFrame({"c": c, "x": x, "below": 1 * below, **ends})
    res = cml.Tobit.from_formula("c ~ x", data, left="lo", right="hi").fit()
    close(1 / res.params["sigma"], smf.probit("below ~ x + c", data).fit(disp=0).params["c"])


def test_a_marked_tobit_asks_for_the_limit_that_a_prediction_needs():
    res = cml.Tobit.from_formula(
        "ldurat ~ priors", cml.datasets.recidivism(), censored="cens"
    ).fit()
    with pytest.raises(cml.InputError, match="needs a limit"):
        res.predict(which="mean")


def test_heckman_predictions_and_the_warning_without_an_exclusion(mroz):
    res = cml.Heckman.from_formula("lwage ~ educ", mroz, selection="inlf ~ educ + kidslt6").fit()
    index = res.predict(which="selection")
    shift = res.params["rho"] * res.params["sigma"] * stats.norm.pdf(index) / stats.norm.cdf(index)
    close(res.predict(which="conditional"), res.predict(which="unconditional") + shift)
    with pytest.warns(UserWarning, match="no exclusion restriction"):
        cml.Heckman.from_formula("lwage ~ educ", mroz, selection="inlf ~ educ")


def test_the_test_of_a_diagonal_covariance_is_breusch_and_pagans(mroz):
    res = cml.SUR.from_formula(["educ ~ age", "exper ~ age"], mroz).fit()
    cov = res.resid_cov.to_numpy()
    close(res.specification_test().statistic, 753 * cov[0, 1] ** 2 / cov.diagonal().prod())


def test_mirror_entries_may_be_spelled_differently():
    cone = cml.positive_definite([["a", "a*b"], ["b*a", "b"]])
    res = cml.maximize(
        lambda p: -((p["a"] - 1.5) ** 2) - (p["b"] - 1.5) ** 2,
        {"a": 0.2, "b": 0.4},
        constraints=cone,
    )
    close(res.params["a"] * res.params["b"], 1.0, 1e-4)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("Probit", "inlf ~ educ"), ("Logit", "inlf ~ educ"), ("Poisson", "kidsge6 ~ educ")],
)
def test_short_ways_to_the_wrapped_models(mroz, name, formula):
    expected = getattr(smf, name.lower())(formula, mroz).fit(disp=0)
    close(getattr(cml, name).from_formula(formula, mroz).fit().params, expected.params)


@pytest.mark.parametrize(
    ("kind", "formula", "keywords", "cause"),
    [
        (cml.Heckman, "hours ~ educ", {"selection": "kidslt6 ~ age"}, "selection variable"),
        (cml.BivariateProbit, ["inlf ~ age", "kidslt6 ~ age"], {}, "kidslt6"),
        (cml.Interval, "age + educ ~ exper", {}, "lower"),
        (cml.RandomEffects, "hours ~ educ", {"groups": "row"}, "Every group has one row"),
        (cml.RandomEffects, "hours ~ educ", {"groups": "age", "weights": "educ"}, "throughout"),
        (cml.SUR, ["share ~ age", "rest ~ age"], {}, "add up to 1"),
        (cml.SUR, ["educ ~ exper + age", "exper ~ educ"], {}, "simultaneous"),
        (cml.SUR, ["educ ~ a * exper", "exper ~ a * educ"], {"start": {"a": 0}}, "simultaneous"),
        (cml.RandomEffects, "lwage ~ educ", {"groups": "age", "family": "tobit"}, "negative"),
    ],
)
def test_impossible_data_are_refused_with_the_cause(mroz, kind, formula, keywords, cause):
    data = mroz.assign(row=np.arange(753), share=mroz.educ / 20, rest=1 - mroz.educ / 20)
    with pytest.raises(cml.InputError, match=cause):
        kind.from_formula(formula, data, **keywords).fit()


def test_a_recursive_model_predicts_each_pair_with_its_own_regressor():
    cards = cml.datasets.credit_cards()
    formulas = ["cardhldr ~ age + anydrg", "anydrg ~ income + dependents"]
    res = cml.BivariateProbit.from_formula(formulas, cards).fit()
    joint = res.predict()
    close(joint.sum(axis=1), 1.0, 1e-10)
    close(joint.p11 + joint.p01, res.predict(which="second"), 1e-10)
    close(res.predict(which="second|first"), joint.p11 / (joint.p11 + joint.p10), 1e-10)
    close(joint, res.predict(cards.assign(anydrg=1 - cards.anydrg)), 1e-10)
    observed = joint.to_numpy()[np.arange(len(cards)), 3 - 2 * cards.cardhldr - cards.anydrg]
    close(np.log(observed).sum(), res.llf, 1e-12)


@pytest.mark.parametrize("term", ["anydrg:income", "I(1 - anydrg)", "anydrg * income"])
def test_a_response_hidden_in_a_term_makes_the_model_recursive(term):
    cards = cml.datasets.credit_cards()
    with quietly():
        res = cml.BivariateProbit.from_formula([f"cardhldr ~ {term}", "anydrg ~ age"], cards).fit()
    with pytest.raises(cml.InputError, match="in an interaction"):
        res.predict(which="p11")
    with pytest.raises(cml.DataError, match="regressor of the other"):
        cml.BivariateProbit.from_formula([f"cardhldr ~ {term}", "anydrg ~ cardhldr"], cards)


def test_heckman_margins_with_regressors_missing_where_not_selected(mroz):
    data = mroz.assign(exper=mroz.exper.where(mroz.inlf == 1))
    res = cml.Heckman.from_formula("lwage ~ educ + exper", data, selection="inlf ~ age").fit()
    above, below = (res.predict(data.assign(age=data.age + h), which="expected") for h in (1e-4, 0))
    close(res.margins(which="expected").params["age"], (above - below).mean() / 1e-4, 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_a_tobit_is_separated_in_any_units(mroz, unit):
    data = mroz.assign(hours=unit * mroz.hours, idle=1 * ((mroz.hours == 0) & (mroz.age > 50)))
    with quietly():
        res = cml.Tobit.from_formula("hours ~ educ + idle", data).fit()
    assert res.status is cml.Status.NO_MAXIMUM


def test_selection_margins_use_rows_that_lack_an_outcome_regressor():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(300, 5)), columns=["x", "z", "tenure", "u", "v"])
    data["works"] = (0.5 * data.x + data.z + data.v > 0).astype(int)
    data["tenure"] = data.tenure.where(data.works == 1)
    data["pay"] = 1 + data.x + 0.2 * data.tenure + 0.5 * data.v + data.u
    res = cml.Heckman.from_formula("pay ~ x + tenure", data, selection="works ~ x + z").fit()
    gamma = res.params.filter(like="selection").to_numpy()
    index = gamma[0] + data[["x", "z"]] @ gamma[1:]
    close(res.margins(which="selected", method="level").params, [stats.norm.cdf(index).mean()])
    slopes = {"overall": stats.norm.pdf(index).mean(), "mean": stats.norm.pdf(index.mean())}
    for at, slope in slopes.items():
        close(res.margins(which="selected", at=at).params[["x", "z"]], slope * gamma[1:])
        close(res.get_margeff(which="selected", at=at).margeff[-1], slope * gamma[-1])
