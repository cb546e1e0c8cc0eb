"""Time two callables in turns, and describe the machine."""

import os
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np


def race(*runners, seconds=3.0, least=3, clock=time.perf_counter):
    """Median time of each runner and what it last returned, after one warm-up call.

    They take turns, so that a change in the machine's load falls on all alike.
    """
    values = [runner() for runner in runners]
    times = [[] for _ in runners]
    began = time.perf_counter()
    while len(times[0]) < least or time.perf_counter() - began < seconds:
        for k, runner in enumerate(runners):
            start = clock()
            values[k] = runner()
            times[k].append(clock() - start)
    return [float(np.median(each)) for each in times], values


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def hardware():
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "statsmodels"))
    processor = named.group(1) if named else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"
