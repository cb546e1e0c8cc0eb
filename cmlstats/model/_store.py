"""Where a model's rows are: in memory, or in the partitions of a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cmlstats._errors import WeightsError
from cmlstats._types import Array
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem, frequencies_of
from cmlstats.solver._solution import Solution


class Store:
    """Rows in memory. Code that asks a model's store, and not its arrays, works on any rows."""

    in_memory = True
    is_whole = True  # false in the model of one partition, which need not pass the data's checks

    def sample(self, model: Any) -> Any:
        """A model in memory that has the same parameters, and rows that are like the data's."""
        return model

    def reduce(
        self,
        model: Any,
        function: Callable[[Any], list[Any]],
        merge: Callable[[list[Any]], list[Any]] | None = None,
        with_frame: bool = False,
    ) -> list[Any]:
        """What the function gives for a model in memory, merged over all the rows.

        By default its entries are added up. `with_frame` asks for the formulas' variables too.
        """
        return function(model)

    def problem(
        self,
        model: Any,
        problem: Problem,
        request: Any,
        likelihood_of: Callable[[Any], Likelihood] | None = None,
    ) -> Problem:
        """The weighted problem of all the rows, from the unweighted one of the sample.

        `likelihood_of` made its likelihood from the sample, if that is not the model's own.
        """
        frequencies, sampled = model._term_weights()
        count = problem.likelihood.n_terms
        for argument, weights in (("freq_weights", frequencies), ("weights", sampled)):
            if weights is not None and len(weights) != count:
                raise WeightsError(
                    f"{argument} has {len(weights)} values, so the likelihood must give that many "
                    f"terms, one an observation; it gives {count or 'only a total'}."
                )
        frequencies = frequencies_of(frequencies, sampled)
        return replace(problem, freq_weights=frequencies, sampling_weights=sampled)

    def search(
        self, model: Any, problem: Problem, start: Array, solve: Callable[..., Solution]
    ) -> Solution:
        """Solve from automatic starts."""
        return model._search(problem, start, solve)

    def total(self, model: Any, params: Any, order: int) -> Any:
        """The log-likelihood, gradient or Hessian, where the model's methods lack the rows."""
        raise NotImplementedError

    def covariance(self, kind: CovarianceKind) -> CovarianceKind | None:
        """The kind with its clusters found; None if the model's own rows have them."""
        return None

    def require_rows(self, what: str, remedy: str = "") -> None:
        """Refuse something that has a value for each row, unless the rows are at hand."""

    def require_copies(self, what: str) -> None:
        """Refuse to send the problem to other processes or to a file, if it cannot go."""

    def require_resampling(self) -> None:
        """Refuse to refit the model many times over, if that is out of reach."""


IN_MEMORY = Store()


@dataclass(frozen=True)
class FormulaCall:
    """A call of `from_formula`, once its arguments have been sorted."""

    kind: Any
    formulas: Mapping[str, str]
    data: Any
    subset: Any
    namespace: Mapping[str, Any]
    missing: str
    prepare: Callable[
        [dict[str, Any]], dict[str, Any]
    ]  # from tables to the constructor's arguments
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
