"""The likelihood as one object, and the one built from the user's functions."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.problem._row_information import RowInformation
from cmlstats.problem.constraints._set import ConstraintSet


class Evaluation(NamedTuple):
    """The total log-likelihood and as many of its derivatives as were asked for."""

    value: float
    gradient: Array | None = None
    hessian: Array | None = None


class Differencing(NamedTuple):
    """The options that govern numeric derivatives."""

    scheme: str = "central"
    steps: Any = None
    reject: Callable[[Array], Any] | None = None


class Likelihood:
    """A log-likelihood on arrays, never changed after it is built.

    A subclass writes `terms`, and whichever of the rest it can do exactly. Whatever it
    lacks is differenced by `Objective`, inside the constraints. Outside its domain it
    returns NaN or -inf; floating-point warnings are silenced by the caller.

    Attributes
    ----------
    order : int
        The highest derivative that `evaluate` gives exactly: 0, 1 or 2.
    n_terms : int or None
        The number of observations' terms; None if only the total is known.
    has_scores : bool
        Whether `scores` is exact.
    shares_work : bool
        Whether value and derivatives are cheaper together than apart.
    prefers_scoring : bool
        Whether `information` is a safer guide than the Hessian far from the maximum.
    trusted : bool
        False if the derivatives are the user's, and so are checked at the optimum.
    differences_itself : bool
        Whether `differenced` gives the derivatives that `evaluate` lacks.
    weights : ndarray or None
        What each term is multiplied by in `evaluate` and `information`.
    robust_information : bool
        Whether `information` stays right when only the moments that it models are, as a
        sandwich needs.
    has_curved_ridge : bool
        Whether its profiles may be far from quadratic where its values along a line are not.
    n_coefficients : int or None
        In least squares, how many of the parameters, the first, are the mean's.
    linear_mean : bool
        False if that least squares is nonlinear.
    has_row_information : bool
        Whether `row_information` gives any.
    has_cheap_subsets : bool
        Whether `subset` skips the other observations.
    stated_df : float or None
        If its curvature was estimated elsewhere, the degrees of freedom of that estimate.
    """

    order = 0
    n_terms: int | None = None
    has_scores = False
    shares_work = True
    prefers_scoring = False
    trusted = True
    differences_itself = False
    weights: Array | None = None
    robust_information = True
    has_curved_ridge = False
    n_coefficients: int | None = None
    linear_mean = True
    has_row_information = False
    has_cheap_subsets = False
    stated_df: float | None = None

    @property
    def by_row(self) -> bool:
        """Whether there are terms by observation, here or wherever the rows are."""
        return self.n_terms is not None

    def terms(self, params: Array) -> Array:
        """Each observation's log-likelihood, unweighted."""
        raise NotImplementedError

    def scores(self, params: Array) -> Array:
        """Each observation's gradient, unweighted, as an N x K matrix."""
        raise NotImplementedError

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        """The weighted total with its derivatives up to `order`, at most `self.order`."""
        gradient = self.total(self.scores(params)) if order else None
        return Evaluation(float(self.total(self.terms(params))), gradient)

    def derivative(self, params: Array, order: int) -> Array:
        """The gradient (order 1) or the Hessian (order 2) alone."""
        return np.asarray(self.evaluate(params, order)[order])

    def differenced(
        self, params: Array, constraints: ConstraintSet, how: Differencing
    ) -> tuple[Array, Array]:
        """The gradient and the Hessian in the constraints' free coordinates."""
        raise NotImplementedError

    def score_products(
        self,
        params: Array,
        constraints: ConstraintSet,
        how: Differencing,
        clusters: Any,
        corrected: bool,
        squared_weights: bool,
    ) -> Array | None:
        """The sum of the scores' outer products, if it is made where the rows are."""
        return None

    def scorer(self, params: Array, constraints: ConstraintSet, how: Differencing) -> Any:
        """Where the rows are elsewhere, what finds their scores there."""
        return None

    def refined(self) -> Likelihood | None:
        """A closer approximation, if this is one."""
        return None

    def simulation_error(self, params: Array) -> float | None:
        """If it is simulated: how many standard errors more draws would move the estimates."""
        return None

    def for_one_solve(self) -> Likelihood:
        """A copy that may start each evaluation from the last, where that saves work."""
        return self

    def require_rows(self) -> None:
        """Refuse to give anything by observation, if the rows are elsewhere."""

    def has_sound_derivatives(self, params: Array, converged: bool) -> bool:
        """False if its own are only approximate, and may have misled the search that ended here."""
        return True

    def information(self, params: Array) -> Array | None:
        """Expected information, weighted, if the model knows it."""
        return None

    def row_information(self, params: Array) -> RowInformation | None:
        """Each observation's information, unweighted: the expected one if the model knows it."""
        return None

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        """The unweighted likelihood of a response drawn from the model at these parameters.

        `rows` repeats each row as often as its frequency says, so that each gets its own draw.
        """
        raise no_simulation(
            "it does not say how its response is drawn. In a subclass of "
            "ConstrainedLikelihoodModel, write simulate(self, params, rng), returning a new endog."
        )

    def unidentified(self, params: Array) -> list[int]:
        """Parameters that the model knows to lose their meaning at this point."""
        return []

    def catching_errors(self, raised: list[str]) -> Likelihood:
        """This likelihood, with any error in the user's code taken to mean "outside the domain".

        The errors are described in `raised`.
        """
        return self

    def weighted(self, weights: Array) -> Likelihood:
        """This likelihood with `weights` in place of its own."""
        clone = copy.copy(self)
        clone.weights = weights
        return clone

    def subset(self, rows: Any) -> Likelihood:
        """The likelihood of some observations. Override it where the rest can be skipped."""
        weights = np.zeros(self.n_terms or 0)
        weights[rows] = 1.0 if self.weights is None else self.weights[rows]
        return self.weighted(weights)

    def total(self, rows: Array) -> Any:
        """The weighted sum over observations. A row of zero weight may hold anything."""
        if self.weights is None:
            return rows.sum(axis=0)
        total = self.weights @ rows
        if np.isfinite(total).all():
            return total
        return self.weights[self.weights != 0] @ rows[self.weights != 0]


def no_simulation(reason: str) -> InputError:
    return InputError(f"This model cannot be simulated: {reason}")


def refuse_repeats(rows: Any) -> None:
    """For a likelihood that cannot give each repeat of a row a draw of its own."""
    if rows is not None:
        raise no_simulation("it has freq_weights. Repeat the rows instead.")


class FunctionLikelihood(Likelihood):
    """A likelihood from Python functions of the parameter vector.

    `loglike` returns a total or one term an observation; `gradient` a vector or one row
    an observation; `hessian` a matrix. NaN in a derivative asks for that entry to be
    differenced. `scores` adds rows by observation to a `gradient` that gives the total.
    Shapes are learnt by `inspect`, which must be called first.
    """

    shares_work = False
    trusted = False
    own_total: Callable[[Array], Any] | None = None  # the user's total, given beside the terms
    batch_gradient: Callable[[Array, Array], Any] | None = None

    def __init__(
        self,
        loglike: Callable[[Array], Any],
        gradient: Callable[[Array], Any] | None = None,
        hessian: Callable[[Array], Any] | None = None,
        scores: Callable[[Array], Any] | None = None,
    ) -> None:
        self.function, self._hessian = loglike, hessian
        self._gradient, self._scores = gradient, scores
        self.order = 2 if hessian else 1 if gradient or scores else 0
        self.has_scores = scores is not None
        self._last: tuple[bytes, Array] | None = None

    def inspect(self, params: Array) -> Array:
        """Learn from a call at a feasible point what the functions return; give the terms."""
        values = np.squeeze(self._call(params))
        if values.ndim > 1:
            rule = "must return a number, or a vector with one value an observation"
            raise ShapeError(describe("The log-likelihood", rule, values.shape))
        if self.own_total is not None and np.isfinite(values).all():
            total, function = self.own_total(params.copy()), self.own_total
            self.own_total = None
            if not np.isclose(total, values.sum(), rtol=1e-9, atol=1e-9):
                # statsmodels maximises the total, which here holds more, such as a penalty.
                self.function, self._scores, self.has_scores = function, None, False
                return self.inspect(params)
        self.n_terms = len(values) if values.ndim else None
        self._last = (params.tobytes(), values)
        if self._gradient is not None and self.n_terms and np.isfinite(values).all():
            shape = np.shape(self._gradient(params.copy()))
            if shape == (self.n_terms, len(params)) or (len(params), shape) == (1, values.shape):
                self._gradient, self._scores, self.has_scores = None, self._gradient, True
        return values

    def _call(self, params: Array) -> Array:
        returned = self.function(params.copy())
        values = np.asarray(returned)
        if values.dtype.kind == "c":
            return np.where(values.imag == 0, values.real, np.nan)
        if values.dtype.kind not in "fiu":
            raise ShapeError(describe("The log-likelihood", "must return numbers", returned))
        return np.array(values, dtype=float)

    def is_complex(self, params: Array) -> bool:
        return bool(np.iscomplex(self.function(params.copy())).any())

    def _values(self, params: Array) -> Array:
        if self._last is not None and self._last[0] == params.tobytes():
            return self._last[1]
        values, expected = self._call(params), self.n_terms or 1
        if values.size == 1 and not np.isfinite(values).all():
            return np.full(expected, np.nan)
        if values.size != expected:
            rule = f"must return {expected} values on every call"
            raise ShapeError(describe("The log-likelihood", rule, values.size))
        return values

    def terms(self, params: Array) -> Array:
        return self._values(params).ravel()

    def scores(self, params: Array) -> Array:
        assert self._scores is not None
        shape = (self.n_terms or 1, len(params))
        return _shaped("The gradient by observation", self._scores(params.copy()), shape)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        derivatives = [self.derivative(params, k) for k in range(1, order + 1)]
        return Evaluation(float(self.total(self.terms(params))), *derivatives)

    def derivative(self, params: Array, order: int) -> Array:
        size = len(params)
        if order == 2:
            assert self._hessian is not None
            return _shaped("The Hessian", self._hessian(params.copy()), (size, size))
        if self._gradient is not None:
            return _shaped("The gradient", self._gradient(params.copy()), (size,))
        return self.total(self.scores(params)) if self.has_scores else np.full(size, np.nan)

    def weighted(self, weights: Array) -> Likelihood:
        """Totals cannot be reweighted, so only derivatives by observation are kept."""
        clone = self.limited(1 if self.has_scores else 0)
        clone._gradient, clone.weights = None, weights
        return clone

    def subset(self, rows: Any) -> Likelihood:
        batch = self.batch_gradient
        if batch is None or self.weights is not None:
            return super().subset(rows)
        return FunctionLikelihood(
            lambda params: self.terms(params)[rows].sum(), lambda params: batch(params, rows)
        )

    def catching_errors(self, raised: list[str]) -> Likelihood:
        clone = copy.copy(self)
        for name in ("function", "_gradient", "_hessian", "_scores"):
            if (function := getattr(self, name)) is not None:
                setattr(clone, name, partial(catch_errors, function, raised))
        return clone

    def limited(self, order: int) -> FunctionLikelihood:
        """This likelihood without the user's derivatives above `order`."""
        clone = copy.copy(self)
        clone._hessian = None
        if order == 0:
            clone._gradient, clone._scores, clone.has_scores = None, None, False
        clone.order = 1 if clone._gradient or clone._scores else 0
        return clone


def catch_errors(function: Callable[[Any], Any], raised: list[str], params: Any) -> Any:
    try:
        return function(params)
    except Exception as error:
        raised[:] = [f"{type(error).__name__}: {error}"]
        raise ValueError(raised[0]) from error


def _shaped(what: str, returned: Any, shape: tuple[int, ...]) -> Array:
    array = np.array(returned, dtype=float)
    if array.shape != shape and array.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ShapeError(describe(what, f"must have shape {shape}", array.shape))
    return array.reshape(shape)


class ValuesOnly(Likelihood):
    """Another likelihood without its derivatives, so that they are differenced."""

    def __init__(self, inner: Likelihood) -> None:
        self._inner, self.n_terms, self.n_coefficients = inner, inner.n_terms, inner.n_coefficients
        self.robust_information = inner.robust_information
        self.has_curved_ridge, self.stated_df = inner.has_curved_ridge, inner.stated_df
        self.linear_mean, self.has_row_information = inner.linear_mean, inner.has_row_information

    def row_information(self, params: Array) -> RowInformation | None:
        return self._inner.row_information(params)

    def with_derivatives(self) -> Likelihood:
        return self._inner if self.weights is None else self._inner.weighted(self.weights)

    def information(self, params: Array) -> Array | None:
        return self.with_derivatives().information(params)

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        return ValuesOnly(self._inner.simulated(params, rng, rows))

    def refined(self) -> Likelihood | None:
        return (finer := self._inner.refined()) and ValuesOnly(finer)

    def simulation_error(self, params: Array) -> float | None:
        return self.with_derivatives().simulation_error(params)

    def unidentified(self, params: Array) -> list[int]:
        return self._inner.unidentified(params)

    def catching_errors(self, raised: list[str]) -> Likelihood:
        clone = copy.copy(self)
        clone._inner = self._inner.catching_errors(raised)
        return clone

    def terms(self, params: Array) -> Array:
        return self._inner.terms(params)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        return self._inner.evaluate(params) if self.weights is None else super().evaluate(params)
