"""Random slopes: the coverage of the default limits, the size of the slope's test, and speed.

    python benchmarks/random_slopes.py coverage [FAMILY] [SAMPLES]
    python benchmarks/random_slopes.py few_groups [FAMILY] [SAMPLES]
    python benchmarks/random_slopes.py size [FAMILY] [SAMPLES]
    python benchmarks/random_slopes.py speed

Groups have from 3 to 9 rows. The slope's variable x varies within and between them, and w only
between them. A missing limit counts as a miss. `speed` needs Rscript with lme4, and gives CPU time.
"""

import sys
import time
import tracemalloc
import warnings

from course_speed import peer  # before NumPy, since it limits the threads
from speed import agreement, report

# isort: split
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from random_slopes_designs import COEFFICIENTS, TRUTHS, model_of, sample
from timing import duration, hardware, race

import cmlstats as cml


def fits(name, family, n_groups, count):
    for k in range(count):
        seed = [[*TRUTHS].index(name), n_groups, k]
        yield model_of(sample(TRUTHS[name], family, n_groups, seed), family).fit()


def covered(table, truth):
    """A correlation that has no meaning is covered only by the limits -1 and 1."""
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    return np.where(np.isnan(truth), upper - lower == 2, (lower <= truth) & (truth <= upper))


def coverage(family="normal", count=400, n_groups=30, spread=True):
    names = [*COEFFICIENTS, *["sd[Intercept]", "sd[x]", "corr"] * spread]
    columns = ["Slope's variance", "Samples", "Converged", "Singular", "No limit", *names]
    print(f"{family}, {n_groups} groups\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, truth in TRUTHS.items():
        rows = []
        for res in fits(name, family, n_groups, int(count)):
            table = res.estimate([*COEFFICIENTS])
            table = pd.concat([table, res.random_spread()]) if spread else table
            hits = covered(table, np.array([*COEFFICIENTS.values(), *truth * spread]))
            missing = table[["lower", "upper"]].isna().any(axis=None)
            rows.append([res.converged, res.lagrangeans["active"].any(), missing, *hits])
        shares = " | ".join(f"{100 * share:.1f}" for share in np.mean(rows, axis=0))
        print(f"| {name} | {count} | {shares} |", flush=True)


def few_groups(family="normal", count=600):
    coverage(family, count, 10, spread=False)


def size(family="normal", count=2000):
    found = [
        (r.converged, r.variance_test("x").pvalue) for r in fits("zero", family, 30, int(count))
    ]
    converged, pvalues = np.transpose(found)
    print(
        f"{family}, 30 groups, {count} samples: {converged.mean():.1%} converged, and the slope's "
        f"test at 5% rejected {np.mean(~(pvalues >= 0.05)):.1%}."
    )


def timed(*runners):
    return race(*runners, seconds=1.5, clock=time.process_time)


def lme4(data, formula, family):
    call = "lmer(model, d, REML=FALSE)" if family == "normal" else "glmer(model, d, family)"
    script = f"""suppressMessages(library(lme4)); d <- read.csv("DATA")
        model <- {formula} + (x | g); repeats <- if (nrow(d) < 1000) 10 else 1
        family <- {"poisson" if family in ("normal", "poisson") else f'binomial("{family}")'}
        for (i in 1:3) {{
            time <- system.time(for (j in 1:repeats) fit <- {call})
            cat("result", sum(time[1:2]) / repeats, sprintf("%.8f", logLik(fit)), "\\n")
        }}"""
    return peer(["Rscript"], data, script)


def against_both(title, data, formula, again):
    def theirs():
        return smf.mixedlm(formula, data, groups="g", re_formula="~ x")

    ready = model_of(data, formula=formula)
    runners = [lambda: model_of(data, formula=formula).fit(), ready.fit]
    if again:
        built = theirs()
        runners += [lambda: theirs().fit(reml=False), lambda: built.fit(reml=False)]
    times, found = timed(*runners)
    if not again:  # it takes too long to repeat
        start, built, middle = time.process_time(), theirs(), time.process_time()
        found.append(built.fit(reml=False))
        times += [time.process_time() - start, time.process_time() - middle]
    same, (seconds, llf) = agreement(found[0].llf, found[2].llf), lme4(data, formula, "normal")
    report(f"{title}, with the formulas", times[0], "`MixedLM`", times[2], same)
    report(f"{title}, the fit alone", times[1], "`MixedLM`", times[3], same)
    report(f"{title}, with the formulas", times[0], "`lmer`", seconds, agreement(found[0].llf, llf))


def summary_cost(title, model):
    (fit, both), _ = timed(model.fit, lambda: model.fit().summary())
    report(f"Summary of {title}", both - fit, "one fit", fit)


def speed():
    print(f"{hardware()}\n\n| Work | cmlstats | Compared with | Ratio | Check |\n{'|---' * 5}|")
    sleep = cml.datasets.sleep_study().set_axis(["g", "x", "y"], axis=1)
    against_both("Sleep study", sleep, "y ~ x", True)
    against_both("10,000 groups", sample(TRUTHS["large"], "normal", 10_000, 0), "y ~ x + w", False)
    for family in ("logit", "probit", "poisson"):
        data = sample((0.8, 0.4, 0.3), family, 300, 0)
        (ours,), _ = timed(lambda data=data, family=family: model_of(data, family).fit())
        seconds = lme4(data, "y ~ x + w", family)[0]
        report(f"{family}, 300 groups", ours, "`glmer`", seconds, "the peer uses Laplace's method")
    oats = cml.datasets.oats().set_axis(["g", "variety", "x", "y"], axis=1)
    summary_cost("the singular oats", model_of(oats, formula="y ~ x"))
    summary_cost(
        "a singular Poisson", model_of(sample(TRUTHS["zero"], "poisson", 30, 1), "poisson")
    )
    print("\n| Groups | Time | Peak memory |\n|---|---|---|")
    for n_groups in (1000, 10_000, 100_000):
        data = sample(TRUTHS["large"], "normal", n_groups, 0)
        (seconds,), _ = race(
            lambda data=data: model_of(data).fit(), seconds=0, least=1, clock=time.process_time
        )
        tracemalloc.start()
        model_of(data).fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {n_groups:,} | {duration(seconds)} | {peak / 1e6:.3g} MB |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {each.__name__: each for each in (coverage, few_groups, size, speed)}
    studies[sys.argv[1]](*sys.argv[2:])
