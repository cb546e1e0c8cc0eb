import pickle

import numpy as np
import pytest
from scipy import stats

import cmlstats as cml

COUNTS = np.array([0, 2, 1, 4, 0, 1, 3, 1, 0, 2, 1, 0.0])
Y = np.random.default_rng(5).normal(size=(25, 2))
Y = (Y - Y.mean(axis=0)) / Y.std(axis=0)


def poisson_fit(y=COUNTS, **keywords):
    return cml.maximize(
        lambda p: y * np.log(p[0]) - p[0],
        [1.0],
        grad=lambda p: y / p[0] - 1,
        bounds=(0, None),
        **keywords,
    )


def normal_fit(y, **keywords):
    """Means with a standard error of 0.2 each, for 25 rows."""
    return cml.maximize(
        lambda p: -0.5 * ((y - p) ** 2).sum(axis=1),
        np.ones(y.shape[1]),
        grad=lambda p: y - p,
        **keywords,
    )


def assert_follows(posterior, column, cdf):
    """Within Kolmogorov's 0.1% limit for as many independent draws as are claimed."""
    draws = np.asarray(posterior.draws)[:, column]
    assert posterior.effective_size > 0.7 * len(draws)
    assert stats.kstest(draws, cdf).statistic < 1.95 / np.sqrt(posterior.effective_size)


@pytest.mark.parametrize(
    ("shape", "rate", "exponent"), [(1, 0, None), (6, 10, 1), (3000, 1000, 1.4)]
)
def test_poisson_with_a_gamma_prior(shape, rate, exponent):
    def prior(p):
        return (shape - 1) * np.log(p[0]) - rate * p[0]

    posterior = poisson_fit().bayes(300, prior, exponent=exponent, rng=1)
    exact = stats.gamma(shape + COUNTS.sum(), scale=1 / (rate + len(COUNTS)))
    assert_follows(posterior, 0, exact.cdf)
    assert posterior.params[0] == pytest.approx(exact.mean(), abs=0.2 * exact.std())
    assert posterior.bse[0] == pytest.approx(exact.std(), rel=0.15)
    assert posterior.conf_int(0.2)[0] == pytest.approx(
        exact.ppf([0.1, 0.9]), abs=0.35 * exact.std()
    )


def test_regression_with_jeffreys_prior(mroz):
    # The coefficients are Student's t about least squares, and SSR / sigma^2 is chi-square.
    res = cml.Linear.from_formula("lwage ~ educ + exper", mroz.iloc[:14]).fit()
    posterior = res.bayes(400, lambda p: -np.log(p["sigma"]), rng=1)
    x, y = res.model.exog, res.model.endog
    b, (ssr,) = np.linalg.lstsq(x, y, rcond=None)[:2]
    errors = np.sqrt(ssr / 11 * np.linalg.inv(x.T @ x).diagonal())
    for j in range(3):
        assert_follows(posterior, j, stats.t(11, b[j], errors[j]).cdf)
    assert_follows(posterior, 3, lambda sigma: stats.chi2.sf(ssr / sigma**2, 11))
    assert list(posterior.draws) == list(posterior.refits) == list(res.params.index)
    assert str(pickle.loads(pickle.dumps(posterior))) == str(posterior)


@pytest.mark.parametrize("mean", [0.1, -0.1, -4.0])
def test_a_bound_truncates_the_posterior_and_leaves_no_atom(mean):
    posterior = normal_fit(Y[:, :1] + mean, bounds=(0, None)).bayes(250, rng=2)
    assert (posterior.refits == 0).any() and (posterior.draws > 0).all()
    assert_follows(posterior, 0, stats.truncnorm(-mean / 0.2, np.inf, mean, 0.2).cdf)
    assert "An inequality binds in" in str(posterior)


def test_many_binding_bounds():
    y = np.tile(Y, 5) * np.random.default_rng(0).choice([-1, 1], (25, 10))
    posterior = normal_fit(y - y.mean(axis=0) - 0.2, bounds=(0, None)).bayes(150, rng=1)
    exact = stats.truncnorm(1, np.inf, -0.2, 0.2)
    limit = 1.95 / np.sqrt(10 * posterior.effective_size)
    assert stats.kstest(posterior.draws.ravel(), exact.cdf).statistic < limit


def test_a_linear_equality():
    posterior = normal_fit(Y, constraints="par0 + par1 == 1").bayes(200, rng=1)
    np.testing.assert_allclose(posterior.draws.sum(axis=1), 1, rtol=1e-12)
    assert_follows(posterior, 0, stats.norm(0.5, 0.2 / np.sqrt(2)).cdf)


@pytest.mark.parametrize(
    "keywords", [{"define": {"par1": "par0**2"}}, {"constraints": "par1 == par0**2"}], ids=str
)
def test_a_curved_equality(keywords):
    posterior = normal_fit(Y + [0.2, -0.2], **keywords).bayes(120, rng=1)
    np.testing.assert_allclose(posterior.draws[:, 1], posterior.draws[:, 0] ** 2, atol=1e-10)
    grid = np.linspace(-2, 2, 4001)
    mass = np.cumsum(np.exp(-12.5 * ((grid - 0.2) ** 2 + (grid**2 + 0.2) ** 2)))
    assert_follows(posterior, 0, lambda x: np.interp(x, grid, mass / mass[-1]))
    assert "The prior is a density in par0;" in str(posterior)


def test_a_curved_inequality():
    posterior = normal_fit(Y, constraints="par0**2 + par1**2 <= 0.09").bayes(150, rng=1)
    squares = (posterior.draws**2).sum(axis=1)
    exact = stats.truncexpon(0.09 / 0.08, scale=0.08)
    assert squares.max() < 0.09
    assert stats.kstest(squares, exact.cdf).statistic < 1.95 / np.sqrt(posterior.effective_size)


def test_frequencies_count_as_observations():
    values, counts = np.unique(COUNTS, return_counts=True)
    posterior = poisson_fit(values, freq_weights=10 * counts).bayes(200, rng=1)
    assert_follows(posterior, 0, stats.gamma(151, scale=1 / 120).cdf)


def test_the_scale_of_sampling_weights_does_not_matter():
    weights = np.linspace(1, 3, 12)
    with pytest.warns(cml.InferenceWarning, match="face value"):
        posterior = poisson_fit(weights=1e4 * weights).bayes(200, rng=1, exponent=1.4)
    assert_follows(posterior, 0, stats.gamma(1 + weights @ COUNTS / 2, scale=1 / 12).cdf)


def test_sampling_weights_widen_the_posterior_as_they_do_the_sandwich():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=400), np.where(np.arange(400) % 4, 1.0, 20.0)
    posterior = cml.Linear(y, weights=weights).fit().bayes(250, rng=1)
    error = np.linalg.norm(weights * (y - np.average(y, weights=weights))) / weights.sum()
    assert posterior.bse[0] == pytest.approx(error, rel=0.15) and error > 1.5 / 20


def test_clusters_keep_their_spread():
    # Rubin's Bayesian bootstrap of 25 values of variance 1 has variance 1 / 26.
    groups = np.repeat(np.arange(25), 9)
    res = normal_fit(Y[groups, :1], cov_type="cluster", cov_kwds={"groups": groups})
    assert res.bayes(250, rng=1).bse[0] == pytest.approx(26**-0.5, rel=0.15)
    assert res.bayes(40, lambda p: 0 if p[0] > 0 else -np.inf, rng=1).draws.min() > 0
    with pytest.warns(cml.InferenceWarning, match="worth only"):
        res.bayes(40, lambda p: 100 * p[0], rng=1)
    with pytest.raises(cml.InputError, match="must be 1 with clusters"):
        res.bayes(10, exponent=1.4)


def test_the_exponent_spreads_the_refits():
    res = normal_fit(np.tile(Y[:, :1], (40, 1)))
    variance = stats.weibull_min(1 / 1.4).var() / stats.weibull_min(1 / 1.4).mean() ** 2
    assert res.bayes(250, rng=1).refits.std() == pytest.approx(np.sqrt(variance / 1000), rel=0.15)


def test_named_blocks_reach_the_prior_and_the_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = cml.maximize(lambda p: -0.5 * ((Y - p["mu"]) ** 2).sum(axis=1), {"mu": [1.0, 1.0]})
    posterior = res.bayes(30, lambda p: np.log((p["mu"] > 0).all() * 1.0), rng=1)
    assert (posterior.draws > 0).all(axis=None)
    assert [ax.get_xlabel() for ax in posterior.plot().axes] == ["mu[0]", "mu[1]"]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"log_prior": 1.0}, "must be callable"),
        ({"log_prior": lambda p: [0.0, 0.0]}, "one number"),
        ({"log_prior": lambda p: None}, "one number"),
        ({"log_prior": lambda p: -np.inf}, "-inf at every draw"),
        ({"exponent": 0}, "exponent"),
        ({"exponent": "1"}, "exponent"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(cml.InputError, match=message):
        poisson_fit().bayes(5, rng=1, **keywords)


def test_posteriors_without_a_density_are_refused():
    with pytest.warns(cml.InferenceWarning):
        flat = cml.maximize(lambda p: -0.5 * (Y[:, 0] - p[0] - p[1]) ** 2, [1.0, 1.0])
    with pytest.raises(cml.InputError, match="leave par0, par1 open"):
        flat.bayes(5)
    with pytest.raises(cml.InputError, match="no room"):
        normal_fit(Y, constraints=["par0 >= par1", "par0 <= par1"]).bayes(5, rng=1)
