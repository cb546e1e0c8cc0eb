"""Tests beside other inequalities, under sandwiches and estimated variances, and between fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from support import SHORT, close, quadratic, quietly

import cmlstats as cml

THREE = ("lr", "wald", "score")
WAGES = "lwage ~ educ + exper + kidsge6"
RETURNS = cml.datasets.dem_gbp()["returns"]


@pytest.fixture
def few(mroz):
    return mroz.dropna(subset="lwage").head(25)


def correlated(rho, size=2):
    return np.eye(size) * (1 - rho) + rho


@pytest.mark.parametrize("test", THREE)
@pytest.mark.parametrize(
    ("seen", "rho"), [([1.2, -0.5], 0.9), ([2.5, -2.0], -0.9), ([1.0, 0.3], 0.5)]
)
def test_one_row_beside_a_bound_is_the_one_sided_z_test(seen, rho, test):
    """Given the nuisance's residual, the statistic rises with z."""
    res = quadratic(seen, correlated(rho), constraints="b >= 0")
    close(res.chibarsq("a >= 0", test).pvalue, stats.norm.sf(seen[0]), 1e-5)


def test_two_rows_beside_a_bound():
    cov, seen = correlated(0.6, 3), np.array([1.0, 1.3, -0.4])
    found = quadratic(seen, cov, constraints="c >= 0").chibarsq("a >= 0, b >= 0")
    root, slopes = (
        np.linalg.cholesky(np.linalg.inv(cov)).T,
        np.linalg.solve(cov[:2, :2], cov[2, :2]),
    )

    def statistic(pair):
        z = root @ np.append(pair, seen[2] + (pair - seen[:2]) @ slopes)
        return optimize.nnls(root[:, 2:], z)[1] ** 2 - optimize.nnls(root, z)[1] ** 2

    pairs = np.random.default_rng(5).multivariate_normal([0, 0], cov[:2, :2], 10_000)
    close(found.statistic, statistic(seen[:2]))
    close(found.pvalue, np.mean([statistic(pair) >= found.statistic for pair in pairs]), 0, 0.012)
    assert found.pvalue > 2 * found.distribution.sf(found.statistic)
    assert "allows for other inequalities" in str(found)


def test_a_maintained_row_that_the_null_forces_joins_the_cone():
    found = quadratic([2, 1], constraints="a >= b").chibarsq("a >= 0, b >= 0")
    close(found.weights, [3 / 8, 1 / 2, 1 / 8])  # a wedge of 45 degrees
    summed = quadratic([2, -1], bounds=(0, None)).chibarsq("a + b >= 0")
    close([summed.statistic, *summed.weights], [4, 0.25, 0.5, 0.25])


def test_a_fit_on_the_other_bound():
    res = cml.maximize(
        lambda p: stats.binom.logpmf([0, 0, 0], 5, p["p"]), {"p": 0.5}, bounds=(0, 1)
    )
    found = res.chibarsq("p <= 0.5")
    close([found.statistic, found.pvalue], [30 * np.log(2), stats.chi2.sf(30 * np.log(2), 1) / 2])
    vertex = quadratic([-1, -2], bounds=(0, None))
    close(vertex.chibarsq("a + b <= 3").statistic, 6 + 4.5 + 3 - 0.5, 1e-6)


@pytest.mark.parametrize("width", [0.5, 2, 100])
def test_a_range_is_tested_at_one_end(width):
    found = quadratic([-1.8]).chibarsq(f"0 <= a <= {width}", null="inequality")
    close(found.pvalue, stats.norm.cdf(-1.8) + stats.norm.cdf(-1.8 - width), 1e-5)


def test_a_box_is_tested_at_its_worst_vertex():
    res = quadratic([-1.8, 50], correlated(0.8))
    found = res.chibarsq("0 <= a <= 100, 0 <= b <= 100", null="inequality")
    worst = cml.chibar_weights(correlated(-0.8))[::-1]
    close(found.pvalue, cml.ChiBarSquared(worst).sf(1.8**2))


def test_a_sandwich_rescales_one_row(mroz):
    for keywords in ({}, {"weights": "age"}):
        model = cml.Linear.from_formula(WAGES, mroz, **keywords)
        res = model.fit(cov_type="HC1", use_t=False)
        x, weights = model.exog, np.ones(428) if model.weights is None else model.weights
        plain = res.params["sigma"] ** 2 * np.linalg.inv(x.T * weights @ x)[3, 3]
        null = model.fit(fixed={"kidsge6": 0}, cov_type="HC1", use_t=False)
        two_sided = stats.chi2.sf(2 * (res.llf - null.llf) * plain / res.bse["kidsge6"] ** 2, 1)
        close(res.chibarsq("kidsge6 <= 0").pvalue, two_sided / 2)
        close(res.compare_lr_test(null).pvalue, two_sided)


def test_a_sandwich_with_several_rows():
    y = np.random.default_rng(0).multivariate_normal([0.2, 0.1], [[4, -1], [-1, 0.5]], 100)
    res = cml.maximize(lambda p: -((y - p) ** 2).sum(1) / 2, [0, 0], cov_type="qml", use_t=False)
    drawn = np.random.default_rng(1).multivariate_normal([0, 0], np.cov(y.T, ddof=0), 200_000)
    for hypothesis, null, kept in (
        ("par0 >= 0, par1 >= 0", "equality", np.maximum(drawn, 0)),
        ("par0 <= 0, par1 <= 0", "inequality", np.maximum(drawn, 0)),
        ("par0 == 0, par1 == 0", "equality", drawn),
    ):
        found = res.chibarsq(hypothesis, null=null)
        close(found.pvalue, np.mean((kept**2).sum(axis=1) >= found.statistic), 0, 0.006)


def test_the_three_tests_of_a_linear_model(few):
    full, null = (smf.ols(f, few).fit() for f in (WAGES, "lwage ~ educ"))
    ratio, hypothesis = null.ssr / full.ssr, "exper = 0, kidsge6 = 0"
    model = cml.Linear.from_formula(WAGES, few)
    restricted = model.fit(constraints=hypothesis, use_t=False)
    for table in (model.fit(use_t=False).tests(hypothesis), restricted.tests()):
        close(table["statistic"], 25 * np.array([ratio - 1, np.log(ratio), 1 - 1 / ratio]))
        close(table["pvalue"], stats.chi2.sf(table["statistic"], 2))
        assert table.index.tolist() == ["Wald", "LR", "LM"] and set(table["df"]) == {2}
    close(restricted.lagrangean_test().statistic, 25 * (1 - 1 / ratio))
    for exact in (model.fit(use_t=True), model.fit(constraints=hypothesis, use_t=True)):
        close(exact.tests(hypothesis)["pvalue"], [full.compare_f_test(null)[1]] * 3)


def test_the_score_test_of_a_probit_uses_expected_information(mroz):
    model = cml.constrain(smf.probit("inlf ~ educ + kidslt6", mroz))
    null = model.fit(fixed={"kidslt6": 0})
    index = model.exog @ null.params
    chance, height = stats.norm.cdf(index), stats.norm.pdf(index)
    spread = np.sqrt(chance * (1 - chance))
    artificial = sm.OLS((model.endog - chance) / spread, model.exog * (height / spread)[:, None])
    explained = np.sum(artificial.fit().fittedvalues ** 2)  # Davidson and MacKinnon (1984)
    close(
        [null.lagrangean_test().statistic, null.chibarsq("kidslt6 <= 0", "score").statistic],
        [explained] * 2,
    )


def test_the_multiplier_test_allows_for_a_bound():
    res = quadratic([1.2, 0.1], correlated(0.9), constraints="a == 0, b >= 0")
    close(res.lagrangean_test().pvalue, res.chibarsq("a == 0", "score").pvalue)
    assert res.lagrangean_test().statistic > 6 and res.lagrangean_test().pvalue > 0.1


@pytest.mark.parametrize("test", THREE)
def test_f_bar(test, few):
    res = cml.Linear.from_formula(WAGES, few).fit(use_t=True)
    found, ols = res.chibarsq("educ >= 0, exper >= 0", test), smf.ols(WAGES, few).fit()
    cov, slopes = ols.cov_params().iloc[1:3, 1:3].to_numpy(), ols.params.iloc[1:3].to_numpy()
    root = np.linalg.cholesky(np.linalg.inv(cov)).T
    statistic = np.sum((root @ optimize.nnls(root, root @ slopes)[0]) ** 2)
    both = 0.25 + np.arcsin(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])) / (2 * np.pi)
    expected = stats.f.sf(statistic, 1, 21) / 2 + both * stats.f.sf(statistic / 2, 2, 21)
    close([found.statistic, found.pvalue], [statistic, expected])
    close(found.distribution.ppf(1 - expected), statistic)
    assert "F-Bar" in str(found)


def test_all_hold_strictly():
    res = quadratic([3, 1.5, 2], correlated(0.5, 3), bounds=(0, None))
    found = res.chibarsq(null="any-fails")
    close(found.pvalue, stats.norm.sf(1.5))
    assert "weakest, b >= 0" in str(found) and "all hold strictly" in str(found)
    assert quadratic([9, -0.1]).chibarsq("a >= 0, b >= 0", null="any-fails").pvalue == 1
    assert (
        cml.ARCH(RETURNS, arch=2)
        .fit()
        .chibarsq("alpha[1] >= 0, alpha[2] >= 0", null="any-fails")
        .pvalue
        < 1e-6
    )


def test_cox_and_shi_count_the_rows_that_bind():
    res, signs = quadratic([-2.1, 5, 6, 7, 8]), [f"{name} >= 0" for name in "abcde"]
    found = res.chibarsq(signs, null="inequality", method="cox-shi")
    close(found.pvalue, stats.chi2.sf(2.1**2, 1))
    assert res.chibarsq(signs, null="inequality").pvalue > 0.15
    with pytest.raises(cml.InputError, match="null='inequality'"):
        res.chibarsq(signs, method="cox-shi")


def variance_block(size, seed=3):
    b = np.random.default_rng(seed).normal(size=(200, 3))[:, :size] * np.sqrt([3, 1.2, 1.1])[:size]
    products = b.T @ b / 200

    def fit(order, **keywords):
        def loglike(p):
            cov = np.eye(size) + np.pad(p["D"], (0, size - order))
            return -100 * (np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, products)))

        start = cml.Parameters().add("D", np.eye(order), symmetric=True)
        return cml.maximize(loglike, start, constraints=cml.positive_definite("D"), **keywords)

    return fit


@pytest.mark.parametrize("size", [2, 3])
def test_a_variance_takes_its_covariances_with_it(size):
    """Half chi-square on size - 1 degrees and half on size (Stram and Lee, 1994)."""
    fit, last = variance_block(size), f"D[{size - 1},{size - 1}]"
    full = fit(size)
    found = [full.chibarsq(f"{last} >= 0", test) for test in THREE]
    for test in found:
        close(test.weights, [0] * (size - 1) + [0.5, 0.5])
    nested = full.compare_lr_test(fit(size - 1))
    close(nested.statistic, found[0].statistic, 1e-5)
    if size == 2:
        close(
            [found[0].pvalue, nested.pvalue],
            [stats.chi2.sf(nested.statistic, [1, 2]).mean()] * 2,
            1e-4,
        )


def test_two_variances_have_the_weights_of_a_round_cone():
    """In the 2 x 2 Gaussian orthogonal ensemble, both eigenvalues are positive with this chance."""
    seen = np.array([1.0, 0.2, 0.5])
    res = cml.maximize(
        lambda p: -np.sum((p["D"] - seen[[[0, 1], [1, 2]]]) ** 2) / 2,
        cml.Parameters().add("D", np.eye(2), symmetric=True),
        constraints=cml.positive_definite("D"),
    )
    inside = (2 - np.sqrt(2)) / 4
    found = res.chibarsq("D[0,0] >= 0, D[1,1] >= 0", draws=10_000)
    close(found.weights, [inside, 0.5 - inside, 0.5 - inside, inside], 0, 0.015)


@pytest.mark.parametrize(
    ("full", "restricted", "degrees"),
    [
        ({"garch": 1}, {}, [0, 1]),
        ({"arch": 3}, {"arch": 2}, [0, 1]),
        ({"garch": 1, "asym": 1}, {"garch": 1}, [1]),
        ({"garch": 1, "dist": "ged"}, {"garch": 1}, [1]),
        ({"garch": 1, "power": "estimate"}, {"garch": 1}, [1]),
        ({"garch": 1, "power": "estimate"}, {"garch": 1, "power": 1}, [1]),
        ({"dist": "t"}, {}, [0, 1]),
        ({"dist": "skewt"}, {"dist": "t"}, [1]),
        ({"dist": "skewt"}, {}, [1, 2]),
    ],
)
def test_nested_volatility_models(full, restricted, degrees):
    large, small = (cml.ARCH(RETURNS.iloc[:900], **each).fit() for each in (full, restricted))
    found = large.compare_lr_test(small)
    close(found.statistic, 2 * (large.llf - small.llf))
    expected = np.mean([k and stats.chi2.sf(found.statistic, k) for k in degrees])
    close(np.log(found.pvalue), np.log(expected), 0.02)


def test_autoregressions_are_compared_on_the_same_rows():
    found = cml.ARCH(RETURNS, ar=2).fit().compare_lr_test(cml.ARCH(RETURNS, ar=1).fit())
    model = cml.ARCH(RETURNS, ar=2)
    close(found, model.fit().compare_lr_test(model.fit(fixed={"ar[2]": 0})), 1e-5)


def test_nested_arma_models():
    x = sm.tsa.ArmaProcess([1, -0.5, -0.12], [1]).generate_sample(
        150, distrvs=np.random.default_rng(0).standard_normal
    )
    orders = [(1, 0, 0), (3, 0, 0), (1, 0, 1), (2, 0, 2)]
    first, third, mixed, twice = (cml.constrain(sm.tsa.SARIMAX(x, order=o)).fit() for o in orders)
    for found in (third.compare_lr_test(first), mixed.compare_lr_test(first)):
        close(found.pvalue, stats.chi2.sf(found.statistic, found.df_diff), 0.02)
    with pytest.warns(cml.InferenceWarning, match="do not determine ar.L2, ma.L2"):
        assert np.isnan(twice.compare_lr_test(mixed, nrep=0).pvalue)


def test_constraints_that_are_shared_or_far_change_nothing(mroz):
    def fit(formula, constraints=None):
        return cml.Tobit.from_formula(formula, mroz).fit(constraints=constraints)

    larger = SHORT + " + kidsge6"
    expected = fit(larger).compare_lr_test(fit(SHORT))
    for outer, inner in (
        ("exper + kidsge6 >= -100", "exper >= -100"),
        (None, "exper >= 0, kidslt6 <= 0"),
        ("exper >= 0", None),
    ):
        close(fit(larger, outer).compare_lr_test(fit(SHORT, inner)), expected, 1e-5)
    assert fit(SHORT).compare_lr_test(fit(SHORT, "exper >= 0")).pvalue == 1


def test_a_model_says_where_a_parameter_drops_out():
    y = np.random.default_rng(0).weibull(1.2, 80)

    class Weibull(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            shape = params[1] if len(params) > 1 else 1.0
            return stats.weibull_min.logpdf(self.endog, shape, scale=params[0])

        def dropped_values(self, restricted):
            return {"shape": 1.0}

    full = Weibull(y, extra_params_names=["scale", "shape"]).fit([1, 1])
    found = full.compare_lr_test(Weibull(y, extra_params_names=["scale"]).fit([1]))
    close(found.pvalue, stats.chi2.sf(2 * (full.llf + 80 * (1 + np.log(y.mean()))), 1), 1e-5)


def test_nested_count_models(mroz):
    x = sm.add_constant(mroz[["age"]])
    kinds = (sm.Poisson, sm.NegativeBinomial, sm.ZeroInflatedPoisson)
    poisson, *larger = (cml.constrain(kind(mroz.kidsge6, x)).fit() for kind in kinds)
    for found in (res.compare_lr_test(poisson) for res in larger):
        close(found.pvalue, stats.chi2.sf(found.statistic, 1) / 2)


def anova(slope, **keywords):
    groups, errors = np.repeat(range(4), 10), np.random.default_rng(0).normal(size=40)
    data = pd.DataFrame({"g": groups, "y": slope * groups + errors, "w": 3.0})
    return cml.Linear.from_formula("y ~ 0 + C(g)", data, **keywords)


@pytest.mark.parametrize("slope", [1.5, -0.9])
def test_goric_of_an_order(slope):
    """The level probabilities of four equal groups are 6, 11, 6 and 1 in 24."""
    model, chances = anova(slope), np.array([6, 11, 6, 1]) / 24
    res, sizes = model.fit(constraints=cml.increasing("C(g)")), np.arange(2, 6)
    close(res.goric / 2 + res.llf, chances @ sizes)
    close(res.goricc / 2 + res.llf, chances @ (40 * sizes / (39 - sizes)))
    table = cml.goric_table({"rising": res}, complement=True)
    names = res.params.index
    faces = [model.fit(constraints=f"{names[k]} == {names[k + 1]}").llf for k in range(3)]
    rival = max(faces) if slope > 0 else model.fit().llf
    close(table.loc["complement", ["llf", "penalty"]], [rival, 5 - 3 / 24])
    small = cml.goric_table({"rising": res}, complement=True, small_sample=True)
    close(small.loc["complement", "penalty"], (80 / 37 + 23 * 200 / 34) / 24)


def test_goric_gives_nothing_for_what_must_hold_anyway():
    model = anova(0.5)
    for constraints in ("sigma >= 0", "2 * sigma >= -1"):
        close(model.fit(constraints=constraints).goric, model.fit().aic)
    y = np.arange(5.0)
    res = cml.maximize(lambda p: stats.norm.logpdf(y, 0, np.sqrt(p[0])), [2.0], bounds=(0, None))
    close(res.goric, res.aic)


def test_criteria_are_design_based_under_sampling_weights(mroz):
    model = cml.Linear.from_formula(WAGES, mroz, weights=1000 * mroz.age)
    res, weights = model.fit(), model.weights / model.weights.mean()
    e = np.asarray(res.resid) / res.params["sigma"]
    leverage = np.diag(
        model.exog @ np.linalg.solve(model.exog.T * weights @ model.exog, model.exog.T)
    )
    count = weights**2 @ (leverage * e**2 + (e**2 - 1) ** 2 / (2 * 428))
    deviance = -2 * weights @ stats.norm.logpdf(res.resid, 0, res.params["sigma"])
    close([res.aic, res.bic, res.goric], deviance + count * np.array([2, np.log(428), 2]))
    signed = model.fit(constraints="educ >= 0")
    share = res.bse["educ"] ** 2 / np.linalg.inv(model.exog.T * weights @ model.exog)[1, 1]
    close(res.aic - signed.goric, share / res.params["sigma"] ** 2)
    with quietly():
        res.remove_data()
    close(res.aic, deviance + 2 * count)


def test_an_empty_cell_does_not_excuse_a_false_null():
    """On that bound the score's mean is not zero, so there is nothing to condition on."""
    cells = np.repeat(range(4), [120, 70, 10, 0])
    res = cml.maximize(
        lambda p: np.log(p["p"][cells]), {"p": np.full(4, 0.25)}, constraints=cml.simplex("p")
    )
    ratio = 2 * (stats.binom.logpmf(10, 200, 0.05) - stats.binom.logpmf(10, 200, 0.12))
    close(res.chibarsq("p[2] == 0.12").pvalue, stats.chi2.sf(ratio, 1), 1e-4)
    close(res.profile_limits(params="p[2]").iloc[0, :2], [0.025357, 0.086044], 1e-3)


@pytest.mark.parametrize("by", ["formula", "fixed"])
def test_nested_linear_models_with_use_t_give_the_f_test(by, mroz):
    few, terms = mroz.head(20), "lwage ~ educ + exper + age"
    full = cml.Linear.from_formula(terms, few).fit(use_t=True)
    if by == "formula":
        restricted = cml.Linear.from_formula("lwage ~ educ", few).fit()
    else:
        restricted = full.model.fit(fixed={"exper": 0, "age": 0})
    expected = smf.ols(terms, few).fit().f_test("exper = 0, age = 0").pvalue
    close(full.compare_lr_test(restricted).pvalue, expected)


def test_both_ends_of_a_range_are_no_null():
    with pytest.raises(cml.InfeasibleError, match="Test one end"):
        quadratic([0.3], constraints="0 <= a <= 1").chibarsq()
