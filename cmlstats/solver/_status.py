"""How a fit can end, each way with its explanation and a remedy."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """How a fit ended. Codes up to 34 are numbered as CMLMT's return codes.

    Failures that are known before the first iteration (7, 9, 12, 16, 34) are raised as
    errors, which carry the number as their `code`.

    Attributes
    ----------
    explanation : str
        What happened.
    remedy : str
        What to try.

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.Status.MAX_ITERATIONS.explanation
    'The iteration limit was reached.'
    """

    explanation: str
    remedy: str

    def __new__(cls, code: int, explanation: str = "", remedy: str = "") -> Status:
        member = int.__new__(cls, code)
        member._value_, member.explanation, member.remedy = code, explanation, remedy
        return member

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, specification: str) -> str:
        return format(int(self), specification) if specification else str(self)

    CONVERGED = 0, "The conditions for a constrained maximum hold.", ""
    STOPPED = (
        1,
        "The fit was stopped by the user.",
        "Pass these estimates as start_params to go on.",
    )
    MAX_ITERATIONS = (
        2,
        "The iteration limit was reached.",
        "Try other starts, or give a higher maxiter to go on.",
    )
    FUNCTION_FAILED = (
        3,
        "The likelihood is not finite just beyond the estimates, where it was still rising.",
        "State the edge of its domain as a bound or constraint.",
    )
    GRADIENT_FAILED = (
        4,
        "The gradient is not finite.",
        "Bound the parameters away from the edge of the likelihood's domain.",
    )
    HESSIAN_FAILED = (
        5,
        "The Hessian is not finite.",
        "Bound the parameters away from the edge of the likelihood's domain.",
    )
    LINE_SEARCH_FAILED = (
        6,
        "No step improves the likelihood, yet the conditions for a maximum do not hold.",
        "Look for a jump in the likelihood, or try other starts.",
    )
    BAD_START = (
        7,
        "The likelihood is not finite at the start values.",
        "Give start_params inside its domain, or bounds that describe the domain.",
    )
    WRONG_GRADIENT = (
        8,
        "The analytic gradient disagrees with the likelihood.",
        "Find the wrong entry with check_derivatives, or leave the gradient out.",
    )
    INFEASIBLE = (
        9,
        "No point was found that satisfies the constraints.",
        "Check that they can hold together, or start from a point where they do.",
    )
    SECANT_FAILED = (
        10,
        "The secant update of the Hessian broke down.",
        "Use method='newton' or 'bhhh'.",
    )
    MAX_TIME = (
        11,
        "The time limit was reached.",
        "Raise the max_time option, or restart from these estimates.",
    )
    BAD_WEIGHTS = (
        12,
        "The weights leave no observation to fit.",
        "Give weights that are finite, non-negative and not all zero.",
    )
    QP_FAILED = (
        13,
        "The quadratic program for the step could not be solved.",
        "Remove constraints that nearly repeat others, or try other starts.",
    )
    EQUALITY_JACOBIAN_FAILED = (
        14,
        "The Jacobian of a nonlinear equality is not finite.",
        "Write the constraint in a form that is smooth here: a == b*c for a/b == c.",
    )
    INEQUALITY_JACOBIAN_FAILED = (
        15,
        "The Jacobian of a nonlinear inequality is not finite.",
        "Write the constraint in a form that is smooth here: a >= b**2 for sqrt(a) >= b.",
    )
    COMPLEX_VALUE = (
        16,
        "The likelihood is complex at the start values.",
        "Bound the parameters so that no root or logarithm of a negative number is taken.",
    )
    SINGULAR_HESSIAN = (
        20,
        "The likelihood is too flat or too rough here for a maximum to be verified.",
        "See with diagnose() what the data do not determine, and fix it.",
    )
    BAD_DATA = (
        34,
        "The data could not be read.",
        "Check the columns that the error names.",
    )
    MAX_EVALUATIONS = (
        40,
        "The limit on likelihood evaluations was reached.",
        "Raise the max_evaluations option, or restart from these estimates.",
    )
    NO_MAXIMUM = (
        41,
        "The likelihood keeps rising, or levels off, as some parameters run away.",
        "See with diagnose() whether separation, a variance going to zero or a wrong sign is "
        "the cause.",
    )
    NOT_OPTIMAL = (
        42,
        "The method stopped, but the conditions for a maximum do not hold.",
        "Use method='auto', or leave the polish option on.",
    )
    KINK = (
        43,
        "The search ended on a kink, with no smooth maximum to verify.",
        "Smooth the kink: sqrt(x**2 + c) with a small c can stand for abs(x).",
    )
    TOO_NOISY = (
        44,
        "The likelihood is too noisy for a maximum or its standard errors to be verified.",
        "Compute it more accurately: tighten the tolerances of integrals and solvers, and use "
        "the same random draws on every call.",
    )


STOPPED = (Status.STOPPED, Status.MAX_TIME, Status.MAX_EVALUATIONS)  # by the user's own limits
