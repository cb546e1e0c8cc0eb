"""Tests that respect inequality constraints, as methods of the results."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, KeywordError, choose, describe, warn
from cmlstats._limits import MOST_REPLICATES, check_count
from cmlstats._notes import Note, as_warning
from cmlstats._types import Constraints, Seed
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.testing._boundaries import simplified, simplified_fit
from cmlstats.inference.testing._hypothesis import Hypothesis, Test
from cmlstats.inference.testing._nested import nested_test, restrictions
from cmlstats.inference.testing._null_distribution import UNAVAILABLE
from cmlstats.inference.testing._one_sided import Procedure, TestOutcome, all_hold_strictly
from cmlstats.problem._basis import separated
from cmlstats.problem.constraints._rows import Constraint
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.results._inference import Inference
from cmlstats.results._simulation import can_simulate, simulator_of
from cmlstats.results.tables._contrasts import Comparison
from cmlstats.results.tables._summary import listing
from cmlstats.results.tables._tests import BASES, ChiBarTest, distribution_name, hypotheses_in_words

Null = Literal["equality", "inequality", "any-fails"]
_TESTS: dict[str, Test] = {"Wald": "wald", "LR": "lr", "LM": "score"}
SIMULATE = Note("", "Use the same call without nrep=0, which simulates the model for a p-value.")


def _labels(rows: Iterable[Constraint]) -> list[str]:
    return list(dict.fromkeys(row.term or row.label for row in rows if not row.implied))


class BoundaryInference(Inference):
    def chibarsq(
        self,
        hypothesis: Constraints | None = None,
        test: Literal["lr", "wald", "score"] = "lr",
        null: Literal["equality", "inequality", "any-fails"] = "equality",
        *,
        method: Literal["chi-bar", "cox-shi"] = "chi-bar",
        nrep: int | None = None,
        draws: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> ChiBarTest:
        """Test inequality constraints, with the chi-bar-square distribution.

        It works from the constrained, the unconstrained or the null fit, and refits what it
        needs. A constraint of the fit that the hypothesis restates is taken over by the
        test. The others are maintained, and the p-value allows for any that is near binding.
        Every test follows the fit's `cov_type` and `use_t`, and depends on the set that the
        constraints describe, not on how they are written.

        Parameters
        ----------
        hypothesis : constraints, optional
            In any form that `fit` takes; by default, your inequalities in this fit.
        test : {"lr", "wald", "score"}
        null : {"equality", "inequality", "any-fails"}
            ``"equality"`` tests that all hold with equality, against the inequalities.
            ``"any-fails"`` tests that some does not hold strictly, against that all do. In
            both, any equalities in the hypothesis hold on both sides. ``"inequality"`` tests
            that the whole hypothesis holds, against no restriction, and so does
            ``"equality"`` if the hypothesis has only equalities.
        method : {"chi-bar", "cox-shi"}
            For ``null="inequality"``. The first assumes that all the inequalities bind. Cox
            and Shi's counts only those that do, and has more power when most are slack.
        nrep : int, optional
            Find the p-value from this many samples, simulated from the model under the null.
            By default 299 are simulated only where the usual distribution does not hold, as
            when the null leaves a parameter undetermined. If the model cannot be simulated, or
            with ``nrep=0``, the p-value is then NaN and a warning says why.
        draws : int, optional
            The size of any simulation of the asymptotic distribution: from 5,000 to 100,000
            by default.
        rng : int or numpy.random.Generator
            The seed of either simulation.
        n_jobs, progress
            With `nrep`, as in :meth:`bootstrap`.

        Notes
        -----
        If a variance in a `positive_definite` block is zero, its covariances must be zero too. A
        test of that variance therefore tests them as well, and can differ from the p-value in the
        summary.

        The Wald and score statistics of a standard deviation such as ``sigma_u`` do not have their
        usual distribution at zero, where its score vanishes, so their p-values are simulated too. A
        p-value in a table is simulated in the same cases from 199 samples, unless it is below
        0.00001 in any case. A joint Wald test, and a test in a summary's notes, give NaN with the
        call that simulates it.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Tobit.from_formula("hours ~ educ + age + kidslt6", cml.datasets.mroz())
        >>> model.fit(constraints=["educ >= 0", "kidslt6 <= 0"]).chibarsq().pvalue < 0.001
        True
        """
        name = cast(Test, choose("test", test, ("lr", "wald", "score")))
        side = choose("null", null, ("equality", "inequality", "any-fails"))
        by_rank = choose("method", method, ("chi-bar", "cox-shi")) == "cox-shi"
        simulator = simulator_of(self, nrep, rng, n_jobs, progress)
        if by_rank and (side != "inequality" or nrep or draws is not None):
            raise InputError("method='cox-shi' is for null='inequality', without nrep or draws.")
        if not nrep and n_jobs is not None:
            raise InputError("n_jobs has no effect without nrep.")
        if nrep and draws is not None:
            raise InputError("Give nrep, to simulate the model, or draws; not both.")
        self._higher.refuse()
        local = simplified_fit(self._for_inference.working, by_equalities=False)
        tested = simplified(self._tested(hypothesis), local)
        if side == "any-fails" and tested.equality.all():
            raise InputError("null='any-fails' needs a hypothesis with inequalities.")
        stated = Hypothesis.beside(local, tested, side == "inequality" or all(tested.equality))
        if by_rank and name == "lr" and local.kind.robust:
            name = "wald"
            stated.remarks.note("Under a sandwich, Cox and Shi's test needs the Wald statistic.")
        used = np.asarray(np.abs(tested.matrix).any(axis=0))
        flat, objection = [each for each in self._flagged(used) if each in self.model._powers], ""
        if flat and name != "lr" and stated.restates_domain:
            objection = (
                f"The score of {listing(flat)} vanishes at zero, so the Wald and score statistics "
                "do not have their usual distribution. The likelihood ratio does."
            )
        count = None if draws is None else check_count("draws", draws, 1, MOST_REPLICATES)
        procedure = Procedure(name, by_rank, count, rng, simulator, bool(nrep), objection)
        outcome = all_hold_strictly(stated, procedure) if side == "any-fails" else procedure(stated)
        self._conclude(outcome, nrep)
        if by_rank and outcome.basis == "weights":
            outcome.notes.append(
                "Cox and Shi's degrees of freedom count the constraints that bind."
            )
        if side == "equality" and any(row.term for row in tested):
            outcome.notes.append(
                "With equality, a direction makes a term flat and a curvature makes it straight."
            )
        labels = [_labels(tested.select(tested.equality == kind)) for kind in (False, True)]
        maintained = _labels(row for row in stated.maintained if not row.own)
        cov_type = local.kind.name if name != "lr" or local.kind.robust else "nonrobust"
        side = "inequality" if stated.against_free else side
        words = hypotheses_in_words(labels[0], labels[1], side)
        return ChiBarTest(outcome, name, words, maintained, self._title_of(cov_type))

    def _tested(self, hypothesis: Any) -> ConstraintSet:
        local = self._local.working
        if hypothesis is None:
            rows = [row for row in self._users_rows() if not row.equality]
            written = local.problem.constraints  # a null fit's equalities absorb them all
            rows = rows or [row for row in written if not (row.own or row.equality)]
        else:
            rows = self._reader.constraints(hypothesis)
        if not rows:
            raise InputError("There is nothing to test: give a hypothesis, such as 'b >= 0'.")
        if (basis := local.problem.basis) is not None:
            rows = separated(basis.rows(rows), local.scale)
        return ConstraintSet(rows, len(self._names))

    def tests(
        self, hypothesis: Constraints | None = None, null: Null = "equality", **keywords: Any
    ) -> pd.DataFrame:
        """The Wald, likelihood-ratio and Lagrange multiplier tests of one hypothesis.

        Parameters
        ----------
        hypothesis, null, **keywords
            As in :meth:`chibarsq`, so the hypothesis may hold equalities, inequalities or both.
            By default it is your inequalities in this fit or, without any, your equalities.

        Returns
        -------
        DataFrame
            The rows `Wald`, `LR` and `LM`, with the `statistic`, `pvalue`, the number of
            independent restrictions `df`, and the name of the `distribution`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz())
        >>> model.fit(use_t=False).tests("educ = 10 * exper").round(3)
              statistic  pvalue  df distribution
        test
        Wald      1.250   0.264   1         chi2
        LR        1.248   0.264   1         chi2
        LM        1.246   0.264   1         chi2
        """
        if "test" in keywords:
            raise KeywordError("tests has no keyword 'test': it makes all three. Use chibarsq().")
        hypothesis, rows = self._or_equalities(hypothesis), []
        for name in _TESTS.values():
            found = self.chibarsq(hypothesis, name, null, **keywords)
            df = len(found.weights) - 1
            if found.test == name:
                rows.append((found.statistic, found.pvalue, df, found._basis))
            else:  # another test had to stand in for it
                rows.append((np.nan, np.nan, df, UNAVAILABLE))
        columns = ["statistic", "pvalue", "df", "distribution"]
        return pd.DataFrame(rows, pd.Index(list(_TESTS), name="test"), columns)

    def _users_rows(self) -> list[Constraint]:
        local = self._local.working
        return [row for row in simplified(local.problem.constraints, local) if not row.own]

    def _or_equalities(self, hypothesis: Any) -> Any:
        users = self._users_rows() if hypothesis is None else []
        return users if users and all(row.equality for row in users) else hypothesis

    def _conclude(self, outcome: TestOutcome, nrep: int | None) -> None:
        """Raise a test's warnings, and say how to get a p-value that `nrep` ruled out."""
        self._higher.refuse()  # the test's own refits may have met it
        withheld = nrep == 0 and outcome.basis == UNAVAILABLE and not np.isnan(outcome.statistic)
        if withheld and can_simulate(self):
            outcome.notes.append(SIMULATE)
        for caution in outcome.cautions:
            warn(caution)

    def score_test(
        self,
        hypothesis: Constraints | None = None,
        null: Null = "equality",
        *,
        nrep: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> tuple[float, float, int]:
        """The Lagrange multiplier (score) test: the last row of :meth:`tests`.

        To test for omitted variables, as statsmodels' `exog_extra` does, fit the model that has
        them and use :meth:`compare_lm_test`.

        Parameters
        ----------
        hypothesis, null, nrep, rng, n_jobs, progress
            As in :meth:`tests`.

        Returns
        -------
        statistic, pvalue, df
            A named tuple that prints as a table.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Logit.from_formula("inlf ~ educ + age", cml.datasets.mroz())
        >>> model.fit(constraints="age = 0").score_test().df
        1
        """
        is_data = isinstance(hypothesis, np.ndarray | pd.DataFrame | pd.Series)
        if is_data and np.asarray(hypothesis).dtype.kind in "biuf":
            raise InputError(
                "score_test takes a hypothesis, such as 'x = 0'. To test for omitted variables, "
                "fit the model that has them, and call its compare_lm_test() with this fit."
            )
        hypothesis = self._or_equalities(hypothesis)
        test = self.chibarsq(
            hypothesis, "score", null, nrep=nrep, rng=rng, n_jobs=n_jobs, progress=progress
        )
        found = Comparison(test.statistic, test.pvalue, len(test.weights) - 1)
        return found.described("LM", test._basis, test._notes)

    def compare_lm_test(
        self,
        restricted: BoundaryInference,
        *,
        nrep: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> tuple[float, float, int]:
        """The Lagrange multiplier (score) test against a nested fit.

        As in :meth:`compare_lr_test`, the test is one-sided if `restricted` holds this fit's
        inequalities at equality, and it allows for a robust `cov_type` in either fit.

        Parameters
        ----------
        restricted : results
        nrep, rng, n_jobs, progress
            As in :meth:`chibarsq`.

        Returns
        -------
        statistic, pvalue, df_diff
            A named tuple that prints as a table.

        Examples
        --------
        >>> import cmlstats as cml
        >>> mroz = cml.datasets.mroz()
        >>> full = cml.Linear.from_formula("lwage ~ educ + exper", mroz).fit()
        >>> short = cml.Linear.from_formula("lwage ~ educ", mroz).fit()
        >>> round(full.compare_lm_test(short).statistic, 1)
        14.8
        """
        full, null, dropped = self._nested(restricted)
        fit = self
        if full.kind is not self._for_inference.kind:
            fit = self._variant(self._solution, full.kind, self.use_t)
        added = restrictions(full, null, dropped)
        found: Any = fit.score_test(added, nrep=nrep, rng=rng, n_jobs=n_jobs, progress=progress)
        if not full.about(
            ConstraintSet(added, len(self._names)).jacobian(full.solution.params)
        ).exact:
            return found
        # As in statsmodels the statistic is n times R-squared, which rises with that of the F test.
        statistic = self.nobs * found.statistic / (full.df + found.statistic)
        notes = [
            *found._notes,
            "The p-value is that of the equivalent test on the sums of squares.",
        ]
        return Comparison(statistic, found.pvalue, found.df).described("LM", found._basis, notes)

    def compare_lr_test(
        self,
        restricted: BoundaryInference,
        *,
        nrep: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> tuple[float, float, int]:
        """The likelihood-ratio test against a nested fit, with the right null distribution.

        That is chi-bar-square if `restricted` holds one of this fit's inequalities at
        equality (by a constraint, or by lacking the parameter), or adds inequalities that are
        near binding. It allows for a robust `cov_type` in either fit. A parameter that
        `restricted` lacks is at the value that the model's `dropped_values` gives, or at zero.

        Parameters
        ----------
        restricted : results
        nrep, rng, n_jobs, progress
            As in :meth:`chibarsq`, so the p-value is simulated if `restricted` leaves one of
            this fit's parameters undetermined.

        Returns
        -------
        statistic, pvalue, df_diff
            A named tuple that prints as a table; the last is the difference in free parameters.

        Notes
        -----
        An inequality that both fits share is maintained, and one that is more than four standard
        errors from binding is ignored. Two ARCH models with different `ar` lags use different rows,
        so the smaller is first refitted on the rows of the larger.

        Examples
        --------
        >>> import cmlstats as cml
        >>> def loglike(x):
        ...     return -(x[0] - 2) ** 2 / 2
        >>> bounded = cml.maximize(loglike, [1.0], constraints="par0 >= 0")
        >>> null = cml.maximize(loglike, [1.0], fixed={"par0": 0})
        >>> round(bounded.compare_lr_test(null).pvalue, 4)
        0.0228
        """
        full, null, dropped = self._nested(restricted)
        simulator = simulator_of(self, nrep, rng, n_jobs, progress)
        procedure = Procedure("lr", simulator=simulator, simulate=bool(nrep))
        outcome, difference = nested_test(full, null, dropped, procedure)
        self._conclude(outcome, nrep)
        notes = [
            "Null hypothesis: the restricted model holds.",
            f"Log-likelihoods: {self.llf:.4f} in full, and {null.solution.value:.4f} restricted.",
            *([BASES[outcome.basis]] if outcome.basis in BASES else []),
            *outcome.notes,
            *(as_warning(caution) for caution in outcome.cautions),
        ]
        basis = distribution_name(outcome.basis, outcome.weights.values, outcome.df)
        found = Comparison(outcome.statistic, outcome.pvalue, difference)
        return found.described("LR", basis, notes)

    def _nested(
        self, restricted: BoundaryInference
    ) -> tuple[LocalApproximation, LocalApproximation, dict[str, float]]:
        """Both fits on the same terms, and the values of the parameters that one lacks."""
        if not isinstance(restricted, BoundaryInference):
            raise InputError(describe("restricted", "must be cmlstats results", type(restricted)))
        self._higher.refuse()
        restricted._higher.refuse()
        full, null = self._for_inference, self._comparable(restricted)
        same_rows = full.problem.likelihood.n_terms == restricted._local.problem.likelihood.n_terms
        if null.kind.robust and not full.kind.robust and same_rows:
            full = full.with_kind(null.kind)
        dropped = dict(self.model.dropped_values(restricted.model))
        for name in dropped:
            self._reader.position(name, "dropped_values")
        return simplified_fit(full), simplified_fit(null), dropped

    def _comparable(self, restricted: BoundaryInference) -> LocalApproximation:
        """The restricted fit, on the same terms as this one."""
        return restricted._for_inference
