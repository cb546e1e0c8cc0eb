"""Bounds, restrictions and values that have labels are read by them, in any order."""

import numpy as np
import pandas as pd
import pytest
from support import close, quadratic, reloaded

import cmlstats as cml

CENTRE = [1.0, 2.0, 3.0]
TABLE = pd.DataFrame({"upper": [2.5, None], "lower": [None, 1.5]}, ["c", "a"])


@pytest.mark.parametrize(
    "bounds",
    [
        TABLE,
        TABLE.T,
        TABLE.iloc[:, ::-1].set_axis([0, 1], axis=1),
        TABLE.reindex(list("abc")).reset_index(drop=True),
        (TABLE.lower, TABLE.upper[::-1]),
        pd.Series({"c": (None, 2.5), "a": (1.5, None)}),
        pd.Series({"upper": 2.5, "lower": 1.5}),
    ],
)
def test_bounds(bounds):
    close(quadratic(CENTRE, bounds=bounds).params, [1.5, 2, 2.5])


@pytest.mark.parametrize("bounds", [TABLE.rename({"c": "d"}), pd.Series({"a": 0.0, "b": 1.0})])
def test_labels_that_make_no_bounds(bounds):
    with pytest.raises(cml.ConstraintError):
        quadratic(CENTRE, bounds=bounds)


def test_restrictions():
    matrix, constants = pd.DataFrame({"c": [1, 0], "a": [-1, 1e-7]}), pd.Series({1: 0, 0: 1 / 3})
    close(quadratic(CENTRE, constraints=(matrix, constants)).params, [0, 2, 1 / 3], 1e-12, 1e-12)
    res = quadratic(CENTRE)
    close(res.t_test((matrix, constants)).tvalue, [(2 - 1 / 3) / np.sqrt(2), 1])
    close(res.t_test(pd.Series({"c": 1, "b": 0, "a": 0})).effect, [3])
    close(res.cov_params(pd.DataFrame({"b": [2]})), [[4]])


def test_a_saved_fit_and_the_values_of_a_family(mroz):
    values = pd.Series({"C(kidslt6)[T.2]": -0.2, "C(kidslt6)[T.1]": -0.1})
    model = cml.Linear.from_formula("lwage ~ C(kidslt6)", mroz)
    res = model.fit(fixed={"C(kidslt6)": values}, bounds=pd.DataFrame({"upper": {"sigma": 0.5}}))
    close(res.params.iloc[1:], [-0.1, -0.2, 0.5])
    close(reloaded(res, trusted=False).bse, res.bse)
