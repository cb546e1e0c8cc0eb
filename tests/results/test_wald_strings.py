"""Hypotheses in words mean what they do in statsmodels, which reads them with patsy."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import cmlstats as cml

NAMES = ["a", "b", "C(g)[T.b]", "I(x ** 2)", "x:z", "0/1", "a-b", "hh income", "f(x, df=3)[0]"]


@pytest.fixture(scope="module")
def res():
    draws = np.random.default_rng(0).normal(size=(60, len(NAMES) + 1))
    return cml.Linear(draws[:, 0], pd.DataFrame(draws[:, 1:], columns=NAMES)).fit()


@pytest.mark.parametrize(
    "hypothesis",
    [
        *NAMES,
        "a, b",
        "a = 1, b",
        "a = b = 0.5",
        "2 = a",
        "a + 1 = 3 - b",
        "-a = +b * 2",
        "2 * (a + b) / 4 = 1e-2",
        "(a + b) = (1)",
        "(a = b), (x:z = 2), (I(x ** 2)/1829 = 1)",
        "((a, b), (f(x, df=3)[0]))",
        "0/1 = a-b",
        ["a = 1", "b, x:z"],
        {"a": 1, "b": 2},
        (np.eye(len(NAMES) + 1)[:2], [1, 2]),
    ],
    ids=str,
)
def test_forms(res, hypothesis):
    theirs = patsy.DesignInfo([*NAMES, "sigma"]).linear_constraint(hypothesis)
    found, effect = res.t_test(hypothesis), theirs.coefs @ res.params
    errors = np.sqrt(np.diag(theirs.coefs @ np.asarray(res.cov_params()) @ theirs.coefs.T))
    assert_allclose(found.effect, effect)
    assert_allclose(found.statistic, (effect - theirs.constants.ravel()) / errors)


def test_nonlinear_hypotheses_take_the_same_forms(res):
    found = res.t_test("(a * b = 1), (exp(a))", limits="wald")
    assert_allclose(found.effect, [res.params["a"] * res.params["b"], np.exp(res.params["a"])])


@pytest.mark.parametrize("text", ["", "(a = 1", "2 * (a = b)", "c = 0", "(" * 99 + "a = 1"])
def test_bad_text_is_a_parse_error(res, text):
    with pytest.raises(cml.ParseError):
        res.t_test(text)
