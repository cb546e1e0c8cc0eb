"""What a fit was asked, and all that it found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from cmlstats._errors import InputError
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance, LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.testing._boundaries import simplified_fit
from cmlstats.io._values import fields_of
from cmlstats.problem._parameters import Parameters
from cmlstats.problem._problem import Problem
from cmlstats.results._covariance_request import uses_t
from cmlstats.solver._solution import KKT, Record, Solution
from cmlstats.solver._status import STOPPED, Status


@dataclass(frozen=True)
class Request:
    """What the user asked of a fit, as written. With the model, it rebuilds the problem."""

    constraints: Any = None
    bounds: Any = None
    fixed: Any = None
    define: Any = None
    method: str = "auto"
    options: Any = None
    derivatives: str = "auto"
    start: Any = None
    drop_hessian: bool = False  # the user's Hessian proved wrong
    refinements: int = 0  # of a likelihood that is an approximation
    keeps_implied: bool = True  # the model's own rows that only keep a mean in its range


class ConstraintTable(NamedTuple):
    """An entry for each constraint."""

    labels: list[str]
    kinds: list[str]
    listed: Array  # shown in tables, which leave out an implied row unless it pulls
    absorbed: Array  # held constant by the linear equalities, so that it restricts nothing more
    own: Array  # the model's, and not the user's
    powers: Array  # as in `LocalModel`
    terms: Sequence[str] = ()  # as in `Constraint`, if any has one

    @classmethod
    def of(cls, model: Any, local: LocalApproximation) -> ConstraintTable:
        rows, names = local.problem.constraints, local.problem.names
        own, implied = (np.array([(r.own, r.implied) for r in rows], dtype=bool).reshape(-1, 2)).T
        absorbed, powers = rows.linear.copy(), np.ones(len(rows), dtype=int)
        absorbed[rows.space.row_index] = False
        for k in np.flatnonzero(own & (rows.bounded >= 0)) if model._powers else ():
            powers[k] = model._powers.get(names[rows.bounded[k]], 1)
        listed = ~implied | (local.solution.multipliers > 0)
        terms = [row.term for row in rows] if any(row.term for row in rows) else ()
        return cls(rows.labels, [row.kind for row in rows], listed, absorbed, own, powers, terms)

    @property
    def inequality(self) -> Array:
        return np.array([kind == "bound" or "ineq" in kind for kind in self.kinds], dtype=bool)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A fit, without its model or data. Saved fits hold these fields, so a new one needs a default.

    Attributes
    ----------
    labelled : bool
        Whether vectors and matrices carry pandas labels.
    chosen_use_t : bool or None
        What the user passed as `use_t`.
    n_free, n_counted : int
        The free parameters, and those of them that use up degrees of freedom.
    df_inference : float
        The degrees of freedom of the textbook t and F.
    unbiasing, gauss_newton
        As in `LocalApproximation`.
    unit : float
        The mean sampling weight; `sampled` says whether there are any.
    cause : str or None
        Why the search found no maximum, if the model can tell.
    best_known : dict or None
        In a saved fit, the higher point that a refit had met.
    own_df : bool
        Whether `use_t` means each target's own degrees of freedom, and leaves likelihood ratios
        their chi-square.
    """

    names: list[str]
    labelled: bool
    solution: Solution
    constraints: ConstraintTable
    kind: CovarianceKind
    covariance: Covariance
    use_t: bool
    chosen_use_t: bool | None
    nobs: float
    n_groups: int | None
    n_free: int
    n_counted: int
    df_model: int
    df_inference: float
    unbiasing: float
    gauss_newton: bool
    unit: float
    sampled: bool
    title: str
    model_class: str
    response: Any
    k_constant: int
    parameters: Parameters | None
    numeric_hessian: bool
    cause: str | None
    why_no_errors: str | None = None
    best_known: dict[str, Any] | None = None
    own_df: bool = False

    @classmethod
    def of(
        cls, model: Any, request: Request, local: LocalApproximation, use_t: bool | None
    ) -> FitRecord:
        """`local` gets its degrees of freedom here."""
        problem, solution, kind = local.problem, local.solution, local.kind
        own_df, nobs = model._has_own_df and not kind.robust, model._count_observations(problem)
        chosen, use_t = use_t, uses_t(local, use_t, own_df and model._prefers_t())
        n_groups = None if kind.groups is None else kind.n_groups(problem.freq_weights)
        df = n_groups - 1 if n_groups and kind.df_correction else nobs - local.n_counted
        if (kind.robust or own_df) and problem.nobs and problem.nobs < nobs:  # terms are groups
            df = min(df, problem.nobs - 1)
        df = problem.likelihood.stated_df or df
        if use_t and np.isnan(df):
            raise InputError("use_t needs the number of observations: pass nobs= to maximize.")
        use_t = use_t and (chosen is not None or df > 0)
        local.df = df if use_t and not own_df else np.inf
        constraints = ConstraintTable.of(model, local)
        if solution.converged and solution.flat.size and local.hides_an_equality:
            local = simplified_fit(local)  # a row that has no slope looks like a ridge
            found = local.solution
            solution = replace(solution, params=found.params, value=found.value, flat=found.flat)
        usable = np.isfinite(solution.face_information).any() or not problem.constraints.space.size
        no_errors = model._why_no_errors(problem)
        # Without errors, an estimate that rests on a bound is not known to lie there.
        held = problem.constraints.equality if no_errors else None
        source = local if usable and not no_errors else local.with_kind(CovarianceKind("none"))
        failed = not solution.converged and solution.status not in STOPPED
        return cls(
            names=list(problem.names),
            labelled=model._labelled,
            solution=solution,
            constraints=constraints,
            kind=kind,
            covariance=source.covariance(held),
            use_t=bool(use_t),
            chosen_use_t=chosen,
            nobs=nobs,
            n_groups=n_groups,
            n_free=local.n_free,
            n_counted=local.n_counted,
            df_model=max(model._count_slopes(local.freedom), 0),
            df_inference=df,
            unbiasing=local.unbiasing,
            gauss_newton=local.gauss_newton,
            unit=problem.unit,
            sampled=model.weights is not None,
            title=model._title(),
            model_class=type(model).__name__,
            response=model.endog_names,
            k_constant=model.k_constant,
            parameters=model.parameters,
            numeric_hessian=request.drop_hessian,
            why_no_errors=no_errors,
            own_df=own_df,
            cause=model._store.sample(model)._cause(solution.params)
            if failed and len(solution.history) > 1
            else None,
        )

    def problem(self, model: Any, request: Request) -> Problem:
        """That of loaded results, which must still give their value."""
        problem, labels = model._problem_of(request), self.constraints.labels
        rows, solution = problem.constraints, self.solution
        if not request.keeps_implied and rows.labels != labels:
            problem = problem.constrained(rows.select([not (r.own and r.implied) for r in rows]))
        with np.errstate(all="ignore"):
            value = problem.weighted.evaluate(solution.params).value
        same = np.isclose(value, solution.value, atol=1e-8 + 10 * solution.noise)
        if problem.constraints.labels != labels or not same:
            raise InputError(
                f"The model no longer gives the stored log-likelihood ({value} against "
                f"{solution.value}): its code or data have changed since the fit. Fit it again."
            )
        return problem

    def plain(self) -> dict[str, Any]:
        solution = self.solution.with_curvature(self.solution.hessian, self.solution.information)
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "solution": fields_of(solution)
            | {
                "status": int(solution.status),
                "kkt": solution.kkt._asdict(),
                "history": [step._asdict() for step in solution.history],
            },
            "constraints": self.constraints._asdict(),
            "kind": fields_of(replace(self.kind, clusters=None)),
            "covariance": self.covariance._asdict(),
        }

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> FitRecord:
        solution, rows = stored["solution"], stored["constraints"]
        solution = solution | {
            "status": Status(solution["status"]),
            "kkt": KKT(**solution["kkt"]),
            "history": [Record(**step) for step in solution["history"]],
        }
        masks = {key: np.array(rows[key], dtype=bool) for key in ("listed", "absorbed", "own")}
        typed: dict[str, Any] = {
            "solution": Solution(**solution),
            "constraints": ConstraintTable(**rows | masks | {"powers": np.array(rows["powers"])}),
            "kind": CovarianceKind(**stored["kind"]),
            "covariance": Covariance(**stored["covariance"]),
        }
        return cls(**stored | typed)
