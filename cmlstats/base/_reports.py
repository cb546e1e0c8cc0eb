"""Summaries and tidy tables of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import ShapeError, choose, describe
from cmlstats.base._checks import Checks
from cmlstats.report._summary import (
    constraints_table,
    estimates_table,
    facts_table,
    fixed,
    listing,
)
from cmlstats.report._tables import FrameSummary, Summary

_LIMITS = ("wald", "inverse-wald", "profile")
_CLOSE = 2.0  # standard errors


class Reports(Checks):
    def _title(self) -> str:
        name = type(self.model).__name__
        return self._known("title", lambda: "maximize" if name == "FunctionModel" else name)

    def _model_facts(self) -> list[tuple[str, str]]:
        """More lines for the summary's top right."""
        return []

    def _model_notes(self) -> list[str]:
        """More notes under the summary."""
        return []

    def tidy(self, alpha: float = 0.05, limits: str = "wald") -> pd.DataFrame:
        """The table of estimates, a row a parameter.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        limits : {"wald", "inverse-wald", "profile"}

        Returns
        -------
        DataFrame
            `estimate`, `std_err`, `statistic`, `pvalue`, `lower`, `upper` and `pinned`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> round(float(res.tidy().loc["educ", "estimate"]), 4)
        0.1086
        """
        return self._table(alpha, choose("limits", limits, _LIMITS))[0]

    def _table(self, alpha: float, limits: str) -> tuple[pd.DataFrame, list[str]]:
        notes = []
        if limits == "wald":
            ends = np.asarray(self.conf_int(alpha))
        else:
            found = (self.profile_limits if limits == "profile" else self.inverse_wald_limits)(
                alpha
            )
            ends = found[["lower", "upper"]].to_numpy()
            kind = "profile-likelihood" if limits == "profile" else limits.replace("w", "W")
            notes.append(f"The limits are {kind} limits, corrected for nearby bounds.")
            if failed := self._flagged(np.isnan(ends).any(axis=1)):
                notes.append(f"A limit could not be found for {listing(failed)}.")
        values = (self.params, self.bse, self.tvalues, self.pvalues, *ends.T, self._pinned)
        names = ("estimate", "std_err", "statistic", "pvalue", "lower", "upper", "pinned")
        columns = {name: np.asarray(value) for name, value in zip(names, values, strict=True)}
        return pd.DataFrame(columns, index=pd.Index(self._names, name="term")), notes

    def glance(self) -> pd.DataFrame:
        """The fit in one row, so that several can be stacked with `pandas.concat`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.glance()[["nobs", "n_free", "converged"]]
           nobs  n_free  converged
        0   428       3       True
        """
        names = ("nobs", "df_model", "df_resid", "llf", "aic", "bic", "hqic", "cov_type")
        row = {name: getattr(self, name) for name in (*names, "converged", "n_iter")}
        counts = {
            "n_free": self.df_modelwc,
            "n_active": int(self._solution.active[self._listed].sum()),
        }
        return pd.DataFrame([{"model": self._title(), **row, **counts, "status": str(self.status)}])

    def _near_boundary(self) -> tuple[list[str], list[str]]:
        """Labels of the inequalities that bind, and of those within two standard errors."""
        solution, facts = self._solution, self._facts
        inequality = np.array([k == "bound" or "ineq" in k for k in facts["kinds"]], dtype=bool)
        with np.errstate(all="ignore"):
            close = solution.slack < _CLOSE * self._covariance.std_errors(solution.jacobian)
        labels = np.array(facts["labels"], dtype=object)
        active, inequality = solution.active, inequality & self._listed
        inequality &= ~np.array(facts["absorbed"], dtype=bool)
        return list(labels[inequality & active]), list(labels[inequality & close & ~active])

    def _cautions(self, limits: str = "wald") -> list[str]:
        """Warnings that hold for any Wald table of this fit."""
        notes = [] if self.converged else [f"WARNING: the fit did not converge. {self.message}"]
        binding, close = self._near_boundary()
        causes = [f"{listing(binding)} bind{'s' * (len(binding) == 1)}"] * bool(binding)
        if close:
            verb = "is" if len(close) == 1 else "are"
            causes.append(f"{listing(close)} {verb} within two standard errors of binding")
        if causes:
            remedy = "profile_limits() and chibarsq()" if limits == "wald" else "chibarsq() to test"
            notes.append(f"Wald inference is unsafe here: {'; '.join(causes)}. Use {remedy}.")
        return notes

    def _notes(self, limits: str) -> list[str]:
        notes = self._cautions(limits)
        if self._pinned.any():
            notes.append("Pinned: set by the constraints that bind, so it has no test.")
        if self.cov_type != "none" and (unknown := self._flagged(self._unidentified)):
            notes.append(f"Not identified: the data do not determine {listing(unknown)}.")
        if self.cov_type != "nonrobust":
            notes.append(self.cov_kwds["description"])
        if self._known("numeric_hessian", lambda: self._request and self._request.drop_hessian):
            notes.append("The analytic Hessian was wrong, so a numeric one was used.")
        return notes + self._known("model_notes", self._model_notes)

    def _header(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        left = [
            ("Dep. Variable:", str(yname or self.model.endog_names)),
            ("Model:", self._title()),
            ("Method:", f"ML, {self.method}"),
            ("Converged:", f"{self.converged}, {self.n_iter} iterations"),
            ("Covariance Type:", self.cov_type),
            ("No. Observations:", "unknown" if np.isnan(self.nobs) else f"{self.nobs:.10g}"),
        ]
        right: list[Any] = [
            ("Log-Likelihood:", fixed(self.llf)),
            ("AIC:", fixed(self.aic)),
            ("BIC:", fixed(self.bic)),
            ("Free Parameters:", str(self.df_modelwc)),
            *map(tuple, self._known("model_facts", self._model_facts)),
        ]
        while len(right) > len(left) + 1:
            left.append(right.pop())
        return left, right

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        limits: str = "wald",
    ) -> Summary:
        """The estimates, the constraints with their Lagrangeans, and what to beware of.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the response's name, the parameters' names and the title.
        alpha : float
            One minus the confidence level.
        limits : {"wald", "inverse-wald", "profile"}
            The last two respect the constraints.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz())
        >>> "pinned" in model.fit(constraints="educ <= 0.1").summary().as_text()
        True
        """
        return self._summary(yname, xname, title, alpha, limits)[0]

    def _summary(
        self, yname: Any, xname: Any, title: str | None, alpha: float, limits: str
    ) -> tuple[Summary, pd.DataFrame]:
        limits = choose("limits", limits, _LIMITS)
        table, notes = self._table(alpha, limits)
        table = table.drop(columns="pinned")
        if xname is not None:
            if len(xname) != len(table):
                raise ShapeError(describe("xname", f"must have {len(table)} names", xname))
            table.index = list(xname)
        shown = table.copy()
        if limits == "wald":
            shown.loc[self._pinned, ["lower", "upper"]] = np.nan
        marks = np.select([self._pinned, self._unidentified], ["pinned", "unidentified"], "")
        if title is None:
            name = "Maximum Likelihood" if self._title() == "maximize" else self._title()
            title = f"{name} Results" + ("" if self.converged else " (NOT CONVERGED)")
        tables = [
            facts_table(*self._header(yname), title),
            estimates_table(shown, alpha, "t" if self.use_t else "z", marks.tolist()),
        ]
        if self._facts["labels"]:
            tables.append(constraints_table(self.lagrangeans))
        return Summary(tables, self._notes(limits) + notes), table

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        limits: str = "wald",
    ) -> FrameSummary:
        """The same report as `summary`, with DataFrames in its `tables`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> list(res.summary2().tables[1].columns)
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        printed, table = self._summary(yname, xname, title, alpha, limits)
        table.columns = ["Coef.", "Std.Err.", *printed.tables[1].cells[0][3:7]]
        frames = [pd.DataFrame(printed.tables[0].cells), table.rename_axis(None)]
        return FrameSummary(printed, frames + [self.lagrangeans] * bool(self._facts["labels"]))
