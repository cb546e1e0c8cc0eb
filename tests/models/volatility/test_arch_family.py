"""EGARCH, in-mean and moving-average terms: likelihoods, derivatives, fits and units."""

import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from garch_speed import market, peer_model
from numpy.testing import assert_allclose
from scipy import stats
from support import DATA
from test_arch_likelihood import SHAPES, differences, fixed_fit, some_params

import cmlstats as cml
from cmlstats.models.volatility._recursion import Recursion

REFERENCE = json.loads((DATA / "volatility_reference.json").read_text())
RETURNS = cml.datasets.dem_gbp()["returns"].to_numpy()
PREMIUMS = {"variance": np.square, "volatility": np.abs, "log-variance": lambda s: np.log(s * s)}
PROCESSES = {
    "garch": (cml.ARCH, {"garch": 1}),
    "gjr": (cml.ARCH, {"arch": 2, "asym": 1, "garch": 2}),
    "power": (cml.ARCH, {"asym": 1, "garch": 1, "power": "estimate"}),
    "egarch": (cml.EGARCH, {}),
    "egarch212": (cml.EGARCH, {"arch": 2, "garch": 2}),
    "egarch10": (cml.EGARCH, {"asym": 0, "garch": 0}),
}
MEANS = [{}, {"ma": [1, 3], "ar": 1}, *({"in_mean": f} for f in PREMIUMS)]
MEANS += [{"in_mean": f, "ma": 2, "ar": 1} for f in ("variance", "log-variance")]
COMBINATIONS = [
    (process, mean, dist, presample)
    for (process, mean), dist, presample in zip(
        itertools.product(PROCESSES, MEANS),
        itertools.cycle(SHAPES),
        itertools.cycle(["mean", "backcast", "mean", 0.3, "mean"]),
        strict=False,
    )
]


def build(process, y, *arguments, **more):
    kind, settings = PROCESSES[process]
    return kind(y, *arguments, **settings, **more)


@pytest.mark.parametrize(("process", "mean", "dist", "presample"), COMBINATIONS)
def test_derivatives_match_differences(process, mean, dist, presample):
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(40), rng.random(40)])
    more = {"variance": rng.random(40), "weights": rng.random(40), **mean}
    model = build(process, RETURNS[:40], exog, dist=dist, presample=presample, **more)
    params = some_params(model)
    for exact, function in (
        (model.score(params), model.loglike),
        (model.score_obs(params).T, model.loglikeobs),
        (model.hessian(params), model.score),
    ):
        assert_allclose(exact, differences(function, params), rtol=2e-6, atol=1e-6)


def test_egarchs_hessian_holds_inside_the_rounded_kink():
    model = cml.EGARCH(np.append(RETURNS[:20], [4e-8, *RETURNS[20:40]]))
    params, step = np.array([0, -0.1, 0.3, -0.06, 0.9]), 1e-11 * np.eye(5)[0]
    slope = (model.score(params + step) - model.score(params - step)) / 2e-11
    assert_allclose(model.hessian(params)[0], slope, rtol=1e-5, atol=1e-2)


@pytest.mark.parametrize("form", PREMIUMS)
def test_the_whole_model_follows_its_written_recursion(form):
    y, z = RETURNS[:60], np.cos(np.arange(60))
    model = cml.EGARCH(y, ar=1, ma=1, in_mean=form, variance=z, presample=0.2)
    level, u, e, expected = np.log(0.2), None, 0.0, []
    for t in range(1, 60):
        news = 0.0 if u is None else 0.3 * (abs(u) - np.sqrt(2 / np.pi)) - 0.1 * u
        level = -0.2 + news + 0.85 * level + 0.15 * z[t]
        sigma = np.exp(level / 2)
        e = y[t] - 0.02 - 0.4 * y[t - 1] + 0.3 * e - 0.07 * PREMIUMS[form](sigma)
        u = e / sigma
        expected.append(stats.norm.logpdf(e, scale=sigma))
    params = [0.02, 0.4, -0.3, 0.07, -0.2, 0.3, -0.1, 0.85, 0.15]
    assert_allclose(model.loglikeobs(params), expected, rtol=1e-8)


@pytest.mark.parametrize("process", PROCESSES)
def test_the_loop_stands_in_where_the_sweeps_do_not_settle(process, monkeypatch):
    model = build(process, RETURNS[:200], ma=[1, 3], in_mean="volatility")
    params = some_params(model)
    swept = model.loglikeobs(params), model.hessian(params)
    monkeypatch.setattr(Recursion, "_sweep", lambda self, settled, most: False)
    assert_allclose(model.loglikeobs(params), swept[0], rtol=1e-11, atol=1e-13)
    assert_allclose(model.hessian(params), swept[1], rtol=1e-9)


def test_an_exploding_recursion_is_outside_the_domain():
    assert np.isnan(cml.GARCH(RETURNS, in_mean="variance").loglike([0, 9, 1, 0.5, 0.4]))


@pytest.mark.parametrize("dist", SHAPES)
@pytest.mark.parametrize("form", [None, *PREMIUMS])
@pytest.mark.parametrize("process", ["gjr", "egarch", "egarch212"])
def test_the_likelihood_matches_the_arch_package(process, form, dist):
    pytest.importorskip("arch")
    y = RETURNS[:300]
    model = build(process, y, ar=2, in_mean=form, dist=dist, presample=0.3)
    params, peer = some_params(model), peer_model(model, y)
    options = {"options": {"maxiter": 0}, "disp": "off", "show_warning": False}
    theirs = peer.fit(starting_values=params, backcast=0.3, **options)
    assert_allclose(model.loglike(theirs.params), theirs.loglikelihood, rtol=1e-9)


def test_egarchs_backcast_is_the_arch_packages():
    arch = pytest.importorskip("arch")
    peer = arch.arch_model(RETURNS, vol="EGARCH", o=1, rescale=False).fit(disp="off")
    assert_allclose(
        cml.EGARCH(RETURNS, presample="backcast").loglike(peer.params), peer.loglikelihood
    )


@pytest.mark.parametrize(
    ("key", "kind", "settings"),
    [("egarch/dem", cml.EGARCH, {}), ("garch_in_mean/dem", cml.GARCH, {"in_mean": "variance"})],
)
def test_the_arch_packages_stored_fits(key, kind, settings):
    known, res = REFERENCE[key], kind(RETURNS, presample=RETURNS.var(), **settings).fit()
    assert_allclose(res.llf, known["loglik"], rtol=1e-10)
    assert_allclose((res.params - known["estimates"]) / res.bse, 0, atol=1e-4)
    assert_allclose(res.bse, known["std_errors"], rtol=1e-3)  # theirs are differenced


def test_fgarchs_arma_fit_under_its_own_presample():
    """fGarch keeps the first row's term, with a residual of zero. A dummy does the same here."""
    known, y = REFERENCE["arma11_garch11/dem"], np.append(0.0, RETURNS)
    exog = pd.DataFrame({"mu": 1.0, "first": 1.0 * (np.arange(len(y)) == 1)})
    res = cml.GARCH(y, exog, ar=1, ma=1).fit(constraints=f"mu + first = {float(RETURNS[0])!r}")
    params, errors = res.params.drop("first"), res.bse.drop("first")
    assert_allclose(res.llf, known["loglik"], rtol=1e-9)
    assert_allclose((params - known["estimates"]) / errors, 0, atol=1e-3)
    assert_allclose(errors, known["std_errors"], rtol=0.01)
    plain = cml.GARCH(RETURNS, ar=1, ma=1).fit()  # here the first row serves only as a lag
    assert_allclose((plain.params - known["estimates"]) / plain.bse, 0, atol=0.2)


def test_a_constant_variance_with_a_moving_average_is_conditional_least_squares():
    from scipy import optimize, signal

    def errors(p):
        return signal.lfilter([1.0], [1.0, p[1], 0.0, p[2]], RETURNS - p[0])

    best = optimize.least_squares(errors, np.zeros(3), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    assert_allclose(cml.ARCH(RETURNS, arch=0, ma=[1, 3]).fit().params[:3], best, atol=1e-7)


WINDOW_MODELS = [
    (cml.GARCH, {"o": 1, "dist": "t"}),
    (cml.GARCH, {"in_mean": "variance", "ma": 1}),
    (cml.GARCH, {"in_mean": "log-variance", "dist": "ged"}),
    (cml.EGARCH, {}),
    (cml.EGARCH, {"in_mean": "volatility", "ar": 1, "ma": 1, "dist": "skewt"}),
]


@pytest.mark.parametrize("first", [0, 320, 640, 960])
@pytest.mark.parametrize(("kind", "settings"), WINDOW_MODELS)
def test_rolling_windows_give_the_same_fit_in_percent_and_in_fractions(kind, settings, first):
    window = RETURNS[first : first + 1000]
    percent, fraction = (kind(window * unit, **settings).fit() for unit in (1, 0.01))
    assert percent.converged and fraction.converged
    assert_allclose(fraction.llf - percent.llf, percent.nobs * np.log(100), atol=1e-6)
    assert_allclose(100 * fraction.conditional_volatility, percent.conditional_volatility, 1e-5)
    assert_allclose(100 * fraction.fittedvalues, percent.fittedvalues, atol=1e-5)


def test_a_higher_maximum_beyond_a_kink_is_found():
    arch = pytest.importorskip("arch")
    y = market("sp500")[2000:3000]
    peer = arch.arch_model(y, vol="EGARCH", o=1).fit(disp="off", backcast=y.var())
    assert cml.EGARCH(y, presample=y.var()).fit().llf > peer.loglikelihood - 1e-6


@pytest.mark.parametrize(
    ("settings", "label"),
    [({}, "-0.4*alpha[1] + beta[1] <= 1"), ({"in_mean": "volatility"}, "feedback <= 1")],
)
def test_invertibility_holds_egarch_back_from_chaos(settings, label):
    pytest.importorskip("arch")
    res = cml.EGARCH(market("sp500")[800:1800], **settings).fit()
    assert res.converged and res.lagrangeans.loc[label, "multiplier"] > 0
    assert "not invertible" not in str(res.summary(limits="wald"))


def test_the_summary_warns_of_a_recursion_that_is_not_invertible():
    model = cml.EGARCH(RETURNS[:300], invertible=False, stationary=False)
    res = fixed_fit(model, [0.0, 0.0246, -1e-4, 0.0, 1.014])
    assert "not invertible" in " ".join(res.summary().notes)


def test_each_part_brings_its_constraints():
    def labels(model):
        return [row.label for row in model.own_constraints()]

    assert labels(cml.EGARCH(RETURNS, ar=1, ma=1)) == [
        *("ar[1] >= -1", "ar[1] <= 1", "ma[1] >= -1", "ma[1] <= 1", "beta[1] >= -1"),
        *("beta[1] <= 1", "-0.4*alpha[1] + beta[1] <= 1"),
    ]
    assert not labels(cml.EGARCH(RETURNS, ma=1, stationary=False, invertible=False))
    assert not [label for label in labels(cml.GARCH(RETURNS, ar=1)) if "ar" in label]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("order", [1, 2, 3])
def test_an_overdifferenced_series_stays_invertible(order):
    res = cml.GARCH(np.diff(RETURNS[:500], prepend=0), np.zeros((500, 0)), ma=order).fit()
    roots = np.roots([1, *res.params[:order]])
    assert res.converged and 0.95 < np.abs(roots).max() <= 1 + 1e-9


@pytest.mark.parametrize(
    ("kind", "settings", "title"),
    [
        (cml.GARCH, {"o": 1, "ar": 1, "dist": "t"}, "AR(1)-GJR-GARCH(1,1), Student t"),
        (cml.ARCH, {"arch": 3}, "ARCH(3), normal"),
        (cml.GARCH, {"p": 2, "o": 1, "ma": [2]}, "MA([2])-GJR-GARCH(2,1,1), normal"),
        (cml.GARCH, {"o": 1, "power": 1, "dist": "ged"}, "TGARCH(1,1), GED"),
        (cml.EGARCH, {"ar": 1, "ma": 1, "in_mean": "variance"}, "ARMA(1,1)-EGARCH-M(1,1), normal"),
        (cml.ARCH, {"arch": 0}, "Constant variance, normal"),
    ],
)
def test_the_summary_names_the_model(kind, settings, title):
    assert title in str(kind(RETURNS[:1000], **settings).fit().summary(limits="wald"))


def test_garch_takes_the_arch_packages_orders():
    data = cml.datasets.dem_gbp()
    ours = cml.GARCH.from_formula("returns ~ 1", data, p=2, o=1, q=1).fit()
    assert_allclose(ours.params, cml.ARCH(RETURNS, arch=2, asym=1, garch=1).fit().params)


@pytest.mark.parametrize(
    ("kind", "settings", "words"),
    [
        (cml.GARCH, {"garch": 1}, "write q="),
        (cml.EGARCH, {"o": 1}, "write asym="),
        (cml.EGARCH, {"power": 1}, "logarithm"),
        (cml.ARCH, {"in_mean": True}, "'variance', 'volatility', 'log-variance'"),
        (cml.ARCH, {"arch": 0, "in_mean": "variance"}, "nothing moves sigma"),
        (cml.ARCH, {"ma": [1, 1]}, "ma must not repeat"),
        (cml.ARCH, {"invertible": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_are_explained(kind, settings, words):
    with pytest.raises(cml.InputError, match=words):
        kind(RETURNS, **settings)


@pytest.mark.parametrize("kind", [cml.GARCH, cml.EGARCH])
def test_fits_are_stored_whole(kind):
    data = cml.datasets.dem_gbp()[:800]
    res, file = (
        kind.from_formula("returns ~ 1", data, ma=1, in_mean="volatility").fit(),
        io.BytesIO(),
    )
    res.save(file)
    loaded = cml.load(io.BytesIO(file.getvalue()))
    assert type(loaded.model) is kind
    assert_allclose(loaded.forecast(3, paths=100, rng=0), res.forecast(3, paths=100, rng=0))


@pytest.mark.parametrize("process", ["gjr", "egarch212"])
def test_a_simulated_series_gives_back_its_draws(process):
    model = build(process, RETURNS[:200], ar=[2], ma=1, in_mean="variance", presample=0.3)
    params = some_params(model)
    path = model._likelihood.simulated(params, np.random.default_rng(1)).recursion(params)
    draws = np.random.default_rng(1).standard_normal(198)
    assert_allclose(path.e * path.inverse_sigma, draws, atol=1e-8)


def test_the_parametric_bootstrap_agrees_with_the_standard_errors():
    res = cml.EGARCH(RETURNS, ma=1, dist="t").fit()
    assert_allclose(res.bootstrap(40, method="parametric", rng=0).bse[:2], res.bse[:2], rtol=0.35)


@pytest.mark.parametrize("more", [{"ma": 1}, {"in_mean": "log-variance"}])
@pytest.mark.parametrize("kind", [cml.GARCH, cml.EGARCH])
def test_the_new_terms_nest_the_plain_model(kind, more):
    plain, wider = kind(RETURNS).fit(), kind(RETURNS, **more).fit()
    statistic, pvalue, df = wider.compare_lr_test(plain)
    assert_allclose([statistic, df], [2 * (wider.llf - plain.llf), 1], atol=1e-6)
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1), rtol=1e-5)


def test_garch_is_not_nested_in_egarch():
    with pytest.raises(cml.InputError):
        cml.EGARCH(RETURNS).fit().compare_lr_test(cml.GARCH(RETURNS).fit())


def test_test_arch_tests_the_series_and_says_so():
    test = cml.EGARCH(RETURNS, ma=1, in_mean="variance").fit().test_arch()
    assert_allclose(test.statistic, cml.ARCH(RETURNS, ma=1).fit().test_arch().statistic)
    assert "does not test the residuals" in " ".join(test.summary().notes)


def test_adding_an_ar_and_an_ma_term_at_once_is_not_chi_square():
    with pytest.warns(cml.InferenceWarning, match=r"do not determine ar\[1\], ma\[1\]"):
        cml.GARCH(RETURNS, ar=1, ma=1).fit().compare_lr_test(cml.GARCH(RETURNS).fit(), nrep=0)


@pytest.mark.parametrize("form", PREMIUMS)
def test_units_do_not_choose_among_several_peaks(form):
    pytest.importorskip("arch")
    window = market("sp500")[1100:1600]
    percent, fraction = (cml.GARCH(window * u, in_mean=form).fit() for u in (1, 0.01))
    assert_allclose(100 * fraction.conditional_volatility, percent.conditional_volatility, 1e-5)


@pytest.mark.parametrize("constraints", ["Intercept + in_mean = 0", "Intercept * in_mean = 1e-4"])
def test_constraints_on_the_mean_hold_in_the_datas_units(constraints):
    model = cml.GARCH(RETURNS * 3, in_mean="log-variance")
    res = model.fit(constraints=constraints)
    assert_allclose(res.params, model.fit(res.params * 1.001, constraints=constraints).params, 1e-5)


def test_an_outlier_does_not_lead_egarch_into_chaos():
    pytest.importorskip("arch")
    y = market("sp500")[-1000:-50]
    y[500] = -60
    res = cml.EGARCH(y).fit()
    assert res.params[2] > 0 and "not invertible" not in " ".join(res.summary(limits="wald").notes)
