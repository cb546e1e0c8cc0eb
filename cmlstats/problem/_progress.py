"""A progress bar that appears only once a run has proved long."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from cmlstats._errors import switched_on

BAR_AFTER_SECONDS = 3.0


def progress_bar(total: int | None, unit: str, wanted: bool, done: int = 0) -> tqdm:
    """Shown at a terminal or in a notebook, and kept out of redirected logs."""
    # With None, tqdm asks whether the stream is a terminal, and a notebook's is not.
    disable = False if "ipykernel" in sys.modules else None
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        delay=BAR_AFTER_SECONDS,
        miniters=0,  # so that update(0) shows that the run is alive
        disable=disable if switched_on(wanted) else True,
    )


@contextmanager
def call_counter(wanted: bool) -> Iterator[Callable[[], None] | None]:
    """What to call, from any thread, for each evaluation of a fit; None if nothing is shown."""
    lock = threading.Lock()

    def count() -> None:
        with lock:
            bar.update()

    with progress_bar(None, " calls", wanted) as bar:
        yield None if bar.disable else count
