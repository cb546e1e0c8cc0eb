"""Importance resampling, from the weighted likelihood bootstrap to the posterior.

The weight of a point is prior x likelihood over a kernel density of the refits. The points
are drawn from that density, and are not the refits themselves. Their density is then known
exactly: smoothing adds no bias, and refits that pile up on a boundary are no longer atoms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._linalg import diagonal_scale, independent_rows, row_norms
from cmlstats.problem._objective import Objective

LogPrior = Callable[[Array], float]

_CANDIDATES = 5  # for each draw that is kept
_ROUNDS = 5
_ROOM = 1.25
_MOST_KERNELS = 1000
_WIDE_SHARE, _WIDE_DF = 0.2, 3.0  # a Student's t among the kernels keeps the weights bounded


class Coordinates:
    """The parameters numbered in `free` are the coordinates; the equalities give the others.

    Attributes
    ----------
    tangent : ndarray
        The derivatives of all parameters in the free ones, at the estimates.
    """

    def __init__(self, local: LocalApproximation) -> None:
        self._constraints = constraints = local.problem.constraints
        self._estimates, self._scale, space = local.solution.params, local.scale, constraints.space
        curved = np.flatnonzero(constraints.equality & ~constraints.linear)
        scaled = local.reduced_rows(local.solution.jacobian[curved])
        kept = independent_rows(scaled, 1e-8) if len(curved) else []
        self._rows, self._solved = curved[kept], np.zeros(0, dtype=int)
        if kept:
            defined = np.isin(space.free, [r.defines for r in constraints if r.defines is not None])
            scaled = scaled[kept] / row_norms(scaled[kept])[:, None] * np.where(defined, 1e8, 1.0)
            self._solved = linalg.qr(scaled, mode="r", pivoting=True)[1][: len(kept)]
        self._kept = np.delete(np.arange(space.size), self._solved)
        self.free, self.tangent = space.free[self._kept], space.basis[:, self._kept]
        if kept:
            rows = space.reduce(local.solution.jacobian[self._rows])
            following = np.linalg.solve(rows[:, self._solved], rows[:, self._kept])
            self.tangent = self.tangent - space.basis[:, self._solved] @ following

    @property
    def curved(self) -> bool:
        return bool(len(self._rows))

    def lift(self, points: Array) -> Array:
        """All the parameters at each point; NaN where some constraint cannot hold."""
        constraints, space = self._constraints, self._constraints.space
        z = np.empty((len(points), space.size))
        moves = points - self._estimates[self.free]
        z[:] = self._estimates[space.free] + moves @ self.tangent[space.free].T
        z[:, self._kept] = points
        if self.curved:
            z = np.array([self._onto_equalities(each) for each in z])
        params = space.origin + z @ space.basis.T
        inside = (z @ space.rows.T + space.offsets >= 0).all(axis=1) & np.isfinite(z).all(axis=1)
        curved = ~constraints.linear & ~constraints.equality
        for i in np.flatnonzero(inside) if curved.any() else ():
            inside[i] = (self._values(params[i])[curved] >= 0).all()
        return np.where(inside[:, None], params, np.nan)

    def _values(self, params: Array) -> Array:
        try:
            return self._constraints.values(params)
        except (ArithmeticError, ValueError):
            return np.full(len(self._constraints), np.nan)

    def _onto_equalities(self, z: Array) -> Array:
        """Newton's method in the parameters that follow from the others."""
        space, solved = self._constraints.space, self._solved
        scale = self._scale[space.free[solved]]
        for _ in range(30):
            params = space.origin + space.basis @ z
            gaps = self._values(params)[self._rows]
            if not np.isfinite(gaps).all():
                break
            rows = space.reduce(self._constraints.jacobian(params, self._scale)[self._rows])
            try:
                step = np.linalg.solve(rows[:, solved], gaps)
            except np.linalg.LinAlgError:
                break
            z[solved] -= step
            if (np.abs(step) <= 1e-7 * scale + 1e-13 * np.abs(z[solved])).all():
                return z
        return np.full(len(z), np.nan)


class Resampled(NamedTuple):
    draws: Array
    effective_size: float


def posterior_draws(
    local: LocalApproximation,
    coordinates: Coordinates,
    refits: Array,
    log_prior: LogPrior | None,
    random: np.random.RandomState,
) -> Resampled:
    """As many draws from prior x likelihood, within the constraints, as there are refits."""
    count, size = len(refits), len(coordinates.free)
    centre, root = _local_shape(local, coordinates)
    objective = Objective(local.problem, reject=local.options.reject)
    free = local.problem.constraints.space.free

    def log_target(params: Array) -> float:
        prior = 0.0 if log_prior is None else log_prior(params)
        if prior == -np.inf:
            return prior
        return prior + objective.at(params[free]).value / objective.unit

    # Everything is measured in the local shape, where the posterior is roughly a unit ball.
    known = refits[np.isfinite(refits).all(axis=1)][:, coordinates.free]
    density = _Density(np.linalg.solve(root, (known - centre).T).T, np.zeros(size), np.eye(size))
    wanted = max(_CANDIDATES * count, 40 * size, 500)

    def weigh(density: _Density, number: int) -> tuple[Array, Array, Array]:
        points, params = _feasible(
            density, lambda u: coordinates.lift(centre + u @ root.T), number, random
        )
        logs = np.array([log_target(each) for each in params]) - density.log(points)
        _require_support(logs)
        return points, params, logs

    tried = []
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            points, params, logs = weigh(density, wanted)
            if _effective(logs) >= wanted / _CANDIDATES:
                break
            tried.append((_effective(logs), density))
            # The prior, or a boundary, has moved the posterior away from the refits: follow it,
            # with room to spare, since tails that were missed cannot show in the weights.
            chosen = points[_resample(_tempered(logs, wanted / 10), _MOST_KERNELS, random)]
            mean = chosen.mean(axis=0)
            chosen = mean + _ROOM * (chosen - mean)
            density = _Density(
                chosen, mean, np.atleast_2d(np.cov(chosen.T)) + 1e-4 * density.spread
            )
        else:
            _, params, logs = weigh(max(tried, key=lambda pair: pair[0])[1], 4 * wanted)
    return resampled(params, logs, count, random)


def resampled(params: Array, logs: Array, count: int, random: np.random.RandomState) -> Resampled:
    """Draws in proportion to exp(logs), and how many independent ones they are worth."""
    _require_support(logs)
    chosen = _resample(logs, count, random)
    return Resampled(params[chosen], float(count**2 / (np.bincount(chosen) ** 2).sum()))


def _require_support(logs: Array) -> None:
    if not np.isfinite(logs).any():
        raise InputError(
            "log_prior is -inf at every draw: it rules out all that the likelihood favours. "
            "State the prior's range as constraints of the fit."
        )


def _local_shape(local: LocalApproximation, coordinates: Coordinates) -> tuple[Array, Array]:
    """A centre and a root of a covariance for the posterior, from the derivatives.

    Away from a binding inequality the posterior falls off exponentially, at the rate of its
    multiplier. The refits, which may all lie on it, cannot show that.
    """
    solution, unit = local.solution, local.problem.unit
    binding = solution.active & ~local.problem.constraints.equality
    moving = coordinates.tangent.any(axis=1)  # a fixed parameter's derivatives may be NaN
    tangent = coordinates.tangent[moving]
    rows = solution.jacobian[binding][:, moving] @ tangent
    rates = rows * solution.multipliers[binding][:, None] / unit
    information = tangent.T @ solution.information[np.ix_(moving, moving)] @ tangent / unit
    scale = diagonal_scale(np.abs(information) + rates.T @ rates)
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    precision = (vectors * np.abs(values)) @ vectors.T + (rates * scale).T @ (rates * scale)
    values, vectors = np.linalg.eigh(precision)
    # The symmetric root, since the signs of eigenvectors differ between machines.
    root = scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T
    rows = rows @ root
    inward = np.linalg.lstsq(rows, np.linalg.norm(rows, axis=1), rcond=1e-8)[0]
    return solution.params[coordinates.free] + root @ inward, root


class _Density:
    """Normal kernels on `points`, and a Student's t with the given centre and spread."""

    def __init__(self, points: Array, centre: Array, spread: Array) -> None:
        size = len(centre)
        points = points[:_MOST_KERNELS] if len(points) > 1 else np.array([centre, centre])
        self.spread, self._centre, self._wide = spread, centre, np.linalg.cholesky(spread)
        width = min((4 / ((size + 2) * len(points))) ** (2 / (size + 4)), 0.9)  # Silverman's
        mean = points.mean(axis=0)
        # Shrinking the points leaves the density with their own variance (West, 1993).
        self._kernels = mean + np.sqrt(1 - width) * (points - mean)
        covariance = np.atleast_2d(np.cov(points.T)) + 0.25 * spread
        self._narrow = np.linalg.cholesky(width * covariance)

    def sample(self, count: int, random: np.random.RandomState) -> Array:
        noise = random.standard_normal((count, len(self._centre)))
        stretch = np.sqrt(_WIDE_DF / random.chisquare(_WIDE_DF, (count, 1)))
        narrow = self._kernels[random.randint(len(self._kernels), size=count)]
        return np.where(
            random.random_sample((count, 1)) < _WIDE_SHARE,
            self._centre + stretch * noise @ self._wide.T,
            narrow + noise @ self._narrow.T,
        )

    def log(self, points: Array) -> Array:
        from scipy.spatial.distance import cdist

        size = len(self._centre)
        at, kernels = (
            np.linalg.solve(self._narrow, (each - self._centre).T).T
            for each in (points, self._kernels)
        )
        blocks = np.array_split(at, 1 + len(at) // 500)
        narrow = np.concatenate(
            [_log_mean_exp(-0.5 * cdist(block, kernels, "sqeuclidean")) for block in blocks]
        )
        narrow -= np.log(self._narrow.diagonal()).sum() + size / 2 * np.log(2 * np.pi)
        squares = (np.linalg.solve(self._wide, (points - self._centre).T) ** 2).sum(axis=0)
        power = (_WIDE_DF + size) / 2
        wide = special.gammaln(power) - special.gammaln(_WIDE_DF / 2)
        wide -= np.log(self._wide.diagonal()).sum() + size / 2 * np.log(_WIDE_DF * np.pi)
        wide -= power * np.log1p(squares / _WIDE_DF)
        return np.logaddexp(np.log1p(-_WIDE_SHARE) + narrow, np.log(_WIDE_SHARE) + wide)


def _log_mean_exp(rows: Array) -> Array:
    top = rows.max(axis=1)
    return top + np.log(np.exp(rows - top[:, None]).mean(axis=1))


def _feasible(
    density: _Density, lift: Callable[[Array], Array], count: int, random: np.random.RandomState
) -> tuple[Array, Array]:
    """Draws that satisfy the constraints. Leaving out the rest scales all weights alike."""
    points, params = [], []
    for _ in range(50):
        drawn = density.sample(count, random)
        lifted = lift(drawn)
        inside = np.isfinite(lifted).all(axis=1)
        points.append(drawn[inside])
        params.append(lifted[inside])
        if sum(map(len, points)) >= 0.8 * count:
            break
    if sum(map(len, points)) < 2:
        raise InputError(
            "The inequalities leave no room for a posterior density. If some of them together "
            "force an equality, state it as one."
        )
    return np.concatenate(points)[:count], np.concatenate(params)[:count]


def _effective(logs: Array) -> float:
    """Kish's effective number of points."""
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _tempered(logs: Array, least: float) -> Array:
    """The weights, flattened until enough points count to show where the posterior lies."""
    for _ in range(100):
        if _effective(logs) >= min(least, np.isfinite(logs).sum() / 2):
            break
        logs = 0.7 * logs
    return logs


def _resample(logs: Array, count: int, random: np.random.RandomState) -> Array:
    """Systematic resampling, which repeats no point more often than its weight demands."""
    shares = np.cumsum(np.exp(logs - logs.max()))
    marks = (np.arange(count) + random.random_sample()) * (shares[-1] / count)
    return random.permutation(np.searchsorted(shares, marks, side="right"))
