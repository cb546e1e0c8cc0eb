"""Predictions, marginal effects and measures of fit of the wrapped models."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from test_wrapped import DATA, flat, pair, quietly, second_design

import cmlstats as cml

NEW = DATA.iloc[[7, 3, 5]]
COUNTS = ["mean", "linear", "var", "prob"]
INFLATED = [*COUNTS, "mean-main", "prob-main", "mean-nonzero", "prob-zero"]
WHICH = {
    **dict.fromkeys(["gamma", "tweedie", "binomial", "glm nb"], ["mean", "linear", "var_unscaled"]),
    **dict.fromkeys(["logit", "probit"], ["mean", "linear", "var"]),
    **dict.fromkeys(["poisson", "nb1", "nb2", "geometric", "nbp", "gp1"], COUNTS),
    **dict.fromkeys(["zip", "zinb", "zigp"], INFLATED),
    **dict.fromkeys(["oprobit", "ologit", "ogumbel"], ["prob", "linpred", "cumprob"]),
    "mnlogit": ["mean", "linear"],
    "beta": ["mean", "linear", "precision", "linear-precision", "var"],
}


@pytest.mark.parametrize("name", WHICH)
def test_predictions_for_the_fitted_rows(name):
    ours, theirs = pair(name)
    for which in WHICH[name]:
        if name == "zip" and which == "prob":  # statsmodels takes the log of the exposure twice
            counts = np.arange(100)
            assert_allclose(ours.predict(which=which, y_values=counts) @ counts, ours.predict())
            continue
        found = ours.predict(which=which)
        assert found.index.equals(DATA.index)
        assert_allclose(found, quietly(theirs.predict, which=which), rtol=1e-4, atol=1e-6)


def test_predictions_for_new_rows():
    cases = {
        "gls": {},
        "poisson": {"exposure": NEW.t, "offset": NEW.o},
        "glm poisson": {"exposure": NEW.t, "offset": NEW.o},
        "probit": {"offset": NEW.o, "which": "linear"},
        "ologit": {"offset": NEW.o},
        "zip": {"exog_infl": second_design(NEW), "exposure": NEW.t},
        "beta": {"exog_precision": second_design(NEW), "which": "var"},
        "mnlogit": {},
    }
    for name, given in cases.items():
        ours, theirs = pair(name)
        assert ours.predict(NEW, **given).index.equals(NEW.index)
        assert_allclose(ours.predict(NEW, **given), theirs.predict(NEW, **given), rtol=1e-5)
    ours = pair("nbp")[0]
    assert_allclose(ours.predict(NEW, offset="o"), ours.predict()[NEW.index])
    assert_allclose(ours.predict(NEW, offset=0) * np.exp(NEW.o), ours.predict()[NEW.index])
    assert_allclose(ours.predict(offset=0), ours.predict(DATA, offset=0))
    design = sm.add_constant(NEW[["x", "z"]]).to_numpy()
    assert_allclose(ours.predict(design, transform=False, offset=NEW.o.values), ours.predict(NEW))
    assert_allclose(ours.predict(NEW.iloc[0]), ours.predict(NEW).iloc[0])
    assert ours.predict(NEW.assign(x=[1, np.nan, 2])).isna().tolist() == [False, True, False]


def test_bad_requests_for_predictions_are_named():
    for name, given, message in [
        ("logit", {"exposure": 2.0}, "no keyword 'exposure'"),
        ("logit", {"which": "maen"}, "Did you mean 'mean'"),
        ("poisson", {"exposure": [1, 0, 1]}, "must be positive"),
        ("poisson", {"offset": [1, 2]}, "offset must have 3 rows"),
        ("poisson", {"y_values": [1]}, "no effect"),
        ("poisson", {"which": "prob", "y_values": [0.5]}, "must be counts"),
        ("zip", {}, "give exog_infl="),
        ("breslow", {"which": "surv"}, "needs endog="),
    ]:
        with pytest.raises(cml.InputError, match=message):
            pair(name)[0].predict(NEW, **given)


@pytest.mark.parametrize("name", ["gaussian", "gamma log", "probit", "poisson", "ologit", "efron"])
def test_new_rows_bring_their_own_offset_and_exposure(name):
    ours = pair(name)[0]
    assert_allclose(ours.predict(DATA[::-1]), ours.predict()[::-1])


def test_the_column_of_an_offset_is_found_by_its_values(tmp_path):
    d = DATA.assign(x=DATA.x.where(DATA.g > 0), again=DATA.t)
    res = cml.constrain(smf.glm("c ~ x", d, family=sm.families.Poisson(), offset=np.log(d.t))).fit()
    res.save(tmp_path / "fit")
    d = d.dropna()
    for each in (res, cml.load(tmp_path / "fit", trusted=True)):
        assert_allclose(each.predict(d[["x"]].assign(t=2 * d.t)), 2 * res.predict())
    with pytest.raises(cml.DataError, match=r"any of the columns \['t', 'again'\]"):
        res.predict(d.assign(t=1.0))
    with pytest.raises(cml.DataError, match="'t' must be positive"):
        res.predict({"x": [1], "t": [0]})
    with pytest.warns(UserWarning, match="Give offset=, or the column 't'"):
        assert_allclose(res.predict(d[["x"]]) * d.t, res.predict())
    by_arrays = cml.constrain(sm.Poisson(d.c, d[["x"]], exposure=d.t)).fit()
    with pytest.warns(UserWarning, match="exposure=1 confirms"):
        assert_allclose(by_arrays.predict(d[["x"]]) * d.t, by_arrays.predict())


# R's survival 3.5.3: coxph(Surv(entry - 0.5, time, event) ~ x + z + strata(s) + offset(o)), then
# survfit(ctype = 1) at x = 0.5, z = -0.2, o = 0.3. A row for each stratum; times 1, 4.5, 12, 40.
CUMULATIVE_HAZARDS = {
    "breslow": [
        [0.22373578914, 0.60329705589, 1.4415555315, 4.6216281187],
        [0.20663802227, 0.68018875396, 2.0171914224, 4.7369278006],
        [0.27722787812, 0.79580461083, 2.1483192036, 4.670135882],
    ],
    "efron": [
        [0.22092346404, 0.59934782795, 1.4402426625, 4.7237830061],
        [0.20266308028, 0.67467097854, 2.0191404674, 4.8222021857],
        [0.27278219577, 0.78827322413, 2.1578387563, 4.7640755469],
    ],
}


@pytest.mark.parametrize("ties", CUMULATIVE_HAZARDS)
def test_cox_curves_are_breslows(ties):
    d = DATA.assign(s=DATA.s.map(dict(enumerate("abc"))), x=DATA.x + 5000)  # exp(x'b) overflows
    columns = {"status": "event", "entry": "entry", "strata": "s", "offset": "o"}
    res = cml.constrain(smf.phreg("time ~ x + z", d, ties=ties, **columns)).fit()
    new = pd.DataFrame({"x": 5000.5, "z": -0.2, "o": 0.3, "time": [1, 4.5, 12, 40, 0.5, np.nan]})
    for stratum, row in zip("abc", CUMULATIVE_HAZARDS[ties], strict=True):
        given, expected = {"endog": "time", "strata": [stratum]}, np.array([*row, 0, np.nan])
        assert_allclose(res.predict(new, which="cumhaz", **given), expected, rtol=1e-7)
        assert_allclose(res.predict(new, which="surv", **given), np.exp(-expected), rtol=1e-7)
    with pytest.raises(cml.DataError, match="strata must be among"):
        res.predict(new, which="surv", endog="time", strata=["d"])


def test_cox_predictions():
    for name in ("breslow", "efron"):
        ours, theirs = pair(name)
        for kind in ("lhr", "hr"):
            expected = theirs.predict(pred_type=kind).predicted_values
            assert_allclose(ours.predict(pred_type=kind), expected, rtol=1e-6, atol=1e-9)
    ours, theirs = pair("breslow")
    new = ours.predict(NEW, which="surv", endog="time", strata=NEW.s)
    assert_allclose(new, ours.predict(which="surv")[NEW.index])
    assert_allclose(ours.get_prediction().se, theirs.predict().standard_errors, rtol=1e-6)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_formulas_keep_their_state_and_variables_when_stored(engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        pytest.importorskip(engine)
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)

    def bend(values):
        return np.abs(values)

    d = DATA.assign(z=DATA.z.where(DATA.g > 1), year=(2000 + DATA.s).astype(str))
    model = smf.logit("b ~ center(x) + bend(z) + np.log(w) + year", d)
    ours = cml.constrain(model).fit()
    assert_allclose(ours.params, model.fit(disp=0).params, rtol=1e-6)
    for results in (ours, pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(ours))))):
        assert_allclose(results.predict(d.dropna()[:4]), ours.predict()[:4])


def test_design_matrices_lend_their_names():
    model = cml.constrain(sm.Logit(*patsy.dmatrices("b ~ x + z", DATA)))
    ours = pickle.loads(pickle.dumps(model.fit(constraints="x == z")))
    assert ours.model.exog_names == ["Intercept", "x", "z"] and ours.params[1] == ours.params[2]


@pytest.mark.parametrize("name", ["logit", "nb1", "gp1", "cloglog"])
def test_standard_errors_of_predictions(name):
    ours, theirs = pair(name)
    expected = theirs.get_prediction(NEW).summary_frame().to_numpy()[:, :2]
    assert_allclose(ours.get_prediction(NEW).summary_frame().iloc[:, :2], expected, rtol=1e-4)


def test_average_chances_of_each_count():
    ours, theirs = pair("gp1")
    given = {"which": "prob", "average": True, "y_values": np.arange(4)}
    found, expected = ours.get_prediction(**given), theirs.get_prediction(**given)
    assert_allclose([found.predicted, found.se], [expected.predicted, expected.se], rtol=1e-4)
    assert pair("oprobit")[0].get_prediction(NEW).summary_frame().loc[NEW.index[1]].shape == (4, 4)


@pytest.mark.parametrize("name", ["logit", "nb1", "gp1", "cloglog", "mnlogit"])
def test_marginal_effects(name):
    ours, theirs = pair(name, "x + event + f")
    requests = [{}, {"at": "median", "method": "eydx"}, {"at": "zero"}, {"atexog": {1: 0.5}}]
    if name == "mnlogit":  # statsmodels multiplies its elasticities along the wrong axis
        means = np.tile(DATA[["x", "event", "f"]].mean(), 4)
        semi = ours.get_margeff("mean", "eydx").margeff
        assert_allclose(ours.get_margeff("mean", "eyex").margeff, semi * means)
    else:
        requests += [{"at": "mean", "method": "eyex"}, {"method": "dyex"}]
    requests += [{"dummy": True, "count": True}] * (name in ("logit", "cloglog"))
    for given in requests:
        found, expected = ours.get_margeff(**given), quietly(theirs.get_margeff, **given)
        assert_allclose(found.margeff, flat(expected.margeff), rtol=1e-4, atol=1e-7)
        assert_allclose(found.margeff_se, flat(expected.margeff_se), rtol=1e-4)
    assert "event" in found.summary().as_text()


@pytest.mark.parametrize("name", ["probit", "poisson", "binomial", "ologit", "beta", "zip", "wls"])
def test_marginal_effects_are_slopes_of_the_prediction(name):
    ours = pair(name, "x + w")[0]

    def average(step):
        d = DATA.assign(w=DATA.w + step)
        given = {
            **dict.fromkeys(["probit", "binomial", "ologit"], {"offset": "o"}),
            "poisson": {"offset": "o", "exposure": "t"},
            "zip": {"exposure": "t", "exog_infl": second_design(d)},
        }.get(name, {})
        return np.average(ours.predict(d, **given), 0, ours.model.freq_weights)

    assert_allclose(ours.get_margeff().margeff[1::2], (average(1e-5) - average(-1e-5)) / 2e-5, 1e-6)


def test_derived_quantities_have_the_constrained_covariance():
    bound, dropped = pair("logit")[0].model.fit(constraints="z <= 0"), pair("logit", "x")[1]
    effects = bound.get_margeff()
    assert_allclose(effects.margeff_se, [dropped.get_margeff().margeff_se[0], 0], rtol=1e-5)
    assert effects.pvalues[1] == 1
    assert_allclose(bound.get_prediction(NEW).se, dropped.get_prediction(NEW).se, rtol=1e-5)
    tied = bound.model.fit(constraints="Intercept + x + 2 * z == 1")
    assert tied.get_prediction({"x": 1, "z": 2}).se[0] == 0


def test_an_unidentified_prediction_has_no_error():
    model = cml.constrain(quietly(smf.logit, "b ~ x + z + I(2 * z)", DATA))
    with pytest.warns(cml.InferenceWarning, match="singular"):
        ours = model.fit(constraints="x**3 == 0.1")
    errors = ours.get_prediction([[1, 0, 1, 2], [1, 0, 1, 0]], transform=False).se
    assert errors[0] > 0 and np.isnan(errors[1])


@pytest.mark.parametrize(
    "name", ["logit", "probit", "mnlogit", "poisson", "nb2", "gp1", "oprobit", "beta", "zinb"]
)
def test_null_models(name):
    ours, theirs = pair(name)
    for measure in ("llnull", "prsquared", "llr"):
        assert_allclose(getattr(ours, measure), quietly(getattr, theirs, measure), rtol=1e-5)
    if name != "beta":  # statsmodels counts its precision's regressors too, under another df_model
        assert ours.df_model == theirs.df_model
    assert_allclose(ours.llr_pvalue, theirs.llr_pvalue, rtol=1e-3)
    assert np.isnan(ours.model.fit(bounds={ours.params.index[1]: (-9, 9)}).llr_pvalue)


@pytest.mark.parametrize("name", ["wls", "gls", "gamma log", "binomial", "poisson", "nb2", "beta"])
def test_fitted_values_and_residuals(name):
    ours, theirs = pair(name)
    pd.testing.assert_index_equal(ours.resid.index, DATA.index)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-5, atol=1e-6)
    expected = theirs.model.endog - theirs.predict()
    assert_allclose(ours.resid, expected, rtol=1e-4, atol=1e-6)
    if name == "binomial":
        assert_allclose(ours.pseudo_rsquared("mcf"), theirs.pseudo_rsquared("mcf"), rtol=1e-7)
    if name in ("wls", "gls"):
        assert_allclose(ours.prsquared, theirs.rsquared, rtol=1e-7)
