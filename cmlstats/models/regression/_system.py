"""What models of several responses share: a formula, or a design, for each."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, ShapeError, describe, reject_unknown
from cmlstats._types import Array, Data
from cmlstats.data._frames import as_design, as_numbers, refuse_non_finite
from cmlstats.data._source import MAIN, response_key
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._equations import Equation, Scalar
from cmlstats.model.engine._regression import ROW_KEYWORDS, Regression, constant_if_none

TANGLED = "one response is transformed, or in an interaction, in another's equation."
_GLANCE = 50  # rows that tell most columns apart


def mentions(text: str, name: str) -> bool:
    """Whether a term uses a variable: a level's label does not, nor does ``name.shift()``."""
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", re.sub(r"\[.*?\]", "", text)))


def design_key(number: int) -> str:
    """The keyword of an equation's regressors, counted from 0."""
    return f"{MAIN}{number + 1}" if number else MAIN


class System(Regression):
    """`endog` has a column for each equation, and a coefficient is called ``response[term]``."""

    _row_arguments, _labels_outcomes = (), True

    def _take_responses(
        self, endog: Any, exog: Any, kwds: dict[str, Any], names: Sequence[str] | None = None
    ) -> list[Any]:
        """Run the base class's constructor, and give each equation's regressors as they came."""
        reject_unknown(type(self).__name__, kwds, ROW_KEYWORDS)
        endog = as_numbers(endog, "endog")
        if np.ndim(endog) != 2 or endog.shape[1] < 2:
            raise ShapeError(describe("endog", "must have a column for each equation", endog.shape))
        several = isinstance(exog, list | tuple) and (
            len(exog) != len(endog) or any(np.ndim(each) == 2 for each in exog)
        )
        given = list(exog) if several else [exog] * endog.shape[1]
        if len(given) != endog.shape[1]:
            rule = f"must be one design, or a list of {endog.shape[1]}"
            raise ShapeError(describe("exog", rule, len(given)))
        given = [as_design(constant_if_none(each, endog), "exog") for each in given]
        further = {design_key(j): each for j, each in enumerate(given) if j}
        ConstrainedLikelihoodModel.__init__(self, endog, given[0], **further, **kwds)
        refuse_non_finite(self.data.orig_endog, "endog")
        self.responses = [str(name) for name in (self.endog_names if names is None else names)]
        if isinstance(names, str) or len(self.responses) != endog.shape[1]:
            raise ShapeError(
                describe("responses", f"must be a list of {endog.shape[1]} names", names)
            )
        if len(set(self.responses)) < len(self.responses):
            raise DataError(describe("The responses", "must have distinct names", self.responses))
        self._columns, self.data.ynames = list(self.exog_names), ", ".join(self.responses)
        return given

    def _linear_equations(
        self, given: list[Any]
    ) -> tuple[list[Equation | Scalar], dict[str, Array]]:
        equations: list[Equation | Scalar] = []
        designs, self.data.xnames = {}, []
        for j, response in enumerate(self.responses):
            key = design_key(j)
            names, designs[key] = (
                self._further_design(key, given[j]) if j else (self._columns, self.exog)
            )
            equations.append(Equation(key, names))
            self._add_parameters([f"{response}[{name}]" for name in names])
        return equations, designs

    def _terms_of(self, equation: int) -> list[str]:
        prefix = f"{self.responses[equation]}["
        return [each[len(prefix) : -1] for each in self.exog_names if each.startswith(prefix)]

    def _appearances(self, response: int, equation: int, design: Array) -> tuple[list[int], ...]:
        """An equation's columns that are a response, and those that are otherwise made of it."""
        name, y = self.responses[response], self.endog[:, response]
        plain = re.compile(rf"(C\()?{re.escape(name)}\)?(\[T\.(1|1\.0|True)\])?")
        itself, within = [], []
        for c, (term, x) in enumerate(zip(self._terms_of(equation), design.T, strict=False)):
            if not self._store.is_whole:  # a partition's few values could agree by chance
                same, made_of = bool(plain.fullmatch(term)), mentions(term, name)
            else:
                same = np.array_equal(x[:_GLANCE], y[:_GLANCE]) and np.array_equal(x, y)
                made_of = mentions(term, name) and not (x[y == 0].any() and x[y != 0].any())
            if same:
                itself.append(c)
            elif made_of:
                within.append(c)
        return itself, within

    def _regressor_names(self) -> list[str]:
        return self._columns

    @classmethod
    def _takes_formula(cls, argument: str) -> bool:
        return argument.startswith(MAIN) and argument[len(MAIN) :].isdigit()

    @classmethod
    def _takes_response(cls, argument: str) -> bool:
        return True

    @classmethod
    def _from_tables(cls, tables: dict[str, Any]) -> dict[str, Any]:
        keys = [key for key in tables if cls._takes_formula(key)]
        responses = [tables.pop(response_key(key)) for key in keys]
        index = tables["endog"].index
        endog = pd.concat([t.reset_index(drop=True) for t in (tables["endog"], *responses)], axis=1)
        designs = [tables[MAIN], *map(tables.pop, keys)]
        return {**tables, "endog": endog.set_axis(index), MAIN: designs}

    @classmethod
    def from_formula(
        cls,
        formula: Sequence[str],
        data: Data,
        subset: ArrayLike | slice | None = None,
        drop_cols: list[str] | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Build the model from a list of formulas. A row that any of them lacks is left out.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.SUR.from_formula(["educ ~ age", "exper ~ 1"], cml.datasets.mroz())
        >>> model.exog_names[:3]
        ['educ[Intercept]', 'educ[age]', 'exper[Intercept]']
        """
        check_formulas(formula)
        if drop_cols is not None:
            raise InputError("A system takes no drop_cols: leave the term out of its formula.")
        further = {design_key(j): text for j, text in enumerate(formula) if j}
        return super().from_formula(formula[0], data, subset, None, *args, **further, **kwargs)


def check_formulas(formulas: Any) -> None:
    listed = formulas if isinstance(formulas, list | tuple) else []
    if len(listed) < 2 or not all(
        isinstance(f, str) and f.partition("~")[0].strip() and "~" in f for f in listed
    ):
        rule = "must be a list of two or more formulas of the form 'response ~ terms'"
        raise InputError(describe("formula", rule, formulas))
