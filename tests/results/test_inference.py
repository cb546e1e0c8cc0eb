"""Every limit and p-value comes from one place, and is valid with no option set."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.iolib.summary2 import summary_col
from support import DATA, HOURS, close, quadratic, reloaded

import cmlstats as cml

LIMITS = ["lower", "upper"]
FELDMAN_COUSINS = {-2: (0, 0.62), -1: (0, 1.10), 0: (0, 1.96), 2: (0.35, 3.96), 3: (1.14, 4.96)}
CLUB_SANDWICH = json.loads((DATA / "small_samples.json").read_text())


def words(summary):
    return " ".join(str(summary).split())


def sample(seed, rows=120):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3)) + 0.7 * rng.normal(size=(rows, 1))
    data = pd.DataFrame(x, columns=list("abc")).assign(g=rng.integers(0, 12, rows))
    return data.assign(y=x @ [0.05, 0.0, 0.1] + rng.normal(size=rows) * (1 + np.abs(x[:, 0])))


COVARIANCES = [
    {},
    {"use_t": False},
    {"cov_type": "HC1"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
]


@pytest.mark.parametrize(("seen", "expected"), FELDMAN_COUSINS.items())
def test_one_bound_gives_feldman_and_cousins_table(seen, expected):
    close(quadratic([seen], constraints="a >= 0").conf_int().iloc[0], expected, atol=0.011)


@pytest.mark.parametrize("keywords", COVARIANCES)
@pytest.mark.parametrize("seed", range(3))
def test_all_views_agree(seed, keywords):
    model = cml.Linear.from_formula("y ~ a + b + c", sample(seed))
    res = model.fit(constraints="a >= 0, b >= 0, c >= b", **keywords)
    table, names = res.tidy(0.1).loc[list("abc")], list("abc")
    figures = table[["pvalue", *LIMITS]]
    close(np.c_[res.pvalues[names], res.conf_int(0.1).loc[names]], figures)
    close(res.summary2(alpha=0.1).tables[1].loc[names].iloc[:, 3:], figures)
    close(res.summary2(alpha=0.1, params=names).tables[1].iloc[:, 3:], figures)
    close(res.estimate(names, 0.1)[figures.columns], figures)
    functions = {name: lambda p, name=name: p[name] for name in names}
    close(res.estimate(functions, 0.1)[figures.columns], figures, 1e-4, 1e-7)
    for view in (res.t_test("a, b, c"), res.margins(), res.get_margeff()):
        pvalues = view.pvalue if hasattr(view, "pvalue") else view.pvalues
        close(np.c_[pvalues, view.conf_int(0.1)], figures, 1e-4, 1e-7)
    close([res.wald_test(name).pvalue for name in names], table["pvalue"])
    close(res.wald_test_terms().table.loc[names, "pvalue"], table["pvalue"])
    new = pd.DataFrame({"a": [2.0], "b": 1.0, "c": 0.0})
    close(res.get_prediction(new).conf_int(), res.estimate("Intercept + 2 * a + b")[LIMITS])
    for kept in (reloaded(res), reloaded(res, remove_data=True)):
        close(kept.tidy(0.1).loc[names, figures.columns], figures)
    close(pickle.loads(pickle.dumps(res.get_margeff())).conf_int(), res.conf_int().loc[names], 1e-4)


@pytest.mark.parametrize("keywords", COVARIANCES)
@pytest.mark.parametrize("seed", range(3))
def test_limits_hold_the_estimate_and_agree_with_the_p_value(seed, keywords):
    model = cml.Linear.from_formula("y ~ a + b + c", sample(seed))
    res = model.fit(constraints="a >= 0, b >= 0, c >= b", **keywords)
    for alpha in (0.01, 0.05, 0.3):
        table = res.estimate(["Intercept", "a", "b", "c", "c - b", "a - c"], alpha)
        assert table.eval("lower <= estimate <= upper").all()
        assert (table["lower"].iloc[1:5] >= 0).all()
        assert table.eval("lower > 0 | upper < 0").equals(table["pvalue"] < alpha)
    tests = (res.t_test(f"a - c = {limit!r}") for limit in table.loc["a - c", LIMITS])
    close([test.pvalue for test in tests], [0.3, 0.3], 1e-4)


@pytest.mark.parametrize("keywords", [{}, {"cov_type": "HC1"}])
def test_limits_are_continuous_in_the_data(keywords):
    model = cml.Tobit.from_formula("y ~ a + b", sample(0).eval("y = y * (y > 0)"))
    free = model.fit(**keywords)

    def limits(distance):
        bound = free.params["a"] + distance * free.bse["a"]
        return (
            model.fit(bounds={"a": (bound, None)}, **keywords).conf_int().T / free.bse
        ).to_numpy()

    close(limits(-4.5), free.conf_int().T / free.bse)
    for low, high in ((-4.5, -2.5), (-2.5, -0.5), (-0.5, 1.5), (1.5, 4.5)):
        below, above = limits(low), limits(high)
        for _ in range(8):  # bisection closes in on a jump, if there is one
            inside = limits(middle := (low + high) / 2)
            if np.abs(inside - below).max() > np.abs(inside - above).max():
                high, above = middle, inside
            else:
                low, below = middle, inside
        assert np.abs(above - below).max() < 5 * (high - low)


def test_textbook_figures_by_name(mroz):
    res = cml.Tobit.from_formula(HOURS, mroz).fit(constraints="kidsge6 >= 0")
    half = stats.norm.ppf(0.975) * res.bse
    close(res.conf_int(limits="wald"), np.c_[res.params - half, res.params + half])
    assert res.bse["kidsge6"] == 0 and np.isnan(res.tidy(limits="wald").loc["kidsge6", "pvalue"])
    assert np.isnan(res.t_test("kidsge6 = 10", limits="wald").pvalue)
    assert not res.margins("kidsge6").conf_int(limits="wald").to_numpy().any()
    assert "ignore the inequalities" in words(res.summary(limits="wald"))
    with pytest.raises(cml.InputError, match="limits must be"):
        res.conf_int(limits="exact")


def test_a_joint_test_allows_for_a_bound():
    """With b = 0 under the null too, the statistic is chi-bar-square with binomial weights."""
    res = quadratic([2.0, -1.0], constraints="a >= 0, b >= 0")
    test = res.wald_test("a = 0, b = 0")
    close([test.statistic, test.pvalue], [4, stats.chi2.sf(4, [1, 2]) @ [0.5, 0.25]])
    assert "conditional" in str(test)


def test_a_probability_follows_the_limits_of_its_index():
    data = sample(1).eval("y = 1 * (y > 0)")
    res = cml.Logit.from_formula("y ~ 0 + b", data).fit(constraints="b >= 0.3")
    new, slopes = pd.DataFrame({"b": [1.0, 3.0]}), res.conf_int().to_numpy()
    close(res.get_prediction(new).conf_int(), special.expit(new.to_numpy() * slopes), 1e-6)
    least = np.mean(0.3 * stats.logistic.pdf(0.3 * data["b"]))
    close(res.margins().conf_int().iloc[0, 0], least, 1e-5)


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize("family", [sm.families.Poisson, sm.families.Gamma])
def test_a_mean_with_a_link_takes_the_limits_of_its_index(family):
    data = sample(0).eval("y = 1 + abs(y) // 1")
    res = cml.constrain(smf.glm("y ~ a", data, family=family())).fit()
    new = pd.DataFrame({"a": [0.0, 2.0, 50.0]})
    index, found = res.get_prediction(new, which="linear").conf_int(), res.get_prediction(new)
    close(found.predicted, res.predict(new))
    close(found.conf_int()[:2], np.sort(family().link.inverse(index[:2])))
    low, high = found.conf_int()[2]
    assert low <= found.predicted[2] <= high


def test_own_predictions_are_differenced_inside_the_bounds():
    class Own(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return -((self.endog - self.predict(params)) ** 2) / 2

        def predict(self, params, exog=None):
            assert params[0] >= 0
            return (self.exog if exog is None else exog) @ params

    res = Own(np.full(4, -0.5), np.ones((4, 1))).fit([1.0], bounds=(0, None))
    close(res.get_prediction(np.array([[2.0]])).conf_int(), [FELDMAN_COUSINS[-1]], atol=0.011)


def test_estimate(mroz):
    formula = "lwage ~ exper + I(exper ** 2) + C(city)"
    res, peer = cml.Linear.from_formula(formula, mroz).fit(), smf.ols(formula, mroz).fit()
    b, c = peer.params[["exper", "I(exper ** 2)"]]
    gradient = np.array([0, 0, -1 / (2 * c), b / (2 * c**2)])
    error = np.sqrt(gradient @ peer.cov_params() @ gradient)
    table = res.estimate(
        {
            "peak": "-exper / (2 * I(exper ** 2))",
            "again": lambda p: -p["exper"] / (2 * p["I(exper ** 2)"]),
            "slope": lambda p: (
                p["exper"] + 2 * p["I(exper ** 2)"] * pd.Series({"new": 0, "old": 30})
            ),
        }
    )
    assert list(table.index) == ["peak", "again", "slope[new]", "slope[old]"]
    assert list(table.columns) == list(res.tidy().columns)
    close(table[["estimate", "std_err"]][:2], [[-b / (2 * c), error]] * 2, 1e-5)
    close(table.loc["slope[new]", LIMITS], peer.conf_int().loc["exper"], 1e-5)
    assert list(res.estimate("C(city)").index) == ["C(city)[T.1]"]


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        ({}, "at least one"),
        ({"x": 3}, "a string or a function"),
        (lambda p: p["a"], "a string or a function"),
        ({"x": lambda p: "text"}, "must return numbers"),
        ({"x": "log(-a)"}, "not finite"),
        ("1 + 2", "involves no parameter"),
        ("a + nothing", "nothing"),
    ],
)
def test_estimate_refuses(quantities, message):
    with pytest.raises(cml.InputError, match=message):
        quadratic([1.0, 2.0]).estimate(quantities)


def test_a_ratio_whose_denominator_may_be_zero_is_unbounded():
    with pytest.warns(cml.InferenceWarning, match="another piece"):
        assert quadratic([5.0, 1.0]).estimate("a / b").loc["a / b", "upper"] == np.inf


def test_summary_of_some_rows(mroz):
    res = cml.Linear.from_formula("hours ~ educ + C(kidslt6) + age", mroz).fit()
    shown = res.summary2(params=["age", "C(kidslt6)"]).tables[1]
    assert list(shown.index) == ["age", *res.params.index[1:4]]
    with pytest.raises(cml.InputError, match="Did you mean 'educ'"):
        res.summary(params="edu")


def test_the_summary_tests_constraints_that_bind(mroz):
    model = cml.Tobit.from_formula(HOURS, mroz)
    for constraint in ("educ <= 0", "educ == 0"):
        res = model.fit(constraints=constraint)
        ratio = 2 * (model.fit().llf - res.llf)
        pvalue = stats.chi2.sf(ratio, 1) / (1 + ("<" in constraint))
        line = f"Test that the constraints hold: LR = {ratio:.4g}, p = {pvalue:.3g}"
        assert line in words(res.summary()) and "The data reject them" in words(res.summary())
        assert line in words(reloaded(res, remove_data=True).summary())
    assert "Test that" not in words(model.fit(constraints="educ >= 0").summary())
    own = quadratic([-2.0], constraints="a >= 0")
    assert f"Score = 4, p = {stats.norm.sf(2):.3g}" in words(own.summary())


def test_pairwise_tests_honour_alpha(mroz):
    formula = "hours ~ educ + C(kidslt6)"
    ours = cml.Linear.from_formula(formula, mroz).fit().t_test_pairwise("C(kidslt6)", alpha=0.2)
    theirs = smf.ols(formula, mroz).fit().t_test(ours.contrasts[:, :-1])
    close(ours.result_frame.iloc[:, 4:6], theirs.conf_int(0.2))
    assert "[0.1" in str(ours)


def test_other_packages_show_the_same_stars():
    data = pd.DataFrame({"y": stats.norm.ppf((np.arange(100) + 0.5) / 100) + 0.18})
    res = cml.Linear.from_formula("y ~ 1", data).fit(constraints="Intercept >= 0")
    assert res.pvalues["Intercept"] < 0.05 < res.tidy(limits="wald").loc["Intercept", "pvalue"]
    assert "0.1800** " in str(summary_col([res], stars=True))


def test_no_p_value_where_the_null_leaves_a_parameter_undetermined():
    rng = np.random.default_rng(3)
    res = cml.ARCH(rng.standard_t(6, 300), arch=2, garch=1).fit()
    with pytest.warns(cml.InferenceWarning, match="undetermined"):
        assert np.isnan(res.wald_test("alpha[1] = 0, alpha[2] = 0").pvalue)


@pytest.mark.parametrize(
    ("case", "formula", "file", "keywords"),
    [
        ("rows", "mpg ~ wt + hp + am", "mtcars", {"cov_type": "HC1"}),
        ("firms", "invest ~ value + capital", "grunfeld", {"cov_type": "cluster"}),
        ("dummies", "invest ~ value + capital + C(firm)", "grunfeld", {"cov_type": "CR2"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The sandwich cannot measure")
def test_a_sandwich_has_club_sandwichs_limits_and_tests(case, formula, file, keywords):
    right, groups = CLUB_SANDWICH[case], {"groups": "firm"} if file == "grunfeld" else None
    model = cml.Linear.from_formula(formula, pd.read_csv(DATA / f"{file}.csv"))
    fit = model.fit(cov_kwds=groups, **keywords)
    for res in (fit, reloaded(fit, remove_data=True)):
        table = res.tidy().loc[right["names"], ["df", "pvalue", *LIMITS]]
        close(table.T, [right[key] for key in ("df", "p_values", *LIMITS)])
        assert "Satterthwaite's degrees of freedom" in words(res.summary())
    joint, without_rows = (each.wald_test(", ".join(right["zero"])) for each in (fit, res))
    expected = [right[key] for key in ("F", "df_denom", "joint_p_value")]
    close([joint.fvalue, joint.df_denom, joint.pvalue], expected)
    fewest = fit.tidy().loc[right["zero"], "df"].min()  # only the parameters' own are stored
    close(without_rows.df_denom, fewest - len(right["zero"]) + 1)
    null = ", ".join(f"{name} = 0" for name in right["zero"])
    close(fit.chibarsq(null, "wald").pvalue, right["joint_p_value"])


def test_one_sided_tests_take_the_small_sample_correction():
    model = cml.Linear.from_formula("y ~ a + b + c", sample(2))
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    hypothesis = "c >= 0" if res.params["c"] > 0 else "c <= 0"
    close(res.chibarsq(hypothesis, "wald").pvalue, res.pvalues["c"] / 2)
    close(res.chibarsq(hypothesis).pvalue, res.pvalues["c"] / 2, 0.05)


def test_a_linear_model_on_few_rows_is_ols():
    data = sample(0, 8)
    res, peer = (each("y ~ a + b + c", data).fit() for each in (cml.Linear.from_formula, smf.ols))
    close(np.c_[res.pvalues, res.conf_int()][:4], np.c_[peer.pvalues, peer.conf_int()])
    close(res.f_test("a = 0, b = c").pvalue, peer.f_test("a = 0, b = c").pvalue)
    assert res.conf_int().loc["sigma", 0] >= 0
