"""Chi-bar-square weights, the distribution, and the tests built on them."""

import math

import numpy as np
import pytest
from scipy import stats
from support import HOURS, REFERENCE, SHORT, Logit, close, quadratic, quietly

import cmlstats as cml

LOGIT = REFERENCE["logit_mroz"]


def order_weights(q):
    return np.poly(-np.arange(1, q + 1))[::-1] / math.factorial(q + 1)


def order_cov(q):
    differences = np.diff(np.eye(q + 1), axis=0)
    return differences @ differences.T


@pytest.mark.parametrize("q", range(1, 13))
def test_weights_of_the_simple_order(q):
    close(cml.chibar_weights(order_cov(q)), order_weights(q), 0, 1e-8)


@pytest.mark.parametrize("condition", [1e1, 1e4, 1e8])
@pytest.mark.parametrize("q", [3, 7])
def test_weights_agree_with_simulation(condition, q):
    rng = np.random.default_rng(q)
    axes = np.linalg.qr(rng.normal(size=(q, q)))[0]
    cov = axes * np.geomspace(1, condition, q) @ axes.T
    exact = cml.chibar_weights(cov)
    simulated = cml.chibar_weights(cov, method="simulate", draws=20_000)
    assert (np.abs(exact - simulated) < 4 * np.sqrt(exact * (1 - exact) / 20_000) + 1e-4).all()
    close(exact[::2].sum(), 0.5, 0, 1e-8)
    units = 10.0 ** rng.uniform(-6, 6, q)
    close(cml.chibar_weights(cov * units * units[:, None]), exact, 0, 1e-7)
    close(cml.chibar_weights(np.linalg.inv(cov))[::-1], exact, 0, 1e-7)


def test_simulated_weights_are_seeded_and_carry_errors():
    weights, errors = cml.chibar_weights(order_cov(18), draws=5000, return_std_err=True)
    assert (np.abs(weights - order_weights(18)) < 4 * errors + 1e-3).all() and errors.max() > 0
    assert (weights == cml.chibar_weights(order_cov(18), draws=5000)).all()


def test_degenerate_cones():
    close(cml.chibar_weights(np.ones((2, 2))), [0.5, 0.5, 0])
    # A square pyramid of half-angle 45 degrees holds a sixth of the sphere.
    faces = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]])
    weights, errors = cml.chibar_weights(faces @ faces.T, draws=20_000, return_std_err=True)
    assert abs(weights[3] - 1 / 6) < 4 * errors[3] and weights[4] == 0


@pytest.mark.parametrize("cov", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0]], [[np.nan]]])
def test_bad_covariances(cov):
    with pytest.raises(cml.InputError, match="cov"):
        cml.chibar_weights(cov)


def test_distribution():
    chibar, x = cml.ChiBarSquared([0.25, 0.5, 0.25]), np.array([0.1, 2.0, 30.0])
    close(chibar.sf(x), 0.5 * stats.chi2.sf(x, 1) + 0.25 * stats.chi2.sf(x, 2), 1e-12)
    close(chibar.ppf(chibar.cdf(x)), x, 1e-7)
    assert (chibar.sf(0), chibar.cdf(0), chibar.ppf(0.2), chibar.cdf(-1)) == (1, 0.25, 0, 0)
    draws = chibar.rvs(40_000, rng=0)
    close([(draws == 0).mean(), (draws >= 2).mean()], [0.25, chibar.sf(2)], atol=0.01)


@pytest.mark.parametrize("fitted", ["free", "constrained", "null", "fixed"])
def test_logit_against_ic_infer(fitted, mroz):
    hypothesis = LOGIT["hypothesis"]
    keywords = {
        "free": {},
        "constrained": {"constraints": hypothesis},
        "null": {"constraints": "kidsge6 = nwifeinc = unem = city = 0"},
        "fixed": {"fixed": dict.fromkeys(["kidsge6", "nwifeinc", "unem", "city"], 0)},
    }[fitted]
    res = Logit.from_formula(LOGIT["formula"], mroz).fit(**keywords)
    for null in ("equality", "inequality"):
        test = res.chibarsq(None if fitted == "constrained" else hypothesis, "wald", null)
        close(vars(test), LOGIT[f"wald_null_{null}"], 1e-5)
        close(test.weights[:: 1 if null == "equality" else -1], LOGIT["weights_by_df"], 1e-5)
        assert test.pvalue_bounds[0] < test.pvalue < test.pvalue_bounds[1]


@pytest.mark.parametrize("test", ["lr", "wald", "score"])
@pytest.mark.parametrize(
    ("hypothesis", "null", "statistic", "weights"),
    [
        ("a >= 0, b >= 0", "equality", 4, [0.25, 0.5, 0.25]),
        ("a >= 0, b >= 0", "inequality", 1, [0.25, 0.5, 0.25]),
        ("a >= 0, c == 0", "equality", 4, [0.5, 0.5]),
        ("b >= 0, c == 0", "inequality", 10, [0, 0.5, 0.5]),
        ("a == 0, c == 0", "equality", 13, [0, 0, 1]),
        ("a <= 0", "equality", 0, [0.5, 0.5]),
        ("a >= 0, 2 * a >= 0", "equality", 4, [0.5, 0.5]),
    ],
)
def test_closed_forms(test, hypothesis, null, statistic, weights):
    found = quadratic([2, -1, 3]).chibarsq(hypothesis, test, null)
    close([found.statistic, *found.weights], [statistic, *weights], atol=1e-8)
    assert (found.pvalue == 1) == (statistic == 0)


def test_the_three_tests_agree_for_a_quadratic_likelihood():
    root = np.random.default_rng(0).normal(size=(4, 4))
    res = quadratic([1, -2, 0.5, 1], root @ root.T, constraints="a + d == 1")
    for null in ("equality", "inequality"):
        tests = [res.chibarsq("a >= 0, b >= c, c == 0", t, null) for t in ("lr", "wald", "score")]
        close([t.pvalue for t in tests[1:]], [tests[0].pvalue] * 2)
    assert "Maintained under both: a + d == 1" in str(tests[0])


def test_nonlinear_hypothesis(mroz):
    res = cml.Tobit.from_formula(SHORT, mroz).fit()
    for test in ("lr", "score"):
        curved, plain = (
            res.chibarsq(h, test) for h in ("log(educ) >= log(exper)", "educ >= exper")
        )
        close(curved.pvalue, plain.pvalue)
    close(res.chibarsq("educ / exper >= 1", "wald").pvalue, res.t_test("educ = exper").pvalue / 2)


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg", "qml"])
def test_one_inequality_halves_the_two_sided_tests(cov_type, mroz):
    model = cml.Tobit.from_formula(HOURS, mroz)
    res = model.fit(cov_type=cov_type)
    close(res.chibarsq("nwifeinc <= 0", "wald").pvalue, res.pvalues["nwifeinc"] / 2)
    null = model.fit(constraints="nwifeinc == 0", cov_type=cov_type, use_t=False)
    close(null.chibarsq("nwifeinc <= 0", "score").pvalue, null.lagrangean_test().pvalue / 2)


def test_lagrangean_test_is_raos(mroz):
    model = cml.Tobit.from_formula(SHORT, mroz)
    res = model.fit(constraints=["educ == exper", "educ * kidslt6 == -40000"])
    score, (*slopes, sigma) = model.score(res.params), res.params
    # The expected information: censored rows' share, and the rest by Gauss-Legendre quadrature.
    mean, (nodes, widths) = model.exog @ slopes, np.polynomial.legendre.leggauss(60)
    top = np.maximum(mean, 0) + 9 * sigma
    cases = [(0 * mean, stats.norm.cdf(0, mean, sigma))] + [
        (y, top * width / 2 * stats.norm.pdf(y, mean, sigma))
        for y, width in zip(np.outer(nodes + 1, top / 2), widths, strict=True)
    ]
    with quietly():
        scores = [
            cml.Tobit(y, model.exog).score_obs(res.params) if y.any() else None for y, _ in cases
        ]
    some = np.where(np.arange(len(mean)) % 2, 0.0, 1.0)  # a tobit needs an uncensored row
    halves = [cml.Tobit(y, model.exog).score_obs(res.params) for y in (some, 1 - some)]
    scores[0] = np.where(some[:, None] == 0, *halves)
    information = sum((s.T * mass) @ s for s, (_, mass) in zip(scores, cases, strict=True))
    close(res.lagrangean_test().statistic, score @ np.linalg.solve(information, score))
    rows = np.array([[0, 1, -1, 0, 0], [0, res.params.kidslt6, 0, res.params.educ, 0]])
    close(res.cov_lagrangeans(), np.linalg.inv(rows @ np.linalg.solve(information, rows.T)))


def test_cautions():
    x = np.linspace(0, 1, 30)
    y = np.exp(-3 * x) + np.random.default_rng(0).normal(0, 0.1, 30)
    res = cml.maximize(lambda p: -50 * (y - p["a"] * np.exp(-p["b"] * x)) ** 2, {"a": 1, "b": 1})
    with pytest.warns(cml.InferenceWarning, match="do not determine b"):
        assert np.isnan(res.chibarsq("a >= 0").pvalue)
    with pytest.raises(cml.InputError, match="nothing to test"):
        res.chibarsq()


def test_hypotheses_are_stated_in_words():
    text = str(quadratic([2, -1]).chibarsq("a >= 0, b >= 0"))
    assert "Null hypothesis: a >= 0, b >= 0 all hold with equality" in text
    assert "at least one strictly" in text


def test_compare_lr_test(mroz):
    def fit(formula=HOURS, **keywords):
        return cml.Tobit.from_formula(formula, mroz).fit(**keywords)

    free, signed = fit(), fit(constraints="nwifeinc <= 0")
    dropped = fit(HOURS.replace("nwifeinc + ", ""))
    statistic = 2 * (free.llf - dropped.llf)
    close(free.compare_lr_test(dropped), [statistic, stats.chi2.sf(statistic, 1), 1])
    close(signed.compare_lr_test(dropped).pvalue, stats.chi2.sf(statistic, 1) / 2)
    both = signed.compare_lr_test(fit(fixed={"nwifeinc": 0, "kidsge6": 0}))
    close(both.pvalue, stats.chi2.sf(both.statistic, [1, 2]).mean())
    theory = ["kidsge6 >= 0", "educ >= exper"]
    expected = free.chibarsq(theory, null="inequality").pvalue
    close(free.compare_lr_test(fit(constraints=theory)).pvalue, expected)
    with pytest.raises(cml.InputError, match="not nested"):
        dropped.compare_lr_test(free)
    with pytest.raises(cml.InputError, match="rows the same"):
        free.compare_lr_test(cml.Tobit.from_formula(SHORT, mroz.iloc[1:]).fit())


def test_goric():
    centre = [0.0, 1.0, 0.5, 3.0]
    fits = {
        "free": quadratic(centre),
        "rising": quadratic(centre, constraints=cml.increasing(list("abcd"))),
        "level": quadratic(centre, constraints="a = b = c = d"),
    }
    table = cml.goric_table(fits)
    assert list(table.index) == ["rising", "level", "free"]
    close(table["penalty"], [1 + 1 / 2 + 1 / 3 + 1 / 4, 1, 4])  # the expected number of levels
    close([fits["free"].goric, table["weight"].sum()], [fits["free"].aic, 1])
