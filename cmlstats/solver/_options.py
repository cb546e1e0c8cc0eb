"""The solver's settings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import InputError, choose, describe, reject_unknown
from cmlstats._limits import MOST_STARTS, check_count
from cmlstats._types import Differences, LineSearch, Seed, SQPMethod

SQP_METHODS, LINE_SEARCHES = get_args(SQPMethod), get_args(LineSearch)


@dataclass(frozen=True)
class Switch:
    """When to change method during a fit. Any one trigger is enough.

    Parameters
    ----------
    to : str
        The method to change to.
    change : float, optional
        Switch when an iteration changes the log-likelihood by less than this.
    iterations : int, optional
        Switch after this many iterations of the current method.
    step : float, optional
        Switch when the line search's step is shorter than this.
    back : bool
        Change back when a trigger fires again, and so on.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.maximize(lambda x: -(x[0] - 1) ** 4 - x[0] ** 2, [5.0], method="bfgs",
    ...                    options={"switch": cml.Switch("newton", iterations=2)})
    >>> res.history["method"].unique().tolist()
    ['bfgs', 'newton']
    """

    to: SQPMethod
    change: float | None = None
    iterations: int | None = None
    step: float | None = None
    back: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "to", choose("Switch.to", self.to, SQP_METHODS))
        triggers = {"change": self.change, "iterations": self.iterations, "step": self.step}
        if all(value is None for value in triggers.values()):
            raise InputError("Switch needs at least one of change, iterations and step.")
        for name, value in triggers.items():
            if value is not None:
                _check_positive(f"Switch.{name}", value)


@dataclass(frozen=True)
class SolverOptions:
    """Settings of the solver. `fit` also takes a dict of these fields.

    Parameters
    ----------
    tol : float
        Stop when the Newton step that remains is shorter than this many standard errors.
        Where rounding prevents that, a fit within 1e-4 still counts as converged.
    max_time : float, optional
        Limit in seconds.
    max_evaluations : int, optional
        Limit on evaluations of the likelihood, checked once an iteration.
    line_search : str
        ``"stepbt"``, ``"brent"``, ``"half"``, ``"golden"``, ``"wolfe"``, ``"unit"`` or
        ``"augmented-lagrangian"``. If it fails, Brent, halving and a random search follow.
    marquardt : bool
        Damp the Hessian after a poor step (Marquardt's correction). If false, poor steps
        are only shortened.
    trust_radius : float, optional
        The most that any free parameter may move in one iteration.
    feasible : bool
        Keep trial points inside the nonlinear inequalities; only a difference step may cross.
    reject : callable, optional
        Takes the parameter vector and returns true where the likelihood must not be called.
    switch : Switch or dict, optional
        When to change method.
    random_tries, random_radius : int, float
        Points tried by the random search, and their distance in standard errors.
    rng : int or numpy.random.Generator
        Seeds the random search, annealing and minibatches.
    diff_method : str
        ``"central"``, ``"forward"`` or ``"backward"`` differences for gradients during the
        iterations. Newton's Hessians, the final check and the covariance use central ones.
    diff_step : float or array_like, optional
        Your own difference steps: one relative step, or an absolute one for each parameter.
    probe_equalities : bool
        Without analytic derivatives, multipliers of linear equalities and fixed parameters
        need the likelihood a difference step off them. That happens only when they are
        read; false forbids it and leaves them NaN.
    monitor : callable, optional
        Called with an :class:`Iteration` after each one. It may return True to stop, or a
        dict of options (and ``"method"``) to change.
    polish : bool
        After a method other than SQP stops, finish with Newton steps.
    learning_rate, momentum, batch_size, clip, patience, adam_decay
        For ``"sga"`` and ``"adam"``: the step in scaled parameters, the share of the last
        step kept (``"sga"``), observations a batch (all by default), the largest scaled
        gradient norm, epochs without improvement before stopping, and Adam's two decay rates.
    outer : str
        ``"augmented-lagrangian"`` or ``"sumt"``: how methods other than SQP meet constraints.
    scipy_options : dict, optional
        Passed to the SciPy routine behind a method such as ``"nm"``.

    Notes
    -----
    `tol` may be at most 0.01. SciPy's ``keep_feasible=True`` turns on `feasible`. Your own
    `diff_step` is never lengthened, so do not set it for a noisy likelihood. With
    ``method="minimize"``, the key ``"method"`` of `scipy_options` chooses the routine.

    For SciPy's methods, an iteration is one round of the outer loop. For ``"sga"`` and ``"adam"``
    it is one pass over the data, the default limit is 500, and the rate is lowered after a pass in
    which the likelihood falls. Batches save work in the regression models, and in :func:`maximize`
    with `batch_grad`; other models still evaluate every row.

    Examples
    --------
    >>> import cmlstats as cml
    >>> options = cml.SolverOptions(line_search="brent", max_time=60)
    >>> cml.maximize(lambda x: -(x[0] - 1) ** 2, [0.0], options=options).converged
    True
    """

    tol: float = 1e-7
    max_time: float | None = None
    max_evaluations: int | None = None
    line_search: LineSearch = "stepbt"
    marquardt: bool = True
    trust_radius: float | None = None
    feasible: bool = False
    reject: Callable[..., Any] | None = None
    switch: Switch | None = None
    random_tries: int = 20
    random_radius: float = 0.01
    rng: Seed = 0
    diff_method: Differences = "central"
    diff_step: ArrayLike | None = None
    probe_equalities: bool = True
    monitor: Callable[..., Any] | None = None
    polish: bool = True
    learning_rate: float = 0.1
    momentum: float = 0.0
    batch_size: int | None = None
    clip: float | None = None
    patience: int | None = None
    adam_decay: tuple[float, float] = (0.9, 0.999)
    outer: Literal["augmented-lagrangian", "sumt"] = "augmented-lagrangian"
    scipy_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("line_search", LINE_SEARCHES),
            ("diff_method", get_args(Differences)),
            ("outer", ("augmented-lagrangian", "sumt")),
        ):
            object.__setattr__(self, name, choose(name, getattr(self, name), choices))
        if isinstance(self.switch, Mapping):
            reject_unknown("switch", self.switch, [field.name for field in fields(Switch)])
            object.__setattr__(self, "switch", Switch(**self.switch))
        if not isinstance(self.switch, Switch | None):
            raise InputError(describe("switch", "must be a Switch or a dict", self.switch))
        for name in ("tol", "random_radius", "learning_rate"):
            _check_positive(name, getattr(self, name))
        if self.tol > 0.01:
            raise InputError(describe("tol", "must be at most 0.01 standard errors", self.tol))
        for name in ("max_time", "trust_radius", "clip"):
            if getattr(self, name) is not None:
                _check_positive(name, getattr(self, name))
        for name in ("max_evaluations", "batch_size", "patience"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("random_tries", self.random_tries, 0, MOST_STARTS)
        for name in ("reject", "monitor"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise InputError(describe(name, "must be callable", getattr(self, name)))
        for name, shape in (("momentum", ()), ("adam_decay", (2,))):
            rates = np.asarray(getattr(self, name))
            if rates.shape != shape or not ((rates >= 0) & (rates < 1)).all():
                raise InputError(describe(name, "must lie in [0, 1)", getattr(self, name)))
        for step in () if self.diff_step is None else np.ravel(self.diff_step):
            _check_positive("diff_step", step)

    def _changed(self) -> list[str]:
        """The fields that differ from their defaults."""
        return [
            field.name
            for field in fields(self)
            if (value := getattr(self, field.name)) is not field.default
            and (field.default is None or np.any(value != field.default))
        ]


def as_options(options: SolverOptions | Mapping[str, Any] | None) -> SolverOptions:
    """The settings that `options=` stands for."""
    if options is None:
        return DEFAULT_OPTIONS
    if isinstance(options, SolverOptions):
        return options
    if not isinstance(options, Mapping):
        raise InputError(describe("options", "must be a SolverOptions or a dict", options))
    reject_unknown("options", options, [field.name for field in fields(SolverOptions)])
    return SolverOptions(**options)


def _check_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not float(value) > 0:
        raise InputError(describe(name, "must be a positive number", value))


DEFAULT_OPTIONS = SolverOptions()
