"""Confidence limits and profiles that respect the constraints, as methods of the results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, describe, warn
from cmlstats._limits import MOST_POINTS, check_count
from cmlstats._types import Names
from cmlstats.inference._infer import Search
from cmlstats.inference._targets import Targets
from cmlstats.inference.limits._cutoffs import Boundary
from cmlstats.inference.limits._inversion import Grid, profile_on_grid
from cmlstats.problem._parallel import each_with_progress
from cmlstats.results._inference import Inference
from cmlstats.results.tables._inferred import search_cautions
from cmlstats.results.tables._profiles import Profile

Method = TypeVar("Method", bound=Callable[..., Any])


def _checked(boundary: Any) -> Boundary:
    if isinstance(boundary, str):
        if boundary.lower() in ("simulated", "conditional"):
            return "simulated" if boundary.lower() == "simulated" else True
        raise InputError(describe("boundary", "must be True, False or 'simulated'", boundary))
    return bool(boundary)


def _holds_names(value: Any) -> bool:
    is_text = isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "OUT"
    return is_text or isinstance(value, str | list | tuple | pd.Index)


def _names_may_lead(method: Method) -> Method:
    """As in R's confint, names may come first; `alpha` then takes their place."""

    @wraps(method)
    def either(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not (args and _holds_names(args[0])):
            return method(self, *args, **kwargs)
        if "params" in kwargs:
            raise InputError(f"params is given twice: as {args[0]!r} and by name.")
        alpha = args[1] if args[1:] else kwargs.pop("alpha", 0.05)
        return method(self, alpha, args[0], *args[2:], **kwargs)

    return cast(Method, either)


class ProfileLimits(Inference):
    def _asked(self, params: Any) -> Targets:
        return self._targets(self._names if params is None else params, "params")

    def _inverted(
        self, method: Any, alpha: float, params: Any, boundary: Any, n_jobs: int, progress: bool
    ) -> pd.DataFrame:
        self._check_jobs(n_jobs)
        search = Search(_checked(boundary), n_jobs, progress, tests=False)
        found = self._infer(self._asked(params), method, search)
        limits, searches = found.limits(alpha), list(found.profiles(alpha).values())
        index = pd.Index(found.targets.labels)
        frame = pd.DataFrame(limits, index, ["lower", "upper"])
        if self._higher:
            frame[["lower_status", "upper_status"]] = "failed"
            frame.attrs["higher_maximum"] = self._higher.params
        else:
            statuses = [(each.lower.status, each.upper.status) for each in searches]
            frame[["lower_status", "upper_status"]] = np.where(np.isnan(limits), "failed", statuses)
            pieces = zip(found.targets.labels, searches, strict=True)
            if others := {label: each.pieces for label, each in pieces if each.pieces}:
                frame.attrs["other_pieces"] = others
        for caution in search_cautions(found, alpha):
            warn(caution)
        return frame

    @_names_may_lead
    def profile_limits(
        self,
        alpha: Any = 0.05,
        params: Names | None = None,
        boundary: bool | Literal["simulated"] = True,
        *,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Confidence limits from the profile likelihood, inside the constraints.

        Under a robust `cov_type`, the likelihood ratio is scaled by the model-based over the
        robust variance.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        params : str or list of str, optional
            Parameters or expressions of them, such as ``"educ / exper"``. All by default.
            They may also come first: ``profile_limits("educ")``.
        boundary : bool or "simulated"
            How the cut-off allows for inequalities that are near. By default it is the
            conditional one, which holds its level however many there are. ``"simulated"``
            errs on the safe side, and sometimes gives shorter limits. False keeps the
            chi-square cut-off.
        n_jobs : int
            Processes to share the parameters among.
        progress : bool
            Show a progress bar once the run has taken a few seconds.

        Returns
        -------
        DataFrame
            `lower` and `upper`, with `lower_status` and `upper_status`: ``"root"``,
            ``"bound"``, ``"unbounded"``, ``"edge"`` or ``"failed"``. The last two bring a
            warning. So does a higher maximum, whose parameters are then in
            ``attrs["higher_maximum"]``; and so does a confidence set in several pieces, whose
            other pieces are in ``attrs["other_pieces"]``.

        Notes
        -----
        The statuses mean the following.

        - ``"root"``: the test rejects beyond this limit.
        - ``"bound"``: the interval reaches the end of the range that the constraints allow.
        - ``"unbounded"``: the profile levels off too soon, so the interval is infinite on this
          side.
        - ``"edge"``: the likelihood could not be evaluated any farther. If the model ends there,
          state that as a constraint. If the cause is overflow, the true limit lies farther out.
        - ``"failed"``: the refits kept failing, or one found a higher maximum. The limit is NaN.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda p: -(p["a"] - 1) ** 2 / 2, {"a": 1.0}, constraints="a >= 0")
        >>> res.profile_limits().round(2)
           lower  upper lower_status upper_status
        a    0.0   2.96        bound         root
        """
        return self._inverted("profile", alpha, params, boundary, n_jobs, progress)

    @_names_may_lead
    def inverse_wald_limits(
        self,
        alpha: Any = 0.05,
        params: Names | None = None,
        boundary: bool | Literal["simulated"] = True,
        *,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Like :meth:`profile_limits`, for the likelihood's quadratic model: no refit is needed.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda p: -(p["a"] + 1) ** 2 / 2, {"a": 1.0}, constraints="a >= 0")
        >>> res.inverse_wald_limits().round(2)
           lower  upper lower_status upper_status
        a    0.0    1.1        bound         root
        """
        return self._inverted("inverse-wald", alpha, params, boundary, n_jobs, progress)

    def profile(
        self,
        params: Names | None = None,
        *,
        center: float | Mapping[str, float] | None = None,
        width: float | Mapping[str, float] | None = None,
        increment: float | Mapping[str, float] | None = None,
        num_points: int | None = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Profile:
        """Profile-t tables and likelihood traces, for plotting (Bates and Watts).

        Parameters
        ----------
        params : str or list of str, optional
            Parameters or expressions; by default all that the equalities leave free.
        center : float or dict, optional
            The middle of the grid; the estimate by default.
        width : float or dict, optional
            How far it reaches each way, in standard errors; 3 by default.
        increment : float or dict, optional
            Its spacing, in the parameter's own units.
        num_points : int, optional
            21 by default. Any two of the last three settle the third. Points beyond the
            feasible range give way to its end.
        n_jobs : int
            Processes to share the parameters among.
        progress : bool
            Show a progress bar once the run has taken a few seconds.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.profile("sigma", num_points=5)["sigma"]["tau"].round(2).tolist()
        [-3.29, -1.57, 0.0, 1.44, 2.77]
        """
        if width is not None and increment is not None and num_points is not None:
            raise InputError("Give at most two of width, increment and num_points.")
        self._check_jobs(n_jobs)
        local, inferred = self._maximum().working, self._infer(self._asked(params), "profile")
        asked, model = inferred.targets, inferred.fit.model
        assert model is not None
        targets = {
            label: asked.formula(k, local.solution.params) for k, label in enumerate(asked.labels)
        }
        count = (
            None if num_points is None else check_count("num_points", num_points, 2, MOST_POINTS)
        )
        settings = {"center": center, "width": width, "increment": increment}
        for name, value in settings.items():
            for key in set(value) - set(targets) if isinstance(value, Mapping) else ():
                raise InputError(f"{name} names {key!r}, which is not being profiled.")

        def pick(value: Any, label: str) -> Any:
            return value.get(label) if isinstance(value, Mapping) else value

        grids = [Grid(pick(center, t), pick(width, t), pick(increment, t), count) for t in targets]
        jobs = list(zip(targets.values(), grids, strict=True))
        profiles = each_with_progress(
            lambda tick: partial(profile_on_grid, local, model, tick),
            jobs,
            n_jobs,
            "profile",
            progress,
        )
        tables, traces, estimates = {}, {}, {}
        for label, found in zip(targets, profiles, strict=True):
            if found is None and params is not None:
                raise InputError(f"{label!r} is set by the equalities, so it has no profile.")
            if found is not None:
                tables[label] = pd.DataFrame(found.table, columns=["value", "delta", "tau", "llf"])
                traces[label] = pd.DataFrame(found.params, columns=self._index())
                estimates[label] = found.estimate, found.std_err
                if point := found.higher:
                    self._best_known.keep(point.params, point.value, "Profiling")
        if not tables:
            raise InputError("The equalities set every parameter, so there is nothing to profile.")
        self._higher.warn_once()
        return Profile(tables, traces, estimates)
