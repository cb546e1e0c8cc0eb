"""Hypotheses as sets of constraints: which rows are the same, and what cone they make.

If a null puts variances of a positive semi-definite matrix at their least value, their covariances
must vanish too. Under the alternative those are free, to first order, except among the vanishing
variances themselves (Stram and Lee, 1994).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.testing._chibar import root_of
from cmlstats.problem._linalg import row_norms, split_space
from cmlstats.problem.constraints._expression import Expression, Number, Sum
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._rows import Constraint, from_expression, semi_definite
from cmlstats.problem.constraints._set import ConstraintSet

_FACES = {1: 1, 2: 48, 3: 400}  # of the polyhedron that stands in for the cone of such matrices
_MOST_FACES = 1500


def signatures(constraints: ConstraintSet, local: LocalApproximation) -> Array:
    """A unit vector for each row, equal up to sign for rows with the same boundary.

    It holds the row's value and gradient at the estimates and at a point nearby.
    """
    params, scale, box = local.solution.params, local.scale, local.problem.constraints
    nearby = params + 0.01 * scale * np.cos(1.7 * np.arange(len(params)))
    parts = []
    for point in (params, np.clip(nearby, box.lower, box.upper)):
        with np.errstate(all="ignore"):
            parts += [
                constraints.values(point)[:, None],
                constraints.jacobian(point, scale) * scale,
            ]
    stacked = np.nan_to_num(np.hstack(parts), posinf=0.0, neginf=0.0)
    return stacked / row_norms(stacked)[:, None]


def restated(rows: Array, others: Array) -> Array:
    """Which signatures in `rows` are also in `others`."""
    signed = KDTree(np.unique(np.vstack([others, -others]), axis=0))
    return np.asarray(signed.query(rows, p=np.inf, distance_upper_bound=1e-7)[0] < 1e-7)


def implied(rows: Array, equalities: Array) -> Array:
    """Which signatures in `rows` are combinations of the `equalities`."""
    return np.linalg.norm(rows @ split_space(equalities, 1e-8)[1], axis=1) < 1e-7


def covariance_root(covariance: Covariance, rows: Array) -> Array:
    """A root of the covariance of a hypothesis' rows."""
    matrix = covariance.of(rows)
    if not np.isfinite(matrix).all():
        raise InputError(
            "The hypothesis involves parameters that the data do not determine, so it cannot "
            "be tested. See diagnose()."
        )
    return root_of(matrix)


def within(root: Array, equality: Array) -> Array:
    """The inequalities' root given the equalities, with as many columns as its rank."""
    if not equality.any():
        return root
    rest = root[~equality] @ split_space(root[equality], 1e-8)[1]
    rest[np.linalg.norm(rest, axis=1) <= 1e-8 * np.linalg.norm(root[~equality], axis=1)] = 0.0
    return root_of(rest @ rest.T)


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

    for first in constraints:
        function = first.function
        if not isinstance(function, Eigenvalues) or first.index or first.equality:
            continue
        entries = np.array(function._entries, dtype=object).reshape(function.order, -1)
        shifted = entries.copy()
        for i in range(function.order):
            shifted[i, i] = Sum(((1.0, entries[i, i]), (first.offset, Number(1.0))))
        gone = np.array([_vanishes(entry, known, params, scale) for entry in shifted.diagonal()])
        if not gone.any():
            continue
        rest = [row for row in rest if row.function is not function]
        if not gone.all():
            smaller = function.within(~gone)
            rest += [replace(first, function=smaller, index=k) for k in range(smaller.size)]
        tied = np.triu(gone | gone[:, None])
        ties += [from_expression(first.label, e, True, size) for e in shifted[tied] if e.degree()]
        block = shifted[np.ix_(gone, gone)]
        spreads = np.array([e.jet(params, 1).gradient(size) * scale for e in block.diagonal()])
        for u in _directions(len(block)) / np.sqrt(row_norms(spreads)):
            form = Sum(tuple(zip(np.outer(u, u).flat, block.flat, strict=True)))
            cone.append(from_expression(first.label, form, False, size))
    return Unfolded(*(ConstraintSet(each, size) for each in (rest, cone, ties)))


def in_blocks(constraints: ConstraintSet, params: Array, scale: Array) -> ConstraintSet:
    """With each of the model's own matrices cut into the blocks that the equalities leave.

    A block of one is a linear row, so independent effects need no curved constraint.
    """
    ties, rows = constraints.select(constraints.linear & constraints.equality), list(constraints)
    known = np.column_stack([ties.values(params), ties.matrix * scale])
    for first in constraints if len(ties) else ():
        function = first.function
        if not (isinstance(function, Eigenvalues) and first.own) or first.index or first.offset:
            continue
        links = [[not _vanishes(e, known, params, scale) for e in row] for row in function.entries]
        count, blocks = connected_components(np.array(links), directed=False)
        if count == 1:
            continue
        rows = [row for row in rows if row.function is not function]
        for kept in blocks == np.arange(count)[:, None]:
            part = function.within(kept)
            if part.order > 1:
                rows += [replace(row, own=True) for row in semi_definite(part, "a block")]
            elif part.entries[0][0].degree() and links[k := kept.argmax()][k]:
                row = from_expression(first.label, part.entries[0][0], False, len(params))
                rows.append(replace(row, own=True, working=first.working))
    return constraints if tuple(rows) == constraints.rows else ConstraintSet(rows, len(params))


def _vanishes(entry: Expression, known: Array, params: Array, scale: Array) -> bool:
    """Whether it follows from the equalities with these values and scaled gradients."""
    jet = entry.jet(params, 1)
    signature = np.append(jet.value, jet.gradient(len(params)) * scale)[None]
    return bool(entry.degree() and implied(signature / row_norms(signature)[:, None], known)[0])


def _directions(order: int) -> Array:
    count = _FACES.get(order, _MOST_FACES)
    if order == 2:
        angles = np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    drawn = np.random.default_rng(0).standard_normal((count - order, order))
    return np.vstack([np.eye(order), drawn])
