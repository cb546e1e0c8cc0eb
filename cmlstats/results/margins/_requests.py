"""From the arguments of `margins` and `get_margeff` to their tables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, choose, describe, suggestion
from cmlstats._limits import MOST_VALUES, check_length, check_product, check_size
from cmlstats._notes import Note
from cmlstats._types import Array
from cmlstats.data._weights import checked_weights
from cmlstats.inference._targets import Targets
from cmlstats.problem._parameters import as_finite
from cmlstats.results._inference import Inference
from cmlstats.results._predictor import Predictor
from cmlstats.results.margins._effects import Change
from cmlstats.results.margins._variables import Variable, Variables
from cmlstats.results.tables._curve import Band, Curve
from cmlstats.results.tables._derived import MarginalEffects
from cmlstats.results.tables._margins import Margins
from cmlstats.results.tables._summary import listing

At = Literal["overall", "mean", "median"]
ColumnsAt = Literal["overall", "mean", "median", "zero"]
Effect = Literal["dydx", "eyex", "dyex", "eydx"]
_POINTS = 50


def variable_effects(
    results: Inference,
    names: Any,
    at: str,
    values: Mapping[Any, Any] | None,
    method: str,
    weights: Any,
    keywords: Mapping[str, Any],
) -> Margins:
    if isinstance(at, Mapping):
        raise InputError(describe("at", "must be a word; to hold variables, write values=", at))
    model, at = results.model, choose("at", at, get_args(At))
    method = choose("method", method, (*get_args(Effect), "level"))
    predictor = _predictor(results, keywords)
    variables = Variables.of(model, by_formula=True)
    if method == "level" and names is not None:
        raise InputError("method='level' takes no variables: give their settings as values=.")
    chosen = [] if method == "level" else _chosen(variables, names, predictor)
    untraced = variables.untraced(model, predictor.acting)
    changes = [change for v in chosen for change in _changes(v)] or [Change("prediction")]
    changes = model._margins.listed(model, variables, changes, keywords)
    grid = _grid(variables, values)
    held = [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]
    check_product(
        "Settings times effects times parameters", len(held), len(changes), len(results.params)
    )
    fit = (results._solution.params, results._steps, keywords)
    effects = model._margins(variables, *fit, changes, held, method, _weights(model, weights))
    table = effects.averaged(model, at).transpose(2, 1, 0, 3)
    labels = _by_outcome(predictor, len(table), changes)
    varying = {name: each for name, each in grid.items() if len(each) > 1}
    index = pd.MultiIndex.from_product([labels, *varying.values()], names=[None, *varying])
    fixed_at = [f"{name} = {each[0]}" for name, each in grid.items() if len(each) == 1]
    notes = list(_notes(chosen, method))
    if fixed_at:
        notes.append(f"Held: {listing(fixed_at, 12)}.")
    if undefined := [
        c.label for c, *found in zip(changes, *table, strict=True) if np.isnan(found).any()
    ]:
        notes.append(f"Not defined in some rows, and so left blank: {listing(undefined)}.")
    if untraced:
        notes.append(f"No formula says how {listing(untraced)} came about; each is changed alone.")
    again = {"variables": names, "at": at, "values": grid, "method": method}
    return Margins(
        results,
        _targets(table, partial(effects.elsewhere, model, at)),
        index if varying else pd.Index(labels),
        method,
        [("Effect on:", predictor.which), ("At:", at)],
        notes,
        {**again, "weights": effects.weights, **keywords},
        {v.name: [*v.levels.values()] or (v.low, v.high) for v in variables.by_name.values()},
    )


def curve_along(
    results: Inference,
    name: Any,
    at: Any,
    derivative: int,
    band: Band,
    values: Mapping[Any, Any] | None,
    seed: int,
    keywords: Mapping[str, Any],
) -> Curve:
    model, band = results.model, cast(Band, choose("band", band, get_args(Band)))
    if derivative not in (0, 1):
        raise InputError(
            describe("derivative", "must be 0 for the curve, or 1 for its slope", derivative)
        )
    predictor, variables = _predictor(results, keywords), Variables.of(model, by_formula=True)
    (variable,) = _chosen(variables, [_variable(variables, name, "variable").name], predictor)
    if derivative and variable.levels:
        raise InputError(f"{name!r} is a factor, so it has no slope. Use margins() for its steps.")
    held = _grid(variables, values)
    if name in held or any(len(each) > 1 for each in held.values()):
        raise InputError(describe("values", "must give one value for each other variable", values))
    grid = _points_along(variables, variable, at)
    settings = [{**{key: each[0] for key, each in held.items()}, name: point} for point in grid]
    change = Change(str(name), name if derivative else None)
    fit = (results._solution.params, results._steps, keywords)
    effects = model._margins(variables, *fit, [change], settings, "dydx" if derivative else "level")
    table = effects.averaged(model, "overall").transpose(2, 1, 0, 3)
    outcomes = {}
    for k, outcome in enumerate(predictor.outcomes(len(table)) if len(table) > 1 else [""]):
        targets = _targets(table[[k]], partial(effects.elsewhere, model, "overall"), k)
        outcomes[outcome] = results._infer(targets)
    notes = [*results._cautions(), "It is averaged over the data's values of the other variables."]
    if held:
        notes.append(f"Held: {listing([f'{key} = {each[0]}' for key, each in held.items()], 12)}.")
    if derivative:
        notes += _notes([variable], "dydx")
    rug = None if variable.levels else np.zeros(0)
    if rug is not None and model._store.in_memory:
        rug = variables.frame_of(model)[name].to_numpy(float)
    label = f"{model.endog_names} ({predictor.which})" if len(table) == 1 else predictor.which
    label = f"slope of {label}" if derivative else label
    if (owner := keywords.get("of")) is not None:
        notes.append(f"Only the {name} of {owner} changes.")
    return Curve(outcomes, pd.Index(grid, name=name), band, seed, label, rug, notes)


def _points_along(variables: Variables, variable: Variable, at: Any) -> list[Any]:
    if at is None and variable.levels:
        return list(variable.in_order)
    if at is None:
        return np.linspace(variable.low, variable.high, _POINTS).tolist()
    if isinstance(at, Mapping) or not np.size(at) or (isinstance(at, str) and not variable.levels):
        rule = f"must list values of {variable.name} (to hold other variables, write values=)"
        raise InputError(describe("at", rule, at))
    points = _grid(variables, {variable.name: at})[variable.name]
    return points if variable.levels else sorted(points)


def column_effects(
    results: Inference,
    at: str,
    method: str,
    held: Any,
    dummy: bool,
    count: bool,
    which: str | None,
    list_idle: bool,
) -> MarginalEffects:
    """With `list_idle`, a second design's columns are listed even if they have no effect."""
    model, at = results.model, choose("at", at, get_args(ColumnsAt))
    method, keywords = choose("method", method, get_args(Effect)), {"which": which}
    predictor = _predictor(results, keywords)
    if (dummy or count) and method.endswith("ex"):
        raise InputError(describe("method", "must be dydx or eydx with dummy or count", method))
    if held is not None and not isinstance(held, Mapping):
        raise InputError(describe("atexog", "must map column names to values", held))
    variables = Variables.of(model, by_formula=False)
    names, frame = list(variables.by_name), variables.frame_of(model._store.sample(model))
    for key in held or ():
        if key not in names and key not in range(len(names)):
            raise InputError(f"atexog names no column {key!r}. {suggestion(key, names)}")
    held = {key if key in names else names[key]: value for key, value in (held or {}).items()}
    acting, changes = {"exog", *predictor.acting}, []
    for name, variable in variables.by_name.items():
        if variable.high > variable.low and (list_idle or acting & {*variable.columns}):
            binary, whole = frame[name].isin((0, 1)).all(), not (frame[name] % 1).any()
            ends = (0.0, 1.0) if binary and dummy else (-1.0, 1.0)
            discrete = dummy if binary else count and whole
            changes.append(Change(name, name, ends if discrete else None, not binary))
    changes = model._margins.listed(model, variables, changes, keywords)
    fit = (results._solution.params, results._steps, keywords)
    effects, table = (
        model._margins(variables, *fit, changes, [held], method),
        np.zeros((1, 0, 1, 1 + len(fit[0]))),
    )
    if changes:
        table = effects.averaged(model, at).transpose(2, 1, 0, 3)
    labels = _by_outcome(predictor, len(table), changes)
    facts = [("Effect on:", predictor.which), ("At:", at)]
    targets = _targets(table, partial(effects.elsewhere, model, at))
    return MarginalEffects(results, targets, labels, method, facts, _on_spread(model))


def _predictor(results: Inference, keywords: Mapping[str, Any]) -> Predictor:
    results._require_data()
    results.model._require_margins()
    predictor = results.model._predictor(results._solution.params, results._steps, keywords)
    predictor.require_own_rows()
    return predictor


def _variable(variables: Variables, name: Any, argument: str) -> Variable:
    if np.ndim(name) or name not in variables.by_name:
        hint = suggestion(name, variables.by_name)
        raise InputError(f"{argument} names {name!r}, which is no variable of the model. {hint}")
    return variables.by_name[name]


def _chosen(variables: Variables, names: Any, predictor: Predictor) -> list[Variable]:
    def varies(variable: Variable) -> bool:
        return len(variable.levels) > 1 or variable.high > variable.low

    if names is None:
        found = [v for v in variables.by_name.values() if {*predictor.acting} & {*v.columns}]
        found = list(filter(varies, found))
    else:
        check_length("variables", names, MOST_VALUES)
        listed = [names] if np.isscalar(names) else dict.fromkeys(names)
        found = [_variable(variables, name, "variables") for name in listed]
    for variable in itertools.filterfalse(varies, found):
        raise InputError(f"{variable.name!r} is constant, or a date, and so has no effect to show.")
    if not found:
        raise InputError(f"There is no variable to take the effect of on {predictor.which!r}.")
    return found


def _changes(variable: Variable) -> Iterator[Change]:
    if not variable.levels:
        yield Change(str(variable.name), variable.name)
    for key, value in list(variable.levels.items())[1:]:
        base = next(iter(variable.levels.values()))
        yield Change(variable.label(key), variable.name, (base, value))


def _grid(variables: Variables, values: Any) -> dict[Any, list[Any]]:
    if values is not None and not hasattr(values, "items"):
        raise InputError(describe("values", "must map variables to one value or several", values))
    grid = {}
    for name, given in () if values is None else values.items():
        check_length(f"values[{name!r}]", given, MOST_VALUES)
        variable, listed = _variable(variables, name, "values"), np.ravel(np.array(given, object))
        if not np.isnan(variable.low):
            as_finite(listed, f"values[{name!r}]")
        if not len(listed) or pd.isna(listed).any() or len(set(listed)) < len(listed):
            raise InputError(describe(f"values[{name!r}]", "must hold distinct values", given))
        grid[name] = listed.tolist()
    check_size("The number of settings in values", math.prod(map(len, grid.values())), MOST_VALUES)
    return grid


def _weights(model: Any, weights: Any) -> Array | None:
    if weights is None:
        return None
    model._store.require_rows("weights=", "The model's own weights are used without it.")
    return checked_weights(model._fitted_rows().pair(weights, "weights"), "weights", None)


def _by_outcome(predictor: Predictor, count: int, changes: Sequence[Change]) -> list[str]:
    if count == 1:
        return [change.label for change in changes]
    return [f"{each}: {change.label}" for each in predictor.outcomes(count) for change in changes]


def _targets(table: Array, elsewhere: Callable[..., Array], first_outcome: int = 0) -> Targets:
    """From values and gradients by outcome, change and setting."""
    places = np.array(list(np.ndindex(table.shape[:-1])), int).reshape(-1, 3) + [
        first_outcome,
        0,
        0,
    ]
    table = table.reshape(-1, table.shape[-1])
    table = np.where(np.isfinite(table).all(axis=1, keepdims=True), table, np.nan) + 0.0
    return Targets(table[:, 0], table[:, 1:], at=partial(elsewhere, places), from_data=True)


def _notes(variables: Sequence[Variable], method: str) -> Iterator[str]:
    if bases := [v.label(next(iter(v.levels)), "") for v in variables if v.levels]:
        what = "the log of the prediction" if method.startswith("ey") else "the prediction"
        yield f"A level's effect is the change in {what} from the base: {listing(bases, 12)}."
    for variable in (v for v in variables if v.steps and not v.levels):
        steps = listing(list(variable.steps))
        if variable.only_jumps:
            yield f"{variable.name} has no slope: it acts only by the jumps of {steps}."
        else:
            yield f"The slope of {variable.name} leaves out the jumps of {steps}."


def _on_spread(model: Any) -> list[str]:
    """Say which variables are spread over several of the table's columns."""
    columns: dict[Any, dict[str, None]] = {}
    for key, design in model._designs().items():
        names = model._design_columns().get(key, [])
        needs = design.variables_of(names, design.learnt.text)
        for column, variables in zip(names, needs, strict=True):
            for name in variables:
                columns.setdefault(name, {})[column] = None
    return [
        Note(
            f"{name} is spread over {listing(list(each), 4)}, and each is changed alone here.",
            f"Use margins() for the effect of {name} itself.",
        )
        for name, each in columns.items()
        if len(each) > 1
    ]
