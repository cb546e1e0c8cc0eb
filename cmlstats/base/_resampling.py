"""The bootstrap and the weighted likelihood bootstrap, as methods of the results."""

from __future__ import annotations

from cmlstats.base._wald_tests import WaldTests


class Resampling(WaldTests):
    pass
