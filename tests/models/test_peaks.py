"""Built-in models find the highest of their peaks, in fits and in refits."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import close

import cmlstats as cml


def wrong_skew(**keywords):
    """Least squares is a local maximum, and an inner peak is higher."""
    rng = np.random.default_rng(252)
    x = rng.normal(size=100)
    y = 1 + 0.5 * x + 0.2 * rng.standard_t(5, size=100) + 0.2 * np.abs(rng.normal(size=100))
    return cml.Frontier(y, np.column_stack([np.ones(100), x]), kind="cost", **keywords)


def skew_normal_maximum(model, slope=None, counts=1.0):
    """SciPy's skew-normal regression is the half-normal frontier."""

    def loss(p):
        mean = model.exog @ [p[0], p[1] if slope is None else slope]
        return -np.sum(counts * stats.skewnorm.logpdf(model.endog, p[2], mean, p[3]))

    bounds = [(None, None), (None, None), (0, 20), (0.05, None)]
    return -optimize.minimize(loss, [1.0, 0.5, 1.0, 0.3], bounds=bounds, tol=1e-12).fun


def test_frontier_with_the_wrong_skew():
    model = wrong_skew()
    res, stuck = model.fit(), model.fit(start_params=model._default_start())
    assert stuck.converged and stuck.params[2] == 0 and res.llf > stuck.llf + 1e-3
    close(res.llf, skew_normal_maximum(model), 0, 1e-6)
    close(model.fit(fixed={"x1": 0.5}).llf, skew_normal_maximum(model, 0.5), 0, 1e-6)
    assert wrong_skew(dist="truncated-normal").fit().llf > res.llf - 1e-6


def test_large_data_are_scanned_on_a_sample():
    small = wrong_skew()
    large = cml.Frontier(np.tile(small.endog, 45), np.tile(small.exog, (45, 1)), kind="cost")
    close(large.fit().llf / 45, skew_normal_maximum(small), 0, 1e-6)


@pytest.fixture(scope="module")
def wages():
    """Greene's wage equation has a peak at rho = -0.13, and a far higher one near 1."""
    selection = "inlf ~ age + I(age ** 2) + faminc + I(kidslt6 + kidsge6 > 0) + educ"
    formula = "wage ~ exper + expersq + educ + city"
    return cml.Heckman.from_formula(formula, cml.datasets.mroz(), selection=selection)


def heckman_loglike(model, params):
    k, (sigma, rho) = model.exog.shape[1], params[-2:]
    u, z = (model.endog - model.exog @ params[:k]) / sigma, model.selection @ params[k:-2]
    seen = stats.norm.logpdf(u) - np.log(sigma)
    seen += special.log_ndtr((z + rho * u) / np.sqrt(1 - rho**2))
    return np.where(model.selected == 1, seen, special.log_ndtr(-z)).sum()


@pytest.mark.parametrize(
    ("constraints", "rho"), [(None, 0.9931), ("rho <= 0.9", 0.9), ("rho ** 2 <= 0.81", 0.9)]
)
def test_heckman_leaves_the_peak_of_the_two_step_estimate(wages, constraints, rho):
    res = wages.fit(constraints=constraints)
    close(res.params["rho"], rho, 0, 1e-4)
    assert res.converged and heckman_loglike(wages, res.params.to_numpy()) > -1581.2577 + 10


def test_the_alternative_of_a_test_is_at_its_highest_peak(wages):
    null = wages.fit(constraints="rho == 0")
    close(null.chibarsq("rho == 0").statistic, 2 * (wages.fit().llf - null.llf))


def test_replicates_are_at_their_highest_peaks():
    from cmlstats.inference.resampling._replicates import Refit

    model = wrong_skew()
    res = model.fit()
    refit = Refit.of(res._local, res._scheme("pairs", None), 0)
    for number in range(1, 9):
        inner = skew_normal_maximum(model, counts=refit.resampled(number).freq_weights)
        assert refit(number).llf > inner - 1e-4


def test_random_effects_with_a_peak_within_and_one_between():
    """The slope is 1 within the groups and -1 between them (Maddala, 1971)."""
    rng, groups = np.random.default_rng(1), np.repeat(np.arange(8), 6)
    level, within = rng.normal(size=8)[groups], 0.1 * rng.normal(size=48)
    x = np.column_stack([np.ones(48), level + within])
    y = within - level + 0.05 * rng.normal(size=48)

    def profile(ratio):
        shape = np.eye(48) + ratio**2 * (groups == groups[:, None])
        weighted = np.linalg.solve(shape, x)
        e = y - x @ np.linalg.solve(weighted.T @ x, weighted.T @ y)
        variance = e @ np.linalg.solve(shape, e) / 48
        return -24 * (np.log(2 * np.pi * variance) + 1) - np.linalg.slogdet(shape)[1] / 2

    model = cml.RandomEffects(y, x, groups)
    res = model.fit()
    assert res.llf > model.fit(start_params=model._default_start()).llf + 1
    close(res.llf, max(map(profile, np.geomspace(0.01, 50, 400))), 0, 1e-3)


def test_a_mixture_has_one_maximum_under_any_labels():
    def logpdf(y, xb, other, share):
        first = special.log_expit(share) - (y - xb) ** 2
        return np.logaddexp(first, special.log_expit(-share) - (y - other) ** 2)

    rng = np.random.default_rng(0)
    x, is_high = rng.normal(size=150), rng.random(150) < 0.35
    data = pd.DataFrame({"x": x, "y": np.where(is_high, 4 + x / 2, 1) + 0.7 * rng.normal(size=150)})
    equations = {"other": "~ x", "share": "~ 1"}
    model = cml.IndexModel.from_formula("y ~ x", data, logpdf=logpdf, equations=equations)
    free = model.fit()
    assert free.llf > free.llnull
    for sign in ("<=", ">="):
        for labels in (f"Intercept {sign} other[Intercept]", f"share[Intercept] {sign} 0"):
            close(model.fit(constraints=labels).llf, free.llf)


def test_peaks_are_found_in_a_better_basis_too():
    firms = cml.datasets.electricity().assign(year=lambda d: 1950 + np.arange(len(d)) % 5)
    fits = [
        cml.Frontier.from_formula(f"c ~ q + qq + pk + pl + {trend}", firms, kind="cost").fit()
        for trend in ("year + I(year ** 2)", "center(year) + I(center(year) ** 2)")
    ]
    assert fits[0].converged and abs(fits[0].llf - fits[1].llf) < 1e-6
    close(*(fit.conf_int().loc["sigma_u"] for fit in fits), 1e-3)
