"""Tables of limits and p-values, and what their reader must be told."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import warn
from cmlstats._notes import Note, as_warning
from cmlstats._types import Array
from cmlstats.inference._infer import Inferred
from cmlstats.inference.limits._nonlinear import LEVEL
from cmlstats.results.tables._summary import listing

_NAMES = {"inverse-wald": "inverse-Wald", "profile": "profile-likelihood"}


def checked_limits(found: Inferred, alpha: float) -> Array:
    """The limits, after a warning of whatever makes them less than the whole story."""
    limits = found.limits(alpha)
    for text in search_cautions(found, alpha):
        warn(text)
    return limits


def checked_pvalues(found: Inferred) -> Array:
    pvalues = found.pvalues.copy()
    for text in [] if _is_void(found) else _on_lost(found, simulated=False):
        warn(text)
    return pvalues


def tidy_table(found: Inferred, alpha: float, index: Any) -> pd.DataFrame:
    found.profiles(LEVEL)  # those of the p-values may void the limits too
    lower, upper = found.limits(alpha).T
    columns: dict[str, Any] = {"estimate": found.targets.values, "std_err": found.errors}
    columns |= {"statistic": found.statistics, "pvalue": found.pvalues}
    columns |= {"lower": lower, "upper": upper, "pinned": found.errors == 0, "df": found.df}
    return pd.DataFrame(columns, index=index, copy=True)


def table_cautions(found: Inferred, alpha: float) -> list[str]:
    """For limits and p-values together."""
    return (
        [] if _is_void(found) else search_cautions(found, alpha) + _on_lost(found, simulated=False)
    )


def search_cautions(found: Inferred, alpha: float) -> list[str]:
    """What went wrong, or was unusual, in following the profiles."""
    if _is_void(found) or found.method == "wald":
        return []
    searches = {found.targets.label(k): each for k, each in found.profiles(alpha).items()}
    cautions = _on_local_model(found, alpha)

    def ending(status: str) -> list[str]:
        return [name for name, f in searches.items() if status in (f.lower.status, f.upper.status)]

    def raised(names: list[str]) -> str:
        errors = [text for name in names for text in searches[name].raised]
        return f" The likelihood raised {errors[0]}" if errors else ""

    if failed := ending("failed"):
        cautions.append(
            f"A limit could not be found for {listing(failed)}: refits failed.{raised(failed)}"
        )
    if edges := ending("edge"):
        cautions.append(
            f"A limit of {listing(edges)} is only the last value at which the likelihood could "
            "be evaluated; the test does not reject there. If that is the edge of its domain, "
            f"state it as a constraint. If it is an overflow, work in logs.{raised(edges)}"
        )
    for name, search in searches.items():
        if search.pieces:
            where = " and ".join(f"from {low:.6g} to {high:.6g}" for low, high in search.pieces)
            cautions.append(
                f"The confidence set of {name} has another piece, {where}. The limits are "
                "those of the piece that holds the estimate."
            )
    return cautions


def _labels(found: Inferred, mask: Array) -> str:
    return listing([found.targets.label(int(k)) for k in np.flatnonzero(mask)])


def _on_local_model(found: Inferred, alpha: float) -> list[str]:
    model = found.fit.model
    assert model is not None
    if found.method == "inverse-wald" and model.substitute:
        return [
            Note(
                "The information is not positive definite once the inequalities are let go, so "
                f"{model.substitute} information is used for the limits.",
                "Prefer profile_limits().",
            )
        ]
    if not (model.saddle or found.fit.local is None):
        return []
    missing = np.isnan(found.limits(alpha)).any(axis=1) & ~np.isnan(found.errors)
    missing[list(found.profiles(alpha))] = False
    if not missing.any():
        return []
    text = f"No limits for {_labels(found, missing)}: the likelihood is far from quadratic."
    if found.fit.local is None:
        return [f"{text} They need the fit's model and data."]
    return [Note(text, "Use limits='profile'.")]


def _is_void(found: Inferred) -> bool:
    """Whether a higher maximum is known. The first figure that it voids brings a warning."""
    if found.fit.higher is not None:
        found.fit.higher.warn_once()
    return bool(found.fit.higher)


def _on_lost(found: Inferred, simulated: bool) -> list[str]:
    local = found.fit.local
    lost = {k: js for k, js in found.lost.items() if np.isnan(found.pvalues[k]) != simulated}
    if local is None or not lost:
        return []
    tested = listing([found.targets.label(k) for k in lost])
    names = listing(
        [local.problem.names[j] for j in sorted({j for js in lost.values() for j in js})]
    )
    why = f"its null leaves {names} undetermined"
    if simulated:
        return [f"The p-value of {tested} is from samples of the model, since {why}."]
    return [f"No p-value for {tested}: {why}, and the model cannot be simulated."]


def method_notes(found: Inferred, whole: str = "The limits and p-values") -> list[str]:
    """Where the limits and p-values come from, unless that is the textbook formula."""
    if found.fit.model is None:
        return []
    if found.method == "wald":
        near = found.by("auto").has_inequality_in_reach.any()
        note = f"{whole} are Wald ones, which ignore the inequalities that are near."
        return [note] if near else []
    notes = [] if found.fit.model.correction is None else [found.fit.model.correction.note]
    if found.method != "auto":
        return [
            f"{whole} are {_NAMES[found.method]} ones, which allow for the constraints.",
            *notes,
        ]
    if found.is_visibly_affected.any():
        notes.append(f"{whole} allow for the inequalities that bind or are near.")
    if found.fit.model.substitute and not found.is_profiled.all():
        notes.append(
            "Beyond those the likelihood is not concave, so "
            f"{found.fit.model.substitute} information is used."
        )
    if found.is_profiled.any():
        which = (
            "They" if found.is_profiled.all() else f"Those of {_labels(found, found.is_profiled)}"
        )
        notes.append(f"{which} follow the profile likelihood, which is far from quadratic.")
    return notes


def table_notes(found: Inferred, alpha: float) -> list[str]:
    """All that stands under a table of limits and p-values."""
    (lower, upper), nulls = found.limits(alpha).T, found.targets.nulls
    if found.fit.higher:
        return [as_warning(found.fit.higher.note)]
    notes = method_notes(found) + _on_lost(found, simulated=True)
    ruled_out = np.isnan(found.pvalues) & ((lower > nulls) | (upper < nulls)) & (lower < upper)
    ruled_out[list(found.lost)] = False
    if found.method != "wald" and ruled_out.any():
        null = "the null" if np.any(nulls) else "zero"
        notes.append(
            f"No p-value: the constraints rule out {null} for {_labels(found, ruled_out)}."
        )
    return notes + [as_warning(text) for text in table_cautions(found, alpha)]
