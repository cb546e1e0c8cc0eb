"""Find regressors that the data, and the equalities, cannot tell apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.problem._basis import Rebased
from cmlstats.problem._linalg import row_norms
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results.tables._summary import listing

SAMPLE = 20_000
COLLINEAR = 1e-12  # a singular value of the unit columns that is only their rounding


@lru_cache(maxsize=4)
def sample_rows(n_rows: int) -> Array | slice:
    """A fixed, scattered sample of a large data set, or all of a small one."""
    if n_rows <= 2 * SAMPLE:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n_rows, SAMPLE, replace=False))


def too_few_rows(problem: Problem) -> str | None:
    """That there are more free parameters than rows."""
    constraints, weights = problem.constraints, problem.weights
    rows = problem.nobs if weights is None or weights.all() else np.count_nonzero(weights)
    free = constraints.space.size - int((constraints.equality & ~constraints.linear).sum())
    if rows is not None and rows < free:
        return f"There are {free} free parameters but only {rows} rows to fit them to."
    return None


def refuse_too_few_rows(problem: Problem) -> None:
    if reason := too_few_rows(problem):
        raise DataError(reason)


def as_if_binding(problem: Problem, rows: Array) -> Problem:
    """For the checks alone: these of the user's linear inequalities, as equalities through zero."""
    constraints = problem.constraints
    tied = (
        replace(row, equality=True, offset=0.0) if on and straight and not row.own else row
        for row, on, straight in zip(constraints, rows, constraints.linear, strict=True)
    )
    return replace(problem, constraints=ConstraintSet(tied, constraints.size))


def refuse_constant(response: Array, name: str, problem: Problem) -> None:
    """A constant response drives the scale to zero, unless the user's constraints hold it."""
    varies = len(response) < 2 or response[0] != response[1] or np.ptp(response) > 0
    if not varies and all(row.own for row in problem.constraints):
        raise DataError(f"The response {name!r} is constant, so its scale cannot be estimated.")


def column_sizes(design: Array) -> Array:
    """About the largest absolute value in each column."""
    sizes = np.abs(design[sample_rows(len(design))]).max(axis=0)
    return sizes if sizes.all() else np.abs(design).max(axis=0)


def refuse_collinear_designs(model: Any, problem: Problem) -> None:
    """`refuse_collinear` for each of a regression's designs, wherever its rows are."""
    sample = model._store.sample(model)
    designs = _counted_designs(sample)
    try:
        for design, first in designs:
            refuse_collinear(design, first, problem, weighted=False)
    except DataError as error:
        if sample is model:
            raise
        # The sample's columns may be collinear where the data's are not.
        roots = model._store.reduce(model, design_roots, _merged_roots)
        try:
            for root, (_, first) in zip(roots, designs, strict=True):
                refuse_collinear(root, first, problem, weighted=False)
        except DataError:
            raise error from None


def _counted_designs(model: Any) -> list[tuple[Array, int]]:
    rows = model._row_data()
    if rows.weights is not None and not rows.weights.all():
        rows = rows.take(rows.weights > 0)
    return model._identifying(rows)


def design_roots(model: Any) -> list[Array]:
    """Triangular matrices with the same cross-products as the designs."""
    return _merged_roots([[design for design, _ in _counted_designs(model)]])


def _merged_roots(parts: list[list[Array]]) -> list[Array]:
    stacks = (np.vstack(same) for same in zip(*parts, strict=True))
    return [np.asarray(np.linalg.qr(s, mode="r")) if s.size else s[:0] for s in stacks]


def refuse_collinear(design: Array, first: int, problem: Problem, weighted: bool = True) -> None:
    """Raise if the coefficients of `design`, from parameter `first` on, are not identified.

    Equalities may identify them, as in a full set of dummies that sum to zero.
    """
    constraints, size = problem.constraints, design.shape[1]
    if not size or (constraints.equality & ~constraints.linear).any():
        return
    equalities = constraints.matrix[constraints.equality, first : first + size]
    weights = problem.weights if weighted else None
    for rows in (sample_rows(len(design)), slice(None)):
        part = design[rows] if weights is None else design[rows][weights[rows] > 0]
        products = part.T @ part
        norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
        scaled = equalities / norms
        scaled = scaled / row_norms(scaled)[:, None]
        values, vectors = np.linalg.eigh(products / norms / norms[:, None] + scaled.T @ scaled)
        if values[0] > 1e-13 * size:
            return
    null = vectors[:, values <= 1e-13 * size]
    if isinstance(problem.likelihood, Rebased):  # which needs only what the design itself keeps
        root = np.linalg.qr(np.vstack([part / norms, scaled]), mode="r")
        null = linalg.null_space(root, COLLINEAR / np.linalg.norm(root, 2))
    if null.size:
        raise DataError(_in_words(null, problem.names[first : first + size], part))


def _in_words(null: Array, names: Sequence[str], design: Array) -> str:
    involved = np.flatnonzero(np.abs(null).max(axis=1) > 1e-4).tolist()
    remedy = "Drop one, or fix or constrain its coefficient."
    for j in involved:
        if not design[:, j].any():
            return f"Column {names[j]!r} is zero in every row. Drop it, or fix its coefficient."
    constant = [j for j in involved if (design[:, j] == design[0, j]).all()]
    if len(constant) > 1:
        repeated, original = names[constant[-1]], names[constant[0]]
        return f"Column {repeated!r} is constant, so it is collinear with {original!r}. {remedy}"
    columns = listing([repr(names[j]) for j in involved], 10)
    return f"The columns {columns} are collinear: one is a combination of the others. {remedy}"
