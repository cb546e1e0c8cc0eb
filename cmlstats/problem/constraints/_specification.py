"""Turn what the user wrote in `constraints`, `bounds`, `fixed` and `define` into rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from cmlstats._errors import (
    ConstraintError,
    InfeasibleError,
    ShapeError,
    choose,
    describe,
    reject_unknown,
    suggestion,
)
from cmlstats._limits import (
    MOST_CONSTRAINTS,
    MOST_PARAMETERS,
    check_length,
    check_nesting,
    check_product,
    check_size,
)
from cmlstats._types import Array
from cmlstats.problem._parameters import Parameters, as_finite, has_names
from cmlstats.problem.constraints._expression import Expression, Number, Parameter, Sum, difference
from cmlstats.problem.constraints._functions import Eigenvalues, UserFunction
from cmlstats.problem.constraints._helpers import NamedConstraint
from cmlstats.problem.constraints._parser import Parser
from cmlstats.problem.constraints._rows import Constraint, bound, from_expression, semi_definite
from cmlstats.problem.constraints._shapes import DIRECTIONS, Term, with_reference


class ConstraintReader:
    """Reads constraints on the named parameters.

    Parameters
    ----------
    names : sequence of str
    start : ndarray
        Where Python functions are called once to learn their length, and the values at
        which parameters fixed by name are held.
    blocks : Parameters, optional
    terms : callable, optional
        Gives the formula's term that has a name, or else None.
    """

    def __init__(
        self,
        names: Sequence[str],
        start: Array,
        blocks: Parameters | None = None,
        terms: Callable[[str], Term | None] = lambda name: None,
    ) -> None:
        self.names, self.size = list(names), len(names)
        self.start, self._blocks, self._terms = start, blocks, terms
        self._positions = {name: j for j, name in enumerate(self.names)}
        self.aliases = {} if blocks is None else blocks._aliases(self.names)
        self._positions.update({alias: self._positions[n] for alias, n in self.aliases.items()})

    @cached_property
    def parser(self) -> Parser:
        return Parser(self.names, aliases=self.aliases)

    def check_room(self, count: int) -> None:
        """Refuse too many rows before they are built: each has a number for every parameter."""
        check_size("The number of constraints", count, MOST_CONSTRAINTS, ConstraintError)
        check_product("Constraints times parameters", count, self.size)

    def position(self, name: Any, argument: str) -> int:
        """Where a parameter, given by name or by index, stands in the vector."""
        if name in self._positions:
            return self._positions[name]
        if isinstance(name, int | np.integer) and 0 <= name < self.size:
            return int(name)
        hint = suggestion(name, self.names)
        raise ConstraintError(f"{argument} names {name!r}, which is not a parameter. {hint}")

    def positions(self, name: Any, argument: str) -> list[int]:
        """One parameter's position, or those of the family `name[...]`."""
        family = [j for j, other in enumerate(self.names) if other.startswith(f"{name}[")]
        return family if family and name not in self._positions else [self.position(name, argument)]

    def assignments(self, values: Any, argument: str) -> dict[int, float]:
        """Numbers by position, from a mapping whose keys name parameters or families."""
        assigned: dict[int, float] = {}
        for name, value in values.items():
            if self._blocks is not None and name in self._blocks:
                value = self._blocks._paired(name, value, f"{argument}[{name!r}]")
            elif has_names(value) and value.ndim == 1 and len(value) > 1:
                family = [self.names[j] for j in self.positions(name, argument)]
                if sorted(value.index) != sorted(family):
                    rule = f"must have the labels {family}, or none"
                    raise ShapeError(describe(f"{argument}[{name!r}]", rule, list(value.index)))
                value = value[family]
            where, numbers = (
                self.positions(name, argument),
                as_finite(value, f"{argument}[{name!r}]"),
            )
            if self._blocks is not None and name in self._blocks:
                block = self._blocks._block(name)
                numbers = numbers[block.stored] if numbers.shape == block.stored.shape else numbers
            if numbers.size not in (1, len(where)):
                rule = f"must hold one number, or {len(where)}"
                raise ShapeError(describe(f"{argument}[{name!r}]", rule, value))
            assigned.update(zip(where, np.broadcast_to(numbers.ravel(), len(where)), strict=True))
        return assigned

    def constraints(self, items: Any) -> list[Constraint]:
        """Rows for one item, or a list of them, in any accepted form."""
        rows: list[Constraint] = []
        for number, item in enumerate(flatten(items)):
            if isinstance(item, str):
                rows += self._string(item)
            elif isinstance(item, Constraint):
                rows.append(item)
            elif isinstance(item, NamedConstraint):
                rows += self._named(item)
            elif isinstance(item, LinearConstraint):
                rows += self._linear(item)
            elif isinstance(item, NonlinearConstraint):
                rows += self._nonlinear(number, item.fun, item.jac, item.hess, item.lb, item.ub)
            elif isinstance(item, Bounds):
                rows += self.bounds(item)
            elif isinstance(item, Mapping):
                rows += self._dictionary(number, item)
            else:
                rule = "must be strings, SciPy constraints, SciPy-style dicts or helpers"
                raise ConstraintError(describe("constraints", rule, item))
            self.check_room(len(rows))
        return rows

    def bounds(self, bounds: Any) -> list[Constraint]:
        """Rows for `{name: (low, high)}`, one pair, K pairs or SciPy's Bounds."""
        if bounds is None:
            return []
        if isinstance(bounds, Bounds):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        if isinstance(bounds, Mapping):
            pairs = [(j, p) for name, p in bounds.items() for j in self.positions(name, "bounds")]
        else:
            check_length("bounds", bounds, 2 * MOST_PARAMETERS)
            table = np.array(bounds, dtype=object)
            if table.shape not in ((2,), (1, 2), (self.size, 2)):
                rule = f"must be a dict, one (low, high) pair, or of shape ({self.size}, 2)"
                raise ShapeError(describe("bounds", rule, bounds))
            pairs = list(enumerate(np.broadcast_to(table, (self.size, 2))))
        rows = []
        for j, pair in pairs:
            for operator, limit in _sides(self.names[j], pair):
                rows.append(bound(self.names[j], j, operator, limit, self.size))
        return rows

    def in_order(self, matrix: Any, argument: str) -> Any:
        """A matrix with a column for each parameter, from one whose labels name some of them."""
        if not has_names(matrix):
            return matrix
        positions = [self.position(name, argument) for name in matrix.axes[-1]]
        return as_finite(matrix, argument) @ np.eye(self.size)[positions]

    def fixed(self, fixed: Any) -> list[Constraint]:
        """Rows for `{name: value}`, or for names or a mask held at their start values."""
        if fixed is None:
            return []
        if hasattr(fixed, "items") and getattr(fixed, "dtype", None) != bool:  # noqa: E721
            held = self.assignments(fixed, "fixed")
        else:
            check_length("fixed", fixed, MOST_CONSTRAINTS)
            if hasattr(fixed, "items"):
                fixed = [name for name, flag in fixed.items() if flag]
            listed = list(fixed) if np.ndim(fixed) or isinstance(fixed, set) else [fixed]
            if listed and all(isinstance(flag, bool | np.bool_) for flag in listed):
                if len(listed) != self.size:
                    rule = f"as a mask must have length {self.size}"
                    raise ShapeError(describe("fixed", rule, len(listed)))
                listed = list(np.flatnonzero(listed))
            elif len(set(listed)) < len(listed):
                rule = "must not repeat a parameter (a mask needs True and False, not 1 and 0)"
                raise ConstraintError(describe("fixed", rule, fixed))
            held = {j: self.start[j] for name in listed for j in self.positions(name, "fixed")}
        return [
            replace(bound(self.names[j], j, "==", value, self.size), fixed=True)
            for j, value in held.items()
        ]

    def definitions(self, define: Mapping[str, str] | None) -> list[Constraint]:
        """Rows for `{name: expression}`, each taking that parameter out of the search."""
        if define is None:
            return []
        if not isinstance(define, Mapping):
            raise ConstraintError(describe("define", "must map names to expressions", define))
        rows, pending = [], {self.aliases.get(name, name) for name in define}
        for name, text in define.items():
            j = self.position(name, "define")
            if early := pending.intersection(self.parser.names_in(str(text))):
                raise ConstraintError(
                    f"The definition of {name!r} uses {early.pop()!r}, which is not defined "
                    "before it. A definition may use free parameters and earlier definitions."
                )
            pending.discard(self.names[j])
            gap = difference(Parameter(j), self.parser.expression(str(text)))
            rows.append(
                replace(from_expression(f"{name} == {text}", gap, True, self.size), defines=j)
            )
        return rows

    def _string(self, text: str) -> list[Constraint]:
        if (term := self._terms(text)) is not None:
            if not term.shape:
                raise ConstraintError(
                    f"{term.name} has no shape. Give it one in the formula, or write "
                    f"cml.increasing({term.name!r})."
                )
            return term.constraints()
        comparisons = self.parser.comparisons(text)
        self.check_room(len(comparisons))
        return [self._compare(*comparison) for comparison in comparisons]

    def _compare(self, left: Expression, sign: str, right: Expression, label: str) -> Constraint:
        gap = difference(right, left) if sign == "<=" else difference(left, right)
        return from_expression(label, gap, sign == "==", self.size)

    def _term(self, entry: Any) -> tuple[Expression, str]:
        if not isinstance(entry, str):
            return Number(float(entry)), f"{entry:.12g}"
        if entry in self._positions:
            return Parameter(self._positions[entry]), entry
        return self.parser.expression(entry), entry

    def _named(self, item: NamedConstraint) -> list[Constraint]:
        target = item.target
        is_stem = isinstance(target, str) and item.intent in DIRECTIONS
        if is_stem and (found := self._terms(target)) is not None:
            return self._in_order(found, DIRECTIONS[item.intent])
        if isinstance(target, str) and self._blocks is not None and target in self._blocks:
            own = np.vectorize(lambda entry: self.aliases.get(entry, entry), [object])
            target = own(self._blocks._elements(target))
        elif isinstance(target, str):
            names = [self.names[j] for j in self.positions(target, f"{item.intent}()")]
            target = with_reference(target, names) if is_stem else names
        entries = np.array(target, dtype=object)
        if item.intent == "positive_definite":
            return self._positive_definite(item, entries)
        self.check_room(entries.size - 1)
        terms = [self._term(entry) for entry in entries.flat]
        if len(terms) < 2:
            raise ConstraintError(describe(f"{item.intent}()", "needs two or more names", target))
        if item.intent == "simplex":
            total = Sum(tuple((1.0, term) for term, _ in terms))
            label = f"{' + '.join(text for _, text in terms)} == {item.constant:.12g}"
            return [self._compare(total, "==", Number(item.constant), label)] + [
                self._compare(term, ">=", Number(0.0), f"{text} >= 0")
                for term, text in terms
                if term.degree()
            ]
        sign = "<=" if item.intent == "increasing" else ">="
        return [
            self._compare(left, sign, right, f"{left_text} {sign} {right_text}")
            for (left, left_text), (right, right_text) in pairwise(terms)
        ]

    def _in_order(self, term: Term, sign: float) -> list[Constraint]:
        rows, operator = [], "<=" if sign > 0 else ">="
        for heights in term.heights.values():
            heights = heights * (heights != heights[0]).any(axis=0)  # without what they all share
            for left, right in pairwise(heights):
                label = (
                    f"{linear_text(left, self.names)} {operator} {linear_text(right, self.names)}"
                )
                if (left != right).any():
                    rows.append(Constraint(label, False, 0.0, sign * (right - left)))
        return rows

    def _positive_definite(self, item: NamedConstraint, entries: Array) -> list[Constraint]:
        matrix = [[self._term(e)[0] for e in row] for row in entries] if entries.ndim == 2 else []
        if not (matrix and _is_symmetric(matrix, self.size)):
            rule = "must be a symmetric block of Parameters, or a symmetric matrix of names"
            rule += " (where constraints make two entries equal, write one of them in both places)"
            raise ConstraintError(describe("positive_definite(block)", rule, item.target))
        title = item.target if isinstance(item.target, str) else f"[{entries[0, 0]}, ...]"
        return semi_definite(Eigenvalues(matrix), title, item.constant)

    def _linear(self, item: LinearConstraint) -> list[Constraint]:
        self.check_room(item.A.shape[0])
        matrix = item.A.toarray() if hasattr(item.A, "toarray") else item.A
        matrix = np.atleast_2d(as_finite(matrix, "LinearConstraint.A"))
        if matrix.shape[1] != self.size:
            rule = f"must have a column for each of the {self.size} parameters"
            raise ShapeError(describe("LinearConstraint.A", rule, matrix.shape))
        rows = []
        for coefficients, pair in zip(matrix, _pairs(item.lb, item.ub, len(matrix)), strict=True):
            text = linear_text(coefficients, self.names)
            for operator, limit in _sides(text, pair):
                sign = -1.0 if operator == "<=" else 1.0
                label = f"{text} {operator} {limit:.12g}"
                rows.append(Constraint(label, operator == "==", -sign * limit, sign * coefficients))
        return rows

    def _dictionary(self, number: int, item: Mapping[str, Any]) -> list[Constraint]:
        reject_unknown("A constraint dict", item, ("type", "fun", "jac", "args"))
        kind = choose("A constraint dict's 'type'", item.get("type"), ("eq", "ineq"))
        upper = 0.0 if kind == "eq" else np.inf
        arguments = tuple(item.get("args", ()))
        return self._nonlinear(number, item.get("fun"), item.get("jac"), None, 0, upper, arguments)

    def _nonlinear(
        self, number: int, fun: Any, jac: Any, hess: Any, low: Any, high: Any, extra: tuple = ()
    ) -> list[Constraint]:
        if not callable(fun):
            raise ConstraintError(describe("A constraint's 'fun'", "must be callable", fun))
        name = getattr(fun, "__name__", "")
        name = name if name.isidentifier() else f"constraint {number + 1}"

        def with_extra(given: Any) -> Callable[..., Any] | None:
            return (lambda *first: given(*first, *extra)) if callable(given) else None

        with np.errstate(all="ignore"):
            function = UserFunction(
                name, lambda x: fun(x, *extra), with_extra(jac), with_extra(hess), self.start
            )
        self.check_room(function.size)
        rows = []
        for k, pair in enumerate(_pairs(low, high, function.size)):
            text = name if function.size == 1 else f"{name}[{k}]"
            for operator, limit in _sides(text, pair):
                sign = -1.0 if operator == "<=" else 1.0
                label = f"{text} {operator} {limit:.12g}"
                rows.append(
                    Constraint(label, operator == "==", -sign * limit, None, function, k, sign)
                )
        return rows


def _is_symmetric(matrix: list[list[Expression]], size: int) -> bool:
    """Entries that are spelt differently, as a*b and b*a, must agree wherever they are tried."""
    points = np.random.default_rng(0).uniform(0.1, 0.9, (4, size))
    if len(matrix) != len(matrix[0]):
        return False
    pairs = [(row[j], matrix[j][i]) for i, row in enumerate(matrix) for j in range(i)]
    with np.errstate(all="ignore"):
        for first, second in (pair for pair in pairs if pair[0] != pair[1]):
            a, b = (
                [e.jet(p).value for p in (*points, *-points, *9 * points)] for e in (first, second)
            )
            if not (np.isfinite(a).any() and np.allclose(a, b, 1e-10, 1e-14, equal_nan=True)):
                return False
    return True


def flatten(items: Any) -> list[Any]:
    """The single constraints in any nesting of lists."""
    found = list(islice(_leaves(items, 0), MOST_CONSTRAINTS + 1))  # a generator may have no end
    check_size("The number of constraints", len(found), MOST_CONSTRAINTS, ConstraintError)
    return found


def _leaves(items: Any, depth: int) -> Iterator[Any]:
    check_nesting("constraints", depth)
    if isinstance(items, tuple) and len(items) == 2 and has_names(items[0]):
        yield from _equations(*items)
    elif isinstance(items, tuple) and len(items) == 2 and _is_matrix(items[0]):
        yield LinearConstraint(np.asarray(items[0]), items[1], items[1])  # statsmodels' (R, q)
    elif isinstance(items, Iterable) and not isinstance(items, str | bytes | Mapping):
        for item in items:
            yield from _leaves(item, depth + 1)
    elif items is not None:
        yield items


def _equations(matrix: Any, constants: Any) -> list[str]:
    """(R, q) as text, if R's columns name the parameters."""
    table = matrix if matrix.ndim == 2 else matrix.to_frame().T
    if hasattr(constants, "axes") and len(table) > 1:
        constants = constants.reindex(table.index)
    values = np.broadcast_to(as_finite(constants, "The q of (R, q)").ravel(), len(table))
    return [
        f"{linear_text(row, list(table.columns), '')} == {value}"
        for row, value in zip(as_finite(table, "The R of (R, q)"), values, strict=True)
    ]


def _is_matrix(item: Any) -> bool:
    item = item.to_numpy() if hasattr(item, "columns") else item
    rows = item if isinstance(item, list | np.ndarray) else ()
    return len(rows) > 0 and all(isinstance(entry, Real) for entry in _leaves(list(rows), 0))


def linear_text(coefficients: Array, names: Sequence[str], digits: str = ".6g") -> str:
    """A linear combination of parameters in words, such as ``a - 2*b``."""
    text = ""
    for j in np.flatnonzero(coefficients).tolist():
        size = abs(coefficients[j])
        text += " - " if coefficients[j] < 0 else " + "
        text += names[j] if size == 1 else f"{size:{digits}}*{names[j]}"
    return ("-" if text.startswith(" -") else "") + text[3:] or "0"


def _pairs(low: Any, high: Any, count: int) -> Array:
    if {np.size(low), np.size(high)} - {1, count}:
        rule = f"must hold one number, or {count}"
        raise ShapeError(describe("A constraint's lb and ub", rule, (low, high)))
    return np.column_stack([np.broadcast_to(np.ravel(side), count) for side in (low, high)])


def _sides(text: str, pair: Any) -> list[tuple[str, float]]:
    """The comparisons that a (low, high) pair stands for."""
    try:
        low, high = (
            open_end if end is None else float(end)
            for end, open_end in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if np.isnan(low) or np.isnan(high):
        rule = "must be a (low, high) pair of numbers, with None for an open end"
        raise ConstraintError(describe(f"The bounds of {text}", rule, pair))
    if low > high or low == np.inf or high == -np.inf:
        conflict = (f"{text} >= {low:.12g}", f"{text} <= {high:.12g}")
        raise InfeasibleError(f"The bounds {conflict[0]} and {conflict[1]} conflict.", conflict)
    if low == high:
        return [("==", low)]
    return [(sign, limit) for sign, limit in ((">=", low), ("<=", high)) if np.isfinite(limit)]
