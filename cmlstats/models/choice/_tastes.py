"""The mixed logit's probabilities: the logit's, averaged over draws of the coefficients.

A draw is m + Cz, or for a lognormal taste its exponential, with CC' = S. The score is the exact
one of the simulated likelihood. The Hessian in S is E[f''''] / 4, which Stein's identity takes from
second derivatives; for independent tastes that is exact too.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.models.choice._draws import mirrored, normal_draws
from cmlstats.models.choice._likelihood import (
    SAFE,
    ChoiceLikelihood,
    ChoiceRule,
    Parts,
    beside_the_chosen,
    softmax,
)
from cmlstats.models.choice._sets import ChoiceSets, flat
from cmlstats.models.distributions._random_covariance import RandomCovariance
from cmlstats.problem._likelihood import Evaluation
from cmlstats.problem._linalg import diagonal_scale

_FLOOR = 1e-7  # a variance of utility below which derivatives in it would lose their digits
_CELLS, _KEPT = 2**17, 2**22  # numbers in an array at a time; and in all that wait for a second use
_WILD = 25.0  # a lognormal's variance, at which the few most extreme draws make all its effect
GROWTH = 4  # of the draws, at each refinement


@dataclass(frozen=True, eq=False)
class Tastes:
    """Which coefficients are random, and how.

    Attributes
    ----------
    columns : ndarray
        Their positions.
    signs : ndarray
        For each, 0 if it is normal, or else the sign of the lognormal.
    axes : ndarray
        C is these columns times a Cholesky factor, which is smooth in S wherever only its last
        pivots vanish. So they should be near the principal axes of the estimate, longest first.
    strong : int
        How many of the first axes have their draws mirrored only together.
    """

    covariance: RandomCovariance
    columns: Array
    signs: Array
    axes: Array
    strong: int = 1

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.axes)

    def whitened(self, matrix: Array) -> Array:
        """A covariance of the tastes, along the axes."""
        return self._inverse @ matrix @ self._inverse.T

    def root(self, params: Array) -> Array:
        """C, for one vector of parameters or for each of several."""
        covariance = self.covariance
        matrix = np.tensordot(params[..., covariance.positions], covariance.slopes, 1)
        is_known = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
        values, vectors = np.linalg.eigh(self.whitened(np.where(is_known, matrix, 0.0)))
        least = _FLOOR if covariance.diagonal else np.maximum(_FLOOR, 1e-13 * values[..., -1:])
        matrix = (vectors * np.maximum(values, least)[..., None, :]) @ vectors.swapaxes(-1, -2)
        return np.where(is_known, self.axes @ np.linalg.cholesky(matrix), np.nan)

    def coefficients(self, params: Array, root: Array, z: Array) -> Array:
        """All those of the utility, with a column for each draw."""
        found = np.repeat(params[..., : self.covariance.positions.start, None], z.shape[-1], -1)
        found[..., self.columns, :] += root @ z
        for column, sign in zip(self.columns, self.signs, strict=True):
            if sign:
                found[..., column, :] = sign * np.exp(np.minimum(found[..., column, :], SAFE / 3))
        return found

    def wild(self, params: Array) -> Array:
        """The positions of the lognormal coefficients that no number of draws can follow."""
        return self.columns[(self.signs != 0) & (self.covariance.matrix(params).diagonal() > _WILD)]

    @cached_property
    def logged(self) -> Array:
        return self.columns[self.signs != 0]


@dataclass(eq=False)
class Drawn:
    """The draws at some parameters, and the way back from derivatives in the coefficients.

    Those come by coefficient and by `factors`, which are 1 and then z.

    Attributes
    ----------
    slopes : ndarray
        The derivatives of the draws' covariance, of which `root` is C.
    divisor : tuple or None
        A quadratic to subtract from the log-likelihood: its slope at the means, and its curvature.
    """

    tastes: Tastes
    means: Array
    root: Array
    slopes: Array
    z: Array
    log_weights: Array
    divisor: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, tastes: Tastes, params: Array, z: Array, weights: Array) -> Drawn:
        root, covariance = tastes.root(params), tastes.covariance
        vanished = np.linalg.solve(tastes.axes, root).diagonal() ** 2 < 2 * _FLOOR
        # A constraint may hold even a strong taste at zero. If all are, the draws' moments suffice.
        if tastes.strong > 1 and not vanished.all():
            for taste in np.flatnonzero(vanished[: tastes.strong]).tolist():
                z, weights = mirrored(z, weights, taste)
        means = params[: covariance.positions.start].copy()
        return cls(tastes, means, root, covariance.slopes, z, np.log(weights))

    def piece(self, draws: slice) -> _Piece:
        z, logged = self.z[:, draws], self.tastes.logged
        coefficients = self.tastes.coefficients(self.means, self.root, z)
        slopes = np.ones_like(coefficients)
        slopes[logged] = coefficients[logged]
        piece = _Piece(
            coefficients, slopes, np.vstack([np.ones(z.shape[1]), z]), self.log_weights[draws]
        )
        if self.divisor is None:
            return piece
        (slope, curvature), own, moves = self.divisor, self.tastes.columns, self.root @ z
        tilts = curvature[:, own] @ moves - slope[:, None]
        logs = ((tilts[own] - slope[own, None]) * moves).sum(axis=0) / 2
        return piece._replace(log_weights=piece.log_weights + logs, tilts=tilts, bend=curvature)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def whitened(self) -> Array:
        """The `slopes`, in units of z."""
        return self._inverse @ self.slopes @ self._inverse.T

    def by_covariance(self, first: Array) -> Array:
        """The derivative of the likelihood in the whole covariance."""
        order = len(self.root)
        lower = self.root.T @ first[self.tastes.columns, 1:] * (np.tri(order) - np.eye(order) / 2)
        return self._inverse.T @ (lower + lower.T) @ self._inverse / 2

    @cached_property
    def chain(self) -> Array:
        """The derivatives of m and C, by coefficient, factor and parameter."""
        columns, count, order = self.tastes.columns, len(self.means), len(self.root)
        chain = np.zeros((count, order + 1, count + len(self.slopes)))
        chain[:, 0, :count] = np.eye(count)
        lower = self.whitened * (np.tri(order) - np.eye(order) / 2)
        chain[columns, 1:, count:] = (self.root @ lower).transpose(1, 2, 0)
        return chain

    def second_derivatives(self, first: Array, second: Array) -> Array:
        """Of the likelihood itself. `second` has two axes of coefficients, then two of factors."""
        columns, root, own = self.tastes.columns, self.root, self.tastes.covariance.positions
        found = np.tensordot(self.chain, second, ((0, 1), (0, 2)))
        found = np.tensordot(found, self.chain, 2)
        bends = np.tensordot(root, second[np.ix_(columns, columns)][..., 1:, 1:], (0, 0))
        bends, slopes = np.tensordot(root, bends, (0, 1)), root.T @ first[columns, 1:]
        # Of the ways to share four indices between z and f, this one vanishes with each pivot.
        a, b, c, d = np.sort(np.indices(bends.shape), axis=0)
        fourth = bends[b, d, a, c] - (a == c) * slopes[d, a]
        flat = self.whitened.reshape(len(self.whitened), -1)
        found[own, own] = flat @ fourth.reshape(flat.shape[1], -1) @ flat.T / 4
        return found


class _Piece(NamedTuple):
    """Some of the draws, each along the last axis."""

    coefficients: Array
    slopes: Array  # of each coefficient in its mean
    factors: Array
    log_weights: Array
    tilts: Any = None  # with a divisor, the derivatives of `log_weights` in the means
    bend: Any = None  # and the second ones


class _Given(NamedTuple):
    """What follows from a piece, with its draws along the last axis."""

    piece: _Piece
    logs: Array  # of each group's likelihood, times the draw's weight
    chances: Any = None  # of the alternatives that were not chosen
    by_case: Any = None  # gradients of the log-likelihood in the coefficients
    by_group: Any = None
    pulls: Any = None  # those of `logs` in the means


@dataclass(eq=False)
class MixedRule(ChoiceRule):
    with_coefficients: Array
    tastes: Tastes
    draws: int
    seed: int

    def __post_init__(self) -> None:
        self._latest: tuple[bytes, Drawn] | None = None  # every block needs the same
        self.block = max(_CELLS // 2 // self.draws, 384)

    def sets(self, rows: RowData) -> Iterator[ChoiceSets]:
        """Here each case's regressors are a matrix to multiply by."""
        return (each._replace(x=np.ascontiguousarray(each.x)) for each in super().sets(rows))

    def finer(self) -> MixedRule:
        return replace(self, draws=GROWTH * self.draws)

    def _normal_draws(self) -> tuple[Array, Array]:
        return normal_draws(len(self.tastes.columns), self.draws, self.seed, self.tastes.strong)

    def _drawn(self, params: Array) -> Drawn:
        if (latest := self._latest) is None or latest[0] != params.tobytes():
            drawn = Drawn.of(self.tastes, params, *self._normal_draws())
            latest = self._latest = params.tobytes(), drawn
        return latest[1]

    def parts(self, sets: ChoiceSets, params: Array, order: int, weights: Array) -> Parts:
        drawn = self._drawn(params)
        terms, first, second = self._moments(sets, drawn, order, weights)
        scores = np.tensordot(first, drawn.chain, 2) if order else None
        if scores is None or order == 1:
            return Parts(terms, scores)
        sums = np.tensordot(weights, first, 1), second, (scores.T * weights) @ scores
        return Parts(terms, scores, np.concatenate(sums, axis=None))

    def _moments(
        self, sets: ChoiceSets, drawn: Drawn, order: int, weights: Array
    ) -> tuple[Array, Array, Any]:
        """Each group's term and first derivatives, and the weighted sum of the second ones.

        Those need each group's whole likelihood, and so a second pass.
        """
        terms = np.full(len(sets.groups), -np.inf)
        first = np.zeros((len(terms), len(drawn.means), len(drawn.root) + 1))
        keeps = order > 1 and sets.x.size * drawn.z.shape[1] <= _KEPT
        kept: list[_Given] = []
        for piece in map(drawn.piece, _slices(sets, drawn.z)):
            given = _given_tastes(sets, piece, self.tastes.logged, order)
            posterior, total = softmax(given.logs.T)
            before, terms = terms, np.logaddexp(terms, total)
            if order:
                means = _times(given.pulls * posterior.T[:, None], piece.factors.T)
                first *= np.exp(before - terms)[:, None, None]
                first += np.exp(total - terms)[:, None, None] * means
            kept += [given] * keeps
        if order < 2:
            return terms, first, None
        pieces = map(drawn.piece, _slices(sets, drawn.z))
        again = (_given_tastes(sets, piece, self.tastes.logged, order) for piece in pieces)
        return terms, first, sum(self._bends(sets, each, terms, weights) for each in kept or again)

    def _bends(self, sets: ChoiceSets, given: _Given, terms: Array, weights: Array) -> Array:
        """The sum of f'' over these draws, by two coefficients and two factors."""
        piece, size = given.piece, sets.x.shape[-1]
        mass = np.exp(given.logs - terms[:, None]) * weights[:, None]
        of_cases = mass if sets.summing is None else mass[sets.members]
        found = _squares(given.by_case, of_cases) * (1 + (sets.summing is None))
        x, shares = flat(sets.x[1:]), flat(given.chances * of_cases)
        for k in range(size):
            found[:, k] -= ((x.T * x[:, k]) @ shares).T
        if len(logged := self.tastes.logged):
            found *= piece.slopes.T[:, None] * piece.slopes.T[..., None]
            pulls = np.einsum("gkr,gr->kr", given.by_group[:, logged], mass)
            found[:, logged, logged] += (pulls * piece.slopes[logged]).T
        if sets.summing is not None:
            found += _squares(given.pulls, mass)
        if piece.bend is not None:
            found += mass.sum(axis=0)[:, None, None] * piece.bend
        return np.tensordot(found, piece.factors[:, None] * piece.factors, (0, 2))

    def hessian(self, params: Array, total: Array) -> Array:
        drawn = self._drawn(params)
        count, factors, size = drawn.chain.shape
        first, second, products = np.split(total, [count * factors, -size * size])
        shapes = first.reshape(count, factors), second.reshape(count, count, factors, factors)
        found = drawn.second_derivatives(*shapes) - products.reshape(size, size)
        return super().hessian(params, found)

    def chances(self, sets: ChoiceSets, params: Array) -> Array:
        (z, weights), root = self._normal_draws(), self.tastes.root(params)
        total = np.zeros(sets.rows.shape)
        for draws in _slices(sets, z):
            coefficients = self.tastes.coefficients(params, root, z[:, draws])
            total += _logit(sets, coefficients) @ weights[draws]
        return total

    def linearised(self, sets: ChoiceSets, params: Array) -> tuple[Array, Array]:
        drawn, total = self._drawn(params), np.zeros(sets.rows.shape)
        gradients = np.zeros((*total.shape, len(params)))
        for piece in map(drawn.piece, _slices(sets, drawn.z)):
            chances = _logit(sets, piece.coefficients).transpose(1, 0, 2)
            means = (sets.x.transpose(1, 2, 0) @ chances) * piece.slopes
            chances = chances * np.exp(piece.log_weights)
            total += chances.sum(axis=2).T
            for factor, chain in zip(piece.factors, drawn.chain.swapaxes(0, 1), strict=True):
                shares = chances * factor
                own = np.tensordot(shares, piece.slopes, (2, 1)) * sets.x.swapaxes(0, 1)
                gradients += np.tensordot(own - shares @ means.swapaxes(1, 2), chain, 1).swapaxes(
                    0, 1
                )
        return total, gradients

    def drawn_chances(self, sets: ChoiceSets, params: Array, rng: np.random.Generator) -> Array:
        z = rng.standard_normal((len(self.tastes.columns), len(sets.groups)))
        coefficients = self.tastes.coefficients(params, self.tastes.root(params), z)
        return super().chances(sets, coefficients.T[sets.members])


def _slices(sets: ChoiceSets, z: Array) -> Iterator[slice]:
    width, cases, size = sets.x.shape
    step = max(_CELLS // (max(width, size) * max(cases, size)), 8)
    return (slice(first, first + step) for first in range(0, z.shape[1], step))


def _logit(sets: ChoiceSets, coefficients: Array) -> Array:
    """By alternative, case and draw. The coefficients may differ by case."""
    if coefficients.ndim == 2:
        utilities = np.tensordot(sets.x, coefficients, 1)
    else:
        utilities = (sets.x.swapaxes(0, 1) @ coefficients).swapaxes(0, 1)
    utilities[~sets.offered] = -np.inf
    return softmax(utilities)[0]


def _times(values: Array, matrix: Array) -> Array:
    """As one product, and not one for each entry of the first axis."""
    return (flat(values) @ matrix).reshape(*values.shape[:2], matrix.shape[1])


def _given_tastes(sets: ChoiceSets, piece: _Piece, logged: Array, order: int) -> _Given:
    logs, chances = beside_the_chosen(sets, _times(sets.x[1:], piece.coefficients), order > 0)
    if not order:
        return _Given(piece, logs + piece.log_weights)
    by_case = -sets.x[1:].transpose(1, 2, 0) @ chances.transpose(1, 0, 2)
    by_group = sets.summed(by_case)
    pulls = by_group * piece.slopes if len(logged) else by_group
    pulls = pulls if piece.tilts is None else pulls + piece.tilts
    return _Given(piece, logs + piece.log_weights, chances, by_case, by_group, pulls)


def _squares(gradients: Array, weights: Array) -> Array:
    """By draw, the weighted sum of their outer products."""
    if gradients.shape[1] <= 3:  # too few for matrix products to repay a transposed copy
        return np.einsum("ckr,clr->klr", gradients * weights[:, None], gradients).T.copy()
    scaled = np.ascontiguousarray((gradients * np.sqrt(weights)[:, None]).T)
    return scaled @ scaled.swapaxes(1, 2)


class MixedLikelihood(ChoiceLikelihood):
    """It refines itself as far as `most_draws`. Below the floor of S it goes on as a quadratic."""

    rule: MixedRule
    most_draws = 0
    _latest: tuple[tuple[Any, ...], bytes, Parts] | None = None

    def _parts(self, params: Array, order: int) -> Parts:
        """The check of the draws asks again for what the search has just had."""
        if order < 2:
            return super()._parts(params, order)
        state, latest = (self.rule, self.blocks, self.weights), self._latest
        if not (latest and all(map(is_, latest[0], state)) and latest[1] == params.tobytes()):
            latest = self._latest = state, params.tobytes(), super()._parts(params, order)
        return latest[2]._replace(hessian=latest[2].hessian.copy())

    def _floor(self, size: int) -> Array:
        tastes, floor = self.rule.tastes, np.zeros(size)
        covariance = tastes.covariance
        floor[covariance.positions] = covariance.packed(_FLOOR * tastes.axes @ tastes.axes.T)
        return floor

    def terms(self, params: Array) -> Array:
        floor = self._floor(len(params))
        inside = self.rule.tastes.covariance.nearest(above := params - floor)
        terms, scores, _ = self._parts(inside + floor, int(inside is not above))
        return terms if inside is above else terms + scores @ (above - inside)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        floor, plain = self._floor(len(params)), super().evaluate
        covariance = self.rule.tastes.covariance
        found = covariance.continued(lambda p, k: plain(p + floor, k), params - floor, order)
        # With huge coefficients, even the way from the floor to zero is too far for a quadratic.
        return found._replace(value=np.nan) if found.value > 0 else found

    def finer(self) -> MixedLikelihood:
        finer = copy.copy(self)
        finer.rule = self.rule.finer()
        return finer

    def refined(self) -> MixedLikelihood | None:
        return self.finer() if GROWTH * self.rule.draws <= self.most_draws else None

    def simulation_error(self, params: Array) -> float:
        if len(self.rule.tastes.wild(params)):
            return np.nan
        floor = self._floor(len(params))
        params = self.rule.tastes.covariance.nearest(params - floor) + floor
        _, scores, hessian = self._parts(params, 2)
        change = self.total(self.finer().scores(params) - scores)
        if not (np.isfinite(hessian).all() and np.isfinite(change).all()):
            return np.nan
        # Either alone may be singular: the Hessian at a bound, the products in a short panel.
        scale = np.outer(*[diagonal_scale(np.abs(hessian))] * 2)
        values, vectors = np.linalg.eigh(hessian * scale)
        weighted = scores.T if self.weights is None else scores.T * self.weights
        information = ((vectors * np.abs(values)) @ vectors.T / scale + weighted @ scores) / 2
        covariance = np.linalg.pinv(information * scale, 1e-13, hermitian=True) * scale
        errors = np.sqrt(covariance.diagonal())
        return float(np.max(np.abs(covariance @ change) / np.where(errors > 0, errors, np.inf)))
