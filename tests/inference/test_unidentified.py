"""Parameters that the data do not determine, at the estimates or under a null."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, quietly

import cmlstats as cml
from cmlstats.results import _simulation

X = np.linspace(0, 1, 30)
Y = 0.15 * np.exp(-3 * X) + np.random.default_rng(0).normal(0, 0.1, 30)
BOUNDS = {"a": (0, None), "b": (0, 5)}


class Decay(cml.ConstrainedLikelihoodModel):
    """Without `a`, the rate `b` means nothing."""

    def loglikeobs(self, params):
        return -50 * (self.endog - params[0] * np.exp(-params[1] * X)) ** 2


class DrawnDecay(Decay):
    def simulate(self, params, rng):
        return rng.normal(params[0] * np.exp(-params[1] * X), 0.1)


def fits(kind):
    model = kind(Y, extra_params_names=["a", "b"])
    with quietly():
        full = model.fit([0.1, 2.0], bounds=BOUNDS)
        return full, model.fit([0.0, 2.0], bounds={"b": (0, 5)}, fixed={"a": 0})


def test_a_model_that_cannot_be_simulated_gives_nan_and_recommends_nothing():
    full, null = fits(Decay)
    calls = (
        lambda **keywords: full.chibarsq("a >= 0", **keywords),
        lambda **keywords: full.score_test("a >= 0", **keywords),
        lambda **keywords: full.compare_lr_test(null, **keywords),
        lambda **keywords: full.compare_lm_test(null, **keywords),
    )
    for call in calls:
        for keywords in ({}, {"nrep": 0}):
            with pytest.warns(cml.InferenceWarning, match="no p-value.*do not determine b"):
                found = call(**keywords)
            assert np.isnan(found.pvalue) and "nrep" not in str(found)


def test_a_model_that_can_is_simulated_by_default(monkeypatch):
    monkeypatch.setattr(_simulation, "DEFAULT_NREP", 9)
    full, null = fits(DrawnDecay)
    with quietly():
        found = full.chibarsq("a >= 0"), full.compare_lr_test(null)
    for test in found:
        close(test.statistic, 2 * (full.llf - null.llf))
        assert test.pvalue in np.arange(1, 11) / 10 and "9 samples" in str(test)


def test_a_parameter_that_the_null_holds_to_no_effect_is_found():
    full, _ = fits(Decay)
    with pytest.warns(cml.InferenceWarning, match="do not determine b"):
        assert np.isnan(full.chibarsq("a >= 0, b >= 0").pvalue)


def test_a_frontiers_mu_is_lost_without_inefficiency():
    firms = cml.datasets.electricity()
    with quietly():
        res = cml.Frontier.from_formula("c ~ q + qq", firms, kind="cost", dist="truncated-normal")
        res = res.fit()
    with pytest.warns(cml.InferenceWarning, match="do not determine Intercept, mu"):
        assert np.isnan(res.chibarsq("sigma_u >= 0", nrep=0).pvalue)


def test_a_summary_says_why_its_test_has_no_pvalue_and_does_not_simulate(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=100)})
    data["y"] = data.x + rng.normal(0, 0.5, 100) - np.abs(rng.normal(size=100))
    res = cml.Frontier.from_formula("y ~ x", data).fit()
    expected = res.model._expected_test()._replace(test="score")
    monkeypatch.setattr(cml.Frontier, "_expected_test", lambda self: expected)
    monkeypatch.setattr(_simulation, "run_replicates", None)
    notes = " ".join(res.summary().notes)
    assert "p = nan" in notes and "There is no p-value" in notes


@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_a_ridge_that_ends_at_a_bound_is_not_pinned(start):
    with pytest.warns(cml.InferenceWarning, match="do not determine"):
        res = cml.maximize(
            lambda p: stats.norm.logpdf(Y, p["m"]), {"m": 0, "k": start}, bounds={"k": (0, 1)}
        )
    assert np.isnan(res.bse["k"]) and not res.pinned["k"]
    close(res.bse["m"], 30**-0.5, 1e-5)


def test_a_bound_that_holds_at_a_higher_order_is_still_pinned():
    res = cml.maximize(
        lambda p: -(p["m"] ** 2) - p["k"] ** 4, {"m": 1, "k": 0.0}, bounds={"k": (0, 1)}
    )
    assert res.pinned["k"]


def test_an_f_test_beside_a_maintained_equality_is_left_alone():
    model = cml.Linear.from_formula("lwage ~ educ + exper + age + kidslt6", cml.datasets.mroz())
    res = model.fit(constraints="educ = 10 * exper", use_t=True)
    close(res.chibarsq("age = 0, kidslt6 = 0").pvalue, res.f_test("age = 0, kidslt6 = 0").pvalue)
