"""A model's likelihood: the methods that users write, and the hooks that ready models use."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.data import PandasData

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.data._frames import as_pandas
from cmlstats.data._spec import rebuild_model
from cmlstats.inference._guessed_separation import GuessedSeparation
from cmlstats.inference._separation import Separation
from cmlstats.inference.covariance._delta import Steps
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.model._data import ModelWithData
from cmlstats.problem._basis import Basis
from cmlstats.problem._likelihood import FunctionLikelihood, Likelihood
from cmlstats.problem._parameters import Parameters
from cmlstats.problem._problem import Problem, product
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results._predictor import Predictor
from cmlstats.results.margins._effects import Effects
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status

# The constructor makes these again, so a subclass's pickle neither holds nor restores them.
_NOT_USER_STATE = (
    *("endog", "exog", "data", "formula", "_data_attr", "_init_keys", "_spec"),
    *("_source", "_likelihood", "_distribution", "_equations", "_indices", "_rows"),
)


@dataclass(frozen=True)
class WorkingLikelihood:
    """Makes the likelihood of the working parameters, for a regression in memory."""

    basis: Basis

    def __call__(self, model: Any) -> Likelihood:
        return model._likelihood_of(model._in_basis(self.basis.matrix))


class ModelWithLikelihood(ModelWithData):
    parameters: Parameters | None = None

    # What a ready model sets or overrides, besides the private methods at the end.
    _likelihood: Likelihood | None = None
    _searches_from_any_start = False  # whether `_search` also serves the user's own start
    _searches_its_peaks = False  # whether `_search` has already looked where `_peaks` says
    _has_own_rows = True  # false where the data are hidden in the user's function
    _independent_rows = True  # false where a term depends on earlier rows
    # Parameters that, near their bound of zero, the likelihood feels only as this power of them.
    _powers: ClassVar[Mapping[str, int]] = {}
    _margins: ClassVar[type[Effects]] = Effects  # what works out its margins
    _has_own_df = False  # whether, with `use_t`, its results give each target its own
    _not_by_partitions: str | None = None  # any other reason why the rows must be together

    def own_constraints(self) -> Any:
        """The constraints that the model itself needs, in any form that `fit` takes.

        Override it to declare them; the user's are added to them.

        Examples
        --------
        >>> import numpy as np
        >>> import cmlstats as cml
        >>> class Exponential(cml.ConstrainedLikelihoodModel):
        ...     def loglikeobs(self, params):
        ...         return np.log(params[0]) - params[0] * self.endog
        ...     def own_constraints(self):
        ...         return "rate >= 0"
        >>> Exponential([1.0, 3.0], extra_params_names=["rate"]).fit().lagrangeans.index[0]
        'rate >= 0'
        """
        return None

    def dropped_values(self, restricted: ModelWithLikelihood) -> Mapping[str, float]:
        """The values at which parameters drop out, leaving the `restricted` model.

        :meth:`~ConstrainedLikelihoodResults.compare_lr_test` reads it. Override it for any that
        does not drop out at zero; the value may be infinite.

        Examples
        --------
        >>> import cmlstats as cml
        >>> returns = cml.datasets.dem_gbp()["returns"]
        >>> cml.ARCH(returns, dist="ged").dropped_values(cml.ARCH(returns))
        {'nu': 2.0}
        """
        return {}

    def loglike(self, params: ArrayLike) -> Any:
        """The total log-likelihood, weighted."""
        if not self._store.in_memory:
            return self._store.total(self, params, 0)
        if self._is_ready():
            return self._evaluate(params, 0)
        weights = product(*self._term_weights())
        terms = self.loglikeobs(np.asarray(params) if hasattr(params, "iloc") else params)
        return np.sum(terms, axis=0) if weights is None else weights @ np.ravel(terms)

    def loglikeobs(self, params: ArrayLike) -> Any:
        """Each observation's log-likelihood, unweighted."""
        self._store.require_rows("loglikeobs", "loglike gives the total.")
        if self._written("nloglikeobs"):
            return -self.nloglikeobs(params)
        if self._likelihood is None:
            raise NotImplementedError(f"{type(self).__name__} has no likelihood by observation.")
        with np.errstate(all="ignore"):
            return self._likelihood.terms(self._vector(params))

    def nloglike(self, params: ArrayLike) -> Any:
        """Minus the total log-likelihood."""
        return -self.loglike(params)

    def score(self, params: ArrayLike) -> Any:
        """The gradient of `loglike`."""
        if not self._store.in_memory:
            return self._store.total(self, params, 1)
        return self._evaluate(params, 1) if self._is_ready(1) else super().score(np.asarray(params))

    def score_obs(self, params: ArrayLike, **kwds: Any) -> Any:
        """The gradients of `loglikeobs`, one row an observation."""
        self._store.require_rows("score_obs", "score gives the total.")
        if not (self._is_ready() and self._likelihood and self._likelihood.has_scores):
            return super().score_obs(np.asarray(params), **kwds)
        with np.errstate(all="ignore"):
            return self._likelihood.scores(self._vector(params))

    def hessian(self, params: ArrayLike) -> Any:
        """The Hessian of `loglike`."""
        if not self._store.in_memory:
            return self._store.total(self, params, 2)
        return (
            self._evaluate(params, 2) if self._is_ready(2) else super().hessian(np.asarray(params))
        )

    def _vector(self, params: Any) -> Array:
        vector = np.asarray(params, dtype=float)
        if vector.shape != (self.nparams,):
            raise ShapeError(describe("params", f"must have {self.nparams} values", vector.shape))
        return vector

    def _evaluate(self, params: Any, order: int) -> Any:
        assert self._likelihood is not None
        weights = product(*self._term_weights())
        likelihood = self._likelihood if weights is None else self._likelihood.weighted(weights)
        with np.errstate(all="ignore"):
            return likelihood.evaluate(self._vector(params), order)[order]

    def _written(self, name: str) -> bool:
        """Whether the user, and not this package or statsmodels' base, wrote the method."""
        owner = next((c for c in type(self).__mro__ if name in vars(c)), None)
        return name in vars(self) or not (owner is None or _is_library_class(owner))

    def _is_ready(self, order: int = 0) -> bool:
        """Whether `_likelihood` stands, to that order: a subclass may have replaced it."""
        if self._likelihood is None or self._likelihood.order < order:
            return False
        return not any(map(self._written, ("loglike", "loglikeobs", "nloglikeobs")))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the spec, since formula designs do not pickle."""
        self._store.require_copies("A model")
        state = {} if _is_library_class(type(self)) else _user_state(vars(self))
        return rebuild_model, self._spec.plain(), {**state, "exog_names": self.exog_names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _user_state(state)
        self.data.xnames = state.pop("exog_names")
        for name, value in state.items():
            setattr(self, name, value)

    # Hooks for ready models.

    @property
    def _labelled(self) -> bool:
        """Whether results carry pandas labels."""
        return isinstance(self.data, PandasData) or self.parameters is not None

    def _build_likelihood(self) -> Likelihood:
        if self._is_ready():
            assert self._likelihood is not None
            return self._likelihood
        by_row = self._written("loglikeobs") or self._written("nloglikeobs")
        if not (by_row or self._written("loglike")):
            raise InputError(
                f"{type(self).__name__} must define loglikeobs, nloglikeobs or loglike."
            )
        names = ("score", "hessian", "score_obs")
        derivatives = [getattr(self, name) if self._written(name) else None for name in names]
        likelihood = FunctionLikelihood(self.loglikeobs if by_row else self.loglike, *derivatives)
        if by_row and self._written("loglike"):
            likelihood.own_total = self.loglike
        return likelihood

    def _working_likelihood(self, constraints: ConstraintSet) -> WorkingLikelihood | None:
        """If the model's own parameters are too badly conditioned to work in."""
        return None

    def _with_response(self, response: Array) -> ModelWithLikelihood:
        """The model built again, so that all that it derives from the response follows."""
        given = as_pandas(self._spec.response)
        whole = np.array(given, dtype=np.result_type(np.asarray(given), response))
        kept = np.delete(np.arange(len(whole)), self._dropped)
        whole[kept] = response.reshape(whole[kept].shape)
        if isinstance(given, pd.Series):
            whole = pd.Series(whole, given.index, name=given.name)
        elif isinstance(given, pd.DataFrame):
            whole = pd.DataFrame(whole, given.index, given.columns)
        twin = self._spec.with_response(whole).build()
        twin._spec = replace(twin._spec, source=self._source)
        twin.data.xnames, twin.nparams = list(self.exog_names), len(self.exog_names)
        for name, value in vars(self).items():
            vars(twin).setdefault(name, value)
        return twin

    def _default_start(self) -> Array | None:
        """Start values for all parameters; None if not even their number is known."""
        if self.parameters is not None:
            return self.parameters.values
        if not self.exog_names:
            return None
        start = np.full(len(self.exog_names), 0.1)
        if self.exog is not None and self.exog.shape[1] <= len(start):
            sizes = np.sqrt(np.mean(self.exog**2, axis=0))
            start[: len(sizes)] /= np.where(sizes > 0, sizes, 1.0)
        return start

    def _check_problem(self, problem: Problem) -> None:
        """Raise if the data cannot determine the parameters under these constraints."""

    def _search(self, problem: Problem, start: Array, solve: Callable[..., Solution]) -> Solution:
        """Solve from automatic starts. `solve(start, metric=None, problem=problem)` is one try."""
        return solve(start)

    def _peaks(self) -> Peaks | None:
        """Where fits and refits look for other maxima, if the likelihood is known to have them."""
        return None

    def _checked_solution(self, local: LocalApproximation) -> Solution:
        """The solution, with its status changed if the model can prove that it is wrong."""
        solution = local.solution
        if solution.converged and self._store.in_memory and self._diverging(local, certain=True):
            return solution.failed(Status.NO_MAXIMUM)
        return solution

    def _cause(self, params: Array) -> str | None:
        """Why a search that ended here found no maximum, and what to do, if the model can tell."""
        return None

    def _why_no_errors(self, problem: Problem) -> str | None:
        """Why a maximum of this problem has no covariance, if the model knows it to have none."""
        return None

    def _term_weights(self) -> list[Array | None]:
        """The frequencies and the sampling weights, by term of the likelihood."""
        return [self.freq_weights, self.weights]

    def _prefers_t(self) -> bool:
        """Whether `use_t` is the default, though it has neither least squares nor a sandwich."""
        return False

    def _count_observations(self, problem: Problem) -> float:
        return problem.nobs or len(self.endog)

    def _dispersion(self, params: Array, df_resid: float) -> float:
        """The results' `scale`."""
        return 1.0

    def _separation(self) -> Separation | None:
        """How the data could separate the outcomes of `_likelihood`, if the model knows."""
        return None

    def _diverging(self, local: LocalApproximation, certain: bool = False) -> list[int]:
        """The parameters that run off because they predict some outcomes perfectly.

        `certain` is for overruling the solver. A ready likelihood is then spared the guess.
        """
        if self._is_ready() and (stated := self._separation()) is not None:
            return stated.diverging(local, certain)
        if certain and local.problem.likelihood.trusted:
            return []
        return GuessedSeparation(self.endog, self.exog).diverging(local, certain)

    def _count_slopes(self, freedom: Array) -> int:
        """`df_model`: the free parameters, without the constant and the extra ones."""
        first_extra = len(freedom) - getattr(self, "k_extra", 0)
        extras = freedom[first_extra:].any(axis=1)
        return freedom.shape[1] - self.k_constant - int(extras.sum())

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> Predictor:
        return Predictor(self, params, steps, keywords)

    def _require_margins(self) -> None:
        if not self._independent_rows:
            raise InputError(
                f"{self._title()} has no marginal effects: each row depends on earlier ones."
            )

    def _telling_rows(self) -> list[int]:
        """Rows without which a sample might fail a check that the whole data pass."""
        return []

    def _title(self) -> str:
        return type(self).__name__

    def _notes(self) -> list[str]:
        """What a reader of the summary must know about this model."""
        return []


def residual_variance(squares: float, df_resid: float) -> float:
    return squares / df_resid if df_resid > 0 else np.nan


def _is_library_class(kind: type) -> bool:
    """A class that is typed in a docstring's example has our module's name too."""
    if not f"{kind.__module__}.".startswith(("cmlstats.", "statsmodels.base.")):
        return False
    return getattr(sys.modules[kind.__module__], kind.__qualname__, None) is kind


def _user_state(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if name not in _NOT_USER_STATE}
