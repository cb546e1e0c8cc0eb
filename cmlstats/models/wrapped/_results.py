"""What the results of every wrapped model share."""

from __future__ import annotations

from cmlstats.base.results._results import ConstrainedLikelihoodResults


class WrappedResults(ConstrainedLikelihoodResults):
    """Results of a model from :func:`constrain`."""

    def _title(self) -> str:
        return self._known("title", lambda: type(self.model._original).__name__)

    def _model_notes(self) -> list[str]:
        return self.model._notes()
