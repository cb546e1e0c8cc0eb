"""Measures of what the data can and cannot determine."""

from __future__ import annotations

import numpy as np

from cmlstats._errors import InfeasibleError, StartError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._likelihood import Evaluation, Likelihood
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem._problem import Problem
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve

_NEARLY_COLLINEAR = 1e-6  # least eigenvalue of the scaled information: a condition index of 1000
_BRIEF = 100  # iterations, in which a sound likelihood reaches its maximum


def condition_numbers(local: LocalApproximation) -> Array:
    """Of the leading blocks of the scaled information in the free parameters."""
    information = local.problem.constraints.space.reduce_matrix(local.solution.information)
    if not np.isfinite(information).all():
        return np.full(len(information), np.nan)
    scale = diagonal_scale(information)
    scaled = information * scale * scale[:, None]
    with np.errstate(all="ignore"):
        return np.array([np.linalg.cond(scaled[:k, :k]) for k in range(1, len(scaled) + 1)])


def nearly_collinear(local: LocalApproximation) -> Array:
    """Parameters that owe most of their variance to a direction of very weak curvature."""
    tangent = local.tangent(local.solution.active)
    values, vectors = np.linalg.eigh(
        tangent.T @ np.nan_to_num(local.solution.information) @ tangent
    )
    shares = (tangent @ vectors) ** 2 / np.maximum(values, 1e-16)
    weak = shares[:, values < _NEARLY_COLLINEAR].sum(axis=1)
    return (weak > 0.5 * shares.sum(axis=1)) & (weak > 1e3 * local.scale**2)


class _Negated(Likelihood):
    def __init__(self, inner: Likelihood) -> None:
        self._inner, self.order, self.n_terms = inner, inner.order, inner.n_terms
        self.weights, self.shares_work = inner.weights, inner.shares_work
        self.trusted = inner.trusted

    def terms(self, params: Array) -> Array:
        return -self._inner.terms(params)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        value, *derivatives = self._inner.evaluate(params, order)
        return Evaluation(-value, *(None if each is None else -each for each in derivatives))


def maximum_of_negative(local: LocalApproximation) -> Solution | None:
    """A proper maximum of minus the function, where the function itself has none inside.

    A log-likelihood has no such least value: some parameter can always make the data less likely.
    """
    problem, solution = local.problem, local.solution
    if problem.totals is not None or (problem.weighted.trusted and problem.weighted.order):
        return None
    space = problem.constraints.space
    if solution.converged:
        curvature = space.reduce_matrix(solution.hessian).diagonal()
        if not (solution.active & ~problem.constraints.equality).any() or not (curvature > 0).any():
            return None
    negated = Problem(_Negated(problem.weighted), problem.constraints, problem.names)
    options = SolverOptions(reject=local.options.reject)
    try:
        found = solve(negated, solution.history[0].params, options=options, maxiter=_BRIEF)
    except (StartError, InfeasibleError):
        return None
    inequalities = ~problem.constraints.equality
    binding, before = (int((each.active & inequalities).sum()) for each in (found, solution))
    free = binding < space.size / 2 and (binding < before or not solution.converged)
    return found if found.converged and free and not found.flat.size else None
