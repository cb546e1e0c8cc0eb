"""The derivatives at the estimates, and the constraints' multipliers with their test."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from cmlstats._errors import InputError, suggestion, warn
from cmlstats._notes import as_warning
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.testing._boundaries import simplified
from cmlstats.inference.testing._hypothesis import Hypothesis, undetermined
from cmlstats.inference.testing._one_sided import Procedure, TestOutcome
from cmlstats.inference.testing._wald import quadratic_form
from cmlstats.results._inference import Inference
from cmlstats.results._simulation import simulator_of
from cmlstats.results.tables._contrasts import JointTest
from cmlstats.results.tables._tests import BASES, distribution_name


class Lagrangeans(Inference):
    @cached_property
    def _derivatives(self) -> list[Array]:
        solution, space = self._local.complete.solution, self._local.problem.constraints.space
        gradient, hessian = solution.gradient.copy(), solution.hessian.copy()
        if not solution.complete:
            tied = np.append(space.solved, space.free[space.basis[space.solved].any(axis=0)])
            unknown = np.isnan(solution.multipliers) | (solution.active & (not len(tied)))
            tied = np.append(tied, np.flatnonzero(solution.jacobian[unknown].any(axis=0)))
            gradient[tied] = hessian[tied] = hessian[:, tied] = np.nan
        return [gradient, hessian, solution.multipliers]

    @property
    def gradient(self) -> Any:
        """The gradient of the log-likelihood at the estimates."""
        return self._vector(self._derivatives[0].copy())

    @property
    def hessian(self) -> Any:
        """The Hessian of the log-likelihood at the estimates."""
        return self._matrix(self._derivatives[1].copy())

    @property
    def score_obsv(self) -> Array:
        """Each observation's gradient at the estimates, unweighted."""
        return self._local.complete.scores()

    @property
    def hessv(self) -> Array:
        """The Hessian, as an array."""
        return np.asarray(self.hessian)

    @cached_property
    def _multiplier_moments(self) -> list[Array]:
        local = self._local
        if self._record.why_no_errors:
            local = local.with_kind(CovarianceKind("none"))
        return list(local.multiplier_covariance())

    def _multiplier_covariance(self, rows: Array) -> Array:
        """For the marked constraints; NaN for those that are idle or repeated."""
        values, block = self._multiplier_moments
        places = np.where(np.isnan(values), -1, np.cumsum(~np.isnan(values)) - 1)[rows]
        return np.pad(block, (0, 1), constant_values=np.nan)[np.ix_(places, places)]

    @property
    def lagrangeans(self) -> pd.DataFrame:
        """Each constraint's `kind`, `slack`, `active`, `multiplier` and `std_err`.

        The multiplier is the log-likelihood gained for each unit by which an inequality is
        relaxed, or by which the right side of an equality is lowered. Inactive and repeated
        constraints have no standard error, and repeated ones share one multiplier.
        """
        values, block = self._multiplier_moments
        variances = np.full(len(values), np.nan)
        variances[~np.isnan(values)] = block.diagonal()
        columns = {
            "kind": self._constraints.kinds,
            "slack": self._solution.slack + 0.0,
            "active": self._solution.active,
            "multiplier": self._derivatives[2] + 0.0,
            "std_err": np.sqrt(np.where(variances >= 0, variances, np.nan)),
        }
        table = pd.DataFrame(columns, index=pd.Index(self._constraints.labels, name="constraint"))
        return table.loc[self._constraints.listed]

    def cov_lagrangeans(self) -> pd.DataFrame:
        """The covariance of the active constraints' multipliers, under the fit's `cov_type`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda x: -2 * x[0] ** 2, [3.0], constraints="par0 >= 1")
        >>> res.cov_lagrangeans().round(6).to_numpy()
        array([[4.]])
        """
        labels, active = self._constraints.labels, self._solution.active & self._constraints.listed
        shown = pd.Index(labels)[active]
        return pd.DataFrame(self._multiplier_covariance(active), shown, shown)

    def lagrangean_test(self, constraints: str | Sequence[str] | None = None) -> ContrastResults:
        """Test that the equalities' multipliers are all zero: Rao's score test.

        :meth:`score_test` makes the same test of any hypothesis, and also follows `use_t`.

        Parameters
        ----------
        constraints : str or list of str, optional
            Labels from `lagrangeans`. By default all your equalities, or the fixed
            parameters if there are no others.

        Returns
        -------
        ContrastResults
            With `statistic`, `pvalue` and `df`; robust under a robust `cov_type`. The p-value
            allows for any inequality that binds or is near.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda x: -(x[0] - 2) ** 2 / 2, [0.0], constraints="par0 == 0")
        >>> round(res.lagrangean_test().statistic, 6)
        4.0
        """
        self._higher.refuse()
        labels, kinds = self._constraints.labels, np.array(self._constraints.kinds, dtype=str)
        is_equality = ~self._constraints.inequality
        users = is_equality & ~self._constraints.own
        tested = users & (kinds != "fixed") if (users & (kinds != "fixed")).any() else users
        if constraints is not None:
            chosen = [constraints] if isinstance(constraints, str) else list(constraints)
            equalities = [label for label, flag in zip(labels, is_equality, strict=True) if flag]
            for label in set(chosen) - set(equalities):
                raise InputError(f"{label!r} is not an equality. {suggestion(label, equalities)}")
            tested = np.isin(labels, chosen)
        if not tested.any():
            raise InputError("The fit has no equality to test; test inequalities with chibarsq().")
        values = self._multiplier_moments[0]
        tested = tested & ~np.isnan(values)
        form = quadratic_form(values[tested], self._multiplier_covariance(tested))
        if np.isnan(form.statistic):
            warn(
                "The multipliers have no usable covariance: the equalities only identify the "
                "model, or the information is indefinite at the estimates (try cov_type='opg')."
            )
        null = [label for label, flag in zip(labels, tested, strict=True) if flag]
        notes = [f"Covariance type: {self.cov_type}."]
        if not self.converged:
            notes.append("WARNING: the fit did not converge.")
        lost = self._has_likelihood and undetermined(self._local).any()
        if not (form.rank and (lost or any(self._near_boundary()))):
            return JointTest("LM", form.statistic, form.rank, null, notes)
        if not self._has_likelihood:
            caution = "An inequality is near too, so the chi-squared p-value is only approximate."
            warn(caution)
            return JointTest("LM", form.statistic, form.rank, null, [*notes, caution])
        outcome = self._score_test(tested)
        self._higher.refuse()
        notes += [BASES[outcome.basis]] if outcome.basis in BASES else []
        notes += [*outcome.notes, *(as_warning(caution) for caution in outcome.cautions)]
        for caution in outcome.cautions:
            warn(caution)
        result = JointTest("LM", outcome.statistic, form.rank, null, notes)
        result.pvalue = outcome.pvalue
        result._basis = distribution_name(outcome.basis, outcome.weights.values, outcome.df)
        return result

    def _score_test(self, tested: np.ndarray) -> TestOutcome:
        """The test of the fit's own equalities, allowing for its inequalities."""
        fit = self._for_inference.working
        fit = LocalApproximation(fit.problem, fit.solution, fit.kind, fit.options)
        constraints = fit.problem.constraints
        null, maintained = (simplified(constraints.select(k), fit) for k in (tested, ~tested))
        stated = Hypothesis(fit, null, maintained, True, False)
        return Procedure("score", simulator=simulator_of(self))(stated)
