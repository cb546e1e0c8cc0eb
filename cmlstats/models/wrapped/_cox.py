"""Cox's proportional hazards model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, describe, reject_unknown
from cmlstats._types import Array
from cmlstats.data._frames import as_numbers
from cmlstats.data._new_rows import NewRows
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference._separation import MOST_ROWS, SeparationMargins
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._identification import refuse_collinear
from cmlstats.model.engine._likelihood import Distribution
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.models.wrapped._model import refusal
from cmlstats.models.wrapped._regression import WrappedRegression
from cmlstats.problem._likelihood import Evaluation, Likelihood, no_simulation
from cmlstats.problem._problem import Problem
from cmlstats.problem.derivatives._jet import Jet, exp


class _Stratum(NamedTuple):
    rows: Array
    x: Array  # a constant, then the centred regressors
    offset: Array
    failed: Array
    first: Array  # a row is at risk at the event times from `first` to before `stop`
    stop: Array


def _sums(positions: Array, values: Array, size: int) -> Array:
    return np.column_stack([np.bincount(positions, each, size) for each in values.T])


class PartialLikelihood(Likelihood):
    """The partial likelihood, with weights that enter the risk sets too.

    A row's term is its full log-likelihood at the best baseline hazard. These sum to the
    partial likelihood, and their gradients are the score residuals that a sandwich needs.
    """

    order = 2
    has_scores = True

    def __init__(self, strata: list[_Stratum], n_rows: int, efron: bool) -> None:
        self._strata, self.n_terms, self._efron = strata, n_rows, efron

    def terms(self, params: Array) -> Array:
        return self._rows(params, 0)[0]

    def scores(self, params: Array) -> Array:
        return self._rows(params, 1)[1]

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        terms, scores, hessian = self._rows(params, order)
        gradient = self.total(scores) if order else None
        return Evaluation(float(self.total(terms)), gradient, hessian if order > 1 else None)

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        raise no_simulation(
            "a partial likelihood says nothing of the baseline hazard or of the censoring. Use "
            "bootstrap(method='pairs')."
        )

    def narrowest(self, direction: Array) -> Array:
        """An event's regressors less those of a row at risk, where the row's index leads most."""
        found = []
        for _, x, _, failed, first, stop in self._strata:
            index, size = x[:, 1:] @ direction, stop.max()
            events = np.flatnonzero(failed)
            events = events[np.lexsort((index[events], stop[events]))]
            lowest = events[np.searchsorted(stop[events], np.arange(size) + 1)]  # at each time
            spans = np.column_stack([first, stop]).ravel()
            floors = np.minimum.reduceat(np.append(index[lowest], 0.0), spans)[::2]
            for row in np.argsort(floors - index)[:MOST_ROWS]:
                span = lowest[first[row] : stop[row]]
                found.append(x[span[index[span].argmin()], 1:] - x[row, 1:])
        return np.array(found)[np.argsort(np.array(found) @ direction)[:MOST_ROWS]]

    def _rows(self, params: Array, order: int) -> tuple[Array, Array, Array]:
        size = self.n_terms or 0
        terms, scores = np.zeros(size), np.zeros((size, len(params) if order else 0))
        hessian = np.zeros((len(params),) * 2)
        for stratum in self._strata:
            weights = np.ones(len(stratum.rows))
            if self.weights is not None:
                weights = self.weights[stratum.rows]
                stratum = _Stratum(*(values[weights != 0] for values in stratum))
                weights = weights[weights != 0]
            if stratum.failed.any():
                found = self._within(stratum, weights, params, order)
                terms[stratum.rows], scores[stratum.rows] = found[:2]
                hessian += found[2]
        return terms, scores, hessian

    def _within(
        self, stratum: _Stratum, weights: Array, params: Array, order: int
    ) -> tuple[Array, Array, Any]:
        _, x, offset, failed, first, stop = stratum
        index = x[:, 1:] @ params + offset
        index -= index.max()
        x, risk, size = x if order else x[:, :1], np.exp(index), stop.max() + 1
        moments = x * (weights * risk)[:, None]
        changes = _sums(stop, moments, size) - _sums(first, moments, size)
        at_risk = np.cumsum(changes[:0:-1], axis=0)[::-1]

        # Efron's rule takes tied events in turn, removing a share of their risk each time.
        times = stop[failed] - 1
        ties = np.bincount(times, minlength=size)
        turns = np.empty(len(times))
        turns[np.argsort(times, kind="stable")] = np.arange(len(times))
        shares = (turns - (np.cumsum(ties) - ties)[times])[:, None] / ties[times, None]
        shares *= self._efron
        totals = at_risk[times] - shares * _sums(times, moments[failed], size)[times]
        means = totals / totals[:, :1]
        mass = np.bincount(times, weights[failed], size)[times] / ties[times]
        hazards = means * (mass / totals[:, 0])[:, None]

        running = np.vstack([0 * hazards[:1], np.cumsum(_sums(times, hazards, size), axis=0)])
        exposed = running[stop] - running[first]
        exposed[failed] -= _sums(times, hazards * shares, size)[times]
        exposed *= risk[:, None]
        at_event = np.column_stack([np.log(totals[:, 0]), means[:, 1:]])
        at_event = _sums(times, at_event, size)[times] / ties[times, None]
        terms, scores = -exposed[:, 0], exposed[:, 1:] - x[:, 1:] * exposed[:, :1]
        terms[failed] += index[failed] - at_event[:, 0] + 1
        scores[failed] += x[failed, 1:] - at_event[:, 1:]
        if order < 2:
            return terms, scores, 0.0
        x, means = x[:, 1:], means[:, 1:]
        return terms, scores, (means.T * mass) @ means - (x.T * (weights * exposed[:, 0])) @ x


class Cox(WrappedRegression):
    """The log hazard ratios."""

    _predictions = ("lhr", "hr")
    _cox_snell = True

    def _read(self, original: Any) -> None:
        status = self._by_row("status")
        if not np.isin(status, (0, 1)).all() or not status.any():
            raise refusal(original, "status must be 1 for an event or 0, with at least one event.")
        self._failed, self._entry = status == 1, self._by_row("entry", np.zeros(len(status)))
        strata = np.zeros(len(status)) if original.strata is None else original.strata
        self._strata, codes = np.unique(strata, return_inverse=True)
        self._members = np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])
        self._build(
            [self._main(constant=False)], Distribution()
        )  # a term here is no one row's density

    def _spans(self, rows: Array) -> tuple[Array, Array, Array]:
        """A stratum's event times, and the span of them at which each row is at risk."""
        times = np.unique(self.endog[rows][self._failed[rows]])
        first = np.searchsorted(times, self._entry[rows])
        return times, first, np.searchsorted(times, self.endog[rows], "right")

    def _likelihood_of(self, data: RowData) -> Likelihood:
        strata, offset = [], self._offset(data) + np.zeros(len(self.endog))
        for rows in self._members:
            _, first, stop = self._spans(rows)
            present = first < stop
            rows, first, stop = rows[present], first[present], stop[present]
            if len(rows):
                x = data.designs[MAIN][rows]
                x = np.column_stack([np.ones(len(rows)), x - x.mean(axis=0)])
                strata.append(_Stratum(rows, x, offset[rows], self._failed[rows], first, stop))
        return PartialLikelihood(strata, len(self.endog), self._original.ties == "efron")

    def _separation(self) -> IndexSeparation:
        return _RiskSeparation(self)

    def _start(self, rows: RowData) -> Array:
        return np.zeros(rows.designs[MAIN].shape[1])

    def _default_start(self) -> Array:
        return self._start(self._rows)

    def _information_near(self, problem: Problem, start: Array) -> Array:
        return -problem.weighted.derivative(start, 2)

    def _require_margins(self) -> None:
        raise InputError("PHReg has no mean for marginal effects to act on.")

    def _identifying(self, rows: RowData) -> list[tuple[Array, int]]:
        """Contrasts within the strata, which are those of the model's own rows."""
        contrasts = self.exog.copy()
        for members in self._members:
            contrasts[members] -= self.exog[members[0]]
        return [(contrasts, 0)]

    def _check_problem(self, problem: Problem) -> None:
        try:
            refuse_collinear(*self._identifying(self._rows)[0], problem)
        except DataError as error:
            raise DataError(
                "The baseline hazard absorbs whatever is constant within a stratum. Measured "
                f"from the first row of each: {error}"
            ) from None

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        return ix[0] if which == "lhr" else exp(ix[0])

    def _observed(self) -> Array:
        raise InputError("PHReg has no mean, and so no residuals from one.")

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        return super()._predictor(params, steps, _in_our_words(keywords))

    def _predict(self, params: Array, new: NewRows, given: Mapping[str, Any]) -> Array:
        given = _in_our_words(given)
        which = given.get("which")
        if which not in ("cumhaz", "surv"):
            return super()._predict(params, new, given)
        reject_unknown("predict", given, ("which", "offset", "endog", "strata"))
        index = super()._predict(params, new, {"which": "lhr", "offset": given.get("offset")})
        found = {}
        for name, own in (("endog", self.endog), ("strata", self._original.strata)):
            values = given.get(name)
            if values is None and new.matrix is not None and own is not None:
                raise InputError(f"which={which!r} needs {name}= for the new rows.")
            if values is not None and own is None:
                raise InputError("This model has no strata, so predict takes no strata=.")
            values = own if values is None else new.rows.pair_or_spread(values, name)
            found[name] = np.broadcast_to(0 if values is None else values, index.shape)
        times, codes = np.asarray(as_numbers(found["endog"], "endog")), self._codes(found["strata"])
        fitted, hazards = self.exog @ params + self._offset(self._rows), np.full(len(index), np.nan)
        for code in np.unique(codes[codes >= 0]):
            rows, asked = self._members[code], (codes == code) & ~np.isnan(times)
            top = fitted[rows].max()  # risks are relative to the largest, lest they overflow
            events, baseline = self._breslow(rows, np.exp(fitted[rows] - top))
            passed = np.searchsorted(events, times[asked], "right")
            hazards[asked] = baseline[passed] * np.exp(index[asked] - top)
        return hazards if which == "cumhaz" else np.exp(-hazards)

    def _codes(self, strata: Array) -> Array:
        """The strata's numbers, with -1 for a missing one."""
        codes = pd.Index(self._strata).get_indexer(strata)
        if (unknown := (codes < 0) & ~pd.isna(strata)).any():
            rule = "must be among those that were fitted"
            raise DataError(describe("strata", rule, strata[unknown].tolist()[0]))
        return codes

    def _breslow(self, rows: Array, risks: Array) -> tuple[Array, Array]:
        """A stratum's event times, and its cumulative hazard at the start and after each."""
        times, first, stop = self._spans(rows)
        size, risks = len(times) + 1, risks * (first < stop)
        changes = np.bincount(stop, risks, size) - np.bincount(first, risks, size)
        events = np.bincount(stop[self._failed[rows]], minlength=size)[1:]
        return times, np.append(0.0, np.cumsum(events / np.cumsum(changes[:0:-1])[::-1]))

    def _notes(self) -> list[str]:
        ties = self._original.ties.capitalize()
        return [f"The likelihood is Cox's partial likelihood, with {ties}'s rule for ties."]


def _in_our_words(given: Mapping[str, Any]) -> dict[str, Any]:
    """PHReg's own name for `which` is `pred_type`."""
    return {"which" if key == "pred_type" else key: value for key, value in given.items()}


class _RiskSeparation(IndexSeparation):
    def sizes(self, params: Array) -> Array:
        return np.ptp(self.model.exog, axis=0)

    def margins(self) -> SeparationMargins:
        likelihood = self.model._likelihood
        assert isinstance(likelihood, PartialLikelihood)
        return SeparationMargins(
            likelihood.derivative(np.zeros(self.model.nparams), 1), likelihood.narrowest
        )
