"""A private copy of the user's model that can be pickled, and its formula."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy

from cmlstats._errors import InputError
from cmlstats.data._copies import copy_input
from cmlstats.data._frames import as_frame, name_plain_columns
from cmlstats.models.wrapped._formula import CONTEXT, context_of

_SPEC_NAMES = ("design_info", "model_spec")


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
    name_plain_columns(data)
    if data.xnames is not None:  # read now: a design matrix is about to lose its names
        data.xnames = list(data.xnames)
    data.ynames = data.ynames
    formula, spec = formula_of(model), spec_of(model)
    memo: dict[int, Any] = {}
    if formula is not None:
        data.formula, data.frame = formula, as_frame(data.frame)
        memo[id(model.data.formula)], memo[id(data.frame)] = formula, copy_input(data.frame)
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
    context = state.pop(CONTEXT, None)
    if formula is not None and spec is not None:
        context = context_of(formula, spec, data.frame, scope)
    try:
        memo[id(model.data)] = private = object.__new__(type(data))
        vars(private).update(copy.deepcopy(state, memo), **{CONTEXT: context})
        return copy.deepcopy(model, memo)
    except Exception as error:  # the user's attributes may raise anything
        raise InputError(
            f"This {type(model).__name__} cannot be copied ({error}), and a fit works on a copy "
            "so as to leave your model as it is."
        ) from error
