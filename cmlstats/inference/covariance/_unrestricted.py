"""The likelihood near a fit as if the inequalities were not there."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlstats._errors import InfeasibleError, InputError, StartError
from cmlstats._types import Array
from cmlstats.inference.covariance._information import FILLED_IN, Information
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.testing._chibar import root_of
from cmlstats.inference.testing._wald import quadratic_form
from cmlstats.problem._objective import Objective
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solve import solve

IMPLAUSIBLE = 1e-3  # the chance of falling so far outside the constraints
_COLLAPSED = 1e-2  # a sandwich variance this small against the model's calls for a look
_VANISHED = 1e-6  # one across a bound that is this small against the others needs none
_PROBE = 0.1  # of a model-based standard error, over which any regular likelihood is quadratic


class Face(NamedTuple):
    """Inequalities that hold a fit back so firmly that no nearby refit will leave them."""

    ties: ConstraintSet  # those, as equalities
    projection: Array  # of a move, onto the moves that keep them


class Unrestricted(NamedTuple):
    """Covariances that hold only the equalities, and the Newton step that they imply."""

    bread: Covariance  # from the information alone
    covariance: Covariance  # of the fit's kind
    step: Array
    information: str  # "observed", "expected", or what stood in for them
    substitute: bool = False  # the first choice of information was not positive definite
    inflation: float = 1.0  # of the covariance, to make t and F exact
    saddle: bool = False  # the likelihood curves upwards somewhere, and nothing could stand in
    face: Face | None = None  # where a sandwich was made in two parts

    def for_wald(self, local: LocalApproximation) -> Unrestricted:
        """An outer product is an information matrix too, and so takes a Newton step of its own."""
        if local.kind.name != "opg":
            return self
        return self._replace(step=self.covariance.matrix @ np.nan_to_num(local.solution.gradient))


def unrestricted(
    local: LocalApproximation,
    expected: bool | None = None,
    tested: Container[Constraint] = (),
    split: bool = True,
) -> Unrestricted:
    """Hold the equalities, and let go of the inequalities.

    Away from an unconstrained maximum the observed information grows with the score, and may
    be indefinite. So `expected` information takes over as an inequality holds the fit back, if
    the model has it. The substitutes come last, and invent no curvature across a `tested` row.
    With `split`, a sandwich under a plainly false inequality is made in two parts.
    """
    problem, solution, kind = local.problem, local.solution, local.kind
    held = problem.constraints.equality
    share = _held_back(local) if expected is None else float(expected)
    with np.errstate(all="ignore"):
        chosen = Information(local, share if local.trusts_expectation else 0.0, tested)
    bread = chosen.bread
    moving = bread.tangent.any(axis=1)
    step = bread.matrix[:, moving] @ solution.gradient[moving]
    covariance, inflation, face = bread, 1.0, None
    if kind.name == "opg":
        covariance = local.bread(held, products := local.score_variance)
        if not chosen.is_sound(covariance) and (bend := chosen.across.bend(products)) is not None:
            covariance = local.bread(held, products + bend)
    elif kind.robust:
        middle = (local.small_sample or local).score_variance
        covariance = local.sandwich(bread, middle)
        matrix = _unless_collapsed(local, bread, covariance.matrix)
        covariance = covariance if matrix is covariance.matrix else bread
        rows = solution.jacobian[chosen.across.rows]
        if chosen.source in FILLED_IN or (split and _is_far(rows @ step, rows @ matrix @ rows.T)):
            matrix, face = _in_parts(local, chosen, matrix)
        covariance = covariance._replace(matrix=matrix)
    elif local.exact:  # the step tells what the residuals would lose without the inequalities
        explained = step[moving] @ solution.gradient[moving] / (problem.nobs or np.inf)
        inflation = local.unbiasing * max(1 - explained, 1e-12)
        covariance = bread._replace(matrix=bread.matrix * inflation)
    return Unrestricted(
        bread, covariance, step, chosen.source, chosen.substitute, inflation, chosen.saddle, face
    )


def _held_back(local: LocalApproximation) -> float:
    """From 0 at a free maximum to 1 where the score is as large as its standard error."""
    solution, held = local.solution, local.problem.constraints.equality
    if not solution.multipliers[solution.active & ~held].any():
        return 0.0
    if local.problem.likelihood.n_coefficients is not None:  # the two agree at a free maximum
        return 1.0
    slopes = np.nan_to_num(solution.gradient) @ local.tangent(held)
    return min(float(np.linalg.norm(slopes) / np.sqrt(local.problem.unit)), 1.0)


def _in_parts(
    local: LocalApproximation, chosen: Information, sandwich: Array
) -> tuple[Array, Face]:
    """The sandwich with no correlation between the moves along the bounds and across them.

    Under a plainly false constraint, that would carry the other parameters off their estimates.
    """
    constraints, rows = local.problem.constraints, chosen.across.rows
    along = local.bread(constraints.equality | rows, chosen.matrix).matrix
    along = along @ np.nan_to_num(chosen.matrix)
    across = np.eye(len(along)) - along
    # A sandwich would only measure the error of a curvature that was filled in.
    beyond = local.problem.unit * chosen.bread.matrix if chosen.source in FILLED_IN else sandwich
    face = Face(constraints.select(rows).as_equalities(), along)
    return along @ sandwich @ along.T + across @ beyond @ across.T, face


def _is_far(gaps: Array, covariance: Array) -> bool:
    form = quadratic_form(gaps, covariance) if len(gaps) else None
    return bool(form and form.rank and special.chdtrc(form.rank, form.statistic) < IMPLAUSIBLE)


def _unless_collapsed(local: LocalApproximation, bread: Covariance, sandwich: Array) -> Array:
    """The sandwich, with the model's own variance in any direction of separation.

    There the scores vanish with the curvature, and the sandwich would claim great precision.
    Those of a standard deviation at zero vanish too.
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
    least = _VANISHED * unit * min(values.max(initial=0.0), 1.0)
    for row in solution.jacobian[binding]:
        direction = bread.matrix @ row
        if row @ sandwich @ row < least * (row @ direction):
            sandwich = sandwich + unit * np.outer(direction, direction) / (row @ direction)
    return sandwich


def value_at(local: LocalApproximation, params: Array) -> float:
    """The log-likelihood at the nearest point within the linear constraints; -inf if none."""
    problem = local.problem.catching_errors([])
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


def refit(
    local: LocalApproximation, constraints: ConstraintSet, start: Array | None = None
) -> LocalApproximation:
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
