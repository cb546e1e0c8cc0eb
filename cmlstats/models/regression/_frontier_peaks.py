"""The scans for a frontier's peaks, along which the error keeps its mean and its variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.data._source import MAIN
from cmlstats.model.engine._equations import Index
from cmlstats.model.engine._starts import level
from cmlstats.models.regression._inefficiency import HalfNormal, TruncatedNormal
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._scan import Scan, ScannedPeaks

_RATIOS = (0.0, 0.3, 0.55, 0.9, 1.6, 3.5, 10.0)  # of the standard deviations of u and v
_TOWARDS_NO_NOISE = (30.0, 100.0)


@dataclass(frozen=True, eq=False)
class Error:
    """Reads and sets the shape of v + u, for a firm with the average scale."""

    distribution: HalfNormal
    sigma_u: int
    sigma_v: int
    mu: int | None
    constant: Array  # the move that shifts the frontier by 1 towards inefficiency
    average: Array  # of the scale's regressors, in the places of their coefficients

    def centre(self, params: Array) -> float:
        is_cut = self.mu is not None and params[self.sigma_u] > 0
        return params[self.mu] / params[self.sigma_u] if is_cut else 0.0

    def _moments(self, params: Array, centre: float) -> Array:
        return np.exp(self.average @ params) * np.array(self.distribution.moments(centre))

    def ratio(self, params: Array) -> float:
        spread = self._moments(params, self.centre(params))[1]
        return spread * params[self.sigma_u] / params[self.sigma_v]

    def shaped(self, params: Array, ratio: float, centre: float) -> Array:
        mean, spread = params[self.sigma_u] * self._moments(params, self.centre(params))
        sigma_v = np.hypot(spread, params[self.sigma_v]) / np.hypot(1, ratio)
        new_mean, new_spread = self._moments(params, centre)
        sigma_u = ratio * sigma_v / new_spread
        params = params + self.constant * (mean - sigma_u * new_mean)
        params[[self.sigma_u, self.sigma_v]] = sigma_u, sigma_v
        if self.mu is not None:
            params[self.mu] = centre * sigma_u
        return params


class RatioScan(Scan):
    """A truncated normal is held at this `centre`, which is mu / sigma_u."""

    def __init__(self, error: Error, centre: float) -> None:
        grid = _RATIOS[error.mu is not None :]  # its density is not defined without inefficiency
        super().__init__(grid, error.sigma_u, error.sigma_v, _TOWARDS_NO_NOISE)
        self.error, self.centre = error, centre

    def level(self, params: Array) -> float:
        return self.error.ratio(params)

    def moved(self, params: Array, level: float) -> Array:
        return self.error.shaped(params, level, self.centre)

    def normal(self, params: Array) -> Array:
        row = super().normal(params) + params[self.position] * self.error.average
        if self.error.mu is None:
            return row
        return np.array([row, Scan((), self.error.mu, self.position).normal(params)])


def frontier_peaks(
    distribution: HalfNormal, indices: Sequence[Index], rows: RowData, farthest_cut: float
) -> Peaks:
    size, is_cut = indices[-1].positions.stop, isinstance(distribution, TruncatedNormal)
    constant, average = np.zeros((2, size))
    constant[indices[0].positions] = level(rows.designs[MAIN], distribution.sign)
    if distribution.scaled:
        average[indices[2].positions] = rows.designs["scale"].mean(axis=0)
    places = indices[1].positions.start, size - 1 - is_cut, size - 1 if is_cut else None
    error = Error(distribution, *places, constant, average)
    centres = (0.0, -farthest_cut) if is_cut else (0.0,)  # half-normal, and all but exponential
    return ScannedPeaks(*(RatioScan(error, centre) for centre in centres))
