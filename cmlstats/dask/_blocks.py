"""One partition as a model's rows, and the in-memory model that a worker builds on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, muted
from cmlstats._types import Array
from cmlstats.dask._design import DesignSpec
from cmlstats.dask._factors import telling_rows
from cmlstats.data._frames import as_numbers, plain_column
from cmlstats.data._spec import ModelSpec
from cmlstats.data._weights import checked_weights
from cmlstats.model._data import WEIGHTS
from cmlstats.model._store import IN_MEMORY, Store
from cmlstats.problem._likelihood import FunctionLikelihood, Likelihood, ValuesOnly
from cmlstats.problem._problem import frequencies_of, product
from cmlstats.problem.partitioned._likelihood import Share

SAMPLE = 5000


class _Part(Store):
    is_whole = False


_ONE_PARTITION = _Part()


class Block:
    """A model's row-wise arguments for some rows, by name; `labels` are their clusters."""

    def __init__(self, rows: dict[str, Any], labels: pd.DataFrame | None = None) -> None:
        self.rows, self.labels = rows, labels
        self.built: tuple[str, Any] | None = None  # the latest model, and its builder's token

    @classmethod
    def of(cls, recipe: DesignSpec, groups: Sequence[str], partition: pd.DataFrame) -> Block | None:
        found = recipe.tables(partition)
        return None if found is None else cls.of_tables(recipe, groups, partition, *found)

    @classmethod
    def of_tables(
        cls,
        recipe: DesignSpec,
        groups: Sequence[str],
        partition: pd.DataFrame,
        rows: Array,
        tables: dict[str, Any],
    ) -> Block:
        for argument, name in recipe.named_columns.items():
            tables[argument] = plain_column(partition[name].iloc[rows])
        for name in groups:
            if (gaps := partition[name].iloc[rows].isna()).any():
                raise DataError(
                    f"groups ({name!r}) is missing in fitted rows, such as {gaps.idxmax()}. Drop "
                    "those rows, or give them a cluster."
                )
        return cls(tables, partition[list(groups)].iloc[rows] if groups else None)

    @classmethod
    def joined(cls, blocks: Sequence[Block]) -> Block:
        return cls({name: pd.concat([b.rows[name] for b in blocks]) for name in blocks[0].rows})

    def __len__(self) -> int:
        return len(self.rows["endog"])

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.rows, self.labels)

    def __sizeof__(self) -> int:  # the tables, and about as much again in a model built on them
        return 2 * 8 * sum(table.size for table in self.rows.values())

    def take(self, rows: Any) -> Block:
        return Block({name: table.iloc[rows] for name, table in self.rows.items()})

    def numbers(self, name: str) -> Array | None:
        return np.asarray(as_numbers(self.rows[name], name)) if name in self.rows else None

    @property
    def freq_weights(self) -> Array | None:
        return frequencies_of(self.numbers("freq_weights"), self.numbers("weights"))


@dataclass(frozen=True)
class Builder:
    """The call that makes a model from a block, and the attributes set on it afterwards."""

    kind: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    prepare: Callable[[dict[str, Any]], dict[str, Any]]
    state: dict[str, Any] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid4().hex)

    def whole(self, block: Block, store: Store = IN_MEMORY) -> Any:
        """The model of the block's rows, whose constructor may ask the store what they are."""
        rows = self.prepare(dict(block.rows))
        args, kwargs = (rows.pop("endog"), rows.pop("exog"), *self.args), {**self.kwargs, **rows}
        return ModelSpec(self.kind, args, kwargs).construct(store)

    def part(self, block: Block) -> Any:
        built = block.built
        if built is None or built[0] != self.token:
            unweighted = Block({k: v for k, v in block.rows.items() if k not in WEIGHTS})
            with muted():  # the constructor warns once, on the client
                model = self.whole(unweighted, _ONE_PARTITION)
            for name in WEIGHTS:  # unlike those of the whole, they may all be zero
                setattr(model, name, block.numbers(name))
            for name, value in self.state.items():
                setattr(model, name, value)
            built = block.built = (self.token, model)
        return built[1]

    def with_state(self, state: dict[str, Any]) -> Builder:
        return replace(self, state=state, token=uuid4().hex) if state else self


@dataclass(frozen=True)
class LikelihoodFactory:
    """Gives a block's share of the problem."""

    builder: Builder
    by_row: bool
    most: int  # the highest order of derivative to take from the model
    likelihood_of: Callable[[Any], Likelihood] | None = None  # in place of the model's own

    def __call__(self, block: Block, params: Array) -> Share:
        model = self.builder.part(block)
        likelihood = self.likelihood_of(model) if self.likelihood_of else model._build_likelihood()
        if isinstance(likelihood, FunctionLikelihood):
            try:
                likelihood.inspect(params)
            except InputError:
                raise
            except (ArithmeticError, ValueError):
                pass  # outside the domain, which the evaluation reports
            likelihood.n_terms = len(block) if self.by_row else None  # one term looks like a total
            likelihood = likelihood.limited(1) if self.most == 1 else likelihood
        likelihood = likelihood if self.most else ValuesOnly(likelihood)
        return Share(likelihood, model.freq_weights, model.weights, len(block))


class PartitionSummary(NamedTuple):
    """Totals over the rows, and a sample of fixed size.

    The sample also has the rows that settle yes-or-no questions about the whole: each
    column's extremes, a value that is not whole, and those that the model asks for.
    """

    totals: dict[str, Any]
    sample: Block
    draws: Array  # each row's lot; the lowest are kept

    @classmethod
    def of(cls, builder: Builder, block: Block) -> PartitionSummary:
        with muted():
            for name in WEIGHTS:
                if name in block.rows and np.any(block.rows[name] != 0):
                    checked_weights(block.rows[name], name, None)
        model = builder.part(block)
        frequencies = frequencies_of(model.freq_weights, model.weights)
        weights = product(frequencies, model.weights)
        nobs = len(block) if frequencies is None else frequencies.sum()
        response = np.nan_to_num(np.asarray(model.endog, dtype=float), posinf=0.0, neginf=0.0)
        totals = {
            "rows": len(block),
            "bytes": block.__sizeof__(),
            "nobs": nobs,
            "weight": nobs if weights is None else weights.sum(),
            "response": np.array([response.sum(), np.abs(response).sum()]),
        }
        seed = pd.util.hash_array(np.append(response[:1000], np.asarray(model.exog)[:1000]))
        draws = np.random.default_rng([len(block), int(seed.sum())]).random(len(block))
        return cls(totals, block, draws)._thinned(builder)

    @classmethod
    def merged(cls, builder: Builder, parts: list[PartitionSummary]) -> PartitionSummary:
        totals = {name: sum(part.totals[name] for part in parts) for name in parts[0].totals}
        draws = np.concatenate([part.draws for part in parts])
        return cls(totals, Block.joined([part.sample for part in parts]), draws)._thinned(builder)

    def _thinned(self, builder: Builder) -> PartitionSummary:
        if len(self.draws) <= SAMPLE:
            return self._replace(sample=Block(self.sample.rows))
        model = builder.part(self.sample)
        rows = [np.argpartition(self.draws, SAMPLE)[:SAMPLE], model._telling_rows()]
        weights = product(model.freq_weights, model.weights)
        rows += [] if weights is None else [[weights.argmax()]]
        for table in map(pd.DataFrame, self.sample.rows.values()):
            with np.errstate(all="ignore"):
                fractional = (table.select_dtypes("number").to_numpy() % 1 != 0).argmax(axis=0)
            rows += [telling_rows(table), fractional]
        kept = np.unique(np.concatenate(rows).astype(int))
        return PartitionSummary(self.totals, self.sample.take(kept), self.draws[kept])
