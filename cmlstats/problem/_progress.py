"""A progress bar that appears only once a run has proved long."""

from __future__ import annotations

import time
from typing import Any

BAR_AFTER_SECONDS = 3.0


class Progress:
    """Counts finished steps. Use it as a context, so that its bar is closed."""

    def __init__(
        self, total: int | None, unit: str, delay: float = BAR_AFTER_SECONDS, done: int = 0
    ) -> None:
        self._total, self._unit, self._done = total, unit, done
        self._due = time.monotonic() + delay
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        """With no steps, this only shows that the run is alive."""
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() > self._due:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, unit=self._unit, miniters=0)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
