"""Checks on a factor that is about to become dummies."""

from __future__ import annotations

import re
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, warn
from cmlstats._limits import MOST_LEVELS
from cmlstats.data._frames import normalised

if TYPE_CHECKING:
    from cmlstats.data._formula import Code

_FEW = 20  # levels, which may well be codes or doses
_RATING = 12  # the most points that a rating scale commonly has
_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+−(]?[$€£¥]?\s*(?:\d[\d.,'’ \u00a0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?"
    r"\s*[%$€£)−-]?\s*"
)
_UNIT, _NO_UNIT = re.compile(r"(?<=\d) [^\W\d]{1,8}$"), re.compile(r"$^")
_MISSING_AS_TEXT = re.compile(r"\s*(?:\.[a-z]?|\.\.+|[-–—?]|#?n/?a|nan|null|none|)\s*", re.I)
_INVISIBLE = re.compile(r"[\s\x00-\x1f\u200b-\u200d\u2060\ufeff]+|\.\s*$")


def check_column(data: Any, code: Code, declared: bool) -> pd.Series | None:
    """Refuse numbers that were misread. Returns the values if they are to become dummies."""
    if isinstance(data, dict) or np.ndim(data) != 1 or not (declared or data.dtype.kind in "OmM"):
        return None
    series = pd.Series(data).rename(code.text if code.column is None else code.column)
    # C() makes a factor on purpose, and so does a method, as in astype(str) or pd.cut.
    if not (declared or (code.methods and series.dtype.kind == "O")):
        refuse_numbers_as_text(series)
    return series


def check_factor(data: Any, code: Code, declared: bool, n_rows: float) -> None:
    """Refuse, or warn of, a regressor's levels that are unlikely to be meant."""
    if (series := check_column(data, code, declared)) is not None:
        levels = list(series.dropna().unique())
        _check_count(series.name, len(levels), n_rows)
        _warn_of_spellings(series.name, levels)
        if not (declared or code.methods):
            _warn_of_value_labels(series)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"-?[0-9]*\.?[0-9]+", text) is not None


def refuse_numbers_as_text(series: pd.Series) -> None:
    """Stop a column of numbers that was read as something else from becoming dummies."""
    name = series.name
    declare = f"write C({name if str(name).isidentifier() else f'Q({name!r})'})"
    if series.dtype.kind in "mM" or pd.api.types.infer_dtype(series) in ("date", "datetime"):
        raise DataError(
            f"Column {name!r} holds dates or durations, and would become one dummy a value. "
            f"Make a number of it, such as {name}.dt.year, or {declare}."
        )
    if series.dtype != object and not isinstance(series.dtype, pd.CategoricalDtype):
        return
    levels = list(series.dropna().unique()[:2000])
    if series.dtype != object and len(levels) <= _FEW:
        return
    text = [level for level in levels if isinstance(level, str)]
    others = [level for level in levels if not (isinstance(level, str) or _is_number(level))]
    unit = _UNIT if len(levels) > _FEW else _NO_UNIT  # "5 kg" may be one of a few doses
    words = [t for t in text if not _NUMBER_AS_TEXT.fullmatch(unit.sub("", t))]
    blanks = [t for t in words if _MISSING_AS_TEXT.fullmatch(t)]
    numbers = len(levels) - len(words) - len(others)
    if others and numbers >= len(others):
        raise DataError(
            f"Column {name!r} holds numbers, but also {others[0]!r}, and would become one dummy a "
            f"value. Spreadsheets turn some numbers into dates. Mend those cells, or {declare} if "
            "it really is categorical."
        )
    if text and numbers and numbers >= 4 * (len(words) - len(blanks)):
        odd = [t for t in text if "," in t] + words + sorted(text, key=_is_plain_number)
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {odd[0]!r}, and would become "
            "one dummy a value. Convert it (read_csv takes decimal=, thousands= and na_values=; "
            f"read_stata takes convert_categoricals=False), or {declare} if it really is "
            "categorical."
        )


def _warn_of_value_labels(series: pd.Series) -> None:
    """One value label is enough for read_stata to make ordered categories of a column."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return
    levels = list(series.cat.categories)
    numbers = sum(map(_is_number, levels))
    words = [level for level in levels if not any(map(str.isdigit, str(level)))]  # "5+" is none
    labelled = 0 < 4 * len(words) <= numbers
    bins = levels in (list(range(numbers)), list(range(1, numbers + 1)))
    if labelled or (series.cat.ordered and numbers > _RATING and not bins):
        warn(
            f"Column {series.name!r} holds numbers as categories, so each of its {len(levels)} "
            "values gets a dummy. Stata's value labels do this, unless read_stata is given "
            f"convert_categoricals=False. If the dummies are meant, write C({series.name}).",
            UserWarning,
        )


def _check_count(name: Any, levels: int, rows: float) -> None:
    """An identifier would take minutes and gigabytes to fail."""
    identifies = levels > max(_FEW, 0.9 * rows)
    if not identifies and levels <= MOST_LEVELS:
        return
    message = (
        f"{name!r} has {levels} levels in {rows} rows, and each would be a column of the design."
    )
    if identifies:
        message += " It looks like an identifier: leave it out of the formula."
    if levels > 100:
        raise DataError(f"{message} To allow for groups, use cov_type='cluster'.")
    warn(message, UserWarning)


def _warn_of_spellings(name: Any, levels: list[Any]) -> None:
    seen: dict[str, Any] = {}
    for level in levels if any(isinstance(level, str) for level in levels) else ():
        first = seen.setdefault(_INVISIBLE.sub("", normalised(str(level))).casefold(), level)
        if first != level:
            warn(
                f"{name!r} has the levels {first!a} and {level!a}, which differ only in spaces, "
                "case, a full stop or Unicode form, and each gets a dummy. If they are one level, "
                "mend them with str.strip(), str.lower() or str.normalize('NFKC').",
                UserWarning,
            )
            return
