"""Fits on a Dask DataFrame equal those in memory. Here Dask runs in this process."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from dask_support import FENCE, Fenced, Logit, assert_same, both, split, table

import cmlstats as cml
from cmlstats.dask import _blocks
from cmlstats.problem.partitioned import _partitions

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
close = np.testing.assert_allclose


@pytest.fixture(autouse=True, scope="module")
def small_sample():
    """The client's sample must be smaller than the data, or it could stand in for them."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(_blocks, "SAMPLE", 100)
        yield


@pytest.fixture
def passes(monkeypatch):
    seen, reduce = [], _partitions.Partitions.reduce

    def counted(*args):
        seen.append(found := reduce(*args))
        return found

    monkeypatch.setattr(_partitions.Partitions, "reduce", counted)
    return seen


@pytest.fixture(scope="module")
def tobits():
    models = both(cml.Tobit, "y ~ x + z + g + k", table(), scale="~ z", freq_weights="f")
    return [
        model.fit(constraints=["x <= 0.9", "k >= 0"], cov_type="qml", use_t=False)
        for model in models
    ]


def test_a_system_computes_its_responses_in_the_partitions():
    equations, start = ["log(w) ~ a + b * x", "latent / 2 ~ c * x"], {"a": 0, "b": 0, "c": 0}
    assert_same(*(model.fit() for model in both(cml.SUR, equations, table(), start=start)))


def test_the_chances_of_counts_are_the_same_in_every_partition():
    found, expected = (model.fit() for model in both(cml.Poisson, "k ~ x", table()))
    close(found.predict({"x": [1]}, which="prob"), expected.predict({"x": [1]}, which="prob"))
    close(
        *(res.margins(which="prob", y_values=[0, 3]).summary_frame() for res in (found, expected))
    )
    with pytest.raises(cml.InputError, match="y_values"):
        found.margins(which="prob")


@pytest.mark.parametrize(
    ("kind", "formula", "keywords"),
    [
        (cml.Linear, "latent ~ x + g", {"scale": "~ g", "weights": "w"}),
        (cml.Tobit, "latent ~ x + z", {"left": "floor", "right": 2, "freq_weights": "f"}),
        (cml.Tobit, "y ~ 0 + x + g", {"weights": "w", "freq_weights": "f"}),
        (cml.Truncated, "latent ~ x + z + k", {"left": -9, "right": 7, "drop_cols": ["k"]}),
        (cml.Probit, "d ~ x + g", {"weights": "w", "offset": "z"}),
        (cml.Logit, "d ~ x + g", {"freq_weights": "f"}),
        (cml.Poisson, "k ~ x + g", {"exposure": "w", "freq_weights": "f"}),
    ],
)
def test_ready_models(kind, formula, keywords):
    models = both(kind, formula, table(), **keywords)
    found, expected = (model.fit(constraints="x <= 0.9") for model in models)
    assert isinstance(found.model, kind)
    assert_same(found, expected)
    close(found.lagrangeans.iloc[:, 3:], expected.lagrangeans.iloc[:, 3:], rtol=1e-5)
    close([found.llnull, found.llr_pvalue], [expected.llnull, expected.llr_pvalue], rtol=1e-8)
    for name in ("loglike", "score", "hessian"):
        close(*(getattr(model, name)(1.1 * expected.params) for model in models), 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("nonrobust", {}),
        ("opg", {}),
        ("HC1", {}),
        ("cluster", {"groups": "firm"}),
        ("cluster", {"groups": ["firm", "year"]}),
        ("cluster", {"groups": "g", "use_correction": False}),
    ],
)
@pytest.mark.filterwarnings("ignore:The sandwich cannot measure", "ignore:.* is negative")
def test_covariances(tobits, cov_type, keywords):
    found, expected = (res.get_robustcov_results(cov_type, **keywords) for res in tobits)
    assert_same(found, expected)
    assert found.df_resid_inference == expected.df_resid_inference
    close(found.cov_lagrangeans(), expected.cov_lagrangeans(), rtol=1e-5)
    close(pickle.loads(pickle.dumps(found)).bse, expected.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The maintained constraint")
def test_tests_and_limits(tobits):
    for ask in (
        lambda res: res.wald_test("z = 0, k = x", scalar=True).statistic,
        lambda res: res.chibarsq("z <= 0", test="wald").statistic,
        lambda res: res.chibarsq("z <= 0", test="score").statistic,
        lambda res: res.get_robustcov_results("nonrobust").chibarsq("z <= 0").statistic,
        lambda res: res.profile_limits(params=["z", "k"])[["lower", "upper"]],
        lambda res: res.inverse_wald_limits(params=["x", "k"])[["lower", "upper"]],
    ):
        close(*map(ask, tobits), rtol=1e-5, atol=1e-9)
    assert cml.goric_table(dict(zip("ab", tobits, strict=True)))["delta"].max() < 1e-6


def test_sums_of_squares_cover_every_partition():
    models = both(cml.Linear, "latent ~ x + g", table(), weights="w")
    found, expected = (model.fit() for model in models)
    close([found.ssr, found.rsquared], [expected.ssr, expected.rsquared], rtol=1e-7)
    assert repr(found.model) == repr(expected.model)


def test_the_summary_is_the_same(tobits):
    found, expected = (
        [line for line in str(res).split("Test that")[0].splitlines() if "Converged" not in line]
        for res in tobits
    )
    assert found == expected and any("Left-censored" in line for line in found)
    assert tobits[0].model._counts() == tobits[1].model._counts()


@pytest.mark.parametrize(
    "keywords",
    [{}, {"dummy": True, "count": True}, {"at": "mean", "method": "eydx"}, {"atexog": {"z": 1}}],
)
def test_marginal_effects(tobits, keywords):
    found, expected = (res.get_margeff(**keywords).summary_frame() for res in tobits)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-7)


def test_results_are_saved_without_the_frame(tobits):
    tobits[0].save(file := io.BytesIO())
    assert b"dask" not in file.getvalue()
    loaded = cml.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == tobits[0].summary().as_text()
    with pytest.raises(cml.InputError, match="data were removed"):
        loaded.profile_limits()


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda res: res.resid, "stay on the workers"),
        (lambda res: res.predict(), "stay on the workers"),
        (lambda res: res.score_obsv, "stay on the workers"),
        (lambda res: res.model.predict(res.params), "stay on the workers"),
        (lambda res: res.model.loglikeobs(res.params), "stay on the workers"),
        (lambda res: res.model.endog.mean(), "stay on the workers"),
        (lambda res: np.mean(res.model.data.orig_exog), "stay on the workers"),
        (lambda res: res.model.fit(method="bhhh"), "stay on the workers"),
        (lambda res: res.get_robustcov_results("HAC", maxlags=2), "partition at a time"),
        (lambda res: res.get_robustcov_results("cluster", groups=np.arange(600)), "must name"),
        (lambda res: res.get_robustcov_results("cluster", groups="frim"), "Did you mean 'firm'"),
        (lambda res: res.bootstrap(10), "several passes"),
        (lambda res: res.bayes(10), "several passes"),
        (lambda res: res.get_margeff(at="median"), "in memory"),
        (lambda res: res.profile_limits(n_jobs=2), "n_jobs=1"),
        (lambda res: res.multistart(2, n_jobs=2), "n_jobs=1"),
        (lambda res: res.predict(split(table())), "loaded whole"),
    ],
)
def test_what_needs_the_rows_is_refused(tobits, ask, reason):
    with pytest.raises(cml.InputError, match=reason):
        ask(tobits[0])


def test_no_other_way_in_computes_a_dask_frame(tobits):
    class Recursive(Logit):
        _independent_rows = False

    data, frame = table(), split(table())

    def never(*args, **kwargs):
        raise AssertionError("computed")

    for call, reason in [
        (lambda: Recursive.from_formula("d ~ x", frame), "earlier rows"),
        (lambda: cml.NonlinearLS.from_formula("y ~ a * x", frame, {"a": 1}), "NonlinearLS needs"),
        (lambda: cml.Tobit(frame.y, frame[["x"]]), "loaded whole"),
        (lambda: Logit(frame.d.values, data[["x"]]), "loaded whole"),
        (lambda: cml.Tobit(data.y, data[["x"]], weights=frame.w), "loaded whole"),
        (lambda: cml.Tobit.from_formula("y ~ x", {"y": frame.y, "x": frame.x}), "loaded whole"),
        (lambda: cml.Tobit.from_formula("y ~ x", data, left=frame.floor), "loaded whole"),
        (lambda: cml.Tobit.from_formula("y ~ x", data, subset=frame.d), "loaded whole"),
        (lambda: cml.Tobit.from_formula("y ~ I(frame.x)", data, eval_env={"frame": frame}), "Dask"),
        (lambda: Logit.from_formula("d ~ x", data, offset=frame.z), "loaded whole"),
        (lambda: tobits[1].get_robustcov_results("cluster", groups=frame.firm), "loaded whole"),
        (lambda: cml.Tobit.from_formula("y ~ x", frame, weights=data.w), "one of the frame's"),
        (lambda: cml.Tobit.from_formula("y ~ x", frame, subset=data.d), "boolean Dask Series"),
    ]:
        with dask.config.set(scheduler=never), pytest.raises(cml.InputError, match=reason):
            call()


def test_numeric_derivatives_stay_inside_the_constraints_and_take_few_passes(passes):
    models = both(Fenced, "d ~ g + x + z + k", table(), weights="w")
    passes.clear()
    found, expected = (model.fit(**FENCE) for model in models)
    assert_same(found, expected, rtol=1e-6)
    assert found.lagrangeans["active"].sum() >= 2  # it then probes across the equality, in vain
    assert len(passes) <= 2 * found.n_iter + 6 <= 18


class Scored(Logit):
    def score_obs(self, params):
        return self.exog * (self.endog - 1 / (1 + np.exp(-self.exog @ params)))[:, None]


class Total(cml.ConstrainedLikelihoodModel):
    def loglike(self, params):
        return Logit.loglikeobs(self, params).sum()


class Offset(cml.ConstrainedLikelihoodModel):
    stretch = 1.0

    def loglikeobs(self, params):
        index = self.exog @ params + self.stretch * self.offset
        return self.endog * index - np.logaddexp(0, index)


@pytest.mark.filterwarnings("ignore:The maintained constraint")
@pytest.mark.parametrize("kind", [Logit, Scored, Total])
def test_users_models(kind):
    models = both(kind, "d ~ g + x + z", table())
    cov_type = "nonrobust" if kind is Total else "HC1"
    constraints = ["x + 2 * z == 0.5", "x**2 <= 1"]
    found, expected = (m.fit(constraints=constraints, cov_type=cov_type) for m in models)
    assert_same(found, expected, rtol=1e-6)
    close(found.lagrangeans.iloc[:, 3:], expected.lagrangeans.iloc[:, 3:], rtol=1e-4)
    close(*(res.chibarsq("Intercept <= 0", "score").statistic for res in (found, expected)), 1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_partitions_that_cannot_identify_a_nonlinear_model(unit):
    class Curved(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            mean = params[0] * np.exp(self.exog[:, 1:] @ params[1:-1])
            return -np.log(params[-1]) - 0.5 * ((self.endog - mean) / params[-1]) ** 2

    data = table().assign(year=lambda t: unit * (t.year - 3), x=lambda t: t.x + 20)
    data["y"] = np.exp(0.1 * data.x + 0.1 * data.year / unit) + data.z
    frame = split(data, (0, 1, 3, 80, 300, 599))
    models = both(Curved, "y ~ g + x + year", data, frame, extra_params_names=["s"])
    found, expected = (m.fit([1, 0, 0, 0.1, 0, 1], bounds={"s": (0, None)}) for m in models)
    close((found.params - expected.params) / expected.bse, 0, atol=1e-5)
    close(found.bse, expected.bse, rtol=1e-5)
    close(*(res.get_robustcov_results("qml").bse for res in (found, expected)), rtol=1e-5)


def test_dask_series_as_arguments_and_attributes_set_later():
    data, frame = table(), split(table())
    models = [Offset.from_formula("d ~ x", t, t.k > 0, offset=t.z) for t in (frame, data)]
    for model in models:
        model.stretch = -0.5
    assert_same(*(model.fit() for model in models), rtol=1e-6)


@pytest.mark.parametrize(
    "keywords", [{"define": {"z": "-x / 3"}}, {"derivatives": "numeric"}, {"method": "bfgs"}]
)
def test_other_ways_to_fit(keywords):
    models = both(cml.Tobit, "y ~ x + z", table(), weights="w")
    assert_same(*(model.fit(**keywords) for model in models), rtol=1e-6)


def test_a_wrong_hessian_is_still_caught():
    class Mistaken(Scored):
        def hessian(self, params):
            return -self.exog.T @ self.exog / 4

    fits = []
    for model in both(Mistaken, "d ~ x", table()):
        with pytest.warns(cml.InferenceWarning, match="Hessian disagrees"):
            fits.append(model.fit())
    assert_same(*fits, rtol=1e-6)


@pytest.mark.parametrize(
    "loglike",
    [
        lambda self, p: Logit.loglikeobs(self, p).sum() - p @ p,
        lambda self, p: Logit.loglikeobs(self, p).mean(),
        lambda self, p: -((self.endog - (self.exog - self.exog.mean(0)) @ p) ** 2),
        lambda self, p: -((self.endog - p[1] * np.roll(self.endog, 1) - p[0]) ** 2),
        lambda self, p: Logit.loglikeobs(self, p)[1:],
    ],
)
def test_a_likelihood_that_is_no_sum_over_rows_is_refused(loglike):
    kind = type("Model", (cml.ConstrainedLikelihoodModel,), {"loglike": loglike})
    with pytest.raises(cml.InputError, match="must be a sum"):
        kind.from_formula("d ~ x", split(table())).fit(np.zeros(2))


def test_checks_are_of_the_whole_data_and_not_of_a_partition():
    data = table().sort_values("y", ignore_index=True)  # the first partitions are all censored
    data.loc[151:399, "w"] = 0.0
    data["twin"] = data.x.where(data.index != 500, data.x + 0.5)  # collinear but for one row
    data["u"] = 2 * data.x
    with pytest.warns(cml.InferenceWarning, match="cannot measure x, twin"):
        assert_same(*(m.fit() for m in both(cml.Tobit, "y ~ x + twin", data, weights="w")), 1e-5)
    frame = split(data)
    for call, reason in [
        (lambda: cml.Tobit.from_formula("y ~ x + u", frame).fit(), "collinear"),
        (lambda: cml.Tobit.from_formula("y ~ x", frame, left=99), "Every value"),
        (lambda: cml.Tobit.from_formula("latent ~ x", frame), "negative values"),
        (lambda: cml.Truncated.from_formula("y ~ x", frame), "truncation limit"),
        (lambda: cml.Linear.from_formula("y ~ x", frame, weights="z"), "non-negative"),
        (lambda: cml.Linear.from_formula("y ~ np.divide(1, k)", frame), "infinite"),
        (lambda: cml.Linear.from_formula("y ~ x", frame, frame.y < 0), "No row is left"),
        (lambda: cml.Linear.from_formula("y ~ twinn", frame), "Did you mean 'twin'"),
    ]:
        with pytest.raises(cml.InputError, match=reason):
            call()


def test_data_that_change_or_break_between_passes_are_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(_partitions, "_WITHOUT_CLUSTER", 0)
    data, path = table()[["y", "x"]], tmp_path / "part.csv"
    data.to_csv(path)
    model = cml.Tobit.from_formula("y ~ x", dd.from_map(pd.read_csv, [path]))
    assert_same(model.fit(), cml.Tobit.from_formula("y ~ x", data).fit())
    data[:500].to_csv(path)
    with pytest.raises(cml.DataError, match="now has 500"):
        model.fit()
    path.write_text("")
    with pytest.raises(cml.DataError, match="could not be computed"):
        model.fit()


def test_what_the_client_receives_does_not_grow_with_the_rows(passes):
    sizes = []
    for n in (2000, 20000):
        passes.clear()
        data = table(n).assign(firm=np.arange(n) // 2)
        model = cml.Tobit.from_formula("y ~ bs(x, df=4) + g", split(data))
        model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}).get_margeff()
        sizes.append(max(len(pickle.dumps(each)) for each in passes))
    assert sizes[1] < 1.2 * sizes[0] < 1e5
