"""The results of `bootstrap` and of `bayes`."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from cmlstats._errors import InputError, check_alpha, choose, warn
from cmlstats._notes import Note
from cmlstats._types import Array, Names
from cmlstats.inference.resampling import _bootstrap
from cmlstats.inference.resampling._bayes import Resampled
from cmlstats.inference.resampling._bootstrap import Conditional
from cmlstats.inference.resampling._replicates import Sample
from cmlstats.results.tables._draws import Draws, Origin
from cmlstats.results.tables._inferred import search_cautions
from cmlstats.results.tables._summary import listing
from cmlstats.results.tables._tables import Summary

BootstrapLimits = Literal["auto", "percentile", "bca", "symmetric"]
_LIMITS = {
    "auto": "conditional",
    "percentile": "percentile",
    "bca": "BCa",
    "symmetric": "symmetric",
}


class BootstrapResults(Draws):
    """The draws of :meth:`ConstrainedLikelihoodResults.bootstrap`, and what follows from them.

    With ``m``, everything but `draws` is rescaled to the size of the sample: each draw's
    distance from the estimates is multiplied by the root of m / n.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
    >>> boot = res.bootstrap(50, rng=1)
    >>> boot.draws.shape, boot.failures
    ((50, 3), {})
    """

    def __init__(
        self,
        origin: Origin,
        sample: Sample,
        share: float,
        accelerations: Array,
        pinned: Array,
        near: Conditional | None,
    ) -> None:
        values = sample.params
        if share < 1:
            values = origin.estimates + np.sqrt(share) * (values - origin.estimates)
        super().__init__(origin, sample, values)
        self._share, self._accelerations, self._pinned = share, accelerations, pinned
        self._near = near

    @property
    def draws(self) -> Any:
        """The estimates of each replicate that converged; NaN where its data leave one open."""
        return self._refits()

    def conf_int(self, alpha: float = 0.05, limits: BootstrapLimits | None = None) -> Any:
        """Confidence limits, a row a parameter.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        limits : {"auto", "percentile", "bca", "symmetric"}, optional
            By default the limits are quantiles of the draws, or with ``m`` symmetric ones. Near
            an inequality, where those are not valid, they are conditional limits with the
            bootstrap's covariance. By name you get the quantiles; those corrected for bias and
            skewness; or the estimate give or take a quantile of the draws' distance from it, cut
            at the parameter's bounds. With ``m`` the two kinds of quantile are refused.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.bootstrap(200, rng=1).conf_int(0.1, "bca").loc["educ"].round(2).tolist()
        [0.09, 0.14]
        """
        ends, _, cautions = self._limits(alpha, limits)
        for caution in cautions:
            warn(caution)
        return self._matrix(ends, self._origin.index)

    def _limits(self, alpha: float, limits: BootstrapLimits | None) -> tuple[Array, str, list[str]]:
        ends, kind, cautions = self._of_kind(alpha, limits)
        return self._unless_void(ends), kind, cautions

    def _of_kind(
        self, alpha: float, limits: BootstrapLimits | None
    ) -> tuple[Array, str, list[str]]:
        alpha, values, origin = check_alpha(alpha), self._values, self._origin
        kind = choose("limits", "auto" if limits is None else limits, _LIMITS)
        if kind == "auto":
            usual = self._of_kind(alpha, "symmetric" if self._share < 1 else "percentile")
            if self._near is None:
                return usual
            ends = self._near.blended(usual[0], self._near.inferred.limits(alpha))
            return ends, _LIMITS[kind], search_cautions(self._near.inferred, alpha)
        if kind == "symmetric":
            ends = _bootstrap.symmetric_limits(values, origin.estimates, alpha)
            return np.clip(ends, origin.bounds[:, :1], origin.bounds[:, 1:]), kind, []
        if self._share < 1:
            raise InputError(
                f"limits={kind!r} is not valid for the m-out-of-n bootstrap; use 'symmetric'."
            )
        if kind == "percentile":
            return _bootstrap.percentile_limits(values, alpha), kind, []
        levels = _bootstrap.bca_levels(
            values, origin.estimates, self._accelerations, self._pinned, alpha
        )
        beyond = np.minimum(levels, 1 - levels).min(axis=1) * np.isfinite(values).sum(axis=0)
        unsteady = ~(beyond >= 1) & (np.asarray(self.bse) > 0)
        cautions: list[str] = []
        if unsteady.any():
            names = listing([origin.names[j] for j in np.flatnonzero(unsteady)])
            cautions.append(Note(f"The BCa limits of {names} lie beyond the draws.", "Raise nrep."))
        return _bootstrap.limits_at(values, levels), _LIMITS[kind], cautions

    def summary(self, alpha: float = 0.05, limits: BootstrapLimits | None = None) -> Summary:
        """The estimates with the draws' mean, standard error and limits, as in `conf_int`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.bootstrap(20, rng=1).summary().tables[0].title
        'Bootstrap Results'
        """
        ends, kind, cautions = self._limits(alpha, limits)
        facts = [("Limits:", kind)]
        if self._near is not None:
            how = (
                "allow for that"
                if kind == _LIMITS["auto"]
                else "ignore that, and may cover too little"
            )
            share = self._sample.binding.mean()
            lead = f"An inequality is near, and one binds in {share:.0%} of the replicates."
            cautions = [f"{lead} The limits {how}.", *cautions]
        return self._summary("Bootstrap Results", "std err", alpha, ends, facts, cautions)

    def plot(
        self,
        params: Names | None = None,
        alpha: float = 0.05,
        limits: BootstrapLimits | None = None,
    ) -> Any:
        """A matplotlib figure of kernel densities, with the limits of `conf_int` shaded.

        `params` are names or positions; by default, all that vary.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> len(res.bootstrap(20, rng=1).plot(["educ", "sigma"]).axes)
        2
        """
        ends, kind, _ = self._limits(alpha, limits)
        return self._plot(params, ends, f"{100 * (1 - alpha):g}% {kind} interval")


class BayesResults(Draws):
    """The posterior draws of :meth:`ConstrainedLikelihoodResults.bayes`.

    Attributes
    ----------
    effective_size : float
        How many independent draws they are worth: resampling repeats those of high weight.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
    >>> posterior = res.bayes(100, rng=1)
    >>> float((posterior.draws["educ"] > 0).mean())
    1.0
    """

    def __init__(self, origin: Origin, sample: Sample, posterior: Resampled) -> None:
        super().__init__(origin, sample, posterior.draws)
        self.effective_size = posterior.effective_size

    @property
    def draws(self) -> Any:
        """Equally weighted draws from the posterior, one for each replicate that converged."""
        return self._matrix(self._values, None, self._origin.index)

    @property
    def refits(self) -> Any:
        """The replicates' estimates, before the prior and the importance weights enter."""
        return self._refits()

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Credible limits with `alpha` / 2 of the posterior beyond each, a row a parameter.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.bayes(200, rng=1).conf_int(0.5).loc["educ"].round(2).tolist()
        [0.1, 0.12]
        """
        return self._matrix(self._limits(alpha), self._origin.index)

    def _limits(self, alpha: float) -> Array:
        return self._unless_void(_bootstrap.percentile_limits(self._values, check_alpha(alpha)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with the posterior's mean, standard deviation and credible limits.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.bayes(20, rng=1).summary().tables[0].title
        'Weighted Likelihood Bootstrap Results'
        """
        title = "Weighted Likelihood Bootstrap Results"
        facts = [("Effective draws:", f"{self.effective_size:.0f}")]
        return self._summary(title, "std dev", alpha, self._limits(alpha), facts, [])

    def plot(self, params: Names | None = None, alpha: float = 0.05) -> Any:
        """A matplotlib figure of posterior densities, with the credible intervals shaded.

        `params` are names or positions; by default, all that vary.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> len(res.bayes(20, rng=1).plot("educ").axes)
        1
        """
        limits = self._limits(alpha)
        return self._plot(params, limits, f"{100 * (1 - alpha):g}% credible interval")
