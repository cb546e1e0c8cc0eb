"""A progress bar that appears only once a run has proved long."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

BAR_AFTER_SECONDS = 3.0
_counting = threading.Lock()  # fits that nest, or run side by side, show one counter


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


def _is_watched() -> bool:
    """Whether someone is there to see a bar: at a terminal, or in a notebook."""
    kernel = getattr(sys.modules.get("ipykernel.kernelbase"), "Kernel", None)
    in_notebook = kernel is not None and kernel.initialized()
    return bool(in_notebook or getattr(sys.stderr, "isatty", bool)())


@contextmanager
def call_counter(wanted: bool) -> Iterator[Callable[[], None] | None]:
    """What to call, from any thread, for each evaluation of a fit; None if nothing is shown."""
    if not (wanted and _is_watched() and _counting.acquire(blocking=False)):
        yield None
        return
    lock = threading.Lock()

    def count() -> None:
        with lock:
            progress.advance()

    try:
        with Progress(None, " calls", BAR_AFTER_SECONDS) as progress:
            yield count
    finally:
        _counting.release()
