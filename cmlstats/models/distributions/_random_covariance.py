"""The covariance S of normal random effects, as parameters of a model.

In a standard deviation or a Cholesky factor the score vanishes where S is singular. So the
parameters are the entries of S itself, in which d E[f(u)] / dS = E[f''(u)] / 2 stays finite.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from cmlstats._types import Array
from cmlstats.inference._targets import Target
from cmlstats.model.engine._equations import Scalar
from cmlstats.problem._likelihood import Evaluation
from cmlstats.problem.constraints._expression import (
    Call,
    Expression,
    Number,
    Parameter,
    Product,
)
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._rows import Constraint, semi_definite

_ROUNDING = 1e-14  # an eigenvalue, against the largest


class RandomCovariance:
    """Its parameters are the upper triangle, row by row, or the diagonal alone.

    Parameters
    ----------
    effects : sequence of str
    first : int
        The position of its first parameter among the model's.
    diagonal : bool
        Whether the effects are independent. One effect always is.
    moments : ndarray, optional
        The mean of zz', where z'u is what the effects add to a row's index. Eigenvalues are taken
        in this metric, and so do not depend on the units or the origins of the variables.

    Attributes
    ----------
    names : list of str
    positions : slice
    pairs : tuple of two ndarrays
        The row and the column of each parameter.
    slopes : ndarray
        dS for each parameter, along the first axis.
    """

    def __init__(
        self,
        effects: Sequence[str],
        first: int,
        diagonal: bool = False,
        moments: Array | None = None,
    ) -> None:
        self.effects, self.order = list(effects), len(effects)
        self.diagonal, every = diagonal or self.order == 1, np.arange(self.order)
        self.pairs = i, j = (every, every) if self.diagonal else np.triu_indices(self.order)
        self.names = [
            f"cov[{a},{b}]" for a, b in np.array(effects, dtype=object)[np.column_stack([i, j])]
        ]
        self.positions = slice(first, first + len(i))
        self.slopes = np.zeros((len(i), self.order, self.order))
        self.slopes[np.arange(len(i)), i, j] = self.slopes[np.arange(len(i)), j, i] = 1.0
        moments = np.eye(self.order) if moments is None else moments
        self.frame = np.linalg.cholesky(np.diag(moments.diagonal()) if self.diagonal else moments)
        self._inverse = np.linalg.inv(self.frame)

    @property
    def scalars(self) -> list[Scalar]:
        """For a regression's `_assemble`. Those of a diagonal matrix bring their bounds."""
        return [Scalar(name, 0.0 if self.diagonal else None) for name in self.names]

    def constraints(self) -> list[Constraint]:
        """What keeps it positive semi-definite, beside the bounds of the `scalars`."""
        if self.diagonal:
            return []
        every = range(self.order)
        entries = [[self.entry(a, b) for b in every] for a in every]
        return semi_definite(Eigenvalues(entries, self.frame), "cov")

    def matrix(self, params: Array) -> Array:
        """S, from all the model's parameters, which are on the last axis."""
        return np.tensordot(params[..., self.positions], self.slopes, 1)

    def packed(self, matrix: Array) -> Array:
        """Its parameters, from S."""
        return matrix[..., self.pairs[0], self.pairs[1]]

    def gradient(self, by_matrix: Array) -> Array:
        """The derivatives in its parameters, from df / dS = E[f''] / 2 on the last two axes."""
        return np.tensordot(by_matrix, self.slopes, ((-2, -1), (1, 2)))

    def _spectrum(self, params: Array) -> tuple[Array, Array]:
        """S = A diag(values) A'."""
        matrix = self.frame.T @ self.matrix(params) @ self.frame
        if self.diagonal or not np.isfinite(matrix).all():
            return matrix.diagonal(), self._inverse.T
        values, vectors = np.linalg.eigh(matrix)
        return values, self._inverse.T @ vectors

    def factor(self, params: Array) -> Array:
        """A square F with FF' = S, singular or not. It is continuous in S, as fixed draws need."""
        values, axes = self._spectrum(params)
        return (axes * np.sqrt(np.maximum(values, 0.0))) @ (self.frame.T @ axes).T

    def nearest(self, params: Array) -> Array:
        """`params` itself, or if S has negative eigenvalues, a copy in which those are zero."""
        values, axes = self._spectrum(params)
        if not values.min() < -_ROUNDING * values.max():
            return params
        inside = params.copy()
        inside[self.positions] = self.packed((axes * np.maximum(values, 0.0)) @ axes.T)
        return inside

    def continued(
        self, evaluate: Callable[[Array, int], Evaluation], params: Array, order: int
    ) -> Evaluation:
        """A likelihood that needs a `factor`, carried on as a quadratic where there is none.

        A search along the curved boundary steps slightly outside it, and must find it smooth.
        """
        if (inside := self.nearest(params)) is params:
            return evaluate(params, order)
        value, gradient, hessian = evaluate(inside, 2)
        assert gradient is not None and hessian is not None
        move = params - inside
        value += float((gradient + hessian @ move / 2) @ move)
        return Evaluation(value, *[gradient + hessian @ move, hessian][:order])

    def entry(self, a: int, b: int) -> Expression:
        (found,) = np.nonzero(self.slopes[:, a, b])
        return Parameter(self.positions.start + int(found[0])) if len(found) else Number(0.0)

    def correlations(self, size: int) -> dict[tuple[int, int], Target]:
        """By the numbers of the two effects."""
        found = {}
        for a, b in () if self.diagonal else combinations(range(self.order), 2):
            spread = Call("sqrt", Product(((False, self.entry(a, a)), (False, self.entry(b, b)))))
            ratio = Product(((False, self.entry(a, b)), (True, spread)))
            found[a, b] = Target.of(f"corr[{self.effects[a]},{self.effects[b]}]", ratio, size)
        return found
