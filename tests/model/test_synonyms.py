"""What users of Stata, R, arch, linearmodels and statsmodels type."""

import inspect
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import Logit, close, quadratic, reloaded

import cmlstats as cml

WAGES = "lwage ~ educ + exper + age"
RETURNS = cml.datasets.dem_gbp()["returns"][:400]


@pytest.fixture(scope="module")
def res():
    return cml.Linear.from_formula(WAGES, cml.datasets.mroz()).fit()


@pytest.fixture
def workers(mroz):
    return mroz.dropna(subset="lwage")


def test_other_names_for_a_choice(res, workers):
    robust = res.model.fit(cov_type="robust")
    close(robust.bse[:4], smf.ols(WAGES, workers).fit(cov_type="HC0").bse)
    close(res.get_robustcov_results("robust").bse, robust.bse)
    assert res.model.fit(cov_type="unadjusted").cov_type == "nonrobust"
    assert cml.GARCH(RETURNS, dist="studentst").dist == "t"


def test_disp_as_arch_has_it(res, capsys):
    res.model.fit(disp="off")
    assert capsys.readouterr().out == ""
    res.model.fit(disp="final")
    assert capsys.readouterr().out == f"{res.message}\n"


def test_names_may_come_before_alpha():
    res, half = quadratic([1.0, 3.0]), stats.norm.ppf(0.95)
    for method in (res.profile_limits, res.inverse_wald_limits):
        for found in (method("b", 0.1), method(["b"], alpha=0.1), method(0.1, "b")):
            close(found[["lower", "upper"]], [[3 - half, 3 + half]], 1e-5)


def test_sums_of_squares(workers):
    lags = np.abs(np.subtract.outer(*[np.arange(len(workers))] * 2))
    peers = [smf.ols(WAGES, workers), smf.wls(WAGES, workers, weights=workers.age)]
    peers += [smf.gls(WAGES, workers, sigma=0.4**lags), smf.ols(f"{WAGES} - 1", workers)]
    pairs = [(cml.constrain(peer), peer) for peer in peers]
    pairs += [
        (cml.Linear.from_formula(WAGES, workers), peers[0]),
        (cml.Linear.from_formula(WAGES, workers, weights="age"), peers[1]),
        (cml.Linear.from_formula(f"{WAGES} - 1", workers), peers[3]),
        (
            cml.Linear.from_formula(WAGES, workers, freq_weights="educ"),
            smf.ols(WAGES, workers.loc[workers.index.repeat(workers.educ)]),
        ),
    ]
    for model, peer in pairs:
        ours, theirs = reloaded(model.fit(), remove_data=True), peer.fit()
        for name in ("ssr", "rsquared", "rsquared_adj"):
            close(getattr(ours, name), getattr(theirs, name))
        assert f"{theirs.rsquared:.4f}" in str(ours)
    tied = pairs[4][0].fit(constraints="age = 0", fixed={"sigma": 1})
    close(tied.rsquared_adj, smf.ols("lwage ~ educ + exper", workers).fit().rsquared_adj)


def test_other_models_have_no_r_squared(mroz):
    res = cml.Tobit.from_formula("hours ~ educ", mroz).fit()
    with pytest.raises(AttributeError, match=r"not least squares.*prsquared"):
        _ = res.rsquared


def test_score_tests_against_statsmodels(mroz):
    short = smf.logit("inlf ~ educ", mroz).fit(disp=0)
    expected = short.score_test(exog_extra=mroz[["age", "city"]].to_numpy())
    expected = [np.ravel(getattr(expected, "tuple", expected)[k])[0] for k in (0, 1)] + [2]
    model = cml.Logit.from_formula("inlf ~ age + educ + city", mroz)
    full, tied = model.fit(), model.fit(constraints="age = 0, city = 0")
    partly = cml.Logit.from_formula("inlf ~ educ + city", mroz).fit(fixed={"city": 0})
    for restricted in (cml.constrain(short.model).fit(), tied, partly):
        close(full.compare_lm_test(restricted), expected, 1e-5)
    close([tied.score_test(), full.score_test("age = 0, city = 0")], [expected] * 2, 1e-5)
    robust = model.fit(constraints="age = 0, city = 0", cov_type="robust")
    close(full.compare_lm_test(robust).statistic, robust.lagrangean_test().statistic, 1e-5)


def test_a_score_test_of_the_linear_model_is_n_r_squared(res, workers):
    res = res.model.fit(use_t=False)
    short = cml.Linear.from_formula("lwage ~ educ", workers).fit(use_t=False)
    auxiliary = sm.OLS(np.asarray(short.resid), res.model.exog).fit()
    close(res.compare_lm_test(short).statistic, res.nobs * auxiliary.rsquared)


def test_a_score_test_follows_the_larger_fit_s_constraints():
    centre = [2.0, 1.0]
    full = quadratic(centre, constraints="a >= 0")
    close(full.compare_lm_test(quadratic(centre, fixed={"a": 0})), [4, stats.norm.sf(2), 1], 1e-5)
    with pytest.raises(cml.InputError, match="compare_lr_test"):
        full.compare_lm_test(quadratic(centre, fixed={"a": 0, "b": 0}))
    with pytest.raises(cml.InputError, match="no restriction"):
        full.compare_lm_test(full)
    shared = quadratic(centre, constraints="b == 0")
    found = shared.compare_lm_test(quadratic(centre, constraints="b == 0, a == 0"))
    close(found, [4, stats.chi2.sf(4, 1), 1], 1e-5)
    close(shared.compare_lm_test(quadratic(centre, constraints="a == b, a + b == 0")), found, 1e-5)


def test_pred_table(mroz, res):
    probit, choice = smf.probit("inlf ~ educ + age", mroz), smf.mnlogit("kidslt6 ~ age", mroz)
    table = cml.constrain(probit).fit().pred_table(0.6)
    close(table, probit.fit(disp=0).pred_table(0.6))
    close(cml.constrain(choice).fit().pred_table(), choice.fit(disp=0).pred_table())
    ordered = OrderedModel(mroz.kidslt6, mroz[["age"]])
    chosen = ordered.predict(ordered.fit(method="bfgs", disp=0).params).argmax(axis=1)
    close(cml.constrain(ordered).fit().pred_table().sum(axis=0), np.bincount(chosen, minlength=4))
    with pytest.raises(cml.InputError, match="discrete choice"):
        res.pred_table()


@pytest.mark.parametrize(
    "kind", [cml.Tobit, cml.GARCH, cml.Probit, cml.SUR, cml.Heckman, cml.NonlinearLS, Logit]
)
def test_a_formula_points_to_from_formula(kind, mroz):
    with pytest.raises(cml.InputError, match=rf"{kind.__name__}.from_formula\('inlf ~ educ'"):
        kind("inlf ~ educ", data=mroz)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.bootstrap(seed=1),
        lambda res: res.tests("age = 0", random_state=1),
        lambda res: res.conf_int(level=0.9),
        lambda res: res.margins().summary(level=0.9),
        lambda res: res.predict(newdata={}),
        lambda res: res.get_prediction(alpha=0.1),
        lambda res: res.model.fit(robust=True),
        lambda res: cml.GARCH(RETURNS, order=(1, 1)),
        lambda res: cml.Tobit(RETURNS, ll=0),
    ],
)
def test_an_unknown_keyword_is_a_type_error(call, res):
    with pytest.raises(TypeError, match="keyword"):
        call(res)


def test_a_score_test_takes_no_regressors(res):
    with pytest.raises(cml.InputError, match="compare_lm_test"):
        res.score_test(np.ones((428, 1)))


def test_an_opposite_is_never_suggested(mroz):
    with pytest.raises(cml.InputError) as caught:
        cml.Linear.from_formula("lwage ~ white", mroz.assign(nonwhite=mroz.city))
    assert "Did you mean 'nonwhite'" not in str(caught.value)


def test_members_that_are_absent_say_what_to_use(res):
    model, params = res.model, res.params
    for ask, error, reason in (
        (lambda: res.get_nlfun(sum), NotImplementedError, "t_test"),
        (lambda: model.information(params), NotImplementedError, "hessian"),
        (lambda: model.hessian_factor(params), NotImplementedError, "hessian"),
        (lambda: model.expandparams(params), AttributeError, "fixed="),
        (lambda: Logit([0, 1]).predict([0]), NotImplementedError, "makes no predictions"),
    ):
        with pytest.raises(error, match=reason):
            ask()


def test_models_show_their_real_signatures():
    class Own(cml.Tobit):
        def __init__(self, y, cut=0.0):
            super().__init__(y, left=cut)

    class Heir(Own):
        pass

    assert str(inspect.signature(Own)) == str(inspect.signature(Heir)) == "(y, cut=0.0)"
    for kind in (cml.Linear, cml.Tobit, cml.Truncated):
        assert "scale" in inspect.signature(kind).parameters
    assert "<0, unless right is given>" in str(inspect.signature(cml.Tobit))
    kinds = [getattr(cml, name) for name in cml.__all__ if name != "MinimumDistance"]  # no data
    for kind in (Logit, *(each for each in kinds if hasattr(each, "from_formula"))):
        assert next(iter(inspect.signature(kind).parameters)) == "endog"
        # Sphinx reads this first, and otherwise __new__.
        assert "endog" in getattr(kind, "__signature__", inspect.signature(kind.__new__)).parameters


def test_a_subclass_does_not_swallow_a_setting(mroz):
    class Clustered(Logit):
        cluster = None

        def sizes(self):
            return np.bincount(self.cluster)

    for name in ("robust", "pweight", "cluster"):
        with pytest.warns(UserWarning, match=f"keeps the keyword '{name}' as an attribute"):
            Logit.from_formula("inlf ~ educ", mroz, **{name: "age"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Clustered.from_formula("inlf ~ educ", mroz, cluster=mroz["age"]).sizes().sum() == 753


def test_other_containers_and_spellings(mroz):
    model = cml.Linear.from_formula("lwage ~ educ + age", mroz, drop_cols="age")
    res = model.fit(use_t="no")
    assert not res.use_t and list(res.profile_limits(np.array(["educ"])).index) == ["educ"]
    held = res.margins(method="level", values=mroz[["educ"]].mean())
    expected = res.predict({"educ": [mroz["educ"].mean()], "age": [0]})
    assert held.summary_frame().iloc[0, 0] == pytest.approx(np.ravel(expected)[0])
    with pytest.raises(cml.InputError, match="chibarsq"):
        res.tests("educ = 0", test="lr")
