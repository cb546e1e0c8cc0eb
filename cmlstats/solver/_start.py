"""From the user's start values to a point where the likelihood may be, and can be, evaluated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cmlstats._errors import StartError
from cmlstats._types import Array
from cmlstats.problem._likelihood import FunctionLikelihood
from cmlstats.problem._linalg import row_norms, solve_qp
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._rows import violations
from cmlstats.problem.constraints._set import ConstraintSet, conflict_error, magnitudes
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._status import Status

_MARGINS = (1e-1, 1e-3, 1e-6)  # how far inside to try, against the parameters' sizes
_CURVED_MARGINS = (0.0, 1e-2)  # the same for nonlinear constraints
_NEARBY = (8, 0.1)  # how many points, and how far off, where a constraint is undefined
_FURTHER_STARTS = 12  # random ones, before the constraints are said to conflict
_RESTORING_STEPS = 200
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-10, 1e10  # Levenberg-Marquardt's
_MET, _IN_THE_WAY = 1e-10, 1e-6  # a violation: that is none; against the worst, that is named
_PROGRESS = 1e-8  # the least share by which a step must cut the violations


def candidates(
    constraints: ConstraintSet, start: Array, metric: Array | None = None
) -> Iterator[Array]:
    """Free coordinates to start from, nearest first.

    A start that had to be moved lands on the edge of the region, where a likelihood is
    often infinite (a variance of zero), so points farther inside follow.
    """
    space = constraints.space
    z = space.project(start, metric)
    yield z
    scale = magnitudes(start[space.free])
    moved = not np.allclose(space.params(z), start, rtol=1e-12, atol=0.0)
    if moved or (space.slack(z) <= 0).any():
        for margin in _MARGINS:
            if (inner := space.nearest(z, scale, margin=margin)) is not None:
                yield inner
    if not constraints.linear.all():
        for margin in _CURVED_MARGINS:
            restored, misses = restore(constraints, z, margin)
            if not misses.any():
                yield restored
        if not np.isfinite(constraints.values(space.params(z))).all():
            yield from _scattered(constraints, z, *_NEARBY)


def first_point(
    objective: Objective, start: Array, metric: Array | None, order: int, options: SolverOptions
) -> Point:
    """The first candidate at which everything is finite."""
    constraints = objective.constraints
    for z in candidates(constraints, start, metric):
        if options.feasible and not constraints.linear.all():
            inequalities = constraints.select(constraints.linear | ~constraints.equality)
            if (inequalities.values(objective.space.params(z))[~inequalities.linear] < 0).any():
                z, misses = restore(inequalities, z, _MARGINS[1])
                if misses.any():
                    continue
        point = objective.at(z, order)
        if point.value > -np.inf:
            return point
    raise _start_error(objective, objective.space.params(objective.space.project(start, metric)))


def _start_error(objective: Objective, params: Array) -> StartError:
    names, constraints = objective.problem.names, objective.constraints
    where = ", ".join(f"{n} = {v:.6g}" for n, v in list(zip(names, params, strict=True))[:12])
    where = f"at the start values ({where}{', ...' if len(names) > 12 else ''})"
    remedy = "Give start values inside its domain, or bounds that describe the domain."
    if not all(row.equality or row.own for row in constraints):
        remedy = "The constraints allow this point, so start from another, inside its domain."
    broken = ~np.isfinite(constraints.values(params))
    if broken.any():
        label = constraints.labels[int(broken.argmax())]
        return StartError(f"The constraint {label!r} is not finite {where}. {remedy}")
    if objective.rejects(params):
        return StartError(f"The reject option rules out the likelihood {where}.")
    likelihood, detail = objective.likelihood, ""
    if isinstance(likelihood, FunctionLikelihood) and objective.guarded(
        likelihood.is_complex, params
    ):
        error = StartError(f"The log-likelihood is complex {where}. {remedy}")
        error.code = Status.COMPLEX_VALUE
        return error
    terms = objective.guarded(likelihood.terms, params) if likelihood.n_terms else None
    if terms is not None:
        bad = np.flatnonzero(~np.isfinite(terms))
        if len(bad):
            detail = f" for {len(bad)} of {likelihood.n_terms} observations, first row {bad[0]},"
    return StartError(f"The log-likelihood is not finite{detail} {where}. {remedy}")


def restore(constraints: ConstraintSet, z: Array, margin: float = 0.0) -> tuple[Array, Array]:
    """Reduce the nonlinear violations by Levenberg-Marquardt, calling no likelihood.

    Returns the point and a mask of the constraints that stand in the way; none do if it
    is feasible.
    """
    space, soft = constraints.space, np.flatnonzero(~constraints.linear)
    equality, blocking = constraints.equality[soft], np.zeros(len(constraints), dtype=bool)
    scale, damping, size, hard = magnitudes(z), _FIRST_DAMPING, len(z), len(space.rows)
    norms = None
    for _ in range(_RESTORING_STEPS):
        params = space.params(z)
        rows = space.reduce(constraints.jacobian(params)[soft]) * scale
        values = constraints.values(params)[soft]
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            blocking[soft] = True
            break
        norms = row_norms(rows) if norms is None else norms
        shift = margin * ~equality
        gaps = violations(values / norms - shift, equality)
        if (gaps <= np.maximum(_MET * row_norms(rows) / norms, shift / 2)).all():
            return z, np.zeros(len(constraints), dtype=bool)
        blocking[:], blocking[soft] = False, gaps > _IN_THE_WAY * gaps.max()
        while size and damping < _MOST_DAMPING:
            root = np.sqrt(damping)
            found = solve_qp(
                np.eye(size + len(soft)),
                np.zeros(size + len(soft)),
                np.block(
                    [
                        [space.rows * scale, np.zeros((hard, len(soft)))],
                        [rows / norms[:, None], root * np.eye(len(soft))],
                    ]
                ),
                np.concatenate([np.maximum(space.slack(z), 0.0), values / norms - shift]),
                np.concatenate([np.zeros(hard, dtype=bool), equality]),
            )
            trial = None if found is None else space.settle(z + scale * found[0][:size], z)
            if found is not None and trial is not None:
                blocking[space.row_index] = found[1][:hard] != 0
                after = constraints.values(space.params(trial))[soft] / norms - shift
                if np.sum(violations(after, equality) ** 2) < (1 - _PROGRESS) * (gaps @ gaps):
                    z, damping = trial, max(damping / 10, _LEAST_DAMPING)
                    scale = np.maximum(scale, np.abs(z))
                    break
            damping *= 10
        else:
            break
    return z, blocking


def _scattered(
    constraints: ConstraintSet, z: Array, count: int, spread: float = 1.0
) -> Iterator[Array]:
    rng, scale = np.random.default_rng(0), magnitudes(z)
    for k in range(count):
        moved = z + spread * scale * 2.0 ** (k / 2) * rng.standard_normal(len(z))
        if (inside := constraints.space.nearest(moved, scale)) is not None:
            yield inside


def feasible_point(constraints: ConstraintSet, starts: list[Array]) -> Array:
    """A point that satisfies every constraint, or an error that names those in conflict."""
    blocking = []
    for z in [*starts, *_scattered(constraints, starts[0], _FURTHER_STARTS)]:
        z, misses = restore(constraints, z)
        if not misses.any():
            return z
        blocking.append(misses)
    members = min(blocking, key=np.sum)
    anywhere = constraints.space.params(z) + np.cos(np.arange(constraints.size))
    involved = (constraints.jacobian(anywhere)[members] != 0).any(axis=0)
    members |= constraints.equality & constraints.matrix[:, involved].any(axis=1)
    raise conflict_error(
        constraints, members, "No point was found that satisfies these constraints together"
    )
