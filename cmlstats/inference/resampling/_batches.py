"""Run replicates in order, here or in batches on workers, until they or the time run out."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from itertools import filterfalse, islice
from typing import Protocol

from cmlstats.inference.resampling._replicates import Refit, Replicate
from cmlstats.problem._parallel import Payload, active_workers, one_blas_thread, process_map
from cmlstats.problem._progress import progress_bar

BATCH_SECONDS = 0.5  # long beside the cost of sending a batch, and little to lose in a crash

Replicator = Callable[[int], Replicate]


class Journal(Protocol):
    """Keeps replicates as they finish, so that a run can be resumed."""

    def opened(self, refit: Refit) -> AbstractContextManager[list[Replicate]]: ...

    def append(self, replicates: Sequence[Replicate], /) -> None: ...


def run_replicates(
    refit: Replicator,
    nrep: int,
    n_jobs: int | None,
    deadline: float,
    file: Journal | None,
    progress: bool,
) -> list[Replicate]:
    """Replicates 1 to `nrep`, or as many as begin before `deadline` on the monotonic clock."""
    workers = active_workers(n_jobs)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())  # sums must round as they do on a worker
        stored: list[Replicate] = []
        if file is not None:
            assert isinstance(refit, Refit)
            stored = stack.enter_context(file.opened(refit))
        done = {each.number: each for each in stored if each.number <= nrep}
        wanted = filterfalse(set(done).__contains__, range(1, nrep + 1))  # time may end long before
        bar = stack.enter_context(progress_bar(nrep, "fit", progress, len(done)))
        if workers == 1 or len(done) == nrep:
            batches = _here(refit, wanted, deadline)
        else:
            batches = _on_workers(refit, wanted, nrep - len(done), deadline, n_jobs, workers)
        for batch in batches:
            if file is not None:
                file.append(batch)
            done.update((each.number, each) for each in batch)
            bar.update(len(batch))
    return [done[number] for number in sorted(done)]


def _here(refit: Replicator, numbers: Iterator[int], deadline: float) -> Iterator[list[Replicate]]:
    for count, number in enumerate(numbers):
        if count >= 2 and time.monotonic() > deadline:  # two are the least that have a spread
            return
        yield [refit(number)]


def _on_workers(
    refit: Replicator,
    numbers: Iterator[int],
    count: int,
    deadline: float,
    n_jobs: int | None,
    workers: int,
) -> Iterator[list[Replicate]]:
    pace = float("inf")  # seconds a replicate; joblib draws the batches as workers fall free

    def batches() -> Iterator[Sequence[int]]:
        first, size = 0, 1
        while first < count:
            left = deadline - time.monotonic()
            if first >= 2 and left < 0:
                return
            affordable = min(BATCH_SECONDS, left / 4) / pace
            fair = (count - first) / workers / 2  # so that the workers finish together
            size = max(1, int(min(affordable, max(fair, affordable / 16), 4 * size)))
            yield list(islice(numbers, size))
            first += size

    for batch, seconds in process_map(partial(_run_batch, Payload(refit)), batches(), n_jobs):
        pace = max(seconds, 1e-6) / len(batch)
        yield batch


def _run_batch(payload: Payload, numbers: Sequence[int]) -> tuple[list[Replicate], float]:
    refit = payload.open()
    with one_blas_thread():
        began = time.perf_counter()
        return [refit(number) for number in numbers], time.perf_counter() - began
