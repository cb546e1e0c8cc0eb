"""A saved fit, format 3. Its numbers always open, and its model does unless that needs code."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from cmlstats._errors import InputError, warn
from cmlstats.data._ordinary import unusual_term
from cmlstats.data._spec import rebuild_model
from cmlstats.io import _code
from cmlstats.io._archive import Archive, packed, unpacked
from cmlstats.io._values import Encoder, NeedsCode, decoded

WITHOUT_DATA = "their data were removed"
_TRUST = "If you trust the file, load it with trusted=True"


class SavedFit(NamedTuple):
    """All but the `model` are plain values.

    Attributes
    ----------
    results_class : str
        The public name of the results' class, or of its nearest base.
    record, figures : dict
        The fields of `FitRecord`, and whatever else was worked out from the data.
    request : dict or None
        The fields of `Request`.
    why_no_model : str
        A clause for the errors of whatever needs it.
    """

    results_class: str
    record: dict[str, Any]
    figures: dict[str, Any]
    model: Any = None
    request: dict[str, Any] | None = None
    why_no_model: str = WITHOUT_DATA


def written(fit: SavedFit) -> bytes:
    """Without the model, after a warning, if that cannot be stored."""
    if fit.model is None:
        return packed(_archive(fit))
    try:
        archive = _archive(fit)
    except Exception as error:  # whatever the user's objects raise, the numbers are kept
        warn(f"The model cannot be stored ({error}), so only the fit's numbers are.", UserWarning)
        return packed(_archive(fit._replace(model=None)))
    try:
        _live_part(archive, trusted=True)
    except Exception as error:  # the user's constructor may raise anything
        warn(
            f"The model was saved, but will not load again ({error}). The file will give the "
            "estimates, their limits and the summary, and nothing that needs the likelihood.",
            UserWarning,
        )
    return packed(archive)


def _archive(fit: SavedFit) -> Archive:
    clusters = fit.record["kind"]["columns"]
    replacements = {} if fit.model is None else fit.model._data_to_store(clusters)
    encode = Encoder(replacements)
    document = {
        "class": fit.results_class,
        "record": encode(fit.record),
        "figures": encode(fit.figures),
    }
    assert not encode.code, "a fit's numbers are plain"
    document["model"] = document["request"] = code = None
    if fit.model is not None:
        document["model"], document["request"] = encode(_described(fit.model)), encode(fit.request)
    if encode.code:
        code, document["python"] = _code.dumps(encode.code, replacements)
    return Archive(document, encode.arrays, code)


def _described(model: Any) -> Any:
    """A built-in model's spec, or else the model itself, which is then stored as code."""
    if (name := _code.stored_name(type(model))) is None:
        return model
    _, (args, kwargs), source = model._spec.plain()
    if source is not None:
        source["namespace"] = model._spec.source.namespace
    return {
        "class": name,
        "args": args,
        "kwargs": kwargs,
        "source": source,
        "names": model.exog_names,
    }


def read(content: bytes, name: str, trusted: bool) -> SavedFit:
    archive = unpacked(content, name)
    document = archive.document
    numbers = (decoded(document[key], archive.arrays) for key in ("record", "figures"))
    fit = SavedFit(document["class"], *numbers)
    return (
        fit if document["model"] is None else with_model(fit, partial(_live_part, archive, trusted))
    )


def with_model(fit: SavedFit, load: Callable[[], tuple[Any, dict[str, Any]]]) -> SavedFit:
    """If the model cannot be loaded, as when the user's class is gone, the numbers still open."""
    try:
        model, request = load()
    except NeedsCode as need:
        what = need.args[0] if need.args else "functions or classes from outside cmlstats"
        why = f"their model needs {what}, and loading that would run code. {_TRUST}"
        return fit._replace(why_no_model=why)
    except Exception as error:
        warn(
            f"The results' model could not be loaded ({error}). Estimates, limits and the summary "
            "work; whatever needs the likelihood does not.",
            UserWarning,
        )
        return fit._replace(why_no_model=f"their model could not be loaded ({error})")
    return fit._replace(model=model, request=request)


def _live_part(archive: Archive, trusted: bool) -> tuple[Any, dict[str, Any]]:
    document = archive.document
    code = None
    if trusted and archive.code is not None:
        code = cache(partial(_code.loads, archive.code, document["python"]))
    model, request = (decoded(document[key], archive.arrays, code) for key in ("model", "request"))
    if not isinstance(model, dict):
        return model, request
    kind, source = _code.stored_names()[model["class"]], model["source"]
    if not hasattr(kind, "from_formula"):
        raise InputError(f"{model['class']} is not a model")
    for formula in () if trusted or source is None else source["formulas"].values():
        if term := unusual_term(
            formula, source["engine"], source["frame"].columns, source["namespace"]
        ):
            raise NeedsCode(f"the formula's term {term}")
    built = rebuild_model(kind, (model["args"], model["kwargs"]), source)
    built.data.xnames = model["names"]
    return built, request
