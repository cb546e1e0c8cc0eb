"""Separation in a user's own model: found where it is, and claimed nowhere else."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import close, quietly

import cmlstats as cml

Y = np.random.default_rng(0).normal(2, 1, 40)
GROUP = np.arange(40) < 5
DESIGN, SEPARATED = np.c_[np.ones(40), GROUP], 1.0 * (Y > 2) * ~GROUP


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
    y, x = unit * np.abs(Y) * ~GROUP, DESIGN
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


def test_an_edge_in_large_units_is_not_taken_for_overflow():
    class Spending(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return stats.norm.logpdf(self.endog, self.exog @ params, 1e4)

    model = Spending(1e4 * np.abs(Y) * ~GROUP, DESIGN)
    assert model.fit([1e4, 0], options={"reject": lambda p: p.sum() < -10}).converged


class Ridge(cml.ConstrainedLikelihoodModel):
    def loglike(self, params):
        terms = special.log_expit((2 * self.endog - 1) * (self.exog @ params))
        return terms.sum() - 5e-4 * params @ params

    def score(self, params):
        return (self.endog - special.expit(self.exog @ params)) @ self.exog - 1e-3 * params

    def hessian(self, params):
        chances = special.expit(self.exog @ params)
        return -(self.exog.T * chances * (1 - chances)) @ self.exog - 1e-3 * np.eye(2)


@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_faint_penalty_gives_separated_data_a_maximum(unit):
    assert Ridge(SEPARATED, DESIGN * [1, unit]).fit(np.zeros(2)).converged


def test_an_error_far_from_the_estimates_does_not_lose_the_fit():
    class Guarded(Ridge):
        def loglike(self, params):
            if np.abs(params).max() > 35:
                raise RuntimeError("too large")
            return super().loglike(params)

    assert Guarded(SEPARATED, DESIGN).fit(np.zeros(2)).converged


@pytest.mark.parametrize(
    "replaced",
    [{"endog": pd.Series(SEPARATED)}, {"exog": DESIGN[1:]}, {"exog": sparse.csr_array(DESIGN)}],
)
def test_a_subclass_may_replace_its_data(replaced):
    class Share(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return special.log_expit((2 * SEPARATED - 1) * params[0]) - params[1] ** 2

    model = Share(SEPARATED, DESIGN)
    vars(model).update(replaced)
    res = model.fit(np.zeros(2))
    close(special.expit(res.params[0]), SEPARATED.mean())
    assert not res.diagnose().findings


def test_a_curved_multinomial_fit_builds_no_table_of_gaps():
    class Choice(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return special.log_softmax(np.append(params, 0.0))[self.endog.astype(int)]

    model = Choice(np.arange(3000) % 20, np.ones((3000, 1)))
    tracemalloc.start()
    model.fit(np.zeros(19))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * 20 * 19
