"""statsmodels' t, Wald and F tests, which here allow for the constraints."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from cmlstats._errors import InputError, ShapeError, choose, describe, warn
from cmlstats._limits import MOST_NUMBERS, MOST_RESTRICTIONS, check_length, check_size
from cmlstats._types import Array
from cmlstats.data._rows import aligned
from cmlstats.inference._infer import Fit, Method
from cmlstats.inference._joint import Joint, joint_test
from cmlstats.inference._targets import Target, Targets
from cmlstats.inference.covariance._local import Covariance
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem.constraints._expression import difference
from cmlstats.results._inference import Inference
from cmlstats.results.tables._contrasts import JointTest, SeparateTests, restriction_label


class WaldTests(Inference):
    def _restrictions(self, hypothesis: Any) -> Targets:
        """The left side of each, with its value under the hypothesis."""
        params = self._solution.params
        check_length("r_matrix", hypothesis, MOST_NUMBERS)
        texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if not (isinstance(texts, list) and texts and all(isinstance(t, str) for t in texts)):
            matrix, *constants = hypothesis if isinstance(hypothesis, tuple) else (hypothesis,)
            if isinstance(matrix, pd.Series | pd.DataFrame):
                if constants and isinstance(constants[0], pd.Series) and matrix.ndim == 2:
                    constants = [aligned(constants[0], matrix.index, "r_matrix's constants")]
                matrix = self._reader.in_order(matrix, "r_matrix")
                hypothesis = (matrix, *constants) if constants else matrix
            try:  # a matrix, a matrix with its constants, or a dict
                linear = patsy.DesignInfo(self._names).linear_constraint(hypothesis)
            except (patsy.PatsyError, ValueError) as error:
                rule = f"must have a column for each of the {len(params)} parameters"
                raise ShapeError(describe("r_matrix", rule, hypothesis)) from error
            return self._linear_restrictions(linear.coefs, linear.constants.ravel())
        found = [each for text in texts for each in self._reader.parser.hypotheses(text)]
        for each in found:
            if each.operator != "==":
                raise InputError(f"{each.label!r} is an inequality: test it with chibarsq().")
        gaps = [difference(each.left, each.right) for each in found]
        if all(gap.degree() == 1 for gap in gaps):
            jets = [gap.jet(np.zeros(len(params)), 1) for gap in gaps]
            matrix = np.array([jet.gradient(len(params)) for jet in jets])
            return self._linear_restrictions(matrix, np.array([0.0 - jet.value for jet in jets]))
        formulas, nulls = [], []
        for (left, _, right, label), gap in zip(found, gaps, strict=True):
            tested = gap if right.degree() else left
            formulas.append(Target.of(label.replace(" == ", " = "), tested, len(params)))
            nulls.append(0.0 if right.degree() else right.jet(params).value)
        return Targets.of(formulas, params, np.array(nulls))

    def _linear_restrictions(self, matrix: Array, constants: Array) -> Targets:
        pairs = zip(matrix, constants, strict=True)
        labels = [restriction_label(row, value, self._names) for row, value in pairs]
        return Targets(matrix @ self._solution.params, matrix, labels, constants)

    def _fit_for(self, cov_p: Any, use_t: bool) -> Fit:
        """With the covariance and the distribution that a test asks for."""
        fit, df = self._fit, self.df_resid_inference if use_t else np.inf
        if cov_p is not None:
            matrix = np.asarray(cov_p, dtype=float)
            scale = 1 / diagonal_scale(matrix)
            given = Covariance(matrix, np.diag(scale), np.zeros((len(scale), 0)), scale)
            return Fit(fit.params, given, df, higher=self._higher)
        if use_t == self.use_t:
            return fit
        if self._has_likelihood and (use_t or self._kind.robust or self._record.own_df):
            return self._variant(self._solution, self._kind, use_t)._fit
        # t and F take the unbiased variance, which a fit with `use_t` has already.
        factor = self._record.unbiasing if use_t else 1.0
        covariance = fit.covariance._replace(matrix=fit.covariance.matrix * factor)
        model = None if fit.model is None else fit.model.scaled(factor, df)
        return replace(fit, covariance=covariance, df=df, model=model)

    def t_test(
        self,
        r_matrix: ArrayLike,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
        *,
        limits: Method = "auto",
    ) -> ContrastResults:
        """Test restrictions one at a time, as in statsmodels.

        Strings may be nonlinear. The p-values and limits allow for the inequalities, with `limits`
        as in :meth:`conf_int`. With a `cov_p` of your own they are the textbook ones.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz()).fit()
        >>> res.t_test("educ / exper = 1").effect.round(2)
        array([6.99])
        """
        use_t = self.use_t if use_t is None else use_t
        if cov_p is not None and limits not in ("auto", "wald"):
            raise InputError(describe("limits", "must be 'wald' with cov_p", limits))
        found = self._infer(self._restrictions(r_matrix), limits, fit=self._fit_for(cov_p, use_t))
        return SeparateTests(found, self._test_notes(cov_p is not None), self.df_resid_inference)

    def wald_test(
        self,
        r_matrix: ArrayLike,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
        *,
        limits: Literal["auto", "wald"] = "auto",
    ) -> ContrastResults:
        """Test restrictions jointly, as in statsmodels.

        The test allows for inequalities that are near, unless `limits` is ``"wald"``.
        Restrictions that the equalities already impose take no degree of freedom. If the
        constraints settle all of them, or contradict one, the result is NaN, with a warning.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz()).fit()
        >>> round(res.wald_test("educ = 0, exper = 0", use_f=False).statistic, 2)
        74.04
        """
        targets, use_f = self._restrictions(r_matrix), self.use_t if use_f is None else use_f
        check_size("The number of rows in r_matrix", len(targets.values), MOST_RESTRICTIONS)
        method, fit = choose("limits", limits, ("auto", "wald")), self._fit_for(cov_p, use_f)
        if invcov is None:
            found = joint_test(fit, targets, partial(self._infer, fit=fit), method)
            if not self._higher:
                _warn_of_gaps(found, len(targets))
        else:
            gaps = targets.values - targets.nulls
            found = Joint.plain(float(gaps @ np.asarray(invcov) @ gaps), len(gaps), fit.df)
        self._higher.refuse()
        if df_constraints not in (None, found.rank):
            if found.is_affected:
                raise InputError("An inequality is near, so df_constraints needs limits='wald'.")
            found = Joint.plain(found.statistic, df_constraints, found.df)
        statistic = found.statistic / (found.rank or np.nan) if use_f else found.statistic
        value: Any = statistic if scalar in (True, None) else np.array([[statistic]])
        notes = self._test_notes(cov_p is not None or invcov is not None)
        result = JointTest(
            "Wald", value, found.rank, targets.labels, notes, found.df if use_f else None
        )
        return result.conditional(found.pvalue) if found.is_affected else result

    def f_test(
        self,
        r_matrix: ArrayLike,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        *,
        limits: Literal["auto", "wald"] = "auto",
    ) -> ContrastResults:
        """:meth:`wald_test` with the F distribution.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz()).fit()
        >>> round(res.f_test("educ = 0, exper = 0").fvalue, 2)
        37.02
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True, limits=limits)


def _warn_of_gaps(found: Joint, count: int) -> None:
    if found.contradicted or not found.rank:
        outcome = "contradict part of" if found.contradicted else "already settle"
        warn(
            f"The constraints {outcome} this hypothesis, so it has no Wald test. "
            "Test it on a fit without them, or with chibarsq()."
        )
    elif found.lost:
        warn(
            "This hypothesis leaves some parameters undetermined, so the Wald statistic does not "
            "have its usual distribution. Use chibarsq(), which simulates the model if it can."
        )
    elif np.isnan(found.statistic):
        warn(
            "The covariance of these restrictions is singular or missing, so they have no "
            "joint test: there are too few clusters, or a parameter is not identified."
        )
    elif found.rank < count:
        warn(f"Only {found.rank} of the {count} restrictions are left to test.")
