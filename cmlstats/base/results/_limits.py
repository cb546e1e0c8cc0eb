"""Confidence limits and profiles that respect the constraints, as methods of the results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial, wraps
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, check_alpha, describe, warn
from cmlstats._types import Array, Names
from cmlstats.base.results._inference import Inference
from cmlstats.inference.covariance._local import Local
from cmlstats.inference.covariance._unrestricted import unrestricted
from cmlstats.inference.limits._cutoffs import Boundary
from cmlstats.inference.limits._inversion import Inverter, Limits
from cmlstats.inference.limits._profile_grid import Grid, profile_on_grid
from cmlstats.inference.limits._profiler import ProfilePoint
from cmlstats.inference.limits._quadratic import Quadratic, quadratic_fit, quadratic_model
from cmlstats.inference.limits._target import Target
from cmlstats.inference.testing._guards import is_crooked, walls
from cmlstats.problem._parallel import active_workers, process_map
from cmlstats.problem._progress import BAR_AFTER_SECONDS, Progress
from cmlstats.problem.constraints._expression import Expression, Parameter
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.report._names import names_index
from cmlstats.report._profiles import Profile
from cmlstats.report._summary import listing
from cmlstats.solver._options import check_count

Tick = Callable[[int], None] | None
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


def _each(
    task: Callable[[Tick], Callable[[Any], Any]], jobs: list[Any], n_jobs: int, progress: bool
) -> list[Any]:
    """The task's result for each job. In one process the bar also moves within a job."""
    with Progress(len(jobs), "profile", BAR_AFTER_SECONDS if progress else np.inf) as bar:
        function, found = task(bar.advance if active_workers(n_jobs) == 1 else None), []
        for result in process_map(function, jobs, n_jobs):
            found.append(result)
            bar.advance()
    return found


class ProfileLimits(Inference):
    def _targets(self, params: Any) -> dict[str, Target]:
        listed = self._names if params is None else [params] if np.isscalar(params) else params
        targets = {}
        found: dict[str, Expression]
        for item in listed:
            if not isinstance(item, str) or any(
                name == item or name.startswith(f"{item}[") for name in self._names
            ):
                found = {
                    self._names[j]: Parameter(j) for j in self._reader.positions(item, "params")
                }
            else:
                found = {item: self._reader.parser.expression(item)}
            for label, expression in found.items():
                targets[label] = Target.of(label, expression, len(self._names))
        return targets

    def _quadratic(self) -> tuple[Local, Array]:
        """The fit of the quadratic model, and the walls. Results without their data keep both."""

        def compute() -> dict[str, Any]:
            local = self._maximum()
            free = unrestricted(local)
            gradient, information = quadratic_model(local, free)
            source = free.information if free.substitute else ""
            found = {"gradient": gradient, "information": information, "substitute": source}
            return {**found, "walls": walls(local, free)}

        stored, solution = self._known("quadratic", compute), self._solution
        if self._has_likelihood or any(
            "nonlinear" in k or "defin" in k for k in self._facts["kinds"]
        ):
            constraints = self._local.problem.constraints
        else:
            offsets = solution.slack - solution.jacobian @ solution.params
            rows = zip(
                self._facts["labels"], ~self._inequalities, offsets, solution.jacobian, strict=True
            )
            constraints = ConstraintSet((Constraint(*row) for row in rows), len(self._names))
        model = Quadratic(solution.params, stored["gradient"], stored["information"])
        df = self.df_resid_inference if self.use_t else np.inf
        return quadratic_fit(model, constraints, tuple(self._names), df), stored["walls"]

    def _inverted(
        self,
        kind: Literal["profile", "inverse-wald"],
        alpha: float,
        params: Any = None,
        boundary: Boundary = True,
        *,
        with_pvalue: bool = False,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> dict[str, Limits]:
        self._check_jobs(n_jobs)
        alpha, boundary, targets = check_alpha(alpha), _checked(boundary), self._targets(params)
        local, edges = (self._maximum(), None) if kind == "profile" else self._quadratic()
        free = unrestricted(local)
        if edges is None:
            edges = walls(local, free) if boundary else np.zeros(len(local.solution.slack), bool)
        task = partial(Inverter, local, free, edges, alpha, boundary, with_pvalue)
        found = _each(task, list(targets.values()), n_jobs, progress)
        return dict(zip(targets, found, strict=True))

    def _misleads(self, found: Mapping[str, Limits]) -> bool:
        """Whether the likelihood itself contradicts these inverse-Wald limits of all parameters."""
        if not self._has_likelihood or not self.model._store.in_memory:
            return False  # elsewhere, each look would be a pass over the data
        local, params = self._for_inference, self._solution.params
        if len(local.problem.likelihood.unidentified(params)):  # as beta is, with no ARCH effect
            return True
        margins = 1e-6 * local.scale
        return any(
            value < f.lower.value - margin
            or value > f.upper.value + margin
            or any(is_crooked(local, point) for point in f.reached)
            for value, margin, f in zip(params, margins, found.values(), strict=True)
        )

    def _corrected(self, alpha: float, kind: Any, asked: bool) -> Array:
        """The p-values and limits of that kind, in three columns."""
        key = f"{kind} {check_alpha(alpha)!r}"

        def compute() -> Array:
            found = self._inverted(
                kind, alpha, with_pvalue=True, progress=asked or kind == "profile"
            )
            if asked:
                self._limits_frame(found)
            if kind == "profile" and (higher := [f.higher for f in found.values() if f.higher]):
                self._facts["higher"] = float(max(point.value for point in higher))
            if kind == "inverse-wald":
                self._facts[f"{key} misleads"] = self._misleads(found)
            return np.array([(f.pvalue, f.lower.value, f.upper.value) for f in found.values()])

        if kind == "profile" and asked and self._has_likelihood:  # it may have warnings to give
            return compute()
        table = self._known(key, compute)
        if kind == "inverse-wald" and asked and (doubt := self._quadratic_doubt()):
            warn(doubt)
        return table

    def _automatic(self, alpha: float) -> tuple[Array, str]:
        near = np.isin(self._facts["labels"], sum(self._near_boundary(), []))
        if np.any(near * self._facts.get("powers", 1) > 1) and self.model._store.in_memory:
            return self._corrected(alpha, "profile", False), "profile"
        figures, kind = self._corrected(alpha, "inverse-wald", False), "inverse-wald"
        if self._facts.get(f"{kind} {check_alpha(alpha)!r} misleads"):
            return self._corrected(alpha, "profile", False), "profile"
        return figures, kind

    def _limits_frame(self, found: Mapping[str, Limits]) -> pd.DataFrame:
        """The table of limits, after a warning of whatever makes it less than the whole story."""
        rows = [
            (f.lower.value, f.upper.value, f.lower.status, f.upper.status) for f in found.values()
        ]
        index = names_index(list(found), self._reader.aliases)
        frame = pd.DataFrame(rows, index, ["lower", "upper", "lower_status", "upper_status"])

        def ending(status: str) -> list[str]:
            return [name for name, f in found.items() if status in (f.lower.status, f.upper.status)]

        def raised(names: list[str]) -> str:
            errors = [text for name in names for text in found[name].raised]
            return f" The likelihood raised {errors[0]}" if errors else ""

        if higher := self._higher_maximum(f.higher for f in found.values()):
            frame.attrs["higher_maximum"] = higher
        elif failed := ending("failed"):
            warn(
                f"A limit could not be found for {listing(failed)}: refits failed.{raised(failed)}"
            )
        if edges := ending("edge"):
            warn(
                f"A limit of {listing(edges)} is only the last value at which the likelihood could "
                "be evaluated; the test does not reject there. If that is the edge of its domain, "
                f"state it as a constraint. If it is an overflow, work in logs.{raised(edges)}"
            )
        if pieces := {name: f.pieces for name, f in found.items() if f.pieces}:
            frame.attrs["other_pieces"] = pieces
            for name, stretches in pieces.items():
                where = " and ".join(f"from {low:.6g} to {high:.6g}" for low, high in stretches)
                warn(
                    f"The confidence set of {name} has another piece, {where}. The limits are "
                    "those of the piece that holds the estimate."
                )
        return frame

    def _higher_maximum(self, points: Iterable[ProfilePoint | None]) -> dict[str, float] | None:
        best = max(filter(None, points), key=lambda point: point.value, default=None)
        if best is None:
            return None
        params = dict(zip(self._names, map(float, best.params), strict=True))
        warn(
            f"Profiling found a higher maximum, with log-likelihood {best.value:.6f} against "
            f"{self.llf:.6f}, so these results are not valid. Refit with start_params={params}."
        )
        return params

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
            often gives shorter limits, whose level is only approximate. False keeps the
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

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda p: -(p["a"] - 1) ** 2 / 2, {"a": 1.0}, constraints="a >= 0")
        >>> res.profile_limits().round(2)
           lower  upper lower_status upper_status
        a    0.0   2.96        bound         root
        """
        found = self._inverted("profile", alpha, params, boundary, n_jobs=n_jobs, progress=progress)
        return self._limits_frame(found)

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
        found = self._inverted(
            "inverse-wald", alpha, params, boundary, n_jobs=n_jobs, progress=progress
        )
        if doubt := self._quadratic_doubt():
            warn(doubt)
        self._warn_if_off_centre(found, params)
        return self._limits_frame(found)

    def _warn_if_off_centre(self, found: Mapping[str, Limits], params: Any) -> None:
        missed = []
        for name, target in self._targets(params).items():
            low, high = found[name].lower.value, found[name].upper.value
            value, margin = target.at(self._solution.params)[0], 1e-6 * (high - low)
            missed += [name] * bool(margin and (value < low - margin or value > high + margin))
        if missed:
            warn(
                f"The limits for {listing(missed)} miss the estimate, as they may under a sandwich "
                "when the data are against an inequality. Use profile_limits()."
            )

    def _quadratic_doubt(self) -> str:
        source = self._facts["quadratic"]["substitute"]
        return source and (
            "The information is not positive definite once the inequalities are let go, so "
            f"{source} information is used for the limits. Prefer profile_limits()."
        )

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
        [-3.28, -1.57, 0.0, 1.44, 2.77]
        """
        if width is not None and increment is not None and num_points is not None:
            raise InputError("Give at most two of width, increment and num_points.")
        self._check_jobs(n_jobs)
        local, targets = self._maximum(), self._targets(params)
        count = None if num_points is None else check_count("num_points", num_points, 2)
        settings = {"center": center, "width": width, "increment": increment}
        for name, value in settings.items():
            for key in set(value) - set(targets) if isinstance(value, Mapping) else ():
                raise InputError(f"{name} names {key!r}, which is not being profiled.")

        def pick(value: Any, label: str) -> Any:
            return value.get(label) if isinstance(value, Mapping) else value

        grids = [Grid(pick(center, t), pick(width, t), pick(increment, t), count) for t in targets]
        free, jobs = unrestricted(local), list(zip(targets.values(), grids, strict=True))
        profiles = _each(
            lambda tick: partial(profile_on_grid, local, free, tick), jobs, n_jobs, progress
        )
        tables, traces, estimates, higher = {}, {}, {}, []
        for label, found in zip(targets, profiles, strict=True):
            if found is None and params is not None:
                raise InputError(f"{label!r} is set by the equalities, so it has no profile.")
            if found is not None:
                tables[label] = pd.DataFrame(found.table, columns=["value", "delta", "tau", "llf"])
                traces[label] = pd.DataFrame(found.params, columns=self._index())
                estimates[label] = found.estimate, found.std_err
                higher.append(found.higher)
        if not tables:
            raise InputError("The equalities set every parameter, so there is nothing to profile.")
        self._higher_maximum(higher)
        return Profile(tables, traces, estimates)
