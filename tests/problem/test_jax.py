import pickle

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.special import expit
from support import SHORT, Logit, close

import cmlstats as cml

jax = pytest.importorskip("jax")
jnp = jax.numpy


@pytest.fixture(autouse=True)
def double_precision():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


class ExactLogit(Logit):
    """Differences of the values would leave the peer less accurate than JAX."""

    def score_obs(self, params):
        return (self.endog - expit(self.exog @ params))[:, None] * self.exog


def test_likelihood_and_constraint(mroz):
    class JaxLogit(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            index = jnp.dot(self.exog, params)
            return self.endog * index - jnp.logaddexp(0, index)

    keywords = {"formula": "inlf ~ educ + age", "data": mroz, "weights": "husage"}
    constraint = {"type": "ineq", "fun": lambda p, top: top - jnp.exp(p[1]), "args": (1.1,)}
    res = JaxLogit.from_formula(**keywords).fit(constraints=constraint, derivatives="jax")
    peer = ExactLogit.from_formula(**keywords).fit(constraints="exp(educ) <= 1.1")
    close([*res.params, *res.bse], [*peer.params, *peer.bse])
    close(res.llf, peer.llf, 1e-12)
    assert res.n_evaluations < 20
    close(
        pickle.loads(pickle.dumps(res)).profile_limits(params="age").iloc[0, :2],
        peer.profile_limits(params="age").iloc[0, :2],
    )


def test_named_blocks_are_exact():
    y = np.random.default_rng(0).normal(1, 2, 100)
    res = cml.maximize(
        lambda p: -jnp.log(p["sd"]) - ((y - p["mean"]) / p["sd"]) ** 2 / 2,
        {"mean": 0.0, "sd": 1.0},
        derivatives="jax",
        options={"tol": 1e-11},
    )
    close([*res.params, *res.bse], [y.mean(), y.std(), y.std() / 10, y.std() / np.sqrt(200)], 1e-11)


def test_a_ready_model_with_a_jax_constraint(mroz):
    model = cml.Tobit.from_formula(SHORT, mroz)
    res = model.fit(
        constraints=NonlinearConstraint(lambda p: jnp.prod(p[1:3]), 900, 900), derivatives="jax"
    )
    close(res.bse, model.fit(constraints="educ * exper == 900").bse, 1e-8)
    with pytest.raises(cml.InputError, match="nothing to differentiate"):
        model.fit(derivatives="jax")


def test_what_jax_cannot_do_exactly_is_refused():
    with pytest.raises(cml.InputError, match="jax.numpy"):
        cml.maximize(lambda p: -np.exp(p[0]) + p[0], [1.0], derivatives="jax")
    rounded = jnp.asarray([0.1, 0.2], dtype=np.float32)

    def loglike(p):
        return -((rounded - p[0]) ** 2)

    def in_a_branch(p):
        return jax.lax.cond(p[0] > 0, jax.jit(loglike), loglike, p)

    for function in (loglike, jax.jit(loglike), in_a_branch):
        with pytest.raises(cml.InputError, match="32-bit"):
            cml.maximize(function, [1.0], derivatives="jax")


def test_the_user_switches_on_64_bits():
    jax.config.update("jax_enable_x64", False)
    y = np.arange(5.0)
    with pytest.raises(cml.InputError, match="jax_enable_x64"):
        cml.maximize(lambda p: -jnp.square(y - p[0]), [0.0], derivatives="jax")
    assert jnp.mean(y) == 2
