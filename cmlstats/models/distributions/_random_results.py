"""What a fit adds if its model has a `RandomCovariance`, as the attribute `_random`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, check_alpha, choose, describe, muted, warn
from cmlstats._notes import as_warning
from cmlstats.inference._infer import METHODS, Fit, Method, Search
from cmlstats.inference._targets import Target, Targets
from cmlstats.inference.limits._nonlinear import LEVEL
from cmlstats.model.engine._results import IndexResults
from cmlstats.problem.constraints._rows import bound
from cmlstats.results.tables._inferred import search_cautions
from cmlstats.results.tables._numbers import common_format, fixed
from cmlstats.results.tables._tables import Table
from cmlstats.results.tables._tests import ChiBarTest

_VANISHED = 1e-8  # a variance, against its standard error
_FLOOR = 1e-2  # of a variance's lower limit, below which a correlation's profile does not look


class RandomCovarianceResults(IndexResults):
    _stored: ClassVar[tuple[str, ...]] = (*IndexResults._stored, "_random_matrix", "_usual_spread")

    @property
    def _holds_the_root(self) -> bool:
        """Whether the parameter is the standard deviation of the only effect."""
        return False

    @cached_property
    def _random_matrix(self) -> dict[str, Any]:
        self._require_data()
        random = self.model._random
        matrix = random.matrix(self._solution.params) ** (1 + self._holds_the_root)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0.0))  # rounding
        return {"effects": random.effects, "matrix": matrix}

    @property
    def random_covariance(self) -> pd.DataFrame:
        """The covariance matrix of the random effects."""
        effects = self._random_matrix["effects"]
        return pd.DataFrame(self._random_matrix["matrix"], effects, effects, copy=True)

    def _with_likelihood(self, fit: Fit) -> Fit:
        entries = np.zeros(len(self._names), dtype=bool)
        entries[self.model._random.positions] = True
        fit = super()._with_likelihood(fit)
        return fit if self._holds_the_root else replace(fit, variances=entries)

    def random_spread(self, alpha: float = 0.05, limits: Method = "auto") -> pd.DataFrame:
        """The standard deviations and correlations of the random effects, with their limits.

        A correlation has no meaning where a variance is 0. So if the limits of either variance
        reach 0, those of the correlation are -1 and 1.

        Parameters
        ----------
        alpha, limits
            As in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, in rows such as ``sd[x]`` and ``corr[Intercept,x]``.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.RandomEffects.from_formula(
        ...     "oats ~ nitrogen", cml.datasets.oats(), groups="block", re_formula="~ nitrogen"
        ... ).fit()
        >>> res.random_spread().loc["corr[Intercept,nitrogen]"].round(2).tolist()
        [1.0, -1.0, 1.0]
        """
        if (found := self._spread(alpha, limits)) is None:
            self._require_data()
        assert found is not None
        for caution in found["cautions"]:
            warn(caution)
        index = pd.Index(found["labels"], name="term")
        return pd.DataFrame(found["figures"], index, ["estimate", "lower", "upper"], copy=True)

    def _spread(self, alpha: float, limits: Method) -> dict[str, Any] | None:
        """Without the data, only the usual limits are known."""
        is_usual = check_alpha(alpha) == LEVEL and choose("limits", limits, METHODS) == "auto"
        if self._has_likelihood and not is_usual:
            return self._found_spread(alpha, limits)
        if (found := self._usual_spread) is None or (is_usual and not self._higher):
            return found
        cautions = [] if is_usual else ["These limits need the fit's model and data."]
        return {**found, "figures": found["figures"] * [1, np.nan, np.nan], "cautions": cautions}

    @cached_property
    def _usual_spread(self) -> dict[str, Any] | None:
        return self._found_spread(LEVEL, "auto") if self._has_likelihood else None

    def _found_spread(self, alpha: float, limits: Method) -> dict[str, Any]:
        random, params = self.model._random, self._solution.params
        places = random.positions.start + np.flatnonzero(random.pairs[0] == random.pairs[1])
        found, which = self._by_method.get(limits), places
        if found is None:  # the other rows are not needed
            identity, names = np.eye(len(params))[places], [self._names[j] for j in places]
            found = self._infer(
                Targets(params[places], identity, names), limits, Search(tests=False)
            )
            which = np.arange(len(places))
        variances = np.maximum(np.column_stack([params[places], found.limits(alpha)[which]]), 0.0)
        metric = self._covariance if found.fit.model is None else found.fit.model.metric
        variances[variances < _VANISHED * metric.scale[places, None]] = 0.0
        rows = list(variances if self._holds_the_root else np.sqrt(variances))
        labels, cautions = [f"sd[{name}]" for name in random.effects], search_cautions(found, alpha)
        for (a, b), target in random.correlations(len(params)).items():
            labels.append(target.row.label)
            ends = self._range_of_correlation(random.entry(a, b).index)
            ends = ends if variances[[a, b], 2].all() else None
            estimate = (
                np.clip(target.at(params)[0], -1, 1) if variances[[a, b], 0].all() else np.nan
            )
            if not (variances[[a, b], 1].all() and np.isfinite(estimate)) or (
                ends and not np.ptp(ends)
            ):
                known = np.isfinite(variances[[a, b], 1]).all()
                rows.append([estimate, *((ends or (-1.0, 1.0)) if known else [np.nan] * 2)])
                continue
            floors = np.fmin(variances[[a, b], 1], variances[[a, b], 0]) * _FLOOR
            domain = [
                bound("", j, ">=", v, len(params))
                for j, v in zip(places[[a, b]], floors, strict=True)
            ]
            targets = Targets.of([Target(target.row, target.quotient, ends, domain)], params)
            # Where a variance is small, no local model of the correlation can correct a cut-off.
            each = self._infer(targets, limits, Search(boundary=False, tests=False))
            rows.append([estimate, *np.clip(each.limits(alpha)[0], -1.0, 1.0)])
            cautions += search_cautions(each, alpha)
        return {"labels": labels, "figures": np.array(rows), "cautions": list(map(str, cautions))}

    def _range_of_correlation(self, position: int) -> tuple[float, float] | None:
        """None unless your constraints on the covariance are only signs and zeros."""
        rows, entries = self._local.problem.constraints, self.model._random.positions
        touches = self._solution.jacobian[:, entries].any(axis=1) & ~self._constraints.own
        if (touches & ((rows.bounded < 0) | (rows.offsets != 0))).any():
            return None
        return float(np.sign(rows.lower[position])), float(np.sign(rows.upper[position]))

    def variance_test(self, effect: str, **keywords: Any) -> ChiBarTest:
        """The test that one effect does not vary, with its chi-bar-square distribution.

        Its covariances with the other effects then vanish too, which the test allows for.

        Parameters
        ----------
        effect : str
        **keywords
            As in :meth:`chibarsq`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.RandomEffects.from_formula(
        ...     "oats ~ nitrogen", cml.datasets.oats(), groups="block", re_formula="~ nitrogen"
        ... ).fit()
        >>> res.variance_test("nitrogen").weights.round(2).tolist()
        [0.0, 0.5, 0.5]
        """
        self._require_data()
        random = self.model._random
        if effect not in random.effects:
            raise InputError(describe("effect", f"must be one of {random.effects}", effect))
        j = random.entry(*[random.effects.index(effect)] * 2).index
        return self.chibarsq([bound(self._names[j], j, ">=", 0.0, len(self._names))], **keywords)

    def _model_tables(self, alpha: float, limits: Method) -> tuple[list[Table], list[str]]:
        if self._holds_the_root or (found := self._spread(alpha, limits)) is None:
            return [], []
        rows = []
        for label, figures in zip(found["labels"], found["figures"], strict=True):
            number = common_format(figures, figures[:0]) if label.startswith("sd") else fixed
            rows.append([label, *map(number, figures)])
        header = ["", "estimate", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = Table(rows, header, "Standard deviations and correlations")
        return [table], list(map(as_warning, found["cautions"]))

    def _rank(self) -> int:
        """The model's own inequalities on the covariance are one for each eigenvalue."""
        random, rows = self.model._random, self._local.problem.constraints
        own = np.array([row.own and not (row.implied or row.equality) for row in rows])
        own &= self._solution.jacobian[:, random.positions].any(axis=1)
        return int((own & ~self._solution.active).sum())

    def _model_notes(self) -> list[str]:
        notes, random = super()._model_notes(), self.model._random
        if self._holds_the_root or not self.converged:
            return notes
        if (rank := self._rank()) < random.order:
            notes.append(
                f"The covariance of the random effects is singular, of rank {rank} out of "
                f"{random.order}. The limits and tests allow for that."
            )
        rows = self._local.problem.constraints
        for a, name in enumerate(random.effects):
            j = random.entry(a, a).index
            with muted(), suppress(InputError):  # as when your constraints rule it out
                if name != "Intercept" and rows.lower[j] < rows.upper[j]:
                    test = self.variance_test(name, nrep=0)
                    notes.append(f"Test that sd[{name}] is 0: {test._in_a_line()}.")
        return notes
