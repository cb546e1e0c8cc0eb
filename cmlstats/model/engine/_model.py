"""One's own log-density, with a formula for each of its parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, describe, reject_unknown
from cmlstats._types import Array, Data
from cmlstats.data._frames import as_numbers, one_column, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.inference._guessed_separation import GuessedSeparation
from cmlstats.model.engine._differenced import differenced, suitable_steps
from cmlstats.model.engine._equations import Equation, laid_out
from cmlstats.model.engine._identification import sample_rows
from cmlstats.model.engine._own_density import (
    OwnColumn,
    OwnDistribution,
    OwnFunction,
    OwnLikelihood,
)
from cmlstats.model.engine._regression import ROW_KEYWORDS, Regression, constant_if_none
from cmlstats.model.engine._starts import level
from cmlstats.problem._likelihood import Likelihood
from cmlstats.problem._problem import Problem
from cmlstats.problem.derivatives._jet import Jet

Formulas = Mapping[str, Any]
_MOST_TRIALS = 200  # combinations of constant indices, while none is inside the domain


class IndexModel(Regression):
    """A regression from your own log-density, in which each parameter has an equation.

    The density is plain NumPy or SciPy, and gets a vector for each *index*: the regressors of one
    equation times their coefficients. It is differenced in those few indices, and not in the many
    coefficients, so a fit needs few calls. Each row's value must depend on that row alone.

    Parameters
    ----------
    endog, exog : array_like
        The response and the main equation's regressors.
    logpdf : callable
        ``logpdf(y, xb, ...)``, which returns a value for each row, and NaN outside its domain.
        Its further arguments are equations and columns: by their names if it uses those, and
        otherwise in their order.
    equations : dict, optional
        ``{name: regressors}``; in `from_formula`, a formula such as ``"~ 1"`` or ``"~ age"``.
        The coefficients are called ``name[age]``.
    columns : dict or list, optional
        ``{name: values}``, for other data that the density reads; in `from_formula`, a list of
        column names.
    mean : callable, optional
        ``mean(xb, ...)``, the expected response, which is then the default prediction.
    predictions : dict, optional
        ``{which: function(xb, ...)}`` for other predictions. ``"linear"`` gives `xb`, and an
        equation's name its index.
    simulate : callable, optional
        ``simulate(rng, xb, ...)``, which draws the response, for the parametric bootstrap.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Notes
    -----
    If the arguments of a function are named after equations and columns, the one left over receives
    the main index, and a prediction needs to list only those that it uses. If a parameter of the
    density must be positive, it is easiest to model its logarithm. If zero is a value that you care
    about, model the parameter itself and state a constraint.

    The search starts with every index constant, at the best of a few guessed values. If it ends
    below the model with only constants, or an inequality orders a mixture's classes, it tries again
    from that model. The derivatives are checked at the estimates over longer steps. If noise or a
    kink makes them disagree, the fit is finished by the slower method of :func:`maximize`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import cmlstats as cml
    >>> def logpdf(y, xb, shape):
    ...     return stats.gamma.logpdf(y, shape, scale=np.exp(xb) / shape)
    >>> mroz = cml.datasets.mroz()
    >>> model = cml.IndexModel.from_formula(
    ...     "wage ~ educ", mroz, logpdf=logpdf, equations={"shape": "~ 1"}, mean=np.exp
    ... )
    >>> model.fit().params.round(3).to_dict()
    {'Intercept': -0.002, 'educ': 0.11, 'shape[Intercept]': 2.584}
    """

    _row_arguments = ()
    _probabilities = ()
    _takes_scalars_by_row = False  # the user's functions are promised plain numbers
    _is_mixture = True
    _cox_snell = True  # McFadden's would depend on the units of a continuous response
    _distribution: OwnDistribution

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        logpdf: Callable[..., ArrayLike],
        equations: Mapping[str, ArrayLike] | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
        mean: Callable[..., ArrayLike] | None = None,
        predictions: Mapping[str, Callable[..., ArrayLike]] | None = None,
        simulate: Callable[..., ArrayLike] | None = None,
        **kwds: Any,
    ) -> None:
        equations, columns = _by_name("equations", equations), _by_name("columns", columns)
        self._keys = {name: _key("equations", name) for name in equations}
        self._keys.update({name: _key("columns", name) for name in columns})
        for name in {*equations} & {*columns} | {*self._keys} & {*_RESERVED}:
            raise InputError(f"The name {name!r} is taken: call the equation or column by another.")
        reject_unknown("IndexModel", kwds, (*ROW_KEYWORDS, *self._keys.values()))
        kinds = {}
        for name, value in {**equations, **columns}.items():
            key = self._keys[name]
            kwds.setdefault(key, value)
            if kwds[key] is None or isinstance(kwds[key], str):
                raise InputError(describe(key, "must hold numbers, outside from_formula", value))
            kinds[name] = {"b": bool, "i": int, "u": int}.get(
                np.asarray(kwds[key]).dtype.kind, float
            )
            kwds[key] = as_numbers(kwds[key], key)
        endog = one_column(as_numbers(endog, "endog"), "endog")
        super().__init__(endog, constant_if_none(exog, endog), **kwds)
        refuse_non_finite(self.data.orig_endog, "endog")
        offered: dict[str, int | OwnColumn] = {name: k + 1 for k, name in enumerate(equations)}
        offered.update({name: OwnColumn(self._keys[name], kinds[name]) for name in columns})
        self._read_predictions(mean, _by_name("predictions", predictions), offered, equations)
        draw = None if simulate is None else OwnFunction.of("simulate", simulate, 1, offered)
        distribution = OwnDistribution(OwnFunction.of("logpdf", logpdf, 1, offered), draw)
        if 0 not in distribution.logpdf.takes:
            raise InputError("logpdf has no argument for the main index.")
        for name in (name for name in equations if offered[name] not in distribution.logpdf.takes):
            raise InputError(f"logpdf has no argument for the equation {name!r}.")
        layout, designs = [Equation(MAIN, self._regressor_names())], {MAIN: self.exog}
        for name in equations:
            key = self._keys[name]
            names, designs[key] = self._further_design(key, kwds[key])
            layout.append(Equation(key, names))
            self._add_parameters([f"{name}[{column}]" for column in names])
        self.nparams = len(self.exog_names)
        data = {self._keys[name]: self._further_column(self._keys[name]) for name in columns}
        self._assemble(layout, distribution, designs, endog=self.endog, **data)

    def _read_predictions(
        self,
        mean: Any,
        others: Mapping[str, Any],
        offered: Mapping[str, int | OwnColumn],
        equations: Any,
    ) -> None:
        given = {**({} if mean is None else {"mean": mean}), **others}
        self._functions = {name: OwnFunction.of(name, f, 0, offered) for name, f in given.items()}
        self._index_numbers = {name: k for k, name in enumerate(["linear", *equations])}
        self._predictions = tuple({**self._functions, **self._index_numbers})

    @classmethod
    def _takes_formula(cls, argument: str) -> bool:
        return argument.startswith("equations[")

    @classmethod
    def _takes_rows(cls, argument: str) -> bool:
        return argument.startswith("columns[") or super()._takes_rows(argument)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | slice | None = None,
        drop_cols: list[str] | None = None,
        *args: Any,
        equations: Formulas | None = None,
        columns: Sequence[str] | Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> IndexModel:
        """Build the model from formulas and a table. A row that any of them lacks is left out.

        Examples
        --------
        >>> import numpy as np
        >>> import cmlstats as cml
        >>> def rate(y, xb, age):
        ...     return y * xb - age * np.exp(xb)
        >>> mroz = cml.datasets.mroz()
        >>> model = cml.IndexModel.from_formula("kidsge6 ~ 1", mroz, logpdf=rate, columns=["age"])
        >>> model.fit().nobs
        753
        """
        if isinstance(columns, str | list | tuple | pd.Index):
            columns = {name: name for name in ([columns] if isinstance(columns, str) else columns)}
        for kind, given in (("equations", equations), ("columns", columns)):
            named = _by_name(kind, given)
            kwargs.update({_key(kind, name): value for name, value in named.items()})
            kwargs[kind] = dict.fromkeys(named)
        return super().from_formula(formula, data, subset, drop_cols, *args, **kwargs)

    def _separation(self) -> GuessedSeparation:
        return GuessedSeparation(self.endog, self.exog)

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        distribution = replace(self._distribution, steps=self._constant_indices[1])
        return OwnLikelihood(distribution, laid_out(self._equations, rows), rows)

    @cached_property
    def _constant_indices(self) -> tuple[list[float], list[float]]:
        """The best of a few constant values for the indices, and steps that suit them."""
        rows = self._row_data().take(sample_rows(len(self._rows)))
        rows = rows.take(rows.counts > 0) if rows.counts.any() else rows.weighted(None)
        function = self._distribution.function(rows)

        def height(values: Sequence[float]) -> float:
            found = rows.counts @ function([np.full(len(rows), value) for value in values])
            return float(found) if np.isfinite(found) else -np.inf

        with np.errstate(all="ignore"):
            centre, spread = float(rows.endog.mean()), float(rows.endog.std())
            first = [0.0, centre, float(np.log(centre)), 1 / np.float64(centre), 1.0]
            further = [1.0, spread, 0.0, 0.5, float(np.log(spread)), spread**2]
            choices = [first, *[further] * (len(self._equations) - 1)]
            best = _best_constants(height, [[v for v in c if np.isfinite(v)] for c in choices])
            return best, suitable_steps(function, [np.full(len(rows), value) for value in best])

    def _start(self, rows: RowData) -> Array:
        designs = [rows.designs[index.design] for index in self._indices if index.design]
        return np.concatenate(list(map(level, designs, self._constant_indices[0])))

    def _check_problem(self, problem: Problem) -> None:
        super()._check_problem(problem)
        sample = self._store.sample(self)
        rows = sample._rows.take(sample_rows(len(sample._rows)))
        rows = rows.take(np.argsort(rows.endog, kind="stable"))
        constants, steps = sample._constant_indices
        tilt = np.linspace(0, 100, len(rows))  # the indices must vary, for their mean to show
        point = [value + step * tilt for value, step in zip(constants, steps, strict=True)]
        part = np.arange(len(rows))[::-3][: 1 + len(rows) // 4]
        with np.errstate(all="ignore"):
            whole = sample._distribution.logpdf(point, rows, rows.endog.copy())[part]
            again = sample._distribution.function(rows)(point)[part]
            alone = sample._distribution.function(rows.take(part))([x[part] for x in point])
            noise = np.nan_to_num(np.abs(again - whole)).max()
        if not np.allclose(alone, whole, 1e-6, 1e-9 + 100 * noise, equal_nan=True):
            raise InputError(
                "logpdf must work row by row, but gives a row another value among fewer rows. Pass "
                "the data that it reads in columns=, and take no lags, means or ranks in it."
            )

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        return self._keys

    def _observed(self) -> Array:
        if "mean" not in self._functions:
            raise InputError("Residuals need the response's mean: give IndexModel mean=.")
        return self.endog

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        if which not in self._functions:
            return ix[self._index_numbers[which]]
        own = self._functions[which]
        own([x.value for x in ix], rows)  # an error here is the user's to see
        steps = self._store.sample(self)._constant_indices[1]
        return differenced(own.catching_errors(rows), ix, steps)


_RESERVED = ("which", "linear", "exog", "transform", "average")  # a prediction's own keywords


def _key(kind: str, name: str) -> str:
    """The constructor's keyword for it, which no attribute of a model can clash with."""
    return f"{kind}[{name!r}]"


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not (hasattr(given, "items") and all(isinstance(name, str) for name in given)):
        raise InputError(describe(argument, "must be a dict whose keys are names", given))
    return dict(given.items())


def _best_constants(
    height: Callable[[Sequence[float]], float], choices: Sequence[Sequence[float]]
) -> list[float]:
    """Find a way into the domain, and then improve one index at a time."""
    tried: dict[tuple[float, ...], float] = {}
    for trial in itertools.islice(itertools.product(*choices[::-1]), _MOST_TRIALS):
        tried[trial[::-1]] = height(trial[::-1])
        if tried[trial[::-1]] > -np.inf:
            break
    for k in [*range(len(choices))] * min(len(choices), 2):
        best = max(tried, key=tried.__getitem__)
        for trial in ((*best[:k], value, *best[k + 1 :]) for value in choices[k]):
            tried[trial] = tried[trial] if trial in tried else height(trial)
    return list(max(tried, key=tried.__getitem__))
