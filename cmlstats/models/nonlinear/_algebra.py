"""Equations written as algebra, in parameters and columns."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats.data._formula import code_of
from cmlstats.data._frames import as_numbers, column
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


class Algebra(NamedTuple):
    """An equation ``response ~ mean``, with the columns that each side reads."""

    name: str  # of the response
    response: Expression
    response_columns: list[str]
    mean: str
    mean_columns: list[str]

    def observed(self, columns: Mapping[str, Any]) -> Any:
        """The response, from arrays or Series."""
        with np.errstate(all="ignore"):
            return self.response.jet(np.zeros(0), 0, columns).value


def read_equation(text: Any, parameters: Sequence[str], data: Any) -> Algebra:
    if not isinstance(text, str) or text.count("~") != 1:
        raise InputError(describe("formula", "must have the form 'response ~ function'", text))
    columns = [name for name in data.columns if isinstance(name, str) and name not in parameters]
    parser, (left, right) = Parser(parameters, columns), text.split("~")
    response, _ = parser.expression(left), parser.expression(right)
    used = [[name for name in parser.names_in(side) if name in columns] for side in (left, right)]
    if response.degree() or not used[0]:
        raise InputError(
            f"The response {left.strip()!r} must read a column, and not depend on a parameter."
        )
    return Algebra(left.strip(), response, used[0], right.strip(), used[1])


def as_formulas(equations: Sequence[Algebra], data: Any) -> tuple[list[str], list[str], Any]:
    """Plain formulas that read every variable; the responses' names; and the data for them."""
    used = dict.fromkeys(name for each in equations for name in each.mean_columns)
    terms = " + ".join(["0", *map(_term_of, used)]) if used else "1"
    formulas, names = [], []
    for j, each in enumerate(equations):
        if isinstance(each.response, Column):
            term = name = _term_of(each.response.name)
        else:
            term, name = _term_of(each.name), each.name
            data = data.assign(**{name: _computed(each, data)})
        formulas.append(f"{term} ~ {'1' if j else terms}")
        names.append(name)
    # A formula would make dummies of booleans.
    columns = {name: column(data, name, "The formula") for name in used}
    if is_dask(data):
        numbers = {name: c.astype(float) for name, c in columns.items() if c.dtype.kind == "b"}
    else:
        numbers = {name: as_numbers(c, name) for name, c in columns.items()}
    return formulas, names, data.assign(**numbers)


def _computed(equation: Algebra, data: Any) -> Any:
    """Where the response is undefined it is infinite, so that the row is refused, not dropped."""
    source = data[equation.response_columns]
    source = source.astype(float) if is_dask(data) else as_numbers(source, equation.name)
    values = equation.observed({name: source[name] for name in equation.response_columns})
    return values.mask(values.isna() & ~source.isna().any(axis=1), np.inf)


def start_values(start: Any) -> dict[str, float]:
    if not hasattr(start, "items") or not len(start) or "sigma" in start:
        rule = "must map each parameter of the function (not sigma) to a start value"
        raise InputError(describe("start", rule, start))
    return {str(name): float(as_finite(value, f"start[{name!r}]")) for name, value in start.items()}
