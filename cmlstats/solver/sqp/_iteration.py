"""Sequential quadratic programming: propose a step, search along it, repeat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem._tolerances import FEASIBLE
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver._options import Switch
from cmlstats.solver._status import Status
from cmlstats.solver._tracker import Tracker
from cmlstats.solver.sqp._curvature import CURVATURES
from cmlstats.solver.sqp._edges import Edges
from cmlstats.solver.sqp._face import difference_along_face
from cmlstats.solver.sqp._line_search import (
    AugmentedLagrangian,
    ExactPenalty,
    Path,
    Trust,
    random_search,
    search,
    short_of_the_boundary,
)
from cmlstats.solver.sqp._stalls import EvaluationBudget, StallDetector
from cmlstats.solver.sqp._subproblem import (
    Linearisation,
    Step,
    Subproblem,
    allows_plain_steps,
    correction,
    estimate_multipliers,
    linearise,
    plain_step,
)

LOCAL = 1e-4  # within this many standard errors, rounding may hide a step's gain
FEW_PARAMETERS = 6  # up to here a Hessian from values costs no more than four gradients
_UNSEEN = 1e-9  # the loss allowed to a local step, for rounding inside the likelihood
_FARTHEST_IN_NOISE = 0.07  # standard errors; estimates are promised to a tenth of one
_OVERFLOWING = 1e100  # a value or a parameter this large has diverged, and its square soon fails
_PLAIN_REACH = 3.0  # standard errors; a longer step too often needs a line search
_CLOSE_TO_THE_MAXIMUM = 0.01  # standard errors, within which a cautious step may reach a bound

# When a cheap Hessian gives way to Newton's.
_LONGEST_CHEAP_RUN = 300  # iterations, and one more for each parameter
_LONGEST_SLOW_RUN = 40  # iterations that BHHH may stay slow for, far from the maximum
_FAR_TOO_SHORT = 8  # a line search that lengthens BHHH's step this much shows it to be no Hessian
_NEGLIGIBLE_GAIN = 4e-4  # a gain, against the handover distance squared, that is not worth a step

# Linearised constraints that conflict are broken at a price, which rises until it is absurd.
_FIRST_ELASTICITY, _ELASTIC_GROWTH, _LAST_ELASTICITY = 10.0, 3.0, 1e12
_HUGE_STEP = 1e3  # a step of this many times the parameters' sizes suggests such a conflict
_DAMPINGS = (0.0, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # a nearly linear program can defeat the QP solver
_PRICE, _CAUTIOUS_PRICE = 0.5, 3.0  # least charge for a violation, against the likelihood's slope

_MOST_RANDOM_SEARCHES = 3  # a fourth would gain next to nothing
_FADING, _BARRED = 0.85, 2.0  # steps that left the domain: how their count fades, and when it tells


@dataclass(frozen=True)
class Strategy:
    """One way to maximise.

    `relative` measures steps against the parameters' own sizes and not by curvature, and
    `first_radius` then limits the first. `then` takes over within `handover` standard
    errors of the maximum.
    """

    method: str
    then: str | None = None
    handover: float = 0.5
    relative: bool = False
    first_radius: float = np.inf
    maxiter: int = 1000
    quadratic_penalty: bool = False


class RecoveryStep(Protocol):
    """Another way forward, offered before each Newton step; None declines."""

    arrives: bool  # whether it ends at the maximum, so that the run should stop there

    def __call__(self, sqp: SQP) -> Point | None: ...


class Breakdown(Exception):
    """No step can be proposed."""

    def __init__(self, status: Status) -> None:
        self.status = status


class SQP:
    """The state of one run. `iterate` may be called again after the point is moved."""

    def __init__(
        self, objective: Objective, tracker: Tracker, strategy: Strategy, point: Point
    ) -> None:
        self.objective, self.tracker, self.strategy = objective, tracker, strategy
        self.curvature = CURVATURES[strategy.method](objective)
        self._equality = objective.nonlinear_equality
        self._merit = ExactPenalty(self._equality, _CAUTIOUS_PRICE if strategy.relative else _PRICE)
        self._trust = Trust(strategy.relative, strategy.first_radius)
        self._iterations = self._since_switch = self._random_searches = 0
        self._left_domain = 0.0  # how many of the latest steps did
        self._finishing, self._other_method = strategy.then, strategy.method
        self._elasticity, self._hand_over = _FIRST_ELASTICITY, False
        self.nonconcave = False  # whether a step was taken where the likelihood was not concave
        self.origin, self.edges = point, Edges(objective)
        self._noise_measured_at = point.value
        self._budget = EvaluationBudget(max(objective.space.size, FEW_PARAMETERS - 1))
        self._plain = not strategy.relative and allows_plain_steps(objective, tracker.options)
        self.recovery_steps: list[RecoveryStep] = []
        self.move_to(point)

    def move_to(self, point: Point) -> None:
        self.point = point
        self.working: Array | None = None
        self.progress = StallDetector()
        self.proposal: tuple[Subproblem, Step] | None = None  # the last one made at `point`
        self._scale: Array | None = None
        self._trust.forget()

    def use(self, method: str) -> None:
        self.curvature = CURVATURES[method](self.objective)
        self._since_switch, self._finishing, self.progress = 0, None, StallDetector()
        self._hand_over = False
        self._trust.forget()

    def iterate(self) -> Status | None:
        """Iterate until no step is left to take (None) or something ends the run."""
        objective = self.objective
        while True:
            if self._plain and self._takes_plain_step():
                continue
            try:
                subproblem, step = self.proposal = self.propose()
            except Breakdown as breakdown:
                typical = np.maximum(np.abs(self.point.z), 1.0)
                if self._keeps_off_edges(0 * typical, typical, True) or self._change_model():
                    continue
                return breakdown.status
            distance = np.inf if step.elastic else subproblem.distance(step)
            feasible = subproblem.violation() <= FEASIBLE
            self.progress.note(self.point, distance, self.local)
            newton, tolerance = self.curvature.name == "newton", self.tracker.options.tol
            idle, tolerance = self.progress.is_idle(newton), max(tolerance, objective.resolution)
            near = distance < max(self.strategy.handover, tolerance) and feasible
            if self._finishing and (near or idle or self._hand_over):
                if distance < LOCAL and self.curvature.learns_constraints:
                    difference_along_face(objective, self.point, subproblem, step)
                self.use(self._finishing)
                continue
            if (distance <= tolerance and feasible) or idle:
                return None
            stalled = self.progress.stalls(objective.unit, objective.noise(self.point))
            if newton and feasible and stalled:
                return Status.FUNCTION_FAILED if self._left_domain >= _BARRED else None
            if (limit := self.tracker.limit(self.objective)) is not None:
                return limit
            if self._iterations >= self.strategy.maxiter or (newton and self._is_futile(distance)):
                return Status.MAX_ITERATIONS
            if max(self.point.value, np.abs(self.point.z).max(initial=0.0)) > _OVERFLOWING:
                return Status.NO_MAXIMUM
            if newton and (recovery := self._take_recovery_step()) is not None:
                if recovery.arrives:
                    return None
                continue
            failure = self._advance(subproblem, step, distance)
            if self._outgrew_noise() and self._remeasure_noise():
                continue
            if failure is not None and not self._change_model():
                return failure

    def _takes_plain_step(self) -> bool:
        objective, tracker, point = self.objective, self.tracker, self.point
        if self.curvature.name != "newton" or self._trust.restrains or tracker.limit(objective):
            return False
        longest = self.progress.distances[-1] / 2 if self.progress.distances else _PLAIN_REACH
        unseen = objective.noise(point) + _UNSEEN * objective.unit
        found = plain_step(
            objective, point, tracker.options.tol, min(longest, _PLAIN_REACH), unseen
        )
        if found is None:
            return False
        new, distance = found
        if new is None:
            self._plain = False
            return False
        self.progress.note(point, distance, LOCAL)
        self._iterations, self._since_switch = self._iterations + 1, self._since_switch + 1
        self.point, self.proposal, self.working = new, None, None
        tracker.record(objective, new, "newton", distance, 1.0)
        return True

    def _is_futile(self, distance: float) -> bool:
        """Unless the user has set the limit, a long run that gains next to nothing ends early."""
        objective, point = self.objective, self.point
        if self.tracker.maxiter is not None or objective.likelihood.order or len(point.nonlinear):
            return False
        return self._budget.is_spent(objective.n_values, point.value, distance, objective.unit)

    def _take_recovery_step(self) -> RecoveryStep | None:
        for recovery in self.recovery_steps:
            if (reached := recovery(self)) is not None:
                self.move_to(reached)
                self._iterations, self.nonconcave = self._iterations + 1, True
                self.tracker.record(self.objective, reached, self.curvature.name)
                return recovery
        return None

    @property
    def local(self) -> float:
        """The distance, in standard errors, within which noise may hide a step's gain."""
        objective = self.objective
        bias = np.sqrt(objective.noise_level / objective.unit)  # of gradients from long steps
        return max(LOCAL, min(4 * objective.resolution + bias, _FARTHEST_IN_NOISE))

    def _outgrew_noise(self) -> bool:
        """Noise is often a share of the value, and so falls on the way up from a poor start."""
        return (
            bool(self.objective.noise_level)
            and abs(self.point.value) < abs(self._noise_measured_at) / 4
        )

    def _remeasure_noise(self) -> bool:
        """Measure the noise, and start afresh if it is not what it was taken to be."""
        self._noise_measured_at = self.point.value
        if not self.objective.measure_noise(self.point):
            return False
        self.move_to(self.point)
        self.curvature.restart()
        return True

    def _keeps_off_edges(self, move: Array, typical: Array, last_chance: bool = False) -> bool:
        """After a step left the domain: whether the constraints that it ended on were moved."""
        if not self.edges.met(self.point, move, typical, last_chance):
            return False
        z = self.objective.space.nearest(self.point.z, typical)
        if z is not None and (z != self.point.z).any():
            inside = self.objective.at(z)
            self.point = inside if inside.value > -np.inf else self.point
        self.move_to(self.point)
        return True

    def _change_model(self) -> bool:
        """After a failure, try once more with a fresher or better Hessian."""
        self._trust.forget()
        if self._finishing:
            self.use(self._finishing)
            return True
        return self.curvature.restart()

    def propose(self, newton: bool = False) -> tuple[Subproblem, Step]:
        """The undamped step from the current point; `newton` uses the true Hessian."""
        objective, point = self.objective, self.point
        curvature = CURVATURES["newton"](objective) if newton else self.curvature
        estimate = curvature.estimate(point)  # first: differencing it also yields the gradient
        gradient, linearisation = objective.gradient(point), linearise(objective, point)
        _check_finite(gradient, linearisation)
        working = linearisation.touching(point.z) if self.working is None else self.working
        for _ in range(3):
            scale = self._scale if self._scale is not None else np.maximum(np.abs(point.z), 1.0)
            multipliers = estimate_multipliers(gradient, linearisation, working, scale)
            matrix, secant = estimate, curvature.learns_constraints
            if multipliers.any() and not secant:
                matrix = estimate - objective.constraint_curvature(point, multipliers)
            if not np.isfinite(matrix).all():
                raise Breakdown(Status.SECANT_FAILED if secant else Status.HESSIAN_FAILED)
            radius = None if newton else self.tracker.options.trust_radius
            try:
                subproblem = Subproblem(
                    point, gradient, matrix, linearisation, working, objective.unit, radius
                )
            except np.linalg.LinAlgError:  # finite, but not once it is scaled
                raise Breakdown(Status.HESSIAN_FAILED) from None
            step = self._solve(subproblem)
            assumed, working = working, linearisation.equality | (step.multipliers != 0)
            self._scale = subproblem.scale
            if secant and objective.scale is None:  # a first guess for the difference steps
                objective.guessed_scale = subproblem.scale * objective.unit**0.5
            depends = subproblem.modified or len(multipliers)
            if not (newton and depends) or (assumed == working).all():
                break
        self.working = working
        return subproblem, step

    def _solve(self, subproblem: Subproblem) -> Step:
        step, violation = subproblem.solve(), subproblem.violation()
        huge = step is None or np.abs(step.move / subproblem.typical).max(initial=0.0) > _HUGE_STEP
        values, prices = None, None
        if violation > FEASIBLE and huge and not subproblem.is_consistent():
            step, prices = None, self._elastic_prices(subproblem)
        elif step is None and violation <= FEASIBLE:  # rounding alone can make rows conflict
            values, equality = subproblem.linearisation.values, subproblem.linearisation.equality
            values = np.where(equality, 0.0, np.maximum(values, 0.0))
        for damping in _DAMPINGS:
            step = step or subproblem.solve(damping, values=values, penalties=prices)
        if step is None:
            raise Breakdown(Status.QP_FAILED)
        return step

    def _elastic_prices(self, subproblem: Subproblem) -> Array:
        typical, first = subproblem.typical, subproblem.linearisation.n_linear
        stake = (
            np.abs(subproblem.gradient) @ typical + typical @ np.abs(subproblem.matrix) @ typical
        ) or subproblem.unit
        sizes = np.abs(subproblem.linearisation.rows[first:]) @ typical
        sizes = np.maximum(sizes + violations(self.point.nonlinear, self._equality), 1e-300)
        return self._elasticity * stake / sizes

    def _advance(self, subproblem: Subproblem, step: Step, distance: float) -> Status | None:
        """Move along the step, or say why that is impossible."""
        options, old = self.tracker.options, self.point
        if options.marquardt and options.line_search != "unit":
            prices = self._elastic_prices(subproblem) if step.elastic else None
            step = self._trust.restrained(subproblem, step, prices)
        if self.strategy.relative and subproblem.indefinite and distance > _CLOSE_TO_THE_MAXIMUM:
            step = short_of_the_boundary(subproblem, step)
        path = self._path(subproblem, step, distance)
        uphill = path.slope > -path.noise
        outside = uphill and path(1.0) == -np.inf
        self._left_domain = self._left_domain * _FADING + outside
        if outside and self._keeps_off_edges(step.move, subproblem.typical):
            return None
        taken = search(path, options.line_search) if uphill else None
        new = None if taken is None else path.point(taken)
        if new is None and outside and self._keeps_off_edges(step.move, subproblem.typical, True):
            return None
        if new is None and self._remeasure_noise():
            return None
        last_resort = distance > self.local and not self._finishing
        if new is None and last_resort and self._random_searches < _MOST_RANDOM_SEARCHES:
            self._random_searches += 1
            spread = options.random_radius * np.sqrt(subproblem.unit) * subproblem.scale
            spread = np.minimum(spread, subproblem.typical)
            new = random_search(path, spread, options.random_tries, self.tracker.rng)
        if new is None or (new.z == old.z).all():
            outside = bool(path.points) and all(path(a) == -np.inf for a in path.points)
            return Status.FUNCTION_FAILED if outside else Status.LINE_SEARCH_FAILED
        self.nonconcave |= subproblem.indefinite
        self._iterations += 1
        self._since_switch += 1
        self.point, self.proposal = new, None
        if max(distance, np.abs(step.move / subproblem.typical).max()) < LOCAL / 10:
            self.objective.carry_hessian(old, new)
        self.working = subproblem.linearisation.equality | (step.multipliers != 0)
        self._trust.learn(subproblem, path, step, taken)
        self.tracker.record(self.objective, new, self.curvature.name, distance, taken or np.nan)
        self.curvature.learn(old, new, step.multipliers[subproblem.linearisation.n_linear :])
        self._maybe_switch(abs(new.value - old.value), taken or 0.0)
        if step.elastic:
            self._elasticity *= _ELASTIC_GROWTH
            if self._elasticity > _LAST_ELASTICITY:
                return Status.INFEASIBLE
        return None

    def _path(self, subproblem: Subproblem, step: Step, distance: float) -> Path:
        objective, options, point = self.objective, self.tracker.options, self.point
        smooth = options.line_search == "augmented-lagrangian" or self.strategy.quadratic_penalty
        if smooth != isinstance(self._merit, AugmentedLagrangian):
            self._merit = (
                AugmentedLagrangian(self._equality, not self.strategy.quadratic_penalty)
                if smooth
                else ExactPenalty(self._equality)
            )
        slope = self._merit.prepare(subproblem, step)
        bend = None
        if len(point.nonlinear):
            bend = correction(objective, point, subproblem, step, options.feasible)
        return Path(
            objective,
            self._merit,
            point,
            step.move,
            slope,
            slack=_UNSEEN * objective.unit if distance < LOCAL else 0.0,
            bend=bend,
            order=2 if self.curvature.name == "newton" else 1,
            eager=self.curvature.name == "newton" and self.progress.is_linear,
            stay_feasible=options.feasible,
            capped=options.trust_radius is not None or step.elastic,
        )

    def _maybe_switch(self, change: float, taken: float) -> None:
        tracker = self.tracker
        if tracker.requested_method is not None:
            method, tracker.requested_method = tracker.requested_method, None
            if method != self.curvature.name:
                self.use(method)
        elif (switch := tracker.options.switch) and _fires(
            switch, change, self._since_switch, taken
        ):
            if self.curvature.name != switch.to:
                self._other_method = self.curvature.name
                self.use(switch.to)
            elif switch.back:
                self.use(self._other_method)
        elif self._finishing and self.curvature.name == "bhhh" and self._misleads(taken):
            finishing, few = self._finishing, len(self.point.z) <= FEW_PARAMETERS
            self.use(finishing if few else "damped-bfgs")
            self._finishing = None if few else finishing
        elif self._finishing and (
            self._since_switch >= _LONGEST_CHEAP_RUN + len(self.point.z)
            or change < _NEGLIGIBLE_GAIN * self.strategy.handover**2 * self.objective.unit
        ):
            self._hand_over = True

    def _misleads(self, taken: float) -> bool:
        """Whether the outer product is no Hessian, as for grouped data or under a wrong model.

        Far from the maximum it proposes the longest step that it can, the root of the number of
        terms. It is a safer guide there than the Hessian, unless that step is far too short.
        A cautious run takes itself to be far, so as to go another way than the first.
        """
        far = self.progress.distances[-1] ** 2 > (self.objective.likelihood.n_terms or 0) / 4
        far |= self.strategy.relative
        return self.progress.is_slow and (
            not far or taken > _FAR_TOO_SHORT or self._since_switch > _LONGEST_SLOW_RUN
        )


def _fires(switch: Switch, change: float, iterations: int, step: float) -> bool:
    return (
        (switch.change is not None and change < switch.change)
        or (switch.iterations is not None and iterations >= switch.iterations)
        or (switch.step is not None and step < switch.step)
    )


def _check_finite(gradient: Array, linearisation: Linearisation) -> None:
    if not np.isfinite(gradient).all():
        raise Breakdown(Status.GRADIENT_FAILED)
    if linearisation.n_linear < len(linearisation.values):
        broken = ~np.isfinite(linearisation.rows).all(axis=1)
        if (broken & linearisation.equality).any():
            raise Breakdown(Status.EQUALITY_JACOBIAN_FAILED)
        if broken.any():
            raise Breakdown(Status.INEQUALITY_JACOBIAN_FAILED)
