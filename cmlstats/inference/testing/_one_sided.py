"""Likelihood-ratio, Wald and score tests of inequality constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cmlstats._errors import InputError
from cmlstats.inference.testing._chibar import Weights
from cmlstats.inference.testing._conditional import ZERO
from cmlstats.inference.testing._cones import restated, signatures
from cmlstats.inference.testing._hypothesis import Hypothesis, Test
from cmlstats.inference.testing._null_distribution import Calibration, Nesting
from cmlstats.problem.constraints._set import ConstraintSet

Simulator = Callable[[Hypothesis, Test, float, Nesting], tuple[float, float]]


@dataclass
class Verdict:
    """Tests are pickled with this class, so a new field needs a default."""

    statistic: float
    weights: Weights  # by degrees of freedom
    shift: int  # degrees of freedom that the equalities add
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    pvalue: float = np.nan
    std_err: float = 0.0
    basis: str = "weights"
    df: float = np.inf


@dataclass(frozen=True)
class Procedure:
    """How a statistic gets its p-value: by `simulator` if there is one, else asymptotically."""

    test: Test
    by_active_rank: bool = False
    draws: int | None = None
    rng: Any = 0
    simulator: Simulator | None = None

    def __call__(self, hypothesis: Hypothesis) -> Verdict:
        try:
            statistic, nesting = hypothesis.measure(self.test)
        except InputError:
            # A variance on its bound leaves no local model, and a ratio of zero needs none.
            single = hypothesis.tested.equality.tolist() == [False] and hypothesis.restates_domain
            if self.test != "lr" or not single or hypothesis.against_free:
                raise
            if hypothesis.likelihood_ratio() > ZERO:
                raise
            return Verdict(0.0, Weights(np.array([0.5, 0.5])), 0, pvalue=1.0)
        statistic, remarks = statistic if statistic > ZERO else 0.0, hypothesis.remarks
        found = self._calibrated(statistic, nesting)
        if self.simulator is not None:
            remarks.cautions.clear()  # they are about the asymptotic distribution
            pvalue, error = self.simulator(hypothesis, self.test, statistic, nesting)
            found = found._replace(pvalue=pvalue, std_err=error, basis="simulation")
        if hypothesis.fit.exact:
            remarks.note(
                "In the normal linear model with use_t, the statistic is a difference in sums of "
                "squares over the unbiased estimate of the variance, whichever test is asked for."
            )
        return Verdict(
            statistic,
            found.weights,
            found.shift,
            remarks.notes,
            remarks.cautions,
            found.pvalue,
            found.std_err,
            found.basis,
            nesting.df,
        )

    def _calibrated(self, statistic: float, nesting: Nesting) -> Calibration:
        if self.by_active_rank:
            return nesting.by_active_rank(statistic)
        return nesting.calibrate(statistic, 1 if self.simulator else self.draws, self.rng)


def all_hold_strictly(whole: Hypothesis, procedure: Procedure) -> Verdict:
    """The intersection-union test: each inequality is tested alone, and the weakest decides."""
    tested, size = whole.tested, whole.tested.size
    constraints = whole.fit.problem.constraints
    own = constraints.select([row.own for row in constraints])
    domain = restated(signatures(tested, whole.fit), signatures(own, whole.fit))
    single = ~tested.equality & ~np.array([row.implied for row in tested])
    verdicts = {}
    for k in np.flatnonzero(single):
        others = np.arange(len(tested)) != k
        alone = ConstraintSet([tested.rows[k]], size)
        # The others are let go, unless the model does not exist without them.
        for kept in (tested.equality | domain, others):
            maintained = whole.maintained.extended(tested.select(kept & others))
            try:
                verdicts[k] = procedure(Hypothesis(whole.fit, alone, maintained, False, domain[k]))
                break
            except InputError:
                if kept is others or not (others & ~kept).any():
                    raise
    weakest = max(verdicts, key=lambda k: verdicts[k].pvalue)
    label = tested.labels[weakest]
    note = f"Each inequality is tested alone. The figures are those of the weakest, {label}."
    cautions = list(dict.fromkeys(text for each in verdicts.values() for text in each.cautions))
    return replace(verdicts[weakest], notes=[note, *verdicts[weakest].notes], cautions=cautions)
