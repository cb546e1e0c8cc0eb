"""Summaries and tidy tables of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, ShapeError, describe, muted
from cmlstats._types import Array, Names
from cmlstats.inference._infer import Method
from cmlstats.results import _advice
from cmlstats.results._inference import Inference
from cmlstats.results.tables._inferred import table_notes, tidy_table
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._summary import (
    constraints_table,
    estimates_table,
    facts_table,
    listing,
)
from cmlstats.results.tables._tables import FrameSummary, Summary, Table
from cmlstats.solver._status import Status

_MOST_WEIGHED = 10  # inequalities; with more, the chi-bar-square weights cost more than the fit


class Reports(Inference):
    def _model_facts(self) -> list[tuple[str, str]]:
        """More lines for the summary's top right."""
        return []

    def _model_notes(self) -> list[str]:
        """More notes under the summary."""
        return self.model._notes()

    def _model_tables(self, alpha: float, limits: Method) -> tuple[list[Table], list[str]]:
        """More tables under that of the estimates, and their cautions."""
        return [], []

    @cached_property
    def _facts_of_model(self) -> list[tuple[str, str]]:
        return self._model_facts() if self._has_likelihood else []

    @cached_property
    def _notes_of_model(self) -> list[str]:
        return self._model_notes() if self._has_likelihood else []

    @cached_property
    def _test_of_constraints(self) -> list[str]:
        """Limits take the user's constraints for true, so one that binds is put to the test."""
        if not (self._has_likelihood and self.converged and self.cov_type != "none"):
            return []
        problem = self._local.problem
        # Only a built-in likelihood is known to hold beyond the constraints.
        refits = problem.likelihood.trusted and self.model._store.in_memory
        stated = [not (row.own or row.fixed) and row.defines is None for row in problem.constraints]
        tested = np.array(stated, dtype=bool) & (refits | ~problem.constraints.equality)
        model = self._fit.model
        if not self._solution.active[tested].any() or model is None or model.saddle:
            return []
        many = (
            tested & self._constraints.inequality & self._constraints.listed
        ).sum() > _MOST_WEIGHED
        options = {"test": "lr" if refits else "score", "method": "cox-shi" if many else "chi-bar"}
        try:
            with muted():
                rows = list(problem.constraints.select(tested))
                test = self.chibarsq(rows, null="inequality", nrep=0, **options)
        except InputError:
            return []
        if np.isnan(test.pvalue) or len(test.weights) == 1:
            return []
        what = (
            "constraints"
            if refits or not problem.constraints.equality[stated].any()
            else "inequalities"
        )
        text = f"Test that the {what} hold: {test._in_a_line()}."
        if test.pvalue < 0.05:
            text += " The data reject them as a whole, yet the limits assume them."
        return [text]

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
            "n_active": int(self._solution.active[self._constraints.listed].sum()),
        }
        return pd.DataFrame(
            [{"model": self._record.title, **row, **counts, "status": str(self.status)}]
        )

    @property
    def _is_at_the_top(self) -> bool:
        """Short of it, a missing curvature says nothing of what the data determine."""
        return self.converged or self.status is Status.NO_MAXIMUM

    def _notes(self) -> list[str]:
        notes = [] if self._higher else list(self._test_of_constraints)
        if self._record.sampled:
            notes.append(
                "AIC and BIC allow for the sampling weights."
                if np.isfinite(self.aic)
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
            notes += filter(
                None, [self._record.why_no_errors, _advice.on_kinks(self), _advice.on_noise(self)]
            )
        model = self._fit.model
        released = self._covariance_notes(model.covariance) if model is not None else []
        notes += released or self._covariance_notes()
        if self.cov_type != "nonrobust":
            notes.append(self.cov_kwds["description"])
        if self._record.numeric_hessian:
            notes.append("The analytic Hessian was wrong, so a numeric one was used.")
        return notes if self._higher else notes + self._notes_of_model

    def _header(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        steps = f", {self.n_iter} iteration{'' if self.n_iter == 1 else 's'}"
        left = [
            ("Dep. Variable:", str(yname or self.model.endog_names)),
            ("Model:", self._record.title),
            ("Method:", f"ML, {self.method}"),
            ("Converged:", f"{self.converged}{steps}" if self.n_iter else str(self.converged)),
            ("Covariance Type:", self.cov_type),
            ("No. Observations:", "unknown" if np.isnan(self.nobs) else f"{self.nobs:.10g}"),
        ]
        right: list[Any] = [
            ("Log-Likelihood:", fixed(self.llf)),
            ("AIC:", fixed(self.aic)),
            ("BIC:", fixed(self.bic)),
            ("Free Parameters:", str(self.df_modelwc)),
            *map(tuple, self._facts_of_model),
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
        limits: Method = "auto",
        *,
        params: Names | None = None,
    ) -> Summary:
        """The estimates, the constraints with their Lagrangeans, and what to beware of.

        The model's own constraints, such as ``sigma >= 0``, are listed only if they bind or are
        within two standard errors of binding; `lagrangeans` has them all.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the response's name, the parameters' names and the title.
        alpha, limits
            As in :meth:`conf_int`.
        params : str or list of str, optional
            The rows to compute and show: names, or stems such as ``"C(region)"``.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Notes
        -----
        If one of your inequalities binds, a note gives the likelihood-ratio test that they hold, by
        Cox and Shi's method if there are more than ten. For a likelihood of your own, or on Dask,
        it is the score test of the inequalities alone, which needs no fit beyond them.

        Each export escapes special characters, and in CSV any text that a spreadsheet would take
        for a formula gets a leading apostrophe. The LaTeX fits the page of an ``article``: a wide
        table is set in smaller type, or split. Its notes leave out advice on what to type next.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz())
        >>> "pinned" in model.fit(constraints="educ <= 0.1").summary().as_text()
        True
        """
        return self._summary(yname, xname, title, alpha, limits, params)[0]

    def _summary(
        self, yname: Any, xname: Any, title: str | None, alpha: float, limits: Method, params: Any
    ) -> tuple[Summary, pd.DataFrame]:
        which = None if params is None else self._positions_of(params)
        found, rows = self._of_params(limits, which), slice(None) if which is None else which
        # Each of these may refit, and so meet a higher maximum that voids the others.
        _ = found.limits(alpha), found.pvalues, self._facts_of_model, self._notes()
        further, cautions = self._model_tables(alpha, limits) if which is None else ([], [])
        table, pinned = (
            tidy_table(found, alpha, self._index("term")[rows]).iloc[:, :6],
            self._pinned[rows],
        )
        if xname is not None:
            if len(xname) != len(table):
                raise ShapeError(describe("xname", f"must have {len(table)} names", xname))
            table.index = list(xname)
        shown = table.copy()
        certain = pinned & (table["lower"] == table["upper"]).to_numpy()
        shown.loc[certain, ["lower", "upper"]] = np.nan
        unknown = self._unidentified[rows] & self._is_at_the_top
        marks = np.select([pinned, unknown], ["pinned", "unidentified"], "")
        if title is None:
            name = "Maximum Likelihood" if self._record.title == "maximize" else self._record.title
            title = f"{name} Results" + ("" if self.converged else " (NOT CONVERGED)")
        tables = [
            facts_table(*self._header(yname), title),
            estimates_table(shown, alpha, "t" if self.use_t else "z", marks.tolist()),
            *further,
        ]
        if (listed := self._worth_listing()).any():
            terms = dict(zip(self._constraints.labels, self._constraints.terms, strict=False))
            tables.append(constraints_table(self.lagrangeans.loc[listed], terms))
        notes = self._cautions() + table_notes(found, alpha)
        notes += [text for text in cautions if text not in notes]
        if pinned.any():
            notes.append("Pinned: set by the constraints that bind, so it has no standard error.")
        return Summary(tables, notes + self._notes()), table

    def _positions_of(self, params: Any) -> list[int]:
        listed = [params] if np.isscalar(params) else params
        found = [j for item in listed for j in self._reader.positions(item, "params")]
        if not found:
            raise InputError(describe("params", "must name at least one parameter", params))
        return list(dict.fromkeys(found))

    def _worth_listing(self) -> Array:
        """Among `lagrangeans`: the user's constraints, and the model's that bind or are near."""
        table, solution = self._constraints, self._solution
        near = np.isin(table.labels, self._near_boundary()[1]) | (solution.slack < 0)
        return (~table.own | solution.active | near)[self._constraints.listed]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        limits: Method = "auto",
        *,
        params: Names | None = None,
    ) -> FrameSummary:
        """The same report as `summary`, with DataFrames in its `tables`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> list(res.summary2().tables[1].columns)
        ['Coef.', 'Std.Err.', 't', 'P>|t|', '[0.025', '0.975]']
        """
        printed, table = self._summary(yname, xname, title, alpha, limits, params)
        table.columns = ["Coef.", "Std.Err.", *printed.tables[1].cells[0][3:7]]
        frames = [pd.DataFrame(printed.tables[0].cells), table.rename_axis(None)]
        listed = self._worth_listing().any()
        for each in printed.tables[2 : -1 if listed else None]:
            top, *rows = each.cells
            frames.append(pd.DataFrame(rows, columns=top).set_index(top[0]).apply(pd.to_numeric))
        if self._constraints.labels:
            frames.append(self.lagrangeans)
        return FrameSummary(printed, frames)
