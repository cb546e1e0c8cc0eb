"""One replicate: the problem under random frequencies or responses, solved from the estimates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmlstats._errors import DataError, InfeasibleError, StartError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.covariance._unrestricted import refit_options
from cmlstats.inference.resampling._schemes import Scheme
from cmlstats.problem._problem import Problem
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status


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
            influence = local.scores() @ local.bread(solution.active).matrix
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
            bread = LocalApproximation(problem, solution, CovarianceKind(), self.options).bread(
                solution.active
            )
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
