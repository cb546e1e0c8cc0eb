"""Data as people have it give the clean data's result, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import Logit, close

import cmlstats as cml

FORMULA = "hours ~ educ + I(exper ** 3) + nwifeinc + young + C(region)"
pytestmark = pytest.mark.usefixtures("engine")


@pytest.fixture
def clean(mroz):
    rng = np.random.default_rng(0)
    return mroz[["hours", "educ", "exper", "age", "inlf"]].assign(
        nwifeinc=(4 * mroz.nwifeinc).round() / 4,  # exact in float32
        young=mroz.kidslt6 > 0,
        region=rng.choice(["east", "north", "west"], len(mroz)).astype(object),
        w=rng.integers(1, 4, len(mroz)).astype(float),
        cap=2000.0 + 50 * mroz.educ,
    )


def fit(data, formula=FORMULA, **keywords):
    keywords = {"weights": "w", "left": 0, "right": "cap", **keywords}
    groups = keywords.pop("groups", "age")
    model = cml.Tobit.from_formula(formula, data, **keywords)
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups})


def same(res, expected):
    assert list(res.params.index) == list(expected.params.index) and res.nobs == expected.nobs
    close([*res.params, *res.bse], [*expected.params, *expected.bse], 1e-7)


def with_holes(clean):
    holed = clean.astype({"young": object})
    for k, name in enumerate(["hours", "educ", "young", "region", "w", "cap"]):
        holed[name] = holed[name].mask(holed.index % 37 == k)
    return holed, clean[clean.index % 37 > 5]


@pytest.mark.parametrize("given_as", ["name", "series", "shuffled series", "array", "list"])
def test_missing_values_everywhere(given_as, clean):
    holed, complete = with_holes(clean)
    convert = {
        "name": lambda name: name,
        "series": lambda name: holed[name],
        "shuffled series": lambda name: holed[name].sample(frac=1, random_state=0),
        "array": lambda name: holed[name].to_numpy(),
        "list": lambda name: holed[name].tolist(),
    }[given_as]
    keywords = {"weights": convert("w"), "right": convert("cap"), "groups": convert("age")}
    same(fit(holed, **keywords), fit(complete))
    same(fit(holed, subset=holed.age < 50, **keywords), fit(complete[complete.age < 50]))


def test_missing_values_in_arrays(clean):
    holed, _ = with_holes(clean)
    kept = holed.dropna(subset=["hours", "educ", "w"])

    def arrays(data, **keywords):
        model = cml.Tobit(data.hours, data[["educ", "exper"]], weights=data.w, **keywords)
        return model.fit(cov_type="cluster", cov_kwds={"groups": data.age.to_numpy()})

    same(arrays(holed, missing="drop"), arrays(kept))
    with pytest.raises(cml.DataError, match="'educ' is missing.*missing='drop'"):
        arrays(holed)
    with pytest.raises(cml.DataError, match="'hours'"):
        fit(holed, missing="raise")
    with pytest.raises(cml.DataError, match=r"groups \('age'\) is missing"):
        fit(clean.assign(age=clean.age.mask(clean.index == 9)))


def test_shuffled_and_duplicated_index(clean):
    holed, complete = with_holes(clean)
    expected, shuffled = fit(complete), holed.sample(frac=1, random_state=1)
    res = fit(shuffled, weights=holed.w, groups=holed.age)
    same(res, expected)
    close(res.fittedvalues.sort_index(), expected.fittedvalues)
    duplicated = shuffled.set_axis(np.arange(len(shuffled)) // 3)
    same(fit(duplicated, weights=duplicated.w, subset=duplicated.age > 0), expected)
    with pytest.raises(cml.ShapeError, match="index of weights"):
        fit(duplicated, weights=duplicated.w.iloc[::-1])


def test_an_excel_file(clean, tmp_path):
    pytest.importorskip("openpyxl")
    data = clean.assign(educ=clean.educ.mask(clean.index < 5), young=clean.young.astype("int8"))
    data.to_excel(tmp_path / "data.xlsx", index=False)
    read = pd.read_excel(tmp_path / "data.xlsx")
    same(fit(read), fit(data.iloc[5:]))


def test_names_with_spaces_and_accents(clean):
    renamed = clean.rename(
        columns={"educ": "years of school", "exper": "expérience", "age": "lambda"}
    )
    expected = cml.Tobit.from_formula("hours ~ educ + exper + age", clean).fit(
        constraints="educ <= exper + age"
    )
    for quote in ("Q('{}')", "`{}`"):
        formula = (
            f"hours ~ {quote.format('years of school')} + expérience + {quote.format('lambda')}"
        )
        model = cml.Tobit.from_formula(formula, renamed)
        _, school, _, age, _ = model.exog_names
        close(model.fit(constraints=f"{school} <= expérience + {age}").params, expected.params)
    model = cml.Tobit(
        renamed.hours, renamed.assign(one=1)[["one", "years of school", "expérience", "lambda"]]
    )
    close(model.fit(constraints="years of school <= expérience + lambda").params, expected.params)


def test_a_boolean_response_is_one_where_true(clean):
    expected = Logit.from_formula("inlf ~ educ", clean).fit()
    for formula in ("works ~ educ", "I(hours > 0) ~ educ"):
        close(
            Logit.from_formula(formula, clean.assign(works=clean.hours > 0)).fit().params,
            expected.params,
        )


def test_formulas_see_the_callers_variables(clean):
    def per_decade(values):
        return values / 10

    shift = 12  # noqa: F841
    res = cml.Tobit.from_formula("hours ~ per_decade(educ - shift)", clean).fit()
    close(
        res.params.iloc[1], 10 * cml.Tobit.from_formula("hours ~ educ", clean).fit().params["educ"]
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda d: d.assign(hours=d.hours.map("{:,}".format)),
            "'hours' holds numbers as text, such as '1,610'",
        ),
        (
            lambda d: d.assign(educ=d.educ.astype(object).mask(d.index == 3, ".")),
            r"'educ' holds numbers as text, such as '\.'",
        ),
        (lambda d: d.assign(educ=d.educ.map("{}-".format)), "'educ' holds numbers as text"),
        (lambda d: d.assign(educ=d.educ.map("{} €".format)), "'educ' holds numbers as text"),
        (lambda d: d.assign(educ=d.educ.astype("string")), "'educ' holds numbers as text"),
        (lambda d: d.assign(cap=d.cap.astype(str)), "'cap' must hold numbers"),
        (lambda d: d.assign(hours=d.region), "'hours' must be one column of numbers"),
        (
            lambda d: d.assign(educ=d.educ.mask(d.index == 3, np.inf)),
            "'educ' is infinite in 1 row.*at 3",
        ),
        (lambda d: d.assign(hours=d.hours.mask(d.index == 3, -np.inf)), "'hours' is infinite"),
        (lambda d: d.assign(educ=np.nan), "'educ' is missing"),
        (lambda d: d.assign(educ=12), "'educ' is constant"),
        (lambda d: d.assign(educ=0), "'educ' is zero"),
        (
            lambda d: d.assign(educ=3 * d.nwifeinc - 1),
            "'Intercept', 'educ', 'nwifeinc' are collinear",
        ),
        (lambda d: d.iloc[:6], "8 free parameters but only 6 rows"),
        (lambda d: d.iloc[:0], "No row"),
        (lambda d: d.assign(hours=0), "Every value of 'hours' is censored"),
        (lambda d: d.rename(columns={"educ": "Educ"}), "'educ'.*Did you mean 'Educ'"),
    ],
)
def test_unusable_data_are_explained(change, words, clean):
    with pytest.raises(cml.DataError, match=words):
        fit(change(clean))


def test_codes_as_text_are_fine_when_declared_categorical(clean):
    coded = clean.assign(region=clean.region.map({"east": "01", "north": "02", "west": "03"}))
    close(fit(coded).params, fit(clean).params)


def test_nothing_censored_is_the_linear_model(clean):
    workers = clean[clean.hours > 0]
    with pytest.warns(UserWarning, match="No value of 'hours' is censored"):
        res = cml.Tobit.from_formula(FORMULA, workers).fit()
    same(res, cml.Linear.from_formula(FORMULA, workers).fit(use_t=False))
    with pytest.raises(cml.DataError, match="negative values"):
        cml.Tobit.from_formula("I(hours - 1) ~ educ", clean)
    with pytest.raises(cml.DataError, match="truncation limit in 325 row"):
        cml.Truncated.from_formula(FORMULA, clean)


def test_the_users_frame_is_left_alone(clean):
    holed = with_holes(clean)[0].convert_dtypes()
    before = holed.copy(deep=True)
    fit(holed).summary()
    pd.testing.assert_frame_equal(holed, before)


@pytest.mark.parametrize("limit", [2.1, np.log(9)])
def test_a_float32_response_keeps_its_censoring(limit, clean):
    data = clean.assign(hours=(clean.hours / 1000).clip(upper=limit), cap=limit)
    expected = fit(data)
    for narrow, right in (("hours", limit), ("hours", "cap"), ("cap", "cap")):
        close(fit(data.astype({narrow: "float32"}), right=right).params, expected.params, 1e-5)


def test_missing_values_inside_a_comparison(mroz):
    res = cml.Linear.from_formula("hours ~ I(wage > 4)", mroz).fit()
    same(res, cml.Linear.from_formula("hours ~ I(wage > 4)", mroz.dropna()).fit())
    assert res.predict(mroz).isna().sum() == 325
    assert cml.Linear.from_formula("hours ~ I(wage.fillna(0))", mroz).fit().nobs == 753


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("hours ~ educ + (1 | region)", "RandomEffects"),
        ("hours ~ (1 + educ || region)", "RandomEffects"),
        ("hours ~ educ | region | exper ~ age", "instruments"),
        ("hours ~ np.log(educ) | C(age)", r"C\(group\)"),
        ("hours ~ educ & age", "a:b"),
        ("hours ~ age + age ** 2", "only crosses"),
        ("hours ~ np.log(age)^2", "only crosses"),
        ("hours - cap ~ age", "does not subtract"),
        ("hours ~ tanh(educ)", "np.tanh"),
        ("hours ~ np.log(lambda)", "'lambda'.*backticks"),
        ("hours ~ weight", "'weight' holds numbers as text"),
    ],
)
def test_slips_in_a_formula(formula, words, clean):
    extra = {
        "lambda": 1.0,
        "weight": clean.age.map("{} kg".format),
    }
    with pytest.raises(cml.DataError, match=words):
        fit(clean.assign(**extra), formula)


def test_what_only_looks_like_a_slip(clean):
    data = clean.assign(**{"a | b": clean.exper})
    formula = "I(hours - 1) ~ (educ + age) ** 2 + I(young | (age > 50)) + Q('a | b') - 1"
    assert cml.Linear.from_formula(formula, data).fit().converged


def test_new_rows_must_be_of_the_same_kind(clean):
    res = fit(clean)
    for change in ({"region": 1}, {"educ": "1,5"}):
        with pytest.raises(cml.DataError, match=f"'{next(iter(change))}' held"):
            res.predict(clean.head(3).assign(**change))
    arrays = cml.Linear(clean.hours, clean[["educ", "age"]]).fit()
    for new in (pd.Series({"age": 40, "educ": 12}), {"age": [40], "educ": [12]}):
        close(arrays.predict(new), [arrays.params.iloc[:2] @ [12, 40]])
    with pytest.raises(cml.DataError, match="no column 'educ'"):
        arrays.predict(clean[["age", "exper"]])


def test_constrain_refuses_what_statsmodels_misread(clean):
    with pytest.raises(cml.DataError, match="'age' holds numbers as text"):
        cml.constrain(smf.ols("hours ~ age", clean.assign(age=clean.age.map("{},0".format))))
    narrow = clean.astype({"age": "int8"})
    with pytest.raises(cml.DataError, match="overflowed.*age"):
        cml.constrain(smf.ols("hours ~ I(age ** 2)", narrow))
    with pytest.raises(cml.DataError, match="overflowed.*age"):
        cml.constrain(smf.ols("hours ~ np.abs(age ** 12 / 1e20)", clean))
    terms = cml.constrain(smf.ols("hours ~ age + region", narrow)).fit().wald_test_terms()
    assert terms.table.loc["region", "df_constraint"] == 2
