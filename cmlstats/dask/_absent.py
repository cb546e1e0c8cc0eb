"""What stands in a model for an array that has a value for each row of a Dask DataFrame."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cmlstats._errors import InputError


class RowsAbsent(InputError, AttributeError):
    """It is also an AttributeError so that `hasattr` can probe a stand-in."""


def needs_rows(what: str, remedy: str = "") -> RowsAbsent:
    return RowsAbsent(
        f"{what} has a value for each row, and the rows of a Dask DataFrame stay on the workers. "
        f"{remedy}".strip()
    )


class Absent(NDArrayOperatorsMixin):
    """It has the array's shape; any use of its values is refused."""

    def __init__(self, name: str, shape: tuple[int, ...], checksum: Any = None) -> None:
        self._name, self._checksum, self.shape, self.ndim = name, checksum, shape, len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self._name} of shape {self.shape}, in the partitions of a Dask DataFrame>"

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise needs_rows(self._name, "Only the likelihood and its derivatives can use it.")

    __array__ = __array_ufunc__ = __getitem__ = __iter__ = __getattr__ = _refuse

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in (np.ndim, np.shape):
            return getattr(self, function.__name__)
        if function is not np.array_equal or self._checksum is None:
            self._refuse()
        other = args[1] if args[0] is self else args[0]  # two fits are compared by their response
        sums = other._checksum if isinstance(other, Absent) else [other.sum(), np.abs(other).sum()]
        close = np.allclose(sums, self._checksum, rtol=0, atol=1e-11 * self._checksum[1])
        return other.shape == self.shape and close
