"""Ways to question a fit, as methods of the results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, describe
from cmlstats._limits import MOST_POINTS, MOST_STARTS, check_count
from cmlstats._notes import Note, joined
from cmlstats._types import Axes, Seed
from cmlstats.inference._diagnosis import (
    condition_numbers,
    distinct_maxima,
    maximum_of_negative,
    nearly_collinear,
    scattered_starts,
)
from cmlstats.inference._higher import offer
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.problem._objective import Objective
from cmlstats.results import _advice
from cmlstats.results._inference import Inference
from cmlstats.results.tables._derivative_check import DerivativeCheck
from cmlstats.results.tables._figures import single
from cmlstats.results.tables._searches import Diagnosis, Multistart
from cmlstats.results.tables._summary import listing
from cmlstats.solver._status import Status
from cmlstats.solver._verify import compare_derivatives


class Checks(Inference):
    def multistart(
        self, n_starts: int = 20, *, spread: float = 1.0, rng: Seed = 0, n_jobs: int = 1
    ) -> Multistart:
        """Refit from random starts, and list the distinct maxima found.

        If one is higher than this fit's, these results give no more limits or tests: use `best`.

        Parameters
        ----------
        n_starts : int
        spread : float
            The starts' standard deviation, as a multiple of each parameter's size. A
            parameter with two bounds is drawn uniformly between them.
        rng : int or numpy.random.Generator
        n_jobs : int
            Processes; the outcome is the same for any number.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.maximize(lambda x: -x[0] ** 2, [1.0]).multistart(5).optima["count"].tolist()
        [6]
        """
        if not spread > 0:
            raise InputError(describe("spread", "must be positive", spread))
        self._check_jobs(n_jobs)
        local, request = self._local, self._request
        assert request is not None
        starts = scattered_starts(
            local, request.start, check_count("n_starts", n_starts, 1, MOST_STARTS), spread, rng
        )
        seed = int(np.random.default_rng(rng).integers(2**32))
        options = replace(request.options, monitor=None, rng=seed)
        groups, failures = distinct_maxima(local, starts, request.method, options, n_jobs)
        optima = pd.DataFrame([(g[0].value, len(g)) for g in groups], columns=["llf", "count"])
        params = pd.DataFrame([group[0].params for group in groups], columns=self._index())
        best = None
        if groups:
            offer(local, groups[0][0].params, "A multistart", groups[0][0].value)
            highest = LocalApproximation(local.problem, groups[0][0], self._kind, local.options)
            best = self._variant(self.model._checked_solution(highest), self._kind, self.use_t)
        return Multistart(optima, params, best, failures)

    def diagnose(self) -> Diagnosis:
        """Say in words what is wrong with the fit, if anything is.

        It looks for a wrong analytic derivative or sign, noise, a kink, separation, a
        likelihood without a maximum, and parameters that are unidentified or nearly collinear.

        Examples
        --------
        >>> import warnings
        >>> import cmlstats as cml
        >>> with warnings.catch_warnings(record=True):
        ...     warnings.simplefilter("always")
        ...     res = cml.maximize(lambda p: -(p["a"] + p["b"] - 1) ** 2, {"a": 0.0, "b": 0.0})
        >>> res.diagnose().findings["unidentified"]
        'The parameters a, b are not identified: ...'
        """
        local = self._local
        findings: dict[str, str] = {}
        free = np.array(self._names)[local.problem.constraints.space.free]
        conditions, noise = pd.Series(condition_numbers(local), free), self._solution.noise
        if self._higher:
            findings["higher maximum"] = self._higher.note
        if not self.converged:
            findings["convergence"] = joined(
                "The fit did not converge.", _advice.message(self, True)
            )
        if (least := maximum_of_negative(local)) is not None:
            findings["sign"] = (
                f"The function has a proper minimum, of {-least.value:.6g}, and no such maximum, "
                "so it looks like minus a log-likelihood. Return the log-likelihood itself."
            )
            return Diagnosis(findings, conditions, noise)
        if text := _advice.on_noise(self):
            findings["noise"] = text
        if self.status is Status.TOO_NOISY:
            findings["noise"] = f"{_advice.noise_level(self)} {self.status.remedy}"
            findings["convergence"] = f"The fit did not converge. {self.status.explanation}"
            return Diagnosis(findings, conditions, noise)
        if self._solution.kinks is not None or self.status is Status.KINK:
            findings["kink"] = _advice.on_kinks(self) or self.status.explanation
        elif wrong := self._wrong_derivatives():
            findings["derivatives"] = (
                f"The analytic derivatives disagree with numeric ones in {listing(wrong)}."
            )
        flat = self._flagged(self._unidentified & ~_advice.unmeasured(self))
        if not self.converged or flat:
            findings.update(self._runaway(flat))
        if flat and self.converged and "separation" not in findings:
            findings["unidentified"] = Note(
                f"The parameter{'s' if len(flat) > 1 else ''} {listing(flat, 12)} "
                f"{'are' if len(flat) > 1 else 'is'} not identified: the likelihood is flat, as it "
                "is for collinear regressors or a parameter that cancels out.",
                "Fix or drop one.",
            )
        elif self.converged and (close := self._flagged(nearly_collinear(local))):
            findings["collinear"] = (
                f"The parameters {listing(close, 12)} are nearly collinear: the data determine a "
                "combination of them far better than each one."
            )
        return Diagnosis(findings, conditions, noise)

    def _wrong_derivatives(self) -> list[str]:
        assert self._request is not None
        problem = self.model._problem_of(replace(self._request, drop_hessian=False))
        if problem.weighted.trusted or not problem.weighted.order:
            return []
        solution, options = self._solution, self._request.options
        comparisons = compare_derivatives(problem, solution.params, options, solution.noise)
        free = problem.constraints.space.free
        return DerivativeCheck(comparisons, [self._names[j] for j in free]).wrong

    def _runaway(self, flat: list[str]) -> dict[str, str]:
        if not self.model._store.in_memory:
            note = "Separation was not looked for: that needs all the rows in memory at once."
            return {**self._drift(flat), "not checked": note}
        columns = self.model._diverging(self._local)
        if not columns:
            return self._drift(flat)
        culprits = listing([self._names[j] for j in columns])
        constraints = self._local.problem.constraints
        bounded = np.isfinite([constraints.lower, constraints.upper])[:, columns].any()
        verb, sides = (
            "predicts" if len(columns) == 1 else "predict",
            " on both sides" if bounded else "",
        )
        note = Note(
            f"There is separation: {culprits} {verb} the outcome of some rows perfectly, so the "
            "likelihood has no maximum.",
            f"Drop those rows and columns, or bound the coefficients{sides}.",
        )
        return {"separation": note}

    def _drift(self, flat: list[str]) -> dict[str, str]:
        history, constraints = self._solution.history, self._local.problem.constraints
        first, last = np.abs(history[0].params), np.abs(self._solution.params)
        grew, shrank = last > 1e6 * np.maximum(first, 1.0), (last < 1e-8 * first) & (last > 0)
        drifted = (grew | shrank) & (not self.converged)
        if self.status in (Status.KINK, Status.TOO_NOISY) or not (
            self.status is Status.NO_MAXIMUM or drifted.any()
        ):
            return {}
        at_bound = (shrank & (constraints.lower == 0)).any() and not grew.any()
        drifting = listing(self._flagged(drifted) or flat) or "some parameter"
        remedy = "Raise its bound above zero" if at_bound else "Bound it on that side"
        note = Note(
            f"The likelihood has no maximum here: it keeps rising as {drifting} goes to zero or "
            "infinity.",
            f"{remedy}, or try other starts.",
        )
        return {"no maximum": note}

    def line_profile(self, num_points: int = 41) -> pd.Series:
        """The log-likelihood along the straight line from the start (0) to the estimates (1).

        A second hump warns of other maxima. It is NaN outside the likelihood's domain.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.maximize(lambda x: 1 - x[0] ** 2, [2.0]).line_profile(3).round(6).tolist()
        [-3.0, 0.0, 1.0]
        """
        local = self._local
        objective = Objective(local.problem, reject=local.options.reject)
        shares = np.linspace(0, 1, check_count("num_points", num_points, 2, MOST_POINTS))
        ends = [
            p[objective.space.free]
            for p in (local.solution.history[0].params, local.solution.params)
        ]
        with np.errstate(all="ignore"):
            values = [objective.at((1 - s) * ends[0] + s * ends[1]).value for s in shares]
        return pd.Series(values, pd.Index(shares, name="share"), name="llf").replace(
            -np.inf, np.nan
        )

    def plot_line_profile(self, num_points: int = 41, ax: Axes | None = None) -> Any:
        """Plot :meth:`line_profile`, and return the figure.

        Examples
        --------
        >>> import cmlstats as cml
        >>> figure = cml.maximize(lambda x: -x[0] ** 2, [2.0]).plot_line_profile()
        """
        figure, ax = single(ax)
        ax.plot(self.line_profile(num_points), marker=".", markersize=4)
        ax.set(xlabel="from the start (0) to the estimates (1)", ylabel="log-likelihood")
        return figure
