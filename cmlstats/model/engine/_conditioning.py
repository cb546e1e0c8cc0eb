"""A better basis for regressors that are all but collinear, as the powers of a year are."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._equations import Scalar
from cmlstats.model.engine._identification import COLLINEAR, design_roots
from cmlstats.problem._basis import Basis
from cmlstats.problem._linalg import diagonal_scale, orthogonalising, row_norms
from cmlstats.problem.constraints._set import ConstraintSet

_WEAK = 3e-5  # a singular value of the unit columns, below which a Hessian keeps under 7 digits
_INFLATED = 1e4  # the variance inflation of a column that takes part
_GLANCE = 1000  # rows, which are enough to show that most designs are sound


def better_basis(model: Any, constraints: ConstraintSet) -> Basis | None:
    """One in which the designs' columns are far from collinear; None if they are so already."""
    sample = model._store.sample(model)
    rows = sample._row_data()
    glance = rows.take(slice(None, None, 1 + len(rows) // _GLANCE))
    if all(_is_sound(design) for design, _ in sample._identifying(_counted(glance))):
        return None
    matrix, usable = np.eye(constraints.size), _usable(sample, constraints)
    designs = sample._identifying(_counted(rows))
    for (design, first), root in zip(designs, design_roots(sample), strict=True):
        # A constant comes first, so that the others are centred.
        order = np.argsort((design != design[:1]).any(axis=0), kind="stable")
        order = order[usable[first + order]]
        order = order[_entangled(root[:, order])]
        matrix[np.ix_(first + order, first + order)] = orthogonalising(root[:, order], COLLINEAR)
    for own, first in _sharing(sample):
        matrix[own, own] = matrix[first, first]
    return Basis(matrix) if np.count_nonzero(matrix) > len(matrix) else None


def _counted(rows: RowData) -> RowData:
    return rows if rows.weights is None else rows.take(rows.weights > 0)


def _is_sound(design: Array) -> bool:
    products = design.T @ design
    scale = diagonal_scale(products)
    return bool((np.linalg.eigvalsh(products * scale * scale[:, None]) > 100 * _WEAK**2).all())


def _usable(model: Any, constraints: ConstraintSet) -> Array:
    """Not a fixed coefficient, a scale, or that of a response, whose column a simulation draws."""
    usable, responses = constraints.lower < constraints.upper, np.atleast_2d(model.endog.T)
    for each, index in zip(model._equations, model._indices, strict=True):
        if isinstance(each, Scalar):
            usable[index.positions] &= each.lower is None
        elif len(responses) > 1:
            columns = index.matrix(model._rows).T
            usable[index.positions] &= [not (x == responses).all(axis=1).any() for x in columns]
    for own, first in _sharing(model):
        usable[first] |= usable[own]
    return usable


def _sharing(model: Any) -> list[tuple[slice, slice]]:
    """The parameters of each equation, and of the first with its design. They need one basis."""
    equations = [index for index in model._indices if index.design]
    first = {index.design: index.positions for index in reversed(equations)}
    return [(index.positions, first[index.design]) for index in equations]


def _entangled(root: Array) -> Array:
    """The columns that take part in a dependence that is near, and not exact."""
    if not root.size or len(root) < root.shape[1]:
        return np.zeros(root.shape[1], dtype=bool)
    _, singular, axes = np.linalg.svd(root / row_norms(root.T), full_matrices=False)
    kept = singular > COLLINEAR
    inflation = ((axes[kept] / singular[kept, None]) ** 2).sum(axis=0)
    return (inflation > _INFLATED) & (singular[kept] < _WEAK).any()
