"""Options for a solve in working parameters, and its solution restated in the user's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.problem._basis import Basis
from cmlstats.problem._problem import Problem
from cmlstats.solver._options import SolverOptions
from cmlstats.solver._solution import Solution


def working_options(options: SolverOptions, basis: Basis) -> SolverOptions:
    return replace(options, reject=options.reject and partial(_rejects, options.reject, basis))


def _rejects(reject: Callable[[Array], Any], basis: Basis, working: Array) -> Any:
    return reject(basis.params(working))


def restated(found: Solution, basis: Basis, problem: Problem) -> Solution:
    """Its matrices are right entry by entry, but too near to singular to be inverted."""
    constraints, params = problem.constraints, basis.params(found.params)
    for row in np.flatnonzero(found.active & (constraints.bounded >= 0)):
        j = constraints.bounded[row]
        if basis.matrix[j].nonzero()[0].size > 1:  # no bound there, so it was met only to rounding
            params[j] = constraints.limit(row)
    hessian = basis.curvature(found.hessian)
    curvature = np.abs(constraints.space.reduce_matrix(hessian).diagonal())
    solution = replace(
        found,
        params=params,
        gradient=found.gradient @ basis.inverse,
        jacobian=constraints.matrix + found.jacobian @ basis.inverse * ~constraints.linear[:, None],
        flat=basis.matrix @ found.flat,
        scale=np.where(curvature > 0, curvature, 1.0) ** -0.5,
        kinks=None if found.kinks is None else found.kinks @ basis.inverse,
    )
    return solution.with_curvature(hessian, basis.curvature(found.information))
