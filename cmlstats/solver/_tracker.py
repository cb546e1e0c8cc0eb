"""The bookkeeping of one solve: limits, history, and the user's view of each iteration."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cmlstats._errors import InputError, choose, reject_unknown
from cmlstats._types import Array
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver._options import SQP_METHODS, SolverOptions
from cmlstats.solver._solution import Record, Solution
from cmlstats.solver._status import Status

_SET_AT_START = ("reject", "rng", "diff_method", "diff_step", "outer", "probe_equalities")


@dataclass(frozen=True)
class Iteration:
    """What a monitor sees after each iteration.

    Attributes
    ----------
    number : int
    params : ndarray
    llf : float
    violation : float
        The largest violation of a nonlinear constraint.
    stationarity : float
        The length of the step just proposed, in standard errors.
    step : float
        The share of it that the line search took.
    method : str
    options : SolverOptions

    Examples
    --------
    >>> import cmlstats as cml
    >>> def monitor(iteration):
    ...     if iteration.number == 2:
    ...         return {"method": "newton", "line_search": "half"}
    >>> res = cml.maximize(lambda x: -(x[0] - 1) ** 4 - x[0] ** 2, [5.0], method="bfgs",
    ...                    options={"monitor": monitor})
    >>> res.history["method"].iloc[-1]
    'newton'
    """

    number: int
    params: Array
    llf: float
    violation: float
    stationarity: float
    step: float
    method: str
    options: SolverOptions


class Tracker:
    """Counts iterations against the limits, and reports each one."""

    def __init__(
        self,
        options: SolverOptions,
        maxiter: int | None = None,
        callback: Callable[[Array], Any] | None = None,
        log: bool = False,
    ) -> None:
        self.options, self.maxiter = options, maxiter
        self.history: list[Record] = []
        self.n_iter = 0
        self.latest: Point | None = None
        self.requested_method: str | None = None
        self.report_as: Callable[[Array], Array] | None = None  # fills in defined parameters
        self.original: Callable[[Array, float], tuple[Array, float]] | None = None
        self._callback, self._log = callback, log
        self._stopped = False
        self._began = time.monotonic()
        self._rng: np.random.Generator | None = None

    @property
    def rng(self) -> np.random.Generator:
        if self._rng is None:
            self._rng = np.random.default_rng(self.options.rng)
        return self._rng

    def resume(self, earlier: Solution, objective: Objective) -> None:
        """Take over the counts of an earlier stage, and its stop if it was stopped."""
        self.history, self.n_iter = list(earlier.history), earlier.n_iter
        objective.n_values, objective.n_gradients = earlier.n_values, earlier.n_gradients
        self._stopped = earlier.status is Status.STOPPED
        if earlier.status is Status.MAX_TIME:
            self._began = -np.inf

    def limit(self, objective: Objective) -> Status | None:
        """The limit that has been reached, if any."""
        options = self.options
        if self._stopped:
            return Status.STOPPED
        if self.maxiter is not None and self.n_iter >= self.maxiter:
            return Status.MAX_ITERATIONS
        if options.max_time is not None and time.monotonic() - self._began > options.max_time:
            return Status.MAX_TIME
        if options.max_evaluations is not None and objective.n_values >= options.max_evaluations:
            return Status.MAX_EVALUATIONS
        return None

    def aside(self, monitor: Callable[[Iteration], Any] | None, most: int) -> Tracker:
        """A silent tracker within what is left of this one's limits."""
        left = most if self.maxiter is None else min(most, self.maxiter - self.n_iter)
        other = Tracker(replace(self.options, monitor=monitor), left)
        other._began, other._stopped, other.report_as = self._began, self._stopped, self.report_as
        return other

    def adopt(self, other: Tracker, latest: Point) -> None:
        """Count a silent tracker's iterations as this one's."""
        self.history += other.history
        self.n_iter, self.latest = self.n_iter + other.n_iter, latest

    def note(
        self,
        objective: Objective,
        point: Point,
        method: str,
        stationarity: float = np.nan,
        step: float = np.nan,
    ) -> Record:
        """Add a point to the history without counting an iteration."""
        violation = 0.0
        if len(point.nonlinear):
            equality = objective.nonlinear_equality
            violation = float(violations(point.nonlinear, equality).max())
        params = point.params if self.report_as is None else self.report_as(point.params)
        self.history.append(Record(point.value, violation, stationarity, step, method, params))
        self.latest = point
        return self.history[-1]

    def shown(self, record: Record) -> Record:
        """The record in the terms of the user's own problem."""
        if self.original is None:
            return record
        params, llf = self.original(record.params, record.llf)
        return record._replace(llf=llf, params=params)

    def record(
        self,
        objective: Objective,
        point: Point,
        method: str,
        stationarity: float = np.nan,
        step: float = np.nan,
    ) -> None:
        """Note the start (the first call) or a finished iteration."""
        self.n_iter += bool(self.history)
        shown = self.shown(self.note(objective, point, method, stationarity, step))
        llf, violation, _, _, _, params = shown
        if self._log:
            self._print(shown)
        if not self.n_iter:
            return
        if self._callback is not None:
            try:
                self._callback(params.copy())
            except StopIteration:  # SciPy's way for a callback to end the search
                self._stopped = True
        if self.options.monitor is not None:
            seen = (params.copy(), llf, violation, stationarity, step, method)
            self._obey(self.options.monitor(Iteration(self.n_iter, *seen, self.options)), method)

    def _obey(self, reply: Any, method: str) -> None:
        if not isinstance(reply, Mapping):
            self._stopped |= bool(reply)
            return
        changes = dict(reply)
        if "method" in changes:
            if method not in SQP_METHODS:
                raise InputError(f"A monitor cannot change the method during {method!r}.")
            self.requested_method = choose("A monitor's method", changes.pop("method"), SQP_METHODS)
        changeable = [f.name for f in fields(SolverOptions) if f.name not in _SET_AT_START]
        reject_unknown("A monitor's reply", changes, changeable)
        self.options = replace(self.options, **changes)

    def _print(self, record: Record) -> None:
        if not self.n_iter:
            print(f"{'iter':>5}{'log-likelihood':>20}{'violation':>12}{'distance':>12}{'step':>10}")
        print(
            f"{self.n_iter:>5}{record.llf:>20.10g}{record.violation:>12.3g}"
            f"{record.stationarity:>12.3g}{record.step:>10.3g}  {record.method}"
        )
