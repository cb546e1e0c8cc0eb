"""Estimates against mlogit and against exact integrals, and derivatives against differences."""

import numpy as np
import pandas as pd
import pytest
from choice_support import FORMULA, GROUND, KEYS, PUBLIC, REFERENCE, TRIPS, long, simulated
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime
from support import close

import cmlstats as cml
from cmlstats.models.choice import _importance, _simulation, _tastes

ORDER = ["air[Intercept]", "bus[Intercept]", "train[Intercept]", "cost", "wait", "incair"]
LONG = {"case": "case", "alternative": "option"}
PANEL = {**LONG, "panel": "person", "case_formula": "~ 0"}


def in_order(values):
    return values[[*ORDER, *values.index[6:]]]


@pytest.fixture(scope="module")
def logit():
    return cml.ConditionalLogit.from_formula(FORMULA, TRIPS, **KEYS).fit()


def test_conditional_logit(logit):
    expected = REFERENCE["conditional_logit"]
    close(in_order(logit.params), expected["estimates"], 1e-7)
    close(in_order(logit.bse), expected["std_errors"])
    close(in_order(logit.model.fit(cov_type="qml").bse), expected["std_errors_sandwich"])
    counts = np.array([58, 63, 30, 59])
    close([logit.llf, logit.llnull], [expected["loglik"], counts @ np.log(counts / 210)], 1e-9)
    assert (logit.nobs, logit.df_model) == (210, 3)


@pytest.mark.parametrize(
    ("key", "nests", "bounded"),
    [
        ("nested_logit", GROUND, True),
        ("nested_logit_above_one", PUBLIC, False),
        ("nested_logit_constrained", PUBLIC, True),
    ],
)
def test_nested_logit(key, nests, bounded, logit):
    res = cml.NestedLogit.from_formula(FORMULA, TRIPS, nests=nests, bounded=bounded, **KEYS).fit()
    expected = REFERENCE[key]
    close(in_order(res.params), expected["estimates"], 1e-6)
    close(in_order(res.bse), [each or 0 for each in expected["std_errors"]], 1e-4)
    close([res.llf, res.llnull], [expected["loglik"], logit.llnull], 1e-9)
    test, compared = res.specification_test(), res.compare_lr_test(logit)
    close([test.statistic, compared.statistic], [2 * (res.llf - logit.llf)] * 2)
    if key == "nested_logit_constrained":
        close(res.lagrangeans.loc["lambda[other] <= 1", "multiplier"], expected["multiplier"])
    else:
        tail = stats.chi2.sf(test.statistic, 1) / 2 if bounded else stats.chi2.sf(test.statistic, 2)
        close([test.pvalue, compared.pvalue], [tail] * 2)


def exact_cases(key):
    if key == "sd_near_zero":
        model = cml.MixedLogit.from_formula(FORMULA, TRIPS, random=["wait", "cost"], **KEYS)
        return model, [3, 5, 4, 2, 0, 1, 6, 7]
    if key == "panel":
        data, formula = long("catsup", ["disp", "feat", "price"], "choice"), "disp + feat + price"
        keys, order = {"random": ["feat", "price"], "panel": "id"}, [3, 4, 5, 0, 1, 2, 6, 7]
    else:
        data, formula = long("heating", ["ic", "oc"], "depvar"), "ic + oc"
        data[["ic", "oc"]] /= 100
        keys, order = {"random": ["ic", "oc"]}, [2, 3, 4, 5, 0, 1, 6, 7]
    keys["base"] = data.option.max()
    return cml.MixedLogit.from_formula(f"chosen ~ {formula}", data, **LONG, **keys), order


@pytest.mark.parametrize("key", ["panel", "sds_zero", "sd_near_zero"])
def test_mixed_logit_is_near_the_exact_integral(key):
    (model, order), expected = exact_cases(key), REFERENCE[f"mixed_logit_{key}"]
    res = model.fit()
    found = np.append(res.params[:-2], np.sqrt(res.params[-2:]))[order]
    close((found - expected["estimates"]) / expected["std_errors"], np.zeros(8), 0, 0.06)
    close(res.bse.to_numpy()[order][:6], expected["std_errors"][:6], 0.03)
    close(res.llf, expected["loglik"], 0, 0.1)
    if key == "sds_zero":
        spread = res.random_spread()
        assert (spread[["estimate", "lower"]] == 0).all().all() and spread.upper.between(
            0.1, 2
        ).all()
        assert res.specification_test().pvalue == 1


def test_the_table_tests_a_variance_on_one_side():
    data = simulated(60, 4, np.diag([0.3, 0]), seed=2)
    res = cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, random=["x0"], **PANEL).fit()
    test = res.variance_test("x0")
    assert 1 < test.statistic < 12
    close([test.pvalue, res.pvalues.iloc[2]], [stats.chi2.sf(test.statistic, 1) / 2] * 2, 1e-3)


def by_quadrature(data, params, nodes=40):
    """Each person's log-likelihood, with a lognormal x0 and a correlated normal x1."""
    z, weights = special.roots_hermitenorm(nodes)
    grid = np.array(np.meshgrid(z, z)).reshape(2, -1)
    tastes = params[:2, None] + np.linalg.cholesky(params[[[2, 3], [3, 4]]]) @ grid
    odds = np.exp(
        data[["x0", "x1"]].to_numpy() @ np.array([np.exp(tastes[0]), tastes[1]]).clip(max=99)
    )
    totals = pd.DataFrame(odds).groupby(data.case.to_numpy()).transform("sum").to_numpy()
    logs = pd.DataFrame(np.log(odds / totals)[data.chosen])
    logs = logs.groupby(data.person[data.chosen].to_numpy()).sum()
    return special.logsumexp(logs, axis=1, b=np.outer(weights, weights).ravel() / (2 * np.pi))


def test_correlated_and_lognormal_tastes_against_quadrature():
    data, params = simulated(30, 3, np.eye(2), offered=0.8), np.array([0.1, -1, 0.1, 0.1, 0.5])
    keys = {"correlated": True, "draws": 2048, **PANEL}
    random = {"x1": "normal", "x0": "lognormal"}
    model = cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, random=random, **keys)
    close(model.loglikeobs(params), by_quadrature(data, params), 0, 2e-3)
    flipped = cml.MixedLogit.from_formula(
        "chosen ~ x0 + x1", data.assign(x0=-data.x0), random={**random, "x0": "-lognormal"}, **keys
    )
    close(flipped.loglike(params), model.loglike(params), 1e-6)


MODELS = {
    "conditional": (cml.ConditionalLogit, {}, []),
    "nested": (
        cml.NestedLogit,
        {"nests": {"p": ["a", "c"], "q": ["b", "d"], "r": "e"}},
        [0.6, 0.9],
    ),
    "mixed": (cml.MixedLogit, {"random": {"x0": "lognormal", "b[z]": "normal"}}, [0.2, 0.4]),
    "panel": (cml.MixedLogit, {"random": ["x0", "x1"], "panel": "person"}, [0.2, 0.4]),
    "correlated": (
        cml.MixedLogit,
        {"random": ["x0", "x1"], "panel": "person", "correlated": True, "draws": 2048},
        [0.3, 0.1, 0.4],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_derivatives(name):
    kind, keys, further = MODELS[name]
    data = simulated(12, 3, np.eye(2), width=5, offered=0.7).eval("w = 1 + person % 3")
    keys = {"case_formula": "~ 0 + z", "freq_weights": "w", **LONG, **keys}
    model = kind.from_formula("chosen ~ x0 + x1", data, **keys)
    params = np.array([0.5, -1, 0.1, 0.2, -0.3, 0.4, *further])
    close(model.score_obs(params), approx_fprime(params, model.loglikeobs, centered=True), 0, 1e-7)
    hessian = approx_fprime(params, model.score, centered=True)
    scale = np.sqrt(np.abs(np.outer(hessian.diagonal(), hessian.diagonal())))
    close(model.hessian(params) / scale, hessian / scale, 0, 0.02 if name == "correlated" else 1e-6)
    predictor = model._predictor(params, None, {})
    gradients = predictor.linearised(predictor.rows_for(model._new_rows(None, False)))[1]
    close(gradients, approx_fprime(params, model.predict, centered=True), 0, 1e-7)


def test_the_score_of_a_variance_at_zero_is_half_the_second_derivative():
    data = simulated(40, 4, np.eye(2))
    model = cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, random=["x0", "x1"], **PANEL)
    chances = np.exp(data.x0 - data.x1)
    chances /= chances.groupby(data.case).transform("sum")
    gaps = data.x0 - (chances * data.x0).groupby(data.case).transform("sum")
    slopes = (gaps * data.chosen).groupby(data.person).sum()
    params = np.array([1, -1, 0, 0.0])
    close(model.score(params)[2], (slopes @ slopes - chances @ gaps**2) / 2, 1e-6)
    step = np.array([0, 0, 1e-5, 0])
    close(model.hessian(params)[2], (model.score(params + step) - model.score(params)) / 1e-5, 1e-3)


def test_many_tastes_stay_smooth_where_a_strong_one_is_held_at_zero():
    data, names = simulated(15, 8, np.diag([2, 2, 2, 2, 0]), width=3), [f"x{k}" for k in range(5)]
    model = cml.MixedLogit.from_formula(f"chosen ~ {'+'.join(names)}", data, random=names, **PANEL)
    rule, params = model._distribution, np.array([1, -1, 1, -1, 1, 0, 0.05, 0.05, 0.05, 0.05])
    strong = _tastes.Tastes(rule.tastes.covariance, rule.tastes.columns, np.zeros(5), np.eye(5), 4)
    other = _simulation.MixedLikelihood(
        _simulation.MixedRule(np.zeros(0), strong, 1024, 0), model._rows
    )
    errors = np.sqrt((model.score_obs(params) ** 2).sum(axis=0))
    close(other.evaluate(params, 1).gradient / errors, model.score(params) / errors, 0, 0.2)


def test_pieces_of_draws_give_the_same(monkeypatch):
    data, params = simulated(9, 3, np.eye(2), offered=0.8), np.array([400, -1, 0.3, 0.5])
    model = cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, random=["x0", "x1"], **PANEL)
    whole = model.hessian(params)
    monkeypatch.setattr(_simulation, "_CELLS", 1)
    monkeypatch.setattr(_simulation, "_KEPT", 1)
    assert np.isfinite(whole).all()
    close(model._spec.build().hessian(params), whole, 1e-6, 1e-8)


def test_draws_grow_and_fits_with_other_draws_are_compared():
    data = simulated(40, 6, [[1.5, 1], [1, 1.5]], width=3)

    def fit(**keys):
        keys = {"random": ["x0", "x1"], **PANEL, **keys}
        return cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, **keys).fit()

    res, correlated, fine = fit(), fit(correlated=True), fit(draws=1024, max_draws=1, rng=1)
    assert res.params.equals(fit().params) and res.simulation_error <= 0.05
    close((res.params - fine.params) / fine.bse, np.zeros(4), 0, 0.1)
    close(correlated.compare_lr_test(res).statistic, 2 * (correlated.llf - fine.llf), 0, 0.2)
    one = res.compare_lr_test(fit(random=["x1"]))
    close(one.statistic, res.variance_test("x0").statistic, 1e-3)
    with pytest.raises(cml.InputError, match="not nested"):
        correlated.compare_lr_test(fit(subset=data.person > 0))
    with pytest.warns(cml.InferenceWarning, match="More draws would move"):
        data = simulated(400, 3, 3 * np.eye(2), width=3)
        assert fit(max_draws=128).n_draws == 128


@pytest.fixture(scope="module")
def long_panel():
    data = simulated(8, 30, np.diag([0.4, 4.0]), width=3, offered=0.9).eval("w = 1 + person % 2")
    keys = {"random": {"x0": "lognormal", "x1": "normal"}, "correlated": True, **PANEL}
    model = cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, freq_weights="w", **keys)
    assert isinstance(model._distribution, _importance.ImportanceRule)
    return data, model


def test_a_long_panel_needs_few_draws(long_panel):
    (data, model), params = long_panel, np.array([0.1, -1, 0.3, 0.2, 3.0])
    assert model._distribution.draws == 128
    close(model.loglikeobs(params), by_quadrature(data, params, 150), 0, 0.01)


@pytest.mark.parametrize("covariance", [(0.3, 0.2, 3.0), (0.01, 0.0, 0.01)])
def test_the_derivatives_in_a_long_panel(long_panel, covariance):
    keys = {"random": long_panel[1].random, "correlated": True, "freq_weights": "w", **PANEL}
    model = cml.MixedLogit.from_formula("chosen ~ x0 + x1", long_panel[0], draws=2048, **keys)
    params = np.array([0.1, -1, *covariance])
    close(
        model.score(params), approx_fprime(params, model.loglike, 1e-6, centered=True), 1e-5, 1e-5
    )
    hessian = approx_fprime(params, model.score, 1e-6, centered=True)
    scale = np.sqrt(np.abs(np.outer(hessian.diagonal(), hessian.diagonal())))
    close(model.hessian(params) / scale, hessian / scale, 0, 0.02)


def test_a_long_panel_without_variances_is_the_conditional_logit(long_panel):
    data, model = long_panel
    logit = cml.ConditionalLogit.from_formula(
        "chosen ~ x0 + x1", data, case_formula="~ 0", freq_weights="w", **LONG
    )
    close(model.loglike(np.array([0.0, -1, 0, 0, 0])), logit.loglike(np.array([1.0, -1])), 1e-8)


def test_a_lognormal_nests_the_fixed_coefficient_of_its_sign():
    def fit(kind, **keys):
        return kind.from_formula("chosen ~ cost + wait", TRIPS, **KEYS, **keys).fit()

    logit, mixed = fit(cml.ConditionalLogit), fit(cml.MixedLogit, random={"wait": "-lognormal"})
    found, expected = mixed.compare_lr_test(logit), mixed.variance_test("wait")
    close([found.statistic, found.pvalue], [2 * (mixed.llf - logit.llf), expected.pvalue], 1e-4)


def test_a_lognormal_whose_variance_runs_off_stops_at_once():
    model = cml.MixedLogit.from_formula(
        "chosen ~ cost + wait", TRIPS, random={"cost": "lognormal"}, **KEYS
    )
    with pytest.warns(Warning, match="data want the other sign"):
        res = model.fit()
    assert not res.converged and res.n_draws <= 512 and res.llf < 0


def few_trips(*members):
    data = TRIPS[TRIPS.trip.isin(np.random.default_rng(0).choice(np.arange(1, 211), 60, False))]
    nests = {"n": members, **{each: each for each in {*data["mode"]} - {*members}}}
    return cml.NestedLogit.from_formula("chosen ~ fare + time", data, nests=nests, **KEYS)


def test_a_nests_higher_peak_is_found():
    model = few_trips("air", "car")
    close(model.fit(model._default_start()).llf, -80.115, 0, 1e-3)
    close(model.fit().llf, model.fit(fixed={"lambda[n]": 0.001}).llf, 0, 1e-6)
    assert model.fit().llf > -78


def test_coefficients_that_shrink_with_a_lambda_are_tested_by_the_likelihood():
    model = few_trips("bus", "car")
    res = model.fit()
    assert res.params["lambda[n]"] == 0.001
    assert 0.005 < res.estimate("fare")["pvalue"].iloc[0] < 0.05  # the likelihood ratio's is 0.02
    with pytest.warns(cml.InferenceWarning, match="far from quadratic"):
        assert res.margins("fare", of="bus").conf_int().isna().all(axis=None)
