"""The likelihood near a fit as if the inequalities were not there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._errors import InfeasibleError, StartError
from cmlstats._types import Array
from cmlstats.inference._covariance import Covariance, Local
from cmlstats.problem._constraints import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solve import solve

OBSERVED = "observed"


class Unrestricted(NamedTuple):
    """Covariances that hold only the chosen rows, and the Newton step that they imply."""

    bread: Covariance  # from the information alone
    covariance: Covariance  # of the fit's kind
    step: Array
    information: str  # "observed", or what stood in for it


def unrestricted(local: Local, held: Array | None = None) -> Unrestricted:
    """Hold the equalities, or the `held` rows, and let go of the rest.

    Away from an unconstrained maximum the observed information may be indefinite. Expected
    information then stands in, or else the outer product of the scores.
    """
    problem, solution, kind = local.problem, local.solution, local.kind
    constraints = problem.constraints
    held = constraints.equality if held is None else held
    with np.errstate(all="ignore"):
        bent = np.where(held & ~constraints.linear, solution.multipliers, 0.0)
        matrix = -solution.hessian - constraints.curvature(solution.params, bent, local.scale)
        bread, source = local.bread(held, matrix), OBSERVED
        if bread.flat.shape[1] > solution.flat.shape[1] or np.isnan(bread.matrix).any():
            if (expected := problem.weighted.information(solution.params)) is not None:
                bread, source = local.bread(held, expected), "expected"
            elif problem.likelihood.by_row:
                bread, source = local.bread(held, local.outer_product()), "outer-product"
    covariance = bread
    if kind.name == "opg":
        covariance = local.bread(held, local.score_variance)
    elif kind.robust:
        covariance = bread._replace(matrix=bread.matrix @ local.score_variance @ bread.matrix)
    moving = bread.tangent.any(axis=1)
    return Unrestricted(
        bread, covariance, bread.matrix[:, moving] @ solution.gradient[moving], source
    )


def refit_options(options: SolverOptions) -> SolverOptions:
    """What a refit inherits: where the likelihood may be called, and how to difference it."""
    return SolverOptions(reject=options.reject, diff_step=options.diff_step)


def refit(local: Local, constraints: ConstraintSet, start: Array | None = None) -> Local:
    """The same likelihood maximised under other constraints, from a warm start."""
    problem, options = local.problem.constrained(constraints), refit_options(local.options)
    start = local.solution.params if start is None else start
    try:
        solution = solve(problem, start, options=options, metric=local.solution.information)
    except InfeasibleError:
        raise
    except StartError:  # the projection that uses the curvature can overshoot the domain
        solution = solve(problem, start, options=options)
    return Local(problem, solution, local.kind, local.options)
