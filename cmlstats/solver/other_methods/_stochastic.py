"""Minibatch gradient ascent with momentum, and Adam, projected onto the constraints."""

from __future__ import annotations

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.problem._linalg import solve_qp
from cmlstats.problem._objective import Objective
from cmlstats.problem._point import Point
from cmlstats.solver._run import Tracker
from cmlstats.solver._status import Status
from cmlstats.solver.sqp._merit import ExactPenalty
from cmlstats.solver.sqp._subproblem import Subproblem, linearise

_EPOCHS = 500
_DECAY, _GENTLE_DECAY = 0.5, 0.9  # on the rate after a loss; with batches a loss may be chance
_ADAM_FLOOR = 1e-8  # Kingma and Ba's epsilon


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
