"""Type aliases shared by every layer, and the types of the public options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = "matplotlib.axes.Axes"  # it is imported only to draw


class HasColumns(Protocol):
    """A pandas, Polars or Dask DataFrame."""

    @property
    def columns(self) -> Any: ...


class Helper(Protocol):
    """What `simplex`, `increasing` and their kin return."""

    @property
    def intent(self) -> str: ...


class SciPyLimits(Protocol):
    """SciPy's `Bounds`, `LinearConstraint` or `NonlinearConstraint`."""

    lb: Any
    ub: Any


Array = NDArray[Any]
Data: TypeAlias = HasColumns | Mapping[Any, ArrayLike]
NewData: TypeAlias = Data | ArrayLike
Names: TypeAlias = str | int | Sequence[str | int]
Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]  # all the parameters, or some by name
Constraints: TypeAlias = str | Helper | SciPyLimits | Mapping[str, Any] | Iterable[Any]
Bounds: TypeAlias = (
    Mapping[str, tuple[float | None, float | None]] | Sequence[Any] | Array | SciPyLimits
)
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Path: TypeAlias = str | PathLike[str]
File: TypeAlias = Path | IO[bytes]

Missing = Literal["none", "drop", "raise"]
Derivatives = Literal["auto", "numeric", "jax"]
Differences = Literal["central", "forward", "backward"]
CovType = Literal[
    "nonrobust", "opg", "qml", "robust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC", "none"
]
SQPMethod = Literal[
    "newton", "lazy-newton", "bfgs", "dfp", "damped-bfgs", "bhhh", "scoring", "davidon"
]
SciPyMethod = Literal["nm", "powell", "cg", "ncg", "lbfgs", "minimize", "basinhopping", "sann"]
Method = Literal["auto", SQPMethod, "penalty-bfgs", SciPyMethod, "sga", "adam"]
LineSearch = Literal["stepbt", "brent", "half", "golden", "wolfe", "unit", "augmented-lagrangian"]
