"""A likelihood that is a sum over partitions, each of which has its own in-memory problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import DataError, InputError
from cmlstats._types import Array
from cmlstats.problem._likelihood import Differencing, Evaluation, Likelihood, no_simulation
from cmlstats.problem._objective import Objective
from cmlstats.problem._problem import Problem, product
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.partitioned._partitions import Partitions

_REMEMBERED = 16
_FLOOR = 1e-5  # of an average row's curvature


class Share(NamedTuple):
    """One partition's part of the problem."""

    likelihood: Likelihood  # unweighted
    freq_weights: Array | None
    sampling_weights: Array | None
    n_rows: int

    @property
    def weighted(self) -> Likelihood:
        weights = product(self.freq_weights, self.sampling_weights)
        return self.likelihood if weights is None else self.likelihood.weighted(weights)

    @property
    def is_weightless(self) -> bool:
        weights = product(self.freq_weights, self.sampling_weights)
        return weights is not None and not weights.any()


# From a piece, and a point at which its likelihood may be called.
LikelihoodFactory = Callable[[Any, Array], Share]


class _Stiffened(Likelihood):
    """A likelihood's terms, and one more that is a known quadratic.

    One partition may say nothing of some parameters. Steps are sized by curvature, so without
    this they would grow there until the likelihood was called at absurd values.
    """

    def __init__(self, share: Share, centre: Array, curvature: Array) -> None:
        self._inner, self._centre, self._curvature = share.likelihood, centre, curvature
        self.n_terms = (share.likelihood.n_terms or 1) + 1

    def terms(self, params: Array) -> Array:
        quadratic = -0.5 * self._curvature @ (params - self._centre) ** 2
        return np.append(self._inner.terms(params), quadratic)


@dataclass(frozen=True)
class Scorer:
    """Takes a piece's derivatives at one point, and differences only inside the constraints."""

    factory: LikelihoodFactory
    params: Array
    constraints: ConstraintSet
    how: Differencing
    floor: Array | None  # the least curvature for each row, if only values are exact

    def _objective(self, share: Share) -> Objective:
        likelihood, weights = share.likelihood, list(share[1:3])
        if self.floor is not None:
            likelihood = _Stiffened(share, self.params, self.floor * share.n_rows)
            weights = [each if each is None else np.append(each, 1.0) for each in weights]
        problem = Problem(likelihood, self.constraints, (), weights[0], weights[1])
        return Objective(problem, self.how.scheme, self.how.steps, reject=self.how.reject)

    def derivatives(self, piece: Any) -> list[Any]:
        """The number of rows, and the gradient and the Hessian in the free coordinates."""
        space = self.constraints.space
        with np.errstate(all="ignore"):
            share = self.factory(piece, self.params)
            if share.is_weightless or not space.size:
                return [share.n_rows, np.zeros(space.size), np.zeros((space.size,) * 2)]
            objective = self._objective(share)
            point = objective.at(self.params[space.free], 2)
            hessian = objective.hessian(point, precise=True)
            if self.floor is not None:
                hessian = hessian + np.diag(self.floor[space.free] * share.n_rows)
            return [share.n_rows, objective.gradient(point), hessian]

    def __call__(self, piece: Any) -> tuple[Array, Array]:
        """The scores by observation, times the sampling weights; and the frequencies."""
        with np.errstate(all="ignore"):
            share, space = self.factory(piece, self.params), self.constraints.space
            scores = np.zeros((share.n_rows, len(self.params)))
            if not share.is_weightless:
                objective = self._objective(share)
                point = objective.unevaluated(self.params[space.free])
                scores = space.embed(objective.scores(point)[: share.n_rows])
        if (weights := product(share.freq_weights, share.sampling_weights)) is not None:
            scores = np.where(weights[:, None] > 0, scores, 0.0)
        if share.sampling_weights is not None:
            scores = scores * share.sampling_weights[:, None]
        return scores, np.ones(len(scores)) if share.freq_weights is None else share.freq_weights


class PartitionedLikelihood(Likelihood):
    """The weighted total over all partitions. Each new point costs one pass over the data.

    Parameters
    ----------
    partitions, factory
        The pieces, and how a worker turns one into its `Share`.
    like : Share
        That of a sample, which shows what derivatives there are.
    n_rows : int
        Every pass must see this many.
    """

    differences_itself = True

    def __init__(
        self, partitions: Partitions, factory: LikelihoodFactory, like: Share, n_rows: int
    ) -> None:
        self.partitions, self.factory, self.n_rows = partitions, factory, n_rows
        self._like, self._n_like = like.weighted, like.n_rows
        self.order, self.trusted = self._like.order, self._like.trusted
        self.n_coefficients, self.linear_mean = self._like.n_coefficients, self._like.linear_mean
        self.robust_information = self._like.robust_information
        self._seen: dict[Any, list[Any]] = {}

    @property
    def by_row(self) -> bool:
        return self._like.by_row

    def _pass(self, key: Any, task: Callable[[], Callable[[Any], list[Any]]]) -> list[Any]:
        """The sums of what the task gives for each piece, unless they are remembered."""
        found = self._seen.get(key)
        if found is None:
            n_rows, *found = self.partitions.reduce(task()) or [0]
            self.check_rows(n_rows)
            self._seen = {**dict(list(self._seen.items())[-_REMEMBERED:]), key: found}
        return [np.array(entry) for entry in found]

    def check_rows(self, n_rows: int) -> None:
        if n_rows != self.n_rows:
            raise DataError(
                f"The Dask DataFrame had {self.n_rows} usable rows when the model was built, and "
                f"now has {n_rows}. Its files, and the steps that make it, must not change."
            )

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        # Reading costs more than our own derivatives do, so they come with every value.
        key = (params.tobytes(), self.order)
        asked = self.order if order or self.trusted or key in self._seen else 0
        function = partial(_evaluate, self.factory, params, asked)
        value, *derivatives = self._pass((key[0], asked), lambda: function)
        return Evaluation(float(value), *derivatives[:order])

    def information(self, params: Array) -> Array | None:
        if self._like.information(params) is None:
            return None
        function = partial(_information, self.factory, params)
        return self._pass((params.tobytes(), "information"), lambda: function)[0]

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        raise no_simulation("its rows are in a Dask DataFrame, and each draw would need them all.")

    def differenced(
        self, params: Array, constraints: ConstraintSet, how: Differencing
    ) -> tuple[Array, Array]:
        key = (params.tobytes(), constraints, how.scheme, np.asarray(how.steps, float).tobytes())
        gradient, hessian = self._pass(
            key, lambda: self.scorer(params, constraints, how).derivatives
        )
        return gradient, hessian

    def scorer(self, params: Array, constraints: ConstraintSet, how: Differencing) -> Scorer:
        linear, floor = constraints.select(constraints.linear), None
        if not self.order:
            sample = Objective(Problem(self._like, linear, ()), steps=how.steps, reject=how.reject)
            floor, free = np.zeros(len(params)), linear.space.free
            with np.errstate(all="ignore"):
                curvature = np.abs(sample.hessian(sample.at(params[free])).diagonal())
            floor[free] = _FLOOR * np.where(np.isfinite(curvature), curvature, 0.0) / self._n_like
        return Scorer(self.factory, params, linear, how, floor)

    def require_rows(self) -> None:
        raise InputError(
            "The scores have a value for each row, and the rows of a Dask DataFrame stay on the "
            "workers. The sandwich covariances need only their sums."
        )

    def has_sound_derivatives(self, params: Array, converged: bool) -> bool:
        return self._like.has_sound_derivatives(params, converged)

    def score_products(
        self,
        params: Array,
        constraints: ConstraintSet,
        how: Differencing,
        clusters: Any,
        corrected: bool,
        squared_weights: bool,
    ) -> Array:
        """The variance of the total score, or with weights that enter once, the information."""
        scorer = self.scorer(params, constraints, how)
        if clusters is not None:
            return clusters.score_products(scorer, corrected)
        if not squared_weights:
            scorer = replace(scorer, factory=partial(_as_frequencies, scorer.factory))
        n_rows, products = self.partitions.reduce(partial(_products, scorer))
        self.check_rows(n_rows)
        return products


def _evaluate(factory: LikelihoodFactory, params: Array, order: int, piece: Any) -> list[Any]:
    unknown = [np.full((len(params),) * k, np.nan) for k in range(order + 1)]
    with np.errstate(all="ignore"):
        share = factory(piece, params)
        try:
            found = share.weighted.evaluate(params, order)
        except InputError:
            raise
        except (ArithmeticError, ValueError):  # outside the domain, as in `Objective`
            return [share.n_rows, *unknown]
    return [share.n_rows, *(b if a is None else a for a, b in zip(found, unknown, strict=False))]


def _information(factory: LikelihoodFactory, params: Array, piece: Any) -> list[Any]:
    with np.errstate(all="ignore"):
        share = factory(piece, params)
        found = share.weighted.information(params)
    return [share.n_rows, np.full((len(params),) * 2, np.nan) if found is None else found]


def _as_frequencies(factory: LikelihoodFactory, piece: Any, params: Array) -> Share:
    share = factory(piece, params)
    weights = product(share.freq_weights, share.sampling_weights)
    return share._replace(freq_weights=weights, sampling_weights=None)


def _products(scorer: Scorer, piece: Any) -> list[Any]:
    scores, frequencies = scorer(piece)
    return [len(scores), scores.T @ (scores * frequencies[:, None])]
