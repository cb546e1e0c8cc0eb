"""What a fit adds if its model has a `RandomCovariance`, as the attribute `_random`."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from cmlstats.model.engine._results import IndexResults


class RandomCovarianceResults(IndexResults):
    _stored: ClassVar[tuple[str, ...]] = (*IndexResults._stored, "_random_matrix")

    @cached_property
    def _random_matrix(self) -> dict[str, Any]:
        self._require_data()
        random = self.model._random
        return {"effects": random.effects, "matrix": random.matrix(self._solution.params)}

    @property
    def random_covariance(self) -> pd.DataFrame:
        """The covariance matrix of the random effects."""
        effects = self._random_matrix["effects"]
        return pd.DataFrame(self._random_matrix["matrix"], effects, effects, copy=True)
