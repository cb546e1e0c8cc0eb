"""A problem seen from its free coordinates, with every derivative exact or differenced."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.problem._constraints import ConstraintSet
from cmlstats.problem._differences import Differencer, Mapper, Survey, gradient_differences
from cmlstats.problem._likelihood import Differencing
from cmlstats.problem._linalg import EPS, diagonal_scale
from cmlstats.problem._problem import Problem
from cmlstats.problem._space import magnitudes

MANY_PARAMETERS = 30
_NONE = np.zeros(0)


@dataclass(eq=False)
class Point:
    """A point with what is known of it so far. `Objective` fills in the rest on demand."""

    z: Array
    params: Array
    value: float
    nonlinear: Array  # values of the nonlinear constraints
    terms: Array | None = None
    gradient: Array | None = None
    hessian: Array | None = None
    precise: bool = False  # the derivatives are as good as they can be made
    full_gradient: Array | None = None  # exact, and for all parameters
    full_hessian: Array | None = None
    full_jacobian: Array | None = None
    scores: Array | None = None
    survey: Survey | None = None


class Objective:
    """Evaluates one problem for one solve: it counts calls and remembers difference steps.

    Call it under ``np.errstate(all="ignore")``. A point outside the domain has value -inf.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: str = "central",
        steps: Any = None,
        mapper: Mapper = map,
        reject: Callable[[Array], Any] | None = None,
    ) -> None:
        self.problem, self.likelihood = problem, problem.weighted
        self.constraints, self.space = problem.constraints, problem.constraints.space
        self.nonlinear_rows = np.flatnonzero(~self.constraints.linear)
        self.nonlinear_equality = self.constraints.equality[self.nonlinear_rows]
        self.unit = problem.unit
        self.n_values = self.n_gradients = 0
        self.scale: Array | None = None  # of the free coordinates, from the latest curvature
        self.guessed_scale: Array | None = None  # until there is one
        self._scheme, self._map, self._reject = scheme, mapper, reject
        self._all_steps = steps
        self._steps = steps if np.ndim(steps) == 0 else np.asarray(steps)[self.space.free]
        self._by_terms = self.likelihood.n_terms is not None
        self._partial = False
        self._differencer = Differencer(
            self._terms,
            self.likelihood.total if self._by_terms else lambda rows: rows.sum(axis=0),
            self.space,
            self.unit,
            self._steps,
            mapper,
            rotate=self.likelihood.order == 0,
        )

    @contextmanager
    def of(
        self, problem: Problem, as_seen: Callable[[Array], Array] | None = None
    ) -> Iterator[Objective]:
        """An objective for a related problem, whose evaluations count as this one's."""
        reject = self._reject
        if reject is not None and as_seen is not None:
            reject = lambda params: self.rejects(as_seen(params))  # noqa: E731
        other = Objective(problem, self._scheme, self._all_steps, self._map, reject)
        try:
            yield other
        finally:
            self.n_values += other.n_values
            self.n_gradients += other.n_gradients

    def under(self, constraints: ConstraintSet) -> AbstractContextManager[Objective]:
        return self.of(self.problem.constrained(constraints))

    def on_rows(self, rows: Array) -> AbstractContextManager[Objective]:
        batch = self.likelihood.subset(rows)
        return self.of(Problem(batch, self.constraints, self.problem.names))

    def seed(self, scale: Array) -> None:
        """Size the first difference steps by these standard errors of the free coordinates."""
        self.guessed_scale = scale
        self._differencer.seed(scale)

    def rejects(self, params: Array) -> bool:
        return self._reject is not None and bool(self._reject(params.copy()))

    def guarded(self, function: Callable[..., Any], params: Array, *rest: Any) -> Any:
        """Call into the likelihood; None if it, or the reject rule, says "outside"."""
        if self.rejects(params):
            return None
        try:
            return function(params, *rest)
        except InputError:
            raise
        except (ArithmeticError, ValueError):  # math.log(-1), a failed Cholesky, an overflow
            return None

    def _terms(self, z: Array) -> Array:
        self.n_values += 1
        if self._by_terms:
            terms = self.guarded(self.likelihood.terms, self.space.params(z))
            return np.full(self.likelihood.n_terms or 1, np.nan) if terms is None else terms
        found = self.guarded(self.likelihood.evaluate, self.space.params(z))
        return np.array([np.nan if found is None else found.value])

    def unevaluated(self, z: Array) -> Point:
        """A point whose likelihood has not been asked for."""
        params = self.space.params(z)
        return Point(z, params, -np.inf, self.nonlinear_values(params))

    def at(self, z: Array, order: int = 0) -> Point:
        """Evaluate. `order` says which derivatives will probably be wanted too."""
        point, likelihood = self.unevaluated(z), self.likelihood
        if len(point.nonlinear) and not np.isfinite(point.nonlinear).all():
            return point
        if likelihood.order == 0 or self._partial:
            point.terms = self._terms(z)
            value = likelihood.total(point.terms) if self._by_terms else point.terms[0]
        else:
            order = min(order, likelihood.order) if likelihood.shares_work else 0
            self.n_values += 1
            self.n_gradients += order > 0
            found = self.guarded(likelihood.evaluate, point.params, order)
            value, point.full_gradient, point.full_hessian = found or (np.nan, None, None)
        if np.isfinite(value):
            point.value = float(value)
        return point

    def noise(self, point: Point) -> float:
        """How much of a change in the value could be rounding."""
        return 16 * EPS * max(abs(point.value), self.unit)

    @property
    def has_exact_gradient(self) -> bool:
        return self.likelihood.order > 0 and not self._partial

    def exact(self, params: Array, order: int) -> Array:
        """The likelihood's own derivative, for all parameters; NaN outside its domain."""
        self.n_gradients += order == 1
        found = self.guarded(self.likelihood.derivative, params, order)
        return np.full((len(params),) * order, np.nan) if found is None else found

    def _centre(self, point: Point) -> Array:
        if point.terms is None:
            point.terms = self._terms(point.z)
        return point.terms

    def _survey(self, point: Point, keep_terms: bool = False) -> Survey:
        survey = point.survey
        if survey is None or (keep_terms and any(ln.term_slopes is None for ln in survey.lines)):
            survey = self._differencer.survey(point.z, self._centre(point), keep_terms)
        point.survey = survey
        return survey

    def gradient(self, point: Point) -> Array:
        if point.gradient is not None:
            return point.gradient
        if self.likelihood.order > 0:
            if point.full_gradient is None:
                point.full_gradient = self.exact(point.params, 1)
            point.gradient = self.space.reduce(point.full_gradient)
            missing = np.isnan(point.gradient)
            if missing.any():
                self._partial = True
                survey = self._differencer.survey(point.z, self._centre(point), only=missing)
                point.gradient = np.where(missing, survey.gradient, point.gradient)
        elif self.likelihood.differences_itself:
            point.gradient = self._delegated(point)[0]
        elif self._scheme == "central":
            point.gradient = self._survey(point).gradient
        else:
            slopes = self._one_sided(point)
            point.gradient = self.likelihood.total(slopes) if self._by_terms else slopes[0]
        assert point.gradient is not None
        return point.gradient

    def _delegated(self, point: Point) -> tuple[Array, Array]:
        how = Differencing(self._scheme, self._all_steps, self._reject)
        return self.likelihood.differenced(point.params, self.constraints, how)

    def _one_sided(self, point: Point) -> Array:
        side = 1.0 if self._scheme == "forward" else -1.0
        return self._differencer.one_sided(point.z, self._centre(point), side)

    def scores(self, point: Point) -> Array:
        """Unweighted gradients by observation."""
        if point.scores is None:
            if not self.space.size:
                return np.zeros((self.likelihood.n_terms or 0, 0))
            if self.likelihood.has_scores:
                self.n_gradients += 1
                rows = self.guarded(self.likelihood.scores, point.params)
                shape = (self.likelihood.n_terms or 1, self.space.size)
                exact = np.full(shape, np.nan) if rows is None else self.space.reduce(rows)
                if np.isnan(exact).any():
                    exact = np.where(np.isnan(exact), self._survey(point, True).scores, exact)
                point.scores = exact
            elif self._scheme == "central":
                point.scores = self._survey(point, True).scores
            else:
                point.scores = self._one_sided(point)
                if point.gradient is None and self.likelihood.order == 0:
                    point.gradient = self.likelihood.total(point.scores)
            if self.likelihood.weights is not None:
                point.scores = np.where(self.likelihood.weights[:, None] != 0, point.scores, 0.0)
        return point.scores

    def outer_product(self, point: Point) -> Array:
        """The outer-product estimate of minus the Hessian."""
        scores, weights = self.scores(point), self.likelihood.weights
        point.scores = None  # N x K is too large to keep on every point
        return scores.T @ (scores if weights is None else scores * weights[:, None])

    def hessian(self, point: Point, precise: bool = False) -> Array:
        """The Hessian of the likelihood; `precise` spends more evaluations on it."""
        if point.hessian is not None and (point.precise or not precise):
            return point.hessian
        exact = None
        if self.likelihood.order == 2:
            if point.full_hessian is None:
                point.full_hessian = self.exact(point.params, 2)
            exact = self.space.reduce_matrix(point.full_hessian)
        if exact is not None and not np.isnan(exact).any():
            point.hessian, point.precise = exact, True
        elif self.likelihood.differences_itself:
            point.hessian, point.precise = self._delegated(point)[1], True
        else:
            if self.likelihood.order > 0:
                self.gradient(point)  # finds out whether it is only partly exact
            differenced = (
                self._hessian_from_gradient(point, precise)
                if self.has_exact_gradient
                else self._hessian_from_values(point, precise)
            )
            point.hessian = (
                differenced if exact is None else np.where(np.isnan(exact), differenced, exact)
            )
        diagonal = np.abs(point.hessian.diagonal()) / self.unit
        self.scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        return point.hessian

    def carry_hessian(self, old: Point, new: Point) -> None:
        """Keep a costly differenced Hessian across a step too short to change it."""
        if self.space.size > MANY_PARAMETERS and self.likelihood.order < 2 and old.precise:
            new.hessian, new.precise = old.hessian, True

    def _hessian_from_values(self, point: Point, precise: bool) -> Array:
        hessian = point.hessian
        for _ in range(3):
            if hessian is None:
                gradient, hessian = self._differencer.hessian(self._survey(point))
                if self.likelihood.order == 0:
                    point.gradient = gradient
            if not precise or not np.isfinite(hessian).all():
                return hessian
            point.hessian = hessian
            if self._differencer.is_sharp(self._survey(point), hessian):
                break
            point.survey = hessian = None
        point.precise = True
        assert point.hessian is not None
        return point.hessian

    def _hessian_from_gradient(self, point: Point, precise: bool) -> Array:
        def gradient(z: Array) -> Array:
            return self.space.reduce(self.exact(self.space.params(z), 1))

        def along(basis: Array, central: bool) -> Array:
            centre = self.gradient(point)
            return gradient_differences(
                gradient, self.space, point.z, centre, basis, central, self._map
            )

        if not self.space.size:
            return np.zeros((0, 0))
        # One-sided differences give about six digits at half the cost.
        many = self.space.size > MANY_PARAMETERS
        central, precise = precise and not many, precise or many
        size, fraction = np.abs(point.z), 1e-4 if central else 1e-6
        ceiling = 100 * np.maximum(size, 1.0)
        known = self.guessed_scale if self.scale is None else self.scale
        scale = magnitudes(point.z * (size > 1e-9)) if known is None else known
        for _ in range(4):
            scale = np.minimum(np.where(scale > 0, scale, np.maximum(size, 1.0)), ceiling)
            steps = np.maximum(fraction * scale, 1e-11 * size)
            if self._steps is not None:
                steps = self._steps * (magnitudes(point.z) if np.ndim(self._steps) == 0 else 1.0)
            hessian = along(np.diag(steps), central)
            diagonal = np.abs(hessian.diagonal()) / self.unit
            measured = np.where(diagonal > 0, diagonal**-0.5, np.maximum(size, 1.0))
            ratio = np.maximum(np.minimum(measured, ceiling), 1e-5 * size) / scale
            slack = 30 if precise else 1e3
            if self._steps is not None or ((ratio > 1 / slack) & (ratio < slack)).all():
                break
            scale, ceiling = scale * ratio, np.where(measured > ceiling, 1e3, 1.0) * ceiling
        point.precise = precise
        if precise and self._steps is None and np.isfinite(hessian).all():
            scale = diagonal_scale(hessian)
            values, vectors = np.linalg.eigh(-hessian * scale * scale[:, None])
            if hessian.diagonal().all() and np.abs(values).min() < 1e-4:
                # Weak directions drown in the rounding of strong ones unless stepped alone.
                axes = (steps / scale).min() * 1e-4 / fraction * scale[:, None] * vectors
                sharper = along(axes / np.maximum(np.abs(values), 1e-10) ** 0.25, True)
                hessian = sharper if np.isfinite(sharper).all() else hessian
        return hessian

    def information(self, point: Point) -> Array | None:
        """The model's expected information, if it has one."""
        found = self.likelihood.information(point.params)
        return None if found is None else self.space.reduce_matrix(found)

    def nonlinear_values(self, params: Array) -> Array:
        if not len(self.nonlinear_rows):
            return _NONE
        return self.constraints.values(params)[self.nonlinear_rows]

    def params_scale(self) -> Array | None:
        """Each parameter's scale, where the curvature has shown it."""
        if self.scale is None:
            return None
        scale = np.abs(self.space.basis) @ self.scale
        return np.where(scale > 0, scale, 1.0)

    def full_jacobian(self, point: Point) -> Array:
        """Gradients of every constraint with respect to every parameter."""
        if not len(self.nonlinear_rows):
            return self.constraints.matrix
        if point.full_jacobian is None:
            point.full_jacobian = self.constraints.jacobian(point.params, self.params_scale())
        return point.full_jacobian

    def constraint_curvature(self, point: Point, multipliers: Array) -> Array:
        """What the nonlinear rows add to the Hessian of the Lagrangean."""
        everyone = np.zeros(len(self.constraints))
        everyone[self.nonlinear_rows] = multipliers
        curvature = self.constraints.curvature(point.params, everyone, self.params_scale())
        return self.space.reduce_matrix(np.where(np.isfinite(curvature), curvature, 0.0))
