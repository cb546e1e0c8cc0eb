"""What the fit of a choice model adds."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, describe, reject_unknown
from cmlstats._types import Array, NewData, Seed
from cmlstats.data._row_data import RowData
from cmlstats.inference._infer import Fit
from cmlstats.inference._targets import Targets
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.model.engine._results import IndexResults
from cmlstats.models.choice._nests import LEAST_LAMBDA
from cmlstats.models.choice._predictor import by_alternative, weight_of_cases
from cmlstats.models.distributions._random_results import RandomCovarianceResults
from cmlstats.results._predictions import averaging_weights
from cmlstats.results._predictor import Predictor
from cmlstats.results.tables._derived import Prediction

_LABELS = ("case", "alternative", "case_formula")
_SIMULATED = (
    3.0  # times the gain from more draws, by which two fits' values of one model may differ
)


class ChoiceResults(IndexResults):
    """Results of :class:`ConditionalLogit` and :class:`NestedLogit`.

    `predict` gives each row's probability of being chosen. `margins` gives the effect of each
    alternative's attributes on the probability of every alternative, or with ``of="air"`` only
    that of one's; `values` and `curve` then set that alternative's attributes.

    Examples
    --------
    >>> import cmlstats as cml
    >>> trips = cml.datasets.travel_mode()
    >>> keys = dict(case="trip", alternative="mode")
    >>> res = cml.ConditionalLogit.from_formula("chosen ~ cost + wait", trips, **keys).fit()
    >>> res.margins("cost", of="air", method="eyex").params.round(2).iloc[:2].to_dict()
    {'air: cost of air': -1.16, 'bus: cost of air': 0.46}
    """

    @property
    def _is_lambda(self) -> Array:
        return np.isin(self._names, [*self.model._lambdas])

    def _with_likelihood(self, fit: Fit) -> Fit:
        """A lambda is a scale, so its estimate is as skewed as that of a variance."""
        fit, scales = super()._with_likelihood(fit), self._is_lambda
        return replace(fit, variances=scales) if scales.any() else fit

    def _local_model(self, local: LocalApproximation) -> LocalModel:
        """Towards a lambda of zero the coefficients may shrink with it, as no quadratic does."""
        model = super()._local_model(local)
        is_least = self._solution.params[self._is_lambda] < 2 * LEAST_LAMBDA
        return replace(model, saddle=True) if is_least.any() else model

    def predict(self, exog: NewData | None = None, transform: bool = True, **kwargs: Any) -> Any:
        """Each row's probability of being chosen, in the order of the rows.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            Long data, whose choice sets may differ from the fitted ones. A missing value makes
            its whole case NaN.
        transform : bool
            Whether to put `exog` through the model's formulas.
        **kwargs
            ``case``, ``alternative`` and ``case_formula``, for rows that lack the fit's columns.

        Examples
        --------
        >>> import cmlstats as cml
        >>> trips = cml.datasets.travel_mode()
        >>> keys = dict(case="trip", alternative="mode")
        >>> res = cml.ConditionalLogit.from_formula("chosen ~ cost + wait", trips, **keys).fit()
        >>> res.predict(trips.query("trip == 1 and mode != 'air'")).round(2).to_dict()
        {1: 0.4, 2: 0.18, 3: 0.41}
        """
        _refuse_of(kwargs)
        return super().predict(exog, transform, **kwargs)

    def get_prediction(
        self, exog: NewData | None = None, transform: bool = True, **kwargs: Any
    ) -> Prediction:
        """The probabilities with their errors and limits; with ``average=True``, :meth:`shares`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> trips = cml.datasets.travel_mode()
        >>> keys = dict(case="trip", alternative="mode")
        >>> res = cml.ConditionalLogit.from_formula("chosen ~ cost + wait", trips, **keys).fit()
        >>> res.get_prediction(trips.query("trip == 1")).conf_int().shape
        (4, 2)
        """
        _refuse_of(kwargs)
        if kwargs.pop("average", False):
            return self.shares(exog, transform, **kwargs)
        return super().get_prediction(exog, transform, **kwargs)

    def shares(
        self,
        exog: NewData | None = None,
        transform: bool = True,
        *,
        agg_weights: ArrayLike | str | None = None,
        **kwargs: Any,
    ) -> Prediction:
        """Each alternative's expected share of the cases, with its error and limits.

        Parameters
        ----------
        exog, transform, **kwargs
            As in :meth:`predict`.
        agg_weights : array_like or str, optional
            The weight of each row's case; by default the model's own.

        Examples
        --------
        >>> import cmlstats as cml
        >>> trips = cml.datasets.travel_mode()
        >>> keys = dict(case="trip", alternative="mode")
        >>> res = cml.ConditionalLogit.from_formula("chosen ~ cost + wait", trips, **keys).fit()
        >>> res.shares().summary_frame()["predicted"].round(3).to_dict()
        {'air': 0.276, 'bus': 0.143, 'car': 0.281, 'train': 0.3}
        """
        reject_unknown("shares", kwargs, ("which", *_LABELS))
        new = self._new_rows(exog, transform)
        predictor = self.model._predictor(self._solution.params, self._steps, kwargs)
        rows, weights = predictor.rows_for(new), averaging_weights(self.model, new, agg_weights)
        self.model._case_weights(weights, rows.situation, "agg_weights")
        weights = np.ones(len(rows)) if weights is None else weights
        weights, offered = weights / weight_of_cases(rows, weights), np.unique(rows.option)
        table = by_alternative(rows, np.column_stack(predictor.linearised(rows)), weights)[offered]
        at = partial(_shares_elsewhere, predictor, rows, weights, offered)
        targets = Targets(table[:, 0], table[:, 1:], at=at, from_data=True)
        index = pd.Index([rows.alternatives[k] for k in offered], name="alternative")
        return self._probabilities(targets, index)

    def simulate(self, exog: NewData | None = None, *, rng: Seed = None, **kwargs: Any) -> Any:
        """Draw a choice for each case: 1 in its row, and 0 in the others.

        Parameters
        ----------
        exog, **kwargs
            As in :meth:`predict`. New rows of a panel need its column too, or ``panel=``, since
            each person's tastes are drawn once.
        rng : int or numpy.random.Generator, optional

        Examples
        --------
        >>> import cmlstats as cml
        >>> trips = cml.datasets.travel_mode()
        >>> keys = dict(case="trip", alternative="mode")
        >>> res = cml.ConditionalLogit.from_formula("chosen ~ cost + wait", trips, **keys).fit()
        >>> float(res.simulate(rng=0).sum())
        210.0
        """
        model, params, new = self.model, self._solution.params, self._new_rows(exog, True)
        is_panel = model._group_noun != "case"
        reject_unknown("simulate", kwargs, (*_LABELS, *["panel"] * is_panel))
        predictor = model._predictor(params, None, {k: kwargs[k] for k in _LABELS if k in kwargs})
        rows = predictor.rows_for(new)
        if exog is None:
            rows = rows.changed(group=model._rows.group)
        elif is_panel:
            rows = rows.changed(group=predictor.numbered(new, "panel", kwargs.get("panel"))[0])
        with np.errstate(all="ignore"):
            blocks, generator = predictor.rule.sets(rows), np.random.default_rng(rng)
            chosen = predictor.rule.choices(blocks, len(rows), params, generator)
        return chosen if new.index is None else self._by_row(chosen, new.index)

    def pred_table(self, threshold: None = None) -> Array:  # type: ignore[override]
        """Count the cases by their choice (rows) and their likeliest alternative (columns).

        Both are in the order of ``model.alternatives``.

        Examples
        --------
        >>> import cmlstats as cml
        >>> trips = cml.datasets.travel_mode()
        >>> keys = dict(case="trip", alternative="mode")
        >>> res = cml.ConditionalLogit.from_formula("chosen ~ cost + wait", trips, **keys).fit()
        >>> res.pred_table().sum(axis=1).tolist()
        [58.0, 30.0, 59.0, 63.0]
        """
        if threshold is not None:
            raise InputError(describe("threshold", "is not for a choice model", threshold))
        chances, rows = pd.Series(np.asarray(self.predict())), self.model._row_data()
        likeliest = rows.option[chances.groupby(rows.situation).idxmax()]
        table, chosen = np.zeros((len(self.model.alternatives),) * 2), rows.take(rows.endog == 1)
        np.add.at(table, (chosen.option, likeliest[chosen.situation]), chosen.counts)
        return table


def _refuse_of(keywords: dict[str, Any]) -> None:
    if keywords.get("of") is not None:
        raise InputError("of= is for margins and curve. To predict, change the data.")


def _shares_elsewhere(
    predictor: Predictor, rows: RowData, weights: Array, offered: Array, which: Array, points: Array
) -> Array:
    shares = (by_alternative(rows, predictor.at(point).values(rows), weights) for point in points)
    return np.array([each[k, 0] for k, each in zip(offered[which], shares, strict=True)])


class MixedLogitResults(ChoiceResults, RandomCovarianceResults):
    """Results of :class:`MixedLogit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> keys = dict(case="trip", alternative="mode", random=["wait"])
    >>> model = cml.MixedLogit.from_formula("chosen ~ wait", cml.datasets.travel_mode(), **keys)
    >>> model.fit().simulation_error < 0.05
    True
    """

    _stored: ClassVar[tuple[str, ...]] = (
        *RandomCovarianceResults._stored,
        "n_draws",
        "simulation_error",
    )

    @cached_property
    def _simulated_likelihood(self) -> Any:
        self._require_data()
        assert self._request is not None
        likelihood = self.model._likelihood
        for _ in range(self._request.refinements):
            likelihood = likelihood.finer()
        return self.model._weighted(likelihood)

    @cached_property
    def n_draws(self) -> int:
        """How many draws the fit came to."""
        return self._simulated_likelihood.rule.draws

    @cached_property
    def simulation_error(self) -> float:
        """The most, in standard errors, that four times as many draws would move any estimate."""
        with np.errstate(all="ignore"):
            error = self._simulated_likelihood.simulation_error(self._solution.params)
        return error / self._record.unit**0.5

    def _comparable(self, restricted: Any) -> LocalApproximation:
        """Another simulated fit is valued with these draws, so that their errors cancel."""
        null, point = super()._comparable(restricted), np.zeros(len(self._names))
        if not (isinstance(restricted, ChoiceResults) and {*restricted._names} <= {*self._names}):
            return null
        solution = replace(null.solution, params=self._in_logarithms(restricted, null))
        if isinstance(restricted, MixedLogitResults):
            point[list(map(self._names.index, restricted._names))] = solution.params
            ours, theirs = self._simulated_likelihood, restricted._simulated_likelihood
            with np.errstate(all="ignore"):
                value, finer = (each.evaluate(point).value for each in (ours, ours.finer()))
                gain = theirs.finer().evaluate(null.solution.params).value - solution.value
            doubt = _SIMULATED * (abs(finer - value) + abs(gain)) + 0.1 * self._record.unit
            if abs(value - solution.value) < doubt:
                solution = replace(solution, value=value)
        return null.at(null.problem, solution)

    def _in_logarithms(self, restricted: ChoiceResults, null: LocalApproximation) -> Array:
        """Its estimates, with logarithms for those that are fixed there and lognormal here."""
        params, tastes = null.solution.params.copy(), self.model._distribution.tastes
        for name, sign in zip(self.model.random, tastes.signs, strict=True):
            if (
                sign
                and name in restricted._names
                and f"cov[{name},{name}]" not in restricted._names
            ):
                j = restricted._names.index(name)
                if not sign * params[j] > 0 or null.solution.jacobian[:, j].any():
                    raise InputError(
                        f"In restricted, {name} is constrained, or lacks the sign of this fit's "
                        f"lognormal. Fit it as this model, with cov[{name},{name}] fixed at 0."
                    )
                params[j] = np.log(sign * params[j])
        return params

    def _model_notes(self) -> list[str]:
        notes = super()._model_notes()
        if self.model._random.order == 1:  # the test of its one deviation says the same
            notes = [note for note in notes if self.model._expected_test().title not in note]
        return [
            *notes,
            f"The likelihood is simulated with {self.n_draws:,} draws. Four times as many would "
            f"move no estimate by more than about {self.simulation_error:.1g} standard errors.",
        ]
