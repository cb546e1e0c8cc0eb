"""patsy and formulaic behind one interface.

Both evaluate factors, drop rows and code the levels in one go. Here the steps are apart, so that
a factor sees every row and yet a level that occurs only in dropped rows gets no column.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula

from cmlstats.data._shapes import SHAPE_TERMS

Terms = Sequence[Any]
_READY = "the factors' values"  # no column can be looked up by this name in Python code


class Value(NamedTuple):
    """A factor's values without the engine's wrapper, which `wrap(data, levels)` puts back."""

    data: Any
    wrap: Callable[[Any, Any], Any]
    declared: bool = False  # by C()


class Engine:
    """`state` is what a factor's transforms have learnt, in objects that pickle."""

    name: str

    def parse(self, text: str) -> tuple[Terms, Terms]:
        raise NotImplementedError

    def codes(self, terms: Terms) -> dict[str, str]:
        """The Python code of each factor, by its name."""
        raise NotImplementedError

    def functions(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def evaluate(
        self, code: str, columns: Mapping[Any, Any], namespace: Mapping[str, Any], state: Any
    ) -> tuple[Value, Any]:
        """The values and the state, which is learnt if it is None."""
        raise NotImplementedError

    def build(
        self,
        terms: Terms,
        values: Mapping[str, Any],
        size: int,
        namespace: Mapping[str, Any],
        states: Mapping[str, Any],
    ) -> tuple[pd.DataFrame, Any]:
        """The matrix of wrapped values, and a spec that also works on the engine's own terms."""
        raise NotImplementedError

    def described(self, spec: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, list[str]]]:
        """A spec's states and levels by factor, and its columns by term."""
        raise NotImplementedError

    def states_of(self, code: str, state: Mapping[str, Any]) -> list[Any]:
        """From a factor's state, those that may belong to its outermost call."""
        return list(state.values())


class _ReadyFactor(patsy.EvalFactor):
    """A factor that has nothing left to learn, and takes its values if they are at hand."""

    def __init__(self, factor: Any, transforms: Mapping[str, Any]) -> None:
        super().__init__(factor.code, factor.origin)
        self._transforms = transforms

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        super().memorize_passes_needed(state, eval_env)
        for name, learnt in self._transforms.items():
            vars(state["transforms"][name]).update(learnt)
        return 0

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        if isinstance(data, dict) and _READY in data:
            return data[_READY][self.name()]
        return super().eval(memorize_state, data)


def _attributes(state: Mapping[str, Any]) -> dict[str, Any]:
    """patsy's transforms refuse to be pickled, but what they learn is plain numbers."""
    return {name: dict(vars(each)) for name, each in state.get("transforms", {}).items()}


class Patsy(Engine):
    name = "patsy"

    def parse(self, text: str) -> tuple[Terms, Terms]:
        description = patsy.ModelDesc.from_formula(text)
        return description.lhs_termlist, description.rhs_termlist

    def codes(self, terms: Terms) -> dict[str, str]:
        return {factor.name(): factor.code for term in terms for factor in term.factors}

    def functions(self) -> Mapping[str, Any]:
        own = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
        return {**own, **SHAPE_TERMS}

    def evaluate(
        self, code: str, columns: Mapping[Any, Any], namespace: Mapping[str, Any], state: Any
    ) -> tuple[Value, Any]:
        factor, memory = patsy.EvalFactor(code), dict[str, Any]()
        factor = factor if state is None else _ReadyFactor(factor, state)
        for step in range(factor.memorize_passes_needed(memory, self._environment(namespace))):
            factor.memorize_chunk(memory, step, columns)
            factor.memorize_finish(memory, step)
        found = factor.eval(memory, columns)
        declared = isinstance(found, type(patsy.builtins.C([])))
        contrast, stated = (found.contrast, found.levels) if declared else (None, None)

        def wrap(data: Any, levels: Any) -> Any:
            levels = stated if levels is None else levels
            if levels is not None and isinstance(data.dtype, pd.CategoricalDtype):
                data = data if tuple(data.cat.categories) == tuple(levels) else data.astype(object)
            plain = levels is None and not declared
            return data if plain else patsy.builtins.C(data, contrast, levels)

        return Value(found.data if declared else found, wrap, declared), _attributes(memory)

    @staticmethod
    def _environment(namespace: Mapping[str, Any]) -> Any:
        return patsy.EvalEnvironment([namespace, SHAPE_TERMS])

    def build(
        self,
        terms: Terms,
        values: Mapping[str, Any],
        size: int,
        namespace: Mapping[str, Any],
        states: Mapping[str, Any],
    ) -> tuple[pd.DataFrame, Any]:
        ready = [patsy.Term([_ReadyFactor(f, states[f.name()]) for f in t.factors]) for t in terms]
        data = {_READY: values} if values else pd.DataFrame(index=range(size))
        complete = patsy.NAAction("raise", NA_types=[])  # to drop nothing, it would copy all
        (spec,) = patsy.design_matrix_builders(
            [ready], lambda: iter([data]), self._environment(namespace), complete
        )
        (matrix,) = patsy.build_design_matrices([spec], data, complete)
        return _table(matrix, spec.column_names), spec

    def described(self, spec: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, list[str]]]:
        infos = {factor.name(): info for factor, info in spec.factor_infos.items()}
        return (
            {name: _attributes(info.state) for name, info in infos.items()},
            {name: info.categories for name, info in infos.items() if info.type == "categorical"},
            {name: spec.column_names[part] for name, part in spec.term_name_slices.items()},
        )


class Formulaic(Engine):
    name = "formulaic"

    def parse(self, text: str) -> tuple[Terms, Terms]:
        from formulaic import Formula
        from formulaic.parser import DefaultFormulaParser

        ordering = self._ordering()
        parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
        found = Formula(text, _parser=parser, _ordering=ordering.replace("legacy", "none"))
        return (list(found.lhs), list(found.rhs)) if hasattr(found, "lhs") else ([], list(found))

    @staticmethod
    def _ordering() -> str:
        return getattr(getattr(statsmodels.formula, "options", None), "ordering", "legacy")

    def codes(self, terms: Terms) -> dict[str, str]:
        return {
            f.expr: f.expr if f.eval_method.value == "python" else f"Q({f.expr!r})"
            for term in terms
            for f in term.factors
            if f.eval_method.value != "literal"
        }

    def functions(self) -> Mapping[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return {**TRANSFORMS, **SHAPE_TERMS}

    def states_of(self, code: str, state: Mapping[str, Any]) -> list[Any]:
        return [each for call, each in state.items() if call == code]

    def evaluate(
        self, code: str, columns: Mapping[Any, Any], namespace: Mapping[str, Any], state: Any
    ) -> tuple[Value, Any]:
        from formulaic import FactorValues
        from formulaic.utils.stateful_transforms import stateful_eval

        state = {} if state is None else state
        scope = {**self.functions(), **namespace, **columns}
        scope["Q"] = partial(_look_up, dict(scope))  # formulaic's own needs its materializer
        found = stateful_eval(code, scope, None, state, None)
        metadata = getattr(found, "__formulaic_metadata__", None)
        declared = _is_declared(found)

        def wrap(data: Any, levels: Any) -> Any:
            if levels is not None:
                data = pd.Series(pd.Categorical(data, levels))
            return data if metadata is None else FactorValues(data, metadata=metadata)

        while hasattr(found, "__formulaic_metadata__") and hasattr(found, "__wrapped__"):
            found = found.__wrapped__
        return Value(found, wrap, declared), state

    def build(
        self,
        terms: Terms,
        values: Mapping[str, Any],
        size: int,
        namespace: Mapping[str, Any],
        states: Mapping[str, Any],
    ) -> tuple[pd.DataFrame, Any]:
        from formulaic import Formula
        from formulaic.parser.types import Factor, Term

        terms = _in_patsys_order(terms, values) if self._ordering() == "legacy" else terms
        lookups = [
            Term(
                [Factor(f.expr, eval_method="lookup") if f.expr in values else f for f in t.factors]
            )
            for t in terms
        ]
        matrix = Formula(lookups, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(size)), context=values, na_action="ignore"
        )
        spec = matrix.model_spec.update(
            formula=Formula(terms, _ordering="none"),
            transform_state={k: v for name in values for k, v in states[name].items()},
            na_action="drop",
        )
        return _table(matrix.__wrapped__, matrix.columns), spec

    def described(self, spec: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, list[str]]]:
        encoders = {name: state for name, (_, state) in spec.encoder_state.items()}
        return (
            dict.fromkeys(self.codes(list(spec.formula)), spec.transform_state),
            {n: tuple(s["categories"]) for n, s in encoders.items() if "categories" in s},
            {_term_name(part.term): list(part.columns) for part in spec.structure},
        )


def _table(matrix: Any, names: Any) -> pd.DataFrame:
    """Laid out by columns, as a loaded table is, so that both give exactly the same sums."""
    return pd.DataFrame(np.asfortranarray(matrix, dtype=float), columns=list(names), copy=False)


def _look_up(scope: Mapping[Any, Any], label: Any) -> Any:
    if label not in scope:
        raise NameError(f"name {str(label)!r} is not defined")
    return scope[label]


def _is_declared(value: Any) -> bool:
    metadata = getattr(value, "__formulaic_metadata__", None)
    return metadata is not None and metadata.kind.value == "categorical"


def _term_name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors) if term.degree else "Intercept"


def _in_patsys_order(terms: Terms, values: Mapping[str, Any]) -> list[Any]:
    """As statsmodels orders them: by their numeric factors, with none first, then by degree."""

    def is_numeric(value: Any) -> bool:
        return (
            not _is_declared(value) and getattr(getattr(value, "dtype", None), "kind", "f") != "O"
        )

    groups: dict[frozenset[str], list[Any]] = {frozenset(): []}
    for term in terms:
        numeric = (f.expr for f in term.factors if f.expr in values and is_numeric(values[f.expr]))
        groups.setdefault(frozenset(numeric), []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=lambda t: t.degree)]


def current_engine() -> str:
    return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")


def engine_called(name: str) -> Engine:
    return Patsy() if name == "patsy" else Formulaic()
