"""Short ways to the commonest wrapped models."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
import patsy
import statsmodels.formula
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, reject_unknown
from cmlstats._types import Data, NewData
from cmlstats.data._formula import caller_scope
from cmlstats.data._frames import as_frame, as_numbers
from cmlstats.data._rows import Rows, aligned, subset_rows
from cmlstats.model._data import refuse_formula
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._regression import constant_if_none
from cmlstats.models.wrapped._constrain import adapted, constrain


class _Shortcut:
    _keywords: tuple[str, ...] = ("offset", "missing", "hasconst")

    def __new__(cls, endog: ArrayLike, exog: NewData | None = None, **kwds: Any) -> Any:
        refuse_formula(cls, endog)
        endog = as_numbers(endog, "endog")
        exog = as_numbers(constant_if_none(exog, endog), "exog")
        exog = aligned(exog, getattr(endog, "index", None), "exog")
        given = {k: aligned(v, getattr(endog, "index", None), k) for k, v in kwds.items()}
        kind = cls._theirs(given)
        return constrain(kind(endog, exog, **given))

    @classmethod
    def _theirs(cls, keywords: dict[str, Any]) -> Any:
        if _Shortcut not in cls.__bases__:
            raise InputError(
                f"{cls.__name__} extends a short way to call constrain(), so its methods would "
                "be ignored. Subclass ConstrainedLikelihoodModel, or use IndexModel."
            )
        for name in ("weights", "freq_weights"):
            if keywords.pop(name, None) is None:
                continue
            raise InputError(
                f"statsmodels' {cls.__name__} takes no {name}. Use constrain() on a GLM with "
                "freq_weights, or IndexModel."
            )
        reject_unknown(cls.__name__, keywords, cls._keywords)
        return getattr(import_module("statsmodels.discrete.discrete_model"), cls.__name__)

    @classmethod
    def from_formula(
        cls, formula: str, data: Data, subset: ArrayLike | None = None, **kwargs: Any
    ) -> ConstrainedLikelihoodModel:
        """Build the model from a formula and a table. An offset or exposure may name a column.

        Examples
        --------
        >>> import cmlstats as cml
        >>> mroz = cml.datasets.mroz()
        >>> cml.Poisson.from_formula("kidsge6 ~ educ", mroz, exposure="age").fit().nobs
        753
        """
        kind, frame, scope = cls._theirs(kwargs), as_frame(data), caller_scope(None)
        rows = Rows.of(frame, subset_rows(frame, subset))
        for name in {"offset", "exposure"} & {*kwargs}:
            if kwargs[name] is not None:
                kwargs[name] = np.asarray(as_numbers(rows.pair(kwargs[name], name), name))
        scope = {"np": np, **scope}
        # statsmodels 0.14 takes the caller's variables only in patsy's wrapper.
        names = scope if hasattr(statsmodels.formula, "options") else patsy.EvalEnvironment([scope])
        model = kind.from_formula(formula, frame.iloc[rows.kept], eval_env=names, **kwargs)
        return adapted(model, scope)


class Probit(_Shortcut):
    """``constrain`` of statsmodels' Probit, with its arguments. The result is a wrapped model.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Probit.from_formula("inlf ~ educ", cml.datasets.mroz())
    >>> res = model.fit(constraints="educ <= 0.1")
    >>> float(res.params["educ"])
    0.1
    """


class Logit(_Shortcut):
    """``constrain`` of statsmodels' Logit: see :class:`Probit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> round(cml.Logit.from_formula("inlf ~ educ", cml.datasets.mroz()).fit().llr, 2)
    27.05
    """


class Poisson(_Shortcut):
    """``constrain`` of statsmodels' Poisson, which also takes an exposure: see :class:`Probit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.Poisson([0, 1, 2, 5]).fit().params.round(4)
    array([0.6931])
    """

    _keywords = (*_Shortcut._keywords, "exposure")
