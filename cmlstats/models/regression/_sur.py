"""Seemingly unrelated regressions."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array, Data, NewData
from cmlstats.data._across_rows import lags_in
from cmlstats.data._frames import as_frame
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN, Source
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model.engine._equations import Equation, Scalar, jets_at, laid_out
from cmlstats.model.engine._identification import refuse_collinear_designs
from cmlstats.model.engine._likelihood import IndexLikelihood
from cmlstats.model.engine._regression import Regression
from cmlstats.model.engine._results import ExpectedTest, IndexResults
from cmlstats.model.engine._starts import least_squares
from cmlstats.models.nonlinear._algebra import (
    as_formulas,
    parsed_means,
    read_equation,
    start_values,
    variable_of,
)
from cmlstats.models.regression._identities import (
    refuse_identity,
    refuse_linear_identity,
    refuse_shares,
)
from cmlstats.models.regression._multivariate_normal import (
    Correlated,
    RecursiveLikelihood,
    as_matrix,
    entries,
)
from cmlstats.models.regression._system import System, check_formulas, design_key, mentions
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._linalg import cholesky, solve_symmetric
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.derivatives._jet import Jet
from cmlstats.problem.partitioned._partitions import is_dask
from cmlstats.solver._solution import Solution

_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*(?![\w.(])")
_ROUNDS, _SETTLED = 50, 1e-3  # of generalised least squares, and the gain at which they end


class SURResults(IndexResults):
    """Results of :class:`SUR`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.SUR.from_formula(["educ ~ age", "exper ~ age"], cml.datasets.mroz()).fit()
    >>> res.resid_cov.round(1).to_numpy().tolist()
    [[5.1, 2.0], [2.0, 57.8]]
    """

    _stored = (*IndexResults._stored, "_responses")

    @cached_property
    def _responses(self) -> list[str]:
        self._require_data()
        return self.model.responses

    @property
    def resid_cov(self) -> pd.DataFrame:
        """The errors' covariance. Like any maximum likelihood variance, it divides by n."""
        names = self._responses
        values = self._solution.params[[name.startswith("cov[") for name in self._names]]
        return pd.DataFrame(
            as_matrix(values[-len(entries(len(names))) :], len(names)), names, names
        )


class SUR(System):
    """A system of regressions whose normal errors are correlated across the equations.

    The parameters are each equation's coefficients, such as ``sk[pl]``, and then the errors'
    covariance, such as ``cov[sk,sl]``. Constraints may tie the equations together.

    Parameters
    ----------
    endog : array_like
        A column for each equation. `from_formula` takes a list of formulas.
    exog : array_like or list
        The regressors of all the equations, or of each. With `means`, a table of the variables.
    means : list of str, optional
        Nonlinear equations, in the language of :class:`NonlinearLS`.
    start : dict, optional
        Their parameters, with start values. With it, `from_formula` reads its formulas as algebra.
    responses : list of str, optional
        The equations' names, in place of those of the columns of `endog`.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Notes
    -----
    The only prediction is each response's mean. In algebra, a response may be an expression such as
    ``log(y)``. For m equations, `specification_test` has m (m - 1) / 2 degrees of freedom. With no
    constraints and the same regressors throughout, it is Breusch and Pagan's test.

    An identity among the equations is an error, even if it holds only to the data's rounding. If a
    response is transformed or in an interaction in another equation, the model cannot be simulated.

    Examples
    --------
    >>> import cmlstats as cml
    >>> shares = [f"{share} ~ pk + pl + pe" for share in ("sk", "sl", "se")]
    >>> model = cml.SUR.from_formula(shares, cml.datasets.manufacturing_costs())
    >>> round(model.fit(constraints="sk[pl] = sl[pk], sk[pe] = se[pk], sl[pe] = se[pl]").llf, 4)
    344.4674
    """

    results_class = SURResults
    _predictions, _cox_snell = ("mean",), True
    _distribution: Correlated

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | Sequence[NewData] | None = None,
        *,
        means: Sequence[str] | None = None,
        start: Mapping[str, float] | None = None,
        responses: Sequence[str] | None = None,
        **kwds: Any,
    ) -> None:
        if (means is None) != (start is None):
            raise InputError("Nonlinear equations need both means= and start=.")
        given = self._take_responses(endog, exog, kwds, responses)
        size, self._values = len(self.responses), {} if start is None else start_values(start)
        if means is None:
            equations, designs = self._linear_equations(given)
            distribution, uses = self._linear_distribution(designs, [])
        else:
            sources = list(map(_source_of, self.responses))
            uses = np.array([[mentions(str(m), name) for name in sources] for m in means])
            variables = tuple(map(variable_of, self._columns))
            functions = parsed_means(means, list(self._values), variables, size)
            links = tuple(
                (MAIN, self._columns.index(name), k)
                for k, name in enumerate(self.responses)
                if name in self._columns and uses[:, k].any()
            )
            tangled = bool(uses[:, np.not_equal(sources, self.responses)].any())
            distribution = Correlated(size, functions, variables, links, tangled)
            equations, designs, self.data.xnames = (
                [*map(Scalar, self._values)],
                {MAIN: self.exog},
                [],
            )
            self._add_parameters(list(self._values))
        self._uses = uses
        if not distribution.tangled:  # otherwise the formulas may yet show a term to be a lag
            _refuse_simultaneous(uses)
        for j, k in entries(size):
            name = f"cov[{self.responses[j]},{self.responses[k]}]"
            equations.append(Scalar(name, 0.0 if j == k else None))
            self._add_parameters([name])
        self._assemble(equations, distribution, designs, endog=self.endog)

    @classmethod
    def from_formula(
        cls,
        formula: Sequence[str],
        data: Data,
        subset: ArrayLike | slice | None = None,
        drop_cols: list[str] | None = None,
        *args: Any,
        start: Mapping[str, float] | None = None,
        **kwargs: Any,
    ) -> SUR:
        """Build the system from a list of formulas; with `start`, from algebra.

        Examples
        --------
        >>> import cmlstats as cml
        >>> shares = ["sk ~ ak + g * (pk - pl)", "sl ~ al - g * (pk - pl)"]
        >>> costs = cml.datasets.manufacturing_costs()
        >>> cml.SUR.from_formula(shares, costs, start={"ak": 0, "al": 0, "g": 0}).fit().converged
        True
        """
        if start is not None:
            check_formulas(formula)
            data = data if is_dask(data) else as_frame(data)
            equations = [read_equation(text, list(start_values(start)), data) for text in formula]
            formula, names, data = as_formulas(equations, data)
            kwargs.update(means=[each.mean for each in equations], start=start)
            kwargs.setdefault("responses", names)
        return super().from_formula(formula, data, subset, drop_cols, *args, **kwargs)

    def _attach(self, source: Source) -> None:
        super()._attach(source)
        if self._distribution.tangled:
            row = source.frame.iloc[source.rows[:1]]
            lags = [lag for design in source.designs.values() for lag in lags_in(design, row)]
            if lags:
                designs = self._rows.designs
                distribution, self._uses = self._linear_distribution(designs, lags)
                self._assemble(self._equations, distribution, designs, endog=self.endog)
            _refuse_simultaneous(self._uses)

    def _linear_distribution(
        self, designs: Mapping[str, Array], lags: list[str]
    ) -> tuple[Correlated, Array]:
        """The distribution, and whether each equation has each response as a regressor."""
        size, links, tangled = len(self.responses), [], False
        uses = np.zeros((size, size), dtype=bool)
        for (j, (key, design)), k in itertools.product(enumerate(designs.items()), range(size)):
            itself, within = self._appearances(k, j, design)
            terms = self._terms_of(j)
            current = {c: term for c, term in enumerate(terms) if not any(x in term for x in lags)}
            transformed = j != k and not itself and self._has_transformed(k, current, design)
            links += [(key, column, k) for column in itself]
            uses[j, k] = bool(itself) or transformed
            tangled |= transformed or any(c in current for c in within)
        return Correlated(size, links=tuple(links), tangled=tangled), uses

    def _has_transformed(self, response: int, terms: dict[int, str], design: Array) -> bool:
        """Whether a term is the response's variable in another form, as q is to log(q)."""
        variables = _VARIABLE.findall(self.responses[response])
        if len(variables) != 1 or not self._store.is_whole:
            return False
        for c, term in terms.items():
            if mentions(term, variables[0]):
                steps = np.diff(design[np.argsort(self.endog[:, response]), c])
                if (steps >= 0).all() or (steps <= 0).all():
                    return True
        return False

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        kind = RecursiveLikelihood if self._distribution.links else IndexLikelihood
        return kind(self._distribution, laid_out(self._equations, rows), rows)

    def _design_columns(self) -> dict[str, list[str]]:
        return {MAIN: self._columns} if self._distribution.functions else super()._design_columns()

    def _residuals(self, params: Array, rows: RowData) -> Array:
        means = self._distribution.means(
            jets_at(laid_out(self._equations, rows), rows, params, 0), rows
        )
        return rows.endog - np.column_stack([mean.value for mean in means])

    def _with_best_covariance(self, params: Array, rows: RowData) -> Array:
        residuals, pairs = self._residuals(params, rows), np.triu_indices(len(self.responses))
        cov = (residuals.T * rows.counts) @ residuals / rows.counts.sum()
        if cholesky(cov) is None:
            cov = np.diag(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
        return np.append(params[: -len(pairs[0])], cov[pairs])

    def _start(self, rows: RowData) -> Array:
        found = [np.array(list(self._values.values()))]
        for j, y in enumerate(() if self._values else rows.endog.T):
            found.append(least_squares(rows.designs[design_key(j)], y, rows.counts))
        found.append(np.zeros(len(entries(len(self.responses)))))
        return self._with_best_covariance(np.concatenate(found), rows)

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        """Iterate generalised least squares first: far from the top, Newton's steps are short."""
        rows, size = self._row_data(), len(start) - len(entries(len(self.responses)))
        own = [
            row
            for row in problem.constraints
            if row.equality and row.coefficients is not None and not row.coefficients[size:].any()
        ]
        space, best, height = ConstraintSet(own, len(start)).space, start, -np.inf
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS if problem.likelihood is self._likelihood else 0):
                gradient = problem.weighted.derivative(best, 1)
                if (information := problem.weighted.information(best)) is None:
                    break
                free = space.project(best + solve_symmetric(information, gradient), information)
                point = self._with_best_covariance(space.params(free), rows)
                found = problem.weighted.evaluate(point).value
                if self._values and height == -np.inf:  # a nonlinear step may overshoot
                    height = problem.weighted.evaluate(start).value
                if not found > height + _SETTLED:
                    break
                best, height = point, found
        return super()._search(problem, best, solve)

    def _check_problem(self, problem: Problem) -> None:
        _refuse_simultaneous(self._uses)
        sample = self._store.sample(self)
        refuse_shares(sample.endog, self.responses)
        super()._check_problem(problem)
        rows = sample._row_data()
        rows = rows.take(rows.counts > 0)
        if self._values:
            return
        designs = list(rows.designs.values())
        refuse_linear_identity(designs, rows.endog, self.responses, bool(self._uses.any()))

    def _refuse_undetermined(self, problem: Problem) -> None:
        refuse_collinear_designs(self, problem)

    def _why_no_errors(self, problem: Problem) -> None:
        """A row has several responses, so the rows may be fewer than the parameters."""

    def _checked_solution(self, local: LocalApproximation) -> Solution:
        """A nonlinear or recursive system shows an identity only as the search nears it."""
        sample = self._store.sample(self)
        rows = sample._row_data().take(sample._row_data().counts > 0)
        with np.errstate(all="ignore"):
            residuals = sample._residuals(local.solution.params, rows)
        if local.solution.flat.size or not local.solution.converged:
            refuse_identity(residuals, rows.endog, self.responses)
        return super()._checked_solution(local)

    def _without_regressors(self) -> Regression:
        twin: Any = super()._without_regressors()
        if self._distribution.functions:
            keys = list(map(design_key, range(len(self.responses))))
            twin._equations = (
                *(Equation(key, ()) for key in keys),
                *self._equations[len(self._values) :],
            )
            twin._distribution, twin._values = Correlated(len(keys)), {}
            twin._rows = self._rows.changed(dict.fromkeys(keys, np.ones((len(self._rows), 1))))
            twin._indices = laid_out(twin._equations, twin._rows)
        return twin

    def _expected_test(self) -> ExpectedTest:
        pairs = itertools.combinations(self.responses, 2)
        hypothesis = [f"`cov[{first},{second}]` == 0" for first, second in pairs]
        return ExpectedTest("a diagonal covariance", hypothesis, "score")

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> list[Jet]:
        return self._distribution.means(ix, rows)

    def _outcomes(self, count: int) -> list[str]:
        return self.responses


def _source_of(response: str) -> str:
    """The one variable of which a response is a function, as q is of log(q); or else itself."""
    variables = _VARIABLE.findall(response)
    return variables[0] if len(set(variables)) == 1 and not response.startswith("Q(") else response


def _refuse_simultaneous(uses: Array) -> None:
    """Responses may be regressors in one direction, where the likelihood's Jacobian is 1."""
    if np.linalg.matrix_power(uses.astype(float), len(uses)).any():
        raise DataError(
            "The responses are regressors of each other, or of themselves, and SUR's estimates of "
            "such simultaneous equations would be inconsistent. Fit the reduced form."
        )
