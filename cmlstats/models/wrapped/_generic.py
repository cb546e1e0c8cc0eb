"""Any subclass of GenericLikelihoodModel, through its own methods."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.models.wrapped._model import WrappedModel, refusal

_METHODS = ("loglike", "loglikeobs", "nloglikeobs", "score", "score_obs", "hessian", "simulate")
_FORMULA_KEYS = ("formula", "design_info", "model_spec", "missing_idx")


def _is_written(model: Any, name: str) -> bool:
    inherited = getattr(GenericLikelihoodModel, name, None)
    return name in vars(model) or getattr(type(model), name, None) is not inherited


class Generic(WrappedModel):
    """The derivatives that the subclass writes are checked; the rest are differenced."""

    def _set_up(self) -> None:
        self._working = model = copy.deepcopy(self._original)
        written = [name for name in _METHODS if _is_written(model, name)]
        if not set(written) & set(_METHODS[:3]):
            raise refusal(model, "it defines none of loglike, loglikeobs and nloglikeobs.")
        start = getattr(model, "start_params", None)
        for name in written:
            setattr(self, name, getattr(model, name))
        # A fit that appends a name does so again on every call.
        names, count = list(model.exog_names or []), len(self._columns)
        names = names[:count] + list(dict.fromkeys(names[count:]))
        if start is not None:
            self.start_params = np.ravel(np.asarray(start, dtype=float))
            size = len(self.start_params)
            names = (names + [f"par{k}" for k in range(size - len(names))])[:size]
        self._name_parameters(names)
        self.k_extra = max(len(names) - count, 0)

    def _default_start(self) -> Array | None:
        if getattr(self, "start_params", None) is not None:
            return np.ravel(np.asarray(self.start_params, dtype=float))
        if _is_written(self._working, "fit"):  # where many subclasses add their further parameters
            raise InputError(
                f"{type(self._working).__name__} has a fit() of its own, which is not run, and no "
                "start_params attribute. Give start_params, with a value for each parameter."
            )
        return super()._default_start()

    def _with_response(self, response: Array) -> Generic:
        original, twin = self._original, object.__new__(Generic)
        twin.__dict__ = dict(vars(self))
        regressors = () if original.exog is None else (original.data.orig_exog,)
        settings = {k: v for k, v in original._get_init_kwds().items() if k not in _FORMULA_KEYS}
        model = type(original)(response, *regressors, **settings)
        for name, value in vars(self._working).items():
            vars(model).setdefault(name, value)
        for name in set(_METHODS) & set(vars(self)):
            setattr(twin, name, getattr(model, name))
        return twin

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The subclass's own prediction."""
        return self._working.predict(self._vector(params), exog, *args, **kwargs)
