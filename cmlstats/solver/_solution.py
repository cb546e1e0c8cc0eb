"""What a solve returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlstats._types import Array
from cmlstats.solver._status import Status


class KKT(NamedTuple):
    """The conditions for a constrained maximum, measured free of units.

    Attributes
    ----------
    stationarity : float
        Length of the Newton step that remains, in standard errors.
    feasibility : float
        Largest violation of a constraint, relative to the size of its terms.
    complementarity : float
        Sum of multiplier times slack, in units of log-likelihood.
    curvature : float
        Least eigenvalue of the scaled information along the binding constraints. It is
        positive at a strict maximum and zero where parameters are not identified.
    satisfied : bool
        Whether they all hold.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.maximize(lambda x: -(x[0] - 1) ** 2, [0.0]).kkt.satisfied
    True
    """

    stationarity: float = np.nan
    feasibility: float = np.nan
    complementarity: float = np.nan
    curvature: float = np.nan
    satisfied: bool = False


class Record(NamedTuple):
    """One line of the iteration history."""

    llf: float
    violation: float
    stationarity: float
    step: float
    method: str
    params: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of a solve, on the scale of the total log-likelihood.

    Vectors and matrices cover all parameters. Derivatives that were differenced are known
    only within the linear equalities (`complete` is false): they are right for any move
    that keeps those, and the equalities' multipliers are NaN until `completed` is called.

    Where the whole Hessian would be costly, only moves that keep every active constraint were
    differenced, and `whole_hessian` does the rest once `hessian` or `information` is read.
    Otherwise the two matrices of the face are already whole.
    """

    params: Array
    value: float
    status: Status
    kkt: KKT
    gradient: Array
    face_hessian: Array
    face_information: Array
    slack: Array  # this and the next three have one entry a constraint
    jacobian: Array
    multipliers: Array
    active: Array
    flat: Array  # columns: directions in which the likelihood has no reliable curvature
    scale: Array  # of the free coordinates, by curvature
    complete: bool
    n_iter: int = 0
    n_values: int = 0
    n_gradients: int = 0
    method: str = ""
    history: list[Record] = field(default_factory=list)
    noise: float = 0.0  # the standard deviation of the values' noise; 0 if it is only rounding
    kinks: Array | None = None  # rows: normals of the kinks on which a verified maximum lies
    whole_hessian: Callable[[], Array] | None = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def failed(self, status: Status) -> Solution:
        """This solution with its claim to convergence withdrawn."""
        return replace(self, status=status, kkt=self.kkt._replace(satisfied=False))

    @property
    def is_deferred(self) -> bool:
        return self.whole_hessian is not None

    @property
    def hessian(self) -> Array:
        """Of the likelihood."""
        return self.face_hessian if self.whole_hessian is None else self.whole_hessian()

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian of the Lagrangean."""
        return -self.hessian if self.is_deferred else self.face_information

    def with_curvature(self, hessian: Array, information: Array, **changes: Any) -> Solution:
        """This solution with other matrices, which are whole."""
        return replace(
            self, face_hessian=hessian, face_information=information, whole_hessian=None, **changes
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.with_curvature(self.hessian, self.information))
