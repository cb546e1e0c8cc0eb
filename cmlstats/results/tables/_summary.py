"""The kinds of table that summaries share: facts, estimates, constraints and tests."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cmlstats.results.tables._numbers import column, common_format, fixed
from cmlstats.results.tables._tables import Table

Facts = Sequence[tuple[str, str]]
_TERMINAL = 80  # columns


def facts_table(left: Facts, right: Facts, title: str) -> Table:
    """Two columns of labelled facts."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Table([(*first, *second) for first, second in pairs], title=title, labels=(0, 2))


def estimates_table(
    estimates: pd.DataFrame,
    alpha: float,
    statistic: str = "z",
    marks: Sequence[str] = (),
    heading: str = "coef",
    title: str = "",
) -> Table:
    """Rows of estimate, standard error, statistic, p-value and limits, each with its mark."""
    header = ["", heading, "std err", statistic, f"P>|{statistic}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    number = common_format(estimates.iloc[:, [0, 1, 4, 5]], estimates.iloc[:, 1])
    rows = [
        [str(name), number(value), number(error), fixed(z), fixed(p), number(low), number(high)]
        for name, value, error, z, p, low, high in estimates.itertuples()
    ]
    if any(marks):
        header.append("")
        rows = [[*row, mark] for row, mark in zip(rows, marks, strict=True)]
    return Table(rows, header, title)


def constraints_table(lagrangeans: pd.DataFrame, terms: Mapping[str, str]) -> Table:
    """Each constraint with its slack and its Lagrangean. Those of a term share one line."""
    term = np.array([terms.get(label, "") for label in lagrangeans.index])
    shapes, lagrangeans = lagrangeans["active"][term != ""], lagrangeans.loc[term == ""]
    active = lagrangeans["active"].to_numpy(bool)
    columns = {
        "": list(map(str, lagrangeans.index)),
        "kind": list(lagrangeans["kind"]),
        "slack": column(np.where(active, 0.0, lagrangeans["slack"])),
        "active": ["yes" if each else "no" for each in active],
        "multiplier": column(np.where(active, lagrangeans["multiplier"], 0.0)),
        "std err": column(lagrangeans["std_err"]),
    }
    for name, flags in shapes.groupby(term[term != ""], sort=False):
        line = name, "shape", "", f"{flags.sum()} of {len(flags)}", "", ""
        for cells, cell in zip(columns.values(), line, strict=True):
            cells.append(str(cell))

    def table() -> Table:
        rows = zip(*columns.values(), strict=True)
        return Table(rows, list(columns), "Constraints and their Lagrangeans")

    if table().width > _TERMINAL:
        columns["kind"] = [kind.replace("equality", "eq.") for kind in columns["kind"]]
    return table()


def tests_table(tests: Iterable[Sequence[Any]], title: str = "") -> Table:
    """The one style of all tests: a name, a statistic, its df, its p-value and its distribution."""
    rows = [
        [str(name), fixed(statistic, 4), f"{df:g}", fixed(pvalue, 4), distribution]
        for name, statistic, df, pvalue, distribution in tests
    ]
    return Table(rows, ["", "statistic", "df", "p-value", "distribution"], title)


def chi_squared_table(tests: pd.DataFrame, title: str = "") -> Table:
    """A row a test, from its `statistic`, `df` and `pvalue`."""
    rows = ((t.Index, t.statistic, t.df, t.pvalue, "chi2") for t in tests.itertuples())
    return tests_table(rows, title)


def listing(names: Sequence[str], most: int = 6) -> str:
    """Names for a sentence, cut short when there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
