"""Labelled arguments are paired by label, a model owns its data, and rounding does not uncensor."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize
from support import close, reloaded

import cmlstats as cml


def shuffled(values):
    return values.sample(frac=1, random_state=0)


@pytest.mark.parametrize("new", [False, True])
def test_a_tobits_prediction_is_paired_by_label(new, mroz):
    x, z, cap = sm.add_constant(mroz[["educ"]]), mroz[["age", "kidslt6"]], 2000 + 50.0 * mroz.age
    res = cml.Tobit(mroz.hours.clip(upper=cap), x, left=0, right=cap, scale=z).fit()
    expected, exog = res.predict(), x[::-1].iloc[:, ::-1] if new else None
    given = {"right": shuffled(cap), "scale": shuffled(z).iloc[:, ::-1]}
    close(res.predict(exog, **given).sort_index(), expected)
    average = res.get_prediction(exog, average=True, agg_weights=shuffled(mroz.exper), **given)
    close(average.predicted, np.average(expected, weights=mroz.exper))
    one = res.predict(x.iloc[5].iloc[::-1], right=cap[5], scale=z.iloc[5].iloc[::-1])
    close(one, expected[5])
    with pytest.raises(cml.ShapeError, match="index of right"):
        res.predict(exog, right=cap.iloc[1:], scale=z)
    with pytest.raises(cml.DataError, match="scale has no column 'kidslt6'"):
        res.predict(exog, right=cap, scale=mroz[["age", "educ"]])


def test_a_wrapped_models_prediction_is_paired_by_label(mroz):
    res = cml.constrain(smf.poisson("kidsge6 ~ educ", mroz, exposure=mroz.age)).fit()
    new, expected = mroz.iloc[::-7], res.predict().iloc[::-7]
    close(res.predict(new, exposure=shuffled(mroz.age)), expected)
    for weights in (shuffled(mroz.educ), "educ"):
        found = res.get_prediction(new, exposure="age", average=True, agg_weights=weights)
        close(found.predicted, np.average(expected, weights=new.educ))


def test_one_row_is_read_by_its_labels(mroz):
    curve = cml.NonlinearLS.from_formula("lwage ~ a * educ + b * exper", mroz, {"a": 0, "b": 0})
    single = cml.Linear(mroz.hours, mroz[["educ"]])
    for model in (curve, single, cml.Linear.from_formula("hours ~ educ", mroz)):
        res = model.fit()
        close(res.predict(mroz.iloc[3].iloc[::-1]), [res.predict().iloc[3]])
    close(res.predict(mroz.educ), res.predict())


def test_regressors_of_a_forecast_are_read_by_name():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    res = cml.ARCH(x.a - x.b + rng.normal(size=200), x).fit()
    close(res.forecast(1, pd.Series({"b": 1.0, "a": 2.0}))["mean"], res.params.iloc[:2] @ [2, 1])
    with pytest.raises(cml.DataError, match="no column 'b'"):
        res.forecast(1, pd.DataFrame({"a": [2.0], "c": [1.0]}))


def readings(res, new):
    limits = res.profile_limits(params=res.model.exog_names[1]).iloc[0, :2]
    return [*res.model.fit().params, *np.ravel(res.predict(new)), *limits, *res.resid[:5]]


@pytest.mark.parametrize("kind", ["formula", "frames", "arrays", "wrapped", "nonlinear"])
def test_editing_the_arguments_changes_nothing(kind, mroz):
    data = mroz[["hours", "educ", "age"]].astype(float).assign(one=1.0)
    x, y, weights = (
        data[["one", "educ"]].to_numpy().copy(),
        data.hours.to_numpy().copy(),
        np.ones(753),
    )
    shift, start, new = np.array([12.0]), {"a": 0, "b": 0}, {"one": [1.0], "educ": [10.0]}
    table = data[["one", "educ"]]
    scope = {"shift": shift}
    model = {
        "formula": lambda: cml.Tobit.from_formula("hours ~ I(educ - shift)", data, eval_env=scope),
        "frames": lambda: cml.Tobit(data.hours, table, freq_weights=weights),
        "arrays": lambda: cml.Linear(y, x, freq_weights=weights),
        "wrapped": lambda: cml.constrain(smf.ols("hours ~ center(educ)", data)),
        "nonlinear": lambda: cml.NonlinearLS.from_formula("hours ~ a + b * educ", data, start),
    }[kind]()
    name, new = model.exog_names[1], [[1.0, 10.0]] if kind == "arrays" else new
    bounds, row = {name: [None, 30.0]}, optimize.LinearConstraint(np.eye(3)[[0]], -1e4, 1e4)
    res = model.fit(bounds=bounds, constraints=[row])
    expected = readings(reloaded(res), new)
    clustered = "age" if kind in ("formula", "wrapped", "nonlinear") else data.age.copy()
    robust = res.get_robustcov_results("cluster", groups=clustered)

    data.loc[:, ["hours", "educ"]] = 1.0
    data.loc[:, "age"] = np.sort(data.age)
    table.iloc[:, 1], x[:], y[:], weights[:9], shift[:] = 0.0, 1.0, 0.0, 50, 0
    bounds[name][1], row.A[:], start["c"] = 5.0, 1e6, 1
    for fit in (res, reloaded(res)):
        close(readings(fit, new), expected)
    for fit in (res, reloaded(robust)):
        close(fit.get_robustcov_results("cluster", groups=clustered).bse, robust.bse)


def test_editing_a_functions_arguments_changes_nothing():
    y, start = np.arange(5.0), np.array([0.0])
    res = cml.maximize(lambda p, y: -((y - p[0]) ** 2) / 2, start, args=(y,))
    y[:], start[:] = 9.0, np.nan
    for fit in (res, reloaded(res)):
        close(fit.profile_limits().iloc[0, :2], 2 + np.array([-1, 1]) * 1.959964 / np.sqrt(5))


def test_unused_columns_are_not_copied():
    pytest.importorskip("pandas", "3")
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 200))).add_prefix("v")
    tracemalloc.start()
    cml.Linear.from_formula("v0 ~ v1", data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.memory_usage().sum() / 4


@pytest.fixture
def wages(mroz):
    workers = mroz[mroz.hours > 0]
    return workers[["educ"]].assign(w=workers.wage.clip(2.1, 7.7), cap=7.7 + 0.01 * workers.educ)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", ["np.log({})", "np.sqrt({})", "I({} / 7)", "I({} - 2.1)"])
def test_single_precision_through_a_transform(code, wages):
    left, right = (eval(code.format(v), {"np": np, "I": float}) for v in (2.1, 7.7))
    fits = [
        cml.Tobit.from_formula(f"{code.format('w')} ~ educ", data, left=left, right=right).fit()
        for data in (wages.astype("float32"), wages)
    ]
    close(fits[0].params, fits[1].params, 1e-5)


@pytest.mark.filterwarnings("error")
def test_single_precision_with_a_limit_for_each_row(wages, mroz):
    wages = wages.assign(w=np.minimum(mroz.wage, wages.cap))
    fits = [
        cml.Tobit.from_formula("np.log(w) ~ educ", data, right=np.log(wages.cap)).fit()
        for data in (wages.astype("float32"), wages)
    ]
    close(fits[0].params, fits[1].params, 1e-5)


@pytest.mark.parametrize("decimals", [2, 3, 4])
def test_a_rounded_file_is_warned_of(decimals, wages):
    logs = wages.assign(y=np.log(wages.w))
    read = pd.read_csv(io.StringIO(logs.to_csv(float_format=f"%.{decimals}f")))
    count = (wages.w == 7.7).sum()
    with pytest.warns(UserWarning, match=f"{count} values of 'y' lie within .* the right limit"):
        cml.Tobit.from_formula("y ~ educ", read, left=1.0, right=np.log(7.7))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_values_that_are_merely_near_a_limit_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    limits = rng.normal(size=int(10 ** rng.uniform(1.5, 4.5)))
    y = np.maximum(rng.normal(size=len(limits)), limits)
    assert (cml.Tobit(y, left=limits).endog == y).all()
    tiny = np.append([0.0, 1e-9, 1e-9], np.abs(y))
    assert (cml.Tobit(tiny, left=0).endog == tiny).all()


DAYS = pd.bdate_range("1990-05-15", periods=300, name="date")
MONTHS = pd.period_range("1960-01", periods=300, freq="M")
DATED = {
    "iso": lambda d: d.set_index(d.date.dt.strftime("%Y-%m-%d")).drop(columns="date"),
    "european": lambda d: d.set_index(d.date.dt.strftime("%d/%m/%Y")).drop(columns="date"),
    "stata": lambda d: d.assign(date=d.date.dt.strftime("%d%b%Y").str.lower()),
    "words": lambda d: d.assign(date=d.date.dt.strftime("%b %d, %Y")),
    "number": lambda d: d.assign(date=d.date.dt.strftime("%Y%m%d").astype(int)),
    "column": lambda d: d,
    "footer": lambda d: d.assign(date=d.date.astype(str).mask(d.index == 299, "Total")),
    "yyyymm": lambda d: d.assign(date=MONTHS.strftime("%Y%m").astype(int)),
    "months": lambda d: d.assign(date=MONTHS.strftime("%b-%y")).set_index("date"),
    "centuries": lambda d: d.assign(date=MONTHS.strftime("%m/%d/%y")).set_index("date"),
    "year first": lambda d: d.assign(date=d.date.dt.strftime("%y/%m/%d")).set_index("date"),
    "quarters": lambda d: d.assign(date=[f"{1940 + k // 4}Q{k % 4 + 1}" for k in range(300)]),
    "year": lambda d: d.assign(year=MONTHS.year, date=MONTHS.month).set_index(["year", "date"]),
    "sessions": lambda d: d.assign(date=DAYS[:150].repeat(2), half=["am", "pm"] * 150).set_index(
        ["date", "half"]
    ),
    "level": lambda d: d.assign(ticker="DEM").set_index(["ticker", "date"]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("where", DATED)
def test_arch_finds_the_dates(where):
    data = DATED[where](cml.datasets.dem_gbp()[["returns"]].head(300).assign(date=DAYS))
    assert len(cml.ARCH.from_formula("returns ~ 1", data).endog) == 300
    with pytest.raises((cml.DataError, UserWarning), match="not in order"):
        cml.ARCH.from_formula("returns ~ 1", data[::-1])
    if where in ("european", "stata", "words", "months", "centuries", "year first"):
        return  # in text that does not begin with the year, only the direction is checked
    with pytest.raises((cml.DataError, UserWarning), match="not in order|repeats"):
        cml.ARCH.from_formula("returns ~ 1", pd.concat([data, data]))


@pytest.mark.filterwarnings("error")
def test_arch_warns_of_prices():
    prices = 100 * np.exp(cml.datasets.dem_gbp().returns.cumsum() / 100)
    for series in (prices, np.log(prices / 100)):
        with pytest.warns(UserWarning, match="looks like prices"):
            cml.ARCH(series, garch=1)
    assert cml.ARCH(prices, ar=1).ar == (1,)


def test_arch_warns_of_stacked_series():
    index = pd.MultiIndex.from_product([DAYS[:100], ["DEM", "GBP"]])
    with pytest.warns(UserWarning, match="several series"):
        cml.ARCH(cml.datasets.dem_gbp().returns.head(200).set_axis(index))


@pytest.mark.parametrize("kind", ["SARIMAX", "ARIMA"])
def test_a_state_space_forecast_reads_its_regressors_by_label(kind):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(63, 2)), DAYS[:63], ["a", "b"])
    y = 1 + x.a + rng.normal(size=63)
    res = cml.constrain(getattr(sm.tsa, kind)(y[:60], x[:60], order=(1, 0, 0))).fit()
    close(res.forecast(3, exog=x[60:].iloc[::-1, ::-1]), res.forecast(3, exog=x[60:].to_numpy()))


def test_a_constructor_may_edit_its_arguments(mroz):
    class Logged(cml.Linear):
        def __init__(self, endog, exog, **keywords):
            exog["educ"] = np.log(exog["educ"])
            super().__init__(endog, exog, **keywords)

    res = reloaded(Logged.from_formula("lwage ~ educ", mroz).fit())
    close(
        res.model.fit().params, cml.Linear.from_formula("lwage ~ np.log(educ)", mroz).fit().params
    )


def test_containers_are_copied_unless_they_are_empty():
    data, calls = {"y": np.arange(5.0)}, []
    res = cml.maximize(
        lambda p, d, c: c.append(1) or -((d["y"] - p[0]) ** 2), [0.0], args=(data, calls)
    )
    data["y"][:] = 9.0
    assert calls
    close(res.model.fit().params, [2.0])


def test_two_sources_of_which_one_was_rounded(wages):
    y = np.log(wages.w)
    with pytest.warns(UserWarning, match="values of 'w' lie within .* the left limit"):
        cml.Tobit(y.where(y.index % 2 == 0, y.round(3)), left=np.log(2.1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limit", [0.02, np.log(1.02)])
def test_a_skewed_response_is_no_pile(limit):
    y = np.maximum(np.random.default_rng(0).lognormal(0, 2, 500), limit)
    assert (cml.Tobit(y, left=np.full(500, limit)).endog == y).all()


def test_what_a_constructor_keeps_is_copied():
    class Shifted(cml.ConstrainedLikelihoodModel):
        def __init__(self, endog, shift):
            self.shift = shift
            super().__init__(endog, extra_params_names=["mean"])

        def loglikeobs(self, params):
            return -((self.endog - self.shift - params[0]) ** 2)

    shift = np.ones(5)
    res = Shifted(np.arange(5.0), shift).fit()
    shift[:] = 0.0
    close([res.model.fit().params, reloaded(res).model.fit().params], [[1.0], [1.0]])
