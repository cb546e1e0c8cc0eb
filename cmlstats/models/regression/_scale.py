"""A scale that varies as sigma exp(z'g)."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.data._new_rows import are_named
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import Rows
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Equation, Scalar
from cmlstats.model.engine._regression import Regression


class WithScale(Regression):
    """The indices begin with x'b, sigma and, where the scale varies, z'g."""

    _formula_arguments = ("scale",)
    scale: Any

    def _scaled_equations(
        self, given: Any, sigma: str
    ) -> tuple[list[Equation | Scalar], dict[str, Array]]:
        """Those three with their designs. An intercept in z is dropped: sigma plays that part."""
        equations: list[Equation | Scalar] = [Equation(MAIN, self._regressor_names())]
        equations.append(Scalar(sigma, 0.0))
        self._add_parameters([sigma])
        if given is not None:
            names, matrix = self._further_design("scale", given)
            # In one partition a dummy may be all ones too.
            ones = (
                (matrix == 1).all(axis=0) if self._store.is_whole else np.isin(names, "Intercept")
            )
            kept = self._scale_columns = np.flatnonzero(~ones)
            self.scale, names = matrix[:, kept] if len(kept) else None, [names[j] for j in kept]
        if self.scale is None:
            return equations, {MAIN: self.exog}
        self._add_parameters([f"scale[{name}]" for name in names])
        equations.append(Equation("scale", names, constant=False))
        return equations, {MAIN: self.exog, "scale": self.scale}

    def _identifying(self, rows: RowData) -> list[tuple[Array, int]]:
        found = [(rows.designs[MAIN], 0)]
        if scale_size(rows):
            with_sigma = np.column_stack([np.ones(len(rows)), rows.designs["scale"]])
            found.append((with_sigma, self.exog.shape[1]))
        return found

    def _new_design(self, key: str, values: Any, rows: Rows, argument: str) -> Array:
        """The scale's regressors may come with the intercept that the fit dropped."""
        names, columns = self._design_columns()["scale"], self._scale_columns
        if not (are_named(names) and hasattr(values, "keys")):
            table = np.ndim(values) == 2 or len(rows.kept) == 1
            if table and np.shape(values)[-1:] > (max(len(names), columns[-1]),):
                values = np.take(values, columns, axis=np.ndim(values) - 1)
        return super()._new_design(key, values, rows, argument)


def scale_size(rows: RowData) -> int:
    return rows.designs["scale"].shape[1] if "scale" in rows.designs else 0
