"""Statistical likelihoods without derivatives, over several seeds, beside SLSQP and iminuit.

    python benchmarks/likelihoods.py [--seeds FIRST LAST] [--profiles] [--verbose] [NAME ...]

A fit is solved if it ends within 0.01 of the highest log-likelihood that any solver reached, or
that Nelder-Mead then reached from there. It is truthful unless it claims success at a point
from which Nelder-Mead gains more than that. iminuit's calls are MIGRAD's and HESSE's.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from likelihood_suite import CASES, build
from scipy import optimize

import cmlstats as cml

CLOSE = 0.01


class Fit(NamedTuple):
    case: object  # as this solver was given it
    params: np.ndarray
    claimed: bool
    results: object = None


class Total:
    """Minus the total, as minimisers want it, with the calls counted."""

    def __init__(self, loglike):
        self.loglike, self.calls = loglike, 0

    def terms(self, params):
        self.calls += 1
        return self.loglike(params)

    def __call__(self, params):
        try:
            value = float(np.sum(self.terms(np.asarray(params))))
        except (ArithmeticError, ValueError):
            value = np.nan
        return -value if np.isfinite(value) else 1e10


def ours(case):
    total = Total(case.loglike)
    res = cml.maximize(total.terms, case.start, bounds=case.bounds, constraints=case.constraints)
    return Fit(case, res.params, res.converged, res), total.calls


def in_scipy_terms(case):
    known = all(isinstance(row, optimize.LinearConstraint) for row in case.constraints)
    return case if known else case.plain


def slsqp(case):
    case = in_scipy_terms(case)
    total, limits = Total(case.loglike), {"bounds": case.bounds, "constraints": case.constraints}
    found = optimize.minimize(
        total, case.start, method="SLSQP", options={"maxiter": 1000}, **limits
    )
    return Fit(case, found.x, found.success), total.calls


def minuit(case):
    from iminuit import Minuit

    case = case.plain or case
    total = Total(case.loglike)
    found = Minuit(total, np.array(case.start, dtype=float))
    found.errordef, found.limits = Minuit.LIKELIHOOD, case.bounds or [(None, None)] * found.npar
    found.migrad().hesse()
    return Fit(case, np.array(found.values), found.valid), total.calls


SOLVERS = {"cmlstats": ours, "SLSQP": slsqp, "iminuit": minuit}


def heights(fit):
    """The log-likelihood reached, without noise, and the most that is to be had nearby."""
    case = fit.case
    total = Total(case.exact or case.loglike)
    if case.constraints:  # these have one maximum, so any higher fit shows a claim to be false
        return -total(fit.params), np.nan
    steps = np.diag(1e-3 * np.maximum(np.abs(fit.params), 1e-3))
    options = {"initial_simplex": np.vstack([fit.params, fit.params + steps]), "fatol": 1e-4}
    found = optimize.minimize(
        total, fit.params, method="Nelder-Mead", bounds=case.bounds, options=options
    )
    return -total(fit.params), -found.fun


def has_profile_limits(res):
    if not res.converged:
        return False
    return bool(res.profile_limits(progress=False)[["lower", "upper"]].notna().all(axis=None))


def compare(name, seed, profiles):
    rows = []
    for solver, run in SOLVERS.items():
        fit, calls = run(build(name, seed))
        row = {"name": name, "seed": seed, "solver": solver, "claimed": fit.claimed, "calls": calls}
        row["llf"], row["nearby"] = heights(fit)
        if fit.results is not None:
            row["status"] = str(fit.results.status)
            row["profiles"] = has_profile_limits(fit.results) if profiles else np.nan
        rows.append(row)
    table = pd.DataFrame(rows)
    best = table[["llf", "nearby"]].max(axis=None)
    return table.assign(
        solved=table.llf > best - CLOSE,
        truthful=~table.claimed | (table.llf > table.nearby.fillna(best) - CLOSE),
        ratio=table.calls / table.calls.iloc[-1],
        short=best - table.llf,
    )


def report(table, verbose):
    for solver, rows in table.groupby("solver", sort=False):
        print(
            f"{solver}: solved {rows.solved.sum()} of {len(rows)}, and said so of "
            f"{(rows.solved & rows.claimed).sum()}; {(~rows.truthful).sum()} false claims; median "
            f"calls {rows.calls.median():g}, {rows.ratio.median():.2f} times iminuit's; worst "
            f"{rows.ratio.max():.1f} times, {(rows.ratio > 10).sum()} above 10"
        )
    rows = table[table.solver == "cmlstats"]
    if rows.profiles.notna().any():
        print(
            f"Every profile limit was found in {rows.profiles.sum()} of {rows.claimed.sum()} fits"
        )
    fine = rows.solved & rows.claimed & (rows.ratio <= 10) & rows.profiles.ne(False)
    shown = ["name", "seed", "status", "short", "truthful", "calls", "ratio", "profiles"]
    print(rows.loc[verbose | ~fine, shown].round(3).to_string(index=False))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", nargs=2, type=int, default=(200, 204))
    parser.add_argument("--profiles", action="store_true")
    parser.add_argument("--verbose", action="store_true")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], arguments.seeds[1] + 1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        tables = [
            compare(n, s, arguments.profiles) for n in arguments.names or CASES for s in seeds
        ]
    report(pd.concat(tables), arguments.verbose)


if __name__ == "__main__":
    main()
