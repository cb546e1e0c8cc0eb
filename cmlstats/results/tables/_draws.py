"""What the results of the bootstrap and of the weighted likelihood bootstrap share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, describe, suggestion
from cmlstats._notes import as_warning
from cmlstats._types import Array
from cmlstats.inference._higher import Higher
from cmlstats.inference.resampling._replicates import Sample
from cmlstats.results.tables._draws_plot import density_figure
from cmlstats.results.tables._numbers import common_format
from cmlstats.results.tables._summary import Facts, facts_table
from cmlstats.results.tables._tables import Reported, Summary, Table


@dataclass(frozen=True, eq=False)
class Origin:
    """What draws need to know of their fit and their run. It holds no data."""

    names: list[str]
    labelled: bool
    estimates: Array
    bounds: Array  # a row a parameter
    title: str
    facts: Facts
    notes: list[str]
    higher: Higher | None = None

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.names)


class Draws(Reported):
    """Moments, tables and plots of `values`, which has a row a draw."""

    def __init__(self, origin: Origin, sample: Sample, values: Array) -> None:
        self._origin, self._sample, self._values = origin, sample, values

    @property
    def nrep(self) -> int:
        """The number of replicates that were run, those that failed among them."""
        return self._sample.n_run

    @property
    def failures(self) -> dict[Any, int]:
        """How many replicates ended with each :class:`Status` other than convergence."""
        return dict(self._sample.failures)

    @property
    def params(self) -> Any:
        """The mean of the draws."""
        return self._vector(self._mean())

    @property
    def bse(self) -> Any:
        """The standard deviation of the draws."""
        return self._vector(self._deviations().std().to_numpy(copy=True))

    def cov_params(self) -> Any:
        """The covariance of the draws.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.bootstrap(20, rng=1).cov_params().shape
        (3, 3)
        """
        names = self._origin.index
        return self._matrix(self._deviations().cov().to_numpy(), names, names)

    def _deviations(self) -> pd.DataFrame:
        """From the estimates, so that a fixed parameter has a variance of exactly 0."""
        return pd.DataFrame(self._values - self._origin.estimates)

    def _unless_void(self, limits: Array) -> Array:
        if not self._origin.higher:
            return limits
        self._origin.higher.warn_once()
        return limits * np.nan

    def _mean(self) -> Array:
        return self._origin.estimates + self._deviations().mean().to_numpy()

    def _vector(self, values: Array) -> Any:
        return pd.Series(values, index=self._origin.index) if self._origin.labelled else values

    def _matrix(self, values: Array, index: Any, columns: Any = None) -> Any:
        values = values.copy()
        return pd.DataFrame(values, index, columns) if self._origin.labelled else values

    def _refits(self) -> Any:
        index = pd.Index(self._sample.numbers, name="replicate")
        return self._matrix(self._sample.params, index, self._origin.index)

    def _summary(
        self, title: str, spread: str, alpha: float, limits: Array, facts: Facts, notes: list[str]
    ) -> Summary:
        origin, sample = self._origin, self._sample
        columns = ["estimate", "mean", spread, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        values = np.column_stack([origin.estimates, self._mean(), np.asarray(self.bse), limits])
        counts = [("Replicates:", str(sample.n_run)), ("Failed:", str(sample.n_failed)), *facts]
        number = common_format(values, values[:, 2])
        figures = ([n, *map(number, row)] for n, row in zip(origin.names, values, strict=True))
        tables = [
            facts_table([("Model:", origin.title), *origin.facts], counts, title),
            Table(figures, ["", *columns]),
        ]
        if sample.failures:
            rows = [[str(s), str(int(s)), str(count)] for s, count in sample.failures.items()]
            tables.append(Table(rows, ["status", "code", "replicates"], "Failed replicates"))
        if len(self._values) * alpha / 2 < 5:
            notes = [*notes, f"{len(self._values)} draws are too few for steady limits."]
        notes = [as_warning(origin.higher.note)] if origin.higher else notes
        return Summary(tables, origin.notes + notes)

    def _plot(self, params: Any, limits: Array, band: str) -> Any:
        origin = self._origin
        if params is None:
            spread = np.asarray(self.bse)
            chosen = np.flatnonzero(spread > 0).tolist() or list(range(len(spread)))
        else:
            chosen = [self._position(each) for each in np.ravel(np.array(params, dtype=object))]
        if not chosen:
            raise InputError(describe("params", "must name at least one parameter", params))
        names = [origin.names[j] for j in chosen]
        by_parameter = (origin.estimates[chosen], limits[chosen], origin.bounds[chosen])
        return density_figure(names, self._values[:, chosen], *by_parameter, band)

    def _position(self, key: Any) -> int:
        names = self._origin.names
        if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
            return int(key)
        if key not in names:
            raise InputError(f"There is no parameter {key!r}. {suggestion(key, names)}")
        return names.index(key)
