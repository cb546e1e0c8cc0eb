"""Every wrapped model against statsmodels' own fit, and the invariances that all must have."""

import functools
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_fprime

import cmlstats as cml

families, links = sm.families, sm.families.links


def simulate(n=240, seed=3):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(-1, 1, n)}, 100 + 2 * np.arange(n))
    d["o"], d["t"], d["w"] = rng.normal(0, 0.2, n), rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, n)
    d["f"], d["g"] = rng.integers(1, 4, n), rng.integers(0, 20, n)
    index = (0.3 + 0.4 * d.x + 0.6 * d.z).to_numpy()
    mean, chance = np.exp(index + 0.5), special.expit(index)
    d["y"] = index + rng.normal(size=n)
    d["b"] = rng.binomial(1, chance)
    d["hits"] = rng.binomial(6, chance)
    d["misses"] = 6 - d.hits
    d["c"] = rng.poisson(mean * rng.gamma(2, 0.5, n))
    d["zi"] = rng.poisson(2 * mean * rng.gamma(5, 0.2, n)) * (rng.random(n) > 0.3 + 0.1 * d.z)
    d["p"] = mean * rng.gamma(4, 0.25, n)
    d["tw"] = rng.gamma(rng.poisson(mean), 0.7)
    d["share"] = rng.beta(8 * chance, 8 * (1 - chance))
    d["k"] = np.digitize(d.y, [-0.5, 0.4, 1.2])
    d["rank"] = pd.Categorical.from_codes(d.k, ["low", "mid", "high", "top"], ordered=True)
    d["time"] = np.ceil(20 * rng.exponential(1 / mean))
    d["event"], d["s"] = rng.binomial(1, 0.8, n), rng.integers(0, 3, n)
    d["entry"] = np.floor(d.time * rng.uniform(0, 0.6, n))
    return d


DATA = simulate()


def glm(response, family, **columns):
    def build(terms, d):
        given = {name: d[column] for name, column in columns.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # links that do not keep the mean in range
            return smf.glm(f"{response} ~ {terms}", d, family=family(), **given)

    return build


def formula(kind, response, **fixed):
    def build(terms, d):
        given = {k: v(d) if callable(v) else v for k, v in fixed.items()}
        return kind.from_formula(f"{response} ~ {terms}", d, **given)

    return build


def exposure(d):
    return d.t


def offset(d):
    return d.o


def second_design(d):
    return sm.add_constant(d[["w"]])


def correlated(d):
    return 0.5 ** np.abs(np.subtract.outer(np.arange(len(d)), np.arange(len(d))))


MODELS = {
    "ols": formula(sm.OLS, "y"),
    "wls": formula(sm.WLS, "y", weights=lambda d: d.w),
    "gls": formula(sm.GLS, "y", sigma=correlated),
    "gls diagonal": formula(sm.GLS, "y", sigma=lambda d: d.w.to_numpy()),
    "gaussian": glm("y", families.Gaussian, var_weights="w", freq_weights="f", offset="o"),
    "gaussian log": glm("p", lambda: families.Gaussian(links.Log())),
    "gamma": glm("I(p + 3)", families.Gamma),
    "gamma log": glm("p", lambda: families.Gamma(links.Log()), var_weights="w", exposure="t"),
    "inverse gaussian": glm("p", lambda: families.InverseGaussian(links.Log()), var_weights="w"),
    "tweedie": glm("tw", lambda: families.Tweedie(var_power=1.4), var_weights="w"),
    "binomial": glm("hits + misses", families.Binomial, freq_weights="f", offset="o"),
    "cloglog": glm("b", lambda: families.Binomial(links.CLogLog())),
    "loglog": glm("b", lambda: families.Binomial(links.LogLog()), var_weights="f"),
    "cauchy": glm("hits + misses", lambda: families.Binomial(links.Cauchy())),
    "glm poisson": glm("c", families.Poisson, exposure="t", offset="o", var_weights="w"),
    "glm poisson sqrt": glm("c", lambda: families.Poisson(links.Sqrt())),
    "glm nb": glm("c", lambda: families.NegativeBinomial(alpha=0.7), freq_weights="f"),
    "logit": formula(sm.Logit, "b"),
    "probit": formula(sm.Probit, "b", offset=offset),
    "mnlogit": formula(sm.MNLogit, "k"),
    "poisson": formula(sm.Poisson, "c", exposure=exposure, offset=offset),
    "nb2": formula(sm.NegativeBinomial, "c", exposure=exposure),
    "nb1": formula(sm.NegativeBinomial, "c", loglike_method="nb1"),
    "geometric": formula(sm.NegativeBinomial, "c", loglike_method="geometric"),
    "nbp": formula(sm.NegativeBinomialP, "c", p=1.5, offset=offset),
    "gp1": formula(sm.GeneralizedPoisson, "c"),
    "gp2": formula(sm.GeneralizedPoisson, "c", p=2, exposure=exposure),
    "zip": formula(sm.ZeroInflatedPoisson, "zi", exog_infl=second_design, exposure=exposure),
    "zinb": formula(sm.ZeroInflatedNegativeBinomialP, "zi", inflation="probit"),
    "zigp": formula(sm.ZeroInflatedGeneralizedPoisson, "zi"),
    "oprobit": formula(OrderedModel, "rank"),
    "ologit": formula(OrderedModel, "k", distr="logit", offset=offset),
    "ogumbel": formula(OrderedModel, "k", distr=lambda d: stats.gumbel_l),
    "beta": formula(BetaModel, "share", exog_precision=second_design),
    "breslow": formula(sm.PHReg, "time", status="event", strata="s", entry="entry"),
    "efron": formula(sm.PHReg, "time", status="event", offset="o", ties="efron"),
}
every_model = pytest.mark.parametrize("name", MODELS)

every_kind = pytest.mark.parametrize(
    "name", ["gls", "tweedie", "binomial", "mnlogit", "nb2", "zip", "ogumbel", "beta", "breslow"]
)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)


def their_fit(model, **options):
    """statsmodels' estimates from its own start, with the observed information."""
    if isinstance(model, sm.OLS | sm.WLS | sm.GLS | sm.PHReg):
        return model.fit(**options)
    if isinstance(model, sm.GLM):
        first = quietly(model.fit, tol=1e-12)
        return quietly(model.fit, first.params, method="newton", **options)
    return quietly(model.fit, method="bfgs", gtol=1e-9, maxiter=500, disp=0, **options)


@functools.cache
def pair(name, terms="x + z"):
    model = MODELS[name](terms, DATA)
    return cml.constrain(model).fit(), their_fit(model)


def flat(values):
    return np.ravel(np.asarray(values), order="F")


@every_model
def test_no_constraints_gives_statsmodels_estimates_and_errors(name):
    ours, theirs = pair(name)
    ours = ours.get_robustcov_results("nonrobust", use_t=False)
    size, names = flat(theirs.params).size, list(ours.params.index)
    assert ours.converged
    assert_allclose(ours.params[:size], flat(theirs.params), rtol=2e-5, atol=2e-6)
    if name != "mnlogit":
        assert names[:size] == theirs.model.exog_names
    errors, llf = flat(theirs.bse), theirs.llf
    if names[-1] == "sigma":  # maximum likelihood divides by n
        errors = errors * np.sqrt(theirs.df_resid / theirs.nobs)
    elif names[-1] == "scale":  # statsmodels has Pearson's estimate
        errors = errors * np.sqrt(ours.params["scale"] / theirs.scale)
        llf = theirs.model.loglike(theirs.params, scale=ours.params["scale"])
    elif name in ("zip", "nbp"):  # its Hessian has a wrong block
        hessian = sm.tools.numdiff.approx_hess(theirs.params.to_numpy(), theirs.model.loglike)
        errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert_allclose(ours.bse[:size], errors, rtol=5e-5)
    assert_allclose(ours.llf, llf, rtol=1e-10)


@every_model
def test_derivatives_are_exact_under_weights(name):
    ours = pair(name)[0]
    rng = np.random.default_rng(0)
    weights = rng.poisson(1.0, len(DATA)) * 0.5
    likelihood = ours.model._likelihood.weighted(weights)
    point = ours.params.to_numpy() + 0.1 * ours.bse.to_numpy() * rng.normal(size=len(ours.params))

    def slopes(function):
        return approx_fprime(point, function, epsilon=1e-6, centered=True)

    value, gradient, hessian = likelihood.evaluate(point, 2)
    assert_allclose(value, weights @ likelihood.terms(point), rtol=1e-12)
    assert_allclose(gradient, weights @ likelihood.scores(point), rtol=1e-9, atol=1e-9)
    assert_allclose(likelihood.scores(point), slopes(likelihood.terms), rtol=1e-5, atol=1e-6)
    differenced = slopes(lambda at: likelihood.evaluate(at, 1).gradient)
    assert_allclose(hessian, differenced, rtol=1e-6, atol=1e-7 * np.abs(hessian).max())


@every_model
def test_binding_bound_gives_the_fit_without_the_term(name):
    free, dropped = pair(name)[0], pair(name, "x")[0]
    terms = [n for n in free.params.index if n == "z" or n.endswith("_z")]
    rising = free.model.fit(fixed=dict.fromkeys(terms, 0), cov_type="none").gradient > 0
    bounds = [f"{n} {'<=' if rising[n] else '>='} 0" for n in terms]
    bound = free.model.fit(constraints=bounds, use_t=False)
    dropped = dropped.get_robustcov_results("nonrobust", use_t=False)
    assert (bound.params[terms] == 0).all() and (bound.bse[terms] == 0).all()
    assert_allclose(bound.params.drop(terms), dropped.params, rtol=1e-5, atol=1e-7)
    assert_allclose(bound.bse.drop(terms), dropped.bse, rtol=1e-5)
    theirs = flat(pair(name, "x")[1].params)
    assert_allclose(bound.params.drop(terms)[: len(theirs)], theirs, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize(
    "name", ["logit", "probit", "poisson", "glm poisson", "binomial", "glm nb", "gamma log"]
)
def test_equalities_give_fit_constrained(name):
    model = MODELS[name]("x + z", DATA)
    options = {"method": "newton", "tol": 1e-12} if isinstance(model, sm.GLM) else {}
    theirs = quietly(model.fit_constrained, "x + 2 * z = 1", **options)
    ours = cml.constrain(model).fit(constraints="x + 2 * z == 1")
    factor = np.sqrt(ours.params.get("scale", 1.0) / theirs.scale)
    assert_allclose(ours.params[:3], theirs.params, rtol=1e-6)
    assert_allclose(ours.bse[:3], theirs.bse * factor, rtol=1e-6)


@pytest.mark.parametrize("name", ["wls", "gls", "logit", "poisson", "nb2", "mnlogit", "cloglog"])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_sandwiches_agree(name, cov_type):
    keywords = {"groups": DATA.g.to_numpy(), "use_correction": False}
    keywords = keywords if cov_type == "cluster" else {}
    theirs = their_fit(MODELS[name]("x + z", DATA), cov_type=cov_type, cov_kwds=dict(keywords))
    ours = pair(name)[0].get_robustcov_results(cov_type, **keywords)
    assert_allclose(ours.bse[: flat(theirs.bse).size], flat(theirs.bse), rtol=2e-5)


@every_kind
def test_results_save_and_load(name):
    ours, file = pair(name)[0], io.BytesIO()
    ours.save(file)
    loaded = cml.load(io.BytesIO(file.getvalue()), trusted=True)
    assert b"cmlstats.models" not in file.getvalue()  # no private name is stored
    assert loaded.summary().as_text() == ours.summary().as_text()
    given = {"which": "linear"} if name == "zip" else {}
    assert_allclose(loaded.predict(DATA[:3], **given), ours.predict(DATA[:3], **given))
    clustered = (r.get_robustcov_results("cluster", groups=DATA.g) for r in (loaded, ours))
    assert_allclose(*(r.bse for r in clustered))


def test_results_without_data_keep_their_measures_of_fit():
    ours, file = pair("nb2")[0], io.BytesIO()
    ours.save(file, remove_data=True)
    removed = pickle.loads(pickle.dumps(ours))
    removed.remove_data()
    for bare in (cml.load(io.BytesIO(file.getvalue())), removed):
        assert (bare.prsquared, bare.df_model) == (ours.prsquared, 2)
        assert bare.summary().as_text() == ours.summary().as_text()
        for call in (bare.predict, bare.get_margeff, bare.get_prediction):
            with pytest.raises(cml.InputError, match="data were removed"):
                call()


def fingerprint(item, depth=0):
    """Everything that can be reached from a model's attributes, by value."""
    if isinstance(item, pd.DataFrame | pd.Series):
        return pd.util.hash_pandas_object(item).sum()
    if isinstance(item, np.ndarray):
        return item.shape, item.tobytes()
    if isinstance(item, list | tuple):
        return [fingerprint(each, depth + 1) for each in item]
    if isinstance(item, dict):
        return {key: fingerprint(value, depth + 1) for key, value in item.items()}
    if type(item).__module__.startswith("statsmodels") and hasattr(item, "__dict__") and depth < 6:
        return type(item), fingerprint(vars(item), depth + 1)
    return item if isinstance(item, str | int) else id(item)


@every_kind
@pytest.mark.parametrize("history", ["fresh", "fitted", "pickled"])
def test_the_users_model_is_untouched(name, history):
    model = MODELS[name]("x + z", DATA)
    if history != "fresh":
        quietly(model.fit, **({} if name in ("gls", "breslow") else {"maxiter": 2, "disp": 0}))
    if history == "pickled":
        if name in ("ogumbel", "beta"):  # these keep patsy's description, which does not pickle
            model.design_info = model.model_spec = None
        model = pickle.loads(pickle.dumps(model))
    before = fingerprint(model)
    ours = cml.constrain(model).fit()
    ours.predict(), ours.get_prediction(), pickle.dumps(ours)
    assert fingerprint(model) == before
    pd.testing.assert_series_equal(ours.params, pair(name)[0].params)


def test_later_changes_to_the_users_model_do_not_reach_the_fit():
    x = sm.add_constant(DATA[["x"]].to_numpy())
    model = sm.Logit(DATA.b.to_numpy(), x)
    wrapped = cml.constrain(model)
    before = wrapped.fit()
    x[:, 1] *= 2
    model.fit(disp=0).remove_data()
    assert isinstance(before.params, np.ndarray) and wrapped.exog_names == ["const", "x1"]
    assert pickle.loads(pickle.dumps(wrapped)).fit().llf == wrapped.fit().llf == before.llf
    assert_allclose(wrapped.fit().params, before.params)


@every_kind
def test_every_name_can_be_constrained(name):
    ours = pair(name)[0]
    spelled = {n: f"`{n}`" if n[0].isdigit() else n for n in ours.params.index}
    rules = [f"{spelled[n]} <= {value + 10:.3f}" for n, value in ours.params.items()]
    again = ours.model.fit(ours.params, constraints=rules, cov_type="none")
    assert_allclose(again.lagrangeans.slack[: len(rules)], 10, atol=1e-3)


@pytest.mark.parametrize("name", ["wls", "gamma", "tweedie", "nb1", "zip", "ologit", "breslow"])
def test_units_of_a_regressor_do_not_matter(name):
    ours = pair(name)[0]
    scaled = cml.constrain(MODELS[name]("x + z", DATA.assign(x=DATA.x * 1e5))).fit()
    assert_allclose(scaled.tvalues, ours.tvalues, rtol=1e-5)


@pytest.mark.parametrize("name", ["wls", "gamma", "mnlogit", "zinb", "oprobit", "beta", "breslow"])
def test_weights_are_repeated_rows(name):
    ours = pair(name)[0]
    counts = np.random.default_rng(1).poisson(1.0, len(DATA))
    repeated = DATA.loc[DATA.index.repeat(counts)].reset_index(drop=True)
    whole = cml.constrain(MODELS[name]("x + z", repeated))._likelihood
    weighted, point = ours.model._likelihood.weighted(counts * 1.0), ours.params.to_numpy()
    for a, b in zip(weighted.evaluate(point, 2), whole.evaluate(point, 2), strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-9)


def test_many_rows_are_summed_in_blocks():
    few = cml.constrain(MODELS["zip"]("x + z", DATA))
    many = cml.constrain(MODELS["zip"]("x + z", pd.concat([DATA] * 70, ignore_index=True)))
    point = pair("zip")[0].params.to_numpy()
    assert_allclose(many.hessian(point), 70 * few.hessian(point), rtol=1e-10)
    assert_allclose(many.score_obs(point)[-len(DATA) :], few.score_obs(point))
