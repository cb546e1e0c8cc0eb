"""A design's factors and splines as broken lines in its columns, for constraints on their shape."""

from __future__ import annotations

import itertools
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import ConstraintError, DataError
from cmlstats._types import Array
from cmlstats.data._design import Design
from cmlstats.data._shapes import Basis
from cmlstats.problem.constraints._shapes import Term


def shape_of(design: Design, factor: str) -> tuple[str, ...]:
    return tuple(_state(design, factor).get("shape", ()))


def _state(design: Design, factor: str) -> dict[str, Any]:
    """What `spline` or `ordered` has learnt, if the factor is a call of either."""
    code = design.formula.regressors[factor]
    if isinstance(known := design.namespace.get(code.call), Basis):  # learnt from partitions
        return vars(known)
    states = design.formula.engine.states_of(code.text, design.learnt.states.get(factor) or {})
    return next((state for state in states if "shape" in state), {})


def refuse_lost_shapes(design: Design) -> None:
    """Refuse a formula in which the curve along a term's variable would not have its shape."""
    factors = design.formula.regressors
    for name, code in design.formula.factors.items():
        if design.is_shape_term(name) and name in factors and len(design.shape_calls(code)) == 1:
            continue
        if design.shape_calls(code):
            raise DataError(
                f"In {design.shown([name])[0]}, spline() or ordered() must be a term of its own on "
                "the right-hand side, since its shape would not hold otherwise."
            )
    for factor in (name for name in factors if shape_of(design, name)):
        _crossed_with(design, factor)


def _terms_with(design: Design, factor: str) -> list[list[str]]:
    terms = (list(design.formula.engine.codes([term])) for term in design.formula.right)
    return [term for term in terms if factor in term]


def _crossed_with(design: Design, factor: str) -> list[str]:
    """The factors for each of whose levels the term has a curve. Raise if it has no such curves."""
    factors = design.formula.regressors
    others = dict.fromkeys(name for term in _terms_with(design, factor) for name in term)
    variables = [name for name in factors[factor].names if name in design.learnt.text]
    for other in (name for name in factors if name != factor):
        first, second = design.shown([factor, other])
        if other in others and other not in design.learnt.levels:
            raise DataError(
                f"{first} is multiplied by the number {second}, so its shape would not hold. For a "
                "curve at each value of a dummy, put C() around the dummy."
            )
        if len(variables) == 1 and variables[0] in factors[other].names:
            raise DataError(
                f"A term with {second} moves with the same variable as {first}, so the curve would "
                "not have its shape. Drop that term or, if you mean the shape for one part only, "
                "make the other a column of the data."
            )
    return [name for name in others if name != factor]


def term_of(design: Design, factor: str) -> Term | None:
    """In the design's columns; None for a factor that is one number."""
    levels = design.learnt.levels
    if factor in levels:
        spaced = all(isinstance(level, Real) for level in levels[factor])
        spaced = spaced and (np.diff(np.array(levels[factor], dtype=float)) > 0).all()
        every = list(_state(design, factor).get("categories", levels[factor]))
        ranks = [every.index(level) for level in levels[factor]] if not spaced else []
        positions = np.array(levels[factor] if spaced else ranks, dtype=float)
        corners: Any = np.array([*levels[factor], None], dtype=object)[:-1]
    elif (found := _coefficients(design, factor)) is None:
        return None
    else:
        positions, corners = found
    others = _crossed_with(design, factor)
    cells = list(itertools.product(*(levels[name] for name in others)))
    given = {factor: np.concatenate([corners] * len(cells))}
    for k, name in enumerate(others):
        given[name] = pd.Series([cell[k] for cell in cells]).repeat(len(corners)).to_numpy(object)
    matrix = design.matrix_with(given)
    own = [design.learnt.terms.get(":".join(term), ()) for term in _terms_with(design, factor)]
    matrix = np.where(matrix.columns.isin(design.shown(itertools.chain(*own))), matrix, 0.0)
    shown = design.shown(others)
    labels = (", ".join(f"{a} = {b}" for a, b in zip(shown, cell, strict=True)) for cell in cells)
    labels = (f" for {label}" if label else "" for label in labels)
    heights = dict(zip(labels, np.split(matrix, len(cells)), strict=True))
    return Term(design.shown([factor])[0], shape_of(design, factor), positions, heights)


def _coefficients(design: Design, factor: str) -> tuple[Array, Array] | None:
    """A spline's positions, and the values of its columns that pick out each coefficient."""
    code, size = design.formula.regressors[factor], design.width_of(factor)
    if state := _state(design, factor):
        return Basis(**state).positions, np.eye(size + 1)[:, 1:]
    (function,) = design.shown([code.call or ""])[:1]
    if function in ("cr", "cc", "cs", "te", "poly"):
        raise ConstraintError(
            f"Coefficients of {function}() that are in order do not make a curve that is. Use "
            "spline() with a shape or, if you mean the coefficients, list their names."
        )
    if function != "bs":
        return None
    omitted = "include_intercept=True" not in code.text
    return np.arange(size + omitted, dtype=float), np.eye(size + omitted)[:, int(omitted) :]
