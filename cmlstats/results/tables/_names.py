"""An index of parameters' names that also answers to their other spellings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


class _Aliased(pd.Index):
    """Programs written before blocks had labels read ``res.params["b[0]"]``."""

    _aliases: Mapping[str, str] = {}

    def _own(self, key: Any) -> Any:
        return self._aliases.get(key, key) if isinstance(key, str) else key

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._own(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._own(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        return super().get_indexer([self._own(key) for key in target], *args, **kwargs)

    def _view(self) -> Any:
        view = super()._view()
        view._aliases = self._aliases
        return view

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.Index(list(self), name=self.name).__reduce__()


_Aliased.__name__ = "Index"  # as pandas prints it


def names_index(names: Sequence[str], aliases: Mapping[str, str], title: Any = None) -> pd.Index:
    if not aliases:
        return pd.Index(names, name=title)
    index = _Aliased._simple_new(np.array(names, dtype=object), title)
    index._aliases = aliases
    return index
