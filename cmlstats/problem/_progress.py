"""A progress bar that appears only once a run has proved long."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from cmlstats._errors import switched_on

BAR_AFTER_SECONDS = 3.0


def _is_shown(wanted: bool) -> bool:
    """At a terminal or in a notebook. tqdm's own ``disable=None`` would hide a notebook's bar."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return switched_on(wanted) and is_watched


def progress_bar(total: int | None, unit: str, wanted: bool, done: int = 0) -> Any:
    """A tqdm bar, on which ``update(0)`` shows that the run is alive."""
    from tqdm import tqdm

    hidden = not _is_shown(wanted)
    return tqdm(
        total=total, initial=done, unit=unit, delay=BAR_AFTER_SECONDS, miniters=0, disable=hidden
    )


@contextmanager
def call_counter(wanted: bool) -> Iterator[Callable[[], None] | None]:
    """What to call, from any thread, for each evaluation of a fit; None if nothing is shown."""
    if not _is_shown(wanted):  # even a hidden bar costs an import and starts a thread
        yield None
        return
    lock = threading.Lock()

    def count() -> None:
        with lock:
            bar.update()

    with progress_bar(None, " calls", wanted) as bar:
        yield count
