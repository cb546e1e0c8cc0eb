"""The methods other than SQP: SciPy's inside a penalty loop, and minibatch gradient ascent."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.problem._linalg import row_norms, solve_qp, split_space
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.problem.constraints._rows import violations
from cmlstats.solver._status import Status
from cmlstats.solver._tracker import Tracker
from cmlstats.solver.sqp._line_search import ExactPenalty
from cmlstats.solver.sqp._subproblem import Subproblem, linearise

_ROUNDS = 60  # far more than the dozen in which the penalty reaches its limit
_OUTSIDE = 1e30  # SciPy's line searches need a finite value
_FIRST_STIFFNESS, _LAST_STIFFNESS = 10.0, 1e12  # of the penalty, against the curvature
_ENOUGH = 0.25  # of the last violation; if more is left, the penalty stiffens (Nocedal and Wright)
_SETTLED, _MET = 1e-6, 1e-7  # in standard errors: a round's move, and a violation
_WIDEST = 10.0  # annealing's reach, in standard errors
_CLOSE, _SMALL = 1e-4, 1e-3  # in standard errors: a slack to take up, and a move that may do it
_XTOL, _FTOL = 1e-7, 1e-12  # SciPy's tolerances: moves are in standard errors, as for `tol`

_EPOCHS = 500
_DECAY, _GENTLE_DECAY = 0.5, 0.9  # on the rate after a loss; with batches a loss may be chance
_ADAM_FLOOR = 1e-8  # Kingma and Ba's epsilon


class _Halt(Exception):
    """A limit was reached inside SciPy's loop."""


class _Penalised:
    """Minus the augmented Lagrangean, in scaled moves from a centre.

    The likelihood is called only at the nearest point inside the linear constraints, and
    continued beyond them by the centre's gradient.
    """

    def __init__(
        self,
        objective: Objective,
        tracker: Tracker,
        centre: Point,
        multipliers: Array,
        stiffness: float,
    ) -> None:
        self.objective, self.tracker, self.centre = objective, tracker, centre
        linearisation = linearise(objective, centre)
        self.equality, self.first = linearisation.equality, linearisation.n_linear
        matrix = np.nan_to_num(-objective.hessian(centre), posinf=0.0, neginf=0.0)
        self.slope = np.nan_to_num(objective.gradient(centre), posinf=0.0, neginf=0.0)
        model = Subproblem(centre, self.slope, matrix, linearisation, self.equality, objective.unit)
        self.scale = model.bounded_errors()
        self.weights = stiffness * objective.unit / row_norms(linearisation.rows * self.scale) ** 2
        self.multipliers = multipliers
        self._cached: tuple[bytes, Point, Array] | None = None

    def locate(self, move: Array) -> tuple[Point, Array]:
        """The evaluated point for a move, and how far the move goes beyond it."""
        if self._cached is None or self._cached[0] != move.tobytes():
            z = self.centre.z + self.scale * move
            inside = self.objective.space.nearest(z, self.scale) if np.isfinite(z).all() else None
            if inside is None:
                point = Point(self.centre.z, self.centre.params, -np.inf, self.centre.nonlinear)
            else:
                point = self.objective.at(inside)
            self._cached = move.tobytes(), point, z - point.z
        return self._cached[1:]

    def values(self, move: Array) -> Array:
        point, beyond = self.locate(move)
        return np.concatenate([self.objective.space.slack(point.z + beyond), point.nonlinear])

    def _effective(self, move: Array) -> Array:
        values = self.values(move)
        return np.where(self.equality, values, np.minimum(values, self.multipliers / self.weights))

    def multiplier_estimates(self, move: Array) -> Array:
        """The multipliers that would make this move stationary."""
        return self.multipliers - self.weights * self._effective(move)

    def __call__(self, move: Array) -> float:
        if self.tracker.limit(self.objective) not in (None, Status.MAX_ITERATIONS):
            raise _Halt
        point, beyond = self.locate(move)
        if point.value == -np.inf:
            return _OUTSIDE
        effective = self._effective(move)
        bonus = (self.multipliers - self.weights * effective / 2) @ effective
        gain = point.value - self.centre.value + self.slope @ beyond + bonus
        return float(-gain / self.objective.unit)

    def gradient(self, move: Array) -> Array:
        point, beyond = self.locate(move)
        if point.value == -np.inf:
            return np.zeros(len(move))
        linearisation, multiplier_estimates, first = (
            linearise(self.objective, point),
            self.multiplier_estimates(move),
            self.first,
        )
        rows = linearisation.rows * self.scale
        inner = (self.objective.gradient(point) - self.slope) * self.scale
        inner = inner + multiplier_estimates[first:] @ rows[first:]
        if beyond.any():  # the projection hides changes across the faces it lands on
            faces = split_space(rows[:first][linearisation.touching(point.z)[:first]])[0]
            inner = inner - faces @ (faces.T @ inner)
        return (
            -(inner + self.slope * self.scale + multiplier_estimates[:first] @ rows[:first])
            / self.objective.unit
        )


def _minimizer(name: str, uses_gradient: bool, **defaults: Any) -> Callable[..., Array]:
    def minimise(function: _Penalised, start: Array, settings: dict[str, Any]) -> Array:
        if name == "Nelder-Mead":
            settings = {"initial_simplex": np.vstack([start, np.eye(len(start))]), **settings}
        method = settings.pop("method", name)
        free_of_gradient = not uses_gradient or method.lower() in (
            "nelder-mead",
            "powell",
            "cobyla",
        )
        return optimize.minimize(
            function,
            start,
            method=method,
            jac=None if free_of_gradient else function.gradient,
            options={**(defaults if method == name else {}), **settings},
        ).x

    return minimise


def _seed(function: _Penalised) -> np.random.RandomState:
    return np.random.RandomState(function.tracker.rng.integers(2**32))


def _anneal(function: _Penalised, start: Array, settings: dict[str, Any]) -> Array:
    """Annealing within ten standard errors of the centre, with SciPy's local refinement."""
    local = {"method": "BFGS", "jac": function.gradient, "options": {"gtol": _XTOL}}
    settings = {"maxiter": 20, "minimizer_kwargs": local, **settings}
    box = [(-_WIDEST, _WIDEST)] * len(start)
    best = optimize.dual_annealing(function, box, x0=start, seed=_seed(function), **settings).x
    return optimize.minimize(function, best, **local).x


def _hop(function: _Penalised, start: Array, settings: dict[str, Any]) -> Array:
    local = {"method": "BFGS", "jac": function.gradient, "options": {"gtol": _XTOL}}
    settings = {"niter": 3, "stepsize": 3.0, "minimizer_kwargs": local, **settings}
    return optimize.basinhopping(function, start, seed=_seed(function), **settings).x


SCIPY_METHODS: dict[str, Callable[..., Array]] = {
    "nm": _minimizer("Nelder-Mead", False, xatol=_XTOL, fatol=_FTOL, adaptive=True),
    "powell": _minimizer("Powell", False, xtol=_XTOL, ftol=_FTOL),
    "cg": _minimizer("CG", True, gtol=_XTOL),
    "ncg": _minimizer("Newton-CG", True, xtol=_XTOL / 10),
    "lbfgs": _minimizer("L-BFGS-B", True, gtol=_XTOL, ftol=_FTOL / 1e3),
    "minimize": _minimizer("BFGS", True, gtol=_XTOL),
    "basinhopping": _hop,
    "sann": _anneal,
}


def outer_loop(
    objective: Objective, tracker: Tracker, point: Point, method: str
) -> tuple[Point, Status | None]:
    """Run SciPy's method again and again, with firmer penalties or better multipliers.

    Each round counts as one iteration.
    """
    origin = np.zeros(len(point.z))
    multipliers = np.zeros(len(objective.space.rows) + len(point.nonlinear))
    stiffness, worst = _FIRST_STIFFNESS, np.inf
    for _ in range(_ROUNDS if len(origin) else 0):
        if (limit := tracker.limit(objective)) is not None:
            return point, limit
        function = _Penalised(objective, tracker, point, multipliers, stiffness)
        try:
            move = SCIPY_METHODS[method](
                function, origin, dict(tracker.options.scipy_options or {})
            )
        except _Halt:
            return point, tracker.limit(objective)
        reached = function.locate(move)[0]
        if reached.value == -np.inf:
            return point, Status.FUNCTION_FAILED
        gaps = violations(function.values(move), function.equality)
        gap = float((gaps * np.sqrt(function.weights / stiffness / objective.unit)).max(initial=0))
        moved = float(np.linalg.norm((reached.z - point.z) / function.scale))
        point = reached
        tracker.record(objective, point, method, moved, 1.0)
        if max(moved, gap) < _SETTLED:
            break
        sumt = tracker.options.outer == "sumt"
        if not sumt:
            multipliers = function.multiplier_estimates(move)
        if gap > _MET and (sumt or gap > _ENOUGH * worst):
            stiffness = min(10 * stiffness, _LAST_STIFFNESS)
        worst = gap
    return _onto_constraints(objective, point, multipliers != 0), None


def _onto_constraints(objective: Objective, point: Point, binding: Array) -> Point:
    """Remove the last small violation or slack that a penalty leaves."""
    values, rows, equality, _ = linearise(objective, point)
    scale = np.maximum(np.abs(point.z), 1.0) if objective.scale is None else objective.scale
    close = np.abs(values) < _CLOSE * row_norms(rows * scale)
    size = len(scale)
    found = size and solve_qp(
        np.eye(size), np.zeros(size), rows * scale, values, equality | (binding & close)
    )
    if not found or np.abs(found[0]).max() > _SMALL:
        return point
    z = objective.space.settle(point.z + scale * found[0], point.z)
    moved = point if z is None else objective.at(z)
    return moved if moved.value > -np.inf else point


def gradient_ascent(
    objective: Objective, tracker: Tracker, point: Point, method: str
) -> tuple[Point, Status | None]:
    """Each epoch is one iteration: a pass over shuffled batches, then a look at the total.

    Steps are in coordinates scaled by the curvature. An epoch that ends lower, or outside
    the domain, halves the learning rate; the best point seen is returned.
    """
    n_terms = objective.likelihood.n_terms
    if tracker.options.batch_size is not None and n_terms is None:
        raise InputError("batch_size needs the likelihood by observation; this one gives a total.")
    if not len(point.z):
        return point, None
    stepper, merit = (
        _Stepper(objective, tracker, method),
        ExactPenalty(objective.nonlinear_equality),
    )
    best, waited = point, 0
    for epoch in range(tracker.maxiter or _EPOCHS):
        if (limit := tracker.limit(objective)) is not None:
            return best, limit
        if epoch & (epoch - 1) == 0:  # curvature is dear, so look at it ever more rarely
            stepper.rescale(point, merit)
        size = tracker.options.batch_size
        batches: list[Array | None] = [None]
        if size is not None and n_terms is not None and size < n_terms:
            batches = list(np.array_split(tracker.rng.permutation(n_terms), -(-n_terms // size)))
        z = point.z
        for rows in batches:
            z = stepper.step(z, stepper.gradient(point, z, rows))
        reached = objective.at(z)
        moved = float(np.linalg.norm((z - point.z) / stepper.scale))

        def worth(candidate: Point) -> float:
            return candidate.value - merit.charge(candidate.nonlinear)

        if not worth(reached) >= worth(point) - objective.noise(point):
            stepper.slow_down()
        point = reached if reached.value > -np.inf else point
        improved = worth(point) > worth(best) - objective.noise(best)
        best, waited = (point, 0) if improved else (best, waited + 1)
        tracker.record(objective, point, method, moved, stepper.rate)
        if moved < tracker.options.tol * stepper.rate or waited >= (
            tracker.options.patience or np.inf
        ):
            return best, None
    return best, Status.MAX_ITERATIONS


class _Stepper:
    def __init__(self, objective: Objective, tracker: Tracker, method: str) -> None:
        self.objective, self.tracker, self.adam = objective, tracker, method == "adam"
        self.scale = np.ones(objective.space.size)
        self.mean, self.square = np.zeros_like(self.scale), np.zeros_like(self.scale)
        self.count, self._brake = 0, 1.0

    @property
    def rate(self) -> float:
        return self.tracker.options.learning_rate * self._brake

    def slow_down(self) -> None:
        self._brake *= _DECAY if self.tracker.options.batch_size is None else _GENTLE_DECAY
        self.mean = np.zeros_like(self.mean)

    def rescale(self, point: Point, merit: ExactPenalty) -> None:
        objective = self.objective
        linearisation = linearise(objective, point)
        matrix, gradient = -objective.hessian(point), objective.gradient(point)
        if not (np.isfinite(matrix).all() and np.isfinite(gradient).all()):
            return
        working = linearisation.touching(point.z)
        model = Subproblem(point, gradient, matrix, linearisation, working, objective.unit)
        self.scale = model.bounded_errors()
        if (step := model.solve()) is not None:
            merit.prepare(model, step)

    def gradient(self, start: Point, z: Array, rows: Array | None) -> Array:
        """The scaled gradient, from a batch blown up to the whole sample."""
        objective = self.objective
        if rows is None:
            gradient = objective.gradient(start)
        else:
            with objective.on_rows(rows) as batch:
                gradient = batch.gradient(batch.unevaluated(z))
            gradient = gradient * (objective.likelihood.n_terms or 1) / len(rows)
        gradient = np.nan_to_num(gradient * self.scale / objective.unit, posinf=0.0, neginf=0.0)
        norm, clip = np.linalg.norm(gradient), self.tracker.options.clip
        return gradient * (clip / norm) if clip is not None and norm > clip else gradient

    def step(self, z: Array, gradient: Array) -> Array:
        options, objective = self.tracker.options, self.objective
        self.count += 1
        if self.adam:
            first, second = options.adam_decay
            self.mean = first * self.mean + (1 - first) * gradient
            self.square = second * self.square + (1 - second) * gradient**2
            push = self.mean / (1 - first**self.count)
            inertia = np.sqrt(self.square / (1 - second**self.count)) + _ADAM_FLOOR
        else:
            push = self.mean = options.momentum * self.mean + gradient
            inertia = np.ones(len(z))
        # Projecting in the step's own metric keeps the constrained maximum a fixed point.
        units = np.sqrt(self.rate / inertia)
        values, rows, equality, _ = linearise(objective, objective.unevaluated(z))
        found = solve_qp(np.eye(len(z)), push * units, rows * self.scale * units, values, equality)
        moved = None if found is None else z + found[0] * units * self.scale
        settled = None if moved is None else objective.space.settle(moved, z)
        return z if settled is None else settled
