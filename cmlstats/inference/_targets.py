"""Functions of the parameters whose limits and p-values are wanted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.limits._target import Target
from cmlstats.problem.constraints._functions import UserFunction
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet

Evaluator = Callable[[Array, Array], Array]  # numbers of targets and a point for each, to values


@dataclass(frozen=True, eq=False)
class Targets:
    """Their values and gradients at the estimates, and the value that each p-value tests.

    Attributes
    ----------
    at : callable or None
        Their values elsewhere; None if they are linear.
    formulas : list of Target, or None
        The same functions in a form that a refit can hold fixed.
    from_data : bool
        Whether they are predictions or their effects, which are too dear to profile unasked.
    """

    values: Array
    gradients: Array
    labels: Sequence[str] = ()
    nulls: Array | float = 0.0
    at: Evaluator | None = None
    formulas: Sequence[Target] | None = None
    from_data: bool = False

    @classmethod
    def of(cls, formulas: Sequence[Target], params: Array, nulls: Array | float = 0.0) -> Targets:
        found = [each.at(params) for each in formulas]
        values, gradients = (np.array(part, dtype=float) for part in zip(*found, strict=True))
        at = None if all(each.linear for each in formulas) else partial(_values, formulas)
        return cls(values, gradients, [each.row.label for each in formulas], nulls, at, formulas)

    def __len__(self) -> int:
        return len(self.values)

    def label(self, k: int) -> str:
        return self.labels[k] if len(self.labels) else f"row {k}"

    def formula(self, k: int, params: Array) -> Target:
        if self.formulas is not None:
            return self.formulas[k]
        label, gradient = self.label(k), self.gradients[k]
        if self.at is None:
            return Target(Constraint(label, True, self.values[k] - gradient @ params, gradient))
        function = UserFunction(label, partial(_value, self.at, k), None, None, params)
        return Target(Constraint(label, True, function=function))


def _values(formulas: Sequence[Target], which: Array, points: Array) -> Array:
    pairs = zip(which, points, strict=True)
    return np.array([ConstraintSet([formulas[k].row], len(p)).values(p)[0] for k, p in pairs])


def _value(at: Evaluator, k: int, params: Array) -> Array:
    return at(np.array([k]), params[None])
