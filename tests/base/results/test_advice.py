"""What a fit and its diagnosis say: the true cause, and nothing that was tried already."""

import io
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import close, normal_terms, quietly

import cmlstats as cml
from cmlstats.problem import _progress

Y = np.random.default_rng(0).normal(2, 1, 40)


def three_outcomes(seed=1):
    """Outcome 0 has the lowest x, and the other two overlap."""
    rng = np.random.default_rng(seed)
    x = np.r_[rng.uniform(1, 2, 20), rng.uniform(3, 5, 40)]
    return np.repeat([0, 1, 2], 20), np.column_stack([np.ones(60), x, rng.normal(size=60)])


class OwnMultinomial(cml.ConstrainedLikelihoodModel):
    def loglikeobs(self, params):
        indices = np.column_stack([self.exog @ params.reshape(3, 2), np.zeros(len(self.exog))])
        return special.log_softmax(indices, axis=1)[np.arange(60), self.endog.astype(int)]


def test_separation_in_a_multinomial_logit():
    with pytest.warns(ConvergenceWarning):
        wrapped = cml.constrain(sm.MNLogit(*three_outcomes())).fit()
        own = OwnMultinomial(*three_outcomes()).fit(np.zeros(6))
    text = wrapped.diagnose().findings["separation"]
    assert "x1" in text and "x2" not in text
    assert "separation" in own.diagnose().findings


@pytest.mark.parametrize("seed", [0, 36, 43, 50])
def test_an_own_model_never_converges_under_separation(seed):
    with pytest.warns(ConvergenceWarning):
        res = OwnMultinomial(*three_outcomes(seed)).fit(np.zeros(6))
    assert "separation" in res.diagnose().findings


def test_separation_under_an_own_density():
    outcome, x = three_outcomes()
    model = cml.IndexModel(
        1.0 * (outcome > 0), x, logpdf=lambda y, xb: special.log_ndtr((2 * y - 1) * xb)
    )
    with pytest.warns(ConvergenceWarning):
        assert "x1" in model.fit().diagnose().findings["separation"]


def test_a_separating_column_that_the_likelihood_ignores_is_only_unidentified():
    class Constant(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return special.log_ndtr((2 * self.endog - 1) * params[0])

    y = np.repeat([0.0, 1.0, 1.0], 10)
    x = np.c_[np.ones(30), np.arange(30) > 25]
    with quietly():
        res = Constant(y, x).fit(np.zeros(2))
    assert res.converged and list(res.diagnose().findings) == ["unidentified"]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e6, 1e9])
def test_a_wide_top_is_not_taken_for_separation(unit):
    only_zeros = np.arange(40) < 5
    y, x = unit * np.abs(Y) * ~only_zeros, np.c_[np.ones(40), only_zeros]
    res = cml.IndexModel(y, x, logpdf=lambda y, xb: -(((y - xb) / unit) ** 2) / 2).fit()
    assert res.converged and not res.diagnose().findings
    close(res.params, y[5:].mean() * np.array([1, -1]), 1e-5)


def test_no_separation_is_claimed_where_the_model_has_a_maximum():
    class RelativeRisk(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            index = self.exog @ params
            return self.endog * index + (1 - self.endog) * np.log1p(-np.exp(index))

    x = np.c_[np.ones(6), [1, 0, 3, 2, 3, 4], [2, 1, 1, 4, 6, 8]]
    with pytest.warns(ConvergenceWarning):
        res = RelativeRisk(np.repeat([0, 1], 3), x).fit([-1, 0, 0])
    assert list(res.diagnose().findings) == ["convergence"]


def test_separation_in_a_logit_that_overflows():
    class Plain(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            p = 1 / (1 + np.exp(-self.exog @ params))
            return self.endog * np.log(p) + (1 - self.endog) * np.log(1 - p)

    x, y = np.repeat([0, 1], [30, 10]), np.repeat([0, 1], [18, 22])
    with pytest.warns(ConvergenceWarning):
        res = Plain(y, sm.add_constant(x)).fit([0, 0], bounds={"x1": (0, None)})
    assert "on both sides" in res.diagnose().findings["separation"]


@pytest.mark.parametrize("bounds", [{"par1": (0, None)}, [(-10, 10), (0.1, 10)]])
def test_a_negative_log_likelihood_is_recognised(bounds):
    with quietly():
        res = cml.maximize(lambda p: -normal_terms(Y, *p), [1.0, 2.0], bounds=bounds)
    least = -normal_terms(Y, Y.mean(), Y.std()).sum()
    assert f"minimum, of {least:.6g}" in res.diagnose().findings["sign"]


def test_a_runaway_is_not_put_down_to_the_sign():
    with pytest.warns(ConvergenceWarning):
        res = cml.maximize(lambda p: -np.exp(-p[0]) - (p[1] - 1) ** 2, [1.0, 0.0])
    findings = res.diagnose().findings
    assert list(findings) == ["convergence", "no maximum"]
    assert "diagnose" not in " ".join(findings.values())


def test_an_edge_is_to_be_stated_only_if_it_was_not():
    def loglike(p):
        return p[0] - (p[1] - 1) ** 2 if p[0] < 1 else np.nan

    with pytest.warns(ConvergenceWarning, match="State the edge"):
        cml.maximize(loglike, [0.0, 0.0])
    assert cml.maximize(loglike, [0.0, 0.0], bounds={"par0": (None, 1)}).converged
    with pytest.raises(cml.StartError, match="The constraints allow this point"):
        cml.maximize(loglike, [2.0, 0.0], bounds=(-5, 5))


def test_polish_is_advised_only_where_it_was_turned_off():
    def stopped_early(**options):
        options["scipy_options"] = {"maxiter": 1}
        return cml.maximize(lambda p: normal_terms(Y, *p), [0.0, 3.0], method="nm", options=options)

    with pytest.warns(ConvergenceWarning, match="polish"):
        stopped_early(polish=False)
    assert stopped_early().converged


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "keywords", "shown"),
    [
        (Terminal, 0.0, {}, True),
        (Terminal, 0.0, {"n_jobs": 2}, True),
        (Terminal, 60.0, {}, False),
        (Terminal, 0.0, {"progress": False}, False),
        (io.StringIO, 0.0, {}, False),
    ],
)
def test_a_long_fit_counts_its_calls_at_a_terminal(stream, delay, keywords, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "BAR_AFTER_SECONDS", delay)
    res = cml.maximize(lambda p: normal_terms(Y, *p), [1.0, 2.0], **keywords)
    printed = sys.stderr.getvalue()
    assert f"{res.n_evaluations} calls" in printed if shown else not printed
