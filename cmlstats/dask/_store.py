"""The store of a model whose rows stay in the partitions of a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from cmlstats._errors import InputError, StartError, WeightsError, muted
from cmlstats._types import Array
from cmlstats.dask._absent import needs_rows
from cmlstats.dask._blocks import Block, Builder, LikelihoodFactory, PartitionSummary
from cmlstats.dask._clusters import Clusters
from cmlstats.dask._design import DesignSpec
from cmlstats.data._frames import column
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.covariance._unrestricted import refit_options
from cmlstats.model._store import Store
from cmlstats.problem._likelihood import FunctionLikelihood, Likelihood
from cmlstats.problem._problem import Problem, Totals, frequencies_of
from cmlstats.problem.partitioned._likelihood import PartitionedLikelihood, Share
from cmlstats.problem.partitioned._partitions import Partitions, cannot_be_copied, summed
from cmlstats.results._record import Request
from cmlstats.solver import _solve
from cmlstats.solver._options import DEFAULT_OPTIONS
from cmlstats.solver._solution import Solution
from cmlstats.solver._start import candidates


def partitions_of(frame: Any, columns: Sequence[Any]) -> Partitions:
    return Partitions(frame[list(dict.fromkeys(columns))].to_delayed())


@dataclass
class PartitionedStore(Store):
    """The frame, its `used` columns, and what has been learnt of it."""

    frame: Any
    used: list[Any]
    recipe: DesignSpec
    builder: Builder
    blocks: Partitions
    summary: PartitionSummary
    as_built: dict[str, Any] = field(default_factory=dict)
    in_memory = False

    def take_over(self, model: Any) -> None:
        model._store = self
        self.as_built = dict(vars(model))

    def _builder_of(self, model: Any) -> Builder:
        """Attributes that were set after construction go to the workers too."""
        missing = object()
        state = {k: v for k, v in vars(model).items() if self.as_built.get(k, missing) is not v}
        return self.builder.with_state(state)

    def sample(self, model: Any) -> Any:
        sample = self._builder_of(model).part(self.summary.sample)
        sample.data.xnames = list(model.exog_names)
        return sample

    def reduce(
        self,
        model: Any,
        function: Callable[[Any], list[Any]],
        merge: Callable[[list[Any]], list[Any]] | None = None,
        with_frame: bool = False,
    ) -> list[Any]:
        builder, merge = self._builder_of(model), merge or summed
        if not with_frame:
            return self.blocks.reduce(partial(_on_block, builder, function), merge)
        task = partial(_on_partition, self.recipe, builder, function)
        return partitions_of(self.frame, self.used or self.frame.columns[:1]).reduce(task, merge)

    def problem(
        self,
        model: Any,
        problem: Problem,
        request: Request | None,
        likelihood_of: Callable[[Any], Likelihood] | None = None,
    ) -> Problem:
        sample, totals, n_terms = (
            self.sample(model),
            self.summary.totals,
            problem.likelihood.n_terms,
        )
        request = request or Request(options=DEFAULT_OPTIONS)
        if request.method == "bhhh" or request.options.batch_size is not None:
            raise needs_rows(
                "The likelihood that method='bhhh' and batch_size work on", "Use method='auto'."
            )
        if request.derivatives == "jax" and not sample._is_ready():
            raise InputError(
                "derivatives='jax' would compile the likelihood anew for every partition in every "
                "pass over a Dask DataFrame. Write score_obs, or leave the derivatives numeric."
            )
        if n_terms not in (None, len(sample.endog)):
            raise _not_a_sum(f"it gives {n_terms} terms for {len(sample.endog)} rows")
        if n_terms is None and not (model.weights is model.freq_weights is None):
            raise WeightsError("Weights need the likelihood by observation; this one is a total.")
        frequencies = frequencies_of(sample.freq_weights, sample.weights)
        pilot = replace(problem, freq_weights=frequencies, sampling_weights=sample.weights)
        most = 0 if request.derivatives == "numeric" else 1 if request.drop_hessian else 2
        factory = LikelihoodFactory(
            self._builder_of(model), n_terms is not None, most, likelihood_of
        )
        if not (likelihood_of or sample._is_ready()):
            self._refuse_unless_additive(pilot, factory, request)
        like = Share(pilot.likelihood, sample.freq_weights, sample.weights, len(sample.endog))
        likelihood = PartitionedLikelihood(self.blocks, factory, like, totals["rows"])
        nobs = int(totals["nobs"]) if totals["nobs"] % 1 == 0 else float(totals["nobs"])
        unit, options = float(totals["weight"] / nobs), refit_options(request.options)
        return replace(problem, likelihood=likelihood, totals=Totals(nobs, unit, pilot, options))

    def _refuse_unless_additive(
        self, pilot: Problem, factory: LikelihoodFactory, request: Request
    ) -> None:
        """On the sample, the likelihood must be the sum of those of unequal, unlike parts."""
        block, space = self.summary.sample, pilot.constraints.space
        order = np.argsort(np.asarray(block.rows["endog"])[:, 0], kind="stable")
        parts = [block.take(rows) for rows in np.split(order, [len(order) // 3]) if len(rows)]
        z = next(iter(candidates(pilot.constraints, request.start)))
        # At a start of zeros, a penalty or a standardised regressor would not show.
        nudge = (1 + np.cos(np.arange(len(z))) / 2) * 0.01 * np.where(z != 0, np.abs(z), 1.0)
        nudged = [space.nearest(z + k * nudge, nudge) for k in (1.0, -1.0, 1e-3)] if len(z) else []
        for point in (*nudged, *candidates(pilot.constraints, request.start)):
            params = None if point is None else space.params(point)
            if params is None or (request.options.reject and request.options.reject(params.copy())):
                continue
            try:
                with np.errstate(all="ignore"):
                    whole, *split = (
                        factory(rows, params).weighted.evaluate(params).value
                        for rows in (block, *parts)
                    )
            except InputError:
                raise
            except (ArithmeticError, ValueError):
                continue
            if np.isfinite(whole) and not abs(whole - sum(split)) <= 1e-10 * np.abs(split).sum():
                raise _not_a_sum(f"a sample gives {whole:.10g}, and its parts {sum(split):.10g}")

    def search(
        self, model: Any, problem: Problem, start: Array, solve: Callable[..., Solution]
    ) -> Solution:
        """Search on the sample first, where steps cost no pass."""
        assert problem.totals is not None
        try:
            rough = _solve.solve(problem.totals.pilot, start, options=problem.totals.options)
            if rough.converged and not rough.flat.size:
                return solve(rough.params)
        except StartError:
            pass
        return solve(start)

    def covariance(self, kind: CovarianceKind) -> CovarianceKind:
        if kind.name == "HAC":
            raise InputError(
                "cov_type='HAC' pairs each row with those before it, and a Dask DataFrame is read "
                "a partition at a time, in no set order. Cluster by blocks of time instead."
            )
        if kind.name != "cluster":
            return kind
        names: Any = list(kind.groups) if isinstance(kind.groups, list | tuple) else [kind.groups]
        if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
            raise InputError("With a Dask DataFrame, groups must name one or two of its columns.")
        for name in names:
            column(self.frame._meta, name, "groups")
        partitions = partitions_of(self.frame, [*self.used, *names])
        clusters = Clusters(partitions.map(partial(Block.of, self.recipe, names)), len(names))
        no_rows = np.zeros((0, len(names)), int)
        return replace(kind, groups=no_rows, n_clusters=clusters.count(), clusters=clusters)

    def total(self, model: Any, params: Any, order: int) -> Any:
        params, likelihood = np.asarray(params, dtype=float), self.sample(model)._build_likelihood()
        if isinstance(likelihood, FunctionLikelihood):
            likelihood.inspect(params)
        else:
            params = model._vector(params)
        factory = LikelihoodFactory(self._builder_of(model), likelihood.n_terms is not None, 2)
        like = factory(self.summary.sample, params)
        if order > like.weighted.order:
            return getattr(GenericLikelihoodModel, ("score", "hessian")[order - 1])(model, params)
        whole = PartitionedLikelihood(self.blocks, factory, like, len(model.endog))
        return whole.evaluate(params, order)[order]

    def require_rows(self, what: str, remedy: str = "") -> NoReturn:
        raise needs_rows(what, remedy)

    def require_copies(self, what: str) -> NoReturn:
        raise cannot_be_copied(what)

    def require_resampling(self) -> NoReturn:
        raise InputError(
            "bootstrap() and bayes() need the data in memory: on a Dask DataFrame every replicate "
            "would take several passes over them. Use a sandwich covariance, profile_limits() or "
            "chibarsq()."
        )


def _on_block(builder: Builder, function: Callable[[Any], list[Any]], block: Block) -> list[Any]:
    return function(builder.part(block))


def _on_partition(
    recipe: DesignSpec,
    builder: Builder,
    function: Callable[[Any], list[Any]],
    partition: pd.DataFrame,
) -> list[Any] | None:
    """The same, for a model that also has the frame that its rows came from."""
    if (found := recipe.tables(partition)) is None:
        return None
    model = builder.part(Block.of_tables(recipe, (), partition, *found))
    with muted():  # the client has warned of the levels once
        model._attach(recipe.source(partition.iloc[found[0]]))
    return function(model)


def _not_a_sum(evidence: str) -> InputError:
    return InputError(
        "A likelihood on a Dask DataFrame must be a sum of terms that each use one row, and this "
        f"one is not: {evidence}. Look for a lag, a penalty, or a mean taken over the data."
    )
