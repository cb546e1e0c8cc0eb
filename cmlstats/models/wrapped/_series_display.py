"""statsmodels' predictions and smoothed results of a series, which would print as an address."""

from __future__ import annotations

from functools import cache
from typing import Any

from cmlstats.results.tables._derived import prediction_summary
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._summary import facts_table
from cmlstats.results.tables._tables import Reported, Summary

_NOTE = "The errors and limits take the estimates as known."


class _Printed(Reported):
    _results: Any

    def summary(self, alpha: float = 0.05) -> Summary:
        """The predictions and their intervals as a printed table."""
        return prediction_summary(self._results.summary_frame(alpha=alpha), alpha, [_NOTE], False)

    def _report(self) -> Summary:
        return prediction_summary(self._results.summary_frame(), 0.05, [_NOTE], True)

    def __reduce__(self) -> tuple[Any, ...]:
        return printed, (type(self).__bases__[1](self._results),)


class _Described:
    """Not `Reported`, whose `summary` would hide statsmodels'."""

    _results: Any
    __repr__, _repr_html_ = Reported.__repr__, Reported._repr_html_

    def _report(self) -> Summary:
        results = self._results
        left = [("Model:", type(results.model).__name__)]
        right = [("Log-Likelihood:", fixed(results.llf))]
        note = (
            "These are statsmodels' own results at the constrained estimates, with the states, "
            "diagnostics and plots. The standard errors are in the summary of the fit."
        )
        return Summary([facts_table(left, right, "Smoothed Results")], [note])

    def __reduce__(self) -> tuple[Any, ...]:
        return described, (type(self).__bases__[1](self._results),)


@cache
def _kind(display: type, wrapper: type) -> type:
    """Made on demand, so that importing cmlstats does not import the state space models."""
    return type(wrapper.__name__, (display, wrapper), {})


def described(results: Any) -> Any:
    wrapper: Any = type(results)
    return _kind(_Described, wrapper)(results._results)


def printed(prediction: Any) -> Any:
    wrapper: Any = type(prediction)
    return _kind(_Printed, wrapper)(prediction._results)
