"""Wald tests on a singular covariance, reports, and statsmodels' companions."""

import csv
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from support import HOURS, SHORT, Logit, close, quadratic

import cmlstats as cml


@pytest.fixture
def bound(mroz):
    return cml.Tobit.from_formula(HOURS, mroz).fit(constraints=["kidsge6 >= 0", "educ == exper"])


def test_wald_tests_match_statsmodels(mroz):
    formula = "inlf ~ educ + age + C(kidsge6 > 1) + C(city)"
    res, peer = Logit.from_formula(formula, mroz).fit(), smf.logit(formula, mroz).fit(disp=0)
    for hypothesis in (
        "educ = 0.1",
        "(educ = age), (Intercept = 1)",
        np.eye(5)[1:],
        (np.eye(5)[:2], [1, 2]),
    ):
        close(res.t_test(hypothesis).summary_frame(), peer.t_test(hypothesis).summary_frame(), 1e-4)
        close(
            res.wald_test(hypothesis).statistic, peer.wald_test(hypothesis, scalar=True).statistic
        )
        close(res.f_test(hypothesis).pvalue, peer.f_test(hypothesis).pvalue, 1e-4)
    close(
        res.wald_test_terms(scalar=True).table.iloc[:, 0],
        peer.wald_test_terms(scalar=True).table.iloc[:, 0],
        1e-5,
    )
    close(*(r.t_test_pairwise("C(city)").result_frame.iloc[0, :4] for r in (res, peer)), 1e-5)


def test_a_pinned_function_has_no_test(bound):
    test = bound.t_test(["kidsge6 = 5", "educ - exper = 1", "age = 0"], limits="wald")
    assert np.isnan(test.pvalue[:2]).all() and (test.sd[:2] == 0).all() and test.pvalue[2] < 1e-6
    for hypothesis, words in (
        ("educ = exper", "already settle"),
        ("kidsge6 = -5, age = 0", "contradict"),
    ):
        with pytest.warns(cml.InferenceWarning, match=words):
            assert np.isnan(bound.wald_test(hypothesis).pvalue)
    with pytest.warns(cml.InferenceWarning, match="Only 1 of the 3"):
        joint = bound.wald_test("educ = 0, exper = 0, kidsge6 = 0", limits="wald")
    close([joint.statistic, joint.df], [bound.tvalues["educ"] ** 2, 1])


def test_information_criteria_count_equalities_not_inequalities(bound):
    close(
        [bound.aic, bound.bic, bound.df_resid],
        [16 - 2 * bound.llf, 8 * np.log(753) - 2 * bound.llf, 745],
    )


def test_robust_results_leave_the_original(bound):
    before = bound.bse.copy()
    robust = bound.get_robustcov_results("cluster", groups="age", use_t=True)
    assert bound.bse.equals(before) and robust.df_resid_inference == 30
    assert robust.bse["kidsge6"] == 0 and robust.bse["age"] != before["age"]
    assert bound.model.fit(cov_type="none").bse.isna().all()


def test_summary_marks_what_needs_care(bound):
    text = " ".join(str(bound.summary(limits="wald")).split())
    assert (
        "kidsge6 0.0000 0.0000 pinned" in text
        and "are Wald ones, which ignore the inequalities" in text
    )
    assert "allow for the inequalities" in " ".join(
        str(quadratic([1.5], constraints="a >= 0").summary()).split()
    )
    assert "allow for" not in str(quadratic([1], constraints="a <= 0", fixed={"a": 0}).summary())
    assert "allow for" not in str(quadratic([4.0], constraints="a >= 0").summary())
    assert bound.tidy().loc["kidsge6", "pinned"] and bound.glance()["n_active"].item() == 2
    close(bound.summary2().tables[1]["Coef."], bound.params)


def test_names_stay_text():
    names = ["I(age < 30)", "a_b%", "<script>alert(1)</script>", "=1+1", "$x$ & {y}\\", "[a], b"]
    res = cml.maximize(
        lambda p: -p @ p, pd.Series(1.0, names), constraints="`=1+1` <= -1, -`a_b%` <= 5"
    )
    for summary in (res.summary(), res.summary2()):
        page, latex = summary.as_html(), summary.as_latex()
        assert "<script>" not in page and "I(age &lt; 30)" in page and page == summary._repr_html_()
        assert r"a\_b\%" in latex and r"I(age \textless{} 30)" in latex
        assert r"\$x\$ \& \{y\}\textbackslash{}" in latex and "{[}a{]}, b" in latex
        rows = list(csv.reader(io.StringIO(summary.as_csv())))
        first = [row[0] for row in rows]
        assert (
            "'=1+1" in first
            and "[a], b" in first
            and not any(c.startswith(("=", "-")) for c in first)
        )


def test_side_by_side(bound, mroz):
    fits = [bound, cml.Tobit.from_formula(SHORT, mroz).fit(), smf.ols(SHORT, mroz).fit()]
    assert f"{bound.params['age']:.4f}***" in str(summary_col(fits, stars=True))


def test_stargazer(bound, mroz):
    stargazer = pytest.importorskip("stargazer.stargazer")
    table = stargazer.Stargazer([bound, Logit.from_formula("inlf ~ age", mroz).fit()])
    assert f"{bound.params['age']:.3f}" in table.render_html() and "age" in table.render_latex()


def test_maketables(bound, mroz):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable([bound, Logit.from_formula("inlf ~ age", mroz).fit()])
    assert f"{bound.params['age']:.2f}"[:-1] in table.make(type="tex")


def test_extras_are_imported_only_when_used():
    code = (
        "import sys, cmlstats as cml\n"
        "assert not {'jax', 'dask', 'tqdm'} & set(sys.modules)\n"
        "sys.modules['matplotlib.pyplot'] = None\n"
        "cml.maximize(lambda x: -x @ x, [1.0]).plot_line_profile()"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError" in error and "pip install matplotlib" in error
