"""What a fit with random effects adds."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from cmlstats.model.engine._results import IndexResults
from cmlstats.models.panel._quadrature import GroupLikelihood
from cmlstats.results.tables._numbers import fixed
from cmlstats.solver._refinement import refinement_gain


class RandomEffectsResults(IndexResults):
    """Results of :class:`RandomEffects`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> children = cml.datasets.wheeze()
    >>> model = cml.RandomEffects.from_formula("resp ~ age", children, groups="id", family="probit")
    >>> round(model.fit().icc, 2)
    0.6
    """

    _stored = (*IndexResults._stored, "icc")

    @cached_property
    def icc(self) -> float:
        """The intraclass correlation: that of two latent errors, or two counts, in one group."""
        self._require_data()
        return self.model._correlation(self._solution.params)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The `mean` and `std` of each group's intercept given its rows, at the estimates."""
        local = self._local.working
        likelihood, params = local.problem.likelihood, local.solution.params
        if not isinstance(likelihood, GroupLikelihood):
            likelihood, params = self.model._likelihood, self._solution.params
        with np.errstate(all="ignore"):
            found = likelihood.intercepts(params)
        return pd.DataFrame(found, self.model.group_labels, ["mean", "std"])

    def _model_facts(self) -> list[tuple[str, str]]:
        return [*super()._model_facts(), ("Intraclass Corr.:", fixed(self.icc, 4))]

    def _model_notes(self) -> list[str]:
        notes, problem = super()._model_notes(), self._local.problem
        if (change := refinement_gain(problem, self._solution.params)) is not None:
            nodes = getattr((problem.working or problem).likelihood, "nodes", self.model.nodes)
            notes.append(
                f"The intercepts are integrated out by adaptive quadrature on {nodes} nodes. "
                f"Twice as many change the log-likelihood by {abs(change):.0e}."
            )
        return notes
