"""How a model draws a new response, and gives its likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Local
from cmlstats.inference.resampling._parametric import Draw
from cmlstats.problem._likelihood import (
    FunctionLikelihood,
    Likelihood,
    ValuesOnly,
    no_simulation,
    refuse_repeats,
)
from cmlstats.problem.derivatives._autodiff import with_jax


@dataclass(frozen=True, eq=False)
class OwnDraw:
    """Calls the user's `simulate`, and builds the model again around what it returns."""

    model: Any
    derivatives: str
    drop_hessian: bool

    def likelihood_of(self, response: Array, params: Array) -> Likelihood:
        likelihood = self.model._with_response(response)._build_likelihood()
        if self.derivatives == "jax":
            likelihood = with_jax(likelihood, [], params)[0]
        if isinstance(likelihood, FunctionLikelihood):
            likelihood.inspect(params)
            likelihood = likelihood.limited(1) if self.drop_hessian else likelihood
        return ValuesOnly(likelihood) if self.derivatives == "numeric" else likelihood

    def response(self, params: Array, rng: np.random.Generator) -> Array:
        drawn, shape = np.asarray(self.model.simulate(params.copy(), rng)), self.model.endog.shape
        if drawn.squeeze().shape != self.model.endog.squeeze().shape:
            raise ShapeError(
                describe("simulate", f"must return an endog of shape {shape}", drawn.shape)
            )
        if drawn.dtype.kind not in "biuf":
            raise ShapeError(describe("simulate", "must return numbers", drawn))
        return drawn.reshape(shape)

    def __call__(self, params: Array, rng: np.random.Generator, rows: Array | None) -> Likelihood:
        refuse_repeats(rows)
        return self.likelihood_of(self.response(params, rng), params)


def drawing(model: Any, local: Local, request: Any) -> Draw:
    """The user's `simulate` if there is one, once it has passed a check; else the model's own."""
    if not model._written("simulate"):
        return local.problem.likelihood.simulated
    draw, params = OwnDraw(model, request.derivatives, request.drop_hessian), local.solution.params
    drawn = draw.response(params, np.random.default_rng(0))
    try:
        with np.errstate(all="ignore"):
            fitted = local.problem.likelihood.evaluate(params).value
            same = draw.likelihood_of(model.endog, params).evaluate(params).value
            terms = draw.likelihood_of(drawn, params).terms(params)
            moved = not np.array_equal(terms, local.problem.likelihood.terms(params))
    except (InputError, TypeError, IndexError) as error:
        raise no_simulation(f"it could not be built again with a new response ({error})") from error
    if not np.isclose(same, fitted, rtol=1e-9):
        raise no_simulation(
            "built again from its constructor's arguments, it has another likelihood. Pass its "
            "settings to the constructor, rather than changing its attributes afterwards."
        )
    if not moved and not np.array_equal(drawn, model.endog):
        raise no_simulation("its likelihood does not change with the endog that it is given.")
    return draw
