"""Tests and limits that respect inequality constraints."""

from __future__ import annotations

from cmlstats.base._wald_tests import WaldTests


class BoundaryInference(WaldTests):
    pass
