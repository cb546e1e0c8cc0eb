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
from cmlstats.inference.testing._null_distribution import UNAVAILABLE, Calibration, Nesting
from cmlstats.problem.constraints._set import ConstraintSet

Simulator = Callable[[Hypothesis, Test, float, Nesting | None], tuple[float, float]]


@dataclass
class TestOutcome:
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
    """How a statistic gets its p-value.

    That is from its asymptotic distribution, unless it is known not to hold or the user asks to
    `simulate`. It is then by `simulator`, and without one it is NaN. `objection` is a reason
    against that distribution which only the caller knows.
    """

    test: Test
    by_active_rank: bool = False
    draws: int | None = None
    rng: Any = 0
    simulator: Simulator | None = None
    simulate: bool = False
    objection: str = ""

    def __call__(self, hypothesis: Hypothesis) -> TestOutcome:
        remarks, nesting = hypothesis.remarks, None
        objection = self.objection or hypothesis.unidentified
        try:
            statistic, nesting = hypothesis.measure(self.test)
        except InputError:
            # A variance on its bound leaves no local model, and a ratio of zero needs none.
            single = hypothesis.tested.equality.tolist() == [False] and hypothesis.restates_domain
            at_zero = self.test == "lr" and single and not hypothesis.against_free
            if at_zero and not objection and hypothesis.likelihood_ratio() <= ZERO:
                return TestOutcome(0.0, Weights(np.array([0.5, 0.5])), 0, pvalue=1.0)
            if not objection:
                raise
            statistic = np.nan
            if self.test == "lr" and not hypothesis.fit.kind.robust:
                statistic = hypothesis.likelihood_ratio()
            else:
                objection = f"{objection} This statistic cannot be computed there either."
        statistic = 0.0 if statistic <= ZERO else statistic
        if nesting is None:
            found = Calibration(np.nan, 0.0, Weights(np.eye(hypothesis.rank + 1)[-1]), 0, "weights")
        elif self.by_active_rank:
            found = nesting.by_active_rank(statistic)
        else:
            draws = 1 if objection or self.simulate else self.draws
            found = nesting.calibrate(statistic, draws, self.rng)
        if objection or self.simulate:
            found = self._simulated(found, hypothesis, statistic, nesting, objection)
        if hypothesis.fit.exact:
            remarks.note(
                "In the normal linear model with use_t, the statistic is a difference in sums of "
                "squares over the unbiased estimate of the variance, whichever test is asked for."
            )
        return TestOutcome(
            statistic,
            found.weights,
            found.shift,
            remarks.notes,
            remarks.cautions,
            found.pvalue,
            found.std_err,
            found.basis,
            np.inf if nesting is None else nesting.df,
        )

    def _simulated(
        self,
        usual: Calibration,
        hypothesis: Hypothesis,
        statistic: float,
        nesting: Nesting | None,
        objection: str,
    ) -> Calibration:
        obstacle = ""
        if self.simulator is not None and not np.isnan(statistic):
            try:
                pvalue, std_err = self.simulator(hypothesis, self.test, statistic, nesting)
            except InputError as error:
                if self.simulate:
                    raise
                obstacle = str(error)
            else:
                if objection:
                    hypothesis.remarks.note(objection)
                return usual._replace(pvalue=pvalue, std_err=std_err, basis="simulation")
        hypothesis.remarks.caution(no_pvalue(objection, obstacle))
        return usual._replace(pvalue=np.nan, std_err=0.0, basis=UNAVAILABLE)


def no_pvalue(objection: str, obstacle: str = "") -> str:
    """The caution that goes with a NaN; `obstacle` is what kept the model from being simulated."""
    return f"There is no p-value. {objection} {obstacle}".strip()


def all_hold_strictly(whole: Hypothesis, procedure: Procedure) -> TestOutcome:
    """The intersection-union test: each inequality is tested alone, and the weakest decides."""
    tested, size = whole.tested, whole.tested.size
    constraints = whole.fit.problem.constraints
    own = constraints.select([row.own for row in constraints])
    domain = restated(signatures(tested, whole.fit), signatures(own, whole.fit))
    single = ~tested.equality & ~np.array([row.implied for row in tested])
    outcomes = {}
    for k in np.flatnonzero(single):
        others = np.arange(len(tested)) != k
        alone = ConstraintSet([tested.rows[k]], size)
        # The others are let go, unless the model does not exist without them.
        for kept in (tested.equality | domain, others):
            maintained = whole.maintained.extended(tested.select(kept & others))
            try:
                outcomes[k] = procedure(Hypothesis(whole.fit, alone, maintained, False, domain[k]))
                break
            except InputError:
                if kept is others or not (others & ~kept).any():
                    raise
    weakest = max(outcomes, key=lambda k: np.nan_to_num(outcomes[k].pvalue, nan=np.inf))
    label = tested.labels[weakest]
    note = f"Each inequality is tested alone. The figures are those of the weakest, {label}."
    cautions = list(dict.fromkeys(text for each in outcomes.values() for text in each.cautions))
    return replace(outcomes[weakest], notes=[note, *outcomes[weakest].notes], cautions=cautions)
