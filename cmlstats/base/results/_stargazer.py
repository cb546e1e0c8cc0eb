"""Stargazer misreads a missing p-value, and takes all residuals for those of least squares.

Its table of readers cannot be amended before it is imported, which is often after the fit. So
those attributes look at who is asking. It has no room for cautions, so it gets the tests and
limits of the summary.
"""

from __future__ import annotations

import sys

# Wrappers of our own. A property that has raised is read once more from the first two.
_ON_THE_WAY = ("missing_member", "__getattr__", "guarded")


def asked_by_stargazer(calls: int = 1) -> bool:
    """Whether it is what reads the member that is so many `calls` above this."""
    if "stargazer" not in sys.modules:
        return False
    frame = sys._getframe(calls + 1)
    while frame.f_back and frame.f_code.co_name in _ON_THE_WAY:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("stargazer.")


def hide_residuals(results: object) -> None:
    """From Stargazer, unless they are those of least squares."""
    if asked_by_stargazer(2) and not hasattr(results, "ssr"):
        raise AttributeError("Only least squares has a residual standard error.")
