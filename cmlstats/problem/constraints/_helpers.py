"""Constraints named by intent."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from cmlstats._errors import ConstraintError, describe
from cmlstats._limits import MOST_CONSTRAINTS, check_length


@dataclass(frozen=True)
class NamedConstraint:
    """What a helper returns. It is resolved against the model's names by `fit`."""

    intent: str
    target: Any
    constant: float = 0.0


def _names(helper: str, names: str | Iterable[str]) -> str | tuple[str, ...]:
    if isinstance(names, str):
        return names
    listed = tuple(islice(names, MOST_CONSTRAINTS + 1)) if isinstance(names, Iterable) else ()
    check_length(f"names in {helper}()", listed, MOST_CONSTRAINTS)
    if len(listed) < 2 or not all(isinstance(name, str) for name in listed):
        rule = "must be two or more parameter names, or the name of a block"
        raise ConstraintError(describe(f"names in {helper}()", rule, names))
    return listed


def increasing(names: str | Iterable[str]) -> NamedConstraint:
    """Require each parameter to be at least the one before it.

    Parameters
    ----------
    names : list of str, or str
        Parameter names in order, or the stem of a family: ``"beta"`` for ``beta[0]``,
        ``beta[1]``, .... The stem of a formula's term, such as ``"C(dose)"`` or
        ``"bs(age, df=5)"``, includes the level or the basis function that has no coefficient.
        In a list, ``"0"`` stands for such a level.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda p: -(p["a"] - 3) ** 2 - (p["b"] - 1) ** 2, {"a": 0, "b": 0},
    ...                    constraints=cml.increasing(["a", "b"]))
    >>> res.params.round(6).tolist()
    [2.0, 2.0]
    """
    return NamedConstraint("increasing", _names("increasing", names))


def decreasing(names: str | Iterable[str]) -> NamedConstraint:
    """Require each parameter to be at most the one before it.

    Parameters
    ----------
    names : list of str, or str
        As in :func:`increasing`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda p: -((p["b"] - [1, 3]) ** 2).sum(), {"b": [0, 0]},
    ...                    constraints=cml.decreasing("b"))
    >>> res.params.round(6).tolist()
    [2.0, 2.0]
    """
    return NamedConstraint("decreasing", _names("decreasing", names))


def simplex(names: str | Iterable[str], total: float = 1.0) -> NamedConstraint:
    """Require parameters to be non-negative and to sum to one.

    Parameters
    ----------
    names : list of str, or str
        As in :func:`increasing`.
    total : float
        What they sum to.

    Examples
    --------
    >>> import numpy as np
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda p: [20, 30, 50] @ np.log(p["share"]), {"share": [1, 1, 1]},
    ...                    constraints=cml.simplex("share"))
    >>> res.params.round(6).tolist()
    [0.2, 0.3, 0.5]
    """
    if not 0 < total < np.inf:
        raise ConstraintError(describe("total", "must be positive and finite", total))
    return NamedConstraint("simplex", _names("simplex", names), float(total))


def positive_definite(
    block: str | Sequence[Sequence[str | float]], minimum: float = 0.0
) -> NamedConstraint:
    """Require every eigenvalue of a symmetric matrix to be at least `minimum`.

    A maximum needs a closed set, so by default a singular matrix is allowed. If several
    eigenvalues reach the minimum together, their multiplier is shared with further rows of
    `lagrangeans`, which are called "mixed eigenvalue".

    Parameters
    ----------
    block : str or nested list
        The name of a symmetric block of :class:`Parameters`, or a symmetric matrix whose
        entries are parameter names, expressions or numbers. Negate the entries to
        require a negative semi-definite matrix.
    minimum : float
        The least eigenvalue allowed.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda p: -(p["rho"] - 2) ** 2, {"rho": 0.1},
    ...                    constraints=cml.positive_definite([[1, "rho"], ["rho", 1]]))
    >>> res.params.round(6).tolist()
    [1.0]
    """
    if not np.isfinite(minimum):
        raise ConstraintError(describe("minimum", "must be finite", minimum))
    if isinstance(block, str):
        return NamedConstraint("positive_definite", block, float(minimum))
    matrix = np.array(block, dtype=object)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ConstraintError(describe("block", "must be a name or a square matrix", block))
    return NamedConstraint("positive_definite", tuple(map(tuple, matrix)), float(minimum))
