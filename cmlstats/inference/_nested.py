"""The likelihood-ratio test between two fits, with the distribution their constraints imply."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError, warn
from cmlstats.inference._chibar import ChiBarSquared, cone_weights
from cmlstats.inference._cones import covariance_root, restated, signatures, within
from cmlstats.inference._covariance import Local
from cmlstats.inference._one_sided import mixture
from cmlstats.inference._sandwich import CovarianceKind
from cmlstats.inference._unrestricted import unrestricted
from cmlstats.problem._constraints import violations
from cmlstats.problem._linalg import row_norms, split_space


class NestedTest(NamedTuple):
    statistic: float
    pvalue: float
    df_diff: int


def nested_test(full: Local, restricted: Local) -> NestedTest:
    """Parameters that `restricted` lacks are zero in it."""
    names, inner = full.problem.names, restricted.problem.constraints
    if extra := [name for name in restricted.problem.names if name not in names]:
        raise InputError(f"restricted is not nested in this fit: only it has {extra[0]!r}.")
    columns = [names.index(name) for name in restricted.problem.names]
    point, outer, scale = np.zeros(len(names)), full.problem.constraints, full.scale
    point[columns] = restricted.solution.params
    with np.errstate(all="ignore"):
        values, rows = outer.values(point), outer.jacobian(point, scale)
    tolerance = 1e-6 * row_norms(rows * scale)
    if (broken := ~(violations(values, outer.equality) <= tolerance)).any():
        label = outer.labels[broken.argmax()]
        raise InputError(f"restricted is not nested in this fit: its estimates break {label}.")
    statistic = _statistic(full, restricted, point)

    theirs = np.zeros((len(inner), len(names)))
    theirs[:, columns] = restricted.solution.jacobian
    ties = np.vstack([theirs[inner.equality], np.delete(np.eye(len(names)), columns, axis=0)])
    null_space = split_space(ties * scale, 1e-8)[1]

    def constant(gradients: np.ndarray) -> np.ndarray:
        return np.linalg.norm(gradients * scale @ null_space, axis=1) <= 1e-7 * row_norms(
            gradients * scale
        )

    if not constant(rows)[outer.equality].all():
        raise InputError("restricted is not nested in this fit: it lacks one of its equalities.")
    tight = ~outer.equality & constant(rows) & (values <= tolerance)
    known = restated(signatures(inner, full, columns), signatures(outer, full), either_way=False)
    added = ~inner.equality & ~known & ~constant(theirs)
    if tight.any() and added.any():
        raise InputError(
            "The two fits differ by inequalities on both sides, so the statistic has no "
            "chi-bar-square distribution. Compare them with goric_table()."
        )
    _caution(full, restricted, point, tight, added)
    difference = full.n_free - restricted.n_free
    if not (difference > 0 or added.any()):
        raise InputError("restricted has no restriction that this fit lacks.")
    covariance = unrestricted(full.with_kind(CovarianceKind())).bread
    if added.any():
        both = covariance_root(covariance, np.vstack([ties, theirs[added]]))
        cone, shift = within(both, np.arange(len(both)) < len(ties)), difference
    else:
        cone = covariance_root(covariance, rows[tight])
        shift = difference - cone.shape[1]
    weights = mixture(cone_weights(cone), shift, reverse=bool(added.any())).values
    return NestedTest(statistic, float(ChiBarSquared(weights).sf(statistic)), difference)


def _statistic(full: Local, restricted: Local, point: np.ndarray) -> float:
    if not (full.solution.converged and restricted.solution.converged):
        raise InputError("Both fits must have converged for a likelihood-ratio test.")
    with np.errstate(all="ignore"):
        value = full.problem.weighted.evaluate(point).value
    if not np.isclose(value, restricted.solution.value, rtol=1e-8, atol=1e-8):
        raise InputError(
            "restricted is not nested in this fit: at its estimates this model's log-likelihood "
            f"is {value:.6f}, not {restricted.solution.value:.6f}. Are the rows the same?"
        )
    statistic = 2 * (full.solution.value - restricted.solution.value) / full.problem.unit
    if statistic < -1e-6:
        raise InputError("restricted has the higher likelihood: refit this model from its params.")
    return statistic if statistic > 1e-9 else 0.0


def _caution(
    full: Local, restricted: Local, point: np.ndarray, tight: np.ndarray, added: np.ndarray
) -> None:
    if full.kind.robust or restricted.kind.robust:
        warn("The likelihood-ratio test assumes that the model is right, whatever the cov_type.")
    inner, outer = restricted.problem.constraints, full.problem.constraints
    varying = np.isin(np.arange(len(inner)), inner.space.row_index) | ~inner.linear
    binding = (full.solution.active & ~outer.equality & ~tight).any() or (
        restricted.solution.active & ~inner.equality & varying & ~added
    ).any()
    if binding:
        warn("An inequality that both fits share binds, so the p-value is only approximate.")
    if restricted.solution.flat.size or full.problem.likelihood.unidentified(point):
        warn("A parameter is not identified under the null, so the p-value does not hold.")
