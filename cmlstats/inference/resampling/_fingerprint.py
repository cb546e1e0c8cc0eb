"""What ties a draws file to one problem, on any machine and in any release.

Computed numbers differ in their last bits from one machine to the next. So only what the
user states is hashed, and the data are recognised by log-likelihoods, within a tolerance.
Nothing here may change while the format is version 1.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmlstats.inference.resampling._replicates import Refit, Replicate
from cmlstats.inference.resampling._schemes import Scheme
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import violations
from cmlstats.problem.constraints._set import ConstraintSet

FORMAT = 1
MARK = "cmlstats-draws"
_STAMP = re.compile(
    rf"{MARK} v1 problem=([0-9a-f]{{16}}) llf=(-?\d+\.?\d*(?:e[-+]\d+)?) scheme=(\S+) seed=(\d+)"
)


class Fingerprint(NamedTuple):
    problem: str  # a digest of the names, the number of terms and the user's constraints
    llf: float
    scheme: str
    seed: int

    @classmethod
    def of(cls, problem: Problem, llf: float, scheme: Scheme, seed: int) -> Fingerprint:
        # A model's own constraints may be computed from the data, or be refined in a release.
        given = problem.constraints.select([not row.own for row in problem.constraints])
        stated = [list(problem.names), scheme.n_terms, _constraint_rows(given)]
        return cls(_digest(json.dumps(stated).encode()), llf, _settings(scheme), seed)

    @classmethod
    def parse(cls, text: str) -> Fingerprint | None:
        found = _STAMP.fullmatch(text)
        return None if found is None else cls(found[1], float(found[2]), found[3], int(found[4]))

    def __str__(self) -> str:
        fields = f"problem={self.problem} llf={self.llf:.9g} scheme={self.scheme} seed={self.seed}"
        return f"{MARK} v{FORMAT} {fields}"

    def conflict(self, stored: Fingerprint, unit: float) -> str | None:
        """Why the stored run is not this one."""
        if stored.problem != self.problem:
            return "it is from a problem with other parameters, constraints or number of rows"
        if abs(stored.llf - self.llf) > 1e-8 * abs(self.llf) + 1e-5 * unit:
            return (
                f"it is from other data or another model, whose log-likelihood is "
                f"{stored.llf:.9g} and not {self.llf:.9g}"
            )
        if stored.scheme != self.scheme:
            return f"it was drawn with other settings ({stored.scheme}, not {self.scheme})"
        if stored.seed != self.seed:
            return "it was drawn with another rng (leave rng out to go on with the file's)"
        return None


def foreign_replicate(refit: Refit, stored: Sequence[Replicate]) -> int | None:
    """The number of a stored replicate whose log-likelihood this problem does not give back.

    A maximum stays the same when rows are reordered or a regressor is rescaled. This does not.
    """
    whole = [each for each in stored if np.isfinite(each.params).all()]
    for each in whole[:4] + whole[4:][-4:]:
        problem = refit.resampled(each.number)
        if problem.weights is not None and not problem.weights.any():
            return each.number
        if refit.options.reject is not None and refit.options.reject(each.params.copy()):
            return each.number
        try:
            with np.errstate(all="ignore"):
                value = problem.weighted.evaluate(each.params).value
        except (ArithmeticError, ValueError):
            return each.number
        if not abs(value - each.llf) <= 1e-9 * abs(each.llf) + 1e-7 * problem.unit:
            return each.number
    return None


def misplaced_replicate(refit: Refit, stored: Sequence[Replicate]) -> int | None:
    """The number of a stored replicate that breaks a constraint, or rests on one that is gone."""
    constraints = refit.problem.constraints
    inequality, reach = ~constraints.equality, 10 * max(refit.options.tol, 1e-4) * refit.scale
    with np.errstate(all="ignore"):
        for each in (each for each in stored if np.isfinite(each.params).all()):
            slack = constraints.values(each.params)
            if inequality.all() and not each.binding and (slack >= 0).all():
                continue
            slopes = np.abs(constraints.jacobian(each.params, refit.scale))
            margin = slopes @ (reach + 1e-7 * np.abs(each.params))
            broken = (violations(slack, constraints.equality) > margin).any()
            if broken or (each.binding and (slack > margin)[inequality].all()):
                return each.number
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _settings(scheme: Scheme) -> str:
    parts = [scheme.method]
    if scheme.m is not None:
        parts.append(f"m:{scheme.m}")
    if scheme.exponent is not None:
        parts.append(f"exponent:{scheme.exponent:.12g}")
    if scheme.groups is not None:
        parts.append(f"groups:{_digest(scheme.groups.astype('<i8').tobytes())}")
    return "/".join(parts)


def _constraint_rows(constraints: ConstraintSet) -> list[str]:
    """Each row by what it does, whatever its label or its place in the list."""
    # A function can be known only by its values: these are at points with no special relation.
    spread = (np.arange(1, constraints.size + 1) * 0.6180339887498949) % 1
    probes = [0.1 + 0.8 * spread, 1 + 9 * spread, -0.1 - spread]
    values = np.full((len(constraints), len(probes)), np.nan)
    for k, probe in enumerate(() if constraints.linear.all() else probes):
        try:
            with np.errstate(all="ignore"):
                values[:, k] = constraints.values(
                    np.clip(probe, constraints.lower, constraints.upper)
                )
        except (ArithmeticError, ValueError):
            continue
    rows = []
    for row, at_probes in zip(constraints, values, strict=True):
        numbers = at_probes if row.coefficients is None else [*row.coefficients, row.offset]
        if row.coefficients is None:  # zero but for rounding, as at the apex of a cone
            numbers = np.where(np.abs(at_probes) < 1e-9, 0.0, at_probes)
        digits = 5 if row.coefficients is None else 8
        text = " ".join(f"{number + 0.0:.{digits}e}" for number in numbers)
        rows.append(f"{text} {'==' if row.equality else '>='} 0")
    return sorted(set(rows))
