"""The nonlinear functions behind constraints: parsed, the user's own, or eigenvalues."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations, compress
from typing import Any

import numpy as np

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.problem._tolerances import ROUNDING
from cmlstats.problem.constraints._expression import Expression

Box = tuple[Array, Array]


class VectorFunction:
    """`size` functions of the parameters. Derivatives default to differences inside a box."""

    size = 1
    exact_jacobian = False

    def values(self, params: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        return box_differences(self.values, params, 6e-6 * typical, box)

    def hessian(self, params: Array, weights: Array, typical: Array, box: Box) -> Array:
        """The Hessian of the weighted sum of the functions."""
        # Differences of differences need longer steps, inside and out, to rise above rounding.
        step, inner = (6e-6, typical) if self.exact_jacobian else (2e-4, 30 * typical)
        hessian = box_differences(
            lambda at: weights @ self.jacobian(at, inner, box), params, step * typical, box
        )
        return (hessian + hessian.T) / 2


class ExpressionFunction(VectorFunction):
    exact_jacobian = True

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def values(self, params: Array) -> Array:
        return np.array([self.expression.jet(params).value])

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        gradient = self.expression.jet(params, 1).gradient(len(params))[None]
        # A root has no slope at zero; a one-sided difference gives a usable steep one.
        return gradient if np.isfinite(gradient).all() else super().jacobian(params, typical, box)

    def hessian(self, params: Array, weights: Array, typical: Array, box: Box) -> Array:
        hessian = self.expression.jet(params, 2).hessian(len(params))
        return weights[0] * np.where(np.isfinite(hessian), hessian, 0.0)


class UserFunction(VectorFunction):
    """A Python function of the parameters, with SciPy's optional `jac` and `hess`."""

    def __init__(
        self,
        label: str,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        hessian: Callable[..., Any] | None,
        start: Array,
    ) -> None:
        self.label = label
        self._function, self._jacobian, self._hessian = function, jacobian, hessian
        self.exact_jacobian = jacobian is not None
        self.size = np.size(function(start.copy()))

    def values(self, params: Array) -> Array:
        try:
            values = self._function(params.copy())
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return np.full(self.size, np.nan)
        return self._shaped("The value", np.ravel(values), (self.size,))

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        if self._jacobian is None:
            return super().jacobian(params, typical, box)
        try:
            given = self._jacobian(params.copy())
        except InputError:
            raise
        except (ArithmeticError, ValueError):  # as for the values: outside the domain
            given = np.full((self.size, len(params)), np.nan)
        jacobian = self._shaped("The Jacobian", given, (self.size, len(params)))
        missing = ~np.isfinite(jacobian)
        if missing.any():
            jacobian[missing] = super().jacobian(params, typical, box)[missing]
        return jacobian

    def hessian(self, params: Array, weights: Array, typical: Array, box: Box) -> Array:
        if self._hessian is None:
            return super().hessian(params, weights, typical, box)
        return self._shaped(
            "The Hessian", self._hessian(params.copy(), weights), (len(params),) * 2
        )

    def _shaped(self, what: str, given: Any, shape: tuple[int, ...]) -> Array:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        if np.iscomplexobj(array):
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.squeeze().shape != tuple(n for n in shape if n != 1):
            raise ShapeError(
                describe(f"{what} of {self.label}", f"must have shape {shape}", array.shape)
            )
        return np.array(array, dtype=float).reshape(shape)


class Eigenvalues(VectorFunction):
    """u'Mu for a symmetric matrix M of expressions: first its eigenvalues, ascending.

    The other outputs take u between two eigenvectors. Bounding the eigenvalues bounds them
    too, but where two eigenvalues meet at the bound they describe the apex there, which
    the eigenvalues' own gradients cannot.

    With a `frame` F, the matrix is F'MF. It is semi-definite where M is, and may be better scaled.
    """

    exact_jacobian = True

    def __init__(self, entries: Sequence[Sequence[Expression]], frame: Array | None = None) -> None:
        self.entries, self.order = entries, len(entries)
        self.frame = np.eye(self.order) if frame is None else frame
        self._entries = [entry for row in entries for entry in row]
        axes = np.eye(self.order)
        between = [
            np.cos(angle) * first + np.sin(angle) * second
            for first, second in combinations(axes, 2)
            for angle in np.pi / 8 * np.array([1, 2, 3, 5, 6, 7])
        ]
        self._mixes = np.array([*axes, *between])
        self.size = len(self._mixes)
        self.is_affine = all(entry.degree() < 2 for entry in self._entries)
        self._at_zero: tuple[Array, Array] | None = None

    def within(self, kept: Array) -> Eigenvalues:
        """The same for the rows and columns of M that are marked."""
        entries = [list(compress(row, kept)) for row in compress(self.entries, kept)]
        return Eigenvalues(entries, np.asarray(np.linalg.qr(self.frame[kept].T, mode="r")).T)

    def gradients(self, params: Array) -> Array:
        """Those of the entries of M, with axes (row, column, parameter)."""
        return np.array(
            [[e.jet(params, 1).gradient(len(params)) for e in row] for row in self.entries]
        )

    def entries_like(self, gradient: Array) -> Array:
        """Which entries of an affine M have this gradient."""
        found = np.isclose(self.gradients(0 * gradient), gradient, ROUNDING, 0.0)
        return np.asarray(found.all(axis=2)) & self.is_affine

    def _expanded(self, params: Array) -> tuple[Array, Array]:
        """The matrix, and its derivative in each parameter."""
        matrix = np.array([[entry.jet(params).value for entry in row] for row in self.entries])
        slopes = self.gradients(params).transpose(2, 0, 1)
        return self.frame.T @ matrix @ self.frame, self.frame.T @ slopes @ self.frame

    def _linearised(self, params: Array) -> tuple[Array, Array]:
        if not self.is_affine:
            return self._expanded(params)
        if self._at_zero is None or len(self._at_zero[1]) != len(params):
            self._at_zero = self._expanded(np.zeros(len(params)))
        constant, slopes = self._at_zero
        return constant + slopes.T @ params, slopes

    def matrix(self, params: Array) -> Array:
        return self._linearised(params)[0]

    def _spectrum(self, params: Array) -> tuple[Array, Array]:
        matrix = self.matrix(params)
        if not np.isfinite(matrix).all():
            return np.full(self.order, np.nan), np.eye(self.order)
        return np.linalg.eigh(matrix)

    def slopes(self, params: Array, vectors: Array) -> Array:
        """v_k' (dM / dparams) v_l, with axes (parameter, k, l)."""
        return vectors.T @ self._linearised(params)[1] @ vectors

    def values(self, params: Array) -> Array:
        return self._mixes**2 @ self._spectrum(params)[0]

    def jacobian(self, params: Array, typical: Array, box: Box) -> Array:
        slopes = self.slopes(params, self._spectrum(params)[1])
        return ((self._mixes @ slopes) * self._mixes).sum(axis=2).T

    def hessian(self, params: Array, weights: Array, typical: Array, box: Box) -> Array:
        values, vectors = self._spectrum(params)
        slopes = self.slopes(params, vectors)
        loads = (self._mixes.T * weights) @ self._mixes
        # Only the coupling to eigenvalues that are free bends the boundary.
        gaps = np.abs(values[:, None] - values)
        apart = (gaps > 1e-6 * np.abs(values).max()) & (loads.diagonal() == 0)
        scaled = slopes * apart / np.sqrt(np.where(apart, gaps, 1.0))
        hessian = -2 * np.einsum("pkm,qkm->pq", scaled, loads @ scaled)
        if self.is_affine:
            return hessian
        vectors = self.frame @ vectors
        for load, entry in zip((vectors @ loads @ vectors.T).flat, self._entries, strict=True):
            if entry.degree() > 1:
                hessian += load * entry.jet(params, 2).hessian(len(params))
        return hessian


def box_differences(function: Callable[[Array], Array], at: Array, steps: Array, box: Box) -> Array:
    """Second-order differences of a vector function, one-sided at an edge of box or domain."""
    centre = None
    columns = []
    for j, step in enumerate(steps):
        below, above = at[j] - box[0][j], box[1][j] - at[j]
        move = np.zeros(len(at))
        move[j] = step = (at[j] + min(step, max(below, above) / 2.5)) - at[j]
        column = np.array(np.nan)
        if min(below, above) >= step:
            column = (function(at + move) - function(at - move)) / (2 * step)
        for side, room in ((1.0, above), (-1.0, below)):
            if not np.isfinite(column).all() and room >= 2 * step:
                centre = function(at) if centre is None else centre
                near, far = function(at + side * move), function(at + 2 * side * move)
                column = (4 * (near - centre) - (far - centre)) / (2 * side * step)
        columns.append(column)
    return np.column_stack(np.broadcast_arrays(*columns))
