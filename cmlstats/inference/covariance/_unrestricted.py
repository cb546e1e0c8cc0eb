"""The likelihood near a fit as if the inequalities were not there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._errors import InfeasibleError, InputError, StartError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, Local
from cmlstats.inference.covariance._substitutes import adjusted, outer_product
from cmlstats.inference.testing._chibar import root_of
from cmlstats.problem._objective import Objective
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solve import solve

OBSERVED, EXPECTED, ADJUSTED = "observed", "expected", "adjusted observed"
_UPWARDS = 1e-3  # a curvature over one standard error that is no rounding error
_COLLAPSED = 1e-2  # a sandwich variance this small against the model's calls for a look
_PROBE = 0.1  # of a model-based standard error, over which any regular likelihood is quadratic


class Unrestricted(NamedTuple):
    """Covariances that hold only the equalities, and the Newton step that they imply."""

    bread: Covariance  # from the information alone
    covariance: Covariance  # of the fit's kind
    step: Array
    information: str  # OBSERVED, EXPECTED, ADJUSTED or "outer-product"
    substitute: bool = False  # the first choice of information was not positive definite
    inflation: float = 1.0  # of the covariance, to make t and F exact
    saddle: bool = False  # the likelihood curves upwards somewhere, and nothing could stand in

    def for_wald(self, local: Local) -> Unrestricted:
        """An outer product is an information matrix too, and so takes a Newton step of its own."""
        if local.kind.name != "opg":
            return self
        return self._replace(step=self.covariance.matrix @ np.nan_to_num(local.solution.gradient))


def unrestricted(local: Local, expected: bool | None = None) -> Unrestricted:
    """Hold the equalities, and let go of the inequalities.

    Away from an unconstrained maximum the observed information grows with the score, and may
    be indefinite. So `expected` information comes first where an inequality binds, if the
    model has it. The substitutes are the last resort.
    """
    problem, solution, kind = local.problem, local.solution, local.kind
    constraints, held = problem.constraints, problem.constraints.equality
    if expected is None:
        expected = bool(solution.multipliers[solution.active & ~held].any())
    expected = expected and local.trusts_expectation

    def is_sound(bread: Covariance) -> bool:
        solid = bread.flat.shape[1] <= solution.flat.shape[1]
        return solid and bool(np.isfinite(bread.matrix).all())

    tried: dict[str, Covariance] = {}
    with np.errstate(all="ignore"):
        bent = np.where(held & ~constraints.linear, solution.multipliers, 0.0)
        observed = -solution.hessian - constraints.curvature(solution.params, bent, local.scale)
        sources = {
            OBSERVED: lambda: observed,
            EXPECTED: lambda: local.expected_information,
            ADJUSTED: lambda: adjusted(local, observed),
            "outer-product": lambda: outer_product(local),
        }
        for source in sorted(sources, key=lambda name: not (expected and name == EXPECTED)):
            if (matrix := sources[source]()) is None:
                continue
            bread = local.bread(held, matrix)
            if is_sound(bread) or source != ADJUSTED:
                tried[source] = bread
            if is_sound(bread):
                break
    source, bread = list(tried.items())[-1]
    moving = bread.tangent.any(axis=1)
    step = bread.matrix[:, moving] @ solution.gradient[moving]
    covariance, inflation = bread, 1.0
    if kind.name == "opg":
        covariance = local.bread(held, local.score_variance)
        if not is_sound(covariance) and (full := adjusted(local, local.score_variance)) is not None:
            covariance = local.bread(held, full)
    elif kind.robust:
        matrix = bread.matrix @ local.score_variance @ bread.matrix
        covariance = bread._replace(matrix=_unless_collapsed(local, bread, matrix))
    elif local.exact:  # the step tells what the residuals would lose without the inequalities
        explained = step[moving] @ solution.gradient[moving] / (problem.nobs or np.inf)
        inflation = local.unbiasing * max(1 - explained, 1e-12)
        covariance = bread._replace(matrix=bread.matrix * inflation)
    curvatures = (bread.flat.T @ np.nan_to_num(observed) @ bread.flat).diagonal()
    saddle = source == OBSERVED and not is_sound(bread) and bool((curvatures < -_UPWARDS).any())
    return Unrestricted(bread, covariance, step, source, len(tried) > 1, inflation, saddle)


def _unless_collapsed(local: Local, bread: Covariance, sandwich: Array) -> Array:
    """The sandwich, with the model's own variance in any direction of separation.

    There the scores vanish with the curvature, and the sandwich would claim great precision.
    """
    solution, unit = local.solution, local.problem.unit
    binding = solution.active & ~local.problem.constraints.equality
    if not (binding.any() and np.isfinite(sandwich).all()):
        return sandwich
    root, gradient = root_of(bread.matrix), np.nan_to_num(solution.gradient)
    values, vectors = np.linalg.eigh(root.T @ local.score_variance @ root / unit)
    for value, axis in zip(values, (root @ vectors).T * np.sqrt(unit), strict=True):
        if value < _COLLAPSED:
            inward = -np.sign(gradient @ axis) * _PROBE
            expected = _PROBE * abs(gradient @ axis) + unit * _PROBE**2 / 2
            if solution.value - value_at(local, solution.params + inward * axis) > 3 * expected:
                sandwich = sandwich + (1 - value) * np.outer(axis, axis)
    return sandwich


def value_at(local: Local, params: Array) -> float:
    """The log-likelihood at the nearest point within the linear constraints; -inf if none."""
    problem = local.problem.forgiving([])
    space = problem.constraints.space
    with np.errstate(all="ignore"):
        z = space.nearest(params[space.free], local.scale[space.free])
        try:
            objective = Objective(problem, reject=local.options.reject)
            return -np.inf if z is None else objective.at(z).value
        except InputError:
            return -np.inf


def refit_options(options: SolverOptions) -> SolverOptions:
    """What a refit inherits: where the likelihood may be called, and how to difference it."""
    return SolverOptions(
        reject=options.reject, feasible=options.feasible, diff_step=options.diff_step
    )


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
    return local.at(problem, solution)
