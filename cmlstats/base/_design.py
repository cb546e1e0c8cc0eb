"""One formula evaluated on a frame, by patsy or by formulaic as statsmodels is set up."""

from __future__ import annotations

import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula

from cmlstats._errors import DataError, InputError, describe, suggestion
from cmlstats.base._frames import column, normalised, plain_column, refuse_numbers_as_text

_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
_STRING = re.compile(r""""[^"]*"|'[^']*'""")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_UNKNOWN_NAME = re.compile(r"name '([^']+)' is not defined|`([^`]+)` is not present")
LOOKS_ACROSS_ROWS = re.compile(r"\.(shift|diff|cum\w+|rolling|expanding|ewm|pct_change|[bf]fill)\b")
_READS_MISSING = re.compile(r"\b(fillna|isna|isnull|isnan|notna|notnull|nan_to_num|isfinite)\b")


def uses_incomplete_rows(formulas: Collection[str]) -> bool:
    """Whether a row may count although a column is missing in it, as with a lag or fillna.

    Otherwise it must not: a comparison such as ``I(wage > 4)`` would read missing as false.
    """
    return any(LOOKS_ACROSS_ROWS.search(f) or _READS_MISSING.search(f) for f in formulas)


def current_engine() -> str:
    return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")


def names_in(formula: str) -> list[str]:
    """Every word of a formula that could be a column or a variable."""
    quoted = ["".join(groups) for groups in _QUOTED.findall(formula)]
    bare = _STRING.sub(" ", _QUOTED.sub(" ", unicodedata.normalize("NFC", formula)))
    return list(dict.fromkeys([*quoted, *_WORD.findall(bare)]))


def columns_for(formula: str, frame: pd.DataFrame, check_text: bool = True) -> pd.DataFrame:
    """The columns that a formula uses, in plain types and numbered by position."""
    spelled = {normalised(name): name for name in frame.columns}
    columns = {}
    for name in names_in(formula):
        if name in frame.columns or normalised(name) in spelled:
            source = name if name in frame.columns else spelled[normalised(name)]
            series = plain_column(column(frame, source, "formula").reset_index(drop=True))
            if check_text and _is_used_bare(name, formula):
                refuse_numbers_as_text(series)
            columns[name] = columns[normalised(name)] = series
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def _is_used_bare(name: str, formula: str) -> bool:
    """Whether the column appears other than inside C(), a method call or a comparison."""
    spelling = rf"""(?:Q\(\s*["']{re.escape(name)}["']\s*\)|`?{re.escape(name)}`?)"""
    declared = rf"\bC\(\s*{spelling}|{spelling}\s*(?:\.[a-z]|[=!]=|[<>]=?\s*['\"])"
    return name in names_in(re.sub(declared, " ", formula))


class Design:
    """A formula with what it learnt from the data, so that it can be applied to new rows.

    Attributes
    ----------
    response : DataFrame or None
    matrix : DataFrame
        Both are indexed by position in the frame; rows with missing values are absent.
    spec
        The engine's description of the right-hand side.
    """

    _text: Mapping[str, bool] = {}  # which columns held text when the formula was learnt

    def __init__(
        self, formula: str, frame: pd.DataFrame, namespace: Mapping[str, Any], engine: str
    ) -> None:
        if not isinstance(formula, str):
            raise InputError(describe("formula", "must be a string", formula))
        formula = re.sub(r"`([^`]*)`", lambda match: f"Q({match.group(1)!r})", formula)
        refuse_slips(formula, frame)
        self._text = {n: _holds_text(frame[n]) for n in frame if not _is_boolean(frame[n])}
        self.formula, self.engine, self._namespace = formula, engine, dict(namespace)
        frame = _by_column(frame, _without_unused_levels)
        left, tilde, _ = formula.partition("~")
        self.has_response = bool(tilde and left.strip())
        for name in names_in(left) if self.has_response else ():
            if name in frame and _is_boolean(frame[name]):
                frame = frame.assign(**{name: frame[name].astype(float)})
        try:
            with np.errstate(all="ignore"):
                found = self._patsy(frame) if engine == "patsy" else self._formulaic(frame)
        except InputError:
            raise
        except Exception as error:
            raise _explained(error, formula) from error
        matrix = found[1] if self.has_response else found
        self.spec = matrix.design_info if engine == "patsy" else matrix.model_spec
        self.matrix = pd.DataFrame(matrix)
        self.response = pd.DataFrame(found[0]) if self.has_response else None

    def _patsy(self, frame: pd.DataFrame) -> Any:
        build = patsy.dmatrices if self.has_response else patsy.dmatrix
        environment = patsy.EvalEnvironment([self._namespace])
        return build(self.formula, frame, environment, return_type="dataframe")

    def _formulaic(self, frame: pd.DataFrame) -> Any:
        from statsmodels.formula._manager import FormulaManager

        formula = self.formula if self.has_response else self.formula.split("~")[-1]
        manager = FormulaManager("formulaic")
        return manager.get_matrices(formula, frame, self._namespace, na_action="drop")

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The right-hand side for new rows; NaN where a value is missing."""
        columns = columns_for(self.formula.split("~")[-1], frame, check_text=False)
        every_row, factors = columns.index, columns.select_dtypes(["object", "category"])
        # Without their gaps, factors get back the types that they had in the fit.
        needed = factors if uses_incomplete_rows([self.formula]) else columns
        columns = columns[needed.notna().all(axis=1)].astype(dict.fromkeys(factors, object))
        columns = _by_column(columns, plain_column)
        for name in set(columns) & set(self._text):
            if len(columns) and _holds_text(columns[name]) != self._text[name]:
                was, example = "text" if self._text[name] else "numbers", columns[name].iloc[0]
                raise DataError(
                    f"Column {name!r} held {was} in the fit, and now holds {example!r}."
                )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                if self.engine == "patsy":
                    (matrix,) = patsy.build_design_matrices(
                        [self.spec], columns, return_type="dataframe"
                    )
                else:
                    from formulaic.errors import DataMismatchWarning

                    coded = [
                        name
                        for name, (kind, _) in self.spec.encoder_state.items()
                        if name in columns and kind.value == "categorical"
                    ]
                    columns = columns.astype(dict.fromkeys(coded, "category"))
                    # It would code a level that it has never seen as the reference level.
                    warnings.simplefilter("error", DataMismatchWarning)
                    matrix = self.spec.get_model_matrix(columns, context=self._namespace)
        except Exception as error:
            raise _explained(error, self.formula, frame) from error
        return pd.DataFrame(matrix).reindex(every_row).set_axis(frame.index).astype(float)


def _is_boolean(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series) == "boolean"


def _holds_text(series: pd.Series) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return any(isinstance(level, str) for level in series.cat.categories)
    return series.dtype.kind == "O" and any(isinstance(v, str) for v in series.dropna().unique())


def refuse_slips(formula: str, frame: pd.DataFrame) -> None:
    """Catch what Python would read in a way that nobody means."""
    bare, in_call = _STRING.sub('""', formula), []
    for previous, character in zip(" " + bare, bare, strict=False):
        if character in "({":
            in_call.append(character == "{" or previous.isalnum())
        elif character in ")}":
            in_call = in_call[:-1]
        elif character == "^" and any(in_call):
            raise DataError(f"In the formula {formula!r}, ^ is not a power: write ** for that.")
    for name in _WORD.findall(bare):
        if name in frame and (keyword.iskeyword(name) or re.search(rf"\b{name}\(", bare)):
            raise DataError(
                f"The column {name!r} has the name of a Python keyword, or of a function in the "
                "formula. Rename it"
                + (", or put it in backticks." * keyword.iskeyword(name) or ".")
            )


def _by_column(frame: pd.DataFrame, change: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    return pd.DataFrame({name: change(frame[name]) for name in frame}, frame.index, copy=False)


def _without_unused_levels(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    return series


class UnknownName(DataError):
    """A formula uses a name that is neither a column nor a variable."""

    name = ""


def _explained(error: Exception, formula: str, frame: pd.DataFrame | None = None) -> DataError:
    if match := _UNKNOWN_NAME.search(str(error)):
        name = match.group(1) or match.group(2)
        hint = "" if frame is None else " " + suggestion(name, frame.columns)
        unknown = UnknownName(f"The formula uses {name!r}, which is not a column.{hint}")
        unknown.name = name
        return unknown
    return DataError(f"The formula {formula!r} cannot be evaluated: {error}")
