"""The one way from a fit to the limits and p-values of any targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from cmlstats._errors import InputError, check_alpha, choose
from cmlstats._types import Array
from cmlstats.inference._higher import Higher
from cmlstats.inference._targets import Target, Targets
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.covariance._satterthwaite import Satterthwaite
from cmlstats.inference.covariance._unrestricted import unrestricted
from cmlstats.inference.limits._band import band
from cmlstats.inference.limits._cutoffs import Blend, Boundary
from cmlstats.inference.limits._inversion import Inverter, Job, Limits
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.inference.limits._nonlinear import (
    LEVEL,
    LocalLimits,
    for_flat_scores,
    for_geometry,
    for_likelihood,
    for_variances,
)
from cmlstats.inference.limits._quadratic import quadratic_fit
from cmlstats.inference.testing._conditional import deviate, tail
from cmlstats.inference.testing._safeguards import unreachable_constraints
from cmlstats.problem._basis import Basis
from cmlstats.problem._parallel import each_with_progress
from cmlstats.problem.constraints._set import ConstraintSet

Method = Literal["auto", "wald", "inverse-wald", "profile"]
METHODS = ("auto", "wald", "inverse-wald", "profile")
_VISIBLE = 1e-3  # in standard errors
CERTAIN = 1e-5  # a p-value that no unidentified parameter could raise to a usual level


@dataclass(frozen=True, eq=False)
class Fit:
    """What inference knows of a fit.

    Attributes
    ----------
    covariance, df
        Those of the standard errors, which hold the binding constraints fixed.
    model : LocalModel or None
        None if the fit has no covariance. Only Wald figures are then given.
    constraints, local
        None where they were lost with the data.
    in_memory : bool
        Whether the likelihood is cheap enough to be looked at unasked.
    simulate : callable or None
        Gives the p-value of a target's value from samples of the model, or else NaN.
    basis : Basis or None
        If all the above are in its working parameters.
    higher : Higher or None
        Once it is true, there are no limits or tests.
    variances : ndarray or None
        Which parameters are the entries of a random covariance, or scales that are as skewed.
    """

    params: Array
    covariance: Covariance
    df: float
    model: LocalModel | None = None
    constraints: ConstraintSet | None = None
    local: LocalApproximation | None = None
    in_memory: bool = False
    converged: bool = True
    simulate: Callable[[Target, float], float] | None = None
    basis: Basis | None = None
    higher: Higher | None = None
    variances: Array | None = None


class Search(NamedTuple):
    """How profiles are followed."""

    boundary: Boundary = True
    n_jobs: int = 1
    progress: bool = True
    tests: bool = True  # whether p-values will be wanted


class Settled(NamedTuple):
    """The figures that needed the likelihood, kept for when it is gone. NaN stands for none."""

    profiled: Array
    limits: Array  # at `LEVEL`
    pvalues: Array


class Inferred:
    """The limits and p-values of some targets, each worked out when it is first read.

    By default they are the conditional ones of the local model, which are Wald's where no
    inequality is in reach. They pass into those of the profile where that model fails.
    """

    def __init__(
        self,
        fit: Fit,
        targets: Targets,
        method: Method = "auto",
        search: Search = Search(),  # noqa: B008
        settled: Settled | None = None,
    ) -> None:
        targets = targets.in_basis(fit.basis)
        self.fit, self.targets, self.search, self._settled = fit, targets, search, settled
        self.method = choose("limits", method, METHODS)
        if fit.model is None:
            if self.method not in ("auto", "wald"):
                raise InputError(f"limits={method!r} needs a fit with a covariance.")
            self.method = "wald"
        self._profiles: dict[float, dict[int, Limits]] = {}
        self._limits: dict[float, Array] = {}

    def by(self, method: Method | None) -> Inferred:
        """The same targets by another method, if one is given."""
        return self if method in (None, self.method) else Inferred(self.fit, self.targets, method)

    @cached_property
    def errors(self) -> Array:
        """Standard errors: 0 where pinned, NaN where unidentified."""
        with np.errstate(all="ignore"):
            return self.fit.covariance.std_errors(self.targets.gradients)

    @property
    def statistics(self) -> Array:
        """Each estimate's distance from its null, in standard errors."""
        gaps = self.targets.values - self.targets.nulls
        return gaps / np.where((self.errors > 0) & (not self.fit.higher), self.errors, np.nan)

    @property
    def df(self) -> Array | float:
        """Of each t distribution; infinite for the normal."""
        return self.fit.df if self.method == "wald" else self._local.df

    @cached_property
    def _local(self) -> LocalLimits:
        model, errors = self.fit.model, self.errors
        assert model is not None
        if model.covariance is not self.fit.covariance:
            free = model.covariance.std_errors(self.targets.gradients)
            errors = np.where(np.isnan(errors) | (model.saddle & (free != 0)), np.nan, free)
        return LocalLimits(model, self.targets, errors, self.fit.constraints)

    @property
    def has_inequality_in_reach(self) -> Array:
        """Whether one could matter for each target's 95% limits."""
        found = np.zeros(len(self.targets), dtype=bool)
        with np.errstate(all="ignore"):
            found[self._local.affected] = True
        return found

    @property
    def is_visibly_affected(self) -> Array:
        """Whether the inequalities move each target's 95% limits by enough to be printed."""
        if self.method == "wald":
            return np.zeros(len(self.targets), dtype=bool)
        with np.errstate(all="ignore"):
            half = (deviate(LEVEL / 2, self.df) * self.errors)[:, None] * [-1.0, 1.0]
            moves = np.abs(self._local.shifts(LEVEL) - half).max(axis=1, initial=0.0)
        return self.has_inequality_in_reach & (moves > _VISIBLE * self._local.errors)

    @cached_property
    def _shares(self) -> Array:
        """Of the profile in each target's figures."""
        fit, count = self.fit, len(self.targets)
        if self.method != "auto":
            return np.full(count, float(self.method != "wald"))
        if self.targets.from_data or fit.constraints is None or not fit.converged:
            return np.zeros(count)
        with np.errstate(all="ignore"):
            found = self._local
            shares = np.zeros(count)
            if fit.variances is not None and fit.local is not None and fit.in_memory:
                shares = for_variances(found, fit.variances)
            shares = np.maximum(shares, for_geometry(found, shares < 1))
            if fit.local is not None:
                shares[np.isnan(found.errors)] = 1.0
                if fit.in_memory:
                    shares = np.maximum(shares, for_flat_scores(found))
                    shares = np.maximum(shares, for_likelihood(found, fit.local, shares < 1))
        return np.where(np.isnan(self.errors) | self._is_missed, 0.0, shares)

    @cached_property
    def _is_missed(self) -> Array:
        """Where a sandwich cannot measure a target, so that nothing can scale its profile."""
        assert self.fit.model is not None
        return self.fit.model.covariance.unmeasured(self.targets.gradients)

    @property
    def is_profiled(self) -> Array:
        return self._shares > 0 if self._settled is None else self._settled.profiled

    def profiles(self, alpha: float) -> dict[int, Limits]:
        """The search for the limits of each target that is profiled, by its number."""
        if alpha not in self._profiles:
            is_idle = self._settled is not None or self.fit.higher
            which = [] if is_idle else np.flatnonzero(self._shares).tolist()
            self._profiles[alpha] = self._searched(which, alpha) if which else {}
        return self._profiles[alpha]

    def _searched(self, which: list[int], alpha: float) -> dict[int, Limits]:
        fit, search = self.fit, self.search
        assert fit.model is not None
        if not fit.converged:
            raise InputError(f"limits={self.method!r} needs a fit that converged.")
        if fit.constraints is None or (self.method == "profile" and fit.local is None):
            raise InputError(
                "This needs the likelihood, and these results are without it: their data were "
                "removed, or their model could not be loaded."
            )
        local, left_out = fit.local, np.zeros(len(fit.constraints), dtype=bool)
        if local is not None and search.boundary:
            left_out = unreachable_constraints(local, unrestricted(local))
        if local is None or self.method == "inverse-wald":
            local = quadratic_fit(fit.model, fit.constraints, local)
        nulls = np.broadcast_to(self.targets.nulls, len(self.targets))
        jobs = []
        for k in which:
            null = float(nulls[k]) if search.tests and alpha == LEVEL else None
            blend = Blend(partial(self._deviate, k), 1 - self._shares[k])
            target = self.targets.formula(k, fit.params)
            is_scale = fit.variances is not None and self.targets.gradients[k, fit.variances].any()
            jobs.append(Job(target, null, blend if blend.share else None, bool(is_scale)))
        model = fit.model
        if self.method == "profile" and isinstance(model.correction, Satterthwaite):
            model = replace(model, correction=model.correction.of_coefficients())
        task = partial(Inverter, local, model, left_out, alpha, search.boundary)
        found = each_with_progress(task, jobs, search.n_jobs, "profile", search.progress)
        for point in (each.higher for each in found if each.higher):
            if fit.higher is not None and self.method != "inverse-wald" and fit.local is not None:
                fit.higher.known.keep(point.params, point.value, "Profiling")
        return dict(zip(which, found, strict=True))

    def _deviate(self, k: int, value: float) -> float:
        return float(self._local.tests(np.array([k]), np.array([value]))[0][0])

    def limits(self, alpha: float) -> Array:
        """A row for each target, with its lower and its upper limit."""
        alpha = check_alpha(alpha)
        if alpha not in self._limits and not self.fit.higher:
            self._limits[alpha] = self._found(alpha)
        if self.fit.higher:
            return np.full((len(self.targets), 2), np.nan)
        return self._limits[alpha].copy()

    def band(self, alpha: float, seed: int) -> Array:
        """Limits that hold for all the targets at once, which are a curve's points in order."""
        alpha = check_alpha(alpha)
        if self.fit.model is None or self.fit.higher:
            return np.full((len(self.targets), 2), np.nan)
        with np.errstate(all="ignore"):
            return band(self._local, alpha, seed)

    def _found(self, alpha: float) -> Array:
        values = self.targets.values[:, None]
        if self.method == "wald":
            return values + (deviate(alpha / 2, self.fit.df) * self.errors)[:, None] * [-1.0, 1.0]
        limits = np.full((len(values), 2), np.nan)
        if self.method == "auto":
            with np.errstate(all="ignore"):
                limits = self._local.limits(alpha)
            limits[self.is_profiled] = np.nan
        if self._settled is not None and alpha == LEVEL:
            return np.where(np.isnan(self._settled.limits), limits, self._settled.limits)
        for k, found in self.profiles(alpha).items():
            limits[k] = np.nan if self._is_missed[k] else (found.lower.value, found.upper.value)
            null = np.broadcast_to(self.targets.nulls, len(values))[k]
            if self.search.tests and not limits[k, 0] <= null <= limits[k, 1] and k in self.lost:
                # The limits rest on the same distribution as the p-value that was replaced.
                side = int(null > limits[k, 1])
                limits[k, side] = limits[k, side] if self.pvalues[k] <= alpha else null
        return limits

    @cached_property
    def _tests(self) -> tuple[Array, Array]:
        """The p-values as if every parameter were identified, and the statistics."""
        pvalues, roots = np.full((2, len(self.targets)), np.nan)
        if self.method == "wald":
            return 2 * tail(np.abs(self.statistics), self.fit.df), self.statistics**2
        if self.method == "auto":
            which = np.flatnonzero(~self.is_profiled)
            nulls = np.broadcast_to(self.targets.nulls, len(self.targets))[which]
            with np.errstate(all="ignore"):
                deviates, roots[which] = self._local.tests(which, nulls)
            pvalues[which] = 2 * tail(deviates, self._local.df_of(which))
        for k, found in self.profiles(LEVEL).items():
            if not self._is_missed[k]:
                pvalues[k], roots[k] = found.pvalue, np.sqrt(max(found.statistic, 0.0))
        return pvalues, roots**2

    @property
    def chi_squares(self) -> Array:
        """The statistics behind the p-values. They are the squares of Wald's, where those hold."""
        return self._tests[1]

    @property
    def lost(self) -> dict[int, list[int]]:
        """The targets under whose null some parameters mean nothing, with those parameters."""
        return {
            k: found.lost
            for k, found in self.profiles(LEVEL).items()
            if found.lost and 2 * tail(np.sqrt(found.statistic), self.fit.df) > CERTAIN
        }

    @property
    def pvalues(self) -> Array:
        """NaN where the constraints settle a target or rule out its null."""
        pvalues = None if self.fit.higher else self._pvalues  # its profiles may meet a higher point
        return np.full(len(self.targets), np.nan) if pvalues is None or self.fit.higher else pvalues

    @cached_property
    def _pvalues(self) -> Array:
        if self._settled is not None:
            return np.where(np.isnan(self._settled.pvalues), self._tests[0], self._settled.pvalues)
        pvalues, simulate = self._tests[0].copy(), self.fit.simulate
        nulls = np.broadcast_to(self.targets.nulls, len(self.targets))
        for k in () if self.fit.higher else self.lost:
            target = self.targets.formula(k, self.fit.params)
            simulated = np.nan if simulate is None else simulate(target, float(nulls[k]))
            pvalues[k] = np.maximum(simulated, pvalues[k])
        return pvalues

    def settled(self) -> Settled:
        return Settled(self.is_profiled, self.limits(LEVEL), self.pvalues)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the figures and the local model, and neither data nor code."""
        fit = replace(self.fit, constraints=None, local=None, in_memory=False, simulate=None)
        targets = replace(self.targets, at=None, formulas=None)
        method = "wald" if self.method == "wald" else "auto"
        return Inferred, (fit, targets, method, self.search, self.settled())
