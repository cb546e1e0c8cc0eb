"""Convergence of the ready regressions, and the size of the test that each summary prints.

    python benchmarks/course_models.py [--samples 200] [NAME ...]

In each design the printed test's null is true in `--samples` samples, which for a frontier and for
random effects is the boundary. A quarter as many more have a strong effect, with a correlation of
0.9 or more, so that some fits end on the other bound.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd

import cmlstats as cml


def errors(rng, n, rho):
    u, v = rng.standard_normal((2, n))
    return u, rho * u + np.sqrt(1 - rho**2) * v


def regressors(rng, n):
    return pd.DataFrame({"const": 1.0, "x": rng.normal(size=n), "z": rng.normal(size=n)})


def heckman(rng, effect, n=400):
    x, (u, v) = regressors(rng, n), errors(rng, n, 0.9 * effect)
    y = (1 + x.x + u).where(0.3 + 0.5 * x.x + x.z + v > 0)
    return cml.Heckman(y, x[["const", "x"]], x)


def bivariate_probit(rng, effect, n=400):
    x, (u, v) = regressors(rng, n), errors(rng, n, 0.95 * effect)
    y = pd.DataFrame({"a": 0.2 + x.x + u > 0, "b": 0.5 * x.x - x.z + v > 0})
    return cml.BivariateProbit(y, [x[["const", "x"]], x])


def interval(rng, effect, n=200):
    x, cuts = regressors(rng, n), np.array([-np.inf, -1, 0, 1.5, np.inf])
    above = np.searchsorted(cuts, x.x + rng.normal(size=n) * np.exp(effect * x.z / 2))
    return cml.Interval(np.column_stack([cuts[above - 1], cuts[above]]), x, scale=x[["z"]])


def sur(rng, effect, n=100):
    x, (u, v) = regressors(rng, n), errors(rng, n, 0.9 * effect)
    y = pd.DataFrame({"a": x.x + u, "b": x.z + v, "c": rng.normal(size=n)})
    return cml.SUR(y, [x[["const", "x"]], x[["const", "z"]], x])


def frontier(dist, rng, effect, n=300):
    x = regressors(rng, n)
    u = rng.exponential(size=n) if dist == "exponential" else np.abs(rng.normal(0, 2, n))
    return cml.Frontier(1 + x.x + rng.normal(size=n) - effect * u, x, dist=dist)


def random_effects(family, rng, effect, n_groups=80):
    groups = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(1, 9, n_groups)))
    x = regressors(rng, len(groups))[["const", "x"]]
    index = 0.3 + 0.5 * x.x + effect * rng.normal(size=n_groups)[groups]
    latent = index + (rng.logistic if family == "logit" else rng.normal)(size=len(x))
    responses = {
        "normal": latent,
        "tobit": latent.clip(lower=0),
        "poisson": rng.poisson(np.exp(index)),
    }
    return cml.RandomEffects(responses.get(family, latent > 0), x, groups, family=family)


DESIGNS = {
    "Heckman": heckman,
    "BivariateProbit": bivariate_probit,
    "Interval": interval,
    "SUR": sur,
    **{
        f"Frontier, {d}": partial(frontier, d)
        for d in ("half-normal", "exponential", "truncated-normal")
    },
    **{
        f"RandomEffects, {f}": partial(random_effects, f)
        for f in ("normal", "probit", "logit", "tobit", "poisson")
    },
}


def one(design, seed, effect):
    res = design(np.random.default_rng(seed), effect).fit()
    found = {"converged": res.converged, "bound": res.lagrangeans["active"].any()}
    found["explained"] = not res.converged and bool(res._record.cause)
    if not effect and design is not interval and (res.converged or "mu" in res.params):
        found["plain"] = res.specification_test().pvalue <= 0.05
        found["robust"] = res.get_robustcov_results("qml").specification_test().pvalue <= 0.05
    return found


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--samples", type=int, default=200)
    given = parser.parse_args()
    print(
        "| Model | Fits | On a bound | Failed, cause named | Failed otherwise | Size | QML size |"
    )
    print("|---" * 7 + "|")
    for name, design in DESIGNS.items():
        if given.names and not any(part in name for part in given.names):
            continue
        effects = [0] * given.samples + [1] * (given.samples // 4)
        seed = zlib.crc32(name.encode())
        rows = pd.DataFrame([one(design, [seed, k], effect) for k, effect in enumerate(effects)])
        counts = [len(rows), (rows.bound & rows.converged).sum(), rows.explained.sum()]
        counts.append((~rows.converged & ~rows.explained).sum())
        sizes = [f"{100 * rows[k].mean():.1f}" if k in rows else "" for k in ("plain", "robust")]
        print("|", " | ".join(map(str, [name, *counts, *sizes])), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
