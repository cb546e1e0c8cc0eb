"""A private copy of the user's model that can be pickled, and its formula."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.base._design import Design, columns_for, names_in, refuse_slips
from cmlstats.base._frames import as_frame

_SPEC_NAMES = ("design_info", "model_spec")
# Stored results hold this attribute of the copy's data: the engine and the formula's variables.
_CONTEXT = "cmlstats_formula_context"


def spec_of(model: Any) -> Any:
    """The engine's description of the regressors, under either of statsmodels' names."""
    found = (vars(model.data).get(name) for name in _SPEC_NAMES)
    return next((spec for spec in found if spec is not None), None)


def formula_of(model: Any) -> str | None:
    formula = getattr(model.data, "formula", None)
    if formula is None or getattr(model.data, "frame", None) is None:
        return None
    return formula.describe() if isinstance(formula, patsy.ModelDesc) else str(formula)


def filter_caches(model: Any) -> list[dict[str, Any]]:
    """A state space model's compiled filters.

    They share memory with its matrices. A copy does not, and then ignores new parameters.
    """
    names = ("_representations", "_statespaces", "_kalman_filters", "_kalman_smoothers")
    found = (getattr(getattr(model, "ssm", None), name, None) for name in (*names, "_simulators"))
    return [cache for cache in found if isinstance(cache, dict)]


def snapshot(model: Any, scope: Mapping[str, Any]) -> Any:
    """A deep copy without the formula engine's objects, which neither copy nor pickle.

    `scope` holds the caller's variables, for an engine that keeps none of its own.
    """
    data = object.__new__(type(model.data))
    vars(data).update(vars(model.data), _cache=dict(getattr(model.data, "_cache", {})))
    if data.xnames is not None:  # read now: a design matrix is about to lose its names
        data.xnames = list(data.xnames)
    data.ynames = data.ynames
    formula, spec = formula_of(model), spec_of(model)
    memo: dict[int, Any] = {}
    if formula is not None:
        data.formula, data.frame = formula, as_frame(data.frame)
        memo[id(model.data.formula)] = formula
    for holder in (model, data):
        for name, value in vars(holder).items():
            if name in _SPEC_NAMES:
                memo[id(value)] = None
            elif isinstance(value, patsy.DesignMatrix):
                memo[id(value)] = np.array(value)
            elif type(value).__module__.startswith("formulaic") and hasattr(value, "__wrapped__"):
                memo[id(value)] = value.__wrapped__.copy()
    memo.update({id(cache): {} for cache in filter_caches(model)})
    state = {name: value for name, value in vars(data).items() if name not in _SPEC_NAMES}
    context = state.pop(_CONTEXT, None)
    if formula is not None and spec is not None:
        context = _context(formula, spec, data.frame, scope)
    try:
        memo[id(model.data)] = private = object.__new__(type(data))
        vars(private).update(copy.deepcopy(state, memo), **{_CONTEXT: context})
        return copy.deepcopy(model, memo)
    except Exception as error:  # the user's attributes may raise anything
        raise InputError(
            f"This {type(model).__name__} cannot be copied ({error}), and a fit works on a copy "
            "so as to leave your model as it is."
        ) from error


def _context(
    formula: str, spec: Any, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> dict[str, Any]:
    is_patsy = isinstance(spec, patsy.DesignInfo)
    scopes = [{"np": np}, scope]
    if is_patsy:
        states = (factor.state for factor in spec.factor_infos.values())
        scopes = [state["eval_env"].namespace for state in states if "eval_env" in state]
    names = [name for name in names_in(formula) if name not in frame.columns]
    namespace = {name: each[name] for each in scopes for name in names if name in each}
    # Modules neither copy nor pickle, so they go by name.
    modules = {name: v.__name__ for name, v in namespace.items() if isinstance(v, ModuleType)}
    return {
        "engine": "patsy" if is_patsy else "formulaic",
        "namespace": {name: value for name, value in namespace.items() if name not in modules},
        "modules": modules,
    }


class FittedDesign(Design):
    """The formula of a statsmodels model, to be applied to new rows as it was to the old.

    A loaded model has no `spec`, so it is learnt again and checked against the regressors.
    """

    def __init__(self, original: Any, spec: Any, kept: Array) -> None:
        context = getattr(original.data, _CONTEXT)
        self.formula, self.has_response = original.data.formula, False
        modules = {name: import_module(module) for name, module in context["modules"].items()}
        self.engine, self._namespace = context["engine"], {**context["namespace"], **modules}
        self._original, self._spec, self._kept = original, spec, kept

    def check_columns(self) -> None:
        """Refuse regressors that statsmodels made from columns that it misread."""
        original, right = self._original, self.formula.split("~")[-1]
        frame = as_frame(original.data.frame)
        refuse_slips(right, frame)
        used = columns_for(right, frame, check_text=False)
        # A few whole numbers as text are statsmodels' usual way to write a factor.
        codes = [
            n
            for n in used
            if used[n].nunique() <= 20 and all(str(v).isdigit() for v in used[n].dropna().unique())
        ]
        columns_for(
            right, frame.drop(columns=codes, errors="ignore")
        )  # it refuses other numbers as text
        narrow = [
            n
            for n in used
            if n in frame and frame[n].dtype.kind in "iu" and frame[n].dtype.itemsize < 8
        ]
        if narrow and len(frame) == len(self._kept) + len(
            getattr(original.data, "missing_row_idx", [])
        ):
            wide = self.apply(frame.iloc[self._kept]).reindex(
                columns=original.data.orig_exog.columns
            )
            if (np.abs(wide.to_numpy() - original.data.orig_exog.to_numpy()) > 100).any():
                raise DataError(
                    f"The formula overflowed in a narrow integer column ({', '.join(narrow)}). "
                    "Convert it with astype('int64'), and build the model again."
                )

    @cached_property
    def spec(self) -> Any:
        if self._spec is not None:
            return self._spec
        original = self._original
        frame = original.data.frame.reset_index(drop=True)
        if self.engine == "patsy":
            environment = patsy.EvalEnvironment([self._namespace])
            terms = patsy.ModelDesc([], patsy.ModelDesc.from_formula(self.formula).rhs_termlist)
            matrix = patsy.dmatrix(terms, frame, environment, return_type="dataframe")
            spec = matrix.design_info
        else:
            self.has_response = True
            matrix = self._formulaic(frame)[1]
            spec = matrix.model_spec
        again = pd.DataFrame(matrix).reindex(self._kept, columns=original.data.orig_exog.columns)
        if not np.allclose(again.to_numpy(dtype=float), original.exog, rtol=1e-9, atol=1e-12):
            raise DataError(
                f"The formula {self.formula!r} no longer gives the regressors that were fitted. "
                "Pass a design matrix, with transform=False."
            )
        return spec
