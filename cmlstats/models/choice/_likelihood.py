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
from cmlstats.models.choice._sets import ChoiceSets, choice_sets, flat, utility_design
from cmlstats.problem._likelihood import Evaluation, Likelihood

SAFE = 600.0  # a utility whose exponential cannot overflow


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


def beside_the_chosen(
    sets: ChoiceSets, utilities: Array, with_chances: bool
) -> tuple[Array, Array]:
    """Each group's log-likelihood and the other alternatives' chances, in place of their utilities.

    A fit spends its time here. The chosen utility is zero, so most need no shift.
    """
    utilities[~sets.offered[1:]], top = -np.inf, 0.0
    if utilities.max(initial=0.0) > SAFE:
        utilities -= (top := utilities.max(axis=0, initial=0.0))
    chances = np.exp(utilities, out=utilities)
    total = chances.sum(axis=0) + np.exp(-top)
    if with_chances:
        chances *= 1 / total
    return -sets.summed(np.log(total) + top), chances


def mean_of(values: Array, chances: Array) -> Array:
    """Over each case's alternatives."""
    return np.einsum("jck,jc->kc", values, chances).T


def products(values: Array, weights: Array) -> Array:
    """The weighted sum of the outer products of all the rows."""
    return (flat(values).T * weights.ravel()) @ flat(values)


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
        x = sets.x[1:]
        utilities = (flat(x) @ params).reshape(x.shape[:2])
        logs, chances = beside_the_chosen(sets, utilities, order > 0)
        if not order:
            return Parts(logs)
        mean, weights, hessian = mean_of(x, chances), weights[sets.members], None
        if order > 1:
            hessian = (mean.T * weights) @ mean - products(x, chances * weights)
        return Parts(logs, -sets.summed(mean), hessian)

    def hessian(self, params: Array, total: Array) -> Array:
        """From the sum of what `parts` gives for it."""
        return (total + total.T) / 2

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
        terms, scores = np.zeros(self.n_terms), np.zeros((size * bool(order), self.n_terms))
        hessian: Any = 0.0
        for sets in self.blocks:
            found = self.rule.parts(sets, params, order, weights[sets.groups])
            terms[sets.groups] = found.terms
            if order:
                scores[:, sets.groups] = found.scores.T
            if order > 1:
                hessian = hessian + found.hessian
        return Parts(terms, scores.T, self.rule.hessian(params, hessian) if order > 1 else None)

    def terms(self, params: Array) -> Array:
        return self._parts(params, 0).terms

    def scores(self, params: Array) -> Array:
        return self._parts(params, 1).scores

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        terms, scores, hessian = self._parts(params, order)
        return Evaluation(float(self.total(terms)), *[self.total(scores), hessian][:order])

    def differences(self) -> Array:
        """The regressors of each alternative less the chosen one's, in the groups that count."""
        counted, found = self.rows.counts > 0, []
        for sets in self.blocks:
            kept, x = (sets.offered & counted[sets.rows])[1:].ravel(), flat(sets.x[1:]).T
            found.append(x if kept.all() else x[:, kept])
        return np.hstack(found).T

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
