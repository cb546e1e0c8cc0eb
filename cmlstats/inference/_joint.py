"""The one Wald test of several restrictions together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference._infer import CERTAIN, Fit, Inferred, Method
from cmlstats.inference._targets import Targets
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._nonlinear import LEVEL
from cmlstats.inference.testing._chibar import tails
from cmlstats.inference.testing._conditional import ZERO
from cmlstats.inference.testing._normal_limit import NormalLimit
from cmlstats.inference.testing._null_distribution import Nesting
from cmlstats.inference.testing._wald import joint_form
from cmlstats.problem._basis import separating


class Joint(NamedTuple):
    statistic: float  # on the scale of chi-square
    rank: int
    pvalue: float
    df: float  # of the F distribution's denominator
    contradicted: bool = False  # the constraints rule out the null
    is_affected: bool = False  # the p-value is not that of chi-square or F
    lost: bool = False  # there is no p-value, since the null leaves a parameter without meaning

    @classmethod
    def plain(cls, statistic: float, rank: int, df: float, contradicted: bool = False) -> Joint:
        return cls(statistic, rank, float(tails(rank or np.nan, statistic, df)), df, contradicted)


def joint_test(
    fit: Fit, targets: Targets, infer: Callable[[Targets], Inferred], method: Method = "auto"
) -> Joint:
    """That every target is at its null. For one target it is the test that `infer` gives."""
    targets = targets.in_basis(fit.basis)
    model, rows, gaps = fit.model, targets.gradients, targets.values - targets.nulls
    if fit.basis is not None:
        mixing = separating(rows * fit.covariance.scale)
        rows, gaps = mixing @ rows, mixing @ gaps
    if method == "wald" or model is None:
        form = joint_form(fit.covariance, rows, gaps, fit.params)
        return Joint.plain(form.statistic, form.rank, fit.df, form.contradicted)
    form = joint_form(model.covariance, rows, gaps, fit.params)
    if form.rank == 1 and not form.contradicted:
        return _single(infer(targets))
    if model.saddle or np.isnan(fit.covariance.std_errors(rows)).any():
        form = form._replace(statistic=np.nan)
    if model.correction is not None and np.isfinite(form.statistic):
        factor, df = model.correction.hotelling(rows, form.rank)
        form = form._replace(statistic=form.statistic / factor)
        model = replace(model.with_covariance(model.covariance.matrix * factor), df=df)
    plain = Joint.plain(form.statistic, form.rank, model.df, form.contradicted)
    if np.isnan(form.statistic) or model.inequalities.unreachable.all():
        return plain
    try:
        found = _beside_inequalities(model, rows, gaps, plain)
    except InputError:
        return plain._replace(statistic=np.nan, pvalue=np.nan, contradicted=True)
    if found.pvalue > CERTAIN and _loses_a_parameter(fit, targets):
        return found._replace(pvalue=np.nan, is_affected=True, lost=True)
    return found


def _loses_a_parameter(fit: Fit, targets: Targets) -> bool:
    if fit.local is None or fit.model is None or fit.constraints is None:
        return False
    nulls, size = np.broadcast_to(targets.nulls, len(targets)), len(fit.params)
    rows = (targets.formula(k, fit.params).equal_to(null, size) for k, null in enumerate(nulls))
    point = fit.model.feasible(fit.params, fit.constraints.extended(rows))
    if point is None:
        return False
    point = np.where(np.abs(point) < 1e-7 * fit.covariance.scale, 0.0, point)
    free = ~fit.model.metric.pinned(np.eye(size))
    return bool(free[fit.local.problem.likelihood.unidentified(point)].any())


def _single(found: Inferred) -> Joint:
    """Any other rows repeat the first that can vary."""
    k = int(np.isnan(found.pvalues).argmin())
    df = float(np.broadcast_to(found.df, len(found.targets))[k])
    statistic, pvalue = float(found.chi_squares[k]), float(found.pvalues[k])
    lost = bool(np.isnan(pvalue) and k in found.lost)
    ruled_out = bool(np.isnan(pvalue) and not lost and np.isfinite(found.limits(LEVEL)).all())
    plain = Joint.plain(statistic, 1, df)
    is_affected = not np.isclose(pvalue, plain.pvalue, 1e-6, 0.0, equal_nan=True)
    return Joint(statistic, 1, pvalue, df, ruled_out, is_affected, lost)


def _beside_inequalities(model: LocalModel, rows: Array, gaps: Array, plain: Joint) -> Joint:
    def nesting(limit: NormalLimit) -> Nesting:
        ties = limit.linear(rows, gaps, np.ones(len(rows), dtype=bool), model.params)
        return Nesting(model.polyhedron(limit), ties, limit.noise, plain.df)

    limit = model.normal_limit
    sets = nesting(limit)
    statistic = sets.statistic
    if limit.noise is not None:
        # Wald's metric has estimates of its own. Those that are printed must not seem to reject.
        least = np.linalg.svd(sets.extra.span.T @ limit.noise, compute_uv=False).min()
        sets = nesting(replace(limit, root=limit.root @ limit.noise, noise=None))
        statistic = min(sets.statistic, statistic / least**2)
    statistic = statistic if statistic > ZERO else 0.0
    pvalue = sets.calibrate(statistic, None, 0).pvalue
    if np.allclose([statistic, pvalue], [plain.statistic, plain.pvalue], 1e-6, 0.0):
        return plain
    return plain._replace(statistic=statistic, pvalue=pvalue, is_affected=True)
