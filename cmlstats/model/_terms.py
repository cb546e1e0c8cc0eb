"""Where the terms of a model's formulas lie among its parameters."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cmlstats._errors import InputError
from cmlstats.data._design import Design
from cmlstats.data._shaped import shape_of, term_of
from cmlstats.data._source import MAIN
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._shapes import Term


class Terms:
    def __init__(self, model: Any) -> None:
        self._model, self._names = model, [str(name) for name in model.exog_names]

    def places(self, key: str) -> dict[str, int]:
        """The parameter of each column of a formula that has one."""
        located = self._model._column_parameters()
        if key in located or key != MAIN:
            return located.get(key, {})
        columns, fitted = self._model._main_design().columns, self._model._regressor_names()
        if set(fitted) <= set(self._names):
            # A subclass may have renamed its parameters.
            renamed = len(fitted) == len(columns) and not set(fitted) <= set(columns)
            if set(own := columns if renamed else fitted) <= set(columns):
                return dict(zip(own, map(self._names.index, fitted), strict=True))
        raise InputError("This model's parameters do not follow its terms: name them one by one.")

    def positions(self) -> dict[str, list[int]]:
        """The parameters of each term."""
        found = {}
        for key, design in self._model._designs().items():
            places = self.places(key)
            for term, columns in design.terms.items():
                if js := [places[column] for column in columns if column in places]:
                    found[self._label(term, places)] = js
        return found

    def _label(self, term: str, places: dict[str, int]) -> str:
        """In the style of its parameters' names, such as ``scale[term]``."""
        column = next(iter(places), None)
        name = "" if column is None else self._names[places[column]]
        return name.replace(f"[{column}]", f"[{term}]") if name.endswith(f"[{column}]") else term

    def _factors(self) -> Iterator[tuple[str, Design, str]]:
        for key, design in self._model._designs().items():
            yield from ((key, design, factor) for factor in design.formula.regressors)

    def constraints(self) -> list[Constraint]:
        """Those that the terms bring."""
        shaped = (self._term(*each) for each in self._factors() if shape_of(*each[1:]))
        return [row for term in shaped if term is not None for row in term.constraints()]

    @cached_property
    def _spellings(self) -> dict[str, tuple[str, Design, str]]:
        found, located = {}, self._model._column_parameters()
        for key, design, factor in self._factors():
            places = located.get(key, {})
            for text in (design.as_typed(factor), *design.shown([factor])):
                found[_plain(self._label(text, places))] = key, design, factor
        return found

    def find(self, name: str) -> Term | None:
        """The factor or spline of this name, as the formula or the parameters spell it."""
        found = self._spellings.get(_plain(name))
        return None if found is None else self._term(*found)

    def _term(self, key: str, design: Design, factor: str) -> Term | None:
        if factor not in design.broken_lines:
            design.learn_example(self._model.data.frame)
            design.broken_lines[factor] = term_of(design, factor)
        if (term := design.broken_lines[factor]) is None:
            return None
        places = self.places(key)
        if not places:
            raise InputError(
                f"{self._model._title()} has no single coefficient for each column of {term.name}, "
                "so that cannot have a shape."
            )
        selection = np.zeros((len(design.columns), len(self._names)))
        for k, column in enumerate(design.columns):
            if column in places:
                selection[k, places[column]] = 1.0
        heights = {level: rows @ selection for level, rows in term.heights.items()}
        return term._replace(name=self._label(term.name, places), heights=heights)


def _plain(name: str) -> str:
    return re.sub(r"\s", "", name).replace('"', "'")
