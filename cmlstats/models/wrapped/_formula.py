"""The formula of a statsmodels model, to be applied to new rows as it was to the old."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.data._copies import copy_input
from cmlstats.data._design import Design, Learnt
from cmlstats.data._factors import used_columns
from cmlstats.data._formula import parsed, refuse_foreign_syntax
from cmlstats.data._levels import check_factor
from cmlstats.data._source import variables

# Stored results hold this attribute of the copy's data: the engine, the formula's variables
# and, from format 2, what it learnt.
CONTEXT = "cmlstats_formula_context"


def context_of(text: str, spec: Any, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Any:
    """`scope` holds the caller's variables, for an engine that keeps none of its own."""
    is_patsy = isinstance(spec, patsy.DesignInfo)
    formula = parsed(text, "patsy" if is_patsy else "formulaic", verbatim=True)
    if is_patsy:
        states = (factor.state for factor in spec.factor_infos.values())
        scopes = [state["eval_env"].namespace for state in states if "eval_env" in state]
        scope = {name: each[name] for each in scopes for name in formula.names if name in each}
    builtin = formula.engine.functions()
    namespace = variables(formula.names, scope, frame.columns)
    namespace = {name: v for name, v in namespace.items() if v is not builtin.get(name)}
    # Modules neither copy nor pickle, so they go by name.
    modules = {name: v.__name__ for name, v in namespace.items() if isinstance(v, ModuleType)}
    learnt = Learnt(*formula.engine.described(spec))
    learnt.note_columns(used_columns(formula.names, frame))
    return {
        "engine": formula.engine.name,
        "namespace": copy_input({name: v for name, v in namespace.items() if name not in modules}),
        "modules": modules,
        "learnt": vars(learnt),
    }


def design_of(original: Any, spec: Any, kept: Array) -> Design:
    context, frame = getattr(original.data, CONTEXT), original.data.frame
    modules = {name: import_module(module) for name, module in context["modules"].items()}
    formula = parsed(original.data.formula, context["engine"], verbatim=True)
    learnt = Learnt(**copy.copy(context.get("learnt", {})))
    design = Design(formula, {**context["namespace"], **modules}, learnt, shortens=False)
    design.spec = spec
    if not learnt.terms:  # format 1 stored none of it, and statsmodels learns from all the rows
        design.learn(frame, np.ones(len(frame), dtype=bool))
        if not np.allclose(_again(design, original, kept), original.exog, rtol=1e-9, atol=1e-12):
            raise DataError(
                f"The formula {formula.text!r} no longer gives the regressors that were fitted."
            )
    return design


def _again(design: Design, original: Any, kept: Array) -> Array:
    matrix = design.apply(original.data.frame).iloc[kept]
    return matrix.reindex(columns=original.data.orig_exog.columns).to_numpy()


def check_columns(design: Design, original: Any, kept: Array) -> None:
    """Refuse regressors that statsmodels made from columns that it misread."""
    formula, frame = design.formula, original.data.frame
    refuse_foreign_syntax(formula.text)
    formula.refuse_slips(frame.columns)
    for name, code in formula.regressors.items():
        levels = design.learnt.levels.get(name)
        if levels is None or code.column not in frame.columns:
            continue
        # A few whole numbers as text are statsmodels' usual way to write a factor.
        codes = len(levels) <= 20 and all(str(level).isdigit() for level in levels)
        column = frame[code.column]
        column = (
            column
            if column.dtype == "category" or column.dtype.kind != "O"
            else column.astype(object)
        )
        check_factor(column, code, codes or "C" in code.functions, len(frame))
    if len(frame) == len(kept) + len(getattr(original.data, "missing_row_idx", [])):
        _refuse_overflow(design, original, kept)


def _refuse_overflow(design: Design, original: Any, kept: Array) -> None:
    frame, fitted = original.data.frame, original.data.orig_exog
    whole = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iu"]
    needs = dict(zip(design.columns, design.variables_of(design.columns, whole), strict=True))
    plain = {*frame.columns, *(c for f in design.learnt.levels for c in design.terms.get(f, ()))}
    if not (computed := [name for name in fitted if needs.get(name) and name not in plain]):
        return
    try:
        again = design.apply(frame).iloc[kept][computed].to_numpy()
    except DataError:  # a dropped row may have a level that the fit has not
        return
    rounding = 1e-4 * np.fmax.reduce(np.abs(again))  # statsmodels may have used single precision
    for j in np.flatnonzero((np.abs(again - fitted[computed].to_numpy()) > rounding).any(axis=0)):
        name = computed[j]
        raise DataError(
            f"The formula overflowed in {name}, since it holds whole numbers. Convert "
            f"{', '.join(map(str, needs[name]))} with astype(float), and build the model again."
        )
