"""Evaluate a formula's code so that no integer in it wraps round.

Whole numbers cannot simply be made floats, since they also name levels, index tables and carry
long codes. So the code runs both ways, and the floats are taken only if the integers went wrong.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from cmlstats.data._engines import Engine, Value
from cmlstats.data._formula import Code
from cmlstats.data._frames import same_values

_WIDEN = "_cml_widened"


def without_overflow(
    engine: Engine, code: Code, columns: Mapping[Any, Any], namespace: Mapping[str, Any], state: Any
) -> tuple[Value, Any]:
    """What the engine's `evaluate` would give if integers had no largest value."""
    text = _widening(code.text)
    read = (columns.get(name, namespace.get(name)) for name in _names(code, namespace))
    if code.column is not None or (text == code.text and not any(map(_has_integers, read))):
        return engine.evaluate(code.text, columns, namespace, state)

    def held_as(kind: type) -> tuple[Value, Any] | None:
        widen, names = partial(widened, kind), _names(code, namespace)
        own, outside = (
            {name: widen(value) if name in names else value for name, value in scope.items()}
            for scope in (columns, namespace)
        )
        return _if_possible(lambda: engine.evaluate(text, own, {**outside, _WIDEN: widen}, state))

    floats = held_as(float)
    try:
        plain = engine.evaluate(code.text, columns, namespace, state)
    except Exception:  # NumPy has no negative power of an integer
        if floats is None:
            raise
        return floats
    if floats is None or same_values(plain[0].data, floats[0].data):
        return plain
    exact = held_as(object)  # Python's own integers, for where it is the floats that lose digits
    return plain if exact and same_values(plain[0].data, exact[0].data) else floats


def _names(code: Code, namespace: Mapping[str, Any]) -> list[Any]:
    """With the columns that variables name, as in Q(name)."""
    return [*code.names, *(v for name in code.names if isinstance(v := namespace.get(name), str))]


def _if_possible(evaluate: Callable[[], tuple[Value, Any]]) -> tuple[Value, Any] | None:
    try:
        return evaluate()
    except Exception:  # the user's code may need integers, and may raise anything
        return None


def _has_integers(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        return any(dtype.kind in "iu" for dtype in value.dtypes)
    return isinstance(value, pd.Series | pd.Index | np.ndarray) and value.dtype.kind in "iu"


def widened(kind: type, value: Any) -> Any:
    """Arrays of integers in another type; anything else as it is."""
    if not _has_integers(value):
        return value
    if isinstance(value, pd.DataFrame):
        return value.astype({name: kind for name, t in value.dtypes.items() if t.kind in "iu"})
    return value.astype(kind)


class _WidenOperands(ast.NodeTransformer):
    """Catches the integers that the code makes itself, as the 32-bit ``day.dt.year``."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow):
            node.left, node.right = (
                ast.Call(ast.Name(_WIDEN), [side], [])
                if isinstance(side, ast.Attribute | ast.Call | ast.Subscript)
                else side
                for side in (node.left, node.right)
            )
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """formulaic finds what a transform has learnt by the text of its call."""
        may_learn = isinstance(node.func, ast.Name) and node.func.id not in ("I", "abs")
        return node if may_learn else self.generic_visit(node)


@lru_cache(maxsize=1024)
def _widening(text: str) -> str:
    return ast.unparse(_WidenOperands().visit(ast.parse(text, mode="eval")))
