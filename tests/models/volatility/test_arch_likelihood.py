"""The ARCH likelihood at given parameters: derivatives, densities, and the arch package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cmlstats as cml
from cmlstats.models.volatility._distributions import DISTRIBUTIONS
from cmlstats.models.volatility._likelihood import BLOCK, ARCHLikelihood

RETURNS = cml.datasets.dem_gbp()["returns"].to_numpy()
SHAPES = {"normal": [], "t": [6.5], "skewt": [6.5, -0.3], "ged": [1.4]}
FORMS = {
    "constant": {"arch": 0},
    "arch": {"arch": 3},
    "garch": {"garch": 1},
    "garch22": {"arch": 2, "garch": 2},
    "gjr": {"garch": 1, "asym": 2},
    "only gamma": {"arch": 0, "asym": 1, "garch": 1},
    "threshold": {"garch": 1, "asym": 1, "power": 1},
    "cubic": {"garch": 1, "power": 3},
    "free power": {"garch": 2, "asym": 1, "power": "estimate"},
}
every_form = pytest.mark.parametrize("form", FORMS)
every_dist = pytest.mark.parametrize("dist", SHAPES)


def some_params(model):
    typical = {"omega": 0.05, "alpha": 0.1, "gamma": 0.06, "beta": 0.4, "power": 1.4}
    shape = SHAPES[model.dist]
    names = model.exog_names[: model.nparams - len(shape)]
    values = [typical.get(name.split("[")[0], 0.03) for name in names]
    return np.append(values * (1 - 0.01 * np.arange(len(names))), shape)


def differences(function, params):
    steps = 1e-6 * np.eye(len(params))
    return np.array([(function(params + h) - function(params - h)) / 2e-6 for h in steps])


@every_form
@pytest.mark.parametrize(
    ("dist", "presample"),
    [*((dist, "mean") for dist in SHAPES), ("t", "backcast"), ("normal", 0.3)],
)
def test_derivatives_match_differences(form, dist, presample):
    rng = np.random.default_rng(0)
    more = {"ar": [1, 3], "weights": rng.random(50)}
    if presample == 0.3:
        more = {"variance": rng.random((50, 2))}
    exog = np.column_stack([np.ones(50), rng.random(50)])
    model = cml.ARCH(RETURNS[:50], exog, dist=dist, presample=presample, **FORMS[form], **more)
    params = some_params(model)
    for exact, function in (
        (model.score(params), model.loglike),
        (model.score_obs(params).T, model.loglikeobs),
        (model.hessian(params), model.score),
    ):
        assert_allclose(exact, differences(function, params), rtol=2e-6, atol=1e-6)


def test_derivatives_hold_inside_the_rounded_kink():
    y = np.append(RETURNS[:20], [4e-8, *RETURNS[20:40]])
    model = cml.ARCH(y, garch=1, asym=1, power=1, dist="ged")
    params, step = np.array([0, 0.05, 0.1, 0.06, 0.4, 1.2]), 1e-11 * np.eye(6)[0]
    slope = (model.score(params + step) - model.score(params - step)) / 2e-11
    assert_allclose(model.hessian(params)[0], slope, rtol=1e-5, atol=1e-2)


@pytest.mark.parametrize("k", [0, 1, 3])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_fast_garch_likelihood_equals_the_general_one_across_blocks(k, weighted):
    rng, n = np.random.default_rng(k), 2 * BLOCK + 5
    model = cml.ARCH(np.resize(RETURNS, n), rng.random((n, k)), garch=1)
    fast, params = model._likelihood, some_params(model)
    general = ARCHLikelihood(fast.mean, fast.variance, fast.distribution)
    assert type(fast) is not ARCHLikelihood
    if weighted:
        weights = rng.poisson(1, n).astype(float)
        fast, general = fast.weighted(weights), general.weighted(weights)
    for order in range(3):
        for ours, theirs in zip(
            fast.evaluate(params, order), general.evaluate(params, order), strict=True
        ):
            assert ours is theirs is None or np.allclose(ours, theirs, rtol=1e-10, atol=0)


def test_variance_regressors_follow_the_written_recursion():
    y, z = RETURNS[:30], np.arange(30) % 5 == 0
    model = cml.ARCH(y, garch=1, asym=1, power=1.5, variance=z)
    e = y - 0.02
    s = size = np.mean(e**2) ** 0.75
    negative, expected = size / 2, []
    for t in range(30):
        s = 0.05 + 0.1 * size + 0.07 * negative + 0.6 * s + 0.2 * z[t]
        size, negative = abs(e[t]) ** 1.5, abs(e[t]) ** 1.5 * (e[t] < 0)
        expected.append(stats.norm.logpdf(e[t], scale=s ** (1 / 1.5)))
    assert_allclose(model.loglikeobs([0.02, 0.05, 0.1, 0.07, 0.6, 0.2]), expected, rtol=1e-9)


def fixed_fit(model, params):
    return model.fit(fixed=dict(zip(model.exog_names, params, strict=True)), start_params=params)


@every_dist
@every_form
def test_likelihood_and_forecasts_match_the_arch_package(form, dist):
    arch = pytest.importorskip("arch")
    model = cml.ARCH(RETURNS[:400], ar=2, dist=dist, presample="backcast", **FORMS[form])
    params = theirs = some_params(model)
    power = model.power
    if power == "estimate":
        where = model.exog_names.index("power")
        power, theirs = params[where], np.delete(params, where)
    orders = {"p": model.arch, "o": model.asym, "q": model.garch, "power": power}
    orders = orders if form != "constant" else {"vol": "Constant"}
    peer = arch.arch_model(RETURNS[:400], mean="AR", lags=2, dist=dist, rescale=False, **orders)
    # The peer's fix() takes its backcast at least squares too.
    peer, res = peer.fix(theirs), fixed_fit(model, params)
    assert_allclose(res.llf, peer.loglikelihood, rtol=1e-9)
    assert_allclose(res.conditional_volatility, peer.conditional_volatility[2:], rtol=1e-7)
    # Beyond one period its formula gives negative shocks half the variance, even if skewed.
    horizon = 6 if power == 2 and not (dist == "skewt" and model.asym) else 1
    ours, ahead = res.forecast(horizon, paths=2), peer.forecast(horizon=horizon)
    for column in ("mean", "variance", "residual_variance"):
        assert_allclose(ours[column], getattr(ahead, column).iloc[-1], rtol=1e-8)


@pytest.mark.parametrize(("dist", "power"), [("normal", 1), ("ged", 1.5), ("skewt", 2)])
def test_longer_forecasts_match_the_arch_packages_simulations(dist, power):
    arch = pytest.importorskip("arch")
    model = cml.ARCH(RETURNS[:400], garch=1, asym=1, power=power, dist=dist)
    params = np.array([0.0, 0.03, 0.03, 0.3, 0.7, *SHAPES[dist]])
    peer = arch.arch_model(RETURNS[:400], o=1, power=power, dist=dist, rescale=False)
    peer.distribution = type(peer.distribution)(seed=0)
    ahead = peer.fix(params).forecast(horizon=4, method="simulation", simulations=100_000)
    ours = fixed_fit(model, params).forecast(4, rng=0)
    assert_allclose(ours["variance"], ahead.variance.iloc[-1], rtol=0.015)


CASES = [*SHAPES.items(), ("t", [200.0]), ("skewt", [3.2, 0.7]), ("ged", [30.0])]


@pytest.mark.parametrize(("dist", "shape"), CASES)
def test_moments_quantiles_and_draws_agree_with_the_density(dist, shape):
    density = DISTRIBUTIONS[dist]

    def integral(function, upper=np.inf):
        def integrand(z):
            return function(z) * np.exp(density.log_density(np.array([z]), shape)[0])

        ends = sorted({-np.inf, upper, *(p for p in (-2, 0, density.mode(shape), 2) if p < upper)})
        return sum(integrate.quad(integrand, *ends[k : k + 2])[0] for k in range(len(ends) - 1))

    assert_allclose([integral(lambda z, k=k: z**k) for k in range(3)], [1, 0, 1], atol=1e-7)
    for power in (0.7, 2):
        expected = [integral(lambda z, d=power: abs(z) ** d, end) for end in (np.inf, 0)]
        assert_allclose(density.moments(power, shape), expected, rtol=1e-7)
    draws = density.draw(np.random.default_rng(0), (100_000,), shape)
    for level in (0.01, 0.4, 0.9):
        quantile = float(density.quantile(level, shape))
        assert_allclose(integral(lambda z: 1.0, quantile), level, rtol=1e-6)
        assert abs(np.mean(draws < quantile) - level) < 4 * np.sqrt(level * (1 - level) / 1e5)


@every_dist
def test_expected_information_is_the_variance_of_a_periods_score(dist):
    arguments = {"ar": 1, "garch": 1, "asym": 1, "power": "estimate", "dist": dist}

    def ending_in(value):
        return cml.ARCH(np.append(RETURNS[:12], value), presample=0.3, **arguments)

    model = ending_in(0.0)
    params, density, shape = some_params(model), DISTRIBUTIONS[dist], SHAPES[dist]
    mean, sigma = (model.predict(params, which=which)[-1] for which in ("mean", "volatility"))
    nodes, widths = np.polynomial.legendre.leggauss(120)
    angles = np.pi / 2 * nodes  # the probability is (1 + sin(angle)) / 2, which tames the tails
    values = mean + sigma * density.quantile((1 + np.sin(angles)) / 2, shape)
    scores = np.array([ending_in(value).score_obs(params)[-1] for value in values])
    variance = (scores.T * widths * np.pi / 4 * np.cos(angles)) @ scores
    information = model._likelihood.weighted(np.eye(12)[-1]).information(params)
    scale = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    assert_allclose(variance / scale, information / scale, atol=2e-3)


def test_the_persistence_constraint_has_the_right_derivatives():
    model = cml.ARCH(RETURNS, garch=1, asym=1, power="estimate", dist="skewt")
    (row,) = [row for row in model.own_constraints() if row.function]
    function, params = row.function, some_params(model)

    def gradient(at):
        return function.jacobian(at, None, None)[0]

    assert_allclose(function.values(params), fixed_fit(model, params).persistence)
    assert_allclose(gradient(params), differences(function.values, params)[:, 0], atol=1e-8)
    hessian = function.hessian(params, np.ones(1), None, None)
    assert_allclose(hessian, differences(gradient, params), atol=1e-4)
