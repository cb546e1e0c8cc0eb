"""The likelihood of choices under any rule for their probabilities, and the logit's rule."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._groups import GroupedRows
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.models.choice._sets import ChoiceSets, choice_sets, utility_design
from cmlstats.problem._likelihood import Evaluation, Likelihood


class Parts(NamedTuple):
    """Each group's term and score, and the weighted sum of their Hessians, as far as asked for."""

    terms: Array
    scores: Any = None
    hessian: Any = None


def softmax(utilities: Array) -> tuple[Array, Array]:
    """Along the first axis: the logit's probabilities, and the log of the sum of exponentials."""
    top = utilities.max(axis=0)
    chances = np.exp(utilities - top)
    total = chances.sum(axis=0)
    chances /= total
    return chances, top + np.log(total)


def mean_of(values: Array, chances: Array) -> Array:
    """Over each case's alternatives."""
    return np.einsum("jck,jc->ck", values, chances)


def products(values: Array, weights: Array) -> Array:
    """The weighted sum of the outer products of all the rows."""
    flat = values.reshape(weights.size, values.shape[-1])
    return (flat * weights.reshape(-1, 1)).T @ flat


class ChoiceRule(Distribution):
    """How utilities give probabilities. This one is the conditional logit. It holds no rows.

    Parameters
    ----------
    with_coefficients : ndarray
        The numbers of the alternatives that have coefficients for the case's variables.
    """

    block = 16384  # rows at a time

    def __init__(self, with_coefficients: Array) -> None:
        self.with_coefficients = with_coefficients

    def sets(self, rows: RowData) -> Iterator[ChoiceSets]:
        return choice_sets(rows, utility_design(rows, self.with_coefficients), self.block)

    def parts(self, sets: ChoiceSets, params: Array, order: int, weights: Array) -> Parts:
        """`weights` are those of the sets' groups."""
        chances, log_sum = softmax(sets.utilities(params))
        if not order:
            return Parts(-sets.summed(log_sum))
        mean = mean_of(sets.x, chances)
        hessian = -products(sets.x - mean, chances * weights[sets.members]) if order > 1 else None
        return Parts(-sets.summed(log_sum), -sets.summed(mean), hessian)

    def chances(self, sets: ChoiceSets, params: Array) -> Array:
        """`params` may have a row for each case."""
        return softmax(sets.utilities(params))[0]

    def linearised(self, sets: ChoiceSets, params: Array) -> tuple[Array, Array]:
        """The probabilities, and their gradients."""
        chances = self.chances(sets, params)
        return chances, chances[..., None] * (sets.x - mean_of(sets.x, chances))

    def drawn_chances(self, sets: ChoiceSets, params: Array, rng: np.random.Generator) -> Array:
        """The probabilities once whatever is random in a whole group has been drawn."""
        return self.chances(sets, params)

    def choices(
        self, blocks: Iterable[ChoiceSets], size: int, params: Array, rng: np.random.Generator
    ) -> Array:
        """For `size` rows: 1 in one of each case, or NaN where the probabilities are unknown."""
        chosen = np.zeros(size)
        for sets in blocks:
            reached = self.drawn_chances(sets, params, rng).cumsum(axis=0)
            places = (reached < rng.random(reached.shape[1]) * reached[-1]).sum(axis=0)
            chosen[sets.rows[places, np.arange(len(places))]] = 1.0
            chosen[sets.rows[:, np.isnan(reached[-1])]] = np.nan
        return chosen


class ChoiceLikelihood(Likelihood):
    """One term for each group: a case, or in a panel a person."""

    order = 2
    has_scores = True
    robust_information = False

    def __init__(
        self, rule: ChoiceRule, rows: RowData, blocks: list[ChoiceSets] | None = None
    ) -> None:
        self.rule, self.rows, self.blocks = rule, rows, blocks or list(rule.sets(rows))
        self.n_terms: int = int(rows.group.max()) + 1

    def _parts(self, params: Array, order: int) -> Parts:
        size, weights = len(params), np.ones(self.n_terms) if self.weights is None else self.weights
        terms, scores = np.zeros(self.n_terms), np.zeros((self.n_terms, size * bool(order)))
        hessian = np.zeros((size, size))
        for sets in self.blocks:
            found = self.rule.parts(sets, params, order, weights[sets.groups])
            terms[sets.groups] = found.terms
            if order:
                scores[sets.groups] = found.scores
            if order > 1:
                hessian += found.hessian
        return Parts(terms, scores, (hessian + hessian.T) / 2)

    def terms(self, params: Array) -> Array:
        return self._parts(params, 0).terms

    def scores(self, params: Array) -> Array:
        return self._parts(params, 1).scores

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        terms, scores, hessian = self._parts(params, order)
        return Evaluation(float(self.total(terms)), *[self.total(scores), hessian][:order])

    def differences(self) -> Array:
        """The regressors of each alternative less the chosen one's, in the groups that count."""
        counted = self.rows.counts > 0
        return np.vstack([s.x[1:][(s.offered & counted[s.rows])[1:]] for s in self.blocks])

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        data, blocks = self.rows, self.blocks
        if rows is not None:
            data = GroupedRows(data).of(rows)
            cases = pd.factorize(data.group * len(self.rows) + data.situation)[0]
            blocks = list(self.rule.sets(data := data.changed(situation=cases)))
        other = copy.copy(self)
        other.rows = data.changed(endog=self.rule.choices(blocks, len(data), params, rng))
        other.blocks, other.weights = list(self.rule.sets(other.rows)), None
        other.n_terms = int(data.group.max()) + 1
        return other
