"""Subclasses, named parameters, and the ready models' derivatives and predictions."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from support import SHORT, Logit, close, normal_terms

import cmlstats as cml


def negative_binomial(base):
    """Written in the style that statsmodels teaches, with its own `fit`."""

    class Model(base):
        def nloglikeobs(self, params):
            size, mean = 1 / params[-1], np.exp(self.exog @ params[:-1])
            return -stats.nbinom.logpmf(self.endog, size, size / (size + mean))

        def fit(self, start_params=None, maxiter=10000, maxfun=5000, **kwds):
            self.exog_names.append("alpha")
            start = np.append(np.zeros(self.exog.shape[1]), 0.5)
            return super().fit(start_params=start, maxiter=maxiter, maxfun=maxfun, **kwds)

    return Model


def test_an_existing_subclass_only_changes_its_base(mroz):
    formula = "exper ~ educ + kidslt6"
    res = negative_binomial(cml.ConstrainedLikelihoodModel).from_formula(formula, mroz).fit(disp=0)
    peer = sm.NegativeBinomial.from_formula(formula, mroz).fit(disp=0, method="newton", tol=1e-12)
    close([*res.params, *res.bse, res.aic], [*peer.params, *peer.bse, peer.aic], 1e-5)
    assert isinstance(res.model, GenericLikelihoodModel) and list(res.params.index)[-1] == "alpha"
    assert isinstance(res, GenericLikelihoodModelResults)


def test_ways_of_writing_a_subclass(mroz):
    class Total(cml.ConstrainedLikelihoodModel):
        def loglike(self, params):
            return Logit.loglikeobs(self, params).sum()

    class Analytic(Logit):
        def score_obs(self, params):
            return self.exog * (self.endog - stats.logistic.cdf(self.exog @ params))[:, None]

        def hessian(self, params):
            return -(self.exog.T * stats.logistic.pdf(self.exog @ params)) @ self.exog

    peer = sm.Logit.from_formula("inlf ~ educ + age", mroz).fit(disp=0)
    for kind in (Total, Logit, Analytic):
        res = kind.from_formula("inlf ~ educ + age", mroz).fit({"educ": 0.3})
        close(
            [*res.params, *res.bse, res.bic, res.df_model], [*peer.params, *peer.bse, peer.bic, 2]
        )
    arrays = Analytic(peer.model.endog, peer.model.exog).fit(constraints="x1 <= 0.1")
    assert isinstance(arrays.params, np.ndarray) and arrays.params[1] == 0.1
    assert cml.check_derivatives(arrays.model, [0.1, 0.1, -0.01]).ok


def test_a_penalty_in_the_total_is_not_lost(mroz):
    class Ridge(Logit):
        def loglike(self, params):
            return self.loglikeobs(params).sum() - 1e4 * params[1] ** 2

    res = Ridge.from_formula("inlf ~ educ", mroz).fit()
    assert res.params["educ"] < 0.03 and res.llf == pytest.approx(
        res.model.loglike(res.params.values)
    )


def test_a_subclass_of_a_ready_model_keeps_its_own_likelihood(mroz):
    class Doubled(cml.Tobit):
        def loglikeobs(self, params):
            return 2 * super().loglikeobs(params)

    plain, doubled = (kind.from_formula(SHORT, mroz).fit() for kind in (cml.Tobit, Doubled))
    close([doubled.llf, *doubled.bse], [2 * plain.llf, *plain.bse / np.sqrt(2)])


def test_extra_names_are_set_once(mroz):
    model = Logit.from_formula("inlf ~ educ", mroz, extra_params_names=["tau"])
    model._set_extra_params_names(["tau"])
    assert model.exog_names == ["Intercept", "educ", "tau"]


def test_parameters_blocks():
    data = np.random.default_rng(0).multivariate_normal([1, 2, 0], np.diag([1, 4, 2]) + 0.5, 200)
    start = cml.Parameters().add("mean", [0.0, 0.0, 0.0], free=[True, True, False])
    start.add("cov", np.eye(3), symmetric=True).add("held", np.ones((2, 1, 2)), free=False)

    def loglike(p):
        assert p["held"].shape == (2, 1, 2)
        return stats.multivariate_normal.logpdf(data, p["mean"], p["cov"])

    res = cml.maximize(loglike, start, constraints=["cov[2, 0] == 0", "cov[2,1] == 0"])
    found = res.unpack()
    close(found["mean"], [*data.mean(axis=0)[:2], 0])
    close(found["cov"][:2, :2], np.cov(data[:, :2].T, bias=True))
    assert list(res.params.index[:4]) == ["mean[0]", "mean[1]", "cov[0,0]", "cov[1,0]"]

    def gradient(p):
        inverse, gaps = np.linalg.inv(p["cov"]), data - p["mean"]
        return {"cov": (inverse @ gaps.T @ gaps @ inverse - len(data) * inverse) / 2}

    assert cml.check_derivatives(loglike, start, grad=gradient).ok
    close(
        cml.maximize(loglike, start, grad=gradient).params,
        cml.maximize(loglike, start).params,
        1e-5,
    )


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"value": [[1, 2], [3, 4]], "symmetric": True}, "symmetric values"),
        ({"value": [1, 2], "symmetric": True}, "square"),
        ({"value": [1, 2], "free": [True]}, "shape"),
        ({"value": [1, np.nan]}, "finite"),
    ],
)
def test_bad_blocks(keywords, words):
    with pytest.raises(cml.InputError, match=words):
        cml.Parameters().add("b", **keywords)


def simulated(kind, scale):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"x": rng.normal(size=300), "d": rng.integers(0, 2, 300), "w": rng.uniform(1, 2, 300)}
    )
    data["y"] = 1 + data.x + data.d + rng.normal(size=300) * np.exp(0.3 * data.x)
    keywords = {} if kind is cml.Linear else {"left": 0, "right": 3}
    subset = data.y.between(0, 3) if kind is cml.Truncated else None
    return kind.from_formula("y ~ x + d", data, subset, scale=scale, weights="w", **keywords)


@pytest.mark.parametrize("kind", [cml.Linear, cml.Tobit, cml.Truncated])
@pytest.mark.parametrize("scale", [None, "~ x + w"])
def test_derivatives_and_marginal_effects(kind, scale):
    model = simulated(kind, scale)
    point = np.array([0.5, 0.8, 1.2, 1.1, 0.2, -0.1])[: model.nparams]
    assert cml.check_derivatives(model, point).table["error"].max() < 1e-6
    close(model.score_obs(point), cml.numeric_gradient(model.loglikeobs, point), 1e-5, 1e-6)
    close(model.weights @ model.loglikeobs(point), model.loglike(point), 1e-12)

    res = model.fit()
    frame = model.data.frame.loc[res.resid.index]
    for which in ("latent", "censored", "conditional", "probability")[
        : 1 if kind is cml.Linear else 4
    ]:

        def average(which=which, **changes):
            return res.get_prediction(
                frame.assign(**changes), which, average=True, agg_weights=model.weights
            )

        effects = res.get_margeff(which=which, dummy=True)
        slope = (average(x=frame.x + 1e-5).predicted - average(x=frame.x - 1e-5).predicted) / 2e-5
        jump = average(d=1).predicted - average(d=0).predicted
        close(effects.margeff[:2], [slope[0], jump[0]])

        def mean(p, which=which):
            return np.average(model.predict(p, which=which), weights=model.weights)

        gradient = cml.numeric_gradient(mean, res.params.to_numpy())
        close(average().se, [np.sqrt(gradient @ res.cov_params() @ gradient)])


def test_marginal_effect_errors_in_closed_form(mroz):
    res = cml.Tobit.from_formula(SHORT, mroz).fit()
    x, beta, sigma = res.model.exog.mean(axis=0), res.params.to_numpy()[:-1], res.params["sigma"]
    z = x @ beta / sigma
    jacobian = stats.norm.pdf(z) / sigma * np.outer(beta, np.append(x, -z)) + stats.norm.cdf(
        z
    ) * np.eye(4, 5)
    errors = np.sqrt(np.diag(jacobian @ res.cov_params().to_numpy() @ jacobian.T))
    close(res.get_margeff(at="mean").margeff_se, errors[1:])
    elasticity = res.get_margeff(at="mean", method="eyex").margeff
    close(elasticity, stats.norm.cdf(z) * (beta * x)[1:] / res.model.predict(res.params, x))


def test_predictions_against_quadrature():
    model, law = cml.Tobit([0.0, 1.0, 3.0], left=0, right=3), stats.norm(0.7, 1.3)
    inside = law.cdf(3) - law.cdf(0)
    partial = integrate.quad(lambda y: y * law.pdf(y), 0, 3)[0]
    expected = {"latent": 0.7, "probability": inside, "conditional": partial / inside}
    expected["mean"] = expected["censored"] = partial + 3 * law.sf(3)
    close({which: model.predict([0.7, 1.3], which=which)[0] for which in expected}, expected)


def test_predictions_for_new_rows(mroz):
    data = mroz.assign(cap=1500 + 50 * mroz.educ, kids=pd.Categorical(mroz.kidslt6 > 0))
    res = cml.Tobit.from_formula("hours ~ center(educ) + kids", data, left=0, right="cap").fit()
    new = data.iloc[[5, 3, 700]].assign(educ=lambda d: d.educ.mask(d.index == 3))
    predicted = res.predict(new)
    close(predicted[[5, 700]], res.fittedvalues[[5, 700]])
    assert np.isnan(predicted[3])
    limits = res.get_prediction(data.head(50), "probability").conf_int(1e-12)
    assert ((limits > 0) & (limits < 1)).all()
    with pytest.raises(cml.DataError, match="'cap'"):
        res.predict(new.drop(columns="cap"))


def test_far_tails_and_large_offsets():
    rng = np.random.default_rng(2)
    x = rng.normal(size=200)
    y, design = np.maximum(x + 1e-3 * rng.normal(size=200), 0), np.column_stack([np.ones(200), x])
    base, shifted = (cml.Tobit(y + c, design, left=c).fit() for c in (0, 1e6))
    close(shifted.params - [1e6, 0, 0], base.params, 1e-6, 1e-8)
    assert np.isfinite(base.model.hessian([50.0, 0.0, 1e-3])).all()


def test_large_data_use_a_sample_only_for_the_start():
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(45_000), rng.normal(size=45_000), np.arange(45_000) < 2])
    y = x @ [1, 2, 3] + rng.normal(size=45_000)
    close(cml.Linear(y, x).fit().params[:-1], np.linalg.lstsq(x, y, rcond=None)[0], 1e-8)


def test_a_dummy_trap_that_an_equality_resolves(mroz):
    model = cml.Linear.from_formula("lwage ~ city + I(1 - city)", mroz)
    res = model.fit(constraints="city + I(1 - city) == 0")
    coded = cml.Linear.from_formula("lwage ~ I(2 * city - 1)", mroz).fit()
    close([*res.params.iloc[:2], *res.bse.iloc[:2]], [*coded.params.iloc[:2], *coded.bse.iloc[:2]])
    close(res.lagrangeans[["multiplier", "std_err"]].iloc[0], [0, 0], atol=1e-8)


def test_nonlinear_ls_with_weights_and_constraints():
    data = cml.datasets.bod().assign(times=[1, 2, 1, 3, 1, 2])
    formula, start = "demand ~ b0 * (1 - exp(-b * time))", {"b0": 10, "b": 1}
    weighted = cml.NonlinearLS.from_formula(formula, data, start, freq_weights="times")
    rows = data.loc[data.index.repeat(data.times)]
    for constraints in (None, "b0 * b <= 8", "sigma <= b0 / 20"):
        res = weighted.fit(constraints=constraints, use_t=False)
        peer = cml.maximize(
            lambda p: normal_terms(
                rows.demand, p["b0"] * (1 - np.exp(-p["b"] * rows.time)), p["sigma"]
            ),
            {"b0": 19, "b": 0.5, "sigma": 1},
            constraints=constraints,
        )
        close([*res.params, *res.bse, res.bic], [*peer.params, *peer.bse, peer.bic], 1e-5)
    with pytest.raises(cml.ParseError, match="Did you mean 'time'"):
        cml.NonlinearLS.from_formula("demand ~ b0 * Time + b", data, start)


def test_a_subclass_that_names_its_parameters_in_fit_can_be_refitted(mroz):
    model = negative_binomial(cml.ConstrainedLikelihoodModel).from_formula("exper ~ educ", mroz)
    free = model.fit()
    assert model.fit(constraints="educ <= 0").llf < free.llf == model.loglike(free.params)


def test_a_subclass_gets_prediction_limits_and_offsets(mroz):
    class Predicting(Logit):
        def predict(self, params, exog=None):
            return stats.logistic.cdf((self.exog if exog is None else exog) @ params)

    found = Predicting.from_formula("inlf ~ educ", mroz).fit().get_prediction(mroz.head(3))
    peer = sm.Logit.from_formula("inlf ~ educ", mroz).fit(disp=0).get_prediction(mroz.head(3))
    close([*found.predicted, *found.se], [*peer.predicted, *peer.se], 1e-5)
    model = Logit.from_formula("inlf ~ educ", mroz, offset="age")
    close(model.offset, mroz.age)
    with pytest.raises(cml.InputError, match="makes no predictions"):
        model.fit().get_prediction()
    for keyword, words in (("weight", "'weights'"), ("constraints", "fit")):
        with pytest.raises(cml.InputError, match=words):
            Logit.from_formula("inlf ~ educ", mroz, **{keyword: "age"})


def test_a_model_with_a_module_in_its_formula_copies(mroz):
    model = cml.Tobit.from_formula("hours ~ np.log(educ)", mroz)
    close(copy.deepcopy(model).fit().predict(mroz.head()), model.fit().predict(mroz.head()))
