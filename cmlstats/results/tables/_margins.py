"""Effects of the data's variables, as a table and as a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, describe, suggestion
from cmlstats._types import Axes
from cmlstats.inference._infer import Method
from cmlstats.inference._targets import Targets
from cmlstats.results.tables._derived import MarginalEffects
from cmlstats.results.tables._figures import literal, panels

_POINTS = 25  # across a variable's range


class Margins(MarginalEffects):
    """Effects of the data's variables, as `margins` returns them.

    statsmodels' ``summary_col`` and maketables take it as they take a fit.

    Attributes
    ----------
    params : Series
        The effects. Their delta-method errors and tests are `bse`, `tvalues` and `pvalues`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.Linear.from_formula("lwage ~ exper + I(exper ** 2)", cml.datasets.mroz()).fit()
    >>> res.margins(values={"exper": [0, 20]}).params.round(4).to_dict()
    {'exper at exper=0': 0.0476, 'exper at exper=20': 0.007}
    """

    def __init__(
        self,
        results: Any,
        targets: Targets,
        index: pd.Index,
        method: str,
        facts: Sequence[tuple[str, str]],
        notes: Sequence[str],
        request: Mapping[str, Any],
        ranges: Mapping[Any, Any],
    ) -> None:
        """`request` asks for this table again. A range is a pair of ends, or a list of levels."""
        super().__init__(results, targets, index, method, facts, notes)
        self._results = results
        self._request, self._ranges, labels = dict(request), dict(ranges), self._labels()
        self.params, self.bse, self.tvalues = (
            pd.Series(each, labels) for each in (self.margeff, self.margeff_se, self.tvalues)
        )
        self.nobs, self.cov_type, self.use_t = results.nobs, results.cov_type, results.use_t
        self.model = SimpleNamespace(endog_names=results.model.endog_names, exog_names=labels)

    def __getstate__(self) -> dict[str, Any]:
        """A table is meant to be passed around, so it leaves the fit and its data behind."""
        return {
            **vars(self),
            "_results": None,
            "_request": {"variables": self._request["variables"]},
        }

    def _labels(self) -> list[str]:
        if self._names.nlevels == 1:
            return list(self._names)
        return [
            f"{label} at {_setting(self._names.names[1:], rest)}" for label, *rest in self._names
        ]

    @property
    def pvalues(self) -> pd.Series:
        """For an effect of zero. They allow for inequalities, as the limits do."""
        return pd.Series(super().pvalues, self.params.index)

    def conf_int(self, alpha: float = 0.05, *, limits: Method = "auto") -> pd.DataFrame:
        """Confidence limits, with `limits` as in the results' ``conf_int``."""
        return pd.DataFrame(super().conf_int(alpha, limits=limits), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the effects."""
        return pd.DataFrame(self.margeff_cov, self.params.index, self.params.index)

    def plot(self, over: str | None = None, alpha: float = 0.05, ax: Axes | None = None) -> Any:
        """Plot the effects, with their limits, against a variable; return the figure.

        Parameters
        ----------
        over : str, optional
            The variable on the horizontal axis. It runs through the `values` that it was given,
            or else over its range in the data. By default it is the first that was given
            several values, or else the one variable whose effect was asked for.
        alpha : float
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Draw every effect here, and not in a panel of its own.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ exper + I(exper ** 2)", cml.datasets.mroz()).fit()
        >>> res.margins("exper").plot().axes[0].get_xlabel()
        'exper'
        """
        over, table = self._along(self._horizontal(over), alpha)
        labels = list(table.index.unique(0))
        figure, axes = panels(len(labels)) if ax is None else (ax.figure, [ax] * len(labels))
        others = [k for k, name in enumerate(table.index.names) if k and name != over]
        for label, panel in zip(labels, axes, strict=True):
            lines: dict[str, list[int]] = {}
            for row in np.flatnonzero(table.index.get_level_values(0) == label):
                names, at = (
                    [each[k] for k in others] for each in (table.index.names, table.index[row])
                )
                title = [] if ax is None else [label]
                if others:
                    title.append(_setting(names, at))
                lines.setdefault(", ".join(title), []).append(int(row))
            for name, rows in lines.items():
                self._draw(panel, table.iloc[rows], over, literal(name))
            panel.set(xlabel=literal(over), ylabel=table.columns[0])
            if ax is None:
                panel.set_title(literal(label))
            if len(lines) > 1 or (ax is not None and len(labels) > 1):
                panel.legend()
        return figure

    def _horizontal(self, over: Any) -> Any:
        asked = self._request["variables"]
        asked = (
            list(self._ranges) if asked is None else [asked] if np.isscalar(asked) else list(asked)
        )
        if over is None and (self._names.nlevels > 1 or len(asked) == 1):
            return self._names.names[1] if self._names.nlevels > 1 else asked[0]
        if over not in self._ranges:
            rule = "must name the variable for the horizontal axis"
            raise InputError(f"{describe('over', rule, over)} {suggestion(over, self._ranges)}")
        return over

    def _along(self, over: Any, alpha: float) -> tuple[Any, pd.DataFrame]:
        if over in self._names.names[1:]:
            return over, self.summary_frame(alpha)
        if self._results is None:
            raise InputError(
                f"A copy of a table has no data, so it cannot be followed along {over!r}. "
                "Plot the table that margins() returned."
            )
        extent = self._ranges[over]
        points = extent if isinstance(extent, list) else np.linspace(extent[0], extent[1], _POINTS)
        request = {**self._request, "values": {**self._request["values"], over: points}}
        return over, self._results.margins(**request).summary_frame(alpha)

    def _draw(self, ax: Any, table: pd.DataFrame, over: Any, label: str) -> None:
        x = table.index.get_level_values(table.index.names.index(over))
        value, low, high = table.iloc[:, [0, 4, 5]].to_numpy().T
        if isinstance(self._ranges[over], list):
            ax.errorbar(
                list(map(literal, x)), value, (value - low, high - value), fmt="o", label=label
            )
            return
        order = np.argsort(x := x.to_numpy(float))
        (line,) = ax.plot(x[order], value[order], label=label)
        ax.fill_between(x[order], low[order], high[order], color=line.get_color(), alpha=0.2, lw=0)


def _setting(names: Sequence[Any], values: Sequence[Any]) -> str:
    shown = (f"{value:.10g}" if isinstance(value, float) else value for value in values)
    return ", ".join(f"{name}={value}" for name, value in zip(names, shown, strict=True))
