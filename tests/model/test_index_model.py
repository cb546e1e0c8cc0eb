"""One's own density on the regression engine, against models whose derivatives are exact."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from support import HOURS, close, quietly, reloaded

import cmlstats as cml


def tobit(y, xb, sigma):
    return np.where(y > 0, stats.norm.logpdf(y, xb, sigma), stats.norm.logcdf(0, xb, sigma))


def own_tobit(data, **keywords):
    keywords = {"logpdf": tobit, "equations": {"sigma": "~ 1"}, **keywords}
    return cml.IndexModel.from_formula(HOURS, data, **keywords)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1.0, 1e6])
def test_a_tobit_in_any_units(mroz, unit):
    data, how = mroz.assign(hours=mroz.hours * unit), {"constraints": "kidsge6 >= 0"}
    found, expected = own_tobit(data).fit(**how), cml.Tobit.from_formula(HOURS, data).fit(**how)
    assert list(found.params.index[-2:]) == ["kidsge6", "sigma[Intercept]"]
    close([*found.params, *found.bse], [*expected.params, *expected.bse], 2e-6)
    close([found.llf, found.llnull], [expected.llf, expected.llnull], 1e-10)
    assert found._request.derivatives == "auto"


def test_weights_clusters_limits_and_storage(mroz):
    def mean(xb, sigma):
        return xb * special.ndtr(xb / sigma) + sigma * stats.norm.pdf(xb / sigma)

    models = (
        own_tobit(mroz, weights="age", mean=mean),
        cml.Tobit.from_formula(HOURS, mroz, weights="age"),
    )
    found, expected = (
        m.fit(cov_type="cluster", cov_kwds={"groups": "educ"}, use_t=False) for m in models
    )
    for ask in (
        lambda res: res.bse,
        lambda res: mroz.hours - res.resid,
        lambda res: res.get_prediction(mroz.head()).summary_frame(),
        lambda res: res.get_margeff().summary_frame().iloc[:, :2],
        lambda res: res.profile_limits(params="educ").iloc[:, :2],
    ):
        close(ask(reloaded(found)), ask(expected), 1e-5)


def test_columns_by_name_and_a_second_equation_with_gaps(mroz):
    def logpdf(y, xb, kidslt6, scale):
        return stats.norm.logpdf(y - kidslt6, xb, np.exp(scale))

    data = mroz.assign(city=mroz.city.where(mroz.age < 55)).sample(frac=1, random_state=0)
    found = cml.IndexModel.from_formula(
        "lwage ~ educ", data, logpdf=logpdf, equations={"scale": "~ city"}, columns=["kidslt6"]
    ).fit()
    expected = cml.Linear.from_formula("I(lwage - kidslt6) ~ educ", data, scale="~ city").fit()
    close(
        [found.nobs, found.llf, *found.bse.iloc[[1, 3]]],
        [expected.nobs, expected.llf, *expected.bse.iloc[[1, 3]]],
    )
    close(found.predict({"educ": 1, "city": 1}, which="scale"), [found.params.iloc[2:].sum()])


def test_from_arrays_and_simulated(mroz):
    x = pd.DataFrame({"const": 1.0, "educ": mroz.educ})
    res = cml.IndexModel(
        mroz.kidsge6,
        x,
        logpdf=lambda y, xb, t: stats.poisson.logpmf(y, t * np.exp(xb)),
        columns={"t": mroz.age},
        simulate=lambda rng, xb, t: rng.poisson(t * np.exp(xb)),
    ).fit()
    expected = smf.poisson("kidsge6 ~ educ", mroz, exposure=mroz.age).fit(disp=0)
    close([res.params, res.bse], [expected.params, expected.bse])
    close(res.bootstrap(100, "parametric", rng=0).bse, res.bse, 0.25)


@pytest.mark.parametrize("seed", range(2))
def test_thirty_regressors_take_a_tenth_of_the_calls(seed):
    rng, calls = np.random.default_rng(seed), []
    x = np.column_stack([np.ones(800), rng.standard_normal((800, 29))])
    y = rng.gamma(2.0, np.exp(x @ rng.normal(0, 0.2, 30)) / 2)

    def logpdf(y, xb, shape):
        calls.append(1)
        return shape * (np.log(shape * y) - xb - y * np.exp(-xb)) - special.gammaln(shape)

    found = cml.IndexModel(y, x, logpdf=logpdf, equations={"shape": x[:, 0]}).fit()
    few = len(calls)
    expected = cml.maximize(lambda p: logpdf(y, x @ p[:-1], p[-1]), np.append(np.zeros(30), 1))
    close([found.params, found.bse], [expected.params, expected.bse], 1e-5, 1e-6)
    assert 10 * few <= len(calls) - few


def test_a_maximum_on_the_edge_of_the_domain():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(1, 0.8, 200)})
    res = cml.IndexModel.from_formula(
        "y ~ 1",
        data,
        logpdf=lambda y, xb, v: stats.norm.logpdf(y, xb, np.hypot(1, np.sqrt(v))),
        equations={"v": "~ 1"},
    ).fit(constraints="v[Intercept] >= 0")
    close([*res.params, *res.bse], [data.y.mean(), 0, 200**-0.5, 0])
    close(res.lagrangeans["multiplier"], [100 * (1 - data.y.var(ddof=0))])


@pytest.mark.parametrize("noise", [1e-10, 1e-8, 1e-6])
def test_noise_does_not_pass_for_curvature(mroz, noise):
    rng = np.random.default_rng(0)
    noisy = cml.IndexModel.from_formula(
        "hours ~ educ",
        mroz,
        logpdf=lambda *given: tobit(*given) + noise * rng.normal(size=len(given[0])),
        equations={"sigma": "~ 1"},
    ).fit()
    clean = cml.Tobit.from_formula("hours ~ educ", mroz).fit()
    close(noisy.bse, clean.bse, 0.05)
    close((noisy.params.to_numpy() - clean.params) / clean.bse, 0, atol=0.05)


def test_a_kink_gets_no_confident_errors(mroz):
    model = cml.IndexModel.from_formula("lwage ~ educ", mroz, logpdf=lambda y, xb: -np.abs(y - xb))
    with quietly():
        res = model.fit()
    assert res.bse.isna().all()
    close(res.params, smf.quantreg("lwage ~ educ", mroz).fit().params, 1e-2)


def test_on_dask(mroz):
    dd = pytest.importorskip("dask.dataframe")
    keywords = {
        "logpdf": lambda y, xb, sigma, inlf: tobit(y * inlf, xb, sigma),
        "equations": {"sigma": "~ C(city)"},
        "columns": ["inlf"],
    }
    found, expected = (
        own_tobit(each, **keywords).fit(cov_type="HC1")
        for each in (dd.from_pandas(mroz, npartitions=3), mroz)
    )
    assert type(found.model) is cml.IndexModel
    close(
        [*found.params, *found.bse, found.llnull],
        [*expected.params, *expected.bse, expected.llnull],
        1e-5,
    )


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"logpdf": lambda y, xb, s: tobit(y, xb, s).sum()}, "not their sum"),
        ({"logpdf": lambda y, xb, s, cens: y}, "Name each further argument"),
        ({"logpdf": lambda y, xb: y}, "no argument for the equation 'sigma'"),
        ({"logpdf": lambda y, xb, s: tobit(y - y.mean(), xb, s)}, "row by row"),
        ({"logpdf": "normal"}, "must be a function"),
        ({"equations": {"sigma": "hours ~ 1"}}, "no left side"),
        ({"equations": "~ 1"}, "must be a dict"),
        ({"columns": ["edcu"]}, "Did you mean 'educ'"),
        ({"equations": {"sigma": "~ age + I(2 * age)"}}, "collinear"),
        ({"offset": "age"}, "no keyword 'offset'"),
    ],
)
def test_mistakes_are_named(mroz, keywords, reason):
    with pytest.raises(cml.InputError, match=reason):
        own_tobit(mroz, **keywords).fit()


def test_what_was_not_given_is_asked_for(mroz):
    res = own_tobit(mroz).fit()
    with pytest.raises(cml.InputError, match="mean="):
        _ = res.resid
    with pytest.raises(cml.InputError, match="simulate="):
        res.bootstrap(5, "parametric")


def test_a_tobit_with_a_dummy_whose_rows_are_all_censored_has_no_maximum(mroz):
    with quietly():
        res = cml.Tobit.from_formula("hours ~ educ + I(1 * (kidslt6 > 2))", mroz).fit()
    assert (
        res.status is cml.Status.NO_MAXIMUM and "kidslt6" in res.diagnose().findings["separation"]
    )


def test_arguments_go_by_name_wherever_they_stand(mroz):
    def logpdf(y, works, sigma, xb):
        return np.where(~works, stats.norm.logcdf(0, xb, sigma), stats.norm.logpdf(y, xb, sigma))

    keywords = {
        "logpdf": logpdf,
        "columns": ["works"],
        "predictions": {"v": lambda sigma: sigma**2},
    }
    res = own_tobit(mroz.assign(works=mroz.hours > 0), **keywords).fit()
    close([res.llf, res.predict(mroz.head(1), which="v")[0]], [-3819.094559, 1122.021668**2])
