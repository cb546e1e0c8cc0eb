"""Which terms are plain enough to work row by row, and to be run from an untrusted file."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cmlstats.data._formula import Code, parsed
from cmlstats.data._frames import normalised

_TRANSFORMS = frozenset(
    ("C", "I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "cs", "te", "poly", "abs")
    + ("Treatment", "Sum", "Helmert", "Diff", "Poly", "log", "log2", "log10", "exp")
    + ("spline", "ordered")
)
_ELEMENTWISE = ("where", "clip", "round", "around", "sinc", "nan_to_num", "i0")  # and all ufuncs
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly")  # formulaic's
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context)
_LARGEST = 1e6  # of whole numbers that are combined without a column, which could take for ever


def unusual_term(
    formula: str, engine: str, columns: Collection[Any], namespace: Mapping[str, Any]
) -> str | None:
    """The first term that is not ordinary."""
    codes = parsed(formula, engine).factors.values()
    return next((code.text for code in codes if not is_ordinary(code, columns, namespace)), None)


def is_ordinary(code: Code, columns: Collection[Any], namespace: Mapping[str, Any]) -> bool:
    """Whether it is only columns, plain variables, arithmetic, the formula transforms and NumPy's
    elementwise functions."""
    modules = {name for name, value in namespace.items() if value is np}
    variables = {*columns, *map(normalised, columns), *namespace} - modules
    return _is_ordinary(ast.parse(code.text, mode="eval").body, variables, modules)


def _is_ordinary(node: ast.AST, variables: set[Any], modules: set[str]) -> bool:
    if isinstance(node, ast.Name):
        return node.id in variables or node.id in _TRANSFORMS
    if isinstance(node, ast.Constant):  # formulaic rewrites backticks, even inside a string
        return not (isinstance(node.value, str | bytes) and "`" in str(node.value))
    if isinstance(node, ast.Attribute):
        if getattr(node.value, "id", None) == "contr" and "contr" not in variables:
            return node.attr in _CONTRASTS
        found = getattr(np, node.attr, None) if getattr(node.value, "id", None) in modules else None
        return isinstance(found, np.ufunc | float) or (
            found is not None and node.attr in _ELEMENTWISE
        )
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", None)
        if name == "Q":
            labels = [each.value for each in node.args if isinstance(each, ast.Constant)]
            if len(labels) != len(node.args) or not variables.issuperset(labels):
                return False
        if name not in _TRANSFORMS and not isinstance(node.func, ast.Attribute):
            return False
    elif isinstance(node, ast.BinOp) and not any(isinstance(n, ast.Name) for n in ast.walk(node)):
        return _is_small(node)
    elif not isinstance(node, (*_SYNTAX, *_OPERATORS)):
        return False
    return all(_is_ordinary(child, variables, modules) for child in ast.iter_child_nodes(node))


def _is_small(node: ast.BinOp) -> bool:
    """Whether it is arithmetic on modest numbers, with at most one power."""
    parts = [part for part in ast.walk(node) if not isinstance(part, ast.BinOp | ast.UnaryOp)]
    numbers = [getattr(part, "value", None) for part in parts if not isinstance(part, _OPERATORS)]
    modest = all(isinstance(x, int | float) and abs(x) <= _LARGEST for x in numbers)
    return modest and sum(isinstance(part, ast.Pow | ast.LShift) for part in parts) < 2
