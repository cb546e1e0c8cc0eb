"""Replicates: the problem solved again under random frequencies, or with drawn responses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import DataError, InfeasibleError, InputError, StartError
from cmlstats._limits import check_product
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.covariance._unrestricted import refit, refit_options
from cmlstats.inference.resampling._schemes import Scheme, generator
from cmlstats.inference.testing._hypothesis import Hypothesis, Test
from cmlstats.inference.testing._null_distribution import Nesting
from cmlstats.problem._likelihood import Likelihood, no_simulation
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._peaks import highest_peak
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status

Draw = Callable[[Array, np.random.Generator, Array | None], Likelihood]
Search = Callable[[Problem, Callable[..., Solution]], Solution]


class Replicate(NamedTuple):
    """A failed replicate has NaN throughout; another, for what its data do not determine."""

    number: int  # from 1
    status: Status
    binding: int  # inequalities that hold with equality
    llf: float
    params: Array


@dataclass(frozen=True, eq=False)
class Refit:
    """Gives the replicate of any number, the same in whichever process it is asked."""

    problem: Problem
    estimates: Array
    information: Array
    scale: Array  # about a standard error for each parameter
    terms: Array  # at the estimates
    influence: Array  # how far one more of each row would move the estimates
    options: SolverOptions
    scheme: Scheme
    seed: int
    samples: Callable[[int], Problem] | None = None  # in place of the scheme's weights

    @classmethod
    def of(
        cls,
        local: LocalApproximation,
        scheme: Scheme,
        seed: int,
        samples: Callable[[int], Problem] | None = None,
    ) -> Refit:
        options = replace(refit_options(local.options), tol=local.options.tol)
        problem, solution = local.problem, local.solution
        influence = np.zeros((1, len(solution.params)))
        if problem.likelihood.n_terms is not None:
            at = local.working
            influence = at.problem.as_stated(at.scores() @ at.bread(solution.active).matrix)
        if problem.sampling_weights is not None:
            influence *= problem.sampling_weights[:, None]
        with np.errstate(all="ignore"):
            terms = problem.likelihood.terms(solution.params)
        scale = local.scale * np.sqrt(problem.unit)
        near = (solution.params, solution.information, scale, terms, influence)
        return cls(problem, *near, options, scheme, seed, samples)

    def resampled(self, number: int) -> Problem:
        if self.samples is not None:
            return self.samples(number)
        return self.problem.reweighted(self.scheme.draw(self.seed, number))

    def __call__(self, number: int) -> Replicate:
        try:
            problem = self.resampled(number)
            if problem.weights is not None and not problem.weights.any():
                return self._failed(number, Status.BAD_WEIGHTS)
            solution = self._from_forecast(problem) or solve(
                problem, self.estimates, options=self.options
            )
            solution = highest_peak(problem, solution, self.options)
        except StartError:
            return self._failed(number, Status.BAD_START)
        except (DataError, ArithmeticError):  # the simulated response is not one to be fitted
            return self._failed(number, Status.BAD_DATA)
        except InfeasibleError:
            return self._failed(number, Status.INFEASIBLE)
        if not solution.converged:
            return self._failed(number, solution.status)
        params = solution.params
        if solution.flat.size:  # these stayed at the start, which would pass for precision
            bread = LocalApproximation(
                problem, solution, CovarianceKind(), self.options
            ).covariance()
            each = np.eye(len(params))
            idle = bread.unidentified(each) & ~bread.pinned(each)
            if solution.kinks is not None:  # a kink hides the curvature, but settles the estimate
                idle &= ~solution.kinks.any(axis=0)
            params = np.where(idle, np.nan, params)
        binding = np.count_nonzero(solution.active & ~problem.constraints.equality)
        return Replicate(number, Status.CONVERGED, int(binding), solution.value, params)

    def _from_forecast(self, problem: Problem) -> Solution | None:
        """Save an iteration by starting at the linear forecast, where that proves sound."""
        if self.samples is not None:
            return None
        start = self.estimates + problem.freq_weights @ self.influence / self.scheme.share
        if not np.isfinite(start).all():
            return None
        try:
            solution = solve(problem, start, options=self.options, metric=self.information)
        except (StartError, InfeasibleError):
            return None
        with np.errstate(all="ignore"):
            level = problem.weighted.total(self.terms)
        # A start below the estimates may have overshot onto the slope of another maximum.
        rose = solution.history[0].llf >= level - 1e-12 * abs(level)
        return solution if solution.converged and rose else None

    def _failed(self, number: int, status: Status) -> Replicate:
        return Replicate(number, status, 0, np.nan, np.full(len(self.estimates), np.nan))


class Sample(NamedTuple):
    """The replicates of a run: those that converged, and a count of the others."""

    numbers: Array
    params: Array
    binding: Array
    failures: dict[Status, int]

    @classmethod
    def of(cls, replicates: Sequence[Replicate]) -> Sample:
        good = [each for each in replicates if each.status is Status.CONVERGED]
        failed = Counter(each.status for each in replicates if each.status is not Status.CONVERGED)
        return cls(
            np.array([each.number for each in good], dtype=int),
            np.array([each.params for each in good]),
            np.array([each.binding > 0 for each in good], dtype=bool),
            dict(failed.most_common()),
        )

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    @property
    def n_run(self) -> int:
        return len(self.numbers) + self.n_failed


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
        check_product(
            "To simulate, the sum of freq_weights times parameters",
            int(counts.sum()),
            len(self.params),
        )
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
