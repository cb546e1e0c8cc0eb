"""The likelihood near a fit as if the inequalities were not there.

A likelihood may run straight into a bound, as for an empty cell, or curve upwards there. What it
would do beyond the bound should not change what the data say of the other parameters. So where the
information is not definite, another matrix takes its place.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlstats._errors import InfeasibleError, InputError, StartError
from cmlstats._types import Array
from cmlstats.inference._higher import offer
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.testing._chibar import root_of
from cmlstats.inference.testing._wald import quadratic_form
from cmlstats.problem._linalg import follows, irredundant, row_norms, split_space
from cmlstats.problem._objective import Objective
from cmlstats.problem._tolerances import ACTIVE
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._peaks import highest_peak
from cmlstats.solver._solve import solve

OBSERVED, EXPECTED = "observed", "expected"
_FROM_SCORES, _BENT = FILLED_IN = "partly outer-product", "adjusted observed"
_UPWARDS = 1e-3  # a curvature over one standard error that is no rounding error
_VAGUE = 1e3  # a variance, in the parameter's own scale
_SLOPE = 1e-2  # a rise over one standard error that is no rounding error
_BEND = 1e-3  # of a multiplier's square; it moves a limit on that inequality by 0.1%

IMPLAUSIBLE = 1e-3  # the chance of falling so far outside the constraints
_COLLAPSED = 1e-2  # a sandwich variance this small against the model's calls for a look
_VANISHED = 1e-6  # one across a bound that is this small against the others needs none
_PROBE = 0.1  # of a model-based standard error, over which any regular likelihood is quadratic


class Information:
    """The first source that is positive definite: its name, its `matrix` and its inverse.

    `expected` is the share of expected information in the first choice.
    """

    def __init__(
        self, local: LocalApproximation, expected: float, tested: Container[Constraint]
    ) -> None:
        solution, constraints = local.solution, local.problem.constraints
        curved = np.where(constraints.equality & ~constraints.linear, solution.multipliers, 0.0)
        observed = -solution.hessian - constraints.curvature(solution.params, curved, local.scale)
        self._local, self._tested, self._observed = local, tested, observed
        robust = (local.source or local).kind.robust  # which takes the terms for observations
        sources: dict[str, Callable[[], Array | None]] = {
            OBSERVED: lambda: observed,
            EXPECTED: lambda: self._mixed(expected or 1.0),
            _FROM_SCORES: lambda: self._plus(self.across.from_scores(observed)),
            _BENT: lambda: self._plus(self.across.bend(observed)),
            "outer-product": lambda: local.outer_product() if robust else _outer_product(local),
        }
        tried = []
        for source in sorted(sources, key=lambda name: not (expected and name == EXPECTED)):
            if (matrix := sources[source]()) is None:
                continue
            bread = local.bread(constraints.equality, matrix)
            if self.is_sound(bread) or source not in FILLED_IN:
                tried.append((source, matrix, bread))
            if self.is_sound(bread) and not (source == OBSERVED and self._is_rounding(bread)):
                break
        (self.source, self.matrix, self.bread), self.substitute = tried[-1], len(tried) > 1

    @cached_property
    def across(self) -> Across:
        rows = self._local.problem.constraints
        others = np.array([not (row.equality or row in self._tested) for row in rows], dtype=bool)
        return Across(self._local, others, self._observed)

    def _mixed(self, share: float) -> Array | None:
        expected = self._local.expected_information
        if expected is None or share == 1:
            return expected
        return share * expected + (1 - share) * self._observed

    def _plus(self, addition: Array | None) -> Array | None:
        return None if addition is None else self._observed + addition

    def is_sound(self, bread: Covariance) -> bool:
        solid = bread.flat.shape[1] <= self._local.solution.flat.shape[1]
        return solid and bool(np.isfinite(bread.matrix).all())

    def _is_rounding(self, bread: Covariance) -> bool:
        """A straight likelihood's differences may well come out concave."""
        vague = (bread.matrix.diagonal() > _VAGUE * self._local.scale**2).any()
        return bool(vague and self.across.bend(self._observed) is not None)

    @property
    def saddle(self) -> bool:
        if self.source != OBSERVED or self.is_sound(self.bread):
            return False
        flat = self.bread.flat
        return bool(((flat.T @ _finite(self.matrix) @ flat).diagonal() < -_UPWARDS).any())


def _finite(values: Array) -> Array:
    """A fixed parameter's derivatives may be anything."""
    return np.where(np.isfinite(values), values, 0.0)


def _outer_product(local: LocalApproximation) -> Array | None:
    """Only the user's own fit can judge it: elsewhere the Hessian may be near an inflection."""
    return local.outer_product() if (local.source or local).has_single_observations else None


def _needed(normals: Array) -> Array:
    """The rows that the others do not imply, as the other shares' bounds imply `share <= 1`."""
    rows = normals[::-1]  # of two that are the same, the later is kept
    needed = irredundant(np.asarray(rows.any(axis=1)), lambda k, rest: follows(rows[k], rows[rest]))
    return needed[::-1]


class Across:
    """The directions across those of the `rows` that hold a fit back.

    `from_scores` and `bend` return what to add to an information matrix, or None if they do not
    apply. Either leaves it the same along those rows.
    """

    def __init__(self, local: LocalApproximation, rows: Array, observed: Array) -> None:
        solution, self._local = local.solution, local
        # An expansion has no active inequalities and no multipliers, so both are found here.
        errors = np.linalg.norm(solution.jacobian * local.scale, axis=1)
        touching = rows & (solution.slack <= ACTIVE * errors) & np.isfinite(errors)
        self.rows = touching
        if not touching.any():
            return
        self._tangent = local.tangent(local.problem.constraints.equality)
        normals = solution.jacobian[touching] @ self._tangent
        normals = normals / row_norms(normals)[:, None]
        self._across, self._along = split_space(normals, 1e-8)
        if self._across.shape[1] < len(normals):
            needed = _needed(normals)
            touching[np.flatnonzero(touching)], normals = needed, normals[needed]
        slopes = _finite(solution.gradient) @ self._moves(observed)
        pushes = np.linalg.lstsq((normals @ self._across).T, -slopes, rcond=None)[0]
        holds = pushes > _SLOPE * np.sqrt(local.problem.unit)
        self.rows[np.flatnonzero(touching)] = holds
        self._forces = normals[holds] * pushes[holds, None]
        self._across, self._along = split_space(self._forces, 1e-8)

    def _moves(self, information: Array) -> Array:
        """Columns that step across the rows, while the other directions adapt."""
        across, along = self._tangent @ self._across, self._tangent @ self._along
        cross_terms = along.T @ _finite(information)
        return (
            across
            - along @ np.linalg.pinv(cross_terms @ along, hermitian=True) @ cross_terms @ across
        )

    def _curvature(self, information: Array) -> Array:
        moves = self._moves(information)
        return moves.T @ _finite(information) @ moves

    def _in_parameters(self, curvature: Array) -> Array:
        scale = self._local.scale
        rows = self._across.T @ np.linalg.pinv(self._tangent / scale[:, None]) / scale
        return rows.T @ curvature @ rows

    def from_scores(self, information: Array) -> Array | None:
        """For the curvature of the outer product, where the likelihood curves upwards."""
        if not self.rows.any():
            return None
        ours, pushes = self._curvature(information), self._forces @ self._across
        least = _BEND * pushes.T @ pushes / self._local.problem.unit
        if (np.linalg.eigvalsh(ours + least) > 0).all():
            return None
        if (products := _outer_product(self._local)) is None:
            return None
        # The score statistic of n rows is at most n, unless the outer product is singular.
        theirs, count = self._curvature(products), self._local.problem.nobs or 1
        if not (np.linalg.eigvalsh(theirs - least / count) > 0).all():
            return None
        return self._in_parameters(theirs - ours)

    def bend(self, information: Array) -> Array | None:
        """For a likelihood that is all but straight wherever it is not concave."""
        if not self.rows.any():
            return None
        values, vectors = np.linalg.eigh(self._curvature(information))
        pushes = self._forces @ self._across @ vectors
        least = _BEND * (pushes**2).sum(axis=0) / self._local.problem.unit
        if not (values < least).any():
            return None
        return self._in_parameters(vectors * np.maximum(least - values, 0.0) @ vectors.T)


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
    solution = highest_peak(problem, solution, options)
    if problem.likelihood is (local.source or local).problem.likelihood:  # and not a simulated one
        offer(local, solution.params, "A refit", solution.value)
    return local.at(problem, solution)
