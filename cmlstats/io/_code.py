"""Pickles of users' functions and classes, which depend on neither our layout nor pandas'."""

from __future__ import annotations

import io
import pickle
import sys
import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

from cmlstats._errors import InputError
from cmlstats.io import _tables
from cmlstats.io._values import BY_FIELDS, fields_of

# What is private and yet gets stored, and where it lives. No key may ever be dropped or changed.
_PRIVATE = {"rebuild_model": "data._spec", "FunctionModel": "model._maximize"}


@cache
def stored_names() -> dict[str, Any]:
    """Our classes and functions, by the names under which files hold them."""
    package = import_module("cmlstats")
    found = {name: getattr(package, name) for name in package.__all__}
    found |= {
        name: getattr(import_module(f"cmlstats.{home}"), name) for name, home in _PRIVATE.items()
    }
    return {name: item for name, item in found.items() if callable(item)}


def stored_name(item: Any) -> str | None:
    name = getattr(item, "__name__", None) if callable(item) else None
    return name if isinstance(name, str) and stored_names().get(name) is item else None


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, replacements: Mapping[int, Any]) -> None:
        super().__init__(file, protocol=4)
        self.is_compiled, self._replacements = False, replacements

    def persistent_id(self, item: Any) -> tuple[Any, ...] | None:
        self.is_compiled |= isinstance(item, CodeType)
        if name := stored_name(item):
            return "name", name
        if type(item) in BY_FIELDS.values():
            return "fields", type(item).__name__, fields_of(item)
        if isinstance(stored := self._replacements.get(id(item), item), np.ndarray):
            return None if stored is item else ("array", stored)
        return _tables.plain(stored)


class Reader(pickle.Unpickler):
    def persistent_load(self, stored: Any) -> Any:
        kind, *parts = stored
        if kind == "name":
            return stored_names()[parts[0]]
        if kind == "array":
            return parts[0]
        if kind == "fields":
            return BY_FIELDS[parts[0]](**parts[1])
        return _tables.rebuilt(kind, *parts)


def dumps(item: Any, replacements: Mapping[int, Any]) -> tuple[bytes, list[int] | None]:
    """Also the version of Python, if the pickle holds compiled code that only that one runs."""
    writer = _Writer(buffer := io.BytesIO(), replacements)
    writer.dump(item)
    return buffer.getvalue(), list(sys.version_info[:2]) if writer.is_compiled else None


def loads(content: bytes, python: Any, reader: type[Reader] = Reader) -> Any:
    if python is not None and tuple(python) != sys.version_info[:2]:
        raise InputError("its functions were compiled by another version of Python")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a model's constructor warned when it first ran
        return reader(io.BytesIO(content)).load()
