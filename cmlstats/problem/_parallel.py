"""Parallel work that leaves BLAS one thread for each worker."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats.problem._differences import Mapper


def worker_count(n_jobs: int) -> int:
    """The number of workers that `n_jobs` stands for, as in joblib."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(describe("n_jobs", "must be a positive whole number, or -1", n_jobs))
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


def process_map(function: Callable[[Any], Any], items: Iterable[Any], n_jobs: int) -> Iterator[Any]:
    """Results in order, from joblib's active backend; its processes get one BLAS thread each."""
    if worker_count(n_jobs) == 1 and n_jobs == 1:
        return map(function, items)
    from joblib import Parallel, delayed

    jobs = (delayed(function)(item) for item in items)
    try:
        return iter(Parallel(n_jobs, return_as="generator")(jobs))
    except ValueError as error:
        if "return_as" not in str(error):
            raise
        return iter(Parallel(n_jobs)(jobs))  # a backend that cannot stream its results
