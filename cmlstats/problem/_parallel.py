"""Parallel work that leaves BLAS one thread for each worker."""

from __future__ import annotations

import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats._limits import MOST_JOBS, check_size
from cmlstats.problem._progress import progress_bar
from cmlstats.problem.derivatives._differences import Mapper

_opened = threading.local()


def worker_count(n_jobs: int) -> int:
    """The number of workers that `n_jobs` stands for, as in joblib."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(describe("n_jobs", "must be a positive whole number, or -1", n_jobs))
    check_size("n_jobs", n_jobs, MOST_JOBS)
    if n_jobs > 0:
        return int(n_jobs)
    import joblib

    return max(1, joblib.cpu_count() + 1 + n_jobs)


@contextmanager
def threaded_map(n_jobs: int) -> Iterator[Mapper]:
    """A `map` over threads, for many short calls into NumPy that share large arrays."""
    workers = worker_count(n_jobs)
    if workers == 1:
        yield map
        return
    from threadpoolctl import threadpool_limits

    def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        def quietly(item: Any) -> Any:
            with np.errstate(all="ignore"):  # the setting belongs to each thread
                return function(item)

        return pool.map(quietly, items)

    with ThreadPoolExecutor(workers) as pool, threadpool_limits(1, "blas"):
        yield mapper


def active_workers(n_jobs: int | None) -> int:
    """The workers of joblib's active backend; None leaves the number to `parallel_config`."""
    if n_jobs is not None and worker_count(n_jobs) == n_jobs == 1:
        return 1
    import joblib

    if n_jobs is None:
        backend, configured = joblib.parallel.get_active_backend()
        n_jobs = backend.default_n_jobs if configured is None else configured
    return int(joblib.effective_n_jobs(n_jobs))


def process_map(
    function: Callable[[Any], Any], items: Iterable[Any], n_jobs: int | None
) -> Iterator[Any]:
    """Results in order, from joblib's active backend. Items are drawn as workers fall free."""
    workers = active_workers(n_jobs)
    if workers == 1:
        yield from map(function, items)
        return
    from joblib import Parallel, delayed, parallel

    jobs = (delayed(function)(item) for item in items)
    if parallel.get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator", batch_size=1)(jobs)
        return
    with Parallel(n_jobs, batch_size=1) as pool:
        while some := list(islice(jobs, 2 * workers)):
            yield from pool(some)


def each_with_progress(
    task: Callable[[Callable[[int], None] | None], Callable[[Any], Any]],
    jobs: list[Any],
    n_jobs: int,
    unit: str,
    progress: bool,
) -> list[Any]:
    """The task's result for each job. In one process the bar also moves within a job."""
    with progress_bar(len(jobs), unit, progress) as bar:
        function, found = task(bar.update if active_workers(n_jobs) == 1 else None), []
        for result in process_map(function, jobs, n_jobs):
            found.append(result)
            bar.update()
    return found


def one_blas_thread() -> AbstractContextManager[Any]:
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()  # it searches the loaded libraries, which takes milliseconds


class Payload:
    """An object for many tasks: pickled once, and unpickled once in each worker thread.

    A model is thus rebuilt, and its JAX code compiled, once a worker, and no two threads
    share one. The bytes are an array because joblib maps large arrays into its processes.
    """

    def __init__(self, item: Any) -> None:
        import cloudpickle

        try:
            self._content = np.frombuffer(cloudpickle.dumps(item), dtype=np.uint8)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The model cannot be sent to other processes ({error}). Use n_jobs=1."
            ) from error
        self._token = os.urandom(16)

    def open(self) -> Any:
        if getattr(_opened, "token", None) != self._token:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a model's constructor warned when it first ran
                _opened.item, _opened.token = pickle.loads(self._content.data), self._token
        return _opened.item
