"""Checks that the regressors can be estimated from a window, and known in the periods ahead."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError
from cmlstats.data._across_rows import suspects, terms_across_rows
from cmlstats.data._source import MAIN, Source
from cmlstats.model.engine._identification import refuse_collinear
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.problem._problem import Problem


def refuse_collinear_regressors(likelihood: ARCHLikelihood, problem: Problem) -> None:
    mean, variance = likelihood.mean, likelihood.variance
    if len(mean.design) > 1 or not mean.design.any():
        refuse_collinear(mean.design.T, 0, problem)
    if len(variance.regressors):
        design = np.zeros((len(mean.y), variance.blocks[3].stop))
        design[:, 0], design[:, variance.blocks[3]] = 1.0, variance.regressors.T
        # The lags' columns depend on the parameters, so independent ones stand in for them.
        lags = design[:, 1 : variance.blocks[3].start]
        lags[:] = np.random.default_rng(0).random(lags.shape)
        refuse_collinear(design, mean.size, problem)


def rows_ahead(source: Source, key: str, ahead: pd.DataFrame) -> pd.DataFrame:
    """A formula's columns in the periods ahead, where a trend or a lag would start afresh."""
    design, seen = source.designs[key], source.seen
    table = design.apply(ahead)
    if any(code.column is None for code in design.formula.regressors.values()):
        fitted = design.apply(seen).to_numpy(float)
        if across := terms_across_rows(design, list(table), seen, fitted, keep_labels=True):
            raise InputError(
                f"A forecast cannot continue {across}, which looks across rows. Make it a column "
                "of the data, and give its values in exog=."
            )
    return table


def refuse_foresight(model: Any, source: Source | None, horizon: int) -> None:
    """Within the sample, regressors that hold recent responses would give those away."""
    if found := _recent_response(model, horizon) or (source and _made_of_response(source, horizon)):
        raise InputError(
            f"A forecast {horizon} period(s) ahead would see its own future, since {found} is made "
            "from responses that come after the origin. For lags of the response, use ar=."
        )


def _recent_response(model: Any, horizon: int) -> str:
    """A column that repeats the response, its size or its square a few rows late."""
    mean, variance = model._likelihood.mean, model._likelihood.variance
    names = [*model.exog_names[: mean.regressors.shape[1]], *model._variance_names]
    for name, x in zip(names, [*mean.regressors.T, *variance.regressors], strict=True):
        for lag in range(1, min(horizon, len(x) // 2) if np.ptp(x) else 0):
            y = mean.y[:-lag]
            if any(np.allclose(x[lag:], each, 1e-6, 0) for each in (y, np.abs(y), y * y)):
                return name
    return ""


def _made_of_response(source: Source, horizon: int) -> str:
    """The terms that change too soon when one row's response is withheld."""
    if MAIN not in source.designs:
        return ""
    codes = source.designs[MAIN].formula.responses.values()
    own = {name for code in codes for name in code.names if name in source.frame}
    if len(own) != 1:  # of several, some may be known in advance, as a riskless rate is
        return ""
    (name,), seen = own, source.seen
    middle = len(seen) // 2
    for design in source.designs.values():
        if any(name in code.names for code in design.formula.regressors.values()):
            withheld = seen.copy()
            withheld[name] = seen[name].where(np.arange(len(seen)) != middle)
            before, after = (design.apply(f).iloc[: middle + horizon] for f in (seen, withheld))
            differs = ~np.isclose(before, after, 1e-9, 0, equal_nan=True).all(axis=0)
            if differs.any():
                return suspects(design, list(before), differs, seen)
    return ""
