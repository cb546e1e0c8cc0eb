"""The one immutable object that flows from model to solver to inference."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._basis import Basis, Rebased
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem.constraints._set import ConstraintSet


class Totals(NamedTuple):
    """What is known of rows that are not in memory, whose likelihood applies its own weights."""

    nobs: float
    unit: float
    pilot: Problem  # the same problem on a sample
    options: Any  # the solver's, for the pilot


@dataclass(eq=False)
class BestKnown:
    """The highest feasible point that a refit has met above a fit. All the fit's views share it."""

    params: Sequence[float] = ()
    value: float = -np.inf
    source: str = ""  # what met it, as the subject of a sentence
    is_reported: bool = False

    def keep(self, params: Array, value: float, source: str) -> None:
        if value > self.value:
            self.params, self.value, self.source = params.tolist(), float(value), source


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood, its weights and its constraints.

    `likelihood` is unweighted. A bootstrap replicate is `reweighted`; a profile point is
    `constrained`. A row whose sampling weight is zero has the frequency zero too.
    """

    likelihood: Likelihood
    constraints: ConstraintSet
    names: tuple[str, ...]
    freq_weights: Array | None = None
    sampling_weights: Array | None = None
    totals: Totals | None = None
    # If this stands in for the user's problem: a point and its value, in that one's terms.
    original: Callable[[Array, float], tuple[Array, float]] | None = None
    basis: Basis | None = None  # if its parameters are working ones
    peaks: Any = None  # the solver's `Peaks`, if the likelihood may have several

    @cached_property
    def working(self) -> Problem | None:
        """The problem in a better basis, if the likelihood has one."""
        if not isinstance(self.likelihood, Rebased):
            return None
        likelihood, basis = self.likelihood.working, self.likelihood.basis
        constraints, totals = basis.constraints(self.constraints), self.totals
        if totals is not None:
            totals = totals._replace(pilot=totals.pilot.working or totals.pilot)
        working = replace(
            self, likelihood=likelihood, constraints=constraints, totals=totals, basis=basis
        )
        vars(working)["best_known"] = self.best_known
        return working

    def rebased(self, basis: Basis) -> Problem:
        """Given that its likelihood is one of working parameters, and its constraints are not."""
        totals = self.totals and self.totals._replace(pilot=self.totals.pilot.rebased(basis))
        return replace(self, likelihood=Rebased(self.likelihood, basis), totals=totals)

    def as_stated(self, params: Array) -> Array:
        """The user's parameters at a point of this problem."""
        return params if self.basis is None else self.basis.params(params)

    @cached_property
    def weights(self) -> Array | None:
        """What multiplies each term of the likelihood."""
        return product(self.freq_weights, self.sampling_weights)

    @cached_property
    def weighted(self) -> Likelihood:
        """The likelihood that is maximised."""
        return self.likelihood if self.weights is None else self.likelihood.weighted(self.weights)

    @cached_property
    def unit(self) -> float:
        """The size of one unit of log-likelihood, which sampling weights rescale."""
        if self.totals is not None:
            return self.totals.unit
        if self.sampling_weights is None:
            return 1.0
        return float(np.average(self.sampling_weights, weights=self.freq_weights))

    @cached_property
    def best_known(self) -> BestKnown:
        """Not a field, so that a problem that is made from this one starts afresh."""
        return BestKnown()

    @property
    def nobs(self) -> float | None:
        """The number of observations, counting frequencies; None for a bare total."""
        if self.totals is not None:
            return self.totals.nobs
        if self.freq_weights is None:
            return self.likelihood.n_terms
        total = float(self.freq_weights.sum())
        return int(total) if total.is_integer() else total

    def constrained(self, constraints: ConstraintSet) -> Problem:
        """The same likelihood under other constraints."""
        other = replace(self, constraints=constraints)
        other.__dict__["weighted"] = self.weighted  # weighting may have been real work
        return other

    def catching_errors(self, raised: list[str]) -> Problem:
        """The same problem, in which an error in the user's code means "outside the domain"."""
        likelihood = self.likelihood.catching_errors(raised)
        return self if likelihood is self.likelihood else replace(self, likelihood=likelihood)

    def reweighted(self, freq_weights: Array) -> Problem:
        """The same problem with these frequencies in place of its own."""
        return replace(self, freq_weights=freq_weights)


def frequencies_of(freq_weights: Array | None, sampling_weights: Array | None) -> Array | None:
    """How often each row counts: never, if its sampling weight is zero."""
    if sampling_weights is None or sampling_weights.all():
        return freq_weights
    return product(freq_weights, 1.0 * (sampling_weights > 0))


def product(first: Array | None, second: Array | None) -> Array | None:
    """The product of two sets of weights, either of which may be absent."""
    if first is None or second is None:
        return second if first is None else first
    return first * second
