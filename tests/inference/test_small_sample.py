"""The bias-reduced sandwich and its degrees of freedom, against R and against the definitions."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cmlstats as cml
from cmlstats.inference.covariance import _leverage
from cmlstats.inference.covariance._unrestricted import refit

pytestmark = pytest.mark.filterwarnings("ignore:The sandwich cannot measure")
DATA = Path(__file__).parents[1] / "data"
REFERENCE = json.loads((DATA / "small_samples.json").read_text())
CARS, FIRMS = pd.read_csv(DATA / "mtcars.csv"), pd.read_csv(DATA / "grunfeld.csv")


def by(groups, cov_type="cluster", **more):
    return {"cov_type": cov_type, "cov_kwds": {"groups": groups, **more}}


def corrected(local):
    """The covariance from which limits come."""
    held = local.problem.constraints.equality
    bread = local.bread(held, local.expected_information).matrix
    return bread @ local.small_sample.score_variance @ bread


def figures(res, count=None):
    rows, small = np.eye(len(res.params))[:count], res._local.small_sample
    errors = np.sqrt(corrected(res._local).diagonal()[:count])
    return np.r_[errors, small.df(rows), small.joint_df(rows[1:3])]


def sample(n=90, clusters=9, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("xzeu"))
    chances = np.linspace(1, 6, clusters)
    data["g"] = rng.choice(clusters, n, p=chances / chances.sum())
    data["w"], data["f"] = rng.lognormal(size=n), rng.integers(0, 4, n)
    data["y"] = 0.5 * data.x + data.e
    return data.assign(
        b=1 * (data.y > 0),
        t=data.y.clip(0),
        level=np.digitize(data.y, [-0.5, 0.5]),
        seen=data.y.where(data.z + data.u + 0.3 * data.e > -0.5),
    )


def by_definition(x, y, groups, weights):
    """Errors, degrees of freedom and the first two slopes' eta, from n x n matrices."""
    x, y = x * np.sqrt(weights)[:, None], y * np.sqrt(weights)
    bread = np.linalg.inv(x.T @ x)
    rest, shares = np.eye(len(y)) - x @ bread @ x.T, []
    for group in np.unique(groups):
        own = groups == group
        values, vectors = np.linalg.eigh(rest[np.ix_(own, own)])
        shares.append(bread @ x[own].T @ (vectors / np.sqrt(values)) @ vectors.T @ rest[own])
    shares = np.array(shares)
    moments = np.einsum("gsi,hti->stgh", shares, shares)
    df = [np.trace(moments[j, j]) ** 2 / np.sum(moments[j, j] ** 2) for j in range(x.shape[1])]
    root = np.linalg.inv(np.linalg.cholesky(np.einsum("stgg->st", moments[1:3, 1:3])))
    pair = np.einsum("as,bt,stgh->abgh", root, root, moments[1:3, 1:3])
    total = np.einsum("stgh,sthg", pair, pair) + np.einsum("ssgh,ttgh", pair, pair)
    return np.r_[np.linalg.norm(shares @ y, axis=0), df, 6 / total]


@pytest.mark.parametrize(
    ("name", "formula", "data", "keywords"),
    [
        ("rows", "mpg ~ wt + hp + am", CARS, {"cov_type": "HC2"}),
        ("rows", "mpg ~ wt + hp + am", CARS, {"cov_type": "HC1"}),
        ("rows", "mpg ~ wt + hp + am", CARS, {"cov_type": "qml", "derivatives": "numeric"}),
        ("rows_hc3", "mpg ~ wt + hp + am", CARS, {"cov_type": "HC3"}),
        ("unequal", "mpg ~ wt + hp + am", CARS, by("carb")),
        ("firms", "invest ~ value + capital", FIRMS, by("firm", "CR2")),
        ("dummies", "invest ~ value + capital + C(firm)", FIRMS, by("firm", "CR2")),
    ],
)
@pytest.mark.parametrize("build", [cml.Linear.from_formula, lambda *a: cml.constrain(smf.ols(*a))])
def test_least_squares_equals_clubsandwich(build, name, formula, data, keywords):
    res, right = build(formula, data).fit(**keywords), REFERENCE[name]
    each = pd.DataFrame(np.eye(len(res.params)), res.params.index)
    rows, zero = (each.loc[right[key]].to_numpy() for key in ("names", "zero"))
    cov, small = corrected(res._local), res._local.small_sample
    assert_allclose(np.sqrt((rows @ cov @ rows.T).diagonal()), right["std_errors"], rtol=1e-6)
    assert_allclose(small.df(rows), right["df"], rtol=1e-6)
    eta, q, gaps = small.joint_df(zero), len(zero), zero @ res.params
    statistic = (eta - q + 1) / (eta * q) * gaps @ np.linalg.solve(zero @ cov @ zero.T, gaps)
    assert_allclose([statistic, eta - q + 1], [right["F"], right["df_denom"]], rtol=1e-6)
    if res.cov_type in ("HC2", "HC3", "CR2"):
        assert_allclose(res.bse[right["names"]], right["std_errors"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_errors_equal_those_of_sandwich_and_statsmodels(kind):
    models = {
        "logit": cml.Logit.from_formula("am ~ wt", CARS),
        "poisson": cml.Poisson.from_formula("carb ~ wt + hp", CARS),
        "weighted": cml.Linear.from_formula("mpg ~ wt + am", CARS, weights="hp"),
    }
    for name, model in models.items():
        right = REFERENCE[name][kind]
        assert_allclose(model.fit(cov_type=kind).bse[: len(right)], right, rtol=1e-6)
    for model in (smf.ols("mpg ~ wt", CARS), smf.wls("mpg ~ wt", CARS, weights=CARS.hp)):
        found = cml.constrain(model).fit(cov_type=kind, use_t=False).bse[:2]
        assert_allclose(found, model.fit(cov_type=kind).bse, rtol=1e-8)


@pytest.mark.parametrize("clusters", [None, 9, 60])
@pytest.mark.parametrize("weights", [None, "w"])
def test_it_equals_its_definition(clusters, weights):
    data = sample(clusters=clusters or 2)
    model = cml.Linear.from_formula("y ~ x + z + u", data, weights=weights)
    res = model.fit(**by("g") if clusters else {"cov_type": "qml"})
    groups = data.g.to_numpy() if clusters else np.arange(len(data))
    sampled = data.w.to_numpy() if weights else np.ones(len(data))
    assert_allclose(figures(res, 4), by_definition(model.exog, model.endog, groups, sampled), 1e-8)
    small, rows = res._local.small_sample, np.random.default_rng(1).normal(size=(100, 5))
    assert_allclose(small.df(rows)[:5], small.df(rows[:5]), rtol=1e-9)
    assert_allclose(small.df(rows[:1]), small.joint_df(rows[[0, 0]]), rtol=1e-9)


def logit(y, xb):
    return y * xb - np.logaddexp(0, xb)


MODELS = {
    "linear": lambda d, **k: cml.Linear.from_formula("y ~ x + z", d, **k),
    "scale": lambda d, **k: cml.Linear.from_formula("y ~ x + z", d, scale="~ x", **k),
    "tobit": lambda d, **k: cml.Tobit.from_formula("t ~ x + z", d, **k),
    "own density": lambda d, **k: cml.IndexModel.from_formula("b ~ x + z", d, logpdf=logit, **k),
    "heckman": lambda d, **k: cml.Heckman.from_formula("seen ~ x", d, selection="~ z", **k),
    "sur": lambda d, **k: cml.SUR.from_formula(["y ~ x", "u ~ z"], d, **k),
    "nonlinear": lambda d, **k: cml.NonlinearLS.from_formula(
        "y ~ a + exp(p * x) + q * z", d, {"a": 0, "p": 0.1, "q": 0}, **k
    ),
}


@pytest.mark.parametrize("keywords", [{"cov_type": "HC2"}, by("g", "CR2")], ids=["rows", "groups"])
@pytest.mark.parametrize("name", MODELS)
def test_frequencies_repeat_rows_and_weights_have_no_units(name, keywords):
    data = sample(150)
    counted = MODELS[name](data, freq_weights="f", weights="w").fit(**keywords)
    rows = data.loc[data.index.repeat(data.f)].reset_index().assign(w=lambda d: 1e3 * d.w)
    repeated = MODELS[name](rows, weights="w").fit(**keywords)
    assert np.isfinite(figures(counted)).all()
    assert_allclose(figures(counted), figures(repeated), rtol=1e-5)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        MODELS["tobit"],
        MODELS["sur"],
        MODELS["nonlinear"],
        lambda d: cml.constrain(smf.mnlogit("level ~ x", d)),
        lambda d: cml.constrain(OrderedModel(d.level, d[["x", "z"]], distr="logit")),
    ],
)
def test_the_rows_information_adds_up(build):
    local = build(sample()).fit()._local
    likelihood, params = local.problem.likelihood, local.solution.params
    rows, size = likelihood.row_information(params), len(params)
    right = -local.solution.hessian if rows.jacobian is not None else local.expected_information
    right = -local.solution.hessian if right is None else right
    roots = rows.roots(np.eye(size))
    assert_allclose(rows.total(size), right, atol=1e-5)
    assert_allclose(np.einsum("pjn,pkn->jk", roots, roots), right, atol=1e-5)
    for codes in (None, np.arange(90) % 4):
        gradients = rows.gradients(rows.slopes(np.ones((90, size))), size, codes)
        assert_allclose(gradients.sum(axis=0), right.sum(axis=1), atol=1e-5)
    assert_allclose(rows.traces(np.linalg.inv(right)).sum(), size, rtol=1e-6)


def test_it_holds_equalities_and_ignores_inequalities():
    model = cml.Linear.from_formula("y ~ x + z + u", data := sample())
    free, bounded = model.fit(**by("g")), model.fit(constraints="x <= 0", **by("g"))
    assert_allclose(figures(bounded, 4), figures(free, 4), rtol=1e-8)
    tied = model.fit(constraints="z == u", **by("g"))
    summed = cml.Linear.from_formula("y ~ x + I(z + u)", data).fit(**by("g"))
    assert_allclose(figures(tied, 3), figures(summed, 3), rtol=1e-8)
    assert np.isnan(tied._local.small_sample.df(np.array([[0, 0, 1.0, -1, 0]])))
    again = refit(free._local, tied._local.problem.constraints)
    assert_allclose(corrected(again), corrected(tied._local), atol=1e-10)


@pytest.mark.parametrize("keywords", [{"cov_type": "qml"}, by("g")], ids=["rows", "groups"])
def test_large_samples_keep_the_variance_and_nearly_the_degrees_of_freedom(keywords, monkeypatch):
    data = sample(12_000, 3000).assign(rare=lambda d: 1.0 * (d.index < 5))
    model = cml.Tobit.from_formula("t ~ x + rare", data, weights="w")
    exact = figures(model.fit(**keywords))
    monkeypatch.setattr(_leverage, "_COMPONENTS", 0)
    monkeypatch.setattr(_leverage, "_WORK", 16 * 500)
    res = model.fit(**keywords)
    assert len(res._local.small_sample.leverage.moments.counts) < 1000
    assert_allclose(figures(res)[:4], exact[:4], rtol=1e-7)
    assert_allclose(1 / figures(res)[4:], 1 / exact[4:], atol=5e-4)


def test_it_is_lazy_and_only_for_sandwiches_with_t():
    model = MODELS["tobit"](sample())
    local = model.fit(**by("g"))._local
    assert "_corrected" not in vars(local)
    assert "(CR2) with Satterthwaite's" in local.small_sample.note
    assert model.fit(use_t=True)._local.small_sample is None
    assert model.fit(use_t=False, **by("g"))._local.small_sample is None
    plain = model.fit(**by("g", df_correction=False))._local.small_sample
    assert plain.df(np.eye(4)).tolist() == [86] * 4


def own_mean(y, **keywords):
    return cml.maximize(lambda m: -((y - m[0]) ** 2) / 2, [0.0], **keywords)


def test_scores_alone_give_the_t_test_of_a_mean():
    y, groups = sample(24).y.to_numpy(), np.arange(24) % 8
    means = pd.Series(y).groupby(groups).mean()
    for keywords, values in (({"cov_type": "qml"}, y), (by(groups), means)):
        for bounds in (None, {"par0": (2, None)}):
            local = own_mean(y, bounds=bounds, **keywords)._local
            assert_allclose(corrected(local), values.var(ddof=1) / len(values), rtol=1e-6)
            assert_allclose(local.small_sample.joint_df(np.eye(1)), len(values) - 1)


def test_an_own_likelihood_learns_its_clusters_leverage_from_the_scores():
    data = sample(3000, 8).assign(treated=lambda d: 1.0 * (d.g < 2))
    x = sm.add_constant(data[["treated", "x"]]).to_numpy()
    y = data.y.to_numpy()
    own = cml.maximize(lambda b: -((y - x @ b) ** 2) / 2, np.zeros(3), **by(data.g.to_numpy()))
    assert_allclose(figures(own), figures(cml.Linear(y, x).fit(**by(data.g)), 3), rtol=0.1)


def test_other_sandwiches_have_at_most_one_fewer_df_than_units():
    data = sample(200, 12).assign(h=lambda d: d.index % 5)
    model = cml.Linear.from_formula("y ~ x", data)
    assert_allclose(model.fit(**by(["g", "h"]))._local.small_sample.common_df, 4)
    hac = model.fit(cov_type="HAC", cov_kwds={"maxlags": 1})._local.small_sample
    assert_allclose(hac.common_df, 200 / 1.5)
    panel = data.assign(y=data.y + np.cos(data.g))
    res = cml.RandomEffects.from_formula("y ~ x", panel, groups="g", family="normal").fit(
        cov_type="qml"
    )
    assert_allclose([res._local.df, res._local.small_sample.common_df], 11)


def test_leverage_is_refused_where_there_is_none():
    with pytest.raises(cml.InputError, match="leverage.*'HC1'"):
        own_mean(np.arange(5.0), cov_type="HC3")
    with pytest.raises(cml.InputError, match="one way"):
        MODELS["linear"](sample()).fit(**by(["g", "f"], "CR2"))


@pytest.mark.parametrize("keywords", [{"cov_type": "qml"}, by("g"), by(["g", "f"])])
def test_it_outlives_the_data(keywords):
    res = MODELS["tobit"](sample(), weights="w").fit(**keywords)
    live, rows = res._fit.model.correction, np.eye(4)
    res.remove_data()
    kept = pickle.loads(pickle.dumps(res))._fit.model.correction
    assert kept.note == live.note
    assert_allclose(kept.score_variance, live.score_variance)
    assert_allclose(kept.df(rows), live.df(rows))
    assert_allclose(kept.joint_df(rows[:2]), live.df(rows[:2]).min())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("keywords", [{"cov_type": "HC1"}, by("g", "CR2")])
def test_a_perfect_fit_has_no_degrees_of_freedom(keywords):
    res = cml.Linear.from_formula("I(2 * x + 1) ~ x", sample(200, 12)).fit(**keywords)
    assert np.isnan(res._local.small_sample.df(np.eye(3))).all()
