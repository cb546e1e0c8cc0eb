"""Responses drawn from the models, their expected information, and inference by simulation."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import test_wrapped_series
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel
from support import DATA, SHORT, Logit, close, quietly
from test_wrapped import DATA as ROWS
from test_wrapped import MODELS

import cmlstats as cml

RETURNS = cml.datasets.dem_gbp()["returns"].iloc[:300]
READY = {
    "linear": lambda: cml.Linear.from_formula("y ~ x", ROWS, scale="~ z"),
    "tobit": lambda: cml.Tobit.from_formula("y ~ x + z", ROWS, left=0, right=1.5),
    "tobit by row": lambda: cml.Tobit.from_formula("y ~ x", ROWS, left="o", scale="~ z"),
    "truncated": lambda: cml.Truncated.from_formula("y ~ x", ROWS[ROWS.y > -0.5], left=-0.5),
    "nonlinear": lambda: cml.NonlinearLS.from_formula("y ~ a * exp(b * x)", ROWS, {"a": 1, "b": 0}),
    "garch": lambda: cml.ARCH(RETURNS, garch=1),
    "gjr": lambda: cml.ARCH(RETURNS, ar=1, garch=1, asym=1, dist="skewt", power=1.8),
}
UNDRAWN = ("breslow", "efron")


def fitted(name):
    with quietly():
        if name in READY:
            return READY[name]().fit()
        if name in MODELS:
            return cml.constrain(MODELS[name]("x + z", ROWS)).fit()
    return test_wrapped_series.fitted(name)


@pytest.mark.parametrize("name", [*READY, *(name for name in MODELS if name not in UNDRAWN)])
def test_scores_of_drawn_responses_have_mean_zero_and_the_expected_information(name):
    """Bartlett's identities tie the draws, the density and the information to each other."""
    res = fitted(name)
    likelihood, params = res._local.problem.likelihood, np.asarray(res.params)
    rng, products, total, count = np.random.default_rng(0), 0.0, 0.0, 60
    with np.errstate(all="ignore"):
        for _ in range(count):
            drawn = likelihood.simulated(params, rng)
            scores, known = drawn.scores(params), drawn.information(params)
            known = -drawn.evaluate(params, 2).hessian if known is None else known
            total, products = (
                total + scores.sum(axis=0),
                products + np.array([scores.T @ scores, known]),
            )
    assert (np.abs(total) < 4 * np.sqrt(products[0].diagonal())).all()
    scale = np.sqrt(np.outer(*[products[1].diagonal()] * 2))
    close(products[0] / scale, products[1] / scale, 0, 0.1)


@pytest.mark.parametrize("name", test_wrapped_series.MODELS)
def test_drawn_series_follow_their_model(name):
    res = fitted(name)
    likelihood, params = res._local.problem.likelihood, np.asarray(res.params)
    rng, steps = np.random.default_rng(0), 1e-3 * np.diag(res.bse)
    slopes = []
    for _ in range(25):
        drawn = likelihood.simulated(params, rng)
        slopes.append([(drawn.terms(params + h) - drawn.terms(params - h)).sum() for h in steps])
    assert (np.abs(stats.ttest_1samp(slopes, 0).statistic) < 4).all() and np.std(slopes) > 1e-3
    close(likelihood.terms(params).sum(), res.llf)


def test_the_parametric_bootstrap_has_the_linear_models_exact_distribution(mroz):
    few = mroz.dropna(subset="lwage").head(12)
    res = cml.Linear.from_formula("lwage ~ educ + exper", few).fit()
    draws = res.bootstrap(400, "parametric", rng=0).draws
    assert (
        stats.kstest((draws["educ"] - res.params["educ"]) / res.bse["educ"], "norm").pvalue > 0.01
    )
    squares = 12 * (draws["sigma"] / res.params["sigma"]) ** 2
    assert stats.kstest(squares, "chi2", (9,)).pvalue > 0.01


def test_each_repeat_of_a_row_gets_its_own_draw():
    counts = np.array([30, 50, 20, 100])
    grouped = cml.Linear([0.0, 1.0, 3.0, 2.0], freq_weights=counts).fit()
    whole = cml.Linear(np.repeat([0.0, 1.0, 3.0, 2.0], counts)).fit()
    close(*(res.bootstrap(5, "parametric", rng=0).draws for res in (grouped, whole)))


def test_a_simulated_p_value_is_the_exact_one_where_chi_square_is_not(mroz):
    few = mroz.dropna(subset="lwage").head(8)
    model = cml.Linear.from_formula("lwage ~ educ + exper + age + kidsge6", few)
    exact = model.fit(use_t=True).chibarsq("educ >= 0").pvalue
    for test in ("lr", "score", "wald"):
        found = model.fit(use_t=False).chibarsq("educ >= 0", test, nrep=199)
        assert abs(found.pvalue - exact) < 3 * found.pvalue_std_err
    assert exact > 1.5 * model.fit(use_t=False).chibarsq("educ >= 0").pvalue
    assert "199 samples" in str(found)


def test_inequalities_are_simulated_at_their_edge():
    res = cml.Linear(stats.norm.ppf((np.arange(9) + 0.5) / 9) - 0.4).fit(use_t=True)
    exact = res.pvalues[0] / 2
    for hypothesis in ("const >= 0", "0 <= const <= 50"):
        found = res.chibarsq(hypothesis, null="inequality", nrep=199)
        assert abs(found.pvalue - exact) < 3 * found.pvalue_std_err
    assert res.chibarsq("const <= 0", null="inequality", nrep=199).pvalue == 1


def test_simulation_answers_where_a_parameter_is_lost_under_the_null():
    res = cml.ARCH(RETURNS.iloc[:150], garch=1).fit()
    with pytest.warns(cml.InferenceWarning, match=r"no p-value.*beta\[1\]"):
        asymptotic = res.chibarsq("alpha[1] >= 0", nrep=0)
    assert np.isnan(asymptotic.pvalue) and "without nrep=0" in str(asymptotic.summary())
    simulated = res.chibarsq("alpha[1] >= 0", nrep=9)
    assert simulated.statistic == asymptotic.statistic and 0.1 <= simulated.pvalue < 0.5


class Drawn(Logit):
    """It keeps something made from the response, as many do."""

    def __init__(self, endog, exog, **keywords):
        super().__init__(endog, exog, **keywords)
        self.signs = 2 * self.endog - 1

    def loglikeobs(self, params):
        return special.log_expit(self.signs * (self.exog @ params))

    def simulate(self, params, rng):
        return rng.binomial(1, special.expit(self.exog @ params))


class TheirDrawn(GenericLikelihoodModel):
    simulate = Drawn.simulate

    def loglike(self, params):
        return special.log_expit((2 * self.endog - 1) * (self.exog @ params)).sum()


def test_ones_own_model_gives_the_wrapped_models_draws():
    holed = ROWS.assign(x=ROWS.x.where(ROWS.g != 3))
    x = sm.add_constant(holed[["x"]])
    ready = cml.constrain(sm.Logit(holed.b, x, missing="drop")).fit()
    expected = ready.bootstrap(4, "parametric", rng=1).draws
    for model in (
        Drawn.from_formula("b ~ x", holed),
        Drawn(holed.b, x, missing="drop"),
        Drawn(endog=holed.b.to_numpy(), exog=x.to_numpy(), missing="drop"),
        cml.constrain(TheirDrawn.from_formula("b ~ x", holed)),
    ):
        close(model.fit().bootstrap(4, "parametric", rng=1).draws, expected, 1e-4)
    own = Drawn.from_formula("b ~ z", ROWS.head(40)).fit().chibarsq("z >= 0", nrep=19)
    wrapped = cml.constrain(sm.Logit.from_formula("b ~ z", ROWS.head(40))).fit()
    assert own.pvalue == wrapped.chibarsq("z >= 0", nrep=19).pvalue


def test_what_cannot_be_simulated_says_why(mroz):
    edited = Drawn.from_formula("inlf ~ educ", mroz)
    edited.signs = -edited.signs
    short = Drawn.from_formula("inlf ~ educ", mroz)
    short.simulate = lambda params, rng: np.ones(3)
    ends = np.where(mroz.hours > 0, -np.inf, 0)
    for model, words in (
        (Logit.from_formula("inlf ~ educ", mroz), "write simulate"),
        (edited, "changing its attributes"),
        (short, "shape"),
        (Drawn.from_formula("inlf ~ educ", mroz, freq_weights="age"), "Repeat the rows"),
        (cml.Tobit.from_formula(SHORT, mroz, left=ends), "only its censored rows"),
        (fitted("efron").model, "baseline hazard"),
    ):
        with pytest.raises(cml.InputError, match=words):
            model.fit().bootstrap(5, "parametric")
    res = cml.Tobit.from_formula(SHORT, mroz).fit(cov_type="cluster", cov_kwds={"groups": "age"})
    with pytest.raises(cml.InputError, match="no groups or m"):
        res.bootstrap(5, "parametric", m=20)
    with pytest.warns(cml.InferenceWarning, match="lacks the dependence"):
        res.chibarsq("educ >= 0", nrep=3)


def test_a_stored_parametric_run_resumes(mroz, tmp_path):
    path = shutil.copy(DATA / "draws_v1_parametric.csv", tmp_path)
    res = cml.Tobit.from_formula(SHORT, mroz).fit()
    resumed = res.bootstrap(6, "parametric", file=path)
    close(resumed.draws, res.bootstrap(6, "parametric", rng=1).draws)
    close(resumed.draws.head(4), pd.read_csv(DATA / "draws_v1_parametric.csv").iloc[:, 4:-1])
    with pytest.raises(cml.InputError, match="other settings"):
        res.bootstrap(6, file=path)
