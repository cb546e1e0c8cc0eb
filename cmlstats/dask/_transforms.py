"""Stateful transforms, learnt from all partitions and then frozen as plain functions.

Neither formula engine can merge what it learnt from two partitions, and both keep every
value to place a spline's knots. So each call gets a name of its own in the formula's text,
and that name is bound to the same transform with its state filled in.
"""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.dask._factors import TAG, across_rows
from cmlstats.data._engines import engine_called
from cmlstats.data._shapes import Basis, are_distinct, as_one_column
from cmlstats.problem.partitioned._partitions import Partitions

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_CALL = re.compile(rf"{_QUOTED}|(?<![\w.])(center|standardize|scale|bs|spline)\s*\(")
_BRACKET = re.compile(rf"{_QUOTED}|[()]")
_BINS = 1024


def tagged(formulas: Mapping[str, str], namespace: Mapping[str, Any]) -> dict[str, str]:
    """The formulas with a tag on each stateful call; calls that read alike share one."""
    numbers: dict[str, int] = {}

    def tag(match: re.Match[str]) -> str:
        name = match.group(1)
        home = getattr(namespace.get(name), "__module__", "") if name in namespace else "patsy"
        if name is None or not str(home).startswith(("patsy", "formulaic")):
            return match.group()
        depth, end = 0, len(match.string)
        for bracket in _BRACKET.finditer(match.string, match.end() - 1):
            depth += {"(": 1, ")": -1}.get(bracket.group(), 0)
            if not depth:
                end = bracket.end()
                break
        call = re.sub(rf"({_QUOTED})|\s+", r"\1", match.string[match.start() : end])
        return f"{name}__cml{numbers.setdefault(call, len(numbers))}_("

    return {key: _CALL.sub(tag, text) for key, text in formulas.items()}


class Call(NamedTuple):
    name: str  # with its tag
    code: str
    argument: str  # the code of the values that it learns from
    needs: frozenset[str]  # tagged calls inside it

    @property
    def skips_gaps(self) -> bool:
        return TAG.sub("", self.name) == "spline"


def calls_in(codes: Sequence[str]) -> list[Call]:
    def is_tagged(node: ast.AST) -> bool:
        return isinstance(node, ast.Call) and bool(TAG.search(getattr(node.func, "id", "")))

    found = {}
    nodes: list[Any] = [n for code in codes for n in ast.walk(ast.parse(code)) if is_tagged(n)]
    for node in nodes:
        if not node.args:
            raise DataError(f"Give {TAG.sub('', ast.unparse(node))} its values first, unnamed.")
        inner: list[Any] = [n for n in ast.walk(node) if is_tagged(n) and n is not node]
        needs = frozenset(n.func.id for n in inner)
        found[node.func.id] = Call(
            node.func.id, ast.unparse(node), ast.unparse(node.args[0]), needs
        )
    return list(found.values())


class Moments(NamedTuple):
    """What a call's values come to, and its other arguments."""

    n: int
    mean: Any
    squares: Any  # about the mean
    low: Any
    high: Any
    arguments: tuple[tuple[Any, ...], dict[str, Any]]

    @classmethod
    def of(cls, values: Any, *args: Any, **kwargs: Any) -> Moments:
        x = np.asarray(values, dtype=float)
        mean = x.mean(axis=0)
        return cls(len(x), mean, ((x - mean) ** 2).sum(axis=0), x.min(), x.max(), (args, kwargs))

    @classmethod
    def of_known(cls, values: Any, *args: Any, **kwargs: Any) -> Moments | None:
        x = as_one_column(values)
        return cls.of(x[~np.isnan(x)], *args, **kwargs) if (~np.isnan(x)).any() else None

    @classmethod
    def merged(cls, call: Call, parts: Sequence[Moments]) -> Moments:
        if any(repr(part.arguments) != repr(parts[0].arguments) for part in parts):
            raise across_rows(call.code, "has arguments that depend on the rows")
        n = sum(part.n for part in parts)
        mean = parts[0].mean + sum(part.n * (part.mean - parts[0].mean) for part in parts) / n
        squares = sum(part.squares + part.n * (part.mean - mean) ** 2 for part in parts)
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        return cls(n, mean, squares, low, high, parts[0].arguments)


def frozen(
    call: Call, moments: Moments, engine: str, quantiles: Callable[[Array], Array]
) -> Callable[..., Any]:
    """The call as a function of each row alone."""
    name, text = TAG.sub("", call.name), TAG.sub("", call.code)
    if not np.isfinite([moments.low, moments.high]).all():
        raise DataError(f"{text} cannot be learnt: some of its values are infinite.")
    if name == "spline":
        ends, (args, kwargs) = (moments.low, moments.high), moments.arguments
        return Basis.learnt(ends, partial(_knots, text, moments, quantiles), *args, **kwargs)
    function = engine_called(engine).functions()[name]
    if engine == "patsy":
        template = partial(function.__patsy_stateful_transform__.transform, None)
    try:
        signature = inspect.signature(template if engine == "patsy" else function)
        bound = signature.bind(None, *moments.arguments[0], **moments.arguments[1])
    except TypeError as error:
        raise DataError(f"{text} cannot be evaluated: {error}") from None
    bound.apply_defaults()
    given = {k: v for k, v in list(bound.arguments.items())[1:] if not k.startswith("_")}
    if name == "bs":
        return partial(_spline, engine, _spline_state(text, given, moments, quantiles))
    shift = given.get("center", True)
    divisor = given.get("rescale", given.get("scale", False))
    if engine == "patsy":
        shift, divisor = bool(shift), bool(divisor)
    shift = moments.mean * shift if isinstance(shift, bool) else np.asarray(shift)
    if divisor is True:  # formulaic measures the spread from the shift, and patsy from the mean
        extra = 0.0 if engine == "patsy" else moments.n * (moments.mean - shift) ** 2
        divisor = np.sqrt((moments.squares + extra) / (moments.n - given["ddof"]))
    return partial(_affine, shift, 1.0 if divisor is False else divisor)


def _knots(
    text: str, moments: Moments, quantiles: Callable[[Array], Array], levels: Array, bounds: Array
) -> Array:
    if moments.low < bounds[0] or moments.high > bounds[1]:
        raise DataError(f"{text} has values outside its bounds: widen them, or give knots=.")
    found = quantiles(levels)
    if not are_distinct(found, np.array([moments.low, moments.high])):
        raise DataError(f"{text} has quantiles that tie. On a Dask DataFrame, give knots=.")
    return found


def _affine(shift: Any, divisor: Any, values: Any, *args: Any, **kwargs: Any) -> Any:
    values = values if hasattr(values, "iloc") else np.asarray(values)
    return (values.astype(float) - shift) / divisor


def _spline(engine: str, state: dict[str, Any], values: Any, *args: Any, **kwargs: Any) -> Any:
    return engine_called(engine).functions()["bs"](values, **state)


def _spline_state(
    text: str, given: dict[str, Any], moments: Moments, quantiles: Callable[[Array], Array]
) -> dict[str, Any]:
    for side, value in (("lower_bound", moments.low), ("upper_bound", moments.high)):
        given[side] = float(value) if given[side] is None else given[side]
    if given["df"] is not None and given["knots"] is None:
        inner = given["df"] - given["degree"] - bool(given["include_intercept"])
        if moments.low < given["lower_bound"] or moments.high > given["upper_bound"]:
            raise DataError(f"{text} has values outside its bounds: widen them, or give knots=.")
        if inner >= 0:  # otherwise the engine says what is wrong
            given.update(df=None, knots=quantiles(np.linspace(0, 1, inner + 2)[1:-1]).tolist())
    return given


def exact_quantiles(values: Partitions, moments: Moments, levels: Array) -> Array:
    """NumPy's quantiles of all the pieces together.

    Each pass narrows the range that holds each wanted rank to one of a thousand bins.
    """
    positions = levels * (moments.n - 1)
    below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
    ranges = dict.fromkeys([*below, *above], (float(moments.low), float(moments.high)))
    while unsettled := sorted({ends for ends in ranges.values() if ends[0] < ends[1]}):
        # The last bin of each range holds its upper end alone, so every pass makes progress.
        grids = [np.append(np.linspace(a, b, _BINS), np.nextafter(b, np.inf)) for a, b in unsettled]
        edges = np.unique(np.concatenate([[-np.inf], *grids]))
        counts, lows, highs = values.reduce(partial(_binned, edges), _merged_bins)
        if counts.sum() != moments.n:
            raise DataError("The Dask DataFrame changed between two passes over it.")
        for rank, ends in ranges.items():
            k = np.searchsorted(np.cumsum(counts), rank, side="right")
            ranges[rank] = (lows[k], highs[k]) if ends[0] < ends[1] else ends
    first, second = (np.array([ranges[rank][0] for rank in ranks]) for ranks in (below, above))
    return first + (second - first) * (positions - below)


def _binned(edges: Array, values: Array) -> tuple[Array, Array, Array]:
    ordered = np.sort(np.ravel(values).astype(float))
    starts = np.searchsorted(ordered, edges)
    counts = np.diff(starts, append=len(ordered))
    lows = np.where(counts, ordered.take(starts, mode="clip"), np.inf)
    return counts, lows, np.where(counts, ordered.take(starts + counts - 1, mode="clip"), -np.inf)


def _merged_bins(parts: list[Any]) -> tuple[Array, Array, Array]:
    counts, lows, highs = zip(*parts, strict=True)
    return np.sum(counts, axis=0), np.min(lows, axis=0), np.max(highs, axis=0)
