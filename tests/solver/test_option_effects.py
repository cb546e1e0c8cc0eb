"""Each option changes what the solver does, and one that could not is refused."""

import numpy as np
import pytest
from scipy import stats
from support import close, quietly

import cmlstats as cml


def path(centre=10.0, start=0.0, maxiter=3, constraints=None, method="adam", **options):
    """The iterates on a parabola whose standard error is 1."""
    with quietly():
        res = cml.maximize(
            lambda p: -((p[0] - centre) ** 2) / 2,
            [start],
            grad=lambda p: centre - p,
            hess=lambda p: -np.eye(1),
            method=method,
            maxiter=maxiter,
            constraints=constraints,
            options={"polish": False, **options},
        )
    return res.path["par0"].to_numpy()[: maxiter + 1]


@pytest.mark.parametrize(
    ("scheme", "sides"), [("forward", [1]), ("backward", [-1]), ("central", [1, -1])]
)
def test_diff_method_and_diff_step_set_where_the_gradient_looks(scheme, sides):
    calls, first_iteration = [], []

    def loglike(p):
        calls.append(p[0])
        return -((p[0] - 5) ** 2)

    cml.maximize(
        loglike,
        [2.0],
        method="bfgs",
        callback=lambda p: first_iteration.append(len(calls)),
        options={"diff_method": scheme, "diff_step": [1e-3]},
    )
    offsets = (np.array(calls[: first_iteration[0]]) - 2) / 1e-3
    close(offsets[np.isclose(np.abs(offsets), 1)], sides)


def test_learning_rate_clip_and_momentum():
    close(path(method="sga"), [0, 1, 1.9, 2.71])
    close(path(method="sga", learning_rate=0.5), [0, 5, 7.5, 8.75])
    close(path(method="sga", clip=2), [0, 0.2, 0.4, 0.6])
    close(path(method="sga", momentum=0.5), [0, 1, 2.4, 3.86])


@pytest.mark.parametrize("decay", [(0.9, 0.999), (0.5, 0.999), (0.9, 0.1)])
def test_adam_decay(decay):
    """Kingma and Ba (2015), algorithm 1."""
    expected, mean, square = [0.0], 0.0, 0.0
    for step in (1, 2, 3):
        gradient = 1 - expected[-1]
        mean = decay[0] * mean + (1 - decay[0]) * gradient
        square = decay[1] * square + (1 - decay[1]) * gradient**2
        move = mean / (1 - decay[0] ** step) / np.sqrt(square / (1 - decay[1] ** step))
        expected.append(expected[-1] + 0.1 * move)
    close(path(centre=1.0, adam_decay=decay), expected)


def test_patience_ends_a_search_that_stopped_gaining():
    overshooting = {"method": "sga", "learning_rate": 50, "maxiter": 40}
    assert len(path(patience=2, **overshooting)) < 5 < len(path(**overshooting))


def test_sumt_stiffens_the_penalty_where_multipliers_would_shift_it():
    """A penalty of r, against a curvature and a slope of 1, leaves a violation of 1 / (1 + r)."""
    bound = {"method": "cg", "centre": 2.0, "constraints": "par0^1.0000001 <= 1", "start": 0.5}
    close(path(outer="sumt", **bound)[1:] - 1, 1 / (1 + 10.0 ** np.arange(1, 4)), 1e-3)
    close(path(**bound)[1:] - 1, 11.0 ** -np.arange(1, 4), 1e-3)


def test_polish_finishes_with_newton_steps():
    rough = {"method": "sga", "patience": 1, "learning_rate": 50, "maxiter": 10}
    assert abs(path(**rough)[-1] - 10) > 1
    close(path(polish=True, **rough)[-1], 10)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "newton", "options": {"polish": False}}, "'polish' has no effect"),
        ({"options": {"polish": False}}, "'polish' has no effect"),
        ({"skip_hessian": True, "cov_type": "qml"}, "cov_type='qml' has no effect"),
        ({"skip_hessian": True, "cov_kwds": {"maxlags": 2}}, "cov_kwds has no effect"),
    ],
)
def test_what_would_be_ignored_is_refused(keywords, words):
    with pytest.raises(cml.InputError, match=words):
        cml.maximize(lambda p: -((p - [1, 2]) ** 2), [0.0, 0.0], **keywords)


def test_skip_hessian_alone_gives_no_errors():
    res = cml.maximize(lambda p: -((p[0] - 1) ** 2), [0.0], skip_hessian=True)
    assert res.converged and res.cov_type == "none" and np.isnan(res.bse).all()


@pytest.mark.parametrize("name", ["gradient", "Hessian"])
def test_a_bug_in_a_derivative_is_reported(name):
    def broken(p):
        return np.ones(3) + np.ones(2)

    given = {"grad": broken} if name == "gradient" else {"grad": lambda p: -2 * p, "hess": broken}
    with pytest.warns(UserWarning, match=f"analytic {name} raised.*broadcast"):
        assert cml.maximize(lambda p: -(p @ p), [1.0, 2.0], **given).converged


def test_a_definition_keeps_the_other_options(mroz):
    model, batches = cml.Linear.from_formula("lwage ~ educ + exper", mroz), []
    define = {"exper": "educ**2"}
    scored = model.fit(method="scoring", define=define)
    assert scored.llf == pytest.approx(model.fit(define=define).llf)

    y = np.arange(100.0) / 50

    def batch_grad(p, rows):
        batches.append(rows)
        return np.array([(y[rows] - p[0]).sum(), 0.0])

    with quietly():
        res = cml.maximize(
            lambda p: -((y - p[0]) ** 2) / 2,
            [0.0, 0.0],
            batch_grad=batch_grad,
            method="adam",
            define={"par1": "par0**2"},
            options={"polish": False, "batch_size": 50, "adam_decay": np.array([0.8, 0.9])},
        )
    assert batches and set(res.history["method"]) == {"adam"}


def test_advice_names_a_kinked_constraint_and_the_users_step():
    target = np.array([2.0, 0.1, -0.05, 1.5])
    with quietly():
        res = cml.maximize(
            lambda p: -50 * ((p - target) ** 2).sum(),
            np.full(4, 0.1),
            constraints="abs(par0) + abs(par1) + abs(par2) + abs(par3) <= 1.5",
        )
    assert not res.converged and "pattern of signs" in res.message
    y = stats.zscore(np.random.default_rng(0).normal(size=100)) + 0.003
    with quietly():
        res = cml.maximize(
            lambda p: stats.norm.logpdf(y, *p).sum(), [1.0, 2.0], options={"diff_step": 1e-5}
        )
    assert not res.converged and "diff_step" in res.message
