"""A rough first fit of a mixed logit, which shows how to lay out its draws."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmlstats._errors import StartError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._groups import GroupedRows
from cmlstats.models.choice._draws import fewest_draws
from cmlstats.models.choice._simulation import MixedLikelihood, MixedRule
from cmlstats.models.choice._tastes import Tastes
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import bound
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.solver._solve import solve

FEW = 4  # tastes, among which it costs little to mirror the draws of each
_GROUPS, _STEPS = 2000, 10
_LEAST = 0.02  # variance of utility, which keeps the pilot from where its own draws are not smooth
_STRONG = 2.5  # standard errors of a variance, which are twice as many of its root
_APART = 1e-2  # added unequally to the variances, so that rounding does not choose the axes


def piloted(
    rule: MixedRule, rows: RowData, weights: Array | None, start: Array
) -> tuple[Tastes, Array]:
    """The tastes with axes that suit the data, and a better start. `weights` are the groups'."""
    tastes, covariance, groups = rule.tastes, rule.tastes.covariance, GroupedRows(rows)
    order, size = covariance.order, len(start)
    some = np.arange(len(groups)) if weights is None else np.flatnonzero(weights)
    some = some[:: -(-len(some) // _GROUPS)]
    rough = replace(tastes, strong=1 if order <= FEW else order)
    draws = fewest_draws(order, rough.strong)
    likelihood = MixedLikelihood(replace(rule, tastes=rough, draws=draws, seed=0), groups.of(some))
    floors = [replace(row, offset=row.offset - _LEAST) for row in covariance.constraints()] or [
        bound("", covariance.positions.start + k, ">=", _LEAST * tastes.axes[k, k] ** 2, size)
        for k in range(order)
    ]
    names, weights = tuple(map(str, range(size))), None if weights is None else weights[some]
    problem = Problem(likelihood, ConstraintSet(floors, size), names, None, weights)
    with suppress(StartError):  # the fit will say why
        found = solve(problem, start, maxiter=_STEPS, second_run=False).params
        start = covariance.nearest(found) if np.isfinite(found).all() else start
    scaled = covariance.frame.T @ covariance.matrix(start) @ covariance.frame
    turn = np.linalg.eigh(scaled + np.diag(np.linspace(_APART, 0, order)))[1][:, ::-1]
    if order <= FEW:
        return replace(tastes, axes=tastes.axes @ turn), start
    along = (covariance.frame @ turn).T
    slopes = np.zeros((order, size))
    slopes[:, covariance.positions] = covariance.gradient(along[:, :, None] * along[:, None])
    with np.errstate(all="ignore"):
        scores = likelihood.scores(start)
        information = (scores.T if weights is None else scores.T * weights / problem.unit) @ scores
        errors = np.sqrt([row @ solve_symmetric(information, row) for row in slopes])
    is_strong = slopes @ start - _LEAST > _STRONG * errors
    if covariance.diagonal:
        first = np.argsort(~is_strong, kind="stable")
        turn, is_strong = turn[:, first], is_strong[first]
    strong = max(int(is_strong.cumprod().sum()), 1)
    return replace(tastes, axes=tastes.axes @ turn, strong=strong), start
