"""The package's errors and warnings, and the wording they share."""

from __future__ import annotations

import difflib
import importlib
import os
import reprlib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

_MUTED = ContextVar("muted", default=False)
_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_NEGATIONS = ("non", "non-", "no", "no_", "not_", "un", "in")
# How alike two spellings must be. Our own keywords are short words that often rhyme by chance.
_ALIKE, _ALIKE_KEYWORDS = 0.6, 0.75
# What other packages call the very same choice, by argument.
_SYNONYMS = {
    "cov_type": {
        "qml": ("robust", "sandwich", "heteroskedastic", "white", "huber"),
        "nonrobust": ("classic", "unadjusted", "homoskedastic", "oim"),
        "cluster": ("clustered",),
        "HAC": ("kernel", "newey-west"),
    },
    "dist": {
        "normal": ("gaussian", "norm"),
        "t": ("studentst", "student", "std"),
        "skewt": ("skewstudent",),
    },
    "test": {"score": ("lm", "rao"), "lr": ("lrt",)},
}
# Keywords that look like settings of the fit, though a model only keeps them as attributes.
_LIKE_SETTINGS = (
    *("robust", "vce", "vcov", "se", "cluster", "clusters", "fweight", "pweight", "frequency"),
    *("na_action", "dropna", "method", "maxiter", "data", "formula"),
)


class InputError(ValueError):
    """An argument breaks a rule. Every error about bad input derives from this one.

    Attributes
    ----------
    code : int or None
        The number of the matching :class:`Status`, where there is one.
    """

    code: int | None = None


class KeywordError(InputError, TypeError):
    """A call has a keyword that nothing reads. Python's own error for that is a TypeError."""


class DataError(InputError):
    """The data cannot support the model: text, infinities, collinearity, too few rows."""

    code = 34


class WeightsError(InputError):
    """Weights are negative, not finite, all zero or of the wrong length."""

    code = 12


class ShapeError(InputError):
    """An array, given or returned by the user's function, has the wrong shape."""


class StartError(InputError):
    """The likelihood or a constraint cannot be evaluated at the start values."""

    code = 7


class ConstraintError(InputError):
    """A constraint is malformed."""

    code = 9


class ParseError(ConstraintError):
    """A constraint or expression string cannot be read.

    Attributes
    ----------
    position : int
        Offset of the mistake in the string, from 0.
    """

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


class InfeasibleError(ConstraintError):
    """No parameter values satisfy all the constraints.

    Attributes
    ----------
    conflict : tuple of str
        Labels of the constraints that contradict each other.

    Notes
    -----
    For linear constraints the finding is certain. For nonlinear ones it means that a search from 14
    starts found no point that satisfies them all.
    """

    def __init__(self, message: str, conflict: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class InferenceWarning(UserWarning):
    """A standard error, test or interval may not mean what it usually does."""


def describe(argument: str, rule: str, received: Any) -> str:
    """Word an error the one way: the argument, the rule, the value received."""
    return f"{argument} {rule}; received {reprlib.repr(received)}."


def suggestion(name: Any, candidates: Iterable[str], alike: float = _ALIKE) -> str:
    """Point to the nearest candidate, but never to an opposite; or list them when none is near."""
    options, text = [str(candidate) for candidate in candidates], str(name)[:200].casefold()
    folded = {option.casefold(): option for option in reversed(options)}
    opposites = {each for no in _NEGATIONS for each in (no + text, text.removeprefix(no))} - {text}
    near = difflib.get_close_matches(text, folded.keys() - opposites, n=1, cutoff=alike)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    shown = ", ".join(options[:12]) + (", ..." if len(options) > 12 else "")
    return f"The choices are: {shown}."


def choose(argument: str, value: Any, choices: Collection[str]) -> Any:
    """Return the choice that `value` names, in any letter case or by a synonym."""
    text = value.casefold() if isinstance(value, str) else None
    synonyms = _SYNONYMS.get(argument, {})
    for choice in choices:
        if text == choice.casefold() or text in synonyms.get(choice, ()):
            return choice
    message = describe(argument, f"must be one of {', '.join(map(repr, choices))}", value)
    hint = suggestion(value, choices, _ALIKE_KEYWORDS)
    raise InputError(f"{message} {hint}" if hint.startswith("Did") else message)


def switched_on(value: object) -> bool:
    """A flag's truth. Python would take arch's ``"off"`` for true."""
    if isinstance(value, str):
        return value.casefold() not in ("off", "false", "no", "none", "0", "")
    return bool(value)


def reject_unknown(where: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse keywords that nothing would read."""
    for key in given:
        if key not in known:
            hint = suggestion(key, known, _ALIKE_KEYWORDS) if known else "It takes none."
            raise KeywordError(f"{where} has no keyword {key!r}. {hint}")


def warn_of_settings(kind: type, keywords: Iterable[str]) -> None:
    """Warn of keywords that a subclass would keep though they were meant to change the fit."""
    for name in keywords:
        if name in _LIKE_SETTINGS and not hasattr(kind, name):
            warn(
                f"{kind.__name__} keeps the keyword {name!r} as an attribute, which fit() does not "
                f"read. If your own methods read it, declare it in the class: {name} = None.",
                UserWarning,
            )


def check_alpha(alpha: Any) -> float:
    """Validate a significance level."""
    if (
        isinstance(alpha, str | list | tuple | None)
        or getattr(alpha, "size", 1) != 1
        or not 0 < alpha < 1
    ):
        rule = "must lie strictly between 0 and 1 (0.05 is the 95% level)"
        raise InputError(describe("alpha", rule, alpha))
    return float(alpha)


@contextmanager
def muted() -> Iterator[None]:
    """Silence our own warnings in this thread. `warnings.catch_warnings` is not thread-safe."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def is_muted() -> bool:
    return _MUTED.get()


def warn(message: str, category: type[Warning] = InferenceWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if _MUTED.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        requirement = {"plot": "matplotlib", "dask": '"dask[dataframe,distributed]"'}
        raise ImportError(
            f"This needs the {extra!r} extra, cmlstats[{extra}]. "
            f"Install it with: pip install {requirement.get(extra, extra)}"
        ) from error
