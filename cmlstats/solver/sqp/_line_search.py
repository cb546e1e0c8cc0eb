"""How far to go along a step: merit functions, line searches and the trust region.

Each line search returns a length, or None if it finds none.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver.sqp._subproblem import RADIUS_TOLERANCE, Step, Subproblem, length

_MARKUP = 1.2  # a price must exceed its multiplier for the penalty to be exact
_UPHILL, _STIFFENING = 0.75, 3.0  # the share of the model's slope to reach, and by what factor

_GOLDEN = (np.sqrt(5) - 1) / 2
_SHORTEST = 1e-12  # of the step, which then moves nothing
# The model promises half the slope, and a step that gains this much more was too short. On the
# way to a flat maximum or an asymptote each Newton step gains about 0.6.
_TOO_SHORT, _TOO_SHORT_IF_EAGER = 0.8, 0.55
_LONGEST = 1e6  # times the step; a longer one shows that there is no maximum that way
_ARMIJO, _FLATTENED = 1e-4, 0.5  # shares of the slope: to be gained, and that may remain (Wolfe)
_MOST_KEPT, _LEAST_KEPT = 0.5, 0.1  # of the step, by a backtrack (Dennis and Schnabel)
_BACK_INSIDE = 0.3  # what is left of a step that went outside the domain
_PRECISION = 1e-3  # of a length; more would not change the next step
_NUDGE = 1e-6  # of the step, to difference the merit's charge
_NEGLIGIBLE = 0.1  # a gain against the noise, or a charge against the gain

_FLAT_REACH = 10.0  # times its own size: the longest standard error that steps are measured by
_BLIND_RADIUS = 2.0  # a first step on a convexified Hessian, against the parameters' sizes
# The usual trust-region rule (Nocedal and Wright, algorithm 4.1), by the share of a promise kept.
_POOR, _GOOD = 0.25, 0.6
_SHRINK, _GROW = 0.5, 2.5
_PAST_THE_CUT, _LEAST_SHARE = 1.5, 0.05  # after a line search cut the step: how much to try next


class ExactPenalty:
    """The sum of violations, each priced a little above its multiplier."""

    def __init__(self, equality: Array, least_price: float = 0.5) -> None:
        self.equality, self._least_price = equality, least_price
        self.prices = np.zeros(len(equality))

    def charge(self, values: Array) -> float:
        return float(self.prices @ violations(values, self.equality)) if len(values) else 0.0

    def prepare(self, subproblem: Subproblem, step: Step) -> float:
        """Set the prices so that `step` goes uphill, and return the merit's slope along it."""
        slope = float(subproblem.gradient @ step.move)
        if not len(self.prices):
            return slope
        values, rows, _, first = subproblem.linearisation
        needed = _MARKUP * np.abs(step.multipliers[first:])
        # A row that is slack now has no multiplier, but breaking it must not come free.
        steepness = np.linalg.norm(subproblem.gradient * subproblem.scale)
        needed = np.maximum(needed, self._least_price * steepness / subproblem.nonlinear_norms())
        self.prices = np.maximum(needed, (self.prices + needed) / 2)
        predicted = values[first:] + rows[first:] @ step.move
        return slope + self.charge(values[first:]) - self.charge(predicted)


class AugmentedLagrangian(ExactPenalty):
    """The Lagrangean less a quadratic penalty; without the multipliers, RATS's penalty."""

    def __init__(self, equality: Array, with_multipliers: bool = True) -> None:
        super().__init__(equality)
        self._with_multipliers = with_multipliers
        self._multipliers, self._stiffness = np.zeros(len(equality)), np.ones(len(equality))

    def _effective(self, values: Array) -> Array:
        cap = self._multipliers / self._stiffness
        return np.where(self.equality, values, np.minimum(values, cap))

    def charge(self, values: Array) -> float:
        effective = self._effective(values)
        return float((self._stiffness * effective / 2 - self._multipliers) @ effective)

    def prepare(self, subproblem: Subproblem, step: Step) -> float:
        super().prepare(subproblem, step)  # elastic mode reads the prices
        values, rows, _, first = subproblem.linearisation
        if self._with_multipliers:
            self._multipliers = step.multipliers[first:]
        self._stiffness = subproblem.nonlinear_norms() ** -2.0
        rates = rows[first:] @ step.move
        for _ in range(60):
            updated = self._multipliers - self._stiffness * self._effective(values[first:])
            slope = float(subproblem.gradient @ step.move + updated @ rates)
            if slope >= _UPHILL * step.curvature or not updated.any():
                break
            self._stiffness = _STIFFENING * self._stiffness
        return slope


class Path:
    """The merit gained at `z + a * move + a**2 * bend`, as a function of the length a."""

    def __init__(
        self,
        objective: Objective,
        merit: ExactPenalty,
        origin: Point,
        move: Array,
        slope: float,
        *,
        slack: float = 0.0,
        bend: Array | None = None,
        order: int = 0,
        stay_feasible: bool = False,
        capped: bool = False,
        eager: bool = False,
    ) -> None:
        self.objective, self.merit, self.origin = objective, merit, origin
        self.move, self.slope, self.bend = move, slope, bend
        self.noise = objective.noise(origin) + slack
        self.clear = objective.noise(origin, 100) + 100 * slack  # a gain that is beyond doubt
        self._order, self._stay_feasible, self._capped = order, stay_feasible, capped
        self.timid = _TOO_SHORT_IF_EAGER if eager else _TOO_SHORT
        self._base_charge = merit.charge(origin.nonlinear)
        self.points: dict[float, Point | None] = {}

    @property
    def longest(self) -> float:
        """The length at which a linear constraint, or good sense, ends the path."""
        if self._capped:
            return 1.0
        return float(np.clip(self.objective.space.room(self.origin.z, self.move), 1.0, _LONGEST))

    def point(self, length: float) -> Point | None:
        if length not in self.points:
            z = self.origin.z + length * self.move
            z = z if self.bend is None else z + length**2 * self.bend
            order = self._order if length == 1 else 0
            self.points[length] = self.visit(z, order)
        return self.points[length]

    def visit(self, z: Array, order: int = 0) -> Point | None:
        """Evaluate at `z`, first undoing any rounding across a linear constraint."""
        objective = self.objective
        inside = objective.space.settle(z, self.origin.z)
        if inside is None:
            return None
        if self._stay_feasible:
            values = objective.nonlinear_values(objective.space.params(inside))
            if (~self.merit.equality & ~(values >= np.minimum(self.origin.nonlinear, 0))).any():
                return None
        return objective.at(inside, order)

    def gain_at(self, point: Point | None) -> float:
        if point is None or point.value == -np.inf:
            return -np.inf
        charge = self.merit.charge(point.nonlinear) - self._base_charge
        return np.float64(point.value - self.origin.value - charge)  # overflows quietly

    def __call__(self, length: float) -> float:
        return self.gain_at(self.point(length))

    def charge(self, length: float) -> float:
        point = self.point(length)
        return np.inf if point is None else self.merit.charge(point.nonlinear)

    def acceptable(self, length: float) -> bool:
        """Armijo's condition; a full step is also allowed a loss within rounding."""
        allowance = self.noise if length == 1 else 0.0
        return self(length) >= _ARMIJO * length * self.slope - allowance

    def is_too_short(self, length: float) -> bool:
        """Whether a step this short could gain nothing that shows above rounding."""
        return length < _SHORTEST or length * self.slope < _NEGLIGIBLE * self.noise

    def slope_at(self, length: float) -> float:
        point = self.point(length)
        assert point is not None
        tangent = self.move if self.bend is None else self.move + 2 * length * self.bend
        slope = float(self.objective.gradient(point) @ tangent)
        if len(point.nonlinear):
            jacobian = self.objective.full_jacobian(point)[self.objective.nonlinear_rows]
            nudged = point.nonlinear - _NUDGE * (self.objective.space.reduce(jacobian) @ tangent)
            slope -= (self.merit.charge(point.nonlinear) - self.merit.charge(nudged)) / _NUDGE
        return slope


def _lengthened(path: Path, factor: float = 2.0) -> float:
    """Go beyond the full step for as long as that pays, and not by breaking constraints."""
    length, longest = 1.0, path.longest
    while length < longest:
        farther = min(factor * length, longest)
        gain = path(farther) - path(length)
        if not gain > path.noise or path.charge(farther) - path.charge(length) > _NEGLIGIBLE * gain:
            break
        length = farther
    return length


def stepbt(path: Path) -> float | None:
    """Backtrack to the maximum of a fitted quadratic, then of cubics (Dennis and Schnabel)."""
    length, earlier = 1.0, None
    while not path.acceptable(length):
        gain, guess = path(length), _BACK_INSIDE * length
        if np.isfinite(gain):
            second = (gain - path.slope * length) / length**2
            guess = -path.slope / (2 * second)
            if earlier is not None:
                before = (path(earlier) - path.slope * earlier) / earlier**2
                third = (second - before) / (length - earlier)
                second -= third * length
                root = np.sqrt(max(second**2 - 3 * third * path.slope, 0.0))
                guess = path.slope / (root - second) if root > second else _MOST_KEPT * length
            earlier = length
        length = min(max(guess if guess > 0 else 0.0, _LEAST_KEPT * length), _MOST_KEPT * length)
        if path.is_too_short(length):
            return None
    timid = length == 1 and path(1.0) > path.timid * path.slope + path.clear
    return _lengthened(path) if timid else length


def half(path: Path, factor: float = 0.5) -> float | None:
    """Halve the step until it gains."""
    length = 1.0
    while not path.acceptable(length):
        length *= factor
        if path.is_too_short(length):
            return None
    return length


def golden(path: Path) -> float | None:
    """Lengthen or shorten by the golden ratio, as BHHHSTEP does."""
    length = half(path, _GOLDEN)
    return _lengthened(path, 1 / _GOLDEN) if length == 1 else length


def brent(path: Path) -> float | None:
    """Bracket the best length, then close in by Brent's method."""
    length = golden(path)
    if length is None or path(length) <= path.clear:
        return length
    ends = (length * _GOLDEN**2, min(length / _GOLDEN, path.longest))
    worst = -10 * path(length)
    best = minimize_scalar(
        lambda a: -max(path(a), worst), bounds=ends, options={"xatol": _PRECISION * length}
    ).x
    return float(best) if path(best) > path(length) else length


def wolfe(path: Path) -> float | None:
    """Bisect to a length that gains enough and flattens the slope (strong Wolfe)."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(40):
        if not path.acceptable(length) or (low and path(length) <= path(low)):
            high = length
        elif abs(slope := path.slope_at(length)) <= _FLATTENED * path.slope or path.is_too_short(
            _PRECISION
        ):
            return length
        elif slope < 0:
            high = length
        elif length >= path.longest:
            return length
        else:
            low = length
        length = min(2 * length, path.longest) if high == np.inf else (low + high) / 2
        if path.is_too_short(length) or high - low < _PRECISION * length:
            break
    return max(filter(path.acceptable, path.points), key=path, default=None)


def unit(path: Path) -> float | None:
    """Take the full step wherever the likelihood exists, better or not."""
    return 1.0 if np.isfinite(path(1.0)) else None


SEARCHES: dict[str, Callable[[Path], float | None]] = {
    "stepbt": stepbt,
    "brent": brent,
    "half": half,
    "golden": golden,
    "wolfe": wolfe,
    "unit": unit,
    "augmented-lagrangian": stepbt,  # the merit function is what differs
}


def search(path: Path, name: str) -> float | None:
    """The named search, then Brent's and halving if it fails."""
    for attempt in dict.fromkeys([SEARCHES[name], brent, half]):
        if (length := attempt(path)) is not None:
            return length
    return None


def random_search(path: Path, scale: Array, tries: int, rng: np.random.Generator) -> Point | None:
    """The last resort: the first better point among random ones nearby."""
    for _ in range(tries):
        z = path.origin.z + scale * rng.uniform(-1, 1, len(scale))
        inside = path.objective.space.nearest(z, scale)
        point = None if inside is None else path.visit(inside)
        if path.gain_at(point) > path.clear:
            return point
    return None


class Trust:
    """`relative` measures steps against the parameters' own sizes, and not by curvature."""

    def __init__(self, relative: bool, first_radius: float) -> None:
        self._relative, self._first_radius = relative, first_radius
        self._reach: Array | None = None  # a move as long as the model is trusted for

    def forget(self) -> None:
        self._reach = None

    @property
    def restrains(self) -> bool:
        return self._reach is not None

    def _metric(self, model: Subproblem) -> Array:
        if self._relative:
            return model.typical
        if model.linearisation.n_linear < len(model.linearisation.values):
            return (
                model.scale
            )  # curved constraints hold the parameters that the likelihood does not
        return np.minimum(model.scale, _FLAT_REACH / np.sqrt(model.unit) * model.typical)

    def restrained(self, model: Subproblem, step: Step, prices: Array | None) -> Step:
        if self._reach is not None:
            metric = self._metric(model)
            radius = length(self._reach, metric)
        else:
            metric = model.typical
            radius = min(self._first_radius, _BLIND_RADIUS if model.modified else np.inf)
        if not length(step.move, metric) > RADIUS_TOLERANCE * radius > 0:
            return step
        return model.damped(step, radius, metric, prices)

    def learn(self, model: Subproblem, path: Path, step: Step, taken: float | None) -> None:
        """Trust the model farther after a step that kept its promise, less after one cut short."""
        if taken is None:
            self._reach = None
            return
        promised, metric = path.slope - step.curvature / 2, self._metric(model)
        if taken < 1:
            self._reach = max(_PAST_THE_CUT * taken, _LEAST_SHARE) * step.move
        elif path(taken) < _POOR * promised - path.noise:
            self._reach = _SHRINK * step.move
        elif step.damping or self._reach is not None:
            reach = (_GROW if path(taken) > _GOOD * promised else 1.0) * taken * step.move
            if self._reach is None or length(reach, metric) > length(self._reach, metric):
                self._reach = reach


def short_of_the_boundary(model: Subproblem, step: Step) -> Step:
    """Go half way to a constraint: on it, a weight of zero can switch part of the model off."""
    values, _, _, first = model.linearisation
    if not ((step.multipliers[:first] > 0) & (values[:first] > 0)).any():
        return step
    return step._replace(move=step.move / 2, curvature=step.curvature / 4)
