"""Fit a constrained tobit to Parquet files that are several times the workers' memory limit.

python benchmarks/out_of_core.py [GIGABYTES] [--workers N] [--memory MEGABYTES]
"""

from __future__ import annotations

import argparse
import os
import platform
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import cmlstats as cml
from cmlstats.problem.partitioned._partitions import Partitions

NAMES = [f"x{j}" for j in range(10)]
TRUTH = np.array([0.5, 0.3, 0.3, *np.linspace(-0.4, 0.4, 8), 1.0])
ROWS = 100_000  # in each file
CONSTRAINTS = ["x0 >= x1 + 0.001", "x9 >= 0"]
# By default Dask's workers hand every freed array back to Linux, and fault the next one in.
GLIBC = {"MALLOC_TRIM_THRESHOLD_": 64_000_000, "MALLOC_MMAP_THRESHOLD_": 32_000_000}


def write_file(path: Path, seed: int) -> None:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((len(NAMES), ROWS)).T
    y = np.maximum(TRUTH[0] + x @ TRUTH[1:-1] + TRUTH[-1] * rng.standard_normal(ROWS), 0)
    table = pd.DataFrame(x, columns=NAMES).assign(y=y)
    table.to_parquet(path, compression=None, use_dictionary=False)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if platform.system() == "Darwin" else peak * 1024 / 1e6


def timed(label: str, work: Callable[[], Any]) -> Any:
    with mock.patch.object(
        Partitions, "reduce", autospec=True, side_effect=Partitions.reduce
    ) as passes:
        start = time.perf_counter()
        result = work()
    print(f"{label:<22}{passes.call_count:>3} passes {time.perf_counter() - start:8.1f} s")
    return result


def main(argv: Sequence[str] | None = None) -> None:
    import dask
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("gigabytes", nargs="?", type=float, default=4.0, help="size of the data")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", type=int, default=700, help="each worker's limit, in MB")
    given = parser.parse_args(argv)
    n_files = max(1, round(given.gigabytes * 1e9 / (8 * ROWS * (len(NAMES) + 1))))

    with (
        # A worker that pauses with nothing to spill waits for ever. One near its limit is killed.
        dask.config.set({"distributed.worker.memory.pause": False}),
        dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in GLIBC.items()}),
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=given.workers,
            threads_per_worker=1,
            memory_limit=given.memory * 10**6,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
        ) as cluster,
        Client(cluster) as client,
    ):
        paths = [Path(folder, f"part{k:05}.parquet") for k in range(n_files)]
        client.gather(client.map(write_file, paths, range(n_files)))
        size, limit = sum(path.stat().st_size for path in paths), given.workers * given.memory
        print(f"{platform.machine()}, {os.cpu_count()} cores, {given.workers} one-thread workers")
        print(
            f"{n_files * ROWS:,} rows in {n_files} files: {size / 1e6:,.0f} MB, which is "
            f"{size / 1e6 / limit:.1f} times the workers' limit of {limit} MB"
        )
        workers, before = client.run(os.getpid), peak_megabytes()
        frame, formula = dd.read_parquet(list(map(str, paths))), "y ~ " + " + ".join(NAMES)
        model = timed("from_formula", lambda: cml.Tobit.from_formula(formula, frame, left=0))
        res = timed("fit", lambda: model.fit(constraints=CONSTRAINTS))
        timed("sandwich covariance", lambda: res.get_robustcov_results("qml"))
        peaks = ", ".join(f"{peak:.0f}" for peak in client.run(peak_megabytes).values())
        restarted = "" if client.run(os.getpid) == workers else " (some were restarted)"
        print(f"peak memory of the workers: {peaks} MB{restarted}")
        print(
            f"peak memory of client and scheduler: {peak_megabytes():.0f} MB ({before:.0f} before)"
        )
        active = list(res.lagrangeans.query("active").index)
    print(f"converged: {res.converged}, in {res.n_iter} iterations; active: {active}")
    print(f"largest distance from the true parameters: {np.abs(res.params - TRUTH).max():.1e}")


if __name__ == "__main__":
    main()
