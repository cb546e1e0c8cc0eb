"""Predictions, marginal effects and measures of fit for the wrapped regressions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cmlstats._errors import InputError, choose, warn
from cmlstats._types import Array
from cmlstats.base.data._new_rows import NewRows
from cmlstats.inference.covariance._delta import delta_jacobian
from cmlstats.models.index._likelihood import gradients_by_row
from cmlstats.models.index._separation import is_separated, runaways
from cmlstats.models.wrapped._effects import Effects
from cmlstats.models.wrapped._results import WrappedResults
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import violations
from cmlstats.report._derived import MarginalEffects
from cmlstats.report._summary import fixed
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status


class IndexResults(WrappedResults):
    """Results of a wrapped regression: linear, GLM, discrete, ordered, beta or Cox."""

    def __init__(
        self, model: Any, request: Any, problem: Problem, solution: Solution, *rest: Any
    ) -> None:
        if solution.converged and is_separated(problem, solution, model._sizes(), model._margins):
            verdict = solution.kkt._replace(satisfied=False)
            solution = replace(solution, status=Status.NO_MAXIMUM, kkt=verdict)
        super().__init__(model, request, problem, solution, *rest)
        moving: Any = problem.constraints.space.basis.any(axis=1)
        # As in statsmodels, each equation's constant and each extra parameter is left out.
        baseline = 0
        for key, (design, columns, _) in zip(
            model._layout, model._equations(model._designs, 0.0), strict=True
        ):
            constant = np.ptp(design, axis=0) == 0
            implied = key == "exog" and model.k_constant and not constant.any()
            baseline += bool(implied or moving[columns][constant].any())
        self.df_model = self._facts["df_model"] = max(self.df_modelwc - baseline, 0)
        self._facts.update(quasi=model._quasi, cox_snell=model._cox_snell)

    def _separating(self) -> list[int]:
        model: Any = self.model
        return runaways(self._local.problem, self._solution, model._sizes(), model._margins)

    def predict(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:
        """Predict for new data or the fitted rows.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
        transform : bool
            Whether to put `exog` through the model's formula.
        **kwargs
            Those of the statsmodels model: ``which``, ``offset``, ``exposure``, ``exog_infl``,
            ``exog_precision``, ``y_values``. An offset or exposure may name a column. New rows
            that are given none have an offset of 0 and an exposure of 1.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
        >>> res.predict({"educ": [12, 16]}).round(2).tolist()
        [0.56, 0.72]
        """
        new = self._new_rows(exog, transform)
        values = self.model._predict(self._solution.params, new, kwargs)
        return values if new.index is None else self._by_row(values, new.index)

    def _linearised(self, new: NewRows, keywords: dict[str, Any]) -> tuple[Array, Array, bool]:
        model, params = self.model, self._solution.params
        which, equations, options = model._setting(new, keywords)
        jets, several = model._jets(params, which, equations, 1, **options)
        values = np.stack([jet.value for jet in jets], axis=1)
        jacobian = np.stack([gradients_by_row(equations, j, len(params)) for j in jets], axis=1)
        if not several:
            values, jacobian = values[:, 0], jacobian[:, 0]
        return values, jacobian, which in model._probabilities

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        which: str | None = None,
    ) -> MarginalEffects:
        """Marginal effects under the constrained covariance.

        The arguments are those of :meth:`RegressionResults.get_margeff`, with `which` as in
        :meth:`predict`. Offsets, exposure and frequency weights are taken into account. With
        several outcomes, the effects on the first come first.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> model = cml.constrain(smf.logit("inlf ~ educ + kidslt6", cml.datasets.mroz()))
        >>> float(model.fit(constraints="kidslt6 == 0").get_margeff().margeff_se[1])
        0.0
        """
        self._require_data()
        if not self.model._has_margins:
            raise InputError(f"{self._title()} has no mean for marginal effects to act on.")
        effects = Effects(self.model, at, method, atexog, dummy, count, which)
        params = self._solution.params
        cov = self._covariance.of(delta_jacobian(effects, params, self._covariance))
        facts = [("Effect on:", effects.which), ("At:", effects.at)]
        names = effects.names(params)
        return MarginalEffects(self, effects(params), cov, names, effects.method, facts)

    @property
    def fittedvalues(self) -> Any:
        """As in statsmodels: x'b in its discrete models, and otherwise `predict()`."""
        self._require_data()
        model = self.model
        if not model._fitted_is_linear:
            return self.predict()
        equations = zip(model._layout, model._equations(model._designs, 0.0), strict=True)
        found = [e.design @ self._solution.params[e.columns] for k, e in equations if k == "exog"]
        return self._by_row(found[0] if len(found) == 1 else np.column_stack(found))

    @property
    def resid(self) -> Any:
        """The response less its mean; with several outcomes, their indicators less theirs."""
        self._require_data()
        return self.model._observed() - self.predict()

    resid_response = resid

    def _null_fit(self) -> dict[str, Any]:
        def compute() -> dict[str, Any]:
            self._require_data()
            llf, null = self.model._null_solution()
            return {"llf": llf, "df": self.df_modelwc - len(null) if self._is_regular(null) else 0}

        return self._known("null", compute)

    def _is_regular(self, null: Array) -> bool:
        """Whether the null model lies well inside the constraints, as the usual test needs."""
        model, constraints = self.model, self._local.problem.constraints
        point = np.zeros(len(self._names))
        nulls = model._equations(model._null_designs(), 0.0)
        for full, small in zip(model._equations(model._designs, 0.0), nulls, strict=True):
            for value in null[small.columns]:
                first = full.design[0]
                constant = np.flatnonzero((full.design == first).all(axis=0) & (first != 0))
                if not len(constant):
                    return False
                point[full.columns.start + constant[0]] = value / first[constant[0]]
        with np.errstate(all="ignore"):
            gaps = violations(constraints.values(point), constraints.equality)
        users = ~np.array(self._facts["own"], dtype=bool)
        return bool(constraints.equality[users].all() and (gaps < 1e-10).all() and not model._quasi)

    @property
    def llnull(self) -> float:
        """The log-likelihood with constants for regressors, free of your constraints."""
        return self._null_fit()["llf"]

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over the null model."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`; NaN where the constraints make it another test."""
        df = self._null_fit()["df"]
        return float(special.chdtrc(df, max(self.llr, 0.0))) if df > 0 else np.nan

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's (``"cs"`` or ``"lr"``) or McFadden's (``"mcf"``) pseudo R-squared.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
        >>> round(res.pseudo_rsquared("mcf"), 3)
        0.026
        """
        if choose("kind", kind, ("cs", "lr", "cox-snell", "mcf", "mcfadden")).startswith("mcf"):
            return 1 - self.llf / self.llnull if self.llnull else np.nan
        return float(-np.expm1(-self.llr / self.nobs))

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared; for a continuous response, Cox and Snell's."""
        return self.pseudo_rsquared("cs" if self._facts["cox_snell"] else "mcf")

    def _model_facts(self) -> list[tuple[str, str]]:
        name = "Pseudo R-squ. (CS):" if self._facts["cox_snell"] else "Pseudo R-squ.:"
        return [("LL-Null:", fixed(self.llnull)), (name, fixed(self.prsquared, 4))]

    def _quasi_caution(self) -> list[str]:
        if not self._facts["quasi"] or self.cov_type not in ("nonrobust", "opg"):
            return []
        return [
            f"{self._facts['quasi']}, so this is a quasi-likelihood: its standard errors and "
            "likelihood ratios cannot be trusted. Use cov_type='qml'."
        ]

    def _cautions(self, limits: str = "wald") -> list[str]:
        return super()._cautions(limits) + self._quasi_caution()

    def _warn_of_covariance(self) -> None:
        super()._warn_of_covariance()
        for caution in self._quasi_caution():
            warn(caution)
