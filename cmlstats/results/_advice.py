"""How a fit ended, in words, with a remedy that the user has not tried already."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from cmlstats._notes import Note, joined
from cmlstats._types import Array
from cmlstats.inference.covariance._local import Covariance
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.problem.derivatives._noise import NOTICEABLE, TOLERABLE
from cmlstats.results._record import ConstraintTable, FitRecord, Request
from cmlstats.results.tables._summary import listing
from cmlstats.solver._solution import Solution
from cmlstats.solver._status import Status
from cmlstats.solver.convergence._check import STUCK

_NOT_FINITE = (Status.FUNCTION_FAILED, Status.GRADIENT_FAILED, Status.HESSIAN_FAILED)
_MISLED = (Status.NOT_OPTIMAL, Status.SECANT_FAILED)
_WHILE_DIAGNOSING = {
    Status.NO_MAXIMUM: "",
    Status.SINGULAR_HESSIAN: Note(
        "", "Fix a parameter that the data do not determine, or try other starts."
    ),
}


class Ended(Protocol):
    """What is read of the results."""

    status: Status
    converged: bool
    cov_type: str
    _record: FitRecord
    _constraints: ConstraintTable
    _names: list[str]
    _request: Request | None
    _solution: Solution

    @property
    def _unidentified(self) -> Any: ...

    def _flagged(self, mask: Array) -> list[str]: ...


def message(results: Ended, diagnosing: bool = False) -> str:
    """The status, what was seen, and what to try; `diagnosing` leaves out the advice to do so."""
    status = results.status
    names = results._flagged(results._unidentified) if status is Status.NO_MAXIMUM else []
    parts = [status.explanation, f"Look at {listing(names)}." if names else ""]
    if status is Status.TOO_NOISY:
        parts.append(noise_level(results))
    remedy = _WHILE_DIAGNOSING.get(status) if diagnosing and not results._record.cause else None
    parts += [on_kinks(results), _remedy(results) if remedy is None else remedy]
    return joined(*parts)


def _binding_inequalities(results: Ended) -> list[str]:
    table = results._constraints
    rows = zip(table.labels, table.kinds, results._solution.active, strict=True)
    return [label for label, kind, on in rows if on and (kind == "bound" or "inequality" in kind)]


def _remedy(results: Ended) -> str:
    status, request, binding = results.status, results._request, _binding_inequalities(results)
    if cause := results._record.cause:
        return cause
    if status in _NOT_FINITE and binding:
        return Note(
            f"The estimates are at the edge set by {listing(binding, 3)}.",
            "Tighten that a little, or write the likelihood so that it is finite there and just "
            "beyond.",
        )
    if status is Status.NO_MAXIMUM and (vanishing := _vanishing(results)):
        return Note(
            f"It rises as {listing(vanishing)} nears its bound, as where a variance shrinks onto "
            "one observation.",
            "Move that bound inwards, or try other starts.",
        )
    if status in STUCK:
        if folded := [label for label in binding if "abs(" in label]:
            return Note(
                f"{listing(folded, 3)} has a kink where the argument of abs is zero.",
                "Write it as linear inequalities, one for each pattern of signs.",
            )
        if request is not None and request.options.diff_step is not None:
            return Note("The diff_step may be too small or too large here.", "Leave it out.")
        if results._solution.flat.shape[1] == len(results._names):
            return Note(
                "It does not change near these values.",
                "Check that the function returns the logarithm of the likelihood, and start "
                "where the densities do not underflow.",
            )
    return Note("", _advice(status, request))


def _advice(status: Status, request: Request | None) -> str:
    if status in _MISLED and request is not None:
        if request.method == "auto":
            return "Try other starts."
        return "Use method='auto'." if request.options.polish else status.remedy
    if status is Status.WRONG_GRADIENT and request is not None and request.derivatives == "jax":
        return "Look for a jump in the likelihood, or use derivatives='numeric'."
    return status.remedy


def _vanishing(results: Ended) -> list[str]:
    """Parameters that have come very near a bound, though not to rest on it."""
    solution = results._solution
    close = (
        solution.active & (solution.slack > 0) & (np.array(results._constraints.kinds) == "bound")
    )
    return results._flagged(solution.jacobian[close].any(axis=0))


def unmeasured(results: Ended) -> Array:
    """The parameters whose curvature a kink, or too much noise, hides."""
    kinks = results._solution.kinks
    everyone = np.full(len(results._names), results.status in (Status.KINK, Status.TOO_NOISY))
    return everyone if kinks is None else np.asarray(kinks.any(axis=0))


def on_kinks(results: Ended) -> str:
    """Where the maximum lies on a kink, and what that means for the errors; else nothing."""
    if results._solution.kinks is None:
        return ""
    across = unmeasured(results)
    text = f"The estimates lie on a kink of the likelihood in {listing(results._flagged(across))}."
    if results.cov_type == "none" or not results.converged:
        return text
    if not results._unidentified[across].any():
        return f"{text} It is slight, so standard errors come from the curvature on either side."
    return (
        f"{text} No standard error is given across it, and the others' take its place as known. "
        "Profile limits need no curvature."
    )


def on_missing_errors(results: Ended) -> str:
    """Why some parameters of a fit that converged have no standard error."""
    across = unmeasured(results)
    flat = results._flagged(results._unidentified & ~across)
    kinked = on_kinks(results) if (results._unidentified & across).any() else ""
    if kinked and not flat:
        return kinked
    return (
        f"The information matrix is singular: the data do not determine {listing(flat)}, "
        f"which get no standard error. {kinked}"
    ).strip()


def on_sandwich(results: Ended, covariance: Covariance, kind: CovarianceKind) -> list[str]:
    """What a sandwich cannot measure, and why."""
    if not kind.robust:
        return []
    notes, each = [], np.eye(len(results._names))
    separated = results.status is Status.NO_MAXIMUM
    missed = covariance.unmeasured(each) | (separated & covariance.unidentified(each))
    if missed.any():
        if separated:
            why = "the scores vanish where the likelihood has no maximum, as under separation"
        elif kind.clustered:
            why = (
                "the scores vanish wherever a single cluster determines a coefficient, as with a "
                "dummy for a cluster, and wherever rows are fitted exactly"
            )
        else:
            why = (
                "the scores vanish wherever rows are fitted exactly, as a row of leverage one is "
                "by a dummy of its own"
            )
        notes.append(
            f"The sandwich cannot measure {listing(results._flagged(missed))}, so no standard "
            f"error is given: {why}."
        )
    negative = (covariance.matrix.diagonal() < 0) & ~covariance.pinned(each)
    two_ways = kind.groups is not None and kind.groups.shape[1] > 1
    if negative.any() and (two_ways or kind.name == "HAC"):
        why = (
            "Two-way clustering subtracts one variance from two others: cluster in one way."
            if two_ways
            else "The 'bartlett' kernel cannot give such a variance."
        )
        notes.append(
            f"The estimated variance of {listing(results._flagged(negative))} is negative, so no "
            f"standard error is given. {why}"
        )
    return notes


def noise_level(results: Ended) -> str:
    noise, request = results._solution.noise, results._request
    text = f"The log-likelihood has numerical noise of about {noise:.0e}"
    if request is not None and request.options.diff_step is not None:
        return Note(f"{text}, too much for steps of diff_step.", "Leave that option out.")
    return f"{text}, and {TOLERABLE * results._record.unit:.1g} is the most that is tolerated."


def on_noise(results: Ended) -> str:
    """What noise was found in a fit that was not too noisy; nothing if it cannot matter."""
    noise = results._solution.noise
    if (
        not noise
        or noise <= NOTICEABLE * results._record.unit
        or results.status is Status.TOO_NOISY
    ):
        return ""
    return (
        f"The log-likelihood has numerical noise of about {noise:.0e}, as comes from simulation, "
        "integration or cancellation. Differences were taken over longer steps, so the last "
        "digits of the estimates and their errors are uncertain."
    )
