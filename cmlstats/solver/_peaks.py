"""The search for a higher maximum than the one that a run has reached."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from cmlstats._errors import InfeasibleError, StartError
from cmlstats._types import Array
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import STOPPED, Status

_LEVEL = 1e-6  # in log-likelihood: two runs that end this close have found the same height


class Peaks:
    """What a model knows of its likelihood's several maxima. Its `Problem` carries it to refits."""

    patience = 40  # iterations of another run
    most_patience = 160  # of one that is ahead by then

    def starts(self, problem: Problem, best: Solution, options: SolverOptions) -> Iterable[Array]:
        """Starts from which a higher maximum may be reached."""
        return ()

    def is_spurious(self, failed: Solution) -> bool:
        """Whether a run that found no maximum should yield to any that does, even a lower one."""
        return False

    def may_replace_a_maximum(self, higher: Solution) -> bool:
        return True

    def highest(
        self,
        problem: Problem,
        best: Solution,
        starts: Iterable[Array],
        solve: Callable[..., Solution],
    ) -> Solution:
        """The best of `best` and the runs from these starts."""
        if best.status in STOPPED:
            return best
        solve = partial(solve, second_run=False)
        for start in starts:
            try:
                found = solve(start, patience=self.patience)
            except (StartError, InfeasibleError):  # the constraints moved it out of the domain
                continue
            if found.status in STOPPED:
                return found if found.status is Status.STOPPED else best
            margin = _LEVEL * problem.unit * (1 if best.converged >= found.converged else -1)
            rescues = found.converged and not best.converged and self.is_spurious(best)
            if not (found.value > best.value + margin or rescues):
                continue
            if found.status is Status.MAX_ITERATIONS and found.n_iter < self.most_patience:
                found = solve(found.params, after=found, patience=self.most_patience)
            is_feasible = found.converged or found.kkt.feasibility < 1e-6
            if is_feasible and (not best.converged or self.may_replace_a_maximum(found)):
                best = found
        return best


def highest_peak(
    problem: Problem,
    found: Solution,
    options: SolverOptions,
    run: Callable[..., Solution] | None = None,
) -> Solution:
    """`found`, or a higher maximum where the model knows to look. `run(start)` is one try."""
    if (peaks := problem.peaks) is None:
        return found
    with np.errstate(all="ignore"):
        starts = peaks.starts(problem, found, options)
        return peaks.highest(
            problem, found, starts, run or partial(solve, problem, options=options)
        )


def mirrored(constraints: ConstraintSet, point: Array) -> Array:
    """The point's mirror image in the linear inequalities that it breaks.

    A mixture's classes, if they start in the wrong order, are projected onto each other and may
    never part. The image has them the right way round.
    """
    space = constraints.select(~constraints.equality).space
    return 2 * space.params(space.project(point, np.eye(len(point)))) - point


def reordered(problem: Problem, start: Array, found: Solution) -> list[Array]:
    """The start's mirror image, if the run ended on an ordering that the start broke."""
    rows = problem.constraints
    orders = rows.linear & ~rows.equality & (np.count_nonzero(rows.matrix, axis=1) > 1)
    is_broken = rows.matrix @ start + rows.offsets < 0
    return [mirrored(rows, start)] if (orders & found.active & is_broken).any() else []
