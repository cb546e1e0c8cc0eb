"""Two-step estimates of the selection model."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import check_alpha
from cmlstats._types import Array
from cmlstats.results.tables._numbers import fixed, significant
from cmlstats.results.tables._summary import estimates_table, facts_table
from cmlstats.results.tables._tables import Reported, Summary


class TwoStep(Reported):
    """What :meth:`Heckman.two_step` returns.

    Attributes
    ----------
    params : Series
        The outcome's coefficients, `lambda`, and the selection's coefficients. Their errors and
        tests are `bse`, `tvalues` and `pvalues`.
    sigma : float
        The outcome's standard deviation, as the second step implies it.
    rho : float
        The same for the errors' correlation. It may lie outside its range.

    Examples
    --------
    >>> import cmlstats as cml
    >>> mroz = cml.datasets.mroz()
    >>> model = cml.Heckman.from_formula("lwage ~ educ", mroz, selection="inlf ~ educ + kidslt6")
    >>> bool(model.two_step().pvalues["lambda"] > 0.05)
    True
    """

    def __init__(
        self,
        params: Array,
        cov: Array,
        names: Sequence[str],
        sigma: float,
        rho: float,
        response: str,
        nobs: float,
    ) -> None:
        self.params, self.bse = pd.Series(params, names), pd.Series(np.sqrt(cov.diagonal()), names)
        self.tvalues = self.params / self.bse
        self.pvalues = 2 * special.ndtr(-self.tvalues.abs())
        self.sigma, self.rho, self.nobs, self._cov = float(sigma), float(rho), float(nobs), cov
        self.model = SimpleNamespace(endog_names=response, exog_names=list(names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of all the coefficients."""
        return pd.DataFrame(self._cov, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits."""
        half = special.ndtri(1 - check_alpha(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates as a printed table."""
        left = [
            ("Dep. Variable:", str(self.model.endog_names)),
            ("No. Observations:", f"{self.nobs:.10g}"),
        ]
        right = [("sigma:", significant(self.sigma)), ("rho:", fixed(self.rho, 4))]
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        table = estimates_table(pd.concat(columns, axis=1), alpha)
        notes = ["lambda is rho times sigma; its test is that of no selection."]
        if abs(self.rho) > 1:
            notes.append("rho is outside its range, so the errors take it at its end.")
        return Summary([facts_table(left, right, "Heckman Two-Step Estimates"), table], notes)
