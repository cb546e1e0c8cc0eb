"""Maxima where the likelihood is not defined, not curved or not smooth."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from likelihood_suite import build
from likelihoods import Total
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import close, normal_terms, quietly

import cmlstats as cml

CELLS = cml.simplex([f"par{k}" for k in range(6)])


def fit(case):
    return cml.maximize(case.loglike, case.start, bounds=case.bounds, constraints=case.constraints)


@pytest.mark.parametrize("how", [{}, {"method": "bfgs"}, {"method": "newton"}, {"grad": True}])
@pytest.mark.parametrize(
    "counts",
    [
        [10, 0, 4, 0, 7, 1],
        [0, 0, 0, 30, 2, 0],
        [0, 39, 10, 0, 3, 0],
        [0, 0, 2, 0, 3, 0],
        [0, 0, 33, 0, 0, 5],
        [0, 0, 16, 0, 23, 1],
    ],
)
def test_empty_cells(counts, how):
    n = np.array(counts)
    how = {"grad": lambda p: n / p} if "grad" in how else how
    res = cml.maximize(lambda p: n * np.log(p), np.ones(6) / 6, constraints=CELLS, **how)
    shares = n / n.sum()
    close(res.params, shares, 1e-5, 1e-9)
    close(
        [res.llf, *res.bse],
        [special.xlogy(n, shares).sum(), *stats.binom.std(n.sum(), shares) / n.sum()],
        1e-4,
    )
    bounds = res.lagrangeans.query("kind == 'bound'")
    assert bounds["active"].tolist() == (n == 0).tolist()
    close(bounds["multiplier"], n.sum() * (n == 0), 1e-4)
    assert res.n_evaluations < 1500


@pytest.mark.parametrize("unit", [1e-9, 1e-8, 1.0, 1e6])
def test_an_edge_in_any_units_and_one_that_raises(unit):
    def loglike(p):
        return sum(n * math.log(x / unit) - x / unit for n, x in zip([0, 5, 9], p, strict=True))

    res = cml.maximize(loglike, [unit] * 3, bounds=(0, None))
    close(np.array([res.params, res.bse]) / unit, [[0, 5, 9], np.sqrt([0, 5, 9])], 1e-5, 1e-9)


def test_an_edge_at_one():
    res = cml.maximize(lambda p: 20 * np.log(p[0]) + 0 * np.log(1 - p[0]), [0.5], bounds=(0, 1))
    close([res.params[0], res.bse[0], res.lagrangeans["multiplier"].max()], [1, 0, 20], 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_poisson_limit_of_a_negative_binomial(seed):
    y = np.random.default_rng(seed).binomial(10, 0.3, 200)
    res = cml.maximize(
        lambda p: stats.nbinom.logpmf(y, 1 / p[1], 1 / (1 + p[0] * p[1])), [1, 1], bounds=(0, None)
    )
    close([*res.params, *res.bse], [y.mean(), 0, np.sqrt(y.mean() / 200), 0], 5e-3, 1e-5)


@pytest.mark.parametrize("seed", [1, 10, 12, 31])
def test_a_spike_on_a_bound_is_no_edge(seed):
    y = np.random.default_rng(seed).gamma(3, 2, 30)

    def mixture(p):
        return np.logaddexp(normal_terms(y, *p), normal_terms(y, 6, 3))

    with pytest.warns(ConvergenceWarning, match="par1 nears its bound"):
        res = cml.maximize(mixture, [y.max(), 0.05], bounds={"par1": (0, None)})
    assert res.status is cml.Status.NO_MAXIMUM and res.lagrangeans["active"].all()


def glm(y, x, family, link, **keywords):
    with quietly():
        family = getattr(sm.families, family)(getattr(sm.families.links, link)())
        return cml.constrain(sm.GLM(y, x, family=family, **keywords))


def test_relative_risks_on_the_edge():
    """The six rows of detectseparation's vignette; the maximum is by R's constrOptim."""
    x = np.c_[np.ones(6), [1, 0, 3, 2, 3, 4], [2, 1, 1, 4, 6, 8]]
    model = glm([0, 0, 0, 1, 1, 1], x, "Binomial", "Log")
    for res in (model.fit(), model.fit(constraints=optimize.LinearConstraint(x, -np.inf, 0))):
        close(res.llf, -2.010265, 1e-6)
        close(res.params, [-1.645, -0.446, 0.429], atol=1e-3)
        assert res.diagnose().ok and res.lagrangeans["active"].any()


SHORT_RANGES = [("Binomial", "Log"), ("Binomial", "Identity"), ("Poisson", "Identity")]


def beyond_the_range(family, size, seed):
    rng = np.random.default_rng(seed)
    x, offset = np.c_[np.ones(size), rng.random((size, 2))], rng.uniform(0, 0.02, size)
    line = x @ [-0.4, 1.5, 0.4]
    y = rng.poisson(3 * line.clip(0)) if family == "Poisson" else 1 * (rng.random(size) < line)
    return y, x, offset


@pytest.mark.parametrize(("family", "link"), SHORT_RANGES)
def test_a_maximum_where_two_edges_meet_does_not_depend_on_rounding(family, link):
    for seed in (8, 14, 19, 31, 32, 43, 52, 57, 65, 66, 126, 138):
        y, x, offset = beyond_the_range(family, [40, 300, 2000][seed % 3], seed)
        res = glm(y, x, family, link, offset=offset).fit()
        assert res.converged and res.lagrangeans["slack"] @ res.lagrangeans["multiplier"] < 1e-7


@pytest.mark.parametrize("size", [40, 2000])
@pytest.mark.parametrize(("family", "link"), SHORT_RANGES)
def test_a_glm_keeps_its_mean_in_range(family, link, size):
    y, x, offset = beyond_the_range(family, size, size)
    res = glm(y, x, family, link, offset=offset).fit()

    def minus_llf(b):
        mean = np.exp(x @ b + offset) if link == "Log" else x @ b + offset
        if family == "Poisson":
            return -stats.poisson.logpmf(y, mean.clip(1e-12)).mean()
        return -stats.bernoulli.logpmf(y, mean.clip(1e-12, 1 - 1e-12)).mean()

    ends = {"Log": (-np.inf, 0), "Identity": (0, np.inf if family == "Poisson" else 1)}[link]
    inside = optimize.LinearConstraint(x, ends[0] - offset + 1e-9, ends[1] - offset - 1e-9)
    start, options = [-1 if link == "Log" else 0.5, 0, 0], {"ftol": 1e-13}
    peer = optimize.minimize(minus_llf, start, method="SLSQP", constraints=inside, options=options)
    close(res.llf, -size * minus_llf(res.params), 1e-9)
    assert res.llf > -size * peer.fun - 1e-7 and inside.residual(res.params)[1].min() > -2e-9
    assert 0 < len(res.lagrangeans) <= 3 and res.lagrangeans["active"].all()


def test_results_stored_without_range_constraints_still_rebuild(monkeypatch):
    x = np.c_[np.ones(8), np.arange(8) % 2]
    model = glm([0, 1, 0, 0, 0, 1, 1, 0], x, "Binomial", "Log")
    with monkeypatch.context() as earlier:
        earlier.setattr(type(model), "own_constraints", lambda self: [])
        res = model.fit()
        res._request = replace(res._request, keeps_implied=False)  # as format 1 is read
        stored = pickle.dumps(res)
    with quietly():
        close(pickle.loads(stored).score_obsv, model.fit().score_obsv, atol=1e-7)


def test_a_link_that_stays_in_range_adds_no_constraint():
    x = np.c_[np.ones(4), [0, 1, 2, 3]]
    for family, link in (
        ("Binomial", "Logit"),
        ("Binomial", "CLogLog"),
        ("Poisson", "Log"),
        ("Poisson", "Sqrt"),
    ):
        assert glm([0, 1, 0, 1], x, family, link).own_constraints() == []


@pytest.mark.parametrize("seed", range(4))
def test_a_frontier_of_the_wrong_skew_is_least_squares(seed):
    """Waldman (1982)."""
    case = build("frontier_wrong_skew", seed)
    res = fit(case)
    rest = cml.maximize(lambda p: case.loglike(np.insert(p, 2, 0.0)), [0, 0, 1.0])
    close(
        [*res.params, *res.bse], [*np.insert(rest.params, 2, 0), *np.insert(rest.bse, 2, 0)], 1e-4
    )


@pytest.mark.parametrize("top", [20, 100, 1e4])
@pytest.mark.parametrize("own", [True, False])
def test_a_bounded_coefficient_under_separation(own, top):
    x, y = np.repeat([0, 1], [30, 10]), np.repeat([0, 1], [18, 22])
    if own:
        res = cml.maximize(
            lambda p: special.log_expit((2 * y - 1) * (p[0] + p[1] * x)), [0, 0], bounds=(-top, top)
        )
    else:
        res = cml.constrain(sm.Logit(y, sm.add_constant(x))).fit(bounds=(-top, top))
    close([*res.params, *res.bse], [np.log(12 / 18), top, np.sqrt(1 / 12 + 1 / 18), 0], 1e-5)


@pytest.mark.parametrize("seed", [0, 1, 9, 16])
def test_a_correlation_at_one_spares_the_other_errors(seed):
    case = build("correlation_at_one", seed)
    with quietly():
        res = fit(case)
    held = cml.maximize(lambda p: case.loglike(np.append(p, res.params[4])), res.params[:4] + 0.01)
    assert res.converged and res.params[4] > 0.98
    close(res.llf, held.llf, 1e-8)
    assert (res.bse[:4] > 0.99 * held.bse).all() and (res.bse[:4] < 1.3 * held.bse).all()


@pytest.mark.parametrize("seed", [1, 7])
def test_a_covariance_block_that_loses_two_ranks(seed):
    case = build("singular_random_effects", seed)
    res = fit(case)
    by_factor = optimize.minimize(Total(case.plain.loglike), case.plain.start)
    close(res.llf, -by_factor.fun, 1e-8)
    assert np.linalg.matrix_rank(res.params[[[4, 5, 7], [5, 6, 8], [7, 8, 9]]], 1e-8) == 1
    assert np.isfinite(res.bse).all() and res.n_evaluations < 5000


def test_the_median_is_a_kink_and_the_scale_keeps_its_error():
    y = np.random.default_rng(2).laplace(3, 2, 101)
    with pytest.warns(cml.InferenceWarning, match="kink of the likelihood in par0"):
        res = cml.maximize(
            lambda p: stats.laplace.logpdf(y, *p), [0, 1], bounds={"par1": (0, None)}
        )
    scale = np.abs(y - np.median(y)).mean()
    close([*res.params, *res.bse], [np.median(y), scale, np.nan, scale / np.sqrt(101)], 1e-5)
    assert list(pickle.loads(pickle.dumps(res)).diagnose().findings) == ["kink"]
    assert "kink" in str(res.summary()) and "Not identified" not in str(res.summary())
    ratios = scale / res.profile_limits(params="par1").iloc[0, :2].to_numpy(float)
    close(2 * 101 * (ratios - 1 - np.log(ratios)), [3.841458820694124] * 2, 1e-5)


@pytest.mark.parametrize("with_gradient", [True, False])
def test_a_lasso_is_soft_thresholding(with_gradient):
    centre = np.array([3.0, 0.4, -0.7, -2.0])
    with pytest.warns(cml.InferenceWarning, match="kink of the likelihood in par1, par2"):
        res = cml.maximize(
            lambda p: -((p - centre) ** 2).sum() / 2 - np.abs(p).sum(),
            np.ones(4),
            grad=(lambda p: centre - p - np.sign(p)) if with_gradient else None,
        )
    close([*res.params, *res.bse], [2, 0, 0, -1, 1, np.nan, np.nan, 1], 1e-5, 1e-7)


def test_a_slight_kink_across_two_parameters_leaves_every_error():
    def loglike(p):
        return -((p - [1.1, 0.9, 5]) ** 2).sum() / 2 - 0.2 * abs(p[0] - p[1])

    res = cml.maximize(loglike, [0.0, 3.0, 0.0])
    close([*res.params, *res.bse], [1, 1, 5, 1, 1, 1], 1e-4)
    assert "kink of the likelihood in par0, par1. It is slight" in res.message


def test_egarch_on_a_kink():
    case = build("egarch", 6)
    res = fit(case)
    peer = optimize.minimize(lambda p: -case.loglike(p).sum(), res.params, method="Nelder-Mead")
    assert "kink" in res.diagnose().findings and res.llf > -peer.fun - 1e-6
    assert np.isfinite(res.bse).all() and res.n_evaluations < 2500


@pytest.mark.parametrize("sharpness", [5.0, 1e6])
def test_no_false_maximum_on_a_curved_kink(sharpness):
    with quietly():
        res = cml.maximize(
            lambda p: -((p - [2, 1]) ** 2).sum() - sharpness * abs(p @ p - 1), [0.0, -0.9]
        )
    assert res.converged or sharpness > 5
    assert not res.converged or res.llf > -((np.sqrt(5) - 1) ** 2) - 1e-4
