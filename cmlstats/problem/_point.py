"""A point of the search."""

from __future__ import annotations

from dataclasses import dataclass, field

from cmlstats._types import Array
from cmlstats.problem.derivatives._differences import FirstDifferences


@dataclass(eq=False)
class Point:
    """A point with what is known of it so far. `Objective` fills in the rest on demand."""

    z: Array
    params: Array
    value: float
    nonlinear: Array  # values of the nonlinear constraints
    terms: Array | None = None
    gradient: Array | None = None
    hessian: Array | None = None
    precise: bool = False  # the derivatives are as good as they can be made
    held: Array | None = None  # if not None, the Hessian is true only along these inequalities
    full_gradient: Array | None = None  # exact, and for all parameters
    full_hessian: Array | None = None
    full_jacobian: Array | None = None
    scores: Array | None = None
    differences: FirstDifferences | None = None
    found_kinks: list[Array] = field(default_factory=list)  # by other means than differences
    noise_span: float = 0.0  # the widest change over which the noise has been measured here

    @property
    def kinks(self) -> list[Array]:
        """Directions that seem to cross a kink here."""
        return self.found_kinks + ([] if self.differences is None else self.differences.kinks)

    def forget_derivatives(self) -> None:
        self.gradient = self.hessian = self.scores = self.differences = self.held = None
        self.precise = False
