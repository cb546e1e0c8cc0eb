"""Ordered choice."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference._separation import SeparationMargins, listed_margins
from cmlstats.model.engine._equations import Index, Scalar, laid_out
from cmlstats.model.engine._identification import refuse_collinear_designs, refuse_too_few_rows
from cmlstats.model.engine._likelihood import Distribution, IndexLikelihood
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.models.wrapped._model import refusal
from cmlstats.models.wrapped._regression import WrappedRegression
from cmlstats.problem._likelihood import Evaluation, Likelihood, refuse_repeats
from cmlstats.problem._problem import Problem
from cmlstats.problem._row_information import RowInformation
from cmlstats.problem.derivatives._jet import Jet, exp, log_expit, log_ndtr, where


class Tails:
    """The logs of both tails of a latent error's distribution."""

    def __init__(self, distribution: Any) -> None:
        from scipy import stats

        exact = {type(stats.norm): log_ndtr, type(stats.logistic): log_expit}
        self.distribution, self.exact = distribution, exact.get(type(distribution))

    def log_tail(self, x: Jet, upper: Any) -> Jet:
        sign = np.where(upper, -1.0, 1.0)
        if self.exact is not None:
            return self.exact(x * sign)
        distribution, z = self.distribution, x.value
        tail = np.where(upper, distribution.sf(z), distribution.cdf(z))
        slope = sign * distribution.pdf(z) / tail
        # SciPy gives no slope of a density.
        near, far = (
            distribution.pdf(z + step) - distribution.pdf(z - step) for step in (1e-3, 2e-3)
        )
        bend = sign * (8 * near - far) / 12e-3 / tail - slope**2
        return x.through(np.log(tail), *(np.where(tail > 0, d, 0.0) for d in (slope, bend)))

    def log_between(self, low: Jet, high: Jet, lowest: Any, highest: Any) -> Jet:
        """The log chance of an interval, which is open below or above in the end categories."""
        upper = highest | (~lowest & (low.value + high.value > 0))
        near = self.log_tail(where(upper, low, high), upper)
        gap = near - self.log_tail(where(upper, high, low), upper)
        width = np.where(lowest | highest, 1.0, gap.value)
        slope = 1 / np.expm1(width)
        less = gap.through(np.log(-np.expm1(-width)), slope, -slope * (1 + slope))
        return where(lowest | highest, near, near + less)


class Between(Distribution):
    """The indices are x'b and the cutpoints below and above the row's level."""

    def __init__(self, tails: Tails) -> None:
        self.tails, self.trusted = tails, tails.exact is not None

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        mean, low, high = ix
        return self.tails.log_between(low - mean, high - mean, rows.lowest, rows.highest)


class OrderedLikelihood(IndexLikelihood):
    """Linear in the cutpoints, whose parameters are the first and the logs of the steps."""

    distribution: Between

    def __init__(self, distribution: Between, mean: Index, rows: RowData, n_levels: int) -> None:
        self._first, self._n_levels = mean.positions.stop, n_levels
        chosen = np.eye(n_levels)[rows.endog.astype(int)]
        ends = {"lowest": chosen[:, 0] == 1, "highest": chosen[:, -1] == 1}
        rows = rows.changed({"below": chosen[:, 1:], "above": chosen[:, :-1]}, **ends)
        cuts = slice(self._first, self._first + n_levels - 1)
        super().__init__(distribution, [mean, Index("below", cuts), Index("above", cuts)], rows)

    def _choosing(self, levels: Any) -> OrderedLikelihood:
        """The likelihood if each row had chosen its entry of `levels`, or all the same one."""
        rows = self.rows.changed(endog=np.broadcast_to(levels, len(self.rows)))
        return OrderedLikelihood(self.distribution, self.indices[0], rows, self._n_levels)

    def information(self, params: Array) -> Array:
        total = np.zeros((len(params),) * 2)
        for level_ in range(self._n_levels):
            alike = self._choosing(level_)
            mass = np.exp(alike.terms(params)) * (1.0 if self.weights is None else self.weights)
            scores = alike.scores(params)[mass > 0]
            total += (scores.T * mass[mass > 0]) @ scores
        return total

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        refuse_repeats(rows)
        errors = self.distribution.tails.distribution.ppf(rng.random(len(self.rows)))
        latent = self.indices[0].value(self.rows, params) + errors
        cuts = self._cutpoints(params)[0][self._first :]
        return self._choosing(np.searchsorted(cuts, latent))

    def _cutpoints(self, params: Array) -> tuple[Array, Array]:
        """The coefficients and cutpoints, and their Jacobian."""
        first = self._first
        steps = np.append(1.0, np.exp(params[first + 1 :]))
        jacobian = np.eye(len(params))
        jacobian[first:, first:] = np.tri(len(steps)) * steps
        cuts = params[first] + np.append(0.0, np.cumsum(steps[1:]))
        return np.append(params[:first], cuts), jacobian

    def row_information(self, params: Array) -> RowInformation:
        linear, jacobian = self._cutpoints(params)
        return super().row_information(linear)._replace(jacobian=jacobian)

    def terms(self, params: Array) -> Array:
        return super().terms(self._cutpoints(params)[0])

    def scores(self, params: Array) -> Array:
        linear, jacobian = self._cutpoints(params)
        return super().scores(linear) @ jacobian

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        linear, jacobian = self._cutpoints(params)
        value, gradient, hessian = super().evaluate(linear, order)
        if gradient is not None:
            gradient = gradient @ jacobian
        if gradient is not None and hessian is not None:
            logged = np.arange(len(params)) > self._first
            hessian = jacobian.T @ hessian @ jacobian + np.diag(gradient * logged)
        return Evaluation(value, gradient, hessian)


class Ordered(WrappedRegression):
    """The coefficients, the first cutpoint, then the log of each step to the next."""

    _predictions = ("prob", "linpred", "cum", "cumprob")
    _probabilities = ("prob", "cum", "cumprob")

    def _arrays(self) -> tuple[Any, Any]:
        exog = self._original.exog
        return self._original.endog, exog if exog is not None and exog.size else None

    def _read(self, original: Any) -> None:
        self._tails, self._n_levels = Tails(original.distr), original.k_levels
        if self._n_levels < 2:
            raise refusal(original, "its response has only one level.")
        cuts = [Scalar(name) for name in self.exog_names[len(self._columns) :]]
        self._build([self._main(constant=False), *cuts], Between(self._tails))

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        mean = laid_out(self._equations, rows)[0]
        return OrderedLikelihood(Between(self._tails), mean, rows, self._n_levels)

    def _separation(self) -> IndexSeparation:
        return _CutpointSeparation(self)

    def _start(self, rows: RowData) -> Array:
        counts = np.maximum(np.bincount(rows.endog.astype(int), minlength=self._n_levels), 0.5)
        cuts = self._tails.distribution.ppf(counts.cumsum()[:-1] / counts.sum())
        first = cuts[0] + np.mean(self._offset(rows))
        return np.concatenate(
            [np.zeros(rows.designs[MAIN].shape[1]), [first], np.log(np.diff(cuts))]
        )

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        if not (counts := self._observed().sum(axis=0)).all():
            raise DataError(
                f"No row has the level {self._outcomes(len(counts))[counts.argmin()]!r}, so its "
                "threshold has no estimate. Remove the unused category."
            )
        refuse_collinear_designs(self, problem)

    def _identifying(self, rows: RowData) -> list[tuple[Array, int]]:
        """The first cutpoint plays the part of a constant."""
        return [(np.column_stack([rows.designs[MAIN], -np.ones(len(rows))]), 0)]

    def _in_basis(self, basis: Array) -> RowData:
        rows = self._row_data()
        design = self._identifying(rows)[0][0]
        return rows.changed({MAIN: design @ basis[: design.shape[1], : design.shape[1] - 1]})

    def _predicted(
        self, which: str, ix: list[Jet], rows: RowData, **options: Any
    ) -> Jet | list[Jet]:
        if which == "linpred":
            return ix[0]
        ends = [ix[1] - ix[0]]
        for step in ix[2:]:
            ends.append(ends[-1] + exp(step))
        if which != "prob":
            return [*(exp(self._tails.log_tail(end, False)) for end in ends), ends[0] * 0.0 + 1.0]
        edges, flags = [ends[0], *ends, ends[-1]], np.eye(self._n_levels, dtype=bool)
        return [
            exp(self._tails.log_between(edges[k], edges[k + 1], flags[k, 0], flags[k, -1]))
            for k in range(self._n_levels)
        ]

    def _outcomes(self, count: int) -> list[str]:
        return [str(label) for label in self._original.labels]

    def _observed(self) -> Array:
        return np.eye(self._n_levels)[self.endog.astype(int)]

    def _notes(self) -> list[str]:
        note = "Each threshold after the first is the log of the step from the one before."
        return [note] if self._n_levels > 2 else []


class _CutpointSeparation(IndexSeparation):
    def sizes(self, params: Array) -> Array:
        design = self.model._rows.designs[MAIN]
        return np.append(np.abs(design).max(axis=0), np.ones(self.model._n_levels - 1))

    def margins(self) -> SeparationMargins:
        """The distance from each row's index to the cutpoints on either side of it."""
        design, levels = self.model._rows.designs[MAIN], self.model.endog.astype(int)
        top = self.model._n_levels - 1
        cuts = np.tri(top + 1, top)
        above = np.column_stack([-design, cuts[levels]])[levels < top]
        below = np.column_stack([design, -cuts[levels - 1]])[levels > 0]
        steps = slice(design.shape[1] + 1, None)
        return listed_margins(np.vstack([above, below, np.eye(self.model.nparams)[steps]]), steps)
