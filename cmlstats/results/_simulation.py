"""Responses drawn from a fitted model, and the p-value that they give."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import DataError, InputError, ShapeError, describe
from cmlstats._limits import MOST_REPLICATES, check_count
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.resampling._batches import run_replicates
from cmlstats.inference.resampling._replicates import Draw, NullReplicates, Sample, Samples, pivot
from cmlstats.inference.resampling._schemes import seed_from
from cmlstats.inference.testing._hypothesis import Hypothesis, Test
from cmlstats.inference.testing._null_distribution import Nesting
from cmlstats.inference.testing._one_sided import Simulator
from cmlstats.problem._likelihood import (
    FunctionLikelihood,
    Likelihood,
    ValuesOnly,
    no_simulation,
    refuse_repeats,
)
from cmlstats.problem._problem import Problem
from cmlstats.problem.derivatives._autodiff import with_jax
from cmlstats.results._estimates import Estimates
from cmlstats.results.tables import _draws_notes as say
from cmlstats.solver._solution import Solution

DEFAULT_NREP = 299  # with 300 ranks, tests at 1%, 5% and 10% have those levels exactly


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


def drawing(model: Any, local: LocalApproximation, request: Any) -> Draw:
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


def samples_of(results: Estimates, params: Array, seed: int, working: bool = False) -> Samples:
    """Draws from the model. One is made here, so that a model that cannot says so at once."""
    local = results._local.working if working else results._local
    samples = Samples(local.problem, drawing(results.model, local, results._request), params, seed)
    with suppress(DataError, ArithmeticError):
        samples(0)
    return samples


def can_simulate(results: Estimates) -> bool:
    try:
        samples_of(results, results._solution.params, 0)
    except InputError:
        return False
    return True


def simulator_of(
    results: Estimates,
    nrep: int | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Simulator | None:
    """None for `nrep=0`, which forbids simulating the model."""
    if nrep is None:
        nrep = DEFAULT_NREP
    elif check_count("nrep", nrep, 0) == 0:
        return None
    nrep = check_count("nrep", nrep, 2, MOST_REPLICATES)
    return partial(simulated_pvalue, results, nrep, rng, n_jobs, progress)


def simulated_pvalue(
    results: Estimates,
    nrep: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool,
    hypothesis: Hypothesis,
    test: Test,
    statistic: float,
    nesting: Nesting | None,
) -> tuple[float, float]:
    """The share of samples from the null with as large a statistic, and its error."""
    truth, remarks = hypothesis.least_favourable(nesting), hypothesis.remarks
    basis = truth.problem.basis
    samples = samples_of(results, truth.solution.params, seed_from(rng), basis is not None)
    source = f"The p-value is from {nrep:,} samples of the model fitted under the null."
    if not statistic:
        remarks.note(source)
        return 1.0, 0.0
    assert results._request is not None
    start = results._request.start if basis is None else basis.working(results._request.start)
    is_needed = hypothesis.unidentified and truth.problem.peaks is None  # else every refit looks
    search = partial(_search, results.model, start) if is_needed else None
    replicator = NullReplicates(hypothesis, test, truth, samples, search)
    sample = Sample.of(run_replicates(replicator, nrep, n_jobs, np.inf, None, progress))
    if len(sample.numbers) < 2:
        raise DataError(f"There are too few simulated samples: {say.failures(sample)}.")
    remarks.note(source)
    notes = say.Notes()
    say.on_failures(notes, sample)
    say.on_simulation(notes, results._kind.name)
    for text in notes.lines:
        (remarks.caution if text in notes.warnings else remarks.note)(text)
    beyond = np.count_nonzero(sample.params >= pivot(statistic, nesting) * (1 - 1e-7))
    pvalue = (1 + beyond) / (1 + len(sample.numbers))
    return pvalue, float(np.sqrt(pvalue * (1 - pvalue) / len(sample.numbers)))


def _search(model: Any, start: Array, problem: Problem, solve: Callable[..., Solution]) -> Solution:
    return model._search(problem, start, solve)
