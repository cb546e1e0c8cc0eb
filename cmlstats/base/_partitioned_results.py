"""What the results of a fit on a Dask DataFrame do differently."""

from __future__ import annotations

from functools import wraps
from typing import TYPE_CHECKING, Any, NoReturn

from cmlstats._errors import InputError
from cmlstats.base.results._results import ConstrainedLikelihoodResults
from cmlstats.partitioned._absent import needs_rows

if TYPE_CHECKING:
    _Results = ConstrainedLikelihoodResults
else:
    _Results = object


def _in_one_process(name: str) -> Any:
    """The results' method of that name, refusing to copy the problem to other processes."""

    @wraps(getattr(ConstrainedLikelihoodResults, name))
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("n_jobs", 1) != 1:
            raise InputError("Dask already spreads each pass over its workers: use n_jobs=1.")
        return getattr(super(PartitionedResults, self), name)(*args, **kwargs)

    return method


class PartitionedResults(_Results):
    """Mixed into the model's own results class."""

    def _new_rows(self, exog: Any, transform: bool) -> Any:
        if exog is None and self.model.endog is not None:
            raise needs_rows(
                "A prediction or residual for the fitted rows", "Give predict a pandas DataFrame."
            )
        return super()._new_rows(exog, transform)

    multistart = _in_one_process("multistart")
    profile = _in_one_process("profile")
    profile_limits = _in_one_process("profile_limits")
    inverse_wald_limits = _in_one_process("inverse_wald_limits")

    def _scheme(self, method: str, groups: Any) -> NoReturn:
        raise InputError(
            "bootstrap() and bayes() need the data in memory: on a Dask DataFrame every replicate "
            "would take several passes over them. Use a sandwich covariance, profile_limits() or "
            "chibarsq()."
        )

    def _runaway(self, flat: list[str]) -> dict[str, str]:
        """The search for separation needs all rows at once, so it is said to be left out."""
        found = self._drift(flat)
        note = "Separation was not looked for: that needs the rows of the Dask DataFrame at once."
        return {**found, "not checked": note}

    def _payload(self, with_data: bool = True) -> dict[str, Any]:
        """The frame is a plan that may name a cluster's memory, so only the numbers are kept."""
        return super()._payload(with_data=False)
