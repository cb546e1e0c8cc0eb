"""The likelihood-ratio test between two fits, with the distribution their constraints imply."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference._higher import offer
from cmlstats.inference.covariance._local import LocalApproximation, expansion
from cmlstats.inference.covariance._unrestricted import unrestricted
from cmlstats.inference.testing._chibar import Weights
from cmlstats.inference.testing._conditional import ZERO
from cmlstats.inference.testing._cones import restated, signatures, unfolded
from cmlstats.inference.testing._hypothesis import (
    Hypothesis,
    as_f_statistic,
    binding_at,
    for_joint_test,
    idle,
    near_rows,
    on_identification,
    undetermined,
    unreachable_at,
)
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._null_distribution import (
    MAY_BIND,
    UNAVAILABLE,
    Calibration,
    Nesting,
)
from cmlstats.inference.testing._one_sided import Procedure, TestOutcome, no_pvalue
from cmlstats.inference.testing._polyhedra import Polyhedron
from cmlstats.problem._basis import separated, separating
from cmlstats.problem._linalg import DEPENDENT, independent_rows, row_norms, split_space
from cmlstats.problem._tolerances import ACTIVE
from cmlstats.problem.constraints._rows import Constraint, bound, violations
from cmlstats.problem.constraints._set import ConstraintSet

_USE_LR = "Use compare_lr_test(), which allows for that."
_INFINITE = 1e12  # where the likelihood is checked, for a parameter that drops out at infinity
_BREACH = 0.05  # standard errors; curved rows that are the same may differ so much as linearised


class NestedTest(NamedTuple):
    statistic: float
    pvalue: float
    df_diff: int


def nested_test(
    full: LocalApproximation,
    restricted: LocalApproximation,
    dropped: Mapping[str, float],
    procedure: Procedure,
) -> tuple[TestOutcome, int]:
    """The test, and the difference in free parameters.

    A parameter that `restricted` lacks has its `dropped` value there, or else zero. Where
    the model is to be simulated, `procedure` does that.
    """
    pair = _Pair(full, restricted, dropped)
    statistic, difference = pair.statistic(), full.n_free - restricted.n_free
    objection = pair.unidentified(statistic)
    if objection or procedure.simulate:
        outcome = _simulated(pair, replace(procedure, objection=objection))
        return replace(outcome, statistic=statistic), difference
    pair = pair.working()
    full, tested = pair.full.about(np.vstack([pair.ties, pair.extra_rows()])), statistic
    nesting, crowded = pair.nesting(full)
    if full.exact:
        tested = as_f_statistic(statistic, full, unrestricted(full))
    elif crowded and not full.kind.robust:  # distances to other bounds are the null's
        nesting = pair.nesting(expansion(full.problem, pair.null))[0]
    if nesting.is_empty and not pair.restricts(full):
        raise InputError("restricted has no restriction that this fit lacks.")
    if nesting.is_empty:
        found = Calibration(1.0, 0.0, Weights(np.ones(1)), 0, "weights")
    else:
        found = nesting.calibrate(tested, None, 0)
    outcome = TestOutcome(statistic, found.weights, found.shift, pvalue=found.pvalue)
    if full.exact:
        outcome.notes.append("The p-value is that of the equivalent test on the sums of squares.")
    return replace(outcome, basis=found.basis, df=nesting.df), difference


def _simulated(pair: _Pair, procedure: Procedure) -> TestOutcome:
    try:
        rows, pair = pair.added(), pair.working()
        outer, basis = pair.full.problem.constraints, pair.full.problem.basis
        if basis is not None:
            rows = separated(basis.rows(rows), pair.full.scale)
        added = ConstraintSet(rows, outer.size)
        hypothesis = Hypothesis(pair.full, added, outer, True, False)
        null = hypothesis.null_constraints
        hypothesis.smaller = hypothesis.fitted(null, "under the null", pair.point)
    except InputError as error:
        if procedure.simulate:
            raise
        cautions = [no_pvalue(procedure.objection, f"The null cannot be simulated. {error}")]
        return TestOutcome(np.nan, Weights(np.ones(1)), 0, cautions=cautions, basis=UNAVAILABLE)
    return procedure(hypothesis)


def restrictions(
    full: LocalApproximation, restricted: LocalApproximation, dropped: Mapping[str, float]
) -> list[Constraint]:
    """What `restricted` adds to the full fit, as a hypothesis about that fit's parameters.

    It is equalities, or else the full fit's inequalities that those hold at their edge.
    """
    pair = _Pair(full, restricted, dropped)
    pair.statistic()  # it checks that the rows and the likelihood are the same
    outer = full.problem.constraints
    if not np.isfinite(pair.exact).all():
        raise InputError(f"A parameter drops out at infinity, where it has no score. {_USE_LR}")
    added = pair.added()
    for row in added:
        if not row.equality:
            raise InputError(f"restricted adds the inequality {row.label}. {_USE_LR}")
    with np.errstate(all="ignore"):
        rows = outer.jacobian(pair.point, full.scale) * full.scale
        binds = np.abs(outer.values(pair.point)) <= ACTIVE * row_norms(rows)

    def freedom(by: Array) -> Array:
        return split_space(by, 1e-8)[1]

    def held(by: Array) -> Array:
        return binds & (np.linalg.norm(rows @ freedom(by), axis=1) <= 1e-7 * row_norms(rows))

    ties, shared = pair.ties * full.scale, rows[outer.equality]
    if freedom(ties).shape == freedom(shared).shape:
        raise InputError("restricted has no restriction that this fit lacks.")
    edge = held(ties) & ~held(shared) & ~outer.equality
    if not edge.any():
        return added
    if freedom(rows[edge | outer.equality]).shape != freedom(ties).shape:
        raise InputError(
            f"restricted holds {outer.labels[edge.argmax()]} at its edge, and adds two-sided "
            f"restrictions too. {_USE_LR}"
        )
    return list(outer.select(edge))


class _Pair:
    """The restricted fit, and its constraints, among the full fit's parameters."""

    def __init__(
        self, full: LocalApproximation, restricted: LocalApproximation, dropped: Mapping[str, float]
    ) -> None:
        names, self.full, self.restricted = full.problem.names, full, restricted
        if extra := [name for name in restricted.problem.names if name not in names]:
            raise InputError(
                f"restricted is not nested in this fit: only it has {extra[0]!r}. If it is a "
                "special case in other terms, fit it as this model under constraints."
            )
        if not (full.solution.converged and restricted.solution.converged):
            raise InputError("Both fits must have converged for a likelihood-ratio test.")
        self.columns = columns = [names.index(name) for name in restricted.problem.names]
        self.exact = np.array([float(dropped.get(name, 0.0)) for name in names])
        self.exact[columns] = restricted.solution.params
        self.outer, self.point = self._with_finite_ends(full.problem.constraints)
        inner = restricted.problem.constraints
        self.rows = np.zeros((len(inner), len(names)))
        self.rows[:, columns] = restricted.solution.jacobian
        self.ties = np.vstack(
            [self.rows[inner.equality], np.delete(np.eye(len(names)), columns, 0)]
        )
        flat = np.zeros((len(names), restricted.solution.flat.shape[1]))
        flat[columns] = restricted.solution.flat
        value = restricted.solution.value
        self.null = full.at(
            full.problem, replace(full.solution, params=self.point, value=value, flat=flat)
        )
        self._check_nested()
        zeros = np.zeros(len(self.ties))
        self.unfolded = unfolded(self.outer, self.ties, zeros, self.point, full.scale)
        self.unreachable = cache(lambda: unreachable_at(full))

    def working(self) -> _Pair:
        """The pair in the full fit's better basis, as far as the null's distribution needs it."""
        full = self.full.working
        if (basis := full.problem.basis) is None:
            return self
        other = copy.copy(self)
        other.full, other.point = full, basis.working(self.point)
        other.rows, other.ties = self.rows @ basis.matrix, self.ties @ basis.matrix
        other.ties = separating(other.ties * full.scale) @ other.ties
        other.outer = full.problem.constraints.extended(
            basis.rows(self.outer.rows[len(full.problem.constraints) :])
        )
        null = self.null.solution
        moved = replace(full.solution, params=other.point, value=null.value)
        other.null = full.at(full.problem, replace(moved, flat=basis.inverse @ null.flat))
        zeros = np.zeros(len(self.ties))
        other.unfolded = unfolded(other.outer, other.ties, zeros, other.point, full.scale)
        other.unreachable = cache(lambda: unreachable_at(full))
        return other

    def _with_finite_ends(self, outer: ConstraintSet) -> tuple[ConstraintSet, Array]:
        """Infinity is an end of a parameter's range, for which its bound or a far value stands."""
        point, full = self.exact.copy(), self.full
        for j in np.flatnonzero(np.isinf(point)):
            side = np.sign(point[j])
            point[j] = outer.upper[j] if side > 0 else outer.lower[j]
            if np.isinf(point[j]):
                point[j] = full.solution.params[j] + side * 10 * full.scale[j]
                operator = "<=" if side > 0 else ">="
                outer = outer.extended([bound("", int(j), operator, point[j], outer.size)])
        return outer, point

    def added(self) -> list[Constraint]:
        """The restricted fit's constraints that the full one lacks, on all parameters."""
        names, size = self.full.problem.names, len(self.exact)
        lacking = [j for j in range(size) if j not in self.columns]
        added = [bound(names[j], j, "==", self.point[j], size) for j in lacking]
        for row in self.restricted.problem.constraints:
            if row.label in self.full.problem.constraints.labels or (row.own and not row.equality):
                continue
            if row.coefficients is not None:
                row = replace(row, coefficients=row.coefficients @ np.eye(size)[self.columns])
            elif self.restricted.problem.names != names:
                raise InputError(
                    f"restricted has other parameters and also the nonlinear {row.label}: state "
                    "the whole hypothesis in tests()."
                )
            added.append(replace(row, own=False, fixed=False, defines=None))
        return self._unshared(ConstraintSet(added, size))

    def _unshared(self, rows: ConstraintSet) -> list[Constraint]:
        """Less those that the full fit has in other words, which a test would let go of."""
        outer, scale = self.full.problem.constraints, self.full.scale
        ours, theirs = signatures(outer, self.full), signatures(rows, self.full)
        keep = ~(rows.equality | restated(theirs, ours[~outer.equality]))
        ties = outer.select(outer.equality).extended(rows.select(rows.equality))
        with np.errstate(all="ignore"):
            needed = independent_rows(ties.jacobian(self.point, scale) * scale, DEPENDENT)
        keep[rows.equality] = np.isin(np.arange(len(ties)), needed)[outer.equality.sum() :]
        return list(rows.select(keep))

    def unidentified(self, statistic: float) -> str:
        """In words, the parameters that only the full fit determines."""
        outer, held = self.full.problem.constraints, np.ones(len(self.exact), dtype=bool)
        held[self.columns] = ~self.restricted.problem.constraints.space.basis.any(axis=1)
        lost = undetermined(self.null) | idle(self.null, outer, held)
        if statistic:  # otherwise the full fit is on the null too
            lost &= ~undetermined(self.full)
        return on_identification(lost & outer.space.basis.any(axis=1), self.full.problem.names)

    def extra_rows(self) -> Array:
        """The gradients of the restricted fit's constraints that the full one does not list."""
        labels = self.restricted.problem.constraints.labels
        return self.rows[~np.isin(labels, self.full.problem.constraints.labels)]

    def _check_nested(self) -> None:
        outer, scale = self.outer, self.full.scale
        with np.errstate(all="ignore"):
            values, rows = outer.values(self.point), outer.jacobian(self.point, scale) * scale
        broken = ~(violations(values, outer.equality) <= ACTIVE * row_norms(rows))
        # What stands in for infinity shifts a curved constraint a little.
        broken &= outer.linear | np.isfinite(self.exact).all()
        if broken.any():
            label = outer.labels[broken.argmax()]
            raise InputError(f"restricted is not nested in this fit: its estimates break {label}.")
        moves = np.linalg.norm(rows @ split_space(self.ties * scale, 1e-8)[1], axis=1)
        if (moves > 1e-7 * row_norms(rows))[outer.equality].any():
            raise InputError(
                "restricted is not nested in this fit: it lacks one of its equalities."
            )

    def statistic(self) -> float:
        full, theirs = self.full, self.restricted.solution.value
        point = np.nan_to_num(self.exact, posinf=_INFINITE, neginf=-_INFINITE)
        with np.errstate(all="ignore"):
            value = full.problem.weighted.evaluate(point).value
        margin = 10 * max(full.solution.noise, self.restricted.solution.noise)
        if not np.isclose(value, theirs, rtol=1e-8, atol=1e-8 + margin):
            raise InputError(
                "restricted is not nested in this fit: at its estimates this model's "
                f"log-likelihood is {value:.6f}, not {theirs:.6f}. Are the rows the same, and is "
                "each parameter that it lacks at the value that dropped_values() gives?"
            )
        statistic = 2 * (full.solution.value - theirs) / full.problem.unit
        short = (np.isinf(self.exact) & (self.point == full.solution.params)).any()
        if statistic < -1e-6 - margin / full.problem.unit and not short:
            offer(full, point, "The restricted fit", theirs)
            raise InputError(
                "restricted has the higher likelihood: refit this model from its params."
            )
        return statistic if statistic > ZERO else 0.0

    def nesting(self, at: LocalApproximation) -> tuple[Nesting, bool]:
        """The two sets in the local model at a fit, and whether a shared inequality is near."""
        free = unrestricted(at, None if at.kind.robust else True)
        free, df = for_joint_test(at, free, self.ties if len(self.ties) else self.extra_rows())
        limit = NormalLimit.of_likelihood(at, free)
        nesting, crowded = self._sets(limit, df)
        if free.face is not None and len(self.ties) and nesting.extra.equality.all():
            return self._sets(limit.on_the_face(free, self.ties), df)
        return nesting, crowded

    def _sets(self, limit: NormalLimit, df: float) -> tuple[Nesting, bool]:
        rest, cone, implied = self.unfolded
        ties = limit.linear(
            self.ties, np.zeros(len(self.ties)), np.ones(len(self.ties), bool), self.point
        )
        ties &= limit.polyhedron(implied, self.point)
        everything = limit.polyhedron(rest, self.point)
        face = (everything & ties).forced()[: len(rest)] & ~rest.equality
        edge = everything.select(face) & limit.polyhedron(cone, self.point)
        binding = binding_at(self.full) + list(rest.select(limit.near(everything, self.point)))
        near = near_rows(limit, rest.select(~face), binding, self.unreachable, self.point)
        added = self._added(limit, everything.select(~rest.equality) & edge & ties)
        return Nesting(near & edge, ties & added, limit.noise, df), bool(len(near))

    def _inequalities(self, limit: NormalLimit) -> Polyhedron:
        inner, slack = self.restricted.problem.constraints, self.restricted.solution.slack
        return limit.linear(self.rows, slack, inner.equality, self.point).select(~inner.equality)

    def _breaches(self, limit: NormalLimit, shared: Polyhedron) -> Array:
        """How far from the restricted estimates each of their inequalities can first be broken
        within the full fit's constraints, in standard errors."""
        rows, here = self._inequalities(limit), limit.coordinates(self.point)
        errors = np.ones(len(rows)) if limit.noise is None else row_norms(rows.rows @ limit.noise)
        beyond = Polyhedron(-rows.rows, -rows.offsets - _BREACH * errors, rows.equality)
        found = [
            (shared & beyond.select(one)).distance(here) for one in np.eye(len(rows), dtype=bool)
        ]
        return np.where(rows.varies, np.sqrt(found) / errors, np.inf)

    def _added(self, limit: NormalLimit, shared: Polyhedron) -> Polyhedron:
        return self._inequalities(limit).select(self._breaches(limit, shared) < MAY_BIND)

    def restricts(self, at: LocalApproximation) -> bool:
        """Whether the restricted fit has any inequality of its own, however distant."""
        limit = NormalLimit.of_likelihood(at, unrestricted(at))
        return bool(np.isfinite(self._breaches(limit, limit.polyhedron(self.outer))).any())
