"""The stored form of results, which every later release must open.

It is a pickle of ``cmlstats._restore(payload)``. The payload is a dict of plain values and
NumPy arrays: the numbers of the fit, and under "live" the model and the request as a second
pickle. That one names our classes by their public names and holds pandas objects as plain
columns, so it depends on neither our layout nor the pandas version. If it cannot be loaded (the
user's class is gone), the numbers still open.

Format 2 is from before `use_t` corrected a sandwich's limits, and before `scale` was other than 1.
Its covariance does not know what it cannot measure.

Format 1 differs in four more ways. Its formulas' transforms are not stored, and are learnt again.
An index's frequency is a string. The multipliers' covariance has rows for idle constraints too. And
the solution has no noise and no kinks.
"""

from __future__ import annotations

import io
import pickle
import sys
import warnings
from dataclasses import fields, replace
from types import CodeType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from cmlstats._errors import InputError, warn
from cmlstats._version import __version__
from cmlstats.inference.covariance._local import Covariance
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.io import _stored_tables
from cmlstats.model._request import Request
from cmlstats.model._store import IN_MEMORY
from cmlstats.problem.constraints._helpers import NamedConstraint
from cmlstats.results._estimates import Estimates
from cmlstats.results._old_limits import add_local_model
from cmlstats.results.tables._summary import facts_table, listing
from cmlstats.results.tables._tables import Reported, Summary
from cmlstats.solver._options import SolverOptions, Switch
from cmlstats.solver._solution import KKT, Record, Solution
from cmlstats.solver._status import Status

FORMAT = 3
# Facts that release 0.1 could get wrong. With the model at hand they are worked out afresh.
_CORRECTED_SINCE = ("multipliers", "goric", "model_facts")

# Our classes and functions, by the name they are stored under. `_stable_paths` fills it in.
STORED_NAMES: dict[str, Any] = {}
_BY_FIELDS = {kind.__name__: kind for kind in (NamedConstraint, SolverOptions, Switch, Request)}


def _fields(item: Any) -> dict[str, Any]:
    return {field.name: getattr(item, field.name) for field in fields(item)}


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.holds_code = False  # compiled code runs only in the Python that made it
        self._names = {id(item): name for name, item in STORED_NAMES.items()}

    def persistent_id(self, item: Any) -> tuple[Any, ...] | None:
        self.holds_code |= isinstance(item, CodeType)
        if id(item) in self._names:
            return "name", self._names[id(item)]
        if type(item) in _BY_FIELDS.values():
            state = _fields(item)
            if isinstance(item, SolverOptions):  # a monitor belongs to the run that it watched
                state = {name: state[name] for name in item._changed() if name != "monitor"}
            return "fields", type(item).__name__, state
        return _stored_tables.plain(item)


class _Reader(pickle.Unpickler):
    def persistent_load(self, stored: Any) -> Any:
        kind, *parts = stored
        if kind == "name":
            return STORED_NAMES[parts[0]]
        if kind == "fields":
            return _BY_FIELDS[parts[0]](**parts[1])
        return _stored_tables.rebuilt(kind, *parts)


def _dumps(item: Any) -> tuple[bytes, bool]:
    buffer = io.BytesIO()
    writer = _Writer(buffer)
    writer.dump(item)
    return buffer.getvalue(), writer.holds_code


def _loads(live: bytes) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the constructor warned when it first ran
        return _Reader(io.BytesIO(live)).load()


def warn_unless_it_loads(stored: dict[str, Any]) -> None:
    try:
        if stored["live"] is not None:
            _loads(stored["live"])
    except Exception as error:  # the user's constructor may raise anything
        warn(
            f"The model was saved, but will not load again ({error}). The file will give the "
            "estimates, Wald tests and the summary, and nothing that needs the likelihood.",
            UserWarning,
        )


class Stored:
    """Pickles as the results that the payload describes."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._stored,)


def payload(results: Estimates, with_data: bool = True) -> dict[str, Any]:
    """The results as plain values."""
    model, live, holds_code = results.model, None, False
    _ = results.scale  # it needs the data
    if with_data and results._request is not None and model.endog is not None:
        try:
            live, holds_code = _dumps((model, results._request))
        except Exception as error:  # whatever the user's objects raise, the numbers are kept
            warn(
                f"The model cannot be stored ({error}), so only the fit's numbers are.", UserWarning
            )
    solution = results._solution
    stored_classes = {id(item): name for name, item in STORED_NAMES.items()}
    return {
        "format": FORMAT,
        "release": __version__,
        "python": tuple(sys.version_info[:2]) if holds_code else None,
        "class": next(
            stored_classes[id(c)] for c in type(results).__mro__ if id(c) in stored_classes
        ),
        "facts": results._facts,
        "solution": {
            **{k: v for k, v in _fields(solution).items() if not k.startswith(("face_", "whole_"))},
            "hessian": solution.hessian,
            "information": solution.information,
            "status": int(solution.status),
            "kkt": solution.kkt._asdict(),
            "history": [record._asdict() for record in solution.history],
        },
        "kind": {k: v for k, v in _fields(results._kind).items() if k != "clusters"},
        "covariance": results._covariance._asdict(),
        "use_t": results.use_t,
        "response": model.endog_names,
        "k_constant": model.k_constant,
        "parameters": _dumps(model.parameters)[0],
        "live": live,
    }


def restore(stored: dict[str, Any]) -> Any:
    """Results from a payload of any format so far."""
    if stored["format"] > FORMAT:
        raise InputError(
            f"These results were saved by cmlstats {stored['release']} in format "
            f"{stored['format']}; this release reads formats up to {FORMAT}. Upgrade cmlstats."
        )
    model, request = _live_part(stored)
    results_class = STORED_NAMES[stored["class"]]
    if request is not None and issubclass(model.results_class, results_class):
        results_class = model.results_class
    results = object.__new__(results_class)
    results._facts, results._covariance = dict(stored["facts"]), Covariance(**stored["covariance"])
    if request is not None and stored["release"].startswith("0.1."):
        for name in _CORRECTED_SINCE:
            results._facts.pop(name, None)
    if stored["format"] == 1 and "multipliers" in results._facts:
        values, cov = results._facts["multipliers"]
        results._facts["multipliers"] = [values, cov[np.ix_(*[~np.isnan(values)] * 2)]]
    plain = stored["solution"]
    typed = {
        "status": Status(plain["status"]),
        "kkt": KKT(**plain["kkt"]),
        "history": [Record(**record) for record in plain["history"]],
    }
    plain = {f"face_{k}" if k in ("hessian", "information") else k: v for k, v in plain.items()}
    kind = CovarianceKind(**stored["kind"])
    if stored["format"] < 3:
        kind = replace(kind, corrects_limits=False)
        results._facts.update(scale=1.0, chosen_use_t=stored["use_t"])
    results._set_up(model, request, Solution(**{**plain, **typed}), kind, stored["use_t"])
    if "local_model" not in results._facts and not results._has_likelihood:
        add_local_model(results)
    return results


def _live_part(stored: dict[str, Any]) -> tuple[Any, Request | None]:
    if stored["live"] is not None:
        try:
            if stored["python"] not in (None, sys.version_info[:2]):
                raise InputError("its functions were compiled by another version of Python")
            return _loads(stored["live"])
        except Exception as error:
            warn(
                f"The results' model could not be loaded ({error}). Estimates, Wald tests and "
                "the summary work; whatever needs the likelihood does not.",
                UserWarning,
            )
    return detached_model(stored), None


class _DetachedModel(Reported, SimpleNamespace):
    def _report(self) -> Summary:
        facts = [("Dep. Variable:", str(self.endog_names))]
        notes = [f"Parameters: {listing(self.exog_names, 40)}.", "Only its names are kept."]
        return Summary([facts_table(facts, [], "A Model Without Its Data")], notes)

    def __reduce__(self) -> tuple[Any, ...]:  # so that no pickle names this class
        return SimpleNamespace, (), vars(self)


def detached_model(stored: dict[str, Any]) -> SimpleNamespace:
    """What is left of a model without its data: its names."""
    names = list(stored["facts"]["names"])
    return _DetachedModel(
        _store=IN_MEMORY,
        _notes=list,
        endog=None,
        exog=None,
        endog_names=stored["response"],
        exog_names=names,
        k_constant=stored["k_constant"],
        parameters=_Reader(io.BytesIO(stored["parameters"])).load(),
        data=SimpleNamespace(param_names=names, cov_names=names, xnames=names),
    )
