"""Bad input gets an error of its own that names the cause."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import SHORT, Logit, quadratic

import cmlstats as cml


@pytest.mark.parametrize(
    ("keywords", "conflict"),
    [
        ({"constraints": "a >= 1, c <= 5, a <= 0"}, {"a >= 1", "a <= 0"}),
        ({"constraints": "a + b <= 1, c >= 0, a >= 1, b >= 1"}, {"a + b <= 1", "a >= 1", "b >= 1"}),
        ({"constraints": "a == b, c == 1, b == a + 1"}, {"a == b", "b == a + 1"}),
        ({"constraints": "a >= 2, b >= 0", "fixed": {"a": 1}}, {"a >= 2", "a == 1"}),
        ({"constraints": "1e-9 * a >= 1e-9, 1e9 * a <= 0"}, {"1e-9 * a >= 1e-9", "1e9 * a <= 0"}),
        ({"bounds": {"a": (2, 1)}}, {"a >= 2", "a <= 1"}),
        ({"constraints": "a^2 + b^2 <= 1, c >= 0, a >= 2"}, {"a^2 + b^2 <= 1", "a >= 2"}),
        ({"constraints": "a * b == 1, a * b == 2"}, {"a * b == 1", "a * b == 2"}),
        ({"constraints": "a^2 <= -1, b >= 0"}, {"a^2 <= -1"}),
        (
            {"constraints": "a * b >= 1", "fixed": {"a": 0, "b": 0, "c": 0}},
            {"a * b >= 1", "a == 0", "b == 0"},
        ),
    ],
)
def test_contradictions_are_named(keywords, conflict):
    with pytest.raises(cml.InfeasibleError) as caught:
        quadratic([0, 0, 0], **keywords)
    assert set(caught.value.conflict) == conflict
    assert all(label in str(caught.value) for label in conflict)


def test_conflict_with_the_models_own_constraint(mroz):
    with pytest.raises(cml.InfeasibleError, match=r"sigma >= 0 \(the model's own\)"):
        cml.Tobit.from_formula(SHORT, mroz).fit(constraints="sigma <= -1")


@pytest.mark.parametrize(
    ("loglike", "words"),
    [
        (lambda p: np.log(p[0]), "not finite.*par0 = -1"),
        (lambda p: np.log(p[0] + np.arange(5)), "2 of 5 observations"),
        (lambda p: np.emath.sqrt(p[0]), "complex"),
        (lambda p: math.log(p[0]), "ValueError"),
    ],
)
def test_likelihood_not_finite_at_the_start(loglike, words):
    with pytest.raises(cml.StartError, match=words) as caught:
        cml.maximize(loglike, [-1.0])
    assert caught.value.code == (16 if words == "complex" else 7)


def test_a_start_projected_onto_a_pole_moves_inside():
    res = cml.maximize(lambda p: 3 * math.log(p[0]) - p[0], [-1.0], bounds=(0, None))
    assert res.params[0] == pytest.approx(3)


@pytest.mark.parametrize("argument", ["freq_weights", "weights"])
@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, -1, 1, 1], "non-negative.*row 1"),
        ([1, 1, np.inf, 1], "finite.*row 2"),
        ([1, 1, np.nan, 1], "finite"),
        ([0, 0, 0, 0], "all be zero"),
        ([1, 1, 1], "4 observations"),
        (["1", "1,5", "1", "1"], "text"),
        ("w", "formula"),
    ],
)
def test_bad_weights(argument, weights, words):
    with pytest.raises(cml.WeightsError, match=f"{argument}.*{words}"):
        cml.Linear([1.0, 2.0, 4.0, 3.0], **{argument: weights})


def test_fractional_frequencies_warn():
    with pytest.warns(cml.InferenceWarning, match="sampling weights"):
        cml.Linear([1.0, 2.0, 4.0], freq_weights=[0.5, 1, 2])


def bowl(p):
    return -p @ p


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"grad": lambda p: np.ones(3)}, cml.ShapeError, r"gradient must have shape \(2,\)"),
        ({"hess": lambda p: np.ones(2)}, cml.ShapeError, r"Hessian must have shape \(2, 2\)"),
        ({"bounds": np.ones((3, 2))}, cml.ShapeError, "bounds"),
        ({"bounds": {"par0": 1}}, cml.ConstraintError, "pair"),
        ({"bounds": {"Par0": (0, 1)}}, cml.ConstraintError, "Did you mean 'par0'"),
        ({"fixed": [True]}, cml.ShapeError, "mask"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, cml.ShapeError, "2 parameters"),
        (
            {"constraints": NonlinearConstraint(bowl, -1, 0, jac=lambda p: np.ones(3))},
            cml.ShapeError,
            "Jacobian of bowl",
        ),
        ({"constraints": bowl}, cml.ConstraintError, "must be strings"),
        ({"constraints": {"type": "le", "fun": bowl}}, cml.InputError, "'ineq'"),
        ({"constraint": "par0 >= 0"}, cml.InputError, "Did you mean 'constraints'"),
        ({"options": {"linesearch": "half"}}, cml.InputError, "Did you mean 'line_search'"),
        ({"options": {"tol": -1}}, cml.InputError, "tol must be a positive"),
        ({"tol": 1}, cml.InputError, "at most 0.01"),
        ({"options": {"momentum": 0.5}}, cml.InputError, "no effect"),
        ({"method": "newtn"}, cml.InputError, "Did you mean 'newton'"),
        ({"method": "bhhh"}, cml.InputError, "by observation"),
        ({"cov_type": "qml"}, cml.InputError, "by observation"),
        ({"cov_type": "HC9"}, cml.InputError, "cov_type must be one of"),
        ({"cov_kwds": {"maxlags": 2}}, cml.InputError, "maxlags"),
        ({"weights": [1, 2]}, cml.WeightsError, "only a total"),
        ({"use_t": True}, cml.InputError, "nobs"),
        ({"maxiter": -1}, cml.InputError, "maxiter"),
        ({"n_jobs": 0}, cml.InputError, "n_jobs"),
    ],
)
def test_bad_arguments(keywords, error, words):
    with pytest.raises(error, match=words):
        cml.maximize(bowl, [1.0, 2.0], **keywords)


@pytest.mark.parametrize("loglike", [lambda p: np.outer(p, p), lambda p: None])
def test_likelihood_of_the_wrong_shape(loglike):
    with pytest.raises(cml.ShapeError, match="log-likelihood must return"):
        cml.maximize(loglike, [1.0, 2.0])


def test_wrong_shapes_in_models(mroz):
    with pytest.raises(cml.ShapeError, match="exog must have 3 rows"):
        cml.Linear([1.0, 2.0, 3.0], np.ones((4, 1)))
    with pytest.raises(cml.ShapeError, match="left must be one number"):
        cml.Tobit([0.0, 2.0, 3.0], left=[0, 0])
    with pytest.raises(cml.DataError, match="below right"):
        cml.Tobit([0.0, 2.0, 3.0], left=2, right=1)
    with pytest.raises(cml.InputError, match="Did you mean 'left'"):
        cml.Tobit([0.0, 2.0, 3.0], lefts=0)
    for model in (
        cml.Tobit.from_formula(SHORT, mroz),
        Logit.from_formula("inlf ~ educ + age", mroz),
    ):
        with pytest.raises(cml.ShapeError, match="start_params"):
            model.fit([0.0, 1.0])
        with pytest.raises(cml.ShapeError, match="groups"):
            model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(5)})


def test_a_bug_in_the_likelihood_is_not_swallowed():
    with pytest.raises(KeyError):
        cml.maximize(lambda p: p["b"], {"a": 1.0})


def test_statuses_cover_the_return_codes_of_cmlmt():
    for code in [*range(17), 20, 34]:
        assert cml.Status(code).explanation and (code == 0 or cml.Status(code).remedy)


@pytest.mark.parametrize("error", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
def test_an_error_outside_the_domain_never_escapes_a_refit(error):
    y = np.array([0.5, 1.0, 4.0])

    def loglike(p):
        if p[0] <= 0:
            raise error("not positive")
        return np.log(p[0]) - p[0] * y

    res = cml.maximize(loglike, [1.0])
    search = res.multistart(10, spread=5)
    assert search.failures[cml.Status.BAD_START] > 0
    assert search.best.params[0] == pytest.approx(1 / y.mean())
