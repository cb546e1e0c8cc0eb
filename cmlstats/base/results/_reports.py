"""Summaries and tidy tables of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, ShapeError, choose, describe
from cmlstats._types import Array
from cmlstats.base.results import _advice
from cmlstats.base.results._inference import CORRECTED, Inference
from cmlstats.report._numbers import fixed
from cmlstats.report._summary import constraints_table, estimates_table, facts_table, listing
from cmlstats.report._tables import FrameSummary, Summary
from cmlstats.solver._status import Status

Limits = Literal["auto", "wald", "inverse-wald", "profile"]
_LIMITS = ("auto", "wald", *CORRECTED)


class Reports(Inference):
    # Figures that the siblings for limits and criteria work out.
    _corrected: Callable[..., Array]
    _automatic: Callable[..., tuple[Array, str]]
    _quadratic_doubt: Callable[..., str]
    _counted: Callable[..., float]

    def _model_facts(self) -> list[tuple[str, str]]:
        """More lines for the summary's top right."""
        return []

    def _model_notes(self) -> list[str]:
        """More notes under the summary."""
        return self.model._notes()

    def tidy(self, alpha: float = 0.05, limits: Limits = "wald") -> pd.DataFrame:
        """The table of estimates, a row a parameter.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        limits : {"wald", "auto", "inverse-wald", "profile"}
            As in :meth:`summary`. Wald figures warn where they are unsafe.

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
        table, kind, _ = self._table(alpha, limits)
        if kind == "wald":
            self._warn_of_wald()
        return table

    def _table(self, alpha: float, limits: str) -> tuple[pd.DataFrame, str, list[str]]:
        """The estimates, the kind of their limits, and notes on those."""
        kind, notes = choose("limits", limits, _LIMITS), []
        figures = np.column_stack([self.pvalues, self._wald_limits(alpha)])
        if kind == "auto":
            kind = "wald"
            if self.converged and self.cov_type != "none" and self._why_wald_is_unsafe():
                with suppress(InputError):  # the Wald table then says that it is unsafe
                    figures, kind = self._automatic(alpha)
                    notes += ["The likelihood is far from quadratic."] * (kind == "profile")
        elif kind != "wald":
            figures = self._corrected(alpha, kind, True)
        if kind == "inverse-wald" and (doubt := self._quadratic_doubt()):
            notes.append(doubt)
        if "higher" in self._facts:
            notes.append(
                "WARNING: profiling found a higher maximum, with log-likelihood "
                f"{self._facts['higher']:.3f}, so these results are not valid. Use "
                "profile_limits() to see where it is, or multistart()."
            )
        if kind != "wald":
            if failed := self._flagged(np.isnan(figures[:, 1:]).any(axis=1)):
                notes.append(f"A limit could not be found for {listing(failed)}.")
            outside = (figures[:, 1] > 0) | (figures[:, 2] < 0)
            varies = figures[:, 1] < figures[:, 2]
            if untested := self._flagged(np.isnan(figures[:, 0]) & outside & varies):
                notes.append(f"No p-value: the constraints rule out zero for {listing(untested)}.")
        values = (self.params, self.bse, self.tvalues, *figures.T, self._pinned)
        names = ("estimate", "std_err", "statistic", "pvalue", "lower", "upper", "pinned")
        columns = {name: np.array(value) for name, value in zip(names, values, strict=True)}
        return pd.DataFrame(columns, index=self._index("term")), kind, notes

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

    @property
    def _is_at_the_top(self) -> bool:
        """Short of it, a missing curvature says nothing of what the data determine."""
        return self.converged or self.status is Status.NO_MAXIMUM

    def _notes(self, limits: str) -> list[str]:
        notes = self._cautions(limits)
        if self._pinned.any():
            lacks = "test" if limits == "wald" else "standard error"
            notes.append(f"Pinned: set by the constraints that bind, so it has no {lacks}.")
        if self._is_sampled:
            notes.append(
                "AIC and BIC are design-based: they allow for the sampling weights."
                if np.isfinite(self._counted())
                else "AIC and BIC are withheld: under sampling weights they need the data."
            )
        unknown = self._flagged(self._unidentified & ~_advice.unmeasured(self))
        if self.cov_type != "none" and unknown:
            notes.append(
                f"Not identified: the data do not determine {listing(unknown)}."
                if self._is_at_the_top
                else f"No standard error: here the likelihood has no peak in {listing(unknown)}."
            )
        if self.converged:
            notes += filter(None, [_advice.on_kinks(self), _advice.on_noise(self)])
        if self.cov_type != "nonrobust":
            notes.append(self.cov_kwds["description"])
        if self._known("numeric_hessian", lambda: self._request and self._request.drop_hessian):
            notes.append("The analytic Hessian was wrong, so a numeric one was used.")
        return notes + self._known("model_notes", self._model_notes)

    def _header(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        steps = f", {self.n_iter} iteration{'s' * (self.n_iter != 1)}"
        left = [
            ("Dep. Variable:", str(yname or self.model.endog_names)),
            ("Model:", self._title()),
            ("Method:", f"ML, {self.method}"),
            ("Converged:", f"{self.converged}{steps * bool(self.n_iter)}"),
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
        limits: Limits = "auto",
    ) -> Summary:
        """The estimates, the constraints with their Lagrangeans, and what to beware of.

        The model's own constraints, such as ``sigma >= 0``, are listed only if they bind or are
        within two standard errors of binding; `lagrangeans` has them all.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the response's name, the parameters' names and the title.
        alpha : float
            One minus the confidence level.
        limits : {"auto", "wald", "inverse-wald", "profile"}
            How the limits and p-values are made. The last two allow for the inequalities.
            ``"auto"`` is ``"inverse-wald"`` if one binds or is within two standard errors of
            binding, and otherwise ``"wald"``. It is ``"profile"`` where the likelihood is so far
            from quadratic that inverse-Wald limits would mislead.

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
        table, limits, notes = self._table(alpha, limits)
        table = table.drop(columns="pinned")
        if xname is not None:
            if len(xname) != len(table):
                raise ShapeError(describe("xname", f"must have {len(table)} names", xname))
            table.index = list(xname)
        shown = table.copy()
        certain = self._pinned & (limits == "wald" or (table["lower"] == table["upper"]).to_numpy())
        shown.loc[certain, ["lower", "upper"]] = np.nan
        unknown = self._unidentified & self._is_at_the_top
        marks = np.select([self._pinned, unknown], ["pinned", "unidentified"], "")
        if title is None:
            name = "Maximum Likelihood" if self._title() == "maximize" else self._title()
            title = f"{name} Results" + ("" if self.converged else " (NOT CONVERGED)")
        tables = [
            facts_table(*self._header(yname), title),
            estimates_table(shown, alpha, "t" if self.use_t else "z", marks.tolist()),
        ]
        if (listed := self._worth_listing()).any():
            tables.append(constraints_table(self.lagrangeans.loc[listed]))
        return Summary(tables, self._notes(limits) + notes), table

    def _worth_listing(self) -> Array:
        """Among `lagrangeans`: the user's constraints, and the model's that bind or are near."""
        facts, solution = self._facts, self._solution
        near = np.isin(facts["labels"], self._near_boundary()[1]) | (solution.slack < 0)
        return (~np.array(facts["own"], dtype=bool) | solution.active | near)[self._listed]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        limits: Limits = "auto",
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
