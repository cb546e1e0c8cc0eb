"""Likelihoods with numerical noise: the fit is right, or says that it cannot be."""

import pickle
import zlib

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import close, normal_terms

import cmlstats as cml

Y = np.random.default_rng(11).gamma(3, 2, 120)
ESTIMATES = np.array([Y.mean(), Y.std()])
ERRORS = Y.std() / np.sqrt([120, 240])
POSITIVE = {"par1": (0, None)}


def exact(p):
    return normal_terms(Y, *p)


def scores(p):
    z = (Y - p[0]) / p[1]
    return np.column_stack([z, z * z - 1]) / p[1]


def noisy(kind, size):
    """The normal likelihood with noise of this standard deviation in the total."""
    rng, resolution = np.random.default_rng(0), size * np.sqrt(12)

    def scrambled(p):
        return np.random.default_rng(zlib.crc32(p.tobytes())).normal()

    return {
        "random": lambda p: exact(p) + size * rng.normal(size=120) / np.sqrt(120),
        "repeatable": lambda p: exact(p).sum() + size * scrambled(p),
        "rounded": lambda p: np.round(exact(p).sum() / resolution) * resolution,
        "fine oscillation": lambda p: exact(p).sum() + size * np.sqrt(2) * np.sin(1e7 * p.sum()),
        "long oscillation": lambda p: exact(p).sum() + size * np.sqrt(2) * np.sin(1e3 * p.sum()),
    }[kind]


KINDS = ["random", "repeatable", "rounded", "fine oscillation", "long oscillation"]


def check(res, estimates=ESTIMATES, errors=ERRORS):
    assert res.converged
    assert (np.abs(res.params - estimates) <= 0.1 * errors + 1e-9).all()
    close(res.bse, errors, 0.1)


@pytest.mark.parametrize("size", [1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_errors_survive_noise(kind, size):
    res = cml.maximize(noisy(kind, size), [1.0, 1.0], bounds=POSITIVE)
    check(res)
    diagnosis = res.diagnose()
    assert list(diagnosis.findings) == ["noise"] and size / 4 < diagnosis.noise < size * 4


@pytest.mark.parametrize("kind", KINDS)
def test_too_much_noise_is_said_and_gets_no_errors(kind):
    with pytest.warns(ConvergenceWarning, match="too noisy"):
        res = cml.maximize(noisy(kind, 0.05), [1.0, 1.0], bounds=POSITIVE)
    assert res.status is cml.Status.TOO_NOISY and np.isnan(res.bse).all()
    assert "noise" in res.diagnose().findings


@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_type": "qml"},
        {"cov_type": "opg"},
        {"weights": np.linspace(50, 150, 120)},
        {"freq_weights": 1 + np.arange(120) % 3},
        {"constraints": "par0 <= 5"},
        {"constraints": f"par0 <= {Y.mean() + 0.1}"},
        {"constraints": "par0 * par1 <= 15"},
        {"constraints": "par0 == 2 * par1"},
        {"grad": scores},
        {"grad": lambda p: scores(p) + 1e-4 * np.sin(1e8 * p.sum() * np.arange(120))[:, None]},
        {"method": "bfgs"},
        {"method": "bhhh"},
    ],
)
def test_noise_with_other_features(keywords):
    smooth = {name: value for name, value in keywords.items() if name != "grad"}
    clean = cml.maximize(exact, [1.0, 1.0], bounds=POSITIVE, **smooth)
    res = cml.maximize(noisy("random", 1e-3), [1.0, 1.0], bounds=POSITIVE, **keywords)
    check(res, clean.params, clean.bse)


def test_a_wrong_gradient_is_still_caught_under_noise():
    with pytest.warns(ConvergenceWarning, match="analytic gradient"):
        cml.maximize(noisy("random", 1e-5), [5.0, 3.0], grad=lambda p: scores(p) + [0.02, 0])


def test_own_steps_that_noise_drowns_are_named():
    with pytest.warns(ConvergenceWarning, match="diff_step"):
        cml.maximize(noisy("random", 1e-6), [5.0, 3.0], options={"diff_step": 1e-5})


def test_noise_does_not_hide_a_ridge():
    loglike = noisy("random", 1e-5)
    with pytest.warns(cml.InferenceWarning, match="par0, par2, which"):
        res = cml.maximize(lambda p: loglike(np.array([p[0] + p[2], p[1]])), [1.0, 2.0, 1.0])
    close(res.bse, [np.nan, ERRORS[1], np.nan], 0.1)


def test_a_clean_likelihood_has_no_noise():
    diagnosis = cml.maximize(exact, [1.0, 1.0], bounds=POSITIVE).diagnose()
    assert diagnosis.ok and diagnosis.noise == 0


def test_numeric_derivatives_step_over_noise():
    close(cml.numeric_hessian(noisy("random", 1e-5), ESTIMATES).diagonal(), -(ERRORS**-2), 0.02)


def test_stored_results_keep_their_noise_and_their_likelihood():
    res = cml.maximize(noisy("random", 1e-3), [1.0, 1.0], bounds=POSITIVE)
    again = pickle.loads(pickle.dumps(res))
    assert again.diagnose().noise == res.diagnose().noise
    assert again.multistart(3).optima["count"].tolist() == [4]


@pytest.mark.parametrize("size", [1e-5, 1e-3])
def test_profile_limits_under_noise(size):
    res = cml.maximize(noisy("random", size), [1.0, 1.0], bounds=POSITIVE)
    half = Y.std() * np.sqrt(np.expm1(3.841458820694124 / 120))
    limits = res.profile_limits(params="par0").iloc[0, :2]
    close(limits, [Y.mean() - half, Y.mean() + half], 0, 0.02 * ERRORS[0])
    assert "numerical noise" in str(res.summary())


def test_profile_limits_allow_for_noise_that_grows_away_from_the_maximum():
    rng, calls = np.random.default_rng(0), []

    def loglike(p):
        calls.append(p)
        return exact(p).sum() + rng.normal() * (1e-6 + 1e-3 * (p[0] - Y.mean()) ** 2)

    res = cml.maximize(loglike, [1.0, 1.0], bounds=POSITIVE)
    calls.clear()
    half = Y.std() * np.sqrt(np.expm1(3.841458820694124 / 120))
    limits = res.profile_limits(params="par0").iloc[0, :2]
    close(limits, [Y.mean() - half, Y.mean() + half], 0, 0.02 * ERRORS[0])
    assert len(calls) < 1000
