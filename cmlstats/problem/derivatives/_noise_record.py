"""What a solve has learnt of its likelihood's noise, from one measurement to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlstats._types import Array
from cmlstats.problem.derivatives._noise import NARROW, NOTICEABLE, NoiseEstimator

_BROAD = 3.0  # a change in log-likelihood beyond which an oscillation is a maximum in its own right
SAME_LEVEL = 3.0  # measurements of the same noise differ by less than this factor


@dataclass
class NoiseRecord:
    """`level` is the noise's standard deviation in the total: 0 if it is only rounding."""

    unit: float
    screened: bool
    level: float = 0.0
    rare: float = 0.0  # found only by long lines or as a jump, and so kept as the least level
    suspicions: int = 0
    beside_kink: bool = False  # differences must be shorter, so as not to fall across it

    @property
    def is_noticeable(self) -> bool:
        return self.level > NOTICEABLE * self.unit

    def should_measure_again(self) -> bool:
        """Long steps in a flat direction look like noise too, so measure ever more rarely."""
        self.suspicions += 1
        return self.suspicions & (self.suspicions - 1) == 0

    def measure(self, estimator: NoiseEstimator, change: float, axis: Array | None) -> None:
        old, new = self.level, estimator.measure(change * self.unit, axis)
        if not new and axis is not None:  # on a slope, a line may end within one oscillation
            new = estimator.measure(_BROAD * self.unit, axis)
        if new is None:
            return
        if change > NARROW:
            self.keep(new)
            return
        if self.is_noticeable and new < old / 2:  # too low a figure is the dangerous mistake
            new = max(new, estimator.measure(max(2 * change * self.unit, 30 * old)) or 0.0)
        if old / SAME_LEVEL < new < old * SAME_LEVEL:
            new = float(np.hypot(old, new) / np.sqrt(2))
        self.level = max(new, self.rare)

    def take_over(self, other: NoiseRecord) -> None:
        """Start from what is known of the same likelihood under other constraints."""
        self.screened, self.level, self.rare = True, other.level, other.rare
        self.beside_kink = other.beside_kink

    def keep(self, level: float) -> None:
        self.rare, self.level = max(self.rare, level), max(self.level, level)

    def forget(self) -> None:
        """Before a run from elsewhere, since the noise was measured in one place."""
        if self.level:
            self.rare, self.level, self.screened = 0.0, 0.0, False
