"""Terms with a shape, in every kind of model."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import DATA, close, reloaded

import cmlstats as cml

REFERENCE = json.loads((DATA / "shapes.json").read_text())
SHAPES = [
    "increasing",
    "decreasing",
    "convex",
    "concave",
    "increasing concave",
    "decreasing concave",
]
GRID = np.linspace(-0.5, 1.5, 201)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    x, z, e, u = rng.random(300), *rng.normal(size=(3, 300))
    y = np.sin(7 * x) + 0.5 * z + e
    frame = pd.DataFrame({"x": x, "z": z, "y": y, "w": u + 0.5 * y, "b": 1 * (y > 0)})
    return frame.assign(
        t=y.clip(0), g=rng.choice(["a", "b"], 300), k=rng.integers(6, size=300) ** 2
    )


def has_shape(values, shape, x=None):
    slopes = np.diff(values) / (1 if x is None else np.diff(x))
    found = {"increasing": slopes, "convex": np.diff(slopes)}
    found |= {"decreasing": -slopes, "concave": -found["convex"]}
    return all(found[word].min() > -1e-8 for word in shape.split())


@pytest.mark.parametrize("case", REFERENCE)
def test_splines_equal_quadprog(case, engine):
    r, gag = REFERENCE[case], pd.read_csv(DATA / "gag_urine.csv")
    options = f"knots={r['interior_knots']}, degree={r['degree']}, bounds={r['boundary_knots']}"
    res = cml.Linear.from_formula(f"GAG ~ spline(Age, {r['shape']}, {options})", gag).fit()
    close(res.llf, r["loglik"], 1e-9)
    close(res.params["Intercept"] + np.append(0, res.params.iloc[1:-1]), r["estimates"], 1e-7)
    close(res.curve("Age", r["at"]).summary_frame()["estimate"], r["fitted"], 1e-7)


def pooled_adjacent_violators(means, counts):
    blocks = []
    for mean, count in zip(means, counts, strict=True):
        blocks.append([mean * count, count, 1])
        while len(blocks) > 1 and blocks[-2][0] / blocks[-2][1] > blocks[-1][0] / blocks[-1][1]:
            blocks[-2:] = [np.add(*blocks[-2:])]
    return np.concatenate([[total / count] * int(size) for total, count, size in blocks])


@pytest.mark.parametrize(
    "terms, constraints",
    [
        ("ordered(k, shape='increasing')", None),
        ("0 + ordered(named, 'increasing')", None),
        ("C(k)", cml.increasing("C(k)")),
        ("0 + named", cml.increasing("named")),
    ],
)
def test_ordered_levels_are_pooled_adjacent_violators(terms, constraints, data, engine):
    data["k"] = np.digitize(data.x, [0.1, 0.2, 0.3, 0.5, 0.9])
    data["named"] = pd.Categorical.from_codes(data.k, list("zyxwvu"), ordered=True)
    res = cml.Linear.from_formula(f"y ~ {terms}", data).fit(constraints=constraints)
    means = data.groupby("k").y.agg(["mean", "size"])
    close(res.predict(), pooled_adjacent_violators(means["mean"], means["size"])[data.k], 1e-8)


@pytest.mark.parametrize("term", ["C(k, Sum)", "C(k, Treatment(9))", "bs(x, df=5)"])
def test_a_stem_includes_its_reference(term, data):
    res = cml.Linear.from_formula(f"y ~ {term}", data).fit(constraints=cml.decreasing(term))
    assert has_shape(res.predict(data.sort_values(term[term.index("(") + 1])), "decreasing")
    if "k" in term:
        close(res.llf, cml.Linear.from_formula("y ~ ordered(k, 'decreasing')", data).fit().llf)


@pytest.mark.parametrize("degree", [None, 1, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_level_has_the_shape_and_goes_on_straight(shape, degree, data):
    res = cml.Linear.from_formula(f"y ~ g * spline(x, shape, degree={degree})", data).fit()
    for level in "ab":
        curve = res.predict({"x": GRID, "g": [level] * len(GRID)}).to_numpy()
        assert has_shape(curve, shape) and np.ptp(np.diff(curve[:50])) < 1e-9


def test_the_curvature_of_numbered_levels_follows_their_spacing(data):
    res = cml.Linear.from_formula("I(y + k ** 0.5) ~ ordered(k, 'convex')", data).fit()
    levels = np.arange(6) ** 2
    assert has_shape(res.predict({"k": levels}), "convex", levels)


UP = "spline(x, 'increasing', df=4)"
MODELS = {
    "logit": lambda d: (cml.Logit.from_formula(f"b ~ z + {UP}", d), "{}"),
    "scale": lambda d: (cml.Tobit.from_formula("t ~ z", d, scale=f"~ {UP}"), "scale[{}]"),
    "selection": lambda d: (
        cml.Heckman.from_formula("w ~ 1", d, selection=f"b ~ z + {UP}"),
        "selection[{}]",
    ),
    "system": lambda d: (cml.SUR.from_formula(["w ~ z", f"y ~ {UP}"], d), "y[{}]"),
    "panel": lambda d: (cml.RandomEffects.from_formula(f"y ~ {UP}", d, groups="k"), "{}"),
    "mean of a series": lambda d: (cml.ARCH.from_formula(f"y ~ {UP}", d, ar=1), "{}"),
    "variance": lambda d: (
        cml.ARCH.from_formula("y ~ z", d, variance=f"~ {UP}", positive=False),
        "variance[{}]",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_any_equation_takes_a_shape_and_keeps_it_when_saved(name, data, engine):
    model, style = MODELS[name](data)
    res, names = model.fit(), [style.format(f"spline(x)[{k}]") for k in range(4)]
    assert res.converged and has_shape([0, *res.params[names]], "increasing")
    assert res.lagrangeans["active"].iloc[:4].any()
    assert f"{style.format('spline(x)')}: increasing shape" in " ".join(str(res.summary()).split())
    again = reloaded(res, trusted=False)
    close(again.model.fit().params, res.params)
    assert 0 <= again.chibarsq(style.format("spline(x)"), null="inequality").pvalue <= 1


def test_statsmodels_formulas_take_the_imported_terms(data, engine):
    from cmlstats import ordered, spline  # noqa: F401

    formula = f"b ~ {UP} + ordered(k, 'decreasing')"
    res = cml.constrain(smf.glm(formula, data, family=sm.families.Binomial())).fit()
    ours = cml.Logit.from_formula(formula, data).fit()
    close(reloaded(res).predict(data.head()), reloaded(ours, trusted=False).predict(data.head()))


def test_dask_gives_the_same_knots_and_fit(data, engine):
    dd = pytest.importorskip("dask.dataframe")
    data.loc[:99, "x"], data.loc[150:160, "z"] = np.nan, np.nan
    formula = "t ~ z + g * spline(x, 'decreasing', df=3) + ordered(k, 'increasing')"
    ours, expected = (
        cml.Tobit.from_formula(formula, d).fit() for d in (dd.from_pandas(data, 3), data)
    )
    pd.testing.assert_series_equal(ours.params, expected.params, atol=1e-6)
    close(*(r.curve("x", [0.6]).summary_frame() for r in (ours, expected)), 1e-5)


def test_replicates_keep_the_shape(data):
    res = cml.Linear.from_formula(f"y ~ {UP}", data).fit()
    for method in ("pairs", "parametric"):
        draws = np.asarray(res.bootstrap(10, method=method, rng=0).draws)
        assert all(has_shape([0, *each[1:5]], "increasing") for each in draws)


def test_shapes_are_tested_by_name_and_ranked(data):
    def fit(terms):
        return cml.Linear.from_formula(f"y ~ z + {terms}", data).fit(use_t=False)

    free, convex = fit("spline(x, df=5)"), fit("spline(x, 'convex', df=5)")
    falling = fit("spline(x, shape='decreasing', df=5, degree=3)")
    close(convex.chibarsq("spline(x)").statistic, 2 * (convex.llf - fit("x").llf))
    name = 'spline(x,shape="decreasing",df=5,degree=3)'
    close(falling.chibarsq(name).statistic, 2 * (falling.llf - fit("1").llf))
    anything = convex.chibarsq("spline(x)", null="inequality")
    close(anything.statistic, 2 * (free.llf - convex.llf))
    assert anything.pvalue < stats.chi2.sf(anything.statistic, 4)
    table = cml.goric_table({"free": free, "convex": convex})
    assert table.loc["free", "penalty"] == 8 and 4 < table.loc["convex", "penalty"] < 6
    with pytest.raises(cml.ConstraintError, match="has no shape"):
        free.chibarsq("spline(x)")


def test_knots_come_from_the_rows_that_are_fitted(data, engine):
    data.loc[data.x > 0.6, "y"] = np.nan
    fits = (cml.Linear.from_formula(f"y ~ cml.{UP}", d).fit() for d in (data, data.dropna()))
    pd.testing.assert_series_equal(*(res.params for res in fits))


def test_a_level_without_rows_keeps_its_place(engine):
    dose = pd.Categorical.from_codes([0, 0, 1, 1, 3, 3], ["low", "mid", "high", "top"], True)
    data = pd.DataFrame({"dose": dose, "y": dose.codes + np.tile([-0.1, 0.1], 3)})
    res = cml.Linear.from_formula("y ~ ordered(dose, 'concave')", data).fit()
    close(reloaded(res, trusted=False).model.fit().predict(), dose.codes, 0, 1e-8)


@pytest.mark.skipif(
    sm.__version__.startswith("0.14"), reason="its PHReg formulas cannot see imported names"
)
def test_a_model_without_an_intercept_takes_a_shape(data, engine):
    from cmlstats import spline  # noqa: F401

    res = cml.constrain(smf.phreg(f"np.exp(y) ~ {UP}", data)).fit()
    assert has_shape([0, *res.params], "increasing") and res.lagrangeans["active"].any()


def test_tied_quantiles_give_way_to_those_of_the_distinct_values(data):
    res = cml.Linear.from_formula("y ~ spline(np.maximum(x, 0.7), 'increasing')", data).fit()
    assert res.converged and len(res.params) == 11


@pytest.mark.parametrize(
    "terms, message",
    [
        ("spline(x, 'increasing decreasing')", "cannot be both"),
        ("spline(x, 'rising')", "must be 'increasing'"),
        ("spline(k, df=6)", "too few distinct"),
        ("spline(x, knots=[0.5, 2])", "inside the data"),
        ("spline(x, knots=[0.5], df=9)", "must be 4"),
        ("spline(x, bounds=(2, 3))", "overlap the data"),
        ("spline(x, shaep='convex')", "no keyword 'shaep'"),
        ("spline(g)", "numbers"),
        ("ordered(g)", "cannot tell the order"),
        ("z * spline(x, 'convex')", "multiplied by the number z"),
        ("spline(x, 'convex') + x:g", "same variable"),
        ("I(-spline(x, 'convex'))", "a term of its own"),
        ("ordered(k, 'increasing'):spline(x)", "multiplied by the number"),
    ],
)
def test_bad_terms_are_refused(terms, message, data, engine):
    with pytest.raises(cml.InputError, match=message):
        cml.Linear.from_formula(f"y ~ {terms}", data)


def test_ordered_coefficients_of_other_bases_are_refused(data):
    term = "cr(x, df=4, constraints='center')"
    with pytest.raises(cml.ConstraintError, match="Use spline"):
        cml.Linear.from_formula(f"y ~ {term}", data).fit(constraints=cml.increasing(term))


def test_a_function_of_the_users_with_the_same_name_wins(data):
    def spline(x):
        return x**2

    res = cml.Linear.from_formula("y ~ I(2 * spline(x))", data).fit()
    close(res.llf, cml.Linear.from_formula("y ~ I(x ** 2)", data).fit().llf)
