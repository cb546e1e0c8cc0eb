"""Vertices where many constraints meet, and targets that are stationary."""

import numpy as np
import pandas as pd
import pytest
from support import SHORT, close, quadratic, quietly

import cmlstats as cml

CRITICAL = 3.841458820694124


def least_squares(seed, exact, **keywords):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 3)) + 0.5 * rng.normal(size=(60, 1))
    y = x @ [-0.2, -0.1, 0.0] + rng.normal(size=60)
    if exact:
        keywords.update(grad=lambda b: x * (y - x @ b)[:, None], hess=lambda b: -x.T @ x)
    start = pd.Series([0.1, 0.2, 0.3], list("abc"))
    return cml.maximize(lambda b: -((y - x @ b) ** 2) / 2, start, cov_type="qml", **keywords)


# The seeds put the ordered estimates on two different edges, and on the vertex itself.
@pytest.mark.parametrize(
    ("constraints", "seed"),
    [
        *(("0 <= a <= b <= c", seed) for seed in (0, 2, 3)),
        *(("0 <= a <= b <= c, b >= 0, c >= 0", seed) for seed in (0, 1, 3)),
        *(("-b <= a <= b", seed) for seed in (0, 1)),
    ],
)
def test_numeric_derivatives_at_a_vertex(constraints, seed):
    def figures(res):
        limits = (res.inverse_wald_limits(params=["a", "c"]), res.profile_limits(params=["a", "c"]))
        parts = [res.params, res.bse, res.hessian, *(table.iloc[:, :2] for table in limits)]
        return np.concatenate([*map(np.ravel, parts), [res.chibarsq(test="score").statistic]])

    numeric, exact = (least_squares(seed, flag, constraints=constraints) for flag in (False, True))
    close(figures(numeric), figures(exact), 1e-4, 1e-6)
    if "," not in constraints:
        close(numeric.lagrangeans["std_err"], exact.lagrangeans["std_err"], 1e-4)


def test_no_slope_is_claimed_across_an_implied_equality():
    res = least_squares(0, False, constraints="a >= b, a <= b")
    assert res.lagrangeans["multiplier"].isna().all() and np.isnan(res.gradient["a"])
    close(res.bse, least_squares(0, True, constraints="a == b").bse, 1e-5)


@pytest.mark.parametrize(
    ("centre", "constraints", "target", "expected"),
    [
        ([2, 0], "a^2 + b^2 == 1", "a", [1 - CRITICAL / 4, 1]),
        ([-1, 0], "a >= 0, b == a^2", "b", [0, np.roots([1, 0, 1, 2, -CRITICAL])[-1].real ** 2]),
        ([0, 0], None, "a * b", [-CRITICAL / 2, CRITICAL / 2]),
        ([0, 1], None, "b^2", [0, (1 + CRITICAL**0.5) ** 2]),
    ],
)
def test_limits_of_a_stationary_target(centre, constraints, target, expected):
    found = quadratic(centre, constraints=constraints).profile_limits(params=target, boundary=False)
    close(found.iloc[0, :2], expected, 1e-6, 1e-7)


def test_a_satisfied_nonlinear_equality_with_nothing_free():
    assert quadratic([1, 2], constraints="a * b == 0.6", fixed={"a": 0.2, "b": 3}).converged


def test_goric_gives_no_credit_for_ranges():
    for keywords, penalty in (
        ({"bounds": (-1e6, 1e6)}, 2),
        ({"bounds": (-1e6, 1e6), "constraints": "a <= b"}, 1.5),
        ({"constraints": cml.simplex(["a", "b"])}, 1),
    ):
        res = quadratic([0.4, 0.6], **keywords)
        with pytest.warns(cml.InferenceWarning, match="no credit"):
            close(res.goric / 2 + res.llf, penalty)


def test_goric_ignores_the_size_of_sampling_weights(mroz):
    with quietly():
        fits = [cml.Tobit.from_formula(SHORT, mroz, weights=k * mroz.age).fit() for k in (1, 1000)]
        close(fits[0].goric, fits[1].goric)


def test_tests_that_need_no_free_fit_stay_inside():
    def loglike(p):
        assert (p >= 0).all()
        return -((p - [-1, 2]) ** 2).sum() / 2

    res = cml.maximize(loglike, [1.0, 1.0], bounds=(0, None))
    close([res.chibarsq(test=t).statistic for t in ("lr", "score")], [4, 4], 1e-5)
    close(res.goric, 1 + 2 * 1, 1e-5)


def test_hypotheses_without_a_valid_test_are_refused(mroz):
    few = cml.Tobit.from_formula(SHORT, mroz).fit(cov_type="cluster", cov_kwds={"groups": "city"})
    with pytest.raises(cml.InputError, match="too few clusters"):
        few.chibarsq("educ >= 0, exper >= 0", "wald")
    with pytest.warns(cml.InferenceWarning, match="too few clusters"):
        assert np.isnan(few.wald_test("educ = 0, exper = 0").pvalue)
    with pytest.raises(cml.InputError, match="no two-sided test"):
        cml.ARCH(cml.datasets.dem_gbp()["returns"]).fit().chibarsq("alpha[1] == 0")


def test_no_typical_row_when_only_some_have_a_limit(mroz):
    left = np.where(mroz.index == 0, -np.inf, 0)
    with pytest.raises(cml.InputError, match="overall"):
        cml.Tobit.from_formula(SHORT, mroz, left=left).fit().get_margeff(at="mean")
