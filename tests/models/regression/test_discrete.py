"""Probit, Logit and Poisson, against statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cmlstats as cml

MROZ = cml.datasets.mroz().assign(shift=lambda d: d.exper / 50, f=lambda d: d.age % 3)
BINARY, COUNTS = "inlf ~ educ + age + kidslt6", "kidsge6 ~ educ + city"
CASES = {
    "Probit": (BINARY, {"offset": "shift"}, sm.families.Binomial(sm.families.links.Probit())),
    "Logit": (BINARY, {"offset": "shift"}, sm.families.Binomial()),
    "Poisson": (COUNTS, {"offset": "shift", "exposure": "age"}, sm.families.Poisson()),
}
each_model = pytest.mark.parametrize("name", CASES)


def ours(name, data=MROZ, **keywords):
    return getattr(cml, name).from_formula(CASES[name][0], data, **keywords)


@each_model
def test_results_are_statsmodels(name):
    model = ours(name)
    res, theirs = model.fit(), getattr(sm, name).from_formula(CASES[name][0], MROZ).fit(disp=0)
    assert type(model) is getattr(cml, name)
    for each in ("params", "bse", "llf", "aic", "df_model", "fittedvalues", "resid_response"):
        assert_allclose(getattr(res, each), getattr(theirs, each), 1e-7, 1e-9, err_msg=each)
    assert_allclose(res.prsquared, theirs.prsquared, 1e-6)
    for which in ("mean", "linear", "var", *(["prob"] if name == "Poisson" else [])):
        assert_allclose(res.predict(which=which), theirs.predict(which=which), 1e-7, 1e-9)
    effects, expected = res.get_margeff(), theirs.get_margeff()
    assert_allclose(effects.margeff, expected.margeff, 1e-7)
    assert_allclose(effects.margeff_se, expected.margeff_se, 1e-6)
    if name != "Poisson":
        assert_allclose(res.pred_table(), theirs.pred_table())


@each_model
def test_weights_and_offsets_are_a_glms(name):
    formula, shifts, family = CASES[name]
    columns = {key: MROZ[column] for key, column in shifts.items()}
    glm = smf.glm(formula, MROZ, family=family, freq_weights=MROZ.f, **columns)
    theirs = glm.fit(tol=1e-13)
    model = ours(name, freq_weights="f", **shifts)
    res = model.fit()
    assert_allclose(res.params, theirs.params, 1e-6)
    assert_allclose(res.llf, theirs.llf, 1e-12)
    assert_allclose(ours(name, weights="f", **shifts).fit().params, theirs.params, 1e-6)
    information = res._local.problem.weighted.information(res.params.to_numpy())
    assert_allclose(np.linalg.inv(information), theirs.cov_params(), 1e-6)
    assert_allclose(res.predict(MROZ), theirs.fittedvalues, 1e-6)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(MROZ), res.predict())


@each_model
def test_separation_is_named(name):
    data = MROZ.assign(sure=(MROZ.inlf == 0) & (MROZ.age > 50))
    with pytest.warns(ConvergenceWarning):
        res = getattr(cml, name).from_formula("inlf ~ educ + sure", data).fit()
    assert res.status is cml.Status.NO_MAXIMUM
    assert "sure[T.True] predicts" in res.diagnose().findings["separation"]


@each_model
def test_draws_have_the_fitted_mean(name):
    res, rng = ours(name).fit(), np.random.default_rng(0)
    likelihood, params = res.model._likelihood, res.params.to_numpy()
    draws = [likelihood.simulated(params, rng).rows.endog for _ in range(200)]
    scores = (np.mean(draws, axis=0) - res.predict()) / np.sqrt(res.predict(which="var") / 200)
    assert abs(scores.mean()) < 0.15 and abs(scores.std() - 1) < 0.1


@each_model
def test_fractions_are_a_quasi_likelihood(name):
    data = MROZ.assign(share=MROZ.hours / 5000)
    model = getattr(cml, name).from_formula("share ~ educ", data)
    with pytest.warns(cml.InferenceWarning, match="quasi-likelihood"):
        model.fit(cov_type="nonrobust")
    res, glm = model.fit(), smf.glm("share ~ educ", data, family=CASES[name][2])
    theirs = glm.fit(method="newton", tol=1e-13, cov_type="HC0")
    assert_allclose(res.params, theirs.params, 1e-6)
    assert_allclose(res.bse, theirs.bse, 1e-5)


def test_a_subclass_may_write_its_own_likelihood():
    class Mine(cml.Logit):
        def loglikeobs(self, params):
            return stats.norm.logcdf((2 * self.endog - 1) * (self.exog @ params))

    assert_allclose(Mine.from_formula(BINARY, MROZ).fit().params, ours("Probit").fit().params, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cml.Probit([0, 1, 2]), "between 0 and 1"),
        (lambda: cml.Poisson([0, 1, -2]), "must not be negative"),
        (lambda: cml.Poisson([0, 1, 2], exposure=[1, 0, 1]), "exposure must be positive"),
        (lambda: cml.Logit([0, 1, 1], offset=[1, np.inf, 1]), "offset"),
        (lambda: cml.Logit([0, 1, 1], exposure=[1, 1, 1]), "exposure"),
        (lambda: ours("Poisson", exposure=MROZ.age).fit().predict(MROZ), "give exposure="),
        (lambda: ours("Poisson").fit().predict(y_values=[1]), "which='prob'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cml.InputError, match=message):
        call()
