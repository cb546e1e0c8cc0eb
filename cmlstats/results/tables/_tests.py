"""The result of a one-sided test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlstats._notes import as_warning
from cmlstats._types import Array
from cmlstats.inference.testing._chibar import ChiBarSquared, tails
from cmlstats.inference.testing._one_sided import TestOutcome
from cmlstats.results.tables._contrasts import JointResult
from cmlstats.results.tables._summary import listing
from cmlstats.results.tables._tables import Summary, Table

_NAMES = {"lr": "LR", "wald": "Wald", "score": "LM"}
BASES = {
    "sandwich": "The p-value is from the statistic's distribution under the sandwich covariance.",
    "conditional": "The p-value allows for other inequalities that bind or are near.",
}


class ChiBarTest(JointResult):
    """What `chibarsq` returns.

    Attributes
    ----------
    statistic, pvalue : float
        The p-value is NaN where none is valid, and the summary then says why.
    pvalue_bounds : tuple of float
        The least and greatest p-value that any covariance could give (Kodde and Palm).
    pvalue_std_err : float
        From any simulation; zero if the p-value needed none.
    weights : ndarray
        Of the chi-bar-square distribution, by degrees of freedom.
    distribution : ChiBarSquared
        It gives `pvalue`, unless the summary says that this allows for a sandwich or for a
        maintained inequality, or comes from simulating the model.
    null_hypothesis, alternative : str
        In words.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda x: -(x[0] - 2) ** 2 / 2, [0.0])
    >>> test = res.chibarsq("par0 >= 0")
    >>> round(test.statistic, 4), round(test.pvalue, 4)
    (4.0, 0.0228)
    """

    def __init__(
        self,
        outcome: TestOutcome,
        test: str,
        hypotheses: tuple[str, str],
        maintained: Sequence[str],
        cov_type: str,
    ) -> None:
        self.statistic, self.test = float(outcome.statistic), test
        self.weights = outcome.weights.values
        self.distribution = ChiBarSquared(self.weights, outcome.df)
        self.pvalue, self.pvalue_std_err = outcome.pvalue, outcome.std_err
        self.null_hypothesis, self.alternative = hypotheses
        chances = np.ones(len(self.weights))
        if self.statistic > 0:
            chances = np.append(0.0, tails(np.arange(1, len(chances)), self.statistic, outcome.df))
        low, high = chances[outcome.shift :][:2].mean(), chances[outcome.shift :][-2:].mean()
        low, high = np.minimum(low, self.pvalue), np.maximum(high, self.pvalue)
        self.pvalue_bounds = (float(low), float(high))
        self._outcome, self._maintained, self._cov_type = outcome, list(maintained), cov_type

    @property
    def _name(self) -> str:  # type: ignore[override]
        return _NAMES[self.test]

    @property
    def _basis(self) -> str:  # type: ignore[override]
        return distribution_name(self._outcome.basis, self.weights, self._outcome.df)

    def _in_a_line(self) -> str:
        name = {"lr": "LR", "wald": "Wald", "score": "Score"}[self.test]
        return f"{name} = {self.statistic:.4g}, p = {self.pvalue:.3g} ({self._basis})"

    @property
    def _notes(self) -> list[str]:  # type: ignore[override]
        outcome, (low, high) = self._outcome, self.pvalue_bounds
        notes = [f"Null hypothesis: {self.null_hypothesis}.", f"Alternative: {self.alternative}."]
        if self._maintained:
            notes.append(f"Maintained under both: {listing(self._maintained, 12)}.")
        notes.append(f"Covariance type: {self._cov_type}.")
        if outcome.basis == "weights" and len(self.weights) - outcome.shift > 2:
            notes.append(f"Any covariance would give a p-value from {low:.4g} to {high:.4g}.")
        if outcome.basis == "weights" and outcome.weights.draws:
            notes.append(f"The weights are simulated from {outcome.weights.draws:,} draws.")
        if outcome.basis in BASES:
            notes.append(BASES[outcome.basis])
        if self.pvalue_std_err:
            notes.append(
                f"Simulation gives the p-value a standard error of {self.pvalue_std_err:.2g}."
            )
        return notes + outcome.notes + [as_warning(c) for c in outcome.cautions]

    def summary(self) -> Summary:
        """The hypotheses in words, the statistic, and its null distribution."""
        tables = [self._table(len(self.weights) - 1)]
        if self.weights.max() < 1:
            family = "Chi-Bar-Square" if np.isinf(self._outcome.df) else "F-Bar"
            tables[0].title = f"{family} {tables[0].title}"
        if self._outcome.basis == "weights" and self.weights.max() < 1:
            rows = [[str(k), f"{w:.6f}"] for k, w in enumerate(self.weights) if w > 0]
            tables.append(Table(rows, ["degrees of freedom", "weight"]))
        return Summary(tables, self._notes)


def distribution_name(basis: str, weights: Array, df: float) -> str:
    """What a p-value comes from; `df` is that of the residuals, if they count."""
    if basis != "weights":
        return basis
    single = weights.max() == 1
    if np.isinf(df):
        return "chi2" if single else "chi-bar-square"
    return f"{'df times F' if single else 'F-bar'}, {df:g} residual df"


def hypotheses_in_words(
    inequalities: Sequence[str], equalities: Sequence[str], null: str
) -> tuple[str, str]:
    """The null and the alternative."""

    def hold(labels: Sequence[str], how: str = "") -> str:
        verb = "holds" if len(labels) == 1 else "all hold"
        return f"{listing(labels, 20)} {verb}{how}"

    if null == "inequality":
        labels = [*inequalities, *equalities]
        which = "it" if len(labels) == 1 else "at least one of them"
        return hold(labels), f"no restriction, so {which} fails"
    also = f", and {hold(equalities)}" if equalities else ""
    if null == "any-fails":
        some = f"at least one of {listing(inequalities, 20)} fails or holds with equality"
        return some + also, hold(inequalities, " strictly") + also
    strictly = " strictly" if len(inequalities) == 1 else ", at least one strictly"
    return hold(inequalities, " with equality") + also, hold(inequalities, strictly) + also
