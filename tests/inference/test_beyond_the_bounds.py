"""Limits and tests where the likelihood is straight, convex or still steep at a bound."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from support import close, quietly

import cmlstats as cml

Z = stats.norm.isf(0.025)
FORMS = {
    "groups": lambda counts, logs: counts * logs,
    "total": lambda counts, logs: counts @ logs,
    "rows": lambda counts, logs: np.repeat(logs, counts),
}


def shares(counts, form, **keywords):
    def loglike(p):
        return FORMS[form](counts, np.log(np.where(counts > 0, p["p"], 1.0)))

    start = {"p": np.full(len(counts), 1 / len(counts))}
    return cml.maximize(loglike, start, constraints=cml.simplex("p"), **keywords)


def binomial_limits(count, total):
    def excess(p):
        fitted = stats.binom.logpmf(count, total, count / total)
        return 2 * (fitted - stats.binom.logpmf(count, total, p)) - Z**2

    return [optimize.brentq(excess, count / total, end) for end in (1e-9, 1 - 1e-9)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("counts", [[238, 220, 175, 0, 0, 0], [23800, 22000, 1750, 0, 0]])
def test_empty_cells_leave_the_other_shares_binomial(counts, form):
    if form == "rows":
        counts = [count // 4 for count in counts]
    first, second, total = counts[0], counts[1], sum(counts)
    res, share = shares(np.array(counts), form), first / total
    error = np.sqrt(share * (1 - share) / total)
    with quietly():
        wald = res.inverse_wald_limits("p[0]").iloc[0, :2]
    # Their critical value is simulated, which is good to a twentieth of a standard error or so.
    close(wald, [share - Z * error, share + Z * error], 0, 0.15 * error)
    if form == "groups":
        found = res.profile_limits("p[0]", progress=False).iloc[0, :2]
        close(found, binomial_limits(first, total), 0, 0.15 * error)
    for test in ("lr", "wald", "score"):
        found = res.chibarsq("p[0] >= p[1]", test).statistic
        close(found, (first - second) ** 2 / (first + second), 0.005)


def test_empty_cells_under_the_outer_product():
    res = shares(np.array([60, 45, 20, 0, 0]), "rows", cov_type="opg")
    error = np.sqrt(0.48 * 0.52 / 125)
    with quietly():
        found = res.inverse_wald_limits("p[0]", boundary=False).iloc[0, :2]
    close(found, [0.48 - Z * error, 0.48 + Z * error], 1e-4)


def test_a_rate_with_no_events():
    counts, exposures = np.array([40, 0, 0]), np.array([10.0, 5.0, 3.0])
    res = cml.maximize(
        lambda rates: special.xlogy(counts, rates) - exposures * rates,
        np.ones(3),
        bounds=[(0, None)] * 3,
    )
    found = res.tidy(limits="auto")
    close(found["upper"], [4 + Z * np.sqrt(40) / 10, Z**2 / 10, Z**2 / 6], 2e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_variance_held_at_zero_leaves_the_mean_normal(form):
    """The data vary far less than the model allows, so the likelihood is convex in v."""
    values, counts = np.array([-1.0, -0.5, 0, 0.5, 1.0]), np.array([20, 100, 160, 100, 20])

    def loglike(p):
        return FORMS[form](counts, stats.norm.logpdf(values, p["mean"], np.sqrt(1 + p["v"])))

    res = cml.maximize(loglike, {"mean": 0.3, "v": 0.5}, bounds={"v": (0, None)})
    source = "partly outer-product" if form == "rows" else "adjusted observed"
    assert f"{source} information" in " ".join(str(res).split())
    close(res.tidy(limits="auto").loc["mean", ["lower", "upper"]], [-Z / 20, Z / 20], 1e-5)
    for test in ("lr", "wald", "score"):
        close(res.chibarsq("mean >= -0.1", test).statistic, 4.0, 1e-4)


@pytest.mark.parametrize("form", ["groups", "total"])
def test_a_score_test_without_any_information_says_why(form):
    """A Cauchy likelihood is convex in its location far from the data."""
    values, counts = np.array([[-0.5, 0], [0.5, 0]]), np.array([100, 100])

    def loglike(p):
        return FORMS[form](counts, stats.cauchy.logpdf(values - p).sum(axis=1))

    res = cml.maximize(loglike, [0.1, 0.1], fixed={"par0": 3})
    with pytest.raises(cml.InputError, match="not concave"):
        res.chibarsq("par0 == 3", "score")
    with pytest.raises(cml.InputError, match="not concave"):
        cml.maximize(loglike, [0.1, 0.1]).chibarsq("par0 >= -3", "score")


def test_single_observations_give_a_score_test_at_an_inflection():
    y = stats.cauchy.ppf((np.arange(40) + 0.5) / 40)
    res = cml.maximize(lambda p: stats.cauchy.logpdf(y - p[0]), [0.1])
    for null, hypothesis, value in (("equality", "==", 2.3), ("inequality", ">=", 2.05)):
        scores = 2 * (y - value) / (1 + (y - value) ** 2)
        found = res.chibarsq(f"par0 {hypothesis} {value}", "score", null=null)
        close(found.statistic, scores.sum() ** 2 / (scores @ scores), 1e-5)


@pytest.mark.parametrize("weight", [None, 1e-3, 1e3])
@pytest.mark.parametrize("size", [1, 100])
def test_an_empty_cell_under_a_sandwich(size, weight):
    counts = size * np.array([25, 15, 10, 0, 0])
    weights = None if weight is None else np.full(50 * size, weight)
    res = shares(counts, "rows", cov_type="HC0", weights=weights, use_t=False)
    found = res.profile_limits("p[3]", progress=False)["upper"].iloc[0]
    close(found, -np.expm1(-(Z**2) / (100 * size)), 1e-3)


def test_a_flat_direction_is_not_bent():
    """With the wrong skew, a frontier's constant and its sigma_u are confounded."""
    rng = np.random.default_rng(0)
    y = rng.exponential(size=200)
    res = cml.Frontier(y).fit()
    lower = res.profile_limits([0], progress=False)["lower"].iloc[0]
    close(lower, y.mean() - y.std() * np.sqrt(np.expm1(Z**2 / 200)), 1e-5)


@pytest.mark.parametrize("constraint", ["educ <= 0.04", "educ <= 0"])
def test_robust_limits_under_a_false_constraint_are_those_of_the_equality(constraint, mroz):
    model = cml.Linear.from_formula("lwage ~ educ + exper + age + kidslt6", mroz)
    res = model.fit(constraints=constraint, cov_type="HC0", use_t=False)
    rows = mroz.dropna(subset="lwage")
    others = sm.add_constant(rows[["exper", "age", "kidslt6"]])
    peer = sm.OLS(rows["lwage"] - res.params["educ"] * rows["educ"], others).fit(cov_type="HC0")
    names = ["Intercept", *others.columns[1:]]
    close(res.inverse_wald_limits(names, boundary=False)[["lower", "upper"]], peer.conf_int())
    found = res.tidy(limits="auto").loc[names, ["lower", "upper"]]
    close(found.mean(axis=1), peer.params, 0, 0.01 * peer.bse.min())
    assert res.chibarsq(f"kidslt6 >= {res.params['kidslt6']}", "wald").statistic < 1e-6


def test_robust_limits_for_a_standard_deviation_at_zero():
    """Its scores vanish there, so the sandwich says nothing."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(60, 4))
    data = pd.DataFrame({"y": (y - y.mean(axis=1)[:, None] / 2).ravel(), "g": np.arange(240) // 4})
    model = cml.RandomEffects.from_formula("y ~ 1", data, groups="g")
    plain, robust = (
        model.fit(cov_type=kind, use_t=False).tidy(limits="auto") for kind in ("nonrobust", "HC0")
    )
    close(robust.loc[robust["pinned"], "upper"], plain.loc[plain["pinned"], "upper"], 1e-3)


def skewed_errors(bound):
    """A robust regression whose two slopes are far more correlated than the model implies."""
    x, z, e = np.random.default_rng(0).normal(size=(3, 400))
    data = pd.DataFrame({"x": x, "z": z, "y": -x + e * np.abs(x + z) ** 2})
    model = cml.Linear.from_formula("y ~ x + z", data)
    free = model.fit(cov_type="HC0")
    return model, f"x >= {free.params['x'] + bound * free.bse['x']}"


def test_robust_likelihood_ratios_under_a_false_constraint_are_those_of_the_equality():
    model, constraint = skewed_errors(8)
    found = []
    for stated in (constraint, constraint.replace(">", "=")):
        res = model.fit(constraints=stated, cov_type="HC0")
        edge = res.params["z"] - 2 * res.bse["z"]
        tied = model.fit(constraints=[stated, f"z == {edge}"], cov_type="HC0")
        limits = res.profile_limits("z", progress=False).iloc[0, :2]
        found.append([*limits, res.chibarsq(f"z >= {edge}").pvalue, res.compare_lr_test(tied)[1]])
    close(*found, 0.02)


@pytest.mark.parametrize("bound", [1, 2, 3.2, 5])
@pytest.mark.parametrize("limits", ["auto", "inverse-wald", "profile"])
def test_robust_limits_hold_the_estimate(bound, limits):
    model, constraint = skewed_errors(bound)
    table = model.fit(constraints=constraint, cov_type="HC0").tidy(limits=limits)
    assert table.eval("lower <= estimate <= upper").all()


def test_a_sandwich_for_least_squares_ignores_the_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    y = x @ [0.6, 0.4, -0.01] + 0.05 * rng.normal(size=200)
    found = []
    for unit in (1, 1e-2):
        res = cml.maximize(
            lambda w, unit=unit: -((unit * (y - x @ w)) ** 2) / 2,
            np.full(3, 0.3),
            bounds=[(0, None)] * 3,
            cov_type="HC0",
        )
        found.append(res.inverse_wald_limits()[["lower", "upper"]])
    assert res.pinned[2]
    close(*found, 1e-4)


def test_a_robust_score_test_needs_no_hessian_like_its_scores():
    t = np.linspace(0.5, 8, 80)
    y = 5 * np.exp(-t / 2) + 0.15 * np.random.default_rng(2).normal(size=80)
    res = cml.maximize(
        lambda p: -((y - p[0] * np.exp(-p[1] * t)) ** 2) / 2, [4, 0.4], cov_type="HC0"
    )
    curve = np.exp(-2 * t)
    residuals = y - curve * (curve @ y) / (curve @ curve)
    scores = residuals[:, None] * np.column_stack([curve, t * curve])
    expected = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    close(res.chibarsq("par1 == 2", "score").statistic, expected, 1e-4)


def test_an_absorbing_state_with_redundant_upper_bounds():
    rng = np.random.default_rng(11)
    counts = rng.integers(5, 200, (4, 4)) * (rng.random((4, 4)) < 0.6)
    counts[0, :2], counts[3] = (50, 30), (0, 0, 0, 51)
    counts[[1, 2], [1, 2]] += 9
    res = cml.maximize(
        lambda p: (counts * np.log(np.where(counts > 0, p["P"], 1))).ravel(),
        {"P": np.full((4, 4), 0.25)},
        bounds={"P": (0, 1)},
        constraints=[" + ".join(f"P[{i},{j}]" for j in range(4)) + " == 1" for i in range(4)],
    )
    ratio = 2 * (50 * np.log(50 / 40) + 30 * np.log(30 / 40))
    close(res.chibarsq("P[0,0] >= P[0,1]").pvalue, stats.chi2.sf(ratio, 1) / 2, 1e-4)


def test_a_robust_test_can_move_a_parameter_off_its_false_bound():
    groups, y = np.repeat([0, 1], 200), np.r_[np.arange(200) % 5, np.zeros(200)]
    res = cml.maximize(
        lambda p: special.xlogy(y, p[groups]) - p[groups],
        np.ones(2),
        bounds=[(0, None)] * 2,
        cov_type="HC0",
        use_t=False,
    )
    close(res.chibarsq("par1 >= 0.0025", null="inequality").pvalue, stats.norm.sf(1), 1e-3)
