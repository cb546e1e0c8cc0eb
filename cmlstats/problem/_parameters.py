"""Named blocks of parameters, and their flat vector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, ShapeError, describe, suggestion
from cmlstats._limits import MOST_NUMBERS, MOST_PARAMETERS, check_length, check_size
from cmlstats._types import Array


@dataclass(frozen=True)
class _Block:
    values: Array
    position: Array  # each element's place in the flat vector; -1 where it is held
    stored: Array  # the elements that own a place: free, and not mirrored from the lower triangle
    symmetric: bool
    labels: tuple[list[str], ...] | None  # of each axis, if the start had any


class Parameters:
    """Named scalars, vectors, matrices and arrays of parameters, with their start values.

    Given to :func:`maximize` as the start, they reach the likelihood as a dict of values
    of the same shapes. Tables and constraints name an element by its NumPy index, as
    ``beta[0]`` or ``cov[1,0]``. A Series or a DataFrame lends its labels, as in ``beta[educ]``,
    and the index is then accepted too.

    Parameters
    ----------
    blocks : mapping, optional
        Start values by name, every element free.
    **named
        More blocks.

    Examples
    --------
    >>> import numpy as np
    >>> import cmlstats as cml
    >>> start = cml.Parameters(mean=[0.0, 0.0]).add("cov", np.eye(2), symmetric=True)
    >>> start.names
    ['mean[0]', 'mean[1]', 'cov[0,0]', 'cov[1,0]', 'cov[1,1]']
    >>> start.unpack([1, 2, 4, 0.5, 9])["cov"]
    array([[4. , 0.5],
           [0.5, 9. ]])
    """

    def __init__(
        self, blocks: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike
    ) -> None:
        self._blocks: dict[str, _Block] = {}
        self._names: list[str] = []
        self._numbered: list[str] = []  # the same by NumPy index
        for name, value in [*(blocks or {}).items(), *named.items()]:
            self.add(name, value)

    def add(
        self, name: str, value: ArrayLike, *, free: ArrayLike = True, symmetric: bool = False
    ) -> Parameters:
        """Add a block, and return this object so that calls can be chained.

        Parameters
        ----------
        name : str
            The block's name.
        value : array_like
            Start values, of any shape.
        free : array_like of bool
            Which elements are estimated. The others keep their values and appear in no table.
        symmetric : bool
            Estimate the lower triangle of a square matrix and mirror it.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.Parameters().add("loading", [1.0, 0.5, 0.5], free=[False, True, True]).names
        ['loading[1]', 'loading[2]']
        """
        if hasattr(free, "axes") and hasattr(value, "axes"):
            free = _in_order(free, _axes_of(value), f"free for {name!r}")
        return self._add(name, value, free, symmetric, _labels_of(value))

    def _add(self, name: str, value: Any, free: Any, symmetric: bool, labels: Any) -> Parameters:
        if not isinstance(name, str) or not name or name in self._blocks:
            raise InputError(describe("name", "must be a string that no other block has", name))
        values = as_finite(value, f"The start value of {name!r}")
        mask = np.asarray(free)
        if mask.shape not in ((), values.shape) or not np.isin(mask, (0, 1)).all():
            rule = f"must be booleans of shape {values.shape}"
            raise ShapeError(describe(f"free for {name!r}", rule, free))
        stored = mask = np.broadcast_to(mask.astype(bool), values.shape)
        if symmetric:
            values, stored = _lower_triangle(name, values, mask)
        check_size("The number of parameters", len(self) + int(stored.sum()), MOST_PARAMETERS)
        position = np.full(values.shape, -1)
        position[stored] = len(self) + np.arange(stored.sum())
        if symmetric:
            position = np.maximum(position, position.T)
        owners = np.argwhere(stored).tolist()
        names = numbered = [_element_name(name, at) for at in owners]
        if labels is not None:
            names = [_element_name(name, [*map(list.__getitem__, labels, at)]) for at in owners]
        if repeated := {*names, *numbered} & {*self._names, *self._numbered}:
            raise InputError(f"The parameter name {repeated.pop()!r} is used twice.")
        self._blocks[name] = _Block(values, position, stored, symmetric, labels)
        self._names += names
        self._numbered += numbered
        return self

    @property
    def names(self) -> list[str]:
        """Names of the free elements, in the order of the flat vector."""
        return list(self._names)

    @property
    def values(self) -> Array:
        """Start values of the free elements, as a flat vector."""
        return np.concatenate([[], *(b.values[b.stored] for b in self._blocks.values())])

    def unpack(self, vector: ArrayLike) -> dict[str, Any]:
        """Turn a flat vector into a dict of scalars and arrays, held elements included.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.Parameters(a=0.0, b=[0.0, 0.0]).unpack([1, 2, 3])["b"]
        array([2., 3.])
        """
        flat = np.asarray(vector, dtype=float)
        if flat.shape != (len(self),):
            raise ShapeError(describe("vector", f"must have shape ({len(self)},)", flat.shape))
        return self._unpack(flat, np)

    def _unpack(self, flat: Any, xp: Any) -> dict[str, Any]:
        """`unpack` in the array library `xp`, so that JAX can trace it."""
        return {
            name: xp.where(block.position >= 0, flat[block.position], block.values)[()]
            for name, block in self._blocks.items()
        }

    def _pack_derivative(self, parts: Mapping[str, Any]) -> Array:
        """Flatten derivatives given by block; blocks left out are NaN, to be differenced."""
        flat = None
        for name, part in parts.items():
            block, part = self._block(name), np.asarray(part, dtype=float)
            rows = part.shape[: part.ndim - block.values.ndim]
            if part.shape != rows + block.values.shape or (
                flat is not None and flat.shape[:-1] != rows
            ):
                rule = f"must have shape {block.values.shape}, or one such for each observation"
                raise ShapeError(describe(f"The gradient of {name!r}", rule, part.shape))
            if flat is None:
                flat = np.full((*rows, len(self)), np.nan)
            if block.symmetric:
                mirrored = np.swapaxes(part, -1, -2)
                part = part + np.where(np.eye(len(block.values), dtype=bool), 0.0, mirrored)
            flat[..., block.position[block.stored]] = part[..., block.stored]
        return np.full(len(self), np.nan) if flat is None else flat

    def _aliases(self, names: Sequence[str]) -> dict[str, str]:
        """For a fit with these names, the other spelling that a constraint may give each."""
        pairs = [*zip(self._numbered, self._names, strict=True)]
        pairs += [pair[::-1] for pair in pairs]
        known = set(names)
        return {alias: name for alias, name in pairs if name in known and alias not in known}

    def _paired(self, name: str, value: Any, what: str) -> Any:
        """Values for a block, in its order if both have labels."""
        labels = self._block(name).labels
        is_labelled = labels is not None and _labels_of(value) is not None
        return _in_order(value, labels, what) if is_labelled else value

    def _elements(self, name: str) -> Array:
        """A block's elements as parameter names, or as numbers where held."""
        block = self._block(name)
        elements = block.values.astype(object)
        elements[block.position >= 0] = [self._names[i] for i in block.position.flat if i >= 0]
        return elements

    def _block(self, name: str) -> _Block:
        if name not in self._blocks:
            raise InputError(f"There is no block {name!r}. {suggestion(name, self._blocks)}")
        return self._blocks[name]

    def __contains__(self, name: object) -> bool:
        return name in self._blocks

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name}: {b.values.shape}" for name, b in self._blocks.items())
        return f"<Parameters {blocks}; {len(self)} free>"

    # Stored results hold this state, so it is plain data, and a new key needs a default.
    def __getstate__(self) -> dict[str, Any]:
        blocks = self._blocks.items()
        return {
            "blocks": [(n, b.values, b.position >= 0, b.symmetric) for n, b in blocks],
            "labels": {name: block.labels for name, block in blocks},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._blocks, self._names, self._numbered = {}, [], []
        for name, values, free, symmetric in state["blocks"]:
            self._add(name, values, free, symmetric, state.get("labels", {}).get(name))


def has_names(value: Any) -> bool:
    """Whether it is a Series, or has columns, with text for labels."""
    return any(isinstance(label, str) for label in getattr(value, "axes", [()])[-1])


def _axes_of(value: Any) -> tuple[list[str], ...]:
    def text(label: Any) -> str:
        return ",".join(map(str, label)) if isinstance(label, tuple) else str(label)

    return tuple(list(map(text, axis)) for axis in getattr(value, "axes", ()))


def _labels_of(value: Any) -> tuple[list[str], ...] | None:
    """None unless they tell the elements apart, and none reads as another element's number."""
    axes, differs = _axes_of(value), False
    for labels in axes:
        numbers = list(map(str, range(len(labels))))
        if labels != numbers and (len({*labels}) < len(labels) or {*labels} & {*numbers}):
            return None
        differs |= labels != numbers
    return axes if differs else None


def _in_order(value: Any, axes: Any, what: str) -> Array:
    own = _axes_of(value)
    if own == tuple(axes) or _labels_of(value) is None:
        return np.asarray(value)
    if list(map(sorted, own)) != list(map(sorted, axes)):
        raise ShapeError(describe(what, f"must have the block's labels, {axes}", own))
    orders = ([mine.index(label) for label in axis] for mine, axis in zip(own, axes, strict=True))
    return np.asarray(value)[np.ix_(*orders)]


def as_finite(value: Any, what: str) -> Array:
    """A copy of `value` as finite floats."""
    check_length(what, value, MOST_NUMBERS)
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(describe(what, "must be numeric", value)) from None
    if not np.isfinite(values).all():
        raise InputError(describe(what, "must be finite", value))
    return values


def _element_name(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _lower_triangle(name: str, values: Array, mask: Array) -> tuple[Array, Array]:
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ShapeError(describe(f"The symmetric block {name!r}", "must be square", values.shape))
    rounding = 1e-12 * np.abs(values).max(initial=0)
    if (np.abs(values - values.T) > rounding).any() or (mask != mask.T).any():
        raise InputError(f"The symmetric block {name!r} needs symmetric values and mask.")
    return (values + values.T) / 2, np.tril(mask)
