"""Tell from a climb's last iterations that it has arrived, or is getting nowhere."""

from __future__ import annotations

_IDLE_NEWTON, _IDLE_OTHER = 2, 10  # steps that may fail to shorten once the gains are rounding
_CRAWL = 6  # iterations within which a cheap Hessian must halve the distance to the top
_STALL = 8  # iterations over which a gain must show
_NO_GAIN = 1e-7  # in log-likelihood; a million such iterations would change no test


class Pace:
    """The proposed steps' lengths, in standard errors, and the values, since the method began."""

    def __init__(self) -> None:
        self.distances: list[float] = []
        self._values: list[float] = []
        self._idle = self._kinked = 0

    def note(self, distance: float, value: float, local: float, kinked: bool) -> None:
        slowed = self.distances and local > distance > 0.8 * min(self.distances)
        self._idle = self._idle + 1 if slowed else 0
        self._kinked = self._kinked + 1 if kinked else 0
        self.distances.append(distance)
        self._values.append(value)

    def is_idle(self, newton: bool) -> bool:
        return self._idle > (_IDLE_NEWTON if newton else _IDLE_OTHER)

    @property
    def crawls(self) -> bool:
        recent = self.distances[-_CRAWL - 1 :]
        return len(recent) > _CRAWL and recent[-1] > recent[0] / 2

    def stalls(self, unit: float, noise: float) -> bool:
        """Whether Newton's method sits on a kink, or neither gains nor closes in."""
        if self._kinked > 1:
            return True
        if len(self._values) <= _STALL:
            return False
        recent = self._values[-_STALL - 1 :]
        closing = self.distances[-1] < min(self.distances[:-_STALL]) / 10
        return max(recent) - min(recent) < _NO_GAIN * unit + noise and not closing
