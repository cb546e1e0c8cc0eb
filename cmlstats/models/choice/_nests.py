"""The nested logit's probabilities, in the form that agrees with utility maximisation.

With a = V / lambda and I the log of the sum of exp(a) in a nest, an alternative has the probability
exp(a - I) within its nest, and the nests are a logit in lambda I.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.models.choice._likelihood import ChoiceRule, Parts, mean_of, products, softmax
from cmlstats.models.choice._sets import ChoiceSets

LEAST_LAMBDA = 1e-3  # a maximum needs a closed range, and there is no likelihood at zero
_EMPTY = -1e300  # the utility of what a nest lacks: finite, so that a whole nest may be absent


class _Levels(NamedTuple):
    """By alternative and case."""

    nest: Array
    scale: Array  # lambda
    scaled: Array  # a
    inclusive: Array  # I
    log_within: Array
    log_chances: Array


class NestedRule(ChoiceRule):
    """`nests` gives each alternative the number of its lambda, of which there are `count`.

    Alternatives that are alone have the number `count`: together they are one nest whose lambda
    is 1.
    """

    def __init__(self, with_coefficients: Array, nests: Array, count: int) -> None:
        super().__init__(with_coefficients)
        self.nests, self.count = nests, count

    def _levels(self, sets: ChoiceSets, params: Array) -> _Levels:
        size, nest = sets.x.shape[-1], self.nests[sets.options]
        cases, scales = np.arange(nest.shape[1]), np.ones((self.count + 1, nest.shape[1]))
        scales[:-1].T[:] = np.where(params[..., size:] > 0, params[..., size:], np.nan)
        scale = scales[nest, cases]
        index = sets.utilities(params[..., :size]) / scale
        members = (sets.offered & (nest == m) for m in range(self.count + 1))
        inclusive = np.array([softmax(np.where(own, index, _EMPTY))[1] for own in members])
        log_nests = scales * inclusive
        log_nests -= softmax(log_nests)[1]
        log_within = index - inclusive[nest, cases]
        log_chances = log_within + log_nests[nest, cases]
        index = np.where(sets.offered, index, 0.0)
        return _Levels(nest, scale, index, inclusive[nest, cases], log_within, log_chances)

    def _slopes(self, sets: ChoiceSets, levels: _Levels) -> tuple[Array, Array, Array]:
        """The gradients of lambda, and of the logs of the two levels' probabilities."""
        size, scale = sets.x.shape[-1], levels.scale[..., None]
        own = np.eye(self.count + 1, size + self.count, size)[levels.nest]
        index = -own * levels.scaled[..., None]
        index[..., :size] = sets.x
        index /= scale
        within, cases = np.exp(levels.log_within), np.arange(own.shape[1])
        means = [mean_of(index, within * (levels.nest == m)) for m in range(self.count + 1)]
        inclusive = np.array(means)[levels.nest, cases]
        upper = scale * inclusive + own * levels.inclusive[..., None]
        return own, index - inclusive, upper - mean_of(upper, np.exp(levels.log_chances))

    def parts(self, sets: ChoiceSets, params: Array, order: int, weights: Array) -> Parts:
        levels = self._levels(sets, params)
        if not order:
            return Parts(levels.log_chances[0])
        own, lower, upper = self._slopes(sets, levels)
        hessian = None
        if order > 1:
            chances, scale = np.exp(levels.log_chances), levels.scale
            beside = np.exp(levels.log_within) * (levels.nest == levels.nest[0])
            cross = (own[0].T * (weights / scale[0])) @ lower[0]
            hessian = products(lower, weights * (beside * (scale - 1) - chances * scale))
            hessian -= products(upper, weights * chances) + cross + cross.T
        return Parts(levels.log_chances[0], lower[0] + upper[0], hessian)

    def chances(self, sets: ChoiceSets, params: Array) -> Array:
        return np.exp(self._levels(sets, params).log_chances)

    def linearised(self, sets: ChoiceSets, params: Array) -> tuple[Array, Array]:
        levels = self._levels(sets, params)
        (_, lower, upper), chances = self._slopes(sets, levels), np.exp(levels.log_chances)
        return chances, chances[..., None] * (lower + upper)
