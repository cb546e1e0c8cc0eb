"""Small dense linear algebra whose rank decisions do not depend on units."""

from __future__ import annotations

from collections.abc import Callable

import daqp
import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from cmlstats._types import Array

EPS = float(np.finfo(float).eps)
RANK_TOLERANCE = 1e-10
DEPENDENT = 1e-8  # the same for rows that were differenced, or scaled by differenced curvature
_SWAPS, _WELL_APART = 8, 1e-4  # beyond these, and for nearly dependent rows, daqp does better
_MANY_ROWS = 100
_MISSED = 1e-13  # a gap, against the step, that is more than its rounding
_DAQP_EQUALITY, _DAQP_AT_LOWER = 5, 3
_DAQP_CYCLE, _DAQP_ITERATION_LIMIT = -2, -4  # exit flags that say nothing of feasibility


def row_norms(matrix: Array) -> Array:
    """Euclidean norms of the rows, with 1 for a zero row so that they can divide."""
    norms = np.sqrt((matrix * matrix).sum(axis=1))
    norms[norms == 0] = 1.0
    return norms


def cholesky(matrix: Array) -> Array | None:
    """The upper Cholesky factor, or None if the matrix is not positive definite."""
    if not matrix.size:
        return matrix
    factor, info = lapack.dpotrf(matrix)
    return None if info or not np.isfinite(factor[-1, -1]) else factor


def diagonal_scale(matrix: Array) -> Array:
    """Factors s such that s_i M_ij s_j has a diagonal of ones (or zeros)."""
    diagonal = np.abs(matrix.diagonal())
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def equilibrating_scale(matrix: Array) -> Array:
    """Column factors that undo the units of columns, whatever the units of rows."""
    nonzero = matrix != 0
    logs = np.log(np.abs(np.where(nonzero, matrix, 1.0)))
    in_row, in_column = np.maximum(nonzero.sum(1), 1), np.maximum(nonzero.sum(0), 1)
    columns = np.zeros(matrix.shape[1])
    for _ in range(8):
        rows = ((logs - columns) * nonzero).sum(1) / in_row
        columns = ((logs - rows[:, None]) * nonzero).sum(0) / in_column
    return np.exp(-columns)


def independent_rows(matrix: Array, tolerance: float = RANK_TOLERANCE) -> list[int]:
    """Indices of the rows that add to the rank of those before them."""
    basis = np.empty((min(matrix.shape), matrix.shape[1]))
    kept: list[int] = []
    for i, row in enumerate(matrix / row_norms(matrix)[:, None]):
        span = basis[: len(kept)]
        row = row - (span @ row) @ span
        row -= (span @ row) @ span
        length = np.sqrt(row @ row)
        if length > tolerance and len(kept) < len(basis):
            basis[len(kept)] = row / length
            kept.append(i)
    return kept


def split_space(rows: Array, tolerance: float = RANK_TOLERANCE) -> tuple[Array, Array]:
    """Orthonormal bases, as columns, of the row space of `rows` and of its null space."""
    size = rows.shape[1]
    if not rows.size:
        return np.zeros((size, 0)), np.eye(size)
    _, singular, right = np.linalg.svd(rows / row_norms(rows)[:, None], len(rows) < size)
    rank = int((singular > tolerance).sum())
    return right[:rank].T, right[rank:].T


def orthogonalising(columns: Array, tolerance: float) -> Array:
    """Gram and Schmidt's combinations. A column that the earlier ones make up is left as it is."""
    found, norms = np.eye(columns.shape[1]), row_norms(columns.T)
    earlier: list[int] = []
    for j in range(len(found)):
        rest, done = found[:, j].copy(), columns @ found[:, earlier]
        for _ in range(2):  # the second round removes the first's rounding
            rest -= found[:, earlier] @ (columns @ rest @ done / (done * done).sum(axis=0))
        if np.linalg.norm(columns @ rest) > tolerance * np.linalg.norm(rest * norms):
            found[:, j] = rest
            earlier.append(j)
    return found


def follows(row: Array, rows: Array) -> bool:
    """Whether a unit vector is a combination of these with no negative weight."""
    if not rows.size:
        return False
    return bool(optimize.nnls(rows.T, row, maxiter=30 * max(rows.shape))[1] < DEPENDENT)


def irredundant(rows: Array, is_implied: Callable[[int, Array], bool]) -> Array:
    """The marked rows, less those that the rest imply. `is_implied` gets a row and those others.

    Of many rows, most follow from the few that were kept before them in a random order.
    """
    kept = rows.copy()
    if rows.sum() > _MANY_ROWS:
        kept[:] = False
        for k in np.random.default_rng(0).permutation(np.flatnonzero(rows)):
            kept[k] = not is_implied(k, kept)
    for k in np.flatnonzero(kept)[::-1]:
        kept[k] = False
        kept[k] = not is_implied(k, kept)
    return kept


def without_room(rows: Array, equality: Array) -> Array:
    """Which of the inequalities `rows @ x >= 0` hold only with equality, given all the rows.

    They are those that some positive combination cancels.
    """
    rows = rows / row_norms(rows)[:, None]
    if equality.any():
        rows = rows @ split_space(rows[equality], DEPENDENT)[1]
    found = ~equality & (np.linalg.norm(rows, axis=1) > DEPENDENT)
    cone = rows[found] / row_norms(rows[found])[:, None]
    if found.any():
        found[found] = _reversible(cone)
    return found


def _reversible(cone: Array) -> Array:
    """The rows that a positive combination cancels. Each round adds to the span of those found."""
    found, left = np.zeros(len(cone), dtype=bool), cone
    while True:
        open_rows = np.flatnonzero(~found)
        system = np.vstack([(left / row_norms(left)[:, None]).T, np.ones(len(left))])
        goal = np.eye(1, len(system), len(system) - 1)[0]
        weights, miss = optimize.nnls(system, goal, maxiter=30 * max(system.shape))
        if not miss < DEPENDENT:
            return found
        found[open_rows[weights > DEPENDENT]] = True
        rest = cone @ split_space(cone[found], DEPENDENT)[1]
        found |= np.linalg.norm(rest, axis=1) <= DEPENDENT
        if found.all():
            return found
        left = rest[~found]


def solve_qp(
    hessian: Array,
    gradient: Array,
    rows: Array,
    values: Array,
    equality: Array,
    likely: Array | None = None,
) -> tuple[Array, Array] | None:
    """Maximise g'd - d'Hd/2 subject to values + rows d >= 0, or = 0 where `equality`.

    H must be positive definite and the variables of similar scale. Returns d and the
    multipliers m of g - Hd + rows'm = 0, or None when no solution was found. `likely` marks
    rows that probably bind, to start from.
    """
    norms = row_norms(rows)
    if likely is not None and not equality.any():
        found = _on_likely_face(hessian, gradient, rows / norms[:, None], values / norms, likely)
        if found is not None:
            return found[0], found[1] / norms
    lower = -values / norms
    # daqp's tolerances are absolute, so the problem is scaled to a solution of size about 1.
    size = max(
        np.abs(gradient).max(initial=0.0), np.where(equality, np.abs(lower), lower).max(initial=0.0)
    )
    if not (np.isfinite(size) and len(gradient)):
        return None
    if size < 1e-200:
        return np.zeros(len(gradient)), np.zeros(len(values))
    lower = np.maximum(lower / size, -1e30)
    upper = np.where(equality, lower, 1e30)
    sense = np.where(equality, _DAQP_EQUALITY, 0)
    arguments = (
        np.array(hessian, order="C"),
        gradient / -size,
        np.ascontiguousarray(rows / norms[:, None]),
        upper,
        lower,
    )
    attempts = [(sense, 1e-13), (sense, 1e-9)]
    if likely is not None:
        attempts.insert(0, (np.where(likely & ~equality, _DAQP_AT_LOWER, sense), 1e-13))
    undecided = False
    for start, tolerance in attempts:
        step, _, flag, info = daqp.solve(*arguments, start.astype(np.intc), primal_tol=tolerance)
        undecided |= flag in (_DAQP_CYCLE, _DAQP_ITERATION_LIMIT)
        gaps = arguments[2] @ step - lower
        worst = np.where(equality, np.abs(gaps), -gaps).max(initial=0.0)
        if flag > 0 and worst <= 1e-7 * max(1.0, np.abs(step).max()):
            held = equality | (info["lam"] != 0)
            step = _onto_rows(step, arguments[2][held], gaps[held])
            return step * size, info["lam"] * -size / norms
    found = _least_distance(*arguments[:3], lower, equality) if undecided else None
    return found and (found[0] * size, found[1] * size / norms)


def _least_distance(
    hessian: Array, cost: Array, rows: Array, lower: Array, equality: Array
) -> tuple[Array, Array] | None:
    """The same program by non-negative least squares (Lawson and Hanson), which cannot cycle."""
    if (factor := cholesky(hessian)) is None:
        return None
    both = np.append(np.arange(len(rows)), np.flatnonzero(equality))
    signs = np.where(np.arange(len(both)) < len(rows), 1.0, -1.0)
    free = -lapack.dpotrs(factor, cost)[0]
    normals = lapack.dtrtrs(factor, rows.T, trans=1)[0]
    system = np.vstack([normals, lower - rows @ free])[:, both] * signs
    goal = np.eye(1, len(system), len(cost))[0]
    weights, miss = optimize.nnls(system, goal, maxiter=30 * max(system.shape))
    if miss < DEPENDENT:  # a combination of the rows states that 0 >= 1
        return None
    multipliers = np.bincount(both, signs * weights, len(rows)) / miss**2
    step = free + lapack.dtrtrs(factor, normals @ multipliers)[0]
    gaps, held = rows @ step - lower, equality | (multipliers != 0)
    if np.where(equality, np.abs(gaps), -gaps).max() > 1e-7 * max(1.0, np.abs(step).max()):
        return None
    return _onto_rows(step, rows[held], gaps[held]), multipliers


def _onto_rows(step: Array, rows: Array, gaps: Array) -> Array:
    """Meet the binding rows to the step's own rounding.

    They are met only to that of the unconstrained step, which is huge where there is no curvature.
    A steep slope across them then turns the gap into a gain that no line search can find.
    """
    if np.abs(gaps).max(initial=0.0) <= _MISSED * np.abs(step).max():
        return step
    return step - np.linalg.lstsq(rows, gaps, rcond=_WELL_APART)[0]


def _on_likely_face(
    hessian: Array, gradient: Array, rows: Array, values: Array, held: Array
) -> tuple[Array, Array] | None:
    """The solution, if the rows that bind are these or a few swaps away."""
    factor = cholesky(hessian) if held.any() and len(values) <= 2 * len(gradient) else None
    if factor is None:
        return None
    whitened = lapack.dtrtrs(factor, np.column_stack([rows.T, gradient]), trans=1)[0]
    normals, free_step = whitened[:, :-1], whitened[:, -1]
    products = normals.T @ normals
    for _ in range(_SWAPS):
        face, gram = normals[:, held], cholesky(products[np.ix_(held, held)])
        if gram is None or not gram.size or gram.diagonal().min() < _WELL_APART * gram.max():
            return None
        multipliers, move = np.zeros(len(values)), free_step
        for _ in range(2):  # the second round removes the first's rounding
            extra = -lapack.dpotrs(gram, values[held] + move @ face)[0]
            multipliers[held] += extra
            move = move + face @ extra
        wanted = np.where(held, multipliers > 0, values + move @ normals < 0)
        if (wanted == held).all():
            return lapack.dtrtrs(factor, move)[0], multipliers
        held = wanted
    return None


def solve_symmetric(matrix: Array, vector: Array) -> Array:
    """Solve with a positive semi-definite matrix; directions that it lacks get no share."""
    if not len(vector):
        return vector
    scale = diagonal_scale(matrix)
    scaled = matrix * scale * scale[:, None]
    factor = cholesky(scaled)
    if factor is not None and factor.diagonal().min() > 1e-6:
        return scale * lapack.dpotrs(factor, scale * vector)[0]
    if not np.isfinite(scaled).all():
        return np.zeros(len(vector))
    return scale * (np.linalg.pinv(scaled, 1e-13, hermitian=True) @ (scale * vector))
