"""What a fit with random effects adds."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, check_alpha
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._unrestricted import refit
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.testing._conditional import deviate
from cmlstats.models.distributions._random_results import RandomCovarianceResults
from cmlstats.models.panel._few_groups import for_few_groups
from cmlstats.models.panel._likelihood import GroupLikelihood
from cmlstats.problem._basis import Rebased
from cmlstats.problem.constraints._rows import Constraint, bound
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results.tables._figures import literal, panels
from cmlstats.results.tables._numbers import fixed
from cmlstats.solver._refinement import refinement_gain

_MOST_LABELS = 40  # groups that a plot names


class RandomEffectsResults(RandomCovarianceResults):
    """Results of :class:`RandomEffects`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> children = cml.datasets.wheeze()
    >>> model = cml.RandomEffects.from_formula("resp ~ age", children, groups="id", family="probit")
    >>> round(model.fit().icc, 2)
    0.6
    """

    _stored = (*RandomCovarianceResults._stored, "icc")

    @cached_property
    def icc(self) -> float:
        """The intraclass correlation, of two latent errors or two counts in one group.

        With slopes, the variance that the effects add differs by row, and its mean is used.
        """
        self._require_data()
        return self.model._correlation(self._solution.params)

    @property
    def _holds_the_root(self) -> bool:
        return not any(name.startswith("cov[") for name in self._names[-2:])

    def _groups_likelihood(self, working: bool) -> GroupLikelihood:
        """The model's own, unweighted, and as fine as the fit made it."""
        self._require_data()
        assert self._request is not None
        model, basis = self.model, self._covariance.basis if working else None
        found = model._likelihood if basis is None else model._likelihood_of(model._in_basis(basis))
        for _ in range(self._request.refinements):
            found = found.refined() or found
        return found

    @property
    def random_effects(self) -> pd.DataFrame:
        """The `mean` and `std` of each group's effects given its rows, at the estimates.

        With slopes, each of the two has a column for each effect.
        """
        likelihood = self._groups_likelihood(working=False)
        with np.errstate(all="ignore"):
            means, covariances = likelihood.posterior(self._solution.params)
        spreads = np.sqrt(np.maximum(np.einsum("gaa->ga", covariances), 0.0))
        columns: Any = ["mean", "std"]
        if not likelihood.by_root:
            columns = pd.MultiIndex.from_product([columns, likelihood.random.effects])
        return pd.DataFrame(np.hstack([means, spreads]), self.model.group_labels, columns)

    def plot_random_effects(self, alpha: float = 0.05) -> Any:
        """A caterpillar plot: a panel for each effect, with the groups in the order of the first.

        Parameters
        ----------
        alpha : float
            The bars reach as many standard deviations as normal limits at this level would.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.RandomEffects.from_formula("oats ~ 1", cml.datasets.oats(), groups="block")
        >>> len(model.fit().plot_random_effects().axes)
        1
        """
        reach, table = deviate(check_alpha(alpha) / 2, np.inf), self.random_effects
        table = table.iloc[np.argsort(table.iloc[:, 0].to_numpy(), kind="stable")]
        (means, spreads), places = np.split(table.to_numpy().T, 2), np.arange(len(table))
        figure, axes = panels(len(means))
        size = min(_MOST_LABELS / len(places), 1.0) ** 0.5
        for ax, name, mean, spread in zip(axes, self.model._effects, means, spreads, strict=True):
            ax.axvline(0.0, color="0.6", linewidth=0.8)
            ax.hlines(places, mean - reach * spread, mean + reach * spread, "0.6", lw=0.8 * size)
            ax.plot(mean, places, "o", markersize=max(3 * size, 1.0))
            named = places if len(places) <= _MOST_LABELS else places[:0]
            ax.set_yticks(named, [literal(label) for label in table.index[named]], size="x-small")
            ax.set_xlabel(literal(name))
        return figure

    def _local_model(self, local: LocalApproximation) -> LocalModel:
        model = super()._local_model(local)
        if not (self.use_t and self._record.own_df and self.model._is_ready()) or model.saddle:
            return model
        likelihood: Any = self._groups_likelihood(working=True)
        weights = local.problem.weights
        return for_few_groups(
            model, likelihood if weights is None else likelihood.weighted(weights)
        )

    def _comparable(self, restricted: Any) -> LocalApproximation:
        """A fit with an intercept alone, restated in its variance if this one has slopes."""
        fit = restricted._for_inference
        if not (isinstance(restricted, RandomEffectsResults) and self.model._has_slopes):
            return fit
        if not (likelihood := restricted._groups_likelihood(working=True)).by_root:
            return fit
        k, start = likelihood.random.positions.start, likelihood.with_variance(fit.solution.params)
        names = (*fit.problem.names[:k], *likelihood.random.names, *fit.problem.names[k + 1 :])
        rows = [_in_variance(row, k, names[k]) for row in fit.problem.constraints]
        basis, inner = fit.problem.working and fit.problem.working.basis, likelihood.in_variance()
        problem = replace(
            fit.problem,
            likelihood=inner if basis is None else Rebased(inner, basis),
            constraints=ConstraintSet(rows, len(names)),
            names=names,
            peaks=None,
        )
        found = refit(fit.at(problem, fit.solution), problem.constraints, start)
        return found if restricted.converged else fit.at(problem, fit.solution)

    def _model_facts(self) -> list[tuple[str, str]]:
        title = "Mean Intraclass Corr.:" if self.model._has_slopes else "Intraclass Corr.:"
        return [*super()._model_facts(), (title, fixed(self.icc, 4))]

    def _model_notes(self) -> list[str]:
        notes, problem = super()._model_notes(), self._local.problem
        if (change := refinement_gain(problem, self._solution.params)) is not None:
            assert self._request is not None
            nodes = self.model.nodes * 2**self._request.refinements
            notes.append(
                "The effects are integrated out by adaptive quadrature. A finer rule "
                f"changes the log-likelihood by {abs(change):.0e}."
                if self.model._has_slopes
                else f"The intercepts are integrated out by adaptive quadrature on {nodes} nodes. "
                f"Twice as many change the log-likelihood by {abs(change):.0e}."
            )
        return notes


def _in_variance(row: Constraint, position: int, name: str) -> Constraint:
    """A constraint on other parameters, or a bound on the standard deviation at this position."""
    slopes = row.coefficients
    if slopes is not None and not slopes[position]:
        return row
    if slopes is None or np.count_nonzero(slopes) > 1:
        raise InputError(
            f"restricted has sigma_u and the constraint {row.label}, which cannot be restated for "
            "a model with slopes. Fit it as this model, with the slope's variance fixed at 0."
        )
    sign = "==" if row.equality else ">=" if slopes[position] > 0 else "<="
    value = max(-row.offset / slopes[position], 0.0) ** 2
    return replace(bound(name, position, sign, value, len(slopes)), own=row.own, fixed=row.fixed)
