"""Predictions, marginal effects and measures of fit of every regression."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import InputError, choose, muted, warn
from cmlstats._notes import Note, joined
from cmlstats._types import Array, NewData
from cmlstats.inference._higher import offer
from cmlstats.model.engine._goodness import Goodness
from cmlstats.model.engine._null import as_point_of, null_solution
from cmlstats.problem.constraints._rows import violations
from cmlstats.results._boundary import SIMULATE
from cmlstats.results.margins._requests import ColumnsAt, Effect, column_effects
from cmlstats.results.tables._derived import MarginalEffects, Prediction
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._tests import ChiBarTest


class ExpectedTest(NamedTuple):
    title: str  # the null, in words
    hypothesis: list[str]
    test: Literal["lr", "score"] = "lr"
    simpler: Callable[[], Any] | None = None  # gives the model to fit for it, if not this one


class IndexResults(Goodness):
    """Results of an :class:`IndexModel`, or of a regression that has no class for its own.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import cmlstats as cml
    >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
    >>> round(res.llr, 2)
    27.05
    """

    def _by_row(self, values: Any, index: Any = None) -> Any:
        table = super()._by_row(values, index)
        if isinstance(table, pd.DataFrame) and getattr(self.model, "_labels_outcomes", False):
            table.columns = self.model._outcomes(table.shape[1])
        return table

    _stored: ClassVar[tuple[str, ...]] = (*Goodness._stored, "_null_fit", "_quasi", "_cox_snell")

    @cached_property
    def _quasi(self) -> str | None:
        return self.model._quasi if self._has_likelihood else None

    @cached_property
    def _cox_snell(self) -> bool:
        return self._has_likelihood and self.model._cox_snell

    def predict(self, exog: NewData | None = None, transform: bool = True, **kwargs: Any) -> Any:
        """Predict for new data or the fitted rows.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
        transform : bool
            Whether to put `exog` through the model's formula. Text here is read as `which`.
        **kwargs
            ``which``, and the model's further equations and columns by their names. Those of a
            statsmodels model are ``offset``, ``exposure``, ``exog_infl``, ``exog_precision`` and
            ``y_values``. Each may name a column, and by default is the column that the fit took it
            from. In a model from arrays, new rows that are given no offset or exposure have none.

        Notes
        -----
        Regressors are found by their column names, and a Series whose labels are column names is
        read as a single row.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
        >>> res.predict({"educ": [12, 16]}).round(2).tolist()
        [0.56, 0.72]
        """
        transform, kwargs = _with_which(transform, kwargs)
        new = self._new_rows(exog, transform)
        values = self.model._predict(self._solution.params, new, kwargs)
        return values if new.index is None else self._by_row(values, new.index)

    def get_prediction(
        self, exog: NewData | None = None, transform: bool = True, **kwargs: Any
    ) -> Prediction:
        """Predictions with their errors: see :meth:`ConstrainedLikelihoodResults.get_prediction`.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
        >>> res.get_prediction({"educ": [12]}, which="linear").predicted.round(2)
        array([0.24])
        """
        transform, kwargs = _with_which(transform, kwargs)
        return super().get_prediction(exog, transform, **kwargs)

    def get_margeff(
        self,
        at: ColumnsAt = "overall",
        method: Effect = "dydx",
        atexog: Mapping[str | int, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        which: str | None = None,
    ) -> MarginalEffects:
        """Marginal effects of the design's columns, with delta-method standard errors.

        As in statsmodels, each column counts as a variable of its own, so ``exper`` and
        ``I(exper ** 2)`` get an effect each; :meth:`margins` gives the effect of ``exper`` through
        both. A column that is in two equations acts through both. Offsets, exposure and weights
        are taken into account. With several outcomes, the effects on the first come first.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effects over the (weighted) sample, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities or semi-elasticities.
        atexog : dict, optional
            Values at which to hold some columns, by name or position.
        dummy, count : bool
            For 0/1 columns, the change from 0 to 1; for whole numbers, half the change from
            one less to one more.
        which : str, optional
            The prediction that is affected, as in :meth:`predict`.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> model = cml.constrain(smf.logit("inlf ~ educ + kidslt6", cml.datasets.mroz()))
        >>> float(model.fit(constraints="kidslt6 == 0").get_margeff().margeff_se[1])
        0.0
        """
        return column_effects(self, at, method, atexog, dummy, count, which, False)

    @property
    def fittedvalues(self) -> Any:
        """`predict()`; but as in statsmodels, x'b in its discrete models."""
        self._require_data()
        return self._by_row(self.model._fitted(self._solution.params))

    @property
    def resid(self) -> Any:
        """The response less its mean; with several outcomes, their indicators less theirs."""
        predicted = self.predict()
        return self.model._observed() - predicted

    resid_response = resid

    @cached_property
    def _null_fit(self) -> dict[str, Any]:
        self._require_data()
        llf, null = null_solution(self.model)
        if llf > self.llf and (point := as_point_of(self.model, null)) is not None:
            offer(self._local, point, "The null model", llf)
            self._higher.warn_once()
        return {"llf": llf, "df": self.df_modelwc - len(null) if self._is_regular(null) else 0}

    def _is_regular(self, null: Array) -> bool:
        """Whether the null model lies well inside the constraints, as the usual test needs."""
        point, constraints = as_point_of(self.model, null), self._local.problem.constraints
        if point is None or self._quasi or self._record.sampled:
            return False
        with np.errstate(all="ignore"):
            gaps = violations(constraints.values(point), constraints.equality)
        users = ~self._constraints.own
        return bool(constraints.equality[users].all() and (gaps < 1e-10).all())

    @property
    def llnull(self) -> float:
        """The log-likelihood with constants for regressors, free of your constraints."""
        return self._null_fit["llf"]

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over the null model."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`; NaN where constraints or weights make it invalid."""
        df = self._null_fit["df"]
        return (
            float(special.chdtrc(df, max(self.llr, 0.0))) if df > 0 and not self._higher else np.nan
        )

    def pseudo_rsquared(
        self, kind: Literal["cs", "lr", "cox-snell", "mcf", "mcfadden"] = "cs"
    ) -> float:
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
        return float(-np.expm1(-self.llr / self._record.unit / self.nobs))

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared; for a continuous response, Cox and Snell's."""
        return self.pseudo_rsquared("cs" if self._cox_snell else "mcf")

    def specification_test(self, **keywords: Any) -> ChiBarTest:
        """The test that the summary prints, such as that of no selection in :class:`Heckman`.

        Its keywords are those of :meth:`chibarsq`. Under a robust `cov_type` it is robust too.

        Examples
        --------
        >>> import cmlstats as cml
        >>> firms = cml.datasets.electricity()
        >>> res = cml.Frontier.from_formula("c ~ q + qq + pk + pl", firms, kind="cost").fit()
        >>> res.specification_test().weights.tolist()
        [0.5, 0.5]
        """
        self._require_data()
        if (expected := self.model._expected_test()) is None:
            raise InputError(
                f"{self._record.title} has no test of its own: state one in chibarsq()."
            )
        self._higher.refuse()
        fit, keywords = self, {"test": expected.test, **keywords}
        if expected.simpler is not None:
            fit = expected.simpler().fit(cov_type="none")
            fit = fit._variant(fit._solution, self._kind, self.use_t)
        test = fit.chibarsq(expected.hypothesis, **keywords)
        if fit is not self:
            stated = any(not row.own for row in self._local.problem.constraints)
            without = ", without your constraints" if stated else ""
            test._outcome.notes.append(
                f"It is that of the simpler model, {fit._record.title}{without}."
            )
        return test

    def _model_notes(self) -> list[str]:
        notes, expected = super()._model_notes(), self.model._expected_test()
        if expected is None or not self.converged:
            return notes
        try:
            with muted():
                test = self.specification_test(nrep=0)
        except InputError as error:
            return [*notes, f"The test of {expected.title} is left out. {error}"]
        if len(test.weights) == 1:  # the user's constraints settle it
            return notes
        remarks = test._outcome.notes[-1:] if expected.simpler else []
        remarks += test._outcome.cautions
        if SIMULATE in test._outcome.notes:
            remarks.append(Note("", "Use specification_test(), which simulates the model for one."))
        elif self.model._powers and any(self._near_boundary()) and test.weights.max() < 1:
            remarks.insert(0, "It is one-sided, and so sharper than the test in the table.")
        return [*notes, joined(f"Test of {expected.title}: {test._in_a_line()}.", *remarks)]

    def _fit_facts(self) -> list[tuple[str, str]]:
        if hasattr(self, "rsquared") and getattr(self.model, "scale", None) is None:
            name = "R-squared:" if self.k_constant else "R-squared (uncentred):"
            return [(name, fixed(self.rsquared, 4))]
        if self._cox_snell:
            return [("Pseudo R-squ. (CS):", fixed(self.prsquared, 4))]
        if max(self.llf, self.llnull) > 0:  # a density above 1 makes the ratio meaningless
            return []
        return [("Pseudo R-squ.:", fixed(self.prsquared, 4))]

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("LL-Null:", fixed(self.llnull)), *self._fit_facts(), *self.model._facts()]

    def _quasi_caution(self) -> list[str]:
        if not self._quasi or self.cov_type not in ("nonrobust", "opg"):
            return []
        return [
            Note(
                f"{self._quasi}, so this is a quasi-likelihood: its standard errors and "
                "likelihood ratios cannot be trusted.",
                "Use cov_type='qml'.",
            )
        ]

    def _cautions(self) -> list[str]:
        return super()._cautions() + self._quasi_caution()

    def _warn_of_covariance(self) -> None:
        super()._warn_of_covariance()
        for caution in self._quasi_caution():
            warn(caution)


def _with_which(transform: Any, keywords: dict[str, Any]) -> tuple[bool, dict[str, Any]]:
    """A tobit's `get_prediction` takes `which` second, so text there means it in every model."""
    if isinstance(transform, str) and "which" not in keywords:
        return True, {**keywords, "which": transform}
    return transform, keywords
