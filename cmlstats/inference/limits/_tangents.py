"""Linear inequalities that describe the feasible set near a point, however it was written."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import combinations, product

import numpy as np
from scipy import optimize

from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance
from cmlstats.problem._linalg import row_norms
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet

_STEPS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 13])  # standard errors, towards a boundary
_TINY_STEP = 1e-4  # of a standard error
_TURNS, _ALIGNED = 12, 1e-10
_ANGLES = np.pi / 16 * np.delete(np.arange(1, 16), 7)
Tangent = tuple[Array, float]  # a gradient, and the slack at the point


def tangents(
    constraints: ConstraintSet, params: Array, covariance: Covariance
) -> tuple[Array, Array, Array]:
    """The rows, their slacks at `params`, and the number of the constraint behind each.

    A curved inequality is replaced by its tangents at the nearest points of its boundary. Its
    gradient at `params` would put that boundary elsewhere for each way of writing it.
    """
    straight = np.flatnonzero(constraints.linear & ~constraints.equality)
    rows, sources = [*constraints.matrix[straight]], [*straight]
    slack = [*(constraints.matrix[straight] @ params + constraints.offsets[straight])]
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(~constraints.linear & ~constraints.equality):
            row = constraints.rows[k]
            find = _of_cone if isinstance(row.function, Eigenvalues) else _of_curve
            for gradient, value in find(row, params, covariance):
                if np.isfinite(gradient).all() and np.isfinite(value):
                    rows.append(gradient)
                    slack.append(value)
                    sources.append(k)
    return np.reshape(rows, (-1, len(params))), np.array(slack), np.array(sources, dtype=int)


def _of_curve(row: Constraint, params: Array, covariance: Covariance) -> Iterator[Tangent]:
    """One on each side, since a single row can state a range.

    This runs at every point of a profile, so it searches along rays from inside the set. The
    search in `testing/_boundaries.py` also serves equalities and points outside, but costs more.
    """
    alone, scale = ConstraintSet([row], len(params)), covariance.scale

    def value(length: float, direction: Array) -> float:
        found = alone.values(params + length * direction)[0]
        return -1.0 if np.isnan(found) else float(np.clip(found, -1e100, 1e100))

    def gradient(point: Array, aside: Array) -> Array:
        """Of length 1, and from beside the point if there is none at it."""
        for each in (point, point + _TINY_STEP * aside):
            found = alone.jacobian(each, scale)[0]
            found = found / np.abs(found * scale).max()
            if np.isfinite(found).all():
                break
        return found / covariance.std_errors(found[None])[0]

    def crossing(direction: Array) -> float | None:
        inside = 0.0 if value(0.0, direction) > 0 else -_STEPS[0]
        if not value(inside, direction) > 0:  # the set is too thin to be searched
            return None if value(_STEPS[0], direction) > 0 else 0.0
        for length in _STEPS:
            if not value(length, direction) > 0:
                return optimize.brentq(value, inside, length, (direction,), 1e-12, disp=False)
            inside = length
        return None

    first = gradient(params, scale * np.cos(1.7 * np.arange(len(params))))
    for normal in (first, -first) if np.isfinite(first).all() else ():
        found = None
        for _ in range(_TURNS):
            direction = -covariance.matrix @ normal
            if (length := crossing(direction)) is None:
                break
            normal = gradient(params + length * direction, -direction)
            slack = -length * float(normal @ direction)
            if not np.isfinite(slack) or (found is not None and slack >= found[1] - _ALIGNED):
                break
            found = normal, slack
        if found is not None:
            yield found


def _of_cone(row: Constraint, params: Array, covariance: Covariance) -> Iterator[Tangent]:
    """u'Mu >= 0 for many u. One linearised eigenvalue is no tangent where another is small too."""
    function = row.function
    assert isinstance(function, Eigenvalues)
    if row.index:
        return
    identity = np.eye(function.order)
    matrix = function.matrix(params) + row.offset * identity
    slopes = function.slopes(params, identity)
    if not (np.isfinite(matrix).all() and np.isfinite(slopes).all()):
        return
    # In standard errors the directions do not depend on the units of the variables.
    sizes = np.nan_to_num(covariance.std_errors(np.einsum("pkk->kp", slopes)))
    sizes = np.sqrt(np.where(sizes > 0, sizes, row_norms(matrix.diagonal()[:, None])))
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    axes = vectors / sizes[:, None] / np.sqrt(np.abs(values) + 1)
    for u in _mixes(function.order) @ axes.T:
        yield slopes @ u @ u, float(u @ matrix @ u)


@cache
def _mixes(order: int) -> Array:
    """Of one, two and three axes. The set is the same whichever way an axis points."""
    axes = np.eye(order)
    pairs = (np.cos(t) * a + np.sin(t) * b for a, b in combinations(axes, 2) for t in _ANGLES)
    signs = list(product((-1, 1), repeat=2))
    triples = (a + s * b + t * c for a, b, c in combinations(axes[:4], 3) for s, t in signs)
    return np.array([*axes, *pairs, *triples])
