"""Figures from R and published tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import DATA, FROM_R, HOURS, REFERENCE, SHORT, close, normal_terms

import cmlstats as cml


@pytest.mark.parametrize("name", ["tobit_mroz", "tobit_mroz_bound", "tobit_two_limit"])
@pytest.mark.parametrize("derivatives", ["auto", "numeric"])
def test_tobit(name, derivatives, mroz):
    entry = REFERENCE[name]
    data = pd.read_csv(DATA / "affairs.csv") if name == "tobit_two_limit" else mroz
    model = cml.Tobit.from_formula(entry["formula"], data, left=0, right=entry.get("right"))
    res = model.fit(constraints=entry.get("constraints"), derivatives=derivatives)
    assert res.converged
    close(res.params, entry["params"])
    close(res.llf, entry["llf"], 1e-9)
    close(res.bse, entry["bse"])
    close(res.get_robustcov_results("qml").bse, entry["bse_qml"])
    if "multiplier" in entry:
        # The entry's own figure is off in its seventh digit; R's analytic score gives this one.
        multiplier = res.lagrangeans.loc[entry["constraints"], "multiplier"]
        close(multiplier, FROM_R[name]["multiplier"][0], 1e-7)
        assert res.params["kidsge6"] == res.bse["kidsge6"] == 0
        assert res.pvalues["kidsge6"] == 1


def test_common_mean():
    entry = REFERENCE["common_mean"]
    x, y = np.array(entry["x"]), np.array(entry["y"])

    def loglike(p):
        return np.append(normal_terms(x, p["mx"], p["sx"]), normal_terms(y, p["my"], p["sy"]))

    start = {"mx": 0.0, "my": 1.0, "sx": 1.0, "sy": 1.0}
    res = cml.maximize(loglike, start, constraints="mx == my")
    close(res.params[["mx", "my"]], [entry["common_mean"]] * 2)
    close(res.aic, entry["aic_equal_means"], 1e-9)
    assert cml.maximize(loglike, start).aic == pytest.approx(76.46, abs=0.005)


def test_oxygen_demand():
    entry, data = REFERENCE["bod"], cml.datasets.bod()
    close(data[["time", "demand"]].T, [entry["time"], entry["demand"]])
    time, demand = data.to_numpy().T
    by_hand = cml.maximize(
        lambda p: normal_terms(demand, p["b0"] * (1 - np.exp(-p["b"] * time)), p["sigma"]),
        {"b0": 10.0, "b": 1.0, "sigma": 1.0},
    )
    formula = "demand ~ b0 * (1 - exp(-b * time))"
    ready = cml.NonlinearLS.from_formula(formula, data, start={"b0": 10, "b": 1}).fit(use_t=False)
    for res in (by_hand, ready):
        close(res.params, entry["params"])
        close(res.llf, entry["llf"], 1e-9)
    close(ready.bse, by_hand.bse)
    close(ready.get_robustcov_results("qml").bse, by_hand.get_robustcov_results("qml").bse)


@pytest.mark.parametrize(
    ("key", "cov_type", "cov_kwds"),
    [
        ("opg", "opg", None),
        ("HC1", "HC1", None),
        ("cluster", "cluster", {"groups": "age"}),
        ("two_way", "cluster", {"groups": ["age", "unem"]}),
        ("HAC", "HAC", {"maxlags": 4}),
    ],
)
def test_covariances(key, cov_type, cov_kwds, mroz):
    res = cml.Tobit.from_formula(SHORT, mroz).fit(cov_type=cov_type, cov_kwds=cov_kwds)
    close(res.bse, FROM_R["tobit"][key])


def test_null_likelihood(mroz):
    res = cml.Tobit.from_formula(SHORT, mroz).fit()
    close(res.llnull, FROM_R["tobit"]["llnull"][0], 1e-9)
    close(res.prsquared, 1 - res.llf / FROM_R["tobit"]["llnull"][0])
    assert res.llr_pvalue < 1e-20
    assert np.isnan(res.model.fit(constraints="educ >= 0").llr_pvalue)


@pytest.mark.parametrize(
    ("name", "formula", "keywords"),
    [
        ("tobit_sampling_weights", SHORT, {"weights": "w"}),
        ("tobit_right", "hushrs ~ huseduc + husage", {"right": 2500}),
        ("tobit_limits_by_row", "hours ~ educ + kidslt6", {"left": 0, "right": "cap"}),
        ("tobit_scale_by_city", "hours ~ educ + kidslt6", {"scale": "~ city"}),
    ],
)
def test_tobit_variants(name, formula, keywords, mroz):
    data = mroz.assign(w=1 + np.arange(1, 754) % 4 / 2, cap=1500 + 50 * mroz.educ)
    res, entry = cml.Tobit.from_formula(formula, data, **keywords).fit(), FROM_R[name]
    close(res.params, entry["params"])
    close(res.bse.iloc[: len(entry["bse"])], entry["bse"])
    close(res.llf, entry["llf"][0], 1e-9)


def test_truncated(mroz):
    model = cml.Truncated.from_formula("I(hours / 1000) ~ educ + kidslt6", mroz, mroz.hours > 0)
    res, entry = model.fit(cov_type="opg"), FROM_R["truncated_thousands"]
    close(res.params, entry["params"])
    close(res.bse, entry["opg"])
    close(res.llf, entry["llf"][0], 1e-9)


def test_linear_is_least_squares(mroz):
    formula = "lwage ~ educ + exper + C(city)"
    res, ols = cml.Linear.from_formula(formula, mroz).fit(), smf.ols(formula, mroz).fit()
    close(res.params, ols.params.to_dict(), 1e-9)
    close(res.llf, ols.llf, 1e-12)
    close(res.bse, ols.bse.to_dict(), 1e-9)
    large = res.model.fit(use_t=False)
    close(large.bse, (ols.bse * np.sqrt(ols.df_resid / ols.nobs)).to_dict(), 1e-9)
    close(res.get_robustcov_results("HC0").bse, ols.HC0_se.to_dict(), 1e-9)
    close(res.resid, ols.resid, 1e-7)
    assert res.df_model == ols.df_model


def test_longley_certified_values():
    """NIST's hardest linear case; the data come with statsmodels."""
    from statsmodels.datasets import longley

    formula = "TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR"
    res = cml.Linear.from_formula(formula, longley.load_pandas().data).fit()
    close(res.params, {"Intercept": -3482258.63459582, "YEAR": 1829.15146461355}, 1e-8)
    close(res.bse, {"Intercept": 890420.383607373, "YEAR": 455.478499142212})


def test_average_partial_effects(mroz):
    """Wooldridge, Introductory Econometrics, example 17.2: the APE scale factor is 0.589."""
    res = cml.Tobit.from_formula(HOURS, mroz).fit()
    assert res.get_margeff().margeff[1] / res.params["educ"] == pytest.approx(0.589, abs=5e-4)
