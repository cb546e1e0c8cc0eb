"""Every method and line search, and the statuses of hard likelihoods."""

import threading

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import SHORT, Logit, close, normal_terms, quadratic, quietly

import cmlstats as cml
from cmlstats.solver._methods import METHODS, OTHER_METHODS
from cmlstats.solver._options import LINE_SEARCHES

COUNTS = np.random.default_rng(0).poisson([4.0, 2.0, 1.0, 6.0, 3.0, 5.0], (60, 6))
MEANS = COUNTS.mean(axis=0)
EVERY_KIND = {
    "constraints": ["a <= b", "c >= 2", "d * e <= 9", "d^2 == e^2", "a + f <= 100"],
    "fixed": {"f": 4.0},
    "bounds": (0.01, 50),
}


def poisson(calls=None, **keywords):
    """Six Poisson means under every kind of constraint; the answer has a closed form."""

    def loglike(p):
        if calls is not None:
            calls.append(p)
        return (COUNTS * np.log(p) - p).sum(axis=1)

    start = pd.Series([1.0, 5.0, 4.0, 1.0, 2.0, 1.0], list("abcdef"))
    return cml.maximize(
        loglike, start, **{"grad": lambda p: COUNTS / p - 1, **EVERY_KIND, **keywords}
    )


def check_poisson(res, rtol=1e-6):
    pooled = MEANS[:2].mean()
    assert res.converged
    close(res.params, [pooled, pooled, 2, 3, 3, 4], rtol)
    close(res.bse, [np.sqrt(pooled / 120)] * 2 + [0] * 4, rtol)
    score = 60 * (MEANS / res.params.to_numpy() - 1)
    expected = [score[0], -score[2], (score[3] + score[4]) / 6, (score[4] - score[3]) / 12, 0]
    close(res.lagrangeans["multiplier"].iloc[:5], expected, 100 * rtol)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "scoring"])
def test_each_method(method):
    calls, options = [], {"polish": False} if method in OTHER_METHODS else {}
    with quietly():
        alone = poisson(calls, method=method, options=options)
    close(alone.params, [MEANS[:2].mean()] * 2 + [2, 3, 3, 4], 2e-3 if options else 1e-6)
    points = np.array(calls)
    assert (points[:, 0] <= points[:, 1] + 1e-12).all() and (points[:, 2] >= 2).all()
    assert (points[:, 5] == 4).all()
    check_poisson(poisson(method=method) if options else alone)


@pytest.mark.parametrize("method", ["newton", "bfgs", "bhhh"])
@pytest.mark.parametrize("line_search", LINE_SEARCHES)
def test_each_line_search(method, line_search):
    options = {"line_search": line_search, "marquardt": False}
    check_poisson(poisson(method=method, options=options))


@pytest.mark.parametrize(
    "keywords",
    [
        {"grad": None},
        {"grad": None, "n_jobs": 2},
        {"grad": None, "method": "bfgs", "options": {"diff_method": "forward"}},
        {"grad": None, "method": "bhhh", "options": {"diff_method": "backward"}},
        {"grad": None, "options": {"diff_step": 1e-4}},
        {"grad": None, "options": {"diff_step": [1e-3] * 6}},
        {"grad": lambda p: np.where([1, 0, 1, 0, 1, 1], COUNTS / p - 1, np.nan)},
        {"hess": lambda p: np.diag(np.where([1, 1, 0, 1, 1, 1], -60 * MEANS / p**2, np.nan))},
        {"method": "cg", "options": {"outer": "sumt"}},
        {"method": "minimize", "options": {"scipy_options": {"method": "TNC"}}},
        {"method": "sga", "options": {"momentum": 0.5, "batch_size": 20, "clip": 5, "patience": 5}},
        {
            "method": "adam",
            "options": {"batch_size": 30, "patience": 10, "adam_decay": (0.8, 0.99)},
        },
    ],
)
def test_options_reach_the_same_answer(keywords):
    check_poisson(poisson(**keywords))


def test_scoring():
    formula, start = "demand ~ b0 * (1 - exp(-b * time))", {"b0": 10, "b": 1}
    model = cml.NonlinearLS.from_formula(formula, cml.datasets.bod(), start)
    res = model.fit(method="scoring", constraints="b <= 0.4")
    shape = 1 - np.exp(-0.4 * model.exog[:, 0])
    close(res.params[["b0", "b"]], [shape @ model.endog / (shape @ shape), 0.4])
    assert "scoring" in set(res.history["method"])


def test_minibatches_use_the_batch_gradient():
    y, sizes = np.random.default_rng(1).normal(3, 1, 400), []

    def batch(p, rows):
        sizes.append(len(rows))
        return (y[rows] - p[0]).sum()

    options = {"batch_size": 50, "polish": False, "learning_rate": 0.05}
    with quietly():
        res = cml.maximize(
            lambda p: -((y - p[0]) ** 2) / 2,
            [0.0],
            batch_grad=batch,
            method="sga",
            options=options,
            maxiter=60,
        )
    assert set(sizes) == {50} and res.params[0] == pytest.approx(y.mean(), abs=0.01)


def test_trust_radius_limits_each_move():
    res = poisson(options={"trust_radius": 0.2})
    check_poisson(res)
    assert 0.15 < res.path.diff().abs().max().max() < 0.2 * 1.5  # a correction may bend it


def test_feasible_option_keeps_trials_inside_curved_constraints():
    seen = []

    def loglike(p):
        seen.append(p @ p)
        return -((p - [3, 4]) ** 2).sum()

    keywords = {"grad": lambda p: -2 * (p - [3, 4]), "hess": lambda p: -2 * np.eye(2)}
    res = cml.maximize(
        loglike,
        [2.0, -2.0],
        constraints="par0^2 + par1^2 <= 1",
        options={"feasible": True},
        **keywords,
    )
    close(res.params, [0.6, 0.8])
    assert max(seen[1:-2]) <= 1  # but for the first look at its shape and the derivative check


def test_reject_region_is_never_entered():
    seen = []

    def loglike(p):
        seen.append(p[0])
        return 2 * p[0] - np.exp(p[0])

    res = cml.maximize(loglike, [-4.0], options={"reject": lambda p: p[0] > 1})
    close(res.params, [np.log(2)])
    assert max(seen) <= 1


@pytest.mark.parametrize("trigger", [{"iterations": 2}, {"change": 5.0}, {"step": 2.0}])
def test_switching(trigger):
    res = poisson(method="bhhh", options={"switch": {"to": "newton", **trigger}})
    check_poisson(res)
    assert list(res.history["method"].unique()) == ["bhhh", "newton"]


def test_switching_back_and_forth():
    res = poisson(method="bhhh", options={"switch": cml.Switch("newton", iterations=1, back=True)})
    assert list(res.history["method"].iloc[1:5]) == ["bhhh", "newton"] * 2


def test_definitions_hold_at_every_call():
    gaps = []

    def loglike(p):
        gaps.append(p["c"] - p["a"] * p["b"])
        return -((p["a"] - 1) ** 2) - (p["b"] - 2) ** 2 - (p["c"] - 5) ** 2

    seen = []
    start = {"a": 3.0, "b": 1.0, "c": 0.0}
    res = cml.maximize(
        loglike,
        start,
        define={"c": "a * b"},
        constraints="c <= 4",
        callback=lambda p: seen.append(len(gaps)),
    )
    close(res.path["c"], res.path["a"] * res.path["b"], 1e-12)
    assert np.abs(gaps[1 : seen[-1]]).max() < 1e-12
    expected = cml.maximize(loglike, start, constraints="c == a * b, c <= 4")
    close([*res.params, *res.bse], [*expected.params, *expected.bse])


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"maxiter": 1}, cml.Status.MAX_ITERATIONS),
        ({"maxiter": 1, "method": "nm"}, cml.Status.MAX_ITERATIONS),
        ({"options": {"max_time": 1e-9}}, cml.Status.MAX_TIME),
        ({"callback": lambda params: next(iter(()))}, cml.Status.STOPPED),
        ({"maxfun": 2}, cml.Status.MAX_EVALUATIONS),
        ({"options": {"monitor": lambda it: it.number == 2}}, cml.Status.STOPPED),
    ],
)
def test_limits_end_the_fit_and_say_so(keywords, status):
    with pytest.warns(ConvergenceWarning, match=status.explanation):
        res = poisson(**keywords)
    assert res.status is status and not res.converged and not res.kkt.satisfied
    assert "did not converge" in str(res.summary())


def test_log_history_and_callback(capsys):
    seen = []
    res = poisson(disp=True, callback=seen.append, method="newton")
    assert len(seen) == res.n_iter == len(res.history) - 1
    close(res.path.iloc[1:], seen)
    assert len(capsys.readouterr().out.splitlines()) == res.n_iter + 3


INTERRUPTED = {
    "maximize": poisson,
    "defined": lambda **keywords: poisson(define={"a": "b / c"}, **keywords),
    "nonlinear": lambda **keywords: cml.NonlinearLS.from_formula(
        "demand ~ a * (1 - exp(-b * time))", cml.datasets.bod(), {"a": 5, "b": 2}
    ).fit(**keywords),
    "arch": lambda **keywords: cml.ARCH(cml.datasets.dem_gbp()["returns"], garch=1, dist="t").fit(
        **keywords
    ),
}


@pytest.mark.parametrize("kind", INTERRUPTED)
def test_interrupt_carries_the_results(kind):
    def interrupt(iteration):
        if iteration.number == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        INTERRUPTED[kind](options={"monitor": interrupt})
    partial = caught.value.results
    assert partial.n_iter == 2 and partial.status is cml.Status.STOPPED
    assert "did not converge" in str(partial.summary())
    close(partial.model.loglike(partial.params), partial.llf)


def test_fits_nest():
    y = np.random.default_rng(2).normal(1, 2, 40)

    def profiled(outer):
        return cml.maximize(lambda s: normal_terms(y, outer[0], s[0]), [1.0], bounds=(0, None)).llf

    close(cml.maximize(profiled, [0.0]).params, [y.mean()])


def test_fits_run_in_threads(mroz):
    model, found = cml.Tobit.from_formula(SHORT, mroz), {}

    def work(top):
        found[top] = model.fit(constraints=f"educ <= {top}", derivatives="numeric").params

    threads = [threading.Thread(target=work, args=(top,)) for top in range(40, 46)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(found) == 6
    for top, params in found.items():
        close(params, model.fit(constraints=f"educ <= {top}").params)


@pytest.mark.parametrize(
    ("loglike", "start", "keywords", "best"),
    [
        (lambda p: -((p[0] ** 2 - 1) ** 2) - p[1] ** 2, [0.0, 1.0], {}, 0.0),  # a saddle
        (lambda p: p[0] ** 3 - p[0] ** 4, [0.0], {}, 27 / 256),  # an inflection
        (lambda p: p[0] ** 2, [0.0], {"bounds": (0, 2)}, 4.0),  # a minimum on a bound
        (lambda p: p[0], [-1.0, 0.0], {"constraints": "par0^2 + par1^2 == 1"}, 1.0),
        (lambda p: p[0] + p[1], [0.0, 0.0], {"constraints": "par0^2 + par1^2 == 2"}, 2.0),
        (lambda p: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, [-1.2, 1.0], {}, 0.0),
        (
            lambda p: p[0] + 2 * p[1],
            [0.0, 0.0],
            {"constraints": cml.simplex(["par0", "par1"])},
            2.0,
        ),
    ],
)
def test_awkward_starts(loglike, start, keywords, best):
    res = cml.maximize(loglike, start, **keywords)
    assert res.llf == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(
    ("loglike", "start", "keywords"),
    [
        (lambda p: p[0], [1.0], {}),
        (lambda p: p @ p, [1.0, 1.0], {}),
        (lambda p: -np.exp(-p[0]), [1.0], {}),
        (lambda p: -1 / p[0], [1.0], {"bounds": (0.5, None)}),
        (lambda p: normal_terms(np.ones(5), *p), [0.0, 1.0], {}),
        (lambda p: p[0] if p[0] < 1 else np.nan, [0.0], {}),
    ],
)
def test_no_maximum_is_never_called_converged(loglike, start, keywords):
    with pytest.warns(ConvergenceWarning):
        assert not cml.maximize(loglike, start, **keywords).converged


@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("method", ["auto", "newton", "bfgs"])
def test_separation(complete, method, mroz):
    mroz["flag"] = mroz.hours if complete else 1.0 * (mroz.hours > 3000)
    with pytest.warns(ConvergenceWarning):
        res = Logit.from_formula("inlf ~ educ + flag", mroz).fit(method=method)
    assert "flag" in res.diagnose().findings["separation"]


def test_a_response_that_never_varies(mroz):
    with pytest.warns(ConvergenceWarning):
        res = Logit.from_formula("never ~ educ + age", mroz.assign(never=0)).fit()
    assert res.status is cml.Status.NO_MAXIMUM


@pytest.mark.parametrize("formula", ["educ ~ 1", "nwifeinc ~ 1", "nwifeinc ~ educ"])
def test_a_kink_is_not_passed_off_as_curvature(formula, mroz):
    class LeastDeviations(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return -np.abs(self.endog - self.exog @ params)

    with pytest.warns(ConvergenceWarning):
        assert not LeastDeviations.from_formula(formula, mroz).fit().converged


def test_separation_in_a_tobit(mroz):
    model = cml.Tobit.from_formula("hours ~ educ + I(1.0 * (kidslt6 == 3))", mroz)
    with pytest.warns(ConvergenceWarning, match="kidslt6 == 3"):
        res = model.fit()
    assert res.status is cml.Status.NO_MAXIMUM and "separation" in res.diagnose().findings
    assert model.fit(bounds={model.exog_names[2]: (-3000, None)}).converged


@pytest.mark.parametrize(
    "mean", [lambda p: p["a"] + p["b"], lambda p: p["a"] * p["b"], lambda p: p["a"]]
)
def test_unidentified_parameters_get_no_standard_error(mean):
    y = np.random.default_rng(3).normal(2, 1, 50)
    with pytest.warns(cml.InferenceWarning, match="do not determine"):
        res = cml.maximize(
            lambda p: normal_terms(y, mean(p), p["s"]), {"a": 1.0, "b": 0.5, "s": 2.0}
        )
    assert res.converged and np.isnan(res.bse["b"])
    close(res.bse["s"], y.std() / 10, 1e-5)
    assert "b" in res.diagnose().findings["unidentified"]


def test_nearly_collinear_regressors_are_named(mroz):
    mroz["twin"] = mroz.educ + 1e-3 * np.random.default_rng(4).normal(size=len(mroz))
    diagnosis = cml.Linear.from_formula("hours ~ educ + age + twin", mroz).fit().diagnose()
    assert "educ, twin are nearly collinear" in diagnosis.findings["collinear"]
    assert diagnosis.condition_numbers["twin"] > 1e4 * diagnosis.condition_numbers["age"]


@pytest.mark.parametrize(
    "mistake", [lambda g: g + [0, 1], lambda g: g / 50, lambda g: g * [1, 2], lambda g: -g]
)
def test_wrong_gradient_is_caught(mistake):
    y = np.random.default_rng(5).normal(2, 1, 50)

    def gradient(p):
        z = (y - p[0]) / p[1]
        return mistake(np.array([z.sum(), (z * z - 1).sum()]) / p[1])

    with pytest.warns(ConvergenceWarning, match="analytic gradient"):
        res = cml.maximize(lambda p: normal_terms(y, *p), [1.0, 1.5], grad=gradient)
    assert "par1" in res.diagnose().findings["derivatives"]


def test_wrong_hessian_is_replaced():
    with pytest.warns(cml.InferenceWarning, match="analytic Hessian"):
        res = cml.maximize(
            lambda p: -p @ p - p[0] * p[1] / 4,
            [1.0, 2.0],
            grad=lambda p: -2 * p - p[::-1] / 4,
            hess=lambda p: -2 * np.eye(2),
        )
    close(res.cov_params(), np.linalg.inv([[2, 0.25], [0.25, 2]]))
    assert "hessian[par0, par1]" in res.diagnose().findings["derivatives"]


def test_multistart_lists_the_distinct_maxima(threads_for_processes):
    res = cml.maximize(lambda p: np.cos(p[0]) + p[0] / 10, [0.5], bounds=(-1, 14))
    search = res.multistart(20, rng=1)
    close(search.params["par0"], np.arcsin(0.1) + 2 * np.pi * np.array([2, 1, 0]))
    assert search.optima["count"].sum() == 21 and search.best.llf == search.optima["llf"].max()
    pd.testing.assert_frame_equal(search.optima, res.multistart(20, rng=1, n_jobs=2).optima)


def test_everything_fixed():
    res = quadratic([1, 2], fixed={"a": 0, "b": 0})
    close([res.llf, *res.bse, *res.lagrangeans["multiplier"]], [-2.5, 0, 0, -1, -2])


def test_positive_definite_projects_onto_the_cone():
    target = np.array([[1.0, 2.0, 0.5], [2.0, 1.0, -1.0], [0.5, -1.0, 2.0]])
    start = cml.Parameters().add("m", np.diag([1.0, 2.0, 3.0]), symmetric=True)
    res = cml.maximize(
        lambda p: -((p["m"] - target) ** 2).sum(), start, constraints=cml.positive_definite("m")
    )
    values, vectors = np.linalg.eigh(target)
    close(res.unpack()["m"], vectors * np.maximum(values, 0) @ vectors.T)


def test_positive_definite_with_two_zero_eigenvalues():
    vectors = np.linalg.qr(np.random.default_rng(6).normal(size=(3, 3)))[0]
    target = vectors * [-2.0, -0.5, 3.0] @ vectors.T
    start = cml.Parameters().add("m", np.eye(3), symmetric=True)
    res = cml.maximize(
        lambda p: -((p["m"] - target) ** 2).sum(), start, constraints=cml.positive_definite("m")
    )
    close(res.unpack()["m"], vectors * [0, 0, 3.0] @ vectors.T, atol=1e-6)
    assert np.linalg.matrix_rank(res.cov_params(), 1e-6) == 3  # a matrix of rank one


def test_numeric_derivatives_follow_each_parameters_scale():
    units = np.array([1e-7, 1.0, 1e7])

    def function(p):
        return np.sin(p / units).sum()

    at = np.array([0.5, 1.0, 2.0])
    close(cml.numeric_gradient(function, at * units), np.cos(at) / units)
    close(cml.numeric_hessian(function, at * units).diagonal(), -np.sin(at) / units**2)
    close(
        cml.numeric_gradient(lambda p: np.sqrt(p[0]) ** 2 + p[0] ** 2, [0.0], bounds=(0, 1)), [1.0]
    )
    for method, slope in (("forward", 2.1), ("backward", 1.9), ("central", 2.0)):
        close(cml.numeric_gradient(lambda p: p[0] ** 2, [1.0], method=method, step=0.1), [slope])


@pytest.mark.parametrize("with_hessian", [True, False])
def test_many_parameters_in_order(with_hessian):
    """Poisson means under an order restriction are the isotonic regression of the counts."""
    counts = np.random.default_rng(7).poisson(np.linspace(20, 60, 110)).astype(float)
    running = np.append(0, counts.cumsum())
    isotonic = [
        max(
            min((running[j] - running[i]) / (j - i) for j in range(k + 1, 111))
            for i in range(k + 1)
        )
        for k in range(110)
    ]
    res = cml.maximize(
        lambda p: counts @ np.log(p) - p.sum(),
        np.full(110, 30.0),
        grad=lambda p: counts / p - 1,
        hess=(lambda p: np.diag(-counts / p**2)) if with_hessian else None,
        constraints=cml.increasing([f"par{k}" for k in range(110)]),
    )
    pooled = np.isclose(np.array(isotonic)[:, None], isotonic).sum(axis=1)
    close([*res.params, *res.bse], [*isotonic, *np.sqrt(isotonic / pooled)], 1e-5)
