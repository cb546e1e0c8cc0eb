"""A system reads algebra as NonlinearLS does."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cmlstats as cml

MROZ, START = cml.datasets.mroz(), dict.fromkeys("abcd", 0)


def test_a_response_may_be_algebra():
    equations = ["log(wage) ~ a + b * educ", "exper / age ~ c + d * educ"]
    res = cml.SUR.from_formula(equations, MROZ, start=START).fit()
    # With the same regressors in each equation, the estimates are those of least squares.
    rows = MROZ.dropna(subset="wage")
    fits = [smf.ols(f"{y} ~ educ", rows).fit() for y in ("np.log(wage)", "I(exper / age)")]
    assert_allclose(res.params[:4], np.concatenate([fit.params for fit in fits]), 1e-7)
    assert list(res.resid_cov) == ["log(wage)", "exper / age"]
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(rows[["educ"]]), res.predict())


def test_an_undefined_response_is_refused_unless_its_row_is_left_out():
    equations = ["log(hours - 1) ~ a + b * educ", "exper ~ c + d * educ"]
    with pytest.raises(cml.DataError, match="hours - 1"):
        cml.SUR.from_formula(equations, MROZ, start=START)
    assert cml.SUR.from_formula(equations, MROZ, MROZ.hours > 1, start=START).fit().nobs == 428


def test_simultaneity_is_seen_through_a_transform():
    equations = ["log(age) ~ a + b * exper", "exper ~ c + d * age"]
    with pytest.raises(cml.DataError, match="regressors of each other"):
        cml.SUR.from_formula(equations, MROZ, start=START)
