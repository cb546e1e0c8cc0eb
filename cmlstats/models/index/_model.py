"""The base of the adapters whose rows depend on a few linear indices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cmlstats._errors import (
    DataError,
    InputError,
    ShapeError,
    StartError,
    choose,
    describe,
    reject_unknown,
)
from cmlstats._types import Array
from cmlstats.base.data._frames import as_numbers, refuse_non_finite
from cmlstats.base.data._new_rows import NewRows, other_regressors
from cmlstats.models.index._identification import refuse_collinear, refuse_too_few_rows
from cmlstats.models.index._likelihood import Equation, IndexLikelihood, Law, indices_at
from cmlstats.models.index._results import IndexResults
from cmlstats.models.index._separation import Margins, listed
from cmlstats.models.wrapped._jet import Jet
from cmlstats.models.wrapped._model import (
    WrappedModel,
    as_advice_on_building,
    refusal,
)
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._linalg import solve_symmetric
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import ConstraintSet, bound
from cmlstats.solver._solve import solve
from cmlstats.solver._status import Status

Designs = Mapping[str, Array]


def least_squares(design: Array, target: Array, weights: Any = 1.0) -> Array:
    weighted = design.T * weights
    return solve_symmetric(weighted @ design, weighted @ target)


def level(design: Array, value: float) -> Array:
    """The coefficients that bring an index closest to a constant."""
    return least_squares(design, np.full(len(design), value))


class IndexModel(WrappedModel):
    """An adapter sets the attributes below in `_read`, and writes `_start` and `_expected`.

    Attributes
    ----------
    _layout : sequence of str
        What each index is made of, in the order of the parameters: "exog", which takes the
        offset and exposure; the key of another of the `_designs`; or "" for one parameter.
    _predictions : sequence of str
        The choices for `which`, the default first.
    _needs_only_exog : sequence of str
        Those that do not depend on the other design.
    """

    results_class = IndexResults
    _layout: Sequence[str] = ("exog",)
    _predictions: Sequence[str] = ("mean", "linear")
    _needs_only_exog: Sequence[str] = ()
    _probabilities: Sequence[str] = ("prob",)
    _shifts: Sequence[str] = ("offset",)  # the arguments that add to the index of exog
    _other_columns: Sequence[str] = ()  # names in the other design
    _last_is_positive = False
    _fitted_is_linear = False  # as in statsmodels' discrete models
    _cox_snell = False  # which pseudo R-squared statsmodels calls prsquared
    _has_margins = True
    _quasi: str | None = None  # why the response cannot have this distribution
    _trusted = True
    _density: Callable[..., Jet]
    _law: Law
    _data: Sequence[Array]

    def _set_up(self) -> None:
        if self.endog.ndim != 1:
            raise refusal(self._original, "its response has several columns.")
        with as_advice_on_building():
            refuse_non_finite(self.data.orig_endog, "endog")
        self.endog = np.asarray(self.endog, dtype=float)
        exog = np.zeros((len(self.endog), 0)) if self.exog is None else self.exog
        self._designs: dict[str, Array] = {"exog": exog}
        self._data = (self.endog,)
        self._read(self._original)
        # statsmodels keeps the log of the exposure.
        self._own_shifts = {name: self._by_row(name, 0.0) for name in self._shifts}
        self._offset = sum(self._own_shifts.values(), 0.0)
        self._likelihood = self._likelihood_of(self._designs)

    def _read(self, original: Any) -> None:
        raise NotImplementedError

    def _start(self, designs: Designs) -> Array:
        raise NotImplementedError

    def _expected(self, which: str, indices: list[Jet], **options: Any) -> Jet | list[Jet]:
        """A prediction, or one for each outcome."""
        raise NotImplementedError

    def _by_row(self, name: str, default: Any = None) -> Any:
        """One of the original's arrays, checked."""
        values = getattr(self._original, name, None)
        if values is None:
            return default
        values = np.asarray(as_numbers(values, name))
        if not values.ndim:
            values = np.full(len(self.endog), values)
        if len(values) != len(self.endog):
            raise ShapeError(describe(name, f"must have {len(self.endog)} rows", values.shape))
        with as_advice_on_building():
            refuse_non_finite(values, "The log of exposure" if name == "exposure" else name)
        return values.reshape(len(values), -1) if name.startswith("exog") else values.ravel()

    def _require(self, allowed: Array, rule: str) -> None:
        """Refuse a response that the model cannot have produced."""
        if not allowed.all():
            value = self.endog[allowed.argmin()]
            raise DataError(describe(f"The response {self.endog_names!r}", rule, float(value)))

    def _equations(self, designs: Designs, offset: Any) -> list[Equation]:
        equations, first, ones = [], 0, np.ones((len(designs["exog"]), 1))
        for key in self._layout:
            design = designs.get(key, ones)
            columns = slice(first, first := first + design.shape[1])
            equations.append(Equation(design, columns, offset if key == "exog" else 0.0))
        return equations

    def _likelihood_of(self, designs: Designs) -> Likelihood:
        equations = self._equations(designs, self._offset)
        likelihood = IndexLikelihood(self._density, equations, self._data)
        likelihood.trusted, likelihood.law, likelihood.quasi = self._trusted, self._law, self._quasi
        return likelihood

    def _floor(self, size: int) -> list[Any]:
        if not self._last_is_positive:
            return []
        return [bound(self.exog_names[-1], size - 1, ">=", 0.0, size)]

    def own_constraints(self) -> Any:
        """That a scale or a dispersion is not negative."""
        return self._floor(self.nparams)

    def _default_start(self) -> Array:
        with np.errstate(all="ignore"):
            return self._start(self._designs)

    def _check_problem(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        for key, equation in zip(self._layout, self._equations(self._designs, 0.0), strict=True):
            if key:
                refuse_collinear(equation.design, equation.columns.start, problem)

    def _pulls(self) -> dict[str, Array]:
        """By design: 1 or -1 for rows whose term rises for ever as the index goes that way.

        Other rows have 0, or NaN if they do not count.
        """
        return {}

    def _sizes(self) -> Array:
        """The most by which each parameter that could separate the data moves an index."""
        sizes, pulled = np.zeros(self.nparams), self._pulls()
        for key, equation in zip(self._layout, self._equations(self._designs, 0.0), strict=True):
            if key in pulled:
                sizes[equation.columns] = np.abs(equation.design).max(axis=0)
        return sizes

    def _margins(self) -> Margins:
        gradients, pulls = [], self._pulls()
        for key, equation in zip(self._layout, self._equations(self._designs, 0.0), strict=True):
            if key in pulls:
                rows = np.zeros((len(self.endog), self.nparams))
                rows[:, equation.columns] = equation.design
                gradients += [rows[pulls[key] >= 0], -rows[pulls[key] <= 0]]
        return listed(np.vstack(gradients))

    def _null_designs(self) -> Designs:
        return dict.fromkeys(self._designs, np.ones((len(self.endog), 1)))

    def _null_solution(self) -> tuple[float, Array]:
        """The maximum with a constant in place of each design, and the same offsets and weights."""
        designs = self._null_designs()
        with np.errstate(all="ignore"):
            start, likelihood = self._start(designs), self._likelihood_of(designs)
            if not len(start):
                return likelihood.evaluate(start).value, start
        constraints = ConstraintSet(self._floor(len(start)), len(start))
        names = tuple(map(str, range(len(start))))
        try:
            found = solve(Problem(likelihood, constraints, names, self.freq_weights), start)
        except StartError:  # a constant index may lie outside the domain, given the offset
            return np.nan, start
        # Without extra zeros the inflation runs away, and the likelihood reaches its limit.
        settled = found.converged or (found.status is Status.NO_MAXIMUM and "exog_infl" in designs)
        return found.value if settled else np.nan, found.params

    def _outcomes(self, count: int) -> list[str]:
        return [str(k) for k in range(count)]

    def _observed(self) -> Array:
        """What the default prediction is the mean of."""
        return self.endog

    def _setting(
        self, new: NewRows, given: dict[str, Any]
    ) -> tuple[str, list[Equation], dict[str, Any]]:
        """Read the keywords of a prediction: `which`, the rows' equations, and the rest."""
        others = [key for key in self._designs if key != "exog"]
        counted = ["y_values"] * ("prob" in self._predictions and "exposure" in self._shifts)
        reject_unknown("predict", given, ["which", *self._shifts, *others, *counted])
        which = self._which(given.get("which"))
        if given.get("y_values") is not None and which != "prob":
            raise InputError("y_values has no effect without which='prob'.")
        exog = new.matrix
        designs = {"exog": self._designs["exog"] if exog is None else exog}
        size = len(designs["exog"])
        offset: Any = 0.0
        for name in self._shifts:
            if given.get(name) is None:
                offset = offset + (self._own_shifts[name] if exog is None else 0.0)
                continue
            values = np.ravel(as_numbers(new.rows.pair_or_spread(given[name], name), name))
            if name == "exposure" and (values <= 0).any():
                raise DataError(describe(name, "must be positive", values[values <= 0][0]))
            offset = offset + (np.log(values) if name == "exposure" else values)
        for name in others:
            own = self._designs[name]
            if given.get(name) is not None:
                own = other_regressors(given[name], new.rows, self._other_columns, name)
            elif exog is not None:
                if which not in self._needs_only_exog and (own != own[0]).any():
                    raise InputError(f"{name} varies by row: give {name}= for the new rows.")
                own = own[:1]
            designs[name] = np.broadcast_to(own, (size, own.shape[1]))
        options = {name: given.get(name) for name in counted}
        return which, self._equations(designs, offset), options

    def _which(self, which: Any) -> str:
        if which is None:
            return self._predictions[0]
        return choose("which", which, self._predictions)

    def _jets(
        self, params: Array, which: str, equations: list[Equation], order: int, **options: Any
    ) -> tuple[list[Jet], bool]:
        """A prediction for each outcome, and whether the outcomes are several."""
        with np.errstate(all="ignore"):
            found = self._expected(which, indices_at(equations, params, order), **options)
        return (found, True) if isinstance(found, list) else ([found], False)

    def _predict(self, params: Array, new: NewRows, given: dict[str, Any]) -> Array:
        which, equations, options = self._setting(new, given)
        jets, several = self._jets(params, which, equations, 0, **options)
        return np.column_stack([jet.value for jet in jets]) if several else jets[0].value

    def predict(self, params: Any, exog: Any = None, **kwargs: Any) -> Array:
        """Predict at the given parameters for a design matrix, with statsmodels' keywords."""
        return self._predict(self._vector(params), self._new_rows(exog, False), kwargs)
