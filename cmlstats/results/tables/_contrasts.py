"""What the two-sided tests return: statsmodels' classes and tuples, printed in our one style."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from cmlstats._errors import ShapeError, check_alpha, describe
from cmlstats._types import Array
from cmlstats.inference._infer import Inferred, Method
from cmlstats.inference.testing._nested import NestedTest
from cmlstats.results.tables._inferred import checked_limits, checked_pvalues, table_notes
from cmlstats.results.tables._numbers import fixed
from cmlstats.results.tables._summary import estimates_table, listing, tests_table
from cmlstats.results.tables._tables import (
    NotedTable,
    Reported,
    Summary,
    Table,
    TextSummary,
    frame_table,
)

CONDITIONAL = "conditional"
_TITLES = {"Wald": "Wald", "LR": "Likelihood-Ratio", "LM": "Lagrange Multiplier (Score)"}


def restriction_label(coefficients: Array, constant: float, names: Sequence[str]) -> str:
    """A row of a linear hypothesis as one would type it."""
    terms = [
        f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):.6g}*'}{name}"
        for c, name in zip(coefficients.tolist(), names, strict=True)
        if c
    ]
    text = " ".join(terms) or "+ 0"
    sign = "-" if text[0] == "-" else ""
    return f"{sign}{text[2:]} = {constant + 0.0:.10g}"


def f_name(df_num: float, df_denom: float) -> str:
    return f"F({df_num:g}, {df_denom:g})"


class SeparateTests(Reported, ContrastResults):
    """A t or z test of each restriction."""

    __str__ = Reported.__repr__

    def __init__(self, found: Inferred, notes: Sequence[str], df_resid: float) -> None:
        shared = {"effect": found.targets.values, "sd": found.errors}
        if np.all(np.isinf(found.df)):
            super().__init__(
                statistic=found.statistics, distribution="norm", df_denom=df_resid, **shared
            )
        else:
            df: Any = np.ravel(found.df)
            super().__init__(t=found.statistics, df_denom=df if np.ptp(df) else df[0], **shared)
        self.pvalue = np.squeeze(checked_pvalues(found))
        self.c_names, self._found, self._notes = list(found.targets.labels), found, list(notes)

    def conf_int(self, alpha: float = 0.05, *, limits: Method | None = None) -> Array:
        """Limits for the left side of each restriction."""
        return checked_limits(self._found.by(limits), alpha)

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> NotedTable:
        """A row a restriction: the estimate of its left side, its test and its limits."""
        if xname is not None and len(xname) != len(self.c_names):
            raise ShapeError(describe("xname", f"must have {len(self.c_names)} names", xname))
        statistic = "t" if self.distribution == "t" else "z"
        title = "Wald Tests of Each Restriction" if title is None else title
        frame = self.summary_frame(xname, check_alpha(alpha))
        notes = self._notes + table_notes(self._found, alpha)
        if (self.sd == 0).any():
            notes.append("A restriction that the binding constraints pin has no standard error.")
        return NotedTable(estimates_table(frame, alpha, statistic, title=title), notes)

    def summary_frame(self, xname: Sequence[str] | None = None, alpha: float = 0.05) -> Any:
        """The same as a DataFrame, with each row named by its restriction."""
        frame = super().summary_frame(xname, alpha)
        if xname is None and frame.index.is_unique:
            frame.index = list(self.c_names)
        return frame

    def _report(self) -> Summary:
        return self.summary()._summary()


class JointResult(Reported):
    """One statistic, with its degrees of freedom and its p-value."""

    statistic: Any
    pvalue: Any
    _name = "LR"  # a key of _TITLES
    _basis = ""  # what the p-value comes from
    _notes: Sequence[str] = ()

    def _table(self, df: float, title: str | None = None) -> Table:
        statistic, pvalue = (float(np.squeeze(each)) for each in (self.statistic, self.pvalue))
        title = f"{_TITLES[self._name]} Test" if title is None else title
        return tests_table([(self._name, statistic, df, pvalue, self._basis)], title)


class JointTest(JointResult, ContrastResults):
    """A chi-squared test or, with `df_denom`, an F test."""

    __str__ = Reported.__repr__

    def __init__(
        self,
        name: str,
        statistic: Any,
        df: int,
        labels: Sequence[str],
        notes: Sequence[str],
        df_denom: float | None = None,
    ) -> None:
        if df_denom is None:
            super().__init__(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
            self.pvalue = float(self.pvalue)
        else:
            super().__init__(F=statistic, df_denom=df_denom, df_num=df)
        self.df, self._name = df, name
        self._basis = "chi2" if df_denom is None else f_name(df, df_denom)
        self._notes = [f"Null hypothesis: {listing(labels, 20)}.", *notes]

    def conditional(self, pvalue: float) -> JointTest:
        """With a p-value that is not from the statistic's usual distribution."""
        self.pvalue, self._basis = pvalue, CONDITIONAL
        self._notes = [*self._notes, "The test allows for the inequalities that bind or are near."]
        return self

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> TextSummary:
        """The test as text. As in statsmodels, `xname` and `alpha` are for `t_test` alone."""
        return TextSummary([self._table(self.df, title)], self._notes)


class Comparison(JointResult, NestedTest):
    """The tuple `statistic, pvalue, df_diff`."""

    def described(self, name: str, basis: str, notes: Sequence[str]) -> Comparison:
        self._name, self._basis, self._notes = name, basis, list(notes)
        return self

    @property
    def df(self) -> int:
        """Another name for `df_diff`."""
        return self.df_diff

    def summary(self) -> Summary:
        """The test as a printed table."""
        return Summary([self._table(self.df)], self._notes)


class TermsTable(Reported, WaldTestResults):
    """A joint test of each term."""

    __str__ = Reported.__repr__

    def __init__(
        self, table: pd.DataFrame, use_f: bool, bases: Sequence[str], notes: Sequence[str]
    ) -> None:
        super().__init__(None, "F" if use_f else "chi2", None, table=table)
        self._bases, self._notes = list(bases), list(notes)
        if CONDITIONAL in bases:
            self._notes.append("A conditional test allows for the inequalities that are near.")

    def summary(self) -> Summary:
        """The tests as a printed table."""
        rows = [
            (
                row.Index,
                float(np.squeeze(row.statistic)),
                row.df_constraint,
                float(np.squeeze(row.pvalue)),
                basis,
            )
            for row, basis in zip(self.table.itertuples(), self._bases, strict=True)
        ]
        notes = ["Null hypothesis: the term's coefficients are all zero.", *self._notes]
        return Summary([tests_table(rows, "Wald Tests of Each Term")], notes)


class PairwiseTests(Reported, MultiCompResult):
    """A test of each pair of a factor's levels."""

    def __init__(self, found: Any, term: str, alpha: float, notes: Sequence[str]) -> None:
        self.__dict__ = dict(vars(found))
        self._term_name, self._alpha, self._notes = term, alpha, list(notes)

    def summary(self) -> Summary:
        """The differences with their tests, and then the p-values adjusted for their number."""
        frame, title = self.result_frame, f"Wald Tests of Pairs of Levels of {self._term_name}"
        tests = estimates_table(frame.iloc[:, :6], self._alpha, frame.columns[2], title=title)
        adjusted = frame.iloc[:, 6:]
        texts = adjusted.map(
            lambda x: fixed(x, 4) if isinstance(x, float) else ("no", "yes")[bool(x)]
        )
        table = frame_table(texts, f"Adjusted for Multiple Testing, at {self._alpha:g}")
        return Summary([tests, table], self._notes)
