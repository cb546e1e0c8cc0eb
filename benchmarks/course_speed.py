"""Time the models of a course beside gretl and lme4, in one run and at the same optimum.

    python benchmarks/course_speed.py

It needs gretlcli, and Rscript with lme4. The peers time themselves, after reading the data.
"""

import re
import subprocess
import tempfile
import warnings
from pathlib import Path

from speed import agreement, fitted, report  # before NumPy, since it limits the threads

# isort: split
import numpy as np
import pandas as pd
from course_models import errors
from timing import hardware, race

import cmlstats as cml

ROWS, XS = 100_000, ["x1", "x2", "x3", "x4", "x5"]
TERMS, LISTED = " + ".join(XS), "const " + " ".join(XS)


def cross_section(seed, rho):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(ROWS, 6)), columns=[*XS, "z"])
    (u, v), index = errors(rng, ROWS, rho), data[XS] @ rng.normal(0, 0.4, 5)
    data["a"], data["b"] = 1 * (index + u > 0), 1 * (0.3 + index / 2 + data.z + v > 0)
    cuts = np.array([np.nan, -1, 0, 0.5, 1.5, np.nan])
    bracket = np.searchsorted(cuts[1:-1], index + u)
    return data.assign(y=(index + u).where(data.b == 1), lo=cuts[bracket], hi=cuts[bracket + 1])


def peer(program, data, script):
    """The seconds and the log-likelihood that the script prints after `result`."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False, na_rep="NA")
        Path(folder, "script").write_text(script.replace("DATA", str(Path(folder, "data.csv"))))
        printed = subprocess.check_output([*program, "script"], cwd=folder, text=True)
    found = np.array(re.findall(r"^result (\S+) (\S+)", printed, re.MULTILINE), dtype=float)
    return np.median(found[:, 0]), found[-1, 1]


def against_gretl(seed, rho):
    data = cross_section(seed, rho)
    cases = {
        f"heckit y {LISTED} ; b {LISTED} z": (
            cml.Heckman,
            f"y ~ {TERMS}",
            {"selection": f"b ~ {TERMS} + z"},
        ),
        f"biprobit a b {LISTED} ; {LISTED} z": (
            cml.BivariateProbit,
            [f"a ~ {TERMS}", f"b ~ {TERMS} + z"],
            {},
        ),
        f"intreg lo hi {LISTED}": (cml.Interval, f"lo + hi ~ {TERMS}", {}),
    }
    for command, (kind, formula, keywords) in cases.items():
        timed = f'set stopwatch\n{command} --quiet\nprintf "result %g %.8f\\n", $stopwatch, $lnl\n'
        seconds, llf = peer(["gretlcli", "-b"], data, "set verbose off\nopen DATA\n" + 3 * timed)
        ours, res = timed_fit(kind, formula, data, keywords)
        work, name = f"`{kind.__name__}`, rho = {rho}", f"gretl's `{command.split()[0]}`"
        report(work, ours, name, seconds, agreement(res.llf, llf))


def timed_fit(kind, formula, data, keywords):
    (seconds,), (res,) = race(
        lambda: fitted(kind.from_formula(formula, data, **keywords)), seconds=1.0
    )
    return seconds, res


def against_lme4(title, data, formula, family):
    """The last column is the difference in the log-likelihood."""
    script = f"""suppressMessages(library(lme4)); d <- read.csv("DATA")
        for (i in 1:3) {{
            model <- {formula} + (1 | id)
            time <- system.time(fit <- glmer(model, d, binomial("{family}"), nAGQ=25))
            cat("result", time[["elapsed"]], sprintf("%.8f", logLik(fit)), "\\n")
        }}"""
    seconds, llf = peer(["Rscript"], data, script)
    ours, res = timed_fit(cml.RandomEffects, formula, data, {"groups": "id", "family": family})
    report(f"`RandomEffects` {family}, {title}", ours, "`glmer`", seconds, f"{res.llf - llf:.0e}")


def panel(n_groups=2000):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups), rng.integers(1, 10, n_groups))
    data = pd.DataFrame(rng.normal(size=(len(groups), 5)), columns=XS).assign(id=groups)
    latent = data[XS].sum(axis=1) / 3 + rng.normal(size=n_groups)[groups]
    return data.assign(y=1 * (latent + rng.normal(size=len(groups)) > 0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        f"{hardware()}\n\n| Work | cmlstats | Compared with | Ratio | Check |\n" + "|---" * 5 + "|"
    )
    for seed, rho in enumerate((0.4, -0.8)):
        against_gretl(seed, rho)
    for family in ("probit", "logit"):
        against_lme4("537 groups", cml.datasets.wheeze(), "resp ~ age + smoke", family)
        against_lme4("2000 groups", panel(), f"y ~ {TERMS}", family)
