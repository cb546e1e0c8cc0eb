"""A model whose rows stay in the partitions of a Dask DataFrame.

It is an instance of the class that the user named, with this module's methods in front.
The constructor runs on a sample, which settles names and start values; then its rows are
replaced by stand-ins, so that nothing can mistake the sample for the data.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from cmlstats._errors import DataError, InputError, StartError, WeightsError, describe
from cmlstats._types import Array
from cmlstats.base import _fitting
from cmlstats.base._partitioned_results import PartitionedResults
from cmlstats.base.data._engines import current_engine
from cmlstats.base.data._formula import names_in
from cmlstats.base.data._frames import column, normalised
from cmlstats.base.data._source import Source
from cmlstats.inference.covariance._unrestricted import refit_options
from cmlstats.partitioned._absent import Absent, needs_rows
from cmlstats.partitioned._blocks import Block, Builder, Census, Opener, Part, mixed
from cmlstats.partitioned._clusters import Clusters
from cmlstats.partitioned._design import Recipe
from cmlstats.problem._likelihood import FunctionLikelihood
from cmlstats.problem._problem import Problem, Totals
from cmlstats.problem.partitioned._likelihood import PartitionedLikelihood, Share
from cmlstats.problem.partitioned._partitions import Partitions, is_dask
from cmlstats.solver import _solve
from cmlstats.solver._solution import Solution
from cmlstats.solver._start import candidates

if TYPE_CHECKING:
    from cmlstats.base._model import ConstrainedLikelihoodModel as _Model
else:
    _Model = object


@dataclass(frozen=True)
class Rows:
    """A Dask DataFrame, and what has been learnt of it."""

    frame: Any
    used: list[Any]
    recipe: Recipe
    blocks: Partitions
    census: Census

    def labelled(self, groups: Sequence[str]) -> Partitions:
        for name in groups:
            column(self.frame._meta, name, "groups")
        partitions = _read(self.frame, [*self.used, *groups])
        return partitions.map(partial(Block.of, self.recipe, groups))


def _read(frame: Any, columns: Sequence[Any]) -> Partitions:
    return Partitions(frame[list(dict.fromkeys(columns))].to_delayed())


class PartitionedModel(_Model):
    """Mixed into the user's class. A ready model names a subclass of it in `_partitioned`."""

    _part: ClassVar[type] = Part
    _results: ClassVar[type] = PartitionedResults
    _rows: Rows
    _builder: Builder
    _as_built: dict[str, Any]

    @classmethod
    def of(
        cls,
        kind: Any,
        formulas: Mapping[str, str],
        frame: Any,
        subset: Any,
        namespace: Mapping[str, Any],
        missing: str,
        prepare: Callable[[dict[str, Any]], dict[str, Any]],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        if not hasattr(frame, "npartitions") or frame.ndim != 2 or not hasattr(frame, "columns"):
            raise DataError(describe("data", "must be a DataFrame", type(frame)))
        frame, named = _with_row_arguments(kind, frame, subset, kwargs)
        words = {normalised(word) for word in names_in(formulas.values())}
        used = [*(name for name in frame.columns if normalised(name) in words), *named.values()]
        partitions = _read(frame, used or frame.columns[:1])
        recipe = Recipe.learnt(
            partitions, formulas, namespace, current_engine(), named, missing, list(frame.columns)
        )
        builder = Builder(kind, cls._part, args, kwargs, prepare)
        blocks = partitions.map(partial(Block.of, recipe, ()))
        census = blocks.reduce(partial(Census.of, builder), partial(Census.merged, builder))
        if census is None:
            raise DataError("No row is left to fit after the subset and missing values.")
        for name, value in kwargs.items():
            if hasattr(value, "shape") and np.shape(value)[:1] == (census.totals["rows"],):
                raise _not_a_column(name)
        blocks = blocks.kept_if_small(census.totals["bytes"])
        model = cls._assembled(builder, Rows(frame, used, recipe, blocks, census))
        none = np.zeros(0, dtype=int)
        source = Source(
            formulas, recipe.anchor.iloc[:0], recipe.namespace, recipe.engine, none, none, named
        )
        source.designs = recipe.read(recipe.anchor)[0]
        model._attach(source)
        model.data.frame = frame
        model._as_built = dict(vars(model))
        return model

    @classmethod
    def _assembled(cls, builder: Builder, rows: Rows) -> Any:
        sample, totals = rows.census.sample, rows.census.totals
        model = builder.whole(sample)
        _ = model.endog_names, model.exog_names  # they are read off the rows on first use
        for holder in (model, model.data):
            for name, value in list(vars(holder).items()):
                if hasattr(value, "shape") and np.shape(value)[:1] == (len(sample),):
                    shape = (totals["rows"], *value.shape[1:])
                    checksum = totals["response"] if name == "endog" else None
                    vars(holder)[name] = Absent(name, shape, checksum)
        model.data._cache["row_labels"] = None
        model.df_resid += totals["rows"] - len(sample)
        mixin: type = cls
        model.__class__ = mixed(mixin, builder.kind)
        model.results_class = mixed(cls._results, builder.kind.results_class)
        model._rows, model._builder = rows, builder
        model._as_built = dict(vars(model))
        return model

    def _current_builder(self) -> Builder:
        """Attributes that were set after construction go to the workers too."""
        missing = object()
        state = {
            name: value
            for name, value in vars(self).items()
            if self._as_built.get(name, missing) is not value and name != "_as_built"
        }
        return self._builder.with_state(state)

    @property
    def _sample(self) -> Any:
        """The in-memory model of a sample of the rows."""
        model = self._current_builder().part(self._rows.census.sample)
        model.data.xnames = list(self.exog_names)
        return model

    def _default_start(self) -> Array | None:
        return self._sample._default_start()

    def _build_likelihood(self) -> Any:
        """That of the sample, which `_whole_problem` widens once its shape is known."""
        return self._sample._build_likelihood()

    def _whole_problem(self, problem: Problem, request: _fitting.Request) -> Problem:
        """The problem of all the rows, from that of the sample, which has no weights yet."""
        if request.method == "bhhh" or request.options.batch_size is not None:
            raise needs_rows(
                "The likelihood that method='bhhh' and batch_size work on", "Use method='auto'."
            )
        if request.derivatives == "jax" and not self._is_ready():
            raise InputError(
                "derivatives='jax' would compile the likelihood anew for every partition in every "
                "pass over a Dask DataFrame. Write score_obs, or leave the derivatives numeric."
            )
        sample, totals, n_terms = self._sample, self._rows.census.totals, problem.likelihood.n_terms
        if n_terms not in (None, len(sample.endog)):
            raise _not_a_sum(f"it gives {n_terms} terms for {len(sample.endog)} rows")
        if n_terms is None and not (self.weights is self.freq_weights is None):
            raise WeightsError("Weights need the likelihood by observation; this one is a total.")
        pilot = replace(problem, freq_weights=sample.freq_weights, sampling_weights=sample.weights)
        most = 0 if request.derivatives == "numeric" else 1 if request.drop_hessian else 2
        opener = Opener(self._current_builder(), n_terms is not None, most)
        if not self._is_ready():
            self._refuse_unless_additive(pilot, opener, request)
        like = Share(pilot.likelihood, sample.freq_weights, sample.weights, len(sample.endog))
        likelihood = PartitionedLikelihood(self._rows.blocks, opener, like, totals["rows"])
        nobs = int(totals["nobs"]) if totals["nobs"] % 1 == 0 else float(totals["nobs"])
        unit, options = float(totals["weight"] / nobs), refit_options(request.options)
        return replace(problem, likelihood=likelihood, totals=Totals(nobs, unit, pilot, options))

    def _refuse_unless_additive(
        self, pilot: Problem, opener: Opener, request: _fitting.Request
    ) -> None:
        """On the sample, the likelihood must be the sum of those of unequal, unlike parts."""
        block, space = self._rows.census.sample, pilot.constraints.space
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
                        opener(rows, params).weighted.evaluate(params).value
                        for rows in (block, *parts)
                    )
            except InputError:
                raise
            except (ArithmeticError, ValueError):
                continue
            if np.isfinite(whole) and not abs(whole - sum(split)) <= 1e-10 * np.abs(split).sum():
                raise _not_a_sum(f"a sample gives {whole:.10g}, and its parts {sum(split):.10g}")

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        """Climb on the sample first, where steps cost no pass."""
        assert problem.totals is not None
        try:
            rough = _solve.solve(problem.totals.pilot, start, options=problem.totals.options)
            if rough.converged and not rough.flat.size:
                return solve(rough.params)
        except StartError:
            pass
        return solve(start)

    def _clusters(self, groups: Any) -> Clusters:
        names = list(groups) if isinstance(groups, list | tuple) else [groups]
        if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
            raise InputError("With a Dask DataFrame, groups must name one or two of its columns.")
        return Clusters(self._rows.labelled(names), len(names))

    def _total(self, params: Any, order: int) -> Any:
        """The likelihood or a derivative, for those who call the model's own methods."""
        params, sample = np.asarray(params, dtype=float), self._sample
        likelihood = sample._build_likelihood()
        if isinstance(likelihood, FunctionLikelihood):
            likelihood.inspect(params)
        else:
            params = self._vector(params)
        opener = Opener(self._current_builder(), likelihood.n_terms is not None, 2)
        like = opener(self._rows.census.sample, params)
        if order > like.weighted.order:
            return getattr(GenericLikelihoodModel, ("score", "hessian")[order - 1])(self, params)
        whole = PartitionedLikelihood(self._rows.blocks, opener, like, len(self.endog))
        return whole.evaluate(params, order)[order]

    def loglike(self, params: Any) -> Any:
        """The total log-likelihood, weighted, from one pass over the data."""
        return self._total(params, 0)

    def score(self, params: Any) -> Any:
        """The gradient of `loglike`."""
        return self._total(params, 1)

    def hessian(self, params: Any) -> Any:
        """The Hessian of `loglike`."""
        return self._total(params, 2)

    def loglikeobs(self, params: Any) -> NoReturn:
        """Refused: the rows stay on the workers."""
        raise needs_rows("loglikeobs", "loglike gives the total.")

    def score_obs(self, params: Any, **kwds: Any) -> NoReturn:
        """Refused: the rows stay on the workers."""
        raise needs_rows("score_obs", "score gives the total.")

    def _is_ready(self, order: int = 0) -> bool:
        return self._sample._is_ready(order)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._rows.blocks.__reduce__()


def _with_row_arguments(
    kind: Any, frame: Any, subset: Any, kwargs: dict[str, Any]
) -> tuple[Any, dict[str, str]]:
    """Move the row-wise arguments out of `kwargs`: each is, or becomes, a column."""
    declared = ("freq_weights", "weights", *kind._row_arguments, *kind._formula_arguments)
    named = {}
    for name, value in list(kwargs.items()):
        if is_dask(value) and hasattr(value, "to_frame"):
            named[name] = f"({name})"
            frame = frame.assign(**{named[name]: kwargs.pop(name)})
        elif name in declared and isinstance(value, str):
            named[name] = column(frame._meta, kwargs.pop(name), name).name
        elif is_dask(value) or (name in declared and np.ndim(value)):
            raise _not_a_column(name)
    if subset is None:
        return frame, named
    if not (is_dask(subset) and hasattr(subset, "to_frame") and subset.dtype.kind == "b"):
        raise DataError("With a Dask DataFrame, subset must be a boolean Dask Series from it.")
    return frame[subset.fillna(False)], named


def _not_a_column(name: str) -> DataError:
    return DataError(
        f"{name} has a value for each row, so with a Dask DataFrame it must be one of the frame's "
        "columns: an array in memory cannot be paired with the partitions."
    )


def _not_a_sum(evidence: str) -> InputError:
    return InputError(
        "A likelihood on a Dask DataFrame must be a sum of terms that each use one row, and this "
        f"one is not: {evidence}. Look for a lag, a penalty, or a mean taken over the data."
    )
