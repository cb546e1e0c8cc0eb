"""The base of every model whose rows depend on a few linear indices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, ShapeError, choose, describe
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_numbers, constant_columns, refuse_non_finite
from cmlstats.data._new_rows import NewRows, other_regressors
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import Rows, is_labelled
from cmlstats.data._source import MAIN
from cmlstats.inference._separation import Separation
from cmlstats.inference.covariance._delta import Steps
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model._likelihood import WorkingLikelihood
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._conditioning import better_basis
from cmlstats.model.engine._equations import Equation, Scalar, laid_out
from cmlstats.model.engine._identification import (
    as_if_binding,
    refuse_collinear_designs,
    refuse_too_few_rows,
    sample_rows,
    too_few_rows,
)
from cmlstats.model.engine._likelihood import Distribution, IndexLikelihood
from cmlstats.model.engine._null import not_below_the_null
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._results import ExpectedTest, IndexResults
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.model.engine._starts import newton_steps
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem, frequencies_of, product
from cmlstats.problem.constraints._rows import Constraint, bound, violations
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.derivatives._jet import Jet
from cmlstats.results._predictor import InverseLink
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import STOPPED, Status

ROW_KEYWORDS = ("freq_weights", "weights", "missing", "hasconst")


class Regression(ConstrainedLikelihoodModel):
    """A constructor calls `_assemble`; the model also writes `_start` and `_predicted`.

    Derivatives, weights, errors of predictions, margins, the null model, the check for
    separation, simulation and Dask all follow from those.

    Attributes
    ----------
    _predictions : sequence of str
        The choices for `which`, the default first.
    _probabilities : sequence of str
        Those that are chances.
    _options : sequence of str
        Its other keywords, which `_predicted` gets.
    """

    results_class = IndexResults
    _predictions: Sequence[str] = ("mean", "linear")
    _probabilities: Sequence[str] = ("prob",)
    _takes_scalars_by_row = True  # whether `_predicted` may get an array for each `Scalar`
    _labels_outcomes = False  # statsmodels' own models number the columns of their predictions
    _options: Sequence[str] = ()
    _cox_snell = False  # whether the pseudo R-squared is theirs, and not McFadden's
    _is_mixture = False  # whether it is, or for all we know may be
    _quasi: str | None = None  # why the response cannot have this distribution
    _likelihood: Likelihood

    def _assemble(
        self,
        equations: Sequence[Equation | Scalar],
        distribution: Distribution,
        designs: Mapping[str, Array],
        **columns: Any,
    ) -> None:
        self._equations, self._distribution = tuple(equations), distribution
        self._rows = RowData(designs, columns, product(self.freq_weights, self.weights))
        self._indices = laid_out(equations, self._rows)
        self._likelihood = self._likelihood_of(self._rows)

    def _default_covariance(self) -> str:
        """A quasi-likelihood's information says nothing of the response's variance."""
        return "qml" if self._quasi else "nonrobust"

    def _further_design(self, argument: str, given: Any) -> tuple[list[str], Array]:
        """The names and the fitted rows of a further equation's regressors."""
        if np.shape(getattr(self, argument))[:1] != self.endog.shape[:1]:
            raise ShapeError(describe(argument, f"must have {len(self.endog)} rows", given))
        table = pd.DataFrame(given)
        names = [name if isinstance(name, str) else f"z{j + 1}" for j, name in enumerate(table)]
        matrix = np.asarray(getattr(self, argument)).reshape(len(self.endog), -1)
        refuse_non_finite(pd.DataFrame(matrix, columns=names), argument)
        return names, matrix

    def _further_column(self, argument: str, default: float | None = None) -> Any:
        """An argument that is one number, or has one for each of the fitted rows."""
        if (given := getattr(self, argument, None)) is None:
            return default
        if isinstance(given, str):
            raise DataError(describe(argument, "can name a column only with a formula", given))
        values = np.squeeze(np.asarray(as_numbers(given, argument)))
        if values.shape not in ((), self.endog.shape[:1]):
            rule = f"must be one number, or one for each of the {len(self.endog)} rows"
            raise ShapeError(describe(argument, rule, values.shape))
        if np.isnan(values).any():
            is_limit = argument in ("left", "right")
            no_limit = "an infinite limit for a row that has none, or " if is_limit else ""
            raise DataError(
                f"{argument} is missing in row {np.isnan(values).argmax()}. Use {no_limit}"
                "missing='drop' to leave the row out."
            )
        return values if values.ndim else float(values)

    def _add_parameters(self, names: Sequence[str]) -> None:
        for name in set(names) & set(self.exog_names or ()):
            raise InputError(
                f"A regressor is called {name!r}, as a parameter is; rename that column."
            )
        self._set_extra_params_names(list(names))

    def _frequency_of(self, rows: Array) -> float:
        counts = frequencies_of(self.freq_weights, self.weights)
        total = np.count_nonzero(rows) if counts is None else counts @ rows
        return int(total) if total % 1 == 0 else float(total)

    def _row_name(self, row: int) -> Any:
        return row if self.data.row_labels is None else self.data.row_labels[row]

    def _start(self, rows: RowData) -> Array:
        """Start values for these rows, whose designs may be those of the null model."""
        raise NotImplementedError

    def _predicted(
        self, which: str, ix: list[Jet], rows: RowData, **options: Any
    ) -> Jet | list[Jet]:
        """A prediction, or one for each outcome."""
        raise NotImplementedError

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        return IndexLikelihood(self._distribution, laid_out(self._equations, rows), rows)

    def _working_likelihood(self, constraints: ConstraintSet) -> WorkingLikelihood | None:
        is_own = self._store.sample(self)._is_ready() and not self._written("simulate")
        basis = better_basis(self, constraints) if is_own else None
        return None if basis is None else WorkingLikelihood(basis)

    def _in_basis(self, basis: Array) -> RowData:
        """The rows, with the designs of the working parameters."""
        blocks = ((i.design, basis[i.positions, i.positions]) for i in self._indices if i.design)
        return self._row_data().changed({key: self._rows.designs[key] @ t for key, t in blocks})

    def _row_data(self) -> RowData:
        return self._rows.weighted(product(self.freq_weights, self.weights))

    def _design_columns(self) -> dict[str, list[str]]:
        return {e.design: list(e.columns) for e in self._equations if isinstance(e, Equation)}

    def _column_parameters(self) -> dict[str, dict[str, int]]:
        found: dict[str, dict[str, int]] = {}
        for each, index in zip(self._equations, self._indices, strict=True):
            if isinstance(each, Equation):
                places = {name: k for k, name in enumerate(each.columns, index.positions.start)}
                found[each.design] = {} if each.design in found else places
        return found

    def _scalar_bounds(self, size: int) -> list[Constraint]:
        return [
            bound(each.name, index.positions.start, sign, limit, size)
            for each, index in zip(self._equations, self._indices, strict=True)
            if isinstance(each, Scalar)
            for sign, limit in ((">=", each.lower), ("<=", each.upper))
            if limit is not None
        ]

    def own_constraints(self) -> Any:
        """The ranges of the model's own parameters, such as ``sigma >= 0``."""
        return self._scalar_bounds(self.nparams)

    def _default_start(self) -> Array:
        """On large data, the maximum of a sample, from which a step or two are left."""
        rows, some = self._row_data(), sample_rows(len(self._rows))
        with np.errstate(all="ignore"):
            if not isinstance(some, slice) and (sample := rows.take(some)).counts.any():
                likelihood = self._likelihood_of(sample)
                if sample.weights is not None:
                    likelihood = likelihood.weighted(sample.weights)
                evaluate = partial(likelihood.evaluate, order=2)
                start, arrived = newton_steps(evaluate, self._start(sample), sample.counts.mean())
                if arrived and self._is_allowed(start):
                    return start
            return self._start(rows)

    def _is_allowed(self, params: Array) -> bool:
        """Whether the likelihood is finite there in every row."""
        return bool(np.isfinite(self._likelihood.evaluate(params).value))

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        """A start that breaks the constraints is moved where that costs least likelihood."""
        constraints, metric = problem.constraints, None
        gaps = violations(constraints.matrix @ start + constraints.offsets, constraints.equality)
        if gaps[constraints.linear].any() and problem.likelihood is self._likelihood:
            metric = self._information_near(problem, start)
        found = solve(start, metric)
        return not_below_the_null(self, problem, start, found, solve) if self._is_mixture else found

    def _information_near(self, problem: Problem, start: Array) -> Array | None:
        with np.errstate(all="ignore"):
            hessian = problem.weighted.subset(sample_rows(len(self._rows))).evaluate(start, 2)[2]
        return -hessian if hessian is not None and np.isfinite(hessian).all() else None

    def _identifying(self, rows: RowData) -> list[tuple[Array, int]]:
        """Matrices that must have independent columns, each with its first parameter."""
        return [(rows.designs[i.design], i.positions.start) for i in self._indices if i.design]

    def _check_problem(self, problem: Problem) -> None:
        """Inequalities may make the estimate unique, as in a synthetic control. The fit shows."""
        try:
            self._refuse_undetermined(problem)
        except DataError as error:
            try:
                every = np.ones(len(problem.constraints), dtype=bool)
                self._refuse_undetermined(as_if_binding(problem, every))
            except DataError:
                raise error from None

    def _refuse_undetermined(self, problem: Problem) -> None:
        refuse_too_few_rows(problem)
        refuse_collinear_designs(self, problem)

    def _checked_solution(self, local: LocalApproximation) -> Solution:
        problem, solution = local.problem, local.solution
        cut_short = solution.status in (*STOPPED, Status.MAX_ITERATIONS)
        stated = any(not (row.own or row.equality) for row in problem.constraints)
        if stated and not cut_short and (solution.flat.size or not solution.converged):
            try:
                self._refuse_undetermined(as_if_binding(problem, solution.active))
            except DataError as error:
                raise DataError(
                    "The inequalities that bind do not make the estimate unique, or leave an exact "
                    f"fit. {error}"
                ) from None
        return super()._checked_solution(local)

    def _why_no_errors(self, problem: Problem) -> str | None:
        return (reason := too_few_rows(problem)) and (
            f"{reason} Only the inequalities make the estimate unique, so it has no standard "
            "errors, limits or p-values."
        )

    def _telling_rows(self) -> list[int]:
        """The first row of each sign, and those that tell apart the columns of two designs."""
        counted, (main, *others) = self._row_data().counts > 0, self._rows.designs.values()
        marks = [each == sign for each in self._separation().signs.values() for sign in (-1, 0, 1)]
        found = [int((mark & counted).argmax()) for mark in marks]
        for column in (column for design in others for column in design.T):
            found += (main != column[:, None]).argmax(axis=0).tolist()
        return found

    def _separation(self) -> Separation:
        """If a row's term can rise for ever with an index, say which way."""
        return IndexSeparation(self)

    # Predictions.

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        """The keywords by which a prediction takes further designs and columns, with their keys."""
        equations = [each for each in self._equations if isinstance(each, Equation)]
        names = [name for e in equations for name in (e.design, *e.offsets) if name != MAIN]
        return {name: name for name in names}

    def _which(self, which: Any) -> str:
        return self._predictions[0] if which is None else choose("which", which, self._predictions)

    def _new_design(self, key: str, values: Any, rows: Rows, argument: str) -> Array:
        return other_regressors(values, rows, self._design_columns()[key], argument)

    def _count_slopes(self, freedom: Array) -> int:
        """As in statsmodels, each equation's constant and each extra parameter is left out."""
        moving, baseline = np.asarray(freedom.any(axis=1)), 0
        for index in self._indices:
            constant = constant_columns(index.matrix(self._store.sample(self)._rows))
            if index.design == MAIN and bool(self.k_constant) != bool(len(constant)):
                baseline += self.k_constant  # dummies imply one, or `hasconst` has the last word
            else:
                baseline += bool(moving[index.positions][constant].any())
        return freedom.shape[1] - baseline

    def _dispersion(self, params: Array, df_resid: float) -> float:
        """The variance of the latent error, where it has a `sigma`."""
        for each, index in zip(self._equations, self._indices, strict=True):
            if isinstance(each, Scalar) and each.name == "sigma":
                return float(params[index.positions.start] ** 2)
        return 1.0

    def _offset_not_given(self, key: str, rows: Rows) -> Any:
        return 0.0  # as in statsmodels

    def _new_column(self, key: str, values: Array) -> Array:
        if key == "exposure" and np.any(values <= 0):
            raise DataError(describe(key, "must be positive", float(np.min(values))))
        return np.log(values) if key == "exposure" else values

    def _without_regressors(self) -> Regression:
        """The null model, as far as its likelihood and its start need it."""
        twin, rows = object.__new__(self.__class__), self._rows
        twin.__dict__.update(vars(self))
        equations = (each for each in self._equations if isinstance(each, Equation))
        twin._rows = rows.changed(
            {e.design: np.ones((len(rows), int(e.constant))) for e in equations}
        )
        twin._indices = laid_out(self._equations, twin._rows)
        return twin

    def _expected_test(self) -> ExpectedTest | None:
        """The test that users of this model expect to see under its table."""
        return None

    def _require_margins(self) -> None:
        """Even where the errors are dependent, a row's prediction is its own."""

    def _outcomes(self, count: int) -> list[str]:
        return [str(k) for k in range(count)]

    def _observed(self) -> Array:
        """What the default prediction is the mean of."""
        return self.endog

    def _fitted(self, params: Array) -> Array:
        return self._predict(params, self._new_rows(None, False), {})

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        return IndexPredictor(self, params, steps, keywords)

    def _mean_link(self) -> InverseLink | None:
        """The monotone function that gives the prediction "mean" from "linear", if one does."""
        return None

    def _predict(self, params: Array, new: NewRows, keywords: Mapping[str, Any]) -> Array:
        predictor = self._predictor(params, None, keywords)
        return predictor.values(predictor.rows_for(new))

    def predict(self, params: ArrayLike, exog: NewData | None = None, **kwargs: Any) -> Array:
        """Predict at the given parameters for a design matrix, with the results' keywords."""
        return self._predict(self._vector(params), self._new_rows(exog, False), kwargs)

    def _facts(self) -> list[tuple[str, str]]:
        """More lines for the summary's top right."""
        return []


def constant_if_none(exog: Any, endog: Any) -> Any:
    if exog is not None:
        return exog
    ones = np.ones(len(endog))
    return pd.Series(ones, endog.index, name="Intercept") if is_labelled(endog) else ones
