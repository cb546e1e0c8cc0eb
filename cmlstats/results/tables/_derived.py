"""Quantities derived from a fit, with their delta-method uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import warn
from cmlstats._types import Array
from cmlstats.inference._infer import Inferred, Method
from cmlstats.inference._targets import Targets
from cmlstats.problem.derivatives._jet import Jet
from cmlstats.results.tables._inferred import (
    checked_limits,
    checked_pvalues,
    method_notes,
    table_cautions,
    table_notes,
    tidy_table,
)
from cmlstats.results.tables._numbers import common_format
from cmlstats.results.tables._summary import estimates_table, facts_table
from cmlstats.results.tables._tables import Reported, Summary, Table

_HEADINGS = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
    "level": "margin",
}
_AT_EACH_END = 10  # rows that a long prediction shows at the prompt


def prediction_summary(
    frame: pd.DataFrame,
    alpha: float,
    notes: Sequence[str],
    shortened: bool,
    title: str = "Predictions",
) -> Summary:
    """From four columns: the predictions, their errors and their limits."""
    count, is_cut = len(frame), shortened and len(frame) > 3 * _AT_EACH_END
    if is_cut:
        frame = frame.iloc[np.r_[:_AT_EACH_END, count - _AT_EACH_END : count]]
    number = common_format(frame, frame.iloc[:, 1])
    labels = frame.index if frame.index.nlevels > 1 else frame.index.astype(str)
    rows = [
        [", ".join(map(str, label)) if isinstance(label, tuple) else str(label), *map(number, row)]
        for label, row in zip(labels, frame.to_numpy(), strict=True)
    ]
    if is_cut:
        rows.insert(_AT_EACH_END, ["..."] * 5)
        notes = [*notes, f"There are {count} rows; summary_frame() has them all."]
    stub = "row, outcome" if frame.index.names[-1] == "outcome" else ""
    header = [stub, "predicted", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Summary([Table(rows, header, title)], notes)


class Prediction(Reported):
    """Predictions and their standard errors, as `get_prediction` returns them.

    Attributes
    ----------
    predicted, se : ndarray
        Also under statsmodels' older names, `predicted_mean` and `se_mean`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
    >>> res.get_prediction({"educ": [12]}).conf_int().round(2)
    array([[1.05, 1.19]])
    """

    def __init__(
        self, found: Inferred, link: Callable[[Jet], Jet] | None, index: Any, notes: Sequence[str]
    ) -> None:
        """With an inverse `link`, the targets are the indices that it turns into predictions."""
        self._found, self._link, self._index, self._notes = found, link, index, list(notes)
        jet = Jet.variable(found.targets.values, 0, 1)
        with np.errstate(all="ignore"):
            jet = jet if link is None else link(jet)
        self.predicted = self.predicted_mean = jet.value
        self.se = self.se_mean = found.errors * np.abs(jet.first[0])
        self._falls = np.broadcast_to(jet.first[0] < 0, jet.value.shape)[:, None]

    def conf_int(self, alpha: float = 0.05, *, limits: Method = "auto") -> Array:
        """Limits for the predicted quantity, with `limits` as in the results' ``conf_int``.

        Those of a mean with a link are its index's. Other probabilities get theirs on the probit
        scale.
        """
        ends = checked_limits(self._found.by(limits), alpha)
        if self._link is None:
            return ends
        with np.errstate(all="ignore"):
            mapped = self._link(Jet(np.where(self._falls, ends[:, ::-1], ends).ravel())).value
        mapped, sides = mapped.reshape(-1, 2), np.array([-1.0, 1.0])
        # An inverse link can have a pole, beyond which the mean comes back from the other side.
        inside = sides * (mapped - self.predicted[:, None]) >= -1e-12 * np.abs(mapped)
        return np.where(inside | np.isnan(ends), mapped, sides * np.inf)

    def summary_frame(self, alpha: float = 0.05, *, limits: Method = "auto") -> pd.DataFrame:
        """`predicted`, `se`, `ci_lower` and `ci_upper`, a row a prediction."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha, limits=limits)])
        return pd.DataFrame(table, self._index, ["predicted", "se", "ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05, *, limits: Method = "auto") -> Summary:
        """The same, as a printed table."""
        return self._summary(alpha, limits, False)

    def _report(self) -> Summary:
        return self._summary(0.05, "auto", True)

    def _summary(self, alpha: float, limits: Method, shortened: bool) -> Summary:
        notes = ["The limits are for the predicted quantity, and not for a new observation."]
        notes += self._notes + method_notes(self._found.by(limits), "The limits")
        return prediction_summary(self.summary_frame(alpha, limits=limits), alpha, notes, shortened)


class MarginalEffects(Reported):
    """Marginal effects, as `get_margeff` returns them.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov, tvalues, pvalues : ndarray

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
    >>> res.get_margeff().margeff.round(4)
    array([0.1086])
    """

    def __init__(
        self,
        results: Any,
        targets: Targets,
        names: Any,
        method: str,
        facts: Sequence[tuple[str, str]],
        notes: Sequence[str] = (),
    ) -> None:
        self._names, self._method, self._facts = names, method, facts
        self._found = results._infer(replace(targets, labels=self._labels()))
        self._notes, self._use_t = [*results._cautions(), *notes], results.use_t
        self._response, self._title = results.model.endog_names, results._record.title
        undefined = np.isnan(targets.values)
        self.margeff_cov = results._covariance.of(np.nan_to_num(targets.gradients))
        self.margeff_cov[undefined], self.margeff_cov[:, undefined] = np.nan, np.nan
        self.margeff, self.margeff_se = targets.values, self._found.errors
        self.tvalues: Any = self._found.statistics

    @property
    def pvalues(self) -> Any:
        """For an effect of zero. They allow for inequalities, as the limits do."""
        return checked_pvalues(self._found)

    def conf_int(self, alpha: float = 0.05, *, limits: Method = "auto") -> Any:
        """Confidence limits, with `limits` as in the results' ``conf_int``."""
        return checked_limits(self._found.by(limits), alpha)

    def summary_frame(self, alpha: float = 0.05, *, limits: Method = "auto") -> pd.DataFrame:
        """The effects with their errors, tests and limits, a row a variable."""
        found = self._found.by(limits)
        for caution in table_cautions(found, alpha):
            warn(caution)
        return self._frame(found, alpha)

    def _frame(self, found: Inferred, alpha: float) -> pd.DataFrame:
        names = [_HEADINGS[self._method], "Std. Err.", "z", "Pr(>|z|)"]
        names += ["Conf. Int. Low", "Conf. Int. Hi."]
        return tidy_table(found, alpha, self._names).iloc[:, :6].set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05, *, limits: Method = "auto") -> Summary:
        """The same, as a printed table."""
        found = self._found.by(limits)
        left = [("Dep. Variable:", str(self._response)), ("Method:", self._method)]
        statistic, heading = "t" if self._use_t else "z", _HEADINGS[self._method]
        frame = self._frame(found, alpha).set_axis(self._labels())
        tables = [
            facts_table(left, self._facts, f"{self._title} Marginal Effects"),
            estimates_table(frame, alpha, statistic, heading=heading),
        ]
        return Summary(tables, [*table_notes(found, alpha), *self._notes])

    def _labels(self) -> list[str]:
        return list(self._names)
