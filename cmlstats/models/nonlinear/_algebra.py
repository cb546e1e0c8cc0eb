"""Equations written as algebra, in parameters and columns."""

from __future__ import annotations

import keyword
from collections.abc import Sequence
from typing import Any

from cmlstats._errors import InputError, describe
from cmlstats.data._formula import code_of
from cmlstats.data._frames import as_frame
from cmlstats.problem._parameters import as_finite
from cmlstats.problem.constraints._expression import Column, Expression
from cmlstats.problem.constraints._parser import Parser
from cmlstats.problem.partitioned._partitions import is_dask


def parsed_means(
    texts: Any, parameters: Sequence[str], variables: Sequence[str], count: int
) -> tuple[Expression, ...]:
    if isinstance(texts, str) or len(texts) != count:
        raise InputError(describe("means", f"must be a list of {count} expressions", texts))
    parser = Parser(parameters, variables)
    functions = tuple(map(parser.expression, texts))
    for name in set(parameters).difference(*map(parser.names_in, texts)):
        raise InputError(f"start gives {name!r}, which no equation uses.")
    return functions


def _term_of(column: str) -> str:
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"Q({column!r})"


def variable_of(term: str) -> str:
    """Undo `_term_of`."""
    return str(code_of(term).column) if term.startswith("Q(") else term


def as_formulas(
    equations: Sequence[str], parameters: Sequence[str], data: Any
) -> tuple[list[str], list[str], Any]:
    """Plain formulas that read every variable of the equations; their right sides; and the data."""
    data = data if is_dask(data) else as_frame(data)
    columns = [name for name in data.columns if isinstance(name, str) and name not in parameters]
    parser, sides = Parser(parameters, columns), [text.split("~", 1) for text in equations]
    for left, right in sides:
        parser.expression(right)
        if not isinstance(parser.expression(left), Column):
            raise InputError(f"The response {left.strip()!r} must be a column: add it to the data.")
    used = dict.fromkeys(n for _, right in sides for n in parser.names_in(right) if n in columns)
    terms = " + ".join(["0", *map(_term_of, used)]) if used else "1"
    formulas = [
        f"{_term_of(parser.names_in(left)[0])} ~ {'1' if j else terms}"
        for j, (left, _) in enumerate(sides)
    ]
    truths = {name: float for name in used if data[name].dtype.kind == "b"}
    return formulas, [right.strip() for _, right in sides], data.astype(truths) if truths else data


def start_values(start: Any) -> dict[str, float]:
    if not hasattr(start, "items") or not len(start) or "sigma" in start:
        rule = "must map each parameter of the function (not sigma) to a start value"
        raise InputError(describe("start", rule, start))
    return {str(name): float(as_finite(value, f"start[{name!r}]")) for name, value in start.items()}
