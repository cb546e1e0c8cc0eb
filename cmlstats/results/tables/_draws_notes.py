"""What a reader of resampling results must be told."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlstats._notes import Note
from cmlstats.inference.resampling._replicates import Sample
from cmlstats.inference.resampling._schemes import Scheme
from cmlstats.results.tables._summary import Facts, listing

_FEW_CLUSTERS = 20
_NEAR = 0.025  # the share of replicates that reach a boundary two standard errors away


class Notes:
    """Lines for the summary; those in `warnings` are also raised when the run ends."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def add(self, text: str, warn: bool = False) -> None:
        self.lines.append(text)
        if warn:
            self.warnings.append(text)


def scheme_facts(scheme: Scheme) -> Facts:
    if scheme.method == "parametric":
        return [("Responses:", "drawn from the model")]
    method = scheme.method if scheme.method == "pairs" else scheme.method.capitalize()
    if scheme.exponent is not None:
        method += f", exponent {scheme.exponent:g}"
    units = f"{scheme.n_units:.10g} {'observations' if scheme.groups is None else 'clusters'}"
    return [
        ("Weights:", method),
        ("Resampled:", units if scheme.m is None else f"{scheme.m} of {units}"),
    ]


def failures(sample: Sample) -> str:
    causes = ", ".join(f"{status}: {count}" for status, count in sample.failures.items())
    return f"{sample.n_failed} of {sample.n_run} replicates failed ({causes})"


def on_run(notes: Notes, sample: Sample, nrep: int, scheme: Scheme) -> None:
    if sample.n_run < nrep:
        notes.add(f"The time limit ended the run after {sample.n_run} of {nrep} replicates.", True)
    if scheme.groups is not None and scheme.n_units < _FEW_CLUSTERS:
        notes.add(f"With only {scheme.n_units:.0f} clusters, the limits tend to be too narrow.")


def on_simulation(notes: Notes, cov_type: str) -> None:
    if cov_type in ("cluster", "CR2", "HAC"):
        notes.add(
            f"The simulation takes the model at face value, so it lacks the dependence that the "
            f"{cov_type} covariance allows for.",
            True,
        )
    elif cov_type in ("qml", "HC0", "HC1", "HC2", "HC3"):
        notes.add("The simulation takes the model at face value, unlike the sandwich covariance.")


def on_failures(notes: Notes, sample: Sample) -> None:
    if sample.failures:
        notes.add(
            f"{failures(sample)} and are left out. They are often the extreme ones, so the "
            "spread may be understated.",
            sample.n_failed > 0.01 * sample.n_run,
        )


def on_missing_draws(notes: Notes, sample: Sample, names: Sequence[str]) -> None:
    on_failures(notes, sample)
    open_ = np.isnan(sample.params).sum(axis=0)
    if open_.any():
        which = listing([f"{n} in {k}" for n, k in zip(names, open_, strict=True) if k])
        notes.add(
            f"Some replicates do not determine every parameter ({which}); those draws are NaN "
            "and are left out.",
            bool(open_.max() > 0.01 * sample.n_run),
        )


def on_atoms(notes: Notes, sample: Sample, smoothed: bool) -> None:
    share = sample.binding.mean()
    lead = f"An inequality binds in {share:.1%} of the replicates."
    if share and smoothed:
        notes.add(
            Note(
                f"{lead} The posterior has no mass on a boundary, so the draws lie inside it, "
                "and their limits cannot test whether it binds.",
                "Use chibarsq().",
            )
        )
    elif share:
        notes.add(
            f"{lead} They stay on the boundary, where a posterior density would have no mass.",
            share > _NEAR,
        )


def on_effective_size(notes: Notes, effective: float, count: int) -> None:
    if effective < count / 4:
        notes.add(
            Note(
                f"The {count} draws are worth only {effective:.0f} independent ones, so they may "
                "miss the posterior.",
                "Raise nrep, and check that the prior does not conflict with the data and that "
                "the posterior is proper.",
            ),
            True,
        )
