"""Multinomial and ordered choice."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from cmlstats._errors import DataError
from cmlstats._types import Array
from cmlstats.models.index._identification import refuse_collinear, refuse_too_few_rows
from cmlstats.models.index._likelihood import Equation, IndexLikelihood
from cmlstats.models.index._model import Designs, IndexModel, level
from cmlstats.models.index._separation import Margins, listed
from cmlstats.models.wrapped._jet import Jet, exp, log_expit, log_ndtr, where
from cmlstats.models.wrapped._laws import MultinomialLaw
from cmlstats.models.wrapped._model import refusal
from cmlstats.problem._likelihood import Evaluation, Likelihood, refuse_repeats
from cmlstats.problem._problem import Problem


def multinomial(indices: list[Jet], chosen: Array) -> Jet:
    """`chosen` has a column an outcome; the first outcome's index is 0."""
    logs = special.log_softmax([np.zeros(len(chosen)), *(x.value for x in indices)], axis=0)
    found, chances, totals = Jet((chosen.T * logs).sum(axis=0)), np.exp(logs[1:]), chosen.sum(1)
    # 1 - p from its logarithm keeps its digits where an outcome is all but certain.
    rests = -np.expm1(logs[1:])
    if indices[0].first is not None:
        found.first = chosen.T[1:] * rests - (totals - chosen.T[1:]) * chances
    if indices[0].second is not None:
        found.second = totals * chances * chances[:, None]
        found.second[np.diag_indices(len(indices))] = -totals * chances * rests
    return found


class Multinomial(IndexModel):
    """The coefficients of the second outcome, then the third's, and so on."""

    _probabilities = ("mean",)
    _shifts = ()
    _law = MultinomialLaw()
    _fitted_is_linear = True

    def _read(self, original: Any) -> None:
        if getattr(original, "offset", None) is not None:
            raise refusal(original, "statsmodels' MNLogit ignores its offset.")
        self._data, self._density = (np.asarray(original.wendog, dtype=float),), multinomial
        self._layout = ("exog",) * (self._data[0].shape[1] - 1)
        if not self._layout:
            raise refusal(original, "its response has only one outcome.")
        # The names that statsmodels' own t_test and wald_test take.
        self._name_parameters([f"y{outcome}_{name}" for outcome, name in original.data.cov_names])

    def _start(self, designs: Designs) -> Array:
        counts = self._data[0].sum(axis=0) + 0.5
        return np.outer(np.log(counts[1:] / counts[0]), level(designs["exog"], 1.0)).ravel()

    def _sizes(self) -> Array:
        return np.tile(np.abs(self.exog).max(axis=0), len(self._layout))

    def _margins(self) -> Margins:
        """The index of each chosen outcome, less that of every other."""
        rows, chosen = np.nonzero(self._data[0])
        outcomes = np.eye(len(self._layout) + 1)[:, 1:]
        contrasts = outcomes[chosen, None] - outcomes
        gradients = contrasts[..., None] * self.exog[rows, None, None]
        return listed(gradients.reshape(-1, self.nparams))

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> list[Jet]:
        if which == "linear":
            return [indices[0] * 0.0, *indices]
        shape = (len(indices[0].value), len(indices) + 1)
        return [exp(multinomial(indices, np.broadcast_to(e, shape))) for e in np.eye(shape[1])]

    def _outcomes(self, count: int) -> list[str]:
        labels = [self._original._ynames_map[k] for k in range(count)]
        return [f"{label:g}" if isinstance(label, float) else str(label) for label in labels]

    def _observed(self) -> Array:
        return self._data[0]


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
        law, z = self.distribution, x.value
        tail = np.where(upper, law.sf(z), law.cdf(z))
        slope = sign * law.pdf(z) / tail
        # SciPy gives no slope of a density.
        near, far = (law.pdf(z + step) - law.pdf(z - step) for step in (1e-3, 2e-3))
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


def _ordered(tails: Tails, indices: list[Jet], lowest: Array, highest: Array) -> Jet:
    mean, low, high = indices
    return tails.log_between(low - mean, high - mean, lowest, highest)


class OrderedLikelihood(IndexLikelihood):
    """Linear in the cutpoints, whose parameters are the first and the logs of the steps."""

    def __init__(self, tails: Tails, mean: Equation, chosen: Array) -> None:
        """`chosen` has a column a level."""
        self._tails, first = tails, mean.columns.stop
        cuts = slice(first, first + chosen.shape[1] - 1)
        equations = [mean, Equation(chosen[:, 1:], cuts), Equation(chosen[:, :-1], cuts)]
        ends = (chosen[:, 0] == 1, chosen[:, -1] == 1)
        super().__init__(partial(_ordered, tails), equations, ends)
        self.trusted = tails.exact is not None

    def _choosing(self, levels: Any) -> OrderedLikelihood:
        """The likelihood if each row had chosen its entry of `levels`, or all the same one."""
        chosen = np.eye(self.equations[1].design.shape[1] + 1)[levels]
        chosen = np.broadcast_to(chosen, (len(self.data[0]), chosen.shape[-1]))
        return OrderedLikelihood(self._tails, self.equations[0], chosen)

    def information(self, params: Array) -> Array:
        total = np.zeros((len(params),) * 2)
        for level_ in range(self.equations[1].design.shape[1] + 1):
            alike = self._choosing(level_)
            mass = np.exp(alike.terms(params)) * (1.0 if self.weights is None else self.weights)
            scores = alike.scores(params)[mass > 0]
            total += (scores.T * mass[mass > 0]) @ scores
        return total

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        refuse_repeats(rows)
        mean = self.equations[0]
        errors = self._tails.distribution.ppf(rng.random(len(self.data[0])))
        latent = mean.design @ params[mean.columns] + mean.offset + errors
        cuts = self._cutpoints(params)[0][mean.columns.stop :]
        return self._choosing(np.searchsorted(cuts, latent))

    def _cutpoints(self, params: Array) -> tuple[Array, Array]:
        """The coefficients and cutpoints, and their Jacobian."""
        first = self.equations[1].columns.start
        steps = np.append(1.0, np.exp(params[first + 1 :]))
        jacobian = np.eye(len(params))
        jacobian[first:, first:] = np.tri(len(steps)) * steps
        cuts = params[first] + np.append(0.0, np.cumsum(steps[1:]))
        return np.append(params[:first], cuts), jacobian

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
            logged = np.arange(len(params)) > self.equations[1].columns.start
            hessian = jacobian.T @ hessian @ jacobian + np.diag(gradient * logged)
        return Evaluation(value, gradient, hessian)


class Ordered(IndexModel):
    """The coefficients, the first cutpoint, then the log of each step to the next."""

    _predictions = ("prob", "linpred", "cum", "cumprob")
    _probabilities = ("prob", "cum", "cumprob")

    def _arrays(self) -> tuple[Any, Any]:
        exog = self._original.exog
        return self._original.endog, exog if exog is not None and exog.size else None

    def _read(self, original: Any) -> None:
        self._tails, self._n_levels = Tails(original.distr), original.k_levels
        self._layout = ("exog", *[""] * (self._n_levels - 1))
        if self._n_levels < 2:
            raise refusal(original, "its response has only one level.")

    def _likelihood_of(self, designs: Designs) -> Likelihood:
        mean = Equation(designs["exog"], slice(0, designs["exog"].shape[1]), self._offset)
        return OrderedLikelihood(self._tails, mean, self._observed())

    def _sizes(self) -> Array:
        return np.append(np.abs(self._designs["exog"]).max(axis=0), np.ones(self._n_levels - 1))

    def _margins(self) -> Margins:
        """The distance from each row's index to the cutpoints on either side of it."""
        design, levels = self._designs["exog"], self.endog.astype(int)
        cuts, top = np.tri(self._n_levels, self._n_levels - 1), self._n_levels - 1
        above = np.column_stack([-design, cuts[levels]])[levels < top]
        below = np.column_stack([design, -cuts[levels - 1]])[levels > 0]
        steps = slice(design.shape[1] + 1, None)
        return listed(np.vstack([above, below, np.eye(self.nparams)[steps]]), steps)

    def _null_designs(self) -> Designs:
        return {"exog": np.zeros((len(self.endog), 0))}

    def _start(self, designs: Designs) -> Array:
        counts = np.maximum(self._observed().sum(axis=0), 0.5)
        cuts = self._tails.distribution.ppf(counts.cumsum()[:-1] / counts.sum())
        first = cuts[0] + np.mean(self._offset)
        return np.concatenate([np.zeros(designs["exog"].shape[1]), [first], np.log(np.diff(cuts))])

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        if not (counts := self._observed().sum(axis=0)).all():
            raise DataError(
                f"No row has the level {self._outcomes(len(counts))[counts.argmin()]!r}, so its "
                "threshold has no estimate. Remove the unused category."
            )
        # The first cutpoint plays the part of a constant.
        with_cutpoint = np.column_stack([self._designs["exog"], -np.ones(len(self.endog))])
        refuse_collinear(with_cutpoint, 0, problem)

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet | list[Jet]:
        if which == "linpred":
            return indices[0]
        ends = [indices[1] - indices[0]]
        for step in indices[2:]:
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
        return [note] * (self._n_levels > 2)
