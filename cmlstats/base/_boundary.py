"""Tests and limits that respect inequality constraints."""

from __future__ import annotations

from cmlstats.base._resampling import Resampling


class BoundaryInference(Resampling):
    pass
