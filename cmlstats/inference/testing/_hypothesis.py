"""A hypothesis beside a fit: the fits that it needs, and its three statistics."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from cmlstats._errors import InfeasibleError, InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation, expansion
from cmlstats.inference.covariance._unrestricted import Unrestricted, refit, unrestricted, value_at
from cmlstats.inference.testing._boundaries import tangents
from cmlstats.inference.testing._conditional import ZERO
from cmlstats.inference.testing._cones import (
    Unfolded,
    covariance_root,
    implied,
    restated,
    signatures,
    unfolded,
)
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._null_distribution import Nesting
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.inference.testing._safeguards import unreachable_constraints
from cmlstats.problem._linalg import DEPENDENT, EPS, independent_rows
from cmlstats.problem.constraints._functions import Eigenvalues
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet

Test = Literal["lr", "wald", "score"]


class Remarks:
    """What a test has to say: `cautions` are raised as warnings too."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.cautions: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def caution(self, text: str) -> None:
        if text not in self.cautions:
            self.cautions.append(text)

    def on_information(self, free: Unrestricted) -> None:
        if free.substitute:
            self.note(
                f"The information is not positive definite here, so {free.information} "
                "information is used."
            )


def undetermined(at: LocalApproximation) -> Array:
    """Which parameters the data say nothing about at this fit."""
    lost = np.abs(at.solution.flat / at.scale[:, None])
    lost = (lost > 1e-4 * lost.max(axis=0, initial=0.0)).any(axis=1)
    lost[at.problem.likelihood.unidentified(at.solution.params)] = True
    return lost


def idle(null: LocalApproximation, alternative: ConstraintSet, held: Array) -> Array:
    """Which of the parameters that the null holds have no effect there, as the mean of a
    mixture's component that has no weight. The null's own fit cannot show that."""
    found, space, solution = np.zeros(len(held), dtype=bool), alternative.space, null.solution
    if held[space.free].sum() < 2 or null.problem.totals is not None:  # each is a pass over data
        return found
    z = solution.params[space.free]
    at = LocalApproximation(
        null.problem.constrained(alternative), solution, null.kind, null.options
    )
    at.scale = null.scale  # the solution's own is for the null's free parameters only
    rounding = 100 * EPS * abs(solution.value) + 10 * solution.noise
    for k in np.flatnonzero(held[space.free]):
        moves = np.outer(np.arange(len(z)) == k, [1.0, -1.0]) * null.scale[space.free[k]]
        room = np.minimum(space.room(z, moves) / 2, 1.0)
        if room.max() > 0:
            move = room.max() * moves[:, room.argmax()]
            # One point alone might lie just as high, on the other side of a peak.
            values = (value_at(at, space.params(z + share * move)) for share in (1.0, 0.5))
            found[space.free[k]] = all(abs(v - solution.value) <= rounding for v in values)
    return found


def on_identification(lost: Array, names: Sequence[str]) -> str:
    """Why the usual p-value is wrong if the null loses these parameters; empty for none."""
    if not lost.any():
        return ""
    return (
        f"Under the null the data do not determine {', '.join(np.array(names)[lost])}, so the "
        "statistic does not have its usual distribution."
    )


def as_f_statistic(likelihood_ratio: float, fit: LocalApproximation, free: Unrestricted) -> float:
    """In the normal linear model: the rise in the sum of squares, over the unbiased variance."""
    count = fit.problem.nobs or 1
    return float(count * np.expm1(likelihood_ratio / count) / free.inflation)


def unreachable_at(fit: LocalApproximation) -> list[Constraint]:
    constraints = fit.problem.constraints
    return list(constraints.select(unreachable_constraints(fit, unrestricted(fit))))


def binding_at(fit: LocalApproximation) -> list[Constraint]:
    return list(fit.problem.constraints.select(fit.solution.active))


def near_rows(
    limit: NormalLimit,
    constraints: ConstraintSet,
    binding: Sequence[Constraint],
    left_out: Callable[[], Sequence[Constraint]],
    at: Array | None = None,
) -> Polyhedron:
    """The inequalities that are near where the limit was taken, or that are `binding` elsewhere.

    Distant ones are not linearised, since the local model does not reach them.
    """
    rows = limit.polyhedron(constraints, at)
    near = limit.near(rows) | (np.array([c in binding for c in constraints], bool) & rows.varies)
    near &= ~constraints.equality
    if near.any():
        near &= np.array([c not in left_out() for c in constraints], dtype=bool)
    return rows.select(near)


def for_joint_test(
    at: LocalApproximation, free: Unrestricted, rows: Array
) -> tuple[Unrestricted, float]:
    """The covariance, and F's second degrees of freedom, for a test of these rows together."""
    if not (at.kind.robust and len(rows)):
        return free, at.df
    rank, factor, df = covariance_root(free.bread, rows).shape[1], 1.0, at.df
    if free.covariance.unmeasured(rows).any():
        raise InputError(
            f"The {at.kind.name} covariance cannot measure these restrictions, since a single "
            "cluster or row determines them."
        )
    if at.small_sample is not None and rank:
        factor, df = at.small_sample.hotelling(rows, rank)
    if np.isnan(df) or covariance_root(free.covariance, rows).shape[1] < rank:
        raise InputError(
            f"The {at.kind.name} covariance has too low a rank to test these restrictions "
            "together: there are too few clusters or observations."
        )
    covariance = free.covariance._replace(matrix=free.covariance.matrix * factor)
    return free._replace(covariance=covariance), df


def taken_over(fit: LocalApproximation, tested: ConstraintSet) -> Array:
    """The fit's constraints that the hypothesis restates."""
    constraints = fit.problem.constraints
    ours, theirs = signatures(constraints, fit), signatures(tested, fit)
    own = np.array([row.own for row in constraints], dtype=bool)
    # Within the equalities an eigenvalue may be one variance, but a matrix is tested only whole.
    apart = np.array([isinstance(row.function, Eigenvalues) for row in constraints], dtype=bool)
    apart &= not any(isinstance(row.function, Eigenvalues) for row in tested)
    edges = ours[own & ~constraints.equality & ~apart]
    for row in tested.select(tested.equality & restated(theirs, edges)):
        raise InputError(
            f"{row.label} is on the edge of the model's domain, so it has no two-sided test. "
            "State the model's own inequality as the hypothesis."
        )
    taken, users = restated(ours, theirs) & ~apart, constraints.equality & ~own
    if implied(theirs, ours[users]).all():  # the null fit, written in other words
        taken |= users & implied(ours, theirs)
    if (taken & users).any():  # what followed from those may no longer
        taken |= constraints.equality & own & [row.implied for row in constraints]
    return taken


class Hypothesis:
    """With `against_free` the null is `tested` and the alternative is unrestricted. Otherwise
    the null is that `tested` holds with equality, and the alternative is `tested` itself."""

    def __init__(
        self,
        fit: LocalApproximation,
        tested: ConstraintSet,
        maintained: ConstraintSet,
        against_free: bool,
        restates_domain: bool,
    ) -> None:
        with np.errstate(all="ignore"):
            self.fit = fit.about(tested.jacobian(fit.solution.params, fit.scale))
        self.tested, self.maintained = tested, maintained
        self.against_free, self.restates_domain = against_free, restates_domain
        self.remarks = Remarks()
        self.fitter: Callable[..., LocalApproximation] = refit

    @classmethod
    def beside(
        cls, fit: LocalApproximation, tested: ConstraintSet, against_free: bool
    ) -> Hypothesis:
        constraints, taken = fit.problem.constraints, taken_over(fit, tested)
        restates_domain = any(row.own for row in constraints.select(taken))
        return cls(fit, tested, constraints.select(~taken), against_free, restates_domain)

    def on(self, fit: LocalApproximation) -> Hypothesis:
        """The same hypothesis for other data. `fit` only gives the problem and a start."""
        other = copy.copy(self)
        for name in ("larger", "smaller"):
            vars(other).pop(name, None)
        other.fit, other.remarks = fit, Remarks()
        return other

    @cached_property
    def _unreachable(self) -> list[Constraint]:
        return unreachable_at(self.fit)

    def _added_by(self, tested: ConstraintSet) -> ConstraintSet:
        return tested if self.against_free else tested.select(~tested.equality).as_equalities()

    @cached_property
    def _extra(self) -> ConstraintSet:
        """What the null adds to the alternative."""
        return self._added_by(self.tested)

    @cached_property
    def _alternative(self) -> ConstraintSet:
        return self.maintained if self.against_free else self.maintained.extended(self.tested)

    @cached_property
    def _unfolded(self) -> Unfolded:
        ties = self._alternative.extended(self._extra)
        ties, params, scale = ties.select(ties.equality), self.fit.solution.params, self.fit.scale
        with np.errstate(all="ignore"):
            rows, values = ties.jacobian(params, scale), ties.values(params)
            return unfolded(self.maintained, rows, values, params, scale)

    @cached_property
    def null_constraints(self) -> ConstraintSet:
        """The tested rows come last."""
        tested = self.tested if self.against_free else self.tested.as_equalities()
        return self._unfolded.rest.extended([*self._unfolded.ties, *tested])

    def fitted(
        self, constraints: ConstraintSet, what: str, start: Array | None = None
    ) -> LocalApproximation:
        found = self.fitter(self.fit, constraints, start)
        if not found.solution.converged:
            status = found.solution.status
            raise InputError(f"The fit {what} did not converge. {status.explanation}")
        return found

    @cached_property
    def larger(self) -> LocalApproximation:
        what = "without the tested constraints" if self.against_free else "under the alternative"
        return self.fitted(self._alternative, what)

    @cached_property
    def smaller(self) -> LocalApproximation:
        try:
            return self.fitted(self.null_constraints, "under the null")
        except InfeasibleError as error:
            if self.against_free or self.tested.equality.all():
                raise
            raise InfeasibleError(
                f"The null is that all of {'; '.join(self.tested.labels)} hold with equality, and "
                "they cannot, as the two ends of a range cannot. Test one end, or pass "
                "null='inequality' to test whether they hold.",
                error.conflict,
            ) from error

    @cached_property
    def unidentified(self) -> str:
        """In words, the parameters that only the alternative determines (Davies, 1977)."""
        try:
            null = self.smaller
        except InputError:  # Wald's test can do without that fit, and the others will say so
            return ""
        free = self._alternative.space.basis
        held = ~np.asarray(self.null_constraints.space.basis.any(axis=1))
        lost = (undetermined(null) | idle(null, self._alternative, held)) & free.any(axis=1)
        if lost.any():
            with suppress(InputError):
                if not any(row in self.tested.rows for row in self._binding_inequalities()):
                    lost &= ~undetermined(self.larger)
        return on_identification(lost, self.fit.problem.names)

    def _binding_inequalities(self) -> list[Constraint]:
        return [row for row in binding_at(self.larger) if not row.equality]

    def likelihood_ratio(self) -> float:
        if self.larger.solution.value < self.smaller.solution.value - ZERO:  # a local maximum
            start = self.smaller.solution.params
            self.larger = self.fitted(self._alternative, "under the alternative", start)
        gain = self.larger.solution.value - self.smaller.solution.value
        return 2 * gain / self.fit.problem.unit

    def measure(self, test: Test) -> tuple[float, Nesting]:
        """The statistic, and the two sets whose distances it compares."""
        if test == "wald":
            nesting = self._nesting(*self._for_wald(), of_likelihood=False)[0]
            return nesting.statistic, nesting
        if test == "score":
            at = self._expanded(self.smaller)
            if at.kind.robust:  # scores under the null bound the statistic themselves
                at.df = np.inf
            nesting = self._nesting(at, True, of_likelihood=False)[0]
            return nesting.statistic, nesting
        statistic, robust = self.likelihood_ratio(), self.fit.kind.robust
        expected = True if not robust else None
        nesting, free, crowded = self._nesting(self.larger, expected, of_likelihood=True)
        if self.larger.exact:
            return as_f_statistic(statistic, self.fit, free), nesting
        if crowded and not (robust or self.unidentified):  # other bounds are as far as at the null
            nesting = self._nesting(self._expanded(self.smaller), True, of_likelihood=True)[0]
        return statistic, nesting

    @property
    def rank(self) -> int:
        """The number of independent restrictions that are tested."""
        null = self.smaller
        rows = tangents(self._extra, null).jacobian(null.solution.params, null.scale)
        return len(independent_rows(rows * null.scale, DEPENDENT))

    def _expanded(self, at: LocalApproximation) -> LocalApproximation:
        """Derivatives across the null's equalities, without leaving the tested inequalities."""
        inside = self.tested.select(~self.tested.equality) if self.against_free else self.tested
        return expansion(at.problem.constrained(self.maintained.extended(inside)), at)

    def _for_wald(self) -> tuple[LocalApproximation, bool | None]:
        """The fit without the tested rows or, if the likelihood ends before it, the one with."""
        if not self.restates_domain:
            try:
                return self.fitted(self.maintained, "without the tested constraints"), None
            except InputError:
                pass
        self.remarks.note(
            "The model is not fitted beyond the tested constraints: the unrestricted "
            "estimates are one Newton step from the restricted ones."
        )
        at = self.smaller if self.against_free else self.larger
        pushed = at.solution.multipliers[at.solution.active & ~at.problem.constraints.equality]
        return self._expanded(at), bool(pushed.any())

    def _nesting(
        self, at: LocalApproximation, expected: bool | None, of_likelihood: bool
    ) -> tuple[Nesting, Unrestricted, bool]:
        """The sets in the local model at a fit, and whether a maintained inequality is near."""
        free, tested = unrestricted(at, expected, self.tested.rows), self.tested
        if not tested.linear.all():  # away from the null, their gradients depend on the spelling
            tested = tangents(tested, self.smaller)
        if free.saddle and not of_likelihood:
            raise InputError(
                "The likelihood is not concave where this statistic is measured. Use the "
                "likelihood-ratio test, or give one term for each observation, whose scores can "
                "stand in for the Hessian."
            )
        self.remarks.on_information(free)
        with np.errstate(all="ignore"):
            rows = tested.jacobian(at.solution.params, at.scale)
        free, df = for_joint_test(at, free, rows)
        if of_likelihood:
            limit = NormalLimit.of_likelihood(at, free).on_the_face(free, rows)
        else:
            limit = NormalLimit.of_covariance(at, free.for_wald(at))
        rest, cone, ties = self._unfolded
        if not self.against_free:
            limit = limit.holding(tested.select(tested.equality))
            cone = cone.extended(tested.select(~tested.equality))
        near = near_rows(limit, rest, binding_at(self.fit), lambda: self._unreachable)
        extra = limit.polyhedron(self._added_by(tested).extended(ties))
        nesting = Nesting(near & limit.polyhedron(cone), extra, limit.noise, df)
        if nesting.is_empty:
            raise InputError("The fit's other constraints already settle this hypothesis.")
        return nesting, free, bool(len(near))

    def least_favourable(self, nesting: Nesting | None) -> LocalApproximation:
        """The fit under the null from which to simulate: with nearby inequalities binding."""
        if nesting is None:
            return self.smaller
        count = len(self._extra)
        binds = nesting.near_face[len(nesting.alternative) :][:count]
        if not (binds & ~self._extra.equality).any():
            return self.smaller
        rows = list(self.null_constraints)
        rows[-count:] = [
            replace(row, equality=bool(row.equality or flag))
            for row, flag in zip(self.tested, binds, strict=True)
        ]
        return self.fitted(ConstraintSet(rows, self.tested.size), "at the edge of the null")
