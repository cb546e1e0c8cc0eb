"""A formula means the same on a Dask DataFrame as in memory, or is refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from dask_support import assert_same, both, split, table

import cmlstats as cml
from cmlstats.dask._transforms import Moments, exact_quantiles
from cmlstats.problem.partitioned._partitions import Partitions

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if request.param == "formulaic":
        pytest.importorskip("formulaic")
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("this statsmodels has one formula engine")
    return request.param


def same_fit(formula, data, frame=None, **keywords):
    found, expected = (m.fit() for m in both(cml.Linear, formula, data, frame, **keywords))
    assert_same(found, expected)
    new = data.dropna().iloc[::50]
    pd.testing.assert_series_equal(found.predict(new), expected.predict(new), rtol=1e-6)
    return found, expected


@pytest.mark.parametrize(
    "formula",
    [
        "center(y) ~ center(x) + standardize(z, ddof=1):g + center( x ):k + I(center(x) ** 2)",
        "y ~ bs(x, df=6) + bs(center(z), df=3, degree=1) + scale(w, center=False)",
        "y ~ C(g, Treatment('b')) * x + C(k) + C(center(z) > 0) + d + `my x`",
        "d ~ C(g, Sum) + bs(z, knots=[0, 1]) + np.log(w) + C(np.floor(w))",
    ],
)
def test_transforms_and_levels(engine, formula):
    same_fit(formula, table().assign(**{"my x": lambda t: t.floor**2}))


def test_the_scale_formula_learns_from_all_rows(engine):
    found, expected = same_fit("y ~ standardize(x)", table(), scale="~ standardize(z) + g")
    pd.testing.assert_frame_equal(
        *(res.wald_test_terms(scalar=True).table for res in (found, expected)), rtol=1e-5
    )


def test_missing_values(engine):
    data = table()
    data.loc[::7, "x"] = data.loc[5::11, "w"] = np.nan
    data.loc[150, "y"] = np.nan  # all of its partition
    data.loc[[7, 14], "g"] = "only in dropped rows"
    data.loc[3, "g"] = None
    data["k"] = data.k.astype("Int64").mask(data.index == 500)
    data["d"] = data.d.astype("boolean").mask(data.index == 20)
    same_fit("y ~ center(x) + bs(z, df=4) + g + C(k) + d", data, weights="w")
    assert same_fit("y ~ x.fillna(0) + np.log(z + 2)", data)[0].nobs > 570
    with pytest.raises(cml.DataError, match="missing values in 'x'"):
        cml.Linear.from_formula("z ~ x", split(data), missing="raise")


def test_known_and_unknown_categories(engine):
    data = table()
    unknown = split(data).astype({"g": "category", "year": "category"})
    assert not unknown.g.cat.known
    same_fit("y ~ x + g + year", unknown.compute(), unknown)
    data["g"] = pd.Categorical(data.g, ["b", "never", "c", "a"])
    same_fit("y ~ x + g", data)


def demeaned(values, groups):
    return values - values.groupby(groups).transform("mean")


@pytest.mark.parametrize(
    "term",
    [
        "x.shift(1)",
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "np.cumsum(x)",
        "I(year - year.mean())",  # zero within each partition
        "demeaned(x, person)",  # no person occurs twice in a partition
        "gaps.fillna(gaps.mean())",
        "x.clip(upper=x.quantile(0.999))",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3)",
        "cr(x, df=3)",
        "center(x - x.median())",
        "bs(x, knots=[x.mean()])",
        "np.arange(len(x))",
        "outside",
    ],
)
def test_a_term_that_looks_across_rows_is_refused(engine, term):
    data = table().assign(year=np.arange(600) // 200, person=np.arange(600) % 200)
    data["gaps"] = data.z.mask(data.index == 333)
    scope = {"pd": pd, "demeaned": demeaned, "outside": data.z.to_numpy()}
    with pytest.raises(cml.DataError, match="partition at a time") as caught:
        cml.Linear.from_formula(f"y ~ {term}", split(data, (0, 200, 400)), eval_env=scope)
    assert "__cml" not in str(caught.value)


def test_text_that_would_be_a_level_for_each_row_stays_on_the_workers():
    data = table(6000)
    frame = split(data.assign(x=data.x.astype(str), name=[f"p{k}" for k in range(6000)]))
    for term, reason in (("x", "numbers as text"), ("name", "over 5000 levels")):
        with pytest.raises(cml.DataError, match=reason):
            cml.Linear.from_formula(f"y ~ {term}", frame)


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_are_exact(seed):
    rng = np.random.default_rng(seed)
    ties, neighbours = rng.integers(0, 3, 500), 1 + np.arange(300) * 2.0**-52
    values = rng.permutation([*rng.standard_cauchy(999) ** 5, *ties, *neighbours])
    pieces = Partitions([dask.delayed(part) for part in np.array_split(values, 9)])
    levels = np.linspace(0, 1, 12)
    found = exact_quantiles(pieces, Moments.of(values), levels)
    np.testing.assert_allclose(found, np.quantile(values, levels), rtol=1e-14)


def test_threads_leave_the_warning_filters_alone(mroz):
    data = mroz.assign(town=np.array(["no", "yes", "yes "])[mroz.age % 3])
    with pytest.warns(UserWarning, match="differ only"), dask.config.set(scheduler="threads"):
        before = list(warnings.filters)
        cml.Linear.from_formula("hours ~ town", dd.from_pandas(data, npartitions=8)).fit()
        assert warnings.filters == before
