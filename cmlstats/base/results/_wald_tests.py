"""statsmodels' t, Wald and F tests, made safe for a singular covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from cmlstats._errors import InputError, ParseError, ShapeError, describe, warn
from cmlstats._types import Array
from cmlstats.base.results._inference import Inference
from cmlstats.base.results._stargazer import asked_by_stargazer
from cmlstats.inference.covariance._local import Covariance
from cmlstats.inference.testing._wald import joint_test
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem.constraints._expression import difference
from cmlstats.report._contrasts import JointTest, SeparateTests, restriction_label


class WaldTests(Inference):
    def conf_int(self, alpha: float = 0.05) -> Any:
        """Wald limits. Near a bound they are unsafe, and warn: see `profile_limits`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.maximize(lambda x: -x[0] ** 2 / 2, [1.0]).conf_int().round(2)
        array([[-1.96,  1.96]])
        """
        if asked_by_stargazer():
            return self._table(alpha, "auto")[0][["lower", "upper"]].set_axis([0, 1], axis=1)
        limits = self._wald_limits(alpha)
        self._warn_of_wald()
        return pd.DataFrame(limits, index=self._index()) if self._facts["labelled"] else limits

    def _restrictions(self, hypothesis: Any) -> tuple[Array, Array, Array, list[str]]:
        """The Jacobian, the estimated effects, their values under the hypothesis, and labels."""
        params = self._solution.params
        texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        is_text = isinstance(texts, list) and all(isinstance(text, str) for text in texts)
        try:
            linear = patsy.DesignInfo(self._names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError, RecursionError) as error:
            if not is_text:
                rule = f"must have a column for each of the {len(params)} parameters"
                raise ShapeError(describe("r_matrix", rule, hypothesis)) from error
        else:
            matrix, constants = linear.coefs, linear.constants.ravel()
            pairs = zip(matrix, constants, strict=True)
            labels = [restriction_label(row, value, self._names) for row, value in pairs]
            return matrix, matrix @ params, constants, labels
        rows, effects, nulls, labels = [], [], [], []
        for text in texts:
            try:
                found = self._reader.parser.comparisons(text)
            except ParseError:
                found = self._reader.parser.comparisons(f"{text} == 0")
            for left, operator, right, label in found:
                if operator != "==":
                    raise InputError(f"{label!r} is an inequality: test it with chibarsq().")
                null = 0.0 if right.degree() else right.jet(params).value
                jet = (difference(left, right) if right.degree() else left).jet(params, 1)
                rows.append(jet.gradient(len(params)))
                effects.append(jet.value)
                nulls.append(null)
                labels.append(label.replace(" == ", " = "))
        return np.array(rows), np.array(effects), np.array(nulls), labels

    def _covariance_or(self, cov_p: Any, use_t: bool) -> Covariance:
        """t and F take the unbiased variance, which a fit with `use_t` has already."""
        if cov_p is None:
            factor = self._facts.get("unbiasing", 1.0) if use_t and not self.use_t else 1.0
            return self._covariance._replace(matrix=self._covariance.matrix * factor)
        matrix = np.asarray(cov_p, dtype=float)
        scale = 1 / diagonal_scale(matrix)
        return Covariance(matrix, np.diag(scale), np.zeros((len(scale), 0)), scale)

    def t_test(
        self, r_matrix: ArrayLike, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test restrictions one at a time, as in statsmodels.

        Strings may be nonlinear (the delta method). A function that the constraints pin
        has a standard error of 0, and NaN for its statistic and p-value.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz()).fit()
        >>> res.t_test("educ / exper = 1").effect.round(2)
        array([6.99])
        """
        rows, effects, nulls, labels = self._restrictions(r_matrix)
        use_t = self.use_t if use_t is None else use_t
        errors = self._covariance_or(cov_p, use_t).std_errors(rows)
        self._warn_of_wald()
        statistics = (effects - nulls) / np.where(errors > 0, errors, np.nan)
        shared = {"effect": effects, "sd": errors, "df_denom": self.df_resid_inference}
        notes = self._test_notes(cov_p is not None)
        if use_t:
            return SeparateTests(labels, notes, t=statistics, **shared)
        return SeparateTests(labels, notes, statistic=statistics, distribution="norm", **shared)

    def wald_test(
        self,
        r_matrix: ArrayLike,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test restrictions jointly, as in statsmodels.

        Restrictions that the constraints already impose take no degree of freedom. If the
        constraints settle all of them, or contradict one, the result is NaN, with a warning.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz()).fit()
        >>> round(res.wald_test("educ = 0, exper = 0").statistic, 2)
        74.56
        """
        rows, effects, nulls, labels = self._restrictions(r_matrix)
        gaps, use_f = effects - nulls, self.use_t if use_f is None else use_f
        self._warn_of_wald()
        if invcov is not None:
            statistic, rank = float(gaps @ np.asarray(invcov) @ gaps), len(gaps)
        else:
            form = joint_test(self._covariance_or(cov_p, use_f), rows, gaps, self._solution.params)
            statistic, rank = form.statistic, form.rank
            if form.contradicted or not rank:
                verdict = "contradict part of" if form.contradicted else "already settle"
                warn(
                    f"The binding constraints {verdict} this hypothesis, so it has no Wald test. "
                    "Test it on a fit without them, or with chibarsq()."
                )
            elif np.isnan(statistic):
                warn(
                    "The covariance of these restrictions is singular or missing, so they have no "
                    "joint test: there are too few clusters, or a parameter is not identified."
                )
            elif rank < len(gaps):
                warn(f"Only {rank} of the {len(gaps)} restrictions are left to test.")
        rank = rank if df_constraints is None else df_constraints
        value: Any = statistic if scalar in (True, None) else np.array([[statistic]])
        notes = self._test_notes(cov_p is not None or invcov is not None)
        if use_f:
            df = self.df_resid_inference
            return JointTest("Wald", value / (rank or np.nan), rank, labels, notes, df)
        return JointTest("Wald", value, rank, labels, notes)
