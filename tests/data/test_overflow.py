"""Integers in a formula give what Python's own, which have no largest value, would give."""

import numpy as np
import pandas as pd
import pytest
from dask_support import split
from support import close, reloaded

import cmlstats as cml

pytestmark = pytest.mark.usefixtures("engine")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=60),
        "p": RNG.integers(10**6, 4 * 10**6, 60),
        "code": RNG.integers(2**60, 2**62, 60),
        "huge": RNG.integers(2**62, 2**64, 60, dtype=np.uint64),
        "k": RNG.integers(0, 3, 60),
        "day": pd.date_range("1990", periods=60, freq="200D"),
    }
)
P, CODE, HUGE, YEAR = (c.astype(object) for c in (DATA.p, DATA.code, DATA.huge, DATA.day.dt.year))
SCOPE = {"cube": lambda v: v * v * v, "small": np.arange(60, dtype="int8"), "data": DATA}
SCOPE["table"] = np.array([5.0, 1.0, 2.0])
TERMS = {
    "cube(p)": P**3,
    "p.pow(4)": P**4,
    "np.log(np.square(p * p))": np.log((P**4).astype(float)),
    "I(1 * (p ** 3 > 1e19))": P**3 > 1e19,
    "center(p ** 3)": P**3 - sum(P**3) / 60,
    "I(p ** -1)": 1 / P,
    "I(data.p ** 3)": P**3,
    "I(small * small)": np.arange(60) ** 2,
    "I(day.dt.year ** 3)": YEAR**3,
    "huge": HUGE,
    "I(code % 10)": CODE % 10,
    "I(table[k] * 2)": 2 * SCOPE["table"][DATA.k],
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_has_its_exact_value(term):
    model = cml.Linear.from_formula(f"y ~ {term}", DATA, eval_env=SCOPE)
    close(model.exog[:, 1], TERMS[term], 1e-11)


def test_whole_numbers_still_name_levels():
    model = cml.Linear.from_formula("y ~ C(k + 1) + I(p.astype(str).str[-1])", DATA)
    assert {"C(k + 1)[T.2]", "I(p.astype(str).str[-1])[T.9]"} <= {*model.exog_names}


def test_only_the_new_rows_overflow():
    res = cml.Linear.from_formula("y ~ center(k ** 3)", DATA).fit()
    expected = res.params.iloc[:2] @ [1, 27e18 - (DATA.k**3).mean()]
    close(reloaded(res).predict({"k": [3_000_000]}), [expected])


def test_on_partitions():
    dask = pytest.importorskip("dask")
    formula = "y ~ standardize(p ** 3) + I(p ** 4 / 1e26)"
    with dask.config.set(scheduler="sync"):
        found = cml.Linear.from_formula(formula, split(DATA.sort_values("p"), (0, 9))).fit()
    close(found.params, cml.Linear.from_formula(formula, DATA.astype({"p": float})).fit().params)
