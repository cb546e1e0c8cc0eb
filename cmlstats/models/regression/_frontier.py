"""Stochastic frontiers of production and cost."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import choose, reject_unknown
from cmlstats._notes import Note
from cmlstats._types import Array, NewData
from cmlstats.data._frames import as_design, as_numbers, one_column, refuse_non_finite
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Scalar
from cmlstats.model.engine._identification import refuse_constant
from cmlstats.model.engine._regression import ROW_KEYWORDS, constant_if_none
from cmlstats.model.engine._results import ExpectedTest, IndexResults
from cmlstats.model.engine._starts import least_squares, level
from cmlstats.models.regression._frontier_peaks import frontier_peaks
from cmlstats.models.regression._inefficiency import (
    Exponential,
    HalfNormal,
    TruncatedNormal,
    cut_efficiency,
    cut_mean,
)
from cmlstats.models.regression._scale import WithScale, scale_size
from cmlstats.problem._problem import Problem
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.derivatives._jet import Jet, where
from cmlstats.solver._peaks import Peaks

_DISTRIBUTIONS = {
    "half-normal": HalfNormal,
    "exponential": Exponential,
    "truncated-normal": TruncatedNormal,
}
# For sigma_u = 1: the mean, the variance and the third central moment of u.
_HALF = (np.sqrt(2 / np.pi), 1 - 2 / np.pi, np.sqrt(2 / np.pi) * (4 / np.pi - 1))
_EXPONENTIAL = (1.0, 1.0, 2.0)
_MOST_SHARE = 0.9  # of the residuals' variance that a start gives to the inefficiency
_VANISHED = 1e-2  # one of the error's parts, against the other
_FARTHEST_CUT = 10  # -mu / sigma_u, at which the cut normal is exponential to 1 part in 100
_CUT = f"mu >= -{_FARTHEST_CUT} * sigma_u"
_UNCUT = 4  # mu / sigma_u, from which next to nothing of the normal is cut off

# The limits that a fit can tend to.
_NO_NOISE = Note(
    "The likelihood rises as sigma_v goes to zero, where the frontier has no noise and is not "
    "smooth. That is common in small samples.",
    "Bound sigma_v away from zero.",
)
_NORMAL = Note(
    "The residuals have too little skew to determine mu, since the truncated normal then tends to "
    "a normal.",
    "Use dist='half-normal'.",
)
_EXPONENTIAL_LIMIT = Note(
    "With mu at its least the inefficiency is all but exponential.", "Use dist='exponential'."
)


class FrontierResults(IndexResults):
    """Results of :class:`Frontier`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> firms = cml.datasets.electricity()
    >>> res = cml.Frontier.from_formula("c ~ q + qq + pk + pl", firms, kind="cost").fit()
    >>> round(float(res.efficiency.mean()), 2)
    0.89
    """

    @property
    def efficiency(self) -> Any:
        """Each row's E[exp(-u)] given its residual. It is a share if the response is a log."""
        return self.predict(which="efficiency")

    @property
    def inefficiency(self) -> Any:
        """Each row's E[u] given its residual (Jondrow, Lovell, Materov and Schmidt, 1982)."""
        return self.predict(which="inefficiency")

    def _model_notes(self) -> list[str]:
        notes, named = (
            super()._model_notes(),
            dict(zip(self._names, self._solution.params, strict=True)),
        )
        if self.model.dist != "truncated-normal" or not self.converged:
            return notes
        sigma_u, sigma_v = named["sigma_u"], named["sigma_v"]
        if sigma_v < _VANISHED * sigma_u and self._unidentified.any():
            return [*notes, _NO_NOISE]
        if (sigma_u < _VANISHED * sigma_v and self.model.scale is None) or named[
            "mu"
        ] > _UNCUT * sigma_u:
            return [*notes, _NORMAL]
        return [*notes, _EXPONENTIAL_LIMIT] if _CUT in self._near_boundary()[0] else notes


class Frontier(WithScale):
    """A stochastic frontier: y = x'b + v - u for production, and y = x'b + v + u for cost.

    The noise v is normal with the standard deviation `sigma_v`. The inefficiency u is not negative,
    and has the scale `sigma_u`.

    Parameters
    ----------
    endog, exog : array_like
        The response, usually a logarithm, and the regressors.
    kind : {"production", "cost"}
    dist : {"half-normal", "exponential", "truncated-normal"}
        The distribution of u. The last has one more parameter, `mu`: its mean before truncation.
    scale : array_like, optional
        Regressors z that multiply u by exp(z'g); in `from_formula`, a formula such as ``"~ age"``.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Notes
    -----
    The truncated normal has the constraint ``mu >= -10 * sigma_u``, where it can hardly be told
    from the exponential. Its fit may also tend to a normal error or to a frontier without noise,
    and the summary says which. With `mu` or `scale`, `specification_test` is that of a half-normal
    or exponential model with a constant scale and none of your constraints; on Dask it is then
    refused.

    The fit looks for higher maxima along the ratio of inefficiency to noise. Under heavy tails
    there can be one even if the residuals are skewed the wrong way.

    The results' `efficiency` and `inefficiency` hold those predictions for the fitted rows. Their
    marginal effects hold the response fixed, which is seldom what you want.

    Examples
    --------
    >>> import cmlstats as cml
    >>> firms = cml.datasets.electricity()
    >>> res = cml.Frontier.from_formula("c ~ q + qq + pk + pl", firms, kind="cost").fit()
    >>> res.params[["sigma_u", "sigma_v"]].round(4).tolist()
    [0.1496, 0.1018]
    """

    results_class = FrontierResults
    _row_arguments, _cox_snell = (), True
    _predictions = ("mean", "frontier", "linear", "mean-inefficiency", "efficiency", "inefficiency")
    _powers = {"sigma_u": 3}  # the intercept and sigma_v absorb the first two moments
    _distribution: HalfNormal

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        kind: Literal["production", "cost"] = "production",
        dist: Literal["half-normal", "exponential", "truncated-normal"] = "half-normal",
        scale: NewData | None = None,
        **kwds: Any,
    ) -> None:
        reject_unknown("Frontier", kwds, ("kind", "dist", "scale", *ROW_KEYWORDS))
        self.kind = choose("kind", kind, ("production", "cost"))
        self.dist = choose("dist", dist, _DISTRIBUTIONS)
        endog, scale = one_column(as_numbers(endog, "endog"), "endog"), as_design(scale, "scale")
        super().__init__(endog, constant_if_none(exog, endog), scale=scale, **kwds)
        refuse_non_finite(self.data.orig_endog, "endog")
        equations, designs = self._scaled_equations(scale, "sigma_u")
        more = [Scalar("sigma_v", 0.0)]
        if self.dist == "truncated-normal":
            more.append(Scalar("mu"))
        self._add_parameters([each.name for each in more])
        distribution = _DISTRIBUTIONS[self.dist](
            1.0 if self.kind == "cost" else -1.0, self.scale is not None
        )
        self._assemble([*equations, *more], distribution, designs, endog=self.endog)

    def _scalar_bounds(self, size: int) -> list[Constraint]:
        """Also that `mu`, the last parameter, does not run away to minus infinity."""
        cut = np.zeros(size)
        cut[self._indices[1].positions.start], cut[-1] = _FARTHEST_CUT, 1.0
        more = [Constraint(_CUT, False, 0.0, cut)] if self.dist == "truncated-normal" else []
        return [*super()._scalar_bounds(size), *more]

    def _start(self, rows: RowData) -> Array:
        """By the residuals' moments."""
        x, sign = rows.designs[MAIN], self._distribution.sign
        coefficients = least_squares(x, rows.endog, rows.counts)
        residuals = sign * (rows.endog - x @ coefficients)
        variance, third = (np.average(residuals**k, weights=rows.counts) for k in (2, 3))
        mean, spread, skew = _EXPONENTIAL if self.dist == "exponential" else _HALF
        share = min(spread * max(third / skew, 0.0) ** (2 / 3) / variance, _MOST_SHARE)
        if self.dist == "truncated-normal":  # its density is not defined without inefficiency
            share = max(share, _VANISHED)
        sigma_u, sigma_v = np.sqrt(variance * np.array([share / spread, 1 - share]))
        coefficients = coefficients - level(x, sign * mean * sigma_u)
        mu = [0.0] if self.dist == "truncated-normal" else []
        return np.concatenate([coefficients, [sigma_u], np.zeros(scale_size(rows)), [sigma_v], mu])

    def _peaks(self) -> Peaks:
        """With the wrong skew, least squares is a local maximum, and may not be the highest."""
        return frontier_peaks(self._distribution, self._indices, self._row_data(), _FARTHEST_CUT)

    def _check_problem(self, problem: Problem) -> None:
        refuse_constant(self._store.sample(self).endog, self.endog_names, problem)
        super()._check_problem(problem)

    def _cause(self, params: Array) -> str | None:
        named = dict(zip(self.exog_names, params, strict=True))
        sigma_u, sigma_v = named["sigma_u"], named["sigma_v"]
        if sigma_v < _VANISHED * sigma_u:
            return _NO_NOISE
        if "mu" in named and (sigma_u < sigma_v or named["mu"] > 2 * sigma_u):
            return _NORMAL
        if self.scale is not None and sigma_u < sigma_v:
            return Note(
                "There is too little inefficiency to determine how it varies.", "Leave out scale=."
            )
        return None

    def _expected_test(self) -> ExpectedTest:
        plain = self.scale is None and self.dist != "truncated-normal"
        return ExpectedTest(
            "no inefficiency", ["sigma_u >= 0"], "lr", None if plain else self._simplest
        )

    def _simplest(self) -> Frontier:
        """Without inefficiency, mu and the scale's coefficients are void, and spoil the test."""
        self._store.require_rows("The response, which this test fits again,")
        dist: Any = "exponential" if self.dist == "exponential" else "half-normal"
        data = self.data.orig_endog, self.data.orig_exog
        weights: dict[str, Any] = {"freq_weights": self.freq_weights, "weights": self.weights}
        return Frontier(*data, kind=self.kind, dist=dist, **weights)

    @property
    def _arguments_of_rows(self) -> dict[str, str]:
        return {**super()._arguments_of_rows, "endog": "endog"}

    def _predicted(self, which: str, ix: list[Jet], rows: RowData, **options: Any) -> Jet:
        distribution, p = self._distribution, self._distribution.pieces(ix)
        if which in ("frontier", "linear"):
            return ix[0]
        if which.startswith("mean"):
            return (
                ix[0] + distribution.mean(p) * distribution.sign
                if which == "mean"
                else distribution.mean(p)
            )
        score = cut_efficiency if which == "efficiency" else cut_mean
        found = score(*distribution.posterior(distribution.pieces(ix, rows)))
        return where(p.sigma_u.value > 0, found, Jet(float(which == "efficiency")))

    def _title(self) -> str:
        return f"{self.kind.capitalize()} frontier, {self.dist}"
