"""What a fit and its diagnosis say: the true cause, and nothing that was tried already."""

import io
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import normal_terms, quietly

import cmlstats as cml
from cmlstats.problem import _progress

Y = np.random.default_rng(0).normal(2, 1, 40)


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
