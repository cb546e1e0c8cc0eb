"""Replicates whose responses are drawn from the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmlstats._errors import InfeasibleError, InputError, StartError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import refit, refit_options
from cmlstats.inference.resampling._replicates import Replicate
from cmlstats.inference.resampling._schemes import generator
from cmlstats.inference.testing._hypothesis import Hypothesis, Test
from cmlstats.inference.testing._null_distribution import Nesting
from cmlstats.problem._likelihood import Likelihood, no_simulation
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status

Draw = Callable[[Array, np.random.Generator, Array | None], Likelihood]
Search = Callable[[Problem, Callable[..., Solution]], Solution]


@dataclass(frozen=True, eq=False)
class Samples:
    """Gives the problem of any replicate. `draw` is as `Likelihood.simulated`."""

    problem: Problem
    draw: Draw
    params: Array
    seed: int

    @property
    def rows(self) -> Array | None:
        """Each row as often as it occurs, so that every observation gets a draw of its own."""
        counts = self.problem.freq_weights
        if counts is None or (counts == 1).all():
            return None
        if (counts % 1).any():
            raise no_simulation("its freq_weights are not whole numbers.")
        return np.repeat(np.arange(len(counts)), counts.astype(int))

    def __call__(self, number: int) -> Problem:
        rows, weights = self.rows, self.problem.sampling_weights
        with np.errstate(all="ignore"):
            likelihood = self.draw(self.params, generator(self.seed, number), rows)
        weights = weights if weights is None or rows is None else weights[rows]
        return replace(
            self.problem, likelihood=likelihood, freq_weights=None, sampling_weights=weights
        )


def pivot(statistic: float, nesting: Nesting | None) -> float:
    """The statistic over the mean ratio of the tested functions' robust to model variance."""
    if nesting is None or nesting.noise is None:
        return statistic
    span = nesting.extra.binding(nesting.extra.varies).span
    return statistic * span.shape[1] / float(np.sum((span.T @ nesting.noise) ** 2))


@dataclass(frozen=True, eq=False)
class NullReplicates:
    """Gives a replicate whose one parameter is the test's statistic on simulated data.

    Where the null leaves parameters undetermined, the alternative has several maxima, and the
    model's own `search` looks for them as it did in the real data.
    """

    hypothesis: Hypothesis
    test: Test
    truth: LocalApproximation
    samples: Samples
    search: Search | None

    def __call__(self, number: int) -> Replicate:
        try:
            statistic = self._statistic(self.samples(number))
        except (InputError, ArithmeticError) as error:
            status = Status(getattr(error, "code", None) or Status.NOT_OPTIMAL)
            return Replicate(number, status, 0, np.nan, np.full(1, np.nan))
        return Replicate(number, Status.CONVERGED, 0, np.nan, np.array([statistic]))

    def _statistic(self, problem: Problem) -> float:
        truth, rows = self.truth, self.samples.rows
        start = truth.at(problem.constrained(truth.problem.constraints), truth.solution)
        if rows is not None and start.kind.groups is not None:
            start.kind = replace(start.kind, groups=start.kind.groups[rows])
        hypothesis = self.hypothesis.on(start)
        if self.search is not None:
            hypothesis.fitter = self._searched
        if self.test == "lr" and not (start.kind.robust or start.exact):
            return hypothesis.likelihood_ratio()
        return pivot(*hypothesis.measure(self.test))

    def _searched(
        self, fit: LocalApproximation, constraints: ConstraintSet, start: Array | None
    ) -> LocalApproximation:
        assert self.search is not None
        found = refit(fit, constraints, start)
        if constraints is self.hypothesis.null_constraints:
            return found

        def once(start: Array, metric: Array | None = None, **given: Any) -> Solution:
            problem = given.pop("problem", found.problem)
            return solve(problem, start, options=refit_options(fit.options), metric=metric, **given)

        try:
            other = self.search(found.problem, once)
        except (StartError, InfeasibleError):
            return found
        better = (other.converged, other.value) > (found.solution.converged, found.solution.value)
        return found.at(found.problem, other) if better else found
