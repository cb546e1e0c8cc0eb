"""Recursive systems, and censored panels in single precision."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cmlstats as cml


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    x, z, first, other = rng.normal(size=(4, 500))
    q = 0.5 * x + first
    p = 1 + 0.5 * q + z + 0.3 * first + other
    return pd.DataFrame({"x": x, "z": z, "q": q, "p": p, "Q": np.exp(q), "P": np.exp(p)})


@pytest.mark.parametrize(
    ("formulas", "start", "slope"),
    [
        (["q ~ x", "p ~ q + z"], None, "p[q]"),
        (["q ~ a * x", "p ~ b + c * q + d * z"], dict.fromkeys("abcd", 0.1), "c"),
    ],
)
def test_a_recursive_system_treats_its_regressor_as_a_response(formulas, start, slope, market):
    res = cml.SUR.from_formula(formulas, market, start=start).fit()
    assert res.specification_test().statistic == pytest.approx(
        res.chibarsq("`cov[q,p]` = 0").statistic, rel=0.3
    )
    # Holding the regressor fixed would give about half of this.
    drawn = res.bootstrap(60, method="parametric", rng=0)
    assert drawn.bse[slope] == pytest.approx(res.bse[slope], rel=0.25)


def test_transformed_responses_are_recognised(market):
    with pytest.raises(cml.DataError, match="regressors of each other"):
        cml.SUR.from_formula(["np.log(Q) ~ x + P", "np.log(P) ~ Q + z"], market)
    res = cml.SUR.from_formula(["np.log(Q) ~ x", "np.log(P) ~ Q + z"], market).fit()
    with pytest.raises(cml.InputError, match="transformed"):
        res.bootstrap(5, method="parametric")
    lags = ["np.log(Q) ~ np.log(P).shift()", "np.log(P) ~ np.log(Q).shift()"]
    assert cml.SUR.from_formula(lags, market).fit().converged


def test_a_lag_is_known_by_what_it_does(market):
    def before(x):
        return x.shift()

    trends = market.assign(Q=market.Q.cumsum(), P=market.P.cumsum())
    res = cml.SUR.from_formula(["Q ~ before(P)", "P ~ before(Q)"], trends).fit()
    assert res.bootstrap(2, method="parametric", rng=0).nrep == 2
    with pytest.raises(cml.DataError, match="regressors of each other"):
        cml.SUR.from_formula(["Q ~ I(P - P.mean()) + before(x)", "P ~ Q + z"], market)


def test_a_panel_tobit_in_single_precision_keeps_its_censoring(market):
    def fit(y, left):
        data = market.assign(y=y, firm=np.arange(500) // 5)
        settings = {"groups": "firm", "family": "tobit", "left": left}
        return cml.RandomEffects.from_formula("y ~ z", data, **settings).fit()

    y = np.maximum(market["p"] + np.repeat(market["x"].to_numpy()[:100], 5), 0.1)
    assert_allclose(fit(y.astype(np.float32), 0.1).params, fit(y, 0.1).params, rtol=1e-5)
    with pytest.warns(UserWarning, match="No value of 'y' is censored"):
        fit(y, -5.0)
