"""Heckman's selection model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, ShapeError, describe, reject_unknown, warn
from cmlstats._types import Array, NewData
from cmlstats.data._frames import (
    as_design,
    as_numbers,
    constant_columns,
    is_missing,
    one_column,
    refuse_non_finite,
)
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import aligned, is_labelled
from cmlstats.data._source import MAIN, ToleratedGaps, response_key
from cmlstats.model._request import Request, build_problem
from cmlstats.model.engine._equations import Equation, Scalar
from cmlstats.model.engine._identification import sample_rows
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.model.engine._regression import ROW_KEYWORDS, Regression, constant_if_none
from cmlstats.model.engine._results import ExpectedTest
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.models.regression._binary import (
    correlation_peaks,
    on_correlation,
    probit_start,
    require_binary,
)
from cmlstats.models.regression._two_step import second_step, two_step
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem.derivatives._jet import Jet, exp, log, log_ndtr, log_pdf, where
from cmlstats.results.tables._two_step import TwoStep
from cmlstats.solver._peaks import Peaks

_SELECTED = response_key("selection")
_WEAKEST = 1e-8  # the share of a selection regressor that the outcome's leave unexplained
_START_RHO = 0.9  # the two-step estimate may lie beyond 1


class Selection(Distribution):
    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        mean, selection, sigma, rho = ix
        u, seen = (rows.endog - mean) / sigma, rows.selected
        z = (selection + rho * u) * (1 - rho * rho) ** -0.5
        return (log_pdf(u) - log(sigma)) * seen + log_ndtr(where(seen == 1, z, -selection))

    def why_no_draws(self, rows: RowData) -> str | None:
        return None if np.all(rows.known) else "the outcome's regressors are missing in some rows."

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        mean, selection, sigma, rho = (x.value for x in ix)
        u, other = rng.standard_normal((2, len(rows)))
        seen = 1.0 * (selection + rho * u + np.sqrt(1 - rho * rho) * other > 0)
        return rows.changed(endog=(mean + sigma * u) * seen, selected=seen)


def _is_usable(tables: Mapping[str, Any]) -> Array:
    """The outcome's equation is needed only in the rows that are selected."""
    has_outcome = ~is_missing(tables["endog"])
    selected = np.asarray(tables[_SELECTED])[:, -1] != 0 if _SELECTED in tables else has_outcome
    return ~selected | (has_outcome & ~is_missing(tables[MAIN]))


class Heckman(Regression):
    """The selection model: y = x'b + sigma u is seen only where z'g + v > 0.

    The errors u and v are standard normal, with the correlation `rho`.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and its regressors. Both may be missing where the row is not selected.
    selection : array_like
        The regressors z. In `from_formula`, a formula such as ``"inlf ~ educ + age"``.
    selected : array_like, optional
        1 where the outcome is seen, and 0 elsewhere. By default, and if the formula has no left
        side, a row is selected if its outcome is not missing.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Notes
    -----
    The fit starts from the two-step estimates, and then looks for higher maxima along `rho`.
    Simulation needs x in every row, since any row might be selected in a new sample. `margins`
    averages over the rows in which the prediction is defined: all of them for the chance of
    selection, and otherwise those that have x.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Heckman.from_formula(
    ...     "lwage ~ educ + exper + expersq",
    ...     cml.datasets.mroz(),
    ...     selection="inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6",
    ... ).fit()
    >>> res.nobs, round(float(res.params["rho"]), 4)
    (753, 0.0266)
    """

    _formula_arguments, _row_arguments = ("selection",), ("selected",)
    _tolerated_gaps = ToleratedGaps(True, _is_usable)
    _predictions = ("mean", "unconditional", "conditional", "selected", "expected", "selection")
    _probabilities, _cox_snell = ("selected",), True
    selected: Array

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        selection: NewData | None = None,
        selected: ArrayLike | None = None,
        **kwds: Any,
    ) -> None:
        reject_unknown("Heckman", kwds, ("selection", "selected", *ROW_KEYWORDS))
        if selection is None:
            raise InputError("Heckman needs selection=, as in selection='inlf ~ educ + age'.")
        endog = one_column(as_numbers(endog, "endog"), "endog")
        selected = ~is_missing(endog) if selected is None else as_numbers(selected, "selected")
        selected = one_column(
            aligned(selected, getattr(endog, "index", None), "selected"), "selected"
        )
        name = f"The selection variable {getattr(selected, 'name', None) or 'selected'!r}"
        if len(selected) != len(endog):
            raise ShapeError(describe("selected", f"must have {len(endog)} rows", selected.shape))
        exog = as_numbers(constant_if_none(exog, endog), "exog")
        exog = aligned(exog, getattr(endog, "index", None), "exog")
        # What is never read must not count as missing.
        unseen = np.asarray(selected) == 0
        known = ~(is_missing(exog) & unseen) if len(exog) == len(endog) else unseen
        given = {"selection": as_design(selection, "selection"), "selected": 1.0 * selected}
        super().__init__(
            _filled(endog, unseen), _filled(exog, ~known), **given, known=known, **kwds
        )
        refuse_non_finite(self.data.orig_endog, "endog")
        require_binary(self.selected, name, self._store.is_whole)
        names, design = self._further_design("selection", selection)
        equations: list[Equation | Scalar] = [Equation(MAIN, self._regressor_names())]
        equations += [Equation("selection", names), Scalar("sigma", 0.0), Scalar("rho", -1.0, 1.0)]
        self._add_parameters([*(f"selection[{name}]" for name in names), "sigma", "rho"])
        outcome = self.exog
        if not self.known.all():  # those rows have no prediction of the outcome
            varies = ~np.isin(np.arange(outcome.shape[1]), constant_columns(outcome))
            outcome = np.where(~self.known[:, None] & varies, np.nan, outcome)
        columns = {"endog": self.endog, "selected": self.selected, "known": self.known}
        self._assemble(equations, Selection(), {MAIN: outcome, "selection": design}, **columns)
        if self._store.is_whole:
            self._warn_unless_excluded()

    @classmethod
    def _takes_response(cls, argument: str) -> bool:
        return True

    @classmethod
    def _from_tables(cls, tables: dict[str, Any]) -> dict[str, Any]:
        return {"selected" if key == _SELECTED else key: table for key, table in tables.items()}

    def _warn_unless_excluded(self) -> None:
        seen = np.flatnonzero(self.selected)
        seen = seen[sample_rows(len(seen))]
        x, z = self.exog[seen], self._rows.designs["selection"][seen]
        x = np.column_stack([np.ones(len(x)), x / np.maximum(np.abs(x).max(axis=0), 1e-300)])
        left = z - x @ np.linalg.lstsq(x, z, rcond=None)[0]
        if (np.abs(left).max(axis=0) <= _WEAKEST * np.abs(z).max(axis=0)).all():
            warn(
                "There is no exclusion restriction: every regressor of the selection is in the "
                "outcome's equation too. rho is then identified only by the assumption of normal "
                "errors, and the estimates are fragile.",
                UserWarning,
            )

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        if not rows.known.all():
            rows = rows.changed({MAIN: np.nan_to_num(rows.designs[MAIN])})
        return super()._likelihood_of(rows)

    def _start(self, rows: RowData) -> Array:
        probit = probit_start(rows.selected, rows.designs["selection"], rows.weights)
        found = second_step(rows, probit)
        if not np.ptp(found.ratio) > 1e-8:  # in the null model the ratio is a constant
            return np.concatenate([found.plain, probit, [found.sigma, 0.0]])
        rho = np.clip(found.rho, -_START_RHO, _START_RHO)
        return np.concatenate([found.coefficients[:-1], probit, [found.sigma, rho]])

    def two_step(self) -> TwoStep:
        """Heckman's two-step estimates, with his corrected standard errors.

        The first step is a probit of selection. The second is least squares on the selected rows,
        with the inverse Mills ratio as one more regressor, whose coefficient is `lambda`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> mroz = cml.datasets.mroz()
        >>> model = cml.Heckman.from_formula("lwage ~ educ", mroz, selection="inlf ~ kidslt6")
        >>> list(model.two_step().params.index[:3])
        ['Intercept', 'educ', 'lambda']
        """
        self._store.require_rows("The second step's Mills ratio", "Use fit().")
        if self.weights is not None:
            raise InputError(
                "Heckman's two-step errors do not hold under sampling weights: use fit()."
            )
        self._check_problem(build_problem(self, Request(start=np.ones(self.nparams))))
        names, k = self.exog_names, self.exog.shape[1]
        return two_step(self._row_data(), [*names[:k], "lambda", *names[k:-2]], self.endog_names)

    def _identifying(self, rows: RowData) -> list[tuple[Array, int]]:
        outcome = rows.designs[MAIN][rows.selected == 1]
        return [(outcome, 0), (rows.designs["selection"], outcome.shape[1])]

    def _separation(self) -> IndexSeparation:
        return IndexSeparation(self, {"selection": 2 * self.selected - 1})

    def _peaks(self) -> Peaks:
        return correlation_peaks(self._indices[3])

    def _cause(self, params: Array) -> str | None:
        return on_correlation(params[self._indices[3].positions.start])

    def _expected_test(self) -> ExpectedTest:
        return ExpectedTest("no selection", ["rho == 0"])

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        mean, selection, sigma, rho = ix
        if which in ("mean", "unconditional", "selection"):
            return selection if which == "selection" else mean
        log_chance = log_ndtr(selection)
        if which == "selected":
            return exp(log_chance)
        conditional = mean + rho * sigma * exp(log_pdf(selection) - log_chance)
        return conditional if which == "conditional" else conditional * exp(log_chance)

    def _observed(self) -> Array:
        return np.where(self.selected == 1, self.endog, np.nan)

    def _facts(self) -> list[tuple[str, str]]:
        return [("Selected:", f"{self._store.reduce(self, _count_selected)[0]:.10g}")]


def _count_selected(model: Heckman) -> list[Any]:
    return [model._frequency_of(model.selected == 1)]


def _filled(values: Any, rows: Array) -> Any:
    """With those rows replaced by a complete one."""
    if len(values) != len(rows) or not rows.any():
        return values
    array = np.array(values)
    usable = np.flatnonzero(~rows & ~is_missing(array))
    array[rows] = array[usable[0]] if len(usable) and array.ndim > 1 else float(array.ndim > 1)
    if isinstance(values, pd.Series):
        return pd.Series(array, values.index, name=values.name)
    return pd.DataFrame(array, values.index, values.columns) if is_labelled(values) else array
