"""Draws that follow each person's posterior, for panels in which few of the prior's would count.

A fixed quadratic in the coefficients stands in for a person's log-likelihood. Its integral over
N(m, S) is known, and so is the normal posterior that it gives. The draws come from that posterior,
and average only the ratio of the real likelihood to the stand-in. All of this is smooth in m and S,
singular or not, so the score is still the exact one of the simulated likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.models.choice._likelihood import ChoiceRule, Parts, mean_of, softmax
from cmlstats.models.choice._sets import ChoiceSets, choice_sets, utility_design
from cmlstats.models.choice._simulation import MixedRule
from cmlstats.models.choice._tastes import Drawn, Tastes
from cmlstats.problem._linalg import solve_symmetric

_STEPS = 12  # towards each person's mode
_LONGEST = 1.0  # a step, in utility
NARROW = 1.2  # the `narrowing` from which these draws repay their cost
_TEMPERED = 0.8  # of the curvature at the mode: a logit's tails are heavier than the normal's


class Quadratics(NamedTuple):
    """The log-likelihood is about slope'b - b'(curvature)b / 2. Any first axis is by person."""

    slope: Array
    curvature: Array

    def posterior(self, means: Array, covariance: Array) -> Posterior:
        shrinking = np.linalg.inv(np.eye(len(means)) + covariance @ self.curvature)
        mode = (shrinking @ (means + self.slope @ covariance)[..., None])[..., 0]
        pull = self.slope - (self.curvature @ mode[..., None])[..., 0]
        return Posterior(mode, shrinking @ covariance, shrinking, pull, self.curvature @ shrinking)


class Posterior(NamedTuple):
    mode: Array
    covariance: Array
    shrinking: Array  # the derivative of the mode in the prior's mean
    pull: Array  # that of the log integral
    precision: Array  # minus its second derivative


def _quadratics(blocks: list[ChoiceSets], tastes: Tastes, modes: Array, share: float) -> Quadratics:
    """At each person's own coefficients, with this share of the expected curvature."""
    slope, curvature = np.zeros_like(modes), np.zeros((*modes.shape, modes.shape[1]))
    coefficients, rates = modes.copy(), np.ones_like(modes)
    sizes = np.exp(modes[:, tastes.logged]) * tastes.signs[tastes.signs != 0]
    coefficients[:, tastes.logged] = rates[:, tastes.logged] = sizes
    for sets in blocks:
        chances = softmax(sets.utilities(coefficients[sets.groups[sets.members]]))[0]
        mean = mean_of(sets.x, chances)
        gaps = ((sets.x - mean) * np.sqrt(chances)[..., None]).swapaxes(0, 1)
        slope[sets.groups] = -sets.summed(mean)
        curvature[sets.groups] = sets.summed(gaps.swapaxes(1, 2) @ gaps)
    curvature *= share * rates[:, :, None] * rates[:, None]
    return Quadratics(slope * rates + np.einsum("gab,gb->ga", curvature, modes), curvature)


def _towards(modes: Array, ahead: Array, tastes: Tastes) -> Array:
    moves = ahead - modes
    lengths = np.linalg.norm(moves[:, tastes.columns] @ tastes.covariance.frame, axis=1)
    return modes + moves / np.maximum(lengths / _LONGEST, 1.0)[:, None]


def _embedded(tastes: Tastes, matrices: Array) -> Array:
    """Among all the coefficients, with zeros for the fixed ones."""
    rows = np.eye(tastes.covariance.positions.start)[tastes.columns]
    return rows.T @ matrices @ rows


def by_laplace(rows: RowData, rule: MixedRule, weights: Array, start: Array) -> tuple[Array, float]:
    """Rough estimates, and the narrowing: the mean log of the prior's volume over a posterior's."""
    blocks, tastes = list(ChoiceRule(rule.with_coefficients).sets(rows)), rule.tastes
    random, shares, own = tastes.covariance, weights / weights.sum(), tastes.columns
    means, matrix = start[: random.positions.start], random.matrix(start)
    modes = np.tile(means, (len(weights), 1))
    for _ in range(_STEPS):
        quadratics, covariance = _quadratics(blocks, tastes, modes, 1.0), _embedded(tastes, matrix)
        found = quadratics.posterior(means, covariance)
        step = solve_symmetric(np.tensordot(shares, found.precision, 1), shares @ found.pull)
        moved = _towards(means[None], (means + step)[None], tastes)[0]
        modes = _towards(modes, found.mode + found.shrinking @ (moved - means), tastes)
        means, gaps = moved, (modes - moved)[:, own]
        spread = np.tensordot(shares, found.covariance, 1)[np.ix_(own, own)]
        matrix = np.tensordot(random.packed((gaps.T * shares) @ gaps + spread), random.slopes, 1)
    narrowing = -shares @ np.linalg.slogdet(found.shrinking)[1] / 2
    return np.append(means, random.packed(matrix)), float(narrowing)


@dataclass(eq=False)
class ImportanceRule(MixedRule):
    """Each block is one person, whose quadratic touches at their mode under the `anchor`."""

    anchor: Array

    def sets(self, rows: RowData) -> Iterator[ChoiceSets]:
        design, tastes = utility_design(rows, self.with_coefficients), self.tastes
        blocks = list(choice_sets(rows, design, ChoiceRule.block))
        means = self.anchor[: tastes.covariance.positions.start]
        covariance = _embedded(tastes, tastes.covariance.matrix(self.anchor))
        modes = np.tile(means, (int(rows.group.max()) + 1, 1))
        for _ in range(_STEPS):
            ahead = _quadratics(blocks, tastes, modes, 1.0).posterior(means, covariance).mode
            modes = _towards(modes, ahead, tastes)
        found = _quadratics(blocks, tastes, modes, _TEMPERED)
        for sets in choice_sets(rows, design, 1):
            own = Quadratics(*(each[sets.groups[0]] for each in found))
            summing, x = np.ones((1, len(sets.members))), np.ascontiguousarray(sets.x)
            yield sets._replace(x=x, summing=summing, quadratic=own)

    def parts(self, sets: ChoiceSets, params: Array, order: int, weights: Array) -> Parts:
        tastes, prior, own = self.tastes, self._drawn(params), self.tastes.columns
        count, slopes = tastes.covariance.positions.start, _embedded(tastes, prior.slopes)
        covariance = _embedded(tastes, prior.root @ prior.root.T)
        mode, spread, shrinking, pull, precision = sets.quadratic.posterior(
            params[:count], covariance
        )
        root = tastes.axes @ np.linalg.cholesky(tastes.whitened(spread[np.ix_(own, own)]))
        turned = shrinking[own] @ slopes @ shrinking[own].T
        drawn = Drawn(
            tastes, mode, root, turned, prior.z, prior.log_weights, (pull, sets.quadratic.curvature)
        )
        terms, first, second = self._moments(sets, drawn, order, np.ones(1))
        terms += (np.linalg.slogdet(shrinking)[1] - pull @ covariance @ pull) / 2
        if not order:
            return Parts(terms)

        # The ratio's derivatives are in the posterior's mode and covariance.
        inner, shifts = np.tensordot(first[0], drawn.chain, 2), (slopes @ pull).T
        moves, chain = np.hstack([np.eye(count), shifts]), np.eye(len(params))
        chain[:count] = shrinking @ moves
        scores = inner @ chain
        scores[:count] += pull
        scores[count:] += (pull @ shifts - np.tensordot(slopes, precision, 2)) / 2
        if order == 1:
            return Parts(terms, scores[None])
        hessian = drawn.second_derivatives(first[0], second) - np.outer(inner, inner)
        hessian = chain.T @ hessian @ chain - moves.T @ precision @ moves
        hessian[count:] -= 2 * (slopes @ (inner[:count] @ shrinking)) @ precision @ moves
        by_spread = shrinking[own].T @ drawn.by_covariance(first[0]) @ shrinking[own]
        left, right = (precision / 2 - 2 * by_spread) @ slopes, precision @ slopes
        hessian[count:, count:] += np.einsum("iab,jba->ij", left, right)
        return Parts(terms, scores[None], weights[0] * hessian)

    def hessian(self, params: Array, total: Array) -> Array:
        return ChoiceRule.hessian(self, params, total)
