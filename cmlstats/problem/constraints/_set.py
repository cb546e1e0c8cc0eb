"""A set of constraints together with the region that it allows."""

from __future__ import annotations

from functools import cached_property

from cmlstats.problem.constraints._rows import ConstraintRows
from cmlstats.problem.constraints._space import Space


class ConstraintSet(ConstraintRows):
    @cached_property
    def space(self) -> Space:
        """Free coordinates within the linear equalities, kept for reuse by every refit."""
        return Space(self)
