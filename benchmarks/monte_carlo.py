"""Coverage of the limits, and size and power of the tests, near a bound.

    python benchmarks/monte_carlo.py [--samples 4000] [--bootstrapped 250] [--only STUDY]

Every sample has its own seed, so the tables do not depend on the number of workers.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import cmlstats as cml

N, LEVEL, REPLICATES = 400, 0.05, 199
# Distances from the bound of x1's coefficient and, where it has one, of x2's.
DISTANCES = [(0, None), (0.25, None), (1, None), (3, None), (3, 0), (3, 1), (0.25, 0.25)]


def design(correlation):
    x = np.random.default_rng(0).multivariate_normal(
        [0, 0], np.eye(2) * (1 - correlation) + correlation, N
    )
    return np.column_stack([np.ones(N), x])


X = design(0.7)


def tobit_std_errors():
    """Asymptotic standard errors of the two slopes when both are zero."""
    x = np.tile(X, (500, 1))
    y = np.maximum(0.5 + np.random.default_rng(1).standard_normal(len(x)), 0)
    return cml.Tobit(y, x).fit().bse[1:3] * np.sqrt(500)


def covered(seed, slopes, both_bounded, with_bootstrap):
    rng = np.random.default_rng(seed)
    y = np.maximum(X @ [0.5, *slopes] + rng.standard_normal(N), 0)
    res = cml.Tobit(y, X).fit(constraints="x1 >= 0, x2 >= 0" if both_bounded else "x1 >= 0")
    limits = [
        res.conf_int()[1],
        res.inverse_wald_limits(params="x1").iloc[0, :2],
        res.profile_limits(params="x1").iloc[0, :2],
        res.profile_limits(params="x1", boundary=False).iloc[0, :2],
    ]
    if with_bootstrap:
        limits.append(np.asarray(res.bootstrap(REPLICATES, rng=rng, progress=False).conf_int())[1])
    hits = [low <= slopes[0] <= high for low, high in limits]
    return hits + [np.nan] * (not with_bootstrap)


def rejected(seed, slopes, heteroskedastic):
    rng = np.random.default_rng(seed)
    spread = np.sqrt(0.5 + 0.5 * X[:, 1] ** 2) if heteroskedastic else 1.0
    model = cml.Linear(X @ [0.5, *slopes] + spread * rng.standard_normal(N), X)
    signs, zeros = "x1 >= 0, x2 >= 0", "x1 = 0, x2 = 0"
    cov_type = "HC1" if heteroskedastic else "nonrobust"
    free, null = (model.fit(constraints=c, cov_type=cov_type) for c in (None, zeros))
    pvalues = [free.chibarsq(signs, test).pvalue for test in ("lr", "wald", "score")]
    pvalues += [stats.chi2.sf(2 * (free.llf - null.llf), 2), free.wald_test(zeros).pvalue]
    pvalues += [null.lagrangean_test().pvalue]
    if not any(slopes):
        pvalues += [free.chibarsq(signs, t, "inequality").pvalue for t in ("lr", "wald", "score")]
    return np.array(pvalues) < LEVEL


def quietly(function, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [function(*each) for each in arguments]


def percentages(function, arguments, jobs):
    batches = [arguments[first : first + 100] for first in range(0, len(arguments), 100)]
    found = Parallel(jobs)(delayed(quietly)(function, batch) for batch in batches)
    return 100 * np.nanmean(np.array([row for batch in found for row in batch], float), axis=0)


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.1f}" for c in cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def coverage(given):
    samples, errors = range(given.samples), tobit_std_errors()
    header(
        "Own bound", "Other's bound", "Wald", "Inverse Wald", "Profile", "Uncorrected", "Bootstrap"
    )
    for case, (own, other) in enumerate(DISTANCES):
        slopes = errors * [own, other or 0]
        arguments = [
            ((case, k), slopes, other is not None, k < given.bootstrapped) for k in samples
        ]
        row(
            str(own),
            "none" if other is None else str(other),
            *percentages(covered, arguments, given.jobs),
        )


def size_and_power(given):
    samples = range(given.samples)
    tests = ("LR", "Wald", "Score")
    header("Errors", "Slopes", *tests, *(f"Two-sided {test}" for test in tests))
    sizes = {}
    for heteroskedastic in (False, True):
        name = "heteroskedastic" if heteroskedastic else "normal"
        for case, slopes in enumerate([(0, 0), (0.06, 0.06)]):
            arguments = [
                ((10 + case, heteroskedastic, k), slopes, heteroskedastic) for k in samples
            ]
            found = percentages(rejected, arguments, given.jobs)
            row(name, f"{slopes[0]} ({'power' if case else 'size'})", *found[:6])
            sizes.setdefault(name, found[6:])
    header("Errors", *tests)
    for name, found in sizes.items():
        row(name, *found)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--bootstrapped", type=int, default=250)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=["coverage", "size_and_power"])
    given = parser.parse_args()
    for study in (coverage, size_and_power):
        if given.only in (None, study.__name__):
            study(given)


if __name__ == "__main__":
    main()
