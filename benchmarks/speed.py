"""Time cmlstats beside its peers, in one run and at the same optimum.

    python benchmarks/speed.py [CASE ...]

Times cover model construction, fit and standard errors, on one thread unless stated.
The R peer needs Rscript with AER, and is left out without it.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import math
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings
from importlib import resources

import numpy as np
from garch_speed import garch_case
from garch_speed import simulated as garch_series
from scipy import optimize, special
from statsmodels.base.model import GenericLikelihoodModel
from timing import duration, hardware, race

import cmlstats as cml

HOURS = "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"


def report(work, ours, peer_name, peer, remark=""):
    ratio = (
        f"{peer / ours:.3g} times as fast" if ours < peer else f"{ours / peer:.3g} times as long"
    )
    print(f"| {work} | {duration(ours)} | {peer_name} {duration(peer)} | {ratio} | {remark} |")


def agreement(ours, theirs):
    """A peer may stop short of the maximum, and that is said; we may not."""
    slack = 1e-4 + 1e-8 * abs(ours)
    if ours < theirs - slack:
        raise SystemExit(f"cmlstats reached {ours}, below the peer's {theirs}.")
    return "same optimum" if ours < theirs + slack else f"peer {ours - theirs:.3g} short in llf"


def fitted(model, **keywords):
    res = model.fit(**keywords)
    assert res.converged and np.isfinite(res.bse).all()
    return res


def mroz_arrays():
    model = cml.Tobit.from_formula(HOURS, cml.datasets.mroz())
    return model.endog, np.ascontiguousarray(model.exog)


def censored_data(n):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 10))
    x[:, 0] = 1
    return np.maximum(x @ np.linspace(0, 1, 10) + rng.standard_normal(n), 0), x


def own_tobit(base):
    class OwnTobit(base):
        def loglikeobs(self, params):
            z = (self.endog - self.exog @ params[:-1]) / params[-1]
            density = -z * z / 2 - np.log(params[-1] * np.sqrt(2 * np.pi))
            return np.where(self.endog > 0, density, special.log_ndtr(z))

    return OwnTobit


def least_squares_start(y, x):
    coefficients = np.linalg.lstsq(x, y, rcond=None)[0]
    return np.append(coefficients, (y - x @ coefficients).std())


def generic_fit(y, x, start):
    model = own_tobit(GenericLikelihoodModel)(y, x, extra_params_names=["sigma"])
    res = model.fit(start, method="bfgs", maxiter=1000, disp=0)
    return res.llf, res.bse


def garch():
    for n in (2_000, 100_000, 1_000_000):
        (ours, peer), values = race(*garch_case(garch_series(n)))
        report(f"GARCH(1,1), n = {n:,}", ours, "arch", peer, agreement(*values))


def large_tobit():
    y, x = censored_data(1_000_000)
    (free, bound, lstsq), _ = race(
        lambda: fitted(cml.Tobit(y, x)),
        lambda: fitted(cml.Tobit(y, x), constraints="x9 <= x8"),
        lambda: np.linalg.lstsq(x, y, rcond=None),
        least=7,
    )
    report("Tobit, 10 regressors, n = 1,000,000", free, "one `lstsq`", lstsq, peak_memory(y, x))
    report("The same with a binding inequality", bound, "without it", free)
    y, x = censored_data(10_000_000)
    (tenfold,), _ = race(lambda: fitted(cml.Tobit(y, x)))
    report("The same, n = 10,000,000", tenfold, "n = 1,000,000", free, peak_memory(y, x))


def discrete():
    import statsmodels.api as sm

    for n in (200_000, 500):
        rng, x = np.random.default_rng(1), censored_data(n)[1]
        index = x @ np.linspace(-0.5, 0.5, 10)
        responses = {
            "Logit": 1.0 * (index + rng.logistic(size=n) > 0),
            "Probit": 1.0 * (index + rng.normal(size=n) > 0),
            "Poisson": rng.poisson(np.exp(index)),
        }
        for name, y in responses.items():

            def theirs(name=name, y=y, x=x):
                res = getattr(sm, name)(y, x).fit(disp=0)
                return res.bse, res

            def ours(name=name, y=y, x=x):
                return fitted(getattr(cml, name)(y, x))

            times, (res, (_, other)) = race(ours, theirs, least=7, clock=time.process_time)
            work = f"{name}, 10 regressors, n = {n:,}"
            report(work, times[0], "statsmodels", times[1], agreement(res.llf, other.llf))


def margins_of_a_factor():
    rng = np.random.default_rng(3)
    x, draws = rng.normal(size=10_000), rng.random(10_000)
    y, levels = 1.0 * (x + rng.logistic(size=len(x)) > 0), (50, 100, 200)
    tables = ({"y": y, "x": x, "f": (draws * count).astype(int)} for count in levels)
    fits = [fitted(cml.Logit.from_formula("y ~ x + C(f)", table)) for table in tables]
    runners = (lambda res=res: res.margins().summary_frame() for res in fits)
    (base, *times), _ = race(*runners, clock=time.process_time)
    for count, seconds in zip(levels[1:], times, strict=True):
        work = f"`margins` of a logit, a factor of {count} levels, n = 10,000"
        report(work, seconds, f"{levels[0]} levels", base)


def index_model():
    rng, calls = np.random.default_rng(2), []
    x = np.column_stack([np.ones(5000), rng.standard_normal((5000, 29))])
    y = np.exp(x @ np.linspace(-0.3, 0.3, 30)) * rng.weibull(1.5, 5000)

    def logpdf(y, xb, shape):
        calls.append(1)
        z = shape * (np.log(y) - xb)
        return np.log(shape / y) + z - np.exp(z)

    def counted(fit):
        calls.clear()
        return fit().llf, len(calls)

    def ours():
        return fitted(cml.IndexModel(y, x, logpdf=logpdf, equations={"shape": x[:, 0]}))

    def plain():
        return cml.maximize(lambda p: logpdf(y, x @ p[:-1], p[-1]), np.append(np.zeros(30), 1.0))

    times, (found, other) = race(lambda: counted(ours), lambda: counted(plain))
    remark = f"{agreement(found[0], other[0])}; {found[1]} calls against {other[1]}"
    report(
        "Your own Weibull as an `IndexModel`, 30 regressors",
        times[0],
        "`maximize`",
        times[1],
        remark,
    )


def peak_memory(y, x):
    tracemalloc.start()
    fitted(cml.Tobit(y, x))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"peak memory {1 + peak / (x.nbytes + y.nbytes):.2f} times the data, them included"


def small_tobit():
    y, x = mroz_arrays()
    (ours,), (res,) = race(lambda: fitted(cml.Tobit(y, x)))
    if shutil.which("Rscript") is None:
        return print(f"| Tobit on Mroz | {duration(ours)} | R is not installed | | |")
    script = f"""suppressMessages(library(AER)); d <- read.csv(commandArgs(TRUE)[1])
        once <- function() {{ fit <- tobit({HOURS}, data = d); vcov(fit); fit }}
        fit <- once(); times <- replicate(15, system.time(for (i in 1:40) once())[["elapsed"]])
        cat(median(times) / 40, sprintf("%.8f", logLik(fit)))"""
    data = resources.files("cmlstats.datasets") / "mroz.csv"
    printed = subprocess.check_output(["Rscript", "-e", script, str(data)], text=True)
    peer, llf = map(float, printed.split())
    report("Tobit on Mroz, from arrays", ours, "R's AER", peer, agreement(res.llf, llf))


def bootstrap():
    y, x = mroz_arrays()
    res, rng, gaps = fitted(cml.Tobit(y, x)), np.random.default_rng(0), []
    samples = rng.integers(len(y), size=(40, len(y)))
    start = least_squares_start(y, x)

    def ours(nrep, n_jobs=1):
        return res.bootstrap(nrep, "pairs", rng=0, n_jobs=n_jobs, progress=False)

    # statsmodels' own bootstrap is this loop: a new model and a fit from the default start.
    (one, peer), (_, reached) = race(
        lambda: ours(1000), lambda: [generic_fit(y[r], x[r], start)[0] for r in samples]
    )
    for rows, llf in zip(samples, reached, strict=True):
        gaps.append(fitted(cml.Tobit(y[rows], x[rows])).llf - llf)
    remark = f"peer's time from 40 fits; median {agreement(float(np.median(gaps)), 0.0)}"
    report("1000 bootstrap fits of it", one, "generic BFGS", peer * 25, remark)
    (serial, parallel), (first, second) = race(lambda: ours(10_000), lambda: ours(10_000, 2))
    assert np.array_equal(first.draws, second.draws)
    report("10,000 of them on two cores", parallel, "one core", serial, "same draws")


def profile():
    y, x = mroz_arrays()
    res = fitted(cml.Tobit(y, x))
    (limits, fit), _ = race(res.profile_limits, lambda: fitted(cml.Tobit(y, x)))
    report("Profile limits for its 9 parameters", limits, "one fit", fit)


def own_likelihood():
    y, x = mroz_arrays()
    start, model = least_squares_start(y, x), own_tobit(cml.ConstrainedLikelihoodModel)
    (ours, peer), (res, (llf, _)) = race(
        lambda: fitted(model(y, x, extra_params_names=["sigma"]), start_params=start),
        lambda: generic_fit(y, x, start),
    )
    assert abs(res.llf - fitted(cml.Tobit(y, x)).llf) < 1e-8
    report("Your own tobit, no derivatives", ours, "generic BFGS", peer, agreement(res.llf, llf))


def many_constraints(seed=0, only_gradient=False):
    """A logit whose 200 coefficients must be non-negative and increasing."""
    import statsmodels.api as sm

    rng, size = np.random.default_rng(seed), 200
    x = rng.standard_normal((20_000, size)) + 0.5 * rng.standard_normal((20_000, 1))
    y = 1.0 * (rng.random(len(x)) < special.expit(x @ np.linspace(-0.01, 0.03, size)))
    order = optimize.LinearConstraint(np.eye(size) - np.eye(size, k=-1), 0, np.inf)

    def loglike(b):
        index = x @ b
        return y @ index - np.logaddexp(0, index).sum()

    def gradient(b):
        return (y - special.expit(x @ b)) @ x

    def hessian(b):
        chance = special.expit(x @ b)
        root = x * np.sqrt(chance * (1 - chance))[:, None]
        return -root.T @ root

    def slsqp():
        found = optimize.minimize(
            lambda b: -loglike(b),
            np.zeros(size),
            jac=lambda b: -gradient(b),
            method="SLSQP",
            constraints=order,
            options={"maxiter": 1000},
        )
        return -found.fun

    def ours(**keywords):
        res = cml.maximize(loglike, np.zeros(size), grad=gradient, constraints=order, **keywords)
        assert res.converged and np.isfinite(res.bse).all()
        return res.llf

    runners = {
        "the same gradient": ours,
        "a Hessian too": lambda: ours(hess=hessian),
        "`constrain(Logit)`": lambda: fitted(cml.constrain(sm.Logit(y, x)), constraints=order).llf,
    }
    if only_gradient:
        runners = {f"the same gradient, data set {seed + 1}": ours}
    (peer, *times), (llf, *values) = race(slsqp, *runners.values(), clock=time.process_time)
    for given, seconds, value in zip(runners, times, values, strict=True):
        work = f"200 parameters, 200 inequalities, {given}"
        report(work, seconds, "SLSQP", peer, agreement(value, llf))


def many_constraints_on_other_data():
    for seed in range(1, 5):
        many_constraints(seed, only_gradient=True)


def weights():
    differences = np.diff(np.eye(13), axis=0)
    exact = np.poly(-np.arange(1, 13))[::-1] / math.factorial(13)
    (ours,), (found,) = race(lambda: cml.chibar_weights(differences @ differences.T))
    error = f"error {np.abs(found - exact).max():.0e}"
    print(f"| Chi-bar-square weights, 12 inequalities | {duration(ours)} | | | {error} |")


def importing():
    def run(module):
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    (ours, base, api), _ = race(
        *map(run, ("cmlstats", "statsmodels.base.model", "statsmodels.api")), least=7
    )
    report("`import cmlstats`", ours, "`statsmodels.base.model`", base, f"`.api` {duration(api)}")


CASES = [garch, large_tobit, small_tobit, bootstrap, profile, own_likelihood, many_constraints]
CASES += [discrete, margins_of_a_factor, index_model, many_constraints_on_other_data]
CASES += [weights, importing]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{hardware()}; {time.strftime('%Y-%m-%d')}\n")
    print("| Work | cmlstats | Compared with | Ratio | Check |\n|---|---|---|---|---|")
    chosen = {case.__name__: case for case in CASES}
    for name in sys.argv[1:] or chosen:
        chosen[name]()
        sys.stdout.flush()
