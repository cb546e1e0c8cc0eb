"""The several maxima of a likelihood with slopes.

The variation within groups and that between them may each have a peak of its own. Those are found
from the two ends: where the effects hardly vary, and where they are all but free.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cmlstats._types import Array
from cmlstats.models.panel._exact import NormalLikelihood
from cmlstats.models.panel._quadrature import AnyFamily
from cmlstats.problem._likelihood import ValuesOnly
from cmlstats.problem._problem import Problem
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._solution import Solution

_MOST_STEPS, _SETTLED, _SAME = 12, 1e-9, 0.1  # of scoring; and squared distances, in its metric
_ROUNDS = 2  # of the normal model that stands in for another family
_FREE = 100.0  # a variance in the frame, against that of a row's error
_FEW = 8  # groups for each effect, below which one effect alone may have such a peak
_DOUBT = 2.0  # by how much a peak may be higher than where scoring stops


def climbed(
    likelihood: NormalLikelihood, start: Array, known: Array | None = None, most: int = _MOST_STEPS
) -> Array:
    """Where scoring leads, under the model's own constraints. It may be to the `known` peak."""
    point, best, highest = start, start, -np.inf
    for _ in range(most):
        try:
            value, point, ahead, information = likelihood.scoring_step(point)
        except np.linalg.LinAlgError:
            break
        if not value > highest:
            break
        if known is not None and (ahead - known) @ information @ (ahead - known) < _SAME:
            return known
        if (ahead - point) @ information @ (ahead - point) < _SETTLED:
            return ahead
        best, highest, point = point, value, ahead
    return best


def improved(likelihood: AnyFamily, start: Array) -> Array:
    """A start near a peak. For the other families, this is penalised quasi-likelihood."""
    stop = likelihood.random.positions.stop
    for _ in range(_ROUNDS):
        normal, point = likelihood.as_normal(start)
        if normal is likelihood:
            return climbed(normal, point)
        ahead = np.append(climbed(normal, point, most=2)[:stop], start[stop:])
        if (
            not np.isfinite(ahead).all()
            or likelihood.parts(ahead)[1].trace() > _FREE * likelihood.parts(ahead)[2] ** 2
        ):
            break
        start = ahead
    return start


class EffectsPeaks(Peaks):
    patience = most_patience = 25

    def may_replace_a_maximum(self, higher: Solution) -> bool:
        """With few rows in each group, the likelihood may rise for ever as sigma falls."""
        return higher.converged

    def starts(self, problem: Problem, best: Solution, options: SolverOptions) -> Iterator[Array]:
        if (working := problem.working) is not None and working.basis is not None:
            best = replace(best, params=working.basis.working(best.params))
            yield from map(working.as_stated, self.starts(working, best, options))
            return
        likelihood = problem.weighted
        if isinstance(likelihood, ValuesOnly):
            likelihood = likelihood.with_derivatives()
        if not (isinstance(likelihood, AnyFamily) and np.isfinite(best.params).all()):
            return
        normal, known = likelihood.as_normal(best.params)
        order, stop = normal.random.order, normal.random.positions.stop
        if normal is not likelihood:  # whose peak is only near this one's
            known = climbed(normal, known)
        error = likelihood.parts(best.params)[2] ** 2 * likelihood.distribution.variance
        ends = [np.zeros(order), np.full(order, _FREE)]
        if len(normal.grouped) < _FEW * order and order > 1:
            ends += [*_FREE * np.eye(order)]
        for end in ends:
            start = known.copy()
            start[normal.random.positions] = normal.packed(np.diag(end * error))
            if (found := climbed(normal, start, known)) is not known:
                found = (
                    found if normal is likelihood else np.append(found[:stop], best.params[stop:])
                )
                if likelihood.evaluate(found).value > best.value - _DOUBT * problem.unit:
                    yield found
