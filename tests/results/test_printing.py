"""What each object shows in a terminal, in a notebook and in a paper."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats import contrast
from support import close, quadratic, quietly

import cmlstats as cml
from cmlstats.results.tables._tables import frame_table

HOURS = "hours ~ educ + age + C(city) + kidslt6 + kidsge6"
TEST_HEADER = "statistic df p-value distribution"


def words(item):
    return " ".join(str(item).split())


@pytest.fixture(scope="module")
def model():
    return cml.Tobit.from_formula(HOURS, cml.datasets.mroz())


@pytest.fixture(scope="module")
def res(model):
    return model.fit()


@pytest.fixture(scope="module")
def garch():
    returns = cml.datasets.dem_gbp()["returns"][:700]
    return cml.GARCH(returns, o=1, ar=1, in_mean="variance", dist="skewt").fit()


def tied(res):
    return res.model.fit(constraints="age = 0")


@pytest.mark.parametrize(
    ("ask", "expected"),
    [
        (lambda res: res, "Tobit Results"),
        (lambda res: res.model, "Parameters: Intercept"),
        (lambda res: res.t_test("educ = 2 * age"), "educ - 2*age = 0"),
        (lambda res: res.t_test("educ / age = 1"), "educ / age = 1"),
        (lambda res: res.t_test(-np.eye(7)[:1]), "-Intercept = 0"),
        (lambda res: res.wald_test("educ = 0", scalar=False), f"{TEST_HEADER} {'-' * 78} Wald"),
        (lambda res: res.f_test("educ = 0, age = 0"), "F(2, 746)"),
        (lambda res: res.wald_test_terms(), TEST_HEADER),
        (lambda res: res.chibarsq("educ >= 0"), TEST_HEADER),
        (lambda res: tied(res).lagrangean_test(), f"{TEST_HEADER} {'-' * 78} LM"),
        (lambda res: tied(res).score_test(), f"{TEST_HEADER} {'-' * 78} LM"),
        (lambda res: res.compare_lr_test(tied(res)), f"{TEST_HEADER} {'-' * 78} LR"),
        (lambda res: res.get_prediction(), "There are 753 rows"),
        (lambda res: res.multistart(1), "maximum 0"),
        (lambda res: res.summary2(), "Tobit Results"),
    ],
)
def test_objects_print_as_tables(ask, expected, res):
    item = ask(res)
    assert expected in words(item) and str(item) == repr(item) and "<table" in item._repr_html_()
    assert max(map(len, repr(item).splitlines())) <= 80
    assert repr(pickle.loads(pickle.dumps(item))) == repr(item)


def test_tests_are_still_what_statsmodels_returns(res):
    separate, joint = res.t_test("educ = 0, age = 1"), res.wald_test("educ = 0")
    assert isinstance(separate, contrast.ContrastResults)
    assert isinstance(separate.summary(), SimpleTable) and isinstance(joint.summary(), str)
    assert separate.summary_frame()["coef"].iloc[1] == res.params["age"]
    assert list(separate.summary_frame().index) == ["educ = 0", "age = 1"]
    assert "Wald" not in str(tied(res).lagrangean_test())
    assert isinstance(res.wald_test_terms(), contrast.WaldTestResults)
    pairs = res.t_test_pairwise("C(city)")
    assert isinstance(pairs, contrast.MultiCompResult) and "1-0" in repr(pairs)
    found = res.compare_lr_test(tied(res))
    assert found == (found.statistic, found.pvalue, 1)


def test_a_model_shows_all_its_formulas(mroz):
    text = repr(cml.SUR.from_formula(["hours ~ educ", "faminc ~ age"], mroz))
    assert "hours ~ educ" in text and "faminc ~ age" in text
    assert "inlf ~ educ" in repr(cml.Logit.from_formula("inlf ~ educ", mroz))


def test_a_one_sided_comparison_names_its_distribution():
    found = quadratic([2.0], constraints="a >= 0").compare_lr_test(quadratic([2.0], fixed={"a": 0}))
    assert f"LR 4.0000 1 {stats.norm.sf(2):.4f} chi-bar-square" in words(found)


def test_forecasts_of_a_wrapped_series_are_those_of_statsmodels():
    peer = sm.tsa.SARIMAX(cml.datasets.dem_gbp()["returns"][:80], order=(1, 0, 0))
    res = cml.constrain(peer).fit()
    found, expected = res.get_forecast(steps=2), peer.smooth(res.params).get_forecast(2)
    assert isinstance(found, type(expected))
    close(found.conf_int(), expected.conf_int())
    close(res.forecast(steps=2), expected.predicted_mean)
    with pytest.raises(cml.InputError, match="no keyword 'horizon'"):
        res.forecast(horizon=3)


@pytest.mark.parametrize("kind", [sm.tsa.ARIMA, sm.tsa.MarkovRegression])
def test_smoothed_results_are_those_of_statsmodels(kind):
    flow = sm.datasets.nile.load().data["volume"] / 100
    peer = kind(flow, order=(1, 0, 0)) if kind is sm.tsa.ARIMA else kind(flow, 2)
    with quietly():
        res = cml.constrain(peer).fit()
    found = res.smoothed
    assert isinstance(found, type(peer.smooth(res.params, cov_type="none")))
    close(found.llf, res.llf)
    assert "HQIC" in str(found.summary()) and found.resid.index.equals(flow.index)


def test_a_model_without_its_data_prints(model):
    res = model.fit()
    res.remove_data()
    assert "Dep. Variable: hours" in words(res.model) and "<table" in res.model._repr_html_()


def test_own_constraints_are_listed_only_when_near(res, garch):
    assert "sigma >= 0" not in str(res) and "sigma >= 0" in res.lagrangeans.index
    assert "0 iterations" not in str(res) and len(res.summary2().tables) == 3
    far = str(res.model.fit(constraints="educ >= -1000"))
    assert "educ >= -1000" in far and "sigma >= 0" not in far
    assert "nu <= 500" not in str(garch) and max(map(len, str(garch).splitlines())) <= 80

    class Rate(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return -((self.endog - params[0]) ** 2) / 2

        def own_constraints(self):
            return "a >= 0"

    for y, listed in ((-1.0, True), (1.9, True), (2.1, False)):
        assert len(Rate([y], extra_params_names=["a"]).fit().summary().tables) == 2 + listed


def test_a_standard_deviation_whose_cube_is_near_zero_is_profiled():
    rng = np.random.default_rng(4)
    res = cml.Frontier(rng.normal(size=200) - np.abs(rng.normal(size=200))).fit()
    assert 2 < res.tvalues[1] < 6 and "follow the profile likelihood" in words(res)


@pytest.mark.parametrize("unit", [1, 1e3, 1e6, 1e-9])
def test_one_number_format_a_column(unit, mroz):
    data = mroz.assign(faminc=mroz.faminc * unit)
    res = cml.Linear.from_formula("lwage ~ educ + faminc", data).fit()
    for column, values in ((1, res.params), (2, res.bse)):
        cells = [row[column] for row in res.summary().tables[1].cells[1:]]
        assert len({re.sub(r"[\d+-]", "0", cell.partition(".")[2]) for cell in cells}) == 1
        close(list(map(float, cells)), values, 0.05)


def test_a_summary_owns_up_to_a_higher_maximum():
    res = cml.maximize(lambda x: -((x[0] ** 2 - 1) ** 2) / 2 + x[0] / 4, [-1.0])
    with quietly():
        assert "found a higher maximum" in words(res.summary(limits="profile"))


def test_latex_has_relation_signs_and_no_python(model):
    res = model.fit(constraints=["kidsge6 >= 0", "age == -50"])
    with quietly():
        stopped = model.fit(np.full(7, 100.0), maxiter=1)
        items = [res.summary(limits="wald"), res.bootstrap(5, rng=0).summary(), stopped.summary()]
    latex = "".join(item.as_latex() for item in items)
    assert r"kidsge6 $\ge$ 0" in latex and "age $=$ $-50$" in latex
    assert "ignore the inequalities" in latex and "did not converge" in latex
    assert "()" not in latex and "maxiter" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_latex_fits_the_page(points, model, garch, mroz, tmp_path):
    long = "a_name_without_any_space" * 3
    names = [long, "W" * 60, "σ & $x$ <b> 100%", *(f"b{k}" for k in range(70))]
    many = cml.maximize(lambda p: -p @ p, pd.Series(1.0, names), grad=lambda p: -2 * p)
    bound = model.fit(constraints=["kidsge6 >= 0", "educ * age + kidslt6 * kidsge6 - sigma <= 1e6"])
    wide = many.summary2()
    wide.add_df(pd.DataFrame(np.full((2, 15), -1234.5)))
    logit = cml.constrain(smf.logit("inlf ~ C(city) * I(faminc * 1000) * educ", mroz)).fit()
    items = [garch, garch.test_residuals(), bound, bound.margins(), bound.chibarsq(), logit]
    body = "\n\n".join([wide.as_latex(), *(item.summary().as_latex() for item in items)])
    preamble = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert not run.returncode and "Overfull" not in run.stdout, run.stdout


def test_stargazer_gives_no_stars_without_a_test(model, mroz):
    stargazer = pytest.importorskip("stargazer.stargazer")
    pinned = model.fit(constraints="kidsge6 >= 0")
    for fit in (pinned, model.fit(fixed={"kidsge6": 5}), model.fit(cov_type="none")):
        table = stargazer.Stargazer([fit])
        for text in (table.render_latex(), table.render_html()):
            assert "*" not in next(line for line in text.splitlines() if "kidsge6" in line)
    assert pinned.pvalues.dtype == float and pinned.pvalues["kidsge6"] == 1
    assert f"{pinned.params['age']:.3f}$^{{***}}$" in stargazer.Stargazer([pinned]).render_latex()
    system = cml.SUR.from_formula(["hours ~ educ", "faminc ~ age"], mroz).fit()
    assert "Residual" not in stargazer.Stargazer([system]).render_latex()


def test_stargazer_agrees_with_the_summary_at_a_bound(mroz, garch, res):
    stargazer = pytest.importorskip("stargazer.stargazer")
    fit = cml.Linear.from_formula("lwage ~ educ + exper + age", mroz).fit(
        constraints="exper <= age"
    )
    safe = fit.tidy(limits="auto").loc["age"]
    assert fit.tidy(limits="wald").loc["age", "pvalue"] < 0.01 and safe["pvalue"] > 0.1
    table = stargazer.Stargazer([fit])
    table.show_confidence_intervals(True)
    text = table.render_latex()
    assert "*" not in next(line for line in text.splitlines() if " age " in line)
    assert f"({safe['lower']:.3f} , {safe['upper']:.3f})" in text and "Residual" in text
    series = cml.constrain(sm.tsa.ARIMA(mroz["hours"][:60] / 1000)).fit()
    assert "Residual" not in stargazer.Stargazer([res, garch, series]).render_latex()


def test_a_fit_cut_short_is_not_called_unidentified(model):
    with quietly():
        text = words(model.fit(start_params=[0] * 6 + [5000.0], maxiter=1))
    assert "No standard error" in text and "identified" not in text


def test_an_exported_test_keeps_its_cautions(model):
    table = model.fit(constraints="kidsge6 >= 0").t_test("kidsge6 = 9").summary()
    for text in (
        str(table),
        table.as_html(),
        table.as_latex_tabular(),
        table.as_latex(),
        table.as_csv(),
    ):
        assert "allow for the inequalities" in words(text)


def test_summaries_can_be_edited_as_in_statsmodels(res):
    summary = res.summary()
    summary.tables[1].pop(1)
    summary.tables[1][1][0].data = "schooling"
    summary.extra_txt = "A remark."
    text = str(summary)
    assert "Intercept" not in text and "schooling" in text and text.endswith("A remark.")
    summary.add_table_params(res)
    assert "Intercept" in str(summary) and "Intercept" in summary.as_latex()

    frames = res.summary2()
    assert str(frames) == str(res.summary())
    frames.tables[1] = frames.tables[1].drop("Intercept")
    frames.tables[0].iloc[0, 1] = "work"
    frames.add_df(pd.DataFrame({"secret": [0.5]}, ["half"]), header=False, float_format="%.1e")
    frames.add_dict({"Sample:": "wives"})
    text = words(frames)
    assert "Intercept" not in text and "secret" not in text and "Tobit Results" in text
    assert all(each in text for each in ("Variable: work", "half 5.0e-01", "Sample: wives"))


def test_no_test_is_shown_under_another_name(model):
    fit = model.fit(cov_type="robust")
    table = fit.tests("educ >= 100, age >= 0", null="inequality", method="cox-shi")
    assert table["statistic"].isna().tolist() == [False, True, False]


def test_terms_of_every_equation_are_tested(mroz):
    fits = {
        "scale[C(age // 10)]": cml.Linear.from_formula("lwage ~ educ", mroz, scale="~C(age // 10)"),
        "faminc[C(age // 10)]": cml.SUR.from_formula(["hours ~ educ", "faminc ~ C(age//10)"], mroz),
    }
    for term, model in fits.items():
        fit = model.fit()
        rows = np.eye(len(fit.params))[fit.params.index.str.contains("age")]
        close(fit.wald_test_terms().table.loc[term, "statistic"], fit.wald_test(rows).statistic)
    with pytest.raises(cml.InputError, match="must be a factor"):
        fits["scale[C(age // 10)]"].fit().t_test_pairwise("educ")


def test_no_summary_is_wider_than_100_columns_or_loses_text():
    rng, long = np.random.default_rng(0), "a_very_long_name_" * 7
    names = [f"{long}{k}" if k == 0 else f"x{k}" for k in range(40)]
    exog = pd.DataFrame(rng.normal(size=(200, 40)), columns=names)
    model = cml.Linear(pd.Series(rng.normal(size=200), name=long), exog)
    res = model.fit(constraints=" + ".join(names) + " = 1")
    grid = [[f"{long[:30]}{min(i, j)}{max(i, j)}" for j in range(3)] for i in range(3)]
    entries = {grid[i][j]: 1.0 + (i == j) for i in range(3) for j in range(3)}
    definite = cml.positive_definite(grid)
    reports = [
        res.summary(),
        res.summary2(),
        res.t_test(" + ".join(names[:30]) + " = 0").summary(),
        cml.MinimumDistance(entries, np.eye(6)).fit(constraints=definite).summary(limits="wald"),
    ]
    for report in reports:
        assert max(map(len, str(report).splitlines())) <= 100
    words = res.summary().as_text().split()
    assert all(words.count(name) == 2 for name in names[1:])


def test_columns_that_do_not_fit_go_on_below():
    frame = pd.DataFrame(1000.5 + np.arange(60).reshape(2, 30), ["first", "second"])
    text = frame_table(frame).as_text()
    assert max(map(len, text.splitlines())) <= 100
    rows = [line.split()[1:] for line in text.splitlines() if line.startswith("second")]
    assert len(rows) > 1 and list(map(float, sum(rows, []))) == list(frame.loc["second"])
