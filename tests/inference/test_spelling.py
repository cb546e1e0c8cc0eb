"""Limits, tests and criteria depend on the set of the constraints, and not on its spelling."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, quadratic, quietly

import cmlstats as cml

FORMS = (
    "{f} {op} 0",
    "{k} * ({f}) {op} 0",
    "exp({f}) {op} 1",
    "({f}) ** 3 {op} 0",
    "({f}) / sigma {op} 0",
)


def linear_model(rng):
    data = pd.DataFrame(rng.normal(size=(80, 3)) @ (np.eye(3) + 0.3), columns=list("abc"))
    data["y"] = data @ rng.normal(0, 0.1, 3) + rng.normal(size=80)
    return cml.Linear.from_formula("y ~ a + b + c", data)


def respelt(functions, op, rng):
    """The rows `function op 0` in other forms and another order, with a repeat and their sum."""
    functions = [*functions, rng.choice(functions), " + ".join(f"({f})" for f in functions)]
    rows = [rng.choice(FORMS).format(f=f, op=op, k=10.0 ** rng.integers(-4, 5)) for f in functions]
    return [str(row) for row in rng.permutation(rows)]


def figures(free, constraints):
    res = free.model.fit(constraints=constraints)
    tables = res.tests(nrep=0), free.tests(constraints, "inequality", nrep=0)
    tables = [table[["statistic", "pvalue", "df"]].to_numpy().ravel() for table in tables]
    counts = [res.df_model, res.df_resid, res.aic, res.bic, res.goric]
    limits = res.tidy()[["lower", "upper"]].to_numpy().ravel()
    return np.concatenate([counts, limits, *tables, free.compare_lr_test(res, nrep=0)])


@pytest.mark.parametrize("op", [">=", "=="])
@pytest.mark.parametrize("seed", range(3))
def test_random_spellings_agree(seed, op):
    rng = np.random.default_rng(seed)
    free = linear_model(rng).fit()
    functions = [str(f) for f in rng.choice(["a", "b - a", "c - 2 * b"], 2, replace=False)]
    plain = [f"{f} {op} 0" for f in functions]
    close(figures(free, respelt(functions, op, rng)), figures(free, plain), 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ("a >= 0, b >= 0, exp(a) + exp(b) >= 2", "a >= 0, b >= 0"),
        ("exp(c) >= exp(a ** 2), c >= -1", "c >= a ** 2"),
        ("a == b, a >= b - 1", "a == b"),
    ],
)
def test_implied_rows_change_nothing(spelling, plain):
    free = linear_model(np.random.default_rng(5)).fit()
    close(figures(free, spelling), figures(free, plain), 1e-5, 1e-7)


@pytest.mark.parametrize("spelling", ["a >= b, a <= b", "(a - b) ** 2 <= 0", "a / b == 1"])
def test_an_equality_in_disguise_has_one_degree_of_freedom(spelling):
    table = quadratic([1.0, 3.0]).tests(spelling)
    close(table[["statistic", "pvalue", "df"]], [[2, stats.chi2.sf(2, 1), 1]] * 3, 1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": "-1 <= a <= 1, b >= 0"},
        {"constraints": "abs(a) <= 1, b ** 3 >= 0"},
        {"constraints": "a ** 2 <= 1, a <= 2, b >= 0, b >= -1"},
        {"bounds": {"a": (-1, 1), "b": (0, None)}},
    ],
)
def test_a_range_earns_no_credit_however_it_is_written(keywords):
    res = quadratic([0.4, 0.6], **keywords)
    with pytest.warns(cml.InferenceWarning, match="no credit"):
        close(res.goric / 2 + res.llf, 1.5)


def test_a_curved_row_that_is_not_implied_is_kept():
    res = quadratic([0.4, 0.6], constraints="a >= 0, b >= a ** 2")
    close(res.chibarsq().weights, [0.25, 0.5, 0.25], 1e-5)


def test_a_redundant_curved_equality_is_not_counted():
    with quietly():
        free = quadratic([1.0, 2.0, 3.0, 2.5, 3.0, 7.0])
        two, three = (
            free.tests("a * e == b * d, b * f == c * e" + more) for more in ("", ", a * f == c * d")
        )
    assert three["df"].tolist() == [2, 2, 2]
    close(three["statistic"], two["statistic"], 1e-5)


@pytest.mark.parametrize(
    ("full", "restricted"),
    [("a == b", "a == c, b == c"), ("a == b, c >= -1", "2 * a == 2 * b, b == c, exp(c + 1) >= 1")],
)
def test_nested_fits_may_word_what_they_share_differently(full, restricted):
    larger, smaller = (quadratic([1.0, 2.0, 3.0], constraints=c) for c in (full, restricted))
    for found in (larger.compare_lr_test(smaller), larger.compare_lm_test(smaller)):
        close(found, [1.5, stats.chi2.sf(1.5, 1), 1], 1e-4)


@pytest.mark.parametrize(
    ("spelling", "df_model", "df_resid", "count"),
    [
        ("a >= b, a <= b", 2, 77, 4),
        ("a >= b, b >= c, c >= a", 1, 78, 3),
        ("a >= 0, b >= 0, a + b == 0", 1, 78, 3),
        ("(a - b) ** 2 <= 0", 2, 77, 4),
        ("a ** 3 == 0", 2, 77, 4),
        ("c >= a ** 2, c <= a ** 2", 2, 77, 4),
        ("sigma ** 2 == 1", 3, 76, 4),
        ("1 <= sigma <= 1", 3, 76, 4),
        ("a >= 1, b >= 1, a ** 2 + c ** 2 <= 2", 3, 76, 5),
    ],
)
def test_degrees_of_freedom_count_the_dimensions_of_the_set(spelling, df_model, df_resid, count):
    with quietly():
        res = linear_model(np.random.default_rng(5)).fit(constraints=spelling)
    assert (res.df_model, res.df_resid) == (df_model, df_resid)
    close(res.aic, 2 * count - 2 * res.llf)
