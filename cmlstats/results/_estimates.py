"""The core of the results: the estimates and their covariance. Each topic is a sibling on it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cmlstats._errors import InputError, ShapeError, describe, switched_on, warn
from cmlstats._types import Array, CovType, Names
from cmlstats.inference._higher import Higher
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.io._saved_fit import WITHOUT_DATA
from cmlstats.problem._problem import BestKnown, Problem
from cmlstats.problem.constraints._specification import ConstraintReader
from cmlstats.results import _advice
from cmlstats.results._covariance_request import requested_covariance
from cmlstats.results._record import FitRecord, Request
from cmlstats.results._stargazer import register_with_stargazer
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status

if TYPE_CHECKING:
    from typing_extensions import Self

_DESCRIPTIONS = {
    "nonrobust": "Standard errors are from the inverse of the observed information.",
    "opg": "Standard errors are from the outer product of the scores.",
    "cluster": "Standard errors are robust to correlation within clusters.",
    "CR2": "Standard errors are robust to correlation within clusters, and allow for leverage.",
    "HAC": "Standard errors are robust to heteroskedasticity and autocorrelation.",
    "as given": "Standard errors are from the covariance that was given.",
    "none": "No standard errors were computed.",
}
_GAUSS_NEWTON = "Standard errors are from the gradient of the mean and the residual variance."
_SANDWICH = "Standard errors are robust to misspecification (sandwich)."


def without_model(why: str) -> InputError:
    return InputError(
        f"This needs the likelihood and the data, and these results lack them: {why}."
    )


class Estimates(GenericLikelihoodModelResults, ResultsWrapper):
    """Holds pandas labels itself, and so is its own `ResultsWrapper`."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    # Cached properties that need the data. A saved fit holds their values, which must be plain.
    _stored: ClassVar[tuple[str, ...]] = ()
    _stored_if_known: ClassVar[tuple[str, ...]] = ()  # too dear to work out unasked
    _why_no_model = WITHOUT_DATA
    _unopened_file: bytes | None = None  # whose model was not loaded, and must not be lost

    def __init__(
        self,
        model: Any,
        request: Request,
        problem: Problem,
        solution: Solution,
        kind: CovarianceKind,
        use_t: bool | None,
    ) -> None:
        local = LocalApproximation(problem, solution, kind, request.options)
        record = FitRecord.of(model, request, local, use_t)
        self._local = local if record.solution is solution else local.at(problem, record.solution)
        self._set_up(model, request, record)
        self._best_known = problem.best_known

    def _title_of(self, cov_type: str) -> str:
        return cov_type

    def _set_up(self, model: Any, request: Request | None, record: FitRecord) -> None:
        """statsmodels' attributes, for new and for loaded results."""
        register_with_stargazer(Estimates)
        self.model, self._request, self._record = model, request, record
        self._solution, self._kind = solution, kind = record.solution, record.kind
        self._names, self._covariance = record.names, record.covariance
        self._constraints = record.constraints
        self.endog, self.exog, self.k_constant = model.endog, model.exog, record.k_constant
        self._best_known = BestKnown(**record.best_known or {})
        self._cache: dict[str, Any] = {}
        self.nobs, self.df_model, self.use_t = record.nobs, record.df_model, record.use_t
        self.df_resid, self.df_resid_inference = record.nobs - record.n_counted, record.df_inference
        self.cov_type = self._title_of(kind.name)
        described = _DESCRIPTIONS.get(self.cov_type, _SANDWICH)
        self.cov_kwds: dict[str, Any] = {
            "description": _GAUSS_NEWTON if record.gauss_newton else described,
            "use_t": record.use_t,
        }
        if kind.groups is not None:
            self.n_groups = record.n_groups
        self.status, self.converged, self.kkt = solution.status, solution.converged, solution.kkt
        self.n_iter, self.n_evaluations = solution.n_iter, solution.n_values
        self.method = solution.method
        self.mle_settings = {"optimizer": solution.method}
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": self.n_iter,
            "fcalls": solution.n_values,
            "gcalls": solution.n_gradients,
            "warnflag": int(self.status),
            "allvecs": [record.params for record in solution.history],
        }
        self.params = self._vector(solution.params.copy())

    def get_nlfun(self, fun: Any) -> Any:
        """Not available: `estimate` takes nonlinear functions."""
        raise NotImplementedError(
            "statsmodels never wrote get_nlfun. For a nonlinear function of the parameters, use "
            "estimate('a / b') or t_test('a / b = 1')."
        )

    @property
    def _results(self) -> Self:
        return self

    @cached_property
    def _local(self) -> LocalApproximation:
        """Loaded results rebuild their problem only when something needs the likelihood."""
        self._require_data()
        assert self._request is not None
        problem = self._record.problem(self.model, self._request)
        vars(problem)["best_known"] = self._best_known
        df = self.df_resid_inference if self.use_t and not self._record.own_df else np.inf
        local = LocalApproximation(problem, self._solution, self._kind, self._request.options, df)
        local.exact = local.exact and local.gauss_newton == self._record.gauss_newton
        return local

    @property
    def _higher(self) -> Higher:
        return Higher(self._best_known, self._solution.value, self._names)

    @property
    def _has_likelihood(self) -> bool:
        return self._request is not None

    @cached_property
    def _for_inference(self) -> LocalApproximation:
        """The fit with the covariance that tests and limits use, even if it asked for none."""
        local = self._local
        if local.kind.name != "none":
            return local
        name = "qml" if self._record.sampled else self.model._default_covariance()
        kind = replace(local.kind, name=name)
        if not kind.corrects_limits:
            return local.with_kind(kind)
        return LocalApproximation(local.problem, local.solution, kind, local.options, local.df)

    def _maximum(self) -> LocalApproximation:
        """The same, for inference that assumes it is a maximum."""
        if not self.converged:
            raise InputError(f"This needs a fit that converged. {self.message}")
        return self._for_inference

    @cached_property
    def _reader(self) -> ConstraintReader:
        given = self._names, self._solution.params, self.model.parameters
        if not self._has_likelihood:
            return ConstraintReader(*given)
        return ConstraintReader(*given, self.model._terms().find)

    def _index(self, title: str | None = None) -> pd.Index:
        return pd.Index(self._names, name=title)

    def _vector(self, values: Array) -> Any:
        return pd.Series(values, index=self._index()) if self._record.labelled else values

    def _matrix(self, values: Array) -> Any:
        if not self._record.labelled:
            return values
        return pd.DataFrame(values, index=self._index(), columns=self._index())

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, total and weighted."""
        return self._solution.value

    @property
    def df_modelwc(self) -> int:
        """The number of parameters, less fixed ones and independent equalities."""
        return self._record.n_free

    @property
    def message(self) -> str:
        """How the fit ended, and what to try if it failed."""
        return self._higher.note if self._higher else _advice.message(self)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The llf, violation, stationarity, step and method at the start and each iteration."""
        columns = ["llf", "violation", "stationarity", "step", "method"]
        frame = pd.DataFrame([record[:5] for record in self._solution.history], columns=columns)
        return frame.rename_axis("iteration")

    @cached_property
    def path(self) -> pd.DataFrame:
        """The parameters at the start and after each iteration."""
        return pd.DataFrame(self.mle_retvals["allvecs"], self.history.index, self._index())

    @cached_property
    def cov_params_default(self) -> Array:
        return self._covariance.of(np.eye(len(self._names)))

    @cached_property
    def scale(self) -> float:
        """The residual variance or the dispersion, as in statsmodels; 1 if the model has none.

        For least squares it is ``ssr / df_resid``, and for a GLM with a scale it is Pearson's.
        Censored and other regressions that have a `sigma` give its square.

        Examples
        --------
        >>> import cmlstats as cml
        >>> round(cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit().scale, 4)
        0.4624
        """
        self._require_data()
        return self._dispersion()

    def _dispersion(self) -> float:
        with np.errstate(all="ignore"):
            return self.model._dispersion(self._solution.params, self.df_resid)

    @property
    def normalized_cov_params(self) -> Any:
        """The covariance of the estimates, over `scale`."""
        with np.errstate(all="ignore"):
            return self._matrix(self.cov_params_default / self.scale)

    @cached_property
    def _pinned(self) -> Array:
        return self._covariance.pinned(np.eye(len(self._names)))

    @cached_property
    def _unidentified(self) -> Array:
        return self._covariance.unidentified(np.eye(len(self._names))) & ~self._pinned

    def _flagged(self, mask: Array) -> list[str]:
        return [name for name, flag in zip(self._names, mask, strict=True) if flag]

    @property
    def pinned(self) -> Any:
        """Which parameters the binding constraints determine; they have no z statistic."""
        return self._vector(self._pinned.copy())

    @cached_property
    def bse(self) -> Any:
        """Standard errors, which are 0 where pinned and NaN where not identified or measured."""
        return self._vector(np.sqrt(self.cov_params_default.diagonal()))

    @property
    def tvalues(self) -> Any:
        """Estimates over their standard errors."""
        errors = np.asarray(self.bse)
        return self._vector(
            self._solution.params / np.where((errors > 0) & (not self._higher), errors, np.nan)
        )

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: Names | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """The covariance of the estimates, or of linear functions of them, as in statsmodels.

        A given `scale` takes the place of the results' own.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda x: -(x @ x) / 2, [1.0, 1.0], constraints="par0 == par1")
        >>> res.cov_params().round(6)
        array([[0.5, 0.5],
               [0.5, 0.5]])
        """
        factor = 1.0 if scale is None else scale / self.scale
        r_matrix = self._reader.in_order(r_matrix, "r_matrix")
        if r_matrix is not None and np.shape(r_matrix)[-1:] != (len(self._names),):
            rule = f"must have {len(self._names)} columns"
            raise ShapeError(describe("r_matrix", rule, np.shape(r_matrix)))
        if column is not None:
            column = np.vectorize(lambda name: self._reader.position(name, "column"))(column)
        if r_matrix is not None and np.ndim(r_matrix) == 2 and cov_p is other is column is None:
            return factor * self._covariance.of(np.asarray(r_matrix, dtype=float))
        matrix = factor * self.cov_params_default if cov_p is None else np.asarray(cov_p)
        if r_matrix is column is other is None:
            return self._matrix(matrix)
        return super().cov_params(r_matrix, column, None, matrix, other)

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """New results with another covariance, without a refit.

        `use_t` is as in `fit`. By default it is what you chose there, if you did.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.get_robustcov_results("cluster", groups="age").cov_type
        'cluster'
        """
        kind = requested_covariance(self.model, self._local.problem, cov_type, cov_kwds)
        chosen = self._record.chosen_use_t if use_t is None else switched_on(use_t)
        other = self._variant(self._solution, kind, chosen)
        other._record = replace(other._record, chosen_use_t=chosen)
        other._warn_of_covariance()
        return other

    def _check_jobs(self, n_jobs: int) -> None:
        if n_jobs != 1 and self._has_likelihood:
            self.model._store.require_copies("A fit")

    def _variant(self, solution: Solution, kind: CovarianceKind, use_t: bool | None) -> Self:
        assert self._request is not None
        other = type(self)(self.model, self._request, self._local.problem, solution, kind, use_t)
        other._record = replace(other._record, chosen_use_t=self._record.chosen_use_t)
        return other

    @property
    def covjac(self) -> Array:
        """The constrained outer-product covariance."""
        return self.get_robustcov_results("opg").cov_params_default

    @property
    def covjhj(self) -> Array:
        """The constrained sandwich covariance."""
        return self.get_robustcov_results("qml").cov_params_default

    def unpack(self) -> dict[str, Any]:
        """The estimates by name, shaped as in `Parameters` if the start had blocks.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.maximize(lambda p: -((p["b"] - [1, 2]) ** 2).sum(), {"b": [0.0, 0.0]})
        >>> res.unpack()["b"].round(6)
        array([1., 2.])
        """
        if self.model.parameters is not None:
            return self.model.parameters.unpack(self._solution.params)
        return dict(zip(self._names, self._solution.params, strict=True))

    def _require_data(self) -> None:
        if not self._has_likelihood:
            raise without_model(self._why_no_model)

    def _by_row(self, values: Any, index: Any = None) -> Any:
        """Label values by the fitted rows, or by `index`."""
        index = self.model.data.row_labels if index is None else index
        if index is None or not np.ndim(values) or len(values) != len(index):
            return values
        return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index=index)

    def _warn(self) -> None:
        if not self.converged:
            warn(f"The fit did not converge. {self.message}", ConvergenceWarning)
        self._warn_of_covariance()

    def _warn_of_covariance(self) -> None:
        if self.cov_type != "none" and self._record.why_no_errors:
            warn(self._record.why_no_errors)
        if self.converged and self.cov_type != "none" and self._covariance.flat.size:
            warn(_advice.on_missing_errors(self))
        if self.converged or self.status is Status.NO_MAXIMUM:
            for note in self._covariance_notes():
                warn(note)

    def _covariance_notes(self, covariance: Covariance | None = None) -> list[str]:
        """Why the fit's sandwich, or another, gives no standard error for some parameters."""
        return _advice.on_sandwich(self, covariance or self._covariance, self._kind)
