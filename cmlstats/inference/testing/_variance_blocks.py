"""A null that puts variances of a positive semi-definite matrix at their least value.

Their covariances must then vanish too. Under the alternative those are free, to first order,
except among the vanishing variances themselves (Stram and Lee, 1994).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.testing._cones import implied
from cmlstats.problem._linalg import row_norms
from cmlstats.problem.constraints._expression import Expression, Number, Sum
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._rows import Constraint, from_expression
from cmlstats.problem.constraints._set import ConstraintSet

_FACES = {1: 1, 2: 48, 3: 400}  # of the polyhedron that stands in for the cone of such matrices
_MOST_FACES = 1500


class Unfolded(NamedTuple):
    rest: ConstraintSet  # each such matrix is cut down to the variances that do not vanish
    cone: ConstraintSet  # inequalities of the alternative, which are zero under the null
    ties: ConstraintSet  # the equalities that the null implies


def unfolded(
    constraints: ConstraintSet, rows: Array, values: Array, params: Array, scale: Array
) -> Unfolded:
    """`rows` and `values` linearise the null's equalities at `params`."""
    size, rest = constraints.size, list(constraints)
    cone: list[Constraint] = []
    ties: list[Constraint] = []
    known = np.column_stack([values, rows * scale])

    def vanishes(entry: Expression) -> bool:
        jet = entry.jet(params, 1)
        signature = np.append(jet.value, jet.gradient(size) * scale)[None]
        return bool(entry.degree() and implied(signature / row_norms(signature)[:, None], known)[0])

    for first in constraints:
        function = first.function
        if not isinstance(function, Eigenvalues) or first.index or first.equality:
            continue
        entries = np.array(function._entries, dtype=object).reshape(function.order, -1)
        shifted = entries.copy()
        for i in range(function.order):
            shifted[i, i] = Sum(((1.0, entries[i, i]), (first.offset, Number(1.0))))
        gone = np.array([vanishes(entry) for entry in shifted.diagonal()])
        if not gone.any():
            continue
        rest = [row for row in rest if row.function is not function]
        if not gone.all():
            smaller = Eigenvalues(entries[np.ix_(~gone, ~gone)].tolist())
            rest += [replace(first, function=smaller, index=k) for k in range(smaller.size)]
        tied = np.triu(gone | gone[:, None])
        ties += [from_expression(first.label, e, True, size) for e in shifted[tied] if e.degree()]
        block = shifted[np.ix_(gone, gone)]
        spreads = np.array([e.jet(params, 1).gradient(size) * scale for e in block.diagonal()])
        for u in _directions(len(block)) / np.sqrt(row_norms(spreads)):
            form = Sum(tuple(zip(np.outer(u, u).flat, block.flat, strict=True)))
            cone.append(from_expression(first.label, form, False, size))
    return Unfolded(*(ConstraintSet(each, size) for each in (rest, cone, ties)))


def _directions(order: int) -> Array:
    count = _FACES.get(order, _MOST_FACES)
    if order == 2:
        angles = np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    drawn = np.random.default_rng(0).standard_normal((count - order, order))
    return np.vstack([np.eye(order), drawn])
