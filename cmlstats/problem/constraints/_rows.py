"""Constraints as rows, c(params) = 0 or c(params) >= 0, and immutable sets of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmlstats._errors import ConstraintError
from cmlstats._types import Array
from cmlstats.problem.constraints._expression import Expression
from cmlstats.problem.constraints._functions import Eigenvalues, ExpressionFunction, VectorFunction

if TYPE_CHECKING:
    from typing_extensions import Self

_BESIDE = 1e-2  # of a parameter's scale: past the solver's tolerance, and still local


@dataclass(frozen=True, eq=False)
class Constraint:
    """One row: `coefficients @ params + offset`, or `sign * function(params)[index] + offset`."""

    label: str
    equality: bool
    offset: float = 0.0
    coefficients: Array | None = None
    function: VectorFunction | None = None
    index: int = 0
    sign: float = 1.0
    fixed: bool = False  # came from `fixed=`
    own: bool = False  # declared by the model, not the user
    implied: bool = False  # follows from other rows, and is kept out of tables unless it binds
    defines: int | None = None  # the parameter that this equality substitutes out
    working: bool = False  # restated on the working parameters of a `Basis`
    term: str = ""  # the formula's term, with its shape, that brought it

    @property
    def kind(self) -> str:
        if self.fixed:
            return "fixed"
        if self.defines is not None:
            return "definition"
        relation = "equality" if self.equality else "inequality"
        if self.coefficients is None:
            return f"nonlinear {relation}"
        single = np.count_nonzero(self.coefficients) == 1
        return "bound" if single and not self.equality else f"linear {relation}"


def from_expression(label: str, expression: Expression, equality: bool, size: int) -> Constraint:
    """The row `expression = 0` or `expression >= 0`, linear if the expression is."""
    degree = expression.degree()
    if degree == 0:
        raise ConstraintError(f"The constraint {label!r} involves no parameter.")
    if degree > 1:
        return Constraint(label, equality, function=ExpressionFunction(expression))
    with np.errstate(all="ignore"):
        jet = expression.jet(np.zeros(size), 1)
    coefficients = jet.gradient(size)
    if not (np.isfinite(jet.value) and np.isfinite(coefficients).all()):
        raise ConstraintError(f"The constraint {label!r} has a term that is not a finite number.")
    return Constraint(label, equality, float(jet.value), coefficients)


def bound(name: str, index: int, operator: str, value: float, size: int) -> Constraint:
    """The row `name <= value`, `name >= value` or `name == value`."""
    sign = -1.0 if operator == "<=" else 1.0
    coefficients = np.zeros(size)
    coefficients[index] = sign
    label = f"{name} {operator} {value:.12g}"
    return Constraint(label, operator == "==", -sign * value, coefficients)


def semi_definite(function: Eigenvalues, title: str, minimum: float = 0.0) -> list[Constraint]:
    """The rows that keep every eigenvalue at the minimum or above it."""
    outputs = [f"eigenvalue {k + 1}" for k in range(function.order)]
    outputs += [f"mixed eigenvalue {k + 1}" for k in range(function.size - function.order)]
    return [
        Constraint(
            f"{what} of {title} >= {minimum:.12g}",
            equality=False,
            offset=-minimum,
            function=function,
            index=k,
            implied=k >= function.order,
        )
        for k, what in enumerate(outputs)
    ]


class ConstraintRows:
    """An immutable sequence of constraints on `size` parameters.

    Attributes
    ----------
    equality, linear : ndarray of bool
        One entry a row.
    matrix, offsets : ndarray
        The linear rows' values are ``matrix @ params + offsets``; nonlinear rows of
        `matrix` are zero.
    lower, upper : ndarray
        The limits that rows in a single parameter put on it.
    """

    def __init__(self, rows: Iterable[Constraint], size: int) -> None:
        self.rows, self.size = tuple(rows), size
        self.equality = np.array([row.equality for row in self.rows], dtype=bool)
        self.linear = np.array([row.function is None for row in self.rows], dtype=bool)
        self.offsets = np.array([row.offset for row in self.rows], dtype=float)
        self.matrix = np.zeros((len(self.rows), size))
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.bounded = np.full(len(self.rows), -1)  # the parameter of each one-parameter row
        self._functions: dict[VectorFunction, list[int]] = {}
        for i, row in enumerate(self.rows):
            if row.function is not None:
                self._functions.setdefault(row.function, []).append(i)
                continue
            self.matrix[i] = row.coefficients
            (used,) = self.matrix[i].nonzero()
            if len(used) == 1:
                self.bounded[i] = j = used[0]
                limit = self.limit(i)
                if row.equality or self.matrix[i, j] > 0:
                    self.lower[j] = max(self.lower[j], limit)
                if row.equality or self.matrix[i, j] < 0:
                    self.upper[j] = min(self.upper[j], limit)

    def limit(self, row: int | np.integer) -> float:
        """The value at which a one-parameter row binds."""
        return float(-self.offsets[row] / self.matrix[row, self.bounded[row]]) + 0.0

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Constraint]:
        return iter(self.rows)

    def select(self, keep: Array | Sequence[bool]) -> Self:
        """The rows where `keep` is true."""
        return type(self)((r for r, k in zip(self.rows, keep, strict=True) if k), self.size)

    def extended(self, rows: Iterable[Constraint]) -> Self:
        """These rows followed by more."""
        return type(self)((*self.rows, *rows), self.size)

    def as_equalities(self) -> Self:
        """The same rows, all holding with equality."""
        return type(self)((replace(row, equality=True) for row in self.rows), self.size)

    @cached_property
    def labels(self) -> list[str]:
        """The rows' labels, with repeats numbered so that they can index a table."""
        seen: Counter[str] = Counter()
        labels = []
        for row in self.rows:
            seen[row.label] += 1
            labels.append(row.label + (f" ({seen[row.label]})" if seen[row.label] > 1 else ""))
        return labels

    def values(self, params: Array) -> Array:
        """Every row's value: zero for a satisfied equality, the slack for an inequality."""
        values = self.matrix @ params + self.offsets
        for function, members in self._functions.items():
            outputs = function.values(params)
            for i in members:
                values[i] += self.rows[i].sign * outputs[self.rows[i].index]
        return values

    def jacobian(self, params: Array, scale: Array | None = None) -> Array:
        """The rows' gradients. `scale`, each parameter's own, sizes any finite differences."""
        jacobian = self.matrix.copy()
        for function, members in self._functions.items():
            outputs = function.jacobian(params, self._typical(params, scale), self._box)
            for i in members:
                jacobian[i] = self.rows[i].sign * outputs[self.rows[i].index]
        return jacobian

    def normals(self, params: Array, scale: Array, binding: Array) -> tuple[Array, Array]:
        """The rows' gradients, and which rows are equalities in effect.

        The nonlinear rows in `binding` are looked at beside the point too: `b**2 <= 0` has no
        slope where it holds, and no inside.
        """
        normals, tied = self.jacobian(params, scale), self.equality.copy()
        for k in np.flatnonzero(binding):
            row = ConstraintRows([self.rows[k]], self.size)
            if not normals[k].any():
                beside = params + _BESIDE * scale * np.cos(1.7 * np.arange(self.size))
                normals[k] = row.jacobian(beside, scale)[0]
            if not tied[k]:
                step = normals[k] * scale**2 * _BESIDE / np.linalg.norm(normals[k] * scale)
                tied[k] = all(row.values(params + side * step)[0] < 0 for side in (1, -1))
        return normals, tied

    def curvature(self, params: Array, multipliers: Array, scale: Array | None = None) -> Array:
        """The sum of the rows' Hessians, each times its multiplier."""
        total = np.zeros((self.size, self.size))
        for function, members in self._functions.items():
            weights = np.zeros(function.size)
            for i in members:
                weights[self.rows[i].index] += self.rows[i].sign * multipliers[i]
            if weights.any():
                total += function.hessian(params, weights, self._typical(params, scale), self._box)
        return total

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        held = self.lower >= self.upper
        return np.where(held, -np.inf, self.lower), np.where(held, np.inf, self.upper)

    @staticmethod
    def _typical(params: Array, scale: Array | None) -> Array:
        magnitude = np.abs(params)
        if scale is None:
            return np.where(magnitude > 1e-10, magnitude, 1.0)
        return np.maximum(magnitude, np.minimum(scale, np.where(magnitude < 1e-10, scale, 1.0)))


def violations(values: Array, equality: Array) -> Array:
    """How far each row is from holding."""
    return np.where(equality, np.abs(values), np.maximum(-values, 0.0))
