"""The local model's limits for nonlinear targets, and how far the profile must replace them.

A target that is linearised once can cross the end of its range. So beside an inequality, a limit is
the target's real value at the point where the linear one has its limit.

The `for_...` functions give the share of a target's limits that must come from its profile. Each
grows steadily from 0 to 1, so that limits stay continuous in the data.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._targets import Targets
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import value_at
from cmlstats.inference.limits._linear import LinearTargets, NullFit
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.testing._conditional import deviate, tail
from cmlstats.problem.constraints._set import ConstraintSet

LEVEL = 0.05  # methods are chosen here for every level, so that p-values agree with all limits
USUAL = 1.96  # standard errors to a 95% limit
_NEGLIGIBLE = 1e-6  # a p-value below this is at most halved, which is not worth the work
_SHARES = (0.02, 0.2)  # of a target's variance that is a binding row's, over which mapping sets in
_SAME_LIMIT = 1e-7  # standard errors, within which a limit is put on zero, a bound or the estimate
_STRIDES = (0.9, 0.9, 0.9)  # short of the root, since beyond an end the real value stands still

_POLE = (0.8, 1.6)  # the error of a linearised target at its limit, over the limit's distance
_CURVED = (0.25, 0.5)  # the same for the error of the linearised constraints
_INFLUENCE = (0.03, 0.2)  # standard errors by which the inequalities move a limit
_RATIO = (1.75, 2.75)  # of the likelihood's real fall to the modelled one, either way
_RELATED = (0.2, 0.4)  # a correlation with that parameter
_LOST = (3.3, 3.9)  # standard errors to a null
_SKEWED = (10.0, 14.0)  # standard errors to a singular matrix: 200 to 400 groups, at the least
_POWER = (2.0, 2.5)  # standard errors to a bound, in the power that the data measure


class LocalLimits:
    """Wald's figures, except for the targets that have an inequality in reach."""

    def __init__(
        self, model: LocalModel, targets: Targets, errors: Array, constraints: ConstraintSet | None
    ) -> None:
        """`errors` ignore the inequalities. Without `constraints`, their tangents serve alone."""
        self.model, self.targets, self.errors = model, targets, errors
        self.df, self._constraints = model.degrees_of_freedom(targets.gradients), constraints
        self._known: dict[float, Array] = {}

    def df_of(self, which: Array) -> Array | float:
        return np.asarray(self.df)[which] if np.ndim(self.df) else self.df

    def in_reach(self, distances: Array | float) -> Array:
        """The targets for which an inequality matters at so many standard errors."""
        model, reach = self.model, distances + np.maximum(distances, USUAL)
        near = model.slack < np.fmax.reduce(reach, axis=None, initial=0.0) * model.errors * (
            1 + model.is_sandwich
        )
        if not near.any():
            return np.zeros(0, dtype=int)
        unreachable = np.broadcast_to(model.unreachable, near.shape)[near]
        slack_change = model.slack_change(
            self.targets.gradients, model.rows[near], unreachable=unreachable
        )
        slack_change = np.where(
            model.curved[near], np.fmax(slack_change, model.errors[near]), slack_change
        )
        reached = (
            np.reshape(reach, (-1, 1)) * slack_change
            > model.slack[near] + 1e-10 * model.errors[near]
        )
        return np.flatnonzero(reached.any(axis=1) & (self.errors > 0))

    @cached_property
    def affected(self) -> Array:
        """The targets for whose limits at `LEVEL` an inequality could matter."""
        return self.in_reach(deviate(LEVEL / 2, self.df))

    def _affected(self, alpha: float) -> Array:
        return self.affected if alpha == LEVEL else self.in_reach(deviate(alpha / 2, self.df))

    @cached_property
    def _linear(self) -> LinearTargets:
        gradients = np.where(self.errors[:, None] > 0, self.targets.gradients, 0.0)
        return LinearTargets(self.model, gradients, self.df)

    def wald_shifts(self, alpha: float) -> Array:
        return (deviate(alpha / 2, self.df) * self.errors)[:, None] * [-1.0, 1.0]

    def shifts(self, alpha: float) -> Array:
        """From each estimate to the limits of its linear approximation."""
        if alpha not in self._known:
            self._known[alpha] = found = self.wald_shifts(alpha)
            if len(which := self._affected(alpha)):
                for column, side in enumerate((-1.0, 1.0)):
                    found[which, column] = self._linear.limits(which, alpha, side)
        return self._known[alpha]

    def limits(self, alpha: float) -> Array:
        shifts = self.shifts(alpha).copy()
        if not len(which := self._affected(alpha)):
            return self.targets.values[:, None] + shifts
        for column in range(2):
            shifts[which, column] = self._mapped(which, shifts[which, column])
        limits = self.targets.values[:, None] + shifts
        limits[which] = self.rounded(which, limits[which])
        return limits

    def rounded(self, which: Array, limits: Array) -> Array:
        """A limit on zero, on the estimate or on a parameter's bound is exactly there."""
        values, tolerance = self.targets.values[which], _SAME_LIMIT * self.errors[which, None]
        marks = [np.zeros(len(which)), values]
        if self._constraints is not None:
            position = np.abs(self.targets.gradients[which]).argmax(axis=1)
            marks[:0] = self._constraints.lower[position], self._constraints.upper[position]
        for mark in marks:
            limits = np.where(np.abs(limits - mark[:, None]) < tolerance, mark[:, None], limits)
        return limits

    def reach(self, which: Array, critical: Array, side: float) -> Array:
        """As `shifts`, on one side, for a cut-off that does not depend on the inequalities."""
        return self._linear.reach(which, critical, side)

    def values_at(self, which: Array, points: Array) -> Array:
        """Each target at a point of its own."""
        targets = self.targets
        if targets.at is not None:
            return targets.at(which, points)
        moves = points - self.model.params
        return targets.values[which] + np.einsum("ij,ij->i", moves, targets.gradients[which])

    def points(self, which: Array, shifts: Array) -> Array:
        """The parameters at which the linear targets have these shifts."""
        return self._points(which, self._linear.null_fit(which, shifts))

    def statistics(self, which: Array, shifts: Array) -> Array:
        """The model's likelihood-ratio statistic at the same points."""
        return self._linear.null_fit(which, shifts).statistic * self.model.inflation

    def _points(self, which: Array, fit: NullFit) -> Array:
        points, constraints = self._linear.points(which, fit), self._constraints
        if constraints is None:
            return points
        tolerance = _SAME_LIMIT * np.sqrt(self.model.metric.matrix.diagonal())
        points = np.where(points < constraints.lower + tolerance, constraints.lower, points)
        points = np.where(points > constraints.upper - tolerance, constraints.upper, points)
        if self._is_curved:
            inequalities = constraints.select(~constraints.equality)
            for point in points:
                if (found := self.model.feasible(point, inequalities)) is not None:
                    point[:] = found
        return points

    @property
    def _is_curved(self) -> bool:
        many = self.targets.from_data and not len(self.targets.labels)
        return bool(self.model.curved.any()) and self._constraints is not None and not many

    def _mapped(self, which: Array, shifts: Array) -> Array:
        """The real shifts that stand for these linear ones."""
        targets = self.targets
        if targets.at is None and not self._is_curved:
            return shifts
        fit, linear = self._linear.null_fit(which, shifts), shifts
        points = self._points(which, fit)
        if self._is_curved:
            linear = np.einsum("ij,ij->i", points - self.model.params, targets.gradients[which])
        if targets.at is not None:
            across = np.abs(self._linear.across[which])
            close = np.clip(1 - fit.slack / (USUAL * across + 1e-12), 0.0, 1.0)
            share = np.interp((close * across**2).sum(axis=1), _SHARES, [0.0, 1.0])
            if len(some := np.flatnonzero(share > 0)):
                real = targets.at(which[some], points[some]) - targets.values[which[some]]
                linear = linear.copy()
                linear[some] += share[some] * (real - linear[some])
        on_its_side = np.sign(shifts) * linear >= -_SAME_LIMIT * self.errors[which]
        return np.where(on_its_side, linear, shifts)

    def tests(self, which: Array, values: Array) -> tuple[Array, Array]:
        """For these values of some targets: the deviates, and the roots of the statistics.

        Both are NaN for a value that the constraints rule out.
        """
        gaps = values - self.targets.values[which]
        roots = np.abs(gaps) / np.where(self.errors[which] > 0, self.errors[which], np.nan)
        deviates, distances = roots.copy(), np.zeros(len(self.targets))
        distances[which] = np.where(2 * tail(roots, self.df_of(which)) > _NEGLIGIBLE, roots, 0.0)
        chosen = np.isin(which, self.in_reach(np.maximum(distances, USUAL)))
        if chosen.any():
            which, gaps = which[chosen], gaps[chosen]
            gaps = np.where(np.abs(gaps) < _SAME_LIMIT * self.errors[which], 0.0, gaps)
            wanted = self._unmapped(which, gaps)
            shifts = np.clip(wanted, *self._linear.ends[which].T)
            margin = _SAME_LIMIT if (wanted == gaps).all() else 1e-2
            outside = ~(np.abs(wanted - shifts) <= margin * self.errors[which])
            outside |= (gaps != 0) & (shifts == 0)
            factor = np.where(outside, np.nan, gaps != 0)
            deviates[chosen] = factor * self._linear.deviates(which, shifts)
            roots[chosen] = factor * self._linear.null_fit(which, shifts).root
        return deviates, roots

    def _unmapped(self, which: Array, gaps: Array) -> Array:
        """The inverse of `_mapped`, by secant steps that start from the estimates."""
        if self.targets.at is None and not self._is_curved:
            return gaps
        shifts, real, slopes = np.zeros(len(which)), np.zeros(len(which)), np.ones(len(which))
        low, high = self._linear.ends[which].T
        for stride in _STRIDES:
            ahead = np.clip(shifts + stride * (gaps - real) / slopes, low, high)
            reached = self._mapped(which, ahead)
            moved = (np.abs(ahead - shifts) > _SAME_LIMIT * self.errors[which]) & np.isfinite(
                reached
            )
            slopes = np.where(moved, np.clip((reached - real) / (ahead - shifts), 0.05, 20), slopes)
            shifts, real = np.where(moved, ahead, shifts), np.where(moved, reached, real)
        return shifts + (gaps - real) / slopes


def _rising(values: Array, window: tuple[float, float]) -> Array:
    return np.interp(np.nan_to_num(values, nan=np.inf), window, [0.0, 1.0])


def for_geometry(found: LocalLimits, wanted: Array) -> Array:
    """For a target that nears a pole, as a ratio does, and for sharply curved constraints."""
    targets, shares = found.targets, np.zeros(len(found.targets))
    curved = np.zeros(len(targets), dtype=bool)
    curved[found.affected] = found.model.curved.any()
    nonlinear = np.array([not each.linear for each in targets.formulas or ()] or False)
    shares[nonlinear & (found.errors == 0)] = 1.0  # it may only be stationary here
    which = np.flatnonzero((curved | nonlinear) & (found.errors > 0) & wanted)
    for shifts in found.shifts(LEVEL)[which].T if len(which) else ():
        points, width = found.points(which, shifts), USUAL * found.errors[which]
        linear = np.einsum("ij,ij->i", points - found.model.params, targets.gradients[which])
        share = _rising(np.abs(linear - shifts) / width, _CURVED)
        if targets.at is not None:
            real = targets.at(which, points) - targets.values[which]
            error = np.where(real * linear < -1e-6 * width**2, np.inf, np.abs(real - linear))
            share = np.maximum(share, _rising(error / width, _POLE))
        shares[which] = np.maximum(shares[which], share)
    return shares


def for_powers(model: LocalModel) -> float:
    """Near the bound of a parameter whose score vanishes there, no quadratic will do."""
    if not (flat := model.powers > 1).any():
        return 0.0
    distances = np.nan_to_num(model.slack[flat] / model.errors[flat]) / model.powers[flat]
    return float(1 - _rising(distances, _POWER).min())


def for_flat_scores(found: LocalLimits) -> Array:
    """The same for each target, as far as it moves with such a parameter."""
    model, share = found.model, for_powers(found.model)
    if not share:
        return np.zeros(len(found.targets))
    rows, gradients = model.rows[model.powers > 1], found.targets.gradients
    spreads = np.outer(model.metric.std_errors(gradients), model.metric.std_errors(rows))
    correlations = np.abs(gradients @ model.metric.matrix @ rows.T) / spreads
    return share * _rising(correlations.max(axis=1), _RELATED)


def for_variances(found: LocalLimits, entries: Array) -> Array:
    """For functions of these entries of a covariance matrix, whose estimates are skewed."""
    model = found.model
    own = model.rows[:, entries].any(axis=1) & ~model.rows[:, ~entries].any(axis=1)
    distance = np.nan_to_num(model.slack[own] / model.errors[own]).min(initial=np.inf)
    is_function = found.targets.gradients[:, entries].any(axis=1) & (found.errors != 0)
    return is_function * (1 - _rising(distance, _SKEWED))


def for_likelihood(found: LocalLimits, local: LocalApproximation, wanted: Array) -> Array:
    """Where the inequalities matter, by the likelihood's own value at each limit."""
    model, shares = found.model, np.zeros(len(found.targets))
    if not len(which := found.affected[wanted[found.affected]]):
        return shares
    if len(local.problem.likelihood.unidentified(model.params)):  # as beta is, with no ARCH effect
        return shares + 1
    shares[which] = _for_lost_parameters(found, local, which)
    shifts, errors = found.shifts(LEVEL)[which], found.errors[which, None]
    free = found.targets.gradients[which] @ model.step
    moved = np.abs(shifts - free[:, None] - found.wald_shifts(LEVEL)[which]) / errors
    influence = _rising(moved.max(axis=1), _INFLUENCE)
    which, shifts, influence = (each[influence > 0] for each in (which, shifts, influence))
    if local.problem.likelihood.has_curved_ridge:
        shares[which] = np.maximum(shares[which], influence)
        return shares
    highest, unit = local.solution.value, local.problem.unit
    for column in shifts.T if len(which) else ():
        # Just short, since on a bound a formula may give 0 / 0 although its limit is finite.
        moves = (found.points(which, column) - model.params) * (1 - 1e-9)
        real = [2 * (highest - value_at(local, model.params + move)) / unit for move in moves]
        ratios = (np.maximum(real, 0.0) + 0.5) / (found.statistics(which, column) + 0.5)
        share = influence * _rising(np.maximum(ratios, 1 / ratios), _RATIO)
        shares[which] = np.maximum(shares[which], share)
    return shares


def _for_lost_parameters(found: LocalLimits, local: LocalApproximation, which: Array) -> Array:
    """Where a null that is near would leave some parameter without meaning."""
    gaps = (found.targets.nulls - found.targets.values)[which]
    points, lost = found.points(which, gaps), local.problem.likelihood.unidentified
    loses = np.array([np.isfinite(point).all() and len(lost(point)) > 0 for point in points])
    return loses * (1 - _rising(np.abs(gaps) / found.errors[which], _LOST))
