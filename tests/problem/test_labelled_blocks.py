"""Blocks of parameters take their start's labels, and constraints may still number them."""

import numpy as np
import pandas as pd
import pytest
from support import close, reloaded

import cmlstats as cml

Y = np.random.default_rng(0).normal([3, 1, 2], size=(40, 3))
START = pd.Series(0.0, ["const", "educ", "age"])


def fit(start=START, **keywords):
    return cml.maximize(lambda p: -((Y - p["b"]) ** 2).sum(axis=1) / 2, {"b": start}, **keywords)


@pytest.mark.parametrize("name", ["b[educ]", "b[1]"])
def test_either_spelling(name):
    for keywords in (
        {"constraints": f"{name} >= 5"},
        {"fixed": {name: 5}},
        {"define": {name: "5"}},
    ):
        res = reloaded(fit(**keywords))
        assert list(res.params.index) == ["b[const]", "b[educ]", "b[age]"]
        close([res.params["b[educ]"], res.bse["b[educ]"]], [5, 0])
    res = fit()
    assert "b[educ]" in res.summary().as_text()
    close(res.cov_params().loc["b[educ]", "b[educ]"], 1 / 40)
    close(res.t_test(f"{name} = 0").effect, Y[:, 1].mean())
    close(res.profile_limits(name)["upper"], res.conf_int().loc["b[educ]", 1])


def test_values_are_paired_by_label():
    close(fit(fixed={"b": pd.Series({"age": 3, "const": 1, "educ": 2})}).params, [1, 2, 3])
    with pytest.raises(cml.ShapeError, match="the block's labels"):
        fit(fixed={"b": pd.Series({"x": 3, "const": 1, "educ": 2})})


def test_matrices_and_labels_that_would_mislead():
    cov = pd.DataFrame(np.eye(2), ["x", "y"], ["x", "y"])
    names = cml.Parameters().add("s", cov, symmetric=True).names
    assert names == ["s[x,x]", "s[y,x]", "s[y,y]"]
    assert cml.Parameters(b=pd.Series(0.0, [1990, 1991])).names == ["b[1990]", "b[1991]"]
    for labels in ([1, 2], ["x", "x"]):
        assert cml.Parameters(b=pd.Series(0.0, labels)).names == ["b[0]", "b[1]"]


def test_a_file_of_draws_with_numbered_names_is_resumed(tmp_path):
    path = tmp_path / "draws.csv"
    fit([0, 0, 0]).bootstrap(5, rng=1, file=path)
    close(fit().bootstrap(8, file=path).draws, fit().bootstrap(8, rng=1).draws)
