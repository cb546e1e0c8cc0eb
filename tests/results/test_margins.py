"""Effects by variable, against closed forms and differences of the model's own predictions."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import Logit, close, quietly, reloaded

import cmlstats as cml


def table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(1, 4, n)}, rng.permutation(n))
    data["g"], data["k"] = rng.choice(list("abc"), n), rng.integers(0, 3, n)
    data["w"], data["f"] = rng.uniform(0.5, 3, n), rng.integers(0, 3, n)
    data["latent"] = data.x * data.z / 3 + (data.g == "b") + rng.normal(size=n) * (data.z / 2)
    data["y"], data["d"] = data.latent.clip(lower=0), 1 * (data.latent > 0.3)
    data["c"] = rng.poisson(np.exp(data.x / 3)) * (rng.random(n) > data.z / 10)
    data["floor"] = -1e-3 * data.k + 0.002
    data["o"] = np.digitize(data.latent, [-0.5, 1])
    return data


DATA = table()
TERMS = "x * z + I(x ** 2) + np.log(z) + g + g:x"
MODELS = {
    "tobit": lambda d: cml.Tobit.from_formula(
        f"y ~ {TERMS}", d, scale="~ z + g", weights="w", left="floor"
    ),
    "truncated": lambda d: cml.Truncated.from_formula(f"latent ~ {TERMS}", d, left=-9, right=9),
    "logit": lambda d: cml.constrain(smf.logit(f"d ~ {TERMS}", d)),
    "mnlogit": lambda d: cml.constrain(smf.mnlogit("o ~ x * z + g", d)),
    "ordered": lambda d: cml.constrain(OrderedModel.from_formula("o ~ x * z + g", d)),
    "poisson": lambda d: cml.constrain(smf.glm(f"c ~ {TERMS}", d, family=sm.families.Poisson())),
    "density": lambda d: cml.IndexModel.from_formula(
        f"latent ~ {TERMS}",
        d,
        logpdf=lambda y, xb, s: stats.logistic.logpdf(y, xb, np.exp(s)),
        equations={"s": "~ z"},
        mean=lambda xb, s: special.expit(xb / np.exp(s)),
        freq_weights="f",
    ),
    "subclass": lambda d: Predicting.from_formula(f"d ~ {TERMS}", d),
}


class Predicting(Logit):
    def predict(self, params, exog=None):
        return special.expit((self.exog if exog is None else exog) @ params)


def by_prediction(res, high, low, weights, **keywords):
    """The difference of two average predictions, with its own delta-method error."""
    model, params = res.model, res.params.to_numpy()
    both = pd.concat([high, low], ignore_index=True)

    def gap(point):
        res._solution.params[:] = point
        values = np.split(np.asarray(res.predict(both, **keywords)), 2)
        return np.ravel(np.average(values[0] - values[1], 0, weights))

    steps = np.diag(1e-3 * res.bse)
    jacobian = np.array([gap(params + s) - gap(params - s) for s in steps]).T / steps.diagonal() / 2
    assert model is res.model
    return gap(params), np.sqrt((jacobian @ res.cov_params().to_numpy() * jacobian).sum(axis=1))


@pytest.mark.parametrize(
    ("name", "which"),
    [(name, None) for name in MODELS] + [("tobit", "conditional"), ("tobit", "probability")],
)
def test_effects_are_differences_of_predictions(name, which):
    res = MODELS[name](DATA).fit()
    weights = {"tobit": DATA.w, "density": DATA.f}.get(name)
    found, keywords = res.margins(which=which), {"which": which} if which else {}
    for label, high, low, width in [
        ("z", DATA.assign(z=DATA.z + 1e-4), DATA.assign(z=DATA.z - 1e-4), 2e-4),
        ("g[T.c]", DATA.assign(g="c"), DATA.assign(g="a"), 1),
    ]:
        rows = found.params.index.str.endswith(label)
        expected = np.array(by_prediction(res, high, low, weights, **keywords)) / width
        close([found.params[rows], found.bse[rows]], expected, 2e-5, 1e-8)


@pytest.mark.parametrize("name", [*MODELS, "pair", "panel"])
def test_each_row_can_have_parameters_of_its_own(name):
    """Limits beside an inequality evaluate each prediction at another point."""
    others = {
        "pair": lambda d: cml.BivariateProbit.from_formula(["d ~ x", "I(1 * (c > 0)) ~ z"], d),
        "panel": lambda d: cml.RandomEffects.from_formula("d ~ x", d, groups="g", family="probit"),
    }
    res = {**MODELS, **others}[name](DATA).fit()
    predictor = res.model._predictor(res._solution.params, res._steps, {})
    rows = predictor.rows_for(res.model._new_rows(None, False)).take(np.arange(3))
    points = res._solution.params + np.outer([0.0, 0.5, 1.0], res.bse)
    singly = [predictor.at(point).values(rows)[k] for k, point in enumerate(points)]
    np.testing.assert_allclose(predictor.elsewhere(rows, points), singly)


def test_experience_in_mrozs_tobit(mroz, engine):
    formula = "hours ~ nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6"
    res = cml.Tobit.from_formula(formula, mroz).fit()
    b, sigma = res.params.iloc[:-1], res.params["sigma"]
    chance = special.ndtr(res.model.exog @ b / sigma)
    expected = np.mean(chance * (b["exper"] + 2 * b["I(exper ** 2)"] * mroz.exper))
    close(res.margins().summary_frame().loc["exper", "dy/dx"], expected, 1e-9)
    assert round(expected, 1) == 48.8
    by_column = res.get_margeff()
    assert round(by_column.summary_frame().loc["exper", "dy/dx"], 1) == 77.4
    assert "exper is spread over exper, I(exper ** 2)" in by_column.summary().as_text()


def test_plain_columns_give_statsmodels_effects():
    model = smf.probit("d ~ x + z", DATA)
    ours, theirs = cml.constrain(model).fit(), model.fit(disp=0)
    for at in ("overall", "mean", "median"):
        for method in ("dydx", "eyex", "dyex", "eydx"):
            found, expected = ours.margins(at=at, method=method), theirs.get_margeff(at, method)
            close([found.params, found.bse], [expected.margeff, expected.margeff_se], 1e-6)


def test_at_means_factors_are_at_their_shares(engine):
    res = cml.constrain(smf.logit("d ~ x + I(x ** 2) + g * C(k)", DATA)).fit()
    b, x = res.params, DATA.x.mean()
    share = {f"g[T.{v}]": (DATA.g == v).mean() for v in "bc"}
    share |= {f"C(k)[T.{v}]": (DATA.k == v).mean() for v in (1, 2)}
    value = {"Intercept": 1, "x": x, "I(x ** 2)": x * x, **share}
    index = sum(b[name] * np.prod([value[part] for part in name.split(":")]) for name in b.index)
    close(res.margins(at="mean", method="level").params, [special.expit(index)], 1e-10)
    slope = stats.logistic.pdf(index) * (b["x"] + 2 * x * b["I(x ** 2)"])
    close(res.margins("x", at="mean").params, [slope], 1e-8)


def test_a_spline_up_to_its_ends(engine):
    res = cml.Linear.from_formula("latent ~ bs(z, df=3)", DATA).fit()
    cubic = np.polyder(np.polyfit(DATA.z, DATA.latent, 3))
    close(res.margins().params, [np.polyval(cubic, DATA.z).mean()], 1e-7)
    points = [DATA.z.min(), 2.0, DATA.z.max()]
    found = res.margins(values={"z": points}).summary_frame()
    close(found.loc["z", "dy/dx"], np.polyval(cubic, points), 1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_log_over_many_magnitudes(unit):
    data = DATA.assign(v=unit * np.exp(3 * DATA.x))
    res = cml.Linear.from_formula("latent ~ np.log(v)", data).fit()
    close(res.margins(method="dyex").params, [res.params["np.log(v)"]], 1e-7)


def test_steps_and_bases(engine):
    res = cml.Linear.from_formula("latent ~ C(k > 0) + C(g, levels=['b', 'a', 'c'])", DATA).fit()
    found = res.margins().params
    assert set(found.index) == {"C(k > 0)[T.True]", "g[T.a]", "g[T.c]"}
    close(sorted(found), sorted(res.params.iloc[1:-1]), 1e-10)
    for jump in ("I(k > 0)", "I(1.0 * (k > 1))", "I(1.0 * (k >= 2))"):
        res = cml.Linear.from_formula(f"latent ~ k + {jump}", DATA).fit()
        close(res.margins().params, [res.params["k"]], 1e-8)


def test_an_infinite_slope_is_left_blank():
    found = cml.Linear.from_formula("latent ~ x + np.sqrt(k)", DATA).fit().margins()
    assert found.params.isna().tolist() == [False, True] and "left blank: k" in str(found.summary())


def test_a_variable_acts_through_a_design_that_has_no_formula():
    inflation = sm.add_constant(DATA[["z"]])
    model = sm.ZeroInflatedPoisson.from_formula("c ~ x + np.log(z)", DATA, exog_infl=inflation)
    res = cml.constrain(model).fit()

    def mean(step):
        return res.predict(DATA.assign(z=DATA.z + step), exog_infl=inflation + [0, step]).mean()

    close(res.margins().params[["z"]], [(mean(1e-5) - mean(-1e-5)) / 2e-5])


def test_a_column_that_the_density_reads_too():
    model = cml.IndexModel.from_formula(
        "c ~ z", DATA, columns=["z"],
        logpdf=lambda y, xb, z: stats.poisson.logpmf(y, z * np.exp(xb)),
        mean=lambda xb, z: z * np.exp(xb),
    )  # fmt: skip
    a, b = (res := model.fit()).params
    close(res.margins().params, [np.mean((1 + b * DATA.z) * np.exp(a + b * DATA.z))])


def test_nonlinear_least_squares():
    bod = cml.datasets.bod()
    res = cml.NonlinearLS.from_formula("demand ~ a * (1 - exp(-b * time))", bod, {"a": 20, "b": 1})
    a, b, _ = (res := res.fit()).params
    close(res.margins().params, [np.mean(a * b * np.exp(-b * bod.time))])


def test_frequencies_gaps_and_storage():
    holed = DATA.assign(x=DATA.x.where(DATA.k > 0), noise=np.nan)
    repeated = holed.dropna(subset="x").pipe(lambda d: d.iloc[np.repeat(range(len(d)), d.f)])
    formula = "y ~ np.exp(x) + z * g"
    weighted = cml.Tobit.from_formula(formula, holed, freq_weights="f").fit()
    plain = cml.Tobit.from_formula(formula, repeated).fit()
    for at in ("overall", "mean", "median"):
        found, expected = (
            res.margins(at=at).summary_frame() for res in (reloaded(weighted), plain)
        )
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    subgroup = plain.margins("z", weights=1.0 * (repeated.g == "b").to_numpy(), which="latent")
    close(subgroup.params, [plain.params["z"] + plain.params["z:g[T.b]"]])


@pytest.mark.parametrize("name", ["tobit", "density", "subclass"])
def test_on_dask(name):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.sort_values("g", ignore_index=True)
    fits = [MODELS[name](each).fit() for each in (dd.from_pandas(data, npartitions=3), data)]
    for keywords in ({}, {"at": "mean"}, {"values": {"z": [2, 3], "g": "b"}}):
        found, expected = (res.margins(**keywords).summary_frame().iloc[:, :2] for res in fits)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_tables_and_plots():
    res = MODELS["logit"](DATA).fit()
    effects = pickle.loads(pickle.dumps(res.margins()))
    assert f"{effects.params['g[T.b]']:.4f}" in summary_col([res, effects]).as_text()
    assert "from the base: g[a]" in str(effects.summary())
    curve = res.margins("x").plot().axes[0].lines[0]
    close(curve.get_xdata()[[0, -1]], [DATA.x.min(), DATA.x.max()])
    close(curve.get_ydata()[0], res.margins("x", values={"x": DATA.x.min()}).params.iloc[0])
    levels = res.margins(method="level", values={"x": [-1, 0, 1], "g": ["a", "b"]})
    assert [line.get_label() for line in levels.plot().axes[0].lines] == ["g=a", "g=b"]
    assert len(res.margins(["x", "z"]).plot("g").axes) == 2
    maketables = pytest.importorskip("maketables")
    assert "g=b" in maketables.ETable([effects]).df.to_string()


@pytest.mark.parametrize(
    ("formula", "keywords", "reason"),
    [
        ("y ~ I(x - x.mean()) + z", {}, r"cannot follow I\(x - x.mean\(\)\)"),
        ("y ~ z + x.shift()", {}, r"cannot follow x.shift"),
        ("y ~ np.log(z)", {"variables": "np.log(z)"}, "no variable of the model"),
        ("y ~ x + g", {"values": {"g": "q"}}, "no fitted row has"),
        ("y ~ x", {"values": {"x": "high"}}, "must be numeric"),
        ("y ~ x", {"variables": "x", "method": "level"}, "takes no variables"),
        ("y ~ 1", {}, "no variable to take"),
        ("y ~ x", {"at": "means"}, "Did you mean 'mean'"),
    ],
)
def test_refusals(formula, keywords, reason):
    with pytest.raises(cml.InputError, match=reason):
        cml.Tobit.from_formula(formula, DATA).fit().margins(**keywords)


def test_predictions_agree_across_models():
    logit, new = MODELS["logit"](DATA).fit(), DATA.head(3)
    close(logit.get_prediction(new, "linear").predicted, logit.predict(new, which="linear"))
    own = Predicting.from_formula("d ~ x", DATA, weights="w").fit()
    close(own.get_prediction(average=True).predicted, [np.average(own.predict(), weights=DATA.w)])
    with pytest.raises(cml.InputError, match="write which="):
        own.get_prediction(new, "linear")


@pytest.mark.parametrize("term", ["np.where(k > 0, 1, 0)", "I(1.0 * (k > 0))", "I(k > 0)"])
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_a_dummy_written_as_a_number(term, at, engine):
    found, expected = (
        cml.Tobit.from_formula(f"y ~ x + {each}", DATA).fit().margins(at=at).summary_frame()
        for each in (term, "C(k > 0)")
    )
    close(found.sort_values("dy/dx"), expected.sort_values("dy/dx"), 1e-6, 1e-12)


def test_a_variable_that_only_jumps_has_no_slope():
    found = cml.Tobit.from_formula("y ~ I(x * (z > 2))", DATA).fit().margins()
    assert found.params.isna().tolist() == [False, True] and "z has no slope" in str(
        found.summary()
    )


@pytest.mark.parametrize("inflation", ["np.log(z)", "0 + g"])
def test_a_design_whose_formula_is_lost_is_refused(inflation):
    design = patsy.dmatrix(inflation, DATA, return_type="dataframe")
    design.columns = design.columns.str.replace(r"[\[\]]", "_", regex=True)
    res = cml.constrain(sm.ZeroInflatedPoisson.from_formula("c ~ z + g", DATA, exog_infl=design))
    with quietly(), pytest.raises(cml.InputError, match="no formula for it"):
        res.fit().margins()


def test_single_precision_and_negative_predictions():
    fits = (
        cml.constrain(smf.logit("d ~ np.log(z)", d)).fit() for d in (DATA.astype({"z": "f4"}), DATA)
    )
    close(*(res.margins().params for res in fits), 1e-4)
    linear = cml.Linear.from_formula("latent ~ x + C(d)", DATA).fit()
    assert linear.margins("d", method="eydx").params.isna().all()


@pytest.mark.parametrize(
    "terms",
    [
        "x + C(m)",
        "C(m, Sum) * x + z",
        "0 + C(m):z + C(m):g",
        "C(m) + m:x",  # at the base level, 0, nothing shows that x is there
        "C(m) + I(x * (m == 4))",
    ],
)
def test_a_factor_of_many_levels(terms, engine):
    data = DATA.assign(m=np.arange(400) % 6)
    res = cml.Tobit.from_formula(f"y ~ {terms}", data, scale="~ C(m)", weights="w").fit()
    found = res.margins("m")
    close(
        found.params, [by_level(res, data, m) - by_level(res, data, 0) for m in range(1, 6)], 1e-9
    )
    typical = res.margins(method="level", at="mean", values={"m": [0, 5]}).params
    close(res.margins("m", at="mean").params.iloc[-1], np.diff(typical)[0], 1e-9)
    levels = res.margins(method="level", values={"m": [0, 5]})
    close(found.bse.iloc[-1] ** 2, [-1, 1] @ np.asarray(levels.cov_params()) @ [-1, 1], 1e-8)


def by_level(res, data, level):
    return np.average(res.predict(data.assign(m=level)), weights=data.w)
