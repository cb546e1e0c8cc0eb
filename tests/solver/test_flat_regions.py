"""Where the likelihood is flat: no false maximum, and the user's limits still hold."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import quietly

import cmlstats as cml

Y = np.random.default_rng(0).normal(5, 2, 99)


def normal(p):
    return stats.norm.logpdf(Y, *p)


@pytest.mark.parametrize(("size", "target"), [(3, 1), (3, -2), (4, 1), (4, -1), (6, 3)])
def test_a_product_of_zeros_is_left(size, target):
    with quietly():
        res = cml.maximize(lambda p: -((p.prod() - target) ** 2), np.zeros(size))
    assert res.llf > -1e-9


@pytest.mark.parametrize(
    "loglike",
    [
        lambda p: np.log(stats.norm.pdf(Y + 1000, *p) + 1e-300),
        lambda p: np.exp(normal(p).sum()),
    ],
)
def test_a_plateau_is_no_maximum(loglike):
    with quietly():
        res = cml.maximize(loglike, [4.0, 2.0])
    assert not res.converged and "logarithm" in res.message


def test_idle_parameters_do_not_hide_a_diverging_one():
    with quietly():
        res = cml.maximize(lambda p: -np.exp(-p[4]) - (p[5] - 1) ** 2, np.zeros(6))
    assert res.status is cml.Status.NO_MAXIMUM


def test_probes_stop_at_the_limit_on_evaluations():
    with quietly():
        res = cml.maximize(
            lambda p: -((p.sum() - 3) ** 2) - ((p[5:] - 1) ** 2).sum(),
            np.ones(12),
            options={"max_evaluations": 400},
        )
    assert res.status is cml.Status.MAX_EVALUATIONS and res.n_evaluations < 1000


@pytest.mark.parametrize("by_option", [True, False])
def test_probes_and_refits_stay_feasible(by_option):
    def inside(loglike):
        def guarded(p):
            assert p @ p < 16.1
            return loglike(p)

        return guarded

    disc = optimize.NonlinearConstraint(lambda p: p @ p, -np.inf, 16, keep_feasible=not by_option)
    settings = {"constraints": disc, "options": {"feasible": by_option}}
    with quietly():
        ridge = cml.maximize(inside(lambda p: -((p.sum() - 3) ** 2)), [1.0, 1.0], **settings)
    assert ridge.converged and ridge.params.sum() == pytest.approx(3)
    res = cml.maximize(inside(normal), [1.0, 2.0], **settings)
    with quietly():
        assert np.isfinite(res.bootstrap(5, rng=0).params).all()


def test_a_median_is_bootstrapped():
    with quietly():
        res = cml.maximize(
            lambda p: stats.laplace.logpdf(Y, *p), [3.0, 1.0], bounds={"par1": (0, None)}
        )
        medians = np.asarray(res.bootstrap(8, rng=0).draws)[:, 0]
    # A sample of even size has a whole interval of medians, and then none is kept.
    assert np.count_nonzero(np.abs(medians[:, None] - Y).min(axis=1) < 1e-9) >= 3
