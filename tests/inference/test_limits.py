"""Limits by inversion, and profiles."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import HOURS, REFERENCE, SHORT, Logit, close, quadratic

import cmlstats as cml

COV = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.4], [-0.3, 0.4, 1.5]])


def ends(table):
    return table[["lower", "upper"]].to_numpy()


def oxygen():
    formula = "demand ~ b0 * (1 - exp(-b * time))"
    return cml.NonlinearLS.from_formula(formula, cml.datasets.bod(), {"b0": 20, "b": 0.5}).fit(
        use_t=False
    )


def test_logit_against_r(mroz):
    entry = REFERENCE["logit_mroz"]
    res = Logit.from_formula(entry["formula"], mroz).fit()
    close(res.params, entry["params"])
    close(ends(res.profile_limits()), list(entry["profile_95"].values()), 1e-5)


@pytest.mark.parametrize("target", ["kidslt6", "kidslt6 ^ 3"])
def test_tobit_against_r(target, mroz):
    found = ends(cml.Tobit.from_formula(HOURS, mroz).fit().profile_limits(params=target))[0]
    expected = REFERENCE["tobit_mroz"]["profile_95"]["kidslt6"]
    close(found if target == "kidslt6" else np.cbrt(found), expected, 1e-7)


@pytest.mark.parametrize(
    ("observed", "expected"),
    [
        (-2.0, (0, 0.62)),
        (-1.0, (0, 1.10)),
        (0.0, (0, 1.96)),
        (2.0, (0.35, 3.96)),
        (3.0, (1.14, 4.96)),
    ],
)
def test_feldman_and_cousins(observed, expected):
    """Their table X (Physical Review D 57, 1998), at 95%; the equation below gives the same."""
    res = quadratic([observed], constraints="a >= 0")
    lower, upper = ends(res.profile_limits())[0]
    close([lower, upper], expected, atol=0.011)
    for mean in {lower, upper} - {0}:
        # The chance of a likelihood ratio as extreme as the one observed, by quadrature.
        x = np.linspace(-12, 18, 3_000_001)
        ratio = (x - mean) ** 2 - np.minimum(x, 0) ** 2
        seen = (observed - mean) ** 2 - min(observed, 0) ** 2
        close(stats.norm.pdf(x[ratio >= seen], mean).sum() * 1e-5, 0.05, 1e-4)


@pytest.mark.parametrize("boundary", [True, False])
@pytest.mark.parametrize(
    "constraints",
    [
        "a >= -9",
        "a >= 0",
        "a >= 1",
        "0 <= a <= 1, b <= a",
        "a + b + c == 1, c >= 0",
        "a^2 + b^2 <= 2",
        "a * b == 1",
    ],
)
def test_profile_equals_inverse_wald_for_a_quadratic(constraints, boundary):
    res = quadratic([0.5, 1.0, -0.5], COV, constraints=constraints)
    params = ["a", "b", "c", "a - c"]
    profile = res.profile_limits(params=params, boundary=boundary)
    wald = res.inverse_wald_limits(params=params, boundary=boundary)
    close(ends(profile), ends(wald), 1e-6, 1e-6)
    assert profile.iloc[:, 2:].equals(wald.iloc[:, 2:]) and not (profile == "failed").any().any()


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg", "HC1"])
def test_inverse_wald_is_wald_far_from_any_bound(cov_type, mroz):
    res = cml.Tobit.from_formula(SHORT, mroz).fit(
        cov_type=cov_type, use_t=True, constraints="educ == exper"
    )
    close(ends(res.inverse_wald_limits(0.1)), res.conf_int(0.1))


def test_inverse_wald_evaluates_no_likelihood():
    calls = []
    res = cml.maximize(lambda p: calls.append(1) or -((p[0] + 1) ** 2), [1.0], bounds=(0, None))
    before = len(calls)
    assert res.inverse_wald_limits().iloc[0, 1] > 0 and len(calls) == before


def test_robust_profile_limits_scale_the_ratio():
    y = np.random.default_rng(0).normal(0, 3, 80)
    res = cml.maximize(lambda p: -((y - p[0]) ** 2) / 2, [0.0], cov_type="qml")
    close(ends(res.profile_limits()), res.conf_int())


def test_ratio_gives_fiellers_limits():
    res, critical = quadratic([3.0, 6.0, 0.5], COV), stats.chi2.ppf(0.95, 1)
    roots = np.roots([36 - critical * 2, -2 * (18 - critical * 0.6), 9 - critical])
    with pytest.warns(cml.InferenceWarning, match="a / c has another piece"):
        table = res.profile_limits(params=["a / b", "a / c"])
    close(ends(table)[0], np.sort(roots))
    assert (
        table.loc["a / c", "upper_status"] == "unbounded" and table.loc["a / c", "upper"] == np.inf
    )


def test_limits_stay_in_the_feasible_set():
    seen, counts = [], np.array([0.0, 3.0, 1.0])

    def loglike(p):
        seen.append(p)
        return counts[1:] @ np.log(p[1:])

    res = cml.maximize(loglike, [1, 1, 1], constraints=cml.simplex(["par0", "par1", "par2"]))
    table = res.profile_limits(boundary=False)
    assert np.min(seen) >= 0 and table.loc["par0", "lower_status"] == "bound"
    close(np.sum(seen, axis=1), np.ones(len(seen)), 1e-12)
    close(table.loc["par0", "upper"], 1 - np.exp(-stats.chi2.ppf(0.95, 1) / 8))


def test_statuses_at_ends_and_for_fixed_parameters():
    res = quadratic([0.1, 0.0, 1.0], constraints="a^2 + b^2 <= 0.25", fixed={"c": 2})
    table = res.profile_limits()
    close(ends(table), [[-0.5, 0.5], [-0.5, 0.5], [2, 2]])
    assert (table.iloc[:, 2:] == "bound").all().all()


def test_a_likelihood_that_levels_off():
    res = oxygen()
    assert res.profile_limits(0.001).loc["b", "upper_status"] == "unbounded"
    time, demand = cml.datasets.bod().to_numpy().T

    def excess(b):
        shape = 1 - np.exp(-b * time)
        squares = demand @ demand - (shape @ demand) ** 2 / (shape @ shape)
        return 6 * np.log(squares / res.ssr) - stats.chi2.ppf(0.95, 1)

    expected = [optimize.brentq(excess, *bracket) for bracket in ((0.05, 0.5), (0.6, 5))]
    close(ends(res.profile_limits(params="b"))[0], expected)


def test_a_higher_maximum_is_reported():
    res = cml.maximize(
        lambda p: np.cos(4 * p[0]) / 10 + p[0] - p[0] ** 4 / 100 + np.exp(-20 * p[0] ** 2), [0.0]
    )
    with pytest.warns(cml.InferenceWarning, match="higher maximum"):
        table = res.profile_limits()
    assert (
        table.loc["par0", "upper_status"] == "failed" and table.attrs["higher_maximum"]["par0"] > 1
    )


def test_summary_shows_them(mroz, threads_for_processes):
    res = cml.Tobit.from_formula(HOURS, mroz).fit(constraints="kidsge6 >= 0")
    for limits, table in (
        ("profile", res.profile_limits(n_jobs=2)),
        ("inverse-wald", res.inverse_wald_limits(n_jobs=2, progress=False)),
    ):
        assert f"{table.loc['kidsge6', 'upper']:.4f}" in str(res.summary(limits=limits))


def test_profile_t_of_a_quadratic_is_the_diagonal():
    profile = quadratic([0.5, 1.0, -0.5], COV).profile(["a", "b"], width=2, num_points=9)
    close(profile["b"]["tau"], np.linspace(-2, 2, 9), atol=1e-6)
    close(profile["b"]["delta"], np.linspace(-2, 2, 9), atol=1e-6)
    close(profile.traces["b"]["a"], 0.5 + 0.3 * (profile["b"]["value"] - 1), atol=1e-6)


def test_profile_grid():
    res = quadratic([0.5, 1.0], constraints="a >= 0")
    profile = res.profile(center={"b": 2}, increment=0.4, num_points=5)
    close(profile["a"]["value"], [0, 0.1, 0.5, 0.9, 1.3], atol=1e-7)
    close(profile["b"]["value"], [1.2, 1.6, 2, 2.4, 2.8])
    with pytest.raises(cml.InputError, match="at most two"):
        res.profile(width=1, increment=1, num_points=3)


def test_plots_draw_the_tables():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = oxygen()
    profile = res.profile(["b0", "b"], num_points=7, width=2)
    close(profile.plot().axes[1].lines[1].get_ydata(), profile["b"]["tau"])
    close(profile.plot_traces().axes[0].lines[0].get_xydata(), profile.traces["b0"][["b0", "b"]])
    line = res.plot_line_profile().axes[0].lines[0].get_ydata()
    close(line[[0, -1]], res.history["llf"].iloc[[0, -1]])
    pyplot.close("all")
