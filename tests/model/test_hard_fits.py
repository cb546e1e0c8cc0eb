"""Fits and searches at the edge of what double precision allows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cmlstats as cml
from cmlstats.problem import _linalg
from cmlstats.solver import _solve


def test_counts_in_the_hundreds_of_millions_give_the_errors_of_known_levels():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 20)
    y = rng.poisson(np.exp(19 + rng.normal(size=12)[g]))
    res = cml.RandomEffects(y, groups=g, family="poisson").fit()
    assert_allclose(res.bse, np.asarray(res.params)[1] / np.sqrt([12, 24]), 1e-4)


def test_a_huge_random_effect_agrees_with_a_fine_grid():
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(60), rng.integers(1, 5, 60))
    d = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    d["y"] = (rng.logistic(size=len(g)) < -1 + d.x + 10 * rng.normal(size=60)[g]).astype(int)
    model = cml.RandomEffects.from_formula("y ~ x", d, groups="g", family="logit")
    z = np.linspace(-8, 8, 4001)[:, None]
    rows = special.log_expit((2 * d.y.values - 1) * (d.x.values - 1 + 30 * z))
    logs = np.add.reduceat(rows, np.unique(g, return_index=True)[1], axis=1) + stats.norm.logpdf(z)
    assert_allclose(model.loglikeobs([-1, 1, 30]), special.logsumexp(logs, 0) + np.log(0.004), 1e-8)
    assert_allclose(model.fit().profile_limits("sigma_u")["upper"], 14.37, atol=0.05)


@pytest.mark.parametrize(
    ("formulas", "named"),
    [
        (["a ~ x", "exact ~ x"], "fit exact exactly"),
        (["a ~ total", "b ~ total", "rest ~ total"], "a, b, rest are"),
        (["a ~ total", "b ~ x", "rest ~ 1"], "a, b, rest are"),
    ],
)
def test_a_system_with_an_identity_is_refused_by_name(formulas, named):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(500, 80, (100, 4)), columns=["x", "a", "b", "total"])
    d = d.assign(rest=d.total - d.a - d.b).round(2).eval("exact = 1 + 2 * x")
    with pytest.raises(cml.DataError, match=named):
        cml.SUR.from_formula(formulas, d).fit()


def test_a_failed_factorisation_ends_one_run_only(monkeypatch):
    run, calls = _solve._run_and_check, []

    def failing_once(sqp):
        calls.append(sqp)
        return run(sqp) if len(calls) > 1 else np.linalg.inv(np.zeros((2, 2)))

    monkeypatch.setattr(_solve, "_run_and_check", failing_once)
    assert_allclose(cml.maximize(lambda x: -((x[0] - 1) ** 2), [0.0]).params, 1, 1e-6)


def test_redundant_binding_constraints_cost_little_memory(mroz):
    model = cml.Tobit.from_formula("hours ~ educ + exper", mroz)
    right = model.fit(constraints="educ == exper")
    tracemalloc.start()
    res = model.fit(constraints="<=".join(["educ", "exper"] * 500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6
    assert_allclose(res.conf_int(), right.conf_int(), 1e-6)


@pytest.mark.parametrize("flag", [-2, -4])
def test_cycling_and_the_iteration_limit_are_not_infeasibility(monkeypatch, flag):
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(6, 4)), rng.normal(size=(9, 4))
    values = rng.uniform(size=9) - rows @ np.ones(4)
    program = root.T @ root, rng.normal(size=4), rows, values, np.arange(9) == 0
    right = _linalg.solve_qp(*program)
    monkeypatch.setattr(_linalg.daqp, "solve", lambda *a, **k: (np.zeros(4), 0.0, flag, {}))
    assert_allclose(np.hstack(_linalg.solve_qp(*program)), np.hstack(right), atol=1e-8)
    empty = np.array([[1.0], [-1.0]]), -np.ones(2), np.zeros(2, dtype=bool)
    monkeypatch.setattr(_linalg.daqp, "solve", lambda *a, **k: (np.zeros(1), 0.0, flag, {}))
    assert _linalg.solve_qp(np.eye(1), np.zeros(1), *empty) is None


def test_a_profile_that_levels_off_before_it_overflows_is_unbounded():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({name: np.exp(rng.normal(size=25) / 2) for name in "KL"})
    d["y"] = 1 - 2 * np.log(0.4 * d.K**-0.5 + 0.6 * d.L**-0.5) + 0.3 * rng.normal(size=25)
    ces = "y ~ g - v / rho * log(w * K ** (-rho) + (1 - w) * L ** (-rho))"
    model = cml.NonlinearLS.from_formula(ces, d, start={"g": 1, "v": 1, "rho": 0.5, "w": 0.5})
    limits = model.fit(bounds={"w": (0, 1)}).profile_limits(params="rho")
    assert limits.iloc[0, 2:].tolist() == ["unbounded", "root"]
