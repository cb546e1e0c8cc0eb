"""The mixed logit's probabilities: the logit's, averaged over draws of the coefficients."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.models.choice._draws import normal_draws
from cmlstats.models.choice._likelihood import (
    ChoiceLikelihood,
    ChoiceRule,
    Parts,
    beside_the_chosen,
    softmax,
)
from cmlstats.models.choice._sets import ChoiceSets, flat
from cmlstats.models.choice._tastes import FLOOR, Drawn, Piece, Tastes
from cmlstats.problem._likelihood import Evaluation
from cmlstats.problem._linalg import diagonal_scale

_CELLS, _KEPT = 2**17, 2**22  # numbers in an array at a time; and in all that wait for a second use
GROWTH = 4  # of the draws, at each refinement


class _Given(NamedTuple):
    """What follows from a piece, with its draws along the last axis."""

    piece: Piece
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


def _given_tastes(sets: ChoiceSets, piece: Piece, logged: Array, order: int) -> _Given:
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
        floor[covariance.positions] = covariance.packed(FLOOR * tastes.axes @ tastes.axes.T)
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
