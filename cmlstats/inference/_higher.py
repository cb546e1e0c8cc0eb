"""A point above a fit's maximum, met by a later refit. It voids the fit's limits and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmlstats._errors import InputError, is_muted, warn
from cmlstats._notes import Note
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import BestKnown
from cmlstats.problem.constraints._rows import violations
from cmlstats.problem.constraints._set import magnitudes

_RISE, _ROUNDING = 1e-4, 1e-11  # in log-likelihood, and as a share of it: less changes no figure
_FEASIBLE = 1e-9  # a violation, against the size of a constraint's terms


class Higher(NamedTuple):
    """True once the fit's problem knows of such a point. It holds no data."""

    known: BestKnown
    value: float  # the fit's own
    names: Sequence[str]

    def __bool__(self) -> bool:
        return self.known.value > self.value + _ROUNDING * max(abs(self.value), 1.0)

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self.names, self.known.params, strict=True))

    @property
    def note(self) -> Note:
        return Note(
            f"{self.known.source} found a higher maximum, with log-likelihood "
            f"{self.known.value:.6f} against {self.value:.6f}, so these results give no limits or "
            "tests.",
            f"Reach it with res.model.fit(start_params={self.params}), adding any constraints and "
            "options of the first fit.",
        )

    def warn_once(self) -> None:
        if self and not (self.known.is_reported or is_muted()):
            self.known.is_reported = True
            warn(self.note)

    def refuse(self) -> None:
        if self:
            raise InputError(self.note)


def offer(fit: LocalApproximation, params: Array, source: str, value: float = np.inf) -> None:
    """Keep a point that is feasible and clearly higher than the user's own fit.

    `value` is its log-likelihood, if that is known, which spares most points a second look.
    """
    fit = fit.source or fit
    problem, solution, rows = fit.problem, fit.solution, fit.problem.constraints
    left = np.nan_to_num(solution.kkt.stationarity) ** 2  # what a loose tolerance left to gain
    least = solution.value + (_RISE + left) * problem.unit + 10 * solution.noise
    least = max(least + _ROUNDING * abs(solution.value), problem.best_known.value)
    if not (solution.converged and value > least and np.isfinite(params).all()):
        return
    with np.errstate(all="ignore"):
        sizes = np.abs(rows.jacobian(params)) @ magnitudes(params)
        if not (violations(rows.values(params), rows.equality) <= _FEASIBLE * sizes).all():
            return
        objective = Objective(problem.catching_errors([]), reject=fit.options.reject)
        point = objective.at(params[rows.space.free])
    if point.value > least:
        problem.best_known.keep(problem.as_stated(point.params), point.value, source)
