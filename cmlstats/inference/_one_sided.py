"""Likelihood-ratio, Wald and score tests of inequality constraints."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._errors import InputError, warn
from cmlstats._types import Array
from cmlstats.inference._chibar import DRAWS, Weights, cone_weights, root_of
from cmlstats.inference._cones import (
    covariance_root,
    implied,
    restated,
    signatures,
    squared_distance,
    within,
)
from cmlstats.inference._covariance import Local, expansion
from cmlstats.inference._unrestricted import OBSERVED, refit, unrestricted
from cmlstats.problem._constraints import ConstraintSet
from cmlstats.problem._linalg import row_norms

_ZERO = 1e-9  # a statistic this small is the point mass at zero


@dataclass
class Verdict:
    statistic: float
    weights: Weights  # by degrees of freedom
    shift: int  # degrees of freedom that the equalities add
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def mixture(cone: Weights, shift: int, reverse: bool) -> Weights:
    values = cone.values[::-1] if reverse else cone.values
    return Weights(np.pad(values, (shift, 0)), cone.draws)


class Hypothesis:
    """A hypothesis beside a fit, and the three fits that tests of it can need.

    Each constraint set lists the maintained rows first and the tested ones after them.
    """

    def __init__(self, fit: Local, tested: ConstraintSet) -> None:
        self.fit, self.tested = fit, tested
        constraints = fit.problem.constraints
        ours, theirs = signatures(constraints, fit), signatures(tested, fit)
        taken = restated(ours, theirs)
        users = constraints.equality & ~np.array([row.own for row in constraints], dtype=bool)
        if implied(theirs, ours[users]).all():  # the null fit, written in other words
            taken |= users & implied(ours, theirs)
        self.maintained = constraints.select(~taken)
        self.restates_domain = any(row.own for row in constraints.select(taken))
        own = ~constraints.equality & np.array([row.own for row in constraints], dtype=bool)
        for row in tested.select(tested.equality & restated(theirs, ours[own])):
            raise InputError(
                f"{row.label} is on the edge of the model's domain, so it has no two-sided test. "
                "State the model's own inequality as the hypothesis."
            )
        self.notes: list[str] = []
        self.cautions: list[str] = []

    def _fitted(self, constraints: ConstraintSet, what: str, start: Array | None = None) -> Local:
        found = refit(self.fit, constraints, start)
        if not found.solution.converged:
            status = found.solution.status
            raise InputError(f"The fit {what} did not converge. {status.explanation}")
        return found

    @cached_property
    def free(self) -> Local:
        return self._fitted(self.maintained, "without the tested constraints")

    @cached_property
    def restricted(self) -> Local:
        return self._fitted(self.maintained.extended(self.tested), "under the tested constraints")

    @cached_property
    def null(self) -> Local:
        constraints = self.maintained.extended(self.tested.as_equalities())
        return self._fitted(constraints, "with the tested constraints as equalities")

    def held(self, at: Local) -> Array:
        """The maintained rows that bind at a fit, with a caution if an inequality does."""
        maintained, count = self.maintained, len(self.maintained)

        def movable(constraints: ConstraintSet) -> Array:
            return np.isin(np.arange(count), constraints.space.row_index) | ~maintained.linear

        inequalities = at.solution.active[:count] & ~maintained.equality & movable(maintained)
        for row in maintained.select(inequalities):
            self.caution(
                f"The maintained constraint {row.label} binds, so the p-value is only "
                "approximate. Add it to the hypothesis, or fix it."
            )
        # One that binds only because the null ties it must not tie the test too.
        return maintained.equality | (inequalities & movable(at.problem.constraints))

    def caution(self, text: str) -> None:
        self.cautions += [text] * (text not in self.cautions)

    def linearised(self, at: Local, around: ConstraintSet | None = None) -> tuple[Array, Array]:
        """The tested rows one Newton step from a fit, and the root of their covariance.

        `around` gives the constraints within which derivatives are taken afresh.
        """
        held = self.held(at)
        if around is not None:
            flat, at = at.solution.flat, expansion(at.problem.constrained(around), at)
            self._check_identified(flat, at)
        held = np.append(held, at.problem.constraints.equality[len(held) :])
        found = unrestricted(at, held)
        if found.information != OBSERVED:
            self.notes.append(
                f"The observed information is not positive definite here, so {found.information} "
                "information is used."
            )
        params = at.solution.params
        with np.errstate(all="ignore"):
            values, rows = self.tested.values(params), self.tested.jacobian(params, at.scale)
        step = found.step
        if at.kind.name == "opg":
            step = found.covariance.matrix @ np.nan_to_num(at.solution.gradient)
        root = covariance_root(found.covariance, rows)
        if at.kind.robust and root.shape[1] < covariance_root(found.bread, rows).shape[1]:
            raise InputError(
                f"The {at.kind.name} covariance has too low a rank to test these restrictions "
                "together: there are too few clusters or observations."
            )
        return values + rows @ step, root

    def _check_identified(self, flat: Array, at: Local) -> None:
        lost = np.abs(flat / at.scale[:, None])
        lost = (lost > 1e-4 * lost.max(axis=0, initial=0.0)).any(axis=1)
        lost[at.problem.likelihood.unidentified(at.solution.params)] = True
        lost &= at.problem.constraints.space.basis.any(axis=1)
        if lost.any():
            names = ", ".join(np.array(at.problem.names)[lost])
            self.caution(
                f"Under the null the data do not determine {names}, so the chi-bar-square "
                "distribution does not hold. Fix or drop that part of the model."
            )

    def check_null(self) -> None:
        self.held(self.null)
        self._check_identified(self.null.solution.flat, self.null)

    def from_free_fit(self, for_wald: bool) -> tuple[Array, Array]:
        """`linearised` at the free fit or, if the likelihood ends before it, the restricted one."""
        if not self.restates_domain:
            try:
                free = self.free
            except InputError:
                pass
            else:
                return self.linearised(free)
        if for_wald:
            self.notes.append(
                "The model is not fitted beyond the tested constraints: the unrestricted "
                "estimates are one Newton step from the restricted ones."
            )
        return self.from_restricted_fit()

    def from_restricted_fit(self) -> tuple[Array, Array]:
        """`linearised` without calling the likelihood beyond the tested inequalities."""
        inequalities = self.tested.select(~self.tested.equality)
        return self.linearised(self.restricted, self.maintained.extended(inequalities))

    def likelihood_ratio(self, larger: Local, smaller: Local) -> float:
        if larger.solution.value < smaller.solution.value - _ZERO:  # it was a local maximum
            start = smaller.solution.params
            larger = self._fitted(larger.problem.constraints, "under the alternative", start)
        self.held(larger), self.held(smaller)
        return 2 * (larger.solution.value - smaller.solution.value) / self.fit.problem.unit


def one_sided_test(
    hypothesis: Hypothesis, test: str, against_free: bool, draws: int = DRAWS, rng: Any = 0
) -> Verdict:
    """Test the hypothesis against no restriction, or its equality version against it."""
    tested, maintained = hypothesis.tested, hypothesis.maintained
    equality = tested.equality
    if not against_free:
        hypothesis.check_null()
    if test == "wald" or (test == "lr" and against_free):
        values, root = hypothesis.from_free_fit(for_wald=test == "wald")
    elif test == "lr" or against_free:
        values, root = hypothesis.from_restricted_fit()
    else:
        values, root = hypothesis.linearised(hypothesis.null, maintained.extended(tested))
    if not root.any():
        raise InputError("The fit's other constraints already settle this hypothesis.")
    if test == "lr":
        pair = ("free", "restricted") if against_free else ("restricted", "null")
        statistic = hypothesis.likelihood_ratio(*(getattr(hypothesis, name) for name in pair))
        if hypothesis.fit.kind.robust:
            hypothesis.caution(
                "The likelihood-ratio test assumes that the model is right, whatever the "
                "cov_type. For a robust test use test='wald' or test='score'."
            )
    else:
        statistic = squared_distance(values, root, equality)
        if not against_free:
            statistic = squared_distance(values, root, np.ones_like(equality)) - statistic
    cone = within(root, equality)
    shift = root.shape[1] - cone.shape[1] if against_free else 0
    weights = mixture(cone_weights(cone, draws=draws, rng=rng), shift, reverse=against_free)
    statistic = statistic if statistic > _ZERO else 0.0
    return Verdict(statistic, weights, shift, hypothesis.notes, hypothesis.cautions)


def goric_penalty(fit: Local) -> float:
    """The expected number of dimensions left free by the user's inequalities."""
    constraints = fit.problem.constraints
    tested = constraints.select([not (row.own or row.equality) for row in constraints])
    if not len(tested):
        return float(fit.n_free)
    hypothesis = Hypothesis(fit, tested)
    hypothesis.maintained = constraints.select([row.own or row.equality for row in constraints])
    values, root = hypothesis.from_restricted_fit()
    if not _share_an_apex(values, root):
        warn(
            "GORIC is defined for inequalities that can all bind at once. Ranges, and sets such "
            "as a simplex, get no credit here: they count as they do in AIC."
        )
        directions = root / row_norms(root)[:, None]
        alone = (directions @ directions.T > -1 + 1e-9).all(axis=1)
        if not _share_an_apex(values[alone], root[alone]):
            return float(fit.n_free)
        root = root_of(root[alone] @ root[alone].T)
    weights = cone_weights(root).values
    return float(fit.n_free - weights[::-1] @ np.arange(len(weights)))


def _share_an_apex(values: Array, root: Array) -> bool:
    """Whether some move, in standard errors, brings all the linearised rows to zero."""
    varies = root.any(axis=1)
    norms = row_norms(root[varies])
    values, root = values[varies] / norms, root[varies] / norms[:, None]
    left = values - root @ np.linalg.lstsq(root, values, rcond=1e-8)[0]
    return bool(np.abs(left).max(initial=0.0) <= 1e-6 * (1 + np.abs(values).max(initial=0.0)))
