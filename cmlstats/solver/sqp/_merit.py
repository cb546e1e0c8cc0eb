"""Merit functions: the likelihood, less a charge for breaking nonlinear constraints."""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver.sqp._subproblem import Step, Subproblem

_MARKUP = 1.2  # a price must exceed its multiplier for the penalty to be exact
_UPHILL, _STIFFENING = 0.75, 3.0  # the share of the model's slope to reach, and by what factor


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
