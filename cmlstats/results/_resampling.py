"""The bootstrap and the weighted likelihood bootstrap, as methods of the results."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, choose, describe, warn
from cmlstats._limits import MOST_REPLICATES, check_count
from cmlstats._notes import Note
from cmlstats._types import Array, Path, Seed
from cmlstats.inference._higher import offer
from cmlstats.inference.resampling._batches import run_replicates
from cmlstats.inference.resampling._bayes import Coordinates, LogPrior, posterior_draws, resampled
from cmlstats.inference.resampling._bootstrap import acceleration, conditional
from cmlstats.inference.resampling._replicates import Refit, Sample
from cmlstats.inference.resampling._schemes import Scheme, seed_from, stream
from cmlstats.io._draws_file import DrawsFile
from cmlstats.results._covariance_request import cluster_codes
from cmlstats.results._inference import Inference
from cmlstats.results._simulation import samples_of
from cmlstats.results.tables import _draws_notes as say
from cmlstats.results.tables._draws import Origin
from cmlstats.results.tables._draws_results import BayesResults, BootstrapResults
from cmlstats.results.tables._summary import listing
from cmlstats.results.tables._tables import csv_text

_METHODS = ("poisson", "pairs", "cluster", "m-out-of-n", "parametric")


class Resampling(Inference):
    def bootstrap(
        self,
        nrep: int = 1000,
        method: Literal["poisson", "pairs", "cluster", "m-out-of-n", "parametric"] = "poisson",
        *,
        groups: ArrayLike | Literal[False] | None = None,
        m: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        max_time: float | None = None,
        file: Path | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Refit the model to resamples of its observations, under the same constraints.

        A row of frequency f counts as f observations, and sampling weights stay with their
        rows. In a time-series model the likelihood's terms are resampled, and the recursion
        runs over the data as they are.

        Parameters
        ----------
        nrep : int
            The number of replicates.
        method : {"poisson", "pairs", "cluster", "m-out-of-n", "parametric"}
            Give each observation a Poisson count of mean 1, or draw n with replacement. The
            next two are ``"pairs"`` with `groups`, and with `m` (n to the power 2/3 by default).
            ``"parametric"`` keeps the rows, and draws their responses from the fitted model.
        groups : array_like, column name or False, optional
            Resample whole clusters. By default they are those of a clustered fit, or after a
            ``"HAC"`` fit blocks of consecutive rows, as wide as its kernel. False resamples
            observations all the same. Of two ways of clustering, you must name one.
        m : int, optional
            Resample only m of the n observations or clusters. The draws' own distribution is then
            consistent on a boundary, if m is large but m / n is small.
        rng : int or numpy.random.Generator, optional
            The same value gives the same draws, for any number of workers.
        n_jobs : int, optional
            Worker processes; -1 uses every core. By default there are none, unless
            ``joblib.parallel_config`` provides them.
        max_time : float, optional
            Seconds after which no more replicates are begun.
        file : path, optional
            A CSV file that receives the replicates as they finish. If it holds some of this
            run already, only the rest are computed. Any other file is refused and left as it is.
        progress : bool
            Show a progress bar once the run has taken a few seconds.

        Returns
        -------
        BootstrapResults
            Its limits allow for inequalities that are near. It warns if more than 1% of the
            replicates fail, or if time runs out.

        Notes
        -----
        Refits start near the estimates and use ``method="auto"``. They keep the options `tol`,
        `reject` and `diff_step`, but call no monitor or callback. Each has its own stream of random
        numbers, so a longer run begins with the draws of a shorter one. Replicates take memory only
        as they finish, so you can give a huge `nrep` and let `max_time` end the run. Workers with
        different hardware may differ in the last digits.

        In the parametric bootstrap, a time series starts from the sample's first lags or states,
        and a row of frequency f gets f draws.

        Give each run a `file` of its own. Without `rng`, the file's seed is used, and a smaller
        `nrep` reads only its first rows. Before a run resumes, the stored draws are checked against
        the constraints, and some of their log-likelihoods are computed again, which detects changed
        data. The file may have had rows sorted or deleted, or its line endings or quotation marks
        changed; whatever is missing or incomplete is computed again. It is refused if numbers were
        rounded or edited, or if its columns, separator or encoding changed. A parametric run is
        also refused if NumPy has since changed how it draws from that distribution.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> round(float(res.bootstrap(200, rng=1).bse["educ"]), 2)
        0.01
        """
        method = choose("method", method, _METHODS)
        if method == "parametric" and not (m is None and (groups is None or groups is False)):
            raise InputError(
                "method='parametric' draws every response, so it takes no groups or m."
            )
        scheme = self._scheme(method if method in ("poisson", "parametric") else "pairs", groups)
        if method == "cluster" and scheme.groups is None:
            raise InputError("method='cluster' needs groups=, or a fit with cov_type='cluster'.")
        if method == "m-out-of-n" and m is None:
            m = round(scheme.n_units ** (2 / 3))
        if m is not None:
            if check_count("m", m, 2) >= scheme.n_units:
                rule = f"must be less than the {scheme.n_units:.10g} that are resampled"
                raise InputError(describe("m", rule, m))
            scheme = replace(scheme, m=int(m))
        sample, refit, notes = self._replicate(scheme, nrep, rng, n_jobs, max_time, file, progress)
        say.on_missing_draws(notes, sample, self._names)
        if scheme.share < 1:
            notes.add(
                "The figures are rescaled from the size of a replicate to that of the sample."
            )
        if method == "parametric":
            say.on_simulation(notes, self._kind.name)
        elif self._kind.name == "HAC" and groups is False:
            notes.add(
                Note(
                    "The observations were resampled one by one, which ignores the "
                    "autocorrelation that the HAC covariance allows for.",
                    "Leave out groups=False to resample blocks of time.",
                ),
                True,
            )
        origin, accelerations = self._origin(scheme, notes), acceleration(refit.influence, scheme)
        fit = self._fit if self._fit.model else self._with_likelihood(self._fit)
        near = conditional(fit, self._of_params().targets, refit, sample)
        return BootstrapResults(origin, sample, scheme.share, accelerations, self._pinned, near)

    def bayes(
        self,
        nrep: int = 1000,
        log_prior: Callable[[Any], float] | None = None,
        *,
        exponent: float | None = None,
        groups: ArrayLike | Literal[False] | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        max_time: float | None = None,
        file: Path | None = None,
        progress: bool = True,
    ) -> BayesResults:
        """Draw from the posterior by the weighted likelihood bootstrap (Newton and Raftery).

        The model is refitted under random Dirichlet weights. Points drawn from a kernel
        density of those refits are then resampled by prior x likelihood over that density.
        The constraints are part of the prior.

        With clusters, blocks of time or sampling weights, the likelihood overstates what the data
        know. The refits then stand in for it, and are resampled by the prior alone.

        Parameters
        ----------
        nrep : int
            The number of refits, and of posterior draws.
        log_prior : callable, optional
            The log of the prior density, up to a constant; flat by default. It gets the
            parameters as `params` holds them, a Series or an array, or a dict if the start
            had named blocks. It may return -inf.
        exponent : float, optional
            The weights are standard exponentials to this power, scaled to mean 1. Above 1 it
            spreads the refits wider than the posterior. The default is 1.4, or 1 where the
            refits stand in for the likelihood. With clusters it must be 1.
        groups, rng, n_jobs, max_time, file, progress
            As in :meth:`bootstrap`. The file holds the refits, so it serves any prior.

        Returns
        -------
        BayesResults
            It warns if the effective number of draws is under a quarter of their number.

        Notes
        -----
        The kernel density covers the parameters that the equalities leave free, and a Student's t
        is mixed in to thicken its tails. It puts no lump of probability on a boundary, except with
        clusters, where draws on a boundary stay there. If a few points take most of the weight, the
        density is moved towards them and new points are drawn. Under nonlinear equalities or
        `define`, the prior is a density for the parameters that remain free, which the summary
        names.

        A large effective size cannot reveal a peak that no refit came near, nor prove that the
        posterior is proper.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> def sceptic(p):
        ...     return -0.5 * ((p["educ"] - 0.05) / 0.014) ** 2
        >>> round(float(res.bayes(200, sceptic, rng=1).params["educ"]), 2)
        0.08
        """
        scheme = self._scheme("dirichlet", groups)
        clustered = scheme.groups is not None
        overstated = clustered or self._record.sampled
        exponent = (1.0 if overstated else 1.4) if exponent is None else exponent
        if not isinstance(exponent, Real) or not 0.1 <= float(exponent) <= 10:
            raise InputError(describe("exponent", "must lie between 0.1 and 10", exponent))
        if clustered and exponent != 1:
            rule = "must be 1 with clusters, where nothing corrects the spread of the refits"
            raise InputError(describe("exponent", rule, exponent))
        if unknown := self._flagged(self._unidentified):
            raise InputError(
                f"bayes needs the data to determine every parameter, and they leave "
                f"{listing(unknown)} open. Fix or drop one."
            )
        scheme, coordinates = replace(scheme, exponent=float(exponent)), Coordinates(self._local)
        prior = None if log_prior is None else self._log_prior(log_prior)
        sample, refit, notes = self._replicate(scheme, nrep, rng, n_jobs, max_time, file, progress)
        random = stream(refit.seed, 0)
        if by_refits := overstated and exponent == 1:
            say.on_missing_draws(notes, sample, self._names)
            logs = np.array([0.0 if prior is None else prior(each) for each in sample.params])
            posterior = resampled(sample.params, logs, len(logs), random)
            notes.add("The refits stand in for the likelihood; the prior weights them.")
        else:
            posterior = posterior_draws(self._local, coordinates, sample.params, prior, random)
            self._note_target(notes, sample, coordinates)
        say.on_atoms(notes, sample, smoothed=not by_refits)
        say.on_effective_size(notes, posterior.effective_size, len(posterior.draws))
        origin = self._origin(scheme, notes, [("Prior:", "flat" if prior is None else "given")])
        return BayesResults(origin, sample, posterior)

    def _scheme(self, method: str, groups: Any) -> Scheme:
        problem = self._local.problem
        self.model._store.require_resampling()
        if problem.likelihood.n_terms is None and method != "parametric":
            raise InputError(
                "Resampling needs the likelihood by observation, and this one gives only a "
                "total. Return one value an observation, or write loglikeobs."
            )
        if not self.converged:
            raise InputError(f"Resampling needs a fit that converged. {self.message}")
        self._higher.refuse()
        if not self.df_modelwc:
            raise InputError("There is nothing to resample: the constraints fix every parameter.")
        n_terms = problem.likelihood.n_terms or 1
        if method == "parametric":
            return Scheme(method, n_terms, problem.freq_weights)
        codes = self._kind.groups if groups is None else None
        if groups is not None and groups is not False:
            codes = cluster_codes(self.model, problem, groups)
        if codes is not None and codes.shape[1] > 1:
            raise InputError("Clusters can be resampled in one way only: choose it with groups=.")
        column = None if codes is None else codes[:, 0]
        scheme = Scheme(method, n_terms, problem.freq_weights, column)
        if self._kind.lag_weights is not None and groups is None:
            scheme = scheme.in_blocks(self._kind.lag_weights)
        if scheme.n_units < 2:
            units = "observations" if codes is None else "clusters"
            raise DataError(f"Resampling needs at least two {units}; there are {scheme.n_units:g}.")
        return scheme

    def _replicate(
        self,
        scheme: Scheme,
        nrep: int,
        rng: Any,
        n_jobs: int | None,
        max_time: float | None,
        path: Any,
        progress: bool,
    ) -> tuple[Sample, Refit, say.Notes]:
        nrep = check_count("nrep", nrep, 2, MOST_REPLICATES)
        if max_time is not None and not (isinstance(max_time, Real) and max_time > 0):
            raise InputError(describe("max_time", "must be a positive number", max_time))
        deadline = time.monotonic() + (np.inf if max_time is None else max_time)
        labels = [csv_text(name) for name in self._names]
        blocks = self.model.parameters
        numbered = blocks._numbered if blocks and blocks.names == self._names else self._names
        file = None if path is None else DrawsFile(path, labels, self.llf, numbered)
        seed = file.seed if rng is None and file is not None else None
        seed = seed_from(rng) if seed is None else seed
        parametric = scheme.method == "parametric"
        samples = samples_of(self, self._solution.params, seed) if parametric else None
        refit = Refit.of(self._local, scheme, seed, samples)
        sample = Sample.of(run_replicates(refit, nrep, n_jobs, deadline, file, progress))
        if len(sample.numbers) < 2:
            remedy = next(iter(sample.failures)).remedy
            raise DataError(f"There are too few draws: {say.failures(sample)}. {remedy}")
        for params in sample.params:
            offer(self._local, params, "Resampling")
        self._higher.warn_once()
        notes = say.Notes()
        say.on_run(notes, sample, nrep, scheme)
        if not (self.model._independent_rows or parametric):
            notes.add("The likelihood's terms were reweighted; its recursion was left whole.")
        return sample, refit, notes

    def _note_target(self, notes: say.Notes, sample: Sample, coordinates: Coordinates) -> None:
        """Say what the posterior is a posterior of, where that could surprise."""
        if sample.failures:
            notes.add(
                f"{say.failures(sample)}. The posterior may be improper.",
                sample.n_failed > 0.01 * sample.n_run,
            )
        if coordinates.curved:
            free = listing([self._names[j] for j in coordinates.free], 12)
            notes.add(f"The prior is a density in {free}; the equalities give the others.")
        weighted = self._local.problem.sampling_weights is not None
        if weighted or self._kind.robust:
            scaled = ", with the sampling weights scaled to mean 1" if weighted else ""
            notes.add(
                f"The posterior takes the likelihood at face value{scaled}. It is not robust as "
                "a sandwich covariance is; bootstrap() is.",
                weighted or self._kind.name in ("HAC", "cluster"),
            )

    def _log_prior(self, function: Any) -> LogPrior:
        if not callable(function):
            raise InputError(describe("log_prior", "must be callable", function))

        def prior(params: Array) -> float:
            with np.errstate(all="ignore"):
                returned = function(self._as_given(params))
            value = np.asarray(returned)
            if value.size != 1 or value.dtype.kind not in "fiu" or value.item() == np.inf:
                raise InputError(describe("log_prior", "must return one number or -inf", returned))
            return -np.inf if np.isnan(value.item()) else float(value.item())

        if not self._solution.active.any():  # on a boundary a proper density may be infinite
            prior(self._solution.params)  # a mistake shows before the refits, and not after
        return prior

    def _origin(self, scheme: Scheme, notes: say.Notes, facts: Any = ()) -> Origin:
        """Close a run: raise its warnings, and gather what its results need of the fit."""
        for text in notes.warnings:
            warn(text)
        constraints = self._local.problem.constraints
        return Origin(
            self._names,
            self._record.labelled,
            self._solution.params,
            np.column_stack([constraints.lower, constraints.upper]),
            self._record.title,
            [*say.scheme_facts(scheme), *facts],
            notes.lines,
            self._higher,
        )
