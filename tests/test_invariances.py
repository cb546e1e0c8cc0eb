"""Properties that any correct fit has."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from support import HOURS, SHORT, Logit, close, normal_terms, quietly

import cmlstats as cml


@pytest.mark.parametrize("derivatives", ["auto", "numeric"])
@pytest.mark.parametrize(
    ("template", "constant", "sign"),
    [
        ("educ <= {}", 60.0, 1),
        ("educ + exper >= {}", 200.0, -1),
        ("educ - exper == {}", 30.0, -1),
        ("educ * exper == {}", 3000.0, -1),
        ("educ^2 + exper^2 <= {}", 6000.0, 1),
    ],
)
def test_multiplier_is_the_slope_of_the_maximum(template, constant, sign, derivatives, mroz):
    model, step = cml.Tobit.from_formula(SHORT, mroz), 1e-4 * constant
    low, middle, high = (
        model.fit(constraints=template.format(constant + shift), derivatives=derivatives)
        for shift in (-step, 0, step)
    )
    close(middle.lagrangeans["multiplier"].iloc[0], sign * (high.llf - low.llf) / (2 * step))


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg", "qml"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": "educ * exper == kidslt6 * -3"},
        {"constraints": {"type": "eq", "fun": lambda p: p[1] * p[2] + 3 * p[3]}},
        {"define": {"kidslt6": "-educ * exper / 3"}},
    ],
)
def test_nonlinear_equality_equals_substitution(cov_type, keywords, mroz):
    model = cml.Tobit.from_formula(SHORT, mroz)
    res = model.fit(cov_type=cov_type, **keywords)
    reduced = cml.maximize(
        lambda q: model.loglikeobs([q[0], q[1], q[2], -q[1] * q[2] / 3, q[3]]),
        [0.0, 50.0, 50.0, 1000.0],
        cov_type=cov_type,
    )
    close(res.params.drop("kidslt6"), reduced.params)
    close(res.bse.drop("kidslt6"), reduced.bse)
    close(res.bse["kidslt6"], reduced.t_test("par1 * par2 / 3 = 0").sd[0])
    close(res.aic, reduced.aic, 1e-10)


def everything(res):
    out = [res.params, res.bse, res.pvalues, res.llf, res.aic, res.bic, res.nobs, res.df_resid]
    out += [res.lagrangeans[["slack", "multiplier", "std_err"]], res.conf_int(), res.goric]
    out += [res.llnull, res.get_prediction(average=True).summary_frame()]
    out += [res.get_margeff(at=at).summary_frame() for at in ("overall", "mean", "median")]
    out += [res.lagrangean_test().statistic, res.chibarsq(test="score").pvalue]
    out += [res.profile_limits(params="educ").iloc[:, :2], res.inverse_wald_limits().iloc[:, :2]]
    return np.concatenate([np.ravel(item) for item in out])


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("nonrobust", None),
        ("opg", None),
        ("HC1", None),
        ("cluster", {"groups": "age"}),
        ("HAC", {"maxlags": 3}),
    ],
)
def test_frequency_weights_are_repeated_rows(cov_type, cov_kwds, mroz):
    mroz["times"] = np.random.default_rng(0).integers(0, 4, len(mroz))
    models = (
        cml.Tobit.from_formula(SHORT, mroz, freq_weights="times"),
        cml.Tobit.from_formula(SHORT, mroz.loc[mroz.index.repeat(mroz.times)]),
    )
    keywords = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": True}
    with quietly():
        fits = [m.fit(constraints="educ <= 60, kidslt6 == -9 * exper", **keywords) for m in models]
        close(*map(everything, fits), atol=1e-8)
    assert fits[0].summary().tables[1].as_text() == fits[1].summary().tables[1].as_text()


def test_weights_in_a_subclass_and_in_maximize(mroz):
    times = np.random.default_rng(1).integers(0, 3, len(mroz))
    repeated = Logit.from_formula("inlf ~ educ", mroz.loc[mroz.index.repeat(times)])
    plain = Logit.from_formula("inlf ~ educ", mroz)
    expected = repeated.fit(cov_type="qml")
    for res in (
        Logit.from_formula("inlf ~ educ", mroz, freq_weights=times).fit(cov_type="qml"),
        cml.maximize(plain.loglikeobs, [0, 0], freq_weights=times, cov_type="qml"),
    ):
        close([*res.params, *res.bse, res.bic], [*expected.params, *expected.bse, expected.bic])


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("derivatives", ["auto", "numeric"])
def test_the_size_of_sampling_weights_does_not_matter(factor, derivatives, mroz):
    weights = np.random.default_rng(2).uniform(0.5, 2, len(mroz))
    base, scaled = (
        cml.Tobit.from_formula(SHORT, mroz, weights=w).fit(
            constraints="educ <= 60", derivatives=derivatives
        )
        for w in (weights, factor * weights)
    )
    assert scaled.cov_type == "qml"
    close([*scaled.params, *scaled.bse], [*base.params, *base.bse])
    close(*(res.profile_limits(params="educ").iloc[0, :2] for res in (scaled, base)))


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("kind", ["tobit", "logit"])
@pytest.mark.parametrize("column", ["educ", "kidsge6", "exper"])
def test_units_of_a_regressor(factor, kind, column, mroz):
    def fit(data, units):
        if kind == "tobit":
            model, level = cml.Tobit.from_formula(HOURS, data), 1
        else:
            model, level = Logit.from_formula("inlf ~ educ + exper + age + kidsge6", data), 1e-3
        u = {name: units if name == column else 1 for name in ("educ", "exper", "kidsge6")}
        res = model.fit(
            constraints=[
                f"{u['kidsge6']} * kidsge6 >= {200 * level}",
                f"{u['educ']} * educ * {u['exper']} * exper <= {5000 * level**2}",
            ]
        )
        back = pd.Series(u).reindex(res.params.index, fill_value=1)
        table = res.lagrangeans[["multiplier", "std_err"]].iloc[:2]
        return [*res.params * back, *res.bse * back, res.llf, *table.to_numpy().ravel()]

    close(fit(mroz.assign(**{column: mroz[column] * factor}), factor), fit(mroz, 1), 2e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize(
    "template",
    ["{0} * educ <= {0} * 60", "{0} * (educ - exper) == 0", "{0} * (educ*exper - 900) <= 0"],
)
def test_units_of_a_constraint(factor, template, mroz):
    model = cml.Tobit.from_formula(SHORT, mroz)
    base, scaled = (model.fit(constraints=template.format(f)) for f in (1, factor))
    close([*scaled.params, *scaled.bse], [*base.params, *base.bse], 1e-8)
    columns = ["multiplier", "std_err"]
    close(scaled.lagrangeans[columns].iloc[0] * factor, base.lagrangeans[columns].iloc[0])


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_of_the_response(factor, mroz):
    base = cml.Tobit.from_formula(HOURS, mroz).fit(constraints="kidsge6 >= 0")
    scaled = cml.Tobit.from_formula(HOURS, mroz.assign(hours=mroz.hours * factor))
    res = scaled.fit(constraints="kidsge6 >= 0")
    close([*res.params / factor, *res.bse / factor], [*base.params, *base.bse], 1e-8)


@pytest.mark.parametrize(
    "text", ["educ <= 60", "educ == exper", "educ * exper == 900", "educ * exper <= 900"]
)
def test_repeating_a_constraint(text, mroz):
    model = cml.Tobit.from_formula(SHORT, mroz)
    once, thrice = model.fit(constraints=text), model.fit(constraints=[text] * 3)
    close([*thrice.params, *thrice.bse, thrice.aic], [*once.params, *once.bse, once.aic], 1e-8)
    close(thrice.lagrangeans["multiplier"].sum(), once.lagrangeans["multiplier"].sum())
    assert thrice.lagrangeans.index.is_unique


def test_two_inequalities_make_an_equality(mroz):
    model = Logit.from_formula("inlf ~ educ + exper", mroz)
    pair = model.fit(constraints=["educ <= exper", "exper <= educ"])
    single = model.fit(constraints="educ == exper")
    close([*pair.params, *pair.bse], [*single.params, *single.bse])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("derivatives", ["none", "gradient"])
def test_likelihood_is_never_called_outside(seed, derivatives):
    """Random polytopes, some with degenerate vertices, and units from 1e-4 to 1e4."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    units, inner = 10.0 ** rng.uniform(-4, 4, size), rng.normal(size=size)
    rows = rng.normal(size=(size + 2, size))
    lower = rows @ inner - rng.exponential(size=size + 2) * (rng.random(size + 2) < 0.6)
    upper = np.full(size + 2, np.inf)
    if seed % 2:
        lower[0] = upper[0] = rows[0] @ inner
    floor = inner - rng.exponential(size=size)
    y, calls = rng.normal(size=(30, size)) + 3 * rng.normal(size=size), []

    def loglike(p):
        calls.append(p / units)
        return -np.log(np.cosh(y - p / units)).sum(axis=1)

    def gradient(p):
        calls.append(p / units)
        return np.tanh(y - p / units) / units

    res = cml.maximize(
        loglike,
        5 * rng.normal(size=size) * units,
        grad=gradient if derivatives == "gradient" else None,
        constraints=LinearConstraint(rows / units, lower, upper),
        bounds=np.column_stack([floor * units, np.full(size, np.inf)]),
        cov_type="qml",
    )
    points = np.array(calls)
    assert (points * units >= floor * units - 1e-15 * np.abs(floor * units)).all()
    assert (points @ rows.T >= lower - 1e-11).all() and (points @ rows.T <= upper + 1e-11).all()
    peer = minimize(
        lambda x: np.log(np.cosh(y - x)).sum(),
        inner,
        method="SLSQP",
        bounds=[(low, None) for low in floor],
        constraints=[LinearConstraint(rows[[i]], lower[i], upper[i]) for i in range(len(rows))],
        options={"ftol": 1e-12},
    )
    close(res.llf, -peer.fun, 1e-7)


def test_multipliers_of_equalities_need_a_step_off_them_only_when_read():
    counts, sums = np.array([20.0, 30.0, 50.0]), []

    def loglike(p):
        sums.append(p.sum())
        return counts @ np.log(p)

    constraint = cml.simplex(["par0", "par1", "par2"])
    res = cml.maximize(loglike, [1, 1, 1], constraints=constraint)
    close(sums, np.ones(len(sums)), 1e-14)
    close(res.bse, np.sqrt(counts * (100 - counts) / 1e6))
    close(res.lagrangeans["multiplier"].iloc[0], -100)

    sums.clear()
    res = cml.maximize(
        loglike, [1, 1, 1], constraints=constraint, options={"probe_equalities": False}
    )
    assert np.isnan(res.lagrangeans["multiplier"].iloc[0]) and "par0" in str(res.summary())
    close(sums, np.ones(len(sums)), 1e-14)


def test_every_form_of_a_constraint_gives_one_fit():
    y = np.random.default_rng(3).normal(2, 1, 50)
    start = pd.Series({"mean": 0.0, "sd": 2.0})
    forms = [
        {"constraints": "mean <= 1"},
        {"constraints": "-mean >= -1"},
        {"constraints": "exp(mean) <= exp(1)"},
        {"constraints": LinearConstraint([1, 0], -np.inf, 1)},
        {"constraints": NonlinearConstraint(lambda p: p[0] ** 3, -8, 1)},
        {
            "constraints": NonlinearConstraint(
                lambda p: p[0] ** 3, -8, 1, jac=lambda p: [3 * p[0] ** 2, 0]
            )
        },
        {"constraints": {"type": "ineq", "fun": lambda p, top: top - p[0], "args": (1,)}},
        {"constraints": cml.increasing(["mean", "1"])},
        {"constraints": ([[2, 0]], [2])},
        {"bounds": {"mean": (None, 1)}},
        {"bounds": [(None, 1), (0, None)]},
        {"bounds": np.array([[-np.inf, 1], [0, np.inf]])},
        {"bounds": {"mean": (1, 1)}},
        {"fixed": {"mean": 1}},
    ]
    sd = np.sqrt(np.mean((y - 1) ** 2))
    for form in forms:
        res = cml.maximize(lambda p: normal_terms(y, *p), start, **form)
        close([*res.params, *res.bse], [1, sd, 0, sd / 10])
    for held in (["mean"], "mean", [True, False], [0]):
        res = cml.maximize(lambda p: normal_terms(y, *p), start + [1, 0], fixed=held)
        close([*res.params, res.df_modelwc], [1, sd, 1])
