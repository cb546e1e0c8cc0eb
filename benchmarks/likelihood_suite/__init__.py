"""Likelihoods as applied work writes them: no derivatives, rough starts, simulated data."""

from likelihood_suite import awkward, cross_section, dependent
from likelihood_suite.case import CASES, Case, build

__all__ = ["CASES", "Case", "awkward", "build", "cross_section", "dependent"]
