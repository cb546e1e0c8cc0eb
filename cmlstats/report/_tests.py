"""The result of a one-sided test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from cmlstats.inference._chibar import ChiBarSquared
from cmlstats.inference._one_sided import Verdict
from cmlstats.report._summary import facts_table, listing, significant
from cmlstats.report._tables import Reported, Summary, Table

_NAMES = {"lr": "Likelihood-Ratio", "wald": "Wald", "score": "Score"}


class ChiBarTest(Reported):
    """What `chibarsq` returns.

    Attributes
    ----------
    statistic, pvalue : float
    pvalue_bounds : tuple of float
        The least and greatest p-value that any covariance could give (Kodde and Palm).
    pvalue_std_err : float
        From simulating the weights; zero if they are exact.
    weights : ndarray
        Of the null distribution, by degrees of freedom.
    distribution : ChiBarSquared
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
        verdict: Verdict,
        test: str,
        hypotheses: tuple[str, str],
        maintained: Sequence[str],
        cov_type: str,
    ) -> None:
        self.statistic, self.test = float(verdict.statistic), test
        self.weights = verdict.weights.values
        self.distribution = ChiBarSquared(self.weights)
        self.pvalue = float(self.distribution.sf(self.statistic))
        self.null_hypothesis, self.alternative = hypotheses
        tails = np.ones(len(self.weights))
        if self.statistic > 0:
            tails = np.append(0.0, special.chdtrc(np.arange(1, len(tails)), self.statistic))
        low, high = tails[verdict.shift :][:2].mean(), tails[verdict.shift :][-2:].mean()
        self.pvalue_bounds = (float(min(low, self.pvalue)), float(max(high, self.pvalue)))
        spread = max(float(self.weights @ tails**2) - self.pvalue**2, 0.0)
        self.pvalue_std_err = float(np.sqrt(spread / (verdict.weights.draws or np.inf)))
        self._verdict, self._maintained, self._cov_type = verdict, list(maintained), cov_type

    def summary(self) -> Summary:
        """The hypotheses in words, the statistic, and its null distribution."""
        low, high = self.pvalue_bounds
        left = [("Statistic:", significant(self.statistic)), ("P-value:", f"{self.pvalue:.4g}")]
        right = [
            ("Covariance Type:", self._cov_type),
            ("P-value bounds:", f"{low:.4g} to {high:.4g}"),
        ]
        weights = [[str(k), f"{w:.6f}"] for k, w in enumerate(self.weights) if w > 0]
        tables = [
            facts_table(left, right, f"Chi-Bar-Square {_NAMES[self.test]} Test"),
            Table(weights, ["degrees of freedom", "weight"]),
        ]
        notes = [f"Null hypothesis: {self.null_hypothesis}.", f"Alternative: {self.alternative}."]
        if self._maintained:
            notes.append(f"Maintained under both: {listing(self._maintained, 12)}.")
        if draws := self._verdict.weights.draws:
            notes.append(
                f"The weights are simulated from {draws:,} draws, which gives the p-value a "
                f"standard error of {self.pvalue_std_err:.2g}."
            )
        cautions = [f"WARNING: {text}" for text in self._verdict.cautions]
        return Summary(tables, notes + self._verdict.notes + cautions)


def hypotheses_in_words(
    inequalities: Sequence[str], equalities: Sequence[str], against_free: bool
) -> tuple[str, str]:
    """The null and the alternative."""

    def hold(labels: Sequence[str], how: str = "") -> str:
        verb = "holds" if len(labels) == 1 else "all hold"
        return f"{listing(labels, 20)} {verb}{how}"

    if against_free:
        return hold([*inequalities, *equalities]), "no restriction, so at least one of them fails"
    also = f", and {hold(equalities)}" if equalities else ""
    strictly = " strictly" if len(inequalities) == 1 else ", at least one strictly"
    return hold(inequalities, " with equality") + also, hold(inequalities, strictly) + also
