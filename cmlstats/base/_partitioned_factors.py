"""A formula's factors, evaluated one by one on a partition before any matrix is built."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.base._design import _explained, names_in
from cmlstats.base._frames import is_missing

TAG = re.compile(r"__cml\d+_")  # marks a call whose state is learnt from all partitions
_ACROSS_ROWS = re.compile(
    r"\.(shift|diff|cum(sum|prod|max|min)|rolling|expanding|ewm|pct_change|[bf]fill|interpolate"
    r"|groupby|rank|duplicated|value_counts|iloc|loc)\s*[(\[]"
)


def factor_codes(formula: str, engine: str) -> list[str]:
    """Each factor of the formula as a Python expression."""

    def quoted(text: str) -> str:
        return re.sub(r"`([^`]*)`", lambda match: f"Q({match.group(1)!r})", text)

    try:
        if engine == "patsy":
            description = patsy.ModelDesc.from_formula(quoted(formula))
            terms = description.lhs_termlist + description.rhs_termlist
            codes = [factor.code for term in terms for factor in term.factors]
        else:
            from formulaic import Formula

            parsed = Formula(formula)
            sides = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (parsed,)
            factors = [factor for side in sides for term in side for factor in term.factors]
            codes = [
                f"Q({f.expr!r})" if f.eval_method.value == "lookup" else quoted(f.expr)
                for f in factors
                if f.eval_method.value != "literal"
            ]
        return [ast.unparse(ast.parse(code.strip(), mode="eval")) for code in codes]
    except Exception as error:
        raise _explained(error, TAG.sub("", formula)) from error


def engine_functions(engine: str) -> dict[str, Any]:
    if engine == "patsy":
        return {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    from formulaic.transforms import TRANSFORMS

    return dict(TRANSFORMS)


def column_of(code: str) -> str | None:
    """The name, if the code is only a name or ``C`` of one."""
    match = re.fullmatch(r"(?:C\()?(?:(\w+)|Q\('([^'\\]*)'\))\)?", code)
    return None if match is None else match.group(1) or match.group(2)


class _Declared:
    """What ``C`` gives here: the values, and no coding of them."""

    def __init__(self, data: Any, *args: Any, **kwargs: Any) -> None:
        self.data = data


class Factors:
    """Evaluates the user's own formula code in the scope that the engine would give it."""

    def __init__(self, namespace: Mapping[str, Any], engine: str) -> None:
        self._scope = {**engine_functions(engine), **namespace, "C": _Declared}

    def raw(self, code: str, frame: pd.DataFrame) -> Any:
        scope = {**self._scope, **dict(frame.items())}
        scope["Q"] = lambda name: frame[name] if name in frame else self.raw(name, frame)
        try:
            with np.errstate(all="ignore"):
                return eval(code, scope)
        except InputError:
            raise
        except Exception as error:
            raise _explained(error, TAG.sub("", code)) from error

    def values(self, code: str, frame: pd.DataFrame) -> tuple[Array, bool]:
        """A row for each of the frame's, and whether the factor is categorical."""
        value = self.raw(code, frame)
        value, declared = (value.data, True) if isinstance(value, _Declared) else (value, False)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, dict):
            value = np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
        array = np.asarray(value)
        if array.shape[:1] != (len(frame),):
            raise across_rows(code, "does not give one value for each row of a partition")
        coded = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
        return array, declared or coded or array.dtype.kind not in "iuf"

    def refuse_across_rows(self, codes: Iterable[str], frame: pd.DataFrame, mix: bool) -> None:
        """Each row must get the same value in other company, in another order, and alone.

        With `mix`, the company includes rows that share all but one of its values, which
        shows means within groups even where no group occurs twice.
        """
        for code in codes:
            if _ACROSS_ROWS.search(code):
                raise across_rows(code)
            if column_of(code) in frame.columns or not len(frame):
                continue
            whole = self.values(code, frame)[0]
            used = frame[
                [name for name in frame.columns if name in names_in(code)] or frame.columns
            ]
            order = np.arange(len(used))[::-1]
            alone = np.union1d(telling_rows(used), telling_rows(pd.DataFrame(whole)))
            for rows in (order[::2], order[1::2], *alone[:, None]):
                if len(rows) and not self._agrees(code, used.iloc[rows], whole[rows], False):
                    raise across_rows(code)
            for name in used.columns if mix else ():
                other = used.assign(**{name: used[name].iloc[np.roll(order[::-1], 1)].array})
                if not self._agrees(code, pd.concat([used, other]), whole, True):
                    raise across_rows(code)

    def _agrees(self, code: str, frame: pd.DataFrame, expected: Array, if_error: bool) -> bool:
        columns = {
            name: c.cat.remove_unused_categories() if c.dtype == "category" else c
            for name, c in frame.reset_index(drop=True).items()
        }
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = self.values(code, pd.DataFrame(columns))[0][: len(expected)]
        except InputError:
            return if_error
        if found.shape != expected.shape:
            return False
        if found.dtype.kind in "iuf" and expected.dtype.kind in "iuf":
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
            return np.allclose(found, expected, rtol=1e-11, atol=1e-14 * size, equal_nan=True)
        return bool(((found == expected) | (pd.isna(found) & pd.isna(expected))).all())


def telling_rows(table: pd.DataFrame) -> Array:
    """The first row, and for each column the rows of its extremes and of its first gap."""
    rows = [0]
    for _, series in table.items():
        gaps = is_missing(series)
        rows.append(int(gaps.argmax()))
        if series.dtype.kind in "biufmM" and not gaps.all():
            rows += [int(series.argmin()), int(series.argmax())]
    return np.unique(rows)


def across_rows(code: str, fault: str = "depends on other rows than its own") -> DataError:
    return DataError(
        f"{TAG.sub('', code)} {fault}, and a Dask DataFrame is read a partition at a time. "
        "Compute it with Dask as a column of the frame. Of the transforms that learn from the "
        "data, center, standardize, scale, bs and C work; others need their knots, bounds or "
        "other state as arguments."
    )
