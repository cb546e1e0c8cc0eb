"""Covariances of the estimates and of the multipliers, under any set of binding constraints."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._sandwich import (
    SHARE,
    WHOLE,
    CovarianceKind,
    UnmeasuredMoves,
    gaps_in_few_clusters,
    gaps_in_rows,
    gaps_in_sums,
    may_have_gaps,
    score_products,
    small_sample_factor,
    weighted_scores,
)
from cmlstats.inference.covariance._small_sample import (
    SmallSample,
    by_counts,
    by_leverage,
    by_shares,
)
from cmlstats.problem._likelihood import Differencing
from cmlstats.problem._linalg import (
    diagonal_scale,
    independent_rows,
    row_norms,
    split_space,
    without_room,
)
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem
from cmlstats.problem._row_information import RowInformation
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._multipliers import completed, parameter_scale
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status
from cmlstats.solver._working import working_options

_EXPLODED = 1e3  # expected information over the observed one plus the squared score
_GROUPED = 10.0  # an outer product over the Hessian; or terms for each parameter
_POLISH = 10  # iterations, to undo the rounding of a change of basis
_WORKING_RESOLUTION = 1e-13  # a coefficient is mostly made of the last working parameters
_SEVERAL = 5  # terms in the average cluster


class Covariance(NamedTuple):
    """A covariance that is singular where constraints bind.

    `matrix` is a generalised inverse, right for every function that the data identify.
    """

    matrix: Array
    tangent: Array  # columns span the moves that the binding constraints allow
    flat: Array  # columns span the moves that the data say nothing about
    scale: Array  # each parameter's own, to judge what counts as zero
    # With `UnmeasuredMoves`: the model's own covariance, and its part in each kind of them.
    model_based: Array | None = None
    missed: Array | None = None
    empty: Array | None = None
    resolution: float = 1e-8  # the least share of a gradient that counts
    basis: Array | None = None  # if all the above are in working parameters, and gradients are not

    def _working(self, rows: Array) -> Array:
        return rows if self.basis is None else rows @ self.basis

    def pinned(self, rows: Array) -> Array:
        """Which linear functions the constraints hold constant."""
        rows = self._working(rows)
        reach = np.linalg.norm(rows @ self.tangent, axis=1)
        return reach <= self.resolution * np.linalg.norm(rows * self.scale, axis=1)

    def unidentified(self, rows: Array) -> Array:
        """Which linear functions change along a flat direction."""
        if not self.flat.size:
            return np.zeros(len(rows), dtype=bool)
        rows, flat = self._working(rows), self.flat / row_norms((self.flat / self.scale[:, None]).T)
        return np.abs(rows @ flat).max(axis=1) > 1e-4 * np.linalg.norm(rows * self.scale, axis=1)

    def unmeasured(self, rows: Array) -> Array:
        """Which linear functions the sandwich misses a part of, or leaves no variance."""
        if self.model_based is None:
            return np.zeros(len(rows), dtype=bool)
        whole, missed, empty = (
            self._variances(rows, each) for each in (self.model_based, self.missed, self.empty)
        )
        return ((missed > SHARE * whole) | (empty > WHOLE * whole)) & ~self.pinned(rows)

    def _variances(self, rows: Array, matrix: Any) -> Array:
        rows = self._working(rows)
        return ((rows @ matrix) * rows).sum(axis=1)

    def of(self, rows: Array) -> Array:
        """The covariance of linear functions: 0 where pinned, NaN where it is not known."""
        matrix = self._working(rows) @ self.matrix @ self._working(rows).T
        unknown = self.unidentified(rows) | self.unmeasured(rows) | (matrix.diagonal() < 0)
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        pinned = self.pinned(rows)
        matrix[pinned], matrix[:, pinned] = 0.0, 0.0
        return matrix

    def std_errors(self, rows: Array) -> Array:
        """The root of the diagonal of `of`, without forming the rest."""
        variances = self._variances(rows, self.matrix)
        variances[self.unidentified(rows) | self.unmeasured(rows) | (variances < 0)] = np.nan
        return np.sqrt(np.where(self.pinned(rows), 0.0, variances))


class LocalApproximation:
    """A problem near one solution: all that first-order inference needs.

    `df` is that of the t and F distributions, and infinite where the normal is used. Under a
    sandwich, `small_sample` refines it.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        kind: CovarianceKind,
        options: SolverOptions,
        df: float = np.inf,
    ) -> None:
        self.problem, self.solution, self.kind, self.options = problem, solution, kind, options
        self.df = df
        self._differencing = problem  # where scores may be differenced
        self.source: LocalApproximation | None = (
            None  # the user's own fit, if this one comes from it
        )

    def with_kind(self, kind: CovarianceKind) -> LocalApproximation:
        other = LocalApproximation(self.problem, self.solution, kind, self.options, self.df)
        other.exact, other.source = self.exact and other.exact, self.source or self
        return other

    def at(self, problem: Problem, solution: Solution) -> LocalApproximation:
        """Another solution, under the same kind of inference."""
        other = LocalApproximation(problem, solution, self.kind, self.options, self.df)
        other.source = self.source or self
        if self.df < np.inf:
            if not (self.kind.df_correction or problem.likelihood.stated_df):
                other.df += self.n_counted - other.n_counted
            other.exact = self.exact and other.exact
        return other

    @property
    def working(self) -> LocalApproximation:
        """This fit in the better basis, if its problem has one. Inference is made there."""
        problem = self.problem.working
        if problem is None or problem.basis is None:
            return self
        options = working_options(self.options, problem.basis)
        other = LocalApproximation(problem, self._working_solution, self.kind, options, self.df)
        other.exact = self.exact
        return other

    @cached_property
    def _working_solution(self) -> Solution:
        """Found again from the estimates, since the derivatives cannot be carried back."""
        problem, given = self.problem.working, self.solution
        assert problem is not None and problem.basis is not None
        basis, most = problem.basis, _POLISH * given.converged
        options = replace(self.options, monitor=None, max_time=None, max_evaluations=None)
        start = basis.working(given.params)
        found = solve(problem, start, "newton", working_options(options, basis), maxiter=most)
        history = [step._replace(params=basis.working(step.params)) for step in given.history]
        flat = found.flat if found.converged else basis.inverse @ given.flat
        return replace(found, status=given.status, flat=flat, history=history)

    def about(self, rows: Array) -> LocalApproximation:
        """This, for inference on functions with these gradients: t is not exact for the scale."""
        if not (self.exact and rows[:, -1].any()):
            return self
        other = copy.copy(self)
        other.exact = False
        return other

    @cached_property
    def complete(self) -> LocalApproximation:
        """This, with derivatives across the linear equalities too where they can be had."""
        solution = completed(self.problem, self.solution, self.options)
        if solution is self.solution and not (solution.complete and self._scores_are_partial):
            return self
        other = self.at(self.problem, solution)
        constraints = self.problem.constraints
        released = constraints.select(constraints.linear & ~constraints.equality)
        other._differencing = self.problem.constrained(released)
        return other

    @property
    def _scores_are_partial(self) -> bool:
        return self.problem.constraints.space.has_equalities and self.options.probe_equalities

    def scores(self, move: Array | float = 0.0) -> Array:
        """Unweighted gradients by observation, at the estimates or after a move from them."""
        self.problem.likelihood.require_rows()
        if self.problem.likelihood.n_terms is None:
            raise InputError(
                f"cov_type={self.kind.name!r} and scores need the likelihood by observation, "
                "and this one gives only a total."
            )
        options, space = self.options, self._differencing.constraints.space
        objective = Objective(self._differencing, steps=options.diff_step, reject=options.reject)
        objective.seed(self.scale[space.free] * np.sqrt(self.problem.unit), self.solution.noise)
        with np.errstate(all="ignore"):
            point = objective.unevaluated((self.solution.params + move)[space.free])
            return space.embed(objective.scores(point))

    @cached_property
    def score_variance(self) -> Array:
        """B, with the small-sample factor of the covariance kind."""
        problem, kind = self.problem, self.kind
        if kind.uses_leverage:
            return self._corrected.score_variance
        products = self._summed_elsewhere(kind.clusters, kind.use_correction)
        if products is None:
            weights = problem.freq_weights, problem.sampling_weights
            products = score_products(kind, self.scores(), *weights)
        count = self.n_counted if problem.likelihood.linear_mean else self.n_free
        return products * small_sample_factor(kind, problem.nobs or np.nan, count)

    @cached_property
    def small_sample(self) -> SmallSample | None:
        """The sandwich's correction for limits and tests, if t and F are asked for."""
        kind = self.kind
        if not (kind.robust and kind.corrects_limits and self.df < np.inf):
            return None
        if kind.clustered and not kind.df_correction:
            return replace(self._corrected, common_df=self.df)
        return self._corrected

    @cached_property
    def _corrected(self) -> SmallSample:
        """The best correction that the likelihood allows."""
        problem, kind = self.problem, self.kind
        if (products := self._summed_elsewhere(kind.clusters)) is not None:
            gradient = np.nan_to_num(self.solution.gradient)
            return by_counts(problem, kind, products, gradient, self.n_counted)
        scores, tangent = self.scores(), self.tangent(problem.constraints.equality)
        rows = self._row_information(scores) if tangent.size else None
        with np.errstate(all="ignore"):
            if rows is None:
                return by_shares(problem, kind, scores, self.n_counted)
            return by_leverage(problem, kind, scores, rows, tangent)

    def _row_information(self, scores: Array) -> RowInformation | None:
        """What gives the leverages of rows or of one way of clustering, if anything does."""
        problem, groups = self.problem, self.kind.groups
        if self.kind.lag_weights is not None or (groups is not None and groups.shape[1] > 1):
            return None
        with np.errstate(all="ignore"):
            rows = problem.likelihood.row_information(self.solution.params)
        if rows is not None or groups is None:
            return rows
        # The outer product tells a cluster's information only if it has several terms.
        several = (problem.nobs or 0) >= _SEVERAL * self.kind.n_groups(problem.freq_weights)
        if not (several and (self.source or self).has_single_observations):
            return None
        return RowInformation.of_scores(np.where(np.isfinite(scores), scores, 0.0))

    def outer_product(self) -> Array:
        """The outer-product estimate of the information, in which every weight enters once."""
        if (products := self._summed_elsewhere(squared_weights=False)) is not None:
            return products
        return score_products(CovarianceKind(), self.scores(), self.problem.weights, None)

    @cached_property
    def has_single_observations(self) -> bool:
        """Whether its outer product is an information. It counts a term ``n * log(p)`` n times."""
        likelihood, face = self.problem.likelihood, self.tangent(self.solution.active)
        if not likelihood.by_row:
            return False
        claimed, seen = (
            np.abs((face.T @ np.nan_to_num(each) @ face).diagonal()).sum()
            for each in (self.outer_product(), self.solution.hessian)
        )
        if not seen > 0:
            return (self.problem.nobs or 0) > _GROUPED * len(self.scale)
        return bool(seen / _GROUPED <= claimed <= _GROUPED * seen)

    def _summed_elsewhere(
        self,
        clusters: Any = None,
        corrected: bool = False,
        squared_weights: bool = True,
        move: Array | float = 0.0,
    ) -> Array | None:
        where = self._elsewhere(move)
        return self.problem.likelihood.score_products(*where, clusters, corrected, squared_weights)

    def _elsewhere(self, move: Array | float) -> tuple[Array, ConstraintSet, Differencing]:
        how = Differencing(steps=self.options.diff_step, reject=self.options.reject)
        return self.solution.params + move, self._differencing.constraints, how

    @cached_property
    def freedom(self) -> Array:
        """Columns span the moves that the constraints leave room for, however they are written."""
        constraints, solution = self.problem.constraints, self.solution
        space, active = constraints.space, solution.active
        curved = active & ~constraints.linear
        if not curved.any() and (active & ~constraints.equality).sum() < 2:
            return space.basis * solution.scale
        with np.errstate(all="ignore"):
            normals, tied = constraints.normals(solution.params, self.own_scale, curved)
        if not np.isfinite(normals[active]).all():
            return space.basis * solution.scale
        scale = self.own_scale[space.free]
        rows = self.reduced_rows(normals[active]) / solution.scale * scale
        tied = tied[active] | without_room(rows, tied[active])
        basis = split_space(rows[tied], 1e-8)[1]
        basis[np.abs(basis).max(axis=1, initial=0.0) < 1e-8] = 0.0
        return space.basis @ (scale[:, None] * basis)

    @property
    def hides_an_equality(self) -> bool:
        """Whether inequalities leave no room, or a nonlinear equality has no slope."""
        constraints, active = self.problem.constraints, self.solution.active
        if not (active & ~(constraints.linear & constraints.equality)).any():
            return False
        if self.solution.flat.size and (constraints.equality & ~constraints.linear).any():
            return True
        return self.n_free != self.tangent(constraints.equality).shape[1]

    @cached_property
    def own_scale(self) -> Array:
        """Lengths on which to look at a constraint. Those by curvature are kept near the
        parameters' size, since they are huge on a ridge and tiny beside a row that has no slope."""
        size = np.abs(self.solution.params)
        return np.clip(self.scale, size / 100, np.maximum(size, 1.0))

    @property
    def n_free(self) -> int:
        """Parameters, less fixed ones and independent equalities, stated or implied."""
        return self.freedom.shape[1]

    @cached_property
    def n_counted(self) -> int:
        """The parameters that use up degrees of freedom: in least squares, the mean's."""
        count = self.problem.likelihood.n_coefficients
        if count is None:
            return self.n_free
        if self.n_free == len(self.solution.params):
            return count
        moves = self.freedom / self.own_scale[:, None]
        return split_space(moves[:count] * (np.abs(moves[:count]) > 1e-12), 1e-8)[0].shape[1]

    @cached_property
    def unbiasing(self) -> float:
        """n / (n - k) where it makes t and F exact, or nearly: in least squares with sigma free."""
        problem, solution = self.problem, self.solution
        plain = problem.likelihood.n_coefficients == len(solution.params) - 1
        if not plain or self.kind.name != "nonrobust":
            return 1.0
        nobs, held = problem.nobs or 0, solution.jacobian[solution.active, -1].any()
        return 1.0 if held or nobs <= self.n_counted else nobs / (nobs - self.n_counted)

    @cached_property
    def exact(self) -> bool:
        """Whether t and F distributions are asked for, and are exact."""
        return self.df < np.inf and self.unbiasing > 1

    @property
    def trusts_expectation(self) -> bool:
        """Whether expected information may replace the Hessian under this kind of covariance."""
        return self.problem.likelihood.robust_information or not self.kind.robust

    @cached_property
    def expected_information(self) -> Array | None:
        """None if the model has none, or if it explodes, as at a probability of zero."""
        solution, space = self.solution, self.problem.constraints.space
        with np.errstate(all="ignore"):
            found = self.problem.weighted.information(solution.params)
        if found is None or not np.isfinite(found).all():
            return None
        seen = np.abs(space.reduce_matrix(solution.hessian).diagonal())
        seen += space.reduce(solution.gradient) ** 2 / self.problem.unit
        return None if (space.reduce_matrix(found).diagonal() > _EXPLODED * seen).any() else found

    @cached_property
    def scale(self) -> Array:
        return parameter_scale(self.problem.constraints, self.solution)

    def reduced_rows(self, rows: Array) -> Array:
        """Gradients in scaled free coordinates; zero if the linear equalities absorb them."""
        space = self.problem.constraints.space
        reduced = space.reduce(rows) * self.solution.scale
        if space.has_equalities:
            whole = np.linalg.norm(
                (np.abs(rows) @ np.abs(space.basis)) * self.solution.scale, axis=1
            )
            reduced[np.linalg.norm(reduced, axis=1) <= 1e-8 * whole] = 0.0
        return reduced

    def _free_tangent(self, binding: Array) -> Array:
        rows, scale = self.solution.jacobian[binding], self.solution.scale
        if not len(rows) or not np.isfinite(rows).all():
            return np.diag(scale)
        basis = split_space(self.reduced_rows(rows), 1e-8)[1]
        basis[np.abs(basis).max(axis=1, initial=0.0) < 1e-14] = 0.0  # a bound holds exactly
        return scale[:, None] * basis

    @cached_property
    def face(self) -> Array:
        """A scaled basis, in free coordinates, of the moves that keep every active constraint."""
        return self._free_tangent(self.solution.active)

    def tangent(self, binding: Array) -> Array:
        """A scaled basis of the moves that keep the linear equalities and the `binding` rows."""
        return self.problem.constraints.space.basis @ self._free_tangent(binding)

    def bread(self, binding: Array, information: Array | None = None) -> Covariance:
        """Omega = Z (Z'WZ)^-1 Z', with the solution's W unless another is given."""
        tangent, scale = self.tangent(binding), self.scale
        if information is None:
            on_face = binding[self.solution.active].all()
            information = self.solution.face_information if on_face else self.solution.information
        moving = tangent.any(axis=1)  # a fixed parameter's derivatives may be NaN
        reduced = tangent[moving].T @ information[np.ix_(moving, moving)] @ tangent[moving]
        if not np.isfinite(reduced).all():
            return Covariance(np.full((len(scale),) * 2, np.nan), tangent, tangent[:, :0], scale)
        solid, flat = tangent, self.solution.flat
        if flat.size:
            inside = np.linalg.lstsq(tangent / scale[:, None], flat / scale[:, None], rcond=None)[0]
            flat, rest = split_space(inside.T, 1e-6)
            flat, solid, reduced = tangent @ flat, tangent @ rest, rest.T @ reduced @ rest
        values, vectors = np.linalg.eigh(reduced)
        sound = values > 1e-14 * len(values) * values.max(initial=0.0)
        axes = solid @ vectors
        root = axes[:, sound] / np.sqrt(values[sound])
        found = Covariance(root @ root.T, tangent, np.column_stack([flat, axes[:, ~sound]]), scale)
        if self.problem.basis is None:
            return found
        return found._replace(resolution=_WORKING_RESOLUTION)

    def covariance(self, binding: Array | None = None) -> Covariance:
        """The covariance of this kind, holding the active constraints or the `binding` rows."""
        if (problem := self.problem.working) is not None and problem.basis is not None:
            return self.working.covariance(binding)._replace(basis=problem.basis.matrix)
        binding = self.solution.active if binding is None else binding
        if self.kind.name == "none":
            return self.bread(binding, np.full_like(self.solution.face_information, np.nan))
        if self.kind.name == "opg":
            return self.bread(binding, self.score_variance)
        bread = self.bread(binding, self.expected_information if self.gauss_newton else None)
        if self.exact:
            return bread._replace(matrix=bread.matrix * self.unbiasing)
        if not self.kind.robust or np.isnan(bread.matrix).any():
            return bread
        return self.sandwich(bread, self.score_variance)

    @property
    def gauss_newton(self) -> bool:
        """Whether this is nonlinear least squares with t and F: it takes expected information."""
        return self.exact and not self.problem.likelihood.linear_mean

    def sandwich(self, bread: Covariance, middle: Array) -> Covariance:
        """bread @ middle @ bread, which knows the moves that it cannot measure."""
        found = bread._replace(matrix=bread.matrix @ middle @ bread.matrix)
        if not np.isfinite(found.matrix).all():
            return found
        model_based = bread.matrix * self.problem.unit
        scale = diagonal_scale(model_based)
        values, vectors = np.linalg.eigh(model_based * scale * scale[:, None])
        sound = values > 1e-14 * len(values) * values.max(initial=0.0)
        axes = vectors[:, sound] * np.sqrt(values[sound]) / scale[:, None]
        gaps = self._gaps(axes) if sound.any() else None
        if gaps is None or not (gaps.missed.size or gaps.empty.size):
            return found
        missed, empty = (axes @ each @ (axes @ each).T for each in gaps)
        return found._replace(model_based=model_based, missed=missed, empty=empty)

    def _gaps(self, axes: Array) -> UnmeasuredMoves | None:
        """In the coordinates of these moves, each of one model-based standard error."""
        problem, kind, solution = self.problem, self.kind, self.solution
        separated, root = solution.status is Status.NO_MAXIMUM, axes / problem.unit
        variance = root.T @ self.score_variance @ root

        def variance_at(move: Array) -> Array:
            products = self._summed_elsewhere(kind.clusters, move=axes @ move)
            assert products is not None
            return root.T @ products @ root

        def scores_at(move: Array) -> Array:
            weights = problem.freq_weights, problem.sampling_weights
            return weighted_scores(self.scores(axes @ move), *weights) @ root

        def clusters_at(move: Array) -> list[Array]:
            scorer = problem.likelihood.scorer(*self._elsewhere(axes @ move))
            return [rows @ root for rows in kind.clusters.condensed(scorer)]

        if problem.totals is not None:
            few = kind.n_clusters and kind.n_clusters <= len(variance) and kind.clusters.n_ways == 1
            if few and not separated:
                return gaps_in_few_clusters(variance, clusters_at)
            return gaps_in_sums(variance, variance_at, kind.n_clusters, separated)
        ways = [None] if kind.groups is None else list(kind.groups.T)
        gradient = np.nan_to_num(solution.gradient) @ root
        if not (separated or len(ways) > 1 or may_have_gaps(variance, gradient)):
            return None
        return gaps_in_rows(scores_at, len(variance), ways, problem.freq_weights, separated)

    def multiplier_covariance(self) -> tuple[Array, Array]:
        """Multipliers of the independent active rows, NaN for the rest, and those rows' covariance.

        They are minus M times the score, with M = Y'(I - A Omega) and J Y = I. That gives
        (J A^-1 J')^-1 without inverting A, and the sandwich M B M'. A is the expected
        information if the model has it, since the observed one grows with the score itself.
        """
        local = self.working.complete
        solution, constraints = local.solution, local.problem.constraints
        count = len(constraints)
        values, matrix = np.full(count, np.nan), np.zeros((0, 0))
        usable = solution.complete and np.isfinite(solution.hessian).all()
        if self.kind.name == "none" or not (usable and solution.active.any()):
            return values, matrix
        information = -solution.hessian
        if self.kind.name == "opg":
            information = local.score_variance
        elif self.trusts_expectation and local.expected_information is not None:
            information = local.expected_information
        diagonal = np.abs(information.diagonal())
        scale = np.where(diagonal > 0, np.maximum(diagonal, 1e-300) ** -0.5, local.scale)
        priority = np.lexsort((solution.multipliers == 0, ~constraints.equality))
        rows = priority[solution.active[priority]]
        rows = rows[independent_rows(solution.jacobian[rows] * scale, 1e-8)]
        jacobian = solution.jacobian[rows] * scale
        norms = row_norms(jacobian)
        right_inverse = scale[:, None] * np.linalg.pinv(jacobian / norms[:, None]) / norms
        bread = local.bread(solution.active, information).matrix
        influence = right_inverse.T - right_inverse.T @ information @ bread
        middle = local.score_variance if self.kind.robust else information
        block = influence @ middle @ influence.T
        # A constraint that only identifies the model has a multiplier of exactly 0.
        reference = np.einsum("ji,j,ji->i", right_inverse, np.abs(middle.diagonal()), right_inverse)
        idle = np.abs(block.diagonal()) <= 1e-11 * reference
        block[idle], block[:, idle] = 0.0, 0.0
        values[rows] = -influence @ solution.gradient
        order = np.argsort(rows)
        order = order[~np.isnan(values[rows[order]])]
        return values, block[np.ix_(order, order)]


def expansion(problem: Problem, at: LocalApproximation) -> LocalApproximation:
    """A likelihood's derivatives at another fit's estimates, within `problem`'s constraints."""
    constraints, options = problem.constraints, at.options
    space, params = constraints.space, at.solution.params
    objective = Objective(problem, steps=options.diff_step, reject=options.reject)
    objective.seed(at.scale[space.free] * np.sqrt(problem.unit), at.solution.noise)
    with np.errstate(all="ignore"):
        point = objective.at(params[space.free], 2)
        hessian = objective.hessian(point, precise=True)
        gradient, jacobian = objective.gradient(point), objective.full_jacobian(point)
        slack = constraints.values(params)
    assert objective.scale is not None
    solution = replace(
        at.solution,
        gradient=space.embed(gradient),
        face_hessian=space.embed_matrix(hessian),
        face_information=-space.embed_matrix(hessian),
        whole_hessian=None,
        slack=slack,
        jacobian=jacobian,
        multipliers=np.zeros(len(slack)),
        active=constraints.equality,
        flat=np.zeros((len(params), 0)),
        scale=np.where(objective.scale > 0, objective.scale, 1.0) / np.sqrt(problem.unit),
        complete=not space.has_equalities,
    )
    return at.at(problem, solution)
