"""From results to a `SavedFit` and back."""

from __future__ import annotations

import pickle
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import cloudpickle

from cmlstats._errors import InputError, muted, warn
from cmlstats.io import _old_formats, _saved_fit
from cmlstats.io._archive import is_archive
from cmlstats.io._code import stored_name, stored_names
from cmlstats.io._saved_fit import SavedFit
from cmlstats.io._values import fields_of
from cmlstats.results._estimates import Estimates, without_model
from cmlstats.results._record import FitRecord, Request
from cmlstats.results.tables._summary import facts_table, listing
from cmlstats.results.tables._tables import Reported, Summary


class DetachedModel(Reported):
    """What is left of a model without its data: its names."""

    endog = exog = None

    def __init__(self, record: FitRecord, why: str) -> None:
        self.endog_names, self.exog_names, self._why = record.response, list(record.names), why
        self.k_constant, self.parameters = record.k_constant, record.parameters
        names = self.exog_names
        self.data = SimpleNamespace(param_names=names, cov_names=names, xnames=names)

    def fit(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise without_model(self._why)

    def _report(self) -> Summary:
        facts = [("Dep. Variable:", str(self.endog_names))]
        notes = [f"Parameters: {listing(self.exog_names, 40)}.", "Only its names are kept."]
        return Summary([facts_table(facts, [], "A Model Without Its Data")], notes)


def as_saved(results: Estimates, with_data: bool, with_figures: bool = True) -> SavedFit:
    """The figures are those that could not be had if the model were lost."""
    figures, live = {}, with_data and results._has_likelihood and results.model._store.in_memory
    known = [name for name in results._stored_if_known if name in vars(results)]
    for name in (*results._stored, *known) if with_figures or not live else ():
        with muted(), suppress(InputError, AttributeError):  # these results have no such figure
            figures[name.lstrip("_")] = getattr(results, name)
    name = next(filter(None, map(stored_name, type(results).__mro__)))
    met = fields_of(replace(results._best_known, is_reported=False)) if results._higher else None
    record = replace(results._record, best_known=met).plain()
    if not live and (groups := record["kind"]["groups"]) is not None:
        record["kind"]["groups"] = groups[:0].copy()  # each row's cluster is data too
    fit = SavedFit(name, record, figures, why_no_model=results._why_no_model)
    return fit._replace(model=results.model, request=fields_of(results._request)) if live else fit


def restored(fit: SavedFit) -> Any:
    kind, record = stored_names()[fit.results_class], FitRecord.from_plain(fit.record)
    if not issubclass(kind, Estimates):
        raise TypeError(f"{fit.results_class} is not a class of results")
    if fit.model is not None and issubclass(fit.model.results_class, kind):
        kind = fit.model.results_class
    results = kind.__new__(kind)
    # A figure that is stored takes the place of the cached property that would work it out.
    names = {name.lstrip("_"): name for name in (*kind._stored, *kind._stored_if_known)}
    vars(results).update({names[key]: value for key, value in fit.figures.items() if key in names})
    results._why_no_model = fit.why_no_model
    request = None if fit.request is None else Request(**fit.request)
    results._set_up(fit.model or DetachedModel(record, fit.why_no_model), request, record)
    return results


def loaded(content: bytes, name: str, trusted: bool) -> Any:
    if not (is_archive(content) or content.startswith(pickle.PROTO)):
        raise InputError(f"{name} is not a file of saved cmlstats results.")
    if not (is_archive(content) or trusted):
        raise InputError(
            f"{name} is a pickle, as the files of cmlstats 0.1 and 0.2 are, and loading a pickle "
            "runs code. If you trust it, pass trusted=True, and save it again."
        )
    try:
        if is_archive(content):
            fit = _saved_fit.read(content, name, trusted)
        else:
            fit = _old_formats.read(content, name)
        results = restored(fit)
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail in nearly any way
        raise InputError(f"{name} is not a complete file of saved results ({error}).") from error
    if fit.why_no_model != _saved_fit.WITHOUT_DATA:
        results._unopened_file = content
    return results


def pickled(results: Estimates) -> tuple[Any, ...]:
    """For `__reduce__`. The model goes through cloudpickle, which also takes lambdas."""
    fit = as_saved(results, with_data=True, with_figures=False)
    try:
        live = None if fit.model is None else cloudpickle.dumps((fit.model, fit.request))
    except Exception as error:  # whatever the user's objects raise, the numbers are kept
        warn(f"The model cannot be pickled ({error}), so only the fit's numbers are.", UserWarning)
        fit, live = as_saved(results, with_data=False), None
    return _unpickled, (fit._replace(model=None, request=None), live)


def _unpickled(fit: SavedFit, live: bytes | None) -> Any:
    return restored(
        fit if live is None else _saved_fit.with_model(fit, partial(pickle.loads, live))
    )
