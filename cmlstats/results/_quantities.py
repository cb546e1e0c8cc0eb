"""From the names, expressions and functions that a user gives to targets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, describe
from cmlstats._limits import MOST_VALUES, check_length
from cmlstats._types import Array
from cmlstats.inference._targets import Target, Targets
from cmlstats.inference.covariance._delta import Steps
from cmlstats.problem.constraints._expression import Parameter
from cmlstats.problem.constraints._functions import UserFunction
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._specification import ConstraintReader

Quantities = Mapping[str, str | Callable[[Any], Any]] | str | Sequence[str]


def named_targets(
    quantities: Any,
    argument: str,
    reader: ConstraintReader,
    steps: Steps,
    as_given: Callable[[Array], Any],
) -> Targets:
    """`as_given` puts parameters into the form that a user's function takes."""
    check_length(argument, quantities, MOST_VALUES)
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(quantities, Mapping):
        pairs = ((str(name), item) for name, item in quantities.items())
    else:
        listed = (
            quantities if np.iterable(quantities) and not np.isscalar(quantities) else [quantities]
        )
        pairs = ((None, item) for item in listed)
    found: dict[str, Target] = {}
    for name, item in pairs:
        if callable(item) and name is not None:
            targets = _of_function(name, partial(_called, item, as_given), reader.start, steps)
        elif isinstance(item, str) or (name is None and np.isscalar(item)):
            targets = _of_text(name, item, argument, reader)
        else:
            rule = "must map each name to a string or a function"
            raise InputError(describe(argument, rule, quantities))
        found |= {target.row.label: target for target in targets}
    if not found:
        raise InputError(describe(argument, "must name at least one quantity", quantities))
    targets_found = Targets.of(list(found.values()), reader.start)
    sound = np.isfinite(targets_found.values) & np.isfinite(targets_found.gradients).all(axis=1)
    if not sound.all():
        raise InputError(
            f"{list(found)[sound.argmin()]!r} is not finite or smooth at the estimates."
        )
    return targets_found


def _of_text(
    name: str | None, item: Any, argument: str, reader: ConstraintReader
) -> Iterator[Target]:
    """A parameter, the stem of several, or an expression."""
    names = reader.names
    if isinstance(item, str) and not any(n == item or n.startswith(f"{item}[") for n in names):
        expression = reader.parser.expression(item)
        if not expression.degree():
            raise InputError(f"{item!r} involves no parameter.")
        yield Target.of(name or item, expression, reader.size)
        return
    positions = reader.positions(item, argument)
    for j in positions:
        label = names[j] if name is None else name + names[j][len(item) :] * (len(positions) > 1)
        yield Target.of(label, Parameter(j), reader.size)


def _called(function: Callable[[Any], Any], as_given: Callable[[Array], Any], params: Array) -> Any:
    with np.errstate(all="ignore"):
        return function(as_given(params))


def _of_function(
    name: str, function: Callable[[Array], Any], params: Array, steps: Steps
) -> Iterator[Target]:
    """A target for each number that it returns."""
    first = function(params)
    if np.asarray(first).dtype.kind not in "iuf":
        raise InputError(describe(f"The function for {name!r}", "must return numbers", first))
    axes = first.axes if isinstance(first, pd.Series | pd.DataFrame) else None
    values = UserFunction(name, function, None, None, params).values
    whole = UserFunction(name, values, partial(steps.jacobian, values), None, params)
    for k, place in enumerate(np.ndindex(np.shape(first))):
        keys = place if axes is None else [axis[i] for axis, i in zip(axes, place, strict=True)]
        label = f"{name}[{','.join(map(str, keys))}]" if place else name
        yield Target(Constraint(label, True, function=whole, index=k))
