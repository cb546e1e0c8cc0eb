"""A formula gives what it gives in statsmodels, whatever the index, and wherever the gaps are."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import close, reloaded

import cmlstats as cml

pytestmark = pytest.mark.usefixtures("engine")
INDEXES = {
    "shuffled": lambda rng, n: pd.Index(rng.permutation(n)),
    "repeated": lambda rng, n: pd.Index(rng.integers(0, 9, n)),
    "levels": lambda rng, n: pd.MultiIndex.from_arrays([rng.integers(0, 9, n), rng.permutation(n)]),
    "dates": lambda rng, n: pd.date_range("2001", periods=n)[rng.permutation(n)],
}
TERMS = [
    "I(x * outside) + f",
    "outside + center(z)",
    "I(x.groupby(f).transform('mean')) + I(x.shift(2))",
    "I(x.rolling(3).mean()) + I(z.cumsum()) + z:f",
    "I(np.arange(len(x))) + I(np.roll(x, 1))",
    "filled(x) + I(z - z.mean()) + C(k)",
    "bs(z, df=4) + I(z > 0) + x",
    "0 + f * x",
]


def filled(values):
    return values.where(values == values, 0.5)


def sample(kind, seed, holes=True, n=90):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), INDEXES[kind](rng, n), ["y", "x", "z"])
    data = data.assign(f=rng.choice(list("abc"), n).astype(object), k=rng.integers(0, 3, n))
    for name in ("y", "x", "f") if holes else ():
        data[name] = data[name].mask(rng.random(n) < 0.06)
    return data, pd.Series(rng.normal(size=n), data.index)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("kind", INDEXES)
def test_the_same_as_statsmodels(kind, terms):
    data, outside = sample(kind, len(terms))
    res = cml.Linear.from_formula(f"y ~ {terms}", data).fit()
    # Under formulaic, statsmodels numbers the rows afresh, and so misaligns an outside Series.
    plain, outside = data.reset_index(drop=True), outside.reset_index(drop=True)
    expected = smf.ols(f"y ~ {terms}", plain).fit()
    assert list(res.params.index[:-1]) == list(expected.params.index)
    close(res.params.iloc[:-1], expected.params, 1e-7, 1e-10)
    assert res.fittedvalues.index.equals(data.index[expected.fittedvalues.index])
    for fit in (res, reloaded(res)):
        close(fit.predict(data).iloc[expected.fittedvalues.index], expected.fittedvalues, 1e-7)


@pytest.mark.parametrize("kind", ["repeated", "levels"])
def test_a_formula_sees_the_index(kind):
    data = sample(kind, 1)[0]
    means = data.assign(m=data.x.groupby(level=0).transform("mean"))
    res = cml.Linear.from_formula("y ~ I(x.groupby(level=0).transform('mean'))", data).fit()
    close(res.params.iloc[:2], smf.ols("y ~ m", means.reset_index(drop=True)).fit().params)


@pytest.mark.parametrize("kind", INDEXES)
def test_an_outside_series_is_paired_by_label_within_a_subset(kind):
    data, outside = sample(kind, 2)
    expected = cml.Linear.from_formula("y ~ I(x * o)", data.assign(o=outside)[data.k > 0]).fit()
    if kind != "repeated":
        outside = outside.sort_values()
    close(
        cml.Linear.from_formula("y ~ I(x * outside)", data, data.k > 0).fit().params,
        expected.params,
    )


def test_rows_that_cannot_be_paired_are_refused():
    data, outside = sample("shuffled", 3)
    outside = outside.iloc[1:]
    for terms in ("outside", "I(z.to_numpy()[1:])"):
        with pytest.raises(cml.ShapeError, match="formula's"):
            cml.Linear.from_formula(f"y ~ {terms}", data)


def test_columns_keep_their_types_and_labels():
    data = sample("shuffled", 4, holes=False)[0]
    data[2020], data["flag"] = data.z, data.x > 0
    holed = data.astype({"k": "Int64", "flag": object})
    holed.iloc[0, holed.columns.get_indexer(["k", "flag"])] = None
    formula = "y ~ Q(2020) + C(k) + I(1.0 * ~flag)"
    res, expected = (cml.Linear.from_formula(formula, d).fit() for d in (holed, data.iloc[1:]))
    pd.testing.assert_series_equal(res.params, expected.params)
    assert "C(k)[T.1]" in res.params


def test_the_engines_own_spec_still_works_on_new_rows(engine):
    data = sample("dates", 5, holes=False)[0]
    model = cml.Linear.from_formula("y ~ center(z) + f:x + C(k)", data)
    for spec in (model.data.model_spec, reloaded(model.fit()).model.data.model_spec):
        if engine == "patsy":
            matrix = patsy.dmatrix(spec, data.head(2))
        else:
            matrix = spec.get_model_matrix(data.head(2))
        close(matrix, model.exog[:2])


def test_an_unseen_level_is_named():
    data = sample("dates", 6)[0]
    with pytest.raises(cml.DataError, match="'f' has the level 'd'"):
        cml.Linear.from_formula("y ~ f", data).fit().predict({"f": ["a", "d"]})


@pytest.mark.parametrize("kind", ["shuffled", "repeated"])
@pytest.mark.parametrize("form", [pd.Series.copy, pd.Series.tolist, lambda s: s.astype(float)])
def test_a_subset_of_zeros_and_ones_is_refused(kind, form):
    data = sample(kind, 7)[0]
    with pytest.raises(cml.DataError, match="only 0 and 1"):
        cml.Linear.from_formula("y ~ x", data, form((data.z > 0) * 1))


def test_a_second_formula_has_no_left_side():
    data = sample("dates", 8, holes=False)[0].sort_index()
    with pytest.raises(cml.InputError, match="scale has no left side: write '~ z'"):
        cml.Linear.from_formula("y ~ x", data, scale="x ~ z")
    with pytest.raises(cml.InputError, match="variance has no left side"):
        cml.ARCH.from_formula("y ~ 1", data, variance="y ~ k")


def with_column(mroz, values):
    return mroz[["lwage", "hours"]].assign(v=values)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(
    ("column", "words"),
    [
        (lambda m: m.age.astype(object).mask(m.index == 7, pd.Timestamp("2020")), "but also"),
        (lambda m: pd.Categorical(m.age, ordered=True), "value labels"),
        (lambda m: pd.Categorical(m.educ.astype(object).replace(17, "more")), "value labels"),
        (lambda m: np.array(["north", "south", "north "])[m.age % 3], "differ only"),
        (lambda m: np.array(["North", "south", "north"])[m.age % 3], "differ only"),
        (lambda m: np.array(["Z\u00fcrich", "Bern", "Zu\u0308rich"])[m.age % 3], "differ only"),
        (lambda m: m.index.map("id{}".format), "identifier"),
    ],
)
def test_levels_that_are_not_meant(column, words, wrapped, mroz):
    data = with_column(mroz, column(mroz))
    with warnings.catch_warnings():
        model = smf.ols("hours ~ v", data) if wrapped else None
        warnings.simplefilter("error", UserWarning)
        with pytest.raises((cml.DataError, UserWarning), match=f"'v'.*{words}"):
            cml.constrain(model) if wrapped else cml.Linear.from_formula("hours ~ v", data)


@pytest.mark.filterwarnings("error")
def test_levels_that_are_meant(mroz):
    data = with_column(mroz, mroz.age.astype("category")).assign(a=mroz.age, t=mroz.age.astype(str))
    data["day"] = pd.date_range("2000", periods=len(data))
    for terms in ("v", "C(a)", "C(t)", "pd.cut(a, 3)", "I(pd.to_numeric(t))", "I(day.dt.month)"):
        assert cml.Linear.from_formula(f"hours ~ {terms}", data).fit().converged


def test_terms_find_their_parameters_when_columns_are_dropped():
    data = sample("dates", 9, holes=False)[0]
    merged = data.assign(f=data.f.replace("b", "a"))
    res = cml.Linear.from_formula("y ~ f + x + z", data, drop_cols=["f[T.b]", "x"]).fit(use_t=True)
    expected = smf.ols("y ~ f + z", merged).fit()
    slim = reloaded(res)
    slim.remove_data()
    for fit in (res, reloaded(res), slim):
        table = fit.wald_test_terms().table
        assert list(table.index) == ["Intercept", "f", "z"]
        close(table.pvalue, expected.pvalues)
    pairs = reloaded(res).t_test_pairwise("f").result_frame.coef
    close(pairs, np.array([0, 1, 1]) * expected.params.iloc[1])


@pytest.mark.parametrize("kind", ["ordered", "cox"])
def test_terms_find_their_parameters_without_an_intercept(kind):
    data = sample("shuffled", 10, holes=False)[0].reset_index(drop=True)
    if kind == "ordered":
        model = OrderedModel.from_formula("k ~ f + center(x)", data)
    else:
        model = smf.phreg("np.exp(y) ~ f + center(x)", data)
    res = cml.constrain(model).fit()
    b, c = res.params.iloc[:2]
    for fit in (res, reloaded(res)):
        close(fit.t_test_pairwise("f").result_frame.coef, [b, c, c - b])
        table = fit.wald_test_terms().table
        close(
            table.pvalue, [res.wald_test(np.eye(len(res.params))[:2]).pvalue, res.pvalues.iloc[2]]
        )


@pytest.mark.parametrize("wrapped", [False, True])
def test_transforms_are_stored(wrapped):
    data, new = sample("dates", 11, holes=False)[0], {"z": [0.3], "f": ["c"]}
    formula = "y ~ center(z) + f"
    model = smf.ols(formula, data) if wrapped else cml.Linear.from_formula(formula, data)
    expected = smf.ols(formula, data).fit().predict(pd.DataFrame(new))
    frame = model.data.frame  # even the model's own copy has no say any more
    frame["z"], frame["f"] = frame.z + 5, frame.f.replace("a", "b")
    close(reloaded(cml.constrain(model).fit()).predict(new), expected)


def test_an_outside_series_is_used_as_it_is():
    data = sample("shuffled", 12, holes=False)[0]
    table = pd.Series([10.0, 20.0, 50.0])  # noqa: F841
    in_time = data.sort_values("z").x
    res = cml.Linear.from_formula("y ~ I(k.map(table))", data).fit()
    close(res.predict(data.iloc[5:8]), res.fittedvalues.iloc[5:8])
    made = data.assign(a=in_time.diff(), b=data.z**2, c=data.x.sort_index().shift())
    terms = "I(in_time.diff()) + I(pd.Series(z.to_numpy() ** 2)) + I(x.sort_index().shift())"
    res = cml.Linear.from_formula(f"y ~ {terms}", data).fit()
    close(res.params.iloc[:-1], smf.ols("y ~ a + b + c", made).fit().params)


def test_new_columns_get_the_types_of_the_fit():
    data = sample("dates", 13, holes=False)[0]
    data["f"], data["b"] = pd.Categorical(data.f, list("cab"), ordered=True), (data.x > 0) * 1
    name = "z"  # noqa: F841
    res = cml.Linear.from_formula("y ~ I(f > 'a') + I(f.cat.codes) + k + b + Q(name)", data).fit()
    new = data.head(4).astype({"f": str, "k": "category", "b": bool})
    close(reloaded(res).predict(new), res.fittedvalues.head(4))


def test_dates_of_any_type_can_be_read_in_a_formula():
    pytest.importorskip("pyarrow")
    data = sample("dates", 14)[0].rename_axis("day").reset_index()
    fits = [
        cml.Linear.from_formula("y ~ I(day.dt.month)", data.assign(day=day)).fit().params
        for day in (
            data.day,
            data.day.dt.tz_localize("UTC"),
            data.day.astype("timestamp[us][pyarrow]"),
        )
    ]
    close(fits[1:], [fits[0]] * 2)
