"""Absurd sizes are refused by name, and memory below the limits follows the work done."""

import itertools
import re
import tracemalloc
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cmlstats as cml
from cmlstats import _limits

HUGE = 10**15


@pytest.fixture(scope="module")
def fits():
    data, returns = cml.datasets.mroz(), cml.datasets.dem_gbp()["returns"][:500]
    model = cml.Poisson.from_formula("kidsge6 ~ educ + age", data)
    hourly = pd.Series(returns.to_numpy()[:50], pd.date_range("2000", periods=50, freq="h"))
    return SimpleNamespace(
        data=data,
        returns=returns,
        model=model,
        res=model.fit(),
        garch=cml.GARCH(returns).fit(),
        series=cml.constrain(sm.tsa.SARIMAX(hourly)).fit(),
    )


def nested(item):
    return reduce(lambda inner, _: [inner], range(2000), item)


REFUSED = [
    ("nrep", lambda f: f.res.bootstrap(HUGE)),
    ("nrep", lambda f: f.res.chibarsq("educ >= 0", nrep=HUGE)),
    ("draws", lambda f: f.res.chibarsq("educ >= 0", draws=HUGE)),
    ("size", lambda f: cml.ChiBarSquared([0.5, 0.5]).rvs((10**7, 10**7))),
    ("n_starts", lambda f: f.res.multistart(HUGE)),
    ("random_tries", lambda f: cml.SolverOptions(random_tries=HUGE)),
    ("n_jobs", lambda f: f.model.fit(n_jobs=HUGE)),
    ("maxlags", lambda f: f.res.get_robustcov_results("HAC", maxlags=HUGE)),
    ("num_points", lambda f: f.res.line_profile(HUGE)),
    ("increment", lambda f: f.res.profile("educ", increment=1e-320)),
    ("values", lambda f: f.res.margins(values={"educ": range(10**30)})),
    ("settings", lambda f: f.res.margins(values={"educ": range(999), "age": range(999)})),
    ("y_values", lambda f: f.res.predict(which="prob", y_values=range(HUGE))),
    ("y_values times rows", lambda f: f.res.predict(which="prob", y_values=range(99_999))),
    ("r_matrix", lambda f: f.res.wald_test(np.ones((10_001, 3)))),
    ("constraints", lambda f: f.model.fit(constraints=itertools.repeat("educ >= 0"))),
    ("constraints", lambda f: f.model.fit(constraints=nested("educ >= 0"))),
    ("nested", lambda f: f.model.fit(bounds=nested((0, 1)))),
    ("formula", lambda f: cml.Linear.from_formula(f"age ~ {'(' * 999}educ{')' * 999}", f.data)),
    ("start", lambda f: cml.maximize(np.sum, range(HUGE))),
    ("parameters", lambda f: cml.Parameters(a=np.zeros(6000), b=np.zeros(6000))),
    ("nodes", lambda f: cml.RandomEffects([0, 1], None, [1, 1], family="probit", nodes=HUGE)),
    ("q", lambda f: cml.GARCH(f.returns, q=HUGE)),
    ("ar", lambda f: cml.ARCH(f.returns, ar=HUGE)),
    ("lags", lambda f: f.garch.test_arch(HUGE)),
    ("horizon", lambda f: f.garch.forecast(HUGE)),
    ("horizon", lambda f: f.garch.simulate(HUGE)),
    ("horizon times paths", lambda f: f.garch.simulate(10**5, paths=10**7)),
    ("horizon times paths", lambda f: f.garch.value_at_risk(horizon=10**5, paths=10**7)),
    ("steps", lambda f: f.series.forecast(HUGE)),
    ("steps", lambda f: f.series.get_forecast("2200-01-01")),
    ("end", lambda f: f.series.predict(0, HUGE)),
]


@pytest.mark.parametrize(("name", "call"), REFUSED, ids=[name for name, _ in REFUSED])
def test_an_absurd_size_is_refused(fits, name, call):
    with pytest.raises(cml.InputError, match=rf"(?=.*{name}).* at most \d.*; received"):
        call(fits)


def test_replicates_take_memory_only_as_they_finish(fits):
    tracemalloc.start()
    try:
        with pytest.warns(cml.InferenceWarning):
            fits.res.bootstrap(_limits.MOST_REPLICATES, max_time=0.01, progress=False)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_the_manual_lists_every_limit():
    manual = (Path(__file__).parents[1] / "docs" / "failures.md").read_text(encoding="utf-8")
    table = manual.partition("## Limits on sizes")[2].partition("\n## ")[0]
    listed = [int(text.replace(",", "")) for text in re.findall(r"\| ([\d,]+) \|\n", table)]
    assert sorted(listed) == sorted(v for name, v in vars(_limits).items() if name.isupper())
