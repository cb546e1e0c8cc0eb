"""Resolve `cov_type` and `cov_kwds` against a model's rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import DataError, InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind, covariance_kind
from cmlstats.problem._problem import Problem


def requested_covariance(
    model: Any,
    problem: Problem,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
) -> CovarianceKind:
    """The kind of covariance, checked before any time is spent on a fit."""
    keywords, cov_type = dict(cov_kwds or {}), model._covariance_name(cov_type)
    kind = covariance_kind(cov_type, keywords)
    if model.weights is not None and kind.name == "opg":
        raise InputError("cov_type='opg' is not valid with sampling weights; use 'qml'.")
    if model.weights is not None and kind.name == "nonrobust":
        kind = covariance_kind("qml", keywords)
    if kind.name not in ("nonrobust", "none") and not problem.likelihood.by_row:
        raise InputError(
            f"cov_type={kind.name!r} needs the likelihood by observation, and this one gives "
            "only a total."
        )
    if kind.uses_leverage and not problem.likelihood.has_row_information:
        raise InputError(
            f"cov_type={kind.name!r} needs each row's leverage, which only regressions on data in "
            f"memory have. Use {'cluster' if kind.clustered else 'HC1'!r}: its limits and p-values "
            "are corrected as far as the scores allow."
        )
    if (found := model._store.covariance(kind)) is not None:
        return found
    if kind.clustered:
        given = keywords["groups"]
        ways = given[:2] if isinstance(given, list | tuple) else [given]
        keywords["groups"] = cluster_codes(model, problem, given)
        if kind.uses_leverage and keywords["groups"].shape[1] > 1:
            raise InputError("cov_type='CR2' takes one way of clustering; for two, use 'cluster'.")
        columns = tuple(way for way in ways if isinstance(way, str))
        kind = replace(covariance_kind(cov_type, keywords), columns=columns)
        kind.n_groups(problem.freq_weights)
    return kind


def uses_t(local: LocalApproximation, chosen: bool | None, preferred: bool) -> bool:
    """The user's choice; else true for least squares, and for sandwiches of rows or clusters."""
    problem, kind = local.problem, local.kind
    if (stated := problem.likelihood.stated_df) is not None:
        if chosen and np.isinf(stated):
            raise InputError("use_t needs degrees of freedom: pass df= to the model.")
        return stated < np.inf if chosen is None else chosen
    if chosen is not None:
        return chosen
    least_squares = problem.likelihood.n_coefficients is not None
    if kind.robust or problem.sampling_weights is not None:
        return least_squares or kind.name != "HAC"
    if preferred:  # by the model
        return True
    # Where sigma is known, it is the normal distribution that is exact.
    return least_squares and bool(local.tangent(problem.constraints.equality)[-1].any())


def cluster_codes(model: Any, problem: Problem, groups: Any) -> Array:
    """Integer codes for the fitted rows, a column for each of one or two ways of clustering."""
    several = isinstance(groups, list | tuple) and len(groups) <= 2
    ways = []
    for way in groups if several else [groups]:
        table = pd.DataFrame(model._row_values(way, "groups"))
        ways += [table.iloc[:, j] for j in range(table.shape[1])]
    if len(ways) not in (1, 2) or len(ways[0]) != problem.likelihood.n_terms:
        rule = f"must be one or two columns of {problem.likelihood.n_terms} labels"
        raise ShapeError(describe("groups", rule, (len(ways[0]) if ways else 0, len(ways))))
    for way in ways:
        if way.isna().any():
            name = f"groups ({way.name!r})" if isinstance(way.name, str) else "groups"
            raise DataError(
                f"{name} is missing in {way.isna().sum()} fitted row(s), first at "
                f"{way.index[way.isna()][0]}. Drop those rows, or give them a cluster."
            )
    return np.column_stack([pd.factorize(way)[0] for way in ways])
