"""What a model is, as plain data. Copies, replicates and saved files are all made from it."""

from __future__ import annotations

import warnings
from abc import ABCMeta
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cmlstats._errors import DataError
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

    def construct(self, store: Any = None) -> Any:
        """`store` says where the rows are, if they are not all in memory."""
        model, args, kwargs = self.kind.__new__(self.kind), self.args, dict(self.kwargs)
        model._spec = self
        if store is not None:
            model._store = store
        if self.kind.__init__.__module__.startswith("cmlstats."):
            refuse_formula(
                self.kind, args[0] if args else kwargs.get("endog", kwargs.get("formula"))
            )
        else:  # a user's own may edit its arguments
            args, kwargs = copy_input((args, kwargs))
        model.__init__(*args, **kwargs)
        return model

    def build(self) -> Any:
        """The model once more, with its formulas."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the constructor warned when it first ran
            model = replace(self, source=None).construct()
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


class BuiltFromSpec(ABCMeta):
    """Calling a model's class makes its spec, and then the model from that.

    A user's constructor may derive anything from its arguments, so only running it again can copy
    the model or give it a simulated response.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return ModelSpec(cls, *copy_input((args, kwargs))).construct()


def refuse_formula(kind: type, response: Any) -> None:
    """R and statsmodels.formula.api take a formula where our constructors take the response."""
    first = response[0] if isinstance(response, list | tuple) and response else response
    if isinstance(first, str) and "~" in first:
        name = kind.__name__
        raise DataError(
            f"{name} takes arrays. For a formula, write {name}.from_formula({response!r}, data)."
        )


def rebuild_model(kind: Any, arguments: tuple[Any, Any], source: dict[str, Any] | None) -> Any:
    """Saved fits call this, so its arguments are fixed."""
    return ModelSpec(kind, *arguments, None if source is None else Source(**source)).build()
