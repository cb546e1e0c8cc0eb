"""Time limits, p-values and summaries against release 0.2, which is taken from the git history.

    OMP_NUM_THREADS=1 python benchmarks/limits_speed.py [CASE ...]

Each timing is of the first call on a fresh fit, in CPU time. The two releases take turns.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import duration, hardware

import cmlstats as cml

RELEASE, ROOT = "c8eff59", Path(__file__).parent.parent
HOURS = "hours ~ nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6"
SECONDS = 2.0  # of repeats in each turn


def tobit(kind=cml.Tobit, **keywords):
    return partial(kind.from_formula(HOURS, cml.datasets.mroz()).fit, **keywords)


def translog():
    costs = cml.datasets.manufacturing_costs()
    costs[["pk", "pl", "pe"]] -= costs[["pk", "pl", "pe"]].iloc[2]

    def entry(i, j):
        first, second = sorted([i, j])
        own = f"s{i}[Intercept]" if i == j else 0
        return f"{own} - s{i}[Intercept] * s{j}[Intercept] - s{first}[p{second}]"

    concave = cml.positive_definite([[entry(i, j) for j in "kle"] for i in "kle"])
    model = cml.SUR.from_formula([f"s{i} ~ pk + pl + pe" for i in "kle"], costs)
    symmetric = "sk[pl] = sl[pk], sk[pe] = se[pk], sl[pe] = se[pl]"
    return lambda: model.fit(constraints=[symmetric, concave])


def dummies():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(5000) % 500})
    data["x"] = rng.normal(size=500)[data["g"]] + rng.normal(size=5000)
    data["y"] = rng.normal(size=500)[data["g"]] - 0.02 * data["x"] + rng.normal(size=5000)
    model = cml.Linear.from_formula("y ~ x + C(g)", data)
    return lambda: model.fit(constraints="x >= 0")


def frontier():
    firms = cml.datasets.electricity()
    return cml.Frontier.from_formula(
        "c ~ q + qq + pk + pl", firms, kind="cost", dist="truncated-normal"
    ).fit


def ordered_means():
    groups = np.repeat(np.arange(100), 20)
    y = 0.01 * groups + np.random.default_rng(0).normal(size=len(groups))
    model = cml.Linear(y, np.eye(100)[groups])
    return lambda: model.fit(constraints=cml.increasing(model.exog_names[:100]))


def predictions(res):
    return res.get_prediction(NEW_ROWS).conf_int()


def summary(res):
    return res.summary()


BOUND = {"constraints": "kidsge6 >= 0"}
NEW_ROWS = cml.datasets.mroz().sample(10_000, replace=True, random_state=0)
CASES = {
    "`conf_int`, no inequality in reach": (tobit, lambda res: res.conf_int()),
    "`pvalues`, no inequality in reach": (tobit, lambda res: res.pvalues),
    "10,000 predictions' limits, no inequality in reach": (tobit, predictions),
    "The same beside a bound": (partial(tobit, **BOUND), predictions),
    "The same in a linear model": (partial(tobit, cml.Linear, **BOUND), predictions),
    "The same under a sandwich": (partial(tobit, cov_type="HC1", **BOUND), predictions),
    "Summary of a translog system under curvature": (translog, summary),
    "Summary with 500 dummies and one bound": (dummies, summary),
    "Summary of a truncated-normal frontier": (frontier, summary),
    "Summary of 100 ordered means": (ordered_means, summary),
}


def median_time(name):
    prepare, task = CASES[name]
    fit, times, began = prepare(), [], time.process_time()
    while time.process_time() - began < SECONDS or not times:
        res, start = fit(), time.process_time()
        task(res)
        times.append(time.process_time() - start)
    return np.median(times)


def timed_in(folder, name):
    command = [sys.executable, __file__, "--time", name]
    return float(subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(folder)}))


def main(wanted):
    print(hardware(), "\n\n| Task | Now | Release 0.2 | Ratio |\n|---|---|---|---|")
    archive = subprocess.check_output(["git", "archive", RELEASE, "cmlstats"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        for name in (name for name in CASES if not wanted or any(w in name for w in wanted)):
            turns = 1 if CASES[name][1] is summary else 3
            times = [[timed_in(folder, name) for folder in (ROOT, old)] for _ in range(turns)]
            now, then = np.median(times, axis=0)
            print(f"| {name} | {duration(now)} | {duration(then)} | {now / then:.3g} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--time"]:
        print(median_time(sys.argv[2]))
    else:
        main(sys.argv[1:])
