"""What a model is, as plain data. Copies, replicates and saved files are all made from it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cmlstats.data._copies import copy_input
from cmlstats.data._source import Source


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model's class, its own copies of its constructor's arguments, and its formulas.

    Attributes
    ----------
    source : Source or None
        The formulas and the frame from which the arguments came, if they did.
    """

    kind: Any
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    source: Source | None = None

    def build(self) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the constructor warned when it first ran
            model = self.kind(*self.args, **self.kwargs)
            if self.source is not None:
                model._attach(self.source)
        return model

    @property
    def response(self) -> Any:
        return self.args[0] if self.args else self.kwargs["endog"]

    def with_response(self, response: Any) -> ModelSpec:
        kwargs = {name: value for name, value in self.kwargs.items() if name != "endog"}
        return replace(self, args=(response, *self.args[1:]), kwargs=kwargs, source=None)

    def plain(self) -> tuple[Any, tuple[Any, Any], dict[str, Any] | None]:
        """The arguments of `rebuild_model`."""
        source = None if self.source is None else self.source.state()
        return self.kind, (self.args, dict(self.kwargs)), source


class ArgumentCopies:
    """Lets a constructor take the spec's copy of an argument, so that data are copied only once."""

    def __init__(self, given: Any = (), copies: Any = ()) -> None:
        self._pairs = list(zip(given, copies, strict=True))

    def of(self, value: Any) -> Any:
        """An empty list or dict holds no data, and is shared so that a likelihood can log in it."""
        if isinstance(value, list | dict) and not value:
            return value
        found = [copy for given, copy in self._pairs if given is value]
        return found[0] if found else copy_input(value)


def rebuild_model(kind: Any, arguments: tuple[Any, Any], source: dict[str, Any] | None) -> Any:
    """Saved fits call this, so its arguments are fixed."""
    return ModelSpec(kind, *arguments, None if source is None else Source(**source)).build()
