"""What every model of a course must do: weights, covariances, predictions, storage and Dask."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from dask_support import assert_same, split
from support import close, quietly, reloaded

import cmlstats as cml

pytestmark = pytest.mark.filterwarnings("ignore::cmlstats.InferenceWarning")
ROWS, GROUPS = 420, 70
MODELS = {
    "heckman": (cml.Heckman, "seen ~ x", {"selection": "b ~ x + z"}),
    "bivariate probit": (cml.BivariateProbit, ["a ~ x", "b ~ x + z"], {}),
    "recursive": (cml.BivariateProbit, ["a ~ x + b", "b ~ x + z"], {}),
    "interval": (cml.Interval, "lo + hi ~ x", {"scale": "~ z"}),
    "sur": (cml.SUR, ["y ~ x", "other ~ x + z"], {}),
    "nonlinear sur": (
        cml.SUR,
        ["y ~ c + exp(g) * x", "other ~ h * z + g * x"],
        {"start": {"c": 0, "g": 0, "h": 0}},
    ),
    "half-normal": (cml.Frontier, "output ~ x", {"scale": "~ z"}),
    "exponential": (cml.Frontier, "output ~ x", {"dist": "exponential"}),
    "truncated-normal": (cml.Frontier, "output ~ x", {"dist": "truncated-normal"}),
    **{
        family: (cml.RandomEffects, f"{response} ~ x", {"groups": "id", "family": family})
        for family, response in {
            "normal": "panel",
            "probit": "event",
            "logit": "event",
            "tobit": "hours",
            "poisson": "visits",
        }.items()
    },
}
every_model = pytest.mark.parametrize("name", MODELS)


@cache
def sample():
    rng = np.random.default_rng(14)
    data = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["x", "z", "u", "v"])
    data["id"] = rng.integers(GROUPS, size=ROWS)
    data["f"], data["region"] = 1 + data.id % 3, data.id % 25
    data["y"], data["other"] = 1 + data.x + data.u, data.z + 0.5 * data.u + data.v
    data["a"], data["b"] = 1 * (data.y > 1), 1 * (data.other > -0.3)
    data["seen"] = data.y.where(data.b == 1)
    cuts = np.array([np.nan, 0, 1, 2, np.nan])
    bracket = np.searchsorted(cuts[1:-1], data.y)
    data["lo"], data["hi"] = cuts[bracket], cuts[bracket + 1]
    data["output"] = 1 + data.x + 0.5 * data.u - 2 * np.abs(data.v)
    effect = 0.7 * rng.normal(size=GROUPS)[data.id]
    data["panel"], data["visits"] = data.y + effect, rng.poisson(np.exp(0.4 * data.x + effect))
    return data.assign(event=1 * (data.panel > 1), hours=data.panel.clip(lower=0))


def built(name, data=None, **more):
    kind, formula, keywords = MODELS[name]
    return kind.from_formula(formula, sample() if data is None else data, **keywords, **more)


@cache
def fitted(name):
    res = built(name).fit()
    assert res.converged
    return res


@every_model
def test_derivatives_agree_with_differences(name):
    res = fitted(name)
    model, point = res.model, (res.params + 0.1 * res.bse).to_numpy()
    steps = np.diag(1e-4 * res.bse)
    for function, derivative in (model.loglike, model.score), (model.score, model.hessian):
        expected = np.array([function(point + h) - function(point - h) for h in steps]).T
        expected = expected / (2 * steps.diagonal())
        close(derivative(point), expected, 0, 1e-5 * np.abs(expected).max())


@every_model
def test_frequencies_are_repeated_terms_in_any_order(name):
    data = sample()
    copies = [data[data.f > k].assign(id=data.id + k * GROUPS) for k in range(3)]
    repeated = pd.concat(copies, ignore_index=True).sample(frac=1, random_state=0)
    found, expected = built(name, freq_weights="f").fit(), built(name, repeated).fit()
    close(found.llf, expected.llf, 1e-9)
    close(found.params, expected.params, 1e-5, 1e-6)
    close(found.bse, expected.bse, 1e-4)
    close(built(name, weights="f").fit().params, expected.params, 1e-5, 1e-6)


@every_model
def test_the_sandwich_is_made_of_scores_and_the_hessian(name):
    res = fitted(name)
    scores, bread = res.model.score_obs(res.params.to_numpy()), np.asarray(res.cov_params())
    assert len(scores) == (sample().id.nunique() if "groups" in MODELS[name][2] else ROWS)
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    close(res.get_robustcov_results("HC0").bse, expected, 1e-5)
    clustered = res.get_robustcov_results("cluster", groups=sample().region)
    close(clustered.bse, expected, 0.6)


@every_model
def test_predictions_have_limits_and_margins_are_their_slopes(name):
    res, data = fitted(name), sample()
    above, below = (np.asarray(res.predict(data.assign(x=data.x + h))) for h in (1e-5, -1e-5))
    slopes = np.mean(above - below, axis=0) / 2e-5
    close(np.ravel(res.margins(variables=["x"]).params), np.ravel(slopes), 1e-5, 1e-8)
    prediction = res.get_prediction(data.head(3))
    lower, upper = np.asarray(prediction.conf_int()).reshape(-1, 2).T
    assert np.all(lower < upper)


@every_model
def test_saved_results_keep_their_numbers(name):
    res = fitted(name)
    again = reloaded(res)
    close(again.bse, res.bse, 1e-12)
    close(again.predict(sample().head()), res.predict(sample().head()), 1e-12)
    close(reloaded(built(name).fit(), remove_data=True).params, res.params, 1e-12)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "truncated-normal"])
def test_simulated_samples_give_back_the_estimates(name):
    res = fitted(name)
    with quietly():
        draws = res.bootstrap(12, "parametric", rng=0, progress=False).draws
    assert np.all(np.abs(np.median(draws, axis=0) - res.params) < 1.6 * res.bse)
    assert 0.5 < np.median(np.std(draws, axis=0) / res.bse) < 1.5


@pytest.mark.parametrize("name", ["heckman", "recursive", "interval", "sur", "exponential"])
def test_dask_gives_the_fit_in_memory(name):
    dask = pytest.importorskip("dask")
    with dask.config.set(scheduler="sync"):
        assert_same(built(name, split(sample())).fit(), fitted(name), 1e-6)


@pytest.mark.parametrize("name", ["heckman", "bivariate probit", "sur", "exponential", "logit"])
def test_the_summary_prints_the_expected_test(name):
    res = fitted(name)
    assert f"{res.specification_test().statistic:.4g}"[:4] in res.summary().as_text()
