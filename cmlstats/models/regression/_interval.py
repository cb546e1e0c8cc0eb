"""Normal regression of a response that is known only to lie in an interval."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, ShapeError, describe, reject_unknown
from cmlstats._notes import Note
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_design, as_numbers
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import is_labelled
from cmlstats.data._source import MAIN, ToleratedGaps
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._equations import jets_at
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._regression import ROW_KEYWORDS, constant_if_none
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.models.distributions import _normal
from cmlstats.models.distributions._normal_distributions import mean_and_log_sigma, mean_and_sigma
from cmlstats.models.regression._scale import WithScale, scale_size
from cmlstats.models.regression._tobit_likelihood import rough_fit
from cmlstats.problem.derivatives._jet import Jet


class Bracketed(Distribution):
    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        found = _normal.log_between(rows.lower, rows.upper, *mean_and_sigma(ix))
        return found.of(mean_and_log_sigma(ix))

    def why_no_draws(self, rows: RowData) -> str | None:
        cuts = _cuts(rows)
        if (np.searchsorted(cuts, rows.upper) - np.searchsorted(cuts, rows.lower) == 1).all():
            return None
        return (
            "its rows do not share one set of brackets, so the interval that another answer would "
            "have fallen in is unknown. Use bootstrap(method='pairs')."
        )

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        cuts = _cuts(rows)
        above = np.searchsorted(cuts, rng.normal(*mean_and_sigma(ix)))
        return rows.changed(lower=cuts[above - 1], upper=cuts[above])


def _cuts(rows: RowData) -> Array:
    return np.unique(np.concatenate([[-np.inf, np.inf], rows.lower, rows.upper]))


def _has_an_end(tables: Mapping[str, Any]) -> Array:
    return np.isfinite(np.asarray(tables["endog"], dtype=float)).any(axis=1)


class Interval(WithScale):
    """Interval regression: y = x'b + sigma e is known only to lie between two ends.

    Parameters
    ----------
    endog : array_like
        Two columns: the lower and the upper end; in `from_formula`, ``"lo + hi ~ x"``. An open
        end is NaN or infinite. Equal ends are an exact value. A row with neither end is missing.
    exog, scale, freq_weights, weights, missing
        As in :class:`Linear`.

    Notes
    -----
    ``which="probability"`` predicts the chance that y lies between `left` and `right`; give one or
    both. There is no `resid`, since the response is not seen, and no `specification_test`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> park = cml.datasets.natural_park()
    >>> round(cml.Interval.from_formula("lo + hi ~ age + female + income", park).fit().llf, 4)
    -391.0993
    """

    _formula_max_endog = 2
    _tolerated_gaps = ToleratedGaps(False, _has_an_end)
    _row_arguments = ()
    _predictions, _probabilities = ("mean", "linear", "probability"), ("probability",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        scale: NewData | None = None,
        **kwds: Any,
    ) -> None:
        reject_unknown("Interval", kwds, ("scale", *ROW_KEYWORDS))
        ends = as_numbers(endog, "endog")
        if np.shape(ends)[1:] != (2,):
            rule = "must have two columns, the lower and the upper end, as in 'lo + hi ~ x'"
            raise ShapeError(describe("endog", rule, np.shape(ends)))
        # An open end becomes infinite, so that only a row with neither counts as missing.
        opened = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
        opened[~_has_an_end({"endog": opened})] = np.nan
        ends = pd.DataFrame(opened, ends.index, ends.columns) if is_labelled(ends) else opened
        scale = as_design(scale, "scale")
        super().__init__(ends, constant_if_none(exog, ends), scale=scale, **kwds)
        self.data.ynames = " to ".join(map(str, self.endog_names))
        lower, upper = np.ascontiguousarray(self.endog.T)
        for wrong, problem in (
            (np.isnan(lower), "has neither end (missing='drop' leaves such rows out)"),
            (lower > upper, "has its lower end above its upper end"),
        ):
            if wrong.any():
                first = self._row_name(int(wrong.argmax()))
                raise DataError(
                    f"The response {problem} in {wrong.sum()} row(s), first at {first}."
                )
        if self._store.is_whole and len(np.unique(self.endog[np.isfinite(self.endog)])) < 2:
            raise DataError(
                "Every interval has the same end, so the scale cannot be estimated. Use a probit."
            )
        equations, designs = self._scaled_equations(scale, "sigma")
        limits = {"lower": lower, "upper": upper, "left": -np.inf, "right": np.inf}
        self._assemble(equations, Bracketed(), designs, **limits)

    def _start(self, rows: RowData) -> Array:
        """Least squares on the midpoints, and on the one end of an open interval."""
        lower, upper = rows.lower, rows.upper
        middle = np.where(
            np.isinf(lower), upper, np.where(np.isinf(upper), lower, lower / 2 + upper / 2)
        )
        coefficients, sigma = rough_fit(rows.changed(endog=middle))
        return np.concatenate(
            [coefficients, [max(sigma, middle.std() / 3)], np.zeros(scale_size(rows))]
        )

    def _separation(self) -> IndexSeparation:
        signs = 1.0 * np.isinf(self._rows.upper) - np.isinf(self._rows.lower)
        return IndexSeparation(self, {MAIN: signs})

    def _cause(self, params: Array) -> str | None:
        rows, (mean, *_) = self._rows, jets_at(self._indices, self._rows, params, 0)
        if ((mean.value >= rows.lower) & (mean.value <= rows.upper)).all():
            return Note(
                "A line passes through every interval, so sigma goes to zero.",
                "Use fewer regressors.",
            )
        return None

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        return {**super()._arguments_of_rows, "left": "left", "right": "right"}

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        predictor = super()._predictor(params, steps, keywords)
        if predictor.is_probability != any(keywords.get(k) is not None for k in ("left", "right")):
            raise InputError("which='probability' and left= or right= go together.")
        return predictor

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        if which != "probability":
            return ix[0]
        if np.any(rows.left > rows.right):
            raise InputError("left must not be above right.")
        return _normal.expectation(which, rows.left, rows.right, *mean_and_log_sigma(ix))

    def _observed(self) -> Array:
        raise InputError("An interval has no residual, since the response itself is not seen.")

    def _facts(self) -> list[tuple[str, str]]:
        counts = zip(
            ("Exact:", "Open below:", "Open above:"), self._store.reduce(self, _count), strict=True
        )
        return [(name, f"{count:.10g}") for name, count in counts]


def _count(model: Interval) -> list[Any]:
    lower, upper = model._rows.lower, model._rows.upper
    return [
        model._frequency_of(kind) for kind in (lower == upper, np.isinf(lower), np.isinf(upper))
    ]
