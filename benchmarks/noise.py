"""Add noise to the smooth likelihoods of the suite, and compare each fit with the clean one.

python benchmarks/noise.py [SEED ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from likelihood_suite import CASES, build

import cmlstats as cml

SIZES = (1e-6, 1e-4, 1e-3, 3e-2)


def compare(case, rng):
    """One row for each size of noise; none if the clean fit is not a regular one."""

    def fit(loglike, start):
        return cml.maximize(loglike, start, bounds=case.bounds, constraints=case.constraints)

    clean = fit(case.loglike, case.start)
    if not clean.diagnose().ok:
        return
    free = clean.bse > 0
    for size in SIZES:

        def noisy(params, size=size):
            terms = case.loglike(params)
            return terms + size * rng.normal(size=np.shape(terms)) / np.sqrt(np.size(terms))

        res = fit(noisy, case.start)
        # A mixture's labels may have changed places, so compare with the nearest clean maximum.
        near = fit(case.loglike, res.params)
        near = (
            near if abs(near.llf - clean.llf) < 1e-6 and (free == (near.bse > 0)).all() else clean
        )
        yield {
            "noise": size,
            "converged": res.converged,
            "too noisy": res.status is cml.Status.TOO_NOISY,
            "estimates within 0.1": (np.abs(res.params - near.params) < 0.1 * near.bse)[free].all(),
            "errors within 10%": (np.abs(res.bse - near.bse) < 0.1 * near.bse)[free].all(),
            "an error withheld": np.isnan(res.bse[free]).any(),
            "fits": 1,
        }


def main():
    rows = []
    smooth = [name for name, maker in CASES.items() if not maker.__module__.endswith("awkward")]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for seed in map(int, sys.argv[1:] or (200, 201, 202)):
            for name in smooth:
                case, rng = build(name, seed), np.random.default_rng(seed)
                rows += [{"name": name, **row} for row in compare(case, rng) if case.exact is None]
    table = pd.DataFrame(rows)
    print(table.drop(columns="name").groupby("noise").sum().to_string())
    right = table["converged"] & table["estimates within 0.1"] & table["errors within 10%"]
    print(table[~right & (table["noise"] < 3e-3)].to_string(index=False))


if __name__ == "__main__":
    main()
