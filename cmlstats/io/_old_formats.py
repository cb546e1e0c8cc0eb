"""Saved fits of formats 1 and 2. This is the only place that knows their names.

Such a file is a pickle of ``cmlstats._restore(payload)``. The payload is a dict of plain values,
which holds the model and the request as a second pickle under "live".

Format 2 is from before `use_t` corrected a sandwich's limits, and before `scale` was other than 1.
Format 1 differs in more ways. Its formulas' transforms are not stored, and are learnt again. The
multipliers' covariance has rows for idle constraints too. The solution has no noise and no kinks.
"""

from __future__ import annotations

import io
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.io import _code
from cmlstats.io._archive import check_format
from cmlstats.io._saved_fit import SavedFit, with_model
from cmlstats.problem._linalg import split_space
from cmlstats.problem.constraints._helpers import NamedConstraint
from cmlstats.problem.constraints._shapes import DIRECTIONS
from cmlstats.problem.constraints._specification import flatten

# Figures that release 0.1 could get wrong. With the model at hand they are worked out afresh.
_CORRECTED_SINCE = ("multipliers", "goric", "model_facts")
_FIGURES = {
    "derivatives": "derivatives",
    "multipliers": "multiplier_moments",
    "effective": "counted",
    "penalty": "penalty",
    "model_notes": "notes_of_model",
    "model_facts": "facts_of_model",
    "terms": "terms",
    "null": "null_fit",
    "squares": "sums_of_squares",
    "quasi": "quasi",
    "cox_snell": "cox_snell",
    "steadied": "steadied",
    "by_lag": "lag_weights",
    "responses": "responses",
    "icc": "icc",
}
_SOLUTION = {"hessian": "face_hessian", "information": "face_information"}
_ATTRIBUTES = ("_arguments", "_given", "_law")  # ours, that were stored with a user's subclass


class _Payload(dict[str, Any]):
    """What stands for the results while a file is read."""


class _Obsolete(tuple[Any, ...]):
    """In place of our private objects, which the model's constructor makes again."""

    def __new__(cls, *args: Any) -> _Obsolete:
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass


class _Reader(_code.Reader):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "cmlstats":
            return super().find_class(module, name)
        if name.lstrip("_") == "restore":
            return _Payload
        return _code.stored_names().get(name.lstrip("_"), _Obsolete)

    def persistent_load(self, stored: Any) -> Any:
        if stored[:2] == ("fields", "Request"):
            return stored[2]
        return (
            self.find_class("cmlstats", stored[1])
            if stored[0] == "name"
            else super().persistent_load(stored)
        )


def unpickled(content: bytes) -> Any:
    return _Reader(io.BytesIO(content)).load()


def read(content: bytes, name: str) -> SavedFit:
    stored = unpickled(content)
    if not isinstance(stored, _Payload):
        raise InputError(f"{name} does not hold cmlstats results.")
    check_format(stored, name)
    return migrated(stored)


def migrated(stored: dict[str, Any]) -> SavedFit:
    facts, fit = dict(stored["facts"]), SavedFit(stored["class"], {}, {})
    if stored["live"] is not None:
        fit = with_model(fit, partial(_live_part, stored))
    if fit.model is not None and stored["release"].startswith("0.1."):
        facts = {key: value for key, value in facts.items() if key not in _CORRECTED_SINCE}
    record = _record(stored, facts, fit.model)
    figures = _figures(stored, facts, record)
    if fit.model is None:
        figures |= _limits(record, facts)
    return fit._replace(record=record, figures=figures)


def _live_part(stored: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    model, request = _code.loads(stored["live"], stored["python"], _Reader)
    for name in _ATTRIBUTES:
        vars(model).pop(name, None)
    if stored["format"] == 1:  # release 0.1 did not keep a GLM's mean in range
        request = {**request, "keeps_implied": False}
    return model, {
        **request,
        "constraints": [_as_meant(c, model) for c in flatten(request["constraints"])],
    }


def _as_meant(item: Any, model: Any) -> Any:
    """The stem of a term stood for its parameters alone, without the omitted reference."""
    if isinstance(item, NamedConstraint) and item.intent in DIRECTIONS and model.parameters is None:
        family = [name for name in model.exog_names if name.startswith(f"{item.target}[")]
        return replace(item, target=tuple(family)) if family else item
    return item


def _record(stored: dict[str, Any], facts: dict[str, Any], model: Any) -> dict[str, Any]:
    kind, weights = stored["kind"], getattr(model, "weights", None)
    n_counted, count = facts.get("n_counted", facts["n_free"]), len(facts["labels"])
    mean_weight = 1.0 if weights is None else np.average(weights, weights=model.freq_weights)
    rows = {key: facts[key] for key in ("labels", "kinds", "listed", "absorbed", "own")}
    return {
        **{
            key: facts[key]
            for key in ("names", "labelled", "nobs", "n_free", "df_model", "n_groups")
        },
        **{key: stored[key] for key in ("covariance", "use_t", "response", "k_constant")},
        "solution": {_SOLUTION.get(key, key): value for key, value in stored["solution"].items()},
        "kind": {**kind, "corrects_limits": False},
        "chosen_use_t": stored["use_t"],
        "n_counted": n_counted,
        "df_inference": facts["n_groups"] - 1
        if kind["df_correction"]
        else facts["nobs"] - n_counted,
        "unbiasing": facts.get("unbiasing", 1.0),
        "gauss_newton": False,
        "unit": facts.get("unit", float(mean_weight)),
        "sampled": facts.get("sampled", weights is not None),
        "constraints": {**rows, "powers": facts.get("powers", [1] * count)},
        "title": facts["title"],
        "model_class": facts.get("model_class", facts["title"]),
        "parameters": _code.loads(stored["parameters"], None, _Reader),
        "numeric_hessian": bool(facts.get("numeric_hessian")),
        "cause": facts.get("cause"),
    }


def _figures(
    stored: dict[str, Any], facts: dict[str, Any], record: dict[str, Any]
) -> dict[str, Any]:
    figures = {new: facts[old] for old, new in _FIGURES.items() if old in facts}
    if stored["format"] == 1 and "multipliers" in facts:
        values, cov = facts["multipliers"]
        figures["multiplier_moments"] = [values, cov[np.ix_(*[~np.isnan(values)] * 2)]]
    if "goric" in facts:
        figures["penalty"] = [np.array([facts["goric"]]), np.ones(1)]
    if "regular" in (null := facts.get("null", {})):  # as it was for the normal regressions
        figures["null_fit"] = {"llf": null["llf"], "df": (record["n_free"] - 2) * null["regular"]}
    if stored["live"] is None:
        figures.setdefault("cox_snell", facts.get("linear", record["title"] == "Linear"))
    return {**figures, "scale": 1.0}


def _limits(record: dict[str, Any], facts: dict[str, Any]) -> dict[str, Any]:
    """The files hold a quadratic model, and the summary's profile, only beside a boundary."""
    solution, known = record["solution"], Covariance(**record["covariance"])
    if not np.isfinite(known.matrix).all():
        return {}
    kinds, jacobian = record["constraints"]["kinds"], solution["jacobian"]
    inequality = np.array([kind == "bound" or "ineq" in kind for kind in kinds], dtype=bool)
    used = inequality & np.isfinite(jacobian).all(axis=1)
    powers = np.array(record["constraints"]["powers"])[used]
    rows = (jacobian[used], solution["slack"][used], powers, np.zeros(len(powers), dtype=bool))
    df = record["df_inference"] if record["use_t"] else np.inf
    model = LocalModel(solution["params"], np.zeros(len(known.scale)), known, known, *rows, df)
    if solution["active"][inequality].any():
        observed = {"gradient": solution["gradient"], "information": -solution["face_hessian"]}
        model = _released(
            model,
            jacobian[~inequality],
            **{key: facts.get("quadratic", observed)[key] for key in observed},
        )
        if "quadratic" not in facts and record["kind"]["name"] != "nonrobust":
            model = replace(model, saddle=True)
    found: dict[str, Any] = {"plain_local_model": model.plain()}
    if (table := facts.get("profile 0.05")) is not None:
        found["profiled"] = [np.ones(len(table), dtype=bool), table[:, 1:], table[:, 0]]
    return found


def _released(model: LocalModel, ties: Array, gradient: Array, information: Array) -> LocalModel:
    """With the inequalities that bind let go."""
    flat, scale = model.metric.flat, model.metric.scale
    tangent = scale[:, None] * split_space(np.nan_to_num(ties * scale), 1e-8)[1]
    reduced = tangent.T @ np.nan_to_num(information) @ tangent
    matrix = tangent @ np.linalg.pinv(reduced, hermitian=True) @ tangent.T
    free, step = Covariance(matrix, tangent, flat, scale), matrix @ np.nan_to_num(gradient)
    saddle = (np.linalg.eigvalsh(reduced) > 1e-10).sum() + flat.shape[1] < len(reduced)
    return replace(model, step=step, metric=free, covariance=free, saddle=bool(saddle))
