"""A user's functions of the indices, and the distribution and the likelihood that they make."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.data._row_data import RowData
from cmlstats.model.engine._differenced import Function, differenced
from cmlstats.model.engine._likelihood import Distribution, IndexLikelihood
from cmlstats.problem._likelihood import Likelihood, catch_errors
from cmlstats.problem._linalg import diagonal_scale
from cmlstats.problem.derivatives._jet import Jet

_STRETCH = 3.0  # steps this much longer must give the same derivatives
_AGREEMENT = 1e-3  # in standard errors for the gradient, and relatively for the Hessian


@dataclass(frozen=True)
class OwnFunction:
    """`takes` has the number of an index, or a column, for each argument."""

    title: str
    function: Callable[..., Any]
    takes: tuple[int | OwnColumn, ...]

    @classmethod
    def of(
        cls, title: str, function: Any, leading: int, offered: Mapping[str, int | OwnColumn]
    ) -> OwnFunction:
        """After the `leading` ones, arguments go by name if all do but the main index."""
        if not callable(function):
            raise InputError(describe(title, "must be a function", function))
        everything = (0, *offered.values())
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # as for a NumPy ufunc
            return cls(title, function, everything[: getattr(function, "nin", 99) - leading])
        placed = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
        if isinstance(function, np.ufunc):
            placed = placed[: function.nin]
        if any(a.kind is a.VAR_POSITIONAL for a in arguments):
            return cls(title, function, everything)
        further = placed[leading + 1 :]
        while (
            further
            and further[-1].default is not further[-1].empty
            and further[-1].name not in offered
        ):
            further.pop()
        names, every = (
            [a.name for a in further],
            [a.name for a in (*placed[leading:][:1], *further)],
        )
        strangers = [name for name in every if name not in offered]
        if every and len(strangers) <= 1:
            return cls(title, function, tuple(offered.get(name, 0) for name in every))
        places = zip(every, [None, *offered], strict=False)
        misplaced = any(name in offered and name != own for name, own in places)
        if len(placed) <= leading or len(names) > len(offered) or misplaced:
            wanted = ", ".join([*(a.name for a in placed[:leading]), "xb", *offered])
            raise InputError(
                f"{title} takes ({', '.join(a.name for a in placed)}), and the model has "
                f"({wanted}) to give it. Name each further argument in equations= or columns=."
            )
        return cls(title, function, everything[: 1 + len(names)])

    def __call__(self, point: Sequence[Array], rows: RowData, *leading: Any) -> Array:
        given = [point[k] if isinstance(k, int) else k.of(rows) for k in self.takes]
        returned = self.function(*leading, *(_read_only(each, len(rows)) for each in given))
        values = np.asarray(returned)
        if values.dtype.kind == "c":
            values = np.where(values.imag == 0, values.real, np.nan)
        if values.dtype.kind not in "biuf" or values.shape != rows.shape:
            rule = f"must return one number for each of the {len(rows)} rows, and not their sum"
            raise ShapeError(describe(self.title, rule, values.shape or returned))
        return values.astype(float)

    def catching_errors(self, rows: RowData, *leading: Any) -> Function:
        """As a function of the indices alone, which is NaN where it raises an error of domain."""

        def function(point: Sequence[Array]) -> Array:
            try:
                return self(point, rows, *leading)
            except InputError:
                raise
            except (ArithmeticError, ValueError):
                return np.full(len(rows), np.nan)

        return function


class OwnColumn(NamedTuple):
    key: str
    kind: type  # as the user gave it, so that `~mark` and indexing work

    def of(self, rows: RowData) -> Array:
        values = np.asarray(rows[self.key])
        if self.kind is float or not np.isfinite(values).all():
            return values
        typed: Array = values.astype(self.kind)
        return typed if (typed == values).all() else values


def _read_only(values: Any, size: int) -> Array:
    return np.broadcast_to(values, size)


@dataclass(frozen=True)
class OwnDistribution(Distribution):
    logpdf: OwnFunction
    simulate: OwnFunction | None
    steps: Sequence[float] = ()
    stretch: float = 1.0
    raised: list[str] | None = None  # if given, any error is noted here, and means "outside"

    def function(self, rows: RowData) -> Function:
        plain = self.logpdf.catching_errors(rows, _read_only(rows.endog, len(rows)))
        return plain if self.raised is None else partial(catch_errors, plain, self.raised)

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        return differenced(self.function(rows), ix, self.steps, self.stretch)

    def why_no_draws(self, rows: RowData) -> str | None:
        if self.simulate is not None:
            return None
        return "give IndexModel simulate=, a function of (rng, xb, ...) that draws the response."

    def draw(self, ix: list[Jet], rows: RowData, rng: np.random.Generator) -> RowData:
        assert self.simulate is not None
        return rows.changed(endog=self.simulate([x.value for x in ix], rows, rng))


class OwnLikelihood(IndexLikelihood):
    distribution: OwnDistribution

    def _with(self, **changes: Any) -> OwnLikelihood:
        other = copy.copy(self)
        other.distribution = replace(self.distribution, **changes)
        return other

    def catching_errors(self, raised: list[str]) -> Likelihood:
        return self._with(raised=raised)

    def has_sound_derivatives(self, params: Array, converged: bool) -> bool:
        """Noise or a kink shows as derivatives that depend on the steps' length."""
        with np.errstate(all="ignore"):
            _, gradient, hessian = self.evaluate(params, 2)
            _, longer_gradient, longer = self._with(stretch=_STRETCH).evaluate(params, 2)
            assert gradient is not None and hessian is not None
            scale = diagonal_scale(hessian)
            unit = 1.0 if self.weights is None else self.weights.mean()
            slopes = np.abs(longer_gradient - gradient) * scale / np.sqrt(unit)
            bends = np.abs(longer - hessian) * scale * scale[:, None]
        return converged and bool(np.all(slopes < _AGREEMENT) and np.all(bends < _AGREEMENT))
