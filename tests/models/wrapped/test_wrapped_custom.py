"""The user's own subclasses, and the models that are refused."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.regression.feasible_gls import GLSHet, GLSHet2
from statsmodels.sandbox.regression.penalized import TheilGLS
from test_wrapped import DATA, families, fingerprint, links, pair, quietly

import cmlstats as cml

X = sm.add_constant(DATA[["x", "z"]])


class OwnLogit(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return special.log_expit((2 * self.endog - 1) * (self.exog @ params))

    def predict(self, params, exog=None):
        return special.expit((self.exog if exog is None else exog) @ params)


class TotalOnly(GenericLikelihoodModel):
    def loglike(self, params):
        return stats.norm.logcdf((2 * self.endog - 1) * (self.exog @ params)).sum()


class NamedInFit(GenericLikelihoodModel):
    def nloglikeobs(self, params):
        return -stats.norm.logpdf(self.endog, self.exog @ params[:-1], params[-1])

    def fit(self, start_params=None, **kwargs):
        self.exog_names.append("spread")
        return super().fit(np.append(np.zeros(self.exog.shape[1]), 1.0), **kwargs)


def test_a_generic_subclass_has_formulas_sandwiches_predictions_and_storage():
    model = OwnLogit.from_formula("b ~ x + z", DATA)
    before = fingerprint(model)
    options = {"constraints": "x >= z", "cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    ours = pickle.loads(pickle.dumps(cml.constrain(model).fit(**options)))
    logged = cml.constrain(OwnLogit.from_formula("b ~ np.log(w)", DATA))
    assert pickle.loads(pickle.dumps(logged)).fit().predict({"w": [1.0]}).between(0, 1).all()
    expected = pair("logit")[0].model.fit(**options)
    assert fingerprint(model) == before and "OwnLogit Results" in ours.summary().as_text()
    assert_allclose([ours.params, ours.bse], [expected.params, expected.bse], rtol=1e-5)
    assert_allclose(ours.predict(DATA[:3]), expected.predict(DATA[:3]), rtol=1e-5)
    assert_allclose(ours.get_prediction(DATA[:3]).se, expected.get_prediction(DATA[:3]).se, 1e-5)


def test_a_generic_total_has_no_sandwich():
    model = cml.constrain(TotalOnly(DATA.b, X))
    assert_allclose(model.fit().bse, sm.Probit(DATA.b, X).fit(disp=0).bse, rtol=1e-5)
    with pytest.raises(cml.InputError, match="only a total"):
        model.fit(cov_type="qml")


@pytest.mark.parametrize(("earlier_fits", "last"), [(0, "par0"), (2, "spread")])
def test_a_subclass_that_starts_in_its_fit_needs_start_params(earlier_fits, last):
    model = NamedInFit(DATA.y, X)
    for _ in range(earlier_fits):
        quietly(model.fit, disp=0, maxiter=2)
    names = list(model.exog_names)
    with pytest.raises(cml.InputError, match="Give start_params"):
        cml.constrain(model).fit()
    ours = cml.constrain(model).fit([0, 0, 0, 1], constraints=f"{last} >= 0")
    assert list(ours.params.index) == ["const", "x", "z", last] and model.exog_names == names
    assert_allclose(ours.params, pair("ols")[0].params, rtol=1e-5)


def test_statsmodels_own_generic_model():
    model = TLinearModel(DATA.p, X)
    ours, theirs = cml.constrain(model).fit(), quietly(model.fit, method="bfgs", disp=0, gtol=1e-8)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-4)


def test_unnamed_parameters_survive_storage():
    model = GenericLikelihoodModel(DATA.y, loglike=lambda p: -((p - [1, 2]) ** 2).sum())
    ours = pickle.loads(pickle.dumps(cml.constrain(model).fit([0, 0], constraints="par1 <= 1")))
    assert_allclose(ours.model.fit(constraints="par0 <= 0").params, [0, 2], atol=1e-6)


class Scobit(sm.Logit):
    def cdf(self, x):
        return special.expit(x) ** 2


class Documented(sm.Logit):
    def describe(self):
        return "a logit"


class OwnOrdered(OrderedModel):
    def loglikeobs(self, params):
        return 2 * super().loglikeobs(params)


class Penalised(PenalizedMixin, sm.Poisson):
    pass


class Shrunk(sm.Logit):
    def fit(self):
        return self.fit_regularized(alpha=5.0)


class OwnFamily(families.Poisson):
    pass


class StaleLink(links.Logit):
    def inverse(self, z):
        return special.expit(z + z**3)


def test_harmless_subclasses_and_our_own_models_pass():
    wrapped = cml.constrain(Documented(DATA.b, X))
    assert_allclose(wrapped.fit().llf, pair("logit")[0].llf)
    assert cml.constrain(wrapped) is wrapped


def test_a_link_with_wrong_derivatives_never_converges():
    model = cml.constrain(sm.GLM(DATA.b, X, family=families.Binomial(StaleLink())))
    assert not quietly(model.fit, pair("logit")[0].params.to_numpy(), "newton", maxiter=8).converged


def changed(item, **attributes):
    vars(item).update(attributes)
    return item


def without_data():
    results = sm.OLS(DATA.y, X).fit()
    results.remove_data()
    return results.model


REFUSED = {
    "restricted likelihood": lambda: smf.mixedlm("y ~ x", DATA, groups="g"),
    "estimating equations": lambda: smf.gee("y ~ x", "g", DATA),
    "robust loss": lambda: smf.rlm("y ~ x", DATA),
    "check loss": lambda: smf.quantreg("y ~ x", DATA),
    "outside the likelihood": lambda: sm.GLSAR(DATA.y, X, 1),
    "penalised": lambda: Penalised(DATA.c, X),
    "eql=True": lambda: sm.GLM(DATA.p, X, families.Tweedie(var_power=1.5, eql=True)),
    "power 1.0 is only a quasi": lambda: sm.GLM(DATA.p, X, families.Tweedie()),
    "variance function": lambda: sm.GLM(DATA.c, X, changed(families.Poisson(), variance=np.sqrt)),
    "family OwnFamily": lambda: sm.GLM(DATA.c, X, OwnFamily()),
    "overrides Logit's cdf": lambda: Scobit(DATA.b, X),
    "overrides OrderedModel's loglikeobs": lambda: OwnOrdered(DATA.k, DATA[["x"]]),
    "overrides Poisson's loglike": lambda: changed(sm.Poisson(DATA.c, X), loglike=np.sum),
    "overrides Logit's fit": lambda: Shrunk(DATA.b, X),
    "TheilGLS.*penalised": lambda: TheilGLS(DATA.y, X),
    "weights outside the likelihood": lambda: GLSHet(DATA.y, X, X),
    "GLSHet2.*no adapter": lambda: GLSHet2(DATA.y, X, X),
    "RecursiveLS": lambda: sm.RecursiveLS(DATA.y.to_numpy(), X.to_numpy()),
    "OLS.*ignores its weights=": lambda: sm.OLS(DATA.y, X, weights=DATA.w),
    "OLS.*ignores its offset=": lambda: sm.OLS(DATA.y, X, offset=DATA.o),
    "ignores its cov_type=": lambda: smf.ols("y ~ x", DATA, cov_type="HC1"),
    "ignores its exposure=": lambda: sm.Logit(DATA.b, X, exposure=DATA.t),
    "ignores its n_trials=": lambda: sm.GLM(DATA.y, X, n_trials=DATA.f),
    "MNLogit.*ignores its offset=": lambda: sm.MNLogit(DATA.k, X, offset=DATA.o),
    "Pass their .model": lambda: pair("logit")[1],
    "results of a fit": lambda: pair("logit")[0],
    "must be a statsmodels model": lambda: sm.Logit,
    "no adapter": lambda: sm.tsa.AutoReg(DATA.y.to_numpy(), 1),
    "transform_params": lambda: sm.tsa.VARMAX(DATA[["x", "y"]].to_numpy()),
    "concentrate_scale=False": lambda: sm.tsa.SARIMAX(DATA.y.to_numpy(), concentrate_scale=True),
    "defines none of": lambda: GenericLikelihoodModel(DATA.y, X),
    "several columns": lambda: sm.OLS(DATA[["y", "p"]], X),
    "Weights must be positive": lambda: sm.WLS(DATA.y, X, DATA.s),
    "var_weights must be positive": lambda: sm.GLM(DATA.y, X, var_weights=DATA.s),
    "must be positive; received 0": lambda: sm.GLM(DATA.c, X, families.Gamma(links.Log())),
    "must not be negative": lambda: sm.Poisson(DATA.y, X),
    "Build the model with missing='drop'": lambda: sm.Poisson(DATA.c.where(DATA.s > 0), X),
    "log of exposure is infinite": lambda: sm.Poisson(DATA.c, X, exposure=DATA.s),
    "data have been removed": without_data,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_refusals_give_their_reason(reason):
    model = quietly(REFUSED[reason])
    with pytest.raises(cml.InputError, match=reason):
        cml.constrain(model)


@pytest.mark.parametrize(
    "kind", [sm.GLS, sm.GLM, sm.Probit, sm.Poisson, sm.ZeroInflatedPoisson, sm.PHReg, OrderedModel]
)
def test_weights_that_statsmodels_ignores_are_refused(kind):
    model = quietly(kind.from_formula, "b ~ x", DATA, weights=DATA.w)
    with pytest.raises(cml.InputError, match=r"ignores its weights=\. WLS takes"):
        cml.constrain(model)


def test_a_stored_model_opens_though_it_would_now_be_refused():
    stored = cml.constrain(sm.Logit(DATA.b, X))
    stored._original._init_keys.append("weights")
    stored._original.weights = DATA.w.to_numpy()
    assert_allclose(pickle.loads(pickle.dumps(stored)).fit().llf, pair("logit")[0].llf)
