"""The search for the highest maximum: start values, further tries, and rescaling.

Where the search would depend on the units, it is made with residuals of size 1. Omega's unit is the
data's raised to the power. If that is estimated, the two form a narrow, curved ridge. A logarithm
of the variance does the like to omega and the betas, or to the intercept. And where there are
several peaks, the same search in all units finds the same one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import StartError
from cmlstats._types import Array
from cmlstats.models.volatility._kinks import past_kinks
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.models.volatility._mean import Mean
from cmlstats.models.volatility._pilot import Pilot
from cmlstats.models.volatility._variance import POWER, Layout
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._solution import Solution
from cmlstats.solver._solve import solve_reparametrised
from cmlstats.solver._status import STOPPED

_ASIDE = 1e-7  # from the start, whose zeros would hide a product's dependence on a parameter

# Pairs of (persistence that comes from shocks, persistence that comes from past variances).
_USUAL = (0.1, 0.88)
_OTHERS = (  # the likeliest to lead elsewhere come first
    *((0.2, 0.6), (0.0, 0.999), (0.05, 0.0), (0.3, 0.69), (0.9, 0.05), (0.01, 0.98)),
    *((0.05, 0.93), (0.03, 0.8)),
)
_WITHOUT_GARCH = ((0.4, 0.0), (0.15, 0.0), (0.9, 0.0), (0.01, 0.0))
# Likelihood ratios against a constant variance. In trials on windows of real series, a quarter of
# the first maxima were not the best below the first, a tenth between, and few above the second.
_WEAK, _CLEAR = 20.0, 60.0
_LOOSE = 0.3  # the betas' standard error against 1 less their sum, from which those few were seen
_BY_MEAN_SIZE = 1.35  # sigma over E|e| under fat tails, which an outlier moves less
_OUTLIER = 0.05  # one residual's share of all their squares
# A pilot's last step in standard errors, and its most steps: before a run, and in place of one.
_HANDOVER, _SCREENING = (1.5, 6), (0.08, 25)
_FIRST_RUN = 300  # iterations
_MOST_KINKS = 4  # runs from beyond a kink
_TOO_FAR_BELOW = 3.0  # in log-likelihood; the pilot's omissions cannot make up such a lag


class RescaledProblem(NamedTuple):
    likelihood: ARCHLikelihood
    problem: Problem
    start: Array


def with_own_scale(
    rows: ConstraintSet, likelihood: ARCHLikelihood, names: Sequence[str]
) -> list[Constraint]:
    """The rows, with this likelihood's scale in any of the model's own that depends on it."""
    layout = Layout(names, likelihood.mean, likelihood.distribution)
    scaled = {row.label: row for row in likelihood.variance.invertibility(layout) if row.function}
    return [replace(scaled[r.label], own=True) if r.own and r.label in scaled else r for r in rows]


def _mean_in_other_units(mean: Mean, unit: float) -> Array | None:
    """The matrix that turns the parameters for the series over `unit` into the series' own."""
    count, first = mean.regressors.shape[1], mean.regressors[0]
    matrix = np.diag(np.where(np.arange(mean.size) < count, unit, 1.0))
    if mean.premium is not None:
        matrix[-1, -1] = unit ** (1 - mean.premium.exponent)
    if mean.premium is not None and not mean.premium.exponent:
        constant = np.flatnonzero((mean.regressors == first).all(axis=0) & (first != 0))
        if not len(constant):  # then the model itself depends on the units
            return None
        matrix[constant[0], -1] = -unit * np.log(unit**2) / first[constant[0]]
    return matrix


def in_unit_scale(
    likelihood: ARCHLikelihood, problem: Problem, start: Array
) -> RescaledProblem | None:
    """None where it is not needed, or where the user's constraints do not carry over."""
    mean, variance, unit = likelihood.mean, likelihood.variance, likelihood.mean.scale
    delicate = variance.feeds_back and (variance.depth > 1 or bool(mean.ma))
    needed = delicate or mean.premium is not None or variance.power is None
    if not needed or problem.likelihood is not likelihood:
        return None
    if (matrix := _mean_in_other_units(mean, unit)) is None:
        return None
    k, rows = mean.size, problem.constraints
    slopes: Any = [] if variance.feeds_back else variance.blocks[3]
    users = [not row.own for row in rows]
    if any(users):
        used = rows.jacobian(start + _ASIDE * np.cos(np.arange(len(start)))) != 0
        in_units = (matrix != np.eye(k)).any(axis=1)
        curved = np.array(
            [not row.own and (row.function or row.defines is not None) for row in rows], dtype=bool
        )
        if (
            used[users][:, k + np.r_[0, slopes].astype(int)].any()
            or used[curved, :k][:, in_units].any()
        ):
            return None

    def converted(params: Array, in_mean: Array, factor: float) -> Array:
        _, in_variance, shape = likelihood.split(params)
        return np.concatenate([in_mean, variance.rescaled(in_variance, factor), shape])

    def carried(row: Constraint) -> Constraint:
        if row.coefficients is None or not row.coefficients[:k].any():
            return row
        return replace(
            row, coefficients=np.append(row.coefficients[:k] @ matrix, row.coefficients[k:])
        )

    presample = variance.presample and (variance.presample[0] / unit, variance.presample[1])
    standard = ARCHLikelihood(
        replace(mean, series=mean.series / unit),
        replace(variance, presample=presample, rounding=variance.rounding / unit),
        likelihood.distribution,
    )
    shift = -np.log(unit) * (len(mean.y) if problem.weights is None else problem.weights.sum())
    rescaled = replace(
        problem,
        likelihood=standard,
        constraints=ConstraintSet(
            map(carried, with_own_scale(rows, standard, problem.names)), len(start)
        ),
        original=lambda params, value: (
            converted(params, matrix @ params[:k], unit),
            value + shift,
        ),
    )
    return RescaledProblem(
        standard, rescaled, converted(start, np.linalg.solve(matrix, start[:k]), 1 / unit)
    )


def start_at(
    likelihood: ARCHLikelihood, shocks: float, memory: float, lag: int | None = None
) -> Array:
    """Parameters with this persistence, and a long-run variance like the sample's.

    The persistence is spread over all lags, or put on one.
    """
    mean, variance, distribution = likelihood.mean, likelihood.variance, likelihood.distribution
    power = variance.power or POWER.start
    shape = [s.start for s in distribution.shapes]
    if power > 2 and not np.isfinite(distribution.moments(power + 1, shape)[0]):
        shape[0] = 2 * power
    whole, negative = (1.0, 1.0) if variance.feeds_back else distribution.moments(power, shape)
    params, (alpha, gamma, beta, _) = np.zeros(variance.size), variance.blocks
    shocks *= bool(variance.arch + variance.asym)
    params[0], shocks, memory = variance.start(shocks, memory, mean.scale, power)
    carrier, moment = (alpha, whole) if variance.arch else (gamma, negative)
    for block, total in ((carrier, shocks / moment), (beta, memory)):
        if count := block.stop - block.start:
            if lag is None:
                params[block] = total / count
            else:
                params[block.start + min(lag, count - 1)] = total
    if variance.power is None:
        params[-1] = power
    return np.concatenate([mean.least_squares, params, shape])


def first_start(likelihood: ARCHLikelihood) -> Array:
    """The most usual shape of the variance equation."""
    return start_at(likelihood, *(_USUAL if likelihood.variance.garch else _WITHOUT_GARCH[0]))


def _other_shapes(likelihood: ARCHLikelihood, count: int | None = None) -> list[Array]:
    pairs = _OTHERS if likelihood.variance.garch else _WITHOUT_GARCH[1:]
    return [start_at(likelihood, *pair) for pair in pairs[:count]]


def _single_lags(likelihood: ARCHLikelihood) -> Iterator[Array]:
    variance = likelihood.variance
    for lag in range(min(variance.depth, 4) if variance.depth > 1 else 0):
        yield start_at(likelihood, *(_USUAL if variance.garch else _WITHOUT_GARCH[2]), lag)


def _evidence(likelihood: ARCHLikelihood, problem: Problem, best: Solution) -> tuple[float, bool]:
    """About the likelihood ratio against a constant variance, and whether there is an outlier."""
    in_mean, _, shape = likelihood.split(best.params)
    e, heights = likelihood.mean.residuals(in_mean), []
    squares, distribution, weights = e * e, likelihood.distribution, problem.weights
    total = squares.sum()
    for scale in [
        (total / len(e)) ** 0.5,
        *([_BY_MEAN_SIZE * np.abs(e).mean()] if distribution.shapes else ()),
    ]:
        terms = distribution.log_density(e / scale, shape) - np.log(scale)
        heights.append(terms.sum() if weights is None else weights @ terms)
    return 2 * (best.value - max(heights)) / problem.unit, squares.max() > _OUTLIER * total


def _has_loose_memory(likelihood: ARCHLikelihood, best: Solution) -> bool:
    """Whether the data say little of how fast the variance forgets."""
    betas = np.zeros(len(best.params))
    betas[likelihood.mean.size :][likelihood.variance.blocks[2]] = 1.0
    spread = betas @ solve_symmetric(best.information, betas)
    return not 0 <= spread <= (_LOOSE * (1 - betas @ best.params)) ** 2


def _other_starts(likelihood: ARCHLikelihood, problem: Problem, best: Solution) -> Iterator[Array]:
    """Starts from which another maximum may be reached.

    Such maxima arise where shocks barely move the variance, where one outlier dominates the sample,
    where a curved constraint binds, and where several lags of the variance can stand in for each
    other. Unless the effect of shocks is in doubt, the pilot shows which starts lead anywhere new.
    """
    variance, k, rows = likelihood.variance, likelihood.mean.size, problem.constraints
    if not variance.depth:
        return
    curved = any(
        row.function and not row.own and on for row, on in zip(rows, best.active, strict=True)
    )
    ratio, outlier = _evidence(likelihood, problem, best)
    if curved or not best.converged or not ratio > _WEAK:
        for start in (*_other_shapes(likelihood), *_single_lags(likelihood)):
            if likelihood.is_rough(best.params)[1]:  # finding the density's kink again is slow
                m = likelihood.first_shape
                start[:k], start[m:] = best.params[:k], best.params[m:]
            yield start
        return
    loose = variance.garch == 1 and _has_loose_memory(likelihood, best)
    count = 6 if outlier else 2 if ratio < _CLEAR or loose else 0
    starts = _other_shapes(likelihood, count)
    starts += _single_lags(likelihood) if outlier or variance.garch > 1 else ()
    if not starts:
        return
    pilot = Pilot(likelihood, problem, best.params)
    known = [pilot.iterate(best.params, *_SCREENING)]
    for start in starts:
        found = pilot.iterate(_feasible(problem, start), *_SCREENING, known)
        if all(found is not other for other in known):
            known.append(found)
            if not found.value < known[0].value - _TOO_FAR_BELOW * problem.unit:
                yield found.params


@dataclass(frozen=True, eq=False)
class VariancePeaks(Peaks):
    """A grid of persistences serves as starts, since no one parameter tells these peaks apart."""

    likelihood: ARCHLikelihood

    def starts(self, problem: Problem, best: Solution, options: SolverOptions) -> Iterator[Array]:
        own = problem.likelihood  # that of a simulated series, in a replicate
        likelihood = own if isinstance(own, ARCHLikelihood) else self.likelihood
        return _other_starts(likelihood, problem, best)

    def is_spurious(self, failed: Solution) -> bool:
        return self.likelihood.nears_chaos(failed.params)

    def may_replace_a_maximum(self, higher: Solution) -> bool:
        """Where the recursion is unstable, the likelihood rises for no reason in the data."""
        sound = higher.converged or not self.likelihood.variance.feeds_back
        return sound and self.likelihood.forgets(higher.params)


def _feasible(problem: Problem, params: Array) -> Array:
    space = problem.constraints.space
    return space.params(space.project(params))


def _piloted(likelihood: ARCHLikelihood, problem: Problem, start: Array, warm: bool) -> list[Array]:
    """Where to start, the most promising place first."""
    moving, found = likelihood.mean.ma, _feasible(problem, start)
    if warm and not (moving and likelihood.mean.lags):
        return [start]
    pilot = Pilot(likelihood, problem, found)
    if not warm and likelihood.variance.depth:
        found = pilot.iterate(found, *_HANDOVER).params
    return pilot.with_moving_average(found, moving[0]) if moving else [found]


def _best_of_starts(
    likelihood: ARCHLikelihood,
    problem: Problem,
    start: Array,
    solve: Callable[..., Solution],
    warm: bool,
) -> Solution:
    """Solve from `start` and, unless that maximum is clearly the one, from other places."""
    solve = partial(solve, second_run=False, patience=_FIRST_RUN)
    first, *others = _piloted(likelihood, problem, start, warm)
    try:
        best = solve(first)
    except StartError:  # the pilot's last step is untried, and it knows only linear constraints
        best = solve(start)
    if best.status in STOPPED or not (best.n_iter or best.converged):
        return best

    peaks = VariancePeaks(likelihood)
    best = peaks.highest(problem, best, others, solve)
    best = peaks.highest(problem, best, _other_starts(likelihood, problem, best), solve)
    weighted = likelihood.under(problem.weights)
    for _ in range(_MOST_KINKS if likelihood.has_kinks() else 0):
        if not best.converged or (beyond := past_kinks(weighted, best, problem.unit)) is None:
            break
        last, best = best, peaks.highest(problem, best, [beyond], solve)
        if best is last:
            break
    return best


def search(
    likelihood: ARCHLikelihood,
    problem: Problem,
    start: Array,
    solve: Callable[..., Solution],
    warm: bool = False,
) -> Solution:
    """The best maximum from automatic starts. A `warm` start is near a maximum already."""
    with np.errstate(all="ignore"):
        if (rescaled := in_unit_scale(likelihood, problem, start)) is None:
            return _best_of_starts(likelihood, problem, start, solve, warm)
        return solve_reparametrised(
            rescaled.problem, partial(_best_of_starts, *rescaled, warm=warm), solve
        )
