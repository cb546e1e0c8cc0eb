"""A problem seen from its free coordinates, with every derivative exact or differenced."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from cmlstats._errors import InputError, warn
from cmlstats._types import Array
from cmlstats.problem._likelihood import Differencing
from cmlstats.problem._linalg import EPS
from cmlstats.problem._point import Point
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import magnitudes
from cmlstats.problem.derivatives._differences import (
    Differencer,
    FirstDifferences,
    Mapper,
    height_above,
    quiet_height,
)
from cmlstats.problem.derivatives._gradient_differences import (
    CENTRAL_STEP,
    FORWARD_STEP,
    GradientDifferencer,
)
from cmlstats.problem.derivatives._noise import NARROW, SAME_LEVEL, NoiseEstimator, NoiseRecord

MANY_PARAMETERS = 30  # beyond this a differenced Hessian costs more than a secant method's run
SUSPECT_MISFIT = 0.02  # a smooth likelihood's differences misfit by less than this
_TERMS_EACH = 2  # for each parameter; fewer terms are groups, whose outer product is no Hessian
_MOST_TURNS = 3  # of the difference steps towards the Hessian's principal axes
_NONE = np.zeros(0)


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
        self.problem, self.likelihood = problem, problem.weighted.for_one_solve()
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
        self._raised = ""  # the latest error that was taken to mean "outside"
        # Our own models with exact derivatives have no noise but rounding.
        self.may_be_noisy = not self.likelihood.differences_itself and not (
            self.likelihood.trusted and self.likelihood.order
        )
        self.record = NoiseRecord(self.unit, screened=not self.may_be_noisy)
        self.on_call: Callable[[], None] | None = None
        self._differencer = Differencer(
            self._terms,
            self.likelihood.total if self._by_terms else lambda rows: rows.sum(axis=0),
            self.space,
            self.record,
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
        other.record.take_over(self.record)
        other.on_call = self.on_call
        try:
            yield other
        finally:
            self.n_values += other.n_values
            self.n_gradients += other.n_gradients

    @contextmanager
    def holding(self, rows: list[Constraint]) -> Iterator[Objective]:
        """An objective under more equalities, which keeps off the same edges."""
        with self.of(self.problem.constrained(self.constraints.extended(rows))) as other:
            boundary_offsets = np.zeros(len(other.constraints))
            boundary_offsets[self.space.row_index] = self.space.boundary_offsets
            for row in np.flatnonzero(boundary_offsets[other.space.row_index]):
                other.offset_boundary(int(row), boundary_offsets[other.space.row_index[row]])
            yield other

    def detached(self) -> Objective:
        """This objective for use after the solve, when its threads and progress bar are gone."""
        other = Objective(self.problem, self._scheme, self._all_steps, reject=self._reject)
        other.space = other._differencer.space = self.space
        other.scale, other.record.screened = self.scale, True
        return other

    def offset_boundary(self, row: int, boundary_offset: float) -> None:
        """Keep this slack from one of the space's inequalities, on which the value is NaN."""
        self.space = self._differencer.space = self.space.tightened(row, boundary_offset)

    def on_rows(self, rows: Array) -> AbstractContextManager[Objective]:
        batch = self.likelihood.subset(rows)
        return self.of(Problem(batch, self.constraints, self.problem.names))

    def seed(self, scale: Array, noise: float | None = None) -> None:
        """Size the first difference steps by these standard errors of the free coordinates.

        `noise` is that of an earlier solution nearby, which saves measuring it again.
        """
        if noise is not None:
            self.record.screened, self.record.level = True, noise
        self.guessed_scale = scale
        self._differencer.seed(scale)

    def rejects(self, params: Array) -> bool:
        return self._reject is not None and bool(self._reject(params.copy()))

    def guarded(self, function: Callable[..., Any], params: Array, *rest: Any) -> Any:
        """Call into the likelihood; None if it, or the reject rule, says "outside"."""
        if self.rejects(params):
            return None
        if self.on_call is not None:
            self.on_call()
        try:
            return function(params, *rest)
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:  # math.log(-1), a failed Cholesky
            self._raised = f"{type(error).__name__}: {error}"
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
            value = self._sum(point.terms)
        else:
            order = min(order, likelihood.order) if likelihood.shares_work else 0
            self.n_values += 1
            self.n_gradients += order > 0
            found = self.guarded(likelihood.evaluate, point.params, order)
            value, point.full_gradient, point.full_hessian = found or (np.nan, None, None)
        if np.isfinite(value):
            point.value = float(value)
        return point

    def noise(self, point: Point, roundings: float = 1.0) -> float:
        """How much of a change in the value could be noise, or `roundings` times rounding."""
        return 16 * roundings * EPS * max(abs(point.value), self.unit) + 5 * self.noise_level

    @property
    def noise_level(self) -> float:
        """The standard deviation of the noise last measured; 0 if it was only rounding."""
        return self.record.level

    @property
    def is_noisy(self) -> bool:
        return self.record.is_noticeable

    @property
    def resolution(self) -> float:
        """The shortest Newton step, in standard errors, that stands out from the noise."""
        noise = self.noise_level / self.unit
        return noise and 3 * noise * (self.space.size / height_above(noise, 1.0)) ** 0.5

    def _sum(self, terms: Array) -> float:
        return float(self.likelihood.total(terms) if self._by_terms else terms[0])

    def _noise_estimator(self, point: Point) -> NoiseEstimator:
        centre = self._centre(point) if point.value == -np.inf else point.terms
        value = point.value if centre is None else self._sum(centre)
        size = max(abs(value) if centre is None else self._sum(np.abs(centre)), self.unit)
        known = self.guessed_scale if self.scale is None else self.scale
        sizes = np.abs(point.z) if known is None else np.fmax(np.abs(point.z), np.fmin(known, 1.0))
        sizes = np.where(np.abs(point.z) > 1e-12, sizes, np.where(sizes > 1e-9, sizes, 1.0))
        floor = 1e-4 * quiet_height(size, self.unit)  # the usual steps leave four digits
        where = (self.space, point.z, value, sizes)
        return NoiseEstimator(lambda z: self._sum(self._terms(z)), *where, floor, self.unit)

    def screen(self, point: Point) -> None:
        """Look for noise once, before the first difference is trusted."""
        if not self.record.screened:
            self.record.screened = True
            if not self._noise_estimator(point).is_quiet():
                self.measure_noise(point)

    def measure_noise(
        self, point: Point, change: float = NARROW, axis: Array | None = None
    ) -> bool:
        """Measure the noise here; true if that puts the point's derivatives out of date."""
        if not self.may_be_noisy or (point.noise_span >= change and axis is None):
            return False
        point.noise_span, old = max(point.noise_span, change), self.noise_level
        self.record.measure(self._noise_estimator(point), change, axis)
        return self._outdates(point, old)

    def allow_for_jumps(self, point: Point, size: float) -> bool:
        """Count jumps of this size as noise from now on, though they are too rare to measure."""
        old = self.noise_level
        self.record.keep(size)
        return self._outdates(point, old)

    def _outdates(self, point: Point, old: float) -> bool:
        new = self.noise_level
        if max(old, new) <= SAME_LEVEL * min(old, new):
            return False
        if new > old:  # what was learnt from shorter steps was learnt from noise
            self._differencer.forget_steps()
            self.scale = self.guessed_scale = None
        point.forget_derivatives()
        return True

    @property
    def has_many_terms(self) -> bool:
        return (self.likelihood.n_terms or 0) > _TERMS_EACH * self.space.size

    @property
    def chooses_steps(self) -> bool:
        return self._steps is None

    @property
    def has_exact_gradient(self) -> bool:
        return self.likelihood.order > 0 and not self._partial

    def exact(self, params: Array, order: int) -> Array:
        """The likelihood's own derivative, for all parameters; NaN outside its domain."""
        self.n_gradients += order == 1
        found = self.guarded(self.likelihood.derivative, params, order)
        return np.full((len(params),) * order, np.nan) if found is None else found

    def _exact_at(self, point: Point, order: int) -> Array:
        """Where the value is finite, an error from the user's derivative is a bug in it."""
        self._raised = ""
        found = self.exact(point.params, order)
        if self._raised and point.value > -np.inf and not self.likelihood.trusted:
            warn(
                f"The analytic {('gradient', 'Hessian')[order - 1]} raised an error where the "
                f"likelihood is finite, so differences are used there. It was {self._raised}",
                UserWarning,
            )
        return found

    def _centre(self, point: Point) -> Array:
        if point.terms is None:
            point.terms = self._terms(point.z)
        return point.terms

    def _first_differences(self, point: Point, keep_terms: bool = False) -> FirstDifferences:
        self.screen(point)
        differences = point.differences
        if differences is None or (
            keep_terms and any(ln.term_slopes is None for ln in differences.lines)
        ):
            differences = self._differencer.first_differences(
                point.z, self._centre(point), keep_terms
            )
        point.differences = differences
        return differences

    def gradient(self, point: Point) -> Array:
        if point.gradient is not None:
            return point.gradient
        if self.likelihood.order > 0:
            if point.full_gradient is None:
                point.full_gradient = self._exact_at(point, 1)
            point.gradient = self.space.reduce(point.full_gradient)
            missing = ~np.isfinite(point.gradient)
            if missing.any():
                self._partial = True
                differences = self._differencer.first_differences(
                    point.z, self._centre(point), only=missing
                )
                point.gradient = np.where(missing, differences.gradient, point.gradient)
        elif self.likelihood.differences_itself:
            point.gradient = self._delegated(point)[0]
        elif self._scheme == "central":
            point.gradient = self._first_differences(point).gradient
        else:
            slopes = self._one_sided(point)
            point.gradient = self.likelihood.total(slopes) if self._by_terms else slopes[0]
        assert point.gradient is not None
        return point.gradient

    def _delegated(self, point: Point) -> tuple[Array, Array]:
        how = Differencing(self._scheme, self._all_steps, self._reject)
        return self.likelihood.differenced(point.params, self.constraints, how)

    def _one_sided(self, point: Point) -> Array:
        self.screen(point)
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
                    exact = np.where(
                        np.isnan(exact), self._first_differences(point, True).scores, exact
                    )
                point.scores = exact
            elif self._scheme == "central":
                point.scores = self._first_differences(point, True).scores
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
        self.screen(point)
        if self.likelihood.order == 2:
            if point.full_hessian is None:
                point.full_hessian = self._exact_at(point, 2)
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
            new.hessian, new.precise, new.held = old.hessian, True, old.held

    def _hessian_from_values(self, point: Point, precise: bool) -> Array:
        hessian, turns = point.hessian, 0
        while True:
            if hessian is None:
                gradient, hessian = self._differencer.hessian(self._first_differences(point))
                if self.likelihood.order == 0:
                    point.gradient = gradient
            differences = self._first_differences(point)
            if (
                differences.misfit > SUSPECT_MISFIT
                and (precise or self.record.should_measure_again())
                and self.measure_noise(point)
            ):
                hessian = None
                continue
            if not precise or not np.isfinite(hessian).all():
                return hessian
            turns += 1
            if turns == _MOST_TURNS or self._differencer.is_sharp(differences, hessian):
                break
            point.differences = hessian = None
        if differences.error and self.likelihood.order == 0:
            point.gradient, hessian = self._differencer.averaged(
                differences, self.gradient(point), hessian
            )
        point.precise = True
        return hessian

    def gradient_differencer(self, point: Point) -> GradientDifferencer:
        def gradient(z: Array) -> Array:
            return self.space.reduce(self.exact(self.space.params(z), 1))

        centre = self.gradient(point)
        return GradientDifferencer(gradient, self.space, point.z, centre, self.unit, self._map)

    def _hessian_from_gradient(self, point: Point, precise: bool) -> Array:
        if not self.space.size:
            return np.zeros((0, 0))
        # One-sided differences give about six digits at half the cost.
        many = self.space.size > MANY_PARAMETERS and not self.is_noisy
        central, point.precise = (precise or self.is_noisy) and not many, precise or many
        differencer = self.gradient_differencer(point)
        if self._steps is not None:
            steps = self._steps * (magnitudes(point.z) if np.ndim(self._steps) == 0 else 1.0)
            return differencer.along(np.diag(steps), central)
        fraction = CENTRAL_STEP if central else FORWARD_STEP
        # The gradient of a noisy likelihood is taken to be as noisy.
        fraction = max(fraction, 2 * (self.noise_level / self.unit) ** (1 / 3))
        known = self.guessed_scale if self.scale is None else self.scale
        return differencer.hessian(known, fraction, central, point.precise)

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
