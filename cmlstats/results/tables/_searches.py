"""What a multistart and a diagnosis found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cmlstats.results.tables._tables import Reported, Summary, frame_table
from cmlstats.solver._status import Status

_ABREAST = 4  # columns of estimates


class Multistart(Reported):
    """What `multistart` returns.

    Attributes
    ----------
    optima : DataFrame
        A row for each distinct maximum, highest first: `llf`, and the `count` of runs
        that ended there, the original fit among them.
    params : DataFrame
        The estimates at each.
    best : ConstrainedLikelihoodResults or None
        The results at the highest; None if no run converged.
    failures : dict
        How many runs ended with each other :class:`Status`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda x: -(x[0] ** 2 - 1) ** 2 + x[0] / 4, [-1.0])
    >>> search = res.multistart(10, spread=2)
    >>> len(search.optima), search.best.llf > res.llf
    (2, True)
    """

    def __init__(
        self, optima: pd.DataFrame, params: pd.DataFrame, best: Any, failures: Sequence[Status]
    ) -> None:
        self.optima, self.params, self.best = optima, params, best
        self.failures = dict(Counter(failures))

    def summary(self) -> Summary:
        """The distinct maxima, and the runs that failed."""
        notes = [f"{count} run(s) failed: {status}." for status, count in self.failures.items()]
        names = [f"maximum {k}" for k in self.optima.index]
        tables = [frame_table(self.optima.set_axis(names), "Distinct Maxima")]
        for first in range(0, len(names), _ABREAST):
            tables.append(frame_table(self.params.set_axis(names)[first : first + _ABREAST].T))
        return Summary(tables, notes)


class Diagnosis(Reported):
    """What `diagnose` returns. Print it to read the findings.

    Attributes
    ----------
    findings : dict
        A sentence for each fault found, under ``"convergence"``, ``"sign"``, ``"noise"``,
        ``"kink"``, ``"derivatives"``, ``"separation"``, ``"no maximum"``, ``"unidentified"``
        or ``"collinear"``.
    ok : bool
        Whether there is none.
    condition_numbers : Series
        Of the scaled information matrix of the first one, two, ... free parameters. A jump
        marks a parameter that those before it nearly reproduce.
    noise : float
        The standard deviation of the numerical noise in the log-likelihood at the estimates;
        0 if none was found beyond rounding.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.maximize(lambda x: -x[0] ** 2, [1.0]).diagnose().ok
    True
    """

    noise = 0.0  # for diagnoses pickled without one

    def __init__(
        self, findings: Mapping[str, str], condition_numbers: pd.Series, noise: float = 0.0
    ) -> None:
        self.findings, self.condition_numbers = dict(findings), condition_numbers
        self.ok, self.noise = not findings, noise

    def summary(self) -> Summary:
        """The findings in words, under the condition numbers."""
        table = frame_table(self.condition_numbers.to_frame("condition number"), "Diagnosis")
        return Summary([table], list(self.findings.values()) or ["No fault was found."])
