"""Curves and their bands."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close

import cmlstats as cml

AT = np.linspace(0.05, 0.95, 7)


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    x, z = rng.random(400), rng.normal(size=400)
    y = 2 * np.maximum(x - 0.6, 0) + 0.5 * z + rng.normal(size=400)
    g = rng.choice(["a", "b", "c"], 400)
    return pd.DataFrame({"x": x, "z": z, "g": g, "y": y, "b": 1 * (y > 0), "t": y.clip(0)})


def test_a_straight_line_has_working_and_hotellings_band(data):
    res = cml.Linear.from_formula("y ~ x", data).fit()
    at = 0.5 + np.tan(np.linspace(-1.55, 1.55, 120)) * data.x.std()
    table, errors = res.curve("x", at).summary_frame(), res.get_prediction({"x": at}).se
    close((table.upper - table.estimate) / errors, np.sqrt(2 * stats.f.ppf(0.95, 2, 398)), 0.01)


def test_an_edge_is_the_extreme_over_the_constrained_region(data):
    formula = "y ~ spline(x, {}, degree=2, df=5)"
    res, free = (
        cml.Linear.from_formula(formula.format(s), data).fit() for s in ("'increasing'", None)
    )
    wide, rows = free.curve("x", AT).summary_frame(), free.model._new_rows({"x": AT}, True).matrix
    critical = (wide.upper - wide.estimate).iloc[0] / free.get_prediction({"x": AT}).se[0]
    start = res.params.to_numpy()[:-1]

    def squares(b):
        return np.sum((res.endog - res.exog @ b) ** 2) / free.scale

    region = [
        {"type": "ineq", "fun": lambda b: critical**2 + squares(start) - squares(b)},
        {"type": "ineq", "fun": lambda b: np.diff([0, *b[1:]])},
    ]
    expected = [
        [
            side * optimize.minimize(lambda b, r=side * row: r @ b, start, constraints=region).fun
            for side in (1, -1)
        ]
        for row in rows
    ]
    table = res.curve("x", AT).summary_frame().to_numpy()
    # Each fit simulates its own critical value, to about half a percent.
    close(table[:, 1:] - table[:, :1], expected - table[:, :1], 0.01)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("kind, y", [(cml.Linear, "y"), (cml.Logit, "b"), (cml.Tobit, "t")])
def test_an_increasing_curve_has_increasing_edges(kind, y, cov_type, data):
    res = kind.from_formula(f"{y} ~ z + g + spline(x, 'increasing')", data).fit(cov_type=cov_type)
    table = res.curve("x").summary_frame()
    assert len(table) == 50 and (table.diff().iloc[1:] > -1e-9).all(axis=None)
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    assert (res.curve("x", AT[:3], derivative=1).summary_frame().lower >= 0).all()


def test_pointwise_limits_are_those_of_margins(data):
    res = cml.Tobit.from_formula("t ~ z + g * spline(x, 'increasing', df=3)", data).fit()
    for derivative, asked in enumerate([{"method": "level"}, {"variables": "x"}]):
        curve = res.curve("x", AT[:3], None, derivative, "pointwise", values={"g": "b"})
        margins = res.margins(values={"x": AT[:3], "g": "b"}, **asked)
        close(curve.summary_frame(), np.column_stack([margins.params, margins.conf_int()]))
    expected = [res.predict(data.assign(x=x)).mean() for x in AT]
    close(res.curve("x", AT).summary_frame().estimate, expected)


def test_a_variable_that_is_also_the_exposure_moves_that_too(data):
    res = cml.Poisson.from_formula("b ~ x", data, exposure="x").fit()
    expected = np.array([res.predict(data.assign(x=x)).mean() for x in AT])
    close(res.curve("x", AT).summary_frame().estimate, expected)
    close(res.margins(values={"x": AT}).params, expected * (1 / AT + res.params["x"]))


def test_factors_outcomes_plots_and_copies(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = cml.SUR.from_formula(["y ~ x + g", "z ~ x"], data).fit()
    assert res.curve("g").summary_frame().index[-1] == ("z", "c")
    for curve in (res.curve("g"), res.curve("x")):
        assert len(curve.plot().axes[0].get_legend().texts) == 2
        stored = pickle.dumps(curve)
        assert (
            str(pickle.loads(stored)) == str(curve)
            and data.x.to_numpy()[:2].tobytes() not in stored
        )
    pyplot.close("all")


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"variable": "xx"}, "Did you mean 'x'"),
        ({"variable": "g", "derivative": 1}, "no slope"),
        ({"variable": "x", "derivative": 2}, "must be 0"),
        ({"variable": "x", "at": {"g": "a"}}, "values="),
        ({"variable": "x", "values": {"g": ["a", "b"]}}, "one value"),
        ({"variable": "x", "band": "wide"}, "band"),
    ],
)
def test_bad_requests(keywords, message, data):
    with pytest.raises(cml.InputError, match=message):
        cml.Linear.from_formula("y ~ x + g", data).fit().curve(**keywords)
