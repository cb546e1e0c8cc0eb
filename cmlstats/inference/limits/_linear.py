"""Conditional limits and p-values of many linear targets at once, in the local model.

Hold fixed all that is independent of a target's unconstrained estimate s. The statistic T for
the value phi is then a function of s alone, which is normal about phi. Pair the two values of s
whose tails add up to alpha: the test rejects the one with the greater T. So a point costs three
projections at most, and no critical value has to be found.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.testing._conditional import deviate, tail
from cmlstats.inference.testing._safeguards import closeness, cutoff_range

_TOLERANCE = 1e-10
_MOST_STEPS = 200
_GROWTH = 4.0

_FAR = 1e4  # standard errors, at which a range is taken to be open
_INSIDE = 1e-9  # at the very end of a range, rounding may leave no feasible point


def first_roots(
    function: Callable[[Array, Array], Array], at_zero: Array, guess: Array, end: Array
) -> Array:
    """Each function's root between 0, where it is negative, and its `end`; that end if none.

    `function(which, x)` evaluates those with the given numbers. The steps are secant ones, inside
    a bracket once there is one. The arguments and the values must be of about unit size.
    """
    roots, which = end.copy(), np.flatnonzero(end > _TOLERANCE)
    x, end, before = np.minimum(guess, end)[which], end[which], at_zero[which]
    low, high = np.zeros(len(which)), np.full(len(which), np.inf)
    previous, older = low, np.full(len(which), np.inf)
    for _ in range(_MOST_STEPS):
        if not len(which):
            break
        value = function(which, x)
        below = value < 0
        low, high = np.where(below, x, low), np.where(below, high, x)
        secant = x - value * (x - previous) / (value - before)
        # The secant's error is about the product of the last two.
        settled = np.abs((secant - x) * before) < _TOLERANCE
        settled &= (low <= secant) & (secant <= np.minimum(high, end)) & (np.abs(value) < 1e-4)
        roots[which] = np.where(settled, secant, x)
        going = ~(settled | (high - low < _TOLERANCE * (1 + low)) | (low >= end))
        going &= ~(np.abs(value) < _TOLERANCE)
        stalled = ~(np.abs(value) < 0.5 * older)
        inside = (low < secant) & (secant < high)
        farther = np.minimum(np.where(inside, secant, np.inf), np.minimum(_GROWTH * low, end))
        within = np.where(inside & ~stalled, secant, (low + high) / 2)
        previous, x = x, np.where(np.isinf(high), farther, within)
        older, before = np.abs(before), value
        if not going.all():
            which, x, end, low, high, previous, before, older = (
                each[going] for each in (which, x, end, low, high, previous, before, older)
            )
    return roots


class NullFit(NamedTuple):
    """The nearest feasible point at which each target has a given value."""

    statistic: Array
    ratio: Array  # of the true variance to the metric's, along the move from the estimates
    along: Array  # the move's share of the target's own gradient
    multipliers: Array  # its shares of the inequalities' gradients
    slack: Array  # in standard errors

    @property
    def root(self) -> Array:
        """The signless t statistic that would serve if the same inequalities always bound."""
        return np.sqrt(self.statistic / self.ratio)


class LinearTargets:
    """A `shift` is a target's distance from its estimate, and `which` picks some targets.

    Inside, each target has a variance of 1 in the metric, and is 0 at the model's centre.
    """

    def __init__(self, model: LocalModel, gradients: Array, df: Array | float) -> None:
        self.model, self.df, self._near = model, df, model.inequalities
        rows, directions = self._near.rows, gradients @ model.metric.matrix
        self._units = np.sqrt(_dot(directions, gradients))
        self._directions = directions / self._units[:, None]
        self.across = self._drift = self._directions @ rows.T
        self._errors = np.ones(len(gradients))
        if model.is_sandwich:
            spread = gradients @ model.covariance.matrix
            variances = np.maximum(_dot(spread, gradients), 1e-200)
            self._errors = np.sqrt(variances) / self._units
            self._slopes = spread @ rows.T * (self._units / variances)[:, None]
            self._drift = np.where(self._near.unreachable, self.across, self._slopes)
        self._estimates = self.across @ self._near.multipliers
        self._outside = -float(self._near.multipliers @ self._near.allowed.offsets)
        # Each kind of projection starts from the rows that bound the last time.
        self._likely = np.tile(self._near.multipliers > 0, (3, len(gradients), 1))

    def _df(self, which: Array) -> Any:
        return np.asarray(self.df)[which] if np.ndim(self.df) else self.df

    def _projected(
        self, kind: int, which: Array, values: Array, across: Array | None = None
    ) -> tuple[Array, Array]:
        """The multipliers, and the squared distances."""
        allowed = self._near.allowed
        if len(allowed) == 1:
            multipliers = allowed.multipliers(values, across)
        else:
            multipliers = allowed.multipliers(values, across, self._likely[kind, which])
            self._likely[kind, which] = multipliers > 0
        distances = -_dot(multipliers, values)
        return multipliers, np.where(np.isnan(distances), np.inf, distances)

    def _null_fit(self, which: Array, phi: Array) -> NullFit:
        near, across = self._near, self.across[which]
        values = near.allowed.offsets + phi[:, None] * across
        multipliers, distances = self._projected(0, which, values, across)
        along = phi - _dot(across, multipliers)
        slack = near.allowed.offsets + along[:, None] * across + multipliers @ near.allowed.gram
        multipliers, ratio = multipliers - near.multipliers, np.ones(len(which))
        if self.model.is_sandwich:
            variances = self._errors[which] ** 2
            length = along * (along + 2 * _dot(across, multipliers))
            length += _dot(multipliers @ near.allowed.gram, multipliers)
            spread = variances * along * (along + 2 * _dot(self._slopes[which], multipliers))
            spread += _dot(multipliers @ near.spread, multipliers)
            ratio = np.where((length > 1e-18) & (spread > 0), spread / length, variances)
        statistic = np.maximum(phi**2 + distances - self._outside, 0.0)
        return NullFit(statistic, ratio, along, multipliers, np.nan_to_num(slack) / near.errors)

    def _statistic(self, which: Array, phi: Array, fit: NullFit, s: Array) -> Array:
        """T if the unconstrained estimate had been s."""
        values = self._near.allowed.offsets + s[:, None] * self._drift[which]
        if self.model.is_sandwich:
            across = self.across[which]
            rest = self._projected(1, which, values + (phi - s)[:, None] * across, across)[1]
        else:  # s moves straight across the null's hyperplane
            rest = fit.statistic + self._outside - phi**2
        return (phi - s) ** 2 + rest - self._projected(2, which, values)[1]

    def _cutoff_range(self, which: Array, fit: NullFit) -> tuple[Array, Array]:
        count = np.minimum(closeness(fit.slack).sum(axis=1), self._near.allowed.rows.shape[1])
        return cutoff_range(self._near.plausibility, count, self._df(which))

    def _phi(self, which: Array, shifts: Array) -> Array:
        return self._estimates[which] + shifts / self._units[which]

    def null_fit(self, which: Array, shifts: Array) -> NullFit:
        with np.errstate(all="ignore"):
            return self._null_fit(which, self._phi(which, shifts))

    def points(self, which: Array, fit: NullFit) -> Array:
        """The parameters of a `null_fit`."""
        moves = fit.along[:, None] * self._directions[which]
        return self.model.params + moves + fit.multipliers @ self._row_directions

    @cached_property
    def _row_directions(self) -> Array:
        return self._near.rows @ self.model.metric.matrix

    @cached_property
    def ends(self) -> Array:
        """The least and the greatest shift that the inequalities allow, each just short."""
        ends = []
        for side in (-1.0, 1.0):
            far = self._estimates + side * _FAR * np.maximum(self._errors, 1.0)
            values = self._near.allowed.offsets + far[:, None] * self.across
            reached = far + _dot(self.across, np.nan_to_num(self._near.allowed.multipliers(values)))
            ends.append(side * np.maximum(side * (reached - self._estimates) - _INSIDE, 0.0))
        return np.column_stack(ends) * self._units[:, None]

    def limits(self, which: Array, alpha: float, side: float) -> Array:
        """The shifts at which the test starts to reject, below (-1) or above (1)."""
        critical = np.broadcast_to(deviate(alpha / 2, self._df(which)), which.shape)

        def excess(chosen: Array, lengths: Array) -> Array:
            k, usual = which[chosen], critical[chosen]
            errors, df = self._errors[k], self._df(k)
            phi = self._estimates[k] + side * lengths * errors
            fit, cutoff = self._null_fit(k, phi), usual
            if self._near.plausibility:
                left = alpha - tail(side * phi / errors, df)
                paired = phi + side * errors * deviate(np.maximum(left, 1e-12 * alpha), df)
                other = np.maximum(self._statistic(k, phi, fit, paired), 0.0)
                below, above = self._cutoff_range(k, fit)
                cutoff = np.where(left > 0, np.sqrt(other / fit.ratio), np.inf)
                cutoff = np.clip(cutoff, usual - below, usual + above)
            return np.where(np.isfinite(fit.statistic), fit.root - cutoff, np.inf)

        return self._first_roots(which, excess, critical, side)

    def reach(self, which: Array, critical: Array, side: float) -> Array:
        """The shifts at which the root of the statistic comes to these fixed values."""

        def excess(chosen: Array, lengths: Array) -> Array:
            k = which[chosen]
            fit = self._null_fit(k, self._estimates[k] + side * lengths * self._errors[k])
            return np.where(np.isfinite(fit.statistic), fit.root - critical[chosen], np.inf)

        return self._first_roots(which, excess, critical, side)

    def _first_roots(
        self, which: Array, excess: Callable[[Array, Array], Array], critical: Array, side: float
    ) -> Array:
        unit = (self._errors * self._units)[which]
        with np.errstate(all="ignore"):
            end = side * self.ends[which, int(side > 0)] / unit
            return side * unit * first_roots(excess, -critical, critical, end)

    def deviates(self, which: Array, shifts: Array) -> Array:
        """The t statistics whose two tails are the p-values of these shifts."""
        phi, side, errors = self._phi(which, shifts), np.sign(shifts), self._errors[which]
        fit = self.null_fit(which, shifts)
        if not self._near.plausibility:
            return fit.root

        def rise(chosen: Array, lengths: Array) -> Array:
            """The slope of T from the data to another s, which is zero at the paired one."""
            part = NullFit(*(each[chosen] for each in fit))
            s = (side * errors)[chosen] * lengths
            gain = self._statistic(which[chosen], phi[chosen], part, s) - part.statistic
            return gain / lengths / part.ratio

        with np.errstate(all="ignore"):
            guess = 2 * np.abs(phi - self._estimates[which]) / errors
            end = np.where((guess > 1e-6) & np.isfinite(fit.statistic), _FAR, 0.0)
            lengths = first_roots(rise, -guess, guess, end)
            distance, df = side * phi / errors, self._df(which)
            chance = np.minimum(tail(distance, df) + tail(lengths - distance, df), 1.0)
            found = np.where(chance > 1e-300, deviate(chance / 2, df), fit.root)
            below, above = self._cutoff_range(which, fit)
            return np.where(
                np.isinf(fit.root), np.inf, np.clip(found, fit.root - above, fit.root + below)
            )


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)
