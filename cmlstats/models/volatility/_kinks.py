"""The kinks of |e|: a higher maximum beyond one, and standard errors that no one of them rules.

Where the news is |e|, each residual near zero bends the likelihood, and about half bend it upwards.
Such a bend can part two maxima that lie a small share of a standard error from each other.
"""

from __future__ import annotations

import numpy as np

from cmlstats._types import Array
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.problem._linalg import cholesky, diagonal_scale, split_space
from cmlstats.solver._solution import Solution

_NEAREST, _DIRECTIONS = 60, 6  # residuals: those in the model of the surface, and those to cross
_LENGTHS = np.geomspace(2e-3, 1.0, 48)  # in standard errors
_WORTH = 2e-6  # in log-likelihood
_NOTICEABLE = 0.02  # a relative change in a parameter's curvature


def _on_face(information: Array, solution: Solution) -> tuple[Array, Array | None]:
    """The moves that keep the binding constraints, and the information's factor along them."""
    scale = diagonal_scale(information)
    face = scale[:, None] * split_space(solution.jacobian[solution.active] * scale)[1]
    return face, cholesky(face.T @ information @ face)


def with_steady_curvature(likelihood: ARCHLikelihood, solution: Solution) -> tuple[Solution, bool]:
    """The solution with the kinks' curvature at its expectation, and whether that mattered."""
    curved = solution.information + solution.hessian  # what the constraints add
    with np.errstate(all="ignore"):
        hessian = likelihood.steady_hessian(solution.params)
        sound = solution.converged and not solution.flat.size
        if sound and _on_face(curved - hessian, solution)[1] is None:  # kinks alone hold a ridge
            hessian = -likelihood.information(solution.params)
    change = np.abs((solution.hessian - hessian).diagonal())
    noticed = bool((change > _NOTICEABLE * np.abs(hessian.diagonal())).any())
    return solution.with_curvature(hessian, curved - hessian), noticed


def past_kinks(likelihood: ARCHLikelihood, solution: Solution, unit: float) -> Array | None:
    """A higher point on the quadratic model with its kinks, if there is one."""
    e, slopes, bends, hessian = likelihood.kinks(solution.params, _NEAREST)
    face, factor = _on_face(-hessian, solution)
    if factor is None or not factor.size:
        return None
    axes = face @ np.linalg.inv(factor)  # along each the curvature is 1
    normals = axes.T @ slopes
    lengths = np.linalg.norm(normals, axis=0)
    upward = np.flatnonzero((bends > 0) & (lengths > 0))
    crossed = upward[np.argsort(np.abs(e[upward]) / lengths[upward])[:_DIRECTIONS]]
    if not len(crossed):
        return None
    directions = (normals[:, crossed] * (-np.sign(e[crossed]) / lengths[crossed])).T
    steps = np.sqrt(unit) * _LENGTHS
    changes, root = (
        (directions @ normals)[:, None] * steps[:, None],
        np.hypot(e, likelihood.variance.rounding),
    )
    gains = (np.abs(e + changes) - root - changes * (e / root)) @ bends - steps**2 / 2
    k, j = np.unravel_index(gains.argmax(), gains.shape)
    floor = _WORTH * unit + np.abs(bends) @ (root - np.abs(e))
    return solution.params + steps[j] * axes @ directions[k] if gains[k, j] > floor else None
